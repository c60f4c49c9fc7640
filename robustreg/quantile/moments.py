"""What the estimators share that reach a quantile's slopes by least squares, and not by the check loss."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustreg.data.sample import whitened_design
from robustreg.inference.control_variates import Spread
from robustreg.inference.covariance import Covariance
from robustreg.inference.draws import Draws
from robustreg.inference.solution import Clusters, Linearised, Solution, Units, block_size
from robustreg.quantile.problems import LADEstimate, Problems
from robustreg.quantile.refits import AnyFit, Resampled
from robustreg.solvers.effects import LeastSquares
from robustreg.solvers.factors import Design, Factors
from robustreg.solvers.lad import DerivedFit, QuantileProblem
from robustreg.solvers.whitening import Whitened, weighted_gram


class Projection:
    """Weighted least squares on some columns of full rank, beside any absorbed effects."""

    def __init__(self, z: NDArray, factors: Factors | None, weights: NDArray) -> None:
        self.weights = weights
        self._equations = None if factors is None else LeastSquares(Design(z, factors), weights)
        self.within = z if self._equations is None else self._equations.within
        self.gram = weighted_gram(self.within, weights)

    @cached_property
    def pulls(self) -> NDArray:
        """The effect of each observation's response on the coefficients."""
        return np.asarray(self.within @ np.linalg.inv(self.gram) * self.weights[:, None])

    def fit(self, y: NDArray) -> tuple[NDArray, NDArray]:
        """The coefficients and the fitted values."""
        if self._equations is not None:
            return self._equations.step(self.weights * y)
        coef = y @ self.pulls
        return coef, self.within @ coef


@dataclass(kw_only=True)
class MomentFit(DerivedFit):
    """A smooth function of sample moments and one sample quantile."""

    whitened: NDArray
    influence: Callable[[], NDArray]
    details: dict[str, Any]  # the estimate's own fields
    caveats: list[Any]


class MomentProblems(Problems):
    """A subclass gives the fit, and the estimate under other weights."""

    has_control_variates = False
    estimate_class: type[LADEstimate]

    @cached_property
    def design(self) -> Whitened:
        """Of full rank."""
        design = whitened_design(self.sample)
        if design.space.rank == 0 or design.rank >= len(design.z):
            raise ValueError("this estimator needs a regressor, and more observations than coefficients")
        return design

    @cached_property
    def row_weights(self) -> NDArray:
        """Ones, if none were given."""
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @cached_property
    def units(self) -> Units:
        return Units(self.design, self.weights, is_linear=True)

    def reweighted(self, q: float, weights: NDArray) -> NDArray:
        """The whitened coefficients."""
        raise NotImplementedError

    def moment_fit(self, q: float, whitened: NDArray, resid: NDArray, **own: Any) -> MomentFit:
        """With the fields that any fit has."""
        problem = QuantileProblem(self.design, self.y, q, self.weights)
        centred = self.design.space.transform @ whitened
        return MomentFit(problem=problem, centred=centred, resid=resid, unique=True, whitened=whitened, **own)

    def resampled(self, fit: AnyFit, draws: Draws, draws_as_needed: bool) -> Resampled:
        assert isinstance(fit, MomentFit)
        return _LinearisedMoments(self, fit, draws)

    def check(self, fit: AnyFit) -> list[Any]:
        assert isinstance(fit, MomentFit)
        return fit.caveats

    def estimate(self, fit: AnyFit, **shared: Any) -> LADEstimate:
        assert isinstance(fit, MomentFit)
        return self.estimate_class(**shared | fit.details, n_dithers=1, sad=np.nan)

    def constant_sad(self, estimate: LADEstimate) -> float:
        return np.nan

    def joint_terms(self, estimates: Sequence[LADEstimate]) -> NDArray:
        return self.influence_products(estimates)


class _LinearisedMoments(Resampled):
    def __init__(self, problems: MomentProblems, fit: MomentFit, draws: Draws) -> None:
        super().__init__(fit, problems.design, problems.units, fit.influence, draws, draws_as_needed=False)
        self.refit = partial(_move, problems, fit)
        self.block = block_size(problems.design.z.size)

    def spread(self, clusters: Clusters) -> Spread:
        return Spread(Solution.bootstrap(self, clusters).matrix, self.draws.n_draws, np.inf)

    def jackknife(self, clusters: Clusters) -> Covariance:
        return Linearised.jackknife(self, clusters)


def _move(problems: MomentProblems, fit: MomentFit, multipliers: NDArray) -> NDArray:
    return problems.reweighted(fit.problem.q, problems.row_weights * multipliers) - fit.whitened
