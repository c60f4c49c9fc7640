import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from warned import warns

from robustreg.indirect import IndirectInference, exercise_boundary, plot_boundaries, smooth_boundary

# Broadie and Detemple's bound at 6, 30, 60 and 90 days; the first three agree with Torrès (1995), table XI.
TABLE = {
    (0.03, 0.07, 0.2): [105.393, 110.252, 113.314, 115.420],
    (0.03, 0.07, 0.4): [112.464, 125.014, 133.536, 139.689],
    (0, 0.07, 0.3): [107.976, 115.253, 119.895, 123.117],
    (0.07, 0.03, 0.3): [238.982, 246.024, 251.336, 255.428],
}


def holding_gain(price, tau, rate, dividend, sigma, steps=1500):
    """In a binomial tree with strike 100, the value of waiting one step less that of exercising."""
    dt = tau / steps
    up = np.exp(sigma * np.sqrt(dt))
    chance = (np.exp((rate - dividend) * dt) - 1 / up) / (up - 1 / up)
    prices = price * up ** np.arange(-steps, steps + 1, 2.0)
    values = np.maximum(prices - 100, 0)
    for _ in range(steps):
        prices, held = prices[1:] / up, np.exp(-rate * dt) * (chance * values[1:] + (1 - chance) * values[:-1])
        values = np.maximum(held, prices - 100)
    return held[0] - (price - 100)


def gbm(n=1500, seed=0):
    return pd.Series(100 * np.exp(np.cumsum(np.random.default_rng(seed).normal(0.0003, 0.015, n))))


def ou(n=1500, seed=0, rho=0.4):
    return pd.Series(2 + signal.lfilter([1], [1, -rho], np.random.default_rng(seed).normal(0, 0.3, n)))


def moving_average(params, nobs, rng):
    shocks = params[1] * rng.standard_normal(nobs + 1)
    return shocks[1:] + params[0] * shocks[:-1]


def autocovariances(sample):
    return [sample[k:] @ sample[: len(sample) - k] / len(sample) for k in range(4)]


@pytest.mark.parametrize("market", TABLE, ids=str)
def test_boundary_equals_the_table_and_stays_under_a_trees(market):
    days = np.array([6, 30, 60, 90])
    bound = exercise_boundary(days / 365, *market, strike=100)
    assert_allclose(bound, TABLE[market], atol=0.005)
    for tau, price in zip(days / 365, bound):
        # A tree can stop only at its nodes, which lowers its boundary by up to one of them.
        node = np.exp(market[2] * np.sqrt(tau / 1500))
        assert holding_gain(price / node, tau, *market) > 0 > holding_gain(1.03 * price, tau, *market)


def test_boundary_limits():
    assert exercise_boundary(0, 0.07, 0.03, 0.3, 100) == pytest.approx(700 / 3)
    assert exercise_boundary([0, 1e-12], 0.03, 0.07, 0.3) == pytest.approx([1, 1], abs=1e-5)
    assert exercise_boundary(1, 0.05, 0, 0.3) == np.inf
    root = np.roots([0.045, 0.03 - 0.07 - 0.045, -0.03]).max()
    assert exercise_boundary(1000, 0.03, 0.07, 0.3) == pytest.approx(root / (root - 1))
    assert np.all(np.diff([exercise_boundary(0.3, 0.06, 0.03, sigma) for sigma in np.linspace(0.02, 2, 50)]) > 0)
    for name, arguments in {"tau": (-1, 0, 0.1, 1), "sigma": (1, 0, 0.1, 0), "dividend": (1, 0, 7, 0.2)}.items():
        with pytest.raises(ValueError, match=name):
            exercise_boundary(*arguments)


