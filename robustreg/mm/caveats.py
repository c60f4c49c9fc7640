"""The warnings that are MM regression's own. benchmarks/validity_sections/mm.py sets their thresholds."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from numpy.typing import NDArray

from robustreg.data.caveats import Caveat, caveat
from robustreg.data.sample import Sample
from robustreg.formula.sample import recipe_of
from robustreg.formula.variables import Variables
from robustreg.inference.choice import CovarianceChoice
from robustreg.inference.information import Information
from robustreg.mm.solution import LEAST_SCALE_SLOPE, MMSolution, scale_slope, with_least_weight
from robustreg.solvers.whitening import weighted_gram

#: A variable whose first rows take more values than two is no indicator.
FIRST_ROWS = 100

#: Where a slope's influential observations have 1 + e times the usual spread, it needs this number times e^2 of them.
ROWS_FOR_SPREAD = 150
#: No measurable e calls for more than this many.
ENOUGH_ROWS = 400
#: The spread changes by more than chance at this many standard errors, with up to this many slopes.
BEYOND_CHANCE = 2.0
FEW_SLOPES = 2
#: In that check, residuals count up to this many scales, regressors within these quantiles, and leverage up to this.
LARGEST_SIZE = 3
INNER = (0.02, 0.98)
MOST_LEVERAGE = 0.95

#: The M-step has taken in an outlier if its residual falls from over the first number of scales to under the second.
OUTLYING, FITTED = 3.5, 2.0
#: That matters from this many observations, and this share of them.
FEWEST_TAKEN = 5
LEAST_SHARE_TAKEN = 0.05
#: A coefficient must also move by this many standard errors. By chance it moves by about 1.5.
LARGE_MOVE = 6


def check_solution(solution: MMSolution, information: Information, choice: CovarianceChoice) -> list[Caveat]:
    """Each of this family's warnings that applies."""
    sample = information.sample
    if solution.fit.scale == 0:
        count = int(np.sum(solution.resid == 0))
        return [caveat("exact-fit", "quantile", count=count, n=len(solution.resid), name=sample.endog_name)]
    if scale_slope(solution.problem, solution.fit) < LEAST_SCALE_SLOPE:
        sizes = np.abs(solution.problem.residuals(solution.fit.initial))
        fields = {"n": len(sizes), "name": sample.endog_name, "where": "lie on the initial fit, or nearly"}
        return [caveat("ties", "quantile", count=int(np.sum(sizes < solution.fit.scale)), **fields)]
    caveats = [] if solution.fit.converged else [caveat("mm-not-converged")]
    others = _check_levels(sample, solution) or _check_initial_fit(solution, information)
    return caveats + others + _check_spread(solution, information)


def _check_levels(sample: Sample, solution: MMSolution) -> list[Caveat]:
    """Of each level of a factor, or cell of an interaction, that has lost half of its observations or more."""
    is_rejected = solution.robustness == 0
    if not is_rejected.any():
        return []
    variables = Variables(sample, recipe_of(sample, sample.names, solution.space.constant), [])
    coded = {name: found for name in variables.names if (found := _coded(variables, name))}
    crossings = [
        tuple(name for name in coded if any(name in variables.sources[factor] for factor in term.factors))
        for term in variables.recipe.terms
    ]
    levels = []
    for names in filter(None, dict.fromkeys(crossings)):
        keys = np.ravel_multi_index([coded[name][1] for name in names], [len(coded[name][0]) for name in names])
        _, firsts, cells, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        lost = np.bincount(cells, is_rejected)
        for cell in np.flatnonzero(2 * lost >= counts):
            label = " and ".join(f"{name} = {coded[name][0][coded[name][1][firsts[cell]]]}" for name in names)
            levels.append(f"{label} ({lost[cell]:.0f} of {counts[cell]})")
    return [caveat("level-rejected", levels=levels)] if levels else []


def _coded(variables: Variables, name: Hashable) -> tuple[NDArray, NDArray] | None:
    """The labels and codes of a factor or an indicator."""
    values = np.asarray(variables.values(name))
    is_numeric = variables.levels(name) is None
    if values.ndim > 1 or (is_numeric and len(np.unique(values[:FIRST_ROWS])) > 2):
        return None
    labels, codes = np.unique(values.astype(str) if values.dtype == object else values, return_inverse=True)
    return None if is_numeric and len(labels) > 2 else (labels, codes)


def _check_initial_fit(solution: MMSolution, information: Information) -> list[Caveat]:
    """Of outliers that are near enough to draw the M-step away from the S-estimate."""
    fit = solution.fit
    before = np.abs(solution.problem.residuals(fit.initial)) / fit.scale
    count = int(np.sum((before > OUTLYING) & (np.abs(solution.resid) < FITTED * fit.scale)))
    if count < max(FEWEST_TAKEN, LEAST_SHARE_TAKEN * len(before)):
        return []
    functions = information.functions
    errors = fit.scale * np.linalg.norm(functions, axis=1) / np.sqrt(len(before))
    moved = np.abs(functions @ (fit.whitened - fit.initial)) > LARGE_MOVE * errors
    return [caveat("initial-fit-disagrees", count=count, names=information.names(moved))] if moved.any() else []


def _check_spread(solution: MMSolution, information: Information) -> list[Caveat]:
    """Of slopes that rest on a few observations whose errors are large for the scale.

    Some of those are rejected by chance, and the rest then agree with the fit too well.
    """
    z = solution.problem.design.z
    is_kept = solution.robustness > 0
    weights = solution.problem.weights * with_least_weight(solution.problem.design, is_kept)
    inverse = np.linalg.inv(weighted_gram(z, weights))
    slopes = [place for place in range(z.shape[1]) if place != solution.space.constant]
    chance = BEYOND_CHANCE + np.log(max(len(slopes) / FEW_SLOPES, 1)) / 2

    ratios = np.zeros(z.shape[1])
    sizes = None
    for slope in slopes:
        pulls = (weights * (z @ (inverse @ information.functions[slope])))[is_kept]
        shares = pulls**2 / (pulls @ pulls)
        effective = 1 / (shares @ shares)
        if effective > ENOUGH_ROWS:
            continue
        if sizes is None:
            leverage = np.minimum(weights * np.einsum("ij,ij->i", z @ inverse, z), MOST_LEVERAGE)
            sizes = np.minimum(np.abs(solution.resid) / solution.fit.scale / np.sqrt(1 - leverage), LARGEST_SIZE)[
                is_kept
            ]
        ratio = _spread_ratio(sizes, pulls, shares, chance)
        ratios[slope] = ratio * (ratio > 1 and effective < ROWS_FOR_SPREAD * (ratio - 1) ** 2)
    if not ratios.any():
        return []
    return [caveat("noisy-leverage-points", names=information.names(ratios > 0), ratio=ratios.max())]


def _spread_ratio(sizes: NDArray, pulls: NDArray, shares: NDArray, chance: float) -> float:
    """The residuals' size at the influential observations over their usual size, from a line; 1 if it may be chance."""
    from scipy import stats

    centred = sizes - sizes.mean()
    inner = np.clip(pulls, *np.quantile(pulls, INNER))
    trends = [each - each.mean() for each in (inner, pulls, stats.rankdata(pulls))]
    limit = chance * centred.std()
    if not trends[0].any() or all(abs(trend @ centred) <= limit * np.linalg.norm(trend) for trend in trends[1:]):
        return 1.0
    line = trends[0] * (trends[0] @ centred) / (trends[0] @ trends[0])
    return float(1 + shares @ line / sizes.mean())
