"""Inference in a rank fit: Wald's from the cross-information, and aligned rank tests."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from robustreg.data.sample import Sample
from robustreg.formula.terms import TermHypothesis
from robustreg.inference.covariance import Covariance
from robustreg.inference.interface import Coefficients, Entry, HypothesisTest, Lazy, Memo, Restriction, TermTests
from robustreg.inference.wald import Wald
from robustreg.rank.covariance import cross_information, rank_covariance, to_given
from robustreg.rank.estimate import RankEstimate
from robustreg.rank.problem import RankFit, RankProblem
from robustreg.rank.sandwich import LinearisedRanks
from robustreg.solvers.whitening import independent_rows

ALIGNED = "Aligned rank test (asymptotic chi-squared)"

CROSS_INFORMATION: Entry[float] = Entry("rank.cross information")


class RankInference(Wald):
    """The tests need only the `problem`; the covariance needs its `fit` too."""

    def __init__(
        self,
        sample: Sample,
        memo: Memo,
        estimate: RankEstimate,
        problem: Lazy[RankProblem],
        fit: Lazy[RankFit],
    ) -> None:
        def information() -> float:
            return memo.get(CROSS_INFORMATION, lambda: cross_information(estimate, fit()))

        def covariance() -> Covariance:
            papers = rank_covariance(estimate, problem(), fit(), information())
            if estimate.assumes_one_law or not papers.root.any():
                return papers
            linearised = LinearisedRanks(problem(), fit(), estimate.draws)
            found = estimate.covariance.estimator(sample).covariance(linearised)
            matrix = to_given(estimate, problem())
            return Covariance(matrix @ found.root, papers.caveats, found.law.through(matrix), found.source)

        super().__init__(Coefficients(estimate.coef, sample.labels, estimate.space), memo, covariance)
        self.method = estimate.covariance.interval_method
        self.aligned = estimate.assumes_one_law and not sample.leverage_weighted
        self.cross_information = information
        self._problem = problem
        self._constant_added = not estimate.k_constant

    @property
    def test_method(self) -> str:
        """How the table's tests work, in words."""
        return ALIGNED if self.aligned else f"Wald test ({self.method})"

    def test(self, restriction: Restriction) -> HypothesisTest:
        """The aligned rank test; but Wald's if the hypothesis involves the intercept, which ranks do not see."""
        if not self.aligned:
            return super().test(restriction)
        problem = self._problem()
        restrictions = self._in_fitted_design(restriction.matrix)
        if problem.level_effect(restrictions).any():
            return super().test(restriction)

        statistic = problem.aligned_statistic(restrictions, restriction.values, maintained=restrictions[:0])
        pvalue = float(special.chdtrc(restriction.count, statistic))
        return HypothesisTest(statistic, pvalue, restriction.count, ALIGNED, str(restriction))

    def test_terms(self, hypotheses: list[TermHypothesis]) -> TermTests:
        """The aligned rank test of each term, between models that both have an intercept."""
        if not self.aligned:
            return self._wald_terms(hypotheses)
        df = np.zeros(len(hypotheses), dtype=int)
        statistics = np.full(len(hypotheses), np.nan)
        for term, hypothesis in enumerate(hypotheses):
            larger = self._slopes_only(hypothesis.larger)
            null = self._slopes_only(hypothesis.null)
            df[term] = len(null) - len(larger)
            if df[term]:
                statistics[term] = self._problem().aligned_statistic(null, np.zeros(len(null)), maintained=larger)

        names = [hypothesis.name for hypothesis in hypotheses]
        return TermTests(names, df, statistics, special.chdtrc(df, statistics))

    def _wald_terms(self, hypotheses: list[TermHypothesis]) -> TermTests:
        count = self.coefficients.count
        pairs: list[tuple[NDArray, NDArray] | None] = []
        for hypothesis in hypotheses:
            larger = self._slopes_only(hypothesis.larger)[:, :count]
            null = self._slopes_only(hypothesis.null)[:, :count]
            pairs.append((larger, null) if len(null) > len(larger) else None)
        return self.test_nested([hypothesis.name for hypothesis in hypotheses], pairs)

    def _in_fitted_design(self, functions: NDArray) -> NDArray:
        """The same functions, with the weight zero on any column of ones that the fit has added."""
        if not self._constant_added:
            return functions
        return np.column_stack([functions, np.zeros(len(functions))])

    def _slopes_only(self, restrictions: NDArray) -> NDArray:
        """Independent combinations of the restrictions that leave the intercept free."""
        restrictions = self._in_fitted_design(restrictions[independent_rows(restrictions)])
        effect = self._problem().level_effect(restrictions)
        if not effect.any():
            return restrictions
        return linalg.null_space(effect[None]).T @ restrictions
