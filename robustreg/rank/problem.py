"""The one-step rank estimate and the aligned rank statistic, on arrays, and the record of what a fit finds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self, get_args

import numpy as np
from numpy.typing import NDArray

from robustreg.base.pipeline import WaldEstimate
from robustreg.data.leverage import given_weights
from robustreg.data.sample import Sample, whitened_design
from robustreg.rank.path import RankPath, least_central_sequence
from robustreg.rank.scores import Scores, score_table
from robustreg.solvers.lad import QuantileFit, QuantileProblem, weighted_quantile
from robustreg.solvers.scales import weighted_median
from robustreg.solvers.whitening import ColumnSpace, Whitened, whiten

Method = Literal["one-step", "argmin"]

#: A column that adds this little to a column of ones is no part of it.
NO_SHARE = 1e-7
#: A sum this small, relative to the terms that cancel in it, is zero.
CANCELLED = 1e-9
#: Scores that keep this share of their sum of squares belong to residuals that are all tied.
ALL_TIED = 1e-20
#: By default, one step is taken if the next would be under this many standard errors. Otherwise steps go
#: on until the next is under the second number.
ONE_IS_ENOUGH = 1.0
CONVERGED = 0.1
MOST_STEPS = 50


@dataclass
class RankFit:
    """The slopes' `move` from a LAD fit, along a `path`."""

    path: RankPath
    move: NDArray
    first_length: float  # of the first step, whose reciprocal is the paper's cross-information
    steps: int  # that were taken
    stalled: bool  # some step found no change of sign
    unsettled: bool = False  # further steps never converged, so only the first was kept

    @cached_property
    def resid(self) -> NDArray:
        """Before the intercept moves, in the path's order."""
        return self.path.residuals(self.move)

    @cached_property
    def level(self) -> float:
        """The median residual, by which the intercept moves."""
        weights = self.path.weights
        if self.path.masses is not None:
            return weighted_median(self.resid, weights)
        return float(np.median(self.resid)) if weights is None else weighted_quantile(self.resid, 0.5, weights)


@dataclass
class RankProblem:
    """A design that spans the constant, a response, and the centred score of each rank."""

    design: Whitened
    y: NDArray
    table: NDArray
    steps: int | None  # None: as many as are needed
    method: Method
    weights: NDArray | None = None  # the user's, times any against outlying regressors
    masses: NDArray | None = None  # the user's alone, which weight the ranks too

    @classmethod
    def of(cls, sample: Sample, start: QuantileFit, scores: Scores, steps: int | None, method: Method) -> RankProblem:
        """For the data of a LAD fit."""
        lad = start.problem
        given = sample.used(given_weights(sample))
        masses = given / given.mean() if np.ptp(given) > CANCELLED * given.max() else None
        return cls(lad.design, lad.y, score_table(scores, lad.n), steps, method, lad.weights, masses)

    @cached_property
    def constant(self) -> NDArray:
        """The whitened coefficients of a column of ones, a unit vector."""
        return self.design.z.mean(axis=0)

    def solve(self, start: QuantileFit, *, keep_start: bool) -> RankFit:
        """Estimate every slope from the LAD fit `start`; or, with `keep_start`, move none."""
        axes = self._slope_axes()
        if self.weights is not None:
            axes = self._weighted_axes(axes, self.weights)
        return self._step_from(start, axes[:, :0] if keep_start else axes)

    def coefficients(self, start: QuantileFit, fit: RankFit) -> NDArray:
        """Those of the design's columns. Ranks do not see the intercept, which is the median residual."""
        space = self.design.space
        whitened_move = fit.path.axes @ fit.move + fit.level * self.constant
        return space.uncentre(start.centred + space.transform @ whitened_move)

    def level_effect(self, functions: NDArray) -> NDArray:
        """How much each linear function changes when one is added to the response; rounding error is zero."""
        space = self.design.space
        if space.constant is not None:
            return functions[:, space.constant] / space.level

        shares = space.uncentre(space.transform @ self.constant)  # the columns' coefficients in a column of ones
        shares[np.abs(shares) * space.size < NO_SHARE] = 0
        effect = functions @ shares
        rounding = CANCELLED * np.abs(functions) @ np.abs(shares)
        return np.where(np.abs(effect) > rounding, effect, 0)

    def aligned_statistic(self, restrictions: NDArray, values: NDArray, maintained: NDArray) -> float:
        r"""Test ``restrictions @ b = values`` within the larger model that has only the `maintained` ones.

        .. math:: Q = \lVert P \, \Delta(\tilde b) \rVert^2 / s^2

        The estimate is that under the null hypothesis, P projects on the slopes that only the larger model
        leaves free, and :math:`s^2` is the variance of the residuals' scores, which allows for ties.
        """
        start = QuantileProblem(self.design, self.y, restrictions=restrictions, values=values).solve()
        null_axes = self._free_axes(restrictions)
        null_move = null_axes @ self._step_from(start, null_axes).move

        path = RankPath(start, np.eye(len(null_move)), self.table)
        scores = path.scores(null_move)
        sum_of_squares = scores @ scores
        if sum_of_squares <= ALL_TIED * self.table @ self.table:
            return 0.0

        central = scores @ path.regressors / np.sqrt(path.n)
        larger_axes = self._free_axes(maintained)
        tested = larger_axes @ (larger_axes.T @ central) - null_axes @ (null_axes.T @ central)
        score_variance = sum_of_squares / (path.n - 1)
        return float(tested @ tested / score_variance)

    def _step_from(self, start: QuantileFit, axes: NDArray) -> RankFit:
        path = RankPath(start, axes, self.table, self.masses)
        move = np.zeros(axes.shape[1])
        lengths: list[float] = []
        while len(lengths) < (self.steps or 1) or self._goes_on(path, move, lengths):
            move, length = path.step(move)
            lengths.append(length)

        # Ties put a kink in the criterion, across which steps jump for ever. The first is as good as any.
        unsettled = self.steps is None and len(lengths) == MOST_STEPS and path.distance_left(move) > ONE_IS_ENOUGH
        if unsettled:
            move, length = path.step(np.zeros(axes.shape[1]))
            lengths = [length]

        if self.method == "argmin" and len(move):
            move = least_central_sequence(path, move)
        stalled = not np.isfinite(lengths).all()
        return RankFit(path, move, first_length=lengths[0], steps=len(lengths), stalled=stalled, unsettled=unsettled)

    def _goes_on(self, path: RankPath, move: NDArray, lengths: list[float]) -> bool:
        """One step is enough if the next is small. If not, steps can zigzag, and go on until they are much smaller."""
        if self.steps is not None or len(lengths) >= MOST_STEPS or not 0 < lengths[-1] < np.inf:
            return False
        return path.distance_left(move) > (ONE_IS_ENOUGH if len(lengths) == 1 else CONVERGED)

    def _weighted_axes(self, axes: NDArray, weights: NDArray) -> NDArray:
        """Axes whose regressors have the weighted mean zero, and the weighted Gram matrix n I."""
        regressors = self.design.z @ axes
        means = np.average(regressors, axis=0, weights=weights)
        centred = regressors - means
        variances, directions = np.linalg.eigh((centred.T * weights) @ centred / len(weights))
        return (axes - np.outer(self.constant, means)) @ (directions / np.sqrt(variances)) @ directions.T

    def _free_axes(self, restrictions: NDArray) -> NDArray:
        """Orthonormal whitened directions that keep the mean fit, and ``restrictions @ b``, as they are."""
        held = np.column_stack([self.constant, *self.design.space.whiten_functions(restrictions)])
        return _complement(held)

    def _slope_axes(self) -> NDArray:
        """The axes of all slopes: those nearest to the standardised regressors, whose order then does not matter."""
        space = self.design.space
        axes = _complement(self.constant[:, None])
        if space.constant is None or not axes.size:
            return axes

        regressors = axes.T @ np.delete(space.coordinates, space.constant, axis=1)
        left, _, right = np.linalg.svd(regressors / np.linalg.norm(regressors, axis=0))
        return axes @ left @ right


