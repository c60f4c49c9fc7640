"""The SignRegression model."""

from __future__ import annotations

from typing import get_args

import numpy as np

from robustreg.base.model import RobustModel, refusing_options, register_model
from robustreg.base.results import ESTIMATE_KEYS, register_results
from robustreg.data import checks
from robustreg.data.caveats import Caveat, caveat, note, report
from robustreg.data.sample import Sample
from robustreg.data.time import checked_time_places
from robustreg.data.types import Columns, Missing, Seed
from robustreg.diagnostics.fit_checks import check_limits, check_resistance
from robustreg.formula.brackets import parse_bracket_formula
from robustreg.formula.own_lags import own_lags
from robustreg.formula.parsing import Formula
from robustreg.inference.draws import Draws
from robustreg.inference.information import heavy_ties, is_exact_fit
from robustreg.inference.serial import autocorrelations, check_short_series, checked_lags, persistent_lags
from robustreg.sign.inference import Bounds, SignEstimate, ZeroTests, sign_problem
from robustreg.sign.problem import ESTIMATE_SHARES, SignProblem, StatisticName, default_max_tiles
from robustreg.sign.results import SignResults
from robustreg.sign.sets import register_confidence_set
from robustreg.storage.schema import register

#: The widest design, which bounds the cost of one tile.
MAX_COLUMNS = 100
#: The largest budget, which bounds the walk's memory.
MAX_TILES = 50_000_000


