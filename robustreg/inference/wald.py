r"""Inference from a covariance V of the coefficients b, and its reference law.

.. math:: W = (R b - r)' (R V R')^{-1} (R b - r)
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from robustreg.data.caveats import Caveat, caveat
from robustreg.inference.covariance import Covariance, JointReference, Reference, wald_statistic
from robustreg.inference.interface import (
    Coefficients,
    Entry,
    HypothesisTest,
    Inference,
    Intervals,
    Memo,
    Restriction,
    TermTests,
)

#: A standard error this small, relative to the terms that cancel in it, is zero.
CANCELLED = 1e-7
#: So is one this small relative to the largest standard error of the whitened coefficients: it is rounding error.
ROUNDING = 1e-12

COVARIANCE: Entry[Covariance] = Entry("covariance")


class Wald(Inference):
    """Wald tests and intervals. `estimate_covariance` is called once, when first needed."""

    method = "asymptotic normal, from cov_params()"

    def __init__(self, coefficients: Coefficients, memo: Memo, estimate_covariance: Callable[[], Covariance]) -> None:
        super().__init__(coefficients, memo)
        self._estimate_covariance = estimate_covariance
        self._each_reference: Reference | None = None
        self._each_error: NDArray | None = None

    @property
    def covariance(self) -> Covariance:
        """Of the whitened coefficients."""
        covariance = self.memo.get(COVARIANCE, self._estimate_covariance)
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
        method = f"Wald test ({reference.name})"
        return HypothesisTest(statistic, reference.pvalue(statistic), restriction.count, method, str(restriction))

    def test_directions(self, directions: NDArray, null: str) -> HypothesisTest:
        """Test that the whitened coefficients are zero along the rows of `directions`."""
        covariance = self.covariance
        reference = covariance.law.of_all(directions)
        statistic = np.nan
        if self._supports(reference, null):
            statistic = wald_statistic(directions @ self.coefficients.whitened, directions @ covariance.root)
            if np.isnan(statistic):
                self.memo.warn_once([reference.too_little_information(null, "its covariance is singular")])
        method = f"Wald test ({reference.name})"
        return HypothesisTest(statistic, reference.pvalue(statistic), len(directions), method, null)

    def test_nested(self, names: list[str], pairs: Sequence[tuple[NDArray, NDArray] | None]) -> TermTests:
        """For each term, test its null model within its larger one. None marks a term that is not estimable.

        Each model is given by its restrictions. What is tested is the part of the null's that is
        orthogonal, in the design, to the larger model's: for least squares, that model's own estimate.
        """
        df = np.zeros(len(names), dtype=int)
        statistics, pvalues = np.full((2, len(names)), np.nan)
        for term, pair in enumerate(pairs):
            if pair is None:
                continue
            larger, null = (_orthonormal(self._whitened(restrictions)) for restrictions in pair)
            beyond = null - null @ larger.T @ larger
            directions = np.linalg.svd(beyond, full_matrices=False)[2][: len(null) - len(larger)]
            test = self.test_directions(directions, null=f"{names[term]} has no effect")
            df[term] = test.df
            statistics[term] = test.statistic
            pvalues[term] = test.pvalue
        return TermTests(names, df, statistics, pvalues)

    # Caveats

    def caveats(self, alpha: float) -> list[Caveat]:
        return self.covariance.caveats + self._zero_error_caveats(self._errors_of_each())

    def _errors_of_each(self) -> NDArray:
        if self._each_error is None:
            self._each_error = self.standard_errors(self.coefficients.each)
        return self._each_error.copy()

    def _whitened(self, functions: NDArray) -> NDArray:
        return self.coefficients.space.whiten_functions(functions)

    def _supports(self, reference: JointReference, null: str) -> bool:
        caveats = reference.caveats(null)
        self.memo.warn_once(caveats)
        return not caveats

    def _zero_error_caveats(self, errors: NDArray) -> list[Caveat]:
        names = [name for name, error in zip(self.coefficients.names, errors) if error == 0]
        return [caveat("zero-standard-error", names=names)] if names else []


def _orthonormal(functions: NDArray) -> NDArray:
    """Orthonormal rows with the span of these independent ones."""
    unit = functions / np.linalg.norm(functions, axis=1, keepdims=True)
    return np.linalg.qr(unit.T)[0].T
