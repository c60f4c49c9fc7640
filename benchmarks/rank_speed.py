"""RankOneStep against statsmodels' QuantReg, and a score table against scipy's levy_stable. One thread."""

from harness import peak_bytes, regression, seconds, table

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import statsmodels.api as sm
from scipy import stats

import robustreg as rr
from robustreg.stable.laws import StableTable


def tables() -> Iterator[list[Any]]:
    laws = list(itertools.product((0.2, 0.5, 0.8, 0.99, 1, 1.01, 1.2, 1.5, 1.8, 1.99), (0, 0.5, 1)))
    ours = np.array([seconds(lambda law=law: StableTable(*law), 3) for law in laws])
    peer = np.array(
        [seconds(lambda law=law: stats.levy_stable.ppf(np.linspace(0.05, 0.95, 10), *law), 1) for law in laws]
    )
    ratios = peer / ours
    # scipy has closed forms for these two.
    numeric = [k for k in np.argsort(ratios) if laws[k] not in ((1, 0), (0.5, 1))]
    for name, k in (("median", numeric[len(numeric) // 2]), ("worst", numeric[0])):
        yield [
            f"score table, {name} of 28 laws {laws[k]}",
            1e3 * ours[k],
            "10 scipy quantiles",
            1e3 * peer[k],
            ratios[k],
            "",
        ]


def fits() -> Iterator[list[Any]]:
    for n in (20_000, 1_000_000):
        y, x = regression(n, 6)

        def ours(y: np.ndarray = y, x: np.ndarray = x) -> np.ndarray:
            return rr.RankOneStep(y, x).fit().bse

        time, peer = seconds(ours, 3), seconds(lambda y=y, x=x: sm.QuantReg(y, x).fit().bse, 3 if n < 10**6 else 1)
        yield [
            f"fit and errors, {n:,} x 6",
            1e3 * time,
            "QuantReg",
            1e3 * peer,
            peer / time,
            peak_bytes(ours) / x.nbytes,
        ]


if __name__ == "__main__":
    header = ["task", "ours, ms", "peer", "peer, ms", "peer / ours", "peak memory / data"]
    table("Speed", header, itertools.chain(tables(), fits()))
