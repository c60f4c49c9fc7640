"""The kernel covariance against the refits, on both sides of the rule in ``quantile/problems.py``."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats

import robustreg as rr
from validity_sections.trials import Case, Outcome, run_once

HEADER = ["design", "method", "rejects: one slope / all slopes", "warned", "rejects, not warned"]


def rows(rng, q, n, slopes=3, law=stats.t(3), first=None, power=0.0, weighted=False):  # noqa: B008
    """The response, the design and the model's options. Every slope is zero at the quantile q."""
    x = np.column_stack([np.ones(n), rng.standard_normal((n, slopes))])
    if first == "lognormal":
        x[:, 1] = np.exp(x[:, 1])
    elif first:
        x[:, 1] = np.arange(n) < first
    scale = np.exp(power * x[:, 1]) if first != "lognormal" else x[:, 1] ** power
    return (
        scale * (law.rvs(n, random_state=rng) - law.ppf(q)),
        x,
        {"weights": rng.lognormal(size=n) if weighted else None},
    )


def clustered(rng, q, count, size):
    groups = np.arange(count * size) // size
    draws = (rng.standard_normal((len(groups), 3)) + rng.standard_normal((count, 3))[groups]) / np.sqrt(2)
    return draws[:, 0], np.column_stack([np.ones(len(groups)), draws[:, 1:]]), {"groups": groups}


def panel(rng, q, units, periods, firms=0):
    """A staggered treatment and a normal regressor. The errors have the autocorrelation 0.7."""
    unit, period = np.divmod(np.arange(units * periods), periods)
    errors = rng.standard_t(5, (units, periods))
    for time in range(1, periods):
        errors[:, time] = 0.7 * errors[:, time - 1] + 0.7 * errors[:, time]
    x = np.column_stack([period >= rng.integers(1, 2 * periods, units)[unit], rng.standard_normal(len(unit))])
    second = rng.integers(firms, size=len(unit)) if firms else period
    return errors.ravel() + rng.standard_normal(units)[unit], x, {"absorb": [unit, second]}


@dataclass(frozen=True)
class Trial:
    draw: object
    q: float
    options: dict

    def fit(self, rng):
        y, x, given = self.draw(rng, self.q)
        return rr.QuantileRegression(y, x, **given).fit(self.q, rng=0, **self.options)

    def __call__(self, rng):
        res = self.fit(rng)
        slopes = np.eye(len(res.params))[int(res.effects == {}) :]
        return Outcome(
            (float(res.t_test(slopes[:1]).pvalue), float(np.squeeze(res.wald_test(slopes, scalar=True).pvalue)))
        )


def cases(design, draw, q=0.5, share=0.5, refits=False, **sizes):
    draw = partial(draw, **sizes)
    design = f"{design}, q = {q}"
    default = run_once(Trial(draw, q, {}).fit).cov_type
    found = [
        Case(design, "kernel" + " (the default)" * (default == "kernel"), Trial(draw, q, {"cov_type": "kernel"}), share)
    ]
    return found + [Case(design, "refits", Trial(draw, q, {"n_draws": 299}), share)] * refits


TABLES = {
    "The kernel covariance: independent observations": [
        *cases("n = 150", rows, n=150),
        *cases("n = 400", rows, n=400, refits=True),
        *cases("n = 400, normal errors", rows, n=400, law=stats.norm()),
        *cases("n = 400, Cauchy errors", rows, n=400, law=stats.cauchy()),
        *cases("n = 500, 20 slopes", rows, n=500, slopes=20, refits=True),
        *cases("n = 900, 20 slopes", rows, n=900, slopes=20),
        *cases("n = 500, error scale exp(x / 2)", rows, n=500, power=0.5, refits=True),
        *cases("n = 1,000", rows, n=1000),
        *cases("n = 1,000, Cauchy errors", rows, n=1000, law=stats.cauchy(), refits=True),
        *cases("n = 1,000, error scale exp(x / 2)", rows, n=1000, power=0.5),
        *cases("n = 1,500, 75 slopes", rows, n=1500, slopes=75, share=0.25),
        *cases("n = 3,000, 45 slopes", rows, 0.9, n=3000, slopes=45, share=0.25),
        *cases("n = 3,000, 10 slopes", rows, 0.9, n=3000, slopes=10, share=0.25, refits=True),
        *cases("n = 5,000, error scale exp(x)", rows, n=5000, power=1, refits=True, share=0.25),
        *cases("n = 500", rows, 0.9, n=500),
        *cases("n = 2,500", rows, 0.9, n=2500, refits=True),
        *cases("n = 2,500, lognormal errors", rows, 0.1, n=2500, law=stats.lognorm(1), refits=True),
        *cases("n = 2,500, lognormal errors", rows, 0.9, n=2500, law=stats.lognorm(1), refits=True),
        *cases("n = 1,300", rows, 0.9, n=1300, refits=True),
        *cases("n = 7,000", rows, 0.95, n=7000),
        *cases("n = 2,000, a dummy on 40 with e times the spread", rows, n=2000, first=40, power=1),
        *cases("n = 2,000, a dummy on 180 with e times the spread", rows, n=2000, first=180, power=1, refits=True),
        *cases("n = 2,000, lognormal x, error scale sqrt(x)", rows, n=2000, first="lognormal", power=0.5),
        *cases(
            "n = 20,000, lognormal x, error scale sqrt(x)", rows, n=20_000, first="lognormal", power=0.5, share=0.25
        ),
        *cases("n = 20,000, lognormal weights", rows, n=20_000, weighted=True, share=0.25),
    ],
    "The kernel covariance: clusters and panels": [
        *cases("20 clusters of 20", clustered, count=20, size=20),
        *cases("60 clusters of 10", clustered, count=60, size=10),
        *cases("200 clusters of 15", clustered, 0.9, count=200, size=15),
        *cases("30 units by 8 periods", panel, units=30, periods=8, share=0.25),
        *cases("100 units by 8 periods", panel, units=100, periods=8, share=0.25),
        *cases("250 units by 4 periods", panel, units=250, periods=4, share=0.25),
        *cases("500 units by 8 periods", panel, 0.75, units=500, periods=8, share=0.25),
        *cases("200 units by 10, and 120 firms", panel, units=200, periods=10, firms=120, share=0.25),
    ],
}
