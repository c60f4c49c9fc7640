"""The set {b : D(b) <= c} (eq. 2.6), and its projections."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.tiles import Goal, Walk
from robustreg.inference.intervals import IntervalSet
from robustreg.inference.progress import progress_bar
from robustreg.sign.points import FLAT, Points, rounded_sum
from robustreg.sign.problem import SignProblem
from robustreg.sign.search import EndSearch

#: The walk pauses after this many tiles, to move the progress bar.
TILES_PER_STEP = 20_000
#: A gap this narrow, relative to the reach of the projection, is rounding error.
NO_GAP = 1e-10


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
            scorer = problem.arrangement.scorer()
            walk = problem.arrangement.walk_from_centre(scorer, Goal.EDGES if edges else Goal.ALL, level)
            self.certified = self._run(walk) and scorer.exact
            moves, rays, self.edges = walk.result()
        self.points = Points(problem.design.space, problem.quantile_fit.centred, moves, rays)

    def _run(self, walk: Walk) -> bool:
        """Whether the walk ends within the budget."""
        with progress_bar(self.max_tiles, "confidence set", show=self.progress, unit="tile") as bar:
            for spent in range(0, self.max_tiles, TILES_PER_STEP):
                tiles = min(TILES_PER_STEP, self.max_tiles - spent)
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
        return self.points.joined([self._search.both_ends(function) for function in functions])

    def ends(self, functions: NDArray) -> NDArray:
        """The least and greatest value of each linear function of the coefficients."""
        ends = self.points.ends(functions)
        if self.certified:
            return ends

        label = "searching for interval ends"
        with progress_bar(len(functions), label, show=self.progress, unit="interval") as bar:
            for number, function in enumerate(functions):
                lower, upper = self._search.both_ends(function).ends(function[None])[0]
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
