"""The part of the results base that gives statsmodels' Wald tests."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults, t_test_multi

from robustreg.data import checks
from robustreg.data.types import Hypothesis
from robustreg.formula.recipe import Recipe
from robustreg.formula.terms import pairwise_differences
from robustreg.inference.covariance import matrix_root
from robustreg.inference.interface import Coefficients
from robustreg.inference.wald import Wald
from robustreg.report.contrasts import HotellingTerms, WaldTerms, hotelling_results, scaled_t_results


class WaldTests:
    """Asymptotic tests from ``cov_params()``, with statsmodels' arguments and results."""

    df_resid: int
    _coefficients: Coefficients
    _recipe: Recipe
    _wald: Wald | None

    def t_test(
        self, r_matrix: Hypothesis, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        r"""Test each restriction on its own, from ``cov_params()``. The model's own test is `test`.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The restrictions, written as for `test`.
        cov_p : array_like, optional
            A covariance to use instead of ``cov_params()``.
        use_t : bool, optional
            Refer the ratios to a t distribution with ``df_resid`` degrees of freedom, instead of the normal. A
            covariance that has a t distribution of its own always uses that.

        Returns
        -------
        ContrastResults
            The statsmodels result, with ``effect``, ``sd``, ``tvalue``, ``pvalue`` and ``conf_int()``.

        Notes
        -----
        For a restriction :math:`a'b = r` and the covariance V, the ratio is referred to the
        covariance's own distribution, normal or t:

        .. math:: z = (a'b - r) / \sqrt{a' V a}.

        References
        ----------
        Wald, A. (1943). Tests of statistical hypotheses concerning several parameters when the number
        of observations is large. Transactions of the American Mathematical Society 54, 426-482.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import engel
        >>> res = rr.TwoStageHuber.from_formula("foodexp ~ income", engel.load_pandas().data).fit()
        >>> bool(res.t_test("income = 1").pvalue < 0.05)
        True
        """
        restriction = self._coefficients.restriction(r_matrix)
        effect = restriction.matrix @ self._coefficients.values
        errors = np.linalg.norm(self._root(restriction.matrix, cov_p), axis=1)
        ratios = (effect - restriction.values) / np.where(errors > 0, errors, np.nan)
        if cov_p is None and not self._require_wald().covariance.law.is_normal:
            return scaled_t_results(effect, ratios, errors, self._require_wald().reference(restriction.matrix))
        if use_t:
            return ContrastResults(effect=effect, t=ratios, sd=errors, df_denom=self.df_resid)
        return ContrastResults(effect=effect, statistic=ratios, sd=errors, df_denom=self.df_resid, distribution="norm")

    def wald_test(
        self, r_matrix: Hypothesis, cov_p: ArrayLike | None = None, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        r"""Test restrictions jointly, from ``cov_params()``. The model's own test is `test`.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The restrictions, written as for `test`.
        cov_p : array_like, optional
            A covariance to use instead of ``cov_params()``.
        use_f : bool, optional
            Refer the statistic, over its degrees of freedom, to an F distribution. A covariance that has a t
            distribution of its own always uses Hotelling's F, and this changes only the scale of the statistic.
        scalar : bool
            If False, the statistic is a 1 x 1 array.

        Returns
        -------
        ContrastResults
            The statsmodels result, with ``statistic`` and ``pvalue``.

        Notes
        -----
        For independent restrictions :math:`R b = r` and the covariance V, the statistic is
        asymptotically chi-squared, with a degree of freedom for each; the jackknife and EWC
        refer it to Hotelling's T-squared distribution:

        .. math:: W = (R b - r)' (R V R')^{-1} (R b - r).

        References
        ----------
        Wald, A. (1943). Tests of statistical hypotheses concerning several parameters when the number
        of observations is large. Transactions of the American Mathematical Society 54, 426-482.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import stackloss
        >>> model = rr.TwoStageHuber.from_formula("STACKLOSS ~ AIRFLOW + WATERTEMP", stackloss.load_pandas().data)
        >>> bool(model.fit().wald_test("AIRFLOW = 0, WATERTEMP = 0").pvalue < 0.05)
        True
        """
        restriction = self._coefficients.restriction(r_matrix).independent()
        count = restriction.count
        if cov_p is None and not self._require_wald().covariance.law.is_normal:
            value, reference = self._require_wald().joint(restriction)
            return hotelling_results(value if scalar else np.array([[value]]), reference, as_f=bool(use_f))

        if cov_p is None:
            self._require_wald().check_chi_squared(count)
        value = self._coefficients.wald_statistic(restriction, self._root(restriction.matrix, cov_p))
        statistic = value if scalar else np.array([[value]])
        if use_f:
            return ContrastResults(F=statistic / count, df_denom=self.df_resid, df_num=count)
        return ContrastResults(
            chi2=statistic, df_denom=count, statistic=statistic, distribution="chi2", distargs=(count,)
        )

    def f_test(self, r_matrix: Hypothesis, cov_p: ArrayLike | None = None) -> ContrastResults:
        """Refer `wald_test` to an F distribution. It is asymptotic too.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The restrictions, written as for `test`.
        cov_p : array_like, optional
            A covariance to use instead of ``cov_params()``.

        Returns
        -------
        ContrastResults
            The statsmodels result, with ``fvalue`` and ``pvalue``.
        """
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypothesis]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Apply `wald_test` to each term's coefficients.

        As in statsmodels, a main effect's test depends on the coding of its interactions. A note under
        the table then says so. The tests of ``anova_table`` do not depend on the coding.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one column.
        extra_constraints : list of (str, hypothesis), optional
            Further tests, each with its name.
        combine_terms : list of str, optional
            For each string, also test together all terms whose names contain it.
        scalar : bool
            As in `wald_test`.

        Returns
        -------
        WaldTestResults
            Its ``table`` has ``statistic``, ``pvalue`` and ``df_constraint``. A term that is not
            estimable has no degrees of freedom and no p-value.
        """
        tests = [*self._term_restrictions(skip_single, combine_terms or []), *(extra_constraints or [])]
        space = self._coefficients.space
        table = []
        for _, hypothesis in tests:
            if isinstance(hypothesis, np.ndarray) and not space.estimable(np.atleast_2d(hypothesis)).all():
                table.append((np.nan, np.nan, 0))
                continue
            test = self.wald_test(hypothesis, scalar=scalar)
            table.append((test.statistic, float(test.pvalue), int(getattr(test, "df_num", test.df_denom))))

        names = [name for name, _ in tests]
        frame = pd.DataFrame(table, names, ["statistic", "pvalue", "df_constraint"])
        kind = WaldTerms if self._require_wald().covariance.law.is_normal else HotellingTerms
        return kind(frame, self._coding_note(names))

    def t_test_pairwise(self, term_name: str, method: str | list[str] = "hs", alpha: float = 0.05) -> MultiCompResult:
        """Apply `t_test` to the differences between a factor's levels.

        Parameters
        ----------
        term_name : str
            The factor, or an interaction of factors.
        method : str or list of str
            Adjustments for multiple tests, as statsmodels' ``multipletests`` names them.
        alpha : float
            The level of the adjusted tests.

        Returns
        -------
        MultiCompResult
            The statsmodels result, with a ``result_frame``.
        """
        self._require_wald()
        alpha = checks.probability("alpha", alpha)
        term = self._recipe.term(term_name)
        labels, differences = pairwise_differences(self._recipe, term)
        labels = [label.replace(" - ", "-") for label in labels]
        return MultiCompResult(
            result_frame=t_test_multi(self, differences, method, alpha, contrast_names=labels),
            contrasts=differences,
            term=term.name,
            contrast_labels=labels,
            term_encoding_matrix=next(iter(term.blocks[0].values())),
        )

    def _coding_note(self, tested: list[str]) -> str:
        """Empty unless an interaction contains one of the terms tested."""
        factors = {term.name: set(term.factors) for term in self._recipe.terms if term.factors}
        interactions = [each for each in factors.values() if len(each) > 1]
        contained = [name for name in tested if name in factors and any(factors[name] < each for each in interactions)]
        if not contained:
            return ""
        return (
            f"Note: An interaction contains {checks.listing(contained)}. The test of such a term depends on how "
            "the other variables in the interaction are coded or centred, and need not be a test of a main effect. "
            "Use anova_table(), whose type 2 tests do not depend on the coding."
        )

    def _term_restrictions(self, skip_single: bool, combine_terms: Sequence[str]) -> list[tuple[str, NDArray]]:
        each = self._coefficients.each
        blocks = {term.name: each[term.start : term.stop] for term in self._recipe.terms}
        fewest = 2 if skip_single else 1
        tests = [(name, block) for name, block in blocks.items() if len(block) >= fewest]

        for part in combine_terms:
            matching = [block for name, block in blocks.items() if part in name]
            if not matching:
                raise ValueError(f"combine_terms: no term's name contains {part!r}")
            tests.append((part, np.vstack(matching)))
        return tests

    def _root(self, functions: NDArray, cov_p: ArrayLike | None = None) -> NDArray:
        """A factor of the covariance of linear functions: from the user's `cov_p`, or else the result's own."""
        if cov_p is not None:
            return functions @ matrix_root(np.asarray(cov_p, dtype=float))
        return self._require_wald().root(functions)

    def _require_wald(self) -> Wald:
        if self._wald is None:
            raise ValueError("split-sample results have no covariance, and so no Wald tests: use test()")
        return self._wald
