r"""One stage of the estimator: a Huber, least-squares or LAD regression on whitened columns.

A preliminary fit gives the scale, which then stays fixed (Kim and Muller 2007, section 2.2):

.. math:: \min_\pi \sum_t w_t \, \rho\bigl((y_t - x_t'\pi) / \hat\sigma\bigr), \qquad
    \rho(u) = \begin{cases} u^2 / 2 & |u| < k \\ k |u| - k^2 / 2 & |u| \ge k. \end{cases}
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from robustreg.huber.scale import median_fit_scale, preliminary
from robustreg.inference.information import is_exact_fit
from robustreg.solvers.absorbed_huber import least_squares, solve_absorbed_huber
from robustreg.solvers.absorbed_lad import AbsorbedFit, AbsorbedProblem
from robustreg.solvers.factors import Design
from robustreg.solvers.huber import solve_huber
from robustreg.solvers.lad import QuantileProblem
from robustreg.solvers.scales import normalised_mad, untied_scale
from robustreg.solvers.whitening import EPS, Whitened

Method = Literal["huber", "ls", "lad"]
SecondStage = Literal["plug-in", "moment"]
ScaleRule = Literal["lad", "ols"]

#: This cutoff is 95% efficient for normal errors.
USUAL_K = 1.345
#: The quantile that LAD fits.
MEDIAN = 0.5
#: The curvature that a row beyond the cutoff keeps, for the absorbed levels that have no other rows.
BEYOND_CUTOFF = 1e-9
#: A least-squares residual this small, relative to the largest response, is rounding error.
ZERO_RESIDUAL = 64 * EPS


@dataclass(frozen=True, kw_only=True)
class Loss:
    """What every stage minimises."""

    method: Method
    k: float  # Huber's cutoff, in units of the scale
    scale: ScaleRule  # the residuals that give the scale
    second_stage: SecondStage = "plug-in"

    @property
    def starts_from_least_squares(self) -> bool:
        """Whether the preliminary fit is by least squares, and not LAD."""
        return self.method == "ls" or (self.method == "huber" and self.scale == "ols")


@dataclass(frozen=True, kw_only=True)
class Stage:
    """One fitted regression."""

    design: Whitened
    weights: NDArray | None
    loss: Loss
    coef: NDArray  # whitened
    resid: NDArray
    scale: float  # 0 marks an exact fit, where Huber's loss becomes LAD's
    inlier_gram: NDArray | None = None  # the sum of w x x' within the cutoff; a LAD fit has none
    coarse: bool = False  # ties made the MAD zero, so the scale comes from the untied rows
    lad: AbsorbedFit | None = None  # the fit, if it is LAD's with absorbed effects

    @property
    def cutoff(self) -> float:
        """Where the loss turns linear, in the units of the response."""
        if self.loss.method == "ls":
            return np.inf
        return self.loss.k * self.scale

    @property
    def is_lad(self) -> bool:
        """Whether the loss is LAD's: by choice, or as the limit of Huber's at a zero scale."""
        return self.loss.method == "lad" or (self.cutoff == 0 and self.loss.scale == "lad")

    @property
    def row_weights(self) -> NDArray:
        """The weight of each row in the equivalent least-squares fit, at most 1."""
        cutoff = self.scale if self.is_lad else self.cutoff
        size = np.abs(self.resid)
        return np.divide(cutoff, size, out=np.ones(len(size)), where=size > cutoff)


def fit_stage(design: Whitened, y: NDArray, loss: Loss, weights: NDArray | None, axes: NDArray | None = None) -> Stage:
    """Find the scale from all the columns, then minimise the loss.

    If orthonormal `axes` are given, the coefficients are kept in their span.
    """
    if design.factors is not None:
        return _absorbed_stage(design, y, loss, weights, axes)
    if loss.starts_from_least_squares:
        start = _least_squares_start(design, y, loss, weights)
    else:
        start = _lad_start(design, y, loss, weights)

    if axes is not None and axes.shape[1] < axes.shape[0]:
        return _minimise_within(start, y, axes)
    if start.is_lad or loss.method == "ls" or start.scale == 0:
        return start  # which is the minimiser already
    return _minimise_huber(start, axes)


def _least_squares_start(design: Whitened, y: NDArray, loss: Loss, weights: NDArray | None) -> Stage:
    fit = solve_huber(design.z, y, cutoff=np.inf, weights=weights)
    # A second pass removes the rounding error that a large mean leaves behind.
    refit = solve_huber(design.z, fit.resid, cutoff=np.inf, weights=weights)
    is_rounding = np.abs(refit.resid) <= ZERO_RESIDUAL * np.abs(y).max()
    resid = np.where(is_rounding, 0, refit.resid)

    if loss.method == "ls":
        scale = float(np.sqrt(np.average(resid**2, weights=weights)))
    else:
        scale = normalised_mad(resid, weights)

    coef = fit.move + refit.move
    return Stage(
        design=design, weights=weights, loss=loss, coef=coef, resid=resid, scale=scale, inlier_gram=fit.hessian
    )


def _lad_start(design: Whitened, y: NDArray, loss: Loss, weights: NDArray | None) -> Stage:
    fit = QuantileProblem(design, y, MEDIAN, weights).solve()
    rank = design.space.rank

    scale = normalised_mad(fit.resid, weights, forced_zeros=rank)
    coarse = scale == 0 and not is_exact_fit(y, fit.resid, rank)
    if coarse:
        scale = untied_scale(fit.resid, weights)

    coef = design.space.whiten_centred(fit.centred)
    return Stage(design=design, weights=weights, loss=loss, coef=coef, resid=fit.resid, scale=scale, coarse=coarse)


def _minimise_within(start: Stage, y: NDArray, axes: NDArray) -> Stage:
    """The minimiser among coefficients in the span of `axes`, which is not the whole space."""
    design = start.design
    if start.is_lad:
        forbidden = np.linalg.svd(axes)[0][:, axes.shape[1] :]
        restrictions = forbidden.T @ design.space.coordinates
        fit = QuantileProblem(design, y, MEDIAN, start.weights, restrictions).solve()
        return replace(start, coef=design.space.whiten_centred(fit.centred), resid=fit.resid)

    coef = axes @ (axes.T @ start.coef)
    resid = start.resid + design.z @ (start.coef - coef)
    return _minimise_huber(replace(start, coef=coef, resid=resid), axes)


def _minimise_huber(start: Stage, axes: NDArray | None) -> Stage:
    """Move from `start` to the minimiser, along `axes` if there are any."""
    cutoff = start.cutoff if start.cutoff > 0 else np.inf  # an exact least-squares start stays least squares
    fit = solve_huber(start.design.z, start.resid, cutoff, start.weights, axes)
    return replace(start, coef=start.coef + fit.move, resid=fit.resid, inlier_gram=fit.hessian)


def _absorbed_stage(design: Whitened, y: NDArray, loss: Loss, weights: NDArray | None, axes: NDArray | None) -> Stage:
    """The same steps, with absorbed effects in every fit."""
    whole = design.with_effects
    if axes is None or axes.shape[1] == axes.shape[0]:
        axes = np.eye(whole.p)
        allowed = whole
    else:
        allowed = Design(design.z @ axes, whole.factors)

    start = _absorbed_start(design, y, loss, weights)
    if start.is_lad:
        lad = start.lad if allowed is whole else None
        lad = lad or AbsorbedProblem(allowed, y, MEDIAN, weights).solve()
        return replace(start, coef=axes @ lad.whitened, resid=lad.resid, lad=lad)

    is_huber = 0 < start.cutoff < np.inf
    if not is_huber and allowed is whole:
        return start
    coef = axes @ (axes.T @ start.coef)
    resid = start.resid + design.z @ (start.coef - coef)
    if is_huber:
        fit = solve_absorbed_huber(allowed, resid, (-start.cutoff, start.cutoff), weights)
    else:
        fit = least_squares(allowed, resid, weights)
    return replace(start, coef=coef + axes @ fit.move, resid=fit.resid)


def _absorbed_start(design: Whitened, y: NDArray, loss: Loss, weights: NDArray | None) -> Stage:
    """The scale, and a start. The residuals of a start for Huber's loss lack the effects."""
    whole = design.with_effects
    stage = partial(Stage, design=design, weights=weights, loss=loss)
    if loss.method == "lad":
        lad = AbsorbedProblem(whole, y, MEDIAN, weights).solve()
        scale, coarse = median_fit_scale(lad)
        return stage(coef=lad.whitened, resid=lad.resid, scale=scale, coarse=coarse, lad=lad)
    if not loss.starts_from_least_squares:
        coef, scale, coarse = preliminary(whole, y, weights)
        return stage(coef=coef, resid=y - design.z @ coef, scale=scale, coarse=coarse)

    fit = least_squares(whole, y, weights)
    resid = np.where(np.abs(fit.resid) <= ZERO_RESIDUAL * np.abs(y).max(), 0, fit.resid)
    if loss.method == "ls":
        return stage(coef=fit.move, resid=resid, scale=float(np.sqrt(np.average(resid**2, weights=weights))))
    left = 1 - whole.factors.rank / whole.n  # of the errors' variance, by the effects
    return stage(coef=fit.move, resid=resid, scale=normalised_mad(resid, weights) / np.sqrt(left))
