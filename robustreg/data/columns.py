"""Users' columns and frames as plain pandas and float64, and text in them that was meant as something else."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from robustreg._ext.rows import column_ranges
from robustreg.data.caveats import warn
from robustreg.data.checks import MAX_MAGNITUDE
from robustreg.data.types import Columns, Frame

#: A number as a spreadsheet may write it: with a currency, separators, a percent sign or accountants' brackets.
NUMBER = r"\s*[-+(\u2212]?[$€£¥]?\s*[-+]?[.,]?\d[\d.,'\s]*(?:[eE][-+]?\d+)?\s*[%$€£¥)]?\s*"
#: A number and its unit, such as "107 kg".
MEASUREMENT = r"\s*[-+]?\d[\d.,]*\s*(?:[^\W\d_]|°)[^\W\d_]{0,7}[./²³]?[^\W\d_]{0,3}\s*"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"(?:[ T]\d{1,2}:\d\d.*)?"
DATE = re.compile(
    rf"\s*(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?{_TIME}|\d\d?[-/.]\d\d?[-/.]\d{{2,4}}{_TIME}|[12]\d{{3}}[-/](?:0?[1-9]|1[0-2])"
    rf"|\d{{4}}[- ]?q[1-4]|(?:\d\d?[- ]?)?{_MONTH}[- ]?(?:\d\d?,? )?\d{{4}}|\d\d?[- ]{_MONTH}[- ]\d\d)\s*",
    re.IGNORECASE,
)
DECIMAL_COMMA = r"\s*[-+]?(?:\d+|\d{1,3}(?:\.\d{3})+),\d+\s*"
THOUSANDS_COMMA = r"\s*[-+]?\d{1,3}(?:,\d{3})+(?:\.\d+)?\s*"
#: Dates and measurements with no more values than this may well be the levels of a design, such as doses.
FEW_LEVELS = 10
#: What pandas, R, spreadsheets and databases write for a missing value. "None" is left out, being a usual level too.
MISSING_SPELLINGS = frozenset(["nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaT", "NULL", "null"])


#: The kinds of value, as pandas infers them, that can be held as float64.
_NUMERIC_KINDS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")
#: Integers of this size do not fit in int64.
INT64_LIMIT = 2**63
#: Floats hold every integer below this size.
EXACT_FLOATS = 2**53


class Ranges(NamedTuple):
    """The least and the greatest value of each column. The least is NaN if the column has a NaN."""

    least: NDArray
    greatest: NDArray

    @classmethod
    def of(cls, matrix: NDArray) -> Ranges:
        """The ranges of a float64 matrix."""
        return cls(*column_ranges(np.ascontiguousarray(matrix)))

    def first_constant(self) -> int | None:
        """The first column that has one value other than zero, if any."""
        is_constant = (self.least == self.greatest) & (self.least != 0)
        return int(is_constant.argmax()) if is_constant.any() else None


def is_dask(data: object) -> bool:
    """Without importing it."""
    return hasattr(data, "__dask_graph__") and hasattr(data, "map_partitions")


def is_polars(data: object) -> bool:
    """Whether this is a Polars object. Polars is never imported."""
    return type(data).__module__.startswith("polars.")


def from_polars(data: Any, wanted: Collection[str] | None = None) -> pd.DataFrame | pd.Series:
    """A Polars series, or the wanted columns of a frame, without needing pyarrow."""
    if hasattr(data, "collect"):
        raise TypeError("a Polars LazyFrame has no rows yet: pass frame.collect()")
    if hasattr(data, "columns"):
        converted = {name: from_polars(data[name]) for name in data.columns if wanted is None or name in wanted}
        return pd.DataFrame(converted, index=pd.RangeIndex(len(data)))

    if type(data.dtype).__name__ == "Enum":
        levels = data.dtype.categories.to_list()
        return pd.Series(pd.Categorical(data.to_list(), levels), name=data.name)
    if data.dtype.is_integer() and data.null_count() > 0:
        dtype = {"UInt64": "UInt64", "Int128": object, "UInt128": object}.get(str(data.dtype), "Int64")
        return pd.Series(data.to_list(), name=data.name, dtype=dtype)
    return pd.Series(data.to_numpy(), name=data.name)


def as_frame(data: Frame | Columns, wanted: Collection[str] | None = None) -> pd.DataFrame:
    """Named columns as a pandas frame. Those that are not `wanted` need not be converted."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_polars(data):
        return pd.DataFrame(from_polars(data, wanted))
    if isinstance(data, Mapping):
        return _from_mapping(data, wanted)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise TypeError(f"data must be a pandas or Polars frame or a dict of columns, not {type(data).__name__}")


