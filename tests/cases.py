"""Data sets, and the list of models that the contract tests run through."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import robustreg as rr


def small():
    return pd.DataFrame(
        {
            "x": np.arange(1.0, 13),
            "y": [2.7, 4.8, 7.4, 8.7, 11.6, 12.5, 15.2, 30.0, 18.9, 21.3, 22.4, 25.7],
            "g": list("abc" * 4),
            "z": [2, 1, 4, 3, 6, 5, 8, 7, 10, 9, 12, 11],
            "z0": [1, -1, -1, 1] * 3,
            "A": list("aaaaaabbbbbb"),
            "B": list("uuuvvvuuuuuu"),
        }
    )


def medium(n=60, seed=0):
    """Values that float32 and small integer types hold exactly."""
    rng = np.random.default_rng(seed)
    x, g = rng.permutation(n) + 1.0, rng.choice(list("ab"), n)
    y = (1 + 0.05 * x + (g == "b") + rng.standard_t(3, n)).astype(np.float32).astype(float)
    return pd.DataFrame({"y": y, "x": x, "g": g.astype(object), "v": rng.standard_normal(n)})


def dataset(name):
    if name in ("mroz", "card"):
        return pd.read_csv(Path(__file__).parent / "reference" / f"{name}.csv")
    return getattr(sm.datasets, name).load_pandas().data


@dataclass
class Case:
    model: type
    options: dict = field(default_factory=dict)
    fit_options: dict = field(default_factory=dict)
    extras: tuple = ()  # which of weights and groups it takes
    covariance: bool = True

    @property
    def draws(self):
        return "rng" in self.fit_options

    def build(self, formula="y ~ x + g", data=None, **options):
        return self.model.from_formula(formula, medium() if data is None else data, **self.options | options)

    def fit(self, formula="y ~ x + g", data=None, **options):
        return self.build(formula, data, **options).fit(**self.fit_options)

    def arrays(self, y, x, **options):
        return self.model(y, x, **self.options | options).fit(**self.fit_options)


DRAWS = {"rng": 0, "n_draws": 299}
CASES = {
    "lad": Case(rr.LADAnova, {}, DRAWS, ("weights", "groups")),
    "sign": Case(rr.SignRegression, {}, DRAWS, ("weights",)),
    "huber": Case(rr.TwoStageHuber, extras=("weights", "groups")),
    "rank": Case(rr.RankOneStep),
    "adaptive": Case(rr.RankOneStep, {}, {"scores": "adaptive"}),
    "ma": Case(rr.SplitSampleInference, {"ma": 1}, covariance=False),
    "ma-sign": Case(rr.SplitSampleInference, {"ma": 1}, DRAWS | {"base": "sign"}, covariance=False),
    "bootstrap": Case(rr.TwoStageHuber, {}, {"cov_type": "bootstrap", "rng": 0, "n_draws": 25}),
}


def every_model(condition=lambda case: True):
    chosen = {name: case for name, case in CASES.items() if condition(case)}
    return pytest.mark.parametrize("case", chosen.values(), ids=chosen.keys())


def assert_same_fit(a, b, rtol=1e-8):
    np.testing.assert_allclose(a.params, b.params, rtol=rtol, atol=1e-12)
    np.testing.assert_allclose(a.pvalues, b.pvalues, rtol=100 * rtol, atol=1e-12)
    np.testing.assert_allclose(a.conf_int(), b.conf_int(), rtol=rtol, atol=1e-12)


def reference(name):
    """Numbers from independent programs; each file gives its origin."""
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def saved_figures(res):
    """What a fixture must still give."""
    figures = {"params": res.params, "pvalues": res.pvalues, "conf_int": res.conf_int()}
    if hasattr(res, "diagnostics"):
        figures["predict"] = res.predict({"unemp": [5], "year": [1970], "tbilrate": [4]})
    return {name: np.asarray(values).tolist() for name, values in figures.items()}
