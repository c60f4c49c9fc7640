"""What every ``fit`` finds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

from numpy.typing import NDArray

from robustreg.base.effects import Effects
from robustreg.data.caveats import Caveat
from robustreg.inference.draws import Draws
from robustreg.solvers.whitening import ColumnSpace

#: The saved keys of the fields below.
ESTIMATE_KEYS = ("coef", "space", "nobs", "k_constant", "caveats", "draws", "effects")


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """What ``fit`` found, with its options. It holds no rows. Each model adds its own fields."""

    coef: NDArray
    space: ColumnSpace
    nobs: int
    k_constant: int
    caveats: list[Caveat]  # repeated in the summary
    draws: Draws | None = None
    effects: Effects | None = None  # of any absorbed factors

    @property
    def rank(self) -> int:
        """Of the design together with any absorbed effects."""
        return self.space.rank + (0 if self.effects is None else self.effects.rank)

    @property
    def n_clusters(self) -> tuple[int, ...]:
        """In each way that the covariance uses."""
        return ()

    def options_in_words(self) -> list[str]:
        """Those that make it another estimator than the model's default, for a comparison's footnote."""
        return []

    def without_rows(self, n: int) -> Self:
        """What is left after ``remove_data``, of a fit to n rows: no caveat names one."""
        return replace(self, caveats=[found.without_labels() for found in self.caveats])
