"""The table and the words of a sign fit's summary."""

from __future__ import annotations

import numpy as np
import pandas as pd

from robustreg.data import checks
from robustreg.diagnostics.advice import ALLOWED, Advice
from robustreg.report.frames import interval_columns, wald_section
from robustreg.report.summary import Description
from robustreg.report.tables import Section
from robustreg.sign.estimate import SignEstimate
from robustreg.sign.inference import SignInference

TITLE = "Sign-Based Regression"
PVALUE_HEADING = "P (sign)"
#: With more coefficients than this, the asymptotic intervals are shown too.
MOST_PROJECTED = 4


def describe(inference: SignInference, alpha: float) -> Description:
    """The sign model's own part of the summary."""
    sections = [_coefficient_section(inference, alpha)]
    notes = _method_notes(inference) + _interval_notes(inference, alpha)
    if inference.coefficients.count > MOST_PROJECTED:
        sections.append(_asymptotic_section(inference, alpha))
        notes.append(
            "With this many coefficients, projection is twice as wide as one coefficient needs, or more. The second "
            "table has the asymptotic intervals, conf_int(method='wald'), which hold one at a time in large samples."
        )
    return Description(TITLE, _facts(inference), sections, notes)


def _facts(inference: SignInference) -> dict[str, str]:
    estimate = inference.estimate
    statistic = estimate.statistic.upper()
    if inference.sample.weights is not None:
        statistic += ", weighted"
    if estimate.maxlags is not None:
        statistic += f", {estimate.maxlags} lags"

    return {
        "Quantile": f"{estimate.q:g}",
        "Statistic": statistic,
        "Statistic at the fit": f"{estimate.objective:.4g}",
        "Estimate": "proven optimal" if estimate.certified else "found by search",
        "P-values by": "enumeration" if inference.enumerated else "Monte Carlo",
        "Search limit (max_tiles)": str(estimate.max_tiles),
    }


def _coefficient_section(inference: SignInference, alpha: float) -> Section:
    table = {
        "coef": inference.coefficients.values,
        "asy. se": inference.wald.coefficient_errors(),
        PVALUE_HEADING: inference.pvalues(),
        **interval_columns(inference.coefficient_intervals(alpha).ends, alpha),
    }
    frame = pd.DataFrame(table, inference.coefficients.names)

    marks = _search_marks(inference, alpha)
    if any(marks):
        frame["not certified"] = marks
    return Section(
        frame,
        title="By projection of the joint sign test" * (inference.coefficients.count > MOST_PROJECTED),
        pvalues=[PVALUE_HEADING],
        errors=table["asy. se"],
        least_pvalue=inference.least_pvalue,
    )


def _asymptotic_section(inference: SignInference, alpha: float) -> Section:
    return wald_section(inference.wald, alpha, title="Asymptotic (Wald), for one coefficient at a time")


def _search_marks(inference: SignInference, alpha: float) -> list[str]:
    """For each coefficient, which of its figures were found by search."""
    intervals_certified = inference.bounds(alpha).certified
    marks = []
    for test_certified in inference.zero_tests().certified:
        certified = {"coef": inference.estimate.certified, "P": test_certified, "CI": intervals_certified}
        searched = [figure for figure, proven in certified.items() if not proven]
        marks.append(", ".join(searched))
    return marks


def _method_notes(inference: SignInference) -> list[str]:
    estimate = inference.estimate
    dependence = "independently of the past" if estimate.maxlags is None else "with short-range dependence"
    return [
        f"P-values and intervals project the joint sign test, which is {inference.law_name}.",
        "Projection intervals hold for all coefficients simultaneously, so they are wider than Wald intervals. "
        "'asy. se' is the asymptotic sandwich, and plays no part in them.",
        f"Assumes only that each error is negative with probability {estimate.q:g}, {dependence}, given the "
        "regressors of all rows. So they must be strictly exogenous: none may react to earlier responses.",
    ]


def _interval_notes(inference: SignInference, alpha: float) -> list[str]:
    ends = inference.bounds(alpha).ends
    notes = []
    if np.isinf(ends).any():
        notes.append("An infinite end means that there are too few rows, or draws, to bound it at this level.")
    if np.isnan(ends).any():
        notes.append("The confidence set is empty: the test rejects every value of the coefficients.")

    lower, upper = ends.T
    spans_zero = (lower <= 0) & (upper >= 0)
    rejects_zero = inference.zero_tests().pvalues <= alpha
    names = [inference.coefficients.names[position] for position in np.flatnonzero(spans_zero & rejects_zero)]
    if names:
        notes.append(f"For {checks.listing(names)}, zero is rejected but lies in a gap between accepted values.")
    return notes


def advice(estimate: SignEstimate) -> Advice:
    """What the diagnostics say where a test rejects."""
    dependence = "Use statistic='hac'; or SplitSampleInference with ma, which is exact."
    return Advice(dependence if estimate.maxlags is None else ALLOWED, ALLOWED, ALLOWED, ALLOWED)
