r"""The covariances of a quantile fit, with and without absorbed effects, and the refits behind them.

Random-weight refits: eq. 7 of Chen, Ying, Zhang and Zhao (2008).
Draw a weight :math:`w_i \sim \mathrm{Exp}(1)` for each row or cluster. The gain of a model M, whose
original fit is :math:`\hat b_M`, is what refitting saves of the weighted loss:

.. math:: G(M) = \sum_i w_i \rho(y_i - x_i' \hat b_M) - \min_{b \in M} \sum_i w_i \rho(y_i - x_i' b).

For a null model inside a larger one, eq. 7 is G(larger) - G(null). Its law over the draws estimates
the null law of the drop in the loss.

What the covariances need of a quantile fit.
A row's influence is :math:`H^{-1} x_i \, w_i \psi_q(r_i)`, where :math:`\psi_q(r) = q - 1\{r < 0\}`
and :math:`H = \sum_i w_i f_i x_i x_i'` holds Powell's kernel estimates of the errors' density.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.weights import fill_exponential
from robustreg.inference.control_variates import Spread, enough_refits
from robustreg.inference.covariance import Covariance, covariance_from_products, matrix_root
from robustreg.inference.density import absorbed_density, local_weights, powell_weights
from robustreg.inference.draws import Draws, Work
from robustreg.inference.solution import LEFT_OUT, Clusters, Linearised, Solution, Units, bootstrap_name, refit_work
from robustreg.solvers.absorbed_lad import AbsorbedFit
from robustreg.solvers.effects import LeastSquares
from robustreg.solvers.lad import DerivedFit, QuantileFit, QuantileProblem
from robustreg.solvers.refits import RefitPlan, Refitted
from robustreg.solvers.whitening import Whitened, cluster_sums, weighted_gram, whiten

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
#: A row with less than this share of the largest kernel weight is lost in the rounding of their sum.
NO_CURVATURE = 1e-30
LABEL = "bootstrap"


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
            weights = row_weights(unit_weights, self.clusters, problem.weights)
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


def row_weights(unit_weights: NDArray, clusters: NDArray | None, given: NDArray | None) -> NDArray:
    """Each row's weight in each draw, from those of the rows or the clusters, which may be overwritten."""
    weights = unit_weights if clusters is None else unit_weights.take(clusters, axis=1)
    if given is not None:
        weights *= given
    return weights


def draws_in_block(fit: QuantileFit | DerivedFit) -> int:
    """It depends on the size of the problem alone, so that all the quantiles share their weights."""
    return int(np.clip(BLOCK_WORK / refit_work(fit.problem.n, fit.problem.p), *BLOCK_RANGE))


def refit_gains(fits: list[QuantileFit], clusters: NDArray | None, draws: Draws) -> NDArray:
    """Each model's gain in each draw. A draw has the same weights in every call."""
    work = _Refits([RefitPlan(fit, clusters) for fit in fits], clusters).gains
    return np.hstack(list(draws.map(work, draws_in_block(fits[0]), LABEL)))


def refit(fit: QuantileFit, clusters: NDArray | None, draws: Draws) -> Refits:
    """One model's gains, and the spread of its refits."""
    work = _Refits([RefitPlan(fit, clusters)], clusters).gains_and_products
    gains = []
    products = np.zeros(())
    for block_gains, block_products in draws.map(work, draws_in_block(fit), LABEL):
        gains.append(block_gains)
        products = products + block_products
    return Refits(np.concatenate(gains), covariance_from_products(products))


class Scored(NamedTuple):
    """A way to refit that also gives each draw's score, to serve as a control variate."""

    work: Work[tuple[NDArray, NDArray]]  # the moves and the scores of a block of draws
    block: int
    score_covariance: Callable[[], NDArray]
    slopes: Callable[[], NDArray]  # a row's score is this times its row of the whitened design

    def spread(self, design: Whitened, draws: Draws, as_needed: bool) -> Spread:
        """From all the draws, or from as few of them as make each standard error precise."""
        if as_needed:
            return enough_refits(self.work, self.score_covariance(), watched_functions(design), draws, self.block)
        return plain_spread(np.vstack([moves for moves, _ in draws.map(self.work, self.block, LABEL)]))


