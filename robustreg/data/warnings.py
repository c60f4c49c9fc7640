"""The classes of the package's warnings. Their texts are in `catalogue`."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any


class RobustregWarning(UserWarning):
    """Base class of every warning from robustreg.

    Attributes
    ----------
    code : str
        The identifier of the warning in the manual's table of warnings. It also ends the message, in brackets.
    fields : dict
        The names and numbers in the message, and the labels of any ``observations`` that it names.
    """

    code: str = ""
    fields: Mapping[str, Any] = MappingProxyType({})


class TiesWarning(RobustregWarning):
    """The response has too many ties for a method that assumes it is continuous."""


class ExactFitWarning(RobustregWarning):
    """Most residuals are exactly zero, so their scale cannot be used to estimate standard errors."""


class EstimabilityWarning(RobustregWarning):
    """Some coefficient, fixed effect or prediction is not identified by the data."""


class InferenceWarning(RobustregWarning):
    """A standard error, p-value or interval is unavailable or unreliable."""


class DataWarning(RobustregWarning):
    """The data, the formula or an option can be used, but probably do not say what was meant."""


class UnavailableError(ValueError, AttributeError):
    """A member that this result does not have. Being an AttributeError too, it lets ``hasattr`` answer."""
