r"""Peng and Huang's (2008) quantile regression for survival times that are censored on the right.

With :math:`H(u) = -\log(1 - u)`, the coefficients at each point of a grid of quantiles solve

.. math::

    \sum_i w_i x_i \Bigl[\mathrm{event}_i \, 1\{y_i \le x_i'b_j\}
        - \sum_{k<j} 1\{y_i \ge x_i'b_k\} \bigl(H(q_{k+1}) - H(q_k)\bigr)\Bigr] = 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.censored import HazardWalk
from robustreg.solvers.lad import QuantileProblem, WorkingSet
from robustreg.solvers.whitening import EPS, Whitened

#: The grid's step is this over sqrt(n), and at most the second number. Its bias is then about 0.04 standard errors.
STEP_FACTOR = 0.05
WIDEST_STEP = 0.005
#: A censored row's event is put at one to two times a distant time: this many ranges of the times for each such row,
#: within these bounds. They are then too far apart for two of them to determine a slope.
FAR_FOR_EACH = 100
FAR_RANGE = (1e4, 1e7)
#: The fractional parts of its multiples are spread evenly.
GOLDEN = (5**0.5 - 1) / 2
#: A time and a fitted value are tied within this share of a typical distance between times, plus so many roundings.
TIED = 1e-9
ROUNDINGS = 64
#: An eigenvalue of a sum of projections is rounding error below this share of the largest.
NOT_LOST = 1e-12


class Path(NamedTuple):
    """The solutions at some quantiles."""

    whitened: NDArray  # one in each row. Along a direction that is lost, it stays where it was last identified
    lost: list[NDArray]  # for each, the orthonormal whitened directions that are not identified, one in each column
    highest: float  # the last point of the grid, below the last quantile, at which no direction was lost


class SurvivalProblem:
    """Times, which may be transformed, and whether each is an event's."""

    def __init__(self, design: Whitened, y: NDArray, event: NDArray) -> None:
        self.design = design
        self.step = min(STEP_FACTOR / np.sqrt(len(y)), WIDEST_STEP)
        self._event = np.ascontiguousarray(event, dtype=np.uint8)

        centre = float(np.median(y)) if design.spans_constant else 0.0
        self._origin = centre * design.z.mean(axis=0)
        self._times = y - centre
        sizes = np.abs(self._times)
        scale = float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
        self.rounding = TIED * scale + ROUNDINGS * EPS * abs(centre)
        self._far = np.clip(FAR_FOR_EACH * np.sum(~event), *FAR_RANGE) * max(sizes.max(), scale)
        places = np.arange(len(y)) * GOLDEN % 1
        self._event_times = np.where(event, self._times, self._far * (1 + places))

    def walker(self) -> HazardWalk:
        """For one thread."""
        event_times = self._event_times
        tilt = np.zeros(self.design.z.shape[1])
        events = WorkingSet(np.flatnonzero(self._event), radius=self._far / self.design.norm.max())
        simplex = QuantileProblem(self.design, event_times).tilted_simplex(event_times, tilt, events)
        return HazardWalk(simplex, tilt, self._times, self._event, self.rounding)

    def solve(self, walker: HazardWalk, weights: NDArray, quantiles: NDArray, step: float) -> Path:
        """At some rising quantiles, on a grid with this step."""
        whitened, projections, last, highest = walker.solve(weights, step, quantiles)
        lost = [np.zeros((len(last), 0))] * len(quantiles)
        for place in np.flatnonzero(projections.any(axis=(1, 2))):
            values, axes = np.linalg.eigh(projections[place])
            lost[place] = axes[:, values > NOT_LOST * values[-1]]
            whitened[place] -= lost[place] @ (lost[place].T @ (whitened[place] - last))
        return Path(whitened + self._origin, lost, highest)
