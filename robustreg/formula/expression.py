"""One factor of a formula: a Python expression, its inputs matched to the data, and its stateful transforms."""

from __future__ import annotations

import inspect
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy.builtins
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.data.columns import incomplete_rows
from robustreg.data.snapshots import Opaque
from robustreg.formula.splines import ns

#: These arguments never have a value for each row, whatever their length.
KNOTS = ("knots", "boundary_knots")


@dataclass
class Marked:
    """A categorical factor: what ``C(...)`` returns."""

    data: Any
    contrast: Any = None
    levels: Any = None

    def __post_init__(self) -> None:
        if isinstance(self.data, Marked):  # as in C(C(g), Sum)
            inner = self.data
            self.data = inner.data
            self.contrast = inner.contrast if self.contrast is None else self.contrast
            self.levels = inner.levels if self.levels is None else self.levels


#: A factor's values: a float matrix, or a series of levels.
Value: TypeAlias = NDArray | Marked
#: The names that every formula knows.
KNOWN = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"C": Marked, "np": np, "ns": ns}


@dataclass
class Expression:
    """A factor's code, and everything that it needs beside the rows, as that was at the fit."""

    code: str
    variables: list[Hashable] = field(default_factory=list)  # the columns that new data must have
    symbols: dict[str, Opaque] = field(default_factory=dict)  # the caller's functions and modules, by name
    constants: dict[str, Opaque] = field(default_factory=dict)  # the value of each part that reads no row, by its text
    categories: dict[Hashable, tuple[list[Any], bool]] = field(default_factory=dict)  # with whether they are ordered
    transforms: list[tuple[Opaque, dict[str, Any]]] = field(default_factory=list)  # each one's class and state
    rows_read: int | None = None  # the number of rows at the fit, if a row's value depends on the rest of them


@dataclass
class Inputs:
    """What an expression reads row by row: series with the labels `index`, or matrices."""

    values: dict[Hashable, Any]
    index: pd.Index

    def __len__(self) -> int:
        return len(self.index)

    def take(self, rows: NDArray) -> Inputs:
        """Some of the rows, in the order given."""
        return Inputs({name: value.take(rows, axis=0) for name, value in self.values.items()}, self.index[rows])

    def relabelled(self, index: pd.Index) -> Inputs:
        """The same rows under other labels."""
        values = {
            name: value.set_axis(index) if isinstance(value, pd.Series | pd.DataFrame) else value
            for name, value in self.values.items()
        }
        return Inputs(values, index)

    def replacing(self, changes: dict[Hashable, Any]) -> Inputs:
        """With other values for some inputs."""
        return Inputs(self.values | changes, self.index)

    def gaps(self) -> NDArray:
        """The rows in which some input is missing."""
        missing = np.zeros(len(self), dtype=bool)
        for value in self.values.values():
            missing |= missing_rows(value)
        return missing


def missing_rows(value: Any) -> NDArray:
    """The rows in which a factor's value, a series or a matrix has something missing."""
    return incomplete_rows(value.data if isinstance(value, Marked) else value)


def take(value: Value, rows: NDArray) -> Value:
    """Some rows of a factor's value."""
    if isinstance(value, Marked):
        return Marked(
            pd.Series(value.data.array.take(rows), copy=False, dtype=value.data.dtype), value.contrast, value.levels
        )
    return value.take(rows, axis=0)


def agree(first: Any, second: Any) -> NDArray:
    """The rows in which two values for the same rows are equal but for rounding, or both missing."""
    first, second = (value.data if isinstance(value, Marked) else value for value in (first, second))
    both_missing = missing_rows(first) & missing_rows(second)
    first, second = (np.asarray(value).reshape(len(value), -1) for value in (first, second))
    if first.shape != second.shape:
        return both_missing
    if first.dtype.kind in "fiub" and second.dtype.kind in "fiub":
        return both_missing | np.isclose(first, second, rtol=1e-9, atol=0).all(axis=1)
    return both_missing | (first.astype(str) == second.astype(str)).all(axis=1)


def is_labelled(value: object) -> bool:
    """Whether it has an index."""
    return isinstance(value, pd.Series | pd.DataFrame)


def is_elsewhere(value: Any, index: pd.Index) -> bool:
    """Whether it has labels, but not these in this order."""
    return is_labelled(value) and value.index is not index and not value.index.equals(index)


def has_default_labels(value: Any, n: int) -> bool:
    """Whether its labels are 0 to n - 1, as those of a series made from an array are."""
    return bool(value.index.equals(pd.RangeIndex(n)))


