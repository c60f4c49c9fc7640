"""Indirect inference: the Euler estimate's bias, and coverage of the intervals and of the boundary's band."""

from harness import options, percent, simulate, table

import warnings

import numpy as np
from scipy import signal
from validity_sections.autoregressions import garch

from robustreg.indirect import IndirectInference, exercise_boundary

OU, GBM, TAUS = np.array([0.8, 2.0, 0.5]), np.array([0.08, 0.25]), np.arange(1, 121) / 365


def covers(ends: np.ndarray, true: np.ndarray) -> np.ndarray:
    return (ends[:, 0] <= true) & (true <= ends[:, 1])


def ou_trial(rng: np.random.Generator, n: int) -> np.ndarray:
    rho = np.exp(-OU[0])
    y = OU[1] + signal.lfilter([1], [1, -rho], rng.normal(0, OU[2] * np.sqrt((1 - rho**2) / (2 * OU[0])), n))
    res = IndirectInference.from_diffusion(y, "ou", 1).fit(n_paths=10, rng=rng)
    return np.r_[res.auxiliary_params[::2], res.params[::2], covers(res.conf_int(), OU)]


def gbm_trial(rng: np.random.Generator, n: int) -> np.ndarray:
    prices = 100 * np.exp(np.cumsum(rng.normal((GBM[0] - GBM[1] ** 2 / 2) / 252, GBM[1] / np.sqrt(252), n)))
    res = IndirectInference.from_diffusion(prices, "gbm", 1 / 252).fit(n_paths=10, rng=rng)
    band = res.exercise_boundary(TAUS, 0.03, 0.07)[["lower", "upper"]].to_numpy()
    return np.r_[covers(res.conf_int(), GBM), covers(band, exercise_boundary(TAUS, 0.03, 0.07, GBM[1])).all()]


def watched(model: IndirectInference, **settings: object) -> tuple[object, bool]:
    """The fit, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return model.fit(**settings), bool(caught)


def persistent_trial(rng: np.random.Generator, n: int) -> list[bool]:
    """Quarterly data like the T-bill rate's, with the default paths."""
    true = np.array([0.15, 5, 1.75])
    rho = np.exp(-true[0] / 4)
    shocks = rng.normal(0, true[2] / np.sqrt(2 * true[0]), n)
    shocks[1:] *= np.sqrt(1 - rho**2)
    model = IndirectInference.from_diffusion(true[1] + signal.lfilter([1], [1, -rho], shocks), "ou", 0.25)
    try:
        res, warned = watched(model, rng=rng)
    except RuntimeError:
        return [False] * 5
    return [True, warned, *(~covers(res.conf_int(), true) & (not warned))]


def garch_trial(rng: np.random.Generator, n: int, reaction: float, memory: float) -> list[bool]:
    prices = 100 * np.exp(np.cumsum(GBM[1] / np.sqrt(252) * garch(rng, n, reaction, memory)))
    model = IndirectInference.from_diffusion(prices, "gbm", 1 / 252)
    default, warned = watched(model, n_paths=30, n_draws=200, rng=rng)
    robust = model.fit(n_paths=30, n_draws=50, rng=rng, cov_type="HAC")

    true = exercise_boundary(TAUS[-1], 0.03, 0.07, GBM[1])
    bands = [res.exercise_boundary(TAUS[-1], 0.03, 0.07)[["lower", "upper"]].to_numpy() for res in (default, robust)]
    by_default, by_hac = (covers(band, true)[0] for band in bands)
    return [by_default, warned, not (by_default or warned), by_hac]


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
    table(
        "Persistent Ornstein-Uhlenbeck data, with a root of 0.963 (%)",
        ["n", "finishes", "warned", "missed, not warned: kappa / mean / sigma"],
        (
            [n, percent(rates[0]), percent(rates[1]), percent(rates[2:])]
            for n in (80, 200, 800)
            for rates in [simulate(persistent_trial, settings, n, share=0.4).mean(axis=0)]
        ),
    )
    table(
        "The band under GARCH returns (%)",
        ["n", "reaction", "memory", "default covers", "warned", "missed, not warned", "HAC covers"],
        (
            [*case, *map(percent, simulate(garch_trial, settings, *case).mean(axis=0))]
            for case in ((1000, 0.0, 0.0), (1000, 0.1, 0.85), (2500, 0.08, 0.9))
        ),
    )
