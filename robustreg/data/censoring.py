"""What a user says of a censored response: its limits, or which of its times are events."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import checks, columns
from robustreg.data.types import Columns

#: A lower and an upper limit, each a number, a column, a column's name or None.
GivenLimits: TypeAlias = tuple[Columns | float | str | None, Columns | float | str | None]
#: From a column or its name, and the argument that it belongs to, to its numbers at the rows in use.
Reader: TypeAlias = Callable[[Any, str], NDArray]

SIDES = ("lower", "upper")
#: A response is on a limit if they differ only by the rounding of single precision,
SINGLE_ROUNDING = 2e-7
#: and by under this share of the response's range.
SHARE_OF_RANGE = 1e-5


@dataclass(frozen=True)
class Limits:
    """The values at which the response is censored. Each is one number, perhaps infinite, or one for each row."""

    lower: float | NDArray
    upper: float | NDArray
    names: list[str | None]  # of the columns that they came from

    @property
    def vary(self) -> bool:
        """Whether either is given for each row."""
        return bool(np.ndim(self.lower) or np.ndim(self.upper))

    def by_row(self, n: int) -> NDArray:
        """A row (lower, upper) for each of n."""
        return np.column_stack([np.broadcast_to(limit, n) for limit in (self.lower, self.upper)])

    def without_rows(self) -> Self:
        """What is left after ``remove_data``."""
        lower, upper = (np.zeros(0) if np.ndim(limit) else limit for limit in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def in_words(self) -> str:
        """Such as "below at 0"."""
        parts = []
        for side, limit, name in zip(("below", "above"), (self.lower, self.upper), self.names):
            if np.ndim(limit):
                parts.append(f"{side} at {name or 'varying limits'}")
            elif np.isfinite(limit):
                parts.append(f"{side} at {limit:g}")
        return " and ".join(parts)

    def of_new_rows(self, exog: Any, given: GivenLimits | None, index: pd.Index | None, n: int) -> NDArray:
        """A row (lower, upper) for each. Unless they are `given`, limits that vary are columns of `exog`."""
        frame = columns.as_frame(exog) if isinstance(exog, pd.DataFrame | dict) or columns.is_polars(exog) else None
        if given is None:
            first, second = (
                name if np.ndim(limit) else limit for limit, name in zip((self.lower, self.upper), self.names)
            )
            for side, limit in zip(SIDES, (first, second)):
                if not isinstance(limit, Real) and (frame is None or limit not in frame):
                    add = f"add the column {limit!r} to the new data, " if limit else ""
                    raise ValueError(
                        f"the {side} limit varies by observation: {add}give the new limits as censored=(lower, upper), "
                        "or ask for latent=True"
                    )
            given = (first, second)

        def read(values: Any, name: str) -> NDArray:
            return read_column(values, name, frame, n, index, np.arange(n))

        return _read_limits(given, read, pd.RangeIndex(n) if index is None else index).by_row(n)


def read_column(
    values: Any, name: str, frame: pd.DataFrame | None, n: int, index: pd.Index | None, kept: NDArray
) -> NDArray:
    """The numbers, at the rows `kept`, of a column of n or of the one that it names."""
    if isinstance(values, str):
        values = columns.named(frame, values, argument=name)
    column = columns.aligned(values, name, n, index, needed=kept).take(kept)
    plain = columns.plain(column)
    if name == "event" and not (columns.is_numeric(plain) or pd.api.types.infer_dtype(plain) in ("boolean", "empty")):
        raise _miscoded(plain.dropna().unique().tolist())
    if name != "event" and pd.api.types.infer_dtype(plain) == "boolean":
        raise ValueError(f"{name} holds booleans, not values of the response. For an indicator of events, use event=")
    return np.array(columns.as_floats(column, name))


def checked_limits(given: Any, read: Reader, y: NDArray, y_name: str, labels: pd.Index) -> Limits:
    """From ``censored=``. A response that is on a limit but for rounding is set to it, in place."""
    limits = _read_limits(given, read, labels)
    ends = limits.by_row(len(y))
    if np.isinf(ends).all():
        raise ValueError("censored has no finite limit: give one, as in censored=(0, None), or leave it out")

    for side, sign, limit in zip(SIDES, (-1, 1), ends.T):
        is_on = np.abs(y - limit) <= np.minimum(SINGLE_ROUNDING * np.abs(y), SHARE_OF_RANGE * np.ptp(y))
        y[is_on] = limit[is_on]
        outside = sign * y > sign * limit
        if outside.any():
            row = outside.argmax()
            raise ValueError(
                f"{y_name} is beyond its {side} limit in {checks.counted(int(outside.sum()), 'observation')}: in row "
                f"{labels[row]} it is {y[row]:.10g}, and the limit is {limit[row]:.10g}. Give the limits on the scale "
                f"of {y_name}, and record a censored value as its limit"
            )
    return limits


def checked_events(given: Any, read: Reader, labels: pd.Index) -> NDArray:
    """From ``event=``: true where the time is an event's, and false where it is censored."""
    values = read(given, "event")
    if np.isnan(values).any():
        raise ValueError(
            f"event is missing (NaN) in row {labels[np.isnan(values).argmax()]}. Such observations are not dropped "
            "for you, since that can bias survival: leave them out with subset=, or give their status"
        )
    if not np.isin(values, (0, 1)).all():
        raise _miscoded([f"{value:g}" for value in np.unique(values)])
    return np.asarray(values == 1)


def _miscoded(values: list[Any]) -> ValueError:
    cure = "Compare it with the code of an event, as in event=data['status'] == code"
    if values in (["1", "2"], ["2"]):
        cure = "In R's coding, 1 is censored and 2 is an event: then write event=data['status'] == 2"
    return ValueError(
        f"event must be true or 1 for an event, and false or 0 for a censored time, but holds "
        f"{checks.listing(values)}. {cure}"
    )


def _read_limits(given: Any, read: Reader, labels: pd.Index) -> Limits:
    if not isinstance(given, tuple | list) or len(given) != len(SIDES):
        raise TypeError(
            "censored must be a pair (lower, upper) of numbers, columns or None, such as (0, None). For an indicator "
            "of right-censored survival times, use event="
        )
    lower, upper = (_read_limit(limit, side, read, labels) for limit, side in zip(given, SIDES))
    # Not the name of a Series, which a logarithm of it keeps.
    limits = Limits(lower, upper, [limit if isinstance(limit, str) else None for limit in given])

    ends = limits.by_row(len(labels))
    reversed_rows = np.flatnonzero(ends[:, 0] >= ends[:, 1])
    if len(reversed_rows):
        row = reversed_rows[0]
        where = f" in row {labels[row]}" if limits.vary else ""
        raise ValueError(
            f"censored=(lower, upper) needs the lower limit to be below the upper, but they are {ends[row, 0]:g} and "
            f"{ends[row, 1]:g}{where}"
        )
    return limits


def _read_limit(given: Any, side: str, read: Reader, labels: pd.Index) -> float | NDArray:
    none = -np.inf if side == "lower" else np.inf
    name = f"the {side} limit of censored"
    if given is None:
        return none
    if not isinstance(given, str) and np.ndim(given) == 0:
        if isinstance(given, bool | np.bool_) or not isinstance(given, Real) or np.isnan(float(given)):
            raise ValueError(f"{name} must be a number, a column or None, not {given!r}")
        return float(given)

    values = read(given, name)
    if np.isnan(values).any():
        raise ValueError(
            f"{name} is missing (NaN) in row {labels[np.isnan(values).argmax()]}: write {none} where there is no "
            "limit, or leave such observations out with subset="
        )
    return values
