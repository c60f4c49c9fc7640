"""Censored responses and survival times. It sets the thresholds of the warnings in ``quantile/censoring.py``."""

import contextlib
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import stats

import robustreg as rr
from validity_sections.trials import DRAWS, Case, Outcome

HEADER = ["design", "method", "rejects", "warned", "rejects, not warned", "bias, in standard deviations"]
SLOPES = np.array([1.0, 0.5])


@dataclass(frozen=True)
class Censored:
    """The latent response is x1 + x2 / 2 plus an error. `share` of it is censored, in the way that `kind` names."""

    kind: str
    share: float
    q: float = 0.5
    n: int = 400
    spread: float = 0.0  # the error's scale is 1 + spread * x1
    clusters: int = 0
    signal: float = 1.0  # multiplies the slopes
    binary: float = 0  # if x2 is a dummy, the share of the observations that have it

    def latent(self, rng, n):
        groups = np.arange(n) % self.clusters if self.clusters else None

        def normal():
            own = rng.standard_normal(n)
            return own if groups is None else (own + rng.standard_normal(self.clusters)[groups]) / np.sqrt(2)

        x1 = np.sqrt(12) * (stats.norm.cdf(normal()) - 0.5) if self.spread else normal()
        x2 = 1.0 * (np.arange(n) % 100 < 100 * self.binary) if self.binary else rng.standard_normal(n)
        x = np.column_stack([np.ones(n), x1, x2])
        return self.signal * x[:, 1:] @ SLOPES + (1 + self.spread * x1) * normal(), x, groups

    def __call__(self, rng):
        y, x, groups = self.latent(rng, self.n)
        low, high, limits, shift = cut_points(self)
        if self.kind == "floor":
            y, options = np.maximum(y, low), {"censored": (low, None)}
        elif self.kind == "floor and ceiling":
            y, options = np.clip(y, *limits), {"censored": limits}
        else:
            ends = np.full(self.n, high)
            if self.kind == "random dropout":
                ends = shift + 2 * rng.standard_normal(self.n)
            y, options = np.minimum(y, ends), {"event": y <= ends}

        res = rr.QuantileRegression(y, x, groups=groups, **options).fit(self.q, **DRAWS)
        truth = self.signal * SLOPES + [self.spread * stats.norm.ppf(self.q), 0]
        if np.isnan(res.bse).all():
            return Outcome((np.nan,) * 3)
        each = np.eye(3)[1:]
        known = ~np.isnan(res.bse[1:])
        single = [res.t_test((row, value)).pvalue if ok else np.nan for row, value, ok in zip(each, truth, known)]
        joint = np.nan
        with contextlib.suppress(ValueError):  # a slope is not identified, or the covariance is singular
            joint = res.test((each, truth)).pvalue
        return Outcome((*map(float, single), joint), error=res.params[1] - truth[0])


@cache
def cut_points(trial):
    """The floor, the ceiling, the two together, and the mean time of dropout, that censor the trial's share."""
    rng = np.random.default_rng(0)
    share = trial.share
    population = replace(trial, clusters=0).latent(rng, 200_000)[0]
    low, high, *both = np.quantile(population, [share, 1 - share, share / 2, 1 - share / 2])
    return low, high, tuple(both), np.quantile(population - 2 * rng.standard_normal(len(population)), 1 - share)


def case(kind, share, samples=0.25, **design):
    trial = Censored(kind, share, **design)
    words = [f"{share:.0%} by {kind}", f"q = {trial.q:g}"]
    words += [f"n = {trial.n:,}"] * (trial.n != 400) + ["unequal spread"] * bool(trial.spread)
    words += [f"{trial.clusters} clusters"] * bool(trial.clusters) + [f"a dummy on {trial.binary:.0%}"] * bool(
        trial.binary
    )
    words += [f"slopes times {trial.signal:g}"] * (trial.signal != 1)
    return Case(", ".join(words), "censored=" if "floor" in kind else "event=", trial, share=samples)


VARIANTS = ({}, {"spread": 0.3}, {"clusters": 40})

TABLES = {
    "Censored responses: each slope, and both together": [
        *(
            case(kind, share, 0.5, **more)
            for kind in ("floor", "random dropout")
            for share in (0.2, 0.5)
            for more in VARIANTS
        ),
        case("floor", 0.35, q=0.75, spread=0.3),
        case("floor", 0.35, clusters=12),
        case("floor", 0.35, n=100),
        case("floor", 0.35, binary=0.25),
        case("floor and ceiling", 0.4),
        case("end of study", 0.35),
        case("random dropout", 0.35, q=0.25, spread=0.3),
        case("random dropout", 0.35, clusters=12),
        case("random dropout", 0.35, n=100),
        case("random dropout", 0.4, n=200, binary=0.06),
    ],
    "Quantiles that are barely identified, or not at all": [
        case("floor", 0.5, q=0.25),
        case("floor", 0.5, q=0.1),
        case("floor", 0.8),
        case("floor", 0.9),
        case("floor", 0.5, signal=0.2),
        case("floor", 0.6, signal=0.2),
        case("floor", 0.5, signal=0),
        case("floor", 0.7, signal=0),
        case("floor", 0.7, n=100),
        case("floor", 0.55, signal=0.3, binary=0.25),
        case("floor", 0.55, signal=0.1, n=2000),
        case("end of study", 0.5, q=0.75),
        case("end of study", 0.5, q=0.9),
        case("end of study", 0.8),
        case("end of study", 0.5, signal=0.2),
        case("end of study", 0.4, signal=0.2),
        case("end of study", 0.5, signal=0),
        case("end of study", 0.4, signal=0.5, binary=0.25),
        case("random dropout", 0.7, q=0.9),
        case("random dropout", 0.7, q=0.75, n=100),
    ],
}
