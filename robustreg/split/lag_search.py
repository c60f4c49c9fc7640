"""The joint test of l and of restrictions on b, at its best over the l that a hypothesis leaves free.

The joint test is that of Torrès (1995), section 2.4.4; taking its largest p-value projects it.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.markov import Profile
from robustreg.inference.draws import pattern_generator
from robustreg.solvers.whitening import ColumnSpace, whiten
from robustreg.split.combination import Combination, Outcome, combine
from robustreg.split.conditional import Stack, mirror
from robustreg.split.pieces import f_critical, least_squares, log_f_tail

#: The pilot's least standard error, which keeps the frame invertible after an exact fit.
LEAST_ERROR = 1e-9
#: With one lag, the starts near the pilot, in standard errors,
NEAR_GRID = np.linspace(-6, 6, 9)
#: and those over the whole line, at even angles that miss the pole.
FAR_GRID = np.tan(np.pi * (np.arange(24) / 24 - 0.49))
#: With more, this many random starts for each lag near the pilot,
NEAR_STARTS = 40
#: each at one of these multiples of its standard errors,
NEAR_SCALES = (1, 2, 4)
#: and this many from a Cauchy distribution.
FAR_STARTS = 30
#: The chance that one of several roots is inverted in a start's mirror image.
FLIP_CHANCE = 0.7
#: Starts moved to a unit root, for each lag after the first.
UNIT_STARTS = 5
#: They are tried with the sum of the lags this far from one, where the test changes quickly.
UNIT_OFFSETS = (0, 1e-2, -1e-2, 1e-4, -1e-4)

#: The level of the first round of the search for the largest p-value.
FIRST_LEVEL = 0.05
#: It takes at most this many rounds,
MAX_ROUNDS = 8
#: and stops when the level changes, relatively, by no more than this.
SETTLED = 1e-6
#: The levels stay above this, so that critical values are finite,
LEAST_LEVEL = 1e-250
#: and under Tippett's bound below this, where it is defined.
GREATEST_TIPPETT_LEVEL = 1 - 1e-12


@dataclass
class Pilot:
    """A least-squares estimate of l, with the covariance ``root @ root.T``."""

    centre: NDArray
    root: NDArray

    @classmethod
    def fit(cls, y: NDArray, lagged: list[NDArray], regressors: list[NDArray]) -> Pilot:
        """Regress the response on its lags and some regressors."""
        order = len(lagged)
        fit = least_squares(whiten(np.column_stack([*lagged, *regressors])), y)
        wide_root = np.column_stack([fit.root[:order], LEAST_ERROR * np.eye(order)])
        _, triangle = np.linalg.qr(wide_root.T)
        return cls(fit.coef[:order], triangle.T)

    @cached_property
    def starts(self) -> NDArray:
        """Around the pilot and its mirror images, over all roots, and near a unit root: in the pilot's frame."""
        order = len(self.centre)
        rng = pattern_generator()
        if order == 1:
            steps = NEAR_GRID[:, None]
            far = FAR_GRID[:, None]
        else:
            n_near = NEAR_STARTS * order
            n_far = FAR_STARTS * order
            steps = rng.standard_normal((n_near, order)) * rng.choice(NEAR_SCALES, (n_near, 1))
            far = rng.standard_normal((n_far, order)) / rng.standard_normal((n_far, 1))

        near = np.vstack([self.centre, self.centre + steps @ self.root.T])
        points = np.vstack([near, self._mirrored(near, rng), far, self._near_unit_root(near)])
        points = np.unique(points, axis=0)
        return np.linalg.solve(self.root, (points - self.centre).T).T

    def _mirrored(self, near: NDArray, rng: np.random.Generator) -> NDArray:
        chance = FLIP_CHANCE if len(self.centre) > 1 else 1
        flips = rng.random(near.shape) < chance
        of_near = [mirror(lags, flip) for lags, flip in zip(near, flips)]
        of_centre = [mirror(self.centre, flip) for flip in np.unique(flips, axis=0)]
        return np.array(of_near + of_centre)

    def _near_unit_root(self, near: NDArray) -> NDArray:
        """Some points, moved the shortest way in the pilot's metric to where the lags sum to one."""
        order = len(self.centre)
        points = near[: 1 + UNIT_STARTS * (order - 1)]
        direction = self.root @ self.root.sum(axis=0)
        on_unit_root = points + np.outer(1 - points.sum(axis=1), direction / direction.sum())
        return np.vstack([on_unit_root + offset / order for offset in UNIT_OFFSETS])


class Closest(NamedTuple):
    """The l that is nearest to being accepted at some level."""

    ratio: float  # the largest of the subsamples' F over its critical value; below 1 if accepted
    lags: NDArray


