"""QuantileRegression and HuberRegression are their parents, but for the stated defaults."""

import inspect
import pickle

import numpy as np
import pytest
from cases import assert_same_fit, medium

import robustreg as rr

PARENTS = {rr.QuantileRegression: rr.LADAnova, rr.HuberRegression: rr.TwoStageHuber}
DRAWS = {"cov_type": "bootstrap", "n_draws": 25, "rng": 0}
every_model = pytest.mark.parametrize("model", PARENTS)


@every_model
@pytest.mark.parametrize("remove_data", [False, True])
def test_they_load_as_themselves(model, remove_data, tmp_path):
    built = model.from_formula("y ~ x + g", medium())
    assert type(pickle.loads(pickle.dumps(built))) is model

    built.fit(**DRAWS).save(tmp_path / "fit.pkl", remove_data=remove_data)
    loaded = rr.load(tmp_path / "fit.pkl")
    assert type(loaded.model) is model
    assert_same_fit(loaded, PARENTS[model].from_formula("y ~ x + g", medium()).fit(**DRAWS))


@every_model
def test_they_take_their_parents_arguments(model):
    def defaults(function):
        return [(each.name, each.kind, each.default) for each in inspect.signature(function).parameters.values()]

    assert defaults(model) == defaults(PARENTS[model])
    pairs = zip(defaults(model.fit), defaults(PARENTS[model].fit), strict=True)
    changed = {ours[0]: ours[2] for ours, theirs in pairs if ours != theirs}
    assert changed == ({"second_stage": "moment"} if model is rr.HuberRegression else {})


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (rr.QuantileRegression, {"q": 0.4, "n_draws": 99, "rng": 0}),
        (rr.HuberRegression, {}),
        (rr.HuberRegression, {"k": 2, "scale": "ols", "cov_type": "HAC", "maxlags": 2}),
        (rr.HuberRegression, {"method": "lad", "cov_type": "robust"}),
    ],
)
def test_without_instruments_they_equal_their_parents(model, options):
    ours, theirs = (each.from_formula("y ~ x + g", medium(200)).fit(**options) for each in (model, PARENTS[model]))
    assert_same_fit(ours, theirs)


@pytest.mark.filterwarnings(r"ignore:.*\[plug-in-bias\]")
def test_with_instruments_the_default_is_the_moment_estimate():
    ours, theirs = (each.from_formula("y ~ [v ~ z]", medium(200)) for each in (rr.HuberRegression, rr.TwoStageHuber))
    assert_same_fit(ours.fit(), theirs.fit(second_stage="moment"))
    assert_same_fit(pickle.loads(pickle.dumps(ours)).fit(), theirs.fit(second_stage="moment"))
    assert_same_fit(ours.fit(second_stage="plug-in"), theirs.fit())
    assert not np.allclose(ours.fit().params, theirs.fit().params)
