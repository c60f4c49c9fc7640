"""Powell's estimator and Peng and Huang's, against enumeration, closed forms, HiGHS and quantreg."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from cases import reference
from censored_data import LIMITED, SURVIVAL, limited, simulated, survival
from scipy import optimize
from warned import ignore, raised

import robustreg as rr
from robustreg.solvers.survival import SurvivalProblem
from robustreg.solvers.whitening import whiten

DRAWS = {"n_draws": 199, "rng": 0}
KINDS = {"limits": ("y", {"censored": (0, None)}), "events": ("time", {"event": "died"})}
both_kinds = pytest.mark.parametrize("kind", KINDS)
small_samples = ignore("beyond-limits", "few-observations", "extreme-quantile", "single-unit", "exact-fit", "ties")


def model(kind, right="x + g", data=None, **options):
    response, censoring = KINDS[kind]
    data = simulated() if data is None else data
    return rr.QuantileRegression.from_formula(f"{response} ~ {right}", data, **censoring | options)


def powell_sad(y, fitted, q, lower, upper, weights=1):
    resid = y - np.clip(fitted, lower, upper)
    return 2 * np.sum(weights * resid * (q - (resid < 0)), axis=-1)


# Known limits


def small_problem(seed):
    rng = np.random.default_rng(seed)
    n, p = [(20, 2), (40, 2), (25, 3), (16, 4)][seed % 4]
    x = np.column_stack([np.ones(n), rng.standard_normal((n, p - 1))])
    latent = x[:, 1:].sum(axis=1) + rng.standard_t(3, n)
    lower = np.quantile(latent, rng.uniform(0.2, 0.6)) + (seed % 5 == 0) * rng.uniform(-0.5, 0, n)
    upper = np.full(n, np.quantile(latent, 0.9) if seed % 3 == 0 else np.inf)
    weights = rng.uniform(0.5, 2, n) if seed % 7 == 0 else np.ones(n)
    return np.clip(latent, lower, upper), x, rng.choice([0.25, 0.5, 0.75]), lower, upper, weights


@small_samples
def test_the_search_finds_the_global_minimum():
    found = []
    for seed in range(200):
        y, x, q, lower, upper, weights = small_problem(seed)
        bases = np.array(list(itertools.combinations(range(len(y)), x.shape[1])))
        vertices = np.linalg.solve(x[bases], y[bases][..., None])[..., 0]
        least = powell_sad(y, vertices @ x.T, q, lower, upper, weights).min()
        sad = rr.QuantileRegression(y, x, weights, censored=(lower, upper)).fit(q).sad
        assert sad >= least - 1e-9
        found.append(sad <= least + 1e-9)
    assert np.mean(found) >= 0.95


@pytest.mark.parametrize("name", LIMITED)
@ignore("ties", "extreme-quantile")
def test_the_loss_is_no_higher_than_quantregs(name):
    *_, (lower, upper), q = LIMITED[name]
    fitted = limited(name)
    res = fitted.fit(q)
    assert res.sad == pytest.approx(powell_sad(fitted.endog, fitted.exog @ res.params, q, lower, upper))
    assert res.sad <= powell_sad(fitted.endog, fitted.exog @ reference("crq")[name], q, lower, upper) * (1 + 1e-12)


def test_with_nothing_censored_it_is_the_ordinary_fit():
    data = simulated()
    ordinary = rr.QuantileRegression.from_formula("latent ~ x", data).fit(0.1, rng=0)
    res = rr.QuantileRegression.from_formula("latent ~ x", data, censored=(data.latent.min() - 0.01, None))
    res = res.fit(0.1, rng=0)
    pd.testing.assert_frame_equal(res.tidy(), ordinary.tidy())
    assert res.sad == ordinary.sad and res.n_censored == 0
    assert "ordinary quantile regression" in " ".join(str(res.summary()).split())


def test_a_ceiling_mirrors_a_floor():
    data = simulated()
    floor = model("limits", "x", data).fit(0.6, **DRAWS)
    ceiling = rr.QuantileRegression.from_formula("I(5 - 1e6 * y) ~ x", data, censored=(None, 5)).fit(0.4, **DRAWS)
    np.testing.assert_allclose(ceiling.params, [5, 0] - 1e6 * floor.params, rtol=1e-9)
    np.testing.assert_allclose(ceiling.bse, 1e6 * floor.bse, rtol=0.02)


def test_a_ceiling_no_longer_flattens_the_slope():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(2000)
    data = {"x": x, "y": np.minimum(1 + x + rng.standard_normal(2000), 1.7)}
    ordinary, found = raised(lambda: rr.QuantileRegression.from_formula("y ~ x", data).fit(0.9))
    assert ordinary.params["x"] < 0.3 and "censored=(None, 1.7)" in str(found["censored-response"])
    res = rr.QuantileRegression.from_formula("y ~ x", data, censored=(None, 1.7)).fit(0.9, **DRAWS)
    assert abs(res.params["x"] - 1) < min(2 * res.bse["x"], 0.5)


def test_a_pile_at_another_value_than_the_limit_still_warns():
    assert "censored-response" in raised(model("limits", censored=(-1, None)).fit)[1]


def test_a_level_that_is_always_censored_has_no_coefficient():
    data = simulated()
    data.loc[data.g == "c", "y"] = 0
    res, found = raised(lambda: model("limits", data=data).fit(**DRAWS))
    assert found["beyond-limits"].fields["names"] == ["g[T.c]"]
    assert res.params.isna().tolist() == res.bse.isna().tolist() == [False, False, True, False]
    np.testing.assert_allclose(res.params.dropna(), model("limits", data=data[data.g != "c"]).fit().params)
    assert (res.predict()[data.g == "c"] == 0).all()

    latent, found = raised(lambda: res.predict({"x": [0, 0], "g": ["a", "c"]}, latent=True))
    assert latent.isna().tolist() == [False, True] and "prediction-not-estimable" in found


def test_predictions_are_clipped_unless_latent():
    res = model("limits", "x").fit(**DRAWS)
    new = {"x": [-3.0, 2.0, np.nan]}
    latent = res.params["Intercept"] + res.params["x"] * np.array(new["x"])
    np.testing.assert_allclose(res.predict(new, latent=True), latent)
    np.testing.assert_allclose(res.predict(new), [0, latent[1], np.nan])
    np.testing.assert_allclose(res.predict(new, censored=(None, 1)), [latent[0], 1, np.nan])
    assert np.abs(res.resid).sum() == pytest.approx(res.sad)

    prediction = res.get_prediction(new)
    np.testing.assert_allclose(prediction.conf_int(), res.get_prediction(new, latent=True).conf_int().clip(0))
    np.testing.assert_allclose(pickle.loads(pickle.dumps(prediction)).conf_int(), prediction.conf_int())


def test_intervals_for_a_new_response_cover():
    res = model("limits", "x", simulated(1500)).fit(**DRAWS)
    new = simulated(4000, seed=1)
    lower, upper = res.get_prediction(new).conf_int(0.2, obs=True).T
    positive = lower > 0
    assert np.mean(new.y > upper) == pytest.approx(0.1, abs=0.03)
    assert np.mean(new.y[positive] < lower[positive]) == pytest.approx(0.1, abs=0.04)


def test_limits_in_a_column_follow_the_rows():
    data = simulated()
    data["floor"] = np.where(data.g == "a", 0.5, -0.5)
    data["y"] = np.maximum(data.latent, data.floor)
    data.loc[3, ["x", "floor"]] = np.nan
    res = model("limits", "x", data, censored=("floor", None)).fit()
    shuffled = model("limits", "x", data, censored=(data.floor[::-1], None)).fit()
    np.testing.assert_array_equal(res.params, shuffled.params)
    assert res.n_censored == (data.y == data.floor).sum()
    assert res.predict({"x": [-9, -9], "floor": [1, 2]}).tolist() == [1, 2]
    with pytest.raises(ValueError, match="add the column 'floor'"):
        res.predict({"x": [0]})


def test_a_transformed_limit_is_not_taken_for_the_column_whose_name_it_keeps():
    data = simulated().assign(top=lambda d: np.exp(d.w), y=lambda d: np.minimum(d.latent, np.log(d.top)))
    res = model("limits", "x", data, censored=(None, np.log(data.top))).fit()
    with pytest.raises(ValueError, match="varies by observation"):
        res.predict(data)


def test_a_censored_response_has_only_a_bound_for_its_centile():
    process = model("limits", "x").fit([0.3, 0.5, 0.7])
    assert process.centile({"x": [-0.7], "y": [0]}).iloc[0].fillna(-1).tolist() == [-1, 0, 70]


def test_a_second_limit_is_advised_beside_the_first():
    found = raised(model("limits", data=simulated().assign(y=lambda d: d.y.clip(upper=1.5))).fit)[1]
    assert found["censored-response"].fields["limits"] == "(0, 1.5)"


def test_a_limit_that_was_rounded_to_single_precision_is_recognised():
    data = simulated()
    data["y"] = data.latent.clip(lower=0.1).astype("float32")
    assert model("limits", data=data, censored=(0.1, None)).fit().n_censored == (data.latent <= 0.1).sum()


# Survival times


@pytest.mark.parametrize("name", SURVIVAL)
def test_survival_estimates_match_quantreg(name):
    res = survival(name).fit(SURVIVAL[name][-1], n_draws=499, rng=0)
    theirs = np.reshape(reference("crq")[name], (len(res), -1)).T
    assert (np.abs(res.params - theirs) <= res.bse / 4).all(axis=None)


@pytest.mark.parametrize("digits", [8, 0])
@ignore("ties", "extreme-quantile")
def test_an_intercept_alone_gives_the_nelson_aalen_quantiles(digits):
    data = simulated()
    data["time"] = (4 * data.time).round(digits)
    times = np.unique(data.time[data.died])
    hazard = np.cumsum([(data.died & (data.time == t)).sum() / (data.time >= t).sum() for t in times])

    quantiles = np.arange(1, 9) / 10
    found = model("events", "1", data).fit(quantiles).params.iloc[0].to_numpy()
    earliest, latest = (times[np.searchsorted(hazard, -np.log1p(-quantiles + gap))] for gap in (0.01, -0.005))
    assert ((earliest - 1e-9 <= found) & (found <= latest + 1e-9)).all()


def test_each_step_is_the_linear_programme_of_the_paper():
    data = simulated(60)
    x, y, event = np.column_stack([np.ones(60), data.x]), data.time.to_numpy(), data.died.to_numpy()
    weights = data.w.to_numpy(float)
    hazard, at_risk, count = np.zeros(60), np.ones(60), event.sum()
    for q in np.arange(1, 11) / 20:
        hazard += at_risk * (np.log1p(0.05 - q) - np.log1p(-q))
        costs = np.r_[-(weights * hazard) @ x, weights[event]]
        bounds = [(None, None)] * 2 + [(0, None)] * count
        coef = optimize.linprog(costs, np.hstack([x[event], -np.eye(count)]), y[event], bounds=bounds).x[:2]
        at_risk = y >= x @ coef - 1e-8

    problem = SurvivalProblem(whiten(x), y, event)
    path = problem.solve(problem.walker(), weights, np.array([0.5]), step=0.05)
    np.testing.assert_allclose(problem.design.z @ path.whitened[0], x @ coef, atol=1e-8)


@ignore("extreme-quantile")
def test_the_highest_identified_quantile_is_named():
    data = simulated(1000, slope=0)
    data["time"], data["died"] = data.latent.clip(upper=1), data.latent < 1
    res, found = raised(lambda: model("events", "1", data).fit([0.3, 0.9], **DRAWS))
    highest = found["beyond-follow-up"].fields["highest"]
    assert highest == pytest.approx(data.died.mean(), abs=0.01)
    assert res.params.isna().iloc[0].tolist() == [False, True]
    assert model("events", "1", data).fit(highest).params.notna().all()
    assert "near-follow-up" in raised(lambda: model("events", "1", data).fit(highest, **DRAWS).bse)[1]


def test_a_level_without_events_does_not_spoil_the_others():
    data = simulated()
    data.loc[data.g == "c", "died"] = False
    res, found = raised(lambda: model("events", data=data).fit(**DRAWS))
    assert found["beyond-follow-up"].fields["names"] == ["g[T.c]"]
    assert raised(res.anova_table)[0].loc["g"].isna().tolist() == [False, True, True]
    others = model("events", data=data[data.g != "c"]).fit(**DRAWS)
    assert (np.abs(res.params.dropna() - others.params) < others.bse / 4).all()
    np.testing.assert_allclose(res.bse.dropna(), others.bse, rtol=0.25)


# Both


@both_kinds
def test_weights_act_as_repeated_observations(kind):
    data = simulated()
    weighted = model(kind, "x", data, weights="w").fit(**DRAWS)
    repeated = model(kind, "x", data.loc[data.index.repeat(data.w)]).fit()
    assert (np.abs(weighted.params - repeated.params) <= weighted.bse * (1e-9 if kind == "limits" else 0.25)).all()


@both_kinds
@ignore("ties")
def test_clusters_of_copies_add_no_precision(kind):
    data = simulated()
    single = model(kind, "x", data).fit(n_draws=499, rng=0)
    copies = model(kind, "x", pd.concat([data] * 4).reset_index(), groups="index").fit(n_draws=499, rng=0)
    np.testing.assert_allclose(copies.bse, single.bse, rtol=0.15)


@both_kinds
@pytest.mark.parametrize("groups", [None, "unit", ["unit", "w"]])
@ignore("two-clusters", "few-clusters", "too-little-information", "near-limits")
def test_a_process_agrees_with_its_quantiles(kind, groups):
    fitted = model(kind, "x", groups=groups)
    process, alone = fitted.fit([0.45, 0.6], **DRAWS, n_jobs=2), fitted.fit(0.6, **DRAWS)
    pd.testing.assert_frame_equal(process[0.6].tidy(), alone.tidy())
    np.testing.assert_allclose(np.diag(process.cov_params()), process.bse.T.to_numpy().ravel() ** 2)
    assert process.cov_params().iloc[1, 3] > 0
    assert not process.test_equal().pvalue < 0.01
    assert len(process.plot().axes) == 2 and process.plot_fit().axes


@both_kinds
def test_tests_and_margins_follow_the_covariance(kind):
    res = model(kind).fit(**DRAWS)
    assert res.test("x = 0").pvalue == pytest.approx(res.pvalues["x"])
    assert res.anova_table().loc["g", "pvalue"] == pytest.approx(res.compare(model(kind, "x").fit()).pvalue)
    assert res.slopes("x").iloc[0]["std_error"] == pytest.approx(res.bse["x"])
    assert "latent" in res.margins("g").attrs["note"]
    assert len(res.pairwise("g")) == 3 and res.plot_fit("x").axes
    assert "Censored quantile" in str(rr.compare([res]))
    with pytest.raises(ValueError, match="censored"):
        res.diagnostics()


@both_kinds
@pytest.mark.parametrize("q", [0.5, [0.5, 0.6]])
@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_give_the_same(kind, q, remove_data, tmp_path):
    res = model(kind).fit(q, **DRAWS)
    res.save(tmp_path / "res", remove_data)
    loaded = rr.load(tmp_path / "res")
    assert str(loaded.summary()) == str(res.summary())
    new = {"x": [-4, 1], "g": ["a", "b"]}
    np.testing.assert_array_equal(loaded.predict(new), res.predict(new))


BAD = {
    "beyond its lower limit in .* row": ("latent", {"censored": (0, None)}),
    "lower limit to be below the upper": ("y", {"censored": (5, 0)}),
    "must be a pair": ("y", {"censored": 0}),
    "holds booleans": ("y", {"censored": ("died", None)}),
    "no finite limit": ("y", {"censored": (None, None)}),
    "number, a column or None": ("y", {"censored": (np.nan, None)}),
    "no such column": ("time", {"event": "dead"}),
    r"event=data\['status'\] == 2": ("time", {"event": simulated().died + 1}),
    "event must be true or 1 .* holds": ("time", {"event": "g"}),
    "event is missing .* row 7": ("time", {"event": simulated().died.astype("boolean").mask(np.arange(300) == 7)}),
    "every value of time is censored": ("time", {"event": np.zeros(300)}),
    "every value of y is censored": ("y", {"censored": ("y", None)}),
    "not both": ("y", {"censored": (0, None), "event": "died"}),
    "absorb cannot be used with censored=": ("y", {"censored": (0, None), "absorb": "unit"}),
    "leverage_weights cannot be used with event=": ("time", {"event": "died", "leverage_weights": True}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused(message):
    response, options = BAD[message]
    with pytest.raises((ValueError, TypeError), match=message):
        rr.QuantileRegression.from_formula(f"{response} ~ x", simulated(), **options)


@both_kinds
@pytest.mark.parametrize("option", [{"cov_type": "robust"}, {"cov_type": "EWC"}, {"dither": True}, {"n_dithers": 9}])
def test_unsupported_options_are_refused(kind, option):
    with pytest.raises(ValueError, match="cannot be used with"):
        model(kind).fit(**option)


@pytest.mark.parametrize("other", [rr.HuberRegression, rr.RankOneStep, rr.SignRegression, rr.SplitSampleInference])
def test_other_models_point_to_quantile_regression(other):
    with pytest.raises(TypeError, match="use QuantileRegression"):
        other.from_formula("y ~ x", simulated(), censored=(0, None))
    with pytest.raises(TypeError, match="use QuantileRegression"):
        other(np.arange(9.0), np.ones(9), event=np.ones(9))
