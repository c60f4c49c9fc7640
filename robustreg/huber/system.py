r"""The two-stage estimator on arrays (Kim and Muller 2007, section 2).

The structural equation (1) and the reduced forms (2) of its endogenous regressors are

.. math:: y_t = Y_t'\gamma + x_{1t}'\beta + u_t, \qquad Y_{jt} = x_t'\Pi_j + V_{jt},

where :math:`x_t` holds every exogenous variable. With :math:`\alpha = (\gamma, \beta)` they give (4):

.. math:: y_t = x_t' H(\Pi) \, \alpha + v_t.

Each column of :math:`H(\Pi)` writes one regressor in terms of :math:`x_t`. The first stage estimates
each :math:`\Pi_j`; the second estimates :math:`\alpha` at :math:`H(\hat\Pi)`, by (5).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.rows import standardise
from robustreg.huber.stages import Loss, Stage, fit_stage
from robustreg.solvers.factors import Factors
from robustreg.solvers.whitening import ColumnSpace, Whitened, column_space, row_chunks
from robustreg.solvers.within import contrasts, whiten_within, within

#: A regressor is exogenous if the exogenous variables leave only this share of its centred sum of squares,
UNEXPLAINED_SHARE = 1e-20
#: plus this share of its uncentred one, for the rounding of a column with a large mean.
ROUNDING_SHARE = 1e-28
#: Instruments that move some combination of the regressors by less than this, relatively, do not move it.
NO_EFFECT = 1e-10
#: A column whose first rows take more values than two is not binary.
FIRST_ROWS = 100


class NotIdentifiedError(ValueError):
    """The instruments do not move some combination of the endogenous regressors."""


@dataclass(frozen=True, kw_only=True)
class System:
    """The data of the equations above."""

    y: NDArray
    regressors: NDArray  # Y and x_1, in the user's order, less their fit by any absorbed effects
    binary: list[int]  # the endogenous ones that take two values
    space: ColumnSpace  # of the regressors
    exogenous: Whitened  # x
    weights: NDArray | None
    projection: NDArray  # least-squares coefficients of each centred regressor on the whitened x
    endogenous: list[int]  # the columns of the regressors that are Y
    excluded: NDArray  # orthonormal whitened directions that x_1 does not span: the instruments'

    @classmethod
    def of(
        cls,
        y: NDArray,
        regressors: NDArray,
        space: ColumnSpace,
        exogenous: Whitened,
        weights: NDArray | None,
    ) -> Self:
        """Find which regressors are endogenous, and which directions the instruments add."""
        projection = _projection(regressors, space, exogenous)
        endogenous = _endogenous_columns(regressors, space, exogenous, projection)

        included = np.delete(projection, endogenous, axis=1)
        basis, _ = np.linalg.qr(included, mode="complete")
        return cls(
            y=y,
            regressors=regressors,
            binary=[column for column in endogenous if _is_binary(regressors[:, column], exogenous.factors)],
            space=space,
            exogenous=exogenous,
            weights=weights,
            projection=projection,
            endogenous=endogenous,
            excluded=basis[:, included.shape[1] :],
        )

    @property
    def n_instruments(self) -> int:
        """The number of exogenous variables that the structural equation leaves out."""
        return self.excluded.shape[1]

    def take(self, rows: NDArray) -> System | None:
        """The same equations for some of the rows; None if those lose the rank of a design."""
        weights = None if self.weights is None else self.weights[rows]
        factors = None if self.exogenous.factors is None else self.exogenous.factors.take(rows)
        given = self.exogenous.x[rows]
        exogenous = whiten_within(given, factors, weights)
        regressors = within_like(self.regressors[rows], given, exogenous, weights)
        space = column_space(regressors)
        if exogenous.space.rank < self.exogenous.space.rank or space.rank < self.space.rank:
            return None
        system = System.of(self.y[rows], regressors, space, exogenous, weights)
        return replace(system, binary=self.binary) if system.endogenous == self.endogenous else None

    def centred_regressor(self, column: int) -> NDArray:
        """One regressor less its centre."""
        return self.regressors[:, column] - self.space.centre[column]

    def independent_endogenous(self) -> list[int]:
        """The places, among the endogenous regressors, of those whose first-stage errors are not made of the others'.

        With age as an instrument, experience's error is minus schooling's.
        """
        exogenous = self.exogenous.x
        kept = column_space(np.column_stack([exogenous, self.regressors[:, self.endogenous]])).kept
        return (kept[kept >= exogenous.shape[1]] - exogenous.shape[1]).tolist()

    def whitened_like(self, columns: NDArray) -> Whitened:
        """Another design for the same rows, with the same absorbed effects."""
        return whiten_within(columns, self.exogenous.factors, self.weights)

    def regress(self, response: NDArray, loss: Loss) -> Stage:
        """Fit any response on all the exogenous variables."""
        return fit_stage(self.exogenous, response, loss, self.weights)

    def fit(self, loss: Loss, first: list[Stage] | None = None) -> TwoStageFit:
        """Both stages, or only the second if the `first` are given."""
        if first is None:
            first = [self.regress(self.centred_regressor(column), loss) for column in self.endogenous]

        H = self.projection.copy()
        for column, stage in zip(self.endogenous, first):
            H[:, column] = stage.coef
        if first:
            self._require_identified(H[:, self.endogenous], first)

        # Fitting y on x H is fitting it on x, with coefficients in the span of H.
        axes, triangle = np.linalg.qr(H @ self.space.transform)
        second = fit_stage(self.exogenous, self.y, loss, self.weights, axes)
        return TwoStageFit(self, loss, first, second, axes, np.linalg.inv(triangle))

    def _require_identified(self, Pi: NDArray, first: list[Stage]) -> None:
        """Assumption 2(iv): H has full column rank."""
        sizes = np.array([np.linalg.norm(stage.coef) + stage.scale for stage in first])
        sizes[sizes == 0] = 1
        effects = self.excluded.T @ Pi / sizes
        if np.linalg.svd(effects, compute_uv=False)[-1] < NO_EFFECT:
            raise NotIdentifiedError


@dataclass(frozen=True)
class TwoStageFit:
    """The fitted stages, and the QR factors of H for the whitened regressors: ``H = axes @ triangle``."""

    system: System
    loss: Loss
    first: list[Stage]
    second: Stage  # its coefficients are H alpha
    axes: NDArray
    inverse_triangle: NDArray
    moment_slope: NDArray | None = None  # only after the second stage by moments, whose residuals are structural

    @property
    def stages(self) -> list[Stage]:
        """Each first stage, then the second."""
        return [*self.first, self.second]

    @property
    def whitened(self) -> NDArray:
        """Alpha, for the whitened regressors."""
        return self.inverse_triangle @ (self.axes.T @ self.second.coef)

    @property
    def centred(self) -> NDArray:
        """Alpha, for the centred regressors."""
        return self.system.space.transform @ self.whitened

    @property
    def gamma(self) -> NDArray:
        """The endogenous regressors' coefficients."""
        return self.centred[self.system.endogenous]

    @property
    def structural_resid(self) -> NDArray:
        """u: the residuals at the observed regressors."""
        if self.moment_slope is not None:
            return self.second.resid
        return self.second.resid - sum(gamma * stage.resid for gamma, stage in zip(self.gamma, self.first))


