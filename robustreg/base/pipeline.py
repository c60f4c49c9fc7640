"""The pipeline of every model whose inference is Wald's.

``frame -> Sample -> the family's solver -> Solution -> finish -> WaldResults``
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from robustreg.base.effects import Effects
from robustreg.base.level_predictions import level_design
from robustreg.base.model import RobustModel, refusing_options
from robustreg.base.new_response import OwnIntervals
from robustreg.base.results import ESTIMATE_KEYS, Estimate, register_results
from robustreg.base.term_tables import TermTables
from robustreg.data.caveats import Caveat, caveat, report, warn_of_no_effect
from robustreg.data.sample import Sample, describe_dependence
from robustreg.data.types import Columns, Missing, Seed
from robustreg.diagnostics.fit_checks import check_limits, check_resistance
from robustreg.diagnostics.table import ALLOWED, Advice
from robustreg.formula.own_lags import check_dynamic_panel
from robustreg.inference.choice import CovarianceChoice, CovType, method_note
from robustreg.inference.covariance import Covariance
from robustreg.inference.draws import Draws
from robustreg.inference.information import Information
from robustreg.inference.interface import Coefficients, Lazy, Memo
from robustreg.inference.solution import Solution
from robustreg.inference.wald import Wald
from robustreg.report.summary import Description, wald_section
from robustreg.storage.schema import register

#: The usual number of bootstrap replications.
DRAWS = 999
#: The saved keys of a `WaldEstimate`.
WALD_KEYS = (*ESTIMATE_KEYS, "covariance")

#: A family's own warnings.
Check = Callable[[Information, CovarianceChoice], list[Caveat]]


@dataclass(frozen=True, kw_only=True)
class WaldEstimate(Estimate):
    """An estimate with a covariance."""

    covariance: CovarianceChoice

    @property
    def n_clusters(self) -> tuple[int, ...]:
        return self.covariance.n_groups

    @property
    def analytic(self) -> CovarianceChoice:
        """The covariance of first stages and of the instruments' tests: never the bootstrap, or the classical one."""
        return self.covariance.sandwich() if self.covariance.name in ("bootstrap", "nonrobust") else self.covariance


class WaldModel(RobustModel):
    """A model that gives a `Solution`. One without options of its own needs only `_title`, `_supports` and `_solve`."""

    _title = "Regression Results"

    @refusing_options
    def __init__(
        self,
        endog: Columns,
        exog: Columns,
        weights: Columns | None = None,
        groups: Columns | None = None,
        *,
        missing: Missing = "raise",
        leverage_weights: bool = False,
        absorb: Columns | None = None,
    ) -> None:
        super().__init__(
            endog, exog, missing, leverage_weights=leverage_weights, weights=weights, groups=groups, absorb=absorb
        )

    def _solve(self, sample: Sample) -> Solution:
        """Fit the observations that have a positive weight."""
        raise NotImplementedError

    def fit(self, *args: Any, **options: Any) -> Any:
        """Solve and finish. The options are `cov_type`, `maxlags`, `n_draws`, `rng`, `n_jobs` and `progress`."""
        sample = self.data.sample.require_rows()
        choice, draws = checked_options(sample, *args, **options)
        solution = self._solve(sample)
        if draws is not None and solution.refit is None:
            raise ValueError(f"{type(self).__name__} cannot be refitted, so it has no bootstrap: use the jackknife")
        return WaldResults(self, WaldEstimate(**finish(sample, solution, choice, draws)), solution=solution)


def checked_options(
    sample: Sample,
    *,
    cov_type: CovType | str | None = None,
    maxlags: int | None = None,
    n_draws: int = DRAWS,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    own: tuple[str, ...] = (),
    default: str = "jackknife",
) -> tuple[CovarianceChoice, Draws | None]:
    """The covariance that the user asks for, and its draws if it has any. `own` are the family's further ones."""
    choice = CovarianceChoice.checked(sample, cov_type, maxlags, default=default, own=own)
    draws = Draws.checked(rng, n_draws, n_jobs, progress)
    if choice.name == "bootstrap":
        return choice, draws
    warn_of_no_effect("n_draws", n_draws, DRAWS, "without cov_type='bootstrap'")
    return choice, None


def check_sample(sample: Sample) -> list[Caveat]:
    """The shared warnings that do not depend on the fit."""
    return (check_dynamic_panel(sample) if sample.absorbed else []) + check_resistance(sample)


