"""Inference for a function of the coefficients: by the delta method, by Fieller's, or by projection.

References
----------
Fieller, E. C. (1954). Some problems in interval estimation. Journal of the Royal Statistical Society B 16, 175-185.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg.data.caveats import warn
from robustreg.formula.quantities import Quantity, Ratio
from robustreg.inference.interface import Inference, Restriction
from robustreg.inference.intervals import IntervalSet, search_set
from robustreg.inference.wald import Wald

#: A denominator is uncertain if the square of its interval's half-width, over its own square, exceeds this.
#: Below it Fieller's interval and the delta method's all but agree. See benchmarks/validity_sections/margins.py.
UNCERTAIN = 0.05
#: The delta method fails if the function leaves its tangent by this share of the interval's half-width. Set there too.
CURVED = 0.35
#: The points in the grid from which the ends of a ratio's set are sought.
GRID_POINTS = 16


class Derived(NamedTuple):
    """One row of the table."""

    estimate: float
    std_error: float
    pvalue: float
    accepted: IntervalSet
    method: str


def derived(quantity: Quantity, inference: Inference, wald: Wald | None, alpha: float) -> Derived | None:
    """None if the data do not determine the quantity."""
    coefficients = inference.coefficients
    coef = coefficients.values
    estimate = quantity(coef)
    ratio = quantity.as_ratio()
    if ratio is not None and not coefficients.space.estimable(np.array([ratio.top, ratio.bottom])[:, :-1]).all():
        return None
    if not np.isfinite(estimate):
        raise ValueError(f"{quantity.name} is {estimate} at the estimates: check its logarithms and denominators")

    if ratio is None:
        errors = np.zeros(len(coef)) if wald is None else wald.standard_errors(coefficients.each)
        gradient = quantity.gradient(coef, errors)
    else:
        gradient = (ratio.top - estimate * ratio.bottom)[:-1] / (ratio.bottom @ np.r_[coef, 1])
    if not np.isfinite(gradient).all() or not gradient.any():
        raise ValueError(f"{quantity.name} has a gradient that is zero or undefined at the estimates")
    if not coefficients.space.estimable(gradient[None])[0]:
        return None
    error = np.nan if wald is None else float(wald.standard_errors(gradient[None])[0])

    is_linear = ratio is not None and ratio.is_linear
    projected = None if is_linear else inference.project(quantity, None if ratio is None else ratio.bottom, alpha)
    if projected is not None:
        return Derived(estimate, error, np.nan, *projected)
    if ratio is not None and not is_linear and (inference is not wald or _is_uncertain(ratio, inference, alpha)):
        return _fieller(ratio, estimate, error, inference, alpha)
    if not is_linear and inference is not wald:
        raise ValueError(f"this model has sets only for linear functions and their ratios, not for {quantity.name}")

    intervals = inference.intervals(gradient[None], alpha)
    ends = intervals.ends + estimate - gradient @ coef
    if wald is not None and ratio is None:
        _check_curvature(quantity, wald, gradient, np.ptp(ends) / 2)
    pvalue = _pvalue(inference, np.r_[gradient, estimate - gradient @ coef])
    accepted = IntervalSet(ends, certified=intervals.certified is None or bool(intervals.certified.all()))
    return Derived(estimate, error, pvalue, accepted, "a linear function" if is_linear else "the delta method")


def _pvalue(inference: Inference, affine: NDArray) -> float:
    """For an affine function of the coefficients being zero."""
    function, constant = affine[None, :-1], affine[-1:]
    if not function.any():
        return float(not constant.any())
    if isinstance(inference, Wald):
        return inference.pvalue_at(function[0], -constant[0])
    return inference.test(Restriction(function, -constant, inference.coefficients.names)).pvalue


def _is_uncertain(ratio: Ratio, inference: Inference, alpha: float) -> bool:
    ends = inference.intervals(ratio.bottom[None, :-1], alpha).ends[0] + ratio.bottom[-1]
    return bool((np.ptp(ends) / 2) ** 2 > UNCERTAIN * ends.mean() ** 2)


def _fieller(ratio: Ratio, estimate: float, error: float, inference: Inference, alpha: float) -> Derived:
    """The values r for which "numerator = r times denominator" is not rejected."""
    also = [0.0]
    is_wald = isinstance(inference, Wald)
    if isinstance(inference, Wald):
        # The set has a gap only around the value that is rejected most strongly.
        parts = np.array([ratio.top, ratio.bottom])
        top, bottom = parts @ np.r_[inference.coefficients.values, 1]
        root = inference.root(parts[:, :-1])
        (v11, v12), (_, v22) = root @ root.T
        if top * v22 != bottom * v12:
            also.append((top * v12 - bottom * v11) / (top * v22 - bottom * v12))

    def margin(value: float) -> float:
        return _pvalue(inference, ratio.top - value * ratio.bottom) - alpha

    scale = error if error > 0 else abs(estimate) or 1.0
    accepted = search_set(margin, [(estimate, scale)], GRID_POINTS, [value for value in also if np.isfinite(value)])
    accepted.certified = is_wald
    pvalue = _pvalue(inference, ratio.top)
    if len(accepted) > 1 and not accepted.contains(0):
        pvalue = np.nan  # it would seem to contradict the ends, which span the gap
    return Derived(estimate, error, pvalue, accepted, "Fieller's method")


def _check_curvature(quantity: Quantity, wald: Wald, gradient: NDArray, half_width: float) -> None:
    """Move to the ends of the quantity's interval, and of each of its coefficients'."""
    if not half_width > 0:
        return
    coefficients = wald.coefficients
    whitened = coefficients.space.whiten_functions
    roots = whitened(np.vstack([gradient, coefficients.each[gradient != 0]])) @ wald.covariance.root
    sizes = np.linalg.norm(roots, axis=1)
    moves = (roots[sizes > 0] / sizes[sizes > 0, None]) @ (whitened(coefficients.each) @ wald.covariance.root).T
    moves *= half_width / sizes[0]

    start = quantity(coefficients.values)
    gaps = [quantity(coefficients.values + move) - start - gradient @ move for move in (*moves, *-moves)]
    if not np.max(np.abs(gaps)) <= CURVED * half_width:
        warn("delta-method-fails", name=quantity.name)
