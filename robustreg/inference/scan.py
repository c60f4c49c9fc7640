"""An adaptive search of a whole line, for moments that are step functions of the point on it.

The point is ``centre + scale * tan(angle)``, so that a finite range of angles reaches as far as matters. Between two
points the moments move by the jumps of the rows that change sign. An interval is halved while those jumps could
carry the moments to the value that is sought.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from robustreg.inference.intervals import IntervalSet

#: The first grid's points. Its ends are this many scales from the centre, and stand for infinity.
FIRST_POINTS = 15
FURTHEST = 1e7
#: Between two points, the moments are taken to stay within this many times the root of the sum of the squared
#: jumps, of the straight line. A Brownian bridge leaves that band on one side once in 3,000 times.
BAND = 2.0
#: The most halvings that are made on suspicion alone.
MOST_HALVINGS = 1500
#: Moments this near to zero, in standard deviations, are zero.
ZERO = 1e-9


@dataclass
class Probe:
    """What is known at one point."""

    values: NDArray  # of the endogenous coefficients
    whitened: NDArray  # the exogenous ones
    sides: NDArray  # each row's sign, as int8; 0 for one that the fit passes through
    moments: NDArray  # in standard deviations
    critical: float = np.nan  # the length of `moments` beyond which a test rejects

    @property
    def length(self) -> float:
        """Of the moments."""
        return float(np.sqrt(self.moments @ self.moments))


class Line(Protocol):
    """What is searched."""

    centre: float
    scale: float
    fine: float  # jumps that are smaller than this together, in standard deviations, are not looked into
    precision: float  # to which a change is located, as an angle

    def probe(self, point: float, guess: NDArray | None) -> Probe:
        """At a point, from a guess at the exogenous coefficients."""

    def noise(self, left: Probe, right: Probe) -> float:
        """The root of the sum of the squared jumps between two points."""

    def sole_step(self, left: Probe, right: Probe) -> float | None:
        """The point at which the moments jump between two others: NaN if at none, and None if at several."""


class Scan:
    """The probes of one line, by angle."""

    def __init__(self, line: Line, on_probe: Callable[[], object] = lambda: None) -> None:
        self._line = line
        self._on_probe = on_probe
        self._probes: dict[float, Probe] = {}
        angles = np.linspace(-1, 1, FIRST_POINTS) * np.arctan(FURTHEST)
        for angle in angles.tolist():
            self._add(angle, None)

    def roots(self) -> list[float]:
        """Where the only moment changes sign; the middle, where it is zero over an interval."""

        def sign(probe: Probe) -> int:
            return int(probe.moments[0] > ZERO) - int(probe.moments[0] < -ZERO)

        self._refine(sign, lambda left, right, slack: _nearest(left, right) <= slack)
        first, changes = self._changes(sign)
        edges = [-np.inf, *(point for point, _ in changes), np.inf]
        signs = [first, *(value for _, value in changes)]
        roots = [point for (point, after), before in zip(changes, signs) if after * before < 0]
        for value, ends in zip(signs, itertools.pairwise(edges)):
            if value == 0:
                roots.append(float(np.mean([end for end in ends if np.isfinite(end)] or [self._line.centre])))
        return sorted(roots)

    def least(self) -> Probe:
        """The shortest moments. Of equal ones, those nearest to the centre."""

        def best() -> Probe:
            return min(sorted(self._probes.items(), key=lambda item: abs(item[0])), key=_rounded_length)[1]

        bound = [best().length]

        def may_be_less(left: Probe, right: Probe, slack: float) -> bool:
            bound[0] = min(bound[0], left.length, right.length)
            return _nearest(left, right) - slack / 2 < bound[0]

        self._refine(lambda _: 0, may_be_less)
        return best()

    def accepted(self) -> IntervalSet:
        """The points at which the test does not reject."""

        def is_accepted(probe: Probe) -> int:
            return int(probe.length < probe.critical)

        def may_cross(left: Probe, right: Probe, slack: float) -> bool:
            low, high = sorted((left.critical, right.critical))
            return _nearest(left, right) - slack <= high and max(left.length, right.length) + slack >= low

        self._refine(is_accepted, may_cross)
        first, changes = self._changes(is_accepted)
        ends = [-np.inf] * first + [point for point, _ in changes]
        return IntervalSet(np.reshape(ends + [np.inf] * (len(ends) % 2), (-1, 2)), certified=False)

    def longest(self, lower: float, upper: float) -> float:
        """The greatest length of the moments that has been seen between two points."""
        return max(
            (probe.length for angle, probe in self._probes.items() if lower < self._point(angle) < upper), default=0
        )

    def _point(self, angle: float) -> float:
        return self._line.centre + self._line.scale * float(np.tan(angle))

    def _add(self, angle: float, guess: NDArray | None) -> None:
        self._probes[angle] = self._line.probe(self._point(angle), guess)
        self._on_probe()

    def _refine(self, kind: Callable[[Probe], int], is_suspect: Callable[[Probe, Probe, float], bool]) -> None:
        """Locate each change of `kind`, and look into the intervals that could hide one, the widest first."""
        line = self._line
        halvings = 0
        waiting = list(itertools.pairwise(sorted(self._probes)))
        for low, high in waiting:
            left, right = self._probes[low], self._probes[high]
            if high - low <= line.precision:
                continue
            if kind(left) == kind(right):
                noise = line.noise(left, right)
                if noise <= line.fine or halvings >= MOST_HALVINGS or not is_suspect(left, right, BAND * noise):
                    continue
                halvings += 1
            splits = self._splits(low, high, line.sole_step(left, right))
            for angle in splits:
                share = (np.tan(angle) - np.tan(low)) / (np.tan(high) - np.tan(low))
                self._add(angle, left.whitened + share * (right.whitened - left.whitened))
            waiting.extend(itertools.pairwise([low, *splits, high]))

    def _splits(self, low: float, high: float, step: float | None) -> list[float]:
        """Either side of the only step, or else the middle."""
        line = self._line
        if step is not None and np.isfinite(step):
            angle = float(np.arctan((step - line.centre) / line.scale))
            around = [angle - line.precision / 4, angle + line.precision / 4]
            if low < around[0] and around[1] < high:
                return around
        return [(low + high) / 2]

    def _changes(self, kind: Callable[[Probe], int]) -> tuple[int, list[tuple[float, int]]]:
        """The kind at the far left; then each point at which it changes, with the kind that follows."""
        angles = sorted(self._probes)
        kinds = [kind(self._probes[angle]) for angle in angles]
        pairs = zip(itertools.pairwise(angles), itertools.pairwise(kinds))
        return kinds[0], [(self._point(sum(ends) / 2), after) for ends, (before, after) in pairs if before != after]


def _rounded_length(item: tuple[float, Probe]) -> float:
    return round(item[1].length / ZERO)


def _nearest(left: Probe, right: Probe) -> float:
    """The distance from zero to the straight line between two points' moments."""
    change = right.moments - left.moments
    squared = change @ change
    share = min(max(-(left.moments @ change) / squared, 0), 1) if squared else 0
    nearest = left.moments + share * change
    return float(np.sqrt(nearest @ nearest))
