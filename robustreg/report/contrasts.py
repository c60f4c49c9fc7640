"""statsmodels' test results, for the reference distributions that statsmodels does not have."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from robustreg.inference.covariance import JointReference, Reference
from robustreg.report.method_frame import NOTE_WIDTH, MethodFrame


class ScaledContrasts(ContrastResults):
    """The result of ``t_test``, whose table says how its p-values follow from its t statistics."""

    def summary(self, *args: Any, **kwargs: Any) -> SimpleTable:
        """The table of statsmodels, with two more columns: the degrees of freedom, and the factor of t."""
        table = super().summary(*args, **kwargs)
        header, *rows = table.data
        df, _, spread = self.dist_args
        return SimpleTable(
            [[*row[1:], f"{each:.1f}", f"{1 / size:.3f}"] for row, each, size in zip(rows, df, spread)],
            [*header[1:], "df", "adj"],
            [row[0] for row in rows],
            title=f"{table.title} (the p-value refers t times adj to a t distribution)",
            txt_fmt=fmt_params,
        )


def scaled_t_results(effect: NDArray, ratios: NDArray, errors: NDArray, reference: Reference) -> ContrastResults:
    """The result of ``t_test``, with each contrast's own degrees of freedom and scale."""
    results = ScaledContrasts(effect=effect, t=ratios, sd=errors, df_denom=reference.df)
    results.dist_args = (reference.df, 0, 1 / reference.scale)  # SciPy's df, loc and scale
    results.pvalue = np.squeeze(reference.pvalues(ratios))
    return results


def hotelling_results(statistic: NDArray | float, reference: JointReference, *, as_f: bool) -> ContrastResults:
    """The result of ``wald_test``. Its ``statistic`` is Wald's, or `as_f` the F that gives the p-value."""
    f_ratio = statistic * reference.to_f
    results = ContrastResults(F=f_ratio, df_denom=reference.df_denominator, df_num=reference.count)
    if not as_f:
        results.statistic = statistic
    return results


class WaldTerms(WaldTestResults):
    """The result of ``wald_test_terms``. Any note is displayed with it, and with its ``table``."""

    def __init__(self, table: pd.DataFrame, note: str = "") -> None:
        if note:
            table = MethodFrame(table)
            table.attrs["note"] = note
        super().__init__(None, "chi2", None, table=table)

    def __str__(self) -> str:
        note = textwrap.fill(self.table.attrs.get("note", ""), NOTE_WIDTH)
        return f"{super().__str__()}\n{note}".rstrip("\n")

    def _repr_html_(self) -> str | None:
        return self.summary_frame()._repr_html_() if isinstance(self.table, MethodFrame) else None


class HotellingTerms(WaldTerms):
    """The same, with statistics that are Wald's but not chi-squared."""

    def __init__(self, table: pd.DataFrame, note: str = "") -> None:
        method = "Each Wald statistic is rescaled to an F distribution, which test() prints."
        super().__init__(table, f"{note} {method}".strip())

    @property
    def col_names(self) -> list[str]:
        """The headings of the printed table."""
        return ["Wald", "P>F", "df constraint"]
