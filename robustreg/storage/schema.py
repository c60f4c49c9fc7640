"""The tags and keys under which classes are saved.

A file knows only these, never the name of a module, class or attribute. So any of those can be
renamed: the registration changes with it, and the tag and the keys stay. To change a tag, a key or
what a key means is to change the format: see docs/development.md.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from robustreg.inference.interface import TAGS

FORMAT = 5
#: The key that marks a dict as the state of a saved object, and holds its tag.
TAG = "__saved__"

#: An object's saved values, by key.
State = dict[str, Any]


@dataclass(frozen=True)
class Codec:
    """How one class is saved."""

    tag: str
    keys: tuple[str, ...]
    to_state: Callable[[Any], State]
    from_state: Callable[[State], Any]
    extensible: bool = False  # whether users' subclasses and attributes are kept


BY_TAG: dict[str, Codec] = {}
BY_CLASS: dict[type, Codec] = {}


def register_codec(cls: type, codec: Codec) -> None:
    """Save a class, and its subclasses, by functions of its own."""
    BY_TAG[codec.tag] = codec
    BY_CLASS[cls] = codec


def register(cls: type, tag: str, /, *same: str, **renamed: str) -> None:
    """Save a class whose constructor takes its attributes by name.

    A key in `same` is also the attribute's name. `renamed` gives the others as ``key="attribute"``.
    """
    attributes = {key: key for key in same} | renamed
    _require_every_field(cls, attributes)

    def to_state(value: object) -> State:
        return {key: getattr(value, attribute) for key, attribute in attributes.items()}

    def from_state(state: State) -> object:
        return cls(**{attribute: state[key] for key, attribute in attributes.items()})

    register_codec(cls, Codec(tag, tuple(attributes), to_state, from_state))


def _require_every_field(cls: type, attributes: Mapping[str, str]) -> None:
    """A field with a default would otherwise be lost in silence. Its metadata may say that it is not saved."""
    if not dataclasses.is_dataclass(cls):
        return
    fields = {field.name for field in dataclasses.fields(cls) if field.metadata.get("saved", True)}
    unmatched = fields ^ set(attributes.values())
    if unmatched:
        raise TypeError(f"the saved keys of {cls.__name__} and its fields differ in {sorted(unmatched)}")


def describe() -> dict[str, object]:
    """The whole schema, as the tests record it for each format."""
    records = {tag: sorted(codec.keys) for tag, codec in sorted(BY_TAG.items())}
    return {"records": records, "memo entries": sorted(TAGS)}
