"""What SignRegression's results hand to the user: the confidence set, and curves with a plot."""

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
from robustreg.report.method_frame import MethodFrame, with_method
from robustreg.sign import plots
from robustreg.sign.inference import SignInference
from robustreg.sign.points import FunctionRange
from robustreg.storage.schema import Codec, State, register_codec

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

EMPTY = "the confidence set is empty"
EVERY_VERTEX = "range over every vertex; exact for a monotone function of a linear combination, else found by search"
SOME_VERTICES = "found by search in part of the set, so possibly too short"


class Projection(tuple[float, float]):
    """The interval ``(lower, upper)`` that `ConfidenceSet.project` gives.

    Attributes
    ----------
    method : str
        How far the ends can be relied on.
    """

    method: str

    @property
    def lower(self) -> float:
        """The least value of the function; NaN if the set is empty."""
        return self[0]

    @property
    def upper(self) -> float:
        """The greatest value of the function; NaN if the set is empty."""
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
        One less the confidence level.
    critical_value : float
        The largest statistic that the test accepts.
    """

    def __init__(self, inference: SignInference, alpha: float) -> None:
        self._inference = inference
        self.alpha = alpha
        self.critical_value = inference.critical_value(alpha)

    @property
    def bounds(self) -> pd.DataFrame:
        """``lower``, ``upper`` and ``certified`` by coefficient. Uncertified ends are inner bounds."""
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
        Other functions can be extreme between vertices, so the ends are then improved by a local search.

        Parameters
        ----------
        function : callable
            From a vector of coefficients, which can be indexed by position or by name, to a number.

        Returns
        -------
        Projection
            The tuple ``(lower, upper)``. Its ``method`` says how far the ends can be relied on.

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
            The vertices, their convex hull, the estimate and the ends of the two intervals.
        """
        coefficients = self._inference.coefficients
        if names is None:
            pair = list(range(coefficients.count))[-2:]
        else:
            pair = [coefficients.position(name) for name in names]
        if len(pair) != 2:
            raise ValueError("the plot needs two coefficients; for one, plot pvalue_function(name)")
        return plots.plot_set(self._inference, self.alpha, pair, ax)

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
        return plots.plot_curve(pd.DataFrame(self), ax)
