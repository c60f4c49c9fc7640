"""The hyperplanes y_i = x_i'b inside a restriction, laid out for the tile walk.

D is constant on each face of the arrangement. A vertex, with its basis of p rows, owns a *tile*:
the values that g takes as the signs of those rows range from `low` to `high`. The tiles are the
subdifferentials of the check loss, so they fill a convex set without overlap, and neighbours are
one simplex pivot apart. A walk by pivots from the quantile fit, whose tile holds 0, through the
tiles that meet a ball therefore sees every face whose g lies in the ball.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.scorers import Scorer
from robustreg._ext.simplex import FREE, Simplex
from robustreg._ext.tiles import Goal, Walk
from robustreg.inference.draws import pattern_generator
from robustreg.sign.statistic import Statistic
from robustreg.solvers.lad import QuantileFit, QuantileProblem
from robustreg.solvers.whitening import EPS

#: Relative size of the shake that puts the hyperplanes in general position.
SHAKE = 1e-8
#: A distance is understated by this many shakes, so that it stays a lower bound.
SHAKE_MARGIN = 1e3
#: A row with this share of its length left in the free directions has its residual fixed by the restriction.
FIXED_ROW = 1e-11
#: The length given to such a row, which puts its hyperplane out of reach without a division by zero.
FIXED_NORM = 1e-30
#: A distance this many times the size of the data belongs to such a row.
OUT_OF_REACH = 1e25
#: The rounding error of a residual, relative to the terms that cancel in it.
RESIDUAL_ERROR = 4 * EPS
#: The simplex starts with this multiple of sqrt(n p) of the nearest rows, and takes in others as it needs them.
WORKING_SET = 5
#: It starts with this many more for each dimension, for small samples.
SPARE_ROWS = 4


class Planes(NamedTuple):
    """For each row of the data, its hyperplane's normal `x`, the length of that, and its term `z` of g."""

    x: NDArray
    norm: NDArray
    z: NDArray


class Arrangement:
    """Coordinates are whitened, with the origin at a quantile-regression vertex of the restricted model.

    Identical rows are merged, except under HAC, and rows are sorted by distance from the origin.
    `z` is rotated so that its first coordinates are those that the free directions of b see.

    The kernel `Walk` reads these attributes by name, each with an entry for each of `rows`:

    - `x_columns`, `z_columns`: the transposes of `x` and `z`
    - `y`, `slack`: the residual at the origin, and its rounding error
    - `shaken`, `signs`: the residual after the shake, and its sign
    - `norm`, `distance`: the length of `x`, and a lower bound on the hyperplane's distance
    - `merged`: whether the row stands for several

    It also reads `origin_sum`, which is g at the origin.
    """

    def __init__(self, fit: QuantileFit, statistic: Statistic) -> None:
        problem = fit.problem
        self.fit = fit
        self.statistic = statistic
        # From g to the gradient of the check loss, but for its sign.
        self.to_tilt = np.linalg.inv(statistic.root) * np.sqrt(statistic.q * (1 - statistic.q))

        self._lay_out(_planes_inside(problem, statistic, self.to_tilt))

        design = problem.design
        term_sizes = np.abs(problem.y) + np.abs(design.x - design.space.centre) @ np.abs(fit.centred)
        self.slack = RESIDUAL_ERROR * (term_sizes[self.rows] * (self.y != 0) + np.abs(self.y))

        gaps = np.abs(self.y) / self.norm
        nearby = _nearby_gap(gaps, term_sizes.max())
        shake = SHAKE * (np.abs(self.y) + nearby * self.norm)
        self.shaken = self.y + shake * pattern_generator().uniform(-1, 1, len(self.rows))
        self.distance = np.maximum(gaps * (1 - 2 * SHAKE) - SHAKE_MARGIN * SHAKE * nearby, 0)
        self.signs = np.where(self.shaken < 0, statistic.low, statistic.high)
        self.origin_sum = self.signs @ self.z

        # Without ties the rows through the origin are the first tile's basis, and no simplex is needed.
        dimension = self.x.shape[1]
        plain_vertex = fit.unique and _count_zeros(gaps) == dimension
        self._central_basis = np.arange(dimension) if plain_vertex else None

    def _lay_out(self, planes: Planes) -> None:
        """Sort the rows, and merge those that are identical."""
        problem = self.fit.problem
        resid = self.fit.resid
        rows = np.argsort(np.abs(resid) / planes.norm)
        z = planes.z
        weights = problem.row_weights
        merged = np.zeros(len(resid), dtype=bool)

        first = _first_copies(problem.y, problem.design.x) if self.statistic.lags is None else None
        if first is not None:
            is_copy = first != np.arange(len(resid))
            merged[first[is_copy]] = True
            totals = np.bincount(first, weights, len(resid))
            z = z * (totals / weights)[:, None]
            weights = totals
            rows = rows[~is_copy[rows]]

        self.rows = rows
        self.merged = merged[rows]
        self.weights = weights[rows]
        self.y = resid[rows]
        self.norm = planes.norm[rows]
        self.x = planes.x.take(rows, axis=0)
        self.z = z.take(rows, axis=0)
        self.x_columns = np.ascontiguousarray(self.x.T)
        self.z_columns = np.ascontiguousarray(self.z.T)

    def scorer(self) -> Scorer:
        """The compiled statistic for these rows, in this order."""
        return self.statistic.scorer(self.z, self.rows)

    def tile_at(self, g: NDArray | None = None) -> NDArray | None:
        """The basis of the tile that holds g, or 0; None if g lies outside all tiles.

        Its vertex minimises the check loss tilted by g.
        """
        if g is None and self._central_basis is not None:
            return self._central_basis

        n, dimension = self.x.shape
        near = _count_zeros(self.distance) + int(WORKING_SET * np.sqrt(n * dimension)) + SPARE_ROWS * dimension
        near = min(n, near)
        simplex = Simplex(
            z=self.x,
            y=self.shaken,
            norm=self.norm,
            q=self.statistic.q,
            tilt=np.zeros(dimension) if g is None else -(g @ self.to_tilt),
            rows=np.arange(near),
            sign=np.sign(self.signs).astype(np.int8),
            basis=np.full(dimension, FREE, dtype=np.intp),
            matrix=np.eye(dimension),
            rhs=np.zeros(dimension),
            radius=self.distance[min(near, n - 1)],
        )
        _, gains = simplex.solve(self.weights[None])
        basis, _, _ = simplex.vertex()
        if np.isfinite(gains[0]) and basis.min() >= 0:
            return basis
        return None

    def walk_from_centre(self, scorer: Scorer, goal: Goal, level: float) -> Walk:
        """A walk that is ready to run from the tile that holds 0."""
        basis = self.tile_at()
        if basis is None:
            raise ArithmeticError("the design is too close to rank-deficient for exact sign-based inference")
        walk = Walk(self, scorer, goal, level)
        walk.begin(basis)
        return walk


