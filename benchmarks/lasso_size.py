"""What the pivotal penalty selects among 500 columns, from pure noise and beside five strong signals."""

from harness import options, percent, simulate, table

import numpy as np

import robustreg as rr

N, P, SIGNALS = 400, 500, 5
FITS = {
    "median": (rr.QuantileRegression, 0.5),
    "q = 0.9": (rr.QuantileRegression, 0.9),
    "Huber": (rr.HuberRegression, 1.345),
}


def trial(rng, name, clusters):
    groups = np.arange(N) % clusters if clusters else None
    draws = np.column_stack([rng.standard_t(3, N), rng.standard_normal((N, P))])
    if clusters:
        draws = (draws + rng.standard_normal((clusters, P + 1))[groups]) / np.sqrt(2)
    noise, x = draws[:, 0], np.column_stack([np.ones(N), draws[:, 1:]])
    model, option = FITS[name]
    null, found = (
        model(y, x, groups=groups).fit_regularized(option, "pivotal").params[1:] != 0
        for y in (noise, noise + 2 * x[:, 1 : SIGNALS + 1].sum(axis=1))
    )
    return not null.any(), found[:SIGNALS].all(), found[SIGNALS:].any()


if __name__ == "__main__":
    settings = options(__doc__, reps=200)
    header = ["loss", "clusters", "nothing from noise / all five signals / also another column (%)"]
    rows = (
        [name, count or "none", percent(simulate(trial, settings, name, count).mean(0))]
        for name in FITS
        for count in (0, 100)
    )
    table(f"The pivotal penalty, {N} observations", header, rows)
