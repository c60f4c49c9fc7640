"""Weights in rank regression."""

import numpy as np
import pytest
from cases import assert_same_fit, medium
from numpy.testing import assert_allclose
from oracles import highs
from warned import ignore

import robustreg as rr

pytestmark = ignore("heteroskedastic")

DATA = medium(120).assign(w=np.random.default_rng(1).uniform(0.3, 3, 120))
OPTIONS = [{}, {"method": "argmin"}, {"scores": "vdw"}, {"scores": "adaptive"}, {"cov_type": "slope"}]
OPTIONS += [{"cov_type": "jackknife"}, {"cov_type": "bootstrap", "n_draws": 25, "rng": 0}]
every_option = pytest.mark.parametrize("options", OPTIONS, ids=str)


def fit(weights, options, data=DATA, **given):
    return rr.RankOneStep.from_formula("y ~ x + v", data, weights=weights, **given).fit(**options)


@every_option
@pytest.mark.parametrize("leverage_weights", [False, True])
def test_their_scale_does_not_matter(options, leverage_weights):
    expected = fit(DATA.w, options, leverage_weights=leverage_weights)
    for scale in (1e-8, 7, 1e9):
        assert_same_fit(fit(scale * DATA.w, options, leverage_weights=leverage_weights), expected, rtol=1e-6)


@every_option
def test_equal_weights_are_none(options):
    assert_same_fit(fit(np.full(len(DATA), 0.3), options), fit(None, options))


@every_option
@pytest.mark.parametrize("others", [None, "w"])
def test_a_zero_weight_drops_an_observation(options, others):
    kept = DATA.index % 7 > 0
    res = fit(kept * (DATA.w if others else 1.0), options, DATA.assign(y=DATA.y.where(kept, 1e6)))
    assert_same_fit(res, fit(others, options, DATA[kept]))
    assert res.nobs == kept.sum() and len(res.resid) == len(DATA)


@pytest.mark.parametrize("seed", range(3))
def test_wilcoxons_argmin_is_weighted_lad_on_pairwise_differences(seed):
    data = medium(50, seed)
    weights = np.random.default_rng(seed).uniform(0.2, 3, 50)
    first, second = np.triu_indices(50, 1)
    x, y = data[["x", "v"]].to_numpy(), data.y.to_numpy()
    expected = highs(x[first] - x[second], y[first] - y[second], weights=weights[first] * weights[second])

    res = fit(weights, {"method": "argmin"}, data)
    assert_allclose((res.params[1:] - expected) / res.bse[1:], 0, atol=0.1)
    assert np.max(np.abs(fit(None, {"method": "argmin"}, data).params[1:] - expected) / res.bse[1:]) > 0.1
