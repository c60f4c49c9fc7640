"""The frames of coefficients and of tests that several models share."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data.caveats import warn
from robustreg.inference.interface import TermTests
from robustreg.inference.wald import Wald
from robustreg.report.method_frame import with_method
from robustreg.report.tables import Section, format_df


def interval_columns(ends: NDArray, alpha: float) -> dict[str, NDArray]:
    """The last two columns of a table of coefficients, headed as in statsmodels."""
    lower, upper = ends.T
    return {f"[{alpha / 2:g}": lower, f"{1 - alpha / 2:g}]": upper}


@lru_cache
def _headings(*names: str) -> pd.Index:
    """Making an index takes longer than formatting a small table."""
    return pd.Index(names)


def wald_section(wald: Wald, alpha: float, title: str = "") -> Section:
    """The usual table of coefficients."""
    table = {
        "coef": wald.coefficients.values,
        "std err": wald.coefficient_errors(),
        "z": wald.ratios(),
        "P>|z|": wald.pvalues(),
        **interval_columns(wald.coefficient_intervals(alpha).ends, alpha),
    }
    frame = pd.DataFrame(np.column_stack(list(table.values())), wald.coefficients.names, _headings(*table).copy())
    if wald.covariance.law.is_normal:
        return Section(frame, title, pvalues=["P>|z|"], statistics=["z"], errors=table["std err"])

    # The frame has the same first columns under every law, so that programs can rely on them.
    df = wald.coefficient_reference().df
    shown = frame.rename(columns={"z": "t", "P>|z|": "P>|t|"})
    frame = frame.join(shown[["t", "P>|t|"]]).assign(df=df)
    shown["df"] = [format_df(value) for value in df]
    return Section(frame, title, pvalues=["P>|t|"], shown=shown, statistics=["t"], errors=table["std err"])


def term_frame(tests: TermTests, method: str, least_pvalue: float = 0.0) -> pd.DataFrame:
    """An analysis-of-variance table."""
    table = {"df": tests.df.astype(int), "statistic": tests.statistics, "pvalue": tests.pvalues}
    frame = with_method(pd.DataFrame(table, tests.names), method, least_pvalue)
    flag_unestimable(frame, tests.df == 0)
    return frame


def flag_unestimable(frame: pd.DataFrame, chosen: NDArray) -> None:
    """Warn of the rows of a table that are not estimable, and list them in its ``attrs``."""
    unestimable = frame.index[chosen].tolist()
    frame.attrs["not estimable"] = unestimable
    if unestimable:
        warn("not-estimable", names=unestimable)
