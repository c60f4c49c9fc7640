"""Numbers, and tables as text, HTML and comma-separated values. Names are always escaped."""

from __future__ import annotations

import csv
import html
import io
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

import pandas as pd
from numpy.typing import NDArray
from statsmodels.iolib.table import SimpleTable

from robustreg.inference.draws import SMALLEST_PVALUE, bound_text, is_at_floor
from robustreg.report.latex import Tabular, escape_latex, spans

#: Stands for NaN in a table.
ABSENT = "-"
#: From this size on, fixed notation would make a lone number too wide.
LARGEST_FIXED = 1e7
USUAL_DECIMALS = 4
SIGNIFICANT_DIGITS = 3
#: A column in fixed notation has at most this many decimals, and this many digits in all.
MOST_DECIMALS = 8
MOST_DIGITS = 12

Writer = Callable[[float], str]

#: What parts two columns of text.
COLUMN_GAP = "  "
#: A table of facts has two pairs of name and value in a row; the second name is in this column.
SECOND_NAME_COLUMN = 2

Cells = list[list[str]]


def format_number(value: float | str, digits: int = USUAL_DECIMALS) -> str:
    """At least three significant digits, in fixed notation where that is short. Text and integers stay as they are."""
    if isinstance(value, str | int):
        return str(value)
    smallest_fixed = 10.0 ** (2 - digits)
    if value == 0 or smallest_fixed <= abs(value) < LARGEST_FIXED:
        return fixed(digits)(value)
    return _writer(f".{digits - 1}e")(value)


def fixed(decimals: int) -> Writer:
    """Writes numbers with so many decimals."""
    return _writer(f"z.{decimals}f")


def notation(values: Iterable[float], precisions: Iterable[float]) -> Writer:
    """One way to write all the values, which would show three digits of each of the `precisions`."""
    largest = max(_sizes(values), default=1.0)
    least = min(_sizes(precisions), default=1.0)
    whole_digits = max(math.floor(math.log10(largest)) + 1, 1)
    needed = max(SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(least)), 0)

    decimals = max(needed, USUAL_DECIMALS) if largest < LARGEST_FIXED else needed
    if decimals <= MOST_DECIMALS and whole_digits + decimals <= MOST_DIGITS:
        return fixed(decimals)
    return _writer(f"z.{SIGNIFICANT_DIGITS}e")


def format_pvalue(value: float, floor: float = 0.0) -> str:
    """Four decimals; or a bound, if they would all be zero, or if it is the `floor` of a Monte Carlo test."""
    if math.isnan(value):
        return ABSENT
    if is_at_floor(value, floor):
        return bound_text(floor)
    if value < SMALLEST_PVALUE:
        return f"<{SMALLEST_PVALUE:.4f}"
    return f"{value:.4f}"


def format_df(value: float) -> str:
    """Degrees of freedom, to one decimal."""
    return fixed(1)(value)


def _sizes(values: Iterable[float]) -> list[float]:
    return [abs(value) for value in values if value != 0 and math.isfinite(value)]


def _writer(specification: str) -> Writer:
    return lambda value: ABSENT if math.isnan(value) else format(value, specification)


def escape_html(text: str) -> str:
    """Text that a browser or a notebook shows as it stands."""
    # Notebooks typeset text between dollar signs unless an element parts them.
    return html.escape(text).replace("$", "<span>$</span>")


