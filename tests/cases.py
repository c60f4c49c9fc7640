"""Data sets, and the list of models that the contract tests run through."""

import json
import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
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
    v = rng.standard_normal(n)
    z = (x - x.mean()) / x.std() + v + 0.3 * rng.standard_normal(n)  # a strong instrument for x, and for v
    return pd.DataFrame({"y": y, "x": x, "g": g.astype(object), "v": v, "z": z})


def dataset(name):
    path = Path(__file__).parent / "reference" / f"{name}.csv"
    if path.exists():
        return pd.read_csv(path)
    return getattr(sm.datasets, name).load_pandas().data


@dataclass
class Case:
    """A way to fit any formula. Its traits say which promises of the contract apply to it."""

    model: type
    options: dict = field(default_factory=dict)
    fit_options: dict = field(default_factory=dict)
    extras: tuple = ()  # which of weights and groups it takes
    covariance: bool = True
    full_rank: bool = True  # whether it refuses dependent columns
    lags: tuple = ()  # the coefficients that follow those of the design

    regression = True  # whether it takes a formula or a design, and has residuals and predictions
    instrumented = False

    @property
    def draws(self):
        return "rng" in self.fit_options

    def build(self, formula="y ~ x + g", data=None, **options):
        return self.model.from_formula(formula, medium() if data is None else data, **self.options | options)

    def fit(self, formula="y ~ x + g", data=None, **options):
        return self.build(formula, data, **options).fit(**self.fit_options)

    def fit_with(self, formula="y ~ x + g", **fit_options):
        return replace(self, fit_options=self.fit_options | fit_options).fit(formula)

    def arrays(self, y, x, **options):
        return self.model(y, x, **self.options | options).fit(**self.fit_options)


class InstrumentedCase(Case):
    """The column z is the instrument for a formula's first term in x or v, or for a design's last column."""

    instrumented = True

    def build(self, formula="y ~ x + g", data=None, **options):
        response, right = formula.split(" ~ ")
        terms = right.split(" + ")
        for k, term in enumerate(terms):
            if re.search(r"\b[xvµ]\b", term):
                terms[k] = f"[{term} ~ z]"
                break
        return super().build(f"{response} ~ {' + '.join(terms)}", data, **options)

    def arrays(self, y, x, **options):
        count = min(len(y), len(x))
        exogenous = np.asarray(x)[:count, :-1].astype(float)
        return super().arrays(y, x, instrument=np.c_[exogenous, medium().z[:count]], **options)


class SimulatedCase(Case):
    """The formula's regression is simulated with Gaussian errors, and least squares is the auxiliary estimate."""

    regression = False

    def fit(self, formula="y ~ x + g", data=None):
        y, x = patsy.dmatrices(formula, medium() if data is None else data, return_type="dataframe")
        return self._calibrate(y.iloc[:, 0], x.to_numpy(), list(x.columns))

    def arrays(self, y, x):
        return self._calibrate(y, np.array(x), None)

    def _calibrate(self, y, design, names):
        lengths = np.linalg.norm(design, axis=0)
        projector = np.linalg.pinv(design / lengths) / lengths[:, None]
        start = projector @ np.asarray(y)
        spread = np.std(np.asarray(y) - design @ start)

        def simulate(params, nobs, rng):
            return design @ params + spread * rng.standard_normal(nobs)

        def least_squares(sample):
            return projector @ sample

        start_params = start if names is None else dict(zip(names, start))
        return self.model(y, simulate, least_squares).fit(start_params, **self.fit_options)


DRAWS = {"rng": 0, "n_draws": 299}
ALL_CASES = {
    "lad": Case(rr.LADAnova, {}, DRAWS, ("weights", "groups"), full_rank=False),
    "sign": Case(rr.SignRegression, {}, DRAWS, ("weights",)),
    "huber": Case(rr.TwoStageHuber, extras=("weights", "groups")),
    "mm": Case(rr.MMRegression, extras=("weights", "groups")),
    "rank": Case(rr.RankOneStep),
    "adaptive": Case(rr.RankOneStep, {}, {"scores": "adaptive"}),
    "ma": Case(rr.SplitSampleInference, {"ma": 1}, covariance=False),
    "ma-sign": Case(rr.SplitSampleInference, {"ma": 1}, DRAWS | {"base": "sign"}, covariance=False),
    "bootstrap": Case(rr.TwoStageHuber, {}, {"cov_type": "bootstrap", "rng": 0, "n_draws": 25}),
    "huber-instrumented": InstrumentedCase(rr.TwoStageHuber, extras=("weights", "groups")),
    "split-ar": Case(rr.SplitSampleInference, {"ar_errors": 1}, covariance=False, lags=("ar.L1",)),
    "indirect": SimulatedCase(rr.indirect.IndirectInference, {}, {"rng": 0, "n_draws": 40}),
}
CASES = {name: case for name, case in ALL_CASES.items() if case.regression}


def every_case(condition=lambda case: True):
    """Run a test on each case that meets the condition."""
    chosen = {name: case for name, case in ALL_CASES.items() if condition(case)}
    return pytest.mark.parametrize("case", chosen.values(), ids=chosen.keys())


def every_model(condition=lambda case: True):
    """Run a test on each regression that meets the condition."""
    return every_case(lambda case: case.regression and condition(case))


def assert_same_fit(a, b, rtol=1e-8):
    np.testing.assert_allclose(a.params, b.params, rtol=rtol, atol=1e-12)
    np.testing.assert_allclose(a.pvalues, b.pvalues, rtol=100 * rtol, atol=1e-12)
    np.testing.assert_allclose(a.conf_int(), b.conf_int(), rtol=rtol, atol=1e-12)


def reference(name):
    """Numbers from independent programs; each file gives its origin."""
    return json.loads((Path(__file__).parent / "reference" / f"{name}.json").read_text())


def saved_figures(res):
    """What a fixture must still give."""
    if isinstance(res, rr.Decomposition):
        return {"tidy": res.tidy().drop(columns="part").to_numpy().tolist()}
    is_penalised = isinstance(res, rr.RegularizedResults)
    figures = {"params": res.params}
    figures |= {"path": res.path} if is_penalised else {"pvalues": res.pvalues, "conf_int": res.conf_int()}
    if is_penalised or hasattr(res, "diagnostics"):
        figures["predict"] = res.predict({"unemp": [5], "year": [1970], "tbilrate": [4], "quarter": [2]})
    return {name: np.asarray(values).tolist() for name, values in figures.items()}
