"""A formula over the partitions of a Dask frame: the first pass, which learns it, and the way to make others."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import columns
from robustreg.data.caveats import warn
from robustreg.formula.evaluation import depends_on_order, evaluate, reads_whole_column
from robustreg.formula.expression import Expression, Inputs, Marked, Value, agree, take
from robustreg.formula.parsing import Formula, may_mix_rows
from robustreg.formula.recipe import Recipe
from robustreg.formula.sample import FormulaSample, Scope, factor_codes, formula_sample, learns
from robustreg.partitioned.transforms import Transforms, pooled_transforms, reads_every_row, refuse_nested

#: The first pass draws about this many values in all, and at least this many rows from each partition.
SAMPLE_ENTRIES = 10_000_000
FEWEST_DRAWN = 50
#: It adds this many rows of each level or cell in each partition.
LEVEL_ROWS = 3
#: The results of this many partitions are merged at a time.
FAN_IN = 8
#: Terms are tried on this many rows for whether they read others.
TRIAL_ROWS = 1000

T = TypeVar("T")


class Rows(NamedTuple):
    """Some complete observations that have a positive weight."""

    x: NDArray
    y: NDArray
    weights: NDArray
    ids: NDArray  # the partition's number times 2^32, plus the place in it
    groups: NDArray | None

    def take(self, chosen: NDArray) -> Rows:
        """By a mask, or by position."""
        return Rows(*(None if values is None else values[chosen] for values in self))  # type: ignore[arg-type]

    def __add__(self, other: Rows) -> Rows:  # type: ignore[override]
        return Rows(*(None if own is None else np.concatenate([own, more]) for own, more in zip(self, other)))  # type: ignore[arg-type]


class Drawn(NamedTuple):
    """What the first pass learns of one partition."""

    rows: pd.DataFrame  # complete ones
    multipliers: NDArray  # the number that each stands for
    counts: NDArray  # of all the rows, and of the incomplete ones
    totals: dict[tuple[str, Any], Any]  # of each numeric variable and factor, over those that have a weight
    values: dict[str, Value]  # at the rows, of the factors that may read other rows


@dataclass
class Reader:
    """What a worker needs to read a partition."""

    expressions: dict[str, Expression]  # the response's first
    terms: list[list[str]]
    weights: str | None
    groups: str | None
    recipe: Recipe | None = None  # once it has been learnt

    def states(self, frame: pd.DataFrame, number: int) -> dict[str, Transforms]:
        """What ``center`` and ``standardize`` learn from one partition's complete rows."""
        frame, _, complete = self._values(frame)
        learnt = {code: copy.copy(given) for code, given in self.expressions.items() if reads_every_row(code)}
        for expression in learnt.values() if len(complete) else ():
            evaluate(expression, _inputs(expression, frame), complete)
        return {code: expression.transforms for code, expression in learnt.items()}

    def draw(self, frame: pd.DataFrame, number: int, count: int) -> Drawn:
        """Beside a random sample, the rows hold every level and each factor's extremes."""
        n = len(frame)
        frame, values, complete = self._values(frame)
        counts = np.array([n, n - len(complete)])
        if not len(complete):
            return Drawn(frame[:0], np.zeros(0), counts, {}, {})

        drawn = np.random.default_rng(number).choice(len(complete), min(count, len(complete)), replace=False)
        chosen = [drawn]
        codes = {}
        counted = (
            complete
            if self.weights is None
            else complete[columns.as_floats(frame[self.weights], "weights")[complete] > 0]
        )
        totals: dict[tuple[str, Any], Any] = {("count", None): len(counted)}
        for name, column in frame.select_dtypes("number").items():
            totals["variable", name] = np.nansum(columns.as_floats(column, name)[counted])
        for code, (value, _) in values.items():
            if isinstance(value, Marked):
                codes[code] = pd.factorize(value.data)[0][complete]
            else:
                known = value if len(complete) == len(value) else value[complete]
                chosen += [known.argmin(axis=0), known.argmax(axis=0)]
                totals["factor", code] = (known if len(counted) == len(known) else value[counted]).sum(axis=0)
        for crossed in {tuple(code for code in term if code in codes) for term in self.terms} - {()}:
            cells = pd.DataFrame({code: codes[code] for code in crossed})
            chosen.append(cells.groupby(list(crossed), sort=False).head(LEVEL_ROWS).index.to_numpy())
        places = np.unique(np.concatenate(chosen))
        multipliers = np.where(np.isin(places, drawn), len(complete) / len(drawn), 1)
        suspect = {
            code: take(value, complete[places])
            for code, (value, _) in values.items()
            if may_mix_rows(code) and not learns(code)
        }
        return Drawn(frame.iloc[complete[places]], multipliers, counts, totals, suspect)

    def rows(self, frame: pd.DataFrame, number: int) -> Rows:
        """Of one partition."""
        assert self.recipe is not None
        code = next(iter(self.expressions))
        y = self.response(frame)
        weights = np.ones(len(frame)) if self.weights is None else columns.as_floats(frame[self.weights], "weights")
        if (weights < 0).any():
            raise ValueError(
                f"weights must not be negative, but row {frame.index[np.argmax(weights < 0)]} has one that is"
            )
        places = np.flatnonzero(self._has_extras(frame) & ~np.isnan(y) & (weights > 0))
        x, index = self.recipe.new_matrix(frame if len(places) == len(frame) else frame.iloc[places])
        if not np.isfinite(x.sum()):
            is_complete = ~np.isnan(x).any(axis=1)
            x, places, index = x[is_complete], places[is_complete], index[is_complete]
        for values, names in ((x, self.recipe.names), (y[places], [code]), (weights[places], ["weights"])):
            if not np.isfinite(values.sum()):
                columns.refuse_extremes(values, names, index)
        groups = None if self.groups is None else frame[self.groups].to_numpy()[places]
        return Rows(x, y[places], weights[places], (number << 32) + places, groups)

    def response(self, frame: pd.DataFrame) -> NDArray:
        """NaN where it is missing."""
        code, expression = next(iter(self.expressions.items()))
        if not len(frame):
            return np.zeros(0)
        value, unknown = _value(expression, frame)
        values = columns.as_floats(value.data, f"the response {code}") if isinstance(value, Marked) else value[:, 0]
        return np.where(unknown, np.nan, values)

    def _values(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, tuple[Value, NDArray]], NDArray]:
        """The rows that have a weight and a cluster, each factor there, and the places of the complete ones."""
        frame = frame[self._has_extras(frame)]
        if not len(frame):
            return frame, {}, np.arange(0)
        values = {code: _value(expression, frame) for code, expression in self.expressions.items()}
        return frame, values, np.flatnonzero(~np.any([unknown for _, unknown in values.values()], axis=0))

    def _has_extras(self, frame: pd.DataFrame) -> NDArray:
        return np.asarray(frame[[name for name in (self.weights, self.groups) if name]].notna().all(axis=1))


