"""Inference for a quantile with instruments: by the score test for the endogenous coefficients, and else Wald's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from robustreg.base.pipeline import SolvedWald, WaldResults
from robustreg.data import checks
from robustreg.data.caveats import Caveat, caveat
from robustreg.data.types import Matrix
from robustreg.inference.covariance import JointReference
from robustreg.inference.draws import progress_bar
from robustreg.inference.information import heavy_ties
from robustreg.inference.interface import Entry, HypothesisTest, Intervals, Restriction, Tests
from robustreg.inference.intervals import IntervalSet
from robustreg.inference.quantile_iv import Estimated, Inversion
from robustreg.inference.quantile_scores import ClusteredScores, DependentScores, ScoreTest, independent_scores
from robustreg.inference.wald import Wald

IntervalMethod = Literal["default", "wald"]

METHOD = (
    "The p-values and intervals of the endogenous coefficients invert the score test of Chernozhukov and Hansen "
    "(2008), which is {distribution}. They hold however weak the instruments are, and do not use the standard "
    "errors, so no t statistic is shown. The intervals were found by search."
)
#: A function is of the endogenous coefficients alone if its other terms are under this share of its largest.
NEGLIGIBLE = 1e-9
#: A confidence set is shown in the summary if its gaps are over this share of its range.
WIDE_GAPS = 0.1
#: It is shown with its gaps under this share closed.
NARROW_GAP = 0.02

#: The arguments of both begin with the linear functions of the endogenous coefficients. Then come values, or alpha.
TESTS: Entry[HypothesisTest] = Entry("inverted.tests")
SETS: Entry[NDArray] = Entry("inverted.sets")
DISTRIBUTION: Entry[str] = Entry("inverted.distribution")


def check_roots(found: Estimated, names: list[str]) -> list[Caveat]:
    """A warning, if the moment equations have no root, or several that are far apart."""
    if not found.has_root:
        return [caveat("no-root", names=names)]
    if found.is_ambiguous:
        return [caveat("several-roots", names=names, lowest=found.roots[0], highest=found.roots[-1])]
    return []


class InvertedWald(SolvedWald):
    """A family supplies the `inversion`, and an estimate that lists the `endogenous` columns."""

    estimate: Any
    inversion: Callable[[], Inversion]
    progress: bool

    @cached_property
    def _test(self) -> ScoreTest:
        equation = self.inversion().equation
        choice = self.estimate.covariance.for_scores()
        if choice.takes_rows_as_independent:
            return independent_scores(equation)

        count = equation.z.shape[1]
        df = min(choice.n_groups) - 1 if choice.n_groups else choice.n_cosines or np.inf
        if np.isnan(JointReference(count, df).df_denominator):
            raise ValueError(
                f"the score test needs more independent clusters, or stretches of time, than its {count} instruments: "
                "use fewer instruments"
            )
        if len(choice.n_groups) == 1:
            return ClusteredScores(equation, self.sample.clusterings()[0])
        return DependentScores(equation, choice.estimator(self.sample), df)

    @cached_property
    def plain(self) -> Wald:
        """Wald's inference for every coefficient."""
        plain = Wald(self.coefficients, self.memo, self.estimate_covariance)
        plain.seed = self.seed
        return plain

    @property
    def _method_of_others(self) -> str:
        return self.estimate.covariance.interval_method

    @property
    def method(self) -> str:  # type: ignore[override]
        """It names both."""
        return f"inversion of the score test for the endogenous coefficients; otherwise {self._method_of_others}"

    @method.setter
    def method(self, value: str) -> None:
        """The bases set only that of the other coefficients."""

    @property
    def test_method(self) -> str:
        return f"Score test for endogenous terms; otherwise Wald test ({self._method_of_others})"

    def _are_endogenous(self, functions: NDArray) -> NDArray:
        """Whether each is a function of the endogenous coefficients alone."""
        terms = np.abs(functions) / self.coefficients.space.size
        others = np.delete(terms, self.estimate.endogenous, axis=1).max(axis=1, initial=0)
        return np.asarray(others < NEGLIGIBLE * terms.max(axis=1, initial=0))

    def score_test(self, functions: NDArray, values: NDArray) -> HypothesisTest:
        """Of independent linear functions of the endogenous coefficients."""

        def compute() -> HypothesisTest:
            test = self._test
            found, spent = self.inversion().at(test, functions, values)
            self.memo.warn_once(self._check_ties(found.resid))
            names = [self.coefficients.names[column] for column in self.estimate.endogenous]
            method = f"Anderson-Rubin score test ({test.name(spent.shape[1])})"
            method += "; minimised over the other endogenous coefficient, by search" * bool(spent.size)
            null = str(Restriction(functions, values, names))
            df = test.count - spent.shape[1]
            return HypothesisTest(
                test.statistic(found), test.pvalue(found, spent), df, method, null, least_pvalue=test.least_pvalue
            )

        return self.memo.get(TESTS, compute, tuple(functions.ravel().tolist()), tuple(values.tolist()))

    def _check_ties(self, resid: NDArray) -> list[Caveat]:
        """A coarse response is most tied where the endogenous coefficients are zero, whatever their estimate."""
        if any(found.code == "ties" for found in self.estimate.caveats):
            return []
        count = heavy_ties(resid, self.coefficients.count, self.inversion().equation.q)
        fields = {"n": len(resid), "name": self.sample.endog_name, "where": "lie on the fit under the null hypothesis"}
        return [caveat("ties", "quantile", count=count, **fields)] if count else []

    def accepted(self, function: NDArray, alpha: float) -> IntervalSet:
        """The confidence set of one such function."""

        def compute() -> NDArray:
            with progress_bar(None, "confidence set", show=self.progress, unit="value") as bar:
                return np.reshape(self.inversion().accepted(self._test, function, alpha, bar.update), (-1, 2))

        return IntervalSet(self.memo.get(SETS, compute, tuple(function.tolist()), alpha), certified=False)

    def pvalue_at(self, function: NDArray, value: float) -> float:
        if not self._are_endogenous(function[None])[0]:
            return super().pvalue_at(function, value)
        return self.score_test(function[None, self.estimate.endogenous], np.array([value])).pvalue

    def test(self, restriction: Restriction) -> HypothesisTest:
        if not self._are_endogenous(restriction.matrix).all():
            return super().test(restriction)
        return self.score_test(restriction.matrix[:, self.estimate.endogenous], restriction.values)

    def test_directions(self, directions: NDArray, null: str) -> HypothesisTest:
        functions = directions @ self.coefficients.space.coordinates
        if not self._are_endogenous(functions).all():
            return super().test_directions(directions, null)
        return replace(self.score_test(functions[:, self.estimate.endogenous], np.zeros(len(functions))), null=null)

    def test_singly(self, functions: NDArray) -> Tests:
        tests = super().test_singly(functions)
        for row in np.flatnonzero(self._are_endogenous(functions)):
            test = self.score_test(functions[[row]][:, self.estimate.endogenous], np.zeros(1))
            tests.statistics[row], tests.pvalues[row] = test.statistic, test.pvalue
        return tests

    def pvalues_of(self, functions: NDArray) -> NDArray:
        return self.test_singly(functions).pvalues

    def pvalues(self) -> NDArray:
        pvalues = super().pvalues()
        pvalues[self.estimate.endogenous] = self.pvalues_of(self.coefficients.each[self.estimate.endogenous])
        return pvalues

    def intervals(self, functions: NDArray, alpha: float) -> Intervals:
        return self._inverted(super().intervals(functions, alpha), functions, alpha)

    def coefficient_intervals(self, alpha: float) -> Intervals:
        intervals = self._inverted(super().coefficient_intervals(alpha), self.coefficients.each, alpha)
        self.memo.warn_once(self._set_caveats(alpha))
        return intervals

    def band(self, functions: NDArray, levels: NDArray, critical_values: NDArray) -> NDArray:
        return self._inverted(self.intervals_at(functions, critical_values), functions, levels).ends

    def _inverted(self, intervals: Intervals, functions: NDArray, alpha: float | NDArray) -> Intervals:
        levels = np.broadcast_to(alpha, len(functions))
        for row in np.flatnonzero(self._are_endogenous(functions)):
            intervals.ends[row] = self.accepted(functions[row, self.estimate.endogenous], float(levels[row])).hull
        return intervals

    def _own_sets(self, alpha: float) -> dict[str, IntervalSet]:
        endogenous = self.estimate.endogenous
        names = self.coefficients.names
        return {names[column]: self.accepted(unit, alpha) for column, unit in zip(endogenous, np.eye(len(endogenous)))}

    def caveats(self, alpha: float) -> list[Caveat]:
        return super().caveats(alpha) + self._set_caveats(alpha)

    def _set_caveats(self, alpha: float) -> list[Caveat]:
        sets = self._own_sets(alpha)
        if empty := [name for name, found in sets.items() if not found]:
            has_extra = self.estimate.n_instruments > len(self.estimate.endogenous)
            cause = (
                ", because the instruments disagree"
                if has_extra
                else ", because of heavy ties or a moment with no root"
            )
            return [caveat("empty-set", alpha=alpha, names=empty, cause=cause)]
        unbounded = [name for name, found in sets.items() if np.isinf(found.hull).any()]
        is_known = any(found.code == "weak-for-quantile" for found in self.covariance.caveats)
        return [caveat("unbounded-set", alpha=alpha, names=unbounded)] if unbounded and not is_known else []

    def method_note(self) -> str:
        """The sentence of a summary that says how the endogenous coefficients are tested."""
        distribution = self.memo.get(DISTRIBUTION, lambda: self._test.name(len(self.estimate.endogenous) - 1))
        return METHOD.format(distribution=distribution)

    def set_notes(self, alpha: float) -> list[str]:
        """Those on sets that are far from being intervals."""
        notes = []
        for name, found in self._own_sets(alpha).items():
            ends = np.ravel(found)
            if len(found) < 2:
                continue
            extent = np.ptp(ends[np.isfinite(ends)])
            gaps = np.diff(ends)[1::2]
            if gaps.sum() > WIDE_GAPS * extent:
                kept = np.r_[True, np.repeat(gaps > NARROW_GAP * extent, 2), True]
                pieces = repr(IntervalSet(ends[kept].reshape(-1, 2)))
                notes.append(
                    f"The confidence set of {name} is in pieces, about {pieces}. The table shows its extremes."
                )
        return notes


class InstrumentedResults(WaldResults):
    """Results whose intervals may invert a score test."""

    def conf_int(
        self, alpha: float = 0.05, *, uniform: bool = False, names: Any = None, method: IntervalMethod = "default"
    ) -> Matrix:
        """Find confidence intervals, by the same method as `pvalues`.

        Parameters
        ----------
        alpha : float
            The significance level; the confidence level is ``1 - alpha``.
        uniform : bool
            Give intervals that hold all together, with probability ``1 - alpha``.
        names : str or list of str, optional
            The coefficients or terms wanted; by default all.
        method : {"default", "wald"}
            For a quantile with instruments, an endogenous coefficient's default is the range of the values that
            the score test accepts. ``"wald"`` gives the interval from ``bse``, which needs strong instruments.

        Returns
        -------
        DataFrame or ndarray
            The lower and upper limit for each coefficient.
        """
        inference: Wald = self._inference
        if checks.option("method", method, get_args(IntervalMethod)) == "wald" and isinstance(inference, InvertedWald):
            inference = inference.plain
        return self._conf_int(inference, alpha, uniform, names)
