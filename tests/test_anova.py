import _thread
import itertools
import signal
import threading
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from cases import dataset, medium, reference, small
from numpy.testing import assert_allclose
from oracles import check_loss, highs, highs_loss
from scipy import stats
from warned import ignore, warns

import robustreg as rr
from robustreg.inference.draws import generator

quiet = pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")


def fit(formula, data=None, n_draws=199, q=0.5, dither=None, **options):
    model = rr.LADAnova.from_formula(formula, small() if data is None else data, **options)
    return model.fit(q, n_draws, dither, rng=0)


@pytest.fixture(scope="module")
def layout():
    rng = np.random.default_rng(0)
    a, b = rng.choice(list("pqr"), 150, p=[0.5, 0.3, 0.2]), rng.choice(list("uv"), 150, p=[0.3, 0.7])
    x = rng.standard_normal(150)
    y = (a == "q") * (b == "v") + x + rng.standard_t(2, 150)
    return pd.DataFrame({"y": y, "A": a.astype(object), "B": b.astype(object), "x": x})


def sad(formula, data):
    return 2 * highs_loss(np.asarray(patsy.dmatrix(formula, data)), data.y.to_numpy())


@quiet
@pytest.mark.parametrize("known", reference("r")["quantile_fits"], ids=lambda k: f"{k['data']}-{k['q']}")
def test_fits_equal_quantreg(known):
    res = fit(known["formula"], dataset(known["data"]), q=known["q"])
    assert_allclose(res.params, known["params"], rtol=1e-9, atol=1e-12)
    assert res.sad == pytest.approx(2 * known["check_loss"], rel=1e-10)


@pytest.mark.parametrize("known", reference("r")["anova"], ids=lambda k: k["data"])
def test_tables_equal_quantreg(known):
    row = fit(known["formula"], dataset(known["data"]), 20_000).anova_table().loc[known["term"]]
    assert (row.df, row.statistic) == (known["df"], pytest.approx(known["statistic"], rel=1e-9))
    assert abs(row.pvalue - known["pvalue"]) < 3 * np.sqrt(row.pvalue * (1 / 20_000 + 1 / known["draws"]))


@quiet
@pytest.mark.parametrize(("q", "clustered"), [(0.5, False), (0.3, True)])
def test_draws_are_equation_7(q, clustered):
    data = medium(45).assign(w=np.linspace(1, 3, 45), c=np.arange(45) % 21)
    model = rr.LADAnova.from_formula("y ~ x + v", data, weights="w", groups="c" if clustered else None)
    res = model.fit(q, 39, rng=0, cov_type="bootstrap")
    x, y, w = res.model.exog, data.y.to_numpy(), data.w.to_numpy()
    draws = generator(0, 0, 0).standard_exponential((39, 21 if clustered else 45))
    draws = w * (draws[:, data.c] if clustered else draws)
    full, null = y - x @ highs(x, y, q, w), y - x[:, :2] @ highs(x[:, :2], y, q, w)

    def drop(weights):
        return check_loss(null, q, weights) - check_loss(full, q, weights)

    star = [highs_loss(x[:, :2], y, q, d) - highs_loss(x, y, q, d) - drop(d) for d in draws]
    test = res.test("v = 0")
    assert test.statistic == pytest.approx(2 * drop(w))
    assert test.pvalue == (1 + np.sum(np.array(star) >= drop(w))) / 40
    assert_allclose(res.cov_params(), np.cov([highs(x, y, q, d) for d in draws], rowvar=False), rtol=1e-7)


def test_small_cases():
    res = fit("y ~ x")
    assert_allclose([*res.params, res.sad], [0.675, 2.0625, 16.45], rtol=1e-13)
    assert res.unique
    assert res.prsquared == pytest.approx(1 - 16.45 / np.abs(small().y - small().y.median()).sum())
    assert fit("y ~ x + g").sad == pytest.approx(16.4)
    assert fit("y ~ t + I(t**2) + I(t**3)", small().assign(t=2000 + small().x)).sad == pytest.approx(
        16.209091, abs=1e-6
    )
    assert res.test("Intercept = 0, x = 2").statistic == pytest.approx(np.abs(small().eval("y - 2 * x")).sum() - 16.45)


def test_a_flat_minimum_gives_the_usual_median():
    for order in itertools.permutations([1, 2, 4, 9]):
        res = fit("y ~ 1", {"y": order})
        assert (res.params.iloc[0], res.sad, res.unique) == (3, 10, False)
    assert "not unique" in str(res.summary())


@pytest.mark.parametrize("formula", ["A + B", "B + A", "C(A, Sum) + C(B, Helmert)", "0 + A + B", "0 + B + A"])
@ignore("few-observations")
def test_type_2_ignores_order_and_coding(formula):
    table = fit(f"y ~ {formula}").anova_table()
    assert_allclose(table.sort_values("statistic")[["df", "statistic"]], [[1, 9.4], [1, 41.9]])


