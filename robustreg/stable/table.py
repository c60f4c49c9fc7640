r"""Spline tables of the quantiles and the scores of a stable distribution.

The score function is

.. math:: J(u) = -\frac{f'(x)}{f(x)}, \qquad x = F^{-1}(u).

Three changes of variable make both smooth and of moderate size over the whole line:

- the splines' argument is ``v = logit(u)``;
- the quantile is stored as its `position`, ``arcsinh(x / unit)``;
- the score is divided by its envelope, which is its asymptote in a heavy tail.
"""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustreg.stable.functions import TINY, s0_shift, stable_functions

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

#: A table covers ``|logit(u)|`` up to the first, and is refined until the score's relative error is the second.
REACH = 30
TOLERANCE = 2e-6
#: The degree of the splines.
DEGREE = 5
#: Up to this alpha the peak is narrow and lies near the uncentred origin, so the grid is laid about that.
NARROW_PEAK_ALPHA = 0.75
#: The peak's width falls by about this many powers of ten for each unit of 1 / alpha.
PEAK_DECADES = 1.2
#: Points in the first grid.
FIRST_POINTS = 32
#: That grid's position at s in [-1, 1] is ``s * (linear + quadratic * |s|)`` of the widest: densest at the peak.
FIRST_GRID_LINEAR = 0.2
FIRST_GRID_QUADRATIC = 0.8
#: It ends this far in v beyond the reach, as the tail's asymptote has it.
FIRST_GRID_OVERSHOOT = 2
#: And this much further in x, for a distribution so near the normal that the asymptote says little.
FIRST_GRID_EXTRA_X = 20
#: Points are kept this far in v beyond the reach, so that the spline's ends lie outside it.
MARGIN = 3
#: Rounds of halving cells, after which rounding leaves nothing to halve.
MAX_ROUNDS = 50
#: The widest cell in v on which a spline is worth testing: a base, and a share of ``|v|``.
WIDEST_CELL = 0.7
WIDEST_CELL_SHARE = 0.1
#: A cell this narrow in v is not halved, since the error that remains is the integral's.
NARROWEST_CELL = 1e-7
#: Errors are judged against the score itself, plus one, plus this share of the largest central score.
CENTRAL_SCORE_SHARE = 0.1
#: The scores with ``|v|`` below this are central.
CENTRAL_V = 3
#: The envelope of a tabulated point stops at this ``|v|``: beyond it v may come from a tail that has underflowed.
MAX_TABULATED_V = 50
#: The envelope stops at this ``|v|``, so that its power 1 / alpha does not overflow.
MAX_ENVELOPE_V = 130
#: Beyond the table the score grows by at most this power of v, lest a noisy end slope blow it up.
MAX_TAIL_POWER = 6

# The columns of `StableTable.spline`.
POSITION = 0
SCORE = 1


class _Grid(NamedTuple):
    """Points of the distribution, in increasing order."""

    position: NDArray
    v: NDArray
    score: NDArray  # over the envelope

    def insert(self, cells: NDArray, points: _Grid) -> _Grid:
        """This grid with one more point inside each of some cells."""
        return _Grid(*(np.insert(old, cells + 1, new) for old, new in zip(self, points)))


