r"""The two-step indirect estimate, its covariance and its over-identification statistic.

Let D be the slope of the binding function, V the covariance of the auxiliary estimate, and H the
number of paths. Under the weight matrix :math:`\Omega` the estimate has the covariance

.. math:: (1 + 1/H) \, S V S', \qquad S = (D' \Omega D)^{-1} D' \Omega.

With :math:`\Omega = V^{-1}` this is the result of Gouriéroux, Monfort and Renault (1993),
which Torrès (1995) states as theorem 7. The HAC covariance takes instead the long-run
covariance W of the auxiliary estimate from the data's own scores:

.. math:: S \, (W + V / H) \, S'.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.data.caveats import Caveat, caveat
from robustreg.indirect.calibration import Bounds, Calibration
from robustreg.indirect.simulators import DriftForm, OrnsteinUhlenbeck
from robustreg.inference.covariance import matrix_root
from robustreg.inference.serial import bartlett_root

#: A covariance of the auxiliary estimate needs this many more draws than it has rows.
SPARE_DRAWS = 19
#: A start value this small says nothing of its parameter's units.
ZERO_START = 1e-8
#: The slope at the start is a difference over this share of each start value, either way.
START_WIDTH = 1e-3
#: The slope at the estimate is one over this many rough standard errors.
FINAL_WIDTH = 1e-2
#: A slope whose normalised columns have a singular value this small does not identify the parameters.
UNIDENTIFIED = 1e-8
#: An exactly identified model must match the data's auxiliary estimate within this many standard errors.
MATCHED = 0.05

#: The places of the Ornstein-Uhlenbeck parameters.
KAPPA, MEAN = 0, 1
#: kappa times the series' span is at least this, which no sample can tell from zero. It keeps the mean finite.
SLOWEST_REVERSION = 1e-3

CovType = Literal["simulated", "HAC"]

#: The lags are this times the root of the steps,
SHORT_LAGS = 1.5
#: unless those make some score's variance this many times that of independent steps.
PERSISTENT = 1.4
#: They are then this times that root, and at most this share of the steps. Squared returns are correlated only
#: weakly, but for hundreds of steps, and a calm sample hides its own noise. See benchmarks/indirect_size.py.
LONG_LAGS = 20
LONG_SHARE = 0.4
#: A simulated standard error is warned of if the data's own is this many times as large.
#: See benchmarks/indirect_size.py.
FAR_LARGER = 1.5
#: With kappa times the series' span under this, the mean's 95% interval misses 7% of the time or more.
#: See benchmarks/indirect_size.py.
FEWEST_REVERSIONS = 15


@dataclass
class IndirectFit:
    """The minimiser of eq. 3.6."""

    params: NDArray
    on_bound: NDArray
    response: NDArray  # S
    auxiliary_root: NDArray  # of V, as simulated
    overid: float


def fewest_draws(n_auxiliary: int) -> int:
    """For a rough covariance of so many auxiliary parameters."""
    return n_auxiliary + SPARE_DRAWS


def solve(problem: Calibration, start: NDArray, whitener: NDArray | None) -> IndirectFit:
    """Fit under the weight matrix ``whitener.T @ whitener``, or the optimal one if there is no `whitener`."""
    _require_common_random_numbers(problem, start)
    overidentified = len(problem.observed) > len(start)

    # The first step weights each statistic by its own standard deviation.
    rough_root = problem.auxiliary_root(start, fewest_draws(len(problem.observed)))
    first_whitener = np.diag(1 / np.linalg.norm(rough_root, axis=1))
    scale = _rough_errors(problem, start, first_whitener, rough_root)
    params, on_bound = problem.minimise(start, first_whitener, scale)

    # The weights matter only if the gap cannot be closed.
    auxiliary_root = problem.auxiliary_root(params, problem.draws.n_draws)
    final_whitener = _final_whitener(whitener, auxiliary_root)
    if overidentified:
        params, on_bound = problem.minimise(params, final_whitener, scale)

    slope = problem.binding_slope(params, FINAL_WIDTH * scale)
    gap = problem.gap(params)
    response = _sensitivity(slope, final_whitener)
    if not overidentified and not on_bound.any():
        _require_match(params, gap, auxiliary_root)

    return IndirectFit(
        params=params,
        on_bound=on_bound,
        response=response,
        auxiliary_root=auxiliary_root,
        overid=_least_objective(gap, slope, auxiliary_root) / (1 + 1 / problem.n_paths),
    )


def _require_common_random_numbers(problem: Calibration, start: NDArray) -> None:
    if not np.array_equal(problem.gap(start), problem.gap(start), equal_nan=True):
        raise ValueError("simulator gives different samples from the same rng: draw only from its rng argument")


def _rough_errors(problem: Calibration, start: NDArray, whitener: NDArray, auxiliary_root: NDArray) -> NDArray:
    """Standard errors at the start. The search steps in these, so the parameters' units do not matter."""
    size = np.where(np.abs(start) > ZERO_START, np.abs(start), 1.0)
    slope = problem.binding_slope(start, START_WIDTH * size)
    return np.linalg.norm(_sensitivity(slope, whitener) @ auxiliary_root, axis=1)


def _final_whitener(whitener: NDArray | None, auxiliary_root: NDArray) -> NDArray:
    """The optimal one, or the user's, scaled so that the search's tolerances mean the same."""
    if whitener is None:
        return np.linalg.inv(auxiliary_root)
    return whitener / np.linalg.norm(whitener @ auxiliary_root, ord=2)


