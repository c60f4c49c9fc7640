"""From checked options to the estimate at one quantile, or at several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from robustreg.anova.caveats import warn_of_fit
from robustreg.anova.covariance import AnyFit, Resampled
from robustreg.anova.estimate import LADEstimate
from robustreg.anova.perturbation import refit_work
from robustreg.anova.problems import Problems
from robustreg.base.effects import Effects
from robustreg.data import checks
from robustreg.data.warnings import Caveat, held_back, warn
from robustreg.formula.own_lags import warn_of_dynamic_panel
from robustreg.inference.choice import CovarianceChoice
from robustreg.inference.coefficients import Coefficients
from robustreg.inference.control_variates import has_room
from robustreg.inference.draws import Draws
from robustreg.inference.information import Information

#: Where a refit takes no more operations than this, all the draws take about a tenth of a second, and are made.
CHEAP_REFIT = 50_000


@dataclass(frozen=True)
class Options:
    """The arguments of ``fit`` that all quantiles share."""

    choice: CovarianceChoice
    draws: Draws
    count_is_given: bool  # whether the user chose the number of draws


def estimate_one(problems: Problems, q: float, options: Options) -> LADEstimate:
    """Fit, and warn."""
    estimate, solution = _estimate(problems, problems.solve(q), options)
    problems.keep(solution)
    return estimate


def estimate_each(
    problems: Problems, quantiles: Sequence[float], options: Options
) -> tuple[list[LADEstimate], list[str]]:
    """Fit each quantile from the one before. Each kind of warning is raised once, and its message returned."""
    estimates = []
    caveats = {}
    fit = None
    for q in quantiles:
        fit = problems.solve(q, neighbour=fit)
        with held_back() as caveats[q]:
            estimates.append(_estimate(problems, fit, options)[0])
    return estimates, [warn(caveat.message, caveat.category) for caveat in merged(caveats)]


def merged(caveats: dict[float, list[Caveat]]) -> list[Caveat]:
    """One caveat of each kind, which names the quantiles that have it. Its figures are those of the first."""
    kinds: dict[str, dict[float, Caveat]] = {}
    for q, found in caveats.items():
        for caveat in found:
            kinds.setdefault(caveat.kind, {}).setdefault(q, caveat)

    combined = []
    for by_quantile in kinds.values():
        (first_q, first), *others = by_quantile.items()
        is_everywhere = len(by_quantile) == len(caveats) and len(set(by_quantile.values())) == 1
        message = first.message if is_everywhere else f"At q = {first_q:g}: {first.message}"
        if others and not is_everywhere:
            message += f" Likewise at q = {checks.listing([f'{q:g}' for q, _ in others], checks.NAMES_SHOWN)}."
        combined.append(Caveat(message, first.category))
    return combined


def _estimate(problems: Problems, fit: AnyFit, options: Options) -> tuple[LADEstimate, Resampled]:
    sample = problems.sample
    problem = fit.problem
    design = problems.design
    space = design.space
    choice = options.choice

    is_costly = refit_work(problem.n, problem.p) > CHEAP_REFIT or design.factors is not None
    as_needed = is_costly and not options.count_is_given and has_room(problem.p, options.draws.n_draws)
    solution = problems.resampled(fit, options.draws, as_needed)
    coefficients = Coefficients(problems.coefficients(fit), sample.labels, space)

    information = Information.of(sample, coefficients, solution)
    caveats = warn_of_fit(sample, design, fit) + warn_of_dynamic_panel(sample)
    caveats += information.warn_of_units(choice, plain_rows=choice.name != "bootstrap")
    caveats += information.warn_of_few_rows(problem.q, corrected=choice.name != "bootstrap" or bool(choice.n_groups))
    choice, time_caveats = information.with_persistence(choice)

    effects = None
    if design.factors is not None:
        effects = Effects.of(sample, design.factors, space, coefficients.values, problems.y - fit.resid)

    estimate = LADEstimate(
        coef=coefficients.values,
        space=space,
        nobs=problem.n,
        k_constant=int(design.factors is not None or design.spans_constant),
        caveats=caveats + time_caveats,
        draws=options.draws,
        effects=effects,
        draws_as_needed=as_needed,
        q=problem.q,
        dither=problems.dither,
        sad=2 * problem.loss(fit.resid),
        unique=fit.unique,
        covariance=choice,
    )
    return estimate, solution