class StableTable:
    """The quantile function and the score function of a stable distribution.

    It covers ``|logit(u)|`` up to `reach`, and the scores extend beyond that. Its grid is refined until
    `spline`, which interpolates at the values `nodes` of v, predicts new scores to the relative `tolerance`.
    """

    def __init__(self, alpha: float, beta: float, reach: float = REACH, tolerance: float = TOLERANCE) -> None:
        self.alpha = alpha
        self.beta = beta
        # The constant C of the tails: 1 - F(x) tends to C (1 + beta) / x**alpha.
        self.tail = special.gamma(alpha) * np.sin(np.pi * (1 - alpha / 2)) / np.pi
        self.centred = alpha > NARROW_PEAK_ALPHA  # whether positions are in the S0 location
        self.unit = min(1.0, 10 ** (PEAK_DECADES - PEAK_DECADES / alpha))  # about the width of the peak

        grid = self._refine(self._first_grid(reach), reach, tolerance)
        kept = np.abs(grid.v) <= reach + MARGIN
        self.nodes = grid.v[kept]
        self.ends = (self.nodes[0], self.nodes[-1])
        self.spline = _spline(self.nodes, np.column_stack([grid.position[kept], grid.score[kept]]))

    def score(self, u: NDArray) -> NDArray:
        """``-f'/f`` at the quantiles of probabilities in (0, 1)."""
        v = special.logit(u)
        clipped = np.clip(v, *self.ends)
        scores = self.spline(clipped)[..., SCORE]

        # Beyond the table, go on as the power of v that fits its end. In a heavy tail that power is zero.
        for end in self.ends:
            beyond = (v != clipped) & (clipped == end)
            if beyond.any():
                elasticity = end * self.spline(end, nu=1)[SCORE] / self.spline(end)[SCORE]
                power = np.clip(elasticity, 0, MAX_TAIL_POWER)
                scores = np.where(beyond, scores * np.abs(v / end) ** power, scores)
        return scores * self._envelope(v)

    def quantile(self, u: NDArray) -> NDArray:
        """The quantiles, in the S0 location, of probabilities within the table."""
        v = np.clip(special.logit(u), *self.ends)
        x = self.unit * np.sinh(self.spline(v)[..., POSITION])
        if self.centred:
            return x
        return x - s0_shift(self.alpha, self.beta)

    def _first_grid(self, reach: float) -> _Grid:
        """A coarse grid that passes `reach` on both sides, whatever beta is."""
        furthest_x = (2 * self.tail * np.exp(reach + FIRST_GRID_OVERSHOOT)) ** (1 / self.alpha)
        widest = np.arcsinh((furthest_x + FIRST_GRID_EXTRA_X) / self.unit)
        even = np.linspace(-1, 1, FIRST_POINTS)
        return self._evaluate(widest * even * (FIRST_GRID_LINEAR + FIRST_GRID_QUADRATIC * np.abs(even)))

    def _refine(self, grid: _Grid, reach: float, tolerance: float) -> _Grid:
        """Halve the cells that are too wide, and then those whose midpoint the spline mispredicts."""
        untrusted = np.ones(len(grid.v) - 1, dtype=bool)  # by cell
        for _ in range(MAX_ROUNDS):
            kept = np.abs(grid.v) <= reach + MARGIN
            too_wide = _too_wide(grid.v, kept, reach)
            testing = not too_wide.any()
            if testing:
                divisible = kept[1:] & kept[:-1] & (np.diff(grid.v) > NARROWEST_CELL)
                cells = np.flatnonzero(untrusted & divisible)
            else:
                cells = np.flatnonzero(too_wide)
            if not len(cells):
                break

            midpoints = self._evaluate((grid.position[cells] + grid.position[cells + 1]) / 2)
            failed = _mispredicted(grid, kept, midpoints, tolerance) if testing else np.ones(len(cells), dtype=bool)

            # Both halves of a cell get its verdict.
            untrusted[cells] = failed
            untrusted = np.insert(untrusted, cells + 1, failed)
            grid = grid.insert(cells, midpoints)
        return grid

    def _evaluate(self, position: NDArray) -> _Grid:
        x = self.unit * np.sinh(position)
        cdf, sf, density, slope = stable_functions(x, self.alpha, self.beta, centred=self.centred)
        v = np.log(np.maximum(cdf, TINY) / np.maximum(sf, TINY))
        score = -slope / np.maximum(density, TINY)
        envelope = self._envelope(np.clip(v, -MAX_TABULATED_V, MAX_TABULATED_V))
        return _Grid(position, v, score / envelope)

    def _envelope(self, v: NDArray) -> NDArray:
        """About ``1 / |x|`` in a heavy tail, and 1 elsewhere."""
        right = self._tail_quantile(v, self.beta)
        left = self._tail_quantile(-v, -self.beta)
        return 1 / (1 + (right + left))

    def _tail_quantile(self, v: NDArray, beta: float) -> NDArray:
        r"""The asymptote of the quantile in the right tail, :math:`(C (1 + \beta) e^v)^{1/\alpha}`."""
        odds = np.exp(np.minimum(v, MAX_ENVELOPE_V))
        return (self.tail * (1 + beta) * odds) ** (1 / self.alpha)


@lru_cache(maxsize=512)
def stable_table(alpha: float, beta: float) -> StableTable:
    """The table at full accuracy, built on first use and shared by all callers."""
    return StableTable(alpha, beta)


def _spline(v: NDArray, values: NDArray) -> BSpline:
    from scipy.interpolate import make_interp_spline  # slow to import, and most programs never need it

    return make_interp_spline(v, values, k=DEGREE)


def _too_wide(v: NDArray, kept: NDArray, reach: float) -> NDArray:
    """Whether each cell covers too much of the reach, or runs from within it to beyond the margin."""
    clipped = np.clip(v, -reach, reach)
    widths = np.diff(clipped)
    widest = WIDEST_CELL + WIDEST_CELL_SHARE * np.abs(clipped[1:])
    loses_an_end = (kept[1:] != kept[:-1]) & (widths > 0)
    return (widths > widest) | loses_an_end


def _mispredicted(grid: _Grid, kept: NDArray, points: _Grid, tolerance: float) -> NDArray:
    """Whether the spline through the kept points of a grid misses the score of each new point."""
    predicted = _spline(grid.v[kept], grid.score[kept])(points.v)
    central_scores = grid.score[np.abs(grid.v) < CENTRAL_V]
    yardstick = np.abs(points.score) + 1 + CENTRAL_SCORE_SHARE * np.abs(central_scores).max()
    return np.abs(predicted - points.score) > tolerance * yardstick
