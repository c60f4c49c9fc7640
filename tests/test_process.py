"""Several quantiles at once, standard errors from few draws, and intervals for a new response."""

import io
import pickle
import re
import tracemalloc
import warnings

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cases import dataset, every_model, medium
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from warned import ignore, warns

import robustreg as rr
from robustreg._ext.weights import fill_exponential
from robustreg.inference.control_variates import controlled_spread
from robustreg.solvers.lad import QuantileProblem
from robustreg.solvers.refits import RefitPlan
from robustreg.solvers.whitening import whiten

# One household's income is far beyond the others' in Engel's data.
pytestmark = ignore("extreme-quantile")

QUARTILES = [0.25, 0.5, 0.75]


def regression(n, p, seed=0):
    rng = np.random.default_rng(seed)
    x = np.c_[np.ones(n), rng.standard_normal((n, p - 1))]
    return x.sum(axis=1) + rng.standard_t(3, n), x


def engel(**options):
    return rr.LADAnova.from_formula("foodexp ~ income", dataset("engel"), **options)


def draws_made(res):
    return int(re.search(r"Draws: +(\d+)", str(res.summary()))[1])


# Refits


def test_the_weights_are_numpys():
    ours, theirs = (np.random.Generator(np.random.SFC64(5)) for _ in range(2))
    weights = np.empty((4, 100_000))
    fill_exponential(ours, weights[:1])
    fill_exponential(ours, weights[1:])
    assert_allclose(weights, theirs.standard_exponential(weights.shape), rtol=1e-12)
    assert ours.random() == theirs.random()


@pytest.mark.parametrize("seed", range(40))
def test_the_short_cut_finds_the_plain_simplexs_refits(seed):
    rng = np.random.default_rng(seed)
    n, p = rng.choice([300, 2000]), rng.integers(1, 7)
    y, x = regression(n, p, seed)
    if seed % 3 == 0:
        x[:, 1:] = x[:, 1:] > rng.uniform(0, 2, p - 1)
        y = y.round(rng.integers(0, 3))
    given = rng.lognormal(0, 1, n) if seed % 4 == 0 else None
    restrictions = rng.standard_normal((1, p)) if seed % 5 == 0 and p > 1 else None
    clusters = np.arange(n) % 12 if seed % 7 == 0 else None
    fit = QuantileProblem(whiten(x), y, rng.choice([0.5, 0.1, 0.97]), given, restrictions).solve()

    weights = rng.standard_exponential((30, n))
    weights = (weights if clusters is None else weights.take(clusters, axis=1)) * fit.problem.row_weights
    moves, gains = fit.refitter().solve(weights)
    refitted = RefitPlan(fit, clusters).solver().solve(weights)
    assert_allclose(refitted.gains, gains, rtol=1e-8, atol=1e-10)
    assert_allclose(refitted.moves, moves, atol=1e-9)


@pytest.mark.parametrize("kind", ["rows", "tail", "weights", "clusters"])
def test_the_scores_have_the_stated_covariance(kind):
    y, x = regression(400, 3)
    given = np.linspace(0.5, 2, 400) if kind == "weights" else None
    clusters = np.arange(400) // 8 if kind == "clusters" else None
    fit = QuantileProblem(whiten(x), y, 0.8 if kind == "tail" else 0.5, given).solve()
    plan = RefitPlan(fit, clusters, smooth=True)

    # The score is linear in the weights, so a change in each unit's gives its term.
    bumps = np.eye(400) if clusters is None else np.eye(50).take(clusters, axis=1)
    weights = (1 + np.vstack([np.zeros(400), bumps])) * fit.problem.row_weights
    scores = plan.solver().solve(np.ascontiguousarray(weights)).scores
    terms = scores[1:] - scores[0]
    assert_allclose(plan.score_covariance(), terms.T @ terms, atol=1e-8)


def test_control_variates_are_unbiased_and_know_their_error():
    rng = np.random.default_rng(0)
    slopes = rng.standard_normal((8, 2))
    truth = np.diag(slopes.T @ slopes) + 1
    spreads = []
    for _ in range(2000):
        scores = rng.standard_normal((40, 8))
        spreads.append(controlled_spread(scores @ slopes + rng.standard_normal((40, 2)), scores, np.eye(2)))
    ratios = np.array([np.diag(spread.covariance) for spread in spreads]) / truth
    assert_allclose(ratios.mean(axis=0), 1, atol=0.01)
    assert np.mean([spread.error for spread in spreads]) == pytest.approx(np.sqrt(ratios).std(), rel=0.12)


