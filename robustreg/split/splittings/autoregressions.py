"""Subsamples of an autoregression: every (p + 1)-th row, given all the others (Torrès 1995, chapter 2)."""

from __future__ import annotations

from collections.abc import Hashable
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from robustreg.data.caveats import Caveat
from robustreg.data.sample import Sample, whitened_design
from robustreg.data.time import time_places
from robustreg.inference.interface import Lazy
from robustreg.solvers.whitening import Whitened, column_space, whiten
from robustreg.split.assumptions import check_feedback, check_innovations
from robustreg.split.autoregression import Autoregression, ErrorAutoregression, ResponseAutoregression
from robustreg.split.conditional import FreeRegression, complete_rows, free_design
from robustreg.split.estimate import BaseTest, Engine, FitOptions, SplitEstimate
from robustreg.split.inference import AutoregressiveInference, LaggedResponseInference
from robustreg.split.regressors import LaggedRegressors, PaddedRegressors
from robustreg.split.splittings.interface import Interleaved, Part
from robustreg.split.subsamples import OwnFit, ols_fit


class Autoregressive(Interleaved):
    """Each subsample has a free regression, and the lags' coefficients follow the design's."""

    engine_class: ClassVar[type[Autoregression]]
    #: What stands between t and k in the label of block k.
    block_sign: ClassVar[str]
    takes_signs = False
    has_roots = True

    @property
    def lag_names(self) -> list[str]:
        """The names of the lags' coefficients."""
        return [f"ar.L{step}" for step in range(1, self.order + 1)]

    def labels(self, sample: Sample) -> list[Hashable]:
        return [*sample.labels, *self.lag_names]

    def nobs(self, sample: Sample, sizes: list[int]) -> int:
        """A row that is in no subsample is still a neighbour."""
        return len(sample.endog)

    def engine(self, sample: Sample, options: FitOptions) -> Autoregression:
        design = whitened_design(sample.require_rows())
        times = time_places(sample)
        robust = options.cov_type == "robust"
        regressions = [self._free_regression(part, design, robust=robust) for part in self._parts(sample, times)]
        return self.engine_class(design, sample.endog, times, regressions, options)

    def check_assumptions(self, sample: Sample, engine: Engine, options: FitOptions) -> list[Caveat]:
        assert isinstance(engine, Autoregression)
        if any(piece.exact for piece in engine.pieces):
            return []
        messages = [] if options.cov_type == "robust" else check_innovations(engine.innovations())
        return messages + check_feedback(engine.series)

    def own_fits(self, sample: Sample, estimate: SplitEstimate, engine: Lazy[Engine]) -> list[OwnFit]:
        """The free regressions, without the columns that depend on earlier ones, as a constant's lead does."""
        labels = self._free_labels(sample)
        fits = []
        for part in self._parts(sample, time_places(sample.require_rows())):
            design = self._free_design(part)
            kept = column_space(np.ascontiguousarray(design)).kept
            fits.append(
                ols_fit(sample, part.rows, design[:, kept], [labels[column] for column in kept], estimate.cov_type)
            )
        return fits

    def assumptions(self, base_test: BaseTest) -> str:
        innovations = "i.i.d. Gaussian innovations"
        if not base_test.is_exact:
            innovations = "uncorrelated innovations with finite variance"
        return f"{innovations}, the stated order, and strictly exogenous regressors (no feedback from the response)"

    def notes(self, estimate: SplitEstimate) -> list[str]:
        if estimate.estimator == "hodges-lehmann":
            return ["The autoregressive coefficients were found by search, and the others by least squares given them."]
        note = "The estimates are least squares, conditional on the initial observations"
        if estimate.stationary:
            note += "; if those are explosive, the stationary coefficients with the largest p-value replace them"
        return [f"{note}."]

    def _parts(self, sample: Sample, times: NDArray) -> list[Part]:
        rows = complete_rows(times, before=self.order, after=self.order)
        membership = (times[rows] - self.order) % (self.order + 1)
        return [Part(name, sample, rows[membership == number]) for number, name in enumerate(self.names(sample))]

    def _free_design(self, part: Part) -> NDArray:
        sample = part.sample
        return free_design(sample.exog, sample.endog, part.rows, self.order, both_ways=self.engine_class.both_ways)

    def _free_labels(self, sample: Sample) -> list[Hashable]:
        steps = range(1, self.order + 1)
        labels = list(sample.labels)
        for step in steps:
            labels += [f"{label}[t{self.block_sign}{step}]" for label in sample.labels]
        return labels + [f"{sample.endog_name}[t+-{step}]" for step in steps]

    def _free_regression(self, part: Part, whole: Whitened, *, robust: bool) -> FreeRegression:
        part.checked_design()  # refuses a subsample in which the regressors themselves are dependent
        design = self._free_design(part)
        width = design.shape[1]
        if len(part.rows) <= self.order + 1:  # too few for its rank to mean anything
            part.require_more_rows_than(width)

        free = whiten(design)
        part.require_more_rows_than(free.space.rank)
        sums = np.eye(width)[-self.order :]
        if not free.space.estimable(sums).all():
            raise ValueError(
                f"in subsample {part.name} the response's lags and leads are combinations of the regressors: "
                "leave lags of the response out of them, and check that it is not an exact function of them"
            )
        y = part.sample.endog
        both_ways = self.engine_class.both_ways
        return FreeRegression(free, whole, y, part.rows, self.order, both_ways=both_ways, robust=robust)


class LaggedResponse(Autoregressive):
    """The response depends on its own lags."""

    keyword = "ar"
    engine_class = ResponseAutoregression
    inference_class = LaggedResponseInference
    block_sign = "+"

    def regressors(self, sample: Sample) -> LaggedRegressors:
        return LaggedRegressors(sample, self.lag_names)


class AutoregressiveErrors(Autoregressive):
    """The errors depend on their own lags."""

    keyword = "ar_errors"
    engine_class = ErrorAutoregression
    inference_class = AutoregressiveInference
    block_sign = "+-"

    def regressors(self, sample: Sample) -> PaddedRegressors:
        return PaddedRegressors(sample, self.order)
