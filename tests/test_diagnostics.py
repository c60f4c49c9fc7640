import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import ALL_CASES, every_model, medium, small
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.sandbox.stats.runs import runstest_1samp
from warned import ignore

import robustreg as rr
from robustreg.diagnostics import residual_tests

# The shared data have heavy tails, of which the exact tests of an autoregression rightly warn.
pytestmark = ignore("non-gaussian-innovations")


@every_model()
@ignore("few-observations", "weak-instruments")  # one regressor is planted far out
def test_every_model_has_diagnostics(case):
    data = medium().set_axis([f"$row_{i}$" for i in range(60)])
    data.loc["$row_7$", "y"], data.loc["$row_9$", "v"] = 100, 15
    res = case.fit("y ~ x + v", data)
    table, influence = res.diagnostics(), res.get_influence()
    assert table.pvalue.between(0, 1).all() and ((table.points_to != "") == (table.pvalue <= 0.05)).all()
    assert "P-values are asymptotic" in str(table) and "<table" in table._repr_html_()
    exogenous = "y ~ z + v" if case.instrumented else "y ~ x + v"
    assert_allclose(influence.leverage, smf.ols(exogenous, data).fit().get_influence().hat_matrix_diag)
    assert influence.flagged.loc["$row_7$", "outlier"] and influence.flagged.loc["$row_9$", "high_leverage"]
    figure = Figure()
    assert res.plot_diagnostics(figure, qq="stable") is figure and len(figure.axes) == 4
    assert r"\$row_7\$" in [text.get_text() for text in figure.axes[3].texts]
    res.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        res.diagnostics()


def test_runs_and_autocorrelation_equal_statsmodels():
    resid, times = np.random.default_rng(0).standard_normal(200) + 0.3, np.arange(200)
    assert_allclose(residual_tests.runs_test(resid, times)[::2], runstest_1samp(resid, 0, correction=False))
    assert_allclose(residual_tests.sign_autocorrelations(resid, times, 5)[0], sm.tsa.acf(np.sign(resid), True, 5)[1:])


def table(y, x):
    return rr.TwoStageHuber(y, np.c_[np.ones(len(x)), x]).fit(method="ls").diagnostics()


@pytest.mark.parametrize("law", ["standard_cauchy", "standard_exponential"])
@pytest.mark.slow
def test_size(law):
    rng = np.random.default_rng(0)
    pvalues = np.array([table(getattr(rng, law)(200), rng.standard_normal(200)).pvalue for _ in range(400)])
    rates = np.mean(pvalues < 0.1, axis=0)[: 4 if law == "standard_cauchy" else 3]
    assert_allclose(rates, 0.1, atol=3 * np.sqrt(0.09 / 400))


def test_each_fault_is_found():
    rng = np.random.default_rng(0)
    x, cauchy = rng.standard_normal(3000), rng.standard_cauchy(3000)
    faults = {
        "runs": signal.lfilter([1], [1, -0.5], cauchy),
        "sign autocorrelation": cauchy + np.roll(cauchy, 4),
        "heteroskedasticity": cauchy * (0.5 + np.abs(x)),
        "symmetry": np.abs(cauchy),
        "tail index": cauchy,
    }
    for name, y in faults.items():
        assert table(y, x).pvalue[name] < 1e-4
    assert table(cauchy, x).statistic["tail index"] == pytest.approx(1, abs=0.25)
    assert table(rng.standard_normal(3000), x).statistic["tail index"] > 4


def test_instruments_lags_and_small_samples():
    data = medium().assign(z=lambda d: (d.x + np.sin(d.x)).mask(d.index == 4, 900))
    assert rr.TwoStageHuber.from_formula("y ~ [x ~ z + v]", data).fit().get_influence().flagged.high_leverage[4]
    res = rr.SplitSampleInference.from_formula("y ~ x", data, ar=1).fit()
    assert list(res.get_influence().leverage.index) == list(range(1, 60)) and len(res.diagnostics()) == 5
    short = rr.LADAnova.from_formula("y ~ 1", small()).fit().diagnostics()
    assert short.points_to[short.pvalue.isna()].str.startswith("Not available").sum() == 2


def test_plots_of_many_rows_keep_the_extremes():
    y = np.random.default_rng(0).standard_cauchy(50_000)
    res = rr.LADAnova(y, np.c_[np.ones(50_000), np.arange(50_000)]).fit()
    drawn = res.plot_diagnostics().axes[0].collections[0].get_offsets()[:, 1]
    assert len(drawn) < 25_000 and drawn.max() == res.get_influence().std_resid.max()


def test_compare():
    data = medium()
    fits = {name: case.fit() for name, case in ALL_CASES.items()}
    fits["<b>&_%$"] = sm.OLS(data.y, sm.add_constant(data[["v", "x"]])).fit()
    fits["arrays"] = sm.QuantReg(data.y.to_numpy(), sm.add_constant(data.x.to_numpy())).fit()
    fits["ar"] = rr.SplitSampleInference.from_formula("y ~ x", data, ar=1).fit()
    comparison = rr.compare(fits, alpha=0.1)
    frame = comparison.as_frame()
    assert list(frame.index) == ["Intercept", "g[T.b]", "x", "ar.L1", "v", "x1"]
    for name in ("sign", "ma", "<b>&_%$"):
        assert_allclose(frame[name].loc["x", ["lower", "upper"]].tolist(), fits[name].conf_int(0.1).loc["x"])
    assert pd.isna(frame["lad"].loc["v", "coef"]) and "(s)" in comparison.as_text()
    assert "<b>" not in comparison.as_html() and r"\&\_\%\$" in comparison.as_latex()
    assert len(comparison.plot().axes) == 6
    with pytest.raises(TypeError, match="not a fitted result"):
        rr.compare({"model": fits["lad"].model})
