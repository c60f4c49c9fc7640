r"""Weights that resist outlying regressors.

A row at the robust distance d gets :math:`\min(1, c / d^2)^2`, where c is the 97.5% point of
chi-squared. They depend on the exogenous variables alone, so an exact test stays exact.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from robustreg.data.caveats import warn, warn_of_no_effect
from robustreg.data.sample import Sample
from robustreg.solvers.factors import Factors
from robustreg.solvers.mcd import Distances, robust_distances
from robustreg.solvers.within import contrasts, robust_within

#: A column is continuous if it takes more than this many values, and none in this share of the rows or more.
FEW_VALUES = 5
COMMON_SHARE = 0.5
#: With absorbed effects the same is asked of its contrasts, of which fewer than this share must be zero.
UNCHANGED_SHARE = 0.6
#: Whether a column is made from others is judged on at most this many rows.
JUDGED_ROWS = 400
#: It is, if they leave this share of its spread. Stored squares are often rounded to seven digits.
UNEXPLAINED = 1e-5
#: Products of two columns are looked for among at most this many.
MOST_FACTORS = 12
#: More than this share of the rows with less than this weight are no outliers, but part of the population.
#: See benchmarks/warnings_size.py.
MANY_DISCOUNTED = 0.22
SMALL_WEIGHT = 0.1


def regressor_distances(exogenous: NDArray, factors: Factors | None = None) -> Distances:
    """The robust distances of the continuous columns, without their powers and products, and less any effects."""
    return robust_distances(measured_columns(exogenous, factors)[1])


def measured_columns(exogenous: NDArray, factors: Factors | None) -> tuple[NDArray, NDArray]:
    """The positions and the values of those columns.

    The observations of a dummy or a count that is mostly zero, and those far along a parabola, are no outliers.
    """
    kept = np.arange(exogenous.shape[1])
    if factors is not None:
        kept = kept[[_varies_continuously(column, factors) for column in exogenous.T]] if len(kept) else kept
        exogenous = robust_within(exogenous[:, kept], factors) if len(kept) else exogenous[:, kept]
    continuous = np.flatnonzero([_is_continuous(column) for column in exogenous.T])
    underived = continuous[_underived(exogenous[:, continuous])]
    return kept[underived], exogenous[:, underived]


def weights_from(distances: Distances) -> NDArray:
    """The weight of each row."""
    if distances.df == 0:
        return np.ones(len(distances.squares))
    return (distances.limit() / np.maximum(distances.squares, distances.limit())) ** 2


def with_leverage_weights(sample: Sample) -> Sample:
    """The same sample, with its weights multiplied by these."""
    distances = _distances_of(sample)
    if distances.df == 0:
        warn_of_no_effect("leverage_weights", True, False, "without a continuous exogenous variable")

    discounted = np.mean(weights_from(distances) < SMALL_WEIGHT)
    if discounted > MANY_DISCOUNTED:
        warn("many-downweighted", share=float(discounted))

    weights = np.ones(len(sample.endog)) if sample.weights is None else sample.weights.copy()
    weights[weights > 0] *= weights_from(distances)
    return replace(sample, weights=weights, leverage_weighted=True)


def given_weights(sample: Sample) -> NDArray:
    """The user's own weights, which say what population is meant, without any against leverage."""
    weights = np.ones(len(sample.endog)) if sample.weights is None else sample.weights.copy()
    if sample.leverage_weighted:
        weights[weights > 0] /= weights_from(_distances_of(sample))
    return weights


def _distances_of(sample: Sample) -> Distances:
    exogenous = sample.exog if sample.instrument is None else sample.instrument
    return regressor_distances(sample.used(exogenous), sample.factors())


def _varies_continuously(column: NDArray, factors: Factors) -> bool:
    """A dummy takes many values once the effects are removed, and so is known by its contrasts."""
    sizes = np.abs(contrasts(column, factors))
    if not len(sizes):
        return True
    gaps = np.diff(np.unique(sizes))
    n_sizes = np.sum(gaps > UNEXPLAINED * sizes.mean())
    return bool(n_sizes >= FEW_VALUES and np.mean(sizes == 0) < UNCHANGED_SHARE)


def _is_continuous(column: NDArray) -> bool:
    ordered = np.sort(column)
    span = int(np.ceil(COMMON_SHARE * len(ordered))) - 1
    has_common_value = (ordered[span:] == ordered[: len(ordered) - span]).any()
    return bool(np.count_nonzero(np.diff(ordered)) >= FEW_VALUES and not has_common_value)


def _underived(columns: NDArray) -> list[int]:
    """The columns that are neither a cubic in another, nor a product of two. Later ones are given up first."""
    some = columns[:: max(1, len(columns) // JUDGED_ROWS)]
    spreads = some.std(axis=0)
    some = (some - np.median(some, axis=0)) / np.where(spreads > 0, spreads, 1)

    kept = list(range(columns.shape[1]))
    for column in reversed(range(columns.shape[1])):
        others = [some[:, other] for other in kept if other != column]
        makings = [[x, x**2, x**3] for x in others]
        if len(others) <= MOST_FACTORS:
            makings += [[x, w, x * w] for x, w in itertools.combinations(others, 2)]
        if makings and _is_explained(some[:, column], np.array(makings)):
            kept.remove(column)
    return kept


def _is_explained(column: NDArray, makings: NDArray) -> bool:
    """Whether the column is, but for a constant, a combination of one of several sets of columns."""
    if len(column) < 2 * (makings.shape[1] + 1):
        return False
    bases = np.linalg.qr((makings - makings.mean(axis=2, keepdims=True)).transpose(0, 2, 1))[0]
    centred = column - column.mean()
    left = centred - np.einsum("sij,sj->si", bases, centred @ bases)
    # Sizes are medians, or one far outlier would make any two columns look alike.
    return bool((np.median(np.abs(left), axis=1) < UNEXPLAINED * np.median(np.abs(column))).any())
