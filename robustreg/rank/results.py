"""Results of RankOneStep."""

from __future__ import annotations

from robustreg.base.model import RobustModel
from robustreg.base.pipeline import WaldResults
from robustreg.data import checks
from robustreg.diagnostics.table import ALLOWED, BIASED_SLOPES, Advice
from robustreg.inference.choice import method_note
from robustreg.inference.covariance import Covariance
from robustreg.inference.interface import Lazy, Memo
from robustreg.rank.inference import RankInference
from robustreg.rank.problem import RankEstimate, RankProblem, median_start
from robustreg.rank.sandwich import LinearisedRanks
from robustreg.rank.scores import Scores
from robustreg.report.summary import Description, wald_section
from robustreg.report.tables import format_number

TITLE = "One-Step Rank Regression"


def facts(estimate: RankEstimate, cross_information: float, *, weighted: bool) -> dict[str, str]:
    """The entries at the top."""
    return {
        "Scores": f"adaptive {estimate.scores}" if estimate.adaptive else str(estimate.scores),
        "Method": "argmin (search)" if estimate.method == "argmin" else checks.counted(estimate.steps_taken, "step"),
        "Covariance": estimate.covariance.name,
        "Weighted": "yes" * weighted,
        "Cross-information": format_number(cross_information),
        **estimate.covariance.facts(),
    }


def notes(estimate: RankEstimate, covariance: Covariance, *, aligned: bool) -> list[str]:
    """The method, and what it assumes."""
    location = "The intercept is the median residual." if estimate.k_constant else "Ranks ignore the errors' location."
    tests = "aligned rank" if aligned else "Wald"
    lines = [
        f"P-values and intervals are asymptotic normal. test() and anova_table() give {tests} tests.",
        "The inference assumes independent, identically distributed, continuous errors, with any tails or skew. "
        f"{location}",
    ]
    if not estimate.assumes_one_law and covariance.source:
        lines = [
            f"{method_note(covariance)} test() and anova_table() are Wald tests with this covariance.",
            f"The inference assumes {estimate.covariance.assumption}, and continuous errors that are symmetric or "
            f"identically distributed. {location}",
        ]
    if estimate.method == "argmin":
        lines.append("The argmin was found by a local search from the one-step estimate.")
    if estimate.covariance.name == "line-search":
        lines.append("Standard errors come from the length of the first step, and are noisy when it is short.")
    return lines


def advice(estimate: RankEstimate) -> Advice:
    """What the diagnostics say where a test rejects."""
    adapt = ALLOWED if estimate.adaptive else f"{ALLOWED} scores='adaptive' may be more precise."
    return Advice(
        dependence=estimate.covariance.advice_on_dependence,
        heteroskedasticity="Leave cov_type out." if estimate.assumes_one_law else ALLOWED,
        skew=adapt,
        heavy_tails=adapt,
        skew_with_heteroskedasticity=BIASED_SLOPES,
    )


class RankResults(WaldResults):
    r"""Results of `RankOneStep.fit`.

    Inference is asymptotic. ``test`` and `anova_table` are Wald tests; but under ``cov_type="slope"`` or
    ``"line-search"``, without weights, they are aligned rank tests of any hypothesis that leaves the intercept free.

    Notes
    -----
    The aligned rank statistic is

    .. math:: Q = \lVert P \, \Delta(\tilde b) \rVert^2 / s^2,

    where :math:`\Delta(\tilde b)` is the central sequence of `RankOneStep` at the estimate under the
    null hypothesis, P projects on the slopes tested, and :math:`s^2` is the variance of the residuals'
    scores. It is asymptotically chi-squared, with a degree of freedom for each restriction.

    References
    ----------
    Hallin, M., Swan, Y., Verdebout, T. and Veredas, D. (2013). One-step R-estimation in linear models
    with stable errors. Journal of Econometrics 172, 195-204.

    Examples
    --------
    >>> import robustreg as rr
    >>> from statsmodels.datasets import engel
    >>> res = rr.RankOneStep.from_formula("foodexp ~ income", engel.load_pandas().data).fit(cov_type="slope")
    >>> res.test("income = 0.5").method
    'Aligned rank test (asymptotic chi-squared)'
    """

    _estimate: RankEstimate
    _inference: RankInference

    def __init__(
        self,
        model: RobustModel,
        estimate: RankEstimate,
        memo: Memo | None = None,
        solution: LinearisedRanks | None = None,
    ) -> None:
        sample = model.data.sample

        def solve_again() -> LinearisedRanks:
            space, start = median_start(sample)
            problem = RankProblem.of(sample, start, estimate.scores, estimate.steps, estimate.method)
            return LinearisedRanks(space, problem, start, keep_start=estimate.exact)

        inference = RankInference(sample, estimate, memo or Memo(), Lazy(solve_again, solution))
        super().__init__(model, estimate, inference=inference, advice=advice(estimate))

    @property
    def scores(self) -> Scores:
        """The score function used. Adaptive scores are a `StableScores`, with ``alpha`` and ``beta``."""
        return self._estimate.scores

    @property
    def cross_information(self) -> float:
        """The estimate of eq. 2.7; the slopes' standard errors are inversely proportional to it."""
        return self._inference.cross_information()

    def _describe(self, alpha: float) -> Description:
        return Description(
            title=TITLE,
            sections=[wald_section(self._inference, alpha)],
            facts=facts(self._estimate, self.cross_information, weighted=self._sample.weights is not None),
            notes=notes(self._estimate, self._inference.covariance, aligned=self._inference.aligned),
        )
