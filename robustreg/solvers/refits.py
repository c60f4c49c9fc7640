"""Exact refits of a quantile regression under many sets of random weights.

The compiled `Refitter` takes a short cut from a predicted start. A draw that it cannot certify, and
every draw of a heavily tied fit, goes to the plain simplex, which gives the same minimiser more slowly.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.refits import Refitter, weighted_scores
from robustreg._ext.rows import rows_within
from robustreg._ext.simplex import Simplex
from robustreg.solvers.lad import QuantileFit
from robustreg.solvers.whitening import cluster_sums, weighted_gram

#: The band holds a refit's usual move, plus this many standard errors along its widest axis.
BAND_MARGIN = 4
#: The simplex starts with about this many rows for each free coefficient.
NEAR_ROWS = 14
#: With fewer rows than this for each free coefficient the short cut saves nothing.
FEWEST_ROWS = 40
#: Nor does it if this share of the rows that measure the curvature lie on the fit.
TIED_SHARE = 0.5
#: The curvature is not trusted if its eigenvalues differ by more than this factor.
WORST_CONDITION = 1e4
#: The steps towards the minimiser: the first number, and one more for each factor of the second in the rows.
LEAST_STEPS = 2
ROWS_FOR_A_STEP = 20
#: After this many failures in a row the short cut is not tried again.
MOST_FAILURES = 3
#: Slopes are smoothed within this share of the working set's radius: about 1.5 standard errors of a fitted value.
RAMP = 0.55


class Band(NamedTuple):
    """The rows near a fit, sorted by how far the whitened coefficients must move to change their sign."""

    rows: NDArray
    distance: NDArray
    radius: float  # no other row is nearer
    columns: NDArray  # their whitened design, transposed
    resid: NDArray
    sign: NDArray
    nearness: NDArray  # a row starts in the simplex if its residual at the predicted point is within this
    inverse_curvature: NDArray  # takes a score to the move that would cancel it
    steps: int
    weighted_length: float  # the sum of w |z| over all rows, which sets the score's rounding error


class Smoothing(NamedTuple):
    """Changes to the slopes of the rows nearest to a fit."""

    rows: NDArray
    z: NDArray
    changes: NDArray


class Refitted(NamedTuple):
    """Some refits, one in each row."""

    moves: NDArray  # of the whitened coefficients
    gains: NDArray  # the loss that each saves
    scores: NDArray  # at the fit, with any smoothing

    @classmethod
    def joined(cls, parts: Sequence[Refitted]) -> Refitted:
        """One after another."""
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts)))


def band_of(fit: QuantileFit, score_covariance: NDArray) -> Band | None:
    """The band for refits whose scores have about this covariance; None if the short cut does not suit the fit."""
    problem = fit.problem
    z = problem.design.z
    norm = problem.design.norm
    n_free = problem.p - problem.k
    if n_free == 0 or problem.n < FEWEST_ROWS * n_free:
        return None

    window, width = fit.working_set
    if width == 0 or np.mean(fit.resid[window] == 0) > TIED_SHARE:
        return None
    density = 1 / (2 * width * norm[window])  # a uniform kernel, as wide for each row as its fitted value is uncertain
    weights = 1.0 if problem.weights is None else problem.weights[window]
    free = problem.axes[problem.k :]
    curvatures, axes = np.linalg.eigh(free @ weighted_gram(z[window], weights * density) @ free.T)
    if not curvatures[0] * WORST_CONDITION > curvatures[-1]:
        return None
    axes = free.T @ axes
    inverse = (axes / curvatures) @ axes.T

    variances = np.linalg.eigvalsh(inverse @ score_covariance @ inverse).clip(0)
    radius = float(max(width, np.sqrt(variances.sum()) + BAND_MARGIN * np.sqrt(variances[-1])))
    rows = rows_within(fit.resid, norm, radius)
    distance = np.abs(fit.resid[rows]) / norm[rows]
    order = np.argsort(distance)
    rows = rows[order]

    # Rows are taken in proportion to their leverage, so that a rare level has its share.
    nearness = norm[rows] ** 2 * NEAR_ROWS * n_free / (2 * density @ norm[window] ** 2)
    return Band(
        rows=rows,
        distance=distance[order],
        radius=np.inf if len(rows) == problem.n else radius,
        columns=np.ascontiguousarray(z.take(rows, axis=0).T),
        resid=fit.resid[rows],
        sign=np.where(fit.resid[rows] < 0, -1.0, 1.0),
        nearness=nearness,
        inverse_curvature=inverse,
        steps=LEAST_STEPS + int(np.log(problem.n / (FEWEST_ROWS * n_free)) / np.log(ROWS_FOR_A_STEP)),
        weighted_length=float(norm.sum() if problem.weights is None else norm @ problem.weights),
    )


class RefitPlan:
    """What the threads that refit one fit share.

    With `smooth`, a row that changes sign in many refits enters the scores with its mean slope over
    them. Such scores leave a fifth less of the moves unexplained.
    """

    def __init__(self, fit: QuantileFit, clusters: NDArray | None, *, smooth: bool = False) -> None:
        self.fit = fit
        self._clusters = clusters
        self._slopes = fit.problem.q - (fit.resid < 0)
        self._smoothing = _smoothing_of(fit, self._slopes) if smooth else None
        self._band = band_of(fit, self._rough_score_covariance())

    def solver(self) -> QuantileRefits:
        """For one thread."""
        return QuantileRefits(self.fit, self._band, self._slopes, self._smoothing)

    def weighted_slopes(self) -> NDArray:
        """Those of the rows' losses, as they enter the scores."""
        problem = self.fit.problem
        slopes = self._slopes.copy()
        if self._smoothing is not None:
            slopes[self._smoothing.rows] += self._smoothing.changes
        if problem.weights is not None:
            slopes *= problem.weights
        return slopes

    def score_covariance(self) -> NDArray:
        """Under weights of variance one, for each row or cluster."""
        problem = self.fit.problem
        slopes = self.weighted_slopes()
        if self._clusters is not None:
            sums = cluster_sums(problem.design.z, self._clusters, slopes)
            return sums.T @ sums
        if problem.weights is not None:
            return weighted_gram(problem.design.z, slopes**2)

        # The design is orthogonal, so only the rows that differ from the commonest slope need be summed.
        common = min(problem.q, 1 - problem.q) ** 2
        excess = slopes**2 - common
        rows = np.flatnonzero(excess)
        return common * problem.n * np.eye(problem.p) + weighted_gram(problem.design.z, excess, rows)

    def _rough_score_covariance(self) -> NDArray:
        problem = self.fit.problem
        if self._clusters is not None:
            return self.score_covariance()
        squared_weights = problem.n if problem.weights is None else problem.weights @ problem.weights
        return problem.q * (1 - problem.q) * squared_weights * np.eye(problem.p)


