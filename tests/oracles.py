"""Independent solvers and seeded problems for the tests."""

import numpy as np
from scipy import linalg, optimize, sparse, special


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


def weighted_median(values, weights):
    order = np.argsort(values)
    running = np.cumsum(weights[order]) / weights.sum()
    return values[order][np.searchsorted(running, [0.5 - 1e-12, 0.5 + 1e-12])].mean()


def least_squares(x, y, weights):
    return np.linalg.solve(x.T * weights @ x, x.T * weights @ y)


def lad_scale(x, y, weights):
    """The normalised MAD of the LAD residuals, without those that the fit makes zero."""
    resid = y - x @ highs(x, y, weights=weights)
    free = np.argsort(np.abs(resid))[x.shape[1] :]
    resid, weights = resid[free], weights[free]
    return weighted_median(np.abs(resid - weighted_median(resid, weights)), weights) / special.ndtri(0.75)


def huber(x, y, weights, cutoff):
    """By iteratively reweighted least squares."""
    coef = least_squares(x, y, weights)
    for _ in range(500):
        before, coef = coef, least_squares(x, y, weights * cutoff / np.maximum(np.abs(y - x @ coef), cutoff))
        if np.abs(coef - before).max() < 1e-13:
            return coef
    raise AssertionError("the iteration has not converged")


def wilcoxon(x, y, weights):
    """The slopes that minimise the sum of w_i w_j |e_i - e_j|, after the median residual. Column 0 is the constant."""

    def dispersion(slopes):
        resid = y - x[:, 1:] @ slopes
        order = np.argsort(resid)
        ordered = weights[order]
        return ordered * (2 * np.cumsum(ordered) - ordered - ordered.sum()) @ resid[order]

    start = least_squares(x, y, weights)[1:]
    slopes = optimize.minimize(dispersion, start, method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-2}).x
    return np.r_[weighted_median(y - x[:, 1:] @ slopes, weights), slopes]


def cosine_covariance(x, influence):
    """The EWC estimator with its usual number of cosines, over its mean for independent errors."""
    n = len(x)
    count = int(0.4 * n ** (2 / 3))
    cosines = np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(1, count + 1), np.arange(n) + 0.5) / n)
    z, triangle = np.linalg.qr(x)
    residual_maker = np.eye(n) - z @ z.T
    mean = np.mean([(z.T * cosine) @ residual_maker @ (z.T * cosine).T for cosine in cosines], axis=0)
    sums = cosines @ influence @ np.linalg.solve(linalg.sqrtm(mean) @ triangle, triangle).T
    return sums.T @ sums / count


def bootstrap_weights(seed, n_draws, n_units):
    """The exponential weights that a seed gives to its first block of replications, a row for each."""
    rng = np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(0, 0))))
    return rng.standard_exponential((n_draws, n_units))


def mm_equations(x, y, theta, given=1):
    """Each observation's terms in the equations of the S-estimate, its scale and the M-step, which make up theta."""
    n, p = x.shape
    first, second = y - x @ theta[:p], y - x @ theta[p + 1 :]
    narrow = np.maximum(1 - (first / (1.54764 * theta[p])) ** 2, 0)
    wide = np.maximum(1 - (second / (4.685065 * theta[p])) ** 2, 0)
    return np.c_[x * (first * narrow**2)[:, None], (1 + p / n) / 2 - narrow**3, x * (given * second * wide**2)[:, None]]


def mm_root(x, y, weights, given=1):
    """By reweighted least squares. It starts from least squares, so outliers would spoil it."""
    coef, scale = least_squares(x, y, weights), 1.0
    for _ in range(5000):
        room = np.maximum(1 - ((y - x @ coef) / (1.54764 * scale)) ** 2, 0)
        scale *= np.sqrt(2 * (1 - np.average(room**3, weights=weights)) / (1 - x.shape[1] / len(y)))
        before, coef = coef, least_squares(x, y, weights * room**2)
        if np.abs(coef - before).max() < 1e-4:
            break
    start = np.r_[coef, scale, least_squares(x, y, weights)]
    return optimize.fsolve(lambda theta: weights @ mm_equations(x, y, theta, given), start, xtol=1e-10)


def mm(x, y, weights, given=1):
    """A resampling's `weights` count in both steps, and those `given` by the user in the second."""
    return mm_root(x, y, weights, given)[-x.shape[1] :]


def mm_influence(x, y):
    root = mm_root(x, y, np.ones(len(y)))
    slope = optimize.approx_fprime(root, lambda theta: mm_equations(x, y, theta).sum(axis=0))
    return -np.linalg.solve(slope, mm_equations(x, y, root).T).T[:, -x.shape[1] :]
