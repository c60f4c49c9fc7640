r"""The exact minimiser of Huber's loss at a fixed cutoff, by safeguarded Newton steps on the active set.

With cutoff c, the loss of a residual r and its slope are

.. math::

    \rho(r) = \begin{cases} r^2 / 2 & |r| \le c \\ c |r| - c^2 / 2 & |r| > c, \end{cases}
    \qquad \psi(r) = \max(-c, \min(r, c)).

The summed loss is piecewise quadratic, so a full Newton step that moves no row across the cutoff
ends at the optimum.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from robustreg.solvers.whitening import weighted_gram

#: Steps after which the iterations are taken not to end: a base, and more for each coefficient.
MAX_STEPS = 500
MAX_STEPS_PER_COEFFICIENT = 20
#: A component of the gradient is rounding error below this share of its Cauchy-Schwarz bound.
GRADIENT_ROUNDING = 1e-14
#: An eigenvalue of the Hessian is zero below this share of the trace that all the rows would give.
FLAT_CURVATURE = 1e-12
#: The share of that trace put in place of a zero eigenvalue. It is small, so that the step overshoots.
STAND_IN_CURVATURE = 1e-9
#: A full step must gain this share of what the gradient promises (Armijo's rule), or the line is searched.
SUFFICIENT_DECREASE = 0.1
#: The line search ends on relative accuracy alone, since an overshot step may need a tiny share of itself.
SEARCH_RTOL = 1e-14
SEARCH_XTOL = 1e-300
#: Iterations of the line search, enough to halve down to such a share.
SEARCH_ITERATIONS = 500


@dataclass
class HuberFit:
    """The minimiser of Huber's loss."""

    move: NDArray  # of the whitened coefficients, from the start
    resid: NDArray
    hessian: NDArray  # the sum of w z z' over the rows within the cutoff


class _Residuals(NamedTuple):
    """Residuals, and where they lie against the cutoff."""

    values: NDArray
    psi: NDArray
    side: NDArray  # -1 below the cutoffs, 0 within, +1 above


class _NewtonStep(NamedTuple):
    move: NDArray
    overshoots: bool  # whether it follows a flat direction, so that its length means nothing


def solve_huber(
    z: NDArray, resid: NDArray, cutoff: float, weights: NDArray | None = None, axes: NDArray | None = None
) -> HuberFit:
    r"""Minimise Huber's loss over the moves m in a subspace.

    .. math:: \min_m \sum_i w_i \, \rho(r_i - z_i'm)

    Each round takes Newton's step, shortens it if it gains too little, and updates the Hessian for
    the rows that crossed the cutoff.

    z is the whitened design, and r the residuals at the start. The cutoff may be infinite. The orthonormal columns
    of `axes` span the moves allowed; by default, all moves are.
    """
    n, p = z.shape
    if axes is None:
        axes = np.eye(p)
    gram = n * np.eye(p) if weights is None else weighted_gram(z, weights)
    gram_trace = np.trace(gram)

    move = np.zeros(p)
    current = _classify(resid, cutoff)
    hessian = gram - weighted_gram(z, weights, np.flatnonzero(current.side))

    for _ in range(MAX_STEPS + MAX_STEPS_PER_COEFFICIENT * p):
        step = _newton_step(z, _weigh(current.psi, weights), hessian, axes, gram_trace)
        if step is None:
            break

        shift = z @ step.move
        length = 1.0
        trial = _classify(current.values - shift, cutoff)
        crossed = np.flatnonzero(trial.side != current.side)
        if len(crossed) and _gains_too_little(current, trial, shift, weights):
            length = _line_search(current.values, shift, _weigh(shift, weights), cutoff)
            trial = _classify(current.values - length * shift, cutoff)
            crossed = np.flatnonzero(trial.side != current.side)

        entered = crossed[trial.side[crossed] == 0]
        left = crossed[current.side[crossed] == 0]
        hessian += weighted_gram(z, weights, entered)
        hessian -= weighted_gram(z, weights, left)
        move = move + length * step.move
        current = trial

        step_was_exact = length == 1 and not len(crossed) and not step.overshoots
        if step_was_exact or length == 0:
            break
    else:
        raise ArithmeticError("the Huber iterations did not converge; for a very small k use method='lad'")
    return HuberFit(move, current.values, hessian)


def _weigh(values: NDArray, weights: NDArray | None) -> NDArray:
    return values if weights is None else values * weights


def _classify(resid: NDArray, cutoff: float) -> _Residuals:
    above = (resid > cutoff).view(np.int8)
    below = (resid < -cutoff).view(np.int8)
    return _Residuals(resid, psi=np.clip(resid, -cutoff, cutoff), side=above - below)


def _newton_step(
    z: NDArray, weighted_psi: NDArray, hessian: NDArray, axes: NDArray, gram_trace: float
) -> _NewtonStep | None:
    r"""Newton's step within the axes A, or None if the gradient is zero.

    .. math:: A (A'HA)^{-1} A' \sum_i w_i \psi(r_i) z_i
    """
    curvatures, directions = np.linalg.eigh(axes.T @ hessian @ axes)
    descent = (weighted_psi @ z) @ axes @ directions
    settled = np.abs(descent) <= GRADIENT_ROUNDING * np.sqrt(len(z)) * np.linalg.norm(weighted_psi)
    if settled.all():
        return None

    # Along a direction that no row within the cutoff sees, the loss is linear: overshoot, then search.
    flat = curvatures <= FLAT_CURVATURE * gram_trace
    curvatures = np.where(flat, STAND_IN_CURVATURE * gram_trace, curvatures)
    distances = np.where(flat & settled, 0, descent / curvatures)
    return _NewtonStep(move=axes @ directions @ distances, overshoots=bool((flat & ~settled).any()))


def _gains_too_little(before: _Residuals, after: _Residuals, shift: NDArray, weights: NDArray | None) -> bool:
    r"""Whether a full step fails Armijo's rule.

    With d the change in psi, the change in a row's loss is written so that distant rows cancel exactly:

    .. math:: \rho(r - s) - \rho(r) = d \, (r - \psi(r) - d / 2) - \psi(r - s) \, s.
    """
    psi_change = after.psi - before.psi
    overhang = before.values - before.psi - psi_change / 2
    loss_change = _weigh(psi_change, weights) @ overhang - _weigh(after.psi, weights) @ shift
    required_change = (-SUFFICIENT_DECREASE * _weigh(before.psi, weights)) @ shift
    return bool(loss_change > required_change)


def _line_search(resid: NDArray, shift: NDArray, weighted_shift: NDArray, cutoff: float) -> float:
    """The share of a step at which the loss is least."""

    def slope(length: float) -> float:
        psi = np.clip(resid - length * shift, -cutoff, cutoff)
        return -float(psi @ weighted_shift)

    if slope(0) >= 0:
        return 0.0
    if slope(1) <= 0:
        return 1.0
    return float(optimize.brentq(slope, 0, 1, xtol=SEARCH_XTOL, rtol=SEARCH_RTOL, maxiter=SEARCH_ITERATIONS))
