r"""The least-squares regressions of an autoregression: on both neighbours, and given its first p observations.

The regression of every (p + 1)-th row of an autoregression on its neighbours (Torrès 1995, section 2.4).
Let :math:`a = (1, -l_1, \dots, -l_p)` and :math:`c_k = \sum_i a_i a_{i+k} / \sum_i a_i^2`. Given the other rows,

.. math:: y_t + \sum_{k=1}^p c_k (y_{t-k} + y_{t+k})

is independent and Gaussian with one variance. Its mean is :math:`b' \sum_k a_k x_{t+k} / \sum_i a_i^2`,
or for autoregressive errors :math:`b' (x_t + \sum_k c_k (x_{t-k} + x_{t+k}))`.

The free regression gives each term a coefficient of its own. It has :math:`y_t` on p + 1 blocks of
regressors, and then on the p sums of responses. Block k is the lead :math:`x_{t+k}`, or for
autoregressive errors the sum of that and the lag.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from robustreg.inference.draws import Draws
from robustreg.solvers.whitening import Whitened, whiten
from robustreg.split.pieces import hc3_root, least_squares


def complete_rows(times: NDArray, *, before: int, after: int) -> NDArray:
    """The rows that have all their neighbours in time, so many `before` and `after` them."""
    rows = np.arange(before, len(times) - after)
    span = times[rows + after] - times[rows - before]
    return rows[span == before + after]


def blocks(values: NDArray, rows: NDArray, order: int, *, both_ways: bool) -> list[NDArray]:
    """Blocks 0 to `order` of some columns: leads, or sums of a lead and a lag."""
    found = [values.take(rows, axis=0)]
    for step in range(1, order + 1):
        block = values.take(rows + step, axis=0)
        if both_ways:
            block += values.take(rows - step, axis=0)
        found.append(block)
    return found


def free_design(x: NDArray, y: NDArray, rows: NDArray, order: int, *, both_ways: bool) -> NDArray:
    """The design of the free regression at some rows."""
    regressors = blocks(x, rows, order, both_ways=both_ways)
    sums = blocks(y, rows, order, both_ways=True)[1:]
    return np.column_stack([*regressors, *sums])


class FreeRegression:
    """One subsample's, factored once, with the blocks in its whitened coordinates. It keeps no rows."""

    def __init__(
        self, free: Whitened, whole: Whitened, y: NDArray, rows: NDArray, order: int, *, both_ways: bool, robust: bool
    ) -> None:
        n = len(rows)
        self.space = free.space
        self.fit = least_squares(free, y[rows], robust=robust)
        self.variance = self.fit.scale**2 / n  # of a whitened coefficient
        self.sums = np.array([block @ free.z / n for block in blocks(y, rows, order, both_ways=True)])
        self.blocks = np.array([block.T @ free.z / n for block in blocks(whole.z, rows, order, both_ways=both_ways)])

        if robust and not self.fit.exact:
            # In these coordinates the HC3 covariance is spherical, so each F statistic becomes Wald's.
            resid = y[rows] - free.z @ self.sums[0]
            to_spherical = np.linalg.inv(hc3_root(free, resid / self.fit.scale)).T
            self.sums = self.sums @ to_spherical
            self.blocks = self.blocks @ to_spherical


@dataclass
class Stack:
    """All the free regressions, as the kernel reads them. Coordinates are padded with zeros to the largest rank."""

    rank: NDArray
    df: NDArray
    variance: NDArray
    sums: NDArray  # by subsample, block and coordinate
    blocks: NDArray  # by subsample, block, regressor and coordinate
    both_ways: bool

    @classmethod
    def of(cls, regressions: Sequence[FreeRegression], *, both_ways: bool) -> Stack:
        """From each subsample's."""
        rank = np.array([regression.space.rank for regression in regressions], dtype=np.intp)
        n_blocks, n_regressors, _ = regressions[0].blocks.shape
        sums = np.zeros((len(regressions), n_blocks, rank.max()))
        padded = np.zeros((len(regressions), n_blocks, n_regressors, rank.max()))
        for number, regression in enumerate(regressions):
            sums[number, :, : rank[number]] = regression.sums
            padded[number, :, :, : rank[number]] = regression.blocks

        df = np.array([regression.fit.df for regression in regressions])
        variance = np.array([regression.variance for regression in regressions])
        return cls(rank, df, variance, sums, padded, both_ways)


