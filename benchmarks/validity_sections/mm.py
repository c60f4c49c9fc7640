"""MM regression, beside R's lmrob on the same samples. It sets the thresholds in ``mm/caveats.py``."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from peers import lmrob

import robustreg as rr
from validity_sections.trials import Case, Data, Outcome

HEADER = ["design", "method", "rejects", "warned", "rejects, not warned"]


def plain(rng, n, p=3):
    return Data(np.column_stack([np.ones(n), rng.standard_normal((n, p - 1))]), rng.standard_normal(n))


def fanning(rng, n):
    data = plain(rng, n)
    return data._replace(y=data.y * np.exp(data.x[:, 1] / 2))


def bad_leverage(rng, n=100, response=20):
    data = plain(rng, n)
    data.x[: n // 5, 1] += 5
    data.y[: n // 5] += response
    return data


def clustered(rng, count=12, size=15):
    data = plain(rng, count * size)
    groups = np.arange(count * size) // size
    shared = rng.standard_normal((2, count))[:, groups]
    data.x[:, 1] += shared[0]
    return data._replace(y=data.y + shared[1], groups=groups)


def dummy(rng, count, n=200, spread=1):
    data = plain(rng, n)
    data.x[:, 1] = np.arange(n) < count
    data.y[:count] *= spread
    return data


def skewed(rng, n, power):
    data = plain(rng, n)
    data.x[:, 1] = rng.lognormal(size=n)
    return data._replace(y=data.y * data.x[:, 1] ** power)


def with_errors(rng, law, n=100):
    return plain(rng, n)._replace(y=getattr(rng, law)(size=n))


def weighted(rng, n=100):
    return plain(rng, n)._replace(weights=rng.lognormal(size=n))


def serial(rng, n=200, root=0.5):
    data = plain(rng, n)
    for time in range(1, n):
        data.y[time] += root * data.y[time - 1]
        data.x[time, 1] += root * data.x[time - 1, 1]
    return data


@dataclass(frozen=True)
class Trial:
    draw: object
    is_ours: bool
    cov_type: str | None = None

    def __call__(self, rng):
        data = self.draw(rng)
        if not self.is_ours:
            return Outcome(lmrob(data.y, data.x)[1:])
        model = rr.MMRegression(data.y, data.x, weights=data.weights, groups=data.groups)
        return Outcome((model.fit(cov_type=self.cov_type).pvalues[1],))


def ours(design, draw, cov_type=None, share=0.5):
    return Case(design, "MM" + f", {cov_type}" * bool(cov_type), Trial(draw, True, cov_type), share)


def both(design, draw):
    return [ours(design, draw), Case(design, "lmrob", Trial(draw, False), 0.5)]


TABLES = {
    "MM regression: the test of one slope": [
        *both("n = 25, five coefficients", partial(plain, n=25, p=5)),
        *both("n = 200, error scale exp(x / 2)", partial(fanning, n=200)),
        *both("n = 100, 20% bad leverage points", bad_leverage),
        *both("12 clusters", clustered),
        *both("n = 200, a dummy on 5", partial(dummy, count=5)),
        ours("n = 12, six coefficients", partial(plain, n=12, p=6)),
        ours("n = 100, Cauchy errors", partial(with_errors, law="standard_cauchy")),
        ours("n = 100, lognormal errors", partial(with_errors, law="lognormal")),
        ours("n = 100, lognormal weights", weighted),
        ours("n = 50, lognormal x", partial(skewed, n=50, power=0)),
        ours("n = 200, autocorrelation 0.5", serial, "EWC"),
    ],
    "MM regression where its standard errors fail": [
        *both("n = 50, lognormal x, error scale sqrt(x)", partial(skewed, n=50, power=0.5)),
        *both("n = 50, lognormal x, error scale x", partial(skewed, n=50, power=1)),
        ours("n = 1,000, lognormal x, error scale sqrt(x)", partial(skewed, n=1000, power=0.5), share=0.25),
        ours("n = 200, a dummy on 20 with 3 times the spread", partial(dummy, count=20, spread=3)),
        *both("n = 100, 20% bad leverage points only 8 standard deviations out", partial(bad_leverage, response=8)),
    ],
}
