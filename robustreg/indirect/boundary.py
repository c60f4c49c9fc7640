"""The exercise boundary that observed exercises trace, and its plot beside a model's."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from robustreg.data import checks
from robustreg.indirect.capped_call import maturities
from robustreg.report import plotting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The maturities are scaled to span this length. SciPy searches a fixed range of penalties, which on this
#: scale runs from interpolation to nearly a line.
SCALED_SPAN = 5
#: SciPy's smoothing spline needs this many points.
FEWEST_MATURITIES = 5
#: Maturities are one if they agree to this many decimals of the longest.
DECIMALS = 9
#: A spline whose third derivative jumps by less than this, relative to its values, is a straight line.
STRAIGHT = 1e-10
#: The points at which a spline is drawn.
PLOT_POINTS = 200


class SmoothBoundary:
    """A spline estimate of the boundary, from `smooth_boundary`. Call it on maturities.

    Parameters
    ----------
    tau : ndarray
        Distinct times to maturity, in rising order.
    mean, count : ndarray
        At each of them, the mean moneyness and the number of exercises.
    penalty : float, optional
        The roughness penalty; by default that of generalised cross-validation.

    Attributes
    ----------
    table : DataFrame
        By maturity: the ``count`` of exercises, their ``mean`` moneyness, and the spline's ``boundary``.
    """

    _penalty: float | None = None  # for an object pickled by 0.1

    def __init__(self, tau: NDArray, mean: NDArray, count: NDArray, *, penalty: float | None = None) -> None:
        from scipy.interpolate import make_interp_spline, make_smoothing_spline

        self._span = (tau[0], tau[-1])
        self._unit = np.ptp(tau) / SCALED_SPAN
        knots = (tau - tau[0]) / self._unit
        if penalty is None:
            self._spline = make_smoothing_spline(knots, mean)
        else:
            self._spline = make_interp_spline(knots, _smoothed(knots, mean, penalty / self._unit**3), bc_type="natural")
        self._penalty = penalty

        columns = {"count": count, "mean": mean, "boundary": self(tau)}
        self.table = pd.DataFrame(columns, pd.Index(tau, name="tau"))

    @property
    def penalty(self) -> float:
        """The weight on the spline's curvature, in the units of ``tau`` cubed. NaN if the means lie on a line."""
        if self._penalty is not None:
            return self._penalty

        # SciPy does not report its choice. Each residual is the penalty times the jump in the third derivative.
        knots = (self.table.index.to_numpy() - self._span[0]) / self._unit
        third_derivatives = self._spline((knots[1:] + knots[:-1]) / 2, nu=3)
        jumps = np.diff(third_derivatives, prepend=0, append=0)
        resid = (self.table["mean"] - self.table["boundary"]).to_numpy()
        if np.abs(jumps).max() <= STRAIGHT * self.table["mean"].max():
            return np.nan
        return max(float(resid @ jumps / (jumps @ jumps)), 0) * self._unit**3

    def __call__(self, tau: ArrayLike) -> float | NDArray:
        """Evaluate the spline.

        Parameters
        ----------
        tau : float or array_like
            Times to maturity.

        Returns
        -------
        float or ndarray
            The boundary, as price over strike; NaN outside the maturities observed.
        """
        times = np.asarray(tau, dtype=float)
        first, last = self._span
        observed = (first <= times) & (times <= last)
        values = self._spline((times - first) / self._unit)
        return np.where(observed, values, np.nan)[()]

    def __repr__(self) -> str:
        return repr(self.table)


def _smoothed(knots: NDArray, values: NDArray, penalty: float) -> NDArray:
    """The spline at its knots, by Reinsch's form as least squares. SciPy's loses every digit under a large penalty."""
    if penalty == 0:
        return values
    steps = np.diff(knots)
    second_differences = np.diff(np.diff(np.eye(len(knots)), axis=0) / steps[:, None], axis=0).T
    beside = np.diag(steps[1:-1] / 6, k=1)
    curvature = np.diag((steps[:-1] + steps[1:]) / 3) + beside + beside.T

    basis, _ = np.linalg.qr(np.vstack([second_differences, np.linalg.cholesky(curvature).T / np.sqrt(penalty)]))
    removed = basis[: len(knots)]
    return values - removed @ (values @ removed)


