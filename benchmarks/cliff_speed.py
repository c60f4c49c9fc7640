"""Sweeps for sudden jumps in cost: absorbed effects against dummies, and predictions by the number of coefficients."""

from harness import regression, table

import timeit
import warnings

import numpy as np
import pandas as pd

import robustreg as rr


def once(work):
    return timeit.timeit(work, number=1)


def panel(units, periods, firms):
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(units * periods), periods)
    x1, x2, y = rng.standard_normal((3, len(unit)))
    second = rng.integers(firms, size=len(unit)) if firms else period
    return pd.DataFrame({"y": y + x1, "x1": x1, "x2": x2, "unit": unit, "second": second})


def summary(model, data, formula="y ~ x1 + x2", **given):
    return once(lambda: str(model.from_formula(formula, data, **given).fit(rng=0, progress=False).summary()))


def against_dummies(units, periods):
    data = panel(units, periods, 0)
    cells = [f"{units} x {periods}"]
    for model in (rr.QuantileRegression, rr.LADAnova):
        absorbed = summary(model, data, absorb=["unit", "second"])
        cells += [absorbed, absorbed / summary(model, data, "y ~ x1 + x2 + C(unit) + C(second)", groups="unit")]
    return cells


def by_levels(firms):
    data = panel(500, 10, firms)
    return [firms, summary(rr.QuantileRegression, data, absorb=["unit", "second"])]


def prediction(p):
    y, x = regression(20_000, p)
    res = rr.HuberRegression(y, x, groups=np.arange(len(y)) % 400).fit()
    res.summary()
    return [p, once(lambda: res.get_prediction().summary_frame())]


def by_size(n, p, clusters=0, quantiles=1):
    y, x = regression(n, p)
    model = rr.QuantileRegression(y, x, groups=np.arange(n) % clusters if clusters else None)
    q = np.arange(1, quantiles + 1) / (quantiles + 1)
    start = timeit.default_timer()
    res = model.fit(q if quantiles > 1 else 0.5, rng=0, progress=False)
    str(res.summary())
    return [
        f"{n:,}",
        p,
        clusters or "",
        quantiles,
        (res if quantiles == 1 else res[q[0]]).cov_type,
        timeit.default_timer() - start,
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    against_dummies(10, 10)
    header = [
        "units x periods",
        "QuantileRegression, s",
        "over its time with dummies",
        "LADAnova, s",
        "over its time with dummies",
    ]
    table(
        "Two absorbed factors",
        header,
        (against_dummies(*size) for size in [(10, 10), (14, 12), (25, 10), (50, 11), (90, 8)]),
    )
    table("5,000 observations in 500 units", ["levels of the second factor", "s"], map(by_levels, (10, 100, 300)))
    table(
        "Huber's intervals for 20,000 predictions, with 400 clusters",
        ["coefficients", "s"],
        map(prediction, (12, 24, 25, 50)),
    )
    sizes = [(n, 5) for n in (100, 300, 1000)] + [(5000, p) for p in (10, 50, 150)]
    sizes += [(20_000, 10, count) for count in (10, 49, 50, 5000)] + [(5000, 10, 0, count) for count in (3, 9, 19)]
    header = ["observations", "coefficients", "clusters", "quantiles", "default covariance", "s"]
    table("QuantileRegression's summary", header, (by_size(*size) for size in sizes))
