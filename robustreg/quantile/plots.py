"""The plot of a quantile process."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.report import plotting

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The width and height of a panel, and the height of the legend, in inches.
PANEL = (3.2, 2.5)
LEGEND_HEIGHT = 0.5
#: The inches that the legend needs to stand in one row.
LEGEND_WIDTH = 7.5
#: With more quantiles than this, the estimates get no markers.
MOST_MARKERS = 25
#: An unbounded band extends this share beyond all that is finite.
BEYOND = 0.25


class Path(NamedTuple):
    """One coefficient across the quantiles."""

    name: str
    estimates: NDArray
    pointwise: NDArray  # a row (lower, upper) for each quantile
    uniform: NDArray
    least_squares: float | None


def plot_process(quantiles: NDArray, paths: list[Path], alpha: float, fig: Figure | None, line_label: str) -> Figure:
    """A panel for each path, with one legend below them."""
    fig, panels = plotting.panel_grid(len(paths), fig, PANEL, margins=(0, LEGEND_HEIGHT))
    for ax, path in zip(panels, paths):
        _draw_path(ax, quantiles, path, f"{100 * (1 - alpha):g}%", line_label)
    plotting.legend_below(fig, panels[0], columns=4 if fig.bbox.width >= LEGEND_WIDTH * fig.dpi else 2)
    return fig


def _draw_path(ax: Axes, quantiles: NDArray, path: Path, level: str, line_label: str) -> None:
    marker = "o" if len(quantiles) <= MOST_MARKERS else ""
    ax.plot(quantiles, path.estimates, marker=marker, ms=3, color="C0", label="estimate")
    values = np.r_[path.estimates, path.pointwise.ravel(), path.uniform.ravel()]
    finite = values[np.isfinite(values)]
    if np.isinf(values).any():  # an infinite end is drawn to the edge, which lies beyond zero and any line
        finite = np.r_[finite, 0, path.least_squares or 0]
        finite = np.array([finite.min(), finite.max()]) + (np.ptp(finite) or 1) * np.array([-BEYOND, BEYOND])
        ax.set_ylim(*finite)
    for ends, opacity, kind in ((path.pointwise, 0.25, "pointwise"), (path.uniform, 0.12, "uniform")):
        ends = ends.clip(finite.min(), finite.max()) if len(finite) else ends
        label = f"{level} {kind} band"
        if len(quantiles) == 1:
            ax.vlines(quantiles, *ends.T, color="C0", alpha=2 * opacity, label=label)
        else:
            ax.fill_between(quantiles, *ends.T, color="C0", alpha=opacity, lw=0, label=label)
    if path.least_squares is not None:
        ax.axhline(path.least_squares, color="C3", lw=1, ls="--", label=line_label)

    # Zero is marked only where it is near, since a distant one would flatten the path.
    bottom, top = ax.get_ylim()
    if bottom < 0 < top:
        ax.axhline(0, color="grey", lw=0.8, ls=":")
    title = f"{path.name} (no interval)" if np.isnan(path.pointwise).all() else path.name
    title += " (unbounded in places)" * bool(np.isinf(values).any())
    ax.set(title=plotting.plain(title), xlabel="quantile", xlim=(0, 1))