def test_large_problems_draw_only_as_needed():
    model = rr.LADAnova(*regression(20_000, 3))
    reference = model.fit(rng=99, n_draws=4000, progress=False).bse
    fits = [model.fit(rng=seed) for seed in range(12)]
    errors = np.array([fit.bse for fit in fits]) / reference - 1
    assert np.sqrt(np.mean(errors**2)) < 0.03  # 2% of its own, and 1.1% of the reference's
    assert max(map(draws_made, fits)) < 300
    assert f"with {draws_made(fits[0])} replications" in " ".join(fits[0].summary().notes)


def test_small_problems_given_counts_and_tests_keep_every_draw():
    assert_array_equal(engel().fit(rng=0).bse, engel().fit(rng=0, n_draws=1999).bse)
    model = rr.LADAnova(*regression(3000, 10))
    default, given = model.fit(rng=0), model.fit(rng=0, n_draws=1999)
    assert default.test("x1 = 1").pvalue == given.test("x1 = 1").pvalue
    assert draws_made(default) < draws_made(given) == 1999
    assert_array_equal(default.bse, model.fit(rng=0).bse)  # whatever was asked first


@pytest.mark.slow
def test_the_count_depends_on_neither_workers_nor_units():
    y, x = regression(3000, 10)
    res = rr.LADAnova(y, x).fit(rng=1)
    with joblib.parallel_config(backend="loky"):
        assert_allclose(rr.LADAnova(y, x).fit(rng=1, n_jobs=2).bse, res.bse, rtol=1e-12)
    moved = rr.LADAnova(1e9 * y, x + 2000 * np.eye(10)[3]).fit(rng=1)
    assert_allclose(moved.pvalues[1:], res.pvalues[1:], rtol=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(rr.LADAnova(y, x).fit(rng=1))).bse, res.bse, rtol=1e-12)


# The process


@pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")
@pytest.mark.parametrize("seed", range(24))
def test_each_quantile_is_the_single_fit(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([40, 400, 4000])
    y, x = regression(n, 4, seed)
    if seed % 2:
        y, x = y.round(), x.round()
    extras = [{}, {"weights": rng.integers(0, 4, n)}, {"groups": np.arange(n) // 4}][seed % 3]
    options = {"rng": 0, "n_draws": 49, "dither": seed % 4 == 1}
    model = rr.LADAnova(y, x[:, seed % 5 == 0 :], **extras)
    res = model.fit([0.9, 0.05, 0.5, 0.3], **options)

    assert list(res) == [0.05, 0.3, 0.5, 0.9]
    for q in res:
        single = model.fit(q, **options)
        assert res.sad[q] == pytest.approx(single.sad, rel=1e-12)
        assert_allclose(res.params[q], single.params, atol=1e-9)
        assert_allclose(res.bse[q], single.bse, atol=1e-12)
        assert_allclose(res.conf_int()[q], single.conf_int(), atol=1e-9)
        assert res[q].unique == single.unique


def test_the_joint_kernel_covariance_is_the_usual_sandwich():
    res = engel().fit(QUARTILES, cov_type="robust")
    assert_allclose(res.bse[0.5], [30.21532, 0.03732], rtol=1e-4)  # quantreg 5.94, se = "ker"

    x = res.model.exog
    breads = {}
    for q in QUARTILES:
        resid = res[q].resid.to_numpy()
        z = stats.norm.ppf(q)
        h = (1.5 * (stats.norm.ppf(0.975) * stats.norm.pdf(z)) ** 2 / (2 * z**2 + 1) / 235) ** (1 / 3)
        width = (stats.norm.ppf(q + h) - stats.norm.ppf(q - h)) * min(resid.std(ddof=1), stats.iqr(resid) / 1.34)
        breads[q] = np.linalg.inv(x.T * stats.norm.pdf(resid, scale=width) @ x)
    expected = np.block([[(min(a, b) - a * b) * breads[a] @ x.T @ x @ breads[b] for b in res] for a in res])
    assert_allclose(res.cov_params(), expected, rtol=1e-7)

    contrasts = np.array([[0, 1, 0, -1, 0, 0], [0, 1, 0, 0, 0, -1]])
    effect = contrasts @ res.params.to_numpy().T.ravel()
    statistic = effect @ np.linalg.solve(contrasts @ expected @ contrasts.T, effect)
    test = res.test_equal()
    assert (test.statistic, test.df) == (pytest.approx(statistic), 2)
    assert test.pvalue == pytest.approx(stats.chi2.sf(statistic, 2))


@pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")
@pytest.mark.parametrize(
    ("cov_type", "ways"),
    [(name, 0) for name in ("bootstrap", "jackknife", "robust", "HAC", "EWC")]
    + [(name, ways) for name in ("bootstrap", "jackknife", "cluster") for ways in (1, 2)],
)
def test_every_covariance_has_the_correlations_of_sample_quantiles(cov_type, ways):
    y, x = regression(6000, 2)
    groups = [None, np.arange(6000) // 6, np.c_[np.arange(6000) // 6, np.arange(6000) % 900]][ways]
    draws = {"n_draws": 99} if cov_type in ("bootstrap", "jackknife") else {}
    res = rr.LADAnova(y, x, groups=groups).fit(QUARTILES, cov_type=cov_type, rng=0, **draws)
    covariance = res.cov_params()
    for q in res:
        assert_allclose(covariance.loc[q, q], res[q].cov_params(), rtol=1e-9)
    errors = np.sqrt(np.diag(covariance))
    correlation = covariance.to_numpy() / np.outer(errors, errors)
    assert np.linalg.eigvalsh(correlation)[0] > 0
    assert_allclose(correlation[1, [3, 5]], [3**-0.5, 1 / 3], atol=0.2 if cov_type == "EWC" else 0.08)
    assert res.test_equal().pvalue > 0.001


@pytest.mark.slow
def test_the_test_and_the_bands_hold_their_levels():
    rejections = misses = 0
    for seed in range(200):
        y, x = regression(400, 2, seed)
        res = rr.LADAnova(y, x).fit(QUARTILES, rng=0, n_draws=99)
        rejections += res.test_equal().pvalue <= 0.1
        band = res.conf_int(0.1, uniform=True).loc["x1"].unstack()
        misses += not (band.lower.le(1) & band.upper.ge(1)).all()
    assert 8 <= rejections <= 32 and 8 <= misses <= 32  # 20 give or take three standard errors


def test_a_uniform_band_is_wider_than_the_intervals():
    res = engel().fit(QUARTILES, rng=0)
    widths = [np.diff(res.conf_int(uniform=uniform))[:, ::2] for uniform in (False, True)]
    assert ((widths[1] / widths[0] > 1.1) & (widths[1] / widths[0] < 1.35)).all()
    one = engel().fit([0.5], rng=0)
    assert_allclose(one.conf_int(uniform=True), one.conf_int())


def test_equal_slopes_do_not_depend_on_the_coding():
    data = medium(600)
    formulas = ["y ~ x + g", "y ~ 0 + g + x", "I(1e6 * y) ~ C(g, Sum) + I(x + 2000)"]
    fits = [rr.LADAnova.from_formula(text, data).fit([0.31, 0.67], rng=0, n_draws=199) for text in formulas]
    assert_allclose([fit.test_equal().statistic for fit in fits], fits[0].test_equal().statistic, rtol=1e-6)
    assert fits[0].test_equal(["g", "x"]).statistic == pytest.approx(fits[0].test_equal().statistic)
    assert fits[0].test_equal("g").statistic == fits[0].test_equal("g[T.b]").statistic


def test_too_few_clusters_give_no_test():
    y, x = regression(300, 4)
    res = rr.LADAnova(y, x, groups=np.arange(300) % 8).fit(np.arange(2, 9) / 10)
    with warns("too-little-information"):
        assert np.isnan(res.test_equal().pvalue)


def test_predictions_never_cross():
    res = engel().fit(QUARTILES, rng=0)
    new = pd.DataFrame({"income": [1000, -5000, np.nan]}, index=list("abc"))
    raw = np.column_stack([res[q].predict(new) for q in res])
    with warns("quantiles-cross", position=1):
        predicted = res.predict(new)
    assert_allclose(predicted, [raw[0], raw[1, ::-1], raw[2]])
    assert list(predicted.index) == list("abc") and predicted.attrs["sorted rows"] == 1
    assert res.predict(new[:1]).attrs["sorted rows"] == 0


def test_one_warning_names_all_its_quantiles():
    y, x = regression(300, 2)
    with warns("ties") as caught:
        res = rr.LADAnova(np.round(y - x[:, 1]), x).fit(QUARTILES, rng=0, n_draws=19)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert all(str(q) in str(caught[0].message) for q in QUARTILES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert str(res.summary()).count("[ties]") == 1


def test_tables_and_plot():
    res = engel().fit(np.linspace(0.15, 0.85, 15), rng=0, n_draws=99)
    assert res[0.3].q == 0.3 and 0.33 not in res
    assert_allclose(res.tidy().loc[0.3], res[0.3].tidy())
    assert "Quantile 0.85" in res.summary().as_html()

    (ax,) = res.plot("income").axes
    estimate, least_squares = ax.lines
    assert_allclose(estimate.get_ydata(), res.params.loc["income"])
    assert_allclose(least_squares.get_ydata(), np.polyfit(res.model.exog[:, 1], res.model.endog, 1)[0])
    assert len(res.plot(ols=False).axes) == 2
    plt.close("all")


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_process_is_saved(remove_data):
    res = engel(groups=np.arange(235) // 3).fit(QUARTILES, rng=0, n_draws=99)
    res.note = "mine"
    file = io.BytesIO()
    res.save(file, remove_data=remove_data)
    assert (res.model.endog[7].tobytes() in file.getvalue()) != remove_data
    loaded = rr.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(res.summary()) and loaded.note == "mine"
    assert loaded.test_equal() == res.test_equal()
    assert_allclose(loaded.conf_int(uniform=True), res.conf_int(uniform=True))
    assert_allclose(loaded.predict({"income": [900]}), res.predict({"income": [900]}))
    plt.close(loaded.plot())


def test_memory_does_not_grow_with_the_quantiles():
    y, x = regression(40_000, 4)
    peaks = []
    for count in (3, 3, 15):
        tracemalloc.start()
        rr.LADAnova(y, x).fit(np.linspace(0.2, 0.8, count), n_draws=8).cov_params()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + y.nbytes


@pytest.mark.parametrize("q", [[], [0.5, 0.5], [0.5, 1], [[0.5]], [25, 50], ["0.5"], [0.5, None], {0.5}])
def test_bad_lists_of_quantiles_are_refused(q):
    with pytest.raises((ValueError, TypeError), match=r"^q "):
        engel().fit(q)


def test_bad_requests_are_refused():
    res = engel().fit(QUARTILES)
    with pytest.raises(KeyError, match=r"0\.25, 0\.5, 0\.75"):
        res[0.3]
    with pytest.raises(ValueError, match="no coefficient is named 'incme'"):
        res.test_equal("incme")
    with pytest.raises(ValueError, match="two or more"):
        engel().fit([0.5]).test_equal()
    with pytest.raises(ValueError, match="no slope"):
        rr.LADAnova.from_formula("y ~ 1", medium()).fit(QUARTILES).test_equal()


# A new response


@ignore("outer-quantiles-cross")
def test_outer_quantiles_follow_heteroskedasticity_and_skew():
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(150):
        x = np.c_[np.ones(600), rng.uniform(0, 2, (600, 4))]
        y = (0.3 + x[:, 1]) * rng.exponential(size=600)
        lower, upper = rr.LADAnova(y[:200], x[:200]).fit().get_prediction(x[200:]).conf_int(0.1, obs=True).T
        inside = (lower <= y[200:]) & (y[200:] <= upper)
        covered.append([inside.mean(), inside[x[200:, 1] > 1].mean()])
    assert_allclose(np.mean(covered, axis=0), 0.9, atol=0.015)


@ignore("non-gaussian-innovations")
@every_model(lambda case: case.covariance)
def test_intervals_for_a_new_response_hold_nine_in_ten(case):
    data = medium(1500)
    prediction = case.fit(data=data).get_prediction(data.assign(x=data.x.mask(data.index == 0)))
    frame = prediction.summary_frame(0.1, obs=True)
    assert data.y.between(frame.obs_ci_lower, frame.obs_ci_upper).mean() == pytest.approx(0.9, abs=0.01)
    assert_array_equal(frame[["obs_ci_lower", "obs_ci_upper"]], prediction.conf_int(0.1, obs=True))
    assert frame.filter(like="ci").iloc[0].isna().all() and "new response" in frame.attrs["method"]
    assert "obs_ci_lower" not in prediction.summary_frame()


def test_intervals_for_a_new_response_say_when_they_fail():
    prediction = rr.TwoStageHuber.from_formula("foodexp ~ income", dataset("engel")).fit().get_prediction()
    with warns("heteroskedastic-prediction"):
        prediction.conf_int(obs=True)

    small = rr.LADAnova.from_formula("y ~ x", medium(50)).fit(rng=0).get_prediction()
    with warns("few-for-outer-quantiles", needed=80):
        assert "identically distributed errors" in small.summary_frame(obs=True).attrs["method"]
    with pytest.warns(rr.InferenceWarning) as caught:
        assert np.isinf(small.conf_int(0.01, obs=True)).all()
    assert caught[-1].message.code == "few-for-prediction"


@pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")
def test_many_restrictions_from_few_clusters_do_not_reject_noise():
    pvalues = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = np.c_[np.ones(1200), rng.normal(size=(1200, 2))]
        model = rr.LADAnova(rng.normal(size=1200), x, groups=np.arange(1200) // 30)
        pvalues.append(model.fit(np.arange(1, 10) / 10, cov_type="cluster").test_equal().pvalue)
    assert np.sum(np.array(pvalues) <= 0.05) <= 4  # the chi-squared law rejects half


@pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")
def test_leverage_weights_do_not_change_who_a_new_response_is():
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(2000), rng.lognormal(0, 1.2, 2000)]
    y = x[:, 1] * rng.normal(size=2000)
    lower, upper = rr.TwoStageHuber(y, x, leverage_weights=True).fit().get_prediction(x).conf_int(obs=True).T
    assert np.mean((lower <= y) & (y <= upper)) == pytest.approx(0.95, abs=0.01)
