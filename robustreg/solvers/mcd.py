"""Estimators that resist many outliers, by concentration steps: robust distances, and least trimmed squares.

Robust distances, from the minimum covariance determinant (MCD).
The MCD is the mean and covariance of the h rows whose covariance has the least determinant. It is
sought by concentration steps: take the h rows nearest to the present estimate, and estimate again.
The result is a local minimum, from many starts that depend on no seed and on no order of the rows.

References
----------
Rousseeuw and Van Driessen (1999), "A fast algorithm for the minimum covariance determinant estimator",
Technometrics 41, 212-223.

Rousseeuw and Van Driessen (2006), "Computing LTS regression for large data sets", Data Mining and
Knowledge Discovery 12, 29-45.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

#: The share of the rows in the subset, so a quarter of them may be outliers.
SUPPORT = 0.75
#: Rows within this quantile of chi-squared are regular.
REGULAR = 0.975
#: The starts are tried on at most this many rows.
TRIAL_ROWS = 600
#: The starts from small sets of rows: as many as this work allows, within the range below.
START_WORK = 6000
START_RANGE = (20, 300)
#: Each start takes this many steps, and the best few go on until they settle.
FIRST_STEPS = 2
BEST_STARTS = 5
MOST_STEPS = 50
#: The steps have settled when the log of the determinant falls by less than this.
SETTLED = 1e-6
#: A variance this small, in units of the columns' interquartile ranges, is zero: most rows lie on a hyperplane.
FLAT = 1e-10
#: For least trimmed squares: the operations of the starts, and the steps of the best ones.
TRIMMED_WORK = 1e7
LAST_STEPS = 10
#: The ridge that keeps a direction at zero if a subset does not determine it.
RIDGE = 1e-9
#: Its last fit is to the residuals within this many median absolute ones: 2.5 standard deviations of normal errors.
KEPT_RESIDUAL = 3.7


class Distances(NamedTuple):
    """Squared robust distances. For normal rows they are about chi-squared with `df` degrees of freedom."""

    squares: NDArray
    df: int

    def limit(self, level: float = REGULAR) -> float:
        """That distribution's quantile; infinite if no column was measured."""
        return float(special.chdtri(self.df, 1 - level)) if self.df else np.inf


class _Ellipsoids(NamedTuple):
    """Several estimates at once, one for each start."""

    centres: NDArray
    whiteners: NDArray  # with no weight on a flat direction
    log_volumes: NDArray
    ranks: NDArray

    @classmethod
    def of(cls, subsets: NDArray) -> _Ellipsoids:
        centres = subsets.mean(axis=1, keepdims=True)
        centred = subsets - centres
        variances, axes = np.linalg.eigh(centred.transpose(0, 2, 1) @ centred / (subsets.shape[1] - 1))
        spread = variances > FLAT
        scales = np.where(spread, np.maximum(variances, FLAT) ** -0.5, 0)
        return cls(
            centres, axes * scales[:, None, :], np.log(np.maximum(variances, FLAT)).sum(axis=1), spread.sum(axis=1)
        )

    def squares(self, x: NDArray) -> NDArray:
        whitened = (x - self.centres) @ self.whiteners
        return np.einsum("sij,sij->si", whitened, whitened)

    def concentrated(self, x: NDArray) -> _Ellipsoids:
        size = _support(*x.shape)
        return _Ellipsoids.of(x[np.argpartition(self.squares(x), size - 1, axis=1)[:, :size]])

    def best(self, count: int) -> _Ellipsoids:
        chosen = np.argsort(self.log_volumes, kind="stable")[:count]
        return _Ellipsoids(*(part[chosen] for part in self))


