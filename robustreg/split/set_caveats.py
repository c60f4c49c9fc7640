"""What a table of intervals does not show of the confidence sets behind them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import special

from robustreg.data import checks
from robustreg.data.caveats import Caveat, note
from robustreg.inference.coefficients import Coefficients
from robustreg.inference.intervals import IntervalSet
from robustreg.report.numbers import format_number
from robustreg.split.pieces import LinearPiece

#: A note lists this many pieces of a set.
PIECES_SHOWN = 4
#: An interval is too short under this share of the one that pools the subsamples as if they were independent.
#: With two that are independent, chance does that to 3% of coefficients.
TOO_SHORT = 0.5


def of_gaps(coefficients: Coefficients, sets: Sequence[IntervalSet]) -> list[Caveat]:
    """For each set that is not one interval."""
    messages = []
    for name, found in zip(coefficients.names, sets):
        if len(found) == 2 and np.nextafter(found[0][1], np.inf) == np.nextafter(found[1][0], -np.inf):
            alone = np.nextafter(found[0][1], np.inf)
            messages.append(
                f"For {name}, {alone:g} has a sharper test than its neighbours: it is rejected, and they are not."
            )
        elif len(found) > 1:
            pieces = [f"[{format_number(lower)}, {format_number(upper)}]" for lower, upper in found]
            messages.append(f"The set for {name} is in pieces: {checks.listing(pieces, PIECES_SHOWN)}.")
    return [note(message) for message in messages]


def of_estimates_outside(coefficients: Coefficients, sets: Sequence[IntervalSet]) -> list[Caveat]:
    """If a set that is not empty lacks its estimate."""
    each = zip(coefficients.names, coefficients.values, sets)
    outside = [name for name, value, found in each if found and not found.contains(value)]
    if not outside:
        return []
    message = (
        f"The estimate of {checks.listing(outside)} lies outside its confidence set. The set holds the values "
        "that every subsample accepts, and is short where they nearly disagree. That is rare if the model is "
        "right: try a higher order, and read any warnings."
    )
    return [note(message)]


def of_slight_overlaps(
    coefficients: Coefficients, sets: Sequence[IntervalSet], pieces: Sequence[LinearPiece], alpha: float
) -> list[Caveat]:
    """If an interval is much shorter than the subsamples' precision can account for."""
    pooled_lengths = 2 * special.ndtri(1 - alpha / 2) * _pooled_errors(pieces, coefficients.count)
    each = zip(coefficients.names, sets, pooled_lengths)
    short = [name for name, found, length in each if found and np.ptp(found.hull) < TOO_SHORT * length]
    if not short:
        return []
    message = (
        f"The interval of {checks.listing(short)} is short because the subsamples' own barely overlap, and not "
        "because it is well known. The level holds over all samples, but an interval this short misses more often."
    )
    return [note(message)]


def _pooled_errors(pieces: Sequence[LinearPiece], count: int) -> NDArray:
    """Of each coefficient's precision-weighted mean, if the subsamples were independent."""
    precisions = np.zeros(count)
    with np.errstate(divide="ignore", over="ignore"):  # an exact fit has no error
        for piece in pieces:
            precisions[piece.columns] += piece.errors(np.eye(len(piece.coef))) ** -2.0
        return precisions**-0.5
