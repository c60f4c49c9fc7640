"""The user's choice of a covariance: its checks, its estimator, and its words."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.data.caveats import Caveat, caveat
from robustreg.data.sample import Sample
from robustreg.data.time import checked_time_places, time_places
from robustreg.inference.bartlett import checked_lags
from robustreg.inference.covariance import Covariance
from robustreg.inference.estimators import (
    Bartlett,
    ByUnit,
    Cosines,
    Estimator,
    Jackknife,
    PlainCosines,
    RandomWeights,
    Sandwich,
)
from robustreg.inference.laws import Student
from robustreg.inference.units import Linearised

CovType = Literal["jackknife", "robust", "cluster", "HAC", "EWC", "bootstrap"]

#: The estimators that take rows or clusters to be independent.
BY_UNIT: dict[str, Callable[[list[NDArray]], ByUnit]] = {
    "jackknife": Jackknife,
    "robust": Sandwich,
    "cluster": Sandwich,
    "bootstrap": RandomWeights,
}
USE_GROUPS = ("jackknife", "cluster", "bootstrap")
USE_TIME = ("HAC", "EWC")


class EffectsAlone(Estimator):
    """For a model of absorbed effects without a regressor, which has no coefficients."""

    def covariance(self, fit: Linearised) -> Covariance:
        return Covariance(np.zeros((0, 0)))


@dataclass(frozen=True)
class CovarianceChoice:
    """A ``cov_type``, with what it needs to know of the sample."""

    name: str  # a CovType, or one of the model's own
    n_groups: tuple[int, ...] = ()  # the number of clusters in each way that it uses
    maxlags: int | None = None  # for "HAC"
    n_cosines: int | None = None  # for "EWC", once the fit has shown how persistent the series is
    refits: bool = False  # whether the jackknife refits where one step is not enough

    @classmethod
    def checked(
        cls, sample: Sample, cov_type: object, maxlags: int | None, *, default: str, own: tuple[str, ...] = ()
    ) -> CovarianceChoice:
        """From the user's arguments. The `default` is the model's without groups; `own` are names that only it has."""
        if cov_type is None:
            cov_type = default if sample.groups is None else "jackknife"
        name = checks.option("cov_type", cov_type, (*own, *get_args(CovType)))
        if maxlags is not None and name != "HAC":
            raise ValueError("maxlags applies only to cov_type='HAC'")
        if name == "cluster" and sample.groups is None:
            raise ValueError("cov_type='cluster' needs groups, given to the constructor or from_formula")

        if name in USE_TIME and sample.absorbed is not None:
            raise ValueError(
                f"cov_type='{name}' is for one series. With absorb, leave cov_type out: the clusters allow any "
                "correlation within a unit, and groups=[unit, period] also allows any within a period"
            )
        if name in USE_TIME:
            n = len(sample.used(checked_time_places(sample)))
            return cls(name, maxlags=checked_lags(maxlags, n) if name == "HAC" else None)
        if name not in USE_GROUPS:
            return cls(name)

        n_groups = tuple(int(codes.max()) + 1 for codes in sample.clusterings())
        if 1 in n_groups and sample.absorbed is not None and sample.absorbed.gives_groups:
            raise ValueError(
                f"{sample.absorbed.names[0]} has only one level, and so cannot cluster the rows: give groups"
            )
        if 1 in n_groups:
            raise ValueError("groups has only one cluster; inference needs many")
        return cls(name, n_groups)

    def estimator(self, sample: Sample) -> Estimator:
        """For the rows of the sample that have a positive weight. A model's own covariance gets the plain sandwich."""
        if sample.absorbed is not None and not sample.labels:
            return EffectsAlone()
        if self.maxlags is not None:
            return Bartlett(sample.used(time_places(sample)), self.maxlags)
        if self.n_cosines is not None:
            cosines = Cosines if self.name == "EWC" else PlainCosines
            return cosines(sample.used(time_places(sample)), self.n_cosines)
        clusterings = sample.clusterings() if self.n_groups else []
        return BY_UNIT.get(self.name, Sandwich)(clusterings)

    def sandwich(self) -> CovarianceChoice:
        """The plain sandwich for the same rows or clusters."""
        return CovarianceChoice("cluster" if self.n_groups else "robust", self.n_groups)

    def for_scores(self) -> CovarianceChoice:
        """The covariance for a score test, which is its own safeguard: with few units its statistic cannot be large."""
        if self.name == "EWC":
            return replace(self, name="plain EWC")
        return self.sandwich() if self.name in ("jackknife", "bootstrap") else self

    def check_unused_groups(self, sample: Sample) -> list[Caveat]:
        """A warning, if the sample has clusters that this covariance ignores."""
        is_implied = sample.absorbed is not None and sample.absorbed.gives_groups
        if sample.groups is None or self.n_groups or is_implied:
            return []
        return [caveat("unused-groups", cov_type=self.name)]

    @property
    def takes_rows_as_independent(self) -> bool:
        """Whether it allows for neither clusters nor time."""
        return not self.n_groups and self.name not in USE_TIME

    @property
    def assumption(self) -> str:
        """What it assumes of the rows."""
        if self.maxlags is not None or self.n_cosines is not None:
            return "short-range dependence"
        if len(self.n_groups) == 2:
            return "independence between rows that share neither cluster"
        return "independent clusters" if self.n_groups else "independent rows"

    def facts(self) -> dict[str, str]:
        """Its entries at the top of a summary, but for its name."""
        entries = {}
        if self.maxlags is not None:
            entries["Lags"] = str(self.maxlags)
        if self.n_cosines is not None:
            entries["Cosines"] = str(self.n_cosines)
        if self.n_groups:
            entries["Clusters"] = " and ".join(map(str, self.n_groups))
        return entries

    @property
    def interval_method(self) -> str:
        """How intervals are made, in a few words."""
        if self.name == "jackknife":
            return "asymptotic, from the jackknife with a small-sample t law"
        if self.name == "EWC":
            return "asymptotic, from equally weighted cosines with a t law"
        return f"asymptotic normal, with cov_type='{self.name}'"


def method_note(covariance: Covariance) -> str:
    """The sentence of a summary that names the covariance and its law."""
    law = covariance.law
    if law.is_normal:
        return f"P-values and intervals are asymptotic normal, with standard errors from {covariance.source}."
    start = f"P-values and intervals are asymptotic, with standard errors from {covariance.source}"
    if isinstance(law, Student):
        return f"{start}, and a t law with {law.df:g} degrees of freedom."
    return (
        f"{start}. Each t ratio is corrected for the bias that the design gives its standard error, and is "
        "referred to a t law with its own degrees of freedom (df). Joint tests use Hotelling's law."
    )
