r"""The covariances of a rank estimate: the paper's, and those that allow heteroskedasticity and dependence.

What the covariances that allow heteroskedasticity and dependence need of a rank fit.
The slopes solve :math:`\sum_i c_i J(F_n(e_i)) = 0`. A row enters twice: through its own score, and
through the ranks of all the others. With :math:`m(u)` the mean of the regressors at rank u, its
influence on the slopes is

.. math:: H^{-1} \Bigl[c_i J(u_i) + \int_{u_i}^1 m(u) \, dJ(u) - \text{their mean}\Bigr].

If the errors have one law, m is zero and H is n times the cross-information, as in the paper.

The covariance of a rank estimate: proposition 2.3 of Hallin, Swan, Verdebout and Veredas (2013).
With whitened regressors, the slopes are asymptotically uncorrelated, and each has the variance

.. math:: \frac{1}{n} \, \frac{\int_0^1 J^2(u) \, du}{\mathcal{J}^2(J, g)}.

The median residual at the regressors' means is asymptotically independent of them, with the variance
:math:`1 / (4 n g^2)` for the errors' density g at their median. Here n is less the number of coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from robustreg.data.caveats import caveat
from robustreg.inference.covariance import Covariance, matrix_root
from robustreg.inference.density import density_weights
from robustreg.inference.leverage import FULL_LEVERAGE
from robustreg.inference.solution import Clusters, Solution, Units
from robustreg.rank.path import MANY_ROWS
from robustreg.rank.problem import RankEstimate, RankFit, RankProblem
from robustreg.solvers.lad import QuantileFit, weighted_quantile
from robustreg.solvers.whitening import ColumnSpace, weighted_gram

#: The quantile function is differenced over 1/2 -+ h. The sign test's 95% interval has h = this / sqrt(n).
SIGN_INTERVAL = 0.98
#: With more rows h is a density estimate's bandwidth instead, BANDWIDTH * n ** BANDWIDTH_RATE.
BANDWIDTH = 0.25
BANDWIDTH_RATE = -0.2
#: A weighted quantile needs a level inside (0, 1).
WIDEST = 0.499

NO_INFORMATION = caveat(
    "unsuitable-scores", fault="the cross-information could not be estimated", effect="There are no standard errors"
)
TIED_MEDIAN = caveat("tied-median")


def cross_information(estimate: RankEstimate, solution: LinearisedRanks) -> float:
    """The estimate of eq. 2.7 that ``cov_type`` names: infinite for an exact fit, and NaN without slopes."""
    fit = solution.fit
    if estimate.exact:
        return np.inf
    if not len(fit.move):
        return np.nan
    if estimate.covariance.name != "line-search":
        return solution.sandwich.information
    if fit.first_length == 0:
        return np.inf
    return 1 / fit.first_length


def rank_covariance(estimate: RankEstimate, problem: RankProblem, fit: RankFit, information: float) -> Covariance:
    """Of the whitened coefficients of the design that was fitted."""
    if information <= 0 or information == np.inf:
        return Covariance(np.zeros((problem.design.space.rank, 1)), [] if estimate.exact else [NO_INFORMATION])

    fitted_space = problem.design.space
    level_sd = median_sd(fit)
    intercept_root = problem.constant * level_sd
    slopes_root = fit.path.axes * fit.path.score_sd / information
    path = fit.path
    if path.weights is not None and len(fit.move):  # each is then a sandwich, whose filling has the weights squared
        intercept_root = intercept_root * np.sqrt(np.mean(path.weights**2)) / np.mean(path.weights)
        slopes_root = slopes_root @ matrix_root(path.instruments.T @ path.instruments / path.n)
    root = np.column_stack([intercept_root, slopes_root]) / np.sqrt(estimate.nobs - fitted_space.rank)

    return Covariance(root, [TIED_MEDIAN] if level_sd == 0 else [])


def median_sd(fit: RankFit) -> float:
    """``1 / (2 g)``: half the slope of the residuals' quantile function at the median."""
    n = fit.path.n
    half_width = max(SIGN_INTERVAL / np.sqrt(n), BANDWIDTH * n**BANDWIDTH_RATE)
    half_width = min(half_width, 0.5)

    lower, upper = np.quantile(fit.resid, [0.5 - half_width, 0.5 + half_width], method="weibull")
    if fit.path.masses is not None:
        lower, upper = (
            weighted_quantile(fit.resid, 0.5 + side * min(half_width, WIDEST), fit.path.masses) for side in (-1, 1)
        )
    sd = float(upper - lower) / (4 * half_width)
    return sd if sd > fit.path.tolerance else 0.0


