"""Independent solvers and seeded problems for the tests."""

import numpy as np
from scipy import optimize, sparse


def check_loss(resid, q=0.5, weights=1.0):
    return float(np.sum(weights * resid * (q - (resid < 0))))


def highs(x, y, q=0.5, weights=None, rows=None, values=None):
    """Quantile regression coefficients from HiGHS, on the primal linear program."""
    n, p = x.shape
    weights = np.ones(n) if weights is None else weights
    equations, rhs = sparse.hstack([x, sparse.eye(n), -sparse.eye(n)]), y
    if rows is not None:
        equations = sparse.vstack([equations, sparse.hstack([rows, sparse.csr_array((len(rows), 2 * n))])])
        rhs = np.r_[y, values]
    result = optimize.linprog(
        np.r_[np.zeros(p), q * weights, (1 - q) * weights],
        A_eq=equations,
        b_eq=rhs,
        bounds=[(None, None)] * p + [(0, None)] * (2 * n),
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert result.status == 0, result.message
    return result.x[:p]


def highs_loss(x, y, q=0.5, weights=None, rows=None, values=None):
    coef = highs(x, y, q, weights, rows, values)
    return check_loss(y - x @ coef, q, 1.0 if weights is None else weights)


def awkward_problem(seed, sizes=(6, 15, 40, 150, 700)):
    """A regression that mixes ties, dummies, duplicate rows, dependent columns and zero weights."""
    rng = np.random.default_rng(seed)
    n = rng.choice(sizes)
    p = rng.integers(1, min(9, n // 2))
    columns = {
        0: lambda: rng.standard_normal((n, p)),
        1: lambda: rng.integers(0, 3, (n, p)),
        2: lambda: np.eye(p + 1)[rng.integers(0, p + 1, n)],
        3: lambda: np.c_[rng.random((n, p)) < 0.1, rng.standard_cauchy(n)],
    }[rng.integers(4)]()
    x = np.c_[np.ones(n), columns] if rng.random() < 0.8 else np.c_[columns, rng.integers(1, 3, n)] * 1.0
    y = {
        0: lambda: x.sum(axis=1) + rng.standard_cauchy(n),
        1: lambda: rng.integers(0, 4, n) * 1.0,
        2: lambda: np.round(x[:, -1] + rng.standard_t(3, n), 1),
        3: lambda: 0.1 * x.sum(axis=1) + (rng.random(n) < 0.3) * rng.integers(-3, 4, n),
    }[rng.integers(4)]()
    if rng.random() < 0.3:
        again = rng.integers(0, n // 2 + 1, n)
        x, y = x[again], y[again]
    weights = [None, rng.exponential(size=n), rng.integers(0, 3, n) + np.eye(1, n)[0]][rng.integers(3)]
    return x, y, rng.choice([0.5, 0.5, 0.25, 0.9, 0.02]), weights
