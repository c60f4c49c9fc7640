"""The joint confidence region of several quantities: where the subsamples' own regions meet."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from robustreg.data import checks
from robustreg.report import plotting
from robustreg.split.equality import box_multiplicity
from robustreg.split.pieces import LinearPiece, f_critical

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RegionShape = Literal["ellipsoid", "box"]

#: The points on each outline in a plot. A multiple of eight, so that a box has its corners.
OUTLINE_POINTS = 1440
#: The legend names the subsamples if there are no more than this.
NAMED_OUTLINES = 8


class OwnRegion:
    """One subsample's: the points ``centre + axes @ u`` for which u is at most one in some norm."""

    def __init__(self, piece: LinearPiece, functions: NDArray, level: float, shape: RegionShape) -> None:
        self.centre = functions @ piece.coef
        if shape == "box":
            critical = f_critical(level / box_multiplicity(piece, functions), 1, piece.df)
            self.axes = np.diag(np.sqrt(critical) * piece.errors(functions))
            self.norm = np.inf
        else:
            critical = len(functions) * f_critical(level, len(functions), piece.df)
            self.axes = np.sqrt(critical) * np.transpose(np.linalg.qr((functions @ piece.root).T, mode="r"))
            self.norm = 2

    def reach(self, points: NDArray) -> NDArray:
        """For each row of `points`, the factor by which the region must grow to hold it."""
        return np.linalg.norm(np.linalg.solve(self.axes, (points - self.centre).T), ord=self.norm, axis=0)

    def outline(self) -> NDArray:
        """Points around a region in the plane."""
        angles = np.linspace(0, 2 * np.pi, OUTLINE_POINTS + 1)
        directions = np.array([np.cos(angles), np.sin(angles)])
        return self.centre + (self.axes @ (directions / np.linalg.norm(directions, ord=self.norm, axis=0))).T


class ConfidenceRegion:
    """The intersection of the subsamples' ellipsoids or boxes, from a result's ``conf_region``.

    Attributes
    ----------
    names : list of str
        The quantities, in the order of a point's coordinates.
    alpha : float
        One minus the confidence level.
    is_empty : bool
        Whether the subsamples' regions have no common point, which rejects that they share the quantities.
    bounds : ndarray
        A lower and an upper limit for each quantity, between which the region lies; NaN if it is
        empty. For boxes this is the region itself.
    """

    def __init__(self, regions: dict[str, OwnRegion], names: Sequence[str], alpha: float, *, is_empty: bool) -> None:
        self._regions = regions
        self.names = list(names)
        self.alpha = alpha
        self.is_empty = is_empty

        centres = np.array([region.centre for region in regions.values()])
        half_widths = np.array([np.linalg.norm(region.axes, axis=1) for region in regions.values()])
        ends = np.column_stack([(centres - half_widths).max(axis=0), (centres + half_widths).min(axis=0)])
        self.bounds = np.full_like(ends, np.nan) if is_empty else ends

    def contains(self, point: ArrayLike | Mapping[str, float]) -> bool:
        """Say whether every subsample accepts a point.

        Parameters
        ----------
        point : array_like, dict or Series
            A value for each quantity, in order or by name.

        Returns
        -------
        bool
            True if it lies in the region.
        """
        if isinstance(point, Mapping | pd.Series):
            absent = [name for name in self.names if name not in point]
            if absent:
                raise ValueError(f"point has no value for {checks.listing(absent)}")
            point = [point[name] for name in self.names]
        values = checks.finite_vector("point", point)
        if len(values) != len(self.names):
            raise ValueError(f"point must have a value for each of {checks.listing(self.names)}")
        return bool(self._reach(values[None])[0] <= 1)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw each subsample's region for two quantities, and shade their intersection.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw in; by default new ones.

        Returns
        -------
        Figure
            The figure that holds the axes.
        """
        if len(self.names) != 2:
            raise ValueError(f"the plot needs a region of two quantities, not {len(self.names)}: name two")
        figure, axes = plotting.figure_and_axes(ax)
        for name, region in self._regions.items():
            label = plotting.plain(name) if len(self._regions) <= NAMED_OUTLINES else None
            (line,) = axes.plot(*region.outline().T, lw=1, label=label)
            axes.plot(*region.centre, "+", color=line.get_color())

        level = f"{100 * (1 - self.alpha):g}% region"
        axes.fill(*self._edge().T, color="grey", alpha=0.4, lw=0, label=f"{level}: empty" if self.is_empty else level)
        axes.set(xlabel=plotting.plain(self.names[0]), ylabel=plotting.plain(self.names[1]))
        axes.legend()
        return figure

    def __repr__(self) -> str:
        state = "empty" if self.is_empty else f"the intersection of {len(self._regions)} subsamples' regions"
        return f"<{100 * (1 - self.alpha):g}% confidence region for {', '.join(self.names)}: {state}>"

    def _reach(self, points: NDArray) -> NDArray:
        return np.max([region.reach(points) for region in self._regions.values()], axis=0)

    def _edge(self) -> NDArray:
        """The points of the outlines that lie within all the others, in order around the region, which is convex."""
        points = np.vstack([region.outline() for region in self._regions.values()])
        points = points[np.isclose(self._reach(points), 1)]
        if not len(points):
            return points
        offsets = points - points.mean(axis=0)
        return points[np.argsort(np.arctan2(offsets[:, 1], offsets[:, 0]))]
