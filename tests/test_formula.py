import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import robustreg as rr
from robustreg.inference.interface import Restriction

FACTORS = [
    "a",
    "C(b, Sum)",
    "C(k, Poly)",
    "x",
    "center(z)",
    "bs(z, df=4)",
    "I(x > 0)",
    "C(b, Treatment('v'))",
    "cr(x, 3)",
]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    numbers = dict(zip("xyz", rng.standard_normal((3, 400))))
    levels = {name: rng.choice(list(values), 400).astype(object) for name, values in (("a", "pqr"), ("b", "uv"))}
    return pd.DataFrame(numbers | levels | {"k": rng.integers(0, 3, 400)})


@pytest.mark.parametrize("seed", range(80))
def test_random_formulas_give_patsys_design(seed, data):
    rng = np.random.default_rng(seed)
    first, *rest = rng.choice(FACTORS, rng.integers(1, 5), replace=False)
    formula = first + "".join(rng.choice([" + ", " * ", ":", " / "]) + factor for factor in rest)
    formula += rng.choice(["", "", " - 1"])
    expected = patsy.dmatrix(formula, data)
    model = rr.LADAnova.from_formula(f"y ~ {formula}", data)
    assert model.exog_names == expected.design_info.column_names
    assert_allclose(model.exog, expected, atol=1e-12)
    assert_allclose(model.data.sample.recipe.new_matrix(data[5:7])[0], expected[5:7], atol=1e-12)


@pytest.mark.parametrize("seed", range(40))
def test_random_hypotheses_survive_being_written_out(seed):
    rng, names = np.random.default_rng(seed), ["Intercept", "x", "x1", "x10", "C(g)[T.a, b]", "I(x - 1)", "x:x1"]
    rows, values = rng.integers(-3, 4, (2, 7)) / 4, rng.integers(-9, 9, 2) / 8
    rows[:, seed % 7] = 1
    again = Restriction.parse(str(Restriction.parse((rows, values), names)), names)
    assert_allclose(again.matrix, rows)
    assert_allclose(again.values, values)


def test_the_callers_names_are_captured_once(data):
    power, outside = 2, data.z.to_numpy()

    def shrink(x):
        return x / 10

    res = rr.LADAnova.from_formula("y ~ shrink(x ** power) + outside", data, subset=data.k > 0).fit()
    power = 3  # noqa: F841
    assert_allclose(res.model.exog[:, 1:], np.c_[data.x**2 / 10, outside][data.k > 0])
    assert res.predict({"x": [2], "outside": [0]})[0] == pytest.approx(res.params @ [1, 0.4, 0])


def test_integers_do_not_overflow():
    data = pd.DataFrame({"y": np.arange(5.0), "x": np.arange(5) * 10**7})
    assert_allclose(rr.LADAnova.from_formula("y ~ I(x ** 3)", data).exog[:, 1], (np.arange(5) * 1e7) ** 3)


def test_a_lag_does_not_reach_across_a_dropped_row():
    data = pd.DataFrame({"y": [1, 2, np.nan, 4, 5, 6], "x": [10, 20, 30, 40, 50, 60]})
    assert rr.LADAnova.from_formula("y ~ x.shift(1)", data).exog[:, 1].tolist() == [10, 30, 40, 50]


def test_c_says_that_text_is_a_factor(data):
    model = rr.LADAnova.from_formula("y ~ C(k, levels=['2', '9', '1', '0'])", data.astype({"k": str}))
    assert [name[-5:] for name in model.exog_names[1:]] == ["[T.1]", "[T.0]"]