#: Roots this close, relatively, are equal; so are a root and zero, and a root's size and one.
SAME_ROOT = 1e-9

#: The weight of the unfiltered fit in the slopes under autoregressive errors.
UNFILTERED_WEIGHT = 1e-9
#: The search over the lags of autoregressive errors ends at this relative change.
PRECISE = 1e-12

#: Walks are simulated in blocks of about this many numbers.
BLOCK_NUMBERS = 1_000_000


def lag_polynomial(lags: NDArray) -> NDArray:
    """The coefficients (1, -l_1, ..., -l_p)."""
    return np.r_[1, -lags]


def explosive(lags: NDArray) -> NDArray:
    """Which roots lie outside the unit circle."""
    return np.abs(np.roots(lag_polynomial(lags))) > 1 + SAME_ROOT


def mirror(lags: NDArray, flip: NDArray) -> NDArray:
    """The l whose roots marked in `flip` are inverted. It has the same two-sided coefficients c."""
    if len(lags) == 1:
        return _inverted(lags, flip)  # a single lag is its own root
    roots = _inverted(np.roots(lag_polynomial(lags)), flip)
    return -np.poly(roots).real[1:]


def _inverted(roots: NDArray, flip: NDArray) -> NDArray:
    """A complex root takes its conjugate with it, so that the lags stay real. A zero root stays."""
    conjugates = np.abs(roots[:, None] - roots.conj()) <= SAME_ROOT * np.abs(roots)
    flip = flip | (conjugates & flip).any(axis=1)
    flip &= np.abs(roots) > SAME_ROOT
    divisors = np.where(flip, roots, 1)
    return np.where(flip, 1 / divisors, roots)


@dataclass
class Series:
    """A response and its whitened regressors, at some places in time."""

    y: NDArray
    z: NDArray
    times: NDArray
    order: int
    in_errors: bool  # whether the lags are those of the errors, and so filter the regressors too

    @cached_property
    def rows(self) -> NDArray:
        """Those that have all their lags."""
        return complete_rows(self.times, before=self.order, after=0)

    def lagged(self, values: NDArray, rows: NDArray) -> list[NDArray]:
        """The values 1 to p steps before these rows."""
        return [values.take(rows - step, axis=0) for step in range(1, self.order + 1)]

    def filtered(self, values: NDArray, lags: NDArray) -> NDArray:
        """``v_t - sum_k l_k v_(t-k)``, at the rows that have all their lags."""
        filtered = values.take(self.rows, axis=0)
        for lag, earlier in zip(lags, self.lagged(values, self.rows)):
            filtered -= lag * earlier
        return filtered

    def slopes(self, lags: NDArray) -> NDArray:
        """The whitened least-squares slopes, given the lags."""
        z = self.filtered(self.z, lags) if self.in_errors else self.z.take(self.rows, axis=0)
        gram = z.T @ z
        moments = self.filtered(self.y, lags) @ z
        if self.in_errors:
            # At a unit root the filter removes the constant; a trace of the unfiltered fit then settles it.
            gram += UNFILTERED_WEIGHT * len(self.y) * np.eye(len(gram))
            moments += UNFILTERED_WEIGHT * self.y @ self.z
        return np.linalg.lstsq(gram, moments, rcond=None)[0]

    def innovations(self, lags: NDArray, slopes: NDArray) -> NDArray:
        """The residuals e_t, at the rows that have all their lags."""
        fitted = self.z @ slopes
        if self.in_errors:
            return self.filtered(self.y - fitted, lags)
        return self.filtered(self.y, lags) - fitted[self.rows]

    def least_squares_lags(self, start: NDArray) -> NDArray:
        """The l with the least sum of squared innovations. For autoregressive errors it is a search from `start`."""
        if not self.in_errors:
            z = self.z.take(self.rows, axis=0)
            responses = np.column_stack([self.y[self.rows], *self.lagged(self.y, self.rows)])
            responses -= z @ np.linalg.lstsq(z.T @ z, z.T @ responses, rcond=None)[0]
            return np.linalg.lstsq(responses[:, 1:], responses[:, 0], rcond=None)[0]

        # Every filtered column is a combination of these, so their triangle stands for all the rows.
        resid = self.y - self.z @ (self.y @ self.z / len(self.y))
        columns = np.column_stack([resid / max(np.abs(resid).max(), np.finfo(float).tiny), self.z])
        steps = np.hstack([columns.take(self.rows, axis=0), *self.lagged(columns, self.rows)])
        triangle = np.reshape(np.linalg.qr(steps, mode="r"), (-1, self.order + 1, columns.shape[1]))

        def errors(lags: NDArray) -> NDArray:
            """The regression's errors at each step back, with the best slopes for these lags."""
            filtered = lag_polynomial(lags) @ triangle
            slopes = np.linalg.lstsq(filtered[:, 1:], filtered[:, 0], rcond=None)[0]
            return triangle @ np.r_[1, -slopes]

        def innovations(lags: NDArray) -> NDArray:
            return errors(lags) @ lag_polynomial(lags)

        of_residuals = np.linalg.lstsq(triangle[:, 1:, 0], triangle[:, 0, 0], rcond=None)[0]
        searches = [optimize.least_squares(innovations, first, gtol=None) for first in (start, of_residuals)]
        best = min(searches, key=lambda found: found.cost)

        # A minimum is located only to the root of the rounding error; its normal equations, to all of it.
        polished = optimize.root(lambda lags: innovations(lags) @ errors(lags)[:, 1:], best.x, tol=PRECISE).x
        return polished if np.sum(innovations(polished) ** 2) <= 2 * best.cost * (1 + PRECISE) else best.x


