"""The four panels of ``plot_diagnostics``, and the plot of the data with the fit."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from robustreg.diagnostics.influence import LEVERAGE, OUTLIER, leverage_limit
from robustreg.diagnostics.residual_tests import sign_autocorrelations
from robustreg.diagnostics.residuals import Residuals
from robustreg.inference.draws import pattern_generator
from robustreg.report import plotting
from robustreg.stable.laws import fit_stable, stable_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The width and height of a new figure, in inches.
FIGURE_SIZE = (10, 7.5)
#: With fewer residuals that are not zero, there is nothing to plot.
FEWEST_RESIDUALS = 3
#: From this many points on, they are drawn small and faint.
CROWDED = 500
#: Beyond this many points, only some are drawn, so that a figure stays quick and small.
MAX_POINTS = 4000
#: A scatter plot then keeps a point in each cell of a grid with this many steps a side.
GRID_STEPS = 250
#: A Q-Q plot then keeps up to this many order statistics.
QQ_POINTS = 1500
#: Standardised residuals beyond this get a compressed axis.
FAR = 15
#: A compressed axis is nearly linear within this distance of zero.
LINEAR_WIDTH = 2
#: It has about this many powers of ten on each side; fewer across, where labels would collide.
POWERS_SHOWN = {"x": 2, "y": 3}
#: A power of ten gets a tick if it is less than this many decades beyond the values.
TICK_OVERSHOOT = 0.3
#: If it reaches less far than this, it has room for ticks at the limits for an outlier.
ROOM_FOR_OUTLIER_TICKS = 100
#: The autocorrelations have a lag for each so many residuals, up to the most that can be read.
ROWS_PER_LAG = 4
MOST_LAGS = 20
#: With more lags than this, every other one is labelled.
MOST_LAG_LABELS = 8
#: The half-width of a 95% band, in standard errors.
BAND = 1.96
#: The distance from a point to its label, in printer's points.
LABEL_OFFSET = 4


def plot_diagnostics(residuals: Residuals, law: Literal["normal", "stable"], fig: Figure | None) -> Figure:
    """Draw the four panels, in a new figure if none is given."""
    cleared = residuals.cleared()
    if cleared.nonzero.sum() < FEWEST_RESIDUALS:
        raise ValueError("nearly all residuals are zero, so there is nothing to plot: see get_influence()")
    influence = residuals.influence()
    if influence.scale == 0:
        raise ValueError("most residuals are zero, so they have no scale to be plotted on: see get_influence()")
    standardised = influence.std_resid.to_numpy()

    if fig is None:
        fig = plotting.new_figure(FIGURE_SIZE)
    against_fit, quantiles, serial, against_leverage = fig.subplots(2, 2).ravel()
    _scatter(against_fit, residuals.fitted, standardised)
    against_fit.set(title="Residuals against fitted values", xlabel="fitted value")
    _draw_quantiles(quantiles, standardised, law)
    _draw_autocorrelations(serial, cleared.values[cleared.nonzero], residuals.times[cleared.nonzero])
    _draw_against_leverage(against_leverage, influence.leverage.to_numpy(), standardised, residuals.index)
    return plotting.shown_once(fig)


def _draw_quantiles(ax: Axes, resid: NDArray, law: Literal["normal", "stable"]) -> None:
    n = len(resid)
    ranks = _ranks_to_draw(n)
    quartile_levels = [0.25, 0.5, 0.75]
    levels = np.concatenate([quartile_levels, (ranks + 0.5) / n])
    if law == "stable":
        alpha, beta = fit_stable(resid)
        quantiles = stable_table(alpha, beta).quantile(levels)
        law_name = f"stable({alpha:g}, {beta:g})"
    else:
        quantiles = special.ndtri(levels)
        law_name = law

    # Give the distribution the residuals' median and interquartile range, which exist however heavy the tails.
    (law_lower, law_median, law_upper), at_ranks = np.split(quantiles, [len(quartile_levels)])
    lower, median, upper = np.quantile(resid, quartile_levels)
    spread = upper - lower if upper > lower else 1
    expected = median + (at_ranks - law_median) * spread / (law_upper - law_lower)

    ax.plot(expected, np.sort(resid)[ranks], ".", ms=4)
    ax.plot(expected, expected, color="grey", lw=0.8)
    ax.set_title(f"Q-Q plot: {law_name}")
    ax.set(xlabel="theoretical quantile, matched at the quartiles", ylabel="standardised residual")
    _compress_if_far(ax, expected, "x")
    _compress_if_far(ax, np.concatenate([resid, expected]), "y")


def _ranks_to_draw(n: int) -> NDArray:
    """Every rank from 0; or, of many, ranks evenly spaced in log odds, which keeps the extremes."""
    if n <= MAX_POINTS:
        return np.arange(n)
    log_odds = np.linspace(-1, 1, QQ_POINTS) * np.log(2 * n)
    return np.unique(np.floor(special.expit(log_odds) * n)).astype(int)


def _draw_autocorrelations(ax: Axes, resid: NDArray, times: NDArray) -> None:
    n_lags = int(np.clip(len(resid) // ROWS_PER_LAG, 1, MOST_LAGS))
    correlations, pairs = sign_autocorrelations(resid, times, n_lags)
    lags = np.arange(1, n_lags + 1)
    ax.bar(lags, correlations, width=0.5)

    # The band runs half a lag beyond the first and last bars.
    band_lags = np.concatenate([[0.5], lags, [n_lags + 0.5]])
    band = np.pad(BAND / np.sqrt(np.maximum(pairs, 1)), 1, mode="edge")
    ax.fill_between(band_lags, -band, band, color="grey", alpha=0.2)

    ticks = lags[1::2] if n_lags > MOST_LAG_LABELS else lags
    ax.set(title="Sign autocorrelation, with a 95% band", xlabel="lag", xticks=ticks)


def _draw_against_leverage(ax: Axes, leverage: NDArray, resid: NDArray, index: pd.Index) -> None:
    _scatter(ax, leverage, resid)
    ax.axvline(leverage_limit(leverage), color="grey", lw=0.8, ls=":")
    ax.set(title="Residuals against leverage", xlabel="leverage")
    ax.locator_params(axis="x", nbins=5)

    for row in _rows_to_label(leverage, resid):
        on_the_left = leverage[row] > leverage.max() / 2  # so that the label stays in the panel
        ax.annotate(
            plotting.plain(index[row]),
            (leverage[row], resid[row]),
            xytext=(-LABEL_OFFSET if on_the_left else LABEL_OFFSET, 0),
            textcoords="offset points",
            ha="right" if on_the_left else "left",
            va="center",
            fontsize=8,
        )


def _rows_to_label(leverage: NDArray, resid: NDArray) -> list[int]:
    """The rows with the largest residual, leverage, and product of the two, if they stand out."""
    sizes = np.abs(resid)
    largest = {int(values.argmax()) for values in (sizes, leverage, sizes * leverage)}
    high_leverage = LEVERAGE * leverage.mean()
    return [row for row in largest if sizes[row] > OUTLIER or leverage[row] > high_leverage]


def _scatter(ax: Axes, x: NDArray, resid: NDArray) -> None:
    """Standardised residuals against anything, with the limits for an outlier."""
    if len(x) < CROWDED:
        ax.plot(x, resid, ".", ms=5, alpha=0.7)
    elif len(x) <= MAX_POINTS:
        ax.plot(x, resid, ".", ms=2.5, alpha=0.4)
    else:
        _scatter_thinned(ax, x, resid)

    for level, style in ((-OUTLIER, ":"), (0, "-"), (OUTLIER, ":")):
        ax.axhline(level, color="grey", lw=0.8, ls=style)
    ax.set_ylabel("standardised residual")
    _compress_if_far(ax, resid, "y")


def _scatter_thinned(ax: Axes, x: NDArray, resid: NDArray) -> None:
    """One row from each occupied cell of a fine grid, coloured by the cell's count. No outlier is lost."""
    is_compressed = np.abs(resid).max() > FAR
    height = np.arcsinh(resid / LINEAR_WIDTH) if is_compressed else resid
    cells = (GRID_STEPS + 1) * _grid_steps(x) + _grid_steps(height)
    _, rows, counts = np.unique(cells, return_index=True, return_counts=True)

    points = ax.scatter(x[rows], resid[rows], s=4, c=counts, norm="log", linewidths=0, rasterized=True)
    ax.figure.colorbar(points, ax=ax, label="observations", pad=0.01, aspect=35)


