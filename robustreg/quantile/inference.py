"""Inference in a LAD fit: Wald's under any covariance, or tests by the drop in the loss."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustreg.data.caveats import Caveat, caveat
from robustreg.data.sample import Sample
from robustreg.formula.terms import TermHypothesis
from robustreg.inference.covariance import Covariance, matrix_root
from robustreg.inference.draws import Stream, generator, monte_carlo_floor
from robustreg.inference.information import heavy_ties
from robustreg.inference.interface import Coefficients, Entry, HypothesisTest, Memo, Restriction, TermTests
from robustreg.inference.wald import Wald
from robustreg.quantile.problems import LADEstimate
from robustreg.quantile.refits import AnyFit, Refits, Resampled, largest_ratios, monte_carlo_pvalue, refit, refit_gains
from robustreg.solvers.lad import QuantileFit, QuantileProblem

#: Submodels are refitted together in batches of about this many rows, to bound the memory.
BATCH_ROWS = 500_000
MAX_BATCH = 32

REFITS: Entry[Refits] = Entry("anova.refits")


class Nested(NamedTuple):
    """Two models inside the fitted one, of which the second lies inside the first."""

    larger: Restriction
    null: Restriction


class NestedFits(NamedTuple):
    """Their fits."""

    larger: QuantileFit
    null: QuantileFit


@dataclass
class Drops:
    """For some pairs of nested models, the drop in the sum of absolute residuals (or Wald's W) and its p-value."""

    statistics: NDArray
    pvalues: NDArray


class Simultaneous(NamedTuple):
    """For several functions together."""

    ends: NDArray
    pvalues: NDArray  # for each being zero: the alpha at which its interval would end there


class LADInference(Wald):
    """Wald's tests, under any covariance."""

    #: The floor of the tables' p-values, if they are from Monte Carlo draws.
    least_test_pvalue = 0.0

    def __init__(
        self,
        coefficients: Coefficients,
        memo: Memo,
        solution: Callable[[], Resampled],
        estimate: LADEstimate,
        estimate_covariance: Callable[[], Covariance],
    ) -> None:
        super().__init__(coefficients, memo, estimate_covariance)
        self.solution = solution
        self.draws = estimate.draws
        self.choice = estimate.covariance
        self.method = estimate.covariance.interval_method
        if self.choice.name == "jackknife":  # the refits leave out clusters only where those are few and large
            self.method = "asymptotic, from refits, with the jackknife's small-sample t law"

    @property
    def test_method(self) -> str:
        """How the tables' tests work, in words."""
        return f"Wald test ({self.method})"

    def test_fit(self, restricted: AnyFit, null: str) -> HypothesisTest:
        """Test a smaller model that has been fitted to the same rows."""
        z = self.solution().fit.problem.design.z
        inside = z.T @ restricted.problem.design.z
        outside = np.linalg.qr(inside, mode="complete")[0][:, inside.shape[1] :]
        return self.test_directions(outside.T, null)

    def test_each(self, functions: NDArray) -> Drops:
        """Test that each linear function, on its own, is zero."""
        errors = self.standard_errors(functions)
        ratios = functions @ self.coefficients.values / np.where(errors > 0, errors, np.nan)
        return Drops(ratios**2, self.reference(functions).pvalues(ratios))

    def test_terms(self, hypotheses: list[TermHypothesis], *, whole_terms: bool) -> TermTests:
        """Test what is estimable of each term; with `whole_terms`, only those that are wholly estimable."""
        names = [hypothesis.name for hypothesis in hypotheses]
        return self.test_nested(names, [self._estimable_pair(hypothesis, whole_terms) for hypothesis in hypotheses])

    def simultaneous(self, functions: NDArray, alpha: float) -> Simultaneous:
        """Intervals that hold all together with probability ``1 - alpha``, and the p-values that agree with them.

        The normal law gives the level that each needs on its own. Each then follows its own law.
        """
        own_pvalues = LADInference.test_each(self, functions).pvalues
        root = self.root(functions)
        root = root[np.linalg.norm(root, axis=1) > 0]
        if len(root) <= 1:
            return Simultaneous(self.intervals(functions, alpha).ends, own_pvalues)

        largest = np.sort(largest_ratios(root, generator(self.draws.seed, Stream.BANDS)))
        ends = self.intervals(functions, 2 * special.ndtr(-np.quantile(largest, 1 - alpha))).ends
        tail = np.interp(-special.ndtri(own_pvalues / 2), largest, np.linspace(1, 0, len(largest)))
        return Simultaneous(ends, np.maximum(tail, own_pvalues))

    def _estimable_pair(self, hypothesis: TermHypothesis, whole_terms: bool) -> tuple[NDArray, NDArray] | None:
        """The restrictions of a term's larger and null models, as far as the data can tell them apart."""
        space = self.coefficients.space
        larger = space.estimable_part(hypothesis.larger)
        null = space.estimable_part(hypothesis.null)
        if len(null) <= len(larger):
            return None
        if whole_terms and not space.estimable(hypothesis.null).all():
            return None
        return larger, null


class DropInference(LADInference):
    """The paper's: tests by the drop in the loss, and the covariance, all from one set of random weights."""

    def __init__(
        self,
        coefficients: Coefficients,
        memo: Memo,
        solution: Callable[[], Resampled],
        estimate: LADEstimate,
        sample: Sample,
    ) -> None:
        def clusters() -> NDArray | None:
            return sample.clusterings()[0] if estimate.covariance.n_groups else None

        def refits() -> Refits:
            return memo.get(REFITS, lambda: refit(_plain_fit(solution()), clusters(), estimate.draws))

        def covariance() -> Covariance:
            if estimate.draws_as_needed:
                return solution().bootstrap(clusters())
            return Covariance(matrix_root(refits().covariance))

        super().__init__(coefficients, memo, solution, estimate, covariance)
        self.method = "asymptotic normal, with standard errors from random-weight refits"
        self.least_test_pvalue = monte_carlo_floor(estimate.draws.n_draws)
        self._clusters = clusters
        self._refits = refits

    @property
    def test_method(self) -> str:
        return f"Drop in SAD; asymptotic null law from {self.draws.n_draws} random-weight draws (Monte Carlo)"

    def test(self, restriction: Restriction) -> HypothesisTest:
        drops = self._test_models([Nested(self._whole_model, restriction)])
        return self._report(drops, restriction.count, str(restriction))

    def test_fit(self, restricted: AnyFit, null: str) -> HypothesisTest:
        assert isinstance(restricted, QuantileFit)
        whole = _plain_fit(self.solution())
        drops = self._test_fits([NestedFits(whole, restricted)])
        return self._report(drops, whole.problem.p - restricted.problem.p, null)

    def test_each(self, functions: NDArray) -> Drops:
        """Test that each linear function, on its own, is zero."""
        return self._test_models([Nested(self._whole_model, self._zero(function[None])) for function in functions])

    def test_terms(self, hypotheses: list[TermHypothesis], *, whole_terms: bool) -> TermTests:
        df = np.zeros(len(hypotheses), dtype=int)
        pairs = []
        for term, hypothesis in enumerate(hypotheses):
            pair = self._estimable_pair(hypothesis, whole_terms)
            if pair is not None:
                larger, null = pair
                df[term] = len(null) - len(larger)
                pairs.append(Nested(self._zero(larger), self._zero(null)))

        drops = self._test_models(pairs)
        statistics, pvalues = np.full((2, len(hypotheses)), np.nan)
        statistics[df > 0] = drops.statistics
        pvalues[df > 0] = drops.pvalues
        return TermTests([hypothesis.name for hypothesis in hypotheses], df, statistics, pvalues)

    @property
    def _whole_model(self) -> Restriction:
        return self._zero(np.zeros((0, self.coefficients.count)))

    def _zero(self, functions: NDArray) -> Restriction:
        return Restriction.zero(functions, self.coefficients.names)

    def _report(self, drops: Drops, df: int, null: str) -> HypothesisTest:
        return HypothesisTest(
            float(drops.statistics[0]),
            float(drops.pvalues[0]),
            df,
            self.test_method,
            null,
            least_pvalue=self.least_test_pvalue,
        )

    def _test_models(self, pairs: Sequence[Nested]) -> Drops:
        whole = _plain_fit(self.solution())
        size = int(np.clip(BATCH_ROWS // whole.problem.n, 1, MAX_BATCH))
        statistics, pvalues = np.empty((2, len(pairs)))
        for first in range(0, len(pairs), size):
            batch = slice(first, first + size)
            drops = self._test_fits(_fit_models(whole, pairs[batch]))
            statistics[batch] = drops.statistics
            pvalues[batch] = drops.pvalues
        return Drops(statistics, pvalues)

    def _test_fits(self, pairs: list[NestedFits]) -> Drops:
        whole = _plain_fit(self.solution())
        clusters = self._clusters()
        if whole.problem.n == whole.problem.p:
            raise ValueError("there are as many coefficients as rows, so nothing can be tested")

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
        return Drops(statistics, pvalues)


def inference_of(sample: Sample, estimate: LADEstimate, memo: Memo, solution: Callable[[], Resampled]) -> LADInference:
    """The inference that goes with the estimate's covariance."""
    coefficients = Coefficients(estimate.coef, sample.labels, estimate.space)
    if estimate.tests_by_drop:
        return DropInference(coefficients, memo, solution, estimate, sample)

    def covariance() -> Covariance:
        fit = solution()
        return estimate.covariance.estimator(sample).covariance(fit)

    return LADInference(coefficients, memo, solution, estimate, covariance)


def _plain_fit(solution: Resampled) -> QuantileFit:
    assert isinstance(solution.fit, QuantileFit)  # with absorbed effects, tests are Wald's
    return solution.fit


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
