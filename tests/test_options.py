"""Every model against every shared option: the cell matches an independent figure, or is refused with the reason."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.api as sm
from example_model import LeastSquares
from numpy.testing import assert_allclose
from scipy import linalg, stats
from sign_oracle import Scan
from statsmodels.stats.sandwich_covariance import S_hac_simple

import robustreg as rr

# One small panel serves every option, including those for a single series.
pytestmark = pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")

FAMILIES = {
    rr.QuantileRegression: "quantile",
    rr.LADAnova: "quantile",
    rr.HuberRegression: "huber",
    rr.TwoStageHuber: "huber",
    rr.MMRegression: "mm",
    rr.RankOneStep: "rank",
    rr.SignRegression: "sign",
    rr.SplitSampleInference: "split",
    LeastSquares: "example",
}
FIRMS, YEARS = 11, 25
K = 1.345
#: One block of replications, whose weights the oracle repeats.
DRAWS = 25
EXACT = 1e-6
#: Where the independent figure needs a difference quotient.
NUDGED = 1e-5
#: Where the independent MM fit may end in another local minimum of the scale, or takes leverage without its weights.
LOCAL = 0.01
#: Relative to a standard error, where the independent figure is another estimate of the same thing.
NEAR = 0.1
#: The same, where both have the noise of a density estimate or of a jackknife of few clusters.
ROUGH = 0.2


def panel():
    rng = np.random.default_rng(0)
    firm, year = np.divmod(np.arange(FIRMS * YEARS), YEARS)
    x, v, z, noise = rng.standard_normal((4, len(firm)))
    data = pd.DataFrame({"firm": firm, "year": year, "x": x, "v": v, "z": z, "g": rng.choice(list("abc"), len(x))})
    data["w"] = np.where(x > 0, 4, 1) + rng.integers(0, 2, len(x))
    data["y"] = 1 + 0.1 * x + 0.2 * v + (0.5 + np.abs(x)) * rng.standard_t(5, len(x))
    data["clustered"] = data.y + rng.standard_normal(FIRMS)[firm] * x + rng.standard_normal(YEARS)[year] * v
    data["d"] = 2 * z + noise
    data["outcome"] = data.y + data.d + noise
    return data


DATA = panel()
FEW = DATA[:14]  # for the sign model, whose oracle visits every vertex
X = np.column_stack([np.ones(len(DATA)), DATA.x, DATA.v])
ONES = np.ones(len(DATA))


@dataclass
class Subject:
    model: type

    @property
    def family(self):
        return FAMILIES[self.model]

    def fit(self, formula="y ~ x + v", data=DATA, given=None, **options):
        given = given or {}
        if self.family == "split" and "groups" not in given:
            given = given | {"ma": 1}
        if self.family == "rank":
            options["method"] = "argmin"
        if self.family in ("quantile", "sign"):
            options.setdefault("n_draws", DRAWS)
        return self.model.from_formula(formula, data, **given).fit(rng=0, **options)

    def tolerance(self, **by_family):
        return by_family.get(self.family, EXACT)


def estimate(family, x, y, weights):
    if family == "huber":
        return oracles.huber(x, y, weights, K * oracles.lad_scale(x, y, weights))
    if family == "quantile":
        return oracles.highs(x, y, weights=weights)
    return {"mm": oracles.mm, "rank": oracles.wilcoxon, "example": oracles.least_squares}[family](x, y, weights)


@cache
def influence(family, response="y"):
    y, n = DATA[response].to_numpy(), len(DATA)
    resid = y - X @ estimate(family, X, y, ONES)
    if family == "rank":  # that of a U-statistic, with a kernel for the density of the differences
        gaps, distances = np.subtract.outer(resid, resid), X[:, None, 1:] - X[:, 1:]
        density = stats.norm.pdf(gaps, scale=0.15 * stats.iqr(resid))
        slope = np.einsum("ij,ijk,ijl->kl", density, distances, distances)
        return np.c_[np.zeros(n), np.einsum("ij,ijk->ik", np.sign(gaps), distances) @ np.linalg.inv(slope)]

    if family == "mm":
        return oracles.mm_influence(X, y)

    scores, curvature = resid, ONES
    if family == "huber":
        cutoff = K * oracles.lad_scale(X, y, ONES)
        scores, curvature = np.clip(resid, -cutoff, cutoff), np.abs(resid) <= cutoff
    if family == "quantile":
        scores, basis = np.sign(resid.round(9)) / 2, np.abs(resid) < 1e-9
        scores[basis] = -np.linalg.solve(X[basis].T, X.T @ scores)
        curvature = powell_density(resid)
    return X * scores[:, None] @ np.linalg.inv(X.T * curvature @ X)


def powell_density(resid):
    window = (1.5 * stats.norm.pdf(0) ** 2 * stats.norm.ppf(0.975) ** 2 / len(resid)) ** (1 / 3)
    width = 2 * stats.norm.ppf(0.5 + window) * min(resid.std(ddof=1), stats.iqr(resid) / 1.34)
    return stats.norm.pdf(resid, scale=width)


def sandwich(family, response="y"):
    if family != "quantile":
        return influence(family, response).T @ influence(family, response)
    y = DATA[response].to_numpy()
    bread = np.linalg.inv(X.T * powell_density(y - X @ oracles.highs(X, y)) @ X)
    return bread @ X.T @ X @ bread / 4


@cache
def jackknife(family, unit, response):
    y = DATA[response].to_numpy()
    solve = partial(estimate, family)
    if family == "huber":
        solve = partial(oracles.huber, cutoff=K * oracles.lad_scale(X, y, ONES))
    labels = DATA[unit].to_numpy() if unit else np.arange(len(y))
    kept = [labels != label for label in np.unique(labels)]
    moves = np.array([solve(X[rows], y[rows], ONES[rows]) for rows in kept]) - solve(X, y, ONES)
    return moves.T @ moves


@cache
def bootstrap(family):
    weights = oracles.bootstrap_weights(0, DRAWS, len(DATA))
    return np.cov([estimate(family, X, DATA.y.to_numpy(), draw) for draw in weights], rowvar=False)


def clustered(moves, unit):
    sums = pd.DataFrame(moves).groupby(DATA[unit]).sum().to_numpy()
    return sums.T @ sums


def assert_errors(res, covariance, rtol):
    assert_allclose(res.bse.iloc[1:], np.sqrt(np.diag(covariance)[1:]), rtol=rtol)


def assert_bonferroni(res, parts, **options):
    fits = [sm.OLS(DATA.y[rows], X[rows]).fit(use_t=True, **options) for rows in parts]
    assert_allclose(res.pvalues, np.minimum(1, len(fits) * np.min([fit.pvalues for fit in fits], axis=0)), rtol=EXACT)


ALTERNATE = [DATA.index % 2 == 0, DATA.index % 2 == 1]


def weights(subject):
    if subject.family == "sign":
        res = subject.fit("y ~ x", FEW, {"weights": "w"})
        scan = Scan(FEW.y.to_numpy(), res.model.exog, weights=FEW.w.to_numpy())
        assert res.test("x = 1").statistic == pytest.approx(scan.least(np.eye(2)[1:], [1]))
        return
    res = subject.fit(given={"weights": "w"})
    expected = estimate(subject.family, X, DATA.y.to_numpy(), DATA.w.to_numpy())
    if subject.family == "mm":
        expected = oracles.mm(X, DATA.y.to_numpy(), ONES, given=DATA.w.to_numpy())
    assert_allclose((res.params - expected) / res.bse, 0, atol=subject.tolerance(rank=NEAR, mm=LOCAL))
    assert np.max(np.abs(res.params - subject.fit().params) / res.bse) > 2 * (LOCAL if subject.family == "mm" else NEAR)


def groups(subject):
    if subject.family == "split":
        res = subject.fit(given={"groups": "g"})
        assert_bonferroni(res, [DATA.g == level for level in "abc"])
        return
    res = subject.fit("clustered ~ x + v", given={"groups": "firm"})
    assert_errors(
        res, jackknife(subject.family, "firm", "clustered"), subject.tolerance(huber=NEAR, mm=NEAR, rank=ROUGH)
    )


def two_way_groups(subject):
    options = {} if subject.family == "split" else {"cov_type": "cluster"}
    res = subject.fit("clustered ~ x + v", given={"groups": ["firm", "year"]}, **options)
    moves = influence(subject.family, "clustered")
    expected = clustered(moves, "firm") + clustered(moves, "year") - sandwich(subject.family, "clustered")
    assert_errors(res, expected, subject.tolerance(rank=NEAR, mm=NUDGED))


def cov_cluster(subject):
    given = {} if subject.family in ("sign", "split") else {"groups": "firm"}
    res = subject.fit("clustered ~ x + v", given=given, cov_type="cluster")
    assert_errors(
        res, clustered(influence(subject.family, "clustered"), "firm"), subject.tolerance(rank=NEAR, mm=NUDGED)
    )


def cov_robust(subject):
    res = subject.fit(cov_type="robust")
    if subject.family == "split":
        assert_bonferroni(res, ALTERNATE, cov_type="HC3")
    else:
        assert_errors(res, sandwich(subject.family), subject.tolerance(rank=NEAR, mm=NUDGED))


def cov_jackknife(subject):
    res = subject.fit(cov_type="jackknife")
    if subject.family == "quantile":  # its jackknife of single observations would be inconsistent
        assert_errors(res, bootstrap("quantile"), NEAR)
    elif subject.family == "rank":
        moves = influence("rank") / (1 - np.diag(X @ np.linalg.pinv(X)))[:, None]
        assert_errors(res, moves.T @ moves, NEAR)
    else:
        assert_errors(res, jackknife(subject.family, None, "y"), subject.tolerance(huber=NEAR, mm=NEAR))


def cov_hac(subject):
    options = {} if subject.family == "split" else {"maxlags": 12}
    res = subject.fit("clustered ~ x + v", cov_type="HAC", **options)
    assert_errors(
        res, S_hac_simple(influence(subject.family, "clustered"), 12), subject.tolerance(rank=NEAR, mm=NUDGED)
    )


def cov_ewc(subject):
    res = subject.fit(cov_type="EWC")
    assert_errors(res, oracles.cosine_covariance(X, influence(subject.family)), subject.tolerance(rank=NEAR, mm=LOCAL))


def cov_bootstrap(subject):
    res = subject.fit(cov_type="bootstrap", n_draws=DRAWS)
    assert_errors(res, bootstrap(subject.family), subject.tolerance(rank=NEAR, mm=LOCAL))


def cov_nonrobust(subject):
    if subject.family == "split":
        assert_bonferroni(subject.fit(cov_type="nonrobust"), ALTERNATE)
        return
    res = subject.fit(cov_type="nonrobust", **{"method": "ls"} if subject.family == "huber" else {})
    assert_allclose(res.conf_int(), sm.OLS(DATA.y, X).fit().conf_int(), rtol=EXACT)


def with_dummies(subject, res):
    """The design with a dummy for each firm, and its coefficients."""
    x, y = np.column_stack([X[:, 1:], np.eye(FIRMS)[DATA.firm]]), DATA.y.to_numpy()
    return x, oracles.huber(x, y, ONES, K * res.scale) if subject.family == "huber" else oracles.highs(x, y)


def absorb(subject):
    res = subject.fit(given={"absorb": "firm"})
    x, coef = with_dummies(subject, res)
    assert_allclose(res.params, coef[:2], rtol=EXACT)
    assert res.df_resid == len(x) - len(coef)


def absorbed_prediction(subject):
    res = subject.fit(given={"absorb": "firm"})
    x, coef = with_dummies(subject, res)
    found = res.get_prediction({"x": [1.5], "v": [-1.0], "firm": [3]})
    assert_allclose(found.predicted_mean, coef[:2] @ [1.5, -1] + coef[2 + 3], rtol=EXACT)

    own = (DATA.firm == 3).to_numpy()
    resid = np.sort((DATA.y - x @ coef)[own])
    if subject.family == "huber":  # the sandwich of a location
        cutoff = K * res.scale
        effect = np.clip(resid, -cutoff, cutoff).var(ddof=1) / YEARS / np.mean(np.abs(resid) <= cutoff) ** 2
    else:  # the exact bootstrap of a median
        chances = np.diff(stats.binom.sf(YEARS // 2, YEARS, np.arange(YEARS + 1) / YEARS))
        effect = chances @ (resid - chances @ resid) ** 2
    distance = [1.5, -1] - x[own, :2].mean(axis=0)
    assert_allclose(found.se_mean, np.sqrt(effect + distance @ res.cov_params() @ distance), rtol=EXACT)


def bracket(subject):
    if subject.family == "sign":
        signs, z = np.sign(FEW.outcome - 1 - FEW.d), np.c_[ONES[: len(FEW)], FEW.z]
        test = subject.fit("outcome ~ [d ~ z]", FEW).test("Intercept = 1, d = 1")
        assert test.statistic == pytest.approx(signs @ z @ np.linalg.solve(z.T @ z, signs @ z))
        return
    res = subject.fit("outcome ~ [d ~ z]")
    z, x, y = np.c_[ONES, DATA.z], np.c_[ONES, DATA.d], DATA.outcome.to_numpy()
    if subject.family == "quantile":  # the two residuals that are zero could take either sign
        resid = (y - x @ res.params).round(9)
        assert (np.abs(np.sign(resid) @ z) <= np.abs(z[resid == 0]).sum(axis=0)).all()
        return
    if subject.model is rr.TwoStageHuber:
        fitted = z @ estimate("huber", z, DATA.d.to_numpy(), ONES)
        assert_allclose(res.params, estimate("huber", np.c_[ONES, fitted], y, ONES), rtol=EXACT)
    else:
        assert_allclose(z.T @ np.clip((y - x @ res.params) / res.scale, -K, K), 0, atol=EXACT)
    assert_allclose(subject.fit("outcome ~ [d ~ z]", method="ls").params, np.linalg.solve(z.T @ x, z.T @ y))


def statistic(subject, res, rows):
    """That of the model's test that ``rows @ b`` is zero."""
    x, y = res.model.exog, res.model.endog
    if subject.family == "sign":
        return Scan(y, x).least(rows, np.zeros(len(rows)))
    if subject.family == "quantile":
        return 2 * (oracles.highs_loss(x, y, rows=rows, values=np.zeros(len(rows))) - oracles.highs_loss(x, y))
    values = rows @ res.params.to_numpy()
    return values @ linalg.solve(rows @ res.cov_params().to_numpy() @ rows.T, values)


