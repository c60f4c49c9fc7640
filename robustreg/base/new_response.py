"""Intervals for a new response, as opposed to those for the regression function."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.data.caveats import warn
from robustreg.data.leverage import given_weights
from robustreg.data.sample import Sample
from robustreg.diagnostics.residuals import Residuals
from robustreg.report.prediction import ResponseIntervals
from robustreg.solvers.lad import weighted_quantile

#: For a design and an alpha, a model's own intervals; None, with a warning, where it has too few rows for them.
OwnIntervals = Callable[[NDArray, float], ResponseIntervals | None]

#: One error law is in doubt if the test of heteroskedasticity rejects at this level. See benchmarks/process_size.py.
DOUBT = 0.01
#: A row with more leverage than this has no residual that says anything of the errors.
MOST_LEVERAGE = 0.99
METHOD = "the prediction plus the residuals' quantiles (asymptotic); it assumes identically distributed errors"


def from_residuals(sample: Sample, residuals: Residuals, predicted: NDArray, alpha: float) -> ResponseIntervals:
    """Each residual is first enlarged to what it would be if its row had been left out."""
    leverage = residuals.leverage
    telling = leverage < MOST_LEVERAGE
    errors = residuals.values[telling] / (1 - leverage[telling])
    weights = None if sample.weights is None else given_weights(sample)[residuals.rows[telling]]

    n = effective_rows(len(errors), weights)
    if (n + 1) * alpha / 2 < 1:
        warn("few-for-prediction", n=n, level=1 - alpha, least=checks.rounded_up(2 / (n + 1)))
        return ResponseIntervals(predicted[:, None] + np.array([-np.inf, np.inf]), METHOD)

    _warn_of_heteroskedasticity(residuals)
    if weights is None:
        ends = np.quantile(errors, [alpha / 2, 1 - alpha / 2], method="weibull")
    else:
        tail = alpha / 2 - (1 - alpha) / (2 * n)  # a new value is beyond the k-th of n with probability k / (n + 1)
        ends = np.array([weighted_quantile(errors, level, weights) for level in (tail, 1 - tail)])
    return ResponseIntervals(predicted[:, None] + ends, METHOD)


def effective_rows(n: int, weights: NDArray | None) -> float:
    """How many equally weighted rows would be as informative."""
    return n if weights is None else float(weights.sum() ** 2 / (weights @ weights))


def _warn_of_heteroskedasticity(residuals: Residuals) -> None:
    pvalue = residuals.heteroskedasticity().pvalue
    if pvalue < DOUBT:
        warn("heteroskedastic-prediction", pvalue=pvalue)
