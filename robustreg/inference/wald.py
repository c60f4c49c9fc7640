r"""Inference from a covariance V of the coefficients b, and its reference law.

.. math:: W = (R b - r)' (R V R')^{-1} (R b - r)
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustreg.data.caveats import Caveat, caveat
from robustreg.inference.covariance import Covariance, Fisher, JointReference, Reference, wald_statistic
from robustreg.inference.draws import Stream, generator
from robustreg.inference.interface import (
    Coefficients,
    Entry,
    HypothesisTest,
    Inference,
    Intervals,
    Memo,
    Restriction,
    Simultaneous,
    Tests,
    orthogonal_part,
)

#: A standard error this small, relative to the terms that cancel in it, is zero.
CANCELLED = 1e-7
#: So is one this small relative to the largest standard error of the whitened coefficients: it is rounding error.
ROUNDING = 1e-12

#: The normal draws behind a simultaneous critical value: this many batches, of this many.
BAND_BATCHES = 200
BAND_BATCH_SIZE = 500
#: More functions than this, as along a curve, take a tenth of the draws, in the coordinates of the coefficients.
MANY_FUNCTIONS = 1000
#: A factor of a correlation matrix has no spread along a singular value this small.
NO_SPREAD = 1e-8

COVARIANCE: Entry[Covariance] = Entry("covariance")


class Wald(Inference):
    """Wald tests and intervals. The covariance is estimated once, when first needed."""

    simultaneous_method = "by the single-step max-t method"
    #: Of the draws behind a simultaneous critical value.
    seed = 0
    method = "asymptotic normal, from cov_params()"

    def __init__(self, coefficients: Coefficients, memo: Memo, source: Callable[[], Covariance] | None = None) -> None:
        super().__init__(coefficients, memo)
        self._source = source
        self._each_reference: Reference | None = None
        self._each_error: NDArray | None = None

    def estimate_covariance(self) -> Covariance:
        """From the `source`, unless a subclass has its own way."""
        assert self._source is not None
        return self._source()

    @property
    def test_method(self) -> str:
        law = self.covariance.law
        if isinstance(law, Fisher):
            return f"F test with {law.df:g} denominator degrees of freedom ({self.method})"
        if law.is_normal:
            return f"Wald test ({self.method})"
        return (
            f"Wald test ({self.method}). Each statistic is rescaled to an F distribution, as Hotelling's T-squared is"
        )

    @property
    def covariance(self) -> Covariance:
        """Of the whitened coefficients."""
        covariance = self.memo.get(COVARIANCE, self.estimate_covariance)
        self.memo.warn_once(covariance.caveats)
        return covariance

    def memo_without_rows(self) -> Memo:
        def without_rows(covariance: Covariance) -> Covariance:
            return replace(covariance, law=covariance.law.without_rows(self._whitened(self.coefficients.each)))

        memo = self.memo.copy()
        memo.replace(COVARIANCE, without_rows)
        return memo

    # One function at a time

    def root(self, functions: NDArray) -> NDArray:
        """A factor of the covariance of linear functions; NaN for one whose spread the residuals cannot show."""
        whitened = self._whitened(functions)
        covariance = self.covariance
        root = whitened @ covariance.root

        sizes = np.linalg.norm(covariance.root, axis=1)
        noise = np.abs(whitened) @ np.maximum(CANCELLED * sizes, ROUNDING * sizes.max(initial=0))
        root[np.linalg.norm(root, axis=1) <= noise] = 0
        root[~covariance.law.measures(whitened)] = np.nan
        return root

    def standard_errors(self, functions: NDArray) -> NDArray:
        """NaN for a function that is not estimable."""
        errors = np.linalg.norm(self.root(functions), axis=1)
        return np.where(self.coefficients.space.estimable(functions), errors, np.nan)

    def reference(self, functions: NDArray) -> Reference:
        """The law of each function's estimate over its standard error."""
        return self.covariance.law.of_each(self._whitened(functions))

    def coefficient_reference(self) -> Reference:
        """That of each coefficient."""
        if self._each_reference is None:
            self._each_reference = self.reference(self.coefficients.each)
        return self._each_reference

    def coefficient_errors(self) -> NDArray:
        """The standard error of each coefficient; NaN, with a warning, where its estimate is zero."""
        errors = self._errors_of_each()
        self.memo.warn_once(self._zero_error_caveats(errors))
        return np.where(errors > 0, errors, np.nan)

    def ratios(self) -> NDArray:
        """Each coefficient over its standard error."""
        return self.coefficients.values / self.coefficient_errors()

    def pvalues(self) -> NDArray:
        return self.coefficient_reference().pvalues(self.ratios())

    def coefficient_intervals(self, alpha: float) -> Intervals:
        critical_values = self.coefficient_reference().critical_values(alpha)
        return self._around(self.coefficients.each, self.coefficient_errors(), critical_values)

    def intervals(self, functions: NDArray, alpha: float) -> Intervals:
        critical_values = self.reference(functions).critical_values(alpha)
        if np.isnan(critical_values).any():
            self.memo.warn_once([caveat("unmeasured-variance", what="An interval")])
        return self.intervals_at(functions, critical_values)

    def intervals_at(self, functions: NDArray, critical_values: NDArray | float) -> Intervals:
        """Intervals that reach so many standard errors either way."""
        return self._around(functions, self.standard_errors(functions), critical_values)

    def band(self, functions: NDArray, levels: NDArray, critical_values: NDArray) -> NDArray:
        """The ends of each function's interval at its own level, for which these are the critical values."""
        return self.intervals_at(functions, critical_values).ends

    def pvalue_at(self, function: NDArray, value: float) -> float:
        """For one linear function having this value."""
        errors = self.standard_errors(function[None])
        ratios = (function @ self.coefficients.values - value) / np.where(errors > 0, errors, np.nan)
        return float(self.reference(function[None]).pvalues(ratios)[0])

    def _around(self, functions: NDArray, errors: NDArray, critical_values: NDArray | float) -> Intervals:
        is_zero = (errors == 0) & functions.any(axis=1)
        if is_zero.any():
            self.memo.warn_once([caveat("zero-standard-error", names="some contrasts or predictions")])
            errors[is_zero] = np.nan

        centres = functions @ self.coefficients.values
        half_widths = critical_values * errors
        return Intervals(centres[:, None] + np.outer(half_widths, [-1, 1]))

    # Several together

    def joint(self, restriction: Restriction) -> tuple[float, JointReference]:
        """W and its law. Where the units cannot support the test, its p-value is NaN, with a warning."""
        whitened = self._whitened(restriction.matrix)
        reference = self.covariance.law.of_all(whitened)
        if not self._supports(reference, str(restriction)):
            return np.nan, reference
        return self.coefficients.wald_statistic(restriction, self.root(restriction.matrix)), reference

    def test(self, restriction: Restriction) -> HypothesisTest:
        statistic, reference = self.joint(restriction)
        return self._reported(statistic, reference, str(restriction))

    def test_directions(self, directions: NDArray, null: str) -> HypothesisTest:
        """Test that the whitened coefficients are zero along the rows of `directions`."""
        covariance = self.covariance
        reference = covariance.law.of_all(directions)
        statistic = np.nan
        if self._supports(reference, null):
            statistic = wald_statistic(directions @ self.coefficients.whitened, directions @ covariance.root)
            if np.isnan(statistic):
                self.memo.warn_once([reference.too_little_information(null, "its covariance is singular")])
        return self._reported(statistic, reference, null)

    def _reported(self, statistic: float, reference: JointReference, null: str) -> HypothesisTest:
        """With classical errors the statistic is the customary F."""
        pvalue = reference.pvalue(statistic)
        if isinstance(self.covariance.law, Fisher):
            return HypothesisTest(statistic / reference.count, pvalue, reference.count, self.test_method, null)
        return HypothesisTest(statistic, pvalue, reference.count, f"Wald test ({reference.name})", null)

    def term_directions(self, larger: NDArray, null: NDArray) -> NDArray:
        """Classical sums of squares are weighted, and their metric is the covariance itself."""
        root = self.covariance.root
        if not isinstance(self.covariance.law, Fisher) or not root.any():
            return super().term_directions(larger, null)
        return orthogonal_part(self._whitened(null) @ root, self._whitened(larger) @ root) @ np.linalg.inv(root)

    def test_term(self, name: str, directions: NDArray) -> HypothesisTest:
        return self.test_directions(directions, null=f"{name} has no effect")

    def test_singly(self, functions: NDArray) -> Tests:
        """Test that each linear function, on its own, is zero."""
        errors = self.standard_errors(functions)
        ratios = functions @ self.coefficients.values / np.where(errors > 0, errors, np.nan)
        return Tests(ratios**2, self.reference(functions).pvalues(ratios))

    def pvalues_of(self, functions: NDArray) -> NDArray:
        return Wald.test_singly(self, functions).pvalues

    def uniform_coefficient_intervals(self, chosen: NDArray, alpha: float) -> NDArray:
        return self.uniform_intervals(self.coefficients.each[chosen], alpha).ends

    def uniform_intervals(self, functions: NDArray, alpha: float) -> Intervals:
        return Intervals(self.simultaneous(functions, alpha, self.pvalues_of(functions)).ends)

    def simultaneous(self, functions: NDArray, alpha: float, own_pvalues: NDArray) -> Simultaneous:
        """The normal distribution gives the level that each needs on its own. Each then follows its own."""
        root = self.root(functions)
        root = root[np.linalg.norm(root, axis=1) > 0]
        if len(root) <= 1:
            return Simultaneous(self.intervals(functions, alpha).ends, own_pvalues)

        largest = np.sort(largest_ratios(root, generator(self.seed, Stream.BANDS), BAND_BATCHES))
        ends = self.intervals(functions, 2 * special.ndtr(-np.quantile(largest, 1 - alpha))).ends
        tail = np.interp(-special.ndtri(own_pvalues / 2), largest, np.linspace(1, 0, len(largest)))
        return Simultaneous(ends, np.maximum(tail, own_pvalues))

    # Caveats

    def caveats(self, alpha: float) -> list[Caveat]:
        return self.covariance.caveats + self._zero_error_caveats(self._errors_of_each())

    def check_chi_squared(self, count: int) -> None:
        """Warn if a test of so many restrictions is known to over-reject. A family may know of such cases."""

    def _errors_of_each(self) -> NDArray:
        if self._each_error is None:
            self._each_error = self.standard_errors(self.coefficients.each)
        return self._each_error.copy()

    def _whitened(self, functions: NDArray) -> NDArray:
        return self.coefficients.space.whiten_functions(functions)

    def _supports(self, reference: JointReference, null: str) -> bool:
        caveats = reference.caveats(null)
        self.memo.warn_once(caveats)
        if np.isinf(reference.df):
            self.check_chi_squared(reference.count)
        return not caveats

    def _zero_error_caveats(self, errors: NDArray) -> list[Caveat]:
        names = [name for name, error in zip(self.coefficients.names, errors) if error == 0]
        return [caveat("zero-standard-error", names=names)] if names else []


