"""What a rank fit finds, and the problem that it solves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple, Self, get_args

import numpy as np

from robustreg.base.estimate import Estimate
from robustreg.data.design import whitened_design
from robustreg.data.sample import Sample
from robustreg.inference.choice import CovarianceChoice
from robustreg.rank.problem import Method, RankFit, RankProblem
from robustreg.rank.scores import Scores
from robustreg.solvers.whitening import ColumnSpace, Whitened, whiten

#: The paper's covariances, which assume that the errors have one law.
OwnCovType = Literal["slope", "line-search"]


@dataclass(frozen=True, kw_only=True)
class RankEstimate(Estimate):
    scores: Scores
    adaptive: bool  # the scores were fitted to the LAD residuals
    method: Method
    steps: int | None  # as asked for
    steps_taken: int
    covariance: CovarianceChoice
    exact: bool  # most LAD residuals are zero, so the LAD slopes were kept

    def without_rows(self, n: int) -> Self:
        self.scores._refuse_hidden_rows(n)
        return super().without_rows(n)

    @property
    def n_clusters(self) -> tuple[int, ...]:
        return self.covariance.n_groups

    def options_in_words(self) -> list[str]:
        return [f"{self.scores} scores"]

    @property
    def assumes_one_law(self) -> bool:
        """Whether the covariance is the paper's, and the tests can be aligned rank tests."""
        return self.covariance.name in get_args(OwnCovType)


class Solution(NamedTuple):
    """A problem and its fit."""

    problem: RankProblem
    fit: RankFit


class Designs(NamedTuple):
    """Ranks do not see the errors' location, so the design that is fitted always spans the constant."""

    given: ColumnSpace  # of the user's columns
    fitted: Whitened  # with a last column of ones, if they lack one


def whitened_designs(sample: Sample) -> Designs:
    """The designs of a sample that has rows to spare."""
    design = whitened_design(sample)
    n = len(design.z)
    n_coefficients = design.space.rank if design.spans_constant else design.space.rank + 1
    if n <= n_coefficients:
        raise ValueError("rank regression needs more rows than coefficients, the intercept included")

    if design.spans_constant:
        return Designs(design.space, design)
    return Designs(design.space, whiten(np.column_stack([design.x, np.ones(n)])))
