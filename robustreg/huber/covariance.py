r"""The asymptotic covariance of the two-stage estimate: proposition 3 of Kim and Muller (2007).

.. math:: T^{1/2} (\hat\alpha - \alpha_0) \to N(0, D \Omega D'), \qquad \Omega = E(Z_t Z_t'),

where, from propositions 1 and 2,

.. math::

    Z_t &= W_t \otimes x_t, \qquad
    W_t = [\psi_\sigma(v_t), \psi_{\sigma_1}(V_{1t}), \dots, \psi_{\sigma_G}(V_{Gt})]', \\
    D &= Q_{zz}^{-1} H' \, [I, -Q Q_1^{-1} \gamma_1, \dots, -Q Q_G^{-1} \gamma_G], \qquad Q_{zz} = H' Q H.

So :math:`D \Omega D'` is the variance of :math:`D Z_t`, the influence of row t. It is built in steps:

1. :math:`\psi` and Q, for each stage (`StageInfluence.psi`, `StageInfluence.Q`).
2. The row's effect on a first stage, :math:`Q_j^{-1} x_t \psi_{\sigma_j}(V_{jt})` (`StageInfluence.on_coefficients`).
3. Its effect on the second stage's moments, which is the bracket of D times :math:`Z_t`
   (`TwoStageInfluence.on_moments`).
4. :math:`Q_{zz}^{-1} H'` times that, which is :math:`D Z_t` (`TwoStageInfluence.on_coefficients`).
5. The sum over the rows (`LinearisedStages`). The paper's rows are independent; another `Estimator`
   changes this step alone, as the paper remarks after assumption 2.

Here each :math:`\psi` is the paper's times :math:`\sigma`, and each Q the paper's times :math:`T \sigma`.
The scales cancel, and the rows' influence adds up to :math:`\hat\alpha - \alpha_0` with no factor of T.
Both :math:`x_t` and :math:`\alpha` are in whitened coordinates.

References
----------
Kim, T.-H. and Muller, C. (2007). Two-stage Huber estimation. Journal of Statistical Planning and
Inference 137, 405-418.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from robustreg.huber.jackknife import needs_refits, stage_move, system_move
from robustreg.huber.moment import NoRootError, fit_system
from robustreg.huber.stages import BEYOND_CUTOFF, MEDIAN, Loss, Stage
from robustreg.huber.system import NotIdentifiedError, System, TwoStageFit
from robustreg.inference.density import absorbed_density, density_weights
from robustreg.inference.jackknife import correct_moves
from robustreg.inference.solution import Linearised, Solution, Units, block_size
from robustreg.solvers.effects import LeastSquares
from robustreg.solvers.factors import Design
from robustreg.solvers.whitening import weighted_gram

#: An eigenvalue of Q this small, relative to the largest, is a direction seen by no row within the cutoff.
UNSEEN = 1e-11
#: The precision to which the effects are taken out of the design.
CENTRING = 1e-7


class StageInfluence:
    """Each row's influence on one regression."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage

    @cached_property
    def x(self) -> NDArray:
        """The whitened design. Absorbed effects follow the coefficients, which takes their fit out of it."""
        return self.less_effects(self.stage.design.z)

    def less_effects(self, columns: NDArray) -> NDArray:
        """What any absorbed effects leave of some columns, among the rows that give the loss its curvature."""
        factors = self.stage.design.factors
        if factors is None:
            return columns
        curvature = self.curvature
        if not self.stage.is_lad:
            curvature = np.maximum(curvature, BEYOND_CUTOFF * self._weighted(self.stage.row_weights))
        return LeastSquares(Design(np.ascontiguousarray(columns), factors), curvature, CENTRING).within

    @cached_property
    def psi(self) -> NDArray:
        r"""Step 1: the derivative of each row's weighted loss, :math:`w_t \, \sigma \psi(v_t / \sigma)`."""
        stage = self.stage
        if stage.scale == 0:
            return np.zeros(len(stage.resid))
        if stage.lad is not None:
            return stage.lad.dual
        if stage.is_lad:
            return self._weighted(np.sign(stage.resid) / 2)
        return self._weighted(np.clip(stage.resid, -stage.cutoff, stage.cutoff))

    @cached_property
    def Q(self) -> NDArray:
        r"""Step 1: the slope of the moments, from assumptions 2(iii) and 3(iii).

        .. math:: Q = \sum_t w_t \, 1\{|v_t| < k \sigma\} \, x_t x_t'

        For LAD, the errors' density at zero takes the indicator's place (section 3).
        """
        Q = self.stage.inlier_gram
        if Q is None:
            Q = weighted_gram(self.x, self.curvature)
        return self._completed(Q)

    def on_coefficients(self, directions: NDArray) -> NDArray:
        r"""Step 2: :math:`C' Q^{-1} x_t \psi(v_t)` for each row, where C is `directions`."""
        influence = self.x @ np.linalg.solve(self.Q, directions)
        influence *= self.psi[:, None]
        return influence

    @cached_property
    def curvature(self) -> NDArray:
        """Each row's weight in Q."""
        if self.stage.is_lad or (self.stage.inlier_gram is None and self.stage.design.factors is None):
            return self._weighted(self._density())
        return self._weighted((np.abs(self.stage.resid) <= self.stage.cutoff).astype(float))

    def linearised(self, units: Units, *, refits: bool) -> Linearised:
        """The regression as a fit of its own. `units` are those of its design."""
        fit = Linearised(units, lambda: self.on_coefficients(np.eye(self.x.shape[1])))
        if refits and needs_refits(self.stage.loss, [self.stage]):
            fit.correct_moves = partial(correct_moves, units, partial(stage_move, self.stage))
        return fit

    def _weighted(self, values: NDArray) -> NDArray:
        if self.stage.weights is None:
            return values
        return values * self.stage.weights

    def _density(self) -> NDArray:
        """Kernel weights for the density at zero; equal ones if the residuals have no spread."""
        stage = self.stage
        if stage.scale > 0:
            if stage.design.factors is None:
                density = density_weights(stage.resid, MEDIAN)
            else:
                density = absorbed_density(stage.resid, MEDIAN, stage.design.with_effects, stage.weights)
            if density.any():
                return density
        return np.ones(len(stage.resid))

    def _completed(self, Q: NDArray) -> NDArray:
        """Q is singular if all the rows of some level lie beyond the cutoff. Use the secant of psi there."""
        values, vectors = np.linalg.eigh(Q)
        unseen = vectors[:, values <= UNSEEN * values.max(initial=0)]
        if not unseen.size:
            return Q
        secant = weighted_gram(self.x @ unseen, self._weighted(self.stage.row_weights))
        return Q + unseen @ secant @ unseen.T


