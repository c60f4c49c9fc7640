"""From a formula and a frame to a sample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import columns
from robustreg.data.absorbed import MOST_FACTORS
from robustreg.data.row_mask import RowMask
from robustreg.data.sample import Sample
from robustreg.data.snapshots import refuse_hidden_rows
from robustreg.data.types import Columns, Frame, Missing
from robustreg.formula import syntax
from robustreg.formula.binding import Scope
from robustreg.formula.evaluation import Evaluation, evaluate, is_bare, reads_whole_column
from robustreg.formula.expression import Expression, Inputs, Marked, missing_rows, take
from robustreg.formula.learning import learn_recipe, learn_slopes
from robustreg.formula.levels import refuse_shifted_contrast
from robustreg.formula.parsing import Formula
from robustreg.formula.recipe import Recipe, column_recipe
from robustreg.formula.warnings import Bound, warn_of_endogenous_terms, warn_of_wrong_lags


@dataclass(kw_only=True)
class FormulaSample(Sample):
    """A sample that knows how its columns were made, and so can make them for new data."""

    recipe: Recipe
    instrument_recipe: Recipe | None = None

    def without_rows(self) -> Self:
        """What is left after ``remove_data``. It is refused if a function that predictions need holds data."""
        if not self.removed:
            for recipe in filter(None, (self.recipe, self.instrument_recipe)):
                for user_object in recipe.user_objects():
                    refuse_hidden_rows(user_object, len(self.endog))
        return super().without_rows()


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
    codes = _factor_codes(formula)
    frame = columns.as_frame(data, wanted=_wanted(data, labels, codes, extras))
    scope = Scope(frame, labels, namespace, formula.bar_hint)
    factors = {code: scope.bind(code) for code in codes}

    mask = RowMask(len(frame), frame.index, missing, chosen=_subset_rows(subset, frame))
    evaluations = _evaluate(factors, mask, extras, frame)
    warn_of_wrong_lags(factors, mask.units)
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
    names = {syntax.identifier(name) for code in codes for name, _ in syntax.free_names(syntax.parse(code))}
    for given in extras.values():
        if isinstance(given, str):
            names.add(syntax.identifier(given))
        elif isinstance(given, list | tuple) and len(given) <= MOST_FACTORS:
            names.update(syntax.identifier(name) for name in given if isinstance(name, str))
    return {label for label in labels if syntax.identifier(label) in names}


def _factor_codes(formula: Formula) -> list[str]:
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
