"""The solvers with absorbed effects, against HiGHS, dummies and dense algebra."""

import numpy as np
import pytest
from oracles import check_loss, highs_loss
from panels import awkward_panel
from scipy import optimize, sparse

import robustreg as rr
from robustreg.solvers import effects, factors, within
from robustreg.solvers import effects as conjugate
from robustreg.solvers.absorbed_huber import solve_absorbed_huber
from robustreg.solvers.factors import Design, Factors

pytestmark = pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")


@pytest.fixture
def by_iteration(monkeypatch):
    """Treat a few minor levels as if they were many."""
    for name in ("FEW_LEVELS", "FEW_LEVELS_OF_SEVERAL", "ENTRIES_PER_ROW"):
        monkeypatch.setattr(effects, name, 0)
    for name in ("DENSE_ENTRIES", "DENSE_ENTRIES_PER_ROW"):
        monkeypatch.setattr(factors, name, 0)


def compare_losses(seeds):
    compared = 0
    for seed in seeds:
        panel = awkward_panel(seed)
        try:
            res = rr.LADAnova(panel.y, panel.x, panel.weights, absorb=panel.factors).fit(panel.q, cov_type="robust")
        except ValueError as error:  # too little is left of a tiny panel
            assert "exactly" in str(error) or "no regressor" in str(error) or "fewer observations" in str(error)
            continue
        dummies = panel.dummies()
        least = 2 * highs_loss(dummies, panel.y, panel.q, panel.weights)
        with_dummies = rr.LADAnova(panel.y, dummies.toarray(), panel.weights)
        weights = 1.0 if panel.weights is None else res.model.weights
        assert res.sad == pytest.approx(least, rel=1e-9), seed
        assert 2 * check_loss(res.resid, panel.q, weights) == pytest.approx(least, rel=1e-9), seed
        if dummies.shape[0] > 2 * dummies.shape[1]:
            assert res.sad == pytest.approx(with_dummies.fit(panel.q, cov_type="robust").sad, rel=1e-9), seed
        compared += 1
    assert compared > 0.85 * len(seeds)


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_the_loss_is_that_of_highs_and_of_dummies(first):
    compare_losses(range(first, first + 100))


def test_conjugate_gradients_reach_it_too(by_iteration):
    compare_losses(range(300, 330))


def test_unique_says_whether_the_slopes_have_room():
    outcomes = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        unit, period = np.divmod(np.arange(32), 4)
        x = rng.integers(0, 2, (32, 1)) * 1.0
        y = rng.standard_normal(32)
        res = rr.LADAnova(y, x, absorb=[unit, period]).fit(cov_type="robust")

        design = np.c_[x, np.eye(8)[unit], np.eye(4)[period], np.eye(32), -np.eye(32)]
        loss = np.r_[np.zeros(13), np.ones(64)]
        bounds = [(None, None)] * 13 + [(0, None)] * 64
        ends = [
            optimize.linprog(side * np.eye(77)[0], [loss], [res.sad + 1e-9], design, y, bounds).x[0] for side in (1, -1)
        ]
        assert ends[0] - 1e-6 <= res.params[0] <= ends[1] + 1e-6
        assert res.unique == (ends[1] - ends[0] < 1e-5)
        outcomes.append(res.unique)
    assert 5 < sum(outcomes) < 35


def test_hubers_gradient_vanishes_even_where_whole_levels_are_clipped():
    for seed in range(100):
        panel = awkward_panel(seed)
        weights = np.random.default_rng(seed).uniform(0.5, 2, len(panel.y))
        cutoff = [0.02, 0.7][seed % 2]
        design = Design(panel.x, Factors(panel.factors))
        fit = solve_absorbed_huber(design, panel.y, (-cutoff, cutoff), weights)

        dummies = panel.dummies().toarray()
        gradient = (weights * np.clip(fit.resid, -cutoff, cutoff)) @ dummies
        assert (np.abs(gradient) <= 1e-7 * cutoff * np.abs(dummies).sum(axis=0)).all(), seed
        fitted = panel.y - fit.resid - panel.x @ fit.move
        levels = dummies[:, panel.x.shape[1] :]
        np.testing.assert_allclose(levels @ np.linalg.lstsq(levels, fitted, rcond=None)[0], fitted, atol=1e-6)


