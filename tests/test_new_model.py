"""What a model of one file gets from the pipeline: example_model.py's least squares, against statsmodels."""

import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from example_model import LeastSquares
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.anova import anova_lm
from warned import ignore

import robustreg as rr

# One panel serves every covariance, including those for a single series.
pytestmark = ignore("not-one-series")

FORMULA = "y ~ x + g"
FIRMS, YEARS = 30, 20
NEW = pd.DataFrame({"x": [0.0, 2.0], "g": ["a", "c"]})


def panel():
    rng = np.random.default_rng(0)
    firm, year = np.divmod(rng.permutation(FIRMS * YEARS), YEARS)
    data = pd.DataFrame({"firm": firm, "year": year, "x": rng.standard_normal(len(firm))})
    data["g"] = rng.choice(list("abc"), len(firm), p=[0.5, 0.3, 0.2])
    data["w"] = rng.uniform(0.5, 2, len(firm))
    shared = rng.standard_normal((FIRMS, 4))[firm] + rng.standard_normal((YEARS, 4))[year]
    design = np.column_stack([np.ones(len(firm)), data.x, data.g == "b", data.g == "c"])
    data["y"] = 1 + 0.2 * data.x + np.sum(shared * design, axis=1) + rng.standard_normal(len(firm))
    return data


DATA = panel()


@pytest.fixture(params=[None, "w"], ids=["plain", "weighted"])
def weights(request):
    return request.param


def ours(weights, groups=None, formula=FORMULA, **options):
    return LeastSquares.from_formula(formula, DATA, weights=weights, groups=groups).fit(**options)


def theirs(weights, data=DATA, formula=FORMULA, **options):
    return smf.wls(formula, data, weights=data[weights] if weights else 1.0).fit(**options)


def test_the_estimate_and_its_summary(weights):
    res, expected = ours(weights, cov_type="robust"), theirs(weights, cov_type="HC0")
    assert_allclose(res.conf_int(), expected.conf_int())
    assert_allclose(res.resid, expected.resid)
    assert res.df_resid == expected.df_resid
    text = str(res.summary())
    assert "Least-Squares Regression Results" in text and f"{expected.bse['x']:.4f}" in text


@pytest.mark.parametrize("groups", ["firm", ["firm", "year"]], ids=["one-way", "two-way"])
def test_clusters(weights, groups):
    expected = theirs(
        weights, cov_type="cluster", cov_kwds={"groups": DATA[groups].to_numpy(), "use_correction": False}
    )
    assert_allclose(ours(weights, groups, cov_type="cluster").cov_params(), expected.cov_params())


def test_hac(weights):
    expected = theirs(weights, cov_type="HAC", cov_kwds={"maxlags": 5})
    assert_allclose(ours(weights, cov_type="HAC", maxlags=5).cov_params(), expected.cov_params())


def test_ewc(weights):
    fit = theirs(weights)
    x = fit.model.wexog
    influence = x * np.asarray(fit.wresid)[:, None] @ np.linalg.inv(x.T @ x)
    assert_allclose(ours(weights, cov_type="EWC").cov_params(), oracles.cosine_covariance(x, influence))


def test_the_default_is_the_jackknife(weights):
    assert_allclose(ours(weights).cov_params(), theirs(weights, cov_type="HC3").cov_params())

    fit = theirs(weights)
    x, y = fit.model.wexog, fit.model.wendog
    kept = [DATA.firm != firm for firm in range(FIRMS)]
    moves = np.array([np.linalg.lstsq(x[rows], y[rows], rcond=None)[0] - fit.params for rows in kept])
    assert_allclose(ours(weights, "firm").cov_params(), moves.T @ moves)


@pytest.mark.parametrize("groups", [None, "firm"])
def test_the_bootstrap(weights, groups):
    model = theirs(weights).model
    units = DATA.firm if groups else DATA.index
    draws = oracles.bootstrap_weights(3, 25, units.max() + 1)[:, units]
    refits = [oracles.least_squares(model.wexog, model.wendog, draw) for draw in draws]
    res = ours(weights, groups, cov_type="bootstrap", n_draws=25, rng=3)
    assert_allclose(res.cov_params(), np.cov(refits, rowvar=False))


