"""Absorbed effects as users meet them, against the same models with dummies."""

import contextlib
import json
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from panels import firms
from warned import codes, ignore, recorded, warns

import robustreg as rr

DATA = firms().drop(index=[3, 10, 11, 100])
BOTH = ["firm", "year"]
DUMMIES = " + C(firm) + C(year)"
QUICK = {"n_draws": 99, "rng": 0}
MODELS = pytest.mark.parametrize("model", [rr.LADAnova, rr.TwoStageHuber])

# Each dummy belongs to one cluster, of which a fit with dummies rightly warns.
pytestmark = ignore("dummies-within-clusters")


def fit(model, formula="y ~ x + d", data=DATA, absorb=BOTH, **options):
    return model.from_formula(formula, data, absorb=absorb, **options).fit(**QUICK if model is rr.LADAnova else {})


# Estimates and covariances


@pytest.mark.parametrize("weights", [None, "w"])
def test_huber_at_the_same_scale_is_the_dummy_fit(weights):
    res = rr.TwoStageHuber.from_formula("y ~ x + d", DATA, absorb=BOTH, weights=weights).fit(cov_type="cluster")
    model = rr.TwoStageHuber.from_formula("y ~ x + d" + DUMMIES, DATA, weights=weights, groups="firm")
    dummies = model.fit(k=1.345 * res.scale / model.fit().scale, cov_type="cluster")
    assert_allclose(res.params, dummies.params[["x", "d"]], rtol=1e-9)
    assert_allclose(res.bse, dummies.bse[["x", "d"]], rtol=1e-6)
    assert_allclose(res.fittedvalues, dummies.fittedvalues, atol=1e-7)
    assert (res.df_resid, res.df_model) == (dummies.df_resid, dummies.df_model)
    assert_allclose(res.effects["year"].iloc[1:], dummies.params.filter(like="year"), atol=1e-7)


@pytest.mark.parametrize("name", ["ols", "weighted", "iv", "two-way"])
def test_least_squares_is_pyfixests(name):
    case = json.loads((Path(__file__).parent / "reference" / "pyfixest.json").read_text())[name]
    model = rr.TwoStageHuber.from_formula(case["formula"], DATA, absorb=case["absorb"], **case["options"])
    with pytest.warns(rr.InferenceWarning) if name == "two-way" else contextlib.nullcontext():
        res = model.fit(method="ls", cov_type="cluster")
    assert_allclose(res.params[case["names"]], case["coef"], rtol=1e-8)
    assert_allclose(res.bse[case["names"]], case["se"], rtol=1e-6)


