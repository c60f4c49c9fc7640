r"""Structural models that can be simulated, each with its auxiliary estimator.

The auxiliary model of a diffusion: one Euler step between observations.
.. math:: Y_{t+1} - Y_t \sim N\left(\mu(Y_t, \theta) \, dt, \; \sigma^2(Y_t, \theta) \, dt\right)
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from robustreg.data.snapshots import Opaque

#: A drift or a volatility: ``f(y, params)`` of an array y.
StateFunction: TypeAlias = Callable[[NDArray, NDArray], ArrayLike]

MAX_ITERATIONS = 200
MAX_HALVINGS = 40
#: Derivatives are differences over this share of each parameter, either way.
DIFFERENCE = 1e-5
#: A step of this many standard errors is the last.
CONVERGED = 1e-7
#: One of this many is taken whole, since its effect on the loss may be lost in rounding.
SHORT_STEP = 1e-3


class ScoringStep(NamedTuple):
    """A change of the parameters, and its length in standard errors."""

    change: NDArray
    length: float


class EulerLikelihood:
    """That of one path."""

    def __init__(self, path: NDArray, drift: StateFunction, volatility: StateFunction, dt: float) -> None:
        self.levels = path[:-1]
        self.changes = np.diff(path)
        self.drift = drift
        self.volatility = volatility
        self.dt = dt

    def maximise(self, start: NDArray) -> NDArray:
        """The maximum, by Fisher scoring; NaN if it is not found."""
        widths = DIFFERENCE * np.where(start != 0, np.abs(start), 1)
        params = start
        for _ in range(MAX_ITERATIONS):
            step = self._scoring_step(params, widths)
            if step is None:
                break
            if step.length < CONVERGED:
                return params + step.change

            share = 1.0 if step.length < SHORT_STEP else self._improving_share(params, step.change)
            if share == 0:
                break
            params = params + share * step.change
        return np.full(len(start), np.nan)

    def influence(self, maximum: NDArray) -> NDArray:
        """Each change's share in the error of the maximum."""
        widths = DIFFERENCE * np.where(maximum != 0, np.abs(maximum), 1)
        design, scores = self._scoring_regression(maximum, widths)
        of_means, of_spreads = np.split(np.linalg.pinv(design).T * scores[:, None], 2)
        return 2 * widths * (of_means + of_spreads)

    def _moments(self, params: NDArray) -> tuple[NDArray, NDArray]:
        """The mean and the log standard deviation of each change."""
        mean = np.multiply(self.drift(self.levels, params), self.dt)
        sd = np.abs(self.volatility(self.levels, params)) * np.sqrt(self.dt)
        # Either function may return one number for all levels.
        mean, log_sd, _ = np.broadcast_arrays(mean, np.log(sd), self.levels)
        return mean, log_sd

    def _loss(self, params: NDArray) -> float:
        """The negative log likelihood, but for a constant."""
        mean, log_sd = self._moments(params)
        standardised = (self.changes - mean) / np.exp(log_sd)
        return float(np.sum(log_sd + standardised**2 / 2))

    def _scoring_step(self, params: NDArray, widths: NDArray) -> ScoringStep | None:
        """A regression of the scores of each mean and log sd on their derivatives; None if any is not finite."""
        design, scores = self._scoring_regression(params, widths)
        if not (np.isfinite(design).all() and np.isfinite(scores).all()):
            return None
        in_widths, *_ = np.linalg.lstsq(design, scores, rcond=None)
        return ScoringStep(change=2 * widths * in_widths, length=float(np.linalg.norm(design @ in_widths)))

    def _scoring_regression(self, params: NDArray, widths: NDArray) -> tuple[NDArray, NDArray]:
        """Its design and response: a row for each change's mean, and then one for each change's log sd."""
        mean, log_sd = self._moments(params)
        sd = np.exp(log_sd)
        standardised = (self.changes - mean) / sd

        columns = []
        for offset in np.diag(widths):
            mean_above, log_sd_above = self._moments(params + offset)
            mean_below, log_sd_below = self._moments(params - offset)
            mean_part = (mean_above - mean_below) / sd
            sd_part = np.sqrt(2) * (log_sd_above - log_sd_below)
            columns.append(np.concatenate([mean_part, sd_part]))
        return np.array(columns).T, np.concatenate([standardised, (standardised**2 - 1) / np.sqrt(2)])

    def _improving_share(self, params: NDArray, change: NDArray) -> float:
        """The first of 1, 1/2, 1/4, ... of `change` that lowers the loss; zero if none does."""
        before = self._loss(params)
        for halvings in range(MAX_HALVINGS):
            share = 0.5**halvings
            if self._loss(params + share * change) < before:
                return share
        return 0.0


POSITIVE = (0.0, np.inf)


