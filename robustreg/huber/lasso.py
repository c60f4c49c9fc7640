"""The scale of a penalised Huber regression."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from robustreg.base.regularized import LassoLoss
from robustreg.huber.stages import MEDIAN, USUAL_K, Loss, fit_stage
from robustreg.inference import tuning
from robustreg.solvers.lasso import dense
from robustreg.solvers.scales import normalised_mad
from robustreg.solvers.whitening import Whitened, whiten
from robustreg.solvers.within import whiten_within

#: The scale is that of the ordinary fit if there are this many observations for each column, and the columns are few.
ROWS_PER_COLUMN = 2
MOST_COLUMNS = 300


def huber_loss(problem: tuning.PenalisedProblem, k: float, design: Callable[[], Whitened] | None = None) -> LassoLoss:
    """The cutoff is k scales of a median regression: on all the columns, or on those that its pivotal lasso selects.

    The `problem` has the median's loss. `design` gives all the columns, if the ordinary fit takes them in its own way.
    """
    n, p = problem.x.shape
    columns = np.arange(p)
    if p and (n < ROWS_PER_COLUMN * (p + problem.free.shape[1]) or p > MOST_COLUMNS):
        lasso = problem.lasso()
        columns, design = np.flatnonzero(lasso.solve(tuning.pivotal_penalties(lasso)).slopes), None
    whitened = design() if design else whiten(np.hstack([problem.free, dense(problem.x[:, columns])]))
    scale = _scale(whitened, problem)
    if scale == 0 and not p:
        return LassoLoss(q=MEDIAN)  # the limit of Huber's loss, as in the ordinary fit
    # A penalty leaves residuals even where the ordinary fit is exact.
    return LassoLoss(cutoff=k * (scale or _scale(whiten(problem.free), problem) or float(problem.y.std()) or 1.0))


def _scale(design: Whitened, problem: tuning.PenalisedProblem) -> float:
    if design.rank == 0:
        return normalised_mad(problem.y, problem.weights)
    if design.space.rank < design.x.shape[1]:
        design = whiten_within(design.x[:, design.space.kept], design.factors, problem.weights)
    return fit_stage(design, problem.y, Loss(method="huber", k=USUAL_K, scale="lad"), problem.weights).scale
