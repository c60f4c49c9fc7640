"""The base of results that have a regression function: predictions, residuals and diagnostics."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.base import new_response, saving
from robustreg.base.effects import new_codes
from robustreg.base.fit_curve import fit_curve
from robustreg.base.level_predictions import ADDED, LevelPredictions
from robustreg.base.model import RobustModel
from robustreg.base.results import Estimate, RobustResults
from robustreg.data import checks
from robustreg.data.caveats import warn
from robustreg.data.columns import is_dask
from robustreg.data.sample import Sample
from robustreg.data.types import Columns, Frame, Vector
from robustreg.diagnostics import plots
from robustreg.diagnostics.influence import Influence
from robustreg.diagnostics.plots import plot_fit
from robustreg.diagnostics.residuals import Residuals
from robustreg.diagnostics.table import Advice, DiagnosticsTable, diagnostics_table
from robustreg.formula.new_data import new_design
from robustreg.inference.interface import Inference
from robustreg.inference.wald import Wald
from robustreg.report.prediction import Prediction, ResponseIntervals
from robustreg.storage.schema import Codec, State, register_codec

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

QQLaw = Literal["normal", "stable"]


class Regressors:
    """The columns that a result's coefficients multiply: the sample's design, unless a family has others."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    def own(self) -> NDArray:
        """At the rows that were fitted."""
        return self.sample.require_rows().exog

    def new(self, exog: Frame | Columns, transform: bool) -> tuple[NDArray, pd.Index | None]:
        """At new rows, with their labels."""
        return new_design(self.sample, exog, transform)

    def at(self, exog: Frame | Columns | None, transform: bool) -> tuple[NDArray, pd.Index | None]:
        """At new rows, or by default at those that were fitted."""
        if exog is None:
            return self.own(), self.sample.index
        return self.new(exog, checks.flag("transform", transform))

    def innovations(self, resid: NDArray, coef: NDArray) -> NDArray:
        """The part of the residuals that the model takes to be independent."""
        return resid

    def exogenous(self) -> NDArray:
        """The variables against which residuals are examined."""
        sample = self.sample.require_rows()
        return sample.exog if sample.instrument is None else sample.instrument


