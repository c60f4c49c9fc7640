"""Broadie and Detemple's bounds on the exercise boundary and the price of an American call (Torrès 1995)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import log_ndtr, ndtr

from robustreg.data import checks

#: A yearly volatility this large was given as a percentage.
MAX_SIGMA = 10
#: Halvings of the bracket for the cap's logarithm, which leave only rounding error.
BISECTIONS = 50
#: A perpetual call whose exponent is this close to one is never exercised; the bracket then ends at `FAR_CAP`.
UNIT_EXPONENT = 1e-12
FAR_CAP = 1e12


class Market(NamedTuple):
    """The yearly interest rate, dividend yield and volatility."""

    rate: float
    dividend: float
    sigma: float

    @classmethod
    def checked(cls, rate: float, dividend: float, sigma: float) -> Market:
        """From the user's arguments."""
        return cls(
            checks.number("rate", rate, low=-1, high=1, closed=True),
            checks.number("dividend", dividend, low=0, high=1, closed=True),
            checks.number("sigma", sigma, low=0, high=MAX_SIGMA),
        )


class CappedCall:
    r"""A call with the strike 1 that is exercised when the price reaches a cap, at some positive maturities.

    For the interest rate r and the dividend yield q, its closed form is written with

    .. math:: \mu = (r - q) / \sigma^2 - 1/2, \qquad \lambda^2 = (\mu + 1)^2 + 2 q / \sigma^2,
              \qquad s = \sigma \sqrt{\tau}.
    """

    def __init__(self, tau: NDArray, *, rate: float, dividend: float, sigma: float) -> None:
        self.mu = (rate - dividend) / sigma**2 - 0.5
        self.lam = np.sqrt((self.mu + 1) ** 2 + 2 * dividend / sigma**2)
        self.s = sigma * np.sqrt(tau)

        self.rebate_slope = self.lam * (2 * ndtr(self.lam * self.s) - 1) - self.mu
        self.share_discount = np.exp(-dividend * tau)
        self.cash_discount = np.exp(-rate * tau)

    def slope_at_cap(self, log_cap: NDArray) -> NDArray:
        r"""The value's slope in the price, as the price rises to the cap L. The terms in the normal density cancel.

        .. math:: (1 - 1/L) \, (\lambda (2 \Phi(\lambda s) - 1) - \mu)
                  + 2 (\mu + 1) e^{-q \tau} P(\mu + 1) - 2 \mu e^{-r \tau} P(\mu) / L,

        where :math:`P(m) = \Phi(m s + \log(L) / s) - \Phi(m s)`.
        """
        rebate = -np.expm1(-log_cap) * self.rebate_slope
        shares = self.share_discount * self._chance(log_cap, self.mu + 1)
        cash = self.cash_discount * self._chance(log_cap, self.mu)
        return rebate + 2 * (1 + self.mu) * shares - 2 * self.mu * cash * np.exp(-log_cap)

    def unit_slope_cap(self, least: float) -> NDArray:
        """The cap at which that slope is one. It lies between `least` and a perpetual call's boundary."""
        exponent = self.lam - self.mu
        perpetual = exponent / (exponent - 1) if exponent > 1 + UNIT_EXPONENT else FAR_CAP

        low = np.full(len(self.s), np.log(least))
        high = np.full(len(self.s), np.log(max(perpetual, least)))
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            beyond = self.slope_at_cap(middle) > 1
            low = np.where(beyond, low, middle)
            high = np.where(beyond, middle, high)
        return np.exp(low)

    def _chance(self, log_cap: NDArray, drift: float) -> NDArray:
        return ndtr(log_cap / self.s + drift * self.s) - ndtr(drift * self.s)


def maturities(tau: ArrayLike) -> NDArray:
    """The user's times to maturity, as a vector."""
    times = checks.finite_vector("tau", tau)
    if times.min() < 0:
        raise ValueError(f"tau must not be negative, but holds {times.min():g}")
    return times


def exercise_boundary(
    tau: ArrayLike, rate: float, dividend: float, sigma: float, strike: float = 1.0
) -> float | NDArray:
    r"""Find the Broadie-Detemple lower bound on the price at which an American call should be exercised.

    Parameters
    ----------
    tau : float or array_like
        Times to maturity, in years.
    rate, dividend, sigma : float
        The yearly interest rate, dividend yield and volatility, as fractions. With no dividend and a
        rate that is not negative, early exercise never pays and the boundary is infinite.
    strike : float
        The call's strike price.

    Returns
    -------
    float or ndarray
        The bound at each maturity.

    Notes
    -----
    A call capped at L is an up-and-out call with the rebate ``L - strike``. If its value at the price S
    is C(S, L), the bound (Torrès 1995, section 3.2.4) is the cap at which

    .. math:: \lim_{S \uparrow L} \partial C(S, L) / \partial S = 1.

    At expiry it is ``strike * max(1, rate / dividend)``.

    Examples
    --------
    >>> from robustreg.indirect import exercise_boundary
    >>> round(exercise_boundary(30 / 365, 0.03, 0.07, 0.2, strike=100), 2)
    110.25
    """
    times = maturities(tau)
    rate, dividend, sigma = Market.checked(rate, dividend, sigma)
    strike = checks.number("strike", strike, low=0)

    boundary = strike * _unit_strike_boundary(times, rate=rate, dividend=dividend, sigma=sigma)
    return float(boundary[0]) if np.ndim(tau) == 0 else boundary


def _unit_strike_boundary(times: NDArray, *, rate: float, dividend: float, sigma: float) -> NDArray:
    if dividend == 0 and rate >= 0:
        return np.full(len(times), np.inf)

    at_expiry = max(1.0, rate / dividend) if dividend > 0 else 1.0
    running = times > 0
    call = CappedCall(times[running], rate=rate, dividend=dividend, sigma=sigma)

    boundary = np.full(len(times), at_expiry)
    boundary[running] = call.unit_slope_cap(least=at_expiry)
    return boundary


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
