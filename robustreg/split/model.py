"""The SplitSampleInference model, and combine_estimates."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, Literal, Self, TypeAlias, cast, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.base.model import RobustModel, assemble, refusing_options, register_model
from robustreg.base.results import ESTIMATE_KEYS, register_results
from robustreg.data import checks, columns
from robustreg.data.arrays import array_sample
from robustreg.data.caveats import Caveat, caveat, report, warn, warn_of_no_effect
from robustreg.data.sample import Sample
from robustreg.data.time import checked_time_places
from robustreg.data.types import Columns, Frame, Missing, Seed
from robustreg.diagnostics.fit_checks import check_limits
from robustreg.formula.parsing import caller_namespace, parse_formula
from robustreg.formula.sample import formula_sample
from robustreg.inference.draws import Draws
from robustreg.inference.interface import NAMES_SHOWN
from robustreg.solvers.whitening import column_space
from robustreg.split.combination import Combination
from robustreg.split.estimate import CovType, FitOptions, LagEstimator, SlopeTest, SplitEstimate
from robustreg.split.inference import CoefficientSet, ZeroTests
from robustreg.split.pieces import LinearPiece
from robustreg.split.regressors import NoRegressors
from robustreg.split.results import SplitResults
from robustreg.split.splittings.autoregressions import AutoregressiveErrors, LaggedResponse
from robustreg.split.splittings.interface import Splitting
from robustreg.split.splittings.regressions import Equations, Groups, MovingAverage
from robustreg.split.splittings.studies import Studies, coefficient_labels, read_studies
from robustreg.storage.schema import register

Base = Literal["ols", "sign"]
Shares: TypeAlias = Columns | Mapping[Hashable, float] | None

#: The most lags: the searches over them grow quickly with their number.
MAX_ORDER = 24
DRAWS = 9999
#: The most subsamples. More are a sign that `groups` is not a set of labels.
MAX_SUBSAMPLES = 1000
#: The summary of some equations names this many of their responses.
RESPONSES_SHOWN = 3
#: The other models' covariances that no subsample's test can use.
WHOLE_SAMPLE_COVARIANCES = ("jackknife", "cluster", "HAC", "EWC", "bootstrap")


class SplitSampleInference(RobustModel):
    r"""Exact tests under dependence, from subsamples within which the errors are independent.

    Exactly one of `ma`, `ar`, `ar_errors` and `subsamples` says how to split. With the first three the
    observations must be in time order; any that are dropped leave gaps in the series.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The strictly exogenous regressors. No intercept is added, and lags of the response do not belong here.
    ma : int, optional
        The order of moving-average errors.
    ar : int, optional
        The number of lags of the response. Their coefficients are named ``ar.L1``, ...
    ar_errors : int, optional
        The order of autoregressive errors. Here and for `ar`, unit and explosive roots are allowed.
    groups : array_like, optional
        Another name for `subsamples`. It warns, since in the other models it means clusters.
    missing : {"raise", "drop"}
        What to do with observations that have a missing value.
    subsamples : array_like, optional
        Labels of subsamples that may depend on each other in any way. Errors are independent within each.

    Notes
    -----
    Under MA(q) errors, every (q + 1)-th observation forms a regression with independent errors. In a
    Gaussian AR(p), so does every (p + 1)-th observation conditional on the others, once p leads and lags
    join the regressors. Each of the m subsamples gets an exact test, and by Bonferroni's inequality

    .. math:: p = \min(1, m \min_i p_i),

    for which :math:`P(p \le \alpha) \le \alpha` under the null hypothesis, however the subsamples
    depend on each other.

    References
    ----------
    Torrès, O. (1995). Trois essais sur les méthodes d'union-intersection et l'économétrie des
    modèles dynamiques. PhD thesis, Université de Montréal. Chapters 1 and 2.

    Examples
    --------
    >>> import robustreg as rr
    >>> from statsmodels.datasets import macrodata
    >>> data = macrodata.load_pandas().data
    >>> model = rr.SplitSampleInference.from_formula("I(400 * np.log(realgdp).diff()) ~ 1", data, ma=2)
    >>> model.fit().test("Intercept = 0").pvalue < 0.001
    True
    """

    _supports = ("groups",)

    @refusing_options
    def __init__(
        self,
        endog: Columns,
        exog: Columns,
        ma: int | None = None,
        ar: int | None = None,
        ar_errors: int | None = None,
        groups: Columns | None = None,
        *,
        missing: Missing = "raise",
        subsamples: Columns | None = None,
    ) -> None:
        groups = _subsample_labels(groups, subsamples)
        sample = endog if isinstance(endog, Sample) else array_sample(endog, exog, missing, groups=groups)
        splitting = _chosen_splitting(sample, ma=ma, ar=ar, ar_errors=ar_errors)
        super().__init__(sample, None, missing, splitting)

    @classmethod
    def _take_by_row(cls, options: dict[str, Any]) -> dict[str, Columns | None]:
        return {"groups": _subsample_labels(options.pop("groups", None), options.pop("subsamples", None))}

    @classmethod
    def from_equations(
        cls, equations: Mapping[str, str], data: Frame | Mapping[str, Frame], missing: Missing = "drop"
    ) -> Self:
        """Create a model of seemingly unrelated equations, whose errors may depend on each other in any way.

        Coefficients with the same name are pooled; ``test_equal`` checks that, or compares any others.

        Parameters
        ----------
        equations : dict
            A formula for each equation's name.
        data : DataFrame or dict
            One frame, or a frame for each equation's name.
        missing : {"drop", "raise"}
            What to do with observations that have a missing value. Each equation drops its own.

        Returns
        -------
        SplitSampleInference
            The model, with a subsample for each equation.
        """
        namespace = caller_namespace()
        if not isinstance(equations, Mapping) or not equations:
            raise TypeError("equations must be a dict of one or more formulas, by name")

        frames = _frame_for_each(equations, data)
        samples: dict[str, Sample] = {}
        for name, formula in equations.items():
            samples[str(name)] = formula_sample(parse_formula(formula), frames[name], None, missing, namespace)

        labels = dict.fromkeys(label for own in samples.values() for label in own.labels)
        responses = dict.fromkeys(own.endog_name for own in samples.values())
        sample = _sample_without_rows(
            list(labels),
            response=checks.listing(list(responses), RESPONSES_SHOWN),
            n_dropped=sum(own.n_dropped for own in samples.values()),
            labelled=True,
        )
        return assemble(cls, sample, Equations(samples))

    @property
    def ma(self) -> int | None:
        """The order of the moving-average errors, if the sample is split for those."""
        return self._splitting.orders.get("ma")

    @property
    def ar(self) -> int | None:
        """The number of lags of the response, if the sample is split for those."""
        return self._splitting.orders.get("ar")

    @property
    def ar_errors(self) -> int | None:
        """The order of the autoregressive errors, if the sample is split for those."""
        return self._splitting.orders.get("ar_errors")

    @property
    def _splitting(self) -> Splitting:
        return cast(Splitting, self.data.specification)

    def fit(
        self,
        base: Base = "ols",
        shares: Shares = None,
        independent: bool = False,
        stationary: bool = False,
        n_draws: int = DRAWS,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
        *,
        cov_type: CovType = "nonrobust",
        estimator: LagEstimator = "least-squares",
        slope_test: SlopeTest = "projection",
        start_params: Columns | None = None,
    ) -> SplitResults:
        """Fit each subsample.

        Parameters
        ----------
        base : {"ols", "sign"}
            The test in each subsample: t and F, exact for Gaussian errors; or the sign test, exact
            for any errors with median zero. Autoregressions take only ``"ols"``.
        shares : array_like or dict, optional
            How alpha is divided among the subsamples; equally by default. Choose before seeing the data.
        independent : bool
            The subsamples are independent, so Tippett's bound replaces Bonferroni's.
        stationary : bool
            For autoregressions: rule out explosive roots.
        n_draws : int
            For sign tests: the number of Monte Carlo replications in each subsample.
        rng : int or Generator, optional
            Their seed. By default it is fresh; ``seed`` of the results repeats the fit.
        n_jobs : int, optional
            Workers for the replications; -1 for all cores. It does not change the results.
        progress : bool
            Show a bar when the sign tests take more than two seconds.
        cov_type : {"nonrobust", "robust"}
            ``"robust"`` puts HC3 Wald tests in place of t and F. They are asymptotic, and need no Gaussian errors.
        estimator : {"least-squares", "hodges-lehmann"}
            For autoregressions: conditional least squares, or the coefficients with the largest
            p-value. The second often lands on a unit root.
        slope_test : {"projection", "ratio"}
            With ``ar``, the test of a regressor: the projected joint test, and for zero an F test of it
            and its leads; or section 2.4.1's, which has no power when the last lag is small.
        start_params : array_like, optional
            Ignored, since the fit needs no start. statsmodels' multiple imputation passes it.

        Returns
        -------
        SplitResults
            The combined estimates, with their tests and confidence sets.
        """
        sample = self.data.sample
        splitting = self._splitting
        if isinstance(cov_type, str) and cov_type in WHOLE_SAMPLE_COVARIANCES:
            raise ValueError(
                f"cov_type={cov_type!r} does not apply, because each subsample has its own test for independent "
                "observations: use 'nonrobust' or 'robust' here, or QuantileRegression or HuberRegression"
            )
        by_signs = checks.option("base", base, get_args(Base)) == "sign"
        if by_signs and not splitting.takes_signs:
            raise ValueError("base='sign' needs the observations of a model with ma, subsamples or equations")
        stationary = checks.flag("stationary", stationary)
        if stationary and not splitting.has_roots:
            raise ValueError("stationary applies only to ar and ar_errors")

        draws = Draws.checked(rng, n_draws, n_jobs, progress)
        if not by_signs:
            warn_of_no_effect("n_draws", n_draws, DRAWS, "without base='sign'")
        names = splitting.names(sample)
        combination = Combination(_checked_shares(shares, names), checks.flag("independent", independent))
        options = FitOptions(
            combination=combination,
            stationary=stationary,
            draws=draws if by_signs else None,
            cov_type=checks.option("cov_type", cov_type, get_args(CovType)),
            estimator=checks.option("estimator", estimator, get_args(LagEstimator)),
            slope_test=checks.option("slope_test", slope_test, get_args(SlopeTest)),
        )
        _check_applicable(options, splitting)
        caveats = [caveat("dependent-subsamples")] if combination.independent and splitting.subsamples_depend else []

        engine = splitting.engine(sample, options)
        coef = engine.estimate()
        caveats += splitting.check_estimates(sample, engine, coef)
        caveats += splitting.check_assumptions(sample, engine, options)
        exact = [name for name, piece in zip(names, engine.pieces) if piece.exact]
        if exact:
            caveats.append(caveat("exact-subsample", names=exact))
        caveats += _check_limits(sample, splitting, coef, by_signs)

        sizes = [piece.nobs for piece in engine.pieces]
        estimate = SplitEstimate(
            coef=coef,
            space=column_space(np.eye(len(coef))),  # every coefficient is estimable
            nobs=splitting.nobs(sample, sizes),
            k_constant=splitting.k_constant(sample),
            caveats=report(caveats),
            draws=options.draws,
            names=names,
            sizes=sizes,
            combination=combination,
            stationary=stationary,
            cov_type=options.cov_type,
            estimator=options.estimator,
            slope_test=options.slope_test,
            pieces=engine.pieces_to_keep(),
        )
        return SplitResults(self, estimate, solution=engine)


def combine_estimates(
    params: Columns,
    bse: Columns,
    df: Columns | float | None = None,
    *,
    shares: Shares = None,
    independent: bool = False,
) -> SplitResults:
    r"""Pool published estimates of one and the same value, however their studies depend on each other.

    Parameters
    ----------
    params, bse : array_like
        Estimates and standard errors: a row for each study, and a column for each coefficient if there are
        several. NaN in both marks a coefficient that a study lacks.
    df : float or array_like, optional
        Each study's residual degrees of freedom. By default the estimates are taken as normal.
    shares : array_like or dict, optional
        How alpha is divided among the studies; equally by default. Choose before seeing their figures.
    independent : bool
        The studies are independent, so Tippett's bound replaces Bonferroni's.

    Returns
    -------
    SplitResults
        With a subsample for each study.

    Notes
    -----
    Study i tests a value by its own t test. The estimate is the value that is rejected last
    (Torrès 1995, section 1.3.3); with equal shares,

    .. math:: \hat\theta = \arg\max_\theta \min_i P(|t_{\mathrm{df}_i}| > |\hat\theta_i - \theta| / \mathrm{se}_i).

    Examples
    --------
    >>> import robustreg as rr
    >>> rr.combine_estimates([127.6836, 125.4406], [30.4792, 35.7625], df=[43, 42]).params.round(3)
    array([126.652])
    """
    studies = read_studies(params, bse, df)
    labelled = isinstance(params, pd.Series | pd.DataFrame)
    sample = _sample_without_rows(coefficient_labels(params), response="", n_dropped=0, labelled=labelled)
    return assemble(SplitSampleInference, sample, studies).fit(shares=shares, independent=independent)


def _subsample_labels(groups: Columns | None, subsamples: Columns | None) -> Columns | None:
    if groups is None:
        return subsamples
    if subsamples is not None:
        raise ValueError("groups is another name for subsamples: give only subsamples")
    warn("groups-are-subsamples")
    return groups


def _check_applicable(options: FitOptions, splitting: Splitting) -> None:
    if options.cov_type == "robust" and (options.draws is not None or not splitting.has_residuals):
        raise ValueError("cov_type='robust' applies only to least squares on the observations, with base='ols'")
    if not splitting.has_roots:
        warn_of_no_effect("estimator", options.estimator, "least-squares", "without ar or ar_errors")
    if not isinstance(splitting, LaggedResponse):
        warn_of_no_effect("slope_test", options.slope_test, "projection", "without ar")


def _chosen_splitting(sample: Sample, *, ma: int | None, ar: int | None, ar_errors: int | None) -> Splitting:
    orders = [name for name, order in {"ma": ma, "ar": ar, "ar_errors": ar_errors}.items() if order is not None]
    if orders and sample.groups is not None:
        raise ValueError(
            f"{orders[0]} cannot be combined with groups or subsamples: {orders[0]} splits one time series, and "
            "groups is here another name for subsamples. For a panel, cluster with groups= in QuantileRegression or "
            "HuberRegression"
        )
    if len(orders) != 1 and sample.groups is None:
        raise ValueError("give exactly one of ma, ar, ar_errors and subsamples")

    if sample.second_groups is not None:
        raise ValueError(
            "subsamples (or groups) must be one column here, because its labels name subsamples, not clusters: "
            "for two-way clustering, use QuantileRegression or HuberRegression"
        )
    if sample.groups is not None:
        count = sample.groups.max() + 1
        if count > MAX_SUBSAMPLES:
            raise ValueError(f"subsamples (or groups) has {count:,} labels; the limit is {MAX_SUBSAMPLES:,}")
        return Groups()

    splitting: Splitting
    if ma is not None:
        splitting = MovingAverage(checks.integer("ma", ma, 0, MAX_SUBSAMPLES - 1))
    elif ar is not None:
        splitting = LaggedResponse(checks.integer("ar", ar, 1, MAX_ORDER))
    else:
        splitting = AutoregressiveErrors(checks.integer("ar_errors", ar_errors, 1, MAX_ORDER))
    checked_time_places(sample)
    return splitting


def _frame_for_each(equations: Mapping[str, str], data: Frame | Mapping[str, Frame]) -> Mapping[str, object]:
    """A dict may be one frame's columns, or hold a frame for each equation."""
    if not isinstance(data, Mapping) or not any(_is_frame(value) for value in data.values()):
        return dict.fromkeys(equations, data)
    absent = sorted(equations.keys() - data.keys())
    if absent:
        raise ValueError(f"data has no frame for {checks.listing(absent)}")
    return data


