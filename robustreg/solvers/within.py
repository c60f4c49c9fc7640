"""What absorbed effects leave of a design. The slopes are the same for it as for the design, under any loss."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from robustreg.solvers.effects import LeastSquares
from robustreg.solvers.factors import Design, Factors
from robustreg.solvers.whitening import COLUMN_ROUNDING, Whitened, whiten

#: The effects explain a column if they leave less than this share of its spread.
EXPLAINED = 1e-9
#: If they leave less than this share of some combination's variance, rounding error matters, and is removed.
NEARLY_EXPLAINED = 1e-6
#: The rounding error of a column in single precision, as a share of its size.
SINGLE_ROUNDING = float(np.finfo(np.float32).eps)


def within(x: NDArray, factors: Factors, weights: NDArray | None) -> NDArray:
    """The residuals of each column's weighted least-squares fit by the effects; exact zeros if there are none."""
    weights = np.ones(len(x)) if weights is None else weights
    means = np.ones(len(x)) @ x / len(x)
    centred = np.ascontiguousarray(x - means)
    left = LeastSquares(Design(centred, factors), weights).within

    lengths = _lengths(centred)
    divisors = np.where(lengths > 0, lengths, 1)
    if np.linalg.eigvalsh(left.T @ left / np.outer(divisors, divisors))[0] > NEARLY_EXPLAINED:
        return left
    left = LeastSquares(Design(left, factors), weights).within
    rounding = np.where(_were_single(x), SINGLE_ROUNDING, COLUMN_ROUNDING) * _lengths(x)
    left[:, _lengths(left) <= EXPLAINED * lengths + rounding] = 0
    return left


def whiten_within(x: NDArray, factors: Factors | None, weights: NDArray | None) -> Whitened:
    """Whiten what any effects leave of a design. With effects, it may have no columns."""
    if factors is None:
        return whiten(x)
    design = whiten(within(x, factors, weights) if x.shape[1] else x)
    design.factors = factors
    return design


def _were_single(x: NDArray) -> NDArray:
    """Which columns hold fractions that were stored in single precision, as Stata's are."""
    with np.errstate(over="ignore"):
        return (x.astype(np.float32) == x).all(axis=0) & (np.round(x) != x).any(axis=0)


def _lengths(columns: NDArray) -> NDArray:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns))
