"""One subsample's exact test: by least squares, from published figures, or by signs.

`columns` are the places of a piece's coefficients among the model's. The restrictions and functions
given to a piece are over its own coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustreg.inference.covariance import wald_statistic
from robustreg.inference.draws import Draws
from robustreg.inference.information import is_exact_fit
from robustreg.inference.interface import Restriction
from robustreg.inference.intervals import IntervalSet
from robustreg.inference.leverage import FULL_LEVERAGE
from robustreg.sign.problem import ESTIMATE_SHARES, SignProblem, default_max_tiles
from robustreg.sign.region import Region
from robustreg.sign.statistic import NullLaw
from robustreg.solvers.whitening import Whitened
from robustreg.split.combination import SubsampleTest

#: Stands for infinite degrees of freedom.
MANY = 1e13
#: The least probability whose logarithm or quantile is taken, clear of underflow.
LEAST_PROBABILITY = 1e-300
#: A tail probability below this has lost its digits, and its leading term takes over.
UNDERFLOW = 1e-299
#: That term is kept below this, and so below the logarithm of every tail that did not underflow.
LOG_UNDERFLOW = -690
#: A statistic is capped here, so that its leading term is finite.
GREATEST_STATISTIC = 1e300
#: A level is kept below one, where the critical value would be zero.
GREATEST_LEVEL = 1 - 1e-16
#: A beta quantile is kept above this, so that its odds are finite.
LEAST_QUANTILE = 1e-280

#: A residual scale this small, relative to the largest response, is rounding error: the fit is exact.
ROUNDING = 1e-14
#: The scale of a response that is all zero, so that nothing is divided by zero.
LEAST_SCALE = 1e-100


def log_f_tail(statistic: float | NDArray, df: float | NDArray, df_resid: float | NDArray) -> NDArray:
    r"""The log of an F test's p-value. Where that underflows, its leading term:

    .. math:: -\frac{d}{2} \log(1 + k F / d), \qquad k = \text{df}, \quad d = \text{df\_resid}.
    """
    chi_squared = df * statistic
    tail = np.where(df_resid >= MANY, special.chdtrc(df, chi_squared), special.fdtrc(df, df_resid, statistic))
    log_tail = np.log(np.maximum(tail, UNDERFLOW))
    leading = -df_resid / 2 * np.log1p(np.minimum(chi_squared, GREATEST_STATISTIC) / df_resid)
    return np.where(tail > UNDERFLOW, log_tail, np.minimum(leading, LOG_UNDERFLOW))


def f_critical(level: float | NDArray, df: float | NDArray, df_resid: float | NDArray) -> NDArray:
    """The F whose p-value is `level`."""
    level = np.clip(level, LEAST_PROBABILITY, GREATEST_LEVEL)

    # df F / df_resid is the odds of a beta quantile, taken from whichever side has the more digits.
    quantile = special.betainccinv(df / 2, df_resid / 2, level)
    complement = special.betaincinv(df_resid / 2, df / 2, level)
    low_odds = quantile / np.maximum(1 - quantile, 0.5)
    high_odds = (1 - complement) / np.maximum(complement, LEAST_QUANTILE)
    odds = np.where(quantile < 0.5, low_odds, high_odds)
    return np.where(df_resid >= MANY, special.chdtri(df, level), df_resid * odds) / df


@dataclass
class LinearPiece:
    """Estimates with the covariance ``root @ root.T``, and t and F tests from them."""

    columns: NDArray
    coef: NDArray
    root: NDArray
    df: float
    nobs: int = 0  # 0 if not known
    scale: float = 0.0  # of the residuals
    joint: bool = True  # False if only the diagonal of the covariance is known
    exact: bool = False  # whether the fit leaves no residual

    def errors(self, functions: NDArray) -> NDArray:
        """Standard errors; without a covariance, the largest that they could be."""
        return np.linalg.norm(functions @ self.root, ord=2 if self.joint else 1, axis=1)

    def multiplicity(self, restrictions: NDArray) -> int:
        """Without a covariance, a test projects Bonferroni's box for this many coefficients."""
        if self.joint:
            return 1
        return int(restrictions.any(axis=0).sum())

    def test(self, restrictions: NDArray, values: NDArray) -> SubsampleTest:
        """The F test; without a covariance, the largest t squared."""
        effect = restrictions @ self.coef - values
        count = len(restrictions)
        if self.joint and count > 1:
            statistic = wald_statistic(effect, restrictions @ self.root) / count
            return SubsampleTest(statistic, float(log_f_tail(statistic, count, self.df)))

        statistic = float(np.max((effect / self.errors(restrictions)) ** 2))
        log_pvalue = float(log_f_tail(statistic, 1, self.df) + np.log(self.multiplicity(restrictions)))
        return SubsampleTest(statistic, min(0, log_pvalue))

    def ends(self, functions: NDArray, level: float) -> NDArray:
        """The lower and upper end of each function's t interval."""
        multiplicity = 1 if self.joint else np.maximum(np.count_nonzero(functions, axis=1), 1)
        critical = np.sqrt(f_critical(level / multiplicity, 1, self.df))
        half_widths = critical * self.errors(functions)
        return (functions @ self.coef)[:, None] + np.outer(half_widths, [-1, 1])

    def interval_set(self, function: NDArray, level: float) -> IntervalSet:
        """One function's t interval."""
        return IntervalSet(self.ends(function[None], level))


