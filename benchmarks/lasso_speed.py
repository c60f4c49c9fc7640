"""The quantile lasso against scikit-learn's QuantileRegressor, and a path of 50 penalties against one fit."""

from harness import in_turn, regression, seconds, table

import timeit

import numpy as np
from sklearn import linear_model

from robustreg.inference import tuning
from robustreg.sklearn import QuantileRegressor
from robustreg.solvers.lasso import QuantileLasso

SIZES = [(2000, 50), (5000, 200), (10_000, 10), (200, 500)]
SIGNALS = 5


def data(n, p):
    y, x = regression(n, p + 1)
    return x[:, 1:].copy(), y - x[:, SIGNALS + 1 :].sum(axis=1)


def single(n, p, alpha):
    x, y = data(n, p)
    ours, theirs = QuantileRegressor(alpha=alpha), linear_model.QuantileRegressor(alpha=alpha)
    own, peer = seconds(lambda: ours.fit(x, y), repeats=3), timeit.timeit(lambda: theirs.fit(x, y), number=1)
    losses = [np.abs(y - each.predict(x)).mean() / 2 + alpha * np.abs(each.coef_).sum() for each in (ours, theirs)]
    return [f"{n:,} x {p}", alpha, np.count_nonzero(ours.coef_), own, peer / own, f"{losses[0] / losses[1] - 1:.0e}"]


def path(n, p):
    x, y = data(n, p)

    def fit(alphas):
        return lambda: tuning.path(QuantileLasso(x, np.ones((n, 1)), y, None, 0.5), alphas, np.ones(p))

    alphas = tuning.alpha_grid(QuantileLasso(x, np.ones((n, 1)), y, None, 0.5), np.ones(p))
    whole, last, middle = in_turn(fit(alphas), fit(alphas[-1:]), fit(alphas[25:26]), repeats=3)
    return [f"{n:,} x {p}", whole, whole / last, whole / middle]


if __name__ == "__main__":
    header = ["size", "alpha", "selected", "ours (s)", "times as fast", "our loss over theirs, less one"]
    table("One fit", header, (single(*size, alpha) for size in SIZES for alpha in (0.02, 0.001)))
    header = ["size", "seconds", "in fits at its smallest penalty", "in fits at its middle one"]
    table("A path of 50 penalties", header, (path(*size) for size in SIZES))