def _complement(directions: NDArray) -> NDArray:
    """An orthonormal basis of what is orthogonal to some independent columns."""
    basis, _ = np.linalg.qr(directions, mode="complete")
    return basis[:, directions.shape[1] :]


#: The paper's covariances, which assume identically distributed errors.
PapersCovType = Literal["slope", "line-search"]
OwnCovType = Literal["sandwich", PapersCovType]


#: What a paper calls the scores that have names.
SCORE_NAMES = {"wilcoxon": "Wilcoxon", "vdw": "van der Waerden", "laplace": "Laplace", "cauchy": "Cauchy"}


@dataclass(frozen=True, kw_only=True)
class RankEstimate(WaldEstimate):
    scores: Scores
    adaptive: bool  # the scores were fitted to the LAD residuals
    method: Method
    steps: int | None  # as asked for
    steps_taken: int
    exact: bool  # most LAD residuals are zero, so the LAD slopes were kept

    def without_rows(self, n: int) -> Self:
        self.scores._refuse_hidden_rows(n)
        return super().without_rows(n)

    @property
    def estimator_name(self) -> str:
        return "Rank regression (Hallin et al. 2013)"

    def options_in_words(self) -> list[str]:
        return [f"{SCORE_NAMES.get(str(self.scores), self.scores)} scores"]

    @property
    def assumes_one_law(self) -> bool:
        """Whether the covariance is the paper's, and the tests can be aligned rank tests."""
        return self.covariance.name in get_args(PapersCovType)


def median_start(sample: Sample) -> tuple[ColumnSpace, QuantileFit]:
    """The space of the user's columns, and a LAD fit. Ranks ignore location, so it adds any constant that they lack."""
    design = whitened_design(sample)
    given = design.space
    n = len(design.z)
    if n <= given.rank + (not design.spans_constant):
        raise ValueError("rank regression needs more observations than coefficients, the intercept included")
    if not design.spans_constant:
        design = whiten(np.column_stack([design.x, np.ones(n)]))

    weights = sample.used(sample.weights)
    if weights is not None:
        weights = weights / sample.used(given_weights(sample)).mean()
        weights = None if np.ptp(weights) == 0 and not sample.leverage_weighted else weights
    return given, QuantileProblem(design, sample.used(sample.endog), weights=weights).solve()
