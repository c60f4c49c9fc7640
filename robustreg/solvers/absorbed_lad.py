r"""Quantile regression with absorbed effects, by an interior-point method.

.. math:: \min_{b, \alpha} \sum_i w_i \, \rho_q\Bigl(y_i - z_i'b - \sum_f \alpha_{f(i)}\Bigr)

1. Start from a least-squares fit that outliers cannot spoil, and pull far residuals in: only their signs matter.
2. Follow the central path (the compiled `Iterate`). Each step is a weighted least-squares fit with the effects.
3. Put the fit exactly through the rows that every minimiser passes through. They show whether the slopes are unique.
4. Check the duality gap, which proves the loss to be the least.

References
----------
Portnoy, S. and Koenker, R. (1997). The Gaussian hare and the Laplacian tortoise. Statistical Science 12, 279-300.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.effects import subtract_medians
from robustreg._ext.interior import Iterate
from robustreg.solvers.effects import PRECISE, LeastSquares
from robustreg.solvers.factors import Design
from robustreg.solvers.whitening import EPS

#: The path is followed until the mean gap is this share of a typical residual.
EXACT = 1e-12
#: The result is refused if its gap is above this share of its loss.
PROVED = 1e-9
MOST_STEPS = 500
#: A typical residual is this quantile of their sizes.
TYPICAL = 0.75
#: Residuals are pulled in to this many typical ones: for the start, and for the path.
START_REACH = 5
PATH_REACH = 1e3
#: The path starts this many typical residuals away from the bounds.
START_MARGIN = 0.3
#: The least and the greatest tolerance of a step's equations. Between them it follows the gap.
STEP_TOLERANCES = (1e-9, 1e-3)
#: A residual that should be zero is, if it is below this share of a typical one,
ZERO = 1e-10
#: or within the rounding error of the response.
RESPONSE_ROUNDING = 8 * EPS
#: The rows on the fit do not hold a direction of the whitened slopes along which they move by less than this.
FREE_DIRECTION = 1e-6


@dataclass
class AbsorbedFit:
    """A minimiser. Where there are many, it lies in the midst of them."""

    problem: AbsorbedProblem
    whitened: NDArray  # the slopes
    resid: NDArray  # those that are zero but for rounding are exactly zero
    dual: NDArray  # each row's weight times the slope of its loss; they are orthogonal to the design
    unique: bool  # whether the slopes are

    @cached_property
    def pulled_in(self) -> tuple[float, NDArray]:
        """A typical residual, and the residuals with the far ones pulled in."""
        unit = _typical(self.resid)
        return unit, np.clip(self.resid, -PATH_REACH * unit, PATH_REACH * unit)

    @property
    def slopes_part(self) -> NDArray:
        """The fitted values without the effects, and without rounding error, in steps of no particular size."""
        return np.round(self.problem.design.z @ self.whitened / (FREE_DIRECTION * _typical(self.resid)))

    @property
    def forced_zeros(self) -> int:
        """About how many residuals would be zero even if the response were continuous."""
        factors = self.problem.factors
        levels_on_fit = np.count_nonzero(factors.totals((self.resid == 0).astype(float)))
        return self.problem.p + min(int(levels_on_fit), factors.rank)


class _End(NamedTuple):
    whitened: NDArray
    resid: NDArray
    iterate: Iterate
    unit: float


class AbsorbedProblem:
    """The problem above, for a whitened design. The weights are positive."""

    def __init__(self, design: Design, y: NDArray, q: float, weights: NDArray | None) -> None:
        self.design = design
        self.factors = design.factors
        self.y = y
        self.q = q
        self.weights = weights
        self.n = design.n
        self.p = design.p

    @cached_property
    def row_weights(self) -> NDArray:
        """The weight of each row; ones if none were given."""
        return np.ones(self.n) if self.weights is None else self.weights

    def loss(self, resid: NDArray) -> float:
        """The weighted check loss."""
        return float(((self.q - (resid < 0)) * resid) @ self.row_weights)

    def solve(self) -> AbsorbedFit:
        """Minimise the loss."""
        end = self._reach(EXACT)
        a, c, u, v = end.iterate.point
        dual = (a - (1 - self.q)) * self.row_weights
        on_fit = np.maximum(u, v) < end.unit * np.minimum(a, c)
        equations = LeastSquares(self.design, on_fit.astype(float))
        whitened, resid = self._through(on_fit, equations, end)

        rounding = RESPONSE_ROUNDING * np.abs(self.y)
        self._prove(resid, dual, allowance=(EXACT * end.unit + rounding) @ self.row_weights)
        resid[np.abs(resid) <= np.maximum(rounding, on_fit * ZERO * end.unit)] = 0

        held = equations.within[on_fit]
        unique = not self.p or (len(held) >= self.p and np.linalg.svd(held, compute_uv=False)[-1] > FREE_DIRECTION)
        return AbsorbedFit(self, whitened, resid, dual, bool(unique))

    def solve_roughly(self, gap: float) -> tuple[NDArray, NDArray]:
        """Whitened slopes, and their residuals, whose mean loss is within `gap` typical residuals of the least."""
        end = self._reach(gap)
        return end.whitened, end.resid

    def refit(self, fit: AbsorbedFit, weights: NDArray, gap: float) -> NDArray:
        """The move of the whitened slopes under other weights, as roughly."""
        unit, near = fit.pulled_in
        return self._follow(Iterate(near, weights, self.q, START_MARGIN * unit), gap, unit)

    def _reach(self, gap: float) -> _End:
        """Steps 1 and 2. Again, if a row that was pulled in changed its sign, or the residuals shrank much."""
        whitened, resid = self._start()
        unit = _typical(resid)
        reach = PATH_REACH * unit
        while True:
            near = np.clip(resid, -reach, reach)
            is_far = near != resid
            iterate = Iterate(near, self.row_weights, self.q, START_MARGIN * unit)
            whitened = whitened + self._follow(iterate, gap, unit)

            _, _, u, v = iterate.point
            left = u - v
            resid = np.where(is_far, resid - (near - left), left)
            if (left[is_far] / near[is_far] < 1 / PATH_REACH).any():
                reach *= PATH_REACH
                continue

            # Residuals that are near the gap belong to rows on the fit, and say nothing of the others' size.
            new_unit = _typical(resid[np.abs(resid) > PATH_REACH * gap * unit], default=unit)
            if new_unit * START_REACH**2 > unit:
                return _End(whitened, resid, iterate, unit)
            unit = new_unit
            reach = PATH_REACH * unit

    def _start(self) -> tuple[NDArray, NDArray]:
        resid = self.y.copy()
        subtract_medians(resid, *self.factors.grouped)
        reach = START_REACH * _typical(resid)
        equations = LeastSquares(self.design, self.row_weights, STEP_TOLERANCES[1])
        step = equations.step(np.clip(resid, -reach, reach) * self.row_weights)
        return step.move, resid - step.shift

    def _follow(self, iterate: Iterate, gap: float, unit: float) -> NDArray:
        """Advance the iterate, and return the move of the slopes."""
        thinner_side = 2 * min(self.q, 1 - self.q)
        move = np.zeros(self.p)
        for _ in range(MOST_STEPS):
            if iterate.gap <= gap * unit * thinner_side:
                return move
            tolerance = min(max(iterate.gap / unit / 10, STEP_TOLERANCES[0]), STEP_TOLERANCES[1])
            equations = LeastSquares(self.design, iterate.curvature, tolerance)
            iterate.correct(equations.step(iterate.pull).shift)
            step = equations.step(iterate.pull)
            move += iterate.advance(step.shift) * step.move
        raise _unsolved()

    def _through(self, on_fit: NDArray, equations: LeastSquares, end: _End) -> tuple[NDArray, NDArray]:
        """Step 3, unless some row was taken for one on the fit by mistake, and the loss would rise."""
        step = equations.step(end.resid * on_fit)
        resid = end.resid - step.shift
        if self.loss(resid) > self.loss(end.resid) * (1 + EXACT):
            return end.whitened, end.resid
        return end.whitened + step.move, resid

    def _prove(self, resid: NDArray, dual: NDArray, allowance: float) -> None:
        """Step 4: if the dual is orthogonal to the design, no loss is below ``resid @ dual``."""
        loss = self.loss(resid)
        imbalance = max(np.abs(self.factors.totals(dual)).max(), np.abs(dual @ self.design.z).max(initial=0))
        if loss - resid @ dual > PROVED * loss + allowance or imbalance > PRECISE**0.5 * self.row_weights.sum():
            raise _unsolved()


def _typical(resid: NDArray, default: float = 1.0) -> float:
    """A size of the residuals that are not zero, which a few outliers do not move."""
    sizes = np.abs(resid[resid != 0])
    if not len(sizes):
        return default
    place = int(TYPICAL * (len(sizes) - 1))
    sizes.partition(place)
    return float(sizes[place])


def _unsolved() -> ArithmeticError:
    return ArithmeticError(
        "the solver cannot reach the optimum in double precision: the weights or the observations span too many "
        "orders of magnitude"
    )
