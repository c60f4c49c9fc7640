"""Unconditional quantiles, decompositions and the location-scale model. A rejection is an interval that misses."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import signal, stats

import robustreg as rr
from validity_sections.trials import Case, Outcome

HEADER = ["design", "method", "misses", "warned", "misses, not warned", "bias, in standard deviations"]
QUANTILES = [0.1, 0.5, 0.9]
POPULATION = 2_000_000
SHIFT = 0.05


def misses(ends, truth):
    """As p-values: 0 for an interval that misses, and else 1."""
    ends = np.reshape(ends, (-1, 2))
    return 1.0 - ((ends[:, 0] > truth) | (ends[:, 1] < truth))


@dataclass(frozen=True)
class Wages:
    """The response is x + (1 + x / 4) e, for a uniform x. Clusters share half of both variances."""

    n: int
    clusters: int = 0
    skewed: bool = False
    weighted: bool = False

    def draw(self, rng, n, clusters, shift=0.0):
        normal = rng.standard_normal((2, n))
        groups = np.arange(n) % clusters if clusters else None
        if clusters:
            normal = (normal + rng.standard_normal((2, clusters))[:, groups]) / np.sqrt(2)
        x = 4 * stats.norm.cdf(normal[0]) - 2 + shift
        error = np.exp(0.7 * normal[1]) - 1 if self.skewed else normal[1]
        weights = rng.uniform(0.2, 2, n) if self.weighted else np.ones(n)
        return pd.DataFrame({"y": x + (1 + x / 4) * error, "x": x, "g": groups, "w": weights})

    @property
    def options(self):
        return {"groups": "g" if self.clusters else None, "weights": "w" if self.weighted else None}

    @cache  # noqa: B019
    def quantiles(self, shift):
        return self.draw(np.random.default_rng(0), POPULATION, 0, shift).y.quantile(QUANTILES).to_numpy()

    @cache  # noqa: B019
    def projected(self):
        """The limit of the least-squares slopes, which is near the effect of a shift but not equal to it."""
        data = self.draw(np.random.default_rng(0), POPULATION, 0)
        densities = 0.01 / (
            data.y.quantile(np.add(QUANTILES, 0.005)).to_numpy()
            - data.y.quantile(np.subtract(QUANTILES, 0.005)).to_numpy()
        )
        return (
            np.array([np.cov(data.x, data.y > value)[0, 1] for value in self.quantiles(0)]) / data.x.var() / densities
        )


class Unconditional(Wages):
    def __call__(self, rng):
        res = rr.UnconditionalQuantile.from_formula("y ~ x", self.draw(rng, self.n, self.clusters), **self.options).fit(
            QUANTILES
        )
        pointwise, uniform = (misses(res.conf_int(uniform=each).loc["x"], self.projected()) for each in (False, True))
        return Outcome((*pointwise, uniform.min()), error=res.params.loc["x", 0.9] - self.projected()[2])


@dataclass(frozen=True)
class Decomposed(Wages):
    """The second group's x is shifted, and its response raised by 0.3."""

    shift: float = 0.15

    def __call__(self, rng):
        first, second = (self.draw(rng, self.n, self.clusters, shift) for shift in (0, self.shift))
        data = pd.concat([first.assign(by=0), second.assign(by=1, y=second.y + 0.3)], ignore_index=True)
        res = rr.decompose("y ~ x", data, "by", QUANTILES, **self.options)
        composition = self.quantiles(self.shift) - self.quantiles(0)
        truth = np.column_stack([composition + 0.3, composition, np.full(3, 0.3)]).ravel()
        pointwise, uniform = (
            misses(res.tidy(uniform=each)[["lower", "upper"]], truth).reshape(3, 3) for each in (False, True)
        )
        return Outcome(
            (*pointwise[1:, 1:].T.ravel(), *uniform[:, 1:].min(axis=0)), error=res.params.iloc[2, 1] - composition[2]
        )


