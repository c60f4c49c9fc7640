"""Checks of scalar arguments, and the documented limits."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Option = TypeVar("Option", bound=str)

#: The most columns in a design, whose square matrices must fit in memory.
MAX_COLUMNS = 5_000
#: The most levels of a factor; more is usually an identifier taken for one.
MAX_LEVELS = 5_000
#: The most entries in a design: 16 GB of float64.
MAX_CELLS = 2_000_000_000
#: The most random draws that an argument may ask for.
MAX_DRAWS = 10_000_000
#: The largest value of a column lies within this factor of 1, so squares of ratios fit in float64.
MAX_MAGNITUDE = 1e70
#: A message that offers names to choose from lists this many.
NAMES_SHOWN = 20


def number(name: str, value: object, low: float = -math.inf, high: float = math.inf, closed: bool = False) -> float:
    """A finite number between `low` and `high`, which are allowed if `closed`."""
    span = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
    wanted = f"{name} must be a number in {span}"
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{wanted}, not {value!r}")

    result = float(value)
    inside = low <= result <= high if closed else low < result < high
    if not math.isfinite(result) or not inside:
        raise ValueError(f"{wanted}, not {value!r}")
    return result


def probability(name: str, value: object) -> float:
    """A number strictly between 0 and 1."""
    return number(name, value, low=0, high=1)


def integer(name: str, value: object, low: int, high: float = math.inf) -> int:
    """An integer from `low` to `high`, both allowed."""
    span = f"of at least {low}" if high == math.inf else f"from {low} to {int(high):,}"
    wanted = f"{name} must be an integer {span}"
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{wanted}, not {value!r}")
    if not low <= int(value) <= high:
        raise ValueError(f"{wanted}, not {value!r}")
    return int(value)


def flag(name: str, value: object) -> bool:
    """True or False, and not something that merely has a truth value."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def finite_vector(name: str, values: ArrayLike) -> NDArray:
    """One or more finite numbers, as a float64 vector."""
    try:
        vector = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be numbers: {error}") from error
    if vector.ndim != 1 or len(vector) == 0 or not np.isfinite(vector).all():
        raise ValueError(f"{name} must be one or more finite numbers")
    return vector


def option(name: str, value: object, options: Collection[Option]) -> Option:
    """One of `options`, in upper or lower case."""
    if isinstance(value, str):
        for known in options:
            if value.lower() == known.lower():
                return known
    choices = ", ".join(map(repr, options))
    raise ValueError(f"{name} must be one of {choices}, not {value!r}")


def design_size(rows: int, columns: int) -> None:
    """Refuse a design that cannot be fitted, before it is built."""
    if columns == 0:
        raise ValueError("the design has no columns: give at least an intercept")
    if columns > MAX_COLUMNS:
        raise ValueError(f"the design has {columns:,} columns; the limit is {MAX_COLUMNS:,}")
    if rows * columns > MAX_CELLS:
        raise ValueError(f"the design has {rows:,} x {columns:,} entries; the limit is {MAX_CELLS:,}")


def unknown_coefficient(name: object, names: Sequence[str]) -> ValueError:
    """The error for a name that is not one of the coefficients'."""
    return ValueError(f"no coefficient is named {name!r}; the names are {listing(names, most=NAMES_SHOWN)}")


def listing(items: Sequence[object], most: int = 6) -> str:
    """The first few items, for a message."""
    shown = ", ".join(map(str, items[:most]))
    if len(items) <= most:
        return shown
    return f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 row" and "2 rows"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def rounded_up(value: float) -> float:
    """A positive number to two significant digits, for a message that says "at least"."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return (math.floor(value / unit) + 1) * unit
