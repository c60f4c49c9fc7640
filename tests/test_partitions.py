"""Fits to Dask frames, against the same fits in memory."""

import os
import pickle
import re

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from warned import codes, recorded

import robustreg as rr
from robustreg.partitioned import solvers, source

FORMULA = "np.log(y) ~ x * g + C(k) + I(v**2)"
N = 30_000


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    """So that most rows are only ever summed."""
    monkeypatch.setattr(source, "SAMPLE_ENTRIES", 20_000)
    with dask.config.set(scheduler="synchronous"):
        yield


def frame(seed=0):
    """Sorted by x, with missing values, zero weights, and a level that is only in the last partition."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": np.sort(rng.standard_t(3, N)), "v": rng.standard_normal(N), "k": rng.integers(3, size=N)})
    data["g"] = rng.choice(list("ab"), N)
    data.loc[N - 301 :, "k"] = 7
    data["y"] = np.exp(((data.x + data.k) / 5 + (1 + data.v.abs()) * rng.standard_t(3, N) / 4).clip(-50, 50))
    data["w"] = rng.uniform(0.5, 2, N) * (rng.random(N) > 0.01)
    data["firm"] = rng.integers(200, size=N).astype(str)
    for name in ("y", "v", "g", "w"):
        data[name] = data[name].mask((rng.random(N) < 0.01) & (data.k < 7))
    return data


def partitioned(data):
    parts = [data[:0], data[:1], *(data[first : first + 3000] for first in range(1, len(data), 3000)), data[:0]]
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=data[:0])


def both(model, data, options, formula=FORMULA, **given):
    options = options | {"cov_type": "cluster" if "groups" in given else "robust"}
    with recorded():
        lazy, whole = (model.from_formula(formula, each, **given).fit(**options) for each in (partitioned(data), data))
    return lazy, whole


def assert_same(lazy, whole):
    pd.testing.assert_series_equal(lazy.params, whole.params, rtol=1e-9, atol=1e-10)
    assert_allclose(lazy.bse, whole.bse, rtol=1e-6)
    assert (lazy.nobs, lazy.df_resid) == (whole.nobs, whole.df_resid)


def passes(res):
    return int(re.search(r"from (\d+) passes", " ".join(res.summary().notes))[1])


GIVEN = pytest.mark.parametrize("given", [{}, {"weights": "w"}, {"groups": "firm"}, {"weights": "w", "groups": "firm"}])


@GIVEN
@pytest.mark.parametrize("q", [0.5, 0.93])
def test_a_quantile_is_that_in_memory(q, given):
    lazy, whole = both(rr.QuantileRegression, frame(), {"q": q}, **given)
    assert whole.unique
    assert_same(lazy, whole)
    assert lazy.sad == pytest.approx(whole.sad, rel=1e-9)
    assert passes(lazy) <= 5


@GIVEN
def test_huber_is_that_in_memory(given):
    lazy, whole = both(rr.HuberRegression, frame(), {}, **given)
    assert_same(lazy, whole)
    assert lazy.scale == pytest.approx(whole.scale, rel=1e-9)


@pytest.mark.parametrize(("name", "value"), [("MOST_KEPT", 40_000), ("BAND", 0.05), ("BRACKET", 0.01)])
@pytest.mark.parametrize("model", [rr.QuantileRegression, rr.HuberRegression])
def test_a_band_that_is_sampled_or_too_narrow_costs_only_passes(monkeypatch, model, name, value):
    monkeypatch.setattr(solvers, name, value)
    assert_same(*both(model, frame(1), {}, weights="w"))


@pytest.mark.parametrize(
    "formula", ["y ~ C(k) * g", "y.round() ~ C(k)", "y ~ x + I(2 * x) + I(1.0 * (x > 30)):v", "y ~ 0 + x"]
)
def test_ties_and_dependent_columns_leave_the_loss_least(formula):
    lazy, whole = both(rr.QuantileRegression, frame().assign(y=lambda d: np.log(d.y)), {}, formula)
    assert lazy.sad == pytest.approx(whole.sad, rel=1e-9)
    assert lazy.df_resid == whole.df_resid


def test_the_results_are_lazy_where_they_have_a_value_for_each_row():
    data = frame()
    lazy, whole = both(rr.HuberRegression, data, {})
    assert_allclose(lazy.resid.compute().dropna(), whole.resid, atol=1e-8)
    assert_allclose(whole.predict(partitioned(data)).compute(), whole.predict(data))
    assert_allclose(lazy.anova_table().statistic, whole.anova_table().statistic, rtol=1e-5)
    columns = ["estimate", "std_error"]
    whole.remove_data()
    assert_allclose(lazy.pairwise("g")[columns], whole.pairwise("g")[columns], rtol=1e-6)
    assert str(pickle.loads(pickle.dumps(lazy)).summary()) == str(lazy.summary())
    with pytest.raises(ValueError, match="Dask frame"):
        lazy.diagnostics()


@pytest.mark.parametrize(
    ("formula", "given", "options", "message"),
    [
        ("y ~ x.shift(1)", {}, {}, "other rows"),
        ("y ~ I(x - x.mean())", {}, {}, "other rows"),
        ("y ~ I(k - k.max())", {}, {}, "other rows"),
        ("y ~ I(v.fillna(v.mean()))", {}, {}, "other rows"),
        ("y ~ center(center(x) ** 2)", {}, {}, "every row at once"),
        ("y ~ bs(center(x), df=4)", {}, {}, "every row at once"),
        ("standardize(y) ~ x", {}, {}, "every row at once"),
        ("y ~ [x ~ v]", {}, {}, "instruments needs all the data"),
        ("y ~ x", {"absorb": "firm"}, {}, "absorb needs all the data"),
        ("y ~ x", {"weights": np.ones(N)}, {}, "name of one of its columns"),
        ("y ~ x", {"weights": "x"}, {}, "negative"),
        ("y ~ x", {"missing": "raise"}, {}, "missing value"),
        ("y ~ I(1 / k)", {}, {}, "infinite"),
        ("y ~ x", {}, {"cov_type": "bootstrap"}, "cov_type='bootstrap' needs all the data"),
        ("y ~ x", {}, {"q": [0.2, 0.5]}, "list of quantiles"),
    ],
)
def test_what_needs_all_the_rows_is_refused(formula, given, options, message):
    with pytest.raises(ValueError, match=message):
        rr.QuantileRegression.from_formula(formula, partitioned(frame()), **given).fit(**options)


def test_other_models_name_those_that_take_it():
    with pytest.raises(TypeError, match="QuantileRegression or HuberRegression"):
        rr.MMRegression.from_formula("y ~ x", partitioned(frame()))


def test_only_a_rare_level_warns():
    data = frame().assign(x=lambda d: d.x.clip(-3, 3))
    for count, expected in ((300, []), (6, ["few-for-partitions"])):
        with recorded() as found:
            rr.HuberRegression.from_formula("y ~ x + rare", partitioned(data.assign(rare=data.index < count))).fit()
        assert codes(found) == expected


def test_a_parquet_folder_on_a_cluster_whose_worker_dies(tmp_path):
    data = frame()
    dd.from_pandas(data, npartitions=6).to_parquet(tmp_path / "data")
    flag = tmp_path / "armed"

    def dying(part):
        try:
            flag.unlink()
        except FileNotFoundError:
            return part
        os._exit(1)

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1", silence_logs=50)
    with cluster, Client(cluster) as client, dask.config.set(scheduler=client), recorded():
        lazy = dd.read_parquet(tmp_path / "data")
        model = rr.QuantileRegression.from_formula(FORMULA, lazy.map_partitions(dying, meta=lazy._meta), weights="w")
        flag.touch()
        res = model.fit(cov_type="robust")
        assert not flag.exists()
        assert_same(res, rr.QuantileRegression.from_formula(FORMULA, data, weights="w").fit(cov_type="robust"))


@pytest.mark.parametrize("q", [0.05, 0.5])
def test_the_default_covariance_is_the_kernel_and_means_skip_zero_weights(q):
    data = frame().assign(w=lambda d: d.w * (d.v > -1))
    with recorded():
        lazy = rr.QuantileRegression.from_formula("y ~ v + g", partitioned(data), weights="w").fit(q)
        whole = rr.QuantileRegression.from_formula("y ~ v + g", data, weights="w").fit(q, cov_type="kernel")
    assert_same(lazy, whole)
    assert_allclose(lazy.margins("g").estimate, whole.margins("g").estimate)


@pytest.mark.parametrize("model", [rr.QuantileRegression, rr.HuberRegression])
def test_center_and_standardize_learn_from_every_row(model):
    data = frame()
    formula = "np.log(y) ~ center(x) * g + I(center(v) ** 2) + standardize(v, ddof=1)"
    ours = model.from_formula(formula, partitioned(data), weights="w").fit(cov_type="robust")
    theirs = model.from_formula(formula, data, weights="w").fit(cov_type="robust")
    assert_allclose(ours.params, theirs.params, rtol=1e-9)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    assert_allclose(ours.predict(data[:50]), theirs.predict(data[:50]), rtol=1e-9)
    assert_allclose(ours.margins("g").iloc[:, 0], theirs.margins("g").iloc[:, 0], rtol=1e-9)
