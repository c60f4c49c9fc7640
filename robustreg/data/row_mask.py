"""Which rows of the caller's data a model keeps."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import checks, columns, text
from robustreg.data.absorbed import Absorbed, named_factors, single_rows, without_gaps
from robustreg.data.order import is_named_like_time
from robustreg.data.sample import Labels, Sample
from robustreg.data.types import Columns, Missing

MOST_WAYS = 2
SECOND_GROUPS = "the second column of groups"


class RowMask:
    """The one mask of rows that every column of a model goes through.

    It starts from all n rows, or from the positions `chosen`. Its length is the number still in.
    """

    def __init__(self, n: int, index: pd.Index | None, missing: Missing, chosen: NDArray | None = None) -> None:
        self.n = n
        self.index = index
        self.dropped = 0  # rows with a missing value
        self.drop_missing = checks.option("missing", missing, get_args(Missing)) == "drop"
        self.extras: dict[str, pd.Series] = {}  # weights and groups, for all n rows
        self._factors: dict[str, tuple[NDArray, pd.Index]] = {}  # absorbed: all n rows' codes, and their labels
        self._single: NDArray = np.arange(0)  # the rows left out for being alone in a level
        self._kept = None if chosen is not None and np.array_equal(chosen, np.arange(n)) else chosen

        if n == 0:
            raise ValueError("there are no rows to fit")
        if len(self) == 0:
            raise ValueError("there are no rows to fit: subset selects none")

    def __len__(self) -> int:
        return self.n if self._kept is None else len(self._kept)

    @property
    def keeps_all(self) -> bool:
        """Whether the rows are all the caller's, each once."""
        return self._kept is None

    @property
    def kept(self) -> NDArray:
        """The positions of the rows still in."""
        return np.arange(self.n) if self._kept is None else self._kept

    @property
    def labels(self) -> pd.Index:
        """Their index labels, or else their positions."""
        labels = pd.RangeIndex(self.n) if self.index is None else self.index
        return labels if self._kept is None else labels[self._kept]

    def drop(self, missing: NDArray, name: str) -> bool:
        """Leave out the kept rows marked `missing`. Returns whether there were any."""
        if not missing.any():
            return False
        if not self.drop_missing:
            label = self.labels[missing.argmax()]
            raise ValueError(f"{name} is missing (NaN) in row {label}: pass missing='drop' to leave such rows out")

        self._kept = self.kept[~missing]
        self.dropped += int(missing.sum())
        if len(self) == 0:
            raise ValueError(f"no rows are left after dropping those in which {name} is missing")
        return True

    def take(self, values: NDArray) -> NDArray:
        """The kept rows of an array that has all n."""
        return values if self.keeps_all else values[self.kept]

    def add_extras(self, extras: Mapping[str, Columns | None], frame: pd.DataFrame | None = None) -> None:
        """Align weights, groups and absorbed factors with the rows, and leave out those where they are missing."""
        for name, values in {**extras, **_two_ways(extras.get("groups"), frame)}.items():
            if values is None or name == "absorb":
                continue
            if isinstance(values, str):
                values = columns.named(frame, values, argument=name)

            column = columns.aligned(values, name, self.n, self.index, needed=self.kept)
            self.extras[name] = column
            self.drop(self.take(column.isna().to_numpy()), name)

        if extras.get("absorb") is not None:
            for name, values in named_factors(extras["absorb"], frame).items():
                column = columns.aligned(values, f"absorb ({name})", self.n, self.index, needed=self.kept)
                self._factors[name] = _coded(column)
                self.drop(self.take(self._factors[name][0] < 0), name)

    @property
    def absorbs(self) -> bool:
        """Whether there are absorbed factors."""
        return bool(self._factors)

    @property
    def absorbed_codes(self) -> list[NDArray]:
        """Of each absorbed factor, at the kept rows."""
        return [self.take(codes) for codes, _ in self._factors.values()]

    @property
    def units(self) -> pd.Series | None:
        """For all n rows, what may be the units of a panel: the groups or an absorbed factor, unless they are time."""
        groups = self.extras.get("groups")
        if groups is not None and not is_named_like_time(groups.name):
            return groups
        for name, (codes, _) in self._factors.items():
            if not is_named_like_time(name):
                return pd.Series(codes)
        return None

    def drop_single_rows(self) -> bool:
        """Leave out the rows that are alone in a level of an absorbed factor. Returns whether there were any."""
        if not self._factors:
            return False
        counted = self._checked_weights(n_columns=0) > 0 if "weights" in self.extras else np.ones(len(self), dtype=bool)
        single = single_rows(self.absorbed_codes, counted)
        if single.all():
            raise ValueError(
                f"absorbing {checks.listing(list(self._factors))} leaves no rows: each is alone in some level, whose "
                "effect would fit it exactly. Absorb factors whose levels recur, such as firms or years"
            )
        if single.any():
            self._single = np.concatenate([self._single, self.kept[single]])
            self._kept = self.kept[~single]
        return bool(single.any())

    def sample(self, endog: NDArray, exog: NDArray, endog_name: str, labels: Labels) -> Sample:
        """A sample from checked arrays of the kept rows, with its weights and groups."""
        sample = Sample(
            endog=endog,
            exog=exog,
            endog_name=endog_name,
            labels=labels,
            index=None if self.index is None else self.labels,
            places=None if self.keeps_all else self.kept,
            n_dropped=self.dropped,
        )
        if "weights" in self.extras:
            sample.weights = self._checked_weights(n_columns=exog.shape[1])
        if "groups" in self.extras:
            sample.groups, sample.group_labels = self._coded_groups("groups")
        if SECOND_GROUPS in self.extras:
            sample.second_groups, sample.second_group_labels = self._coded_groups(SECOND_GROUPS)
        if self._factors:
            sample.absorbed = self._absorbed()
            sample.absorbed.warn_of_periods_as_clusters()
            if sample.absorbed.gives_groups:
                sample.groups = sample.absorbed.codes[0]
                sample.group_labels = sample.absorbed.levels[0]
        return sample

    def _absorbed(self) -> Absorbed:
        factors = [without_gaps(self.take(codes), levels) for codes, levels in self._factors.values()]
        for name, (_, levels) in zip(self._factors, factors):
            _warn_of_spellings(levels, name, unit="level")
        return Absorbed(
            names=list(self._factors),
            codes=[codes for codes, _ in factors],
            levels=[levels for _, levels in factors],
            single_levels=[levels[np.unique(codes[self._single])] for codes, levels in self._factors.values()],
            n_single=len(self._single),
            gives_groups="groups" not in self.extras,
        )

    def _checked_weights(self, n_columns: int) -> NDArray:
        given = self.extras["weights"].take(self.kept)
        weights = np.array(columns.as_floats(given, "weights"))
        columns.refuse_extremes(weights, ["weights"], self.labels)

        if weights.min() < 0:
            label = self.labels[weights.argmin()]
            raise ValueError(f"weights must not be negative, but row {label} has {weights.min():g}")
        n_positive = np.count_nonzero(weights)
        if n_positive < n_columns:
            raise ValueError(f"there are fewer rows with positive weights ({n_positive}) than columns ({n_columns})")
        return weights

    def _coded_groups(self, name: str) -> tuple[NDArray, pd.Index]:
        """Each kept row's code from 0, and the sorted labels that the codes stand for."""
        codes, labels = _coded(self.extras[name].take(self.kept))
        _warn_of_spellings(labels, name, unit="group")
        return codes, labels


