"""The recipe for a design matrix: its factors, terms and contrasts, and how they are learnt. It holds no rows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
from numpy.typing import NDArray

from robustreg.data import checks, columns
from robustreg.data.caveats import warn
from robustreg.data.columns import refuse_disguised_numbers, warn_of_spellings
from robustreg.data.snapshots import Opaque
from robustreg.data.types import Columns, Frame
from robustreg.formula.evaluation import evaluate, is_bare
from robustreg.formula.expression import Expression, Inputs, Marked, take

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

    @property
    def expressions(self) -> list[Expression]:
        """Those of the factors. A ready-made matrix has none."""
        return [factor.expression for factor in self.factors.values() if factor.expression]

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

    def positions(self, names: Any) -> NDArray:
        """The columns that have one or several names, or belong to such terms."""
        wanted = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
        if not wanted:
            raise ValueError("names must list one or more coefficients")
        return np.array(list(dict.fromkeys(column for name in wanted for column in self.columns_of(name))), dtype=int)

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
        used = {name for expression in self.expressions for name in expression.variables}
        frame = _frame_with(data, used)
        n = len(frame)
        if n == 0:
            return np.empty((0, len(self.names))), frame.index
        for expression in self.expressions:
            if expression.rows_read not in (None, n):
                warn("transform-not-stored", code=expression.code)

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

    def factor_values(self, name: str, frame: pd.DataFrame) -> NDArray:
        """One factor's level codes or numeric columns, at values of its variables where it must be defined."""
        factor = self.factors[name]
        assert factor.expression is not None
        with np.errstate(all="ignore"):
            evaluation = evaluate(factor.expression, _new_inputs(factor.expression, frame))
        values = coded_values(factor, evaluation.value)
        undefined = evaluation.unknown | ~np.isfinite(values).reshape(len(frame), -1).all(axis=1)
        if undefined.any():
            where = ", ".join(f"{column} = {frame[column].iloc[undefined.argmax()]}" for column in frame)
            raise ValueError(f"{name} is not defined at {where}: give values in at= that are within the data's range")
        return values

    def user_objects(self) -> list[Opaque]:
        """The functions and constants from outside the data that are saved with it."""
        return [each for found in self.expressions for each in (*found.symbols.values(), *found.constants.values())]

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


class _StandIn:
    """Shows patsy a factor's type and levels, so that it picks the contrasts without the data.

    `origin` and the methods are what patsy asks of a factor.
    """

    origin = None

    def __init__(self, label: str, example: object, width: int) -> None:
        self.label = label
        self.example = example
        self.width = width  # the columns that the factor adds to an intercept

    def name(self) -> str:
        return self.label

    def memorize_passes_needed(self, state: object, environment: object) -> int:
        return 0

    def eval(self, state: object, data: object) -> object:
        return self.example


class _OnlyLevel:
    """Codes a factor that has one level. patsy would give it no column, and the term would vanish in silence."""

    def code_with_intercept(self, levels: list[object]) -> patsy.ContrastMatrix:
        return patsy.Treatment().code_with_intercept(levels)

    def code_without_intercept(self, levels: list[object]) -> patsy.ContrastMatrix:
        return patsy.ContrastMatrix(np.zeros((1, 1)), [f"[other than {levels[0]}]"])


def learn_recipe(
    terms: Sequence[Sequence[str]],
    expressions: Mapping[str, Expression],
    values: Mapping[str, NDArray | Marked],
    n: int,
) -> tuple[Recipe, NDArray]:
    """The recipe and the matrix for terms, each a list of factors, whose values have no gaps."""
    factors = {}
    stand_ins = {}
    coded = {}
    for name in dict.fromkeys(name for term in terms for name in term):
        factors[name], stand_ins[name], coded[name] = _learn_factor(name, expressions[name], values[name])
    stand_in_terms = [[stand_ins[name] for name in term] for term in terms]

    # The first check comes before patsy spends time and memory on a design that is too wide.
    checks.design_size(n, _fewest_columns(stand_in_terms))
    coding = _choose_coding(stand_in_terms)
    checks.design_size(n, len(coding.column_names))

    recipe_terms = [_recipe_term(term, coding) for term in coding.term_codings]
    recipe = Recipe(list(coding.column_names), factors, recipe_terms)
    return recipe, recipe.matrix(coded, n)


