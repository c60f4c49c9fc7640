"""A vertex of a quantile regression: the point at which p equations hold exactly.

The first k equations are the restrictions, and each of the others sets a row's residual to zero.
The simplex finds them in the whitened design. They are solved here in the original one, so that
whitening leaves no rounding error in the answer.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.rows import rows_within
from robustreg.solvers.whitening import EPS, ColumnSpace, Whitened, row_chunks

#: Solves of the basis, each for what the last one missed in extended precision.
REFINEMENTS = 3
#: A coefficient whose effect is below this share of the largest is a zero that refinement has only approached.
VANISHING_EFFECT = 1e-24
#: Rounding error of one equation, as a share of the summed sizes of its terms.
EQUATION_ROUNDING = 2 * EPS
#: Rounding error of a row's shares in the basis equations, which keeps a share of zero from hiding an error.
SHARE_ROUNDING = 1e-12
#: Residuals are examined one by one within this many times the error that the basis could pass on to them.
SCREEN_FACTOR = 8


@dataclass
class Vertex:
    """An optimal basic solution."""

    centred: NDArray  # the centred coefficients
    basis: NDArray  # a row number for each slot, or a negative number for a restriction
    sign: NDArray  # int8, +1 or -1 for each row outside the basis: that of its residual, unless that is zero
    dual: NDArray  # of each slot


class WhitenedRestrictions:
    """Restrictions ``R b = r``, as values for the first k coordinates along orthonormal whitened axes.

    R must be estimable and independent, and r is zero if None. `count` is k, and `matrix` is R as functions of the
    centred coefficients. A move along any row of `axes` but the first k leaves ``R b`` as it is; `triangle` is its
    change for a unit move along each of those k.
    """

    def __init__(self, space: ColumnSpace, restrictions: NDArray | None, values: NDArray | None) -> None:
        if restrictions is None:
            self.matrix = np.zeros((0, len(space.centre)))
        else:
            self.matrix = space.centre_functions(restrictions)
        self.count = len(self.matrix)
        self.values = np.zeros(self.count) if values is None else values

        self.axes: NDArray = np.eye(space.rank)
        self.triangle: NDArray = np.zeros((0, 0))
        if self.count:
            orthogonal, upper = np.linalg.qr((self.matrix @ space.transform).T, mode="complete")
            self.axes = np.ascontiguousarray(orthogonal.T)
            self.triangle = upper[: self.count].T

    def shortfall(self, centred: NDArray) -> NDArray:
        """How far to move from centred coefficients, along each of the first k axes, to meet the restrictions."""
        if not self.count:
            return np.zeros(0)
        return np.linalg.solve(self.triangle, self.values - self.matrix @ centred)

    def correction(self, centred: NDArray) -> NDArray:
        """The shortest move of the whitened coefficients that meets the restrictions."""
        return self.axes[: self.count].T @ self.shortfall(centred)

    def rounding_error(self, centred: NDArray) -> NDArray:
        """A bound on the rounding error of `shortfall`, along each axis."""
        if not self.count:
            return np.zeros(0)
        return np.abs(np.linalg.inv(self.triangle)) @ _rounding_error(self.matrix, self.values, centred)


def residuals(design: Whitened, y: NDArray, centred: NDArray) -> NDArray:
    """The residuals of the original design, from centred coefficients."""
    fitted = design.fitted(centred)
    return np.subtract(y, fitted, out=fitted)


def basis_matrix(design: Whitened, restricted: WhitenedRestrictions, basis: NDArray) -> NDArray:
    """The left side of a basis's equations, in whitened coefficients. The restrictions fill the first rows."""
    rows = basis[restricted.count :]
    if (rows < 0).any():
        raise ArithmeticError("the design is too close to rank-deficient for an exact fit")
    return np.vstack([restricted.axes[: restricted.count], design.z[rows]])


def interpolate(
    design: Whitened, y: NDArray, restricted: WhitenedRestrictions, basis: NDArray
) -> tuple[NDArray, NDArray]:
    """The centred coefficients that solve a basis, and their residuals, with those within rounding error made zero."""
    inverse = np.linalg.inv(basis_matrix(design, restricted, basis))
    rows = basis[restricted.count :]
    basis_x = design.x[rows] - design.space.centre
    basis_y = y[rows]

    extended_x = basis_x.astype(np.longdouble)
    centred = np.zeros(basis_x.shape[1])
    for _ in range(REFINEMENTS):
        basis_resid = (basis_y - extended_x @ centred).astype(float)
        miss = np.concatenate([restricted.shortfall(centred), basis_resid])
        centred = centred + design.space.transform @ (inverse @ miss)

    effect = np.abs(centred) * np.abs(basis_x).max(axis=0, initial=0)
    centred[(effect > 0) & (effect < VANISHING_EFFECT * effect.max())] = 0

    resid = residuals(design, y, centred)
    miss = np.concatenate([restricted.shortfall(centred), resid[rows]])
    error = np.concatenate([restricted.rounding_error(centred), _rounding_error(basis_x, basis_y, centred)])
    _zero_rounded_residuals(resid, design, y, centred, inverse=inverse, miss=miss, error=error)
    resid[rows] = 0
    return centred, resid


def _rounding_error(left: NDArray, right: NDArray, centred: NDArray) -> NDArray:
    """A bound on the rounding error of ``right - left @ centred``."""
    return EQUATION_ROUNDING * (np.abs(right) + np.abs(left) @ np.abs(centred))


def _zero_rounded_residuals(
    resid: NDArray, design: Whitened, y: NDArray, centred: NDArray, *, inverse: NDArray, miss: NDArray, error: NDArray
) -> None:
    """Set to zero, in place, the residuals that rounding error explains.

    Each row of z is a combination of the basis equations, with shares ``z @ inverse``. In those
    shares it inherits what they `miss` by, and the rounding `error` in that.
    """
    screen = SCREEN_FACTOR * np.sqrt((inverse**2).sum()) * error.sum()
    suspects = rows_within(resid, design.norm, screen)
    for chunk in row_chunks(len(suspects), len(inverse)):
        rows = suspects[chunk]
        shares = design.z[rows] @ inverse
        own_error = _rounding_error(design.x[rows] - design.space.centre, y[rows], centred)
        inherited_error = (np.abs(shares) + SHARE_ROUNDING) @ error
        unexplained = np.abs(resid[rows] - shares @ miss)
        resid[rows[unexplained <= own_error + inherited_error]] = 0
