"""Censored quantile regression with its summary, against quantreg's crq with its own, at equal draws. It needs R."""

from harness import in_turn, peak_bytes, regression, seconds, table

import timeit
import warnings

import numpy as np
from peers import quantreg

import robustreg as rr

P = 5
#: For each method and size. quantreg takes minutes for the usual number of draws in a large sample.
DRAWS = {("powell", 1000): 999, ("powell", 20_000): 200, ("penghuang", 1000): 20, ("penghuang", 20_000): 2}


def row(method, n):
    latent, x = regression(n, P)
    draws = DRAWS[method, n]
    if method == "powell":
        y, options, quantiles, theirs = np.maximum(latent, 0), {"censored": (0, None)}, 0.5, x
    else:
        ends = 3 + 3 * np.random.default_rng(1).standard_normal(n)
        y, options, quantiles = np.minimum(latent, ends), {"event": latent <= ends}, [0.25, 0.5]
        theirs = np.column_stack([latent <= ends, x[:, 1:]])

    def ours():
        return str(rr.QuantileRegression(y, x, **options).fit(quantiles, n_draws=draws, rng=0).summary())

    with quantreg(y, theirs) as task:
        if n <= 1000:
            own, peer = in_turn(ours, task(method, draws), repeats=3)
        else:  # quantreg takes minutes, and is run once
            own, peer = seconds(ours, repeats=3), timeit.timeit(task(method, draws), number=1)
    memory = peak_bytes(ours) / x.nbytes
    return [next(iter(options)) + "=", f"{n:,} x {P}", draws, own, peer, peer / own, memory]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["option", "size", "draws", "ours (s)", "quantreg (s)", "times as fast", "peak memory, in designs"]
    table("Estimates with standard errors", header, (row(*key) for key in DRAWS))