def _sensitivity(slope: NDArray, whitener: NDArray) -> NDArray:
    """S: how the estimate moves with the auxiliary one."""
    weighted = whitener @ slope
    size = np.linalg.norm(weighted, axis=0)
    responds = (size > 0).all() and np.isfinite(size).all()
    if not responds or np.linalg.svd(weighted / size, compute_uv=False)[-1] < UNIDENTIFIED:
        raise RuntimeError(
            "the optimisation failed: the auxiliary estimate does not respond to every parameter here. "
            "The model is not identified, or the simulator is not smooth in its parameters"
        )
    return np.linalg.pinv(weighted / size) @ whitener / size[:, None]


def _require_match(params: NDArray, gap: NDArray, auxiliary_root: NDArray) -> None:
    if np.linalg.norm(np.linalg.solve(auxiliary_root, gap)) > MATCHED:
        raise RuntimeError(
            f"the optimisation failed: at {params} the simulated auxiliary estimate still misses the data's by "
            f"{gap}. Try other start_params; or no parameters of this model can reproduce these data"
        )


def _least_objective(gap: NDArray, slope: NDArray, auxiliary_root: NDArray) -> float:
    """Eq. 3.6 under the optimal weights, in the directions in which no parameter moves the gap."""
    whitened_gap = np.linalg.solve(auxiliary_root, gap)
    whitened_slope = np.linalg.solve(auxiliary_root, slope)
    basis, _ = np.linalg.qr(whitened_slope, mode="complete")
    unreachable = basis[:, slope.shape[1] :]
    return float(np.sum((whitened_gap @ unreachable) ** 2))


def search(problem: Calibration, start: NDArray, whitener: NDArray | None, *, usual_first: bool) -> IndirectFit:
    """Solve the problem. With `usual_first`, the drift form is only for a search that fails without it."""
    mean_is_free = (
        isinstance(problem.simulator, OrnsteinUhlenbeck) and np.isinf(np.array(problem.bounds)[:, MEAN]).all()
    )
    if not mean_is_free:
        return solve(problem, start, whitener)
    if usual_first:
        try:
            return solve(problem, start, whitener)
        except RuntimeError:
            pass
    return _in_drift_form(problem, start, whitener)


def _in_drift_form(problem: Calibration, start: NDArray, whitener: NDArray | None) -> IndirectFit:
    assert isinstance(problem.simulator, OrnsteinUhlenbeck)
    form = DriftForm(problem.simulator.dt, centre=problem.data.mean())
    lower, upper = (ends.copy() for ends in problem.bounds)
    slowest = SLOWEST_REVERSION / (len(problem.data) * form.dt)
    lower[KAPPA] = max(lower[KAPPA], min(slowest, upper[KAPPA] / 2))

    restated = replace(problem, simulator=form, bounds=Bounds(lower, upper))
    fit = solve(restated, np.clip(form.from_usual(start), lower, upper), whitener)
    params, derivative = form.to_usual(fit.params)
    return replace(fit, params=params, response=derivative @ fit.response)


class RootCovariance(NamedTuple):
    """A root of the estimate's covariance, and the degrees of freedom of its t distribution."""

    root: NDArray
    df: float = np.inf
    maxlags: int | None = None


def simulated(fit: IndirectFit, n_paths: int) -> RootCovariance:
    """Right if the model is."""
    return RootCovariance(np.sqrt(1 + 1 / n_paths) * fit.response @ fit.auxiliary_root)


def short_lags(n: int) -> int:
    """Enough to see whether the scores of n steps persist."""
    return int(min(SHORT_LAGS * np.sqrt(n), LONG_SHARE * n))


def default_lags(influence: NDArray) -> int:
    """Far more, if they do."""
    n = len(influence)
    windows = bartlett_root(influence, np.arange(n), short_lags(n))
    if (np.sum(windows**2, axis=0) <= PERSISTENT * np.sum(influence**2, axis=0)).all():
        return short_lags(n)
    return int(min(LONG_LAGS * np.sqrt(n), LONG_SHARE * n))


def from_scores(fit: IndirectFit, n_paths: int, influence: NDArray, maxlags: int) -> RootCovariance:
    """With Bartlett's weights. Its mean and noise for white noise give the scale and the degrees of freedom."""
    n = len(influence)
    distances = np.arange(1, maxlags + 1)
    weights = 1 - distances / (maxlags + 1)
    left_by_centring = 1 - (1 + 2 * weights @ (1 - distances / n)) / n

    windows = bartlett_root(influence, np.arange(n), maxlags)
    auxiliary = windows.T @ windows / left_by_centring + fit.auxiliary_root @ fit.auxiliary_root.T / n_paths
    df = max(float(n / (1 + 2 * weights @ weights)) - 1, 1.0)
    return RootCovariance(fit.response @ matrix_root(auxiliary), df, maxlags)


def check_wrong_model(names: list[str], by_model: RootCovariance, by_data: RootCovariance) -> list[Caveat]:
    """A warning, if the data's auxiliary estimate is far noisier than the model's."""
    ratios = np.linalg.norm(by_data.root, axis=1) / np.linalg.norm(by_model.root, axis=1)
    too_small = [name for name, ratio in zip(names, ratios) if ratio > FAR_LARGER]
    if not too_small:
        return []
    return [caveat("excess-variance", names=too_small, ratio=float(ratios.max()))]


def check_slow_reversion(kappa: float, span: float) -> list[Caveat]:
    """A warning, if an Ornstein-Uhlenbeck series returns to its mean too seldom to measure it."""
    if kappa * span >= FEWEST_REVERSIONS:
        return []
    return [caveat("slow-reversion", reversions=kappa * span, fewest=FEWEST_REVERSIONS)]
