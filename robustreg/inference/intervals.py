"""Confidence sets for one coefficient that may be empty, unbounded or in pieces."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

#: A search also tries these many scales from each centre. A piece that reaches the last is unbounded.
FAR_STEPS = (300, 1e4, 1e6)
#: An end is located to this share of the grid's step there.
END_PRECISION = 1e-9


class IntervalSet(list[tuple[float, float]]):
    """A sorted list of disjoint ``(lower, upper)`` intervals.

    Parameters
    ----------
    intervals : iterable of (float, float)
        Closed intervals, which may overlap. One whose endpoints are reversed or NaN is empty.
    certified : bool
        False if the endpoints were found by numerical search, which can miss a narrow piece. It is kept
        as an attribute.
    """

    def __init__(self, intervals: Iterable[Iterable[float]] = (), certified: bool = True) -> None:
        super().__init__()
        self.certified = certified

        pieces = [(float(lower), float(upper)) for lower, upper in intervals if lower <= upper]
        for lower, upper in sorted(pieces):
            if self and lower <= self[-1][1]:
                last_lower, last_upper = self[-1]
                self[-1] = (last_lower, max(upper, last_upper))
            else:
                self.append((lower, upper))

    def contains(self, value: float) -> bool:
        """Say whether a value lies in the set.

        Parameters
        ----------
        value : float
            A value of the coefficient.

        Returns
        -------
        bool
            True if some interval holds it.
        """
        return any(lower <= value <= upper for lower, upper in self)

    @property
    def hull(self) -> tuple[float, float]:
        """The least interval that holds the set; NaN if it is empty."""
        if not self:
            return np.nan, np.nan
        return self[0][0], self[-1][1]

    def __and__(self, other: IntervalSet) -> IntervalSet:
        overlaps = []
        for our_lower, our_upper in self:
            for their_lower, their_upper in other:
                overlaps.append((max(our_lower, their_lower), min(our_upper, their_upper)))
        return IntervalSet(overlaps, self.certified and other.certified)

    def __repr__(self) -> str:
        pieces = " or ".join(_interval_text(lower, upper) for lower, upper in self)
        return (pieces or "empty set") + ("" if self.certified else " (found by search)")

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """IPython would print it as a list."""
        printer.text(repr(self))


def _interval_text(lower: float, upper: float) -> str:
    """With six digits, or as many as tell the ends apart."""
    digits = next((count for count in range(6, 17) if f"{lower:.{count}g}" != f"{upper:.{count}g}"), 6)
    opening = "(" if np.isinf(lower) else "["
    closing = ")" if np.isinf(upper) else "]"
    return f"{opening}{lower:z.{digits}g}, {upper:z.{digits}g}{closing}"


def search_set(
    margin: Callable[[float], float], centres: Iterable[tuple[float, float]], points: int, also: Iterable[float] = ()
) -> IntervalSet:
    """The values with a positive `margin`, from grids over the whole line and root finding.

    Each (centre, scale) adds `points` values of ``centre + scale * tan(angle)``. `also` are further
    values to try.
    """
    from scipy import optimize

    angles = np.pi * (np.arange(points) + 0.5) / points - np.pi / 2
    far = np.array(FAR_STEPS)
    steps = np.r_[-far, np.tan(angles), 0, far]
    grids = [centre + scale * steps for centre, scale in centres]
    grid = np.unique(np.concatenate([list(also), *grids]))
    inside = np.array([margin(value) > 0 for value in grid])

    ends = [-np.inf] if inside[0] else []
    for change in np.flatnonzero(inside[1:] != inside[:-1]):
        left, right = grid[change : change + 2]
        ends.append(optimize.brentq(_at, left, right, args=(margin,), xtol=END_PRECISION * (right - left)))
    if inside[-1]:
        ends.append(np.inf)
    return IntervalSet(np.reshape(ends, (-1, 2)), certified=False)


def _at(value: float, function: Callable[[float], float]) -> float:
    """SciPy keeps the function that it is given in a reference cycle, which would hold on to the caller's rows."""
    return function(value)
