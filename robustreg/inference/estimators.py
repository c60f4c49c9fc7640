"""The estimators of a covariance, one for each ``cov_type``. Each brings its own reference law.

| ``cov_type`` | class | law |
| --- | --- | --- |
| "jackknife" | `Jackknife` | scaled t, with each function's own degrees of freedom |
| "robust", "cluster" | `Sandwich` | normal |
| "HAC" | `Bartlett` | normal |
| "EWC" | `Cosines` | t, with up to a degree of freedom for each cosine |
| "bootstrap" | `RandomWeights` | normal |

References
----------
Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2011). Robust inference with multiway clustering.
Journal of Business & Economic Statistics 29, 238-249.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from robustreg.inference.bartlett import bartlett_root
from robustreg.inference.cosines import cosine_mean, cosine_root, stretches
from robustreg.inference.covariance import Covariance, matrix_root
from robustreg.inference.laws import Satterthwaite, Student, TwoWay
from robustreg.inference.leverage import HARMLESS_LEVERAGE
from robustreg.inference.units import Clusters, Linearised
from robustreg.solvers.sums import cluster_sums


class Estimator(ABC):
    """A way to estimate a fit's covariance, under an assumption on which rows may be correlated."""

    @abstractmethod
    def covariance(self, fit: Linearised) -> Covariance:
        """Of the whitened coefficients."""


@dataclass
class ByUnit(Estimator):
    """For independent rows, independent clusters, or clusters in two ways."""

    clusterings: Sequence[NDArray]  # none, one or two

    @property
    def ways(self) -> Sequence[Clusters]:
        """Each way of grouping the rows."""
        return self.clusterings if self.clusterings else (None,)

    @abstractmethod
    def one_way(self, fit: Linearised, clusters: Clusters) -> Covariance:
        """For independent rows or clusters."""

    def covariance(self, fit: Linearised) -> Covariance:
        if len(self.clusterings) < 2:
            return self.one_way(fit, self.ways[0])

        first, second, shared = (self.one_way(fit, clusters) for clusters in (*self.clusterings, self._cells))
        root = self.two_way_root(first.matrix, second.matrix, shared.matrix)
        source = f"{first.source}, in two ways"
        if second.source != first.source:
            source = f"two ways of clustering. For the first: {first.source}. For the second: {second.source}"
        return Covariance(root, law=TwoWay(first.law, second.law), source=source, n_draws=first.n_draws)

    def two_way_root(self, first: NDArray, second: NDArray, shared: NDArray) -> NDArray:
        """A root of Cameron, Gelbach and Miller's (2011) sum, less any negative part.

        Pairs of rows that share both clusters are counted twice in `first` and `second`.
        """
        both = first + second
        return matrix_root(_positive_part(both - shared, metric=both))

    @cached_property
    def _cells(self) -> Clusters:
        """The rows that share both clusters; None if no two do."""
        first, second = self.clusterings
        pairs, cells = np.unique(first.astype(np.int64) * (second.max() + 1) + second, return_inverse=True)
        return None if len(pairs) == len(cells) else cells


class Sandwich(ByUnit):
    r"""The plain sandwich :math:`\sum_g s_g s_g'`, for the sum :math:`s_g` of each unit's influence."""

    def one_way(self, fit: Linearised, clusters: Clusters) -> Covariance:
        if clusters is None:
            return Covariance(matrix_root(fit.independent_covariance()), source="a heteroskedasticity-robust sandwich")
        sums = cluster_sums(fit.influence(), clusters)
        return Covariance(matrix_root(sums.T @ sums), source="a cluster-robust sandwich")


class Jackknife(ByUnit):
    """Leaves out each unit in turn."""

    def one_way(self, fit: Linearised, clusters: Clusters) -> Covariance:
        return fit.jackknife(clusters)

    def two_way_root(self, first: NDArray, second: NDArray, shared: NDArray) -> NDArray:
        """The same sum, but neither way may take anything away: so it is at least each one-way covariance."""
        metric = first + second
        return matrix_root(shared + _positive_part(first - shared, metric) + _positive_part(second - shared, metric))


class RandomWeights(ByUnit):
    """Refits under one Exp(1) weight for each unit."""

    def one_way(self, fit: Linearised, clusters: Clusters) -> Covariance:
        return fit.bootstrap(clusters)


@dataclass
class Bartlett(Estimator):
    """For a time series whose correlation fades within about `lags` steps."""

    times: NDArray  # each row's place in time, in rising order
    lags: int

    def covariance(self, fit: Linearised) -> Covariance:
        windows = bartlett_root(fit.influence(), self.times, self.lags)
        return Covariance(matrix_root(windows.T @ windows), source="a sandwich with Bartlett weights")


@dataclass
class PlainCosines(Estimator):
    """For a time series whose every stretch is as informative as any other, and for score tests."""

    times: NDArray
    count: int

    def covariance(self, fit: Linearised) -> Covariance:
        sums = cosine_root(fit.influence(), self.times, self.count)
        source = f"a sandwich with {self.count} equally weighted cosines"
        return Covariance(matrix_root(sums.T @ sums), law=Student(self.count), source=source)


class Cosines(PlainCosines):
    """The same, corrected for the bias and the noise that come from regressors that move slowly, or only briefly."""

    def covariance(self, fit: Linearised) -> Covariance:
        plain = super().covariance(fit)
        leverage = fit.units.leverage(stretches(self.times, self.count))
        if leverage.of_units.max() < HARMLESS_LEVERAGE:
            return plain

        mean = cosine_mean(leverage.design @ leverage.to_axes, self.times, self.count)
        law = Satterthwaite.of_stretches(leverage, rows=fit.units.leverage(None))
        return replace(plain, root=leverage.without_bias(plain.root, mean + law.unseen), law=law)


def _positive_part(matrix: NDArray, metric: NDArray) -> NDArray:
    """The matrix without its negative eigenvalues. They are taken relative to `metric`, so no coding matters."""
    root = matrix_root(metric)
    inverse = np.linalg.pinv(root)
    values, vectors = np.linalg.eigh(inverse @ matrix @ inverse.T)
    axes = root @ vectors
    return (axes * np.maximum(values, 0)) @ axes.T