def test_a_weakly_linked_chain_of_levels_is_solved(monkeypatch):
    """Each worker links a firm to the next, so the diagonal would need as many steps as there are firms."""
    monkeypatch.setattr(conjugate, "MOST_STEPS", 60)
    rng = np.random.default_rng(0)
    worker = np.arange(12_000) // 4
    firm = worker // 2 + np.arange(12_000) % 2
    weights = rng.lognormal(0, 3, 12_000)
    y = rng.standard_normal(12_000)

    step = effects.LeastSquares(Design.without_columns(Factors([worker, firm])), weights).step(weights * y)
    dummies = sparse.hstack([sparse.eye(3000, format="csr")[worker], sparse.eye(1501, format="csr")[firm][:, 1:]])
    normal = (dummies.T @ sparse.diags(weights) @ dummies).tocsc()
    np.testing.assert_allclose(
        step.shift, dummies @ sparse.linalg.spsolve(normal, dummies.T @ (weights * y)), atol=1e-5
    )


def test_the_rank_is_that_of_the_dummies():
    for seed in range(60):
        panel = awkward_panel(seed)
        rank = np.linalg.matrix_rank(panel.dummies().toarray()[:, panel.x.shape[1] :])
        found = Factors(panel.factors).rank
        assert found == rank if len(panel.factors) < 3 else rank <= found <= rank + 3


@pytest.mark.parametrize("n_clusters", [12, 150])
def test_the_share_of_the_scores_that_effects_leave_is_that_of_dense_algebra(n_clusters, monkeypatch):
    monkeypatch.setattr(within, "PROBED_ENTRIES", 100 * 900 * 2)
    rng = np.random.default_rng(0)
    clusters, other = np.arange(900) % n_clusters, rng.permutation(900) % 120
    weights = rng.lognormal(size=900)
    dummies = np.c_[np.eye(n_clusters)[clusters], np.eye(120)[other]]
    residual = np.eye(900) - dummies @ np.linalg.pinv(dummies.T * weights @ dummies) @ dummies.T * weights
    z = residual @ rng.standard_normal((900, 2))
    scores = z * weights[:, None]
    left = sum(np.sum((residual[clusters == each].T @ scores[clusters == each]) ** 2) for each in range(n_clusters))

    share = within.share_left(Design(z, Factors([clusters, other])), weights, clusters, rng)
    assert share == pytest.approx(left / np.sum(scores**2), rel=1e-6 if n_clusters < 100 else 0.02)


def test_weighted_tests_hold_their_level_with_many_crossed_effects():
    rng = np.random.default_rng(0)
    pvalues = []
    for _ in range(100):
        y, *x = rng.standard_normal((11, 600))
        given = {"absorb": list(rng.integers(170, size=(2, 600))), "weights": rng.lognormal(size=600)}
        pvalues += list(rr.HuberRegression(y, np.transpose(x), **given).fit(method="ls").pvalues)
    assert 0.025 < np.mean(np.array(pvalues) < 0.05) < 0.075


def test_the_direct_solver_takes_over_where_iterations_fail(by_iteration, monkeypatch):
    rng = np.random.default_rng(0)
    y, x = rng.standard_normal((2, 600))
    model = rr.HuberRegression(y, x, absorb=list(rng.integers(60, size=(3, 600))))
    expected = model.fit(scale="ols")  # a median fit is not unique here, so its scale would depend on the solver
    monkeypatch.setattr(effects, "CHEAP_STEPS", 1)
    monkeypatch.setattr(effects, "MOST_STEPS", 1)
    found = model.fit(scale="ols")
    assert [*found.params, *found.bse] == pytest.approx([*expected.params, *expected.bse], rel=1e-6)
    monkeypatch.setattr(effects, "MOST_DIRECT_LEVELS", 100)
    with pytest.raises(ArithmeticError, match="did not converge"):
        model.fit()


@pytest.mark.parametrize("n_factors", [2, 3])
def test_sweeps_change_the_start_and_not_the_minimum(n_factors, by_iteration, monkeypatch):
    rng = np.random.default_rng(0)
    codes = list(rng.integers(40, size=(n_factors, 1500)))
    design = Design(rng.standard_normal((1500, 2)), Factors(codes))
    y = sum(5 * rng.standard_normal(40)[each] for each in codes) + rng.standard_cauchy(1500)
    arguments = (design, y, (-1.0, 1.0), rng.lognormal(size=1500))
    expected = solve_absorbed_huber(*arguments)
    monkeypatch.setattr("robustreg.solvers.absorbed_huber.MANY_ROWS", 0)
    assert solve_absorbed_huber(*arguments).resid == pytest.approx(expected.resid, abs=1e-7)
