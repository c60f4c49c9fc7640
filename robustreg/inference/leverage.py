r"""How much of a design each unit, a row or a cluster, holds.

In coordinates where the design's columns are orthonormal, let :math:`A_g` be the Gram matrix of unit
g's rows, so that the :math:`A_g` sum to the identity. Its eigenvalues are the unit's leverages.
Leaving the unit out moves a least-squares fit by :math:`(I - A_g)^{-1} = I + B_g` times its influence.

References
----------
Hansen (2022), "Jackknife standard errors for clustered regression", working paper.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.rows import cluster_gram_products
from robustreg.solvers.whitening import cluster_sums

#: A leverage above this is one: without that unit the design loses rank.
FULL_LEVERAGE = 1 - 1e-8
#: A leverage below this is rounding error.
NO_LEVERAGE = 1e-13
#: If no unit has this much leverage, no correction for it matters.
HARMLESS_LEVERAGE = 0.04
#: Where units are many, those whose leverages sum to less than this are treated as one mass.
LIGHT = 0.002
#: Units are many once their number, times the fourth power of the columns, exceeds this.
MANY_UNITS = 2e7
#: Terms of the series I + A + A^2 + ... for a light unit. The first left out is below 1e-13.
SERIES_TERMS = 4
#: A Gram matrix with a larger condition number loses the digits that `FULL_LEVERAGE` needs.
WELL_CONDITIONED = 1e6


@dataclass
class Axes:
    """The eigenvectors of some units' matrices A, unit after unit."""

    vectors: NDArray  # one in each row
    leverages: NDArray
    units: NDArray  # the unit of each

    def where(self, chosen: NDArray) -> Axes:
        """Some of the axes."""
        return Axes(self.vectors[chosen], self.leverages[chosen], self.units[chosen])

    @property
    def inflations(self) -> NDArray:
        """The eigenvalues of B."""
        return self.leverages / (1 - self.leverages)

    @cached_property
    def starts(self) -> NDArray:
        """Where each unit's axes begin."""
        return np.flatnonzero(np.diff(self.units, prepend=-1))

    def by_unit(self, values: NDArray) -> NDArray:
        """Sums, over each unit's axes, of values that have a row for each axis."""
        if len(self.starts) == len(self.units):
            return values
        return np.add.reduceat(values, self.starts, axis=0)

    def total(self, eigenvalues: NDArray | float) -> NDArray:
        """The sum over the units of the matrices that have these axes and `eigenvalues`."""
        return (self.vectors.T * eigenvalues) @ self.vectors


