"""What defines an indirect model beside its sample, and what its fit finds."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Literal, Self

from numpy.typing import NDArray

from robustreg.base.model import RobustModel, Specification
from robustreg.base.results import Estimate
from robustreg.data.sample import Sample
from robustreg.data.snapshots import Opaque
from robustreg.indirect.simulators import Simulator
from robustreg.inference.draws import Draws

WeightingName = Literal["optimal", "identity", "user's"]


@dataclass(frozen=True)
class IndirectSpecification(Specification):
    """The simulator, and the names that a fit gave to parameters which it leaves unnamed.

    Those names do not bind a further fit of the same model.
    """

    simulator: Simulator
    fitted_names: list[str] | None = None

    def labels(self, sample: Sample) -> list[Hashable]:
        return list(self.fitted_names or self.simulator.names() or [])

    def without_rows(self) -> Self:
        """Without rows nothing is simulated again. So the user's functions go too, with any data that they read."""
        functions = {
            name: Opaque(value.name) for name, value in vars(self.simulator).items() if isinstance(value, Opaque)
        }
        simulator = copy.copy(self.simulator)
        vars(simulator).update(functions)
        return replace(self, simulator=simulator)


@dataclass(frozen=True, kw_only=True)
class IndirectEstimate(Estimate):
    draws: Draws
    names: list[str]
    labelled: bool  # the data or the start values were
    root: NDArray  # of the covariance of `coef`
    df: float  # of its t distribution
    maxlags: int | None  # None if it is simulated
    auxiliary: NDArray  # on the data
    overid: float
    n_paths: int
    weighting: WeightingName

    @property
    def estimator_name(self) -> str:
        return "Indirect inference"

    @property
    def overid_df(self) -> int:
        """The auxiliary less the structural parameters."""
        return len(self.auxiliary) - len(self.coef)


def simulator_of(model: RobustModel) -> Simulator:
    """That of an indirect model."""
    specification = model.data.specification
    assert isinstance(specification, IndirectSpecification)
    return specification.simulator
