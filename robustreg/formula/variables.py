"""The raw variables behind a design, and the values that its factors take when those are changed.

A factor that cannot be evaluated again, such as a lag or a column of a ready-made matrix, is a variable of its own.
"""

from __future__ import annotations

import difflib
import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.data.sample import Sample
from robustreg.data.warnings import UnavailableError
from robustreg.formula.expression import Expression
from robustreg.formula.parsing import LOOKS_BACK, may_mix_rows
from robustreg.formula.recipe import Factor, Recipe, Term, level_codes

#: Values of some variables, by name. They all have one length.
Table: TypeAlias = Mapping[Hashable, NDArray]

#: A factor that is just a variable, perhaps quoted, or marked as categorical.
NAME = r"""\s*(?:\w+|Q\(\s*['"].*?['"]\s*\))\s*"""
AS_IT_IS = re.compile(rf"{NAME}|C\({NAME}(?:,.*)?\)", re.DOTALL)
#: A variable that is neither numeric nor a factor is averaged over its values if it has at most this many.
MOST_VALUES = 1000
#: Whether a function reads other observations is tried on this many.
TRIED_ROWS = 100


def own_variable(factor: Factor) -> Hashable | None:
    """The variable that the factor shows unchanged, if there is one."""
    expression = factor.expression
    if expression is None or len(expression.variables) != 1 or not AS_IT_IS.fullmatch(expression.code):
        return None
    return expression.variables[0] if factor.mean is None or len(factor.mean) == 1 else None


def main_term(recipe: Recipe, name: str) -> Term | None:
    """The term whose columns show a factor alone."""
    return next((term for term in recipe.terms if term.factors == [name] and len(term.blocks) == 1), None)


def hidden_variables(recipe: Recipe) -> list[Hashable]:
    """Those that cannot be read back from the design, and so must be kept beside it."""
    shown = {own_variable(factor) for name, factor in recipe.factors.items() if main_term(recipe, name)}
    used = [name for each in recipe.expressions if each.rows_read is None for name in each.variables]
    return [name for name in dict.fromkeys(used) if name not in shown]


