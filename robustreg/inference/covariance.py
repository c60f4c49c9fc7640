"""Covariances, kept as factors so that units do not matter, and the reference distributions of their Wald statistics.

The laws to which Wald statistics are referred.
A law is asked about linear functions of the whitened coefficients, and answers with a `Reference`.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustreg.data.caveats import Caveat, caveat
from robustreg.data.checks import counted
from robustreg.inference.leverage import Leverage
from robustreg.inference.satterthwaite import Noise, noise_of

#: A function has no standard error if this share of its variance lies where only one unit sees it.
UNSEEN_SHARE = 0.02
#: The most leverage that a stretch of time is given. Cosines see within it, so even a sole one has a degree of freedom.
MOST_IN_STRETCH = 0.9
#: An F distribution with under one denominator degree of freedom can reject nothing. This allows for rounding error.
FEWEST_DF = 1 - 1e-9
#: Below this many degrees of freedom a p-value depends on their second decimal.
PRECISE_DF = 10


@dataclass
class Reference:
    r"""For each function on its own: its estimate over its standard error is :math:`t_{df} / \text{scale}`.

    Infinite `df` make that normal. `scale` is the factor by which the standard error is expected to
    overstate the spread. Both are NaN where the data cannot measure the spread.
    """

    df: NDArray
    scale: NDArray

    def pvalues(self, ratios: NDArray) -> NDArray:
        """Two-sided."""
        sizes = np.abs(ratios) * self.scale
        return 2 * np.where(np.isinf(self.df), special.ndtr(-sizes), special.stdtr(self.df, -sizes))

    def critical_values(self, alpha: float | NDArray) -> NDArray:
        """The half-widths of intervals, in standard errors."""
        quantiles = np.where(np.isinf(self.df), special.ndtri(alpha / 2), _t_quantile(self.df, alpha / 2))
        return -quantiles / self.scale


def _t_quantile(df: NDArray, probability: float | NDArray) -> NDArray:
    """With one step of Newton's method, since older releases of SciPy find it to only eight digits."""
    df = np.where(np.isinf(df), np.nan, df)
    quantile = special.stdtrit(df, probability)
    density = np.exp(-(df + 1) / 2 * np.log1p(quantile**2 / df) - special.betaln(df / 2, 0.5)) / np.sqrt(df)
    return quantile - (special.stdtr(df, quantile) - probability) / np.where(density > 0, density, np.inf)


@dataclass
class JointReference:
    r"""For q functions together: Wald's statistic W times `scale` squared has Hotelling's law.

    .. math:: \text{scale}^2 \, W \, \frac{df - q + 1}{df \, q} \sim F(q, df - q + 1)

    Infinite `df` make W chi-squared.
    """

    count: int
    df: float
    scale: float = 1.0

    @property
    def df_denominator(self) -> float:
        """Of the F law; NaN if the units are too few for so many restrictions."""
        df = self.df - self.count + 1
        return df if df >= FEWEST_DF else np.nan

    @property
    def to_f(self) -> float:
        """The factor that takes W to the F statistic."""
        return self.scale**2 * self.df_denominator / (self.df * self.count)

    @property
    def name(self) -> str:
        """How the p-value follows from Wald's statistic, in words."""
        return self.name_for("the statistic", 1)

    def name_for(self, statistic: str, to_wald: float) -> str:
        """The same for a `statistic` that is Wald's over `to_wald`."""
        if np.isinf(self.df):
            return "asymptotic chi-squared" + f" for {to_wald:g} times {statistic}" * (to_wald != 1)
        if np.isnan(self.df_denominator):
            return "too little information to test"
        df = f"{self.df_denominator:.{2 if self.df_denominator < PRECISE_DF else 1}f}"
        factor = to_wald * self.to_f
        return f"asymptotic, with a small-sample F({self.count}, {df}) distribution for {factor:.4g} times {statistic}"

    def pvalue(self, statistic: float) -> float:
        """For Wald's statistic."""
        if np.isinf(self.df):
            return float(special.chdtrc(self.count, statistic))
        return float(special.fdtrc(self.count, self.df_denominator, statistic * self.to_f))

    def caveats(self, null: str) -> list[Caveat]:
        """Why there is no test of this hypothesis, if there is none."""
        if np.isnan(self.df):
            return [caveat("unmeasured-variance", what=f"The test that {null}")]
        if np.isnan(self.df_denominator):
            reason = f"the covariance has {self.df:.3g} degrees of freedom for {counted(self.count, 'restriction')}"
            return [self.too_little_information(null, reason)]
        return []

    def too_little_information(self, null: str, reason: str) -> Caveat:
        """The warning for a test that cannot be made. A single restriction fails only where its variance is zero."""
        return caveat("too-little-information", "fewer" if self.count > 1 else "dither", null=null, reason=reason)


