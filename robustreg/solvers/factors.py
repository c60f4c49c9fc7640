"""Absorbed factors: which level of each every row has, and how the levels are linked.

The factor with the most levels is the *major* one. Its effects are eliminated by weighted means,
which leaves equations in the levels of the other, *minor*, factors.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from robustreg._ext.effects import add_effects, connect, group_rows, level_totals

#: The table of major by minor levels is dense if it has at most this many entries for each row of the data,
DENSE_ENTRIES_PER_ROW = 4
#: or at most this many in all.
DENSE_ENTRIES = 50_000


class Grouped(NamedTuple):
    """The rows in the order of the major factor's levels."""

    order: NDArray
    starts: NDArray  # of each level in that order, and the end of the last


class _Cells(NamedTuple):
    """Where each row's weight goes in the table of major by minor levels."""

    places: NDArray  # by row, and then by minor factor
    pattern: sparse.csr_array | None  # None if the table is dense


class Factors:
    """One or more factors, each given as the rows' codes from 0, without gaps.

    `codes` has a column for each factor, and numbers the levels of all of them in one sequence; the major factor is
    first in both. `spans` holds each factor's levels in that sequence, in the order in which they were given.
    """

    def __init__(self, given: Sequence[NDArray]) -> None:
        self.given = list(given)
        self.n = len(given[0])
        sizes = [int(codes.max()) + 1 for codes in given]
        self._by_size = sorted(range(len(given)), key=lambda factor: -sizes[factor])

        self.codes = np.empty((self.n, len(given)), dtype=np.intc)
        self.spans = [slice(0)] * len(given)
        self.n_levels = 0
        for column, factor in enumerate(self._by_size):
            self.codes[:, column] = given[factor] + self.n_levels
            self.spans[factor] = slice(self.n_levels, self.n_levels + sizes[factor])
            self.n_levels += sizes[factor]

        self.n_major = max(sizes)
        self.n_minor = self.n_levels - self.n_major

    @property
    def minor_spans(self) -> list[slice]:
        """Each minor factor's levels among all the minor ones, the largest first."""
        spans = [self.spans[factor] for factor in self._by_size[1:]]
        return [slice(span.start - self.n_major, span.stop - self.n_major) for span in spans]

    @cached_property
    def grouped(self) -> Grouped:
        """The rows by major level."""
        return Grouped(*group_rows(self.codes[:, 0], self.n_major))

    @cached_property
    def rank(self) -> int:
        """The number of free effects. For three or more factors it is an upper bound, which is seldom loose."""
        redundant = [0] * len(self.given)
        for earlier, later in itertools.combinations(range(len(self.given)), 2):
            groups = self.linked_groups(earlier, later)[self.spans[later]]
            redundant[later] = max(redundant[later], len(np.unique(groups)))
        return min(self.n_levels - sum(redundant), self.n)

    def linked_groups(self, one: int, other: int) -> NDArray:
        """For each level of two factors, a number that it shares with all the levels that rows link it to."""
        first, second = (self.codes[:, self._by_size.index(factor)] for factor in (one, other))
        return connect(first, second, self.n_levels)

    def shared_levels(self, clusters: NDArray | None) -> int:
        """About how many free effects are fitted to rows of several clusters. With None, each row is a cluster."""
        if clusters is None:
            return self.rank
        nested = 0
        for codes, span in zip(self.given, self.spans):
            some_cluster = np.empty(span.stop - span.start, dtype=clusters.dtype)
            some_cluster[codes] = clusters
            crossing = codes[some_cluster[codes] != clusters]
            nested += len(some_cluster) - int(np.count_nonzero(np.bincount(crossing)))
        return max(self.rank - nested, 0)

    def totals(self, values: NDArray) -> NDArray:
        """The sum of each level's values."""
        return level_totals(self.codes, self.n_levels, values)

    def at_rows(self, effects: NDArray) -> NDArray:
        """The sum of each row's effects."""
        values = np.zeros(self.n)
        add_effects(values, self.codes, effects)
        return values

    def take(self, rows: NDArray) -> Factors:
        """The same factors at some of the rows."""
        return Factors([np.unique(codes[rows], return_inverse=True)[1] for codes in self.given])

    def cross_table(self, weights: NDArray) -> NDArray | sparse.csr_array:
        """The weight of each pair of a major and a minor level."""
        places, pattern = self._cells
        repeated = weights if len(self.given) == 2 else weights.repeat(len(self.given) - 1)
        if pattern is None:
            return np.bincount(places, repeated, self.n_major * self.n_minor).reshape(self.n_major, self.n_minor)
        return sparse.csr_array((np.bincount(places, repeated), pattern.indices, pattern.indptr), pattern.shape)

    def minor_table(self, weights: NDArray) -> sparse.csr_array:
        """The weight of each pair of minor levels."""
        dummies = self._minor_dummies
        weighted = sparse.csr_array((weights.repeat(len(self.given) - 1), dummies.indices, dummies.indptr))
        return sparse.csr_array(dummies.T @ weighted)

    @cached_property
    def _minor_dummies(self) -> sparse.csr_array:
        levels = (self.codes[:, 1:] - self.n_major).ravel()
        starts = np.arange(0, len(levels) + 1, len(self.given) - 1)
        return sparse.csr_array((np.ones(len(levels)), levels, starts))

    @cached_property
    def _cells(self) -> _Cells:
        places = (self.codes[:, :1].astype(np.int64) * self.n_minor + (self.codes[:, 1:] - self.n_major)).ravel()
        if self.n_major * self.n_minor <= max(DENSE_ENTRIES, DENSE_ENTRIES_PER_ROW * self.n):
            return _Cells(places, None)

        filled, places = np.unique(places, return_inverse=True)
        major, minor = np.divmod(filled, self.n_minor)
        starts = np.searchsorted(major, np.arange(self.n_major + 1))
        entries = (np.ones(len(filled), dtype=bool), minor.astype(np.intc), starts.astype(np.intc))
        return _Cells(places, sparse.csr_array(entries, (self.n_major, self.n_minor)))


class Design:
    """Some columns z, which may be none, and the factors whose effects are fitted beside them."""

    def __init__(self, z: NDArray, factors: Factors) -> None:
        self.z = z
        self.factors = factors
        self.n, self.p = z.shape

    @classmethod
    def without_columns(cls, factors: Factors) -> Design:
        """The effects alone."""
        return cls(np.zeros((factors.n, 0)), factors)

    @cached_property
    def columns(self) -> NDArray:
        """z transposed, which is quicker to multiply by."""
        return np.ascontiguousarray(self.z.T)
