"""LADAnova against quantreg and pyqreg2, one thread each. Needs Rscript with quantreg and logspline."""

from harness import in_turn, peak_bytes, regression, seconds, table

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyqreg
from peers import quantreg

import robustreg as rr

Rows = Iterator[list[Any]]


def fit(n: int, p: int) -> list[Any]:
    y, x = regression(n, p)
    by_column = np.asfortranarray(x)
    rng = pyqreg.utils.rng_generator(0)
    with quantreg(y, x) as task:
        # Barrodale-Roberts is quadratic in n, and never the fastest beyond the smallest size.
        peers = {f"quantreg {method}": task(method) for method in ("br", "fn", "pfn") if method != "br" or n <= 5000}
        peers["pyqreg2 ipm"] = lambda: pyqreg.QuantReg(y, by_column).fit_ipm(0.5)
        peers["pyqreg2 preproc"] = lambda: pyqreg.QuantReg(y, by_column).fit_preproc_ipm(0.5, rng)
        repeats = 21 if n <= 5000 else 3
        ours, *times = in_turn(lambda: rr.LADAnova(y, x).fit().params, *peers.values(), repeats=repeats)
    best, name = min(zip(times, peers))
    return [f"fit, {n:,} x {p}", 1e3 * ours, name, 1e3 * best, best / ours]


def refit(n: int, p: int) -> list[Any]:
    y, x = regression(n, p)
    with quantreg(y, x) as task:
        ours, peer = in_turn(lambda: rr.LADAnova(y, x).fit(n_draws=999).bse, task("pwxy", 200), repeats=3)
    ours /= 999
    peer /= 200
    return [f"one refit, {n:,} x {p}", 1e3 * ours, "quantreg pwxy", 1e3 * peer, peer / ours]


def one_way() -> Rows:
    rng = np.random.default_rng(0)
    group = rng.integers(0, 7, 1500)
    noise = rng.standard_t(3, 1500)

    def draw(y: np.ndarray) -> float:
        data = pd.DataFrame({"y": y, "g": group})
        return seconds(lambda: rr.LADAnova.from_formula("y ~ C(g)", data).fit().anova_table()) / 1999

    ours = draw(noise)
    with quantreg(noise, np.c_[np.ones(1500), np.eye(7)[group, 1:]]) as task:
        peer = seconds(task("anowar", 499), 3) / 499
    yield ["one-way table, a draw, 1,500 x 7", 1e3 * ours, "quantreg anowar", 1e3 * peer, peer / ours]
    responses = {"rounded t3": np.round(noise), "ages": np.round(45 + 12 * noise)}
    responses |= {f"{k}-point scale": rng.integers(0, k, 1500) for k in (4, 5)}
    for name, y in responses.items():
        tied = draw(y)
        yield [f"the same, {name}", 1e3 * tied, "ours, continuous", 1e3 * ours, ours / tied]


def threads(n: int, p: int, draws: int) -> list[Any]:
    model = rr.LADAnova(*regression(n, p))

    def errors(jobs: int) -> np.ndarray:
        return model.fit(rng=0, n_draws=draws, n_jobs=jobs, progress=False).bse

    assert np.array_equal(errors(1), errors(2))
    one, two = seconds(lambda: errors(1)), seconds(lambda: errors(2))
    return [f"two threads, {draws:,} draws, {n:,} x {p}", 1e3 * two, "one thread", 1e3 * one, one / two]


def speed() -> Rows:
    for size in ((5000, 10), (100_000, 10), (1_000_000, 10), (20_000, 50)):
        yield fit(*size)
    yield refit(1500, 7)
    yield refit(20_000, 10)
    yield from one_way()
    yield threads(1500, 7, 9999)
    yield threads(20_000, 10, 1999)


def memory() -> Rows:
    y, x = regression(1_000_000, 10)

    def run(draws: int, member: Any) -> float:
        return peak_bytes(lambda: member(rr.LADAnova(y, x).fit(n_draws=draws, progress=False))) / x.nbytes

    members = {"params": lambda r: r.params, "summary()": lambda r: r.summary(), "test()": lambda r: r.test("x1 = 1")}
    members["anova_table()"] = lambda r: r.anova_table()
    for name, member in members.items():
        yield [name, run(19, member), run(199, member)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table("Speed", ["task", "ours, ms", "peer", "peer, ms", "peer / ours"], speed())
    table("Peak extra memory over the design's, 1,000,000 x 10", ["member", "19 draws", "199 draws"], memory())
