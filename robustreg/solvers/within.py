"""What absorbed effects leave of a design, whatever constant is added to each of their levels."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from robustreg.solvers.absorbed_huber import solve_absorbed_huber
from robustreg.solvers.effects import LeastSquares
from robustreg.solvers.factors import Design, Factors
from robustreg.solvers.whitening import COLUMN_ROUNDING, Whitened, whiten

#: The effects explain a column if they leave less than this share of its spread.
EXPLAINED = 1e-9
#: If they leave less than this share of some combination's variance, rounding error matters, and is removed.
NEARLY_EXPLAINED = 1e-6
#: The rounding error of a column in single precision, as a share of its size.
SINGLE_ROUNDING = float(np.finfo(np.float32).eps)
#: `share_left` fits about this many numbers in all, in at least so many probes, and this many numbers at a time.
PROBED_ENTRIES = 2_000_000
FEWEST_PROBES = 2
BATCH_ENTRIES = 500_000
PROBE_TOLERANCE = 1e-4


def within(x: NDArray, factors: Factors, weights: NDArray | None) -> NDArray:
    """The residuals of each column's weighted least-squares fit by the effects; exact zeros if there are none."""
    weights = np.ones(len(x)) if weights is None else weights
    means = np.ones(len(x)) @ x / len(x)
    centred = np.ascontiguousarray(x - means)
    left = LeastSquares(Design(centred, factors), weights).within

    lengths = _lengths(centred)
    divisors = np.where(lengths > 0, lengths, 1)
    if np.linalg.eigvalsh(left.T @ left / np.outer(divisors, divisors))[0] > NEARLY_EXPLAINED:
        return left
    left = LeastSquares(Design(left, factors), weights).within
    rounding = np.where(_were_single(x), SINGLE_ROUNDING, COLUMN_ROUNDING) * _lengths(x)
    left[:, _lengths(left) <= EXPLAINED * lengths + rounding] = 0
    return left


def whiten_within(x: NDArray, factors: Factors | None, weights: NDArray | None) -> Whitened:
    """Whiten what any effects leave of a design. With effects, it may have no columns."""
    if factors is None:
        return whiten(x)
    design = whiten(within(x, factors, weights) if x.shape[1] else x)
    design.factors = factors
    return design


def share_left(design: Design, weights: NDArray, clusters: NDArray, rng: np.random.Generator) -> float:
    r"""The mean square of the clusters' scores over that without absorbed effects, for errors of one variance.

    The columns are free of the effects. With :math:`a_g` the weighted columns in cluster g, and zero elsewhere, and M
    the matrix that takes errors to their residuals from the effects, this is

    .. math:: \sum_g \|M' a_g\|^2 \Big/ \sum_g \|a_g\|^2.

    With many clusters, a few sums of the :math:`a_g` under random signs stand for the single ones.
    """
    count = int(clusters.max()) + 1
    n_probes = max(PROBED_ENTRIES // design.z.size, FEWEST_PROBES)
    probes = np.eye(count) if count <= n_probes else rng.choice([-1, 1], (n_probes, count)) / np.sqrt(n_probes)
    total = 0.0
    for batch in np.array_split(probes, -(-len(probes) // max(BATCH_ENTRIES // design.z.size, 1))):
        columns = (batch.T[clusters][:, :, None] * design.z[:, None]).reshape(design.n, -1)
        left = LeastSquares(Design(columns, design.factors), weights, PROBE_TOLERANCE).within
        total += np.einsum("ij,ij->i", left, left) @ weights**2
    return float(total / (np.einsum("ij,ij->i", design.z, design.z) @ weights**2))


def _were_single(x: NDArray) -> NDArray:
    """Which columns hold fractions that were stored in single precision, as Stata's are."""
    with np.errstate(over="ignore"):
        return (x.astype(np.float32) == x).all(axis=0) & (np.round(x) != x).any(axis=0)


def _lengths(columns: NDArray) -> NDArray:
    return np.sqrt(np.einsum("ij,ij->j", columns, columns))


#: Huber's cutoff, in median absolute residuals: two standard deviations of normal ones.
CUTOFF = 3
#: The cutoff is found this many times, since outliers inflate the first.
PASSES = 2
#: Results are rounded to this share of their size, so that rounding error cannot break a tie.
PRECISION = 2.0**-26


def robust_within(x: NDArray, factors: Factors) -> NDArray:
    """The residuals of each column's Huber fit by the effects. An outlier barely moves the rest of its level."""
    left = within(x, factors, None)
    for column in left.T:
        for _ in range(PASSES):
            cutoff = CUTOFF * max(np.median(np.abs(column)), np.abs(column).mean() / CUTOFF**2)
            if cutoff > 0:
                column[:] = solve_absorbed_huber(Design.without_columns(factors), column, (-cutoff, cutoff), None).resid
        column[:] = _rounded(column)
    return left


def contrasts(column: NDArray, factors: Factors) -> NDArray:
    """Differences in which the effects cancel: within a major level, and then between like changes of the others.

    Those of a dummy are small whole numbers, and those of a continuous variable are seldom zero.
    """
    order = np.lexsort(factors.codes.T[::-1])
    before, after = order[:-1], order[1:]
    is_pair = factors.codes[before, 0] == factors.codes[after, 0]
    before, after = before[is_pair], after[is_pair]
    differences = column[after] - column[before]

    changes = np.hstack([factors.codes[before, 1:], factors.codes[after, 1:]])
    crosses = (factors.codes[before] != factors.codes[after]).any(axis=1)
    found = [differences[~crosses]]
    if crosses.any():
        order = np.flatnonzero(crosses)[np.lexsort(changes[crosses].T)]
        is_alike = (changes[order[1:]] == changes[order[:-1]]).all(axis=1)
        found.append(np.diff(differences[order])[is_alike])
    return _rounded(np.concatenate(found))


def _rounded(values: NDArray) -> NDArray:
    size = np.abs(values).mean() if len(values) else 0.0
    if size == 0:
        return values
    step = PRECISION * 2.0 ** np.round(np.log2(size))
    return np.round(values / step) * step
