"""What can be wrong with a LAD fit: dependent columns, ties, exact fits and too many effects."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustreg.anova.covariance import AnyFit
from robustreg.data.design import describe_dependence
from robustreg.data.sample import Sample
from robustreg.data.warnings import EstimabilityWarning, ExactFitWarning, InferenceWarning, TiesWarning, warn
from robustreg.inference.ties import heavy_ties, is_exact_fit
from robustreg.solvers.lad import QuantileFit
from robustreg.solvers.whitening import Whitened

#: With m effects and n rows, a slope's bias in standard errors is about this factor, times m / sqrt(n), times the
#: normal quantile of q, times the regressor's effect on the errors' spread. It was set by simulation.
BIAS_FACTOR = 3.0
#: This bias adds a point and a half to a 5% test's false rejections.
MOST_BIAS = 0.35
#: Among dummies, the regressors cannot be told from the effects. Their effect on the spread is taken to be this.
USUAL_WIDENING = 0.2
#: Residuals count up to this quantile of their sizes.
LARGEST_SIZE = 0.95
#: Dummies count as effects if there are at least this many columns that are zero in this share of the rows.
FEWEST_DUMMIES = 15
MOSTLY_ZERO = 0.8


def warn_of_fit(sample: Sample, design: Whitened, fit: AnyFit) -> list[str]:
    """Raise each warning that applies, and return their messages."""
    return [*_dependent_columns(sample, design), *_zero_residuals(design, fit), *_many_effects(design, fit)]


def ties_message(tied: int, n: int, where: str) -> str:
    """The warning of too many responses on a fit."""
    return (
        f"Heavy ties: {tied:,} of {n:,} responses lie exactly on {where}. The method assumes a continuous "
        "response, so its p-values can be far too small or too large. Fit with dither=True, or a width."
    )


def _dependent_columns(sample: Sample, design: Whitened) -> list[str]:
    space = design.space
    if space.rank == len(sample.labels):
        return []
    message = (
        f"The design has rank {space.rank} with {len(sample.labels)} columns: "
        f"{describe_dependence(space, sample.names, sample.absorbed)}. Such columns get the coefficient 0. "
        "Coefficients that are not estimable have no standard error; fitted values and estimable tests are "
        "unaffected."
    )
    return [warn(message, EstimabilityWarning)]


def _zero_residuals(design: Whitened, fit: AnyFit) -> list[str]:
    problem = fit.problem
    if is_exact_fit(problem.y, fit.resid, design.rank):
        message = (
            f"Exact fit: {np.sum(fit.resid == 0):,} of {problem.n:,} residuals are zero, so standard errors "
            "and p-values cannot be trusted. If the response is coarse, fit with dither=True."
        )
        return [warn(message, ExactFitWarning)]

    forced = None if isinstance(fit, QuantileFit) else fit.forced_zeros
    tied = heavy_ties(fit.resid, problem.p, problem.q, forced)
    if tied:
        return [warn(ties_message(tied, problem.n, "the fit"), TiesWarning)]
    return []


def _many_effects(design: Whitened, fit: AnyFit) -> list[str]:
    """The incidental-parameter problem: an effect fitted to few rows pulls the fitted quantile towards the median."""
    n = len(design.z)
    q = fit.problem.q
    if q == 0.5:
        return []
    bias_for_each = BIAS_FACTOR * abs(special.ndtri(q)) / np.sqrt(n)
    if design.factors is None:
        count = _dummies(design) if design.rank * bias_for_each * USUAL_WIDENING > MOST_BIAS else 0
        widening = USUAL_WIDENING
    else:
        count = design.factors.rank
        widening = _widening(design, fit.resid)
    if count * bias_for_each * widening <= MOST_BIAS:
        return []

    message = (
        f"Too few rows for each effect at this quantile: {count:,} effects have {n / count:.3g} rows each on average. "
        "Where the regressors change the errors' spread, as they may here, the slopes are biased towards the "
        "median's, and p-values can be far too small. More units do not help. The median is not affected."
    )
    return [warn(message, InferenceWarning)]


def _dummies(design: Whitened) -> int:
    count = int(np.sum(np.count_nonzero(design.x, axis=0) <= (1 - MOSTLY_ZERO) * len(design.x)))
    return count if count >= FEWEST_DUMMIES else 0


def _widening(design: Whitened, resid: NDArray) -> float:
    """The most that a standard deviation of a regressor changes the residuals' size, relatively, plus its error."""
    sizes = np.abs(resid)
    sizes = np.minimum(sizes, np.quantile(sizes, LARGEST_SIZE))
    if not sizes.any():
        return 0.0
    sizes /= sizes.mean()
    return float(np.abs((sizes - 1) @ design.z).max() / len(sizes) + sizes.std() / np.sqrt(len(sizes)))
