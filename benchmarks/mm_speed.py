"""MM regression with its summary, against R's lmrob and statsmodels' RLMDetSMM with theirs. It needs R."""

from harness import in_turn, peak_bytes, regression, seconds, table

import timeit
import warnings

from peers import quantreg
from statsmodels.robust.resistant_linear_model import RLMDetSMM

import robustreg as rr


def ours(y, x):
    return lambda: str(rr.MMRegression(y, x).fit().summary())


def row(n, p):
    y, x = regression(n, p)
    with quantreg(y, x) as task:
        own, peer = in_turn(ours(y, x), task("lmrob"), repeats=5 if n < 100_000 else 3)
    theirs = timeit.timeit(lambda: str(RLMDetSMM(y, x).fit().summary()), number=1)
    return [f"{n:,} x {p}", own, peer / own, theirs / own, peak_bytes(ours(y, x)) / x.nbytes]


def alone(n, p):
    y, x = regression(n, p)
    return [f"{n:,} x {p}", seconds(ours(y, x), repeats=1), "", "", peak_bytes(ours(y, x)) / x.nbytes]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["size", "ours (s)", "times as fast as lmrob", "as RLMDetSMM", "peak memory, in designs"]
    sizes = [(row, 1000, 5), (row, 10_000, 20), (row, 100_000, 10), (alone, 1_000_000, 10)]
    table("A fit with its summary", header, (make(n, p) for make, n, p in sizes))