def _inputs(expression: Expression, frame: pd.DataFrame) -> Inputs:
    return Inputs({name: frame[name] for name in expression.variables}, frame.index)


def _value(expression: Expression, frame: pd.DataFrame) -> tuple[NDArray | Marked, NDArray]:
    """A factor, and where it is missing. A transform's variables stand for it until it has been learnt."""
    inputs = _inputs(expression, frame)
    if learns(expression.code) and not expression.transforms:
        return frame[expression.variables].select_dtypes("number").to_numpy(float, na_value=np.nan), inputs.gaps()
    with np.errstate(all="ignore"):
        evaluation = evaluate(expression, inputs)
    return evaluation.value, evaluation.unknown


def _merged(*parts: Any) -> Any:
    """Plain tuples are merged place by place. Tables are added by label, and anything else by ``+``."""
    if type(parts[0]) is tuple:
        return tuple(_merged(*same) for same in zip(*parts))
    if isinstance(parts[0], pd.DataFrame):
        return pd.concat(parts).groupby(level=0, sort=False).sum()
    return functools.reduce(lambda total, part: total + part, parts)


def _on_rows(work: Callable[[Rows], T], reader: Reader, frame: pd.DataFrame, number: int) -> T:
    return work(reader.rows(frame, number))


@dataclass
class Partitions:
    """The data of a model. Each pass is a pure function of each partition, so a worker may fail and start again."""

    frame: Any
    reader: Reader
    drawn: Rows  # by the first pass; their weights include the rows that they stand for
    given_weights: NDArray  # their own
    n_complete: int
    n_passes: int = 1

    def total(self, work: Callable[[Rows], T]) -> T:
        """One pass: the sum of each partition's result, in a fixed order."""
        import dask

        self.n_passes += 1
        job = dask.delayed(functools.partial(_on_rows, work, self.reader), traverse=False)
        parts = [dask.delayed(_call)(job, part, number) for number, part in enumerate(self.frame.to_delayed())]
        while len(parts) > 1:
            parts = [dask.delayed(_merged)(*parts[first : first + FAN_IN]) for first in range(0, len(parts), FAN_IN)]
        return parts[0].compute()


def _call(job: Callable[[pd.DataFrame, int], T], frame: pd.DataFrame, number: int) -> T:
    return job(frame, number)


