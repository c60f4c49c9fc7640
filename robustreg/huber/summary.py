"""The words of a two-stage fit's summary."""

from __future__ import annotations

from robustreg.diagnostics.advice import ALLOWED, Advice, for_dependence
from robustreg.huber.estimate import HuberEstimate
from robustreg.inference.choice import method_note
from robustreg.inference.covariance import Covariance
from robustreg.report.numbers import format_number

LOSS_NAMES = {"huber": "Huber", "ls": "Least-Squares", "lad": "LAD"}


def title(estimate: HuberEstimate) -> str:
    """The estimator's name."""
    regression = f"{LOSS_NAMES[estimate.loss.method]} Regression"
    return f"Two-Stage {regression}" if estimate.endogenous else regression


def facts(estimate: HuberEstimate, *, weighted: bool) -> dict[str, str]:
    """The entries at the top."""
    entries = {"Covariance": estimate.covariance.name, "Scale": format_number(estimate.scale)}
    if estimate.loss.method == "huber":
        entries["Scale from"] = f"{estimate.loss.scale.upper()} residuals"
        entries["Cutoff k"] = f"{estimate.loss.k:g}"
    entries |= estimate.covariance.facts()
    if _by_moments(estimate):
        entries["Second stage"] = "moment"
        entries.pop("Scale from", None)
    if estimate.endogenous:
        entries["Endogenous"] = str(len(estimate.endogenous))
    if estimate.n_instruments:
        entries["Instruments"] = str(estimate.n_instruments)
    if weighted:
        entries["Weighted"] = "yes"
    return entries


def notes(estimate: HuberEstimate, covariance: Covariance, *, leverage_weighted: bool) -> list[str]:
    """The method, and what it assumes."""
    assumed = estimate.covariance.assumption
    if estimate.endogenous:
        assumed += ", valid and strong instruments"
    lines = [
        method_note(covariance),
        f"Assumes {assumed} and {_errors(estimate)}. {_limits(estimate, leverage_weighted)}",
    ]
    if estimate.by_least_squares:
        lines.append("A binary or coarse regressor's first stage is by least squares. It only supplies the instrument.")
    if _by_moments(estimate) and estimate.loss.method == "lad":
        lines.append("The signs in the moment equations are smoothed over 2 n^(-1/3) scales, and at most half of one.")
    return lines


def advice(estimate: HuberEstimate) -> Advice:
    """What the diagnostics say where a test rejects."""
    dependence = for_dependence(estimate.covariance)
    if estimate.loss.method == "ls":
        return Advice(dependence, ALLOWED, ALLOWED, "Least squares needs a finite variance: use method='huber'.")
    if estimate.loss.method == "lad":
        return Advice(dependence, ALLOWED, ALLOWED, ALLOWED)
    both = "With heteroskedasticity too, the slopes are neither the mean's nor the median's: see method='lad'."
    return Advice(dependence, ALLOWED, "Skew shifts the intercept, but not the slopes.", ALLOWED, both)


def _by_moments(estimate: HuberEstimate) -> bool:
    return estimate.loss.second_stage == "moment" and estimate.loss.method != "ls" and bool(estimate.endogenous)


def _errors(estimate: HuberEstimate) -> str:
    if estimate.loss.method == "ls":
        return "errors with a finite variance"
    errors = "reduced-form errors" if estimate.endogenous and not _by_moments(estimate) else "errors"
    return f"{errors} that are symmetric or independent of the exogenous variables"


def _limits(estimate: HuberEstimate, leverage_weighted: bool) -> str:
    if estimate.loss.method == "ls":
        return "Least squares does not resist outliers."
    if leverage_weighted:
        return "Skew shifts the intercept."
    return "Skew shifts the intercept. Outlying regressors and instruments are not resisted: see get_influence()."
