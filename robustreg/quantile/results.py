"""Results of a quantile regression, and the words of their summary."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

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
from robustreg.report.tables import Section, format_number

TITLE = "Quantile Regression Results"
#: With fewer rows than this for each coefficient on the thinner side of the fit, p-values are rough.
ROWS_IN_TAIL = 5
#: The seed matters if it moves an estimate by more than this share of its standard error.
SEED_MATTERS = 0.1


class OwnWords(NamedTuple):
    """What an estimator adds to a summary, at one quantile or several."""

    title: str
    facts: dict[str, str]
    notes: list[str]
    sections: Sequence[Section] = ()  # after the coefficients


def notes(estimate: LADEstimate, covariance: Covariance, own: OwnWords) -> list[str]:
    """The method, and what it assumes."""
    lines = [*own.notes, _method(estimate, covariance), _assumptions(estimate, f"{estimate.q:g} quantile is")]
    if not estimate.unique and estimate.effects is not None:
        lines.append("The slopes are not unique; the estimate lies in the interior of the set of minimisers.")
    elif not estimate.unique and estimate.n_dithers == 1:
        lines.append(f"The minimiser is not unique; the estimate is {estimate.tie_rule}.")
    if _is_rough(estimate):
        lines.append("There are few observations for each coefficient at this quantile, so p-values are inaccurate.")
    return lines


def process_facts(
    model: RobustModel, estimates: Sequence[LADEstimate], covariances: Sequence[Covariance], own: OwnWords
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
        **own.facts,
        **_option_facts(sample, first, covariances[0]),
    }
    if "EWC terms" in entries:
        entries["EWC terms"] = _span([estimate.covariance.n_cosines or 0 for estimate in estimates])
    if sample.leverage_weighted:
        entries["Leverage weights"] = "yes"
    entries |= {"Draws": _draws_made(estimates, covariances), "Seed": str(first.draws.seed)}
    return {name: value for name, value in entries.items() if value}


def process_notes(estimates: Sequence[LADEstimate], covariances: Sequence[Covariance], own: OwnWords) -> list[str]:
    """The method, and what it assumes, for several quantiles."""
    first = estimates[0]
    methods = [_error_method(estimate, covariance) for estimate, covariance in zip(estimates, covariances)]
    method = methods[0] if len(set(methods)) == 1 else f"At q = {first.q:g}, and likewise at the others: {methods[0]}"
    lines = [
        *own.notes,
        f"{method} Each interval holds at one quantile: see conf_int(uniform=True) and test_equal().",
        _assumptions(first, "fitted quantiles are"),
    ]

    not_unique = [f"{estimate.q:g}" for estimate in estimates if not estimate.unique]
    if not_unique and first.n_dithers == 1:
        rule = "a central one" if first.tie_rule == LADEstimate.tie_rule else first.tie_rule
        lines.append(f"The minimiser is not unique at q = {checks.listing(not_unique)}; the estimate is {rule}.")
    rough = [f"{estimate.q:g}" for estimate in estimates if _is_rough(estimate)]
    if rough:
        listed = checks.listing(rough)
        lines.append(f"There are few observations for each coefficient at q = {listed}, so p-values are inaccurate.")
    return lines


def _option_facts(sample: Sample, estimate: LADEstimate, covariance: Covariance) -> dict[str, str]:
    entries = {}
    if sample.weights is not None:
        entries["Weighted"] = "yes"
    if not estimate.tests_by_drop or estimate.covariance.name == "kernel":
        is_replaced = estimate.covariance.name == "jackknife" and _draws_made([estimate], [covariance])
        entries["Covariance"] = "corrected bootstrap" if is_replaced else estimate.covariance.name
    entries |= estimate.covariance.facts()
    if estimate.dither is not None:
        entries["Dither width"] = f"{estimate.dither:g}"
    return entries


def _draws_made(estimates: Sequence[LADEstimate], covariances: Sequence[Covariance]) -> str:
    """Empty, and so not shown, if the standard errors take none."""
    first = estimates[0]
    if not first.errors_from_drops and "Monte Carlo" not in covariances[0].source:
        return ""
    return _span([covariance.n_draws or first.draws.n_draws for covariance in covariances])


def _span(counts: list[int]) -> str:
    return str(counts[0]) if len(set(counts)) == 1 else f"{min(counts)} to {max(counts)}"


def _method(estimate: LADEstimate, covariance: Covariance) -> str:
    errors = _error_method(estimate, covariance)
    if estimate.is_instrumented:
        return errors
    if not estimate.tests_by_drop:
        return f"{errors} anova_table() and test() are Wald tests with this covariance."
    draws = f", with {estimate.draws.n_draws:,} replications" * (not estimate.errors_from_drops)
    return f"{errors} anova_table() and test() use the drop in the sum of absolute residuals (Chen et al. 2008){draws}."


def _error_method(estimate: LADEstimate, covariance: Covariance) -> str:
    if estimate.is_instrumented:
        return "For the other coefficients: " + method_note(covariance)
    if not estimate.errors_from_drops:
        return method_note(covariance)
    unit = "cluster" if estimate.covariance.n_groups else "observation"
    return (
        f"Weighted-bootstrap standard errors, with {estimate.draws.n_draws:,} replications and exponential weights by "
        f"{unit} (Monte Carlo). P-values and intervals are asymptotic normal."
    )


def _assumptions(estimate: LADEstimate, quantile_is: str) -> str:
    if estimate.own_assumptions:
        return f"The inference assumes {estimate.covariance.assumption}, and {estimate.own_assumptions}."
    return (
        f"The inference assumes {estimate.covariance.assumption} and a continuous response whose {quantile_is} "
        "linear in the regressors. Errors may be heavy-tailed and heteroskedastic."
    )


def dither_notes(fits: Sequence[LADAnovaResults]) -> list[str]:
    """What the noise does to the estimates at some quantiles."""
    first = fits[0]
    if first.dither is None:
        return []
    start = f"Uniform noise of width {first.dither:g} was added to the response, so the estimates are of the smoothed "
    start += "response's quantile."
    if first.n_dithers > 1:
        counts = _span([fit.n_dithers for fit in fits])
        start += f" They are averaged over {counts} dithers (Machado and Santos Silva 2005)."

    share = np.max([fit._seed_share() for fit in fits])
    if np.isnan(share):
        return [f"{start} They change with the seed."]
    cure = " To average over dithers, use n_dithers='auto'." if share > SEED_MATTERS else ""
    return [f"{start} Their standard deviation over seeds is up to {share:.2f} of a standard error.{cure}"]


def _is_rough(estimate: LADEstimate) -> bool:
    tail = min(estimate.q, 1 - estimate.q)
    return estimate.nobs < ROWS_IN_TAIL * estimate.space.rank / tail


SEED_SHARE: Entry[float] = Entry("anova.seed share")
PSEUDO_R_SQUARED: Entry[float] = Entry("anova.pseudo r squared")


class LADAnovaResults(WaldResults):
    r"""Results of `LADAnova.fit`.

    Under ``cov_type="bootstrap"``, ``bse`` is the weighted-bootstrap standard error, and ``pvalues``
    and ``conf_int`` are normal approximations from it; ``test``, `anova_table`, `compare` and
    `pairwise` use the drop in `sad`. Under any other covariance, such as the default with ``groups``,
    or with absorbed effects, those four are Wald tests with that covariance and its distribution, and their
    statistic is Wald's.

    Attributes
    ----------
    cov_type : str
        The covariance in use.

    Notes
    -----
    The statistic for a null model inside a larger one is

    .. math:: M = \min_{b \in \text{null}} \mathrm{SAD}(b) - \min_{b \in \text{larger}} \mathrm{SAD}(b).

    Its asymptotic null distribution is estimated by the same difference under random Exp(1) weights, less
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
        if estimate.has_t_distribution:
            self._t_covariances = ("jackknife", "bootstrap")
        if estimate.covariance.name == "kernel" and not estimate.tests_by_drop:
            self._t_covariances = ("kernel",)
        self._problems: Problems = problems or model._problems_of([estimate])
        inference = self._inference_of(model.data.sample, estimate, memo or Memo())
        super().__init__(model, estimate, inference=inference, own_intervals=partial(outer_intervals, self._problems))

    def _inference_of(self, sample: Sample, estimate: LADEstimate, memo: Memo) -> LADInference:
        kind = DropInference if estimate.tests_by_drop else LADInference
        return kind(sample, estimate, memo, partial(self._problems.solution, estimate))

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
    def n_dithers(self) -> int:
        """The number of fits that were averaged, each with its own noise; 1 without ``dither``."""
        return self._estimate.n_dithers

    @property
    def prsquared(self) -> float:
        """One minus the ratio of `sad` to that of a constant alone; 0 if both are zero."""

        def compute() -> float:
            baseline = self._problems.constant_sad(self._estimate)
            return 1 - self.sad / baseline if baseline else 0.0

        return self._inference.memo.get(PSEUDO_R_SQUARED, compute)

    def compare(self, restricted_results: LADAnovaResults) -> HypothesisTest:
        r"""Test a smaller model, fitted to the same observations, against this one, with this fit's draws.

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
        The statistic is :math:`\mathrm{SAD}_\text{restricted} - \mathrm{SAD}`, and its null distribution comes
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
        estimate = self._estimate
        covariance = self._inference.covariance
        own = self._own_words()
        return Description(
            title=own.title,
            sections=[wald_section(self._inference, alpha), *own.sections],
            facts={
                "Quantile": f"{estimate.q:g}",
                **own.facts,
                **self._fit_facts(),
                **_option_facts(self._sample, estimate, covariance),
                "Draws": _draws_made([estimate], [covariance]),
            },
            notes=notes(estimate, covariance, own) + self._fit_notes(alpha) + dither_notes([self]),
        )

    def _fit_notes(self, alpha: float) -> list[str]:
        return []

    def _own_words(self) -> OwnWords:
        return OwnWords(TITLE, {}, [])

    def _fit_facts(self) -> dict[str, str]:
        return {
            "Absolute loss (SAD)": format_number(self.sad),
            "Pseudo R-squared": "" if np.isnan(self.prsquared) else f"{self.prsquared:.4f}",
            "Unique solution" if self._estimate.effects is None else "Unique slopes": "yes" if self.unique else "no",
        }

    def _seed_share(self) -> float:
        """The most that the seed of the dithers moves a coefficient, in standard errors; NaN if it is unknown."""

        def compute() -> float:
            errors = self._inference.standard_errors(self._coefficients.each)
            if self._sample.removed or not (errors > 0).any():
                return np.nan
            return float(np.max(self._problems.seed_errors(self._estimate)[errors > 0] / errors[errors > 0]))

        return self._inference.memo.get(SEED_SHARE, compute)
