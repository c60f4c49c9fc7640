"""The average of quantile regressions over many dithers of a discrete response (Machado and Santos Silva 2005).

The dithers come in batches. Within one, each row's noise falls once in each of as many equal parts of its range.
That removes most of what the seed does to the average, and the batches' own averages measure what is left.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from robustreg.data.caveats import Caveat
from robustreg.data.sample import Sample
from robustreg.inference.control_variates import Spread
from robustreg.inference.draws import Draws, Stream, Work, generator, progress_bar
from robustreg.inference.solution import Clusters
from robustreg.quantile.problems import LADEstimate, Problems, constant_sad
from robustreg.quantile.refits import (
    AnyFit,
    LinearFit,
    LinearisedPanel,
    LinearisedQuantile,
    Resampled,
    Scored,
    coefficients_of,
    unit_scores,
)
from robustreg.solvers.lad import DerivedFit

#: The dithers in a batch. The standard errors are those of the first batch's average, and so a little too large.
BATCH = 8
#: Left to itself, a fit takes batches until the seed's standard deviation is this share of each standard error.
#: See benchmarks/dither_size.py.
SEED_SHARE = 0.03
FEWEST_BATCHES = 8
MOST_BATCHES = 250
#: The key of the batches' noise, which keeps it apart from that of single dithers.
BATCHED = 1


@dataclass(kw_only=True)
class AveragedFit(DerivedFit):
    """Its residuals are the mean ones, plus the mean noise: those of the response itself."""

    problem: Any  # that of the first dither, which may have absorbed effects
    first_batch: list[LinearFit]
    count: int
    loss: float  # the mean of the least ones
    seed_errors: NDArray  # of the coefficients


class AveragedProblems(Problems):
    """`count` dithers for each quantile; or, if None, as many as it needs."""

    def __init__(self, sample: Sample, dither: float, count: int | None, draws: Draws) -> None:
        super().__init__(sample, None, draws.seed)
        self.dither = dither
        self.y = sample.endog if sample.removed else sample.used(sample.endog)
        self._width = dither
        self._count = count
        self._draws = draws

    def solve(self, q: float, neighbour: AnyFit | None = None) -> AveragedFit:
        return self._average(q, self._count)

    def solve_again(self, estimate: LADEstimate) -> AveragedFit:
        return self._average(estimate.q, estimate.n_dithers)

    def resampled(self, fit: AnyFit, draws: Draws, draws_as_needed: bool) -> Averaged:
        assert isinstance(fit, AveragedFit)
        return Averaged(fit, self, draws, draws_as_needed)

    def check(self, fit: AnyFit) -> list[Caveat]:
        assert isinstance(fit, AveragedFit)
        return super().check(fit.first_batch[0])

    def estimate(self, fit: AnyFit, **shared: Any) -> LADEstimate:
        assert isinstance(fit, AveragedFit)
        return LADEstimate(**shared, n_dithers=fit.count, sad=2 * fit.loss)

    def constant_sad(self, estimate: LADEstimate) -> float:
        responses = (y for batch in self._batches(estimate.n_dithers) for y in batch)
        return float(np.mean([constant_sad(y, estimate.q, self.weights) for y in responses]))

    def has_bridge_scores(self) -> bool:
        return False

    def outer_ends(self, design: NDArray, quantiles: tuple[float, float]) -> NDArray:
        fits = [self._average(q, FEWEST_BATCHES * BATCH) for q in quantiles]
        return design @ np.column_stack([coefficients_of(fit, self.design) for fit in fits])

    def seed_errors(self, estimate: LADEstimate) -> NDArray:
        fit = self.solution(estimate).fit
        assert isinstance(fit, AveragedFit)
        return fit.seed_errors

    def _batches(self, count: int) -> Iterator[NDArray]:
        """The dithered responses, one in each row."""
        for number, first in enumerate(range(0, count, BATCH)):
            size = min(BATCH, count - first)
            rng = generator(self._seed, Stream.DITHER, BATCHED, number)
            parts = rng.permuted(np.broadcast_to(np.arange(size)[:, None], (size, len(self.y))), axis=0)
            yield self.y + self._width * ((parts + rng.random(parts.shape)) / size - 0.5)

    def _average(self, q: float, count: int | None) -> AveragedFit:
        first_batch: list[LinearFit] = []
        coefficients: list[NDArray] = []
        fitted = np.zeros(len(self.y))
        loss, unique = 0.0, True
        errors = np.zeros(0)
        with progress_bar(count, "dithers", show=self._draws.progress, unit="fit") as bar:
            for responses in self._batches(count or MOST_BATCHES * BATCH):
                fits = [self.fit_to(y, q) for y in responses]
                coefficients += [coefficients_of(fit, self.design) for fit in fits]
                fitted += responses.sum(axis=0) - np.sum([fit.resid for fit in fits], axis=0)
                loss += sum(fit.problem.loss(fit.resid) for fit in fits)
                unique &= all(fit.unique for fit in fits)
                bar.update(len(fits))

                if not first_batch:
                    first_batch = fits
                    errors = self._rough_errors(fits) if count is None else errors
                is_judged = count is None and len(coefficients) >= FEWEST_BATCHES * BATCH
                if is_judged and (_seed_errors(coefficients) <= SEED_SHARE * errors).all():
                    break

        made = len(coefficients)
        return AveragedFit(
            problem=first_batch[0].problem,
            centred=self.design.space.recentre(np.mean(coefficients, axis=0)),
            resid=self.y - fitted / made,
            unique=unique,
            first_batch=first_batch,
            count=made,
            loss=loss / made,
            seed_errors=_seed_errors(coefficients),
        )

    def _rough_errors(self, fits: list[LinearFit]) -> NDArray:
        """The coefficients' standard errors from the sandwich; infinite where it has none."""
        influence = _mean_influence([self.linearised(fit, self._draws, False) for fit in fits])
        space = self.design.space
        errors = np.linalg.norm(influence @ space.whiten_functions(np.eye(len(space.centre))).T, axis=0)
        return np.where(errors > 0, errors, np.inf)


