"""What the covariances need of a quantile fit with absorbed effects. Every refit estimates the effects again."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from robustreg.anova.covariance import Resampled, inverse_where_seen
from robustreg.anova.perturbation import LABEL, watched_functions
from robustreg.inference.control_variates import Spread, enough_refits
from robustreg.inference.density import absorbed_density
from robustreg.inference.draws import Draws
from robustreg.inference.units import Clusters, Units
from robustreg.solvers.absorbed_lad import AbsorbedFit
from robustreg.solvers.effects import LeastSquares
from robustreg.solvers.sums import cluster_sums, weighted_gram
from robustreg.solvers.whitening import Whitened

#: A refit stops at a mean gap of this many typical residuals. Its error is then about a twentieth of a standard error.
REFIT_GAP = 1e-3
#: A block of draws goes through about this many rows.
BLOCK_ROWS = 50_000
MOST_IN_BLOCK = 20
#: The noise, as 1 / df, from one row near the fit and from one unit. Both were set by simulation.
NEAR_NOISE = 1.3
UNIT_NOISE = 2.5
#: Where a level's rows are centred, it is as if this many more lay near the fit, spread evenly over them.
EVEN_ROWS = 5


class LinearisedPanel(Resampled):
    """A fit with absorbed effects, and its draws."""

    fit: AbsorbedFit

    def __init__(self, fit: AbsorbedFit, design: Whitened, units: Units, draws: Draws, draws_as_needed: bool) -> None:
        self._kernel = _Kernel(fit)
        self._design = design
        super().__init__(fit, units, self._kernel.influence, draws, draws_as_needed)

    def independent_covariance(self) -> NDArray:
        problem = self.fit.problem
        bread = self._kernel.inverse_slope
        gram = weighted_gram(self._kernel.centred(), problem.row_weights**2)
        return problem.q * (1 - problem.q) * bread @ gram @ bread

    def extra_noise(self, n_units: int) -> float:
        """The spread rests on the rows near the fit, about the root of those that the effects leave free.

        That counts where it is noisier than the units' own number makes it.
        """
        problem = self.fit.problem
        near = np.sqrt(4 * problem.q * (1 - problem.q) * (problem.n - problem.factors.rank))
        return max(super().extra_noise(n_units), NEAR_NOISE / near - UNIT_NOISE / n_units)

    def spread(self, clusters: Clusters) -> Spread:
        problem = self.fit.problem
        scores = problem.design.z * self.fit.dual[:, None]
        if clusters is not None:
            scores = cluster_sums(scores, clusters)
        work = partial(_refits, self.fit, clusters, scores)
        block = int(np.clip(BLOCK_ROWS / problem.n, 1, MOST_IN_BLOCK))
        if self.draws_as_needed:
            return enough_refits(work, scores.T @ scores, watched_functions(self._design), self.draws, block)

        moves = np.vstack([moves for moves, _ in self.draws.map(work, block, LABEL)])
        return Spread(np.atleast_2d(np.cov(moves.T)), len(moves), np.inf)


class _Kernel:
    """The parts of the plain sandwich."""

    def __init__(self, fit: AbsorbedFit) -> None:
        self._fit = fit

    @cached_property
    def _density(self) -> NDArray:
        problem = self._fit.problem
        return absorbed_density(self._fit.resid, problem.q, problem.design, problem.weights) * problem.row_weights

    @cached_property
    def inverse_slope(self) -> NDArray:
        """Of the slopes' scores, once the effects have followed them."""
        within = LeastSquares(self._fit.problem.design, self._density).within
        return inverse_where_seen(weighted_gram(within, self._density))

    def centred(self) -> NDArray:
        """The design less its fit by the effects: near the fit where many rows are there, and else over all rows."""
        problem = self._fit.problem
        major = problem.factors.codes[:, 0]
        is_near = self._density > self._density.mean() / 2
        weights = problem.row_weights * (is_near + EVEN_ROWS / np.bincount(major)[major])
        return LeastSquares(problem.design, weights).within

    def influence(self) -> NDArray:
        return self.centred() @ self.inverse_slope * self._fit.dual[:, None]


def _refits(
    fit: AbsorbedFit, clusters: Clusters, scores: NDArray, rng: np.random.Generator, count: int
) -> tuple[NDArray, NDArray]:
    """The moves and the scores of a block of draws. `scores` are those of each row or cluster."""
    problem = fit.problem
    moves = np.empty((count, problem.p))
    drawn_scores = np.empty_like(moves)
    for draw in range(count):
        unit_weights = rng.standard_exponential(len(scores))
        weights = unit_weights if clusters is None else unit_weights[clusters]
        moves[draw] = problem.refit(fit, weights * problem.row_weights, REFIT_GAP)
        drawn_scores[draw] = np.einsum("i,ij->j", unit_weights - 1, scores)
    return moves, drawn_scores
