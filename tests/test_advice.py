"""Every piece of advice in the catalogue works on the data that raise its warning.

A case raises its warning before ``yield``, which gives the warning's fields. It then follows the advice,
and no warning at all may be raised.
"""

import ast
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special
from warned import codes, recorded

import robustreg as rr
from robustreg.data.catalogue import CATALOGUE
from robustreg.indirect import IndirectInference

#: An estimate is right if its interval at this alpha holds the truth.
ALPHA = 0.001
MODEL_OPTIONS = ("groups", "absorb", "leverage_weights", "subset", "subsamples", "ma", "ar", "censored", "event")
CASES = []


def case(code, advice=""):
    return lambda steps: CASES.append(pytest.param(code, advice, steps, id=f"{code}-{steps.__name__}"))


def fit(model, formula, data, **options):
    """A result that has raised every warning of its summary."""
    given = {name: options.pop(name) for name in MODEL_OPTIONS if name in options}
    res = model.from_formula(formula, data, **given).fit(rng=0, **options)
    res.summary()
    return res


lad = partial(fit, rr.LADAnova)
huber = partial(fit, rr.TwoStageHuber)
mm = partial(fit, rr.MMRegression)
rank = partial(fit, rr.RankOneStep)
sign = partial(fit, rr.SignRegression, n_draws=999)
split = partial(fit, rr.SplitSampleInference)


def assert_right(res, name="x", truth=2):
    lower, upper = res.conf_int(ALPHA).loc[name]
    assert -np.inf < lower < truth < upper < np.inf


def line(n=200):
    """y = 1 + 2 x + e, with other independent normal columns."""
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((4, n)).T, columns=["x", "e", "z", "v"])
    return data.assign(y=1 + 2 * data.x + data.e, t=np.arange(n))


