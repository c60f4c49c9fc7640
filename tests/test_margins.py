"""Margins, slopes, pairs and derived quantities."""

import json
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import textbook
from numpy.testing import assert_allclose
from scipy import stats
from scipy.interpolate import BSpline

import robustreg as rr

# The classical fits here are checked as arithmetic, whatever the errors' variances.
pytestmark = pytest.mark.filterwarnings(r"ignore:.*\[heteroskedastic\]")

EMMEANS = json.loads((Path(__file__).parent / "reference" / "emmeans.json").read_text())
CLASSICAL = {"method": "ls", "cov_type": "nonrobust"}
COLUMNS = ["estimate", "std_error", "pvalue", "lower", "upper"]


def table(n=240):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(1, 9, n), "v": rng.normal(size=n), "w": rng.uniform(1, 3, n)})
    data["g"] = rng.choice(list("abc"), n, p=[0.5, 0.3, 0.2])
    data["h"] = rng.choice(["u", "v"], n)
    data["d"] = 1.0 * (rng.random(n) < 0.4)
    data["unit"] = np.arange(n) % 24
    data["y"] = 2 * data.x - 0.2 * data.x**2 + data.v + (data.g == "b") * (1 + data.v) + rng.normal(size=n)
    return data


DATA = table()


def classical(formula, data=DATA, **options):
    return rr.HuberRegression.from_formula(formula, data, **options).fit(**CLASSICAL)


@pytest.mark.filterwarnings(r"ignore:.*\[(censored-response|collinear|not-estimable)\]")
@pytest.mark.parametrize("case", EMMEANS)
def test_margins_and_contrasts_equal_emmeans(case):
    package, data, formula, weights, name, by = EMMEANS[case]["call"]
    frame = textbook.load(package, data).rename(columns=lambda column: column.replace(".", "_"))
    res = classical(formula, frame, weights=weights)
    first = res.margins(name).index[0]
    ours = [
        res.margins(name),
        res.margins(name, by),
        res.pairwise(name, ref=first),
        res.pairwise(name, by=by, ref=first),
    ]
    for number, (found, theirs) in enumerate(zip(ours, EMMEANS[case]["tables"], strict=True)):
        estimate, error, lower, pvalue = np.reshape(theirs, (4, -1))
        assert_allclose(found[["estimate", "std_error", "pvalue"]].T, [estimate, error, pvalue], rtol=1e-8)
        if number < 2:
            assert_allclose(found["lower"], lower, rtol=1e-8)


def check_slope(res, found, derivatives, weights=None):
    function = np.average(derivatives, axis=0, weights=weights)
    assert_allclose(found["estimate"], function @ res.params, rtol=1e-7)
    assert_allclose(found["std_error"], np.sqrt(function @ res.cov_params() @ function), rtol=1e-7)


def test_slopes_equal_analytic_derivatives():
    res = classical("y ~ np.log(x) * g + I(x ** 3) + x:v + np.exp(x * v / 10)", weights="w")
    x, v = DATA.x, DATA.v
    columns = {"np.log(x)": 1 / x, "I(x ** 3)": 3 * x**2, "x:v": v, "np.exp(x * v / 10)": v / 10 * np.exp(x * v / 10)}
    columns |= {f"np.log(x):g[T.{level}]": (DATA.g == level) / x for level in "bc"}
    derivatives = pd.DataFrame(columns).reindex(columns=res.params.index, fill_value=0)
    check_slope(res, res.slopes("x"), derivatives, DATA.w)
    for level, found in res.slopes("x", by="g").iterrows():
        check_slope(res, found, derivatives[DATA.g == level], DATA.w[DATA.g == level])
    elasticity = res.params["np.log(x)"] + res.params["np.log(x):g[T.b]"]
    assert res.slopes("np.log(x)", at={"g": "b"})["estimate"].iloc[0] == pytest.approx(elasticity)


