r"""How noisy a jackknife covariance is, from the design alone.

Suppose that the errors are independent and normal with one variance. For linear functions C of the
coefficients, in the coordinates and with the matrices :math:`B_g` of `leverage`, the jackknife
covariance of a least-squares fit has the mean :math:`C' (\sum_g B_g) C`. With :math:`P = C C'`, the
variances of its entries sum to

.. math::

    \sum_{g, h} \operatorname{tr}(P K_{gh} P K_{gh}) + \operatorname{tr}(P K_{gh})^2,
    \qquad K_{gg} = B_g, \quad K_{gh} = -B_g B_h.

Matching these two moments to a Wishart law's gives the degrees of freedom. The classes here compute
that sum, their `noise`, for the heavy units.

References
----------
Pustejovsky and Tipton (2018), "Small-sample methods for cluster-robust variance estimation and
hypothesis testing in fixed effects models", Journal of Business & Economic Statistics 36, 672-683.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robustreg.data.caveats import warn
from robustreg.inference.leverage import Axes

#: Up to this many columns the sum is kept as a table of p^4 numbers.
NARROW = 24
#: Functions are taken this many at a time, to bound the memory.
BATCH = 4096
#: The operations that the exact sum may take for one hypothesis about a wide design.
EXACT_WORK = 3e8
#: Many functions share the units' matrices, up to the first number of entries, and go in blocks of the second.
MOST_ENTRIES = 2e7
BLOCK_ENTRIES = 400_000
#: A unit whose term is this small, relative to the largest, is left out of the sum over pairs.
NEGLIGIBLE = 1e-8
#: Two unit vectors whose product is this near to 1 or -1 are one direction.
PARALLEL = 1e-12


@dataclass
class NarrowNoise:
    """The sum as a quadratic form in the entries of P. It holds no rows."""

    form: NDArray  # p^2 by p^2

    @classmethod
    def of(cls, axes: Axes) -> NarrowNoise:
        """From the second moments, over the units, of the entries of B and of its square."""
        once = _entry_moments(axes, axes.inflations)
        twice = _entry_moments(axes, axes.inflations**2)
        p = len(once)

        # Every pair of units as if they differed; then the pairs (g, g) are put right.
        same_unit = once - twice
        traces_squared = same_unit + np.einsum("amcn,bmdn->abcd", once, once, optimize=True)
        traces_of_squares = same_unit.transpose(3, 0, 1, 2) + np.einsum("bmdn,cman->abcd", once, once, optimize=True)
        return cls((traces_squared + traces_of_squares).reshape(p * p, p * p))

    def of_each(self, directions: NDArray) -> NDArray:
        """For each row of `directions` as the only column of C."""
        noise = np.empty(len(directions))
        for first in range(0, len(directions), BATCH):
            some = directions[first : first + BATCH]
            outer = (some[:, :, None] * some[:, None, :]).reshape(len(some), -1)
            noise[first : first + BATCH] = np.einsum("ij,ij->i", outer @ self.form, outer)
        return noise

    def of_all(self, directions: NDArray) -> float:
        """For the rows of `directions` as the columns of C."""
        outer = (directions.T @ directions).ravel()
        return float(outer @ self.form @ outer)

    def without_rows(self, coefficients: NDArray) -> NarrowNoise:
        """It has none."""
        return self


def _entry_moments(axes: Axes, eigenvalues: NDArray) -> NDArray:
    """The sum over the units of M[a, b] M[c, d], for the matrices M with these axes and `eigenvalues`."""
    p = axes.vectors.shape[1]
    first, second = np.triu_indices(p)
    entries = axes.by_unit(axes.vectors[:, first] * axes.vectors[:, second] * eigenvalues[:, None])
    moments = entries.T @ entries

    place = np.empty((p, p), dtype=np.intp)
    place[first, second] = np.arange(len(first))
    place[second, first] = np.arange(len(first))
    return moments[place[:, :, None, None], place]


@dataclass
class WideNoise:
    """The sum from the units' axes themselves; an upper bound on it where that would take too long."""

    axes: Axes

    def of_each(self, directions: NDArray) -> NDArray:
        """For each row of `directions` as the only column of C."""
        axes = self.axes
        count, p = axes.vectors.shape
        n_units = len(axes.starts)
        if len(directions) < p or count * p * p > EXACT_WORK or n_units * p * p > MOST_ENTRIES:
            return np.array([self.of_all(direction[None]) for direction in directions])

        # Each unit's B, side by side.
        scaled = axes.vectors * axes.inflations[:, None]
        parts = zip(np.split(axes.vectors, axes.starts[1:]), np.split(scaled, axes.starts[1:]))
        matrices = np.hstack([vectors.T @ own for vectors, own in parts])
        noise = np.empty(len(directions))
        size = max(BLOCK_ENTRIES // (n_units * p), 1)
        for first in range(0, len(directions), size):
            some = directions[first : first + size]
            inflated = (some @ matrices).reshape(len(some), n_units, p)
            once = (inflated @ some[:, :, None])[:, :, 0]
            twice = np.einsum("dgi,dgi->dg", inflated, inflated)
            narrow = inflated if n_units < p else inflated.transpose(0, 2, 1)
            pairs = narrow @ narrow.transpose(0, 2, 1)
            noise[first : first + size] = 2 * (
                np.einsum("dij,dij->d", pairs, pairs) + np.sum(once**2 - twice**2, axis=1)
            )
        return noise

    def of_all(self, directions: NDArray) -> float:
        """For the rows of `directions` as the columns of C."""
        axes = self.axes
        along = axes.vectors @ directions.T
        squares = np.einsum("ij,ij->i", along, along)
        traces = axes.by_unit(axes.inflations * squares)
        trace_squares = axes.by_unit(axes.inflations**2 * squares)

        counted = np.repeat(traces > NEGLIGIBLE * traces.max(initial=0), np.diff(axes.starts, append=len(squares)))
        size = directions.size
        if counted.sum() * size * size > EXACT_WORK and counted.sum() ** 2 * size * len(directions) > EXACT_WORK:
            # The projection on the residuals cannot enlarge a matrix; and tr(X Y) <= tr(X) tr(Y).
            return float(2 * traces @ (traces + trace_squares))
        return _exact_noise(axes.where(counted), along[counted])

    def without_rows(self, coefficients: NDArray) -> StrippedNoise:
        """What can be kept without the rows: the sum for each of the `coefficients`, and a bound for the rest."""
        axes = self.axes
        largest = np.zeros(axes.units.max(initial=0) + 1)
        np.maximum.at(largest, axes.units, axes.inflations)
        bound = axes.total(largest[axes.units] * axes.inflations * (1 + axes.inflations))
        units = coefficients / np.linalg.norm(coefficients, axis=1, keepdims=True).clip(np.finfo(float).tiny)
        return StrippedNoise(units, self.of_each(units), bound)


def _exact_noise(axes: Axes, along: NDArray) -> float:
    """The sum, where `along` holds the products of the axes and the columns of C."""
    scaled = along * axes.inflations[:, None]
    inflated = axes.by_unit(axes.vectors[:, :, None] * scaled[:, None, :])  # B C, for each unit
    once = axes.by_unit(along[:, :, None] * scaled[:, None, :])  # C' B C
    twice = axes.by_unit(scaled[:, :, None] * scaled[:, None, :])  # C' B B C

    def terms(blocks: NDArray) -> float:
        return float(np.einsum("...st,...ts->...", blocks, blocks).sum() + (np.einsum("...ss", blocks) ** 2).sum())

    count, p, _ = inflated.shape
    if count > p:
        moments = np.tensordot(inflated, inflated, (0, 0))
        pairs = float(np.sum(moments**2) + np.sum(moments * moments.transpose(0, 3, 2, 1)))
    else:
        pairs = terms(np.tensordot(inflated, inflated, (1, 1)).transpose(0, 2, 1, 3))
    return pairs - terms(twice) + terms(once)


@dataclass
class StrippedNoise:
    """What is left of a `WideNoise` after ``remove_data``."""

    known: NDArray  # unit directions
    noise: NDArray  # of each
    bound: NDArray  # the sum is at most 2 tr(P) tr(P bound)

    def of_each(self, directions: NDArray) -> NDArray:
        """For each row of `directions` as the only column of C."""
        squares = np.einsum("ij,ij->i", directions, directions)
        products = (directions @ self.known.T) ** 2
        nearest = products.argmax(axis=1)
        is_known = products.max(axis=1) >= (1 - PARALLEL) * squares
        if not is_known.all():
            warn("bounded-df", most=NARROW)
        bounds = 2 * squares * np.einsum("ij,ij->i", directions @ self.bound, directions)
        return np.where(is_known, self.noise[nearest] * squares**2, bounds)

    def of_all(self, directions: NDArray) -> float:
        """For the rows of `directions` as the columns of C."""
        if len(directions) == 1:
            return float(self.of_each(directions)[0])
        warn("bounded-df", most=NARROW)
        return float(2 * np.sum(directions**2) * np.sum(directions @ self.bound * directions))

    def without_rows(self, coefficients: NDArray) -> StrippedNoise:
        """It has none."""
        return self


Noise = NarrowNoise | WideNoise | StrippedNoise


def noise_of(axes: Axes) -> Noise:
    """The form of the sum that suits the number of columns."""
    return NarrowNoise.of(axes) if axes.vectors.shape[1] <= NARROW else WideNoise(axes)
