r"""Quantiles of a panel from its location and scale (Machado and Santos Silva 2019).

.. math:: y_{it} = \alpha_i + x_{it}'\beta + (\delta_i + x_{it}'\gamma) \, u_{it}

The slope at a quantile is :math:`\beta + \gamma \, Q_u`. With T periods its second term has a bias of order 1 / T,
which the half-panel jackknife removes (Dhaene and Jochmans 2015). The first term has none, and is left alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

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
#: It is rejected if a regressor moves one of these quantiles of the standardised residuals by so many standard errors.
MISFIT = 2.8
CHECKED_QUANTILES = (0.25, 0.5, 0.75)
#: A standard deviation of the regressor must also move the standardised residuals' quantile by this much.
LEAST_MISFIT = 0.02
#: In the standard errors, a fitted scale counts as at least this share of their median.
LEAST_SCALE = 0.1
#: A bias of this many standard errors adds a point and a half to an interval's misses.
MOST_BIAS = 0.35
#: A half lacks a direction of the regressors if it has less than this share of their variation along it.
NO_VARIATION = 1e-8


@dataclass(frozen=True, kw_only=True)
class LocationScaleEstimate(LADEstimate):
    is_corrected: bool
    ordering: str  # of the periods, in words
    n_not_positive: int
    location: NDArray
    scale: NDArray  # the slopes of the absolute residuals

    own_assumptions = "strictly exogenous regressors that move only the location and the scale of the response"

    @property
    def estimator_name(self) -> str:
        return "Location-scale quantile regression (Machado and Santos Silva 2019)"

    def options_in_words(self) -> list[str]:
        return ["the half-panel correction"] * self.is_corrected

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

    @cached_property
    def scale_influence(self) -> NDArray:
        """An error in the location moves the absolute residuals too."""
        projection = self.projection
        influence = projection.pulls * (np.abs(self.resid) - self.scales)[:, None]
        return influence - self.location_influence @ ((projection.within.T * np.sign(self.resid)) @ projection.pulls)

    def spread_influence(self, q: float) -> NDArray:
        """Of the second term."""
        marginal = self.marginal(q)
        on_quantile = self._moments(marginal, np.ones((len(self.standardised), 1)))
        return marginal.value * self.scale_influence + on_quantile * self.scale

    def misfit_influence(self, q: float) -> NDArray:
        """Terms that sum to the covariance of each regressor with the standardised residuals' quantile."""
        return self._moments(self.marginal(q), self.projection.within[self.is_positive])

    def _moments(self, marginal: Marginal, columns: NDArray) -> NDArray:
        """The quantile's influence times some columns, less what errors in the location and the scale do to that."""
        scales = self.scales[self.is_positive]
        near = (
            marginal.shares * marginal.kernel / marginal.density / np.maximum(scales, LEAST_SCALE * np.median(scales))
        )
        slopes = (self.projection.within[self.is_positive].T * near) @ columns
        terms = -(self.location_influence + marginal.value * self.scale_influence) @ slopes
        terms[self.is_positive] += columns * marginal.influence[:, None]
        return np.asarray(terms)


class Part(NamedTuple):
    """Some rows of the panel, and the multiple of their second term in the estimate."""

    rows: NDArray | slice
    factors: Factors
    multiple: float


class Layout(NamedTuple):
    """Of a panel."""

    units: NDArray
    order: NDArray  # by unit, and then by time
    words: str


