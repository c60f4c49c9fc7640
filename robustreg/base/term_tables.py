"""Analysis-of-variance tables and pairwise comparisons, for any inference that can test a linear hypothesis."""

from __future__ import annotations

from typing import Literal, get_args

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from robustreg.base.regression import RegressionResults
from robustreg.data import checks
from robustreg.formula.terms import anova_type, pairwise_differences, term_hypotheses
from robustreg.inference.interface import TERM_TESTS, Entry, TermTests, Tests
from robustreg.report.method_frame import with_method
from robustreg.report.summary import flag_unestimable, term_frame

Adjustment = Literal["holm", "bonferroni", "sidak", "holm-sidak", "fdr_bh", "fdr_by", "none"]
PAIRWISE_COLUMNS = ["difference", "statistic", "pvalue", "pvalue_adj", "lower", "upper", "pvalue_joint"]
#: The tests by another method than the intervals', which could seem to contradict them.
PAIRWISE_HIDDEN = ["statistic", "pvalue", "pvalue_adj"]

#: Its argument is the term's name.
PAIRWISE: Entry[Tests] = Entry("anova.pairwise")


class TermTables(RegressionResults):
    """Regression results that can test each term of their formula."""

    def anova_table(self, typ: Literal[1, 2, 3, "I", "II", "III"] = 2) -> pd.DataFrame:
        r"""Test each term by the model's own test, which its results class describes.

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
        Each test compares the models with and without the term. Where it is a Wald test, the statistic is
        :math:`W = (L b)' (L V L')^{-1} L b`, for the contrasts L that the term adds to the smaller model.

        References
        ----------
        Searle, S. R. (1987). Linear Models for Unbalanced Data. Wiley.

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
        :math:`\max_k |z_k|` under the differences' asymptotic normal distribution. ``pvalue_joint`` is the
        chance that this maximum exceeds :math:`|z_k|`. Both methods hold their level, but in a small sample
        ``pvalue_adj`` can be far from it.

        References
        ----------
        Hothorn, T., Bretz, F. and Westfall, P. (2008). Simultaneous inference in general parametric
        models. Biometrical Journal 50, 346-363.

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
            tests = inference.memo.get(PAIRWISE, lambda: inference.test_singly(differences), factor.name)
            adjusted = tests.pvalues if adjustment == "none" else multipletests(tests.pvalues, method=adjustment)[1]
            estimates = differences @ self._coefficients.values
            joint = inference.simultaneous(differences, alpha, tests)
            table[estimable] = np.column_stack([estimates, tests.statistics, tests.pvalues, adjusted, *joint])

        method = (
            f"simultaneous {100 * (1 - alpha):g}% intervals and pvalue_joint: {self._inference.simultaneous_method}. "
            f"For pvalue and pvalue_adj: {self._inference.test_method}; {adjustment} adjustment"
        )
        frame = with_method(pd.DataFrame(table, labels, PAIRWISE_COLUMNS), method, self._inference.least_test_pvalue)
        frame.attrs["hidden"] = list(PAIRWISE_HIDDEN)
        flag_unestimable(frame, ~estimable)
        return frame