class Layout:
    """A table of strings, whose first column names the rows.

    With `header` the first row names the columns; without it, the third column holds names too. In a table of fits
    side by side, `first_fact` is the row from which it has facts instead of coefficients. Any `headings` stand
    above the first row, one for each column, and equal neighbours are joined.
    """

    # For an object pickled without them.
    first_fact: int | None = None
    headings: list[str] | None = None

    def __init__(
        self,
        cells: Cells,
        header: bool,
        title: str = "",
        first_fact: int | None = None,
        headings: list[str] | None = None,
    ) -> None:
        self.headings = headings
        self.first_fact = first_fact
        self.cells = cells
        self.header = header
        self.caption = title

    @property
    def width(self) -> int:
        """The least number of characters in a line of the table as text."""
        return _joined_width(self._column_widths())

    def as_text(self, width: int = 0) -> str:
        """Write the table as plain text, stretched to `width` characters. It is never squeezed."""
        width = max(width, self.width)
        column_widths = self._stretched_widths(width)

        lines = [self._text_row(row, column_widths) for row in self.cells]
        if self.header:
            lines.insert(1, "-" * width)
        if self.headings:
            lines[:0] = self._text_headings(column_widths)
        if self.caption:
            lines.insert(0, self.caption)
        return "\n".join(lines)

    def as_html(self) -> str:
        """Write the table as one HTML ``table`` element."""
        lines = ['<table class="simpletable">']
        if self.caption:
            lines.append(f"<caption>{escape_html(self.caption)}</caption>")
        if self.headings:
            cells = (
                f'<th colspan="{stop - first}" style="text-align:center">{escape_html(heading)}</th>'
                for heading, first, stop in spans(self.headings)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        for position, row in enumerate(self.cells):
            lines.append(self._html_row(row, is_header=self.header and position == 0))
        lines.append("</table>")
        return "\n".join(lines)

    def as_latex_tabular(self, center: bool = True, *, escape: Callable[[str], str] = escape_latex) -> str:
        """Write the table as a LaTeX ``tabular``, by default centred, that needs the booktabs package."""
        return self._tabular().as_latex(escape, center=center)

    def as_csv(self) -> str:
        """Write the table as comma-separated values, without the caption."""
        text = io.StringIO()
        rows = [self.headings, *self.cells] if self.headings else self.cells
        csv.writer(text, lineterminator="\n").writerows(map(_as_text_cell, row) for row in rows)
        return text.getvalue()

    def _tabular(self) -> Tabular:
        names = list(filter(self._holds_names, (0, SECOND_NAME_COLUMN)))
        return Tabular(self.cells, self.header, self.caption, self.first_fact, self.headings, names)

    def _text_headings(self, widths: list[int]) -> list[str]:
        """A line of headings, and a line of rules under them."""
        runs = [(heading, _joined_width(widths[first:stop])) for heading, first, stop in spans(self.headings)]
        names = COLUMN_GAP.join(heading.center(width) for heading, width in runs)
        rules = COLUMN_GAP.join(("-" if heading else " ") * width for heading, width in runs)
        return [names.rstrip(), rules.rstrip()]

    def _holds_names(self, column: int) -> bool:
        """Names are set to the left, and values to the right."""
        return column == 0 or (not self.header and column == SECOND_NAME_COLUMN)

    def _column_widths(self) -> list[int]:
        widths = [max(map(len, column)) for column in zip(*self.cells)]
        for heading, first, stop in spans(self.headings) if self.headings else ():
            widths[stop - 1] += max(len(heading) - _joined_width(widths[first:stop]), 0)
        return widths

    def _stretched_widths(self, width: int) -> list[int]:
        """The columns' widths, with the spare characters dealt in turn to the columns of values."""
        widths = self._column_widths()
        stretched = [column for column in range(len(widths)) if not self._holds_names(column)]
        if not stretched:
            stretched = [0]
        for turn in range(width - self.width):
            widths[stretched[turn % len(stretched)]] += 1
        return widths

    def _text_row(self, row: list[str], widths: list[int]) -> str:
        padded = [cell.rjust(width) for cell, width in zip(row, widths)]
        for column in filter(self._holds_names, (0, SECOND_NAME_COLUMN)):
            padded[column] = row[column].ljust(widths[column])
        return COLUMN_GAP.join(padded).rstrip()

    def _html_row(self, row: list[str], *, is_header: bool) -> str:
        elements = []
        for column, cell in enumerate(row):
            is_name = self._holds_names(column)
            tag = "th" if is_name or is_header else "td"
            side = "left" if is_name else "right"
            elements.append(f'<{tag} style="text-align:{side}">{escape_html(cell)}</{tag}>')
        return f"<tr>{''.join(elements)}</tr>"


class Table(Layout, SimpleTable):
    """The same as a statsmodels table, which is slow to build, for those who ask for a summary's ``tables``."""

    def __init__(
        self,
        cells: Cells,
        header: bool,
        title: str = "",
        first_fact: int | None = None,
        headings: list[str] | None = None,
    ) -> None:
        SimpleTable.__init__(self, cells, title=title or None)
        Layout.__init__(self, cells, header, title, first_fact, headings)

    def __reduce__(self) -> tuple[type[Table], tuple[Cells, bool, str, int | None, list[str] | None]]:
        return Table, (self.cells, self.header, self.caption, self.first_fact, self.headings)


@dataclass
class Section:
    """A frame to be shown in a summary, with one notation in each column."""

    frame: pd.DataFrame
    title: str = ""
    pvalues: list[str] = field(default_factory=list)  # the columns that hold p-values
    shown: pd.DataFrame | None = None  # what is printed, if that has other columns than the frame
    statistics: list[str] = field(default_factory=list)  # the columns whose small values need no more decimals
    errors: NDArray | None = None  # by row: the other columns show three digits of it, and share their notation
    least_pvalue: float = 0.0  # of a Monte Carlo test

    def table(self) -> Layout:
        """The frame with its numbers formatted."""
        shown = self.frame if self.shown is None else self.shown
        columns = dict(zip(shown.columns.tolist(), shown.to_numpy(dtype=object).T.tolist()))
        writers = self._writers(columns)
        written = [map(writers.get(name, str), values) for name, values in columns.items()]

        header = ["", *map(str, columns)]
        body = [[str(label), *row] for label, row in zip(self.frame.index.tolist(), zip(*written))]
        return Layout([header, *body], header=True, title=self.title)

    def _writers(self, columns: dict[str, list]) -> dict[str, Writer]:
        """For each column of real numbers."""
        real = {name: values for name, values in columns.items() if all(isinstance(each, float) for each in values)}
        writers: dict[str, Writer] = dict.fromkeys(self.pvalues, partial(format_pvalue, floor=self.least_pvalue))
        writers |= {name: notation(real[name], precisions=[]) for name in self.statistics}

        estimates = {name: values for name, values in real.items() if name not in writers}
        if self.errors is None:
            return writers | {name: notation(values, values) for name, values in estimates.items()}
        first = next(iter(estimates.values()))
        precisions = [error if 0 < error < math.inf else value for error, value in zip(self.errors.tolist(), first)]
        return writers | dict.fromkeys(estimates, notation(chain(*estimates.values()), precisions))


def _joined_width(widths: list[int]) -> int:
    return sum(widths) + len(COLUMN_GAP) * (len(widths) - 1)


def _as_text_cell(text: str) -> str:
    """A spreadsheet runs a cell that starts with one of ``=+-@`` as a formula, unless an apostrophe comes first."""
    if not text.lstrip().startswith(("=", "+", "-", "@")) or text == "-":
        return text
    try:
        float(text)
    except ValueError:
        return f"'{text}"
    return text
