"""From a formula and a frame to a sample: what each name means, and the warnings of what was probably not meant."""

from __future__ import annotations

import ast
import builtins
import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from types import ModuleType
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import columns
from robustreg.data.caveats import warn
from robustreg.data.order import dates_of, disorder_of
from robustreg.data.sample import MOST_FACTORS, RowMask, Sample
from robustreg.data.snapshots import Opaque, refuse_hidden_rows, snapshot
from robustreg.data.types import Columns, Frame, Missing
from robustreg.formula.evaluation import Evaluation, depends_on_order, evaluate, is_bare, reads_whole_column
from robustreg.formula.expression import (
    KNOWN,
    Expression,
    Inputs,
    Marked,
    agree,
    is_labelled,
    kind_of,
    missing_rows,
    take,
)
from robustreg.formula.parsing import (
    SCOPES,
    Formula,
    free_names,
    identifier,
    may_mix_rows,
    parse,
    refuse_dotted_names,
    refuse_r_operators,
    source,
    unknown_name,
    variable_name,
)
from robustreg.formula.recipe import Recipe, column_recipe, learn_recipe, learn_slopes, refuse_shifted_contrast
from robustreg.formula.variables import hidden_variables

#: A call of one of these is always the formula's own, whatever the caller has defined.
RESERVED = ("C", "Q", "I")
COLLECTIONS = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray, list, tuple, dict, set)

Bound = Mapping[str, tuple[Expression, Inputs]]


@dataclass(kw_only=True)
class FormulaSample(Sample):
    """A sample that knows how its columns were made, and so can make them for new data."""

    recipe: Recipe
    instrument_recipe: Recipe | None = None
    # The formula's variables that cannot be read back from the design; after ``remove_data``, only their means.
    variables: dict[Hashable, NDArray | pd.Index] = field(default_factory=dict)
    variable_means: dict[Hashable, float] = field(default_factory=dict)

    def without_rows(self) -> Self:
        """What is left after ``remove_data``. It is refused if a function that predictions need holds data."""
        if not self.removed:
            for recipe in filter(None, (self.recipe, self.instrument_recipe)):
                for user_object in recipe.user_objects():
                    refuse_hidden_rows(user_object, len(self.endog))
        numeric = {name: kept for name, kept in self.variables.items() if kept.dtype.kind in "if" and kept.ndim == 1}
        means = {name: float(np.nanmean(self.used(np.asarray(kept)))) for name, kept in numeric.items()}
        return replace(super().without_rows(), variables={}, variable_means=self.variable_means | means)


def new_response(sample: Sample, data: Any) -> pd.Series:
    """The response of new observations, with NaN where it is missing."""
    name = sample.endog_name
    frame = columns.as_frame(data) if isinstance(data, pd.DataFrame | Mapping) or columns.is_polars(data) else None
    if frame is not None and name in frame:
        return frame[name]

    cure = f"give its values, on the scale of {name}, as y="
    if frame is None or sample.formula is None or may_mix_rows(name) or learns(name):
        raise ValueError(f"the response cannot be computed from the new data: {cure}")
    try:
        expression, inputs = Scope(frame, list(frame.columns), {}, "").bind(name)
    except (NameError, ValueError):
        raise ValueError(f"the new data lack a variable of the response: add it, or {cure}") from None
    return pd.Series(np.ravel(np.asarray(evaluate(expression, inputs).value)), frame.index)


def learns(code: str) -> bool:
    """Whether it calls a stateful transform, which new data would teach again."""
    return any(is_called and kind_of(KNOWN.get(name)) for name, is_called in free_names(parse(code)))


def recipe_of(sample: Sample, names: list[str], constant: int | None) -> Recipe:
    """The sample's recipe. Without a formula each column is a term, and the `constant` one the intercept."""
    if isinstance(sample, FormulaSample):
        return sample.recipe
    return column_recipe(names, constant)


