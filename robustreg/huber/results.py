"""Results of TwoStageHuber."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import get_args

import numpy as np
import pandas as pd

from robustreg.base.first_stage import FirstStage, Regressions, strength_note, strength_section
from robustreg.base.instruments import EndogenousValues, endogenous_names, in_order
from robustreg.base.inverted import InstrumentedResults
from robustreg.base.model import RobustModel, assemble
from robustreg.base.regression import RegressionResults
from robustreg.data import checks
from robustreg.data.sample import Sample
from robustreg.data.types import Matrix
from robustreg.diagnostics.table import ALLOWED, Advice
from robustreg.huber.covariance import LinearisedStages
from robustreg.huber.estimate import HuberEstimate, solve, system_of
from robustreg.huber.inference import Form, HuberInference, MedianInference
from robustreg.inference.choice import method_note
from robustreg.inference.covariance import Covariance
from robustreg.inference.interface import HypothesisTest, Lazy, Memo
from robustreg.inference.intervals import IntervalSet
from robustreg.report.summary import Description, wald_section
from robustreg.report.tables import format_number

LOSS_NAMES = {"huber": "Huber", "ls": "Least-Squares", "lad": "LAD"}


def title(estimate: HuberEstimate) -> str:
    """The estimator's name."""
    regression = f"{LOSS_NAMES[estimate.loss.method]} Regression"
    return f"Two-Stage {regression}" if estimate.endogenous else regression


def facts(estimate: HuberEstimate, *, weighted: bool) -> dict[str, str]:
    """The entries at the top."""
    entries = {"Covariance": estimate.covariance.name, "Scale": format_number(estimate.scale)}
    if estimate.loss.method == "huber":
        entries["Scale from"] = f"{estimate.loss.scale.upper()} residuals"
        entries["Cutoff k"] = f"{estimate.loss.k:g}"
    entries |= estimate.covariance.facts()
    if _by_moments(estimate):
        entries["Second stage"] = "moment"
        entries.pop("Scale from", None)
    if estimate.endogenous:
        entries["Endogenous"] = str(len(estimate.endogenous))
    if estimate.n_instruments:
        entries["Instruments"] = str(estimate.n_instruments)
    if weighted:
        entries["Weighted"] = "yes"
    return entries


def notes(estimate: HuberEstimate, covariance: Covariance, *, leverage_weighted: bool) -> list[str]:
    """The method, and what it assumes."""
    assumed = estimate.covariance.assumption
    if estimate.endogenous:
        assumed += ", valid instruments" if estimate.inverts else ", valid and strong instruments"
    lines = [
        method_note(covariance),
        f"The inference assumes {assumed} and {_errors(estimate)}. {_limits(estimate, leverage_weighted)}",
    ]
    if estimate.by_least_squares:
        lines.append(
            "A binary or discrete regressor's first stage is by least squares. It only supplies the instrument."
        )
    if _by_moments(estimate) and estimate.loss.method == "lad":
        lines.append("The signs in the moment equations are smoothed over 2 n^(-1/3) scales, and at most half of one.")
    return lines


def advice(estimate: HuberEstimate) -> Advice:
    """What the diagnostics say where a test rejects."""
    dependence = estimate.covariance.advice_on_dependence
    if estimate.loss.method == "ls":
        return Advice(dependence, ALLOWED, ALLOWED, "Least squares needs a finite variance: use method='huber'.")
    if estimate.loss.method == "lad":
        return Advice(dependence, ALLOWED, ALLOWED, ALLOWED)
    both = "With heteroskedasticity too, the slopes are neither the mean's nor the median's: see method='lad'."
    return Advice(dependence, ALLOWED, "Skew shifts the intercept, but not the slopes.", ALLOWED, both)


def _by_moments(estimate: HuberEstimate) -> bool:
    return estimate.loss.second_stage == "moment" and estimate.loss.method != "ls" and bool(estimate.endogenous)


def _errors(estimate: HuberEstimate) -> str:
    if estimate.loss.method == "ls":
        return "errors with a finite variance"
    errors = "reduced-form errors" if estimate.endogenous and not _by_moments(estimate) else "errors"
    return f"{errors} that are symmetric or independent of the exogenous variables"


def _limits(estimate: HuberEstimate, leverage_weighted: bool) -> str:
    if estimate.loss.method == "ls":
        return "Least squares does not resist outliers."
    if leverage_weighted:
        return "Skew shifts the intercept."
    return (
        "Skew shifts the intercept. Outlying regressors and instruments are not resisted: see get_influence(), and "
        "MMRegression."
    )


class HuberRegressions(Regressions):
    """Each first stage has the loss of the two-stage fit."""

    estimate: HuberEstimate

    def regress(self, sample: Sample, column: int) -> RegressionResults:
        loss = self.estimate.loss
        method = "ls" if column in self.estimate.by_least_squares else loss.method
        maxlags = self.estimate.covariance.maxlags
        is_one_step = self.cov_type == "jackknife" and not self.estimate.covariance.refits
        cov_type = "one-step" if is_one_step else self.cov_type
        model = assemble(type(self.model), sample)
        return model.fit(k=loss.k, method=method, scale=loss.scale, cov_type=cov_type, maxlags=maxlags)


