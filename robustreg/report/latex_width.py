"""How a table is split so that none of its columns runs off a printed page."""

from __future__ import annotations

import numpy as np

POINTS_AN_INCH = 72.27
#: Rough widths in LaTeX's usual font at 10 points: of a narrow character, a capital or a minus, and any other.
NARROW = 2.9
WIDE = 7.5
USUAL = 5.0
NARROW_CHARACTERS = " .,:;'()[]|fijl"
#: The space that a tabular puts around a column.
PADDING = 12


def column_blocks(cells: list[list[str]], inches: float) -> list[list[int]]:
    """The fewest even runs of columns that are each at most so wide, together with the first column."""
    widths = np.array([PADDING + max(map(_points, column)) for column in zip(*cells)])
    room = inches * POINTS_AN_INCH - widths[0]
    columns = np.arange(1, len(widths))
    for count in range(1, len(columns) + 1):
        blocks = np.array_split(columns, count)
        if all(len(block) == 1 or widths[block].sum() <= room for block in blocks):
            return [block.tolist() for block in blocks]
    return [[]]


def _points(text: str) -> float:
    narrow = sum(character in NARROW_CHARACTERS for character in text)
    wide = sum(character.isupper() or character in "-<>=mw" for character in text)
    return NARROW * narrow + WIDE * wide + USUAL * (len(text) - narrow - wide)