class Best(NamedTuple):
    """The l with the largest p-value, and the test there."""

    outcome: Outcome
    lags: NDArray


class _Solutions(NamedTuple):
    """The solutions of ``R x = r`` are ``particular @ r + free @ t``, with `free` orthonormal."""

    particular: NDArray
    free: NDArray


def _solutions(restrictions: NDArray) -> _Solutions:
    count = len(restrictions)
    axes, triangle = np.linalg.qr(restrictions.T, mode="complete")
    return _Solutions(axes[:, :count] @ np.linalg.inv(triangle[:count].T), axes[:, count:])


class LagSearch:
    """For one matrix of restrictions on (b, l), and any values on their right side."""

    def __init__(
        self,
        stack: Stack,
        pilot: Pilot,
        space: ColumnSpace,
        combination: Combination,
        restrictions: NDArray,
        *,
        stationary: bool,
    ) -> None:
        self._stack = stack
        self._combination = combination
        self._stationary = stationary

        slope_part = restrictions[:, : space.rank]
        lag_part = restrictions[:, space.rank :]
        self._on_lags = np.count_nonzero(lag_part, axis=1) > 0
        if slope_part[self._on_lags].any():
            raise ValueError("a restriction may involve the autoregressive or the other coefficients, but not both")

        slopes = _solutions(space.whiten_functions(slope_part[~self._on_lags]))
        self._solve_slopes = slopes.particular
        self._free_blocks = np.ascontiguousarray(np.einsum("ikjh,jf->ifkh", stack.blocks, slopes.free))

        # The lags move in the pilot's frame, in which a unit step is about a standard error.
        self._centre = pilot.centre
        self._lag_restrictions = lag_part[self._on_lags]
        lags = _solutions(self._lag_restrictions @ pilot.root)
        self._solve_lags = pilot.root @ lags.particular
        self._axes = np.ascontiguousarray((pilot.root @ lags.free).T)
        self._starts = np.ascontiguousarray(pilot.starts @ lags.free)

    @property
    def fixes_lags(self) -> bool:
        """Whether the restrictions leave nothing to search over."""
        return len(self._axes) == 0

    def critical_values(self, alpha: float) -> NDArray:
        """By subsample, and by the numerator's degrees of freedom, which vary with l."""
        df = np.maximum(np.arange(self._stack.rank.max() + 1), 1)
        return f_critical(self._combination.levels(alpha)[:, None], df, self._stack.df[:, None])

    def closest(self, values: NDArray, critical_values: NDArray) -> Closest:
        """Minimise over l the largest F over its critical value."""
        shortfall = values[self._on_lags] - self._lag_restrictions @ self._centre
        origin = self._centre + self._solve_lags @ shortfall
        ratio, steps = self._profile(values).minimise(critical_values, origin, self._axes, self._starts)
        return Closest(ratio, origin + steps @ self._axes)

    def test_at(self, values: NDArray, lags: NDArray) -> Outcome:
        """The joint test at one l."""
        statistics, df = self._profile(values).statistics(lags)
        log_pvalues = log_f_tail(statistics, df, self._stack.df)
        return combine(self._combination, statistics, log_pvalues, certified=self.fixes_lags)

    def best(self, values: NDArray) -> Best:
        """The largest p-value: each round finds the closest l at the level of the last round's p-value."""
        rounds = []
        alpha = FIRST_LEVEL
        for _ in range(1 if self.fixes_lags else MAX_ROUNDS):
            lags = self.closest(values, self.critical_values(alpha)).lags
            outcome = self.test_at(values, lags)
            rounds.append(Best(outcome, lags))

            last_alpha = alpha
            alpha = self._next_level(outcome)
            if abs(alpha - last_alpha) <= SETTLED * last_alpha:
                break
        return max(rounds, key=lambda found: self._uncapped_pvalue(found.outcome))

    def _next_level(self, outcome: Outcome) -> float:
        if self._combination.independent:
            return float(np.clip(outcome.pvalue, LEAST_LEVEL, GREATEST_TIPPETT_LEVEL))
        if outcome.pvalue == 1:
            return self._uncapped_pvalue(outcome)
        return max(outcome.pvalue, LEAST_LEVEL)

    def _uncapped_pvalue(self, outcome: Outcome) -> float:
        """Bonferroni's, beyond 1: it still tells one l from another where the p-value is 1."""
        return float(np.min(outcome.subsample_pvalues / self._combination.shares))

    def _profile(self, values: NDArray) -> Profile:
        stack = self._stack
        slopes = self._solve_slopes @ values[~self._on_lags]
        fixed = np.ascontiguousarray(slopes @ stack.blocks)
        return Profile(
            stack.sums, fixed, self._free_blocks, stack.variance, stack.rank, stack.both_ways, self._stationary
        )
