"""Natural cubic splines, with the basis of R's ``splines::ns``."""

from __future__ import annotations

from typing import Any

import numpy as np
import patsy
from numpy.typing import ArrayLike, NDArray

from robustreg.data import checks

DEGREE = 3
#: The second derivative is zero at each of the two boundary knots.
N_CONSTRAINTS = 2


class NaturalSpline:
    """``ns(x, df=None, knots=None, intercept=False, boundary_knots=None)``, as one of patsy's stateful transforms.

    The attributes are saved with results, so their names are part of the saved format.
    """

    def memorize_chunk(
        self,
        x: ArrayLike,
        df: int | None = None,
        knots: ArrayLike | None = None,
        intercept: bool = False,
        boundary_knots: ArrayLike | None = None,
    ) -> None:
        """Choose the knots. All the observations come in one chunk."""
        x = _one_column(x)
        self.intercept = checks.flag("intercept", intercept)
        ends = [x.min(), x.max()] if boundary_knots is None else boundary_knots
        boundary = np.sort(checks.finite_vector("boundary_knots", ends))
        if len(boundary) != 2 or boundary[0] == boundary[1]:
            raise ValueError("the boundary knots, by default the range of the variable, must be two different numbers")
        lower, upper = boundary

        if knots is not None:
            interior = np.sort(np.ravel(knots).astype(float))
        else:
            fewest = 1 + self.intercept
            n_interior = 0 if df is None else checks.integer("df", df, fewest) - fewest
            interior = _default_knots(x, n_interior, lower, upper)
        if not ((lower < interior) & (interior < upper)).all():
            raise ValueError(
                f"the knots ({checks.listing([f'{knot:g}' for knot in interior])}) must lie strictly between the "
                f"boundary knots, {lower:g} and {upper:g}: give other knots, or a smaller df"
            )
        self.knots = np.concatenate([[lower] * (DEGREE + 1), interior, [upper] * (DEGREE + 1)])

    def memorize_finish(self) -> None:
        """Nothing is left to learn."""

    def transform(self, x: ArrayLike, *arguments: Any, **keywords: Any) -> NDArray:
        """The basis at x. It is linear beyond the boundary knots."""
        from scipy.interpolate import BSpline

        x = _one_column(x)
        boundary = self.knots[[0, -1]]
        each = np.eye(len(self.knots) - DEGREE - 1)
        if not self.intercept:
            each = each[:, 1:]
        curvatures = BSpline(self.knots, each, DEGREE)(boundary, nu=2)
        natural = np.linalg.qr(curvatures.T, mode="complete")[0][:, N_CONSTRAINTS:]

        spline = BSpline(self.knots, each @ natural, DEGREE)
        nearest = np.clip(x, *boundary)
        return spline(nearest) + (x - nearest)[:, None] * spline(nearest, nu=1)


def _default_knots(x: NDArray, count: int, lower: float, upper: float) -> NDArray:
    """Equally spaced quantiles of x between the boundary knots.

    If ties put one on a boundary, they are quantiles of the values strictly inside; and if those are tied too, of
    the distinct values.
    """
    shares = np.linspace(0, 1, count + 2)[1:-1]
    knots = np.quantile(x[(lower <= x) & (x <= upper)], shares)
    if ((lower < knots) & (knots < upper)).all():
        return knots

    inside = x[(lower < x) & (x < upper)]
    distinct = np.unique(inside)
    if len(distinct) < count:
        raise ValueError(
            f"the variable has {checks.counted(len(distinct), 'distinct value')} strictly between the boundary knots, "
            f"too few for {checks.counted(count, 'interior knot')}: lower df by {count - len(distinct)}, or write "
            "C(...) to treat the variable as a factor"
        )
    knots = np.quantile(inside, shares)
    return knots if (np.diff(knots) > 0).all() else np.quantile(distinct, shares)


def _one_column(x: ArrayLike) -> NDArray:
    values = np.asarray(x, dtype=float)
    if values.size != len(values) or np.isinf(values).any():
        raise ValueError("ns takes one column of finite numbers")
    return values.ravel()


ns = patsy.stateful_transform(NaturalSpline)
