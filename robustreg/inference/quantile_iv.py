r"""Instrumental-variable quantile regression (Chernozhukov and Hansen 2005): its estimate and its confidence sets.

.. math:: P(y \le d'a + w'b \mid w, z) = q

With as many instruments as endogenous regressors, the estimate of a is a root of the moments of `quantile_scores`.
With more, or if there is no root, it minimises their statistic. Both are found by search of the whole line.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.inference.intervals import IntervalSet
from robustreg.inference.quantile_scores import Equation, IndependentScores, Scored, ScoreTest, Standardised
from robustreg.inference.scan import Probe, Scan
from robustreg.solvers.lad import QuantileProblem
from robustreg.solvers.whitening import whiten

#: The search is over the whole of each line, and nested, which bounds the number of endogenous regressors.
MAX_ENDOGENOUS = 2
#: A scan's resolution in standard deviations of the moments, and its precision as an angle: along a line,
FINE = 0.05
PRECISION = 1e-9
#: and over the minima along other lines.
NESTED_FINE = 0.25
NESTED_PRECISION = 1e-4
#: Two coefficients take this many of Newton's steps, and then this many rounds of searches along lines.
NEWTON_STEPS = 12
ROUNDS = 2
#: Their moments are at a root if they are within this many of the largest jump, or this many standard deviations.
ROOT_JUMPS = 2
NEAR_ZERO = 0.25
#: Roots are apart if the moments between them reach this many standard deviations.
APART = 1.0
#: With extra instruments, a local minimum is searched beyond if its statistic exceeds this multiple of its mean.
IMPLAUSIBLE = 3


class Estimated(NamedTuple):
    """The endogenous coefficients."""

    values: NDArray
    roots: NDArray  # with one instrument: every root that was found. A step function can have several close together
    has_root: bool  # True too if there are more instruments than endogenous regressors
    is_ambiguous: bool  # whether some roots are far apart


@dataclass
class _Line:
    """The coefficients ``origin + point * direction``."""

    equation: Equation
    origin: NDArray
    direction: NDArray
    centre: float
    scale: float
    assess: Callable[[Scored], tuple[NDArray, float]]  # the moments, and their critical length
    fine: float = FINE
    precision: float = PRECISION

    def probe(self, point: float, guess: NDArray | None) -> Probe:
        values = self.origin + point * self.direction
        scored = self.equation.solve(values, guess)
        return Probe(values, scored.whitened, scored.sides, *self.assess(scored))

    def noise(self, left: Probe, right: Probe) -> float:
        """Where any row has changed side, another may have crossed and come back."""
        squared_jumps = self.equation.squared_jumps
        jumps = squared_jumps @ (left.sides != right.sides)
        jumps += squared_jumps.mean() if jumps else 0
        return float(np.sqrt(jumps / self.equation.z.shape[1]))

    def sole_step(self, left: Probe, right: Probe) -> float | None:
        """At a single step the fit passes through one more row than it has coefficients."""
        equation = self.equation
        involved = (left.sides != right.sides) | (left.sides == 0)
        extra = np.count_nonzero(involved) - len(left.whitened)
        if extra != 1:
            return None if extra else np.nan
        matrix = np.column_stack([equation.included.z[involved], self.scale * equation.d[involved] @ self.direction])
        try:
            found = np.linalg.solve(matrix, equation.y[involved] - equation.d[involved] @ self.origin)
        except np.linalg.LinAlgError:
            return None
        return float(self.scale * found[-1])


@dataclass
class _Minima(_Line):
    """Each point of the line stands for the best on another line through it."""

    least_through: Callable[[NDArray], Probe] = NotImplemented
    fine: float = NESTED_FINE
    precision: float = NESTED_PRECISION

    def probe(self, point: float, guess: NDArray | None) -> Probe:
        return self.least_through(self.origin + point * self.direction)

    def sole_step(self, left: Probe, right: Probe) -> float | None:
        return None


class Inversion:
    """The searches of one equation."""

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        self.count = equation.d.shape[1]

    @cached_property
    def _ordinary(self) -> tuple[NDArray, float]:
        """The endogenous coefficients of ordinary quantile regression, and its residuals' size. Lines start there."""
        equation = self.equation
        design = whiten(np.column_stack([equation.included.z, equation.d]))
        vertex, resid = QuantileProblem(design, equation.y, equation.q, equation.system.weights).solve_vertex()
        sizes = np.abs(resid[resid != 0])
        return vertex.centred[-self.count :], float(np.median(sizes)) if len(sizes) else 1.0

    def _line(self, through: NDArray, direction: NDArray, assess: Callable[[Scored], tuple[NDArray, float]]) -> _Line:
        """Its centre is the point whose fitted values are nearest to the ordinary ones."""
        ordinary, size = self._ordinary
        moved = self.equation.d @ direction
        centre = moved @ (self.equation.d @ (ordinary - through)) / (moved @ moved)
        return _Line(self.equation, through, direction, centre, size / np.sqrt(np.mean(moved**2)), assess)

    def _least_along(self, through: NDArray, direction: NDArray, test: ScoreTest, fine: float = FINE) -> Probe:
        line = self._line(through, direction, lambda scored: (test.standardised(scored).moments, np.nan))
        line.fine = fine
        return Scan(line).least()

    def _minima(self, function: NDArray, test: ScoreTest, alpha: float | None) -> _Minima:
        """Over the values of a function of two coefficients."""
        other = np.array([-function[1], function[0]])
        moved = self.equation.d @ other
        direction = function / (function @ function)
        direction -= other * (moved @ (self.equation.d @ direction)) / (moved @ moved)

        def least_through(values: NDArray) -> Probe:
            probe = self._least_along(values, other, test, NESTED_FINE)
            if alpha is not None:
                found = test.standardised(self.equation.solve(probe.values, probe.whitened))
                probe.critical = test.critical(found, moved[:, None], alpha)
            return probe

        line = self._line(np.zeros(2), direction, NotImplemented)
        return _Minima(
            self.equation, line.origin, direction, line.centre, line.scale, line.assess, least_through=least_through
        )

    # The estimate

    def estimate(self) -> Estimated:
        """It does not depend on the covariance that the tests use."""
        equation = self.equation
        test = IndependentScores(equation)
        is_exact = equation.z.shape[1] == self.count
        if self.count > 1:
            best = self._least_of_two(test, is_exact)
            return Estimated(best.values, np.zeros(0), not is_exact or self._is_root(best), False)

        origin, direction = np.zeros(1), np.ones(1)
        if is_exact:
            line = self._line(origin, direction, lambda scored: (scored.scores @ equation.z, np.nan))
            scan = Scan(line)
            roots = np.array(scan.roots())
            if len(roots):
                middle = roots[(len(roots) - 1) // 2 : len(roots) // 2 + 1]
                chosen = middle[np.abs(middle - line.centre).argmin()]
                return Estimated(np.array([chosen]), roots, True, scan.longest(roots[0], roots[-1]) > APART)
        return Estimated(self._least_along(origin, direction, test).values, np.zeros(0), not is_exact, False)

    def _is_root(self, probe: Probe) -> bool:
        return probe.length <= max(ROOT_JUMPS * np.sqrt(self.equation.squared_jumps.max()), NEAR_ZERO)

    def _least_of_two(self, test: ScoreTest, is_exact: bool) -> Probe:
        """Newton's steps, and then searches of the lines along which the moments are independent."""
        equation = self.equation
        values = self._ordinary[0]
        probes = []
        for _ in range(NEWTON_STEPS):
            scored = equation.solve(values)
            found = test.standardised(scored)
            slopes = (found.instruments.T * found.density) @ equation.d
            probes.append((Probe(values, scored.whitened, scored.sides, found.moments), slopes))
            values = values + np.linalg.lstsq(slopes / self._sizes, found.moments, rcond=None)[0] / self._sizes

        best, slopes = min(probes, key=lambda pair: pair[0].length)
        for direction in [*np.linalg.svd(slopes / self._sizes)[2] / self._sizes] * ROUNDS:
            best = min(best, self._least_along(best.values, direction, test), key=lambda probe: probe.length)

        is_plausible = best.length**2 <= (equation.z.shape[1] - self.count) * IMPLAUSIBLE
        if self._is_root(best) or (is_plausible and not is_exact):
            return best
        everywhere = Scan(self._minima(np.array([1.0, 0.0]), test, None)).least()
        return min(best, everywhere, key=lambda probe: probe.length)

    @cached_property
    def _sizes(self) -> NDArray:
        return np.asarray(np.sqrt(np.mean(self.equation.d**2, axis=0)))

    # Tests and sets

    def at(self, test: ScoreTest, functions: NDArray, values: NDArray) -> tuple[Standardised, NDArray]:
        """For independent restrictions: the least moments that meet them, and the regressors that were free."""
        through = np.linalg.lstsq(functions / self._sizes, values, rcond=None)[0] / self._sizes
        if len(functions) == self.count:
            return test.standardised(self.equation.solve(through)), self.equation.d[:, :0]

        other = np.array([-functions[0, 1], functions[0, 0]])
        best = self._least_along(through, other, test, NESTED_FINE)
        return test.standardised(self.equation.solve(best.values, best.whitened)), self.equation.d @ other[:, None]

    def accepted(self, test: ScoreTest, function: NDArray, alpha: float, on_probe: Callable[[], object]) -> IntervalSet:
        """The values of a linear function of the endogenous coefficients that the test does not reject."""
        if self.count > 1:
            return Scan(self._minima(function, test, alpha), on_probe).accepted()

        def assess(scored: Scored) -> tuple[NDArray, float]:
            found = test.standardised(scored)
            return found.moments, test.critical(found, self.equation.d[:, :0], alpha)

        return Scan(self._line(np.zeros(1), 1 / function, assess), on_probe).accepted()