def fit_with_factor(subject):
    return subject.fit("y ~ g + x", FEW.assign(y=FEW.y + 3 * (FEW.g == "b")) if subject.family == "sign" else DATA)


def anova_table(subject):
    res = fit_with_factor(subject)
    table = res.anova_table()
    assert table.df.to_dict() == {"g": 2, "x": 1}
    expected = [statistic(subject, res, np.eye(4)[columns]) for columns in ([1, 2], [3])]
    assert_allclose(table.statistic, expected, rtol=EXACT)


def pairwise(subject):
    res = fit_with_factor(subject)
    table = res.pairwise("g").loc[["b - a", "c - a", "c - b"]]
    contrasts = np.array([[0.0, 1, 0, 0], [0, 0, 1, 0], [0, -1, 1, 0]])
    assert_allclose(table.difference, contrasts @ res.params)
    assert_allclose(table.statistic, [statistic(subject, res, row[None]) for row in contrasts], rtol=EXACT)


NO_COVARIANCE = {"sign": "its tests use no covariance"}
NO_POOLING = NO_COVARIANCE | {"split": "each subsample has its own test"}
NO_CLUSTERS = {"sign": "no cluster-robust form"}
NO_EFFECTS = dict.fromkeys(["mm", "rank", "sign", "split", "example"], "many estimated fixed effects")
NO_TABLES = {"split": "the subsamples do not share one design"}
#: Each option's check, and the reason that each family without it gives.
OPTIONS = {
    weights: {"split": "derived for equally weighted observations"},
    groups: NO_CLUSTERS,
    two_way_groups: NO_CLUSTERS | {"split": "name subsamples, not clusters"},
    cov_robust: NO_COVARIANCE,
    cov_cluster: NO_POOLING,
    cov_jackknife: NO_POOLING,
    cov_hac: NO_POOLING,
    cov_ewc: NO_POOLING,
    cov_bootstrap: NO_POOLING,
    cov_nonrobust: NO_COVARIANCE | dict.fromkeys(["quantile", "mm", "rank", "example"], "classical covariance"),
    absorb: NO_EFFECTS,
    absorbed_prediction: NO_EFFECTS,
    bracket: dict.fromkeys(["mm", "rank", "split", "example"], "every regressor as exogenous"),
    anova_table: NO_TABLES,
    pairwise: NO_TABLES,
}


@pytest.mark.parametrize("option", OPTIONS, ids=lambda option: option.__name__)
@pytest.mark.parametrize("model", FAMILIES, ids=lambda model: model.__name__)
def test_an_option_is_right_or_refused(model, option):
    reasons = OPTIONS[option]
    if FAMILIES[model] not in reasons:
        option(Subject(model))
        return

    with pytest.raises((TypeError, ValueError, AttributeError), match=reasons[FAMILIES[model]]) as refusal:
        option(Subject(model))
    named = {
        family for other, family in FAMILIES.items() if other is not model and other.__name__ in str(refusal.value)
    }
    assert named - set(reasons)
