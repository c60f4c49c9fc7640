"""Results of MM regression."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from robustreg.base.model import RobustModel
from robustreg.base.pipeline import SolvedWald, WaldResults
from robustreg.base.regression import by_row
from robustreg.data import checks
from robustreg.data.types import Vector
from robustreg.diagnostics.residuals import Residuals
from robustreg.diagnostics.table import ALLOWED, Advice
from robustreg.inference.choice import method_note
from robustreg.inference.interface import Lazy, Memo
from robustreg.mm.solution import MMEstimate, MMSolution, problem_of
from robustreg.report.summary import Description, wald_section
from robustreg.report.tables import format_number
from robustreg.solvers.mm import MMFit, in_space, tuning_constant

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SKEW = "Skew shifts the intercept, but not the slopes."
SKEW_AND_SPREAD = "With heteroskedasticity too, the slopes are neither the mean's nor the median's."


class MMResults(WaldResults):
    """Results of `MMRegression.fit`. All inference is asymptotic, and ``test`` is Wald's.

    Attributes
    ----------
    scale : float
        The S-estimate of the errors' standard deviation. It is zero for an exact fit to over half of the data.
    rsquared : float
        The robust R-squared of Renaud and Victoria-Feser (2010), which describes the observations that are kept.
    cov_type : str
        The covariance in use.
    """

    _estimate: MMEstimate

    def __init__(
        self, model: RobustModel, estimate: MMEstimate, memo: Memo | None = None, solution: MMSolution | None = None
    ) -> None:
        sample = model.data.sample

        def solve_again() -> MMSolution:
            fit = MMFit(estimate.initial, estimate.scale, estimate.whitened, converged=True)
            design = in_space(sample.used(sample.exog), estimate.space)
            return MMSolution(problem_of(sample, estimate.efficiency, design), fit)

        self._solution = Lazy(solve_again, solution)
        inference = SolvedWald(sample, estimate, memo or Memo(), self._solution)
        advice = Advice(estimate.covariance.advice_on_dependence, ALLOWED, SKEW, ALLOWED, SKEW_AND_SPREAD)
        super().__init__(model, estimate, inference=inference, advice=advice)
        self.scale = estimate.scale
        self.rsquared = estimate.rsquared

    @property
    def weights(self) -> Vector:
        """The robustness weight of each observation, from 0 to 1; NaN for one that was given the weight zero."""
        sample = self._sample.require_rows()
        weights = np.full(len(sample.endog), np.nan)
        weights[sample.used(np.arange(len(weights)))] = self._solution().robustness
        return by_row(weights, sample.index)

    @property
    def outliers(self) -> pd.Index:
        """The labels, or else the positions, of the observations whose robustness weight is zero."""
        labels = pd.Index(self._sample.times) if self._sample.index is None else self._sample.index
        return labels[np.asarray(self.weights) == 0]

    def plot_outliers(self, ax: Axes | None = None) -> Figure:
        """Draw the standardised residuals against the robust distances of the regressors.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw in; by default new ones.

        Returns
        -------
        Figure
            The outlier map of Rousseeuw and van Zomeren (1990). Bad leverage points lie to the right of the
            vertical line, and outside the horizontal ones.
        """
        return self.get_influence().plot(ax)

    def _residuals(self, *, innovations: bool = False) -> Residuals:
        return replace(super()._residuals(innovations=innovations), resistant_scale=self.scale)

    def _statistics(self) -> dict[str, Callable[[], float]]:
        return {"robust_rsquared": lambda: self.rsquared}

    def _describe(self, alpha: float) -> Description:
        estimate = self._estimate
        choice = estimate.covariance
        facts = {
            "Scale": format_number(estimate.scale),
            "Robust R-squared": f"{estimate.rsquared:.4f}",
            "Efficiency": f"{estimate.efficiency:g}",
            "Outliers (weight 0)": str(estimate.n_outliers),
            "Covariance": choice.name,
            **choice.facts(),
            "Weighted": "yes" * (self._sample.weights is not None),
        }
        constant = tuning_constant(estimate.efficiency)[0]
        notes = [
            f"The MM-estimator of Yohai (1987), with the bisquare loss (c = {constant:.3f}). Its initial S-estimate, "
            "which has a breakdown point of 50%, was found by search.",
            method_note(self._inference.covariance),
            f"The inference assumes {choice.assumption}, and errors that are symmetric or independent of the "
            "regressors. Skew shifts the intercept.",
        ]
        if estimate.n_outliers:
            rejected = checks.counted(estimate.n_outliers, "observation")
            notes.append(
                f"The fit gives no weight to {rejected}: see res.outliers. "
                "For all large residuals, see res.plot_outliers()."
            )
        return Description(
            title="MM Regression Results", sections=[wald_section(self._inference, alpha)], facts=facts, notes=notes
        )
