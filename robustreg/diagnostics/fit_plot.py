"""The plot of the data with the fit and its band."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from robustreg.inference.draws import pattern_generator
from robustreg.report import plotting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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
