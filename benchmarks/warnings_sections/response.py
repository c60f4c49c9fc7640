"""A response that is censored, rounded or often zero."""

from functools import partial

import numpy as np

from warnings_sections.trials import METHODS, cases, rejection_tables, slope_outcome, slope_test, with_constant


def capped(rng, method, n, share):
    x, e = rng.standard_normal((2, n))
    return slope_test(method, np.minimum(x + e, np.quantile(x + e, 1 - share)), x, truth=1)


def rounded(rng, method, n, step):
    x, e = rng.standard_normal((2, n))
    return slope_test(method, step * np.round((x / 2 + e) / step), x, truth=0.5)


def mass_point(rng, method, share):
    """The mass lies at the lower quartile of the other values, and the regressor has no effect."""
    x, e = rng.standard_normal((2, 200))
    return slope_test(method, np.where(rng.random(200) < share, 0, 0.67 + e), x, truth=0)


def instrumented_mass_point(rng, method, share):
    """The same response, with an endogenous regressor."""
    z, shared, own = rng.standard_normal((3, 200))
    y = np.where(rng.random(200) < share, 0, 0.67 + shared)
    model, options = METHODS[method]
    return slope_outcome(model(y, with_constant(z + (shared + own) / 2), with_constant(z)).fit(**options), truth=0)


def counts(rng, method, inflation):
    """Poisson counts with the mean 5 + x, of which a share is replaced by zero."""
    x = rng.uniform(-2, 2, 200)
    y = rng.poisson(5 + x) * (rng.random(200) >= inflation)
    return slope_test(method, y, x, truth=1)


TABLES = {
    "A ceiling: `FEWEST_PILED`, `REACHING_QUANTILE`, `REACHING_AVERAGE`": [
        case
        for n, share in ((400, 0.01), (400, 0.02), (400, 0.05), (400, 0.15), (2000, 0.01), (2000, 0.03))
        for case in cases(f"n = {n:,}, {share:.0%} at the ceiling", capped, ["LAD", "Huber"], n=n, share=share)
    ],
    "Poisson counts with excess zeros, n = 200: `PILE_RATIO`": [
        case
        for share in (0, 0.05, 0.15, 0.3)
        for case in cases(f"{share:.0%} excess zeros", counts, ["Huber"], inflation=share)
    ],
    "A response on a grid: `HEAVY`, `HARMLESS`, `MASS_RATIO`": [
        *(
            case
            for step in (0.1, 0.25, 0.5, 1, 2)
            for case in cases(f"n = 200, step {step} error s.d.", rounded, n=200, step=step)
        ),
        *(
            case
            for step in (0.5, 1)
            for case in cases(f"n = 20, step {step} error s.d.", rounded, ["LAD"], n=20, step=step)
        ),
    ],
    "A mass point, n = 200: `MASS_SHARE` of the rank model and of the Huber model": [
        *(case for share in (0.1, 0.2, 0.4) for case in cases(f"{share:.0%} equal", mass_point, ["rank"], share=share)),
        *(
            case
            for share in (0.25, 0.4, 0.6)
            for case in cases(
                f"{share:.0%} equal, an instrument", instrumented_mass_point, ["Huber, moment"], share=share
            )
        ),
    ],
}

tables = partial(rejection_tables, TABLES)