def formula_sample(
    formula: Formula,
    data: Frame,
    subset: Columns | slice | None,
    missing: Missing,
    namespace: Mapping[str, Any],
    **extras: Columns | None,
) -> FormulaSample:
    """Evaluate each factor on all rows, then leave out those that are not chosen or have something missing."""
    labels = columns.labels_of(data)
    codes = factor_codes(formula)
    frame = columns.as_frame(data, wanted=_wanted(data, labels, codes, extras))
    scope = Scope(frame, labels, namespace, formula.bar_hint)
    factors = {code: scope.bind(code) for code in codes}

    mask = RowMask(len(frame), frame.index, missing, chosen=_subset_rows(subset, frame))
    evaluations = _evaluate(factors, mask, extras, frame)
    warn_of_wrong_lags(factors, mask)
    warn_of_endogenous_terms(formula, factors)

    values = {}
    for code, evaluation in evaluations.items():
        expression, inputs = factors[code]
        if reads_whole_column(expression, inputs, evaluation):
            expression.rows_read = len(inputs)

        value = evaluation.value
        values[code] = value if mask.keeps_all else take(value, mask.kept)
        if isinstance(value, Marked) and value.contrast is not None:
            refuse_shifted_contrast(code, values[code], everywhere=value.data[~evaluation.unknown])
    expressions = {code: expression for code, (expression, _) in factors.items()}
    sample = _assemble(formula, expressions, values, mask)
    sample.source = data
    inputs_of = {name: values for _, inputs in factors.values() for name, values in inputs.values.items()}
    for recipe in filter(None, (sample.recipe, sample.instrument_recipe)):
        # An outside table, such as d in ``d.x``, is no input by its own name, and is not kept.
        kept = [name for name in hidden_variables(recipe) if name in inputs_of]
        sample.variables |= {name: _kept_copy(inputs_of[name], mask) for name in kept}
    return sample


def _evaluate(
    factors: Bound, mask: RowMask, extras: Mapping[str, Columns | None], frame: pd.DataFrame
) -> dict[str, Evaluation]:
    """Each factor on all rows. The mask is left with the rows in which all of them are known."""
    evaluations = {}
    sizes = {}  # of the mask when each factor was evaluated

    def add(code: str) -> None:
        expression, inputs = factors[code]
        sizes[code] = len(mask)
        evaluations[code] = evaluate(expression, inputs, mask.kept)
        unknown = mask.take(evaluations[code].unknown)
        if unknown.any():
            mask.drop(unknown, _culprit(code, inputs, row=mask.kept[unknown.argmax()]))

    def is_stale(code: str) -> bool:
        if code not in evaluations:
            return True
        learnt = evaluations[code].rows_learnt
        return sizes[code] != len(mask) and not all(np.array_equal(rows, mask.kept) for rows in learnt)

    # Bare columns go first, so that transforms seldom have to learn twice.
    for code in factors:
        if is_bare(*factors[code]):
            add(code)
    mask.add_extras(extras, frame)

    while True:
        stale = next(filter(is_stale, factors), None)
        if stale is not None:
            add(stale)
        elif not mask.drop_single_rows():
            break
    return {code: evaluations[code] for code in factors}


def _culprit(code: str, inputs: Inputs, row: int) -> str:
    """The column that is missing in a row, or else the factor."""
    missing = [name for name, value in inputs.values.items() if missing_rows(value)[row]]
    return str(missing[0]) if missing else code


def _wanted(data: Frame, labels: list[Any], codes: list[str], extras: Mapping[str, object]) -> set[Any] | None:
    """The columns that may be used. No other need be converted, or even be a proper column."""
    if isinstance(data, pd.DataFrame):
        return None
    names = {identifier(name) for code in codes for name, _ in free_names(parse(code))}
    for given in extras.values():
        if isinstance(given, str):
            names.add(identifier(given))
        elif isinstance(given, list | tuple) and len(given) <= MOST_FACTORS:
            names.update(identifier(name) for name in given if isinstance(name, str))
    return {label for label in labels if identifier(label) in names}


def factor_codes(formula: Formula) -> list[str]:
    """The code of the response and of each factor, once each, in the order written."""
    codes = [formula.response]
    for term in formula.regressors + (formula.instruments or []):
        codes.extend(term)
    return list(dict.fromkeys(codes))


def _assemble(
    formula: Formula, expressions: Mapping[str, Expression], values: Mapping[str, NDArray | Marked], mask: RowMask
) -> FormulaSample:
    """The sample, from every factor's values on the rows kept."""
    labels = mask.labels
    for code, value in values.items():
        if isinstance(value, Marked):
            value.data = value.data.set_axis(labels)  # so that an error can name a row
        else:
            columns.refuse_extremes(value, [code] * value.shape[1], labels)

    endog = _response(formula.response, values[formula.response])
    learn = partial(learn_slopes, absorbed=mask.absorbed_codes) if mask.absorbs else learn_recipe
    recipe, exog = learn(formula.regressors, expressions, values, len(mask))
    instrument_recipe = None
    instrument = None
    if formula.instruments is not None:
        instrument_recipe, instrument = learn(formula.instruments, expressions, values, len(mask))
    columns.refuse_extremes(exog, recipe.names, labels)  # a product may be extreme though its factors are not

    sample = mask.sample(endog, exog, endog_name=formula.response, labels=list(recipe.names))
    sample.formula = formula.text
    if instrument_recipe is not None:
        sample.instrument = instrument
        sample.instrument_labels = instrument_recipe.names
    return FormulaSample(**vars(sample), recipe=recipe, instrument_recipe=instrument_recipe)


