"""Weighted least squares with absorbed effects, which every step of the other losses is too.

Effects are seldom unique, since a constant can pass from one factor to another. A ridge far below
the data's precision picks among them, and moves no fitted value.

The equations of many minor levels, solved by conjugate gradients in memory that is linear in the rows.
The diagonal is a good preconditioner if the weights are even and the levels well linked. Otherwise
each minor factor's own equations, which are a graph's Laplacian, get an approximate Cholesky factor.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from robustreg._ext.effects import (
    add_effects,
    column_gram,
    eliminated_diagonal,
    less_effects,
    level_sums,
    subtract_eliminated,
    within_gram,
)
from robustreg._ext.elimination import ApproximateCholesky
from robustreg.solvers.factors import Design, Factors

#: The steps with the diagonal, after which the better preconditioner is worth its cost.
CHEAP_STEPS = 40
#: The diagonal is given up sooner if, after this many steps, it is not on course.
TRIAL_STEPS = 10
MOST_STEPS = 2000


class ConjugateGradients:
    """For the matrix ``minor_table + ridge - cross.T @ diag(over_totals) @ cross``."""

    def __init__(
        self,
        minor_table: sparse.csr_array,
        ridge: NDArray,
        cross: sparse.csr_array,
        over_totals: NDArray,
        spans: list[slice],
        tolerance: float,
    ) -> None:
        self._minor_table = minor_table
        self._ridge = ridge
        self._cross = cross
        self._over_totals = over_totals
        self._diagonal = np.maximum(minor_table.diagonal() - eliminated_diagonal(cross, over_totals), 0) + ridge
        self._spans = spans
        self._tolerance = tolerance
        self.has_failed = False
        self._blocks: list[tuple[NDArray, ApproximateCholesky]] = []

    def solve(self, right: NDArray) -> NDArray | None:
        """For each column, to the tolerance, relative to its length in the matrix's own norm; None if that fails."""
        solution = np.zeros_like(right)
        if not self._blocks:
            if self._iterate(solution, right, lambda left: left / self._diagonal[:, None], give_up=True):
                return solution
            self._blocks = [self._factor(span) for span in self._spans]

        self.has_failed = not self._iterate(solution, right, self._by_factors, give_up=False)
        return None if self.has_failed else solution

    def _product(self, x: NDArray) -> NDArray:
        x = np.ascontiguousarray(x)
        product = self._minor_table @ x + self._ridge[:, None] * x
        subtract_eliminated(product, self._cross, self._over_totals, x)
        return product

    def _iterate(
        self, solution: NDArray, right: NDArray, precondition: Callable[[NDArray], NDArray], *, give_up: bool
    ) -> bool:
        """Improve the solution in place. Returns whether it is precise."""
        left = right - self._product(solution) if solution.any() else right.copy()
        direction = precondition(left)
        size = _inner(left, direction)
        first_size = np.maximum(size, _inner(right, solution))

        for steps in range(CHEAP_STEPS if give_up else MOST_STEPS):
            unsolved = size > self._tolerance**2 * first_size
            if not unsolved.any():
                return True
            on_course = self._tolerance ** (2 * steps / CHEAP_STEPS) * first_size
            if give_up and steps >= TRIAL_STEPS and (size > on_course).any():
                return False

            product = self._product(direction)
            length = _ratio(size, _inner(direction, product), unsolved)
            solution += length * direction
            left -= length * product

            preconditioned = precondition(left)
            last_size = size
            size = _inner(left, preconditioned)
            direction = preconditioned + _ratio(size, last_size, unsolved) * direction
        return False

    def _factor(self, span: slice) -> tuple[NDArray, ApproximateCholesky]:
        """One minor factor's levels in the order of their elimination, those with few links first, and their factor."""
        links = self._cross if len(self._spans) == 1 else self._cross[:, span]
        order = np.argsort(np.bincount(links.indices, minlength=links.shape[1]), kind="stable")
        nodes = np.argsort(order)[links.indices]
        levels = span.start + order
        return levels, ApproximateCholesky(links.indptr.astype(np.intp), nodes, links.data, self._ridge[levels])

    def _by_factors(self, left: NDArray) -> NDArray:
        solution = np.empty_like(left)
        for levels, factor in self._blocks:
            solution[levels] = factor.solve(left[levels])
        return solution


