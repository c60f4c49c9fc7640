"""The package's warnings. Each one raised by a fit is repeated in its summary."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType

#: A warning points at no line of these packages. The others stand between this one and its caller.
INNER_PACKAGES = ("robustreg", "functools", "contextlib", "joblib", "pandas", "statsmodels", "maketables")
#: Messages that begin with the same words, this many, are of one kind.
KIND_WORDS = 4


class RobustregWarning(UserWarning):
    """Base class of every warning from robustreg."""


class TiesWarning(RobustregWarning):
    """The response has too many ties for a method that assumes it is continuous."""


class ExactFitWarning(RobustregWarning):
    """Most residuals are exactly zero, so their spread says nothing about precision."""


class EstimabilityWarning(RobustregWarning):
    """The data do not determine some coefficient, effect or prediction."""


class InferenceWarning(RobustregWarning):
    """A standard error, p-value or interval is missing or cannot be trusted."""


class DataWarning(RobustregWarning):
    """The data, the formula or an option can be used, but probably do not say what was meant."""


class UnavailableError(ValueError, AttributeError):
    """A member that this result does not have. Being an AttributeError too, it lets ``hasattr`` answer."""


@dataclass(frozen=True)
class Caveat:
    """A warning that comes to light after the fit, when some figure is first asked for."""

    message: str
    category: type[RobustregWarning] = InferenceWarning

    @property
    def kind(self) -> str:
        """Its first few words, without figures, which two caveats about the same fault share."""
        return " ".join(re.findall(r"[A-Za-z_]+", self.message)[:KIND_WORDS])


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


def warn(message: str, category: type[RobustregWarning]) -> str:
    """Warn at the line of the user's code that called into the package. Returns the message."""
    held = _HELD.get()
    if held is not None:
        held.append(Caveat(message, category))
        return message

    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and _package_of(frame) in INNER_PACKAGES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
    return message


def _package_of(frame: FrameType) -> str:
    module = frame.f_globals.get("__name__", "")
    return module.partition(".")[0]


def warn_of_no_effect(option: str, value: object, default: object, reason: str) -> None:
    """Warn of an option that was given a value, where it has no effect."""
    if value != default:
        warn(f"{option}={value!r} has no effect {reason}.", DataWarning)
