"""One factor of a formula: a Python expression over columns and the caller's names."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy.builtins
from numpy.typing import NDArray

from robustreg.data.opaque import Opaque
from robustreg.formula.splines import ns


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
    if isinstance(value, Marked):
        value = value.data
    is_float = isinstance(value, np.ndarray) and value.dtype == np.float64
    missing = np.isnan(value) if is_float else np.asarray(pd.isna(value))
    if missing.ndim == 1:
        return missing
    return missing[:, 0] if missing.shape[1:] == (1,) else np.asarray(missing.reshape(len(missing), -1).any(axis=1))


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
