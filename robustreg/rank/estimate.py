"""What a rank fit finds, and the problem that it solves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, Self, get_args

import numpy as np

from robustreg.base.pipeline import WaldEstimate
from robustreg.data.sample import Sample, whitened_design
from robustreg.rank.problem import Method
from robustreg.rank.scores import Scores
from robustreg.solvers.lad import QuantileFit, QuantileProblem
from robustreg.solvers.whitening import ColumnSpace, whiten

#: The paper's covariances, which assume that the errors have one law.
OwnCovType = Literal["slope", "line-search"]


@dataclass(frozen=True, kw_only=True)
class RankEstimate(WaldEstimate):
    scores: Scores
    adaptive: bool  # the scores were fitted to the LAD residuals
    method: Method
    steps: int | None  # as asked for
    steps_taken: int
    exact: bool  # most LAD residuals are zero, so the LAD slopes were kept

    def without_rows(self, n: int) -> Self:
        self.scores._refuse_hidden_rows(n)
        return super().without_rows(n)

    def options_in_words(self) -> list[str]:
        return [f"{self.scores} scores"]

    @property
    def assumes_one_law(self) -> bool:
        """Whether the covariance is the paper's, and the tests can be aligned rank tests."""
        return self.covariance.name in get_args(OwnCovType)


def median_start(sample: Sample) -> tuple[ColumnSpace, QuantileFit]:
    """The space of the user's columns, and a LAD fit. Ranks ignore location, so it adds any constant that they lack."""
    design = whitened_design(sample)
    given = design.space
    n = len(design.z)
    if n <= given.rank + (not design.spans_constant):
        raise ValueError("rank regression needs more observations than coefficients, the intercept included")
    if not design.spans_constant:
        design = whiten(np.column_stack([design.x, np.ones(n)]))
    return given, QuantileProblem(design, sample.used(sample.endog), weights=sample.used(sample.weights)).solve()
