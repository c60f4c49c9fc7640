"""Helpers for plots. Matplotlib is imported only when one is drawn."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The width and height of a figure with one panel, in inches.
ONE_PANEL = (6.4, 4.2)
#: The most panels side by side, and in all.
PANELS_ACROSS = 3
MOST_PANELS = 60
#: The height of a legend of one row, in points.
LEGEND_HEIGHT = 24


def new_figure(size: tuple[float, float]) -> Figure:
    """An empty figure of a width and height in inches."""
    from matplotlib import pyplot

    return shown_once(pyplot.figure(figsize=size, layout="constrained"))


def shown_once(figure: Figure) -> Figure:
    """A notebook shows a cell's value, and then every open figure. So a figure that has been shown is closed."""
    import matplotlib

    if "inline" in matplotlib.get_backend() and hasattr(figure, "savefig"):
        figure._ipython_display_ = partial(_show_and_close, figure)  # type: ignore[attr-defined]
    return figure


def _show_and_close(figure: Figure) -> None:
    from IPython.display import display
    from matplotlib import pyplot

    hook = vars(figure).pop("_ipython_display_")
    try:
        display(figure)
    finally:
        vars(figure)["_ipython_display_"] = hook
    pyplot.close(figure)


def figure_and_axes(ax: Axes | None, size: tuple[float, float] = ONE_PANEL) -> tuple[Figure, Axes]:
    """The user's axes and their figure, or else new ones."""
    if ax is not None:
        return shown_once(cast("Figure", ax.figure)), ax
    figure = new_figure(size)
    return figure, figure.subplots()


def require_few_panels(count: int) -> None:
    """Refuse a figure that could not be read, rather than leave some coefficients out."""
    if count > MOST_PANELS:
        raise ValueError(
            f"there are {count:,} coefficients, but at most {MOST_PANELS} can be plotted: choose some with names="
        )


def panel_grid(
    count: int, fig: Figure | None, panel: tuple[float, float], margins: tuple[float, float], sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    """So many panels, in the user's figure or a new one. `panel` and `margins` are widths and heights in inches."""
    require_few_panels(count)
    across = 2 if count == 4 else min(count, PANELS_ACROSS)
    down = math.ceil(count / across)
    if fig is None:
        stretch = 1.5 if count == 1 else 1
        fig = new_figure((margins[0] + stretch * panel[0] * across, margins[1] + stretch * panel[1] * down))

    panels = list(fig.subplots(down, across, sharey=sharey, squeeze=False).ravel())
    for unused in panels[count:]:
        unused.remove()
    return shown_once(fig), panels[:count]


def legend_below(fig: Figure, ax: Axes, columns: int) -> None:
    """One panel's legend, for the whole figure."""
    handles, labels = ax.get_legend_handles_labels()
    place: Any = "outside lower center" if fig.get_constrained_layout() else "lower center"
    fig.legend(handles, labels, loc=place, ncols=columns, frameon=False)


def legend_above(ax: Axes, markerscale: float = 1) -> None:
    """In one row between the panel and its title, where it hides no point."""
    ax.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, borderaxespad=0, markerscale=markerscale
    )
    ax.set_title(ax.get_title(), pad=LEGEND_HEIGHT)


def plain(text: object) -> str:
    """Text that Matplotlib will neither read as mathematics nor hide from a legend."""
    escaped = str(text).replace("$", r"\$")
    if escaped.startswith("_"):
        return " " + escaped
    return escaped
