"""Timing, simulation and reporting for the benchmark scripts. Import it before NumPy."""

import os

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import argparse
import time
import tracemalloc
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import joblib
import numpy as np


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median time of `repeats` runs, after one to warm up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def in_turn(*works: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The median time of each, run in turn after a warm-up, so that a slow spell of the machine slows them alike."""
    times = np.empty((repeats + 1, len(works)))
    for run in times:
        for place, work in enumerate(works):
            start = time.perf_counter()
            work()
            run[place] = time.perf_counter() - start
    return np.median(times[1:], axis=0).tolist()


def peak_bytes(work: Callable[[], Any]) -> int:
    """The most memory allocated at once. The kernels allocate through NumPy, so they are counted."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def regression(n: int, p: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """An intercept, Gaussian regressors and t3 errors."""
    rng = np.random.default_rng(seed)
    x = np.c_[np.ones(n), rng.standard_normal((n, p - 1))]
    return x.sum(axis=1) + rng.standard_t(3, n), x


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, a row at a time."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def options(description: str | None, reps: int, choices: Sequence[str] = ()) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--reps", type=int, default=reps, help="samples for each design")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    if choices:
        parser.add_argument("names", nargs="*", help=f"some of {', '.join(choices)}; all by default")
        parser.add_argument("--only", default="", help="run only the rows whose design and method hold this text")
    return parser.parse_args()


def simulate(trial: Callable[..., Any], settings: argparse.Namespace, *args: Any, share: float = 1) -> np.ndarray:
    """``trial(rng, *args)`` for each of ``reps * share`` seeds. The seeds depend on `args`, and on nothing else."""
    key = zlib.crc32(repr((trial.__name__, args)).encode())

    def batch(seeds: np.ndarray) -> list[Any]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return [trial(np.random.default_rng([key, seed]), *args) for seed in seeds]

    batches = np.array_split(np.arange(max(1, int(settings.reps * share))), 8)
    parts = joblib.Parallel(settings.jobs)(joblib.delayed(batch)(seeds) for seeds in batches)
    return np.array([result for part in parts for result in part], dtype=float)


def percent(values: Any) -> str:
    return " / ".join(f"{100 * value:.1f}" for value in np.atleast_1d(values))
