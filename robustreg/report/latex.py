"""Tables as LaTeX, fitted to the width of a page. Names are always escaped."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from robustreg.data import checks

#: The text's width on a page with margins of an inch. In LaTeX's narrower default, this much still stays on the paper.
PAGE_INCHES = 6.5
LABEL = re.compile(r"[A-Za-z0-9:._-]+")
POINTS_AN_INCH = 72.27
#: Rough widths in LaTeX's usual font at 10 points: of a narrow character, a capital or a minus, and any other.
NARROW = 2.9
WIDE = 7.5
USUAL = 5.0
NARROW_CHARACTERS = " .,:;'()[]|fijl"


class Size(NamedTuple):
    """A size of type."""

    command: str
    share: float  # of the usual font's width
    padding: int  # the points on each side of a column


#: In the order in which they are tried. The first is LaTeX's own.
SIZES = (
    Size("", 1, 6),
    Size(r"\small", 0.925, 4),
    Size(r"\footnotesize", 0.85, 3),
    Size(r"\scriptsize", 0.8, 2),
)

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\N{MULTIPLICATION SIGN}": r"$\times$",
    # At the start of a row, these two would be read as options of the line break before them.
    "[": "{[}",
    "*": "{*}",
}

_MINUS = re.compile(r"(?<![\w.])-(?=\d|\$\\infty)")
#: As in Markdown, so that sums of money are text: no space inside either dollar sign, and no digit after the second.
_MATH = re.compile(r"(\$(?!\s)[^$]+(?<!\s)\$(?!\d))")
_STARS = re.compile(r"(?:\{\*\})+$")

_NUMBER = re.compile(r"(<=?)?-?(\d[\d.e+-]*|inf)")
_INTERVAL = re.compile(r"(\[[^,]+,) (.+)")
_LEVEL = re.compile(r"(?<!\S)((?:\{\*\})+) p \\textless\{\}= ")


@dataclass(frozen=True)
class Tabular:
    """A table of strings, with the fields of `tables.Layout`."""

    cells: list[list[str]]
    header: bool
    caption: str
    first_fact: int | None
    headings: list[str] | None
    name_columns: list[int]
    size: Size = SIZES[0]

    def within(self, inches: float) -> list[Tabular]:
        """The table in smaller type, if need be; then with each interval on two lines; and only then in parts."""
        for table in self._ways():
            if table._widths().sum() <= inches * POINTS_AN_INCH:
                return [table]
        return [self._of_columns([0, *block]) for block in self._blocks(inches)] if self.header else [self]

    def as_latex(self, escape: Callable[[str], str], *, center: bool = True) -> str:
        """A ``tabular`` that needs the booktabs package."""
        n_columns = len(self.cells[0])
        side = "r" if self.first_fact is None else "c"
        alignment = "".join("l" if column in self.name_columns else side for column in range(n_columns))
        body = [self._row(row, place, escape) for place, row in enumerate(self.cells)]
        if self.first_fact is not None:
            body.insert(self.first_fact, r"\midrule")
        if self.header:
            body.insert(1, r"\midrule")

        lines = [rf"\begin{{tabular}}{{{alignment}}}"]
        if self.size.command:
            lines.insert(0, rf"{self.size.command}\setlength{{\tabcolsep}}{{{self.size.padding}pt}}")
        if self.caption:
            lines.append(rf"\multicolumn{{{n_columns}}}{{c}}{{{escape_latex(self.caption)}}} \\")
        lines += [r"\toprule", *self._heading_rows(escape), *body, r"\bottomrule", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def _ways(self) -> Iterator[Tabular]:
        yield from (replace(self, size=size) for size in SIZES)
        if self.first_fact is not None:
            yield from (replace(self._stacked(self.first_fact), size=size) for size in SIZES)

    def _stacked(self, first_fact: int) -> Tabular:
        """With the upper end of each interval below the lower."""
        cells = self.cells[:1]
        for name, *row in self.cells[1:first_fact]:
            ends = [found.groups() if (found := _INTERVAL.fullmatch(cell)) else (cell, "") for cell in row]
            upper, lower = zip(*ends)
            cells += [[name, *upper]] + [["", *lower]] * any(lower)
        return replace(self, cells=cells + self.cells[first_fact:], first_fact=len(cells))

    def _widths(self) -> np.ndarray:
        """Of the columns, in points. A heading that is wider than its columns widens the last of them."""
        widths = np.array([max(map(_points, column)) for column in zip(*self.cells)]) * self.size.share
        widths += 2 * self.size.padding
        for heading, first, stop in spans(self.headings):
            needed = _points(heading) * self.size.share + 2 * self.size.padding
            widths[stop - 1] += max(needed - widths[first:stop].sum(), 0)
        return widths

    def _blocks(self, inches: float) -> list[list[int]]:
        """The fewest even runs of columns that each fit, together with the first column."""
        widths = self._widths()
        room = inches * POINTS_AN_INCH - widths[0]
        columns = np.arange(1, len(widths))
        for count in range(1, len(columns) + 1):
            blocks = np.array_split(columns, count)
            if all(len(block) == 1 or widths[block].sum() <= room for block in blocks):
                return [block.tolist() for block in blocks]
        return [[]]

    def _of_columns(self, columns: list[int]) -> Tabular:
        headings = self.headings and [self.headings[column] for column in columns]
        return replace(self, cells=[[row[column] for column in columns] for row in self.cells], headings=headings)

    def _heading_rows(self, escape: Callable[[str], str]) -> list[str]:
        runs = spans(self.headings)
        rules = [rf"\cmidrule(lr){{{first + 1}-{stop}}}" for heading, first, stop in runs if heading]
        cells = [
            rf"\multicolumn{{{stop - first}}}{{c}}{{{escape(heading)}}}" if heading or stop > first + 1 else ""
            for heading, first, stop in runs
        ]
        return [" & ".join(cells) + r" \\", " ".join(rules)] if rules else []

    def _row(self, row: list[str], place: int, escape: Callable[[str], str]) -> str:
        is_estimate = self.first_fact is not None and 0 < place < self.first_fact
        cells = (_estimate(cell) if is_estimate or _NUMBER.fullmatch(cell) else escape(cell) for cell in row[1:])
        return " & ".join([escape(row[0]), *cells]) + r" \\"


def escape_for(math: bool) -> Callable[[str], str]:
    """The way to write text under the user's option."""
    return escape_beside_math if checks.flag("math", math) else escape_latex


