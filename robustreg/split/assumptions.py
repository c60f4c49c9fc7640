"""Checks of what the exact tests assume. Each returns the warnings that it raised.

An autoregression's three levels sum to 5%, which is how often Gaussian data with strictly exogenous
regressors are warned about.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from robustreg.data.caveats import Caveat, caveat
from robustreg.split.conditional import Series, complete_rows

NORMALITY_LEVEL = 0.02
VOLATILITY_LEVEL = 0.01
FEEDBACK_LEVEL = 0.02
#: For the check of a moving average's order: its level, a correlation that does no harm, and its most rows.
#: See benchmarks/warnings_size.py.
MEMORY_LEVEL = 0.005
HARMLESS_MEMORY = 0.05
MEMORY_ROWS = 20_000
#: With fewer innovations than this, no check can see anything.
FEWEST_ROWS = 12
#: Shapiro and Wilk's test is calibrated up to this many rows. Beyond, any shape that matters is significant.
SHAPIRO_ROWS = 5000
#: A skewness or an excess kurtosis below this does no harm, however significant. See benchmarks/warnings_size.py.
HARMLESS_SHAPE = 0.3
#: Each squared innovation is compared with the sum of this many before it.
VOLATILITY_ROWS = 5
#: A correlation between the two below this does no harm. See benchmarks/warnings_size.py.
HARMLESS_VOLATILITY = 0.05
#: The check for feedback takes the last so many rows.
FEEDBACK_ROWS = 50_000
#: A column that keeps less than this share of its length after the others is their combination.
DEPENDENT = 1e-7


def check_innovations(innovations: NDArray) -> list[Caveat]:
    """A row given its neighbours on both sides has one variance only if the innovations are Gaussian."""
    if len(innovations) < FEWEST_ROWS or np.ptp(innovations) == 0:
        return []
    centred = innovations - innovations.mean()
    centred /= np.abs(centred).max()
    standardised = centred / centred.std()

    fault = _shape_fault(standardised) or _volatility_fault(standardised)
    if not fault:
        return []
    return [caveat("non-gaussian-innovations", fault=fault)]


def _shape_fault(standardised: NDArray) -> str:
    squares = standardised**2
    skewness = np.mean(squares * standardised)
    kurtosis = np.mean(squares**2)
    if max(abs(skewness), kurtosis - 3) < HARMLESS_SHAPE:
        return ""
    if len(standardised) <= SHAPIRO_ROWS and stats.shapiro(standardised).pvalue > NORMALITY_LEVEL:
        return ""
    return f"are not Gaussian (skewness {skewness:.1f}, kurtosis {kurtosis:.1f})"


def _volatility_fault(standardised: NDArray) -> str:
    squares = standardised**2 - 1
    recent = np.convolve(squares[:-1], np.ones(VOLATILITY_ROWS), mode="valid")
    current = squares[VOLATILITY_ROWS:]
    lengths = np.linalg.norm(recent) * np.linalg.norm(current)
    least = max(-special.ndtri(VOLATILITY_LEVEL) / np.sqrt(len(current)), HARMLESS_VOLATILITY)
    return "have a variance that changes over time" if recent @ current > least * lengths else ""


def check_feedback(series: Series) -> list[Caveat]:
    """Sims's (1972) F test: strictly exogenous regressors say nothing of the response before them."""
    rows = complete_rows(series.times, before=series.order, after=series.order)[-FEEDBACK_ROWS:]
    model = [series.z[rows], *series.lagged(series.y, rows)]
    if series.in_errors:
        model += series.lagged(series.z, rows)
    leads = np.hstack([series.z[rows + step] for step in range(1, series.order + 1)])

    known = _basis(np.column_stack(model))
    new = _basis(leads - known @ (known.T @ leads), unit=np.sqrt(len(rows)))
    df_resid = len(rows) - known.shape[1] - new.shape[1]
    if new.shape[1] == 0 or df_resid < 1:
        return []

    resid = series.y[rows] - known @ (series.y[rows] @ known)
    explained = np.sum((resid @ new) ** 2)
    left = np.sum((resid - new @ (resid @ new)) ** 2)
    critical = special.fdtri(new.shape[1], df_resid, 1 - FEEDBACK_LEVEL)
    if explained * df_resid <= critical * new.shape[1] * left:
        return []
    return [caveat("feedback")]


def _basis(columns: NDArray, unit: float | None = None) -> NDArray:
    """Orthonormal. The columns' size is judged against `unit`, or else each against its own length."""
    lengths = np.linalg.norm(columns, axis=0) if unit is None else np.full(columns.shape[1], unit)
    directions, sizes, _ = np.linalg.svd(columns / np.where(lengths > 0, lengths, 1), full_matrices=False)
    return directions[:, sizes > DEPENDENT]


def check_longer_memory(resid: NDArray, times: NDArray, order: int) -> list[Caveat]:
    """Under MA(q) errors, residuals q + 1 steps apart are uncorrelated. Ranks keep the check right with heavy tails."""
    if len(resid) < FEWEST_ROWS or np.ptp(resid) == 0:
        return []
    ranks = stats.rankdata(resid) - (len(resid) + 1) / 2
    series = np.zeros(times[-1] - times[0] + 1)
    series[times - times[0]] = ranks
    *allowed, beyond = (series[lag:] @ series[:-lag] / (ranks @ ranks) for lag in range(1, order + 2))

    error = np.sqrt((1 + 2 * np.sum(np.square(allowed))) / len(resid))  # by Bartlett's formula
    if beyond <= max(-special.ndtri(MEMORY_LEVEL) * error, HARMLESS_MEMORY):
        return []
    return [caveat("longer-memory", lag=order + 1, correlation=float(beyond), order=order)]
