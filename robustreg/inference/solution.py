"""What a family's solver gives the shared pipeline: a `Solution`, over the independent units of its design."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustreg.inference.covariance import Covariance, Satterthwaite, covariance_from_products, matrix_root
from robustreg.inference.draws import Draws, pattern_generator
from robustreg.inference.leverage import FULL_LEVERAGE, Leverage
from robustreg.solvers.effects import LeastSquares
from robustreg.solvers.factors import Design, Factors
from robustreg.solvers.whitening import ColumnSpace, Whitened, weighted_gram
from robustreg.solvers.within import share_left

#: Each row's cluster, from 0 and without gaps; or None if each row is a unit of its own.
Clusters = NDArray | None

#: With absorbed effects, a cluster that alone sees some direction has at least this leverage along it.
MAYBE_SOLE = 0.4
#: A direction this near to the span of others is in it.
SAME_DIRECTION = 1e-4
#: The weight of a cluster that is left out, relative to the others'. With none, its own effects would be undetermined.
LEFT_OUT = 1e-9
#: The number of effects that cross the clusters shows how far they shrink the scores if it is under this share of the
#: effective observations, or if what is left is measured at this share of what it implies (validity.py panels).
FEW_SHARED = 0.02
COUNT_HOLDS = 0.95
#: A block of bootstrap draws works through about this many entries of the design. Seeded results depend on it.
BLOCK_ENTRIES = 500_000
#: The most draws in a block, so that small problems too are shared among workers.
MAX_BLOCK = 25

#: From a multiplier of each observation's weight to the change in the whitened coefficients.
Refit = Callable[[NDArray], NDArray]


def refit_work(n: int, p: int) -> float:
    """About how many operations a refit takes."""
    return n * p * (1 + p / 10)


class Units:
    """A design whose rows may be grouped in several ways. The leverage of each way is found once.

    With `axes`, the design is the part of the whitened one that they span: the fitted regressors of
    a two-stage fit. A fit `is_linear` if it is least squares. `weights` are those of the leverage, and `loss_weights`
    those of the loss, if they differ.
    """

    def __init__(
        self,
        design: Whitened,
        weights: NDArray | None = None,
        axes: NDArray | None = None,
        *,
        is_linear: bool = False,
        loss_weights: NDArray | None = None,
    ) -> None:
        self._is_linear = is_linear
        self._loss_weights = weights if loss_weights is None else loss_weights
        self._shares_left: dict[Leverage, float] = {}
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
        if factors is None:
            return 1.0
        shared = factors.shared_levels(clusters)
        by_count = 1 - shared / factors.n
        if clusters is None or not (self._is_linear or self._weights is not None):
            return by_count
        weights = np.ones(factors.n) if self._loss_weights is None else self._loss_weights
        if shared < FEW_SHARED * weights.sum() ** 2 / (weights @ weights) or not self._matrix.size:
            return by_count

        leverage = self.leverage(clusters)
        if leverage not in self._shares_left:
            columns = self._design.z @ (leverage.to_axes if self._axes is None else self._axes @ leverage.to_axes)
            self._shares_left[leverage] = share_left(Design(columns, factors), weights, clusters, pattern_generator())
        measured = self._shares_left[leverage]
        if not self._is_linear:  # the count holds for a robust loss, but for the part that is due to the weights
            measured *= by_count * (factors.n - factors.rank + shared) / max(factors.n - factors.rank, 1)
        return measured if measured < COUNT_HOLDS * by_count else by_count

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


@dataclass(eq=False)
class Linearised:
    """An estimate whose error is, to first order, a sum of one term for each observation: its *influence*."""

    units: Units
    influence: Callable[[], NDArray]  # with a column for each whitened coefficient
    # Replaces some of the jackknife's one-step moves by refits, and says how many.
    correct_moves: Callable[[NDArray, Clusters], int] | None = None

    def independent_covariance(self) -> NDArray:
        """The plain sandwich for independent rows."""
        influence = self.influence()
        return influence.T @ influence

    def kernel(self, clusters: Clusters) -> Covariance:
        """Only a quantile has it."""
        raise NotImplementedError

    def jackknife(self, clusters: Clusters) -> Covariance:
        r"""From the moves :math:`d_g` of the estimate when each unit is left out.

        .. math:: V = \sum_g d_g d_g'

        By default each is found in one step. For least squares that is exact, and this is HC3 or CR3.
        Absorbed effects are not among the coefficients, so what they take from the residuals is put back on average.
        """
        moves = self.units.leverage(clusters).left_out(self.influence())
        moves /= np.sqrt(self.units.shrinkage(clusters))
        n_refits = 0 if self.correct_moves is None else self.correct_moves(moves, clusters)

        unit = unit_name(clusters)
        source = f"the one-step jackknife, which leaves out each {unit}"
        if n_refits:
            source = f"the jackknife, which refits without each {unit}"
        if 0 < n_refits < len(moves):
            source += f" of high leverage ({n_refits} of {len(moves):,}), and takes one Newton step for the others"
        return Covariance(matrix_root(moves.T @ moves), law=self.units.law(clusters), source=source)


@dataclass(kw_only=True, eq=False)
class Solution(Linearised):
    """All that a family owes the pipeline, for the observations that have a positive weight.

    A family overrides `jackknife` or `bootstrap` only if it has a better way to the same covariance.
    """

    coef: NDArray
    space: ColumnSpace  # of the columns that `coef` multiplies
    resid: NDArray
    has_constant: bool  # whether the fit can shift every fitted value alike
    factors: Factors | None = None  # those that are absorbed
    refit: Refit | None = None  # without it there is no bootstrap
    block: int = MAX_BLOCK  # of its draws
    quantile: float | None = None  # the one fitted, if only the residuals' signs matter
    cutoff: float = np.inf  # otherwise, the size beyond which a residual pulls no harder
    to_given: NDArray | None = None  # from the influence's coordinates to those of `space`, if they differ
    draws: Draws | None = None  # which the pipeline supplies

    @classmethod
    def of_scores(
        cls, design: Whitened, whitened: NDArray, resid: NDArray, scores: NDArray, curvature: NDArray, **others: Any
    ) -> Solution:
        r"""For the minimiser of a smooth loss. `scores` and `curvature` are its first two derivatives, weighted.

        .. math:: \text{influence}_i = \Bigl(\sum_j \text{curvature}_j \, z_j z_j'\Bigr)^{-1} z_i \, \text{scores}_i
        """
        space = design.space
        return cls(
            Units(design, curvature),
            lambda: design.z @ np.linalg.inv(weighted_gram(design.z, curvature)) * scores[:, None],
            coef=space.uncentre(space.transform @ whitened),
            space=space,
            resid=resid,
            has_constant=design.factors is not None or design.spans_constant,
            factors=design.factors,
            block=block_size(design.z.size),
            **others,
        )

    def for_given(self, covariance: Covariance) -> Covariance:
        """The same covariance, in the whitened coordinates of `space`."""
        if self.to_given is None:
            return covariance
        return replace(covariance, root=self.to_given @ covariance.root, law=covariance.law.through(self.to_given))

    def bootstrap(self, clusters: Clusters) -> Covariance:
        """From refits under one Exp(1) weight for each observation or cluster."""
        assert self.draws is not None and self.refit is not None  # `finish` has checked
        work = partial(_products_of_moves, self.refit, len(self.resid), clusters)
        products = sum(self.draws.map(work, self.block, "bootstrap"), start=np.zeros(()))
        source = f"{bootstrap_name(self.draws.n_draws, clusters)} (Monte Carlo)"
        return Covariance(matrix_root(covariance_from_products(products)), source=source)


def block_size(entries: int) -> int:
    """The bootstrap draws in a block, for a design with so many entries."""
    return int(np.clip(BLOCK_ENTRIES / max(entries, 1), 1, MAX_BLOCK))


def unit_name(clusters: Clusters) -> str:
    """What is left out, or given a random weight."""
    return "observation" if clusters is None else "cluster"


def bootstrap_name(n_draws: int, clusters: Clusters) -> str:
    """The method in words."""
    return f"the weighted bootstrap, with {n_draws:,} replications and exponential weights by {unit_name(clusters)}"


def _products_of_moves(refit: Refit, n: int, clusters: Clusters, rng: np.random.Generator, count: int) -> NDArray:
    """The sums of products of (1, move) over a block of draws."""
    moves = []
    for _ in range(count):
        weights = rng.standard_exponential(n if clusters is None else clusters.max() + 1)
        moves.append(np.r_[1, refit(weights if clusters is None else weights[clusters])])
    # einsum, not BLAS, whose rounding depends on its number of threads.
    return np.einsum("ij,ik->jk", moves, moves)
