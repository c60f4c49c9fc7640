"""Size of LADAnova's tests: table 1 of Chen et al., then ties, clusters and other quantiles."""

from harness import options, percent, simulate, table

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import robustreg as rr

LEVELS = np.array([0.1, 0.05, 0.025])
# Chen, Ying, Zhang and Zhao (2008), table 1, in thousandths, from 5,000 samples.
PAPER = {
    "A": [(103, 56, 30), (88, 46, 22), (108, 60, 33), (97, 51, 28)],
    "B": [(101, 50, 27), (97, 45, 23), (109, 60, 32), (108, 55, 28)],
    "C": [(98, 49, 27), (97, 50, 26), (106, 59, 32), (101, 55, 28)],
    "D": [(104, 55, 28), (91, 49, 24), (106, 62, 33), (99, 46, 25)],
}
COVARIATES = {"A": "constant, uniform", "B": "normal, uniform", "C": "constant, normal", "D": "normal, normal"}
ERRORS = {"a": "normal", "b": "Cauchy", "c": "heteroskedastic normal", "d": "heteroskedastic Cauchy"}
RESPONSES = {f"points {count}": f"uniform on {count} points" for count in (4, 5)}
RESPONSES |= {f"rounded-sd {spread}": f"rounded normal, standard deviation {spread}" for spread in (2, 5, 10, 20)}


def paper_trial(rng: np.random.Generator, covariates: str, errors: str) -> float:
    x1 = np.ones(200) if covariates in "AC" else rng.standard_normal(200)
    x2 = rng.uniform(-2, 2, 200) if covariates in "AB" else rng.standard_normal(200)
    noise = rng.standard_normal(200) if errors in "ac" else rng.standard_cauchy(200)
    y = x1 + noise * (1 if errors in "ab" else (1 + np.abs(x2)) / 2)
    return rr.LADAnova(y, np.c_[x1, x2]).fit(n_draws=999, rng=rng).test([0, 1]).pvalue


def tied_trial(rng: np.random.Generator, response: str, dither: bool) -> tuple[bool, bool]:
    kind, size = response.split()
    y = rng.integers(0, int(size), 700) if kind == "points" else np.round(rng.normal(rng.random(), float(size), 700))
    model = rr.LADAnova.from_formula("y ~ C(g)", pd.DataFrame({"y": y, "g": np.arange(700) % 7}))
    res = model.fit(n_draws=199, dither=dither, rng=rng)
    return res.anova_table()["pvalue"].iloc[0] <= 0.05, any("Heavy ties" in note for note in res.summary().notes)


def other_trial(rng: np.random.Generator, n: int, q: float) -> tuple[bool, bool]:
    x, shared = rng.standard_normal((2, n))
    y = shared + rng.standard_t(3, n)
    res = rr.LADAnova(y, np.c_[np.ones(n), x]).fit(q, 399, rng=rng)
    return res.test("x1 = 0").pvalue <= 0.05, res.pvalues[1] > 0.05


def table_one(settings: Any) -> Iterator[list[Any]]:
    for covariates, columns in PAPER.items():
        for errors, printed in zip("abcd", np.array(columns) / 1000):
            ours = (simulate(paper_trial, settings, covariates, errors)[:, None] <= LEVELS).mean(axis=0)
            error = np.sqrt(printed * (1 - printed) * (1 / 5000 + 1 / settings.reps))
            yield [
                COVARIATES[covariates],
                ERRORS[errors],
                percent(ours),
                percent(printed),
                f"{np.abs((ours - printed) / error).max():.1f}",
            ]


if __name__ == "__main__":
    settings = options(__doc__, 5000)
    header = ["regressors", "errors", "ours", "paper", "largest gap, in standard errors"]
    table("Rejections (%) at 10 / 5 / 2.5%, n = 200", header, table_one(settings))
    table(
        "Rejections at 5% / fits that warn of ties (%), 7 groups of 100",
        ["response", "as it is", "dither=True"],
        (
            [
                RESPONSES[response],
                *(percent(simulate(tied_trial, settings, response, d, share=0.2).mean(0)) for d in (False, True)),
            ]
            for response in RESPONSES
        ),
    )
    table(
        "Rejections of test() at 5% / coverage of 95% intervals (%)",
        ["n", "q", "result"],
        (
            [*case, percent(simulate(other_trial, settings, *case, share=0.4).mean(0))]
            for case in ((30, 0.5), (200, 0.5), (200, 0.9))
        ),
    )
