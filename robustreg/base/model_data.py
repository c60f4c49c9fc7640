"""What defines a model: its sample, and any specification of its own."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Self

import pandas as pd
from statsmodels.base.data import ModelData

from robustreg.data.sample import Sample
from robustreg.data.types import Columns, Frame
from robustreg.data.warnings import UnavailableError
from robustreg.solvers.whitening import whiten


class Specification:
    """What defines a model beside its sample, such as a way to split it. It is saved with the model."""

    def labels(self, sample: Sample) -> list[Hashable]:
        """The labels of the coefficients."""
        return list(sample.labels)

    def without_rows(self) -> Self:
        """What is left of it after ``remove_data``."""
        return self


class RobustData(ModelData):
    """A model's ``data``: also what statsmodels' own functions look for there, without another pass over the rows."""

    # Plain attributes here, where statsmodels computes them.
    xnames: list[Hashable] = []  # noqa: RUF012
    ynames = ""
    row_labels = None

    def __init__(self, sample: Sample, specification: Specification | None, known_constant: int | None) -> None:
        self.sample = sample
        self.specification = specification
        self.known_constant = known_constant  # `k_constant`, kept for when the rows are gone

        self.endog = None if sample.removed else sample.endog
        self.exog = None if sample.removed else sample.exog
        self.orig_endog = self.endog
        self.orig_exog = self.exog
        self.xnames = self.labels
        self.ynames = sample.endog_name
        self.row_labels = sample.index
        self.const_idx = None
        self.given_frame: Frame | None = None  # the caller's own, which is neither copied nor saved
        self.subset: Columns | slice | None = None

    @property
    def frame(self) -> Frame:
        """The data given to ``from_formula``, as statsmodels' plots expect them."""
        if self.given_frame is None:
            raise UnavailableError("only a model made by from_formula, and not loaded from a file, has a frame")
        if self.subset is not None and isinstance(self.given_frame, pd.DataFrame):
            return self.given_frame.loc[self.subset]
        return self.given_frame

    @property
    def labels(self) -> list[Hashable]:
        """The labels of the coefficients."""
        if self.specification is None:
            return list(self.sample.labels)
        return self.specification.labels(self.sample)

    @cached_property
    def k_constant(self) -> int:
        """1 if some combination of the design's columns is constant, else 0."""
        sample = self.sample
        if self.known_constant is not None:
            return self.known_constant
        if sample.absorbed is not None:
            return 1
        if sample.removed or not sample.labels:
            return int("Intercept" in sample.labels)
        return int(whiten(sample.used(sample.exog)).spans_constant)
