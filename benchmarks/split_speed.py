"""SplitSampleInference's summary against one statsmodels OLS fit and summary. One thread."""

from harness import seconds, table

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import statsmodels.api as sm
from scipy import signal

import robustreg as rr


def rows(n: int) -> Iterator[list[Any]]:
    rng, repeats = np.random.default_rng(0), 21 if n < 1000 else 3
    x = np.c_[np.ones(n), np.arange(n) / n, rng.standard_normal(n)]
    y = signal.lfilter([1], [1, -0.5], x.sum(axis=1) + rng.standard_normal(n))
    peer = seconds(lambda: str(sm.OLS(y, x).fit().summary()), repeats)
    for name in ("ma", "ar"):
        ours = seconds(lambda name=name: str(rr.SplitSampleInference(y, x, **{name: 1}).fit().summary()), repeats)
        yield [f"summary(), {name}=1, {n:,} rows", 1e3 * ours, "OLS and summary", 1e3 * peer, peer / ours]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["task", "ours, ms", "peer", "peer, ms", "peer / ours"]
    table("A constant, a trend and a regressor", header, (row for n in (200, 1_000_000) for row in rows(n)))
