"""Robust distances against scikit-learn's MinCovDet. One thread."""

from harness import regression, seconds, table

import time

from sklearn.covariance import MinCovDet

from robustreg.data.leverage import regressor_distances

if __name__ == "__main__":
    x = regression(1_000_000, 11)[1][:, 1:]
    fewer = x[:100_000]
    ours = seconds(lambda: regressor_distances(fewer))
    larger = seconds(lambda: regressor_distances(x), repeats=1)

    start = time.perf_counter()
    MinCovDet(random_state=0).fit(fewer)
    peer = time.perf_counter() - start

    header = ["task", "ours, ms", "peer", "peer, ms", "peer / ours"]
    rows = [
        ["100,000 x 10", 1e3 * ours, "MinCovDet", 1e3 * peer, peer / ours],
        ["the same", 1e3 * ours, "ours, ten times the rows", 1e3 * larger, larger / ours],
    ]
    table("Robust distances", header, rows)
