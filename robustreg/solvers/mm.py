r"""The MM-estimator of Yohai (1987), with Tukey's bisquare.

1. The S-estimate minimises the scale s that solves :math:`\sum_i \rho(r_i / (c_0 s)) = (n - p) / 2`. It resists half of
   the data, and is found by search. It takes no weights, or it could fit the heaviest few rows and reject the rest.
2. The M-step minimises :math:`\sum_i w_i \rho(r_i / (c s))` at that scale, from the S-estimate.
   Its c sets the efficiency.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.mm import Bisquare
from robustreg.solvers.whitening import EPS, ColumnSpace, Whitened, weighted_gram

#: With this c the scale of normal errors is their standard deviation.
SCALE_CONSTANT = 1.54764
#: A scale is zero under this share of the response's own spread, plus so many roundings of its size.
ZERO_SCALE = 1e-12
ROUNDINGS = 64
#: A value is remote at this multiple of its column's lower quartile of distances from the median, in so many rows.
REMOTE = 1e4
SPREAD_SAMPLE = 500

#: The search makes enough starts that this many are expected to be free of this share of outliers, within the range.
CLEAN_STARTS = 8
OUTLYING_SHARE = 0.4
START_RANGE = (500, 1500)
#: A small problem makes more, up to the second number, while they take about this many operations.
SMALL_WORK = 1e7
MOST_STARTS = 3000
#: Each start takes this many reweighted steps. Then the best are refined: so many of all the rows, or of each block.
FIRST_STEPS = 2
KEPT = 10
KEPT_OF_BLOCK = 3
#: A large problem is searched in this many blocks, of this many rows or this many for each coefficient.
BLOCKS = 5
BLOCK_ROWS = 400
BLOCK_ROWS_PER_COEFFICIENT = 10
#: A block that lacks a level gets this many of its rows.
ADDED_ROWS = 5
#: A direction is not seen by a block, or a row, below this mean square.
UNSEEN = 1e-9
#: Of the blocks' minima, this many are refined on all the rows.
FINALISTS = 3

#: Steps are measured in cutoffs. Newton's method starts under the first length, or with many rows under the second.
NEAR = 0.002
NEAR_WITH_MANY = 0.2
#: They end under this length: roughly while minima are compared, and then precisely.
ROUGH = 1e-4
PRECISE = 1e-9
MOST_STEPS = 1000
#: A scale that is lower by this share is no lower.
NO_GAIN = 1e-6
#: Two minima within this many scales of each other are one.
SAME_MINIMUM = 0.01
#: A rejected row is tried again if it would have had this much leverage. At most so many are, in so many rounds.
DOUBTFUL_LEVERAGE = 0.05
MOST_DOUBTFUL = 40
MOST_ROUNDS = 50


def room(resid: NDArray, cutoff: float) -> NDArray:
    """t, in terms of which the loss is ``1 - t^3``, the weight ``t^2`` and the curvature ``t (5 t - 4)``."""
    return np.asarray(1 - (np.minimum(np.abs(resid), cutoff) / cutoff) ** 2)


class NormalMeans(NamedTuple):
    """Of a bisquare's terms, for standard normal errors."""

    weight: float
    curvature: float
    squared_score: float


def normal_means(constant: float) -> NormalMeans:
    """By Gauss-Legendre quadrature."""
    nodes, shares = np.polynomial.legendre.leggauss(60)
    errors = constant * nodes
    masses = constant * shares * np.exp(-(errors**2) / 2) / np.sqrt(2 * np.pi)
    t = 1 - nodes**2
    return NormalMeans(masses @ t**2, masses @ (t * (5 * t - 4)), masses @ (errors * t**2) ** 2)


@cache
def tuning_constant(efficiency: float) -> tuple[float, NormalMeans]:
    """The c that has this efficiency with normal errors, and its means."""
    from scipy import optimize

    def excess(constant: float) -> float:
        means = normal_means(constant)
        return means.curvature**2 / means.squared_score - efficiency

    constant = float(optimize.brentq(excess, 1, 15))
    return constant, normal_means(constant)


class Minimum(NamedTuple):
    """A local one of the scale."""

    whitened: NDArray
    scale: float
    converged: bool


@dataclass
class MMFit:
    """Both estimates, as whitened coefficients."""

    initial: NDArray
    scale: float  # zero for an exact fit
    whitened: NDArray
    converged: bool


