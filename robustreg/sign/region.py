"""The set {b : D(b) <= c} (eq. 2.6), and its projections."""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.tiles import Goal, Walk
from robustreg.inference.draws import progress_bar
from robustreg.inference.intervals import IntervalSet
from robustreg.sign.points import FLAT, Points, rounded_sum
from robustreg.sign.problem import HOPELESS, SignProblem

#: Where a search starts, as multiples of the radius of the accepted ball: on its edge.
EDGE = (1.0,)
#: The HAC matrix grows away from the estimate, so its edge is tried further out too.
HAC_EDGE = (0.9, 0.95, 1.0, 1.05, 1.1, 1.2, 1.3, 1.5, 1.8)
#: Where it starts again, in turn, until it finds an accepted point.
INSIDE = (0.85, 0.7, 0.5, 0.0)
#: One end gets the budget over this multiple of p: all coefficients' ends take half of it.
SHARES_PER_COEFFICIENT = 4
#: The least tiles for one end, so that it leaves its start, and the most, which bounds the time.
END_TILES_RANGE = (50, 20_000)
#: The least squared length by which a direction is divided, since a HAC matrix can be singular.
LEAST_SQUARED_LENGTH = 1e-12

#: The walk pauses after this many tiles, to move the progress bar.
TILES_PER_STEP = 20_000
#: A gap this narrow, relative to the reach of the projection, is rounding error.
NO_GAP = 1e-10


class EndSearch:
    """Best-first walks to the points with ``D <= level`` that lie furthest in a direction."""

    def __init__(self, problem: SignProblem, level: float, max_tiles: int) -> None:
        self.problem = problem
        self.level = level
        share = max_tiles // (SHARES_PER_COEFFICIENT * problem.p)
        self.tiles_per_end = int(np.clip(share, *END_TILES_RANGE))

        # Two estimates of how g falls with b: for equal densities, and for estimated ones.
        resid = problem.quantile_fit.resid
        slopes = [problem.statistic.z.T @ problem.design.z, problem.slope(resid)]
        self.inverse_slopes = [np.linalg.pinv(slope) for slope in slopes]

        self.edge: tuple[float, ...]
        if problem.statistic.lags is None:
            self.edge = EDGE
            self.metric = np.eye(problem.p)
        else:
            self.edge = HAC_EDGE
            self.metric = problem.score_covariance(resid)

    def both_ends(self, function: NDArray) -> Points:
        """Accepted points far out on both sides of a linear function of the coefficients."""
        direction = self.problem.design.space.whiten_functions(function[None])[0]
        return self._furthest(direction).joined([self._furthest(-direction)])

    def _furthest(self, direction: NDArray) -> Points:
        problem = self.problem
        arrangement = problem.arrangement
        walk = Walk(arrangement, arrangement.scorer(), Goal.FURTHEST, self.level, direction)
        edge_points = self._edge_points(direction)

        attempts = [self.edge, *((radius,) for radius in INSIDE)]
        for radii in attempts:
            for radius, g in itertools.product(radii, edge_points):
                basis = arrangement.tile_at(radius * g)
                if basis is not None:
                    walk.begin(basis)
            walk.run(self.tiles_per_end)
            if np.isfinite(walk.best):
                break

        moves, rays, _ = walk.result()
        return Points(problem.design.space, problem.quantile_fit.centred, moves, rays)

    def _edge_points(self, direction: NDArray) -> list[NDArray]:
        r"""For each slope L, the g of the furthest accepted point, were g linear in b.

        With a the direction, J the metric and c the level,

        .. math:: g = -J u \sqrt{c / u' J u}, \qquad u = L'^{-1} a.
        """
        points = []
        for inverse_slope in self.inverse_slopes:
            pull = direction @ inverse_slope
            if not pull.any():
                continue
            pull = pull / np.abs(pull).max()
            squared_length = max(pull @ self.metric @ pull, LEAST_SQUARED_LENGTH)
            points.append(-self.metric @ pull * np.sqrt(self.level / squared_length))

        if not points:
            return [np.zeros_like(direction)]
        return points


