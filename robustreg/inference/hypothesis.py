"""Linear hypotheses, and the result of testing one."""

from __future__ import annotations

import html
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from robustreg.formula.hypotheses import read_hypothesis
from robustreg.inference.pvalues import is_at_floor
from robustreg.solvers.whitening import independent_rows


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test.

    Parameters
    ----------
    statistic : float
        The test statistic.
    pvalue : float
        The chance, under the null hypothesis, of a statistic at least as extreme.
    df : int
        The number of independent restrictions.
    method : str
        The test, and whether its p-value is exact, Monte Carlo, asymptotic or found by search.
    null : str
        The hypothesis tested.
    least_pvalue : float
        The least p-value that a Monte Carlo test's draws can give, which prints as a bound; else zero.
    """

    statistic: float
    pvalue: float
    df: int
    method: str
    null: str
    least_pvalue: float = field(default=0.0, kw_only=True)

    def __repr__(self) -> str:
        pvalue = f"= {self.pvalue:.4g}"
        if is_at_floor(self.pvalue, self.least_pvalue):
            pvalue = f"<= {self.least_pvalue:.4g} (no draw was as extreme)"
        figures = f"statistic = {self.statistic:.6g}, df = {self.df}, p-value {pvalue}"
        return f"{self.method}\nH0: {self.null}\n{figures}"

    def _repr_html_(self) -> str:
        return (
            f'<pre style="white-space:pre-wrap" class="tex2jax_ignore mathjax_ignore">{html.escape(repr(self))}</pre>'
        )


@dataclass
class Restriction:
    """The hypothesis ``matrix @ b = values`` about the coefficients b, which have these `names`."""

    matrix: NDArray
    values: NDArray
    names: list[str]

    @classmethod
    def parse(cls, hypothesis: object, names: list[str]) -> Restriction:
        """From any of the ways in which a user can write it."""
        matrix, values = read_hypothesis(hypothesis, names)
        return cls(matrix, values, names)

    @classmethod
    def zero(cls, functions: NDArray, names: list[str]) -> Restriction:
        """That each of some linear functions is zero."""
        return cls(functions, np.zeros(len(functions)), names)

    @property
    def count(self) -> int:
        """The number of equations."""
        return len(self.matrix)

    def independent(self) -> Restriction:
        """The same hypothesis without the equations that follow from the others."""
        keep = independent_rows(self.matrix)
        with_values = np.column_stack([self.matrix, self.values])
        if len(independent_rows(with_values)) > len(keep):
            raise ValueError(f"the restrictions contradict each other: {self}")
        return Restriction(self.matrix[keep], self.values[keep], self.names)

    def describe(self, row: int) -> str:
        """One equation in words."""
        value = self.values[row] + 0.0  # which turns -0 into 0
        return f"{self.describe_function(row)} = {value:.10g}"

    def describe_function(self, row: int) -> str:
        """The left side of one equation in words."""
        text = ""
        for weight, name in zip(self.matrix[row], self.names):
            if weight == 0:
                continue
            if text:
                text += " - " if weight < 0 else " + "
            elif weight < 0:
                text = "-"
            text += name if abs(weight) == 1 else f"{abs(weight):.6g} * {name}"
        return text or "0"

    def __str__(self) -> str:
        return ", ".join(self.describe(row) for row in range(self.count))
