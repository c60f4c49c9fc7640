import copy
import gc
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import assert_same_fit, dataset, reference, small
from numpy.testing import assert_allclose
from oracles import check_loss, highs, highs_loss
from scipy import optimize, special, stats
from warned import warns

import robustreg as rr
from robustreg.inference.choice import Bartlett, Sandwich
from robustreg.inference.solution import Linearised
from robustreg.solvers.huber import solve_huber
from robustreg.solvers.whitening import whiten

quiet = pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")
IV = "y ~ w + [x ~ z1 + z2]"


def simulated(n=200, seed=0, strength=1.0):
    rng = np.random.default_rng(seed)
    w, z1, z2 = rng.standard_normal((3, n))
    first = rng.standard_t(3, n)
    x = 1 + w + strength * (z1 - z2) + first
    y = 1 + w + 0.5 * x + 0.7 * first + rng.standard_t(3, n)
    return pd.DataFrame({"y": y, "x": x, "w": w, "z1": z1, "z2": z2, "c": np.arange(n) % 40})


def fit(formula=IV, data=None, **options):
    return rr.TwoStageHuber.from_formula(formula, simulated() if data is None else data).fit(**options)


@quiet
@pytest.mark.parametrize("options", [{"method": "ls"}, {"k": 1e9}, {"k": 1e9, "scale": "ols"}], ids=str)
@pytest.mark.parametrize("known", reference("linearmodels")["fits"], ids=lambda known: known["formula"])
def test_least_squares_equals_linearmodels(known, options):
    extras = {name: known[name] for name in ("groups", "weights")}
    model = rr.TwoStageHuber.from_formula(known["formula"], dataset(known["data"]), **extras)
    for cov_type in ("HAC", "cluster", "robust"):
        res = model.fit(cov_type=cov_type, maxlags=4 if cov_type == "HAC" else None, **options)
        assert res.params.to_dict() == pytest.approx(known["params"], rel=1e-8)
        assert res.bse.to_dict() == pytest.approx(known[cov_type], rel=1e-8)
    table = res.first_stage.diagnostics
    assert (table.partial_f * table.df).to_dict() == pytest.approx(known["first_stage_chi2"], rel=1e-7)
    if known.get("exogeneity"):
        assert res.test_exogeneity().statistic == pytest.approx(known["exogeneity"], rel=1e-7)
    if known.get("overid"):
        assert res.test_overid().statistic == pytest.approx(known["overid"], rel=1e-7)


def independent_huber(x, y, cutoff, weights=1.0):
    def loss(b):
        resid = y - x @ b
        return np.sum(weights * special.huber(cutoff, resid)), -(weights * np.clip(resid, -cutoff, cutoff)) @ x

    return optimize.minimize(loss, np.zeros(x.shape[1]), jac=True, method="BFGS", options={"gtol": 1e-11})


def independent_scale(x, y, rule):
    resid = y - x @ (highs(x, y) if rule == "lad" else np.linalg.lstsq(x, y, rcond=None)[0])
    return stats.median_abs_deviation(resid[np.abs(resid) > 1e-9], scale="normal")


@pytest.mark.parametrize("rule", ["lad", "ols"])
@pytest.mark.parametrize("seed", range(5))
def test_stages_and_covariance_follow_the_paper(seed, rule):
    data = simulated(seed=seed)
    res = fit(data=data, scale=rule, cov_type="robust")
    z, y, x = res.model.instrument, data.y.to_numpy(), data.x.to_numpy()
    sigma, sigma_1 = independent_scale(z, y, rule), independent_scale(z, x, rule)
    pi = independent_huber(z, x, 1.345 * sigma_1).x
    h = np.c_[np.eye(4)[:, :2], pi]
    alpha = independent_huber(z @ h, y, 1.345 * sigma).x
    assert (res.scale, res.first_stage["x"].scale) == pytest.approx((sigma, sigma_1))
    assert_allclose(res.first_stage["x"].params, pi, atol=1e-7)
    assert_allclose(res.params, alpha, atol=1e-7)

    v, v_1 = (y - z @ h @ alpha) / sigma, (x - z @ pi) / sigma_1
    q, q_1 = ((z.T * (np.abs(u) < 1.345)) @ z / s for u, s in ((v, sigma), (v_1, sigma_1)))
    d = np.linalg.solve(h.T @ q @ h, h.T) @ np.c_[np.eye(4), -alpha[2] * q @ np.linalg.inv(q_1)]
    scores = np.c_[z * np.clip(v, -1.345, 1.345)[:, None], z * np.clip(v_1, -1.345, 1.345)[:, None]]
    assert_allclose(res.cov_params(), d @ scores.T @ scores @ d.T, rtol=1e-5)
    assert_allclose(res.weights, np.minimum(1, 1.345 / np.abs(np.c_[v_1, v])), rtol=1e-5)
    assert_allclose(res.resid, y - res.model.exog @ res.params)


