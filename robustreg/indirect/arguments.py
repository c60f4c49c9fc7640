"""The arguments of IndirectInference, read and checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from robustreg.data import checks, columns
from robustreg.data.sample import Sample
from robustreg.data.snapshots import Opaque
from robustreg.data.time import checked_time_places
from robustreg.data.types import Columns
from robustreg.indirect.calibration import Bounds
from robustreg.indirect.estimate import WeightingName
from robustreg.indirect.simulators import EulerDiffusion, GeometricBrownian, OrnsteinUhlenbeck, Simulator, StateFunction

ReadyDiffusion = Literal["gbm", "ou"]
ReadyWeighting = Literal["optimal", "identity"]
#: A ready model, or a drift and a volatility.
Diffusion: TypeAlias = ReadyDiffusion | tuple[StateFunction, StateFunction] | list[StateFunction]
#: A value for each parameter, in order or by name.
Params: TypeAlias = ArrayLike | Mapping[str, float] | pd.Series
#: (lower, upper), where None leaves a side open.
Interval: TypeAlias = Sequence[float | None]
Intervals: TypeAlias = Sequence[Interval] | Mapping[str, Interval] | NDArray

#: The shortest series that a diffusion is fitted to.
FEWEST_PRICES = 5


class Start(NamedTuple):
    """The parameters' names and start values."""

    names: list[str]
    values: NDArray


class Weighting(NamedTuple):
    """A weight matrix's name in the summary, and its root. The optimal one is not known yet."""

    name: WeightingName
    whitener: NDArray | None


# The data


def observed_sample(values: Columns, argument: str) -> Sample:
    """Finite observations of any shape, as a sample with no regressors."""
    if columns.is_polars(values):
        values = columns.from_polars(values)
    data = np.array(columns.as_floats(values, argument))
    if data.ndim == 0 or not data.size:
        raise ValueError(f"{argument} must be an array of observations")

    sample = Sample(
        endog=data,
        exog=np.zeros((len(data), 0)),
        endog_name=str(getattr(values, "name", None) or "y"),
        labels=[],
        index=values.index if isinstance(values, pd.Series | pd.DataFrame) else None,
        places=None,
        n_dropped=0,
    )
    bad_rows, *_ = np.nonzero(~np.isfinite(data))
    if len(bad_rows):
        raise ValueError(f"{argument} is missing or infinite in row {sample.row_label(int(bad_rows[0]))}")
    return sample


def price_series(sample: Sample) -> Sample:
    """The sample as one series at equal steps."""
    if sample.endog.shape[1:] == (1,):
        sample = replace(sample, endog=sample.endog[:, 0])
    prices = sample.endog
    if prices.ndim != 1 or len(prices) < FEWEST_PRICES or np.ptp(prices[:-1]) == 0:
        raise ValueError("prices must be one series of five or more values that are not all equal")

    before_gaps = np.flatnonzero(np.diff(checked_time_places(sample)) > 1)
    if len(before_gaps):
        label = sample.row_label(int(before_gaps[0]))
        raise ValueError(f"prices has a gap after {label}; pass an array if the steps are equal")
    return sample


# The model


def diffusion(sample: Sample, model: Diffusion, guess: Params | None, *, dt: float, substeps: int) -> Simulator:
    """The simulator that `model` describes."""
    if isinstance(model, str):
        return _ready_diffusion(sample, checks.option("model", model, get_args(ReadyDiffusion)), dt)

    two_functions = isinstance(model, tuple | list) and len(model) == 2 and all(map(callable, model))
    if not two_functions or guess is None:
        raise TypeError("model must be 'gbm', 'ou', or a pair of functions (drift, volatility) with a guess")

    drift, volatility = model
    from_guess = EulerDiffusion(
        dt=dt,
        drift=Opaque("drift", drift),
        volatility=Opaque("volatility", volatility),
        substeps=substeps,
        euler=_values("guess", guess),
        labels=given_names(guess),
    )
    with np.errstate(all="ignore"):
        euler = from_guess.auxiliary(sample.endog, sample.endog)
    if np.isnan(euler).any():
        raise ValueError(
            "the Euler likelihood has no maximum from this guess: check it, and that the volatility is not zero"
        )
    return replace(from_guess, euler=euler)


