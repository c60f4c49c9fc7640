"""Analysis-of-variance tables and pairwise comparisons, for any inference that can test a linear hypothesis."""

from __future__ import annotations

from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from statsmodels.stats.multitest import multipletests

from robustreg.base.margins import At, Margins, Names, request_of
from robustreg.data import checks
from robustreg.formula.terms import anova_type, pairwise_differences, term_hypotheses
from robustreg.inference.interface import TERM_TESTS, Entry, TermTests, Tests
from robustreg.report.effects_table import add_note
from robustreg.report.method_frame import with_method
from robustreg.report.summary import flag_unestimable, term_frame

Adjustment = Literal["holm", "bonferroni", "sidak", "holm-sidak", "fdr_bh", "fdr_by", "none"]
PairMethod = Literal["max-t", "max-drop"]
PAIRWISE_COLUMNS = ["difference", "statistic", "pvalue", "pvalue_adj", "lower", "upper", "pvalue_joint"]
#: The same differences under the names of ``tidy()``.
PAIRWISE_COLUMNS += ["estimate", "std_error"]
#: The tests by another method than the intervals', which could seem to contradict them.
PAIRWISE_HIDDEN = ["statistic", "pvalue", "pvalue_adj", "estimate"]

#: With fewer observations than this for each coefficient, a quantile's pairs are conservative: see
#: benchmarks/pairwise_size.py. The table then says so, for each method.
SMALL_CELL = 12
SMALL_CELLS = {
    False: "With so few observations in a cell these comparisons are conservative; method='max-drop' is less so.",
    True: "With so few observations in a cell, comparisons that average over other factors are conservative.",
}

#: The first argument of each names the differences. The second entry holds their ends and p-values at an alpha.
PAIRWISE: Entry[Tests] = Entry("anova.pairwise")
JOINT_DROPS: Entry[NDArray] = Entry("anova.joint drops")


class TermTables(Margins):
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

    def pairwise(
        self,
        term: str,
        adjust: Adjustment | None = "holm",
        alpha: float = 0.05,
        *,
        by: Names = None,
        ref: Any = None,
        at: At = None,
        method: PairMethod | None = None,
    ) -> pd.DataFrame:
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
        by : str or list of str, optional
            Factors within each of whose levels the pairs are compared. They all form one family of tests.
        ref : level, optional
            A control, against which each other level is compared instead.
        at : dict, optional
            Values of other variables, as in `margins`.
        method : {"max-t", "max-drop"}, optional
            How the intervals are made to hold together. ``"max-drop"`` inverts the test of a quantile regression's
            `anova_table`, and is less conservative in small cells. It is the default of `QuantileRegression` with
            ``cov_type="bootstrap"``.

        Returns
        -------
        DataFrame
            By pair, it displays ``difference``, its simultaneous interval from ``lower`` to ``upper``, and
            ``pvalue_joint``, which is under `alpha` just when that interval leaves out zero. It also has
            each pair's own test (``statistic``, ``pvalue`` and ``pvalue_adj``), ``estimate`` and ``std_error``.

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
        inference = self._inference
        is_plain = by is None and ref is None and at is None
        as_released = is_plain and self.model._has_released_pairs
        if method is None:
            method = "max-drop" if inference.inverts_drops and not as_released else "max-t"
        by_drops = checks.option("method", method, get_args(PairMethod)) == "max-drop"
        if by_drops and not inference.inverts_drops:
            raise ValueError("method='max-drop' needs a quantile regression with cov_type='bootstrap', and no absorb")

        request = request_of(self._sample, self._recipe, term, by, at)
        self._require_free_of_effects(request)
        if as_released and any(map(request.variables.levels, request.focal)):
            factor = self._recipe.term(term)
            labels, differences = pairwise_differences(self._recipe, factor)
            index, key = pd.Index(labels), factor.name
        else:
            differences, index = self._differences(request, ref, observed=False)
            key = f"{term} {list(index)} {request.outer}"
        estimable = self._coefficients.space.estimable(differences)
        is_random = estimable & differences.any(axis=1)

        table = np.full((len(index), len(PAIRWISE_COLUMNS)), np.nan)
        table[estimable] = [0, 0, 1, 1, 0, 0, 1, 0, 0]  # what the model itself fixes at zero
        if is_random.any():
            table[is_random] = self._pairs(differences[is_random], key, adjustment, alpha, by_drops)

        joint = "by inverting the largest studentised drop in the loss" if by_drops else inference.simultaneous_method
        simultaneous = f"simultaneous {100 * (1 - alpha):g}% intervals"
        words = (
            f"{simultaneous} and pvalue_joint, {joint}. "
            f"For pvalue and pvalue_adj: {inference.test_method}; {adjustment} adjustment"
        )
        frame = with_method(pd.DataFrame(table, index, PAIRWISE_COLUMNS), words, inference.least_test_pvalue)
        frame.attrs["hidden"] = list(PAIRWISE_HIDDEN)
        frame.attrs["method of the shown"] = f"{simultaneous} and p-values, {joint}. Inference: {inference.method}"
        if inference.inverts_drops and self.nobs < SMALL_CELL * self._estimate.rank:
            add_note(frame, SMALL_CELLS[by_drops])
        flag_unestimable(frame, ~estimable)
        return frame

    def _pairs(self, differences: NDArray, key: str, adjustment: str, alpha: float, by_drops: bool) -> NDArray:
        """The `PAIRWISE_COLUMNS`."""
        inference = self._inference
        tests = inference.memo.get(PAIRWISE, lambda: inference.test_singly(differences), key)
        adjusted = np.full(len(differences), np.nan)
        tested = ~np.isnan(tests.pvalues)
        if tested.any():
            own = tests.pvalues[tested]
            adjusted[tested] = own if adjustment == "none" else multipletests(own, method=adjustment)[1]

        if by_drops:
            joint = inference.memo.get(JOINT_DROPS, lambda: inference.inverted_drops(differences, alpha), key, alpha)
        else:
            own = inference.pvalues_of(differences) if inference is self._wald else tests.pvalues
            joint = np.column_stack(inference.simultaneous(differences, alpha, own))
        estimates = differences @ self._coefficients.values
        errors = np.full(len(differences), np.nan) if self._wald is None else self._wald.standard_errors(differences)
        return np.column_stack([estimates, tests.statistics, tests.pvalues, adjusted, joint, estimates, errors])
