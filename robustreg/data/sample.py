"""The checked data of a model: float64 arrays of the rows kept, with their names."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data.absorbed import Absorbed
from robustreg.data.types import Frame
from robustreg.data.warnings import UnavailableError
from robustreg.solvers.factors import Factors

#: Columns' labels as the user gave them, which may be anything that pandas allows.
Labels: TypeAlias = list[Any]

_NO_ROWS = np.zeros(0)
Values = TypeVar("Values", NDArray, NDArray | None)


@dataclass
class Sample:
    """The arrays belong to the sample alone, so later changes to the caller's data cannot reach them."""

    endog: NDArray
    exog: NDArray
    endog_name: str
    labels: Labels  # of the columns of exog
    index: pd.Index | None  # of the rows kept; None for plain arrays
    places: NDArray | None  # their positions in the data, if any row was left out
    n_dropped: int  # rows with a missing value
    weights: NDArray | None = None
    groups: NDArray | None = None  # codes from 0
    group_labels: pd.Index | None = None
    instrument: NDArray | None = None
    instrument_labels: Labels | None = None
    formula: str | None = None
    removed: bool = False
    leverage_weighted: bool = False  # the weights include those against outlying regressors
    second_groups: NDArray | None = None  # a second way of clustering the rows
    second_group_labels: pd.Index | None = None
    absorbed: Absorbed | None = None
    # The caller's own data, which are not copied, and are read only for warnings.
    source: Frame | None = field(default=None, repr=False, metadata={"saved": False})

    @property
    def names(self) -> list[str]:
        """The labels of the columns of exog, as text."""
        return [str(label) for label in self.labels]

    @property
    def times(self) -> NDArray:
        """Each row's position in the caller's data."""
        return np.arange(len(self.endog)) if self.places is None else self.places

    def row_label(self, row: int) -> Hashable:
        """What the caller knows a row by: its index label, or else its position in the data."""
        if self.index is None:
            return int(self.times[row])
        return self.index[row]

    def require_rows(self) -> Self:
        """The sample itself, for work that needs its rows."""
        if self.removed:
            raise UnavailableError("this needs the data, which remove_data() has removed: fit the model again")
        return self

    def used(self, values: Values) -> Values:
        """The rows of `values` that have a positive weight. None stays None."""
        weights = self.require_rows().weights
        if values is None or weights is None or weights.min() > 0:
            return values
        return values[weights > 0]

    def clusterings(self) -> list[NDArray]:
        """For each way of clustering: codes from 0, without gaps, of the rows that have a positive weight."""
        found = []
        for groups in (self.groups, self.second_groups):
            if groups is not None:
                codes = self.used(groups)
                found.append(codes if codes is groups else np.unique(codes, return_inverse=True)[1])
        return found

    def factors(self) -> Factors | None:
        """Those that are absorbed, at the rows that have a positive weight."""
        if self.absorbed is None:
            return None
        return Factors([self.used(codes) for codes in self.absorbed.codes])

    def cluster_label(self, row: int, way: int) -> Hashable:
        """What the caller knows a row's cluster by, in the first way (0) or the second (1)."""
        groups = self.second_groups if way else self.groups
        labels = self.second_group_labels if way else self.group_labels
        assert groups is not None and labels is not None
        return labels[groups[row]]

    def without_rows(self) -> Self:
        """What is left of the sample after ``remove_data``."""
        return replace(
            self,
            endog=_NO_ROWS,
            exog=_NO_ROWS,
            index=None if self.index is None else pd.RangeIndex(0),
            places=None,
            weights=None if self.weights is None else _NO_ROWS,
            groups=None if self.groups is None else _NO_ROWS,
            group_labels=None,
            second_groups=None if self.second_groups is None else _NO_ROWS,
            second_group_labels=None,
            instrument=None if self.instrument is None else _NO_ROWS,
            absorbed=None if self.absorbed is None else self.absorbed.without_rows(),
            source=None,
            removed=True,
        )
