"""What every ``fit`` finds, and the base of every results class."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from statsmodels.base.model import LikelihoodModelResults

from robustreg.base.effects import Effects
from robustreg.base.model import RobustModel, without_rows
from robustreg.base.saving import Storable
from robustreg.base.wald_tests import WaldTests
from robustreg.data import checks
from robustreg.data.caveats import Caveat, warn_of_no_effect
from robustreg.data.sample import EFFECTS_ALONE
from robustreg.data.snapshots import LARGE_FRAME
from robustreg.data.types import Hypothesis, Matrix, Vector
from robustreg.formula.sample import recipe_of
from robustreg.inference.draws import Draws
from robustreg.inference.interface import HypothesisTest, Inference
from robustreg.inference.wald import Wald
from robustreg.report.fits import Column, coefficient_table, column_of
from robustreg.report.method_frame import with_method
from robustreg.report.summary import Description, Summary
from robustreg.solvers.whitening import ColumnSpace
from robustreg.storage import encoding
from robustreg.storage.schema import Codec, State, register_codec

#: The saved keys of the fields below.
ESTIMATE_KEYS = ("coef", "space", "nobs", "k_constant", "caveats", "draws", "effects")


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """What ``fit`` found, with its options. It holds no rows. Each model adds its own fields."""

    coef: NDArray
    space: ColumnSpace
    nobs: int
    k_constant: int
    caveats: list[Caveat]  # repeated in the summary
    draws: Draws | None = None
    effects: Effects | None = None  # of any absorbed factors

    @property
    def rank(self) -> int:
        """Of the design together with any absorbed effects."""
        return self.space.rank + (0 if self.effects is None else self.effects.rank)

    @property
    def n_clusters(self) -> tuple[int, ...]:
        """In each way that the covariance uses."""
        return ()

    @property
    def estimator_name(self) -> str:
        """What a paper would call the method. Without one, a table names the model's class."""
        return ""

    def options_in_words(self) -> list[str]:
        """Those that make it another estimator than the model's default, for a comparison's footnote."""
        return []

    def without_rows(self, n: int) -> Self:
        """What is left after ``remove_data``, of a fit to n rows: no caveat names one."""
        return replace(self, caveats=[found.without_labels() for found in self.caveats])


SLIM_FACTS = ("Dep. Variable", "Model", "No. Observations")


