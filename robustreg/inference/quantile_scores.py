r"""The score test of instrumental-variable quantile regression (Chernozhukov and Hansen 2008).

For a value a of the endogenous coefficients, regress :math:`y - d'a` on the exogenous regressors w at the quantile q,
and take the dual scores s. Let :math:`z^*` be what w leaves of the instruments, by least squares weighted with the
residuals' kernel density. Then the error of that fit does not move the moments

.. math:: m = \sum_i z^*_i s_i, \qquad \operatorname{Var} m = q (1 - q) \sum_i z^*_i z^{*\prime}_i,

and the statistic is :math:`m' (\operatorname{Var} m)^{-1} m`, however weak the instruments are.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustreg.inference.choice import Estimator
from robustreg.inference.covariance import JointReference
from robustreg.inference.density import density_weights
from robustreg.inference.draws import monte_carlo_floor, pattern_generator
from robustreg.inference.solution import Linearised, Units
from robustreg.solvers.instrumented import Instrumented
from robustreg.solvers.lad import QuantileFit, QuantileProblem, choose_working_set
from robustreg.solvers.whitening import cluster_sums, weighted_gram, whiten

#: The distribution is simulated if fewer observations than this, effectively, carry the instruments, times q (1 - q).
#: See benchmarks/validity_sections/quantile_iv.py.
FEWEST_CARRYING = 25
#: Then so many observations, those that carry most, get Bernoulli scores, and the sum over the others is normal.
SIMULATED_ROWS = 100
REPLICATIONS = 3999
#: Statistics that differ by this share are equal.
TIE = 1e-9
#: A residual under this share of the size of its terms is zero.
ROUNDING = 1e-11
#: An eigenvalue of a covariance this small, relative to the largest, is rounding error.
NO_VARIANCE = 1e-12
#: Every observation has at least this share of the mean density, so that the weighted fit has full rank.
LEAST_DENSITY = 1e-8


class Scored(NamedTuple):
    """The regression of y - d'a on the exogenous regressors."""

    whitened: NDArray
    resid: NDArray
    scores: NDArray  # times the weights
    sides: NDArray  # each residual's sign, as int8; 0 on the fit


class Equation:
    """The model at one quantile. `y` and `d` are less their least-squares fits by the exogenous regressors."""

    def __init__(self, system: Instrumented, q: float) -> None:
        self.system = system
        self.q = q
        n = len(system.y)
        self.weights = np.ones(n) if system.weights is None else system.weights
        self.included = whiten(np.delete(system.regressors, system.endogenous, axis=1))
        w = self.included.z

        # Not least squares for the response, whose outliers would cost the others their digits.
        self.y = QuantileProblem(self.included, system.y, q, system.weights).solve_vertex()[1] if w.size else system.y
        endogenous = system.regressors[:, system.endogenous] - system.space.centre[system.endogenous]
        self.d = np.ascontiguousarray(endogenous - w @ (w.T @ endogenous / n))

        self._y_size = np.quantile(np.abs(self.y), 0.75)
        self._d_sizes = np.abs(self.d).mean(axis=0)

        instruments = system.exogenous.z @ system.excluded
        self.z = instruments @ self.whitener(instruments)
        self.squared_jumps = self.weights**2 * np.einsum("ij,ij->i", self.z, self.z)
        self._problem = QuantileProblem(self.included, self.y, q, system.weights) if w.size else None

    def solve(self, values: NDArray, guess: NDArray | None = None) -> Scored:
        """At these endogenous coefficients. A `guess` at the others only makes it quicker."""
        resid = self.y - self.d @ values
        w = self.included.z
        if self._problem is None:
            sides = np.where(resid < 0, -1, 1).astype(np.int8)
            return Scored(np.zeros(0), resid, (self.q - (resid < 0)) * self.weights, sides)

        if guess is None:
            guess = QuantileProblem(self.included, resid, self.q, self.system.weights).pilot_fit()[0]
        resid -= w @ guess
        n, p = w.shape
        near = choose_working_set(resid, self.included.norm, np.zeros(0, np.intp), q=self.q, n_free=p, n_fitted=n)
        simplex = self._problem.tilted_simplex(resid, np.zeros(p), near)
        move = simplex.solve(self.weights[None])[0][0]
        basis, sides, dual = simplex.vertex()

        scores = (self.q - (sides < 0)) * self.weights
        scores[basis] = dual
        sides[basis] = 0
        resid = resid - w @ move
        resid[basis] = 0
        return self._sharing_ties(Scored(guess + move, resid, scores, sides), values)

    def _sharing_ties(self, scored: Scored, values: NDArray) -> Scored:
        """Tied rows can divide their scores in many ways. The least-squares way does not depend on their order."""
        tied = np.flatnonzero(np.abs(scored.resid) <= ROUNDING * (self._y_size + self._d_sizes @ np.abs(values)))
        if len(tied) > len(scored.whitened):
            roots = np.sqrt(self.weights[tied])
            rows = self.included.z[tied] * roots[:, None]
            scored.scores[tied] = roots * (rows @ np.linalg.lstsq(rows, scored.scores[tied] / roots, rcond=None)[0])
            scored.resid[tied] = scored.sides[tied] = 0
        return scored

    def completed(self, values: NDArray) -> tuple[NDArray, NDArray, QuantileFit | None]:
        """All the coefficients, given the endogenous ones; their residuals; and the fit of any exogenous ones."""
        system = self.system
        coef = np.zeros(system.space.rank)
        coef[system.endogenous] = values
        resid = system.y - system.regressors @ coef
        if self._problem is None:
            return coef, resid, None
        fit = QuantileProblem(self.included, resid, self.q, system.weights).solve()
        coef[np.delete(np.arange(len(coef)), system.endogenous)] = self.included.space.uncentre(fit.centred)
        return coef, fit.resid, fit

    def density(self, resid: NDArray) -> NDArray:
        """Each observation's weight times its kernel estimate of the errors' density at zero."""
        density = density_weights(resid, self.q, free=resid[resid != 0])
        return self.weights * (density + LEAST_DENSITY * density.mean() if density.any() else 1.0)

    def partialled(self, density: NDArray) -> NDArray:
        """z*."""
        w = self.included.z
        if not w.size:
            return self.z
        weighted = w.T * density
        return self.z - w @ np.linalg.solve(weighted @ w, weighted @ self.z)

    def whitener(self, instruments: NDArray) -> NDArray:
        """The matrix that gives their moments the identity as covariance, for independent observations."""
        return inverse_root(self.q * (1 - self.q) * weighted_gram(instruments, self.weights**2))


