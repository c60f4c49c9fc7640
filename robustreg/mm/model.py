"""The MM regression model."""

from __future__ import annotations

from functools import partial

import numpy as np

from robustreg.base.model import register_model
from robustreg.base.pipeline import DRAWS, WALD_KEYS, WaldModel, checked_options, finish
from robustreg.base.results import register_results
from robustreg.data import checks
from robustreg.data.types import Columns, Seed
from robustreg.inference.choice import CovType
from robustreg.inference.draws import take_seed
from robustreg.mm.caveats import check_solution
from robustreg.mm.results import MMResults
from robustreg.mm.solution import USUAL_EFFICIENCY, MMEstimate, solve
from robustreg.storage.schema import register

EFFICIENCY_RANGE = (0.5, 0.999)


class MMRegression(WaldModel):
    r"""Regression that resists outliers in the response and the regressors alike, in up to half of the data.

    With normal errors it is still 95% as efficient as least squares. It is the estimator of R's ``lmrob``.

    Parameters
    ----------
    endog, exog : array_like
        The response and the design, of full rank. No intercept is added. ``from_formula`` takes a formula instead.
    weights : array_like, optional
        Multipliers of each observation's loss in the M-step. They are not inverse variances, as ``lmrob``'s are.
    groups : array_like, optional
        Cluster labels. Two columns give two-way clustering.
    missing : {"raise", "drop"}
        What to do with observations that have a missing value.
    leverage_weights, absorb : optional
        Refused. The estimator resists outlying regressors by itself; for a factor, write ``C(name)``.

    Notes
    -----
    With the bisquare loss :math:`\rho(u) = 1 - \max(1 - u^2, 0)^3`, the S-estimate minimises the scale s that solves
    the first equation. From there, the estimate descends to a minimum of the second:

    .. math::

        \frac{1}{n - p} \sum_i \rho\Bigl(\frac{y_i - x_i'b}{1.548 \, s}\Bigr) = \frac12, \qquad
        \sum_i \rho\Bigl(\frac{y_i - x_i'b}{c \, s}\Bigr).

    References
    ----------
    Yohai, V. J. (1987). High breakdown-point and high efficiency robust estimates for regression. Annals of
    Statistics 15, 642-656.

    Examples
    --------
    >>> import robustreg as rr
    >>> from statsmodels.datasets import stackloss
    >>> formula = "STACKLOSS ~ AIRFLOW + WATERTEMP + ACIDCONC"
    >>> res = rr.MMRegression.from_formula(formula, stackloss.load_pandas().data).fit()
    >>> round(res.scale, 3), res.outliers.tolist()
    (1.912, [20])
    """

    _supports = ("weights", "groups")

    def fit(
        self,
        efficiency: float = USUAL_EFFICIENCY,
        *,
        cov_type: CovType | None = None,
        maxlags: int | None = None,
        n_draws: int = DRAWS,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
        start_params: Columns | None = None,
    ) -> MMResults:
        """Search for the S-estimate, and take the M-step from it.

        Parameters
        ----------
        efficiency : float
            Relative to least squares with normal errors, from 0.5 to 0.999. A lower one is less biased by outliers.
        cov_type : {"jackknife", "robust", "cluster", "HAC", "EWC", "bootstrap"}, optional
            By default ``"jackknife"``, over the observations or over any `groups`. Use ``"EWC"`` for a time series.
            The bootstrap repeats both steps under random weights, from the estimates.
        maxlags : int, optional
            For ``"HAC"``. The default is ``4 (n / 100)^(2/9)``.
        n_draws : int
            The number of bootstrap replications.
        rng : int or Generator, optional
            The seed of the search and of any bootstrap. By default it is 0, so each call gives the same answer.
        n_jobs : int, optional
            Workers for the bootstrap; -1 for all cores. It does not change the results.
        progress : bool
            Show a bar when the bootstrap takes more than two seconds.
        start_params : array_like, optional
            Ignored, since the fit needs no start. statsmodels' multiple imputation passes it.

        Returns
        -------
        MMResults
            The estimates, with their robustness weights, tests and tables.
        """
        efficiency = checks.number("efficiency", efficiency, *EFFICIENCY_RANGE, closed=True)
        sample = self.data.sample.require_rows()
        seed = take_seed(0 if rng is None else rng)
        choice, draws = checked_options(
            sample, cov_type=cov_type, maxlags=maxlags, n_draws=n_draws, rng=seed, n_jobs=n_jobs, progress=progress
        )
        solution = solve(sample, efficiency, seed)
        fit = solution.fit
        estimate = MMEstimate(
            **finish(sample, solution, choice, draws, partial(check_solution, solution)),
            efficiency=efficiency,
            scale=fit.scale,
            initial=fit.initial,
            whitened=fit.whitened,
            n_outliers=int(np.sum(solution.robustness == 0)),
            rsquared=solution.rsquared(efficiency),
        )
        return MMResults(self, estimate, solution=solution)


register_model(MMRegression, "mm.model")
register_results(MMResults, "mm.results")
register(MMEstimate, "mm.estimate", *WALD_KEYS, "efficiency", "scale", "initial", "whitened", "n_outliers", "rsquared")
