"""The level at which the subsamples' confidence regions part (section 1.2.2).

Each piece has its own `rows`: the linear functions of its coefficients that should be equal.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from robustreg.split.combination import Combination, Outcome, combine, f_critical, log_f_tail
from robustreg.split.pieces import LinearPiece, SignPiece
from robustreg.split.pooled import touching_point


def box_test(pieces: Sequence[LinearPiece], rows: Sequence[NDArray], combination: Combination) -> Outcome:
    """Boxes of Bonferroni t intervals part when one of their sides does. The statistic is t squared there."""
    df = np.array([piece.df for piece in pieces])
    factor = np.array([len(own) if piece.joint else piece.multiplicity(own) for piece, own in zip(pieces, rows)])
    centres = np.array([own @ piece.coef for piece, own in zip(pieces, rows)])
    errors, outcomes = np.array([piece.errors(own) for piece, own in zip(pieces, rows)]), []
    for centre, error in zip(centres.T, errors.T):
        squares = ((centre - touching_point(centre, error, df, combination, factor)) / error) ** 2
        outcomes.append(combine(combination, squares, np.minimum(log_f_tail(squares, 1, df) + np.log(factor), 0)))
    return min(outcomes, key=lambda outcome: (outcome.pvalue, -outcome.statistic))


def ellipsoid_test(pieces: Sequence[LinearPiece], rows: Sequence[NDArray], combination: Combination) -> Outcome:
    """The largest combined p-value of any common value. The statistic is the deciding F there.

    At a given level, the point that needs the ellipsoids enlarged least solves a convex program.
    The level at which no enlargement is needed is found by root finding.
    """
    df, size = np.array([piece.df for piece in pieces]), len(rows[0])
    centres = np.array([own @ piece.coef for piece, own in zip(pieces, rows)])
    # |whiteners[i] @ (theta - centres[i])|^2 is the Wald statistic; then theta is whitened by their pool.
    whiteners = np.array([np.linalg.inv(np.linalg.qr((own @ p.root).T)[1].T) for p, own in zip(pieces, rows)])
    targets = np.einsum("ijk,ik->ij", whiteners, centres - centres[0])
    maps = np.linalg.qr(whiteners.reshape(-1, size))[0].reshape(-1, size, size)

    def nearest(log_alpha: float) -> tuple[float, NDArray]:
        radii = np.sqrt(size * f_critical(combination.levels(np.exp(log_alpha)), size, df))
        point = _minimax(maps / radii[:, None, None], targets / radii[:, None])
        distances = np.linalg.norm(maps @ point - targets, axis=1)
        return float((distances / radii).max()), distances**2 / size

    log_alpha = -1e-12
    if nearest(log_alpha)[0] > 1:
        low = next((low for low in (-3, -10, -40, -160, -680) if nearest(low)[0] <= 1), None)
        log_alpha = optimize.brentq(lambda at: np.log(nearest(at)[0]), low, log_alpha, xtol=1e-10) if low else -680
    statistics = nearest(log_alpha)[1]
    return combine(combination, statistics, log_f_tail(statistics, size, df))


def _minimax(maps: NDArray, targets: NDArray) -> NDArray:
    """The point x with the least ``max_i |maps[i] @ x - targets[i]|``."""
    size = maps.shape[2]
    basis, triangle = np.linalg.qr(maps.reshape(-1, size))
    start = basis.T @ targets.ravel()
    basis = basis.reshape(maps.shape)
    offsets = basis @ start - targets
    unit = np.linalg.norm(offsets, axis=1).max()
    if unit > 0:
        offsets, last = offsets / unit, np.eye(size + 1)[-1]
        constraint = {
            "type": "ineq",
            "fun": lambda v: v[-1] - ((basis @ v[:-1] + offsets) ** 2).sum(axis=1),
            "jac": lambda v: np.c_[-2 * np.einsum("ij,ijk->ik", basis @ v[:-1] + offsets, basis), np.ones(len(maps))],
        }
        settings = {"ftol": 1e-14, "maxiter": 1000}
        found = optimize.minimize(
            lambda v: v[-1], last, jac=lambda v: last, constraints=constraint, method="SLSQP", options=settings
        )
        if found.status not in (0, 8):  # 8: no descent is left within rounding
            raise ArithmeticError(f"the search for a common point failed ({found.message}): use region='box'")
        start = start + unit * found.x[:-1]
    return np.linalg.solve(triangle, start)


def sign_box_test(pieces: Sequence[SignPiece], rows: Sequence[NDArray], combination: Combination) -> Outcome:
    """The boxes are the hulls of the sign sets, which need no Bonferroni factor.

    The p-value is rounded up, by under 0.1%. The statistic is the largest critical value at it.
    """
    certified = True

    def meet(alpha: float) -> bool:
        nonlocal certified
        levels = combination.levels(alpha)
        ends = np.array([piece.ends(own, level) for piece, own, level in zip(pieces, rows, levels)])
        certified &= all(piece.region(level).certified for piece, level in zip(pieces, levels))
        return bool((ends[..., 0].max(axis=0) <= ends[..., 1].min(axis=0)).all())

    low = high = 1 - 1e-12
    while not meet(low):  # at a small enough level every set is the whole space
        low, high = low / 4, low
    while high > 1.001 * low:
        middle = np.sqrt(low * high)
        low, high = (middle, high) if meet(middle) else (low, middle)
    levels = combination.levels(high)
    statistic = max(piece.law.critical_value(level) for piece, level in zip(pieces, levels))
    return Outcome(statistic, round(float(high), 11), levels, certified)
