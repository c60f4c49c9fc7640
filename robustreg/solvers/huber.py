"""The exact minimiser of Huber's loss at a fixed cutoff, by safeguarded Newton steps on the active set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from robustreg.solvers.whitening import row_chunks


@dataclass
class HuberFit:
    move: NDArray  # in whitened coefficients
    resid: NDArray
    hessian: NDArray  # the sum of w z z' over the rows within the cutoff


def weighted_gram(z: NDArray, weights: NDArray | None, rows: NDArray | None = None) -> NDArray:
    """The sum of ``w z z'`` over `rows`, or all rows, without a copy of z."""
    gram = np.zeros((z.shape[1], z.shape[1]))
    for part in row_chunks(len(z) if rows is None else len(rows), z.shape[1]):
        some = part if rows is None else rows[part]
        block = z[part] if rows is None else z.take(rows[part], axis=0)
        gram += (block if weights is None else block * weights[some, None]).T @ block
    return gram


def solve_huber(
    z: NDArray, resid: NDArray, cutoff: float, weights: NDArray | None = None, axes: NDArray | None = None
) -> HuberFit:
    """Minimise ``sum w rho(resid - z @ move)`` over the moves in the span of the orthonormal `axes`.

    z is whitened. rho is quadratic within `cutoff`, which may be infinite, and linear beyond. The
    loss is piecewise quadratic, so a full step that moves no row across the cutoff ends at the optimum.
    """
    n, p = z.shape
    axes = np.eye(p) if axes is None else axes
    whole = n * np.eye(p) if weights is None else weighted_gram(z, weights)
    move, psi, side = np.zeros(p), np.clip(resid, -cutoff, cutoff), _sides(resid, cutoff)
    hessian = whole - weighted_gram(z, weights, np.flatnonzero(side))

    def weigh(values: NDArray) -> NDArray:
        return values if weights is None else values * weights

    for _ in range(500 + 20 * p):
        values, vectors = np.linalg.eigh(axes.T @ hessian @ axes)
        gradient = (weigh(psi) @ z) @ axes @ vectors
        settled = np.abs(gradient) <= 1e-14 * np.sqrt(n) * np.linalg.norm(weigh(psi))
        if settled.all():
            break
        # Along a direction that no row within the cutoff sees, the loss is linear: overshoot, then search.
        flat = values <= 1e-12 * np.trace(whole)
        curvature = np.where(flat, 1e-9 * np.trace(whole), values)
        step = axes @ vectors @ np.where(flat & settled, 0, gradient / curvature)
        shift, length = z @ step, 1.0
        after = resid - shift
        new_psi, new_side = np.clip(after, -cutoff, cutoff), _sides(after, cutoff)
        crossed = np.flatnonzero(new_side != side)
        if len(crossed):
            change = new_psi - psi  # the loss's change, written so that distant rows cancel exactly
            rise = weigh(change) @ (resid - psi - change / 2) - weigh(new_psi) @ shift
            if rise > -0.1 * weigh(psi) @ shift:
                length = _line_search(resid, shift, weigh(shift), cutoff)
                after = resid - length * shift
                new_psi, new_side = np.clip(after, -cutoff, cutoff), _sides(after, cutoff)
                crossed = np.flatnonzero(new_side != side)
        hessian += weighted_gram(z, weights, crossed[new_side[crossed] == 0])
        hessian -= weighted_gram(z, weights, crossed[side[crossed] == 0])
        move, resid, psi, side = move + length * step, after, new_psi, new_side
        if length == 0 or (not len(crossed) and length == 1 and not (flat & ~settled).any()):
            break
    else:
        raise ArithmeticError("the Huber iterations did not end; for a very small k use method='lad'")
    return HuberFit(move, resid, hessian)


def _sides(resid: NDArray, cutoff: float) -> NDArray:
    return (resid > cutoff).view(np.int8) - (resid < -cutoff).view(np.int8)


def _line_search(resid: NDArray, shift: NDArray, weighted_shift: NDArray, cutoff: float) -> float:
    """The share of a step at which the loss is least."""

    def slope(length: float) -> float:
        return -float(np.clip(resid - length * shift, -cutoff, cutoff) @ weighted_shift)

    if slope(0) >= 0:
        return 0.0
    return 1.0 if slope(1) <= 0 else float(optimize.brentq(slope, 0, 1, xtol=1e-300, rtol=1e-14, maxiter=500))
