"""What a LAD fit finds."""

from __future__ import annotations

from dataclasses import dataclass

from robustreg.base.estimate import Estimate
from robustreg.inference.choice import CovarianceChoice
from robustreg.inference.draws import Draws


@dataclass(frozen=True, kw_only=True)
class LADEstimate(Estimate):
    draws: Draws
    draws_as_needed: bool  # whether standard errors take only as many of the draws as make them precise
    q: float
    dither: float | None  # the width of the noise
    sad: float
    unique: bool
    covariance: CovarianceChoice

    @property
    def n_clusters(self) -> tuple[int, ...]:
        return self.covariance.n_groups

    def options_in_words(self) -> list[str]:
        return [] if self.dither is None else [f"dither={self.dither:g}"]

    @property
    def tests_by_drop(self) -> bool:
        """Whether one set of random weights serves the tests, as in the paper.

        Two-way clusters have none, and refits with absorbed effects are too rough to give a drop in the loss.
        """
        return self.covariance.name == "bootstrap" and len(self.covariance.n_groups) < 2 and self.effects is None
