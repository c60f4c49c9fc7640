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
from robustreg.diagnostics.unmasking import Unmasking, median_fit
from robustreg.solvers.factors import Factors
from robustreg.solvers.whitening import Whitened, whiten
from robustreg.solvers.within import whiten_within

#: A residual this small, relative to its response, is rounding error.
ROUNDING = 1e-13
#: A cleared residual this small, relative to the upper quartile of their sizes, is zero.
NEGLIGIBLE = 1e-10
#: With fewer residuals that are not zero, no test has anything to say.
FEWEST_RESIDUALS = 8
#: With this many absorbed levels, the tests take them as their independent units.
MANY_UNITS = 50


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
    factors: Factors | None = None  # those that are absorbed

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
            factors=sample.factors(),
        )

    @property
    def leverage(self) -> NDArray:
        """The hat values. Those of absorbed effects are exact for one factor, and for two in a balanced panel."""
        n = len(self.values)
        if self.factors is None:
            return self.design.norm**2 / n
        shares = self.factors.at_rows(1 / self.factors.totals(np.ones(n)))
        return np.minimum(self._with_constant.norm**2 / n + shares - (len(self.factors.given) - 1) / n, 1)

    def heteroskedasticity(self) -> ResidualTest:
        """The test of `diagnostics`."""
        cleared = self.cleared()
        if cleared.nonzero.sum() < FEWEST_RESIDUALS:
            return UNAVAILABLE
        rows = cleared.nonzero
        return heteroskedasticity_test(cleared.values[rows], self.design.x[rows], self.units(rows))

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
        """Absorbed effects include the constant."""
        if self.factors is not None:
            return whiten_within(self.design.x, self.factors, None)
        if self.design.spans_constant:
            return self.design
        return whiten(np.column_stack([self.design.x, np.ones(len(self.values))]))

    @cached_property
    def _unmasking(self) -> Unmasking:
        return Unmasking(self.values, self._with_constant, regressor_distances(self.design.x, self.factors))

    def cleared(self) -> Cleared:
        """The residuals of a median regression of these on the design and a constant, and which are not zero."""
        _, resid = median_fit(self._with_constant, self.values)
        sizes = np.abs(resid)
        return Cleared(resid, nonzero=sizes > NEGLIGIBLE * np.quantile(sizes, 0.75))

    def units(self, rows: NDArray) -> NDArray | None:
        """Some rows' levels of the major absorbed factor, if it has many. Its effects link their residuals."""
        if self.factors is None or self.factors.n_major < MANY_UNITS:
            return None
        return self.factors.codes[rows, 0]
