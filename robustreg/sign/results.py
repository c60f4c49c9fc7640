"""The results of SignRegression, and its part of the summary."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from robustreg.base.model import RobustModel
from robustreg.base.term_tables import TermTables
from robustreg.data import checks
from robustreg.data.types import Hypothesis, Matrix
from robustreg.diagnostics.table import ALLOWED, Advice
from robustreg.inference.interface import HypothesisTest, Memo
from robustreg.report.summary import Description, interval_columns, wald_section
from robustreg.report.tables import Section
from robustreg.sign.inference import ProjectedTest, SignEstimate, SignInference
from robustreg.sign.problem import SignProblem
from robustreg.sign.sets import ConfidenceSet, Curve

TITLE = "Sign-Based Regression"
PVALUE_HEADING = "P (sign)"
#: With more coefficients than this, the asymptotic intervals are shown too.
MOST_PROJECTED = 4
#: What the diagnostics advise where the errors are serially correlated.
USE_HAC = "Use statistic='hac', or SplitSampleInference with ma, which is exact."

IntervalMethod = Literal["projection", "wald"]


def describe(inference: SignInference, alpha: float) -> Description:
    """The sign model's own part of the summary."""
    sections = [_coefficient_section(inference, alpha)]
    notes = _method_notes(inference) + _interval_notes(inference, alpha)
    if inference.coefficients.count > MOST_PROJECTED and inference.sample.instrument is None:
        sections.append(wald_section(inference.wald, alpha, title="Asymptotic (Wald), for one coefficient at a time"))
        notes.append(
            "With this many coefficients, simultaneous projection intervals are at least twice as wide as individual "
            "ones. The second table has the asymptotic Wald intervals, conf_int(method='wald'), each of which is "
            "valid on its own in large samples."
        )
    return Description(TITLE, _facts(inference), sections, notes)


def _facts(inference: SignInference) -> dict[str, str]:
    estimate = inference.estimate
    statistic = estimate.statistic.upper()
    if inference.sample.weights is not None:
        statistic += ", weighted"
    if estimate.maxlags is not None:
        statistic += f", {estimate.maxlags} lags"

    return {
        "Quantile": f"{estimate.q:g}",
        "Statistic": statistic,
        "Minimised statistic": f"{estimate.objective:.4g}",
        "Estimate": "proven optimal" if estimate.certified else "found by search",
        "P-values by": "enumeration" if inference.enumerated else "Monte Carlo",
        "Search limit (max_tiles)": str(estimate.max_tiles),
    }


def _coefficient_section(inference: SignInference, alpha: float) -> Section:
    table = {
        "coef": inference.coefficients.values,
        "asy. se": inference.wald.coefficient_errors(),
        PVALUE_HEADING: inference.pvalues(),
        **interval_columns(inference.coefficient_intervals(alpha).ends, alpha),
    }
    frame = pd.DataFrame(table, inference.coefficients.names)

    marks = _search_marks(inference, alpha)
    if any(marks):
        frame["not certified"] = marks
    return Section(
        frame,
        title="By projection of the joint sign test" * (inference.coefficients.count > MOST_PROJECTED),
        pvalues=[PVALUE_HEADING],
        errors=table["asy. se"],
        least_pvalue=inference.least_pvalue,
    )


def _search_marks(inference: SignInference, alpha: float) -> list[str]:
    """For each coefficient, which of its figures were found by search."""
    intervals_certified = inference.bounds(alpha).certified
    marks = []
    for test_certified in inference.zero_tests().certified:
        certified = {"coef": inference.estimate.certified, "P": test_certified, "CI": intervals_certified}
        searched = [figure for figure, proven in certified.items() if not proven]
        marks.append(", ".join(searched))
    return marks


def _method_notes(inference: SignInference) -> list[str]:
    estimate = inference.estimate
    dependence = "independently of the past" if estimate.maxlags is None else "with short-range dependence"
    exogenous = "regressors" if inference.sample.instrument is None else "exogenous regressors and instruments"
    weak = " The test holds however weak the instruments are, but that standard error does not."
    return [
        "P-values and intervals are obtained by projection of the joint sign test (Coudin and Dufour 2017), which is "
        f"{inference.law_name}.",
        "Projection intervals hold for all coefficients simultaneously, so they are wider than Wald intervals. "
        "'asy. se' is the asymptotic sandwich standard error, which they do not use."
        + weak
        * (inference.sample.instrument is not None),
        f"The test assumes only that each error is negative with probability {estimate.q:g}, {dependence}, "
        f"conditional on the {exogenous} of all observations. The {exogenous} must therefore be strictly exogenous: "
        "none may depend on earlier responses.",
    ]


