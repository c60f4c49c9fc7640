import copy
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import CASES, every_model, medium, saved_figures
from numpy.testing import assert_allclose
from warned import ignore, warns

import robustreg as rr
from robustreg.storage import encoding, schema

# The shared data have heavy tails, of which the exact tests of an autoregression rightly warn.
pytestmark = ignore("non-gaussian-innovations")

FIXTURES = Path(__file__).parent / "fixtures"


def halved(x):
    return x / 2


def test_results_load_in_a_new_process(tmp_path):
    data, expected = medium(), []
    for case in CASES.values():
        model = case.model.from_formula("y ~ center(halved(np.sqrt(x))) + C(g, Sum)", data, **case.options)
        for remove_data in (False, True):
            res = model.fit(**case.fit_options)
            res.save(tmp_path / f"{len(expected)}.pkl", remove_data=remove_data)
            expected.append(f"{res.summary()}\n{res.predict({'x': [4], 'g': ['b']})[0]!r}\n")
    script = f"""
import pickle
for k in range({len(expected)}):
    res = pickle.load(open(f"{{k}}.pkl", "rb"))
    print(res.summary(), repr(res.predict({{"x": [4], "g": ["b"]}})[0]), sep="\\n")
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "".join(expected), done.stderr


@every_model()
def test_loaded_results_can_still_test(case):
    res = case.fit()
    again = pickle.loads(pickle.dumps(res))
    assert again.test("x = 0.04") == res.test("x = 0.04")
    pd.testing.assert_series_equal(again.resid, res.resid)


@every_model()
def test_remove_data_leaves_no_observation(case):
    sizes = []
    for n in (60, 600):
        data = medium(n).set_axis([f"person{i}" for i in range(n)])
        model = case.build("y ~ v", data)
        res, sibling = model.fit(**case.fit_options), model.fit(**case.fit_options)
        res.remove_data()
        content = pickle.dumps(res)
        assert b"person" not in content
        assert not any(value.tobytes() in content for value in data[["y", "v"]].to_numpy().ravel())
        assert res.resid is None and len(sibling.resid) == n
        assert str(res.summary()) == str(sibling.summary())
        assert_allclose(res.predict(data), sibling.fittedvalues)
        with pytest.raises(ValueError, match="remove_data"):
            res.predict()
        sizes.append(len(content))
    assert sizes[1] < sizes[0] + 500


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-01", periods=4, tz="Europe/Paris", name="day"),
        pd.period_range("2020Q1", periods=4, freq="Q"),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["u", None]),
        pd.CategoricalIndex(list("abca"), ordered=True),
        pd.to_timedelta([1, 2, 3, 4], unit="D"),
        pd.Index(["a", 1, None, 2.5]),
        pd.RangeIndex(8, 0, -2),
    ],
    ids=lambda index: type(index).__name__,
)
def test_indexes_survive(index):
    pd.testing.assert_index_equal(encoding.decode(pickle.loads(pickle.dumps(encoding.encode(index)))), index)


def test_newer_and_damaged_files_are_refused(monkeypatch):
    res = CASES["lad"].fit()
    with monkeypatch.context() as patch:
        patch.setattr(schema, "FORMAT", schema.FORMAT + 1)
        newer = pickle.dumps(res)
    with pytest.raises(ValueError, match="newer robustreg"):
        rr.load(io.BytesIO(newer))
    for content in (b"", b"y,x\n1,2\n", pickle.dumps(res)[:500]):
        with pytest.raises(ValueError, match="not a saved result"):
            rr.load(io.BytesIO(content))


def test_a_failed_save_leaves_the_old_file(tmp_path):
    numbers = (k for k in range(3))

    def unsaveable(x):
        return x if numbers else None

    path = tmp_path / "fit.pkl"
    CASES["lad"].fit().save(path)
    before = path.read_bytes()
    with pytest.raises(pickle.PicklingError, match="unsaveable"):
        rr.LADAnova.from_formula("y ~ unsaveable(x)", medium()).fit().save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    assert np.isfinite(rr.load(path).sad)


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("format*/*.pkl")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
@pytest.mark.filterwarnings(r"ignore:.*\[instrumented-search\]")
def test_files_of_every_format_still_load(path):
    res, expected = rr.load(path), json.loads((path.parent / "expected.json").read_text())
    for name, values in saved_figures(res).items():
        assert_allclose(values, expected[path.stem.removesuffix("-no-data")][name], rtol=1e-10)
    assert str(res.params.index[0]) in str(res.summary())
    if not path.stem.endswith("no-data") and hasattr(res, "diagnostics"):
        assert res.resid.index[0] == pd.Period("1959Q2")
        assert 0 < res.test(res.params.index[-1]).pvalue <= 1


def test_the_current_format_has_fixtures():
    assert len(list(FIXTURES.glob(f"format{schema.FORMAT}/*.pkl"))) >= 12


@every_model(lambda case: case.covariance)
def test_a_prediction_can_be_pickled(case):
    prediction = case.fit().get_prediction(medium()[:3].assign(x=[1, np.nan, 3]))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(prediction)).summary_frame(), prediction.summary_frame())


def test_an_attribute_that_leads_back_is_left_out_and_a_copy_is_shallow():
    res = rr.TwoStageHuber.from_formula("y ~ x", medium()).fit()
    res.tag = [1]
    res.model.result = res
    with warns("attribute-lost", name="result"):
        loaded = pickle.loads(pickle.dumps(res))
    assert loaded.tag == [1]
    assert_allclose(loaded.bse, res.bse)
    assert copy.copy(res).tag is res.tag
