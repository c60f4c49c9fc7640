"""The warnings for coefficients that too few rows or clusters inform. Any other warning fails a test."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal
from warned import recorded, warns

import robustreg as rr

MODELS = [rr.LADAnova, rr.TwoStageHuber, rr.RankOneStep]


def rows(n=300, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"y": rng.standard_t(4, n), "x": rng.standard_normal(n), "row": np.arange(n)})


def series(n, root):
    values = signal.lfilter([1], [1, -root], np.random.default_rng(0).standard_normal((n, 2)), axis=0)
    return pd.DataFrame(values, columns=["y", "x"])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("cov_type", [None, "jackknife", "robust", "HAC", "EWC"])
def test_a_friendly_design_is_not_warned_about(model, cov_type):
    assert np.isfinite(model.from_formula("y ~ x", rows()).fit(cov_type=cov_type).pvalues).all()


@pytest.mark.parametrize("model", MODELS)
def test_a_level_in_one_row_or_cluster(model):
    data = rows().assign(firm=lambda d: "firm" + (d.row // 20).astype(str))
    with warns("single-unit", observations=[7], names=["I(row == 7)[T.True]"]):
        model.from_formula("y ~ x + I(row == 7)", data).fit()
    with warns("single-unit", observations=["firm0"], names=["I(row < 20)[T.True]"]):
        res = model.from_formula("y ~ x + I(row < 20)", data, groups="firm").fit()

    for values in (res.bse, res.pvalues, res.conf_int()[0]):
        assert values.isna().tolist() == [False, True, False]
    with warns("unmeasured-variance"):
        assert np.isnan(res.test(np.eye(3)[1:]).pvalue)
    res.remove_data()
    assert "firm0" not in str(res.summary()) and "[single-unit]" in " ".join(res.summary().notes)


@pytest.mark.parametrize("model", MODELS)
def test_unit_dummies_in_their_own_clusters_leave_the_slopes_alone(model):
    data = rows().assign(firm=lambda d: d.row // 20)
    with warns("dummies-within-clusters") as caught:
        res = model.from_formula("y ~ x + C(firm)", data, groups="firm").fit()
    assert len(caught) == 1
    assert res.bse.drop("x").isna().all()
    assert 0.6 < res.bse["x"] / model.from_formula("y ~ x", data).fit().bse["x"] < 1.6


def test_a_level_in_two_rows():
    formula = "y ~ x + I(row < 2)"
    for model, cov_type in ((rr.LADAnova, None), (rr.RankOneStep, "slope")):
        with warns("few-observations", names=["I(row < 2)[T.True]"], effective=pytest.approx(2, abs=0.5)):
            model.from_formula(formula, rows()).fit(cov_type=cov_type)
    with warns("few-observations"):
        rr.TwoStageHuber.from_formula(formula, rows()).fit(cov_type="robust")
    for model in (rr.TwoStageHuber, rr.RankOneStep):
        assert model.from_formula(formula, rows()).fit().t_test([0, 1, 0]).df_denom == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("n", "q", "side"), [(100, 0.99, "above"), (250, 0.01, "below"), (500, 0.999, "above")])
@pytest.mark.parametrize("cov_type", [None, "robust", "jackknife"])
def test_an_extreme_quantile(n, q, side, cov_type):
    with warns("extreme-quantile", names=["Intercept", "x"], side=side, q=q):
        rr.LADAnova.from_formula("y ~ x", rows(n)).fit(q, cov_type=cov_type)


@pytest.mark.parametrize("k", [0.1, 0.01])
def test_a_narrow_cutoff(k):
    with warns("small-cutoff", k=k):
        rr.TwoStageHuber.from_formula("y ~ x", rows(100)).fit(k=k)


@pytest.mark.parametrize("model", MODELS)
def test_a_normal_law_with_few_clusters(model):
    built = model.from_formula("y ~ x", rows(), groups=np.arange(300) % 8)
    assert built.fit().cov_type == "jackknife"
    for cov_type in ("cluster", "bootstrap"):
        with warns("few-clusters", count=8):
            built.fit(cov_type=cov_type)
    with warns("unused-groups"):
        built.fit(cov_type="robust")


@pytest.mark.parametrize("model", MODELS)
def test_persistent_series(model):
    with warns("hac-too-short"):
        model.from_formula("y ~ x", series(400, 0.75)).fit(cov_type="HAC")
    assert model.from_formula("y ~ x", series(400, 0.75)).fit(cov_type="EWC").t_test("x").df_denom < 20
    with warns("persistent-series"):
        model.from_formula("y ~ 1", series(50, 0.97)).fit(cov_type="EWC")


def test_the_sign_models_lags_follow_the_persistence():
    def lags(data, **options):
        res = rr.SignRegression.from_formula("y ~ 1", data).fit(statistic="hac", n_draws=99, **options)
        return int(str(res.summary()).split("HAC, ")[1].split()[0])

    assert lags(series(300, 0)) == 5
    assert 15 < lags(series(300, 0.5)) < lags(series(300, 0.8))
    assert lags(series(300, 0.8), maxlags=3) == 3
    with warns("persistent-series"):
        lags(series(50, 0.97))


def test_the_rank_model_sees_heteroskedasticity():
    model = rr.RankOneStep.from_formula("I(y * np.exp(x)) ~ x", rows())
    with warns("heteroskedastic", names=["x"]):
        papers = model.fit(cov_type="slope")
    for cov_type in (None, "jackknife"):
        assert model.fit(cov_type=cov_type).bse["x"] > 1.1 * papers.bse["x"]


@pytest.mark.parametrize("model", MODELS)
def test_two_clusters_or_one_stretch_of_time(model):
    data = rows().assign(firm=lambda d: np.maximum(d.row // 10, 9) * (d.row > 4))
    with warns("two-clusters"):
        model.from_formula("y ~ x + I(row < 100)", data, groups="firm").fit()
    for cov_type in ("EWC", "HAC"):
        with recorded() as found:
            model.from_formula("y ~ x + I(row // 10 == 7)", data).fit(cov_type=cov_type)
        assert ["I(row // 10 == 7)[T.True]"] in [
            each.fields["names"] for each in found if each.code == "brief-regressor"
        ]
