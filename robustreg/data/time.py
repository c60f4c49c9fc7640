"""Rows as a time series: their places in time."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data.caveats import warn
from robustreg.data.order import dates_of, require_one_series, warn_of_numbered_disorder
from robustreg.data.panels import panel_evidence
from robustreg.data.sample import Sample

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
        raise ValueError("rows must be one series in time order, but subset repeats some of them")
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