def simultaneous_critical_value(
    root: NDArray, alpha: float, rng: np.random.Generator, batches: int = BAND_BATCHES
) -> float:
    """The 1 - alpha quantile of the largest ``|z|`` among normal estimates with covariance ``root @ root.T``."""
    return float(np.quantile(largest_ratios(root, rng, batches), 1 - alpha))


def largest_ratios(root: NDArray, rng: np.random.Generator, batches: int = BAND_BATCHES) -> NDArray:
    """Draws of that largest ``|z|``."""
    correlation_root = root / np.linalg.norm(root, axis=1, keepdims=True)
    axes, spreads, _ = np.linalg.svd(correlation_root, full_matrices=False)
    axes = axes[:, spreads > NO_SPREAD]
    spreads = spreads[spreads > NO_SPREAD]

    if len(root) > MANY_FUNCTIONS:
        draws = (rng.standard_normal((BAND_BATCH_SIZE, len(spreads))) for _ in range(max(batches // 10, 1)))
        return np.concatenate([np.abs(z * spreads @ axes.T).max(axis=1) for z in draws])

    largest = []
    for _ in range(batches):
        # The symmetric root of the correlation does not change with coding or units; nor do these draws.
        z = rng.standard_normal((BAND_BATCH_SIZE, len(root))) @ axes * spreads @ axes.T
        largest.append(np.abs(z).max(axis=1))
    return np.concatenate(largest)
