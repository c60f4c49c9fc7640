"""The floor of a Monte Carlo p-value: where no draw is as extreme as the data, more draws could give a smaller one."""

from __future__ import annotations

import math

#: A smaller p-value would be shown as zero, or rounded up, in four decimals.
SMALLEST_PVALUE = 1e-4
#: The relative rounding error of a p-value.
ROUNDING = 1e-9


def monte_carlo_floor(n_draws: int) -> float:
    """The least p-value that so many draws can give."""
    return 1 / (n_draws + 1)


def is_at_floor(pvalue: float, floor: float) -> bool:
    """A floor of zero is that of a test without draws."""
    return bool(floor > 0 and pvalue <= floor * (1 + ROUNDING))


def bound_text(bound: float) -> str:
    """Rounded up to four decimals."""
    steps = math.ceil(bound * (1 - ROUNDING) / SMALLEST_PVALUE)
    return f"<={steps * SMALLEST_PVALUE:.4f}"
