"""The choice of a lasso's penalty: by cross-validation, or from the scores' distribution.

References
----------
Belloni, A. and Chernozhukov, V. (2011). L1-penalized quantile regression in high-dimensional sparse models. Annals of
Statistics 39, 82-130.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.inference.draws import pattern_generator
from robustreg.solvers.lasso import Lasso, Penalised, QuantileLasso
from robustreg.solvers.whitening import whiten

N_ALPHAS = 50
#: A path falls to this share of the penalty that selects nothing: with more rows than columns, and else.
SMALLEST_SHARE = 1e-3
SMALLEST_IF_WIDE = 1e-2
#: In the first case this share of its points go on to a negligible penalty, which collinear columns can need.
TAIL = 0.16
NEGLIGIBLE_SHARE = 1e-7
#: A held-out response is pulled in to this many interquartile ranges, or rounding would hide the others' losses.
REACH = 1e6
FOLDS = 5
#: The pivotal penalty is this multiple of this quantile of the largest mean score, in so many draws.
PIVOTAL_MARGIN = 1.1
PIVOTAL_LEVEL = 0.9
PIVOTAL_DRAWS = 500
#: They are made in blocks of about this many numbers.
BLOCK_ENTRIES = 500_000

#: A lasso from its penalised columns, its free ones, the response and the weights.
MakeLasso = Callable[[Any, NDArray, NDArray, NDArray | None], Lasso]
#: The rows to fit, and those to test.
Split = tuple[NDArray, NDArray]


class Validated(NamedTuple):
    """The result of cross-validation."""

    alphas: NDArray  # falling
    losses: NDArray  # the mean held-out loss, with a column for each fold

    @property
    def best(self) -> int:
        """The place of the least mean loss."""
        return int(self.losses.mean(axis=1).argmin())


@dataclass
class PenalisedProblem:
    """A loss and its data. The weights are positive."""

    make: MakeLasso
    x: Any
    free: NDArray
    y: NDArray
    weights: NDArray | None
    has_effects: bool = False  # whether the free columns are effects, which held-out rows may not share

    def lasso(self, rows: NDArray | None = None) -> Lasso:
        """A new solver, for all the rows or some."""
        if rows is None:
            return self.make(self.x, self.free, self.y, self.weights)
        return self.make(
            self.x[rows], self.free[rows], self.y[rows], None if self.weights is None else self.weights[rows]
        )

    def cross_validate(self, alphas: NDArray, factors: NDArray, splits: Iterable[Split]) -> Validated:
        """The penalties are each of the `alphas` times the `factors`."""
        return Validated(alphas, np.column_stack([self._held_out_losses(alphas, factors, *split) for split in splits]))

    def _held_out_losses(self, alphas: NDArray, factors: NDArray, fitted: NDArray, tested: NDArray) -> list[float]:
        lasso = self.lasso(fitted)
        x, free, y = self.x[tested], self.free[tested], self.y[tested]
        lower, upper = np.quantile(self.y, [0.25, 0.75])
        y = y.clip(lower - REACH * (upper - lower), upper + REACH * (upper - lower)) if upper > lower else y
        weights = np.ones(len(y)) if self.weights is None else self.weights[tested]
        effects = whiten(free[:, free.any(axis=0)]).z if self.has_effects else None
        losses = []
        for found in path(lasso, alphas, factors):
            resid = y - x @ found.slopes
            if effects is None:
                resid -= free @ found.free
            else:
                resid -= effects @ (resid @ effects) / len(y)
                resid -= lasso.location(resid, weights)
            losses.append(float(np.average(lasso.losses(resid), weights=weights)))
        return losses


def standardising(lasso: Lasso) -> NDArray:
    """The factors that penalise standardised columns alike."""
    return np.where(lasso.size > 0, lasso.size, 1)


def alpha_grid(lasso: Lasso, factors: NDArray, count: int = N_ALPHAS, least: float | None = None) -> NDArray:
    """Falling evenly in the logarithm, from the penalty that selects nothing."""
    largest = lasso.largest_alpha(factors) or 1.0
    if least and least < largest:
        return np.geomspace(largest, least, count)
    if lasso.n <= lasso.p + lasso.rank:
        return largest * np.geomspace(1, SMALLEST_IF_WIDE, count)
    tail = int(TAIL * count)
    shares = np.geomspace(1, SMALLEST_SHARE, count - tail), np.geomspace(SMALLEST_SHARE, NEGLIGIBLE_SHARE, tail + 1)[1:]
    return largest * np.concatenate(shares)


def path(lasso: Lasso, alphas: NDArray, factors: NDArray) -> list[Penalised]:
    """The solutions, each from the one before."""
    return [lasso.solve(alpha * factors) for alpha in alphas]


def pivotal_penalties(lasso: Lasso) -> NDArray:
    """Of each column in its own units, for independent observations. They are the same in every call."""
    return pivotal_alpha(lasso, None, pattern_generator()) * standardising(lasso)


def random_splits(n: int, clusters: NDArray | None, rng: np.random.Generator) -> list[Split]:
    """Folds of whole clusters, or else of rows."""
    units = np.arange(n) if clusters is None else clusters
    count = int(units.max()) + 1
    if count < FOLDS:
        kind = "observations" if clusters is None else "clusters"
        raise ValueError(f"cross-validation has {FOLDS} folds, and so needs that many {kind}, but there are {count}")
    folds = (rng.permutation(count) % FOLDS)[units]
    return [(np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)) for fold in range(FOLDS)]


def pivotal_alpha(lasso: Lasso, clusters: NDArray | None, rng: np.random.Generator) -> float:
    """For standardised columns: the penalty that the scores of the true coefficients rarely exceed.

    A quantile's independent scores have a known distribution. Others are those of the fit without penalised columns,
    times a normal number for each observation or cluster.
    """
    units = np.arange(lasso.n) if clusters is None else clusters
    largest = []
    block = max(BLOCK_ENTRIES // max(lasso.n, lasso.p), 1)
    for first in range(0, PIVOTAL_DRAWS, block):
        count = min(block, PIVOTAL_DRAWS - first)
        if isinstance(lasso, QuantileLasso) and clusters is None:
            scores = (lasso.q - (rng.random((count, lasso.n)) < lasso.q)) * lasso.weights
        else:
            scores = rng.standard_normal((count, units.max() + 1))[:, units] * lasso.null_scores
        largest.append(np.abs(lasso.pulls(scores)).max(axis=1, initial=0))
    return PIVOTAL_MARGIN * float(np.quantile(np.concatenate(largest), PIVOTAL_LEVEL))
