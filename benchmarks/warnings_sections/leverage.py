"""Leverage weights, where they resist too little and where they discard too much."""

from harness import percent, simulate

import numpy as np

import robustreg as rr
from warnings_sections.trials import cases, is_chosen, raised_codes, rejection_tables, slope_test, with_constant


def masked(rng, method, share, columns, centre=8, n=100):
    x = rng.standard_normal((n, columns))
    y = 2 * x[:, 0] + rng.standard_t(4, n)
    count = int(share * n)
    x[:count, 0] = rng.normal(centre, 3 * centre / 8, count)
    y[:count] = rng.normal(-20, 5, count)
    return slope_test(method, y, x, truth=2, leverage_weights=True)


def clean(rng, method, n, columns, noise):
    x = rng.standard_normal((n, columns))
    errors = rng.standard_cauchy(n) if noise == "Cauchy" else rng.standard_normal(n) * np.exp(x[:, 0])
    return slope_test(method, 2 * x[:, 0] + errors, x, truth=2, leverage_weights=True)


TABLES = {
    "Leverage weights: `REJECTED`, `MANY_REJECTED`, `MUCH_WORSE`": [
        *(
            case
            for share, columns in ((0, 1), (0.1, 1), (0.2, 1), (0.3, 1), (0.4, 1), (0.4, 5))
            for case in cases(
                f"n = 100, p = {columns + 1}, {share:.0%} bad", masked, ["Huber"], share=share, columns=columns
            )
        ),
        *(
            case
            for n, columns in ((30, 3), (100, 8))
            for noise in ("Cauchy", "heteroskedastic")
            for case in cases(
                f"n = {n}, p = {columns + 1}, {noise} errors", clean, ["Huber"], n=n, columns=columns, noise=noise
            )
        ),
    ],
}


def skewed(rng, sigma):
    """Whether the fit warned and rejected the true slope, and its estimate with and without the weights."""
    x = with_constant(rng.lognormal(0, sigma, (200, 2)))
    y = rng.standard_normal(200)
    with raised_codes() as codes:
        weighted = rr.TwoStageHuber(y, x, leverage_weights=True).fit(cov_type="one-step")
    plain = rr.TwoStageHuber(y, x).fit(cov_type="one-step")
    return ["many-downweighted" in codes, weighted.pvalues[1] <= 0.05, weighted.params[1], plain.params[1]]


def skewed_rows(settings):
    for sigma in (0.5, 1, 1.5):
        design = f"log standard deviation {sigma}"
        if is_chosen(settings, design):
            results = simulate(skewed, settings, sigma)
            warned, rejects = results[:, :2].mean(axis=0)
            weighted, plain = np.linalg.norm(results[:, 2:], axis=0)
            yield [design, percent(rejects), percent(warned), weighted / plain]


def tables(settings):
    yield from rejection_tables(TABLES, settings)
    yield (
        "Leverage weights on two lognormal regressors without outliers, n = 200: `MANY_DISCOUNTED`, `SMALL_WEIGHT`",
        ["design", "rejects", "warned", "RMSE over that without weights"],
        skewed_rows(settings),
    )
