"""A sample's quantile regressions, which share one response and one design."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from robustreg.anova.covariance import LinearisedQuantile
from robustreg.anova.dither import dithered
from robustreg.anova.estimate import LADEstimate
from robustreg.data.design import whitened_design
from robustreg.data.sample import Sample
from robustreg.inference.units import Units
from robustreg.solvers.lad import QuantileFit, QuantileProblem
from robustreg.solvers.whitening import Whitened


class Problems:
    """On the rows that have a positive weight. Nothing is computed until it is needed."""

    def __init__(self, sample: Sample, dither: float | None, seed: int) -> None:
        self.sample = sample
        self.dither = dither
        self._seed = seed
        self._latest: LinearisedQuantile | None = None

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

    def solve(self, q: float, neighbour: QuantileFit | None = None) -> QuantileFit:
        """The exact minimiser. A fit at a `neighbour`ing quantile only makes it quicker."""
        problem = QuantileProblem(self.design, self.y, q, self.weights)
        return problem.solve() if neighbour is None else problem.solve_from(neighbour)

    def solution(self, estimate: LADEstimate) -> LinearisedQuantile:
        """The fit behind an estimate. Only the latest is kept, so that memory does not grow with the quantiles."""
        latest = self._latest
        if latest is None or latest.fit.problem.q != estimate.q:
            latest = LinearisedQuantile(self.solve(estimate.q), self.units, estimate.draws, estimate.draws_as_needed)
            self._latest = latest
        return latest

    def keep(self, solution: LinearisedQuantile) -> None:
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
