"""Least squares in an autoregression, given its first p observations: its roots, and the test of a unit root."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from robustreg.inference.draws import Draws
from robustreg.solvers.whitening import whiten
from robustreg.split.free_regression import complete_rows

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