def _kept_copy(values: Any, mask: RowMask) -> NDArray | pd.Index:
    """Numbers as an array, and anything else as an index, which can be saved."""
    kept = np.array(values) if mask.keeps_all else np.asarray(values)[mask.kept]
    return kept if kept.dtype.kind in "if" or kept.ndim > 1 else pd.Index(kept, tupleize_cols=False)


def _response(code: str, value: NDArray | Marked) -> NDArray:
    """The response as a vector that shares no memory with the caller's data."""
    if isinstance(value, Marked):
        value = columns.as_floats(value.data, f"the response {code}")[:, None]
    if value.shape[1] != 1:
        raise ValueError(f"the response {code} must be one column, not {value.shape[1]}")
    return value[:, 0].copy()


def _subset_rows(subset: Columns | slice | None, frame: pd.DataFrame) -> NDArray | None:
    """The positions of the rows that `subset` selects: by a boolean mask, or by index labels."""
    if subset is None:
        return None
    if isinstance(subset, slice):
        return _labelled_rows(subset, frame.index)
    if isinstance(subset, str) or np.ndim(subset) != 1:
        raise TypeError("subset must be a boolean mask, a list of index labels or a slice of them")

    kind = pd.api.types.infer_dtype(np.asarray(subset, dtype=object))
    if kind != "boolean" and not _is_indicator(subset, len(frame)):
        return _labelled_rows(subset, frame.index)
    selected = columns.aligned(subset, "subset", len(frame), frame.index)
    return np.flatnonzero(columns.as_floats(selected, "subset") == 1)


def _is_indicator(subset: Columns, n: int) -> bool:
    """Whether it has a 0 or 1 for each row. As labels, those would fit two rows over and over."""
    values = pd.Series(np.asarray(subset, dtype=object))
    return len(values) == n > 2 and bool(values.dropna().isin([0, 1]).all())


def _labelled_rows(labels: Columns | slice, index: pd.Index) -> NDArray:
    positions = pd.Series(np.arange(len(index)), index)
    try:
        return np.sort(positions.loc[labels].to_numpy())
    except KeyError as error:
        raise ValueError(f"subset has labels that are not in the data's index: {error}") from error


@dataclass
class Scope:
    """Where a formula's names are looked up: the data's columns, then the caller's names."""

    frame: pd.DataFrame  # the columns that the formula may use
    labels: list[Hashable]  # of all the data's columns
    namespace: Mapping[str, Any]
    bar_hint: str = ""
    _columns: dict[Hashable, Hashable] = field(init=False)

    def __post_init__(self) -> None:
        self._columns = {identifier(label): label for label in self.frame.columns}

    def bind(self, code: str) -> tuple[Expression, Inputs]:
        """A factor, and what it reads row by row."""
        expression = Expression(code)
        inputs = Inputs({}, self.frame.index)
        if code.isidentifier() and code in self._columns:
            self._add_column(code, expression, inputs)
            return expression, inputs

        tree = parse(code)
        refuse_r_operators(tree, code, self.bar_hint)
        refuse_dotted_names(tree, self.labels)
        outside: dict[str, Any] = {}
        for name, is_called in dict.fromkeys(free_names(tree)):
            if self._is_column(name, is_called):
                self._add_column(name, expression, inputs)
            elif self._is_outside(name, is_called):
                outside[str(name)] = self.namespace[str(name)]
            elif variable_name(tree) is not None or not (name in KNOWN or hasattr(builtins, str(name))):
                raise ValueError(unknown_name(name, code, self.labels, is_called=is_called))

        if outside:
            _Outside(self, expression, inputs, outside).settle(tree)
        _keep_categories(expression, inputs, tree)
        return expression, inputs

    def reads_rows(self, node: ast.AST) -> bool:
        """Whether a part of a factor uses a column."""
        return any(self._is_column(*name) for name in free_names(node))

    def _is_column(self, name: Hashable, is_called: bool) -> bool:
        return not is_called and identifier(name) in self._columns

    def _is_outside(self, name: Hashable, is_called: bool) -> bool:
        if name not in self.namespace:
            return False
        return not is_called or (name not in RESERVED and callable(self.namespace[str(name)]))

    def _add_column(self, name: Hashable, expression: Expression, inputs: Inputs) -> None:
        label = name if name in self.frame.columns else self._columns[identifier(name)]
        column = self.frame[label]
        if isinstance(column, pd.DataFrame):
            raise ValueError(f"the data have more than one column named {label!r}")
        expression.variables.append(label)
        inputs.values[label] = column