def _is_frame(value: object) -> bool:
    if columns.is_polars(value):
        return len(getattr(value, "shape", ())) == 2
    return isinstance(value, pd.DataFrame | Mapping)


def _sample_without_rows(labels: list[Hashable], *, response: str, n_dropped: int, labelled: bool) -> Sample:
    """For a model whose rows, if it has any, belong to its subsamples."""
    return Sample(
        endog=np.zeros(0),
        exog=np.zeros(0),
        endog_name=response,
        labels=labels,
        index=pd.RangeIndex(0) if labelled else None,
        places=None,
        n_dropped=n_dropped,
        removed=True,
    )


def _checked_shares(shares: Shares, names: list[str]) -> NDArray:
    """In the order of the subsamples' `names`, and summing to one."""
    if isinstance(shares, Mapping | pd.Series):
        by_name = {str(name): share for name, share in shares.items()}
        if sorted(by_name) != sorted(names):
            raise ValueError(f"shares must name each subsample: {checks.listing(names, NAMES_SHOWN)}")
        shares = [by_name[name] for name in names]

    values = np.ones(len(names)) if shares is None else checks.finite_vector("shares", shares)
    if len(values) != len(names) or values.min() <= 0:
        raise ValueError(f"shares must be {len(names)} positive numbers, one for each subsample")
    return values / values.sum()