class Leverage:
    """The leverage of each row or cluster in a design.

    `design` has a column for each whitened coefficient, and its rows are already multiplied by the
    roots of any weights. If its columns are known to be whitened, `lengths` are those of its rows.
    """

    def __init__(self, design: NDArray, clusters: NDArray | None = None, lengths: NDArray | None = None) -> None:
        n, self.p = design.shape
        self.design = design
        self.clusters = clusters
        self.count = n if clusters is None else int(clusters.max()) + 1

        # ``design @ to_axes`` has orthonormal columns.
        if lengths is None:
            self.to_axes = np.linalg.inv(_triangle(design))
            orthonormal = design @ self.to_axes
            self.of_rows = np.einsum("ij,ij->i", orthonormal, orthonormal)
        else:
            self.to_axes = np.eye(self.p) / np.sqrt(n)
            self.of_rows = lengths**2 / n

    @cached_property
    def of_units(self) -> NDArray:
        """The sum of each unit's leverages."""
        return self.of_rows if self.clusters is None else np.bincount(self.clusters, self.of_rows)

    @cached_property
    def is_heavy(self) -> NDArray:
        """Which units are taken one by one."""
        if self.count * self.p**4 <= MANY_UNITS:
            return np.ones(self.count, dtype=bool)
        return self.of_units >= LIGHT

    @property
    def light_leverage(self) -> float:
        """The leverage of a typical light unit, each counted by its leverage."""
        light = self.of_units[~self.is_heavy]
        return float(light @ light / light.sum()) if light.any() else 0.0

    @cached_property
    def heavy(self) -> Axes:
        """The axes of the heavy units that other units see too."""
        return self._axes.where(self._axes.leverages < FULL_LEVERAGE)

    @cached_property
    def sole(self) -> Axes:
        """The axes that only one unit sees. Residuals say nothing of the noise along them."""
        return self._axes.where(self._axes.leverages >= FULL_LEVERAGE)

    def capped(self, most: float) -> Axes:
        """The axes of the heavy units and the sole ones, with no leverage above `most`."""
        return replace(self._axes, leverages=np.minimum(self._axes.leverages, most))

    @cached_property
    def light_gram(self) -> NDArray:
        """The sum of the light units' A."""
        if self.is_heavy.all():
            return np.zeros((self.p, self.p))
        return np.eye(self.p) - self._axes.total(self._axes.leverages)

    @property
    def jackknife_mean(self) -> NDArray:
        """The mean of the jackknife covariance of least squares, when the true one is the identity."""
        return self.light_gram + self.heavy.total(self.heavy.inflations)

    @property
    def sandwich_mean(self) -> NDArray:
        """That of the plain sandwich."""
        return self.light_gram + self.heavy.total(self.heavy.leverages * (1 - self.heavy.leverages))

    def without_sandwich_bias(self, root: NDArray) -> NDArray:
        """Enlarge a root of a covariance that has the plain sandwich's mean, so that its mean is the true one."""
        return self.without_bias(root, self.sandwich_mean + self.sole.total(1.0))

    def without_bias(self, root: NDArray, mean: NDArray) -> NDArray:
        """Enlarge a root of a covariance that has this `mean` when the true one is the identity."""
        values, vectors = np.linalg.eigh(mean)
        correction = (vectors / np.sqrt(np.maximum(values, 1 - FULL_LEVERAGE))) @ vectors.T
        return self.to_axes @ correction @ np.linalg.solve(self.to_axes, root)

    def left_out(self, influence: NDArray) -> NDArray:
        """How far the estimate moves when each unit is left out, in one step, from each row's influence."""
        if self.clusters is None:
            remaining = np.where(self.of_rows < FULL_LEVERAGE, 1 - self.of_rows, np.inf)
            return influence / remaining[:, None]

        sums = cluster_sums(influence, self.clusters) @ np.linalg.inv(self.to_axes).T
        moves = sums + self._light_inflation(sums)

        axes = self.heavy
        along = np.einsum("ij,ij->i", axes.vectors, sums[axes.units])
        moves[axes.units[axes.starts]] += axes.by_unit(axes.vectors * (axes.inflations * along)[:, None])
        return moves @ self.to_axes.T

    def _light_inflation(self, sums: NDArray) -> NDArray:
        """B times each light cluster's row of `sums`, by a series that forms no matrix for a cluster."""
        total = np.zeros_like(sums)
        if self.clusters is None or self.is_heavy.all():
            return total
        term = np.where(self.is_heavy[:, None], 0, sums)
        largest = self.of_units[~self.is_heavy].max()
        design, clusters = np.ascontiguousarray(self.design), np.ascontiguousarray(self.clusters, dtype=np.intp)
        for power in range(1, SERIES_TERMS + 1):
            if largest**power < NO_LEVERAGE:
                break
            term = cluster_gram_products(design, clusters, term @ self.to_axes.T) @ self.to_axes
            total += term
        return total

    @cached_property
    def _axes(self) -> Axes:
        if self.clusters is not None:
            return self._cluster_axes(self.clusters)
        rows = np.flatnonzero(self.is_heavy & (self.of_rows > NO_LEVERAGE))
        leverages = self.of_rows[rows]
        vectors = self.design[rows] @ self.to_axes / np.sqrt(leverages)[:, None]
        return Axes(vectors, leverages, rows)

    def _cluster_axes(self, clusters: NDArray) -> Axes:
        """Clusters of one size are decomposed together."""
        rows = np.flatnonzero(self.is_heavy[clusters])
        rows = rows[np.argsort(clusters[rows], kind="stable")]
        units, firsts, sizes = np.unique(clusters[rows], return_index=True, return_counts=True)

        vectors = [np.zeros((0, self.p))]
        leverages = [np.zeros(0)]
        owners = [np.zeros(0, dtype=np.intp)]
        for size in np.unique(sizes):
            members = rows[firsts[sizes == size, None] + np.arange(size)]
            values, directions = _eigen(self.design[members] @ self.to_axes)
            vectors.append(directions.reshape(-1, self.p))
            leverages.append(values.ravel())
            owners.append(np.repeat(units[sizes == size], values.shape[1]))

        axes = Axes(np.vstack(vectors), np.concatenate(leverages), np.concatenate(owners))
        axes = axes.where(axes.leverages > NO_LEVERAGE)
        return axes.where(np.argsort(axes.units, kind="stable"))


def _triangle(design: NDArray) -> NDArray:
    """R of the design's QR factors: by Cholesky's method, which is quicker, where that is accurate."""
    gram = design.T @ design
    if not gram.size or np.linalg.cond(gram) < WELL_CONDITIONED:
        return np.linalg.cholesky(gram).T
    return np.asarray(np.linalg.qr(design, mode="r"))


def _eigen(blocks: NDArray) -> tuple[NDArray, NDArray]:
    """The eigenvalues of each block's Gram matrix, and its eigenvectors as rows; at most as many as it has rows."""
    _, size, p = blocks.shape
    if size < p:
        _, singular_values, vectors = np.linalg.svd(blocks, full_matrices=False)
        return singular_values**2, vectors
    values, vectors = np.linalg.eigh(blocks.transpose(0, 2, 1) @ blocks)
    return values, vectors.transpose(0, 2, 1)
