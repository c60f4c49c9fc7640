"""Penalised fits, against HiGHS and the optimality conditions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

import robustreg as rr
from robustreg.inference import tuning
from robustreg.solvers.huber_lasso import HuberLasso
from robustreg.solvers.lasso import QuantileLasso

MODELS = pytest.mark.parametrize("model", [rr.QuantileRegression, rr.HuberRegression])


def awkward(seed):
    """Tall or wide, with or without ties, weights, duplicate columns and an intercept."""
    rng = np.random.default_rng(seed)
    n, p = rng.integers(4, 60, 2) * [1 + 9 * (seed % 11 == 0), 1]
    x = rng.standard_normal((n, p)) + rng.standard_normal((n, 1))
    y = x[:, :3].sum(axis=1) + rng.standard_t(2, n)
    if seed % 2:
        x, y = 1.0 * (x > 0.5), np.round(y)
    if seed % 3 == 0:
        x[:, 1], x[:, 2] = x[:, 0], -2 * x[:, 0]
    x *= 10.0 ** rng.integers(-2, 3, p) if seed % 5 == 0 else 1
    weights = rng.integers(1, 5, n) * 1.0 if seed % 4 < 2 else np.ones(n)
    return x, np.ones((n, int(seed % 7 > 0))), y, weights, rng.choice([0.1, 0.5, 0.75])


def least_loss(x, free, y, weights, q, alphas):
    n = len(y)
    shares = weights / weights.sum()
    costs = np.r_[alphas, alphas, np.zeros(2 * free.shape[1]), q * shares, (1 - q) * shares]
    return optimize.linprog(costs, A_eq=np.hstack([x, -x, free, -free, np.eye(n), -np.eye(n)]), b_eq=y).fun


def check_loss(resid, q, weights=None):
    return np.average(resid * (q - (resid < 0)), weights=weights)


@pytest.mark.parametrize("seed", range(60))
def test_the_quantile_loss_is_that_of_highs(seed):
    x, free, y, weights, q = awkward(seed)
    warm = QuantileLasso(sparse.csc_matrix(x), free, y, weights, q)
    for alpha in (0.2, 0.03, 0.001, 0.05):
        alphas = np.full(x.shape[1], alpha)
        expected = least_loss(x, free, y, weights, q, alphas)
        for lasso in (warm, QuantileLasso(x, free, y, weights, q)):
            found = lasso.solve(alphas)
            loss = check_loss(y - free @ found.free - x @ found.slopes, q, weights) + alphas @ np.abs(found.slopes)
            assert loss == pytest.approx(expected, rel=1e-9)
            assert not (np.abs(found.slopes[found.slopes != 0]) < 1e-11).any()


@pytest.mark.parametrize("seed", range(60))
def test_huber_meets_its_optimality_conditions(seed):
    x, free, y, weights, cutoff = awkward(seed)
    lasso = HuberLasso(sparse.csc_matrix(x) if seed % 4 == 1 else x, free, y, weights, cutoff)
    for alpha in (0.001, 0.2, 0.01):
        found = lasso.solve(np.full(x.shape[1], alpha))
        scores = weights * np.clip(y - free @ found.free - x @ found.slopes, -cutoff, cutoff) / weights.sum()
        is_active = found.slopes != 0
        assert_allclose(scores @ free, 0, atol=1e-9)
        assert_allclose(scores @ x[:, is_active], alpha * np.sign(found.slopes[is_active]), atol=1e-8)
        assert (np.abs(scores @ x) <= alpha + 1e-8).all()


def frame(n=120, p=6, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, p))).add_prefix("x")
    data["y"] = 1 + 2 * data.x0 - data.x1 + rng.standard_t(3, n)
    return data.assign(unit=np.arange(n) // 5, year=np.arange(n) % 5, w=rng.uniform(1, 2, n))


def formula(p=6):
    return "y ~ " + " + ".join(f"x{j}" for j in range(p))


@MODELS
@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"absorb": ["unit", "year"], "weights": "w"}])
def test_without_a_penalty_it_is_the_ordinary_fit(model, options):
    built = model.from_formula(formula(), frame(), **options)
    assert_allclose(built.fit_regularized(alpha=0).params, built.fit().params, atol=1e-9)


def test_absorbed_effects_are_free():
    data = frame()
    res = rr.QuantileRegression.from_formula(formula(), data, absorb="unit").fit_regularized(0.3, 0.05)
    x, dummies = data.filter(like="x").to_numpy(), np.eye(24)[data.unit]
    expected = least_loss(x, dummies, data.y.to_numpy(), np.ones(120), 0.3, np.full(6, 0.05))
    assert check_loss(data.y - res.predict(data), 0.3) + 0.05 * res.params.abs().sum() == pytest.approx(expected)


@MODELS
@pytest.mark.parametrize("rule", ["cv", "pivotal"])
@pytest.mark.parametrize("options", [{}, {"groups": "unit"}, {"absorb": "unit"}])
def test_a_chosen_penalty_ignores_units_and_can_be_repeated(model, rule, options):
    data = frame(200)
    built = model.from_formula(formula(), data, **options)
    res = built.fit_regularized(alpha=rule)
    assert "x0" in res.selected
    assert_allclose(built.fit_regularized(alpha=res.penalties).params, res.params, atol=1e-8)
    scaled = model.from_formula(formula(), data.assign(x0=1000 * data.x0 + 5), **options).fit_regularized(alpha=rule)
    assert 1000 * scaled.params["x0"] == pytest.approx(res.params["x0"])


def test_cross_validation_is_that_of_separate_fits_to_whole_clusters():
    data = frame()
    res = rr.QuantileRegression.from_formula(formula(), data, groups="unit").fit_regularized(0.7, rng=3)
    fitted, tested = tuning.random_splits(120, data.unit.to_numpy(), np.random.default_rng(3))[2]
    assert not set(data.unit[fitted]) & set(data.unit[tested])
    part = rr.QuantileRegression.from_formula(formula(), data.iloc[fitted]).fit_regularized(0.7, res.penalties)
    resid = (data.y - part.predict(data))[tested]
    assert res.cv_losses.loc[res.alpha, 2] == pytest.approx(check_loss(resid, 0.7))
    assert res.alpha == res.cv_losses.mean(axis=1).idxmin()


@MODELS
def test_the_pivotal_penalty_finds_five_signals_among_500_columns(model):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(400), rng.standard_normal((400, 500))])
    built = model(2 * x[:, 1:6].sum(axis=1) + rng.standard_t(3, 400), x)
    assert_array_equal(np.flatnonzero(built.fit_regularized(alpha="pivotal").params[1:]), range(5))
    with pytest.raises(ValueError, match=r"fewer observations.*fit_regularized"):
        built.fit()


@MODELS
def test_the_pivotal_penalty_rarely_selects_noise(model):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(80), rng.standard_normal((80, 100))])
    selects = [bool(model(rng.standard_t(3, 80), x).fit_regularized(alpha="pivotal").selected) for _ in range(100)]
    assert np.mean(selects) <= 0.1


@MODELS
def test_the_path_and_the_saved_form(model, tmp_path):
    data = frame()
    built = model.from_formula(formula(), data)
    res = built.fit_regularized(alpha=0.02)
    res.save(tmp_path / "fit", remove_data=True)
    for loaded in (rr.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert_array_equal(loaded.predict(data), res.fittedvalues)
        assert_array_equal(loaded.path, res.path)
        assert str(loaded.summary()) == str(res.summary())
    assert not res.path.iloc[0, 1:].any() and res.path.iloc[1, 1:].any()
    assert_allclose(res.path.iloc[-1], res.params, atol=1e-9)
    assert_allclose(res.path.iloc[20], built.fit_regularized(alpha=res.path.index[20]).params, atol=1e-9)
    assert len(res.plot_path().axes[0].lines) == res.path.iloc[:, 1:].any().sum() + 1
    with pytest.raises(AttributeError, match="ignore the selection"):
        _ = res.pvalues


@MODELS
@pytest.mark.parametrize("alpha", [-1, np.nan, np.inf, [1, 2], "aic", {"x0": 1}, None])
def test_a_bad_penalty_is_refused(model, alpha):
    with pytest.raises((ValueError, TypeError), match="alpha"):
        model.from_formula(formula(), frame()).fit_regularized(alpha=alpha)


def test_instruments_and_censoring_are_refused():
    with pytest.raises(ValueError, match="neither instruments"):
        rr.HuberRegression.from_formula("y ~ [x0 ~ x1]", frame()).fit_regularized()
    with pytest.raises(ValueError, match="nor censoring"):
        rr.QuantileRegression.from_formula("y.clip(lower=0) ~ x0", frame(), censored=(0, None)).fit_regularized()


@MODELS
def test_cross_validation_reaches_the_small_penalty_that_collinear_columns_need(model):
    year = np.linspace(2005, 2020, 400)
    y = (year - 2005) ** 2 / 10 + 0.1 * np.random.default_rng(0).standard_normal(400)
    assert np.abs(model(y, np.vander(year, 3)).fit_regularized().resid).mean() < 0.09


def test_many_signals_stay_out_of_the_scale_of_a_wide_huber_fit():
    rng = np.random.default_rng(2)
    x = np.column_stack([np.ones(100), rng.standard_normal((100, 50))])
    truth = np.r_[0, [10] * 15, [0] * 35]
    y = x @ truth + rng.standard_normal(100) + 40 * (np.arange(100) < 8)
    assert np.linalg.norm(rr.HuberRegression(y, x).fit_regularized().params - truth) < 2


@MODELS
@pytest.mark.parametrize("rule", ["cv", "pivotal"])
def test_the_size_of_the_noise_the_mean_and_the_outliers_does_not_matter(model, rule):
    data = frame(300)
    fits = [
        model.from_formula(formula(), data.assign(y=y)).fit_regularized(alpha=rule).params.iloc[1:]
        for y in (
            data.y.mask(data.index < 3, 1e3),
            (data.y + 1e8).mask(data.index < 3, 1e30),
            10 + data.x0 + 1e-5 * data.y,
        )
    ]
    assert_allclose(fits[1], fits[0], atol=1e-5)
    assert fits[2]["x0"] == pytest.approx(1, abs=1e-3)


def test_a_sparse_column_may_vary_little_about_a_large_mean():
    x, noise = np.random.default_rng(0).standard_normal((2, 300))
    lasso = QuantileLasso(sparse.csc_matrix(1.7e9 + 100 * x[:, None]), np.ones((300, 1)), 5 * x + noise, None, 0.5)
    assert lasso.solve(np.array([0.01])).slopes == pytest.approx(0.05, abs=0.003)


def test_a_hidden_intercept_is_not_penalised_in_silence():
    with pytest.raises(ValueError, match="put an intercept"):
        rr.QuantileRegression.from_formula("y ~ 0 + C(year) + x0", frame()).fit_regularized()