def smooth_boundary(
    tau: ArrayLike, moneyness: ArrayLike, counts: ArrayLike | None = None, *, penalty: float | None = None
) -> SmoothBoundary:
    r"""Estimate the boundary from observed exercises, with no pricing model.

    Parameters
    ----------
    tau, moneyness : array_like
        For each record, the time to maturity and the price over the strike.
    counts : array_like, optional
        The number of exercises in each record; by default one.
    penalty : float, optional
        The lambda below: 0 interpolates, and a large one gives a line. By default it is chosen by
        generalised cross-validation, and the result's ``penalty`` gives it.

    Returns
    -------
    SmoothBoundary
        The spline, with a ``table`` of the means that it smooths.

    Notes
    -----
    Let :math:`m_k` be the mean moneyness at the k-th maturity, weighted by the number of exercises.
    The estimate is the cubic smoothing spline (Torrès 1995, chapter 3) that minimises

    .. math:: \sum_k (m_k - f(\tau_k))^2 + \lambda \int f''(\tau)^2 \, d\tau.

    Examples
    --------
    >>> from robustreg.indirect import smooth_boundary
    >>> spline = smooth_boundary([10, 20, 30, 40, 50], [1.02, 1.04, 1.06, 1.08, 1.10])
    >>> print(round(spline(25), 3))
    1.05
    """
    times = maturities(tau)
    ratios = checks.finite_vector("moneyness", moneyness)
    weights = np.ones(len(times)) if counts is None else checks.finite_vector("counts", counts)
    if not len(times) == len(ratios) == len(weights):
        raise ValueError("tau, moneyness and counts must have the same length")
    if weights.min() < 0:
        raise ValueError("counts must not be negative")
    if ratios.min() <= 0:
        raise ValueError("moneyness must be positive")

    if penalty is not None and penalty != np.inf:
        penalty = checks.number("penalty", penalty, low=0, closed=True)

    exercised = weights > 0
    times, ratios, weights = times[exercised], ratios[exercised], weights[exercised]

    longest = times.max(initial=0)
    shares = times / longest if longest > 0 else times
    _, first_rows, codes = np.unique(np.round(shares, DECIMALS), return_index=True, return_inverse=True)
    if len(first_rows) < FEWEST_MATURITIES:
        raise ValueError(f"a spline needs exercises at five or more values of tau, not {len(first_rows)}")

    totals = np.bincount(codes, weights)
    means = np.bincount(codes, weights * ratios) / totals
    return SmoothBoundary(times[first_rows], means, totals, penalty=penalty)


def plot_boundaries(
    model: pd.DataFrame | None = None, observed: SmoothBoundary | None = None, ax: Axes | None = None
) -> Figure:
    """Draw a fitted model's boundary and band, a spline boundary, or both.

    Parameters
    ----------
    model : DataFrame, optional
        From `IndirectResults.exercise_boundary`, with a strike of 1 if it is to be compared with `observed`.
    observed : SmoothBoundary, optional
        From `smooth_boundary`.
    ax : Axes, optional
        The axes to draw in; by default those of a new figure.

    Returns
    -------
    Figure
        The figure that holds the axes.
    """
    right_types = isinstance(model, pd.DataFrame | None) and isinstance(observed, SmoothBoundary | None)
    if not right_types or (model is None and observed is None):
        raise TypeError("give model from a fit's exercise_boundary(), observed from smooth_boundary(), or both")

    figure, axes = plotting.figure_and_axes(ax)
    if model is not None:
        axes.plot(model.index, model["boundary"], label="Broadie-Detemple bound")
        axes.fill_between(model.index, model["lower"], model["upper"], alpha=0.25, label="confidence band")
    if observed is not None:
        times = observed.table.index
        grid = np.linspace(times[0], times[-1], PLOT_POINTS)
        axes.plot(times, observed.table["mean"], ".", color="C1", ms=4, label="mean at exercise")
        axes.plot(grid, observed(grid), color="C1", label="smoothing spline")

    axes.set(xlabel="time to maturity", ylabel="exercise price" if observed is None else "price / strike")
    axes.legend()
    return figure
