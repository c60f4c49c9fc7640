"""Inference in a split-sample fit: the engine's tests and sets, kept once found and put in words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustreg.data import checks
from robustreg.data.caveats import Caveat, caveat, note, warn
from robustreg.inference.draws import Draws, monte_carlo_floor
from robustreg.inference.interface import (
    Coefficients,
    Entry,
    HypothesisTest,
    Inference,
    Intervals,
    Lazy,
    Memo,
    Restriction,
)
from robustreg.inference.intervals import IntervalSet
from robustreg.report.tables import format_number
from robustreg.split.autoregression import Autoregression
from robustreg.split.combination import Outcome, combine_tests
from robustreg.split.conditional import dickey_fuller
from robustreg.split.equality import read_compared, read_own_hypotheses
from robustreg.split.estimate import Engine, SplitEstimate
from robustreg.split.pieces import LinearPiece
from robustreg.split.pooled import NO_COVARIANCE, Pooled
from robustreg.split.region import ConfidenceRegion, OwnRegion, RegionShape

#: A note lists this many pieces of a set.
PIECES_SHOWN = 4
#: An interval is too short under this share of the one that pools the subsamples as if they were independent.
#: With two that are independent, chance does that to 3% of coefficients.
TOO_SHORT = 0.5


E = TypeVar("E", bound=Engine)
UnitRootMethod = Literal["split", "monte-carlo"]

NEEDS_LAGS = "this test needs a model with ar or ar_errors"
NO_REGION = "conf_region needs t and F tests of the coefficients themselves; here test() tells if a point is accepted"
DISAGREE = ", because the subsamples disagree"


@dataclass
class ZeroTests:
    """The test of each coefficient being zero."""

    pvalues: NDArray
    certified: NDArray
    subsample_pvalues: NDArray  # by coefficient and subsample


@dataclass
class CoefficientSet:
    """One coefficient's confidence set, as it is kept."""

    intervals: list[tuple[float, float]]
    certified: bool


ZERO_TESTS: Entry[ZeroTests] = Entry("split.zero tests")
SUBSAMPLE_ESTIMATES: Entry[NDArray] = Entry("split.subsample estimates")
#: Its arguments are the coefficient's position and alpha.
COEFFICIENT_SET: Entry[CoefficientSet] = Entry("split.coefficient set")


