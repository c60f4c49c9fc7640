"""Exact quantile and Huber fits, and exact order statistics, from sums over partitions.

References
----------
Portnoy, S. and Koenker, R. (1997). The Gaussian hare and the Laplacian tortoise. Statistical Science 12, 279-300.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.inference.density import local_bandwidth, powell_bandwidth, window_of
from robustreg.partitioned.source import Partitions, Rows
from robustreg.solvers.lad import QuantileFit, QuantileProblem
from robustreg.solvers.scales import NORMAL_MAD, weighted_median
from robustreg.solvers.whitening import EPS, ColumnSpace, whiten

#: A band reaches this many standard errors to either side of a fit to a sample, and holds so many rows more.
BAND = 3.5
EXTRA_ROWS = 200
#: A pass brings about this many entries of the design to the client. A wider band is sampled.
MOST_KEPT = 15_000_000
#: The band that checks a solution is this share of the one that found it.
CHECKING = 0.05
#: A bracket reaches this many standard errors to either side of a sample's quantile.
BRACKET = 6
MOST_PASSES = 40
#: A row is outside the span of the sample if a null vector leaves this share of the size of its terms.
UNSEEN = 1e-9
#: Newton's steps end under this share of the cutoff. A clipped row keeps this share of curvature.
NEWTON_TOLERANCE = 1e-11
CLIPPED_CURVATURE = 1e-9
#: A step moves no fitted value by more cutoffs than this. It overshoots if this share of its slope is reversed.
MOST_MOVE = 3
OVERSHOOT = 0.5
#: A residual under this many roundings of its terms is zero.
ROUNDINGS = 64


class Between(NamedTuple):
    """Enough of some weighted values to give a quantile exactly: those in a bracket, and the weight on each side."""

    values: NDArray
    weights: NDArray
    outside: NDArray

    @classmethod
    def of(cls, values: NDArray, weights: NDArray, bracket: tuple[float, float]) -> Between:
        """Of one partition."""
        below, above = values < bracket[0], values > bracket[1]
        distinct, places = np.unique(values[~(below | above)], return_inverse=True)
        return cls(
            distinct, np.bincount(places, weights[~(below | above)]), np.array([weights @ below, weights @ above])
        )

    def __add__(self, other: Between) -> Between:  # type: ignore[override]
        return Between(
            np.r_[self.values, other.values], np.r_[self.weights, other.weights], self.outside + other.outside
        )

    def median(self) -> float:
        """Not finite if the bracket missed it."""
        with np.errstate(invalid="ignore"):
            return weighted_median(np.r_[-np.inf, np.inf, self.values], np.r_[self.outside, self.weights])

    def ranked(self, place: float) -> float:
        """The value at a place from 0, as NumPy interpolates it, for weights that are counts; NaN if it was missed."""
        values, counts = np.r_[-np.inf, np.inf, self.values], np.r_[self.outside, self.weights]
        order = np.argsort(values)
        below, above = values[order[np.searchsorted(np.cumsum(counts[order]), [place // 1, np.ceil(place)], "right")]]
        return float(below + (place % 1) * (above - below)) if np.isfinite([below, above]).all() else np.nan


def bracket(values: NDArray, weights: NDArray, share: float, widening: float = 1) -> tuple[float, float]:
    """From a sample's values, limits that all but surely hold the population's quantile."""
    order = np.argsort(values)
    reach = widening * BRACKET * np.sqrt(share * (1 - share) * (weights @ weights)) / weights.sum()
    places = np.searchsorted(np.cumsum(weights[order]) / weights.sum(), [share - reach, share + reach])
    padded = np.r_[-np.inf, values[order], np.inf, np.inf]
    return padded[places[0]], padded[places[1] + 2]


@dataclass
class Band:
    """A pass about some coefficients. It keeps a `share` of the rows within `radius`, and sums the others by side."""

    coef: NDArray
    space: ColumnSpace
    radius: float
    share: float
    brackets: list[tuple[float, float]]  # for two quantiles of the residuals
    is_weighted: bool  # whether those residuals are times their weights

    def __call__(self, rows: Rows) -> tuple[Rows, NDArray, NDArray, tuple[Between, ...]]:
        if self.share < 1:
            rows = rows.take(np.random.default_rng(rows.ids[:1]).random(len(rows.y)) < self.share)
        resid = rows.y - rows.x @ self.coef
        z = self.space.whiten_rows(rows.x)
        is_near = np.abs(resid) <= self.radius * np.sqrt(np.einsum("ij,ij->i", z, z))
        del z
        if self.space.null.size:
            is_near |= (np.abs(rows.x @ self.space.null) > UNSEEN * np.abs(rows.x) @ np.abs(self.space.null)).any(
                axis=1
            )
        sides = np.array([resid < 0, resid >= 0]) * (rows.weights * ~is_near)
        sums = np.column_stack([sides.sum(axis=1), sides @ resid, sides @ (rows.x - self.space.centre)])

        weighted = resid * rows.weights if self.is_weighted else resid
        moments = np.array([len(resid), weighted.sum(), weighted @ weighted, rows.weights.sum()])
        betweens = tuple(Between.of(weighted, np.ones(len(resid)), limits) for limits in self.brackets)
        return rows.take(is_near), sums, moments, betweens


@dataclass
class QuantileSolution:
    """The exact minimiser, with what its covariance needs."""

    coef: NDArray
    space: ColumnSpace
    near: Rows  # the rows nearest to the fit
    reduced: QuantileFit  # to those, and then to the sums of the others
    loss: float
    n: int
    bandwidth: float  # of a Gaussian kernel for the residuals' density


def solve_quantile(data: Partitions, q: float, as_quantreg: bool = True) -> QuantileSolution:
    """Pass until the fit to the kept rows and the sums is the point that the pass began from.

    The sums' loss is at most their rows', and equal at that point. So it then minimises the whole loss. The
    bandwidth is that of `powell_weights` if `as_quantreg`, and else that of `local_weights`.
    """
    drawn = data.drawn
    design = whiten(drawn.x)
    space, p = design.space, design.space.rank
    start = QuantileProblem(design, drawn.y, q, drawn.weights).solve()
    coef = space.uncentre(start.centred)
    norm = np.maximum(design.norm, EPS)
    del design, start
    spread = drawn.weights @ drawn.weights / drawn.weights.sum() ** 2 * len(drawn.y)  # the design effect
    n_fitted, widening = len(drawn.y) / spread, 1.0
    share_near = 2 * BAND * np.sqrt(q * (1 - q) * p / n_fitted)

    for _ in range(MOST_PASSES):
        resid = drawn.y - drawn.x @ coef
        wanted = share_near + (EXTRA_ROWS + p) / len(resid)
        radius = float(np.quantile(np.abs(resid) / norm, wanted)) if wanted < 1 else np.inf
        share = (
            min(MOST_KEPT / (data.n_complete * min(wanted, 1) * len(coef)), 1) if n_fitted < data.n_complete / 2 else 1
        )
        weighted = resid * data.given_weights if as_quantreg else resid
        shares = (0.25, 0.75) if as_quantreg else q + np.array([-1, 1]) * window_of(data.n_complete, q)
        brackets = [bracket(weighted, drawn.weights / data.given_weights, each, widening) for each in shares]
        near, sums, (n, total, squares, _), betweens = data.total(
            Band(coef, space, radius, share, brackets, as_quantreg)
        )

        reduced, move = _reduced_fit(near, sums, coef, space, q)
        sides = np.sign(sums[:, 1])[sums[:, 0] > 0]
        holds = np.array_equal(np.sign(reduced.resid[len(near.y) :]), sides)
        if not holds or reduced.problem.design.space.rank < p:  # the band was too narrow to stop the fit
            share_near *= 3
            continue
        size = np.abs(near.y).max() + (np.abs(near.x) @ np.abs(coef)).max()
        is_still = np.abs(near.x @ move).max() <= ROUNDINGS * EPS * size
        before = reduced.problem.loss(reduced.problem.y)
        is_still |= not reduced.unique and before - reduced.problem.loss(reduced.resid) <= ROUNDINGS * EPS * before
        if share == 1 and is_still:
            sd = np.sqrt(max(squares - total**2 / n, 0) / max(n - 1, 1))
            bandwidth = _bandwidth(betweens, int(n), p, q, sd if as_quantreg else None)
            if np.isfinite(bandwidth):
                own = space if reduced.problem.design.space.rank == p else reduced.problem.design.space
                return QuantileSolution(coef, own, near, reduced, before, int(n), bandwidth)
            widening *= 4
        coef = coef + move
        if share < 1:
            n_fitted = max(share * data.n_complete / spread, 4 * n_fitted)
            share_near = 2 * BAND * np.sqrt(q * (1 - q) * p / n_fitted)
        elif n_fitted < np.inf:
            n_fitted, share_near = np.inf, CHECKING * share_near
        else:
            share_near *= 3
    raise ArithmeticError("the fit did not settle: the frame may give other rows each time that it is computed")


def _bandwidth(betweens: tuple[Between, ...], n: int, p: int, q: float, sd: float | None) -> float:
    lower, upper = betweens
    if sd is not None:
        iqr = upper.ranked(0.75 * (n - 1)) - lower.ranked(0.25 * (n - 1))
        return powell_bandwidth(n, q, sd, iqr) if np.isfinite(iqr) else np.nan
    window = window_of(n - p, q)  # the p residuals that the fit makes zero are passed over
    return local_bandwidth(upper.ranked((q + window) * (n - p - 1) + p) - lower.ranked((q - window) * (n - p - 1)))


def _reduced_fit(near: Rows, sums: NDArray, coef: NDArray, space: ColumnSpace, q: float) -> tuple[QuantileFit, NDArray]:
    """The fit to the residuals at `coef`, and its coefficients. Each sum is its mean row, with its total weight."""
    sums = sums[sums[:, 0] > 0]
    means = sums[:, 1:] / sums[:, :1]
    resid = near.y - near.x @ coef
    resid[np.abs(resid) <= ROUNDINGS * EPS * (np.abs(near.y) + np.abs(near.x) @ np.abs(coef))] = 0
    x = np.vstack([near.x, means[:, 1:] + space.centre])
    if space.constant is not None:
        x[:, space.constant] = space.level
    design = whiten(x)
    fit = QuantileProblem(design, np.r_[resid, means[:, 0]], q, np.r_[near.weights, sums[:, 0]]).solve()
    return fit, design.space.uncentre(fit.centred)


def median_scale(data: Partitions, median: QuantileSolution) -> float:
    """`normalised_mad` of the median fit's residuals."""
    zeros = np.flatnonzero(median.reduced.resid[: len(median.near.y)] == 0)
    kept_share = max(1 - median.space.rank / len(zeros), 0) if len(zeros) else 1
    resid = partial(_counted_residuals, median.coef, median.near.ids[zeros], kept_share)
    centre = _median_of(data, resid)
    return _median_of(data, partial(_deviations, resid, centre)) / NORMAL_MAD


