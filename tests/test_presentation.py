"""What users see: comparison tables, printed frames, advice, plots and notebooks."""

import pickle
import re
import shutil
import subprocess
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panels import firms
from scipy import stats
from statsmodels.datasets import engel
from statsmodels.iolib.summary2 import summary_col
from warned import ignore, warns

import robustreg as rr
from robustreg.inference.covariance import JointReference
from robustreg.inference.instruments import Strengths

PANEL = firms()
ENGEL = engel.load_pandas().data
QUICK = {"n_draws": 199, "rng": 0}


def words(text):
    return " ".join(str(text).split())


@pytest.fixture(scope="module")
def fits():
    return [
        smf.ols("y ~ x + d + g", PANEL).fit(cov_type="cluster", cov_kwds={"groups": PANEL.year}),
        rr.TwoStageHuber.from_formula("y ~ x + d", PANEL, absorb="firm").fit(),
        rr.TwoStageHuber.from_formula("y ~ x + d + g", PANEL, absorb=["firm", "year"]).fit(),
    ]


# Comparisons


def test_a_table_for_a_paper(fits):
    labels = {"d": "Debt", "firm": "Firm"}
    table = rr.compare(fits, keep=["d", "g"], drop="g[T.c]", labels=labels, digits=2, stars=True, show="se")
    lines = [words(line) for line in str(table).splitlines()]
    assert lines[2] == "(1) (2) (3)"
    assert lines[4] == "Debt " + " ".join(f"{fit.params['d']:.2f}***" for fit in fits)
    assert lines[5] == " ".join(f"({fit.bse['d']:.2f})" for fit in fits)
    assert lines[8:12] == [
        "Firm fixed effects no yes yes",
        "year fixed effects no no yes",
        "Clusters 6 40 40",
        "Observations 240 240 240",
    ]
    assert [note.split(":")[0] for note in table.notes[:2]] == ["(1)", "(2), (3)"]
    assert list(table.as_frame().index) == ["d", "g[T.b]"]
    assert [ax.get_title() for ax in table.plot().axes] == ["Debt", "g[T.b]"]
    assert pickle.loads(pickle.dumps(table)).as_latex() == table.as_latex()


@pytest.mark.parametrize(
    "options", [{"keep": "debt"}, {"drop": "."}, {"digits": -1}, {"stars": [5]}, {"show": "t"}, {"keep": "(("}]
)
def test_a_bad_option_is_named(fits, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        rr.compare(fits, **options)


def test_only_exact_intervals_are_certified():
    sign = rr.SignRegression.from_formula("foodexp ~ income", ENGEL)
    split = rr.SplitSampleInference.from_formula("foodexp ~ income", ENGEL, ma=1)
    results = {
        "ols": smf.ols("foodexp ~ income", ENGEL).fit(),
        "lad": rr.LADAnova.from_formula("foodexp ~ income", ENGEL).fit(**QUICK),
        "hac": sign.fit(statistic="hac", **QUICK),
        "robust": split.fit(cov_type="robust"),
        "sign": sign.fit(**QUICK),
        "split": split.fit(),
    }
    certified = rr.compare(results).as_frame().xs("certified", axis=1, level=1).loc["income"]
    assert certified.isna().tolist() == [True] * 4 + [False] * 2
    assert certified[["sign", "split"]].all()
    assert "split: there are no standard errors" in words(rr.compare(results, show="se"))


def test_each_quantile_gets_a_column():
    process = rr.LADAnova.from_formula("y ~ x", PANEL).fit([0.4, 0.6], **QUICK)
    assert_allclose(rr.compare(process).as_frame().xs("coef", axis=1, level=1)[["q=0.4", "q=0.6"]], process.params)


def test_the_plot_says_what_it_leaves_out(monkeypatch):
    table = rr.compare([smf.ols("y ~ C(firm)", PANEL[:78]).fit()])
    assert len(table.plot().axes) == 13
    monkeypatch.setattr("robustreg.report.plotting.MOST_PANELS", 2)
    with warns("too-many-panels", drawn=2, count=13):
        table.plot()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_latex_compiles(fits, tmp_path):
    unbounded = rr.SignRegression.from_formula("y ~ 1", PANEL[:4]).fit()
    tables = [rr.compare([*fits, unbounded], labels={"x": "R&D_1 <5%"}, stars=True), fits[2].summary()]
    body = "\n".join(table.as_latex() for table in tables)
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    assert subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True).returncode == 0


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_a_wide_table_stays_on_the_page(fits, tmp_path):
    def overflows(latex):
        preamble = r"\documentclass{article}\usepackage{booktabs}\setlength{\textwidth}{6.5in}"
        (tmp_path / "t.tex").write_text(rf"{preamble}\begin{{document}}{latex}\end{{document}}")
        run = subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, capture_output=True, check=True)
        return b"Overfull \\hbox" in run.stdout

    table = rr.compare(fits * 3, stars=True)
    assert overflows(table.as_latex(width=None))
    assert not overflows(table.as_latex())


