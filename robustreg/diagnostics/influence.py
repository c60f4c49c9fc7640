"""Outlying residuals and regressors."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from robustreg.data import checks
from robustreg.report import plotting
from robustreg.solvers.mcd import Distances

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A residual beyond this many robust standard deviations is flagged.
OUTLIER = 3.0
#: A leverage above this multiple of the mean is flagged.
LEVERAGE = 3.0
#: So is one above this, since that multiple may be out of a hat value's reach.
NEARLY_FULL_LEVERAGE = 0.99
#: A distance from the median this small, relative to the upper quartile of them, is zero.
EXACT = 1e-9
#: A robust distance beyond this quantile of its distribution is flagged.
FAR = 0.999
#: The plot labels at most this many outliers, and this many other distant rows.
LABELLED = 10
LABELLED_DISTANT = 5


class Influence:
    """Robust standardised residuals and leverage, by row label.

    It comes from a result's ``get_influence``.

    Attributes
    ----------
    std_resid : Series
        Residuals minus their median, divided by `scale`. Where leverage points mask
        themselves, they are those of the fit with leverage weights.
        For `MMRegression` they are its own, over its scale.
    leverage : Series
        The hat values of the exogenous variables. They can be masked by a group of outliers.
    distance : Series
        The robust (MCD) distance of the continuous exogenous variables, which resists masking.
    scale : float
        The normalised median absolute deviation, without the residuals that a fit makes zero.
    """

    distance: pd.Series | None = None  # for an object pickled by 0.1
    _far = np.inf

    def __init__(
        self, resid: NDArray, leverage: NDArray, index: pd.Index, distances: Distances, *, scale: float | None = None
    ) -> None:
        rank = round(leverage.sum())  # the trace of the hat matrix
        values, self.scale = standardise(resid, rank)
        if scale:
            values, self.scale = resid / scale, scale
        self.std_resid = pd.Series(values, index)
        self.leverage = pd.Series(leverage, index)
        self.distance = pd.Series(np.sqrt(distances.squares), index)
        self._far = np.sqrt(distances.limit(FAR))

    def summary_frame(self) -> pd.DataFrame:
        """Tabulate every observation, with its flags.

        Returns
        -------
        DataFrame
            ``std_resid``, ``leverage``, and the flags ``outlier`` (over 3 in size) and ``high_leverage``
            (a hat value over 3 times the mean or over 0.99, or a distance beyond the 99.9% point of its
            distribution for normal regressors); and the ``distance``.
        """
        resid = self.std_resid.to_numpy()
        leverage = self.leverage.to_numpy()
        table = {
            "std_resid": resid,
            "leverage": leverage,
            "outlier": np.abs(resid) > OUTLIER,
            "high_leverage": leverage > leverage_limit(leverage),
        }
        if self.distance is not None:
            table["distance"] = self.distance.to_numpy()
            table["high_leverage"] |= table["distance"] > self._far
        return pd.DataFrame(table, self.std_resid.index)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Draw the standardised residuals against the robust distances.

        Observations to the right of the vertical line have outlying regressors. Those of them outside the
        horizontal lines are bad leverage points, which `MMRegression` resists.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw in; by default new ones.

        Returns
        -------
        Figure
            The plot, with the most extreme flagged observations labelled.
        """
        if self.scale == 0 or self.distance is None:
            raise ValueError("most residuals are zero, so they have no scale to be plotted on: see summary_frame()")
        figure, ax = plotting.figure_and_axes(ax)
        frame = self.summary_frame()
        across = "distance"
        limit = self._far
        label = "robust distance of the regressors"
        if not np.isfinite(limit):
            across = "leverage"
            limit = leverage_limit(self.leverage.to_numpy())
            label = "hat value (no regressor is continuous)"

        ax.plot(frame[across].to_numpy(), frame["std_resid"].to_numpy(), ".", alpha=0.7, rasterized=True)
        for level in (-OUTLIER, OUTLIER):
            ax.axhline(level, color="grey", lw=0.8, ls=":")
        ax.axvline(limit, color="grey", lw=0.8, ls=":")

        outliers = frame[frame["outlier"]].sort_values("std_resid", key=np.abs).tail(LABELLED)
        distant = frame[frame["high_leverage"] & ~frame["outlier"]].nlargest(LABELLED_DISTANT, across)
        for name, row in pd.concat([outliers, distant]).iterrows():
            place = (row[across], row["std_resid"])
            ax.annotate(plotting.plain(name), place, xytext=(3, 3), textcoords="offset points", fontsize=8)
        ax.margins(x=0.1)
        ax.set(xlabel=label, ylabel="standardised residual")
        return figure

    @property
    def flagged(self) -> pd.DataFrame:
        """The rows of `summary_frame` with an outlying residual or a high leverage."""
        frame = self.summary_frame()
        either = frame["outlier"].to_numpy() | frame["high_leverage"].to_numpy()
        return frame[either]

    def __repr__(self) -> str:
        flagged = self.flagged
        return f"{checks.counted(len(flagged), 'flagged observation')} of {len(self.leverage):,}\n{flagged}"

    def _repr_html_(self) -> str | None:
        return self.flagged._repr_html_()


def leverage_limit(leverage: NDArray) -> float:
    """The hat value above which a row is flagged."""
    return min(LEVERAGE * leverage.mean(), NEARLY_FULL_LEVERAGE)


def standardise(resid: NDArray, rank: int) -> tuple[NDArray, float]:
    """Residuals less their median and over their robust scale, and that scale."""
    centred = resid - np.median(resid)
    scale = _robust_scale(centred, rank)
    if scale == 0:  # every residual off the fit is then infinitely far
        return np.where(centred == 0, 0, np.copysign(np.inf, centred)), scale
    return centred / scale, scale


def _robust_scale(centred: NDArray, rank: int) -> float:
    r"""The median size, scaled to be the standard deviation of normal errors.

    .. math:: \operatorname{med}_i |e_i - \operatorname{med} e| \, / \, \Phi^{-1}(3/4)

    A median fit passes through `rank` rows whatever the errors, so up to that many zeros are left out.
    """
    sizes = np.sort(np.abs(centred))
    upper_quartile = sizes[len(sizes) * 3 // 4]
    zeros = int(np.searchsorted(sizes, EXACT * upper_quartile, side="right"))
    left_out = min(zeros, rank, len(sizes) - 1)
    return float(np.median(sizes[left_out:]) / special.ndtri(0.75))
