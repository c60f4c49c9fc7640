"""Results of a quantile regression with a censored response."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from robustreg.base.regression import by_row, where_estimable
from robustreg.data import checks
from robustreg.data.caveats import held_back, report
from robustreg.data.censoring import GivenLimits
from robustreg.data.types import Columns, Frame, Vector
from robustreg.data.warnings import UnavailableError
from robustreg.diagnostics.residuals import Residuals
from robustreg.quantile.censoring import CensoredEstimate
from robustreg.quantile.results import LADAnovaResults, OwnWords
from robustreg.report.effects_table import Effects, add_note
from robustreg.report.prediction import Prediction, ResponseIntervals

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

POWELL = (
    "The estimator is Powell's (1986). Its loss is not convex, so the minimum was found by search, and each "
    "replication chooses again the observations inside the limits. The coefficients are effects on the quantile of "
    "the latent, uncensored response."
)
PENG_HUANG = (
    "The estimator is Peng and Huang's (2008), on a grid of quantiles. It assumes that censoring is independent of "
    "the event time given the regressors, and that every lower quantile is linear in them too."
)
NOTHING_CENSORED = "No observation is at a censoring limit, so this is the ordinary quantile regression."
#: A prediction is on a limit within this share of the sizes of its terms.
ROUNDING = 1e-12
LATENT = "The estimates are for the latent, uncensored response."


class CensoredResults(LADAnovaResults):
    r"""Results of a quantile regression with ``censored=`` or ``event=``.

    The coefficients, and so `margins`, `slopes` and `plot_fit`, describe the quantile of the latent response.
    A coefficient that the censored data do not identify is NaN. Tests are Wald's, with the covariance of the
    weighted bootstrap. The residual diagnostics are not available.

    Notes
    -----
    With limits :math:`l_i` and :math:`u_i`, the estimate minimises Powell's loss, and `sad` is twice that:

    .. math:: \sum_i w_i \, \rho_q\bigl(y_i - \mathrm{clip}(x_i'b, \, l_i, \, u_i)\bigr).

    With events it solves Peng and Huang's equations, which minimise no loss: `sad` and `prsquared` are NaN.

    References
    ----------
    Powell, J. L. (1986). Censored regression quantiles. Journal of Econometrics 32, 143-155.

    Peng, L. and Huang, Y. (2008). Survival analysis with quantile regression models. Journal of the
    American Statistical Association 103, 637-649.

    Examples
    --------
    >>> import robustreg as rr
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> data["foodexp"] = data["foodexp"].clip(upper=800)
    >>> res = rr.QuantileRegression.from_formula("foodexp ~ income", data, censored=(None, 800)).fit(rng=0)
    >>> float(res.predict({"income": [3000]}).iloc[0])
    800.0
    """

    @property
    def n_censored(self) -> int:
        """The number of observations whose response is censored."""
        return self._estimate.n_censored if isinstance(self._estimate, CensoredEstimate) else 0

    @property
    def fittedvalues(self) -> Vector | None:
        """The fitted quantile of the observed response, as `predict` gives it; None after ``remove_data``."""
        with held_back():  # the fit has warned of what is not identified
            return None if self._sample.removed else self.predict()

    @property
    def resid(self) -> Vector | None:
        """The response less `fittedvalues`; None after ``remove_data``."""
        fitted = self.fittedvalues
        return None if fitted is None else self._sample.endog - fitted

    def predict(
        self,
        exog: Frame | Columns | None = None,
        transform: bool = True,
        *,
        absorb: Columns | None = None,
        latent: bool = False,
        censored: GivenLimits | None = None,
    ) -> Vector:
        """Evaluate the fitted quantile of the observed response, which is clipped at any limits.

        Parameters
        ----------
        exog, transform, absorb : optional
            As in `RegressionResults.predict`.
        latent : bool
            Give the quantile of the uncensored response instead. For survival times it is always that.
        censored : tuple, optional
            The limits of the new observations. By default they are the model's numbers, or its columns in `exog`.

        Returns
        -------
        Series or ndarray
            The predictions; NaN where the data do not identify them.
        """
        _, predicted, index, limits = self._latent_at(exog, transform, absorb, latent, censored)
        return by_row(predicted if limits is None else np.clip(predicted, *limits.T), index)

    def get_prediction(
        self,
        exog: Frame | Columns | None = None,
        transform: bool = True,
        *,
        absorb: Columns | None = None,
        latent: bool = False,
        censored: GivenLimits | None = None,
    ) -> Prediction:
        """Predict, with intervals, which are clipped as the predictions are.

        Parameters
        ----------
        exog, transform, absorb, latent, censored : optional
            As in `predict`.

        Returns
        -------
        Prediction
            See its ``summary_frame()``. A limit for a new response is unbounded if its quantile is not identified.
        """
        return self._prediction(*self._latent_at(exog, transform, absorb, latent, censored))

    def plot_fit(self, name: Hashable | None = None, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        figure = super().plot_fit(name, alpha=alpha, ax=ax)
        ax = ax or figure.axes[0]
        ax.set_ylabel(f"{ax.get_ylabel()}\n(the line is for the uncensored response)")
        return figure

    plot_fit.__doc__ = LADAnovaResults.plot_fit.__doc__

    def _latent_at(
        self,
        exog: Frame | Columns | None,
        transform: bool,
        absorb: Columns | None,
        latent: bool,
        censored: GivenLimits | None,
    ) -> tuple[NDArray, NDArray, pd.Index | None, NDArray | None]:
        """The design of some rows, the latent predictions, their labels, and any limits at which to clip them."""
        own = None if checks.flag("latent", latent) else self._sample.limits
        if censored is not None and (own is None or exog is None):
            raise ValueError(
                "censored gives the limits of the rows in exog, for a model with limits and without latent"
            )
        if own is None:
            design, _, predicted, index = self._at(exog, transform, absorb)
            return design, predicted, index, None

        with held_back() as caveats:
            design, _, _, index = self._at(exog, transform, absorb)
        report(found for found in caveats if found.code != "prediction-not-estimable")
        limits = own.by_row(len(design)) if exog is None else own.of_new_rows(exog, censored, index, len(design))

        # Where the latent quantile is not identified, the data can still show that it is beyond a limit.
        space = self._coefficients.space
        predicted = design @ self._coefficients.values
        rounding = ROUNDING * (np.abs(design) @ np.abs(self._coefficients.values))
        for limit in limits.T:
            predicted = np.where(np.abs(predicted - limit) <= rounding, limit, predicted)
        rows = np.nan_to_num(design)
        is_beyond = ((predicted <= limits[:, 0]) | (predicted >= limits[:, 1])) & space.identified().estimable(rows)
        return design, where_estimable(predicted, space.estimable(rows) | is_beyond), index, limits

    def _response_intervals(self, design: NDArray, alpha: float) -> ResponseIntervals:
        if not self.n_censored:
            return super()._response_intervals(design, alpha)
        self._sample.require_rows()
        with held_back() as caveats:
            intervals = self._own_intervals(design, alpha) if self._own_intervals else None
        if intervals is None:
            raise ValueError(
                f"there are too few observations to fit the outer quantiles at alpha={alpha:g}, and censored residuals "
                "cannot replace them: use a larger alpha"
            )
        report(caveats)
        return intervals

    def _residuals(self, *, innovations: bool = False) -> Residuals:
        if self.n_censored:
            raise UnavailableError("the residual diagnostics need every response to be observed, but some are censored")
        return super()._residuals(innovations=innovations)

    def _table(self, *args: Any) -> Effects:  # type: ignore[override]
        table = super()._table(*args)
        add_note(table, LATENT)
        return table

    def _own_words(self) -> OwnWords:
        limits = self._sample.limits
        facts = {"Censored": f"{self.n_censored} ({self.n_censored / self.nobs:.1%})"}
        if limits is None:
            return OwnWords("Censored Quantile Regression Results", facts, [PENG_HUANG])
        where = f"The response is censored {limits.in_words()}."
        return OwnWords(
            "Censored Quantile Regression Results",
            facts,
            [f"{where} {POWELL if self.n_censored else NOTHING_CENSORED}"],
        )

    def _fit_facts(self) -> dict[str, str]:
        estimate = self._estimate
        if not isinstance(estimate, CensoredEstimate):
            return super()._fit_facts()
        if estimate.n_inside is None:
            return {}
        loss = {name: value for name, value in super()._fit_facts().items() if not name.startswith("Unique")}
        return loss | {"Fit inside limits": str(estimate.n_inside)}
