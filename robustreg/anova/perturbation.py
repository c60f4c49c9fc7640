r"""Random-weight refits: eq. 7 of Chen, Ying, Zhang and Zhao (2008).

Draw a weight :math:`w_i \sim \mathrm{Exp}(1)` for each row or cluster. The gain of a model M, whose
original fit is :math:`\hat b_M`, is what refitting saves of the weighted loss:

.. math:: G(M) = \sum_i w_i \rho(y_i - x_i' \hat b_M) - \min_{b \in M} \sum_i w_i \rho(y_i - x_i' b).

For a null model inside a larger one, eq. 7 is G(larger) - G(null). Its law over the draws estimates
the null law of the drop in the loss.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.weights import fill_exponential
from robustreg.inference.control_variates import Spread, enough_refits
from robustreg.inference.covariance import covariance_from_products
from robustreg.inference.draws import Draws
from robustreg.inference.units import refit_work
from robustreg.solvers.lad import QuantileFit
from robustreg.solvers.refits import RefitPlan, Refitted
from robustreg.solvers.whitening import Whitened

#: Weights are drawn this many numbers at a time, so that they stay in the processor's cache.
BUFFER_SIZE = 2**16
#: But at least this many draws share one pass over the design.
LEAST_BATCH = 5
#: A block of draws is about this many operations for one model: some tens of milliseconds.
BLOCK_WORK = 8e6
BLOCK_RANGE = (2, 250)
#: Where the draws stop once they are enough, a block is short.
SPREAD_BLOCK_RANGE = (4, 40)
#: A draw this close, relatively, to the observed drop is a tie.
TIE = 1e-9
#: The normal draws behind a simultaneous critical value: this many batches, of this many.
BAND_BATCHES = 200
BAND_BATCH_SIZE = 500
#: A factor of a correlation matrix has no spread along a singular value this small.
NO_SPREAD = 1e-8
LABEL = "random-weight refits"


@dataclass
class Refits:
    """The refits of one model."""

    gains: NDArray  # by draw
    covariance: NDArray  # of the whitened coefficients


class _Refits:
    """Refits several models under the same weights."""

    def __init__(self, plans: list[RefitPlan], clusters: NDArray | None) -> None:
        self.plans = plans
        self.clusters = clusters
        self.problem = plans[0].fit.problem

    def __call__(self, rng: np.random.Generator, count: int) -> list[Refitted]:
        """Each model's refits under one block of weights."""
        problem = self.problem
        units = problem.n if self.clusters is None else int(self.clusters.max()) + 1
        batch = min(count, max(LEAST_BATCH, BUFFER_SIZE // problem.n))
        buffer = np.empty((batch, units))
        solvers = [plan.solver() for plan in self.plans]

        batches = []
        for first in range(0, count, batch):
            unit_weights = buffer[: count - first]
            fill_exponential(rng, unit_weights)
            weights = self._row_weights(unit_weights)
            batches.append([solver.solve(weights) for solver in solvers])
        return [Refitted.joined(parts) for parts in zip(*batches)]

    def gains_and_products(self, rng: np.random.Generator, count: int) -> tuple[NDArray, NDArray]:
        """The only model's gains, and its sums of products of (1, move)."""
        (refitted,) = self(rng, count)
        moves = np.column_stack([np.ones(count), refitted.moves])
        # einsum, not BLAS, whose rounding depends on its number of threads.
        return refitted.gains, np.einsum("ij,ik->jk", moves, moves)

    def gains(self, rng: np.random.Generator, count: int) -> NDArray:
        """Each model's."""
        return np.array([refitted.gains for refitted in self(rng, count)])

    def moves_and_scores(self, rng: np.random.Generator, count: int) -> tuple[NDArray, NDArray]:
        """The only model's."""
        (refitted,) = self(rng, count)
        return refitted.moves, refitted.scores

    def _row_weights(self, unit_weights: NDArray) -> NDArray:
        weights = unit_weights if self.clusters is None else unit_weights.take(self.clusters, axis=1)
        given = self.problem.weights
        if given is not None:
            weights *= given
        return weights


def _block_size(fit: QuantileFit) -> int:
    return int(np.clip(BLOCK_WORK / refit_work(fit.problem.n, fit.problem.p), *BLOCK_RANGE))


def refit_gains(fits: list[QuantileFit], clusters: NDArray | None, draws: Draws) -> NDArray:
    """Each model's gain in each draw. A draw has the same weights in every call."""
    work = _Refits([RefitPlan(fit, clusters) for fit in fits], clusters).gains
    return np.hstack(list(draws.map(work, _block_size(fits[0]), LABEL)))


def refit(fit: QuantileFit, clusters: NDArray | None, draws: Draws) -> Refits:
    """One model's gains, and the spread of its refits."""
    work = _Refits([RefitPlan(fit, clusters)], clusters).gains_and_products
    gains = []
    products = np.zeros(())
    for block_gains, block_products in draws.map(work, _block_size(fit), LABEL):
        gains.append(block_gains)
        products = products + block_products
    return Refits(np.concatenate(gains), covariance_from_products(products))


def spread_as_needed(fit: QuantileFit, clusters: NDArray | None, draws: Draws) -> Spread:
    """The same spread, from as few of the draws as make each standard error precise."""
    block = int(np.clip(_block_size(fit) // 2, *SPREAD_BLOCK_RANGE))
    plan = RefitPlan(fit, clusters, smooth=True)
    work = _Refits([plan], clusters).moves_and_scores
    return enough_refits(work, plan.score_covariance(), watched_functions(fit.problem.design), draws, block)


def watched_functions(design: Whitened) -> NDArray:
    """The estimable coefficients, whitened. The constant is taken at the means, so that no origin matters."""
    space = design.space
    each = np.eye(len(space.centre))
    functions = space.whiten_functions(each)
    watched = space.estimable(each)
    if space.constant is not None:
        functions[space.constant] = np.ones(len(design.z)) @ design.z / len(design.z)
        watched[space.constant] = True
    return functions[watched] if watched.any() else np.eye(space.rank)


def monte_carlo_pvalue(drop: float, larger_gains: NDArray, null_gains: NDArray) -> float:
    """``(1 + #{draws >= drop}) / (draws + 1)``, where values equal but for rounding are ties."""
    if drop == 0:  # the null fit is a fit of the larger model too, and centring there makes every draw >= 0
        return 1.0
    rounding = TIE * (drop + np.abs(larger_gains) + np.abs(null_gains))
    as_large = int(np.sum(larger_gains - null_gains >= drop - rounding))
    return (1 + as_large) / (len(null_gains) + 1)


def simultaneous_critical_value(
    root: NDArray, alpha: float, rng: np.random.Generator, batches: int = BAND_BATCHES
) -> float:
    """The 1 - alpha quantile of the largest ``|z|`` among normal estimates with covariance ``root @ root.T``."""
    return float(np.quantile(largest_ratios(root, rng, batches), 1 - alpha))


def largest_ratios(root: NDArray, rng: np.random.Generator, batches: int = BAND_BATCHES) -> NDArray:
    """Draws of that largest ``|z|``."""
    correlation_root = root / np.linalg.norm(root, axis=1, keepdims=True)
    axes, spreads, _ = np.linalg.svd(correlation_root, full_matrices=False)
    axes = axes[:, spreads > NO_SPREAD]
    spreads = spreads[spreads > NO_SPREAD]

    largest = []
    for _ in range(batches):
        # The symmetric root of the correlation does not change with coding or units; nor do these draws.
        z = rng.standard_normal((BAND_BATCH_SIZE, len(root))) @ axes * spreads @ axes.T
        largest.append(np.abs(z).max(axis=1))
    return np.concatenate(largest)
