"""A sample's quantile regressions, which share one response and one design."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from robustreg.anova.covariance import AnyFit, LinearisedQuantile, Resampled
from robustreg.anova.dither import dithered
from robustreg.anova.estimate import LADEstimate
from robustreg.anova.panel import LinearisedPanel
from robustreg.data.design import whitened_design
from robustreg.data.sample import Sample
from robustreg.inference.draws import Draws
from robustreg.inference.units import Units
from robustreg.solvers.absorbed_lad import AbsorbedProblem
from robustreg.solvers.lad import QuantileFit, QuantileProblem
from robustreg.solvers.whitening import Whitened


class Problems:
    """On the rows that have a positive weight. Nothing is computed until it is needed."""

    def __init__(self, sample: Sample, dither: float | None, seed: int) -> None:
        self.sample = sample
        self.dither = dither
        self._seed = seed
        self._latest: Resampled | None = None

    @cached_property
    def y(self) -> NDArray:
        """The response, with any noise."""
        return dithered(self.sample.used(self.sample.endog), self.dither, self._seed)

    @cached_property
    def weights(self) -> NDArray | None:
        """The multipliers of the rows' losses."""
        return self.sample.used(self.sample.weights)

    @cached_property
    def design(self) -> Whitened:
        """Of any rank."""
        return whitened_design(self.sample, full_rank=False)

    @cached_property
    def units(self) -> Units:
        """Signs all have one variance, so a row's share of the scores' variance goes with its weight squared."""
        return Units(self.design, None if self.weights is None else self.weights**2)

    def solve(self, q: float, neighbour: AnyFit | None = None) -> AnyFit:
        """The exact minimiser. A fit at a `neighbour`ing quantile only makes it quicker."""
        if self.design.factors is not None:
            return AbsorbedProblem(self.design.with_effects, self.y, q, self.weights).solve()
        problem = QuantileProblem(self.design, self.y, q, self.weights)
        return problem.solve_from(neighbour) if isinstance(neighbour, QuantileFit) else problem.solve()

    def coefficients(self, fit: AnyFit) -> NDArray:
        """Of the sample's own columns."""
        space = self.design.space
        return space.uncentre(fit.centred if isinstance(fit, QuantileFit) else space.transform @ fit.whitened)

    def resampled(self, fit: AnyFit, draws: Draws, draws_as_needed: bool) -> Resampled:
        """A fit, ready to be given a covariance."""
        if isinstance(fit, QuantileFit):
            return LinearisedQuantile(fit, self.units, draws, draws_as_needed)
        return LinearisedPanel(fit, self.design, self.units, draws, draws_as_needed)

    def solution(self, estimate: LADEstimate) -> Resampled:
        """The fit behind an estimate. Only the latest is kept, so that memory does not grow with the quantiles."""
        latest = self._latest
        if latest is None or latest.fit.problem.q != estimate.q:
            latest = self.resampled(self.solve(estimate.q), estimate.draws, estimate.draws_as_needed)
            self._latest = latest
        return latest

    def keep(self, solution: Resampled) -> None:
        """Spare `solution` solving this one again."""
        self._latest = solution

    def least_squares(self) -> NDArray:
        """The coefficients of the weighted least-squares fit."""
        z = self.design.z
        weighted = z if self.weights is None else z * self.weights[:, None]
        whitened = np.linalg.solve(weighted.T @ z, self.y @ weighted)
        return self.design.space.uncentre(self.design.space.transform @ whitened)

    def slopes(self) -> NDArray:
        """Independent functions of the coefficients that are all zero when the fitted values are constant."""
        space = self.design.space
        each = np.eye(len(space.centre))
        if not self.design.spans_constant:
            return space.estimable_part(each)
        if space.constant is not None:
            return space.estimable_part(np.delete(each, space.constant, axis=0))

        # The constant is a combination of columns, such as a full set of dummies.
        constant = self.design.z.mean(axis=0)
        others = np.linalg.svd(constant[None])[2][1:]
        return others @ self.design.z.T @ self.design.x / len(self.y)
