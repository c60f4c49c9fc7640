"""Fits to a Dask frame of 10 columns, generated lazily, on two worker processes of 2 GB each.

The arguments are the sizes in millions of rows; by default 10, 30 and 100.
"""

from harness import table

import re
import resource
import sys
import time

import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster

import robustreg as rr

PARTITION_ROWS = 500_000
SLOPES = [f"x{number}" for number in range(1, 10)]


def partition(number):
    rng = np.random.default_rng(number)
    x = rng.random((len(SLOPES), PARTITION_ROWS))
    return pd.DataFrame(dict(zip(SLOPES, x)) | {"y": x.sum(axis=0) + rng.laplace(size=PARTITION_ROWS)})


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def row(client, model, millions):
    frame = dd.from_map(partition, range(millions * 1_000_000 // PARTITION_ROWS), meta=partition(0)[:0])
    start = time.perf_counter()
    res = model.from_formula("y ~ " + " + ".join(SLOPES), frame).fit()
    passes = re.search(r"from (\d+) passes", " ".join(res.summary().notes))[1]
    seconds = time.perf_counter() - start
    worst = np.max(np.abs(res.params - 1)[1:] / res.bse[1:])
    workers = max(client.run(peak_megabytes).values())
    return [model.__name__, millions, passes, seconds, seconds / millions, workers, peak_megabytes(), worst]


if __name__ == "__main__":
    sizes = list(map(int, sys.argv[1:])) or [10, 30, 100]
    header = ["model", "million rows", "passes", "s", "s a million", "worker's peak, MB", "client's peak, MB"]
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", dashboard_address=None)
    with cluster, Client(cluster) as client:
        jobs = [(rr.QuantileRegression, size) for size in sizes] + [(rr.HuberRegression, size) for size in sizes[::2]]
        table(
            "From the frame to the summary",
            [*header, "largest error, in standard errors"],
            (row(client, *job) for job in jobs),
        )
