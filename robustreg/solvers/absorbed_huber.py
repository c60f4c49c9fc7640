"""The minimiser of Huber's loss over slopes and absorbed effects, at fixed cutoffs.

Newton's step is a least-squares fit to the rows within the cutoffs. A level whose rows are all beyond
them has no curvature. So each major level's effect is minimised exactly after every step, and the
other rows keep a share of their secant as curvature, which shrinks for as long as the steps succeed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.effects import huber_slopes, recentre_shift, subtract_medians
from robustreg.solvers.effects import LeastSquares, has_few_minor_levels
from robustreg.solvers.factors import Design, Factors

MOST_STEPS = 1000
#: The share of the secant, at first and at least. At one, a step is sure to lower the loss.
FIRST_DAMPING = 0.02
LEAST_DAMPING = 1e-9
#: Its change after a step that succeeds, and after one that fails.
EASING = 0.03
TIGHTENING = 100
#: A step succeeds if it gains this share of what its slope promises.
SUFFICIENT_DECREASE = 0.05
#: The last step is one that moves the fit by less than this share of the scale.
SETTLED = 1e-8
#: Each step's equations are solved to this precision, since the next step mends its error.
STEP_TOLERANCE = 1e-4
#: Beyond this many rows the start is improved by sweeps over the factors. With many minor levels, so many of them halve
#: the number of Newton's steps, each of which costs several.
MANY_ROWS = 20_000
SWEEPS = 3


class AbsorbedMove(NamedTuple):
    """From a start to the minimiser."""

    move: NDArray  # of the slopes
    resid: NDArray


def least_squares(design: Design, resid: NDArray, weights: NDArray | None) -> AbsorbedMove:
    """With no cutoff. A second pass removes the rounding error of the first."""
    weights = np.ones(len(resid)) if weights is None else weights
    equations = LeastSquares(design, weights)
    first = equations.step(weights * resid)
    resid = resid - first.shift
    second = equations.step(weights * resid)
    return AbsorbedMove(first.move + second.move, resid - second.shift)


def solve_absorbed_huber(
    design: Design, resid: NDArray, cutoffs: tuple[float, float], weights: NDArray | None
) -> AbsorbedMove:
    """Minimise from a start whose residuals are `resid`. The loss is quadratic between the `cutoffs`."""
    weights = np.ones(len(resid)) if weights is None else weights
    factors = design.factors
    resid = resid.copy()
    subtract_medians(resid, *factors.grouped)
    shift = np.zeros(len(resid))
    recentre_shift(shift, resid, weights, *factors.grouped, *cutoffs)
    resid -= shift
    if factors.n_minor and design.n > MANY_ROWS:
        for _ in range(1 if has_few_minor_levels(factors) else SWEEPS):
            _sweep(resid, factors, cutoffs, weights)

    move = np.zeros(design.p)
    damping = FIRST_DAMPING
    for _ in range(MOST_STEPS):
        slopes, curvatures = huber_slopes(resid, weights, *cutoffs, damping)
        step = LeastSquares(design, curvatures, STEP_TOLERANCE).step(slopes)
        promised = slopes @ step.shift
        change = recentre_shift(step.shift, resid, weights, *factors.grouped, *cutoffs)

        is_settled = promised <= SETTLED**2 * (slopes @ (slopes / weights))
        has_gained = change <= -SUFFICIENT_DECREASE * promised
        if has_gained:
            move += step.move
            resid -= step.shift
        if is_settled or (damping == 1 and not has_gained):
            return AbsorbedMove(move, resid)
        damping = max(damping * EASING, LEAST_DAMPING) if has_gained else min(damping * TIGHTENING, 1)
    raise ArithmeticError("the Huber iterations did not converge; for a very small k use method='lad'")


def _sweep(resid: NDArray, factors: Factors, cutoffs: tuple[float, float], weights: NDArray) -> None:
    """Lower the loss in place: by a reweighted mean for each minor level, and then by the major levels' effects."""
    slopes, secants = huber_slopes(resid, weights, *cutoffs, 1.0)
    totals = factors.totals(secants) * (len(factors.given) - 1)
    effects = np.divide(factors.totals(slopes), totals, out=np.zeros(len(totals)), where=totals > 0)
    effects[: factors.n_major] = 0
    shift = factors.at_rows(effects)
    recentre_shift(shift, resid, weights, *factors.grouped, *cutoffs)
    resid -= shift
