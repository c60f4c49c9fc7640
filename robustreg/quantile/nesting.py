"""Whether one fit is of a smaller model for the same data as another."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from robustreg.data.sample import Sample
from robustreg.quantile.problems import LADEstimate

#: A whitened column this far from the span of a design, in any row, lies outside it.
OUTSIDE_SPAN = 1e-6


def require_same_data(ours: Sample, theirs: Sample) -> None:
    """Refuse fits to different rows, responses, weights or clusters."""
    ours.require_rows()
    theirs.require_rows()
    same_rows = len(ours.endog) == len(theirs.endog)
    if same_rows and ours.index is not None and theirs.index is not None:
        same_rows = ours.index.equals(theirs.index)

    if not same_rows:
        raise _different(f"rows ({len(ours.endog)} and {len(theirs.endog)} of them; mind missing values and subset)")
    if not np.array_equal(ours.endog, theirs.endog):
        raise _different("responses or rows")
    if not _same(ours.weights, theirs.weights):
        raise _different("weights")
    if not _same_factors(ours, theirs):
        raise _different("absorbed factors")
    if not (_same(ours.groups, theirs.groups) and _same(ours.second_groups, theirs.second_groups)):
        raise _different("groups")


def require_same_options(ours: LADEstimate, theirs: LADEstimate) -> None:
    """Refuse fits at different quantiles, or with different noise."""
    if ours.q != theirs.q:
        raise _different("quantiles")
    other_noise = ours.dither is not None and ours.draws.seed != theirs.draws.seed
    if ours.dither != theirs.dither or other_noise:
        raise _different("dither (use the same width and rng)")


def require_nested(larger: NDArray, smaller: NDArray) -> None:
    """Refuse a whitened design whose columns do not span a proper part of the larger one's."""
    coordinates = larger.T @ smaller / len(smaller)
    if np.abs(larger @ coordinates - smaller).max(initial=0) > OUTSIDE_SPAN:
        message = "the models are not nested: the restricted model's columns are not combinations of this one's"
        if smaller.shape[1] >= larger.shape[1]:
            message += ". Call compare on the larger model, with the smaller as its argument"
        raise ValueError(message)
    if smaller.shape[1] == larger.shape[1]:
        raise ValueError("the two models span the same columns, so there is no restriction to test")


def _different(what: str) -> ValueError:
    return ValueError(f"the fits cannot be compared: they have different {what}")


def _same_factors(ours: Sample, theirs: Sample) -> bool:
    first, second = ([] if sample.absorbed is None else sample.absorbed.codes for sample in (ours, theirs))
    return {codes.tobytes() for codes in first} == {codes.tobytes() for codes in second}


def _same(first: NDArray | None, second: NDArray | None) -> bool:
    if first is None or second is None:
        return first is second
    return bool(np.array_equal(first, second))
