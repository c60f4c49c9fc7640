"""The cells and the notes of a table of fits side by side."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from robustreg.report.fits import STATISTICS, Column, variable_of, written_parts
from robustreg.report.tables import ABSENT, Cells, Layout, Writer, fixed, notation

Show = Literal["ci", "se"]

SEARCH_MARK = " (s)"
ROBUST_R_SQUARED = "R-squared is weighted by the robustness weights"
#: Intervals that differ from the normal distribution's by this share cannot be told from the standard errors.
OTHER_REACH = 0.03


@dataclass(frozen=True)
class Style:
    """The user's choices."""

    terms: list[str]
    labels: Mapping[str, str]
    digits: int | None
    stars: tuple[float, ...]  # in falling order
    show: Show
    stats: Sequence[str] = ()
    rows: Mapping[str, Sequence[object]] = field(default_factory=dict)
    title: str | None = None
    notes: Sequence[str] = ()
    headings: Sequence[str] = ()  # above each column
    names: Sequence[str] = ()  # of the columns, where a heading has taken a part of them

    def label(self, name: str) -> str:
        """What the table calls a coefficient, a response or an absorbed factor."""
        parts = written_parts(name)
        if name in self.labels or not any(part in self.labels for part in parts):
            return str(self.labels.get(name, name))
        return " \N{MULTIPLICATION SIGN} ".join(str(self.labels.get(part, part)) for part in parts)


def layout(columns: dict[str, Column], style: Style) -> Layout:
    """Two rows for each coefficient, and then the facts."""
    cells = [["", *style.names]]
    for term in style.terms:
        write = _notation(columns, term, style)
        above, below = zip(*(_two_cells(column.table, term, write, style) for column in columns.values()))
        cells += [[style.label(term), *above], ["", *below]]
    facts = _fact_rows(list(columns.values()), style)
    headings = ["", *style.headings] if any(style.headings) else None
    return Layout(cells + facts, header=True, first_fact=len(cells), headings=headings)


def footnotes(columns: dict[str, Column], style: Style, alpha: float) -> list[str]:
    """Each once, after the fits that it is about, unless that is all of them."""
    notes = _by_fits(columns, style, lambda column: [column.method])
    notes += _by_fits(columns, style, lambda column: column.caveats)
    if "rsquared" in style.stats:
        notes += _by_fits(columns, style, lambda column: [ROBUST_R_SQUARED] * ("robust_rsquared" in column.statistics))
    if style.show == "se":
        notes += _by_fits(columns, style, lambda column: _error_notes(column, style, alpha))

    shown = [column.table for column in columns.values() if _shows_intervals(column.table, style)]
    if any(table["certified"].reindex(style.terms).eq(False).any() for table in shown):
        notes.append("(s): the endpoints were found by numerical search, so the interval may be too short.")
    if style.stars:
        levels = [f"{'*' * count} p <= {level:g}" for count, level in enumerate(style.stars, start=1)]
        notes.append(f"{', '.join(levels)}.")
    return notes


def key_note(style: Style, alpha: float) -> str:
    """What stands below each estimate."""
    if style.show == "se":
        return "Standard errors are in parentheses."
    return f"{100 * (1 - alpha):g}% confidence intervals are in brackets."


def reference_notes(columns: dict[str, Column], terms: list[str]) -> list[str]:
    """A note for each factor whose reference level differs between coefficients that share a row of the table."""
    notes = []
    for variable in dict.fromkeys(variable_of(factor) for column in columns.values() for factor in column.levels):
        shown = {name: column.relative_to_reference(variable).intersection(terms) for name, column in columns.items()}
        references = {name: columns[name].reference_level(variable) for name in columns if shown[name]}
        known = {name: level for name, level in references.items() if level is not None}
        differ = any(
            shown[name] & shown[other]
            and (known.get(other, level) != level or level in columns[other].contrasted_levels(variable))
            for name, level in known.items()
            for other in references
        )
        if differ:
            listed = ", ".join(f"{known.get(name, 'another level')} in {name}" for name in references)
            notes.append(
                f"The reference level of {variable} is {listed}, so its coefficients, and those of any variable that "
                "interacts with it, are different contrasts even where they share a row."
            )
    return notes


