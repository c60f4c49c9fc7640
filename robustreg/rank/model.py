"""The RankOneStep model."""

from __future__ import annotations

from functools import partial
from typing import Literal, get_args

from robustreg.base.model import RobustModel, refusing_options, register_model
from robustreg.base.pipeline import DRAWS, WALD_KEYS, checked_options, finish
from robustreg.base.results import register_results
from robustreg.data import checks
from robustreg.data.types import Columns, Missing, Seed
from robustreg.inference.choice import CovType
from robustreg.inference.information import is_exact_fit
from robustreg.rank.caveats import check_solution
from robustreg.rank.problem import Method, OwnCovType, PapersCovType, RankEstimate, RankProblem, median_start
from robustreg.rank.results import RankResults
from robustreg.rank.sandwich import LinearisedRanks
from robustreg.rank.scores import Scores, ScoresLike, StableScores, adaptive_scores, as_scores
from robustreg.storage.schema import Codec, State, register, register_codec

MAX_STEPS = 1000


class RankOneStep(RobustModel):
    r"""Rank regression: root-n consistent with infinite-variance errors, and usually more efficient than LAD.

    The errors may be heteroskedastic if they are symmetric, and skewed if they are identically distributed. The
    intercept is the median residual. Ranks do not see it, so a design without a constant gets the same slopes.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design, of full rank.
    groups : array_like, optional
        Cluster labels. The observations of a cluster may depend on each other. Two columns cluster in two ways.
    missing : {"raise", "drop"}
        What to do with observations that have a missing value.
    leverage_weights : bool
        Give less weight to observations whose continuous exogenous variables are outlying. This resists bad
        leverage points, but loses the information in good ones.
    weights : array_like, optional
        Multipliers of each observation's term. They weight the ranks too, so the estimate is about that with
        repeated observations; but the standard errors do not take them for counts.

    Notes
    -----
    For centred and whitened regressors c, scores J and residuals of rank R, the central sequence is

    .. math:: \Delta(b) = n^{-1/2} \sum_i J\left(\frac{R_i(b)}{n + 1}\right) c_i

    (eq. 2.5). From the LAD slopes :math:`b_0`, the estimate is

    .. math:: \hat b = b_0 + n^{-1/2} v \, \Delta(b_0),

    at the least v for which :math:`\Delta(b_0)' \Delta(\hat b)` changes sign (eq. 2.11 and 2.12).
    It is asymptotically normal (proposition 2.3).

    References
    ----------
    Hallin, M., Swan, Y., Verdebout, T. and Veredas, D. (2013). One-step R-estimation in linear models
    with stable errors. Journal of Econometrics 172, 195-204.

    Examples
    --------
    >>> import robustreg as rr
    >>> from statsmodels.datasets import engel
    >>> model = rr.RankOneStep.from_formula("foodexp ~ income", engel.load_pandas().data)
    >>> print(round(model.fit(method="argmin").params["income"], 3))
    0.538
    """

    _supports = ("weights", "groups", "leverage_weights")

    @refusing_options
    def __init__(
        self,
        endog: Columns,
        exog: Columns,
        *,
        groups: Columns | None = None,
        missing: Missing = "raise",
        leverage_weights: bool = False,
        weights: Columns | None = None,
    ) -> None:
        super().__init__(endog, exog, missing, leverage_weights=leverage_weights, weights=weights, groups=groups)

    def fit(
        self,
        scores: ScoresLike | Literal["adaptive"] = "wilcoxon",
        method: Method = "one-step",
        steps: int | None = None,
        cov_type: OwnCovType | CovType | None = None,
        *,
        maxlags: int | None = None,
        n_draws: int = DRAWS,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
        start_params: Columns | None = None,
    ) -> RankResults:
        """Step from the LAD estimate along the rank central sequence.

        Parameters
        ----------
        scores : str, StableScores or callable
            ``"wilcoxon"``, ``"vdw"``, ``"laplace"``, ``"cauchy"``, a `StableScores`, any function on
            (0, 1), or ``"adaptive"``: the stable scores that fit the LAD residuals.
        method : {"one-step", "argmin"}
            ``"argmin"`` goes on to search for the Hodges-Lehmann estimate.
        steps : int, optional
            The number of steps. By default one, or more if the next would be over a standard error.
        cov_type : str, optional
            By default ``"sandwich"``, or with `groups` ``"jackknife"``. These allow heteroskedasticity, as do
            ``"robust"``, ``"cluster"``, ``"bootstrap"`` and, for a time series, ``"EWC"`` and ``"HAC"``. The
            paper's ``"slope"`` and the noisier ``"line-search"`` assume identically distributed errors, and
            make ``test`` and ``anova_table`` aligned rank tests instead of Wald tests.
        maxlags : int, optional
            For ``"HAC"``. The default is ``4 (n / 100)^(2/9)``.
        n_draws : int
            The number of bootstrap refits.
        rng : int or Generator, optional
            The bootstrap's seed. By default it is fresh; ``seed`` of the results repeats the fit.
        n_jobs : int, optional
            Workers for the bootstrap; -1 for all cores. It does not change the results.
        progress : bool
            Show a bar when the bootstrap takes more than two seconds.
        start_params : array_like, optional
            Ignored, since the fit needs no start. statsmodels' multiple imputation passes it.

        Returns
        -------
        RankResults
            The estimates, with their tests and tables.
        """
        method = checks.option("method", method, get_args(Method))
        steps = None if steps is None else checks.integer("steps", steps, 1, MAX_STEPS)
        adaptive = isinstance(scores, str) and scores.lower() == "adaptive"
        given_scores = None if adaptive else as_scores(scores, also=("adaptive",))

        sample = self.data.sample.require_rows()
        choice, draws = checked_options(
            sample,
            cov_type=cov_type,
            maxlags=maxlags,
            n_draws=n_draws,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
            own=get_args(OwnCovType),
            default="sandwich",
        )

        space, start = median_start(sample)
        rank = start.problem.design.rank
        chosen = adaptive_scores(start.resid, rank) if given_scores is None else given_scores
        exact = is_exact_fit(start.problem.y, start.resid, rank)
        solution = LinearisedRanks(space, RankProblem.of(sample, start, chosen, steps, method), start, keep_start=exact)

        check = partial(check_solution, solution, exact=exact)
        estimate = RankEstimate(
            **finish(sample, solution, choice, draws, check, counts_rows=choice.name in get_args(PapersCovType)),
            scores=chosen,
            adaptive=adaptive,
            method=method,
            steps=steps,
            steps_taken=solution.fit.steps,
            exact=exact,
        )
        return RankResults(self, estimate, solution=solution)


def _scores_state(scores: Scores) -> State:
    return {"name": scores.name, "function": scores._function}


def _scores(state: State) -> Scores:
    return Scores(state["name"], state["function"])


def _stable_state(scores: StableScores) -> State:
    return {"alpha": scores.alpha, "beta": scores.beta}


def _stable(state: State) -> StableScores:
    return StableScores(state["alpha"], state["beta"])


register_model(RankOneStep, "rank.model")
register_results(RankResults, "rank.results")
register(RankEstimate, "rank.estimate", *WALD_KEYS, "scores", "adaptive", "method", "steps", "steps_taken", "exact")
register_codec(Scores, Codec("rank.scores", ("name", "function"), _scores_state, _scores, extensible=True))
register_codec(StableScores, Codec("rank.stable scores", ("alpha", "beta"), _stable_state, _stable, extensible=True))
