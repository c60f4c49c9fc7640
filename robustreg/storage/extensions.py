"""What a user has added to a saved object: a subclass of their own, and attributes."""

from __future__ import annotations

import pickle
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from robustreg.data.caveats import warn
from robustreg.data.opaque import Opaque
from robustreg.data.snapshots import holds_rows
from robustreg.storage.schema import Codec, State, register_codec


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
