"""Labels that must stay distinct, terms that must be read rightly, and the tables that show them."""

import io
import pickle
import threading
import warnings

import joblib
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import robustreg as rr
from robustreg.inference.draws import Draws

pl = pytest.importorskip("polars")
pa = pytest.importorskip("pyarrow")

LAD = rr.LADAnova.from_formula
Huber = rr.TwoStageHuber.from_formula
Split = rr.SplitSampleInference.from_formula
UNITS = 12
PERIODS = 15


def panel():
    rng = np.random.default_rng(0)
    u = np.repeat(np.arange(UNITS), PERIODS)
    x, w, z, e = rng.normal(size=(4, len(u)))
    g = rng.choice(list("abcd"), len(u))
    step = np.tile(np.arange(PERIODS), UNITS)
    return pd.DataFrame({"u": u, "step": step, "x": x, "w": w, "z": z, "g": g, "y": x + u + e})


def reloaded(res):
    return pickle.loads(pickle.dumps(res))


def codes_warned(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return [getattr(each.message, "code", "") for each in caught]


# Long identifiers

#: The first identifier, and a column from a list of them.
IDENTIFIERS = {
    "Int64": (10**17, lambda ids: pd.array(ids, dtype="Int64")),
    "UInt64": (2**63, lambda ids: pd.array(ids, dtype="UInt64")),
    "Arrow": (10**17, lambda ids: pd.array(ids, dtype="int64[pyarrow]")),
    "Arrow array": (10**17, pa.array),
    "object": (10**17, lambda ids: np.array(ids, dtype=object)),
    "beyond 64 bits": (10**25, lambda ids: np.array(ids, dtype=object)),
    "list": (10**17, list),
    "categorical": (10**17, lambda ids: pd.Categorical(pd.array(ids, dtype="Int64"))),
    "Polars": (10**17, pl.Series),
    "Polars UInt64": (2**63, lambda ids: pl.Series(ids, dtype=pl.UInt64)),
}


@pytest.mark.parametrize("has_gap", [True, False])
@pytest.mark.parametrize("kind", IDENTIFIERS)
def test_long_identifiers_stay_distinct(kind, has_gap):
    first, make = IDENTIFIERS[kind]
    plain = panel()
    ids = [first + 5 * u for u in plain.u.tolist()]
    data = {"y": plain.y.to_numpy(), "x": plain.x.to_numpy(), "id": make([None, *ids[1:]] if has_gap else ids)}
    data = pl.DataFrame(data) if kind.startswith("Polars") else data
    plain = plain[int(has_gap) :]
    expected = Huber("y ~ x + C(u)", plain).fit(method="ls").fittedvalues

    fits = [Huber("y ~ x", data, absorb="id").fit(method="ls")]
    terms = ["C(id)", "C(Q('id'))"] + ["C(id + 1)"] * (kind != "categorical")
    fits += [Huber(f"y ~ x + {term}", data).fit(method="ls") for term in terms]
    for res in fits:
        assert_allclose(res.fittedvalues, expected)
        assert_allclose(reloaded(res).predict(data)[int(has_gap) :], expected)
    assert fits[0].effects["id"].index.tolist() == sorted(set(ids))
    assert f"C(id)[T.{first + 5}]" in fits[1].params
    for labels in ("id", data["id"]):
        assert len(set(rr.RankOneStep.from_formula("y ~ x", data, groups=labels).groups)) == UNITS
        assert len(set(Split("y ~ x", data, subsamples=labels).groups)) == UNITS
    if kind != "categorical":
        assert_allclose(LAD(f"y ~ I(id - {first})", data).exog[:, 1], 5 * plain.u)
        assert_allclose(LAD("y ~ 0 + np.log(id)", data).exog, np.log(float(first)))


def test_long_identifiers_matched_by_label_or_given_as_numbers_in_predict():
    data = panel().assign(id=lambda d: 10**17 + d.u)
    assert len(set(LAD("y ~ x", data, subset=data.index > 0, groups=data.id[1:]).groups)) == UNITS
    res = Huber("y ~ x + id", data.astype({"id": "category"})).fit()
    assert_allclose(res.predict(data), res.fittedvalues)


def test_short_identifiers_keep_their_names():
    data = panel().astype({"u": "Int64"})
    assert "C(u)[T.1]" in LAD("y ~ C(u)", data).exog_names
    data.loc[0, "u"] = pd.NA
    assert "C(u)[T.1.0]" in LAD("y ~ C(u)", data).exog_names


# Other labels


@pytest.mark.parametrize("make", [list, pd.MultiIndex.from_tuples])
def test_tuples_are_labels(make):
    data = panel()
    pairs = [("ab"[u // 6], u % 6) for u in data.u]
    res = reloaded(Huber("y ~ x", data, absorb=make(pairs)).fit())
    assert_allclose(res.bse, Huber("y ~ x", data, absorb="u").fit().bse)
    for n in (1, 2, 40):
        assert_allclose(res.predict(data[:n], absorb=make(pairs[:n])), res.fittedvalues[:n])
    assert len(Huber("y ~ x", data, absorb=[make(pairs), data.step]).fit().effects) == 2
    assert_allclose(rr.LADAnova(data.y, data.x, groups=make(pairs)).groups, data.u)
    assert "('a', 0)" in str(Split("w ~ x", data, subsamples=make(pairs)).fit().summary())
    assert len(LAD("y ~ x", data, groups=make([("a", None), *pairs[1:]])).endog) == len(data) - 1


def test_two_tuples_are_still_two_columns():
    data = panel()
    assert LAD("y ~ x", data, groups=[tuple(data.u), tuple(data.step)]).groups.shape == (len(data), 2)


@pytest.mark.parametrize(("model", "argument"), [(LAD, "groups"), (Huber, "absorb"), (Split, "subsamples")])
@pytest.mark.parametrize(
    ("labels", "code"), [(["nan", "NA"], "missing-as-text"), (["caf\u00e9", "cafe\u0301"], "similar-labels")]
)
def test_doubtful_labels_are_listed(model, argument, labels, code):
    data = panel().replace({"g": dict(zip("ab", labels))})
    with pytest.warns(rr.RobustregWarning, match=rf"\[{code}\]") as caught:
        model("y ~ x", data, **{argument: "g"})
    assert len(caught[0].message.fields["labels"]) == 2


def test_a_unit_without_weight_is_named_as_such():
    data = panel()
    res = Huber("y ~ x", data, absorb="u", weights=1.0 * (data.u > 0)).fit()
    with pytest.warns(rr.RobustregWarning, match=r"\[level-without-effect\]"):
        assert res.predict(data[:2]).isna().all()


def test_an_order_with_groups_names_both():
    with pytest.warns(rr.RobustregWarning), pytest.raises(ValueError, match="ma cannot be combined with groups"):
        Split("y ~ x", panel(), ma=1, groups="u")


# Effects alone


@pytest.mark.parametrize("cov_type", [None, "bootstrap", "robust"])
def test_effects_alone(cov_type):
    data = panel()
    by_unit = data.groupby("u").y
    fits = [
        (LAD("y ~ 1", data, absorb="u").fit(cov_type=cov_type), by_unit.median()),
        (rr.LADAnova(data.y, None, absorb=data.u).fit(cov_type=cov_type), by_unit.median()),
        (Huber("y ~ 1", data, absorb="u").fit(method="ls", cov_type=cov_type), by_unit.mean()),
        (Huber("y ~ 1", data, absorb="u").fit(k=1e3, cov_type=cov_type), by_unit.mean()),
    ]
    for res, expected in fits:
        assert res.params.empty and res.df_resid == len(data) - UNITS
        assert_allclose(res.effects["u"], expected, atol=1e-8)
        assert_allclose(reloaded(res).predict(data[["u"]]), expected[data.u], atol=1e-8)
        assert "no regressors" in str(reloaded(res).summary())
    assert LAD("y ~ x", data, absorb="u").fit().compare(fits[0][0]).pvalue < 0.01


def test_effects_alone_at_several_quantiles():
    data = panel()
    process = reloaded(LAD("y ~ 1", data, absorb="u").fit([0.25, 0.5]))
    expected = data.groupby("u").y.apply(np.quantile, 0.25, method="inverted_cdf")
    assert_allclose(process[0.25].effects["u"], expected, atol=1e-8)
    assert process.predict(data[:3]).shape == (3, 2)
    assert process.conf_int().empty and process.cov_params().empty
    assert "no regressors" in str(process.summary())


# A panel taken for a series

SERIES_FITS = {
    "HAC": lambda data, **options: Huber("y ~ x", data, **options).fit(cov_type="HAC"),
    "EWC": lambda data: LAD("y ~ x", data).fit(cov_type="EWC"),
    "ma": lambda data: Split("y ~ x", data, ma=1),
    "ar": lambda data: Split("y ~ x", data, ar=1),
}
PANELS = {
    "by unit": lambda d: d.assign(year=2000 + d.step),
    "by date": lambda d: d.assign(year=2000 + d.step, firm=d.u).sort_values(["year", "firm"]),
    "dates": lambda d: d.assign(when=pd.to_datetime(d.step, unit="D")),
    "quarterly": lambda d: d.assign(year=2000 + d.step // 4, quarter=d.step % 4),
    "unbalanced": lambda d: d.assign(year=2000 + d.step).sample(frac=0.85, random_state=0).sort_index(),
    "unit in the index": lambda d: d.assign(year=d.step).set_index("u"),
    "Polars": lambda d: pl.from_pandas(d.assign(year=d.step)),
    "dict": lambda d: d.assign(year=d.step).to_dict("list"),
}


@pytest.mark.parametrize("method", SERIES_FITS)
def test_each_method_for_a_series_warns_of_a_panel(method):
    assert codes_warned(lambda: SERIES_FITS[method](PANELS["by unit"](panel()))).count("not-one-series") == 1


@pytest.mark.parametrize("layout", PANELS)
def test_unused_columns_show_a_panel(layout):
    assert "not-one-series" in codes_warned(lambda: SERIES_FITS["HAC"](PANELS[layout](panel())))


@pytest.mark.parametrize("count", [4, 12])
@pytest.mark.parametrize("name", ["month", "quarter", "period", "mes"])
@pytest.mark.parametrize("kind", [int, str])
def test_one_seasonal_series_is_no_panel(count, name, kind):
    data = panel().drop(columns=["u", "step"])
    data["year"] = 1970 + data.index // count
    data[name] = (1 + data.index % count).astype(kind)
    data["notes"] = 0 if kind is int else [[]] * len(data)
    assert "not-one-series" not in codes_warned(lambda: SERIES_FITS["HAC"](data))


def test_one_unit_of_a_panel_is_no_panel():
    data = PANELS["by unit"](panel())
    assert "not-one-series" not in codes_warned(lambda: SERIES_FITS["HAC"](data, subset=data.u == 3))


# Formulas

SPLINE_X = [1, 2, 4, 5, 7, 8, 11, 12, 15, 20, 21, 30]
#: From R 4.2.2: predict(splines::ns(SPLINE_X, ...), c(-3, 6, 35)).
R_SPLINES = {
    "ns(x, df=5)": [
        [0, 0, 0.358503237044, -0.958181379009, 0.599678141965],
        [0.482198882215, 0.0166407962016, -0.139731258707, 0.373463545998, -0.233732287291],
        [0, 0, -0.694452837029, 0.492446673515, 1.202006163514],
    ],
    "ns(x, knots=[5, 12], boundary_knots=[2, 21], intercept=True)": [
        [-1.518033269919, -0.4579326914879, 1.272035254133, -0.814102562645],
        [0.597403259768, 0.0293941313971, 0.220981213956, -0.141070834074],
        [0, -1.9397089397089, 0.721413721414, 2.218295218295],
    ],
    "ns(x, 3, boundary_knots=(2, 21))": [
        [0.300743495564, -0.768566710886, 0.467823215322],
        [-0.134072591571, 0.514793698926, -0.313352686303],
        [-2.084367245658, 0.660049627792, 2.424317617866],
    ],
    "ns(x)": [[-0.110590858722], [0.138238573403], [0.940022299140]],
}


@pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")
@pytest.mark.parametrize("term", R_SPLINES)
def test_natural_splines_are_those_of_r(term):
    data = pd.DataFrame({"x": [*SPLINE_X, np.nan, 99], "y": [*np.sin(SPLINE_X), 0, np.nan]})
    res = Huber(f"y ~ 0 + {term}", data).fit(method="ls")
    res.remove_data()
    file = io.BytesIO()
    res.save(file)
    assert b"NaturalSpline" not in file.getvalue()
    predicted = reloaded(res).predict({"x": [-3, 6, 35, np.nan]})
    assert_allclose(predicted, [*(R_SPLINES[term] @ res.params.to_numpy()), np.nan], atol=1e-10)


@pytest.mark.parametrize(
    ("term", "message"),
    [("ns(x, df=0)", "df must be"), ("ns(x, knots=[99])", "strictly"), ("ns(x, Boundary.knots=b)", "boundary_knots")],
)
def test_bad_splines_are_explained(term, message):
    with pytest.raises(ValueError, match=message):
        LAD(f"y ~ {term}", panel())


TIED = {
    "at the minimum": [0] * 30 + list(range(1, 31)),
    "at the maximum": list(range(10)) + [10] * 50,
    "at both ends": [0] * 25 + list(range(1, 11)) + [11] * 25,
    "inside too": [0] * 100 + [1, 2, 3, 5] + [20] * 30 + [30, 40],
    "with just enough values": [0] * 50 + [1, 2, 3, 4, 5],
}


@pytest.mark.parametrize("x", TIED.values(), ids=TIED)
def test_splines_of_tied_values_have_full_rank(x):
    data = pd.DataFrame({"x": x, "y": np.sin(np.arange(len(x)))})
    design = Huber("y ~ ns(x, df=5)", data).exog
    assert design.shape[1] == np.linalg.matrix_rank(design) == 6


def test_knots_on_a_boundary_move_to_quantiles_of_the_other_values():
    data = pd.DataFrame({"x": [0] * 40 + [1, 2, 4, 7, 11, 16, 22, 29], "y": np.sin(np.arange(48))})
    assert_allclose(Huber("y ~ ns(x, df=3)", data).exog, Huber("y ~ ns(x, knots=[4, 11])", data).exog, atol=1e-12)


def test_a_spline_of_too_few_values_says_what_to_write():
    data = pd.DataFrame({"x": [0] * 40 + [1, 2, 3], "y": np.sin(np.arange(43))})
    with pytest.raises(ValueError, match=r"lower df by 2, or write C\("):
        Huber("y ~ ns(x, df=5)", data)
    assert np.linalg.matrix_rank(Huber("y ~ ns(x, df=3)", data).exog) == 4


def test_a_formula_of_many_terms():
    names = [f"x{number}" for number in range(600)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(700, 601)), columns=["y", *names])
    assert LAD("y ~ " + " + ".join(names), data).exog_names == ["Intercept", *names]
    assert LAD(f"y ~ {' + '.join(names)} - 1 - {' - '.join(names[2:])} + x9", data).exog_names == ["x0", "x1", "x9"]


def test_only_the_public_part_of_an_environment_is_read():
    class Environment(patsy.EvalEnvironment):
        namespace = property(lambda self: {"shift": 2})

        def __init__(self):
            pass

    data = panel()
    for environment in (Environment(), patsy.EvalEnvironment([{"shift": 2}])):
        assert_allclose(LAD("y ~ I(x + shift)", data, eval_env=environment).exog[:, 1], data.x + 2)


def test_the_workers_of_a_joblib_context_are_used():
    def threads(n_jobs):
        return set(Draws(0, 8, n_jobs, False).map(lambda rng, count: threading.get_ident(), 1, ""))

    assert threads(None) == {threading.get_ident()}
    with joblib.parallel_config(n_jobs=2):
        assert threading.get_ident() not in threads(None)
        assert threads(1) == {threading.get_ident()}


# Tables


@pytest.mark.parametrize("cov_type", ["jackknife", "robust"])
def test_a_term_within_an_interaction_gets_a_note(cov_type):
    res = Huber("y ~ g * x + z", panel()).fit(cov_type=cov_type)
    tests = res.wald_test_terms()
    for shown in (str(tests), tests._repr_html_(), repr(tests.table), tests.table._repr_html_()):
        assert "anova_table" in shown and "contains g, x." in shown
    assert tests.table.loc["x", "pvalue"] == pytest.approx(res.pvalues["x"])
    for formula, skip_single in (("y ~ g + x:z", False), ("y ~ x * z + g", True)):
        assert "anova_table" not in str(Huber(formula, panel()).fit(cov_type=cov_type).wald_test_terms(skip_single))


def test_keep_and_drop_see_the_original_names():
    data = panel().assign(size=lambda d: d.step)
    fits = [Huber(formula, data).fit() for formula in ("y ~ w + size", "y ~ z + size")]
    labels = {"w": "control", "z": "control"}
    assert rr.compare(fits, labels=labels, keep="z").as_frame().index.tolist() == ["z"]
    assert rr.compare(fits, labels=labels, drop="w").as_frame().index.tolist() == ["Intercept", "size", "z"]

    table = rr.compare(fits, labels=labels, keep=["w", "z"])
    assert str(table).count("control") == 1
    coef = table.as_frame().xs("coef", axis=1, level=1)
    assert_allclose(coef, [[fits[0].params["w"], np.nan], [np.nan, fits[1].params["z"]]])
    assert str(rr.compare([Huber("y ~ w + z", data).fit()], labels=labels)).count("control") == 2


def test_the_order_within_an_interaction_does_not_matter():
    data = panel().replace({"g": {"b": "b:30"}})
    fits = [Huber("y ~ x:z + g:w", data).fit(), smf.ols("y ~ z:x + w:g", data).fit()]
    coef = rr.compare(fits).as_frame().xs("coef", axis=1, level=1)
    assert coef.index.tolist() == fits[0].params.index.tolist() and coef.notna().all(axis=None)
    assert "product" in str(rr.compare(fits, keep="z:x", labels={"z:x": "product"}))
    assert len(rr.compare(fits, keep="w:g").as_frame()) == 4


@pytest.mark.parametrize("model", [Huber, smf.ols])
@pytest.mark.parametrize("term", ["g*{h}", "{h}*g", "x*{h}"])
def test_the_reference_level_of_an_interacting_factor_gets_a_note(model, term):
    data = panel().assign(h=lambda d: np.where(d.z > 0, "p", "q"))
    reordered = data.assign(h=pd.Categorical(data.h, ["q", "p"]))

    def notes(term, h, other, **options):
        first = model("y ~ w + " + term.replace("{h}*g", "g*{h}").format(h="h"), data).fit()
        second = model("y ~ w + " + term.format(h=h), other).fit()
        return " ".join(rr.compare([first, second], **options).notes)

    assert "reference level of h is p in (1), q in (2)" in notes(term, "h", reordered)
    assert "reference level of h is p in (1), q in (2)" in notes(term, "C(h, Treatment('q'))", data)
    assert "reference level" not in notes(term, "C(h)", data)
    assert "reference level" not in notes(term, "h", reordered, keep="w")
    assert "reference level" not in notes(term.replace("*", "+"), "h", reordered)


@pytest.mark.parametrize("model", [Huber, smf.ols])
def test_other_reference_levels_get_a_note(model):
    data = panel()

    def is_noted(other, **options):
        fits = [model("y ~ x + g", each).fit() for each in (data, other)]
        return "reference level of g" in " ".join(rr.compare(fits, **options).notes)

    assert is_noted(data.assign(g=pd.Categorical(data.g, list("bacd"))))
    assert is_noted(data[data.g != "a"])
    assert not is_noted(data[data.g != "a"], keep="x")
    assert not is_noted(data[data.g != "c"])
