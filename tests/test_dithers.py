"""The average over dithers of a discrete response."""

import pickle

import numpy as np
import pandas as pd
import pytest
from censored_data import load, simulated

import robustreg as rr


def wine(model=rr.QuantileRegression):
    return model.from_formula("rating ~ temp + contact", load("ordinal", "wine"))


def ratings(**options):
    return rr.QuantileRegression.from_formula("np.round(latent) ~ x", simulated(120), **options)


def test_the_seed_moves_an_estimate_by_under_a_tenth_of_its_standard_error():
    model = wine()
    fits = [model.fit(dither=True, rng=seed) for seed in range(12)]
    assert (pd.DataFrame([res.params for res in fits]).std() < 0.1 * fits[0].bse).all()


def test_the_average_is_that_of_independent_single_dithers():
    model = wine()
    singles = pd.DataFrame([model.fit(dither=True, n_dithers=1, rng=seed).params for seed in range(300)])
    average = model.fit(n_dithers=300, rng=0)
    assert average.n_dithers == 300 and average.dither == 1
    assert (np.abs(average.params - singles.mean()) < 4 * singles.sem()).all()


def test_lad_anova_keeps_one_dither_and_says_what_the_seed_does():
    res = wine(rr.LADAnova).fit(dither=True, rng=0)
    pd.testing.assert_frame_equal(res.tidy(), wine().fit(dither=True, n_dithers=1, rng=0).tidy())
    text = " ".join(str(res.summary()).split())
    assert "n_dithers='auto'" in text
    assert 0.4 < float(text.split("over seeds is up to ")[1].split()[0]) < 1.3


def test_a_negligible_dither_gives_the_ordinary_standard_errors():
    model = rr.QuantileRegression.from_formula("latent ~ x", simulated(121))
    ordinary, averaged = (model.fit(rng=0, **more) for more in ({}, {"dither": 1e-9, "n_dithers": 3}))
    np.testing.assert_allclose(averaged.params, ordinary.params, atol=1e-8)
    np.testing.assert_allclose(averaged.bse, ordinary.bse, rtol=0.08)


@pytest.mark.parametrize(
    ("options", "cov_type"),
    [({"weights": "w"}, None), ({"groups": "unit"}, None), ({"absorb": "g", "groups": "unit"}, None), ({}, "HAC")],
)
def test_an_average_takes_the_other_options(options, cov_type):
    draws = {} if cov_type else {"n_draws": 99}
    model = ratings(**options)
    process = model.fit([0.4, 0.6], n_dithers=4, cov_type=cov_type, rng=0, **draws)
    loaded = pickle.loads(pickle.dumps(process))
    single = model.fit(0.6, dither=True, n_dithers=1, cov_type=cov_type, rng=0, **draws)
    assert str(loaded.summary()) == str(process.summary())
    assert 0.6 < process.bse.loc["x", 0.6] / single.bse["x"] < 1.4
    assert process.test_equal().pvalue > 0.01
    assert 0 < process[0.4].prsquared < 1


@pytest.mark.parametrize("options", [{"n_dithers": 0}, {"n_dithers": "many"}, {"n_dithers": 5, "dither": False}])
def test_a_bad_count_is_refused(options):
    with pytest.raises(ValueError, match="n_dithers"):
        ratings().fit(**options)
