"""Rows as a time series: their places in time, and the Bartlett long-run matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.base import checks
from robustreg.base.sample import Sample


def time_places(sample: Sample) -> NDArray:
    """Each row's place in time, counted from the first. Gaps stay gaps.

    A gap is a row left out of the model, or a period absent from a PeriodIndex or from a regular
    DatetimeIndex. Irregular dates, such as trading days, are taken as consecutive.
    """
    places, index = sample.times - sample.times[0], sample.index
    if index is not None and index.inferred_type in ("date", "datetime"):
        index = pd.DatetimeIndex(index)
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) or len(index) < 2:
        return places
    if not index.is_monotonic_increasing:
        row = int(np.argmin(index[1:] >= index[:-1])) + 1
        raise ValueError(f"rows must be in time order, but {index[row]} follows {index[row - 1]}: use sort_index()")
    steps = _regular_steps(index)
    return places if steps is None else np.r_[0, np.cumsum(np.maximum(steps, np.diff(places)))]


def _regular_steps(index: Any) -> NDArray | None:
    """The number of periods between neighbours, if nine in ten are one period apart."""
    if isinstance(index, pd.PeriodIndex):
        steps = np.diff(index.asi8)
        return steps // np.gcd.reduce(steps) if steps.all() else None
    clocks = [index.asi8, index.tz_localize(None).asi8]
    if (np.diff(index[:50].asi8) > 0).all() and index[1] - index[0] >= pd.Timedelta(days=28):
        clocks.insert(0, np.asarray(index.year * 12 + index.month))
    for clock in clocks:
        steps = np.diff(clock)
        unit = steps.min()
        if unit > 0 and not (steps % unit).any() and np.mean(steps == unit) >= 0.9:
            return steps // unit
    return None


def checked_lags(maxlags: Any, n: int) -> int:
    """`maxlags`, or by default Newey and West's 4 (n / 100)^(2/9)."""
    if maxlags is None:
        return min(int(4 * (n / 100) ** (2 / 9)), n - 1)
    return checks.integer("maxlags", maxlags, 0, n - 1)


def shortened(times: NDArray, lags: int) -> NDArray:
    """The same times with each gap cut to the length that no lag spans."""
    return np.r_[0, np.cumsum(np.minimum(np.diff(times), lags + 1))].astype(np.intp)


def bartlett_root(scores: NDArray, times: NDArray, lags: int) -> NDArray:
    """A matrix S such that ``S.T @ S`` is the sum over t, u of ``(1 - |t - u| / (lags + 1))+ g_t g_u'``."""
    times, width = shortened(times, lags), lags + 1
    running = np.zeros((times[-1] + 2 * width, scores.shape[1]))
    running[times + width] = scores
    np.cumsum(running, axis=0, out=running)
    return (running[width:] - running[:-width]) / np.sqrt(width)
