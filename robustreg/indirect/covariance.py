r"""The estimate's covariance, from the model's own simulations or from the data's auxiliary scores.

With S and V as in `estimator`, and W the long-run covariance of the data's auxiliary estimate, the second is

.. math:: S \, (W + V / H) \, S'.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.data.caveats import Caveat, caveat
from robustreg.indirect.estimator import IndirectFit
from robustreg.inference.bartlett import bartlett_root
from robustreg.inference.covariance import matrix_root

CovType = Literal["simulated", "HAC"]

#: The lags are this times the root of the steps,
SHORT_LAGS = 1.5
#: unless those make some score's variance this many times that of independent steps.
PERSISTENT = 1.4
#: They are then this times that root, and at most this share of the steps. Squared returns are correlated only
#: weakly, but for hundreds of steps, and a calm sample hides its own noise. These were set by simulation.
LONG_LAGS = 20
LONG_SHARE = 0.4
#: A simulated standard error is warned of if the data's own is this many times as large.
FAR_LARGER = 1.5
#: With kappa times the series' span under this, the mean's 95% interval misses 7% of the time or more.
FEWEST_REVERSIONS = 15


class Spread(NamedTuple):
    """A root of the estimate's covariance, and the degrees of freedom of its t law."""

    root: NDArray
    df: float = np.inf
    maxlags: int | None = None


def simulated(fit: IndirectFit, n_paths: int) -> Spread:
    """Right if the model is."""
    return Spread(np.sqrt(1 + 1 / n_paths) * fit.response @ fit.auxiliary_root)


def short_lags(n: int) -> int:
    """Enough to see whether the scores of n steps persist."""
    return int(min(SHORT_LAGS * np.sqrt(n), LONG_SHARE * n))


def default_lags(influence: NDArray) -> int:
    """Far more, if they do."""
    n = len(influence)
    windows = bartlett_root(influence, np.arange(n), short_lags(n))
    if (np.sum(windows**2, axis=0) <= PERSISTENT * np.sum(influence**2, axis=0)).all():
        return short_lags(n)
    return int(min(LONG_LAGS * np.sqrt(n), LONG_SHARE * n))


def from_scores(fit: IndirectFit, n_paths: int, influence: NDArray, maxlags: int) -> Spread:
    """With Bartlett's weights. Its mean and noise for white noise give the scale and the degrees of freedom."""
    n = len(influence)
    distances = np.arange(1, maxlags + 1)
    weights = 1 - distances / (maxlags + 1)
    left_by_centring = 1 - (1 + 2 * weights @ (1 - distances / n)) / n

    windows = bartlett_root(influence, np.arange(n), maxlags)
    auxiliary = windows.T @ windows / left_by_centring + fit.auxiliary_root @ fit.auxiliary_root.T / n_paths
    df = max(float(n / (1 + 2 * weights @ weights)) - 1, 1.0)
    return Spread(fit.response @ matrix_root(auxiliary), df, maxlags)


def check_wrong_model(names: list[str], by_model: Spread, by_data: Spread) -> list[Caveat]:
    """A warning, if the data's auxiliary estimate is far noisier than the model's."""
    ratios = np.linalg.norm(by_data.root, axis=1) / np.linalg.norm(by_model.root, axis=1)
    too_small = [name for name, ratio in zip(names, ratios) if ratio > FAR_LARGER]
    if not too_small:
        return []
    return [caveat("excess-variance", names=too_small, ratio=float(ratios.max()))]


def check_slow_reversion(kappa: float, span: float) -> list[Caveat]:
    """A warning, if an Ornstein-Uhlenbeck series returns to its mean too seldom to measure it."""
    if kappa * span >= FEWEST_REVERSIONS:
        return []
    return [caveat("slow-reversion", reversions=kappa * span, fewest=FEWEST_REVERSIONS)]
