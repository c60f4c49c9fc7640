"""The residuals that the diagnostics examine, and their unmasking.

A group of bad leverage points pulls any of the models to itself, and its residuals then look small.
A median regression of those residuals, with the leverage weights, undoes the pull.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data.leverage import regressor_distances, weights_from
from robustreg.data.sample import Sample
from robustreg.diagnostics.influence import OUTLIER, Influence, standardise
from robustreg.diagnostics.residual_tests import UNAVAILABLE, ResidualTest, heteroskedasticity_test
from robustreg.inference.density import absorbed_density, density_weights
from robustreg.solvers.absorbed_lad import AbsorbedProblem
from robustreg.solvers.factors import Factors
from robustreg.solvers.lad import QuantileProblem
from robustreg.solvers.mcd import Distances
from robustreg.solvers.whitening import Whitened, weighted_gram, whiten
from robustreg.solvers.within import whiten_within

#: For normal errors, a median has this times the variance of a mean.
MEDIAN_VARIANCE = np.pi / 2
#: A distant row gets its weight back if it lies within this many standard deviations of where the others point.
#: The nearest return first: they narrow the fit out there, and so tell a second, bad group from themselves.
ALLOWANCES = (1.0, 1.75, OUTLIER)

#: A residual this small, relative to its response, is rounding error.
ROUNDING = 1e-13
#: A cleared residual this small, relative to the upper quartile of their sizes, is zero.
NEGLIGIBLE = 1e-10
#: With fewer residuals that are not zero, no test has anything to say.
FEWEST_RESIDUALS = 8
#: With this many absorbed levels, the tests take them as their independent units.
MANY_UNITS = 50


def median_fit(design: Whitened, y: NDArray, weights: NDArray | None = None) -> tuple[NDArray, NDArray]:
    """The centred coefficients and the residuals of a median regression, with any absorbed effects."""
    if design.factors is None:
        fit = QuantileProblem(design, y, weights=weights).solve()
        return fit.centred, fit.resid
    absorbed = AbsorbedProblem(design.with_effects, y, 0.5, weights).solve()
    return design.space.transform @ absorbed.whitened, absorbed.resid


@dataclass
class Unmasking:
    """The residuals of some fit, and the exogenous variables with a constant."""

    resid: NDArray
    design: Whitened
    distances: Distances

    def residuals(self) -> NDArray:
        """The fit's own, unless the weighted fit judges some distant row otherwise."""
        weights = weights_from(self.distances)
        distant = weights < 1
        if not distant.any():
            return self.resid

        for allowance in ALLOWANCES:
            weights = np.where(self._fits_within(allowance, weights), 1, weights)
        unmasked = self._refit(weights)

        own_flags, flags = (np.abs(self._standardised(resid)) > OUTLIER for resid in (self.resid, unmasked))
        return self.resid if np.array_equal(own_flags[distant], flags[distant]) else unmasked

    def moves(self) -> NDArray:
        """How far the weights move each coefficient of the median regression, in its standard errors under them."""
        space = self.design.space
        weights = weights_from(self.distances)
        plain, _ = median_fit(self.design, self.resid)
        weighted, resid = median_fit(self.design, self.resid, weights)

        if self.design.factors is None:
            kernel = density_weights(resid, 0.5)
        else:
            kernel = absorbed_density(resid, 0.5, self.design.with_effects, weights)
        density = np.average(kernel, weights=weights)
        functions = space.whiten_functions(np.eye(len(space.centre)))
        spread = functions @ np.linalg.pinv(weighted_gram(self.design.z, weights), hermitian=True)
        errors = np.sqrt(np.einsum("ij,ij->i", spread @ weighted_gram(self.design.z, weights**2), spread))
        moves = np.abs(space.uncentre(weighted - plain)) * 2 * density
        return np.divide(moves, errors, out=np.zeros(len(moves)), where=errors > 0)

    def _fits_within(self, allowance: float, weights: NDArray) -> NDArray:
        """Which residuals of the weighted fit are that small, counting the uncertainty of the fit itself."""
        z = self.design.z
        variances = np.einsum("ij,ij->i", z @ np.linalg.pinv(weighted_gram(z, weights), hermitian=True), z)
        standardised = self._standardised(self._refit(weights))
        return np.abs(standardised) <= allowance * np.sqrt(1 + MEDIAN_VARIANCE * variances)

    def _refit(self, weights: NDArray) -> NDArray:
        return median_fit(self.design, self.resid, weights)[1]

    def _standardised(self, resid: NDArray) -> NDArray:
        return standardise(resid, self.design.rank)[0]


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
    resistant_scale: float | None = None  # that of a fit which resists more than the median regressions here would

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
        if self.resistant_scale is not None:
            return Influence(
                self.values, self.leverage, self.index, self._unmasking.distances, scale=self.resistant_scale
            )
        return Influence(self._unmasking.residuals(), self.leverage, self.index, self._unmasking.distances)

    def largest_move(self) -> tuple[str, float] | None:
        """The coefficient that leverage weights would move most, and by how many standard errors.

        None if no variable is continuous. Lags of the response, and an added constant, are not named.
        """
        if self.resistant_scale is not None or self._unmasking.distances.df == 0:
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
        if self.resistant_scale is None:
            _, resid = median_fit(self._with_constant, self.values)
        else:
            resid = self.values - np.median(self.values)
        sizes = np.abs(resid)
        return Cleared(resid, nonzero=sizes > NEGLIGIBLE * np.quantile(sizes, 0.75))

    def units(self, rows: NDArray) -> NDArray | None:
        """Some rows' levels of the major absorbed factor, if it has many. Its effects link their residuals."""
        if self.factors is None or self.factors.n_major < MANY_UNITS:
            return None
        return self.factors.codes[rows, 0]
