"""The long-run covariance of a series of scores, and how persistent the series is.

How persistent a series of scores is, and what follows: the lags it needs, and when nothing is enough.
All of it takes the scores to be about an AR(1), whose root is their first autocorrelation r.

References
----------
Newey and West (1987), "A simple, positive semi-definite, heteroskedasticity and autocorrelation
consistent covariance matrix", Econometrica 55, 703-708.

Lazarus, Lewis, Stock and Watson (2018), "HAR inference: recommendations for practice", Journal of
Business & Economic Statistics 36, 541-559.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustreg.data import checks
from robustreg.data.caveats import Caveat, caveat


def checked_lags(maxlags: int | None, n: int) -> int:
    """`maxlags`, or by default Newey and West's 4 (n / 100)^(2/9)."""
    if maxlags is not None:
        return checks.integer("maxlags", maxlags, 0, n - 1)
    usual = int(4 * (n / 100) ** (2 / 9))
    return min(usual, n - 1)


def shortened(times: NDArray, lags: int) -> NDArray:
    """The same times with each gap cut to the length that no lag spans."""
    steps = np.minimum(np.diff(times), lags + 1)
    return np.r_[0, np.cumsum(steps)].astype(np.intp)


def bartlett_root(scores: NDArray, times: NDArray, lags: int) -> NDArray:
    r"""A matrix S whose rows are the scaled sums of the scores g over moving windows.

    Two rows share as many windows as Bartlett's weight counts, so

    .. math:: S'S = \sum_{t, u} \left(1 - \frac{|t - u|}{L + 1}\right)_+ g_t g_u'.
    """
    width = lags + 1
    times = shortened(times, lags)

    running = np.zeros((times[-1] + 2 * width, scores.shape[1]))
    running[times + width] = scores
    np.cumsum(running, axis=0, out=running)

    window_sums = running[width:] - running[:-width]
    return window_sums / np.sqrt(width)


#: An autocorrelation is chance up to this many standard errors, but never beyond the second number.
CHANCE_ERRORS = 2.5
CHANCE_LIMIT = 0.15
#: The factor in `persistent_lags`. At r = 0.1 it gives about 1.3 sqrt(n). See benchmarks/validity_sections/serial.py.
LAG_FACTOR = 3
#: A series must be worth this many independent rows for any covariance to hold its level.
#: See benchmarks/validity_sections/serial.py.
FEWEST_IN_TIME = 28
#: Shorter series are warned about only if they are worth less than this share of their rows.
#: See benchmarks/warnings_size.py.
PERSISTENT_SHARE = 0.56


def autocorrelations(series: NDArray, times: NDArray) -> NDArray:
    """The first autocorrelation of each column, over the rows that are neighbours in time, kept within [0, 1)."""
    centred = series - series.mean(axis=0)
    neighbours = np.diff(times) == 1
    products = np.einsum("i,ij,ij->j", neighbours.astype(float), centred[1:], centred[:-1])
    squares = np.einsum("ij,ij->j", centred, centred) * (neighbours.sum() + 1) / len(centred)
    found = np.divide(products, squares, out=np.zeros(len(squares)), where=squares > 0)
    return np.clip(found, 0, 1 - 1 / len(centred))


def worth_in_rows(n: int, root: NDArray | float) -> NDArray:
    """The number of independent rows whose mean is as precise as that of the series."""
    return np.asarray(n * (1 - root) / (1 + root))


def is_chance(root: float, n: int) -> bool:
    """Whether a first autocorrelation is small enough to ignore."""
    return bool(root <= min(CHANCE_ERRORS / np.sqrt(n), CHANCE_LIMIT))


