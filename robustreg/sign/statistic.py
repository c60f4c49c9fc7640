r"""The sign statistics and their null distributions.

With s the signs of the residuals at b, and W a weight matrix (eq. 2.4),

.. math:: D(b) = g' W g, \qquad g = X' s(y - X b).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.scorers import HacScorer, Scorer
from robustreg._ext.signs import add_sums, bernoulli_bits, hac_statistics
from robustreg.inference.draws import Draws

#: Up to this many rows the null distribution is enumerated; beyond, there are too many sign vectors.
MAX_ENUMERATED = 20
#: Sign vectors are enumerated this many at a time, to bound the memory.
ENUMERATION_BLOCK = 2**15
#: Signs are packed in words of this many bits.
WORD_BITS = 64
#: The signs of this many rows are drawn at a time. Seeded results depend on it.
ROW_BLOCK = 1024
#: The most draws in a block. Seeded results depend on it.
DRAW_BLOCK = 2500
#: A block of HAC draws takes about this many operations, so that the bar moves. Seeded results depend on it.
HAC_BLOCK_WORK = 5e7
#: Statistics that differ by this share of the null mean of D are equal: rounding error near zero.
ABSOLUTE_TIE = 1e-14
#: Statistics that differ by this share of their size are equal: rounding error elsewhere.
RELATIVE_TIE = 1e-9
#: A statistic this share above the greatest of the null distribution is safely not tied with it.
CLEAR_OF_TIES = 1e-6


@dataclass
class Statistic:
    r"""D is the squared length of ``s @ z``, or with `lags` its HAC form (eq. 4.10).

    ``z = weights * whitened design @ root``, so `root` is a factor of W. The sign of a residual r
    is scaled to have mean 0 and variance 1 at the quantile q:

    .. math:: s = (q - 1\{r < 0\}) / \sqrt{q (1 - q)}.
    """

    z: NDArray
    root: NDArray
    q: float
    lags: int | None = None
    times: NDArray | None = None

    @property
    def low(self) -> float:
        """The sign of a row below the fit."""
        return -float(np.sqrt((1 - self.q) / self.q))

    @property
    def high(self) -> float:
        """The sign of a row above the fit."""
        return float(np.sqrt(self.q / (1 - self.q)))

    @cached_property
    def floor(self) -> float:
        """Two statistics this close are equal, however small they are."""
        return ABSOLUTE_TIE * float(np.einsum("ij,ij->", self.z, self.z))

    def signs(self, resid: NDArray) -> NDArray:
        """`low`, `high`, or 0 for a zero residual."""
        return np.where(resid < 0, self.low, self.high * (resid > 0))

    def scorer(self, z: NDArray, rows: NDArray | slice = slice(None)) -> Scorer:
        """The compiled statistic for `z`, which is `rows` of this z in any rotation."""
        if self.lags is None or self.times is None:
            return Scorer(z, self.q, self.floor)
        return HacScorer(z, self.q, self.floor, self.times[rows], self.lags)

    def signed_values(self, bits: NDArray) -> NDArray:
        """D for each column of packed signs, with the sign of g's first coordinate."""
        if self.lags is not None and self.times is not None:
            values, sums = hac_statistics(self.z, self.times, self.lags, bits, self.low, self.high)
            return np.copysign(values, sums[:, 0])

        sums = np.zeros((bits.shape[1], self.z.shape[1]))
        add_sums(sums, self.z, bits, self.low, self.high)
        return _signed_squares(sums)

    def draw(self, rng: np.random.Generator, count: int) -> NDArray:
        """Draws of `signed_values` under the null."""
        n, p = self.z.shape
        state = rng.integers(2**64, size=4, dtype=np.uint64)  # of the kernel's generator, which advances it
        if self.lags is not None:
            return self.signed_values(bernoulli_bits(state, self.q, _words(n), count))

        sums = np.zeros((count, p))
        for first in range(0, n, ROW_BLOCK):
            z = self.z[first : first + ROW_BLOCK]
            bits = bernoulli_bits(state, self.q, _words(len(z)), count)
            add_sums(sums, z, bits, self.low, self.high)
        return _signed_squares(sums)


def _words(n: int) -> int:
    """The number of words that hold n signs."""
    return (n + WORD_BITS - 1) // WORD_BITS


def _signed_squares(sums: NDArray) -> NDArray:
    return np.copysign(np.einsum("ij,ij->i", sums, sums), sums[:, 0])


