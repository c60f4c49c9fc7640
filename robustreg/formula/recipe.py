"""The recipe for a design matrix: its factors, terms and contrasts. It holds no rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import checks, columns
from robustreg.data.caveats import warn
from robustreg.data.opaque import Opaque
from robustreg.data.types import Columns, Frame
from robustreg.formula.evaluation import evaluate, is_bare
from robustreg.formula.expression import Expression, Inputs, Marked, take
from robustreg.formula.levels import level_codes

#: A design is filled about this many entries at a time, so that the products stay in the cache.
CHUNK_ENTRIES = 65_536
#: But never fewer rows at a time than this, or the loop itself would take the time.
FEWEST_CHUNK_ROWS = 256

#: A product of factors: for each, its contrast matrix, or the identity if it is numeric.
Block: TypeAlias = dict[str, NDArray]


@dataclass
class Factor:
    """A numeric factor has the means of its columns; a categorical one has levels."""

    name: str
    expression: Expression | None = None
    levels: list[Any] | None = None
    mean: NDArray | None = None


@dataclass
class Term:
    """A term's columns, from `start` to before `stop`, come in blocks.

    Each block is a product of factors, with the first varying fastest.
    """

    name: str
    factors: list[str]
    blocks: list[Block]
    start: int
    stop: int


@dataclass
class Recipe:
    """How to make the columns of a design, which are called `names`, from any data."""

    names: list[str]
    factors: dict[str, Factor]
    terms: list[Term]

    @property
    def blocks(self) -> list[Block]:
        """The blocks of all the terms, in the order of their columns."""
        return [block for term in self.terms for block in term.blocks]

    def term(self, name: object) -> Term:
        """A term by name, ignoring spaces and the order of its factors. ``g`` also finds ``C(g)``."""
        wanted = _sorted_factors(str(name))
        for term in self.terms:
            if _sorted_factors(term.name) == wanted:
                return term
        for term in self.terms:
            if self._sorted_variables(term) == wanted:
                return term

        known = checks.listing([term.name for term in self.terms], most=checks.NAMES_SHOWN)
        raise ValueError(f"the model has no term {name!r}; its terms are {known}")

    def columns_of(self, name: object) -> range:
        """The column that has this name, or else those of the term that has."""
        if str(name) in self.names:
            column = self.names.index(str(name))
            return range(column, column + 1)
        try:
            term = self.term(name)
        except ValueError:
            raise checks.unknown_coefficient(name, self.names) from None
        return range(term.start, term.stop)

    def matrix(self, values: Mapping[str, NDArray], n: int) -> NDArray:
        """The design from each factor's level codes or numeric columns."""
        design = np.empty((n, len(self.names)))
        chunk_rows = max(FEWEST_CHUNK_ROWS, CHUNK_ENTRIES // max(len(self.names), 1))
        blocks = self.blocks

        for first_row in range(0, n, chunk_rows):
            chunk = slice(first_row, first_row + chunk_rows)
            start = 0
            for block in blocks:
                product = self._block_columns(block, values, chunk)
                stop = start + product.shape[1]
                design[chunk, start:stop] = product
                start = stop
        return design

    def new_matrix(self, data: Frame | Columns) -> tuple[NDArray, pd.Index]:
        """The design for new data, with NaN in each row that has a missing value."""
        expressions = [factor.expression for factor in self.factors.values() if factor.expression]
        used = {name for expression in expressions for name in expression.variables}
        frame = _frame_with(data, used)
        n = len(frame)
        if n == 0:
            return np.empty((0, len(self.names))), frame.index
        for expression in expressions:
            _warn_of_other_rows(expression, n)

        evaluations = {}
        unknown = np.zeros(n, dtype=bool)
        for name, factor in self.factors.items():
            assert factor.expression is not None
            inputs = _new_inputs(factor.expression, frame)
            evaluations[name] = evaluate(factor.expression, inputs)
            if factor.levels is not None and is_bare(factor.expression, inputs):
                (column,) = inputs.values.values()
                evaluations[name].value = Marked(columns.as_labels(column))  # its levels may now come as numbers
            unknown |= evaluations[name].unknown

        design = np.full((n, len(self.names)), np.nan)
        rows = np.flatnonzero(~unknown)
        if len(rows):
            values = {
                name: coded_values(self.factors[name], take(evaluations[name].value, rows)) for name in evaluations
            }
            design[rows] = self.matrix(values, len(rows))
        return design, frame.index

    def user_objects(self) -> list[Opaque]:
        """The functions and constants from outside the data that are saved with it."""
        expressions = [factor.expression for factor in self.factors.values() if factor.expression]
        return [each for found in expressions for each in (*found.symbols.values(), *found.constants.values())]

    def _sorted_variables(self, term: Term) -> list[str]:
        variables: list[str] = []
        for name in term.factors:
            expression = self.factors[name].expression
            if expression is not None:
                variables.extend(map(str, expression.variables))
        return sorted(variables)

    def _block_columns(self, block: Block, values: Mapping[str, NDArray], chunk: slice) -> NDArray:
        """Row by row, the Kronecker product of the factors' columns. The intercept's is a single 1."""
        product = np.ones((1, 1))
        for number, (name, contrast) in enumerate(block.items()):
            part = values[name][chunk]
            if self.factors[name].levels is not None:
                part = contrast.take(part, axis=0)
            product = (part[:, :, None] * product[:, None, :]).reshape(len(part), -1) if number else part
        return product


def column_recipe(names: list[str], constant: int | None) -> Recipe:
    """The recipe of a ready-made matrix: each column is a term, and the constant one the intercept."""
    identity = np.ones((1, 1))
    factors = {}
    terms = []
    for column, name in enumerate(names):
        block = {}
        if column != constant:
            factors[name] = Factor(name)
            block[name] = identity
        terms.append(Term(name, factors=list(block), blocks=[block], start=column, stop=column + 1))
    return Recipe(names, factors, terms)


def _warn_of_other_rows(expression: Expression, n: int) -> None:
    if expression.rows_read not in (None, n):
        warn("transform-not-stored", code=expression.code)


def _new_inputs(expression: Expression, frame: pd.DataFrame) -> Inputs:
    """An expression's columns in new data, with the categories that they had at the fit."""
    values = {name: frame[name] for name in expression.variables}
    for name, (levels, ordered) in expression.categories.items():
        codes = np.where(values[name].isna(), -1, level_codes(str(name), values[name], levels))
        values[name] = pd.Series(pd.Categorical.from_codes(codes, levels, ordered), frame.index)
    return Inputs(values, frame.index)


def coded_values(factor: Factor, value: NDArray | Marked) -> NDArray:
    """Level codes or numeric columns, as the factor was fitted, whichever kind new data evaluate to."""
    if factor.levels is not None:
        data = value.data if isinstance(value, Marked) else pd.Series(value[:, 0])
        return level_codes(factor.name, data, factor.levels)
    if isinstance(value, Marked):
        return columns.as_floats(value.data, factor.name)[:, None]
    return value


def _sorted_factors(term_name: str) -> list[str]:
    return sorted(term_name.replace(" ", "").split(":"))


def _frame_with(data: Frame | Columns, used: set[Any]) -> pd.DataFrame:
    """New data as a frame that has the variables `used`. A Series is the only variable, or else one row."""
    if isinstance(data, pd.Series):
        data = data.to_frame() if used == {data.name} else data.to_frame().T
    frame = columns.as_frame(data, used)

    absent = sorted(map(repr, used - set(frame.columns)))
    if absent:
        raise ValueError(f"the new data have no column {checks.listing(absent)}, which the formula uses")
    return frame
