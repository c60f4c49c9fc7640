r"""What a sign fit finds, and its tests and intervals by projection of the joint sign test.

The p-value of a restriction is the largest among the coefficients that meet it:

.. math:: p = P\{D \ge \min_{R b = r} D(b)\}.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.base.instruments import instrumented, require_endogenous_as_declared
from robustreg.base.results import Estimate
from robustreg.data.caveats import Caveat, caveat, emit, held_back
from robustreg.data.sample import Sample, whitened_design
from robustreg.data.time import time_places
from robustreg.inference.draws import Draws, Stream, generator, monte_carlo_floor, progress_bar
from robustreg.inference.interface import (
    Coefficients,
    Entry,
    HypothesisTest,
    Inference,
    Intervals,
    Lazy,
    Memo,
    Restriction,
    Simultaneous,
    Tests,
)
from robustreg.inference.intervals import IntervalSet
from robustreg.inference.wald import Wald
from robustreg.sign.instruments import InstrumentedSignProblem, SweptRegion
from robustreg.sign.points import FunctionRange
from robustreg.sign.problem import SignProblem, StatisticName
from robustreg.sign.region import Region
from robustreg.sign.statistic import MAX_ENUMERATED, Minimum, NullLaw
from robustreg.solvers.instrumented import Instrumented

SEARCHED = caveat("found-by-search")

#: A glance takes the budget over this. The rest lowers a statistic that is this multiple of the null distribution's
#: largest by under a third (benchmarks/sign_speed.py), which cannot change its p-value.
GLANCE = 50
FAR_BEYOND = 2
#: A curve's default grid spans the interval at this alpha.
GRID_ALPHA = 0.01
#: It reaches this multiple of the way to each end, to show the curve beyond it.
GRID_MARGIN = 1.15
#: Where that end is of no use, it reaches this many standard errors.
GRID_ERRORS = 6
#: It has this many values on each side of the estimate.
GRID_STEPS = 20


@dataclass(frozen=True, kw_only=True)
class SignEstimate(Estimate):
    draws: Draws
    q: float
    statistic: StatisticName
    maxlags: int | None  # None but for HAC
    max_tiles: int
    strictly_exogenous: bool  # False if the regressors are seen to hold lags of the response
    objective: float
    certified: bool
    params_set: NDArray  # the ends of the set of minimisers, a row for each coefficient

    @property
    def estimator_name(self) -> str:
        return "Sign-based regression (Coudin and Dufour 2017)"


def sign_problem(sample: Sample, q: float, kind: StatisticName, lags: int | None) -> SignProblem:
    """The problem on the rows that have a positive weight."""
    sample = sample.require_rows()
    times = None if lags is None else sample.used(time_places(sample))
    y = sample.used(sample.endog)
    weights = sample.used(sample.weights)
    if sample.instrument is not None:
        system = instrumented(Instrumented, sample)
        require_endogenous_as_declared(sample, system)
        if system.endogenous or system.n_instruments:
            design = whitened_design(sample)
            return InstrumentedSignProblem(design, y, q, kind=kind, weights=weights, exogenous=system.exogenous)
    return SignProblem(whitened_design(sample), y, q, kind=kind, weights=weights, lags=lags, times=times)


@dataclass
class ZeroTests:
    """For each coefficient being zero, the p-value and whether it is proven."""

    pvalues: NDArray
    certified: NDArray


@dataclass
class Bounds:
    """The range of each coefficient over the confidence set, and whether the ranges are proven."""

    ends: NDArray
    certified: bool


class ProjectedTest(NamedTuple):
    """A point of a p-value function. The fields are its columns."""

    pvalue: float
    statistic: float
    certified: bool


ZERO_TESTS: Entry[ZeroTests] = Entry("sign.zero tests")
#: The argument of these two is alpha.
BOUNDS: Entry[Bounds] = Entry("sign.bounds")
CRITICAL_VALUE: Entry[float] = Entry("sign.critical value")


class SignInference(Inference):
    """All from one null distribution. `wald` is the asymptotic sandwich, which plays no part in the rest."""

    def __init__(self, sample: Sample, estimate: SignEstimate, memo: Memo, problem: SignProblem | None = None) -> None:
        super().__init__(Coefficients(estimate.coef, list(sample.labels), estimate.space), memo)
        self.sample = sample
        self.estimate = estimate

        build_problem = partial(sign_problem, sample, estimate.q, estimate.statistic, estimate.maxlags)
        self.problem = built = Lazy(build_problem, problem)  # the lambdas hold no reference to self
        self.null_law = Lazy(lambda: NullLaw(built().statistic, estimate.draws))
        self.wald = Wald(self.coefficients, memo, lambda: built().sandwich(estimate.coef))
        self._searched = SEARCHED if sample.instrument is None else caveat("instrumented-search")
        self._regions: dict[float, Region] = {}

        self.method = f"projection of the joint sign test's confidence set, {self.law_name}"
        self.is_exact = estimate.strictly_exogenous and estimate.maxlags is None
        self.least_pvalue = 0.0 if self.enumerated else monte_carlo_floor(estimate.draws.n_draws)

    @property
    def enumerated(self) -> bool:
        """Whether the null distribution is enumerated, rather than drawn."""
        return self.estimate.nobs <= MAX_ENUMERATED

    @property
    def law_name(self) -> str:
        """How far the null distribution is exact, in words."""
        draws = self.estimate.draws
        source = "all sign vectors enumerated" if self.enumerated else f"Monte Carlo, {draws.n_draws:,} replications"
        if not self.estimate.strictly_exogenous:
            return f"asymptotic, for a stationary series ({source})"
        if self.estimate.maxlags is None:
            return f"exact ({source})"
        return f"HAC, asymptotic under dependence ({source})"

    def caveats(self, alpha: float) -> list[Caveat]:
        caveats = self.wald.caveats(alpha)
        if not (self.zero_tests().certified.all() and self.bounds(alpha).certified):
            caveats.append(self._searched)
        return caveats

    # Tests

    def pvalues(self) -> NDArray:
        tests = self.zero_tests()
        if not tests.certified.all():
            self.memo.warn_once([self._searched])
        return tests.pvalues

    def zero_tests(self) -> ZeroTests:
        """Test that each coefficient, on its own, is zero."""

        def compute() -> ZeroTests:
            positions = range(self.coefficients.count)
            tests = [self._rejected_at_a_glance(at) or self._test_coefficient(at, 0.0) for at in positions]
            pvalues = np.array([test.pvalue for test in tests])
            certified = np.array([test.certified for test in tests])
            return ZeroTests(pvalues, certified)

        return self.memo.get(ZERO_TESTS, compute)

    def test(self, restriction: Restriction, *, randomize: bool = False) -> HypothesisTest:
        law = self.null_law()
        simple = restriction.count == self.coefficients.count
        if randomize and simple:
            coef = np.linalg.solve(restriction.matrix, restriction.values)
            minimum = self.problem().value(self._residuals_without_zeros(coef))
        else:
            minimum = self._minimise_for_pvalue(restriction)

        if randomize:
            pvalue = law.randomized_tail(minimum.value, self._generator(Stream.TIE_BREAKS))
        else:
            pvalue = law.pvalue(minimum.value)

        name = "Randomized sign test" if randomize else "Sign test"
        method = f"{name}: {self.law_name}" if simple else f"{name} by projection: {self.law_name}"
        if not law.settles(minimum):
            method += "; found by search, so the p-value is a lower bound"
            emit(self._searched)  # of this test, and so given every time
        elif not minimum.certified:
            minimum = self._finish_minimising(restriction, minimum)
            if not minimum.certified:
                method += "; the p-value is certified, the statistic found by search"
        return HypothesisTest(
            minimum.value, pvalue, restriction.count, method, str(restriction), least_pvalue=self.least_pvalue
        )

    @property
    def test_method(self) -> str:
        searched = "; any that were found by search are lower bounds" * (self._searched in self.memo.warned)
        return f"Sign tests by projection, which are conservative: {self.law_name}{searched}"

    @property
    def simultaneous_method(self) -> str:  # type: ignore[override]
        """Projections of one confidence set hold together."""
        searched = "; any that were found by search may be too short" * (self._searched in self.memo.warned)
        return f"projections of the joint confidence set, {self.law_name}{searched}"

    @property
    def least_test_pvalue(self) -> float:  # type: ignore[override]
        """That of every test."""
        return self.least_pvalue

    def test_term(self, name: str, directions: NDArray) -> HypothesisTest:
        return self._test_zero(directions @ self.coefficients.space.coordinates)

    def test_singly(self, functions: NDArray) -> Tests:
        tests = [self._test_zero(function[None]) for function in functions]
        return Tests(np.array([test.statistic for test in tests]), np.array([test.pvalue for test in tests]))

    def uniform_coefficient_intervals(self, chosen: NDArray, alpha: float) -> NDArray:
        return self.coefficient_intervals(alpha).ends[chosen]

    def uniform_intervals(self, functions: NDArray, alpha: float) -> Intervals:
        return self.intervals(functions, alpha)

    def simultaneous(self, functions: NDArray, alpha: float, own_pvalues: NDArray) -> Simultaneous:
        return Simultaneous(self.intervals(functions, alpha).ends, own_pvalues)

    def project(
        self, function: Callable[[NDArray], float], denominator: NDArray | None, alpha: float
    ) -> tuple[IntervalSet, str]:
        region = self.region(alpha)
        points = region.points_along(self.coefficients.each)
        if not len(points.moves):
            return IntervalSet(), "the confidence set is empty"
        if denominator is not None:
            lower, upper = self.intervals(denominator[None, :-1], alpha).ends[0] + denominator[-1]
            if lower <= 0 <= upper:
                return IntervalSet([(-np.inf, np.inf)]), "the denominator can be zero in the confidence set"

        # A ratio of linear functions has its extremes at the vertices. Another function may not.
        is_proven = region.certified and denominator is not None
        ends = FunctionRange(function, points, lambda coef: self.accepts(np.asarray(coef), alpha)).ends()
        return IntervalSet([ends], is_proven), "the range over the confidence set"

    def _test_zero(self, functions: NDArray) -> HypothesisTest:
        with held_back() as caveats:
            test = self.test(Restriction.zero(functions, self.coefficients.names))
        self.memo.warn_once(caveats)
        return test

    def accepts(self, coef: NDArray, alpha: float) -> bool:
        """Whether the joint test accepts these coefficients."""
        problem = self.problem()
        statistic = problem.value(problem.residuals_at(coef)).value
        return self.null_law().pvalue(statistic) > alpha

    def _test_coefficient(self, position: int, value: float) -> ProjectedTest:
        coefficients = self.coefficients
        restriction = Restriction(coefficients.each[[position]], np.array([value]), coefficients.names)
        minimum = self._minimise_for_pvalue(restriction)
        law = self.null_law()
        return ProjectedTest(law.pvalue(minimum.value), minimum.value, law.settles(minimum))

    def _rejected_at_a_glance(self, position: int) -> ProjectedTest | None:
        """The test of zero, if a short search ends far beyond the null distribution and a long one could not end."""
        problem, law = self.problem(), self.null_law()
        if isinstance(problem, InstrumentedSignProblem) or problem.statistic.lags is not None:
            return None
        if not problem.is_hopeless(law.largest, self._tiles_per_test, restrictions=1):
            return None
        restriction = Restriction.zero(self.coefficients.each[[position]], self.coefficients.names)
        tiles = max(1, self._tiles_per_test // GLANCE)
        minimum = problem.minimise_under(restriction, max_tiles=tiles, stop_above=law.largest)
        if minimum.value < FAR_BEYOND * law.largest:
            return None
        return ProjectedTest(law.pvalue(minimum.value), minimum.value, law.settles(minimum))

    @property
    def _tiles_per_test(self) -> int:
        return max(1, self.estimate.max_tiles // self.coefficients.count)

    def _minimise_for_pvalue(self, restriction: Restriction) -> Minimum:
        """The least statistic, or else proof that it lies beyond all of the null distribution."""
        largest = self.null_law().largest
        return self.problem().minimise_under(restriction, max_tiles=self._tiles_per_test, stop_above=largest)

    def _finish_minimising(self, restriction: Restriction, found: Minimum) -> Minimum:
        """Go on to the least statistic, after a walk that stopped once the p-value was known."""
        again = self.problem().minimise_under(restriction, max_tiles=self._tiles_per_test)
        return min(found, again, key=lambda minimum: (minimum.value, not minimum.certified))

    def _generator(self, stream: Stream) -> np.random.Generator:
        return generator(self.estimate.draws.seed, stream)

    def _residuals_without_zeros(self, coef: NDArray) -> NDArray:
        """The residuals, with a random sign from the null distribution in place of each zero."""
        resid = self.problem().residuals_at(coef)
        below = self._generator(Stream.ZERO_SIGNS).random(len(resid)) < self.estimate.q
        random_signs = np.where(below, -1.0, 1.0)
        return np.where(resid == 0, random_signs, resid)

    # Intervals

    def critical_value(self, alpha: float) -> float:
        """The largest statistic that the test accepts."""
        return self.memo.get(CRITICAL_VALUE, lambda: self.null_law().critical_value(alpha), alpha)

    def region(self, alpha: float) -> Region:
        """The joint confidence set."""
        if alpha not in self._regions:
            self._regions.clear()  # one can hold many vertices
            level = self.critical_value(alpha)
            estimate = self.estimate
            kind = SweptRegion if isinstance(self.problem(), InstrumentedSignProblem) else Region
            self._regions[alpha] = kind(
                self.problem(), level, max_tiles=estimate.max_tiles, progress=estimate.draws.progress
            )
        return self._regions[alpha]

    def intervals(self, functions: NDArray, alpha: float) -> Intervals:
        region = self.region(alpha)
        if not region.certified:
            self.memo.warn_once([self._searched])
        return Intervals(region.ends(functions), np.full(len(functions), region.certified))

    def coefficient_intervals(self, alpha: float) -> Intervals:
        bounds = self.bounds(alpha)
        if not bounds.certified:
            self.memo.warn_once([self._searched])
        return Intervals(bounds.ends, np.full(self.coefficients.count, bounds.certified))

    def bounds(self, alpha: float) -> Bounds:
        """The projection of the confidence set on each coefficient."""
        return self.memo.get(BOUNDS, lambda: self._find_bounds(alpha), alpha)

    def _find_bounds(self, alpha: float) -> Bounds:
        region = self.region(alpha)
        ends = region.ends(self.coefficients.each)
        if not region.certified:  # the tests' searches may have found an accepted point at zero
            accepted_zero = np.where(self.zero_tests().pvalues > alpha, 0.0, np.nan)
            lower, upper = ends.T
            ends = np.c_[np.fmin(lower, accepted_zero), np.fmax(upper, accepted_zero)]

        if np.isnan(ends).any():
            self.memo.warn_once([caveat("empty-set", alpha=alpha, names="the coefficients", cause="")])
        return Bounds(ends, region.certified)

    # Curves

    def default_grid(self, position: int) -> NDArray:
        """Values of a coefficient that span a little more than its 99% interval."""
        function = self.coefficients.each[[position]]
        centre = self.coefficients.values[position]
        offsets = self.intervals(function, GRID_ALPHA).ends[0] - centre

        spread = GRID_ERRORS * self.wald.standard_errors(function)[0]
        if spread == 0:
            spread = max(abs(centre), 1)
        usable = np.isfinite(offsets) & (offsets != 0)
        lower, upper = np.where(usable, GRID_MARGIN * offsets, [-spread, spread])

        up_to_centre = np.linspace(lower, 0, GRID_STEPS + 1)
        past_centre = np.linspace(0, upper, GRID_STEPS + 1)[1:]
        return centre + np.r_[up_to_centre, past_centre]

    def pvalue_function(self, position: int, grid: NDArray) -> list[ProjectedTest]:
        """Test that a coefficient has each of these values."""
        tests = []
        with progress_bar(len(grid), "p-value function", show=self.estimate.draws.progress, unit="value") as bar:
            for value in grid:
                tests.append(self._test_coefficient(position, value))
                bar.update()
        return tests

    def confidence_distribution(self, grid: NDArray) -> list[float]:
        """Eq. 3.4 at each value of the only coefficient. Its statistic T is D with the sign of g."""
        problem = self.problem()
        z = problem.statistic.z[:, 0]
        g_falls = z @ problem.design.x[:, 0] > 0  # as the coefficient rises; whitening may reverse the column

        cdf = []
        for value in grid:
            resid = self._residuals_without_zeros(np.array([value]))
            g = problem.statistic.signs(resid) @ z
            signed = float(np.copysign(problem.value(resid).value, g))
            # The same tie-breaks at every value keep the curve monotone.
            tail = self.null_law().randomized_tail(signed, self._generator(Stream.TIE_BREAKS), signed=True)
            cdf.append(tail if g_falls else 1 - tail)
        return cdf