def plain_spread(moves: NDArray) -> Spread:
    """The sample covariance of some refits, one in each row."""
    return Spread(np.atleast_2d(np.cov(moves.T)), len(moves), np.inf)


def unit_scores(z: NDArray, slopes: NDArray, clusters: Clusters) -> NDArray:
    """The score of each row or cluster."""
    return z * slopes[:, None] if clusters is None else cluster_sums(z, clusters, slopes)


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


LinearFit = QuantileFit | AbsorbedFit
AnyFit = LinearFit | DerivedFit

#: Clusters are left out one by one only if they are at most this many. Beyond, random weights cost less.
MOST_REFITS = 200
#: They must also have, on average, this many rows, and as many rows as there are clusters.
LEAST_SIZE = 24
#: Far from the median, this many rows beyond the quantile are worth one degree of freedom.
#: See benchmarks/warnings_size.py.
TAIL_NOISE = 3
#: An eigenvalue of H this small, relative to the largest, is rounding error.
NO_CURVATURE = 1e-15
DENSITY = "a kernel estimate of the density"


def coefficients_of(fit: AnyFit, design: Whitened) -> NDArray:
    """Those of the sample's own columns."""
    space = design.space
    return space.uncentre(space.transform @ fit.whitened if isinstance(fit, AbsorbedFit) else fit.centred)


class Resampled(Solution, ABC):
    """A quantile fit that can be refitted, and its draws."""

    draws: Draws

    def __init__(
        self,
        fit: AnyFit,
        design: Whitened,
        units: Units,
        influence: Callable[[], NDArray],
        draws: Draws,
        draws_as_needed: bool,
    ) -> None:
        super().__init__(
            units,
            influence,
            coef=coefficients_of(fit, design),
            space=design.space,
            resid=fit.resid,
            has_constant=design.factors is not None or design.spans_constant,
            factors=design.factors,
            quantile=fit.problem.q,
            draws=draws,
        )
        self.fit = fit
        self.draws_as_needed = draws_as_needed

    @abstractmethod
    def spread(self, clusters: Clusters) -> Spread:
        """Of the refits under random weights."""

    def row_slopes(self) -> NDArray:
        """Each row's weight times the slope of its loss."""
        assert isinstance(self.fit, LinearFit)
        return self.fit.dual

    def extra_noise(self, n_units: int) -> float:
        """What is added to 1 / df. Away from the median, the spread of the refits rests on the few rows beyond it."""
        problem = self.fit.problem
        tail = min(problem.q, 1 - problem.q)
        odds = tail / (1 - tail)
        return TAIL_NOISE * (1 - odds) / (problem.n * tail)

    def bootstrap(self, clusters: Clusters) -> Covariance:
        spread = self.spread(clusters)
        source = bootstrap_name(spread.n_draws, clusters)
        if not self.draws_as_needed:
            return Covariance(matrix_root(spread.covariance), source=f"{source} (Monte Carlo)")

        error = f", with an error of about {spread.error:.1%}" if np.isfinite(spread.error) else ""
        source += f", and the scores as control variates (Monte Carlo{error})"
        return Covariance(matrix_root(spread.covariance), source=source, n_draws=spread.n_draws)

    def jackknife(self, clusters: Clusters) -> Covariance:
        """The spread of random-weight refits, corrected to the jackknife's law.

        A fit moves in jumps, from row to row. Leaving out one small unit moves it by a jump or none,
        and the jackknife of such moves is too noisy for joint tests, and inconsistent for single rows.
        So it is with units of any size, once their effects leave only what varies within them.
        """
        corrected = self.corrected(self.bootstrap(clusters), clusters)
        return replace(corrected, source=f"{corrected.source}. It replaces the jackknife, which would be too noisy")

    def one_step(self, fit: Linearised, clusters: Clusters, density: str) -> Covariance:
        """The jackknife of a fit's influence, whose curvature is from a kernel."""
        covariance = Linearised.jackknife(fit, clusters)
        law = replace(self.units.law(clusters), extra_noise=self.extra_noise(self.units.leverage(clusters).count))
        return replace(covariance, law=law, source=f"{covariance.source}, with {density}")

    def corrected(self, plain: Covariance, clusters: Clusters) -> Covariance:
        """The bootstrap's covariance, with the correction for leverage and the law that the jackknife has."""
        leverage = self.units.leverage(clusters)
        law = self.units.law(clusters).expecting(np.eye(leverage.p))
        return replace(
            plain,
            root=leverage.without_sandwich_bias(plain.root),
            law=replace(law, extra_noise=self.extra_noise(leverage.count)),
            source=f"{plain.source}, corrected for leverage",
        )


