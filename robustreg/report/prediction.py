"""Predictions with intervals."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.inference.interface import Intervals
from robustreg.report.method_frame import with_method


class ResponseIntervals(NamedTuple):
    """Intervals for a new response."""

    ends: NDArray  # a row (lower, upper) for each prediction
    method: str


class IntervalSource(Protocol):
    """What makes the intervals, such as an `Inference`."""

    method: str

    def intervals(self, design: NDArray, alpha: float, /) -> Intervals: ...

    def uniform_intervals(self, design: NDArray, alpha: float, /) -> Intervals: ...


class ErrorSource(Protocol):
    """What makes the standard errors, such as a `Wald`."""

    def standard_errors(self, design: NDArray, /) -> NDArray: ...


class Prediction:
    """The fitted regression function at some observations, with intervals for it or for a new response.

    It comes from a result's ``get_prediction``.

    Attributes
    ----------
    predicted_mean : ndarray
        Named as in statsmodels; it is the quantile or centre that the model fits.
    row_labels : Index or None
        The labels of the observations.
    method : str
        How the intervals are made.
    """

    def __init__(
        self,
        design: NDArray,
        predicted: NDArray,
        index: pd.Index | None,
        inference: IntervalSource,
        wald: ErrorSource | None,
        response_intervals: Callable[[NDArray, float], ResponseIntervals],
        reduce: Callable[[], tuple[object, ...]],
        *,
        limits: NDArray | None = None,  # a row (lower, upper) for each, at which a censored response is clipped
    ) -> None:
        self.predicted_mean = predicted if limits is None else np.clip(predicted, *limits.T)
        self._limits = limits
        self.row_labels = index
        self.method = inference.method + "; clipped at the censoring limits" * (limits is not None)
        self._known = ~np.isnan(predicted)
        self._design = design[self._known]
        self._inference = inference
        self._wald = wald
        self._response_intervals = response_intervals
        self._reduce = reduce  # an inference can be saved only as part of its results

    @property
    def se_mean(self) -> NDArray:
        """Asymptotic standard errors, from ``cov_params()``; NaN if there is no covariance, or on a censoring limit."""
        if self._wald is None:
            return np.full(len(self._known), np.nan)
        errors = self._with_gaps(self._wald.standard_errors(self._design))
        if self._limits is not None:
            errors[(self._limits == self.predicted_mean[:, None]).any(axis=1)] = np.nan
        return errors

    def conf_int(self, alpha: float = 0.05, *, obs: bool = False, uniform: bool = False) -> NDArray:
        """Find intervals, by the method of the results' own ``conf_int``.

        Parameters
        ----------
        alpha : float
            The significance level; the confidence level is ``1 - alpha``.
        obs : bool
            Give intervals for a new response instead. Quantile regression without absorbed effects fits two outer
            quantiles, which allows for heteroskedasticity. Otherwise the errors must be identically distributed.
        uniform : bool
            Make the intervals for the regression function hold at all the observations together, as a band.

        Returns
        -------
        ndarray
            The lower and upper limit for each observation.
        """
        alpha = checks.probability("alpha", alpha)
        if checks.flag("obs", obs):
            if uniform:
                raise ValueError("uniform=True is for the regression function, not for new responses")
            return self._ends(self._response_intervals(self._design, alpha).ends)
        return self._ends(self._intervals(alpha, uniform).ends)

    def summary_frame(self, alpha: float = 0.05, *, obs: bool = False, uniform: bool = False) -> pd.DataFrame:
        """Tabulate the predictions and their intervals.

        Parameters
        ----------
        alpha : float
            The significance level; the confidence level is ``1 - alpha``.
        obs : bool
            Add ``obs_ci_lower`` and ``obs_ci_upper``, for a new response, as in `conf_int`.
        uniform : bool
            Make the intervals for the regression function hold at all the observations together, as a band.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se`` (if there is a covariance), ``mean_ci_lower`` and ``mean_ci_upper``.
            A sign model adds ``certified``, which is False where the endpoints were found by search.
        """
        intervals = self._intervals(checks.probability("alpha", alpha), uniform)
        lower, upper = self._ends(intervals.ends).T

        table = {"mean": self.predicted_mean}
        if self._wald is not None:
            table["mean_se"] = self.se_mean
        table["mean_ci_lower"] = lower
        table["mean_ci_upper"] = upper
        if intervals.certified is not None:
            table["certified"] = self._with_gaps(intervals.certified) == 1

        method = self.method + "; the band holds at all the rows together" * uniform
        if checks.flag("obs", obs):
            responses = self._response_intervals(self._design, alpha)
            table["obs_ci_lower"], table["obs_ci_upper"] = self._ends(responses.ends).T
            method += f". For a new response: {responses.method}"

        return with_method(pd.DataFrame(table, self.row_labels), method)

    def __repr__(self) -> str:
        return f"<Prediction: {checks.counted(len(self._known), 'row')}; see summary_frame()>"

    def __reduce__(self) -> tuple[object, ...]:
        return self._reduce()

    def _intervals(self, alpha: float, uniform: bool) -> Intervals:
        source = self._inference.uniform_intervals if checks.flag("uniform", uniform) else self._inference.intervals
        return source(self._design, alpha)

    def _ends(self, ends: NDArray) -> NDArray:
        ends = self._with_gaps(ends)
        return ends if self._limits is None else np.clip(ends, self._limits[:, :1], self._limits[:, 1:])

    def _with_gaps(self, values: NDArray) -> NDArray:
        """Values for the rows that have a prediction, with NaN put in for the others."""
        filled = np.full((len(self._known), *values.shape[1:]), np.nan)
        filled[self._known] = values
        return filled
