"""Time and memory at ten times each benchmark's middle size, and the cost of importing robustreg."""

from harness import peak_bytes, regression, seconds, table

import subprocess
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import robustreg as rr


def huber(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return rr.TwoStageHuber(y + x[:, 1], np.c_[x[:, :9], y], x).fit().bse


def sign(y: np.ndarray, x: np.ndarray) -> Any:
    bounds = rr.SignRegression(y, x).fit(rng=0, max_tiles=10**6, progress=False).conf_set().bounds
    assert bounds["certified"].all()


# The rows, the columns, the work, and the growth in time that the method needs.
TASKS = {
    "LADAnova fit": (100_000, 10, lambda y, x: rr.LADAnova(y, x).fit().params, "n: 10"),
    "LADAnova, 199 refits": (20_000, 10, lambda y, x: rr.LADAnova(y, x).fit(n_draws=199, progress=False).bse, "n: 10"),
    "SignRegression, certified intervals": (16_127, 2, sign, "n^1.5: 32"),
    "TwoStageHuber, covariance": (100_000, 12, huber, "n: 10"),
    "RankOneStep, errors": (100_000, 6, lambda y, x: rr.RankOneStep(y, x).fit().bse, "n log n: 12"),
    "SplitSampleInference, ma=1": (
        100_000,
        3,
        lambda y, x: rr.SplitSampleInference(y, x, ma=1).fit().summary(),
        "n: 10",
    ),
    "SplitSampleInference, ar=1": (
        100_000,
        3,
        lambda y, x: rr.SplitSampleInference(y, x, ar=1).fit().summary(),
        "n: 10",
    ),
    "diagnostics()": (100_000, 6, lambda y, x: rr.LADAnova(y, x).fit().diagnostics(), "n log n: 12"),
}


def growth() -> Iterator[list[Any]]:
    for name, (n, p, work, needed) in TASKS.items():
        calls = [lambda data=regression(rows, p), work=work: work(*data) for rows in (n, 10 * n)]  # noqa: B008
        (small, large), (little, much) = [seconds(call, 3) for call in calls], [peak_bytes(call) for call in calls]
        yield [name, f"{n:,} x {p}", 1e3 * small, 1e3 * large, large / small, needed, much / little]


def import_cost() -> list[float]:
    script = (
        "from time import perf_counter as now; a = now(); import statsmodels.api; b = now(); import robustreg; "
        "print(b - a, now() - b)"
    )
    runs = [subprocess.run([sys.executable, "-c", script], capture_output=True, check=True) for _ in range(9)]
    theirs, ours = np.median([list(map(float, run.stdout.split())) for run in runs], axis=0)
    return [1e3 * theirs, 1e3 * ours, 100 * ours / theirs]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["task", "size", "ms", "ms at 10 n", "time grows", "the method needs", "memory grows"]
    table("Ten times the rows", header, growth())
    table("Import", ["statsmodels.api, ms", "then robustreg, ms", "added, %"], [import_cost()])
