"""What the model and the results ask of a way of splitting, and the observations of one subsample."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg._ext.rows import column_ranges
from robustreg.base.model import Specification
from robustreg.base.regression import Regressors
from robustreg.data import checks
from robustreg.data.caveats import Caveat
from robustreg.data.sample import Sample, describe_dependence
from robustreg.data.types import Vector
from robustreg.inference.interface import Lazy
from robustreg.solvers.whitening import Whitened, column_space, whiten
from robustreg.split.estimate import BaseTest, Engine, FitOptions, SplitEstimate
from robustreg.split.inference import PooledInference, SplitInference
from robustreg.split.subsamples import OwnFit

#: A quick look at a design takes at most about this many of its rows.
GLANCE_ROWS = 1000


@dataclass
class Part:
    """A subsample: some rows of a sample."""

    name: str
    sample: Sample
    rows: NDArray

    def require_more_rows_than(self, coefficients: int) -> None:
        """Refuse a subsample that would leave no residual."""
        if len(self.rows) <= coefficients:
            raise ValueError(
                f"subsample {self.name} is too short: it has {checks.counted(len(self.rows), 'observation')}, and "
                f"fewer than {coefficients + 1} leave no residual degrees of freedom. Use a lower order or a "
                "smaller model"
            )

    def checked_design(self) -> Whitened:
        """Its whitened design, which must have full rank."""
        count = len(self.sample.labels)
        self.require_more_rows_than(count)
        design = whiten(self.sample.exog.take(self.rows, axis=0))
        if design.space.rank < count:
            raise ValueError(self._dependence(design))
        return design

    def _dependence(self, design: Whitened) -> str:
        """Why its columns are dependent: in the whole sample, or only here."""
        names = self.sample.names
        whole = column_space(self.sample.exog)
        if whole.rank < len(names):
            return f"the design has linearly dependent columns: {describe_dependence(whole, names)}"

        dependent = [column for column, _ in design.space.dependencies()]
        constant = [names[column] for column in dependent if np.ptp(design.x[:, column]) == 0]
        fault = f"{checks.listing(constant)} is constant" if constant else describe_dependence(design.space, names)
        return (
            f"in subsample {self.name}, {fault}, so its coefficient cannot be tested there. A seasonal dummy does "
            "this when its period shares a factor with the number of subsamples: raise the order, or drop it"
        )


def numbered(count: int) -> list[str]:
    """Names for subsamples that have none: "1", "2", ..."""
    return [str(number) for number in range(1, count + 1)]


class Splitting(Specification, ABC):
    """A way to split a sample. The defaults are those of subsamples that share one design and its coefficients."""

    #: Its name in the summary, and that of any argument of the model that asks for it.
    keyword: ClassVar[str]
    #: The inference that goes with its engine.
    inference_class: ClassVar[type[SplitInference]] = PooledInference
    #: Whether it can take the sign test in each subsample,
    takes_signs: ClassVar[bool] = True
    #: and whether it has roots that can be kept stationary.
    has_roots: ClassVar[bool] = False
    #: Whether it has residuals, from which a robust covariance can be made.
    has_residuals: ClassVar[bool] = True
    #: The entries at the top of a summary that mean nothing for it.
    omitted_facts: ClassVar[tuple[str, ...]] = ()

    @property
    def orders(self) -> dict[str, int]:
        """Its order, if it has one, under the name of the model's argument."""
        return {}

    @property
    def subsamples_depend(self) -> bool:
        """Whether the subsamples depend on each other by construction."""
        return any(self.orders.values())

    # Fitting

    @abstractmethod
    def names(self, sample: Sample) -> list[str]:
        """The subsamples' names."""

    @abstractmethod
    def engine(self, sample: Sample, options: FitOptions) -> Engine:
        """Fit each subsample."""

    def check_estimates(self, sample: Sample, engine: Engine, coef: NDArray) -> list[Caveat]:
        """Warn of faults in the combined estimates, and return the messages."""
        return []

    def check_assumptions(self, sample: Sample, engine: Engine, options: FitOptions) -> list[Caveat]:
        """The same, for assumptions that the data show to fail."""
        return []

    def nobs(self, sample: Sample, sizes: list[int]) -> int:
        """The rows used, given those of each subsample."""
        return sum(sizes)

    def k_constant(self, sample: Sample) -> int:
        """1 if some combination of the design's columns is constant, else 0."""
        if sample.removed:
            return int("Intercept" in sample.labels)
        low, high = column_ranges(sample.exog)
        if ((low == high) & (low != 0)).any():
            return 1
        if not whiten(glance(sample.exog)).spans_constant:  # what holds in all the rows holds in these
            return 0
        return int(whiten(sample.exog).spans_constant)

    # Rows

    @abstractmethod
    def own_fits(self, sample: Sample, estimate: SplitEstimate, engine: Lazy[Engine]) -> list[OwnFit]:
        """Each subsample's fit, for the user."""

    def regressors(self, sample: Sample) -> Regressors:
        """The columns that the coefficients multiply."""
        return Regressors(sample)

    def response(self, sample: Sample) -> NDArray:
        """The values that `fitted` is a fit of."""
        return sample.endog

    def fitted(self, sample: Sample, coef: NDArray, engine: Lazy[Engine]) -> Vector | None:
        """The fitted values; None without the rows."""
        if sample.removed:
            return None
        values = self.regressors(sample).own() @ coef
        return values if sample.index is None else pd.Series(values, sample.index)

    # Words

    @property
    def heading(self) -> str:
        """How the sample was split, at the top of the summary."""
        if self.keyword in self.orders:
            return f"{self.keyword}={self.orders[self.keyword]}"
        return self.keyword

    def exactness(self, base_test: BaseTest) -> str:
        """When its tests are exact."""
        return base_test.exactness

    def assumptions(self, base_test: BaseTest) -> str:
        """What they assume within each subsample."""
        return f"strictly exogenous regressors, and {base_test.errors} that are independent within each subsample"

    def notes(self, estimate: SplitEstimate) -> list[str]:
        """What else the summary should say of the estimates."""
        return []


@dataclass(frozen=True)
class Interleaved(Splitting):
    """A time series is split into ``order + 1`` subsamples, which take its observations in turn."""

    order: int

    @property
    def orders(self) -> dict[str, int]:
        return {self.keyword: self.order}

    def names(self, sample: Sample) -> list[str]:
        return numbered(self.order + 1)


def glance(values: NDArray) -> NDArray:
    """Evenly spaced rows, at most about `GLANCE_ROWS` of them."""
    return np.ascontiguousarray(values[:: 1 + len(values) // GLANCE_ROWS])
