"""Indirect inference on persistent and heavy-tailed series, the bounds on a call's price, and the spline's penalty."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from cases import dataset
from numpy.testing import assert_allclose
from scipy import signal, stats
from scipy.interpolate import make_smoothing_spline
from warned import recorded, warns

from robustreg.indirect import IndirectInference, call_price_bounds, smooth_boundary

quiet = pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")
SPOTS = np.array([0.7, 0.9, 1, 1.1, 1.3, 2.5])


def tree(tau, rate, dividend, sigma, steps=1500):
    """An American call with the strike 1 at SPOTS. The last step is Black and Scholes's, which smooths the error."""
    dt = tau / steps
    spread = sigma * np.sqrt(dt)
    up = (np.exp((rate - dividend) * dt) - np.exp(-spread)) / (2 * np.sinh(spread))
    prices = SPOTS[:, None] * np.exp(spread * np.arange(1 - steps, steps, 2))
    d = (np.log(prices) + (rate - dividend) * dt) / spread + spread / 2
    european = prices * np.exp(-dividend * dt) * stats.norm.cdf(d) - np.exp(-rate * dt) * stats.norm.cdf(d - spread)
    values = np.maximum(european, prices - 1)
    for _ in range(steps - 1):
        prices = prices[:, :-1] * np.exp(spread)
        values = np.maximum(np.exp(-rate * dt) * (up * values[:, 1:] + (1 - up) * values[:, :-1]), prices - 1)
    return values[:, 0]


@pytest.mark.parametrize("tau", [0.05, 0.5, 3])
@pytest.mark.parametrize("sigma", [0.1, 0.4])
@pytest.mark.parametrize(("rate", "dividend"), [(0.03, 0.07), (0.07, 0.03), (0, 0.07), (0.05, 0), (-0.02, 0)])
def test_the_bounds_enclose_a_trees_price(tau, sigma, rate, dividend):
    price = tree(tau, rate, dividend, sigma)
    tree_error = 1.5 * np.abs(price - tree(tau, rate, dividend, sigma, steps=750)).max() + 1e-9
    lower, upper = call_price_bounds(SPOTS, tau, rate, dividend, sigma)
    assert (lower - tree_error <= price).all()
    assert (price <= upper + tree_error).all()
    assert (upper - lower <= 0.01 * price + 0.002).all()


def test_bounds_broadcast_scale_and_end_at_the_payoff():
    table = call_price_bounds([[90], [120]], [0, 0.5], 0.03, 0.07, 0.2, strike=100)
    assert_allclose(table.lower[:, 0], [0, 20])
    assert_allclose(table.upper[:, 0], [0, 20])
    assert table.upper[0, 1] == pytest.approx(100 * call_price_bounds(0.9, 0.5, 0.03, 0.07, 0.2).upper)
    assert np.isfinite(call_price_bounds(SPOTS, 10, 0.3, 0.01, 0.005)).all()
    with pytest.raises(ValueError, match="spot must be positive"):
        call_price_bounds(0, 1, 0.03, 0.07, 0.2)


def test_the_penalty_can_be_read_and_set():
    tau = np.arange(1.0, 41)
    moneyness = 1 + np.sqrt(tau) / 50 + np.random.default_rng(0).normal(0, 0.004, 40)
    chosen = smooth_boundary(tau, moneyness)
    assert_allclose(make_smoothing_spline(tau, moneyness, lam=chosen.penalty)(tau), chosen(tau), rtol=1e-8)
    assert_allclose(smooth_boundary(tau, moneyness, penalty=chosen.penalty)(tau + 0.5), chosen(tau + 0.5), rtol=1e-8)
    assert_allclose(smooth_boundary(tau, moneyness, penalty=0)(tau), moneyness)

    stiff = smooth_boundary(tau, moneyness, penalty=1e9)
    assert stiff.penalty == 1e9
    assert_allclose(stiff(tau), np.polyval(np.polyfit(tau, moneyness, 1), tau), atol=1e-5)