@pytest.mark.parametrize("formula", ["y ~ A * B + x", "y ~ x + C(A, Helmert) * C(B, Sum)", "y ~ 0 + A * B + x"])
def test_three_types_equal_highs(formula, layout):
    res = fit(formula, layout)
    whole = sad("A * B + x", layout)
    coded = patsy.dmatrix("C(A, Sum) * C(B, Sum) + x", layout)
    marginal = [np.delete(coded, columns, 1) for columns in list(coded.design_info.term_slices.values())[1:]]
    type_3 = [2 * highs_loss(np.asarray(x), layout.y.to_numpy()) - whole for x in marginal]
    main = sad("A + B + x", layout)
    type_2 = [sad("B + x", layout) - main, sad("A + x", layout) - main, main - whole, sad("A * B", layout) - whole]
    for typ, expected in ((2, type_2), (3, type_3)):
        table = res.anova_table(typ)
        assert_allclose(table.statistic, np.array(expected)[[0, 1, 3, 2]])
        assert table.df.tolist() == [2, 1, 1, 2]
        assert_allclose(table.pvalue, fit("y ~ A * B + x", layout).anova_table(typ).pvalue, atol=0.011)


def test_type_1_is_sequential(layout):
    steps = [sad(formula, layout) for formula in ("1", "B", "B + A", "B + A + x", "B * A + x")]
    assert_allclose(fit("y ~ B * A + x", layout).anova_table(1).statistic, -np.diff(steps))


def test_nested_and_slope_terms(layout):
    assert fit("y ~ A / B", layout).anova_table(3).loc["A:B", "statistic"] == pytest.approx(
        sad("A", layout) - sad("A * B", layout)
    )
    table = fit("y ~ A * x", layout).anova_table()
    assert_allclose(
        table.statistic,
        np.array([sad(f, layout) for f in ("x", "A", "A + x")]) - [sad(f, layout) for f in ("A + x", "A + x", "A * x")],
    )


def test_table_test_and_compare_share_their_draws(layout):
    res = fit("y ~ A + x", layout.iloc[:-1])
    row, test = res.anova_table().loc["A"], res.test("A[T.q] = 0, A[T.r] = 0")
    nested = res.compare(fit("y ~ I(3 * x + 1)", layout.iloc[:-1]))
    for other in (test, nested):
        assert_allclose(row, [other.df, other.statistic, other.pvalue])


@ignore("few-observations")
def test_an_empty_cell():
    with warns("collinear", rank=3):
        res = fit("y ~ A * B")
    with warns("not-estimable"):
        table = res.anova_table()
    assert table.df.tolist() == [1, 1, 0] and table.attrs["not estimable"] == ["A:B"]
    assert_allclose(table.statistic, [41.9, 9.4, np.nan])
    with warns("prediction-not-estimable"):
        assert res.predict({"A": ["b", "b"], "B": ["u", "v"]}).isna().tolist() == [False, True]
    with pytest.warns(rr.EstimabilityWarning):
        assert res.pairwise("A:B").difference.notna().sum() == 3


def test_three_dummies_and_an_intercept():
    data = small()
    x = pd.get_dummies(data.g).assign(const=1, x=data.x)
    with warns("collinear", dependence="c is a combination of a, b, const"):
        res = rr.LADAnova(data.y, x).fit(n_draws=199, rng=0)
    assert res.sad == pytest.approx(16.4) and res.df_resid == 8
    assert res.bse.isna().tolist() == [True] * 4 + [False]
    assert res.test("a = b, b = c").statistic == pytest.approx(0.05)
    assert res.t_test("b = a").sd == pytest.approx(fit("y ~ x + g").bse["g[T.b]"])
    with pytest.raises(ValueError, match="a = 0 is not estimable"):
        res.test("a = 0")


@ignore("few-observations")
def test_compare_refuses_with_the_reason():
    larger, smaller = fit("y ~ I(2 * x) + g"), fit("y ~ x")
    assert (larger.compare(smaller).statistic, larger.compare(smaller).df) == (pytest.approx(0.05), 2)
    refused = {
        "not nested": (fit("y ~ z + g"), smaller),
        "on the larger model": (smaller, larger),
        "different observations": (larger, fit("y ~ x", small()[1:])),
        "different responses": (larger, fit("z ~ x")),
        "different quantiles": (larger, fit("y ~ x", q=0.4)),
        "different weights": (larger, fit("y ~ x", weights="z")),
        "same columns": (smaller, smaller),
    }
    for message, (first, second) in refused.items():
        with pytest.raises(ValueError, match=message):
            first.compare(second)


