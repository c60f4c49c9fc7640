"""Unconditional quantiles and decompositions on CPS1988, and the location-scale model on a panel of 10,000 x 10."""

from harness import in_turn, table

import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from peers import WAGE_EQUATION, cps1988

import robustreg as rr

DECILES = np.arange(1, 10) / 10


def row(job, ours, name, peer):
    own, other = in_turn(ours, peer, repeats=3)
    return [job, own, name, other, own / other]


def rows():
    wages = cps1988()
    yield row(
        "nine unconditional quantiles",
        lambda: str(rr.UnconditionalQuantile.from_formula(WAGE_EQUATION, wages).fit(DECILES).summary()),
        "nine OLS summaries",
        lambda: [str(smf.ols(WAGE_EQUATION, wages).fit().summary()) for _ in DECILES],
    )

    formula = WAGE_EQUATION.replace(" + ethnicity", "")
    first = wages[wages.ethnicity == "cauc"]
    yield row(
        "a decomposition at nine quantiles",
        lambda: str(rr.decompose(formula, wages, "ethnicity", DECILES, reference="cauc").summary()),
        "the 100 fits behind its estimate",
        lambda: rr.QuantileRegression.from_formula(formula, first).fit((np.arange(100) + 0.5) / 100).params,
    )

    panel = pd.DataFrame(np.random.default_rng(0).standard_normal((100_000, 6)), columns=list("yabcde"))
    model = rr.QuantileRegression.from_formula("y ~ a + b + c + d + e", panel, absorb=np.arange(len(panel)) // 10)
    yield row(
        "location-scale at q = 0.9",
        lambda: str(model.fit(0.9, method="location-scale").summary()),
        "the ordinary panel fit",
        lambda: str(model.fit(0.9).summary()),
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table("From the data to the summary", ["job", "s", "against", "s", "our time over that"], rows())
