r"""The rank central sequence around a LAD fit. Equations are those of Hallin, Swan, Verdebout and Veredas (2013).

A local search for the Hodges-Lehmann estimate.
.. math:: \arg\min_b \lVert \Delta(b) \rVert

The central sequence is a step function, but nearly linear at the scale of a standard error. So damped
Newton steps come close, and a compass search at shrinking radii finishes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.ranks import Ranker
from robustreg.solvers.lad import QuantileFit
from robustreg.solvers.whitening import EPS

#: The interquartile range of the standard normal law.
NORMAL_IQR = 1.35
#: Residuals are tied within the sum of these shares of the response's size and of their own spread.
RESPONSE_ROUNDING = 16 * EPS
SPREAD_ROUNDING = 1e-11
#: A central sequence this small, relative to its standard deviation, gives no direction to step in.
VANISHED = 1e-10
#: Grid points of the line search for each expected step length.
GRID = 12

#: The difference quotient reaches this many standard errors either way.
REACH = 2
#: Its width depends on its result, so it is repeated, at most this often.
MAX_QUOTIENTS = 6
#: It has settled when its logarithm moves by less than this.
SETTLED = 0.05
#: From this many rows it hardly depends on the width, and a looser agreement will do.
MANY_ROWS = 5000
SETTLED_WITH_MANY_ROWS = 0.7
#: With weights, each point of the grid is this much further than the last. A crossing is found to this share.
WIDENING = 1.5
MOST_WIDENINGS = 40
CROSSING_PRECISION = 1e-6


class Step(NamedTuple):
    """Where a step ends, and its length v: 0 if Delta vanishes, infinite if h never changes sign."""

    move: NDArray
    length: float


class RankPath:
    """The central sequence along the orthonormal whitened `axes` of the slopes.

    A ``move`` is a change from the LAD slopes, with a coordinate for each axis. `table` has the centred
    score of each rank. The rows are held in the order of the LAD residuals, near which every later
    order stays. With `masses`, whose mean is one, each observation takes up that many ranks.
    """

    def __init__(self, start: QuantileFit, axes: NDArray, table: NDArray, masses: NDArray | None = None) -> None:
        problem = start.problem
        order = np.argsort(start.resid)
        self.n = problem.n
        self.axes = axes
        self.order = order
        self.resid = start.resid[order]
        self.regressors = (problem.design.z @ axes).take(order, axis=0)
        # With weights the axes are such that the regressors are centred and whitened under them.
        self.weights = None if problem.weights is None else problem.weights[order]
        self.instruments = self.regressors if self.weights is None else self.regressors * self.weights[:, None]

        self.masses = None if masses is None else masses[order]
        self.table = table
        self.score_sd = float(np.sqrt(table @ table / (self.n - 1)))

        response_size = float(np.median(np.abs(problem.y)))
        self.spread = _spread(self.resid)
        self.tolerance = RESPONSE_ROUNDING * response_size + SPREAD_ROUNDING * self.spread
        self.latest_slope = np.zeros((0, 0))  # the matrix behind the latest estimate of the cross-information
        self._ranker = Ranker(self.resid, table, self.tolerance)

    def residuals(self, move: NDArray) -> NDArray:
        """At these slopes, before the intercept moves."""
        return self.resid - self.regressors @ move

    def scores(self, move: NDArray) -> NDArray:
        """The score of each residual's rank. Tied residuals share their average score."""
        if self.masses is not None:
            return weighted_scores(self.residuals(move), self.masses, self.table, self.tolerance)
        return self._ranker.at(self.regressors @ move)

    def central(self, move: NDArray) -> NDArray:
        r"""The central sequence of eq. 2.5, for whitened regressors c and residuals of rank R.

        .. math:: \Delta(b) = n^{-1/2} \sum_i J\left(\frac{R_i(b)}{n + 1}\right) c_i
        """
        return self.scores(move) @ self.instruments / np.sqrt(self.n)

    def step(self, move: NDArray) -> Step:
        r"""Go along the central sequence to the first change of sign of h (eq. 2.11 and 2.12).

        .. math:: h(v) = \Delta(b)' \, \Delta\left(b + n^{-1/2} v \, \Delta(b)\right)

        Scores that are not monotone can give h further changes of sign.
        """
        direction = self.central(move) / np.sqrt(self.n)
        vanished = np.linalg.norm(direction) <= VANISHED * self.score_sd / np.sqrt(self.n)
        if vanished or self.spread == 0:
            return Step(move, length=0.0)

        expected_length = self.spread / self.score_sd  # so the grid follows the units of the response
        if self.weights is None:
            ranker = Ranker(self.residuals(move), self.table, self.tolerance) if move.any() else self._ranker
            length = ranker.first_crossing(self.regressors @ direction, expected_length / GRID)
        else:
            length = self._weighted_crossing(move, direction, expected_length / GRID)
        if not np.isfinite(length):
            return Step(move, length)
        return Step(move + length * direction, length)

    def _weighted_crossing(self, move: NDArray, direction: NDArray, first_length: float) -> float:
        """The same search on a grid that widens, since the compiled one knows no weights."""
        from scipy import optimize

        def h(length: float) -> float:
            return float(direction @ self.central(move + length * direction))

        lower = 0.0
        for upper in first_length * WIDENING ** np.arange(MOST_WIDENINGS):
            if h(upper) <= 0:
                return float(optimize.brentq(h, lower, upper, xtol=CROSSING_PRECISION * upper))
            lower = upper
        return np.inf

    def distance_left(self, move: NDArray) -> float:
        """About how many standard errors the next step would be, along the axis where that is most."""
        return float(np.abs(self.central(move)).max(initial=0) / self.score_sd)

    def cross_information(self, move: NDArray) -> float:
        r"""Estimate the cross-information of the scores J and the error density g (eq. 2.7).

        .. math:: \mathcal{J}(J, g) = \int_0^1 J(u) \, \varphi_g(G^{-1}(u)) \, du

        It is the rate at which the central sequence falls, and is estimated by a difference quotient.
        """
        if self.spread == 0:
            return np.inf

        settled = SETTLED if self.n < MANY_ROWS else SETTLED_WITH_MANY_ROWS
        guess = self.score_sd / self.spread
        for _ in range(MAX_QUOTIENTS):
            standard_error = self.score_sd / (guess * np.sqrt(self.n))
            quotient = self._difference_quotient(move, REACH * standard_error)
            if quotient > 0 and abs(np.log(quotient / guess)) < settled:
                break
            guess = quotient if quotient > 0 else guess / 2
        return quotient

    def _difference_quotient(self, move: NDArray, width: float) -> float:
        """The fall of the central sequence over `width` either way along each axis, averaged over the axes."""
        steps = width * np.eye(len(move))
        falls = [self.central(move - step) - self.central(move + step) for step in steps]
        self.latest_slope = np.array(falls) * np.sqrt(self.n) / (2 * width)
        return float(np.trace(self.latest_slope) / (len(move) * self.n))


