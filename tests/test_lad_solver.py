import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import awkward_problem, check_loss, highs, highs_loss

from robustreg._ext.simplex import FREE, Simplex
from robustreg.solvers.lad import QuantileProblem
from robustreg.solvers.whitening import whiten


def solve(x, y, q=0.5, weights=None, rows=None, values=None):
    problem = QuantileProblem(whiten(x), y, q, weights, rows, values)
    fit = problem.solve()
    return problem, fit, problem.design.space.uncentre(fit.centred)


def same_loss(ours, theirs, y):
    assert ours == pytest.approx(theirs, rel=1e-9, abs=1e-13 * np.abs(y).sum())


@pytest.mark.parametrize("seed", range(600))
def test_objective_equals_highs(seed):
    x, y, q, weights = awkward_problem(seed)
    expected = highs_loss(x, y, q, weights)
    rng = np.random.default_rng(seed)
    units, unit = 10.0 ** rng.integers(-12, 13, x.shape[1]), 10.0 ** rng.integers(-12, 13)
    if seed % 2:
        units, unit = 1.0, 1.0
    problem, fit, coef = solve(x * units, y * unit, q, weights)
    same_loss(problem.loss(fit.resid) / unit, expected, y)
    same_loss(check_loss(y - x @ (coef * units / unit), q, 1 if weights is None else weights), expected, y)


@pytest.mark.parametrize("seed", range(150))
def test_restricted_objective_equals_highs(seed):
    x, y, q, weights = awkward_problem(1000 + seed)
    rng = np.random.default_rng(seed)
    rows = rng.integers(-1, 2, (rng.integers(1, 4), len(x))) @ x
    rows = whiten(x).space.estimable_part(np.vstack([x[np.abs(x).sum(axis=1).argmax()], rows]))
    values = rng.integers(-2, 3, len(rows)) * 1.0
    problem, fit, coef = solve(x, y, q, weights, rows, values)
    assert_allclose(rows @ coef, values, atol=1e-8)
    same_loss(problem.loss(fit.resid), highs_loss(x, y, q, weights, rows, values), y)


@pytest.mark.parametrize("seed", range(40))
def test_large_fits_carry_a_dual_certificate(seed):
    x, y, q, weights = awkward_problem(2000 + seed, sizes=(5000, 40_000))
    problem, fit, coef = solve(x, y, q, weights)
    dual, weights = problem.dual(fit.vertex), 1.0 if weights is None else weights
    assert np.all((dual <= weights * q + 1e-7) & (dual >= weights * (q - 1) - 1e-7))
    assert np.all(np.abs(dual @ x) <= 1e-10 * np.abs(x).sum(axis=0))
    same_loss(check_loss(y - x @ coef, q, weights), dual @ y, y)


@pytest.mark.parametrize("seed", range(60))
def test_warm_refits_equal_highs(seed):
    x, y, q, _ = awkward_problem(3000 + seed, sizes=(30, 900))
    problem, fit, _ = solve(x, y, q)
    weights = np.random.default_rng(seed).exponential(size=(3, len(y))) ** (1 + 2 * (seed % 2))
    moves, gains = fit.refitter().solve(weights)
    for w, move, gain in zip(weights, moves, gains):
        best = highs_loss(x, y, q, w)
        same_loss(check_loss(fit.resid, q, w) - gain, best, y)
        same_loss(check_loss(fit.resid - problem.design.z @ move, q, w), best, y)


@pytest.mark.parametrize("seed", range(40))
def test_blands_rule_alone_reaches_the_optimum(seed):
    x, y, q, _ = awkward_problem(4000 + seed, sizes=(15, 80))
    design = whiten(x)
    n, p = design.z.shape
    sign, zero = np.where(y < 0, -1, 1).astype(np.int8), np.zeros(p)
    start = np.arange(n), sign, np.full(p, FREE), np.eye(p), zero
    coef = Simplex(design.z, y, design.norm, q, zero, *start, 0.0, patience=0).solve(np.ones((1, n)))[0][0]
    same_loss(check_loss(y - design.z @ coef, q), highs_loss(x, y, q), y)


@pytest.mark.parametrize("seed", range(150))
def test_estimate_ignores_row_order_and_uniqueness_is_right(seed):
    x, y, q, weights = awkward_problem(5000 + seed, sizes=(6, 15, 40))
    weights = np.ones(len(y)) if weights is None else weights
    x, y, weights = x[weights > 0], y[weights > 0], weights[weights > 0]
    _, fit, coef = solve(x, y, q, weights)
    order = np.random.default_rng(seed).permutation(len(y))
    _, other, again = solve(x[order], y[order], q, weights[order])
    assert_allclose(x @ again, x @ coef, atol=1e-8)
    assert other.unique == fit.unique
    # A tiny change of the weights, either way, moves the fit only if it was not unique.
    nudge = 1e-6 * np.random.default_rng(seed).standard_normal(len(y))
    up, down = (x @ highs(x, y, q, weights * (1 + side * nudge)) for side in (1, -1))
    assert np.allclose(up, down, atol=1e-7) == fit.unique


def test_rows_tied_at_the_edge_of_the_working_set():
    rng = np.random.default_rng(0)
    x, y = np.ones((800, 1)), 1.0 + (rng.random(800) < 0.3) * rng.integers(-3, 4, 800)
    for unit, start in rng.uniform(0.1, 10, (200, 2)):
        design = whiten(x * unit)
        design.norm[:] = unit  # any positive length is valid, and most do not divide exactly
        fit = QuantileProblem(design, y).solve(np.array([(1 + start / 100) / unit]))
        assert fit.centred[0] * unit == pytest.approx(1)


def test_one_huge_coefficient_does_not_blur_the_others():
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(300), rng.standard_normal((300, 2)), np.eye(300, 1)]
    y = rng.standard_normal(300)
    expected = highs(x[1:, :3], y[1:])
    y[0] = 1e13
    assert_allclose(solve(x, y)[2][:3], expected, rtol=1e-9)


@pytest.mark.parametrize("unit", [1e-70, 1e70])
def test_units_at_the_documented_limits(unit):
    rng = np.random.default_rng(1)
    x, y = np.c_[np.ones(51), rng.standard_normal(51)], rng.standard_normal(51)
    assert_allclose(solve(x, y * unit)[2] / unit, highs(x, y), rtol=1e-9)
    assert_allclose(solve(x * [1, unit], y)[2] * [1, unit], highs(x, y), rtol=1e-9)


def test_rank_is_judged_after_centring_and_within_rounding():
    t = 2000.0 + np.arange(12)
    assert whiten(np.c_[np.ones(12), t, t**2, t**3]).space.rank == 4
    a, b = 1e8 + np.random.default_rng(0).standard_normal((2, 50))
    assert whiten(np.c_[np.ones(50), a, b, 0.1 * a + 0.3 * b]).space.dependencies()[0][0] == 3
    assert whiten(np.c_[a, np.zeros(50), np.ones(50)]).space.dependencies() == [(1, [])]
