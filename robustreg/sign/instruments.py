r"""Sign tests with instruments (Chernozhukov, Hansen and Jansson 2009; Coudin and Dufour 2010).

The statistic sums the signs times the exogenous variables, in place of the regressors. At the true coefficients the
signs are still independent of them, so its distribution is known however weak the instruments are. But the tiles
of the check loss no longer hold its values, and minima and confidence sets come from `sweeps` instead.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from robustreg.inference.covariance import Covariance, matrix_root
from robustreg.inference.draws import pattern_generator
from robustreg.inference.interface import Restriction
from robustreg.sign.points import Points
from robustreg.sign.problem import ESTIMATE_SHARES, SignFit, SignProblem, central_move
from robustreg.sign.region import Region
from robustreg.sign.statistic import RELATIVE_TIE, Minimum
from robustreg.sign.sweeps import Lines, Swept
from robustreg.solvers.vertex import WhitenedRestrictions

#: A sweep may compute this many values of the statistic for each tile of the budget: they take about as long.
VALUES_PER_TILE = 100
#: A search stops after this many rounds without progress, or this many in all.
PATIENCE = 3
MOST_ROUNDS = 40
#: A climb makes no progress if it gains under this share of the way that it has come.
SMALL_GAIN = 0.003
#: Each round tries this many random directions beside the one that a linear approximation suggests.
RANDOM_DIRECTIONS = 5
#: A slope of the moments under this share of the largest is raised to it.
LEAST_SLOPE = 1e-6


class Search:
    """Descents and climbs along whole lines, guided by an estimate of the slope of g."""

    def __init__(self, lines: Lines, slope: NDArray) -> None:
        self.lines = lines
        left, sizes, right = np.linalg.svd(slope, full_matrices=False)
        self._root = right.T / np.maximum(sizes, LEAST_SLOPE * sizes[0] or 1.0)  # of the estimate's covariance
        self._newton = self._root @ left.T

    def _sweep(self, point: NDArray, directions: NDArray) -> Swept:
        directions = directions[np.linalg.norm(directions, axis=1) > 0]
        directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        return self.lines.sweep(np.broadcast_to(point, directions.shape), directions)

    def _directions(self, point: NDArray, rng: np.random.Generator) -> NDArray:
        lines = self.lines
        g = lines.statistic.signs(lines.resid - lines.x @ point) @ lines.z
        return np.vstack([self._newton @ g, rng.standard_normal((RANDOM_DIRECTIONS, lines.dimension)) @ self._root.T])

    def _lowest(self, swept: Swept) -> tuple[float, NDArray]:
        """Of equal segments, the nearest."""
        steps = swept.middles(self.lines.size)
        is_least = swept.values <= swept.values.min() + self.lines.statistic.floor
        line, segment = np.unravel_index(np.where(is_least, np.abs(steps), np.inf).argmin(), steps.shape)
        return float(swept.values[line, segment]), swept.starts[line] + steps[line, segment] * swept.directions[line]

    def descend(self, point: NDArray) -> tuple[float, NDArray]:
        """The least statistic that is found from a point, and where."""
        rng = pattern_generator()
        least, idle = np.inf, 0
        for _ in range(MOST_ROUNDS):
            value, found = self._lowest(self._sweep(point, self._directions(point, rng)))
            idle = 0 if value < least * (1 - RELATIVE_TIE) else idle + 1
            if idle == 0:
                least, point = value, found
            if idle == PATIENCE:
                break
        return least, point

    def climb(self, start: NDArray, function: NDArray, level: float) -> tuple[NDArray, NDArray]:
        """Accepted vertices and rays, from an accepted point towards the greatest value of a whitened function.

        Each round goes as far as a line allows, and then lowers the statistic at the same value of the function.
        """
        rng = pattern_generator()
        steepest = self._root @ (function @ self._root)
        sideways = np.eye(len(function)) - np.outer(function, steepest) / (function @ steepest)
        point, idle = start, 0
        found = []
        for _ in range(MOST_ROUNDS):
            tilted = steepest + np.linalg.norm(function @ self._root) * self._directions(point, rng)[1:] / 2
            swept = self._sweep(point, np.vstack([steepest, point - start, tilted]))
            found.append(accepted_ends(swept, level))
            if (found[-1][1][:, len(function) :] @ function > 0).any():
                break

            steps = swept.middles(self.lines.size)
            gains = np.where(swept.values <= level, steps * (swept.directions @ function)[:, None], -np.inf)
            line, segment = np.unravel_index(gains.argmax(), gains.shape)
            idle = 0 if gains[line, segment] > SMALL_GAIN * abs(function @ (point - start)) else idle + 1
            if idle == PATIENCE:
                break
            if gains[line, segment] > 0:
                point = point + steps[line, segment] * swept.directions[line]
            if len(function) > 1:
                value, lower = self._lowest(self._sweep(point, self._directions(point, rng) @ sideways))
                point = lower if value <= level else point
        vertices, rays = map(np.vstack, zip(*found))
        return vertices, rays


def accepted_ends(swept: Swept, level: float) -> tuple[NDArray, NDArray]:
    """The outermost vertices of each line's accepted segments, and its rays, as in `Points`."""
    accepted = swept.values <= level
    lines = np.flatnonzero(accepted.any(axis=1))
    first = accepted[lines].argmax(axis=1)
    last = accepted.shape[1] - 1 - accepted[lines, ::-1].argmax(axis=1)

    vertices, rays = [], []
    for side, outer, inner in ((-1, first, first + 1), (1, last + 1, last)):
        steps = swept.ends[lines, outer]
        is_ray = np.isinf(steps)
        vertices.append(
            swept.at(lines, np.nan_to_num(np.where(is_ray, swept.ends[lines, inner], steps), posinf=0, neginf=0))
        )
        rays.append(np.hstack([vertices[-1], side * swept.directions[lines]])[is_ray])
    return np.vstack(vertices), np.vstack(rays)