class MMProblem:
    """A design of full rank, with more rows than columns. `constant` is the M-step's c."""

    def __init__(self, design: Whitened, y: NDArray, weights: NDArray | None, constant: float) -> None:
        self.design = design
        self.n, self.p = design.z.shape
        self.weights = np.ones(self.n) if weights is None else weights / weights.mean()
        self.constant = constant

        centre = float(np.median(y)) if design.spans_constant else 0.0
        self.y = y - centre
        self.origin = centre * constant_of(design) if centre else np.zeros(self.p)
        sizes = np.abs(self.y[self.y != 0])
        self.floor = ZERO_SCALE * (np.median(sizes) if len(sizes) else 1.0) + ROUNDINGS * EPS * abs(centre)
        self._block_rows = max(BLOCK_ROWS, BLOCK_ROWS_PER_COEFFICIENT * self.p)
        self._is_large = self.n > BLOCKS * self._block_rows
        self._near = NEAR_WITH_MANY if self._is_large else NEAR

    def residuals(self, whitened: NDArray) -> NDArray:
        """Of all the rows."""
        return np.asarray(self.y - self.design.z @ (whitened - self.origin))

    def solve(self, seed: int) -> MMFit:
        """The `seed` chooses the starts."""
        kernel = self._kernel(self._columns, self.y, np.ones(self.n))
        if self._is_large:
            starts = self._starts_from_blocks(np.random.default_rng(seed))
        else:
            starts = _finite(*kernel.search(self._n_starts(self.n), KEPT, FIRST_STEPS, seed % 2**64))
        best = self._with_doubtful_rows(kernel, self._minima(kernel, starts, self._near)[0])
        return self._finish(kernel, best.whitened)

    def refit(self, fit: MMFit, multipliers: NDArray, factor: float = 1.0) -> NDArray:
        """The move of the estimate under other weights, and with c times `factor`. Both stages start from the fit's."""
        if fit.scale == 0:
            return np.zeros(self.p)
        kernel = self._kernel(self._columns, self.y, 1.0 * multipliers)
        _, scale, _ = kernel.refine(fit.initial - self.origin, MOST_STEPS, self._near, ROUGH)
        start = fit.whitened - self.origin
        return self._m_step(start, factor * max(scale, self.floor), multipliers)[0] - start

    def _m_step(self, start: NDArray, scale: float, multipliers: NDArray | float = 1.0) -> tuple[NDArray, bool]:
        cutoff = self.constant * scale
        tolerance = max(PRECISE, self.floor / cutoff / ROUNDINGS)  # rounding error limits how short a step can be
        kernel = self._kernel(self._columns, self.y, self.weights * multipliers)
        return kernel.m_step(start, cutoff, MOST_STEPS, self._near, tolerance)

    @cached_property
    def _columns(self) -> NDArray:
        return np.ascontiguousarray(self.design.z.T)

    def _kernel(self, columns: NDArray, y: NDArray, weights: NDArray) -> Bisquare:
        target = weights.sum() * (1 - self.p / np.count_nonzero(weights)) / 2
        return Bisquare(columns, y, weights, target, SCALE_CONSTANT, self.floor)

    def _kernel_of(self, rows: NDArray) -> Bisquare:
        return self._kernel(np.ascontiguousarray(self.design.z[rows].T), self.y[rows], np.ones(len(rows)))

    def _n_starts(self, n_rows: int) -> int:
        needed = np.clip(CLEAN_STARTS / (1 - OUTLYING_SHARE) ** min(self.p, 100), *START_RANGE)
        return int(max(needed, min(SMALL_WORK / (n_rows * self.p**2), MOST_STARTS)))

    def _minima(self, kernel: Bisquare, starts: NDArray, near: float) -> list[Minimum]:
        """The distinct ones that these starts lead to, the least first."""
        found = [Minimum(*kernel.refine(start, MOST_STEPS, near, ROUGH)) for start in starts]
        distinct: list[Minimum] = []
        for each in sorted(found, key=lambda minimum: minimum.scale):
            if all(np.linalg.norm(each.whitened - other.whitened) > SAME_MINIMUM * each.scale for other in distinct):
                distinct.append(each)
        return distinct

    def _starts_from_blocks(self, rng: np.random.Generator) -> NDArray:
        chosen = rng.choice(self.n, (BLOCKS, self._block_rows), replace=False)
        blocks = [self._with_every_level(rows, rng) for rows in chosen]
        count = self._n_starts(self.n) // BLOCKS
        searches = (
            self._kernel_of(rows).search(count, KEPT_OF_BLOCK, FIRST_STEPS, int(rng.integers(2**63))) for rows in blocks
        )
        starts = np.vstack([_finite(*found) for found in searches])

        merged = self._kernel_of(np.unique(np.concatenate(blocks)))
        stepped = sorted((merged.refine(start, FIRST_STEPS, 0, 0) for start in starts), key=lambda found: found[1])
        minima = self._minima(merged, np.array([found[0] for found in stepped[: 2 * FINALISTS]]), NEAR_WITH_MANY)
        return np.array([minimum.whitened for minimum in minima[:FINALISTS]])

    def _with_every_level(self, rows: NDArray, rng: np.random.Generator) -> NDArray:
        """The same rows, and others until their design has full rank."""
        z = self.design.z
        for _ in range(self.p):
            values, axes = np.linalg.eigh(z[rows].T @ z[rows] / len(rows))
            if values[0] > UNSEEN:
                break
            seen = np.sum((z @ axes[:, values <= UNSEEN]) ** 2, axis=1)
            candidates = np.flatnonzero(seen > UNSEEN * seen.max())
            size = min(ADDED_ROWS * int(np.sum(values <= UNSEEN)), len(candidates))
            rows = np.union1d(rows, rng.choice(candidates, size, replace=False))
        return rows

    def _with_doubtful_rows(self, kernel: Bisquare, best: Minimum) -> Minimum:
        """A start can fit a rare level to one of its outliers, and so reject the others. Try fitting each of those."""
        z = self.design.z
        for _ in range(MOST_ROUNDS):
            cutoff = SCALE_CONSTANT * max(best.scale, self.floor)
            resid = self.y - z @ best.whitened
            weights = room(resid, cutoff) ** 2
            inverse = np.linalg.inv(weighted_gram(z, weights) + UNSEEN * self.n * np.eye(self.p))
            rows = np.flatnonzero(
                (weights == 0) & (self.design.norm**2 * np.linalg.norm(inverse, 2) > DOUBTFUL_LEVERAGE)
            )
            directions = z[rows] @ inverse
            leverages = np.einsum("ij,ij->i", directions, z[rows])
            chosen = np.argsort(-leverages, kind="stable")[: min(np.sum(leverages > DOUBTFUL_LEVERAGE), MOST_DOUBTFUL)]
            starts = best.whitened + directions[chosen] * (resid[rows[chosen]] / leverages[chosen])[:, None]

            # Before any step, fitting a level to another of its rows costs little more than it gains.
            losses = np.array([kernel.loss(start, cutoff) for start in starts])
            promising = starts[losses < kernel.loss(best.whitened, cutoff) + 1]
            if not len(promising):
                break
            found = self._minima(kernel, promising, self._near)[0]
            if found.scale >= best.scale * (1 - NO_GAIN):
                break
            best = found
        return best

    def _finish(self, kernel: Bisquare, start: NDArray) -> MMFit:
        initial, scale, _ = kernel.refine(start, MOST_STEPS, self._near, PRECISE)
        is_exact = scale <= self.floor
        whitened, settled = self._m_step(initial, max(scale, self.floor))
        return MMFit(initial + self.origin, 0.0 if is_exact else scale, whitened + self.origin, is_exact or settled)


