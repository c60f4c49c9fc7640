"""Formulas and frames that could be misread in silence. Any unexpected DataWarning fails a test."""

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from cases import every_model, medium, small
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.tsatools import lagmat
from warned import recorded, warns

import robustreg as rr

pytestmark = pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")


def lag(series):
    return series.shift(1)


def positive(series):
    return series > 0


def filled(series):
    return series.fillna(0)


def build(case, formula, data, **options):
    """As ``case.build``, but with this module's names and the caller's in view."""
    return case.model.from_formula(formula, data, eval_env=1, **case.options | options)


def model(formula, data=None, **options):
    return rr.LADAnova.from_formula(formula, medium() if data is None else data, eval_env=1, **options)


def with_gaps(**gaps):
    data = medium()
    for name, rows in gaps.items():
        data.loc[rows, name] = np.nan
    return data


@every_model()
@pytest.mark.parametrize("subset", [None, np.arange(60) % 7 != 3])
def test_a_helpers_lag_keeps_the_gaps(case, subset):
    data = with_gaps(y=[10, 30])
    expected = data.v.shift(1).where(data.y.notna())[slice(None) if subset is None else subset].dropna()
    for code in ("lag(v)", "v.shift(1)"):
        assert_array_equal(build(case, f"y ~ {code}", data, subset=subset).exog[:, 1], expected)


def test_array_functions_see_all_rows():
    data = with_gaps(y=[10, 30])
    kept = data.y.notna()
    assert_array_equal(model("y ~ np.gradient(v)", data).exog[:, 1], np.gradient(data.v)[kept])
    assert_array_equal(model("y ~ lagmat(v, 2)", data).exog[:, 1:], lagmat(data.v, 2)[kept])


@every_model()
def test_results_are_matched_by_label(case):
    data = medium()
    rolled = data.v.groupby(data.g).transform(lambda part: part.rolling(2).mean())
    built = build(case, "y ~ v.groupby(g).rolling(2).mean().droplevel(0)", data)
    assert_allclose(built.exog[:, 1], rolled.dropna())

    other = data.sort_values("x")  # noqa: F841
    assert_array_equal(build(case, "y ~ other.v", data).exog[:, 1], data.v)
    assert_array_equal(build(case, "y ~ np.where(other['v'] > 0, x, 0)", data).exog[:, 1], data.x * (data.v > 0))


