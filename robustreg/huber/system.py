r"""The two-stage estimator on arrays (Kim and Muller 2007, section 2).

The structural equation (1) and the reduced forms (2) of its endogenous regressors are

.. math:: y_t = Y_t'\gamma + x_{1t}'\beta + u_t, \qquad Y_{jt} = x_t'\Pi_j + V_{jt},

where :math:`x_t` holds every exogenous variable. With :math:`\alpha = (\gamma, \beta)` they give (4):

.. math:: y_t = x_t' H(\Pi) \, \alpha + v_t.

Each column of :math:`H(\Pi)` writes one regressor in terms of :math:`x_t`. The first stage estimates
each :math:`\Pi_j`; the second estimates :math:`\alpha` at :math:`H(\hat\Pi)`, by (5).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robustreg.huber.stages import Loss, Stage, fit_stage
from robustreg.inference.quantile_iv import Estimated
from robustreg.solvers.instrumented import Instrumented

#: Instruments that move some combination of the regressors by less than this, relatively, do not move it.
NO_EFFECT = 1e-10


class NotIdentifiedError(ValueError):
    """The instruments do not move some combination of the endogenous regressors."""


@dataclass(frozen=True, kw_only=True)
class System(Instrumented):
    """The data of the equations above, and their two stages."""

    def regress(self, response: NDArray, loss: Loss) -> Stage:
        """Fit any response on all the exogenous variables."""
        return fit_stage(self.exogenous, response, loss, self.weights)

    def fit(self, loss: Loss, first: list[Stage] | None = None) -> TwoStageFit:
        """Both stages, or only the second if the `first` are given."""
        if first is None:
            first = [self.regress(self.centred_regressor(column), loss) for column in self.endogenous]

        H = self.projection.copy()
        for column, stage in zip(self.endogenous, first):
            H[:, column] = stage.coef
        if first:
            self._require_identified(H[:, self.endogenous], first)

        # Fitting y on x H is fitting it on x, with coefficients in the span of H.
        axes, triangle = np.linalg.qr(H @ self.space.transform)
        second = fit_stage(self.exogenous, self.y, loss, self.weights, axes)
        return TwoStageFit(self, loss, first, second, axes, np.linalg.inv(triangle))

    def _require_identified(self, Pi: NDArray, first: list[Stage]) -> None:
        """Assumption 2(iv): H has full column rank."""
        sizes = np.array([np.linalg.norm(stage.coef) + stage.scale for stage in first])
        sizes[sizes == 0] = 1
        effects = self.excluded.T @ Pi / sizes
        if np.linalg.svd(effects, compute_uv=False)[-1] < NO_EFFECT:
            raise NotIdentifiedError


@dataclass(frozen=True)
class TwoStageFit:
    """The fitted stages, and the QR factors of H for the whitened regressors: ``H = axes @ triangle``."""

    system: System
    loss: Loss
    first: list[Stage]
    second: Stage  # its coefficients are H alpha
    axes: NDArray
    inverse_triangle: NDArray
    moment_slope: NDArray | None = None  # only after the second stage by moments, whose residuals are structural
    unsmoothed: Estimated | None = None  # the search that gave a median's estimate, if its smoothed equations failed

    @property
    def stages(self) -> list[Stage]:
        """Each first stage, then the second."""
        return [*self.first, self.second]

    @property
    def whitened(self) -> NDArray:
        """Alpha, for the whitened regressors."""
        return self.inverse_triangle @ (self.axes.T @ self.second.coef)

    @property
    def centred(self) -> NDArray:
        """Alpha, for the centred regressors."""
        return self.system.space.transform @ self.whitened

    @property
    def gamma(self) -> NDArray:
        """The endogenous regressors' coefficients."""
        return self.centred[self.system.endogenous]

    @property
    def structural_resid(self) -> NDArray:
        """u: the residuals at the observed regressors."""
        if self.moment_slope is not None:
            return self.second.resid
        return self.second.resid - sum(gamma * stage.resid for gamma, stage in zip(self.gamma, self.first))
