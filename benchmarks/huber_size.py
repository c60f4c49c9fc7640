"""TwoStageHuber: tables 1-3 of Kim and Muller with the corrected design, then coverage and size."""

from harness import options, percent, simulate, table

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, signal, stats

import robustreg as rr

TRUE = np.array([1, 0.2, 0.5])
REDUCED = np.linalg.solve([[1, -0.5], [-0.7, 1]], -np.array([[-1, -0.2, 0, 0], [-1, 0, -0.4, 0.2]])).T
LAWS = {"normal": stats.norm(), "t4": stats.t(4), "lognormal": stats.lognorm(1)}
ESTIMATORS = {
    "Huber, k = 2": {"k": 2},
    "2SH, k = 2": {"k": 2},
    "2SH, k = 4": {"k": 4},
    "2SLS": {"method": "ls"},
    "2SLAD": {"method": "lad"},
    "Huber, k = 4": {"k": 4},
}
# The mean error of gamma, then the standard deviations of gamma, beta_0 and beta_1, from 1,000 samples.
PAPER = {
    "normal": "-.43 .13 .45 .16, 0 .30 .99 .21, 0 .30 .98 .21, 0 .30 .98 .21, 0 .41 1.30 .26, -.44 .13 .44 .16",
    "t4": "-.48 .18 .59 .19, 0 .39 1.30 .26, -.01 .42 1.41 .29, -.02 .47 1.59 .30, .01 .48 1.53 .31, -.49 .20 .65 .21",
    "lognormal": "-.52 .1 .42 .19, 0 .4 1.34 .29, -.04 .60 2 .37, -.09 .73 2.37 .46, 0 .43 1.42 .26, -.54 .12 .48 .24",
}


@cache
def centre(law: str, name: str) -> float:
    """The shift that gives an estimator's psi the mean zero."""
    values, settings = LAWS[law].ppf((np.arange(20_000) + 0.5) / 20_000), ESTIMATORS[name]
    cutoff = {"ls": 1e9, "lad": 1e-3}.get(str(settings.get("method")), settings.get("k"))
    cutoff *= stats.median_abs_deviation(values, scale="normal")
    return optimize.brentq(lambda shift: np.clip(values - shift, -cutoff, cutoff).sum(), -5, 5)


def paper_trial(rng: np.random.Generator, law: str, name: str, shift: float) -> np.ndarray:
    z = np.c_[np.ones(50), rng.multivariate_normal([0.5, 1, -0.1], [[1, 0.3, 0.1], [0.3, 1, 0.2], [0.1, 0.2, 1]], 50)]
    y, endogenous = (z @ REDUCED + LAWS[law].rvs((50, 2), rng) - shift).T
    model = rr.TwoStageHuber(y, np.c_[z[:, :2], endogenous], None if name.startswith("Huber") else z)
    return model.fit(scale="ols", **ESTIMATORS[name]).params - TRUE


def paper_rows(settings: Any) -> Iterator[list[str]]:
    for law, printed in PAPER.items():
        for name, figures in zip(ESTIMATORS, printed.split(", ")):
            errors = simulate(paper_trial, settings, law, name, round(centre(law, name), 6))
            ours, theirs = [errors[:, 2].mean(), *errors.std(axis=0)[[2, 0, 1]]], map(float, figures.split())
            yield [law, name, *(" / ".join(f"{value:.2f}" for value in values) for values in (ours, theirs))]


def model(rng: np.random.Generator, dependence: str, law: str, n: int, strength: float, rho: float) -> Any:
    """The coefficient of the endogenous regressor, the last, is 0.5."""
    groups = np.arange(n) // 8 if dependence == "clusters" else None
    normals = rng.standard_normal((5, n))
    if dependence == "serial":
        normals = signal.lfilter([np.sqrt(0.75)], [1, -0.5], normals)
    elif groups is not None:
        normals = (normals + rng.standard_normal((5, n))[:, groups]) / np.sqrt(2)
    z = np.c_[np.ones(n), normals[:3].T]
    first, own = LAWS[law].ppf(stats.norm.cdf(normals[3:]))
    endogenous = z @ [1, 1, strength, -strength] + first
    error = (rho * first + own) * (0.5 + np.abs(z[:, 2]) if dependence == "heteroskedastic" else 1)
    return rr.TwoStageHuber(1 + z[:, 1] + 0.5 * endogenous + error, np.c_[z[:, :2], endogenous], z, groups=groups)


def coverage_trial(rng: np.random.Generator, dependence: str, law: str, kind: str, method: str) -> list[bool]:
    res = model(rng, dependence, law, 400, 1, 0.7).fit(method=method, cov_type=kind, n_draws=99, rng=rng)
    lower, upper = res.conf_int()[1:].T
    return list((lower <= [1, 0.5]) & (upper >= [1, 0.5]))


def size_trial(rng: np.random.Generator, dependence: str, law: str, kind: str, n: int) -> list[bool]:
    tests = [
        model(rng, dependence, law, n, 1, 0.7).fit(cov_type=kind).test_overid(),
        model(rng, dependence, law, n, 1, 0).fit(cov_type=kind).test_exogeneity(),
    ]
    res = model(rng, dependence, law, n, 0, 2).fit(cov_type=kind)
    covered = [res.anderson_rubin(0.5).pvalue > 0.05, res.test("x2 = 0.5").pvalue > 0.05]
    return [test.pvalue <= 0.05 for test in tests] + covered


COVERAGE = [
    ("heteroskedastic", "t4", "robust", "huber"),
    ("independent", "lognormal", "robust", "huber"),
    ("independent", "t4", "robust", "lad"),
    ("independent", "lognormal", "robust", "lad"),
    *(
        (dependence, law, kind, "huber")
        for dependence, kind in (("serial", "HAC"), ("clusters", "cluster"))
        for law in ("t4", "lognormal")
    ),
    ("heteroskedastic", "t4", "bootstrap", "huber"),
    ("clusters", "lognormal", "bootstrap", "huber"),
]
SIZE = [
    ("independent", "t4", "robust", 100),
    ("heteroskedastic", "t4", "robust", 400),
    ("independent", "lognormal", "robust", 400),
    ("serial", "t4", "HAC", 400),
    ("clusters", "t4", "cluster", 400),
]

if __name__ == "__main__":
    settings = options(__doc__, 2000)
    title = "n = 50, scale='ols': mean error of gamma / standard deviations of gamma / beta_0 / beta_1"
    table(title, ["errors", "estimator", "ours", "paper"], paper_rows(settings))
    table(
        "Coverage (%) of 95% intervals at n = 400: exogenous slope / endogenous slope",
        ["rows", "errors", "cov_type", "method", "coverage"],
        (
            [*case, percent(simulate(coverage_trial, settings, *case, share=0.2 if "bootstrap" in case else 1).mean(0))]
            for case in COVERAGE
        ),
    )
    table(
        "Size at 5% of the specification tests, and 95% coverage with irrelevant instruments (%)",
        ["rows", "errors", "cov_type", "n", "over-identification", "exogeneity", "Anderson-Rubin", "Wald"],
        ([*case, *map(percent, simulate(size_trial, settings, *case).mean(0))] for case in SIZE),
    )
