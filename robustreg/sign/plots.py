"""Plots of the sign model's confidence set and curves."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.report import plotting
from robustreg.sign.inference import SignInference
from robustreg.sign.points import outermost
from robustreg.sign.region import Region

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The outline of a set that is not certified is sought along this many directions.
DIRECTIONS = 12
#: At most about this many vertices are drawn, to bound the time.
MAX_MARKERS = 200_000
#: A marker's size is this over the square root of their number, so that they do not merge.
MARKER_INK = 150
#: The least and the greatest size of a marker, in points.
MARKER_SIZES = (1, 5)
#: The guide lines of a p-value function and of a confidence distribution: both mark the 95% interval.
PVALUE_GUIDES = (0.05,)
CDF_GUIDES = (0.025, 0.975)
#: The vertical range of a curve, with room to see it at 1.
CURVE_RANGE = (0, 1.02)


def plot_set(inference: SignInference, alpha: float, pair: list[int], ax: Axes | None) -> Figure:
    """The confidence set's projection on the coefficients at two positions."""
    coefficients = inference.coefficients
    region = inference.region(alpha)
    vertices = _projected_vertices(region, pair)

    figure, ax = plotting.figure_and_axes(ax)
    _draw_vertices(ax, vertices, certified=region.certified)
    ax.plot(*coefficients.values[pair], "k+", ms=12, label="estimate")

    ends = inference.coefficient_intervals(alpha).ends[pair]
    for draw_line, interval in zip((ax.axvline, ax.axhline), ends):
        for end in interval[np.isfinite(interval)]:
            draw_line(end, color="grey", ls=":", lw=1)

    title = f"{100 * (1 - alpha):g}% confidence set"
    if np.isinf(ends).any():
        title += " (unbounded)"
    x_name, y_name = (plotting.plain(coefficients.names[position]) for position in pair)
    ax.set(title=title, xlabel=x_name, ylabel=y_name)
    plotting.legend_above(ax)
    return figure


def _projected_vertices(region: Region, pair: list[int]) -> NDArray:
    points = region.points
    if not region.certified:
        angles = np.pi * np.arange(DIRECTIONS) / DIRECTIONS
        extents = _extents(points.coefficients(points.moves)[:, pair])
        directions = np.c_[np.cos(angles), np.sin(angles)] / extents
        points = region.points_along(directions @ np.eye(region.problem.p)[pair])
    return points.coefficients(points.moves)[:, pair]


def _extents(vertices: NDArray) -> NDArray:
    """The range of each coordinate, as a unit for it: 1 where it has none."""
    extents = np.ptp(vertices, axis=0)
    return np.where(extents > 0, extents, 1)


def _draw_vertices(ax: Axes, vertices: NDArray, *, certified: bool) -> None:
    label = "vertices of the set" if certified else "vertices found by search"
    size = float(np.clip(MARKER_INK / np.sqrt(len(vertices) + 1), *MARKER_SIZES))
    stride = 1 + len(vertices) // MAX_MARKERS
    ax.plot(*vertices[::stride].T, ".", ms=size, alpha=0.6, rasterized=True, label=label)

    if len(vertices):
        extents = _extents(vertices)
        hull = outermost(vertices / extents) * extents
        ax.fill(*hull.T, color="C0", alpha=0.15, label="their convex hull")


def plot_curve(curve: pd.DataFrame, ax: Axes | None) -> Figure:
    """The first column of a p-value function or confidence distribution, against its index."""
    figure, ax = plotting.figure_and_axes(ax)
    curve = curve.sort_index()
    ax.plot(curve.index, curve.iloc[:, 0], drawstyle="steps-mid")
    if "certified" in curve and not curve["certified"].all():
        searched = curve[~curve["certified"]]
        ax.plot(searched.index, searched.iloc[:, 0], "x", ms=4, label="found by search: may be higher")
        ax.legend()

    guides = PVALUE_GUIDES if "pvalue" in curve else CDF_GUIDES
    for level in guides:
        ax.axhline(level, color="grey", ls=":", lw=1)
    label = "p-value" if "pvalue" in curve else "confidence distribution"
    ax.set(xlabel=plotting.plain(curve.index.name), ylabel=label, ylim=CURVE_RANGE)
    return figure
