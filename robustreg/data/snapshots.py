"""Users' own objects, such as the functions that a formula calls: their copies, and whether they hold data."""

from __future__ import annotations

import copy
import io
import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from robustreg.data import columns

PROTOCOL = 4

MUTABLE = (np.ndarray, pd.Series, pd.DataFrame, list, dict, set)
SIZED = (*MUTABLE, pd.Index, pd.api.extensions.ExtensionArray, tuple)
#: A frame with this many rows is data, even if the sample has more.
LARGE_FRAME = 100


class Opaque:
    """An object of the user's that a model needs later.

    It is pickled apart and opened on first use, so a result loads even where this cannot.
    """

    def __init__(self, name: str, value: object = None, blob: bytes | None = None) -> None:
        self.name = name
        self._value = value
        self._blob = blob

    @property
    def value(self) -> Any:
        """The object itself."""
        if self._value is None and self._blob is not None:
            try:
                self._value = pickle.loads(self._blob)
            except Exception as error:
                raise RuntimeError(f"cannot restore {self.name!r}, which the formula uses: {error}") from error
        return self._value

    @property
    def blob(self) -> bytes:
        """Its pickle. A function from a module that is not installed is written out whole."""
        import cloudpickle

        if self._blob is not None:
            return self._blob

        try:
            with self.by_value():
                return cloudpickle.dumps(self._value, protocol=PROTOCOL)
        except Exception as error:
            raise pickle.PicklingError(f"cannot save {self.name!r}, which the model uses: {error}") from error

    @contextmanager
    def by_value(self) -> Iterator[None]:
        """Meanwhile, cloudpickle writes out whole the functions of this object's module, unless that is installed."""
        import cloudpickle

        module = uninstalled_module(self._value)
        if module is not None:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            if module is not None:
                cloudpickle.unregister_pickle_by_value(module)


def uninstalled_module(value: object) -> ModuleType | None:
    """The module of a function, if it is a script that whoever loads the file may not have."""
    if not isinstance(value, FunctionType):
        return None
    module = sys.modules.get(value.__module__)
    path = getattr(module, "__file__", None)
    if path is None:
        return None
    installed = path.startswith((sys.prefix, sys.base_prefix)) or "site-packages" in path
    return None if installed else module


def snapshot(value: Any, copied: dict[int, Any] | None = None) -> Any:
    """A copy of data, or of a function of the user's own with the data that it reads. Anything else as it is."""
    copied = {} if copied is None else copied
    if id(value) in copied:
        return copied[id(value)]
    if isinstance(value, MUTABLE):
        try:
            return copy.deepcopy(value)
        except TypeError:  # it holds something like an open file
            return value
    if isinstance(value, partial):
        return partial(snapshot(value.func, copied), *snapshot(list(value.args)), **snapshot(value.keywords))
    if not isinstance(value, FunctionType):
        return value
    is_interactive = value.__module__ == "__main__" or value.__module__ not in sys.modules
    return _function_snapshot(value, copied) if is_interactive or uninstalled_module(value) else value


def _function_snapshot(function: FunctionType, copied: dict[int, Any]) -> FunctionType:
    names = {name: function.__globals__.get(name) for name in ("__builtins__", "__name__", "__package__")}
    cells = tuple(CellType() for _ in function.__closure__ or ())
    twin = FunctionType(function.__code__, names, function.__name__, None, cells)
    copied[id(function)] = twin

    for name in _global_names(function.__code__):
        if name in function.__globals__:
            names[name] = snapshot(function.__globals__[name], copied)
    for cell, original in zip(cells, function.__closure__ or ()):
        try:
            cell.cell_contents = snapshot(original.cell_contents, copied)
        except ValueError:  # its variable has no value yet
            continue
    twin.__defaults__ = tuple(snapshot(default, copied) for default in function.__defaults__ or ())
    twin.__kwdefaults__ = snapshot(function.__kwdefaults__, copied)
    vars(twin).update(vars(function))
    return twin


def _global_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


def holds_rows(opaque: Opaque, n: int) -> bool:
    """Whether saving this object would write out a frame, or something with a value for each of n rows."""
    import cloudpickle

    found = False

    class Watcher(cloudpickle.CloudPickler):
        def persistent_id(self, part: Any) -> str | None:
            nonlocal found
            is_frame = isinstance(part, pd.DataFrame) or columns.is_polars(part)
            if is_frame and hasattr(part, "__len__"):
                found |= len(part) >= min(n, LARGE_FRAME)
            elif isinstance(part, SIZED) and getattr(part, "ndim", 1) > 0 and not _is_pickles_own(part):
                found |= max(getattr(part, "shape", [len(part)])) >= n
            return "not needed" if found else None

    try:
        value = opaque.value
    except RuntimeError:  # it cannot be opened here, so only its size can tell
        return len(opaque.blob) >= n
    with opaque.by_value():
        Watcher(io.BytesIO()).dump(value)
    return found


def _is_pickles_own(part: Any) -> bool:
    """Code and classes are pickled as tuples and dicts, which would pass for the rows of a small sample."""
    if isinstance(part, tuple):
        return len(set(map(type, part))) > 1 or all(isinstance(item, str) for item in part)
    return isinstance(part, dict) and any(isinstance(key, str) and key.startswith("__") for key in part)


def refuse_hidden_rows(opaque: Opaque, n: int) -> None:
    """For ``remove_data``, which promises a file without rows."""
    if holds_rows(opaque, n):
        raise ValueError(
            f"the data cannot be removed: {opaque.name} reads a frame or a long array from outside, and would be saved "
            "with it. Pass it only the numbers that it needs, or put its result in a column, and fit again"
        )
