"""The scale of a penalised Huber regression."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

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
#: Otherwise the columns are selected in so many steps of this factor. Each costs this multiple of log(p) / n.
PATH_STEPS = 12
PATH_FACTOR = 0.75
COLUMN_COST = 1.0
#: A penalty leaves residuals even where the median fit is exact. Their scale is taken as this share of the response's.
EXACT_SHARE = 1e-3


def huber_loss(problem: tuning.PenalisedProblem, k: float, design: Callable[[], Whitened] | None = None) -> LassoLoss:
    """The cutoff is k scales of a median regression: on all the columns, or on those that its lasso selects.

    The `problem` has the median's loss. `design` gives all the columns, if the ordinary fit takes them in its own way.
    """
    n, p = problem.x.shape
    if p and (n < ROWS_PER_COLUMN * (p + problem.free.shape[1]) or p > MOST_COLUMNS):
        scale = _scale_of_selected(problem)
    else:
        scale = _scale(design() if design else _with_columns(problem, np.arange(p)), problem)
    if scale == 0 and not p:
        return LassoLoss(q=MEDIAN)  # the limit of Huber's loss, as in the ordinary fit
    return LassoLoss(
        cutoff=k * (scale or EXACT_SHARE * (_scale(whiten(problem.free), problem) or problem.y.std() or 1.0))
    )


def _with_columns(problem: tuning.PenalisedProblem, columns: NDArray) -> Whitened:
    return whiten(np.hstack([problem.free, dense(problem.x[:, columns])]))


def _scale_of_selected(problem: tuning.PenalisedProblem) -> float:
    """That of the columns with the least information criterion, on the median lasso's path."""
    lasso = problem.lasso()
    alphas = tuning.pivotal_penalties(lasso)
    most = min((lasso.n - lasso.rank) // ROWS_PER_COLUMN, MOST_COLUMNS)
    cost = COLUMN_COST * np.log(max(lasso.n, lasso.p)) / lasso.n
    found: list[tuple[float, float]] = []
    for _ in range(PATH_STEPS):
        if found and np.sum(np.abs(lasso.pulls(lasso.scores)) * lasso.size > alphas) > most:
            break
        columns = np.flatnonzero(lasso.solve(alphas).slopes)
        if found and len(columns) > most:
            break
        scale = _scale(_with_columns(problem, columns), problem)
        found.append((scale * np.exp(cost * len(columns)), scale))
        alphas = PATH_FACTOR * alphas
    return min(found)[1]


def _scale(design: Whitened, problem: tuning.PenalisedProblem) -> float:
    if design.rank == 0:
        return normalised_mad(problem.y, problem.weights)
    if design.space.rank < design.x.shape[1]:
        design = whiten_within(design.x[:, design.space.kept], design.factors, problem.weights)
    return fit_stage(design, problem.y, Loss(method="huber", k=USUAL_K, scale="lad"), problem.weights).scale