def within_like(regressors: NDArray, instrument: NDArray, exogenous: Whitened, weights: NDArray | None) -> NDArray:
    """What the effects leave of the regressors. An exogenous one stays exactly equal to its column of `exogenous`."""
    if exogenous.factors is None:
        return regressors
    left = within(regressors, exogenous.factors, weights)
    for column, other in np.argwhere(regressors[0][:, None] == instrument[0]):
        if np.array_equal(regressors[:, column], instrument[:, other]):
            left[:, column] = exogenous.x[:, other]
    return left


def _is_binary(column: NDArray, factors: Factors | None) -> bool:
    """With absorbed effects: whether it changes within the levels as a dummy does."""
    if factors is None:
        return _takes_two_values(column)
    sizes = np.unique(np.abs(contrasts(column, factors)))
    sizes = sizes[sizes > 0]
    return len(sizes) == 1 or (len(sizes) == 2 and len(factors.given) > 1 and bool(np.isclose(sizes[1], 2 * sizes[0])))


def _takes_two_values(values: NDArray) -> bool:
    return len(np.unique(values[:FIRST_ROWS])) <= 2 and len(np.unique(values)) == 2


def _centred(regressors: NDArray, space: ColumnSpace) -> NDArray:
    return standardise(regressors, space.centre, np.ones(regressors.shape[1]))


def _projection(regressors: NDArray, space: ColumnSpace, exogenous: Whitened) -> NDArray:
    x = exogenous.z
    products = [x[chunk].T @ _centred(regressors[chunk], space) for chunk in row_chunks(*x.shape)]
    return np.sum(products, axis=0) / len(x)


def _endogenous_columns(regressors: NDArray, space: ColumnSpace, exogenous: Whitened, projection: NDArray) -> list[int]:
    """The regressors that are not combinations of the exogenous variables."""
    if regressors is exogenous.x:
        return []

    x = exogenous.z
    total = np.zeros(regressors.shape[1])
    unexplained = np.zeros(regressors.shape[1])
    for chunk in row_chunks(*x.shape):
        part = _centred(regressors[chunk], space)
        total += np.einsum("ij,ij->j", part, part)
        part -= x[chunk] @ projection
        unexplained += np.einsum("ij,ij->j", part, part)

    rounding = UNEXPLAINED_SHARE * total + ROUNDING_SHARE * len(x) * space.size**2
    suspects = np.flatnonzero(unexplained > rounding).tolist()
    # An ill-conditioned x can fail to reproduce even one of its own columns.
    return [column for column in suspects if not _is_column_of(exogenous.x, regressors[:, column])]


def _is_column_of(matrix: NDArray, values: NDArray) -> bool:
    candidates = np.flatnonzero(matrix[0] == values[0])
    return any(np.array_equal(matrix[:, column], values) for column in candidates)
