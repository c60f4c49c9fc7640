"""patsy's stateful transforms, such as ``center`` and ``bs``. They alone learn from the rows that are kept."""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.formula import alignment
from robustreg.formula.expression import missing_rows

#: These arguments never have a value for each row, whatever their length.
KNOTS = ("knots", "boundary_knots")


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
            is_data = key in (0, "x") and alignment.is_elsewhere(value, index)
            self.given[key] = alignment.matched(value, index, code) if is_data else value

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
                f"{x[needed[0]]:g}: fit with a wider lower_bound and upper_bound, or use ns(), which extrapolates"
            )
        return outside