def _counted_residuals(coef: NDArray, zeros: NDArray, kept_share: float, rows: Rows) -> tuple[NDArray, NDArray]:
    is_zero = np.isin(rows.ids, zeros)
    return np.where(is_zero, 0, rows.y - rows.x @ coef), rows.weights * np.where(is_zero, kept_share, 1)


def _deviations(resid: Callable[[Rows], tuple[NDArray, NDArray]], centre: float, rows: Rows) -> tuple[NDArray, NDArray]:
    values, weights = resid(rows)
    return np.abs(values - centre), weights


def _between(values: Callable[[Rows], tuple[NDArray, NDArray]], limits: tuple[float, float], rows: Rows) -> Between:
    return Between.of(*values(rows), limits)


def _median_of(data: Partitions, values: Callable[[Rows], tuple[NDArray, NDArray]]) -> float:
    found, widening = np.nan, 1
    while not np.isfinite(found):
        found = data.total(partial(_between, values, bracket(*values(data.drawn), 0.5, widening))).median()
        widening *= 4
    return found


def _huber_terms(coef: NDArray, space: ColumnSpace, cutoff: float, rows: Rows) -> tuple[NDArray, NDArray]:
    resid = rows.y - rows.x @ coef
    z = space.whiten_rows(rows.x)
    curvature = rows.weights * np.where(np.abs(resid) <= cutoff, 1, CLIPPED_CURVATURE)
    return (rows.weights * resid.clip(-cutoff, cutoff)) @ z, z.T @ (z * curvature[:, None])


def solve_huber(data: Partitions, start: QuantileSolution, cutoff: float) -> NDArray:
    """By Newton's steps, each of which is a pass. One that overshoots is cut back to where the slope would be zero."""
    space, coef = start.space, start.coef
    drawn = space.whiten_rows(data.drawn.x)
    longest = np.linalg.norm(drawn, axis=1).max()
    step, before = np.zeros(space.rank), np.zeros(space.rank)
    for _ in range(MOST_PASSES):
        pull, curvature = data.total(partial(_huber_terms, coef, space, cutoff))
        if pull @ step < -OVERSHOOT * (before @ step):
            back = step * (pull @ step) / ((before - pull) @ step)
            coef, step = coef + space.uncentre(space.transform @ back), step + back
            continue
        step, before = np.linalg.solve(curvature, pull), pull
        moved = np.abs(drawn @ step).max()
        step *= min(1, MOST_MOVE * cutoff / moved) if moved else 1
        coef = coef + space.uncentre(space.transform @ step)
        if longest * np.linalg.norm(step) <= NEWTON_TOLERANCE * cutoff + ROUNDINGS * EPS * np.abs(coef) @ space.size:
            return coef
    raise ArithmeticError("Huber's fit did not settle: the frame may give other rows each time that it is computed")