@dataclass
class Student:
    """A t law with the same degrees of freedom for every function; by default the normal law."""

    df: float = np.inf

    @property
    def is_normal(self) -> bool:
        """Whether the degrees of freedom are infinite."""
        return bool(np.isinf(self.df))

    def measures(self, functions: NDArray) -> NDArray:
        """It knows of no function whose spread the residuals cannot show."""
        return np.ones(len(functions), dtype=bool)

    def of_each(self, functions: NDArray) -> Reference:
        """For each function on its own."""
        return Reference(np.full(len(functions), float(self.df)), np.ones(len(functions)))

    def of_all(self, functions: NDArray) -> JointReference:
        """For independent functions together."""
        return JointReference(len(functions), self.df)

    def through(self, matrix: NDArray) -> Student:
        """The law for the coefficients ``matrix @ b``."""
        return self

    def without_rows(self, coefficients: NDArray) -> Student:
        """It has none."""
        return self


@dataclass
class Fisher(Student):
    """The t and F distributions of least squares with classical errors."""

    def of_all(self, functions: NDArray) -> JointReference:
        """F with the residual degrees of freedom, written as Hotelling's distribution."""
        df = self.df + len(functions) - 1
        return JointReference(len(functions), df, float(np.sqrt(df / self.df)))


@dataclass
class Satterthwaite:
    """A scaled t law whose degrees of freedom each function takes from the design: see `satterthwaite`.

    The matrices are in the orthonormal coordinates of `Leverage`, where the true covariance is the identity.
    """

    to_axes: NDArray
    expected: NDArray  # the mean of the estimated covariance
    jackknife_mean: NDArray  # that of the jackknife's, whose noise gives the degrees of freedom
    unseen: NDArray  # the projection on the axes that only one unit sees
    heavy_noise: Noise
    light_gram: NDArray
    light_leverage: float
    extra_noise: float = 0.0  # is added to 1 / df, for noise that the design does not show
    df_factor: float = 1.0  # multiplies df - 1, for scores whose tails are lighter than normal

    is_normal = False

    @classmethod
    def of(cls, leverage: Leverage) -> Satterthwaite:
        """The law of the jackknife's ratios."""
        mean = leverage.jackknife_mean
        return cls(
            to_axes=leverage.to_axes,
            expected=mean,
            jackknife_mean=mean,
            unseen=leverage.sole.total(1.0),
            heavy_noise=noise_of(leverage.heavy),
            light_gram=leverage.light_gram,
            light_leverage=leverage.light_leverage,
        )

    @classmethod
    def of_stretches(cls, stretches: Leverage, rows: Leverage) -> Satterthwaite:
        """The law for an unbiased covariance that is as noisy as a jackknife over stretches of time."""
        axes = stretches.capped(MOST_IN_STRETCH)
        return cls(
            to_axes=stretches.to_axes,
            expected=np.eye(stretches.p),
            jackknife_mean=stretches.light_gram + axes.total(axes.inflations),
            unseen=rows.sole.total(1.0),
            heavy_noise=noise_of(axes),
            light_gram=stretches.light_gram,
            light_leverage=stretches.light_leverage,
        )

    def expecting(self, mean: NDArray) -> Satterthwaite:
        """The law for another covariance that is as noisy, and has this mean."""
        return replace(self, expected=mean)

    def measures(self, functions: NDArray) -> NDArray:
        """Whether the residuals show the spread of each function."""
        directions = functions @ self.to_axes
        return _forms(directions, self.unseen) <= UNSEEN_SHARE * np.einsum("ij,ij->i", directions, directions)

    def of_each(self, functions: NDArray) -> Reference:
        """For each function on its own."""
        directions = functions @ self.to_axes
        lengths = np.linalg.norm(directions, axis=1)
        directions /= np.where(lengths > 0, lengths, 1)[:, None]

        measured = (lengths > 0) & self.measures(functions)
        directions = directions[measured]
        noise = self.heavy_noise.of_each(directions) + self._light_noise(_forms(directions, self.light_gram))

        # A function that is zero is known exactly.
        df = np.where(lengths > 0, np.nan, np.inf)
        scale = np.where(lengths > 0, np.nan, 1.0)
        df[measured] = self._df(noise / (2 * _forms(directions, self.jackknife_mean) ** 2))
        scale[measured] = np.sqrt(_forms(directions, self.expected))
        return Reference(df, scale)

    def of_all(self, functions: NDArray) -> JointReference:
        """For independent functions together."""
        count = len(functions)
        directions = functions @ self.to_axes
        basis = np.linalg.qr((directions / np.linalg.norm(directions, axis=1, keepdims=True)).T)[0].T
        if np.linalg.eigvalsh(basis @ self.unseen @ basis.T)[-1] > UNSEEN_SHARE:
            return JointReference(count, np.nan, np.nan)

        # Combinations whose jackknife covariance has the identity for its mean.
        standard = np.linalg.solve(np.linalg.cholesky(basis @ self.jackknife_mean @ basis.T), basis)
        noise = self.heavy_noise.of_all(standard) + self._light_noise(_forms(standard, self.light_gram).sum())
        df = float(self._df(noise / (count * (count + 1))))

        excess = np.linalg.eigvalsh(basis @ self.expected @ basis.T)
        return JointReference(count, df, float(np.mean(1 / excess) ** -0.5))

    def through(self, matrix: NDArray) -> Satterthwaite:
        """The law for the coefficients ``matrix @ b``."""
        return replace(self, to_axes=matrix @ self.to_axes)

    def without_rows(self, coefficients: NDArray) -> Satterthwaite:
        """What is left after ``remove_data``. `coefficients` are the functions that pick out each one."""
        return replace(self, heavy_noise=self.heavy_noise.without_rows(coefficients @ self.to_axes))

    def _df(self, relative_noise: NDArray) -> NDArray:
        df = np.maximum(1 / (relative_noise + self.extra_noise), 1)
        return df + (self.df_factor - 1) * (df - 1)

    def _light_noise(self, trace: NDArray) -> NDArray:
        """As if the light units were equal, and each bore on one direction only."""
        return 2 * self.light_leverage * trace**2


