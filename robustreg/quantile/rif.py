r"""Unconditional quantile regression: least squares of the recentred influence function on the regressors.

With e the coefficients of a constant, and g those of :math:`q - 1\{y \le Q\}`, the estimate is :math:`Q e + g / f`. An
observation moves it through its residual, through the quantile Q, and through the density f.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from robustreg.data.sample import Sample
from robustreg.inference.density import gaussian_kernel
from robustreg.quantile.marginal import Marginal
from robustreg.quantile.moments import MomentFit, MomentProblems, Projection
from robustreg.quantile.problems import LADEstimate
from robustreg.quantile.refits import AnyFit

#: The density's slope is far noisier than the density, and takes this multiple of its bandwidth.
SLOPE_WIDENING = 2


@dataclass(frozen=True, kw_only=True)
class UnconditionalEstimate(LADEstimate):
    bandwidth: float
    quantile_value: float
    density: float

    own_assumptions = "a continuous response. An effect is causal only if the regressor is exogenous"

    @property
    def estimator_name(self) -> str:
        return "Unconditional quantile regression (Firpo, Fortin and Lemieux 2009)"

    @property
    def tests_by_drop(self) -> bool:
        return False


class UnconditionalProblems(MomentProblems):
    """At one bandwidth."""

    estimate_class = UnconditionalEstimate

    def __init__(self, sample: Sample, bandwidth: float, seed: int) -> None:
        super().__init__(sample, None, seed)
        self.bandwidth = bandwidth

    @cached_property
    def projection(self) -> Projection:
        """Which all the quantiles share."""
        if self.design.factors is None and not self.design.spans_constant:
            raise ValueError("unconditional quantile regression needs an intercept, or absorbed effects")
        return Projection(self.design.z, self.design.factors, self.row_weights)

    def solve(self, q: float, neighbour: AnyFit | None = None) -> MomentFit:
        marginal = Marginal.of(self.y, q, self.row_weights, self.bandwidth)
        response = marginal.value + marginal.scores / marginal.density
        whitened, fitted = self.projection.fit(response)
        return self.moment_fit(
            q,
            whitened,
            self.y - fitted,
            influence=partial(self._influence, marginal, response - fitted),
            details={"bandwidth": self.bandwidth, "quantile_value": marginal.value, "density": marginal.density},
            caveats=marginal.check_heap(self.y, q, self.sample.endog_name),
        )

    def reweighted(self, q: float, weights: NDArray) -> NDArray:
        marginal = Marginal.of(self.y, q, weights, self.bandwidth)
        projection = Projection(self.design.z, self.design.factors, weights)
        return projection.fit(marginal.value + marginal.scores / marginal.density)[0]

    def _influence(self, marginal: Marginal, resid: NDArray) -> NDArray:
        pulls, density = self.projection.pulls, marginal.density
        gaps, wide = self.y - marginal.value, SLOPE_WIDENING * self.bandwidth
        density_slope = marginal.shares @ (gaussian_kernel(gaps, wide) * gaps) / wide**2

        by_density = -(marginal.scores @ pulls) / density**2
        by_quantile = (1 - marginal.kernel / density) @ pulls + by_density * density_slope
        causes = np.column_stack([marginal.influence, marginal.shares * (marginal.kernel - density)])
        influence = causes @ np.array([by_quantile, by_density])
        influence += pulls * resid[:, None]
        return np.asarray(influence)