#: H is a difference quotient over this many of the paper's standard errors either way.
QUOTIENT_ERRORS = 2
#: The default's is then taken again this often, over as many of its own. See benchmarks/validity_sections/ranks.py.
SECANT_PASSES = 2
#: Squared scores vary less than normal errors' do, which multiplies the degrees of freedom by this. Set there too.
DF_FACTOR = 1.3
#: Leverage is corrected for beyond this multiple of its mean.
HIGH_LEVERAGE = 2
#: An eigenvalue of H is at least this share of their mean. Noise can otherwise make one negative.
LEAST_SLOPE = 0.05
#: The variance that sets a width is at least this share of the largest.
LEAST_VARIANCE = 1e-3
#: m(u) is a polynomial of this degree, which can follow a shift, a spread and a skew.
DEGREE = 3
#: The lengths of the Newton steps of a refit. They shrink, since the equations are step functions.
REFIT_STEPS = (1, 1, 0.7, 0.5, 0.3)
#: A block of draws works through about this many rows, and holds at most this many draws.
BLOCK_ROWS = 200_000
MAX_BLOCK = 50


class LinearisedRanks(Solution):
    """A rank fit from a LAD `start`. Its influence is in the coordinates of the design that was fitted."""

    def __init__(self, given: ColumnSpace, problem: RankProblem, start: QuantileFit, *, keep_start: bool) -> None:
        self.problem = problem
        self.start = start
        self.fit = problem.solve(start, keep_start=keep_start)
        self.sandwich = _Sandwich(problem, self.fit)

        fitted = problem.design.space
        has_constant = given.rank == fitted.rank
        super().__init__(
            Units(problem.design, problem.weights),
            self.sandwich.influence,
            coef=problem.coefficients(start, self.fit)[: given.rank],  # without any added constant
            space=given,
            resid=self.sandwich.resid,
            has_constant=has_constant,
            block=int(np.clip(BLOCK_ROWS // len(start.resid), 1, MAX_BLOCK)),
            to_given=None if has_constant else given.whiten_centred(fitted.transform[:-1]),
        )

    def small_sample_sandwich(self) -> Covariance:
        """The default. H is a secant over each slope's own interval, as if the rank test had been inverted.

        Scores are neither shrunk by the fit nor heavy-tailed, so only high leverage is corrected for.
        """
        leverage = self.units.leverage(None)
        influence = self.sandwich.influence(self.sandwich.inverse_secant())
        left = np.maximum(1 - leverage.of_rows, 1 - FULL_LEVERAGE)
        corrections = np.maximum((1 - HIGH_LEVERAGE * leverage.of_rows.mean()) / left, 1)
        matrix = weighted_gram(influence, np.where(leverage.of_rows < FULL_LEVERAGE, corrections, 0))
        law = replace(self.units.law(None).expecting(np.eye(leverage.p)), df_factor=DF_FACTOR)
        return Covariance(matrix_root(matrix), law=law, source="a heteroskedasticity-robust sandwich for rank scores")

    def bootstrap(self, clusters: Clusters) -> Covariance:
        parts = self.sandwich
        table = self.problem.table
        self.refit = _Refits(
            parts.regressors, parts.weights, self.problem.masses, parts.resid, table, parts.inverse_slope, parts.basis
        )
        return super().bootstrap(clusters)


@dataclass
class _Sandwich:
    """The parts of the equation above. Rows are in the sample's order."""

    problem: RankProblem
    fit: RankFit

    @property
    def basis(self) -> NDArray:
        """The whitened directions of the intercept at the regressors' means, and of the slopes."""
        return np.column_stack([self.problem.constant, self.fit.path.axes])

    @cached_property
    def regressors(self) -> NDArray:
        return self.problem.design.z @ self.fit.path.axes

    @cached_property
    def weights(self) -> NDArray:
        return np.ones(self.fit.path.n) if self.problem.weights is None else self.problem.weights

    @cached_property
    def instruments(self) -> NDArray:
        return self.regressors if self.problem.weights is None else self.regressors * self.weights[:, None]

    @cached_property
    def resid(self) -> NDArray:
        resid = self._in_sample_order(self.fit.resid - self.fit.level)
        return np.where(np.abs(resid) > self.fit.path.tolerance, resid, 0)

    @cached_property
    def scores(self) -> NDArray:
        return self._in_sample_order(self.fit.path.scores(self.fit.move))

    @cached_property
    def inverse_slope(self) -> NDArray:
        """The inverse of H; zero if the scores do not respond to the slopes."""
        path = self.fit.path
        move = self.fit.move
        information = self.information
        if not 0 < information < np.inf:
            return np.zeros((len(move), len(move)))

        width = QUOTIENT_ERRORS * path.score_sd / (information * np.sqrt(path.n))
        return self._inverse_quotient(width * np.eye(len(move)))

    def inverse_secant(self) -> NDArray:
        """The same, along the principal axes of the robust covariance, which do not depend on the coding."""
        if not len(self.fit.move) or not 0 < self.information < np.inf:
            return self.inverse_slope
        path = self.fit.path
        if path.n >= MANY_ROWS:  # the secant then hardly depends on its width or its axes
            return self._inverted(path.latest_slope)
        inverse = np.eye(len(self.fit.move)) * path.spread / (path.score_sd * path.n)  # about right for normal errors
        for _ in range(SECANT_PASSES):
            variances, axes = np.linalg.eigh(inverse @ self.moments.T @ self.moments @ inverse)
            errors = np.sqrt(np.maximum(variances, LEAST_VARIANCE * variances[-1]))
            inverse = self._inverse_quotient(QUOTIENT_ERRORS * (axes * errors).T)
        return inverse

    @cached_property
    def information(self) -> float:
        return self.fit.path.cross_information(self.fit.move) if len(self.fit.move) else np.nan

    @cached_property
    def moments(self) -> NDArray:
        return self.instruments * self.scores[:, None] + self._through_other_ranks()

    def _inverse_quotient(self, steps: NDArray) -> NDArray:
        path = self.fit.path
        move = self.fit.move
        falls = [path.central(move - step) - path.central(move + step) for step in steps]
        return self._inverted(np.linalg.solve(2 * steps, falls) * np.sqrt(path.n))

    def _inverted(self, slope: NDArray) -> NDArray:
        values, vectors = np.linalg.eigh((slope + slope.T) / 2)
        values = np.maximum(values, LEAST_SLOPE * self.information * self.fit.path.n)
        return (vectors / values) @ vectors.T

    def influence(self, inverse_slope: NDArray | None = None) -> NDArray:
        """On the whitened coefficients."""
        slopes = self.moments @ (self.inverse_slope if inverse_slope is None else inverse_slope)

        # The median residual moves with the row's sign, and against the slopes where the density is high.
        level = np.sign(self.resid) * median_sd(self.fit) * self.weights / self.weights.sum()
        density = density_weights(self.resid, 0.5) * self.weights
        if density.any():
            level -= slopes @ (density @ self.regressors / density.sum())
        return np.column_stack([level, slopes]) @ self.basis.T

    def _through_other_ranks(self) -> NDArray:
        """The integral, less its mean."""
        n = len(self.resid)
        order = np.argsort(self.resid)
        masses = np.ones(n) if self.problem.masses is None else self.problem.masses[order]
        places = np.cumsum(masses) - masses / 2
        places = np.interp(places, places[[0, -1]], [-1, 1])
        ties = np.cumsum(np.diff(self.resid[order], prepend=-np.inf) > self.fit.path.tolerance) - 1
        places = (np.bincount(ties, masses * places) / np.bincount(ties, masses))[ties]  # whatever their order
        powers = np.polynomial.legendre.legvander(places, min(DEGREE, n - 1)).T
        rises = np.diff(self.scores[order], append=self.scores[order[-1]])
        above = np.cumsum((powers * rises)[:, ::-1], axis=1)[:, ::-1]
        above = (above - (above @ masses / n)[:, None]) * masses

        # The polynomials go back to the sample's order, since they are narrower than the design.
        ranks = np.empty(n, dtype=np.intp)
        ranks[order] = np.arange(n)
        products = powers.take(ranks, axis=1) @ self.instruments
        means = np.linalg.lstsq((powers * masses) @ powers.T, products, rcond=None)[0]
        return above.take(ranks, axis=1).T @ means

    def _in_sample_order(self, values: NDArray) -> NDArray:
        ordered = np.empty(len(values))
        ordered[self.fit.path.order] = values
        return ordered


@dataclass
class _Refits:
    """A `Refit`, which solves the rank equations with weighted observations and weighted ranks."""

    regressors: NDArray
    given_weights: NDArray
    masses: NDArray | None
    resid: NDArray
    table: NDArray
    inverse_slope: NDArray
    basis: NDArray

    def __call__(self, multipliers: NDArray) -> NDArray:
        weights = multipliers / multipliers.mean()
        slopes = self._slopes(weights)
        level = weighted_quantile(self.resid - self.regressors @ slopes, 0.5, weights * self.given_weights)
        return self.basis @ np.r_[level, slopes]

    def _slopes(self, weights: NDArray) -> NDArray:
        move = np.zeros(self.regressors.shape[1])
        masses = weights if self.masses is None else weights * self.masses / np.mean(weights * self.masses)
        for length in REFIT_STEPS:
            order = np.argsort(self.resid - self.regressors @ move)
            ordered = masses[order]
            ranks = np.cumsum(ordered) - ordered / 2 - 0.5  # from 0, as the table's places are
            scores = np.empty(len(order))
            scores[order] = np.interp(ranks, np.arange(len(order)), self.table)
            scores -= np.average(scores, weights=weights * self.given_weights)
            move = move + length * self.inverse_slope @ ((weights * self.given_weights * scores) @ self.regressors)
        return move
