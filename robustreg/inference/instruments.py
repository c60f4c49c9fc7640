"""How strong instruments are, from the first stages of any model.

References
----------
Sanderson, E. and Windmeijer, F. (2016). A weak instrument F-test in linear IV models with multiple
endogenous variables. Journal of Econometrics 190, 212-221.

Staiger, D. and Stock, J. H. (1997). Instrumental variables regression with weak instruments.
Econometrica 65, 557-586.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.data.caveats import Caveat, caveat
from robustreg.inference.choice import Estimator
from robustreg.inference.covariance import JointReference, wald_statistic
from robustreg.inference.interface import Entry
from robustreg.inference.solution import Linearised

#: Instruments are weak under this F: the usual rule of thumb of Staiger and Stock (1997).
WEAK = 10
#: They are also weak if the first stage is not significant at this level, as with very few degrees of freedom.
SIGNIFICANT = 0.05
#: A standard error or an effect under this share of the largest is rounding error.
NO_VARIANCE = 1e-6


@dataclass(frozen=True)
class Strengths:
    """How strongly the instruments move each endogenous regressor."""

    partial_f: NDArray
    conditional_f: NDArray  # given the other endogenous regressors
    reference: JointReference | None  # of the instruments' Wald statistic; None for chi-squared

    @property
    def weak(self) -> NDArray:
        """Whether each conditional F is small, or could not be found; or the partial F is too noisy to trust."""
        is_weak = np.isnan(self.conditional_f) | (self.conditional_f < WEAK)
        if self.reference is None:
            return is_weak
        pvalues = np.array([self.reference.pvalue(self.reference.count * value) for value in self.partial_f])
        return is_weak | (pvalues > SIGNIFICANT)


class Statistic(NamedTuple):
    """A Wald statistic and its null law."""

    value: float
    reference: JointReference

    @property
    def pvalue(self) -> float:
        """NaN if the covariance is singular, or has too few degrees of freedom."""
        return self.reference.pvalue(self.value)


def wald_along(effect: NDArray, directions: NDArray, fit: Linearised, estimator: Estimator) -> Statistic:
    """For an `effect` that is the fit's coefficients along the columns of `directions`."""
    covariance = estimator.covariance(fit)
    root = directions.T @ covariance.root
    value = wald_statistic(effect, root)
    if np.isnan(value) and np.isfinite(root).all():
        # An interaction with a dummy is zero for a whole group, where the instruments have no effect and no variance.
        axes, spreads, _ = np.linalg.svd(root, full_matrices=False)
        axes = axes[:, spreads > NO_VARIANCE * spreads[0]]
        if axes.size and np.linalg.norm(effect - axes @ (effect @ axes)) < NO_VARIANCE * np.linalg.norm(effect):
            value = wald_statistic(effect @ axes, axes.T @ root)
    return Statistic(value, covariance.law.of_all(directions.T))


STRENGTHS: Entry[Strengths] = Entry("huber.strengths")
#: A first stage's whitened coefficients, and their influence.
FirstFit = tuple[NDArray, Linearised]


def strengths_of(
    statistics: list[Statistic], stages: list[FirstFit], excluded: NDArray, estimator: Estimator
) -> Strengths:
    """From each first stage's Wald statistic for the instruments, which are the `excluded` whitened directions."""
    partial_f = np.array([statistic.value for statistic in statistics]) / excluded.shape[1]
    conditional_f = partial_f if len(stages) == 1 else _conditional_f(stages, excluded, estimator)

    # The law depends on the design alone, unless a stage is an exact fit.
    reference = min((statistic.reference for statistic in statistics), key=lambda law: law.df)
    return Strengths(partial_f, conditional_f, reference)


def _conditional_f(stages: list[FirstFit], excluded: NDArray, estimator: Estimator) -> NDArray:
    """Sanderson and Windmeijer's (2016): the partial F of what the other endogenous regressors leave of each.

    Each of those others costs a degree of freedom.
    """
    effects = np.column_stack([excluded.T @ coef for coef, _ in stages])
    influences = [fit.influence() for _, fit in stages]
    df = excluded.shape[1] - (len(stages) - 1)

    statistics = np.empty(len(stages))
    for regressor, (_, own) in enumerate(stages):
        combination = _unexplained_combination(effects, regressor)
        fit = Linearised(own.units, partial(np.tensordot, combination, influences, axes=1))
        statistics[regressor] = wald_along(effects @ combination, excluded, fit, estimator).value
    return statistics / df


def _unexplained_combination(effects: NDArray, column: int) -> NDArray:
    """c such that ``effects @ c`` is one column less its least-squares fit on the others."""
    others = np.delete(effects, column, axis=1)
    sizes = np.linalg.norm(others, axis=0)
    slopes = np.linalg.lstsq(others / sizes, effects[:, column], rcond=None)[0] / sizes
    return np.insert(-slopes, column, 1)


def weak_instrument_caveats(strengths: Strengths, code: str = "weak-instruments") -> list[Caveat]:
    """Why the covariance cannot be trusted, if the instruments are weak."""
    if not strengths.weak.any():
        return []
    least = strengths.conditional_f.min()
    fault = "but not significant with so few degrees of freedom" if least >= WEAK else f"which is under {WEAK}"
    return [caveat(code, f=float(least), fault=fault)]