def inverse_root(covariance: NDArray) -> NDArray:
    """The symmetric one, which is continuous in the matrix. It is zero along a direction that has no variance."""
    values, axes = np.linalg.eigh(covariance)
    seen = values > NO_VARIANCE * values[-1]
    return (axes[:, seen] / np.sqrt(values[seen])) @ axes[:, seen].T


class Standardised(NamedTuple):
    """At one value of the endogenous coefficients."""

    moments: NDArray  # with the identity as their covariance
    instruments: NDArray  # z*, so transformed that `moments` are their sums with the scores
    density: NDArray
    resid: NDArray


class ScoreTest(ABC):
    """The moments' covariance and distribution, under an assumption on which observations are independent.

    Where coefficients have been chosen to minimise the statistic, `spent` counts them.
    """

    #: The floor of its p-values, if they are from Monte Carlo draws.
    least_pvalue = 0.0

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        self.count = equation.z.shape[1]

    def standardised(self, scored: Scored) -> Standardised:
        """The moments of one regression."""
        density = self.equation.density(scored.resid)
        instruments = self.equation.partialled(density)
        instruments = instruments @ self._whitener(instruments, scored.scores)
        return Standardised(scored.scores @ instruments, instruments, density, scored.resid)

    def statistic(self, found: Standardised) -> float:
        """As it is reported."""
        return float(found.moments @ found.moments)

    @abstractmethod
    def _whitener(self, instruments: NDArray, scores: NDArray) -> NDArray: ...

    @abstractmethod
    def pvalue(self, found: Standardised, spent: NDArray) -> float:
        """`spent` has a column for each regressor whose coefficient was chosen."""

    @abstractmethod
    def critical(self, found: Standardised, spent: NDArray, alpha: float) -> float:
        """The length of the moments from which the p-value is at most alpha."""

    @abstractmethod
    def name(self, n_spent: int) -> str:
        """The distribution in words."""


class IndependentScores(ScoreTest):
    """The scores' variance is known, and the distribution is chi-squared."""

    def _whitener(self, instruments: NDArray, scores: NDArray) -> NDArray:
        return self.equation.whitener(instruments)

    def pvalue(self, found: Standardised, spent: NDArray) -> float:
        return float(special.chdtrc(self.count - spent.shape[1], found.moments @ found.moments))

    def critical(self, found: Standardised, spent: NDArray, alpha: float) -> float:
        return float(np.sqrt(special.chdtri(self.count - spent.shape[1], alpha)))

    def name(self, n_spent: int) -> str:
        return "asymptotic chi-squared"


