"""The second stage by moments, the plug-in estimator's check of itself, and the score test of Anderson and Rubin."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import dataset
from numpy.testing import assert_allclose
from scipy import stats
from warned import warns

import robustreg as rr
from robustreg.huber import moment

IV = "y ~ w + [x ~ z1 + z2]"
TWO = "y ~ w + [x + v ~ z1 + z2 + z3]"
quiet = pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")


def simulated(n=1000, seed=0, shape=lambda index: np.exp(0.6 * index)):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 4)), columns=["w", "z1", "z2", "z3"])
    first = rng.standard_normal(n)
    data["x"] = shape(0.7 * data.z1 + 0.5 * data.z2 + first)
    data["v"] = data.z3 + first + rng.standard_normal(n)
    data["y"] = data.w + data.x + 0.7 * first + 0.7 * rng.standard_t(4, n)
    return data.assign(c=np.arange(n) % 40, weight=rng.integers(1, 4, n))


def fit(formula, data, extras=None, **options):
    return rr.TwoStageHuber.from_formula(formula, data, **extras or {}).fit(second_stage="moment", **options)


@pytest.mark.parametrize("formula", ["y ~ w + [x ~ z1]", "y ~ w + [x + v ~ z1 + z3]"])
def test_an_exactly_identified_fit_solves_the_moments_and_has_their_sandwich(formula):
    res = fit(formula, simulated(), cov_type="robust")
    x, z, resid = res.model.exog, res.model.instrument, res.resid.to_numpy()
    cutoff = 1.345 * stats.median_abs_deviation(resid, scale="normal")
    psi = np.clip(resid, -cutoff, cutoff)
    assert_allclose(psi @ z, 0, atol=1e-5)

    influence = (z * psi[:, None]) @ np.linalg.inv((z.T * (abs(resid) <= cutoff)) @ x).T
    assert_allclose(res.cov_params(), influence.T @ influence, rtol=1e-6)


@pytest.mark.parametrize("formula", [IV, TWO])
def test_a_huge_cutoff_gives_two_stage_least_squares(formula):
    model = rr.TwoStageHuber.from_formula(formula, simulated())
    ours, classical = model.fit(second_stage="moment", k=1e9), model.fit(method="ls")
    assert_allclose(ours.params, classical.params, rtol=1e-7)
    assert_allclose(ours.bse, classical.bse, rtol=1e-6)
    assert ours.test_overid().statistic == pytest.approx(classical.test_overid().statistic, rel=1e-5)


@pytest.mark.parametrize("method", ["huber", "lad"])
def test_it_is_equivariant(method):
    data = simulated()
    res = fit(IV, data, method=method)
    moved = fit(IV, data.assign(y=1e3 * (data.y + 2.5 * data.x)), method=method)
    assert_allclose(moved.params / 1e3, res.params + np.array([0, 0, 2.5]), atol=1e-6)
    assert_allclose(moved.bse / 1e3, res.bse, rtol=1e-5)


def test_weights_count_as_repeated_rows():
    data = simulated(400)
    repeated = fit(IV, data.loc[data.index.repeat(data.weight)].reset_index())
    assert_allclose(fit(IV, data, {"weights": "weight"}).params, repeated.params, atol=5e-3)


@pytest.mark.parametrize("cov_type", ["robust", "HAC", "EWC", "bootstrap", "cluster", "jackknife"])
def test_every_covariance_and_test_works_and_survives_saving(cov_type):
    data = simulated()
    extras = {"groups": "c"} if cov_type in ("cluster", "jackknife") else {}
    draws = {"n_draws": 199, "rng": 0} if cov_type == "bootstrap" else {}
    res = fit(TWO, data, extras, cov_type=cov_type, **draws)
    assert_allclose(res.bse, fit(TWO, data).bse, rtol=0.35)  # the rows are independent, so all estimate one thing
    assert res.test_exogeneity().pvalue < 1e-4
    assert res.test_overid().pvalue > 0.01
    assert res.anderson_rubin([1, 0]).pvalue > 0.01 > res.anderson_rubin([1.5, 0]).pvalue
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())


def test_no_root_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(moment, "MOST_STEPS", 1)
    with pytest.raises(ValueError, match="root"):
        fit(IV, simulated())


def test_the_plug_in_estimate_is_biased_for_a_skewed_regressor_and_says_so():
    data = simulated(5000)
    res = fit(IV, data)
    with warns("plug-in-bias", moment=pytest.approx(res.params["x"], abs=5e-4)):
        plug_in = rr.TwoStageHuber.from_formula(IV, data).fit()
    assert res.test("x = 1").pvalue > 0.05 > plug_in.test("x = 1").pvalue


@pytest.mark.parametrize("seed", range(5))
def test_the_check_is_silent_for_a_gaussian_regressor(seed):
    res = rr.TwoStageHuber.from_formula(IV, simulated(seed=seed, shape=lambda index: index)).fit()
    assert "biased" not in str(res.summary())


def test_the_score_test_for_least_squares_is_the_robust_lagrange_multiplier():
    data = simulated(200)
    included = sm.add_constant(data.w)
    resid = sm.OLS(data.y - 0.9 * data.x, included).fit().resid
    products = np.column_stack([sm.OLS(data[z], included).fit().resid * resid for z in ("z1", "z2")])
    statistic = len(data) - sm.OLS(np.ones(len(data)), products).fit().ssr

    test = fit(IV, data, method="ls", cov_type="robust").anderson_rubin(0.9)
    assert test.statistic == pytest.approx(statistic)
    assert test.pvalue == pytest.approx(stats.chi2.sf(statistic, 2))


def test_the_set_ends_where_the_score_test_rejects():
    res = fit(IV, simulated(300))
    found = res.anderson_rubin_set(0.1)
    assert found.contains(res.params["x"])
    assert_allclose([res.anderson_rubin(end).pvalue for end in np.ravel(found)], 0.1, atol=1e-4)


@quiet
def test_exogeneity_drops_redundant_residuals():
    data = dataset("card").assign(age=lambda d: d.educ + d.exper + 6)
    formula = "lwage ~ black + smsa + south + [educ + exper + expersq ~ nearc4 + age + I(age**2)]"
    test = fit(formula, data, method="ls").test_exogeneity()
    assert test.df == 2
    assert test.pvalue == pytest.approx(0.416, abs=0.01)  # R's ivreg, with classical errors


@pytest.mark.parametrize("cov_type", ["HAC", "EWC"])
def test_a_stripped_fit_says_what_it_lacks(cov_type):
    res = fit(IV, simulated(), cov_type=cov_type)
    res.remove_data()
    for call in (res.anderson_rubin, res.anderson_rubin_set):
        with pytest.raises(Exception, match="needs the data"):
            call()


def test_bracketing_the_scale_finds_the_same_root(monkeypatch):
    usual = fit(IV, simulated(60))
    solve = moment._Equations.solve

    def cycling(self, coef, scale):
        if scale is None:
            raise moment.NoRootError
        return solve(self, coef, scale)

    monkeypatch.setattr(moment._Equations, "solve", cycling)
    assert_allclose(fit(IV, simulated(60)).params, usual.params, rtol=1e-6)


def test_a_response_that_is_mostly_zero_is_fitted_and_keeps_the_level():
    pvalues = []
    for seed in range(60):
        rng = np.random.default_rng([1, seed])
        data = simulated(400, seed).assign(y=rng.lognormal(size=400) * (rng.random(400) < 0.35))
        with pytest.warns(rr.TiesWarning):
            pvalues.append(fit(IV, data).pvalues["x"])
    assert np.mean(np.array(pvalues) < 0.05) <= 0.15


@pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")
def test_an_exact_structural_equation_is_solved_in_few_steps(monkeypatch):
    rng = np.random.default_rng(0)
    z = np.c_[np.ones(20_000), rng.standard_normal((20_000, 5))]
    endogenous = z.sum(axis=1) + rng.standard_t(3, 20_000)
    monkeypatch.setattr("robustreg.huber.moment.MOST_STEPS", 20)
    res = rr.TwoStageHuber(endogenous + z[:, 1], np.c_[z[:, :3], endogenous], z).fit(second_stage="moment")
    np.testing.assert_allclose(res.params, [0, 1, 0, 1], atol=1e-10)
