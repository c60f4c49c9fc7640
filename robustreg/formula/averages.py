"""The average row of a design, and its derivative, in each of some cells: the linear functions behind margins.

A *cell* fixes some variables. The others are averaged over, equally or as they were observed. A term is a product
of factors, so each is averaged over its own variables alone, and the whole reference grid is never formed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.data.leverage import given_weights
from robustreg.formula.recipe import Block, level_codes
from robustreg.formula.variables import Table, Variables, as_column

#: The most cells in a table, and the most combinations of the levels of one term's variables.
MOST_CELLS = 10_000
MOST_COMBINATIONS = 1_000_000
#: A derivative is taken over this share of the variable's standard deviation, or of its size if that is less.
STEP = 1e-5
#: A factor jumps if its second difference is over this share of its range. A kink gives about `STEP`.
JUMP = 1e-3
#: That range is found from this many values of the variable.
SWEEP = 33
#: At an end of the variable's range, a slope is infinite if the second difference is over this share of the first.
STEEP = 1e-2


class Cells:
    """Every combination of some values of some variables, with the last varying fastest."""

    def __init__(self, values: Mapping[Hashable, Sequence[Any]]) -> None:
        self.values = values
        self.count = math.prod(map(len, values.values()))
        if self.count > MOST_CELLS:
            raise ValueError(f"the table would have {self.count:,} rows; the limit is {MOST_CELLS:,}: ask for fewer")
        self.table = _product(values)

    def index(self, names: Sequence[Hashable]) -> pd.Index:
        """The labels of the cells, by some of their variables."""
        if len(names) == 1:
            return pd.Index(self.table[names[0]], name=names[0], tupleize_cols=False)
        return pd.MultiIndex.from_arrays([self.table[name] for name in names], names=names)


def checked_values(variables: Variables, name: Hashable, given: Any) -> list[Any]:
    """The values that a user asks for: levels of a factor, or finite numbers."""
    levels = variables.levels(name)
    is_one = np.ndim(given) == 0 or (levels is not None and isinstance(given, tuple) and given in levels)
    values = [given] if is_one else list(given)
    if levels is None:
        values = checks.finite_vector(f"at[{name!r}]", values).tolist()
    elif not values or pd.Series(values).isna().any():
        raise ValueError(f"at[{name!r}] must be one or more of its levels")
    else:
        values = [as_level(value, levels) for value in values]
        values = [levels[code] for code in level_codes(str(name), pd.Series(values, dtype=object), levels)]
    return list(dict.fromkeys(values))


def as_level(value: Any, levels: Sequence[Any]) -> Any:
    """A date may be given as text."""
    return pd.Timestamp(value) if isinstance(value, str) and isinstance(levels[0], pd.Timestamp) else value


class Averages:
    """Over the `observed` sample, within the subsamples that the `by` variables define; or else over equal levels."""

    def __init__(self, variables: Variables, cells: Cells, *, observed: bool, by: Sequence[Hashable] = ()) -> None:
        self._variables = variables
        self._recipe = variables.recipe
        self._cells = cells
        self._observed = observed
        self._by = list(by) if observed else []
        # Within a subsample, its own variables keep their observed values.
        self._fixed = [name for name in cells.values if name not in self._by]
        self._free_values: dict[str, NDArray] = {}
        self._subsample = np.zeros(cells.count, dtype=np.intp)
        if observed:
            self._weights = self._subsample_weights()

    def rows(self, involving: Sequence[Hashable] | None = None) -> NDArray:
        """A row for each cell. Terms that are not `involving` some given variables are left at zero."""
        parts = []
        for block in self._recipe.blocks:
            if involving is None or any(self._reads(factor, involving) for factor in block):
                parts.append(self._mean(block, None))
            else:
                parts.append(np.zeros((self._cells.count, _width(block))))
        return self._joined(parts)

    def derivatives(self, name: Hashable) -> NDArray:
        """Of those rows with respect to a numeric variable, by the product rule. Steps have no derivative."""
        parts = []
        for block in self._recipe.blocks:
            total = np.zeros((self._cells.count, _width(block)))
            for factor in block:
                if self._reads(factor, [name]) and self._recipe.factors[factor].levels is None:
                    total += self._mean(block, (factor, name))
            parts.append(total)
        return self._joined(parts)

    def _joined(self, parts: list[NDArray]) -> NDArray:
        """A subsample without observations has NaN."""
        rows = np.hstack([np.zeros((self._cells.count, 0)), *parts])
        if self._observed:
            rows[self._weights.sum(axis=1)[self._subsample] == 0] = np.nan
        return rows

    def _reads(self, factor: str, names: Sequence[Hashable]) -> bool:
        return any(source in names for source in self._variables.sources[factor])

    def _subsample_weights(self) -> NDArray:
        """For each subsample, the weights of all the observations, which sum to one or are all zero."""
        sample = self._variables.sample
        for name in self._variables.names[:1] if sample.removed else []:
            self._variables.values(name)  # which says what is missing
        weights = sample.used(given_weights(sample.require_rows()))
        own = np.zeros(len(weights), dtype=np.intp)
        for name in self._by:
            levels = pd.Index(as_column(self._cells.values[name]), tupleize_cols=False)
            codes = levels.get_indexer(self._variables.values(name))
            own = np.where((codes < 0) | (own < 0), -1, own * len(levels) + codes)
            self._subsample = self._subsample * len(levels) + levels.get_indexer(self._cells.table[name])
        members = (own == np.arange(self._subsample.max() + 1)[:, None]) * weights
        totals = members.sum(axis=1, keepdims=True)
        return members / np.where(totals > 0, totals, 1)

    def _mean(self, block: Block, differentiated: tuple[str, Hashable] | None) -> NDArray:
        """One block's columns in each cell, with one factor perhaps replaced by its derivative."""
        sources = self._variables.sources
        varying = [factor for factor in block if not set(sources[factor]) <= set(self._fixed)]
        read = list(dict.fromkeys(name for factor in varying for name in sources[factor]))
        mixed = [name for name in read if name in self._fixed]

        # The factors that vary within a cell are averaged once for each combination of the fixed values they read.
        keys = np.zeros(self._cells.count, dtype=np.intp)
        for name in mixed:
            keys = keys * len(self._cells.values[name]) + pd.factorize(self._cells.table[name])[0]
        shape = [block[factor].shape[1] if factor in varying else 1 for factor in reversed(block)]
        means = np.ones((self._cells.count, math.prod(shape)))
        for key in np.unique(keys) if varying else []:
            cells = np.flatnonzero(keys == key)
            table, weights = self._population([name for name in read if name not in mixed])
            table |= {name: np.repeat(self._cells.table[name][cells[:1]], weights.shape[1]) for name in mixed}
            parts = [self._columns(block, factor, table, differentiated, keep=not mixed) for factor in varying]
            means[cells] = _weighted_products(parts, weights)[self._subsample[cells]]

        product = means.reshape(-1, *shape)
        for axis, factor in enumerate(reversed(block), start=1):
            if factor not in varying:
                part = self._columns(block, factor, self._cells.table, differentiated, keep=False)
                product = product * np.expand_dims(part, [each + 1 for each in range(len(block)) if each + 1 != axis])
        return product.reshape(self._cells.count, -1)

    def _population(self, names: list[Hashable]) -> tuple[dict[Hashable, NDArray], NDArray]:
        """The values of some variables that are averaged over, and their weights in each subsample."""
        variables = self._variables
        if self._observed:
            return {name: variables.values(name) for name in names}, self._weights

        levels = {name: found for name in names if (found := variables.levels(name)) is not None}
        count = math.prod(map(len, levels.values()))
        if count > MOST_COMBINATIONS:
            raise ValueError(
                f"one term would be averaged over {count:,} combinations of {checks.listing(list(levels))}: fix some "
                "of them with at=, or use weights='observed'"
            )
        means = {name: np.repeat(variables.mean(name), count, axis=0) for name in names if name not in levels}
        return _product(levels) | means, np.full((1, count), 1 / count)

    def _columns(
        self, block: Block, factor: str, table: Table, differentiated: tuple[str, Hashable] | None, *, keep: bool
    ) -> NDArray:
        """A factor's coded columns. With `keep`, the table is the observed one whenever that is averaged over."""
        if differentiated is not None and differentiated[0] == factor:
            return self._derivative(factor, differentiated[1], table)
        if keep and self._observed and factor in self._free_values:
            values = self._free_values[factor]
        else:
            values = self._variables.evaluate(factor, table)
        if keep and self._observed:
            self._free_values[factor] = values
        return values if self._recipe.factors[factor].levels is None else block[factor].take(values, axis=0)

    def _derivative(self, factor: str, name: Hashable, table: Table) -> NDArray:
        """That of the parabola through three close values, which stay within the range of the data."""
        x = np.asarray(table[name], dtype=float)
        if x.ndim > 1:
            raise ValueError(f"{name} has several columns: ask for the slope of the variable inside it")
        if self._variables.is_unchanged(factor):
            return np.ones((len(x), 1))

        if np.isnan(x).any():
            raise ValueError(f"{name} has missing values, at which it has no slope: give its values in at=")
        observed = np.asarray(self._variables.values(name), dtype=float)
        observed = observed[~np.isnan(observed)]
        lowest, highest = min(observed.min(), x.min()), max(observed.max(), x.max())
        steps = np.full(len(x), STEP * observed.std())
        if lowest > 0 or highest < 0:
            steps = np.minimum(steps, STEP * np.abs(x))
        middle = np.clip(x, lowest + 2 * steps, highest - 2 * steps)

        def at(points: NDArray) -> NDArray:
            return self._variables.evaluate(factor, {**table, name: points})

        below, centre, above = at(middle - steps), at(middle), at(middle + steps)
        second = above - 2 * centre + below
        sweep = {each: values[np.arange(SWEEP) % len(x)] for each, values in table.items()}
        swept = self._variables.evaluate(factor, sweep | {name: np.linspace(lowest, highest, SWEEP)})
        sizes = np.maximum(np.ptp(swept, axis=0), np.ptp(centre, axis=0))

        ends = np.flatnonzero(middle != x)
        usual = np.maximum(np.abs(above - below)[ends], sizes * steps[ends, None] / (highest - lowest))
        is_steep = (np.abs(second[ends]) > STEEP * usual).any(axis=1)
        if is_steep.any():
            raise ValueError(
                f"{factor} has no finite slope at {name} = {x[ends[is_steep][0]]:g}: give other values in at=, or "
                f"compare two with pairwise({name!r}, at={{{name!r}: [a, b]}})"
            )
        if (np.abs(second) > JUMP * sizes)[:, sizes > 0].any():
            raise ValueError(
                f"{factor} jumps at some value of {name}, where it has no slope: compare two values with "
                f"pairwise({name!r}, at={{{name!r}: [a, b]}})"
            )
        return ((above - below) / 2 + ((x - middle) / steps)[:, None] * second) / steps[:, None]