def least_squares(design: Whitened, y: NDArray, columns: NDArray | None = None, *, robust: bool = False) -> LinearPiece:
    """Dependent columns get the coefficient zero. An exact fit keeps a scale of rounding size."""
    n, rank = design.z.shape
    whitened = y @ design.z / n
    resid = y - design.z @ whitened

    # A second pass takes out what rounding left of the fit.
    correction = resid @ design.z / n
    resid -= design.z @ correction

    spread = float(np.sqrt(resid @ resid / (n - rank)))
    floor = ROUNDING * float(np.abs(y).max()) + LEAST_SCALE
    scale = max(spread, floor)

    space = design.space
    root = space.uncentre(space.transform) * scale / np.sqrt(n)
    if robust and spread > floor:
        root = root @ hc3_root(design, resid / scale)
    return LinearPiece(
        columns=np.arange(design.x.shape[1]) if columns is None else columns,
        coef=space.uncentre(space.transform @ (whitened + correction)),
        root=root,
        df=n - rank,
        nobs=n,
        scale=scale,
        exact=spread <= floor,
    )


def hc3_root(design: Whitened, standardised: NDArray) -> NDArray:
    """A root of the whitened coefficients' HC3 covariance, as a multiple of the classical one.

    A row that is fitted exactly, as where a step dummy differs from its lead, is given the common variance.
    """
    n = len(standardised)
    leverage = design.norm**2 / n
    left_out = np.divide(standardised, 1 - leverage, out=np.ones(n), where=leverage < FULL_LEVERAGE)
    scores = design.z * left_out[:, None]
    return np.transpose(np.linalg.qr(scores, mode="r")) / np.sqrt(n)


class SignPiece:
    """The exact sign test, by projection."""

    def __init__(self, design: Whitened, y: NDArray, columns: NDArray, names: list[str], draws: Draws) -> None:
        self.columns = columns
        self.names = names
        self.draws = draws
        self.nobs = len(y)
        self.problem = SignProblem(design, y)
        self.max_tiles = default_max_tiles(*design.z.shape)

        estimate = self.problem.estimate(self.max_tiles // ESTIMATE_SHARES)
        self.coef = design.space.uncentre(estimate.centred)
        self.exact = is_exact_fit(y, self.problem.quantile_fit.resid, design.space.rank)
        self._last_region: Region | None = None

    @cached_property
    def null_law(self) -> NullLaw:
        """The statistic's distribution at the true coefficients."""
        return NullLaw(self.problem.statistic, self.draws)

    def test(self, restrictions: NDArray, values: NDArray, *, max_tiles: int | None = None) -> SubsampleTest:
        """The least statistic that the restrictions allow."""
        if max_tiles is None:
            max_tiles = self.max_tiles // self.problem.p
        null_law = self.null_law
        restriction = Restriction(restrictions, values, self.names)
        minimum = self.problem.minimise_under(restriction, max_tiles=max_tiles, stop_above=null_law.largest)
        pvalue = max(null_law.pvalue(minimum.value), LEAST_PROBABILITY)
        return SubsampleTest(minimum.value, float(np.log(pvalue)), null_law.settles(minimum))

    def region(self, level: float) -> Region:
        """The joint confidence set. The last one is kept, since each coefficient asks for it in turn."""
        critical = self.null_law.critical_value(level)
        if self._last_region is None or self._last_region.level != critical:
            self._last_region = Region(
                self.problem, critical, max_tiles=self.max_tiles, progress=self.draws.progress, edges=True
            )
        return self._last_region

    def ends(self, functions: NDArray, level: float) -> NDArray:
        """The least and greatest value of each function over the joint set."""
        return self.region(level).ends(functions)

    def interval_set(self, function: NDArray, level: float) -> IntervalSet:
        """One function's values over the joint set."""
        return self.region(level).pieces(function)


Piece = LinearPiece | SignPiece
