r"""The second stage by moments, which stays consistent however the endogenous regressors are distributed.

The paper's second stage puts the first stage's errors into its residual, and so needs them to be
symmetric. This one keeps the observed regressors x there, and uses the fitted ones only as instruments:

.. math:: \sum_t w_t \, \hat x_t \, \psi\bigl((y_t - x_t'b) / \sigma\bigr) = 0,

where :math:`\sigma` is the normalised MAD of the same residuals. With a huge cutoff it is 2SLS.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from robustreg.huber.scale import preliminary
from robustreg.huber.stages import BEYOND_CUTOFF, MEDIAN, Loss, Stage
from robustreg.huber.system import NotIdentifiedError, System, TwoStageFit
from robustreg.inference.quantile_iv import Inversion
from robustreg.inference.quantile_scores import Equation
from robustreg.solvers.absorbed_huber import solve_absorbed_huber
from robustreg.solvers.effects import LeastSquares
from robustreg.solvers.factors import Design
from robustreg.solvers.scales import normalised_mad, untied_scale

#: The root is found to this share of a standard error.
PRECISE = 1e-9
#: With absorbed effects, whose own fit is iterative, to this share.
ABSORBED_PRECISION = 1e-6
MOST_STEPS = 200
#: A step is halved at most this many times, until it brings the moments nearer to zero.
MOST_HALVINGS = 25
#: The sign function has no slope, so for LAD the cutoff is this times n^(-1/3), and at most the second number.
LAD_CUTOFF = 2.0
WIDEST_LAD_CUTOFF = 0.5
#: A bracket for the scale is sought in at most this many steps of this ratio.
MOST_SCALE_STEPS = 20
SCALE_STEP = 1.25
#: A value that this share of the responses take, and at least so many, is a mass. So many rows are looked at.
#: See benchmarks/warnings_size.py.
MASS_SHARE = 1 / 3
FEWEST_TIED = 5
MASS_ROWS = 2000
#: This share of a first stage's scale is too small to matter, but is an effect.
TRACE = 1e-7
#: Residuals this small, relative to their response or to a usual one, are rounding error.
ROUNDING = 1e-12


class NoRootError(ValueError):
    """No coefficients were found that solve the moment equations."""


def fit_system(system: System, loss: Loss) -> TwoStageFit:
    """Both stages, by the second stage that the loss names. For least squares, or without instruments, they are one."""
    if loss.second_stage == "plug-in" or loss.method == "ls" or not system.endogenous:
        return system.fit(loss)
    return moment_fit(system.fit(loss, _first_stages(system, loss)))


def median_fit(system: System, loss: Loss) -> TwoStageFit:
    """For LAD. If the smoothed equations have no root, it is the estimate of quantile regression with instruments."""
    try:
        with np.errstate(over="raise"):  # Newton's steps run away where there is no root
            return fit_system(system, loss)
    except (NoRootError, NotIdentifiedError, FloatingPointError):
        pass

    # The instruments may move nothing. Then a trace of each keeps the directions of the moments apart.
    first = [
        system.regress(system.centred_regressor(column), replace(loss, method="ls")) for column in system.endogenous
    ]
    traces = system.excluded.T * TRACE
    first = [replace(stage, coef=stage.coef + trace * stage.scale) for stage, trace in zip(first, traces)]
    equations = _Equations(system.fit(loss, first), PRECISE)

    equation = Equation(system, MEDIAN)
    found = Inversion(equation).estimate()
    coef = system.space.whiten_centred(system.space.recentre(equation.completed(found.values)[0]))
    resid = equations.residuals(coef)
    return replace(equations.fit(coef, resid, equations.scale(resid)), unsmoothed=found)


def _first_stages(system: System, loss: Loss) -> list[Stage]:
    """Any fitted values will serve as instruments. For a coarse regressor, a resistant fit may not move at all."""
    if loss.method == "lad":
        loss = replace(loss, method="huber")
    stages = []
    for column in system.endogenous:
        regressor = system.centred_regressor(column)
        stage = None if column in system.binary else system.regress(regressor, loss)
        if stage is None or stage.coarse or stage.scale == 0:
            stage = system.regress(regressor, replace(loss, method="ls"))
        stages.append(stage)
    return stages


def has_mass(y: NDArray) -> bool:
    """Whether so many responses are equal that slopes of zero would make the MAD collapse."""
    glance = y[:: 1 + len(y) // MASS_ROWS]
    return bool(np.unique(glance, return_counts=True)[1].max() >= max(MASS_SHARE * len(glance), FEWEST_TIED))


def moment_fit(start: TwoStageFit, precision: float = PRECISE) -> TwoStageFit:
    """Solve the equations, from the plug-in estimate, to `precision` standard errors."""
    y = start.system.y
    if start.system.exogenous.factors is not None:
        return _with_effects(start, precision)

    equations = _Equations(start, precision)
    if has_mass(y) and np.ptp(y) > 0:
        values, counts = np.unique(y, return_counts=True)
        scale = max(start.second.scale, untied_scale(y - values[counts.argmax()], start.system.weights))
        return equations.fit(*equations.solve(start.whitened, scale), scale)

    try:
        coef, resid = equations.solve(start.whitened, scale=None)
    except NoRootError:
        return _by_bracketing(equations)
    return equations.fit(coef, resid, equations.scale(resid))


def _with_effects(start: TwoStageFit, precision: float) -> TwoStageFit:
    """The scale is that of the residuals at the plug-in estimate, and then at the first root."""
    system = start.system
    effects = Design.without_columns(system.exogenous.with_effects.factors)
    coef = start.whitened
    for _ in range(2):
        structural = system.y - system.regressors @ (system.space.transform @ coef)
        scale = preliminary(effects, structural, system.weights).scale or start.second.scale
        if scale == 0:
            return start  # an exact fit, which solves the equations
        equations = _AbsorbedEquations(start, max(precision, ABSORBED_PRECISION), effects, scale)
        coef, resid = equations.solve(coef, scale)
    return equations.fit(coef, resid, scale)


def _by_bracketing(equations: _Equations) -> TwoStageFit:
    """Where the scale and the coefficients chase each other, find the scale that gives itself back."""
    start = equations.start.whitened

    def excess(scale: float) -> float:
        return equations.scale(equations.solve(start, scale)[1]) - scale

    near = equations.scale(equations.residuals(start))
    factor = SCALE_STEP if excess(near) > 0 else 1 / SCALE_STEP
    for _ in range(MOST_SCALE_STEPS):
        far = near * factor
        if (excess(far) > 0) != (factor > 1):
            scale = optimize.brentq(excess, near, far, xtol=equations.precision * near)
            return equations.fit(*equations.solve(start, scale), scale)
        near = far
    raise NoRootError


class _Equations:
    """The moments, in the whitened coefficients. The instruments are the orthonormal basis of the fitted regressors."""

    def __init__(self, start: TwoStageFit, precision: float) -> None:
        self.start = start
        self.precision = precision
        self.system = start.system
        self.z = start.system.exogenous.z
        n = len(self.z)
        self.weights = np.ones(n) if self.system.weights is None else self.system.weights
        self.noise = float(np.linalg.norm(self.weights))  # of a moment, in units of the scale

        self.loss = start.loss
        if self.loss.method == "lad":
            self.loss = replace(self.loss, method="huber", k=min(LAD_CUTOFF * n ** (-1 / 3), WIDEST_LAD_CUTOFF))
        self.centred = self.system.regressors - self.system.space.centre
        sizes = np.abs(self.system.y)
        self.rounding = ROUNDING * np.maximum(sizes, np.median(sizes[:: 1 + n // MASS_ROWS]))

    def solve(self, coef: NDArray, scale: float | None) -> tuple[NDArray, NDArray]:
        """The root and its residuals, at a fixed `scale` or else at their own."""
        resid = self.residuals(coef)
        for _ in range(MOST_STEPS):
            current = self.scale(resid) if scale is None else scale
            moments = self.moments(resid, current)
            if np.linalg.norm(moments) <= self.precision * current * self.noise:
                return coef, resid
            coef, resid = self.step(coef, resid, current, moments)
        raise NoRootError

    def residuals(self, coef: NDArray) -> NDArray:
        resid = self.system.y - self.centred @ (self.system.space.transform @ coef)
        resid[np.abs(resid) <= self.rounding] = 0
        return resid

    def scale(self, resid: NDArray) -> float:
        scale = normalised_mad(resid, self.system.weights)
        if scale > 0 or not resid.any():
            return scale
        return untied_scale(resid, self.system.weights)

    def moments(self, resid: NDArray, scale: float) -> NDArray:
        cutoff = self.loss.k * scale
        return (self.weights * np.clip(resid, -cutoff, cutoff)) @ self.z @ self.start.axes

    def slope(self, curvature: NDArray) -> NDArray:
        r""":math:`\sum_t w_t \psi'_t \, z_t x_t'`, for all the exogenous variables z."""
        return (self.z.T * (self.weights * curvature)) @ self.centred @ self.system.space.transform

    def step(self, coef: NDArray, resid: NDArray, scale: float, moments: NDArray) -> tuple[NDArray, NDArray]:
        """Newton's step, shortened until it helps. Where it never does, that of reweighted least squares."""
        cutoff = self.loss.k * scale
        sizes = np.abs(resid)
        direction = self._solve(sizes <= cutoff, moments)
        for halvings in range(MOST_HALVINGS):
            trial = coef + direction / 2**halvings
            trial_resid = self.residuals(trial)
            if np.linalg.norm(self.moments(trial_resid, scale)) < np.linalg.norm(moments):
                return trial, trial_resid

        trial = coef + self._solve(cutoff / np.maximum(sizes, cutoff), moments)
        return trial, self.residuals(trial)

    def _solve(self, curvature: NDArray, moments: NDArray) -> NDArray:
        return np.linalg.lstsq(self.start.axes.T @ self.slope(curvature), moments, rcond=None)[0]

    def fit(self, coef: NDArray, resid: NDArray, scale: float) -> TwoStageFit:
        start = self.start
        cutoff = self.loss.k * scale
        sizes = np.abs(resid)
        slope = self.slope(sizes <= cutoff)
        if np.linalg.matrix_rank(start.axes.T @ slope) < len(coef):
            slope = self.slope(cutoff / np.maximum(sizes, cutoff))  # some level has no row within the cutoff

        second = Stage(
            design=self.system.exogenous,
            weights=self.system.weights,
            loss=self.loss,
            coef=start.axes @ np.linalg.solve(start.inverse_triangle, coef),
            resid=resid,
            scale=scale,
        )
        return replace(start, second=second, moment_slope=slope)


class _AbsorbedEquations(_Equations):
    """The effects are their own instruments: at any coefficients, they minimise Huber's loss at a fixed scale."""

    def __init__(self, start: TwoStageFit, precision: float, effects: Design, scale: float) -> None:
        super().__init__(start, precision)
        self.effects = effects
        self.cutoff = self.loss.k * scale

    def residuals(self, coef: NDArray) -> NDArray:
        cutoffs = (-self.cutoff, self.cutoff)
        return solve_absorbed_huber(self.effects, super().residuals(coef), cutoffs, self.weights).resid

    def slope(self, curvature: NDArray) -> NDArray:
        weights = self.weights * np.maximum(curvature, BEYOND_CUTOFF)
        instruments = LeastSquares(self.system.exogenous.with_effects, weights).within
        return (instruments.T * weights) @ self.centred @ self.system.space.transform