class TwoStageHuberResults(InstrumentedResults):
    r"""Results of `TwoStageHuber.fit`.

    ``resid`` and ``predict`` use the observed endogenous regressors. All inference is asymptotic.
    After a bootstrap, the first-stage, specification and Anderson-Rubin tests use the robust or the
    cluster covariance. With ``method="lad"`` and ``second_stage="moment"``, the endogenous coefficients
    are tested as in `QuantileIVResults`.

    Attributes
    ----------
    scale : float
        The second stage's preliminary scale.
    cov_type : str
        The covariance in use.

    Notes
    -----
    The covariance is the paper's proposition 3, which allows for the first stage:

    .. math:: T^{1/2} (\hat\alpha - \alpha_0) \to N(0, D \Omega D').

    ``test`` is Wald's. The default jackknife corrects each observation's or cluster's term for its leverage,
    and refers tests to t and Hotelling distributions.

    References
    ----------
    Kim, T.-H. and Muller, C. (2007). Two-stage Huber estimation. Journal of Statistical Planning and
    Inference 137, 405-418.

    Examples
    --------
    >>> import robustreg as rr
    >>> from statsmodels.datasets import macrodata
    >>> data = macrodata.load_pandas().data
    >>> formula = "tbilrate ~ [infl ~ infl.shift(1) + infl.shift(2)]"
    >>> res = rr.TwoStageHuber.from_formula(formula, data).fit(cov_type="HAC")
    >>> res.bse.round(2).to_dict()
    {'Intercept': 0.49, 'infl': 0.14}
    """

    _estimate: HuberEstimate
    _inference: HuberInference

    def __init__(
        self,
        model: RobustModel,
        estimate: HuberEstimate,
        memo: Memo | None = None,
        solution: LinearisedStages | None = None,
    ) -> None:
        sample = model.data.sample

        def solve_again() -> LinearisedStages:
            return LinearisedStages(solve(sample, system_of(sample), estimate.loss), estimate.covariance.refits)

        kind = MedianInference if estimate.inverts else HuberInference
        inference = kind(sample, estimate, memo or Memo(), Lazy(solve_again, solution))
        super().__init__(model, estimate, inference=inference, advice=advice(estimate))
        self.scale = estimate.scale

    @cached_property
    def first_stage(self) -> FirstStage:
        """The regressions of the endogenous regressors on all exogenous variables.

        Returns
        -------
        FirstStage
            The fits by name, with ``diagnostics`` and ``summary()``.
        """
        return FirstStage(self._inference.strengths(), HuberRegressions(self.model, self._estimate))

    @property
    def weights(self) -> Matrix:
        """The weight, from 0 to 1, that the loss gives each observation.

        For 2SLAD it is ``min(1, scale / |residual|)``. An observation given the weight zero by the user has zero.

        Returns
        -------
        DataFrame or ndarray
            A column for each first stage, then one for the second.
        """
        sample = self._sample.require_rows()
        stages = self._inference.solution().fit.stages
        rows = sample.used(np.arange(len(sample.endog)))

        table = np.zeros((len(sample.endog), len(stages)))
        table[rows] = np.column_stack([stage.row_weights for stage in stages])
        if sample.index is None:
            return table
        responses = [*endogenous_names(sample, self._estimate.endogenous), sample.endog_name]
        return pd.DataFrame(table, sample.index, responses)

    def test_overid(self) -> HypothesisTest:
        r"""Test that the instruments agree on the coefficients.

        Returns
        -------
        HypothesisTest
            The statistic and its asymptotic p-value.

        Notes
        -----
        The statistic is :math:`m' V^{-1} m`, for the second-stage moments that the estimate leaves free:

        .. math:: m = C' \sum_t x_t \psi_\sigma(\hat v_t), \qquad C' Q H = 0.

        V allows for the first stage, as in the paper's proposition 2. The null distribution is chi-squared, with
        instruments less endogenous regressors degrees of freedom. For 2SLS this is Wooldridge's
        robust score test.

        References
        ----------
        Kim, T.-H. and Muller, C. (2007). Two-stage Huber estimation. Journal of Statistical Planning and
        Inference 137, 405-418.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data
        >>> formula = "tbilrate ~ [infl ~ infl.shift(1) + infl.shift(2)]"
        >>> res = rr.TwoStageHuber.from_formula(formula, data).fit(cov_type="HAC")
        >>> round(res.test_overid().pvalue, 3)
        0.802
        """
        return self._inference.test_overid()

    def test_exogeneity(self) -> HypothesisTest:
        r"""Test that the endogenous regressors are in fact exogenous.

        Returns
        -------
        HypothesisTest
            The statistic and its asymptotic p-value.

        Notes
        -----
        The first-stage residuals are added to the regressors, with this fit's loss:

        .. math:: y_t = Y_t'\gamma + x_{1t}'\beta + \hat V_t'\delta + e_t.

        The statistic is Wald's for :math:`\delta = 0`. Its null distribution is chi-squared, with a degree of
        freedom for each residual that is no combination of the others. The notation and the first stage
        are the paper's.

        References
        ----------
        Kim, T.-H. and Muller, C. (2007). Two-stage Huber estimation. Journal of Statistical Planning and
        Inference 137, 405-418.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data
        >>> formula = "tbilrate ~ [infl ~ infl.shift(1) + infl.shift(2)]"
        >>> res = rr.TwoStageHuber.from_formula(formula, data).fit(cov_type="HAC")
        >>> round(res.test_exogeneity().statistic, 1)
        15.1
        """
        return self._inference.test_exogeneity()

    def anderson_rubin(self, value: EndogenousValues = 0.0, *, form: Form = "score") -> HypothesisTest:
        r"""Test the endogenous regressors' coefficients, however weak the instruments are.

        Parameters
        ----------
        value : float, array_like or dict
            One value for each endogenous regressor, in order or by name. A number is used for all.
        form : {"score", "wald"}
            The score form holds its level with many or skewed instruments, and with few clusters.
            Wald's rejects too often there.

        Returns
        -------
        HypothesisTest
            The statistic and its asymptotic p-value.

        Notes
        -----
        In the score form, ``y - Y value`` is regressed on the exogenous regressors alone. With its
        residuals e, the statistic :math:`m' V^{-1} m` for :math:`m = \sum_t z_t \psi(e_t)` is
        chi-squared, with a degree of freedom for each instrument.

        In Wald's form, ``y - Y value`` is regressed on all K exogenous variables with this fit's loss, as in a first
        stage of the paper, and W is Wald's statistic for the d instruments. With m observations, the null distribution
        is taken as

        .. math:: \frac{m - K}{m d} \, W \sim F(d, m - K).

        With clusters, m is their number and K is d.

        References
        ----------
        Kim, T.-H. and Muller, C. (2007). Two-stage Huber estimation. Journal of Statistical Planning and
        Inference 137, 405-418.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data
        >>> formula = "tbilrate ~ [infl ~ infl.shift(1) + infl.shift(2)]"
        >>> res = rr.TwoStageHuber.from_formula(formula, data).fit(cov_type="HAC")
        >>> round(res.anderson_rubin({"infl": 1}, form="wald").pvalue, 3)
        0.427
        """
        gamma = in_order(value, self._inference.endogenous_names())
        return self._inference.anderson_rubin(gamma, checks.option("form", form, get_args(Form)))

    def anderson_rubin_set(self, alpha: float = 0.05, *, form: Form = "score") -> IntervalSet:
        r"""Find the values of the one endogenous coefficient that `anderson_rubin` accepts.

        Parameters
        ----------
        alpha : float
            The significance level; the confidence level is ``1 - alpha``.
        form : {"score", "wald"}
            The score form holds its level with many or skewed instruments, and with few clusters.
            Wald's rejects too often there.

        Returns
        -------
        IntervalSet
            A list of intervals. Weak instruments make it unbounded; instruments that disagree make it empty.

        Notes
        -----
        The set is :math:`\{\gamma : p(\gamma) > \alpha\}`. Its endpoints are found by search, from a grid
        over the whole line.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import macrodata
        >>> data = macrodata.load_pandas().data
        >>> formula = "tbilrate ~ [infl ~ infl.shift(1) + infl.shift(2)]"
        >>> res = rr.TwoStageHuber.from_formula(formula, data).fit(cov_type="HAC")
        >>> [round(end, 2) for end in res.anderson_rubin_set(form="wald").hull]
        [0.47, 1.32]
        """
        alpha = checks.probability("alpha", alpha)
        return self._inference.anderson_rubin_set(alpha, checks.option("form", form, get_args(Form)))

    def _statistics(self) -> dict[str, Callable[[], float]]:
        def rsquared() -> float:
            sample = self._sample
            y, resid, weights = (
                sample.used(sample.endog),
                sample.used(np.asarray(self.resid)),
                sample.used(sample.weights),
            )
            deviations = y - np.average(y, weights=weights) * self.k_constant
            return float(1 - np.average(resid**2, weights=weights) / np.average(deviations**2, weights=weights))

        return {"rsquared": rsquared} if self._estimate.loss.method == "ls" and not self._sample.removed else {}

    def _describe(self, alpha: float) -> Description:
        sections = [wald_section(self._inference, alpha)]
        if self._estimate.endogenous:
            sections.append(strength_section(self.first_stage.diagnostics))
        lines = notes(self._estimate, self._inference.covariance, leverage_weighted=self._sample.leverage_weighted)
        if isinstance(self._inference, MedianInference):
            others = f"For the other coefficients: {lines[0]}"
            lines = [self._inference.method_note(), others, *lines[1:], *self._inference.set_notes(alpha)]
        if self._estimate.endogenous:
            lines.append(strength_note(self.first_stage.diagnostics))
        return Description(
            title=title(self._estimate),
            sections=sections,
            facts=facts(self._estimate, weighted=self._sample.weights is not None),
            notes=lines,
        )
