"""What a two-stage fit finds, and the problem that it solves."""

from __future__ import annotations

from dataclasses import dataclass

from robustreg.base.pipeline import WaldEstimate
from robustreg.data import checks
from robustreg.data.sample import Sample, require_full_rank, whitened_design
from robustreg.formula.sample import FormulaSample
from robustreg.huber.moment import NoRootError, fit_system
from robustreg.huber.stages import USUAL_K, Loss
from robustreg.huber.system import NotIdentifiedError, System, TwoStageFit, within_like
from robustreg.inference.choice import CovarianceChoice
from robustreg.solvers.whitening import ColumnSpace, column_space
from robustreg.solvers.within import whiten_within


@dataclass(frozen=True, kw_only=True)
class HuberEstimate(WaldEstimate):
    loss: Loss
    endogenous: list[int]  # positions among the coefficients
    by_least_squares: list[int]  # those of them whose first stage is, though the loss is not
    n_instruments: int
    scale: float  # of the second stage
    progress: bool  # whether long work shows a bar

    def options_in_words(self) -> list[str]:
        loss = self.loss
        words = []
        if loss.method != "huber":
            words.append(f"method='{loss.method}'")
        elif loss.k != USUAL_K:
            words.append(f"k={loss.k:g}")
        if self.endogenous:
            words.append(checks.counted(self.n_instruments, "instrument"))
        if self.endogenous and loss.method != "ls":
            words.append(f"the {loss.second_stage} second stage")
        return words

    @property
    def analytic(self) -> CovarianceChoice:
        """The covariance of the first stages and the instruments' tests: never the bootstrap, or the classical one."""
        return self.covariance.sandwich() if self.covariance.name in ("bootstrap", "nonrobust") else self.covariance


def system_of(sample: Sample) -> System:
    """The equations of the rows that have a positive weight, which must have instruments enough."""
    y = sample.used(sample.endog)
    weights = sample.used(sample.weights)
    if sample.instrument is None:
        design = whitened_design(sample, full_rank=False)
        if not _lacks_only_cells(sample, design.space):
            require_full_rank(design.space, sample.names, "the design", sample.absorbed)
        return System.of(y, design.x, design.space, design, weights)

    given = sample.used(sample.exog)
    instrument = sample.used(sample.instrument)
    exogenous = whiten_within(instrument, sample.factors(), weights)
    regressors = within_like(given, instrument, exogenous, weights)
    space = column_space(regressors)
    require_full_rank(space, sample.names, "the design", sample.absorbed)

    exogenous_names = [str(label) for label in sample.instrument_labels or []]
    require_full_rank(exogenous.space, exogenous_names, "the set of exogenous variables", sample.absorbed)
    if space.constant is not None and not exogenous.spans_constant:
        raise ValueError("instrument must hold all exogenous variables, but lacks the constant that exog has")

    system = System.of(y, regressors, space, exogenous, weights)
    _require_enough_instruments(sample, system)
    return system


def require_endogenous_as_declared(sample: Sample, system: System) -> None:
    """Refuse a term of a formula's bracket that is a combination of the exogenous variables, as x is of 100 x."""
    if not isinstance(sample, FormulaSample) or sample.instrument_recipe is None:
        return
    exogenous = [set(term.factors) for term in sample.instrument_recipe.terms]
    for term in sample.recipe.terms:
        is_endogenous = any(term.start <= column < term.stop for column in system.endogenous)
        if set(term.factors) not in exogenous and not is_endogenous:
            raise ValueError(
                f"{term.name} is given as both endogenous and exogenous: it is an exact combination of the instruments "
                "and the exogenous regressors"
            )


def solve(sample: Sample, system: System, loss: Loss) -> TwoStageFit:
    """Fit both stages, or say which regressors the instruments fail to move."""
    try:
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


def endogenous_names(sample: Sample, endogenous: list[int]) -> list[str]:
    """The names of these columns of the regressors."""
    names = sample.names
    return [names[column] for column in endogenous]


def _lacks_only_cells(sample: Sample, space: ColumnSpace) -> bool:
    """Whether each dependent column is in an interaction of factors. An empty cell cannot be left out of a formula."""
    if not isinstance(sample, FormulaSample) or sample.absorbed is not None:
        return False
    recipe = sample.recipe
    crossed = [term for term in recipe.terms if sum(bool(recipe.factors[name].levels) for name in term.factors) > 1]
    return all(any(term.start <= column < term.stop for term in crossed) for column, _ in space.dependencies())


def _require_enough_instruments(sample: Sample, system: System) -> None:
    names = endogenous_names(sample, system.endogenous)
    if system.n_instruments >= len(names):
        return

    message = (
        f"the model is not identified: {checks.counted(len(names), 'endogenous regressor')}, "
        f"{checks.counted(system.n_instruments, 'instrument')}. The endogenous regressors are {checks.listing(names)}"
    )
    if not sample.formula:
        message += "; instrument must hold the exogenous regressors too"
    raise ValueError(message)
