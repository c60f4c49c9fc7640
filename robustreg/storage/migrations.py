"""Bringing the state of an older file up to the current format, one format at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from robustreg.storage import format1, format2, format3, schema

#: Each step takes the plain state of its format to that of the next. It builds none of today's objects.
STEPS: dict[int, Callable[[Any], Any]] = {1: format1.upgraded, 2: format2.upgraded, 3: format3.upgraded}


def migrate(state: object, format_number: int) -> object:
    """The same state in the current format."""
    if format_number > schema.FORMAT:
        raise ValueError(
            f"this file has format {format_number}, from a newer robustreg; this one reads formats up to "
            f"{schema.FORMAT}: upgrade it"
        )
    for number in range(format_number, schema.FORMAT):
        state = STEPS[number](state)
    return state
