"""Weighted sums over the rows of a design."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from robustreg.solvers.whitening import row_chunks


def weighted_gram(z: NDArray, weights: NDArray | None, rows: NDArray | None = None) -> NDArray:
    """The sum of ``w z z'``, without a copy of z.

    Parameters
    ----------
    z : ndarray of shape (n, p)
        The design.
    weights : ndarray of shape (n,) or None
        The weight of each row; one if None.
    rows : ndarray, optional
        The rows to sum over. By default, all.

    Returns
    -------
    ndarray of shape (p, p)
        The sum.
    """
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
