"""Size of the residual tests at 5%, with independent errors and two Gaussian regressors."""

from harness import options, percent, simulate, table

import numpy as np

import robustreg as rr

FITS = {
    "LADAnova": lambda y, x: rr.LADAnova(y, x).fit(),
    "least squares": lambda y, x: rr.SplitSampleInference(y, x, ma=1).fit(),
}


def trial(rng: np.random.Generator, law: str, n: int, fit: str) -> np.ndarray:
    res = FITS[fit](getattr(rng, law)(size=n), np.c_[np.ones(n), rng.standard_normal((n, 2))])
    return res.diagnostics()["pvalue"].to_numpy() <= 0.05


if __name__ == "__main__":
    settings = options(__doc__, 2000)
    cases = [("standard_cauchy", n, "LADAnova") for n in (50, 200, 1000)]
    cases += [("standard_cauchy", 200, "least squares"), ("normal", 200, "LADAnova"), ("lognormal", 200, "LADAnova")]
    table(
        "Rejections at 5% (%). Symmetry is false for the lognormal, and 'tail index at least 2' for the Cauchy",
        ["errors", "n", "fit", "runs", "sign autocorrelation", "heteroskedasticity", "symmetry", "tail index"],
        (
            [law.split("_")[-1], *case, *map(percent, simulate(trial, settings, law, *case).mean(0))]
            for law, *case in cases
        ),
    )
