"""The estimators of a covariance, and the user's choice among them.

The estimators of a covariance, one for each ``cov_type``. Each brings its own reference law.
| ``cov_type`` | class | law |
| --- | --- | --- |
| "jackknife" | `Jackknife` | scaled t, with each function's own degrees of freedom |
| "robust", "cluster" | `Sandwich` | normal |
| "HAC" | `Bartlett` | normal |
| "EWC" | `Cosines` | t, with up to a degree of freedom for each cosine |
| "bootstrap" | `RandomWeights` | normal |

References
----------
Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2011). Robust inference with multiway clustering.
Journal of Business & Economic Statistics 29, 238-249.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.data.caveats import Caveat, caveat
from robustreg.data.sample import Sample
from robustreg.data.time import checked_time_places, time_places
from robustreg.inference.covariance import Covariance, Fisher, Satterthwaite, Student, TwoWay, matrix_root
from robustreg.inference.leverage import HARMLESS_LEVERAGE
from robustreg.inference.serial import bartlett_root, checked_lags, cosine_mean, cosine_root, stretches
from robustreg.inference.solution import Clusters, Linearised, Solution
from robustreg.solvers.whitening import cluster_sums


class Estimator(ABC):
    """A way to estimate a fit's covariance, under an assumption on which rows may be correlated."""

    @abstractmethod
    def covariance(self, fit: Linearised) -> Covariance:
        """Of the whitened coefficients."""


@dataclass
class ByUnit(Estimator):
    """For independent rows, independent clusters, or clusters in two ways."""

    clusterings: Sequence[NDArray]  # none, one or two

    @property
    def ways(self) -> Sequence[Clusters]:
        """Each way of grouping the rows."""
        return self.clusterings if self.clusterings else (None,)

    @abstractmethod
    def one_way(self, fit: Linearised, clusters: Clusters) -> Covariance:
        """For independent rows or clusters."""

    def covariance(self, fit: Linearised) -> Covariance:
        if len(self.clusterings) < 2:
            return self.one_way(fit, self.ways[0])

        first, second, shared = (self.one_way(fit, clusters) for clusters in (*self.clusterings, self._cells))
        root = self.two_way_root(first.matrix, second.matrix, shared.matrix)
        source = f"{first.source}, with two-way clustering"
        if second.source != first.source:
            source = f"two-way clustering. For the first dimension: {first.source}. For the second: {second.source}"
        caveats = first.caveats or second.caveats
        return Covariance(root, caveats, TwoWay(first.law, second.law), source, first.n_draws)

    def two_way_root(self, first: NDArray, second: NDArray, shared: NDArray) -> NDArray:
        """A root of Cameron, Gelbach and Miller's (2011) sum, less any negative part.

        Pairs of rows that share both clusters are counted twice in `first` and `second`.
        """
        both = first + second
        return matrix_root(_positive_part(both - shared, metric=both))

    @cached_property
    def _cells(self) -> Clusters:
        """The rows that share both clusters; None if no two do."""
        first, second = self.clusterings
        pairs, cells = np.unique(first.astype(np.int64) * (second.max() + 1) + second, return_inverse=True)
        return None if len(pairs) == len(cells) else cells


class Sandwich(ByUnit):
    r"""The plain sandwich :math:`\sum_g s_g s_g'`, for the sum :math:`s_g` of each unit's influence."""

    def one_way(self, fit: Linearised, clusters: Clusters) -> Covariance:
        if clusters is None:
            return Covariance(
                matrix_root(fit.independent_covariance()), source="the heteroskedasticity-robust sandwich"
            )
        sums = cluster_sums(fit.influence(), clusters)
        return Covariance(matrix_root(sums.T @ sums), source="the cluster-robust sandwich")


class Jackknife(ByUnit):
    """Leaves out each unit in turn."""

    def one_way(self, fit: Linearised, clusters: Clusters) -> Covariance:
        return fit.jackknife(clusters)

    def two_way_root(self, first: NDArray, second: NDArray, shared: NDArray) -> NDArray:
        """The same sum, but neither way may take anything away: so it is at least each one-way covariance."""
        metric = first + second
        return matrix_root(shared + _positive_part(first - shared, metric) + _positive_part(second - shared, metric))


class RandomWeights(ByUnit):
    """Refits under one Exp(1) weight for each unit."""

    def one_way(self, fit: Linearised, clusters: Clusters) -> Covariance:
        assert isinstance(fit, Solution)
        return fit.bootstrap(clusters)


