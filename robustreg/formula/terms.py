"""Hypotheses about the terms of a design that do not depend on how its factors are coded.

The regression function splits uniquely into components, one for each set of factors: contrasts
among the levels of those that are categorical, averaged with equal weights over the levels of all
others. A term spans every component made of its numeric factors and some of its categorical ones.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.formula.recipe import Block, Recipe, Term

#: The most pairwise differences in one table.
MAX_PAIRS = 5_000
#: An entry this small, relative to the largest, is the rounding error of averaging a contrast.
ROUNDING = 1e-13

ROMAN_TYPES = {"I": 1, "II": 2, "III": 3}

#: A component is known by the names of its factors.
Component = frozenset[str]
#: For a block, a matrix for each of its factors; or None if the block plays no part.
Pieces = Callable[[Block], list[NDArray] | None]


@dataclass
class TermHypothesis:
    """The two models compared for a term, each as restrictions R with ``R @ params = 0``."""

    name: str
    larger: NDArray
    null: NDArray


class Differences(NamedTuple):
    """Differences between cells, as linear functions of the coefficients."""

    labels: list[str]
    functions: NDArray


def anova_type(typ: object) -> int:
    """The type of an analysis of variance, given as 1, 2 or 3 or in Roman numerals."""
    return checks.integer("typ", ROMAN_TYPES.get(str(typ), typ), low=1, high=3)


def term_hypotheses(recipe: Recipe, typ: int) -> list[TermHypothesis]:
    """One hypothesis for each term but the intercept.

    Type 1 adds the terms in order. Type 2 adds a term to all that do not contain it. Type 3 sets
    the term's own components to zero in the full model.
    """
    everything = _components(recipe, recipe.terms)
    functions = {component: _component_functions(recipe, component) for component in everything}
    no_restrictions = np.zeros((0, len(recipe.names)))

    def restrictions(components: set[Component]) -> NDArray:
        in_fixed_order = sorted(components, key=sorted)
        return np.vstack([no_restrictions, *(functions[component] for component in in_fixed_order)])

    # patsy sorts terms by their numeric factors; lower orders come first here, as in R.
    terms = sorted(recipe.terms, key=lambda term: len(term.factors))
    hypotheses = []
    for position, term in enumerate(terms):
        if not term.factors:
            continue
        earlier = terms[:position]
        not_containing = [other for other in terms if not _contains(other, term)]
        others = earlier if typ == 1 else not_containing

        already_in = _components(recipe, others)
        tested = _components(recipe, [term]) - already_in
        left_out = set() if typ == 3 else everything - already_in - tested
        larger = restrictions(left_out)
        null = restrictions(left_out | tested)
        hypotheses.append(TermHypothesis(term.name, larger=larger, null=null))
    return hypotheses


def pairwise_differences(recipe: Recipe, term: Term) -> Differences:
    """Each later cell of a term less each earlier one.

    Other factors' levels are weighted equally, and numeric factors are at their means.
    """
    levels = [recipe.factors[name].levels or [] for name in term.factors]
    if not levels or not all(levels):
        raise ValueError(
            f"{term.name} is not a factor or an interaction of factors, so it has no levels to compare; "
            "in a formula, C(name) makes a column a factor"
        )
    n_cells = math.prod(map(len, levels))
    n_pairs = math.comb(n_cells, 2)
    if not 1 <= n_pairs <= MAX_PAIRS:
        raise ValueError(f"{term.name} has {n_pairs:,} pairs; the range is 1 to {MAX_PAIRS:,}")

    names = [":".join(map(str, cell)) for cell in itertools.product(*levels)]
    codes = [range(len(factor_levels)) for factor_levels in levels]
    cells = [dict(zip(term.factors, cell)) for cell in itertools.product(*codes)]
    means = np.vstack([_cell_mean(recipe, cell) for cell in cells])

    earlier, later = np.triu_indices(n_cells, 1)
    labels = [f"{names[second]} - {names[first]}" for first, second in zip(earlier, later)]
    return Differences(labels, means[later] - means[earlier])


def coefficients_by_level(recipe: Recipe, term: Term) -> tuple[str, list[object], NDArray]:
    """A term's widest factor, its levels, and each one's coefficient as a function. A reference level's is zero."""
    block = term.blocks[0] if len(term.blocks) == 1 else {}
    categorical = [name for name in block if recipe.factors[name].levels is not None]
    name = max(categorical, key=lambda each: len(block[each]), default=None)
    if name is None or term.stop - term.start != block[name].shape[1]:
        raise ValueError(
            f"{term.name} does not have one coefficient for each level of a factor: name a factor or its interaction "
            "with one regressor, or list the coefficients to draw"
        )
    functions = np.zeros((len(block[name]), len(recipe.names)))
    functions[:, term.start : term.stop] = block[name]
    expression = recipe.factors[name].expression
    label = str(expression.variables[0]) if expression and len(expression.variables) == 1 else name
    return label, list(recipe.factors[name].levels or []), functions


