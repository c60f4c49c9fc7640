"""Subsamples that are each an ordinary regression: of a moving average, of groups, or of equations."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustreg.data.caveats import Caveat, caveat
from robustreg.data.sample import Sample
from robustreg.data.time import time_places
from robustreg.formula.own_lags import own_lags
from robustreg.inference.draws import Draws, Stream, generator, take_seed
from robustreg.inference.interface import Lazy
from robustreg.split.assumptions import MEMORY_ROWS, check_longer_memory
from robustreg.split.estimate import Engine, FitOptions, SplitEstimate
from robustreg.split.pieces import LinearPiece, SignPiece, least_squares
from robustreg.split.pooled import Pooled, PooledLinear, PooledSigns
from robustreg.split.regressors import NoRegressors
from robustreg.split.splittings.interface import Interleaved, Part, Splitting, glance
from robustreg.split.subsamples import Estimates, OwnFit, labelled_estimates, ols_fit

#: Combined estimates are warned of if their median residual is over this many times the worst subsample's,
FAR_WORSE = 2
#: by more than this share of the largest response, which may be rounding.
#: See benchmarks/warnings_size.py for `FAR_WORSE`.
ROUNDING = 1e-9


class Regressions(Splitting):
    """Each subsample's response is regressed on its own design, by least squares or by signs."""

    @abstractmethod
    def parts(self, sample: Sample) -> list[Part]:
        """The subsamples."""

    def own_samples(self, sample: Sample) -> list[Sample]:
        """The samples that they are parts of."""
        return [sample]

    def engine(self, sample: Sample, options: FitOptions) -> Pooled:
        parts = self.parts(sample)
        labels = sample.labels
        if options.draws is None:
            fits = [_linear_piece(part, labels, robust=options.cov_type == "robust") for part in parts]
            return PooledLinear(fits, options.combination, len(labels))

        signs = [_sign_piece(part, labels, _own_draws(options.draws, number)) for number, part in enumerate(parts)]
        return PooledSigns(signs, options.combination, len(labels))

    def check_assumptions(self, sample: Sample, engine: Engine, options: FitOptions) -> list[Caveat]:
        lags = [name for own in self.own_samples(sample) for name in own_lags(own)]
        if not lags:
            return []
        return [caveat("lagged-response", names=lags)]

    def own_fits(self, sample: Sample, estimate: SplitEstimate, engine: Lazy[Engine]) -> list[OwnFit]:
        if estimate.draws is not None:
            return [Estimates(labelled_estimates(piece, sample.labels), nobs=piece.nobs) for piece in engine().pieces]
        return [
            ols_fit(part.sample, part.rows, part.sample.exog[part.rows], part.sample.labels, estimate.cov_type)
            for part in self.parts(sample)
        ]


class Partition(Regressions):
    """Each row of one sample belongs to one subsample."""

    @abstractmethod
    def membership(self, sample: Sample) -> NDArray:
        """The position of each row's subsample."""

    def parts(self, sample: Sample) -> list[Part]:
        membership = self.membership(sample.require_rows())
        names = self.names(sample)
        return [Part(name, sample, np.flatnonzero(membership == number)) for number, name in enumerate(names)]

    def check_estimates(self, sample: Sample, engine: Engine, coef: NDArray) -> list[Caveat]:
        """The estimates, each combined on its own, may not fit the data together."""
        x = glance(sample.exog)
        y = glance(sample.endog)

        def median_residual(values: NDArray) -> float:
            return float(np.median(np.abs(y - x @ values)))

        worst = max(median_residual(piece.coef) for piece in engine.pieces)
        if median_residual(coef) <= FAR_WORSE * worst + ROUNDING * np.abs(y).max():
            return []
        return [caveat("incoherent-estimates")]


class MovingAverage(Interleaved, Partition):
    """Under MA(q) errors, every (q + 1)-th row is independent (Torrès 1995, section 1.5.1)."""

    keyword = "ma"

    def check_assumptions(self, sample: Sample, engine: Engine, options: FitOptions) -> list[Caveat]:
        last = slice(-MEMORY_ROWS, None)
        resid = sample.endog[last] - sample.exog[last] @ np.mean([piece.coef for piece in engine.pieces], axis=0)
        messages = check_longer_memory(resid, time_places(sample)[last], self.order)
        return super().check_assumptions(sample, engine, options) + messages

    def membership(self, sample: Sample) -> NDArray:
        return time_places(sample) % (self.order + 1)


@dataclass(frozen=True)
class Groups(Partition):
    """The sample's ``groups`` are the subsamples."""

    keyword = "groups"

    def names(self, sample: Sample) -> list[str]:
        return [str(label) for label in pd.Index(sample.require_rows().group_labels)]

    def membership(self, sample: Sample) -> NDArray:
        return np.asarray(sample.groups)


@dataclass(frozen=True, eq=False)
class Equations(Regressions):
    """Seemingly unrelated equations, each with a sample of its own (Torrès 1995, section 1.4).

    The model's own sample has no rows: only the labels of all their coefficients.
    """

    samples: dict[str, Sample]
    keyword = "equations"
    omitted_facts = ("Df Model", "Df Residuals")

    def without_rows(self) -> Self:
        return replace(self, samples={name: own.without_rows() for name, own in self.samples.items()})

    def names(self, sample: Sample) -> list[str]:
        return list(self.samples)

    def parts(self, sample: Sample) -> list[Part]:
        return [Part(name, own.require_rows(), np.arange(len(own.endog))) for name, own in self.samples.items()]

    def own_samples(self, sample: Sample) -> list[Sample]:
        return list(self.samples.values())

    def regressors(self, sample: Sample) -> NoRegressors:
        return NoRegressors(sample)

    def response(self, sample: Sample) -> NDArray:
        return np.concatenate([own.endog for own in self.samples.values()])

    def fitted(self, sample: Sample, coef: NDArray, engine: Lazy[Engine]) -> pd.Series | None:
        """Each equation's own fit, under its name."""
        if any(own.removed for own in self.samples.values()):
            return None
        by_equation = {}
        for (name, own), piece in zip(self.samples.items(), engine().pieces):
            by_equation[name] = pd.Series(own.exog @ piece.coef, own.index)
        return pd.concat(by_equation)


def _linear_piece(part: Part, labels: list[Hashable], *, robust: bool) -> LinearPiece:
    return least_squares(part.checked_design(), part.sample.endog[part.rows], _columns(part, labels), robust=robust)


def _sign_piece(part: Part, labels: list[Hashable], draws: Draws) -> SignPiece:
    y = part.sample.endog[part.rows]
    return SignPiece(part.checked_design(), y, _columns(part, labels), part.sample.names, draws)


def _columns(part: Part, labels: list[Hashable]) -> NDArray:
    """The places of a subsample's coefficients among the model's."""
    return np.array([labels.index(label) for label in part.sample.labels])


def _own_draws(draws: Draws, number: int) -> Draws:
    """Each subsample's null distribution has a seed of its own."""
    return replace(draws, seed=take_seed(generator(draws.seed, Stream.SUBSAMPLES, number)))
