"""The words of a rank fit's summary."""

from __future__ import annotations

from robustreg.data import checks
from robustreg.diagnostics.advice import ALLOWED, BIASED_SLOPES, Advice, for_dependence
from robustreg.inference.choice import method_note
from robustreg.inference.covariance import Covariance
from robustreg.rank.estimate import RankEstimate
from robustreg.report.numbers import format_number

TITLE = "One-Step Rank Regression"


def facts(estimate: RankEstimate, cross_information: float) -> dict[str, str]:
    """The entries at the top."""
    return {
        "Scores": f"adaptive {estimate.scores}" if estimate.adaptive else str(estimate.scores),
        "Method": "argmin (search)" if estimate.method == "argmin" else checks.counted(estimate.steps_taken, "step"),
        "Covariance": estimate.covariance.name,
        "Cross-information": format_number(cross_information),
        **estimate.covariance.facts(),
    }


def notes(estimate: RankEstimate, covariance: Covariance, *, aligned: bool) -> list[str]:
    """The method, and what it assumes."""
    location = "The intercept is the median residual." if estimate.k_constant else "Ranks ignore the errors' location."
    tests = "aligned rank" if aligned else "Wald"
    lines = [
        f"P-values and intervals are asymptotic normal. test() and anova_table() give {tests} tests.",
        "Assumes independent errors with one continuous law, of any tails or skew: not heteroskedastic ones. "
        f"{location}",
    ]
    if not estimate.assumes_one_law and covariance.source:
        lines = [
            f"{method_note(covariance)} test() and anova_table() are Wald tests with this covariance.",
            f"Assumes {estimate.covariance.assumption}, and continuous errors that are symmetric or have one law. "
            f"{location}",
        ]
    if estimate.method == "argmin":
        lines.append("The argmin was found by a local search from the one-step estimate.")
    if estimate.covariance.name == "line-search":
        lines.append("Standard errors come from the length of the first step, and are noisy when it is short.")
    return lines


def advice(estimate: RankEstimate) -> Advice:
    """What the diagnostics say where a test rejects."""
    adapt = ALLOWED if estimate.adaptive else f"{ALLOWED} scores='adaptive' may be more precise."
    return Advice(
        dependence=for_dependence(estimate.covariance),
        heteroskedasticity="Use cov_type='jackknife'." if estimate.assumes_one_law else ALLOWED,
        skew=adapt,
        heavy_tails=adapt,
        skew_with_heteroskedasticity=BIASED_SLOPES,
    )
