"""The rank model's default against the paper's covariance. It sets `DF_FACTOR` and `SECANT_PASSES`."""

from functools import partial

import numpy as np

from validity_sections.trials import Data, regressions

#: For each design: the errors, given the first regressor; and the slope for the power, times sqrt(n).
ERRORS = {
    "normal errors": (lambda rng, x: rng.standard_normal(len(x)), 3),
    "t4 errors": (lambda rng, x: rng.standard_t(4, len(x)), 3),
    "Cauchy errors": (lambda rng, x: rng.standard_cauchy(len(x)), 4.5),
    "error scale exp(x / 2)": (lambda rng, x: rng.standard_t(4, len(x)) * np.exp(x / 2), 3),
    "error scale abs(x)": (lambda rng, x: rng.standard_t(4, len(x)) * np.abs(x), 3),
    "a quarter treated, with 3 times the scale": (lambda rng, x: rng.standard_t(4, len(x)) * (1 + 2 * x), 16),
}


def draw(rng, n, name):
    x = rng.standard_normal((n, 2))
    if "treated" in name:
        x[:, 0] = np.arange(n) < n // 4
    return Data(np.column_stack([np.ones(n), x]), ERRORS[name][0](rng, x[:, 0]))


TABLES = {
    "Ranks, with equal and unequal variances": [
        case
        for n in (50, 200, 2000)
        for name, (_, effect) in ERRORS.items()
        for options in ({}, {"cov_type": "slope"})
        for case in regressions(
            f"n = {n:,}, {name}", partial(draw, n=n, name=name), effect / n**0.5, ["rank"], **options
        )
    ]
}
