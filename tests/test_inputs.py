"""Awkward and bad input, in every model."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from cases import assert_same_fit, every_case, every_model, medium, small
from numpy.testing import assert_allclose
from warned import ignore

import robustreg as rr

# The shared data have heavy tails, of which the exact tests of an autoregression rightly warn.
pytestmark = ignore("non-gaussian-innovations")

FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "string": lambda d: d.astype({"g": "string"}),
    "narrow": lambda d: d.astype({"x": np.int8, "y": np.float32}),
    "unsigned": lambda d: d.astype({"x": np.uint64}),
    "objects": lambda d: d.astype(object).assign(x=[Decimal(int(x)) for x in d.x]),
    "boolean": lambda d: d.assign(g=d.g == "b"),
    "nullable boolean": lambda d: d.assign(g=(d.g == "b").astype("boolean")),
    "unused levels": lambda d: d.assign(g=pd.Categorical(d.g, ["_", "a", "b", "c"])),
    "polars": lambda d: pl.DataFrame({name: d[name].tolist() for name in d}),
    "polars categorical": lambda d: pl.from_pandas(d).with_columns(pl.col("g").cast(pl.Categorical)),
    "dict": lambda d: {name: d[name].tolist() for name in d},
    "duplicate index": lambda d: d.set_axis([7] * len(d)),
    "date index": lambda d: d.set_axis(pd.date_range("2000", periods=len(d))),
}


@every_model()
@pytest.mark.parametrize("form", FORMS)
def test_any_dtype_gives_the_same_fit(case, form):
    assert_same_fit(case.fit(data=FORMS[form](medium())), case.fit())


@every_model()
def test_awkward_names_and_arrays(case):
    expected, data = case.fit(), medium().rename(columns={"y": "âge moyen", "x": "µ", "g": "C"})
    assert_same_fit(case.fit("Q('âge moyen') ~ µ + C(C)", data), expected)
    y, x = np.repeat(expected.model.endog, 2)[::2], np.asfortranarray(expected.model.exog)
    y.flags.writeable = x.flags.writeable = False
    assert_same_fit(case.arrays(y, x), expected)
    assert_same_fit(case.arrays(y.tolist(), pd.DataFrame(x).convert_dtypes()), expected)
    assert_same_fit(case.arrays(pl.Series(y), pl.DataFrame(x)), expected)


@every_model()
def test_one_mask_for_every_kind_of_missing_value(case):
    data = medium()
    dirty = data.convert_dtypes()
    dirty.loc[56, "y"] = dirty.loc[57, "x"] = dirty.loc[58, "g"] = pd.NA
    dirty.loc[59, "x"] = -1
    dirty.loc[56, "g"] = "only in a dropped row"
    formula = "y ~ center(np.log(x)) + g"
    assert_same_fit(case.fit(formula, dirty), case.fit(formula, data[:56]))
    assert_same_fit(case.fit(subset=data.index < 50), case.fit(data=data[:50]))
    assert_same_fit(case.fit(subset=list(range(50))), case.fit(data=data[:50]))
    with pytest.raises(ValueError, match=r"y is missing \(NaN\) in row 56"):
        case.fit(data=dirty, missing="raise")
    y, x = data.y.to_numpy(), np.c_[np.ones(60), data.x.where(data.index < 59)]
    with pytest.raises(ValueError, match="'x1' of exog is missing"):
        case.arrays(y, x)
    assert_same_fit(case.arrays(y, x, missing="drop"), case.arrays(y[:59], x[:59]))


@every_model()
@pytest.mark.parametrize("column", ["x", "y"])
@pytest.mark.parametrize("value", ["1,5", "12%", "n/a"])
def test_numbers_read_as_text(case, column, value):
    data = medium().astype({column: str})
    data.loc[5, column] = value
    with pytest.raises(ValueError, match=f"{column} .*'{value}'"):
        case.fit(data=data)


@every_model()
@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ x", lambda d: d.assign(x=d.x.replace(3, np.inf)), "x is infinite"),
        ("y ~ x", lambda d: d.assign(y=-np.inf), "y is infinite"),
        ("y ~ np.log(x - 1)", None, r"np.log\(x - 1\) is infinite"),
        ("y ~ x", lambda d: d.assign(x=d.x * 1e200), "rescale"),
        ("y ~ x", lambda d: d.assign(x=np.nan), "no observations are left"),
        ("y ~ x", lambda d: d[:0], "no observations"),
        ("y ~ x + v", lambda d: d[:2], "fewer (observations|than)"),
        ("y ~ x | v", None, r"'\|' has no meaning"),
        ("y ~ I(x^2)", None, "not a power"),
        ("y ~ w", None, "'w'"),
        ("y ~ max", None, "'max'"),
        ("g ~ x", None, "g must be numeric"),
        ("y + v ~ x", None, "one response"),
        ("y ~ x +", None, "cannot read"),
        ("y ~ (x", None, "cannot read"),
        ("y ~ 0", None, "no columns"),
        ("y ~ x", lambda d: d.assign(x=pd.date_range("2000", periods=60)), "x holds date"),
        ("y ~ x", lambda d: d.assign(x=d.x * 1j), "x holds complex"),
        ("y ~ x", lambda d: pd.concat([d, d.x], axis=1), "more than one column"),
        ("y ~ C(x):C(v):C(y)", None, "the limit is 5,000"),
        ("y ~ C(x)", lambda d: medium(6000), "6,000 levels"),
    ],
)
def test_bad_data_and_formulas_are_named(case, formula, change, message):
    with pytest.raises(ValueError, match=message):
        case.fit(formula, change(medium()) if change else None)


@every_model()
def test_bad_arguments_are_named(case):
    res = case.fit()
    for call in (res.conf_int, res.summary, res.get_prediction().summary_frame):
        with pytest.raises(ValueError, match=r"alpha must be a number in \(0, 1\)"):
            call(alpha=95)
    with pytest.raises(TypeError, match="wieghts"):
        case.build(wieghts="x")
    with pytest.raises(TypeError, match="wieghts"):
        case.arrays(res.model.endog, res.model.exog, wieghts=1)
    with pytest.raises(TypeError, match="ndraws"):
        res.model.fit(ndraws=5)
    with pytest.raises(ValueError, match="missing must be one of"):
        case.build(missing="dorp")
    with pytest.raises(ValueError, match="60 observations but exog has 59"):
        case.arrays(res.model.endog, res.model.exog[1:])
    with pytest.raises(ValueError, match="indexes"):
        case.arrays(medium().y, medium()[["x"]][::-1])
    with pytest.raises(ValueError, match="the limit is"):
        case.arrays(res.model.endog, np.broadcast_to(1.0, (10**9, 100)))


@every_case(lambda case: case.draws)
@pytest.mark.parametrize(
    ("name", "value"),
    [("n_draws", 0), ("n_draws", 10**12), ("n_draws", 99.5), ("rng", -1), ("rng", "a"), ("n_jobs", 0)],
)
def test_bad_draws_are_named(case, name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        case.fit_with(**{name: value})


@every_model(lambda case: "weights" in case.extras)
def test_weights(case):
    data = medium().assign(w=np.r_[np.linspace(1, 2, 55), np.zeros(5)])
    expected = case.fit(data=data[:55], weights="w")
    for weights in ("w", data.w.to_numpy() * 1e-9, data.w[::-1], data.w.replace(0, np.nan).tolist()):
        res = case.fit(data=data, weights=weights)
        assert_same_fit(res, expected)
        assert res.nobs == 55
    assert not np.allclose(expected.conf_int(), case.fit(data=data[:55]).conf_int())
    bad = {
        "negative": -data.w,
        "no value": data.w[1:],
        "one value for each": [1, 2],
        "no such": "u",
        "positive": data.w * 0,
    }
    for message, weights in bad.items():
        with pytest.raises(ValueError, match=message):
            case.fit(data=data, weights=weights)


@every_model()
@ignore("few-observations")
def test_a_distant_origin_does_not_matter(case):
    data = medium().assign(t=lambda d: 2000 + d.x / 5)
    start = "y ~ v +" if case.instrumented else "y ~"  # the powers must all be exogenous to span the same space
    raw = case.fit(f"{start} t + I(t**2) + I(t**3)", data)
    centred = case.fit(f"{start} x + I(x**2) + I(x**3)", data)
    if case.covariance:  # split-sample estimates are combined one coefficient at a time
        assert_allclose(raw.fittedvalues, centred.fittedvalues, atol=1e-4)
    assert raw.test("I(t ** 3) = 0").pvalue == pytest.approx(centred.test("I(x ** 3) = 0").pvalue, rel=1e-3)


@every_model(lambda case: case.full_rank)
def test_dependent_columns_are_named(case):
    with pytest.raises(ValueError, match=r"I\(2 \* x \+ 1\) is a combination of Intercept, x"):
        case.fit("y ~ v + x + I(2 * x + 1)")


@pytest.mark.parametrize("form", FORMS)
def test_instruments_and_autoregressions_take_any_dtype(form):
    def fits(data):
        iv = rr.TwoStageHuber.from_formula("y ~ [I(x + v) ~ x + g]", data)
        return iv.fit(), rr.SplitSampleInference.from_formula("y ~ x + g", data, ar_errors=1).fit(stationary=True)

    for ours, expected in zip(fits(FORMS[form](medium())), fits(medium())):
        assert_same_fit(ours, expected)


@every_model(lambda case: case.full_rank)
def test_three_dummies_and_an_intercept_are_named(case):
    with pytest.raises(ValueError, match="c is a combination of const, a, b"):
        case.arrays(small().y, pd.get_dummies(small().g).assign(const=1)[["const", "a", "b", "c"]])


# A line in x is not exact in x's instrument, and leaves an autoregression no errors to regress.
@every_model(lambda case: not case.instrumented and not case.lags)
@ignore("few-observations")
def test_an_exact_line_is_found_and_warned_of(case):
    data = small().assign(y=lambda d: (3 + 2 * d.x).mask(d.x == 5, 500))
    with pytest.warns(rr.ExactFitWarning):
        assert_allclose(case.fit("y ~ x", data).params, [3, 2], rtol=1e-12)


@every_model(lambda case: case.lags)
def test_an_autoregression_refuses_an_exact_line(case):
    with pytest.raises(ValueError, match="not an exact function"):
        case.fit("y ~ x", small().assign(y=lambda d: 3 + 2 * d.x))


def test_names_stay_text_in_plots():
    name = r"$\nonsense{<b>&_%$"
    y, x = medium().y, pd.DataFrame({"_c": 1.0, name: medium().x})
    sign, split = rr.SignRegression(y, x).fit(rng=0), rr.SplitSampleInference(y, x, subsamples=[name, "_"] * 30).fit()
    for figure in (
        sign.conf_set().plot(),
        sign.pvalue_function(name).plot(),
        split.plot(name),
        rr.compare({name: sign}).plot(),
    ):
        figure.canvas.draw()  # as mathematics, the name would not parse
        assert any(r"\$\nonsense" in ax.get_xlabel() + ax.get_ylabel() + ax.get_title() for ax in figure.axes)