class Simulator(ABC):
    """A structural model. It holds no rows: the observed `data` are passed to it."""

    #: The process, in the summary.
    title: ClassVar[str]
    #: The seed moves an estimate by its standard error over the root of this. Paths are cheap only for a ready model.
    default_paths: ClassVar[int] = 120

    @abstractmethod
    def paths(self, params: NDArray, data: NDArray, rng: np.random.Generator, count: int) -> Iterable[NDArray]:
        """Draw `count` samples like the data."""

    @abstractmethod
    def auxiliary(self, path: NDArray, data: NDArray) -> NDArray:
        """The auxiliary estimate on one path, which may be the data themselves."""

    def auxiliaries(self, paths: Iterable[NDArray], data: NDArray) -> NDArray:
        """A row for each of several paths."""
        return np.array([self.auxiliary(path, data) for path in paths])

    def influence(self, data: NDArray) -> NDArray | None:
        """Each step's share in the error of the data's auxiliary estimate, if the estimator is known."""
        return None

    def start(self, data: NDArray) -> NDArray | None:
        """Default start values, if there are any."""
        return None

    def names(self) -> list[str] | None:
        """Those of the parameters, if they are known before ``fit``."""
        return None

    def bounds(self) -> dict[str, tuple[float, float]]:
        """Those within which the process is defined, by name."""
        return {}


@dataclass
class UserSimulator(Simulator):
    """The user's own two functions."""

    simulate: Opaque
    estimate: Opaque

    title = "user's simulator"

    def paths(self, params: NDArray, data: NDArray, rng: np.random.Generator, count: int) -> Iterator[NDArray]:
        # A generator for each path, so that one path's use of random numbers cannot shift the next's.
        for path_rng in rng.spawn(count):
            path = np.asarray(self.simulate.value(params.copy(), len(data), path_rng), dtype=float)
            if path.shape != data.shape:
                raise ValueError(f"simulator must return a sample of the data's shape {data.shape}, not {path.shape}")
            yield path

    def auxiliary(self, path: NDArray, data: NDArray) -> NDArray:
        return np.ravel(np.asarray(self.estimate.value(path.copy()), dtype=float))


class ReadySimulator(Simulator):
    """One whose auxiliary estimate takes a whole array of paths at once."""

    default_paths = 300

    def auxiliaries(self, paths: Iterable[NDArray], data: NDArray) -> NDArray:
        return self.auxiliary(np.asarray(paths), data).T


@dataclass
class GeometricBrownian(ReadySimulator):
    r"""The process :math:`dS = \mu S \, dt + \sigma S \, dW`, simulated exactly.

    .. math:: \log S_{t+1} = \log S_t + (\mu - \sigma^2 / 2) \, dt + \sigma \sqrt{dt} \, \varepsilon_t
    """

    dt: float

    title = "geometric Brownian motion"

    def paths(self, params: NDArray, data: NDArray, rng: np.random.Generator, count: int) -> NDArray:
        mu, sigma = params
        step_mean = (mu - sigma**2 / 2) * self.dt
        step_sd = sigma * np.sqrt(self.dt)
        log_steps = step_mean + step_sd * rng.standard_normal((count, len(data) - 1))
        log_growth = np.column_stack([np.zeros(count), np.cumsum(log_steps, axis=1)])
        return data[0] * np.exp(log_growth)

    def auxiliary(self, path: NDArray, data: NDArray) -> NDArray:
        """Euler's mu and sigma: the mean and the standard deviation of the returns, per unit of time."""
        returns = path[..., 1:] / path[..., :-1] - 1
        return np.array([returns.mean(axis=-1) / self.dt, returns.std(axis=-1) / np.sqrt(self.dt)])

    def influence(self, data: NDArray) -> NDArray:
        returns = data[1:] / data[:-1] - 1
        resid = returns - returns.mean()
        return np.column_stack([resid / self.dt, _on_spread(resid) / np.sqrt(self.dt)]) / len(resid)

    def start(self, data: NDArray) -> NDArray:
        return self.auxiliary(data, data)

    def names(self) -> list[str]:
        return ["mu", "sigma"]

    def bounds(self) -> dict[str, tuple[float, float]]:
        return {"sigma": POSITIVE}


