"""The questions after a fit: adjusted predictions, slopes, and functions of the coefficients."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.base.derived import derived
from robustreg.base.regression import RegressionResults
from robustreg.data import checks
from robustreg.data.caveats import warn
from robustreg.data.sample import Sample
from robustreg.formula.averages import Averages, Cells, as_level, checked_values, pairs
from robustreg.formula.quantities import Quantity
from robustreg.formula.recipe import Recipe
from robustreg.formula.terms import MAX_PAIRS, coefficients_by_level
from robustreg.formula.variables import Variables
from robustreg.report.effects_table import COLUMNS, Effects, add_note, described, linear_table, plot_levels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: One variable or several.
Names: TypeAlias = Hashable | Sequence[Hashable] | None
#: For some variables, one value or several.
At: TypeAlias = Mapping[Hashable, Any] | None
Function: TypeAlias = str | Callable[[Any], float]
Weighting = Literal["equal", "observed"]

QUANTILE_NOTE = "An average of conditional quantiles is not a quantile of the population."


class Request(NamedTuple):
    """The cells that a call asks about."""

    variables: Variables
    focal: list[Hashable]
    by: list[Hashable]
    outer: dict[Hashable, list[Any]]  # the values of `by` and `at`, but for the focal variables
    inner: dict[Hashable, list[Any]]  # those of the focal variables, if they have any
    shown: list[Hashable]  # the outer variables that label the table


class Margins(RegressionResults):
    """Regression results that answer questions about their variables, with their own covariance or confidence set."""

    def margins(
        self,
        name: Names = None,
        by: Names = None,
        at: At = None,
        weights: Weighting = "equal",
        *,
        alpha: float = 0.05,
        uniform: bool = False,
    ) -> Effects:
        """Find adjusted predictions, which are also called estimated marginal means, at each level of a variable.

        Parameters
        ----------
        name : str or list of str, optional
            The factor, or several. A numeric variable needs its values in `at`, unless it has only two.
        by : str or list of str, optional
            Factors within whose levels the predictions are made.
        at : dict, optional
            One value or several for some variables, as in ``{"age": [30, 50]}``.
        weights : {"equal", "observed"}
            ``"equal"`` averages equally over the levels of the other factors, with numeric variables at their
            means. ``"observed"`` averages over the observations, with any weights; with `by`, over each level's own.
        alpha : float
            The significance level; the confidence level is ``1 - alpha``.
        uniform : bool
            Make the intervals, and the p-values, hold for all the rows together.

        Returns
        -------
        Effects
            A frame with ``estimate``, ``std_error``, ``pvalue``, ``lower`` and ``upper``, and a ``plot`` method.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import engel
        >>> res = rr.HuberRegression.from_formula("foodexp ~ np.log(income)", engel.load_pandas().data).fit()
        >>> res.margins("income", at={"income": [500, 1000]})["estimate"].round().tolist()
        [323.0, 678.0]
        """
        observed = checks.option("weights", weights, get_args(Weighting)) == "observed"
        if self._sample.absorbed is not None:
            raise ValueError(
                "margins include the absorbed effects, which have no covariance: use pairwise() or slopes(), which "
                "are free of them, or get_prediction() for given levels"
            )
        request = request_of(self._sample, self._recipe, name, by, at)
        cells = Cells(request.outer | request.inner)
        rows = Averages(request.variables, cells, observed=observed, by=request.by).rows()
        shown = [*request.shown, *request.focal]
        index = cells.index(shown) if shown else pd.Index(["overall"])
        table = self._table(rows, index, alpha, uniform, f"adjusted {self._sample.endog_name}")
        add_note(table, _averaged(request, observed))
        if getattr(self, "q", None) is not None:
            add_note(table, QUANTILE_NOTE)
        return table

    def slopes(
        self, name: Hashable, by: Names = None, at: At = None, *, alpha: float = 0.05, uniform: bool = False
    ) -> Effects:
        """Find the average marginal effect of a variable, through any logarithms, splines and interactions.

        Parameters
        ----------
        name : str
            A numeric variable gives the average derivative. A factor gives the average change from its reference
            level. A term such as ``"np.log(x)"`` gives the derivative with respect to that.
        by : str or list of str, optional
            Factors over each of whose levels' observations the average is taken.
        at : dict, optional
            One value or several to which some variables are set, as in ``{"age": [30, 50]}``.
        alpha : float
            The significance level; the confidence level is ``1 - alpha``.
        uniform : bool
            Make the intervals, and the p-values, hold for all the rows together.

        Returns
        -------
        Effects
            A frame with ``estimate``, ``std_error``, ``pvalue``, ``lower`` and ``upper``, and a ``plot`` method.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import engel
        >>> res = rr.HuberRegression.from_formula("foodexp ~ np.log(income)", engel.load_pandas().data).fit()
        >>> res.slopes("income", at={"income": [500, 1000]})["estimate"].round(2).tolist()
        [1.02, 0.51]
        """
        if isinstance(name, list | tuple) or name is None:
            raise TypeError(f"slopes takes one variable's name, not {name!r}")
        request = request_of(self._sample, self._recipe, name, by, at, needs_values=False)
        if len(request.focal) > 1:
            raise ValueError(f"slopes takes one variable, not the interaction {name}: give the others as by=")
        (focal,) = request.focal
        variables = request.variables
        self._require_free_of_effects(request)

        if variables.levels(focal) is not None:
            functions, index = self._differences(request, variables.reference_level(focal), observed=True)
        else:
            cells = Cells(request.outer | request.inner)
            functions = Averages(variables, cells, observed=True, by=request.by).derivatives(focal)
            shown = [*request.shown, *request.inner]
            index = cells.index(shown) if shown else pd.Index([focal], name="term")
        table = self._table(functions, index, alpha, uniform, f"effect of {focal} on {self._sample.endog_name}")
        add_note(table, _averaged(request, observed=True))
        held = variables.held_fixed(focal)
        if held:
            add_note(table, f"These are held fixed: {checks.listing(held)}.")
        return table

    def derive(
        self, function: Function | Sequence[Function] | Mapping[str, Function], *, alpha: float = 0.05
    ) -> Effects:
        r"""Estimate a function of the coefficients, such as a ratio or a turning point.

        Parameters
        ----------
        function : str, callable, list or dict
            An expression in the coefficients' names, such as ``"-x / (2 * I(x ** 2))"``, with ``+ - * / **``,
            ``exp``, ``log`` and ``sqrt``; or a function of ``params``; or several, perhaps by name.
        alpha : float
            The significance level; the confidence level is ``1 - alpha``.

        Returns
        -------
        Effects
            A frame with ``estimate``, ``std_error``, ``pvalue``, ``lower`` and ``upper``. ``attrs["sets"]`` has
            each confidence set, which for a ratio may be two unbounded pieces.

        Notes
        -----
        The standard error is the delta method's, :math:`\sqrt{g' V g}` for the gradient g. A ratio of linear
        functions :math:`a'b / c'b` with an uncertain denominator gets Fieller's set: the r for which
        :math:`a'b - r \, c'b = 0` is not rejected. Sign results project their confidence set instead.

        Examples
        --------
        >>> import robustreg as rr
        >>> from statsmodels.datasets import engel
        >>> res = rr.HuberRegression.from_formula("foodexp ~ income", engel.load_pandas().data).fit()
        >>> round(float(res.derive("Intercept / (1 - income)")["estimate"].iloc[0]))
        215
        """
        alpha = checks.probability("alpha", alpha)
        is_several = isinstance(function, Mapping | list | tuple)
        given = list(function.values() if isinstance(function, Mapping) else function) if is_several else [function]  # type: ignore[arg-type]
        labels = self._coefficients.labels if self._labelled else None
        quantities = [Quantity(each, self._coefficients.names, labels) for each in given]  # type: ignore[arg-type]
        if not quantities:
            raise ValueError("derive needs at least one function")
        names = list(function) if isinstance(function, Mapping) else [quantity.name for quantity in quantities]

        found = [derived(quantity, self._inference, self._wald, alpha) for quantity in quantities]
        rows = [[np.nan] * len(COLUMNS) if each is None else [*each[:3], *each.accepted.hull] for each in found]
        known = {name: each for name, each in zip(names, found) if each is not None}
        methods = "; ".join(dict.fromkeys(each.method for each in known.values()))
        table = pd.DataFrame(rows, pd.Index(names, name="term"), COLUMNS)
        frame = described(table, f"{self._inference.method}; {methods}".rstrip("; "), alpha)
        frame.attrs["sets"] = {name: each.accepted for name, each in known.items()}
        for name, each in known.items():
            if len(each.accepted) != 1 or not each.accepted.certified:
                add_note(frame, f"The confidence set of {name} is {each.accepted!r}; lower and upper are its extremes.")
        if len(known) < len(set(names)):
            warn("not-estimable", names=[name for name in names if name not in known])
        return frame

    def plot_coefficients(
        self, term: Hashable | Sequence[Hashable], *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Figure:
        """Draw one term's coefficients on one axis, as for an event study.

        Parameters
        ----------
        term : str or list of str
            A factor, or its interaction with a treatment, as in ``"treated:C(period)"``. Its levels are drawn
            in order, with the reference level at zero. Or a list of coefficients, in the order wanted.
        alpha : float
            The significance level; the confidence level is ``1 - alpha``.
        ax : Axes, optional
            The axes to draw in; by default new ones.

        Returns
        -------
        Figure
            The estimates, with pointwise intervals and uniform ones, which hold for all of them together.
        """
        alpha = checks.probability("alpha", alpha)
        labels: Sequence[object]
        if isinstance(term, list | tuple):
            labels, axis = term, ""
            functions = self._coefficients.each[[self._coefficients.position(name) for name in term]]
        else:
            axis, labels, functions = coefficients_by_level(self._recipe, self._recipe.term(term))
        index = pd.Index([str(label) for label in labels])
        tables = [self._table(functions, index, alpha, uniform, "") for uniform in (False, True)]
        bands = {table.attrs["intervals"].removesuffix(" intervals"): table[COLUMNS[3:]].to_numpy() for table in tables}
        names = (axis, f"effect on {self._sample.endog_name}")
        return plot_levels(labels, tables[0]["estimate"].to_numpy(), bands, names, ax)

    def _table(self, functions: NDArray, index: pd.Index, alpha: float, uniform: bool, quantity: str) -> Effects:
        alpha = checks.probability("alpha", alpha)
        # The lags of an autoregression come after the formula's columns.
        functions = np.pad(functions, [(0, 0), (0, self._coefficients.count - functions.shape[1])])
        uniform = checks.flag("uniform", uniform)
        table = linear_table(self._inference, self._wald, functions, index, alpha, uniform=uniform)
        table.attrs["quantity"] = quantity
        return table

    def _differences(self, request: Request, reference: Any, *, observed: bool) -> tuple[NDArray, pd.Index]:
        """Between the focal cells, within each of the outer ones: all pairs, or each less the `reference`."""
        inner = Cells(request.inner)
        values = list(zip(*(column.tolist() for column in inner.table.values())))
        labels = [":".join(map(str, cell)) for cell in values]
        place = None
        if reference is not None:
            key = reference if len(request.focal) > 1 and isinstance(reference, tuple) else (reference,)
            key = tuple(map(as_level, key, request.inner.values()))
            if key not in values and reference not in labels:
                raise ValueError(f"ref={reference!r} is not among the levels compared: {checks.listing(labels)}")
            place = values.index(key) if key in values else labels.index(reference)

        outer = Cells(request.outer)
        count = outer.count * (inner.count - 1) * (inner.count if place is None else 2) // 2
        if not 1 <= count <= MAX_PAIRS:
            raise ValueError(f"{checks.listing(request.focal)} has {count:,} pairs; the range is 1 to {MAX_PAIRS:,}")
        names, later, earlier = pairs(labels, place)
        averages = Averages(request.variables, Cells(request.outer | request.inner), observed=observed, by=request.by)
        rows = averages.rows(involving=request.focal).reshape(outer.count, inner.count, -1)
        functions = (rows[:, later] - rows[:, earlier]).reshape(count, -1)
        if not request.shown:
            return functions, pd.Index(names)
        levels = [np.repeat(outer.table[each], len(names)) for each in request.shown]
        return functions, pd.MultiIndex.from_arrays([*levels, names * outer.count], names=[*request.shown, None])

    def _require_free_of_effects(self, request: Request) -> None:
        absorbed = self._sample.absorbed
        for name in request.focal if absorbed is not None else []:
            if request.variables.is_absorbed(name):
                raise ValueError(
                    f"{name} is constant within an absorbed factor, whose effects hold its own: only its interactions "
                    "are estimated, which plot_coefficients() and derive() can show"
                )


def request_of(sample: Sample, recipe: Recipe, name: Names, by: Names, at: At, *, needs_values: bool = True) -> Request:
    """From a user's arguments. Without `needs_values`, a numeric focal variable may be left as it was observed."""
    if not isinstance(at, Mapping | None):
        raise TypeError(f"at must be a dict such as {{'age': [30, 50]}}, not {at!r}")
    at = at or {}
    names, groups = _listed(recipe, name), _listed(recipe, by)
    variables = Variables(sample, recipe, [*names, *groups, *at])
    focal, by_names = ([variables.resolve(each) for each in given] for given in (names, groups))
    if len({*focal, *by_names}) < len(focal) + len(by_names):
        raise ValueError("a variable is named twice: leave it out of by=")
    fixed = {variables.resolve(each): values for each, values in at.items()}

    def values_of(variable: Hashable) -> list[Any]:
        if variable in fixed:
            return checked_values(variables, variable, fixed[variable])
        return variables.levels(variable) or _two_values(variables, variable)

    others = [each for each in fixed if each not in (*focal, *by_names)]
    outer = {each: values_of(each) for each in (*by_names, *others)}
    has_values = [each for each in focal if needs_values or each in fixed or variables.levels(each)]
    shown = [*by_names, *(each for each in others if np.ndim(fixed[each]) > 0)]
    # A numeric variable that is set to some values is no longer a subsample's own.
    subsamples = [each for each in by_names if each not in fixed or variables.levels(each)]
    return Request(variables, focal, subsamples, outer, {each: values_of(each) for each in has_values}, shown)


def _listed(recipe: Recipe, names: Names) -> list[Hashable]:
    """An interaction stands for its factors."""
    if isinstance(names, str) and ":" in names:
        wanted = sorted(names.replace(" ", "").split(":"))
        if not any(wanted == sorted(factor.replace(" ", "").split(":")) for factor in recipe.factors):
            return list(names.split(":"))
    return [] if names is None else list(names) if isinstance(names, list | tuple) else [names]


def _two_values(variables: Variables, name: Hashable) -> list[Any]:
    """Those of a numeric variable that is an indicator."""
    values = np.unique(variables.values(name))
    if len(values) != 2:
        raise ValueError(
            f"{name} is not a factor, so it has no levels to compare: give its values, as in "
            f"at={{{name!r}: [{values[0]:g}, {values[-1]:g}]}}; use slopes(); or write C({name}) in the formula"
        )
    return [int(value) if float(value).is_integer() else value for value in values.tolist()]


def _averaged(request: Request, observed: bool) -> str:
    """How the other variables are treated, in words."""
    variables = request.variables
    fixed = [f"{name} = {values[0]}" for name, values in request.outer.items() if name not in request.shown]
    sentences = [f"Evaluated at {checks.listing(fixed)}."] if fixed else []
    if observed:
        within = f" of each level of {checks.listing(request.by)}" if request.by else ""
        return " ".join([*sentences, f"Averaged over the observations{within}."])

    others = [name for name in variables.names if name not in request.outer and name not in request.inner]
    factors = [name for name in others if variables.levels(name) is not None]
    numeric = [name for name in others if name not in factors]
    if factors:
        sentences.append(f"Averaged equally over the levels of {checks.listing(factors)}.")
    if numeric:
        sentences.append(f"Evaluated at the mean of {checks.listing(numeric)}.")
    return " ".join(sentences)