def _smoothing_of(fit: QuantileFit, slopes: NDArray) -> Smoothing | None:
    """The slope rises evenly across a residual of zero, instead of jumping."""
    design = fit.problem.design
    width = RAMP * fit.working_set.radius
    if width == 0:
        return None
    rows = rows_within(fit.resid, design.norm, width)
    smooth = fit.problem.q - 0.5 + fit.resid[rows] / (2 * width * design.norm[rows])
    return Smoothing(rows, design.z[rows], smooth - slopes[rows])


class QuantileRefits:
    """Refits one fit, for one thread."""

    def __init__(self, fit: QuantileFit, band: Band | None, slopes: NDArray, smoothing: Smoothing | None) -> None:
        self._fit = fit
        self._slopes = slopes
        self._smoothing = smoothing
        self._short_cut = None
        if band is not None:
            room = (NEAR_ROWS + 2) * fit.problem.p
            self._short_cut = Refitter(fit.problem.empty_simplex(fit.resid, room), band)
        self._failures = 0

    def solve(self, weights: NDArray) -> Refitted:
        """The minimiser under each row of `weights`."""
        scores = weighted_scores(self._fit.problem.design.z, self._slopes, weights)
        moves, gains = self._minimise(weights, scores)
        if self._smoothing is not None:
            rows, z, changes = self._smoothing
            scores += weighted_scores(z, changes, weights.take(rows, axis=1))
        return Refitted(moves, gains, scores)

    def _minimise(self, weights: NDArray, scores: NDArray) -> tuple[NDArray, NDArray]:
        if self._short_cut is None or self._failures >= MOST_FAILURES:
            return self._plain.solve(weights)

        moves, gains = self._short_cut.solve(weights, scores)
        failed = np.isnan(gains)
        if failed.any():
            moves[failed], gains[failed] = self._plain.solve(weights[failed])
        self._failures = self._failures + len(failed) if failed.all() else 0
        return moves, gains

    @cached_property
    def _plain(self) -> Simplex:
        return self._fit.refitter()