def test_the_jackknife_of_least_squares_leaves_out_each_firm():
    def estimate(data):
        return rr.TwoStageHuber.from_formula("y ~ x + d", data, absorb="firm").fit(method="ls")

    res = estimate(DATA)
    moves = np.array([estimate(DATA[DATA.firm != firm]).params - res.params for firm in DATA.firm.unique()])
    assert_allclose(res.cov_params(), moves.T @ moves, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")
@pytest.mark.parametrize("formula", ["y ~ x + [d ~ z1 + z2]", "y ~ [d ~ z1 + z2]"])
def test_the_instruments_tests_are_those_with_dummies(formula):
    options = {"method": "ls", "cov_type": "cluster"}
    res = rr.TwoStageHuber.from_formula(formula, DATA, absorb=BOTH).fit(**options)
    dummies = rr.TwoStageHuber.from_formula(formula + DUMMIES, DATA, groups="firm").fit(**options)
    assert_allclose(res.resid, dummies.resid, atol=1e-9)
    for test in (
        lambda fit: fit.test_overid().statistic,
        lambda fit: fit.test_exogeneity().statistic,
        lambda fit: fit.anderson_rubin(2).statistic,
        lambda fit: fit.anderson_rubin(2, form="wald").statistic,
        lambda fit: fit.first_stage.diagnostics["partial_f"].iloc[0],
        lambda fit: fit.first_stage["d"].params["z1"],
    ):
        assert test(res) == pytest.approx(test(dummies), rel=1e-6)


@ignore("median-by-wald")
@pytest.mark.parametrize("method", ["huber", "lad"])
@pytest.mark.parametrize("second_stage", ["plug-in", "moment"])
def test_both_second_stages_undo_the_endogeneity(method, second_stage):
    model = rr.TwoStageHuber.from_formula("y ~ x + [d ~ z1 + z2]", firms(1, units=400), absorb=BOTH)
    res = model.fit(method=method, second_stage=second_stage)
    assert (np.abs(res.params - [1, 2]) < 3 * res.bse).all()
    assert (res.bse < 0.07).all()  # least squares without instruments is off by a third
    assert res.anderson_rubin(2).pvalue > 0.01 > res.anderson_rubin(2.3).pvalue
    assert res.test_exogeneity().pvalue < 1e-6


def test_the_moment_stage_solves_its_equations():
    res = rr.TwoStageHuber.from_formula("y ~ x + [d ~ z1]", DATA, absorb=BOTH).fit(second_stage="moment")
    psi = res.resid.clip(-1.345 * res.scale, 1.345 * res.scale)
    assert_allclose(psi @ pd.get_dummies(DATA[["x", "z1", *BOTH]], columns=BOTH, dtype=float), 0, atol=1e-3)


@pytest.mark.parametrize(("method", "tolerance"), [("ls", 1e-8), ("huber", 0.1)])  # Huber's two scales differ
def test_the_bootstrap_is_that_with_dummies(method, tolerance):
    options = {"method": method, "cov_type": "bootstrap", "n_draws": 50, "rng": 0}
    formula = "y ~ x + [d ~ z1 + z2]"
    res = rr.TwoStageHuber.from_formula(formula, DATA, absorb=BOTH).fit(**options)
    dummies = rr.TwoStageHuber.from_formula(formula + DUMMIES, DATA, groups="firm").fit(**options)
    assert_allclose(res.bse, dummies.bse[["x", "d"]], rtol=tolerance)


@pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")
def test_two_stage_lad_is_two_median_fits_with_dummies():
    def median_fit(formula, data):
        return rr.LADAnova.from_formula(formula + DUMMIES, data, weights="w").fit()

    # Unequal weights make the effects unique, and with them the first stage's fitted values.
    first = median_fit("d ~ x + z1 + z2", DATA)
    second = median_fit("y ~ x + d", DATA.assign(d=first.fittedvalues))
    model = rr.TwoStageHuber.from_formula("y ~ x + [d ~ z1 + z2]", DATA, absorb=BOTH, weights="w")
    assert_allclose(model.fit(method="lad").params[["x", "d"]], second.params[["x", "d"]], rtol=1e-7)


@pytest.mark.parametrize("periods", [2, 3, 4, 9])
def test_the_scale_allows_for_what_the_effects_fit(periods):
    rng = np.random.default_rng(periods)
    unit = np.arange(3000 * periods) // periods
    res = rr.TwoStageHuber(rng.normal(size=len(unit)) + unit, rng.normal(size=len(unit)), absorb=unit).fit()
    assert 0.9 < res.scale < 1.25  # the plain MAD is 0.6 with three periods


def test_a_large_samples_scale_and_estimate_are_as_good():
    data = firms(units=25_000).assign(y=lambda frame: frame.x + np.random.default_rng(1).normal(size=len(frame)))
    res = fit(rr.TwoStageHuber, "y ~ x", data)
    assert res.scale == pytest.approx(fit(rr.TwoStageHuber, "y ~ x", data[:18_000]).scale, rel=0.04)
    assert abs(res.resid.clip(-1.345 * res.scale, 1.345 * res.scale) @ data.x) < 1e-4


@pytest.mark.slow
def test_quantile_standard_errors_agree_with_the_spread_over_samples():
    models = [rr.LADAnova.from_formula("y ~ x + d", firms(seed, units=150), absorb=BOTH) for seed in range(150)]
    kernel = [model.fit(cov_type="cluster") for model in models]
    spread = np.std([res.params for res in kernel], axis=0)
    assert_allclose(np.mean([res.bse for res in kernel], axis=0), spread, rtol=0.17)
    assert_allclose(np.mean([model.fit(**QUICK).bse for model in models[:6]], axis=0), spread, rtol=0.25)


@pytest.mark.slow
def test_few_draws_give_the_standard_errors_of_many():
    model = rr.LADAnova.from_formula("y ~ x", firms(units=150), absorb="firm")
    assert_allclose(model.fit(rng=0).bse, model.fit(n_draws=1500, rng=1, progress=False).bse, rtol=0.08)
    assert_allclose(model.fit(**QUICK).bse, model.fit(**QUICK, n_jobs=2).bse, rtol=1e-12)


@MODELS
def test_units_origins_effects_and_order_do_not_matter(model):
    res = fit(model)
    changed = DATA.assign(y=1e9 * (DATA.y + 100 * DATA.firm.str[1:].astype(int)), x=DATA.x + 2000)
    other = fit(model, data=changed.sample(frac=1, random_state=0))
    assert_allclose(other.params, 1e9 * res.params, rtol=1e-7)
    assert_allclose(other.pvalues, res.pvalues, rtol=0.2, atol=1e-12)
    assert_allclose(other.bse, 1e9 * res.bse, rtol=0.01)


@MODELS
def test_only_the_side_of_an_outlier_matters(model):
    near, far = (fit(model, data=DATA.assign(y=DATA.y + size * (DATA.index == 50))) for size in (1e3, 1e14))
    assert_allclose(far.params, near.params, rtol=1e-3)


def test_terms_are_tested_as_with_dummies():
    formula = "y ~ x * g + d"
    res = fit(rr.LADAnova, formula)
    assert list(res.params.index[:2]) == ["g[T.b]", "g[T.c]"]
    assert res.anova_table()["df"].to_dict() == {"g": 2, "x": 1, "d": 1, "x:g": 2}
    assert res.anova_table().loc["x:g", "pvalue"] == pytest.approx(res.test("x:g[T.b] = 0, x:g[T.c] = 0").pvalue)
    assert res.compare(fit(rr.LADAnova, "y ~ x + g + d")).pvalue == pytest.approx(res.anova_table().pvalue["x:g"])
    for typ in (1, 2, 3):
        recoded = fit(rr.LADAnova, "y ~ 0 + x * C(g, Sum) + d").anova_table(typ)
        assert_allclose(recoded["statistic"], res.anova_table(typ)["statistic"], rtol=1e-3)
    assert len(res.pairwise("g")) == 3
    with pytest.raises(ValueError, match="absorbed factors"):
        res.compare(fit(rr.LADAnova, "y ~ x", absorb="firm"))


def test_several_quantiles():
    data = firms(units=8, periods=30)
    model = rr.LADAnova.from_formula("y ~ x + d", data, absorb="firm")
    process = model.fit([0.25, 0.5, 0.75], **QUICK)
    assert_allclose(process.bse[0.75], model.fit(0.75, **QUICK).bse)
    assert process.test_equal("x").pvalue > 0.01
    assert process.effects["firm"].shape == (8, 3)
    assert_allclose(process.predict(data[:3])[0.5], process[0.5].fittedvalues[:3])
    assert "firm (8)" in str(process.summary())


# Rows and levels


@MODELS
def test_single_rows_are_dropped_in_turn_and_counted(model):
    # The second firm is left with one row once the year that only it has is gone.
    extra = DATA[:3].assign(firm=["alone", "late", "late"], year=[2000, 2000, 2050]).set_axis([900, 901, 902])
    data = pd.concat([DATA, extra, DATA[:1].assign(firm=None).set_axis([903])])
    res = fit(model, "y ~ center(x) + d", data)
    assert_allclose(res.params, fit(model).params)
    assert res.resid.index.equals(DATA.index)
    facts = str(res.summary()).replace(" ", "")
    assert "Singletonsdropped:3" in facts and "(missing):1" in facts and "firm(40),year(6)" in facts


def test_a_regressor_that_the_effects_explain_is_named():
    data = DATA.assign(size=DATA.firm.str[1:].astype(int) / 7, age=lambda frame: frame["size"] + frame.year)
    with pytest.raises(ValueError, match="size is constant within each firm"):
        fit(rr.TwoStageHuber, "y ~ x + size", data, absorb="firm")
    with pytest.raises(ValueError, match=r"I\(x \+ size\) is a combination of x and the effects"):
        fit(rr.TwoStageHuber, "y ~ x + I(x + size)", data)
    with warns("collinear") as caught:
        res = fit(rr.LADAnova, "y ~ x + d + age", data)
    assert "age is constant within each firm or year, or is a sum" in caught[0].message.fields["dependence"]
    assert np.isnan(res.bse["age"])
    assert_allclose(res.params[["x", "d"]], fit(rr.LADAnova).params)
    assert_allclose(res.predict(data), res.fittedvalues)
    with warns("prediction-not-estimable"):
        assert res.predict(data[:1].assign(age=0.0)).isna().all()


@MODELS
def test_predictions_use_the_effects(model):
    res = fit(model)
    new = pd.DataFrame({"x": 1.0, "d": 2.0, "firm": ["f001", None], "year": [2004.0, 2001.0]}, ["a", "b"])
    expected = res.params @ [1, 2] + res.effects["firm"]["f001"] + res.effects["year"][2004]
    assert_allclose(res.predict(new), [expected, np.nan])
    assert_allclose(res.predict(pl.from_pandas(new)), [expected, np.nan])
    assert res.effects["year"].iloc[0] == 0
    with pytest.raises(ValueError, match="firm has the unknown level 'new'"):
        res.predict(new.assign(firm="new"))
    with pytest.raises(ValueError, match="no column 'year'"):
        res.predict(new.drop(columns="year"))
    prediction = res.get_prediction(new)
    assert_allclose(prediction.predicted_mean, [expected, np.nan])
    assert np.isfinite(prediction.se_mean).tolist() == [True, False]


def test_levels_that_no_rows_link_have_no_prediction():
    data = DATA.assign(year=DATA.year + 10 * (DATA.firm >= "f020"))
    res = fit(rr.TwoStageHuber, data=data)
    with pytest.warns(rr.EstimabilityWarning):
        predicted = res.predict(pd.DataFrame({"x": 0, "d": 0, "firm": "f000", "year": [2003, 2013]}))
    assert predicted.isna().tolist() == [False, True]
    assert res.effects["year"][[2000, 2010]].tolist() == [0, 0]


@MODELS
def test_every_way_of_giving_the_factors(model):
    expected = fit(model).params.to_numpy()
    y, x = DATA.y.to_numpy(), DATA[["x", "d"]].to_numpy()
    for absorb in (DATA[BOTH], DATA[BOTH].to_numpy(), [DATA.firm, DATA.year.tolist()], dict(DATA[BOTH])):
        res = model(y, x, absorb=absorb).fit()
        assert_allclose(res.params, expected)
        assert_allclose(res.predict(x, absorb=absorb), res.fittedvalues)
    for data in (DATA.set_index(BOTH), pl.from_pandas(DATA), DATA.astype({"firm": "category", "year": "Int64"})):
        assert_allclose(fit(model, data=data).params, expected)
    assert model(y, x, absorb=DATA.firm.tolist()).fit().df_resid == len(y) - 42


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(rr.LADAnova, absorb="frim"), "no such column"),
        (lambda: fit(rr.LADAnova, absorb="firm^year"), "ngroup"),
        (lambda: fit(rr.LADAnova, absorb="w"), "leaves no observations"),
        (lambda: fit(rr.LADAnova, absorb=["firm", "firm"]), "twice"),
        (lambda: fit(rr.LADAnova, "y ~ year"), "no regressor is left"),
        (lambda: fit(rr.LADAnova, "y ~ x | firm"), "absorb="),
        (lambda: rr.LADAnova(DATA.y, DATA[["x"]].assign(const=1), absorb=DATA.firm), "'const'"),
        (lambda: rr.LADAnova(DATA.y, DATA.x, absorb="firm"), "only from_formula"),
        (lambda: rr.LADAnova(DATA.y, DATA.x, absorb=DATA.firm).fit(cov_type="HAC"), "one series"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_interactions_leave_out_what_the_effects_span():
    data = DATA.assign(treated=(DATA.firm < "f020") * 1.0)
    events = fit(rr.TwoStageHuber, "y ~ x + treated:C(year)", data)
    assert list(events.params.filter(like="treated").index) == [f"treated:C(year)[T.{2000 + t}]" for t in range(1, 6)]
    assert fit(rr.LADAnova, "y ~ x + treated:C(year)", data).anova_table()["df"].to_dict() == {
        "x": 1,
        "treated:C(year)": 5,
    }
    assert_allclose(events.predict(data), events.fittedvalues)
    with warns("dummies-within-clusters"):
        assert len(fit(rr.TwoStageHuber, "y ~ x + C(firm):year").params) == 40


def test_single_precision_does_not_hide_a_dependence():
    data = DATA.assign(age=((DATA.year - 1980 + DATA.firm.str[1:].astype(int)) / 10).astype("float32"))
    with pytest.raises(ValueError, match="age is constant within"):
        fit(rr.TwoStageHuber, "y ~ x + age", data)


def test_a_level_with_a_single_row_has_no_prediction():
    data = pd.concat([DATA, DATA[:1].assign(firm="alone")], ignore_index=True)
    with warns("level-without-effect", name="firm", labels=["'alone'"]):
        assert fit(rr.TwoStageHuber, data=data).predict(data).isna().sum() == 1


# Warnings, diagnostics, saving and memory


@MODELS
def test_one_treated_unit_has_no_standard_error_as_with_dummies(model):
    data = DATA.assign(treated=1.0 * ((DATA.firm == "f007") & (DATA.year > 2002)))
    with warns("single-unit", unit="cluster", observations=["f007"]):
        res = fit(model, "y ~ x + treated", data)
    assert res.bse.isna().tolist() == [False, True]


@pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")
def test_the_kernel_widens_to_reach_a_rare_regressor():
    for firm in DATA.firm.unique()[:12]:
        data = DATA.assign(treated=1.0 * ((DATA.firm == firm) & (DATA.year > 2002)))
        assert rr.LADAnova.from_formula("y ~ treated", data, absorb=BOTH).fit(cov_type="robust").bse.iloc[0] < 50


@MODELS
def test_a_lagged_response_and_periods_as_clusters_are_warned_of(model):
    with warns("dynamic-panel"):
        fit(model, "y ~ y.groupby(firm).shift(1)", absorb="firm")
    with warns("clustered-by-time"):
        model.from_formula("y ~ x", DATA, absorb=pd.Index(["year", "firm"]))


def test_a_short_panel_warns_away_from_the_median():
    data = firms(units=60).assign(y=lambda frame: frame.y * np.exp(frame.x / 2))
    for model in (
        rr.LADAnova.from_formula("y ~ x", data, absorb="firm"),
        rr.LADAnova.from_formula("y ~ x + C(firm)", data, groups="firm"),
    ):
        with recorded() as found:
            model.fit(0.75)
        assert "incidental-parameters" in codes(found)
        model.fit(0.5)
    rr.LADAnova.from_formula("y ~ x + d", firms(units=50, periods=30), absorb="firm").fit(0.75)  # one spread


def test_a_plain_sandwich_warns_of_shrunken_residuals():
    with warns("shrunken-residuals", factor=pytest.approx(1.22, abs=0.005)):
        rr.TwoStageHuber.from_formula("y ~ x", firms(periods=3), absorb="firm").fit(cov_type="robust")


@MODELS
def test_diagnostics(model):
    data = firms(units=200)
    data.loc[7, "y"] += 50
    res = fit(model, data=data)
    table = res.diagnostics()
    assert table["pvalue"].isna().tolist() == [True, True, False, False, False]
    assert table.loc["heteroskedasticity", "pvalue"] > 0.01
    assert res.get_influence().std_resid.idxmax() == 7
    assert res.get_influence().leverage.sum() == pytest.approx(res.nobs - res.df_resid)
    assert len(res.plot_diagnostics().axes) == 4

    data["y"] = np.exp(data.x / 2) * np.random.default_rng(0).normal(size=len(data))
    assert fit(model, data=data).diagnostics().loc["heteroskedasticity", "pvalue"] < 1e-4


@MODELS
@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(model, remove_data, tmp_path):
    res = fit(model)
    res.save(tmp_path / "fit.pkl", remove_data=remove_data)
    loaded = rr.load(tmp_path / "fit.pkl")
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(loaded.predict(DATA), res.fittedvalues)
    assert_allclose(pickle.loads(pickle.dumps(res.model)).fit().params, res.params)


@MODELS
def test_memory_does_not_grow_with_the_levels(model):
    rng = np.random.default_rng(0)
    n = 16_000
    y, x = rng.normal(size=(2, n))
    peaks = []
    for units, others in ((40, 5), (4000, 800)):
        absorb = [np.arange(n) % units, rng.integers(0, others, n)]
        tracemalloc.start()
        model(y, x, absorb=absorb).fit()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 3 * peaks[0] < 3 * 60 * 8 * n
