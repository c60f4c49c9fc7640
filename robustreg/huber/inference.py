"""Inference in a two-stage fit: Wald's, the tests of the instruments, and Anderson and Rubin's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from robustreg.base.pipeline import SolvedWald
from robustreg.data.warnings import UnavailableError
from robustreg.huber import statistics
from robustreg.huber.caveats import weak_instrument_caveats
from robustreg.huber.covariance import LinearisedStages
from robustreg.huber.estimate import HuberEstimate
from robustreg.huber.statistics import Statistic, Strengths
from robustreg.inference.choice import CovarianceChoice, Estimator
from robustreg.inference.covariance import Covariance
from robustreg.inference.draws import progress_bar
from robustreg.inference.interface import Entry, HypothesisTest
from robustreg.inference.intervals import IntervalSet, search_set

#: The points in each of the two grids from which the Anderson-Rubin set is sought.
GRID_POINTS = 48
#: Half of the grid around the estimate lies within this many standard errors of it.
GRID_ERRORS = 2

Form = Literal["score", "wald"]

STRENGTHS: Entry[Strengths] = Entry("huber.strengths")


class HuberInference(SolvedWald):
    """Only the coefficients' covariance is ever bootstrapped; the other tests then use the sandwich."""

    estimate: HuberEstimate
    solution: Callable[[], LinearisedStages]

    def estimate_covariance(self) -> Covariance:
        caveats = weak_instrument_caveats(self.strengths()) if self.estimate.endogenous else []
        return replace(super().estimate_covariance(), caveats=caveats)

    def endogenous_names(self) -> list[str]:
        """The endogenous regressors, of which there must be some."""
        self._require_endogenous()
        names = self.coefficients.names
        return [names[column] for column in self.estimate.endogenous]

    def strengths(self) -> Strengths:
        """The first stages' F statistics."""
        self._require_endogenous()

        def compute() -> Strengths:
            return statistics.first_stage_strengths(self.solution(), self.estimate.analytic.estimator(self.sample))

        return self.memo.get(STRENGTHS, compute)

    def test_overid(self) -> HypothesisTest:
        """Test that the instruments agree."""
        df = self.estimate.n_instruments - len(self.endogenous_names())
        if df == 0:
            raise ValueError("the model is exactly identified, so there is no over-identifying restriction to test")

        choice = self.estimate.covariance.for_scores()
        statistic = statistics.overidentification_statistic(self.solution(), choice.estimator(self.sample))
        return _report(statistic, choice, name="Over-identification test", null="all instruments are valid")

    def test_exogeneity(self) -> HypothesisTest:
        """Test that no instruments were needed."""
        names = self.endogenous_names()
        choice = self.estimate.analytic
        statistic = statistics.exogeneity_statistic(self.solution().fit, choice.estimator(self.sample), choice.refits)
        null = f"exogeneity of {', '.join(names)}"
        return _report(statistic, choice, name="Control-function exogeneity test", null=null)

    def anderson_rubin(self, gamma: NDArray, form: Form) -> HypothesisTest:
        """Test a value of all the endogenous regressors' coefficients."""
        statistic = self._anderson_rubin(form)(gamma)
        null = ", ".join(f"{name} = {value:.10g}" for name, value in zip(self.endogenous_names(), gamma))
        if form == "wald":
            method = f"Anderson-Rubin test (asymptotic F, {self.estimate.analytic.name} covariance)"
        else:
            covariance = self.estimate.covariance.for_scores().name
            method = f"Anderson-Rubin score test ({statistic.reference.name}, {covariance} covariance)"
        return HypothesisTest(statistic.value, statistic.pvalue, self.estimate.n_instruments, method, null)

    def anderson_rubin_set(self, alpha: float, form: Form) -> IntervalSet:
        """The values of the one endogenous coefficient that are not rejected."""
        if len(self.endogenous_names()) > 1:
            raise ValueError("the set needs exactly one endogenous regressor; test joint values with anderson_rubin")
        test = self._anderson_rubin(form)
        grids = self._search_grids(self.estimate.analytic.estimator(self.sample))

        with progress_bar(None, "Anderson-Rubin set", show=self.estimate.progress, unit="value") as bar:

            def margin(value: float) -> float:
                bar.update()
                return test(np.array([value])).pvalue - alpha

            return search_set(margin, grids, GRID_POINTS)

    def _require_endogenous(self) -> None:
        if not self.estimate.endogenous:
            raise UnavailableError("the model has no endogenous regressor; give one as in 'y ~ w + [x ~ z]'")

    def _search_grids(self, estimator: Estimator) -> list[tuple[float, float]]:
        """The centre and scale of a grid for strong instruments, and of one for weak ones."""
        solution = self.solution()
        (column,) = self.estimate.endogenous
        (first,) = solution.fit.first
        natural_unit = _positive_or(solution.fit.second.scale, 1.0) / _positive_or(first.scale, 1.0)

        root = estimator.covariance(solution).root
        error = float(np.linalg.norm(self.coefficients.space.transform[column] @ root))
        around_estimate = (self.coefficients.values[column], _positive_or(GRID_ERRORS * error, natural_unit))
        around_zero = (0.0, natural_unit)
        return [around_estimate, around_zero]

    def _anderson_rubin(self, form: Form) -> Callable[[NDArray], Statistic]:
        """The test as a function of gamma."""
        solution = self.solution()
        if form == "wald":
            n_groups = min(self.estimate.covariance.n_groups, default=None)
            estimator = self.estimate.analytic.estimator(self.sample)
            test = partial(statistics.wald_anderson_rubin, solution, estimator, n_groups=n_groups)
        else:
            included = statistics.included_design(solution.fit.system)
            estimator = self.estimate.covariance.for_scores().estimator(self.sample)
            test = partial(statistics.score_anderson_rubin, solution.fit, included, estimator)

        def checked(gamma: NDArray) -> Statistic:
            statistic = test(gamma)
            if np.isnan(statistic.pvalue):
                raise ValueError(
                    "no Anderson-Rubin test: there are too few observations or clusters for the instruments"
                )
            return statistic

        return checked


def _report(statistic: Statistic, choice: CovarianceChoice, *, name: str, null: str) -> HypothesisTest:
    if np.isnan(statistic.pvalue):
        raise ValueError(f"no {name.lower()}: an exact fit, or too few clusters, makes its covariance singular")
    method = f"{name} ({statistic.reference.name}, {choice.name} covariance)"
    return HypothesisTest(statistic.value, statistic.pvalue, statistic.reference.count, method, null)


def _positive_or(scale: float, fallback: float) -> float:
    """An exact fit has scales of zero, which would give a grid no width."""
    return scale if scale > 0 else fallback
