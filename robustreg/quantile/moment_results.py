"""Results of unconditional quantile regression, and of the location-scale model."""

from __future__ import annotations

from typing import Any, NoReturn

import pandas as pd

from robustreg.quantile.location_scale import LocationScaleEstimate
from robustreg.quantile.results import LADAnovaResults, OwnWords
from robustreg.quantile.rif import UnconditionalEstimate
from robustreg.report.tables import format_number


class _MomentResults(LADAnovaResults):
    def _fit_facts(self) -> dict[str, str]:
        return {}

    def _response_intervals(self, *args: Any) -> NoReturn:
        raise ValueError("this estimator gives no interval for a new response: use ordinary quantile regression")

    def _level_design(self, *args: Any) -> NoReturn:
        raise ValueError("this estimator gives no standard errors for absorbed effects: use predict()")


class UnconditionalResults(_MomentResults):
    """Results of `UnconditionalQuantile.fit`. All inference is asymptotic, and tests are Wald's.

    ``predict`` and ``margins`` give the fitted influence function. Its mean over some observations approximates the
    quantile of a population that had their regressors; for one observation it is no quantile.
    """

    _estimate: UnconditionalEstimate

    @property
    def quantile(self) -> float:
        """The sample quantile of the response."""
        return self._estimate.quantile_value

    @property
    def density(self) -> float:
        """The kernel estimate of the response's density there."""
        return self._estimate.density

    @property
    def bandwidth(self) -> float:
        """The standard deviation of that Gaussian kernel."""
        return self._estimate.bandwidth

    def _own_words(self) -> OwnWords:
        note = (
            "The estimator of Firpo, Fortin and Lemieux (2009). A coefficient is the effect of a small shift of its "
            "regressor on the quantile of the whole population. The standard errors allow for the estimated quantile "
            "and density."
        )
        return OwnWords(
            "Unconditional Quantile Regression Results", {"Bandwidth": format_number(self.bandwidth)}, [note]
        )

    def _fit_facts(self) -> dict[str, str]:
        return {"Sample quantile": format_number(self.quantile), "Density": format_number(self.density)}

    def _residuals(self, *, innovations: bool = False) -> NoReturn:
        raise ValueError("an influence function takes two values, so its residuals have no useful diagnostics")


class LocationScaleResults(_MomentResults):
    """Results of ``QuantileRegression.fit(method="location-scale")``. Inference is asymptotic, and tests are Wald's."""

    _estimate: LocationScaleEstimate

    @property
    def components(self) -> pd.DataFrame:
        """Each regressor's uncorrected effect on the mean (``location``) and the mean absolute error (``scale``)."""
        return pd.DataFrame(
            {"location": self._estimate.location, "scale": self._estimate.scale}, self._coefficients.labels
        )

    def _own_words(self) -> OwnWords:
        estimate = self._estimate
        correction = (
            "corrected for bias by the half-panel jackknife" if estimate.is_corrected else "not corrected for bias"
        )
        note = (
            f"The location-scale estimator of Machado and Santos Silva (2019), {correction}. It is built on least "
            "squares, and does not resist outliers."
        )
        facts = {"Scales not positive": str(estimate.n_not_positive)}
        return OwnWords("Location-Scale Quantile Regression Results", facts, [f"{note} {estimate.ordering}"])