@dataclass
class OrnsteinUhlenbeck(ReadySimulator):
    r"""The process :math:`dY = \kappa (m - Y) \, dt + \sigma \, dW`, simulated exactly.

    .. math:: Y_{t+1} - m = e^{-\kappa \, dt} (Y_t - m)
              + \sigma \sqrt{(1 - e^{-2 \kappa \, dt}) / (2 \kappa)} \, \varepsilon_t
    """

    dt: float

    title = "Ornstein-Uhlenbeck"

    def paths(self, params: NDArray, data: NDArray, rng: np.random.Generator, count: int) -> NDArray:
        from scipy import signal  # slow to import

        kappa, mean, sigma = params
        persistence = np.exp(-kappa * self.dt)
        shock_sd = sigma * np.sqrt(self.dt * special.exprel(-2 * kappa * self.dt))

        first = np.full(count, data[0] - mean)
        shocks = shock_sd * rng.standard_normal((count, len(data) - 1))
        return mean + signal.lfilter([1], [1, -persistence], np.column_stack([first, shocks]), axis=1)

    def auxiliary(self, path: NDArray, data: NDArray) -> NDArray:
        """Euler's kappa, its drift at the data's mean (which, unlike its mean, is stable), and its sigma."""
        path_mean = path[..., :-1].mean(axis=-1)
        levels = path[..., :-1] - path_mean[..., None]
        changes = np.diff(path)

        slope = np.einsum("...t,...t", levels, changes) / np.einsum("...t,...t", levels, levels)
        mean_change = changes.mean(axis=-1)
        drift = mean_change + slope * (data.mean() - path_mean)

        levels *= slope[..., None]
        changes -= levels
        changes -= mean_change[..., None]
        resid_sd = np.sqrt(np.einsum("...t,...t", changes, changes) / changes.shape[-1])
        return np.array([-slope / self.dt, drift / self.dt, resid_sd / np.sqrt(self.dt)])

    def influence(self, data: NDArray) -> NDArray:
        levels = data[:-1] - data[:-1].mean()
        changes = np.diff(data)
        resid = changes - changes.mean() - levels * (levels @ changes) / (levels @ levels)

        on_slope = resid * levels / levels.var()
        on_drift = resid + on_slope * (data.mean() - data[:-1].mean())
        columns = [-on_slope / self.dt, on_drift / self.dt, _on_spread(resid) / np.sqrt(self.dt)]
        return np.column_stack(columns) / len(resid)

    def start(self, data: NDArray) -> NDArray:
        kappa, _, sigma = self.auxiliary(data, data)
        slowest = 1 / (len(data) * self.dt)  # without some reversion the mean has no effect
        return np.array([max(kappa, slowest), data.mean(), sigma])

    def names(self) -> list[str]:
        return ["kappa", "mean", "sigma"]

    def bounds(self) -> dict[str, tuple[float, float]]:
        return {"kappa": POSITIVE, "sigma": POSITIVE}


@dataclass
class DriftForm(OrnsteinUhlenbeck):
    r"""The same process with :math:`\kappa (m - \text{centre})`, its drift at a centre, in place of the mean m.

    As kappa falls to zero the mean loses all effect, and runs away. The drift does neither.
    """

    centre: float

    def paths(self, params: NDArray, data: NDArray, rng: np.random.Generator, count: int) -> NDArray:
        from scipy import signal

        kappa, drift, sigma = params
        shocks = np.empty((count, len(data)))
        shocks[:, 0] = data[0] - self.centre
        shocks[:, 1:] = rng.standard_normal((count, len(data) - 1))
        shocks[:, 1:] *= sigma * np.sqrt(self.dt * special.exprel(-2 * kappa * self.dt))
        shocks[:, 1:] += drift * self.dt * special.exprel(-kappa * self.dt)
        return self.centre + signal.lfilter([1], [1, -np.exp(-kappa * self.dt)], shocks, axis=1)

    def from_usual(self, params: NDArray) -> NDArray:
        """These parameters, from kappa, the mean and sigma."""
        kappa, mean, sigma = params
        return np.array([kappa, kappa * (mean - self.centre), sigma])

    def to_usual(self, params: NDArray) -> tuple[NDArray, NDArray]:
        """The reverse, and its derivative."""
        kappa, drift, sigma = params
        derivative = np.eye(3)
        derivative[1, :2] = -drift / kappa**2, 1 / kappa
        return np.array([kappa, self.centre + drift / kappa, sigma]), derivative


@dataclass
class EulerDiffusion(Simulator):
    r"""The user's drift and volatility, simulated in sub-steps of length :math:`\Delta` (eq. 3.8).

    .. math:: Y_{k+1} = Y_k + \mu(Y_k, \theta) \, \Delta + \sigma(Y_k, \theta) \sqrt{\Delta} \, \varepsilon_k
    """

    dt: float
    drift: Opaque
    volatility: Opaque
    substeps: int
    euler: NDArray  # the Euler estimate on the data, from which every later one starts
    labels: list[str] | None

    title = "user's diffusion"

    def paths(self, params: NDArray, data: NDArray, rng: np.random.Generator, count: int) -> NDArray:
        drift = self.drift.value
        volatility = self.volatility.value
        delta = self.dt / self.substeps

        by_time = np.full((len(data), count), data[0])
        for t in range(1, len(data)):
            y = by_time[t - 1]
            for shocks in np.sqrt(delta) * rng.standard_normal((self.substeps, count)):
                y = y + drift(y, params) * delta + volatility(y, params) * shocks
            by_time[t] = y
        return np.ascontiguousarray(by_time.T)

    def auxiliary(self, path: NDArray, data: NDArray) -> NDArray:
        return EulerLikelihood(path, self.drift.value, self.volatility.value, self.dt).maximise(self.euler)

    def influence(self, data: NDArray) -> NDArray:
        return EulerLikelihood(data, self.drift.value, self.volatility.value, self.dt).influence(self.euler)

    def start(self, data: NDArray) -> NDArray:
        return self.euler

    def names(self) -> list[str] | None:
        return self.labels


def _on_spread(resid: NDArray) -> NDArray:
    """Each residual's influence on their standard deviation, times their number."""
    return (resid**2 - resid.var()) / (2 * resid.std())
