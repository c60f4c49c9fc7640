"""The equations of many minor levels, solved by conjugate gradients in memory that is linear in the rows.

The diagonal is a good preconditioner if the weights are even and the levels well linked. Otherwise
each minor factor's own equations, which are a graph's Laplacian, get an approximate Cholesky factor.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from robustreg._ext.elimination import ApproximateCholesky

#: The steps with the diagonal, after which the better preconditioner is worth its cost.
CHEAP_STEPS = 40
#: The diagonal is given up sooner if, after this many steps, it is not on course.
TRIAL_STEPS = 10
MOST_STEPS = 2000


class ConjugateGradients:
    """For the matrix ``minor_table + ridge - cross.T @ means``, where `means` are `cross` over its major totals."""

    def __init__(
        self,
        minor_table: sparse.csr_array,
        ridge: NDArray,
        cross: sparse.csr_array,
        means: sparse.csr_array,
        spans: list[slice],
        tolerance: float,
    ) -> None:
        self._minor_table = minor_table
        self._ridge = ridge
        self._cross = cross
        self._means = means
        self._spans = spans
        self._tolerance = tolerance
        self._blocks: list[tuple[NDArray, ApproximateCholesky]] = []

    def solve(self, right: NDArray) -> NDArray:
        """For each column, to the tolerance, relative to the solution's length in the matrix's own norm."""
        solution = np.zeros_like(right)
        if not self._blocks:
            eliminated = np.bincount(self._cross.indices, self._cross.data * self._means.data, len(right))
            diagonal = np.maximum(self._minor_table.diagonal() - eliminated, 0) + self._ridge
            if self._iterate(solution, right, lambda left: left / diagonal[:, None], give_up=True):
                return solution
            self._blocks = [self._factor(span) for span in self._spans]

        if not self._iterate(solution, right, self._by_factors, give_up=False):
            raise ArithmeticError(
                "the conjugate-gradient solver for the fixed effects did not converge, as can happen with three or "
                "more factors that each have thousands of levels: absorb fewer factors, or coarser ones"
            )
        return solution

    def _product(self, x: NDArray) -> NDArray:
        return self._minor_table @ x + self._ridge[:, None] * x - self._cross.T @ (self._means @ x)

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
