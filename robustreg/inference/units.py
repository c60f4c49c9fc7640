"""The independent units of a design, and what a fit must supply to be given a covariance."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from robustreg.inference.covariance import Covariance, matrix_root
from robustreg.inference.laws import Satterthwaite
from robustreg.inference.leverage import Leverage
from robustreg.solvers.whitening import Whitened

#: Each row's cluster, from 0 and without gaps; or None if each row is a unit of its own.
Clusters = NDArray | None


class Units:
    """A design whose rows may be grouped in several ways. The leverage of each way is found once.

    With `axes`, the design is the part of the whitened one that they span: the fitted regressors of
    a two-stage fit.
    """

    def __init__(self, design: Whitened, weights: NDArray | None = None, axes: NDArray | None = None) -> None:
        self._design = design
        self._weights = weights
        self._axes = axes
        self._leverages: list[Leverage] = []
        self._laws: dict[Leverage, Satterthwaite] = {}

    def leverage(self, clusters: Clusters) -> Leverage:
        """Of each row, or each of these clusters."""
        for known in self._leverages:
            if known.clusters is clusters or np.array_equal(known.clusters, clusters):  # type: ignore[arg-type]
                return known
        is_whitened = self._weights is None and self._axes is None
        leverage = Leverage(self._matrix, clusters, lengths=self._design.norm if is_whitened else None)
        self._leverages.append(leverage)
        return leverage

    def law(self, clusters: Clusters) -> Satterthwaite:
        """Of the ratios of a jackknife that leaves out each row, or each of these clusters."""
        leverage = self.leverage(clusters)
        if leverage not in self._laws:
            self._laws[leverage] = Satterthwaite.of(leverage)
        return self._laws[leverage]

    def shrinkage(self, clusters: Clusters) -> float:
        """The share of the scores' variance that is left by absorbed effects which cross the clusters."""
        factors = self._design.factors
        return 1.0 if factors is None else 1 - factors.shared_levels(clusters) / factors.n

    def mean_row(self) -> NDArray:
        """The function of the coefficients that is the mean fitted value."""
        mean = self._design.z.mean(axis=0)
        return mean if self._axes is None else mean @ self._axes

    @cached_property
    def _matrix(self) -> NDArray:
        matrix = self._design.z if self._axes is None else self._design.z @ self._axes
        if self._weights is None:
            return matrix
        return matrix * np.sqrt(self._weights)[:, None]


class Linearised:
    """A fit whose error is, to first order, a sum of one term for each row: that row's *influence*.

    `influence` computes them, with a column for each whitened coefficient. A model that can be
    refitted overrides `bootstrap`; one for which a single step is no good overrides `jackknife`.
    """

    def __init__(self, units: Units, influence: Callable[[], NDArray]) -> None:
        self.units = units
        self.influence = influence

    def independent_covariance(self) -> NDArray:
        """The plain sandwich for independent rows."""
        influence = self.influence()
        return influence.T @ influence

    def jackknife(self, clusters: Clusters) -> Covariance:
        r"""From the moves :math:`d_g` of the estimate when each unit is left out, each found in one step.

        .. math:: V = \sum_g d_g d_g'

        For least squares the step is exact, and this is HC3 or CR3. Absorbed effects are not
        among the coefficients, so what they take from the residuals is put back on average.
        """
        moves = self.units.leverage(clusters).left_out(self.influence())
        moves /= np.sqrt(self.units.shrinkage(clusters))
        unit = "row" if clusters is None else "cluster"
        source = f"a one-step jackknife that leaves out each {unit}"
        return Covariance(matrix_root(moves.T @ moves), law=self.units.law(clusters), source=source)

    def bootstrap(self, clusters: Clusters) -> Covariance:
        """From refits under one Exp(1) weight for each row or cluster."""
        raise NotImplementedError