def test_a_split_table_has_every_fit_once(fits):
    table = rr.compare(fits * 3, keep="x")
    headers = [line for line in table.as_latex(width=4).splitlines() if line.startswith(" & (")]
    assert len(headers) > 1
    assert re.findall(r"\d", "".join(headers)) == list("123456789")
    assert table.as_latex(width=None).count("tabular}{") == 1
    with pytest.raises(ValueError, match="width"):
        table.as_latex(width=0)


def test_a_table_that_the_user_adds_is_in_the_latex(fits):
    summary = fits[1].summary()
    summary.tables.append(fits[0].summary().tables[0])
    assert "Log-Likelihood" in summary.as_latex()


def test_absorbed_factors_with_one_label_share_a_row():
    data = PANEL.assign(yr=PANEL.year)
    both = [rr.TwoStageHuber.from_formula("y ~ x", data, absorb=["firm", time]).fit() for time in ("year", "yr")]
    text = words(rr.compare(both, labels={"year": "Year", "yr": "Year"}))
    assert "Year fixed effects yes yes Clusters" in text


def test_terms_may_be_spelt_as_in_the_formula():
    res = rr.TwoStageHuber.from_formula("y ~ x + I(x**2)", PANEL).fit()
    table = rr.compare([res], keep="I(x**2)", labels={"I(x**2)": "Square"})
    assert list(table.as_frame().index) == ["I(x ** 2)"]
    assert "Square" in str(table)


def test_standard_errors_come_with_a_critical_value_that_is_not_the_normal_one():
    few = rr.TwoStageHuber.from_formula("y ~ 1", PANEL, groups="year").fit(method="ls")
    years = PANEL.year.nunique()
    student = stats.t.ppf(0.975, years - 1) * np.sqrt((years - 1) / years)  # CR3 lacks the jackknife's factor
    assert f"critical value of the t statistic is {student:.2f}, not 1.96" in words(rr.compare([few], show="se"))
    many = rr.TwoStageHuber.from_formula("y ~ 1", PANEL).fit()
    assert "critical value" not in words(rr.compare([many], show="se"))


@pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")
@pytest.mark.parametrize(("gap", "note"), [(1, None), (4, "barely overlap"), (5, "rejects the model")])
def test_a_table_says_when_subsamples_nearly_disagree(gap, note):
    res = rr.combine_estimates([0, gap], [1, 1])  # each interval reaches 2.24
    for table in (res.summary(), rr.compare([res])):
        found = [each for each in ("barely overlap", "rejects the model") if each in words(table)]
        assert found == ([note] if note else [])
    assert "Subsample sizes" not in str(res.summary())


