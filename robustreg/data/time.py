"""Observations as a time series: their places in time, and whether the data's columns show a panel instead."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import columns
from robustreg.data.caveats import warn
from robustreg.data.order import (
    FIRST_LABELS,
    READINGS_A_YEAR,
    YEARS,
    calendar_dates,
    dates_of,
    is_named_like_time,
    require_one_series,
    warn_of_numbered_disorder,
)
from robustreg.data.sample import Sample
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

#: An index is regular only if at least this share of its steps are the shortest one.
REGULAR_SHARE = 0.5
#: A step between these numbers of days is one day, whatever daylight saving does to it.
SHORTEST_DAY = 0.9
LONGEST_DAY = 1.1
#: Steps of more days than this may be months, which are of unequal length.
SHORTEST_MONTH = 25
#: pandas numbers the days of the week from Monday, which is 0.
SATURDAY = 5


def checked_time_places(sample: Sample) -> NDArray:
    """`time_places`, for when the rows are first taken as a series. It warns if they seem not to be one."""
    warn_of_numbered_disorder(sample.index)
    places = time_places(sample)
    has_dates = sample.index is not None and dates_of(sample.index) is not None
    if sample.source is not None and not has_dates:
        evidence = panel_evidence(sample.source, sample.used(sample.times))
        if evidence is not None:
            warn("not-one-series", "panel", method="This method takes", disorder=evidence)
    return places


def time_places(sample: Sample) -> NDArray:
    """Each row's place in time, counted from the first. Gaps stay gaps.

    A gap is a row left out of the model, or a step absent from a regular index of dates, periods or
    rising integers. Trading days and irregular dates are taken as consecutive.
    """
    times = sample.require_rows().times
    places = times - times[0]
    if (np.diff(places) == 0).any():
        raise ValueError("the observations must be one series in time order, but subset repeats some of them")
    index = sample.index
    if index is None or len(index) < 2:
        return places

    require_one_series(index)
    dates = dates_of(index)
    if dates is not None:
        index = dates

    for clock in _clocks(index):
        steps = _regular_steps(clock)
        if steps is not None:
            steps = np.maximum(steps, np.diff(places))  # a row left out is a gap, whatever the index says
            return np.concatenate([[0], np.cumsum(steps)])
    return places


def _regular_steps(clock: NDArray) -> NDArray | None:
    """The steps between readings as multiples of the shortest; None if the readings are not regular."""
    steps = np.diff(clock)
    unit = steps.min()
    if unit <= 0 or (steps % unit).any():
        return None
    if np.mean(steps == unit) < REGULAR_SHARE:
        return None
    return steps // unit


def _clocks(index: pd.Index) -> list[NDArray]:
    """Readings of the index as integers, on one of which it may be regular."""
    if isinstance(index, pd.PeriodIndex):
        return [index.asi8]
    if isinstance(index, pd.DatetimeIndex):
        return _date_clocks(index)
    if index.inferred_type != "integer" or isinstance(index, pd.RangeIndex) or index.hasnans:
        return []
    return [index.to_numpy(dtype=np.int64)]


def _date_clocks(index: pd.DatetimeIndex) -> list[NDArray]:
    shortest_days = (index[1:] - index[:-1]).min() / pd.Timedelta(days=1)
    is_daily = SHORTEST_DAY < shortest_days < LONGEST_DAY
    if is_daily and (index.day_of_week < SATURDAY).all():
        return []  # trading days, for which a weekend is no gap

    elapsed_time = index.asi8
    wall_time = index.tz_localize(None).asi8
    if shortest_days > SHORTEST_MONTH:
        months = np.asarray(index.year * 12 + index.month)
        return [months, elapsed_time, wall_time]
    return [elapsed_time, wall_time]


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