def labels_of(data: Frame) -> list[Any]:
    """The names of all the columns."""
    if isinstance(data, np.ndarray):
        return list(data.dtype.names or [])
    if isinstance(data, Mapping):
        return list(data)
    return [] if hasattr(data, "collect") else list(getattr(data, "columns", []))


def _from_mapping(data: Mapping[str, Columns], wanted: Collection[str] | None) -> pd.DataFrame:
    columns = {name: _with_all_digits(data[name]) for name in data if wanted is None or name in wanted}
    if data and not columns:
        # A formula with no variables still needs the number of rows.
        first_column = next(iter(data.values()))
        return pd.DataFrame(index=pd.RangeIndex(np.size(first_column)))

    is_one_row = all(np.ndim(column) == 0 for column in columns.values())
    return pd.DataFrame(columns, index=[0] if is_one_row else None)


def _with_all_digits(values: Any) -> Any:
    """NumPy and pandas would round the long integers of a list, or of a Polars, Arrow or masked array, at a gap."""
    if is_polars(values):
        return from_polars(values).array
    items = values
    if hasattr(values, "to_pylist") and values.null_count:
        items = values.to_pylist()
    elif np.ma.isMaskedArray(values) and values.dtype.kind in "iu":
        items = values.tolist()
    if isinstance(items, list | tuple) and any(types.is_integer(item) and abs(item) >= EXACT_FLOATS for item in items):
        return np.array(items, dtype=object)
    return values


def as_labels(column: pd.Series) -> pd.Series:
    """As `plain`, but numbers that floats could merge, such as long identifiers, stay exact as Python's own."""
    values = plain(column)
    if values.dtype != np.float64 or types.is_float_dtype(column.dtype) or not values.abs().max() >= EXACT_FLOATS:
        return values
    return column.astype(object).where(column.notna(), np.nan)


def are_tuples(values: object) -> bool:
    """Whether this is a list of labels that are tuples. A list of columns is shorter than each of them."""
    if not isinstance(values, list | tuple):
        return False
    first = next((item for item in values if item is not None), None)
    return isinstance(first, tuple) and 1 < len(first) < len(values)


def plain(column: pd.Series) -> pd.Series:
    """The column as float64, int64 or bool where it holds such values. Others stay as they are."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or dtype in (np.float64, np.int64, np.bool_):
        return column

    kind = _kind_of_values(column)
    if kind not in _NUMERIC_KINDS:
        return column
    if kind == "boolean":
        return column.astype("boolean" if column.isna().any() else bool)
    if kind == "integer" and _fits_int64(column):
        return column.astype(np.int64)

    if types.is_object_dtype(dtype):
        column = column.where(column.notna(), np.nan)  # pandas.NA has no float value
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index, name=column.name)


def _kind_of_values(column: pd.Series) -> str:
    """What a column holds, in the words of pandas' ``infer_dtype``."""
    dtype = column.dtype
    if types.is_object_dtype(dtype):
        return types.infer_dtype(column, skipna=True)
    if types.is_bool_dtype(dtype):
        return "boolean"
    if types.is_integer_dtype(dtype):
        return "integer"
    if types.is_numeric_dtype(dtype) and not types.is_complex_dtype(dtype):
        return "floating"
    return "other"


def _fits_int64(integers: pd.Series) -> bool:
    if integers.isna().any():
        return False
    if len(integers) == 0:
        return True
    largest_size = max(-int(integers.min()), int(integers.max()))
    return largest_size < INT64_LIMIT


def is_numeric(column: pd.Series) -> bool:
    """Whether a column from `plain` holds numbers."""
    return column.dtype in (np.float64, np.int64)


def as_floats(values: Columns, name: str) -> NDArray:
    """Numbers or booleans as float64, with NaN for what is missing. It may share memory with `values`."""
    if isinstance(values, pd.DataFrame):
        if all(dtype == np.float64 for dtype in values.dtypes):
            return values.to_numpy()
        converted = [_series_as_floats(column, f"column {label!r} of {name}") for label, column in values.items()]
        return np.column_stack(converted)
    if isinstance(values, pd.Series):
        return _series_as_floats(values, name)
    return _array_as_floats(values, name)


def _series_as_floats(series: pd.Series, name: str) -> NDArray:
    column = plain(series)
    if is_numeric(column) or types.is_bool_dtype(column.dtype):
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.isna().all():
        return np.full(len(column), np.nan)
    raise ValueError(
        f"{name} must be numeric, but has dtype {series.dtype} and holds {fault_and_cure(column)}. "
        "A regressor that is a factor needs from_formula"
    )


def _array_as_floats(values: Columns, name: str) -> NDArray:
    if hasattr(values, "toarray"):
        raise TypeError(f"{name} is a sparse matrix: pass {name}.toarray()")

    array = np.asarray(values)
    if array.dtype.kind not in "fiub":  # floats, signed and unsigned integers, booleans
        array = _series_as_floats(pd.Series(array.ravel()), name).reshape(array.shape)
    array = array.astype(float, copy=False)

    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.nan, array)
    return array