class InstrumentedSignProblem(SignProblem):
    """Coordinates are whitened, with the origin at the ordinary quantile fit."""

    @cached_property
    def lines(self) -> Lines:
        """Of all the coefficients."""
        return Lines(self.design.z, self.quantile_fit.resid, self.statistic)

    @cached_property
    def _slope(self) -> NDArray:
        """For errors that have the same density at every observation. Its scale does not matter."""
        return self.statistic.z.T @ self.design.z

    @cached_property
    def search(self) -> Search:
        """Over all the coefficients."""
        return Search(self.lines, self._slope)

    @cached_property
    def lowest(self) -> tuple[float, NDArray]:
        """The least statistic that a search finds, and where."""
        return self.search.descend(np.zeros(self.p))

    def tied(self, level: float) -> float:
        """The greatest statistic that equals this one but for rounding."""
        return level * (1 + RELATIVE_TIE) + self.statistic.floor

    def can_sweep(self, lines: Lines, max_tiles: int) -> bool:
        """Whether all the edges are within the budget."""
        return lines.work <= VALUES_PER_TILE * max_tiles

    def minimise_under(self, restriction: Restriction, *, max_tiles: int, stop_above: float = np.inf) -> Minimum:
        if restriction.count == self.p:
            return self.value(self.residuals_at(np.linalg.solve(restriction.matrix, restriction.values)))

        restricted = WhitenedRestrictions(self.design.space, restriction.matrix, restriction.values)
        free = restricted.axes[restricted.count :].T
        centred = self.quantile_fit.centred + self.design.space.transform @ restricted.correction(
            self.quantile_fit.centred
        )
        lines = Lines(self.design.z @ free, self._residuals_at_centred(centred), self.statistic)
        if self.can_sweep(lines, max_tiles):
            swept = [(each.values.min(), each.is_generic) for each in lines.edges()]
            return Minimum(
                float(min(swept)[0]), certified=all(is_generic for _, is_generic in swept) and not lines.has_copies
            )

        search = Search(lines, self._slope @ free)
        starts = (np.zeros(lines.dimension), self.lowest[1] @ free)
        return Minimum(min(search.descend(start)[0] for start in starts), certified=False)

    def estimate(self, max_tiles: int) -> SignFit:
        least, move = self.lowest
        vertices, rays = move[None], np.zeros((0, 2 * self.p))
        certified = self.can_sweep(self.lines, max_tiles * ESTIMATE_SHARES)
        if certified:
            least, move, vertices, rays, certified = self._swept_estimate()

        space = self.design.space
        origin = self.quantile_fit.centred
        minimum = Minimum(least if least > self.statistic.floor else 0.0, certified)
        return SignFit(
            origin + space.transform @ move, minimum, Points(space, origin, np.vstack([vertices, move]), rays)
        )

    def _swept_estimate(self) -> tuple[float, NDArray, NDArray, NDArray, bool]:
        """The least statistic, a central point that has it, all such vertices and rays, and whether that is proven."""
        least, is_generic = np.inf, not self.lines.has_copies
        faces: list[tuple[float, NDArray, NDArray, NDArray, NDArray]] = []
        for swept in self.lines.edges():
            is_generic &= swept.is_generic
            own = float(swept.values.min())
            least = min(least, own)
            if own <= self.tied(least):
                lines, segments = np.nonzero(swept.values <= self.tied(own))
                middles = swept.at(lines, swept.middles(self.lines.size)[lines, segments])
                faces.append((own, middles, swept.sums[lines, segments], *accepted_ends(swept, self.tied(own))))
        middles, sums, vertices, rays = map(
            np.vstack, zip(*(face[1:] for face in faces if face[0] <= self.tied(least)))
        )

        move = central_move(middles, sums, tolerance=np.sqrt(self.statistic.floor))
        at_move = self.value(self._residuals_at_centred(self.quantile_fit.centred + self.design.space.transform @ move))
        if at_move.value > self.tied(least):  # with discrete instruments, faces that lie apart can share a sum
            move = middles[np.linalg.norm(middles - move, axis=1).argmin()]
        return least, move, vertices, rays, is_generic

    def sandwich(self, coef: NDArray) -> Covariance:
        resid = self.residuals_at(coef)
        return Covariance(np.linalg.pinv(self.slope(resid)) @ matrix_root(self.score_covariance(resid)))


