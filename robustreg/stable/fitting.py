"""Estimate the tail index and the skewness of a stable distribution from the spacings of sample quantiles."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.stable.table import StableTable

#: The estimate lies on a grid with this many ticks to the unit, so that tables can be shared between fits.
TICKS = 50
#: The bounds of the search, in ticks: alpha in [0.3, 1.96] and ``|beta|`` at most 0.9.
#: Nearer the extremes the scores of one tail grow without bound.
MIN_ALPHA = 15
MAX_ALPHA = 98
MAX_BETA = 45
#: The search starts at a symmetric distribution with alpha = 1.4, in ticks.
START_ALPHA = 70
#: Its steps in (alpha, beta), in ticks, from coarse to fine.
STEPS = ((16, 32), (8, 16), (4, 8), (2, 4), (1, 1))

#: Residuals between neighbouring quantiles, so that a spacing is not mostly noise.
RESIDUALS_PER_CELL = 10
#: Bounds on the number of equal cells: enough to show the shape, and no more than it needs.
MIN_CELLS = 6
MAX_CELLS = 20
#: Extra levels in each tail, which say most about alpha.
TAIL_LEVELS = (0.01, 0.025)
#: One is used if this many residuals lie beyond it,
MIN_TAIL_RESIDUALS = 2
#: and if it is within this share of the outermost cell, so that it leaves no sliver.
MAX_TAIL_SHARE = 0.6
#: A spacing counts as at least this share of the typical one, so that ties have a finite log.
LEAST_SPACING = 1e-3

#: The tables of the search just cover the outermost level, and need no accuracy in their scores.
COARSE_REACH = 5
COARSE_TOLERANCE = 1.0


class _GridPoint(NamedTuple):
    """A distribution, in ticks."""

    alpha: int
    beta: int

    def moved(self, alpha: int = 0, beta: int = 0) -> _GridPoint:
        """The point after a step, cut short at the bounds."""
        return _GridPoint(
            alpha=min(max(self.alpha + alpha, MIN_ALPHA), MAX_ALPHA),
            beta=min(max(self.beta + beta, -MAX_BETA), MAX_BETA),
        )


def fit_stable(resid: NDArray) -> tuple[float, float]:
    r"""The (alpha, beta), in whole ticks, whose quantile spacings best match the residuals' on a log scale.

    With :math:`d_j` the log of the sample's j-th spacing over the distribution's, and :math:`w_j` the
    probability between its two levels, it minimises

    .. math:: \sum_j w_j (d_j - \bar d)^2,

    where :math:`\bar d` is the weighted mean. That depends on neither location nor scale.
    """
    levels = _levels(len(resid))
    weights = np.diff(levels)
    log_spacings = _log_spacings(resid, levels)

    def misfit(law: _GridPoint) -> float:
        gaps = log_spacings - np.log(np.diff(_coarse_table(law).quantile(levels)))
        deviations = gaps - np.average(gaps, weights=weights)
        return float(weights @ deviations**2)

    best = _compass_search(misfit)
    return best.alpha / TICKS, best.beta / TICKS


def _levels(n: int) -> NDArray:
    """The probabilities at which a sample of size n is compared with the distribution."""
    cells = int(np.clip(n // RESIDUALS_PER_CELL, MIN_CELLS, MAX_CELLS))
    central = np.arange(1, cells) / cells

    tail = np.array(TAIL_LEVELS)
    tail = tail[(tail * n >= MIN_TAIL_RESIDUALS) & (tail < MAX_TAIL_SHARE / cells)]
    return np.sort(np.concatenate([tail, central, 1 - tail]))


def _log_spacings(resid: NDArray, levels: NDArray) -> NDArray:
    spacings = np.diff(np.quantile(resid, levels, method="median_unbiased"))
    typical = np.median(spacings)
    if typical == 0:  # most of the sample is tied
        typical = spacings.max()
    if typical == 0:  # all of it is
        typical = 1.0
    return np.log(np.maximum(spacings, LEAST_SPACING * typical))


def _compass_search(misfit: Callable[[_GridPoint], float]) -> _GridPoint:
    """Move to the best of the four neighbours while one is better, and then shorten the steps."""
    best = _GridPoint(alpha=START_ALPHA, beta=0)
    for alpha_step, beta_step in STEPS:
        previous = None
        while best != previous:
            previous = best
            candidates = [
                best,  # first, so that it wins a tie
                best.moved(alpha=alpha_step),
                best.moved(alpha=-alpha_step),
                best.moved(beta=beta_step),
                best.moved(beta=-beta_step),
            ]
            best = min(candidates, key=misfit)
    return best


@lru_cache(maxsize=4096)
def _coarse_table(law: _GridPoint) -> StableTable:
    return StableTable(law.alpha / TICKS, law.beta / TICKS, reach=COARSE_REACH, tolerance=COARSE_TOLERANCE)