def test_latex_has_minus_signs_and_raised_stars():
    latex = rr.compare([smf.ols("I(-y) ~ d", PANEL).fit()], keep="d", stars=[0.05], digits=0).as_latex()
    assert r"d & $-$4$^{*}$ \\" in latex


@pytest.mark.filterwarnings("ignore")
def test_pyfixests_results(fits):
    pyfixest = pytest.importorskip("pyfixest")
    theirs = pyfixest.feols("y ~ x + d | firm + year", PANEL, vcov={"CRV1": "firm"})
    table = rr.compare({"theirs": theirs, "ours": fits[2]}, alpha=0.1, keep=["x", "d"])
    assert_allclose(table.as_frame()["theirs"][["lower", "upper"]], theirs.confint(alpha=0.1))
    assert "year fixed effects yes yes g fixed effects no yes Clusters 40 40 Observations 240 240" in words(table)
    assert len(rr.compare(pyfixest.feols("y ~ sw(x, d)", PANEL)).as_frame().columns.levels[0]) == 2


@pytest.mark.filterwarnings("ignore")
def test_maketables_shows_each_fits_own_figures(fits):
    maketables = pytest.importorskip("maketables")
    sign = rr.SignRegression.from_formula("y ~ x", PANEL).fit(**QUICK)
    latex = maketables.ETable([fits[1], sign], coef_fmt="b:.3f \n (se:.3f) \n [ci95l:.3f, ci95u:.3f]").make("tex")
    for fit in (fits[1], sign):
        assert all(f"{value:.3f}" in latex for value in (fit.params["x"], fit.bse["x"], *fit.conf_int().loc["x"]))


@pytest.mark.filterwarnings("ignore")
def test_linearmodels_panel_results(fits):
    linearmodels = pytest.importorskip("linearmodels")
    model = linearmodels.PanelOLS.from_formula("d ~ x + EntityEffects + TimeEffects", PANEL.set_index(["firm", "year"]))
    table = rr.compare([model.fit(cov_type="clustered", cluster_entity=True), fits[2]])
    assert "Response d y firm fixed effects yes yes year fixed effects yes yes Clusters yes 40" in words(table)


@pytest.mark.filterwarnings("ignore")
def test_different_estimators_are_told_apart():
    iv = rr.TwoStageHuber.from_formula("y ~ [d ~ z1]", PANEL)
    results = [
        iv.fit(),
        iv.fit(second_stage="moment"),
        rr.TwoStageHuber.from_formula("y ~ d", PANEL, weights="w").fit(),
    ]
    results += [smf.quantreg("y ~ x", PANEL).fit(0.25), smf.mixedlm("y ~ d", PANEL, groups="firm").fit()]
    table = rr.compare(results, labels={"d": "Debt", "x": "Debt"})
    assert [note[:4] for note in table.notes] == [f"({number}):" for number in range(1, 6)]
    assert "Quantile - - - 0.25 -" in words(table)
    assert list(table.as_frame().index) == ["Intercept", "d", "x"]


@pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")
def test_tidy_says_what_is_searched_for_or_undetermined():
    assert (
        "by search"
        in rr.SignRegression.from_formula("y ~ x + d", PANEL).fit(max_tiles=50, **QUICK).tidy().attrs["method"]
    )
    dependent = rr.LADAnova.from_formula("y ~ d + x + I(2 * x)", PANEL).fit(**QUICK)
    assert dependent.tidy()["estimate"].isna().tolist() == [False, False, True, True]


def test_a_first_stage_that_is_not_significant_is_weak():
    strengths = Strengths(np.array([12.0]), np.array([12.0]), JointReference(2, df=2.4))
    assert strengths.weak[0] and not replace(strengths, reference=JointReference(2, df=50)).weak[0]


def test_summary_col_shows_each_fits_own_figures(fits):
    text = str(summary_col(fits[1:], stars=True))
    assert all(f"{fit.params['d']:.4f}***" in text and f"({fit.bse['d']:.4f})" in text for fit in fits[1:])