def refuse_extremes(values: NDArray, names: list[str], index: pd.Index | None, ranges: Ranges | None = None) -> None:
    """Refuse infinite values, and columns whose squares would leave the range of float64.

    `ranges`, if they are known, save a pass over the values.
    """
    values = values.reshape(len(values), -1)
    if ranges is None:
        ranges = Ranges.of(values)
    sizes = np.abs(ranges).max(axis=0)
    in_range = (sizes >= 1 / MAX_MAGNITUDE) & (sizes <= MAX_MAGNITUDE)
    acceptable = in_range | (sizes == 0)
    if acceptable.all():
        return

    column = int(acceptable.argmin())
    row = int(np.abs(values[:, column]).argmax())
    value = values[row, column]
    label = row if index is None else index[row]
    if not np.isfinite(value):
        raise ValueError(f"{names[column]} is infinite ({value}) in row {label}: drop the row or set it to NaN")
    raise ValueError(
        f"the largest value of {names[column]} is {value:g}, in row {label}; rescale the column so that "
        f"it lies between {1 / MAX_MAGNITUDE:g} and {MAX_MAGNITUDE:g}"
    )


def named(frame: pd.DataFrame | None, column: str, argument: str) -> pd.Series:
    """The column, or else the level of the index, that an argument names."""
    if frame is None:
        raise ValueError(f"{argument}={column!r}: only from_formula takes a column's name")
    if column in frame.columns:
        return frame[column]
    if column in frame.index.names:
        return pd.Series(frame.index.get_level_values(column), frame.index)

    is_product = any(sign in column for sign in ":^*+#")
    cure = ". List several names; for their combinations, make a column with groupby(names).ngroup()" * is_product
    raise ValueError(f"{argument}={column!r}: the data have no such column{cure}")


def aligned(values: Columns, name: str, n: int, index: pd.Index | None, needed: NDArray | None = None) -> pd.Series:
    """One value for each of n rows. A Series is matched to `index` by label, anything else by position.

    With `needed`, only those rows must have a label in the Series.
    """
    if is_polars(values):
        values = from_polars(values)
        index = None  # Polars has no labels to match
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]

    if isinstance(values, pd.Series) and index is not None and not values.index.equals(index):
        return _without_partial_tuples(_matched_by_label(values, name, index, needed))
    return _without_partial_tuples(_matched_by_position(values, name, n))


def _without_partial_tuples(column: pd.Series) -> pd.Series:
    """A label that is a tuple is missing if any part of it is."""
    if column.dtype != object or not isinstance(next(iter(column.dropna()), None), tuple):
        return column
    codes, labels = pd.factorize(column)
    is_partial = np.array([isinstance(label, tuple) and any(map(pd.isna, label)) for label in labels])
    return column.mask(is_partial[codes])


def _matched_by_label(values: pd.Series, name: str, index: pd.Index, needed: NDArray | None) -> pd.Series:
    if not values.index.is_unique:
        raise ValueError(f"{name} has another index than the data, with duplicates: pass an array")

    wanted = index if needed is None else index[needed]
    absent = wanted[~wanted.isin(values.index)]
    if len(absent) > 0:
        raise ValueError(f"{name} has no value for the row labelled {absent[0]}: its index must cover the data's")
    if values.dtype.kind in "iu" and values.abs().max() >= EXACT_FLOATS:
        values = values.astype(object)  # or a row without a value would turn them all into floats
    return values.reindex(index)


def _matched_by_position(values: Any, name: str, n: int) -> pd.Series:
    column: Any
    if isinstance(values, pd.MultiIndex) or are_tuples(values):
        column = np.fromiter(values, dtype=object)
    elif isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        column = values
    else:
        # NumPy would turn a list that mixes text with numbers or NaN into text.
        dtype = object if isinstance(values, list | tuple) else None
        column = np.asanyarray(values if dtype else _with_all_digits(values), dtype=dtype)
        if column.shape[1:] == (1,):
            column = column[:, 0]

    if column.shape != (n,):
        raise ValueError(f"{name} must have one value for each of the {n:,} rows, but has shape {column.shape}")
    return pd.Series(column, copy=False)