def learn_slopes(
    terms: Sequence[Sequence[str]],
    expressions: Mapping[str, Expression],
    values: Mapping[str, NDArray | Marked],
    n: int,
    absorbed: Sequence[NDArray],
) -> tuple[Recipe, NDArray]:
    """The same beside the effects of factors with these codes.

    They stand for the intercept, which stays as a term without a column. They also stand for any
    margin of an interaction that they span, so ``treated:C(year)`` leaves out a base year.
    """
    slopes = [tuple(term) for term in terms if term]
    written = {frozenset(term) for term in slopes}
    margins = {frozenset(margin): margin for margin in _margins(slopes, values) if frozenset(margin) not in written}
    spanned = [margin for margin in margins.values() if any(_is_constant(margin, values, codes) for codes in absorbed)]
    recipe, design = learn_recipe([(), *spanned, *slopes], expressions, values, n)

    kept_terms = [Term("Intercept", factors=[], blocks=[], start=0, stop=0)]
    kept_columns: list[int] = []
    for term in recipe.terms:
        if frozenset(term.factors) in written:
            start = len(kept_columns)
            kept_columns += range(term.start, term.stop)
            kept_terms.append(replace(term, start=start, stop=len(kept_columns)))
    names = [recipe.names[column] for column in kept_columns]
    return Recipe(names, recipe.factors, kept_terms), design.take(kept_columns, axis=1)


def _margins(terms: list[tuple[str, ...]], values: Mapping[str, NDArray | Marked]) -> Iterator[tuple[str, ...]]:
    """Each interaction without one of its categorical factors."""
    for term in terms:
        for left_out in term:
            if len(term) > 1 and isinstance(values[left_out], Marked):
                yield tuple(name for name in term if name != left_out)


def _is_constant(term: tuple[str, ...], values: Mapping[str, NDArray | Marked], codes: NDArray) -> bool:
    """Whether each of its factors is the same in all the rows of a level."""
    some_row = np.empty(codes.max() + 1, dtype=np.intp)
    some_row[codes] = np.arange(len(codes))
    for name in term:
        value = values[name]
        coded = pd.factorize(value.data)[0] if isinstance(value, Marked) else value
        if not np.array_equal(coded, coded[some_row[codes]]):
            return False
    return True


def _learn_factor(name: str, expression: Expression, value: NDArray | Marked) -> tuple[Factor, _StandIn, NDArray]:
    """The factor, what patsy is shown of it, and its level codes or numeric columns."""
    if not isinstance(value, Marked):
        factor = Factor(name, expression, mean=value.mean(axis=0))
        return factor, _StandIn(name, example=value[:1], width=value.shape[1]), value

    # One pass over the rows, which is slow for text. The rest is done on the distinct values.
    codes, seen = pd.factorize(value.data)
    distinct = pd.Series(seen, dtype=value.data.dtype)
    if not name.startswith("C("):
        refuse_disguised_numbers(value.data, name, counts=pd.Series(np.bincount(codes), seen))
    levels = observed_levels(name, Marked(distinct, value.contrast, value.levels))
    warn_of_spellings(levels, name, unit="level")
    contrast = value.contrast if len(levels) > 1 else _OnlyLevel()
    example = patsy.builtins.C([0], contrast, levels)
    stand_in = _StandIn(name, example=example, width=len(levels) - 1)
    return Factor(name, expression, levels=levels), stand_in, level_codes(name, distinct, levels)[codes]


def _fewest_columns(terms: list[list[_StandIn]]) -> int:
    """The width of the design if every factor is coded by contrasts."""
    if not terms:
        return 0
    widths = [math.prod(factor.width for factor in term) for term in terms]
    return max(sum(widths), 1)  # a factor with one level has no contrast, but may stand for the intercept


def _choose_coding(terms: list[list[_StandIn]]) -> patsy.DesignInfo:
    patsy_terms = [patsy.Term(term) for term in terms]
    try:
        (coding,) = patsy.design_matrix_builders([patsy_terms], lambda: iter([{}]), patsy.EvalEnvironment([]))
    except (patsy.PatsyError, AssertionError) as error:
        raise ValueError(f"cannot code the factors of the formula: {error}") from error
    return coding