class _Ratios:
    """The t ratio of any series at the sample's places in time."""

    def __init__(self, series: Series) -> None:
        self.rows = series.rows
        self.step_sizes = np.sqrt(np.diff(series.times, prepend=series.times[0] - 1))

        own = whiten(series.z[self.rows])
        both = whiten(np.hstack([series.z[self.rows], series.z[self.rows - 1]]))
        if not own.spans_constant:
            raise ValueError("method='monte-carlo' needs a constant among the regressors")
        if not series.in_errors and both.space.rank > own.space.rank:
            raise ValueError(
                "with ar=1, method='monte-carlo' is exact only for regressors such as a constant and a "
                "trend. For others, test the errors' root with ar_errors=1"
            )
        self.basis = both.z / np.sqrt(len(self.rows))
        self.df = len(self.rows) - both.space.rank - 1

    def of(self, paths: NDArray) -> NDArray:
        """For each row of `paths`."""
        levels = paths[:, self.rows - 1]
        changes = paths[:, self.rows] - levels
        levels = levels - levels @ self.basis @ self.basis.T
        changes -= changes @ self.basis @ self.basis.T

        cosines = np.einsum("ij,ij->i", levels, changes)
        cosines /= np.linalg.norm(levels, axis=1) * np.linalg.norm(changes, axis=1)
        return cosines * np.sqrt(self.df / np.maximum(1 - cosines**2, np.finfo(float).eps))

    def __call__(self, rng: np.random.Generator, count: int) -> NDArray:
        steps = rng.standard_normal((count, len(self.step_sizes))) * self.step_sizes
        return self.of(np.cumsum(steps, axis=1))


def dickey_fuller(series: Series, draws: Draws) -> tuple[float, float]:
    """Dickey and Fuller's t ratio, and its one-sided p-value simulated for the sample's own design and gaps.

    The regression is of :math:`y_t - y_{t-1}` on :math:`y_{t-1}`, :math:`x_t` and :math:`x_{t-1}`. If
    :math:`y_t - x_t'd` is a Gaussian random walk, its t ratio depends on neither d, the walk's start, nor
    its variance. So its rank among simulated ones is uniform, and the test is exact.
    """
    if series.order != 1:
        raise ValueError("method='monte-carlo' is exact only with one lag; statsmodels' adfuller takes more")
    ratios = _Ratios(series)
    observed = float(ratios.of(series.y[None])[0])

    block = max(1, BLOCK_NUMBERS // len(series.y))
    as_low = sum(int(np.sum(simulated <= observed)) for simulated in draws.map(ratios, block, "random walks"))
    return observed, (1 + as_low) / (1 + draws.n_draws)
