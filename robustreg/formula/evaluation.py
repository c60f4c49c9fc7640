"""The value of a factor on all rows, and the rows in which it is unknown.

The rule: evaluate each expression on all rows as it was typed, align the result by label, and mask
afterwards. Only stateful transforms learn from the rows that are kept.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from robustreg.data import columns, text
from robustreg.data.columns import EXACT_FLOATS, INT64_LIMIT
from robustreg.formula import syntax
from robustreg.formula.expression import Expression, Inputs, Marked, Value, agree, missing_rows, take
from robustreg.formula.gaps import unknown_rows
from robustreg.formula.run import Run, as_value
from robustreg.formula.transforms import TransformError

#: An expression is tried on this many first rows alone. The number is prime, so as to end within a panel's unit.
TRIAL_ROWS = 37


@dataclass
class Evaluation:
    """A factor on all rows."""

    value: Value
    unknown: NDArray  # by row
    rows_learnt: list[NDArray]  # the rows that each of its transforms learnt from


def evaluate(expression: Expression, inputs: Inputs, kept: NDArray | None = None) -> Evaluation:
    """With `kept`, the expression's transforms learn from those rows, and it remembers them."""
    if is_bare(expression, inputs):
        (column,) = inputs.values.values()
        value = as_value(column, expression.code)
        return Evaluation(value, missing_rows(value), [])

    try:
        run = _run(expression, inputs, kept)
    except (MemoryError, TransformError):
        raise
    except Exception as error:
        return _on_complete_rows(expression, inputs, kept, error)

    value = run.value()
    if kept is not None:
        expression.transforms = run.learnt
    return Evaluation(value, unknown_rows(run, value), run.rows_learnt)


def is_bare(expression: Expression, inputs: Inputs) -> bool:
    """Whether the expression is just one of its inputs."""
    return len(inputs.values) == 1 and expression.code in map(syntax.identifier, inputs.values)


def depends_on_order(expression: Expression, inputs: Inputs, order: NDArray) -> bool:
    """Whether putting the rows in this order changes some row's value, as it does a lag's."""
    if is_bare(expression, inputs):
        return False
    try:
        usual = evaluate(expression, inputs)
        reordered = evaluate(expression, inputs.take(order))
        repeatable = agree(usual.value, evaluate(expression, inputs).value).all()
    except ValueError:
        return False
    return bool(repeatable and not agree(take(usual.value, order), reordered.value).all())


def reads_whole_column(expression: Expression, inputs: Inputs, evaluation: Evaluation) -> bool:
    """Whether the first rows get other values when they are alone, as ranks or deviations from a mean do."""
    if not syntax.may_mix_rows(expression.code):
        return False
    rows = np.arange(min(len(inputs) // 2, TRIAL_ROWS))
    try:
        alone = evaluate(expression, inputs.take(rows))
    except ValueError:
        return False
    known = ~(alone.unknown | evaluation.unknown[rows])
    return bool(known.any() and not agree(take(evaluation.value, rows), alone.value)[known].all())


def _run(expression: Expression, inputs: Inputs, kept: NDArray | None) -> Run:
    """Integers are computed with as floats, which cannot overflow, wherever that gives the same numbers."""
    run = partial(Run, expression, kept=kept, learn=kept is not None)
    plain = inputs.replacing({name: _plain(value) for name, value in inputs.values.items()})
    labels = {name: columns.as_labels(value) for name, value in inputs.values.items() if isinstance(value, pd.Series)}
    long_integers = {name: value for name, value in labels.items() if value.dtype != plain.values[name].dtype}
    integers = long_integers | {name: value for name, value in inputs.values.items() if _is_integer(value)}
    if not integers or _is_plain_factor(expression, inputs):
        return run(plain.replacing(long_integers))

    # A nullable integer with a gap is a float column in `plain`. As typed, it keeps its digits.
    as_typed = plain.replacing({name: value for name, value in integers.items() if not _is_integer(plain.values[name])})
    floats = {name: plain.values[name] * 1.0 for name in integers}
    try:
        in_floats = run(plain.replacing(floats))
    except TransformError:
        raise
    except Exception:  # an index, or a bit mask
        return run(plain)

    steps = [in_floats.data, *in_floats.steps]
    if all(map(_is_float, steps)) and all(_largest(value) < EXACT_FLOATS for value in floats.values()):
        return in_floats
    if any(_largest(step) >= INT64_LIMIT for step in steps if _is_float(step)):
        if not isinstance(in_floats.result, Marked):
            return in_floats
        # Levels must stay distinct, and Python's own integers cannot overflow.
        as_typed = plain.replacing({name: value.astype(object) for name, value in integers.items()})
    try:
        return run(as_typed)
    except Exception:  # a negative power, or a step that takes no pandas.NA
        return in_floats


def _is_plain_factor(expression: Expression, inputs: Inputs) -> bool:
    return any(expression.code.startswith((f"C({name})", f"C({name},")) for name in inputs.values)


def _plain(value: Any) -> Any:
    return columns.plain(value) if isinstance(value, pd.Series) else value


def _is_integer(value: Any) -> bool:
    return hasattr(value, "dtype") and bool(types.is_integer_dtype(value.dtype))


def _is_float(value: Any) -> bool:
    dtypes = value.dtypes if isinstance(value, pd.DataFrame) else [getattr(value, "dtype", object)]
    return all(dtype == np.float64 for dtype in dtypes)


def _largest(values: Any) -> float:
    values = np.asarray(values, dtype=float)
    return float(max(np.fmax.reduce(values, axis=None, initial=0), -np.fmin.reduce(values, axis=None, initial=0)))


def _on_complete_rows(expression: Expression, inputs: Inputs, kept: NDArray | None, error: Exception) -> Evaluation:
    """For code that cannot take a gap, such as ``x.astype(int)``. A lag in it would close the gap up."""
    n = len(inputs)
    candidates = np.arange(n) if kept is None else np.unique(kept)
    rows = candidates[~inputs.gaps()[candidates]]
    if len(rows) == n:
        raise _failure(expression, inputs, error) from error
    unknown = np.ones(n, dtype=bool)
    if not len(rows):
        return Evaluation(np.full((n, 1), np.nan), unknown, [])

    complete = inputs.take(rows)
    found = evaluate(expression, complete, None if kept is None else np.searchsorted(rows, kept[np.isin(kept, rows)]))
    if depends_on_order(expression, complete, np.arange(len(rows))[::-1]):
        raise _failure(expression, inputs, error) from error

    # The rows left out get the first value, which is never read.
    places = np.zeros(n, dtype=np.intp)
    places[rows] = np.arange(len(rows))
    unknown[rows] = found.unknown
    return Evaluation(take(found.value, places), unknown, [rows[learnt] for learnt in found.rows_learnt])


def _failure(expression: Expression, inputs: Inputs, error: Exception) -> ValueError:
    for name, value in inputs.values.items():
        if isinstance(value, pd.Series) and isinstance(as_value(value, str(name)), Marked):
            text.refuse_disguised_numbers(value, str(name))
    return ValueError(f"cannot evaluate {expression.code}: {type(error).__name__}: {error}")