def _ready_diffusion(sample: Sample, name: ReadyDiffusion, dt: float) -> Simulator:
    if name == "ou":
        return OrnsteinUhlenbeck(dt)

    prices = sample.endog
    if prices.min() <= 0:
        label = sample.row_label(int(prices.argmin()))
        raise ValueError(f"prices must be positive for 'gbm', but row {label} has {prices.min():g}")
    return GeometricBrownian(dt)


# The fit


def read_start(given: Params | None, simulator: Simulator, data: NDArray) -> Start:
    """The user's start or else the simulator's, in the order of the simulator's names if it has any."""
    default = simulator.start(data)
    chosen = default if given is None else given
    if chosen is None:
        raise TypeError("start_params is required with your own simulator")

    values = _values("start_params", chosen)
    chosen_names = given_names(chosen)
    known_names = simulator.names()
    incomplete = f"start_params must give each of the parameters {', '.join(known_names or [])}"
    if default is not None and len(values) != len(default):
        raise ValueError(incomplete)

    if known_names and chosen_names:
        if sorted(known_names) != sorted(chosen_names):
            raise ValueError(incomplete)
        values = values[[chosen_names.index(name) for name in known_names]]
    numbered = [f"theta{number}" for number in range(1, len(values) + 1)]
    return Start(known_names or chosen_names or numbered, values)


def read_bounds(given: Intervals | None, simulator: Simulator, names: list[str]) -> Bounds:
    """The user's bounds, within the simulator's own."""
    malformed = f"bounds must give (lower, upper) for parameters among {', '.join(names)}"
    intervals: list[tuple[str, Interval]] = list(simulator.bounds().items())
    if isinstance(given, Mapping):
        intervals.extend(given.items())
    elif given is not None:
        if len(given) != len(names):
            raise ValueError(malformed)
        intervals.extend(zip(names, given))

    bounds = Bounds(lower=np.full(len(names), -np.inf), upper=np.full(len(names), np.inf))
    for name, interval in intervals:
        if name not in names or np.array(interval, dtype=object).shape != (2,):
            raise ValueError(malformed)
        position = names.index(name)
        lower, upper = np.array(interval, dtype=float)  # None becomes NaN, which fmax and fmin pass over
        bounds.lower[position] = np.fmax(bounds.lower[position], lower)
        bounds.upper[position] = np.fmin(bounds.upper[position], upper)
        if bounds.lower[position] >= bounds.upper[position]:
            raise ValueError(f"bounds leave no room for {name}")
    return bounds


def require_within(start: Start, bounds: Bounds) -> None:
    """Refuse a start value outside its bounds."""
    for name, value, lower, upper in zip(start.names, start.values, bounds.lower, bounds.upper):
        if not lower <= value <= upper:
            raise ValueError(f"start_params: {name} = {value:g} is outside its bounds {[float(lower), float(upper)]}")


def read_weighting(given: ReadyWeighting | ArrayLike, size: int) -> Weighting:
    """The weights of `size` auxiliary parameters."""
    if isinstance(given, str):
        if checks.option("weighting", given, get_args(ReadyWeighting)) == "optimal":
            return Weighting("optimal", None)
        return Weighting("identity", np.eye(size))

    matrix = np.asarray(given, dtype=float)
    symmetric = matrix.shape == (size, size) and np.allclose(matrix, matrix.T, atol=0)
    if not symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise ValueError(f"weighting must be 'optimal', 'identity' or a positive definite {size} x {size} matrix")
    return Weighting("user's", np.linalg.cholesky(matrix).T)


def given_names(params: Params | None) -> list[str] | None:
    """The names of parameters that the user gave by name."""
    if isinstance(params, Mapping | pd.Series):
        return [str(name) for name, _ in params.items()]
    return None


def _values(argument: str, params: Params) -> NDArray:
    if isinstance(params, Mapping | pd.Series):
        return checks.finite_vector(argument, [value for _, value in params.items()])
    return checks.finite_vector(argument, params)