@dataclass(frozen=True)
class Panel:
    """The response is the unit's effect plus x + (1 + x) e, for a uniform x on (0, 1) that is higher in some units."""

    units: int
    periods: int
    root: float = 0.0
    correct: bool = True
    unbalanced: bool = False  # and with weights and period effects
    kind: str = "normal"

    def __call__(self, rng):
        unit, year = np.divmod(np.arange(self.units * self.periods), self.periods)
        effect = rng.random(self.units)[unit]
        x = (effect + 3 * rng.random(len(unit))) / 2
        noise = signal.lfilter(
            [np.sqrt(1 - self.root**2)], [1, -self.root], rng.standard_normal((self.units, self.periods + 20))
        )
        error = noise[:, 20:].ravel()
        law = stats.t(5) if self.kind == "t5" else stats.norm()
        error = law.ppf(stats.norm.cdf(error))
        truth = 1 + law.ppf(QUANTILES)
        y = effect + x + (1 + x) * error
        if self.kind == "upper tail only":
            y, truth = effect + error + 3 * x * np.maximum(error - 0.5, 0), 3 * np.maximum(law.ppf(QUANTILES) - 0.5, 0)
        data = pd.DataFrame({"y": y, "x": x, "unit": unit, "year": year, "w": rng.uniform(0.5, 2, self.units)[unit]})
        data = data[(unit % 2 == 0) | (year < 2)] if self.kind == "short" else data
        given = {"absorb": "unit"}
        if self.unbalanced:
            data, given = data[rng.random(len(data)) < 0.8], {"absorb": ["unit", "year"], "weights": "w"}
        res = rr.QuantileRegression.from_formula("y ~ x", data, **given).fit(
            QUANTILES, method="location-scale", correct=self.correct
        )
        pointwise, uniform = (misses(res.conf_int(uniform=each).loc["x"], truth) for each in (False, True))
        return Outcome((*pointwise, uniform.min()), error=res.params.loc["x", 0.9] - truth[2])


def cases(method, share, designs):
    return [Case(design, method, trial, share) for design, trial in designs.items()]


TABLES = {
    "Unconditional quantiles: at q = 0.1, 0.5 and 0.9, and the uniform band": cases(
        "UnconditionalQuantile",
        0.5,
        {
            "n = 300": Unconditional(300),
            "n = 2,000": Unconditional(2000),
            "n = 2,000, skewed errors, weights": Unconditional(2000, skewed=True, weighted=True),
            "50 clusters of 20": Unconditional(1000, 50),
            "15 clusters of 40": Unconditional(600, 15),
        },
    ),
    "Decompositions: the composition at q = 0.5 and 0.9, the structure at both, and their two uniform bands": cases(
        "decompose",
        0.25,
        {
            "200 in each group": Decomposed(200),
            "1,000 in each, skewed errors, weights": Decomposed(1000, skewed=True, weighted=True),
            "500 in each, with the same regressors' distribution": Decomposed(500, shift=0),
            "500 in each, 50 clusters": Decomposed(500, 50),
            "500 in each, 10 clusters": Decomposed(500, 10),
            "60 in each": Decomposed(60),
        },
    ),
    "The location-scale model: at q = 0.1, 0.5 and 0.9, and the uniform band": cases(
        "location-scale",
        0.25,
        {
            "200 x 8": Panel(200, 8),
            "200 x 8, not corrected": Panel(200, 8, correct=False),
            "200 x 8, autocorrelation 0.5": Panel(200, 8, root=0.5),
            "200 x 20": Panel(200, 20),
            "1,000 x 8": Panel(1000, 8),
            "200 x 12, unbalanced, weights, two factors": Panel(200, 12, unbalanced=True),
            "400 x 10, half of the units with 2 periods": Panel(400, 10, kind="short"),
            "200 x 8, t5 errors": Panel(200, 8, kind="t5"),
            "40 x 10": Panel(40, 10),
            "500 x 4": Panel(500, 4),
            "200 x 10, x moves only the upper tail": Panel(200, 10, kind="upper tail only"),
        },
    ),
}