def robust_distances(x: NDArray) -> Distances:
    """Of each row from the bulk of them. Every column must have a positive interquartile range."""
    n, p = x.shape
    if p == 0 or n <= p + 1:
        return Distances(np.zeros(n), df=0)
    lower, middle, upper = np.quantile(x, [0.25, 0.5, 0.75], axis=0)
    x = (x - middle) / (upper - lower)

    raw = _settled(_search(x), x)
    rank = int(raw.ranks[0])
    if rank == 0:
        return Distances(np.zeros(n), df=0)

    # The subset's covariance is too small. It is scaled so that the median distance is right, and then
    # all the regular rows estimate it again, which is far more efficient.
    squares = raw.squares(x)[0]
    cutoff = special.chdtri(rank, 1 - REGULAR)
    regular = squares * special.chdtri(rank, 0.5) <= cutoff * np.median(squares)
    final = _Ellipsoids.of(x[regular][None])
    kept_variance = special.chdtr(rank + 2, cutoff) / REGULAR  # of a normal distribution truncated there
    return Distances(final.squares(x)[0] * kept_variance, df=int(final.ranks[0]))


def _support(n: int, p: int) -> int:
    return max(int(SUPPORT * n), (n + p + 1) // 2)


def _search(x: NDArray) -> _Ellipsoids:
    """The best of many starts, on rows spread evenly from the centre outwards."""
    n, p = x.shape
    outwards = np.argsort(np.einsum("ij,ij->i", x, x), kind="stable")
    trial = x[outwards[np.linspace(0, n - 1, min(n, max(TRIAL_ROWS, 10 * p))).round().astype(int)]]

    count = int(np.clip(START_WORK // len(trial), *START_RANGE))
    patternless = np.random.default_rng(0).random((count, len(trial)))
    small_sets = trial[np.argpartition(patternless, p + 1, axis=1)[:, : p + 2]]
    inner_half = trial[None, : (len(trial) + p + 1) // 2]

    parts = zip(_Ellipsoids.of(inner_half), _Ellipsoids.of(small_sets))
    starts = _Ellipsoids(*(np.concatenate(pair) for pair in parts))
    for _ in range(FIRST_STEPS):
        starts = starts.concentrated(trial)
    return _settled(starts.best(BEST_STARTS), trial).best(1)


def _settled(estimates: _Ellipsoids, x: NDArray) -> _Ellipsoids:
    estimates = estimates.concentrated(x)
    for _ in range(MOST_STEPS):
        following = estimates.concentrated(x)
        fall = np.max(estimates.log_volumes - following.log_volumes)
        estimates = following
        if fall < SETTLED:
            break
    return estimates


def least_trimmed_squares(z: NDArray, y: NDArray, rng: np.random.Generator) -> NDArray:
    """For whitened columns: least squares on the observations that the best half fits. It is found by search."""
    n, p = z.shape
    half = (n + p + 1) // 2

    def concentrated(subsets: NDArray, steps: int) -> tuple[NDArray, NDArray]:
        for _ in range(steps):
            squares = (y - _fits(z[subsets], y[subsets]) @ z.T) ** 2
            subsets = np.argpartition(squares, half - 1, axis=1)[:, :half]
        order = np.argsort(np.take_along_axis(squares, subsets, axis=1).sum(axis=1))
        return subsets[order], squares[order[0]]

    count = int(np.clip(TRIMMED_WORK / (n * p * p), *START_RANGE))
    starts = np.argpartition(rng.random((count, n)), p, axis=1)[:, :p]
    subsets, _ = concentrated(starts, 1 + FIRST_STEPS)
    _, squares = concentrated(subsets[:BEST_STARTS], LAST_STEPS)

    regular = squares <= KEPT_RESIDUAL**2 * np.sort(squares)[half - 1]
    return _fits(z[None, regular], y[None, regular])[0]


def _fits(designs: NDArray, responses: NDArray) -> NDArray:
    transposed = designs.transpose(0, 2, 1)
    grams = transposed @ designs + RIDGE * np.eye(designs.shape[2])
    return np.linalg.solve(grams, transposed @ responses[:, :, None])[:, :, 0]
