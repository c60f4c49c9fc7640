r"""What the pipeline needs of an MM fit, and its own warnings.

With :math:`u_i = r_i / s`, the influence has a term for the error of the scale, which matters if the errors are skewed
(Croux, Dhaene and Hoorelbeke 2003):

.. math::

    \Bigl(\sum_j \psi'(u_j) \, x_j x_j'\Bigr)^{-1}
    \Bigl(s \, \psi(u_i) \, x_i - \mathrm{d}s_i \sum_j \psi'(u_j) \, u_j x_j\Bigr).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from robustreg.base.pipeline import WaldEstimate
from robustreg.data.sample import Sample, whitened_design
from robustreg.inference.jackknife import correct_moves
from robustreg.inference.solution import Solution, Units, block_size
from robustreg.solvers.mm import SCALE_CONSTANT, MMFit, MMProblem, in_space, remote_rows, room, tuning_constant
from robustreg.solvers.whitening import Whitened, column_space, weighted_gram

USUAL_EFFICIENCY = 0.95
#: The relative weight of a rejected observation in the measures of leverage.
REJECTED_WEIGHT = 1e-12
#: Along any direction, the curvature is at least this share of the robustness weights'. Below it, the fit is at the
#: edge of another minimum, and the linear approximation is useless.
LEAST_CURVATURE = 0.1
#: The `scale_slope` is 0.4 for normal errors. Below this, nearly half of the residuals are tied at zero.
LEAST_SCALE_SLOPE = 0.03


@dataclass(frozen=True, kw_only=True)
class MMEstimate(WaldEstimate):
    efficiency: float
    scale: float
    initial: NDArray  # the S-estimate, whitened
    whitened: NDArray
    n_outliers: int
    rsquared: float

    @property
    def estimator_name(self) -> str:
        return "MM regression (Yohai 1987)"

    def options_in_words(self) -> list[str]:
        return [] if self.efficiency == USUAL_EFFICIENCY else [f"an efficiency of {self.efficiency:g}"]


def problem_of(sample: Sample, efficiency: float, design: Whitened) -> MMProblem:
    """On the rows that have a positive weight."""
    return MMProblem(design, sample.used(sample.endog), sample.used(sample.weights), tuning_constant(efficiency)[0])


def solve(sample: Sample, efficiency: float, seed: int) -> MMSolution:
    """The coordinates whiten the design without any remote rows that the fit rejects."""
    x = sample.used(sample.exog)
    n, p = x.shape
    if n < p + 2:
        raise ValueError(
            f"MM regression needs at least two more observations than coefficients, but there are {n} and {p}: any "
            f"{p} of them could be fitted exactly, and the rest called outliers"
        )

    def solve_without(is_remote: NDArray) -> MMSolution:
        space = column_space(x[~is_remote]) if 0 < is_remote.sum() <= n - p else None
        design = in_space(x, space) if space is not None and space.rank == p else whitened_design(sample)
        problem = problem_of(sample, efficiency, design)
        return MMSolution(problem, problem.solve(seed))

    is_remote = remote_rows(x)
    solution = solve_without(is_remote)
    is_rejected = solution.robustness == 0
    return solution if is_rejected[is_remote].all() else solve_without(is_remote & is_rejected)


def with_least_weight(design: Whitened, weights: NDArray) -> NDArray:
    """So that the measures of leverage always exist."""
    return np.maximum(weights, REJECTED_WEIGHT / np.maximum(design.norm**2, 1))


def scale_slope(problem: MMProblem, fit: MMFit) -> float:
    """How fast the mean loss of the S-estimate falls with the logarithm of the scale."""
    t = room(problem.residuals(fit.initial), SCALE_CONSTANT * fit.scale)
    return float(6 * np.mean(t * t * (1 - t)))


class MMSolution(Solution):
    """Leverage is that of the robustness weights."""

    def __init__(self, problem: MMProblem, fit: MMFit) -> None:
        self.problem = problem
        self.fit = fit
        design = problem.design
        resid = problem.residuals(fit.whitened)
        cutoff = problem.constant * max(fit.scale, problem.floor)
        if fit.scale == 0:
            resid[np.abs(resid) < cutoff] = 0
        self.robustness = room(resid, cutoff) ** 2

        units = Units(design, problem.weights * with_least_weight(design, self.robustness))
        super().__init__(
            units,
            partial(_influence, problem, fit, resid),
            coef=design.space.uncentre(design.space.transform @ fit.whitened),
            space=design.space,
            resid=resid,
            has_constant=design.spans_constant,
            refit=partial(problem.refit, fit),
            block=block_size(design.z.size),
            cutoff=cutoff,
        )
        if fit.scale > 0:
            self.correct_moves = partial(correct_moves, units, partial(_refit_rows, problem, fit))

    def rsquared(self, efficiency: float) -> float:
        """That of Renaud and Victoria-Feser (2010), which is consistent for the usual one with normal errors."""
        weights = self.problem.weights * self.robustness
        fitted = self.problem.y - self.resid
        if self.has_constant:
            fitted = fitted - np.average(fitted, weights=weights)
        means = tuning_constant(efficiency)[1]
        kept = weights > 0
        explained = weights[kept] @ fitted[kept] ** 2
        unexplained = means.weight / means.curvature * (weights[kept] @ self.resid[kept] ** 2)
        return (
            float(explained / (explained + unexplained)) if explained > weights.sum() * self.problem.floor**2 else 0.0
        )


def _refit_rows(problem: MMProblem, fit: MMFit, rows: NDArray, factor: float) -> NDArray | None:
    if len(rows) < problem.p + 2:
        return None
    return problem.refit(fit, np.bincount(rows, minlength=problem.n), factor)


def _influence(problem: MMProblem, fit: MMFit, resid: NDArray) -> NDArray:
    z = problem.design.z
    if fit.scale == 0:
        return np.zeros_like(z)
    t = room(resid, problem.constant * fit.scale)
    curvature = problem.weights * t * (5 * t - 4)

    root = np.linalg.cholesky(weighted_gram(z, problem.weights * with_least_weight(problem.design, t**2)))
    inverse_root = np.linalg.inv(root)
    shares, axes = np.linalg.eigh(inverse_root @ weighted_gram(z, curvature) @ inverse_root.T)
    axes = inverse_root.T @ axes
    inverse = (axes / np.maximum(shares, LEAST_CURVATURE)) @ axes.T

    # Each observation's effect on the logarithm of the scale.
    kept = room(problem.residuals(fit.initial), SCALE_CONSTANT * fit.scale) ** 3
    on_scale = (kept.mean() - kept) / (problem.n * max(scale_slope(problem, fit), LEAST_SCALE_SLOPE))

    influence = z @ inverse
    influence *= (problem.weights * t * t * resid)[:, None]
    influence -= np.outer(on_scale, (curvature * resid) @ z @ inverse)
    return influence
