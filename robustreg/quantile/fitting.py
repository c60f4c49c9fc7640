"""From checked options to the estimate at one quantile, or at several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from robustreg.base.effects import Effects
from robustreg.data import checks
from robustreg.data.caveats import Caveat, emit, held_back, report
from robustreg.diagnostics.fit_checks import check_limits
from robustreg.formula.own_lags import check_dynamic_panel
from robustreg.inference.choice import CovarianceChoice
from robustreg.inference.control_variates import has_room
from robustreg.inference.draws import Draws
from robustreg.inference.information import Information
from robustreg.inference.interface import Coefficients
from robustreg.inference.units import refit_work
from robustreg.quantile.problems import LADEstimate, Problems, check_fit
from robustreg.quantile.refits import AnyFit, Resampled

#: Where a refit takes no more operations than this, all the draws take about a tenth of a second, and are made.
CHEAP_REFIT = 50_000


@dataclass(frozen=True)
class Options:
    """The arguments of ``fit`` that all quantiles share."""

    choice: CovarianceChoice
    draws: Draws
    count_is_given: bool  # whether the user chose the number of draws
    caveats: list[Caveat]  # those that do not depend on the quantile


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


def merged(caveats: dict[float, list[Caveat]]) -> list[Caveat]:
    """One caveat of each code, which names the quantiles that have it. Its figures are those of the first."""
    codes: dict[str, dict[float, Caveat]] = {}
    for q, found in caveats.items():
        for each in found:
            codes.setdefault(each.code or each.text, {}).setdefault(q, each)

    combined = []
    for by_quantile in codes.values():
        (first_q, first), *others = by_quantile.items()
        if len(by_quantile) == len(caveats) and len(set(by_quantile.values())) == 1:
            combined.append(first)
            continue
        listed = checks.listing([f"{q:g}" for q, _ in others], checks.NAMES_SHOWN)
        combined.append(first.framed(f"At q = {first_q:g}: ", f" Likewise at q = {listed}." if others else ""))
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
    caveats = check_fit(sample, design, fit) + check_dynamic_panel(sample) + options.caveats
    caveats += check_limits(sample, sample.used(sample.endog) - problems.y + fit.resid, is_quantile=True)
    caveats += information.check_units(choice, plain_rows=choice.name != "bootstrap")
    caveats += information.check_few_rows(
        choice, problem.q, corrected=choice.name != "bootstrap" or bool(choice.n_groups)
    )
    choice, time_caveats = information.with_persistence(choice)

    effects = None
    if design.factors is not None:
        effects = Effects.of(sample, design.factors, space, coefficients.values, problems.y - fit.resid)

    estimate = LADEstimate(
        coef=coefficients.values,
        space=space,
        nobs=problem.n,
        k_constant=int(design.factors is not None or design.spans_constant),
        caveats=report(caveats + time_caveats),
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
