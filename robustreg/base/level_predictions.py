"""The precision of a prediction that includes absorbed effects.

Such a prediction is the fit at its levels' mean regressors, plus the slopes times the distance from those means.
The fit's covariance gives the variance of the second part. It cannot give that of the first, since a level is
often a whole cluster. So each effect's variance comes from its own level's residuals, as for the location of a
sample, and the two are combined by Welch's rule.

References
----------
Maritz, J. S. and Jarrett, R. G. (1978). A note on estimating the variance of the sample median. Journal of the
American Statistical Association 73, 194-196.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from robustreg.data.caveats import warn
from robustreg.data.sample import Sample
from robustreg.inference.covariance import Fisher, Reference
from robustreg.inference.interface import Intervals
from robustreg.inference.solution import Solution
from robustreg.inference.wald import Wald
from robustreg.solvers.effects import LevelEquations, effects_of
from robustreg.solvers.factors import Factors
from robustreg.solvers.within import within

#: A level's quantile has a standard error if this many of its observations are expected on the thinner side.
#: See benchmarks/prediction_size.py, which sets the next too.
FEWEST_BEYOND = 1.5
#: Residuals are autocorrelated within the units if their correlation is this many standard errors above chance.
CHANCE_ERRORS = 2.5
#: The greatest root that is allowed for, and the longest series for which its effect is computed.
HIGHEST_ROOT = 0.95
LONGEST_SERIES = 200
#: The columns that `level_design` adds to those of the slopes: the prediction, its effects' variance, and its df.
ADDED = 3
#: Combinations of levels are solved for this many at a time.
CELLS_AT_ONCE = 200


def level_design(
    sample: Sample, fit: Solution, design: NDArray, codes: list[NDArray], predicted: NDArray, *, is_classical: bool
) -> NDArray:
    """For new observations: the regressors less their levels' means, and then the `ADDED` columns."""
    factors = fit.factors
    assert factors is not None
    weights = np.ones(factors.n) if sample.weights is None else sample.used(sample.weights)
    exog = sample.used(sample.exog)
    explained = exog - within(exog, factors, weights) if exog.size else exog
    centred = design.copy()
    for column, values in zip(centred.T, explained.T):
        effects = effects_of(np.ascontiguousarray(values), factors)
        column -= sum(effects[span][levels] for span, levels in zip(factors.spans, codes))

    if is_classical:
        df = factors.n - fit.space.rank - factors.rank
        variance = fit.resid**2 @ weights / df * _effects_leverage(factors, weights, codes, ~np.isnan(predicted))
        return np.column_stack([centred, predicted, variance, np.full(len(design), df)])

    variance, noise = np.zeros((2, len(design)))
    for place, (own, levels) in enumerate(zip(factors.given, codes)):
        sizes = np.bincount(own, weights) ** 2 / np.bincount(own, weights**2)
        variances = _location_variances(fit, weights, own, sizes)
        if place == 0:
            variances *= _serial_inflation(fit.resid, own)
        variance += variances[levels]
        noise += variances[levels] ** 2 / np.maximum(sizes[levels] - 1, 1)

    unmeasured = ~(variance > 0) & ~np.isnan(predicted)
    if unmeasured.any():
        warn("unmeasured-effect", count=int(unmeasured.sum()), first=int(unmeasured.argmax()))
    variance[~(variance > 0)] = np.nan
    return np.column_stack([centred, predicted, variance, variance**2 / np.where(noise > 0, noise, np.nan)])


class LevelPredictions:
    """Standard errors and intervals for the rows of a `level_design`."""

    def __init__(self, wald: Wald) -> None:
        self._wald = wald
        self._is_classical = isinstance(wald.covariance.law, Fisher)
        own_levels = (
            f"{wald.method}. The variance of each fixed effect comes from its own level's residuals, with a "
            "first-order autoregression within the first factor if they show one, and Welch's degrees of freedom"
        )
        self.method = wald.method if self._is_classical else own_levels

    def standard_errors(self, design: NDArray) -> NDArray:
        """Of the predictions."""
        return np.sqrt(self._slopes_variance(design) + design[:, -2])

    def intervals(self, design: NDArray, alpha: float) -> Intervals:
        """For the regression function."""
        predicted, effects, effects_df = design[:, -ADDED:].T
        reference = self._wald.reference(design[:, :-ADDED])
        slopes = self._slopes_variance(design) / reference.scale**2
        variance = slopes + effects
        df = variance**2 / (slopes**2 / reference.df + effects**2 / effects_df)
        df = effects_df if self._is_classical else df
        half_widths = np.sqrt(variance) * Reference(df, np.ones(len(df))).critical_values(alpha)
        return Intervals(predicted[:, None] + np.outer(half_widths, [-1, 1]))

    def uniform_intervals(self, design: NDArray, alpha: float) -> Intervals:
        """By Bonferroni's bound."""
        return self.intervals(design, alpha / max(len(design), 1))

    def _slopes_variance(self, design: NDArray) -> NDArray:
        return np.sum(self._wald.root(design[:, :-ADDED]) ** 2, axis=1)


