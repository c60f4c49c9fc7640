"""The fit along one regressor, with the others at their means.

Several columns may move with one variable, as its square or its spline's do. The curve is taken at
rows of the data, so it needs no formula to be evaluated again.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.base.model import RobustData
from robustreg.data import checks, columns
from robustreg.diagnostics.plots import FitCurve
from robustreg.formula.parsing import may_mix_rows
from robustreg.formula.recipe import Factor, Recipe, Term
from robustreg.inference.interface import Inference

#: The curve is drawn through at most twice this many rows: spread evenly over their ranks, and over their range.
GRID_POINTS = 40


class _Regressor(NamedTuple):
    name: str
    values: NDArray
    own: list[int]  # the columns that are functions of it alone
    mixed: list[int]  # those of its interactions
    levels: list[str] | None = None


def fit_curve(
    data: RobustData,
    recipe: Recipe,
    design: NDArray,
    resid: NDArray,
    inference: Inference,
    name: Hashable | None,
    alpha: float,
) -> FitCurve:
    """`design` and `resid` have all the rows of the sample."""
    sample = data.sample
    rows = sample.used(np.arange(len(resid)))
    rows = rows[np.isfinite(resid[rows])]
    design = design[rows]
    regressor = _regressor(data, recipe, design, rows, _only_variable(recipe) if name is None else str(name))

    # An interaction's columns follow the regressor by their least-squares fit on its own.
    means = design.mean(axis=0)
    follow = np.linalg.lstsq(design[:, regressor.own] - means[regressor.own], design[:, regressor.mixed], rcond=None)[0]

    def moves_at(own: NDArray) -> NDArray:
        moves = np.zeros((len(own), len(means)))
        moves[:, regressor.own] = own - means[regressor.own]
        moves[:, regressor.mixed] = moves[:, regressor.own] @ follow
        return moves

    coef = inference.coefficients.values
    centre = np.mean(sample.endog[rows] - resid[rows])
    fitted = centre + moves_at(design[:, regressor.own]) @ coef
    grid, own_at_grid = _grid(regressor, design, recipe)
    moves = moves_at(own_at_grid)
    curve = centre + moves @ coef
    functions = moves if sample.absorbed is not None else means + moves
    intervals = inference.intervals(functions, alpha)

    kind = "exact" if inference.is_exact else "asymptotic"
    if intervals.certified is not None and not intervals.certified.all():
        kind = "found by search"
    is_adjusted = sample.absorbed is not None or np.ptp(np.delete(design, regressor.own, axis=1), axis=0).any()
    return FitCurve(
        x_name=regressor.name,
        y_name=sample.endog_name + ", with the rest at its mean" * bool(is_adjusted),
        points=np.column_stack([regressor.values, fitted + resid[rows]]),
        grid=grid,
        fitted=np.where(inference.coefficients.space.estimable(functions), curve, np.nan),
        band=intervals.ends + (curve - functions @ coef)[:, None],
        band_name=f"{100 * (1 - alpha):g}% {'band' if regressor.levels is None else 'intervals'}, {kind}",
        levels=regressor.levels,
    )


def _source(factor: Factor) -> str:
    """The one variable of which a factor is a function, row by row; or else its own name."""
    expression = factor.expression
    if expression is None or len(expression.variables) != 1 or may_mix_rows(expression.code):
        return factor.name
    return str(next(iter(expression.variables)))


def _only_variable(recipe: Recipe) -> str:
    variables = list(dict.fromkeys(map(_source, recipe.factors.values())))
    if len(variables) != 1:
        raise ValueError(f"name the regressor to plot against: the model has {checks.listing(variables) or 'none'}")
    return variables[0]


def _regressor(data: RobustData, recipe: Recipe, design: NDArray, rows: NDArray, name: str) -> _Regressor:
    source = _source(recipe.factors[name]) if name in recipe.factors else name
    factors = {factor.name for factor in recipe.factors.values() if _source(factor) == source}
    own_terms = [term for term in recipe.terms if term.factors and set(term.factors) <= factors]
    if not own_terms:
        known = [_source(recipe.factors[term.factors[0]]) for term in recipe.terms if len(term.factors) == 1]
        raise ValueError(f"{name!r} has no term of its own to plot; these have: {checks.listing(known) or 'none'}")
    mixed_terms = [term for term in recipe.terms if factors & set(term.factors) and not set(term.factors) <= factors]
    own = _columns(own_terms)
    mixed = _columns(mixed_terms)

    first = own_terms[0]
    levels = recipe.factors[first.factors[0]].levels
    if levels is not None:
        codes = _level_codes(design[:, first.start : first.stop], first)
        return _Regressor(name, codes, own, mixed, [str(level) for level in levels])
    if name in recipe.names:
        return _Regressor(name, design[:, recipe.names.index(name)], own, mixed)

    # The variable itself is in no column, and so is known only while the frame is.
    frame = None if data.given_frame is None else columns.as_frame(data.given_frame, [source])
    places = data.sample.times[rows]
    index = data.sample.index
    if frame is not None and source in frame and len(frame) > places[-1] and index is not None:
        variable = columns.plain(frame[source].iloc[places])
        if columns.is_numeric(variable) and variable.index.equals(index[rows]):
            return _Regressor(source, variable.to_numpy(dtype=float), own, mixed)
    return _Regressor(recipe.names[own[0]], design[:, own[0]], own, mixed)


def _columns(terms: list[Term]) -> list[int]:
    return [column for term in terms for column in range(term.start, term.stop)]


def _level_codes(coded: NDArray, term: Term) -> NDArray:
    """For each row, the level whose row of the contrast is nearest."""
    contrast = np.hstack([next(iter(block.values())) for block in term.blocks])
    return np.argmin(np.sum(contrast**2, axis=1) - 2 * coded @ contrast.T, axis=1).astype(float)


def _grid(regressor: _Regressor, design: NDArray, recipe: Recipe) -> tuple[NDArray, NDArray]:
    """Some values, and the regressor's own columns there. A transformed variable also gets values in its wide gaps."""
    rows = _grid_rows(regressor)
    values, own_columns = regressor.values[rows], design[rows][:, regressor.own]
    terms = [term for term in recipe.terms if term.start in regressor.own and term.stop > term.start]
    factors = {name: recipe.factors[name] for term in terms for name in term.factors}
    is_function = all(
        factor.expression and factor.expression.variables == [regressor.name] and not factor.levels
        for factor in factors.values()
    )
    if regressor.levels is not None or not is_function or list(factors) == [regressor.name]:
        return values, own_columns

    more = np.setdiff1d(np.linspace(values[0], values[-1], GRID_POINTS), values)
    own = Recipe([recipe.names[column] for column in regressor.own], factors, terms)
    try:
        at_more = own.new_matrix({regressor.name: more})[0]
    except ValueError:  # a function such as a look-up has no value between those observed
        return values, own_columns
    values, own_columns = np.r_[values, more], np.vstack([own_columns, at_more])
    order = np.argsort(values)
    order = order[np.isfinite(own_columns[order]).all(axis=1)]
    return values[order], own_columns[order]


def _grid_rows(regressor: _Regressor) -> NDArray:
    values, rows = np.unique(regressor.values, return_index=True)
    if regressor.levels is not None or len(values) <= 2 * GRID_POINTS:
        return rows
    by_rank = np.linspace(0, len(values) - 1, GRID_POINTS).astype(int)
    by_range = np.searchsorted(values, np.linspace(values[0], values[-1], GRID_POINTS)[:-1])
    return rows[np.union1d(by_rank, by_range)]
