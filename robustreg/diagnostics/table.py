"""The table of residual tests, and the advice where one rejects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from robustreg.data.caveats import warn
from robustreg.data.order import dates_of, disorder_of
from robustreg.diagnostics import residual_tests
from robustreg.diagnostics.residual_tests import UNAVAILABLE, ResidualTest
from robustreg.diagnostics.residuals import FEWEST_RESIDUALS, Residuals
from robustreg.report.summary import Summary
from robustreg.report.tables import Section

ALLOWED = "This fit allows for that."
BIASED_SLOPES = (
    "With heteroskedasticity too, the slopes estimate neither the conditional mean nor the median: "
    "use QuantileRegression."
)

#: A move of a coefficient by more standard errors than this is worth a look.
LARGE_MOVE = 1
#: Neighbours that differ by less than this, relatively, are equal.
SAME_VALUE = 1e-12

#: A test rejects, and so gets advice, at this level.
ALPHA = 0.05
NOT_AVAILABLE = "Not available: too few observations or regressors, or too many ties."
SERIAL = ("runs", "sign autocorrelation")
NOT_SERIAL = "Not available: absorbed effects correlate the residuals. Clustering allows for within-cluster dependence."
METHOD = (
    "P-values are asymptotic. The tail index is Hill's (1975) estimate: its null hypothesis is an index of at least 2, "
    "and its df is the number of order statistics used."
)


@dataclass(frozen=True)
class Advice:
    """The defaults are for a model that allows for none of these."""

    dependence: str = "Use a model with cov_type='EWC' for a time series, or with groups for clusters."
    heteroskedasticity: str = "Use SignRegression, QuantileRegression or HuberRegression."
    skew: str = "Use QuantileRegression, or RankOneStep with scores='adaptive'."
    heavy_tails: str = "Use QuantileRegression, SignRegression, or RankOneStep with StableScores."
    skew_with_heteroskedasticity: str = ""  # where the two together are worse than each


class DiagnosticsTable(pd.DataFrame):
    """A frame of diagnostics that prints its advice in full.

    It comes from a result's ``diagnostics``, and has the methods of any DataFrame.

    Notes
    -----
    The rows are ``runs``, ``sign autocorrelation``, ``heteroskedasticity``, ``symmetry`` and ``tail index``.
    The columns are ``statistic``, ``df`` (NaN for a z statistic), ``pvalue``, and ``points_to``, which says
    what follows for this fit where a test rejects at 5%, and is empty elsewhere.
    A test is NaN if there are too few residuals or too many ties.
    ``attrs["leverage move"]`` is the largest change, in standard errors, that leverage weights would make.
    """

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary().as_html()

    def _summary(self) -> Summary:
        numbers = pd.DataFrame(self).drop(columns="points_to")
        numbers["df"] = ["" if pd.isna(df) else str(int(df)) for df in numbers["df"]]
        section = Section(numbers, pvalues=["pvalue"], statistics=["statistic"])

        tests: dict[str, list[str]] = {}
        for name, text in self["points_to"].items():
            tests.setdefault(text, []).append(str(name))
        advice = [f"{' and '.join(names)}: {text}" for text, names in tests.items() if text]
        if not (self["pvalue"] <= ALPHA).any():
            advice.insert(0, f"No test rejects at the {ALPHA:.0%} level.")
        notes = [*advice, METHOD, *self.attrs.get("notes", [])]
        return Summary("Residual Diagnostics", facts={}, sections=[section], notes=notes)


def diagnostics_table(residuals: Residuals, advice: Advice, *, is_weighted: bool) -> DiagnosticsTable:
    """Run every test on the cleared residuals that are not zero. `is_weighted` says if leverage weights are in use."""
    is_absorbed = residuals.factors is not None
    notes = [] if is_absorbed else _order_notes(residuals)
    tests = _tests(residuals)
    table = DiagnosticsTable(list(tests.values()), index=list(tests), columns=list(ResidualTest._fields), dtype=float)

    rejects = table["pvalue"] <= ALPHA
    cures = _cures(advice, is_dated=not notes, is_heteroskedastic=bool(rejects["heteroskedasticity"]))
    table["points_to"] = [cures[name] if rejects[name] else "" for name in tests]
    table.loc[table["statistic"].isna(), "points_to"] = NOT_AVAILABLE
    if is_absorbed:
        table.loc[list(SERIAL), "points_to"] = NOT_SERIAL

    move = residuals.largest_move()
    if move is not None:
        name, errors = move
        table.attrs["leverage move"] = errors
        if errors > LARGE_MOVE and not is_weighted:
            notes.append(
                f"leverage_weights=True would move a median regression's coefficients by up to {errors:.1f} standard "
                f"errors ({name}): see get_influence(), and MMRegression."
            )
    table.attrs["notes"] = notes
    return table


def _tests(residuals: Residuals) -> dict[str, ResidualTest]:
    cleared = residuals.cleared()
    resid = cleared.values[cleared.nonzero]
    times = residuals.times[cleared.nonzero]
    design = residuals.design.x[cleared.nonzero]
    units = residuals.units(cleared.nonzero)
    if len(resid) < FEWEST_RESIDUALS:
        raise ValueError(f"diagnostics need eight or more residuals that are not zero; there are {len(resid)}")

    is_absorbed = residuals.factors is not None
    return {
        "runs": UNAVAILABLE if is_absorbed else residual_tests.runs_test(resid, times),
        "sign autocorrelation": UNAVAILABLE if is_absorbed else residual_tests.portmanteau_test(resid, times),
        "heteroskedasticity": residual_tests.heteroskedasticity_test(resid, design, units),
        "symmetry": residual_tests.symmetry_test(resid, units),
        "tail index": residual_tests.tail_index(resid),
    }


def _cures(advice: Advice, *, is_dated: bool, is_heteroskedastic: bool) -> dict[str, str]:
    """For each test, if it rejects."""
    dependence = f"The errors are serially correlated. {advice.dependence}"
    if not is_dated:
        dependence = f"The errors are serially correlated, if the data are in time order. {advice.dependence}"
    skew = (is_heteroskedastic and advice.skew_with_heteroskedasticity) or advice.skew
    return {
        **dict.fromkeys(SERIAL, dependence),
        "heteroskedasticity": f"The error variance depends on the regressors. {advice.heteroskedasticity}",
        "symmetry": f"The errors are skewed. {skew}",
        "tail index": f"The error variance appears to be infinite. {advice.heavy_tails}",
    }


def _order_notes(residuals: Residuals) -> list[str]:
    """How the first two tests read the rows, unless an index of dates shows them to be a series."""
    reading = "The runs and autocorrelation tests take the observations to be one series in time order"
    disorder = disorder_of(residuals.index)
    if disorder is not None:
        advice = "other tests" if disorder.is_panel else "sort"
        method = "The runs and autocorrelation tests take"
        return [warn("not-one-series", advice, method=method, disorder=disorder.description).message]
    if dates_of(residuals.index) is not None:
        return []

    column = _sorting_column(residuals)
    if column is None:
        return [f"{reading}; the index has no dates. In a cross-section, ignore them."]
    return [
        f"{reading}; the index has no dates, and the data are sorted by {column}. In a cross-section, a rejection "
        "then comes from that order, or from an omitted nonlinearity, and not from dependence."
    ]


def _sorting_column(residuals: Residuals) -> str | None:
    """The response or a regressor whose values only rise, or only fall."""
    response = residuals.fitted + residuals.values
    for name, values in zip(["the response", *residuals.names], [response, *residuals.design.x.T]):
        steps = np.diff(values)
        steps = steps[np.abs(steps) > SAME_VALUE * np.abs(values[1:])]
        if len(steps) and ((steps > 0).all() or (steps < 0).all()):
            return name
    return None
