r"""The lasso with Huber's loss, which is :math:`r^2 / 2` up to a cutoff and linear beyond, by proximal Newton steps."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustreg.solvers.huber import solve_huber
from robustreg.solvers.lad import QuantileProblem, weighted_quantile
from robustreg.solvers.lasso import Lasso
from robustreg.solvers.whitening import EPS, weighted_gram

#: The optimality conditions hold to this share of the scores' size.
TOLERANCE = 1e-11
MOST_STEPS = 500
#: A clipped row keeps a share of the curvature that would bound its loss. The share changes by this factor at each
#: step, down to the second number. With the whole of it, no step can fail.
DAMPING_FACTOR = 8
LEAST_DAMPING = 1e-9
#: A step is penalised by this share of a column's curvature, so that dependent columns have one minimum.
RIDGE = 1e-13
#: A step that gains this share of the clipped residuals' sum of squares gains nothing.
NO_GAIN = 1e-20
MOST_CHANGES_PER_COLUMN = 20


class HuberLasso(Lasso):
    """The `cutoff` is positive, and in the units of the response."""

    def __init__(self, x: Any, free: NDArray, y: NDArray, weights: NDArray | None, cutoff: float) -> None:
        self.cutoff = cutoff
        super().__init__(x, free, y, weights)

    def losses(self, resid: NDArray) -> NDArray:
        clipped = np.clip(resid, -self.cutoff, self.cutoff)
        return np.asarray(clipped * (resid - clipped / 2))

    def location(self, resid: NDArray, weights: NDArray) -> float:
        median = weighted_quantile(resid, 0.5, weights)
        return median + float(solve_huber(np.ones((len(resid), 1)), resid - median, self.cutoff, weights).move[0])

    def _fit_free(self) -> NDArray:
        coef, self._resid = np.zeros(0), self.y
        if self.rank:
            start = QuantileProblem(self.free, self.y, 0.5, self.weights).solve()
            fit = solve_huber(self.free.z, start.resid, self.cutoff, self.weights)
            coef, self._resid = self.free.fitted(start.centred) @ self.free.z / self.n + fit.move, fit.resid
        self._set_scores()
        return coef

    def _set_scores(self) -> None:
        self.scores = self.weights * np.clip(self._resid, -self.cutoff, self.cutoff)

    def _minimise(self, bounds: NDArray) -> None:
        z = self._z
        bounds = np.r_[np.zeros(self.rank), bounds]
        wanted = TOLERANCE * self.n * np.sqrt(np.mean(self.null_scores**2))
        damping = 1 / DAMPING_FACTOR
        for _ in range(MOST_STEPS):
            pulls = self.scores @ z
            tolerance = wanted + self.n * EPS * np.abs(self._coef).sum()  # the coefficients are no more precise
            signs = np.sign(self._coef)
            if np.all(np.where(signs, np.abs(pulls - signs * bounds), np.abs(pulls) - bounds) <= tolerance):
                return
            sizes = np.abs(self._resid)
            curvature = np.where(sizes <= self.cutoff, 1, damping * self.cutoff / np.maximum(sizes, self.cutoff))
            gram = weighted_gram(z, self.weights * curvature)
            gram[np.diag_indices_from(gram)] *= 1 + RIDGE
            coef = minimise_quadratic(gram, pulls, bounds, self._coef, tolerance / 2)

            shift = z @ (coef - self._coef)
            change = self._loss_change(shift) + bounds @ (np.abs(coef) - np.abs(self._coef))
            if (
                change > self.n * EPS * (np.abs(self.scores) @ np.abs(shift)) + EPS * bounds @ np.abs(coef)
                and damping < 1
            ):
                damping = min(damping * DAMPING_FACTOR, 1)
                continue
            if damping == LEAST_DAMPING and -change <= NO_GAIN * self.n * np.mean(self.scores**2):
                return  # nearly dependent columns leave a direction along which the objective is flat
            damping = max(damping / DAMPING_FACTOR, LEAST_DAMPING)
            self._coef, self._resid = coef, self._resid - shift
            self._set_scores()
        raise ArithmeticError("the penalised fit did not converge: use a larger alpha")

    def _loss_change(self, shift: NDArray) -> float:
        """Summed so that large residuals cancel."""
        before = np.clip(self._resid, -self.cutoff, self.cutoff)
        after = np.clip(self._resid - shift, -self.cutoff, self.cutoff)
        return float(self.weights @ ((after - before) * (self._resid - (after + before) / 2) - after * shift))


def minimise_quadratic(gram: NDArray, pulls: NDArray, bounds: NDArray, start: NDArray, tolerance: float) -> NDArray:
    """Minimise ``d' gram d / 2 - pulls' d + bounds' |start + d|``, by guessing the signs (Lee et al. 2007)."""
    coef = start.copy()
    signs = np.sign(coef)
    is_moving = (signs != 0) | (bounds == 0)
    for _ in range(MOST_CHANGES_PER_COLUMN * (len(coef) + 1)):
        moving = np.flatnonzero(is_moving)
        left = pulls - gram @ (coef - start)
        step = np.linalg.solve(gram[np.ix_(moving, moving)], (left - signs * bounds)[moving])
        crosses = (signs * bounds)[moving] * (coef[moving] + step) < 0
        if crosses.any():  # go as far as the first to reach zero, which leaves
            shares = -coef[moving[crosses]] / step[crosses]
            coef[moving] += shares.min() * step
            leaving = moving[crosses][shares == shares.min()]
            coef[leaving] = signs[leaving] = is_moving[leaving] = 0
            continue

        coef[moving] += step
        left = pulls - gram @ (coef - start)
        entering = ~is_moving & (np.abs(left) > bounds + tolerance)
        if not entering.any():
            break
        signs[entering] = np.sign(left[entering])
        is_moving |= entering
    return coef
