"""Estimated coefficients, with their names and what the design can say of them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robustreg.data import checks
from robustreg.inference.covariance import wald_statistic
from robustreg.inference.hypothesis import Restriction
from robustreg.solvers.whitening import ColumnSpace

#: A message lists this many coefficients.
NAMES_SHOWN = 20


@dataclass
class Coefficients:
    """The estimates of a fit."""

    values: NDArray
    labels: Sequence[Hashable]
    space: ColumnSpace

    @property
    def count(self) -> int:
        """How many there are."""
        return len(self.values)

    @property
    def names(self) -> list[str]:
        """The labels as text."""
        return [str(label) for label in self.labels]

    @property
    def each(self) -> NDArray:
        """The linear functions that pick out each coefficient."""
        return np.eye(self.count)

    @property
    def estimable_values(self) -> NDArray:
        """NaN for a coefficient that the data do not determine."""
        return np.where(self.space.estimable(self.each), self.values, np.nan)

    @property
    def whitened(self) -> NDArray:
        """The values in the design's whitened coordinates."""
        space = self.space
        return np.linalg.solve(space.transform[space.kept], space.recentre(self.values)[space.kept])

    def position(self, name: Hashable) -> int:
        """The position of a coefficient given by name or by position."""
        if str(name) in self.names:
            return self.names.index(str(name))
        if isinstance(name, int | np.integer) and 0 <= name < self.count:
            return int(name)
        raise ValueError(f"no coefficient is named {name!r}; the names are {checks.listing(self.names, NAMES_SHOWN)}")

    def restriction(self, hypothesis: object) -> Restriction:
        """Read a user's hypothesis, which the data must be able to decide."""
        restriction = Restriction.parse(hypothesis, self.names)
        estimable = self.space.estimable(restriction.matrix)
        if not estimable.all():
            raise ValueError(
                f"the restriction {restriction.describe(int(estimable.argmin()))} is not estimable: the design has "
                "dependent columns, and the data do not determine this combination of their coefficients"
            )
        return restriction

    def wald_statistic(self, restriction: Restriction, root: NDArray) -> float:
        """Wald's statistic, where ``root @ root.T`` is the covariance of the restricted functions."""
        effect = restriction.matrix @ self.values - restriction.values
        statistic = wald_statistic(effect, root)
        if np.isnan(statistic):
            raise ValueError(f"no Wald test of {restriction}: its estimated covariance is singular")
        return statistic
