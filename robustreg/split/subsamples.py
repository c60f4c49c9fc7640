"""Each subsample's own fit, for the user."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from robustreg.split.autoregression import free_regression
from robustreg.split.combination import MANY

if TYPE_CHECKING:
    from robustreg.split.results import SplitResults


class Subsamples(list[Any]):
    """A list of fits that can be indexed by a subsample's name too."""

    names: list[str]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self.names:
            raise KeyError(f"no subsample is named {key!r}; the names are {', '.join(self.names)}")
        return super().__getitem__(self.names.index(key) if isinstance(key, str) else key)


@dataclass
class Estimates:
    """A subsample that has no statsmodels fit: a published study, or a sign fit."""

    params: pd.Series
    bse: pd.Series | None = None
    df_resid: float | None = None
    nobs: int | None = None


def subsample_fits(results: SplitResults) -> Subsamples:
    fits = Subsamples()
    fits.names, model = results._estimate.names, results.model
    if model._published or results._estimate.draws:
        for piece in results._engine.pieces:
            fit = Estimates(pd.Series(piece.coef, [results._labels[j] for j in piece.columns]), nobs=piece.nobs or None)
            if model._published:
                errors = pd.Series(np.diag(piece.root), fit.params.index)
                fit = replace(fit, bse=errors, df_resid=piece.df if piece.df < MANY else np.inf)
            fits.append(fit)
        return fits

    from statsmodels.regression.linear_model import OLS

    order = model.ar or model.ar_errors
    for sample, rows in model._subsamples():
        x, labels = sample.exog[rows], sample.labels
        if order:
            x, lags = (
                free_regression(sample.exog, sample.endog, rows, order, bool(model.ar_errors)),
                range(1, order + 1),
            )
            step = "+-" if model.ar_errors else "+"
            labels = [*labels, *(f"{label}[t{step}{k}]" for k in lags for label in labels)]
            labels += [f"{sample.endog_name}[t+-{k}]" for k in lags]
            kept = results._engine.parts[len(fits)].space.kept
            x, labels = x[:, kept], [labels[j] for j in kept]
        y: Any = sample.endog[rows]
        if sample.index is not None:
            y, x = pd.Series(y, sample.index[rows], name=sample.endog_name), pd.DataFrame(x, sample.index[rows], labels)
        fits.append(OLS(y, x).fit())
    return fits
