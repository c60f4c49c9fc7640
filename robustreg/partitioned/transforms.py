"""``center`` and ``standardize`` over partitions: each learns from its own rows, and their states are pooled.

A spline needs only knots, which a sample can give.
"""

from __future__ import annotations

import ast
from typing import Any, TypeAlias

from robustreg.data.snapshots import Opaque
from robustreg.formula.expression import KNOWN, kind_of
from robustreg.formula.parsing import parse

#: The transforms that need a statistic of every row.
WHOLE_COLUMN = {"center", "standardize", "scale"}

State: TypeAlias = dict[str, Any]
Transforms: TypeAlias = list[tuple[Opaque, State]]


def reads_every_row(code: str) -> bool:
    """Whether a factor calls one of them."""
    return any(name in WHOLE_COLUMN for name, _ in _stateful_calls(parse(code)))


def refuse_nested(code: str, *, is_response: bool) -> None:
    """One pass can teach a factor only transforms of this kind, each of which reads the data directly."""
    if not reads_every_row(code):
        return
    calls = _stateful_calls(parse(code))
    if is_response or any(name not in WHOLE_COLUMN or len(_stateful_calls(call)) > 1 for name, call in calls):
        raise ValueError(f"{code} needs every row at once: compute the statistic with Dask, and write it as a number")


def pooled_transforms(parts: list[Transforms]) -> Transforms:
    """From a factor's transforms in each partition. A partition without complete rows has none."""
    return [(same[0][0], _pooled([state for _, state in same])) for same in zip(*filter(None, parts))]


def _pooled(states: list[State]) -> State:
    """The names are those of patsy's `Center` and `Standardize`."""
    if "_sum" in states[0]:
        return {name: sum(state[name] for state in states) for name in ("_sum", "_count")}
    n = sum(state["current_n"] for state in states)
    mean = sum(state["current_n"] * state["current_mean"] for state in states) / n
    squares = sum(state["current_M2"] + state["current_n"] * (state["current_mean"] - mean) ** 2 for state in states)
    return {"current_n": n, "current_mean": mean, "current_M2": squares}


def _stateful_calls(tree: ast.AST) -> list[tuple[str, ast.Call]]:
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    named = [(call.func.id, call) for call in calls if isinstance(call.func, ast.Name)]
    return [(name, call) for name, call in named if kind_of(KNOWN.get(name))]
