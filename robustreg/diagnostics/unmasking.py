"""Residuals that outlying regressors cannot hide, and how far those rows move the fit.

A group of bad leverage points pulls any of the models to itself, and its residuals then look small.
A median regression of those residuals, with the leverage weights, undoes the pull.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robustreg.data.leverage import weights_from
from robustreg.diagnostics.influence import OUTLIER, standardise
from robustreg.inference.density import absorbed_density, density_weights
from robustreg.solvers.absorbed_lad import AbsorbedProblem
from robustreg.solvers.lad import QuantileProblem
from robustreg.solvers.mcd import Distances
from robustreg.solvers.sums import weighted_gram
from robustreg.solvers.whitening import Whitened

#: For normal errors, a median has this times the variance of a mean.
MEDIAN_VARIANCE = np.pi / 2
#: A distant row gets its weight back if it lies within this many standard deviations of where the others point.
#: The nearest return first: they narrow the fit out there, and so tell a second, bad group from themselves.
ALLOWANCES = (1.0, 1.75, OUTLIER)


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
