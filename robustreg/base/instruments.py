"""What the models with instruments share: the checks of their equation, and the values that a user tests."""

from __future__ import annotations

from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from robustreg.data import checks
from robustreg.data.sample import Sample, require_full_rank
from robustreg.formula.sample import FormulaSample
from robustreg.solvers.instrumented import Instrumented, within_like
from robustreg.solvers.whitening import column_space
from robustreg.solvers.within import whiten_within

S = TypeVar("S", bound=Instrumented)
#: Values of the endogenous regressors' coefficients: one for all, in order, or by name.
EndogenousValues: TypeAlias = ArrayLike | dict[str, float] | pd.Series


def instrumented(kind: type[S], sample: Sample) -> S:
    """The equation of the rows that have a positive weight, which must have instruments enough."""
    assert sample.instrument is not None
    y = sample.used(sample.endog)
    weights = sample.used(sample.weights)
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

    system = kind.of(y, regressors, space, exogenous, weights)
    _require_enough_instruments(sample, system)
    return system


def require_endogenous_as_declared(sample: Sample, system: Instrumented) -> None:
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


def endogenous_names(sample: Sample, endogenous: list[int]) -> list[str]:
    """The names of these columns of the regressors."""
    names = sample.names
    return [names[column] for column in endogenous]


def _require_enough_instruments(sample: Sample, system: Instrumented) -> None:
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


def in_order(value: EndogenousValues, names: list[str]) -> NDArray:
    """The user's `value` as a number for each of the endogenous regressors."""
    if isinstance(value, dict | pd.Series):
        if sorted(map(str, value.keys())) != sorted(names):
            raise ValueError(f"value must name the endogenous regressors: {', '.join(names)}")
        by_name = {str(key): number for key, number in value.items()}
        value = [by_name[name] for name in names]
    elif np.ndim(value) == 0:
        value = np.full(len(names), value)

    gamma = checks.finite_vector("value", value)
    if len(gamma) != len(names):
        raise ValueError(f"value must have one number for each of {', '.join(names)}")
    return gamma