def test_the_slope_of_a_spline_also_at_its_ends():
    res = classical("y ~ bs(x, knots=[4, 6])")
    low, high = DATA.x.min(), DATA.x.max()
    derivative = BSpline([low] * 4 + [4, 6] + [high] * 4, np.diag([0, 1, 1, 1, 1, 1]), 3).derivative()
    check_slope(res, res.slopes("x"), derivative(DATA.x))
    for value, found in res.slopes("x", at={"x": [low, 5, high]}).iterrows():
        check_slope(res, found, derivative([value]))


def test_observed_margins_and_a_factors_slope_are_averaged_predictions():
    res = classical("y ~ g * v * h + np.log(x) + I(x * (g == 'a'))", weights="w")
    expected = [np.average(res.predict(DATA.assign(g=level)), weights=DATA.w) for level in "abc"]
    assert_allclose(res.margins("g", weights="observed")["estimate"], expected)
    assert_allclose(res.slopes("g")["estimate"], np.subtract(expected[1:], expected[0]))
    some = DATA[DATA.h == "v"]
    within = np.average(res.predict(some.assign(g="b", x=3.0)), weights=some.w)
    assert res.margins("g", "h", {"x": 3}, "observed").loc[("v", "b"), "estimate"] == pytest.approx(within)


def test_equal_margins_average_the_reference_grid():
    res = classical("y ~ g * h * np.log(x) + d + v:C(g)")
    grid = pd.merge(pd.DataFrame({"g": list("abc")}), pd.DataFrame({"h": ["u", "v"]}), how="cross")
    grid = grid.assign(x=DATA.x.mean(), v=DATA.v.mean(), d=DATA.d.mean())
    assert_allclose(res.margins("g")["estimate"], res.predict(grid).groupby(grid.g).mean())
    assert_allclose(res.margins("g:h")["estimate"], res.predict(grid))
    assert_allclose(res.margins("d")["estimate"], [res.predict(grid.assign(d=d)).mean() for d in (0, 1)])
    assert_allclose(res.margins()["estimate"], res.predict(grid).mean())


@pytest.mark.parametrize("model", [rr.HuberRegression, rr.QuantileRegression, rr.RankOneStep])
def test_nothing_depends_on_the_coding(model):
    def figures(formula):
        res = model.from_formula(formula, DATA).fit(cov_type=None if model is rr.RankOneStep else "robust")
        tables = [res.margins("g", "h"), res.slopes("v", "g"), res.slopes("g"), res.pairwise("g", by="h", ref="c")]
        return np.concatenate([each[["estimate", "std_error"]].to_numpy() for each in tables])

    first = figures("y ~ g * v + g * h + x")
    for formula in ("y ~ x + C(h, Sum) * C(g, Helmert) + v * C(g, Helmert)", "y ~ 0 + g:h + v:g + center(x)"):
        assert_allclose(figures(formula), first, rtol=1e-6, atol=1e-8)


def test_an_empty_cell_is_nan_with_the_reason():
    data = DATA[(DATA.g != "c") | (DATA.h != "v")]
    with pytest.warns(rr.EstimabilityWarning):
        res = rr.QuantileRegression.from_formula("y ~ g * h + x", data).fit(cov_type="robust")
        margins = res.margins("g")
    assert margins["estimate"].isna().tolist() == [False, False, True]
    assert "empty cell" in repr(margins)


def test_a_huge_reference_grid_is_never_formed():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({f"f{number}": rng.choice(list("abcde"), 600) for number in range(20)})
    res = classical("y ~ " + " + ".join(data), data.assign(y=rng.normal(size=600)))
    tracemalloc.start()
    margins = res.margins("f0")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert margins["estimate"].diff()["b"] == pytest.approx(res.params["f0[T.b]"])
    assert peak < 1e7
    with pytest.raises(ValueError, match="the limit is 10,000"):
        res.margins(list(data))


