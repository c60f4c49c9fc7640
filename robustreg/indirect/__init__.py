"""Indirect inference for diffusions, and the American exercise boundary (Torrès 1995, chapter 3)."""

from robustreg.indirect.boundary import SmoothBoundary, plot_boundaries, smooth_boundary
from robustreg.indirect.capped_call import call_price_bounds, exercise_boundary
from robustreg.indirect.model import IndirectInference
from robustreg.indirect.results import IndirectResults

__all__ = [
    "IndirectInference",
    "IndirectResults",
    "SmoothBoundary",
    "call_price_bounds",
    "exercise_boundary",
    "plot_boundaries",
    "smooth_boundary",
]
