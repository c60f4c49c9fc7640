"""The checked data of a model: its rows, its absorbed factors and its whitened design."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self, TypeAlias, TypeVar, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import checks, columns
from robustreg.data.caveats import warn
from robustreg.data.censoring import Limits, checked_events, checked_limits, read_column
from robustreg.data.order import is_named_like_time
from robustreg.data.types import Columns, Frame, Missing
from robustreg.data.warnings import UnavailableError
from robustreg.solvers.factors import Factors
from robustreg.solvers.whitening import ColumnSpace, Whitened, whiten
from robustreg.solvers.within import whiten_within

MOST_FACTORS = 10
EFFECTS_ALONE = "The model has no regressors. The estimated fixed effects are in res.effects, without standard errors."
TIME_NAMES = ("year", "yr", "quarter", "qtr", "month", "week", "day", "date", "time", "period", "wave", "t")


#: Columns' labels as the user gave them, which may be anything that pandas allows.
Labels: TypeAlias = list[Any]

_NO_ROWS = np.zeros(0)
Values = TypeVar("Values", NDArray, NDArray | None)

MOST_WAYS = 2
CENSORING = ("censored", "event")
SECOND_GROUPS = "the second column of groups"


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
    limits: Limits | None = None  # at which the response is censored
    event: NDArray | None = None  # for survival times: false where the time is censored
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
            raise UnavailableError(
                "this needs the data in memory, but remove_data() has removed them, or they are in a Dask frame: fit "
                "the model again, to data in memory"
            )
        return self

    def require_tall(self) -> Self:
        """The sample itself, for a fit that needs its rows, and as many of them as it has columns."""
        n = len(self.used(self.endog))
        columns = max(self.exog.shape[1], 0 if self.instrument is None else self.instrument.shape[1])
        if n < columns:
            which = "" if n == len(self.endog) else " with positive weights"
            raise ValueError(
                f"there are fewer observations{which} ({n:,}) than coefficients ({columns:,}): use a smaller model, "
                "or fit_regularized of QuantileRegression or HuberRegression"
            )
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

    def is_censored(self) -> NDArray:
        """Whether the response of each row that has a positive weight is known to be censored."""
        if self.event is not None:
            return ~self.used(self.event)
        y = self.used(self.endog)
        if self.limits is None:
            return np.zeros(len(y), dtype=bool)
        return np.asarray((self.used(self.limits.by_row(len(self.endog))) == y[:, None]).any(axis=1))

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
            limits=None if self.limits is None else self.limits.without_rows(),
            event=None if self.event is None else _NO_ROWS,
            source=None,
            removed=True,
        )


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
            entries["Singletons dropped"] = str(self.n_single)
        return entries

    def notes(self, *, is_clustered: bool) -> list[str]:
        """Its notes in a summary."""
        note = "The estimated fixed effects are in res.effects."
        if self.gives_groups and is_clustered:
            note += f" Standard errors are clustered by {self.names[0]}; pass groups= to cluster by another variable."
        return [note]

    def warn_of_periods_as_clusters(self) -> None:
        """Errors persist within units, and clusters of periods do not allow for that."""
        if self.gives_groups and len(self.names) > 1 and _is_time(self.names[0], self.levels[0]):
            warn("clustered-by-time", name=self.names[0])


def _is_time(name: str, levels: pd.Index) -> bool:
    return isinstance(levels, pd.DatetimeIndex | pd.PeriodIndex) or name.lower() in TIME_NAMES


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
        self._censoring: dict[str, Any] = {}  # as given. It leaves out no row, and so is read once they are known
        self._frame: pd.DataFrame | None = None
        self._single: NDArray = np.arange(0)  # the rows left out for being alone in a level
        self._kept = None if chosen is not None and np.array_equal(chosen, np.arange(n)) else chosen

        if n == 0:
            raise ValueError("there are no observations to fit")
        if len(self) == 0:
            raise ValueError("there are no observations to fit: subset selects none")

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
            raise ValueError(
                f"{name} is missing (NaN) in row {label}: pass missing='drop' to drop incomplete observations"
            )

        self._kept = self.kept[~missing]
        self.dropped += int(missing.sum())
        if len(self) == 0:
            raise ValueError(f"no observations are left after dropping those in which {name} is missing")
        return True

    def take(self, values: NDArray) -> NDArray:
        """The kept rows of an array that has all n."""
        return values if self.keeps_all else values[self.kept]

    def add_extras(self, extras: Mapping[str, Columns | None], frame: pd.DataFrame | None = None) -> None:
        """Align weights, groups and absorbed factors with the rows, and leave out those where they are missing."""
        self._censoring = {name: extras[name] for name in CENSORING if extras.get(name) is not None}
        self._frame = frame
        for name, values in {**extras, **_two_ways(extras.get("groups"), frame)}.items():
            if values is None or name in ("absorb", *CENSORING):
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
        counted = self._checked_weights() > 0 if "weights" in self.extras else np.ones(len(self), dtype=bool)
        single = single_rows(self.absorbed_codes, counted)
        if single.all():
            raise ValueError(
                f"absorbing {checks.listing(list(self._factors))} leaves no observations: all are singleton "
                "observations, which their fixed effects would fit exactly. Absorb factors whose levels recur, such as "
                "firms or years"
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
            sample.weights = self._checked_weights()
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
        if self._censoring:
            self._add_censoring(sample)
        return sample

    def _add_censoring(self, sample: Sample) -> None:
        if len(self._censoring) > 1:
            raise ValueError(
                "give censored= or event=, not both: censored= is for limits that are known for every observation, "
                "and event= for survival times whose censoring is seen only when it happens"
            )
        read = partial(read_column, frame=self._frame, n=self.n, index=self.index, kept=self.kept)
        if "event" in self._censoring:
            sample.event = checked_events(self._censoring["event"], read, self.labels)
        else:
            sample.limits = checked_limits(
                self._censoring["censored"], read, sample.endog, sample.endog_name, self.labels
            )
        if sample.is_censored().all():
            cure = "check the limits" if sample.event is None else "event must be true where the event was observed"
            raise ValueError(f"every value of {sample.endog_name} is censored, so no quantile is identified: {cure}")

    def _absorbed(self) -> Absorbed:
        factors = [without_gaps(self.take(codes), levels) for codes, levels in self._factors.values()]
        for name, (_, levels) in zip(self._factors, factors):
            columns.warn_of_spellings(levels, name, unit="level")
        return Absorbed(
            names=list(self._factors),
            codes=[codes for codes, _ in factors],
            levels=[levels for _, levels in factors],
            single_levels=[levels[np.unique(codes[self._single])] for codes, levels in self._factors.values()],
            n_single=len(self._single),
            gives_groups="groups" not in self.extras,
        )

    def _checked_weights(self) -> NDArray:
        given = self.extras["weights"].take(self.kept)
        weights = np.array(columns.as_floats(given, "weights"))
        columns.refuse_extremes(weights, ["weights"], self.labels)

        if weights.min() < 0:
            label = self.labels[weights.argmin()]
            raise ValueError(f"weights must not be negative, but row {label} has {weights.min():g}")
        if not weights.any():
            raise ValueError("there are no observations with positive weights")
        return weights

    def _coded_groups(self, name: str) -> tuple[NDArray, pd.Index]:
        """Each kept row's code from 0, and the sorted labels that the codes stand for."""
        codes, labels = _coded(self.extras[name].take(self.kept))
        columns.warn_of_spellings(labels, name, unit="group")
        return codes, labels