class LocationScaleProblems(MomentProblems):
    """For a sample that has absorbed factors."""

    estimate_class = LocationScaleEstimate

    def __init__(self, sample: Sample, is_corrected: bool, seed: int) -> None:
        super().__init__(sample, None, seed)
        self.is_corrected = is_corrected

    @cached_property
    def _layout(self) -> Layout:
        """The units are the largest factor not named like time. The periods are one that no unit repeats."""
        absorbed = self.sample.absorbed
        assert absorbed is not None
        codes = {name: self.sample.used(each) for name, each in zip(absorbed.names, absorbed.codes)}
        unit = max(codes, key=lambda name: (not is_named_like_time(name), codes[name].max()))
        units = codes.pop(unit)
        times = [
            name for name in codes if len(np.unique(units * (codes[name].max() + 1.0) + codes[name])) == len(units)
        ]
        time = max(times, key=is_named_like_time, default=None)
        order = np.lexsort((np.arange(len(units)) if time is None else codes[time], units))
        return Layout(
            units, order, f"Each {unit}'s periods are ordered " + (f"by {time}." if time else "as in the data.")
        )

    @cached_property
    def _sizes(self) -> NDArray:
        """The periods of each row's unit."""
        return np.bincount(self._layout.units)[self._layout.units]

    @cached_property
    def _parts(self) -> list[Part]:
        """The whole panel comes first. A unit that is too short to halve informs only the location."""
        factors = self.design.factors
        assert factors is not None
        if not self.is_corrected:
            return [Part(slice(None), factors, 1)]
        is_long = self._sizes >= FEWEST_PERIODS
        if is_long.mean() < 0.5:
            raise ValueError(
                f"the half-panel correction needs {FEWEST_PERIODS} periods, but a typical unit has "
                f"{np.median(self._sizes):g}: fit the median by the default method, or use correct=False"
            )
        units, order, _ = self._layout
        places = np.empty(len(order))
        places[order] = np.arange(len(order)) - np.searchsorted(units[order], units[order])
        # The middle period of an odd number goes to each half in turn.
        is_first = places < (self._sizes + units % 2) // 2

        def part(chosen: NDArray, multiple: float) -> Part:
            rows = np.flatnonzero(chosen & ~single_rows(factors.given, chosen))
            return Part(rows, factors.take(rows), multiple)

        whole = [Part(slice(None), factors, 2)] if is_long.all() else [Part(slice(None), factors, 0), part(is_long, 2)]
        return [*whole, part(is_long & is_first, -0.5), part(is_long & ~is_first, -0.5)]

    def _stages_under(self, weights: NDArray) -> list[Stages]:
        """Of each part."""
        stages = []
        for part in self._parts:
            projection = Projection(self.design.z[part.rows], part.factors, weights[part.rows])
            values, axes = np.linalg.eigh(projection.gram)
            if values[0] < NO_VARIATION * weights.sum():
                space = self.design.space
                name = self.sample.names[int(np.abs(space.transform @ axes[:, 0] * space.size).argmax())]
                raise ValueError(
                    f"{name} does not vary within the units in one half of the periods, so the half-panel jackknife "
                    "cannot correct it: put period effects in absorb=, or else accept the bias with correct=False"
                )
            stages.append(Stages(projection, self.y[part.rows]))
        return stages

    @cached_property
    def _stages(self) -> list[Stages]:
        return self._stages_under(self.row_weights)

    def _slopes(self, stages: list[Stages], q: float) -> NDArray:
        return stages[0].location + sum(part.multiple * each.spread(q) for part, each in zip(self._parts, stages))

    def solve(self, q: float, neighbour: AnyFit | None = None) -> MomentFit:
        whole = self._stages[0]
        whitened = self._slopes(self._stages, q)
        correction = self.design.z @ (whitened - whole.location - whole.spread(q))
        transform = self.design.space.transform
        details = {
            "is_corrected": self.is_corrected,
            "ordering": self._layout.words,
            "n_not_positive": int(np.sum(~whole.is_positive)),
            "location": transform @ whole.location,
            "scale": transform @ whole.scale,
        }
        resid = whole.resid - whole.scales * whole.marginal(q).value - correction
        return self.moment_fit(
            q, whitened, resid, influence=partial(self._influence, q), details=details, caveats=self._check(q)
        )

    def reweighted(self, q: float, weights: NDArray) -> NDArray:
        return self._slopes(self._stages_under(weights), q)

    def _influence(self, q: float) -> NDArray:
        influence = self._stages[0].location_influence.copy()
        for part, stages in zip(self._parts, self._stages):
            influence[part.rows] += part.multiple * stages.spread_influence(q)
        return influence

    def _check(self, q: float) -> list[Caveat]:
        caveats = []
        periods = self._effective_periods
        if q != 0.5 and (periods < ENOUGH_PERIODS or not self.is_corrected) and self._is_biased(q, periods):
            caveats.append(caveat("few-periods", "median" if self.is_corrected else "correct", each=periods))
        not_positive = np.mean(~self._stages[0].is_positive)
        if not_positive > MOST_NOT_POSITIVE:
            caveats.append(caveat("scales-not-positive", share=not_positive))
        names = np.array(self.sample.names)[self._misfits].tolist()
        return caveats + [caveat("not-location-scale", names=names)] * bool(names)

    @cached_property
    def _misfits(self) -> NDArray:
        """Whether each regressor moves a quantile of the standardised residuals, beyond the bias of a short panel."""
        coordinates = self.design.space.coordinates
        part, whole = max(zip(self._parts, self._stages), key=lambda pair: pair[0].multiple)  # without short units
        sizes = np.linalg.norm(coordinates, axis=0)
        widening = np.abs(whole.scale @ coordinates) / sizes / whole.scales.mean()  # by a standard deviation of each
        chance = MISFIT + np.log(len(sizes)) / MISFIT  # many regressors give chance more tries
        found = np.zeros(len(sizes), dtype=bool)
        for q in CHECKED_QUANTILES:
            sums = cluster_sums(whole.misfit_influence(q) @ coordinates, self._layout.units[part.rows])
            bias = sizes * (
                LEAST_MISFIT + widening * abs(whole.marginal(q).value) * np.mean(2 / self._sizes[part.rows])
            )
            noise = np.linalg.norm(sums - sums.mean(axis=0), axis=0)
            found |= np.abs(sums.sum(axis=0)) > np.maximum(chance * noise, bias)
        return found

    @cached_property
    def _effective_periods(self) -> float:
        """An average that short units weigh on, times one less the errors' autocorrelation without Nickell's bias."""
        units, order, _ = self._layout
        sizes = self._sizes[self._sizes >= FEWEST_PERIODS] if self.is_corrected else self._sizes
        periods = np.mean(sizes**-2.0) ** -0.5
        resid, follows = self._stages[0].resid[order], np.diff(units[order]) == 0
        within = (resid[1:] * resid[:-1])[follows].mean() / np.mean(resid**2)
        root = within + (1 + within) / max(self._sizes.mean() - 1, 1)
        return float(periods * np.clip(1 - root, 1 / periods, 1))

    def _is_biased(self, q: float, periods: float) -> bool:
        """The bias is about the second term over the periods, or once corrected twice it over their square."""
        transform = self.design.space.transform
        errors = np.linalg.norm(cluster_sums(self._influence(q), self._layout.units) @ transform.T, axis=0)
        spread = np.abs(transform @ (self._slopes(self._stages, q) - self._stages[0].location))
        bias = 2 * spread / periods**2 if self.is_corrected else spread / periods
        return bool((bias > MOST_BIAS * errors).any())
