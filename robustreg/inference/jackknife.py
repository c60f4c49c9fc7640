"""The jackknife of a robust fit, which refits without the observations or clusters that have high leverage.

One Newton step gives the effect of leaving out a unit only while the same residuals stay within the loss's cutoff k.
That fails where one observation holds much of the curvature: the step can then be several times too long, and
jumps as k carries that observation across the cutoff.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from robustreg.inference.leverage import Leverage
from robustreg.inference.solution import Clusters, Units, refit_work

#: The change in the whitened coefficients when only some rows are kept, and k is multiplied by a factor. It is None
#: if those rows do not determine them.
RefitRows = Callable[[NDArray, float], NDArray | None]

#: A unit is refitted from a leverage of n times the first number, kept within the range. An observation with less
#: moves a standard error by about that share when it crosses the cutoff. See benchmarks/textbook_size.py.
LEVERAGE_PER_ROW = 1e-4
LEVERAGE_RANGE = (0.02, 0.1)
#: The refits take at most this many operations, about a quarter of a second, and their number is within the range.
MOST_WORK = 5e6
REFIT_RANGE = (2, 200)
#: With skewed errors the estimate follows the scale, and so every unit is refitted: if this many standard errors
#: come from the scale's own error, which is the second number over sqrt(n). It is tried by a change of the third.
SCALE_MATTERS = 0.2
SCALE_ERROR = 1.17
SCALE_CHANGE = 0.2
#: Leverages that differ by less than this, relatively, are equal.
ROUNDING = 1e-6


def correct_moves(exogenous: Units, refit: RefitRows, moves: NDArray, clusters: Clusters) -> int:
    """Put refits in place of some one-step `moves`, and count them. The `exogenous` leverage decides which."""
    leverage = exogenous.leverage(clusters)
    n = len(leverage.of_rows)
    most = int(np.clip(MOST_WORK / max(refit_work(n, leverage.p), 1), *REFIT_RANGE))
    units = _of_high_leverage(leverage, most)
    if 0 < len(units) < leverage.count <= most and _follows_scale(refit, moves, n):
        units = np.setdiff1d(np.arange(leverage.count), leverage.sole.units)

    n_refits = 0
    for unit in units:
        move = refit(np.flatnonzero((np.arange(n) if clusters is None else clusters) != unit), 1)
        if move is not None:
            moves[unit] = move
            n_refits += 1
    return n_refits


def _follows_scale(refit: RefitRows, moves: NDArray, n: int) -> bool:
    move = refit(np.arange(n), 1 + SCALE_CHANGE)
    if move is None:
        return False
    in_errors = np.linalg.norm(np.linalg.lstsq(moves.T, move, rcond=None)[0])
    return bool(in_errors / SCALE_CHANGE * SCALE_ERROR / np.sqrt(n) > SCALE_MATTERS)


def _of_high_leverage(leverage: Leverage, most: int) -> NDArray:
    """None unless some single observation has high leverage. If they are too many, those with the highest."""
    n = len(leverage.of_rows)
    least = np.clip(n * LEVERAGE_PER_ROW, *LEVERAGE_RANGE) * (1 - ROUNDING)
    if leverage.of_rows.max() < least:
        return np.arange(0)

    highest = leverage.of_rows.copy()
    if leverage.clusters is not None:
        highest = np.zeros(leverage.count)
        np.maximum.at(highest, leverage.clusters, leverage.of_rows)
    highest[leverage.of_units < least] = 0
    highest[leverage.sole.units] = 0

    passed_over = np.sort(highest)[-most - 1] if most < len(highest) else 0
    return np.flatnonzero(highest > passed_over * (1 + ROUNDING))
