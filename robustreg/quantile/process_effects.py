"""The questions after a fit at several quantiles: each quantile's own, their differences, and the centiles."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.base.margins import At, Names, Weighting, request_of
from robustreg.base.model import RobustModel
from robustreg.data import checks, columns
from robustreg.data.types import Columns, Frame
from robustreg.formula.averages import Averages, Cells
from robustreg.formula.sample import new_response, recipe_of
from robustreg.formula.variables import Variables
from robustreg.inference.covariance import Reference
from robustreg.quantile.joint import Joint
from robustreg.quantile.results import LADAnovaResults
from robustreg.report.effects_table import COLUMNS, Effects, add_note, described, plot_centiles
from robustreg.report.method_frame import with_method

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

T = TypeVar("T")

#: A growth chart's curves are drawn through this many points spread over the range, and as many over the ranks.
GRID_POINTS = 100


def uncrossed(values: NDArray) -> NDArray:
    """Each row sorted. A quantile that is not identified stays NaN, in its own place."""
    rising = np.sort(values, axis=1)
    values = values.copy()
    values[~np.isnan(values)] = rising[~np.isnan(rising)]
    return values


class ProcessEffects:
    """The part of `QuantileProcess` that answers them."""

    q: NDArray
    model: RobustModel

    if TYPE_CHECKING:

        @property
        def _joint(self) -> Joint: ...
        @property
        def _members(self) -> list[LADAnovaResults]: ...
        def _of_each(self, figure: Callable[[LADAnovaResults], T]) -> list[T]: ...
        def _position(self, q: float) -> int: ...
        def predict(self, exog: Any = None, transform: bool = True, *, absorb: Any = None) -> pd.DataFrame: ...

    def margins(
        self, name: Names = None, by: Names = None, at: At = None, weights: Weighting = "equal", **options: Any
    ) -> Effects:
        """Find adjusted quantiles at each level of a variable.

        Parameters
        ----------
        name, by, at, weights : optional
            As for one quantile.
        **options : dict
            ``alpha`` and ``uniform``, as for one quantile. Uniform intervals hold within each.

        Returns
        -------
        Effects
            A block of rows for each quantile.
        """
        return self._stacked(lambda member: member.margins(name, by, at, weights, **options))

    def slopes(self, name: Hashable, by: Names = None, at: At = None, **options: Any) -> Effects:
        """Find the average marginal effect of a variable on each quantile.

        Parameters
        ----------
        name, by, at : optional
            As for one quantile.
        **options : dict
            ``alpha`` and ``uniform``, as for one quantile. Uniform intervals hold within each.

        Returns
        -------
        Effects
            A block of rows for each quantile.
        """
        return self._stacked(lambda member: member.slopes(name, by, at, **options))

    def derive(self, function: Any, *, alpha: float = 0.05) -> Effects:
        """Estimate a function of each quantile's coefficients.

        Parameters
        ----------
        function, alpha : optional
            As for one quantile.

        Returns
        -------
        Effects
            A block of rows for each quantile.
        """
        return self._stacked(lambda member: member.derive(function, alpha=alpha))

    def pairwise(self, term: str, *args: Any, **options: Any) -> pd.DataFrame:
        r"""Compare the levels of a factor at each quantile.

        Parameters
        ----------
        term : str
            The factor.
        *args, **options : optional
            As for one quantile.

        Returns
        -------
        DataFrame
            A block of rows for each quantile.

        Notes
        -----
        The intervals hold together within each quantile, with probability :math:`1 - \alpha`.

        References
        ----------
        Westfall, P. H. and Young, S. S. (1993). Resampling-Based Multiple Testing. Wiley.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import anes96
        >>> model = rr.QuantileRegression.from_formula("age ~ C(vote)", anes96.load_pandas().data)
        >>> len(model.fit([0.25, 0.75], n_draws=99, dither=True, rng=0).pairwise("vote"))
        2
        """
        return self._stacked(lambda member: member.pairwise(term, *args, **options))

    def difference(self, q: float, other: float, *, alpha: float = 0.05) -> Effects:
        """Estimate each coefficient at one quantile less the same at another, as in interquantile regression.

        Parameters
        ----------
        q, other : float
            Two of the fitted quantiles, such as 0.9 and 0.1.
        alpha : float
            The significance level; the confidence level is ``1 - alpha``.

        Returns
        -------
        Effects
            A frame with ``estimate``, ``std_error``, ``pvalue``, ``lower`` and ``upper``, by coefficient.
        """
        alpha = checks.probability("alpha", alpha)
        places = [self._position(q), self._position(other)]
        if places[0] == places[1]:
            raise ValueError("difference needs two different quantiles")
        first, second = (self._members[place]._inference for place in places)
        coefficients = first.coefficients
        estimates = coefficients.estimable_values - second.coefficients.estimable_values
        errors = self._joint.difference_errors(*places)

        references = [inference.coefficient_reference() for inference in (first, second)]
        df = np.minimum(*(reference.df for reference in references))
        reference = Reference(df, np.minimum(*(reference.scale for reference in references)))
        half_widths = reference.critical_values(alpha) * errors
        values = [
            estimates,
            errors,
            reference.pvalues(estimates / errors),
            estimates - half_widths,
            estimates + half_widths,
        ]

        table = pd.DataFrame(np.column_stack(values), pd.Index(coefficients.labels, name="term"), COLUMNS)
        frame = described(table, f"{first.method}, and the joint covariance of the two quantiles", alpha)
        frame.attrs["quantity"] = f"coefficient at q = {q:g} less that at q = {other:g}"
        add_note(frame, f"Each estimate is the {frame.attrs['quantity']}.")
        return frame

    def centile(self, new: Frame | Columns, y: Columns | None = None, *, absorb: Columns | None = None) -> pd.DataFrame:
        """Find the centile at which each new observation lies, by interpolating between the fitted quantiles.

        Parameters
        ----------
        new : DataFrame, dict or array_like
            The regressors, as in `predict`, and the response unless `y` is given.
        y : array_like, optional
            The responses, on the scale that was fitted.
        absorb : array_like, optional
            As in `predict`.

        Returns
        -------
        DataFrame
            ``centile``, from 0 to 100, and the fitted centiles ``above`` and ``below`` which the observation lies.
            Beyond the outer ones only that bound is known, and ``centile`` is NaN.
        """
        fitted = self.predict(new, absorb=absorb)
        sample = self.model.data.sample
        given = new_response(sample, new) if y is None else columns.aligned(y, "y", len(fitted), fitted.index)
        responses = columns.as_floats(given, "y")

        limits = np.full((len(fitted), 2), [-np.inf, np.inf])
        if sample.limits is not None:
            limits = sample.limits.of_new_rows(new, None, fitted.index, len(fitted))
        table = np.full((len(fitted), 3), np.nan)
        for row, response, curve, (lower, upper) in zip(table, responses, fitted.to_numpy(), limits):
            known = ~np.isnan(curve)
            if np.isnan(response) or not known.any():
                continue
            curve, centiles = curve[known], 100 * self.q[known]
            response = np.clip(response, lower, upper)
            passed = np.searchsorted(curve, response, side="left")
            reached = np.searchsorted(curve, response, side="right")
            row[0] = np.interp(response, curve, centiles, left=np.nan, right=np.nan)
            if reached > passed:  # on one fitted quantile, or on several that are tied
                row[0] = centiles[passed:reached].mean()
            row[1:] = np.r_[0, centiles][passed], np.r_[centiles, 100][reached]
            if response in (lower, upper):
                row[:] = (np.nan, 0, row[2]) if response == lower else (np.nan, row[1], 100)

        frame = pd.DataFrame(table, fitted.index, ["centile", "above", "below"])
        frame = with_method(frame, "linear interpolation between the sorted fitted quantiles, with no standard error")
        if np.isnan(table[:, 0]).sum() > np.isnan(table[:, 1]).sum():
            add_note(frame, "An observation beyond the outer fitted quantiles has only a bound: fit more extreme ones.")
        if sample.limits is not None:
            add_note(frame, "A response at a censoring limit has only a bound.")
        if sample.event is not None:
            add_note(frame, "Each time is taken as an event. For a censored time, only the bound 'above' holds.")
        return frame

    def plot_fit(self, name: Hashable | None = None, *, at: At = None, ax: Axes | None = None) -> Figure:
        """Draw the fitted quantiles against one variable, over the data: a growth chart.

        The curves are averaged over the other variables, and the points are adjusted to match by the most central fit.

        Parameters
        ----------
        name : str, optional
            A numeric variable. It is needed unless the model has only one.
        at : dict, optional
            One value for each of some other variables, as in ``{"sex": "girl"}``.
        ax : Axes, optional
            The axes to draw in; by default new ones.

        Returns
        -------
        Figure
            The curves, sorted so that they never cross.
        """
        sample = self.model.data.sample.require_rows()
        central = self._members[int(np.abs(self.q - 0.5).argmin())]
        recipe = recipe_of(sample, sample.names, central._estimate.space.constant)
        names = Variables(sample, recipe, []).names
        if name is None and len(names) != 1:
            raise ValueError(f"name the variable to plot against: the model has {checks.listing(names) or 'none'}")
        request = request_of(sample, recipe, names[0] if name is None else name, None, at, needs_values=False)
        (focal,) = request.focal
        if request.inner or Cells(request.outer).count > 1 or sample.absorbed is not None:
            raise ValueError(
                "a growth chart needs a numeric variable, one value for each entry of at=, and no absorbed effects. "
                "For a factor, use margins(name).plot()"
            )

        x = np.asarray(request.variables.values(focal), dtype=float)
        steps = np.linspace(0, 1, GRID_POINTS)
        grid = np.union1d(np.clip(x.min() + steps * np.ptp(x), None, x.max()), np.quantile(x, steps))
        rows = Averages(request.variables, Cells(request.outer | {focal: grid.tolist()}), observed=True).rows()
        estimates = [member._estimate for member in self._members]
        curves = uncrossed(
            np.column_stack([np.where(each.space.estimable(rows), rows @ each.coef, np.nan) for each in estimates])
        )

        y = sample.used(sample.endog)
        label = sample.endog_name
        if len(names) > 1:
            y = (
                np.interp(x, grid, rows @ central._estimate.coef)
                + y
                - sample.used(sample.exog) @ central._estimate.coef
            )
            label += ", adjusted"
        if sample.is_censored().any():
            label += "; the curves are uncensored"
        return plot_centiles(np.column_stack([x, y]), grid, curves, self.q, (str(focal), label), ax)

    def _stacked(self, table_of: Callable[[LADAnovaResults], Any]) -> Any:
        tables: Sequence[pd.DataFrame] = self._of_each(table_of)
        plain = [pd.DataFrame(table.to_dict("series")) for table in tables]
        frame = type(tables[0])(pd.concat(plain, keys=self.q, names=["q"]))
        frame.attrs = dict(tables[0].attrs)
        if len({table.attrs["method"] for table in tables}) > 1:
            frame.attrs["method"] = " | ".join(dict.fromkeys(table.attrs["method"] for table in tables))

        notes = {q: table.attrs["note"] for q, table in zip(self.q, tables) if "note" in table.attrs}
        if len(notes) < len(tables) or len(set(notes.values())) > 1:
            places = {note: ", ".join(f"{q:g}" for q in notes if notes[q] == note) for note in notes.values()}
            frame.attrs["note"] = " ".join(f"At q = {listed}: {note}" for note, listed in places.items())
        if not notes:
            del frame.attrs["note"]
        if "sets" in frame.attrs:
            sets = zip(self.q.tolist(), (table.attrs["sets"] for table in tables))
            frame.attrs["sets"] = {(q, name): found for q, each in sets for name, found in each.items()}
        return frame