@dataclass
class Minimum:
    """The least statistic over a set of coefficients.

    If not `certified` it is the least found, and the true minimum is at least `lower`.
    """

    value: float
    certified: bool
    lower: float = 0.0


class Atoms(NamedTuple):
    """A discrete distribution. The chance of an event is its `mass`, plus `own`, over `total`."""

    signed: NDArray  # as from `Statistic.signed_values`
    mass: NDArray
    own: float  # the mass of the observed statistic
    total: float


def _enumerate(statistic: Statistic) -> Atoms:
    """Every sign vector, with its probability."""
    n = len(statistic.z)
    vectors = np.arange(2**n, dtype=np.uint64)
    blocks = np.array_split(vectors, max(1, len(vectors) // ENUMERATION_BLOCK))
    signed = np.concatenate([statistic.signed_values(block[None]) for block in blocks])

    mass = np.ones(1)
    for _ in range(n):
        mass = np.r_[(1 - statistic.q) * mass, statistic.q * mass]
    return Atoms(signed, mass, own=0.0, total=1.0)


def _simulate(statistic: Statistic, draws: Draws) -> Atoms:
    """Random sign vectors. The observed one counts as a further draw (eq. 2.5)."""
    n, p = statistic.z.shape
    block = DRAW_BLOCK
    if statistic.lags is not None:
        work_per_draw = n * p * (p + 4)
        block = int(np.clip(HAC_BLOCK_WORK / work_per_draw, 1, DRAW_BLOCK))

    signed = np.concatenate(list(draws.map(statistic.draw, block, "Monte Carlo replications")))
    return Atoms(signed, np.ones(draws.n_draws), own=1.0, total=draws.n_draws + 1.0)


class NullLaw:
    """The distribution of D at the true coefficients: enumerated up to 20 rows, and drawn beyond."""

    def __init__(self, statistic: Statistic, draws: Draws) -> None:
        self.floor = statistic.floor
        self.enumerated = len(statistic.z) <= MAX_ENUMERATED
        self.atoms = _enumerate(statistic) if self.enumerated else _simulate(statistic, draws)

        values = np.abs(self.atoms.signed)
        mass = self.atoms.mass
        if self.enumerated and statistic.q != 0.5:  # otherwise all masses are equal, in any order
            mass = mass[np.argsort(values)]
        self.values = np.sort(values)

        # The p-value of each of `values`, and then of anything greater.
        mass_from = np.r_[np.cumsum(mass[::-1])[::-1], 0]
        self.tail = np.minimum((mass_from + self.atoms.own) / self.atoms.total, 1)
        self.tail[0] = 1

    def pvalue(self, value: float) -> float:
        """The chance of a statistic at least as large, ties included."""
        least_tied = (value - self.floor) / (1 + RELATIVE_TIE)
        return float(self.tail[np.searchsorted(self.values, least_tied)])

    @property
    def largest(self) -> float:
        """Every statistic past this has the same p-value."""
        return float(self.values[-1] * (1 + CLEAR_OF_TIES) + 2 * self.floor)

    def settles(self, minimum: Minimum) -> bool:
        """Whether the p-value of a minimum is proven."""
        return minimum.certified or self.pvalue(minimum.lower) == self.pvalue(minimum.value)

    def critical_value(self, alpha: float) -> float:
        """The largest statistic whose p-value exceeds alpha."""
        accepted = int(np.count_nonzero(self.tail > alpha))
        if accepted > len(self.values):
            return np.inf
        return float(self.values[accepted - 1])

    def randomized_tail(self, value: float, rng: np.random.Generator, *, signed: bool = False) -> float:
        r"""The chance of a larger statistic, with ties broken by uniform draws U (eq. 2.5 and 3.4).

        .. math:: P(D > d) + P(U > u) \, P(D = d)
        """
        atoms = self.atoms
        values = atoms.signed if signed else np.abs(atoms.signed)
        width = RELATIVE_TIE * abs(value) + self.floor
        tied = np.abs(values - value) <= width
        larger = atoms.mass[values > value + width].sum()

        own_uniform = rng.random()
        if self.enumerated:
            ahead = (1 - own_uniform) * atoms.mass[tied].sum()
        else:
            uniforms = rng.random(len(values))
            ahead = np.sum(uniforms[tied] > own_uniform)
        return min(1.0, float(larger + ahead + atoms.own) / atoms.total)