@pytest.mark.parametrize("seed", range(100))
def test_solver_meets_the_optimality_condition(seed):
    rng = np.random.default_rng(seed)
    n, levels = rng.choice([12, 40, 300]), rng.integers(1, 6)
    z = whiten(np.c_[np.eye(levels)[np.arange(n) % levels], rng.standard_cauchy((n, 2))]).z
    y, weights, cutoff = (
        np.round(5 * rng.standard_cauchy(n), seed % 3),
        rng.exponential(size=n),
        10 ** rng.uniform(-3, 1),
    )
    resid = y - z @ solve_huber(z, y, cutoff, weights).move
    assert np.abs((weights * np.clip(resid, -cutoff, cutoff)) @ z).max() < 1e-8 * cutoff * n
    assert weights @ special.huber(cutoff, resid) <= independent_huber(z, y, cutoff, weights).fun * (1 + 1e-12)


def test_two_stage_lad_equals_highs():
    data = simulated()
    res = fit(method="lad")
    z, y = res.model.instrument, data.y.to_numpy()
    predicted = np.c_[z[:, :2], z @ highs(z, data.x.to_numpy())]
    assert check_loss(y - predicted @ res.params) == pytest.approx(highs_loss(predicted, y), rel=1e-10)


@pytest.mark.parametrize(
    "options", [{}, {"method": "lad"}, {"scale": "ols"}, {"cov_type": "bootstrap", "n_draws": 19}], ids=str
)
@pytest.mark.parametrize("unit", [1e-9, -3, 1e9])
def test_rescaling(options, unit):
    data, res = simulated(), fit(rng=0, **options)
    for name, factors in (("y", unit), ("x", np.array([1, 1, 1 / unit])), ("z1", 1)):
        other = fit(data=data.assign(**{name: data[name] * unit}), rng=0, **options)
        assert_allclose(other.params, res.params * factors, rtol=1e-9)
        assert_allclose(other.bse, res.bse * np.abs(factors), rtol=1e-9)
        for test in ("test_overid", "test_exogeneity", "anderson_rubin"):
            assert getattr(other, test)().pvalue == pytest.approx(getattr(res, test)().pvalue, rel=1e-6)


@pytest.mark.parametrize("column", ["y", "x"])
def test_the_size_of_an_outlier_does_not_matter(column):
    near, far = (
        fit(data=simulated().apply(lambda c, d=d: c + d * (c.name == column) * (c.index == 3))) for d in (100, 1e6)
    )
    assert_same_fit(near, far)
    assert far.weights.loc[3, column] < 1e-4