def test_the_delta_method():
    res = classical("y ~ x + I(x**2) + v")
    b, cov = res.params, res.cov_params()
    turning = -b["x"] / (2 * b["I(x ** 2)"])
    gradient = np.array([0, turning / b["x"], -turning / b["I(x ** 2)"], 0])
    found = res.derive({"text": "-x / (2 * I(x**2))", "code": lambda p: -p["x"] / (2 * p["I(x ** 2)"])})
    assert_allclose(found[["estimate", "std_error"]], [[turning, np.sqrt(gradient @ cov @ gradient)]] * 2)
    percent = res.derive("100 * (np.exp(v) - 1)").iloc[0]
    assert percent["std_error"] == pytest.approx(100 * np.exp(b["v"]) * res.bse["v"])
    assert_allclose(res.derive("v").iloc[0], res.tidy().loc["v"])


@pytest.mark.parametrize(("expression", "pieces"), [("x / g[T.b]", 1), ("x / w", 2), ("d / w", 1)])
def test_fiellers_set_solves_its_quadratic(expression, pieces):
    res = classical("y ~ x + I(x**2) + v + g + w + d")
    names = expression.split(" / ")
    (top, bottom), cov = res.params[names], res.cov_params().loc[names, names].to_numpy()
    square = stats.t.ppf(0.975, res.df_resid) ** 2
    quadratic = [bottom**2 - square * cov[1, 1], 2 * (square * cov[0, 1] - top * bottom), top**2 - square * cov[0, 0]]
    roots = np.sort([root.real for root in np.roots(quadratic) if not root.imag])

    found = res.derive(expression)
    accepted = found.attrs["sets"][expression]
    ends = np.ravel(accepted)
    assert len(accepted) == pieces
    assert_allclose(ends[np.isfinite(ends)], roots, rtol=1e-6)
    assert "Fieller" in repr(found)
    assert not (found["pvalue"].iloc[0] < 0.05 and found["lower"].iloc[0] < 0 < found["upper"].iloc[0])


def test_a_sign_fit_projects_its_set():
    res = rr.SignRegression.from_formula("y ~ v + h", DATA[:40]).fit(rng=0, n_draws=999)
    assert_allclose(res.slopes("v")[["lower", "upper"]].iloc[0], res.conf_int().loc["v"])
    assert_allclose(res.slopes("h")["pvalue"], res.pvalues["h[T.v]"])
    assert res.margins("h")["certified"].all()
    assert_allclose(res.derive("exp(v)")[["lower", "upper"]].iloc[0], np.exp(res.conf_int().loc["v"]))
    assert np.isinf(res.derive("v / h[T.v]")[["lower", "upper"]]).all(axis=None)
    assert_allclose(res.conf_int(uniform=True), res.conf_int())


def test_a_split_fit_answers_where_it_has_a_set():
    res = rr.SplitSampleInference.from_formula("y ~ x + I(x**2) + v", DATA, ma=1).fit()
    assert_allclose(res.slopes("v")[["lower", "upper"]].iloc[0], res.conf_int().loc["v"])
    lower, upper = res.derive("-x / (2 * I(x ** 2))")[["lower", "upper"]].iloc[0]
    assert lower < upper
    assert_allclose([res.test(f"x + {2 * end} * I(x ** 2) = 0").pvalue for end in (lower, upper)], 0.05, rtol=1e-5)
    with pytest.raises(ValueError, match="only for linear functions and their ratios"):
        res.derive("exp(v)")


def test_absorbed_effects_allow_what_is_free_of_them():
    data = DATA.assign(treated=1.0 * (DATA.unit < 12))
    res = classical("y ~ g * v + np.log(x) + treated:h", data, absorb="unit")
    dummies = classical("y ~ g * v + np.log(x) + I(treated * (h == 'v')) + C(unit)", data)
    for ask in (lambda fit: fit.slopes("x"), lambda fit: fit.slopes("v", by="g"), lambda fit: fit.pairwise("g")):
        assert_allclose(ask(res)[["estimate", "std_error"]], ask(dummies)[["estimate", "std_error"]])
    for call, words in ((res.margins, "absorbed effects"), (res.slopes, "constant within an absorbed factor")):
        with pytest.raises(ValueError, match=words):
            call("treated")