class RobustResults(WaldTests, Storable, LikelihoodModelResults):
    """The members of every result. They give pandas objects if the data were pandas.

    Attributes
    ----------
    params : Series or ndarray
        The estimates.
    model : model
        The model that was fitted.
    nobs, df_model, df_resid : int
        The observations used, the rank of the design less any constant, and the observations less the rank. The rank
        counts any absorbed effects.
    seed, n_draws : int or None
        The seed and the number of the random draws, if the fit has any.
    """

    # A family's constructor takes (model, estimate, memo=None), and whatever `fit` has solved besides.
    # It builds the inference, and the Wald inference if there is a covariance; often they are one.
    def __init__(
        self,
        model: RobustModel,
        estimate: Estimate,
        inference: Inference,
        wald: Wald | None,
        labelled: bool | None = None,
    ) -> None:
        self._sample = model.data.sample
        self._estimate = estimate
        self._inference = inference
        self._wald = wald
        self._coefficients = inference.coefficients
        self._recipe = recipe_of(self._sample, self._coefficients.names, estimate.space.constant)
        self._labelled = self._sample.index is not None if labelled is None else labelled

        # Given the model, statsmodels would go through its rows to count the constants.
        super().__init__(None, self._by_name(self._coefficients.reported))
        self.model = model
        self._cache: dict[str, object] = {}  # statsmodels' own
        self.k_constant = estimate.k_constant
        self.nobs = estimate.nobs
        self.df_model = estimate.rank - estimate.k_constant
        self.df_resid = estimate.nobs - estimate.rank
        self.seed = estimate.draws.seed if estimate.draws else None
        self.n_draws = estimate.draws.n_draws if estimate.draws else None

    def _describe(self, alpha: float) -> Description:
        """The family's own part of the summary."""
        raise NotImplementedError

    def _by_name(self, values: NDArray) -> Any:
        """A copy of a vector or matrix with a row for each coefficient, labelled if the data were."""
        if not self._labelled:
            return values.copy()
        kind = pd.Series if values.ndim == 1 else pd.DataFrame
        return kind(values.copy(), self._coefficients.labels)

    # Coefficients

    #: The values of ``cov_type`` that have a t law.
    _t_covariances: tuple[str, ...] = ("jackknife", "EWC")

    @property
    def use_t(self) -> bool:
        """Whether the covariance has a t distribution. It follows ``cov_type``, and cannot be set."""
        return getattr(self, "cov_type", None) in self._t_covariances

    @use_t.setter
    def use_t(self, value: bool) -> None:
        warn_of_no_effect("use_t", value, self.use_t, "here: cov_type decides the reference distribution")

    @property
    def bse(self) -> Vector:
        """Asymptotic standard errors; NaN for a coefficient that is not estimable, or without a covariance."""
        if self._wald is None:
            return self._by_name(np.full(self._coefficients.count, np.nan))
        return self._by_name(self._wald.coefficient_errors())

    @property
    def tvalues(self) -> Vector:
        """The ratios ``params / bse``."""
        return self.bse if self._wald is None else self._by_name(self._wald.ratios())

    @property
    def pvalues(self) -> Vector:
        """P-values for each coefficient being zero, by the same method as `conf_int`."""
        return self._by_name(self._inference.pvalues())

    def conf_int(self, alpha: float = 0.05, *, uniform: bool = False, names: Any = None) -> Matrix:
        """Find confidence intervals, by the same method as `pvalues`.

        Parameters
        ----------
        alpha : float
            The significance level; the confidence level is ``1 - alpha``.
        uniform : bool
            Give intervals that hold all together, with probability ``1 - alpha``.
        names : str or list of str, optional
            The coefficients or terms wanted; by default all.

        Returns
        -------
        DataFrame or ndarray
            The lower and upper limit for each coefficient.
        """
        return self._conf_int(self._inference, alpha, uniform, names)

    def _conf_int(self, inference: Inference, alpha: float, uniform: bool, names: Any) -> Matrix:
        alpha = checks.probability("alpha", alpha)
        chosen = np.arange(self._coefficients.count) if names is None else self._recipe.positions(names)
        ends = np.full((self._coefficients.count, 2), np.nan)
        if checks.flag("uniform", uniform):
            ends[chosen] = inference.uniform_coefficient_intervals(chosen, alpha)
        else:
            ends = inference.coefficient_intervals(alpha).ends
        return self._by_name(ends).take(chosen, axis=0)

    def cov_params(
        self,
        r_matrix: Hypothesis | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: Hypothesis | None = None,
    ) -> Matrix:
        """Give the asymptotic covariance of `params`, or of linear functions of them.

        Parameters
        ----------
        r_matrix : array_like, optional
            R, for the covariance of ``R @ params``.
        column : int or array_like, optional
            The positions of the coefficients wanted.
        scale : float, optional
            A multiplier of the estimated covariance.
        cov_p : array_like, optional
            A covariance to use instead of the estimated one.
        other : array_like, optional
            With `r_matrix`: S, for the covariance between ``R @ params`` and ``S @ params``.

        Returns
        -------
        DataFrame or ndarray
            The covariance; NaN for a coefficient that is not estimable.
        """
        coefficients = self._coefficients
        multiplier = 1 if scale is None else scale
        if cov_p is None and r_matrix is not None:
            left = coefficients.restriction(r_matrix).matrix
            right = left if other is None else coefficients.restriction(other).matrix
            return self._root(left) @ self._root(right).T * multiplier

        if cov_p is None:
            root = self._root(coefficients.each)
            root[~coefficients.space.estimable(coefficients.each)] = np.nan
            cov_p = root @ root.T * multiplier
        cov = super().cov_params(r_matrix, column, None, np.asarray(cov_p), other)
        if self._labelled and r_matrix is None and column is None:
            return pd.DataFrame(cov, coefficients.labels, coefficients.labels)
        return cov

    def test(self, hypothesis: Hypothesis) -> HypothesisTest:
        """Test linear restrictions by the model's own test, which its class describes.

        Parameters
        ----------
        hypothesis : str, list, dict, array_like or tuple
            Such as ``"x1 = x2, x3 = 0"``, ``{"x1": 2}``, or ``(R, r)`` for ``R @ params = r``.

        Returns
        -------
        HypothesisTest
            The statistic, its p-value, and the method.
        """
        return self._inference.test(self._coefficients.restriction(hypothesis).independent())

    # Summaries

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates, with the same columns for every model.

        Parameters
        ----------
        alpha : float
            The significance level; the intervals have the confidence level ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_error``, ``pvalue``, ``lower`` and ``upper``, by term. ``std_error`` is NaN
            where the model has none, and so is an estimate that the data do not determine.
            ``attrs["method"]`` says how the last three are made.
        """
        intervals = self._inference.coefficient_intervals(checks.probability("alpha", alpha))
        lower, upper = intervals.ends.T
        table = {
            "estimate": self._coefficients.estimable_values,
            "std_error": np.asarray(self.bse),
            "pvalue": np.asarray(self.pvalues),
            "lower": lower,
            "upper": upper,
        }
        frame = pd.DataFrame(table, pd.Index(self._coefficients.labels, name="term"))
        method = self._inference.method
        certified = intervals.certified
        if certified is not None and not certified.all():
            method += (
                f"; found by search for {checks.listing(frame.index[~certified].tolist())}, and so perhaps too short"
            )
        return with_method(frame, method, self._inference.least_pvalue)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        slim: bool = False,
    ) -> Summary:
        """Summarise the fit, with its method, assumptions and caveats.

        Parameters
        ----------
        yname : str, optional
            Another name for the response.
        xname : list of str, optional
            Other names for the coefficients.
        title : str, optional
            Another title.
        alpha : float
            The significance level; the intervals have the confidence level ``1 - alpha``.
        slim : bool
            Show only the response, the model and the number of observations at the top.

        Returns
        -------
        Summary
            It prints, and has ``as_text()``, ``as_html()``, ``as_latex()`` and ``as_csv()``.
        """
        return self._summary(yname, xname, title, alpha, frames=False, slim=checks.flag("slim", slim))

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Give the same summary, with unrounded numbers behind it.

        Parameters
        ----------
        yname, xname, title, alpha : optional
            As in `summary`.

        Returns
        -------
        Summary
            Its ``tables`` are DataFrames.
        """
        return self._summary(yname, xname, title, alpha, frames=True)

    def _summary(
        self,
        yname: str | None,
        xname: Sequence[str] | None,
        title: str | None,
        alpha: float,
        *,
        frames: bool,
        slim: bool = False,
    ) -> Summary:
        alpha = checks.probability("alpha", alpha)
        if not isinstance(yname, str | None):
            raise TypeError(f"yname must be a string, not {yname!r}; pass alpha by name")
        if xname is not None and np.shape(xname) != (self._coefficients.count,):
            raise ValueError(f"xname must list {self._coefficients.count} names")

        description = self._describe(alpha)
        if xname is not None:
            new_names = dict(zip(self._coefficients.names, xname))
            for section in description.sections:
                section.frame = section.frame.rename(index=new_names)
                section.shown = None if section.shown is None else section.shown.rename(index=new_names)

        title = description.title if title is None else title
        facts = self._facts(yname or self._sample.endog_name, description)
        if slim:
            facts = {name: value for name, value in facts.items() if name in SLIM_FACTS}
        absorbed = self._sample.absorbed
        notes = description.notes + (absorbed.notes(is_clustered=bool(self._estimate.n_clusters)) if absorbed else [])
        if self._coefficients.count == 0 and absorbed:
            description.sections = []
            notes = [EFFECTS_ALONE]
        notes += self._caveats(alpha)
        return Summary(title, facts, description.sections, notes, frames)

    def _facts(self, response: str, description: Description) -> dict[str, str]:
        facts = {
            "Dep. Variable": response,
            "Model": type(self.model).__name__,
            "No. Observations": str(self.nobs),
            "Rows dropped (missing)": str(self._sample.n_dropped),
            "Df Model": str(self.df_model),
            "Df Residuals": str(self.df_resid),
            **(self._sample.absorbed.facts() if self._sample.absorbed else {}),
            **description.facts,
        }
        if self._sample.leverage_weighted:
            facts["Leverage weights"] = "yes"
        if self._estimate.draws:
            facts["Draws"] = facts.pop("Draws", str(self.n_draws))
            facts["Seed"] = str(self.seed)
        return {name: value for name, value in facts.items() if value and name not in description.omitted}

    def _statistics(self) -> dict[str, Callable[[], float]]:
        """Those of a comparison that are not members of the result."""
        return {}

    def _caveats(self, alpha: float) -> list[str]:
        """The messages of the fit, then those of the table of coefficients."""
        caveats = self._estimate.caveats + self._inference.caveats(alpha)
        return list(dict.fromkeys(found.message for found in caveats))

    # Saving

    def _without_data(self) -> Self:
        self.summary()
        n = max(self.nobs, len(self._sample.endog))
        if n == 0:  # pooled studies have no rows
            n = LARGE_FRAME
        model = without_rows(self.model, self.k_constant, n)
        estimate = self._estimate.without_rows(n)
        memo = self._inference.memo_without_rows()
        memo.warned = [found.without_labels() for found in memo.warned]

        plain, extension = encoding.split(self)
        return extension.without_rows(n).apply(type(plain)(model, estimate, memo))

    @property
    def _results(self) -> Self:
        """A twin that gives arrays. statsmodels' functions look for it, to index coefficients by position."""
        twin = object.__new__(type(self))
        twin.__dict__ = vars(self) | {"_labelled": False, "params": self._coefficients.reported}
        return twin

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.model.formula or self.model.endog_names}, {self.nobs} observations>"