def _recipe_term(term: patsy.Term, coding: patsy.DesignInfo) -> Term:
    place = coding.term_slices[term]
    return Term(
        name=term.name(),
        factors=[factor.label for factor in term.factors],
        blocks=[_block(subterm) for subterm in coding.term_codings[term]],
        start=place.start,
        stop=place.stop,
    )


def _block(subterm: patsy.SubtermInfo) -> Block:
    block = {}
    for factor in subterm.factors:
        if factor in subterm.contrast_matrices:
            block[factor.label] = subterm.contrast_matrices[factor].matrix
        else:
            block[factor.label] = np.eye(factor.width)
    return block


def observed_levels(name: str, value: Marked) -> list[Any]:
    """The levels that occur: in the stated order if there is one, else sorted."""
    seen = value.data.drop_duplicates().tolist()
    if len(seen) > checks.MAX_LEVELS:
        raise ValueError(
            f"{name} has {len(seen):,} levels; the limit is {checks.MAX_LEVELS:,}. "
            "QuantileRegression and HuberRegression take any number of fixed effects, with absorb="
        )

    if value.levels is None and len(seen) == 1 and isinstance(seen[0], bool):
        return [False, True]  # so that the absent one gets a column, and is named as dependent
    if value.levels is not None:
        stated = list(value.levels)
    elif isinstance(value.data.dtype, pd.CategoricalDtype):
        stated = value.data.cat.categories.tolist()
    else:
        return _sorted_levels(seen)

    present = set(seen)
    return [_python_scalar(level) for level in stated if level in present]


def refuse_shifted_contrast(name: str, value: Any, everywhere: pd.Series) -> None:
    """Refuse a contrast that means something else without the levels that have no rows.

    `everywhere` is the factor on all rows, also those left out.
    """
    used = observed_levels(name, value)
    is_stated = value.levels is not None or isinstance(value.data.dtype, pd.CategoricalDtype)
    if is_stated:
        declared = list(value.data.cat.categories if value.levels is None else value.levels)
    else:
        declared = _sorted_levels(everywhere.drop_duplicates().tolist())
    empty = [level for level in declared if level not in used]
    if not empty:
        return

    contrast = value.contrast() if isinstance(value.contrast, type) else value.contrast
    if isinstance(contrast, patsy.Treatment | patsy.Sum):
        chosen = contrast.reference if isinstance(contrast, patsy.Treatment) else contrast.omit
        shifted = chosen is not None and _picked(declared, chosen) != _picked(used, chosen)
    else:
        first = declared.index(used[0])
        shifted = value.levels is not None or declared[first : first + len(used)] != used
    if shifted:
        raise ValueError(
            f"{name} has no observations at the level {checks.listing([repr(level) for level in empty])}, without "
            "which its contrast would have another spacing or reference level: state the levels that are used, with "
            "levels=[...]"
        )


def _picked(levels: list[Any], chosen: Any) -> Any:
    """The level that patsy takes a reference to mean: itself, or else the one in that place."""
    if chosen in levels or not isinstance(chosen, int):
        return chosen if chosen in levels else None
    return levels[chosen] if -len(levels) <= chosen < len(levels) else None


def level_codes(name: str, data: pd.Series, levels: list[Any]) -> NDArray:
    """The place of each value among the levels; 0 where it is missing."""
    codes, distinct = pd.factorize(data)
    seen = distinct.tolist()
    place_of = {level: place for place, level in enumerate(levels)}

    unknown = [repr(level) for level in seen if level not in place_of]
    if unknown:
        known = [repr(level) for level in levels]
        raise ValueError(
            f"{name} has the unknown level {checks.listing(unknown)}; its levels are {checks.listing(known)}"
        )

    places = [place_of[level] for level in seen]
    places.append(0)  # pandas codes a missing value as -1, which picks the last
    return np.array(places, dtype=np.intp)[codes]


def _sorted_levels(levels: list[Any]) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:  # a mixture, such as of text and numbers
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))


def _python_scalar(level: object) -> object:
    """A NumPy scalar as Python's, whose type does not show in the name of a column."""
    return level.item() if hasattr(level, "item") else level
