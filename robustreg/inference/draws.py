"""Seeded blocks of random draws, whoever computes them, with their progress bar and the floor of their p-values."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import starmap
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from robustreg.data import checks

if TYPE_CHECKING:
    from tqdm import tqdm

#: Seconds of work before a bar appears.
BAR_DELAY = 2
NOTEBOOK_WIDTH = 80


class _NotebookLine:
    """Stands for a terminal's line. A notebook would keep every stream that is written to, even a blank one."""

    encoding = "utf-8"

    def __init__(self) -> None:
        self._output: Any = None

    def write(self, text: str) -> None:
        from IPython.display import display

        line = text.strip()
        content = {"text/plain": line} if line else {}
        if self._output is not None:
            self._output.update(content, raw=True)
        elif line:
            self._output = display(content, raw=True, display_id=True)

    def flush(self) -> None:
        """Each write is shown at once."""


def progress_bar(total: int | None, label: str, *, show: bool, unit: str = "draw") -> tqdm:
    """A bar that appears only once the work has taken a while, and only where it can be erased."""
    from tqdm import tqdm

    options: dict[str, Any] = {"total": total, "desc": label, "unit": unit, "delay": BAR_DELAY, "leave": False}
    if show and _is_notebook():
        return tqdm(file=_NotebookLine(), ncols=NOTEBOOK_WIDTH, position=0, **options)
    is_terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
    return tqdm(disable=not (show and is_terminal), **options)


def _is_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


#: A smaller p-value would be shown as zero, or rounded up, in four decimals.
SMALLEST_PVALUE = 1e-4
#: The relative rounding error of a p-value.
ROUNDING = 1e-9


def monte_carlo_floor(n_draws: int) -> float:
    """The least p-value that so many draws can give."""
    return 1 / (n_draws + 1)


def is_at_floor(pvalue: float, floor: float) -> bool:
    """A floor of zero is that of a test without draws."""
    return bool(floor > 0 and pvalue <= floor * (1 + ROUNDING))


def bound_text(bound: float) -> str:
    """Rounded up to four decimals."""
    steps = math.ceil(bound * (1 - ROUNDING) / SMALLEST_PVALUE)
    return f"<={steps * SMALLEST_PVALUE:.4f}"


T = TypeVar("T")
#: Work on a block of draws: ``work(generator, count)``.
Work = Callable[[np.random.Generator, int], T]

MAX_JOBS = 1024


class Stream(IntEnum):
    """The independent uses of one seed. Uses that share a number belong to different models.

    A number never changes: seeded results, and the draws that saved ones have cached, depend on it.
    """

    BLOCKS = 0  # `Draws.map`
    DITHER = 1  # LADAnova's noise
    ZERO_SIGNS = 1  # the sign model's signs for zero residuals
    PATHS = 1  # indirect inference's common random numbers
    BANDS = 2  # simultaneous critical values
    TIE_BREAKS = 2  # the sign model's randomized tests
    SUBSAMPLES = 3  # the seed of each subsample's null law


def take_seed(rng: object) -> int:
    """The integer that reproduces a fit. A Generator is advanced once; None takes fresh entropy."""
    if rng is None:
        rng = np.random.default_rng()
    if isinstance(rng, np.random.Generator):
        return int(rng.integers(2**63))
    if isinstance(rng, bool) or not isinstance(rng, int | np.integer):
        raise TypeError(f"rng must be an integer, a numpy.random.Generator or None, not {rng!r}")
    return checks.integer("rng", rng, 0)


def generator(seed: int, stream: Stream, *place: int) -> np.random.Generator:
    """The seed's random numbers for one use, and for one `place` in it, such as a block's number."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(stream), *place))
    return np.random.Generator(np.random.SFC64(sequence))


def pattern_generator() -> np.random.Generator:
    """Numbers that are the same in every fit: for where any values without a pattern will do."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(0)))


@dataclass(frozen=True)
class Draws:
    """The draws fixed at ``fit``."""

    seed: int
    n_draws: int
    n_jobs: int | None
    progress: bool

    @classmethod
    def checked(cls, rng: object, n_draws: int, n_jobs: int | None, progress: bool | None, least: int = 2) -> Draws:
        """From the user's arguments; `least` is the fewest draws that will do."""
        n_draws = checks.integer("n_draws", n_draws, least, checks.MAX_DRAWS)
        if n_jobs is not None:
            n_jobs = checks.integer("n_jobs", n_jobs, -MAX_JOBS, MAX_JOBS)
        if n_jobs == 0:
            raise ValueError("n_jobs must be a positive number of workers, or -1 for all cores, not 0")
        progress = progress is None or checks.flag("progress", progress)
        return cls(take_seed(rng), n_draws, n_jobs, progress)

    def map(self, work: Work[T], block: int, label: str, first_block: int = 0) -> Iterator[T]:
        """The result of `work` for each block of draws from `first_block` on, in order.

        The size of a `block` must depend on the problem alone, never on the number of workers.
        """
        counts = [min(block, self.n_draws - first) for first in range(first_block * block, self.n_draws, block)]
        tasks = [(work, self.seed, number, count) for number, count in enumerate(counts, first_block)]
        with progress_bar(sum(counts), label, show=self.progress) as bar:
            for number, result in enumerate(self._run(tasks)):
                bar.update(counts[number])
                yield result

    def _run(self, tasks: list[tuple[Work[T], int, int, int]]) -> Iterable[T]:
        import joblib

        # Where it prefers threads, joblib forgets the number of workers that parallel_config gave it.
        n_jobs = self.n_jobs or joblib.parallel.get_active_backend()[1]
        if joblib.effective_n_jobs(n_jobs) == 1:
            return starmap(_run_block, tasks)
        try:
            parallel = joblib.Parallel(n_jobs, prefer="threads", return_as="generator")
        except ValueError:  # a back end that cannot stream its results
            parallel = joblib.Parallel(n_jobs)
        return parallel(joblib.delayed(_run_block)(*task) for task in tasks)


def _run_block(work: Work[T], seed: int, number: int, count: int) -> T:
    return work(generator(seed, Stream.BLOCKS, number), count)