class _Outside:
    """Sorts what a factor takes from outside the data into functions, constants, and further columns."""

    def __init__(self, scope: Scope, expression: Expression, inputs: Inputs, objects: dict[str, Any]) -> None:
        self.scope = scope
        self.expression = expression
        self.inputs = inputs
        self.objects = objects
        self.tables: dict[str, tuple[str, Any]] = {}  # by their text: the name that they come from, and their value

    def settle(self, tree: ast.expr) -> None:
        """Fill in the expression and its inputs."""
        self._fold(tree)
        lookups = [text for text in self.tables if self._is_lookup(text)]
        for text, (name, value) in self.tables.items():
            if text in lookups:
                self.expression.constants[text] = Opaque(text, copy.deepcopy(value))
            else:
                self.inputs.values[text] = self._by_row(text)
                if name not in self.expression.variables:
                    self.expression.variables.append(name)

    def _fold(self, node: ast.AST) -> None:
        """Evaluate, once and for all, each largest part that reads no row. So ``d.x.max()`` keeps a number, not d."""
        if isinstance(node, ast.expr) and self._can_fold(node):
            text = source(self.expression.code, node)
            value = self._value(node)
            root = _root_name(node)
            if not self._may_be_column(value):
                if isinstance(value, COLLECTIONS) or pd.api.types.is_scalar(value):
                    self.expression.constants[text] = Opaque(text, copy.deepcopy(value))
                    return
            elif root in self.objects and not isinstance(self.objects[root], ModuleType):
                self.tables[text] = (root, value)
                return

        name = variable_name(node)
        if name in self.objects and not self.scope.reads_rows(node):
            self._add_symbol(str(name))
        if isinstance(node, SCOPES):
            # A name inside may be the lambda's own, so nothing there is folded.
            for free in free_names(node):
                self._add_symbol(str(free.name))
            return
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            self._add_symbol(node.func.id)
        for child in ast.iter_child_nodes(node):
            if not (isinstance(node, ast.Call) and child is node.func and isinstance(child, ast.Name)):
                self._fold(child)

    def _add_symbol(self, name: str) -> None:
        if name in self.objects:
            self.expression.symbols[name] = Opaque(name, snapshot(self.objects[name]))

    def _can_fold(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Starred | ast.Slice) or self.scope.reads_rows(node):
            return False
        meanings = [self.objects.get(str(name), KNOWN.get(str(name))) for name, _ in free_names(node)]
        if any(kind_of(meaning) for meaning in meanings if callable(meaning)):
            return False
        names = [str(name) for name, _ in free_names(node)]
        return any(name in self.objects and not isinstance(self.objects[name], ModuleType) for name in names)

    def _value(self, node: ast.expr) -> Any:
        scope = KNOWN | self.objects | {"Q": self.objects.__getitem__}
        try:
            with np.errstate(all="ignore"):
                return eval(compile(ast.Expression(node), "<formula>", "eval"), scope)
        except Exception as error:
            raise ValueError(f"cannot evaluate {self.expression.code}: {type(error).__name__}: {error}") from error

    def _may_be_column(self, value: Any) -> bool:
        if is_labelled(value) or columns.is_polars(value):
            return True
        is_sequence = isinstance(value, COLLECTIONS) and not isinstance(value, dict | set)
        return is_sequence and getattr(value, "ndim", 1) > 0 and len(value) == len(self.inputs)

    def _by_row(self, text: str) -> Any:
        """An outside value as a column of the data: matched by label if it has labels, else by position."""
        _, value = self.tables[text]
        index = self.inputs.index
        if np.ndim(value) == 1:
            return columns.aligned(value, text, len(index), index).set_axis(index)
        if isinstance(value, pd.DataFrame):
            places = columns.aligned(pd.Series(np.arange(len(value)), value.index), text, len(index), index)
            return value.take(places.to_numpy()).set_axis(index)
        return np.asarray(value)

    def _is_lookup(self, text: str) -> bool:
        """Whether a table is looked into, as in ``k.map(table)``: then the rows' count and labels do not matter."""
        constants = self.expression.constants | {text: Opaque(text, self.tables[text][1])}
        by_row = {}
        for other in self.tables.keys() - {text}:
            try:
                by_row[other] = self._by_row(other)
            except ValueError:
                constants[other] = Opaque(other, self.tables[other][1])

        inputs = self.inputs.replacing(dict(by_row.items()))
        if not inputs.values:
            return False
        fewer = inputs.take(np.arange(1, len(inputs)))
        expression = replace(self.expression, constants=constants)
        rows = np.arange(len(fewer))
        try:
            usual = evaluate(expression, fewer, rows)
            relabelled = evaluate(expression, fewer.relabelled(pd.Index(-1 - rows[::-1])), rows)
        except ValueError:
            return False
        return bool(agree(usual.value, relabelled.value).all())