def _interval_notes(inference: SignInference, alpha: float) -> list[str]:
    ends = inference.bounds(alpha).ends
    notes = []
    if np.isinf(ends).any():
        cause = "there are too few observations or replications"
        cause += ", or the instruments are too weak," * (inference.sample.instrument is not None)
        notes.append(f"An infinite limit means that {cause} for this confidence level.")
    if np.isnan(ends).any():
        notes.append("The confidence set is empty: the test rejects every value of the coefficients.")

    lower, upper = ends.T
    spans_zero = (lower <= 0) & (upper >= 0)
    rejects_zero = inference.zero_tests().pvalues <= alpha
    names = [inference.coefficients.names[position] for position in np.flatnonzero(spans_zero & rejects_zero)]
    if names:
        notes.append(f"For {checks.listing(names)}, zero is rejected but lies in a gap between accepted values.")
    return notes


class SignResults(TermTables):
    """Results of `SignRegression.fit`.

    ``params`` is the mean of the vertices of the face on which the statistic is minimal; of several
    such faces, the most central. ``pvalues``, ``conf_int`` and ``test`` are by projection of the
    joint sign test. ``bse`` and ``conf_int(method="wald")`` use the asymptotic sandwich covariance.
    """

    _estimate: SignEstimate
    _inference: SignInference

    def __init__(
        self, model: RobustModel, estimate: SignEstimate, memo: Memo | None = None, solution: SignProblem | None = None
    ) -> None:
        inference = SignInference(model.data.sample, estimate, memo or Memo(), solution)
        advice = Advice(USE_HAC if estimate.maxlags is None else ALLOWED, ALLOWED, ALLOWED, ALLOWED)
        super().__init__(model, estimate, inference, inference.wald, advice=advice)

    @property
    def q(self) -> float:
        """The quantile fitted."""
        return self._estimate.q

    @property
    def objective(self) -> float:
        """The minimum of the statistic; for HAC, that of the two-step estimate."""
        return self._estimate.objective

    @property
    def certified(self) -> bool:
        """Whether `objective` and `params_set` are proven, rather than found by search."""
        return self._estimate.certified

    @property
    def params_set(self) -> Matrix:
        """The lower and upper limit, for each coefficient, of the set of all minimisers."""
        coef = self._estimate.coef
        lower, upper = self._estimate.params_set.T
        # The ends are rounded, which must not leave the estimate outside them.
        ends = self._by_name(np.c_[np.minimum(lower, coef), np.maximum(upper, coef)])
        if isinstance(ends, pd.DataFrame):
            return ends.set_axis(["lower", "upper"], axis=1)
        return ends

    def critical_value(self, alpha: float = 0.05) -> float:
        """Find the largest statistic that the joint sign test accepts.

        Parameters
        ----------
        alpha : float
            The level of the test.

        Returns
        -------
        float
            The critical value; infinite if there are too few replications to reject at this level.
        """
        return self._inference.critical_value(checks.probability("alpha", alpha))

    def conf_set(self, alpha: float = 0.05) -> ConfidenceSet:
        """Give the joint confidence set: all coefficients that the sign test accepts.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ConfidenceSet
            The set, with ``bounds``, ``contains``, ``project`` and ``plot``.
        """
        return ConfidenceSet(self._inference, checks.probability("alpha", alpha))

    def conf_int(
        self, alpha: float = 0.05, method: IntervalMethod = "projection", *, uniform: bool = False, names: Any = None
    ) -> Matrix:
        """Find confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"projection", "wald"}
            ``"projection"`` gives the range of each coefficient over `conf_set`: these intervals hold
            all at once and at any sample size. ``"wald"`` gives asymptotic ones from ``bse``.
        uniform : bool
            Give intervals that hold all together, with probability ``1 - alpha``. Projections always do.
        names : str or list of str, optional
            The coefficients or terms wanted; by default all.

        Returns
        -------
        DataFrame or ndarray
            The lower and upper limit for each coefficient.
        """
        alpha = checks.probability("alpha", alpha)
        method = checks.option("method", method, get_args(IntervalMethod))
        inference = self._inference.wald if method == "wald" else self._inference
        return self._conf_int(inference, alpha, uniform, names)

    def test(self, hypothesis: Hypothesis, randomize: bool = False) -> HypothesisTest:
        r"""Test linear restrictions by the largest sign p-value among the coefficients that meet them.

        Parameters
        ----------
        hypothesis : str, list, dict, array_like or tuple
            Such as ``"x1 = x2, x3 = 0"``, or ``(R, r)`` for ``R @ params = r``.
        randomize : bool
            By default ties and zero residuals count in favour of the null. With True, ties are
            broken at random, from the fit's seed. If the hypothesis fixes every coefficient, zero
            residuals get random signs too, and the size is exactly the level.

        Returns
        -------
        HypothesisTest
            The statistic, its p-value, and the method, which says if either was found by search.

        Notes
        -----
        With D as in `SignRegression`, the statistic is

        .. math:: \min_{R b = r} D(b).

        It is referred to the distribution of D under independent signs, each negative with probability q,
        which is enumerated up to 20 observations and simulated beyond (Coudin and Dufour 2017, eq. 2.5).
        Unless the hypothesis fixes every coefficient, the test is conservative.

        Examples
        --------
        >>> import robustreg as rr
        >>> data = {"y": [2.7, 4.8, 7.4, 8.7, 11.6, 12.5, 15.2, 30.0, 18.9, 21.3, 22.4, 25.7]}
        >>> rr.SignRegression.from_formula("y ~ 1", data).fit().test("Intercept = 0").pvalue == 2 / 2**12
        True
        """
        restriction = self._coefficients.restriction(hypothesis).independent()
        return self._inference.test(restriction, randomize=checks.flag("randomize", randomize))

    def pvalue_function(self, name: Hashable, values: ArrayLike | None = None) -> Curve:
        """Apply `test` at each of some values of one coefficient.

        Parameters
        ----------
        name : str or int
            The coefficient, by name or position.
        values : array_like, optional
            The values to test. By default 41 values span a little more than the 99% interval.

        Returns
        -------
        Curve
            A frame with a ``plot`` method. It has the projected ``pvalue``, the concentrated
            ``statistic``, and ``certified``, which is False where the p-value was found by search.
        """
        position = self._coefficients.position(name)
        grid = _grid(self._inference, position, values)
        tests = self._inference.pvalue_function(position, grid)
        index = pd.Index(grid, name=self._coefficients.names[position])
        curve = Curve(tests, index, list(ProjectedTest._fields))
        curve.attrs["method"] = f"sign test by projection, {self._inference.law_name}"
        curve.attrs["least pvalue"] = self._inference.least_pvalue
        return curve

    def confidence_distribution(self, name: Hashable | None = None, values: ArrayLike | None = None) -> Curve:
        r"""Give the confidence distribution of a model with one coefficient.

        At each value it is the p-value of "the coefficient is at most this", with ties broken at
        random from the fit's seed.

        Parameters
        ----------
        name : str or int, optional
            The coefficient, by name or position.
        values : array_like, optional
            Where to evaluate it. By default 41 values span a little more than the 99% interval.

        Returns
        -------
        Curve
            A frame with the column ``cdf`` and a ``plot`` method.

        Notes
        -----
        With T the signed statistic, t its observed value at b, and U and u uniform draws, eq. 3.4 of
        Coudin and Dufour (2017) is

        .. math:: CD(b) = P(T > t) + P(U > u) \, P(T = t).

        Examples
        --------
        >>> import robustreg as rr
        >>> y = [2.7, 4.8, 7.4, 8.7, 11.6, 12.5, 15.2, 30.0, 18.9, 21.3, 22.4, 25.7]
        >>> res = rr.SignRegression(y, [1] * 12).fit()
        >>> res.confidence_distribution(values=[0, 40]).cdf.round(3).tolist()
        [0.0, 1.0]
        """
        if self._coefficients.count != 1 or self._sample.instrument is not None:
            raise ValueError(
                "a confidence distribution needs a model with one coefficient, and no instruments: use "
                "pvalue_function(name)"
            )
        position = 0 if name is None else self._coefficients.position(name)
        grid = _grid(self._inference, position, values)
        cdf = self._inference.confidence_distribution(grid)
        curve = Curve({"cdf": cdf}, pd.Index(grid, name=self._coefficients.names[position]))
        curve.attrs["method"] = f"randomized sign test, {self._inference.law_name}"
        return curve

    def _describe(self, alpha: float) -> Description:
        return describe(self._inference, alpha)


def _grid(inference: SignInference, position: int, values: ArrayLike | None) -> NDArray:
    if values is None:
        return inference.default_grid(position)
    return checks.finite_vector("values", values)
