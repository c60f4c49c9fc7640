"""TwoStageHuber with its covariance against linearmodels and two statsmodels RLM fits. One thread."""

from harness import peak_bytes, regression, seconds, table

from collections.abc import Iterator
from typing import Any

import numpy as np
import statsmodels.api as sm
from linearmodels.iv import IV2SLS

import robustreg as rr


def rows(n: int) -> Iterator[list[Any]]:
    endogenous, z = regression(n, 12)
    x = np.c_[z[:, :9], endogenous]
    y = x.sum(axis=1) + 0.5 * (endogenous - z.sum(axis=1)) + np.random.default_rng(1).standard_t(3, n)

    def ours() -> np.ndarray:
        return rr.TwoStageHuber(y, x, z).fit().bse

    peers = {
        "linearmodels IV2SLS": lambda: IV2SLS(y, z[:, :9], endogenous, z[:, 9:]).fit(cov_type="robust").std_errors,
        "two RLM fits": lambda: sm.RLM(y, np.c_[z[:, :9], sm.RLM(endogenous, z).fit().fittedvalues]).fit().bse,
    }
    time, memory = seconds(ours), peak_bytes(ours) / (x.nbytes + z.nbytes)
    for name, peer in peers.items():
        other = seconds(peer, 3 if n < 10**6 else 1)
        yield [f"fit and covariance, {n:,} rows", 1e3 * time, name, 1e3 * other, other / time, memory]


if __name__ == "__main__":
    header = ["task", "ours, ms", "peer", "peer, ms", "peer / ours", "peak memory / data"]
    table("10 regressors, 1 endogenous, 3 instruments", header, (row for n in (10**5, 10**6) for row in rows(n)))
