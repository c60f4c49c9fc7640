r"""The covariance of a rank estimate: proposition 2.3 of Hallin, Swan, Verdebout and Veredas (2013).

With whitened regressors, the slopes are asymptotically uncorrelated, and each has the variance

.. math:: \frac{1}{n} \, \frac{\int_0^1 J^2(u) \, du}{\mathcal{J}^2(J, g)}.

The median residual at the regressors' means is asymptotically independent of them, with the variance
:math:`1 / (4 n g^2)` for the errors' density g at their median. Here n is less the number of coefficients.
"""

from __future__ import annotations

import numpy as np

from robustreg.data.caveats import caveat
from robustreg.inference.covariance import Covariance, matrix_root
from robustreg.rank.estimate import RankEstimate
from robustreg.rank.problem import RankFit, RankProblem

#: The quantile function is differenced over 1/2 -+ h. The sign test's 95% interval has h = this / sqrt(n).
SIGN_INTERVAL = 0.98
#: With more rows h is a density estimate's bandwidth instead, BANDWIDTH * n ** BANDWIDTH_RATE.
BANDWIDTH = 0.25
BANDWIDTH_RATE = -0.2

NO_INFORMATION = caveat(
    "unsuitable-scores", fault="the cross-information could not be estimated", effect="There are no standard errors"
)
TIED_MEDIAN = caveat("tied-median")


def cross_information(estimate: RankEstimate, fit: RankFit) -> float:
    """The estimate of eq. 2.7 that ``cov_type`` names: infinite for an exact fit, and NaN without slopes."""
    if estimate.exact:
        return np.inf
    if not len(fit.move):
        return np.nan
    if estimate.covariance.name != "line-search":
        return fit.path.cross_information(fit.move)
    if fit.first_length == 0:
        return np.inf
    return 1 / fit.first_length


def rank_covariance(estimate: RankEstimate, problem: RankProblem, fit: RankFit, information: float) -> Covariance:
    """Of the whitened coefficients of the design that was fitted."""
    if information <= 0 or information == np.inf:
        return Covariance(np.zeros((problem.design.space.rank, 1)), [] if estimate.exact else [NO_INFORMATION])

    fitted_space = problem.design.space
    level_sd = median_sd(fit)
    intercept_root = problem.constant * level_sd
    slopes_root = fit.path.axes * fit.path.score_sd / information
    path = fit.path
    if path.weights is not None and len(fit.move):  # each is then a sandwich, whose filling has the weights squared
        intercept_root = intercept_root * np.sqrt(np.mean(path.weights**2)) / np.mean(path.weights)
        slopes_root = slopes_root @ matrix_root(path.instruments.T @ path.instruments / path.n)
    root = np.column_stack([intercept_root, slopes_root]) / np.sqrt(estimate.nobs - fitted_space.rank)

    return Covariance(root, [TIED_MEDIAN] if level_sd == 0 else [])


def median_sd(fit: RankFit) -> float:
    """``1 / (2 g)``: half the slope of the residuals' quantile function at the median."""
    n = fit.path.n
    half_width = max(SIGN_INTERVAL / np.sqrt(n), BANDWIDTH * n**BANDWIDTH_RATE)
    half_width = min(half_width, 0.5)

    lower, upper = np.quantile(fit.resid, [0.5 - half_width, 0.5 + half_width], method="weibull")
    sd = float(upper - lower) / (4 * half_width)
    return sd if sd > fit.path.tolerance else 0.0