class Kernel(ByUnit):
    """A quantile's sandwich, with a bandwidth and corrections that let it stand in for the refits."""

    def one_way(self, fit: Linearised, clusters: Clusters) -> Covariance:
        return fit.kernel(clusters)


@dataclass
class Classical(Estimator):
    """For least squares with independent errors whose variances are inversely proportional to any weights."""

    weights: NDArray | None

    def covariance(self, fit: Linearised) -> Covariance:
        assert isinstance(fit, Solution)
        df = len(fit.resid) - fit.space.rank - (fit.factors.rank if fit.factors else 0)
        squares = fit.resid @ (fit.resid if self.weights is None else fit.resid * self.weights)
        root = fit.units.leverage(None).to_axes * np.sqrt(squares / df if df else 0)
        return Covariance(root, law=Fisher(max(df, 1)), source="the classical formula for least squares")


@dataclass
class Bartlett(Estimator):
    """For a time series whose correlation fades within about `lags` steps."""

    times: NDArray  # each row's place in time, in rising order
    lags: int

    def covariance(self, fit: Linearised) -> Covariance:
        windows = bartlett_root(fit.influence(), self.times, self.lags)
        return Covariance(matrix_root(windows.T @ windows), source="the Newey-West (HAC) estimator")


@dataclass
class PlainCosines(Estimator):
    """For a time series whose every stretch is as informative as any other, and for score tests."""

    times: NDArray
    count: int

    def covariance(self, fit: Linearised) -> Covariance:
        sums = cosine_root(fit.influence(), self.times, self.count)
        source = f"the equal-weighted cosine (EWC) estimator of Lazarus et al. (2018), with {self.count} cosines"
        return Covariance(matrix_root(sums.T @ sums), law=Student(self.count), source=source)


class Cosines(PlainCosines):
    """The same, corrected for the bias and the noise that come from regressors that move slowly, or only briefly."""

    def covariance(self, fit: Linearised) -> Covariance:
        plain = super().covariance(fit)
        leverage = fit.units.leverage(stretches(self.times, self.count))
        if leverage.of_units.max() < HARMLESS_LEVERAGE:
            return plain

        mean = cosine_mean(leverage.design @ leverage.to_axes, self.times, self.count)
        law = Satterthwaite.of_stretches(leverage, rows=fit.units.leverage(None))
        return replace(plain, root=leverage.without_bias(plain.root, mean + law.unseen), law=law)


def _positive_part(matrix: NDArray, metric: NDArray) -> NDArray:
    """The matrix without its negative eigenvalues. They are taken relative to `metric`, so no coding matters."""
    root = matrix_root(metric)
    inverse = np.linalg.pinv(root)
    values, vectors = np.linalg.eigh(inverse @ matrix @ inverse.T)
    axes = root @ vectors
    return (axes * np.maximum(values, 0)) @ axes.T


CovType = Literal["jackknife", "robust", "cluster", "HAC", "EWC", "bootstrap"]

