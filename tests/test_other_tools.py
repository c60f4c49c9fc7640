"""Stripped files, subclasses, and statsmodels' and Python's own tools."""

import copy
import inspect
import io
import os
import pickle
import sys
import threading

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from cases import dataset, every_case, every_model, medium
from numpy.testing import assert_allclose
from statsmodels.imputation import mice
from warned import warns

import robustreg as rr
from robustreg.inference import draws as progress

pytestmark = pytest.mark.filterwarnings("ignore::robustreg.InferenceWarning")


def private():
    """A frame whose every value and label can be found in a file."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.standard_normal((120, 5)), columns=["y", "x", "z", "secret", "w"])
    data = data.assign(x=data.x + 2 * data.z, w=np.exp(data.w / 4), rare=np.arange(120) == 7)
    return data.assign(firm=[f"firm-{row % 12}" for row in range(120)]).set_axis(
        [f"person-{row}" for row in range(120)]
    )


def leaks(res, data, allowed=0):
    """What a stripped file holds of the data. Nested pickles are stored as plain bytes, and so are searched too."""
    file = io.BytesIO()
    res.save(file, remove_data=True)
    content = file.getvalue()
    numbers = data.select_dtypes(float).to_numpy().ravel()
    found = [value for value in numbers if value.tobytes() in content or value.tobytes()[::-1] in content]
    words = [word for word in (b"person-", b"firm-", b"secret") if word in content]
    return words + found[allowed:]


STRIPPED = {
    "LAD, a caveat on a row": lambda d: rr.LADAnova.from_formula("y ~ x + rare", d, weights="w").fit(n_draws=50),
    "LAD, on a cluster": lambda d: rr.LADAnova.from_formula("y ~ x + rare", d, groups="firm").fit(n_draws=50),
    "Huber, two ways": lambda d: rr.TwoStageHuber.from_formula("y ~ [x ~ z]", d, groups=[d.firm, d.w > 1]).fit(),
    "Huber, wide": lambda d: rr.TwoStageHuber(d.y, np.cos(np.outer(d.x, range(26)))).fit(),
    "rank, clusters": lambda d: rr.RankOneStep.from_formula("y ~ x + rare", d, groups="firm").fit(),
    "sign": lambda d: rr.SignRegression.from_formula("y ~ x", d, weights="w").fit(n_draws=99),
    "split, ar": lambda d: rr.SplitSampleInference.from_formula("y ~ x", d, ar=1).fit(),
    "split, signs": lambda d: rr.SplitSampleInference.from_formula("y ~ x", d, ma=1).fit("sign", n_draws=99),
    "split, groups": lambda d: rr.SplitSampleInference.from_formula("y ~ x", d, groups=d.w > 1).fit(),
    "equations": lambda d: rr.SplitSampleInference.from_equations({"a": "y ~ x", "b": "y ~ z"}, d).fit(),
    "outside column": lambda d: rr.TwoStageHuber.from_formula("y ~ d.x + np.exp(d['z'])", d[["y"]]).fit(),
    "outside number": lambda d: rr.TwoStageHuber.from_formula("y ~ x.clip(upper=d.x.mean())", d).fit(),
    "simulator": lambda d: rr.indirect.IndirectInference(
        d.y, lambda params, n, rng: params + 0 * d.secret.to_numpy() + rng.standard_normal(n), lambda y: [y.mean()]
    ).fit([0.1], n_draws=30),
}


@pytest.mark.parametrize("fit", STRIPPED.values(), ids=STRIPPED.keys())
def test_stripped_files_hold_no_row_label_or_unused_column(fit):
    data = private()
    res = fit(data)
    for member in ("anova_table", "first_stage"):
        found = getattr(res, member, None)
        assert found is None or len(found() if callable(found) else found)
    assert leaks(res, data) == []


@every_model()
def test_a_helper_that_reads_a_frame_is_not_stripped_in_silence(case, tmp_path):
    data = private()

    def capped(x):
        return x.clip(upper=data.x.max())

    res = case.model.from_formula("y ~ capped(x)", data, **case.options).fit(**case.fit_options)
    with pytest.raises(ValueError, match="capped reads a frame"):
        res.save(tmp_path / "fit.pkl", remove_data=True)
    assert not list(tmp_path.iterdir()) and len(res.resid) == 120

    res = case.model.from_formula("y ~ x.clip(upper=data.x.max())", data, **case.options).fit(**case.fit_options)
    assert leaks(res, data, allowed=1) == []


def test_the_search_finds_a_leak():
    data = private()
    res = rr.TwoStageHuber.from_formula("y ~ x", data).fit()
    res.note = [float(data.secret.iloc[0]), data.index[0]]
    assert leaks(res, data) == [b"person-", data.secret.iloc[0]]
    res.note = data
    with warns("attribute-lost", name="note"):
        assert leaks(res, data) == []


class Labelled(rr.LADAnova):
    def __init__(self, endog, exog, label="", **options):
        super().__init__(endog, exog, **options)
        self.label = label


class Rounded(rr.RankResults):
    def rounded(self):
        return self.params.round(1)


class Halved(rr.StableScores):
    def __call__(self, u):
        return super().__call__(u) / 2


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_subclasses_and_attributes_are_kept(duplicate):
    res = Labelled.from_formula("y ~ x", medium(), label="wages", weights="x").fit(n_draws=20, rng=0)
    res.note = ["first"]
    twin = duplicate(res)
    assert (type(twin.model), twin.model.label, twin.note) == (Labelled, "wages", ["first"])
    assert twin.note is not res.note
    twin.remove_data()
    assert (type(twin.model), twin.model.label, twin.note) == (Labelled, "wages", ["first"])

    res = rr.RankOneStep.from_formula("y ~ x", medium()).fit(Halved(1.5))
    res.__class__ = Rounded
    twin = duplicate(res)
    assert type(twin.scores) is Halved and twin.rounded().equals(res.rounded())


def test_csv_names_stay_text():
    names = ["=1+1", "+a", "-a", "@a"]
    rng = np.random.default_rng(0)
    exog = pd.DataFrame(rng.standard_normal((50, 4)), columns=names)
    text = rr.TwoStageHuber(-exog.sum(axis=1) + rng.standard_normal(50), exog).fit().summary().as_csv()
    rows = [line.split(",") for line in text.splitlines() if line.startswith("'")]
    assert [row[0] for row in rows] == [f"'{name}" for name in names]
    assert all(float(row[1]) < 0 for row in rows)


def test_progress_bars_respect_their_switches(monkeypatch, capsys):
    monkeypatch.setattr(progress, "BAR_DELAY", 0)
    rr.LADAnova.from_formula("y ~ x", medium()).fit(n_draws=20).summary()
    assert not capsys.readouterr().err  # a log would keep it
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    model = rr.TwoStageHuber.from_formula("y ~ [x ~ z]", medium())
    model.fit(progress=False).anderson_rubin_set()
    assert not capsys.readouterr().err
    model.fit().anderson_rubin_set()
    assert capsys.readouterr().err
    monkeypatch.setattr(sys, "stderr", None)
    assert rr.LADAnova.from_formula("y ~ x", medium()).fit(n_draws=20).bse.notna().all()


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_saving_to_a_pipe(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    res = rr.TwoStageHuber.from_formula("y ~ x", medium()).fit()
    writer = threading.Thread(target=res.save, args=(pipe,), daemon=True)
    writer.start()
    assert rr.load(pipe).params.equals(res.params) and pipe.is_fifo()


@every_case()
def test_members_can_be_inspected(case):
    res = case.fit()
    assert "params" in dict(inspect.getmembers(res))
    assert hasattr(res, "first_stage") == (getattr(res.model, "instrument", None) is not None)
    res.remove_data()
    assert "params" in dict(inspect.getmembers(res)) and "data" in dict(inspect.getmembers(res.model))
    assert "Df Model" not in str(res.summary(slim=True)) and "coef" in str(res.summary(slim=True))


@pytest.mark.parametrize("model", [rr.LADAnova, rr.TwoStageHuber, rr.RankOneStep, rr.SignRegression])
def test_statsmodels_tools(model):
    data = medium()[["y", "x", "v"]]
    res = model.from_formula("y ~ x + v", data).fit()
    assert res.model.data.frame is data
    points = sm.graphics.plot_ccpr(res, "x").axes[0].lines[0]
    assert_allclose(points.get_ydata(), res.resid + res.params["x"] * data.x)

    data = data.assign(v=data.v.mask(data.index % 9 == 0))
    pooled = mice.MICE("y ~ x + v", model, mice.MICEData(data)).fit(1, 3)
    assert_allclose(pooled.params, res.params, atol=0.5)
    assert "x" in str(pooled.summary())


def test_eval_env():
    def build(eval_env):
        return rr.LADAnova.from_formula("y ~ I(x * factor)", medium(), eval_env=eval_env)

    factor = 2
    for eval_env in (1, patsy.EvalEnvironment([{"factor": factor}])):
        assert_allclose(build(eval_env).exog[:, 1], factor * medium().x)
    with pytest.raises(ValueError, match="'factor'"):
        build(-1)


PUBLIC = (
    "anes96 cancer ccard china_smoking co2 committee copper cpunish danish_data elnino engel fair fertility grunfeld "
    "heart interest_inflation longley macrodata modechoice nile randhie scotland spector stackloss star98 statecrime "
    "strikes sunspots mroz card"
)


@pytest.mark.parametrize("name", PUBLIC.split())
def test_ordinary_data_get_no_data_warning(name):
    data = dataset(name)
    numeric = [label for label, column in data.items() if column.dtype.kind in "fi" and column.notna().mean() > 0.5]
    response = f"Q({numeric[0]!r})"
    terms = [f"{response}.shift(1)", *(f"np.tanh(Q({label!r}))" for label in numeric[1:3])]
    for term in terms:
        assert len(rr.TwoStageHuber.from_formula(f"{response} ~ {term}", data).endog)
    for label in data.columns.difference(data.select_dtypes("number").columns):
        if data[label].notna().all():
            assert len(rr.TwoStageHuber.from_formula(f"{response} ~ 1", data, groups=label).endog)
            assert len(
                rr.TwoStageHuber.from_formula(f"{response} ~ 0 + C(Q({label!r}))", data.dropna(subset=numeric[0])).endog
            )
