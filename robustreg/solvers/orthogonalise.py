"""Gram-Schmidt from left to right, which sets aside each column that depends on earlier ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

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
