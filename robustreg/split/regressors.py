"""The columns that a split-sample fit's coefficients multiply, where they are not the sample's design."""

from __future__ import annotations

from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.base.regression import Regressors
from robustreg.data.sample import Sample
from robustreg.data.time import time_places
from robustreg.data.types import Columns, Frame
from robustreg.formula.new_data import new_design
from robustreg.formula.sample import FormulaSample

NO_ONE_DESIGN = "there is no single design matrix to predict from: use the fits in subsamples"


class NoRegressors(Regressors):
    """Equations have a design each, and studies have none."""

    def own(self) -> NoReturn:
        raise ValueError(NO_ONE_DESIGN)

    def new(self, exog: Frame | Columns, transform: bool) -> NoReturn:
        raise ValueError(NO_ONE_DESIGN)

    def exogenous(self) -> NoReturn:
        raise ValueError("diagnostics need a single design matrix: fit each equation as a model of its own")


class PaddedRegressors(Regressors):
    """The design, and zeros for the lags of autoregressive errors, which do not enter the regression function."""

    def __init__(self, sample: Sample, order: int) -> None:
        super().__init__(sample)
        self.order = order

    def own(self) -> NDArray:
        return self._padded(super().own())

    def new(self, exog: Frame | Columns, transform: bool) -> tuple[NDArray, pd.Index | None]:
        design, index = super().new(exog, transform)
        return self._padded(design), index

    def innovations(self, resid: NDArray, coef: NDArray) -> NDArray:
        return resid - _lagged(resid, time_places(self.sample), self.order) @ coef[-self.order :]

    def _padded(self, design: NDArray) -> NDArray:
        return np.column_stack([design, np.zeros((len(design), self.order))])


class LaggedRegressors(Regressors):
    """The design, and the response at each lag."""

    def __init__(self, sample: Sample, lag_names: list[str]) -> None:
        super().__init__(sample)
        self.lag_names = lag_names

    def own(self) -> NDArray:
        """A lagged response is NaN where its time has no row."""
        sample = self.sample.require_rows()
        return np.column_stack([sample.exog, _lagged(sample.endog, time_places(sample), len(self.lag_names))])

    def new(self, exog: Frame | Columns, transform: bool) -> tuple[NDArray, pd.Index | None]:
        """The user gives the lagged responses, as columns named like their coefficients."""
        sample = self.sample
        if not (transform and isinstance(sample, FormulaSample)):
            with_lags = replace(sample, labels=[*sample.labels, *self.lag_names])
            return new_design(with_lags, exog, transform=False)

        given = self._given_lags(exog)
        design, index = new_design(sample, exog, transform=True)
        lagged, _ = new_design(replace(sample, labels=self.lag_names), given, transform=False)
        return np.column_stack([design, lagged]), index

    def exogenous(self) -> NDArray:
        return self.own()

    def _given_lags(self, frame: pd.DataFrame) -> pd.DataFrame:
        if not all(name in frame for name in self.lag_names):
            names = ", ".join(self.lag_names)
            raise ValueError(f"a prediction needs the lagged responses too, as the columns {names}")
        return pd.DataFrame({name: np.ravel(frame[name]) for name in self.lag_names})


def _lagged(values: NDArray, times: NDArray, order: int) -> NDArray:
    """A column for each lag; NaN where its time has no row."""
    wanted = times[:, None] - np.arange(1, order + 1)
    rows = np.searchsorted(times, wanted)
    return np.where(times[rows] == wanted, values[rows], np.nan)
