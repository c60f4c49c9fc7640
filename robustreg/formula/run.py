"""One evaluation of an expression, exactly as it was typed, on all the rows that it is given."""

from __future__ import annotations

import operator
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import columns
from robustreg.data.opaque import Opaque
from robustreg.formula import alignment, syntax, transforms
from robustreg.formula.expression import KNOWN, Expression, Inputs, Marked, Value
from robustreg.formula.splines import NaturalSpline

COMPARISONS = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}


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

        code = syntax.compiled(expression.code, frozenset(inputs.values), frozenset(expression.constants))
        scope = KNOWN | {name: symbol.value for name, symbol in expression.symbols.items()}
        with np.errstate(all="ignore"):
            self.result = eval(code, scope | {syntax.RUN: self})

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
        data = self._in_row_order(self.data) if alignment.is_elsewhere(self.data, self.inputs.index) else self.data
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
        if alignment.has_default_labels(data, n) or not index.is_unique:
            # Labels that keep the order of the true ones, and that no other series has.
            ranks = np.argsort(np.argsort(pd.factorize(index, sort=True)[0], kind="stable"))
            stand_ins = pd.Index(ranks + n)
            try:
                again = self.again(self.inputs.relabelled(stand_ins), flip=self.flip).data
            except Exception:  # it needs the true labels, so they are what it means
                return alignment.matched(data, index, self.expression.code)
            if alignment.has_default_labels(again, n):
                return data
            if not index.is_unique:
                return alignment.matched(again, stand_ins, self.expression.code)
        return alignment.matched(data, index, self.expression.code)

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
        kind = transforms.kind_of(function)
        if kind is None:
            return self.step(function(*arguments, **keywords))

        call = transforms.Call(arguments, keywords, self.inputs.index, self.expression.code)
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