@pytest.mark.parametrize("seed", range(3))
def test_estimates_agree_with_exact_maximum_likelihood(seed):
    prices, dt = gbm(seed=seed), 1 / 252
    steps = np.diff(np.log(prices))
    sigma = steps.std() / np.sqrt(dt)
    res = IndirectInference.from_diffusion(prices, "gbm", dt).fit(n_paths=100, rng=seed)
    assert np.all(np.abs(res.params - [steps.mean() / dt + sigma**2 / 2, sigma]) < 4 * res.bse / np.sqrt(100))
    assert_allclose(res.bse, [sigma / np.sqrt(1499 * dt), sigma / np.sqrt(2 * 1499)], rtol=0.12)

    y = ou(seed=seed).to_numpy()
    rho, constant = np.polyfit(y[:-1], y[1:], 1)
    kappa = -np.log(rho) / 0.5
    exact = [kappa, constant / (1 - rho), np.std(y[1:] - rho * y[:-1]) * np.sqrt(2 * kappa / (1 - rho**2))]
    res = IndirectInference.from_diffusion(y, "ou", 0.5).fit(n_paths=100, rng=seed)
    assert np.all(np.abs(res.params - exact) < 4 * res.bse / np.sqrt(100))
    assert res.auxiliary_params[0] == pytest.approx((1 - rho) / 0.5)


@pytest.mark.slow
def test_a_users_diffusion_agrees_with_the_ready_model():
    y, functions = ou(300, rho=0.6), (lambda y, p: p[0] * (p[1] - y), lambda y, p: p[2])
    model = IndirectInference.from_diffusion(y, functions, 0.5, guess={"kappa": 3, "mean": 0, "sigma": 1})
    res, ready = model.fit(n_draws=100, rng=0), IndirectInference.from_diffusion(y, "ou", 0.5).fit(n_paths=200, rng=0)
    assert_allclose(res.auxiliary_params[[0, 2]], ready.auxiliary_params[[0, 2]], rtol=1e-6)
    assert np.all(np.abs(res.params - ready.params) < 1.3 * ready.bse)
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())


def test_a_linear_model_has_the_closed_form():
    y = np.random.default_rng(0).normal(3, 1, (200, 2)) * [1, 2]
    model = IndirectInference(y, lambda p, n, rng: rng.normal(p[0], 1, (n, 2)) * [1, 2], lambda s: s.mean(axis=0))
    optimal, plain = (model.fit([0], 4, weighting, rng=0, n_draws=4000) for weighting in ("optimal", "identity"))
    assert optimal.bse[0] == pytest.approx(np.sqrt(1.25 / 400), rel=0.04)
    assert plain.bse[0] == pytest.approx(np.sqrt(1.25 * 17 / 25 / 200), rel=0.04)
    assert plain.test_overid().statistic == pytest.approx(optimal.test_overid().statistic, rel=1e-6)


def test_overidentification():
    def fit(y):
        return IndirectInference(y, moving_average, autocovariances).fit(
            {"psi": 0.2, "sd": 1}, 2, rng=len(y), n_draws=200
        )

    statistics = [
        fit(moving_average([0.4, 1], 300 + k, np.random.default_rng(k))).test_overid().statistic for k in range(60)
    ]
    assert np.mean(statistics) == pytest.approx(2, abs=3 * 2 / np.sqrt(60))
    wrong = fit(signal.lfilter([1], [1, 0, -0.5], np.random.default_rng(0).standard_normal(500)))
    assert wrong.test_overid().pvalue < 1e-6 and list(wrong.params.index) == ["psi", "sd"]


def test_seeds_units_and_saving():
    model = IndirectInference.from_diffusion(ou(200), "ou", 1)
    res = model.fit()
    assert res.conf_int().equals(model.fit(rng=res.seed, n_jobs=2).conf_int())
    for unit in (1e-9, 1e9):
        scaled = IndirectInference.from_diffusion(unit * ou(200), "ou", 1).fit(rng=res.seed)
        assert_allclose(scaled.conf_int().T / [1, unit, unit], res.conf_int().T, rtol=1e-4)
    text = str(res.summary())
    res.remove_data()
    assert str(pickle.loads(pickle.dumps(res)).summary()) == text