def _coded(column: pd.Series) -> tuple[NDArray, pd.Index]:
    """Codes from 0, or -1 for a missing value, and the sorted labels that they stand for."""
    values = columns.as_labels(column)
    if values.dtype == "category":
        values = values.astype(object)  # so that the codes do not depend on the categories' order
    codes, labels = pd.factorize(values, sort=True)
    return codes, pd.Index(labels)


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
        raise ValueError(f"groups has {len(ways)} columns, but only one-way and two-way clustering are supported")
    return dict(zip(("groups", SECOND_GROUPS), ways))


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


#: A message describes this many dependent columns, and counts the rest.
DEPENDENCIES_SHOWN = 4


def whitened_design(sample: Sample, *, full_rank: bool = True) -> Whitened:
    """The whitened design of the rows that have a positive weight, less its fit by any absorbed effects."""
    x, factors = sample.used(sample.exog), sample.factors()
    design = whiten(x) if factors is None else whiten_within(x, factors, sample.used(sample.weights))
    has_only_zeros = design.space.rank == 0 and sample.exog.shape[1] > 0
    if has_only_zeros and sample.absorbed is not None:
        raise ValueError(
            f"no regressor is left to fit: {describe_dependence(design.space, sample.names, sample.absorbed)}"
        )
    if has_only_zeros:
        raise ValueError("every column of the design is zero")
    if full_rank:
        require_full_rank(design.space, sample.names, "the design", sample.absorbed)
    if design.factors is not None and design.rank >= len(design.z):
        raise ValueError(f"the effects and regressors fit all {len(design.z):,} rows exactly: absorb fewer factors")
    return design


def require_full_rank(space: ColumnSpace, names: list[str], what: str, absorbed: Absorbed | None = None) -> None:
    """Refuse dependent columns, by name."""
    if space.rank < len(names):
        dependence = describe_dependence(space, names, absorbed)
        cure = "Drop one of them" if absorbed is None else "Leave out such terms: write a:b, and not a * b, if need be"
        raise ValueError(f"{what} has linearly dependent columns: {dependence}. {cure}")


def describe_dependence(space: ColumnSpace, names: list[str], absorbed: Absorbed | None = None) -> str:
    """Which columns are combinations of which."""
    parts = []
    for column, others in space.dependencies():
        if others:
            sources = checks.listing([names[other] for other in others])
            parts.append(f"{names[column]} is a combination of {sources}" + " and the effects" * (absorbed is not None))
        elif absorbed is not None:
            parts.append(f"{names[column]} {_explained_by(absorbed.names)}")
        else:
            parts.append(f"{names[column]} is all zero")

    shown = parts[:DEPENDENCIES_SHOWN]
    if len(parts) > len(shown):
        shown.append(f"and {len(parts) - len(shown)} more")
    return "; ".join(shown)


def _explained_by(factors: list[str]) -> str:
    if len(factors) == 1:
        return f"is constant within each {factors[0]}, whose effects absorb it"
    return f"is constant within each {' or '.join(factors)}, or is a sum of such parts, so the effects absorb it"
