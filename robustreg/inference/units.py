"""The independent units of a design, and what a fit must supply to be given a covariance."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from robustreg.inference.covariance import Covariance, Satterthwaite, matrix_root
from robustreg.inference.leverage import FULL_LEVERAGE, Leverage
from robustreg.solvers.effects import LeastSquares
from robustreg.solvers.factors import Design
from robustreg.solvers.whitening import Whitened

#: Each row's cluster, from 0 and without gaps; or None if each row is a unit of its own.
Clusters = NDArray | None

#: With absorbed effects, a cluster that alone sees some direction has at least this leverage along it.
MAYBE_SOLE = 0.4
#: A direction this near to the span of others is in it.
SAME_DIRECTION = 1e-4
#: The weight of a cluster that is left out, relative to the others'. With none, its own effects would be undetermined.
LEFT_OUT = 1e-9


def refit_work(n: int, p: int) -> float:
    """About how many operations a refit takes."""
    return n * p * (1 + p / 10)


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
        leverage = self._with_sole_axes(leverage)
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

    def _with_sole_axes(self, leverage: Leverage) -> Leverage:
        """Effects that cross the clusters spread one cluster's own regressor over the others. This gathers it again."""
        factors = self._design.factors
        clusters = leverage.clusters
        if factors is None or clusters is None or leverage.of_units.max() < MAYBE_SOLE:
            return leverage

        weights = np.ones(factors.n) if self._weights is None else self._weights
        roots = np.sqrt(weights)[:, None]
        orthonormal = leverage.design @ leverage.to_axes
        design = Design(orthonormal / roots, factors)
        directions: list[NDArray] = []
        changes = []
        for cluster in np.unique(leverage.heavy.units[leverage.heavy.leverages >= MAYBE_SOLE]):
            is_own = clusters == cluster
            left = LeastSquares(design, weights * np.where(is_own, LEFT_OUT, 1)).within * roots
            outside, axes = np.linalg.eigh(left[~is_own].T @ left[~is_own])
            for axis in axes.T[outside < 1 - FULL_LEVERAGE]:
                if np.linalg.matrix_rank(np.array([*directions, axis]), SAME_DIRECTION) > len(directions):
                    directions.append(axis)
                    changes.append((left - orthonormal) @ axis)
        if not directions:
            return leverage
        change = np.column_stack(changes) @ np.linalg.pinv(np.column_stack(directions))
        return Leverage(leverage.design + change @ np.linalg.inv(leverage.to_axes), clusters)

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
        r"""From the moves :math:`d_g` of the estimate when each unit is left out.

        .. math:: V = \sum_g d_g d_g'

        By default each is found in one step. For least squares that is exact, and this is HC3 or CR3.
        Absorbed effects are not among the coefficients, so what they take from the residuals is put back on average.
        """
        moves, n_refits = self.left_out(clusters)
        unit = "observation" if clusters is None else "cluster"
        source = f"a one-step jackknife that leaves out each {unit}"
        if n_refits:
            source = f"a jackknife that refits without each {unit}"
        if 0 < n_refits < len(moves):
            source += f" of high leverage ({n_refits} of {len(moves):,}), and takes one Newton step for the others"
        return Covariance(matrix_root(moves.T @ moves), law=self.units.law(clusters), source=source)

    def left_out(self, clusters: Clusters) -> tuple[NDArray, int]:
        """The move for each unit, of either sign, and how many of them come from a refit."""
        moves = self.units.leverage(clusters).left_out(self.influence())
        return moves / np.sqrt(self.units.shrinkage(clusters)), 0

    def bootstrap(self, clusters: Clusters) -> Covariance:
        """From refits under one Exp(1) weight for each row or cluster."""
        raise NotImplementedError
