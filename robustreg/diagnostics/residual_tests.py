"""Tests on residuals that use only signs and ranks, so that they hold with heavy tails.

Each takes residuals with median zero, and returns a statistic, its degrees of freedom and an
asymptotic p-value; NaN if the residuals are too few or too tied.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from robustreg.solvers.whitening import whiten

Result = tuple[float, float, float]
UNAVAILABLE = (np.nan, np.nan, np.nan)


def _normal(z: float) -> Result:
    return z, np.nan, float(2 * special.ndtr(-abs(z)))


def runs_test(resid: NDArray, times: NDArray) -> Result:
    """Wald and Wolfowitz's z for the sign changes between neighbours in time. Negative means long runs."""
    above, next_to = resid > 0, np.diff(times) == 1
    n, a, pairs, chained = (
        float(len(resid)),
        float(above.sum()),
        float(next_to.sum()),
        np.sum(next_to[1:] & next_to[:-1]),
    )
    if min(a, n - a, pairs) < 3:
        return UNAVAILABLE
    one = 2 * a * (n - a) / (n * (n - 1))  # the chance that a pair differs, and that two apart both do
    both = 2 * one * (a - 1) * (n - a - 1) / ((n - 2) * (n - 3))
    variance = pairs * one + chained * one + (pairs * (pairs - 1) - 2 * chained) * both - (pairs * one) ** 2
    return _normal((np.sum(next_to & (above[1:] != above[:-1])) - pairs * one) / np.sqrt(variance))


def sign_autocorrelations(resid: NDArray, times: NDArray, lags: int) -> tuple[NDArray, NDArray]:
    """The signs' autocorrelation at lags 1 to `lags`, and the number of pairs behind each."""
    signs, present = np.zeros((2, times[-1] - times[0] + 1))
    signs[times - times[0]], present[times - times[0]] = np.sign(resid) - np.sign(resid).mean(), 1
    sums, pairs = (np.array([v[k:] @ v[:-k] for k in range(1, lags + 1)]) for v in (signs, present))
    return sums / np.maximum(pairs, 1) / (signs @ signs / len(resid) or 1), pairs


def portmanteau_test(resid: NDArray, times: NDArray) -> Result:
    """Box and Pierce's statistic on the signs, with up to ten lags."""
    correlations, pairs = sign_autocorrelations(resid, times, int(np.clip(len(resid) // 10, 1, 10)))
    statistic, df = float(pairs @ correlations**2), int(np.count_nonzero(pairs))
    return (statistic, df, float(special.chdtrc(df, statistic))) if df and np.ptp(np.sign(resid)) else UNAVAILABLE


def _density(ordered: NDArray, at: NDArray, width: float) -> NDArray:
    return (np.searchsorted(ordered, at + width, "right") - np.searchsorted(ordered, at - width)) / (
        2 * width * len(ordered)
    )


def _width(resid: NDArray) -> float:
    return float(stats.iqr(resid) * len(resid) ** -0.2 * 0.8)


def heteroskedasticity_test(resid: NDArray, x: NDArray) -> Result:
    """(n - 1) R^2 of each rank's distance from the middle, on the regressors and on their squares.

    Each side's distances are divided by its mean density. An error in the fit then moves the two
    sides by amounts that cancel, so the test holds for skewed errors too.
    """
    centred, width, ordered = stats.rankdata(resid) / (len(resid) + 1) - 0.5, _width(resid), np.sort(resid)
    if not width > 0:
        return UNAVAILABLE
    sides = [_density(ordered, half, width).mean() for half in np.array_split(ordered, 2)]
    scores = np.abs(centred) / np.where(centred < 0, *sides)
    scores -= scores.mean()
    ranks = stats.rankdata(x, axis=0) / len(x) - 0.5  # of the regressors, so that no one row decides
    z = whiten(np.c_[np.ones(len(x)), ranks, ranks**2]).z
    df = z.shape[1] - 1
    if not 0 < df < len(resid) / 2 or not scores.any():
        return UNAVAILABLE
    statistic = float((len(resid) - 1) * np.sum((scores @ z) ** 2) / (len(resid) * scores @ scores))
    return statistic, df, float(special.chdtrc(df, statistic))


def symmetry_test(resid: NDArray) -> Result:
    """z for the balance of signs among the largest 30% of residuals. Positive means a longer right tail.

    The variance allows for the estimated median, through the ratio of the density at the cut to that at zero.
    """
    cut, width, ordered = np.quantile(np.abs(resid), 0.7), _width(resid), np.sort(resid)
    if not width > 0:
        return UNAVAILABLE
    low, middle, high = _density(ordered, np.array([-cut, 0, cut]), width)
    ratio, share = (low + high) / (2 * middle) if middle else 1, np.mean(np.abs(resid) > cut)
    if share == 0:
        return UNAVAILABLE
    balance = np.sum(np.sign(resid) * ((np.abs(resid) > cut) - ratio))
    return _normal(float(balance / np.sqrt(len(resid) * (share * (1 - 2 * ratio) + ratio**2))))


def tail_index(resid: NDArray) -> Result:
    """Hill's estimate from the k largest sizes, k, and the p-value of "the index is at least 2"."""
    k = int(min(len(resid) / 8, len(resid) ** 0.6))
    sizes = np.sort(np.abs(resid))[-k - 1 :]
    total = float(np.log(sizes[1:] / sizes[0]).sum()) if k >= 4 and sizes[0] > 0 else 0.0
    return (k / total, k, float(special.gammaincc(k, 2 * total))) if total > 0 else UNAVAILABLE
