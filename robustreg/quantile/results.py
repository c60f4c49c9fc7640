"""Results of a quantile regression, and the words of their summary."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from robustreg.base.model import RobustModel
from robustreg.base.pipeline import WaldResults
from robustreg.data import checks
from robustreg.data.sample import Sample
from robustreg.inference.choice import method_note
from robustreg.inference.covariance import Covariance
from robustreg.inference.interface import Entry, HypothesisTest, Memo
from robustreg.quantile.inference import (
    DropInference,
    LADInference,
    require_nested,
    require_same_data,
    require_same_options,
)
from robustreg.quantile.problems import LADEstimate, Problems, outer_intervals
from robustreg.report.summary import Description, wald_section
from robustreg.report.tables import format_number
from robustreg.solvers.lad import weighted_quantile

TITLE = "Quantile Regression Results"
#: With fewer rows than this for each coefficient on the thinner side of the fit, p-values are rough.
ROWS_IN_TAIL = 5


def facts(sample: Sample, estimate: LADEstimate, covariance: Covariance, prsquared: float) -> dict[str, str]:
    """The entries at the top."""
    return {
        "Quantile": f"{estimate.q:g}",
        "Absolute loss (SAD)": format_number(estimate.sad),
        "Pseudo R-squared": f"{prsquared:.4f}",
        "Unique solution" if estimate.effects is None else "Unique slopes": "yes" if estimate.unique else "no",
        **_option_facts(sample, estimate),
        "Draws": _draws_made([estimate], [covariance]),
    }


def notes(estimate: LADEstimate, covariance: Covariance) -> list[str]:
    """The method, and what it assumes."""
    lines = [_method(estimate, covariance), _assumptions(estimate, f"{estimate.q:g} quantile is")]
    if not estimate.unique and estimate.effects is not None:
        lines.append("The slopes are not unique; the estimate lies in the interior of the set of minimisers.")
    elif not estimate.unique:
        lines.append("The minimiser is not unique; the estimate is halfway between two extreme minimisers.")
    lines += _dither_notes(estimate)
    if _is_rough(estimate):
        lines.append("There are few observations for each coefficient at this quantile, so p-values are inaccurate.")
    return lines


def process_facts(
    model: RobustModel, estimates: Sequence[LADEstimate], covariances: Sequence[Covariance]
) -> dict[str, str]:
    """The entries at the top, for several quantiles."""
    sample = model.data.sample
    first = estimates[0]
    entries = {
        "Dep. Variable": sample.endog_name,
        "Model": type(model).__name__,
        "No. Observations": str(first.nobs),
        "Rows dropped (missing)": str(sample.n_dropped),
        **(sample.absorbed.facts() if sample.absorbed else {}),
        "Quantiles": str(len(estimates)),
        **_option_facts(sample, first),
    }
    if "Cosines" in entries:
        entries["Cosines"] = _span([estimate.covariance.n_cosines or 0 for estimate in estimates])
    if sample.leverage_weighted:
        entries["Leverage weights"] = "yes"
    entries |= {"Draws": _draws_made(estimates, covariances), "Seed": str(first.draws.seed)}
    return {name: value for name, value in entries.items() if value}


def process_notes(estimates: Sequence[LADEstimate], covariances: Sequence[Covariance]) -> list[str]:
    """The method, and what it assumes, for several quantiles."""
    first = estimates[0]
    methods = [_error_method(estimate, covariance) for estimate, covariance in zip(estimates, covariances)]
    method = methods[0] if len(set(methods)) == 1 else f"At q = {first.q:g}, and likewise at the others: {methods[0]}"
    lines = [
        f"{method} Each interval holds at one quantile: see conf_int(uniform=True) and test_equal().",
        _assumptions(first, "fitted quantiles are"),
    ]

    not_unique = [f"{estimate.q:g}" for estimate in estimates if not estimate.unique]
    if not_unique:
        lines.append(f"The minimiser is not unique at q = {checks.listing(not_unique)}; the estimate is a central one.")
    rough = [f"{estimate.q:g}" for estimate in estimates if _is_rough(estimate)]
    if rough:
        listed = checks.listing(rough)
        lines.append(f"There are few observations for each coefficient at q = {listed}, so p-values are inaccurate.")
    return lines + _dither_notes(first)


def _option_facts(sample: Sample, estimate: LADEstimate) -> dict[str, str]:
    entries = {}
    if sample.weights is not None:
        entries["Weighted"] = "yes"
    if not estimate.tests_by_drop:
        entries["Covariance"] = estimate.covariance.name
    entries |= estimate.covariance.facts()
    if estimate.dither is not None:
        entries["Dither width"] = f"{estimate.dither:g}"
    return entries


def _draws_made(estimates: Sequence[LADEstimate], covariances: Sequence[Covariance]) -> str:
    """Empty, and so not shown, if the standard errors take none."""
    first = estimates[0]
    if not first.tests_by_drop and "Monte Carlo" not in covariances[0].source:
        return ""
    return _span([covariance.n_draws or first.draws.n_draws for covariance in covariances])


def _span(counts: list[int]) -> str:
    return str(counts[0]) if len(set(counts)) == 1 else f"{min(counts)} to {max(counts)}"


def _method(estimate: LADEstimate, covariance: Covariance) -> str:
    errors = _error_method(estimate, covariance)
    if not estimate.tests_by_drop:
        return f"{errors} anova_table() and test() are Wald tests with this covariance."
    draws = f", with {estimate.draws.n_draws:,} replications" if estimate.draws_as_needed else ""
    return f"{errors} anova_table() and test() use the drop in the sum of absolute residuals (Chen et al. 2008){draws}."


def _error_method(estimate: LADEstimate, covariance: Covariance) -> str:
    if not estimate.tests_by_drop or estimate.draws_as_needed:
        return method_note(covariance)
    unit = "cluster" if estimate.covariance.n_groups else "observation"
    return (
        f"Weighted-bootstrap standard errors, with {estimate.draws.n_draws:,} replications and exponential weights by "
        f"{unit} (Monte Carlo). P-values and intervals are asymptotic normal."
    )


def _assumptions(estimate: LADEstimate, quantile_is: str) -> str:
    return (
        f"The inference assumes {estimate.covariance.assumption} and a continuous response whose {quantile_is} "
        "linear in the regressors. Errors may be heavy-tailed and heteroskedastic."
    )


def _dither_notes(estimate: LADEstimate) -> list[str]:
    if estimate.dither is None:
        return []
    return [
        f"Uniform noise of width {estimate.dither:g} was added to the response: the estimates are of "
        "the smoothed response's quantile, and change with the seed."
    ]


def _is_rough(estimate: LADEstimate) -> bool:
    tail = min(estimate.q, 1 - estimate.q)
    return estimate.nobs < ROWS_IN_TAIL * estimate.space.rank / tail


PSEUDO_R_SQUARED: Entry[float] = Entry("anova.pseudo r squared")


class LADAnovaResults(WaldResults):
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
        problems = problems or Problems(model.data.sample, estimate.dither, estimate.draws.seed)
        kind = DropInference if estimate.tests_by_drop else LADInference
        inference = kind(model.data.sample, estimate, memo or Memo(), partial(problems.solution, estimate))
        super().__init__(model, estimate, inference=inference, own_intervals=partial(outer_intervals, problems))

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
            raise TypeError(f"restricted_results must come from a quantile regression, not {type(other).__name__}")
        require_same_data(self._sample, other.model.data.sample)
        require_same_options(self._estimate, other._estimate)

        whole = self._inference.solution().fit
        restricted = other._inference.solution().fit
        require_nested(whole.problem.design.z, restricted.problem.design.z)

        description = other.model.formula or ", ".join(other.model.data.sample.names)
        return self._inference.test_fit(restricted, null=f"the restricted model holds: {description}")

    def _describe(self, alpha: float) -> Description:
        return Description(
            title=TITLE,
            sections=[wald_section(self._inference, alpha)],
            facts=facts(self._sample, self._estimate, self._inference.covariance, self.prsquared),
            notes=notes(self._estimate, self._inference.covariance),
        )
