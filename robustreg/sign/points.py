"""A union of polyhedra, known by its vertices and rays, and the range of a function over it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from robustreg.solvers.whitening import ColumnSpace

#: A function is constant along a ray if the cosine between them is this small.
FLAT = 1e-9
#: With more functions than this, it pays to discard the interior vertices first.
MANY_FUNCTIONS = 100
#: In more dimensions than this a convex hull takes too long to find.
MAX_HULL_DIMENSION = 4
#: Functions are evaluated at vertices in blocks of this many values, to bound the memory.
BLOCK_VALUES = 2**22
#: An end keeps this many digits after its first. The rest are rounding error.
DIGITS = 13

#: Each ray is followed to these multiples of the set's size.
RAY_STEPS = (1e1, 1e3, 1e5, 1e7)
#: A function is unbounded along a ray if its last change is this share of the one before: it is not levelling off.
STILL_FALLING = 0.9
#: A change this small, relative to the function, is no sign of that.
NO_CHANGE = 1e-6
#: The local search's first simplex, as a share of the set's size.
FIRST_STEP = 0.05
#: It stops once the simplex has shrunk to this share.
LAST_STEP = 1e-7
#: Or after this many evaluations for each coefficient.
EVALUATIONS = 100


@dataclass
class Points:
    """Vertices and rays, as whitened moves from the centred coefficients `origin`.

    A row of `rays` is a vertex followed by a direction.
    """

    space: ColumnSpace
    origin: NDArray
    moves: NDArray
    rays: NDArray

    @property
    def ray_starts(self) -> NDArray:
        """The vertex of each ray."""
        return self.rays[:, : len(self.origin)]

    @property
    def ray_directions(self) -> NDArray:
        """The direction of each ray, of any length."""
        return self.rays[:, len(self.origin) :]

    def joined(self, others: Sequence[Points]) -> Points:
        """These points and others that have the same origin."""
        parts = [self, *others]
        moves = np.vstack([part.moves for part in parts])
        rays = np.vstack([part.rays for part in parts])
        return replace(self, moves=moves, rays=rays)

    def coefficients(self, moves: NDArray) -> NDArray:
        """The coefficients that each move leads to."""
        centred = self.origin[:, None] + self.space.transform @ moves.T
        return self.space.uncentre(centred).T

    def ends(self, functions: NDArray) -> NDArray:
        """The least and greatest value of each linear function of the coefficients; NaN if the set is empty."""
        if not len(self.moves):
            return np.full((len(functions), 2), np.nan)

        centred = self.space.centre_functions(functions)
        whitened = centred @ self.space.transform
        moves = outermost(self.moves) if len(functions) > MANY_FUNCTIONS else self.moves
        directions = self.ray_directions / np.linalg.norm(self.ray_directions, axis=1, keepdims=True)

        offsets = np.empty((len(functions), 2))
        endless = np.zeros((len(functions), 2), dtype=bool)
        size = max(1, BLOCK_VALUES // max(len(moves), len(directions)))
        for first in range(0, len(functions), size):
            block = slice(first, first + size)
            values = whitened[block] @ moves.T
            offsets[block] = np.c_[values.min(axis=1), values.max(axis=1)]
            endless[block] = _unbounded(whitened[block], directions)

        at_origin = (centred @ self.origin)[:, None]
        return np.where(endless, [-np.inf, np.inf], rounded_sum(at_origin, offsets))


def _unbounded(whitened: NDArray, directions: NDArray) -> NDArray:
    """Whether each function falls along some unit direction, and whether it rises along one."""
    slopes = whitened @ directions.T
    noise = FLAT * np.linalg.norm(whitened, axis=1, keepdims=True)
    return np.c_[(slopes < -noise).any(axis=1), (slopes > noise).any(axis=1)]


def outermost(points: NDArray) -> NDArray:
    """The vertices of the convex hull where that is quick to find, else all points."""
    from scipy import spatial

    dimension = points.shape[1]
    if dimension == 1:
        return np.array([points.min(axis=0), points.max(axis=0)])
    if dimension > MAX_HULL_DIMENSION:
        return points
    try:
        return points[spatial.ConvexHull(points).vertices]
    except spatial.QhullError:  # a flat set
        return points


def rounded_sum(base: NDArray, offsets: NDArray) -> NDArray:
    """The sum without its last digits, so that an end that is exactly 0 or 7.4 comes out so."""
    sums = base + offsets
    size = np.abs(base) + np.abs(offsets)
    exponents = np.floor(np.log10(np.where(size > 0, size, 1))).astype(int)
    decimals = DIGITS - exponents

    # Python's round is exact in decimal, and NumPy's is not.
    rounded = list(map(round, sums.ravel().tolist(), decimals.ravel().tolist()))
    return np.reshape(rounded, sums.shape) + 0.0  # which turns -0 into 0


class FunctionRange:
    """From the vertices, from far along the rays, and from a local search among the points that `accepts` allows."""

    def __init__(
        self, function: Callable[[NDArray], float], points: Points, accepts: Callable[[NDArray], bool]
    ) -> None:
        self.function = function
        self.points = points
        self.accepts = accepts
        self.size = np.abs(points.moves).max() if points.moves.any() else 1.0

        self.at_vertices = self._values(points.moves)
        lengths = np.linalg.norm(points.ray_directions, axis=1, keepdims=True)
        directions = points.ray_directions * (self.size / lengths)
        self.along_rays = np.array([self._values(points.ray_starts + step * directions) for step in RAY_STEPS])

    def ends(self) -> tuple[float, float]:
        """The least and the greatest value."""
        return self._least(sign=1), -self._least(sign=-1)

    def _values(self, moves: NDArray) -> NDArray:
        coefficients = np.ascontiguousarray(self.points.coefficients(moves))
        with np.errstate(all="ignore"):
            values = np.array([float(self.function(coef)) for coef in coefficients])
        undefined = np.isnan(values)
        if undefined.any():
            raise ValueError(f"function is NaN at {coefficients[undefined.argmax()]}, in the confidence set")
        return values

    def _least(self, sign: int) -> float:
        """Of the function times `sign`."""
        at_vertices = sign * self.at_vertices
        along_rays = sign * self.along_rays
        nearby = self._local_minimum(sign, start=self.points.moves[np.argmin(at_vertices)])
        if _falls_without_end(along_rays):
            return -np.inf
        return float(min(nearby, np.min(at_vertices), np.min(along_rays, initial=np.inf)))

    def _local_minimum(self, sign: int, start: NDArray) -> float:
        from scipy import optimize

        def objective(scaled: NDArray) -> float:
            move = self.size * scaled[None]
            if not self.accepts(self.points.coefficients(move)[0]):
                return np.inf
            return sign * self._values(move)[0]

        p = len(start)
        scaled_start = start / self.size
        options = {
            "initial_simplex": scaled_start + FIRST_STEP * np.eye(p + 1, p, k=-1),
            "maxfev": EVALUATIONS * p,
            "fatol": 0,
            "xatol": LAST_STEP,
        }
        with np.errstate(invalid="ignore"):  # Nelder-Mead subtracts one infinite value from another
            return optimize.minimize(objective, scaled_start, method="Nelder-Mead", options=options).fun


def _falls_without_end(along_rays: NDArray) -> bool:
    """From a function's values, with a row for each of `RAY_STEPS` and a column for each ray."""
    near, far, furthest = along_rays[-3:]
    with np.errstate(invalid="ignore"):  # the function may have overflowed
        earlier_fall = near - far
        last_fall = far - furthest
    still_falling = last_fall >= STILL_FALLING * earlier_fall
    measurable = earlier_fall > NO_CHANGE * np.abs(near)
    return bool((still_falling & measurable).any())
