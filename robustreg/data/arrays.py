"""From arrays, series or frames to a sample."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import checks, columns
from robustreg.data.columns import Ranges
from robustreg.data.sample import Labels, RowMask, Sample
from robustreg.data.types import Columns, Missing

#: Columns without labels are numbered after these letters, as in statsmodels.
PREFIXES = {"exog": "x", "instrument": "z"}


def array_sample(
    endog: Columns, exog: Columns | None, missing: Missing, instrument: Columns | None = None, **extras: Columns | None
) -> Sample:
    """A sample from arrays, series or frames. The `extras` are weights, groups and absorbed factors."""
    given = {"endog": endog, "exog": exog}
    if instrument is not None:
        given["instrument"] = instrument
    is_absorbed = extras.get("absorb") is not None
    if exog is None and is_absorbed:
        given["exog"] = np.empty((*np.shape(endog)[:1], 0))
    index = _shared_index(given)
    for name, values in given.items():
        if columns.is_polars(values):
            given[name] = columns.from_polars(values)
    if index is None:
        index = _first_index(given.values())  # Polars data, once converted, are labelled by position

    matrices = {name: _matrix(values, name) for name, values in given.items()}
    n, n_responses = matrices["endog"].shape
    if n_responses != 1:
        raise ValueError(f"endog must be one column, but has shape {matrices['endog'].shape}")

    mask = RowMask(n, index, missing)
    ranges = {}
    for name, matrix in matrices.items():
        if len(matrix) != n:
            raise ValueError(f"endog has {n:,} observations but {name} has {len(matrix):,}")
        checks.design_size(n, matrix.shape[1] or int(is_absorbed))
        ranges[name] = Ranges.of(matrix)
        _drop_missing(mask, name, given[name], matrix, ranges[name])
    mask.add_extras(extras)
    mask.drop_single_rows()
    checks.design_size(len(mask), matrices["exog"].shape[1] or int(is_absorbed))

    labels = {}
    for name in given:
        if not mask.keeps_all:
            matrices[name] = mask.take(matrices[name])
            ranges[name] = Ranges.of(matrices[name])
        if name == "endog":
            labels[name] = _own_labels(given[name]) or ["y"]
        else:
            labels[name] = _column_labels(given[name], ranges[name], PREFIXES[name])
        names = [str(label) for label in labels[name]]
        columns.refuse_extremes(matrices[name], names, mask.labels, ranges[name])
        if mask.absorbs and name != "endog":
            _refuse_constant(name, names, ranges[name])

    response = matrices["endog"][:, 0]
    sample = mask.sample(response, matrices["exog"], endog_name=str(labels["endog"][0]), labels=labels["exog"])
    sample.instrument = matrices.get("instrument")
    sample.instrument_labels = labels.get("instrument")
    return sample


def _refuse_constant(argument: str, names: list[str], ranges: Ranges) -> None:
    """Dropping it would shift the positions of the other coefficients."""
    constant = ranges.first_constant()
    if constant is not None:
        name = names[constant]
        raise ValueError(f"{argument} has the constant column {name!r}, which the fixed effects include: leave it out")


def _first_index(arguments: Iterable[Columns | None]) -> pd.Index | None:
    for values in arguments:
        if isinstance(values, pd.Series | pd.DataFrame):
            return values.index
    return None


def _shared_index(given: dict[str, Columns | None]) -> pd.Index | None:
    """The index of the pandas arguments, which must agree. A wrong length has its own message later."""
    index = _first_index(given.values())
    if index is None:
        return None
    for values in given.values():
        if not isinstance(values, pd.Series | pd.DataFrame):
            continue
        if len(values) == len(index) and not values.index.equals(index):
            raise ValueError(f"the indexes of {' and '.join(given)} differ: align them, or pass arrays")
    return index


def _matrix(values: Columns | None, name: str) -> NDArray:
    """A float64 copy in two dimensions."""
    if values is None:
        raise TypeError(f"{name} is required; for an intercept alone, pass a column of ones")

    shape: tuple[int, ...] = getattr(values, "shape", ())
    if len(shape) == 2 and shape[0] >= shape[1] > 0:
        checks.design_size(*shape)  # before a matrix that is too large is copied

    array = columns.as_floats(values, name)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have one or two dimensions, but has shape {array.shape}")
    if array.ndim == 1:
        array = array[:, None]
    return np.array(array, order="C")


def _drop_missing(mask: RowMask, name: str, given: Columns | None, matrix: NDArray, ranges: Ranges) -> None:
    """Leave out the rows in which an argument has a NaN. A refusal names the first column that has one."""
    if not np.isnan(ranges.least).any():
        return

    is_missing = mask.take(np.isnan(matrix))
    first_column = int(is_missing.any(axis=0).argmax())
    label = _column_labels(given, ranges, prefix="x")[first_column]
    culprit = name if name == "endog" else f"column {label!r} of {name}"
    mask.drop(np.asarray(is_missing.any(axis=1)), culprit)


def _column_labels(values: Columns | None, ranges: Ranges, prefix: str) -> Labels:
    """The columns' own labels, or statsmodels' const, x1, x2, ..."""
    labels = _own_labels(values)
    if labels is None:
        return _numbered_labels(ranges, prefix)

    for label, count in Counter(labels).items():
        if count > 1:
            raise ValueError(f"more than one column is named {label!r}")
    return list(labels)


def _own_labels(values: Columns | None) -> Labels | None:
    """The labels that a frame, a series or a patsy matrix carries."""
    if isinstance(values, pd.DataFrame):
        return [label if isinstance(label, str | int) else str(label) for label in values.columns.tolist()]
    if isinstance(values, pd.Series):
        if values.name is None:
            return None
        return [values.name if isinstance(values.name, int) else str(values.name)]

    design_info = getattr(values, "design_info", None)
    return getattr(design_info, "column_names", None)


def _numbered_labels(ranges: Ranges, prefix: str) -> Labels:
    """The first constant column is ``const``, and the others are numbered from 1."""
    labels = [f"{prefix}{number}" for number in range(1, len(ranges.least) + 1)]
    constant = ranges.first_constant()
    if constant is not None:
        labels.pop()
        labels.insert(constant, "const")
    return labels
