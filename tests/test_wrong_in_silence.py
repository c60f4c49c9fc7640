"""Leverage with absorbed effects, censored responses, and more outliers than leverage weights resist."""

import numpy as np
import pandas as pd
import pytest
import textbook
from numpy.testing import assert_allclose
from warned import raised

import robustreg as rr

WEIGHTED = [rr.LADAnova, rr.TwoStageHuber, rr.RankOneStep, rr.SignRegression]


@pytest.mark.parametrize("model", [rr.LADAnova, rr.TwoStageHuber])
def test_leverage_is_measured_after_the_effects_are_removed(model):
    rng = np.random.default_rng(0)
    u = np.repeat(np.arange(50), 10)
    e = rng.normal(size=500)
    y = e + 0.5 * rng.normal(size=500)
    x = e.copy()
    x[::20] += 15
    slopes = [model(y, each, leverage_weights=True, absorb=u).fit().params[0] for each in (x, x + u)]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-6)
    assert slopes[0] == pytest.approx(1, abs=0.07)


def panel(seed):
    rng = np.random.default_rng(seed)
    periods = [8, 5, 3][seed % 3]
    unit, period = np.divmod(np.arange(240), periods)
    w, z, v, e = rng.normal(size=(4, 240))
    data = pd.DataFrame({"unit": unit, "period": period, "w": w, "z": z, "x": z + v, "d": 1.0 * (2 * z + v > 0)})
    data["y"] = data.w + data.x + data.d + v + e * rng.exponential(size=240)
    data["count"] = np.round(data.y)
    data.loc[::30, "w"] += 12
    return data.assign(size=rng.uniform(1, 3, 240), region=unit % 15).sample(frac=0.95, random_state=seed)


OPTIONS = [
    *(
        (rr.LADAnova, "y ~ w + x + d", {"rng": 0} | fit)
        for fit in (
            {"n_draws": 20},
            {"q": 0.3, "cov_type": "cluster"},
            {"cov_type": "robust"},
            {"cov_type": "bootstrap", "n_draws": 20},
        )
    ),
    (rr.LADAnova, "count ~ w + x + d", {"rng": 0, "dither": True, "cov_type": "cluster"}),
    (rr.LADAnova, "y ~ w + x + d", {"rng": 0, "dither": True, "cov_type": "cluster"}),
    *(
        (rr.TwoStageHuber, "y ~ w + x + d", fit)
        for fit in (
            {},
            {"method": "ls"},
            {"method": "lad"},
            {"scale": "ols", "k": 2, "cov_type": "cluster"},
            {"cov_type": "bootstrap", "n_draws": 5, "rng": 0},
        )
    ),
    (rr.TwoStageHuber, "y ~ w + [x ~ z]", {"cov_type": "one-step"}),
    (rr.TwoStageHuber, "y ~ w + [d ~ z]", {"second_stage": "moment", "cov_type": "one-step"}),
]
MODELS = [
    {"absorb": ["unit"], "leverage_weights": True},
    {"absorb": ["unit", "period"], "leverage_weights": True, "groups": "region"},
    {"absorb": ["unit", "period"], "weights": "size"},
]


@pytest.mark.parametrize("model_number", range(len(MODELS)))
@pytest.mark.parametrize("option_number", range(len(OPTIONS)))
def test_a_constant_for_each_absorbed_level_changes_nothing(option_number, model_number):
    model, formula, fit_options = OPTIONS[option_number]
    options = MODELS[model_number]
    data = panel(option_number + model_number)
    shifted = data.copy()
    rng = np.random.default_rng(option_number)
    for column in ("y", "count", "w", "x", "d", "z"):
        for factor in options["absorb"]:
            shifted[column] += 10 * rng.normal(size=80)[data[factor]]

    def figures(frame):
        res = model.from_formula(formula, frame, **options).fit(**fit_options)
        return res.params, res.bse, getattr(res, "unique", None), list(res.get_influence().flagged.index)

    (before, codes_before), (after, codes_after) = (raised(lambda f=frame: figures(f)) for frame in (data, shifted))
    # Huber's scale comes from a median fit whose effects are not unique, and is centred among them to about 1e-4.
    assert_allclose((after[0] - before[0]) / before[1], 0, atol=1e-3)
    assert_allclose(after[1], before[1], rtol=1e-3)
    assert after[2:] == before[2:]
    assert codes_after.keys() == codes_before.keys()


@pytest.mark.parametrize("model", [rr.LADAnova, rr.TwoStageHuber])
def test_constants_for_the_levels_do_not_hide_ties(model):
    data = panel(0)
    y = data["count"].where(data.z > 0.7, 0)
    fits = [
        raised(model(each, data[["d"]], absorb=data[["unit", "period"]]).fit)
        for each in (y, y + np.sqrt(data.unit) + np.sqrt(data.period))
    ]
    assert_allclose(fits[0][0].params, fits[1][0].params, atol=1e-5)
    assert fits[0][1].keys() == fits[1][1].keys()


