"""Results of LADAnova."""

from __future__ import annotations

from functools import partial
from typing import Literal, get_args

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from robustreg.base.model import RobustModel
from robustreg.base.regression import RegressionResults
from robustreg.data import checks
from robustreg.diagnostics.table import ALLOWED, Advice, for_dependence
from robustreg.formula.terms import anova_type, pairwise_differences, term_hypotheses
from robustreg.inference.interface import TERM_TESTS, Entry, HypothesisTest, Memo, TermTests
from robustreg.quantile import nesting, summary
from robustreg.quantile.inference import Drops, LADInference, inference_of
from robustreg.quantile.outer_quantiles import outer_intervals
from robustreg.quantile.problems import LADEstimate, Problems
from robustreg.report.frames import flag_unestimable, term_frame, wald_section
from robustreg.report.method_frame import with_method
from robustreg.report.summary import Description
from robustreg.solvers.lad import weighted_quantile

Adjustment = Literal["holm", "bonferroni", "sidak", "holm-sidak", "fdr_bh", "fdr_by", "none"]
PAIRWISE_COLUMNS = ["difference", "statistic", "pvalue", "pvalue_adj", "lower", "upper", "pvalue_joint"]
#: The tests by another method than the intervals', which could seem to contradict them.
PAIRWISE_HIDDEN = ["statistic", "pvalue", "pvalue_adj"]

PSEUDO_R_SQUARED: Entry[float] = Entry("anova.pseudo r squared")
#: Its argument is the term's name.
PAIRWISE: Entry[Drops] = Entry("anova.pairwise")