def panel(units=40, periods=5):
    data = line(units * periods)
    return data.assign(unit=data.t // periods, year=2000 + data.t % periods)


def persistent(values, root):
    return signal.lfilter([1], [1, -root], values)


def series(n, root):
    """The same line, in which x and the errors are both AR(1)."""
    data = line(n)
    x = persistent(data.x, root)
    return data.assign(x=x, y=1 + 2 * x + persistent(data.e, root))


def counts(n=400, mean=0.3):
    """A response that is mostly zero, and is unrelated to x."""
    return line(n).assign(y=np.random.default_rng(1).poisson(mean, n))


def instrumented(n=2000, strength=1.0, shape=lambda values: values):
    data = line(n)
    x = shape(strength * data.z + data.v)
    return data.assign(x=x, y=1 + 2 * x + data.v + data.e)


def empty_cell():
    data = line().assign(a=lambda d: d.t % 2, b=lambda d: d.t // 2 % 3)
    return data[(data.a == 0) | (data.b < 2)]


def rare_level():
    return line().assign(g=lambda d: np.where(d.t == 7, "rare", np.where(d.t % 2, "a", "b")))


def outlying_regressor(n=100):
    return line(n).assign(x=lambda d: d.x.mask(d.t == 7, 30), y=lambda d: 1 + 2 * d.x + d.e)


def fan(n=400):
    """The errors' standard deviation is x."""
    return line(n).assign(x=lambda d: 0.2 + 3 * special.ndtr(d.x), y=lambda d: 1 + 2 * d.x + d.x * d.e)


def share_covered(prediction, y, alpha):
    lower, upper = np.asarray(prediction.conf_int(alpha, obs=True)).T
    assert np.isfinite([lower, upper]).all()
    return np.mean((lower <= y) & (y <= upper))


# Data, formulas and options


@case("delta-method-fails")
def curved_function():
    res = huber("y ~ x + z", line(30))
    res.derive("exp(10 * z)")
    yield
    lower, upper = np.exp(res.derive("10 * z", alpha=ALPHA)[["lower", "upper"]].iloc[0])
    assert lower < 1 < upper


@case("censored-response", "censored")
def top_coded():
    data = line(1000)
    data["y"] = data.y.clip(upper=3)
    lad("y ~ x", data)
    fields = yield
    assert_right(lad("y ~ x", data, censored=ast.literal_eval(fields["limits"])))


@case("censored-response", "subset")
def top_coded_panel():
    data = panel(40, 25)
    data["y"] = data.y.clip(upper=3)
    huber("y ~ x", data, absorb="unit")
    yield
    assert_right(lad("y ~ x", data, absorb="unit", subset=data.x < 0.3, n_draws=99))


def move_the_quantile(side, shift, q):
    """For a floor, or its mirror image. The level g = 1 is lower by `shift`."""
    sign = 1 if side == "higher" else -1
    data = line(800).assign(g=lambda d: d.t % 2)
    data["y"] = sign * np.maximum(2 - shift * data.g + data.e, 0)
    limits = (0, None) if sign > 0 else (None, 0)
    lad("y ~ g", data, censored=limits, q=0.5 + sign * (q - 0.5), n_draws=199)
    yield
    assert_right(lad("y ~ g", data, censored=limits, q=0.5 + sign * 0.35, n_draws=199), "g", -sign * shift)


for side in ("higher", "lower"):
    for code, q in (("beyond-limits", 0.3), ("near-limits", 0.52)):
        CASES.append(pytest.param(code, side, partial(move_the_quantile, side, 2, q), id=f"{code}-{side}"))


@case("nothing-censored")
def take_the_logarithm_of_the_limit():
    data = line(600).assign(top=lambda d: np.exp(3 + d.z), y=lambda d: np.minimum(d.y, np.log(d.top)))
    lad("y ~ x", data, censored=(None, data.top + 9), n_draws=199)
    yield
    assert_right(lad("y ~ x", data, censored=(None, np.log(data.top)), n_draws=199))


def followed_up(end=4):
    data = line(600).assign(x=lambda d: special.ndtr(d.x), y=lambda d: 1 + 2 * d.x + 2 * d.e)
    return data.assign(died=data.y < end, y=data.y.clip(upper=end))


@case("beyond-follow-up", "lower")
def stay_below_the_highest():
    lad("y ~ x", followed_up(2), event="died", q=0.9, n_draws=199)
    fields = yield
    assert_right(lad("y ~ x", followed_up(2), event="died", q=fields["highest"] / 2, n_draws=199))


@case("beyond-follow-up", "merge")
def merge_a_level_without_events():
    data = followed_up().assign(g=lambda d: np.where(d.t < 5, "rare", np.where(d.t % 2, "a", "b")))
    data["died"] &= data.g != "rare"
    lad("y ~ x + g", data, event="died", n_draws=199)
    yield
    assert_right(lad("y ~ x + g", data.replace("rare", "a"), event="died", n_draws=199))


@case("near-follow-up")
def fit_an_earlier_quantile():
    lad("y ~ x", followed_up(2), event="died", q=0.62, n_draws=199)
    yield
    assert_right(lad("y ~ x", followed_up(2), event="died", q=0.3, n_draws=199))


@case("ties", "by hand")
def spread_rounded_times():
    data = followed_up().assign(
        x=lambda d: d.x.round(), y=lambda d: (1 + 2 * d.x + d.e).round(), died=lambda d: d.t % 9 > 0
    )
    lad("y ~ x", data, event="died", n_draws=199)
    yield
    data["y"] += data.died * (special.ndtr(data.v) - 0.5)
    assert_right(lad("y ~ x", data, event="died", n_draws=199))


@case("resistant-fit-disagrees")
def masked_outliers():
    data = line(100)
    data.loc[:39, ["x", "y"]] = np.column_stack([8 + 3 * data.z, -20 + 5 * data.v])[:40]
    huber("y ~ x", data, leverage_weights=True)
    yield
    assert_right(mm("y ~ x", data))


@case("few-for-partitions")
def fit_in_memory():
    dd = pytest.importorskip("dask.dataframe")
    data = line().assign(g=lambda d: d.t % 10)
    rr.HuberRegression.from_formula("y ~ x", dd.from_pandas(data, 2), groups="g").fit()
    yield
    assert_right(huber("y ~ x", data, groups="g"))


@case("knots-from-sample")
def give_the_knots():
    data = pytest.importorskip("dask.dataframe").from_pandas(line(3000).assign(v=lambda d: d.v.clip(-1, 1)), 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("robustreg.partitioned.source.SAMPLE_ENTRIES", 3000)
        rr.HuberRegression.from_formula("y ~ x + bs(v, df=4)", data)
        yield
        assert_right(rr.HuberRegression.from_formula("y ~ x + bs(v, knots=[0])", data).fit())


@case("heaped-response")
def spread_the_heap():
    data = line(1000).assign(y=lambda d: d.y.round())
    fit(rr.UnconditionalQuantile, "y ~ x", data)
    yield
    assert_right(fit(rr.UnconditionalQuantile, "y ~ x", data.assign(y=data.y + special.ndtr(data.z) - 0.5)))


def gap(n, shift=0.0):
    return line(n).assign(by=lambda d: d.t % 2, x=lambda d: d.x + shift * d.by, y=lambda d: 2 * d.x + d.e)


def assert_no_structure(res):
    assert (res.tidy().query("part == 'structure'").pvalue > ALPHA).all()


@case("poor-overlap")
def keep_the_common_range():
    data = gap(2000, 2.5)
    rr.decompose("y ~ x", data, "by")
    yield
    assert_no_structure(rr.decompose("y ~ x", data[data.x.between(0.5, 2)], "by"))


@case("mass-in-decomposition")
def decompose_the_positive_values():
    data = gap(2000).assign(y=lambda d: np.exp(d.y) * (d.z > -0.5))
    rr.decompose("y ~ x", data, "by", 0.75)
    yield
    assert_no_structure(rr.decompose("np.log(y) ~ x", data[data.y > 0], "by", 0.75))


@case("few-for-decomposition")
def decompose_the_median():
    rr.decompose("y ~ x", gap(200), "by")
    yield
    assert_no_structure(rr.decompose("y ~ x", gap(200), "by", 0.5))


def by_moments(data, formula="y ~ x", **options):
    return lad(formula, data, absorb="unit", method="location-scale", **options)


def widening(units, periods):
    return panel(units, periods).assign(x=lambda d: special.ndtr(d.x), y=lambda d: 2 * d.x + (0.5 + d.x) * d.e)


@case("few-periods", "median")
def fit_the_median_of_a_short_panel():
    by_moments(widening(2000, 4), q=0.9)
    yield
    assert_right(by_moments(widening(2000, 4)))


@case("few-periods", "correct")
def correct_the_bias():
    by_moments(widening(300, 10), q=0.9, correct=False)
    yield
    assert_right(by_moments(widening(300, 10), q=0.9), truth=2 + special.ndtri(0.9))


@case("scales-not-positive")
def take_logarithms():
    data = panel(20, 100).assign(x=lambda d: 2 * special.ndtr(d.x), y=lambda d: np.exp(2 * d.x + d.e))
    by_moments(data)
    yield
    assert_right(by_moments(data, "np.log(y) ~ x"))


@case("not-location-scale")
def use_the_check_loss():
    data = panel(100, 60).assign(x=lambda d: 1.0 * (d.x > 0), y=lambda d: 2 * d.x + d.e * (1 + 4 * d.x * (d.e > 0)))
    by_moments(data)
    yield
    assert_right(lad("y ~ x", data, absorb="unit", q=0.5, cov_type="kernel"))


@case("level-rejected")
def leave_out_the_divided_level():
    data = line().assign(g=lambda d: np.where(d.t < 4, "rare", np.where(d.t % 2, "a", "b")))
    data.loc[:1, "y"] += 30
    mm("y ~ x + g", data)
    yield
    assert_right(mm("y ~ x + g", data[data.g != "rare"]))


@case("initial-fit-disagrees")
def lower_the_efficiency():
    data = line()
    data.loc[:39, "x"] += 6
    data.loc[:39, "y"] += 12 + 6
    mm("y ~ x", data)
    yield
    assert_right(mm("y ~ x", data, efficiency=0.7))


@case("noisy-leverage-points")
def fit_the_median_instead():
    data = line().assign(x=lambda d: np.exp(d.x), y=lambda d: 1 + 2 * d.x + d.x * d.e)
    mm("y ~ x", data)
    yield
    assert_right(fit(rr.QuantileRegression, "y ~ x", data))


@case("mm-not-converged")
def change_the_efficiency():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("robustreg.solvers.mm.MOST_STEPS", 1)
        mm("y ~ x", line())
    yield
    assert_right(mm("y ~ x", line(), efficiency=0.9))


@case("similar-labels")
def clean_them():
    spellings = ["New York", "new york ", "New  York", "Genève", "Gene\u0300ve", "Gießen", "GIESSEN", " "]
    data = line().assign(g=spellings * 25)
    huber("y ~ x + g", data)
    yield
    clean = data.g.str.normalize("NFKC").str.split().str.join(" ").str.casefold().replace("", np.nan)
    assert len(huber("y ~ x + g", data.assign(g=clean)).params) == 4


@case("missing-as-text")
def replace_them():
    data = panel().assign(unit=lambda d: d.unit.astype(str).mask(d.t < 10, "nan"))
    huber("y ~ x", data, groups="unit")
    yield
    assert huber("y ~ x", data.replace("nan", np.nan), groups="unit").nobs == 190


@case("power-in-formula")
def protect_the_power():
    data = line().assign(y=lambda d: d.y + d.x**2)
    huber("y ~ x + x**2", data)
    yield
    assert_right(huber("y ~ x + I(x**2)", data), "I(x ** 2)", 1)


@case("lag-out-of-order")
def sort_before_lagging():
    data = line().assign(y=lambda d: 2 * d.x.shift(1) + d.e).set_index(pd.date_range("2000", periods=200))[::-1]
    huber("y ~ x.shift(1)", data)
    yield
    assert_right(huber("y ~ x.shift(1)", data.sort_index()), "x.shift(1)")


@case("lag-across-units")
def group_the_lag():
    data = panel().assign(y=lambda d: 2 * d.x.groupby(d.unit).shift(1).fillna(0) + d.e)
    huber("y ~ x.shift(1)", data, groups="unit")
    yield
    assert_right(huber("y ~ x.groupby(unit).shift(1)", data, groups="unit"), "x.groupby(unit).shift(1)")


@case("endogenous-term")
def instrument_the_term():
    data = instrumented().assign(w=lambda d: d.t % 2)
    huber("y ~ w + x:w + [x ~ z]", data)
    yield
    assert_right(huber("y ~ w + [x + x:w ~ z + z:w]", data, second_stage="moment"), "x:w", 0)


@case("not-one-series", "sort")
def sort_the_series():
    data = series(200, 0.3).set_index(pd.Index(np.arange(1800, 2000), name="year"))
    shuffled = data.sample(frac=1, random_state=0)
    huber("y ~ x", shuffled, cov_type="EWC")
    yield
    assert_right(huber("y ~ x", shuffled.sort_index(), cov_type="EWC"))


@case("not-one-series", "panel")
def cluster_the_panel():
    data = panel().set_index("year")
    huber("y ~ x", data, cov_type="HAC")
    yield
    assert_right(huber("y ~ x", data, groups="unit"))


@case("not-one-series", "other tests")
def read_the_other_tests():
    data = panel().assign(date=lambda d: pd.to_datetime(d.year, format="%Y")).set_index("date")
    table = huber("y ~ x", data).diagnostics()
    yield
    reordered = huber("y ~ x", data.sort_index().reset_index()).diagnostics()
    assert_allclose(table.statistic[2:], reordered.statistic[2:])


@case("clustered-by-time")
def put_the_units_first():
    huber("y ~ x", panel(), absorb=["year", "unit"])
    yield
    assert_right(huber("y ~ x", panel(), absorb=["unit", "year"]))


@case("unused-option")
def leave_out_the_option():
    before = huber("y ~ x", line(), method="ls", k=2)
    yield
    assert huber("y ~ x", line(), method="ls").conf_int().equals(before.conf_int())


@case("many-downweighted")
def take_the_logarithm():
    data = line(400).assign(size=lambda d: np.exp(2 * d.x))
    huber("y ~ size", data, leverage_weights=True)
    yield
    assert_right(huber("y ~ np.log(size)", data, leverage_weights=True), "np.log(size)", 1)


@case("transform-not-stored")
def use_a_stored_transform():
    huber("y ~ I(x / x.std())", line()).predict(line()[:5])
    yield
    res = huber("y ~ standardize(x)", line())
    assert_allclose(res.predict(line()[:5]), res.fittedvalues[:5])


@case("too-many-panels")
def choose_the_panels():
    table = rr.compare([huber("y ~ x + z + v", line())])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("robustreg.report.plotting.MOST_PANELS", 2)
        table.plot()
        yield
        assert [ax.get_title() for ax in table.plot(names=["z", "v"]).axes] == ["z", "v"]


@case("attribute-lost")
def store_it_separately():
    res = huber("y ~ x", line())
    res.model.result = res
    pickle.dumps(res)
    yield
    del res.model.result
    assert pickle.loads(pickle.dumps(res)).bse.equals(res.bse)


# Estimability


@case("collinear")
def leave_out_the_term():
    lad("y ~ x + z + I(x + z)", line())
    yield
    assert_right(lad("y ~ x + z", line()))


@case("not-estimable")
def merge_the_empty_cell():
    lad("y ~ x + C(a) * C(b)", empty_cell(), n_draws=99).anova_table(3)
    yield
    merged = empty_cell().replace({"b": {2: 1}})
    assert lad("y ~ x + C(a) * C(b)", merged, n_draws=99).anova_table(3).pvalue.notna().all()


@case("prediction-not-estimable")
def leave_out_the_interaction():
    new = {"x": [0], "a": [1], "b": [2]}
    lad("y ~ x + C(a) * C(b)", empty_cell()).predict(new)
    yield
    lower, upper = np.ravel(lad("y ~ x + C(a) + C(b)", empty_cell()).get_prediction(new).conf_int(ALPHA))
    assert lower < 1 < upper


@case("level-without-effect")
def merge_the_level():
    data = panel().assign(unit=lambda d: d.unit.mask(d.t == 0, 99))
    huber("y ~ x", data, absorb="unit").predict(data)
    yield
    merged = data.replace({"unit": {99: 0}})
    assert huber("y ~ x", merged, absorb="unit").predict(merged).notna().all()


# The response


@case("ties", "dither")
def dither_the_ties():
    lad("y ~ x", counts(mean=2))
    yield
    assert_right(lad("y ~ x", counts(mean=2), dither=True), truth=0)


@case("ties", "quantile")
def leave_tied_ranks():
    data = line(400).assign(y=lambda d: (1.5 + d.e) * (d.z > -0.5))
    rank("y ~ x", data)
    yield
    assert_right(lad("y ~ x", data, dither=True), truth=0)


@case("ties", "least squares")
def fit_the_ties_by_least_squares():
    huber("y ~ x", counts(mean=2), method="lad")
    yield
    assert_right(huber("y ~ x", counts(mean=2), method="ls"), truth=0)


@case("zero-mad")
def fit_the_mean():
    huber("y ~ x", counts())
    yield
    assert_right(huber("y ~ x", counts(), method="ls"), "Intercept", 0.3)


@case("mass-point")
def fit_the_mean_with_instruments():
    data = instrumented().assign(y=counts(2000).y)
    huber("y ~ [x ~ z]", data, second_stage="moment")
    yield
    assert_right(huber("y ~ [x ~ z]", data, second_stage="moment", method="ls"), "Intercept", 0.3)


@case("exact-fit", "dither")
def dither_the_exact_fit():
    lad("y ~ x", counts(mean=0.02))
    yield
    assert_right(lad("y ~ x", counts(mean=0.02), dither=True), truth=0)


@case("exact-fit", "least squares")
def fit_rare_events_by_least_squares():
    huber("y ~ x", counts(mean=0.02))
    yield
    assert_right(huber("y ~ x", counts(mean=0.02), method="ls"), truth=0)


@case("exact-fit", "quantile")
def leave_ranks_for_dithering():
    rank("y ~ x", counts(mean=0.02))
    yield
    assert_right(lad("y ~ x", counts(mean=0.02), dither=True), truth=0)


@case("exact-fit", "sign tests")
def use_the_sign_tests():
    res = sign("y ~ x", line(40).assign(y=lambda d: (1 + 2 * d.x).mask(d.t < 3, 50)))
    yield
    lower, upper = res.conf_int().loc["x"]
    assert lower - 1e-9 <= 2 <= upper + 1e-9
    assert res.test("x = 2").pvalue > 0.05 > res.pvalues["x"]


@case("exact-subsample")
def leave_out_the_response():
    data = line().assign(share=lambda d: d.y / 100)
    split("y ~ x + share", data, ma=1)
    yield
    assert_right(split("y ~ x", data, ma=1))


# Standard errors


@case("unused-groups")
def leave_out_cov_type():
    huber("y ~ x", panel(), groups="unit", cov_type="robust")
    yield
    assert huber("y ~ x", panel(), groups="unit").t_test("x").df_denom < 40


@case("single-unit")
def leave_out_the_observation():
    huber("y ~ x + g", rare_level())
    yield
    assert_right(huber("y ~ x + g", rare_level().drop(7)), "g[T.b]", 0)


@case("dummies-within-clusters")
def absorb_the_effects():
    huber("y ~ x + C(unit)", panel(), groups="unit")
    yield
    assert_right(huber("y ~ x", panel(), groups="unit", absorb="unit"))


@case("two-clusters")
def treat_more_clusters():
    data = panel(periods=10)
    huber("y ~ x + I(1 * (unit < 2))", data, groups="unit")
    yield
    assert_right(huber("y ~ x + I(1 * (unit < 10))", data, groups="unit"), "I(1 * (unit < 10))", 0)


@case("few-clusters")
def jackknife_the_clusters():
    huber("y ~ x", panel(6, 30), groups="unit", cov_type="cluster")
    yield
    assert_right(huber("y ~ x", panel(6, 30), groups="unit", cov_type="jackknife"))


@case("few-observations")
def jackknife_the_observations():
    lad("y ~ x", outlying_regressor())
    yield
    assert_right(lad("y ~ x", outlying_regressor(), cov_type="jackknife"))


@case("extreme-quantile", "central")
def move_towards_the_median():
    lad("y ~ x", line(), q=0.99)
    yield
    assert_right(lad("y ~ x", line(), q=0.75))


@case("extreme-quantile", "central jackknife")
def move_and_jackknife():
    lad("y ~ x", outlying_regressor(), q=0.9)
    yield
    assert_right(lad("y ~ x", outlying_regressor(), q=0.6, cov_type="jackknife"))


@case("joint-test-in-tail", "drop")
def compare_the_losses():
    res = lad("y ~ x + z + v + t", line(2000), q=0.9)
    res.wald_test("x = 2, z = 0, v = 0, t = 0", scalar=True)
    yield
    assert res.test("x = 2, z = 0, v = 0, t = 0").pvalue > ALPHA


@case("joint-test-in-tail", "fewer")
def restrict_fewer_in_the_tail():
    lad("y ~ x + z + v + t", line(2000), q=0.9, cov_type="robust").test("x = 2, z = 0, v = 0, t = 0")
    yield
    assert lad("y ~ x + z + v + t", line(2000), q=0.9, cov_type="robust").test("z = 0, v = 0").pvalue > ALPHA


@case("shrunken-residuals")
def jackknife_the_short_panel():
    huber("y ~ x", panel(60, 3), absorb="unit", cov_type="robust")
    yield
    assert_right(huber("y ~ x", panel(60, 3), absorb="unit", cov_type="jackknife"))


@case("small-cutoff")
def raise_the_cutoff():
    huber("y ~ x", line(), k=0.1)
    yield
    assert_right(huber("y ~ x", line(), k=1.345))


@case("incidental-parameters")
def fit_the_median():
    data = panel(200, 4).assign(y=lambda d: 2 * d.x + np.exp(d.x / 2) * d.e)
    lad("y ~ x", data, absorb="unit", q=0.8)
    yield
    assert_right(lad("y ~ x", data, absorb="unit"))


@case("dynamic-panel")
def use_anderson_hsiao():
    data = panel(500, 30)
    shocks = data.e + data.z.groupby(data.unit).transform("first") / 2
    data["y"] = shocks.groupby(data.unit).transform(persistent, 0.5)
    data = data[data.year >= 2024]
    data = data.assign(lag=data.y.groupby(data.unit).shift(1), earlier=data.y.groupby(data.unit).shift(2))
    assert huber("y ~ lag", data, absorb="unit").conf_int(ALPHA).loc["lag", 1] < 0.5
    yield
    changes = data.assign(y=data.y - data.lag, lag=data.lag - data.earlier)
    assert_right(huber("y ~ [lag ~ earlier]", changes, groups="unit", second_stage="moment"), "lag", 0.5)


@case("zero-standard-error")
def dither_for_a_standard_error():
    lad("y ~ x", counts())
    yield
    assert_right(lad("y ~ x", counts(), dither=True), truth=0)


@case("unmeasured-variance")
def merge_the_rare_level():
    huber("y ~ x + g", rare_level()).test(np.eye(4)[1:3])
    yield
    assert huber("y ~ x + g", rare_level().replace("rare", "a")).test("g[T.b] = 0").pvalue > ALPHA


@case("too-little-information", "fewer")
def take_one_at_a_time():
    res = huber("y ~ x + z + v + t", panel(4, 50).assign(t=lambda d: d.year), groups="unit")
    res.test(np.eye(5)[1:])
    yield
    assert res.test("x = 2").pvalue > ALPHA


@case("too-little-information", "dither")
def dither_for_a_test():
    lad("y ~ x", counts(), q=[0.3, 0.5]).test_equal()
    yield
    assert lad("y ~ x", counts(), q=[0.3, 0.5], dither=True).test_equal().pvalue > ALPHA


@case("bounded-df")
def keep_the_data():
    res = huber("y ~ x + z + C(unit)", panel(60))
    stripped = pickle.loads(pickle.dumps(res))
    stripped.remove_data()
    bound = stripped.t_test("x = z")
    yield
    assert res.t_test("x = z").df_denom > bound.df_denom


# Time series


@case("hac-too-short")
def use_cosines():
    huber("y ~ x", series(400, 0.75), cov_type="HAC")
    yield
    assert_right(huber("y ~ x", series(400, 0.75), cov_type="EWC"))


@case("brief-regressor", "jackknife")
def jackknife_the_event():
    data = line(300).assign(event=lambda d: 1.0 * (d.t // 10 == 7))
    huber("y ~ x + event", data, cov_type="EWC")
    yield
    assert_right(huber("y ~ x + event", data, cov_type="jackknife"), "event", 0)


@case("brief-regressor", "dynamics")
def model_the_dynamics():
    data = series(300, 0.6).assign(event=lambda d: 1.0 * (d.t // 10 == 7))
    huber("y ~ x + event", data, cov_type="EWC")
    yield
    res = huber("y ~ x + event + y.shift(1) + x.shift(1)", data, cov_type="jackknife")
    assert res.diagnostics().pvalue.iloc[:2].min() > ALPHA
    assert_right(res, "event", 0)


@case("persistent-series")
def difference_the_series():
    huber("y ~ x", series(120, 0.97), cov_type="EWC")
    yield
    assert_right(huber("y.diff() ~ x.diff()", series(120, 0.97), cov_type="EWC"), "x.diff()")
    assert_right(huber("y ~ x + y.shift(1) + x.shift(1)", series(120, 0.97), cov_type="EWC"))


@case("lagged-response")
def split_the_autoregression():
    data = line(80).assign(y=lambda d: persistent(d.e, 0.8))
    sign("y ~ y.shift(1)", data)
    yield
    assert_right(split("y ~ 1", data, ar=1), "ar.L1", 0.8)


# Predictions


@case("quantiles-cross")
def predict_within_the_data():
    res = lad("y ~ x", fan(), q=[0.25, 0.75])
    res.predict({"x": [-5]})
    yield
    assert_allclose(res.predict({"x": [1]}).iloc[0], 3 + special.ndtri([0.25, 0.75]), atol=0.3)


@case("outer-quantiles-cross")
def predict_intervals_within_the_data():
    res = lad("y ~ x", fan())
    res.get_prediction({"x": [-5]}).conf_int(obs=True)
    yield
    assert share_covered(res.get_prediction(), fan().y, 0.05) == pytest.approx(0.95, abs=0.02)


@case("few-for-outer-quantiles", "alpha")
def raise_alpha_for_the_quantiles():
    prediction = lad("y ~ x", line(50)).get_prediction()
    prediction.conf_int(obs=True)
    fields = yield
    least = fields["least"]
    assert share_covered(prediction, line(50).y, least) >= 1 - least


@case("few-for-outer-quantiles", "fewer")
def fit_fewer_coefficients():
    data = panel(20, 5)
    lad("y ~ x + z + C(t % 50)", data, n_draws=99).get_prediction().conf_int(obs=True)
    yield
    assert share_covered(lad("y ~ x", data).get_prediction(), data.y, 0.05) >= 0.95


@case("few-for-prediction")
def raise_alpha_for_the_residuals():
    prediction = huber("y ~ x", line(30)).get_prediction()
    prediction.conf_int(obs=True)
    fields = yield
    least = fields["least"]
    assert share_covered(prediction, line(30).y, least) >= 1 - least


@case("heteroskedastic-prediction")
def predict_by_quantiles():
    noisy = fan(2000).query("x > 2.5")
    assert share_covered(huber("y ~ x", fan(2000)).get_prediction(noisy), noisy.y, 0.1) < 0.8
    yield
    assert share_covered(lad("y ~ x", fan(2000)).get_prediction(noisy), noisy.y, 0.1) == pytest.approx(0.9, abs=0.04)


# Instruments


@case("weak-instruments")
def use_anderson_rubin():
    res = huber("y ~ [x ~ z]", instrumented(200, strength=0.05))
    yield
    assert res.anderson_rubin(2).pvalue > ALPHA
    assert res.anderson_rubin_set(ALPHA).contains(2)


@case("binary-endogenous")
def use_moments_for_a_treatment():
    data = instrumented(400, shape=lambda values: 1.0 * (values > 0))
    huber("y ~ [x ~ z]", data)
    yield
    assert_right(huber("y ~ [x ~ z]", data, second_stage="moment"))


def report_the_set(data, q=0.5):
    res = lad("y ~ [x ~ z]", data, q=q)
    yield
    assert res.anderson_rubin_set(ALPHA).contains(2)


def irrelevant_with(found):
    """The first of a series of instruments that have no effect, for which the fit's roots are so."""
    rng = np.random.default_rng(1)  # the seed of the data would make z a copy of x
    for _ in range(100):
        data = instrumented(200, 0).assign(z=rng.standard_normal(200))
        with recorded() as warnings:
            rr.LADAnova.from_formula("y ~ [x ~ z]", data).fit(0.3)
        if found in codes(warnings):
            yield from report_the_set(data, 0.3)
            return


def few_treated_clusters():
    data = line(600).assign(unit=lambda d: d.t // 20, z=lambda d: 1.0 * (d.unit < 3), x=lambda d: 5 * d.z + d.v)
    res = lad("y ~ [x ~ z]", data.assign(y=2 * data.x + data.e), groups="unit")
    yield
    assert res.anderson_rubin_set(ALPHA).contains(2)


CASES.append(pytest.param("weak-for-quantile", "", lambda: report_the_set(instrumented(500, 0.05)), id="weak-quantile"))
CASES.append(pytest.param("unbounded-set", "", few_treated_clusters, id="unbounded-set"))
CASES.extend(pytest.param(code, "", partial(irrelevant_with, code), id=code) for code in ("no-root", "several-roots"))


@case("instrumented-search")
def raise_the_tiles_with_instruments():
    data = instrumented(60)
    sign("y ~ [x ~ z]", data, max_tiles=5)
    yield
    assert sign("y ~ [x ~ z]", data).conf_set().bounds.certified.all()


@case("median-by-wald")
def use_anderson_and_rubin():
    data = instrumented(400).assign(unit=lambda d: d.t // 10)
    res = huber("y ~ [x ~ z]", data, absorb="unit", method="lad", second_stage="moment")
    yield
    assert res.anderson_rubin(2).pvalue > ALPHA > res.anderson_rubin(3).pvalue


@case("plug-in-bias")
def use_moments_for_a_skewed_regressor():
    data = instrumented(5000, shape=np.exp)
    assert huber("y ~ [x ~ z]", data).test("x = 2").pvalue < ALPHA
    yield
    assert_right(huber("y ~ [x ~ z]", data, second_stage="moment"))


@case("unmeasured-effect")
def predict_nearer_the_median_or_for_larger_groups():
    data = panel(units=80, periods=21).assign(half=lambda d: d.unit // 40)
    assert np.isnan(lad("y ~ x", data, absorb="unit", q=0.95, n_draws=49).get_prediction(data[:1]).se_mean).all()
    yield
    for options in ({"absorb": "unit"}, {"absorb": "half", "groups": "unit", "q": 0.95}):
        lower, upper = np.asarray(lad("y ~ x", data, n_draws=49, **options).get_prediction(data[:1]).conf_int(ALPHA))[0]
        assert -np.inf < lower < 1 + 2 * data.x[0] + special.ndtri(options.get("q", 0.5)) < upper < np.inf


# Rank and sign regression


@case("heteroskedastic")
def leave_the_ranks_to_their_default():
    data = line(400).assign(y=lambda d: 2 * d.x + np.exp(d.x) * d.e)
    before = rank("y ~ x", data, cov_type="slope")
    yield
    res = rank("y ~ x", data)
    assert_right(res)
    assert res.bse["x"] > 1.1 * before.bse["x"]


@case("heteroskedastic")
def leave_the_classical_errors():
    data = line(400).assign(y=lambda d: 2 * d.x + d.x * d.e)
    before = huber("y ~ x", data, method="ls", cov_type="nonrobust")
    fields = yield
    res = huber("y ~ x", data, method="ls")
    assert_right(res)
    assert res.bse["x"] / before.bse["x"] == pytest.approx(fields["ratio"], rel=0.02)


@case("ranks-not-converged")
def leave_ranks_that_do_not_converge():
    data = line(2000).assign(y=lambda d: np.random.default_rng(1).poisson(np.exp(-1 - 0.5 * d.x)))
    rank("y ~ x + z", data)
    yield
    res = lad("y ~ x + z", data, dither=True)
    assert res.conf_int(ALPHA).loc["x", 1] < 0
    assert_right(res, "z", 0)


@case("unsuitable-scores")
def use_wilcoxon_scores():
    rank("y ~ x", line(), scores=lambda u: -u)
    yield
    assert_right(rank("y ~ x", line(), scores="wilcoxon"))


@case("tied-median")
def dither_for_the_intercept():
    data = line(400).assign(y=lambda d: np.round(d.e / 1.2))
    rank("y ~ 1", data, cov_type="slope")
    yield
    assert_right(lad("y ~ 1", data, dither=True), "Intercept", 0)


@case("found-by-search")
def raise_max_tiles():
    searched = sign("y ~ x", line(60), max_tiles=20)
    yield
    res = sign("y ~ x", line(60), max_tiles=10**6)
    assert res.conf_set().bounds.certified.all()
    assert (res.pvalues >= searched.pvalues).all()


@case("empty-set")
def revise_the_model():
    data = line().assign(g=lambda d: d.t % 2, y=lambda d: d.y + d.z.abs() * d.g * 5)
    split("y ~ x", data, subsamples="g")
    yield
    assert_right(split("I(y - 5 * g * z.abs()) ~ x", data, subsamples="g"))


# Split samples


@case("groups-are-subsamples")
def name_the_subsamples():
    before = split("y ~ x", panel(2, 100), groups="unit")
    yield
    assert split("y ~ x", panel(2, 100), subsamples="unit").pvalues.equals(before.pvalues)


@case("dependent-subsamples")
def leave_out_independent():
    data = line().assign(y=lambda d: d.y + d.e.shift(1))
    split("y ~ x", data, ma=1, independent=True)
    yield
    assert_right(split("y ~ x", data, ma=1))


@case("non-gaussian-innovations")
def use_robust_errors():
    data = line().assign(y=lambda d: persistent(2 * d.x + np.exp(d.e), 0.5))
    split("y ~ x", data, ar=1)
    yield
    assert_right(split("y ~ x", data, ar=1, cov_type="robust"), "ar.L1", 0.5)


@case("feedback")
def allow_feedback():
    data = line(400).assign(y=lambda d: persistent(2 * d.z + d.e, 0.7))
    data["x"] = data.z + 0.25 * data.y.shift(1)  # so y = 0.2 y.shift(1) + 2 x + e
    split("y ~ x", data, ar=1)
    yield
    assert_right(huber("y ~ x + y.shift(1)", data), "y.shift(1)", 0.2)


@case("longer-memory")
def raise_the_order():
    data = line(400).assign(y=lambda d: 2 * d.x + d.e.rolling(4).sum())
    split("y ~ x", data, ma=1)
    yield
    assert_right(split("y ~ x", data, ma=3))


@case("incoherent-estimates")
def centre_the_regressors():
    data = panel(30, 3).assign(x=lambda d: d.x + 1000, z=lambda d: d.z + 1000)
    split("y ~ x + z", data, subsamples="year")
    yield
    assert split("y ~ center(x) + center(z)", data, subsamples="year").resid.abs().median() < 1


@case("heterogeneous-studies")
def pool_those_that_agree():
    rr.combine_estimates([2.05, 1.95, 3.0], [0.1, 0.1, 0.1])
    yield
    res = rr.combine_estimates([2.05, 1.95], [0.1, 0.1])
    lower, upper = np.ravel(res.conf_int())
    assert lower < 2 < upper


# Indirect inference


@case("estimate-on-bound")
def widen_the_bounds():
    def simulate(params, nobs, rng):
        return params[0] + params[1] * rng.standard_normal(nobs)

    model = IndirectInference(2 + line().e, simulate, lambda sample: [sample.mean(), sample.std()])
    model.fit({"mean": 0, "sd": 1}, bounds={"mean": (None, 1)}, n_paths=10, rng=0)
    yield
    assert_right(model.fit({"mean": 0, "sd": 1}, bounds={"mean": (None, 5)}, n_paths=10, rng=0), "mean")


@case("excess-variance")
def use_the_variance_of_the_data():
    returns = 0.01 * np.random.default_rng(0).laplace(size=2000) * np.exp(line(2000).z / 2)
    model = IndirectInference.from_diffusion(100 * np.cumprod(1 + returns), "gbm", 1)
    before = model.fit(n_paths=20, rng=0)
    fields = yield
    res = model.fit(n_paths=20, rng=0, cov_type="HAC")
    assert_right(res, "sigma", 0.01 * np.sqrt(2 * np.exp(0.5)))
    assert max(res.bse / before.bse) == pytest.approx(fields["ratio"])


@case("slow-reversion")
def lengthen_the_span():
    rates = pd.Series(persistent(line(2000).e, 0.96))
    IndirectInference.from_diffusion(rates[:150], "ou", 1).fit(n_paths=20, rng=0)
    yield
    assert_right(IndirectInference.from_diffusion(rates, "ou", 1).fit(n_paths=20, rng=0), "kappa", -np.log(0.96))


@pytest.mark.parametrize(("code", "advice", "steps"), CASES)
def test_the_advice_works(code, advice, steps):
    running = steps()
    with recorded() as before:
        next(running)
    raised = {(each.code, each.fields.get("advice", "")): each.fields for each in before}
    assert (code, advice) in list(raised)

    with recorded() as after, pytest.raises(StopIteration):
        running.send(raised[code, advice])
    assert codes(after) == []


def test_every_piece_of_advice_has_a_case():
    given = {
        (code, advice)
        for code, kind in CATALOGUE.items()
        for advice in ([""] if isinstance(kind.advice, str) else kind.advice)
    }
    assert {each.values[:2] for each in CASES} == given