def register_results(cls: type[RobustResults], tag: str) -> None:
    """Give a results class its tag in the saved format."""
    construct: Callable[..., RobustResults] = cls

    def to_state(results: RobustResults) -> State:
        return {"model": results.model, "estimate": results._estimate, "memo": results._inference.memo}

    def from_state(state: State) -> RobustResults:
        return construct(state["model"], state["estimate"], state["memo"])

    register_codec(cls, Codec(tag, ("model", "estimate", "memo"), to_state, from_state, extensible=True))


@column_of.register
def _column_of(fit: RobustResults, alpha: float) -> Column:
    inference = fit._inference
    intervals = inference.coefficient_intervals(alpha)
    certified = np.full(fit._coefficients.count, True if inference.is_exact else np.nan, dtype=object)
    if intervals.certified is not None:
        certified[~intervals.certified] = False

    table = coefficient_table(
        list(fit._coefficients.labels),
        coef=fit._coefficients.estimable_values,
        ends=intervals.ends,
        pvalues=fit.pvalues,
        errors=fit.bse,
        certified=certified,
    )
    error_note = ""
    if fit._wald is None:
        error_note = f"there are no standard errors, so {100 * (1 - alpha):g}% intervals are shown"
    elif fit._wald is not inference:
        error_note = "the standard errors are asymptotic, and play no part in its tests"

    options = fit._estimate.options_in_words()
    if fit._sample.weights is not None:
        options.append("leverage weights" if fit._sample.leverage_weighted else "weights")
    estimator = fit._estimate.estimator_name or type(fit.model).__name__
    estimator += f" with {' and '.join(options)}" if options else ""

    absorbed = fit._sample.absorbed
    return Column(
        table,
        method=f"{estimator}; inference: {inference.method}",
        response=fit._sample.endog_name,
        quantile=getattr(fit, "q", None),
        nobs=fit.nobs,
        absorbed=absorbed.names if absorbed else [],
        clusters=list(fit._estimate.n_clusters),
        caveats=fit._caveats(alpha),
        findings={each.message: each.finding for each in fit._estimate.caveats + inference.caveats(alpha) if each.code},
        error_note=error_note,
        statistics=fit._statistics(),
        levels={name: factor.levels for name, factor in fit._recipe.factors.items() if factor.levels},
    )