def weighted_scores(resid: NDArray, masses: NDArray, table: NDArray, tolerance: float) -> NDArray:
    """The mean score over the ranks that each residual takes up, together with any that are tied with it."""
    order = np.argsort(resid)
    runs = np.r_[0, np.cumsum(np.diff(resid[order]) > tolerance)]
    widths = np.bincount(runs, masses[order])
    edges = np.r_[0, np.cumsum(widths)]
    integral = np.interp(edges, np.arange(len(table) + 1), np.r_[0, np.cumsum(table)])

    scores = np.empty(len(resid))
    # Rounding error could take the score of a minute mass out of range.
    scores[order] = np.clip(np.diff(integral) / widths, table.min(), table.max())[runs]
    return scores


def _spread(resid: NDArray) -> float:
    """A scale that needs no moments. It is zero only if every residual is."""
    lower, upper = np.quantile(resid, [0.25, 0.75])
    if upper > lower:
        return float((upper - lower) / NORMAL_IQR)
    return float(np.abs(resid).mean())


#: A fall in the norm must exceed this share of the scores' standard deviation, or it may be rounding.
IMPROVEMENT = 1e-9
#: The search ends this many standard errors from a root.
CLOSE_ENOUGH = 1e-3
#: The Newton steps: how many, and after how many they are damped to a half.
NEWTON_STEPS = 40
HALVED_AFTER = 4
#: The compass search's radii, in standard errors, and the most rounds at each.
RADII = 0.25 * 0.6 ** np.arange(10)
COMPASS_ROUNDS = 5


class _Search:
    """Remembers the best point visited."""

    def __init__(self, path: RankPath, start: NDArray) -> None:
        self.path = path
        self.best = start
        self.least = float(np.linalg.norm(path.central(start)))

    def visit(self, move: NDArray) -> NDArray:
        """The central sequence at `move`."""
        central = self.path.central(move)
        norm = float(np.linalg.norm(central))
        if norm < self.least - IMPROVEMENT * self.path.score_sd:
            self.best = move
            self.least = norm
        return central

    def compass(self, radius: float) -> None:
        """Try both ways along each axis from the best point, until none is better."""
        axes = np.eye(len(self.best))
        for _ in range(COMPASS_ROUNDS):
            centre = self.best
            for direction in np.vstack([axes, -axes]):
                self.visit(centre + radius * direction)
            if self.best is centre:
                return


def least_central_sequence(path: RankPath, move: NDArray) -> NDArray:
    """The best point found from `move`."""
    information = path.cross_information(move)
    if not 0 < information < np.inf:
        return move
    inverse_slope = 1 / (information * np.sqrt(path.n))

    search = _Search(path, move)
    for taken in range(NEWTON_STEPS):
        damping = 1 + taken / HALVED_AFTER
        move = move + inverse_slope * search.visit(move) / damping
        if search.least < CLOSE_ENOUGH * path.score_sd:
            return search.best

    standard_error = path.score_sd * inverse_slope
    for radius in RADII:
        search.compass(radius * standard_error)
    return search.best