def _error_notes(column: Column, style: Style, alpha: float) -> list[str]:
    """Why a reader cannot get a fit's tests from its standard errors, if so."""
    if column.error_note:
        return [column.error_note]
    shown = column.table.reindex(style.terms)
    reaches = (shown["upper"] - shown["lower"]) / (2 * shown["std_error"])
    reaches = reaches[np.isfinite(reaches)]
    normal = special.ndtri(1 - alpha / 2)
    if not (np.abs(reaches / normal - 1) > OTHER_REACH).any():
        return []
    span = " to ".join(dict.fromkeys(f"{reach:.2f}" for reach in (reaches.min(), reaches.max())))
    return [f"the {100 * alpha:g}% critical value of the t statistic is {span}, not {normal:.2f}"]


def _by_fits(columns: dict[str, Column], style: Style, notes_of: Callable[[Column], list[str]]) -> list[str]:
    fits: dict[str, list[str]] = {}
    for name, column in columns.items():
        for note in notes_of(column):
            fits.setdefault(note.rstrip("."), []).append(name)
    return [
        f"{note[0].upper()}{note[1:]}." if len(names) == len(columns) else f"{_joined(names, columns, style)}: {note}."
        for note, names in fits.items()
    ]


def _joined(names: list[str], columns: dict[str, Column], style: Style) -> str:
    """The heading of a fit at several quantiles stands for its columns, if they are all among these."""
    whole_of = {name: whole for name, own, whole in zip(columns, style.names, style.headings) if own != name}
    partly = {whole for name, whole in whole_of.items() if name not in names}
    return ", ".join(
        dict.fromkeys(name if whole_of.get(name) in {None, "", *partly} else whole_of[name] for name in names)
    )


def _shows_intervals(table: pd.DataFrame, style: Style) -> bool:
    return style.show == "ci" or bool(table["std_error"].isna().all())


def _notation(columns: dict[str, Column], term: str, style: Style) -> Writer:
    """Of one coefficient, since regressors have their own units."""
    if style.digits is not None:
        return fixed(style.digits)
    shown = pd.concat([column.table.reindex([term]) for column in columns.values()])
    precisions = shown["std_error"].fillna((shown["upper"] - shown["lower"]) / 4)
    precisions = precisions.where(np.isfinite(precisions) & (precisions > 0), shown["coef"])
    return notation(shown[["coef", "lower", "upper"]].to_numpy().ravel(), precisions)


def _two_cells(table: pd.DataFrame, term: str, write: Writer, style: Style) -> tuple[str, str]:
    if term not in table.index:
        return "", ""
    row = table.loc[term]
    estimate = write(row["coef"]) + "*" * sum(row["pvalue"] <= level for level in style.stars)
    if not _shows_intervals(table, style):
        return estimate, f"({write(row['std_error'])})"
    is_searched = pd.notna(row["certified"]) and not row["certified"]
    return estimate, f"[{write(row['lower'])}, {write(row['upper'])}]" + SEARCH_MARK * is_searched


def _fact_rows(columns: list[Column], style: Style) -> Cells:
    rows = []
    if len({column.response for column in columns} - {""}) > 1:
        rows.append(["Response", *(style.label(column.response) for column in columns)])
    if any(column.quantile not in (None, 0.5) for column in columns):
        rows.append(
            ["Quantile", *(ABSENT if column.quantile is None else f"{column.quantile:g}" for column in columns)]
        )
    absorbed = [list(map(style.label, column.absorbed)) for column in columns]
    for factor in dict.fromkeys(chain(*absorbed)):
        rows.append([f"{factor} fixed effects", *("yes" if factor in own else "no" for own in absorbed)])
    if any(column.clusters for column in columns):
        rows.append(["Clusters", *map(_clusters_cell, columns)])
    rows += [[str(name), *map(_own_cell, values)] for name, values in style.rows.items()]
    rows.append(["Observations", *(str(column.nobs or "") for column in columns)])
    for name in style.stats:
        heading, specification = STATISTICS[name]
        values = [column.statistics.get(name, lambda: np.nan)() for column in columns]
        rows.append(
            [style.label(heading), *(ABSENT if np.isnan(each) else format(each, specification) for each in values)]
        )
    return rows


def _own_cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _clusters_cell(column: Column) -> str:
    return "yes" if None in column.clusters else " and ".join(map(str, column.clusters)) or ABSENT
