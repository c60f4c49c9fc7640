"""Covariances that need equal variances, or more independent observations than there are."""

from functools import partial

import numpy as np

import robustreg as rr
from validity_sections.clusters import clustered
from validity_sections.serial import series
from validity_sections.trials import Case, Data
from warnings_sections.trials import rejection_tables, slope_outcome, with_constant


def normal(rng, n, widening=0):
    x, e = rng.standard_normal((2, n))
    return Data(with_constant(x), e * np.exp(widening * x))


def dummy(rng, treated):
    return Data(with_constant(np.arange(200) < treated), rng.standard_normal(200))


def trial(rng, draw, model, options):
    data = draw(rng)
    return slope_outcome(model(data.y, data.x, groups=data.groups).fit(**options), truth=0)


def huber(design, draw, share=1, **options):
    method = "Huber" + "".join(f", {name}={value}" for name, value in options.items())
    return Case(design, method, partial(trial, draw=draw, model=rr.TwoStageHuber, options=options), share)


def least_squares(design, draw):
    options = {"method": "ls", "cov_type": "nonrobust"}
    method = "least squares, cov_type=nonrobust"
    return Case(design, method, partial(trial, draw=draw, model=rr.TwoStageHuber, options=options))


def quantile(design, draw, q):
    options = {"q": q, "cov_type": "jackknife", "n_draws": 199, "rng": 0}
    method = f"LAD, q={q}, cov_type=jackknife"
    return Case(design, method, partial(trial, draw=draw, model=rr.LADAnova, options=options))


TABLES = {
    "Classical standard errors: `MUCH_WIDER`, `UNEQUAL_ERRORS`": [
        least_squares(f"n = {n:,}, error scale exp({rate} x)", partial(normal, n=n, widening=rate))
        for n, rate in ((40, 0), (40, 0.3), (40, 0.6), (200, 0), (200, 0.2), (200, 0.4), (1000, 0.2), (1000, 0.3))
    ],
    "The uncorrected sandwich: `MUCH_WIDER` for clusters, `MUCH_WIDER_FOR_ROWS`": [
        *(
            huber(f"{count} clusters", partial(clustered, count=count), cov_type="cluster")
            for count in (30, 45, 60, 100)
        ),
        *(
            huber(f"n = 200, a dummy on {count}", partial(dummy, treated=count), cov_type="robust")
            for count in (6, 8, 12, 20)
        ),
    ],
    "Quantiles on each side of the tercile: `CENTRAL_ODDS`": [
        quantile(f"n = 200, a dummy on {count}", partial(dummy, treated=count), q)
        for count in (4, 10)
        for q in (0.65, 0.7, 0.8, 0.9)
    ],
    "A small cutoff, with half the samples: `NARROW_CUTOFF`": [
        huber(f"n = {n}", partial(normal, n=n), share=0.5, k=k) for n in (30, 100) for k in (0.5, 0.6)
    ],
    "Short time series: `PERSISTENT_SHARE`": [
        huber(f"n = 25, root {root}", partial(series, n=25, root=root), cov_type="EWC") for root in (0, 0.5, 0.9)
    ],
}

tables = partial(rejection_tables, TABLES)
