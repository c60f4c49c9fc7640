"""The confidence set and the curves that SignRegression's results hand to the user, with their plots."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from robustreg.base import saving
from robustreg.data import checks
from robustreg.data.caveats import held_back
from robustreg.inference.interface import NAMES_SHOWN
from robustreg.report import plotting
from robustreg.report.method_frame import MethodFrame, with_method
from robustreg.sign.inference import SignInference
from robustreg.sign.points import FunctionRange, outermost
from robustreg.sign.region import Region
from robustreg.storage.schema import Codec, State, register_codec

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

EMPTY = "the confidence set is empty"
EVERY_VERTEX = "range over all vertices; exact for a monotone function of a linear combination, else found by search"
SOME_VERTICES = "found by search in part of the set, so possibly too short"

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


class Projection(tuple[float, float]):
    """The interval ``(lower, upper)`` that `ConfidenceSet.project` gives.

    Attributes
    ----------
    method : str
        Whether the limits are exact or found by search.
    """

    method: str

    @property
    def lower(self) -> float:
        """The minimum of the function; NaN if the set is empty."""
        return self[0]

    @property
    def upper(self) -> float:
        """The maximum of the function; NaN if the set is empty."""
        return self[1]

    def __repr__(self) -> str:
        return f"({self.lower:.6g}, {self.upper:.6g}): {self.method}"


def _projection(ends: tuple[float, float], method: str) -> Projection:
    projection = Projection(ends)
    projection.method = method
    return projection


class _Named(np.ndarray):
    """A vector of coefficients that can be indexed by name too."""

    places: ClassVar[dict[str, int]] = {}

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            key = self.places[key]
        return np.asarray(self)[key]


def _with_names(function: Callable[[NDArray], float], names: list[str]) -> Callable[[NDArray], float]:
    """The same function, given a vector that knows these names."""
    places = {name: position for position, name in enumerate(names)}
    # The names belong to a class, so that the vector keeps them through arithmetic.
    named = type("Coefficients", (_Named,), {"places": places})
    return lambda coef: function(coef.view(named))


class ConfidenceSet:
    """The joint confidence set ``{b : D(b) <= critical_value}``, a closed union of polyhedra.

    It comes from `SignResults.conf_set`.

    Attributes
    ----------
    alpha : float
        One minus the confidence level.
    critical_value : float
        The largest statistic that the test accepts.
    """

    def __init__(self, inference: SignInference, alpha: float) -> None:
        self._inference = inference
        self.alpha = alpha
        self.critical_value = inference.critical_value(alpha)

    @property
    def bounds(self) -> pd.DataFrame:
        """``lower``, ``upper`` and ``certified`` by coefficient. Uncertified endpoints are inner bounds."""
        intervals = self._inference.coefficient_intervals(self.alpha)
        lower, upper = intervals.ends.T
        table = {"lower": lower, "upper": upper, "certified": intervals.certified}
        return with_method(pd.DataFrame(table, self._inference.coefficients.labels), self._inference.method)

    def contains(self, beta: ArrayLike | pd.Series | Mapping[Hashable, float]) -> bool:
        """Say whether the joint sign test accepts some coefficients.

        Parameters
        ----------
        beta : array_like, Series or dict
            A value for each coefficient: in order, or by name.

        Returns
        -------
        bool
            True if their p-value exceeds `alpha`.
        """
        coef = _coefficient_vector(beta, self._inference.coefficients.labels)
        return self._inference.accepts(coef, self.alpha)

    def project(self, function: Callable[[Any], float]) -> Projection:
        """Find a confidence interval for any function of the coefficients.

        The function is evaluated at every vertex of the set. That gives the exact range of a
        monotone function of one linear combination, or of a ratio whose denominator keeps its sign.
        Other functions can be extreme between vertices, so the endpoints are then improved by a local search.

        Parameters
        ----------
        function : callable
            From a vector of coefficients, which can be indexed by position or by name, to a number.

        Returns
        -------
        Projection
            The tuple ``(lower, upper)``. Its ``method`` says whether the limits are exact.

        Examples
        --------
        >>> import robustreg as rr
        >>> y = [2.7, 4.8, 7.4, 8.7, 11.6, 12.5, 15.2, 30.0, 18.9, 21.3, 22.4, 25.7]
        >>> doubled = rr.SignRegression(y, [1] * 12).fit().conf_set().project(lambda b: 2 * b[0])
        >>> round(doubled.lower, 6), round(doubled.upper, 6)
        (14.8, 44.8)
        """
        coefficients = self._inference.coefficients
        region = self._inference.region(self.alpha)
        points = region.points_along(coefficients.each)
        if not len(points.moves):
            return _projection((np.nan, np.nan), EMPTY)

        ends = FunctionRange(_with_names(function, coefficients.names), points, self.contains).ends()
        return _projection(ends, EVERY_VERTEX if region.certified else SOME_VERTICES)

    def plot(self, names: Sequence[Hashable] | None = None, ax: Axes | None = None) -> Figure:
        """Draw the set's projection on two coefficients.

        Parameters
        ----------
        names : pair of str or int, optional
            The coefficients, by name or position; by default the last two.
        ax : Axes, optional
            The axes to draw in; by default those of a new figure.

        Returns
        -------
        Figure
            The vertices, their convex hull, the estimate and the endpoints of the two intervals.
        """
        coefficients = self._inference.coefficients
        if names is None:
            pair = list(range(coefficients.count))[-2:]
        else:
            pair = [coefficients.position(name) for name in names]
        if len(pair) != 2:
            raise ValueError("the plot needs two coefficients; for one, plot pvalue_function(name)")
        return _plot_set(self._inference, self.alpha, pair, ax)

    def __reduce__(self) -> saving.Reduced:
        return saving.reduce(self)

    def __repr__(self) -> str:
        with held_back():  # the column `certified` says it
            bounds = self.bounds
        return (
            f"{100 * (1 - self.alpha):g}% confidence set: the statistic is at most {self.critical_value:.6g}\n{bounds}"
        )


def register_confidence_set(tag: str) -> None:
    """Give `ConfidenceSet` its tag in the saved format."""

    def to_state(view: ConfidenceSet) -> State:
        inference = view._inference
        return {"sample": inference.sample, "estimate": inference.estimate, "memo": inference.memo, "alpha": view.alpha}

    def from_state(state: State) -> ConfidenceSet:
        inference = SignInference(state["sample"], state["estimate"], state["memo"])
        return ConfidenceSet(inference, state["alpha"])

    register_codec(ConfidenceSet, Codec(tag, ("sample", "estimate", "memo", "alpha"), to_state, from_state))


def _coefficient_vector(beta: ArrayLike | pd.Series | Mapping[Hashable, float], labels: Sequence[Hashable]) -> NDArray:
    """A user's coefficients, in the order of `labels`."""
    if isinstance(beta, pd.Series | dict) and set(beta.keys()) == set(labels):
        beta = [beta[label] for label in labels]

    if not isinstance(beta, Mapping) and np.size(beta) == len(labels):
        coef = np.asarray(beta, dtype=float).ravel()
        if np.isfinite(coef).all():
            return coef
    raise ValueError(f"beta must hold a finite value for each of {checks.listing(labels, NAMES_SHOWN)}")


class Curve(MethodFrame):
    """A frame indexed by values of a coefficient, whose ``plot`` draws its first column."""

    @property
    def _constructor(self) -> type[MethodFrame]:
        """What is made from it has the ``plot`` of any frame."""
        return MethodFrame

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the curve.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw in; by default those of a new figure.

        Returns
        -------
        Figure
            The curve, with dotted lines at the levels that give a 95% interval.
        """
        return _plot_curve(pd.DataFrame(self), ax)


def _plot_set(inference: SignInference, alpha: float, pair: list[int], ax: Axes | None) -> Figure:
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
        ax.fill(*hull.T, color="C0", alpha=0.15, label="convex hull")


def _plot_curve(curve: pd.DataFrame, ax: Axes | None) -> Figure:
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
