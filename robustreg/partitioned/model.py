"""What a model needs to take a Dask frame."""

from __future__ import annotations

from typing import Any, Self

from robustreg.base.model import RobustModel, assemble
from robustreg.data.types import Missing
from robustreg.partitioned.source import first_pass


class PartitionedModel(RobustModel):
    """With a Dask frame its sample has no rows, and its ``fit`` makes passes over the partitions instead."""

    @classmethod
    def _from_dask(cls, formula: str, data: Any, missing: Missing, namespace: Any, options: dict[str, Any]) -> Self:
        sample, partitions = first_pass(cls._parse(formula), data, missing, namespace, options)
        model = assemble(cls, sample)
        model.data.partitions = partitions
        return model