def _seed_errors(coefficients: list[NDArray]) -> NDArray:
    """Of their mean. Without enough batches to compare, it is the larger one of independent dithers."""
    each = np.array(coefficients)
    n_batches = len(each) // BATCH
    if n_batches < FEWEST_BATCHES:
        return np.asarray(each.std(axis=0, ddof=1) / np.sqrt(len(each)))
    means = each[: n_batches * BATCH].reshape(n_batches, BATCH, each.shape[1]).mean(axis=1)
    return np.asarray(means.std(axis=0, ddof=1) / np.sqrt(n_batches))


def _mean_influence(members: Sequence[Resampled]) -> NDArray:
    return sum((member.influence() for member in members), start=np.zeros(())) / len(members)


class Averaged(Resampled):
    """Each draw refits all of the first batch under the same weights, and averages the refits."""

    def __init__(self, fit: AveragedFit, problems: Problems, draws: Draws, draws_as_needed: bool) -> None:
        self._members: list[LinearisedQuantile | LinearisedPanel] = [
            problems.linearised(each, draws, draws_as_needed) for each in fit.first_batch
        ]
        self._design = problems.design
        influence = partial(_mean_influence, self._members)
        super().__init__(fit, problems.design, problems.units, influence, draws, draws_as_needed)

    def row_slopes(self) -> NDArray:
        return np.asarray(np.mean([member.row_slopes() for member in self._members], axis=0))

    def extra_noise(self, n_units: int) -> float:
        return self._members[0].extra_noise(n_units)

    def spread(self, clusters: Clusters) -> Spread:
        each = [member.scored(clusters) for member in self._members]
        slopes = np.mean([scored.slopes() for scored in each], axis=0)
        scores = unit_scores(self._design.z, slopes, clusters)
        work = partial(_mean_refits, [scored.work for scored in each])
        mean = Scored(work, each[0].block, lambda: scores.T @ scores, lambda: slopes)
        return mean.spread(self._design, self.draws, self.draws_as_needed)


def _mean_refits(
    works: list[Work[tuple[NDArray, NDArray]]], rng: np.random.Generator, count: int
) -> tuple[NDArray, NDArray]:
    moves, scores = zip(*(work(copy.deepcopy(rng), count) for work in works))
    return np.mean(moves, axis=0), np.mean(scores, axis=0)