def _inner(first: NDArray, second: NDArray) -> NDArray:
    return np.einsum("ij,ij->j", first, second)


def _ratio(above: NDArray, below: NDArray, wanted: NDArray) -> NDArray:
    return np.divide(above, below, out=np.zeros(len(above)), where=wanted & (below > 0))


#: The ridge, as a share of a diagonal entry before anything is eliminated from it, and its growth if need be.
RIDGE = 1e-13
RIDGE_GROWTH = (1, 1e2, 1e4, 1e7)
#: The relative error of an iterative solution, unless a caller needs less.
PRECISE = 1e-10
#: The minor levels' equations are a dense matrix if there are at most this many, or if it has this many entries a row.
FEW_LEVELS = 400
ENTRIES_PER_ROW = 4
#: With several minor factors iterations are slower, and so the matrix may have this many.
FEW_LEVELS_OF_SEVERAL = 3000
#: If the iterations fail it may have this many, which takes about 600 MB.
MOST_DIRECT_LEVELS = 6000
#: Effects that leave less than this share of some values have reproduced them.
REPRODUCED = 1e-11

Solver = Callable[[NDArray], NDArray]


class Step(NamedTuple):
    """A fit by least squares."""

    move: NDArray  # of the slopes
    shift: NDArray  # of the fitted values


class LevelEquations:
    """The normal equations of the effects alone. `totals` is each level's weight."""

    def __init__(self, factors: Factors, weights: NDArray, totals: NDArray, tolerance: float = PRECISE) -> None:
        self._n_major = factors.n_major
        major_totals = totals[: factors.n_major]
        self._over_totals = 1 / np.where(major_totals > 0, major_totals, np.inf)[:, None]
        self._solve_minor: Solver | None = None
        self.is_iterative = False
        if not factors.n_minor:
            return

        cross = self._cross = factors.cross_table(weights)
        minor_totals = totals[factors.n_major :]
        table = factors.minor_table(weights) if len(factors.given) > 2 else None
        direct = partial(_direct_solver, table, minor_totals, cross, self._over_totals)
        self.is_iterative = not isinstance(cross, np.ndarray) and not has_few_minor_levels(factors)
        if not self.is_iterative:
            self._solve_minor = direct()
            return

        table = sparse.diags_array(minor_totals) if table is None else table
        ridge = _ridge(minor_totals)
        gradients = ConjugateGradients(table, ridge, cross, self._over_totals[:, 0], factors.minor_spans, tolerance)
        self._solve_minor = partial(_iterated, gradients, cache(direct))

    def solve(self, sums: NDArray) -> NDArray:
        """The effects, with a column for each column of the levels' weighted `sums`."""
        major = sums[: self._n_major] * self._over_totals
        if self._solve_minor is None:
            return major
        minor = self._solve_minor(sums[self._n_major :] - self._cross.T @ major)
        major -= self._over_totals * (self._cross @ minor)
        return np.concatenate([major, minor])


class LeastSquares:
    """The normal equations of a design under some weights."""

    def __init__(self, design: Design, weights: NDArray, tolerance: float = PRECISE) -> None:
        factors = design.factors
        self._design = design
        self._weights = weights
        totals, self._sums = level_sums(factors.codes, factors.n_levels, design.z, weights)
        self._levels = LevelEquations(factors, weights, totals, tolerance)
        self._column_effects = self._levels.solve(self._sums) if design.p else self._sums
        self._solve_slopes: Solver | None = None

    @cached_property
    def within(self) -> NDArray:
        """What the effects leave of the columns."""
        return less_effects(self._design.z, self._design.factors.codes, self._column_effects)

    def step(self, weighted_values: NDArray) -> Step:
        """The fit of some values, which are given times their weights."""
        factors = self._design.factors
        columns = self._design.columns
        totals = factors.totals(weighted_values)
        move = self._slopes(columns @ weighted_values - totals @ self._column_effects)
        shift = move @ columns
        if self._levels.is_iterative:
            # The columns' effects are not exact. Fitting the effects to what is left makes up for their error.
            add_effects(shift, factors.codes, -self._column_effects @ move)
            effects = self._effects(totals - factors.totals(self._weights * shift))
        else:
            effects = self._effects(totals) - self._column_effects @ move
        add_effects(shift, factors.codes, effects)
        return Step(move, shift)

    def _effects(self, totals: NDArray) -> NDArray:
        return self._levels.solve(totals[:, None])[:, 0]

    def _slopes(self, products: NDArray) -> NDArray:
        if not len(products):
            return products
        if self._solve_slopes is None:
            gram = column_gram(self._design.columns, self._weights)
            if self._levels.is_iterative:
                left = within_gram(self._design.z, self._design.factors.codes, self._column_effects, self._weights)
            else:
                left = gram - self._sums.T @ self._column_effects
            self._solve_slopes = _cholesky_solver(left, gram.diagonal())
        return self._solve_slopes(products)


