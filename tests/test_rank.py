import pickle

import numpy as np
import pandas as pd
import pytest
from cases import dataset, medium, reference, small
from numpy.testing import assert_allclose
from oracles import highs
from scipy import optimize, stats
from warned import ignore, warns

import robustreg as rr
from robustreg._ext.ranks import Ranker

quiet = pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")

#: Engel's data are heteroskedastic, and a few of many simulated samples look so by chance.
HETEROSKEDASTIC = ignore("heteroskedastic")


def fit(formula, data, cov_type="slope", **options):
    """With the paper's covariance, and so with aligned rank tests."""
    return rr.RankOneStep.from_formula(formula, data).fit(cov_type=cov_type, **options)


def tied_scores(resid, table):
    ranks = stats.rankdata(np.round(resid, 9), "ordinal").astype(int) - 1
    return pd.Series(table[ranks]).groupby(np.round(resid, 9)).transform("mean").to_numpy()


@pytest.mark.parametrize("n", [2, 17, 100, 5000])
def test_kernel_equals_its_numpy_twin(n):
    rng = np.random.default_rng(n)
    resid, table, shift = rng.integers(0, n, n) / 10, rng.standard_normal(n), rng.integers(-2, 3, n) / 10
    assert_allclose(Ranker(resid, table, 1e-11).at(shift), tied_scores(resid - shift, table), atol=1e-12)


@pytest.mark.parametrize("known", reference("r")["wilcoxon_fits"], ids=lambda known: known["data"])
@HETEROSKEDASTIC
def test_wilcoxon_argmin_equals_rfit(known):
    res = fit(known["formula"], dataset(known["data"]), method="argmin")
    assert np.all(np.abs(res.params[1:] - known["slopes"]) < 0.1 * np.array(known["slope_bse"]))


@HETEROSKEDASTIC
def test_cross_information_is_a_quotient_over_two_standard_errors():
    data = dataset("engel")
    res = fit("foodexp ~ income", data)
    x, table, slope = (
        (data.income - data.income.mean()).to_numpy(),
        res.scores(np.arange(1, 236) / 236),
        res.params.income,
    )
    ends = [tied_scores(data.foodexp - x * (slope + side * 2 * res.bse.income), table) @ x for side in (-1, 1)]
    assert res.cross_information == pytest.approx((ends[0] - ends[1]) / (4 * res.bse.income * x @ x), rel=0.02)


@pytest.mark.parametrize("scores", ["wilcoxon", "vdw", "cauchy", rr.StableScores(1.2, 0.5)], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_one_step_ends_at_the_first_sign_change(scores, seed):
    data = medium(301, seed)
    res = fit("y ~ x + v", data, scores=scores, cov_type="line-search")
    x, y = res.model.exog, data.y.to_numpy()
    centred, start, table = x[:, 1:] - x[:, 1:].mean(axis=0), highs(x, y)[1:], res.scores(np.arange(1, 302) / 302)

    def direction(slopes):
        return np.linalg.solve(centred.T @ centred, tied_scores(y - centred @ slopes, table) @ centred)

    length = 1 / res.cross_information
    assert_allclose(res.params[1:], start + length * direction(start), rtol=1e-8)
    h = [
        direction(start) @ centred.T @ centred @ direction(start + t * length * direction(start))
        for t in np.arange(0, 1.2, 0.01)
    ]
    assert 90 <= np.argmax(np.array(h) < 0) <= 102
    assert np.median(res.resid) == pytest.approx(0, abs=1e-12)


@quiet
@pytest.mark.parametrize(
    "options", [{}, {"steps": 3}, {"method": "argmin"}, {"scores": "adaptive"}, {"scores": "laplace"}], ids=str
)
@pytest.mark.parametrize("seed", range(12))
def test_equivariance_and_row_order(options, seed):
    rng = np.random.default_rng(seed)
    x, y = np.c_[np.ones(60), rng.standard_normal((60, 2))], 2 * rng.standard_t(2, 60)
    if seed % 2:
        x, y = np.round(x), np.round(y + x[:, 1])
    res, order = rr.RankOneStep(y, x).fit(**options), rng.permutation(60)
    for unit, units in ((1e-9, 1), (1e9, 1), (1, np.array([1, 1e-7, 3e5]))):
        other = rr.RankOneStep(unit * y[order], (x * units)[order]).fit(**options)
        assert_allclose(other.params * units / unit, res.params, rtol=1e-7, atol=1e-9)
        assert_allclose(other.bse * units / unit, res.bse, rtol=1e-7)


def test_aligned_tests_reduce_to_classical_ones():
    data = medium().assign(k=np.arange(60) % 4, y=lambda d: d.y.round(1))
    row = fit("y ~ C(k)", data).anova_table().loc["C(k)"]
    assert_allclose([row.statistic, row.pvalue], stats.kruskal(*(part for _, part in data.groupby("k").y)))
    assert_allclose(fit("y ~ 0 + C(k)", data).anova_table().loc["C(k)"], row)
    rho = np.corrcoef(data.x, stats.rankdata((data.y - 0.03 * data.x).round(9)))[0, 1]
    assert fit("y ~ x", data).test("x = 0.03").statistic == pytest.approx(59 * rho**2)
    res = fit("y ~ x * g", data)
    assert res.anova_table().loc["g", "statistic"] == pytest.approx(fit("y ~ x + g", data).test("g[T.b]").statistic)
    assert "Wald" in res.test("Intercept = 0").method


@pytest.mark.parametrize("cov_type", ["slope", "sandwich"])
def test_standard_errors_reach_their_limits(cov_type):
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(40_000), 1 + rng.standard_normal(40_000)]
    res = rr.RankOneStep(rng.logistic(size=40_000), x).fit(cov_type=cov_type)
    assert_allclose(40_000 * res.cov_params(), [[4 + 3, -3], [-3, 3]], rtol=0.06)
    assert res.cross_information == pytest.approx(np.pi / np.sqrt(3) / 3, rel=0.03)