def _effects_leverage(factors: Factors, weights: NDArray, codes: list[NDArray], known: NDArray) -> NDArray:
    """The variance of each row's sum of least-squares effects, for errors whose variances are 1 / weights."""
    totals = factors.totals(weights)
    if len(codes) == 1:
        return 1 / totals[codes[0]]

    levels = np.column_stack([span.start + own for span, own in zip(factors.spans, codes)])[known]
    cells, places = np.unique(levels, axis=0, return_inverse=True)
    equations = LevelEquations(factors, weights, totals)
    found = []
    for some in np.split(cells, range(CELLS_AT_ONCE, len(cells), CELLS_AT_ONCE)) if len(cells) else []:
        indicators = np.zeros((factors.n_levels, len(some)))
        indicators[some, np.arange(len(some))[:, None]] = 1
        found.append(np.einsum("ij,ij->j", indicators, equations.solve(indicators)))
    leverage = np.full(len(known), np.nan)
    leverage[known] = np.concatenate([np.zeros(0), *found])[places.ravel()]
    return leverage


def _location_variances(fit: Solution, weights: NDArray, codes: NDArray, sizes: NDArray) -> NDArray:
    """Of each level's effect. `sizes` are the levels' effective numbers of observations."""
    if fit.quantile is not None:
        variances = _maritz_jarrett(fit.resid, weights, codes, sizes, fit.quantile)
        return np.where(sizes * min(fit.quantile, 1 - fit.quantile) >= FEWEST_BEYOND, variances, np.nan)

    scores = weights * np.clip(fit.resid, -fit.cutoff, fit.cutoff)
    inside = np.bincount(codes, weights * (np.abs(fit.resid) <= fit.cutoff))
    curvature = np.maximum(inside, np.bincount(codes, weights) / sizes)
    return np.bincount(codes, scores**2) / curvature**2 * sizes / np.maximum(sizes - 1, np.finfo(float).eps)


def _maritz_jarrett(resid: NDArray, weights: NDArray, codes: NDArray, sizes: NDArray, q: float) -> NDArray:
    """The bootstrap variance of each level's quantile, in closed form."""
    order = np.lexsort((resid, codes))
    codes = codes[order]
    resid = resid[order]
    shares = weights[order] / np.bincount(codes, weights[order])[codes]
    upper = np.clip(np.cumsum(shares) - codes, 0, 1)  # each earlier level's shares sum to one
    lower = np.clip(upper - shares, 0, 1)

    shape = (q * (sizes[codes] + 1), (1 - q) * (sizes[codes] + 1))
    chances = np.maximum(special.betainc(*shape, upper) - special.betainc(*shape, lower), 0)
    means = np.bincount(codes, chances * resid)
    return np.bincount(codes, chances * (resid - means[codes]) ** 2)


def _serial_inflation(resid: NDArray, codes: NDArray) -> float:
    """By how much an AR(1) within the levels, in the data's order, enlarges the variance that they would show."""
    order = np.argsort(codes, kind="stable")
    codes = codes[order]
    sizes = np.bincount(codes)
    scores = np.clip(resid[order], *np.quantile(resid, [0.05, 0.95]))
    scores -= (np.bincount(codes, scores) / sizes)[codes]
    length = int(min(np.round(sizes.mean()), LONGEST_SERIES))
    if length < 3 or not scores.any():
        return 1.0
    observed = (scores[1:] * scores[:-1])[codes[1:] == codes[:-1]].sum() / (scores @ scores)

    distances = np.abs(np.subtract.outer(np.arange(length), np.arange(length)))
    centring = np.eye(length) - 1 / length

    def excess(root: float) -> float:
        covariance = centring @ root**distances @ centring
        return float(np.trace(covariance, offset=1) / np.trace(covariance) - observed)

    if excess(0) > -CHANCE_ERRORS / np.sqrt(len(scores)):
        return 1.0
    root = HIGHEST_ROOT if excess(HIGHEST_ROOT) < 0 else optimize.brentq(excess, 0, HIGHEST_ROOT)
    correlations = root**distances
    return float(correlations.sum() / length * (length - 1) / np.trace(centring @ correlations))
