import copy
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from cases import dataset, medium, small
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sign_oracle import Scan
from warned import warns

import robustreg as rr

quiet = pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")


def fit(formula, data=None, **options):
    return rr.SignRegression.from_formula(formula, small() if data is None else data).fit(rng=0, **options)


def problem(seed, statistic, tied=False):
    rng = np.random.default_rng(seed)
    p = rng.integers(1, 4)
    n = rng.integers(p + 3, {1: 40, 2: 26, 3: 14}[p])
    x = rng.integers(0, 3, (n, p)) * 1.0 if tied else rng.standard_normal((n, p))
    if rng.random() < 0.8:
        x[:, 0] = 1
    if p > 1 and rng.random() < 0.3:
        x[:, -1] = np.arange(n) % 3 == 0
    x[:p] += np.eye(p) * (np.linalg.matrix_rank(x) < p)
    y = rng.integers(0, 4, n) / 10 if tied else x.sum(axis=1) + rng.standard_cauchy(n)
    q, weights = rng.choice([0.5, 0.5, 0.3]), rng.uniform(0.5, 2, n) if rng.random() < 0.4 else None
    lags = int(rng.integers(0, 3)) if statistic == "hac" else None
    res = rr.SignRegression(y, x, weights).fit(q, statistic, 999, lags, rng=0)
    return res, Scan(y, x, statistic, q, weights, lags), rng


@quiet
@pytest.mark.parametrize("statistic", ["sf", "sb", "hac"])
@pytest.mark.parametrize("seed", range(40))
def test_walk_equals_a_scan_of_all_vertices(seed, statistic):
    res, scan, rng = problem(seed, statistic)
    alpha, p = rng.choice([0.05, 0.2, 0.5]), len(res.params)
    assert res.certified and res.conf_set(alpha).bounds.certified.all()
    assert_allclose(res.conf_int(alpha), scan.ends(res.critical_value(alpha)), rtol=1e-8, atol=1e-10)
    rows, values = rng.standard_normal((rng.integers(1, p + 1), p)), rng.standard_normal(p)
    for hypothesis in ((rows, values[: len(rows)]), (np.eye(p)[:1], [0.0])):
        assert res.test(hypothesis).statistic == pytest.approx(scan.least(*hypothesis), rel=1e-8, abs=1e-11)
    if statistic == "hac":
        model = res.model
        first = rr.SignRegression(model.endog, model.exog, model.weights).fit(res.q).params
        root = np.linalg.cholesky(scan.matrix)
        values, vectors = np.linalg.eigh(root.T @ scan.bartlett(scan.signs(first)) @ root)
        root = root @ vectors / np.sqrt(np.where(values > 1e-9, values, 1))  # as SF where there are no signs
        scan = Scan(scan.y, scan.x, "sf", res.q, model.weights, matrix=root @ root.T)
    assert res.objective == pytest.approx(scan.least(), rel=1e-8, abs=1e-11)
    assert res.objective == pytest.approx(scan.of_signs(scan.signs(res.params)), rel=1e-8, abs=1e-11)
    assert_allclose(res.params_set, scan.ends(res.objective), rtol=1e-8, atol=1e-10)


@quiet
@pytest.mark.parametrize("statistic", ["sf", "sb", "hac"])
@pytest.mark.parametrize("seed", range(40))
def test_with_ties_no_accepted_point_lies_outside(seed, statistic):
    res, scan, rng = problem(seed, statistic, tied=True)
    region, (lower, upper) = res.conf_set(0.2), res.conf_int(0.2).T
    vertices = np.unique(np.round([b for _, _, b, _ in scan.vertices()], 13), axis=0)
    mixes = vertices[rng.integers(0, len(vertices), (2, 100))]
    accepted = []
    for b in np.r_[vertices, mixes.mean(axis=0), 5 * mixes[0] - 4 * mixes[1]]:
        signs = scan.signs(b)
        guesses = np.where(signs == 0, rng.choice(scan.values, (20, len(signs))), signs)
        if scan.of_signs(guesses).min() <= region.critical_value:
            assert region.contains(b)
        if region.contains(b):
            accepted.append(b)
            assert np.all((lower - 1e-9 <= b) & (b <= upper + 1e-9))
    # and each finite end is attained
    assert_allclose(np.min(accepted, axis=0)[np.isfinite(lower)], lower[np.isfinite(lower)], atol=1e-9)
    assert_allclose(np.max(accepted, axis=0)[np.isfinite(upper)], upper[np.isfinite(upper)], atol=1e-9)
    assert np.all(((lower <= 0) & (upper >= 0)) | (res.pvalues <= 0.2))