class SplitInference(Inference, Generic[E]):
    """What every way of splitting gives. A subclass adds the tests that only its engine has."""

    method = "intersection of the subsamples' exact confidence sets"

    def __init__(
        self, coefficients: Coefficients, memo: Memo, engine: Lazy[E], estimate: SplitEstimate, exactness: str
    ) -> None:
        super().__init__(coefficients, memo)
        self.engine = engine
        self.estimate = estimate
        self._exactness = exactness
        self.is_exact = estimate.base_test.is_exact
        self.least_pvalue = estimate.least_pvalue
        if not self.is_exact:
            self.method = "intersection of the subsamples' asymptotic confidence sets"

    def subsample_estimates(self) -> NDArray:
        """A row of each subsample's own estimates; NaN where it has none."""
        return self.memo.get(SUBSAMPLE_ESTIMATES, lambda: self.engine().subsample_estimates())

    # Tests

    def zero_tests(self) -> ZeroTests:
        """Of each coefficient."""

        def compute() -> ZeroTests:
            outcomes = [self.engine().test(function[None], np.zeros(1)) for function in self.coefficients.each]
            return ZeroTests(
                pvalues=np.array([outcome.pvalue for outcome in outcomes]),
                certified=np.array([outcome.certified for outcome in outcomes]),
                subsample_pvalues=np.array([outcome.subsample_pvalues for outcome in outcomes]),
            )

        return self.memo.get(ZERO_TESTS, compute)

    def pvalues(self) -> NDArray:
        return self.zero_tests().pvalues

    def test(self, restriction: Restriction) -> HypothesisTest:
        outcome = self.engine().test(restriction.matrix, restriction.values)
        return self._report(outcome, restriction.count, str(restriction))

    def test_equal(self, request: object, region: RegionShape) -> HypothesisTest:
        """That some quantities are the same in the subsamples."""
        raise ValueError("test_equal applies to ma, subsamples, equations and published estimates, not autoregressions")

    def test_each(self, hypotheses: Mapping) -> HypothesisTest:
        """That each of some subsamples meets a restriction of its own."""
        raise ValueError("test_each applies to ma, subsamples, equations and published estimates, not autoregressions")

    def region(self, request: object, alpha: float, shape: RegionShape | None) -> ConfidenceRegion:
        """Of some quantities that the subsamples share."""
        raise ValueError(NO_REGION)

    def test_unit_root(self) -> HypothesisTest:
        """That the lags sum to one."""
        raise ValueError(NEEDS_LAGS)

    def dickey_fuller(self, draws: Draws) -> HypothesisTest:
        """The same, against a root below one."""
        raise ValueError(NEEDS_LAGS)

    def test_order(self, order: int) -> HypothesisTest:
        """That the lags beyond `order` are zero."""
        raise ValueError(NEEDS_LAGS)

    def _report(self, outcome: Outcome, df: int, null: str, name: str | None = None) -> HypothesisTest:
        if name is None:
            name = f"Split-sample {self.estimate.base_test.name} test"
        method = f"{name}, {self.estimate.combination.name} bound ({self._exactness})"
        if not outcome.certified:
            method += "; the largest p-value over the other coefficients, found by search"
        return HypothesisTest(outcome.statistic, outcome.pvalue, df, method, null, least_pvalue=self.least_pvalue)

    # Confidence sets

    def coefficient_set(self, position: int, alpha: float) -> IntervalSet:
        """The values of one coefficient that `test` accepts."""

        def compute() -> CoefficientSet:
            found = self.engine().interval_set(self.coefficients.each[position], alpha)
            return CoefficientSet(list(found), found.certified)

        kept = self.memo.get(COEFFICIENT_SET, compute, position, alpha)
        return IntervalSet(kept.intervals, kept.certified)

    def coefficient_sets(self, alpha: float) -> list[IntervalSet]:
        """The same for each."""
        return [self.coefficient_set(position, alpha) for position in range(self.coefficients.count)]

    def coefficient_intervals(self, alpha: float) -> Intervals:
        """The hulls of the sets; NaN, with a warning, where one is empty."""
        self.memo.warn_once(self.disagreement(alpha))
        sets = self.coefficient_sets(alpha)
        hulls = np.array([found.hull for found in sets])
        return Intervals(hulls, certified=np.array([found.certified for found in sets]))

    def intervals(self, functions: NDArray, alpha: float) -> Intervals:
        """For predictions, whose table has no column for those found by search."""
        hulls = self.engine().hulls(functions, alpha)
        if np.isnan(hulls).any():  # about these rows, not the fit, and so said each time
            warn("empty-set", alpha=alpha, names="some predictions", cause=DISAGREE)
        return Intervals(hulls)

    def disagreement(self, alpha: float) -> list[Caveat]:
        """A caveat if some coefficient's set is empty."""
        empty = [name for name, found in zip(self.coefficients.names, self.coefficient_sets(alpha)) if not found]
        if not empty:
            return []
        return [caveat("empty-set", alpha=alpha, names=empty, cause=DISAGREE)]

    def caveats(self, alpha: float) -> list[Caveat]:
        """What the intervals do not show of the sets."""
        sets = self.coefficient_sets(alpha)
        caveats = _note_gaps(self.coefficients, sets)
        caveats += _note_estimates_outside(self.coefficients, sets)
        if self.estimate.pieces is not None:
            caveats += _note_slight_overlaps(self.coefficients, sets, self.estimate.pieces, alpha)
        return caveats + self.disagreement(alpha)


class PooledInference(SplitInference[Pooled]):
    """Where each subsample estimates the model's own coefficients."""

    def test_equal(self, request: object, region: RegionShape) -> HypothesisTest:
        engine = self.engine()
        compared = read_compared(request, engine.pieces, self.estimate.names, self.coefficients.names)
        among = engine.among(compared.members)

        if compared.size == 1 or region == "box":
            shapes = "intervals" if compared.size == 1 else "boxes"
            outcome = among.test_boxes(compared.functions)
        else:
            shapes = "ellipsoids"
            outcome = among.test_ellipsoids(compared.functions)

        df = compared.size * (len(compared.members) - 1)
        return self._report(outcome, df, compared.null, name=f"Intersection of confidence {shapes}")

    def test_each(self, hypotheses: Mapping) -> HypothesisTest:
        pieces = self.engine().pieces
        own = read_own_hypotheses(hypotheses, pieces, self.estimate.names, self.coefficients.names)
        independent = {member: restriction.independent() for member, restriction in own.items()}
        tests = [pieces[member].test(each.matrix, each.values) for member, each in independent.items()]
        outcome = combine_tests(self.estimate.combination, tests, list(own))

        null = "; ".join(f"{restriction} in {self.estimate.names[member]}" for member, restriction in own.items())
        return self._report(outcome, sum(each.count for each in independent.values()), null)

    def region(self, request: object, alpha: float, shape: RegionShape | None) -> ConfidenceRegion:
        pieces = self.estimate.pieces
        if pieces is None:
            raise ValueError(NO_REGION)
        has_covariances = all(piece.joint for piece in pieces)
        if shape == "ellipsoid" and not has_covariances:
            raise ValueError(NO_COVARIANCE)
        if shape is None:
            shape = "ellipsoid" if has_covariances else "box"

        compared = read_compared(request, pieces, self.estimate.names, self.coefficients.names)
        levels = self.estimate.combination.among(compared.members).levels(alpha)
        regions = {
            self.estimate.names[member]: OwnRegion(pieces[member], functions, level, shape)
            for member, functions, level in zip(compared.members, compared.functions, levels)
        }
        is_empty = self.test_equal(request, shape).pvalue < alpha
        return ConfidenceRegion(regions, compared.quantities, alpha, is_empty=is_empty)


