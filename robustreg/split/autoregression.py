"""Exact inference in autoregressions, from their free regressions (Torrès 1995, chapter 2).

The coefficients are ordered b, then l. Those in b are called slopes here, and those in l lags.
"""

from __future__ import annotations

import operator
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, reduce
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.inference.intervals import IntervalSet, search_set
from robustreg.solvers.whitening import Whitened
from robustreg.split.combination import Outcome, SubsampleTest, combine, combine_tests
from robustreg.split.conditional import FreeRegression, Series, Stack, explosive, lag_polynomial, mirror
from robustreg.split.estimate import Engine, FitOptions
from robustreg.split.lag_search import LagSearch, Pilot
from robustreg.split.pieces import LinearPiece, f_critical, log_f_tail

#: The pilot takes at most about this many rows.
PILOT_ROWS = 5000
#: An explosive estimate gives way to a stationary one if the test at this level accepts its mirror image,
MIRROR_LEVEL = 0.05
#: or if the image's statistic is no larger, within this relative error.
SAME_STATISTIC = 1e-6
#: Relative to the largest, a singular value this small adds nothing to the rank of some blocks.
DEPENDENT_BLOCKS = 1e-7

#: The scale of the grid for a set, in rough standard errors: for slopes,
SLOPE_REACH = 4
#: and for lags.
LAG_REACH = 3
#: A slope's rough error takes the sum of the lags to be at least this far from one, and so stays finite.
UNIT_ROOT_GAP = 0.02
#: The points in each grid: for slopes,
SLOPE_POINTS = 14
#: for one of several lags,
LAGS_POINTS = 16
#: and for a single lag.
SINGLE_LAG_POINTS = 24
#: The scale of a single lag's grid about zero.
SINGLE_LAG_SCALE = 1.01
#: A single lag is also tried this far on each side of 1 and -1.
BESIDE_UNIT_ROOT = 1e-5

#: Positive at the values that a test accepts.
Margin = Callable[[float], float]


class FreeFunctions(NamedTuple):
    """Functions R b of the slopes, in the free regression's coefficients theta (section 2.4.1).

    R b is ``top @ theta`` over ``bottom @ theta``; under autoregressive errors, ``top @ theta`` itself.
    """

    top: NDArray
    bottom: NDArray


