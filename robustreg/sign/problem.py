"""Sign-based estimation and tests on arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.tiles import Goal
from robustreg.inference.covariance import Covariance, matrix_root
from robustreg.inference.density import density_weights
from robustreg.inference.interface import Restriction
from robustreg.inference.serial import bartlett_root, shortened
from robustreg.sign.arrangement import Arrangement
from robustreg.sign.points import Points
from robustreg.sign.statistic import Minimum, Statistic
from robustreg.solvers.lad import QuantileFit, QuantileProblem
from robustreg.solvers.whitening import EPS, Whitened

StatisticName = Literal["sf", "sb", "hac"]

#: The default budget is the number of tiles that take this many operations: about a second.
DEFAULT_WORK = 1e10
#: The operations that any tile takes, however small the design.
TILE_OVERHEAD = 12_000
#: About this multiple of p sqrt(n) rows are near enough to a tile to matter.
NEAR_ROWS = 1.5
#: The operations, over p^3, of the algebra on a tile's basis.
BASIS_WORK = 20
#: The least default budget, which leaves a search something to work with, and the most, which bounds the memory.
DEFAULT_TILES_RANGE = (2000, 500_000)
#: The estimate gets the budget over this, since it needs far fewer tiles than the confidence set.
ESTIMATE_SHARES = 4
#: A walk over this multiple of its budget cannot end, and a budget counts as at least this many tiles.
HOPELESS = 100
LEAST_BUDGET = 20_000
#: The tiles can be counted only if this share of the residuals are distinct.
UNTIED_SHARE = 0.9

#: A residual this small, relative to the terms that cancel in it, is zero.
CANCELLED = 512 * EPS
#: So is one this small relative to the median absolute residual.
NEGLIGIBLE = 1e-11
#: A coefficient this small, relative to the moves that were averaged for it, is zero.
ZERO_COEFFICIENT = 1e-14
#: A direction in which the signs' estimated variance is this small has no signs in it.
NO_VARIANCE = 1e-10
#: The central face is chosen among at most this many, to bound the time.
MAX_FACES = 1000
#: Faces that are equally central to this many decimals are tied, so that rounding does not choose.
CENTRAL_DECIMALS = 7


def default_max_tiles(n: int, p: int) -> int:
    """A budget that takes about a second: a tile costs p^2 times the O(sqrt(n) p) rows near it."""
    near = min(n, NEAR_ROWS * p * np.sqrt(n))
    tile_work = TILE_OVERHEAD + near * (p + 3) ** 2 + BASIS_WORK * p**3
    to_one_digit = float(f"{DEFAULT_WORK / tile_work:.1g}")
    return int(np.clip(to_one_digit, *DEFAULT_TILES_RANGE))


@dataclass
class SignFit:
    """The estimate as centred coefficients, its statistic, and all points that have that statistic."""

    centred: NDArray
    minimum: Minimum
    minimisers: Points


class SignProblem:
    """A design, a response and a sign statistic."""

    def __init__(
        self,
        design: Whitened,
        y: NDArray,
        q: float = 0.5,
        *,
        kind: StatisticName = "sf",
        weights: NDArray | None = None,
        lags: int | None = None,
        times: NDArray | None = None,
        exogenous: Whitened | None = None,  # the variables that the signs multiply, if not the regressors
    ) -> None:
        self.design = design
        self.y = y
        self.q = q
        self.weights = weights
        n, self.p = design.z.shape

        if lags is not None:
            times = shortened(np.arange(n) if times is None else times, lags)
        exogenous = exogenous or design
        weighted = exogenous.z if weights is None else exogenous.z * weights[:, None]
        root = self._weight_root(kind, exogenous, weighted)
        self.statistic = Statistic(weighted @ root, root, q, lags, times)

    def _weight_root(self, kind: StatisticName, exogenous: Whitened, weighted: NDArray) -> NDArray:
        """A factor of W, for the whitened design: the identity for SB (eq. 4.5), else (X'X)^-1 (eq. 4.6)."""
        if kind == "sb":
            return exogenous.space.coordinates
        if self.weights is None:
            return np.eye(weighted.shape[1]) / np.sqrt(len(weighted))
        return np.linalg.inv(np.asarray(np.linalg.qr(weighted, mode="r")))

    @cached_property
    def quantile_fit(self) -> QuantileFit:
        """The minimiser of the check loss, where every walk starts."""
        return QuantileProblem(self.design, self.y, self.q, self.weights).solve()

    @cached_property
    def arrangement(self) -> Arrangement:
        """The hyperplanes around `quantile_fit`."""
        return Arrangement(self.quantile_fit, self.statistic)

    def is_hopeless(self, level: float, max_tiles: int, restrictions: int = 0) -> bool:
        """Whether far more tiles than the budget have a statistic within `level`, so that no walk would reach an end.

        Where m rows inform a coefficient, about sqrt(level m) planes cross the set along it, unless they are tied.
        """
        if level <= 0 or self._informing_rows is None:
            return False
        rows = self._informing_rows[: self.p - restrictions]
        tiles = np.log(level * rows).sum() / 2 - math.lgamma(len(rows) + 1)
        return bool(tiles > np.log(HOPELESS * max(max_tiles, LEAST_BUDGET)))

    @cached_property
    def _informing_rows(self) -> NDArray | None:
        """For each coefficient, the fewest first; None if there are many ties."""
        resid = self.quantile_fit.resid
        if len(np.unique(resid.astype(np.float32))) < UNTIED_SHARE * len(resid):
            return None
        shares = (self.design.z @ self.design.space.transform.T) ** 2
        return np.sort(shares.sum(axis=0) ** 2 / np.einsum("ij,ij->j", shares, shares))

    # The statistic at a point

    def residuals_at(self, coef: NDArray) -> NDArray:
        """Residuals, exactly zero where they are within rounding of it."""
        term_sizes = np.abs(self.design.x) @ np.abs(coef)
        return self._residuals(self.design.space.recentre(coef), term_sizes)

    def _residuals_at_centred(self, centred: NDArray) -> NDArray:
        term_sizes = np.abs(self.design.x - self.design.space.centre) @ np.abs(centred)
        return self._residuals(centred, term_sizes)

    def _residuals(self, centred: NDArray, term_sizes: NDArray) -> NDArray:
        resid = self.y - self.design.fitted(centred)
        middle = len(resid) // 2
        typical = np.partition(np.abs(resid), middle)[middle]
        noise = CANCELLED * (np.abs(self.y) + term_sizes) + NEGLIGIBLE * typical
        resid[np.abs(resid) <= noise] = 0
        return resid

    def value(self, resid: NDArray, statistic: Statistic | None = None) -> Minimum:
        """D at a point, with its zero residuals counted in favour of the null."""
        if statistic is None:
            statistic = self.statistic
        on_fit = self.design.x[resid == 0]
        # The scorer frees the signs of more than p zeros by itself, but cannot see repeats among fewer.
        repeated = 1 < len(on_fit) <= self.p and len(np.unique(on_fit, axis=0)) < len(on_fit)
        scorer = statistic.scorer(statistic.z)
        value = scorer.at(statistic.signs(resid), relax=repeated)
        return Minimum(value, certified=scorer.exact)

    # Minima

    def minimise_under(self, restriction: Restriction, *, max_tiles: int, stop_above: float = np.inf) -> Minimum:
        """The least D subject to independent restrictions. Above `stop_above`, proving that much will do."""
        restricted = QuantileProblem(self.design, self.y, self.q, self.weights, restriction.matrix, restriction.values)
        if restriction.count == self.p:
            coef = np.linalg.solve(restriction.matrix, restriction.values)
            return self.value(self.residuals_at(coef))

        vertex, resid = restricted.solve_vertex(self.quantile_fit.centred)
        start = QuantileFit(restricted, vertex.centred, resid, unique=False, vertex=vertex)
        arrangement = Arrangement(start, self.statistic)
        scorer = arrangement.scorer()
        walk = arrangement.walk_from_centre(scorer, Goal.LEAST, stop_above)
        complete = walk.run(max_tiles) and scorer.exact
        if not complete:
            return Minimum(walk.best, certified=False)
        return Minimum(walk.best, certified=walk.best <= stop_above, lower=min(walk.best, stop_above))

    def estimate(self, max_tiles: int) -> SignFit:
        """Minimise D (eq. 4.4); for HAC, the two-step statistic."""
        if self.statistic.lags is None:
            return self._minimise(self.arrangement, max_tiles)
        return self._two_step(max_tiles)

    def _two_step(self, max_tiles: int) -> SignFit:
        r"""Minimise D with Bartlett's matrix J held at the SF estimate (eq. 4.11).

        .. math:: g(b)' \, J(\hat b_{SF})^{-1} g(b)
        """
        plain = replace(self.statistic, lags=None, times=None)
        first = self._minimise(Arrangement(self.quantile_fit, plain), max_tiles)

        covariance = self.score_covariance(self._residuals_at_centred(first.centred))
        variances, axes = np.linalg.eigh(covariance)
        # A direction that only zero residuals carry has no signs to estimate from: leave it as in SF.
        root = axes / np.sqrt(np.where(variances > NO_VARIANCE, variances, 1))
        reweighted = Statistic(plain.z @ root, plain.root @ root, self.q)
        second = self._minimise(Arrangement(self.quantile_fit, reweighted), max_tiles)

        certified = first.minimum.certified and second.minimum.certified
        return replace(second, minimum=Minimum(second.minimum.value, certified))

    def _minimise(self, arrangement: Arrangement, max_tiles: int) -> SignFit:
        start = arrangement.fit
        scorer = arrangement.scorer()
        walk = arrangement.walk_from_centre(scorer, Goal.LEAST, np.inf)
        complete = walk.run(max_tiles) and scorer.exact

        found, rays, _ = walk.result()
        moves = found[:, : self.p]
        sums = found[:, self.p :]
        move = central_move(moves, sums, tolerance=np.sqrt(scorer.floor))
        if not complete:
            at_start = self.value(start.resid, arrangement.statistic).value
            if at_start <= walk.best + scorer.floor:  # the search found nothing better
                move = np.zeros(self.p)

        space = self.design.space
        centred = start.centred + space.transform @ move
        noise = ZERO_COEFFICIENT * np.abs(space.transform).sum(axis=1) * np.abs(moves).max()
        centred[np.abs(centred) <= noise] = 0

        least = walk.best if walk.best > scorer.floor else 0.0
        minimisers = Points(space, start.centred, np.vstack([moves, move]), rays)
        return SignFit(centred, Minimum(least, certified=complete), minimisers)

    # The asymptotic distribution

    def score_covariance(self, resid: NDArray) -> NDArray:
        """The covariance J of g: known, or the Bartlett estimate from the signs of `resid`."""
        statistic = self.statistic
        if statistic.lags is None or statistic.times is None:
            return statistic.z.T @ statistic.z
        scores = statistic.signs(resid)[:, None] * statistic.z
        root = bartlett_root(scores, statistic.times, statistic.lags)
        return root.T @ root

    def slope(self, resid: NDArray) -> NDArray:
        """Powell's estimate of L, minus the derivative of E g in the whitened coefficients."""
        density = density_weights(resid, self.q) / np.sqrt(self.q * (1 - self.q))
        return (self.statistic.z * density[:, None]).T @ self.design.z

    def sandwich(self, coef: NDArray) -> Covariance:
        r"""The asymptotic covariance of the estimate (theorem 6.2).

        .. math:: L^{-1} J \, L'^{-1}

        At the median this `slope` is twice the L of eq. 6.6. That gives the factor 1/4 which eq. 6.8
        has and the theorem lacks.
        """
        resid = self.residuals_at(coef)
        slope = self.slope(resid)
        if not slope.any():
            return Covariance(np.zeros_like(slope))
        return Covariance(np.linalg.solve(slope, matrix_root(self.score_covariance(resid))))


def central_move(moves: NDArray, sums: NDArray, tolerance: float) -> NDArray:
    """The mean vertex of the face that lies nearest to the mean of all faces' mean vertices.

    A vertex is listed in `moves` once for each least face that it bounds, and a face is known by
    its g, in `sums`.
    """
    if np.abs(sums - sums[0]).max() <= tolerance:
        return moves.mean(axis=0)

    centres = _face_centres(moves, sums, tolerance)
    offsets = centres - centres.mean(axis=0)
    if offsets.any():
        offsets /= np.abs(offsets).max()

    # By distance, and then by each coordinate in turn.
    squared_distances = (offsets**2).sum(axis=1)
    keys = np.column_stack([squared_distances, offsets]).round(CENTRAL_DECIMALS)
    order = np.lexsort(keys.T[::-1])
    return centres[order[0]]


def _face_centres(moves: NDArray, sums: NDArray, tolerance: float) -> NDArray:
    """The mean vertex of each face."""
    centres: list[NDArray] = []
    left = np.ones(len(moves), dtype=bool)
    while left.any() and len(centres) < MAX_FACES:
        g = sums[left.argmax()]
        face = left & (np.abs(sums - g).max(axis=1) <= tolerance)
        centres.append(moves[face].mean(axis=0))
        left &= ~face
    return np.array(centres)
