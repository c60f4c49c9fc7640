r"""The Hodges-Lehmann split-sample estimate: the value that the subsamples are last to reject.

.. math:: \hat\theta = \arg\max_\theta \min_i p_i(\theta) / s_i

under Bonferroni's bound with the shares s (Torrès 1995, section 1.3.3).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from robustreg.split.combination import Combination
from robustreg.split.pieces import log_f_tail

#: Centres this close, relatively, are one point.
SAME_CENTRE = 1e-15
#: A crossing is located to this share of the centres' range,
CROSSING_PRECISION = 1e-14
#: in at most this many steps.
MAX_ITERATIONS = 500
#: Heights of step functions this close are equal.
SAME_HEIGHT = 1e-12

#: The heights of several functions at one value. Each rises to its own centre, and falls after it.
Heights = Callable[[float], NDArray]


class _Trials:
    """The least of the functions, at every value tried."""

    def __init__(self, centres: NDArray, heights: Heights) -> None:
        self.centres = centres
        self.heights = heights
        self.least: dict[float, float] = {}

    def visit(self, value: float) -> NDArray:
        heights = self.heights(value)
        self.least[value] = heights.min()
        return heights

    def imbalance(self, value: float) -> float:
        """The lowest rising function less the lowest falling one: it crosses zero at the best value."""
        heights = self.visit(value)
        rising = heights[self.centres >= value]
        falling = heights[self.centres <= value]
        return float(rising.min() - falling.min())

    def best(self, tolerance: float) -> float:
        """The first value tried that is within `tolerance` of the best."""
        greatest = max(self.least.values())
        return next(value for value, height in self.least.items() if height >= greatest - tolerance)


def smooth_maximin(centres: NDArray, heights: Heights) -> float:
    """Where the least of several continuous functions is greatest."""
    low = float(centres.min())
    high = float(centres.max())
    if _coincide(low, high):
        return low

    trials = _Trials(centres, heights)
    trials.visit(low)
    trials.visit(high)

    # A function counts on both sides of its own centre, so the ends are approached from inside.
    left = np.nextafter(low, high)
    right = np.nextafter(high, low)
    if trials.imbalance(left) < 0 < trials.imbalance(right):
        optimize.brentq(trials.imbalance, left, right, xtol=CROSSING_PRECISION * (high - low), maxiter=MAX_ITERATIONS)
    return trials.best(tolerance=0)


def stepped_maximin(centres: NDArray, heights: Heights, *, bisections: int) -> float:
    """The same for step functions: the best value that so many bisections find."""
    low = float(centres.min())
    high = float(centres.max())
    if _coincide(low, high):
        return low

    trials = _Trials(centres, heights)
    for _ in range(bisections):
        middle = (low + high) / 2
        imbalance = trials.imbalance(middle)
        if abs(imbalance) < SAME_HEIGHT:
            break
        if imbalance < 0:
            low = middle
        else:
            high = middle
    return trials.best(tolerance=SAME_HEIGHT)


def touching_point(
    centres: NDArray, errors: NDArray, df: NDArray, combination: Combination, multiplicity: NDArray | int = 1
) -> float:
    """Where t intervals last meet, when each one's level is divided by its `multiplicity`."""

    def heights(value: float) -> NDArray:
        squares = ((centres - value) / errors) ** 2
        return combination.heights(log_f_tail(squares, 1, df) + np.log(multiplicity))

    return smooth_maximin(centres, heights)


def _coincide(low: float, high: float) -> bool:
    return high - low <= SAME_CENTRE * abs(high)