def test_a_lag_is_held_fixed_and_a_matrix_has_its_columns_for_variables():
    res = classical("y ~ v + v.shift(1) + g")
    assert res.slopes("v")["estimate"].iloc[0] == pytest.approx(res.params["v"])
    assert "held fixed: v.shift(1)" in repr(res.slopes("v"))
    assert res.margins("g", weights="observed")["estimate"].diff()["b"] == pytest.approx(res.params["g[T.b]"])

    def previous(values):
        return np.r_[0, np.asarray(values)[:-1]]

    res = rr.HuberRegression.from_formula("y ~ v + previous(v) + np.where(v > 0, v, 0)", DATA).fit()
    expected = res.params["v"] + res.params.iloc[-1] * np.mean(DATA.v > 0)
    assert res.slopes("v")["estimate"].iloc[0] == pytest.approx(expected)

    plain = rr.HuberRegression(DATA.y, DATA[["x", "v"]].assign(const=1)).fit()
    assert_allclose(plain.slopes("x").iloc[0], plain.tidy().loc["x"])
    assert plain.margins("x", at={"x": 2})["estimate"].iloc[0] == pytest.approx(plain.params @ [2, DATA.v.mean(), 1])


def test_loaded_results_answer_or_say_what_they_need():
    data = DATA.copy()
    res = rr.HuberRegression.from_formula("y ~ g * np.log(x) + v", data).fit()
    expected = res.slopes("x", by="g"), res.margins("g")
    data["x"] = 1.0
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.slopes("x", by="g"), expected[0])

    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded))
    assert DATA.x.to_numpy()[:2].tobytes() not in pickle.dumps(loaded)
    assert_allclose(loaded.margins("g"), expected[1])
    assert_allclose(loaded.derive("v / np.log(x)"), res.derive("v / np.log(x)"))
    with pytest.raises(ValueError, match=r"needs the observed values of .*remove_data"):
        loaded.slopes("x")
    assert_allclose(pickle.loads(pickle.dumps(expected[0])), expected[0])


def test_a_file_without_its_raw_variables_says_which_it_needs():
    old = rr.load(Path(__file__).parent / "fixtures" / "format3" / "anova.pkl")
    with pytest.raises(ValueError, match="needs the observed values of unemp"):
        old.slopes("unemp")
    assert np.isfinite(old.margins(at={"unemp": 5, "year": 1970})["estimate"]).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda res: res.slopes("xx"), "no variable 'xx'. Did you mean 'x'"),
        (lambda res: res.margins("g", by="gg"), "Did you mean 'g'"),
        (lambda res: res.margins("g", at={"vv": 1}), "Did you mean 'v'"),
        (lambda res: res.margins("g", by="g"), "named twice"),
        (lambda res: res.margins("x"), r"give its values, as in at=\{'x'"),
        (lambda res: res.margins("g", at={"x": 20}), "defined from .*use values in that range"),
        (lambda res: res.slopes("x", at={"x": [5, 20]}), "defined from .*use values in that range"),
        (lambda res: res.margins("g", at={"w": -1}), r"np.log\(w\) is not defined at w = -1"),
        (lambda res: res.margins("g", at={"g": ["z"]}), "unknown level 'z'"),
        (lambda res: res.margins("g", at={"v": np.nan}), "finite"),
        (lambda res: res.margins("g", weights="cells"), "weights must be one of"),
        (lambda res: res.pairwise("g", ref="z"), "not among the levels compared: a, b, c"),
        (lambda res: res.pairwise("g", method="max-drop"), "needs a quantile regression"),
        (lambda res: res.derive("v / vv"), "'vv' is not a coefficient.*did you mean 'v'"),
        (lambda res: res.derive("v ^ 2"), r"a power is written \*\*"),
        (lambda res: res.derive("v = 1"), "not an arithmetic expression"),
        (lambda res: res.derive("v.real"), "not an arithmetic expression"),
        (lambda res: res.derive("log(-v)"), "is nan at the estimates"),
        (lambda res: res.plot_coefficients("v"), "one coefficient for each level"),
    ],
)
def test_errors_say_what_to_write(call, words):
    with pytest.raises(ValueError, match=words):
        call(classical("y ~ bs(x, df=4) + g + v + np.log(w)"))