# Printed tables


def test_frames_show_their_method_and_floors():
    res = rr.LADAnova.from_formula("y ~ d + g", PANEL).fit(**QUICK)
    table = res.anova_table()
    assert table.loc["d", "pvalue"] == 1 / 200
    for shown in (repr(table), table.round(4)._repr_html_().replace("&lt;", "<")):
        assert "<=0.0050" in shown and "199 weighted-bootstrap replications" in words(shown)
    assert "<" not in repr(table.round(1)) and "replications" in repr(table.round(1))
    assert "p-value <= 0.005" in repr(res.test("d = 0"))
    assert "p-value = " in repr(res.test("g[T.b] = 0"))
    assert "asymptotic" in repr(res.tidy()) and "asymptotic" in repr(res.get_prediction().summary_frame())
    assert "<=0.0050" in str(rr.SignRegression.from_formula("y ~ d", PANEL).fit(**QUICK).summary())
    assert "<=0.0100" in str(
        rr.SplitSampleInference.from_formula("y ~ d", PANEL[["y", "d"]], ma=1).fit(base="sign", **QUICK).tidy()
    )


@pytest.mark.parametrize("unit", [1, 1e3, 1e-9, 1e12])
def test_a_column_has_one_notation_and_three_digits_of_each_error(unit):
    res = rr.TwoStageHuber.from_formula("foodexp ~ income", ENGEL.assign(income=ENGEL.income * unit)).fit()
    _, *rows = res.summary().tables[1].data
    for column in (1, 2, 5, 6):
        assert len({len(row[column].partition(".")[2]) for row in rows}) == 1
    assert_allclose([float(row[2]) for row in rows], res.bse, rtol=5e-3)


def test_interval_sets_print_as_intervals():
    assert (
        repr(rr.IntervalSet([(-np.inf, -1), (0.5, 2)], certified=False)) == "(-inf, -1] or [0.5, 2] (found by search)"
    )
    assert repr(rr.IntervalSet([(1e9, 1e9 + 1)])) == "[1000000000, 1000000001]"
    assert repr(rr.IntervalSet()) == "empty set"


@pytest.mark.parametrize("groups", [None, "firm"])
def test_pairs_show_a_pvalue_that_agrees_with_the_interval(groups):
    res = rr.LADAnova.from_formula("y ~ d + C(year)", PANEL, groups=groups).fit(**QUICK)
    table = res.pairwise("year")
    assert repr(table).split()[:4] == ["difference", "lower", "upper", "pvalue_joint"]
    assert "pvalue_adj" in repr(table[["pvalue", "pvalue_adj"]]).splitlines()[0]
    for pair, pvalue in table["pvalue_joint"][table["pvalue_joint"].between(0.002, 0.9)][:3].items():
        ends = res.pairwise("year", alpha=pvalue).loc[pair, ["lower", "upper"]]
        assert ends.abs().min() == pytest.approx(0, abs=1e-6)
    assert ((table["pvalue_joint"] < 0.05) == (table["lower"] * table["upper"] > 0)).all()
    assert 0 < (table["pvalue_joint"] < 0.05).sum() < len(table)


@ignore("found-by-search")
def test_a_large_sign_model_shows_its_asymptotic_intervals_too():
    def tables(formula):
        res = rr.SignRegression.from_formula(formula, PANEL[:60]).fit(max_tiles=200, **QUICK)
        return res, res.summary2().tables

    assert len(tables("y ~ x + d + z1")[1]) == 2
    res, (*_, asymptotic) = tables("y ~ x + d + z1 + z2")
    assert_allclose(asymptotic.iloc[:, -2:], res.conf_int(method="wald"))


# Diagnostics


@pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")
@pytest.mark.parametrize(
    "model", [rr.LADAnova, rr.SignRegression, rr.TwoStageHuber, rr.RankOneStep, rr.SplitSampleInference]
)
def test_advice_follows_rejections_and_never_names_the_model_in_use(model):
    rng = np.random.default_rng(0)
    x = rng.uniform(1, 5, 2000)
    errors = pd.Series(rng.normal(size=2000)).rolling(4, min_periods=1).mean()
    options = {"ma": 1} if model is rr.SplitSampleInference else {}
    table = model.from_formula("y ~ x", {"x": x, "y": x * np.exp(5 * errors)}, **options).fit().diagnostics()
    assert (table["pvalue"] < 0.05).all() and (table["points_to"] != "").all()
    assert model.__name__ not in repr(table)

    table = model.from_formula("y ~ x", {"x": x, "y": rng.normal(size=2000)}, **options).fit().diagnostics()
    assert ((table["points_to"] == "") == (table["pvalue"] > 0.05)).all()


def test_a_cross_section_is_not_read_as_a_series_in_silence():
    def notes(data):
        return words(rr.TwoStageHuber.from_formula("foodexp ~ income", data).fit().diagnostics())

    assert "the data are sorted by income" in notes(ENGEL.sort_values("income"))
    assert "sorted by the response" in notes(ENGEL.sort_values("foodexp", ascending=False))
    assert "the index has no dates" in notes(ENGEL)
    assert "no dates" not in notes(ENGEL.set_axis(pd.period_range("2000", periods=235, freq="M")))


# Plots, warnings and notebooks


@pytest.mark.parametrize("model", [rr.TwoStageHuber, rr.SignRegression])
def test_the_fit_plot_draws_the_data_and_the_predictions_band(model):
    res = model.from_formula("foodexp ~ np.log(income)", ENGEL).fit()
    (ax,) = res.plot_fit().axes
    points, curve = (line.get_xydata() for line in ax.lines)
    expected = res.get_prediction({"income": curve[:, 0]}).summary_frame()
    assert_allclose(points, ENGEL[["income", "foodexp"]])
    assert_allclose(curve[:, 1], expected["mean"])
    outline = ax.collections[0].get_paths()[0].vertices
    assert_allclose(outline[1 : len(curve) + 1, 1], expected["mean_ci_lower"])


def test_the_fit_plot_holds_the_rest_at_its_mean():
    res = rr.TwoStageHuber.from_formula("y ~ x + I(x**2) + d + g", PANEL, absorb="firm").fit()
    points, curve = (line.get_xydata() for line in res.plot_fit("x").axes[0].lines)
    assert_allclose(np.polyfit(*curve.T, 2)[:2], res.params[["I(x ** 2)", "x"]])
    assert_allclose(np.polyfit(points[:, 0], points[:, 1] - res.resid, 2), np.polyfit(*curve.T, 2))
    assert [label.get_text() for label in res.plot_fit("g").axes[0].get_xticklabels()] == list("abc")
    for name, message in ((None, "name the regressor"), ("z", "no term of its own")):
        with pytest.raises(ValueError, match=message):
            res.plot_fit(name)


def test_warnings_point_at_the_user_and_displays_raise_none():
    weak = rr.TwoStageHuber.from_formula("y ~ [d ~ w]", PANEL).fit()
    with pytest.warns(rr.InferenceWarning) as caught:
        summary_col([weak])
    assert {warning.filename for warning in caught if warning.category is rr.InferenceWarning} == {__file__}

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        few = rr.TwoStageHuber.from_formula("y ~ [d ~ z1]", PANEL, groups="g").fit(cov_type="cluster")
        searched = rr.SignRegression.from_formula("y ~ x + d", PANEL).fit(max_tiles=50, **QUICK)
    assert "[few-clusters]" in words(repr(few.first_stage)).partition("Regression of d: ")[2]
    assert "False" in repr(searched.conf_set())


