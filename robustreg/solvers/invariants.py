"""What can be said of a column whatever constant is added to each level of the absorbed factors."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from robustreg.solvers.absorbed_huber import solve_absorbed_huber
from robustreg.solvers.factors import Design, Factors
from robustreg.solvers.within import within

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
