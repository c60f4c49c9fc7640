"""Inference in a LAD fit: Wald's under any covariance, or tests by the drop in the loss."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from robustreg.base.pipeline import SolvedWald
from robustreg.data.caveats import Caveat, caveat
from robustreg.data.sample import Sample
from robustreg.formula.terms import TermHypothesis
from robustreg.inference.covariance import Covariance, matrix_root
from robustreg.inference.draws import monte_carlo_floor
from robustreg.inference.information import heavy_ties
from robustreg.inference.interface import Entry, HypothesisTest, Memo, Restriction, TermTests, Tests
from robustreg.quantile.problems import LADEstimate
from robustreg.quantile.refits import (
    TIE,
    AnyFit,
    Refits,
    Resampled,
    leaves_out_each,
    monte_carlo_pvalue,
    refit,
    refit_gains,
)
from robustreg.solvers.lad import QuantileFit, QuantileProblem

#: Submodels are refitted together in batches of about this many rows, to bound the memory.
BATCH_ROWS = 500_000
MAX_BATCH = 32
#: The end of an interval is first sought this many standard errors away.
FIRST_REACH = 3.0
#: At a quantile nearer than this to 0 or 1, a Wald test of so many restrictions rejects 8-14% at the 5% level, unless
#: each has this many observations beyond the quantile (benchmarks/validity.py kernel).
TAIL = 0.15
MANY_RESTRICTIONS = 4
FEWEST_PER_RESTRICTION = 120

REFITS: Entry[Refits] = Entry("anova.refits")


class Nested(NamedTuple):
    """Two models inside the fitted one, of which the second lies inside the first."""

    larger: Restriction
    null: Restriction


class NestedFits(NamedTuple):
    """Their fits."""

    larger: QuantileFit
    null: QuantileFit


class LADInference(SolvedWald):
    """Wald's tests, under any covariance."""

    estimate: LADEstimate
    solution: Callable[[], Resampled]

    def __init__(self, sample: Sample, estimate: LADEstimate, memo: Memo, solution: Callable[[], Resampled]) -> None:
        super().__init__(sample, estimate, memo, solution)
        if estimate.covariance.name == "jackknife" and not estimate.own_assumptions:
            self.method = f"asymptotic, from {_resampling(estimate)}, with Satterthwaite's degrees of freedom"
        elif estimate.has_t_distribution:
            self.method = "asymptotic, from the weighted bootstrap, with a t distribution"

    def check_chi_squared(self, count: int) -> None:
        q = self.estimate.q
        beyond = min(q, 1 - q) * self.estimate.nobs
        if min(q, 1 - q) < TAIL and count >= MANY_RESTRICTIONS and beyond < FEWEST_PER_RESTRICTION * count:
            advice = "drop" if self.estimate.tests_by_drop else "fewer"
            self.memo.warn_once([caveat("joint-test-in-tail", advice, count=count, beyond=beyond, q=q)])

    def test_fit(self, restricted: AnyFit, null: str) -> HypothesisTest:
        """Test a smaller model that has been fitted to the same rows."""
        z = self.solution().fit.problem.design.z
        inside = z.T @ restricted.problem.design.z
        outside = np.linalg.qr(inside, mode="complete")[0][:, inside.shape[1] :]
        if self.coefficients.space.unidentified.any():
            raise ValueError("some coefficients are not identified at this quantile: fit another quantile")
        return self.test_directions(outside.T, null)


