"""ANOVA tables and pairwise comparisons of Huber's and the sign model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.anova import anova_lm
from warned import ignore

import robustreg as rr

# The errors' variances are not inversely proportional to the weights.
pytestmark = ignore("heteroskedastic")


def unbalanced(n=200):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.choice(list("pqr"), n, p=[0.5, 0.3, 0.2]), "w": rng.uniform(0.3, 3, n)})
    data["b"] = np.where(rng.random(n) < np.where(data.a == "p", 0.7, 0.4), "u", "v")
    data["x"] = 1 + (data.a == "q") + rng.standard_normal(n)
    data["y"] = 0.2 * data.x + 0.4 * (data.a == "r") + 0.5 * (data.a == "q") * (data.b == "v") + rng.standard_t(5, n)
    return data


def by_variables(table):
    """Rows named by their terms' variables, whatever their coding and order."""
    names = ["".join(sorted(part.removeprefix("C(")[0] for part in term.split(":"))) for term in table.index]
    return table.set_axis(names).sort_index()


@pytest.mark.parametrize("typ", [2, 3])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("options", [{}, {"cov_type": "robust"}, {"method": "ls", "cov_type": "nonrobust"}], ids=str)
def test_hubers_table_does_not_depend_on_coding_or_order(typ, weights, options):
    def table(formula):
        res = rr.HuberRegression.from_formula(formula, unbalanced(), weights=weights).fit(**options)
        return by_variables(res.anova_table(typ))

    expected = table("y ~ a * b + a * x")
    assert expected.df.to_dict() == {"a": 2, "ab": 2, "ax": 2, "b": 1, "x": 1}
    for formula in ("y ~ x * C(a, Sum) + C(b, Helmert) * C(a, Sum)", "y ~ C(a, Treatment('r')) * (x + C(b, Poly))"):
        pd.testing.assert_frame_equal(table(formula), expected, rtol=1e-6)


@pytest.mark.parametrize("typ", [1, 2, 3])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("terms", ["C(a, Sum) * C(b, Sum) + x", "C(a, Sum) * x + C(b, Sum)"])
def test_classical_tables_equal_statsmodels(typ, weights, terms):
    data = unbalanced()
    res = rr.HuberRegression.from_formula(f"y ~ {terms}", data, weights=weights).fit(method="ls", cov_type="nonrobust")
    table = res.anova_table(typ)

    def fit(right):
        return smf.wls(f"y ~ {right}", data, weights=data[weights] if weights else 1.0).fit()

    if typ == 1:  # by nested models, since anova_lm's own table ignores weights and puts all factors first
        assert list(table.index) == sorted(table.index, key=lambda term: ":" in term)
        nested = [fit(" + ".join(["1", *table.index[:count]])) for count in range(len(table) + 1)]
        expected = anova_lm(*nested)[1:].set_axis(table.index).assign(df=lambda steps: steps.df_diff)
        expected["PR(>F)"] = stats.f.sf(expected.F, expected.df, nested[-1].df_resid)
    else:
        expected = anova_lm(fit(terms), typ=typ).drop(["Intercept", "Residual"], errors="ignore")
    assert len(expected) == len(table) == 4
    assert_allclose(table.loc[expected.index, ["df", "statistic", "pvalue"]], expected[["df", "F", "PR(>F)"]])


def test_a_sequential_table_equals_statsmodels():
    res = rr.HuberRegression.from_formula("y ~ a * b", unbalanced()).fit(method="ls", cov_type="nonrobust")
    expected = anova_lm(smf.ols("y ~ a * b", unbalanced()).fit())[:-1]
    assert_allclose(res.anova_table(1)[["df", "statistic", "pvalue"]], expected[["df", "F", "PR(>F)"]])


@pytest.mark.parametrize("n", [18, 45])
def test_sign_pvalues_agree_with_the_intervals(n):
    levels = np.arange(n) % 3
    y = np.array([0, 1.5, 4])[levels] + np.random.default_rng(0).standard_normal(n)
    res = rr.SignRegression.from_formula("y ~ C(g)", {"y": y, "g": levels}).fit(n_draws=999, rng=0)
    pvalues = res.pairwise("C(g)").pvalue_joint
    assert pvalues.iloc[0] == pytest.approx(res.test("C(g)[T.1] = 0").pvalue)

    edges = [pvalue * factor for pvalue in pvalues for factor in (0.98, 1.02) if 0.01 < pvalue < 0.9]
    assert edges
    for alpha in (0.05, *edges):
        table = res.pairwise("C(g)", alpha=alpha)
        assert list((table.lower > 0) | (table.upper < 0)) == list(table.pvalue_joint <= alpha)