@pytest.mark.parametrize("penalty", [1e4, 1e12, np.inf])
def test_a_large_penalty_gives_a_line_at_irregular_maturities(penalty):
    rng = np.random.default_rng(1)
    tau = np.sort(rng.uniform(0.01, 0.33, 500))
    moneyness = 1 + 0.4 * np.sqrt(tau) + rng.normal(0, 0.02, 500)
    line = np.polyval(np.polyfit(tau, moneyness, 1), tau)
    assert_allclose(smooth_boundary(tau, moneyness, penalty=penalty)(tau), line, atol=1e-5)


@quiet
def test_the_seed_hardly_moves_the_default_estimate():
    model = IndirectInference.from_diffusion(dataset("macrodata")["tbilrate"], "ou", 0.25)
    fits = [model.fit(rng=seed) for seed in range(6)]
    assert (
        np.std([res.params for res in fits], axis=0, ddof=1) < 0.1 * np.mean([res.bse for res in fits], axis=0)
    ).all()


@quiet
def test_the_drift_form_gives_the_usual_estimate():
    y = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal(200))
    model = IndirectInference.from_diffusion(y, "ou", 1)
    by_drift, usual = model.fit(rng=0), model.fit(n_paths=300, rng=0)
    assert_allclose(by_drift.params, usual.params, rtol=1e-6)
    assert_allclose(by_drift.cov_params(), usual.cov_params(), rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("n_paths", [None, 10])
def test_a_series_with_no_reversion_ends_on_the_bound(n_paths):
    y = signal.lfilter([1], [1, -1.02], np.random.default_rng(0).standard_normal(80))
    with recorded() as found:
        res = IndirectInference.from_diffusion(y, "ou", 1).fit(n_paths=n_paths, rng=0)
    assert ["kappa"] in [each.fields["names"] for each in found if each.code == "estimate-on-bound"]
    assert res.params[0] < 1e-3


def test_slow_reversion_is_warned_of_by_the_span_and_not_by_the_root():
    y = signal.lfilter([1], [1, -0.96], np.random.default_rng(0).standard_normal(2000))
    with warns("slow-reversion"):
        short = IndirectInference.from_diffusion(y[:150], "ou", 0.25).fit(n_paths=20, rng=0)
    assert "[slow-reversion]" in str(short.summary())
    long = IndirectInference.from_diffusion(y, "ou", 0.25).fit(n_paths=20, rng=0)
    assert "[slow-reversion]" not in str(long.summary())


def test_hac_errors_are_the_datas_own():
    returns = 0.01 * np.random.default_rng(0).standard_t(3, 1000)
    model = IndirectInference.from_diffusion(100 * np.cumprod(np.r_[1, 1 + returns]), "gbm", 1)
    with warns("excess-variance", names=["sigma"]):
        model.fit(n_paths=20, rng=0)

    res = model.fit(rng=0, cov_type="HAC", maxlags=5)
    squares = sm.OLS((returns - returns.mean()) ** 2, np.ones(1000)).fit(cov_type="HAC", cov_kwds={"maxlags": 5})
    assert res.bse[1] == pytest.approx(squares.bse[0] / (2 * returns.std()), rel=0.02)
    assert res.cov_type == "HAC"
    assert "HAC standard errors and a t(" in res.tidy().attrs["method"]
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())


@pytest.mark.slow
def test_your_own_diffusion_has_the_scores_of_the_ready_one():
    y = 3 + signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_t(5, 150))
    functions = (lambda y, p: p[0] * (p[1] - y), lambda y, p: p[2])
    own = IndirectInference.from_diffusion(y, functions, 1, guess=[0.2, 3, 1], substeps=4)
    options = {"n_paths": 20, "n_draws": 30, "rng": 0, "cov_type": "HAC", "maxlags": 3}
    assert_allclose(own.fit(**options).bse, IndirectInference.from_diffusion(y, "ou", 1).fit(**options).bse, rtol=0.15)

    with pytest.raises(ValueError, match="only from_diffusion"):
        IndirectInference(y, lambda p, n, rng: p[0] + rng.standard_normal(n), np.mean).fit([1], cov_type="HAC")