def constant_of(design: Whitened) -> NDArray:
    """The whitened coefficients that fit a constant of one, in a design that spans it."""
    space = design.space
    if space.constant is None:
        return np.linalg.lstsq(design.z, np.ones(len(design.z)), rcond=None)[0]
    return space.whiten_centred(np.eye(space.rank)[space.constant] / space.level)


def remote_rows(x: NDArray) -> NDArray:
    """Whether each row has a value so far out, like a code for missing values, that it would flatten its column."""
    some = x[:: len(x) // SPREAD_SAMPLE | 1]
    is_remote = np.zeros(len(x), dtype=bool)
    for column, values, least, greatest in zip(x.T, np.sort(some, axis=0).T, x.min(axis=0), x.max(axis=0)):
        centre = values[len(values) // 2]
        distances = np.sort(np.abs(values[values != centre] - centre))
        reach = REMOTE * distances[len(distances) // 4] if len(distances) else np.inf
        if max(greatest - centre, centre - least) > reach:
            is_remote |= np.abs(column - centre) > reach
    return is_remote


def in_space(x: NDArray, space: ColumnSpace) -> Whitened:
    """A design in the coordinates that whiten some of its rows."""
    z = space.whiten_rows(x)
    return Whitened(x, z, np.sqrt(np.einsum("ij,ij->i", z, z)), space)


def _finite(starts: NDArray, scales: NDArray) -> NDArray:
    if np.isinf(scales).all():
        raise ArithmeticError("the design is too close to rank-deficient for any subsample to be fitted")
    return starts[np.isfinite(scales)]
