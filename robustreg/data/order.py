"""Whether an index shows that the rows are not one series in time order."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data.caveats import warn
from robustreg.data.columns import DATE

#: Whole numbers in this range, in a level of a MultiIndex, are years.
YEARS = (1500, 2200)
TIME_NAMES = re.compile(r"t|time|date|period|wave|year|yr", re.IGNORECASE)
#: A level with such a name, beside the years, makes one series and not a panel.
PARTS_OF_A_YEAR = re.compile(r"q|qtr|quarter|m|mon|month|week|day|half|season|period", re.IGNORECASE)
#: A year that is repeated this often, in order, is that of quarterly or monthly readings.
READINGS_A_YEAR = (4, 12)
#: Text is taken for dates only if this many labels from its start all look like one.
FIRST_LABELS = 5


@dataclass
class Disorder:
    """How the rows depart from one series in time order."""

    dates: pd.Index  # of each row
    is_panel: bool  # dates are repeated
    description: str
    cure: str = ""  # for an error, if the dates are out of order

    @property
    def other_order(self) -> NDArray:
        """The rows by date, with those of one date reversed. Only a wrong lag changes under it."""
        ranks = pd.factorize(self.dates, sort=True)[0]
        return np.lexsort((-np.arange(len(ranks)), ranks))


def dates_of(index: pd.Index) -> pd.Index | None:
    """The index as dates, if it holds any: also as text, as numbers named like time, or as one level of several."""
    if isinstance(index, pd.MultiIndex):
        return _time_level(index)
    return index if _counts_time(index) else calendar_dates(index)


def is_named_like_time(name: object) -> bool:
    """Whether it is a usual name for years or periods."""
    return bool(TIME_NAMES.fullmatch(str(name)))


def _counts_time(index: pd.Index) -> bool:
    """Whether it is a plain index of numbers, such as years, that date the rows."""
    if index.dtype.kind not in "iuf" or not is_named_like_time(index.name) or index.hasnans or not len(index):
        return False
    return not (index.is_monotonic_increasing and index.value_counts().max() in READINGS_A_YEAR)


def calendar_dates(index: pd.Index) -> pd.Index | None:
    """The labels as dates, if they are dates, periods or dates as text."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index
    if index.dtype.kind in "iufb" or not len(index):
        return None
    if index.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(index)
    if all(isinstance(label, str) and DATE.fullmatch(label) for label in index[:FIRST_LABELS]):
        return _parsed(index)
    return None


def disorder_of(index: pd.Index | None) -> Disorder | None:
    """None if the rows are in order, or the index says nothing of time."""
    dates = None if index is None else dates_of(index)
    if index is None or dates is None:
        return None
    if not dates.is_unique:
        date = dates[dates.duplicated()][0]
        return Disorder(dates, True, f"the date {date} is repeated, as in a panel")
    if dates.is_monotonic_increasing:
        return None

    row = int(np.argmin(dates[1:] >= dates[:-1])) + 1
    is_text = isinstance(index[0], str)
    cure = "convert the index with pandas.to_datetime, and use sort_index()" if is_text else "use sort_index()"
    return Disorder(dates, False, f"{index[row]} follows {index[row - 1]}", cure)


def require_one_series(index: pd.Index) -> None:
    """Refuse rows whose dates are out of order, or are those of several series."""
    disorder = None if _counts_time(index) else disorder_of(index)
    if disorder is None:
        return
    if not disorder.is_panel:
        raise ValueError(f"the observations must be in time order, but {disorder.description}: {disorder.cure}")
    raise ValueError(
        f"the observations must be one series in time order, but {disorder.description}. For a panel, give the units "
        "as groups instead. If these are successive observations of one series, use reset_index()"
    )


def warn_of_numbered_disorder(index: pd.Index | None) -> None:
    """The same for plain numbers. Only their name says that they are dates, which is too little for a refusal."""
    disorder = disorder_of(index) if index is not None and _counts_time(index) else None
    if disorder is not None:
        advice = "panel" if disorder.is_panel else "sort"
        warn("not-one-series", advice, method="This method takes", disorder=disorder.description)


def _parsed(labels: pd.Index) -> pd.Index | None:
    """Text as dates. 01/02/2024 has two readings, and one that is in order is preferred."""
    readings = []
    for dayfirst in (False, True):
        if dayfirst and re.match(r"\s*\d{4}", labels[0]):
            break
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas warns as it guesses the format
            try:
                readings.append(pd.DatetimeIndex(pd.to_datetime(labels, dayfirst=dayfirst, utc=True)).tz_localize(None))
            except (ValueError, TypeError):
                continue
    in_order = [dates for dates in readings if dates.is_monotonic_increasing]
    return next(iter(in_order + readings), None)


def _time_level(index: pd.MultiIndex) -> pd.Index | None:
    levels = [index.get_level_values(number) for number in range(index.nlevels)]
    for level in levels:
        dates = calendar_dates(level)
        if dates is not None:
            return dates

    for number, level in enumerate(levels):
        if level.dtype.kind != "i":
            continue
        others = levels[:number] + levels[number + 1 :]
        are_years = YEARS[0] <= level.min() and level.max() <= YEARS[1]
        if are_years and all(_is_part_of_year(other, after=number == 0) for other in others):
            return None
        if are_years or is_named_like_time(level.name):
            return level
    return None


def _is_part_of_year(level: pd.Index, *, after: bool) -> bool:
    if level.name is not None:
        return bool(PARTS_OF_A_YEAR.fullmatch(str(level.name)))
    return after and level.dtype.kind == "i" and set(level) in (set(range(1, 5)), set(range(1, 13)))
