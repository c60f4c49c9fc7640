"""What can be wrong with a LAD fit: dependent columns, ties, exact fits and too many effects."""

from __future__ import annotations

import numpy as np
from scipy import special

from robustreg.anova.covariance import AnyFit
from robustreg.data.design import describe_dependence
from robustreg.data.sample import Sample
from robustreg.data.warnings import EstimabilityWarning, ExactFitWarning, InferenceWarning, TiesWarning, warn
from robustreg.inference.ties import heavy_ties, is_exact_fit
from robustreg.solvers.lad import QuantileFit
from robustreg.solvers.whitening import Whitened

#: With m effects and n rows, the slopes' bias in standard errors grows with m / sqrt(n) times the normal
#: quantile of q. Beyond this, tests can reject 7% of true hypotheses at the 5% level. It was set by simulation.
MOST_BIAS = 1.0
#: Dummies count as effects if there are at least this many columns that are zero in this share of the rows.
FEWEST_DUMMIES = 15
MOSTLY_ZERO = 0.8


def warn_of_fit(sample: Sample, design: Whitened, fit: AnyFit) -> list[str]:
    """Raise each warning that applies, and return their messages."""
    return [*_dependent_columns(sample, design), *_zero_residuals(design, fit), *_many_effects(design, fit.problem.q)]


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


def _many_effects(design: Whitened, q: float) -> list[str]:
    """The incidental-parameter problem: an effect fitted to few rows pulls the fitted quantile towards the median."""
    n, p = design.x.shape
    most = MOST_BIAS * np.sqrt(n)
    depth = abs(special.ndtri(q))
    if (design.rank * depth) <= most:
        return []
    count = design.rank - design.space.rank
    if p >= FEWEST_DUMMIES:
        dummies = int(np.sum(np.count_nonzero(design.x, axis=0) <= (1 - MOSTLY_ZERO) * n))
        count += dummies if dummies >= FEWEST_DUMMIES else 0
    if count * depth <= most:
        return []

    message = (
        f"Too few rows for each effect at this quantile: {count:,} effects have {n / count:.3g} rows each on average. "
        "If the regressors change the errors' spread, the slopes are biased towards the median's, and p-values can be "
        f"far too small. More units do not help: q={q:g} takes about {count * (depth / MOST_BIAS) ** 2:,.0f} rows for "
        "each. The median is not affected."
    )
    return [warn(message, InferenceWarning)]
