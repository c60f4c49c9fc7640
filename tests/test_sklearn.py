"""The scikit-learn estimators: its own checks, its tools, and the formula models."""

import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import parametrize_with_checks

import robustreg as rr
from robustreg.sklearn import HuberRegressor, MMRegressor, QuantileRegressor, QuantileRegressorCV, RankRegressor

COUNTERPARTS = [
    (QuantileRegressor(), rr.QuantileRegression),
    (HuberRegressor(), rr.HuberRegression),
    (MMRegressor(), rr.MMRegression),
    (RankRegressor(), rr.RankOneStep),
]


def expected_failures(estimator):
    """These checks fit 30 columns to 15 observations."""
    names = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
    if isinstance(estimator, HuberRegressor) and estimator.alpha:  # as does scikit-learn's own HuberRegressor
        return dict.fromkeys(names, "the rule for the scale counts observations, not their weights")
    needs_rows = isinstance(estimator, MMRegressor | RankRegressor)
    return dict.fromkeys(names, "it needs more observations than columns") if needs_rows else {}


@parametrize_with_checks(
    [
        *(estimator for estimator, _ in COUNTERPARTS),
        QuantileRegressor(alpha=0.01),
        HuberRegressor(alpha=0.01),
        QuantileRegressorCV(alphas=5, cv=3),
    ],
    expected_failed_checks=expected_failures,
)
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


def frame(n=200):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.standard_normal(n), "v": rng.standard_normal(n), "g": rng.choice(list("abcd"), n)})
    return data, 1 + data.x + (data.g == "b") + (2 + data.v.clip(-1.9, 2)) * rng.standard_t(4, n) / 2


def encoded(estimator):
    encoder = make_column_transformer((OneHotEncoder(), ["g"]), remainder="passthrough", sparse_threshold=1)
    return make_pipeline(encoder, estimator)


@pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")
@pytest.mark.parametrize(("estimator", "model"), COUNTERPARTS)
def test_a_pipeline_with_collinear_dummies_is_the_formula_model(estimator, model):
    data, y = frame()
    weights = np.random.default_rng(1).uniform(0.5, 2, len(y))
    pipeline = encoded(clone(estimator))
    pipeline.fit(data, y, **{f"{pipeline.steps[-1][0]}__sample_weight": weights})
    res = model.from_formula("y ~ g + x + v", data.assign(y=y), weights=weights).fit(rng=0)
    assert_allclose(pickle.loads(pickle.dumps(pipeline)).predict(data), res.fittedvalues, atol=1e-7)

    asked = estimator.inference(pd.get_dummies(data), y, weights, rng=0)
    assert asked.bse["x"] == pytest.approx(res.bse["x"], rel=1e-5)


def test_the_penalty_has_the_scale_of_scikit_learn():
    data, y = frame()
    x = data[["x", "v"]]
    theirs = linear_model.QuantileRegressor(quantile=0.33, alpha=0.05).fit(x, y)
    assert_allclose(QuantileRegressor(0.33, 0.05).fit(x, y).coef_, theirs.coef_, atol=1e-9)
    theirs = linear_model.Lasso(0.05, tol=1e-12).fit(x, y)
    assert_allclose(HuberRegressor(1e6, 0.05).fit(x, y).coef_, theirs.coef_, atol=1e-9)


def test_a_grid_search_chooses_as_our_own_cross_validation_does():
    data, y = frame()
    x, groups = data[["x", "v"]] / data[["x", "v"]].std(ddof=0), np.arange(len(y)) // 7
    alphas = [0.3, 0.05, 0.001]
    own = QuantileRegressorCV(0.81, alphas=alphas).fit(x, y, groups=groups)
    search = GridSearchCV(QuantileRegressor(0.81), {"alpha": alphas}, cv=GroupKFold()).fit(x, y, groups=groups)
    assert own.alpha_ == search.best_params_["alpha"]
    assert_allclose(own.coef_, search.best_estimator_.coef_)
    assert own.feature_names_in_.tolist() == ["x", "v"]


@pytest.mark.parametrize("kind", [QuantileRegressor, QuantileRegressorCV])
def test_several_quantiles_never_cross(kind):
    data, y = frame()
    estimator = kind([0.1, 0.5, 0.9])
    held_out = cross_val_predict(encoded(estimator), data, y)
    assert_allclose((y.to_numpy()[:, None] < held_out).mean(axis=0), [0.1, 0.5, 0.9], atol=0.05)

    far = pd.DataFrame({"x": [0.0], "v": [-20.0]})
    each = [kind(q).fit(data[["x", "v"]], y).predict(far)[0] for q in (0.1, 0.5, 0.9)]
    assert each[0] > each[2]
    assert_allclose(estimator.fit(data[["x", "v"]], y).predict(far)[0], sorted(each))


@pytest.mark.parametrize("kind", [QuantileRegressor, HuberRegressor])
def test_sparse_input_stays_sparse(kind):
    rng = np.random.default_rng(0)
    n, p = 4000, 50_000
    noise = sparse.csc_matrix((np.ones(p), (rng.integers(n, size=p), np.arange(p))), (n, p))
    signal = 1.0 * (rng.random((n, 1)) < 0.3)
    x, y = sparse.hstack([signal, noise]), 3 * signal[:, 0] + rng.standard_normal(n)
    tracemalloc.start()
    coef = kind(alpha=0.01).fit(x, y).coef_
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(np.flatnonzero(coef), [0])
    assert peak < n * p * 8 / 20
    with pytest.raises(ValueError, match="limit of 100,000,000"):
        kind().fit(x, y)


def test_a_penalised_fit_has_no_inference():
    data, y = frame()
    with pytest.raises(ValueError, match="alpha=0"):
        QuantileRegressor(alpha=0.1).inference(data[["x"]], y)


def test_without_scikit_learn_only_its_module_fails():
    code = (
        "import sys; sys.modules['sklearn'] = None; import robustreg as rr\n"
        "rr.QuantileRegression([1, 2, 4], [[1], [2], [3]]).fit_regularized(alpha=0.1)\n"
        "import robustreg.sklearn"
    )
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert 'pip install "robustreg[sklearn]"' in error.splitlines()[-1]