def test_a_notebook_shows_each_figure_once_and_keeps_no_bar(monkeypatch):
    nbclient = pytest.importorskip("nbclient")
    nbformat = pytest.importorskip("nbformat")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    sources = [
        "import robustreg as rr, statsmodels.api as sm, matplotlib.pyplot as plt\n"
        "rr.inference.draws.BAR_DELAY = 0\n"
        "res = rr.LADAnova.from_formula('foodexp ~ income', sm.datasets.engel.load_pandas().data).fit()",
        "errors = res.bse",
        "res.plot_fit()",
        "figure = res.plot_diagnostics()",
        "res.plot_fit(ax=plt.subplots()[1])",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    nbclient.NotebookClient(notebook).execute()
    shown = [[output for output in cell.outputs if output.get("data") or output.get("text")] for cell in notebook.cells]
    assert not shown[1]
    assert [["image/png" in output.data for output in outputs] for outputs in shown[2:]] == [[True]] * 3


@pytest.mark.parametrize("q", [0.5, [0.4, 0.6]])
def test_a_summary_counts_draws_only_if_its_errors_take_them(q):
    model = rr.LADAnova.from_formula("foodexp ~ income", engel.load_pandas().data)
    assert "Draws:" in str(model.fit(q, n_draws=20, cov_type="jackknife").summary())
    assert "Draws:" not in str(model.fit(q, cov_type="robust").summary())


def test_statistics_own_rows_and_dummies():
    dummies = smf.ols("y ~ d + C(year)", PANEL).fit()
    absorbed = rr.QuantileRegression.from_formula("y ~ d", PANEL, absorb=["firm", "year"]).fit(rng=0)
    options = {"rows": {"Sample": ["all", None], "Trend": [False, True]}, "title": "Effects", "notes": "Our note."}
    table = rr.compare([dummies, absorbed], keep="d", stats=["rsquared", "prsquared", "first_stage_f"], **options)
    assert "year fixed effects yes yes firm fixed effects no yes" in words(table)
    assert "Sample all Trend no yes Observations" in words(table)
    assert f"R-squared {dummies.rsquared:.3f} - Pseudo R-squared - {absorbed.prsquared:.3f} First-stage F - -" in words(
        table
    )
    assert (table.title, table.notes[0]) == ("Effects", "Our note.")
    assert "fixed effects" not in words(rr.compare([dummies]))
    with pytest.raises(ValueError, match="one value for each of the 2 columns"):
        rr.compare([dummies, absorbed], rows={"Sample": ["all"]})


def test_the_first_stage_and_the_share_censored():
    z, v, u = np.random.default_rng(0).standard_normal((3, 300))
    data = pd.DataFrame({"z": z, "d": z + v, "y": 2 + z + v + u})
    instrumented = rr.HuberRegression.from_formula("y ~ [d ~ z]", data).fit()
    censored = rr.QuantileRegression.from_formula("y.clip(lower=0) ~ d", data, censored=(0, None)).fit(rng=0)
    text = words(
        rr.compare(
            [instrumented, censored, rr.HuberRegression.from_formula("y ~ d", data).fit()],
            stats=["first_stage_f", "censored"],
        )
    )
    strength = instrumented.first_stage.diagnostics["partial_f"].item()
    assert f"First-stage F {strength:.1f} - - Share censored - {np.mean(data.y <= 0):.3f} -" in text


def test_a_floating_table_with_mathematics():
    table = rr.compare([smf.ols("y ~ d", PANEL).fit()], labels={"d": r"$\Delta_t$ & 5%"})
    latex = table.as_latex(caption="Costs & benefits", label="tab:main", math=True)
    assert latex.startswith("\\begin{table}[htbp]\n\\caption{Costs \\& benefits}\\label{tab:main}")
    assert r"$\Delta_t$ \& 5\% &" in latex
    assert r"\$\textbackslash{}Delta\_t\$" in table.as_latex()
    with pytest.raises(ValueError, match="label may hold"):
        table.as_latex(label="a}b")
