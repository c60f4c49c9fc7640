"""A DataFrame that shows, wherever it is displayed, how its figures were made."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from robustreg.data import checks
from robustreg.inference.draws import is_at_floor
from robustreg.report.latex import PAGE_INCHES, escape_for, framed, page_inches
from robustreg.report.tables import MOST_DIGITS, USUAL_DECIMALS, Layout, escape_html, fixed, format_pvalue, notation

NOTE_WIDTH = 78
#: The columns of p-values, and those that are bounds wherever ``pvalue`` is at its floor.
PVALUES = ("pvalue", "pvalue_adj", "pvalue_joint")
FROM_THE_DRAWS = ("pvalue", "pvalue_adj")
#: What a paper calls the columns.
HEADINGS = {
    **{name: name.capitalize() for name in ("estimate", "difference", "statistic", "lower", "upper")},
    "std_error": "Std. error",
    "pvalue": "p-value",
    "pvalue_adj": "Adjusted p-value",
    "pvalue_joint": "Simultaneous p-value",
}


class MethodFrame(pd.DataFrame):
    """``attrs`` may hold the ``"method"``, a ``"note"``, the draws' ``"least pvalue"``, and ``"hidden"`` columns."""

    @property
    def _constructor(self) -> type[MethodFrame]:
        return type(self)

    def round(self, decimals: Any = 0, *args: Any, **kwargs: Any) -> MethodFrame:
        """Round as any frame does.

        P-values that lose digits are then shown as they are, since a bound or a fourth decimal would be false.

        Parameters
        ----------
        decimals : int, dict or Series
            The decimals to keep.
        *args : tuple
            As in pandas.
        **kwargs : dict
            As in pandas.

        Returns
        -------
        DataFrame
            The rounded table.
        """
        rounded = super().round(decimals, *args, **kwargs)
        if not (isinstance(decimals, int) and decimals >= USUAL_DECIMALS):
            rounded.attrs = {**rounded.attrs, "rounded": True}
        return rounded

    def as_latex(
        self,
        *,
        digits: int | None = None,
        width: float | None = PAGE_INCHES,
        caption: str | None = None,
        label: str | None = None,
        math: bool = False,
    ) -> str:
        """Write the table as it is displayed, in LaTeX that needs the booktabs package.

        Parameters
        ----------
        digits : int, optional
            The number of decimals, except in p-values. By default each column shows three significant digits.
        width : float or None
            The maximum width in inches, as in `Summary.as_latex`.
        caption, label : str, optional
            Either makes a floating ``table``.
        math : bool
            Leave text between dollar signs as mathematics. All other text is escaped.

        Returns
        -------
        str
            The table, with its method as a note.
        """
        escape = escape_for(math)
        decimals = None if digits is None else checks.integer("digits", digits, 0, MOST_DIGITS)
        shown = self._displayed()
        columns = [_written(column, decimals) for _, column in shown.items()]
        header = [_joined(tuple(name or "" for name in shown.index.names)), *map(_heading, shown.columns)]
        cells = [header, *([_joined(name), *row] for name, row in zip(shown.index, zip(*columns)))]
        parts = Layout(cells, header=True)._tabular().within(page_inches(width))
        notes = [escape(note) for note in self._notes(of_columns=False)]
        floats = caption is not None or label is not None
        return framed([part.as_latex(escape) for part in parts], notes, escape(caption or ""), label, floats=floats)

    def __repr__(self) -> str:
        notes = [textwrap.fill(note, NOTE_WIDTH, break_on_hyphens=False) for note in self._notes()]
        return "\n".join([repr(self._displayed()), *notes])

    def _repr_html_(self) -> str | None:
        table = self._displayed()._repr_html_()
        notes = "".join(f"<p><small>{escape_html(note)}</small></p>" for note in self._notes())
        return table and f'<div class="tex2jax_ignore mathjax_ignore">{table}{notes}</div>'

    def _hidden(self) -> list[str]:
        """Columns that are asked for by name, without the others, are shown."""
        hidden = self.attrs.get("hidden", [])
        is_whole = {*PVALUES, "statistic"} <= set(self.columns)
        return [name for name in hidden if name in self.columns] if is_whole else []

    def _notes(self, *, of_columns: bool = True) -> list[str]:
        method = self.attrs.get("method")
        if self._hidden() and not of_columns:
            method = self.attrs.get("method of the shown", method)
        notes = [f"Method: {method}."] if method else []
        if "note" in self.attrs:
            notes.append(self.attrs["note"])
        if of_columns and self._hidden():
            notes.append(f"These columns are not shown: {', '.join(self._hidden())}.")
        return notes

    def _displayed(self) -> pd.DataFrame:
        """A plain frame, with its p-values as text."""
        frame = pd.DataFrame(self).copy()
        if not frame.columns.is_unique or isinstance(frame.columns, pd.MultiIndex):
            return frame
        if self.attrs.get("rounded"):
            return frame.drop(columns=self._hidden())
        written = [name for name in PVALUES if name in frame and frame[name].dtype == float]
        at_floor = np.zeros(len(frame), dtype=bool)
        floor = self.attrs.get("least pvalue", 0.0)
        if "pvalue" in written:
            at_floor[:] = [is_at_floor(value, floor) for value in frame["pvalue"]]

        for name in written:
            floors = np.where(at_floor & (name in FROM_THE_DRAWS), np.maximum(frame[name], floor), 0)
            frame[name] = [format_pvalue(*pair) for pair in zip(frame[name], floors)]
        return frame.drop(columns=self._hidden())


def _written(column: pd.Series, decimals: int | None) -> list[str]:
    if column.dtype != float:
        return [str(value) for value in column]
    return list(map(notation(column, column) if decimals is None else fixed(decimals), column))


def _joined(name: object) -> str:
    """A label, which may have several levels."""
    return ", ".join(filter(None, map(str, name))) if isinstance(name, tuple) else str(name)


def _heading(name: object) -> str:
    return HEADINGS.get(_joined(name), _joined(name))


def with_method(frame: pd.DataFrame, method: str, least_pvalue: float = 0.0) -> MethodFrame:
    """The same table, with its method and any floor of its p-values."""
    shown = MethodFrame(frame)
    shown.attrs = {**frame.attrs, "method": method}
    if least_pvalue:
        shown.attrs["least pvalue"] = least_pvalue
    return shown
