"""Regressors that are made from the response's own past, and so are not strictly exogenous."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from robustreg.data.caveats import Caveat, caveat
from robustreg.data.sample import Sample
from robustreg.formula.parsing import LOOKS_BACK, free_names, identifier, parse
from robustreg.formula.sample import FormulaSample

#: A column is compared with this many lags of the response, over this many first rows.
LAGS_TRIED = 24
ROWS_TRIED = 200
#: It is that lag if it equals it in this share of them, and in at least this many. Gaps break the rest.
MATCHING_SHARE = 0.6
FEWEST_MATCHES = 8
#: Changes in stored columns agree to this share.
STORED_DIGITS = 1e-3
#: With m effects, n rows and the root r, a lag's bias is about m / sqrt(n) times sqrt((1 + r) / (1 - r)) standard
#: errors. At r = 0.5, this value of m / sqrt(n) makes a 5% test reject about 8%. See benchmarks/warnings_size.py.
MOST_BIAS = 0.25


def own_lags(sample: Sample) -> list[str]:
    """The factors that the formula computes from other rows of the response; or else the columns that equal a lag."""
    written = _written_lags(sample) if isinstance(sample, FormulaSample) else []
    if written:
        return written
    y = sample.endog[:ROWS_TRIED]
    x = sample.exog[:ROWS_TRIED]
    copied = _copied_lags(y, x)
    copied |= _changes_like(y[:-1], x)  # the earlier level of a response in changes
    copied |= _changes_like(np.diff(y)[:-1], x[1:])  # a centred lag
    return [name for name, is_lag in zip(sample.names, copied) if is_lag]


def check_dynamic_panel(sample: Sample) -> list[Caveat]:
    """A warning, if effects are absorbed from a short panel that has such regressors (Nickell's bias)."""
    if sample.absorbed is None:
        return []
    n = len(sample.endog)
    units = max(map(len, sample.absorbed.levels))
    names = own_lags(sample) if units > MOST_BIAS * np.sqrt(n) else []
    if not names:
        return []
    return [caveat("dynamic-panel", names=names, each=n / units, bias=units / n)]


def _written_lags(sample: FormulaSample) -> list[str]:
    """Those that look back, and read every variable of the response."""
    looking_back = [expression for expression in sample.recipe.expressions if LOOKS_BACK.search(expression.code)]
    if not looking_back:
        return []
    names = free_names(parse(sample.endog_name))
    response = {name for name, is_called in names if not is_called and name not in ("np", "pd")}
    return [each.code for each in looking_back if response <= set(map(identifier, each.variables))]


def _changes_like(change: NDArray, x: NDArray) -> NDArray:
    """Which columns change, from each row to the next, by these amounts."""
    _, firsts = np.unique(change, return_index=True)
    firsts = firsts[change[firsts] != 0]
    matches = np.isclose(np.diff(x, axis=0)[firsts], change[firsts, None], rtol=STORED_DIGITS, atol=0).sum(axis=0)
    return matches >= max(MATCHING_SHARE * len(firsts), FEWEST_MATCHES)


def _copied_lags(y: NDArray, x: NDArray) -> NDArray:
    """Only the first row with each value of the response counts, since common values match by chance."""
    firsts = np.sort(np.unique(y, return_index=True)[1])
    later = firsts + np.arange(1, LAGS_TRIED + 1)[:, None]
    exists = later < len(y)
    matches = ((x[np.where(exists, later, 0)] == y[firsts, None]) & exists[:, :, None]).sum(axis=1)
    return (matches >= np.maximum(MATCHING_SHARE * exists.sum(axis=1), FEWEST_MATCHES)[:, None]).any(axis=0)