class RegressionResults(RobustResults):
    """The members of every regression result.

    The diagnostics leave out observations that have no residual, or the weight zero.
    """

    def __init__(
        self,
        model: RobustModel,
        estimate: Estimate,
        inference: Inference,
        wald: Wald | None,
        regressors: Regressors | None = None,
        own_intervals: new_response.OwnIntervals | None = None,
        advice: Advice | None = None,
    ) -> None:
        super().__init__(model, estimate, inference, wald)
        self._regressors = regressors or Regressors(self._sample)
        self._own_intervals = own_intervals
        self._advice = advice or Advice()

    @property
    def fittedvalues(self) -> Vector | None:
        """The fitted regression function at each observation; None after ``remove_data``."""
        if self.model.data.partitions is not None:
            return self.predict()
        if self._sample.removed:
            return None
        return by_row(self._fitted(), self._sample.index)

    @property
    def resid(self) -> Vector | None:
        """The response less `fittedvalues`; None after ``remove_data``."""
        partitions = self.model.data.partitions
        if partitions is not None:
            return partitions.frame.map_partitions(
                _Lazily(self._without_data(), partitions.reader.response), meta=(None, float)
            )
        if self._sample.removed:
            return None
        return by_row(self._sample.endog - self._fitted(), self._sample.index)

    @property
    def effects(self) -> dict[str, pd.Series]:
        """The effects of each absorbed factor, by level; empty without ``absorb``.

        The first factor's include the intercept, and each other's first level has zero. They have no
        standard errors. In a short panel they are noisy, and a quantile's are often not unique.
        """
        absorbed = self._sample.absorbed
        if absorbed is None or self._estimate.effects is None:
            return {}
        factors = zip(absorbed.names, absorbed.levels, self._estimate.effects.values)
        return {name: pd.Series(values.copy(), levels.rename(name), name="effect") for name, levels, values in factors}

    def predict(
        self, exog: Frame | Columns | None = None, transform: bool = True, *, absorb: Columns | None = None
    ) -> Vector:
        """Evaluate the fitted regression function.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New observations: the variables of the formula, or else the columns of the design. By default,
            the observations that were fitted. A Dask frame gives a lazy series.
        transform : bool
            If False, `exog` holds the columns of the design even though there is a formula.
        absorb : array_like, optional
            The new observations' levels of any absorbed factors, unless they are columns of `exog`.

        Returns
        -------
        Series or ndarray
            The predictions; NaN in an observation with a missing value.
        """
        if exog is None and self.model.data.partitions is not None:
            exog = self.model.data.partitions.frame
        if is_dask(exog):
            return exog.map_partitions(_Lazily(self._without_data()), meta=(None, float))  # type: ignore[union-attr]
        _, _, predicted, index = self._at(exog, transform, absorb)
        return by_row(predicted, index)

    def get_prediction(
        self, exog: Frame | Columns | None = None, transform: bool = True, *, absorb: Columns | None = None
    ) -> Prediction:
        """Predict, with intervals.

        Parameters
        ----------
        exog, transform, absorb : optional
            As in `predict`. With absorbed effects the intervals allow for their estimation, which needs the data.

        Returns
        -------
        Prediction
            See its ``summary_frame()``.
        """
        design, codes, predicted, index = self._at(exog, transform, absorb)
        if codes:
            design = self._level_design(design, codes, predicted)
        return self._prediction(design, predicted, index)

    def diagnostics(self) -> DiagnosticsTable:
        """Test the errors, in ways that stay valid with heavy tails.

        The residuals are first cleared of the exogenous variables by median regression, so that a
        least-squares fit spoilt by outliers does not pass its error on to the tests. The first two tests
        take the observations to be in time order, and say so where no dates show that they are.

        Returns
        -------
        DiagnosticsTable
            A DataFrame. The rows are a runs test, sign autocorrelation, heteroskedasticity, symmetry
            and Hill's tail index; the columns ``statistic``, ``df``, ``pvalue`` and ``points_to``.
        """
        return diagnostics_table(
            self._residuals(innovations=True), self._advice, is_weighted=self._sample.leverage_weighted
        )

    def get_influence(self) -> Influence:
        """Find observations with an outlying residual or outlying regressors.

        Returns
        -------
        Influence
            Robust standardised residuals, leverage, and the ``flagged`` observations by label.
        """
        return self._residuals().influence()

    def plot_diagnostics(self, fig: Figure | None = None, qq: QQLaw = "normal") -> Figure:
        """Draw residuals against fitted values, a Q-Q plot, sign autocorrelation and leverage.

        Parameters
        ----------
        fig : Figure, optional
            The figure to draw in; by default a new one.
        qq : {"normal", "stable"}
            The distribution of the Q-Q plot. A stable distribution is fitted to the residuals.

        Returns
        -------
        Figure
            The four panels.
        """
        law = checks.option("qq", qq, get_args(QQLaw))
        return plots.plot_diagnostics(self._residuals(innovations=True), law, fig)

    def plot_fit(self, name: Hashable | None = None, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Draw the data against one regressor, with the fit and its confidence band.

        Other regressors are held at their means, and the points are moved to match. With absorbed
        effects, the band is for the difference from the fit at the regressor's mean.

        Parameters
        ----------
        name : str, optional
            A variable, a factor or a coefficient. It is needed unless the model has only one.
        alpha : float
            The significance level; a band has the confidence level ``1 - alpha``.
        ax : Axes, optional
            The axes to draw in; by default new ones.

        Returns
        -------
        Figure
            The plot. The band is made as in ``get_prediction``.
        """
        alpha = checks.probability("alpha", alpha)
        resid = np.asarray(self._sample.require_rows().endog - self._fitted())
        curve = fit_curve(self.model.data, self._recipe, self._regressors.own(), resid, self._inference, name, alpha)
        return plot_fit(curve, ax)

    def _at(
        self, exog: Frame | Columns | None, transform: bool, absorb: Columns | None
    ) -> tuple[NDArray, list[NDArray], NDArray, pd.Index | None]:
        """The design of some rows, the codes of any absorbed levels, the predictions and their labels."""
        absorbed = self._sample.absorbed
        effects = self._estimate.effects
        if absorb is not None and (absorbed is None or exog is None):
            raise ValueError("absorb gives the levels of the rows in exog, for a model that absorbs factors")
        design, index = self._regressors.at(exog, transform)
        if absorbed is None or effects is None:
            return design, [], self._predicted(design), index
        if exog is None:
            return design, absorbed.codes, self._fitted(), index

        codes = new_codes(absorbed, exog, absorb, index, len(design))
        values = design @ self._coefficients.values + effects.at(codes)
        return design, codes, where_estimable(values, effects.determine(design, codes)), index

    def _level_design(self, design: NDArray, codes: list[NDArray], predicted: NDArray) -> NDArray:
        """Only the models of the shared pipeline absorb effects."""
        raise NotImplementedError

    def _prediction(
        self, design: NDArray, predicted: NDArray, index: pd.Index | None, limits: NDArray | None = None
    ) -> Prediction:
        reduce = partial(saving.reduce, _SavedPrediction(self, design, predicted, index, limits))
        responses = self._response_intervals
        if self._sample.absorbed is None or self._wald is None:
            return Prediction(design, predicted, index, self._inference, self._wald, responses, reduce, limits=limits)
        levels = LevelPredictions(self._wald)
        return Prediction(design, predicted, index, levels, levels, responses, reduce)

    def _response_intervals(self, design: NDArray, alpha: float) -> ResponseIntervals:
        sample = self._sample.require_rows()
        if sample.absorbed is not None:
            return new_response.from_residuals(sample, self._residuals(), design[:, -ADDED], alpha)
        intervals = None if self._own_intervals is None else self._own_intervals(design, alpha)
        predicted = design @ self._coefficients.values
        return intervals or new_response.from_residuals(sample, self._residuals(), predicted, alpha)

    def _fitted(self) -> NDArray:
        fitted = self._regressors.own() @ self._coefficients.values
        if self._sample.absorbed is not None and self._estimate.effects is not None:
            fitted += self._estimate.effects.at(self._sample.absorbed.codes)
        return fitted

    def _predicted(self, design: NDArray) -> NDArray:
        estimable = self._coefficients.space.estimable(np.nan_to_num(design))
        return where_estimable(design @ self._coefficients.values, estimable)

    def _residuals(self, *, innovations: bool = False) -> Residuals:
        exogenous = self._regressors.exogenous()
        resid = np.array(self.resid, dtype=float)
        if innovations:
            resid = self._regressors.innovations(resid, self._coefficients.values)
        return Residuals.of(self._sample, resid, exogenous)


@dataclass
class _Lazily:
    """The predictions for a partition of a Dask frame, or with a `response` the residuals."""

    results: RegressionResults
    response: Callable[[pd.DataFrame], NDArray] | None = None

    def __call__(self, frame: pd.DataFrame) -> pd.Series:
        response = None if self.response is None else self.response(frame)
        values = np.asarray(self.results.predict(frame)) if len(frame) else np.zeros(0)
        return pd.Series(values if response is None else response - values, frame.index)

    def __dask_tokenize__(self) -> int:
        return id(self)


class _SavedPrediction(NamedTuple):
    results: RegressionResults
    design: NDArray
    predicted: NDArray
    labels: pd.Index | None
    limits: NDArray | None


def _restore_prediction(state: State) -> Prediction:
    return state["results"]._prediction(state["design"], state["predicted"], state["labels"], state["limits"])


register_codec(
    _SavedPrediction,
    Codec("prediction", _SavedPrediction._fields, _SavedPrediction._asdict, _restore_prediction),
)


def where_estimable(values: NDArray, estimable: NDArray) -> NDArray:
    """Predictions; NaN, with a warning, where the data do not determine them."""
    unknown = ~estimable & ~np.isnan(values)
    if unknown.any():
        warn("prediction-not-estimable", count=int(unknown.sum()), first=int(unknown.argmax()))
    return np.where(unknown, np.nan, values)


def by_row(values: NDArray, index: pd.Index | None) -> Vector:
    """Labelled, if the rows are."""
    return values if index is None else pd.Series(values, index)