class SimulatedScores(IndependentScores):
    """For instruments that few observations carry. The draws are the same in every fit, and at every value."""

    least_pvalue = monte_carlo_floor(REPLICATIONS)

    @cached_property
    def _draws(self) -> tuple[NDArray, NDArray]:
        """Scores for the rows that carry most, the largest first, and normal numbers for the sum over the others."""
        rng = pattern_generator()
        q = self.equation.q
        below = rng.random((min(SIMULATED_ROWS, len(self.equation.z)), REPLICATIONS)) < q
        return q - below, rng.standard_normal((self.count, REPLICATIONS))

    @cached_property
    def _rows(self) -> NDArray:
        jumps = np.round(self.equation.squared_jumps, 10)  # so that rounding error does not order equal ones
        return np.argsort(-jumps, kind="stable")[:SIMULATED_ROWS]

    def _simulated(self, found: Standardised, spent: NDArray) -> NDArray:
        equation = self.equation
        scores, normal = self._draws
        carrying = found.instruments[self._rows] * equation.weights[self._rows, None]
        values, axes = np.linalg.eigh(np.eye(self.count) - equation.q * (1 - equation.q) * carrying.T @ carrying)
        moments = carrying.T @ scores + (axes * np.sqrt(values.clip(0))) @ axes.T @ normal
        if spent.size:
            slopes = np.linalg.qr((found.instruments.T * found.density) @ spent)[0]
            moments -= slopes @ (slopes.T @ moments)
        return np.einsum("ij,ij->j", moments, moments) * (1 + TIE) + TIE

    def pvalue(self, found: Standardised, spent: NDArray) -> float:
        return float(1 + np.sum(self._simulated(found, spent) >= self.statistic(found))) / (REPLICATIONS + 1)

    def critical(self, found: Standardised, spent: NDArray, alpha: float) -> float:
        needed = int(alpha * (REPLICATIONS + 1) * (1 + TIE))
        return float(np.sqrt(np.partition(self._simulated(found, spent), -needed)[-needed])) if needed else np.inf

    def name(self, n_spent: int) -> str:
        return f"asymptotic, with {REPLICATIONS:,} Monte Carlo draws of Bernoulli scores"


class ClusteredScores(ScoreTest):
    """Hotelling's test that the clusters' sums have the mean zero.

    With G clusters, the statistic U that is summed about zero is at most G, and U / G has a beta distribution.
    """

    def __init__(self, equation: Equation, clusters: NDArray) -> None:
        super().__init__(equation)
        self._clusters = clusters
        self._n_clusters = int(clusters.max()) + 1

    def _whitener(self, instruments: NDArray, scores: NDArray) -> NDArray:
        sums = cluster_sums(instruments, self._clusters, scores)
        return inverse_root(sums.T @ sums)

    def statistic(self, found: Standardised) -> float:
        about_zero = super().statistic(found)
        return (self._n_clusters - 1) * about_zero / max(self._n_clusters - about_zero, TIE)

    def _shapes(self, n_spent: int) -> tuple[float, float]:
        return (self.count - n_spent) / 2, (self._n_clusters - self.count + n_spent) / 2

    def pvalue(self, found: Standardised, spent: NDArray) -> float:
        share = min(found.moments @ found.moments / self._n_clusters, 1)
        return float(special.betainc(*self._shapes(spent.shape[1])[::-1], 1 - share))

    def critical(self, found: Standardised, spent: NDArray, alpha: float) -> float:
        return float(np.sqrt(self._n_clusters * special.betaincinv(*self._shapes(spent.shape[1]), 1 - alpha)))

    def name(self, n_spent: int) -> str:
        return f"asymptotic, with Hotelling's T-squared distribution for {self._n_clusters:,} clusters"


class DependentScores(ScoreTest):
    """For two-way clusters or a time series, with any covariance of the scores and its degrees of freedom."""

    def __init__(self, equation: Equation, estimator: Estimator, df: float) -> None:
        super().__init__(equation)
        self._estimator = estimator
        self._df = df

    def _whitener(self, instruments: NDArray, scores: NDArray) -> NDArray:
        terms = Linearised(Units(self.equation.system.exogenous), lambda: instruments * scores[:, None])
        return inverse_root(self._estimator.covariance(terms).matrix)

    def pvalue(self, found: Standardised, spent: NDArray) -> float:
        return JointReference(self.count - spent.shape[1], self._df).pvalue(self.statistic(found))

    def critical(self, found: Standardised, spent: NDArray, alpha: float) -> float:
        reference = JointReference(self.count - spent.shape[1], self._df)
        if np.isinf(self._df):
            return float(np.sqrt(special.chdtri(reference.count, alpha)))
        return float(np.sqrt(special.fdtri(reference.count, reference.df_denominator, 1 - alpha) / reference.to_f))

    def name(self, n_spent: int) -> str:
        return JointReference(self.count - n_spent, self._df).name


def independent_scores(equation: Equation) -> ScoreTest:
    """With the distribution that suits the instruments."""
    variance = equation.q * (1 - equation.q)
    shares = variance * equation.squared_jumps
    carrying = shares.sum() / (shares @ shares)
    return SimulatedScores(equation) if carrying * variance < FEWEST_CARRYING else IndependentScores(equation)
