"""The value of a factor on all rows, and the rows in which it is unknown.

The rule: evaluate each expression on all rows as it was typed, align the result by label, and mask
afterwards. Only stateful transforms learn from the rows that are kept.

A row is also unknown if its value looks known, but rests on one that is missing.
``x > 0`` is False where x is missing, and ``x.isin(...)`` too, though the answer is unknown there.
``x.fillna(0)`` and ``x.isna()`` mean what they give. No list of names can tell these apart inside a
user's function, so the expression is run again with the gaps filled in, to see what it does.
"""

from __future__ import annotations

import operator
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api import types

from robustreg.data import columns
from robustreg.data.columns import EXACT_FLOATS, INT64_LIMIT, incomplete_rows, refuse_disguised_numbers
from robustreg.data.snapshots import Opaque
from robustreg.formula.expression import (
    KNOWN,
    Call,
    Expression,
    Inputs,
    Marked,
    TransformError,
    Value,
    agree,
    has_default_labels,
    is_elsewhere,
    kind_of,
    matched,
    missing_rows,
    take,
)
from robustreg.formula.parsing import RUN, compiled, identifier, may_mix_rows
from robustreg.formula.splines import NaturalSpline

COMPARISONS = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}

#: How a missing value is spelt once it has been turned into text.
SPELT = ("nan", "NaN", "<NA>", "None", "NaT")
#: A level that no data have.
UNHEARD_OF = "\N{REPLACEMENT CHARACTER}"
#: A gap is filled with the values of at most this many other rows.
DONORS = 3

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
        return Evaluation(value, incomplete_rows(value.data if isinstance(value, Marked) else value), [])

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
    return len(inputs.values) == 1 and expression.code in map(identifier, inputs.values)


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
    if not may_mix_rows(expression.code):
        return False
    rows = np.arange(min(len(inputs) // 2, TRIAL_ROWS))
    try:
        alone = evaluate(expression, inputs.take(rows))
    except ValueError:
        return False
    known = ~(alone.unknown | evaluation.unknown[rows])
    return bool(known.any() and not agree(take(evaluation.value, rows), alone.value)[known].all())


class Run:
    """Evaluates at once, and keeps a record of the steps.

    The transforms must have a value in the rows `kept`, or by default in all. With `learn` they are
    fitted to those rows. With `flip`, each comparison that has a missing side gives its other answer.
    """

    def __init__(
        self,
        expression: Expression,
        inputs: Inputs,
        kept: NDArray | None = None,
        *,
        learn: bool = False,
        flip: bool = False,
    ) -> None:
        self.expression = expression
        self.inputs = inputs
        self.kept = kept
        self.learn = learn
        self.flip = flip
        self.steps: list[Any] = []  # the results of calls and operations that have a value for each row
        self.undecided = np.zeros(len(inputs), dtype=bool)  # the rows in which a comparison had a missing side
        self.learnt: list[tuple[Opaque, dict[str, Any]]] = []
        self.rows_learnt: list[NDArray] = []
        self._known_transforms = iter(expression.transforms)

        code = compiled(expression.code, frozenset(inputs.values), frozenset(expression.constants))
        scope = KNOWN | {name: symbol.value for name, symbol in expression.symbols.items()}
        with np.errstate(all="ignore"):
            self.result = eval(code, scope | {RUN: self})

    def again(self, inputs: Inputs, *, flip: bool = False) -> Run:
        """A trial with other inputs, and with the transforms as they now are."""
        expression = replace(self.expression, transforms=self.learnt) if self.learn else self.expression
        return Run(expression, inputs, kept=np.zeros(0, dtype=np.intp), flip=flip)

    @property
    def data(self) -> Any:
        """The result, without any mark of ``C``."""
        return self.result.data if isinstance(self.result, Marked) else self.result

    def value(self) -> Value:
        """The result in the order of the rows: a float matrix, or a `Marked` series of levels."""
        code = self.expression.code
        data = self._in_row_order(self.data) if is_elsewhere(self.data, self.inputs.index) else self.data
        is_marked = isinstance(self.result, Marked)
        if np.shape(data)[:1] != (len(self.inputs),) or np.ndim(data) > (1 if is_marked else 2):
            raise ValueError(f"{code} must give one value for each row, but has shape {np.shape(data)}")
        if is_marked:
            return Marked(columns.as_labels(pd.Series(data, copy=False)), self.result.contrast, self.result.levels)
        return as_value(data, code)

    def _in_row_order(self, data: Any) -> Any:
        """Match by label, unless the result's labels owe nothing to the data's, as after ``pd.Series(array)``."""
        index = self.inputs.index
        n = len(index)
        if has_default_labels(data, n) or not index.is_unique:
            # Labels that keep the order of the true ones, and that no other series has.
            ranks = np.argsort(np.argsort(pd.factorize(index, sort=True)[0], kind="stable"))
            stand_ins = pd.Index(ranks + n)
            try:
                again = self.again(self.inputs.relabelled(stand_ins), flip=self.flip).data
            except Exception:  # it needs the true labels, so they are what it means
                return matched(data, index, self.expression.code)
            if has_default_labels(again, n):
                return data
            if not index.is_unique:
                return matched(again, stand_ins, self.expression.code)
        return matched(data, index, self.expression.code)

    # What the compiled code calls

    def input(self, name: Hashable) -> Any:
        """A copy, so that no function can change the caller's data."""
        return self.inputs.values[name].copy()

    def constant(self, text: str) -> Any:
        """The value that this part had at the fit."""
        return self.expression.constants[text].value

    def step(self, result: Any) -> Any:
        """Note an intermediate result."""
        if self._is_by_row(result):
            self.steps.append(result)
        return result

    def call(self, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        """Call a function, or a stateful transform."""
        kind = kind_of(function)
        if kind is None:
            return self.step(function(*arguments, **keywords))

        call = Call(arguments, keywords, self.inputs.index, self.expression.code)
        if self.kept is None or not self.learn:
            stored, state = next(self._known_transforms)
            transform = object.__new__(stored.value or kind)
            vars(transform).update(state)
        else:
            transform, rows = call.learn(kind, self.kept)
            # patsy's transforms refuse to be pickled, so their state is kept.
            saved_kind = None if kind is NaturalSpline else kind  # a file names none of this package's classes
            self.learnt.append((Opaque(self.expression.code, saved_kind), dict(vars(transform))))
            self.rows_learnt.append(rows)
        return self.step(call.apply(transform, self.kept))

    def compare(self, name: str, left: Any, right: Any) -> Any:
        """Compare, and note the rows in which a side is missing."""
        result = COMPARISONS[name](left, right)
        if not self._is_by_row(result) or np.ndim(result) != 1:
            return result
        undecided = np.zeros(len(self.inputs), dtype=bool)
        for side in (left, right):
            if self._is_by_row(side):
                undecided |= np.asarray(pd.isna(side))
        self.undecided |= undecided
        return result ^ undecided if self.flip else result

    def _is_by_row(self, value: Any) -> bool:
        return isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and value.shape[:1] == (len(self.inputs),)


def as_value(data: Any, code: str) -> Value:
    """A series or a matrix as a factor's value: numeric if it holds numbers, else categorical."""
    if np.ndim(data) == 1:
        data = columns.plain(data if isinstance(data, pd.Series) else pd.Series(data, copy=False))
        if not columns.is_numeric(data):
            return Marked(data)
    return columns.as_floats(data, code).reshape(len(data), -1)


def unknown_rows(run: Run, value: Value) -> NDArray:
    """The rows in which the value of a run is missing, or depends on something that is."""
    missing = missing_rows(value)
    unknown = missing | _undecided_rows(run, value, missing)
    for name, column in run.inputs.values.items():
        if isinstance(column, pd.Series):
            gaps = column.isna().to_numpy()
            if (gaps & ~unknown).any():
                unknown = unknown | _swallowed_rows(run, value, name, gaps)
    return unknown


def _undecided_rows(run: Run, value: Value, missing: NDArray) -> NDArray:
    """Those that would change if the comparisons with a missing side had gone the other way."""
    if not run.undecided.any():
        return run.undecided
    try:
        changed = ~agree(value, run.again(run.inputs, flip=True).value())
    except Exception:
        return run.undecided
    # A running count or a mean spreads one doubt over all rows. Then only its own rows are given up.
    spreads = (changed & ~missing).sum() > run.undecided.sum()
    return changed & run.undecided if spreads else changed


def _swallowed_rows(run: Run, value: Value, name: Hashable, gaps: NDArray) -> NDArray:
    """Those of one input's gaps on which the row's own value depends, and which no step treats as special."""
    column = run.inputs.values[name]

    def filled(filler: object) -> Run:
        return run.again(run.inputs.replacing({name: _filled(column, gaps, filler)}))

    try:
        outcomes = [filled(column.iloc[row]).value() for row in _donors(value, gaps)]
        extremes = [filled(filler) for filler in _extremes(column)]
        outcomes += [extreme.value() for extreme in extremes]
    except Exception:  # it cannot be shown that the gaps are harmless
        return gaps

    depends = np.zeros(len(gaps), dtype=bool)
    for outcome in outcomes:
        depends |= ~agree(value, outcome)
    return gaps & depends & ~_treated_apart(run, extremes)


def _treated_apart(run: Run, extremes: list[Run]) -> NDArray:
    """The rows in which some step gives a value that it gives for neither a very low nor a very high input."""
    apart = np.zeros(len(run.inputs), dtype=bool)
    if any(len(extreme.steps) != len(run.steps) for extreme in extremes):
        return apart

    for number, step in enumerate(run.steps):
        differs = ~missing_rows(step) & ~_spelt_missing(step)
        for extreme in extremes:
            differs &= ~agree(step, extreme.steps[number])
        if not is_elsewhere(step, run.inputs.index):
            apart |= differs
    return apart


def _spelt_missing(step: Any) -> NDArray:
    if np.ndim(step) != 1 or step.dtype.kind in "fiub":
        return np.zeros(len(step), dtype=bool)
    return pd.Series(step).isin(SPELT).to_numpy()


def _donors(value: Value, gaps: NDArray) -> NDArray:
    """Rows without a gap whose values differ."""
    rows = np.flatnonzero(~gaps)
    results = value.data.take(rows) if isinstance(value, Marked) else pd.Series(value[rows, 0])
    return rows[~results.duplicated().to_numpy()][:DONORS]


def _extremes(column: pd.Series) -> list[object]:
    """Values at or beyond each end of the column's own."""
    if columns.is_numeric(column):
        reach = 1 + 3 * float(np.nan_to_num(column.abs().max()))
        return [-reach, reach]
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return list(column.cat.categories[[0, -1]])
    if isinstance(column.dtype, pd.CategoricalDtype) or isinstance(column.dropna().iloc[0], str):
        return [UNHEARD_OF]
    return [column.min(), column.max()]


def _filled(column: pd.Series, gaps: NDArray, filler: object) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype) and filler not in column.cat.categories:
        column = column.cat.add_categories([filler])
    return column.mask(gaps, filler)


def _run(expression: Expression, inputs: Inputs, kept: NDArray | None) -> Run:
    """Integers are computed with as floats, which cannot overflow, wherever that gives the same numbers."""
    run = partial(Run, expression, kept=kept, learn=kept is not None)
    series = {name: value for name, value in inputs.values.items() if isinstance(value, pd.Series)}
    plain = inputs.replacing({name: columns.plain(value) for name, value in series.items()})
    labels = {name: columns.as_labels(value) for name, value in series.items()}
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
            refuse_disguised_numbers(value, str(name))
    return ValueError(f"cannot evaluate {expression.code}: {type(error).__name__}: {error}")