@quiet
@pytest.mark.parametrize("seed", range(20))
def test_many_zeros_take_the_least_statistic_over_a_box(seed):
    rng = np.random.default_rng(seed)
    x, y = np.c_[np.ones(60), rng.standard_normal((60, 3))], rng.choice([-1, 0, 1], 60, p=[0.1, 0.2, 0.7])
    z = np.linalg.qr(x)[0]
    best = optimize.lsq_linear(z[y == 0].T, -y @ z, (-1, 1), method="bvls", tol=1e-14)
    assert rr.SignRegression(y, x).fit().test(np.eye(4)).statistic == pytest.approx(2 * best.cost, rel=1e-8)


def test_small_cases():
    assert fit("y ~ 1").conf_int().to_numpy().tolist() == [[7.4, 22.4]]
    assert fit("y ~ 1").params.iloc[0] == pytest.approx(small().y.median())
    short = fit("y ~ 1", small()[:4])
    assert short.conf_int().to_numpy().tolist() == [[-np.inf, np.inf]] and "infinite limit" in str(short.summary())
    assert fit("y ~ x").test("Intercept = 0, x = 0").pvalue == 2 / 4096
    assert fit("y ~ 1", {"y": [0] * 7 + [1, 2, 3, -1, -2]}).test("Intercept = 0").pvalue == 1
    with pytest.warns(rr.ExactFitWarning):
        line = fit("y ~ x", small().assign(y=lambda d: (3 + 2 * d.x).mask(d.x == 5, 500)))
    assert line.params.tolist() == [3, 2] and line.params_set.to_numpy().tolist() == [[3, 3], [2, 2]]
    assert "P>|z|" not in str(short.summary()) and "simultaneously" in " ".join(short.summary().notes)


@pytest.mark.parametrize("statistic", ["sf", "sb", "hac"])
@pytest.mark.parametrize("q", [0.5, 0.3])
def test_enumerated_law_equals_a_sum_over_sign_vectors(statistic, q):
    data = small().assign(y=lambda d: d.y.mask(d.x == 4))  # a gap in time
    res = fit("y ~ x", data, q=q, statistic=statistic)
    scan = Scan(res.model.endog, res.model.exog, statistic, q, lags=2, times=data.dropna().x.to_numpy())
    below = np.array(list(itertools.product([0, 1], repeat=11)))
    values, mass = scan.of_signs(scan.values[2 - 2 * below]), np.where(below, q, 1 - q).prod(axis=1)
    test = res.test("Intercept = 1.31, x = 1.93")
    assert test.statistic == pytest.approx(scan.of_signs(scan.signs([1.31, 1.93])))
    assert test.pvalue == pytest.approx(mass[values >= test.statistic * (1 - 1e-9)].sum())


@pytest.mark.parametrize(("n", "q"), [(21, 0.5), (150, 0.1), (2500, 0.5), (2500, 1 / 3)])
def test_drawn_law_is_binomial_for_a_constant(n, q):
    res = rr.SignRegression(np.arange(n), np.ones(n)).fit(q, n_draws=50_000, rng=0)
    counts = np.arange(n + 1)
    for below in np.round(n * q + np.array([-2, -0.5, 1]) * np.sqrt(n * q * (1 - q))):
        exact = stats.binom.pmf(counts, n, q)[np.abs(counts - n * q) >= abs(below - n * q) - 1e-9].sum()
        assert res.test(([1], below - 0.5)).pvalue == pytest.approx(exact, abs=4 * np.sqrt(exact / 50_000))


def test_drawn_hac_law_matches_numpy():
    res = fit("y ~ v", medium(70), statistic="hac", maxlags=4, n_draws=20_000)
    scan = Scan(res.model.endog, res.model.exog, "hac", lags=4)
    values = scan.of_signs(np.random.default_rng(0).choice([-1.0, 1.0], (20_000, 70)))
    assert np.mean(values > res.critical_value(0.1)) == pytest.approx(0.1, abs=4 * np.sqrt(0.18 / 20_000))