def _forms(directions: NDArray, matrix: NDArray) -> NDArray:
    """The quadratic form of `matrix` at each row of `directions`."""
    return np.einsum("ij,ij->i", directions @ matrix, directions)


@dataclass
class TwoWay:
    """For clusters in two ways: the fewer degrees of freedom, and the smaller scale, of the two."""

    first: Law
    second: Law

    @property
    def is_normal(self) -> bool:
        """Whether both are."""
        return self.first.is_normal and self.second.is_normal

    def measures(self, functions: NDArray) -> NDArray:
        """Whether the residuals show the spread of each function, in both ways."""
        return self.first.measures(functions) & self.second.measures(functions)

    def of_each(self, functions: NDArray) -> Reference:
        """For each function on its own."""
        first = self.first.of_each(functions)
        second = self.second.of_each(functions)
        return Reference(np.minimum(first.df, second.df), np.minimum(first.scale, second.scale))

    def of_all(self, functions: NDArray) -> JointReference:
        """For independent functions together."""
        first = self.first.of_all(functions)
        second = self.second.of_all(functions)
        df = np.minimum(first.df, second.df)
        return JointReference(first.count, float(df), float(np.minimum(first.scale, second.scale)))

    def through(self, matrix: NDArray) -> TwoWay:
        """The law for the coefficients ``matrix @ b``."""
        return TwoWay(self.first.through(matrix), self.second.through(matrix))

    def without_rows(self, coefficients: NDArray) -> TwoWay:
        """What is left after ``remove_data``."""
        return TwoWay(self.first.without_rows(coefficients), self.second.without_rows(coefficients))


Law = Student | Satterthwaite | TwoWay


#: An eigenvalue of a correlation matrix this small, relative to the largest, is rounding error.
ZERO_EIGENVALUE = 1e-14
#: A factor of a correlation matrix with a singular value this small is singular.
SINGULAR = 1e-13


@dataclass
class Covariance:
    """``root @ root.T`` is the covariance of the whitened coefficients."""

    root: NDArray
    caveats: list[Caveat] = field(default_factory=list)  # why it cannot be trusted
    law: Law = field(default_factory=Student)  # of an estimate over its standard error
    source: str = ""  # what the standard errors are from, in words
    n_draws: int = 0  # the draws made, if they stopped once they were enough

    @property
    def matrix(self) -> NDArray:
        """The covariance itself."""
        return self.root @ self.root.T


def matrix_root(cov: NDArray) -> NDArray:
    """F with ``F @ F.T = cov``, for a positive semi-definite matrix in any units."""
    size = np.sqrt(np.maximum(np.diag(cov), 0))
    divisor = np.where(size > 0, size, 1)
    correlation = cov / np.outer(divisor, divisor)

    values, vectors = np.linalg.eigh(correlation)
    values = np.where(values > ZERO_EIGENVALUE * values[-1], values, 0)
    return size[:, None] * vectors * np.sqrt(values)


def covariance_from_products(products: NDArray) -> NDArray:
    """The sample covariance of draws d, from the sum over them of the outer products of (1, d)."""
    count = products[0, 0]
    total = products[0, 1:]
    squares = products[1:, 1:]
    return (squares - np.outer(total, total) / count) / (count - 1)


def wald_statistic(effect: NDArray, root: NDArray) -> float:
    """``effect' (root root')^-1 effect``; NaN if that covariance is singular."""
    size = np.linalg.norm(root, axis=1)
    if not (size > 0).all() or len(root) > root.shape[1]:
        return np.nan

    axes, spreads, _ = np.linalg.svd(root / size[:, None], full_matrices=False)
    if not spreads[-1] > SINGULAR:
        return np.nan
    standardised = axes.T @ (effect / size) / spreads
    return float(np.sum(standardised**2))
