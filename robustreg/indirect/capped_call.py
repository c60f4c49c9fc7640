"""Broadie and Detemple's bound on the exercise boundary of an American call (Torrès 1995, section 3.2.4)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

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
