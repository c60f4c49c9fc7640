"""What to tell the user of one fit where a residual test rejects."""

from __future__ import annotations

from dataclasses import dataclass

from robustreg.inference.choice import USE_TIME, CovarianceChoice

ALLOWED = "This fit allows for that."
BIASED_SLOPES = "With heteroskedasticity too, the slopes are neither the mean's nor the median's: use LADAnova."


@dataclass(frozen=True)
class Advice:
    """The defaults are for a model that allows for none of these."""

    dependence: str = "Use a model with cov_type='EWC' for a time series, or with groups for clusters."
    heteroskedasticity: str = "Use SignRegression, LADAnova or TwoStageHuber."
    skew: str = "Use LADAnova, or RankOneStep with scores='adaptive'."
    heavy_tails: str = "Use LADAnova, SignRegression, or RankOneStep with StableScores."
    skew_with_heteroskedasticity: str = ""  # where the two together are worse than each


def for_dependence(choice: CovarianceChoice) -> str:
    """Under one of the shared covariances."""
    if choice.name in USE_TIME:
        return ALLOWED
    if choice.n_groups:
        return "This fit allows for that within its clusters."
    return "Use cov_type='EWC' for a time series, or groups for clusters."