def first_pass(
    formula: Formula, data: Any, missing: str, namespace: Mapping[str, Any], options: dict[str, Any]
) -> tuple[FormulaSample, Partitions]:
    """The sample without its rows, and the partitions that stand for them."""
    reader = _reader(formula, data, namespace, options)
    names = [name for expression in reader.expressions.values() for name in expression.variables]
    frame = data[list(dict.fromkeys(names + [name for name in (reader.weights, reader.groups) if name]))]
    count = max(SAMPLE_ENTRIES // (len(frame.columns) * frame.npartitions), FEWEST_DRAWN)
    pooled = [code for code in reader.expressions if reads_every_row(code)]
    if pooled:
        states = _on_each(frame, reader.states)
        for code in pooled:
            reader.expressions[code].transforms = pooled_transforms([each[code] for each in states])
    parts, multipliers, counts, totals, values = zip(*_on_each(frame, functools.partial(reader.draw, count=count)))
    n, n_dropped = map(int, np.sum(counts, axis=0))
    if n == n_dropped or (n_dropped and missing == "raise"):
        raise ValueError(f"{n_dropped:,} of the {n:,} observations have a missing value, or there are none")

    rows = pd.concat([part for part in parts if len(part)], ignore_index=True)
    _refuse_neighbours(reader, rows, [(len(part), own) for part, own in zip(parts, values) if len(part)])
    del parts, values
    sample = formula_sample(formula, rows, None, "raise", namespace, weights=reader.weights)
    if len(rows) < n - n_dropped and (
        splines := [code for code in reader.expressions if learns(code) and "knots" not in code and code not in pooled]
    ):
        warn("knots-from-sample", names=splines, count=len(rows))

    given = np.ones(len(rows)) if sample.weights is None else sample.weights
    reader.recipe = sample.recipe
    x, y = sample.exog, sample.endog
    if pooled:  # the sample has taught them again
        for code in sample.recipe.factors.keys() & pooled:
            sample.recipe.factors[code].expression = reader.expressions[code]
        x, y = sample.recipe.new_matrix(rows)[0], reader.response(rows)
    drawn = Rows(x, y, np.concatenate(multipliers) * given, np.full(len(rows), -1), None)
    drawn = drawn if given.all() else drawn.take(given > 0)
    removed = replace(sample.without_rows(), n_dropped=n_dropped, groups=None if reader.groups is None else np.zeros(0))
    _give_means(removed, [each for each in totals if each])
    return removed, Partitions(frame, reader, drawn, given[given > 0], n - n_dropped, n_passes=1 + bool(pooled))


def _on_each(frame: Any, work: Callable[[pd.DataFrame, int], T]) -> tuple[T, ...]:
    """One pass, with each partition's own result."""
    import dask

    job = dask.delayed(work, traverse=False)
    return dask.compute(*(dask.delayed(_call)(job, part, number) for number, part in enumerate(frame.to_delayed())))


def _give_means(sample: FormulaSample, totals: list[dict[tuple[str, Any], Any]]) -> None:
    """Put those of all the rows in place of the sample's."""
    n = sum(each["count", None] for each in totals)
    for kind, name in totals[0]:
        mean = sum(each.get((kind, name), 0) for each in totals) / n
        if kind == "variable" and name in sample.variable_means:
            sample.variable_means[name] = float(mean)
        if kind == "factor" and name in sample.recipe.factors and (reads_every_row(name) or not learns(name)):
            sample.recipe.factors[name].mean = np.asarray(mean)


def _reader(formula: Formula, data: Any, namespace: Mapping[str, Any], options: dict[str, Any]) -> Reader:
    given = {name: value for name, value in options.items() if value is not None and value is not False}
    refused = [name for name in given if name not in ("weights", "groups")] + ["instruments"] * bool(
        formula.instruments
    )
    if refused:
        raise ValueError(f"{refused[0]} needs all the data in memory: leave it out, or pass data.compute()")
    for name, value in given.items():
        if not isinstance(value, str) or value not in data.columns:
            raise ValueError(f"with a Dask frame, {name} must be the name of one of its columns")

    scope = Scope(data._meta_nonempty, list(data.columns), namespace, formula.bar_hint)
    expressions: dict[str, Expression] = {}
    for code in factor_codes(formula):
        refuse_nested(code, is_response=not expressions)
        expressions[code] = scope.bind(code)[0]
    return Reader(expressions, [list(term) for term in formula.regressors], given.get("weights"), given.get("groups"))


def _refuse_neighbours(reader: Reader, rows: pd.DataFrame, parts: list[tuple[int, dict[str, Value]]]) -> None:
    """A factor must have the same values in the pooled `rows` as it had in each partition, and in any order."""
    trial = rows.sample(min(len(rows), TRIAL_ROWS), random_state=0)
    for code, given in reader.expressions.items():
        expression, inputs = copy.copy(given), _inputs(given, trial)
        evaluation = evaluate(expression, inputs, np.arange(len(trial)))
        order = np.random.default_rng(0).permutation(len(trial))
        differs = reads_whole_column(expression, inputs, evaluation) or depends_on_order(expression, inputs, order)
        if not differs and code in parts[0][1]:
            pooled = _value(given, rows)[0]
            places = np.split(np.arange(len(rows)), np.cumsum([count for count, _ in parts[:-1]]))
            differs = not all(agree(take(pooled, own), values[code]).all() for own, (_, values) in zip(places, parts))
        if differs:
            raise ValueError(f"{code} depends on other rows, which may be in another partition: make it a column first")