class TwoStageInfluence:
    """Each row's influence on the two-stage estimate, directly and through the first stages."""

    def __init__(self, fit: TwoStageFit) -> None:
        self.fit = fit
        self.first = [StageInfluence(stage) for stage in fit.first]
        self.second = StageInfluence(fit.second)

    def on_moments(self, directions: NDArray) -> NDArray:
        r"""Step 3: each row's effect on the second stage's moments along the `directions` C.

        .. math:: C' \Bigl[x_t \psi_\sigma(v_t) - \sum_j \gamma_j \, Q \, Q_j^{-1} x_t \psi_{\sigma_j}(V_{jt})\Bigr]

        Taking C first spares an array with a column for every exogenous variable in every stage.
        """
        x = self.second.x
        psi = self.second.psi
        Q = self.second.Q

        influence = x @ directions
        influence *= psi[:, None]
        for gamma_j, stage_j in zip(self.fit.gamma, self.first):
            influence -= stage_j.on_coefficients(gamma_j * Q @ directions)
        return influence

    def on_coefficients(self) -> NDArray:
        """Step 4 for all the whitened coefficients."""
        return self.on_functions(np.eye(self.fit.axes.shape[1]))

    @property
    def slope(self) -> NDArray:
        """Q H, up to a change of the coefficients' basis: how the moments fall as the coefficients rise."""
        return self.second.Q @ self.fit.axes

    def on_functions(self, functions: NDArray) -> NDArray:
        r"""Step 4: :math:`D Z_t` for each row, which is step 3 with :math:`C = H Q_{zz}^{-1}`.

        Weak instruments make H nearly singular, and forming :math:`Q_{zz}` would square its condition
        number. With its QR factors :math:`H = A R`,

        .. math:: H Q_{zz}^{-1} = A \, (A' Q A)^{-1} \, (R^{-1})'.
        """
        A = self.fit.axes
        R_inverse = self.fit.inverse_triangle
        Q = self.second.Q

        H_Qzz_inverse = A @ np.linalg.inv(A.T @ Q @ A) @ R_inverse.T
        return self.on_moments(H_Qzz_inverse @ functions.T)


