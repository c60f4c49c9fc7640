"""Split-sample inference off the thesis's designs, its joint regions, and its tests by equation."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import dataset
from numpy.testing import assert_allclose
from scipy import optimize, signal
from statsmodels.tsa.adfvalues import mackinnonp
from warned import warns

import robustreg as rr

quiet = pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")
split = rr.SplitSampleInference.from_formula


def series(n=100, lag=0.5, slope=1.0, seed=0, law="standard_normal"):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(n)
    y = signal.lfilter([1], [1, -lag], slope * x + getattr(rng, law)(size=n))
    return pd.DataFrame({"y": y, "x": x, "t": np.arange(n), "v": rng.standard_normal(n)})


@quiet
def test_params_are_conditional_least_squares():
    data = series(lag=0.8).drop(40)
    whole = data.reindex(range(100))
    theirs = smf.ols("y ~ x + y.shift(1) + y.shift(2)", whole).fit()
    assert_allclose(split("y ~ x", data, ar=2).fit().params, theirs.params)

    def innovations(theta):
        errors = whole.y - theta[0] - theta[1] * whole.x
        return (errors - theta[2] * errors.shift(1)).dropna()

    best = optimize.least_squares(innovations, [0, 1, 0.5], xtol=1e-14, ftol=1e-14).x
    assert_allclose(split("y ~ x", data, ar_errors=1).fit().params, best, rtol=1e-5)


@quiet
def test_stationary_estimates_are_never_explosive():
    data = series(60, lag=1.05)
    assert split("y ~ x", data, ar=1).fit().params["ar.L1"] > 1
    assert split("y ~ x", data, ar=1).fit(stationary=True).params["ar.L1"] <= 1


@quiet
@pytest.mark.parametrize("cov_type", ["nonrobust", "robust"])
def test_a_zero_slope_is_the_f_test_of_the_regressor_and_its_lead(cov_type):
    res = split("y ~ x", series(slope=0.2), ar=1).fit(cov_type=cov_type)
    pvalues = [fit.f_test(np.eye(4)[1:3]).pvalue for fit in res.subsamples]
    assert res.pvalues["x"] == pytest.approx(2 * min(pvalues))


@quiet
@pytest.mark.parametrize("lag", [0, 0.2, 0.5])
def test_a_strong_regressor_is_found_whatever_the_lag(lag):
    res = split("y ~ x", series(lag=lag), ar=1).fit()
    lower, upper = res.conf_int().loc["x"]
    assert res.pvalues["x"] < 1e-4
    assert 0 < lower < 1 < upper < np.inf


@quiet
@pytest.mark.parametrize("seed", range(8))
def test_sets_agree_with_tests_at_zero_and_at_their_ends(seed):
    res = split("y ~ x", series(slope=0.3, seed=seed), ar=1).fit()
    found = res.conf_set("x")
    assert found.contains(0) == (res.pvalues["x"] > 0.05)
    for end in (end for end in np.ravel(found) if 1e-9 < abs(end) < np.inf):
        assert res.test({"x": end}).pvalue == pytest.approx(0.05, abs=1e-3)


@quiet
def test_robust_tests_are_walds_with_hc3():
    data = series(law="lognormal")
    res = split("y ~ 1", data, ar=1).fit(cov_type="robust")
    pvalues = [fit.t_test(([[0, 1]], [0.4 / (1 + 0.4**2)])).pvalue for fit in res.subsamples]
    test = res.test("ar.L1 = 0.4")
    assert test.pvalue == pytest.approx(min(1, 2 * min(pvalues)))
    assert "asymptotic" in test.method
    assert "exact" not in str(res.summary())
    assert pickle.loads(pickle.dumps(res)).test("ar.L1 = 0.4").pvalue == test.pvalue

    halves = [smf.ols("y ~ v", data[first::2]).fit(cov_type="HC3", use_t=True).pvalues["v"] for first in (0, 1)]
    assert split("y ~ v", data, ma=1).fit(cov_type="robust").pvalues["v"] == pytest.approx(min(1, 2 * min(halves)))


def test_failed_assumptions_are_warned_about():
    with warns("non-gaussian-innovations"):
        split("y ~ x", series(200, law="lognormal"), ar=1).fit()
    data = series(200, slope=0)
    with warns("feedback"):
        split("y ~ I(x + 0.5 * y.shift(1))", data, ar=1).fit(cov_type="robust")
    with warns("lagged-response"):
        split("y ~ y.shift(2)", data, ma=1).fit()


@quiet
@pytest.mark.slow
def test_gaussian_data_are_seldom_warned_about():
    warned = [bool(split("y ~ x + t", series(seed=seed), ar=1).fit()._estimate.caveats) for seed in range(200)]
    assert np.mean(warned) < 0.1


@pytest.mark.parametrize(
    "formula", ["y ~ y.shift(1)", "y.diff() ~ y.shift(1)", "y ~ earlier", "y.diff() ~ earlier", "y ~ center(earlier)"]
)
def test_the_sign_test_of_an_autoregression_is_not_called_exact(formula):
    data = series(40).assign(earlier=lambda d: d.y.shift(1))
    with warns("lagged-response"):
        res = rr.SignRegression.from_formula(formula, data).fit(n_draws=99, rng=0)
    assert "exact" not in res.test(np.eye(2)).method
    assert "exact" in rr.SignRegression.from_formula("y ~ x.shift(1)", data).fit(n_draws=99).test(np.eye(2)).method


@quiet
@pytest.mark.parametrize(("formula", "terms"), [("y ~ 1", "c"), ("y ~ t", "ct")])
def test_the_monte_carlo_unit_root_test_is_dickey_and_fullers(formula, terms):
    data = series(300, lag=0.97, slope=0)
    test = split(formula, data, ar=1).fit().test_unit_root(method="monte-carlo", rng=0)
    ratio = smf.ols(f"y.diff() ~ y.shift(1) + {formula[4:]}", data).fit().tvalues["y.shift(1)"]
    assert test.statistic == pytest.approx(ratio)
    assert test.pvalue == pytest.approx(mackinnonp(ratio, terms), abs=0.02)


@quiet
def test_it_is_invariant_to_the_regression_and_refuses_what_is_not_exact():
    data = series(lag=1, slope=0)
    tests = [
        split(formula, data, ar_errors=1).fit().test_unit_root(method="monte-carlo", n_draws=99, rng=0)
        for formula in ("y ~ x", "I(3 * y + 50 * x + 7) ~ x")
    ]
    assert tests[0].statistic == pytest.approx(tests[1].statistic)
    for formula, order, message in (("y ~ x", 1, "ar_errors=1"), ("y ~ 1", 2, "one lag"), ("y ~ 0 + t", 1, "constant")):
        with pytest.raises(ValueError, match=message):
            split(formula, data, ar=order).fit().test_unit_root(method="monte-carlo")


@quiet
@pytest.mark.parametrize("column", ["infl", "unemp", "tbilrate", "realint", "nile"])
@pytest.mark.parametrize("order", [1, 2])
def test_an_interval_without_its_estimate_has_a_note(column, order):
    y = sm.datasets.nile.load_pandas().data.volume if column == "nile" else dataset("macrodata")[column]
    res = split("y ~ 1", {"y": y}, ar=order).fit()
    notes = " ".join(res.summary().notes)
    explained = "lies outside its confidence set" in notes or "[empty-set]" in notes
    assert explained == (not all(res.conf_set(name).contains(value) for name, value in res.params.items()))


@pytest.mark.parametrize("formula", ["I(y / t) ~ I(t - t.mean())", "I(y / t) ~ np.log(t).diff()"])
def test_a_variable_that_scales_the_response_is_no_lag_of_it(formula):
    res = rr.SignRegression.from_formula(formula, series(40)[1:]).fit(n_draws=99, rng=0)
    assert "exact" in res.test(np.eye(2)).method


@quiet
def test_robust_tests_take_a_step_dummy():
    model = split("y ~ x + I(t > 50)", series(), ar=1)
    assert_allclose(model.fit(cov_type="robust").conf_int().loc["x"], model.fit().conf_int().loc["x"], atol=0.3)


def test_groups_is_another_name_for_subsamples():
    data = series(lag=0).assign(half=lambda d: d.t % 2)
    res = split("y ~ x", data, subsamples="half").fit()
    with warns("groups-are-subsamples"):
        assert_allclose(split("y ~ x", data, groups="half").fit().conf_int(), res.conf_int())
    arrays = rr.SplitSampleInference(data.y, sm.add_constant(data.x), subsamples=data.half)
    assert_allclose(arrays.fit().conf_int(), res.conf_int())


def test_studies_that_differ_are_warned_about():
    with warns("heterogeneous-studies"):
        assert rr.combine_estimates([0, 0.5], [0.1, 0.1]).test_equal().pvalue < 0.05
    assert rr.combine_estimates([0, 0.3], [0.1, 0.1]).test_equal().pvalue > 0.05


def test_the_boxes_of_the_thesis():
    res = rr.combine_estimates([[0.052, 0.018], [0.068, 0.006]], [[0.015, 0.020], [0.019, 0.015]], df=141)
    region = res.conf_region()
    assert_allclose(region.bounds, [[0.0199, 0.0900], [-0.0320, 0.0440]], atol=6e-5)
    assert region.contains({"x2": 0.043, "x1": 0.089})
    assert not region.contains([0.091, 0])


def test_a_region_holds_the_points_that_the_test_accepts():
    res = split("y ~ x + v", series(lag=0), ma=2).fit()
    region = res.conf_region(["x", "v"], 0.1)
    points = np.random.default_rng(1).normal([1, 0], 0.3, (200, 2))
    accepted = [res.test((np.eye(3)[1:], point)).pvalue >= 0.1 for point in points]
    assert [region.contains(point) for point in points] == accepted
    assert 20 < sum(accepted) < 180

    (axes,) = region.plot().axes
    assert [res.test((np.eye(3)[1:], point)).pvalue for point in axes.patches[0].get_xy()[::50]] == pytest.approx(
        [0.1] * len(axes.patches[0].get_xy()[::50]), abs=1e-4
    )


def test_each_equation_can_have_its_own_restriction():
    data = series(lag=0).assign(w=lambda d: 5 * d.v + np.random.default_rng(1).standard_normal(100))
    res = rr.SplitSampleInference.from_equations({"a": "y ~ x", "b": "w ~ v + x"}, data).fit()
    own = [smf.ols("y ~ x", data).fit().f_test("x = 1.1"), smf.ols("w ~ v + x", data).fit().f_test("v = 5.2, x = 0")]
    test = res.test_each({"a": "x = 1.1", "b": "v = 5.2, x = 0"})
    assert test.pvalue == pytest.approx(2 * min(each.pvalue for each in own))
    assert test.df == 3

    region = res.conf_region({"a": ["Intercept", "x"], "b": ["Intercept", "v"]})
    assert region.is_empty
    assert region.names == ["Intercept", "x = v"]
    assert "empty" in region.plot().axes[0].get_legend().get_texts()[-1].get_text()
