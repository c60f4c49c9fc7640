"""Confidence sets for one coefficient that may be empty, unbounded or in pieces."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray


class IntervalSet(list[tuple[float, float]]):
    """A sorted list of disjoint ``(lower, upper)`` intervals.

    Attributes
    ----------
    certified : bool
        False if the ends were found by numerical search, which can miss a narrow piece.
    """

    def __init__(self, intervals: Iterable[Iterable[float]] = (), certified: bool = True) -> None:
        super().__init__()
        self.certified = certified
        for lower, upper in sorted(tuple(map(float, interval)) for interval in intervals):
            if self and lower <= self[-1][1]:
                self[-1] = (self[-1][0], max(upper, self[-1][1]))
            elif lower <= upper:
                self.append((lower, upper))

    def contains(self, value: float) -> bool:
        return any(lower <= value <= upper for lower, upper in self)

    def __repr__(self) -> str:
        return super().__repr__() + ("" if self.certified else " (found by search)")


def search_set(margin: Callable[[float], float], centres: Iterable[tuple[float, float]], points: int) -> IntervalSet:
    """The values with a positive `margin`, from grids over the whole line and root finding.

    Each (centre, scale) adds `points` values of ``centre + scale * tan(angle)``. A piece that reaches
    a million scales is taken as unbounded.
    """
    from scipy import optimize

    steps = np.r_[-1e6, -1e4, -300, np.tan(np.pi * (np.arange(points) + 0.5) / points - np.pi / 2), 0, 300, 1e4, 1e6]
    grid: NDArray = np.unique([centre + scale * steps for centre, scale in centres])
    inside = np.array([margin(value) > 0 for value in grid])
    ends = [-np.inf] if inside[0] else []
    for k in np.flatnonzero(inside[1:] != inside[:-1]):
        ends.append(optimize.brentq(margin, grid[k], grid[k + 1], xtol=1e-11 * (grid[k + 1] - grid[k])))
    return IntervalSet(np.reshape(ends + [np.inf] * bool(inside[-1]), (-1, 2)), certified=False)
