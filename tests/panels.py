"""Seeded panels, and their dummies."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse


class Panel(NamedTuple):
    y: np.ndarray
    x: np.ndarray
    factors: list
    weights: np.ndarray | None
    q: float

    def dummies(self):
        """The regressors, and a column for every level."""
        rows = np.arange(len(self.y))
        blocks = [sparse.csr_array((np.ones(len(rows)), (rows, codes))) for codes in self.factors]
        return sparse.hstack([sparse.csr_array(self.x), *blocks]).tocsr()


def awkward_panel(seed, units=(8, 20, 60)):
    """A panel that mixes ties, single rows, disconnected or nested factors, outliers and zero weights."""
    rng = np.random.default_rng(seed)
    n_units = rng.choice(units)
    periods = rng.integers(4, 9)
    unit, period = np.divmod(np.arange(n_units * periods), periods)
    kept = rng.random(len(unit)) < rng.choice([1, 0.8])
    kept[unit == 0] = period[unit == 0] == 0
    order = rng.permutation(np.flatnonzero(kept))
    unit, period = unit[order], period[order]
    n = len(unit)

    firm = (unit // 3 + (rng.random(n) < 0.2)) % max(2, n_units // 3)
    choices = [[unit], [unit, period], [period, unit], [unit, period + periods * (unit % 2)], [unit, firm, period]]
    choices += [[unit, unit // 4], [unit, firm]]
    factors = [np.unique(codes, return_inverse=True)[1] for codes in choices[rng.integers(len(choices))]]

    p = rng.integers(1, 4)
    x = [rng.standard_normal((n, p)), rng.integers(0, 2, (n, p)) * 1.0, rng.standard_cauchy((n, p))][rng.integers(3)]
    effects = sum(rng.normal(0, 3, n)[codes] for codes in factors)
    y = [
        x.sum(axis=1) + effects + rng.standard_cauchy(n),
        rng.integers(0, 4, n) * 1.0,
        np.round(x[:, 0] + effects + rng.standard_t(3, n), 1),
        x.sum(axis=1) + effects + rng.normal(size=n) * np.where(rng.random(n) < 0.03, 1e6, 1),
        x.sum(axis=1) + effects + (rng.random(n) < 0.3) * rng.integers(-3, 4, n),
    ][rng.integers(5)]
    weights = [None, rng.exponential(size=n), rng.choice([0.0, 1, 1, 1, 2, 2], n)][rng.integers(3)]
    return Panel(y, x, factors, weights, rng.choice([0.5, 0.5, 0.25, 0.9, 0.02]))


def firms(seed=0, units=40, periods=6):
    """A frame with unit and year effects. `d` is endogenous, with the instruments `z1` and `z2`."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * periods), periods)
    n = len(unit)
    effect = rng.normal(size=units)[unit] + rng.normal(size=periods)[year]
    x, z1, z2, shock = rng.standard_normal((4, n))
    d = z1 + z2 + effect + shock
    frame = pd.DataFrame({"x": x + effect, "z1": z1, "z2": z2, "d": d, "w": rng.uniform(0.5, 2, n)})
    frame["y"] = frame["x"] + 2 * d + 3 * effect + shock + rng.standard_t(4, n)
    return frame.assign(firm=[f"f{code:03}" for code in unit], year=2000 + year, g=rng.choice(list("abc"), n))
