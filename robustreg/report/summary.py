"""Summaries as text, HTML and LaTeX, and the frames that models share. Names are always escaped."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import zip_longest
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data.caveats import warn
from robustreg.inference.interface import TermTests
from robustreg.inference.wald import Wald
from robustreg.report.latex import PAGE_INCHES, escape_for, framed, page_inches
from robustreg.report.method_frame import with_method
from robustreg.report.tables import (
    ABSENT,
    Cells,
    Layout,
    Section,
    Table,
    escape_html,
    fixed,
    format_df,
)

#: A summary as text is at least as wide as those of statsmodels.
LEAST_WIDTH = 78
#: Of the small-sample factor of a t statistic.
FACTOR_DECIMALS = 3


@dataclass
class Description:
    """A model's own part of a summary."""

    title: str
    facts: dict[str, str]  # at the top, after the facts that all models share
    sections: list[Section]
    notes: list[str]  # the method behind the p-values, and what it assumes
    omitted: tuple[str, ...] = ()  # shared facts that mean nothing for this model


class Summary:
    """A printable summary.

    It comes from a result's ``summary`` or ``summary2``.

    Attributes
    ----------
    title : str
        The heading.
    notes : list of str
        The method of inference, its assumptions and every warning.
    """

    def __init__(
        self,
        title: str,
        facts: dict[str, str],
        sections: list[Section],
        notes: list[str],
        frames: bool = False,
    ) -> None:
        self.title = title
        self.notes = notes

        fact_cells = _side_by_side(facts)
        self._tables = [section.table() for section in sections]
        if facts:
            self._tables.insert(0, Layout(fact_cells, header=False))

        if frames:
            fact_frames = [pd.DataFrame(fact_cells)] if facts else []
            self.tables = fact_frames + [section.frame for section in sections]

    @cached_property
    def tables(self) -> list[Table] | list[pd.DataFrame]:
        """The statsmodels tables of ``summary()``, or the DataFrames of ``summary2()``.

        Returns
        -------
        list
            The table of model information, and then each table of results.
        """
        tables = [
            Table(table.cells, table.header, table.caption, table.first_fact, table.headings) for table in self._tables
        ]
        self._tables = cast("list[Layout]", tables)  # so that a table added to the list, or taken from it, shows
        return tables

    def as_text(self) -> str:
        """Write the summary as plain text.

        Returns
        -------
        str
            The title, the tables at one width, and the numbered notes.
        """
        width = max(LEAST_WIDTH, *(table.width for table in self._tables))
        rule = "=" * width

        lines = [self.title.center(width).rstrip(), rule]
        for table in self._tables:
            lines += [table.as_text(width), rule]
        for note in self._numbered_notes():
            lines += textwrap.wrap(note, width, subsequent_indent="    ", break_on_hyphens=False)
        return "\n".join(lines)

    def as_html(self) -> str:
        """Write the summary as HTML.

        Returns
        -------
        str
            One ``div`` element, which notebooks do not typeset as mathematics.
        """
        notes = "".join(f"<li>{escape_html(note)}</li>" for note in self.notes)
        lines = [
            '<div class="tex2jax_ignore mathjax_ignore">',
            f"<p><strong>{escape_html(self.title)}</strong></p>",
            "\n".join(table.as_html() for table in self._tables),
            f"<ol>{notes}</ol>",
            "</div>",
        ]
        return "\n".join(lines)

    def as_latex(
        self,
        *,
        width: float | None = PAGE_INCHES,
        caption: str | None = None,
        label: str | None = None,
        math: bool = False,
    ) -> str:
        """Write the summary as LaTeX that needs the booktabs package.

        Parameters
        ----------
        width : float or None
            The maximum width of a table in inches, in a 10-point font. A wider table is set in smaller type, and
            then with each interval on two lines. If it is still too wide, it continues below with the same first
            column. With None it is left as it is, which suits a landscape page.
        caption, label : str, optional
            Either makes a floating ``table``, whose caption is by default the title.
        math : bool
            Leave text between dollar signs as mathematics. All other text is escaped.

        Returns
        -------
        str
            The title, the tables and the numbered notes, without a preamble.
        """
        escape, inches = escape_for(math), page_inches(width)
        tables = []
        for table in self._tables:
            if isinstance(table, Layout):
                tables += [part.as_latex(escape) for part in table._tabular().within(inches)]
            else:  # the user has added one of statsmodels' own to `tables`
                tables.append(table.as_latex_tabular())
        floats = caption is not None or label is not None
        return framed(tables, self._latex_notes(escape), escape(caption or self.title), label, floats=floats)

    def as_csv(self) -> str:
        """Write the summary as comma-separated values.

        Returns
        -------
        str
            The tables and then the notes, separated by blank lines. Numbers are rounded as in the text.
        """
        tables = list(self._tables)
        if self.notes:
            tables.append(Layout([[note] for note in self.notes], header=False))
        return "\n".join(table.as_csv() for table in tables)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _latex_notes(self, escape: Callable[[str], str]) -> list[str]:
        """Its paragraphs."""
        return [escape(note) for note in self._numbered_notes()]

    def _numbered_notes(self) -> list[str]:
        return [f"[{number}] {note}" for number, note in enumerate(self.notes, start=1)]


def _side_by_side(facts: dict[str, str]) -> Cells:
    """The first half of the facts on the left, and the rest on the right."""
    pairs = [(f"{name}:", value) for name, value in facts.items()]
    half = (len(pairs) + 1) // 2
    return [[*left, *right] for left, right in zip_longest(pairs[:half], pairs[half:], fillvalue=("", ""))]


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
        "coef": wald.coefficients.reported,
        "std err": wald.coefficient_errors(),
        "z": wald.ratios(),
        "P>|z|": wald.pvalues(),
        **interval_columns(wald.coefficient_intervals(alpha).ends, alpha),
    }
    frame = pd.DataFrame(np.column_stack(list(table.values())), wald.coefficients.names, _headings(*table).copy())
    reference = wald.coefficient_reference()
    # A p-value that inverts another test owes nothing to its ratio, which is then not shown.
    is_wald = np.isclose(table["P>|z|"], reference.pvalues(table["z"]), rtol=1e-9, atol=0, equal_nan=True)
    if wald.covariance.law.is_normal:
        shown = None if is_wald.all() else frame.assign(z=frame["z"].where(is_wald))
        return Section(frame, title, pvalues=["P>|z|"], shown=shown, statistics=["z"], errors=table["std err"])

    # The frame has the same first columns under every distribution, so that programs can rely on them.
    shown = frame.rename(columns={"z": "t", "P>|z|": "P>|t|"})
    frame = frame.join(shown[["t", "P>|t|"]]).assign(df=reference.df)
    shown["t"] = shown["t"].where(is_wald)
    shown["df"] = [format_df(value) for value in np.where(is_wald, reference.df, np.nan)]
    factors = [fixed(FACTOR_DECIMALS)(value) for value in np.where(is_wald, reference.scale, np.nan)]
    if set(factors) - {ABSENT, fixed(FACTOR_DECIMALS)(1)}:
        shown["adj"] = factors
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