class AutoregressiveInference(SplitInference[Autoregression]):
    """Where the last coefficients are lags."""

    def test_unit_root(self) -> HypothesisTest:
        sum_of_lags = np.zeros((1, self.coefficients.count))
        sum_of_lags[0, -self.engine().order :] = 1
        test = self.test(Restriction(sum_of_lags, np.ones(1), self.coefficients.names))
        advice = "It has almost no power against a root such as 0.8: see method='monte-carlo'"
        return replace(test, method=f"{test.method}. {advice}")

    def dickey_fuller(self, draws: Draws) -> HypothesisTest:
        statistic, pvalue = dickey_fuller(self.engine().series, draws)
        method = (
            "Dickey-Fuller t test against a stationary alternative "
            f"(exact for Gaussian innovations; Monte Carlo, {draws.n_draws:,} replications, seed {draws.seed})"
        )
        null = "ar.L1 = 1: the response is a random walk about a combination of the regressors"
        return HypothesisTest(statistic, pvalue, 1, method, null, least_pvalue=monte_carlo_floor(draws.n_draws))

    def test_order(self, order: int) -> HypothesisTest:
        engine = self.engine()
        order = checks.integer("p", order, 0, engine.order - 1)
        return self._report(
            engine.test_order(order), engine.order - order, f"the autoregressive order is at most {order}"
        )


class LaggedResponseInference(AutoregressiveInference):
    """Where the lags multiply earlier responses, and so enter predictions."""

    def intervals(self, functions: NDArray, alpha: float) -> Intervals:
        raise ValueError("there are no exact intervals for a prediction that involves lagged responses")


def _note_gaps(coefficients: Coefficients, sets: Sequence[IntervalSet]) -> list[Caveat]:
    """For each set that is not one interval."""
    messages = []
    for name, found in zip(coefficients.names, sets):
        if len(found) == 2 and np.nextafter(found[0][1], np.inf) == np.nextafter(found[1][0], -np.inf):
            alone = np.nextafter(found[0][1], np.inf)
            messages.append(
                f"For {name}, {alone:g} has a more powerful test than nearby values, so it alone is rejected."
            )
        elif len(found) > 1:
            pieces = [f"[{format_number(lower)}, {format_number(upper)}]" for lower, upper in found]
            messages.append(
                f"The confidence set for {name} is a union of intervals: {checks.listing(pieces, PIECES_SHOWN)}."
            )
    return [note(message) for message in messages]


def _note_estimates_outside(coefficients: Coefficients, sets: Sequence[IntervalSet]) -> list[Caveat]:
    """If a set that is not empty lacks its estimate."""
    each = zip(coefficients.names, coefficients.values, sets)
    outside = [name for name, value, found in each if found and not found.contains(value)]
    if not outside:
        return []
    message = (
        f"The estimate of {checks.listing(outside)} lies outside its confidence set. The set contains the values "
        "that every subsample accepts, and is short where they nearly disagree. That is rare if the model is "
        "correctly specified: try a higher order, and read any warnings."
    )
    return [note(message)]


def _note_slight_overlaps(
    coefficients: Coefficients, sets: Sequence[IntervalSet], pieces: Sequence[LinearPiece], alpha: float
) -> list[Caveat]:
    """If an interval is much shorter than the subsamples' precision can account for."""
    pooled_lengths = 2 * special.ndtri(1 - alpha / 2) * _pooled_errors(pieces, coefficients.count)
    each = zip(coefficients.names, sets, pooled_lengths)
    short = [name for name, found, length in each if found and np.ptp(found.hull) < TOO_SHORT * length]
    if not short:
        return []
    message = (
        f"The interval of {checks.listing(short)} is short because the subsamples' intervals barely overlap, and not "
        "because the estimate is precise. The unconditional coverage is correct, but the coverage conditional on so "
        "short an interval is lower."
    )
    return [note(message)]


def _pooled_errors(pieces: Sequence[LinearPiece], count: int) -> NDArray:
    """Of each coefficient's precision-weighted mean, if the subsamples were independent."""
    precisions = np.zeros(count)
    with np.errstate(divide="ignore", over="ignore"):  # an exact fit has no error
        for piece in pieces:
            precisions[piece.columns] += piece.errors(np.eye(len(piece.coef))) ** -2.0
        return precisions**-0.5
