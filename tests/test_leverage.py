"""Outlying regressors: robust distances, leverage weights, and influence that nothing masks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import dataset
from numpy.testing import assert_allclose
from warned import warns

import robustreg as rr
from robustreg.data.leverage import regressor_distances, weights_from

pytestmark = pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")

OPTIONS = {
    rr.SignRegression: {"rng": 0, "n_draws": 99},
    rr.LADAnova: {"rng": 0, "n_draws": 99},
    rr.TwoStageHuber: {},
    rr.RankOneStep: {},
}
every_model = pytest.mark.parametrize("model", OPTIONS)
HBK = "Y ~ X1 + X2 + X3"


def fit(model, formula, data, **extras):
    return model.from_formula(formula, data, **extras).fit(**OPTIONS[model])


def normal(n=400, p=3):
    return np.random.default_rng(0).standard_normal((n, p))


@every_model
def test_the_stars_slope_gets_its_sign_back(model):
    stars = dataset("starsCYG")
    assert fit(model, "log_light ~ log_Te", stars).params.iloc[1] < 0
    slope = fit(model, "log_light ~ log_Te", stars, leverage_weights=True).params.iloc[1]
    assert slope == pytest.approx(2.2532, abs=2 * 0.7691)  # robustbase's lmrob, within two of its standard errors


@every_model
@pytest.mark.parametrize(
    ("name", "formula", "lmrob"),
    [
        ("hbk", HBK, [0.0852, 0.0410, -0.0537]),
        ("wood", "y ~ x1 + x2 + x3 + x4 + x5", [0.2165, -0.0808, -0.5639, -0.3982, 0.6046]),
    ],
)
def test_slopes_are_near_lmrobs(model, name, formula, lmrob):
    assert_allclose(fit(model, formula, dataset(name), leverage_weights=True).params[1:], lmrob, atol=0.1)


@every_model
def test_the_bad_rows_of_hbk_are_outliers_and_the_good_ones_are_not(model):
    frame = fit(model, HBK, dataset("hbk")).get_influence().summary_frame()
    assert frame.index[frame.outlier].tolist() == list(range(10))
    assert frame.index[frame.high_leverage].tolist() == list(range(14))


def test_diagnostics_and_the_plot_point_to_the_bad_rows():
    res = fit(rr.TwoStageHuber, HBK, dataset("hbk"))
    assert res.diagnostics().attrs["leverage move"] > 2
    (ax,) = res.get_influence().plot().axes
    assert {text.get_text() for text in ax.texts} == set(map(str, range(14)))


@every_model
def test_the_weights_multiply_the_users_and_survive_saving(model):
    data = dataset("hbk").assign(w=np.resize([1.0, 2.0], 75))
    res = fit(model, HBK, data, leverage_weights=True, **({} if model is rr.RankOneStep else {"weights": "w"}))
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())
    assert "leverage" in str(res.summary()).lower()
    if model is not rr.RankOneStep:
        products = data.w * weights_from(regressor_distances(res.model.exog))
        assert_allclose(res.params, fit(model, HBK, data, weights=products).params, atol=1e-9)


def test_distances_of_clean_data_are_near_the_classical_ones():
    x = normal(5000)
    centred = x - x.mean(axis=0)
    classical = np.einsum("ij,ij->i", centred @ np.linalg.inv(np.cov(x.T)), centred)
    assert_allclose(np.sqrt(regressor_distances(x).squares), np.sqrt(classical), atol=0.15)


@pytest.mark.parametrize("size", [8, 1e9])
@pytest.mark.parametrize("n", [100, 20_000])
def test_no_group_of_rows_hides(n, size):
    x = normal(n)
    bad = np.arange(n) < 0.2 * n  # the limit is a quarter
    x[bad] += size
    weights = weights_from(regressor_distances(x))
    assert weights[bad].max() < 0.02
    assert np.mean(weights[~bad] == 1) > 0.9


def test_dummies_counts_powers_and_units_change_nothing():
    x = normal()
    rng = np.random.default_rng(1)
    others = [np.ones(400), rng.random(400) < 0.05, rng.poisson(0.3, 400), x[:, 0] ** 2, x[:, 0] * x[:, 1]]
    others.append(rng.lognormal(size=400) * (rng.random(400) < 0.2))
    wide = np.column_stack([x * [1e6, 1, 1e-6] + [0, 2000, 0], *others])
    assert_allclose(regressor_distances(wide).squares, regressor_distances(x).squares, rtol=1e-6)


def test_without_a_continuous_regressor_the_option_says_that_it_does_nothing():
    data = pd.DataFrame({"y": normal()[:, 0], "g": np.arange(400) % 3})
    with warns("unused-option"):
        res = fit(rr.TwoStageHuber, "y ~ C(g)", data, leverage_weights=True)
    assert_allclose(res.params, fit(rr.TwoStageHuber, "y ~ C(g)", data).params)
