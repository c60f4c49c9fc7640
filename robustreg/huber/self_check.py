"""The plug-in estimator's check of itself against the moment estimator, which needs fewer assumptions."""

from __future__ import annotations

import numpy as np

from robustreg.data.caveats import Caveat, caveat
from robustreg.huber.covariance import LinearisedStages
from robustreg.huber.moment import NoRootError, moment_fit
from robustreg.inference.estimators import Estimator
from robustreg.inference.units import Linearised

#: The two differ if their gap is beyond this many of its own standard errors (a 1% test),
SIGNIFICANT = 2.58
#: and beyond this many of the estimate's, so that it matters.
MATERIAL = 0.5
#: The check solves the moment equations to this share of a standard error.
ROUGH = 0.02


def check_disagreement(plug_in: LinearisedStages, estimator: Estimator, names: list[str]) -> list[Caveat]:
    """A warning, if the two estimates of some endogenous coefficient differ. `names` are those regressors'."""
    fit = plug_in.fit
    if not fit.first or fit.loss.method == "ls" or fit.loss.second_stage == "moment" or fit.second.scale == 0:
        return []
    try:
        moment = LinearisedStages(moment_fit(fit, ROUGH), draws=None)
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