def _grid_steps(values: NDArray) -> NDArray:
    """Each value's nearest step, from 0 at the least to `GRID_STEPS` at the greatest."""
    span = np.ptp(values)
    if span == 0:
        return np.zeros(len(values), dtype=int)
    return np.rint(GRID_STEPS * (values - values.min()) / span).astype(int)


def _compress_if_far(ax: Axes, values: NDArray, which: Literal["x", "y"]) -> None:
    """Compress an axis beyond a few units if the values reach far."""
    from matplotlib import ticker

    reach = np.abs(values).max()
    if not reach > FAR:
        return

    decades = np.log10(reach)
    step = np.ceil(decades / POWERS_SHOWN[which])
    powers = 10.0 ** np.arange(step, decades + TICK_OVERSHOOT, step)
    central = [-OUTLIER, 0, OUTLIER] if reach < ROOM_FOR_OUTLIER_TICKS else [0]

    set_scale = ax.set_xscale if which == "x" else ax.set_yscale
    set_scale("asinh", linear_width=LINEAR_WIDTH)
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_locator(ticker.FixedLocator([*-powers, *central, *powers]))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


#: A point's size is this over the root of their number, within these limits.
MARKER_INK = 280
MARKER_SIZES = (1.5, 8)
#: A factor's points are spread this far to each side of its level, and its estimate is drawn as wide.
SPREAD = 0.25
#: With more levels than this, their labels are turned.
MOST_UPRIGHT = 8


