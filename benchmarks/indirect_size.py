"""Indirect inference: the Euler estimate's bias, and coverage of the intervals and of the boundary's band."""

from harness import options, percent, simulate, table

import numpy as np
from scipy import signal

from robustreg.indirect import IndirectInference, exercise_boundary

OU, GBM, TAUS = np.array([0.8, 2.0, 0.5]), np.array([0.08, 0.25]), np.arange(1, 121) / 365


def covers(ends: np.ndarray, true: np.ndarray) -> np.ndarray:
    return (ends[:, 0] <= true) & (true <= ends[:, 1])


def ou_trial(rng: np.random.Generator, n: int) -> np.ndarray:
    rho = np.exp(-OU[0])
    y = OU[1] + signal.lfilter([1], [1, -rho], rng.normal(0, OU[2] * np.sqrt((1 - rho**2) / (2 * OU[0])), n))
    res = IndirectInference.from_diffusion(y, "ou", 1).fit(rng=rng)
    return np.r_[res.auxiliary_params[::2], res.params[::2], covers(res.conf_int(), OU)]


def gbm_trial(rng: np.random.Generator, n: int) -> np.ndarray:
    prices = 100 * np.exp(np.cumsum(rng.normal((GBM[0] - GBM[1] ** 2 / 2) / 252, GBM[1] / np.sqrt(252), n)))
    res = IndirectInference.from_diffusion(prices, "gbm", 1 / 252).fit(rng=rng)
    band = res.exercise_boundary(TAUS, 0.03, 0.07)[["lower", "upper"]].to_numpy()
    return np.r_[covers(res.conf_int(), GBM), covers(band, exercise_boundary(TAUS, 0.03, 0.07, GBM[1])).all()]


if __name__ == "__main__":
    settings = options(__doc__, 1000)
    means = ((n, simulate(ou_trial, settings, n).mean(axis=0)) for n in (250, 1000))
    table(
        "Ornstein-Uhlenbeck with kappa = 0.8 and sigma = 0.5, observed at dt = 1",
        ["n", "Euler: mean kappa / sigma", "indirect: mean kappa / sigma", "95% coverage: kappa / mean / sigma"],
        ([n, "{:.3f} / {:.3f}".format(*m[:2]), "{:.3f} / {:.3f}".format(*m[2:4]), percent(m[4:])] for n, m in means),
    )
    table(
        "Geometric Brownian motion, daily: 95% coverage",
        ["n", "mu", "sigma", "the band, at all 120 maturities"],
        ([n, *map(percent, simulate(gbm_trial, settings, n).mean(axis=0))] for n in (250, 1000)),
    )
