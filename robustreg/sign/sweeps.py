r"""The sign statistic along whole lines, for a statistic that is built on other variables than the regressors.

Along a line each residual changes sign at most once, so one sort gives the statistic on all of its segments. With d
free coefficients, every face of the hyperplanes :math:`y_i = x_i'b` has an edge on a line where d - 1 of them meet.
Sweeping all those lines therefore sees every face. If they are too many, other lines serve for a search.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.sign.statistic import Statistic

#: Lines are swept in batches that hold about this many numbers.
BATCH_NUMBERS = 400_000
#: A row whose slope along a line is under this share of its length is parallel to it.
PARALLEL = 1e-11
#: Rows are dependent if their least singular value is under this share of the largest.
DEPENDENT = 1e-11
#: Two crossings are one within this share of their distance plus a typical residual.
SAME_PLACE = 1e-11


class Swept(NamedTuple):
    """For each of some lines ``start + t * direction``. Segment k runs from ``ends[k]`` to ``ends[k + 1]``."""

    starts: NDArray
    directions: NDArray
    ends: NDArray  # the first and the last are infinite
    values: NDArray  # of the statistic; infinite for a segment of no length
    sums: NDArray  # g
    is_generic: bool  # whether no more hyperplanes met anywhere than must

    def at(self, lines: NDArray, steps: NDArray) -> NDArray:
        """Some points."""
        return self.starts[lines] + steps[:, None] * self.directions[lines]

    def middles(self, size: float) -> NDArray:
        """A step inside each segment; for an unbounded one, about `size` beyond its end."""
        lower, upper = self.ends[:, :-1], self.ends[:, 1:]
        with np.errstate(invalid="ignore"):
            steps = np.where(
                np.isinf(lower), upper - size, np.where(np.isinf(upper), lower + size, (lower + upper) / 2)
            )
        return np.nan_to_num(steps, posinf=0, neginf=0)


class Lines:
    """The hyperplanes ``resid = x @ move``, in whitened coordinates. Identical rows are merged."""

    def __init__(self, x: NDArray, resid: NDArray, statistic: Statistic) -> None:
        planes, row_of = np.unique(np.column_stack([x, resid]), axis=0, return_inverse=True)
        self.x = planes[:, :-1]
        self.resid = planes[:, -1]
        self.z = np.zeros((len(planes), statistic.z.shape[1]))
        np.add.at(self.z, row_of.ravel(), statistic.z)
        self.statistic = statistic
        self.n, self.dimension = self.x.shape
        self.has_copies = self.n < len(resid)

        self._norm = np.linalg.norm(self.x, axis=1)
        sizes = np.abs(resid[resid != 0])
        self.size = float(np.median(sizes)) if len(sizes) else 1.0

    @property
    def work(self) -> int:
        """The values of the statistic that a sweep of every edge computes."""
        return math.comb(self.n, self.dimension - 1) * self.n * 2 ** (self.dimension - 1)

    def edges(self) -> Iterator[Swept]:
        """Every line on which d - 1 hyperplanes meet, in batches."""
        count = self.dimension - 1
        if count == 0:
            yield self.sweep(np.zeros((1, 1)), np.ones((1, 1)))
            return

        subsets = itertools.combinations(np.flatnonzero(self._norm > PARALLEL).tolist(), count)
        while batch := list(itertools.islice(subsets, 1 + BATCH_NUMBERS // self.z.size)):
            rows = np.array(batch)
            left, sizes, right = np.linalg.svd(self.x[rows])
            meet = sizes[:, -1] > DEPENDENT * sizes[:, 0]
            if meet.any():
                rows, left, sizes, right = rows[meet], left[meet], sizes[meet], right[meet]
                shares = np.einsum("lij,li->lj", left, self.resid[rows]) / sizes
                yield self.sweep(np.einsum("lj,ljk->lk", shares, right[:, :count]), right[:, count], rows)

    def sweep(self, starts: NDArray, directions: NDArray, on: NDArray | None = None) -> Swept:
        """`on` has, for each line, the rows whose hyperplanes hold it. They take whichever signs favour the null."""
        low, high = self.statistic.low, self.statistic.high
        lines = np.arange(len(starts))[:, None]
        on = np.zeros((len(starts), 0), dtype=int) if on is None else on
        resid = self.resid - starts @ self.x.T
        slopes = directions @ self.x.T
        crosses = np.abs(slopes) > PARALLEL * self._norm * np.linalg.norm(directions, axis=1, keepdims=True)
        crosses[lines, on] = False

        # The signs at the far left, and the change in each where it crosses.
        signs = np.where(np.where(crosses, slopes < 0, resid < 0), low, high)
        signs[lines, on] = 0
        places = np.where(crosses, resid / np.where(crosses, slopes, 1), np.inf)
        order = np.argsort(places, axis=1)
        changes = np.take_along_axis((low + high - 2 * signs) * crosses, order, axis=1)
        sums = np.concatenate([(signs @ self.z)[:, None], self.z[order] * changes[..., None]], axis=1).cumsum(axis=1)

        infinity = np.full((len(starts), 1), np.inf)
        ends = np.hstack([-infinity, np.take_along_axis(places, order, axis=1), infinity])
        with np.errstate(invalid="ignore"):
            nearer = np.minimum(np.abs(ends[:, :-1]), np.abs(ends[:, 1:]))
            has_length = np.diff(ends, axis=1) > SAME_PLACE * (np.where(np.isinf(nearer), 0, nearer) + self.size)

        completions = np.array(list(itertools.product((low, high), repeat=on.shape[1])))
        added = np.einsum("ck,lkj->lcj", completions, self.z[on])
        squares = 2 * sums @ added.swapaxes(1, 2) + np.einsum("lcj,lcj->lc", added, added)[:, None]
        sums += added[lines, squares.argmin(axis=2)]
        values = np.where(has_length, np.einsum("lij,lij->li", sums, sums), np.inf)

        in_plane = ~crosses & (np.abs(resid) <= SAME_PLACE * self.size)
        in_plane[lines, on] = False
        is_generic = not in_plane.any() and not (~has_length & np.isfinite(ends[:, :-1])).any()
        return Swept(starts, directions, ends, values, sums, is_generic)
