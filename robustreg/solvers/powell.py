r"""Powell's (1986) quantile regression for a response that is censored at known limits.

.. math:: \min_b \sum_i w_i \, \rho_q\bigl(y_i - \mathrm{clip}(x_i'b, \, l_i, \, u_i)\bigr)

The loss is not convex, so its minimum is found by search:

1. Descend to a local minimum from each of several starts (the compiled `PowellDescent`).
2. From the best of those, search the whole of each line through the vertex (Fitzenberger 1997), and descend again.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.censored import PowellDescent
from robustreg.solvers.lad import DerivedFit, QuantileProblem, choose_working_set
from robustreg.solvers.vertex import WhitenedRestrictions, interpolate
from robustreg.solvers.whitening import EPS, weighted_gram

#: A fitted value is on a limit within this share of a typical residual, plus so many roundings of a typical response.
ON_LIMIT = 1e-9
ROUNDINGS = 64
#: A fall in the loss is rounding error below this share of the sum of the weights times a typical residual.
NO_GAIN = 1e-11
#: Starts are ordinary fits this far from q towards each uncensored end of the distribution.
START_SHARES = (0.4, 0.8)
#: The random starts together go through about this many rows, and number within this range.
START_ROWS = 10_000
START_RANGE = (6, 100)
#: The same for the local minima whose lines are searched.
LINE_ROWS = 1_500
LINE_RANGE = (2, 20)
#: A random start is fitted to this many uncensored rows for each coefficient.
ROWS_PER_COEFFICIENT = (1, 3)
#: The seed of those rows. It is fixed, since the estimate must not depend on the user's seed.
START_SEED = 0
#: A refit tends to stop at a local minimum near the estimate, which understates the variance by a tenth or more.
#: So it starts from this multiple of its first step. See benchmarks/validity_sections/censoring.py.
OVERSHOOT = 2.5
#: A row whose slope along a line is under this share of the greatest possible is parallel to it.
PARALLEL = 1e-9
#: The rows inside the limits do not see a direction that has under this share of a row's mean square there.
UNSEEN = 1e-9


@dataclass(kw_only=True)
class PowellFit(DerivedFit):
    """The least loss that was found."""

    censored: PowellProblem
    inside: NDArray  # whether each fitted value is strictly inside its limits

    @property
    def loss(self) -> float:
        """Powell's."""
        return self.censored.loss(self.problem.y - self.resid)

    @property
    def unidentified(self) -> NDArray:
        """The whitened directions, one in each column, that the rows inside the limits do not determine."""
        values, axes = np.linalg.eigh(weighted_gram(self.problem.design.z, self.inside.astype(float)))
        return axes[:, values < UNSEEN + EPS * ROUNDINGS * values[-1]]

    def refits(self, weights: NDArray) -> NDArray:
        """The move of the whitened coefficients under each row of `weights`, with the rows inside chosen again."""
        descent = _Descent(self.censored, self.resid, n_fitted=max(int(self.inside.sum()), 1))
        return descent.kernel.refits(weights, OVERSHOOT)


class _Minimum(NamedTuple):
    loss: float  # less that at the origin
    whitened: NDArray  # less the origin
    basis: NDArray
    unique: bool


