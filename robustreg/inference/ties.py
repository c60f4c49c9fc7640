"""Too many zero residuals: a coarse response, or an exact fit."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

#: Ties matter once the response's grid is about as coarse as a standard error. The count of zero
#: residuals beyond the p of any fit is then about this multiple of sqrt(n p q (1 - q)).
HEAVY = 1.0
#: This many extra zeros can be chance at any sample size.
HARMLESS = 2
#: With this share of the spare rows on the fit it is exact, however few values the response takes.
NEARLY_ALL = 0.9


def heavy_ties(resid: NDArray, rank: int, q: float, forced: int | None = None) -> int:
    """The number of zero residuals, if that is too many for a continuous response; else 0.

    Any fit has `forced` zeros: by default, the rank.
    """
    zeros = len(resid) - int(np.count_nonzero(resid))
    limit = HEAVY * np.sqrt(len(resid) * max(rank, 1) * q * (1 - q))
    extra = zeros - (rank if forced is None else forced)
    return zeros if extra > max(HARMLESS, limit) else 0


def is_exact_fit(y: NDArray, resid: NDArray, rank: int) -> bool:
    """Whether most rows lie on the fit, for another reason than a coarse response."""
    on_fit = resid == 0
    extra_zeros = int(on_fit.sum()) - rank
    spare_rows = len(y) - rank
    if extra_zeros >= NEARLY_ALL * spare_rows:
        return True
    if extra_zeros <= max(1, spare_rows / 2):
        return False
    return len(np.unique(y[on_fit])) > rank