class Autoregression(Engine):
    """What lagged responses and autoregressive errors have in common."""

    #: Whether the free regression has the regressors' lags as well as their leads.
    both_ways: ClassVar[bool]

    def __init__(
        self,
        design: Whitened,
        y: NDArray,
        times: NDArray,
        regressions: list[FreeRegression],
        options: FitOptions,
    ) -> None:
        self.order = len(regressions) - 1
        self.n_slopes = design.space.rank
        super().__init__(
            [regression.fit for regression in regressions], options.combination, self.n_slopes + self.order
        )

        self._design = design
        self.series = Series(y, design.z, times, self.order, in_errors=self.both_ways)
        self._regressions = regressions
        self._options = options
        self._stationary = options.stationary
        self._stack = Stack.of(regressions, both_ways=self.both_ways)

    # Estimates

    def estimate(self) -> NDArray:
        if self._options.estimator == "hodges-lehmann":
            return self._coef
        if self._stationary and explosive(self._least_squares_lags).any():
            return self._coef
        return self._with_slopes(self._least_squares_lags)

    def innovations(self) -> NDArray:
        """The residuals of least squares."""
        lags = self._least_squares_lags
        return self.series.innovations(lags, self.series.slopes(lags))

    @cached_property
    def _least_squares_lags(self) -> NDArray:
        return self.series.least_squares_lags(start=self._pilot.centre)

    def subsample_estimates(self) -> NDArray:
        """None: a free regression's coefficients are not the model's."""
        return np.full((len(self.pieces), self.count), np.nan)

    @cached_property
    def _lags(self) -> NDArray:
        """The l with the largest least p-value; a stationary one where its mirror image does as well."""
        no_restrictions = np.zeros((0, self.count))
        no_values = np.zeros(0)
        search = self._search(no_restrictions, stationary=self._stationary)
        best = search.best(no_values)
        outside = explosive(best.lags)
        if self._stationary or not outside.any():
            return best.lags

        image = search.test_at(no_values, mirror(best.lags, outside))
        as_good = image.statistic <= best.outcome.statistic * (1 + SAME_STATISTIC)
        if image.pvalue > MIRROR_LEVEL or as_good:
            return self._search(no_restrictions, stationary=True).best(no_values).lags
        return best.lags

    @cached_property
    def _coef(self) -> NDArray:
        """The estimate with those lags. The searches for sets start from it, since it is the last to be rejected."""
        return self._with_slopes(self._lags)

    def _with_slopes(self, lags: NDArray) -> NDArray:
        space = self._design.space
        return np.r_[space.uncentre(space.transform @ self.series.slopes(lags)), lags]

    # Tests

    def test(self, restrictions: NDArray, values: NDArray) -> Outcome:
        absent = None if values.any() else self._absence(restrictions)
        if absent is not None:
            tests = [regression.fit.test(absent, np.zeros(len(absent))) for regression in self._regressions]
            return combine_tests(self.combination, tests)

        free = self._in_free_regression(restrictions)
        if free is None:
            return self._search(restrictions, stationary=self._stationary).best(values).outcome
        tests = [self._free_test(regression.fit, free, values) for regression in self._regressions]
        return combine_tests(self.combination, tests)

    def test_order(self, order: int) -> Outcome:
        """F tests that the sums and blocks beyond `order` can be left out (section 2.4.6)."""
        statistics = np.empty(len(self._regressions))
        df = np.empty(len(self._regressions), dtype=int)
        for number, regression in enumerate(self._regressions):
            kept = _lower_order_basis(regression, order)
            response = regression.sums[0]
            lost = response - kept @ (kept.T @ response)
            df[number] = regression.space.rank - kept.shape[1]
            statistics[number] = np.sum(lost**2) / (df[number] * regression.variance)
        return combine(self.combination, statistics, log_f_tail(statistics, df, self._stack.df))

    @property
    def _projects_slopes(self) -> bool:
        """Section 2.4.1's ratio uses only a regressor's last lead, whose coefficient vanishes with the last lag."""
        return not self.both_ways and self._options.slope_test == "projection"

    def _absence(self, functions: NDArray) -> NDArray | None:
        """R b = 0 as restrictions on every block of the free regression; None if it is not tested so."""
        if not self._projects_slopes or functions[:, self.n_slopes :].any():
            return None
        in_blocks = np.kron(np.eye(self.order + 1), functions[:, : self.n_slopes])
        absent = np.column_stack([in_blocks, np.zeros((len(in_blocks), self.order))])
        return absent if all(regression.space.estimable(absent).all() for regression in self._regressions) else None

    def _in_free_regression(self, functions: NDArray) -> FreeFunctions | None:
        """None if they involve the lags, are projected, or if some subsample does not identify them."""
        if self._projects_slopes or functions[:, self.n_slopes :].any():
            return None
        width = (self.order + 1) * self.n_slopes + self.order
        first = self._telling_block * self.n_slopes
        top = np.zeros((len(functions), width))
        top[:, first : first + self.n_slopes] = functions[:, : self.n_slopes]
        bottom = -np.eye(width)[-1]

        needed = np.vstack([top, bottom])
        if all(regression.space.estimable(needed).all() for regression in self._regressions):
            return FreeFunctions(top, bottom)
        return None

    @cached_property
    def _pilot(self) -> Pilot:
        series = self.series
        rows = series.rows[:: 1 + len(series.rows) // PILOT_ROWS]
        regressor_lags = self.order if self.both_ways else 0
        regressors = [self._design.z[rows - step] for step in range(regressor_lags + 1)]
        return Pilot.fit(series.y[rows], series.lagged(series.y, rows), regressors)

    def _search(self, restrictions: NDArray, *, stationary: bool) -> LagSearch:
        space = self._design.space
        return LagSearch(self._stack, self._pilot, space, self.combination, restrictions, stationary=stationary)

    # Confidence sets

    def interval_set(self, function: NDArray, alpha: float) -> IntervalSet:
        free = self._in_free_regression(function[None])
        if free is not None:
            levels = self.combination.levels(alpha)
            sets = [self._free_set(part.fit, free, level) for part, level in zip(self._regressions, levels)]
            return reduce(operator.and_, sets)
        if not function.any():
            return IntervalSet([(0, 0)])

        margin = self._margin(function, alpha)
        if not function[self.n_slopes :].any():
            found = self._slope_set(function, margin)
            if self._absence(function[None]) is None:
                return found
            return _with_verdict(found, 0.0, accepted=self.test(function[None], np.zeros(1)).pvalue > alpha)
        if self.order == 1:
            return self._single_lag_set(function, margin)
        grids = [self._lag_grid(function), (0, 1)]
        return search_set(margin, grids, points=LAGS_POINTS, also=self._mirror_values(function))

    def _margin(self, function: NDArray, alpha: float) -> Margin:
        search = self._search(function[None], stationary=self._stationary)
        critical_values = search.critical_values(alpha)

        def margin(value: float) -> float:
            ratio = search.closest(np.array([value]), critical_values).ratio
            return float(2 / (1 + np.sqrt(ratio)) - 1)  # finite even where the ratio is not

        return margin

    def _slope_set(self, function: NDArray, margin: Margin) -> IntervalSet:
        whitened = self._design.space.whiten_functions(function[None, : self.n_slopes])
        error = np.linalg.norm(whitened) * np.sqrt(self._stack.variance.max())
        inflation = np.sum(lag_polynomial(self._lags) ** 2) / max(abs(1 - self._lags.sum()), UNIT_ROOT_GAP)
        grid = (float(function @ self._coef), SLOPE_REACH * error * inflation)
        return search_set(margin, [grid], points=SLOPE_POINTS, also=[0, *self._mirror_values(function)])

    def _lag_grid(self, function: NDArray) -> tuple[float, float]:
        """The centre and the scale of a grid about the estimate."""
        error = float(np.linalg.norm(function[self.n_slopes :] @ self._pilot.root))
        return float(function @ self._coef), LAG_REACH * error

    def _single_lag_set(self, function: NDArray, margin: Margin) -> IntervalSet:
        """At l = 1 or -1 a regressor can vanish, and the test there differs from its neighbours."""
        unit = function[-1]  # the function's value at l = 1
        beside = unit * np.outer([-1, 1], [1 - BESIDE_UNIT_ROOT, 1 + BESIDE_UNIT_ROOT]).ravel()
        grids = [self._lag_grid(function), (0, unit * SINGLE_LAG_SCALE)]
        found = search_set(margin, grids, points=SINGLE_LAG_POINTS, also=[0, *self._mirror_values(function), *beside])

        for value in (-unit, unit):
            found = _with_verdict(found, value, accepted=margin(value) > 0)
        if self._stationary:
            found &= IntervalSet([(-abs(unit), abs(unit))])
        return found

    def _mirror_values(self, function: NDArray) -> list[float]:
        """The function's value at mirror images of the estimate, where the set may have a further piece."""
        first_roots = [np.arange(self.order) < count for count in range(1, self.order + 1)]
        last_roots = [~flip for flip in first_roots[:-1]]
        slopes = self._coef[: self.n_slopes]

        values = []
        for flip in first_roots + last_roots:
            image = mirror(self._lags, flip)
            size = self._mirrored_slope_size(image)
            values.append(float(function @ np.r_[size * slopes, image]))
            values.append(float(function @ np.r_[-size * slopes, image]))
        return values

    # What differs between the two

    @property
    @abstractmethod
    def _telling_block(self) -> int:
        """The block of the free regression whose coefficients give b."""

    @abstractmethod
    def _free_test(self, fit: LinearPiece, free: FreeFunctions, values: NDArray) -> SubsampleTest:
        """One subsample's test of R b = `values`."""

    @abstractmethod
    def _free_set(self, fit: LinearPiece, free: FreeFunctions, level: float) -> IntervalSet:
        """The values of a single function that this test accepts."""

    @abstractmethod
    def _mirrored_slope_size(self, image: NDArray) -> float:
        """The factor on b that goes with a mirror image of the estimated l."""


class ResponseAutoregression(Autoregression):
    r""":math:`y_t = \sum_k l_k y_{t-k} + x_t'b + e_t` (section 2.4)."""

    both_ways = False

    @property
    def _telling_block(self) -> int:
        return self.order

    def _free_test(self, fit: LinearPiece, free: FreeFunctions, values: NDArray) -> SubsampleTest:
        return fit.test(free.top - np.outer(values, free.bottom), np.zeros(len(values)))

    def _free_set(self, fit: LinearPiece, free: FreeFunctions, level: float) -> IntervalSet:
        return _fieller(fit, free, level)

    def _mirrored_slope_size(self, image: NDArray) -> float:
        """Inverting a root z divides the last lag by z squared, and b by -z."""
        if self._lags[-1] == 0:
            return 1.0
        return np.sqrt(abs(image[-1] / self._lags[-1]))


class ErrorAutoregression(Autoregression):
    r""":math:`y_t = x_t'b + u_t`, with :math:`u_t = \sum_k l_k u_{t-k} + e_t` (section 2.4.5)."""

    both_ways = True

    @property
    def _telling_block(self) -> int:
        return 0

    def _free_test(self, fit: LinearPiece, free: FreeFunctions, values: NDArray) -> SubsampleTest:
        return fit.test(free.top, values)

    def _free_set(self, fit: LinearPiece, free: FreeFunctions, level: float) -> IntervalSet:
        return fit.interval_set(free.top[0], level)

    def _mirrored_slope_size(self, image: NDArray) -> float:
        return 1.0


def _lower_order_basis(regression: FreeRegression, order: int) -> NDArray:
    """An orthonormal basis of the blocks and the sums up to `order`."""
    regressors = np.vstack(list(regression.blocks[: order + 1])).T
    directions, sizes, _ = np.linalg.svd(regressors, full_matrices=False)
    independent = directions[:, sizes > DEPENDENT_BLOCKS * sizes[0]]
    basis, _ = np.linalg.qr(np.column_stack([independent, regression.sums[1 : order + 1].T]))
    return basis


def _with_verdict(found: IntervalSet, value: float, *, accepted: bool) -> IntervalSet:
    """The set with one value put in or taken out, where the test differs from that of its neighbours."""
    if accepted:
        return IntervalSet([*found, (value, value)], certified=False)
    return found & IntervalSet([(-np.inf, np.nextafter(value, -np.inf)), (np.nextafter(value, np.inf), np.inf)])


def _fieller(fit: LinearPiece, free: FreeFunctions, level: float) -> IntervalSet:
    r"""The ratios r for which the t test accepts ``top @ theta = r * bottom @ theta``.

    With the estimates u and v of the two sides, and the critical value c of F, they solve

    .. math:: (u - r v)^2 - c \, \widehat{\mathrm{var}}(u - r v) = A r^2 - 2 B r + C \le 0.
    """
    functions = np.vstack([free.top, free.bottom])
    estimates = functions @ fit.coef
    root = functions @ fit.root
    form = np.outer(estimates, estimates) - f_critical(level, 1, fit.df) * root @ root.T
    (constant, linear), (_, quadratic) = form

    discriminant = linear**2 - constant * quadratic
    if discriminant < 0 or quadratic == 0:
        if quadratic <= 0:
            return IntervalSet([(-np.inf, np.inf)])
        top, bottom = estimates  # only rounding can hide the roots, and the set holds the estimate
        return IntervalSet([(top / bottom, top / bottom)])

    lower, upper = sorted((linear + np.array([-1, 1]) * np.sqrt(discriminant)) / quadratic)
    if quadratic > 0:
        return IntervalSet([(lower, upper)])
    return IntervalSet([(-np.inf, lower), (upper, np.inf)])
