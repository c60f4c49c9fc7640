"""The residuals that the diagnostics examine."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data.leverage import regressor_distances
from robustreg.data.sample import Sample
from robustreg.diagnostics.influence import Influence
from robustreg.diagnostics.residual_tests import UNAVAILABLE, ResidualTest, heteroskedasticity_test
from robustreg.diagnostics.unmasking import Unmasking
from robustreg.solvers.lad import QuantileProblem
from robustreg.solvers.whitening import Whitened, whiten

#: A residual this small, relative to its response, is rounding error.
ROUNDING = 1e-13
#: A cleared residual this small, relative to the upper quartile of their sizes, is zero.
NEGLIGIBLE = 1e-10
#: With fewer residuals that are not zero, no test has anything to say.
FEWEST_RESIDUALS = 8


class Cleared(NamedTuple):
    """Residuals from which a median regression has taken what the design explains."""

    values: NDArray
    nonzero: NDArray  # a mask; the others have no sign


@dataclass
class Residuals:
    """The rows that have a residual and a positive weight."""

    values: NDArray
    fitted: NDArray
    design: Whitened  # of the exogenous variables
    times: NDArray
    rows: NDArray  # in the sample
    index: pd.Index
    names: list[str]  # of the exogenous variables

    @classmethod
    def of(cls, sample: Sample, resid: NDArray, exogenous: NDArray) -> Residuals:
        """From a residual, and the exogenous variables, for each row of the sample."""
        is_rounding = np.abs(resid) <= ROUNDING * np.abs(sample.endog)
        resid = np.where(is_rounding, 0, resid)

        rows = sample.used(np.arange(len(resid)))
        rows = rows[np.isfinite(resid[rows])]
        index = pd.Index(sample.times) if sample.index is None else sample.index
        return cls(
            values=resid[rows],
            fitted=sample.endog[rows] - resid[rows],
            design=whiten(exogenous[rows]),
            times=sample.times[rows],
            rows=rows,
            index=index[rows],
            names=[str(label) for label in sample.instrument_labels or sample.labels],
        )

    @property
    def leverage(self) -> NDArray:
        """The hat values."""
        return self.design.norm**2 / len(self.values)

    def heteroskedasticity(self) -> ResidualTest:
        """The test of `diagnostics`."""
        cleared = self.cleared()
        if cleared.nonzero.sum() < FEWEST_RESIDUALS:
            return UNAVAILABLE
        return heteroskedasticity_test(cleared.values[cleared.nonzero], self.design.x[cleared.nonzero])

    def influence(self) -> Influence:
        """The standardised residuals and the hat values."""
        return Influence(self._unmasking.residuals(), self.leverage, self.index, self._unmasking.distances)

    def largest_move(self) -> tuple[str, float] | None:
        """The coefficient that leverage weights would move most, and by how many standard errors.

        None if no variable is continuous. Lags of the response, and an added constant, are not named.
        """
        if self._unmasking.distances.df == 0:
            return None
        moves = self._unmasking.moves()[: len(self.names)]
        return self.names[int(moves.argmax())], float(moves.max())

    @cached_property
    def _with_constant(self) -> Whitened:
        if self.design.spans_constant:
            return self.design
        return whiten(np.column_stack([self.design.x, np.ones(len(self.values))]))

    @cached_property
    def _unmasking(self) -> Unmasking:
        return Unmasking(self.values, self._with_constant, regressor_distances(self.design.x))

    def cleared(self) -> Cleared:
        """The residuals of a median regression of these on the design and a constant, and which are not zero."""
        resid = QuantileProblem(self._with_constant, self.values).solve().resid
        sizes = np.abs(resid)
        return Cleared(resid, nonzero=sizes > NEGLIGIBLE * np.quantile(sizes, 0.75))
