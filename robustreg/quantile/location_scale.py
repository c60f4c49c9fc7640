r"""Quantiles of a panel from its location and scale (Machado and Santos Silva 2019).

.. math:: y_{it} = \alpha_i + x_{it}'\beta + (\delta_i + x_{it}'\gamma) \, u_{it}

The slope at a quantile is :math:`\beta + \gamma \, Q_u`. With T periods its second term has a bias of order 1 / T,
which the half-panel jackknife removes (Dhaene and Jochmans 2015). The first term has none, and is left alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from robustreg.data.caveats import Caveat, caveat
from robustreg.data.order import is_named_like_time
from robustreg.data.sample import Sample, single_rows
from robustreg.quantile.marginal import Marginal, rule_of_thumb
from robustreg.quantile.moments import MomentFit, MomentProblems, Projection
from robustreg.quantile.problems import LADEstimate
from robustreg.quantile.refits import AnyFit
from robustreg.solvers.factors import Factors
from robustreg.solvers.whitening import cluster_sums

# benchmarks/validity_sections/distribution.py sets these thresholds.
#: The correction needs this many periods in a typical unit, and works from this many.
FEWEST_PERIODS = 4
ENOUGH_PERIODS = 6
#: The model is in doubt if more than this share of the fitted scales are not positive.
MOST_NOT_POSITIVE = 0.05
#: It is rejected if the share of residuals below the fit changes with a regressor by this many standard errors.
MISFIT = 3.0
#: In the standard errors, a fitted scale counts as at least this share of their median.
LEAST_SCALE = 0.1
#: A bias of this many standard errors adds a point and a half to an interval's misses.
MOST_BIAS = 0.35
#: A half lacks a direction of the regressors if it has less than this share of their variation along it.
NO_VARIATION = 1e-8


@dataclass(frozen=True, kw_only=True)
class LocationScaleEstimate(LADEstimate):
    is_corrected: bool
    n_not_positive: int
    location: NDArray
    scale: NDArray  # the slopes of the absolute residuals

    own_assumptions = "strictly exogenous regressors that move only the location and the scale of the response"

    def options_in_words(self) -> list[str]:
        return ["the location-scale model"] + ["the half-panel correction"] * self.is_corrected

    @property
    def tests_by_drop(self) -> bool:
        return False


class Stages:
    """The two regressions, on all of a panel or half of it."""

    def __init__(self, projection: Projection, y: NDArray) -> None:
        self.projection = projection
        self.location, fitted = projection.fit(y)
        self.resid = y - fitted
        self.scale, self.scales = projection.fit(np.abs(self.resid))
        self.is_positive = self.scales > 0
        if not self.is_positive.any():
            raise ValueError("the effects and the regressors fit the response exactly, so it has no scale")
        self.standardised = self.resid[self.is_positive] / self.scales[self.is_positive]
        self._weights = projection.weights[self.is_positive]
        self._bandwidth = rule_of_thumb(self.standardised, self._weights)

    def marginal(self, q: float) -> Marginal:
        """Of the standardised residuals."""
        return Marginal.of(self.standardised, q, self._weights, self._bandwidth)

    def spread(self, q: float) -> NDArray:
        """The second term of the slopes."""
        return self.scale * self.marginal(q).value

    @cached_property
    def location_influence(self) -> NDArray:
        """Of the first."""
        return self.projection.pulls * self.resid[:, None]

    def spread_influence(self, q: float) -> NDArray:
        """An error in the location moves the absolute residuals too, and either error the standardised ones."""
        projection, marginal = self.projection, self.marginal(q)
        influence = projection.pulls * (np.abs(self.resid) - self.scales)[:, None]
        influence -= self.location_influence @ ((projection.within.T * np.sign(self.resid)) @ projection.pulls)
        influence *= marginal.value
        scales = self.scales[self.is_positive]
        near = (
            marginal.shares * marginal.kernel / marginal.density / np.maximum(scales, LEAST_SCALE * np.median(scales))
        )
        on_quantile = (influence + self.location_influence) @ (near @ projection.within[self.is_positive])
        influence -= np.outer(on_quantile, self.scale)
        influence[self.is_positive] += np.outer(marginal.influence, self.scale)
        return influence


class LocationScaleProblems(MomentProblems):
    """The first absorbed factor that is not named like time gives the units."""

    estimate_class = LocationScaleEstimate

    def __init__(self, sample: Sample, is_corrected: bool, seed: int) -> None:
        super().__init__(sample, None, seed)
        self.is_corrected = is_corrected

    @cached_property
    def _units(self) -> tuple[NDArray, NDArray]:
        """Each row's unit, and its place in time: by a factor that is named like time, or else in the data."""
        absorbed = self.sample.absorbed
        assert absorbed is not None
        codes = {name: self.sample.used(each) for name, each in zip(absorbed.names, absorbed.codes)}
        units = [each for name, each in codes.items() if not is_named_like_time(name)] or list(codes.values())
        times = [each for name, each in codes.items() if is_named_like_time(name) and each is not units[0]]
        return units[0], times[0] if times else np.arange(len(self.y))

    @cached_property
    def _periods(self) -> float:
        """Of a typical observation's unit."""
        return float(np.median(np.bincount(self._units[0])[self._units[0]]))

    @cached_property
    def _halves(self) -> list[tuple[NDArray, Factors]]:
        """The rows of each, without any that are then alone in a level."""
        if not self.is_corrected:
            return []
        if self._periods < FEWEST_PERIODS:
            raise ValueError(
                f"the half-panel correction needs {FEWEST_PERIODS} periods, but a typical unit has {self._periods:g}: "
                "fit the median, or accept the bias with correct=False"
            )
        units, times = self._units
        order = np.lexsort((times, units))
        sizes = np.bincount(units)
        places = np.empty(len(order))
        places[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        # The middle period of an odd number goes to each half in turn.
        is_first = places < (sizes + np.arange(len(sizes)) % 2)[units] // 2

        factors = self.design.factors
        assert factors is not None
        halves = [np.flatnonzero(half & ~single_rows(factors.given, half)) for half in (is_first, ~is_first)]
        return [(rows, factors.take(rows)) for rows in halves]

    def _stages_under(self, weights: NDArray) -> list[Stages]:
        """Of the whole panel, and then of any halves."""
        z = self.design.z
        projections = [Projection(z, self.design.factors, weights)]
        projections += [Projection(z[rows], factors, weights[rows]) for rows, factors in self._halves]
        for half in projections[1:]:
            values, axes = np.linalg.eigh(half.gram)
            if values[0] < NO_VARIATION * weights.sum():
                space = self.design.space
                name = self.sample.names[int(np.abs(space.transform @ axes[:, 0] * space.size).argmax())]
                raise ValueError(
                    f"{name} does not vary within the units in one half of the periods, so the "
                    "half-panel jackknife cannot correct it: fit the median, or accept the bias with correct=False"
                )
        responses = [self.y, *(self.y[rows] for rows, _ in self._halves)]
        return list(map(Stages, projections, responses))

    @cached_property
    def _stages(self) -> list[Stages]:
        return self._stages_under(self.row_weights)

    def solve(self, q: float, neighbour: AnyFit | None = None) -> MomentFit:
        whole = self._stages[0]
        whitened = _slopes(self._stages, q)
        correction = self.design.z @ (whitened - whole.location - whole.spread(q))
        transform = self.design.space.transform
        details = {"is_corrected": self.is_corrected, "n_not_positive": int(np.sum(~whole.is_positive))}
        return self.moment_fit(
            q,
            whitened,
            whole.resid - whole.scales * whole.marginal(q).value - correction,
            influence=partial(self._influence, q),
            details=details | {"location": transform @ whole.location, "scale": transform @ whole.scale},
            caveats=self._check(q),
        )

    def reweighted(self, q: float, weights: NDArray) -> NDArray:
        return _slopes(self._stages_under(weights), q)

    def _influence(self, q: float) -> NDArray:
        whole, *halves = self._stages
        influence = whole.location_influence + (1 + bool(halves)) * whole.spread_influence(q)
        for half, (rows, _) in zip(halves, self._halves):
            influence[rows] -= half.spread_influence(q) / 2
        return influence

    def _check(self, q: float) -> list[Caveat]:
        whole, units = self._stages[0], self._units[0]
        caveats = []
        periods = self._effective_periods
        if q != 0.5 and (periods < ENOUGH_PERIODS or not self.is_corrected) and self._is_biased(q, periods):
            advice = "median" if self.is_corrected else "correct"
            caveats.append(caveat("few-periods", advice, each=periods))
        if np.mean(~whole.is_positive) > MOST_NOT_POSITIVE:
            caveats.append(caveat("scales-not-positive", share=np.mean(~whole.is_positive)))

        kept = whole.is_positive
        columns = whole.projection.within[kept] @ self.design.space.coordinates
        sums = cluster_sums(columns, units[kept], whole.marginal(q).influence)
        misfit = np.abs(sums.sum(axis=0)) > MISFIT * np.linalg.norm(sums - sums.mean(axis=0), axis=0)
        if misfit.any():
            caveats.append(caveat("not-location-scale", names=np.array(self.sample.names)[misfit].tolist()))
        return caveats

    @cached_property
    def _effective_periods(self) -> float:
        """Times one less the errors' autocorrelation, from which Nickell's bias is removed."""
        units, times = self._units
        order = np.lexsort((times, units))
        resid, follows = self._stages[0].resid[order], np.diff(units[order]) == 0
        within = (resid[1:] * resid[:-1])[follows].mean() / np.mean(resid**2)
        root = within + (1 + within) / max(self._periods - 1, 1)
        return float(self._periods * np.clip(1 - root, 1 / self._periods, 1))

    def _is_biased(self, q: float, periods: float) -> bool:
        """The bias is about the second term over the periods, or once corrected over their square."""
        transform = self.design.space.transform
        errors = np.linalg.norm(cluster_sums(self._influence(q), self._units[0]) @ transform.T, axis=0)
        bias = np.abs(transform @ self._stages[0].spread(q)) / periods ** (1 + self.is_corrected)
        return bool((bias > MOST_BIAS * errors).any())


def _slopes(stages: list[Stages], q: float) -> NDArray:
    whole, *halves = stages
    return np.asarray(
        whole.location + (1 + bool(halves)) * whole.spread(q) - sum(half.spread(q) for half in halves) / 2
    )