def test_a_step_has_no_slope():
    with pytest.raises(ValueError, match="jumps at some value of x"):
        classical("y ~ np.floor(x)").slopes("x", at={"x": 4})
    res = classical("y ~ x + I(x > 5)")
    assert res.slopes("x")["estimate"].iloc[0] == pytest.approx(res.params["x"])
    assert res.pairwise("I(x > 5)")["estimate"].iloc[0] == pytest.approx(res.params["I(x > 5)[T.True]"])


def test_an_infinite_slope_is_refused_and_a_flat_one_is_not():
    data = DATA.assign(x=np.floor(DATA.x) - 1)
    for formula in ("y ~ np.sqrt(x)", "y ~ ns(np.sqrt(x), df=3)"):
        with pytest.raises(ValueError, match="no finite slope at x = 0"):
            classical(formula, data).slopes("x")
    res = classical("y ~ I(x**2) + I(v**2)", data)
    assert_allclose([res.slopes(name, at={name: 0})["estimate"] for name in "xv"], 0, atol=1e-9)


def test_a_variable_that_is_centred_by_hand_cannot_be_moved():
    for formula in ("y ~ x + I((x - x.mean())**2) + g", "y ~ g + g:I(x - x.mean())"):
        res = classical(formula)
        with pytest.raises(ValueError, match=r"write center\(x\)"):
            res.slopes("x")
        assert np.isfinite(res.margins("g")).all(axis=None)


def test_the_mean_of_a_variable_leaves_out_its_missing_values():
    data = DATA.assign(v=DATA.v.where(DATA.w < 2.5) + 5)
    res = classical("y ~ g + v.fillna(0) + v.isna()", data)
    assert_allclose(res.margins("g"), res.margins("g", at={"v": data.v.mean()}))
    with pytest.raises(ValueError, match="v has missing values"):
        res.slopes("v")


@pytest.mark.parametrize("absorb", [["unit"], ["unit", "g"]])
def test_classical_predictions_with_absorbed_effects_are_those_with_dummies(absorb):
    dummies = classical(
        "v ~ x + " + " + ".join(f"C({name})" for name in absorb), weights="size", data=DATA.assign(size=1 + DATA.w / 9)
    )
    res = classical("v ~ x", DATA.assign(size=1 + DATA.w / 9), absorb=absorb, weights="size")
    assert_allclose(res.get_prediction(DATA[:30]).summary_frame(), dummies.get_prediction(DATA[:30]).summary_frame())


def test_uniform_intervals_have_the_right_critical_values():
    rng = np.random.default_rng(0)
    x = np.linalg.qr(rng.normal(size=(5000, 4)))[0]
    res = rr.HuberRegression(rng.normal(size=5000), x).fit(**CLASSICAL)
    for names, count in ((None, 4), (["x1", "x3"], 2)):
        critical = np.ptp(res.conf_int(uniform=True, names=names), axis=1) / (2 * res.bse[0])
        assert_allclose(critical, [stats.norm.ppf((1 + 0.95 ** (1 / count)) / 2)] * count, rtol=0.01)

    # Over every direction the band is Scheffé's.
    for count in (500, 3000):
        angles = np.linspace(0, np.pi, count)
        prediction = res.get_prediction(np.c_[np.cos(angles), np.sin(angles), np.zeros((count, 2))])
        critical = np.ptp(prediction.conf_int(uniform=True), axis=1) / (2 * prediction.se_mean)
        assert_allclose(critical, np.sqrt(stats.chi2.ppf(0.95, 2)), rtol=0.02)


@pytest.mark.parametrize("model", [rr.QuantileRegression, rr.LADAnova, rr.HuberRegression, rr.RankOneStep])
def test_no_displayed_pvalue_contradicts_its_interval(model):
    options = {"n_draws": 199, "rng": 0} if issubclass(model, rr.LADAnova) else {}
    res = model.from_formula("y ~ g * h + v", DATA[:60]).fit(**options)
    for alpha in (0.05, 0.3, 0.7):
        pairs = res.pairwise("g", by="h", alpha=alpha).assign(pvalue=lambda frame: frame["pvalue_joint"])
        for frame in (pairs, res.slopes("g", by="h", alpha=alpha), res.slopes("g", alpha=alpha, uniform=True)):
            assert ((frame["pvalue"] <= alpha) == (frame["lower"] * frame["upper"] > 0)).all()


