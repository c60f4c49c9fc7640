"""Whether the columns of the caller's data show a panel: a date that repeats, once for each unit."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import columns
from robustreg.data.order import FIRST_LABELS, READINGS_A_YEAR, YEARS, calendar_dates, is_named_like_time
from robustreg.data.types import Frame

UNIT_NAMES = re.compile(
    r"(.*[_. ])?id|(unit|entity|firm|company|country|state|region|county|city|person|subject|household)(id)?",
    re.IGNORECASE,
)
SEASON_NAMES = re.compile(r"(q|qtr|quarter|m|mon|month|week|day|weekday|hour|half|season)([_. ].*)?", re.IGNORECASE)
#: Beyond this many first columns, only those named like a unit, a date or a season are read.
FIRST_COLUMNS = 30
#: Units are looked for at this many dates, and must on average be seen at this share of them.
DATES_READ = 6
LEAST_FILLED = 0.6
#: Most columns are ruled out by a repeated value among this many observations of one date.
FIRST_UNITS = 2000


def panel_evidence(data: Frame, rows: NDArray) -> str | None:
    """What shows that these rows of the data are a panel, in words; None if nothing does."""
    try:
        return _evidence(_candidates(data, last_row=rows.max()), rows)
    except TypeError:  # an unused column may hold anything, such as lists
        return None


def _evidence(candidates: dict[Any, Any], rows: NDArray) -> str | None:
    clocks = [name for name, column in candidates.items() if is_named_like_time(name) or _holds_dates(column)]
    seasons = [name for name in candidates if SEASON_NAMES.fullmatch(str(name))]
    units = [name for name in candidates if UNIT_NAMES.fullmatch(str(name)) and name not in clocks]
    units += [name for name in candidates if name not in clocks + seasons + units and not _is_float(candidates[name])]

    calendars = []
    for clock in clocks:
        dates = _ranks(candidates[clock], rows)
        finer_dates = dates
        for season in seasons:
            ranks = _ranks(candidates[season], rows)
            finer_dates = pd.factorize(finer_dates * (ranks.max() + 1) + ranks, sort=True)[0]
        if (np.diff(finer_dates) > 0).all():
            return None
        calendars += [(clock, dates), (clock, finer_dates)] if seasons else [(clock, dates)]

    for clock, dates in calendars:
        counts = np.bincount(dates)
        if counts.max() == 1:
            continue
        is_read = np.isin(dates, np.argsort(-counts, kind="stable")[:DATES_READ])
        is_by_date = pd.Index(dates).is_monotonic_increasing or pd.Index(dates).is_monotonic_decreasing
        at_one_date = rows[dates == counts.argmax()][:FIRST_UNITS]
        for unit in units:
            if not _take(candidates[unit], at_one_date).is_unique:
                continue
            if _are_units(unit, _take(candidates[unit], rows[is_read]), dates[is_read], is_by_date=is_by_date):
                return f"the values of {clock} repeat for each {unit}, as in a panel"
    return None


def _are_units(name: Any, values: pd.Series, dates: NDArray, *, is_by_date: bool) -> bool:
    """Whether the same labels recur at each date, once each."""
    codes, labels = pd.factorize(values)
    n_dates = len(np.unique(dates))
    is_filled = len(codes) > len(labels) and len(codes) >= LEAST_FILLED * n_dates * len(labels)
    if not is_filled or not pd.Index(dates * (len(labels) + 1) + codes).is_unique:
        return False
    if UNIT_NAMES.fullmatch(str(name)):
        return True

    # In date order, the seasons of one series recur in the same way. So do its years, for a column of seasons.
    if values.dtype.kind in "iu":
        return not is_by_date and not values.between(*YEARS).all()
    return not is_by_date or len(labels) not in READINGS_A_YEAR


def _candidates(data: Any, last_row: int) -> dict[Any, Any]:
    """The columns and the named levels of the index that are worth reading, as they were given."""
    found = {}
    if isinstance(data, pd.DataFrame):
        found = {name: data.index.get_level_values(level) for level, name in enumerate(data.index.names) if name}
    for place, name in enumerate(columns.labels_of(data)):
        is_named = is_named_like_time(name) or UNIT_NAMES.fullmatch(str(name)) or SEASON_NAMES.fullmatch(str(name))
        if place < FIRST_COLUMNS or is_named:
            found[name] = np.fromiter(data[name], dtype=object) if isinstance(data[name], list) else data[name]
    vectors = {name: column for name, column in found.items() if len(getattr(column, "shape", ())) == 1}
    return {name: column for name, column in vectors.items() if len(column) > last_row}


def _is_float(column: Any) -> bool:
    return str(column.dtype).lower().startswith(("float", "double"))


def _holds_dates(column: Any) -> bool:
    if getattr(column.dtype, "kind", "O") in "fiub":
        return False
    first = _take(column, np.arange(min(len(column), FIRST_LABELS)))
    return calendar_dates(pd.Index(first)) is not None


def _take(column: Any, rows: NDArray) -> pd.Series:
    if columns.is_polars(column):
        return columns.from_polars(column[rows])
    return pd.Series(column.take(rows)).infer_objects()


def _ranks(column: Any, rows: NDArray) -> NDArray:
    """Codes from 0, in the order of the values."""
    return pd.factorize(_take(column, rows), sort=True, use_na_sentinel=False)[0]
