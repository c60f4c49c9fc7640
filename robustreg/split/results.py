"""Results of SplitSampleInference and combine_estimates."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, NoReturn, cast, get_args

from robustreg.base.margins import Margins
from robustreg.base.model import RobustModel
from robustreg.data import checks
from robustreg.data.types import Hypothesis, Seed, Vector
from robustreg.data.warnings import UnavailableError
from robustreg.inference.draws import Draws
from robustreg.inference.interface import Coefficients, HypothesisTest, Lazy, Memo
from robustreg.inference.intervals import IntervalSet
from robustreg.report.summary import Description
from robustreg.split import plots, summary
from robustreg.split.estimate import Engine, SplitEstimate
from robustreg.split.inference import SplitInference, UnitRootMethod
from robustreg.split.pooled import PooledLinear
from robustreg.split.region import ConfidenceRegion, RegionShape
from robustreg.split.splittings.interface import Splitting
from robustreg.split.subsamples import Subsamples

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NO_TERM_TABLES = (
    "split-sample results have no analysis of variance or pairwise comparisons, because the subsamples do not share "
    "one design: use test() for a given hypothesis, or QuantileRegression or HuberRegression with cov_type='EWC'"
)


class SplitResults(Margins):
    r"""Results of `SplitSampleInference.fit` and `combine_estimates`.

    ``params`` holds, for each coefficient, the Hodges-Lehmann estimate, which maximises the combined
    p-value. In an autoregression it holds the least-squares estimates. ``conf_int`` is the convex hull of
    `conf_set`, and NaN, with a warning, where that is empty. There is no covariance: ``bse`` is NaN.

    Notes
    -----
    ``test`` and ``pvalues`` combine the subsamples' exact p-values :math:`p_i`, whose shares of the
    level are :math:`s_i`, by Bonferroni's bound or, for independent subsamples, by Tippett's:

    .. math:: p = \min(1, \min_i p_i / s_i), \qquad p = \min_i \{1 - (1 - p_i)^{1 / s_i}\}.

    Under the null hypothesis :math:`P(p \le \alpha) \le \alpha` at any sample size. The statistic
    is that of the subsample that decides (Torrès 1995, sections 1.2.1 and 1.3).

    Examples
    --------
    >>> import robustreg as rr
    >>> res = rr.combine_estimates([0.5, 0.7], [0.1, 0.2])
    >>> res.conf_int().round(3)
    array([[0.276, 0.724]])
    """

    _estimate: SplitEstimate
    _inference: SplitInference

    def __init__(
        self, model: RobustModel, estimate: SplitEstimate, memo: Memo | None = None, solution: Engine | None = None
    ) -> None:
        sample = model.data.sample
        splitting = cast(Splitting, model.data.specification)
        coefficients = Coefficients(estimate.coef, model.data.labels, estimate.space)

        def solve_again() -> Engine:
            if estimate.pieces:
                return PooledLinear(estimate.pieces, estimate.combination, coefficients.count)
            return splitting.engine(sample, estimate.options)

        engine = Lazy(solve_again, solution)
        exactness = splitting.exactness(estimate.base_test)
        inference = splitting.inference_class(coefficients, memo or Memo(), engine, estimate, exactness)
        advice = summary.advice(splitting, estimate)
        super().__init__(model, estimate, inference, wald=None, regressors=splitting.regressors(sample), advice=advice)

        self.cov_type = estimate.cov_type
        self._splitting = splitting
        self._subsamples = Lazy(lambda: Subsamples(splitting.own_fits(sample, estimate, engine), estimate.names))

    @property
    def subsamples(self) -> Subsamples:
        """Each subsample's own fit, by position or by name.

        These are statsmodels' OLS results (in an autoregression, of the regression on leads and lags),
        or for sign tests and published studies their ``params``, with any ``bse`` and ``df_resid``.
        """
        return self._subsamples()

    @property
    def fittedvalues(self) -> Vector | None:
        """The fitted regression function at each observation; None if the data were removed.

        With ``ar`` it includes the lags, and is NaN where one is missing. Each equation uses its own fit.
        """
        return self._splitting.fitted(self._sample, self._coefficients.values, self._inference.engine)

    @property
    def resid(self) -> Vector | None:
        """The response minus `fittedvalues`; None if the data were removed."""
        fitted = self.fittedvalues
        if fitted is None:
            return None
        return self._splitting.response(self._sample) - fitted

    def conf_set(self, name: Hashable, alpha: float = 0.05) -> IntervalSet:
        """Find the values of one coefficient that `test` accepts.

        Parameters
        ----------
        name : str or int
            The coefficient's name or position.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        IntervalSet
            A list of intervals. It can be empty, unbounded or disconnected. Its ``certified`` is False
            if it was found by search.
        """
        position = self._coefficients.position(name)
        return self._inference.coefficient_set(position, checks.probability("alpha", alpha))

    def test_equal(
        self, names: Hypothesis | Mapping[Hashable, Hypothesis] | None = None, region: RegionShape = "ellipsoid"
    ) -> HypothesisTest:
        r"""Test that coefficients are the same in all subsamples: that their confidence regions intersect.

        Parameters
        ----------
        names : str, list or dict, optional
            Coefficients or linear combinations of them; by default all that the subsamples share.
            A dict gives each subsample's own, as in ``{"capital": "pk", "labour": "2 * pl"}``.
        region : {"ellipsoid", "box"}
            Boxes need only standard errors. For one coefficient both are intervals.

        Returns
        -------
        HypothesisTest
            The p-value is the level at which the regions become disjoint. The statistic is the deciding
            subsample's F, or t squared, at the point where they last touch.

        Notes
        -----
        With :math:`C_i(\alpha_i)` subsample i's exact region at its share of the level,

        .. math:: p = \inf \{\alpha : \textstyle\bigcap_i C_i(\alpha_i) = \emptyset\}.

        A common true value lies in all the regions with probability at least :math:`1 - \alpha`,
        so :math:`P(p \le \alpha) \le \alpha` under the null hypothesis.

        References
        ----------
        Torrès, O. (1995). Trois essais sur les méthodes d'union-intersection et l'économétrie des
        modèles dynamiques. PhD thesis, Université de Montréal. Section 1.2.2.

        Examples
        --------
        >>> import robustreg as rr
        >>> round(rr.combine_estimates([0.0, 0.5], [0.1, 0.1]).test_equal().pvalue, 4)
        0.0248
        """
        return self._inference.test_equal(names, checks.option("region", region, get_args(RegionShape)))

    def test_each(self, hypotheses: Mapping[Hashable, Hypothesis]) -> HypothesisTest:
        r"""Test at once a different restriction in each of some equations or subsamples.

        Parameters
        ----------
        hypotheses : dict
            A hypothesis for each subsample's name, as in ``{"demand": "price = -1", "supply": "wage = 0"}``.

        Returns
        -------
        HypothesisTest
            The deciding subsample's statistic, and the combined p-value.

        Notes
        -----
        Subsample i tests :math:`R_i \beta_i = r_i` on its own. Those that are named share the whole
        level; with equal shares,

        .. math:: p = \min(1, m \min_i p_i).

        References
        ----------
        Torrès, O. (1995). Trois essais sur les méthodes d'union-intersection et l'économétrie des
        modèles dynamiques. PhD thesis, Université de Montréal. Section 1.4.1.

        Examples
        --------
        >>> import robustreg as rr
        >>> res = rr.combine_estimates([0.5, 0.7], [0.1, 0.2])
        >>> round(res.test_each({"1": "x1 = 0.3", "2": "x1 = 0.7"}).pvalue, 3)
        0.091
        """
        return self._inference.test_each(hypotheses)

    def conf_region(
        self,
        names: Hypothesis | Mapping[Hashable, Hypothesis] | None = None,
        alpha: float = 0.05,
        *,
        region: RegionShape | None = None,
    ) -> ConfidenceRegion:
        """Intersect the subsamples' joint confidence regions, each at its share of the level.

        Parameters
        ----------
        names : str, list or dict, optional
            The quantities, as in `test_equal`; by default all the coefficients that the subsamples share.
        alpha : float
            One minus the confidence level.
        region : {"ellipsoid", "box"}, optional
            By default ellipsoids, or boxes for published estimates, which have no covariance.

        Returns
        -------
        ConfidenceRegion
            With ``contains``, ``is_empty``, ``bounds`` and, for two quantities, ``plot``.
        """
        shape = None if region is None else checks.option("region", region, get_args(RegionShape))
        return self._inference.region(names, checks.probability("alpha", alpha), shape)

    def test_unit_root(
        self, *, method: UnitRootMethod = "split", n_draws: int = 9999, rng: Seed = None
    ) -> HypothesisTest:
        r"""Test that the autoregressive coefficients sum to one.

        Parameters
        ----------
        method : {"split", "monte-carlo"}
            ``"split"`` is two-sided and takes any order and regressors, but has almost no power against
            a root such as 0.8. ``"monte-carlo"`` is Dickey and Fuller's one-sided t test, with a null
            distribution simulated for this design. It needs one lag and a constant; with ``ar``, only
            regressors such as a trend.
        n_draws : int
            For ``"monte-carlo"``: the number of simulated random walks.
        rng : int or Generator, optional
            Their seed. By default it is fresh, and the test's text gives it.

        Returns
        -------
        HypothesisTest
            The deciding subsample's F, or the t ratio, and the p-value.

        Notes
        -----
        At the true lags l, each subsample's statistic against its unrestricted regression on leads and
        lags has an exact F distribution for Gaussian innovations, whatever the roots. With :math:`p(l)`
        their combined p-value,

        .. math:: p = \max \{p(l) : l_1 + \dots + l_p = 1\}.

        With more than one lag the maximum is found by search. The Monte Carlo test is exact if the
        response is a Gaussian random walk about a combination of the regressors. A further drift,
        which needs a trend among them, makes it conservative.

        References
        ----------
        Torrès, O. (1995). Trois essais sur les méthodes d'union-intersection et l'économétrie des
        modèles dynamiques. PhD thesis, Université de Montréal. Section 2.4.2.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import macrodata
        >>> res = rr.SplitSampleInference.from_formula("unemp ~ 1", macrodata.load_pandas().data, ar=1).fit()
        >>> res.test_unit_root().null
        'ar.L1 = 1'
        """
        if checks.option("method", method, get_args(UnitRootMethod)) == "split":
            return self._inference.test_unit_root()
        return self._inference.dickey_fuller(Draws.checked(rng, n_draws, n_jobs=None, progress=True))

    def test_order(self, p: int) -> HypothesisTest:
        r"""Test that the autoregression has order `p`, against the higher order fitted.

        Parameters
        ----------
        p : int
            The order under the null hypothesis, from 0 to one less than that fitted.

        Returns
        -------
        HypothesisTest
            The deciding subsample's F, and the combined p-value.

        Notes
        -----
        Each subsample's regression on leads and lags is refitted without those beyond order p.
        If that lowers its rank by k, and it had d residual degrees of freedom, then

        .. math:: F = \frac{(\mathrm{RSS}_p - \mathrm{RSS}) / k}{\mathrm{RSS} / d}

        has the F(k, d) distribution for Gaussian innovations.

        References
        ----------
        Torrès, O. (1995). Trois essais sur les méthodes d'union-intersection et l'économétrie des
        modèles dynamiques. PhD thesis, Université de Montréal. Section 2.4.6.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import macrodata
        >>> res = rr.SplitSampleInference.from_formula("unemp ~ 1", macrodata.load_pandas().data, ar=2).fit()
        >>> res.test_order(1).pvalue < 0.001
        True
        """
        return self._inference.test_order(p)

    def plot(self, name: Hashable | None = None, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Draw each subsample's p-value function for one coefficient, and their combination.

        Parameters
        ----------
        name : str or int, optional
            The coefficient's name or position; by default the last.
        alpha : float
            The level, drawn as a dotted line.
        ax : Axes, optional
            The axes to draw in; by default new ones.

        Returns
        -------
        Figure
            The figure that holds the axes.
        """
        coefficients = self._coefficients
        position = coefficients.count - 1 if name is None else coefficients.position(name)
        return plots.plot_pvalues(self._inference, position, alpha, ax)

    @property
    def anova_table(self) -> NoReturn:
        """Refused, since each subsample would need its own nested models."""
        raise UnavailableError(NO_TERM_TABLES)

    @property
    def pairwise(self) -> NoReturn:
        """Refused, as `anova_table` is."""
        raise UnavailableError(NO_TERM_TABLES)

    def _describe(self, alpha: float) -> Description:
        return summary.describe(self._splitting, self._inference, alpha)