def _root_name(node: ast.AST) -> str:
    """The name from which a chain such as ``other["x"].shift(1)`` starts; empty if it is no chain."""
    while isinstance(node, ast.Attribute | ast.Subscript | ast.Call) and variable_name(node) is None:
        node = node.func if isinstance(node, ast.Call) else node.value
    return str(variable_name(node) or "")


def _keep_categories(expression: Expression, inputs: Inputs, tree: ast.expr) -> None:
    """New data may hold plain text where an order, or the codes, of categories were used."""
    uses_codes = any(isinstance(node, ast.Attribute) and node.attr == "cat" for node in ast.walk(tree))
    for name, column in inputs.values.items():
        dtype = getattr(column, "dtype", None)
        if name in expression.variables and isinstance(dtype, pd.CategoricalDtype) and (dtype.ordered or uses_codes):
            expression.categories[name] = (dtype.categories.tolist(), bool(dtype.ordered))


def warn_of_wrong_lags(factors: Bound, mask: RowMask) -> None:
    """Of a factor that depends on the order of the rows, where the index or the units show more than one series."""
    # A subscript can take other rows without a call.
    computed = [each for code, each in factors.items() if not is_bare(*each) and ("[" in code or may_mix_rows(code))]
    if not computed:
        return
    index = computed[0][1].index
    disorder = disorder_of(index)
    if disorder is None:
        groups = mask.units
        if groups is not None and dates_of(index) is None:
            _warn_of_lags_across(computed, groups)
        return

    for expression, inputs in computed:
        if not depends_on_order(expression, inputs, disorder.other_order):
            continue
        if disorder.is_panel:
            warn("lag-across-units", code=expression.code, evidence=disorder.description)
        else:
            warn("lag-out-of-order", code=expression.code, disorder=disorder.description)


def _warn_of_lags_across(computed: list[tuple[Expression, Inputs]], groups: pd.Series) -> None:
    """Where each cluster's rows are together, a lag within them does not mind the order of the clusters."""
    codes = pd.factorize(groups)[0]
    if (np.diff(codes) < 0).any():
        return
    for expression, inputs in computed:
        if depends_on_order(expression, inputs, np.argsort(-codes, kind="stable")):
            warn(
                "lag-across-units",
                code=expression.code,
                evidence="runs from one cluster or fixed-effect group into the next",
            )


def warn_of_endogenous_terms(formula: Formula, factors: Bound) -> None:
    """Of a term outside the bracket that is a function of a regressor inside it. A lag of one is not."""
    if formula.instruments is None:
        return

    def variables(term: tuple[str, ...]) -> set[Hashable]:
        return {name for code in term for name in factors[code][0].variables}

    def is_lag(term: tuple[str, ...]) -> bool:
        return any(depends_on_order(*factors[code], np.arange(len(factors[code][1]))[::-1]) for code in term)

    exogenous = [term for term in formula.regressors if term in formula.instruments]
    endogenous = [term for term in formula.regressors if term not in formula.instruments]
    for term in exogenous:
        sources = [inner for inner in endogenous if variables(inner) and variables(inner) <= variables(term)]
        sources = [inner for inner in sources if not is_lag(inner)]
        if sources and not is_lag(term):
            warn("endogenous-term", name=":".join(term), source=":".join(sources[0]))
