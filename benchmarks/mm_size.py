"""How often MM regression recovers the truth among bad leverage points, beside R's lmrob, and its efficiency."""

from harness import options, percent, simulate, table

import numpy as np
from peers import lmrob

import robustreg as rr
from robustreg.mm.solution import solve

N = 100
#: The true slopes are 2. A fit that follows the outliers is off by far more than this.
RECOVERED = 1


def contaminated(rng, p, share, kind):
    x = np.column_stack([np.ones(N), rng.standard_normal((N, p - 1))])
    y = 2 * x.sum(axis=1) + rng.standard_normal(N)
    bad = round(share * N)
    if kind == "cluster":
        x[:bad, 1:] *= 0.3
        x[:bad, 1] += 10
        y[:bad] = -150 + rng.standard_normal(bad)
    else:
        x[:bad, 1] = rng.uniform(5, 15, bad)
        y[:bad] = rng.uniform(-50, -10, bad)
    return np.abs(np.array([rr.MMRegression(y, x).fit().params[1], lmrob(y, x)[0]]) - 2) < RECOVERED


def errors(rng, n):
    x = np.column_stack([np.ones(n), rng.standard_normal((n, 4))])
    y = rng.standard_normal(n)
    ours = solve(rr.MMRegression(y, x).data.sample, efficiency=0.95, seed=0).coef
    return [np.sum(np.linalg.lstsq(x, y, rcond=None)[0] ** 2), np.sum(ours**2)]


def efficiency(settings, n):
    squares, ours = simulate(errors, settings, n, share=20).T
    ratio = squares.sum() / ours.sum()
    return [n, percent(ratio), percent(np.std(squares - ratio * ours) / ours.mean() / np.sqrt(len(ours)))]


if __name__ == "__main__":
    settings = options(__doc__, reps=100)
    table(
        f"Samples of {N} in which the first slope is recovered (%): ours / lmrob",
        ["outliers", "coefficients", "10%", "20%", "30%", "40%"],
        (
            [
                kind,
                p,
                *(percent(simulate(contaminated, settings, p, share, kind).mean(0)) for share in (0.1, 0.2, 0.3, 0.4)),
            ]
            for kind in ("scattered", "cluster")
            for p in (2, 5, 10)
        ),
    )
    table("Efficiency with normal errors", ["n", "efficiency (%)", "standard error"], [efficiency(settings, 5000)])
