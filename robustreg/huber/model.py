"""The TwoStageHuber model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

from numpy.typing import NDArray

from robustreg.base.instruments import require_endogenous_as_declared
from robustreg.base.model import refusing_options, register_model
from robustreg.base.pipeline import DRAWS, WALD_KEYS, checked_options, finish
from robustreg.base.regularized import Alpha, RegularizedResults, fit_regularized
from robustreg.base.results import register_results
from robustreg.data import checks
from robustreg.data.caveats import warn_of_no_effect
from robustreg.data.sample import whitened_design
from robustreg.data.types import Columns, Missing, Seed
from robustreg.formula.brackets import parse_bracket_formula
from robustreg.formula.parsing import Formula
from robustreg.huber.caveats import check_solution
from robustreg.huber.covariance import LinearisedStages
from robustreg.huber.estimate import HuberEstimate, can_invert, solve, system_of
from robustreg.huber.lasso import huber_loss
from robustreg.huber.results import HuberRegressions, TwoStageHuberResults
from robustreg.huber.stages import USUAL_K, Loss, Method, ScaleRule, SecondStage
from robustreg.inference.choice import CovType
from robustreg.partitioned.fit import check_options, fit_huber
from robustreg.partitioned.model import PartitionedModel
from robustreg.storage.schema import register

OwnCovType = Literal["one-step", "nonrobust"]


class TwoStageHuber(PartitionedModel):
    r"""Instrumental-variables regression with Huber's loss in both stages.

    The formula is ``y ~ w + [x1 + x2 ~ z1 + z2]``: endogenous regressors, then their instruments, in
    brackets. Without a bracket this is plain Huber regression. It resists outliers in the response
    and in the first stage's errors, and with `leverage_weights` in the exogenous variables too.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        All regressors, endogenous ones included. No intercept is added.
    instrument : array_like, optional
        All exogenous variables: the instruments, the exogenous regressors and the constant. A
        column of `exog` that is not a combination of these is endogenous.
    weights : array_like, optional
        Multipliers of each observation's loss, in both stages.
    groups : array_like, optional
        Cluster labels. The observations of a cluster may depend on each other. Two columns cluster in two ways.
    missing : {"raise", "drop"}
        What to do with observations that have a missing value.
    leverage_weights : bool
        Give less weight to observations whose continuous exogenous variables are outlying. This resists bad
        leverage points, but loses the information in good ones.
    absorb : array_like, optional
        One or more factors, such as units and periods, whose levels each get an effect. The fit is that
        with dummies, but for the scale, which allows for what the effects take from the residuals.
        `exog` then has no constant, and unless `groups` are given
        the first factor clusters the observations. ``from_formula`` takes the names of columns.

    Notes
    -----
    The first stage regresses each endogenous regressor :math:`Y_j` on all exogenous variables x. The
    second regresses y on the fitted values and the exogenous regressors :math:`x_1`:

    .. math::

        \hat\Pi_j &= \arg\min_{\Pi_j} \sum_t w_t \, \rho\bigl((Y_{jt} - x_t'\Pi_j) / \hat\sigma_j\bigr), \\
        (\hat\gamma, \hat\beta) &= \arg\min_{\gamma, \beta}
            \sum_t w_t \, \rho\bigl((y_t - x_t'\hat\Pi\gamma - x_{1t}'\beta) / \hat\sigma\bigr).

    Huber's loss :math:`\rho` is quadratic up to k and linear beyond. Each scale is the normalised MAD
    of the residuals of a preliminary regression on x.

    References
    ----------
    Kim, T.-H. and Muller, C. (2007). Two-stage Huber estimation. Journal of Statistical Planning and
    Inference 137, 405-418.

    Examples
    --------
    >>> import robustreg as rr
    >>> from statsmodels.datasets import macrodata
    >>> data = macrodata.load_pandas().data
    >>> formula = "tbilrate ~ [infl ~ infl.shift(1) + infl.shift(2)]"
    >>> res = rr.TwoStageHuber.from_formula(formula, data).fit(cov_type="HAC")
    >>> res.params.round(2).to_dict()
    {'Intercept': 2.04, 'infl': 0.79}
    >>> list(res.first_stage)
    ['infl']
    """

    _supports = ("weights", "groups", "absorb", "leverage_weights", "instrument")
    _can_be_wide = True

    @refusing_options
    def __init__(
        self,
        endog: Columns,
        exog: Columns,
        instrument: Columns | None = None,
        weights: Columns | None = None,
        groups: Columns | None = None,
        *,
        missing: Missing = "raise",
        leverage_weights: bool = False,
        absorb: Columns | None = None,
    ) -> None:
        super().__init__(
            endog,
            exog,
            missing,
            leverage_weights=leverage_weights,
            instrument=instrument,
            weights=weights,
            groups=groups,
            absorb=absorb,
        )

    @property
    def instrument(self) -> NDArray | None:
        """All exogenous variables; None if none were given, or after ``remove_data``."""
        sample = self.data.sample
        return None if sample.removed else sample.instrument

    @classmethod
    def _parse(cls, formula: str) -> Formula:
        return parse_bracket_formula(formula)

    def fit(
        self,
        k: float = USUAL_K,
        method: Method = "huber",
        scale: ScaleRule = "lad",
        cov_type: CovType | OwnCovType | None = None,
        maxlags: int | None = None,
        n_draws: int = DRAWS,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
        *,
        second_stage: SecondStage = "plug-in",
        start_params: Columns | None = None,
    ) -> TwoStageHuberResults:
        """Solve each stage exactly, at a fixed preliminary scale.

        Parameters
        ----------
        k : float
            Huber's cutoff, in units of the scale.
        method : {"huber", "ls", "lad"}
            The loss of both stages: 2SH, 2SLS or 2SLAD.
        scale : {"lad", "ols"}
            The residuals whose MAD is the scale. ``"ols"`` is the paper's rule; one outlier breaks it.
        cov_type : {"jackknife", "robust", "cluster", "HAC", "EWC", "bootstrap", "one-step", "nonrobust"}, optional
            By default ``"jackknife"``, over the observations or over any `groups`. Use ``"EWC"`` for a time
            series. ``"robust"``, ``"cluster"`` and ``"HAC"`` are the plain sandwiches that other
            programs give. The bootstrap redoes both stages and the scales under random weights.
            ``"one-step"`` is the jackknife without its refits: quicker, but unreliable with high leverage.
            ``"nonrobust"`` gives least squares its classical errors, with t and F tests.
        maxlags : int, optional
            For ``"HAC"``. The default is ``4 (n / 100)^(2/9)``.
        n_draws : int
            The number of bootstrap refits.
        rng : int or Generator, optional
            The bootstrap's seed. By default it is fresh; ``seed`` of the results repeats the fit.
        n_jobs : int, optional
            Workers for the bootstrap; -1 for all cores. It does not change the results.
        progress : bool
            Show a bar when the bootstrap, or an Anderson-Rubin set, takes more than two seconds.
        second_stage : {"plug-in", "moment"}
            ``"plug-in"`` is the paper's. It is biased when an endogenous regressor is skewed, censored
            or coarse, and warns when it finds that it is. ``"moment"`` is not, and is the default of
            `HuberRegression`.
        start_params : array_like, optional
            Ignored, since the fit needs no start. statsmodels' multiple imputation passes it.

        Returns
        -------
        TwoStageHuberResults
            The estimates, with their first stage and tests.
        """
        loss = Loss(
            method=checks.option("method", method, get_args(Method)),
            k=checks.number("k", k, 0),
            scale=checks.option("scale", scale, get_args(ScaleRule)),
            second_stage=checks.option("second_stage", second_stage, get_args(SecondStage)),
        )
        if self.data.partitions is not None:
            others = {f"method={method!r}": loss.method != "huber", f"scale={scale!r}": loss.scale != "lad"}
            check_options(self.data.partitions, cov_type, others | {"maxlags": maxlags is not None})
            return self._fit_partitions(loss)
        sample = self.data.sample.require_tall()
        is_one_step = isinstance(cov_type, str) and cov_type.lower() == "one-step"
        choice, draws = checked_options(
            sample,
            cov_type="jackknife" if is_one_step else cov_type,
            maxlags=maxlags,
            n_draws=n_draws,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
            own=get_args(OwnCovType),
        )
        choice = replace(choice, refits=choice.name == "jackknife" and not is_one_step)
        if choice.name == "nonrobust" and (loss.method != "ls" or sample.leverage_weighted):
            raise ValueError(
                "cov_type='nonrobust' is the classical covariance of least squares, so it needs method='ls' and no "
                "leverage weights: leave cov_type out"
            )
        if loss.method != "huber":
            warn_of_no_effect("k", loss.k, USUAL_K, f"with method='{loss.method}'")
            warn_of_no_effect("scale", loss.scale, "lad", f"with method='{loss.method}'")

        system = system_of(sample)
        require_endogenous_as_declared(sample, system)
        fit = solve(sample, system, loss)
        solution = LinearisedStages(fit, choice.refits)
        estimate = HuberEstimate(
            **finish(sample, solution, choice, draws, partial(check_solution, solution)),
            loss=loss,
            endogenous=system.endogenous,
            by_least_squares=[
                column for column, stage in zip(system.endogenous, fit.first) if stage.loss.method != loss.method
            ],
            n_instruments=system.n_instruments,
            scale=fit.second.scale,
            progress=progress is None or bool(progress),
            inverts=can_invert(system, loss),
        )
        return TwoStageHuberResults(self, estimate, solution=solution)

    def _fit_partitions(self, loss: Loss) -> TwoStageHuberResults:
        found = fit_huber(self, loss.k)
        plain: dict[str, Any] = {"endogenous": [], "by_least_squares": [], "n_instruments": 0, "inverts": False}
        estimate = HuberEstimate(**found.shared | plain, loss=loss, scale=found.scale, progress=False)
        return TwoStageHuberResults(self, estimate, found.memo)

    def fit_regularized(self, k: float = USUAL_K, alpha: Alpha = "cv", *, rng: Seed = None) -> RegularizedResults:
        r"""Fit with a lasso penalty, exactly. There may be more coefficients than observations.

        Parameters
        ----------
        k : float
            The cutoff, in units of the scale.
        alpha : float, array_like, "cv" or "pivotal"
            The penalty on the absolute slopes: one number, or one for each coefficient. ``"cv"`` chooses it by
            five-fold cross-validation, which keeps clusters whole. ``"pivotal"`` selects nothing from noise in nine
            samples of ten or more. Those two penalise standardised regressors. The intercept and any absorbed effects
            are never penalised.
        rng : int or Generator, optional
            The seed of the folds, or of the pivotal draws. By default it is 0.

        Returns
        -------
        RegularizedResults
            The coefficients, with exact zeros, and their path. There are no p-values.

        Notes
        -----
        With :math:`\rho(r) = r^2 / 2` up to the cutoff and linear beyond, the objective is

        .. math:: \frac{\sum_i w_i \, \rho(y_i - x_i'b)}{\sum_i w_i} + \sum_j \alpha_j |b_j|.

        The scale is that of `fit`. With over 300 regressors, or under two observations for each, it comes from a
        median regression on those that the median lasso selects by an information criterion.
        If that fit is exact, it is a thousandth of the response's own.
        """
        design = partial(whitened_design, self.data.sample, full_rank=False)
        return fit_regularized(self, partial(huber_loss, k=checks.number("k", k, 0), design=design), alpha, rng)


class HuberRegression(TwoStageHuber):
    r"""Huber's M-estimator of regression, with or without instruments.

    It shares all its options and results with `TwoStageHuber`. With instruments, written ``y ~ w + [x ~ z]``,
    its default is ``second_stage="moment"``, which is consistent however the endogenous regressors are distributed.

    Parameters
    ----------
    endog, exog : array_like
        The response and all the regressors. No intercept is added. ``from_formula`` takes a formula instead.
    instrument : array_like, optional
        All exogenous variables: the instruments, the exogenous regressors and the constant.
    weights : array_like, optional
        Multipliers of each observation's loss.
    groups : array_like, optional
        Cluster labels. Two columns give two-way clustering.
    missing : {"raise", "drop"}
        What to do with observations that have a missing value.
    leverage_weights : bool
        Give less weight to observations with outlying exogenous variables.
    absorb : array_like, optional
        Factors whose levels each get a fixed effect. Unless `groups` are given, the first defines the clusters.

    Notes
    -----
    With :math:`\psi(u) = \max(-k, \min(u, k))`, a robust scale :math:`\sigma` and the regressors' fitted
    values :math:`\hat x_i` from the first stage, the estimate solves

    .. math:: \sum_i w_i \, \hat x_i \, \psi\bigl((y_i - x_i'b) / \sigma\bigr) = 0.

    References
    ----------
    Huber, P. J. (1973). Robust regression: asymptotics, conjectures and Monte Carlo. Annals of Statistics 1, 799-821.

    Examples
    --------
    >>> import robustreg as rr
    >>> from statsmodels.datasets import engel
    >>> res = rr.HuberRegression.from_formula("foodexp ~ income", engel.load_pandas().data).fit()
    >>> round(float(res.params["income"]), 2)
    0.54
    """

    def fit(
        self,
        k: float = USUAL_K,
        method: Method = "huber",
        scale: ScaleRule = "lad",
        cov_type: CovType | OwnCovType | None = None,
        maxlags: int | None = None,
        n_draws: int = DRAWS,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
        *,
        second_stage: SecondStage = "moment",
        start_params: Columns | None = None,
    ) -> TwoStageHuberResults:
        return super().fit(
            k, method, scale, cov_type, maxlags, n_draws, rng, n_jobs, progress, second_stage=second_stage
        )

    fit.__doc__ = TwoStageHuber.fit.__doc__


OWN_KEYS = ("loss", "endogenous", "by_least_squares", "n_instruments", "scale", "progress", "inverts")

register_model(TwoStageHuber, "huber.model")
register_model(HuberRegression, "huber.regression")
register_results(TwoStageHuberResults, "huber.results")
register(HuberEstimate, "huber.estimate", *WALD_KEYS, *OWN_KEYS)
register(Loss, "huber.loss", "method", "k", "scale", "second_stage")
register(HuberRegressions, "huber.regressions", "model", "estimate")
