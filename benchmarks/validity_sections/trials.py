"""What the sections share: a case, its row of the table, and the regression trial."""

from harness import percent, simulate

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

import robustreg as rr

ALPHA = 0.05
#: Fewer draws than the default, for time. They make a standard error noisier, which can only raise a rejection rate.
DRAWS = {"n_draws": 299, "rng": 0}
HEADER = ["design", "method", "rejects", "warned", "rejects, not warned", "power"]


class Outcome(NamedTuple):
    """Of one sample: the p-value of each true null, and that of a false one. NaN is no rejection."""

    true_nulls: tuple[float, ...]
    false_null: float = np.nan
    error: float = np.nan  # of the first slope's estimate, in a section that reports its bias


@dataclass(frozen=True)
class Case:
    """A row of a table. The samples depend on `design` alone, so its methods see the same ones."""

    design: str
    method: str
    trial: Callable[[np.random.Generator], Outcome] = field(compare=False)
    share: float = 1  # of the usual number of samples

    def __repr__(self):
        return self.design


def _watched(rng, case):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rr.RobustregWarning)
        outcome = case.trial(rng)
    warned = any(issubclass(warning.category, rr.RobustregWarning) for warning in caught)
    return [warned, outcome.false_null, outcome.error, *outcome.true_nulls]


def run_once(work):
    """On one sample, without its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return work(np.random.default_rng(0))


def run(case, settings):
    """The case's row, in percent."""
    results = simulate(_watched, settings, case, share=case.share)
    warned = results[:, 0] == 1
    false_null = results[:, 1]
    rejects = results[:, 3:] <= ALPHA
    silent = rejects & ~warned[:, None]
    power = "" if np.isnan(false_null).all() else percent(np.mean(false_null <= ALPHA))
    errors = results[np.isfinite(results[:, 2]), 2]
    last = f"{errors.mean() / errors.std():z.2f}" if len(errors) > 1 and not power else power
    return [case.design, case.method, percent(rejects.mean(0)), percent(warned.mean()), percent(silent.mean(0)), last]


class Data(NamedTuple):
    """A regression whose slopes are all zero. Column 0 is the constant."""

    x: np.ndarray
    y: np.ndarray
    groups: Any = None
    weights: Any = None


@dataclass(frozen=True)
class Regression:
    """Tests the first slope, and the first two together by ``test``. The power is against a first slope of `effect`."""

    draw: Callable[[np.random.Generator], Data]
    model: type
    effect: float
    options: dict = field(default_factory=dict)

    def __call__(self, rng):
        data = self.draw(rng)
        extras = {name: getattr(data, name) for name in ("groups", "weights") if getattr(data, name) is not None}
        draws = DRAWS if self.model is rr.LADAnova and "cov_type" not in self.options else {}
        res = self.model(data.y, data.x, **extras).fit(**self.options | draws)

        slopes = np.eye(data.x.shape[1])[1:3]
        # The models are equivariant, so testing -effect here is testing zero where the slope is effect.
        shifted = res.t_test((slopes[:1], -self.effect)).pvalue
        return Outcome((res.pvalues[1], res.test(slopes).pvalue), float(shifted))


@dataclass(frozen=True)
class SignTest:
    """The sign test of all the true coefficients. Each projected test and interval rejects less often than it."""

    draw: Callable[[np.random.Generator], Data]
    effect: float
    options: dict = field(default_factory=dict)
    intercept: float = 0.0

    def __call__(self, rng):
        data = self.draw(rng)
        # The test of a whole vector needs no estimate, so the walk gets the least budget.
        res = rr.SignRegression(data.y, data.x).fit(**self.options | DRAWS | {"rng": rng, "max_tiles": 1})
        each = np.eye(data.x.shape[1])
        truth = self.intercept * each[0]
        return Outcome((res.test((each, truth)).pvalue,), res.test((each, truth - self.effect * each[1])).pvalue)


MODELS = {"LAD": rr.LADAnova, "Huber": rr.TwoStageHuber, "rank": rr.RankOneStep}


def regressions(design, draw, effect, models=tuple(MODELS), **options):
    """A case for each of the models, with the same options."""
    shown = "".join(f", {name}={value}" for name, value in options.items())
    return [Case(design, name + shown, Regression(draw, MODELS[name], effect, options)) for name in models]