@dataclass
class FitCurve:
    """The fit along one regressor."""

    x_name: str
    y_name: str
    points: NDArray  # a row (x, y) for each row of the data
    grid: NDArray
    fitted: NDArray
    band: NDArray  # a row (lower, upper) for each value of the grid
    band_name: str
    levels: list[str] | None  # if the regressor is a factor, whose codes are the values of x


def plot_fit(curve: FitCurve, ax: Axes | None) -> Figure:
    """In the user's axes, or new ones."""
    figure, ax = plotting.figure_and_axes(ax)
    x, y = curve.points.T
    if curve.levels is not None:
        x = x + pattern_generator().uniform(-SPREAD, SPREAD, len(x))
    size = float(np.clip(MARKER_INK / np.sqrt(len(x)), *MARKER_SIZES))
    ax.plot(x, y, ".", ms=size, mew=0, alpha=0.5, color="0.35", rasterized=True, label="data")

    # An infinite end is drawn to the edge of what is finite.
    finite = np.r_[y, curve.band[np.isfinite(curve.band)]]
    lower, upper = np.clip(curve.band, finite.min(), finite.max()).T
    band_name = curve.band_name + " (unbounded)" * bool(np.isinf(curve.band).any())
    if curve.levels is None:
        ax.plot(curve.grid, curve.fitted, color="C0", zorder=3, label="fit")
        ax.fill_between(curve.grid, lower, upper, color="C0", alpha=0.25, lw=0, zorder=2, label=band_name)
    else:
        ax.hlines(curve.fitted, curve.grid - SPREAD, curve.grid + SPREAD, color="C0", label="fit")
        ax.bar(curve.grid, upper - lower, 2 * SPREAD, lower, color="C0", alpha=0.25, zorder=2, label=band_name)
        ax.use_sticky_edges = False
        rotation = 90 if len(curve.levels) > MOST_UPRIGHT else 0
        ax.set_xticks(curve.grid, [plotting.plain(level) for level in curve.levels], rotation=rotation)

    ax.set(xlabel=plotting.plain(curve.x_name), ylabel=plotting.plain(curve.y_name))
    plotting.legend_above(ax, markerscale=max(MARKER_SIZES) / size)
    return figure
