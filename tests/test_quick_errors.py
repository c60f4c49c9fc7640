"""The quantile model's quicker ways to its standard errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from warned import recorded

import robustreg as rr


def regression(n, p=3):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(n), rng.standard_normal((n, p - 1))])
    return x[:, 1] + rng.standard_normal(n), x


def panel(units, periods):
    y, x = regression(units * periods)
    unit, period = np.divmod(np.arange(len(y)), periods)
    return pd.DataFrame({"y": y, "x": x[:, 1], "v": x[:, 2], "unit": unit, "period": period})


@pytest.mark.parametrize("q", [0.1, 0.5])
def test_the_kernel_gives_the_asymptotic_standard_error(q):
    """One standard error has a noise of up to 6% here, and so the mean of 40 has 1%."""
    y, x = regression(800_000)
    fits = [rr.QuantileRegression(*part).fit(q) for part in zip(np.split(y, 40), np.split(x, 40))]
    res = fits[0]
    assert res.cov_type == "kernel"
    expected = np.sqrt(q * (1 - q) / res.nobs) / stats.norm.pdf(stats.norm.ppf(q))
    assert_allclose(np.mean([each.bse for each in fits], axis=0), expected, rtol=0.03)
    assert "kernel estimate of the density" in " ".join(res.summary().notes)


def test_the_default_is_the_kernel_only_where_the_rule_holds():
    y, x = regression(2000)
    rare = np.column_stack([x, np.arange(2000) < 30])
    fits = {
        "kernel": [lambda: rr.QuantileRegression(y, x).fit(), lambda: rr.QuantileRegression(y, x).fit([0.2, 0.8])[0.8]],
        "bootstrap": [
            lambda: rr.LADAnova(y, x).fit(),
            lambda: rr.QuantileRegression(y, x).fit(n_draws=99),
            lambda: rr.QuantileRegression(y[:200], x[:200]).fit(),
            lambda: rr.QuantileRegression(y, x).fit([0.5, 0.98])[0.5],
            lambda: rr.QuantileRegression(y, rare).fit(),
            lambda: rr.QuantileRegression(y.round(), x.round()).fit(),
            lambda: rr.QuantileRegression(np.where(abs(y) < 0.7, 0, y), x).fit(),
        ],
        "jackknife": [lambda: rr.QuantileRegression(y, x, groups=np.arange(2000) % 20).fit()],
    }
    with recorded():
        for name, each in fits.items():
            assert [fit().cov_type for fit in each] == [name] * len(each)


def test_tests_are_still_by_the_drop_in_the_loss():
    y, x = regression(1000)
    kernel, refits = (model(y, x).fit(rng=0) for model in (rr.QuantileRegression, rr.LADAnova))
    assert kernel.cov_type == "kernel"
    assert kernel.test("x2 = 0").pvalue == refits.test("x2 = 0").pvalue


@pytest.mark.parametrize("given", [{"groups": "unit"}, {"absorb": ["unit", "period"]}])
def test_with_clusters_the_kernel_is_near_the_refits(given):
    model = rr.QuantileRegression.from_formula("y ~ x + v", panel(1000, 8), **given)
    res = model.fit()
    assert res.cov_type == "kernel" and res.use_t
    assert_allclose(res.bse, model.fit(cov_type="jackknife", rng=0).bse, rtol=0.15)
    assert_allclose(pickle.loads(pickle.dumps(res)).conf_int(), res.conf_int())


def test_a_small_panel_is_refitted_with_dummies_to_the_same_effect():
    model = rr.LADAnova.from_formula("y ~ x + v", panel(20, 6), absorb=["unit", "period"])
    res = model.fit(rng=0)
    unasked = pickle.dumps(res)
    assert_allclose(res.bse, model.fit(rng=0, n_draws=1000).bse, rtol=0.08)
    assert_allclose(pickle.loads(unasked).bse, res.bse)


@pytest.mark.parametrize("clusters", [12, 60, None])
def test_many_predictions_have_the_intervals_of_each_alone(clusters):
    y, x = regression(600, 27)
    res = rr.HuberRegression(y, x, groups=clusters and np.arange(600) % clusters).fit()
    together = res.get_prediction(x[:40]).conf_int()
    assert_allclose(together, np.vstack([res.get_prediction(x[[row]]).conf_int() for row in range(40)]), rtol=1e-7)
