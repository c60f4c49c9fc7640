"""Broadie and Detemple's bounds on the price of an American call (Torrès 1995, section 3.2.4)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import log_ndtr, ndtr

from robustreg.data import checks
from robustreg.indirect.capped_call import CappedCall, Market, exercise_boundary, maturities

#: The best cap is sought on a grid of this many points, which is narrowed about the best this many times.
CAP_POINTS = 33
CAP_ROUNDS = 6
#: It lies within this many standard deviations, beyond the drift, of the price: a further cap is never reached.
CAP_REACH = 10
#: The points of the Gauss-Legendre rule for the early-exercise premium.
QUADRATURE_POINTS = 200


class PriceBounds(NamedTuple):
    """What `call_price_bounds` returns: numbers, or arrays of one shape."""

    lower: float | NDArray
    upper: float | NDArray


def call_price_bounds(
    spot: ArrayLike, tau: ArrayLike, rate: float, dividend: float, sigma: float, strike: float = 1.0
) -> PriceBounds:
    r"""Enclose the Black-Scholes price of an American call.

    Parameters
    ----------
    spot, tau : float or array_like
        The asset's price, and the time to maturity in years. Arrays are broadcast against each other.
    rate, dividend, sigma : float
        The yearly interest rate, dividend yield and volatility, as fractions.
    strike : float
        The call's strike price.

    Returns
    -------
    PriceBounds
        A pair, whose members are also named ``lower`` and ``upper``.

    Notes
    -----
    Exercising at a fixed cap is one policy among all, so the best capped call is a lower bound. The
    upper bound is the European price plus the premium of exercising above `exercise_boundary`, L*
    (Torrès 1995, section 3.2.4):

    .. math:: \int_0^\tau q S e^{-q u} \Phi(d_u) - r K e^{-r u} \Phi(d_u - \sigma \sqrt{u}) \, du, \qquad
              d_u = \frac{\log(S / L^*_{\tau - u}) + (r - q + \sigma^2 / 2) u}{\sigma \sqrt{u}}.

    Examples
    --------
    >>> from robustreg.indirect import call_price_bounds
    >>> [round(bound, 2) for bound in call_price_bounds(100, 0.5, 0.03, 0.07, 0.2, strike=100)]
    [4.75, 4.79]
    """
    strike = checks.number("strike", strike, low=0)
    market = Market.checked(rate, dividend, sigma)
    try:
        spots, times = np.broadcast_arrays(spot, tau)
    except ValueError as error:
        raise ValueError(
            f"spot and tau must broadcast, but have shapes {np.shape(spot)} and {np.shape(tau)}"
        ) from error
    prices = checks.finite_vector("spot", spots.ravel()) / strike
    if prices.min() <= 0:
        raise ValueError("spot must be positive")
    flat_times = maturities(times.ravel())

    lower = np.maximum(prices - 1, 0)
    upper = lower.copy()
    for time in np.unique(flat_times[flat_times > 0]):
        at = flat_times == time
        share, cash = _legs(prices[at], 1.0, time, market)
        european = share - cash
        lower[at] = np.maximum.reduce([lower[at], european, _best_capped(prices[at], time, market)])
        upper[at] = np.maximum(european + _premium(prices[at], time, market), lower[at])  # against rounding

    if spots.ndim == 0:
        return PriceBounds(strike * float(lower[0]), strike * float(upper[0]))
    return PriceBounds(strike * lower.reshape(spots.shape), strike * upper.reshape(spots.shape))


def _legs(prices: NDArray, level: NDArray | float, time: NDArray | float, market: Market) -> tuple[NDArray, NDArray]:
    """Today's values of a share and of one in cash, each paid at `time` if the price is then above `level`."""
    spread = market.sigma * np.sqrt(time)
    d = (np.log(prices) - np.log(level) + (market.rate - market.dividend) * time) / spread + spread / 2
    return prices * np.exp(-market.dividend * time) * ndtr(d), np.exp(-market.rate * time) * ndtr(d - spread)


def _premium(prices: NDArray, time: float, market: Market) -> NDArray:
    """With u = time sin^2, which smooths the square roots at both ends."""
    nodes, weights = np.polynomial.legendre.leggauss(QUADRATURE_POINTS)
    angles = np.pi / 4 * (nodes + 1)
    boundary = exercise_boundary(time * np.cos(angles) ** 2, *market)
    share, cash = _legs(prices[:, None], boundary, time * np.sin(angles) ** 2, market)
    return (market.dividend * share - market.rate * cash) @ (weights * np.pi / 4 * time * np.sin(2 * angles))


def _best_capped(prices: NDArray, time: float, market: Market) -> NDArray:
    """Any cap gives a lower bound, so this search can only make it less tight."""
    low = np.log(np.maximum(prices, 1))
    high = low + CAP_REACH * market.sigma * np.sqrt(time) + abs(market.rate - market.dividend) * time
    each = np.arange(len(prices))
    for _ in range(CAP_ROUNDS):
        log_caps = np.linspace(low, high, CAP_POINTS, axis=1)
        values = _capped(prices[:, None], log_caps, time, market)
        best = values.argmax(axis=1)
        low = log_caps[each, np.maximum(best - 1, 0)]
        high = log_caps[each, np.minimum(best + 1, CAP_POINTS - 1)]
    return values.max(axis=1)


def _capped(prices: NDArray, log_caps: NDArray, time: float, market: Market) -> NDArray:
    """An up-and-out call, by the reflection principle, and its rebate at the hit. The symbols are `CappedCall`'s."""
    call = CappedCall(np.array(time), rate=market.rate, dividend=market.dividend, sigma=market.sigma)
    s = call.s
    rise = log_caps - np.log(prices)

    def weighted_tail(power: float, z: NDArray) -> NDArray:
        return np.exp(power * rise + log_ndtr(z))  # the power alone can overflow

    def survives_in_the_money(drift: float) -> NDArray:
        direct = ndtr(rise / s - drift * s) - ndtr((rise - log_caps) / s - drift * s)
        reflected = weighted_tail(2 * drift, -rise / s - drift * s)
        return direct - reflected + weighted_tail(2 * drift, -(rise + log_caps) / s - drift * s)

    hit = weighted_tail(call.mu + call.lam, -rise / s - call.lam * s)
    hit += weighted_tail(call.mu - call.lam, -rise / s + call.lam * s)
    shares = prices * call.share_discount * survives_in_the_money(call.mu + 1)
    return shares - call.cash_discount * survives_in_the_money(call.mu) + np.expm1(log_caps) * hit
