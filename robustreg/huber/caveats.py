"""What can be wrong with a two-stage fit: ties, weak instruments, and a plug-in estimate that is biased."""

from __future__ import annotations

import numpy as np

from robustreg.base.instruments import endogenous_names
from robustreg.base.inverted import check_roots
from robustreg.data.caveats import Caveat, caveat, note
from robustreg.data.sample import Sample
from robustreg.huber.covariance import LinearisedStages
from robustreg.huber.estimate import can_invert, is_median_by_moments
from robustreg.huber.moment import NoRootError, has_mass, moment_fit
from robustreg.huber.stages import MEDIAN, Stage
from robustreg.huber.system import TwoStageFit
from robustreg.inference.choice import CovarianceChoice, Estimator
from robustreg.inference.information import Information, heavy_ties
from robustreg.inference.quantile_iv import MAX_ENDOGENOUS
from robustreg.inference.solution import Linearised

UNSMOOTHED = (
    "No root of the smoothed equations was found, so the estimate is that of quantile regression with instruments."
)
#: Under this k most rows lie beyond the cutoff. A coefficient then needs so many informing rows within it.
#: See benchmarks/warnings_size.py for the first, and benchmarks/validity_sections/rows.py for the second.
NARROW_CUTOFF = 0.6
FEWEST_WITHIN = 40


def check_solution(solution: LinearisedStages, information: Information, choice: CovarianceChoice) -> list[Caveat]:
    """Each of this family's warnings that applies."""
    sample = information.sample
    fit = solution.fit
    caveats = _check_stages(sample, fit)
    if fit.loss.method == "huber":
        caveats += check_narrow_cutoff(fit.second, information)
    names = endogenous_names(sample, fit.system.endogenous)
    if fit.unsmoothed is not None:
        caveats += [note(UNSMOOTHED), *check_roots(fit.unsmoothed, names)]
    if is_median_by_moments(fit.system, fit.loss) and not can_invert(fit.system, fit.loss):
        cause = "absorbed effects" if sample.absorbed else f"more than {MAX_ENDOGENOUS} endogenous regressors"
        caveats.append(caveat("median-by-wald", cause=cause))
    return caveats + check_disagreement(solution, choice.for_scores().estimator(sample), names)


def _check_stages(sample: Sample, fit: TwoStageFit) -> list[Caveat]:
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


def _zero_residuals(name: str, stage: Stage) -> list[Caveat]:
    n = len(stage.resid)
    zeros = n - int(np.count_nonzero(stage.resid))
    if stage.scale == 0:
        return [caveat("exact-fit", "least squares", count=zeros, n=n, name=name)]

    forced = None if stage.lad is None else stage.lad.forced_zeros
    if stage.is_lad and heavy_ties(stage.resid, stage.design.space.rank, MEDIAN, forced):
        return [caveat("ties", "least squares", count=zeros, n=n, name=name, where="lie on the fit")]
    return [caveat("zero-mad", name=name)] if stage.coarse else []


#: The two differ if their gap is beyond this many of its own standard errors (a 1% test),
SIGNIFICANT = 2.58
#: and beyond this many of the estimate's, so that it matters. See benchmarks/validity_sections/instruments.py.
MATERIAL = 0.5
#: The check solves the moment equations to this share of a standard error.
ROUGH = 0.02


def check_disagreement(plug_in: LinearisedStages, estimator: Estimator, names: list[str]) -> list[Caveat]:
    """A warning, if the two estimates of some endogenous coefficient differ. `names` are those regressors'."""
    fit = plug_in.fit
    if not fit.first or fit.loss.method == "ls" or fit.loss.second_stage == "moment" or fit.second.scale == 0:
        return []
    try:
        moment = LinearisedStages(moment_fit(fit, ROUGH))
    except NoRootError:
        return []

    functions = fit.system.space.transform[fit.system.endogenous]
    own = plug_in.stages.on_functions(functions)
    paired = own - moment.stages.on_functions(functions)
    gaps = np.abs(fit.gamma - moment.fit.gamma)
    differs = np.ones(len(gaps), dtype=bool)
    for influence, multiple in ((own, MATERIAL), (paired, SIGNIFICANT)):
        root = estimator.covariance(Linearised(plug_in.units, influence.copy)).root
        differs &= gaps > multiple * np.linalg.norm(root, axis=1)
    if not differs.any():
        return []

    worst = int(differs.argmax())
    return [caveat("plug-in-bias", name=names[worst], plug_in=fit.gamma[worst], moment=moment.fit.gamma[worst])]
