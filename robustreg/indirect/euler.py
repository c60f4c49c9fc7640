r"""The auxiliary model of a diffusion: one Euler step between observations.

.. math:: Y_{t+1} - Y_t \sim N\left(\mu(Y_t, \theta) \, dt, \; \sigma^2(Y_t, \theta) \, dt\right)
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: A drift or a volatility: ``f(y, params)`` of an array y.
StateFunction: TypeAlias = Callable[[NDArray, NDArray], ArrayLike]

MAX_ITERATIONS = 200
MAX_HALVINGS = 40
#: Derivatives are differences over this share of each parameter, either way.
DIFFERENCE = 1e-5
#: A step of this many standard errors is the last.
CONVERGED = 1e-7
#: One of this many is taken whole, since its effect on the loss may be lost in rounding.
SHORT_STEP = 1e-3


class ScoringStep(NamedTuple):
    """A change of the parameters, and its length in standard errors."""

    change: NDArray
    length: float


class EulerLikelihood:
    """That of one path."""

    def __init__(self, path: NDArray, drift: StateFunction, volatility: StateFunction, dt: float) -> None:
        self.levels = path[:-1]
        self.changes = np.diff(path)
        self.drift = drift
        self.volatility = volatility
        self.dt = dt

    def maximise(self, start: NDArray) -> NDArray:
        """The maximum, by Fisher scoring; NaN if it is not found."""
        widths = DIFFERENCE * np.where(start != 0, np.abs(start), 1)
        params = start
        for _ in range(MAX_ITERATIONS):
            step = self._scoring_step(params, widths)
            if step is None:
                break
            if step.length < CONVERGED:
                return params + step.change

            share = 1.0 if step.length < SHORT_STEP else self._improving_share(params, step.change)
            if share == 0:
                break
            params = params + share * step.change
        return np.full(len(start), np.nan)

    def influence(self, maximum: NDArray) -> NDArray:
        """Each change's share in the error of the maximum."""
        widths = DIFFERENCE * np.where(maximum != 0, np.abs(maximum), 1)
        design, scores = self._scoring_regression(maximum, widths)
        of_means, of_spreads = np.split(np.linalg.pinv(design).T * scores[:, None], 2)
        return 2 * widths * (of_means + of_spreads)

    def _moments(self, params: NDArray) -> tuple[NDArray, NDArray]:
        """The mean and the log standard deviation of each change."""
        mean = np.multiply(self.drift(self.levels, params), self.dt)
        sd = np.abs(self.volatility(self.levels, params)) * np.sqrt(self.dt)
        # Either function may return one number for all levels.
        mean, log_sd, _ = np.broadcast_arrays(mean, np.log(sd), self.levels)
        return mean, log_sd

    def _loss(self, params: NDArray) -> float:
        """The negative log likelihood, but for a constant."""
        mean, log_sd = self._moments(params)
        standardised = (self.changes - mean) / np.exp(log_sd)
        return float(np.sum(log_sd + standardised**2 / 2))

    def _scoring_step(self, params: NDArray, widths: NDArray) -> ScoringStep | None:
        """A regression of the scores of each mean and log sd on their derivatives; None if any is not finite."""
        design, scores = self._scoring_regression(params, widths)
        if not (np.isfinite(design).all() and np.isfinite(scores).all()):
            return None
        in_widths, *_ = np.linalg.lstsq(design, scores, rcond=None)
        return ScoringStep(change=2 * widths * in_widths, length=float(np.linalg.norm(design @ in_widths)))

    def _scoring_regression(self, params: NDArray, widths: NDArray) -> tuple[NDArray, NDArray]:
        """Its design and response: a row for each change's mean, and then one for each change's log sd."""
        mean, log_sd = self._moments(params)
        sd = np.exp(log_sd)
        standardised = (self.changes - mean) / sd

        columns = []
        for offset in np.diag(widths):
            mean_above, log_sd_above = self._moments(params + offset)
            mean_below, log_sd_below = self._moments(params - offset)
            mean_part = (mean_above - mean_below) / sd
            sd_part = np.sqrt(2) * (log_sd_above - log_sd_below)
            columns.append(np.concatenate([mean_part, sd_part]))
        return np.array(columns).T, np.concatenate([standardised, (standardised**2 - 1) / np.sqrt(2)])

    def _improving_share(self, params: NDArray, change: NDArray) -> float:
        """The first of 1, 1/2, 1/4, ... of `change` that lowers the loss; zero if none does."""
        before = self._loss(params)
        for halvings in range(MAX_HALVINGS):
            share = 0.5**halvings
            if self._loss(params + share * change) < before:
                return share
        return 0.0