class SweptRegion(Region):
    """The same set, from sweeps. Where more hyperplanes meet than must, as with tied data, it is not certified."""

    problem: InstrumentedSignProblem

    def _explore(self, edges: bool) -> tuple[NDArray, NDArray, NDArray]:
        problem = self.problem
        level = problem.tied(self.level)
        self._is_swept = problem.can_sweep(problem.lines, self.max_tiles)
        self.certified = self._is_swept and not problem.lines.has_copies
        least, move = problem.lowest
        found = [(move[None][: int(least <= level)], np.zeros((0, 2 * problem.p)))]
        for swept in problem.lines.edges() if self._is_swept else ():
            self.certified &= swept.is_generic
            found.append(accepted_ends(swept, level))
        vertices, rays = map(np.vstack, zip(*found))
        return vertices, rays, np.zeros((0, 2 * problem.p))

    def both_ends(self, function: NDArray) -> Points:
        problem = self.problem
        level = problem.tied(self.level)
        least, start = problem.lowest
        found = [(self.points.moves[:1], self.points.rays[:0])]
        if not self._is_swept and least <= level:
            whitened = problem.design.space.whiten_functions(function[None])[0]
            found += [problem.search.climb(start, side * whitened, level) for side in (1, -1)]
        vertices, rays = map(np.vstack, zip(*found))
        return Points(problem.design.space, problem.quantile_fit.centred, vertices, rays)
