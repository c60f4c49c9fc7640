"""Inference in a two-stage fit: Wald's, the tests of the instruments, and Anderson and Rubin's.

Instrument strength, specification tests and the Anderson-Rubin test, on arrays.
Each is a Wald statistic ``m' V^-1 m``, with V summed from the rows' influence on m. It is NaN if V is singular.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from robustreg.base.inverted import InvertedWald
from robustreg.base.pipeline import SolvedWald
from robustreg.data.sample import Sample
from robustreg.data.warnings import UnavailableError
from robustreg.huber.covariance import LinearisedStages, StageInfluence
from robustreg.huber.estimate import HuberEstimate
from robustreg.huber.stages import MEDIAN, Stage, fit_stage
from robustreg.huber.system import System, TwoStageFit
from robustreg.inference.choice import CovarianceChoice, Estimator
from robustreg.inference.covariance import Covariance, JointReference
from robustreg.inference.draws import progress_bar
from robustreg.inference.instruments import (
    STRENGTHS,
    Statistic,
    Strengths,
    strengths_of,
    wald_along,
    weak_instrument_caveats,
)
from robustreg.inference.interface import HypothesisTest, Lazy, Memo
from robustreg.inference.intervals import IntervalSet, search_set
from robustreg.inference.quantile_iv import Inversion
from robustreg.inference.quantile_scores import Equation
from robustreg.inference.solution import Linearised, Units
from robustreg.solvers.scales import normalised_mad
from robustreg.solvers.whitening import Whitened

#: In an exact fit, an effect this small, relative to all the coefficients, is zero.
ZERO_EFFECT = 1e-10


def exclusion_statistic(
    influence: StageInfluence, units: Units, directions: NDArray, estimator: Estimator, refits: bool = False
) -> Statistic:
    """For ``directions.T @ coef = 0`` in one regression. An exact fit gives 0 or infinity."""
    stage = influence.stage
    effect = directions.T @ stage.coef
    if stage.scale == 0:
        has_effect = np.linalg.norm(effect) > ZERO_EFFECT * np.linalg.norm(stage.coef)
        return Statistic(np.inf if has_effect else 0.0, JointReference(len(effect), df=np.inf))
    return wald_along(effect, directions, influence.linearised(units, refits=refits), estimator)


def first_stage_strengths(solution: LinearisedStages, estimator: Estimator) -> Strengths:
    """The partial F is the instruments' Wald statistic in a first stage, over their number."""
    system = solution.fit.system
    first = solution.stages.first
    units = solution.exogenous_units
    statistics = [exclusion_statistic(stage, units, system.excluded, estimator, solution.refits) for stage in first]
    each = np.eye(len(system.excluded))
    stages = [(stage.stage.coef, Linearised(units, partial(stage.on_coefficients, each))) for stage in first]
    return strengths_of(statistics, stages, system.excluded, estimator)


def overidentification_statistic(solution: LinearisedStages, estimator: Estimator) -> Statistic:
    r"""For the second stage's moments that estimating alpha leaves free.

    .. math:: m = C' \sum_t x_t \psi_\sigma(\hat v_t), \qquad C' Q H = 0

    These are no coefficients, and have no leverage: the `estimator` must not be the jackknife.
    """
    second = solution.stages.second
    axes = solution.fit.axes
    free = np.linalg.svd(solution.stages.slope)[0][:, axes.shape[1] :]
    moments = (second.psi @ second.x) @ free
    fit = Linearised(solution.exogenous_units, partial(solution.stages.on_moments, free))
    return wald_along(moments, np.eye(len(moments)), fit, estimator)


def exogeneity_statistic(fit: TwoStageFit, estimator: Estimator, refits: bool) -> Statistic:
    r"""For :math:`\delta = 0` in the regression with the first stages' residuals added.

    .. math:: y_t = Y_t'\gamma + x_{1t}'\beta + \hat V_t'\delta + e_t
    """
    system = fit.system
    first_residuals = [fit.first[place].resid for place in system.independent_endogenous()]
    design = system.whitened_like(np.column_stack([system.regressors, *first_residuals]))
    if design.space.rank < design.x.shape[1]:
        return Statistic(np.nan, JointReference(len(fit.first), df=np.inf))

    stage = fit_stage(design, system.y, fit.loss, system.weights)
    delta_functions = design.space.transform[system.regressors.shape[1] :]
    directions, _ = np.linalg.qr(delta_functions.T)
    units = Units(design, system.weights, is_linear=stage.loss.method == "ls")
    return exclusion_statistic(StageInfluence(stage), units, directions, estimator, refits)


def wald_anderson_rubin(
    solution: LinearisedStages, estimator: Estimator, gamma: NDArray, n_groups: int | None
) -> Statistic:
    r"""Wald's statistic W for the d instruments in the regression of :math:`y - Y \gamma` on x.

    A covariance with a t law of its own keeps that. For a plain sandwich, with m rows and K exogenous variables,

    .. math:: \frac{m - K}{m d} \, W \sim F(d, m - K).

    With clusters, m is their number and K is d.
    """
    system = solution.fit.system
    explained = sum(value * system.centred_regressor(column) for value, column in zip(gamma, system.endogenous))
    stage = system.regress(system.y - explained, solution.fit.loss)
    statistic = exclusion_statistic(StageInfluence(stage), solution.exogenous_units, system.excluded, estimator)
    if not np.isinf(statistic.reference.df):
        return statistic

    count = system.n_instruments
    units = len(system.y) if n_groups is None else n_groups
    df_resid = units - (system.exogenous.rank if n_groups is None else count)
    df = df_resid + count - 1  # Hotelling's law with this df, and this scale, is the F law above
    return Statistic(statistic.value, JointReference(count, df, scale=np.sqrt(df / units)))


