"""Results of a quantile regression with instruments."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from robustreg.base.first_stage import FirstStage, Regressions, least_squares_strengths, strength_note, strength_section
from robustreg.base.instruments import EndogenousValues, endogenous_names, in_order
from robustreg.base.inverted import InstrumentedResults, InvertedWald
from robustreg.data import checks
from robustreg.data.sample import Sample
from robustreg.inference.covariance import Covariance
from robustreg.inference.instruments import STRENGTHS, Strengths, weak_instrument_caveats
from robustreg.inference.interface import HypothesisTest, Lazy, Memo
from robustreg.inference.intervals import IntervalSet
from robustreg.quantile.inference import LADInference
from robustreg.quantile.instruments import InstrumentedEstimate, InstrumentedProblems
from robustreg.quantile.problems import LADEstimate
from robustreg.quantile.results import LADAnovaResults, OwnWords
from robustreg.report.prediction import ResponseIntervals
from robustreg.report.summary import Description

ASSUMPTIONS = (
    "The estimator is that of Chernozhukov and Hansen (2005). It assumes valid instruments, and rank similarity: "
    "an observation's rank among the potential outcomes does not change systematically with the endogenous regressors."
)


class InstrumentedInference(InvertedWald, LADInference):
    """The first stages, which only measure the instruments' strength, are by least squares."""

    def __init__(self, problems: InstrumentedProblems, estimate: LADEstimate, memo: Memo) -> None:
        super().__init__(problems.sample, estimate, memo, partial(problems.solution, estimate))
        self._problems = problems
        self.inversion = Lazy(partial(problems.inversion, estimate.q))
        self.progress = estimate.draws.progress

    def strengths(self) -> Strengths:
        """The first stages' F statistics."""

        def compute() -> Strengths:
            return least_squares_strengths(self._problems.system, self.estimate.analytic.estimator(self.sample))

        return self.memo.get(STRENGTHS, compute)

    def estimate_covariance(self) -> Covariance:
        caveats = weak_instrument_caveats(self.strengths(), "weak-for-quantile")
        return replace(super().estimate_covariance(), caveats=caveats)


