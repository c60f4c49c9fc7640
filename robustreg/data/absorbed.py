"""The factors that a model absorbs: reading them, and leaving out the rows that they fit perfectly."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import checks, columns
from robustreg.data.caveats import warn
from robustreg.data.types import Columns

MOST_FACTORS = 10
EFFECTS_ALONE = "The model has no regressors. Its absorbed effects are in res.effects, and have no standard errors."
TIME_NAMES = ("year", "yr", "quarter", "qtr", "month", "week", "day", "date", "time", "period", "wave", "t")


@dataclass(frozen=True)
class Absorbed:
    """The factors of a sample. Every level has two or more rows with a positive weight."""

    names: list[str]
    codes: list[NDArray]  # of each factor, from 0 and without gaps
    levels: list[pd.Index]  # the labels that the codes stand for
    single_levels: list[pd.Index]  # those that had a row which was left out for being alone
    n_single: int  # rows left out for being alone in a level
    gives_groups: bool  # whether the first factor clusters the rows, since the user gave no groups

    def without_rows(self) -> Self:
        """What is left after ``remove_data``. The levels stay, since they name the effects."""
        return replace(self, codes=[codes[:0].copy() for codes in self.codes])

    def facts(self) -> dict[str, str]:
        """Its entries at the top of a summary."""
        entries = {"Absorbed": ", ".join(f"{name} ({len(levels)})" for name, levels in zip(self.names, self.levels))}
        if self.n_single:
            entries["Rows dropped (single)"] = str(self.n_single)
        return entries

    def notes(self, *, is_clustered: bool) -> list[str]:
        """Its notes in a summary."""
        note = "The absorbed effects are in res.effects."
        if self.gives_groups and is_clustered:
            note += f" The clusters are the levels of {self.names[0]}; groups= chooses others."
        return [note]

    def warn_of_periods_as_clusters(self) -> None:
        """Errors persist within units, and clusters of periods do not allow for that."""
        if self.gives_groups and len(self.names) > 1 and _is_time(self.names[0], self.levels[0]):
            warn("clustered-by-time", name=self.names[0])


def _is_time(name: str, levels: pd.Index) -> bool:
    return isinstance(levels, pd.DatetimeIndex | pd.PeriodIndex) or name.lower() in TIME_NAMES


def named_factors(absorb: Any, frame: pd.DataFrame | None) -> dict[str, Columns]:
    """Each factor's values by name, from one or several names or columns, a frame, a matrix or a dict."""
    if columns.is_polars(absorb):
        absorb = absorb.get_columns() if len(absorb.shape) == 2 else [absorb]
    if isinstance(absorb, pd.DataFrame | dict):
        factors = [(str(name), values) for name, values in absorb.items()]
    else:
        given = _each_factor(absorb, frame)
        factors = [_named(values, number, frame) for number, values in enumerate(given, start=1)]

    names = [name for name, _ in factors]
    if len(names) > MOST_FACTORS:
        raise ValueError(f"absorb has {len(names):,} factors; the limit is {MOST_FACTORS}")
    if len(set(names)) < len(names):
        raise ValueError(f"absorb has the same name twice, in {checks.listing(names)}")
    return dict(factors)


def single_rows(codes: list[NDArray], counted: NDArray) -> NDArray:
    """A mask of the rows whose level has fewer than two `counted` rows, also once others are left out.

    Its effect would fit such a row exactly, so the row says nothing of the slopes.
    """
    single = np.zeros(len(counted), dtype=bool)
    while True:
        found = np.zeros_like(single)
        for factor in codes:
            is_thin = np.bincount(factor, counted & ~single) < 2
            if is_thin.any():
                found |= is_thin[factor]
        if not (found & ~single).any():
            return single
        single |= found


def without_gaps(codes: NDArray, levels: pd.Index) -> tuple[NDArray, pd.Index]:
    """The same factor, less the levels that have no row."""
    is_seen = np.bincount(codes, minlength=len(levels)) > 0
    if is_seen.all():
        return codes, levels
    return (np.cumsum(is_seen) - 1)[codes], levels[is_seen]


def _each_factor(absorb: Any, frame: pd.DataFrame | None) -> list[Any]:
    if isinstance(absorb, np.ndarray) and absorb.ndim == 2:
        return list(absorb.T)
    if frame is not None and isinstance(absorb, pd.Index | np.ndarray) and len(absorb) <= MOST_FACTORS:
        absorb = absorb.tolist()
    if not isinstance(absorb, list | tuple) or columns.are_tuples(absorb):
        return [absorb]
    few = absorb[: MOST_FACTORS + 1]
    are_names = all(isinstance(each, str) for each in few) and (len(absorb) <= 2 or frame is not None)
    if frame is not None and len(absorb) == len(frame):
        are_names = are_names and all(name in frame.columns for name in few)
    are_columns = any(np.ndim(each) == 1 for each in few)
    return list(absorb) if are_names or are_columns else [absorb]


def _named(values: Any, number: int, frame: pd.DataFrame | None) -> tuple[str, Columns]:
    if isinstance(values, str):
        return values, columns.named(frame, values, argument="absorb")
    name = getattr(values, "name", None)
    return (f"factor {number}" if name in (None, "") else str(name)), values
