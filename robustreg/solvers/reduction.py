"""Which rows a large quantile regression must look at (Portnoy and Koenker 1997).

A fit to a subsample lands near the optimum. Only the rows close to that fit can change sign on the
way there, so only they need be pivoted on. Nothing here affects the least loss: the simplex admits
any row that was wrongly left out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.rows import rows_within, stratified_rows
from robustreg.solvers.whitening import Whitened

#: Each pilot sample is this many times smaller than the next.
SHRINK = 8
#: The smallest pilot sample that says enough to pay for itself: a base, and more for each free coefficient.
LEAST_PILOT = 60
LEAST_PILOT_PER_COEFFICIENT = 12
#: Half-width of the first working set, in standard errors of the start.
BAND = 2.8
#: Rows added to that band, so that a narrow one still holds a basis: a base, and more for each free coefficient.
EXTRA_ROWS = 16
EXTRA_ROWS_PER_COEFFICIENT = 4
#: A working set of this share of the rows saves too little, and all are taken.
WORTHWHILE_SHARE = 0.8
#: The radius is a quantile of a thinned sample with about this many rows inside it, which spares a full partition.
RADIUS_SAMPLE = 512
#: The radius is widened by this share, or rounding could leave out every row that is tied at it.
RADIUS_ROUNDING = 1e-12
#: A neighbour's residuals are shifted by a quantile of about this many of them.
QUANTILE_SAMPLE = 2000
#: Their density is measured this share of the way to the nearer end of their distribution.
DENSITY_WINDOW = 0.3
#: So many steps follow, each this share of Newton's, since some rows have a higher density than the mean.
NEWTON_STEPS = 2
NEWTON_SHARE = 0.9


class WorkingSet(NamedTuple):
    """The rows that the simplex starts with."""

    rows: NDArray  # sorted
    radius: float  # no other row changes sign until the whitened coefficients have moved this far


def pilot_sizes(n: int, n_free: int) -> list[int]:
    """The sizes of the subsamples to fit first, largest first, for `n_free` free coefficients. Empty if n is small."""
    least = LEAST_PILOT + LEAST_PILOT_PER_COEFFICIENT * n_free
    sizes = []
    size = n // SHRINK
    while size >= least:
        sizes.append(size)
        size //= SHRINK
    return sizes


def pilot_samples(norm: NDArray, weights: NDArray, sizes: list[int]) -> list[NDArray]:
    """Nested subsamples, smallest first, drawn in proportion to weight times length so that rare levels are seen."""
    rows = stratified_rows(norm, weights, sizes[0])
    samples = [rows]
    for size in sizes[1:]:
        equal_chances = np.ones(len(rows))
        rows = rows[stratified_rows(equal_chances, equal_chances, size)]
        samples.append(rows)
    return samples[::-1]


def choose_working_set(
    resid: NDArray, norm: NDArray, basis: NDArray, *, q: float, n_free: int, n_fitted: int
) -> WorkingSet:
    r"""The rows whose sign a start leaves in doubt.

    A start fitted to m rows, with f free coefficients, has fitted values whose standard error on
    the scale of probability is about :math:`\sqrt{q (1 - q) f / m}`. The share of the rows taken is
    `BAND` times that on each side, and they are those with the least ``|resid| / norm``.

    Here m is `n_fitted`, or 0 for an arbitrary start. The rows of the starting `basis` are always taken.
    """
    n = len(resid)
    share = 2 * BAND * np.sqrt(q * (1 - q) * n_free / n_fitted) if n_fitted else 1.0
    count = int(n * share) + EXTRA_ROWS + EXTRA_ROWS_PER_COEFFICIENT * n_free
    if count >= WORTHWHILE_SHARE * n:
        return WorkingSet(np.arange(n), radius=0.0)

    stride = (count // RADIUS_SAMPLE) | 1  # odd, so as not to keep step with rows that alternate
    distances = np.abs(resid[::stride]) / norm[::stride]
    place = count * len(distances) // n
    radius = float(np.partition(distances, place)[place])
    rows = rows_within(resid, norm, radius * (1 + RADIUS_ROUNDING))

    basis_rows = basis[basis >= 0]
    if resid[basis_rows].any():  # otherwise they are within any radius
        rows = np.union1d(rows, basis_rows)
    return WorkingSet(rows, radius)


def predicted_start(design: Whitened, resid: NDArray, q: float, weights: NDArray | None) -> NDArray | None:
    """Move from a fit at another quantile to near the fit at q (Chernozhukov, Fernandez-Val and Melly 2022).

    The constant moves first, until a share q of the residuals are negative. Newton's steps then turn
    the slopes, as if the errors had the same density at every row.

    Returns the residuals at the start; None if the rows are weighted or few, or the design has no constant.
    """
    n, p = design.z.shape
    if weights is not None or not design.spans_constant or not pilot_sizes(n, p):
        return None
    window = DENSITY_WINDOW * min(q, 1 - q)
    some = np.sort(resid[:: (n // QUANTILE_SAMPLE) | 1])
    below, shift, above = some[(np.array([q - window, q, q + window]) * len(some)).astype(int)]
    sparsity = (above - below) / (2 * window)

    resid = resid - shift
    for _ in range(NEWTON_STEPS):
        score = (q - (resid < 0)) @ design.z
        resid -= design.z @ (score * NEWTON_SHARE * sparsity / n)
    return resid
