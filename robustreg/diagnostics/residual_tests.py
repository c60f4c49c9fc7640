"""Tests on residuals that hold with heavy tails.

Each takes n residuals e, with median zero and none of them zero. All but the tail index use the
residuals only through their signs, their ranks and estimates of their density.

`times` are the residuals' places in time, as rising integers: the two sides of a gap are not neighbours.
`units` are codes of groups whose residuals may depend on each other, which the test then allows for.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from robustreg.inference.covariance import matrix_root, wald_statistic
from robustreg.solvers.whitening import cluster_sums, whiten

#: The runs test needs this many residuals of each sign, and this many neighbouring pairs.
FEWEST_FOR_RUNS = 3
#: The portmanteau test takes a lag for each so many residuals, so that every lag has many pairs.
ROWS_PER_LAG = 10
#: It takes no more lags than this, since distant ones dilute its power.
MOST_LAGS = 10
#: A density's window reaches this many interquartile ranges each way, times n to the power below.
WINDOW_FACTOR = 0.8
WINDOW_POWER = -0.2
#: The symmetry test counts the signs of the residuals whose size is above this quantile.
TAIL_QUANTILE = 0.7
#: Hill's estimate takes n to this power of the largest sizes, but at most one row in so many.
HILL_POWER = 0.6
ROWS_PER_EXTREME = 8
#: With fewer extremes than this, it is not given.
FEWEST_EXTREMES = 4
#: The variance is infinite if the tail index is under this.
FINITE_VARIANCE_INDEX = 2


class ResidualTest(NamedTuple):
    """The outcome of a test. A z statistic has NaN for its degrees of freedom."""

    statistic: float
    df: float
    pvalue: float


#: The outcome when the residuals are too few or too tied.
UNAVAILABLE = ResidualTest(statistic=np.nan, df=np.nan, pvalue=np.nan)


def runs_test(resid: NDArray, times: NDArray) -> ResidualTest:
    r"""Test for independence by the sign changes between neighbours in time. A negative z means long runs.

    Let a residuals be positive, and let the sign change in C of the m neighbouring pairs. Two pairs share
    a row in c places. If every order of the signs is equally likely, one pair changes with chance p, and
    two pairs with no row in common both change with chance q:

    .. math::

        p = \frac{2a(n - a)}{n(n - 1)}, \qquad q = 2p \, \frac{(a - 1)(n - a - 1)}{(n - 2)(n - 3)},

        z = \frac{C - mp}{\sqrt{mp + cp + \{m(m - 1) - 2c\} q - (mp)^2}}.

    Under the null, z is asymptotically standard normal. Without gaps, C + 1 is the number of runs and
    z is Wald and Wolfowitz's.

    Wald, A. and Wolfowitz, J. (1940). On a test whether two samples are from the same population.
    *Annals of Mathematical Statistics* 11, 147-162.
    """
    is_positive = resid > 0
    is_pair = np.diff(times) == 1

    # As floats, because the products below would overflow integers.
    n = float(len(resid))
    positive = float(is_positive.sum())
    negative = n - positive
    pairs = float(is_pair.sum())
    if min(positive, negative, pairs) < FEWEST_FOR_RUNS:
        return UNAVAILABLE

    one_changes = 2 * positive * negative / (n * (n - 1))
    both_change = 2 * one_changes * (positive - 1) * (negative - 1) / ((n - 2) * (n - 3))
    overlapping = np.sum(is_pair[1:] & is_pair[:-1])
    disjoint = pairs * (pairs - 1) - 2 * overlapping

    expected = pairs * one_changes
    variance = expected + overlapping * one_changes + disjoint * both_change - expected**2
    changes = np.sum(is_pair & (is_positive[1:] != is_positive[:-1]))
    return _normal_test((changes - expected) / np.sqrt(variance))


def sign_autocorrelations(resid: NDArray, times: NDArray, lags: int) -> tuple[NDArray, NDArray]:
    r"""The signs' autocorrelations at lags 1 to `lags`, and the number of pairs behind each.

    With s the signs less their mean, and a sum over the :math:`m_k` pairs that are k apart in time,

    .. math:: r_k = \frac{\sum_t s_t s_{t-k} / m_k}{\sum_t s_t^2 / n}.
    """
    places = times - times[0]
    signs = np.sign(resid)

    # A gap holds a zero, which adds nothing to a sum of products.
    centred = np.zeros(places[-1] + 1)
    centred[places] = signs - signs.mean()
    present = np.zeros(places[-1] + 1)
    present[places] = 1

    pairs = _lagged_products(present, lags)
    covariances = _lagged_products(centred, lags) / np.maximum(pairs, 1)
    variance = centred @ centred / len(resid)
    if variance == 0:  # the signs are all alike, and every covariance is zero
        return covariances, pairs
    return covariances / variance, pairs


def portmanteau_test(resid: NDArray, times: NDArray) -> ResidualTest:
    r"""Test for independence by the signs' autocorrelations, at up to ten lags.

    This is Box and Pierce's statistic on the signs, with each lag's own number of pairs in place of n.
    With :math:`r_k` and :math:`m_k` from `sign_autocorrelations`,

    .. math:: Q = \sum_k m_k r_k^2.

    Under the null, Q is asymptotically chi-squared, with a degree of freedom for each lag that has a pair.

    Box, G. E. P. and Pierce, D. A. (1970). Distribution of residual autocorrelations in
    autoregressive-integrated moving average time series models. *Journal of the American Statistical
    Association* 65, 1509-1526.
    """
    lags = int(np.clip(len(resid) // ROWS_PER_LAG, 1, MOST_LAGS))
    correlations, pairs = sign_autocorrelations(resid, times, lags)

    df = int(np.count_nonzero(pairs))
    signs_all_alike = np.ptp(np.sign(resid)) == 0
    if df == 0 or signs_all_alike:
        return UNAVAILABLE
    return _chi_squared_test(float(pairs @ correlations**2), df)


def heteroskedasticity_test(resid: NDArray, design: NDArray, units: NDArray | None = None) -> ResidualTest:
    r"""Test whether the residuals' scale depends on the regressors.

    Each residual is scored by its rank's distance from the middle, over the mean density
    :math:`\bar f_-` or :math:`\bar f_+` of its own half of the residuals:

    .. math:: a_i = \left| \frac{\operatorname{rank}(e_i)}{n + 1} - \frac12 \right| \Big/ \bar f_\pm.

    An error in the fit then moves the two halves by amounts that cancel, so the test holds for skewed
    errors too. The statistic is :math:`(n - 1) R^2` from the regression of the scores on a constant, the
    regressors' ranks and their squares. Under the null it is asymptotically chi-squared, with a degree of
    freedom for each independent column but the constant. The form is that of Koenker's test, which
    regresses the squared residuals instead and so needs four moments.

    Koenker, R. (1981). A note on studentizing a test for heteroscedasticity. *Journal of Econometrics*
    17, 107-112.
    """
    n = len(resid)
    half_width = _window_half_width(resid)
    if not half_width > 0:
        return UNAVAILABLE
    scores = _spread_scores(resid, half_width)

    regressor_ranks = stats.rankdata(design, axis=0) / n - 0.5  # so that no one row decides
    basis = whiten(np.column_stack([np.ones(n), regressor_ranks, regressor_ranks**2])).z
    df = basis.shape[1] - 1
    if not 0 < df < n / 2 or not scores.any():
        return UNAVAILABLE

    if units is not None:
        sums = cluster_sums(basis[:, 1:], units, scores)
        statistic = wald_statistic(sums.sum(axis=0), matrix_root(sums.T @ sums))
        return _chi_squared_test(statistic, df) if df < len(sums) / 2 else UNAVAILABLE

    # The basis is orthogonal, with columns of squared length n; both sums of squares carry that factor.
    explained = np.sum((scores @ basis) ** 2)
    total = (n * scores) @ scores
    return _chi_squared_test(float((n - 1) * explained / total), df)


def symmetry_test(resid: NDArray, units: NDArray | None = None) -> ResidualTest:
    r"""Test for symmetry by the balance of signs among the largest 30%. A positive z means a longer right tail.

    Let a share p of the residuals be larger in size than the cut c, and let f be their density. Then

    .. math::

        \rho = \frac{f(-c) + f(c)}{2 f(0)}, \qquad
        z = \frac{\sum_i \operatorname{sign}(e_i) \, (1\{|e_i| > c\} - \rho)}{\sqrt{n \{p (1 - 2\rho) + \rho^2\}}}.

    The term in :math:`\rho` allows for the estimated median: a shift carries residuals across the cuts
    :math:`\rho` times as fast as across zero. Under the null, z is asymptotically standard normal.
    The statistic is this library's own; Gastwirth treats the like effect of an estimated centre on
    the plain sign test.

    Gastwirth, J. L. (1971). On the sign test for symmetry. *Journal of the American Statistical
    Association* 66, 821-823.
    """
    half_width = _window_half_width(resid)
    if not half_width > 0:
        return UNAVAILABLE

    sizes = np.abs(resid)
    cut = np.quantile(sizes, TAIL_QUANTILE)
    in_tails = sizes > cut
    share = np.mean(in_tails)
    if share == 0:
        return UNAVAILABLE

    at_lower_cut, at_zero, at_upper_cut = _density(np.sort(resid), np.array([-cut, 0, cut]), half_width)
    ratio = (at_lower_cut + at_upper_cut) / (2 * at_zero) if at_zero > 0 else 1

    terms = np.sign(resid) * (in_tails - ratio)
    balance = terms.sum()
    variance = len(resid) * (share * (1 - 2 * ratio) + ratio**2)
    if units is not None:
        variance = np.sum(np.bincount(units, terms) ** 2) or variance
    return _normal_test(float(balance / np.sqrt(variance)))


def tail_index(resid: NDArray) -> ResidualTest:
    r"""Hill's estimate of the tail index, its number k of extremes as ``df``, and a test that it is at least 2.

    With the sizes in falling order, and k the whole part of :math:`\min(n / 8, n^{0.6})`,

    .. math:: T = \sum_{i=1}^k \log \frac{|e|_{(i)}}{|e|_{(k+1)}}, \qquad \hat\alpha = k / T.

    If the tail beyond :math:`|e|_{(k+1)}` is a power law of index :math:`\alpha`, then :math:`\alpha T` has
    the gamma distribution of shape k. The p-value is that distribution's upper tail at 2T.

    Hill, B. M. (1975). A simple general approach to inference about the tail of a distribution.
    *Annals of Statistics* 3, 1163-1174.
    """
    n = len(resid)
    k = int(min(n / ROWS_PER_EXTREME, n**HILL_POWER))
    largest = np.sort(np.abs(resid))[-k - 1 :]
    threshold = largest[0]
    if k < FEWEST_EXTREMES or not threshold > 0:
        return UNAVAILABLE

    log_excess = float(np.log(largest[1:] / threshold).sum())
    if not log_excess > 0:
        return UNAVAILABLE
    pvalue = float(special.gammaincc(k, FINITE_VARIANCE_INDEX * log_excess))
    return ResidualTest(statistic=k / log_excess, df=k, pvalue=pvalue)


def _normal_test(z: float) -> ResidualTest:
    return ResidualTest(statistic=z, df=np.nan, pvalue=float(2 * special.ndtr(-abs(z))))


def _chi_squared_test(statistic: float, df: int) -> ResidualTest:
    return ResidualTest(statistic=statistic, df=df, pvalue=float(special.chdtrc(df, statistic)))


def _lagged_products(series: NDArray, lags: int) -> NDArray:
    return np.array([series[lag:] @ series[:-lag] for lag in range(1, lags + 1)])


def _spread_scores(resid: NDArray, half_width: float) -> NDArray:
    """The scores of `heteroskedasticity_test`, less their mean."""
    ordered = np.sort(resid)
    lower_half, upper_half = np.array_split(ordered, 2)
    lower_density = _density(ordered, lower_half, half_width).mean()
    upper_density = _density(ordered, upper_half, half_width).mean()

    from_middle = stats.rankdata(resid) / (len(resid) + 1) - 0.5
    scores = np.abs(from_middle) / np.where(from_middle < 0, lower_density, upper_density)
    return scores - scores.mean()


def _window_half_width(resid: NDArray) -> float:
    return float(stats.iqr(resid) * len(resid) ** WINDOW_POWER * WINDOW_FACTOR)


def _density(ordered: NDArray, points: NDArray, half_width: float) -> NDArray:
    """The density of sorted values at some points, from the count in a window about each."""
    first = np.searchsorted(ordered, points - half_width, side="left")
    past_last = np.searchsorted(ordered, points + half_width, side="right")
    return (past_last - first) / (2 * half_width * len(ordered))
