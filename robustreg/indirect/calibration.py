r"""The objective of indirect inference: eq. 3.6 of Torrès (1995).

.. math:: g(\theta)' \, \Omega \, g(\theta), \qquad
          g(\theta) = \hat\beta(y) - \frac{1}{H} \sum_{h=1}^H \hat\beta(y^h(\theta))

The gap g compares the auxiliary estimate on the data with its mean over H simulated paths. A ``whitener``
is a root of the weight matrix, so that the objective is ``|whitener @ gap|^2``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from robustreg.indirect.simulators import Simulator
from robustreg.inference.draws import Draws, Stream, generator, progress_bar

#: Paths are simulated in blocks of about this many numbers, to bound the memory.
BLOCK_NUMBERS = 2e6
MAX_BLOCK = 250
#: A statistic whose standard deviation is this small, relative to its size, is constant.
CONSTANT = 1e-13
#: Statistics whose correlation matrix has an eigenvalue this small are linearly dependent.
DEPENDENT = 1e-12

#: The search differences the gap over this many rough standard errors either way.
SEARCH_WIDTH = 1e-4
#: It ends at a gradient this small, and fails after this many trial values.
SMALL_GRADIENT = 1e-10
MAX_TRIALS = 200
#: An estimate this many rough standard errors from a bound is on it.
ON_BOUND = 1e-4


class Bounds(NamedTuple):
    """For each parameter; infinite where there is none."""

    lower: NDArray
    upper: NDArray


@dataclass
class _AuxiliaryEstimates:
    """Those of a block of simulated paths, a row for each."""

    simulator: Simulator
    data: NDArray
    params: NDArray

    def __call__(self, rng: np.random.Generator, count: int) -> NDArray:
        with np.errstate(all="ignore"):  # values that are not finite get a message of their own
            paths = self.simulator.paths(self.params, self.data, rng, count)
            return self.simulator.auxiliaries(paths, self.data)


@dataclass
class Calibration:
    """The matching of a simulator to the data."""

    simulator: Simulator
    data: NDArray
    observed: NDArray  # the auxiliary estimate on the data
    n_paths: int
    draws: Draws
    bounds: Bounds

    @property
    def _block(self) -> int:
        return int(np.clip(BLOCK_NUMBERS / self.data.size, 1, MAX_BLOCK))

    def gap(self, params: NDArray) -> NDArray:
        """The data's auxiliary estimate less its mean over the paths, which always use the same random numbers."""
        estimates = _AuxiliaryEstimates(self.simulator, self.data, params)
        size = self._block
        blocks = []
        for first in range(0, self.n_paths, size):
            rng = generator(self.draws.seed, Stream.PATHS, first)
            blocks.append(estimates(rng, count=min(size, self.n_paths - first)))
        return self.observed - np.vstack(blocks).mean(axis=0)

    def auxiliary_root(self, params: NDArray, n_draws: int) -> NDArray:
        """A root of the auxiliary estimate's covariance, from `n_draws` further paths."""
        draws = replace(self.draws, n_draws=n_draws)
        work = _AuxiliaryEstimates(self.simulator, self.data, params)
        estimates = np.vstack(list(draws.map(work, self._block, "covariance")))

        if not np.isfinite(estimates).all():
            raise ValueError(
                f"the simulation or its auxiliary estimate is not finite at the parameters {params}: "
                "check the start, or give bounds that keep the model defined"
            )
        if _degenerate(estimates):
            raise ValueError("the auxiliary estimates are constant or linearly dependent over simulated samples")
        return np.linalg.cholesky(np.atleast_2d(np.cov(estimates.T)))

    def binding_slope(self, params: NDArray, widths: NDArray) -> NDArray:
        """The derivative of the paths' mean auxiliary estimate, by differences that stay within the bounds."""
        columns = []
        for offset in np.diag(widths):
            below = np.clip(params - offset, *self.bounds)
            above = np.clip(params + offset, *self.bounds)
            columns.append((self.gap(below) - self.gap(above)) / (above - below).sum())
        return np.column_stack(columns)

    def minimise(self, start: NDArray, whitener: NDArray, scale: NDArray) -> tuple[NDArray, NDArray]:
        """The minimiser, and which parameters lie on a bound. It steps in `scale`, the rough standard errors."""

        # The start is the point 1, not 0, because SciPy sizes its first step by the start's length.
        def params_at(point: NDArray) -> NDArray:
            return start + scale * (point - 1)

        def residuals(point: NDArray) -> NDArray:
            bar.update()
            return whitener @ self.gap(params_at(point))

        def jacobian(point: NDArray) -> NDArray:
            slope = self.binding_slope(params_at(point), SEARCH_WIDTH * scale)
            if not np.isfinite(slope).all():
                raise RuntimeError(f"the optimisation failed: the simulation is not finite near {params_at(point)}")
            return -whitener @ slope * scale

        limits = (np.array(self.bounds) - start) / scale + 1
        with progress_bar(None, "calibration", show=self.draws.progress, unit="trial") as bar:
            found = optimize.least_squares(
                residuals, np.ones(len(start)), jac=jacobian, bounds=limits, max_nfev=MAX_TRIALS, gtol=SMALL_GRADIENT
            )

        params = params_at(found.x)
        if not found.success:
            raise RuntimeError(
                f"the optimisation failed near {params}: {found.message} Try other start_params, or bounds."
            )
        return params, (np.abs(found.x - limits) < ON_BOUND).any(axis=0)


def _degenerate(estimates: NDArray) -> bool:
    """Whether some column is constant, or a combination of the others."""
    constant = estimates.std(axis=0, ddof=1) <= CONSTANT * np.abs(estimates).max(axis=0)
    if constant.any():
        return True
    correlation = np.atleast_2d(np.corrcoef(estimates.T))
    return bool(np.linalg.eigvalsh(correlation)[0] < DEPENDENT)