class PowellProblem:
    """An ordinary problem, and a limit on each side for each row, which may be infinite."""

    def __init__(self, problem: QuantileProblem, lower: NDArray, upper: NDArray) -> None:
        self.problem = problem
        self.lower = lower
        self.upper = upper
        self.uncensored = np.flatnonzero((problem.y > lower) & (problem.y < upper))

        seen = problem.y[self.uncensored]
        centre = np.median(seen)
        distances = np.abs(problem.y - centre)
        self.scale = float(np.median(distances[distances > 0]))
        self.rounding = ON_LIMIT * self.scale + ROUNDINGS * EPS * abs(centre)

    def loss(self, fitted: NDArray | float) -> float:
        """Of these latent fitted values."""
        return self.problem.loss(self.problem.y - np.clip(fitted, self.lower, self.upper))

    def constant_loss(self) -> float:
        """The least loss of a constant alone."""
        y = self.problem.y
        origin = y[self.uncensored[0]]
        return self.loss(origin + _best_step(self, y - origin, np.ones(len(y))))

    def solve(self) -> PowellFit:
        """Search for the minimum."""
        problem = self.problem
        origin = problem.solve_vertex()[1]
        descent = _Descent(self, origin, n_fitted=0)
        minima = {minimum.basis.tobytes(): minimum for minimum in map(descent.run, self._starts(origin))}
        count = int(np.clip(LINE_ROWS // problem.n, *LINE_RANGE))
        lowest = sorted(minima.values(), key=lambda minimum: minimum.loss)[:count]
        searched: set[bytes] = set()
        best = min((descent.along_lines(minimum, searched) for minimum in lowest), key=lambda minimum: minimum.loss)

        no_restrictions = WhitenedRestrictions(problem.design.space, None, None)
        centred, resid = interpolate(problem.design, problem.y, no_restrictions, best.basis)
        fitted = problem.y - resid
        inside = (fitted > self.lower + self.rounding) & (fitted < self.upper - self.rounding)
        return PowellFit(
            problem=problem, centred=centred, resid=resid, unique=best.unique, censored=self, inside=inside
        )

    def _starts(self, origin: NDArray) -> Iterator[NDArray]:
        """Moves of the whitened coefficients from the ordinary fit, whose residuals are `origin`."""
        problem = self.problem
        z = problem.design.z
        yield np.zeros(problem.p)

        ends = [end for end, limit in ((1, self.lower), (0, self.upper)) if (problem.y == limit).any()]
        for q in (problem.q + share * (end - problem.q) for end in ends for share in START_SHARES):
            resid = QuantileProblem(problem.design, problem.y, q, problem.weights).solve_vertex()[1]
            yield (origin - resid) @ z / problem.n

        rng = np.random.default_rng(START_SEED)
        seen = self.uncensored
        candidates = seen[np.lexsort((problem.design.norm[seen].astype(np.float32), problem.y[seen]))]  # in any order
        for number in range(int(np.clip(START_ROWS // problem.n, *START_RANGE))):
            size = min(ROWS_PER_COEFFICIENT[number % 2] * problem.p, len(candidates))
            rows = rng.choice(candidates, size, replace=False)
            yield np.linalg.lstsq(z[rows], origin[rows], rcond=None)[0]


class _Descent:
    """The compiled descent, in coordinates whose origin has the residuals `origin`. It serves one thread."""

    def __init__(self, censored: PowellProblem, origin: NDArray, n_fitted: int) -> None:
        problem = censored.problem
        self._censored = censored
        self._origin = origin
        self._no_gain = NO_GAIN * censored.scale * problem.row_weights.sum()

        no_rows = np.zeros(0, dtype=np.intp)
        near = choose_working_set(
            origin, problem.design.norm, no_rows, q=problem.q, n_free=problem.p, n_fitted=n_fitted
        )
        tilt = np.zeros(problem.p)
        self._simplex = problem.tilted_simplex(origin, tilt, near)
        # Measured from the response, so that a censored one stays exactly on its limit.
        lower, upper = (origin + (limit - problem.y) for limit in (censored.lower, censored.upper))
        self.kernel = PowellDescent(self._simplex, tilt, lower, upper, censored.rounding)

    def run(self, start: NDArray) -> _Minimum:
        coef, loss = self.kernel.solve(self._censored.problem.row_weights, start)
        return _Minimum(loss, coef, np.sort(self._simplex.vertex()[0]), self.kernel.is_unique())

    def along_lines(self, minimum: _Minimum, searched: set[bytes]) -> _Minimum:
        """Move until no line through the vertex has a lower point, or it is among those already `searched`."""
        z = self._censored.problem.design.z
        while minimum.basis.tobytes() not in searched:
            searched.add(minimum.basis.tobytes())
            resid = self._origin - z @ minimum.whitened
            for edge in np.linalg.inv(z[minimum.basis]).T:
                slopes = z @ edge
                slopes[np.abs(slopes) <= PARALLEL * np.linalg.norm(edge) * self._censored.problem.design.norm] = 0
                step = _best_step(self._censored, resid, slopes)
                if abs(step) <= self._censored.rounding:
                    continue
                found = self.run(minimum.whitened + step * edge)
                if found.loss < minimum.loss - self._no_gain:
                    minimum = found
                    break
        return minimum


def _best_step(censored: PowellProblem, resid: NDArray, slopes: NDArray) -> float:
    """The step that minimises the loss over a whole line, along which the fitted values rise by `slopes`.

    A row's loss bends where its fitted value meets its lower limit, its response and its upper limit.
    """
    problem = censored.problem
    q = problem.q
    rows = np.flatnonzero(slopes)
    y, resid, slopes = problem.y[rows], resid[rows], slopes[rows]
    masses = problem.row_weights[rows] * np.abs(slopes)

    places, bends = [np.zeros(1), resid / slopes], [np.zeros(1), masses]
    first_slope = -masses @ np.where(slopes > 0, q, 1 - q)
    for limit, share, met_first in ((censored.lower[rows], q, slopes > 0), (censored.upper[rows], 1 - q, slopes < 0)):
        finite = np.isfinite(limit)
        places.append((resid + (limit - y))[finite] / slopes[finite])
        bends.append(-share * masses[finite])
        first_slope += share * masses[finite & met_first].sum()

    steps = np.concatenate(places)
    order = np.argsort(steps)
    steps = steps[order]
    rises = (first_slope + np.cumsum(np.concatenate(bends)[order])[:-1]) * np.diff(steps)

    # Summed outwards from the present point, so that distant bends add no rounding error near it.
    here = int(order.argmin())
    losses = np.concatenate([-np.cumsum(rises[:here][::-1])[::-1], [0], np.cumsum(rises[here:])])
    best = int(losses.argmin())
    return float(steps[best]) if losses[best] < -NO_GAIN * censored.scale * problem.row_weights.sum() else 0.0