def test_pairwise(layout):
    res = fit("y ~ C(A, Sum)", layout, 999)
    table, medians = res.pairwise("A", adjust="bonferroni"), layout.groupby("A").y.median()
    assert list(table.index) == ["q - p", "r - p", "r - q"]
    for pair, row in table.iterrows():
        second, first = pair.split(" - ")
        both = layout[layout.A.isin([first, second])]
        assert row.difference == pytest.approx(medians[second] - medians[first])
        assert row.statistic == pytest.approx(sad("1", both) - sad("A", both))
    assert_allclose(table.pvalue_adj, np.minimum(1, 3 * table.pvalue))
    critical = (table.upper - table.difference) / res.t_test_pairwise("A").result_frame["std err"].to_numpy()
    assert_allclose(critical, stats.studentized_range.ppf(0.95, 3, np.inf) / np.sqrt(2), rtol=0.02)
    with pytest.raises(ValueError, match="not a factor"):
        fit("y ~ x").pairwise("x")
    with pytest.raises(ValueError, match="adjust must be one of"):
        res.pairwise("A", adjust="hlom")


def test_pairwise_averages_over_other_terms(layout):
    res = fit("y ~ A * B + A * x", layout)
    cells = pd.DataFrame({"A": list("qqpp"), "B": list("uvuv"), "x": layout.x.mean()})
    assert res.pairwise("A").difference["q - p"] == pytest.approx(res.predict(cells) @ [0.5, 0.5, -0.5, -0.5])


def test_heavy_ties_warn_and_dither_is_recorded():
    data = pd.DataFrame({"y": [1, 2, 3] * 20, "g": ["a"] * 30 + ["b"] * 30})
    with warns("ties", advice="dither"):
        res = fit("y ~ g", data)
    assert res.anova_table().loc["g"].tolist() == [1, 0, 1]
    smooth = fit("y ~ g", data.assign(y=data.y / 10), dither=True)
    assert smooth.dither == pytest.approx(0.1) and "Dither width" in str(smooth.summary())
    assert smooth.params.equals(fit("y ~ g", data.assign(y=data.y / 10), dither=smooth.dither).params)
    assert abs(smooth.params.iloc[0] - 0.2) < 0.05 and smooth.params.iloc[1] != 0


def test_a_zero_standard_error_gives_no_pvalue():
    data = pd.DataFrame({"y": [1, 2, 2, 3] * 200, "g": ["a"] * 400 + ["b"] * 400})
    with pytest.warns(rr.TiesWarning):
        res = fit("y ~ g", data)
    with warns("zero-standard-error"):
        assert res.pvalues.isna().all() and res.conf_int().isna().all(axis=None)


def test_an_exact_line_warns():
    data = small().assign(y=lambda d: (3 + 2 * d.x).mask(d.x == 5, 500))
    with pytest.warns(rr.ExactFitWarning):
        assert fit("y ~ x", data).params.tolist() == [3, 2]


def test_thin_designs_warn():
    with warns("single-unit", observations=[4]):
        fit("y ~ I(x == 5)")
    data = medium(120).assign(c=np.arange(120) % 30)
    with warns("single-unit", unit="cluster", observations=[7]):
        fit("y ~ I(c == 7)", data, groups="c")
    with warns("few-clusters", count=2):
        rr.LADAnova.from_formula("y ~ x", data, groups="g").fit(cov_type="bootstrap")
    with pytest.raises(ValueError, match="one cluster"):
        fit("y ~ x", data, groups=[0] * 120)


def test_the_size_of_an_outlier_does_not_matter(layout):
    near, far = (fit("y ~ A + x", layout.assign(y=layout.y.mask(layout.index == 0, big))) for big in (1e3, 1e18))
    assert_allclose(far.anova_table(), near.anova_table(), rtol=1e-9)


@pytest.mark.slow
def test_size_with_heteroskedastic_cauchy_errors():
    pvalues = []
    for seed in range(400):
        rng = np.random.default_rng(seed)
        x = rng.uniform(-2, 2, 200)
        res = rr.LADAnova(rng.standard_cauchy(200) * (1 + np.abs(x)), np.c_[np.ones(200), x]).fit(n_draws=99, rng=rng)
        pvalues.append(res.test("x1 = 0").pvalue)
    assert abs(np.mean(np.array(pvalues) <= 0.1) - 0.1) < 3 * np.sqrt(0.09 / 400)


@pytest.mark.parametrize(("name", "value"), [("q", 1), ("q", "half"), ("dither", -1), ("dither", "yes")])
def test_bad_options(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        fit("y ~ x", **{name: value})


@pytest.fixture
def interruptible():
    """A shell starts its background jobs with interrupts ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_interrupt_stops_the_draws_and_caches_nothing(n_jobs):
    res = rr.LADAnova.from_formula("y ~ x", medium(20_000)).fit(n_draws=10**6, n_jobs=n_jobs, progress=False)
    with warnings.catch_warnings(), pytest.raises(KeyboardInterrupt):
        warnings.simplefilter("ignore", UserWarning)  # joblib's note of cancelled tasks
        threading.Timer(0.3, _thread.interrupt_main).start()
        res.summary()
    assert not res._inference.memo.values
