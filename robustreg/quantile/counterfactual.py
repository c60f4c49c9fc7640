r"""Counterfactual quantiles from a grid of quantile regressions (Chernozhukov, Fernandez-Val and Melly 2013).

The distribution of the response with one group's coefficients and a population's regressors is

.. math:: F(y) = \sum_i w_i \frac1K \sum_{k=1}^K 1\{x_i' b_k \le y\}.

An observation moves its quantile through its own term, and in the reference group through every :math:`b_k`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robustreg.data.caveats import Caveat, caveat
from robustreg.inference.density import local_weights, window_of
from robustreg.inference.draws import progress_bar
from robustreg.solvers.lad import QuantileFit, QuantileProblem
from robustreg.solvers.whitening import weighted_gram, whiten

#: The grid's quantiles are the middles of this many equal cells.
GRID = 100
#: This share of each kernel is spread evenly, so that a rare level has some curvature at every quantile.
EVEN_SHARE = 0.05
#: The groups overlap too little if this share of the other's observations, and this many, have more leverage than any
#: of the reference group's. See benchmarks/validity_sections/distribution.py.
OUTSIDE_SHARE = 0.05
FEWEST_OUTSIDE = 6


@dataclass
class Pooled:
    """Some quantiles of F, for one population."""

    values: NDArray
    own_influence: NDArray  # by observation and quantile
    slopes: NDArray  # their derivatives: by quantile, point of the grid and whitened coefficient


class ReferenceFits:
    """The grid of fits to the reference group."""

    def __init__(self, x: NDArray, y: NDArray, weights: NDArray, progress: bool) -> None:
        self.design = whiten(x)
        self.weights = weights
        self.coef = np.empty((GRID, self.design.space.rank))
        self._scores = np.empty((GRID, len(y)))
        self._breads = []
        fit: QuantileFit | None = None
        with progress_bar(GRID, "quantile regressions", show=progress, unit="fit") as bar:
            for place, q in enumerate((np.arange(GRID) + 0.5) / GRID):
                problem = QuantileProblem(self.design, y, q, weights if np.ptp(weights) else None)
                fit = problem.solve() if fit is None else problem.solve_from(fit)
                self.coef[place] = (y - fit.resid) @ self.design.z / len(y)
                self._scores[place] = fit.dual
                self._breads.append(_inverse_curvature(fit))
                bar.update()

    def pooled(self, z: NDArray, weights: NDArray, quantiles: Sequence[float]) -> Pooled:
        """For the population of some whitened rows."""
        predicted = z @ self.coef.T
        shares = weights / weights.sum()
        n = len(self.weights)
        wanted = np.array([[q - window_of(n, q), q, q + window_of(n, q)] for q in quantiles])
        found = _pooled_quantiles(predicted, shares, wanted)

        own, slopes = np.empty((len(z), len(found))), np.empty((len(found), GRID, z.shape[1]))
        for place, (lower, value, upper) in enumerate(found):
            near = ((predicted >= lower) & (predicted <= upper)) * shares[:, None]
            mass = near.sum()
            slopes[place] = near.T @ z / mass
            below = np.mean(predicted <= value, axis=1)
            own[:, place] = shares * (shares @ below - below) * (upper - lower) * GRID / mass
        return Pooled(found[:, 1], own, slopes)

    def influence(self, slopes: NDArray) -> NDArray:
        """Of the reference group's observations, on quantities that have these derivatives in the fits."""
        along = np.einsum("tkp,kpr->tkr", slopes, np.array(self._breads))
        return np.column_stack([np.einsum("ir,ir->i", self._scores.T @ each, self.design.z) for each in along])

    def check_overlap(self, z: NDArray, name: str) -> list[Caveat]:
        """Of the other group's whitened rows."""
        is_outside = np.linalg.norm(z, axis=1) > self.design.norm.max() * (1 + 1e-9)
        if is_outside.sum() < FEWEST_OUTSIDE or is_outside.mean() < OUTSIDE_SHARE:
            return []
        return [caveat("poor-overlap", share=is_outside.mean(), name=name)]


def _inverse_curvature(fit: QuantileFit) -> NDArray:
    problem = fit.problem
    free = fit.resid[fit.resid != 0]
    if len(free) < 2:
        return np.zeros((problem.p, problem.p))
    density = local_weights(fit.resid, problem.q, forced=np.zeros(0, dtype=np.intp))
    density = (1 - EVEN_SHARE) * density + EVEN_SHARE * density.mean()
    return np.linalg.pinv(weighted_gram(problem.design.z, density * problem.row_weights), hermitian=True)


def _pooled_quantiles(predicted: NDArray, shares: NDArray, wanted: NDArray) -> NDArray:
    if not np.ptp(shares):
        return np.sort(predicted, axis=None)[np.ceil(wanted * predicted.size).astype(int) - 1]
    order = np.argsort(predicted, axis=None)
    return predicted.ravel()[order[np.searchsorted(np.cumsum(shares[order // GRID]) / GRID, wanted)]]
