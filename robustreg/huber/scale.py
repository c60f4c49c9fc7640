"""The preliminary scale of a stage that has absorbed effects.

Effects take up some of the errors: a median fit passes through, or just between, one observation for each
free effect. So as many of the smallest residuals as the fit has parameters are left out of the MAD.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.inference.draws import pattern_generator
from robustreg.inference.information import is_exact_fit
from robustreg.solvers.absorbed_lad import AbsorbedFit, AbsorbedProblem
from robustreg.solvers.factors import Design
from robustreg.solvers.scales import NORMAL_MAD, untied_scale, weighted_median

#: Residuals that differ by this share of their mean size are equal.
TIED = 1e-8


#: A large sample's scale comes from whole major levels with about this many rows: so, to half a percent.
ENOUGH_ROWS = 50_000
#: It takes at least this many levels, whose spreads may differ.
ENOUGH_LEVELS = 200
#: And each minor level should keep this many.
ROWS_PER_MINOR_LEVEL = 15
#: Beyond this many rows, the median fit stops at a mean gap of so many typical residuals,
MANY_ROWS = 20_000
ROUGH_GAP = 0.03
#: unless its scale is under this share of the mean residual, as with ties, which only an exact fit shows.
SUSPECT = 0.3


class Preliminary(NamedTuple):
    """What a median fit gives Huber's."""

    whitened: NDArray  # the slopes
    scale: float
    coarse: bool  # ties made the MAD zero, so the scale comes from the untied rows


def preliminary(design: Design, y: NDArray, weights: NDArray | None) -> Preliminary:
    """From a median fit, which in a large sample is rough, and to some of the levels."""
    rows = _rows_for_scale(design)
    if rows is not None:
        design = Design(design.z[rows], design.factors.take(rows))
        y = y[rows]
        weights = None if weights is None else weights[rows]
    problem = AbsorbedProblem(design, y, 0.5, weights)
    rank = design.p + design.factors.rank

    if design.n > MANY_ROWS:
        whitened, resid = problem.solve_roughly(ROUGH_GAP)
        scale = _trimmed_mad(resid, weights, rank)
        if scale > SUSPECT * np.minimum(np.abs(resid), np.quantile(np.abs(resid), 0.95)).mean():
            return Preliminary(whitened, scale, coarse=False)

    fit = problem.solve()
    return Preliminary(fit.whitened, *median_fit_scale(fit))


def median_fit_scale(fit: AbsorbedFit) -> tuple[float, bool]:
    """The scale from an exact median fit, and whether ties made it coarse."""
    problem = fit.problem
    rank = problem.p + problem.factors.rank
    scale = _trimmed_mad(fit.resid, problem.weights, rank)
    coarse = scale == 0 and not is_exact_fit(fit.slopes_part, fit.resid, rank)
    return (untied_scale(fit.resid, problem.weights) if coarse else scale), coarse


def _trimmed_mad(resid: NDArray, weights: NDArray | None, rank: int) -> float:
    if rank >= len(resid):
        return 0.0
    # Sizes, and not distances from the median, since the effects have centred the residuals.
    sizes = np.abs(resid)
    if weights is None:
        return weighted_median(np.partition(sizes, rank - 1)[rank:], None) / NORMAL_MAD

    # Those that are tied with the last one left out each lose the same share of their weight.
    last = np.partition(sizes, rank - 1)[rank - 1]
    is_tied = np.abs(sizes - last) <= TIED * sizes.mean()
    kept = 1.0 * (sizes > last) * ~is_tied
    kept[is_tied] = (len(sizes) - rank - kept.sum()) / is_tied.sum()
    return weighted_median(sizes, weights * kept) / NORMAL_MAD


def _rows_for_scale(design: Design) -> NDArray | None:
    """Those of a patternless choice of major levels; None for all."""
    factors = design.factors
    share = max(ENOUGH_ROWS, ROWS_PER_MINOR_LEVEL * factors.n_minor) / design.n
    count = int(share * factors.n_major)
    if share > 0.5 or count < ENOUGH_LEVELS:
        return None
    is_chosen = pattern_generator().permutation(factors.n_major) < count
    return np.flatnonzero(is_chosen[factors.codes[:, 0]])
