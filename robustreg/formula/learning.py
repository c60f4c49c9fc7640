"""Learning the recipe of a design from the values of its factors. patsy picks the contrasts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import patsy
from numpy.typing import NDArray

from robustreg.data import checks, text
from robustreg.formula.expression import Expression, Marked
from robustreg.formula.levels import level_codes, observed_levels
from robustreg.formula.recipe import Block, Factor, Recipe, Term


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
        text.refuse_disguised_numbers(value.data, name, counts=pd.Series(np.bincount(codes), seen))
    levels = observed_levels(name, Marked(distinct, value.contrast, value.levels))
    text.warn_of_spellings(levels, name, unit="level")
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
