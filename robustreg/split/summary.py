"""The tables and the words of a split-sample fit's summary."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.diagnostics.table import ALLOWED, Advice
from robustreg.report.summary import Description, interval_columns
from robustreg.report.tables import Section
from robustreg.split.estimate import SplitEstimate
from robustreg.split.inference import SplitInference
from robustreg.split.splittings.interface import Splitting

TITLE = "Split-Sample Inference"
PVALUE_HEADING = "P (split)"
#: This many subsamples fit across a table,
SUBSAMPLES_ACROSS = 3
#: and this many of their sizes or shares in an entry at the top.
FIGURES_SHOWN = 3


def describe(splitting: Splitting, inference: SplitInference, alpha: float) -> Description:
    """The family's part of the summary."""
    estimate = inference.estimate
    return Description(
        title=TITLE,
        facts=_facts(splitting, estimate),
        sections=[_combined_section(inference, alpha), *_subsample_sections(inference)],
        notes=_method_notes(splitting, estimate) + _set_notes(inference, alpha),
        omitted=splitting.omitted_facts,
    )


def advice(splitting: Splitting, estimate: SplitEstimate) -> Advice:
    """What the diagnostics say where a test rejects."""
    has_lags = bool(splitting.orders.keys() & {"ar", "ar_errors"})
    dependence = "Allow for it with ma or ar_errors."
    if has_lags:
        dependence = "Increase the autoregressive order."
    elif "ma" in splitting.orders:
        dependence = f"This fit allows for it only up to lag {splitting.orders['ma']}: see plot_diagnostics()."
    if estimate.draws is not None:
        return Advice(dependence, ALLOWED, ALLOWED, ALLOWED)

    signs = "Use base='sign', which allows for that."
    if has_lags:
        signs = "The tests are not exact. Transform the series, or use HuberRegression on its lags (asymptotic)."
    moderate = ALLOWED if estimate.cov_type == "robust" else signs
    return Advice(dependence, moderate, moderate, signs)


def _facts(splitting: Splitting, estimate: SplitEstimate) -> dict[str, str]:
    shares = estimate.combination.shares
    facts = {
        "Split": splitting.heading,
        "Subsamples": str(len(shares)),
        "Subsample sizes": checks.listing(estimate.sizes, FIGURES_SHOWN),
        "Subsample test": estimate.base_test.heading,
        "Combined by": estimate.combination.name,
    }
    if not any(estimate.sizes):  # published estimates
        del facts["Subsample sizes"]
    if np.ptp(shares) > 0:
        facts["Shares"] = checks.listing([f"{share:.2g}" for share in shares], FIGURES_SHOWN)
    if estimate.stationary:
        facts["Roots"] = "not explosive"
    return facts


def _combined_section(inference: SplitInference, alpha: float) -> Section:
    tests = inference.zero_tests()
    intervals = inference.coefficient_intervals(alpha)
    table = {
        "coef": inference.coefficients.values,
        PVALUE_HEADING: tests.pvalues,
        **interval_columns(intervals.ends, alpha),
    }
    frame = pd.DataFrame(table, inference.coefficients.names)

    marks = []
    for test_certified, found in zip(tests.certified, inference.coefficient_sets(alpha)):
        certified = {"P": test_certified, "CI": found.certified}
        marks.append(", ".join(figure for figure, proven in certified.items() if not proven))
    if any(marks):
        frame["by search"] = marks
    lower, upper = intervals.ends.T
    errors = (upper - lower) / 4
    return Section(frame, "Combined", [PVALUE_HEADING], errors=errors, least_pvalue=inference.least_pvalue)


def _subsample_sections(inference: SplitInference) -> list[Section]:
    names = inference.estimate.names
    tests = inference.zero_tests()
    estimates = inference.subsample_estimates()
    has_estimates = np.isfinite(estimates).any()

    sections = []
    for first in range(0, len(names), SUBSAMPLES_ACROSS):
        table: dict[str, NDArray] = {}
        for number, name in enumerate(names[first : first + SUBSAMPLES_ACROSS], start=first):
            if has_estimates:
                table[f"coef {name}"] = estimates[number]
            table[f"P {name}"] = tests.subsample_pvalues[:, number]
        frame = pd.DataFrame(table, inference.coefficients.names)
        title = "By subsample" if first == 0 else ""
        pvalues = [heading for heading in table if heading.startswith("P ")]
        sections.append(Section(frame, title, pvalues, least_pvalue=inference.estimate.least_subsample_pvalue))
    return sections


def _method_notes(splitting: Splitting, estimate: SplitEstimate) -> list[str]:
    """The method, and what it assumes."""
    combination = estimate.combination
    if combination.independent:
        between = "The subsamples must be independent."
    else:
        between = "Subsamples may depend on each other in any way."
    method = f"exact tests by {combination.name}'s bound, so they are valid at any sample size"
    if not estimate.base_test.is_exact:
        method = f"Wald tests by {combination.name}'s bound. They are asymptotic, with HC3 covariances"
    return [
        f"Split-sample p-values and confidence sets (Torrès 1995) combine the subsamples' {method}. Intervals are the "
        "convex hulls of conf_set(). There are no standard errors.",
        f"The tests assume {splitting.assumptions(estimate.base_test)}. {between}",
        *estimate.base_test.notes,
        *splitting.notes(estimate),
    ]


def _set_notes(inference: SplitInference, alpha: float) -> list[str]:
    """How to read the table's marks."""
    sets = inference.coefficient_sets(alpha)
    notes = []
    if not (inference.zero_tests().certified.all() and all(found.certified for found in sets)):
        notes.append("A numerical search can miss part of a confidence set, and can understate a p-value.")
    if any(np.isinf(found.hull).any() for found in sets):
        notes.append("An infinite limit means that the subsamples cannot bound the coefficient at this level.")
    return notes