def included_design(system: System) -> Whitened | None:
    """The exogenous regressors alone; None if there are none, nor any absorbed effects."""
    included = np.delete(system.regressors, system.endogenous, axis=1)
    return system.whitened_like(included) if included.size or system.exogenous.factors else None


def score_anderson_rubin(
    fit: TwoStageFit, included: Whitened | None, estimator: Estimator, gamma: NDArray
) -> Statistic:
    r"""The score test. Fit :math:`y - Y \gamma` on the `included` regressors alone, and test the instruments' moments.

    .. math:: m = \sum_t \tilde z_t \, w_t \psi(e_t)

    Here :math:`\tilde z` is what the included regressors leave of the instruments, among the rows within
    the cutoff, so that the error of the fit does not move m. The covariance is summed from the same
    terms, under the null hypothesis. The `estimator` must not be the jackknife.
    """
    system = fit.system
    response = system.y - system.regressors[:, system.endogenous] @ gamma
    instruments = system.exogenous.z @ system.excluded
    if included is None:
        scale = normalised_mad(response, system.weights)
        stage = Stage(
            design=system.exogenous,
            weights=system.weights,
            loss=fit.loss,
            coef=np.zeros(0),
            resid=response,
            scale=scale,
        )
        influence = StageInfluence(stage)
    else:
        influence = StageInfluence(fit_stage(included, response, fit.loss, system.weights))
        instruments = influence.less_effects(instruments)
        cross = (influence.x.T * influence.curvature) @ instruments
        instruments -= influence.x @ np.linalg.solve(influence.Q, cross)

    if not influence.psi.any():  # the null hypothesis fits exactly
        return Statistic(0.0, JointReference(system.n_instruments, df=np.inf))
    terms = instruments * influence.psi[:, None]
    linearised = Linearised(Units(system.exogenous), lambda: terms)
    return wald_along(terms.sum(axis=0), np.eye(system.n_instruments), linearised, estimator)


#: The points in each of the two grids from which the Anderson-Rubin set is sought.
GRID_POINTS = 48
#: Half of the grid around the estimate lies within this many standard errors of it.
GRID_ERRORS = 2

Form = Literal["score", "wald"]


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
            return first_stage_strengths(self.solution(), self.estimate.analytic.estimator(self.sample))

        return self.memo.get(STRENGTHS, compute)

    def test_overid(self) -> HypothesisTest:
        """Test that the instruments agree."""
        df = self.estimate.n_instruments - len(self.endogenous_names())
        if df == 0:
            raise ValueError("the model is exactly identified, so there is no over-identifying restriction to test")

        choice = self.estimate.covariance.for_scores()
        statistic = overidentification_statistic(self.solution(), choice.estimator(self.sample))
        return _report(statistic, choice, name="Over-identification test", null="all instruments are valid")

    def test_exogeneity(self) -> HypothesisTest:
        """Test that no instruments were needed."""
        names = self.endogenous_names()
        choice = self.estimate.analytic
        statistic = exogeneity_statistic(self.solution().fit, choice.estimator(self.sample), choice.refits)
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
            test = partial(wald_anderson_rubin, solution, estimator, n_groups=n_groups)
        else:
            included = included_design(solution.fit.system)
            estimator = self.estimate.covariance.for_scores().estimator(self.sample)
            test = partial(score_anderson_rubin, solution.fit, included, estimator)

        def checked(gamma: NDArray) -> Statistic:
            statistic = test(gamma)
            if np.isnan(statistic.pvalue):
                raise ValueError(
                    "no Anderson-Rubin test: there are too few observations or clusters for the instruments"
                )
            return statistic

        return checked


class MedianInference(InvertedWald, HuberInference):
    """For LAD by moments, whose Wald intervals can miss far too often even with a first-stage F of 15."""

    def __init__(
        self, sample: Sample, estimate: HuberEstimate, memo: Memo, solution: Callable[[], LinearisedStages]
    ) -> None:
        super().__init__(sample, estimate, memo, solution)
        self.inversion = Lazy(lambda: Inversion(Equation(solution().fit.system, MEDIAN)))
        self.progress = estimate.progress

    def estimate_covariance(self) -> Covariance:
        caveats = weak_instrument_caveats(self.strengths(), "weak-for-quantile")
        return replace(super().estimate_covariance(), caveats=caveats)

    def anderson_rubin(self, gamma: NDArray, form: Form) -> HypothesisTest:
        return self.score_test(np.eye(len(gamma)), gamma) if form == "score" else super().anderson_rubin(gamma, form)

    def anderson_rubin_set(self, alpha: float, form: Form) -> IntervalSet:
        if form == "score" and len(self.estimate.endogenous) == 1:
            return self.accepted(np.ones(1), alpha)
        return super().anderson_rubin_set(alpha, form)


def _report(statistic: Statistic, choice: CovarianceChoice, *, name: str, null: str) -> HypothesisTest:
    if np.isnan(statistic.pvalue):
        raise ValueError(f"no {name.lower()}: an exact fit, or too few clusters, makes its covariance singular")
    method = f"{name} ({statistic.reference.name}, {choice.name} covariance)"
    return HypothesisTest(statistic.value, statistic.pvalue, statistic.reference.count, method, null)


def _positive_or(scale: float, fallback: float) -> float:
    """An exact fit has scales of zero, which would give a grid no width."""
    return scale if scale > 0 else fallback
