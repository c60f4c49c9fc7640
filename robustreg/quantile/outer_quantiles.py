r"""Intervals for a new response from the two outer regression quantiles.

A fit passes through p of its n rows, and so a new row lies beyond the fit at level t in the lower
tail with probability about :math:`t + (1/2 - t) \, p / n`. The levels are moved out to make up for it.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from robustreg.base.new_response import effective_rows
from robustreg.data import checks
from robustreg.data.caveats import warn
from robustreg.quantile.problems import Problems
from robustreg.report.prediction import ResponseIntervals

#: Ends that are out of order by less than this, relatively, are equal.
ROUNDING = 1e-10
#: A larger alpha is not advised: such an interval would miss most responses.
MOST_ALPHA = 0.5


def outer_intervals(problems: Problems, design: NDArray, alpha: float) -> ResponseIntervals | None:
    """For the rows of `design`; None, with a warning, if even the extreme fits would cover too little."""
    space = problems.design.space
    n = effective_rows(len(problems.y), problems.weights)
    share = space.rank / n
    if alpha / 2 < space.rank / (n + 1):
        least = checks.rounded_up(2 * space.rank / (n + 1))
        advice = "alpha" if least <= MOST_ALPHA else "fewer"
        needed = 2 * space.rank / alpha
        warn("few-for-outer-quantiles", advice, count=space.rank, alpha=alpha, needed=needed, n=n, least=least)
        return None

    tail = (alpha - share) / (2 * (1 - share))
    coefficients = [problems.coefficients(problems.solve(q)) for q in (tail, 1 - tail)]
    ends = design @ np.column_stack(coefficients)

    crossed = ends[:, 0] - ends[:, 1] > ROUNDING * np.abs(ends[:, 0])
    if crossed.any():
        warn("outer-quantiles-cross", lower=tail, upper=1 - tail, position=int(crossed.argmax()))
    method = f"the fitted {tail:.4g} and {1 - tail:.4g} quantiles (asymptotic), which follow heteroskedasticity"
    return ResponseIntervals(np.sort(ends, axis=1), method)
