r"""Robust estimates of scale. The normalised median absolute deviation (MAD) is

.. math:: \hat\sigma = \operatorname{median} |e_t - \operatorname{median} e_t| \, / \, \Phi^{-1}(3/4).
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import special

#: The MAD of a standard normal.
NORMAL_MAD = float(special.ndtri(0.75))
#: A running share of the weights this close to a half is a half: two values then share the median.
HALF_TOLERANCE = 1e-12


def weighted_median(values: NDArray, weights: NDArray | None) -> float:
    """The median; halfway between two values where they share it."""
    if weights is None:
        return _median(values)

    order = np.argsort(values)
    running = np.cumsum(weights[order])
    around_half = running[-1] * np.array([0.5 - HALF_TOLERANCE, 0.5 + HALF_TOLERANCE])
    middle_rows = order[np.searchsorted(running, around_half)]
    return float(values[middle_rows].mean())


def normalised_mad(resid: NDArray, weights: NDArray | None, forced_zeros: int = 0) -> float:
    """The scale above, leaving out the `forced_zeros` residuals that a LAD fit makes zero by construction."""
    zero_rows = np.flatnonzero(resid == 0)
    if len(zero_rows) == len(resid):
        return 0.0

    if weights is None:
        resid = np.delete(resid, zero_rows[:forced_zeros])
    elif len(zero_rows):
        # Which zeros were forced is unknown, so each loses the same share of its weight.
        weights = weights.copy()
        weights[zero_rows] *= max(0, 1 - forced_zeros / len(zero_rows))

    deviations = np.abs(resid - weighted_median(resid, weights))
    return weighted_median(deviations, weights) / NORMAL_MAD


def untied_scale(resid: NDArray, weights: NDArray | None) -> float:
    """For when ties make the MAD zero: the other residuals' normalised median size, times their share."""
    untied = resid != 0
    untied_weights = None if weights is None else weights[untied]
    size = weighted_median(np.abs(resid[untied]), untied_weights)
    share = np.average(untied, weights=weights)
    return float(share * size / NORMAL_MAD)


def _median(values: NDArray) -> float:
    """With one partition, where NumPy's makes several."""
    half = len(values) // 2
    ordered = np.partition(values, half)
    if len(values) % 2:
        return float(ordered[half])
    return float((ordered[half] + ordered[:half].max()) / 2)
