"""The average over dithers, for ratings and counts: its tests' size, and what the seed still does to it."""

from harness import options, percent, simulate, table

import numpy as np

import robustreg as rr

#: For each design: the observations, the quantile, and the response, which does not depend on the two dummies.
DESIGNS = {
    "a rating from 1 to 5, n = 72": (72, 0.5, lambda rng, n: np.clip(np.round(3 + rng.standard_normal(n)), 1, 5)),
    "a Poisson count with mean 2, n = 200, q = 0.75": (200, 0.75, lambda rng, n: 1.0 * rng.poisson(2, n)),
}


def trial(rng, name, n_dithers):
    n, q, response = DESIGNS[name]
    x = np.column_stack([np.ones(n), np.arange(n) % 2, np.arange(n) // 2 % 2])
    model = rr.QuantileRegression(response(rng, n), x)
    res, other = (model.fit(q, dither=1, n_dithers=n_dithers, n_draws=299, rng=rng) for _ in range(2))
    return [res.pvalues[1], res.params[1], res.bse[1], (res.params[1] - other.params[1]) / res.bse[1], res.n_dithers]


def row(name, n_dithers, settings):
    pvalues, estimates, errors, gaps, counts = simulate(trial, settings, name, n_dithers).T
    ratio = np.sqrt(np.mean(errors**2)) / estimates.std()
    return [name, n_dithers, counts.mean(), percent(np.mean(pvalues <= 0.05)), ratio, gaps.std() / np.sqrt(2)]


if __name__ == "__main__":
    settings = options(__doc__, reps=500)
    header = [
        "design",
        "n_dithers",
        "mean dithers",
        "rejects",
        "standard error / true",
        "seed's effect / standard error",
    ]
    table("Dithers", header, (row(name, count, settings) for name in DESIGNS for count in (1, "auto")))
