"""Number formats."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from robustreg.inference.pvalues import SMALLEST_PVALUE, bound_text, is_at_floor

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
