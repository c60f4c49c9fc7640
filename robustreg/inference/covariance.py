"""Covariances as factors, so that the units of the coefficients do not matter."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from robustreg.data.caveats import Caveat
from robustreg.inference.laws import Law, Student

#: An eigenvalue of a correlation matrix this small, relative to the largest, is rounding error.
ZERO_EIGENVALUE = 1e-14
#: A factor of a correlation matrix with a singular value this small is singular.
SINGULAR = 1e-13


@dataclass
class Covariance:
    """``root @ root.T`` is the covariance of the whitened coefficients."""

    root: NDArray
    caveats: list[Caveat] = field(default_factory=list)  # why it cannot be trusted
    law: Law = field(default_factory=Student)  # of an estimate over its standard error
    source: str = ""  # what the standard errors are from, in words
    n_draws: int = 0  # the draws made, if they stopped once they were enough

    @property
    def matrix(self) -> NDArray:
        """The covariance itself."""
        return self.root @ self.root.T


def matrix_root(cov: NDArray) -> NDArray:
    """F with ``F @ F.T = cov``, for a positive semi-definite matrix in any units."""
    size = np.sqrt(np.maximum(np.diag(cov), 0))
    divisor = np.where(size > 0, size, 1)
    correlation = cov / np.outer(divisor, divisor)

    values, vectors = np.linalg.eigh(correlation)
    values = np.where(values > ZERO_EIGENVALUE * values[-1], values, 0)
    return size[:, None] * vectors * np.sqrt(values)


def covariance_from_products(products: NDArray) -> NDArray:
    """The sample covariance of draws d, from the sum over them of the outer products of (1, d)."""
    count = products[0, 0]
    total = products[0, 1:]
    squares = products[1:, 1:]
    return (squares - np.outer(total, total) / count) / (count - 1)


def wald_statistic(effect: NDArray, root: NDArray) -> float:
    """``effect' (root root')^-1 effect``; NaN if that covariance is singular."""
    size = np.linalg.norm(root, axis=1)
    if not (size > 0).all() or len(root) > root.shape[1]:
        return np.nan

    axes, spreads, _ = np.linalg.svd(root / size[:, None], full_matrices=False)
    if not spreads[-1] > SINGULAR:
        return np.nan
    standardised = axes.T @ (effect / size) / spreads
    return float(np.sum(standardised**2))