def refuse_disguised_numbers(column: pd.Series, name: str, counts: pd.Series | None = None) -> None:
    """Refuse, as a factor, a column that is more likely to be meant as numbers or dates. `counts` are by value."""
    if isinstance(column.dtype, pd.CategoricalDtype) or types.is_bool_dtype(column.dtype):
        return
    as_factor = f"or write C({name}) if each value is a level of a factor"

    kind = types.infer_dtype(column, skipna=True)
    if kind.startswith(("date", "time", "period", "complex")):
        example = column.dropna().iloc[0]
        raise ValueError(f"{name} holds {kind} values such as {example}: convert it to real numbers, {as_factor}")

    if counts is None:
        counts = column.value_counts(sort=False)
    values = [str(value) for value in counts.index]
    sizes = counts.to_numpy()

    def mostly(pattern: str | re.Pattern[str]) -> bool:
        """Whether most of the rows, or most of the distinct values, look like this."""
        matches = np.array([re.fullmatch(pattern, value) is not None for value in values])
        return bool(2 * sizes[matches].sum() > sizes.sum() or 2 * matches.sum() > len(counts))

    is_spread = len(counts) > FEW_LEVELS or 2 * len(counts) > sizes.sum()
    if is_spread and mostly(DATE):
        raise ValueError(
            f"{name} holds dates as text, such as {values[0]!r}: convert it with pandas.to_datetime and then to "
            f"real numbers, such as years, {as_factor}"
        )
    if mostly(NUMBER) or (is_spread and mostly(MEASUREMENT) and _have_one_unit(pd.Series(values, dtype=object))):
        raise ValueError(f"{name} holds numbers as text, such as {fault_and_cure(column)}, {as_factor}")


def _have_one_unit(values: pd.Series) -> bool:
    """Measurements mostly share their unit. Codes such as "12A" and "7F" do not."""
    units = values.str.replace(r"[-+\d.,\s]", "", regex=True)
    return bool(2 * units.value_counts().iloc[0] > len(units))


def fault_and_cure(column: pd.Series) -> str:
    """A value that does not read as a number, and what to do about it."""
    values = column.dropna().astype(object)
    texts = values.map(str).astype(object)
    unreadable = pd.to_numeric(values, errors="coerce").isna().to_numpy()
    if not unreadable.any():
        return f"{values.iloc[0]!r}: convert it with pandas.to_numeric"

    # A cell that is no number in any spelling is the first thing to mend, unless they all are such.
    is_number = texts.str.fullmatch(NUMBER).to_numpy(dtype=bool) | ~unreadable
    if is_number.mean() > 0.5 and not is_number.all():
        row = int(is_number.argmin())
        return (
            f"{values.iloc[row]!r} in row {values.index[row]}: drop or correct that row, and convert the column with "
            "pandas.to_numeric"
        )

    example = values[unreadable].iloc[0]
    odd = texts[unreadable]
    if odd.str.fullmatch(THOUSANDS_COMMA).all():
        return f"{example!r}: read the file with thousands=',', or with decimal=',' if the comma is a decimal mark"
    if odd.str.fullmatch(DECIMAL_COMMA).all():
        return f'{example!r}: read the file with decimal=","'
    return f"{example!r}: remove what is not part of the number, and convert it with pandas.to_numeric"


def warn_of_spellings(labels: Iterable[object], name: str, unit: str) -> None:
    """Warn of labels that are blank, spell a missing value, or spell one label twice. Each is its own `unit`."""
    if isinstance(labels, pd.Index) and labels.dtype.kind in "iufbM":
        return
    texts = [label for label in labels if isinstance(label, str)]
    spellings = defaultdict(list)
    for label in texts:
        words = " ".join(unicodedata.normalize("NFC", label).split())
        # In a short code, such as a genotype or a random identifier, case is meant.
        is_word = len(words) > 2 and not any(map(str.isdigit, words)) and _has_ordinary_case(words)
        spellings[words.casefold() if is_word else words].append(label)

    suspects = [label for key, found in spellings.items() if len(found) > 1 or not key for label in found]
    if suspects:
        warn("similar-labels", name=name, unit=unit, labels=[_visible(label) for label in suspects])

    missing = [repr(label) for label in texts if label.strip() in MISSING_SPELLINGS]
    if missing:
        warn("missing-as-text", name=name, unit=unit, labels=missing)


def _visible(label: str) -> str:
    """Two Unicode forms of a label look alike, unless one is written with escapes."""
    return repr(label) if unicodedata.is_normalized("NFC", label) else ascii(label)


def _has_ordinary_case(text: str) -> bool:
    return all(word.islower() or word.isupper() or word.istitle() or not word.isalpha() for word in text.split())


def incomplete_rows(value: Any) -> NDArray:
    """Whether each row of a series or a matrix has something missing."""
    is_float = isinstance(value, np.ndarray) and value.dtype == np.float64
    missing = np.isnan(value) if is_float else np.asarray(pd.isna(value))
    if missing.ndim == 1:
        return missing
    return missing[:, 0] if missing.shape[1:] == (1,) else np.asarray(missing.reshape(len(missing), -1).any(axis=1))