def _contains(term: Term, other: Term) -> bool:
    return set(other.factors) <= set(term.factors)


def _cell_mean(recipe: Recipe, cell: dict[str, int]) -> NDArray:
    """The function that gives the mean in a cell, which has a level code for some of the factors."""

    def piece(name: str, contrast: NDArray) -> NDArray:
        if name in cell:
            return contrast[cell[name]]
        numeric_mean = recipe.factors[name].mean
        return contrast.mean(axis=0) if numeric_mean is None else numeric_mean

    def pieces(block: Block) -> list[NDArray]:
        return [piece(name, contrast)[None] for name, contrast in block.items()]

    return _functions_by_block(recipe, pieces, height=1)


def _components(recipe: Recipe, terms: Iterable[Term]) -> set[Component]:
    """The components that the terms span."""
    found = set()
    for term in terms:
        numeric = frozenset(name for name in term.factors if recipe.factors[name].levels is None)
        categorical = [name for name in term.factors if name not in numeric]
        for size in range(len(categorical) + 1):
            for some in itertools.combinations(categorical, size):
                found.add(numeric.union(some))
    return found


def _component_functions(recipe: Recipe, component: Component) -> NDArray:
    """The linear functions of the coefficients that are all zero when the component is."""
    numeric = {name for name, factor in recipe.factors.items() if factor.levels is None}

    def piece(name: str, contrast: NDArray) -> NDArray:
        if name in numeric:
            return contrast
        if name in component:
            return contrast[1:] - contrast[0]  # each later level less the first
        return contrast.mean(axis=0)[None]

    def pieces(block: Block) -> list[NDArray] | None:
        if not component <= block.keys():
            return None
        if block.keys() & numeric != component & numeric:
            return None
        return [piece(name, contrast) for name, contrast in block.items()]

    heights = dict.fromkeys(component, 0)
    for block in recipe.blocks:
        for name, contrast in block.items():
            if name in component:
                heights[name] = len(contrast) if name in numeric else len(contrast) - 1

    functions = _functions_by_block(recipe, pieces, height=math.prod(heights.values()), order=sorted(component))
    sizes = np.abs(functions)
    return np.where(sizes > ROUNDING * sizes.max(initial=0), functions, 0)


def _functions_by_block(recipe: Recipe, pieces: Pieces, height: int, order: list[str] | None = None) -> NDArray:
    """`height` functions whose part for each block is the Kronecker product of ``pieces(block)``, or zero.

    The functions run over the factors in `order`, whatever their order within a block.
    """
    functions = np.zeros((height, len(recipe.names)))
    if height == 0:
        return functions

    start = 0
    for block in recipe.blocks:
        width = math.prod(contrast.shape[1] for contrast in block.values())
        matrices = pieces(block) if width > 0 else None
        if matrices is not None:
            functions[:, start : start + width] = _kronecker_product(list(block), matrices, order)
        start += width
    return functions


def _kronecker_product(names: list[str], matrices: list[NDArray], order: list[str] | None) -> NDArray:
    """The product of a matrix for each factor, with the first varying fastest across the columns.

    Down the rows it does too, unless `order` lists the factors from the slowest to the fastest.
    """
    product = np.ones((1, 1))
    for matrix in matrices:
        product = np.kron(matrix, product)
    if not order:
        return product

    # Give the rows an axis for each factor, and sort the axes. One that is not in `order` has length 1.
    lengths = [len(matrix) for matrix in reversed(matrices)]
    places = [order.index(name) if name in order else -1 for name in reversed(names)]
    axes = sorted(range(len(places)), key=lambda axis: places[axis])
    by_factor = product.reshape(*lengths, product.shape[1])
    return by_factor.transpose(*axes, -1).reshape(product.shape)