class QuantileIVResults(InstrumentedResults, LADAnovaResults):
    r"""Results of a quantile regression with instruments.

    For the endogenous coefficients, ``pvalues``, ``conf_int`` and ``test`` come from `anderson_rubin`, and hold however
    weak the instruments are. Everything else is Wald's, as are ``t_test`` and ``conf_int(method="wald")``.
    ``predict`` gives the structural quantile: that of the response if the regressors were set to these values.

    Notes
    -----
    For endogenous regressors d, exogenous ones w and instruments z, the model is

    .. math:: P(y \le d'a + w'b \mid w, z) = q.

    References
    ----------
    Chernozhukov, V. and Hansen, C. (2005). An IV model of quantile treatment effects. Econometrica 73, 245-261.

    Examples
    --------
    >>> import robustreg as rr
    >>> from statsmodels.datasets import macrodata
    >>> model = rr.QuantileRegression.from_formula("tbilrate ~ [infl ~ infl.shift(1)]", macrodata.load_pandas().data)
    >>> list(model.fit().first_stage)
    ['infl']
    """

    _estimate: InstrumentedEstimate
    _inference: InstrumentedInference
    _problems: InstrumentedProblems

    def _inference_of(self, sample: Sample, estimate: LADEstimate, memo: Memo) -> LADInference:
        return InstrumentedInference(self._problems, estimate, memo)

    @property
    def roots(self) -> NDArray:
        """With one instrument, the roots of the moment equation that were found. It is empty if there are none.

        The moment is a step function, and so often changes sign several times within a short distance.
        """
        return self._estimate.roots.copy()

    @cached_property
    def first_stage(self) -> FirstStage:
        """The least-squares regressions of the endogenous regressors on all exogenous variables.

        Returns
        -------
        FirstStage
            The fits by name, with ``diagnostics`` and ``summary()``. They play no part in the estimate.
        """
        return FirstStage(self._inference.strengths(), Regressions(self.model, self._estimate))

    def anderson_rubin(self, value: EndogenousValues = 0.0) -> HypothesisTest:
        r"""Test the endogenous regressors' coefficients, however weak the instruments are.

        Parameters
        ----------
        value : float, array_like or dict
            One value for each endogenous regressor, in order or by name. A number is used for all.

        Returns
        -------
        HypothesisTest
            The statistic and its asymptotic p-value.

        Notes
        -----
        Let s be the dual scores of the quantile regression of ``y - d value`` on the exogenous regressors. Let
        :math:`z^*` be what those leave of the instruments, by least squares weighted with the residuals' density. Then

        .. math:: s' z^* \bigl(q (1 - q) \, z^{*\prime} z^*\bigr)^{-1} z^{*\prime} s

        is chi-squared, with a degree of freedom for each instrument. If few observations carry :math:`z^*`, its
        distribution is simulated from Bernoulli scores. With clusters it is Hotelling's test of their sums.

        References
        ----------
        Chernozhukov, V. and Hansen, C. (2008). Instrumental variable quantile regression: a robust inference
        approach. Journal of Econometrics 142, 379-398.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data
        >>> res = rr.QuantileRegression.from_formula("tbilrate ~ [infl ~ infl.shift(1)]", data).fit()
        >>> res.anderson_rubin(0).pvalue < 0.01
        True
        """
        values = in_order(value, self._endogenous_names)
        return self._inference.score_test(np.eye(len(values)), values)

    def anderson_rubin_set(self, alpha: float = 0.05, *, name: Hashable | None = None) -> IntervalSet:
        r"""Find the values of an endogenous coefficient that the score test accepts.

        Parameters
        ----------
        alpha : float
            The significance level; the confidence level is ``1 - alpha``.
        name : str, optional
            The regressor, if two are endogenous. The statistic is then minimised over the other's coefficient.

        Returns
        -------
        IntervalSet
            A list of intervals. Weak instruments make it unbounded; instruments that disagree make it empty.

        Notes
        -----
        The set is :math:`\{a : p(a) > \alpha\}`, found by search of the whole line. The statistic is a step
        function, so there are often short pieces near the endpoints. ``conf_int`` gives the extremes.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data
        >>> res = rr.QuantileRegression.from_formula("tbilrate ~ [infl ~ infl.shift(1)]", data).fit()
        >>> res.anderson_rubin_set().contains(0)
        False
        """
        names = self._endogenous_names
        chosen = names[0] if name is None and len(names) == 1 else str(name)
        if chosen not in names:
            raise ValueError(f"name must be one of the endogenous regressors: {checks.listing(names)}")
        return self._inference.accepted(np.eye(len(names))[names.index(chosen)], checks.probability("alpha", alpha))

    @property
    def _endogenous_names(self) -> list[str]:
        return endogenous_names(self._sample, self._estimate.endogenous)

    def _response_intervals(self, design: NDArray, alpha: float) -> ResponseIntervals:
        raise ValueError(
            "with instruments the fitted quantiles are structural, and do not bound a response that is observed: "
            "for obs=True, fit the model without instruments"
        )

    def _own_words(self) -> OwnWords:
        estimate = self._estimate
        facts = {"Endogenous": str(len(estimate.endogenous)), "Instruments": str(estimate.n_instruments)}
        first_stage = [strength_section(self.first_stage.diagnostics)]
        notes = [ASSUMPTIONS, self._inference.method_note(), strength_note(self.first_stage.diagnostics)]
        return OwnWords("Instrumental-Variable Quantile Regression Results", facts, notes, first_stage)

    def _describe(self, alpha: float) -> Description:
        uses_seed = self.cov_type == "bootstrap" or self.dither is not None
        return replace(super()._describe(alpha), omitted=() if uses_seed else ("Seed",))

    def _fit_facts(self) -> dict[str, str]:
        return {}

    def _fit_notes(self, alpha: float) -> list[str]:
        return self._inference.set_notes(alpha)
