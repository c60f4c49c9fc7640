"""Absorbed unit and period effects. The errors are an AR(1) with the root 0.7 within each unit."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

import robustreg as rr
from validity_sections.trials import Case, Outcome

#: Fewer draws than the default, for time. They make a standard error noisier, which can only raise a rejection rate.
DRAWS = {"n_draws": 60, "rng": 0}


def serial_errors(rng, units, periods):
    errors = rng.standard_normal((units, periods))
    for t in range(1, periods):
        errors[:, t] = 0.7 * errors[:, t - 1] + 0.51**0.5 * errors[:, t]
    return errors.ravel()


@dataclass(frozen=True)
class Staggered:
    """Half of the units are treated from a random date on, with no effect. Each unit has its own spread."""

    units: int
    model: type
    options: dict = field(default_factory=dict)
    periods: int = 8

    def __call__(self, rng):
        unit, period = np.divmod(np.arange(self.units * self.periods), self.periods)
        treated = (unit < self.units / 2) & (period >= rng.integers(2, self.periods - 1, self.units)[unit])
        y = rng.lognormal(0, 0.4, self.units)[unit] * serial_errors(rng, self.units, self.periods)
        res = self.model(y, treated, absorb=[unit, period]).fit(**self.options)
        false_null = res.t_test(([[1]], -3 / np.sqrt(self.units))).pvalue
        return Outcome((res.pvalues[0],), float(false_null))


@dataclass(frozen=True)
class Spread:
    """The regressor, uniform from 0 to 2, widens the errors, so its true slope changes with the quantile."""

    units: int
    periods: int
    q: float
    widening: float

    def __call__(self, rng):
        unit = np.arange(self.units * self.periods) // self.periods
        x = rng.uniform(0, 2, len(unit))
        y = (1 + self.widening * x) * serial_errors(rng, self.units, self.periods)
        res = rr.LADAnova(y, x, absorb=unit).fit(self.q, **DRAWS)
        return Outcome((float(res.t_test(([[1]], special.ndtri(self.q) * self.widening)).pvalue),))


@dataclass(frozen=True)
class Instrumented:
    """The instrument is as persistent as the errors, and the endogenous regressor shares them."""

    units: int
    options: dict

    def __call__(self, rng):
        unit, period = np.divmod(np.arange(self.units * 6), 6)
        z, shared, own = (serial_errors(rng, self.units, 6) for _ in range(3))
        y = shared + rng.standard_t(3, len(unit)) / 2
        res = rr.TwoStageHuber(y, z + (shared + own) / 2, z, absorb=[unit, period]).fit(**self.options)
        return Outcome((res.pvalues[0], res.anderson_rubin(0).pvalue))


@dataclass(frozen=True)
class Crossed:
    """Each observation has a random level of two factors. The errors are independent, also of any lognormal weights."""

    n: int
    levels: tuple[int, int]
    model: type
    options: dict
    log_sd: float

    def __call__(self, rng):
        absorb = [rng.integers(count, size=self.n) for count in self.levels]
        weights = rng.lognormal(0, self.log_sd, self.n) if self.log_sd else None
        y, *x = rng.standard_normal((4, self.n))
        res = self.model(y, np.transpose(x), absorb=absorb, weights=weights).fit(**self.options)
        return Outcome(tuple(res.pvalues))


CROSSED = {
    "least squares": (rr.HuberRegression, {"method": "ls"}),
    "Huber": (rr.HuberRegression, {}),
    "median, cov_type=kernel": (rr.QuantileRegression, {"cov_type": "kernel"}),
}


def staggered(units):
    design = f"{units} units, 8 periods"
    return [
        Case(design, "median", Staggered(units, rr.LADAnova, DRAWS), share=0.5 if units < 500 else 0.2),
        Case(design, "median, cov_type=cluster", Staggered(units, rr.LADAnova, {"cov_type": "cluster"}), share=0.5),
        Case(design, "Huber", Staggered(units, rr.TwoStageHuber), share=0.5),
    ]


SHORT = [
    (100, 3, 0.5, 0.5),
    (100, 8, 0.55, 0.5),
    (30, 8, 0.62, 0.5),
    (50, 8, 0.75, 0.1),
    (100, 8, 0.75, 0.5),
    (20, 40, 0.9, 0.5),
    (20, 40, 0.9, 0),
]

TABLES = {
    "A staggered treatment with absorbed unit and period effects": [
        case for units in (20, 50, 500) for case in staggered(units)
    ],
    "Quantiles with absorbed unit effects": [
        Case(
            f"{units} units, {periods} periods, spread 1 + {widening:g} x",
            f"q={q}",
            Spread(units, periods, q, widening),
            share=0.25,
        )
        for units, periods, q, widening in SHORT
    ],
    "A second factor with many levels: three slopes": [
        Case(
            f"n = {n:,}, {levels[0]} by {levels[1]} levels" + ", lognormal weights" * log_sd,
            method,
            Crossed(n, levels, *CROSSED[method], log_sd),
            share=0.2,
        )
        for n, levels in ((2000, (300, 280)), (2000, (200, 30)))
        for log_sd in (0, 1)
        for method in CROSSED
    ],
    "An instrument with absorbed effects: the t test / Anderson and Rubin's": [
        Case("50 units, 6 periods", stage, Instrumented(50, {"second_stage": stage}), share=0.25)
        for stage in ("plug-in", "moment")
    ],
}