class MomentInfluence(TwoStageInfluence):
    r"""The same for the second stage by moments. Instruments' errors have no first-order effect, which leaves

    .. math:: \Bigl(\sum_s w_s \psi'_s \, \hat x_s x_s'\Bigr)^{-1} \hat x_t \, w_t \psi_t.
    """

    @property
    def slope(self) -> NDArray:
        assert self.fit.moment_slope is not None
        return self.fit.moment_slope

    def on_moments(self, directions: NDArray) -> NDArray:
        return (self.second.x @ directions) * self.second.psi[:, None]

    def on_functions(self, functions: NDArray) -> NDArray:
        axes = self.fit.axes
        return self.on_moments(axes @ np.linalg.solve(self.slope.T @ axes, functions.T))


class LinearisedStages(Solution):
    r"""Step 5: :math:`D Z_t`, handed to the estimator that sums it. Leverage is that of the fitted regressors."""

    def __init__(self, fit: TwoStageFit, refits: bool = False) -> None:
        self.fit = fit
        self.refits = refits
        self.stages = TwoStageInfluence(fit) if fit.moment_slope is None else MomentInfluence(fit)

        system = fit.system
        exogenous = system.exogenous
        is_linear = fit.second.loss.method == "ls"
        self.exogenous_units = Units(exogenous, system.weights, is_linear=is_linear)
        units = self.exogenous_units
        if fit.first or system.regressors is not exogenous.x:
            H = fit.axes @ np.linalg.inv(fit.inverse_triangle)
            units = Units(exogenous, system.weights, axes=H, is_linear=is_linear)
        super().__init__(
            units,
            self.stages.on_coefficients,
            coef=system.space.uncentre(fit.centred),
            space=system.space,
            resid=fit.structural_resid,
            has_constant=exogenous.factors is not None or system.space.constant is not None or exogenous.spans_constant,
            factors=exogenous.factors,
            refit=partial(_reweighted, system, fit.loss, fit.whitened),
            block=block_size(system.regressors.size),
            quantile=MEDIAN if fit.loss.method == "lad" or fit.second.is_lad else None,
            cutoff=fit.second.cutoff or np.inf,
        )
        if refits and needs_refits(fit.loss, fit.stages):
            self.correct_moves = partial(correct_moves, self.exogenous_units, partial(system_move, fit))


def _reweighted(system: System, loss: Loss, estimate: NDArray, multipliers: NDArray) -> NDArray:
    """A `Refit` of every stage, and of its scale."""
    weights = multipliers if system.weights is None else multipliers * system.weights
    try:
        return fit_system(replace(system, weights=weights), loss).whitened - estimate
    except (NotIdentifiedError, NoRootError):
        raise ValueError(
            "the model is not identified in a bootstrap replication: the instruments are too weak, or a "
            "regressor too discrete, for cov_type='bootstrap'. Use anderson_rubin_set()"
        ) from None
