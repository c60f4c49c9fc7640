"""The refits of a Huber fit without some observations, for the jackknife. Each estimates the scales again too."""

from __future__ import annotations

from dataclasses import replace

from numpy.typing import NDArray

from robustreg.huber.moment import NoRootError, fit_system
from robustreg.huber.stages import Loss, Stage, fit_stage
from robustreg.huber.system import NotIdentifiedError, TwoStageFit
from robustreg.inference.interface import Coefficients
from robustreg.solvers.within import whiten_within


def needs_refits(loss: Loss, stages: list[Stage]) -> bool:
    """For least squares one step is exact. For LAD, and with heavy ties, a refit moves in jumps, which are noisier."""
    return loss.method == "huber" and all(stage.scale > 0 and not stage.coarse for stage in stages)


def stage_move(stage: Stage, rows: NDArray, factor: float) -> NDArray | None:
    """A `RefitRows` of one regression. The fit to its own residuals is the change."""
    weights = None if stage.weights is None else stage.weights[rows]
    factors = None if stage.design.factors is None else stage.design.factors.take(rows)
    design = whiten_within(stage.design.z[rows], factors, weights)
    space = design.space
    if space.rank < stage.design.space.rank or design.rank >= len(rows):
        return None
    refit = fit_stage(design, stage.resid[rows], replace(stage.loss, k=factor * stage.loss.k), weights)
    return space.uncentre(space.transform @ refit.coef)


def system_move(fit: TwoStageFit, rows: NDArray, factor: float) -> NDArray | None:
    """A `RefitRows` of all the stages."""
    if not fit.first and fit.system.n_instruments == 0:
        move = stage_move(fit.second, rows, factor)
        return None if move is None else fit.inverse_triangle @ (fit.axes.T @ move)

    system = fit.system.take(rows)
    if system is None:
        return None
    try:
        refit = fit_system(system, replace(fit.loss, k=factor * fit.loss.k))
    except (NotIdentifiedError, NoRootError):
        return None
    return Coefficients(system.space.uncentre(refit.centred), [], fit.system.space).whitened - fit.whitened
