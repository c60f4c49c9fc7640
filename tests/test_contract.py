"""What every model promises of its results."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from cases import assert_same_fit, every_case, every_model, medium
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.iolib.summary2 import summary_col
from warned import ignore

import robustreg as rr

# The shared data have heavy tails, of which the exact tests of an autoregression rightly warn.
pytestmark = ignore("non-gaussian-innovations")

NAMES = ["Intercept", "g[T.b]", "x"]


def design_arrays():
    """The response and the design of the default formula."""
    data = medium()
    return data.y.to_numpy(copy=True), np.c_[np.ones(60), data.g == "b", data.x]


@every_case()
def test_members_are_labelled_and_consistent(case):
    data = medium().set_axis([f"r{i}" for i in range(60)])
    res = case.fit(data=data)
    assert isinstance(res, LikelihoodModelResults) and isinstance(res.model, Model)
    for member in (res.params, res.bse, res.tvalues, res.pvalues, res.conf_int()):
        assert list(member.index) == [*NAMES, *case.lags] == res.model.exog_names
    assert (res.nobs, res.df_resid, res.model.endog_names) == (60, 57 - len(case.lags), "y")
    assert "y" in str(summary_col([res]))


@every_model()
def test_fitted_values_and_residuals_are_labelled_and_consistent(case):
    data = medium().set_axis([f"r{i}" for i in range(60)])
    res = case.fit(data=data)
    assert res.df_model == 2 + len(case.lags)
    pd.testing.assert_series_equal(res.fittedvalues + res.resid, data.y, check_names=False)
    pd.testing.assert_series_equal(res.predict(data), res.fittedvalues)
    pd.testing.assert_series_equal(res.predict(), res.fittedvalues)


@every_case(lambda case: not case.regression)
def test_without_a_regression_there_is_nothing_to_predict(case):
    res = case.fit()
    assert res.resid is None and res.fittedvalues is None
    for call in (res.predict, res.get_prediction):
        with pytest.raises(ValueError, match="no regression function"):
            call()


@every_case()
def test_each_case_has_the_instruments_that_it_claims(case):
    for res in (case.fit(), case.fit("y ~ v"), case.arrays(*design_arrays())):
        assert (getattr(res.model, "instrument", None) is not None) == case.instrumented
        if case.instrumented:
            assert list(res.first_stage) == res.model.exog_names[-1:]


@every_case()
def test_arrays_in_arrays_out(case):
    plain = case.arrays(*design_arrays())
    assert_same_fit(plain, case.fit())
    for member in (plain.params, plain.pvalues, plain.conf_int()):
        assert type(member) is np.ndarray


@every_model()
def test_predictions_from_arrays_and_frames(case):
    res = case.fit()
    plain = case.arrays(res.model.endog, res.model.exog)
    for member in (plain.resid, plain.predict(res.model.exog[:2])):
        assert type(member) is np.ndarray
    assert plain.model.exog_names == ["const", "x1", "x2", *case.lags]
    frame = pd.DataFrame(res.model.exog, columns=NAMES)
    assert_allclose(case.arrays(pd.Series(res.model.endog), frame).predict(frame[NAMES[::-1]]), res.fittedvalues)


@every_case()
@ignore("empty-set")
def test_pvalues_agree_with_intervals(case):
    res = case.fit("y ~ g + v")
    for name, pvalue in res.pvalues.items():
        for alpha in (0.01, 0.05, 0.3, 0.7, 0.999 * pvalue, 1.001 * pvalue):
            if 1e-9 < alpha < 1:
                lower, upper = res.conf_int(alpha).loc[name]
                assert (lower <= 0 <= upper) == (pvalue > alpha)


@every_case()
def test_a_hypothesis_can_be_written_many_ways(case):
    res = case.fit()
    test = res.test("x = 0.05, g[T.b] = Intercept")
    assert isinstance(test, rr.HypothesisTest) and test.df == 2 and 0 < test.pvalue <= 1
    assert test.null == "x = 0.05, -Intercept + g[T.b] = 0"
    assert any(word in test.method.lower() for word in ("exact", "monte carlo", "asymptotic"))
    rows = np.c_[[[0, 0, 20], [1, -1, 0], [1, -1, 20]], np.zeros((3, len(case.lags)))]
    for same in ((rows[:2], [1, 0]), (rows, [1, 0, 1]), ["g[T.b] - Intercept", "x / 5 = 0.01"]):
        assert (res.test(same).df, res.test(same).pvalue) == (2, pytest.approx(test.pvalue))
    for bad, message in (("w = 0", "coefficients are"), ("x = 0, x = 1", "contradict"), ([1, 0], "column for each")):
        with pytest.raises(ValueError, match=message):
            res.test(bad)


@every_case(lambda case: case.covariance)
def test_wald_tests_follow_the_covariance(case):
    res = case.fit()
    cov, coef = res.cov_params(), res.params
    assert_allclose(np.sqrt(np.diag(cov)), res.bse)
    assert_allclose(res.t_test(np.eye(3)).tvalue, coef / res.bse)
    chi2 = coef.iloc[1:] @ np.linalg.solve(cov.iloc[1:, 1:], coef.iloc[1:])
    joint, as_f = res.wald_test("g[T.b] = 0, x = 0"), res.f_test("g[T.b] = 0, x = 0")
    assert joint.statistic == pytest.approx(chi2)
    if res.use_t:
        assert joint.pvalue == as_f.pvalue == pytest.approx(stats.f.sf(as_f.fvalue, 2, as_f.df_denom))
        assert joint.pvalue > stats.chi2.sf(chi2, 2)
    else:
        assert joint.pvalue == pytest.approx(stats.chi2.sf(chi2, 2))
        assert as_f.pvalue == pytest.approx(stats.f.sf(chi2 / 2, 2, 57))
    assert_allclose(res.wald_test_terms().table["statistic"], res.tvalues**2)
    assert res.cov_params(r_matrix=[[0, 1, 1]])[0, 0] == pytest.approx(cov.iloc[1:, 1:].sum().sum())


@every_model(lambda case: case.covariance)
def test_pairwise_wald_tests_follow_the_covariance(case):
    res = case.fit()
    assert res.t_test_pairwise("g").result_frame.loc["b-a", "std err"] == pytest.approx(res.bse["g[T.b]"])


@every_case(lambda case: not case.covariance)
def test_without_a_covariance_wald_tests_point_to_test(case):
    res = case.fit()
    assert res.bse.isna().all() and "std err" not in str(res.summary())
    for call in (res.cov_params, res.wald_test_terms, lambda: res.f_test("x"), lambda: res.t_test("x")):
        with pytest.raises(ValueError, match=r"use test\(\)"):
            call()


@every_model(lambda case: not case.covariance)
def test_without_a_covariance_pairwise_wald_tests_point_to_test(case):
    with pytest.raises(ValueError, match=r"use test\(\)"):
        case.fit().t_test_pairwise("g")


@every_model()
def test_prediction(case):
    data = medium()
    res = case.fit("y ~ center(x) + C(g)", data)
    assert res.predict(data.iloc[[7]]).loc[7] == pytest.approx(res.fittedvalues[7])
    assert res.predict(data.iloc[7]).loc[7] == pytest.approx(res.fittedvalues[7])
    new = pd.DataFrame({"x": [data.x.mean(), np.nan, 3], "g": ["a", "b", None]}, index=list("pqp"))
    frame = res.get_prediction(new).summary_frame(alpha=0.1)
    assert list(frame.index) == list("pqp") and frame["mean"].isna().tolist() == [False, True, True]
    assert_allclose(frame[["mean_ci_lower", "mean_ci_upper"]].iloc[0], res.conf_int(0.1).loc["Intercept"])
    with pytest.raises(ValueError, match="unknown level 'zz'"):
        res.predict({"x": [1], "g": ["zz"]})
    with pytest.raises(ValueError, match="no column 'g'"):
        res.predict({"x": [1]})


@every_case()
def test_summary_reports_and_escapes(case):
    data = medium().replace({"g": {"b": "z<b>&_%$"}})
    data.loc[59, "x"] = np.nan
    res = case.fit(data=data)
    summary = res.summary()
    text = " ".join(summary.as_text().split())
    assert "g[T.z<b>&_%$]" in text and "assume" in text.lower()
    assert ("Rows dropped (missing): 1" in text) == case.regression
    assert ("Seed: 0" in text) == case.draws
    assert "<b>" not in summary.as_html() and "&lt;b&gt;&amp;_%" in summary.as_html()
    assert r"\textless{}b\textgreater{}\&\_\%\$" in summary.as_latex()
    names = [f"name{j}" for j in range(len(res.params))]
    assert list(res.summary2(xname=names).tables[1].index) == names
    assert_allclose(res.summary2(alpha=0.1).tables[1].loc[:, ["[0.05", "0.95]"]], res.conf_int(0.1))


@every_case()
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_no_pvalue(case, unit):
    data = medium()
    res = case.fit(data=data)
    for column, effects in (("y", [unit] * 3), ("x", [1, 1, 1 / unit])):
        factors = effects + [1] * len(case.lags)
        other = case.fit(data=data.assign(**{column: data[column] * unit}))
        assert_allclose(other.params / factors, res.params, rtol=1e-7)
        assert_allclose(other.conf_int().T / factors, res.conf_int().T, rtol=1e-7)
        assert_allclose(other.pvalues, res.pvalues, rtol=1e-6)
        assert other.test("x = 0, g[T.b] = 0").pvalue == pytest.approx(res.test("x = 0, g[T.b] = 0").pvalue, rel=1e-6)


@every_case(lambda case: case.draws)
def test_seeds(case):
    def pvalues(rng):
        res = case.fit_with("y ~ v", rng=rng)
        return res.seed, tuple(res.pvalues), tuple(np.ravel(res.conf_int()))

    state = np.random.get_state()[1].copy()  # noqa: NPY002
    fresh = pvalues(None)
    assert fresh == pvalues(fresh[0]) and fresh[0] != pvalues(None)[0]
    assert pvalues(np.random.default_rng(3)) == pvalues(np.random.default_rng(3))
    assert pvalues(1)[1:] != pvalues(2)[1:]
    assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@every_case(lambda case: case.draws)
@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_workers_do_not_change_results(case, backend):
    def outcome(n_jobs):
        res = case.fit_with("y ~ v", n_jobs=n_jobs, n_draws=15 * case.fit_options["n_draws"])
        return [*res.pvalues, *np.ravel(res.conf_int()), res.test("v = 0.1").pvalue]

    with joblib.parallel_config(backend=backend):
        assert outcome(2) == outcome(1)


@every_case()
def test_results_survive_pickling_and_the_loss_of_their_data(case):
    res = case.fit()
    again = pickle.loads(pickle.dumps(res))
    assert again.test("x = 0.04") == res.test("x = 0.04")
    again.remove_data()
    bare = pickle.loads(pickle.dumps(again))
    assert_same_fit(bare, res)
    assert str(bare.summary()) == str(case.fit().summary())


@every_case()
def test_results_do_not_share_memory_with_the_caller(case):
    data = medium()
    y, x = data.y.to_numpy(copy=True), np.c_[np.ones(60), data.x]
    expected, res = case.arrays(y.copy(), x.copy()), case.arrays(y, x)
    y[:], x[:] = 0, 0
    res.pvalues[:] = 0
    res.conf_int()[:] = 0
    assert_same_fit(res, expected)
    case.fit("y ~ center(x) + g", data).summary()
    pd.testing.assert_frame_equal(data, medium())