class SignRegression(RobustModel):
    r"""Median or quantile regression whose tests hold at any sample size.

    The tests use only the signs of the residuals, so they need no moments and allow any
    heteroskedasticity. The estimate minimises the test statistic.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design, of full rank. No intercept is added.
    weights : array_like, optional
        Weights of the observations in the statistic, ideally inversely proportional to the
        errors' scale. They must not depend on the errors' signs.
    missing : {"raise", "drop"}
        What to do with observations that have a missing value.
    leverage_weights : bool
        Downweight observations whose continuous exogenous variables are outlying. This resists bad
        leverage points, but loses the information in good ones.
    instrument : array_like, optional
        All exogenous variables: the instruments, the exogenous regressors and the constant. They take the place of
        X beside the signs below, and the test is exact however weak they are. A formula has them as
        ``y ~ w + [d ~ z]``.

    Notes
    -----
    With s the signs of the residuals and W a weight matrix, the statistic is (eq. 2.4 of the paper)

    .. math:: D(b) = s(y - X b)' X \, W X' s(y - X b).

    At a quantile q the sign of a residual r is :math:`(q - 1\{r < 0\}) / \sqrt{q (1 - q)}`. If each
    error is negative with probability q, given the regressors and the earlier errors, the signs at
    the true b are independent. The null distribution of D given X is then known, and is
    enumerated or simulated.

    References
    ----------
    Coudin, E. and Dufour, J.-M. (2017). Finite-sample generalized confidence distributions and
    sign-based robust estimators in median regressions with heterogenous dependent errors.
    CIRANO Working Paper 2017s-06.

    Examples
    --------
    >>> import robustreg as rr
    >>> y = [2.7, 4.8, 7.4, 8.7, 11.6, 12.5, 15.2, 30.0, 18.9, 21.3, 22.4, 25.7]
    >>> rr.SignRegression(y, [1] * 12).fit().conf_int()
    array([[ 7.4, 22.4]])
    """

    _supports = ("weights", "leverage_weights", "instrument")

    @refusing_options
    def __init__(
        self,
        endog: Columns,
        exog: Columns,
        weights: Columns | None = None,
        *,
        missing: Missing = "raise",
        leverage_weights: bool = False,
        instrument: Columns | None = None,
    ) -> None:
        super().__init__(
            endog, exog, missing, leverage_weights=leverage_weights, weights=weights, instrument=instrument
        )
        columns = len(self.data.labels)
        if columns > MAX_COLUMNS:
            raise ValueError(f"the design has {columns} columns; the sign model's limit is {MAX_COLUMNS}")

    @classmethod
    def _parse(cls, formula: str) -> Formula:
        return parse_bracket_formula(formula)

    def fit(
        self,
        q: float = 0.5,
        statistic: StatisticName = "sf",
        n_draws: int = 9999,
        maxlags: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
        max_tiles: int | None = None,
        *,
        cov_type: None = None,
        start_params: Columns | None = None,
    ) -> SignResults:
        """Minimise the sign statistic. Tests and intervals are computed when first needed.

        Parameters
        ----------
        q : float
            The quantile.
        statistic : {"sf", "sb", "hac"}
            The weight matrix: ``(X'X)^-1``, the identity, or Bartlett's for serially dependent signs.
        n_draws : int
            Monte Carlo replications of the null distribution. Up to 20 observations it is enumerated instead.
        maxlags : int, optional
            For ``"hac"``. The default is ``4 (n / 100)^(2/9)``, or more if the signs are persistent.
        rng : int or Generator, optional
            The seed. By default it is fresh; ``seed`` of the results repeats the fit.
        n_jobs : int, optional
            Workers for the replications; -1 for all cores. It does not change the results.
        progress : bool
            Show a bar when work takes more than two seconds.
        max_tiles : int, optional
            The most vertices that the exact enumeration may visit. What it cannot finish is found by search,
            and marked as not certified. The default depends on the design, and takes a few seconds.
        cov_type : None
            Refused, since sign tests use no covariance. For a time series, give ``statistic="hac"``.
        start_params : array_like, optional
            Ignored, since the fit needs no start. statsmodels' multiple imputation passes it.

        Returns
        -------
        SignResults
            The estimates, with their tests and confidence sets.
        """
        if cov_type is not None:
            raise TypeError(
                "SignRegression does not take 'cov_type', because its tests use no covariance: use statistic='hac' "
                "for a time series, or QuantileRegression or HuberRegression"
            )
        q = checks.probability("q", q)
        kind = checks.option("statistic", statistic, get_args(StatisticName))
        sample = self.data.sample.require_rows()
        n = len(sample.used(sample.endog))
        p = len(sample.labels)
        if maxlags is not None and kind != "hac":
            raise ValueError("maxlags applies only to statistic='hac'")
        if kind == "hac" and sample.instrument is not None:
            raise ValueError(
                "statistic='hac' cannot be used with instruments, because its confidence set cannot then be searched: "
                "use QuantileRegression with cov_type='EWC'"
            )
        if max_tiles is None:
            max_tiles = default_max_tiles(n, p)
        else:
            max_tiles = checks.integer("max_tiles", max_tiles, 1, MAX_TILES)
        draws = Draws.checked(rng, n_draws, n_jobs, progress)

        lags, time_caveats = _lags(sample, q, maxlags) if kind == "hac" else (None, [])
        problem = sign_problem(sample, q, kind, lags)
        fit = problem.estimate(max(1, max_tiles // ESTIMATE_SHARES))
        design = problem.design
        lags_of_response = own_lags(sample)
        caveats = _check_fit(problem, sample.endog_name) + time_caveats + check_resistance(sample)
        caveats += check_limits(sample, problem.y - design.fitted(fit.centred), is_quantile=True)
        if lags_of_response:
            caveats.append(caveat("lagged-response", names=lags_of_response))
        estimate = SignEstimate(
            coef=design.space.uncentre(fit.centred),
            space=design.space,
            nobs=n,
            k_constant=int(design.spans_constant),
            caveats=report(caveats),
            draws=draws,
            q=q,
            statistic=kind,
            maxlags=lags,
            max_tiles=max_tiles,
            strictly_exogenous=not lags_of_response,
            objective=fit.minimum.value,
            certified=fit.minimum.certified,
            params_set=fit.minimisers.ends(np.eye(p)),
        )
        return SignResults(self, estimate, solution=problem)


def _lags(sample: Sample, q: float, maxlags: int | None) -> tuple[int, list[Caveat]]:
    """The HAC statistic's lags, and a warning if the signs are too persistent for any."""
    times = sample.used(checked_time_places(sample))
    given = None if maxlags is None else checked_lags(maxlags, len(times))

    problem = sign_problem(sample, q, "sf", lags=None)
    design = problem.design
    signs = problem.statistic.signs(problem.quantile_fit.resid)
    # Each coefficient's scores, with the intercept taken at the regressors' centre.
    roots = autocorrelations(design.z @ design.space.transform.T * signs[:, None], times)

    lags = persistent_lags(len(times), float(roots.max())) if given is None else given
    return lags, check_short_series(sample.names, roots, len(times))


def _check_fit(problem: SignProblem, name: str) -> list[Caveat]:
    """The caveats of a fit with many zero residuals. Ties leave the sign tests valid, and so give no warning."""
    resid = problem.quantile_fit.resid
    if is_exact_fit(problem.y, resid, problem.p):
        return [caveat("exact-fit", "sign tests", count=int(np.sum(resid == 0)), n=len(resid), name=name)]
    if heavy_ties(resid, problem.p, problem.q):
        return [
            note("The response has many ties. The sign tests remain valid; the sandwich estimator assumes no ties.")
        ]
    return []


OPTION_KEYS = ("q", "statistic", "maxlags", "max_tiles", "strictly_exogenous")

register_model(SignRegression, "sign.model")
register_results(SignResults, "sign.results")
register_confidence_set("sign.confidence set")
register(SignEstimate, "sign.estimate", *ESTIMATE_KEYS, *OPTION_KEYS, "objective", "certified", "params_set")
register(ZeroTests, "sign.zero tests", "pvalues", "certified")
register(Bounds, "sign.bounds", "ends", "certified")
