"""Saving as plain state under a format number.

A pickle holds one call, ``restore(format, state)``. The state is arrays, lists and dicts. A class
marked `saved` is written as its name and fields, so those names are part of the format.
"""

from __future__ import annotations

import dataclasses
import os
import pickle
import shutil
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from robustreg.solvers.whitening import ColumnSpace

FORMAT = 1
_CLASSES: dict[str, Any] = {"ColumnSpace": ColumnSpace}
T = TypeVar("T", bound=type)


def saved(cls: T) -> T:
    """Register a dataclass, or a class with ``_state()`` and ``_from_state(**state)``."""
    _CLASSES[cls.__name__] = cls
    return cls


@saved
class Opaque:
    """An object that a formula needs for prediction, such as a user's function.

    It is pickled apart and opened on first use, so a result loads even where this cannot.
    """

    def __init__(self, name: str, value: Any = None, blob: bytes | None = None) -> None:
        self.name, self._value, self._blob = name, value, blob

    @property
    def value(self) -> Any:
        if self._value is None and self._blob is not None:
            try:
                self._value = pickle.loads(self._blob)
            except Exception as error:
                raise RuntimeError(f"cannot restore {self.name!r}, which the formula uses: {error}") from error
        return self._value

    def _state(self) -> dict[str, Any]:
        return {"name": self.name, "blob": self._blob or _dump_with_code(self.name, self._value)}

    @classmethod
    def _from_state(cls, name: str, blob: bytes) -> Opaque:
        return cls(name, blob=blob)


def _dump_with_code(name: str, value: Any) -> bytes:
    """Pickle a value. A function from a module that is not installed is written out whole."""
    import cloudpickle

    module = sys.modules.get(value.__module__) if isinstance(value, FunctionType) else None
    path = getattr(module, "__file__", None) or sys.prefix
    local = not path.startswith((sys.prefix, sys.base_prefix)) and "site-packages" not in path
    if local:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value, protocol=4)
    except Exception as error:
        raise pickle.PicklingError(f"cannot save {name!r}, which the model uses: {error}") from error
    finally:
        if local:
            cloudpickle.unregister_pickle_by_value(module)


def encode(value: Any) -> Any:
    if isinstance(value, pd.Index):
        return {"__saved__": "Index", **_index_state(value)}
    for cls in type(value).__mro__:
        if _CLASSES.get(cls.__name__) is cls:
            if dataclasses.is_dataclass(value):
                state = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            else:
                state = value._state()
            return {"__saved__": cls.__name__, **encode(state)}
    return _walk(value, encode)


def decode(value: Any) -> Any:
    value = _walk(value, decode)
    if not (isinstance(value, dict) and "__saved__" in value):
        return value
    name = value.pop("__saved__")
    if name == "Index":
        return _index(**value)
    if name not in _CLASSES:
        raise ValueError(f"this file holds a {name}, which needs a newer robustreg: upgrade it")
    return getattr(_CLASSES[name], "_from_state", _CLASSES[name])(**value)


def _walk(value: Any, visit: Callable[[Any], Any]) -> Any:
    if type(value) is dict:
        return {key: visit(item) for key, item in value.items()}
    return type(value)(map(visit, value)) if type(value) in (list, tuple) else value


def _index_state(index: pd.Index) -> dict[str, Any]:
    """An index without pandas' own classes, whose pickles change between versions."""
    extra: Any = None
    if isinstance(index, pd.MultiIndex):
        kind, values = "multi", [encode(index.get_level_values(k)) for k in range(index.nlevels)]
    elif isinstance(index, pd.RangeIndex):
        kind, values = "range", [index.start, index.stop, index.step]
    elif isinstance(index, pd.CategoricalIndex):
        kind, values, extra = "categorical", index.codes, (encode(index.categories), index.ordered)
    elif isinstance(index, pd.DatetimeIndex):
        kind, values, extra = (
            "datetime",
            (index.tz_convert(None) if index.tz else index).to_numpy(),
            (index.tz, index.freqstr),
        )
    elif isinstance(index, pd.PeriodIndex):
        kind, values, extra = "period", index.asi8, str(index.dtype)
    else:
        kind, values = "values", index.to_numpy()
    return {"kind": kind, "values": values, "extra": extra, "name": index.name}


def _index(kind: str, values: Any, extra: Any, name: Any) -> pd.Index:
    if kind == "multi":
        return pd.MultiIndex.from_arrays(values)
    if kind == "range":
        return pd.RangeIndex(*values, name=name)
    if kind == "categorical":
        return pd.CategoricalIndex(pd.Categorical.from_codes(values, *extra), name=name)
    if kind == "period":
        return pd.PeriodIndex(pd.arrays.PeriodArray(values, dtype=pd.api.types.pandas_dtype(extra)), name=name)
    if kind == "datetime":
        dates = pd.DatetimeIndex(values, name=name)
        dates = dates if extra[0] is None else dates.tz_localize("UTC").tz_convert(extra[0])
        try:
            return pd.DatetimeIndex(dates, freq=extra[1])
        except ValueError:  # a custom calendar is not described by its name
            return dates
    return pd.Index(np.asarray(values), name=name, tupleize_cols=False)


def reduce(value: Any) -> tuple[Any, ...]:
    """The ``__reduce__`` of a saved class."""
    return restore, (FORMAT, encode(value))


def restore(format_number: int, state: Any) -> Any:
    """Rebuild a saved object. Files name this function, so it must stay where it is."""
    if format_number > FORMAT:
        raise ValueError(
            f"this file has format {format_number}, from a newer robustreg; this one reads formats up to "
            f"{FORMAT}: upgrade it"
        )
    return decode(state)


def write(value: Any, target: Any) -> None:
    """Pickle to an open file, or to a path. A failure leaves what was at the path whole."""
    if hasattr(target, "write"):
        target.write(pickle.dumps(value, protocol=4))
        return
    path = Path(target).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {target}: the folder does not exist")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            pickle.dump(value, file, protocol=4)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(source: Any) -> Any:
    content = source.read() if hasattr(source, "read") else Path(source).read_bytes()
    try:
        if content[:1] != pickle.PROTO:
            raise pickle.UnpicklingError("it is not a pickle")
        return pickle.loads(content)
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(f"{source} is not a saved result, or is damaged: {error}") from error
