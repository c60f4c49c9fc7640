r"""Regression with a lasso penalty, solved exactly on a growing set of columns.

.. math:: \min_{a, b} \frac{\sum_i w_i \, \rho(y_i - f_i'a - x_i'b)}{\sum_i w_i} + \sum_j \alpha_j |b_j|

A column is left out while the scores' sum along it is within its penalty. Only the others are made dense. Each
solution is the start of the next, so a path of penalties costs little more than its last point.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.simplex import Simplex
from robustreg.solvers.lad import QuantileProblem, choose_working_set, weighted_quantile
from robustreg.solvers.whitening import EPS, weighted_gram, whiten

#: The most entries that are made dense: 800 MB.
MOST_DENSE = 100_000_000
#: The free columns explain another if they leave this share of its size. Under the second, a sparse one is made dense
#: to find out.
EXPLAINED = 1e-12
NEARLY_EXPLAINED = 1e-3
#: A column enters if it exceeds its penalty by this share of the most that a column of its size could.
VIOLATION = 1e-12
#: One round adds at most this many columns, or as many as there are, or one for so many rows.
FEWEST_ADDED = 20
ROWS_PER_ADDED = 10
#: Then a column that is within this share of its penalty may be added too.
NEARLY = 0.2
MOST_ROUNDS = 500
#: In so many first rounds, columns whose coefficient is zero leave again. After them the set only grows.
PRUNED_ROUNDS = 30
#: A residual under this share of the terms that it comes from is zero.
ROUNDING = 16 * EPS
#: A slope under this share of the coefficients may be only the error that the simplex's pivots have gathered.
DOUBTFUL = 1e-9
#: A warm start is taken to be as near as a fit to this multiple of the rows.
WARM_START = 8


class Penalised(NamedTuple):
    """The coefficients of both kinds of column."""

    free: NDArray
    slopes: NDArray


def dense(x: Any, beside: int = 0) -> NDArray:
    """Of a matrix that may be sparse. `beside` counts the columns that are dense already."""
    if isinstance(x, np.ndarray):
        return x
    if x.shape[0] * (x.shape[1] + beside) > MOST_DENSE:
        raise ValueError(
            f"the fit needs {x.shape[1] + beside:,} columns of {x.shape[0]:,} observations in dense form, which is "
            f"over the limit of {MOST_DENSE:,} entries: use a larger alpha, or fewer columns"
        )
    return np.asarray(x.toarray())


class Lasso(ABC):
    """`x` is an array or a SciPy CSC matrix, and `free` an array of any rank. The weights are positive.

    Inside, a column is less its least-squares fit by the free ones, and over its `size`.
    """

    #: Each row's weight times the slope of its loss, at the last solution.
    scores: NDArray

    def __init__(self, x: Any, free: NDArray, y: NDArray, weights: NDArray | None) -> None:
        self.n, self.p = x.shape
        self.y = y
        self.weights = np.ones(self.n) if weights is None else weights / weights.mean()
        self.free = whiten(free)
        self.rank = self.free.space.rank

        basis = self.free.z
        gram = weighted_gram(basis, self.weights) if self.rank else np.zeros((0, 0))
        self._fits = np.linalg.solve(gram, (x.T @ (basis * self.weights[:, None])).T)
        explained = np.einsum("ij,ij->j", self._fits, gram @ self._fits) / self.n
        self._is_sparse = not isinstance(x, np.ndarray)
        if self._is_sparse:
            self._x = x
            squares = np.maximum(x.power(2).T @ self.weights / self.n - explained, 0)
            for column in np.flatnonzero(squares < NEARLY_EXPLAINED**2 * explained):
                left = dense(x[:, [column]])[:, 0] - basis @ self._fits[:, column]
                squares[column] = self.weights @ left**2 / self.n
        else:
            self._x = x - basis @ self._fits
            squares = np.einsum("i,ij,ij->j", self.weights, self._x, self._x) / self.n
        can_enter = squares > EXPLAINED**2 * explained
        #: The standard deviation of each column, given the free ones.
        self.size = np.sqrt(squares) * can_enter
        self._inverse_size = np.divide(1, self.size, out=np.zeros(self.p), where=can_enter)

        self._active = np.zeros(0, dtype=np.intp)
        self._z = basis
        self._coef = self._fit_free()
        #: The scores when every penalised coefficient is zero.
        self.null_scores = self.scores

    @abstractmethod
    def losses(self, resid: NDArray) -> NDArray:
        """Of each residual."""

    @abstractmethod
    def location(self, resid: NDArray, weights: NDArray) -> float:
        """The constant that fits them best."""

    @abstractmethod
    def _fit_free(self) -> NDArray:
        """Set the scores, and return the whitened coefficients."""

    @abstractmethod
    def _minimise(self, bounds: NDArray) -> None:
        """Move the coefficients and the scores to the minimum over the present columns. `bounds` are n times alpha."""

    def pulls(self, scores: NDArray) -> NDArray:
        """The mean of the scores, or of each row of them, along each standardised column."""
        sums = (self._x.T @ scores.T).T
        if self._is_sparse:
            sums -= scores @ self.free.z @ self._fits
        return np.asarray(sums * self._inverse_size / self.n)

    def largest_alpha(self, factors: NDArray) -> float:
        """From this multiple of some positive penalties, every slope is zero."""
        return float(np.max(np.abs(self.pulls(self.null_scores)) * self.size / factors, initial=0))

    def solve(self, alphas: NDArray) -> Penalised:
        """Under a positive penalty for each column."""
        bounds = alphas * self._inverse_size
        for count in range(MOST_ROUNDS):
            excess = np.abs(self.pulls(self.scores)) - bounds
            is_kept = (self._coef[self.rank :] != 0) | (count >= PRUNED_ROUNDS)
            excess[self._active[is_kept] if count == 0 else self._active] = 0
            entering = np.flatnonzero(excess > VIOLATION * np.sqrt(np.mean(self.scores**2)))
            if not len(entering) and (count or not len(self._active)):
                return self._solution()

            if 0 < len(entering) < FEWEST_ADDED < is_kept.sum():  # a round is now costly, so take in the next ones too
                excess[self._active] = -np.inf
                entering = np.union1d(entering, np.flatnonzero(excess > -NEARLY * bounds))
                is_kept[:] = count > 0 or is_kept
            most = max(FEWEST_ADDED, int(is_kept.sum()), self.n // ROWS_PER_ADDED)
            self._change_columns(is_kept, entering[np.argsort(-excess[entering], kind="stable")[:most]])
            self._minimise(self.n * bounds[self._active])
        raise ArithmeticError("the penalised fit did not converge: use a larger alpha")

    def _change_columns(self, is_kept: NDArray, entering: NDArray) -> None:
        if is_kept.all() and not len(entering):
            return
        kept = np.r_[np.ones(self.rank, dtype=bool), is_kept]
        columns = dense(self._x[:, entering], beside=int(kept.sum()))
        if self._is_sparse:
            columns = columns - self.free.z @ self._fits[:, entering]
        self._z = np.hstack([self._z if kept.all() else self._z[:, kept], columns * self._inverse_size[entering]])
        self._coef = np.r_[self._coef[kept], np.zeros(len(entering))]
        self._active = np.r_[self._active[is_kept], entering]

    def _solution(self) -> Penalised:
        slopes = np.zeros(self.p)
        slopes[self._active] = self._coef[self.rank :] * self._inverse_size[self._active]
        space = self.free.space
        return Penalised(space.uncentre(space.transform @ (self._coef[: self.rank] - self._fits @ slopes)), slopes)


class QuantileLasso(Lasso):
    r"""With the check loss. A penalty is one more row and a linear term, since :math:`|b| = 2 \rho_q(-b) + (2q - 1) b`.

    A coefficient is exactly zero when its row is in the simplex's basis.
    """

    def __init__(self, x: Any, free: NDArray, y: NDArray, weights: NDArray | None, q: float) -> None:
        self.q = q
        super().__init__(x, free, y, weights)

    def losses(self, resid: NDArray) -> NDArray:
        return resid * (self.q - (resid < 0))

    def location(self, resid: NDArray, weights: NDArray) -> float:
        return weighted_quantile(resid, self.q, weights)

    def _fit_free(self) -> NDArray:
        self._held = np.zeros(0, dtype=np.intp)  # the columns whose penalty's row is outside the basis
        if self.rank == 0:
            self._rows, self._signs = self._held, np.where(self.y < 0, -1, 1).astype(np.int8)
            self.scores = (self.q - (self.y < 0)) * self.weights
            return np.zeros(0)
        fit = QuantileProblem(self.free, self.y, self.q, None if np.ptp(self.weights) == 0 else self.weights).solve()
        self._rows, self._signs, self.scores = fit.vertex.basis, fit.vertex.sign, fit.dual
        self._central = fit.centred
        return self._whitened(fit.vertex.centred)

    def _whitened(self, centred: NDArray) -> NDArray:
        return np.asarray(self.free.fitted(centred) @ self.free.z / self.n)

    def _solution(self) -> Penalised:
        if self.rank and not self._coef[self.rank :].any():  # as the ordinary fit, of several minimisers the central
            return Penalised(self.free.space.uncentre(self._central), np.zeros(self.p))
        return super()._solution()

    def _change_columns(self, is_kept: NDArray, entering: NDArray) -> None:
        """A coefficient can be zero though its row is outside the basis. It must then stay."""
        is_held = np.isin(self._active, self._held)
        super()._change_columns(is_kept | is_held, np.setdiff1d(entering, self._held))

    def _minimise(self, bounds: NDArray) -> None:
        n, count = self.n, len(bounds)
        width = self.rank + count
        if width == 0:
            return
        z = np.vstack([self._z, np.eye(count, width, self.rank)])
        norm = np.sqrt(np.einsum("ij,ij->i", z, z))
        y = np.r_[self.y, np.zeros(count)]
        resid = y - z @ self._coef
        resid[np.abs(resid) <= ROUNDING * (np.abs(y) + norm * np.linalg.norm(self._coef))] = 0

        basis = np.r_[self._rows, n + np.flatnonzero(~np.isin(self._active, self._held))]
        signs = np.where(resid == 0, np.r_[self._signs, np.ones(count)], np.sign(resid)).astype(np.int8)
        n_fitted = WARM_START * n if len(self._held) else 0
        near = choose_working_set(resid[:n], norm[:n] + EPS, self._rows, q=self.q, n_free=width, n_fitted=n_fitted)
        rows = np.r_[near.rows, n + np.arange(count)]
        tilt = np.r_[np.zeros(self.rank), (1 - 2 * self.q) * bounds]
        simplex = Simplex(z, resid, norm, self.q, tilt, rows, signs, basis, z[basis], resid[basis], near.radius)
        weights = np.r_[self.weights, 2 * bounds]
        moves, gains = simplex.solve(weights[None])
        if np.isinf(gains[0]):
            raise ArithmeticError("the penalised fit cannot be solved in double precision: rescale the columns")

        basis, signs, dual = simplex.vertex()
        self._rows, self._signs = basis[basis < n], signs[:n]
        zeros = basis[basis >= n] - n
        self._held = np.delete(self._active, zeros)
        self._coef = self._coef + moves[0]
        self._clear_zeros(zeros, z[basis], y[basis], float(np.linalg.norm(self._coef - moves[0] / 2)))
        self.scores = (self.q - (self._signs < 0)) * self.weights
        self.scores[self._rows] = dual[basis < n]

    def _clear_zeros(self, zeros: NDArray, z: NDArray, y: NDArray, size: float) -> None:
        """Make exactly zero the slopes in `zeros`, and those that are rounding error. `z` and `y` are the basis."""
        slopes = self._coef[self.rank :]
        rounding = ROUNDING * len(z) * size
        sizes = np.abs(np.delete(slopes, zeros))
        if ((sizes > rounding) & (sizes < DOUBTFUL * size)).any():  # one step of iterative refinement
            self._coef += np.linalg.solve(z, y - z @ self._coef)
        slopes[zeros] = 0
        slopes[np.abs(slopes) <= rounding] = 0
