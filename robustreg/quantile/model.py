"""The LADAnova model."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import overload

import numpy as np
from numpy.typing import NDArray

from robustreg.base.estimate import ESTIMATE_KEYS
from robustreg.base.model import RobustModel, register_model
from robustreg.base.results import register_results
from robustreg.data import checks
from robustreg.data.caveats import warn_of_no_effect
from robustreg.data.sample import Sample
from robustreg.data.types import Columns, Missing, Seed
from robustreg.diagnostics.fit_checks import check_resistance
from robustreg.inference.choice import CovarianceChoice, CovType
from robustreg.inference.draws import Draws
from robustreg.quantile.fitting import Options, estimate_each, estimate_one
from robustreg.quantile.inference import Drops
from robustreg.quantile.problems import LADEstimate, Problems, grid_step
from robustreg.quantile.process import QuantileProcess, register_process
from robustreg.quantile.refits import Refits
from robustreg.quantile.results import LADAnovaResults
from robustreg.storage.schema import register

DRAWS = 1999
MAX_QUANTILES = 1000
#: Several quantiles are rounded to this many decimals, so that those of a range have plain labels.
QUANTILE_DECIMALS = 14


class LADAnova(RobustModel):
    r"""Median or quantile regression with analysis-of-variance tests.

    The tests compare sums of absolute residuals, and take their null law from refits under random
    weights. They allow heavy tails and heteroskedasticity, and need no density estimate.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The design. No intercept is added. It need not have full rank.
    weights : array_like, optional
        Multipliers of each row's loss. They are not counts of repeated rows.
    groups : array_like, optional
        Cluster labels. The rows of a cluster may depend on each other. Two columns cluster in two ways.
    missing : {"raise", "drop"}
        What to do with rows that have a missing value.
    leverage_weights : bool
        Give less weight to rows whose continuous exogenous variables are outlying. This resists bad
        leverage points, but loses the information in good ones.
    absorb : array_like, optional
        One or more factors, such as units and periods, whose levels each get an effect. The fit is that
        with dummies, which are never formed. `exog` then has no constant, and unless `groups` are given
        the first factor clusters the rows. ``from_formula`` takes the names of columns.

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
    Method: Type 2. Drop in SAD; asymptotic null law from 1999 random-weight draws
    (Monte Carlo).
    """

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
    ) -> None:
        super().__init__(
            endog, exog, missing, leverage_weights=leverage_weights, weights=weights, groups=groups, absorb=absorb
        )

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
        cov_type: CovType | None = ...,
        maxlags: int | None = ...,
        start_params: Columns | None = ...,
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
        cov_type: CovType | None = ...,
        maxlags: int | None = ...,
        start_params: Columns | None = ...,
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
        cov_type: CovType | None = None,
        maxlags: int | None = None,
        start_params: Columns | None = None,
    ) -> LADAnovaResults | QuantileProcess:
        """Find the exact minimiser. The draws are fixed here, and made when first needed.

        Parameters
        ----------
        q : float or list of float
            The quantile, or several.
        n_draws : int, optional
            The number of random-weight refits. By default tests take 1,999. So do the standard errors
            of a small problem; those of a large one stop once their Monte Carlo error is under 2%.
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
        cov_type : {"bootstrap", "jackknife", "robust", "cluster", "HAC", "EWC"}, optional
            By default ``"bootstrap"``, or with `groups` or `absorb` ``"jackknife"``. Use ``"EWC"`` for a time
            series. The other three are the plain sandwiches, with Powell's kernel. Under any but
            ``"bootstrap"``, tests are Wald's instead of the drop in the loss.
        maxlags : int, optional
            For ``"HAC"``. The default is ``4 (n / 100)^(2/9)``.
        start_params : array_like, optional
            Ignored, since the fit needs no start. statsmodels' multiple imputation passes it.

        Returns
        -------
        LADAnovaResults or QuantileProcess
            The estimates, with their tests and tables; the second if `q` is a list.
        """
        sample = self.data.sample.require_rows()
        is_list = np.ndim(np.asarray(q, dtype=object)) > 0
        quantiles = _checked_quantiles(q) if is_list else [checks.probability("q", q)]
        width = _dither_width(dither, sample)
        choice = CovarianceChoice.checked(sample, cov_type, maxlags, default="bootstrap")
        draws = Draws.checked(rng, DRAWS if n_draws is None else n_draws, n_jobs, progress)
        if choice.name not in ("bootstrap", "jackknife"):
            warn_of_no_effect("n_draws", draws.n_draws, DRAWS, f"with cov_type='{choice.name}'")

        problems = Problems(sample, width, draws.seed)
        options = Options(choice, draws, count_is_given=n_draws is not None, caveats=check_resistance(sample))
        if not is_list:
            return LADAnovaResults(self, estimate_one(problems, quantiles[0], options), problems=problems)
        estimates, caveats = estimate_each(problems, quantiles, options)
        return QuantileProcess(self, estimates, caveats, problems=problems)


def _checked_quantiles(given: object) -> list[float]:
    """In rising order."""
    values = np.asarray(given, dtype=object)
    if values.ndim != 1 or not 1 <= len(values) <= MAX_QUANTILES:
        raise ValueError(f"q must be a number in (0, 1), or a flat list of 1 to {MAX_QUANTILES:,} such numbers")
    rounded = [round(checks.probability("q", q), QUANTILE_DECIMALS) for q in values]
    quantiles = sorted(checks.probability("q", q) for q in rounded)
    for q, following in itertools.pairwise(quantiles):
        if q == following:
            raise ValueError(f"q lists {q:g} more than once")
    return quantiles


def _dither_width(dither: bool | float | None, sample: Sample) -> float | None:
    if dither is None:
        return None
    if isinstance(dither, bool | np.bool_):
        return grid_step(sample.used(sample.endog), sample.factors()) if dither else None
    return checks.number("dither", dither, 0)


register_model(LADAnova, "anova.model")
register_results(LADAnovaResults, "anova.results")
register_process("anova.process")
register(LADEstimate, "anova.estimate", *ESTIMATE_KEYS, "q", "dither", "sad", "unique", "covariance", "draws_as_needed")
register(Refits, "anova.refits", "gains", "covariance")
register(Drops, "anova.drops", "statistics", "pvalues")
