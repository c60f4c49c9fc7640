"""What every result asks of its method of inference."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from numpy.typing import NDArray

from robustreg.data.caveats import Caveat
from robustreg.inference.coefficients import Coefficients
from robustreg.inference.hypothesis import HypothesisTest, Restriction
from robustreg.inference.memo import Memo


@dataclass
class Intervals:
    """Confidence intervals for some linear functions of the coefficients."""

    ends: NDArray  # a row (lower, upper) for each function
    certified: NDArray | None = None  # False for one found by search; None if the method never searches


class Inference(ABC):
    """Tests and intervals for the coefficients of one fit. `pvalues` and the intervals always agree."""

    #: How the intervals are made, in words.
    method: str
    #: Whether they hold their level at any sample size.
    is_exact = False
    #: The floor of `pvalues`, if they are from Monte Carlo draws.
    least_pvalue = 0.0

    def __init__(self, coefficients: Coefficients, memo: Memo) -> None:
        self.coefficients = coefficients
        self.memo = memo

    @abstractmethod
    def pvalues(self) -> NDArray:
        """For each coefficient being zero."""

    @abstractmethod
    def intervals(self, functions: NDArray, alpha: float) -> Intervals:
        """For each row of `functions` times the coefficients."""

    def coefficient_intervals(self, alpha: float) -> Intervals:
        """For each coefficient."""
        return self.intervals(self.coefficients.each, alpha)

    @abstractmethod
    def test(self, restriction: Restriction) -> HypothesisTest:
        """The model's own test of independent, estimable restrictions."""

    @abstractmethod
    def caveats(self, alpha: float) -> list[Caveat]:
        """What qualifies the table of coefficients at this level, whatever else has been asked before."""

    def memo_without_rows(self) -> Memo:
        """A copy of the memo for a result that has no rows."""
        return self.memo.copy()
