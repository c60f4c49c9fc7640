"""The covariances and their laws, against R, brute force and closed forms."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from cases import dataset, reference
from numpy.testing import assert_allclose
from oracles import highs
from scipy import linalg, stats
from warned import ignore, warns

import robustreg as rr
from robustreg.inference import leverage, satterthwaite

# One panel serves every covariance, including those for a single series.
pytestmark = [pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning"), ignore("not-one-series")]

MODELS = [rr.LADAnova, rr.TwoStageHuber, rr.RankOneStep]
CHOICES = {
    "rows": ("jackknife", None),
    "clusters": (None, "firm"),
    "small clusters": (None, "pair"),
    "two ways": (None, ["firm", "year"]),
    "robust": ("robust", None),
    "cluster": ("cluster", "firm"),
    "HAC": ("HAC", None),
    "EWC": ("EWC", None),
}
every_choice = pytest.mark.parametrize("choice", CHOICES)
every_model = pytest.mark.parametrize("model", MODELS)


def panel(firms=14, years=15, seed=0):
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    data = pd.DataFrame({"firm": firm, "year": year, "pair": np.arange(len(firm)) // 2})
    data["x"] = rng.standard_normal(firms)[firm] + rng.standard_normal(len(firm))
    data["v"] = rng.standard_normal(len(firm))
    data["g"] = rng.choice(list("abc"), len(firm))
    data["y"] = 0.3 * data.x + rng.standard_normal(firms)[firm] + rng.standard_t(4, len(firm))
    return data


def fit(model, choice, formula="y ~ x + v + g", data=None):
    cov_type, groups = CHOICES[choice]
    draws = {"n_draws": 99, "rng": 0} if model is rr.LADAnova and cov_type in (None, "jackknife") else {}
    return model.from_formula(formula, panel() if data is None else data, groups=groups).fit(cov_type=cov_type, **draws)


@pytest.mark.parametrize("weighting", ["plain", "weighted"])
def test_least_squares_equals_r_sandwich(weighting):
    data = dataset("grunfeld")
    settings = {
        "HC0": (None, {"cov_type": "robust"}),
        "HC3": (None, {}),
        "CR0": ("firm", {"cov_type": "cluster"}),
        "CR3": ("firm", {}),
        "CR0_two_way": (["firm", "year"], {"cov_type": "cluster"}),
        "NW4": (None, {"cov_type": "HAC", "maxlags": 4}),
    }
    weights = 1 / data.value if weighting == "weighted" else None
    for name, expected in reference("sandwich")[weighting].items():
        groups, options = settings[name]
        model = rr.TwoStageHuber.from_formula("invest ~ value + capital", data, weights=weights, groups=groups)
        assert_allclose(model.fit(method="ls", **options).cov_params(), expected, rtol=1e-8, err_msg=name)


def test_kernel_errors_equal_quantreg():
    data = dataset("engel")
    for q, expected in reference("sandwich")["kernel"].items():
        res = rr.LADAnova.from_formula("foodexp ~ income", data).fit(float(q), cov_type="robust")
        assert_allclose(res.cov_params(), expected, rtol=1e-7)
    res = rr.LADAnova.from_formula("foodexp ~ income", data, weights=1 / data.income).fit(cov_type="robust")
    assert_allclose(res.cov_params(), reference("sandwich")["weighted_kernel"], rtol=1e-7)


@pytest.mark.parametrize("count", [9, 4000])
def test_the_least_squares_jackknife_leaves_out_each_cluster(count):
    """With 4,000 clusters most are light, and go through the series."""
    rng = np.random.default_rng(count)
    groups = np.r_[np.arange(count), rng.integers(count, size=count + 60), np.zeros(40, int)]
    x = np.column_stack([np.ones(len(groups)), rng.standard_normal((len(groups), 9))])
    y, weights = rng.standard_normal(len(groups)), rng.uniform(0.5, 2, len(groups))
    res = rr.TwoStageHuber(y, x, weights=weights, groups=groups).fit(method="ls")

    gram, moments = x.T * weights @ x, x.T * weights @ y
    moves = []
    for rows in pd.Series(groups).groupby(groups).indices.values():
        part = x[rows].T * weights[rows]
        moves.append(np.linalg.solve(gram - part @ x[rows], moments - part @ y[rows]) - res.params)
    expected = np.transpose(moves) @ moves
    assert_allclose(res.cov_params(), expected, atol=1e-9 * expected.max())


def test_the_lad_jackknife_refits_without_each_cluster():
    data = panel(years=25)
    res = fit(rr.LADAnova, "clusters", "y ~ x + v", data)
    x, y = res.model.exog, res.model.endog
    moves = [highs(x[data.firm != firm], y[data.firm != firm]) - res.params for firm in range(14)]
    assert_allclose(res.cov_params(), np.transpose(moves) @ moves, rtol=1e-6)
    assert "refits without each cluster" in " ".join(res.summary().notes)
    assert "corrected for leverage" in " ".join(fit(rr.LADAnova, "small clusters").summary().notes)


@pytest.mark.parametrize("clustered", [False, True])
def test_a_mean_gets_students_test(clustered):
    y = np.random.default_rng(0).standard_normal((8, 3))
    groups = np.repeat(np.arange(8), 3) if clustered else None
    res = rr.TwoStageHuber(y.ravel(), np.ones(24), groups=groups).fit(method="ls")
    expected = stats.ttest_1samp(y.mean(axis=1) if clustered else y.ravel(), 0)
    assert res.pvalues[0] == pytest.approx(expected.pvalue)
    assert_allclose(res.conf_int()[0], expected.confidence_interval())


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("count", [1, 3])
def test_the_noise_of_the_jackknife_is_that_of_its_quadratic_forms(clustered, count):
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(40), rng.lognormal(size=(40, 3))])
    units = np.arange(40) % 9 if clustered else np.arange(40)
    found = leverage.Leverage(x, units if clustered else None)
    directions = rng.standard_normal((count, 4))

    z = x @ found.to_axes
    residual_maker = np.eye(40) - z @ z.T
    maps = []  # from the errors to each unit's move
    for unit in np.unique(units):
        own = z[units == unit]
        maps.append(directions @ np.linalg.solve(np.eye(4) - own.T @ own, own.T @ residual_maker[units == unit]))
    forms = np.einsum("gsi,gtj->stij", maps, maps)
    expected = np.sum((forms + forms.swapaxes(2, 3)) ** 2) / 2

    assert_allclose(np.einsum("stii->st", forms), directions @ found.jackknife_mean @ directions.T)
    assert satterthwaite.NarrowNoise.of(found.heavy).of_all(directions) == pytest.approx(expected)
    assert satterthwaite.WideNoise(found.heavy).of_all(directions) == pytest.approx(expected)


def test_the_shortcuts_for_large_designs_err_on_the_safe_side(monkeypatch):
    def df():
        rng = np.random.default_rng(0)
        x = np.column_stack([np.ones(6000), rng.standard_normal((6000, 2)), np.arange(6000) < 4])
        return rr.TwoStageHuber(rng.standard_normal(6000), x).fit().t_test(np.eye(4)).df_denom

    exact = df()
    monkeypatch.setattr(leverage, "MANY_UNITS", 0)
    light = df()
    assert light[3] == pytest.approx(exact[3], rel=0.01) and exact[3] == pytest.approx(3, rel=0.01)
    assert (light[:3] < exact[:3]).all() and (light[:3] > 500).all()

    monkeypatch.undo()
    monkeypatch.setattr(satterthwaite, "NARROW", 0)
    assert_allclose(df(), exact, rtol=1e-4)
    monkeypatch.setattr(satterthwaite, "EXACT_WORK", 0)
    assert (df() <= exact).all() and (df() > 0.9 * exact).all()


def cosines(n, count):
    return np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(1, count + 1), np.arange(n) + 0.5) / n)


def test_cosines_give_a_mean_students_law():
    y = np.random.default_rng(3).standard_normal(200)
    res = rr.TwoStageHuber(y, np.ones(200)).fit(method="ls", cov_type="EWC")
    count = int(0.4 * 200 ** (2 / 3))
    assert res.bse[0] == pytest.approx(np.sqrt(np.mean((cosines(200, count) @ y) ** 2)) / 200)
    assert res.pvalues[0] == pytest.approx(2 * stats.t.sf(abs(res.tvalues[0]), count), rel=0.01)


def test_cosines_follow_their_formula():
    data = panel()[:200].assign(y=np.random.default_rng(3).standard_normal(200))
    res = rr.TwoStageHuber.from_formula("y ~ v + I(firm == 5)", data).fit(method="ls", cov_type="EWC")
    z, triangle = np.linalg.qr(res.model.exog)
    basis = cosines(200, int(0.4 * 200 ** (2 / 3)))
    residual_maker = np.eye(200) - z @ z.T
    mean = np.mean([(z.T * cosine) @ residual_maker @ (z.T * cosine).T for cosine in basis], axis=0)

    sums = basis @ (z * res.resid.to_numpy()[:, None]) @ np.linalg.inv(linalg.sqrtm(mean) @ triangle).T
    assert_allclose(res.cov_params(), sums.T @ sums / len(basis))


def test_cosines_hold_their_level_for_an_events_dummy():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(120), abs(np.arange(120) - 62.5) < 3])
    pvalues = [rr.TwoStageHuber(rng.standard_normal(120), x).fit(cov_type="EWC").pvalues[1] for _ in range(100)]
    assert np.mean(np.array(pvalues) < 0.05) <= 0.1  # uncorrected cosines reject over half


@every_model
@every_choice
def test_everything_follows_the_covariance(model, choice):
    res = fit(model, choice)
    pvalue = res.pvalues["v"]
    assert_allclose(np.sqrt(np.diag(res.cov_params())), res.bse)
    assert min(abs(res.conf_int(pvalue).loc["v"])) < 1e-7

    for found in (res.test("v = 0"), res.t_test("v = 0"), res.wald_test("v = 0")):
        assert found.pvalue == pytest.approx(pvalue)
    assert res.wald_test_terms().table.pvalue["v"] == pytest.approx(pvalue)
    assert_allclose(res.t_test(np.eye(5)).conf_int(), res.conf_int())
    assert_allclose(res.get_prediction({"x": [0], "v": [0], "g": ["a"]}).conf_int()[0], res.conf_int().iloc[0])
    assert res.summary2().tables[1].loc["v", "P>|z|"] == pytest.approx(pvalue)

    joint = res.test("g[T.b] = 0, g[T.c] = 0").pvalue
    assert res.wald_test("g[T.b] = 0, g[T.c] = 0").pvalue == pytest.approx(joint)
    assert res.t_test_pairwise("g").result_frame.iloc[0, 3] == pytest.approx(res.pvalues["g[T.b]"])
    if hasattr(res, "anova_table"):
        assert_allclose(res.anova_table().pvalue[["v", "g"]], [pvalue, joint])
    if hasattr(res, "compare"):
        assert res.pairwise("g").pvalue["b - a"] == pytest.approx(res.pvalues["g[T.b]"])
        assert res.compare(fit(model, choice, "y ~ x + v")).pvalue == pytest.approx(joint)

    text = str(res.summary())
    assert res.cov_type in text
    assert ("P>|t|" in text) == (res.cov_type in ("jackknife", "EWC")) == res.use_t


@every_model
@every_choice
def test_saved_and_stripped_results_keep_their_law(model, choice):
    def figures(res):
        interval = res.get_prediction({"x": [1], "v": [2], "g": ["b"]}).conf_int()
        return [*res.pvalues, res.wald_test("x = 0, v = 1").pvalue, *interval[0]]

    res = fit(model, choice)
    unused = pickle.loads(pickle.dumps(res))
    expected = figures(res)
    res.remove_data()
    assert_allclose(figures(unused), expected, rtol=1e-9)
    assert_allclose(figures(pickle.loads(pickle.dumps(res))), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("model", "choice"), [*itertools.product(MODELS, ["clusters", "cluster"]), (rr.TwoStageHuber, "two ways")]
)
def test_units_labels_and_order_do_not_matter(model, choice):
    data = panel(years=25)
    other = data.assign(x=1e6 * data.x + 3e6, y=data.y * 1e-7, firm=[f"firm {n * 5 % 14}" for n in data.firm])
    shuffled = other.sample(frac=1, random_state=0)
    assert_allclose(fit(model, choice, data=shuffled).pvalues[1:], fit(model, choice, data=data).pvalues[1:], rtol=1e-5)


def test_two_ways_can_be_given_many_ways():
    data = panel()
    expected = fit(rr.TwoStageHuber, "two ways").bse
    pair = data[["firm", "year"]]
    for groups in (("year", "firm"), pair, pair.to_numpy(), [data.firm, data.year.to_numpy()], pair[::-1]):
        assert_allclose(rr.TwoStageHuber.from_formula("y ~ x + v + g", data, groups=groups).fit().bse, expected)
    for one_way in ("firm", "year", ["firm"]):
        res = rr.TwoStageHuber.from_formula("y ~ x + v + g", data, groups=one_way).fit()
        assert (res.bse <= expected * (1 + 1e-12)).all()

    with pytest.raises(ValueError, match="one-way and two-way"):
        rr.TwoStageHuber.from_formula("y ~ x", data, groups=["firm", "year", "g"])
    with pytest.raises(ValueError, match="one column"):
        rr.SplitSampleInference.from_formula("y ~ x", data, groups=["firm", "year"])


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ 0 + x"])
@pytest.mark.slow
def test_rank_covariances_match_the_spread_under_heteroskedasticity(formula):
    def sample(seed):
        rng = np.random.default_rng(seed)
        x = rng.exponential(size=400)
        return rr.RankOneStep.from_formula(formula, {"x": x, "y": (0.3 + x) * rng.standard_t(4, 400)})

    fits = [sample(seed).fit(cov_type="robust", steps=3) for seed in range(1000)]
    spread = np.std([res.params for res in fits], axis=0)
    assert_allclose(np.mean([res.bse for res in fits], axis=0), spread, rtol=0.12)
    drawn = [sample(seed).fit(cov_type="bootstrap", steps=3, n_draws=60, rng=0).bse for seed in range(15)]
    assert_allclose(np.mean(drawn, axis=0), spread, rtol=0.2)


@every_model
@pytest.mark.slow
def test_ten_clusters_hold_the_level(model):
    def rejects(seed):
        rng = np.random.default_rng(seed)
        groups = np.repeat(np.arange(10), 12)
        y = rng.standard_normal(10)[groups] + rng.standard_normal(120)
        return model(y, np.column_stack([np.ones(120), groups < 4]), groups=groups).fit().pvalues[1] <= 0.05

    assert 0.02 <= np.mean([rejects(seed) for seed in range(500)]) <= 0.08


def test_a_wide_stripped_result_says_when_it_uses_a_bound():
    res = rr.TwoStageHuber.from_formula("y ~ x + v + C(firm) + C(year)", panel()).fit()
    pvalues, new = res.pvalues, res.t_test("x = v").pvalue
    res.remove_data()
    res = pickle.loads(pickle.dumps(res))
    assert_allclose(res.pvalues, pvalues)
    with warns("bounded-df"):
        assert res.t_test("x = v").pvalue >= new
