"""Quantities after the fit. Each test rejects when the 95% interval, set or band misses the truth."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import robustreg as rr
from robustreg.inference import wald
from validity_sections.trials import Case, Outcome

FORMULA = "y ~ g + x + I(x ** 2) + v + weak"
GRID = pd.DataFrame({"g": "a", "x": np.linspace(-1.8, 1.8, 25), "v": 0.0, "weak": 0.0})
TRUTH = np.array([0, 0.5, 1, 1, -0.5, 1, 0.04])
FITS = {
    "LAD": (rr.QuantileRegression, {"n_draws": 199, "rng": 0}),
    "Huber": (rr.HuberRegression, {}),
    "rank": (rr.RankOneStep, {}),
}


def draw(rng, clusters, n=600):
    """The errors are normal, with the scale 1 + x / 4. With clusters, half of their variance is the cluster's."""
    unit = np.arange(n) % (clusters or n)

    def mixed():
        return (rng.standard_normal(n)[unit] + rng.standard_normal(n)) / np.sqrt(2)

    x = 4 * special.ndtr(mixed()) - 2
    codes = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    data = pd.DataFrame({"x": x, "v": mixed(), "weak": mixed(), "g": pd.Categorical.from_codes(codes, list("abc"))})
    data["y"] = codes / 2 + x - x**2 / 2 + data.v + TRUTH[-1] * data.weak + (1 + x / 4) * mixed()
    return data, {"groups": unit} if clusters else {}


def covers(ends, truth):
    lower, upper = np.asarray(ends, dtype=float).T
    return float(np.all((lower <= truth) & (truth <= upper)))


def one_fit(rng, name, clusters):
    wald.BAND_BATCHES = 20  # fewer normal draws than the default, for time
    data, given = draw(rng, clusters)
    model, options = FITS[name]
    res = model.from_formula(FORMULA, data, **given).fit(**options)
    centre = data.x.mean()
    margin = 1 + centre - centre**2 / 2 + data.v.mean() + TRUTH[-1] * data.weak.mean()
    sets = res.derive({"turning": "-x / (2 * I(x ** 2))", "ratio": "v / weak"}).attrs["sets"]
    return Outcome(
        (
            covers(res.margins("g", at={"g": "c"})[["lower", "upper"]], margin),
            covers(res.slopes("x")[["lower", "upper"]], 1 - centre),
            sets["turning"].contains(1),
            sets["ratio"].contains(1 / TRUTH[-1]),
            covers(res.conf_int(uniform=True), TRUTH),
            covers(res.get_prediction(GRID).conf_int(uniform=True), GRID.x - GRID.x**2 / 2),
        )
    )


def difference(rng, clusters):
    data, given = draw(rng, clusters)
    process = rr.QuantileRegression.from_formula(FORMULA, data, **given).fit([0.1, 0.9], n_draws=199, rng=0)
    ends = process.difference(0.9, 0.1)[["lower", "upper"]]
    return Outcome((covers(ends.loc[["x"]], special.ndtri(0.9) / 2), covers(ends.loc[["v"]], 0)))


def curved(rng, error):
    x = rng.standard_normal(400)
    res = rr.HuberRegression(x + 20 * error * rng.standard_normal(400), x).fit(cov_type="robust")
    return Outcome((covers(res.derive("exp(x1)")[["lower", "upper"]], np.e),))


DESIGNS = {"n = 600": 0, "n = 600, 50 clusters": 50}
TABLES = {
    "Misses in 1,000 samples: a margin / a slope / a turning point / a weak ratio / all coefficients / a curve": [
        Case(design, name, partial(one_fit, name=name, clusters=clusters), share=0.5)
        for design, clusters in DESIGNS.items()
        for name in FITS
    ],
    "Misses of the 90-10 difference in 1,000 samples: for a slope that differs / one that does not": [
        Case(design, "LAD", partial(difference, clusters=clusters), share=0.5) for design, clusters in DESIGNS.items()
    ],
    "Misses of the delta method for exp(b) in 1,000 samples: `CURVED`": [
        Case(f"b has the standard error {error}", "Huber", partial(curved, error=error), share=0.5)
        for error in (0.1, 0.2, 0.5, 1)
    ],
}