def test_one_pair_by_drops_is_the_test_of_its_term():
    res = rr.QuantileRegression.from_formula("y ~ h + x", DATA).fit(n_draws=199, rng=0)
    pair = res.pairwise("h").iloc[0]
    assert pair["pvalue_joint"] == pytest.approx(res.anova_table().loc["h", "pvalue"])
    drops = [res.test({"h[T.v]": pair[end]}).statistic for end in ("lower", "upper")]
    assert drops[0] == pytest.approx(drops[1])


def test_a_process_has_a_block_for_each_quantile_and_their_difference():
    process = rr.QuantileRegression.from_formula("y ~ g + np.log(x)", DATA).fit([0.25, 0.75], cov_type="robust")
    for member, argument in (("margins", "g"), ("slopes", "x"), ("pairwise", "g"), ("derive", "g[T.b] / np.log(x)")):
        assert_allclose(getattr(process, member)(argument).loc[0.75], getattr(process[0.75], member)(argument))
    assert "not a quantile of the population" in " ".join(repr(process.margins("g")).split())

    difference = process.difference(0.75, 0.25)
    assert_allclose(difference["estimate"], process.params[0.75] - process.params[0.25])
    wald = (difference["estimate"] / difference["std_error"]) ** 2
    assert wald["np.log(x)"] == pytest.approx(process.test_equal("np.log(x)").statistic)


def test_centiles_invert_the_predictions():
    model = rr.QuantileRegression.from_formula("np.log(w) ~ x", DATA)
    process = model.fit([0.2, 0.5, 0.8], cov_type="robust")
    new = pd.DataFrame({"x": [3.0] * 4})
    low, middle, high = process.predict(new).iloc[0]
    new["w"] = np.exp([(low + middle) / 2, (middle + 3 * high) / 4, high + 1, np.nan])
    found = process.centile(new)
    assert_allclose(found, [[35, 20, 50], [72.5, 50, 80], [np.nan, 80, 100], [np.nan] * 3])
    assert_allclose(process.centile(new[["x"]], np.log(new.w)), found)
    with pytest.raises(ValueError, match="y="):
        process.centile(new[["x"]])


def test_the_plots_draw_the_tables_figures():
    res = classical("y ~ C(g, Treatment('b')) + x * h")
    ax = res.plot_coefficients("g").axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == list("abc")
    assert_allclose(ax.lines[0].get_xydata(), [[0, res.params.iloc[1]], [2, res.params.iloc[2]]])
    assert_allclose(ax.lines[1].get_xydata(), [[1, 0]])
    uniform = np.array(ax.collections[1].get_segments())[[0, 2], :, 1]
    assert_allclose(uniform, res.conf_int(uniform=True, names="g"))

    margins = res.margins("x", by="h", at={"x": np.linspace(2, 8, 20)})
    assert_allclose(margins.plot().axes[0].lines[1].get_ydata(), margins.loc["v", "estimate"])

    process = rr.QuantileRegression.from_formula("y ~ bs(x, df=4)", DATA).fit([0.25, 0.75], cov_type="robust")
    x, y = process.plot_fit().axes[0].lines[1].get_data()
    assert_allclose(y, process.predict({"x": x})[0.75])


def test_a_term_of_an_outside_table_is_not_moved_without_its_square():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.standard_normal((60, 3)), columns=["y", "x", "xx"])
    res = rr.HuberRegression.from_formula("y ~ d.x + d.xx + I(d.xx ** 2)", d[["y"]]).fit()
    assert res.slopes("d.x")["estimate"].iloc[0] == pytest.approx(res.params["d.x"])
    with pytest.raises(ValueError, match=r"make d\.xx a column of the data"):
        res.slopes("d.xx")
