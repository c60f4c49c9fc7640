"""SignRegression in the designs of Coudin and Dufour (2017, table 1), n = 50, and its search against its exact walk."""

from harness import options, percent, regression, simulate, table

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import statsmodels.api as sm
from scipy import signal

import robustreg as rr

N = 50
# Table 2: the norm of the three RMSEs for LAD, SF and the two-step SHAC, from 1,000 samples.
PAPER = {
    "A1": (0.316, 0.315, 0.313),
    "A2": (0.254, 0.253, 0.253),
    "A3": (0.263, 0.261, 0.262),
    "B5": (0.445, 0.445, 0.445),
    "C9": (0.420, 0.418, 0.419),
    "C10": (0.444, 0.439, 0.439),
    "C10, homoskedastic": (0.444, 0.439, 0.439),
}
WORDS = {
    "A1": "normal errors (A1)",
    "A2": "heteroskedastic (A2)",
    "A3": "heteroskedastic, persistent regressors (A3)",
    "A4": "a dummy and a tiny regressor (A4)",
    "B5": "Cauchy errors (B5)",
    "B6": "stochastic volatility (B6)",
    "B7": "explosive GARCH (B7)",
    "B8": "exponentially growing spread (B8)",
    "C9": "autocorrelation 0.5 (C9)",
    "C10": "the same in the regressors too, heteroskedastic (C10)",
    "C10, homoskedastic": "the last, but homoskedastic",
    "C11": "autocorrelation 0.9 (C11)",
    "discrete": "errors on five points",
}


def autoregression(rng: np.random.Generator, rho: float, n: int) -> np.ndarray:
    shocks = rng.standard_normal(n)
    shocks[0] /= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks)


def sample(rng: np.random.Generator, design: str, n: int = N) -> tuple[np.ndarray, np.ndarray]:
    """Every true coefficient is zero."""
    x = np.c_[np.ones(n), *(autoregression(rng, 0.5 * (design[:3] in ("A3", "C10")), n) for _ in range(2))]
    u = autoregression(rng, {"C9": 0.5, "C10": 0.5, "C11": 0.9}.get(design[:3], 0), n)
    if design in ("A2", "A3", "C10"):
        u *= np.clip(np.abs(x[:, 1]), 0.21, 3)
    elif design == "A4":
        x[:, 1:] = np.c_[rng.random(n) < 0.3, 0.01 * x[:, 2]]
    elif design == "B5":
        u = rng.standard_cauchy(n)
    elif design == "B6":
        u *= np.exp(signal.lfilter([1], [1, -0.5], rng.chisquare(3, n)) / 2)
    elif design == "B7":
        u *= np.sqrt(np.r_[1, np.cumprod(0.8 * u[:-1] ** 2 + 0.8)])
    elif design == "B8":
        u *= np.exp(0.2 * np.arange(1, n + 1))
    elif design == "discrete":
        u = rng.integers(-2, 3, n) * 1.0
    return u, x


def covers(ends: np.ndarray) -> np.ndarray:
    return (ends[:, 0] <= 0) & (ends[:, 1] >= 0)


def size_trial(rng: np.random.Generator, design: str) -> list[bool]:
    y, x = sample(rng, design)
    res, peer = rr.SignRegression(y, x).fit(n_draws=999, rng=rng), sm.QuantReg(y, x).fit()
    try:
        peer_rejects = peer.wald_test(np.eye(3), scalar=True).pvalue <= 0.05
    except ValueError:  # its covariance is NaN
        peer_rejects = False
    tests = [res.test(np.eye(3), randomize=randomize).pvalue <= 0.05 for randomize in (False, True)]
    return [*tests, peer_rejects, *covers(res.conf_int()), *covers(peer.conf_int())]


def statistics(n: int) -> list[dict[str, Any]]:
    """The options of SF, and of HAC with fixed lags. The validity benchmark has the default ones."""
    return [{"statistic": "sf"}, {"statistic": "hac", "maxlags": int(4 * (n / 100) ** (2 / 9))}]


def hac_trial(rng: np.random.Generator, design: str, n: int) -> list[bool]:
    model = rr.SignRegression(*sample(rng, design, n))
    return [model.fit(n_draws=999, rng=rng, **each).test(np.eye(3)).pvalue <= 0.05 for each in statistics(n)]


def error_trial(rng: np.random.Generator, design: str) -> list[float]:
    y, x = sample(rng, design)
    fits = [rr.LADAnova(y, x).fit(), *(rr.SignRegression(y, x).fit(**each) for each in statistics(len(y)))]
    return [res.params @ res.params for res in fits]


def sizes(settings: Any) -> Iterator[list[str]]:
    for design in ("A1", "A2", "A3", "A4", "B5", "B6", "B7", "B8", "discrete"):
        rates = simulate(size_trial, settings, design).mean(axis=0)
        yield [WORDS[design], *map(percent, (*rates[:3], rates[3:6], rates[6:]))]


def errors(settings: Any) -> Iterator[list[str]]:
    for design, printed in PAPER.items():
        squares = simulate(error_trial, settings, design)
        ours = np.sqrt(squares.mean(axis=0))
        error = squares.std(axis=0) / (2 * ours) * np.sqrt(1 / 1000 + 1 / len(squares))
        cells = (" / ".join(f"{value:.3f}" for value in values) for values in (ours, printed))
        yield [WORDS[design], *cells, f"{np.abs((ours - printed) / error).max():.1f}"]


def searches() -> Iterator[list[Any]]:
    for n, p, statistic, budget in (
        (200, 3, "sf", 2000),
        (2000, 3, "sf", 20_000),
        (200, 4, "sf", 20_000),
        (60, 5, "sf", 20_000),
        (40, 6, "sf", 20_000),
        (200, 3, "hac", 20_000),
    ):
        shares = []
        for seed in range(5):
            model = rr.SignRegression(*regression(n, p, seed))
            exact, found = (model.fit(0.5, statistic, rng=0, max_tiles=m, progress=False) for m in (10**7, budget))
            assert exact.conf_set().bounds.certified.all() and not found.conf_set().bounds.certified.any()
            centre = exact.params[:, None]
            shares.append((found.conf_int() - centre) / (exact.conf_int() - centre))
        values = (np.mean(np.array(shares) > 1 - 1e-9), np.mean(shares), np.min(shares))
        yield [f"{n:,} x {p}, {statistic}", f"{budget:,}", *map(percent, values)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    settings = options(__doc__, 2000)
    header = ["problem", "max_tiles", "ends exact, %", "mean reach, % of exact", "least reach, %"]
    table("The budgeted search against the exact ends, five problems each", header, searches())
    header = ["design", "size", "size, randomized", "QuantReg size", "coverage", "QuantReg coverage"]
    table("Size of the joint 5% test, and coverage of each 95% interval (%)", header, sizes(settings))
    table(
        "Size of the joint 5% test under autocorrelation (%): SF / HAC",
        ["design", "n = 50", "n = 500"],
        (
            [WORDS[design], *(percent(simulate(hac_trial, settings, design, n).mean(axis=0)) for n in (50, 500))]
            for design in ("C9", "C10", "C11")
        ),
    )
    header = ["design", "ours", "paper", "largest gap, in standard errors"]
    table("Norm of the RMSEs: LAD / SF / two-step HAC", header, errors(settings))