def _planes_inside(problem: QuantileProblem, statistic: Statistic, to_tilt: NDArray) -> Planes:
    """The hyperplanes, in the directions that the problem's restriction leaves free."""
    design = problem.design
    if problem.k == 0:
        return Planes(design.z, design.norm, statistic.z)

    free_axes = problem.axes[problem.k :]
    x = design.z @ free_axes.T
    norm = np.linalg.norm(x, axis=1)
    fixed = norm <= FIXED_ROW * design.norm
    x[fixed] = 0
    norm[fixed] = FIXED_NORM

    rotation, _ = np.linalg.qr(to_tilt @ free_axes.T, mode="complete")
    return Planes(x, norm, statistic.z @ rotation)


def _count_zeros(gaps: NDArray) -> int:
    """Of sorted distances."""
    return int(np.searchsorted(gaps, 0, "right"))


def _nearby_gap(gaps: NDArray, data_size: float) -> float:
    """The scale on which the walk moves: about the sqrt(n)-th of the sorted positive distances."""
    zeros = _count_zeros(gaps)
    place = zeros + int(np.sqrt(len(gaps) - zeros))
    gap = gaps[min(len(gaps) - 1, place)]
    if 0 < gap < OUT_OF_REACH * data_size:
        return gap
    return data_size if data_size > 0 else 1.0


def _first_copies(y: NDArray, x: NDArray) -> NDArray | None:
    """For each row, one row that stands for all identical to it; None if all differ."""
    values = np.sort(y)
    repeated = values[1:][values[1:] == values[:-1]]
    if not len(repeated):
        return None

    # Sorting brings identical rows together.
    rows = np.flatnonzero(np.isin(y, repeated))
    rows = rows[np.lexsort((*x[rows].T, y[rows]))]
    new_y = y[rows[1:]] != y[rows[:-1]]
    new_x = (x[rows[1:]] != x[rows[:-1]]).any(axis=1)
    starts_run = np.r_[True, new_y | new_x]
    if starts_run.all():
        return None

    run = np.cumsum(starts_run) - 1
    first = np.arange(len(y))
    first[rows] = rows[starts_run][run]
    return first