@quiet
def test_small_cases_and_formulas():
    assert_allclose(fit("y ~ [x ~ z]", small(), method="ls").params, [1.625547, 2.072993], atol=5e-7)
    data = small().assign(**{"a ~ [b]": small().z})
    expected = fit("y ~ C(g) + [np.log(x) ~ z]", data)
    for formula in ("y ~ [np.log(x) ~ z] + C(g)", "y~C(g, levels=['a','b','c'])+\n[np.log(x)~Q('a ~ [b]')]"):
        assert_same_fit(fit(formula, data), expected)
    assert_same_fit(
        rr.TwoStageHuber(data.y, expected.model.exog, 2 * expected.model.instrument[:, ::-1]).fit(), expected
    )
    assert expected.predict({"g": ["a"], "x": [1]})[0] == pytest.approx(expected.params["Intercept"])
    assert fit("y ~ [x ~ A + g]", data).test_overid().df == 2
    assert list(fit("y ~ [x ~ z] - 1", data).params.index) == ["x"]
    refused = {
        "y ~ [x + I(x**2) ~ z]": "2 endogenous regressors, 1 instrument",
        "y ~ [x ~ z0]": "not identified",
        "y ~ z + [x ~ z]": "1 endogenous regressor, 0 instruments",
        "y ~ x | z": r"\[x ~ z\]",
        "y ~ x + [x ~ z]": "both endogenous and exogenous",
        "y ~ g:[x ~ z]": "term of its own",
        "y ~ [x ~ z] + [z0 ~ g]": "one bracket",
        "y ~ [x ~ z": "not closed",
        "y ~ [x ~ z + I(2 * z)]": "dependent columns",
    }
    for formula, message in refused.items():
        with pytest.raises(ValueError, match=message):
            fit(formula, data)
    with pytest.raises(ValueError, match="lacks the constant"):
        rr.TwoStageHuber(data.y, sm.add_constant(data.x), data[["z", "z0"]]).fit()
    with pytest.raises(ValueError, match="exogenous: use HuberRegression"):
        rr.RankOneStep.from_formula("y ~ [x ~ z]", data)


def test_an_exact_line_in_either_stage():
    data = small().assign(line=lambda d: (3 + 2 * d.x).mask(d.x == 5, 500))
    with warns("exact-fit", name="line"):
        assert_allclose(fit("line ~ x", data).params, [3, 2])
    with warns("exact-fit", name="line"):
        res = fit("y ~ [line ~ x]", data)
        assert_allclose(res.first_stage["line"].params, [3, 2])
    assert res.params["line"] == pytest.approx(fit("y ~ x", data).params["x"] / 2)
    assert np.isfinite(res.summary2().tables[1]).all(axis=None)


@pytest.mark.parametrize(("strength", "seed", "shape"), [(1, 0, "bounded"), (0, 1, "whole"), (0.08, 6, "any")])
def test_anderson_rubin_set_agrees_with_its_test(strength, seed, shape):
    res = fit(data=simulated(seed=seed, strength=strength))
    found = res.anderson_rubin_set(0.1)
    assert shape == "any" or np.isfinite(found).all() == (shape == "bounded")
    for value in np.r_[np.random.default_rng(0).standard_cauchy(40) + 0.5, np.linspace(0, 1, 21)]:
        assert found.contains(value) == (res.anderson_rubin(value).pvalue > 0.1)


def test_anderson_rubin_with_least_squares_is_an_f_test():
    data = simulated()
    ols = sm.OLS(data.y - 0.4 * data.x, sm.add_constant(data[["w", "z1", "z2"]])).fit(cov_type="HC1", use_t=True)
    assert fit(method="ls", cov_type="robust").anderson_rubin({"x": 0.4}, form="wald").pvalue == pytest.approx(
        float(ols.f_test("z1, z2").pvalue)
    )


def test_weak_and_binary_regressors_warn():
    with warns("weak-instruments"):
        assert "[weak-instruments]" in str(fit(data=simulated(strength=0)).summary())
    # Each regressor has a strong first stage, but both have the same one.
    data = simulated().assign(x2=lambda d: d.x + np.random.default_rng(1).standard_normal(200))
    table = fit("y ~ w + [x + x2 ~ z1 + z2]", data).first_stage.diagnostics
    assert (table.partial_f > 10).all() and table.weak.all()
    with warns("binary-endogenous"):
        fit(data=simulated().assign(x=lambda d: d.x > 1), scale="ols")


def test_a_coarse_regressor_keeps_a_scale():
    formula, mroz = "lwage ~ exper + expersq + [educ ~ motheduc + fatheduc]", dataset("mroz")
    expected = fit(formula, mroz)
    assert_allclose(fit(formula, mroz, cov_type="bootstrap", n_draws=200, rng=0).bse, expected.bse, rtol=0.3)
    with warns("zero-mad", name="educ"):
        res = fit(formula, mroz.assign(educ=mroz.educ.replace({11: 12, 13: 12})))
    assert abs(res.params["educ"] - expected.params["educ"]) < expected.bse["educ"]