def leaves_out_each(n: int, n_clusters: int) -> bool:
    """Whether the clusters are few and large enough for the jackknife itself, without absorbed effects."""
    return n_clusters <= MOST_REFITS and n / n_clusters >= max(n_clusters, LEAST_SIZE)


class LinearisedQuantile(Resampled):
    """A fit without absorbed effects."""

    fit: QuantileFit

    def __init__(self, fit: QuantileFit, units: Units, draws: Draws, draws_as_needed: bool) -> None:
        super().__init__(fit, fit.problem.design, units, partial(_influence, fit), draws, draws_as_needed)

    def independent_covariance(self) -> NDArray:
        r"""Powell's sandwich, in which :math:`\psi_q^2` is replaced by its mean :math:`q (1 - q)`."""
        return self._sandwich(_inverse_slope(self.fit))

    def kernel(self, clusters: Clusters) -> Covariance:
        fit, problem = self.fit, self.fit.problem
        curvature = local_weights(fit.resid, problem.q, forced=fit.vertex.basis)
        if problem.weights is not None:
            curvature *= problem.weights
        near = np.flatnonzero(curvature > NO_CURVATURE * curvature.max())
        bread = inverse_where_seen(weighted_gram(problem.design.z, curvature, near))
        if clusters is None:
            return Covariance(
                matrix_root(self._sandwich(bread)), source=f"the sandwich of Powell (1991), with {DENSITY}"
            )
        return self.one_step(
            Linearised(self.units, lambda: problem.design.z @ bread * fit.dual[:, None]), clusters, DENSITY
        )

    def _sandwich(self, bread: NDArray) -> NDArray:
        problem = self.fit.problem
        if problem.weights is None:
            gram = problem.n * np.eye(problem.p)
        else:
            gram = weighted_gram(problem.design.z, problem.weights**2)
        return problem.q * (1 - problem.q) * bread @ gram @ bread

    def scored(self, clusters: Clusters) -> Scored:
        """Its refits."""
        plan = RefitPlan(self.fit, clusters, smooth=True)
        block = int(np.clip(draws_in_block(self.fit) // 2, *SPREAD_BLOCK_RANGE))
        return Scored(_Refits([plan], clusters).moves_and_scores, block, plan.score_covariance, plan.weighted_slopes)

    def spread(self, clusters: Clusters) -> Spread:
        if self.draws_as_needed:
            return self.scored(clusters).spread(self.fit.problem.design, self.draws, as_needed=True)
        return Spread(refit(self.fit, clusters, self.draws).covariance, self.draws.n_draws, np.inf)

    def jackknife(self, clusters: Clusters) -> Covariance:
        """Leave out each cluster, if they are few and large."""
        count = self.units.leverage(clusters).count
        if clusters is None or not leaves_out_each(self.fit.problem.n, count):
            return super().jackknife(clusters)
        moves = self._left_out(clusters)
        source = "the jackknife, which refits without each cluster"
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


#: A refit stops at a mean gap of this many typical residuals. Its error is then about a twentieth of a standard error.
REFIT_GAP = 1e-3
#: A block of draws goes through about this many rows.
BLOCK_ROWS = 50_000
MOST_IN_BLOCK = 20
#: The noise, as 1 / df, from one row near the fit and from one unit. See benchmarks/warnings_size.py.
NEAR_NOISE = 1.3
UNIT_NOISE = 2.5
#: Where a level's rows are centred, it is as if this many more lay near the fit, spread evenly over them.
EVEN_ROWS = 5


class LinearisedPanel(Resampled):
    """A fit with absorbed effects, and its draws."""

    fit: AbsorbedFit

    def __init__(
        self,
        fit: AbsorbedFit,
        design: Whitened,
        units: Units,
        draws: Draws,
        draws_as_needed: bool,
        with_dummies: bool = False,
    ) -> None:
        self._with_dummies = with_dummies
        self._kernel = _Kernel(fit)
        self._design = design
        super().__init__(fit, design, units, self._kernel.influence, draws, draws_as_needed)

    def independent_covariance(self) -> NDArray:
        problem = self.fit.problem
        bread = self._kernel.inverse_slope
        gram = weighted_gram(self._kernel.centred(), problem.row_weights**2)
        return problem.q * (1 - problem.q) * bread @ gram @ bread

    def kernel(self, clusters: Clusters) -> Covariance:
        return self.one_step(self, clusters, DENSITY)

    def extra_noise(self, n_units: int) -> float:
        """The spread rests on the rows near the fit, about the root of those that the effects leave free.

        That counts where it is noisier than the units' own number makes it.
        """
        problem = self.fit.problem
        near = np.sqrt(4 * problem.q * (1 - problem.q) * (problem.n - problem.factors.rank))
        return max(super().extra_noise(n_units), NEAR_NOISE / near - UNIT_NOISE / n_units)

    def scored(self, clusters: Clusters) -> Scored:
        """Its refits."""
        problem = self.fit.problem
        scores = problem.design.z * self.fit.dual[:, None]
        if clusters is not None:
            scores = cluster_sums(scores, clusters)
        block = int(np.clip(BLOCK_ROWS / problem.n, 1, MOST_IN_BLOCK))
        work = partial(_refits, self.fit, clusters, scores)
        if self._with_dummies:
            work = partial(_refits_with_dummies, _with_dummies(self.fit), problem.p, clusters, scores)
            block = SPREAD_BLOCK_RANGE[1]
        return Scored(work, block, lambda: scores.T @ scores, self.row_slopes)

    def spread(self, clusters: Clusters) -> Spread:
        return self.scored(clusters).spread(self._design, self.draws, self.draws_as_needed)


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


def _with_dummies(fit: AbsorbedFit) -> QuantileFit:
    """The same fit to its own residuals, by the simplex. Its first columns are the whitened slopes'."""
    problem = fit.problem
    dummies = np.zeros((problem.n, problem.factors.n_levels))
    np.put_along_axis(dummies, problem.factors.codes, 1, axis=1)
    return QuantileProblem(
        whiten(np.hstack([problem.design.z, dummies])), fit.pulled_in[1], problem.q, problem.weights
    ).solve()


def _refits_with_dummies(
    fit: QuantileFit, p: int, clusters: Clusters, scores: NDArray, rng: np.random.Generator, count: int
) -> tuple[NDArray, NDArray]:
    """The same as `_refits`, for p slopes."""
    unit_weights = rng.standard_exponential((count, len(scores)))
    drawn_scores = np.einsum("di,ij->dj", unit_weights - 1, scores)
    moves, _ = fit.refitter().solve(row_weights(unit_weights, clusters, fit.problem.weights))
    return np.einsum("dk,jk->dj", moves, fit.problem.design.space.transform[:p]), drawn_scores