def _product(values: Mapping[Hashable, Sequence[Any]]) -> dict[Hashable, NDArray]:
    if not values:
        return {}
    places = np.indices([len(each) for each in values.values()]).reshape(len(values), -1)
    return {name: as_column(each)[place] for (name, each), place in zip(values.items(), places)}


def _width(block: Block) -> int:
    return math.prod(contrast.shape[1] for contrast in block.values())


def _weighted_products(parts: list[NDArray], weights: NDArray) -> NDArray:
    """For each row of `weights`, the weighted sum of the parts' Kronecker products, with the first varying fastest."""
    *earlier, last = parts
    if not earlier:
        return weights @ last
    product = earlier[0]
    for part in earlier[1:]:
        product = (part[:, :, None] * product[:, None, :]).reshape(len(part), -1)
    sums = []
    for own in weights:
        rows = np.flatnonzero(own)
        sums.append(((last[rows].T * own[rows]) @ product[rows]).ravel())
    return np.array(sums)


def pairs(labels: Sequence[str], reference: int | None) -> tuple[list[str], NDArray, NDArray]:
    """The names of the differences between some cells, with the later and the earlier cell of each."""
    if reference is None:
        chosen = list(itertools.combinations(range(len(labels)), 2))
    else:
        chosen = [(reference, other) for other in range(len(labels)) if other != reference]
    earlier, later = np.array(chosen).T
    return [f"{labels[second]} - {labels[first]}" for first, second in chosen], later, earlier
