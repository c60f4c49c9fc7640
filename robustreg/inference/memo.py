"""What a result computes on first use, and keeps."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from robustreg.data.caveats import Caveat, emit

T = TypeVar("T")

#: The tag of every `Entry`.
TAGS: set[str] = set()


@dataclass(frozen=True)
class Entry(Generic[T]):
    """A kind of value that a `Memo` keeps. The tag is part of the saved format; the Python name is not.

    A value holds no rows, and is made of numbers, arrays, containers and records that can be saved.
    """

    tag: str

    def __post_init__(self) -> None:
        TAGS.add(self.tag)


@dataclass
class Memo:
    """Costly values, and the warnings already given. Both are saved with the result."""

    values: dict[tuple[Hashable, ...], Any] = field(default_factory=dict)  # by tag and arguments
    warned: list[Caveat] = field(default_factory=list)

    def get(self, entry: Entry[T], compute: Callable[[], T], *arguments: Hashable) -> T:
        """The value of `entry` for these arguments, computed only the first time."""
        key = (entry.tag, *arguments)
        if key not in self.values:
            self.values[key] = compute()
        return self.values[key]

    def warn_once(self, caveats: Iterable[Caveat]) -> None:
        """Warn of each caveat that is new to the user."""
        for found in caveats:
            if found not in self.warned:
                emit(found)
                self.warned.append(found)

    def copy(self) -> Memo:
        """A memo that grows apart from this one."""
        return Memo(dict(self.values), list(self.warned))

    def replace(self, entry: Entry[T], change: Callable[[T], T]) -> None:
        """Change the value of an entry that has no arguments, if it has been computed."""
        key = (entry.tag,)
        if key in self.values:
            self.values[key] = change(self.values[key])


class Lazy(Generic[T]):
    """A value made from the rows, and so never saved: given by ``fit``, or else computed on first call."""

    def __init__(self, compute: Callable[[], T], value: T | None = None) -> None:
        self._compute = compute
        self._value = value

    def __call__(self) -> T:
        if self._value is None:
            self._value = self._compute()
        return self._value
