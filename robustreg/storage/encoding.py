"""Objects to and from plain state and files, with what a user has added to them: a subclass, and attributes."""

from __future__ import annotations

import os
import pickle
import shutil
import uuid
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from robustreg.data.caveats import warn
from robustreg.data.snapshots import PROTOCOL, Opaque, holds_rows
from robustreg.data.types import File
from robustreg.storage import schema
from robustreg.storage.schema import TAG, Codec, State, register_codec

#: The identities of the objects whose attributes are being saved.
_OWNERS: ContextVar[tuple[int, ...]] = ContextVar("owners", default=())


def encode(value: object) -> Any:
    """Plain state, in which each registered object is a dict with its tag."""
    codec = _codec_of(value)
    if codec is not None:
        return _encode_extensible(value, codec) if codec.extensible else _tagged(value, codec)
    if any(cls.__module__.startswith("robustreg.") for cls in type(value).__mro__):
        raise TypeError(f"{type(value).__name__} has no tag, so a file would depend on its name: register it")
    return map_items(value, encode)


def _tagged(value: object, codec: Codec) -> Any:
    return {TAG: codec.tag, **encode(codec.to_state(value))}


def _encode_extensible(value: object, codec: Codec) -> Any:
    """Attributes are pickled apart, so pickle cannot see a circle through them."""
    if id(value) in _OWNERS.get():
        raise pickle.PicklingError("it leads back to what is being saved")
    token = _OWNERS.set((*_OWNERS.get(), id(value)))
    try:
        plain, extension = split(value)
        return _tagged(value, codec) if extension.is_empty else encode(Extended(plain, extension))
    finally:
        _OWNERS.reset(token)


def decode(state: object) -> Any:
    """The inverse of `encode`."""
    return map_records(state, _decoded)


def _decoded(state: State) -> object:
    tag = state.pop(TAG)
    if tag not in schema.BY_TAG:
        raise ValueError(f"this file holds a {tag}, which needs a newer robustreg: upgrade it")
    return schema.BY_TAG[tag].from_state(state)


def map_records(state: object, visit: Callable[[State], Any]) -> Any:
    """Plain state with `visit` applied to each tagged dict, after it has been applied to that dict's parts."""
    state = map_items(state, lambda item: map_records(item, visit))
    return visit(state) if isinstance(state, dict) and TAG in state else state


def map_items(value: Any, visit: Callable[[Any], Any]) -> Any:
    """A plain container with `visit` applied to each item; anything else as it is."""
    if type(value) is dict:
        return {key: visit(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(visit, value))
    return value


def _codec_of(value: object) -> Codec | None:
    for cls in type(value).__mro__:
        if cls in schema.BY_CLASS:
            return schema.BY_CLASS[cls]
    return None


def shallow_copy(value: object) -> Any:
    """A twin of a registered object that shares its parts, and what the user has added."""
    plain, extension = split(value)
    return extension.apply(plain)


def split(value: object) -> tuple[Any, Extension]:
    """A registered object as one of the library's own class, and what the user has added to it."""
    codec = _codec_of(value)
    assert codec is not None
    plain = codec.from_state(codec.to_state(value))
    return plain, Extension.of(value, plain)


@dataclass
class Extension:
    """Each part is pickled apart, so that the object itself loads even where they cannot."""

    subclass: Opaque | None
    attributes: list[Opaque]

    @classmethod
    def of(cls, value: object, plain: object) -> Extension:
        """What `value` has, and its `plain` twin of the library's own class has not."""
        subclass = None if type(value) is type(plain) else Opaque(type(value).__name__, type(value))
        attributes = [
            Opaque(name, attribute)
            for name, attribute in vars(value).items()
            if name not in vars(plain) and not isinstance(getattr(type(value), name, None), cached_property)
        ]
        return cls(subclass, attributes)

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to keep."""
        return self.subclass is None and not self.attributes

    def without_rows(self, n: int) -> Extension:
        """Without the attributes that hold data of n rows."""
        kept = []
        for attribute in self.attributes:
            if holds_rows(attribute, n):
                warn("attribute-lost", action="stripped", name=attribute.name, reason="it holds data")
            else:
                kept.append(attribute)
        return Extension(self.subclass, kept)

    def apply(self, plain: Any) -> Any:
        """The object, extended in place."""
        parts = self.attributes if self.subclass is None else [self.subclass, *self.attributes]
        for part in parts:
            try:
                value = part.value
            except RuntimeError as error:
                warn("attribute-lost", action="loaded", name=part.name, reason=str(error.__cause__))
                continue
            if part is self.subclass:
                plain.__class__ = value
            else:
                vars(plain)[part.name] = value
        return plain


@dataclass
class Extended:
    """An object as it is saved when it has an extension."""

    plain: object
    extension: Extension


def _can_be_saved(part: Opaque) -> bool:
    try:
        return bool(part.blob)
    except pickle.PicklingError as error:
        warn("attribute-lost", action="saved", name=part.name, reason=str(error.__cause__))
        return False


def _to_state(extended: Extended) -> State:
    extension = extended.extension
    attributes = list(filter(_can_be_saved, extension.attributes))
    return {"plain": extended.plain, "subclass": extension.subclass, "attributes": attributes}


def _from_state(state: State) -> object:
    return Extension(state["subclass"], state["attributes"]).apply(state["plain"])


register_codec(Extended, Codec("extended", ("plain", "subclass", "attributes"), _to_state, _from_state))


def write(value: object, target: File) -> None:
    """Pickle to an open file, or to a path. A failure leaves what was at the path whole."""
    if hasattr(target, "write"):
        target.write(pickle.dumps(value, protocol=PROTOCOL))
        return

    if Path(target).exists() and not Path(target).is_file():  # a pipe or a device, which must not be replaced
        Path(target).write_bytes(pickle.dumps(value, protocol=PROTOCOL))
        return

    path = Path(target).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {target}: the folder does not exist")

    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            pickle.dump(value, file, protocol=PROTOCOL)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(source: File) -> object:
    """Unpickle from an open file or a path."""
    content = source.read() if hasattr(source, "read") else Path(source).read_bytes()
    try:
        if not content.startswith(pickle.PROTO):
            raise pickle.UnpicklingError("it is not a pickle")
        return pickle.loads(content)
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(f"{source} is not a saved result, or is damaged: {error}") from error
