"""Dithering: seeded uniform noise that makes a coarse response continuous."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from robustreg.inference.draws import Stream, generator
from robustreg.solvers.factors import Factors
from robustreg.solvers.invariants import contrasts

#: Two values this close, relatively, are one point of the grid.
SAME_VALUE = 1e-12
#: A contrast this share of a step from the grid is on it.
OFF_GRID = 1e-3


def grid_step(y: NDArray, factors: Factors | None) -> float:
    """The step of the response's grid. A constant for each absorbed level can hide it, but not from the contrasts."""
    step = _median_gap(y)
    sizes = np.zeros(0) if factors is None else np.abs(contrasts(y, factors))
    if not sizes.any():
        return step
    least = sizes[sizes > 0].min()
    is_grid = np.abs(sizes / least - np.round(sizes / least)).max() < OFF_GRID
    return float(sizes.max() / np.round(sizes.max() / least)) if is_grid and least > step * (1 + OFF_GRID) else step


def _median_gap(y: NDArray) -> float:
    """The median distance between neighbouring values of y, each gap weighted by the rows beside it."""
    values, counts = np.unique(y, return_counts=True)
    gaps = np.diff(values)
    real = gaps > SAME_VALUE * np.abs(values[1:])
    if not real.any():
        raise ValueError("dither=True needs a response that is not constant: give a width instead")

    gaps = gaps[real]
    neighbours = (counts[1:] + counts[:-1])[real]
    order = np.argsort(gaps, kind="stable")
    running = np.cumsum(neighbours[order])
    middle = np.searchsorted(running, running[-1] / 2)
    return float(gaps[order[middle]])


def dithered(y: NDArray, width: float | None, seed: int) -> NDArray:
    """The response plus uniform noise of this width, if there is one."""
    if width is None:
        return y
    noise = generator(seed, Stream.DITHER).random(len(y)) - 0.5
    return y + width * noise
