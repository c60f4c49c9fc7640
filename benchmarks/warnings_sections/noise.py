"""The constants that lower the degrees of freedom of a quantile fit's default test with clusters."""

from harness import percent, simulate

from unittest import mock

import numpy as np

import robustreg as rr
from robustreg.quantile import refits
from validity_sections.panels import serial_errors
from validity_sections.trials import ALPHA
from warnings_sections.trials import is_chosen, raised_codes, with_constant

#: Each column multiplies some constants. All columns have the same samples and bootstrap draws.
TAIL_COLUMNS = {"as set": {}, "half": {"TAIL_NOISE": 0.5}, "zero": {"TAIL_NOISE": 0}}
PANEL_COLUMNS = {
    "as set": {},
    "`NEAR_NOISE` half": {"NEAR_NOISE": 0.5},
    "`NEAR_NOISE` zero": {"NEAR_NOISE": 0},
    "`UNIT_NOISE` zero": {"UNIT_NOISE": 0},
}


def under_each(columns, pvalues):
    """A row for whether the fit warned, and then one for each column: whether each test rejects."""
    rejects = []
    first = {}
    bootstrap = refits.Resampled.bootstrap

    def shared_bootstrap(solution, clusters):
        """The constants do not enter the refits, which take nearly all the time."""
        if not first:
            first["covariance"] = bootstrap(solution, clusters)
        return first["covariance"]

    with raised_codes() as codes, mock.patch.object(refits.Resampled, "bootstrap", shared_bootstrap):
        for factors in columns.values():
            values = {name: getattr(refits, name) * factor for name, factor in factors.items()}
            with mock.patch.dict(vars(refits), values):
                rejects.append(np.array(pvalues()) <= ALPHA)
    return [np.full(len(rejects[0]), bool(codes)), *rejects]


def tail(rng, clusters, size, q):
    """Half of the variance of the errors, and of each regressor, is the cluster's."""
    groups = np.repeat(np.arange(clusters), size)
    values = rng.standard_normal((clusters, 4))[groups] + rng.standard_normal((len(groups), 4))
    model = rr.LADAnova(values[:, 0], with_constant(values[:, 1:]), groups=groups)

    def pvalues():
        res = model.fit(q, n_draws=199, rng=0)
        return res.pvalues[1], res.test(np.eye(4)[1:]).pvalue

    return under_each(TAIL_COLUMNS, pvalues)


def panel(rng, units, periods):
    """The errors and the regressor are AR(1) series with the root 0.7 within each unit."""
    x, y = (serial_errors(rng, units, periods) for _ in range(2))
    model = rr.LADAnova(y, x, absorb=np.repeat(np.arange(units), periods))
    return under_each(PANEL_COLUMNS, lambda: model.fit(n_draws=60, rng=0).pvalues)


def rows(settings, trial, name, designs):
    for design in designs:
        if is_chosen(settings, name.format(*design)):
            warned, *rates = simulate(trial, settings, *design).mean(axis=0)
            yield [name.format(*design), percent(warned[0]), *map(percent, rates)]


def tables(settings):
    tails = [(30, 4, 0.75), (100, 3, 0.9), (200, 3, 0.95), (100, 2, 0.97)]
    yield (
        "False rejections at outer quantiles with clusters, for one slope / all three, by the value of `TAIL_NOISE`",
        ["design", "warned", *TAIL_COLUMNS],
        rows(settings, tail, "{} clusters of {}, q = {}", tails),
    )
    panels = [(15, 8), (40, 3), (100, 2), (100, 4)]
    yield (
        "False rejections at the median with absorbed effects, by the values of `NEAR_NOISE` and `UNIT_NOISE`",
        ["design", "warned", *PANEL_COLUMNS],
        rows(settings, panel, "{} units, {} periods", panels),
    )