#: The estimators that take rows or clusters to be independent.
BY_UNIT: dict[str, Callable[[list[NDArray]], ByUnit]] = {
    "jackknife": Jackknife,
    "robust": Sandwich,
    "cluster": Sandwich,
    "bootstrap": RandomWeights,
    "kernel": Kernel,
}
USE_GROUPS = ("jackknife", "cluster", "bootstrap", "kernel")
USE_TIME = ("HAC", "EWC")
#: The covariances that only one model has: what each is, and that model.
ONE_MODEL_ONLY = {
    "nonrobust": ("the classical covariance of least squares", "HuberRegression with method='ls'"),
    "kernel": ("a sandwich for a quantile", "QuantileRegression"),
    "one-step": ("the jackknife of Huber's estimator without its refits", "HuberRegression"),
    **dict.fromkeys(("sandwich", "slope", "line-search"), ("a covariance for rank scores", "RankOneStep")),
}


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
        if isinstance(cov_type, str) and cov_type in ONE_MODEL_ONLY and cov_type not in own:
            what, owner = ONE_MODEL_ONLY[cov_type]
            raise ValueError(
                f"this model does not take cov_type={cov_type!r}, because that is {what}: "
                f"leave cov_type out, or use {owner}"
            )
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
                f"{sample.absorbed.names[0]} has only one level, and so cannot define clusters: give groups"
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
        if self.name == "nonrobust":
            return Classical(sample.used(sample.weights))
        clusterings = sample.clusterings() if self.n_groups else []
        return BY_UNIT.get(self.name, Sandwich)(clusterings)

    def sandwich(self) -> CovarianceChoice:
        """The plain sandwich for the same rows or clusters."""
        return CovarianceChoice("cluster" if self.n_groups else "robust", self.n_groups)

    def for_scores(self) -> CovarianceChoice:
        """The covariance for a score test, which is its own safeguard: with few units its statistic cannot be large."""
        if self.name == "EWC":
            return replace(self, name="plain EWC")
        return self.sandwich() if self.name in ("jackknife", "bootstrap", "nonrobust", "kernel") else self

    def check_unused_groups(self, sample: Sample) -> list[Caveat]:
        """A warning, if the sample has clusters that this covariance ignores."""
        is_implied = sample.absorbed is not None and sample.absorbed.gives_groups
        if sample.groups is None or self.n_groups or is_implied:
            return []
        return [caveat("unused-groups", cov_type=self.name)]

    @property
    def allows_for_leverage(self) -> bool:
        """Whether its degrees of freedom fall where few observations or clusters inform a coefficient."""
        return self.name in ("jackknife", "sandwich") or (self.name == "kernel" and bool(self.n_groups))

    @property
    def takes_rows_as_independent(self) -> bool:
        """Whether it allows for neither clusters nor time."""
        return not self.n_groups and self.name not in USE_TIME

    @property
    def assumption(self) -> str:
        """What it assumes of the rows."""
        if self.maxlags is not None or self.n_cosines is not None:
            return "weak serial dependence"
        if len(self.n_groups) == 2:
            return "independence between observations that share neither cluster"
        if self.name == "nonrobust":
            return "independent, homoskedastic errors"
        return "independent clusters" if self.n_groups else "independent observations"

    @property
    def advice_on_dependence(self) -> str:
        """What the diagnostics say if they find any."""
        if self.name in USE_TIME:
            return "This fit allows for that."
        if self.n_groups:
            return "This fit allows for that within its clusters."
        return "Use cov_type='EWC' for a time series, or groups for clusters."

    def facts(self) -> dict[str, str]:
        """Its entries at the top of a summary, but for its name."""
        entries = {}
        if self.maxlags is not None:
            entries["Lags"] = str(self.maxlags)
        if self.n_cosines is not None:
            entries["EWC terms"] = str(self.n_cosines)
        if self.n_groups:
            entries["Clusters"] = " and ".join(map(str, self.n_groups))
        return entries

    @property
    def interval_method(self) -> str:
        """How intervals are made, in a few words."""
        if self.name == "jackknife":
            return "asymptotic, from the jackknife, with Satterthwaite's degrees of freedom"
        if self.name == "kernel" and self.n_groups:
            return "asymptotic, from the jackknife with a kernel density, with Satterthwaite's degrees of freedom"
        if self.name == "sandwich":
            return "asymptotic, from the sandwich, with Satterthwaite's degrees of freedom"
        if self.name == "nonrobust":
            return "classical least squares, exact for independent normal errors of one variance"
        if self.name == "EWC":
            return "asymptotic, from the EWC estimator, with a t distribution"
        return f"asymptotic normal, with {ERROR_NAMES.get(self.name, self.name)} standard errors"


#: What a paper calls the standard errors of a ``cov_type``, if not by its name.
ERROR_NAMES = {
    "robust": "heteroskedasticity-robust",
    "cluster": "cluster-robust",
    "HAC": "Newey-West",
    "bootstrap": "weighted-bootstrap",
    "slope": "homoskedastic",
    "line-search": "homoskedastic (line-search)",
}


def method_note(covariance: Covariance) -> str:
    """The sentence of a summary that names the covariance and its law."""
    law = covariance.law
    if law.is_normal:
        return f"P-values and intervals are asymptotic normal, with standard errors from {covariance.source}."
    if isinstance(law, Fisher):
        return f"Classical standard errors, with {law.df:g} degrees of freedom. Tests are exact for normal errors."
    start = f"P-values and intervals are asymptotic, with standard errors from {covariance.source}"
    if isinstance(law, Student):
        return f"{start}, and a t distribution with {law.df:g} degrees of freedom."
    return (
        f"{start}. A p-value refers t times adj to a t distribution with Satterthwaite's degrees of freedom (df). The "
        "factor adj corrects the small-sample bias of the standard error, and is 1 if it is not shown. Joint tests "
        "use Hotelling's T-squared."
    )