def matched(value: Any, index: pd.Index, code: str) -> Any:
    """A labelled result in the data's order. A row that it leaves out, as ``dropna`` does, is missing."""
    if value.index.nlevels > index.nlevels:
        raise ValueError(
            f"{code} has more index levels than the data, so its rows cannot be matched: "
            "end it with .droplevel(0), or use groupby(...).transform(...)"
        )
    if not (value.index.is_unique and index.is_unique):
        raise ValueError(f"{code} has other labels than the data, and some are repeated: use reset_index() first")

    foreign = value.index[~value.index.isin(index)]
    if len(foreign):
        raise ValueError(
            f"{code} must give one value for each row, but has the label {foreign[0]}, which is not among the data's"
        )
    return value.reindex(index)


class TransformError(ValueError):
    """A transform's refusal, already in the user's words."""


def kind_of(function: object) -> type | None:
    """The class behind a stateful transform; None for any other function."""
    return getattr(function, "__patsy_stateful_transform__", None)


class Call:
    """One call of a transform. It sees only the rows in which its arguments are not missing."""

    def __init__(self, arguments: tuple[Any, ...], keywords: dict[str, Any], index: pd.Index, code: str) -> None:
        self.index = index
        self.code = code
        self.given: dict[int | str, Any] = dict(enumerate(arguments))
        self.given.update(keywords)
        for key, value in self.given.items():
            is_data = key in (0, "x") and is_elsewhere(value, index)
            self.given[key] = matched(value, index, code) if is_data else value

        n = len(index)
        self.by_row = [key for key, value in self.given.items() if key not in KNOTS and np.shape(value)[:1] == (n,)]
        self.present = np.ones(n, dtype=bool)
        for key in self.by_row:
            self.present &= ~missing_rows(self.given[key])

    def learn(self, kind: type, kept: NDArray) -> tuple[Any, NDArray]:
        """A transform fitted to the rows `kept`, and those of them that it could use."""
        transform = kind()
        rows = kept if self.present.all() else kept[self.present[kept]]
        self._refuse_too_many_columns(transform, len(rows))
        self._at(transform.memorize_chunk, rows)
        transform.memorize_finish()
        return transform, rows

    def apply(self, transform: Any, kept: NDArray | None) -> Any:
        """Its value on all rows. NaN where an argument is missing, or outside a spline's range in a row not `kept`."""
        usable = self.present & ~self._outside_range(transform, kept)
        if usable.all():
            return self._at(transform.transform, None)

        rows = np.flatnonzero(usable)
        some = np.asarray(self._at(transform.transform, rows), dtype=float)
        values = np.full((len(usable), *some.shape[1:]), np.nan)
        values[rows] = some
        return pd.Series(values, self.index, copy=False) if values.ndim == 1 else pd.DataFrame(values, self.index)

    def _at(self, method: Any, rows: NDArray | None) -> Any:
        given = dict(self.given)
        n = len(self.index)
        if rows is not None and not (len(rows) == n and np.array_equal(rows, np.arange(n))):
            for key in self.by_row:
                given[key] = np.asarray(given[key]).take(rows, axis=0)
        arguments = [value for key, value in given.items() if isinstance(key, int)]
        return method(*arguments, **{key: value for key, value in given.items() if isinstance(key, str)})

    def _refuse_too_many_columns(self, transform: object, n: int) -> None:
        parameters = list(inspect.signature(transform.memorize_chunk).parameters)  # type: ignore[attr-defined]
        df = self.given.get("df", self.given.get(parameters.index("df"))) if "df" in parameters else None
        if isinstance(df, int | np.integer) and df > 0:
            try:
                checks.design_size(max(n, int(df)), int(df))
            except ValueError as error:
                raise TransformError(f"in {self.code}, {error}") from None

    def _outside_range(self, transform: object, kept: NDArray | None) -> NDArray:
        """The rows for which a B-spline has no value. New rows, and those that are kept, must have one."""
        if type(transform).__name__ != "BS":
            return np.zeros(len(self.index), dtype=bool)
        lowest, highest = vars(transform)["_all_knots"][[0, -1]]
        x = np.asarray(self.given[self.by_row[0]], dtype=float).ravel()
        outside = (x < lowest) | (x > highest)

        needed = np.flatnonzero(outside) if kept is None else kept[outside[kept]]
        if len(needed):
            raise TransformError(
                f"{self.code} is defined from {lowest:g} to {highest:g}, but row {self.index[needed[0]]} has "
                f"{x[needed[0]]:g}: use values in that range, fit with a wider lower_bound and upper_bound, "
                "or use ns(), which extrapolates"
            )
        return outside
