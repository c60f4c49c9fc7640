"""A quantile of the response's own distribution, with the density there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.base.new_response import effective_rows
from robustreg.data.caveats import Caveat, caveat
from robustreg.inference.density import NORMAL_IQR, gaussian_kernel
from robustreg.solvers.lad import weighted_quantile

#: Silverman's bandwidth is this factor, times the spread, times n to the first power. The second smooths less, so that
#: the density's bias is small beside its standard error. See benchmarks/validity_sections/distribution.py.
SILVERMAN = 0.9
SILVERMANS_POWER = -1 / 5
UNDERSMOOTHING = -1 / 4
#: A heap matters if it holds this many standard errors of the distribution function, and this many observations.
HEAP_ERRORS = 2.0
FEWEST_HEAPED = 5


def rule_of_thumb(y: NDArray, weights: NDArray, power: float = UNDERSMOOTHING) -> float:
    """The bandwidth of a Gaussian kernel."""
    sd = np.sqrt(np.average((y - np.average(y, weights=weights)) ** 2, weights=weights))
    if sd == 0:
        raise ValueError("the response is constant, so it has no density")
    iqr = weighted_quantile(y, 0.75, weights) - weighted_quantile(y, 0.25, weights)
    return float(SILVERMAN * min(sd, iqr / NORMAL_IQR or sd) * effective_rows(len(y), weights) ** power)


class Marginal(NamedTuple):
    """A sample quantile."""

    value: float
    density: float
    kernel: NDArray  # each observation's term in the density
    scores: NDArray  # q less whether each is at most the quantile
    shares: NDArray  # of the weight

    @classmethod
    def of(cls, y: NDArray, q: float, weights: NDArray, bandwidth: float) -> Marginal:
        """With a Gaussian kernel."""
        value = weighted_quantile(y, q, weights if np.ptp(weights) else None)
        shares = weights / weights.sum()
        kernel = gaussian_kernel(y - value, bandwidth)
        return cls(value, float(shares @ kernel), kernel, q - (y <= value), shares)

    @property
    def influence(self) -> NDArray:
        """Each observation's effect on the quantile."""
        return self.shares * (self.scores - self.shares @ self.scores) / self.density

    def check_heap(self, y: NDArray, q: float, name: str) -> list[Caveat]:
        """A warning, if so many observations equal the quantile that it would not move in another sample."""
        is_heaped = y == self.value
        error = np.sqrt(q * (1 - q) * self.shares @ self.shares)
        if is_heaped.sum() < FEWEST_HEAPED or self.shares @ is_heaped < HEAP_ERRORS * error:
            return []
        return [caveat("heaped-response", count=int(is_heaped.sum()), n=len(y), name=name, q=q, value=self.value)]