class Variables:
    """Of one sample's recipe. `asked` are the user's names: a transformed factor among them is taken as a variable."""

    def __init__(self, sample: Sample, recipe: Recipe, asked: Iterable[Hashable]) -> None:
        self.sample = sample
        self.recipe = recipe
        self._kept: Mapping[Hashable, Any] = getattr(sample, "variables", {})
        self._means: Mapping[Hashable, float] = getattr(sample, "variable_means", {})
        self._values: dict[Hashable, NDArray] = {}

        #: For each variable that some factor shows unchanged, that factor. A categorical one comes first.
        self._shown: dict[Hashable, Factor] = {}
        for factor in sorted(recipe.factors.values(), key=lambda factor: factor.levels is None):
            if own_variable(factor) is not None:
                self._shown.setdefault(own_variable(factor), factor)

        wanted = {_without_spaces(name) for name in asked}
        #: The variables of each factor.
        self.sources: dict[str, list[Hashable]] = {}
        for name, factor in recipe.factors.items():
            is_asked = _without_spaces(name) in wanted and own_variable(factor) is None
            if factor.expression is None or is_asked or self._is_opaque(factor):
                self.sources[name] = [name]
                self._shown[name] = factor
            else:
                self.sources[name] = list(factor.expression.variables)
        self.names = list(dict.fromkeys(name for sources in self.sources.values() for name in sources))

    def resolve(self, name: Hashable) -> Hashable:
        """The variable that a user means by a name, or by that of a factor such as ``C(g)``."""
        known = {_without_spaces(factor): each[0] for factor, each in self.sources.items() if len(each) == 1}
        known |= {_without_spaces(each): each for each in self.names}
        variable = known.get(_without_spaces(name), name)
        for label, factor in self.recipe.factors.items():
            expression = factor.expression
            if expression and variable in expression.variables and variable not in self.sources[label]:
                is_lag = LOOKS_BACK.search(expression.code) or expression.rows_read is None
                if not is_lag:
                    raise ValueError(
                        f"{label} is computed from the whole column of {variable}, so it cannot follow a change in "
                        f"{variable}: write center({variable}) or standardize({variable}) in the formula, or a number "
                        "in place of the statistic"
                    )
        if _without_spaces(name) in known:
            self._refuse_inside_another(variable)
            return variable
        if self.sample.absorbed is not None and name in self.sample.absorbed.names:
            raise ValueError(f"{name} is absorbed, and its effects have no covariance: write C({name}) in the formula")
        names = [str(each) for each in self.names]
        close = difflib.get_close_matches(str(name), names, n=1)
        guess = f" Did you mean {close[0]!r}?" if close else ""
        listed = checks.listing(names, checks.NAMES_SHOWN) or "none"
        raise ValueError(f"the model has no variable {name!r}.{guess} Its variables are: {listed}")

    def levels(self, name: Hashable) -> list[Any] | None:
        """None for a numeric variable."""
        if name in self._shown:
            return self._shown[name].levels
        kept = self._kept.get(name)
        if isinstance(kept, pd.Index) and not self.sample.removed:
            return sorted(kept.unique().tolist(), key=str)
        return None

    def reference_level(self, name: Hashable) -> Any:
        """That of treatment coding; or else the first."""
        levels = self.levels(name) or []
        contrasts = [block[factor] for block in self.recipe.blocks for factor in block if self._shows(factor, name)]
        bases = [int(row) for contrast in contrasts for row in np.flatnonzero(~contrast.any(axis=1))]
        return levels[bases[0] if bases else 0]

    def mean(self, name: Hashable) -> NDArray:
        """Of a numeric variable, as a table's column of length one."""
        factor = self._shown.get(name)
        if name in self._means:
            return np.array([self._means[name]])
        try:
            return np.nanmean(self.values(name), axis=0, keepdims=True)
        except UnavailableError:
            if factor is None or factor.mean is None:
                raise
            return factor.mean if len(factor.mean) == 1 else factor.mean[None]

    def values(self, name: Hashable) -> NDArray:
        """At the observations that have a positive weight."""
        if name not in self._values:
            self._values[name] = self.sample.used(self._read(name))
        return self._values[name]

    def evaluate(self, name: str, table: Table) -> NDArray:
        """A factor's level codes, or its numeric columns."""
        factor = self.recipe.factors[name]
        sources = self.sources[name]
        if self.is_unchanged(name):
            values = table[sources[0]]
            if factor.levels is not None:
                return level_codes(str(sources[0]), pd.Series(values), factor.levels)
            return np.asarray(values, dtype=float).reshape(len(values), -1)
        frame = pd.DataFrame({source: table[source] for source in sources}).infer_objects()
        return self.recipe.factor_values(name, frame)

    def is_unchanged(self, factor: str) -> bool:
        """Whether a factor is its variable as it stands."""
        return self.sources[factor] == [factor] or own_variable(self.recipe.factors[factor]) is not None

    def held_fixed(self, name: Hashable) -> list[str]:
        """The factors that are made from a variable, but play no part in its slope: steps, lags and the like."""
        is_numeric = self.levels(name) is None
        return [
            label
            for label, factor in self.recipe.factors.items()
            if factor.expression is not None and name in factor.expression.variables
            if name not in self.sources[label] or (is_numeric and factor.levels is not None)
        ]

    def is_absorbed(self, name: Hashable) -> bool:
        """Whether a variable is constant within the levels of some absorbed factor."""
        absorbed = self.sample.absorbed
        if absorbed is None or name in absorbed.names:
            return absorbed is not None
        if any(
            term.factors and all(self.sources[each] == [name] for each in term.factors) for term in self.recipe.terms
        ):
            return False  # its own term is estimated, or is marked as not estimable
        values = pd.Series(self.values(name))
        return any(values.groupby(self.sample.used(codes)).nunique().max() == 1 for codes in absorbed.codes)

    def _refuse_inside_another(self, variable: Hashable) -> None:
        """A factor that is taken as a variable, such as ``d.x``, would leave ``I(d.x ** 2)`` behind."""
        factor = self.recipe.factors.get(str(variable))
        if factor is None or factor.expression is None or own_variable(factor) is not None:
            return
        pattern = rf"(?<![\w.]){re.escape(_without_spaces(variable))}(?![\w.])"
        for label in self.recipe.factors:
            if label != variable and re.search(pattern, _without_spaces(label)):
                raise ValueError(
                    f"{label} cannot follow a change in {variable}: make {variable} a column of the data, "
                    "and use its name in the formula"
                )

    def _shows(self, factor: str, name: Hashable) -> bool:
        return name in self._shown and self._shown[name].name == factor

    def _is_opaque(self, factor: Factor) -> bool:
        """Whether it reads other observations, or a variable that has no mean or levels to stand for it."""
        assert factor.expression is not None
        if factor.expression.rows_read is not None or not factor.expression.variables:
            return True
        if may_mix_rows(factor.expression.code) and self._reads_other_rows(factor.name, factor.expression):
            return True
        for name in factor.expression.variables:
            kept = self._kept.get(name)
            if name in self._shown or kept is None:
                continue
            if kept.ndim > 1 or (isinstance(kept, pd.Index) and not 0 < kept.nunique() <= MOST_VALUES):
                return True
            if kept.dtype.kind in "mM":
                return True
        return False

    def _reads_other_rows(self, name: str, expression: Expression) -> bool:
        """By its words; or else because some observations get other values when they are shuffled."""
        if LOOKS_BACK.search(expression.code):
            return True
        try:
            frame = pd.DataFrame({each: self.values(each)[:TRIED_ROWS] for each in expression.variables})
        except UnavailableError:
            return False
        except ValueError:  # a matrix
            return True

        frame = frame.infer_objects()
        order = np.random.default_rng(0).permutation(len(frame))
        try:
            values = self.recipe.factor_values(name, frame)
            shuffled = self.recipe.factor_values(name, frame.take(order).reset_index(drop=True))
        except ValueError:
            return True
        return not np.allclose(shuffled, values[order], atol=0)

    def _read(self, name: Hashable) -> NDArray:
        if self.sample.removed:
            raise UnavailableError(
                f"this needs the observed values of {name}, which remove_data() has removed: fit the model again, "
                "or use margins() with weights='equal', giving any missing value in at="
            )
        if name in self._kept:
            return np.asarray(self._kept[name])

        for factor in self.recipe.factors.values():
            term = main_term(self.recipe, factor.name)
            if term is None or name not in (factor.name, own_variable(factor)):
                continue
            columns = self.sample.exog[:, term.start : term.stop]
            if factor.levels is None:
                return columns[:, 0] if columns.shape[1] == 1 else columns
            contrast = term.blocks[0][factor.name]
            codes = np.argmin(np.sum(contrast**2, axis=1) - 2 * columns @ contrast.T, axis=1)
            return as_column(factor.levels)[codes]
        raise UnavailableError(
            f"this needs the observed values of {name}, which this result does not hold: give its value in at=, "
            "or fit the model again, with any such term as a column of the data or written with center()"
        )


def as_column(values: Iterable[Any]) -> NDArray:
    """Numbers as such, and anything else as objects."""
    series = pd.Series(list(values))
    return series.to_numpy() if series.dtype.kind in "iufb" else series.to_numpy(dtype=object)


def _without_spaces(name: Hashable) -> str:
    return str(name).replace(" ", "").replace('"', "'")
