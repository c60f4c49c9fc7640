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
from robustreg.solvers.mm import SCALE_CONSTANT, MMFit, MMProblem, room, tuning_constant
from robustreg.solvers.whitening import weighted_gram

USUAL_EFFICIENCY = 0.95
#: The relative weight of a rejected observation in the measures of leverage, so that they always exist.
REJECTED_WEIGHT = 1e-12
#: Along any direction, the curvature is at least this share of the robustness weights'. Below it, the fit is at the
#: edge of another minimum, and the linear approximation is useless.
LEAST_CURVATURE = 0.1


@dataclass(frozen=True, kw_only=True)
class MMEstimate(WaldEstimate):
    efficiency: float
    scale: float
    initial: NDArray  # the S-estimate, whitened
    whitened: NDArray
    n_outliers: int
    rsquared: float

    def options_in_words(self) -> list[str]:
        return [] if self.efficiency == USUAL_EFFICIENCY else [f"efficiency={self.efficiency:g}"]


def problem_of(sample: Sample, efficiency: float) -> MMProblem:
    """On the rows that have a positive weight."""
    design = whitened_design(sample)
    n, p = design.z.shape
    if n < p + 2:
        raise ValueError(
            f"MM regression needs at least two more observations than coefficients, but there are {n} and {p}: any "
            f"{p} of them could be fitted exactly, and the rest called outliers"
        )
    return MMProblem(design, sample.used(sample.endog), sample.used(sample.weights), tuning_constant(efficiency)[0])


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

        units = Units(design, problem.weights * np.maximum(self.robustness, REJECTED_WEIGHT))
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

    root = np.linalg.cholesky(weighted_gram(z, problem.weights * np.maximum(t**2, REJECTED_WEIGHT)))
    inverse_root = np.linalg.inv(root)
    shares, axes = np.linalg.eigh(inverse_root @ weighted_gram(z, curvature) @ inverse_root.T)
    axes = inverse_root.T @ axes
    inverse = (axes / np.maximum(shares, LEAST_CURVATURE)) @ axes.T

    # Each observation's effect on the logarithm of the scale.
    first = room(problem.residuals(fit.initial), SCALE_CONSTANT * fit.scale)
    squares = first * first
    kept = squares * first
    slope = 6 * problem.weights @ (squares - kept)
    on_scale = problem.weights * (np.average(kept, weights=problem.weights) - kept) / slope

    influence = z @ inverse
    influence *= (problem.weights * t * t * resid)[:, None]
    influence -= np.outer(on_scale, (curvature * resid) @ z @ inverse)
    return influence
