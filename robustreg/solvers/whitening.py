"""Rank, estimability and an orthonormal basis of a design, whatever its units and origin.

A design x has three sets of coefficients, which give the same fitted values:

========  ===========================================
plain     of x
centred   of ``x - centre``
whitened  of ``z = (x - centre) @ transform``
========  ===========================================

The columns of z are orthogonal with mean square 1, and there are as many as the rank of x.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from robustreg._ext.rows import centred_product, column_ranges, row_lengths, standardise
from robustreg.solvers.factors import Design, Factors

#: Projections of each column. The second removes what rounding left of the first.
PROJECTIONS = 2


class Orthogonalised(NamedTuple):
    """How to make the columns of a matrix A orthonormal."""

    kept: NDArray  # the columns that do not depend on earlier ones
    null: NDArray  # for each other column, a column b with A @ b = 0
    transform: NDArray  # A @ transform is orthonormal, with a column for each one kept


def gram_schmidt(columns: NDArray, *, rounding: NDArray, tolerance: float) -> Orthogonalised:
    """Orthogonalise columns in their order, skipping the dependent ones.

    A column is dependent if no more than the share `tolerance` of its length is outside the earlier ones' span.
    `rounding` is each column's own error: a combination no longer than the errors in it is zero.
    """
    height, width = columns.shape
    max_rank = min(height, width)
    basis = np.zeros((max_rank, height))
    combinations = np.zeros((max_rank, width))  # basis[i] = columns @ combinations[i]
    kept: list[int] = []
    null = []

    for column in range(width):
        rank = len(kept)
        remainder = columns[:, column].copy()
        combination = np.zeros(width)  # remainder = columns @ combination
        combination[column] = 1
        for _ in range(PROJECTIONS):
            overlap = basis[:rank] @ remainder
            remainder -= overlap @ basis[:rank]
            combination -= overlap @ combinations[:rank]

        length = linalg.norm(remainder, check_finite=False)
        negligible = max(tolerance * np.linalg.norm(columns[:, column]), np.abs(combination) @ rounding)
        if length > negligible and rank < max_rank:
            basis[rank] = remainder / length
            combinations[rank] = combination / length
            kept.append(column)
        else:
            null.append(combination)

    return Orthogonalised(
        kept=np.array(kept, dtype=np.intp),
        null=np.reshape(null, (len(null), width)).T,
        transform=combinations[: len(kept)].T,
    )


EPS = float(np.finfo(float).eps)
#: A centred column this close, relatively, to the span of the earlier ones depends on them.
DEPENDENT = 1e-11
#: The same for a linear function of the coefficients.
DEPENDENT_FUNCTION = 1e-10
#: Relative size below which a combination of restrictions, or its part in the null space, is zero.
NEGLIGIBLE = 1e-8
#: A column with less than this share of the largest part in a dependence is not named as part of it.
NEGLIGIBLE_PART = 1e-10
#: Rounding error of a column as it was given, as a share of its size before centring.
COLUMN_ROUNDING = 64 * EPS
#: Cholesky's factor is accurate enough if the least eigenvalue of the correlations is above this.
LEAST_EIGENVALUE = 1e-5
#: The root of that eigenvalue must also exceed this share of a column's size over its spread, or
#: rounding in the uncentred columns could hide a dependence.
HIDDEN_DEPENDENCE = 1e4 * EPS
#: A column of ones that is fitted this closely lies in the span of the design.
CONSTANT_MISFIT = 1e-7
#: The centre comes from about this many rows, which spares sorting them all.
CENTRE_SAMPLE = 64
#: The centre is rounded to this many binary digits of the interquartile range.
CENTRE_DIGITS = 3
#: Columns are scaled by at most this power of two, so that the factor is finite and not zero.
MAX_EXPONENT = 1000
#: Numbers in a chunk of rows that stays in the processor's cache.
CHUNK_NUMBERS = 16_384
#: A chunk has at least this many rows for each column, or the square matrices made from it would cost more than it.
CHUNK_ROWS_PER_COLUMN = 4


def row_chunks(n: int, width: int) -> list[slice]:
    """Slices that cut an n by `width` matrix, in order, into runs of rows that fit in the processor's cache."""
    size = max(CHUNK_ROWS_PER_COLUMN * width, CHUNK_NUMBERS // max(width, 1))
    return [slice(first, min(first + size, n)) for first in range(0, n, size)]


@dataclass
class ColumnSpace:
    """What is known of a design's columns. It holds no rows.

    The fields are saved with results, so their names are part of the saved format.
    """

    centre: NDArray  # subtracted from each column; zero unless there is a constant column
    constant: int | None  # the first column that is constant and not zero
    level: float  # the value of that column
    transform: NDArray  # (x - centre) @ transform has orthogonal columns of mean square 1
    kept: NDArray  # the columns that do not depend on earlier ones
    null: NDArray  # for each other column, a column b with x @ b = 0; then any directions that are not identified
    size: NDArray  # about the root mean square of each column of x

    @property
    def rank(self) -> int:
        """The rank of the design."""
        return len(self.kept)

    @property
    def coordinates(self) -> NDArray:
        """The matrix M with ``x = z @ M``, for a design of full rank."""
        return self.whiten_centred(self.recentre(np.eye(self.rank)))

    def uncentre(self, centred: NDArray) -> NDArray:
        """Plain coefficients from centred ones, a vector or one in each column. Only the constant's differs."""
        coef = centred.copy()
        if self.constant is not None:
            coef[self.constant] -= self.centre @ centred / self.level
        return coef

    def recentre(self, coef: NDArray) -> NDArray:
        """Centred coefficients from plain ones: it adds what `uncentre` subtracts."""
        return 2 * coef - self.uncentre(coef)

    def whiten_centred(self, centred: NDArray) -> NDArray:
        """Whitened coefficients from centred ones, for a design of full rank."""
        # `transform` is a triangle whose rows may be out of order.
        first_nonzero = (self.transform != 0).argmax(axis=1)
        order = np.argsort(first_nonzero)
        return linalg.solve_triangular(self.transform[order], centred[order], check_finite=False)

    def whiten_rows(self, x: NDArray) -> NDArray:
        """Any rows of the design, in the whitened coordinates."""
        return np.asarray((x - self.centre) @ self.transform)

    def centre_functions(self, functions: NDArray) -> NDArray:
        """Linear functions of the coefficients, one in each row, as functions of the centred ones."""
        if self.constant is None:
            return functions
        return functions - np.outer(functions[:, self.constant] / self.level, self.centre)

    def whiten_functions(self, functions: NDArray) -> NDArray:
        """Estimable functions of the coefficients, one in each row, as functions of the whitened ones."""
        return self.centre_functions(functions) @ self.transform

    def estimable(self, functions: NDArray) -> NDArray:
        """Whether the data determine each linear function of the coefficients: it is zero on the null space."""
        on_null_space = np.abs(functions @ self.null)
        before_cancelling = np.abs(functions) @ np.abs(self.null)
        return np.all(on_null_space <= NEGLIGIBLE * before_cancelling, axis=1)

    def estimable_part(self, given: NDArray) -> NDArray:
        """Independent functions that span the estimable combinations of some linear functions."""
        functions = given[independent_rows(given)]
        if not len(functions) or self.estimable(functions).all():
            return functions

        # Give both unit length in standardised columns, so that the singular values are free of units.
        functions = functions / np.linalg.norm(functions / self.size, axis=1, keepdims=True)
        null = self.null / np.linalg.norm(self.null * self.size[:, None], axis=0)
        combinations, singular_values, _ = np.linalg.svd(functions @ null)
        n_inestimable = int((singular_values > NEGLIGIBLE).sum())
        return combinations[:, n_inestimable:].T @ functions

    def not_identifying(self, directions: NDArray) -> ColumnSpace:
        """The same columns, for an estimator that does not determine some whitened `directions`, one in each column."""
        if not directions.size:
            return self
        null = self.uncentre(self.transform @ directions)
        parts = np.abs(null) * self.size[:, None]
        return replace(self, null=np.hstack([self.null, np.where(parts > NEGLIGIBLE * parts.max(axis=0), null, 0)]))

    def identified(self) -> ColumnSpace:
        """The design's own, without such directions."""
        return replace(self, null=self.null[:, : len(self.centre) - self.rank])

    @property
    def unidentified(self) -> NDArray:
        """Whether each coefficient is part of such a direction."""
        return np.asarray(self.null[:, len(self.centre) - self.rank :].any(axis=1))

    def dependencies(self) -> list[tuple[int, list[int]]]:
        """Each dependent column, with the earlier columns that make it."""
        dependent = np.setdiff1d(np.arange(len(self.centre)), self.kept)
        dependencies = []
        for column, null_vector in zip(dependent, self.null.T):
            others = [int(other) for other in np.flatnonzero(null_vector) if other != column]
            dependencies.append((int(column), others))
        return dependencies


@dataclass
class Whitened:
    """A design with an orthogonal basis of its columns."""

    x: NDArray  # the design; with factors, what they leave of it
    z: NDArray  # the basis, with z.T @ z = n I
    norm: NDArray  # the length of each row of z
    space: ColumnSpace  # how z is made from x
    factors: Factors | None = None  # those whose effects are fitted beside the columns

    @property
    def rank(self) -> int:
        """Of the columns together with any absorbed effects."""
        return self.space.rank + (0 if self.factors is None else self.factors.rank)

    @cached_property
    def with_effects(self) -> Design:
        """z and the factors, of which there must be some."""
        assert self.factors is not None
        return Design(self.z, self.factors)

    def fitted(self, centred: NDArray, rows: slice = slice(None)) -> NDArray:
        """The fitted values of some rows, from centred coefficients."""
        return centred_product(self.x[rows], self.space.centre, centred)

    @cached_property
    def spans_constant(self) -> bool:
        """Whether some combination of the columns is constant."""
        if self.space.constant is not None:
            return True
        projection_of_ones = self.z @ self.z.mean(axis=0)
        return bool(np.abs(projection_of_ones - 1).max() < CONSTANT_MISFIT)


def independent_rows(rows: NDArray) -> NDArray:
    """The numbers of the rows that are not combinations of earlier ones, whatever the units of the columns."""
    column_sizes = np.abs(rows).max(axis=0, initial=0)
    scaled = rows / np.where(column_sizes > 0, column_sizes, 1)
    return gram_schmidt(scaled.T, rounding=np.zeros(len(rows)), tolerance=DEPENDENT_FUNCTION).kept


def whiten(x: NDArray) -> Whitened:
    """Centre, scale and orthogonalise a finite float64 design, setting dependent columns aside."""
    x = np.ascontiguousarray(x)
    n, p = x.shape
    if p == 0:
        return _without_columns(n)
    space = column_space(x)

    # One allocation: a large one gets huge pages, and page faults are much of a fit's time.
    memory = np.empty(n * (space.rank + 1))
    norm = memory[:n]
    z = memory[n:].reshape(n, space.rank)

    if space.rank:
        unscaled = np.ones(p)
        for chunk in row_chunks(n, p):
            np.matmul(standardise(x[chunk], space.centre, unscaled), space.transform, out=z[chunk])
            row_lengths(z[chunk], norm[chunk])
    return Whitened(x, z, norm, space)


def _without_columns(n: int) -> Whitened:
    vector = np.zeros(0)
    matrix = np.zeros((0, 0))
    space = ColumnSpace(vector, None, 1.0, matrix, kept=np.arange(0), null=matrix, size=vector)
    return Whitened(np.zeros((n, 0)), np.zeros((n, 0)), np.zeros(n), space)


def column_space(x: NDArray) -> ColumnSpace:
    """Find the rank and the whitening transform of a finite, C-contiguous float64 design.

    The columns are centred and scaled first. Cholesky's factor of their Gram matrix then serves if
    they are far from dependent. Otherwise a QR factorisation, slower but accurate, decides the rank.
    """
    low, high = column_ranges(x)
    constants = np.flatnonzero((low == high) & (low != 0))
    if len(constants):
        constant = int(constants[0])
        level = float(low[constant])
        centre = _round_medians(x)
        centre[constant] = 0
    else:
        constant = None
        level = 1.0
        centre = np.zeros(x.shape[1])

    # A power of two scales without rounding.
    _, exponent = np.frexp(np.maximum(high - centre, centre - low))
    factor = np.ldexp(1.0, -exponent.clip(-MAX_EXPONENT, MAX_EXPONENT))

    gram = _mean_gram(x, centre, factor)
    spread = np.sqrt(np.diag(gram))
    scaled_size = np.hypot(spread, centre * factor)
    if _far_from_singular(gram, spread, scaled_size):
        scaled = _orthogonalise_by_cholesky(gram)
    else:
        scaled = _orthogonalise_by_qr(_triangle(x, centre, factor), constant, COLUMN_ROUNDING * scaled_size)

    space = ColumnSpace(
        centre=centre,
        constant=constant,
        level=level,
        transform=np.ascontiguousarray(scaled.transform * factor[:, None]),
        kept=scaled.kept,
        null=scaled.null,
        size=np.where(scaled_size > 0, scaled_size, 1) / factor,
    )
    if scaled.null.size:
        null = space.uncentre(scaled.null * factor[:, None])
        parts = np.abs(null) * space.size[:, None]
        space.null = np.where(parts > NEGLIGIBLE_PART * parts.max(axis=0), null, 0)
    return space


def _round_medians(x: NDArray) -> NDArray:
    """A round number near the median of each column, so that whole numbers and dummies stay exact."""
    stride = max(1, len(x) // CENTRE_SAMPLE)
    ordered = np.sort(x[::stride], axis=0)
    count = len(ordered)
    lower, median, upper = ordered[[count // 4, count // 2, 3 * count // 4]]

    _, exponent = np.frexp(upper - lower)
    unit = np.ldexp(1.0, exponent - CENTRE_DIGITS)
    return np.where(upper > lower, np.round(median / unit) * unit, median)


def _mean_gram(x: NDArray, centre: NDArray, factor: NDArray) -> NDArray:
    """``u.T @ u / n`` for ``u = (x - centre) * factor``."""
    n, p = x.shape
    gram = np.zeros((p, p))
    for chunk in row_chunks(n, p):
        block = standardise(x[chunk], centre, factor)
        gram += block.T @ block / n
    return gram


def _triangle(x: NDArray, centre: NDArray, factor: NDArray) -> NDArray:
    """The R of the QR factorisation of ``(x - centre) * factor / sqrt(n)``, a chunk at a time."""
    n, p = x.shape
    triangle = np.zeros((0, p))
    for chunk in row_chunks(n, p):
        stacked = np.vstack([triangle, standardise(x[chunk], centre, factor)])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    return triangle / np.sqrt(n)


def _far_from_singular(gram: NDArray, spread: NDArray, size: NDArray) -> bool:
    """Whether Cholesky's factor is accurate, and rounding in the uncentred columns cannot hide a dependence."""
    if not spread.min() > 0:
        return False
    least_eigenvalue = np.linalg.eigvalsh(gram / np.outer(spread, spread))[0]
    hidden_by_rounding = (HIDDEN_DEPENDENCE * (size / spread).max()) ** 2
    return bool(least_eigenvalue > max(LEAST_EIGENVALUE, hidden_by_rounding))


def _orthogonalise_by_cholesky(gram: NDArray) -> Orthogonalised:
    p = len(gram)
    upper = np.linalg.cholesky(gram).T
    return Orthogonalised(kept=np.arange(p), null=np.zeros((p, 0)), transform=np.triu(np.linalg.inv(upper)))


def _orthogonalise_by_qr(triangle: NDArray, constant: int | None, rounding: NDArray) -> Orthogonalised:
    # The constant goes first: the other columns were centred by it.
    order = np.argsort(np.arange(triangle.shape[1]) != constant, kind="stable")
    reordered = gram_schmidt(triangle[:, order], rounding=rounding[order], tolerance=DEPENDENT)

    back = np.argsort(order)
    return Orthogonalised(
        kept=np.sort(order[reordered.kept]), null=reordered.null[back], transform=reordered.transform[back]
    )


def weighted_gram(z: NDArray, weights: NDArray | None, rows: NDArray | None = None) -> NDArray:
    """The sum of ``w z z'`` over some `rows`, or by default all, without a copy of z. Without weights, w is one."""
    n, p = z.shape
    count = n if rows is None else len(rows)
    gram = np.zeros((p, p))
    for chunk in row_chunks(count, p):
        chosen: slice | NDArray
        if rows is None:
            chosen = chunk
            block = z[chunk]
        else:
            chosen = rows[chunk]
            block = z.take(chosen, axis=0)
        weighted_block = block if weights is None else block * weights[chosen, None]
        gram += weighted_block.T @ block
    return gram


def cluster_sums(values: NDArray, clusters: NDArray, weights: NDArray | None = None) -> NDArray:
    """The sum, or weighted sum, of the rows of `values` in each cluster."""
    n = len(clusters)
    entries = np.ones(n) if weights is None else weights
    membership = sparse.csc_array((entries, clusters, np.arange(n + 1)), shape=(int(clusters.max()) + 1, n))
    return membership @ values
