"""The options of a split-sample fit, what it asks of the fitted subsamples, and what it finds."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.base.results import Estimate
from robustreg.inference.draws import Draws, monte_carlo_floor
from robustreg.inference.intervals import IntervalSet
from robustreg.sign.statistic import MAX_ENUMERATED
from robustreg.split.combination import Combination, Outcome
from robustreg.split.pieces import LinearPiece, Piece

CovType = Literal["nonrobust", "robust"]
LagEstimator = Literal["least-squares", "hodges-lehmann"]
SlopeTest = Literal["projection", "ratio"]


class Engine(ABC):
    """Estimates, tests and sets for `count` coefficients, from a fit in each subsample."""

    def __init__(self, pieces: Sequence[Piece], combination: Combination, count: int) -> None:
        self.pieces = pieces
        self.combination = combination
        self.count = count

    @abstractmethod
    def estimate(self) -> NDArray:
        """The combined estimates."""

    @abstractmethod
    def subsample_estimates(self) -> NDArray:
        """A row of each subsample's own estimates; NaN where it has none."""

    @abstractmethod
    def test(self, restrictions: NDArray, values: NDArray) -> Outcome:
        """The combined test of ``restrictions @ coefficients = values``."""

    @abstractmethod
    def interval_set(self, function: NDArray, alpha: float) -> IntervalSet:
        """The values of a linear function that `test` accepts."""

    def hulls(self, functions: NDArray, alpha: float) -> NDArray:
        """The ends of each function's set; NaN where it is empty."""
        hulls = [self.interval_set(function, alpha).hull for function in functions]
        return np.reshape(hulls, (-1, 2))

    def pieces_to_keep(self) -> list[LinearPiece] | None:
        """Fits that hold no rows and are all that the engine needs, if there are such."""
        return None


class FitOptions(NamedTuple):
    """What an engine is built from, beside the rows."""

    combination: Combination
    stationary: bool
    draws: Draws | None  # for sign tests; None for t and F tests
    cov_type: CovType
    estimator: LagEstimator
    slope_test: SlopeTest


class BaseTest(NamedTuple):
    """The test in each subsample, in words."""

    name: str
    heading: str  # at the top of the summary
    exactness: str
    errors: str  # what it assumes of them
    notes: tuple[str, ...] = ()
    is_exact: bool = True


LEAST_SQUARES = BaseTest(
    name="F",
    heading="t / F",
    exactness="exact for Gaussian errors",
    errors="homoskedastic Gaussian errors",
)
ROBUST = BaseTest(
    name="Wald",
    heading="HC3 Wald",
    exactness="asymptotic, with HC3 covariances",
    errors="errors with finite variance",
    is_exact=False,
)
SIGNS = BaseTest(
    name="sign",
    heading="sign",
    exactness="exact, by enumeration or Monte Carlo",
    errors="errors with median zero",
    notes=("Sign tests use Monte Carlo p-values beyond 20 observations. The estimates were found by search.",),
)


@dataclass(frozen=True, kw_only=True)
class SplitEstimate(Estimate):
    names: list[str]  # of the subsamples
    sizes: list[int]  # their rows
    combination: Combination
    stationary: bool
    cov_type: CovType
    estimator: LagEstimator
    slope_test: SlopeTest
    pieces: list[LinearPiece] | None  # kept where they hold no rows, and are all that the inference needs

    @property
    def options(self) -> FitOptions:
        """Those that give the same engine again."""
        return FitOptions(self.combination, self.stationary, self.draws, self.cov_type, self.estimator, self.slope_test)

    @property
    def least_subsample_pvalue(self) -> float:
        """The floor of the subsamples' sign tests, if they all have Monte Carlo null distributions; else zero."""
        if self.draws is None or min(self.sizes) <= MAX_ENUMERATED:
            return 0.0
        return monte_carlo_floor(self.draws.n_draws)

    @property
    def least_pvalue(self) -> float:
        """That of their combination."""
        least = self.least_subsample_pvalue
        return least and self.combination.pvalue(np.full(len(self.sizes), np.log(least)))

    @property
    def estimator_name(self) -> str:
        return "Split-sample regression (Torrès 1995)"

    def options_in_words(self) -> list[str]:
        return [f"{self.base_test.heading} tests in {len(self.names)} subsamples"]

    @property
    def base_test(self) -> BaseTest:
        """The test in each subsample."""
        if self.draws is not None:
            return SIGNS
        return ROBUST if self.cov_type == "robust" else LEAST_SQUARES
