"""A function of the coefficients, as the user wrote it: its value, its gradient, and whether it is a ratio."""

from __future__ import annotations

import ast
import difflib
import re
from collections.abc import Callable, Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.formula.hypotheses import as_named

FUNCTIONS = {name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "abs")}
OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.UAdd, ast.USub)
#: Stands for the vector of coefficients in a parsed expression.
VECTOR = "__b"
#: A gradient is taken over this share of each coefficient's standard error.
STEP = 1e-4


class Ratio:
    """One affine function of the coefficients over another. Each has its weights, and then its constant.

    Arithmetic that leaves this form raises TypeError, which is how another function is recognised.
    """

    def __init__(self, top: NDArray, bottom: NDArray) -> None:
        self.top = top
        self.bottom = bottom

    @property
    def is_linear(self) -> bool:
        """Whether the denominator is a number."""
        return not self.bottom[:-1].any()

    def __add__(self, other: Any) -> Ratio:
        if isinstance(other, Real):
            return Ratio(self.top + float(other) * self.bottom, self.bottom)
        if self.is_linear and other.is_linear:
            return Ratio(self.top + other.top * self.bottom[-1] / other.bottom[-1], self.bottom)
        if np.array_equal(self.bottom, other.bottom):
            return Ratio(self.top + other.top, self.bottom)
        raise TypeError

    def __mul__(self, other: Any) -> Ratio:
        if isinstance(other, Real):
            return Ratio(self.top * float(other), self.bottom)
        return Ratio(_affine_product(self.top, other.top), _affine_product(self.bottom, other.bottom))

    def __truediv__(self, other: Any) -> Ratio:
        return self * (1 / other)

    def __rtruediv__(self, other: Any) -> Ratio:
        return Ratio(self.bottom, self.top) * other

    def __neg__(self) -> Ratio:
        return self * -1

    def __pos__(self) -> Ratio:
        return self

    def __sub__(self, other: Any) -> Ratio:
        return self + -other

    def __rsub__(self, other: Any) -> Ratio:
        return -self + other

    def __bool__(self) -> bool:
        raise TypeError

    __radd__ = __add__
    __rmul__ = __mul__


def _affine_product(first: NDArray, second: NDArray) -> NDArray:
    if first[:-1].any() and second[:-1].any():
        raise TypeError
    return first * second[-1] if first[:-1].any() else second * first[-1]


class Quantity:
    """From an expression, or from a callable of the coefficients, which get `labels` if those are given."""

    def __init__(
        self, given: str | Callable[[Any], float], names: list[str], labels: Sequence[Hashable] | None
    ) -> None:
        self._count = len(names)
        if isinstance(given, str):
            self.name = given
            self._function = _parsed(given, names)
        elif callable(given):
            self.name = getattr(given, "__name__", "function").strip("<>")
            self._function = given if labels is None else lambda coef: given(pd.Series(coef, labels))
        else:
            raise TypeError(f"derive takes an expression such as 'a / b', or a function of params, not {given!r}")

    def __call__(self, coef: NDArray) -> float:
        """NaN where it is not defined."""
        with np.errstate(all="ignore"):
            value = np.asarray(self._function(np.array(coef, dtype=float)), dtype=float)
        if value.size != 1:
            raise ValueError(f"{self.name} must give one number, not {value.size}: list several functions instead")
        return float(value.ravel()[0])

    def gradient(self, coef: NDArray, errors: NDArray) -> NDArray:
        """By central differences. `errors` are the coefficients' standard errors, if they have any."""
        steps = STEP * np.where(errors > 0, errors, np.abs(coef) + (coef == 0))
        steps = np.where(coef != 0, np.clip(steps, STEP**2 * np.abs(coef), STEP * np.abs(coef)), steps)
        return np.array([self(coef + step) - self(coef - step) for step in np.diag(steps)]) / (2 * steps)

    def as_ratio(self) -> Ratio | None:
        """None if it is neither linear nor a ratio of linear functions."""
        each = np.eye(self._count + 1)
        symbols = np.array([Ratio(row, each[-1]) for row in each[:-1]], dtype=object)
        try:
            with np.errstate(all="ignore"):
                found = self._function(symbols)
        except (TypeError, AttributeError, ValueError, ZeroDivisionError):
            return None
        return found if isinstance(found, Ratio) else None


def _parsed(text: str, names: list[str]) -> Callable[[NDArray], Any]:
    """Only numbers, coefficients, arithmetic and `FUNCTIONS` are allowed."""
    if any(re.fullmatch(r"[\d.]*", name) for name in names):
        raise ValueError("an expression is ambiguous when columns are named by numbers: pass a function of params")
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = rf"(?<![\w.])(?:{longest_first})(?![\w(\[])"
    code = re.sub(pattern, lambda found: f"{VECTOR}[{names.index(found[0])}]", as_named(text, names))
    code = re.sub(r"\b(?:np|numpy|math)\.(?=\w+\()", "", code).strip()

    def refuse(fault: str) -> ValueError:
        return ValueError(
            f"cannot read the expression {text!r}: {fault}. Write numbers, + - * / **, the functions "
            f"{', '.join(FUNCTIONS)}, and these coefficients: {checks.listing(names, checks.NAMES_SHOWN)}"
        )

    try:
        tree = ast.parse(code, mode="eval")
    except SyntaxError:
        raise refuse("it is not an arithmetic expression") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id not in (VECTOR, *FUNCTIONS):
            close = difflib.get_close_matches(node.id, names, n=1)
            guess = f" (did you mean {close[0]!r}?)" if close else ""
            raise refuse(f"{node.id!r} is not a coefficient or a known function{guess}")
    if not _is_arithmetic(tree.body):
        raise refuse("a power is written **" if "^" in code else "it is not an arithmetic expression")
    if VECTOR not in code:
        raise refuse("it has no coefficient")
    compiled = compile(tree, "<derive>", "eval")
    return lambda coef: eval(compiled, {"__builtins__": {}, **FUNCTIONS, VECTOR: coef})


def _is_arithmetic(node: ast.expr) -> bool:
    match node:
        case ast.Constant(value=int() | float()) | ast.Subscript(value=ast.Name(id="__b"), slice=ast.Constant()):
            return True
        case ast.UnaryOp(op=operator, operand=operand):
            return isinstance(operator, OPERATORS) and _is_arithmetic(operand)
        case ast.BinOp(op=operator, left=left, right=right):
            return isinstance(operator, OPERATORS) and _is_arithmetic(left) and _is_arithmetic(right)
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
            return name in FUNCTIONS and _is_arithmetic(argument)
    return False
