"""Tables of margins, slopes and other quantities, and the plots of their estimates and intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data.caveats import warn
from robustreg.inference.interface import Inference
from robustreg.inference.wald import Wald
from robustreg.report import plotting
from robustreg.report.method_frame import MethodFrame

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLUMNS = ["estimate", "std_error", "pvalue", "lower", "upper"]
#: From this many numeric values, estimates are joined as a curve with a band.
FEWEST_FOR_CURVE = 12
#: The series at one level are spread over this width.
DODGE = 0.4
#: Labels with more characters in all are turned upright.
MOST_CHARACTERS = 60
#: The most centiles in a legend.
MOST_CENTILES = 12
#: A growth chart's points: their greatest size, and that times the root of their number beyond which they shrink.
POINT_SIZE = 5
POINT_INK = 100


class Effects(MethodFrame):
    """A table of estimates with intervals, from ``margins``, ``slopes``, ``derive`` or ``difference``.

    It is a DataFrame with the columns of ``tidy()``, which displays its method.
    """

    @property
    def _constructor(self) -> type[MethodFrame]:
        return Effects

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the estimates and their intervals against the last level of the index, with a series for the others.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw in; by default new ones.

        Returns
        -------
        Figure
            Points with bars; or, along many numeric values, curves with bands.
        """
        figure, ax = plotting.figure_and_axes(ax)
        keys = self.index.to_frame(index=False)
        counts = keys.nunique()
        curves = [name for name in keys if counts[name] >= FEWEST_FOR_CURVE and keys[name].dtype == float]
        along = (curves or [name for name in keys if counts[name] > 1] or list(keys))[-1]
        others = [name for name in keys if name != along and counts[name] > 1]
        series = list(keys.groupby(others, sort=False).indices.items()) if others else [("", np.arange(len(keys)))]

        levels = keys[along].drop_duplicates().tolist()
        values = self[["estimate", "lower", "upper"]].to_numpy()
        values = _within_finite(values)
        for number, (key, rows) in enumerate(series):
            style: dict[str, Any] = {
                "color": f"C{number}",
                "label": plotting.plain(", ".join(map(str, np.atleast_1d(key)))),
            }
            if along in curves:
                rows = rows[np.argsort(keys[along].to_numpy()[rows])]
                ax.plot(keys[along].iloc[rows], values[rows, 0], **style)
                ax.fill_between(keys[along].iloc[rows], *values[rows, 1:].T, color=style["color"], alpha=0.2, lw=0)
            else:
                offset = DODGE * ((number + 0.5) / len(series) - 0.5)
                places = np.array([levels.index(level) for level in keys[along].iloc[rows]]) + offset
                ax.vlines(places, *values[rows, 1:].T, color=style["color"])
                ax.plot(places, values[rows, 0], "o", **style)
        if along not in curves:
            _label_levels(ax, levels)
        if others:
            ax.legend(title=plotting.plain(", ".join(map(str, others))), frameon=False)

        bottom, top = ax.get_ylim()
        if bottom < 0 < top:
            ax.axhline(0, color="grey", lw=0.8, ls=":")
        title = self.attrs.get("intervals", "") + " (some unbounded)" * bool(np.isinf(self[COLUMNS[3:]]).any(axis=None))
        ylabel = plotting.plain(self.attrs.get("quantity", "estimate"))
        ax.set(xlabel=plotting.plain(along) if along else "", ylabel=ylabel, title=title)
        return figure


def linear_table(
    inference: Inference, wald: Wald | None, functions: NDArray, index: pd.Index, alpha: float, *, uniform: bool
) -> Effects:
    """For linear functions of the coefficients. One that has a NaN, or is not estimable, gets NaN and a warning."""
    known = ~np.isnan(functions).any(axis=1) & inference.coefficients.space.estimable(np.nan_to_num(functions))
    is_random = known & functions.any(axis=1)
    table = pd.DataFrame(np.nan, index, COLUMNS)
    table.loc[known, :] = [0.0, 0.0, 1.0, 0.0, 0.0]  # what the model itself fixes at zero

    chosen = functions[is_random]
    if len(chosen):
        intervals = inference.intervals(chosen, alpha)
        ends, pvalues = intervals.ends, inference.pvalues_of(chosen)
        if uniform:
            ends, pvalues = inference.simultaneous(chosen, alpha, pvalues)
        errors = np.full(len(chosen), np.nan) if wald is None else wald.standard_errors(chosen)
        errors[errors == 0] = np.nan
        table.loc[is_random, :] = np.column_stack([chosen @ inference.coefficients.values, errors, pvalues, ends])
        if intervals.certified is not None:
            table["certified"] = True
            table.loc[is_random, "certified"] = intervals.certified
    if not known.all():
        warn("not-estimable", names=index[~known].tolist())

    method = inference.method + (f"; simultaneous, {inference.simultaneous_method}" if uniform else "")
    frame = described(table, method, alpha, uniform=uniform or "certified" in table)  # projections hold together
    frame.attrs["not estimable"] = index[~known].tolist()
    if inference.least_pvalue:
        frame.attrs["least pvalue"] = inference.least_pvalue
    if not known.all():
        add_note(
            frame, "NaN marks what the data do not determine, because of an empty cell, collinearity or censoring."
        )
    return frame


