"""Split samples. The long series have departures that are significant, and so are judged by their size."""

from harness import percent, simulate

from functools import partial

import numpy as np
from scipy import signal

import robustreg as rr
from validity_sections.trials import Case, Outcome
from warnings_sections.trials import is_chosen, raised_codes, rejection_tables, with_constant

LONG = 10_000


def longer_memory(rng, n, correlation):
    """The mean of a series that has this autocorrelation at lag 2, where ``ma=1`` allows none."""
    weight = (1 - np.sqrt(1 - 4 * correlation**2)) / (2 * correlation) if correlation else 0
    y = signal.lfilter([1, 0, weight], [1], rng.standard_normal(n))
    return Outcome((float(rr.SplitSampleInference(y, np.ones((n, 1)), ma=1).fit().test(([[1]], [0])).pvalue),))


def student(rng, kurtosis):
    """With this excess kurtosis."""
    return rng.standard_t(4 + 6 / kurtosis, LONG)


def gamma(rng, skewness):
    shape = 4 / skewness**2
    return rng.gamma(shape, size=LONG) - shape


def stochastic_volatility(rng, spread):
    """The log of the standard deviation is an AR(1) with the root 0.9, and has the standard deviation `spread`."""
    logs = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.standard_normal(LONG))
    return np.exp(spread * logs) * rng.standard_normal(LONG)


def autoregression(rng, innovations):
    y = signal.lfilter([1], [1, -0.8], innovations(rng))
    res = rr.SplitSampleInference(y, np.ones((len(y), 1)), ar=1).fit()
    return Outcome((float(res.test(([[0, 1]], [0.8])).pvalue),))


def studies(rng, count, between):
    """Each has the standard error one. Their true values have the mean zero and the standard deviation `between`."""
    estimates = np.hypot(1, between) * rng.standard_normal(count)
    res = rr.combine_estimates(estimates, np.ones(count))
    return Outcome((float(res.test(([[1]], [0])).pvalue),))


INNOVATIONS = {
    **{f"excess kurtosis {value}": partial(student, kurtosis=value) for value in (0.2, 0.5, 1.5, 6)},
    **{f"skewness {value}": partial(gamma, skewness=value) for value in (0.2, 0.4, 1.5)},
    **{f"log volatility with s.d. {value}": partial(stochastic_volatility, spread=value) for value in (0.1, 0.15, 0.3)},
}

TABLES = {
    "Errors with a longer memory than `ma` allows: `MEMORY_LEVEL`, `HARMLESS_MEMORY`": [
        Case(f"T = {n:,}, correlation {value} at lag 2", "split, ma=1", partial(longer_memory, n=n, correlation=value))
        for n, value in ((200, 0), (200, 0.1), (200, 0.2), (200, 0.3), (LONG, 0.03), (LONG, 0.08))
    ],
    f"Nearly Gaussian innovations, T = {LONG:,} and lag 0.8: `HARMLESS_SHAPE`, `HARMLESS_VOLATILITY`": [
        Case(design, "split, ar=1", partial(autoregression, innovations=draw)) for design, draw in INNOVATIONS.items()
    ],
    "The mean effect of studies that differ: `DISAGREEMENT_LEVEL`": [
        Case(f"{count} studies, between-study s.d. {sd} s.e.", "split", partial(studies, count=count, between=sd))
        for count, sd in ((3, 0), (3, 1), (3, 2), (10, 0), (10, 0.5), (10, 1), (10, 2))
    ],
}


def uncentred(rng, mean):
    """Whether the fit warned, and the root mean square error of its fitted values, whose truth is zero."""
    x = with_constant(mean + rng.standard_normal((90, 3)))
    with raised_codes() as codes:
        res = rr.SplitSampleInference(rng.standard_normal(90), x, ma=2).fit()
    return ["incoherent-estimates" in codes, np.sqrt(np.mean((x @ res.params) ** 2))]


def uncentred_rows(settings):
    for mean in (0, 10, 30, 100):
        design = f"the regressors' mean is {mean} s.d."
        if is_chosen(settings, design):
            warned, errors = simulate(uncentred, settings, mean).T
            groups = (errors[warned == 1], errors[warned == 0])
            yield [design, percent(warned.mean()), *(float(each.mean()) if len(each) else "" for each in groups)]


def tables(settings):
    yield from rejection_tables(TABLES, settings)
    yield (
        "Fitted values from combined estimates, T = 90 and `ma=2`, with errors of variance one: `FAR_WORSE`",
        ["design", "warned", "mean RMSE if warned", "mean RMSE if not"],
        uncentred_rows(settings),
    )
