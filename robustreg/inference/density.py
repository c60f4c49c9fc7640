"""Kernel estimates of the errors' density at a quantile, for sandwich covariances."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustreg.solvers.absorbed_huber import solve_absorbed_huber
from robustreg.solvers.effects import LeastSquares
from robustreg.solvers.factors import Design
from robustreg.solvers.whitening import weighted_gram

#: The interquartile range of a standard normal, as the rules of thumb round it.
NORMAL_IQR = 1.34
#: The window may take this share of the way from q to 0 or 1.
WIDEST_SHARE = 0.9
#: `local_weights` takes this multiple of the window. See benchmarks/validity_sections/kernel.py.
WIDENING = 1.5
#: The kernel is cut at this many widths, before its exponent underflows.
KERNEL_REACH = 30
#: The relative weight of a row outside a uniform kernel, so that every level has some.
BEYOND_WINDOW = 1e-8
#: A direction with less than this share of its weight within the kernel has no rows there.
UNSEEN = 1e-6
MOST_DOUBLINGS = 10


def hall_sheather(n: int, q: float, critical_value: float = 1.96) -> float:
    r"""The half-width of a window around q, as a probability, that suits a 95% interval.

    .. math:: h = n^{-1/3} \, 1.96^{2/3} \left(\frac{1.5 \, \phi(z)^2}{2 z^2 + 1}\right)^{1/3}, \quad z = \Phi^{-1}(q)

    References
    ----------
    Hall and Sheather (1988), "On the distribution of a studentized quantile", Journal of the Royal
    Statistical Society B 50, 381-391.
    """
    z = special.ndtri(q)
    shape = 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1)
    return float(n ** (-1 / 3) * critical_value ** (2 / 3) * shape ** (1 / 3))


def window_of(n: int, q: float) -> float:
    """Hall and Sheather's half-width, kept inside the range of probabilities."""
    return min(hall_sheather(n, q), WIDEST_SHARE * min(q, 1 - q))


def density_weights(resid: NDArray, q: float, free: NDArray | None = None) -> NDArray:
    """Powell's Gaussian kernel weights: their mean estimates the density of the residuals at zero.

    They are all zero if the residuals have no spread. If given, the `free` residuals alone set the bandwidth.
    """
    free = resid if free is None or not len(free) else free
    bandwidth = _bandwidth(free, q, window_of(len(resid), q), sd=free.std())
    # The bandwidth is the half-width of a uniform kernel; this Gaussian has the same variance.
    return gaussian_kernel(resid, bandwidth / np.sqrt(3))


def local_weights(resid: NDArray, q: float, forced: NDArray) -> NDArray:
    """The same kernel, with the window measured by the residuals' own quantiles, and so right for any shape.

    The rows that are `forced` to be on the fit are left out, since they would inflate the density.
    """
    free = np.delete(resid, forced)
    window = window_of(len(free), q)
    lower, upper = _quantiles(free, q - window, q + window)
    weights = gaussian_kernel(resid, local_bandwidth(upper - lower))
    weights[forced] = 0
    return weights


def local_bandwidth(span: float) -> float:
    """From the distance between the residuals' quantiles at the two ends of the window."""
    return float(WIDENING * span / 2 / np.sqrt(3))


def powell_weights(resid: NDArray, q: float) -> NDArray:
    r"""The same kernel with the bandwidth of R's quantreg, whose ``se="ker"`` it reproduces.

    .. math:: f_i = \phi(r_i / c) / c, \qquad c = \kappa \, (\Phi^{-1}(q + h) - \Phi^{-1}(q - h))

    Here :math:`\kappa` is the lesser of the residuals' standard deviation and their IQR over 1.34.

    References
    ----------
    Powell (1991), "Estimation of monotonic regression models under quantile restrictions", in
    Nonparametric and Semiparametric Methods in Econometrics and Statistics, Cambridge.
    """
    lower, upper = _quantiles(resid, 0.25, 0.75)
    return gaussian_kernel(resid, powell_bandwidth(len(resid), q, resid.std(ddof=1), upper - lower))


def powell_bandwidth(n: int, q: float, sd: float, iqr: float) -> float:
    """The c above."""
    window = hall_sheather(n, q, critical_value=-special.ndtri(0.025))
    while window >= min(q, 1 - q):
        window /= 2
    return _in_units(q, window, sd, iqr)


def absorbed_density(resid: NDArray, q: float, design: Design, weights: NDArray | None) -> NDArray:
    """Uniform kernel weights for a fit with absorbed effects; all zero if the residuals have no spread.

    Each effect puts a residual at zero, where a kernel would count it as density. So the effects are
    fitted again under the loss that this kernel smooths, and the weights are that loss's curvature.
    The kernel is widened until it has rows for every direction of the whitened design.
    """
    factors = design.factors
    forced = np.argpartition(np.abs(resid), factors.rank - 1)[: factors.rank]
    free = np.delete(resid, forced)
    width = _bandwidth(free, q, window_of(len(free), q), sd=free.std())
    if width <= 0:
        return np.zeros(len(resid))

    for _ in range(MOST_DOUBLINGS):
        cutoffs = (-width * (1 - q), width * q)
        smoothed = solve_absorbed_huber(Design.without_columns(factors), resid, cutoffs, weights).resid
        inside = np.where(smoothed == np.clip(smoothed, *cutoffs), 1, BEYOND_WINDOW)
        density = inside / width
        seen = weighted_gram(LeastSquares(design, inside).within, inside)
        if np.linalg.eigvalsh(seen).min(initial=np.inf) > UNSEEN * len(resid):
            break
        width *= 2
    return density


def _bandwidth(resid: NDArray, q: float, window: float, sd: float) -> float:
    """A window of probabilities around q, in the units of the residuals."""
    lower, upper = _quantiles(resid, 0.25, 0.75)
    return _in_units(q, window, sd, upper - lower)


def _in_units(q: float, window: float, sd: float, iqr: float) -> float:
    return float((special.ndtri(q + window) - special.ndtri(q - window)) * min(sd, iqr / NORMAL_IQR))


def _quantiles(values: NDArray, *probabilities: float) -> list[float]:
    """NumPy's, for rising probabilities. A partition at one place at a time is several times quicker than its own."""
    rest = values.copy()
    passed = 0
    quantiles = []
    for probability in probabilities:
        below, share = divmod(probability * (len(values) - 1), 1)
        rest.partition(int(below) - passed)
        rest = rest[int(below) - passed :]
        passed = int(below)
        quantiles.append(rest[0] + share * (rest[1:].min() - rest[0]) if share else rest[0])
    return quantiles


def gaussian_kernel(resid: NDArray, width: float) -> NDArray:
    """Zero if the width is."""
    if width <= 0:
        return np.zeros(len(resid))
    values = np.abs(resid)
    values /= width
    np.minimum(values, KERNEL_REACH, out=values)
    values *= values
    values *= -0.5
    np.exp(values, out=values)
    values /= width * np.sqrt(2 * np.pi)
    return np.asarray(values)
