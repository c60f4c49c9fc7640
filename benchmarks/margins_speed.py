"""margins and slopes against the fit with its summary, on 100,000 observations and 50 coefficients. One thread."""

from harness import in_turn, table

import numpy as np
import pandas as pd

import robustreg as rr

N = 100_000
FORMULA = "y ~ g * np.log(w) + bs(x, df=5) * h + " + " + ".join(f"v{number}" for number in range(18))
CALLS = {
    'margins("g", by="h")': lambda res: res.margins("g", by="h"),
    'margins("g", weights="observed")': lambda res: res.margins("g", weights="observed"),
    'slopes("x"), through a spline': lambda res: res.slopes("x"),
    'slopes("w", by="g")': lambda res: res.slopes("w", by="g"),
}


def rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((N, 19)), columns=["x", *(f"v{number}" for number in range(18))])
    data = data.assign(g=rng.choice(list("abcdefghij"), N), h=rng.choice(["u", "v"], N), w=rng.lognormal(size=N))
    data["y"] = np.sin(data.x) + np.log(data.w) + rng.standard_t(4, N)
    data["v18"] = rng.standard_normal(N)

    def fit():
        res = rr.HuberRegression.from_formula(FORMULA + " + v18", data).fit()
        str(res.summary())
        return res

    res = fit()
    assert len(res.params) == 50
    whole, *times = in_turn(fit, *(lambda call=call: call(res) for call in CALLS.values()), repeats=3)
    return [[f"`{name}`", 1e3 * time, 1e3 * whole, time / whole] for name, time in zip(CALLS, times)]


if __name__ == "__main__":
    table("Huber regression", ["call", "ms", "fit with summary, ms", "ratio"], rows())