def _check_limits(sample: Sample, splitting: Splitting, coef: NDArray, by_signs: bool) -> list[Caveat]:
    regressors = splitting.regressors(sample)
    if isinstance(regressors, NoRegressors):
        return []
    resid = sample.endog - regressors.own() @ coef
    resid[np.isnan(resid)] = np.nanmedian(resid)  # the first observations of an autoregression have none
    return check_limits(sample, resid, is_quantile=by_signs)


OPTION_KEYS = ("combination", "stationary", "cov_type", "estimator", "slope_test")

register_model(SplitSampleInference, "split.model")
register(MovingAverage, "split.ma", "order")
register(LaggedResponse, "split.ar", "order")
register(AutoregressiveErrors, "split.ar_errors", "order")
register(Groups, "split.groups")
register(Equations, "split.equations", "samples")
register(Studies, "split.studies", "pieces")

register_results(SplitResults, "split.results")
register(SplitEstimate, "split.estimate", *ESTIMATE_KEYS, *OPTION_KEYS, "names", "sizes", "pieces")
register(Combination, "split.combination", "shares", "independent")
register(LinearPiece, "split.linear piece", "columns", "coef", "root", "df", "nobs", "scale", "joint", "exact")
register(ZeroTests, "split.zero tests", "pvalues", "certified", "subsample_pvalues")
register(CoefficientSet, "split.coefficient set", "intervals", "certified")
