"""What can be wrong with a LAD fit: dependent columns, ties, exact fits and too many effects."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustreg.anova.covariance import AnyFit
from robustreg.data.caveats import Caveat, caveat
from robustreg.data.design import describe_dependence
from robustreg.data.sample import Sample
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


def check_fit(sample: Sample, design: Whitened, fit: AnyFit) -> list[Caveat]:
    """Each warning that applies."""
    return [*_dependent_columns(sample, design), *_zero_residuals(sample, design, fit), *_many_effects(design, fit)]


def _dependent_columns(sample: Sample, design: Whitened) -> list[Caveat]:
    space = design.space
    if space.rank == len(sample.labels):
        return []
    dependence = describe_dependence(space, sample.names, sample.absorbed)
    return [caveat("collinear", rank=space.rank, columns=len(sample.labels), dependence=dependence)]


def _zero_residuals(sample: Sample, design: Whitened, fit: AnyFit) -> list[Caveat]:
    problem = fit.problem
    if is_exact_fit(problem.y if isinstance(fit, QuantileFit) else fit.slopes_part, fit.resid, design.rank):
        return [caveat("exact-fit", "dither", count=int(np.sum(fit.resid == 0)), n=problem.n, name=sample.endog_name)]

    forced = None if isinstance(fit, QuantileFit) else fit.forced_zeros
    tied = heavy_ties(fit.resid, problem.p, problem.q, forced)
    if tied:
        return [caveat("ties", "dither", count=tied, n=problem.n, name=sample.endog_name, where="lie on the fit")]
    return []


def _many_effects(design: Whitened, fit: AnyFit) -> list[Caveat]:
    """The incidental-parameter problem: an effect fitted to few rows pulls the fitted quantile towards the median."""
    n = len(design.z)
    q = fit.problem.q
    if q == 0.5 or fit.problem.p == 0:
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

    return [caveat("incidental-parameters", count=count, each=n / count)]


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
