r"""What the covariances need of a quantile fit.

A row's influence is :math:`H^{-1} x_i \, w_i \psi_q(r_i)`, where :math:`\psi_q(r) = q - 1\{r < 0\}`
and :math:`H = \sum_i w_i f_i x_i x_i'` holds Powell's kernel estimates of the errors' density.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from robustreg.anova import perturbation
from robustreg.inference.control_variates import Spread
from robustreg.inference.covariance import Covariance, matrix_root
from robustreg.inference.density import powell_weights
from robustreg.inference.draws import Draws
from robustreg.inference.units import LEFT_OUT, Clusters, Linearised, Units
from robustreg.solvers.absorbed_lad import AbsorbedFit
from robustreg.solvers.lad import QuantileFit
from robustreg.solvers.sums import weighted_gram

AnyFit = QuantileFit | AbsorbedFit

#: Clusters are left out one by one only if they are at most this many. Beyond, random weights cost less.
MOST_REFITS = 200
#: They must also have, on average, this many rows, and as many rows as there are clusters.
LEAST_SIZE = 24
#: Far from the median, this many rows beyond the quantile are worth one degree of freedom. It was set by simulation.
TAIL_NOISE = 3
#: An eigenvalue of H this small, relative to the largest, is rounding error.
NO_CURVATURE = 1e-15


class Resampled(Linearised, ABC):
    """A quantile fit that can be refitted, and its draws."""

    def __init__(
        self, fit: AnyFit, units: Units, influence: Callable[[], NDArray], draws: Draws, draws_as_needed: bool
    ) -> None:
        super().__init__(units, influence)
        self.fit = fit
        self.draws = draws
        self.draws_as_needed = draws_as_needed

    @abstractmethod
    def spread(self, clusters: Clusters) -> Spread:
        """Of the refits under random weights."""

    def extra_noise(self, n_units: int) -> float:
        """What is added to 1 / df. Away from the median, the spread of the refits rests on the few rows beyond it."""
        problem = self.fit.problem
        tail = min(problem.q, 1 - problem.q)
        odds = tail / (1 - tail)
        return TAIL_NOISE * (1 - odds) / (problem.n * tail)

    def bootstrap(self, clusters: Clusters) -> Covariance:
        spread = self.spread(clusters)
        source = f"{spread.n_draws} refits with one Exp(1) weight a {'row' if clusters is None else 'cluster'}"
        if not self.draws_as_needed:
            return Covariance(matrix_root(spread.covariance), source=f"{source} (Monte Carlo)")

        error = f", with an error of about {spread.error:.1%}" if np.isfinite(spread.error) else ""
        source += f", and their scores as control variates (Monte Carlo{error})"
        return Covariance(matrix_root(spread.covariance), source=source, n_draws=spread.n_draws)

    def jackknife(self, clusters: Clusters) -> Covariance:
        """The spread of random-weight refits, corrected to the jackknife's law.

        A fit moves in jumps, from row to row. Leaving out one small unit moves it by a jump or none,
        and the jackknife of such moves is too noisy for joint tests, and inconsistent for single rows.
        So it is with units of any size, once their effects leave only what varies within them.
        """
        leverage = self.units.leverage(clusters)
        plain = self.bootstrap(clusters)
        law = self.units.law(clusters).expecting(np.eye(leverage.p))
        return replace(
            plain,
            root=leverage.without_sandwich_bias(plain.root),
            law=replace(law, extra_noise=self.extra_noise(leverage.count)),
            source=f"{plain.source}, enlarged for leverage in place of a jackknife, which would be too noisy",
        )


class LinearisedQuantile(Resampled):
    """A fit without absorbed effects."""

    fit: QuantileFit

    def __init__(self, fit: QuantileFit, units: Units, draws: Draws, draws_as_needed: bool) -> None:
        super().__init__(fit, units, partial(_influence, fit), draws, draws_as_needed)

    def independent_covariance(self) -> NDArray:
        r"""Powell's sandwich, in which :math:`\psi_q^2` is replaced by its mean :math:`q (1 - q)`."""
        problem = self.fit.problem
        bread = _inverse_slope(self.fit)
        if problem.weights is None:
            gram = problem.n * np.eye(problem.p)
        else:
            gram = weighted_gram(problem.design.z, problem.weights**2)
        return problem.q * (1 - problem.q) * bread @ gram @ bread

    def spread(self, clusters: Clusters) -> Spread:
        if self.draws_as_needed:
            return perturbation.spread_as_needed(self.fit, clusters, self.draws)
        return Spread(perturbation.refit(self.fit, clusters, self.draws).covariance, self.draws.n_draws, np.inf)

    def jackknife(self, clusters: Clusters) -> Covariance:
        """Leave out each cluster, if they are few and large."""
        count = self.units.leverage(clusters).count
        if clusters is None or count > MOST_REFITS or self.fit.problem.n / count < max(count, LEAST_SIZE):
            return super().jackknife(clusters)
        moves = self._left_out(clusters)
        source = "a jackknife that refits without each cluster"
        return Covariance(matrix_root(moves.T @ moves), law=self.units.law(clusters), source=source)

    def _left_out(self, clusters: NDArray) -> NDArray:
        """The move of the whitened coefficients when each cluster is left out."""
        problem = self.fit.problem
        solver = self.fit.refitter()
        moves = np.empty((int(clusters.max()) + 1, problem.p))
        for cluster in range(len(moves)):
            weights = problem.row_weights * np.where(clusters == cluster, LEFT_OUT, 1)
            move, _ = solver.solve(weights[None])
            moves[cluster] = move[0]
        return moves


def inverse_where_seen(slope: NDArray) -> NDArray:
    """The inverse of H along the directions in which it is not zero."""
    values, axes = np.linalg.eigh(slope)
    seen = values > NO_CURVATURE * values[-1]
    return (axes[:, seen] / values[seen]) @ axes[:, seen].T


def _inverse_slope(fit: QuantileFit) -> NDArray:
    """The inverse of H; zero if the residuals have no spread.

    As in quantreg, the density is that of the weighted residuals, which gives each row another factor w.
    """
    problem = fit.problem
    if problem.weights is None:
        curvature = powell_weights(fit.resid, problem.q)
    else:
        curvature = powell_weights(fit.resid * problem.weights, problem.q) * problem.weights**2
    return inverse_where_seen(weighted_gram(problem.design.z, curvature))


def _influence(fit: QuantileFit) -> NDArray:
    # The dual solution is w psi, with the values for the zero residuals that make the scores sum to zero.
    influence = fit.problem.design.z @ _inverse_slope(fit)
    influence *= fit.dual[:, None]
    return influence
