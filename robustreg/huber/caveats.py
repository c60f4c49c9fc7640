"""What can be wrong with a two-stage fit: exact fits, ties, binary regressors and weak instruments."""

from __future__ import annotations

import numpy as np

from robustreg.data.caveats import Caveat, caveat
from robustreg.data.sample import Sample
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


def check_fit(sample: Sample, fit: TwoStageFit) -> list[Caveat]:
    """Each warning that applies."""
    system = fit.system
    caveats = []
    for name, column, stage in zip(endogenous_names(sample, system.endogenous), system.endogenous, fit.first):
        # A stage that clips nothing is least squares, which needs no symmetry.
        if column in system.binary and (stage.row_weights < 1).any():
            caveats.append(caveat("binary-endogenous", name=name))
        else:
            caveats += _zero_residuals(name, stage)

    caveats += _zero_residuals(sample.endog_name, fit.second)
    if fit.moment_slope is not None and system.exogenous.factors is None and has_mass(system.y):
        caveats.append(caveat("mass-point", name=sample.endog_name))
    return caveats


def check_narrow_cutoff(stage: Stage, information: Information) -> list[Caveat]:
    """Only the rows within the cutoff measure Q. With a small k they are mostly those that the fit passes through."""
    if stage.is_lad or stage.scale == 0 or stage.loss.k >= NARROW_CUTOFF:
        return []
    share = float(np.mean(np.abs(stage.resid) <= stage.cutoff))
    informing = information.informing_rows(fewer_than=FEWEST_WITHIN / share) * share
    few = informing < FEWEST_WITHIN
    if not few.any():
        return []
    return [
        caveat(
            "small-cutoff", k=stage.loss.k, share=share, names=information.names(few), effective=informing[few].min()
        )
    ]


def weak_instrument_caveats(strengths: Strengths) -> list[Caveat]:
    """Why the covariance cannot be trusted, if the instruments are weak."""
    if not strengths.weak.any():
        return []
    least = strengths.conditional_f.min()
    fault = "but not significant with so few degrees of freedom" if least >= WEAK else f"which is under {WEAK}"
    return [caveat("weak-instruments", f=float(least), fault=fault)]


def _zero_residuals(name: str, stage: Stage) -> list[Caveat]:
    n = len(stage.resid)
    zeros = n - int(np.count_nonzero(stage.resid))
    if stage.scale == 0:
        return [caveat("exact-fit", "least squares", count=zeros, n=n, name=name)]

    forced = None if stage.lad is None else stage.lad.forced_zeros
    if stage.is_lad and heavy_ties(stage.resid, stage.design.space.rank, MEDIAN, forced):
        return [caveat("ties", "least squares", count=zeros, n=n, name=name, where="lie on the fit")]
    return [caveat("zero-mad", name=name)] if stage.coarse else []
