"""The quantile regression model: from its arguments to the estimate at one quantile, or at several."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args, overload

import numpy as np
from numpy.typing import NDArray

from robustreg.base.instruments import endogenous_names, instrumented, require_endogenous_as_declared
from robustreg.base.model import RobustModel, refusing_options, register_model
from robustreg.base.pipeline import WaldModel, check_sample
from robustreg.base.regularized import Alpha, LassoLoss, RegularizedResults, fit_regularized
from robustreg.base.results import register_results
from robustreg.data import checks
from robustreg.data.caveats import caveat, emit, held_back, warn_of_no_effect
from robustreg.data.censoring import GivenLimits
from robustreg.data.sample import Sample
from robustreg.data.types import Columns, Missing, Seed
from robustreg.formula.brackets import parse_bracket_formula
from robustreg.formula.parsing import Formula
from robustreg.inference.choice import CovarianceChoice, CovType
from robustreg.inference.draws import Draws
from robustreg.inference.interface import Memo
from robustreg.inference.quantile_iv import MAX_ENDOGENOUS
from robustreg.partitioned.fit import check_options, fit_quantile
from robustreg.partitioned.model import PartitionedModel
from robustreg.quantile.censored_results import CensoredResults
from robustreg.quantile.censoring import CensoredEstimate, PowellProblems, SurvivalProblems
from robustreg.quantile.dithers import AveragedProblems
from robustreg.quantile.fitting import (
    QUANTILE_KEYS,
    HeapedError,
    Options,
    checked_quantiles,
    estimated,
    fit_by_moments,
    lists_quantiles,
)
from robustreg.quantile.instrumented_results import QuantileIVResults
from robustreg.quantile.instruments import InstrumentedEstimate, InstrumentedProblems
from robustreg.quantile.location_scale import LocationScaleEstimate, LocationScaleProblems
from robustreg.quantile.moment_results import LocationScaleResults
from robustreg.quantile.problems import LADEstimate, Problems, grid_step
from robustreg.quantile.process import QuantileProcess, register_process
from robustreg.quantile.refits import Refits
from robustreg.quantile.results import PSEUDO_R_SQUARED, LADAnovaResults
from robustreg.solvers.instrumented import Instrumented
from robustreg.storage.schema import register

Method = Literal["check-loss", "location-scale"]
QuantileCovType = CovType | Literal["kernel"]

DRAWS = 1999
#: A censored or instrumented fit needs draws only for its covariance, and so fewer.
WALD_DRAWS = 999
MAX_DITHERS = 10_000


class LADAnova(PartitionedModel, WaldModel):
    r"""Median or quantile regression with analysis-of-variance tests.

    The tests compare sums of absolute residuals, and take their null distribution from a bootstrap with random
    weights. They allow heavy tails and heteroskedasticity, and need no density estimate.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design. No intercept is added. It need not have full rank.
    weights : array_like, optional
        Multipliers of each observation's loss. They are not counts of repeated observations.
    groups : array_like, optional
        Cluster labels. The observations of a cluster may depend on each other. Two columns cluster in two ways.
    missing : {"raise", "drop"}
        What to do with observations that have a missing value.
    leverage_weights : bool
        Give less weight to observations whose continuous exogenous variables are outlying. This resists bad
        leverage points, but loses the information in good ones.
    absorb : array_like, optional
        One or more factors, such as units and periods, whose levels each get an effect. The fit is that
        with dummies, which are never formed. `exog` then has no constant, and unless `groups` are given
        the first factor clusters the observations. ``from_formula`` takes the names of columns.
    censored : tuple, optional
        The known limits ``(lower, upper)`` at which the response is censored. Each is a number, a column or None.
    event : array_like, optional
        For right-censored survival times: true or 1 where the event was observed, and false or 0 elsewhere.
    instrument : array_like, optional
        All exogenous variables: the instruments, the exogenous regressors and the constant. One or two columns of
        `exog` may be no combination of these, and so endogenous. A formula has them as ``y ~ w + [d ~ z]``.

    Notes
    -----
    The estimate minimises

    .. math:: \mathrm{SAD}(b) = 2 \sum_i w_i \, \rho_q(y_i - x_i'b), \qquad \rho_q(u) = u \, (q - 1\{u < 0\}),

    which at the median is the sum of absolute residuals.

    References
    ----------
    Chen, K., Ying, Z., Zhang, H. and Zhao, L. (2008). Analysis of least absolute deviation.
    Biometrika 95, 107-122.

    Examples
    --------
    >>> import robustreg as rr
    >>> from statsmodels.datasets import anes96
    >>> res = rr.LADAnova.from_formula("age ~ C(PID)", anes96.load_pandas().data).fit(rng=0)
    >>> res.anova_table()
            df  statistic  pvalue
    C(PID)   6      143.0  0.0340
    Method: Type 2. Drop in the sum of absolute residuals (Chen et al. 2008);
    asymptotic null distribution from 1,999 weighted-bootstrap replications (Monte
    Carlo).
    """

    _supports = ("weights", "groups", "absorb", "leverage_weights", "censored", "event", "instrument")
    _has_released_pairs = True
    _can_be_wide = True
    _usual_dithers: int | Literal["auto"] = 1
    #: Whether its default covariance is the kernel's, where that holds.
    _prefers_kernel = False

    @refusing_options
    def __init__(
        self,
        endog: Columns,
        exog: Columns,
        weights: Columns | None = None,
        groups: Columns | None = None,
        *,
        missing: Missing = "raise",
        leverage_weights: bool = False,
        absorb: Columns | None = None,
        censored: GivenLimits | None = None,
        event: Columns | None = None,
        instrument: Columns | None = None,
    ) -> None:
        by_row = {"weights": weights, "groups": groups, "absorb": absorb, "censored": censored, "event": event}
        RobustModel.__init__(self, endog, exog, missing, None, leverage_weights, instrument=instrument, **by_row)
        sample = self.data.sample
        if sample.instrument is not None:
            _refuse_with_censoring(sample, "instruments", "the instrumented estimator needs every response")
        if sample.instrument is not None and sample.absorbed is not None:
            raise ValueError(
                "absorb cannot be used with instruments in a quantile regression, because its score test does not "
                "allow for many estimated effects: for a few levels, use C(name); or use HuberRegression"
            )
        if sample.absorbed is not None:
            _refuse_with_censoring(
                sample, "absorb", "the estimator is inconsistent with many effects: for a few levels, use C(name)"
            )
        if sample.leverage_weighted:
            _refuse_with_censoring(
                sample, "leverage_weights", "their check of the fit needs every response: leave it out"
            )

    @classmethod
    def _parse(cls, formula: str) -> Formula:
        return parse_bracket_formula(formula)

    @overload
    def fit(
        self,
        q: float = ...,
        n_draws: int | None = ...,
        dither: bool | float | None = ...,
        rng: Seed = ...,
        n_jobs: int | None = ...,
        progress: bool = ...,
        *,
        cov_type: QuantileCovType | None = ...,
        maxlags: int | None = ...,
        start_params: Columns | None = ...,
        n_dithers: int | Literal["auto"] | None = ...,
        method: Method = ...,
        correct: bool = ...,
    ) -> LADAnovaResults: ...

    @overload
    def fit(
        self,
        q: Sequence[float] | NDArray,
        n_draws: int | None = ...,
        dither: bool | float | None = ...,
        rng: Seed = ...,
        n_jobs: int | None = ...,
        progress: bool = ...,
        *,
        cov_type: QuantileCovType | None = ...,
        maxlags: int | None = ...,
        start_params: Columns | None = ...,
        n_dithers: int | Literal["auto"] | None = ...,
        method: Method = ...,
        correct: bool = ...,
    ) -> QuantileProcess: ...

    def fit(
        self,
        q: float | Sequence[float] | NDArray = 0.5,
        n_draws: int | None = None,
        dither: bool | float | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
        *,
        cov_type: QuantileCovType | None = None,
        maxlags: int | None = None,
        start_params: Columns | None = None,
        n_dithers: int | Literal["auto"] | None = None,
        method: Method = "check-loss",
        correct: bool = True,
    ) -> LADAnovaResults | QuantileProcess:
        """Find the exact minimiser. The draws are fixed here, and made when first needed.

        Parameters
        ----------
        q : float or list of float
            The quantile, or several.
        n_draws : int, optional
            The number of random-weight refits. By default tests take 1,999. So do the standard errors
            of a small problem; those of a large one stop once their Monte Carlo error is under 2%.
            A censored response takes 999.
        dither : bool or float, optional
            Add seeded uniform noise of this width to the response; True takes the step of its grid.
            This restores the tests' level on a coarse response. The target becomes the quantile
            of the smoothed response.
        rng : int or Generator, optional
            The seed. By default it is fresh; ``seed`` of the results repeats the fit.
        n_jobs : int, optional
            Workers for the draws; -1 for all cores. It does not change the results.
        progress : bool
            Show a bar when the draws take more than two seconds.
        cov_type : {"bootstrap", "jackknife", "kernel", "robust", "cluster", "HAC", "EWC"}, optional
            By default ``"bootstrap"``, or with `groups`, `absorb` or instruments ``"jackknife"``. In a sample that is
            large enough, and unless `n_draws` is given, `QuantileRegression` takes ``"kernel"``, which needs no refits.
            Use ``"EWC"`` for a time series. The other three are the plain sandwiches, as in R's quantreg.
            Tests use the drop in the loss under ``"bootstrap"``, and under ``"kernel"`` without clusters; otherwise
            they are Wald's. A censored response takes only the first two.
        maxlags : int, optional
            For ``"HAC"``. The default is ``4 (n / 100)^(2/9)``.
        start_params : array_like, optional
            Ignored, since the fit needs no start. statsmodels' multiple imputation passes it.
        n_dithers : int or "auto", optional
            Average the fits to this many dithers, with standard errors and Wald tests for the average. It implies
            ``dither=True``. ``"auto"`` takes enough that the seed moves an estimate by under a tenth of its standard
            error. That is the default of `QuantileRegression`; `LADAnova` takes one.
        method : {"check-loss", "location-scale"}
            The second is for short panels, with `absorb`: the estimator of Machado and Santos Silva (2019). It assumes
            that the regressors move only the location and the scale of the response.
        correct : bool
            Remove that estimator's bias by the half-panel jackknife. The periods are ordered by a second absorbed
            factor, such as the year, or else as in the data. Units with under four periods inform only the location.

        Returns
        -------
        LADAnovaResults or QuantileProcess
            The estimates, with their tests and tables; the second if `q` is a list.
        """
        is_list = lists_quantiles(q)
        is_by_moments = checks.option("method", method, get_args(Method)) == "location-scale"
        if not is_by_moments:
            warn_of_no_effect("correct", checks.flag("correct", correct), True, "without method='location-scale'")
        elif self.data.sample.absorbed is None or dither or n_dithers:
            raise ValueError("method='location-scale' is for a panel: it needs absorb=, and takes no dither")
        else:
            corrected = partial(LocationScaleProblems, self.data.sample.require_tall(), checks.flag("correct", correct))
            return fit_by_moments(
                self,
                corrected,
                q,
                cov_type=cov_type,
                maxlags=maxlags,
                n_draws=n_draws,
                rng=rng,
                n_jobs=n_jobs,
                progress=progress,
            )
        if self.data.partitions is not None:
            others = {
                "a list of quantiles": is_list,
                "dither": bool(dither or n_dithers),
                "n_draws": n_draws is not None,
            }
            check_options(self.data.partitions, cov_type, others | {"maxlags": maxlags is not None})
            return self._fit_partitions(
                checks.probability("q", q), Draws.checked(rng, DRAWS, n_jobs, progress), cov_type is not None
            )
        sample = self.data.sample.require_tall()
        quantiles = checked_quantiles(q)
        width = _dither_width(n_dithers is not None if dither is None else dither, sample)
        count = _dither_count(self._usual_dithers if n_dithers is None else n_dithers)
        if width is None and n_dithers is not None:
            raise ValueError("n_dithers is the number of dithers, and contradicts dither=False: leave one out")
        is_instrumented = sample.instrument is not None and _has_endogenous(sample)
        if is_instrumented and n_dithers not in (None, 1):
            raise ValueError("an average over dithers has no score test, so with instruments leave n_dithers out")
        default = "jackknife" if is_instrumented else "bootstrap"
        choice = CovarianceChoice.checked(sample, cov_type, maxlags, default=default, own=("kernel",))
        is_censored = _declares_censoring(sample) and (sample.event is not None or bool(sample.is_censored().any()))
        usual_draws = WALD_DRAWS if is_censored or is_instrumented else DRAWS
        draws = Draws.checked(rng, usual_draws if n_draws is None else n_draws, n_jobs, progress)
        if choice.name not in ("bootstrap", "jackknife"):
            reason = "a sandwich holds the censored set fixed, and over-rejects: leave cov_type out"
            _refuse_with_censoring(sample, f"cov_type='{choice.name}'", reason)
        if choice.name not in ("bootstrap", "kernel") and (is_instrumented or choice.name != "jackknife"):
            warn_of_no_effect("n_draws", draws.n_draws, usual_draws, f"with cov_type='{choice.name}'")

        problems = self._problems(quantiles, width, count, draws, is_censored, is_instrumented)
        is_ordinary = type(problems) is Problems
        if choice.name == "kernel" and not is_ordinary:
            raise ValueError("cov_type='kernel' takes neither instruments nor averaged dithers: leave it out")
        problems.refits_with_dummies = is_ordinary and n_draws is None and problems.is_small_panel()
        caveats = check_sample(sample)
        if sample.limits is not None and sample.limits.vary and not is_censored:
            caveats.append(caveat("nothing-censored", name=sample.endog_name))
        options = Options(choice, draws, count_is_given=n_draws is not None, caveats=caveats)
        if (
            self._prefers_kernel
            and cov_type is None
            and n_draws is None
            and is_ordinary
            and problems.kernel_holds(quantiles)
        ):
            with contextlib.suppress(HeapedError):
                with held_back() as found:
                    tentative = replace(options, choice=replace(choice, name="kernel"), is_tentative=True)
                    results = estimated(self, problems, quantiles, tentative, is_list)
                for each in found:
                    emit(each)
                return results
        return estimated(self, problems, quantiles, options, is_list)

    def _fit_partitions(self, q: float, draws: Draws, as_quantreg: bool) -> LADAnovaResults:
        found = fit_quantile(self, q, as_quantreg)
        own: dict[str, Any] = {"q": q, "dither": None, "n_dithers": 1, "sad": found.sad, "unique": found.unique}
        estimate = LADEstimate(**found.shared | own, draws=draws, draws_as_needed=False)
        found.memo.get(PSEUDO_R_SQUARED, lambda: np.nan)  # a constant's loss would take passes of its own
        return LADAnovaResults(self, estimate, found.memo)

    def fit_regularized(self, q: float = 0.5, alpha: Alpha = "cv", *, rng: Seed = None) -> RegularizedResults:
        r"""Fit with a lasso penalty, exactly. There may be more coefficients than observations.

        Parameters
        ----------
        q : float
            The quantile.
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
        The objective has the scale of scikit-learn's ``QuantileRegressor``:

        .. math:: \frac{\sum_i w_i \, \rho_q(y_i - x_i'b)}{\sum_i w_i} + \sum_j \alpha_j |b_j|.
        """
        loss = LassoLoss(q=checks.probability("q", q))
        return fit_regularized(self, lambda _: loss, alpha, rng)

    def _problems(
        self,
        quantiles: Sequence[float],
        dither: float | None,
        n_dithers: int | None,
        draws: Draws,
        is_censored: bool,
        is_instrumented: bool,
    ) -> Problems:
        """Those of the estimator that the sample and the options call for."""
        sample = self.data.sample
        if is_instrumented:
            return InstrumentedProblems(sample, dither, draws.seed)
        if sample.event is not None:
            return SurvivalProblems(sample, draws.seed, quantiles)
        if is_censored:
            return PowellProblems(sample, draws.seed)
        if dither is not None and n_dithers != 1:
            return AveragedProblems(sample, dither, n_dithers, draws)
        return Problems(sample, dither, draws.seed)

    def _problems_of(self, estimates: Sequence[LADEstimate]) -> Problems:
        """The same for results that were loaded."""
        first = estimates[0]
        if isinstance(first, LocationScaleEstimate):
            return LocationScaleProblems(self.data.sample, first.is_corrected, first.draws.seed)
        quantiles = [estimate.q for estimate in estimates]
        return self._problems(
            quantiles,
            first.dither,
            first.n_dithers,
            first.draws,
            isinstance(first, CensoredEstimate),
            first.is_instrumented,
        )

    def _results(self, estimate: LADEstimate, memo: Memo | None, problems: Problems) -> LADAnovaResults:
        if isinstance(estimate, LocationScaleEstimate):
            return LocationScaleResults(self, estimate, memo, problems)
        if estimate.is_instrumented:
            return QuantileIVResults(self, estimate, memo, problems)
        kind = CensoredResults if _declares_censoring(self.data.sample) else LADAnovaResults
        return kind(self, estimate, memo, problems)


class QuantileRegression(LADAnova):
    r"""Quantile regression, at one quantile or several.

    It shares all its options and results with `LADAnova`, which is named after the source of its tests.

    Parameters
    ----------
    endog, exog : array_like
        The response and the design. No intercept is added. ``from_formula`` takes a formula instead.
    weights : array_like, optional
        Multipliers of each observation's loss.
    groups : array_like, optional
        Cluster labels. Two columns give two-way clustering.
    missing : {"raise", "drop"}
        What to do with observations that have a missing value.
    leverage_weights : bool
        Give less weight to observations with outlying regressors.
    absorb : array_like, optional
        Factors whose levels each get a fixed effect. Unless `groups` are given, the first defines the clusters.
    censored : tuple, optional
        The known limits ``(lower, upper)`` at which the response is censored, for Powell's estimator. Each is a
        number, a column or None.
    event : array_like, optional
        For right-censored survival times, and Peng and Huang's estimator: true or 1 where the event was observed.
    instrument : array_like, optional
        All exogenous variables, for Chernozhukov and Hansen's estimator. A formula has them as ``y ~ w + [d ~ z]``.

    Notes
    -----
    The estimate at the quantile q minimises

    .. math:: \sum_i w_i \, \rho_q(y_i - x_i'b), \qquad \rho_q(u) = u \, (q - 1\{u < 0\}).

    References
    ----------
    Koenker, R. and Bassett, G. (1978). Regression quantiles. Econometrica 46, 33-50.

    Examples
    --------
    >>> import robustreg as rr
    >>> from statsmodels.datasets import engel
    >>> res = rr.QuantileRegression.from_formula("foodexp ~ income", engel.load_pandas().data).fit(q=0.75)
    >>> res.params.round(2).to_dict()
    {'Intercept': 62.4, 'income': 0.64}
    """

    _has_released_pairs = False
    _usual_dithers = "auto"
    _prefers_kernel = True


def _dither_width(dither: bool | float, sample: Sample) -> float | None:
    is_flag = isinstance(dither, bool | np.bool_)
    if is_flag and not dither:
        return None
    _refuse_with_censoring(sample, "dither", "noise would move the censored values: add it to the others yourself")
    return grid_step(sample.used(sample.endog), sample.factors()) if is_flag else checks.number("dither", dither, 0)


def _dither_count(n_dithers: int | str) -> int | None:
    """None for as many as are needed."""
    if isinstance(n_dithers, str):
        checks.option("n_dithers", n_dithers, ("auto",))
        return None
    return checks.integer("n_dithers", n_dithers, 1, MAX_DITHERS)


def _has_endogenous(sample: Sample) -> bool:
    """Of a sample that has instruments."""
    system = instrumented(Instrumented, sample)
    require_endogenous_as_declared(sample, system)
    if len(system.endogenous) > MAX_ENDOGENOUS:
        raise ValueError(
            f"quantile regression takes at most {MAX_ENDOGENOUS} endogenous regressors, since it searches over their "
            f"coefficients, but these are {checks.listing(endogenous_names(sample, system.endogenous))}: "
            "use HuberRegression"
        )
    return bool(system.endogenous)


def _declares_censoring(sample: Sample) -> bool:
    return sample.limits is not None or sample.event is not None


def _refuse_with_censoring(sample: Sample, option: str, reason: str) -> None:
    if _declares_censoring(sample):
        raise ValueError(
            f"{option} cannot be used with {'event' if sample.limits is None else 'censored'}=, because {reason}"
        )


register_model(LADAnova, "anova.model")
register_model(QuantileRegression, "quantile.model")
register_results(LADAnovaResults, "anova.results")
register_process("anova.process")
register_results(CensoredResults, "quantile.censored results")
register(LADEstimate, "anova.estimate", *QUANTILE_KEYS)
register(CensoredEstimate, "quantile.censored estimate", *QUANTILE_KEYS, "n_censored", "n_inside")
register_results(QuantileIVResults, "quantile.instrumented results")
register(InstrumentedEstimate, "quantile.instrumented estimate", *QUANTILE_KEYS, "endogenous", "n_instruments", "roots")
register(Refits, "anova.refits", "gains", "covariance")
register_results(LocationScaleResults, "quantile.location-scale results")
register(
    LocationScaleEstimate,
    "quantile.location-scale estimate",
    *QUANTILE_KEYS,
    "is_corrected",
    "ordering",
    "n_not_positive",
    "location",
    "scale",
)
