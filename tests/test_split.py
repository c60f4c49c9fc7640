import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import small
from numpy.testing import assert_allclose
from scipy import optimize, signal, stats
from warned import codes, ignore, recorded, warns

import robustreg as rr
from robustreg.inference.interface import Restriction

quiet = pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")
Split = rr.SplitSampleInference


def series(n=60, seed=0, lags=(), errors=False, slope=1.0):
    rng = np.random.default_rng(seed)
    x, t, noise = rng.standard_normal(n), np.arange(n) * 1.0, rng.standard_normal(n)
    mean, a = 1 + slope * x, np.r_[1, -np.array(lags)]
    y = mean + signal.lfilter([1], a, noise) if errors else signal.lfilter([1], a, mean + noise)
    return pd.DataFrame({"y": y, "x": x, "t": t, "g": np.array(list("abc"))[np.arange(n) * 3 // n]})


def test_table_iv_of_the_thesis():
    params = np.array([127.6836, 125.4406])
    res = rr.combine_estimates(params, params / [4.1892, 3.5076], df=[43, 42])
    assert res.params[0] == pytest.approx(126.6516, abs=1e-4)
    for fit in res.subsamples:
        pvalue = 2 * stats.t.sf(abs(fit.params.iloc[0] - res.params[0]) / fit.bse.iloc[0], fit.df_resid)
        assert pvalue == pytest.approx(0.973146, abs=2e-6)
    assert res.pvalues[0] == pytest.approx(2 * 0.00014, abs=1e-5)


@ignore("heterogeneous-studies")
def test_the_boxes_of_the_thesis():
    res = rr.combine_estimates([[0.052, 0.018], [0.068, 0.006]], [[0.015, 0.020], [0.019, 0.015]], df=141)
    assert_allclose(res.conf_int(0.05 / 2), [[0.0199, 0.0900], [-0.0320, 0.0440]], atol=6e-5)
    assert res.test_equal(region="box").pvalue == 1
    with pytest.raises(ValueError, match="region='box'"):
        res.test_equal()
    apart = rr.combine_estimates([[0, 0], [0.1, 9]], [[1, 1], [1, 2]], df=20)
    assert apart.test_equal(region="box").pvalue == pytest.approx(4 * 2 * stats.t.sf(3, 20))


@pytest.mark.parametrize("split", [{"ma": 0}, {"ma": 2}, {"subsamples": "g"}], ids=str)
def test_subsample_tests_equal_statsmodels(split):
    data = series().assign(y=lambda d: d.y.mask(d.t.isin([7, 30])))
    parts = data.groupby(data.g if "subsamples" in split else data.t % (split["ma"] + 1))
    fits, model = (
        [smf.ols("y ~ x + t", part).fit() for _, part in parts],
        Split.from_formula("y ~ x + t", data, **split),
    )
    res, m = model.fit(), len(fits)
    for ours, theirs in zip(res.subsamples, fits):
        assert_allclose(ours.bse, theirs.bse)
    shares = np.arange(1, m + 1) / np.arange(1, m + 1).sum()
    for hypothesis in ("x = 0.6", "x = 0.7, t = 0.01"):
        pvalues = np.array([float(fit.f_test(hypothesis).pvalue) for fit in fits])
        assert res.test(hypothesis).pvalue == pytest.approx(min(1, m * pvalues.min()))
        assert model.fit(shares=shares).test(hypothesis).pvalue == pytest.approx(min(1, (pvalues / shares).min()))
        if "subsamples" in split:
            assert model.fit(independent=True).test(hypothesis).pvalue == pytest.approx(1 - (1 - pvalues.min()) ** m)
    grid = res.params["x"] + np.linspace(-0.1, 0.1, 201)
    least = np.min([stats.t.sf(np.abs(fit.params["x"] - grid) / fit.bse["x"], fit.df_resid) for fit in fits], axis=0)
    assert least.argmax() == 100


@pytest.mark.parametrize("count", [2, 3, 4, 5])
@pytest.mark.parametrize("seed", range(3))
def test_ellipsoids_equal_a_direct_minimisation(count, seed):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(count), rng.integers(8, 30, count))
    x = rng.standard_normal(len(g)) * (1 + g) + g
    data = pd.DataFrame({"g": g, "x": x, "y": (1 + g % 2) * rng.standard_normal(len(g)) + 1.5 * g + 0.4 * x * (g % 2)})
    fits, shares = [smf.ols("y ~ x", part).fit() for _, part in data.groupby("g")], rng.dirichlet(np.full(count, 5))
    parts = [(fit.params.to_numpy(), np.linalg.inv(fit.cov_params()) / 2, fit.df_resid) for fit in fits]

    def loss(b):
        return -min(np.log(stats.f.sf((b - c) @ w @ (b - c), 2, df) / s) for (c, w, df), s in zip(parts, shares))

    best = np.mean([c for c, _, _ in parts], axis=0)
    for _ in range(3):
        best = optimize.minimize(loss, best, method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-9}).x
    ours = Split.from_formula("y ~ x", data, subsamples="g").fit(shares=shares).test_equal()
    assert ours.pvalue == pytest.approx(min(1, np.exp(-loss(best))), rel=1e-5)


def test_equations():
    data = series().assign(w=lambda d: (3 * d.x + np.random.default_rng(1).standard_normal(60)).mask(d.t > 40))
    res = Split.from_equations({"first": "y ~ x + t", "second": "w ~ 0 + I(2 * x)"}, data).fit()
    first, second = smf.ols("y ~ x + t", data).fit(), smf.ols("w ~ 0 + I(2 * x)", data).fit()
    assert_allclose(res.conf_int().loc["t"], first.conf_int().loc["t"])
    assert_allclose(res.resid["second"], second.resid)
    assert res.subsamples["second"].nobs == 41 and res.nobs == 101
    alpha = res.test_equal({"first": "x + t", "second": "I(2 * x)"}).pvalue
    assert first.t_test("x + t").conf_int(alpha / 2)[0, 1] == pytest.approx(second.conf_int(alpha / 2).iloc[0, 0])
    with pytest.raises(ValueError, match="test_equal"):
        res.test("x = I(2 * x)")
    apart = Split.from_equations({"a": "y ~ x", "b": "w ~ x"}, {"a": data, "b": data[:30]}).fit()
    with warns("empty-set"):
        assert apart.conf_set("x") == [] and apart.conf_int().loc["x"].isna().all()
    apart.remove_data()
    assert "[empty-set]" in str(pickle.loads(pickle.dumps(apart)).summary()) and apart.test_equal("x").pvalue < 0.01


def two_sided_f(data, lags, errors, columns, fixed=None):
    """The note's F tests, written out with least squares on every subsample."""
    p, y, x = len(lags), data.y.to_numpy(), np.c_[np.ones(len(data)), data[columns]]
    a = np.r_[1, -np.array(lags)]
    c, pvalues = np.correlate(a, a, "full")[p:] / (a @ a), []
    for start in range(p, 2 * p + 1):
        t = np.arange(start, len(y) - p, p + 1)
        t = t[np.isfinite([y[t + k] for k in range(-p, p + 1)]).all(axis=0)]
        sums = [y[t - k] + y[t + k] for k in range(1, p + 1)]
        blocks = [x[t], *(x[t + k] + errors * x[t - k] for k in range(1, p + 1))]
        left, mean = y[t] + c[1:] @ sums, np.tensordot(c if errors else a / (a @ a), blocks, 1)
        if fixed:
            left, mean = left - fixed[1] * mean[:, fixed[0]], np.delete(mean, fixed[0], 1)
        fits = [np.linalg.svd(design, full_matrices=False) for design in (mean, np.column_stack(blocks + sums))]
        small_, large = (u[:, s > 1e-9] for u, s, _ in fits)
        rss = [np.sum((left - u @ (u.T @ left)) ** 2) for u in (small_, large)]
        df = large.shape[1] - small_.shape[1], len(t) - large.shape[1]
        pvalues.append(stats.f.sf((rss[0] - rss[1]) / df[0] / (rss[1] / df[1]), *df))
    return min(1, (p + 1) * min(pvalues))


@pytest.mark.parametrize("errors", [False, True])
@pytest.mark.parametrize("lags", [(0.5,), (1.0,), (-1.0,), (1.05,), (0.4, 0.2), (1.5, -0.5), (0.2, 0.1, 0.3)], ids=str)
def test_autoregressive_tests_equal_the_written_out_f(lags, errors):
    data = series(90, 1, lags, errors).assign(y=lambda d: d.y.mask(d.t == 40))
    res = Split.from_formula("y ~ x + t", data, **{"ar_errors" if errors else "ar": len(lags)}).fit()
    hypothesis = ", ".join(f"ar.L{k + 1} = {value}" for k, value in enumerate(lags))
    assert res.test(hypothesis).pvalue == pytest.approx(two_sided_f(data, lags, errors, ["x", "t"]), rel=1e-6)
    assert res.test(hypothesis + ", x = 0.7").pvalue == pytest.approx(
        two_sided_f(data, lags, errors, ["x", "t"], (1, 0.7)), rel=1e-6
    )
    assert "search" not in res.test(hypothesis).method


@pytest.mark.slow
def test_projections_reach_the_best_point_of_a_grid():
    data = series(80, 2, (0.6,))
    res = Split.from_formula("y ~ x", data, ar=1).fit()
    best = max(two_sided_f(data, [lag], False, ["x"], (0, 0.4)) for lag in np.linspace(0.3, 1.3, 1000))
    assert best <= res.test("Intercept = 0.4").pvalue <= 1.02 * best and "search" in res.test("Intercept = 0.4").method
    data = series(120, 3, (0.6, 0.3))
    best = max(two_sided_f(data, [lag, 1 - lag], False, ["x"]) for lag in np.linspace(0.3, 1.1, 200))
    assert best <= Split.from_formula("y ~ x", data, ar=2).fit().test_unit_root().pvalue <= 1.02 * best


def test_slopes_and_order_come_from_the_free_regression():
    res = Split.from_formula("y ~ x", series(150, 0, (0.5, 0.2)), ar=2).fit(slope_test="ratio")
    hypotheses = {res.test("x = 2").pvalue: "x[t+2] + 2 * y[t+-2]", res.test_order(1).pvalue: "x[t+2], y[t+-2]"}
    for pvalue, text in hypotheses.items():
        matrix = Restriction.parse(text, list(res.subsamples[0].params.index)).matrix
        assert pvalue == pytest.approx(min(1, 3 * min(float(fit.f_test(matrix).pvalue) for fit in res.subsamples)))


MODES = {
    "ma": ("y ~ x", (), {"ma": 1}, {"shares": [1, 3]}),
    "groups": ("y ~ x", (), {"subsamples": "g"}, {"independent": True}),
    "sign": ("y ~ x", (), {"ma": 1}, {"base": "sign", "rng": 0}),
    "sign with ties": ("I(y.round()) ~ I(x.round())", (), {"ma": 1}, {"base": "sign", "rng": 0}),
    "ar": ("y ~ x + t", (0.6,), {"ar": 1}, {}),
    "ar by ratio": ("y ~ x + t", (0.6,), {"ar": 1}, {"slope_test": "ratio"}),
    "ar, robust": ("y ~ x + t", (0.6,), {"ar": 1}, {"cov_type": "robust"}),
    "ar without regressors": ("y ~ 1", (0.3,), {"ar": 1}, {}),
    "unit root": ("y ~ x", (1.0,), {"ar": 1}, {}),
    "stationary": ("y ~ x", (0.8,), {"ar_errors": 1}, {"stationary": True}),
    "ar errors": ("y ~ x + t", (0.5,), {"ar_errors": 1}, {}),
    "ar(2)": ("y ~ x", (0.5, 0.2), {"ar": 2}, {}),
}


@quiet
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("seed", range(3))
def test_a_value_is_in_the_set_exactly_when_the_test_accepts_it(mode, seed):
    formula, lags, split, options = MODES[mode]
    res = Split.from_formula(formula, series(90, seed, lags, "ar_errors" in split), **split).fit(**options)
    rng = np.random.default_rng(seed)
    for j, (name, estimate) in enumerate(res.params.items()):
        found = res.conf_set(name, 0.1)
        ends = np.ravel(found)[np.isfinite(np.ravel(found))]
        spread = np.median(np.abs(ends - estimate)) if len(ends) else 1
        inner = (ends[1:] + ends[:-1])[np.diff(ends) > 1e-9] / 2
        for value in np.r_[estimate + spread * rng.standard_cauchy(12), ends * 1.001, ends * 0.999, inner, 0, 1, -1]:
            accepted = res.test((np.eye(len(res.params))[j], value)).pvalue > 0.1
            assert found.contains(value) == accepted, (name, value, found)


def test_a_pvalue_equal_to_the_level_rejects_in_both_test_and_set():
    res = Split.from_formula("y ~ 1", series(300), ma=2).fit(base="sign", n_draws=99, rng=0)
    for value in np.linspace(0.5, 1.5, 101):
        pvalue = res.test(([1], value)).pvalue
        assert pvalue == round(pvalue, 2)
        assert pvalue == 1 or not res.conf_set("Intercept", pvalue).contains(value)


def test_without_regressors_a_lag_and_its_inverse_are_both_accepted():
    model = Split.from_formula("y ~ 1", series(2000, 0, (0.5,), slope=0), ar=1)
    res, (near, far) = model.fit(), model.fit().conf_set("ar.L1")
    assert_allclose(far, 1 / np.array(near[::-1]))
    assert near[0] < res.params["ar.L1"] < near[1] and "union of intervals" in str(res.summary())
    assert_allclose(model.fit(stationary=True).conf_set("ar.L1"), [near])
    assert res.test_unit_root().pvalue < 0.001 and model.fit(stationary=True).test("ar.L1 = 2").pvalue == 0
    assert len(res.plot().axes[0].lines) == 4


def test_rows_of_an_autoregression():
    data = series(80, 0, (0.5,)).assign(y=lambda d: d.y.mask(d.t == 9))
    res = Split.from_formula("y ~ x", data, ar=1).fit()
    new = data.assign(**{"ar.L1": data.y.shift()}).drop(index=9)
    assert_allclose(res.fittedvalues, res.params @ [np.ones(79), new.x, new["ar.L1"]])
    assert_allclose(res.predict(new), res.fittedvalues)
    with pytest.raises(ValueError, match=r"ar\.L1"):
        res.predict(data)
    text = str(res.summary())
    assert pickle.loads(pickle.dumps(res)).test_unit_root() == res.test_unit_root()
    res.remove_data()
    assert str(pickle.loads(pickle.dumps(res)).summary()) == text


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_move_an_autoregression(unit):
    data = series(80, 0, (0.6,))
    res, other = (Split.from_formula("y ~ x + t", data.assign(y=data.y * k), ar=1).fit() for k in (1, unit))
    assert_allclose(other.pvalues, res.pvalues, rtol=1e-5)
    assert_allclose(other.conf_int().T / [unit, unit, unit, 1], res.conf_int().T, rtol=1e-5)


@quiet
@pytest.mark.slow
def test_size_with_a_unit_root():
    fits = (Split.from_formula("y ~ x + t", series(48, seed, (1.0,)), ar=1).fit() for seed in range(300))
    assert np.mean([res.test_unit_root().pvalue <= 0.2 for res in fits]) == pytest.approx(0.18, abs=0.07)


def test_an_exact_line():
    with pytest.warns(rr.ExactFitWarning):
        res = Split.from_formula("y ~ x", small().assign(y=lambda d: (3 + 2 * d.x).mask(d.x == 5, 500)), ma=1).fit()
    assert_allclose(res.params, [3, 2])


def test_bad_splits_are_explained():
    data = series().assign(odd=lambda d: d.t % 2)
    refused = {
        "exactly one": ("y ~ x", data, {"ma": 1, "ar": 1}),
        "ma must be": ("y ~ x", data, {"ma": -1}),
        "odd is constant": ("y ~ odd", data, {"ma": 1}),
        "too short": ("y ~ x", data, {"ma": 29}),
        "subsample . is too short": ("y ~ x", data[:14], {"ar": 2}),
        "time order": ("y ~ x", data.set_axis(pd.date_range("2000", periods=60)[::-1]), {"ma": 1}),
        "leave lags": ("y ~ y.shift(1) + y.shift(-1)", data, {"ar": 1}),
    }
    for message, (formula, frame, split) in refused.items():
        with pytest.raises(ValueError, match=message):
            Split.from_formula(formula, frame, **split).fit()
    for options in ({"shares": [1]}, {"shares": [1, 0]}, {"base": "lad"}, {"stationary": True}):
        with pytest.raises(ValueError, match=next(iter(options))):
            Split.from_formula("y ~ x", data, ma=1).fit(**options)
    for name, arguments in {"bse": ([1, 2], [1, 0]), "shape": ([1, 2], [1]), "df": ([1, 2], [1, 1], 0)}.items():
        with pytest.raises(ValueError, match=name):
            rr.combine_estimates(*arguments)


def test_sign_subsamples_and_their_equality():
    data = series(36)
    res = Split.from_formula("y ~ x", data, ma=1).fit(base="sign")
    parts = [rr.SignRegression.from_formula("y ~ x", data[k::2]).fit() for k in (0, 1)]
    assert res.test("x = 0.2").pvalue == pytest.approx(2 * min(part.test("x = 0.2").pvalue for part in parts))
    data.loc[::2, "y"] += 2
    alpha = Split.from_formula("y ~ 1", data, ma=1).fit(base="sign").test_equal().pvalue
    high, low = (rr.SignRegression.from_formula("y ~ 1", data[k::2]).fit() for k in (0, 1))
    for level, apart in ((alpha, True), (0.99 * alpha, False)):
        assert (high.conf_int(level / 2).iloc[0, 0] > low.conf_int(level / 2).iloc[0, 1]) == apart


@pytest.mark.parametrize("keyword", ["ma", "ar", "ar_errors"])
def test_a_model_knows_its_order_and_names_before_it_is_fitted(keyword):
    model = Split.from_formula("y ~ x", series(), **{keyword: 2})
    orders = {name: getattr(model, name) for name in ("ma", "ar", "ar_errors")}
    assert orders == dict.fromkeys(orders) | {keyword: 2}

    lags = [] if keyword == "ma" else ["ar.L1", "ar.L2"]
    assert model.exog_names == ["Intercept", "x", *lags]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [("y ~ x", 1), ("y ~ 0 + x", 0), ("y ~ 0 + C(g)", 1), ("y ~ 0 + nearly_one", 0)],
)
def test_a_constant_is_counted_only_if_every_row_has_it(formula, expected):
    data = series(3000).assign(nearly_one=lambda d: 1.0 + (d.t == 1))
    res = Split.from_formula(formula, data, ma=1).fit()
    assert res.k_constant == res.model.k_constant == expected


