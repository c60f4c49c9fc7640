"""What a two-stage fit finds, and the problem that it solves."""

from __future__ import annotations

from dataclasses import dataclass

from robustreg.base.instruments import endogenous_names, instrumented
from robustreg.base.pipeline import WaldEstimate
from robustreg.data import checks
from robustreg.data.sample import Sample, require_full_rank, whitened_design
from robustreg.formula.sample import FormulaSample
from robustreg.huber.moment import NoRootError, fit_system, median_fit
from robustreg.huber.stages import USUAL_K, Loss
from robustreg.huber.system import NotIdentifiedError, System, TwoStageFit
from robustreg.inference.quantile_iv import MAX_ENDOGENOUS
from robustreg.solvers.whitening import ColumnSpace

SECOND_STAGES = {"plug-in": "fitted values as regressors", "moment": "fitted values as instruments"}
#: Of the estimator under each loss, without instruments and with them.
NAMES = {
    "huber": ("Huber regression", "Two-stage Huber regression"),
    "ls": ("Least squares", "Two-stage least squares"),
    "lad": ("Median regression", "Two-stage median regression"),
}


@dataclass(frozen=True, kw_only=True)
class HuberEstimate(WaldEstimate):
    loss: Loss
    endogenous: list[int]  # positions among the coefficients
    by_least_squares: list[int]  # those of them whose first stage is, though the loss is not
    n_instruments: int
    scale: float  # of the second stage
    progress: bool  # whether long work shows a bar
    inverts: bool  # whether the endogenous coefficients are tested as in quantile regression with instruments

    @property
    def estimator_name(self) -> str:
        plain, two_stage = NAMES[self.loss.method]
        return two_stage if self.endogenous else plain

    def options_in_words(self) -> list[str]:
        loss = self.loss
        words = []
        if loss.method == "huber" and loss.k != USUAL_K:
            words.append(f"the tuning constant {loss.k:g}")
        if self.endogenous:
            words.append(checks.counted(self.n_instruments, "instrument"))
        if self.endogenous and loss.method != "ls":
            words.append(SECOND_STAGES[loss.second_stage])
        return words


def system_of(sample: Sample) -> System:
    """The equations of the rows that have a positive weight, which must have instruments enough."""
    if sample.instrument is None:
        design = whitened_design(sample, full_rank=False)
        if not _lacks_only_cells(sample, design.space):
            require_full_rank(design.space, sample.names, "the design", sample.absorbed)
        return System.of(sample.used(sample.endog), design.x, design.space, design, sample.used(sample.weights))

    return instrumented(System, sample)


def is_median_by_moments(system: System, loss: Loss) -> bool:
    """Whether this is the model of quantile regression with instruments, at the median."""
    return loss.method == "lad" and loss.second_stage == "moment" and bool(system.endogenous)


def can_invert(system: System, loss: Loss) -> bool:
    """Whether it can also have that model's inference."""
    is_searchable = system.exogenous.factors is None and len(system.endogenous) <= MAX_ENDOGENOUS
    return is_median_by_moments(system, loss) and is_searchable


def solve(sample: Sample, system: System, loss: Loss) -> TwoStageFit:
    """Fit both stages, or say which regressors the instruments fail to move."""
    try:
        if can_invert(system, loss):
            return median_fit(system, loss)
        return fit_system(system, loss)
    except NoRootError:
        raise ValueError(
            "the moment equations have no root: the instruments are too weak, or the response too discrete, for "
            "second_stage='moment'. Try a larger k; anderson_rubin() of the default fit needs no root"
        ) from None
    except NotIdentifiedError:
        names = checks.listing(endogenous_names(sample, system.endogenous))
        message = f"the model is not identified: the instruments do not move {names} independently"
        if loss.method != "ls":
            message += (
                " in a resistant fit. Such a fit of a binary or discrete regressor can be flat, however strong they "
                "are: then use second_stage='moment' or method='ls'"
            )
        raise ValueError(message) from None


def _lacks_only_cells(sample: Sample, space: ColumnSpace) -> bool:
    """Whether each dependent column is in an interaction of factors. An empty cell cannot be left out of a formula."""
    if not isinstance(sample, FormulaSample) or sample.absorbed is not None:
        return False
    recipe = sample.recipe
    crossed = [term for term in recipe.terms if sum(bool(recipe.factors[name].levels) for name in term.factors) > 1]
    return all(any(term.start <= column < term.stop for term in crossed) for column, _ in space.dependencies())