@quiet
@pytest.mark.slow
def test_randomizing_gives_exact_size_on_discrete_data():
    rng = np.random.default_rng(0)
    fits = [rr.SignRegression(rng.integers(-1, 2, 9), np.ones(9)).fit(rng=rng) for _ in range(1000)]
    assert stats.kstest([res.test([1], randomize=True).pvalue for res in fits], "uniform").pvalue > 0.001
    assert np.mean([res.test([1]).pvalue <= 0.1 for res in fits]) < 0.1


@pytest.mark.parametrize("seed", range(10))
def test_equivariance(seed):
    rng = np.random.default_rng(seed)
    x, y, order = np.c_[np.ones(40), rng.standard_normal((40, 2))], rng.standard_cauchy(40), rng.permutation(40)
    change, shift = rng.standard_normal((3, 3)), rng.standard_normal(3)
    moved = rr.SignRegression((x @ shift - 3 * y)[order], (x @ change)[order]).fit()
    assert_allclose(change @ moved.params, shift - 3 * rr.SignRegression(y, x).fit().params, rtol=1e-7)


@pytest.mark.parametrize("statistic", ["sf", "hac"])
def test_a_search_is_marked_and_stays_inside(statistic):
    exact, searched = (fit("y ~ x + v", medium(90), statistic=statistic, max_tiles=budget) for budget in (10**7, 2000))
    with warns("found-by-search"):
        bounds = searched.conf_set().bounds
    lower, upper = exact.conf_int().T.to_numpy()
    assert not bounds.certified.any() and "not certified" in str(searched.summary().tables[1])
    assert np.all((bounds.lower >= lower - 1e-12) & (bounds.upper <= upper + 1e-12))
    assert np.all(bounds.upper - bounds.lower > 0.85 * (upper - lower))
    assert np.all(searched.pvalues <= exact.pvalues)
    assert not searched.get_prediction({"x": [1], "v": [0]}).summary_frame().certified.any()
    with pytest.warns(rr.InferenceWarning):
        assert "lower bound" in fit("y ~ x + v", medium(90), max_tiles=3).test("v = 0.5").method


def test_a_search_at_another_level_leaves_the_summary_alone():
    fresh, used = (fit("y ~ x", medium(90), max_tiles=400) for _ in range(2))
    with warns("found-by-search"):
        used.conf_int(0.001)
    assert "[found-by-search]" not in " ".join(used.summary().notes)
    assert str(used.summary()) == str(fresh.summary())
    assert "[found-by-search]" in " ".join(used.summary(alpha=0.001).notes)


def test_a_confidence_set_can_be_pickled_and_copied():
    res = fit("y ~ x")
    region = res.conf_set(0.2)
    for again in (pickle.loads(pickle.dumps(region)), copy.deepcopy(region)):
        assert repr(again) == repr(region)
        assert again.contains(res.params) and not again.contains([0, 0])


def test_many_rows_agree_with_a_scan_of_one_slope():
    rng = np.random.default_rng(0)
    x = rng.standard_cauchy(3000)
    y = x + rng.standard_normal(3000)
    res = rr.SignRegression(y, x).fit(rng=0)
    order = np.argsort(y / x)
    sums = np.abs(x).sum() - 2 * np.r_[0, np.cumsum(np.abs(x[order]))]
    accepted = np.flatnonzero(sums**2 / (x @ x) <= res.critical_value())
    inner = (y / x)[order][[accepted[0] - 1, accepted[-1]]]
    assert_allclose(res.conf_int()[0], inner)


