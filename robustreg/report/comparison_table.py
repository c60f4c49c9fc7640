"""The cells and the footnotes of a comparison."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from robustreg.report.fits import Column
from robustreg.report.numbers import ABSENT, Writer, fixed, notation
from robustreg.report.tables import Cells, Layout

Show = Literal["ci", "se"]

SEARCH_MARK = " (s)"


@dataclass(frozen=True)
class Style:
    """The user's choices."""

    terms: list[str]
    labels: Mapping[str, str]
    digits: int | None
    stars: tuple[float, ...]  # in falling order
    show: Show

    def label(self, name: str) -> str:
        """What the table calls a coefficient, a response or an absorbed factor."""
        return str(self.labels.get(name, name))


def layout(columns: dict[str, Column], style: Style) -> Layout:
    """Two rows for each coefficient, and then the facts."""
    write = _notation(columns, style)
    cells = [["", *columns]]
    for term in style.terms:
        above, below = zip(*(_two_cells(column.table, term, write, style) for column in columns.values()))
        cells += [[style.label(term), *above], ["", *below]]
    return Layout(cells + _fact_rows(list(columns.values()), style), header=True, first_fact=len(cells))


def footnotes(columns: dict[str, Column], style: Style) -> list[str]:
    """Each once, after the fits that it is about."""
    notes = _by_fits(columns, lambda column: [column.method])
    notes += _by_fits(columns, lambda column: column.caveats)
    if style.show == "se":
        notes += _by_fits(columns, lambda column: [column.error_note] if column.error_note else [])

    shown = [column.table for column in columns.values() if _shows_intervals(column.table, style)]
    if any(table["certified"].reindex(style.terms).eq(False).any() for table in shown):
        notes.append("(s): the ends were found by search, and the interval may be too short.")
    if style.stars:
        levels = [f"{'*' * count} p <= {level:g}" for count, level in enumerate(style.stars, start=1)]
        notes.append(f"{', '.join(levels)}, by each fit's own test.")
    return notes


def _by_fits(columns: dict[str, Column], notes_of: Callable[[Column], list[str]]) -> list[str]:
    fits: dict[str, list[str]] = {}
    for name, column in columns.items():
        for note in notes_of(column):
            fits.setdefault(note.rstrip("."), []).append(name)
    return [f"{', '.join(names)}: {note}." for note, names in fits.items()]


def _shows_intervals(table: pd.DataFrame, style: Style) -> bool:
    return style.show == "ci" or bool(table["std_error"].isna().all())


def _notation(columns: dict[str, Column], style: Style) -> Writer:
    if style.digits is not None:
        return fixed(style.digits)
    shown = pd.concat([column.table.reindex(style.terms) for column in columns.values()])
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
    for factor in dict.fromkeys(name for column in columns for name in column.absorbed):
        marks = ["yes" if factor in column.absorbed else "no" for column in columns]
        rows.append([f"{style.label(factor)} effects absorbed", *marks])
    if any(column.clusters for column in columns):
        rows.append(["Clusters", *map(_clusters_cell, columns)])
    return [*rows, ["Observations", *(str(column.nobs or "") for column in columns)]]


def _clusters_cell(column: Column) -> str:
    return "yes" if None in column.clusters else " and ".join(map(str, column.clusters)) or ABSENT
