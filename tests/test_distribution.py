"""Unconditional quantiles, decompositions and the location-scale model, against their definitions and the truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from warned import codes, recorded

import robustreg as rr


def wages(n=1001, shift=0.0, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, n) + shift
    data = pd.DataFrame({"x": x, "y": x + (1 + x / 4) * rng.standard_normal(n), "w": rng.uniform(0.5, 2, n)})
    return data.assign(g=np.arange(n) % 40, v=rng.standard_normal(n))


def panel(units=300, periods=10, seed=0):
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * periods), periods)
    x = rng.uniform(0, 2, len(unit)) + rng.random(units)[unit]
    y = rng.standard_normal(units)[unit] + year / 3 + x + (1 + x) * rng.standard_normal(len(unit))
    return pd.DataFrame({"y": y, "x": x, "unit": unit, "year": year, "w": rng.uniform(0.5, 2, units)[unit]})


def weighted_quantile(values, q, weights):
    order = np.argsort(values)
    return np.asarray(values)[order][np.searchsorted(np.cumsum(np.asarray(weights)[order]), q * weights.sum())]


@pytest.mark.parametrize("absorb", [None, "g"])
def test_it_is_least_squares_of_the_influence_function(absorb):
    data = wages()
    value = weighted_quantile(data.y, 0.8, data.w)
    density = np.average(stats.norm.pdf(data.y, value, 0.3), weights=data.w)
    data["rif"] = value + (0.8 - (data.y <= value)) / density
    expected = smf.wls("rif ~ x + v" + " + C(g)" * bool(absorb), data, weights=data.w).fit()
    res = rr.UnconditionalQuantile.from_formula("y ~ x + v", data, weights="w", absorb=absorb).fit(0.8, bandwidth=0.3)
    assert_allclose(res.params, expected.params[res.params.index])
    assert_allclose(res.predict(data), expected.fittedvalues)


def test_it_is_the_effect_of_a_small_shift_and_not_the_conditional_one():
    rng = np.random.default_rng(0)
    x, error = rng.standard_normal((2, 400_000))
    y = [x + step + np.exp((x + step) / 2) * error for step in (-0.05, 0, 0.05)]
    truth = (np.quantile(y[2], 0.1) - np.quantile(y[0], 0.1)) / 0.1
    design = np.column_stack([np.ones(len(x)), x])
    res = rr.UnconditionalQuantile(y[1], design).fit(0.1)
    assert res.params[1] == pytest.approx(truth, abs=0.015)
    assert abs(rr.QuantileRegression(y[1], design).fit(0.1).params[1] - truth) > 3 * 0.015


def test_its_errors_include_the_quantile_and_the_density():
    samples = [wages(1500, seed=seed) for seed in range(200)]
    fits = [rr.UnconditionalQuantile(data.y, data[["x"]].assign(c=1.0)).fit(0.7) for data in samples]
    spread = np.std([res.params for res in fits], axis=0)
    assert_allclose(np.mean([res.bse for res in fits], axis=0), spread, rtol=0.15)  # three standard errors
    by_hand = smf.ols(
        "I((y > @Q) / @f) ~ x".replace("@Q", str(fits[0].quantile)).replace("@f", str(fits[0].density)), samples[0]
    )
    assert by_hand.fit(cov_type="HC1").bse["x"] < 0.7 * spread[0]


def location_and_scale(data, q):
    resid = smf.wls("y ~ x + C(unit) + C(year)", data, weights=data.w).fit()
    scale = smf.wls("size ~ x + C(unit) + C(year)", data.assign(size=resid.resid.abs()), weights=data.w).fit()
    kept = scale.fittedvalues > 0
    value = weighted_quantile((resid.resid / scale.fittedvalues)[kept].to_numpy(), q, data.w[kept])
    return resid.params["x"], scale.params["x"] * value


def test_the_location_scale_fit_is_that_of_its_definition_in_any_row_order():
    data = panel(30, 12)
    location, spread = location_and_scale(data, 0.8)
    halves = [location_and_scale(data[half], 0.8)[1] for half in (data.year < 6, data.year >= 6)]
    model = rr.QuantileRegression.from_formula(
        "y ~ x", data.sample(frac=1, random_state=0), absorb=["year", "unit"], weights="w", groups="unit"
    )
    with recorded():
        assert model.fit(0.8, method="location-scale", correct=False).params["x"] == pytest.approx(location + spread)
        res = model.fit(0.8, method="location-scale")
    assert res.params["x"] == pytest.approx(location + 2 * spread - np.mean(halves))
    assert res.components.loc["x", "location"] == pytest.approx(location)


def test_the_correction_removes_the_bias_of_a_short_panel():
    model = rr.QuantileRegression.from_formula("y ~ x", panel(20_000, 8), absorb=["unit", "year"])
    with recorded():
        fits = [model.fit(0.9, method="location-scale", correct=each) for each in (True, False)]
    corrected, plain = (abs(res.params["x"] - 1 - stats.norm.ppf(0.9)) for res in fits)
    assert corrected < 3 * fits[0].bse["x"] < plain / 2


@pytest.mark.parametrize("kind", ["unconditional", "location-scale"])
def test_the_bootstrap_the_process_and_the_saved_form(kind, tmp_path):
    if kind == "unconditional":
        model, options = rr.UnconditionalQuantile.from_formula("y ~ x", wages(3000)), {}
    else:
        model, options = rr.QuantileRegression.from_formula("y ~ x", panel(), absorb="unit"), {"method": kind}
    res = model.fit([0.2, 0.8], **options)
    assert_allclose(model.fit(0.8, cov_type="bootstrap", n_draws=300, rng=0, **options).bse, res.bse[0.8], rtol=0.15)
    assert res.test_equal().pvalue < 0.01
    assert len(res.plot().axes) == len(res.params)
    assert "q=0.8" in str(rr.compare([res]))
    unasked = pickle.loads(pickle.dumps(model.fit([0.2, 0.8], **options)))
    res.save(tmp_path / "fit", remove_data=True)
    for loaded in (unasked, rr.load(tmp_path / "fit")):
        assert_allclose(loaded.conf_int(uniform=True), res.conf_int(uniform=True))
        assert str(loaded[0.2].summary()) == str(res[0.2].summary())


def test_what_the_correction_cannot_do_is_refused():
    data = panel(50, 8).assign(treated=lambda d: 1.0 * (d.unit % 2) * (d.year >= 4))
    for formula, rows, message in (
        ("y ~ x + treated", data, "treated does not vary"),
        ("y ~ x", data[data.year < 3], "needs 4 periods"),
    ):
        with pytest.raises(ValueError, match=message):
            rr.QuantileRegression.from_formula(formula, rows, absorb="unit").fit(0.8, method="location-scale")
    with pytest.raises(ValueError, match="needs absorb"):
        rr.QuantileRegression.from_formula("y ~ x", data).fit(method="location-scale")
    with pytest.raises(ValueError, match="needs an intercept"):
        rr.UnconditionalQuantile.from_formula("y ~ 0 + x", data).fit()


def two_groups(shift, premium, n=4000):
    second = wages(n, shift, seed=1)
    return pd.concat([wages(n).assign(by="a"), second.assign(by="b", y=second.y + premium)], ignore_index=True)


@pytest.mark.parametrize(("shift", "premium"), [(0, 0.5), (0.1, 0), (0.1, 0.5)])
@pytest.mark.parametrize("options", [{}, {"reference": "b", "weights": "w", "groups": "g"}])
def test_a_decomposition_recovers_both_effects(shift, premium, options):
    res = rr.decompose("y ~ x", two_groups(shift, premium), "by", **options)
    composition = wages(400_000, shift).y.quantile(res.q) - wages(400_000).y.quantile(res.q)
    truth = np.column_stack([composition + premium, composition, np.full(3, premium)])
    assert (abs(res.params - truth) < 3.5 * res.bse).all(axis=None)
    assert (res.bse < 0.1).all(axis=None)
    assert_allclose(res.params.composition + res.params.structure, res.params.total)


def test_with_the_same_regressors_there_is_no_composition_effect():
    data = wages()
    res = rr.decompose(
        "y ~ x", pd.concat([data.assign(by=0), data.assign(by=1, y=2 * data.y)], ignore_index=True), "by"
    )
    assert_allclose(res.params.composition, 0, atol=1e-12)
    assert_allclose(res.params.total, np.quantile(data.y, res.q))


def test_a_decomposition_is_tabulated_drawn_and_saved():
    def doubled(values):
        return 2 * values

    data = two_groups(0.1, 0.5, 500)
    data.loc[:9, "by"] = None
    res = rr.decompose("y ~ doubled(x)", data, "by", [0.25, 0.5])
    table, band = res.tidy(), res.tidy(uniform=True)
    assert res.nobs == 990
    assert list(table)[:3] == ["q", "part", "estimate"]
    assert ((band.lower < table.lower) & (band.upper > table.upper)).all()
    assert [ax.get_title() for ax in res.plot().axes] == ["total", "composition", "structure"]
    assert "composition" in str(rr.compare([res]))
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"by": "g"}, "exactly two levels"),
        ("y ~ x", {"by": "absent"}, "absent"),
        ("y ~ x + by", {"by": "by"}, "leave the grouping variable out"),
        ("y ~ x", {"by": "by", "reference": "c"}, "reference must be a level"),
        ("y ~ x", {"by": "by", "q": 0.999}, "q must be from"),
    ],
)
def test_a_bad_decomposition_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        rr.decompose(formula, two_groups(0, 0, 200), **options)


def test_a_heaped_response_warns_in_a_decomposition():
    with recorded() as found:
        rr.decompose("I((4 * y).round()) ~ x", two_groups(0, 0, 4000), "by")
    assert codes(found) == ["heaped-response"]


def test_one_large_cluster_warns_in_a_decomposition():
    with recorded() as found:
        rr.decompose("y ~ x", two_groups(0, 0, 1000).assign(g=lambda d: d.g.clip(upper=24)), "by", groups="g")
    assert codes(found) == ["few-for-decomposition"]


def test_short_units_do_not_bias_the_correction_and_a_large_panel_does_not_cry_wolf():
    data = panel(6000, 10).query("unit % 2 == 0 or year < 2")
    res = rr.QuantileRegression.from_formula("y ~ x", data, absorb=["unit", "year"]).fit(0.9, method="location-scale")
    assert abs(res.params["x"] - 1 - stats.norm.ppf(0.9)) < 3 * res.bse["x"]
