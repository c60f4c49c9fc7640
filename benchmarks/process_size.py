"""Standard errors from few draws, tests and bands across quantiles, and intervals for a new response."""

from harness import options, percent, regression, simulate, table

import warnings

import numpy as np
from peers import WAGE_EQUATION, cps1988

import robustreg as rr

ALPHA = 0.05
ERRORS = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "t3": lambda rng, n: rng.standard_t(3, n),
    "skewed": lambda rng, n: rng.chisquare(4, n) / 3,
}
GRIDS = {3: [0.25, 0.5, 0.75], 5: [0.1, 0.25, 0.5, 0.75, 0.9], 9: np.arange(1, 10) / 10, 19: np.arange(1, 20) / 20}
#: Fewer draws than the default, for time.
DRAWS = {"n_draws": 499, "rng": 0}


def large_models():
    rng = np.random.default_rng(0)
    y, x = regression(5000, 10)
    rare = x.copy()
    rare[:, -2:] = np.arange(5000)[:, None] % [500, 101] == [0, 1]
    wages = rr.LADAnova.from_formula(WAGE_EQUATION, cps1988())
    yield "5,000 x 10", rr.LADAnova(y, x), 0.5
    yield "the same at q = 0.9", rr.LADAnova(y, x), 0.9
    yield "lognormal weights", rr.LADAnova(y, x, weights=rng.lognormal(0, 0.7, 5000)), 0.5
    yield "dummies for 10 and 50 rows", rr.LADAnova(y, rare), 0.5
    yield "a response rounded to one decimal, on dummies", rr.LADAnova(y.round(1), np.c_[x[:, 0], x[:, 1:] > 0]), 0.5
    yield "1,000 clusters", rr.LADAnova(y + rng.normal(size=1000).repeat(5), x, groups=np.arange(5000) // 5), 0.5
    yield "CPS1988, whose wages are tied", wages, 0.5
    yield "the same at q = 0.9", wages, 0.9


def few_draws(seeds=30):
    for name, model, q in large_models():
        reference = np.asarray(model.fit(q, n_draws=20_000, rng=seeds, progress=False, n_jobs=-1).bse)
        fits = [model.fit(q, rng=seed) for seed in range(seeds)]
        errors = np.array([np.asarray(fit.bse) / reference - 1 for fit in fits])
        counts = [int(str(fit.summary()).split("Draws:")[1].split()[0]) for fit in fits]
        root_mean_squares = np.sqrt(np.mean(errors**2, axis=0))
        overall = np.sqrt(np.mean(errors**2))
        yield [name, int(np.median(counts)), 100 * overall, 100 * root_mean_squares.max(), 100 * errors.mean()]


def coverage(rng, q):
    """The spread grows with the first regressor. The others' true slopes are zero at every quantile."""
    x = np.c_[np.ones(3000), rng.uniform(0, 2, 3000), rng.standard_normal((3000, 8))]
    model = rr.LADAnova((1 + x[:, 1]) * rng.standard_t(3, 3000), x)
    fits = [model.fit(q, rng=0), model.fit(q, rng=0, n_draws=1999)]
    return [np.mean(fit.pvalues[2:] > ALPHA) for fit in fits]


def across(rng, grid, p, errors, cov_type, n_groups):
    """Every true slope is zero."""
    x = np.c_[np.ones(400), rng.standard_normal((400, p - 1))]
    y = ERRORS[errors](rng, 400)
    groups = None
    if n_groups:
        groups = np.arange(400) % n_groups
        x[:, 1] += rng.standard_normal(n_groups)[groups]
        y += rng.standard_normal(n_groups)[groups]
    draws = {"rng": 0} if cov_type == "robust" else DRAWS
    res = rr.LADAnova(y, x, groups=groups).fit(GRIDS[grid], cov_type=cov_type, **draws)

    band = res.conf_int(uniform=True).to_numpy()[1].reshape(-1, 2)
    covers = (band[:, 0] <= 0).all() and (band[:, 1] >= 0).all()
    return res.test_equal().pvalue <= ALPHA, res.test_equal("x1").pvalue <= ALPHA, covers


def across_rows(settings):
    designs = [
        (3, 2, "normal", None, 0),
        (3, 3, "t3", None, 0),
        (3, 5, "skewed", None, 0),
        (5, 3, "normal", None, 0),
        (5, 5, "skewed", None, 0),
        (9, 3, "t3", None, 0),
        (19, 2, "normal", None, 0),
        (3, 3, "normal", "robust", 0),
        (9, 3, "skewed", "robust", 0),
        (3, 3, "normal", None, 40),
        (3, 2, "normal", None, 16),
    ]
    for design in designs:
        grid, p, errors, cov_type, n_groups = design
        rates = simulate(across, settings, *design, share=0.5).mean(axis=0)
        method = f"{n_groups} clusters" if n_groups else cov_type or "default"
        yield [grid, p, errors, method, *map(percent, rates)]


def new_response(rng, model, errors, spread_grows):
    x = np.c_[np.ones(1200), rng.uniform(0, 2, 1200), rng.standard_normal((1200, 3))]
    y = x.sum(axis=1) + (0.5 + spread_grows * x[:, 1]) * ERRORS[errors](rng, 1200)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ends = getattr(rr, model)(y[:200], x[:200]).fit().get_prediction(x[200:]).conf_int(0.1, obs=True)
    inside = (ends[:, 0] <= y[200:]) & (y[200:] <= ends[:, 1])
    warned = any(getattr(warning.message, "code", "") == "heteroskedastic-prediction" for warning in caught)
    return inside.mean(), inside[x[200:, 1] < 1].mean(), inside[x[200:, 1] >= 1].mean(), warned


def new_response_rows(settings):
    for model in ("LADAnova", "TwoStageHuber", "RankOneStep"):
        for errors, spread_grows in (("normal", False), ("skewed", False), ("t3", True), ("skewed", True)):
            rates = simulate(new_response, settings, model, errors, spread_grows, share=0.2).mean(axis=0)
            yield [model, errors + ", heteroskedastic" * spread_grows, *map(percent, rates)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    settings = options(__doc__, reps=2000)
    table(
        "Default standard errors against those of 20,000 plain draws, over 30 seeds, in %",
        ["design", "draws made", "root mean square error", "that of the worst coefficient", "bias"],
        few_draws(),
    )
    table(
        "Coverage of 95% intervals for eight slopes, 3,000 x 10, heteroskedastic t3 errors, 200 samples",
        ["q", "default", "1,999 draws"],
        ([q, *map(percent, simulate(coverage, settings, q, share=0.1).mean(axis=0))] for q in (0.5, 0.9)),
    )
    table(
        "Across quantiles, n = 400 and 1,000 samples",
        ["quantiles", "coefficients", "errors", "covariance", "all slopes equal: rejects", "one slope", "band covers"],
        across_rows(settings),
    )
    table(
        "90% intervals for a new response, 200 x 5, 400 samples",
        ["model", "errors", "covers", "where x is low", "where x is high", "warned of the spread"],
        new_response_rows(settings),
    )