def test_failures_get_a_clear_message():
    y = moving_average([0.5, 1], 300, np.random.default_rng(0))
    with warns("estimate-on-bound", names=["psi"]):
        IndirectInference(y, moving_average, autocovariances).fit(
            {"psi": 0.1, "sd": 1}, bounds={"psi": (None, 0.2)}, rng=0
        )
    with pytest.raises(ValueError, match=r"fewer auxiliary \(1\)"):
        IndirectInference(y, moving_average, np.var).fit([0.1, 1])
    with pytest.raises(RuntimeError, match="optimisation failed"):
        IndirectInference(ou(500, rho=0.9) - 2, moving_average, lambda s: autocovariances(s)[:2]).fit([0.1, 1], rng=0)
    with pytest.raises(RuntimeError, match="not identified"):
        IndirectInference(y, moving_average, autocovariances).fit([0.1, 1, 1], rng=0)
    with pytest.raises(ValueError, match="same rng"):
        IndirectInference(y, lambda p, n, rng: np.random.default_rng().normal(p[0], 1, n), np.mean).fit([0])
    bad = {"positive": gbm().mask(gbm().index == 3, 0), "missing": gbm().shift(), "five or more": [1, 2]}
    for message, prices in bad.items():
        with pytest.raises(ValueError, match=message):
            IndirectInference.from_diffusion(prices, "gbm", 1)


def test_band_spline_and_plot():
    res, tau = IndirectInference.from_diffusion(gbm(), "gbm", 1 / 252).fit(rng=0), np.arange(1, 121) / 365
    band = res.exercise_boundary(tau, 0.03, 0.07)
    assert_allclose(band.upper, exercise_boundary(tau, 0.03, 0.07, res.conf_int().loc["sigma", 1]))
    rng = np.random.default_rng(0)
    ratios, counts = band.boundary.to_numpy()[:, None] + rng.normal(0, 0.02, (120, 4)), rng.integers(1, 9, (120, 4))
    spline = smooth_boundary(np.repeat(tau, 4), ratios.ravel(), counts.ravel())
    assert_allclose(spline.table["mean"], np.average(ratios, 1, counts))
    assert np.std(spline(tau) - band.boundary) < 0.5 * np.std(spline.table["mean"] - band.boundary)
    assert_allclose(
        smooth_boundary(365 * np.repeat(tau, 4), ratios.ravel(), counts.ravel())(365 * tau), spline(tau), rtol=1e-6
    )
    assert len(plot_boundaries(band, spline).axes[0].lines) == 3
    with pytest.raises(ValueError, match="five or more"):
        smooth_boundary([1, 2], [1.1, 1.2])


def test_results_know_their_names_and_the_model_is_left_alone():
    model = IndirectInference(moving_average([0.5, 1], 300, np.random.default_rng(0)), moving_average, autocovariances)
    named = model.fit({"psi": 0.2, "sd": 1}, n_draws=50, rng=0)
    refitted = named.model.fit([0.2, 1], n_draws=50, rng=0)

    assert model.exog_names == []
    assert named.model.exog_names == ["psi", "sd"]
    assert refitted.model.exog_names == ["theta1", "theta2"]
    assert pickle.loads(pickle.dumps(named.model)).exog_names == ["psi", "sd"]
    assert_allclose(refitted.params, named.params)

    ready = IndirectInference.from_diffusion(gbm(200), "gbm", 1 / 252)
    assert ready.fit(n_draws=50, rng=0).model is ready
    assert ready.exog_names == ["mu", "sigma"]


def test_there_are_no_residuals_or_predictions():
    res = IndirectInference.from_diffusion(gbm(200), "gbm", 1 / 252).fit(n_draws=50, rng=0)
    assert res.resid is None
    assert res.fittedvalues is None
    for method in (res.predict, res.get_prediction):
        with pytest.raises(ValueError, match="no regression function"):
            method()
