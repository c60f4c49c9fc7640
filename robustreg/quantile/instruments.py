r"""Quantile regression with instruments: its solution and its covariance.

The estimate solves :math:`\sum_i w_i \, v_i \, \psi_q(y_i - x_i'b) = 0`, where v holds the exogenous regressors and the
instruments' best combinations. So with the errors' density f, an observation's influence is

.. math:: \Bigl(\sum_j w_j f_j \, v_j x_j'\Bigr)^{-1} v_i \, w_i \psi_q(r_i),

which carries the error of the endogenous coefficients over to the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustreg.base.instruments import endogenous_names, instrumented
from robustreg.base.inverted import check_roots
from robustreg.data import checks
from robustreg.data.caveats import Caveat
from robustreg.inference.control_variates import Spread
from robustreg.inference.covariance import Covariance
from robustreg.inference.draws import Draws
from robustreg.inference.quantile_iv import Estimated, Inversion
from robustreg.inference.quantile_scores import Equation, IndependentScores, Standardised
from robustreg.inference.solution import Clusters, Solution, Units
from robustreg.quantile.problems import LADEstimate, Problems
from robustreg.quantile.refits import DENSITY, AnyFit, Resampled
from robustreg.solvers.instrumented import Instrumented
from robustreg.solvers.lad import DerivedFit, QuantileFit, QuantileProblem
from robustreg.solvers.whitening import Whitened

#: The draws in a block, each of which is a whole search.
BLOCK = 2
#: Instruments that move no combination of the regressors by this share of the most have no effect on it.
NO_EFFECT = 1e-12
#: The variance of the minimiser of t^2 + B(t).
CHERNOFF_VARIANCE = 0.2636
#: Beyond this factor the instruments are too weak for the approximation behind it.
MOST_ROUGHNESS = 2.0


@dataclass(frozen=True, kw_only=True)
class InstrumentedEstimate(LADEstimate):
    endogenous: list[int]  # positions among the coefficients
    n_instruments: int
    roots: NDArray

    is_instrumented = True

    @property
    def estimator_name(self) -> str:
        return "Instrumental-variable quantile regression (Chernozhukov and Hansen 2005)"

    def options_in_words(self) -> list[str]:
        return [*super().options_in_words(), checks.counted(self.n_instruments, "instrument")]

    @property
    def tests_by_drop(self) -> bool:
        return False


@dataclass(kw_only=True)
class InstrumentedFit(DerivedFit):
    """The endogenous coefficients, and the ordinary fit of what they leave on the exogenous regressors."""

    equation: Equation
    found: Estimated
    conditional: QuantileFit | None  # None if there is no exogenous regressor

    @property
    def whitened(self) -> NDArray:
        """All the coefficients."""
        return self.problem.design.space.whiten_centred(self.centred)


def _solve(system: Instrumented, design: Whitened, q: float, found: Estimated | None = None) -> InstrumentedFit:
    equation = Equation(system, q)
    found = found or Inversion(equation).estimate()
    coef, resid, conditional = equation.completed(found.values)
    return InstrumentedFit(
        problem=QuantileProblem(design, system.y, q, system.weights),
        centred=design.space.recentre(coef),
        resid=resid,
        unique=True,
        equation=equation,
        found=found,
        conditional=conditional,
    )


class InstrumentedProblems(Problems):
    """For a sample that has endogenous regressors."""

    has_control_variates = False

    @cached_property
    def system(self) -> Instrumented:
        """With any noise in its response."""
        return replace(instrumented(Instrumented, self.sample), y=self.y)

    def inversion(self, q: float) -> Inversion:
        """The searches at one quantile."""
        return Inversion(Equation(self.system, q))

    def solve(self, q: float, neighbour: AnyFit | None = None) -> InstrumentedFit:
        return _solve(self.system, self.design, q)

    def solve_again(self, estimate: LADEstimate) -> InstrumentedFit:
        assert isinstance(estimate, InstrumentedEstimate)
        known = Estimated(estimate.coef[estimate.endogenous], estimate.roots, has_root=True, is_ambiguous=False)
        return _solve(self.system, self.design, estimate.q, known)

    def resampled(self, fit: AnyFit, draws: Draws, draws_as_needed: bool) -> LinearisedInstrumented:
        assert isinstance(fit, InstrumentedFit)
        return LinearisedInstrumented(fit, draws)

    def check(self, fit: AnyFit) -> list[Caveat]:
        assert isinstance(fit, InstrumentedFit)
        caveats = check_roots(fit.found, endogenous_names(self.sample, self.system.endogenous))
        return caveats + ([] if fit.conditional is None else super().check(fit.conditional))

    def estimate(self, fit: AnyFit, **shared: Any) -> InstrumentedEstimate:
        assert isinstance(fit, InstrumentedFit)
        return InstrumentedEstimate(
            **shared,
            n_dithers=1,
            sad=2 * fit.problem.loss(fit.resid),
            endogenous=self.system.endogenous,
            n_instruments=self.system.n_instruments,
            roots=fit.found.roots,
        )

    def constant_sad(self, estimate: LADEstimate) -> float:
        return np.nan

    def seed_errors(self, estimate: LADEstimate) -> NDArray:
        return np.full(len(estimate.coef), np.nan)

    def joint_terms(self, estimates: Sequence[LADEstimate]) -> NDArray:
        return self.influence_products(estimates)


class LinearisedInstrumented(Resampled):
    """Leverage is that of the regressors' fitted values."""

    fit: InstrumentedFit

    def __init__(self, fit: InstrumentedFit, draws: Draws) -> None:
        system = fit.equation.system
        design = fit.problem.design
        fitted = system.projection @ design.space.transform
        left, sizes, right = np.linalg.svd(fitted, full_matrices=False)
        fitted = (left * np.maximum(sizes, NO_EFFECT**0.5 * sizes[0])) @ right
        units = Units(system.exogenous, None if system.weights is None else system.weights**2, axes=fitted)
        super().__init__(fit, design, units, partial(_influence, fit), draws, draws_as_needed=False)
        self.refit = partial(_reweighted, fit)
        self.block = BLOCK

    def spread(self, clusters: Clusters) -> Spread:
        return Spread(Solution.bootstrap(self, clusters).matrix, self.draws.n_draws, np.inf)

    def jackknife(self, clusters: Clusters) -> Covariance:
        """One step for each unit, from Powell's kernel estimate of the density."""
        return self.one_step(self, clusters, DENSITY)