def test_a_dummy_has_no_leverage_weight_with_absorbed_effects():
    data = panel(0)
    for absorb in (["unit"], ["unit", "period"]):
        with pytest.warns(rr.DataWarning, match=r"\[unused-option\]"):
            model = rr.LADAnova.from_formula("y ~ d", data, absorb=absorb, leverage_weights=True)
        assert (model.weights == 1).all()


def test_a_regressor_that_often_stays_the_same_within_a_unit_is_still_measured():
    data = textbook.load("wooldridge", "wagepan").assign(h=lambda frame: frame.hours / 1000)
    data["y"] = data.lwage + data.h
    data.loc[::40, "h"] *= 10
    model, _ = raised(lambda: rr.TwoStageHuber.from_formula("y ~ h + union", data, absorb="nr", leverage_weights=True))
    res = model.fit()
    assert res.params["h"] == pytest.approx(1, abs=0.1)
    assert "outliers in h, in up to 25%" in " ".join(res.summary().notes)


def capped(limit, sign=1):
    x, e = np.random.default_rng(0).normal(size=(2, 400))
    return pd.DataFrame({"x": x, "y": sign * np.minimum(1 + x + e, limit), "g": np.arange(400) % 20})


FITS = {
    "median": lambda data: rr.LADAnova.from_formula("y ~ x", data).fit(),
    "several": lambda data: rr.LADAnova.from_formula("y ~ x", data).fit([0.1, 0.9]),
    "dithered": lambda data: rr.LADAnova.from_formula("y ~ x", data).fit(dither=0.01, rng=0),
    "panel": lambda data: rr.LADAnova.from_formula("y ~ x", data, absorb="g").fit(),
    "huber": lambda data: rr.TwoStageHuber.from_formula("y ~ x", data).fit(),
    "least squares": lambda data: rr.TwoStageHuber.from_formula("y ~ x", data).fit(method="ls"),
    "rank": lambda data: rr.RankOneStep.from_formula("y ~ x", data).fit(),
    "sign": lambda data: rr.SignRegression.from_formula("y ~ x", data).fit(),
    "moving average": lambda data: rr.SplitSampleInference.from_formula("y ~ x", data, ma=1).fit(),
    "autoregression": lambda data: rr.SplitSampleInference.from_formula("y ~ x", data, ar=1).fit(),
}


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", FITS)
def test_every_model_warns_of_a_limit_that_it_reaches(name, sign):
    data = capped(1.7, sign)
    _, found = raised(lambda: FITS[name](data))
    assert found["censored-response"].fields["count"] == np.sum(data.y == sign * 1.7)
    assert found["censored-response"].fields["limit"] == sign * 1.7
    assert not {"ties", "mass-point"} & found.keys()
    assert "censored-response" not in raised(lambda: FITS[name](capped(np.inf)))[1]


def test_a_quantile_below_the_ceiling_is_unaffected_and_quiet():
    fits = [rr.LADAnova.from_formula("y ~ x", capped(limit)).fit(0.1) for limit in (3, np.inf)]
    assert np.sum(capped(3).y == 3) > 20
    assert_allclose(fits[0].params, fits[1].params)


@pytest.mark.parametrize("kind", ["binary", "rating", "count"])
def test_a_discrete_response_is_not_called_censored(kind):
    rng = np.random.default_rng(0)
    x, e = rng.normal(size=(2, 400))
    y = {"binary": x + e > 0, "rating": np.clip(np.round(x + e), -2, 2), "count": rng.poisson(np.exp(x / 2))}[kind]
    assert "censored-response" not in raised(lambda: FITS["huber"]({"x": x, "y": 1.0 * y}))[1]


def test_a_floor_is_found_in_a_response_of_whole_units():
    x, e = np.random.default_rng(0).normal(size=(2, 400))
    data = {"x": x, "y": np.maximum(np.round(1 + 2 * x + 2 * e), 0)}
    assert "censored-response" in raised(lambda: FITS["huber"](data))[1]


def test_hours_of_work_have_a_floor():
    model = rr.LADAnova.from_formula("hours ~ educ + exper + kidslt6", textbook.load("wooldridge", "mroz"))
    assert raised(model.fit)[1]["censored-response"].fields["count"] == 325


def contaminated(count):
    rng = np.random.default_rng(0)
    x, e = rng.normal(size=(2, 100))
    y = 1 + 2 * x + e
    x[:count] = rng.normal(8, 3, count)
    y[:count] = rng.normal(-20, 5, count)
    return pd.DataFrame({"x": x, "y": y})


@pytest.mark.parametrize("model", WEIGHTED)
def test_a_more_resistant_fit_that_disagrees_is_reported(model):
    _, found = raised(model.from_formula("y ~ x", contaminated(40), leverage_weights=True).fit)
    fields = found["resistant-fit-disagrees"].fields
    assert fields["resistant"] == pytest.approx(2, abs=0.4)
    assert fields["observations"] == list(range(40))

    res = model.from_formula("y ~ x", contaminated(10), leverage_weights=True).fit()
    assert "up to 25%" in " ".join(res.summary().notes)
