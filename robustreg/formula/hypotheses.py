"""Reading a linear hypothesis as the user wrote it."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.data.types import Hypothesis


class Equations(NamedTuple):
    """The hypothesis ``restrictions @ params = values``."""

    restrictions: NDArray
    values: NDArray


def read_hypothesis(hypothesis: Hypothesis, names: list[str]) -> Equations:
    """Read ``"x1 = x2, x3 = 0"``, a list of such strings, a dict of values, ``R`` or ``(R, r)``."""
    restrictions, values = _two_sides(hypothesis, names)
    if isinstance(restrictions, pd.DataFrame) and _is_named(restrictions.T, names):
        restrictions = _in_order(restrictions.T, names).T

    try:
        restrictions = np.atleast_2d(np.asarray(restrictions, dtype=float))
        values = np.asarray(values, dtype=float).ravel()
        values = np.broadcast_to(values, len(restrictions)).copy()
    except (TypeError, ValueError) as error:
        raise ValueError("hypothesis must be a string, a matrix R, or (R, r) with one r for each row of R") from error

    shape = restrictions.shape
    if len(shape) != 2 or shape[1] != len(names) or shape[0] == 0:
        raise ValueError(f"hypothesis: R must have a column for each of {len(names)} coefficients, not shape {shape}")
    if not (np.isfinite(restrictions).all() and np.isfinite(values).all()):
        raise ValueError("hypothesis: R and r must be finite")
    if not restrictions.any(axis=1).all():
        raise ValueError("hypothesis: a restriction involves no coefficient")
    return Equations(restrictions, values)


def _two_sides(hypothesis: Any, names: list[str]) -> tuple[Any, Any]:
    """R and r, not yet checked, from any form of hypothesis."""
    if isinstance(hypothesis, str):
        return _parse_text(hypothesis, names)
    if isinstance(hypothesis, pd.Series) and _is_named(hypothesis, names):
        return _in_order(hypothesis, names), 0.0
    if isinstance(hypothesis, dict):
        return _picking_rows(list(hypothesis), names), list(hypothesis.values())
    if isinstance(hypothesis, list | tuple) and hypothesis and all(isinstance(part, str) for part in hypothesis):
        return _parse_text(", ".join(hypothesis), names)

    # A tuple of two numbers is one row of R.
    is_pair = isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]) > 0
    if is_pair and isinstance(hypothesis[0], pd.Series) and _is_named(hypothesis[0], names):
        return _in_order(hypothesis[0], names), hypothesis[1]
    if is_pair:
        return hypothesis
    return hypothesis, 0.0


def _is_named(weights: pd.Series | pd.DataFrame, names: list[str]) -> bool:
    """Whether the labels of some weights are meant as names of coefficients, rather than as positions."""
    labels = list(weights.index)
    return sorted(map(str, labels)) == sorted(names) or any(isinstance(label, str) for label in labels)


def _in_order(weights: pd.Series | pd.DataFrame, names: list[str]) -> NDArray:
    """Named weights with a row for every coefficient. One that is not named has the weight zero."""
    return _picking_rows(list(weights.index), names).T @ np.asarray(weights, dtype=float)


def as_named(text: str, names: list[str]) -> str:
    """Respell the coefficients as patsy names them: it writes I(x**2) as I(x ** 2), and quotes may differ."""
    for name in sorted(names, key=len, reverse=True):
        if "(" in name and name not in text:
            code, bracket, level = name.partition("[")
            tokens = ["[\"']" if token in "\"'" else re.escape(token) for token in re.findall(r"\w+|\S", code)]
            pattern = r"(?<![\w.])" + r"\s*".join(tokens) + re.escape(bracket + level)
            text = re.sub(pattern, name.replace("\\", "\\\\"), text)
    return text


def _picking_rows(chosen: list[object], names: list[str]) -> NDArray:
    """The rows of the identity that pick coefficients by name."""
    for name in chosen:
        if str(name) not in names:
            raise checks.unknown_coefficient(name, names)
    positions = [names.index(str(name)) for name in chosen]
    return np.eye(len(names))[positions]


def _parse_text(text: str, names: list[str]) -> Equations:
    if any(re.fullmatch(r"[\d.]*", name) for name in names):
        raise ValueError("a hypothesis given as a string is ambiguous when columns are named by numbers: pass (R, r)")
    try:
        with np.errstate(all="ignore"):
            parsed = patsy.DesignInfo(names).linear_constraint(as_named(text, names))
    except (patsy.PatsyError, ValueError) as error:
        known = checks.listing(names, most=checks.NAMES_SHOWN)
        raise ValueError(f"cannot read the hypothesis {text!r}: {error}\nThe coefficients are {known}") from error
    return Equations(parsed.coefs, parsed.constants)