@ignore("heterogeneous-studies")
def test_an_empty_set_is_warned_of_once_and_noted_only_at_its_level():
    res = rr.combine_estimates([0.0, 0.5], [0.1, 0.1])
    before = str(res.summary(alpha=0.01))
    with warns("empty-set") as caught:
        res.conf_int()
        text = str(res.summary())
    assert len(caught) == 1
    assert text.count("[empty-set]") == 1
    assert str(res.summary(alpha=0.01)) == before
    assert "[empty-set]" not in before


def test_dependence_beyond_the_order_is_warned_of():
    def is_warned(seed, memory):
        shocks = np.random.default_rng(seed).standard_t(3, 300)
        with recorded() as found:
            rr.SplitSampleInference(np.convolve(shocks, np.ones(memory))[150:300], np.ones(150), ma=1).fit()
        return "longer-memory" in codes(found)

    assert sum(is_warned(seed, memory=2) for seed in range(200)) <= 4
    assert all(is_warned(seed, memory=12) for seed in range(20))


def test_the_diagnostics_of_autoregressive_errors_see_the_innovations():
    shocks = np.random.default_rng(0).normal(size=400)
    y = np.convolve(shocks, 0.8 ** np.arange(60))[100:400]
    res = rr.SplitSampleInference(y, np.ones(300), ar_errors=1).fit()
    assert np.corrcoef(res.resid[1:], res.resid[:-1])[0, 1] > 0.6
    assert res.diagnostics()["pvalue"].iloc[:2].min() > 0.05