def effects_of(values: NDArray, factors: Factors) -> NDArray:
    """Effects whose sums are these values, if there are any. A second pass removes the error of the first."""
    ones = np.ones(factors.n)
    equations = LevelEquations(factors, ones, factors.totals(ones))
    effects = equations.solve(factors.totals(values)[:, None])[:, 0]
    left = values - factors.at_rows(effects)
    if np.abs(left).max() > REPRODUCED * np.abs(values).max():
        effects += equations.solve(factors.totals(left)[:, None])[:, 0]
    return effects


def _direct_solver(
    table: sparse.csr_array | None, totals: NDArray, cross: NDArray | sparse.csr_array, over_totals: NDArray
) -> Solver:
    """Of the minor levels' equations. One minor factor has no `table` but its `totals`."""
    matrix = np.diag(totals) if table is None else table.toarray()
    eliminated = cross.T @ _scaled_rows(cross, over_totals)
    matrix -= eliminated if isinstance(eliminated, np.ndarray) else eliminated.toarray()
    return _cholesky_solver(matrix, totals)


def _iterated(gradients: ConjugateGradients, direct: Callable[[], Solver], right: NDArray) -> NDArray:
    """Where the iterations fail, the direct solver gives the same solution, if its matrix fits in memory."""
    solution = None if gradients.has_failed else gradients.solve(right)
    if solution is not None:
        return solution
    if len(right) > MOST_DIRECT_LEVELS:
        raise ArithmeticError(
            "the conjugate-gradient solver for the fixed effects did not converge, as can happen with three or more "
            f"factors of which all but the largest have over {MOST_DIRECT_LEVELS:,} levels in all: absorb fewer "
            "factors, or coarser ones"
        )
    return direct()(right)


def _scaled_rows(table: NDArray | sparse.csr_array, factors: NDArray) -> NDArray | sparse.csr_array:
    """Each row times its entry in a column of factors."""
    if isinstance(table, np.ndarray):
        return table * factors
    entries = table.data * factors[:, 0].repeat(np.diff(table.indptr))
    return sparse.csr_array((entries, table.indices, table.indptr), table.shape)


def has_few_minor_levels(factors: Factors) -> bool:
    """Whether their equations are solved directly."""
    most = FEW_LEVELS_OF_SEVERAL if len(factors.given) > 2 else FEW_LEVELS
    return factors.n_minor**2 <= max(most**2, ENTRIES_PER_ROW * factors.n)


def _ridge(sizes: NDArray) -> NDArray:
    return np.where(sizes > 0, RIDGE * sizes, 1)


def _cholesky_solver(matrix: NDArray, sizes: NDArray) -> Solver:
    """For a matrix that is positive semi-definite but for rounding errors in proportion to `sizes`."""
    ridge = _ridge(sizes)
    for growth in RIDGE_GROWTH:
        shifted = matrix.copy(order="F")
        shifted.flat[:: len(sizes) + 1] += growth * ridge
        triangle, failure = lapack.dpotrf(shifted, clean=False, overwrite_a=True)
        if not failure:
            return partial(_substitute, triangle)
    raise ArithmeticError(
        "the fixed effects cannot be computed in double precision: the weights span too many orders of magnitude"
    )


def _substitute(triangle: NDArray, right: NDArray) -> NDArray:
    return lapack.dpotrs(triangle, right)[0]