def test_labels_that_are_shuffled_repeated_or_fresh():
    data = medium().sample(frac=1, random_state=0)
    assert_array_equal(model("y ~ pd.Series(v.to_numpy())", data).exog[:, 1], data.v)
    assert_array_equal(
        model("y ~ v.sort_index().shift(1)", data).exog[:, 1], data.v.sort_index().shift(1)[data.index].dropna()
    )

    repeated = medium().set_axis(np.arange(60) // 2)
    code = "y ~ v.groupby(g.to_numpy()).rolling(2).mean().droplevel(0)"
    assert_allclose(model(code, repeated).exog, model(code).exog)
    with pytest.raises(ValueError, match="droplevel"):
        model("y ~ v.groupby(g).rolling(2).mean()")
    short = medium()[:30]  # noqa: F841
    with pytest.raises(ValueError, match="no value for the row labelled 30"):
        model("y ~ short.v")


@every_model()
def test_mended_gaps_keep_their_rows(case):
    data = with_gaps(v=list(range(3, 60, 5)))
    built = build(case, "y ~ v.fillna(0) + v.isna()", data)
    assert_array_equal(built.exog[:, 1:], np.column_stack([data.v.isna(), data.v.fillna(0)]))


@pytest.mark.parametrize(
    ("code", "dropped"),
    [
        *((code, []) for code in ("filled(v)", "np.nan_to_num(v)", "np.isnan(v)", "I(v.fillna(0) > 1)", "v.ffill()")),
        *((code, []) for code in ("np.where(v.isna(), 0, v > 0)", "g.fillna('a')", "center(v).fillna(0)")),
        *((code, [5, 20]) for code in ("I(v > 0)", "positive(v)", "np.where(v > 0, v, 0)", "I((v > 0).astype(int))")),
        *((code, [5, 20]) for code in ("v.apply(lambda a: 1 if a > 0 else 0)", "I(v.values != 0.1)", "v.astype(int)")),
        *((code, [5, 20]) for code in ("v.round().isin([0, 1])", "bs(v, df=4)", "I((v > 0).cumsum())")),
        *((code, [7]) for code in ("I(g == 'a')", "g.isin(['a'])", "g.str.startswith('a')", "g.astype(str)")),
        ("I(v.shift(1) > 0)", [0, 6, 21]),
        ("I((v > 0).shift(1) == 1)", [0, 6, 21]),
        ("I(x.diff() > 0)", [0]),
    ],
)
def test_a_row_is_dropped_when_a_value_that_it_needs_is_missing(code, dropped):
    data = with_gaps(v=[5, 20], g=[7])
    built = model(f"y ~ {code}", data)
    assert sorted(set(range(60)) - set(built.data.row_labels)) == dropped
    design, _ = built.data.sample.recipe.new_matrix(data)
    assert np.flatnonzero(np.isnan(design).any(axis=1)).tolist() == dropped


def test_code_that_cannot_take_a_gap_may_not_close_it_up():
    with pytest.raises(ValueError, match="cannot evaluate"):
        model("y ~ lag(x.astype(int))", with_gaps(x=[5]))


@pytest.mark.parametrize("dtype", ["int64", "Int64"])
def test_integers_keep_their_digits_and_do_not_overflow(dtype):
    data = small().assign(id=10**17 + np.arange(12), big=lambda d: 1000 * d.z).astype({"id": dtype, "z": dtype})
    assert_array_equal(model("y ~ I(z.astype(str) == '2')", data).exog[:, 1], data.z == 2)
    assert_array_equal(model("y ~ I(id % 10)", data).exog[:, 1], np.arange(12) % 10)
    assert_allclose(model("y ~ I(big**9)", data).exog[:, 1], (1e3 * small().z) ** 9)
    assert_allclose(model("y ~ I(big**9 > 1e33)", data).exog[:, 1], small().z >= 5)
    assert_allclose(model("y ~ I(z**-1)", data).exog[:, 1], 1 / small().z)
    if dtype == "Int64":
        data.loc[3, "id"] = pd.NA
        assert_array_equal(model("y ~ I(id % 10)", data).exog[:, 1], np.delete(np.arange(12) % 10, 3))


@every_model()
@pytest.mark.parametrize("term", ["I(x > 99)", "C(x * 0)"])
def test_a_term_without_a_column_is_named(case, term):
    name = term.replace("(", r"\(").replace(")", r"\)").replace("*", r"\*")
    if case.model is rr.LADAnova:
        with warns("collinear") as caught:
            case.fit(f"y ~ v + {term}")
        assert term in caught[0].message.fields["dependence"]
    else:
        with pytest.raises(ValueError, match=name):
            case.fit(f"y ~ v + {term}")


def test_a_subset_keeps_repeated_labels():
    labels = [*range(40), *range(20)]
    assert_array_equal(
        model("y ~ center(x)", subset=labels).exog, model("y ~ center(x)", medium().loc[sorted(labels)]).exog
    )
    with pytest.raises(ValueError, match="repeats"):
        model("y ~ x", subset=labels).fit(cov_type="HAC")


@pytest.mark.parametrize(
    "term", ["C(k, Poly, levels=[1, 2, 3, 4])", "C(k, Treatment(2))", "C(k, Sum(2))", "C(k, Poly)"]
)
def test_a_contrast_does_not_shift_over_an_empty_level(term):
    data = medium().assign(k=np.arange(60) % 4 + 1)
    with pytest.raises(ValueError, match="no observations at the level 2"):
        model(f"y ~ {term}", data, subset=data.k != 2)
    assert model("y ~ C(k, Treatment(3))", data, subset=data.k != 2).exog.shape[1] == 3


@every_model(lambda case: case.covariance)
def test_predictions_use_what_was_fitted(case):
    order = ["lo", "mid", "hi"]
    data = medium().assign(o=pd.Categorical(order * 20, order, ordered=True), k=np.arange(60)[::-1])
    outside = data.copy()
    table = pd.Series(np.sqrt(np.arange(60.0)))
    array = np.log1p(np.arange(60.0))
    settings = {"power": 2}

    def powered(series):
        return series ** settings["power"]

    terms = "I(o > 'lo') + x.clip(upper=outside.x.median()) + k.map(table) + array[k] + C(g, levels=outside.g.unique())"
    res = build(case, f"y ~ {terms} + powered(v)", data).fit(**case.fit_options)
    outside["x"] = 0
    table[:] = array[:] = 0
    settings["power"] = 3
    new = data[10:15].astype({"o": str}).set_axis(list("abcde"))
    assert res.nobs == 60
    assert_allclose(res.predict(new), res.fittedvalues[10:15])


def test_an_outside_column_is_needed_to_predict():
    w = medium().v
    for code in ("np.exp(w)", "x.where(w > 0, 0)", "I(x * w.to_numpy())"):
        res = model(f"y ~ {code}", medium()[["y", "x"]]).fit()
        with pytest.raises(ValueError, match="no column 'w'"):
            res.predict(medium())
        assert_allclose(res.predict(medium().assign(w=w)), res.fittedvalues)


@every_model(lambda case: case.model is not rr.TwoStageHuber or case.draws)
def test_a_lost_power_is_warned_of(case):
    with warns("power-in-formula", base="x", power="2"):
        case.build("y ~ g + x**2")
    assert case.build("y ~ (x + v)**2").exog.shape[1] == 4


def test_functions_of_an_endogenous_regressor():
    for term in ("x:v", "I(x**2)"):
        with warns("endogenous-term", source="x"):
            rr.TwoStageHuber.from_formula(f"y ~ {term} + [x ~ z]", medium())
    for formula in ("y ~ x.shift(1) + [x ~ z]", "y ~ v + [x + x:v ~ z + z:v]"):
        assert rr.TwoStageHuber.from_formula(formula, medium()).instrument is not None
    with pytest.raises(ValueError, match="x is given as both endogenous and exogenous"):
        rr.TwoStageHuber.from_formula("y ~ [x ~ z]", medium().assign(z=lambda d: 100 * d.x)).fit()


@pytest.mark.parametrize("formula", ["y ~ " + " * ".join(f"x{k}" for k in range(25)), "y ~ bs(x, df=50000)"])
def test_huge_formulas_are_refused_by_the_limit(formula):
    with pytest.raises(ValueError, match="limit is 5,000"):
        model(formula, {"y": np.zeros(200_000), "x": np.arange(200_000.0)})


@pytest.mark.parametrize("term", ["C(C(g), Sum)", "bs(x=z, df=4)"])
def test_what_patsy_takes_works(term):
    assert_allclose(model(f"y ~ {term}", small()).exog, patsy.dmatrix(term, small()))


@pytest.mark.parametrize("term", ["z.apply(lambda z: z**2)", "I([z**2 for z in z])", "z.map(lambda a: a**power)"])
def test_lambdas_and_comprehensions_have_their_own_names(term):
    power = 2
    assert_array_equal(model(f"y ~ {term}", small()).exog[:, 1], small().z ** power)


def test_unused_columns_need_not_be_columns():
    columns = small()[["y", "x"]].to_dict("list")
    expected = model("y ~ x", columns).exog
    assert_array_equal(model("y ~ x", columns | {"note": [1]}).exog, expected)
    assert_array_equal(model("y ~ x", pl.DataFrame(columns | {"pair": [{"a": 1, "b": 2}] * 12})).exog, expected)


# Data as people type it


@every_model()
def test_misspelt_labels_are_listed(case):
    data = medium().assign(region=["North", "North ", "north", " ", "South"] * 12)
    with warns("similar-labels", labels=["' '", "'North'", "'North '", "'north'"]):
        case.build("y ~ region", data)
    if "groups" in case.extras:
        with warns("similar-labels", name="groups"):
            case.build("y ~ x", data, groups="region")
    assert case.build("y ~ code", data.assign(code=["AA", "Aa", "aa"] * 20)).exog.shape[1] == 3


@every_model()
@pytest.mark.parametrize("pattern", ["2024-03-{:02}", "{:02}/03/2024", "{} Mar 2024", "March {}, 2024", "{} kg"])
def test_dates_and_measurements_as_text_are_refused(case, pattern):
    data = medium().assign(w=[pattern.format(1 + row % 20) for row in range(60)])
    with pytest.raises(ValueError, match=r"w holds (dates|numbers) as text.*C\(w\)"):
        case.build("y ~ w", data)
    assert case.build("y ~ w", data.assign(w=["5 mg", "10 mg"] * 30)).exog.shape[1] == 2


IN_TIME = {
    "Huber": lambda data: rr.TwoStageHuber.from_formula("y ~ v", data).fit(cov_type="HAC"),
    "LAD": lambda data: rr.LADAnova.from_formula("y ~ v", data).fit(cov_type="EWC"),
    "rank": lambda data: rr.RankOneStep.from_formula("y ~ v", data).fit(cov_type="EWC"),
    "sign": lambda data: rr.SignRegression.from_formula("y ~ v", data).fit(statistic="hac"),
    "ma": lambda data: rr.SplitSampleInference.from_formula("y ~ v", data, ma=1).fit(),
    "ar": lambda data: rr.SplitSampleInference.from_formula("y ~ v", data, ar=1).fit(),
    "diffusion": lambda data: rr.indirect.IndirectInference.from_diffusion(data.x, "gbm", 1),
}
DATES = pd.date_range("2020-01-01", periods=60)


@pytest.mark.parametrize("fit", IN_TIME.values(), ids=IN_TIME.keys())
def test_time_order_is_checked(fit):
    for pattern in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%b %d, %Y"):
        data = medium().set_axis(DATES.strftime(pattern))
        fit(data)
        with pytest.raises(ValueError, match=r"time order.*to_datetime"):
            fit(data[::-1])

    by_unit = pd.MultiIndex.from_product([list("abc"), DATES[:20]])
    for index in (DATES[:20].repeat(3), by_unit, pd.MultiIndex.from_product([range(6), range(2000, 2010)])):
        with pytest.raises(ValueError, match=r"panel.*groups"):
            fit(medium().set_axis(index))
    fit(medium().set_axis(pd.MultiIndex.from_product([range(2000, 2015), range(1, 5)], names=["year", "quarter"])))


@pytest.mark.parametrize("code", ["v.shift(1)", "v.diff()", "lag(v)"])
def test_lags_out_of_order_or_across_units_are_warned_of(code):
    dated = medium().set_axis(DATES)
    assert len(model(f"y ~ {code}", dated).endog) == 59
    with warns("lag-out-of-order"):
        model(f"y ~ {code}", dated[::-1])

    panel = medium().set_axis(pd.MultiIndex.from_product([list("abc"), DATES[:20]], names=["unit", "date"]))
    for data in (panel, panel.sort_index(level="date"), panel.reset_index("unit")):
        with warns("lag-across-units"):
            model(f"y ~ {code}", data)
    assert len(model("y ~ v.groupby(level='unit').shift(1) + np.log(x) + center(x)", panel).endog) == 57
    assert len(model("y ~ v.groupby(unit).diff()", panel.reset_index("unit")).endog) == 57


@every_model(lambda case: case.covariance)
def test_diagnostics_warn_of_shuffled_dates(case):
    res = case.fit(data=medium().set_axis(DATES).sample(frac=1, random_state=0))
    with warns("not-one-series", advice="sort"):
        res.diagnostics()


@every_model(lambda case: not case.lags)
def test_hypotheses_by_name_and_as_spelt(case):
    res = case.fit("y ~ I(v**2) + x")
    assert res.test(pd.Series({"x": 1, "Intercept": 0})) == res.test("x = 0")
    assert res.test("I(v**2) = 0") == res.test("I(v ** 2) = 0")
    with pytest.raises(ValueError, match="no coefficient is named 'w'"):
        res.test(pd.Series({"w": 1, "x": 0, "Intercept": 0}))


@pytest.mark.parametrize(
    ("formula", "columns", "cure"),
    [
        ("y ~ educaton", {"x": "education"}, "did you mean education"),
        ("log(y) ~ x", {}, r"np\.log"),
        ("y ~ factor(g)", {}, r"C\("),
        ("y.net ~ x", {"y": "y.net"}, r"Q\('y.net'\)"),
        ("y.net ~ x", {"z": "y.net"}, r"Q\('y.net'\)"),
        ("y ~ x", {"y": " y"}, "stray space"),
        ("y ~ z", {"y": "y;w"}, "sep=';'"),
        ("y ~ x | A + B", {}, r"C\(state\).*\[x ~ z\]"),
    ],
)
def test_messages_give_the_cure(formula, columns, cure):
    with pytest.raises(ValueError, match=cure):
        model(formula, small().rename(columns=columns))


@pytest.mark.parametrize("formula", ["y ~ x", "x ~ y"])
def test_messages_blame_the_right_cell(formula):
    data = small().astype({"y": str})
    with pytest.raises(ValueError, match='decimal=","'):
        model(formula, data.assign(y=data.y.str.replace(".", ",")))
    data.loc[11, "y"] = "Total"
    for text in (data, data.assign(y=data.y.str.replace(".", ","))):
        with pytest.raises(ValueError, match="'Total' in row 11"):
            model(formula, text)


def test_a_spline_names_the_row_outside_its_range():
    res = model("y ~ bs(x, df=4)", subset=medium().x <= 50).fit(cov_type="jackknife")
    with pytest.raises(ValueError, match="from 1 to 50, but row far has 70"):
        res.predict(pd.DataFrame({"x": [3, 70]}, ["near", "far"]))


def test_options_without_effect_are_warned_of():
    huber = rr.TwoStageHuber.from_formula("y ~ x", medium())
    for call in (
        lambda: huber.fit(k=2, method="ls"),
        lambda: huber.fit(n_draws=99),
        lambda: model("y ~ x").fit(n_draws=99, cov_type="robust"),
        lambda: rr.RankOneStep.from_formula("y ~ x", medium()).fit(n_draws=99),
        lambda: rr.SplitSampleInference.from_formula("y ~ x", medium(), ma=1).fit(n_draws=99),
        lambda: setattr(model("y ~ x").fit(), "use_t", True),
    ):
        with warns("unused-option"):
            call()


@pytest.mark.parametrize(
    "term", ["x.rank()", "I(x / x.std())", "x.groupby(g).transform('mean')", "pd.qcut(x, 2, False)"]
)
def test_predictions_from_a_term_that_reads_other_rows_are_warned_about(term):
    data = medium()
    res = rr.TwoStageHuber.from_formula(f"y ~ {term}", data).fit()
    assert_allclose(res.predict(data), res.fittedvalues)
    with warns("transform-not-stored"):
        res.predict(data[:5])


@pytest.mark.parametrize("term", ["x.clip(0, 2)", "center(x)", "x.shift(1)"])
def test_other_terms_predict_in_silence_even_for_no_rows(term):
    data = medium()
    res = rr.TwoStageHuber.from_formula(f"y ~ {term}", data).fit()
    assert_allclose(res.predict(data[:5])[1:], res.fittedvalues.loc[1:4])
    assert res.predict(data[:0]).empty


def test_a_subset_of_zeros_and_ones_is_a_mask():
    data = medium()
    chosen = data.x > data.x.median()
    fits = [rr.TwoStageHuber.from_formula("y ~ x", data, subset=mask).fit() for mask in (chosen, chosen * 1)]
    assert_allclose(fits[0].params, fits[1].params)


def test_a_lag_across_clusters_is_warned_about():
    data = medium().assign(unit=np.arange(60) // 6)
    with warns("lag-across-units"):
        rr.TwoStageHuber.from_formula("y ~ x.shift(1)", data, groups="unit")
    assert rr.TwoStageHuber.from_formula("y ~ x.groupby(unit).shift(1)", data, groups="unit").fit().nobs == 50


@pytest.mark.parametrize(
    ("right", "advice"),
    [
        ("inf", r"Q\('inf'\)"),
        (".", "join"),
        ("(x + g)^2", r"\*\* 2"),
        ("x#g", "a:b"),
        ("i.g", "Stata"),
        ("(x=g)", "brackets"),
    ],
)
def test_habits_from_other_programs_get_advice(right, advice):
    with pytest.raises(ValueError, match=advice):
        rr.TwoStageHuber.from_formula(f"y ~ {right}", medium())


def yearly(years):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(size=(len(years), 2)), pd.Index(years, name="year"), ["x", "y"])


AS_A_SERIES = [
    lambda data: rr.TwoStageHuber.from_formula("y ~ x.diff()", data).fit(),
    lambda data: rr.TwoStageHuber.from_formula("y ~ x", data).fit(cov_type="EWC"),
    lambda data: rr.LADAnova.from_formula("y ~ x", data).fit([0.4, 0.6], cov_type="HAC"),
    lambda data: rr.SignRegression.from_formula("y ~ 1", data).fit(statistic="hac", n_draws=99, rng=0),
    lambda data: rr.SplitSampleInference.from_formula("y ~ x", data, ma=1).fit(),
]


@pytest.mark.parametrize("fit", AS_A_SERIES)
@pytest.mark.parametrize(
    ("years", "fault"),
    [
        (np.arange(2020, 1900, -1), "2019 follows 2020"),
        (np.tile(np.arange(1990.0, 2020), 4), "1990.0 is repeated"),
        (np.repeat(np.arange(2000, 2020), 6), "2000 is repeated"),
        (np.arange(1900, 2020), None),
        (np.repeat(np.arange(1990, 2020), 4), None),  # quarters
    ],
)
def test_an_index_of_numbered_years_is_checked_once(fit, years, fault):
    with recorded() as found:
        fit(yearly(years)).summary()
    messages = [
        each.fields.get("disorder") or each.fields["evidence"] for each in found if isinstance(each, rr.DataWarning)
    ]
    assert [fault in message for message in messages] == ([True] if fault else [])


def test_a_lag_across_units_is_found_when_time_is_named_first():
    data = yearly(np.tile(np.arange(2000, 2020), 5)).reset_index().assign(state=np.repeat(np.arange(5), 20))
    options = {"absorb": ["year", "state"], "groups": "year"}
    with warns("lag-across-units"):
        rr.TwoStageHuber.from_formula("y ~ x.diff()", data, **options)
    by_year = data.sort_values(["year", "state"])
    assert rr.TwoStageHuber.from_formula("y ~ x.groupby(state).diff()", by_year, **options).exog.shape == (95, 1)
