"""Inference in a rank fit: Wald's from the cross-information, and aligned rank tests."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from robustreg.base.pipeline import SolvedWald
from robustreg.formula.terms import TermHypothesis
from robustreg.inference.covariance import Covariance
from robustreg.inference.interface import Entry, HypothesisTest, Restriction, TermTests
from robustreg.rank.problem import RankEstimate
from robustreg.rank.sandwich import LinearisedRanks, cross_information, rank_covariance
from robustreg.solvers.whitening import independent_rows

ALIGNED = "Aligned rank test (asymptotic chi-squared)"

CROSS_INFORMATION: Entry[float] = Entry("rank.cross information")


class RankInference(SolvedWald):
    """Wald's intervals; and aligned rank tests where the covariance assumes identically distributed errors."""

    estimate: RankEstimate
    solution: Callable[[], LinearisedRanks]

    @property
    def aligned(self) -> bool:
        """Whether the tests are aligned rank tests."""
        return self.estimate.assumes_one_law and self.sample.weights is None

    def cross_information(self) -> float:
        """The estimate of eq. 2.7."""
        return self.memo.get(CROSS_INFORMATION, lambda: cross_information(self.estimate, self.solution()))

    def estimate_covariance(self) -> Covariance:
        solution = self.solution()
        papers = rank_covariance(self.estimate, solution.problem, solution.fit, self.cross_information())
        if not papers.root.any() or self.estimate.assumes_one_law:
            return solution.for_given(papers)
        if self.estimate.covariance.name == "sandwich":
            return replace(solution.for_given(solution.small_sample_sandwich()), caveats=papers.caveats)
        return replace(super().estimate_covariance(), caveats=papers.caveats)

    @property
    def test_method(self) -> str:
        """How the table's tests work, in words."""
        return ALIGNED if self.aligned else super().test_method

    def test(self, restriction: Restriction) -> HypothesisTest:
        """The aligned rank test; but Wald's if the hypothesis involves the intercept, which ranks do not see."""
        if not self.aligned:
            return super().test(restriction)
        problem = self.solution().problem
        restrictions = self._in_fitted_design(restriction.matrix)
        if problem.level_effect(restrictions).any():
            return super().test(restriction)

        statistic = problem.aligned_statistic(restrictions, restriction.values, maintained=restrictions[:0])
        pvalue = float(special.chdtrc(restriction.count, statistic))
        return HypothesisTest(statistic, pvalue, restriction.count, ALIGNED, str(restriction))

    def test_terms(self, hypotheses: list[TermHypothesis], *, whole_terms: bool) -> TermTests:
        """The aligned rank test of each term, between models that both have an intercept."""
        if not self.aligned:
            return super().test_terms(hypotheses, whole_terms=whole_terms)
        df = np.zeros(len(hypotheses), dtype=int)
        statistics = np.full(len(hypotheses), np.nan)
        for term, hypothesis in enumerate(hypotheses):
            larger = self._slopes_only(hypothesis.larger)
            null = self._slopes_only(hypothesis.null)
            df[term] = len(null) - len(larger)
            if df[term]:
                statistics[term] = self.solution().problem.aligned_statistic(
                    null, np.zeros(len(null)), maintained=larger
                )

        names = [hypothesis.name for hypothesis in hypotheses]
        return TermTests(names, df, statistics, special.chdtrc(df, statistics))

    def nested_models(self, hypothesis: TermHypothesis, whole_terms: bool) -> tuple[NDArray, NDArray] | None:
        """Both models have an intercept."""
        larger = self._slopes_only(hypothesis.larger)[:, : self.coefficients.count]
        null = self._slopes_only(hypothesis.null)[:, : self.coefficients.count]
        return (larger, null) if len(null) > len(larger) else None

    def _in_fitted_design(self, functions: NDArray) -> NDArray:
        """The same functions, with the weight zero on any column of ones that the fit has added."""
        if self.estimate.k_constant:
            return functions
        return np.column_stack([functions, np.zeros(len(functions))])

    def _slopes_only(self, restrictions: NDArray) -> NDArray:
        """Independent combinations of the restrictions that leave the intercept free."""
        restrictions = self._in_fitted_design(restrictions[independent_rows(restrictions)])
        effect = self.solution().problem.level_effect(restrictions)
        if not effect.any():
            return restrictions
        return linalg.null_space(effect[None]).T @ restrictions
