"""The table of residual tests."""

from __future__ import annotations

import numpy as np
import pandas as pd

from robustreg.data.order import disorder_of
from robustreg.data.warnings import DataWarning, warn
from robustreg.diagnostics import residual_tests
from robustreg.diagnostics.residual_tests import UNAVAILABLE, ResidualTest
from robustreg.diagnostics.residuals import FEWEST_RESIDUALS, Residuals
from robustreg.report.summary import Summary
from robustreg.report.tables import Section

#: A move of a coefficient by more standard errors than this is worth a look.
LARGE_MOVE = 1

ADVICE = {
    "runs": "If it rejects, the errors are dependent: use a HAC option, groups, or SplitSampleInference.",
    "sign autocorrelation": "If it rejects: as for runs, or SplitSampleInference with ma or ar_errors.",
    "heteroskedasticity": "If it rejects, use SignRegression, LADAnova or TwoStageHuber, not RankOneStep.",
    "symmetry": "If it rejects, use RankOneStep with scores='adaptive', or a quantile model.",
    "tail index": "Under 2 the variance is infinite: use RankOneStep with StableScores, or SignRegression.",
}
NOT_AVAILABLE = "Not available: too few rows or regressors, or too many ties."
SERIAL = ("runs", "sign autocorrelation")
NOT_SERIAL = "Not available: absorbed effects correlate the residuals. Clusters allow for any dependence within them."
METHOD = "P-values are asymptotic. The tail index's is for 'at least 2', and its df is the number of rows it uses."


class DiagnosticsTable(pd.DataFrame):
    """A frame of diagnostics that prints its advice in full.

    It comes from a result's ``diagnostics``, and has the methods of any DataFrame.

    Notes
    -----
    The rows are ``runs``, ``sign autocorrelation``, ``heteroskedasticity``, ``symmetry`` and ``tail index``.
    The columns are ``statistic``, ``df`` (NaN for a z statistic), ``pvalue``, and ``points_to``, which says
    what to use if the test rejects. A test that the residuals are too few or too tied for is NaN.
    ``attrs["leverage move"]`` is the most standard errors by which leverage weights would move a coefficient.
    """

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary().as_html()

    def _summary(self) -> Summary:
        numbers = pd.DataFrame(self).drop(columns="points_to")
        numbers["df"] = ["" if pd.isna(df) else str(int(df)) for df in numbers["df"]]
        section = Section(numbers, pvalues=["pvalue"])

        advice = [f"{name}: {text}" for name, text in self["points_to"].items()]
        return Summary(
            "Residual Diagnostics", facts={}, sections=[section], notes=[*advice, METHOD, *self.attrs.get("notes", [])]
        )


def diagnostics_table(residuals: Residuals) -> DiagnosticsTable:
    """Run every test on the cleared residuals that are not zero."""
    disorder = disorder_of(residuals.index)
    is_absorbed = residuals.factors is not None
    if disorder is not None and not is_absorbed:
        cure = ". Read only the other tests" if disorder.is_panel else ""
        message = "The runs and autocorrelation tests take the rows to be one series in time order"
        warn(f"{message}, but {disorder.description}{cure}.", DataWarning)

    cleared = residuals.cleared()
    resid = cleared.values[cleared.nonzero]
    times = residuals.times[cleared.nonzero]
    design = residuals.design.x[cleared.nonzero]
    units = residuals.units(cleared.nonzero)
    if len(resid) < FEWEST_RESIDUALS:
        raise ValueError(f"diagnostics need eight or more residuals that are not zero; there are {len(resid)}")

    tests = {
        "runs": residual_tests.runs_test(resid, times),
        "sign autocorrelation": residual_tests.portmanteau_test(resid, times),
        "heteroskedasticity": residual_tests.heteroskedasticity_test(resid, design, units),
        "symmetry": residual_tests.symmetry_test(resid, units),
        "tail index": residual_tests.tail_index(resid),
    }
    if is_absorbed:
        tests |= dict.fromkeys(SERIAL, UNAVAILABLE)
    table = DiagnosticsTable(list(tests.values()), index=list(tests), columns=list(ResidualTest._fields), dtype=float)
    table["points_to"] = [NOT_AVAILABLE if np.isnan(test.statistic) else ADVICE[name] for name, test in tests.items()]
    if is_absorbed:
        table.loc[list(SERIAL), "points_to"] = NOT_SERIAL

    move = residuals.largest_move()
    if move is not None:
        name, errors = move
        table.attrs["leverage move"] = errors
        advice = "see get_influence()" if errors > LARGE_MOVE else "outlying regressors matter little"
        table.attrs["notes"] = [
            f"leverage_weights=True would move a median regression's coefficients by up to {errors:.1f} standard "
            f"errors ({name}): {advice}."
        ]
    return table