class LADAnovaResults(RegressionResults):
    r"""Results of `LADAnova.fit`.

    Under ``cov_type="bootstrap"``, ``bse`` is the spread of the random-weight refits, and ``pvalues``
    and ``conf_int`` are normal approximations from it; ``test``, `anova_table`, `compare` and
    `pairwise` use the drop in `sad`. Under any other covariance, such as the default with ``groups``,
    or with absorbed effects, those four are Wald tests with that covariance and its law, and their statistic is Wald's.

    Attributes
    ----------
    cov_type : str
        The covariance in use.

    Notes
    -----
    The statistic for a null model inside a larger one is

    .. math:: M = \min_{b \in \text{null}} \mathrm{SAD}(b) - \min_{b \in \text{larger}} \mathrm{SAD}(b).

    Its asymptotic null law is estimated by the same difference under random Exp(1) weights, less
    its value at the two original fits.

    References
    ----------
    Chen, K., Ying, Z., Zhang, H. and Zhao, L. (2008). Analysis of least absolute deviation.
    Biometrika 95, 107-122.

    Examples
    --------
    >>> import robustreg as rr
    >>> from statsmodels.datasets import engel
    >>> res = rr.LADAnova.from_formula("foodexp ~ income", engel.load_pandas().data).fit(rng=0)
    >>> res.test("income = 0").pvalue
    0.0005
    """

    _estimate: LADEstimate
    _inference: LADInference

    def __init__(
        self,
        model: RobustModel,
        estimate: LADEstimate,
        memo: Memo | None = None,
        problems: Problems | None = None,
    ) -> None:
        sample = model.data.sample
        if problems is None:
            problems = Problems(sample, estimate.dither, estimate.draws.seed)

        inference = inference_of(sample, estimate, memo or Memo(), partial(problems.solution, estimate))
        advice = Advice(for_dependence(estimate.covariance), ALLOWED, ALLOWED, ALLOWED)
        super().__init__(
            model, estimate, inference, wald=inference, own_intervals=partial(outer_intervals, problems), advice=advice
        )
        self.cov_type = estimate.covariance.name

    @property
    def q(self) -> float:
        """The quantile fitted."""
        return self._estimate.q

    @property
    def sad(self) -> float:
        """Twice the weighted check loss: the sum of absolute residuals at q = 0.5. It includes any dither."""
        return self._estimate.sad

    @property
    def unique(self) -> bool:
        """Whether only one set of fitted values attains `sad`; with ``absorb``, only one set of slopes."""
        return self._estimate.unique

    @property
    def dither(self) -> float | None:
        """The width of the noise added to the response, if any."""
        return self._estimate.dither

    @property
    def prsquared(self) -> float:
        """One less the ratio of `sad` to that of a constant alone; 0 if both are zero."""

        def compute() -> float:
            problem = self._inference.solution().fit.problem
            constant = weighted_quantile(problem.y, self.q, problem.weights)
            baseline = 2 * problem.loss(problem.y - constant)
            return 1 - self.sad / baseline if baseline else 0.0

        return self._inference.memo.get(PSEUDO_R_SQUARED, compute)

    def anova_table(self, typ: Literal[1, 2, 3, "I", "II", "III"] = 2) -> pd.DataFrame:
        r"""Test each term by the drop in `sad`, with one set of random weights for the whole table.

        Parameters
        ----------
        typ : {1, 2, 3}
            Type 1 adds terms in turn. Type 2 adds each to all terms that do not contain it. Type 3
            tests equally weighted marginal effects in the full model, with covariates at zero.
            None of them depends on the coding of factors.

        Returns
        -------
        DataFrame
            ``df``, ``statistic`` and ``pvalue`` by term. A term that is not estimable has
            ``df`` 0 and NaN, with a warning.

        Notes
        -----
        The statistic is :math:`\mathrm{SAD}_\text{without} - \mathrm{SAD}_\text{with}`, and its null
        law comes from the random-weight refits of both models.

        References
        ----------
        Chen, K., Ying, Z., Zhang, H. and Zhao, L. (2008). Analysis of least absolute deviation.
        Biometrika 95, 107-122.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import anes96
        >>> res = rr.LADAnova.from_formula("age ~ C(PID)", anes96.load_pandas().data).fit(n_draws=99, rng=0)
        >>> res.anova_table()["statistic"].round(1).to_dict()
        {'C(PID)': 143.0}
        """
        kind = anova_type(typ)

        def compute() -> TermTests:
            return self._inference.test_terms(term_hypotheses(self._recipe, kind), whole_terms=kind == 3)

        tests = self._inference.memo.get(TERM_TESTS, compute, kind)
        return term_frame(tests, f"Type {kind}. {self._inference.test_method}", self._inference.least_test_pvalue)

    def compare(self, restricted_results: LADAnovaResults) -> HypothesisTest:
        r"""Test a smaller model, fitted to the same rows, against this one, with this fit's draws.

        Parameters
        ----------
        restricted_results : LADAnovaResults
            The smaller model. It is nested if its columns lie in the span of these, whatever their names.

        Returns
        -------
        HypothesisTest
            The drop in `sad`, and its Monte Carlo p-value.

        Notes
        -----
        The statistic is :math:`\mathrm{SAD}_\text{restricted} - \mathrm{SAD}`, and its null law comes
        from the random-weight refits of both models.

        References
        ----------
        Chen, K., Ying, Z., Zhang, H. and Zhao, L. (2008). Analysis of least absolute deviation.
        Biometrika 95, 107-122.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import engel
        >>> data = engel.load_pandas().data
        >>> line = rr.LADAnova.from_formula("foodexp ~ income", data).fit(rng=0)
        >>> line.compare(rr.LADAnova.from_formula("foodexp ~ 1", data).fit()).pvalue
        0.0005
        """
        other = restricted_results
        if not isinstance(other, LADAnovaResults):
            raise TypeError(f"restricted_results must come from LADAnova.fit, not {type(other).__name__}")
        nesting.require_same_data(self._sample, other.model.data.sample)
        nesting.require_same_options(self._estimate, other._estimate)

        whole = self._inference.solution().fit
        restricted = other._inference.solution().fit
        nesting.require_nested(whole.problem.design.z, restricted.problem.design.z)

        description = other.model.formula or ", ".join(other.model.data.sample.names)
        return self._inference.test_fit(restricted, null=f"the restricted model holds: {description}")

    def pairwise(self, term: str, adjust: Adjustment | None = "holm", alpha: float = 0.05) -> pd.DataFrame:
        r"""Compare each pair of levels of a factor, or of cells of an interaction.

        Other factors' levels are weighted equally, and covariates are at their means.

        Parameters
        ----------
        term : str
            Such as ``"C(PID)"`` or ``"A:B"``.
        adjust : {"holm", "bonferroni", "sidak", "holm-sidak", "fdr_bh", "fdr_by", "none"}
            The adjustment of ``pvalue_adj`` for multiple tests.
        alpha : float
            All the intervals hold together with probability ``1 - alpha``.

        Returns
        -------
        DataFrame
            By pair, it displays ``difference``, its simultaneous interval from ``lower`` to ``upper``, and
            ``pvalue_joint``, which is under `alpha` just when that interval leaves out zero. It also has
            each pair's own test: ``statistic``, ``pvalue`` and ``pvalue_adj``.

        Notes
        -----
        Each test is ``test`` of one difference :math:`d_k = 0`. The intervals are
        :math:`d_k \pm c \, \mathrm{se}(d_k)`, where c is the :math:`1 - \alpha` quantile of
        :math:`\max_k |z_k|` under the differences' asymptotic normal law. ``pvalue_joint`` is the
        chance that this maximum exceeds :math:`|z_k|`. Both methods hold their level, but in a small sample
        ``pvalue_adj`` can be far from it.

        References
        ----------
        Chen, K., Ying, Z., Zhang, H. and Zhao, L. (2008). Analysis of least absolute deviation.
        Biometrika 95, 107-122.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import anes96
        >>> res = rr.LADAnova.from_formula("age ~ C(PID)", anes96.load_pandas().data).fit(n_draws=99, rng=0)
        >>> len(res.pairwise("C(PID)"))
        21
        """
        adjustment = checks.option("adjust", "none" if adjust is None else adjust, get_args(Adjustment))
        alpha = checks.probability("alpha", alpha)
        factor = self._recipe.term(term)
        labels, differences = pairwise_differences(self._recipe, factor)
        estimable = self._coefficients.space.estimable(differences)
        differences = differences[estimable]

        table = np.full((len(labels), len(PAIRWISE_COLUMNS)), np.nan)
        if estimable.any():
            inference = self._inference
            drops = inference.memo.get(PAIRWISE, lambda: inference.test_each(differences), factor.name)
            adjusted = drops.pvalues if adjustment == "none" else multipletests(drops.pvalues, method=adjustment)[1]
            estimates = differences @ self._coefficients.values
            joint = inference.simultaneous(differences, alpha)
            table[estimable] = np.column_stack([estimates, drops.statistics, drops.pvalues, adjusted, *joint])

        method = (
            f"asymptotic simultaneous {100 * (1 - alpha):g}% intervals, and pvalue_joint, from the largest ratio of a "
            f"difference to its standard error. For pvalue and pvalue_adj: {self._inference.test_method}; "
            f"{adjustment} adjustment"
        )
        frame = with_method(pd.DataFrame(table, labels, PAIRWISE_COLUMNS), method, self._inference.least_test_pvalue)
        frame.attrs["hidden"] = list(PAIRWISE_HIDDEN)
        flag_unestimable(frame, ~estimable)
        return frame

    def _describe(self, alpha: float) -> Description:
        return Description(
            title=summary.TITLE,
            sections=[wald_section(self._inference, alpha)],
            facts=summary.facts(self._sample, self._estimate, self._inference.covariance, self.prsquared),
            notes=summary.notes(self._estimate, self._inference.covariance),
        )
