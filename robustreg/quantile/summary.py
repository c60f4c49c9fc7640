"""The words of a LAD fit's summary."""

from __future__ import annotations

from collections.abc import Sequence

from robustreg.base.model import RobustModel
from robustreg.data import checks
from robustreg.data.sample import Sample
from robustreg.inference.choice import method_note
from robustreg.inference.covariance import Covariance
from robustreg.quantile.problems import LADEstimate
from robustreg.report.tables import format_number

TITLE = "Analysis of Least Absolute Deviation"
PROCESS_TITLE = "Quantile Process"
#: With fewer rows than this for each coefficient on the thinner side of the fit, p-values are rough.
ROWS_IN_TAIL = 5


def facts(sample: Sample, estimate: LADEstimate, covariance: Covariance, prsquared: float) -> dict[str, str]:
    """The entries at the top."""
    return {
        "Quantile": f"{estimate.q:g}",
        "Absolute loss (SAD)": format_number(estimate.sad),
        "Pseudo R-squared": f"{prsquared:.4f}",
        "Unique solution" if estimate.effects is None else "Unique slopes": "yes" if estimate.unique else "no",
        **_option_facts(sample, estimate),
        "Draws": _draws_made([estimate], [covariance]),
    }


def notes(estimate: LADEstimate, covariance: Covariance) -> list[str]:
    """The method, and what it assumes."""
    lines = [_method(estimate, covariance), _assumptions(estimate, f"{estimate.q:g} quantile is")]
    if not estimate.unique and estimate.effects is not None:
        lines.append("The slopes are not unique; the estimate lies in the midst of the minimisers.")
    elif not estimate.unique:
        lines.append("The minimiser is not unique; the estimate is halfway between two extreme minimisers.")
    lines += _dither_notes(estimate)
    if _is_rough(estimate):
        lines.append("There are few rows for each coefficient at this quantile: the asymptotic p-values are rough.")
    return lines


def process_facts(
    model: RobustModel, estimates: Sequence[LADEstimate], covariances: Sequence[Covariance]
) -> dict[str, str]:
    """The entries at the top, for several quantiles."""
    sample = model.data.sample
    first = estimates[0]
    entries = {
        "Dep. Variable": sample.endog_name,
        "Model": type(model).__name__,
        "No. Observations": str(first.nobs),
        "Rows dropped (missing)": str(sample.n_dropped),
        **(sample.absorbed.facts() if sample.absorbed else {}),
        "Quantiles": str(len(estimates)),
        **_option_facts(sample, first),
    }
    if "Cosines" in entries:
        entries["Cosines"] = _span([estimate.covariance.n_cosines or 0 for estimate in estimates])
    if sample.leverage_weighted:
        entries["Leverage weights"] = "yes"
    entries |= {"Draws": _draws_made(estimates, covariances), "Seed": str(first.draws.seed)}
    return {name: value for name, value in entries.items() if value}


def process_notes(estimates: Sequence[LADEstimate], covariances: Sequence[Covariance]) -> list[str]:
    """The method, and what it assumes, for several quantiles."""
    first = estimates[0]
    methods = [_error_method(estimate, covariance) for estimate, covariance in zip(estimates, covariances)]
    method = methods[0] if len(set(methods)) == 1 else f"At q = {first.q:g}, and likewise at the others: {methods[0]}"
    lines = [
        f"{method} Each interval holds at one quantile: see conf_int(uniform=True) and test_equal().",
        _assumptions(first, "fitted quantiles are"),
    ]

    not_unique = [f"{estimate.q:g}" for estimate in estimates if not estimate.unique]
    if not_unique:
        lines.append(f"The minimiser is not unique at q = {checks.listing(not_unique)}; the estimate is a central one.")
    rough = [f"{estimate.q:g}" for estimate in estimates if _is_rough(estimate)]
    if rough:
        lines.append(f"There are few rows for each coefficient at q = {checks.listing(rough)}: p-values are rough.")
    return lines + _dither_notes(first)


def _option_facts(sample: Sample, estimate: LADEstimate) -> dict[str, str]:
    entries = {}
    if sample.weights is not None:
        entries["Weighted"] = "yes"
    if not estimate.tests_by_drop:
        entries["Covariance"] = estimate.covariance.name
    entries |= estimate.covariance.facts()
    if estimate.dither is not None:
        entries["Dither width"] = f"{estimate.dither:g}"
    return entries


def _draws_made(estimates: Sequence[LADEstimate], covariances: Sequence[Covariance]) -> str:
    """Empty, and so not shown, if the standard errors take none."""
    first = estimates[0]
    if not first.tests_by_drop and "Monte Carlo" not in covariances[0].source:
        return ""
    return _span([covariance.n_draws or first.draws.n_draws for covariance in covariances])


def _span(counts: list[int]) -> str:
    return str(counts[0]) if len(set(counts)) == 1 else f"{min(counts)} to {max(counts)}"


def _method(estimate: LADEstimate, covariance: Covariance) -> str:
    errors = _error_method(estimate, covariance)
    if not estimate.tests_by_drop:
        return f"{errors} anova_table() and test() are Wald tests with this covariance."
    draws = f", with {estimate.draws.n_draws} refits" if estimate.draws_as_needed else ""
    return f"{errors} anova_table() and test() use the drop in SAD{draws}."


def _error_method(estimate: LADEstimate, covariance: Covariance) -> str:
    if not estimate.tests_by_drop or estimate.draws_as_needed:
        return method_note(covariance)
    unit = "cluster" if estimate.covariance.n_groups else "row"
    return (
        f"Standard errors are the spread of {estimate.draws.n_draws} refits with one Exp(1) weight a {unit} (Monte "
        "Carlo). P-values and intervals are asymptotic normal."
    )


def _assumptions(estimate: LADEstimate, quantile_is: str) -> str:
    return (
        f"Assumes {estimate.covariance.assumption} and a continuous response whose {quantile_is} "
        "linear in the regressors. Errors may be heavy-tailed and heteroskedastic."
    )


def _dither_notes(estimate: LADEstimate) -> list[str]:
    if estimate.dither is None:
        return []
    return [
        f"Uniform noise of width {estimate.dither:g} was added to the response: the estimates are of "
        "the smoothed response's quantile, and change with the seed."
    ]


def _is_rough(estimate: LADEstimate) -> bool:
    tail = min(estimate.q, 1 - estimate.q)
    return estimate.nobs < ROWS_IN_TAIL * estimate.space.rank / tail
