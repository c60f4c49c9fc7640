"""From some problems and the checked options to the results, at one quantile or several."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustreg.base.model import RobustModel
from robustreg.base.pipeline import DRAWS, WALD_KEYS, check_sample, checked_options, finish
from robustreg.data import checks
from robustreg.data.caveats import Caveat, emit, held_back
from robustreg.inference.choice import CovarianceChoice
from robustreg.inference.control_variates import has_room
from robustreg.inference.draws import Draws
from robustreg.inference.information import Information
from robustreg.inference.solution import refit_work
from robustreg.quantile.dithers import AveragedFit
from robustreg.quantile.problems import LADEstimate, Problems
from robustreg.quantile.process import QuantileProcess, merged
from robustreg.quantile.refits import AnyFit, Resampled
from robustreg.quantile.results import LADAnovaResults

MAX_QUANTILES = 1000
#: Several quantiles are rounded to this many decimals, so that those of a range have plain labels.
QUANTILE_DECIMALS = 14
QUANTILE_KEYS = (*WALD_KEYS, "q", "dither", "n_dithers", "sad", "unique", "draws_as_needed", "refits_with_dummies")
#: Where a refit takes no more operations than this, all the draws take about a tenth of a second, and are made.
CHEAP_REFIT = 50_000


@dataclass(frozen=True)
class Options:
    """The arguments of ``fit`` that all quantiles share."""

    choice: CovarianceChoice
    draws: Draws
    count_is_given: bool  # whether the user chose the number of draws
    caveats: list[Caveat]  # those that do not depend on the quantile
    is_tentative: bool = False  # whether the covariance is the kernel's only so long as no fit is near a heap


class HeapedError(Exception):
    """The errors have no density for a kernel to estimate."""


def estimate_one(problems: Problems, q: float, options: Options) -> LADEstimate:
    """Fit, and warn."""
    estimate, solution = _estimate(problems, problems.solve(q), options)
    problems.keep(solution)
    return estimate


def estimate_each(
    problems: Problems, quantiles: Sequence[float], options: Options
) -> tuple[list[LADEstimate], list[Caveat]]:
    """Fit each quantile from the one before. Each kind of warning is raised once, and returned."""
    estimates = []
    caveats = {}
    fit = None
    for q in quantiles:
        fit = problems.solve(q, neighbour=fit)
        with held_back() as caveats[q]:
            estimates.append(_estimate(problems, fit, options)[0])
    notes = [found for found in options.caveats if not found.code]
    return estimates, notes + [emit(found) for found in merged(caveats)]


def _estimate(problems: Problems, fit: AnyFit, options: Options) -> tuple[LADEstimate, Resampled]:
    problem = fit.problem
    design = problems.design
    if options.is_tentative and problems.is_near_heap(fit):
        raise HeapedError
    is_costly = (
        refit_work(problem.n, problem.p) > CHEAP_REFIT or design.factors is not None or isinstance(fit, AveragedFit)
    )
    may_stop = is_costly and problems.has_control_variates and not options.count_is_given
    as_needed = may_stop and has_room(problem.p, options.draws.n_draws)
    solution = problems.resampled(fit, options.draws, as_needed)
    is_bootstrap = options.choice.name == "bootstrap"

    def check(information: Information, choice: CovarianceChoice) -> list[Caveat]:
        corrected = not is_bootstrap or bool(choice.n_groups) or problems.sample.event is not None
        return problems.check(fit) + information.check_few_rows(choice, problem.q, corrected)

    shared = finish(
        problems.sample,
        solution,
        options.choice,
        options.draws,
        check,
        response=problems.y,
        counts_rows=is_bootstrap,
        sample_caveats=options.caveats,
    )
    shared |= {"draws_as_needed": as_needed, "q": problem.q, "dither": problems.dither, "unique": fit.unique}
    shared["refits_with_dummies"] = problems.refits_with_dummies
    return problems.estimate(fit, **shared), solution


def lists_quantiles(given: object) -> bool:
    """Whether the user asks for a process, even of one quantile."""
    return np.ndim(np.asarray(given, dtype=object)) > 0


def checked_quantiles(given: object) -> list[float]:
    """In rising order."""
    values = np.asarray(given, dtype=object)
    if values.ndim == 0:
        return [checks.probability("q", given)]
    if values.ndim != 1 or not 1 <= len(values) <= MAX_QUANTILES:
        raise ValueError(f"q must be a number in (0, 1), or a flat list of 1 to {MAX_QUANTILES:,} such numbers")
    rounded = [round(checks.probability("q", q), QUANTILE_DECIMALS) for q in values]
    quantiles = sorted(checks.probability("q", q) for q in rounded)
    for q, following in itertools.pairwise(quantiles):
        if q == following:
            raise ValueError(f"q lists {q:g} more than once")
    return quantiles


def estimated(
    model: Any, problems: Problems, quantiles: Sequence[float], options: Options, is_list: bool
) -> LADAnovaResults | QuantileProcess:
    """The `model` chooses the class of each quantile's results."""
    if not is_list:
        return model._results(estimate_one(problems, quantiles[0], options), None, problems)
    estimates, caveats = estimate_each(problems, quantiles, options)
    return QuantileProcess(model, estimates, caveats, problems=problems)


def fit_by_moments(
    model: RobustModel, problems_of: Callable[[int], Problems], q: object, *, n_draws: int | None, **given: Any
) -> LADAnovaResults | QuantileProcess:
    """For an estimator whose default is the one-step jackknife. `problems_of` takes the seed."""
    sample = model.data.sample
    count = DRAWS if n_draws is None else n_draws
    choice, draws = checked_options(sample, n_draws=count, **given)
    draws = draws or Draws.checked(given["rng"] or 0, count, None, False)  # which seed only the uniform bands
    options = Options(choice, draws, count_is_given=True, caveats=check_sample(sample))
    return estimated(model, problems_of(draws.seed), checked_quantiles(q), options, lists_quantiles(q))
