"""How persistent a series of scores is, and what follows: the lags it needs, and when nothing is enough.

All of it takes the scores to be about an AR(1), whose root is their first autocorrelation r.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustreg.data.caveats import Caveat, caveat
from robustreg.inference.bartlett import checked_lags

#: An autocorrelation is chance up to this many standard errors, but never beyond the second number.
CHANCE_ERRORS = 2.5
CHANCE_LIMIT = 0.15
#: The factor in `persistent_lags`. It was set by simulation. At r = 0.1 it gives about 1.3 sqrt(n).
LAG_FACTOR = 3
#: A series must be worth this many independent rows for any covariance to hold its level.
FEWEST_IN_TIME = 28
#: Shorter series are warned about only if they are worth less than this share of their rows.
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
