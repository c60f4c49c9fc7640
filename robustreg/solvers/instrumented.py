"""An equation with instruments: which of its regressors are endogenous, and which directions the instruments add."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.rows import standardise
from robustreg.solvers.factors import Factors
from robustreg.solvers.whitening import ColumnSpace, Whitened, column_space, row_chunks
from robustreg.solvers.within import contrasts, whiten_within, within

#: A regressor is exogenous if the exogenous variables leave only this share of its centred sum of squares,
UNEXPLAINED_SHARE = 1e-20
#: plus this share of its uncentred one, for the rounding of a column with a large mean.
ROUNDING_SHARE = 1e-28
#: A column whose first rows take more values than two is not binary.
FIRST_ROWS = 100


@dataclass(frozen=True, kw_only=True)
class Instrumented:
    """A response, its regressors, and all the exogenous variables x."""

    y: NDArray
    regressors: NDArray  # in the user's order, less their fit by any absorbed effects
    binary: list[int]  # the endogenous ones that take two values
    space: ColumnSpace  # of the regressors
    exogenous: Whitened  # x
    weights: NDArray | None
    projection: NDArray  # least-squares coefficients of each centred regressor on the whitened x
    endogenous: list[int]  # the columns of the regressors that x does not span
    excluded: NDArray  # orthonormal whitened directions that the exogenous regressors do not span: the instruments'

    @classmethod
    def of(
        cls,
        y: NDArray,
        regressors: NDArray,
        space: ColumnSpace,
        exogenous: Whitened,
        weights: NDArray | None,
    ) -> Self:
        """Find which regressors are endogenous, and which directions the instruments add."""
        projection = _projection(regressors, space, exogenous)
        endogenous = _endogenous_columns(regressors, space, exogenous, projection)

        included = np.delete(projection, endogenous, axis=1)
        basis, _ = np.linalg.qr(included, mode="complete")
        return cls(
            y=y,
            regressors=regressors,
            binary=[column for column in endogenous if _is_binary(regressors[:, column], exogenous.factors)],
            space=space,
            exogenous=exogenous,
            weights=weights,
            projection=projection,
            endogenous=endogenous,
            excluded=basis[:, included.shape[1] :],
        )

    @property
    def n_instruments(self) -> int:
        """The number of exogenous variables that the structural equation leaves out."""
        return self.excluded.shape[1]

    def take(self, rows: NDArray) -> Self | None:
        """The same equations for some of the rows; None if those lose the rank of a design."""
        weights = None if self.weights is None else self.weights[rows]
        factors = None if self.exogenous.factors is None else self.exogenous.factors.take(rows)
        given = self.exogenous.x[rows]
        exogenous = whiten_within(given, factors, weights)
        regressors = within_like(self.regressors[rows], given, exogenous, weights)
        space = column_space(regressors)
        if exogenous.space.rank < self.exogenous.space.rank or space.rank < self.space.rank:
            return None
        system = self.of(self.y[rows], regressors, space, exogenous, weights)
        return replace(system, binary=self.binary) if system.endogenous == self.endogenous else None

    def centred_regressor(self, column: int) -> NDArray:
        """One regressor less its centre."""
        return self.regressors[:, column] - self.space.centre[column]

    def independent_endogenous(self) -> list[int]:
        """The places, among the endogenous regressors, of those whose first-stage errors are not made of the others'.

        With age as an instrument, experience's error is minus schooling's.
        """
        exogenous = self.exogenous.x
        kept = column_space(np.column_stack([exogenous, self.regressors[:, self.endogenous]])).kept
        return (kept[kept >= exogenous.shape[1]] - exogenous.shape[1]).tolist()

    def whitened_like(self, columns: NDArray) -> Whitened:
        """Another design for the same rows, with the same absorbed effects."""
        return whiten_within(columns, self.exogenous.factors, self.weights)


def within_like(regressors: NDArray, instrument: NDArray, exogenous: Whitened, weights: NDArray | None) -> NDArray:
    """What the effects leave of the regressors. An exogenous one stays exactly equal to its column of `exogenous`."""
    if exogenous.factors is None:
        return regressors
    left = within(regressors, exogenous.factors, weights)
    for column, other in np.argwhere(regressors[0][:, None] == instrument[0]):
        if np.array_equal(regressors[:, column], instrument[:, other]):
            left[:, column] = exogenous.x[:, other]
    return left


def _is_binary(column: NDArray, factors: Factors | None) -> bool:
    """With absorbed effects: whether it changes within the levels as a dummy does."""
    if factors is None:
        return _takes_two_values(column)
    sizes = np.unique(np.abs(contrasts(column, factors)))
    sizes = sizes[sizes > 0]
    return len(sizes) == 1 or (len(sizes) == 2 and len(factors.given) > 1 and bool(np.isclose(sizes[1], 2 * sizes[0])))


def _takes_two_values(values: NDArray) -> bool:
    return len(np.unique(values[:FIRST_ROWS])) <= 2 and len(np.unique(values)) == 2


def _centred(regressors: NDArray, space: ColumnSpace) -> NDArray:
    return standardise(regressors, space.centre, np.ones(regressors.shape[1]))


def _projection(regressors: NDArray, space: ColumnSpace, exogenous: Whitened) -> NDArray:
    x = exogenous.z
    products = [x[chunk].T @ _centred(regressors[chunk], space) for chunk in row_chunks(*x.shape)]
    return np.sum(products, axis=0) / len(x)


def _endogenous_columns(regressors: NDArray, space: ColumnSpace, exogenous: Whitened, projection: NDArray) -> list[int]:
    """The regressors that are not combinations of the exogenous variables."""
    if regressors is exogenous.x:
        return []

    x = exogenous.z
    total = np.zeros(regressors.shape[1])
    unexplained = np.zeros(regressors.shape[1])
    for chunk in row_chunks(*x.shape):
        part = _centred(regressors[chunk], space)
        total += np.einsum("ij,ij->j", part, part)
        part -= x[chunk] @ projection
        unexplained += np.einsum("ij,ij->j", part, part)

    rounding = UNEXPLAINED_SHARE * total + ROUNDING_SHARE * len(x) * space.size**2
    suspects = np.flatnonzero(unexplained > rounding).tolist()
    # An ill-conditioned x can fail to reproduce even one of its own columns.
    return [column for column in suspects if not _is_column_of(exogenous.x, regressors[:, column])]


def _is_column_of(matrix: NDArray, values: NDArray) -> bool:
    candidates = np.flatnonzero(matrix[0] == values[0])
    return any(np.array_equal(matrix[:, column], values) for column in candidates)
