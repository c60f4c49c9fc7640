"""The unconditional quantile regression model."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from robustreg.base.model import register_model
from robustreg.base.pipeline import WaldModel
from robustreg.base.results import register_results
from robustreg.data import checks
from robustreg.data.types import Seed
from robustreg.inference.choice import CovType
from robustreg.inference.interface import Memo
from robustreg.quantile.fitting import QUANTILE_KEYS, fit_by_moments
from robustreg.quantile.marginal import SILVERMANS_POWER, UNDERSMOOTHING, rule_of_thumb
from robustreg.quantile.moment_results import UnconditionalResults
from robustreg.quantile.problems import Problems
from robustreg.quantile.rif import UnconditionalEstimate, UnconditionalProblems
from robustreg.storage.schema import register


class UnconditionalQuantile(WaldModel):
    r"""The effect of the regressors on a quantile of the whole population.

    Ordinary quantile regression compares observations that have the same regressors. This model asks how the
    population's own quantile would move if a regressor rose a little for everyone.

    Parameters
    ----------
    endog, exog : array_like
        The response and the design, of full rank and with a constant. ``from_formula`` takes a formula instead.
    weights : array_like, optional
        Of each observation, in the quantile, the density and the regression alike.
    groups : array_like, optional
        Cluster labels. Two columns give two-way clustering.
    missing : {"raise", "drop"}
        What to do with observations that have a missing value.
    leverage_weights : bool
        Refused, since they would change the population.
    absorb : array_like, optional
        Factors whose levels each get a fixed effect. Unless `groups` are given, the first defines the clusters.

    Notes
    -----
    With Q the sample quantile and f a kernel estimate of the density, the estimate is the least-squares fit of

    .. math:: Q + \frac{q - 1\{y_i \le Q\}}{f(Q)}.

    References
    ----------
    Firpo, S., Fortin, N. M. and Lemieux, T. (2009). Unconditional quantile regressions. Econometrica 77, 953-973.

    Examples
    --------
    >>> import robustreg as rr
    >>> from statsmodels.datasets import engel
    >>> res = rr.UnconditionalQuantile.from_formula("foodexp ~ income", engel.load_pandas().data).fit(0.5)
    >>> round(res.quantile, 1)
    582.5
    """

    _supports = ("weights", "groups", "absorb")

    def fit(
        self,
        q: float | Sequence[float] | NDArray = 0.5,
        *,
        bandwidth: float | Literal["silverman"] | None = None,
        cov_type: CovType | None = None,
        maxlags: int | None = None,
        n_draws: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Any:
        """Regress the quantile's recentred influence function.

        Parameters
        ----------
        q : float or list of float
            The quantile, or several.
        bandwidth : float or "silverman", optional
            The standard deviation of the Gaussian kernel. The default is Silverman's rule with ``n^(-1/4)`` in place
            of ``n^(-1/5)``, so that the density's bias does not spoil the intervals.
        cov_type : {"jackknife", "robust", "cluster", "HAC", "EWC", "bootstrap"}, optional
            By default ``"jackknife"``. All allow for the estimated quantile and density.
        maxlags : int, optional
            For ``"HAC"``.
        n_draws : int, optional
            The number of bootstrap replications; by default 999.
        rng : int or Generator, optional
            The seed of the bootstrap and of uniform bands.
        n_jobs : int, optional
            Workers for the bootstrap; -1 for all cores. It does not change the results.
        progress : bool
            Show a bar when the bootstrap takes more than two seconds.

        Returns
        -------
        UnconditionalResults or QuantileProcess
            The estimates, with their tests and tables; the second if `q` is a list.
        """
        sample = self.data.sample.require_rows()
        if bandwidth is None or isinstance(bandwidth, str):
            is_named = bandwidth is not None and checks.option("bandwidth", bandwidth, ("silverman",))
            y = sample.used(sample.endog)
            weights = np.ones(len(y)) if sample.weights is None else sample.used(sample.weights)
            bandwidth = rule_of_thumb(y, weights, SILVERMANS_POWER if is_named else UNDERSMOOTHING)
        problems = partial(UnconditionalProblems, sample, checks.number("bandwidth", bandwidth, 0))
        return fit_by_moments(
            self,
            problems,
            q,
            cov_type=cov_type,
            maxlags=maxlags,
            n_draws=n_draws,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )

    def _problems_of(self, estimates: Sequence[UnconditionalEstimate]) -> Problems:
        return UnconditionalProblems(self.data.sample, estimates[0].bandwidth, estimates[0].draws.seed)

    def _results(self, estimate: UnconditionalEstimate, memo: Memo | None, problems: Problems) -> UnconditionalResults:
        return UnconditionalResults(self, estimate, memo, problems)


register_model(UnconditionalQuantile, "unconditional.model")
register_results(UnconditionalResults, "unconditional.results")
register(UnconditionalEstimate, "unconditional.estimate", *QUANTILE_KEYS, "bandwidth", "quantile_value", "density")
