"""The distribution function, the density and its slope of a stable distribution, at any alpha."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from robustreg._ext.stable import zolotarev

#: Within this distance of alpha = 1 the integral cancels, and its values on both sides are interpolated.
NEAR_ONE = 5e-4
#: The edges of that zone count as outside it, although ``1 + NEAR_ONE`` is rounded.
EDGE_ROUNDING = 1e-9
#: The normal density is zero in floating point well before x squared reaches this.
MAX_NORMAL_SQUARE = 4000
#: Stands in for a probability or a density that has underflowed, so that it can divide.
TINY = 1e-300


def s0_shift(alpha: float, beta: float) -> float:
    r"""What to subtract from a stable variable to put it in the S0 location: :math:`\beta \tan(\pi\alpha/2)`."""
    return beta * np.tan(np.pi * alpha / 2)


def stable_functions(x: ArrayLike, alpha: float, beta: float, centred: bool = True) -> NDArray:
    """The distribution function, the survival function, the density and its derivative: a row for each.

    alpha is in (0, 2] and beta in [-1, 1]. `centred` asks for the S0 location, which within `NEAR_ONE`
    of alpha = 1 is always used.
    """
    points = np.ascontiguousarray(x, dtype=float)
    if alpha == 2:
        return _normal_functions(points)
    if abs(alpha - 1) < NEAR_ONE * (1 - EDGE_ROUNDING):
        return _functions_near_one(points, alpha, beta)
    if centred:
        points = points + s0_shift(alpha, beta)
    return zolotarev(points, alpha, beta)


def _normal_functions(x: NDArray) -> NDArray:
    """At alpha = 2 the distribution is normal, with variance 2."""
    cdf = special.ndtr(x / np.sqrt(2))
    sf = special.ndtr(-x / np.sqrt(2))
    density = np.exp(-np.minimum(x * x, MAX_NORMAL_SQUARE) / 4) / np.sqrt(4 * np.pi)
    slope = -x / 2 * density
    return np.array([cdf, sf, density, slope])


def _functions_near_one(x: NDArray, alpha: float, beta: float) -> NDArray:
    """Interpolate in alpha between the edges of the zone around 1.

    It is linear in the logs of the tails and of the density, which keeps their relative accuracy,
    and so in the slope of the log density.
    """
    below = stable_functions(x, 1 - NEAR_ONE, beta)
    above = stable_functions(x, 1 + NEAR_ONE, beta)
    share = (alpha - 1 + NEAR_ONE) / (2 * NEAR_ONE)

    cdf, sf, density = np.maximum(below[:3], 0) ** (1 - share) * np.maximum(above[:3], 0) ** share
    total = cdf + sf
    log_slope = (1 - share) * _log_density_slope(below) + share * _log_density_slope(above)
    return np.array([cdf / total, sf / total, density, density * log_slope])


def _log_density_slope(functions: NDArray) -> NDArray:
    _, _, density, slope = functions
    return slope / np.maximum(density, TINY)