def finish(
    sample: Sample,
    solution: Solution,
    choice: CovarianceChoice,
    draws: Draws | None,
    check: Check | None = None,
    *,
    response: NDArray | None = None,
    counts_rows: bool = False,
    sample_caveats: list[Caveat] | None = None,
) -> dict[str, Any]:
    """Complete the covariance's choice, raise every warning, and return the fields of a `WaldEstimate`.

    `response` is the one that was fitted, if not the sample's. With `counts_rows`, the family's `check` has its own
    rule for too few independent observations. `sample_caveats` spare several fits the work of `check_sample`.
    """
    solution.draws = draws
    y = sample.used(sample.endog)
    fitted = (y if response is None else response) - solution.resid
    information = Information.of(sample, solution)

    caveats = information.check_units(choice, plain_rows=not counts_rows)
    choice, time_caveats = information.with_persistence(choice)
    if solution.space.rank < len(sample.labels):
        dependence = describe_dependence(solution.space, sample.names, sample.absorbed)
        caveats.append(caveat("collinear", rank=solution.space.rank, columns=len(sample.labels), dependence=dependence))
    caveats += check(information, choice) if check else []
    caveats += check_sample(sample) if sample_caveats is None else sample_caveats
    caveats += check_limits(sample, y - fitted, is_quantile=solution.quantile is not None)

    effects = None
    if solution.factors is not None:
        effects = Effects.of(sample, solution.factors, solution.space, solution.coef, fitted)
    return {
        "coef": solution.coef,
        "space": solution.space,
        "nobs": len(y),
        "k_constant": int(solution.has_constant),
        "caveats": report(caveats + time_caveats),
        "draws": draws,
        "effects": effects,
        "covariance": choice,
    }


class SolvedWald(Wald):
    """Wald's inference under the covariance that an estimate names."""

    def __init__(self, sample: Sample, estimate: WaldEstimate, memo: Memo, solution: Callable[[], Solution]) -> None:
        super().__init__(Coefficients(estimate.coef, sample.labels, estimate.space), memo)
        self.sample = sample
        self.estimate = estimate
        self.solution = solution
        self.method = estimate.covariance.interval_method
        self.seed = estimate.draws.seed if estimate.draws else 0

    def estimate_covariance(self) -> Covariance:
        solution = self.solution()
        solution.draws = self.estimate.draws
        return solution.for_given(self.estimate.covariance.estimator(self.sample).covariance(solution))


class WaldResults(TermTables):
    """Results whose tests, tables and predictions all follow from one covariance."""

    _estimate: WaldEstimate
    _inference: SolvedWald
    _t_covariances: tuple[str, ...] = ("jackknife", "EWC", "sandwich", "nonrobust")

    def __init__(
        self,
        model: RobustModel,
        estimate: WaldEstimate,
        memo: Memo | None = None,
        solution: Solution | None = None,
        *,
        inference: SolvedWald | None = None,
        own_intervals: OwnIntervals | None = None,
        advice: Advice | None = None,
    ) -> None:
        sample = model.data.sample
        if inference is None:
            assert isinstance(model, WaldModel)
            inference = SolvedWald(sample, estimate, memo or Memo(), Lazy(lambda: model._solve(sample), solution))
        advice = advice or Advice(estimate.covariance.advice_on_dependence, ALLOWED, ALLOWED, ALLOWED)
        super().__init__(model, estimate, inference, wald=inference, own_intervals=own_intervals, advice=advice)
        self.cov_type = estimate.covariance.name

    def _level_design(self, design: NDArray, codes: list[NDArray], predicted: NDArray) -> NDArray:
        sample = self._sample.require_rows()
        is_classical = self.cov_type == "nonrobust"
        return level_design(sample, self._inference.solution(), design, codes, predicted, is_classical=is_classical)

    def _describe(self, alpha: float) -> Description:
        choice = self._estimate.covariance
        return Description(
            title=self.model._title,
            sections=[wald_section(self._inference, alpha)],
            facts={"Covariance": choice.name, **choice.facts(), "Weighted": "yes" * (self._sample.weights is not None)},
            notes=[method_note(self._inference.covariance), f"The standard errors assume {choice.assumption}."],
        )


register(WaldEstimate, "wald.estimate", *WALD_KEYS)
register_results(WaldResults, "wald.results")
