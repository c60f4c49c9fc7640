"""What can be wrong with a two-stage fit: exact fits, ties, binary regressors and weak instruments."""

from __future__ import annotations

import numpy as np

from robustreg.data.sample import Sample
from robustreg.data.warnings import ExactFitWarning, InferenceWarning, TiesWarning, warn
from robustreg.huber.estimate import endogenous_names
from robustreg.huber.moment import has_mass
from robustreg.huber.stages import MEDIAN, Stage
from robustreg.huber.statistics import WEAK, Strengths
from robustreg.huber.system import TwoStageFit
from robustreg.inference.information import Information
from robustreg.inference.ties import heavy_ties

#: Under this k most rows lie beyond the cutoff. A coefficient then needs so many informing rows within it.
NARROW_CUTOFF = 0.6
FEWEST_WITHIN = 40


def warn_of_fit(sample: Sample, fit: TwoStageFit) -> list[str]:
    """Raise each warning that applies, and return their messages."""
    system = fit.system
    names = endogenous_names(sample, system.endogenous)

    messages = []
    for name, stage in zip([*names, sample.endog_name], fit.stages):
        messages += _zero_residuals(name, stage)
    for name, column, stage in zip(names, system.endogenous, fit.first):
        if column in system.binary:
            messages += _binary_regressor(name, stage)
    if fit.moment_slope is not None and has_mass(system.y):
        message = (
            f"Heavy ties: a third or more of the values of {sample.endog_name} are equal, so the scale is fixed by "
            "the others. The slopes discount large values, and are no effects on the mean: method='ls' gives those."
        )
        messages.append(warn(message, TiesWarning))
    return messages


def warn_of_narrow_cutoff(stage: Stage, information: Information) -> list[str]:
    """Only the rows within the cutoff measure Q. With a small k they are mostly those that the fit passes through."""
    if stage.is_lad or stage.scale == 0 or stage.loss.k >= NARROW_CUTOFF:
        return []
    share = float(np.mean(np.abs(stage.resid) <= stage.cutoff))
    informing = information.informing_rows(fewer_than=FEWEST_WITHIN / share) * share
    few = informing < FEWEST_WITHIN
    if not few.any():
        return []
    message = (
        f"Too few rows inform {information.listing(few)}: with k = {stage.loss.k:g} only {share:.0%} of the rows lie "
        f"within the cutoff, in effect as few as {informing[few].min():.1f}. Standard errors and p-values can be far "
        "too small. Use a larger k, or method='lad', which is the limit of small ones."
    )
    return [warn(message, InferenceWarning)]


def weak_instrument_caveats(strengths: Strengths) -> list[str]:
    """Why the covariance cannot be trusted, if the instruments are weak."""
    if not strengths.weak.any():
        return []
    least = strengths.conditional_f.min()
    fault = "but not significant with so few degrees of freedom" if least >= WEAK else f"under {WEAK}"
    message = (
        f"Weak instruments: a first-stage F is {least:.3g}, {fault}. The standard "
        "errors and p-values cannot be trusted; anderson_rubin() and anderson_rubin_set() can."
    )
    return [message]


def _zero_residuals(name: str, stage: Stage) -> list[str]:
    if stage.scale == 0:
        consequence = "the scale is zero"
        if stage.is_lad:
            consequence += " and that stage is fitted by LAD"
        message = (
            f"Exact fit: most values of {name} lie exactly on its regression on the exogenous variables, so "
            f"{consequence}. Standard errors leave out its noise. If it takes few values, use method='ls'."
        )
        return [warn(message, ExactFitWarning)]

    forced = None if stage.lad is None else stage.lad.forced_zeros
    if stage.is_lad and heavy_ties(stage.resid, stage.design.space.rank, MEDIAN, forced):
        message = f"Heavy ties in {name}: 2SLAD assumes it is continuous, so its p-values cannot be trusted."
        return [warn(message, TiesWarning)]

    if stage.coarse:
        message = (
            f"Ties in {name} make the MAD of its residuals zero. Its scale is instead the normalised median "
            "size of the other residuals, times their share of the rows."
        )
        return [warn(message, TiesWarning)]
    return []


def _binary_regressor(name: str, stage: Stage) -> list[str]:
    if not (stage.row_weights < 1).any():
        return []  # the stage is least squares, which needs no symmetry
    message = (
        f"{name} takes two values, so its first-stage errors are neither symmetric nor independent of the "
        "instruments, and this estimate can be biased. Use second_stage='moment'."
    )
    return [warn(message, InferenceWarning)]