def test_a_zero_weight_drops_an_observation():
    kept = DATA.year > 2
    res = LeastSquares.from_formula(FORMULA, DATA, weights=DATA.w * kept).fit(cov_type="robust")
    assert_allclose(res.conf_int(), theirs("w", DATA[kept], cov_type="HC0").conf_int())
    assert res.nobs == kept.sum()


def test_anova_and_pairwise(weights):
    table = ours(weights, formula="y ~ x * g", cov_type="robust").anova_table(3)
    summed = theirs(weights, formula="y ~ x * C(g, Sum)")
    expected = anova_lm(summed, typ=3, robust="hc0").loc[["C(g, Sum)", "x", "x:C(g, Sum)"]]
    assert_allclose(table.statistic[["g", "x", "x:g"]], expected.F * expected.df)
    assert_allclose(table.pvalue, stats.chi2.sf(table.statistic, table.df))

    pairs = theirs(weights, cov_type="HC0").t_test_pairwise("g", method="holm").result_frame
    found = ours(weights, cov_type="robust").pairwise("g")
    assert_allclose(found[["difference", "pvalue", "pvalue_adj"]], pairs[["coef", "P>|z|", "pvalue-holm"]])


def test_prediction(weights):
    found = ours(weights, cov_type="robust").get_prediction(NEW)
    expected = theirs(weights, cov_type="HC0").get_prediction(NEW, weights=1)
    assert_allclose(found.predicted_mean, expected.predicted_mean)
    assert_allclose(found.conf_int(), expected.conf_int())


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize(
    "options", [{"groups": "firm"}, {"cov_type": "EWC"}, {"cov_type": "bootstrap", "n_draws": 25, "rng": 0}], ids=str
)
def test_saving(options, remove_data, tmp_path):
    def figures(res):
        return [*res.params, *res.pvalues, *res.anova_table().pvalue, *np.ravel(res.get_prediction(NEW).conf_int())]

    res = ours("w", **options)
    if remove_data:
        res.anova_table()
    res.save(tmp_path / "fit.pkl", remove_data=remove_data)
    loaded = rr.load(tmp_path / "fit.pkl")
    assert type(loaded.model) is LeastSquares
    assert_allclose(figures(loaded), figures(ours("w", **options)))
    assert "Least-Squares Regression Results" in str(loaded.summary())
    assert (DATA.y.to_numpy()[:1].tobytes() in pickle.dumps(loaded)) != remove_data


@pytest.mark.parametrize("option", [{"absorb": DATA.firm}, {"leverage_weights": True}], ids=["absorb", "leverage"])
def test_what_it_does_not_declare_is_refused(option):
    refusal = f"LeastSquares does not take '{next(iter(option))}', because"
    with pytest.raises(TypeError, match=refusal):
        LeastSquares.from_formula(FORMULA, DATA, **option)
    with pytest.raises(TypeError, match=refusal):
        LeastSquares(DATA.y, DATA[["x"]], **option)


@pytest.mark.parametrize(("option", "column"), [("weights", "w"), ("groups", "firm")])
def test_a_model_that_declares_nothing_takes_nothing(option, column):
    class Plain(LeastSquares):
        _supports = ()

    with pytest.raises(TypeError, match=f"Plain does not take '{option}', because"):
        Plain.from_formula(FORMULA, DATA, **{option: column})


def test_without_a_refit_there_is_no_bootstrap():
    class Once(LeastSquares):
        def _solve(self, sample):
            solution = super()._solve(sample)
            solution.refit = None
            return solution

    with pytest.raises(ValueError, match="no bootstrap"):
        Once.from_formula(FORMULA, DATA).fit(cov_type="bootstrap")
