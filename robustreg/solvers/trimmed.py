"""Least trimmed squares, which resists up to half of the observations, by concentration steps from many starts.

References
----------
Rousseeuw and Van Driessen (2006), "Computing LTS regression for large data sets", Data Mining and
Knowledge Discovery 12, 29-45.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

#: The starts: as many as this number of operations allows, within the range.
START_WORK = 1e7
START_RANGE = (20, 300)
#: All starts take the first number of steps, and the best few the second.
FIRST_STEPS = 2
BEST_STARTS = 5
LAST_STEPS = 10
#: The ridge that keeps a direction at zero if a subset does not determine it.
RIDGE = 1e-9
#: The last fit is to the residuals within this many median absolute ones: 2.5 standard deviations of normal errors.
REGULAR = 3.7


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

    count = int(np.clip(START_WORK / (n * p * p), *START_RANGE))
    starts = np.argpartition(rng.random((count, n)), p, axis=1)[:, :p]
    subsets, _ = concentrated(starts, 1 + FIRST_STEPS)
    _, squares = concentrated(subsets[:BEST_STARTS], LAST_STEPS)

    regular = squares <= REGULAR**2 * np.sort(squares)[half - 1]
    return _fits(z[None, regular], y[None, regular])[0]


def _fits(designs: NDArray, responses: NDArray) -> NDArray:
    transposed = designs.transpose(0, 2, 1)
    grams = transposed @ designs + RIDGE * np.eye(designs.shape[2])
    return np.linalg.solve(grams, transposed @ responses[:, :, None])[:, :, 0]