def persistent_lags(n: int, root: float) -> int:
    r"""Bartlett lags for a test whose null law allows for them: the usual number, or more if the scores persist.

    The weights' bias is about :math:`2 r / (1 - r^2)` over the lags, and their noise the lags over n.
    The two balance at a multiple of

    .. math:: \sqrt{n \, 2 r / (1 - r^2)}.
    """
    usual = checked_lags(None, n)
    if is_chance(root, n):
        return usual
    balanced = LAG_FACTOR * np.sqrt(n * 2 * root / (1 - root**2))
    return max(usual, min(int(balanced), n // 2))


def bartlett_widening(roots: NDArray, n: int, lags: int, alpha: float) -> NDArray:
    """How much wider a normal interval from Bartlett weights should be, for their bias and their noise."""
    distances = np.arange(1, lags + 1)
    weights = 1 - distances / (lags + 1)
    captured = 1 + 2 * roots[:, None] ** distances @ weights
    whole = (1 + roots) / (1 - roots)
    df = n / (1 + 2 * weights @ weights)
    return np.sqrt(whole / captured) * special.stdtrit(df, alpha / 2) / special.ndtri(alpha / 2)


def check_short_series(names: list[str], roots: NDArray, n: int) -> list[Caveat]:
    """A warning, if the series is worth too few independent rows for some coefficient."""
    worth = worth_in_rows(n, roots)
    few = worth < min(FEWEST_IN_TIME, PERSISTENT_SHARE * n)
    if not few.any():
        return []
    affected = [name for name, is_few in zip(names, few) if is_few]
    return [caveat("persistent-series", names=affected, root=float(roots.max()), n=n, effective=max(worth.min(), 1))]


#: The usual number of cosines is this times n^(2/3).
USUAL = 0.4
#: There is at most one for this many independent rows that the series is worth. The spectrum is nearly flat that far.
FLAT = 12
FEWEST = 2


def cosine_count(n: int, autocorrelation: float) -> int:
    """How many cosines to use: the usual number, or fewer if the series is persistent."""
    usual = USUAL * n ** (2 / 3)
    flat = worth_in_rows(n, autocorrelation) / FLAT
    return min(max(int(min(usual, float(flat))), FEWEST), n - 1)


def cosine_root(scores: NDArray, times: NDArray, count: int) -> NDArray:
    r"""A matrix S such that S'S estimates the covariance of the sum of the scores g.

    .. math::

        S'S = \frac{1}{\nu} \sum_{j=1}^{\nu} \Lambda_j \Lambda_j', \qquad
        \Lambda_j = \sqrt{2} \sum_t \cos\left(\pi j \frac{t - 1/2}{T}\right) g_t
    """
    from scipy import fft

    times = _closed_up(times, count)
    series = np.zeros((times[-1] + 1, scores.shape[1]))
    series[times] = scores
    twice_the_sums = fft.dct(series, type=2, axis=0)[1 : count + 1]
    return twice_the_sums / np.sqrt(2 * count)


def cosine_mean(design: NDArray, times: NDArray, count: int) -> NDArray:
    r"""The mean of that estimate for least squares on orthonormal columns Z, if the errors are white noise.

    The true covariance is then the identity. With :math:`W_j` for Z, its rows multiplied by cosine j,

    .. math:: \frac{1}{\nu} \sum_j W_j' (I - Z Z') W_j.

    It is far smaller for a regressor that moves in one short stretch, over which the cosines are flat.
    """
    closed = _closed_up(times, count)
    angles = np.pi * (closed + 0.5) / (closed[-1] + 1)
    mean_squares = 1 + (np.sin((2 * count + 1) * angles) / np.sin(angles) - 1) / (2 * count)

    mean = (design.T * mean_squares) @ design
    for column in design.T:
        fitted = cosine_root(design * column[:, None], times, count)
        mean -= fitted.T @ fitted
    return mean


def stretches(times: NDArray, count: int) -> NDArray:
    """Each row's place among ``count + 1`` equal stretches of time, whose sums are about as noisy as the cosines."""
    closed = _closed_up(times, count)
    return np.unique(closed * (count + 1) // (closed[-1] + 1), return_inverse=True)[1]


def _closed_up(times: NDArray, count: int) -> NDArray:
    """A long gap would only waste cosines. Beyond their half period, its length does not matter."""
    return shortened(times, len(times) // count)