class Region:
    """The accepted set at the critical value `level`.

    If the walk over all its tiles ends within `max_tiles`, the set is `certified`. Otherwise each end
    of a projection is the furthest accepted point that a search finds, an inner bound. With `edges`
    the walk also keeps the set's edges, which `pieces` needs.
    """

    def __init__(
        self, problem: SignProblem, level: float, *, max_tiles: int, progress: bool = False, edges: bool = False
    ) -> None:
        self.problem = problem
        self.level = level
        self.max_tiles = max_tiles
        self.progress = progress

        if np.isinf(level):
            self.certified = True
            moves, rays, self.edges = _whole_space(problem.p)
        else:
            moves, rays, self.edges = self._explore(edges)
        self.points = Points(problem.design.space, problem.quantile_fit.centred, moves, rays)

    def _explore(self, edges: bool) -> tuple[NDArray, NDArray, NDArray]:
        """The vertices, rays and edges that the budget reaches. It sets `certified`."""
        scorer = self.problem.arrangement.scorer()
        walk = self.problem.arrangement.walk_from_centre(scorer, Goal.EDGES if edges else Goal.ALL, self.level)
        self.certified = self._run(walk) and scorer.exact
        return walk.result()

    def both_ends(self, function: NDArray) -> Points:
        """Accepted points that a search finds far out on both sides of a linear function of the coefficients."""
        return self._search.both_ends(function)

    def _run(self, walk: Walk) -> bool:
        """Whether the walk ends within the budget."""
        is_hopeless = self.problem.is_hopeless(self.level, self.max_tiles)
        budget = max(self.max_tiles // HOPELESS, 1) if is_hopeless else self.max_tiles
        with progress_bar(budget, "confidence set", show=self.progress, unit="tile") as bar:
            for spent in range(0, budget, TILES_PER_STEP):
                tiles = min(TILES_PER_STEP, budget - spent)
                if walk.run(tiles):
                    return True
                bar.update(tiles)
        return False

    @cached_property
    def _search(self) -> EndSearch:
        return EndSearch(self.problem, self.level, self.max_tiles)

    def points_along(self, functions: NDArray) -> Points:
        """The known points of the set, after any search that it needs for the ends of these functions."""
        if self.certified:
            return self.points
        return self.points.joined([self.both_ends(function) for function in functions])

    def ends(self, functions: NDArray) -> NDArray:
        """The least and greatest value of each linear function of the coefficients."""
        ends = self.points.ends(functions)
        if self.certified:
            return ends

        label = "searching for interval ends"
        with progress_bar(len(functions), label, show=self.progress, unit="interval") as bar:
            for number, function in enumerate(functions):
                lower, upper = self.both_ends(function).ends(function[None])[0]
                ends[number, 0] = np.fmin(ends[number, 0], lower)
                ends[number, 1] = np.fmax(ends[number, 1], upper)
                bar.update()
        return ends

    def pieces(self, function: NDArray) -> IntervalSet:
        """The projection on one linear function, gaps included. It needs a region made with `edges`."""
        hull = self.ends(function[None])[0]
        if not self.certified or np.isinf(self.level) or np.isnan(hull).any():
            return IntervalSet([hull], self.certified)

        space = self.problem.design.space
        gaps = self._gaps(space.whiten_functions(function[None])[0])
        at_origin = space.centre_functions(function[None])[0] @ self.points.origin
        lower, upper = hull
        ends = np.r_[lower, rounded_sum(at_origin, gaps).ravel(), upper]
        return IntervalSet(ends.reshape(-1, 2))

    def _gaps(self, whitened: NDArray) -> NDArray:
        """The intervals of a whitened function, from the origin, that no vertex, edge or ray covers."""
        p = self.problem.p
        points = self.points
        at_vertices = points.moves @ whitened

        ray_slopes = points.ray_directions @ whitened
        noise = FLAT * np.linalg.norm(whitened) * np.linalg.norm(points.ray_directions, axis=1)
        ray_steps = np.where(np.abs(ray_slopes) <= noise, 0, np.copysign(np.inf, ray_slopes))

        # An edge is a vertex followed by the step to its other end.
        starts = np.r_[at_vertices, self.edges[:, :p] @ whitened, points.ray_starts @ whitened]
        steps = np.r_[np.zeros_like(at_vertices), self.edges[:, p:] @ whitened, ray_steps]
        spans = np.sort(np.c_[starts, starts + steps], axis=1)
        lower, upper = spans[np.argsort(spans[:, 0])].T

        covered_to = np.maximum.accumulate(upper)[:-1]
        resumes_at = lower[1:]
        is_gap = resumes_at > covered_to + NO_GAP * np.abs(at_vertices).max()
        return np.c_[covered_to[is_gap], resumes_at[is_gap]]


def _whole_space(p: int) -> tuple[NDArray, NDArray, NDArray]:
    """As from `Walk.result`: one vertex, a ray each way along each axis, and no edge."""
    directions = np.r_[np.eye(p), -np.eye(p)]
    rays = np.c_[np.zeros_like(directions), directions]
    return np.zeros((1, p)), rays, np.empty((0, 2 * p))
