"""Formulas that can be fitted, but probably do not say what was meant."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from robustreg.data.caveats import warn
from robustreg.data.order import dates_of, disorder_of
from robustreg.formula.evaluation import depends_on_order, is_bare
from robustreg.formula.expression import Expression, Inputs
from robustreg.formula.parsing import Formula
from robustreg.formula.syntax import may_mix_rows

Bound = Mapping[str, tuple[Expression, Inputs]]


def warn_of_wrong_lags(factors: Bound, groups: pd.Series | None) -> None:
    """Of a factor that depends on the order of the rows, where the index or `groups` show more than one series."""
    computed = [factor for factor in factors.values() if not is_bare(*factor)]
    if not computed:
        return
    index = computed[0][1].index
    disorder = disorder_of(index)
    if disorder is None:
        if groups is not None and dates_of(index) is None:
            _warn_of_lags_across(computed, groups)
        return

    for expression, inputs in computed:
        if not depends_on_order(expression, inputs, disorder.other_order):
            continue
        if disorder.is_panel:
            warn("lag-across-units", code=expression.code, evidence=disorder.description)
        else:
            warn("lag-out-of-order", code=expression.code, disorder=disorder.description)


def _warn_of_lags_across(computed: list[tuple[Expression, Inputs]], groups: pd.Series) -> None:
    """Where each cluster's rows are together, a lag within them does not mind the order of the clusters."""
    computed = [factor for factor in computed if may_mix_rows(factor[0].code)]
    if not computed:
        return
    codes = pd.factorize(groups)[0]
    if (np.diff(codes) < 0).any():
        return
    for expression, inputs in computed:
        if depends_on_order(expression, inputs, np.argsort(-codes, kind="stable")):
            warn(
                "lag-across-units",
                code=expression.code,
                evidence="runs from one cluster or absorbed level into the next",
            )


def warn_of_endogenous_terms(formula: Formula, factors: Bound) -> None:
    """Of a term outside the bracket that is a function of a regressor inside it. A lag of one is not."""
    if formula.instruments is None:
        return

    def variables(term: tuple[str, ...]) -> set[Hashable]:
        return {name for code in term for name in factors[code][0].variables}

    def is_lag(term: tuple[str, ...]) -> bool:
        return any(depends_on_order(*factors[code], np.arange(len(factors[code][1]))[::-1]) for code in term)

    exogenous = [term for term in formula.regressors if term in formula.instruments]
    endogenous = [term for term in formula.regressors if term not in formula.instruments]
    for term in exogenous:
        sources = [inner for inner in endogenous if variables(inner) and variables(inner) <= variables(term)]
        sources = [inner for inner in sources if not is_lag(inner)]
        if sources and not is_lag(term):
            warn("endogenous-term", name=":".join(term), source=":".join(sources[0]))