@pytest.mark.parametrize("seed", range(12))
def test_a_walk_among_near_rows_equals_a_scan_of_all_pairs(seed):
    rng, n = np.random.default_rng(seed), 160
    columns = rng.standard_cauchy(n), rng.random(n) < 0.08, np.arange(n), rng.standard_normal(n)
    x, q = np.c_[np.ones(n), columns[seed % 4]], (0.5, 0.5, 0.2)[seed % 3]
    y = rng.standard_t(2, n) * np.exp(rng.standard_normal(n))
    res, scan = rr.SignRegression(y, x).fit(q, ("sf", "sb")[seed // 8], rng=0), Scan(y, x, ("sf", "sb")[seed // 8], q)
    pairs = np.array([pair for pair in itertools.combinations(range(n), 2) if x[pair[0], 1] != x[pair[1], 1]])
    vertices = np.linalg.solve(x[pairs], y[pairs][..., None])[..., 0]
    signs, least = np.where(y > vertices @ x.T, scan.values[2], scan.values[0]), np.inf
    for corner in itertools.product(scan.values, repeat=2):
        np.put_along_axis(signs, pairs, corner, axis=1)
        least = np.minimum(least, scan.of_signs(signs))
    accepted = vertices[least <= res.critical_value(0.3) * (1 + 1e-9)]
    ends, expected = res.conf_int(0.3), np.c_[accepted.min(axis=0), accepted.max(axis=0)]
    assert np.isfinite(ends).all() or seed >= 8  # one large column can leave SB blind to the other
    assert_allclose(ends[np.isfinite(ends)], expected[np.isfinite(ends)], rtol=1e-8)
    assert res.objective == pytest.approx(least.min(), rel=1e-8, abs=1e-11)
    assert res.test("x1 = 0.01").statistic == pytest.approx(scan.least([[0, 1]], [0.01]), rel=1e-8, abs=1e-11)


def test_projection_of_functions():
    res = fit("foodexp ~ income", dataset("engel"))
    region, ends = res.conf_set(), res.conf_int().loc["income"].to_numpy()
    assert_allclose(region.project(lambda b: -np.log(1 + 20 * b["income"]) / 20), -np.log(1 + 20 * ends[::-1]) / 20)
    frame = res.get_prediction(pd.DataFrame({"income": np.linspace(1000, 3000, 150)})).summary_frame()
    assert_allclose(
        region.project(lambda b: b[0] + 1000 * b[1]), frame.loc[0, ["mean_ci_lower", "mean_ci_upper"]].tolist()
    )
    assert region.project(lambda b: (b[1] - 0.55) ** 2).lower < 1e-12
    assert region.contains(res.params[::-1]) and not region.contains([0, 0])
    assert fit("y ~ 1", small()[:4]).conf_set().project(lambda b: np.exp(b[0])) == (0, np.inf)
    with pytest.raises(ValueError, match="NaN"):
        region.project(lambda b: np.log(b[1] - 0.55))


def test_pvalue_function_and_confidence_distribution():
    res = fit("y ~ x")
    curve = res.pvalue_function("x", [1.9, 2.05, 3])
    assert curve.pvalue.tolist() == [res.test(f"x = {value}").pvalue for value in curve.index]
    location = fit("y ~ 1")
    cdf = location.confidence_distribution(values=[0, 8, 13, 23, 40]).cdf.to_numpy()
    below = np.array([0, 3, 6, 10, 12])
    assert np.all((stats.binom.cdf(below - 1, 12, 0.5) <= cdf) & (cdf <= stats.binom.cdf(below, 12, 0.5)))
    with pytest.raises(ValueError, match="one coefficient"):
        res.confidence_distribution()
    for drawn in (res.pvalue_function("x"), location.confidence_distribution(), res.conf_set(0.2)):
        assert len(drawn.plot().axes[0].lines[0].get_xdata()) > 10


@pytest.mark.parametrize("q", [0.5, 0.8])
def test_sandwich_matches_the_closed_form(q):
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(40_000), rng.standard_normal(40_000)]
    res = rr.SignRegression(rng.standard_normal(40_000), x).fit(q)
    assert_allclose(res.bse, np.sqrt(q * (1 - q) / 40_000) / stats.norm.pdf(stats.norm.ppf(q)), rtol=0.06)
    assert_allclose(res.conf_int(method="wald")[:, 1], res.params + stats.norm.ppf(0.975) * res.bse)


@pytest.mark.parametrize(
    "options", [{"q": 1}, {"statistic": "fs"}, {"maxlags": 2}, {"statistic": "hac", "maxlags": -1}, {"max_tiles": 0}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=list(options)[-1]):
        fit("y ~ x", **options)


@pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")
def test_a_test_that_stops_early_has_the_pvalue_of_the_whole_search():
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(600), rng.standard_normal((600, 7))]
    y = x @ np.linspace(0, 1.4, 8) + np.exp(x[:, 1] / 2) * rng.standard_t(3, 600)
    res = rr.SignRegression(y, x).fit(rng=0, n_draws=999, max_tiles=16_000)
    stopped = [res._inference._rejected_at_a_glance(position) is not None for position in range(8)]
    assert 0 < sum(stopped) < 8
    assert list(res.pvalues) == [res.test(row).pvalue for row in np.eye(8)]