def page_inches(width: float | None) -> float:
    """From the user's option."""
    return np.inf if width is None else checks.number("width", width, low=0)


def framed(tables: list[str], notes: list[str], heading: str, label: str | None, *, floats: bool) -> str:
    """Tables with their heading and their paragraphs of notes, all of which are LaTeX already."""
    if label is not None and not LABEL.fullmatch(label):
        raise ValueError(f"label may hold only letters, digits and the marks :._-, not {label!r}")
    body = [*tables, *(rf"\noindent{{\footnotesize {note}\par}}" for note in notes)]
    if not floats:
        return "\n".join([rf"\begin{{center}}\textbf{{{heading}}}\end{{center}}"] * bool(heading) + body)
    caption = rf"\caption{{{heading}}}" + (rf"\label{{{label}}}" if label else "")
    return "\n".join([r"\begin{table}[htbp]", caption, *body, r"\end{table}"])


def spans(headings: list[str] | None) -> list[tuple[str, int, int]]:
    """Each run of equal headings, with its first column and the one after its last."""
    runs = []
    first = 0
    for heading, same in groupby(headings or []):
        stop = first + len(list(same))
        runs.append((heading, first, stop))
        first = stop
    return runs


def with_raised_stars(escaped: str) -> str:
    """The key to the significance levels, as a journal sets it."""
    return _LEVEL.sub(lambda level: rf"$^{{{'*' * level[1].count('*')}}}\,p \le$ ", escaped)


def _points(text: str) -> float:
    narrow = sum(character in NARROW_CHARACTERS for character in text)
    wide = sum(character.isupper() or character in "-<>=mw" for character in text)
    return NARROW * narrow + WIDE * wide + USUAL * (len(text) - narrow - wide)


def escape_latex(text: str) -> str:
    """Text that LaTeX prints as it stands."""
    return "".join(_LATEX.get(character, character) for character in text)


def escape_beside_math(text: str) -> str:
    """The same, but what stands between a pair of dollar signs is left as it is."""
    return "".join(part if place % 2 else escape_latex(part) for place, part in enumerate(_MATH.split(text)))


def _estimate(cell: str) -> str:
    """With proper minus signs and infinities, and raised stars."""
    text = re.sub(r"\binf\b", r"$\\infty$", escape_latex(cell))
    text = text.replace(r"\textless{}=", r"$\le$")
    text = _MINUS.sub("$-$", text)
    return _STARS.sub(lambda stars: f"$^{{{'*' * stars.group().count('*')}}}$", text)
