"""Warnings as records: making one from its code, and raising it at the user's line."""

from __future__ import annotations

import re
import string
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from robustreg.data import checks
from robustreg.data.catalogue import CATALOGUE
from robustreg.data.warnings import InferenceWarning, RobustregWarning

#: A warning points at no line of these packages. The others stand between this one and its caller.
INNER_PACKAGES = ("robustreg", "functools", "contextlib", "joblib", "pandas", "statsmodels", "maketables")
#: The field that holds labels of observations or clusters, and what stands for them after ``remove_data``.
PRIVATE_FIELD = "observations"
REMOVED = "labels removed with the data"


@dataclass(frozen=True)
class Caveat:
    """One warning. A saved result keeps its text, and so reports what it reported."""

    code: str  # empty for a note that is never raised, and for a warning saved before there were codes
    text: str
    anonymous: str | None = None  # the text without its labels, if it has any
    fields: dict[str, Any] = field(default_factory=dict, compare=False)  # not saved

    @property
    def message(self) -> str:
        """What the user reads."""
        return f"{self.text} [{self.code}]" if self.code else self.text

    @property
    def finding(self) -> str:
        """What the reader of a paper needs: the text without its advice, where that can be told apart."""
        advice = CATALOGUE[self.code].advice if self.code in CATALOGUE else ()
        for template in [advice] if isinstance(advice, str) else dict(advice).values():
            pattern = ".*".join(re.escape(words) for words, *_ in _Formatter().parse(template))
            if found := re.fullmatch(f"(.*[.)]) {pattern}.*", self.text):
                return found[1]
        return self.text

    @property
    def category(self) -> type[RobustregWarning]:
        """The class that it is raised as."""
        return CATALOGUE[self.code].category if self.code in CATALOGUE else InferenceWarning

    def framed(self, before: str, after: str = "") -> Caveat:
        """The same warning, with words that say where it applies."""
        anonymous = self.anonymous and before + self.anonymous + after
        return Caveat(self.code, before + self.text + after, anonymous, self.fields)

    def without_labels(self) -> Caveat:
        """What is left of it after ``remove_data``."""
        return Caveat(self.code, self.anonymous or self.text)


class _Formatter(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if format_spec.startswith("#"):
            return checks.counted(value, format_spec[1:])
        if isinstance(value, list):
            return checks.listing(value)
        return format(value, format_spec)


def filled(template: str, fields: dict[str, Any]) -> str:
    """A text of the catalogue, with its fields written out."""
    return _Formatter().format(template, **fields)


def caveat(code: str, /, advice: str = "", **fields: Any) -> Caveat:
    """The warning with this code in the catalogue. `advice` chooses among its remedies, if it has several."""
    kind = CATALOGUE[code]
    remedy = kind.advice if isinstance(kind.advice, str) else kind.advice[advice]
    template = f"{kind.seen} {kind.matters} {remedy}"
    text = filled(template, fields)
    anonymous = None
    if PRIVATE_FIELD in fields:
        anonymous = filled(template, fields | {PRIVATE_FIELD: REMOVED})
    return Caveat(code, text, anonymous, fields | ({"advice": advice} if advice else {}))


def note(text: str) -> Caveat:
    """A remark for the summary alone."""
    return Caveat("", text)


_HELD: ContextVar[list[Caveat] | None] = ContextVar("held", default=None)


@contextmanager
def held_back() -> Iterator[list[Caveat]]:
    """Collect this thread's warnings from the package instead of raising them."""
    held: list[Caveat] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(code: str, /, advice: str = "", **fields: Any) -> Caveat:
    """Make a warning, and raise it."""
    return emit(caveat(code, advice, **fields))


def report(caveats: Iterable[Caveat]) -> list[Caveat]:
    """Raise a fit's warnings, one for each cause. Returns those and its notes, for the summary."""
    found = list(dict.fromkeys(caveats))
    covered = {code for each in found if each.code for code in CATALOGUE[each.code].covers}
    kept = [each for each in found if each.code not in covered]
    for each in kept:
        if each.code:
            emit(each)
    return kept


def emit(found: Caveat) -> Caveat:
    """Raise a warning at the line of the user's code that called into the package, and return it."""
    held = _HELD.get()
    if held is not None:
        held.append(found)
        return found

    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in INNER_PACKAGES:
        frame = frame.f_back
        level += 1

    warning = found.category(found.message)
    warning.code = found.code
    warning.fields = found.fields
    warnings.warn(warning, stacklevel=level)
    return found


def warn_of_no_effect(option: str, value: object, default: object, reason: str) -> None:
    """Warn of an option that was given a value, where it has no effect."""
    if value != default:
        warn("unused-option", option=option, value=value, reason=reason)