class DropInference(LADInference):
    """The paper's: tests by the drop in the loss, and the covariance, all from one set of random weights."""

    inverts_drops = True

    def __init__(self, sample: Sample, estimate: LADEstimate, memo: Memo, solution: Callable[[], Resampled]) -> None:
        super().__init__(sample, estimate, memo, solution)
        self.draws = estimate.draws
        kind = "kernel" if estimate.covariance.name == "kernel" else "weighted-bootstrap"
        self.method = f"asymptotic normal, with {kind} standard errors"
        self.least_test_pvalue = monte_carlo_floor(estimate.draws.n_draws)

    def estimate_covariance(self) -> Covariance:
        if not self.estimate.errors_from_drops:
            return super().estimate_covariance()
        return Covariance(matrix_root(self._refits().covariance))

    @property
    def test_method(self) -> str:
        return (
            "Drop in the sum of absolute residuals (Chen et al. 2008); asymptotic null distribution from "
            f"{self.draws.n_draws:,} weighted-bootstrap replications (Monte Carlo)"
        )

    def test(self, restriction: Restriction) -> HypothesisTest:
        drops = self._test_models([Nested(self._whole_model, restriction)])
        return self._report(drops, restriction.count, str(restriction))

    def test_fit(self, restricted: AnyFit, null: str) -> HypothesisTest:
        assert isinstance(restricted, QuantileFit)
        whole = _plain_fit(self.solution())
        drops = self._test_fits([NestedFits(whole, restricted)])
        return self._report(drops, whole.problem.p - restricted.problem.p, null)

    def test_singly(self, functions: NDArray) -> Tests:
        """Test that each linear function, on its own, is zero."""
        return self._test_models([Nested(self._whole_model, self._zero(function[None])) for function in functions])

    def test_terms(self, hypotheses: list[TermHypothesis], *, whole_terms: bool) -> TermTests:
        df = np.zeros(len(hypotheses), dtype=int)
        pairs = []
        for term, hypothesis in enumerate(hypotheses):
            pair = self.nested_models(hypothesis, whole_terms)
            if pair is not None:
                larger, null = pair
                df[term] = len(null) - len(larger)
                pairs.append(Nested(self._zero(larger), self._zero(null)))

        drops = self._test_models(pairs)
        statistics, pvalues = np.full((2, len(hypotheses)), np.nan)
        statistics[df > 0] = drops.statistics
        pvalues[df > 0] = drops.pvalues
        return TermTests([hypothesis.name for hypothesis in hypotheses], df, statistics, pvalues)

    def inverted_drops(self, functions: NDArray, alpha: float) -> NDArray:
        """Each drop is divided by its function's standard error, and referred to the largest in each replication.

        An interval holds the values whose drop is not beyond the critical value. That is Westfall and Young's method.
        """
        whole = _plain_fit(self.solution())
        errors = self.standard_errors(functions)
        table = np.full((len(functions), 3), np.nan)
        measured = np.flatnonzero(errors > 0)
        if not len(measured):
            return table

        drops = np.zeros(len(functions))
        largest = np.zeros(self.draws.n_draws)
        size = int(np.clip(BATCH_ROWS // whole.problem.n, 1, MAX_BATCH))
        for batch in np.split(measured, range(size, len(measured), size)):
            fits = [_restricted(whole, functions[row], 0.0) for row in batch]
            drops[batch] = [fit.excess_loss(whole) for fit in fits]
            drawn = self._refits().gains - refit_gains(fits, self._clusters(), self.draws)
            largest = np.maximum(largest, (drawn / errors[batch, None]).max(axis=0))

        largest = np.sort(largest)[::-1] * (1 + TIE)
        needed = int(alpha * (len(largest) + 1) * (1 + TIE))
        for row in measured:
            critical = largest[needed - 1] * errors[row] if needed else np.inf
            centre = float(functions[row] @ self.coefficients.values)
            table[row, :2] = [_reach(whole, functions[row], centre, side * errors[row], critical) for side in (-1, 1)]
            table[row, 2] = (1 + np.sum(largest >= drops[row] / errors[row])) / (len(largest) + 1)
        return table

    def _clusters(self) -> NDArray | None:
        return self.sample.clusterings()[0] if self.estimate.covariance.n_groups else None

    def _refits(self) -> Refits:
        return self.memo.get(REFITS, lambda: refit(_plain_fit(self.solution()), self._clusters(), self.draws))

    @property
    def _whole_model(self) -> Restriction:
        return self._zero(np.zeros((0, self.coefficients.count)))

    def _zero(self, functions: NDArray) -> Restriction:
        return Restriction.zero(functions, self.coefficients.names)

    def _report(self, drops: Tests, df: int, null: str) -> HypothesisTest:
        return HypothesisTest(
            float(drops.statistics[0]),
            float(drops.pvalues[0]),
            df,
            self.test_method,
            null,
            least_pvalue=self.least_test_pvalue,
        )

    def _test_models(self, pairs: Sequence[Nested]) -> Tests:
        whole = _plain_fit(self.solution())
        size = int(np.clip(BATCH_ROWS // whole.problem.n, 1, MAX_BATCH))
        statistics, pvalues = np.empty((2, len(pairs)))
        for first in range(0, len(pairs), size):
            batch = slice(first, first + size)
            drops = self._test_fits(_fit_models(whole, pairs[batch]))
            statistics[batch] = drops.statistics
            pvalues[batch] = drops.pvalues
        return Tests(statistics, pvalues)

    def _test_fits(self, pairs: list[NestedFits]) -> Tests:
        whole = _plain_fit(self.solution())
        clusters = self._clusters()
        if whole.problem.n == whole.problem.p:
            raise ValueError("there are as many coefficients as observations, so nothing can be tested")

        submodels = {id(fit): fit for pair in pairs for fit in pair if fit is not whole}
        gains = dict(zip(submodels, refit_gains(list(submodels.values()), clusters, self.draws)))
        if any(pair.larger is whole for pair in pairs):
            gains[id(whole)] = self._refits().gains
        self.memo.warn_once(_ties_under_null(whole, list(submodels.values())))

        statistics, pvalues = np.empty((2, len(pairs)))
        for number, (larger, null) in enumerate(pairs):
            drop = null.excess_loss(larger)
            statistics[number] = 2 * drop  # the check loss at the median is half the absolute residual
            pvalues[number] = monte_carlo_pvalue(drop, gains[id(larger)], gains[id(null)])
        return Tests(statistics, pvalues)


def _resampling(estimate: LADEstimate) -> str:
    """What ``cov_type="jackknife"`` does for this fit."""
    counts = estimate.covariance.n_groups
    if len(counts) > 1 or estimate.n_dithers > 1:
        return "resampling"
    is_jackknife = counts and estimate.effects is None and leaves_out_each(estimate.nobs, counts[0])
    return "the jackknife" if is_jackknife else "the weighted bootstrap"


def _plain_fit(solution: Resampled) -> QuantileFit:
    assert isinstance(solution.fit, QuantileFit)  # with absorbed effects, tests are Wald's
    return solution.fit


def _restricted(whole: QuantileFit, function: NDArray, value: float) -> QuantileFit:
    problem = whole.problem
    restricted = QuantileProblem(
        problem.design, problem.y, problem.q, problem.weights, function[None], np.array([value])
    )
    return restricted.solve(whole.centred)


def _reach(whole: QuantileFit, function: NDArray, centre: float, step: float, critical: float) -> float:
    """The value of a function, on one side of its estimate, at which the loss has risen by the `critical` amount."""

    def excess(distance: float) -> float:
        return _restricted(whole, function, centre + distance * step).excess_loss(whole) - critical

    if np.isinf(critical):
        return float(np.sign(step) * np.inf)
    near, far = 0.0, FIRST_REACH
    while excess(far) <= 0:
        near, far = far, 2 * far
    return centre + step * (near if excess(near) >= 0 else optimize.brentq(excess, near, far, xtol=TIE))


def _fit_models(whole: QuantileFit, pairs: Sequence[Nested]) -> list[NestedFits]:
    """Fit each distinct model once, starting from the `whole` one."""
    problem = whole.problem
    fits: dict[bytes, QuantileFit] = {}

    def fit(restriction: Restriction) -> QuantileFit:
        if restriction.count == 0:
            return whole
        key = restriction.matrix.tobytes() + restriction.values.tobytes()
        if key not in fits:
            restricted = QuantileProblem(
                problem.design, problem.y, problem.q, problem.weights, restriction.matrix, restriction.values
            )
            fits[key] = restricted.solve(whole.centred)
        return fits[key]

    return [NestedFits(fit(pair.larger), fit(pair.null)) for pair in pairs]


def _ties_under_null(whole: QuantileFit, submodels: list[QuantileFit]) -> list[Caveat]:
    """A null model can meet ties that the whole one, and so the warning at ``fit``, did not."""
    problem = whole.problem
    if heavy_ties(whole.resid, problem.p, problem.q):
        return []
    for fit in submodels:
        tied = heavy_ties(fit.resid, problem.p, problem.q)  # judged against the whole model's rank
        if tied:
            where = "lie on the fit under a null hypothesis"
            return [caveat("ties", "dither", count=tied, n=problem.n, name="the response", where=where)]
    return []


#: A whitened column this far from the span of a design, in any row, lies outside it.
OUTSIDE_SPAN = 1e-6


def require_same_data(ours: Sample, theirs: Sample) -> None:
    """Refuse fits to different rows, responses, weights or clusters."""
    ours.require_rows()
    theirs.require_rows()
    same_rows = len(ours.endog) == len(theirs.endog)
    if same_rows and ours.index is not None and theirs.index is not None:
        same_rows = ours.index.equals(theirs.index)

    if not same_rows:
        raise _different(
            f"observations ({len(ours.endog)} and {len(theirs.endog)} of them; mind missing values and subset)"
        )
    if not np.array_equal(ours.endog, theirs.endog):
        raise _different("responses or observations")
    if not _same(ours.weights, theirs.weights):
        raise _different("weights")
    if not np.array_equal(ours.is_censored(), theirs.is_censored()):
        raise _different("censoring")
    if not _same_factors(ours, theirs):
        raise _different("absorbed factors")
    if not (_same(ours.groups, theirs.groups) and _same(ours.second_groups, theirs.second_groups)):
        raise _different("groups")


def require_same_options(ours: LADEstimate, theirs: LADEstimate) -> None:
    """Refuse fits at different quantiles, or with different noise."""
    if ours.q != theirs.q:
        raise _different("quantiles")
    other_noise = ours.dither is not None and ours.n_dithers == 1 and ours.draws.seed != theirs.draws.seed
    if ours.dither != theirs.dither or other_noise:
        raise _different("dither (use the same width and rng)")


def require_nested(larger: NDArray, smaller: NDArray) -> None:
    """Refuse a whitened design whose columns do not span a proper part of the larger one's."""
    coordinates = larger.T @ smaller / len(smaller)
    if np.abs(larger @ coordinates - smaller).max(initial=0) > OUTSIDE_SPAN:
        message = "the models are not nested: the restricted model's columns are not combinations of this one's"
        if smaller.shape[1] >= larger.shape[1]:
            message += ". Call compare on the larger model, with the smaller as its argument"
        raise ValueError(message)
    if smaller.shape[1] == larger.shape[1]:
        raise ValueError("the two models span the same columns, so there is no restriction to test")


def _different(what: str) -> ValueError:
    return ValueError(f"the fits cannot be compared: they have different {what}")


def _same_factors(ours: Sample, theirs: Sample) -> bool:
    first, second = ([] if sample.absorbed is None else sample.absorbed.codes for sample in (ours, theirs))
    return {codes.tobytes() for codes in first} == {codes.tobytes() for codes in second}


def _same(first: NDArray | None, second: NDArray | None) -> bool:
    if first is None or second is None:
        return first is second
    return bool(np.array_equal(first, second))