def _influence(fit: InstrumentedFit) -> NDArray:
    equation = fit.equation
    scored = equation.solve(fit.found.values)
    found = IndependentScores(equation).standardised(scored)
    # Not weighted by the kernel, whose noise would make many instruments seem stronger than they are.
    best = np.linalg.svd((found.instruments.T * equation.weights) @ equation.d, full_matrices=False)[0]
    instruments = np.column_stack([equation.included.z, found.instruments @ best * np.sqrt(len(scored.scores))])
    slope = (instruments.T * found.density) @ fit.problem.design.z

    left, sizes, right = np.linalg.svd(slope)
    inverse = (left / np.maximum(sizes, NO_EFFECT * sizes[0])) @ right
    instruments[:, -best.shape[1] :] *= _roughness(equation, found)
    return instruments @ inverse * scored.scores[:, None]


def _roughness(equation: Equation, found: Standardised) -> float:
    r"""The factor by which the steps of the statistic enlarge the error of its minimiser.

    In standard errors t from the smooth minimum, with m extra instruments, the statistic is about
    :math:`t^2 + 2 \sqrt{m r} \, B(t)`. B is a Brownian motion, and r the variance that the rows which change sign
    add to a moment in one standard error. The minimiser of that has Chernoff's distribution,
    times :math:`(4 m r)^{1/3}`.
    """
    count = found.instruments.shape[1]
    extra = count - equation.d.shape[1]
    if extra == 0:
        return 1.0
    slopes = (found.instruments.T * found.density) @ equation.d
    moves = np.abs(equation.d @ np.linalg.pinv(np.linalg.qr(slopes, mode="r"))).mean(axis=1)
    rate = (found.density * equation.weights * moves) @ np.sum(found.instruments**2, axis=1) / count
    return float(min(np.sqrt(1 + CHERNOFF_VARIANCE * (4 * extra * rate) ** (2 / 3)), MOST_ROUGHNESS))


def _reweighted(fit: InstrumentedFit, multipliers: NDArray) -> NDArray:
    system = replace(fit.equation.system, weights=multipliers * fit.equation.weights)
    return _solve(system, fit.problem.design, fit.problem.q).whitened - fit.whitened