def described(table: pd.DataFrame, method: str, alpha: float, *, uniform: bool = False) -> Effects:
    """The same table, which now displays its method."""
    frame = Effects(table)
    intervals = f"{100 * (1 - alpha):g}% {'simultaneous' if uniform else 'pointwise'} intervals"
    frame.attrs = {"method": f"{intervals}, {method}", "intervals": intervals}
    return frame


def add_note(frame: pd.DataFrame, note: str) -> None:
    """Display a sentence below the table."""
    frame.attrs["note"] = f"{frame.attrs.get('note', '')} {note}".strip()


def plot_levels(
    labels: Sequence[object], estimates: NDArray, bands: dict[str, NDArray], names: tuple[str, str], ax: Axes | None
) -> Figure:
    """One term's coefficients, with their pointwise and then their uniform intervals. `names` are the axes'."""
    figure, ax = plotting.figure_and_axes(ax)
    places = np.arange(len(labels))
    is_reference = np.ptp(next(iter(bands.values())), axis=1) == 0
    finite = _within_finite(np.column_stack([estimates, *bands.values()]))
    for number, (name, width) in enumerate(zip(bands, (4, 1.2))):
        label = name + " (unbounded)" * bool(np.isinf(bands[name]).any())
        ax.vlines(places, *finite[:, 1 + 2 * number : 3 + 2 * number].T, color="C0", lw=width, alpha=0.5, label=label)
    ax.plot(places[~is_reference], estimates[~is_reference], "o", color="C0")
    if is_reference.any():
        ax.plot(places[is_reference], estimates[is_reference], "o", color="C0", mfc="white", label="reference level")
    ax.axhline(0, color="grey", lw=0.8, ls=":", zorder=0)
    _label_levels(ax, labels)
    ax.set(xlabel=plotting.plain(names[0]), ylabel=plotting.plain(names[1]))
    plotting.legend_above(ax)
    return figure


def plot_centiles(
    points: NDArray, grid: NDArray, curves: NDArray, quantiles: NDArray, names: tuple[str, str], ax: Axes | None
) -> Figure:
    """A growth chart. `curves` has a column for each of the rising `quantiles`, and `names` are the axes'."""
    from matplotlib import colormaps

    figure, ax = plotting.figure_and_axes(ax)
    size = min(POINT_SIZE, max(POINT_INK / np.sqrt(len(points)), 1))
    ax.plot(*points.T, ".", ms=size, mew=0, alpha=0.5, color="0.35", rasterized=True)
    colours = colormaps["viridis"](np.linspace(0.9, 0, len(quantiles)))
    is_labelled = np.arange(len(quantiles)) % -(-len(quantiles) // MOST_CENTILES) == 0
    for q, curve, colour, has_label in list(zip(quantiles, curves.T, colours, is_labelled))[::-1]:
        has_label &= not np.isnan(curve).all()
        ax.plot(grid, curve, color=colour, lw=2.2 if q == 0.5 else 1.2, label=f"{100 * q:g}" if has_label else None)
    ax.set(xlabel=plotting.plain(names[0]), ylabel=plotting.plain(names[1]))
    ax.legend(title="centile", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def _label_levels(ax: Axes, levels: Sequence[Any]) -> None:
    labels = [plotting.plain(f"{level:g}" if isinstance(level, float) else level) for level in levels]
    is_crowded = sum(map(len, labels)) > MOST_CHARACTERS
    ax.set_xticks(range(len(levels)), labels, rotation=90 if is_crowded else 0)
    ax.set_xlim(-0.5, len(levels) - 0.5)


def _within_finite(values: NDArray) -> NDArray:
    """An infinite end is drawn to the edge of what is finite."""
    finite = values[np.isfinite(values)]
    return np.clip(values, finite.min(), finite.max()) if len(finite) else values
