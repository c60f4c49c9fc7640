"""Quantiles with instruments, against a scan of the line in which HiGHS solves each regression."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from cases import dataset
from numpy.testing import assert_allclose
from scipy import optimize, stats
from warned import ignore, raised, recorded

import robustreg as rr
from robustreg.inference.density import density_weights
from robustreg.solvers.lad import QuantileProblem
from robustreg.solvers.whitening import whiten

FORMULA = "y ~ w + [d ~ z]"
weak = ignore("weak-for-quantile", "no-root", "several-roots", "unbounded-set", "extreme-quantile")
CARD = "lwage ~ exper + expersq + black + smsa + south + [educ ~ nearc4]"


def sample(n=400, strength=1.0, seed=0, spread=0.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 6)), columns=["w", "z", "z2", "v", "e", "v2"])
    data["d"] = strength * data.z + data.w / 2 + data.v
    data["d2"] = data.z2 + (data.v + data.v2) / 2
    error = 0.7 * (data.v + data.e)
    data["y"] = 1 + data.w + 2 * data.d + error * (1 + spread * data.d.clip(-5, 5))
    return data.assign(y2=data.y - data.d2, g=np.arange(n) % 25, k=rng.integers(1, 4, n))


def fit(formula=FORMULA, data=None, q=0.5, fit_options=None, **options):
    model = rr.QuantileRegression.from_formula(formula, sample() if data is None else data, **options)
    return model.fit(q, **fit_options or {})


def by_highs(data, value, q):
    """The dual scores and the residuals."""
    w, response = np.column_stack([np.ones(len(data)), data.w]), (data.y - value * data.d).to_numpy()
    found = optimize.linprog(-response, A_eq=w.T, b_eq=np.zeros(2), bounds=(q - 1, q))
    return found.x, response + w @ found.eqlin.marginals


def by_our_solver(data, value, q):
    w = np.column_stack([np.ones(len(data)), data.w])
    found = QuantileProblem(whiten(w), (data.y - value * data.d).to_numpy(), q).solve()
    return found.dual, found.resid


def moment_terms(data, value, q, solver=by_highs, instruments=("z",)):
    scores, resid = solver(data, value, q)
    w, z = np.column_stack([np.ones(len(data)), data.w]), data[list(instruments)].to_numpy()
    roots = np.sqrt(density_weights(resid, q, free=resid[np.abs(resid) > 1e-8]))[:, None]
    return z - w @ np.linalg.lstsq(w * roots, z * roots, rcond=None)[0], scores


def ratio(data, value, q, solver):
    z, scores = moment_terms(data, value, q, solver)
    return (scores @ z)[0] / np.sqrt(q * (1 - q) * np.sum(z**2))


@pytest.mark.parametrize("value", [0.0, 1.9, 2.2])
def test_the_statistic_is_that_of_the_definition(value):
    data = sample(1001)
    z, scores = moment_terms(data, value, 0.3, instruments=("z", "z2"))
    moments = scores @ z
    expected = moments @ np.linalg.solve(0.21 * z.T @ z, moments)
    test = fit("y ~ w + [d ~ z + z2]", data, 0.3).anderson_rubin(value)
    assert (test.statistic, test.pvalue) == pytest.approx((expected, stats.chi2.sf(expected, 2)), rel=1e-5)


def test_with_clusters_it_is_the_t_test_of_their_sums():
    data = sample(401)
    z, scores = moment_terms(data, 1.9, 0.5)
    expected = stats.ttest_1samp(np.bincount(data.g, z[:, 0] * scores), 0)
    test = fit(data=data, groups="g").anderson_rubin(1.9)
    assert (test.statistic, test.pvalue) == pytest.approx((expected.statistic**2, expected.pvalue), rel=1e-5)


@weak
@ignore("empty-set")
def test_roots_and_sets_equal_a_fine_scan():
    seen = set()
    # At the median the moment has opposite signs at the two ends of the line, so only other quantiles can lack a root.
    for seed, (strength, q) in enumerate(zip([0, 1, 0.3, 0.15, 0.1, 0.05, 0, 0], [0.5] * 5 + [0.3] * 3)):
        data = sample(701, strength, seed)
        if seed == 0:  # the instrument changes only the spread
            data, q = data.assign(d=data.v * np.exp(data.z), y=data.e * np.exp(data.z)), 0.3
        res = fit(data=data, q=q)
        grid = 2 + np.tan(np.linspace(-1, 1, 601) * (np.pi / 2 - 1e-5))
        ratios = np.array([ratio(data, value, q, by_our_solver) for value in grid])

        # A cell of the grid has an odd number of roots just when the sign changes across it.
        np.testing.assert_array_equal(np.histogram(res.roots, grid)[0] % 2, np.diff(np.sign(ratios)) != 0)
        accepted = res.anderson_rubin_set()
        assert [accepted.contains(value) for value in grid] == list(np.abs(ratios) < stats.norm.isf(0.025))
        np.testing.assert_array_equal(res.conf_int().loc["d"], accepted.hull)
        seen |= {min(len(res.roots), 2), "unbounded" if np.isinf(accepted.hull).any() else "bounded"}
    assert seen == {0, 1, 2, "unbounded", "bounded"}


def test_a_root_is_where_the_moment_of_highs_changes_sign():
    data = sample(301)
    root = fit(data=data, q=0.7).params["d"]
    assert ratio(data, root - 1e-5, 0.7, by_highs) * ratio(data, root + 1e-5, 0.7, by_highs) < 0


@pytest.mark.parametrize("noise", [0, 1e-7])
def test_a_regressor_as_its_own_instrument_gives_ordinary_quantile_regression(noise):
    data = sample(301)
    x = np.column_stack([np.ones(301), data.w, data.d])
    exogenous = x + noise * np.outer(data.e, [0, 0, 1])
    res = rr.QuantileRegression(data.y, x, instrument=exogenous).fit(0.3)
    assert isinstance(res, rr.QuantileIVResults) == bool(noise)
    np.testing.assert_allclose(res.params, rr.QuantileRegression(data.y, x).fit(0.3).params, rtol=1e-7)


def test_it_removes_the_bias_and_is_equivariant():
    data = sample(2001)
    res = fit(data=data, q=0.3)
    assert abs(res.params["d"] - 2) < 3 * res.bse["d"] < abs(fit("y ~ w + d", data, 0.3).params["d"] - 2)
    moved = fit("I(1e6 * (3 * d + w - y)) ~ I(w + 2000) + [I(d / 10) ~ I(5 - 1e-3 * z)]", data, 0.7)
    assert moved.params.iloc[2] == pytest.approx(1e7 * (3 - res.params["d"]))
    assert moved.bse.iloc[2] == pytest.approx(1e7 * res.bse["d"], rel=1e-4)
    np.testing.assert_allclose(moved.conf_int().iloc[2], 1e7 * (3 - res.conf_int().loc["d"])[::-1], rtol=1e-6)


@pytest.mark.parametrize("n", [61, 801])
def test_tests_agree_with_intervals(n):
    res = fit(data=sample(n))
    lower, upper = res.conf_int(0.1).loc["d"]
    assert [
        res.test({"d": value}).pvalue > 0.1 for value in (lower - 1e-6, lower + 1e-6, upper - 1e-6, upper + 1e-6)
    ] == [False, True, True, False]
    assert res.pvalues["d"] == res.anderson_rubin().pvalue == res.anova_table().loc["d", "pvalue"]
    np.testing.assert_allclose(res.slopes("d")[["lower", "upper"]].iloc[0], res.conf_int().loc["d"])
    np.testing.assert_allclose(res.conf_int(method="wald").loc["d"], res.t_test("d = 0").conf_int()[0])
    assert ("Monte Carlo" in res.anderson_rubin().method) == (n < 100)


def test_exogenous_errors_allow_for_the_endogenous_coefficient():
    data = sample(4001)
    data["w"] = data.z * 2 + data.v2 / 2
    data["y"] = data.w + 2 * data.d + data.e
    classical = rr.HuberRegression.from_formula(FORMULA, data).fit(method="ls")
    np.testing.assert_allclose(fit(data=data).bse, np.sqrt(np.pi / 2) * classical.bse, rtol=0.15)


def test_the_bootstrap_agrees_with_the_sandwich():
    res = fit(fit_options={"cov_type": "bootstrap", "n_draws": 100, "rng": 0})
    np.testing.assert_allclose(res.bse, fit().bse, rtol=0.3)


def test_weights_act_as_repeated_observations():
    data = sample()
    repeated = raised(lambda: fit(data=data.loc[data.index.repeat(data.k)]))[0]
    np.testing.assert_allclose(fit(data=data, weights="k").params, repeated.params, rtol=1e-6)


def test_extra_instruments_minimise_the_statistic():
    data = sample(1001).assign(z2=lambda d: d.z2 + d.z)
    res = fit("y ~ w + [d ~ z + z2]", data)
    grid = res.params["d"] + np.linspace(-3, 3, 61) * res.bse["d"]
    least = min(res.anderson_rubin(value).statistic for value in grid)
    assert res.anderson_rubin(res.params["d"]).statistic <= least + 0.05


def test_instruments_that_disagree_leave_the_set_empty():
    res = fit("y ~ w + [d ~ z + z2]", sample(1001).assign(y=lambda d: d.y + d.z2))
    intervals, found = raised(res.conf_int)
    assert intervals.loc["d"].isna().all() and "empty-set" in found


def test_two_endogenous_regressors():
    res = fit("y2 ~ w + [d + d2 ~ z + z2]", sample(1001))
    assert res.anderson_rubin(res.params[["d", "d2"]]).statistic < 0.05
    assert (np.abs(res.params - [1, 1, 2, -1]) < 3 * res.bse).all()
    gaps = res.conf_int() - res.conf_int(method="wald")
    assert (gaps.abs().max(axis=1) < res.bse).all()
    assert res.anderson_rubin_set(name="d2").hull == tuple(res.conf_int().loc["d2"])
    assert res.test("d + d2 = 1").df == 1 and res.test("d = 2, d2 = -1").df == 2


def test_a_process_finds_an_effect_that_rises():
    process = fit(data=sample(3001, spread=0.15), q=[0.2, 0.5, 0.8])
    assert process.test_equal("d").pvalue < 0.001 < process.test_equal("w").pvalue
    pd.testing.assert_frame_equal(process[0.8].tidy(), fit(data=sample(3001, spread=0.15), q=0.8).tidy())
    uniform, pointwise = (process.conf_int(uniform=flag).loc["d"].to_numpy() for flag in (True, False))
    assert (np.sign(uniform - pointwise) == [-1, 1] * 3).all()
    assert process.plot("d").axes and "1 instrument" in " ".join(str(rr.compare([process])).split())


@pytest.mark.parametrize("options", [{"groups": ["g", "k"]}, {"fit_options": {"cov_type": "EWC"}}])
@ignore("unbounded-set", "weak-for-quantile", "two-clusters")
def test_dependent_observations(options):
    res = fit(**options)
    accepted = res.anderson_rubin_set(0.3)
    assert accepted.contains(res.params["d"])
    assert (
        res.anderson_rubin(accepted.hull[1] + 1e-6).pvalue <= 0.3 < res.anderson_rubin(accepted.hull[1] - 1e-6).pvalue
    )


def test_the_first_stage_is_least_squares():
    ours = fit(groups="g", weights="k").first_stage
    theirs = rr.HuberRegression.from_formula(FORMULA, sample(), groups="g", weights="k").fit(method="ls").first_stage
    pd.testing.assert_frame_equal(ours.diagnostics, theirs.diagnostics)
    pd.testing.assert_frame_equal(ours["d"].tidy(), theirs["d"].tidy())
    assert str(pickle.loads(pickle.dumps(ours))) == str(ours)


MEDIANS = {
    "quantile": lambda formula, data: fit(formula, data),
    "huber": lambda formula, data: rr.HuberRegression.from_formula(formula, data).fit(method="lad"),
}


@pytest.mark.parametrize("name", MEDIANS)
@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_give_the_same(name, remove_data, tmp_path):
    res = MEDIANS[name](FORMULA, sample())
    res.save(tmp_path / "res", remove_data)
    loaded = rr.load(tmp_path / "res")
    assert str(loaded.summary()) == str(res.summary())
    assert loaded.anderson_rubin_set() == res.anderson_rubin_set()


@pytest.mark.parametrize("name", MEDIANS)
def test_no_weak_sample_raises(name):
    orthogonal = sample(80).assign(z=np.tile([1.0, -1], 40), d=lambda d: np.repeat(d.d[:40].to_numpy(), 2))
    for data in [orthogonal, *(sample(80, 0, seed) for seed in range(15))]:
        res, found = raised(lambda: MEDIANS[name]("y ~ [d ~ z]", data))  # noqa: B023
        found |= raised(res.summary)[1]
        assert "weak-for-quantile" in found and None not in found
        assert np.isfinite(res.params).all() and len(res.anderson_rubin_set())


@weak
def test_the_two_medians_have_the_same_inference_on_cards_data():
    quantile, huber = (make(CARD, dataset("card")) for make in MEDIANS.values())
    assert huber.pvalues["educ"] == quantile.pvalues["educ"] == huber.anderson_rubin().pvalue
    assert tuple(huber.conf_int().loc["educ"]) == quantile.anderson_rubin_set().hull == huber.anderson_rubin_set().hull


@pytest.mark.parametrize(
    ("message", "formula", "options"),
    [
        ("absorb cannot be used with instruments", FORMULA, {"absorb": "g"}),
        ("instruments cannot be used with censored=", FORMULA, {"censored": (-99, None)}),
        ("at most 2 endogenous", "y ~ [d + d2 + w ~ z + z2 + v2]", {}),
        ("2 endogenous regressors, 1 instrument", "y ~ [d + d2 ~ z]", {}),
        ("leave n_dithers out", FORMULA, {"fit_options": {"n_dithers": 5}}),
    ],
)
def test_refusals(message, formula, options):
    with pytest.raises(ValueError, match=message):
        fit(formula, **options)


# Signs


def sign_statistics(signs, data):
    exogenous = np.column_stack([np.ones(len(data)), data.z])
    return np.sum((signs @ np.linalg.qr(exogenous)[0]) ** 2, axis=-1)


def sign_fit(data, formula="y ~ [d ~ z]", **options):
    return rr.SignRegression.from_formula(formula, data).fit(rng=0, **options)


@pytest.mark.parametrize("q", [0.5, 0.3])
def test_the_sign_test_holds_its_level_exactly_with_irrelevant_instruments(q):
    data = sample(20, strength=0).assign(y=lambda d: 1 + 2 * d.d + d.v)
    res = sign_fit(data, q=q)
    below = (np.arange(2**20)[:, None] >> np.arange(20) & 1).astype(np.int8)
    values = sign_statistics((q - below) / np.sqrt(q * (1 - q)), data)
    count = below.sum(axis=1)
    chances = q**count * (1 - q) ** (20 - count)

    size = chances[values > res.critical_value(0.05) * (1 + 1e-9)].sum()
    assert size <= 0.05 < chances[values >= res.critical_value(0.05) * (1 - 1e-9)].sum()
    observed = sign_statistics((q - (data.v.to_numpy() < 0)) / np.sqrt(q * (1 - q)), data)
    assert res.test("Intercept = 1, d = 2").pvalue == pytest.approx(chances[values >= observed * (1 - 1e-9)].sum())


@pytest.mark.parametrize(("strength", "seed"), [(3, 0), (3, 1), (1, 2), (0, 3)])
@pytest.mark.parametrize("controls", [[], ["w"]])
def test_sign_sets_equal_the_enumeration_of_every_vertex(strength, seed, controls):
    data = sample(18, strength, seed)
    x, exogenous = (np.column_stack([np.ones(18), data[[*controls, name]]]) for name in "dz")
    basis, p = np.linalg.qr(exogenous)[0], x.shape[1]
    res = sign_fit(data, f"y ~ {' + '.join(['1', *controls])} + [d ~ z]")

    def least_around(coef, on):
        signs = np.tile(np.sign(data.y.to_numpy() - x @ coef), (2 ** len(on), 1))
        signs[:, on] = list(itertools.product((-1, 1), repeat=len(on)))
        return np.sum((signs @ basis) ** 2, axis=1).min()

    subsets = [list(rows) for rows in itertools.combinations(range(18), p)]
    vertices = np.array([np.linalg.solve(x[rows], data.y[rows]) for rows in subsets])
    values = np.array(list(map(least_around, vertices, subsets)))
    assert res.certified and res.objective == pytest.approx(values.min())
    assert res.test((np.eye(p), res.params)).statistic <= values.min() + 1e-9

    accepted = vertices[values <= res.critical_value(0.2) * (1 + 1e-9)]
    ends = res.conf_int(0.2).to_numpy()
    finite = np.isfinite(ends)
    np.testing.assert_allclose(ends[finite], np.column_stack([accepted.min(axis=0), accepted.max(axis=0)])[finite])
    for far, is_finite in zip((-1e7, 1e7), finite[-1]):
        assert (res.test({"d": far}).pvalue <= 0.2) == is_finite
    assert finite[-1].all() if strength == 3 else strength or not finite[-1].any()


@ignore("instrumented-search")
def test_a_search_finds_most_of_the_proven_sign_intervals():
    data = sample(120)
    proven, searched = (sign_fit(data, FORMULA, max_tiles=budget).conf_set().bounds for budget in (None, 1))
    assert proven.certified.all() and not searched.certified.any()
    assert (searched.lower >= proven.lower).all() and (searched.upper <= proven.upper).all()
    assert ((searched.upper - searched.lower) / (proven.upper - proven.lower) > 0.8).all()


def test_a_coarse_response_gets_one_pvalue_in_any_order_and_a_warning():
    rng = np.random.default_rng(0)
    z, v, u = rng.standard_normal((3, 600))
    data = pd.DataFrame({"z": z, "d": z + v, "y": np.round(0.2 * (z + v) + u)})
    pvalues = []
    for order in range(3):
        res = rr.QuantileRegression.from_formula("y ~ [d ~ z]", data.sample(frac=1, random_state=order)).fit()
        with pytest.warns(rr.TiesWarning, match="under the null hypothesis"):
            pvalues.append(res.pvalues["d"])
    assert_allclose(pvalues, pvalues[0], rtol=1e-8)


def test_an_interaction_with_a_dummy_is_not_called_weak():
    z, v, u = np.random.default_rng(0).standard_normal((3, 400))
    data = pd.DataFrame({"z": z, "d": z + v, "y": z + v + u, "g": np.arange(400) % 2})
    strengths = rr.QuantileRegression.from_formula("y ~ g + [d + d:g ~ z + z:g]", data).fit().first_stage.diagnostics
    assert (strengths[["partial_f", "conditional_f"]] > 30).all(axis=None)


def test_many_dummies_leave_the_kernel_a_bandwidth():
    z, v, u = np.random.default_rng(0).standard_normal((3, 100))
    data = pd.DataFrame({"z": z, "d": z + v / 3, "y": z + v / 3 + u, "unit": np.arange(100) // 2})
    res = rr.QuantileRegression.from_formula("y ~ C(unit) + [d ~ z]", data).fit()
    assert 1 < res.bse["d"] / 0.15 < 10  # that of least squares; with no bandwidth it would be in the thousands


def test_an_unbounded_band_fills_the_axes():
    z, v, u = np.random.default_rng(0).standard_normal((3, 200))
    model = rr.QuantileRegression.from_formula("y ~ [d ~ z]", pd.DataFrame({"z": z, "d": v, "y": 9 * v + u}))
    with recorded():
        (ax,) = model.fit([0.4, 0.6]).plot("d").axes
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == ax.get_ylim()
    assert band.min() < 0
