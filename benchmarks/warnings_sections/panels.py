"""Fixed effects that have few observations each."""

import warnings
from functools import partial

import numpy as np
from scipy import signal, special

import robustreg as rr
from validity_sections.trials import Case
from warnings_sections.trials import rejection_tables, slope_outcome

BURN_IN = 50


def shrunken(rng, periods):
    unit = np.arange(400 // periods * periods) // periods
    x, y = rng.standard_normal((2, len(unit)))
    return slope_outcome(rr.TwoStageHuber(y, x, absorb=unit).fit(cov_type="robust"), truth=0, position=0)


def dynamic(rng, units, periods, root):
    """An autoregression in each unit."""
    y = signal.lfilter([1], [1, -root], rng.standard_normal((units, BURN_IN + periods)))[:, -periods - 1 :]
    unit = np.repeat(np.arange(units), periods)
    res = rr.TwoStageHuber(y[:, 1:].ravel(), y[:, :-1].ravel(), absorb=unit).fit()
    return slope_outcome(res, truth=root, position=0)


def dummies(rng, units, periods, q):
    """The errors' standard deviation is 1 + x / 2, for x uniform from 0 to 2."""
    unit = np.repeat(np.arange(units), periods)
    x = rng.uniform(0, 2, len(unit))
    y = (1 + x / 2) * rng.standard_normal(len(unit))
    with warnings.catch_warnings():
        # The other warnings concern the dummies' own coefficients.
        warnings.filterwarnings("ignore", message=r"(?!.*\[incidental-parameters\])")
        res = rr.LADAnova(y, np.column_stack([x, np.eye(units)[unit]])).fit(q, n_draws=99, rng=0)
        return slope_outcome(res, truth=special.ndtri(q) / 2, position=0)


TABLES = {
    "The uncorrected sandwich with absorbed effects, n = 400: `MUCH_WIDER_FOR_EFFECTS`": [
        Case(f"{periods} periods", "Huber, cov_type=robust", partial(shrunken, periods=periods))
        for periods in (3, 5, 8, 20)
    ],
    "A lagged response with absorbed effects: `MOST_BIAS` of dynamic panels": [
        Case(
            f"{units} units, {periods} periods, root {root}",
            "Huber",
            partial(dynamic, units=units, periods=periods, root=root),
        )
        for units, periods, root in (
            (10, 170, 0.5),
            (20, 330, 0.5),
            (10, 65, 0.5),
            (20, 130, 0.5),
            (20, 20, 0.5),
            (20, 130, 0),
            (10, 170, 0.9),
        )
    ],
    "Quantiles with a dummy for each unit, counting only `incidental-parameters`: `USUAL_WIDENING`, `FEWEST_DUMMIES`": [
        Case(f"{units} units, {periods} periods", f"LAD, q={q}", partial(dummies, units=units, periods=periods, q=q))
        for units, periods, q in ((12, 8, 0.65), (20, 10, 0.6), (30, 8, 0.65), (12, 8, 0.8), (20, 8, 0.8))
    ],
}

tables = partial(rejection_tables, TABLES)