def _coded(column: pd.Series) -> tuple[NDArray, pd.Index]:
    """Codes from 0, or -1 for a missing value, and the sorted labels that they stand for."""
    values = columns.as_labels(column)
    if values.dtype == "category":
        values = values.astype(object)  # so that the codes do not depend on the categories' order
    codes, labels = pd.factorize(values, sort=True)
    return codes, pd.Index(labels)


def _warn_of_spellings(labels: pd.Index, name: str, unit: str) -> None:
    if labels.dtype.kind not in "iufbM":
        text.warn_of_spellings(labels, name, unit=unit)


def _two_ways(groups: Any, frame: pd.DataFrame | None) -> dict[str, Columns]:
    """Each column of `groups`, if it has several: a frame, a matrix, or a list of names or of columns."""
    if columns.is_polars(groups) and len(groups.shape) == 2:
        ways = groups.get_columns()
    elif isinstance(groups, pd.DataFrame):
        ways = [column for _, column in groups.items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple) and 0 < len(groups) <= MOST_WAYS + 1 and not columns.are_tuples(groups):
        are_names = frame is not None and len(groups) != len(frame) and all(isinstance(way, str) for way in groups)
        if not are_names and not all(np.ndim(way) == 1 for way in groups):
            return {}
        ways = list(groups)
    else:
        return {}

    if len(ways) > MOST_WAYS:
        raise ValueError(f"groups has {len(ways)} columns; rows can be clustered in one way or two")
    return dict(zip(("groups", SECOND_GROUPS), ways))
