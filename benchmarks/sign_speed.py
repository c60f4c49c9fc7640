"""SignRegression against the paper's method, one annealing run on a NumPy statistic. One thread."""

from harness import peak_bytes, regression, seconds, table

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize

import robustreg as rr


def annealing(y: np.ndarray, x: np.ndarray) -> float:
    z = np.linalg.qr(x)[0]

    def statistic(b: np.ndarray) -> float:
        g = np.sign(y - x @ b) @ z
        return g @ g

    return seconds(lambda: optimize.dual_annealing(statistic, [(-4, 6)] * x.shape[1], seed=0), 3)


def numpy_null(x: np.ndarray) -> None:
    z, rng = np.linalg.qr(x)[0], np.random.default_rng(0)
    for _ in range(0, 10_000, 50):
        (((2.0 * rng.integers(0, 2, (50, len(x)), dtype=np.int8) - 1) @ z) ** 2).sum(axis=1)


def summary(y: np.ndarray, x: np.ndarray) -> str:
    return str(rr.SignRegression(y, x).fit(rng=0, progress=False).summary())


def rows() -> Iterator[list[Any]]:
    y, x = regression(200, 3)
    one_run = annealing(y, x)
    assert rr.SignRegression(y, x).fit().certified
    ours = seconds(lambda: rr.SignRegression(y, x).fit().params, 51)
    yield ["certified estimate, 200 x 3", 1e3 * ours, "annealing, 200 x 3", 1e3 * one_run, one_run / ours, ""]
    for n, p in ((200, 3), (16_127, 2), (1000, 8), (3000, 20), (100_000, 5)):
        y, x = regression(n, p)
        if p == 20:
            x[:, 10:] = np.eye(11)[np.arange(n) % 11, 1:]
            y = regression(n, 10)[0] - regression(n, 10)[1].sum(axis=1) + x.sum(axis=1)
        ours, certified = (
            seconds(lambda y=y, x=x: summary(y, x), 3 if p < 5 else 1),
            "not certified" not in summary(y, x),
        )
        memory = peak_bytes(lambda y=y, x=x: summary(y, x)) / 2**20
        name = f"{'certified ' * certified}summary(), {n:,} x {p}"
        yield [name, 1e3 * ours, "annealing, 200 x 3", 1e3 * one_run, one_run / ours, memory]
    y, x = regression(16_127, 2)
    model, peer = rr.SignRegression(y, x), seconds(lambda: numpy_null(x), 3)
    fits = [model.fit() for _ in range(6)]
    ours = seconds(lambda: fits.pop().critical_value())
    yield ["null distribution, 16,127 x 2", 1e3 * ours, "NumPy", 1e3 * peer, peer / ours, ""]


def glances() -> Iterator[list[Any]]:
    """How much a whole search lowers the statistic of a glance, on both sides of ``FAR_BEYOND``."""
    rng = np.random.default_rng(0)
    for n, p, power in ((1000, 8, 0), (1000, 8, 1), (2000, 10, 1), (3000, 20, 0.5)):
        shares = []
        for ratio in (9, 12, 15, 20):
            x = np.c_[np.ones(n), rng.standard_normal((n, p - 2)), rng.lognormal(size=n)]
            y = x.sum(axis=1) * ratio / np.sqrt(n) + np.exp(power * x[:, 1]) * rng.standard_t(3, n)
            inference = rr.SignRegression(y, x).fit(rng=0, progress=False)._inference
            for position in range(p):
                if glance := inference._rejected_at_a_glance(position):
                    whole = inference._test_coefficient(position, 0.0)
                    shares.append((1 - whole.statistic / glance.statistic, whole.pvalue != glance.pvalue))
        lowered, changed = np.transpose(shares)
        yield [f"{n:,} x {p}, error scale exp({power} x)", len(shares), 100 * lowered.max(), int(changed.sum())]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table("Speed", ["task", "ours, ms", "peer", "peer, ms", "peer / ours", "peak MB"], rows())
    table(
        "Tests that stop early",
        ["design", "tests", "most lowered by the whole search, %", "p-values changed"],
        glances(),
    )
