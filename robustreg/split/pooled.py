"""Tests, sets and estimates from pieces that share coefficients (Torrès 1995, chapter 1)."""

from __future__ import annotations

import operator
from abc import abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import Self

import numpy as np
from numpy.typing import NDArray

from robustreg.inference.intervals import IntervalSet
from robustreg.split import equality
from robustreg.split.combination import Outcome, combine_tests
from robustreg.split.estimate import Engine
from robustreg.split.maximin import stepped_maximin, touching_point
from robustreg.split.pieces import LinearPiece, SignPiece

#: The search for a combined sign estimate takes this many bisections,
SIGN_BISECTIONS = 10
#: and each of its tests visits at most this many tiles.
SIGN_TILES = 2000
#: The weight with which the sign statistic breaks ties between equal p-values.
TIE_BREAK = 1e-6

NO_COVARIANCE = "ellipsoids need each subsample's covariance, which is not known: pass region='box'"


class Pooled(Engine):
    """A restriction is tested in every piece that has all the coefficients that it involves."""

    def among(self, members: list[int]) -> Self:
        """Some of the pieces, which then share the whole level."""
        pieces = [self.pieces[member] for member in members]
        return type(self)(pieces, self.combination.among(members), self.count)

    def estimate(self) -> NDArray:
        """The Hodges-Lehmann split-sample estimate of each coefficient on its own."""
        estimates = []
        for function in np.eye(self.count):
            holders = self._holders_of(function)
            estimates.append(holders._least_rejected(function))
        return np.array(estimates)

    def subsample_estimates(self) -> NDArray:
        table = np.full((len(self.pieces), self.count), np.nan)
        for number, piece in enumerate(self.pieces):
            table[number, piece.columns] = piece.coef
        return table

    def test(self, restrictions: NDArray, values: NDArray) -> Outcome:
        holds = self._holds(restrictions)
        members = np.flatnonzero(holds.any(axis=1)).tolist()
        tests = []
        for member in members:
            piece = self.pieces[member]
            held = holds[member]
            tests.append(piece.test(restrictions[held][:, piece.columns], values[held]))
        return combine_tests(self.combination, tests, members)

    def interval_set(self, function: NDArray, alpha: float) -> IntervalSet:
        """The intersection of the pieces' sets (section 1.3.1)."""
        holders = self._holders_of(function)
        levels = holders.combination.levels(alpha)
        sets = [piece.interval_set(function[piece.columns], level) for piece, level in zip(holders.pieces, levels)]
        return reduce(operator.and_, sets)

    @abstractmethod
    def test_boxes(self, functions: Sequence[NDArray]) -> Outcome:
        """Test by boxes that each piece's own `functions` have the same values."""

    def test_ellipsoids(self, functions: Sequence[NDArray]) -> Outcome:
        """The same by ellipsoids."""
        raise ValueError(NO_COVARIANCE)

    @abstractmethod
    def _least_rejected(self, function: NDArray) -> float:
        """The value with the largest least p-value, of a function that every piece has."""

    def _centres(self, function: NDArray) -> NDArray:
        return np.array([function[piece.columns] @ piece.coef for piece in self.pieces])

    def _holds(self, functions: NDArray) -> NDArray:
        """For each piece and function, whether the piece has all the coefficients involved."""
        lacks = np.array([np.delete(functions, piece.columns, axis=1).any(axis=1) for piece in self.pieces])
        if lacks.all(axis=0).any():
            raise ValueError("a restriction joins coefficients that no one equation has: compare them with test_equal")
        return ~lacks

    def _holders_of(self, function: NDArray) -> Self:
        return self.among(np.flatnonzero(self._holds(function[None])).tolist())


class PooledLinear(Pooled):
    """From t and F tests."""

    pieces: Sequence[LinearPiece]

    def hulls(self, functions: NDArray, alpha: float) -> NDArray:
        """All at once. Every piece must have every coefficient."""
        levels = self.combination.levels(alpha)
        lower, upper = equality.overlap([piece.ends(functions, level) for piece, level in zip(self.pieces, levels)])
        ends = np.column_stack([lower, upper])
        return np.where((lower <= upper)[:, None], ends, np.nan)

    def pieces_to_keep(self) -> list[LinearPiece]:
        return list(self.pieces)

    def test_boxes(self, functions: Sequence[NDArray]) -> Outcome:
        return equality.box_test(self.pieces, functions, self.combination)

    def test_ellipsoids(self, functions: Sequence[NDArray]) -> Outcome:
        if not all(piece.joint for piece in self.pieces):
            raise ValueError(NO_COVARIANCE)
        return equality.ellipsoid_test(self.pieces, functions, self.combination)

    def _least_rejected(self, function: NDArray) -> float:
        errors = np.concatenate([piece.errors(function[None, piece.columns]) for piece in self.pieces])
        df = np.array([piece.df for piece in self.pieces])
        return touching_point(self._centres(function), errors, df, self.combination)


class PooledSigns(Pooled):
    """From sign tests."""

    pieces: Sequence[SignPiece]

    def test_boxes(self, functions: Sequence[NDArray]) -> Outcome:
        return equality.sign_box_test(self.pieces, functions, self.combination)

    def _least_rejected(self, function: NDArray) -> float:
        def heights(value: float) -> NDArray:
            values = np.array([value])
            tests = [piece.test(function[None, piece.columns], values, max_tiles=SIGN_TILES) for piece in self.pieces]
            untied = np.array([test.log_pvalue - TIE_BREAK * test.statistic for test in tests])
            return self.combination.heights(untied)

        return stepped_maximin(self._centres(function), heights, bisections=SIGN_BISECTIONS)