@HETEROSKEDASTIC
@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["slope", "sandwich"])
def test_coverage_and_size_with_infinite_variance(cov_type):
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(100), rng.uniform(-1, 1, (100, 2))]
    responses = stats.levy_stable.rvs(1.2, 0, size=(500, 100), random_state=rng)
    fits = [rr.RankOneStep(y, x).fit(cov_type=cov_type) for y in responses]
    for pvalues in ([res.pvalues[1] for res in fits], [res.test("x1 = 0").pvalue for res in fits]):
        assert abs(np.mean(np.array(pvalues) < 0.1) - 0.1) < 3 * np.sqrt(0.09 / 500)


@pytest.mark.parametrize("cov_type", ["slope", "sandwich"])
def test_designs_without_an_intercept_or_a_slope(cov_type):
    data, expected = medium(), fit("y ~ x + v", medium(), cov_type)
    without = fit("y ~ 0 + x + v", data, cov_type)
    assert_allclose(without.conf_int(), expected.conf_int()[1:])
    assert without.test("v = 0").statistic == pytest.approx(expected.test("v = 0").statistic)
    assert_allclose(fit("y ~ 0 + g + x", data).fittedvalues, fit("y ~ g + x", data).fittedvalues)
    location = fit("y ~ 1", data, cov_type)
    assert location.params.iloc[0] == pytest.approx(data.y.median()) and location.bse.iloc[0] > 0


def test_a_users_scores():
    data, expected = medium(), fit("y ~ x", medium())
    for scores in (lambda u: 5 * u + 100, lambda u: u if u > 0 else 0):
        res = pickle.loads(pickle.dumps(fit("y ~ x", data, scores=scores)))
        assert_allclose(res.conf_int(), expected.conf_int())
    with pytest.warns(rr.InferenceWarning):
        assert fit("y ~ x", data, scores=lambda u: -u).pvalues.isna().all()
    for scores in (lambda u: 0 * u, lambda u: u[:1], lambda u: u * np.inf, "wilcox"):
        with pytest.raises(ValueError, match="scores"):
            fit("y ~ x", data, scores=scores)


def test_adaptive_scores_are_reported():
    res = fit("y ~ x", medium(2000), scores="adaptive")
    assert 1.4 < res.scores.alpha < 1.8 and f"adaptive stable({res.scores.alpha:g}," in str(res.summary())


def test_exact_fits_and_ties_warn():
    with pytest.warns(rr.ExactFitWarning):
        res = fit("y ~ x", small().assign(y=lambda d: (3 + 2 * d.x).mask(d.x == 5, 500)))
    assert res.params.tolist() == [3, 2]
    with pytest.warns(rr.TiesWarning):
        res = fit("y ~ g", {"y": [1, 2, 3] * 20, "g": ["a"] * 30 + ["b"] * 30})
    assert_allclose(res.anova_table().loc["g"], [1, 0, 1], atol=1e-9)


@pytest.mark.parametrize("options", [{"method": "onestep"}, {"steps": 0}, {"cov_type": "HC1"}])
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        fit("y ~ x", small(), **options)


@pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")
def test_steps_go_on_until_the_estimate_is_near_jaeckels():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(4000), rng.lognormal(size=(4000, 2)) * [1, 0.3], rng.random(4000) < 0.3])
    y = x.sum(axis=1) + rng.exponential(size=4000) ** 3 * (x[:, 1] ** 2 + 5 * x[:, 3] + 0.1)

    def dispersion(slopes):
        resid = y - x[:, 1:] @ slopes
        return (stats.rankdata(resid) - 2000.5) @ resid

    model = rr.RankOneStep(y, x)
    one, default = model.fit(steps=1, cov_type="slope"), model.fit(cov_type="slope")
    best = optimize.minimize(dispersion, one.params[1:], method="Nelder-Mead", options={"xatol": 1e-6}).x
    assert np.max(abs(one.params[1:] - best) / one.bse[1:]) > 1
    assert np.max(abs(default.params[1:] - best) / default.bse[1:]) < 0.5


def test_a_mass_of_equal_responses_is_warned_about():
    rng = np.random.default_rng(0)
    y = rng.normal(1.5, size=400) * (rng.random(400) > 0.3)
    with warns("ties", advice="quantile"):
        rr.RankOneStep(y, np.column_stack([np.ones(400), rng.standard_normal(400)])).fit()


@ignore("ties", "heteroskedastic")
def test_steps_that_never_settle_are_warned_about():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(2000), rng.standard_normal((2000, 2))])
    model = rr.RankOneStep(rng.poisson(np.exp(-1 - 0.5 * x[:, 1])), x)
    with warns("ranks-not-converged"):
        assert_allclose(model.fit().params, model.fit(steps=1).params)


def test_the_default_test_does_not_depend_on_the_coding():
    data = medium().assign(k=np.arange(60) % 4)
    treatment, summed = (fit(f"y ~ x + C(k, {coding})", data, None).anova_table() for coding in ("Treatment", "Sum"))
    assert_allclose(treatment.statistic, summed.statistic, rtol=1e-3)
