"""LADAnova against quantreg and pyqreg2, one thread each. Needs Rscript with quantreg and logspline."""

from harness import peak_bytes, regression, seconds, table

import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyqreg

import robustreg as rr

Rows = Iterator[list[Any]]


def quantreg(task: str, y: np.ndarray, x: np.ndarray, repeats: int = 5, draws: int = 1) -> float:
    with tempfile.TemporaryDirectory() as folder:
        np.c_[y, x].T.tofile(f"{folder}/data")
        command = ["Rscript", Path(__file__).with_name("quantreg.R"), task, f"{folder}/data", *x.shape, repeats, draws]
        output = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=True).stdout
    return float(output.split()[-1]) / draws


def fit(n: int, p: int, target: int) -> list[Any]:
    y, x = regression(n, p)
    repeats = 21 if n <= 20_000 and p <= 10 else 5
    # Barrodale-Roberts is quadratic in n, and never the fastest beyond the smallest size.
    peers = {f"quantreg {m}": quantreg(m, y, x, repeats) for m in ("br", "fn", "pfn") if m != "br" or n <= 5000}
    model, by_column = pyqreg.QuantReg, np.asfortranarray(x)
    peers["pyqreg2 ipm"] = seconds(lambda: model(y, by_column).fit_ipm(0.5), repeats)
    rng = pyqreg.utils.rng_generator(0)
    peers["pyqreg2 preproc"] = seconds(lambda: model(y, by_column).fit_preproc_ipm(0.5, rng), repeats)
    ours, best = seconds(lambda: rr.LADAnova(y, x).fit().params, repeats), min(peers, key=lambda name: peers[name])
    return [f"fit, {n:,} x {p}", 1e3 * ours, best, 1e3 * peers[best], peers[best] / ours, target]


def refit(n: int, p: int) -> list[Any]:
    y, x = regression(n, p)
    ours = seconds(lambda: rr.LADAnova(y, x).fit(n_draws=999, progress=False).bse) / 999
    peer = quantreg("pwxy", y, x, 3, 999)
    return [f"one refit, {n:,} x {p}", 1e3 * ours, "quantreg pwxy", 1e3 * peer, peer / ours, 2]


def one_way() -> Rows:
    rng = np.random.default_rng(0)
    group, noise = rng.integers(0, 7, 1500), rng.standard_t(3, 1500)

    def draw(y: np.ndarray) -> float:
        data = pd.DataFrame({"y": y, "g": group})
        return seconds(lambda: rr.LADAnova.from_formula("y ~ C(g)", data).fit().anova_table()) / 1999

    ours, peer = draw(noise), quantreg("anowar", noise, np.c_[np.ones(1500), np.eye(7)[group, 1:]], 3, 499)
    yield ["one-way table, a draw, 1,500 x 7", 1e3 * ours, "quantreg anowar", 1e3 * peer, peer / ours, 3]
    responses = {"rounded t3": np.round(noise), "ages": np.round(45 + 12 * noise)}
    responses |= {f"{k}-point scale": rng.integers(0, k, 1500) for k in (4, 5)}
    for name, y in responses.items():
        tied = draw(y)
        yield [f"the same, {name}", 1e3 * tied, "ours, continuous", 1e3 * ours, ours / tied, 0.5]


def threads(n: int, p: int, draws: int) -> list[Any]:
    model = rr.LADAnova(*regression(n, p))

    def errors(jobs: int) -> np.ndarray:
        return model.fit(rng=0, n_draws=draws, n_jobs=jobs, progress=False).bse

    assert np.array_equal(errors(1), errors(2))
    one, two = seconds(lambda: errors(1)), seconds(lambda: errors(2))
    return [f"two threads, {draws:,} draws, {n:,} x {p}", 1e3 * two, "one thread", 1e3 * one, one / two, 1.6]


def speed() -> Rows:
    for size in ((5000, 10, 2), (100_000, 10, 2), (1_000_000, 10, 2), (20_000, 50, 1)):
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
    table("Speed", ["task", "ours, ms", "peer", "peer, ms", "peer / ours", "target"], speed())
    table("Peak extra memory over the design's, 1,000,000 x 10", ["member", "19 draws", "199 draws"], memory())