def test_dependence():
    data = simulated().assign(y=lambda d: d.y.mask(d.index.isin([50, 51, 120])))
    res = fit("y ~ w", data, method="ls", cov_type="HAC", maxlags=3)
    x, times = res.model.exog, data.dropna().index.to_numpy()
    effects = x @ np.linalg.inv(x.T @ x) * res.resid.to_numpy()[:, None]
    assert_allclose(res.cov_params(), effects.T @ np.maximum(0, 1 - np.abs(times[:, None] - times) / 4) @ effects)
    for index in (pd.period_range("2000", periods=200, freq="Q"), pd.date_range("2000", periods=200, freq="MS")):
        dated = data.set_axis(index).dropna()
        assert_same_fit(fit("y ~ w", dated, method="ls", cov_type="HAC", maxlags=3), res)
        with pytest.raises(ValueError, match="time order"):
            fit("y ~ w", dated[::-1], cov_type="HAC")
    assert_same_fit(fit("y ~ w", data.dropna(), method="ls", cov_type="HAC", maxlags=3), res)
    trading = data.set_axis(pd.bdate_range("2000", periods=200))
    assert_same_fit(fit("y ~ w", trading, method="ls", cov_type="HAC", maxlags=3), res)
    model = rr.TwoStageHuber.from_formula(IV, simulated(800), groups="c")
    assert_allclose(
        model.fit(cov_type="bootstrap", n_draws=300, rng=0).bse, model.fit(cov_type="cluster").bse, rtol=0.2
    )
    with warns("unused-groups"):
        model.fit(cov_type="robust")


@pytest.mark.slow
def test_coverage_and_size():
    fits = [fit(data=simulated(300, seed)) for seed in range(300)]
    for pvalues in ([res.test("x = 0.5").pvalue for res in fits], [res.test_overid().pvalue for res in fits]):
        assert abs(np.mean(np.array(pvalues) < 0.1) - 0.1) < 3 * np.sqrt(0.09 / 300)
    assert fits[0].test_exogeneity().pvalue < 0.001


def test_each_dependence_weighs_the_pairs_of_rows():
    influence = np.random.default_rng(0).standard_normal((8, 3))
    codes = np.array([0, 1, 2, 0, 1, 3, 3, 0])
    times = np.array([0, 1, 2, 4, 5, 12, 13, 15])
    gaps = np.abs(times[:, None] - times)

    for dependence, pair_weights in [
        (Sandwich([]), np.eye(8)),
        (Sandwich([codes]), codes[:, None] == codes),
        (Bartlett(times, lags=2), np.maximum(1 - gaps / 3, 0)),
    ]:
        covariance = dependence.covariance(Linearised(None, lambda: influence))
        assert_allclose(covariance.matrix, influence.T @ pair_weights @ influence, atol=1e-12)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_first_stage_can_be_copied(duplicate):
    res = fit(cov_type="HAC")
    unused = duplicate(res.first_stage)
    text = repr(res.first_stage)
    assert repr(unused) == text
    assert repr(duplicate(res.first_stage)) == text

    diagnostics = res.first_stage.diagnostics
    res.remove_data()
    assert repr(duplicate(res.first_stage)) == repr(diagnostics)
    with pytest.raises(ValueError, match="remove_data"):
        res.first_stage["x"]


def test_results_are_freed_without_the_garbage_collector():
    res = fit()
    res.summary()
    first_stage = res.first_stage
    references = [weakref.ref(res), weakref.ref(res._inference)]
    gc.disable()
    try:
        del res
        assert [reference() for reference in references] == [None, None]
    finally:
        gc.enable()
    assert first_stage["x"].nobs == 200


def test_saved_instrument_results():
    res = fit()
    assert pickle.loads(pickle.dumps(res)).test_overid() == res.test_overid()
    text = str(res.summary())
    res.remove_data()
    assert str(pickle.loads(pickle.dumps(res)).summary()) == text and "First stage" in text


@pytest.mark.parametrize(
    "options",
    [{"k": -1}, {"method": "2sls"}, {"scale": "mad"}, {"cov_type": "HC1"}, {"cov_type": "cluster"}, {"maxlags": 2}],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fit(**options)
