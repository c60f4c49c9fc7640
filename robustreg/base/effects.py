"""The estimated effects of absorbed factors, and their values at new rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import checks, columns
from robustreg.data.caveats import warn
from robustreg.data.sample import Absorbed, Sample, named_factors
from robustreg.inference.draws import pattern_generator
from robustreg.solvers.effects import effects_of
from robustreg.solvers.factors import Factors
from robustreg.solvers.whitening import ColumnSpace
from robustreg.storage.schema import register

#: A row is outside what the data determine if a null vector, whose entries are near one, moves it by this much.
MOVED = 1e-6


@dataclass(frozen=True)
class Effects:
    """Each list has an array for each factor."""

    values: list[NDArray]
    rank: int  # how many of them are free
    # A patternless change of the effects and the coefficients that moves no fitted row. It is empty
    # for one factor and a design of full rank, where there is none.
    null: list[NDArray]
    null_coef: NDArray

    @classmethod
    def of(cls, sample: Sample, factors: Factors, space: ColumnSpace | None, coef: NDArray, fitted: NDArray) -> Effects:
        """From the coefficients, and the fitted values of the rows that have a positive weight.

        Without a `space`, the coefficients are taken to be determined.
        """
        exog = sample.used(sample.exog)
        directions = np.zeros((len(coef), 0)) if space is None else space.null
        values = _against_first_levels(effects_of(fitted - exog @ coef, factors), factors)
        if len(factors.given) == 1 and not directions.size:
            return cls(values, factors.rank, [], np.zeros(0))

        rng = pattern_generator()
        null_coef = directions @ rng.standard_normal(directions.shape[1])
        null_coef /= np.abs(exog @ null_coef).max() or 1
        null = rng.standard_normal(factors.n_levels)
        null -= effects_of(factors.at_rows(null) + exog @ null_coef, factors)
        return cls(values, factors.rank, [null[span] for span in factors.spans], null_coef)

    def at(self, codes: list[NDArray]) -> NDArray:
        """The sum of each row's effects; NaN where a code is -1."""
        return _summed(self.values, codes)

    def determine(self, design: NDArray, codes: list[NDArray]) -> NDArray:
        """Whether the data determine the fitted value of each new row."""
        if not self.null:
            return np.ones(len(design), dtype=bool)
        return ~(np.abs(design @ self.null_coef + _summed(self.null, codes)) > MOVED)


register(Effects, "effects", "values", "rank", "null", "null_coef")


def new_codes(absorbed: Absorbed, exog: Any, absorb: Any, index: pd.Index | None, n: int) -> list[NDArray]:
    """The codes of n new rows; -1 where a level is missing. Without `absorb`, the factors are columns of `exog`."""
    frame = None
    if isinstance(exog, pd.Series):
        exog = exog.to_frame().T
    if isinstance(exog, pd.DataFrame | dict) or columns.is_polars(exog):
        frame = columns.as_frame(exog)
    if absorb is None:
        absent = [name for name in absorbed.names if frame is None or name not in [*frame, *frame.index.names]]
        if absent:
            raise ValueError(
                f"the new data have no column {checks.listing([repr(name) for name in absent])}, which the model "
                "absorbs: add it, or give each row's levels as absorb="
            )
        absorb = absorbed.names

    has_tuples = len(absorbed.names) == 1 and isinstance(absorbed.levels[0][0], tuple)
    if has_tuples and isinstance(absorb, list | pd.MultiIndex) and all(isinstance(label, tuple) for label in absorb):
        absorb = pd.Series(list(absorb), index)  # so few tuples could pass for columns

    given = named_factors(absorb, frame)
    if len(given) != len(absorbed.names):
        raise ValueError(f"absorb must have the model's factors, {checks.listing(absorbed.names)}")
    if set(given) == set(absorbed.names):
        given = {name: given[name] for name in absorbed.names}
    values = [columns.aligned(column, name, n, index) for name, column in given.items()]
    return list(map(_codes, absorbed.names, absorbed.levels, absorbed.single_levels, values))


def _codes(name: str, levels: pd.Index, single_levels: pd.Index, values: pd.Series) -> NDArray:
    values = values.astype(object)
    codes = levels.astype(object).get_indexer(values)
    without_effect = values[(codes < 0) & values.notna().to_numpy()].drop_duplicates()
    unseen = without_effect[single_levels.astype(object).get_indexer(without_effect) < 0]
    if len(unseen):
        named = checks.listing([repr(level) for level in unseen])
        raise ValueError(f"{name} has the unknown level {named}, whose effect was not estimated")
    if len(without_effect):
        warn("level-without-effect", name=name, labels=[repr(level) for level in without_effect])
    return codes


def _summed(effects: list[NDArray], codes: list[NDArray]) -> NDArray:
    return np.sum([np.append(values, np.nan)[levels] for values, levels in zip(effects, codes)], axis=0)


def _against_first_levels(effects: NDArray, factors: Factors) -> list[NDArray]:
    """Give each later factor's first level the effect zero, in every group of levels that rows link to the first's."""
    first = factors.spans[0]
    for factor, span in enumerate(factors.spans[1:], start=1):
        groups = factors.linked_groups(0, factor)
        found, first_levels = np.unique(groups[span], return_index=True)
        reference = np.zeros(factors.n_levels)
        reference[found] = effects[span][first_levels]
        effects[span] -= reference[groups[span]]
        effects[first] += reference[groups[first]]
    return [effects[span] for span in factors.spans]
