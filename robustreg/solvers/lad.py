r"""Exact weighted quantile regression under linear restrictions.

.. math:: \min_b \sum_i w_i \, \rho_q(y_i - x_i'b) \quad \text{subject to } R b = r,
    \qquad \rho_q(u) = u \, (q - 1\{u < 0\}).

1. Find a start from ever larger subsamples, and the rows near it (`reduction`).
2. Pivot to an optimal basis in the whitened design (the compiled `Simplex`).
3. Solve that basis in the original design (`vertex`). If a residual then has the wrong sign, pivot again.
4. If a dual is at its bound the minimiser may not be unique: take the middle of two opposite ones.

Which rows a large quantile regression must look at (Portnoy and Koenker 1997).
A fit to a subsample lands near the optimum. Only the rows close to that fit can change sign on the
way there, so only they need be pivoted on. Nothing here affects the least loss: the simplex admits
any row that was wrongly left out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustreg._ext.rows import rows_within, stratified_rows
from robustreg._ext.simplex import FIXED, FREE, Simplex
from robustreg.solvers.vertex import Vertex, WhitenedRestrictions, basis_matrix, interpolate, residuals
from robustreg.solvers.whitening import EPS, Whitened, row_chunks

#: Each pilot sample is this many times smaller than the next.
SHRINK = 8
#: The smallest pilot sample that says enough to pay for itself: a base, and more for each free coefficient.
LEAST_PILOT = 60
LEAST_PILOT_PER_COEFFICIENT = 12
#: Half-width of the first working set, in standard errors of the start.
BAND = 2.8
#: Rows added to that band, so that a narrow one still holds a basis: a base, and more for each free coefficient.
EXTRA_ROWS = 16
EXTRA_ROWS_PER_COEFFICIENT = 4
#: A working set of this share of the rows saves too little, and all are taken.
WORTHWHILE_SHARE = 0.8
#: The radius is a quantile of a thinned sample with about this many rows inside it, which spares a full partition.
RADIUS_SAMPLE = 512
#: The radius is widened by this share, or rounding could leave out every row that is tied at it.
RADIUS_ROUNDING = 1e-12
#: A neighbour's residuals are shifted by a quantile of about this many of them.
QUANTILE_SAMPLE = 2000
#: Their density is measured this share of the way to the nearer end of their distribution.
DENSITY_WINDOW = 0.3
#: So many steps follow, each this share of Newton's, since some rows have a higher density than the mean.
NEWTON_STEPS = 2
NEWTON_SHARE = 0.9


class WorkingSet(NamedTuple):
    """The rows that the simplex starts with."""

    rows: NDArray  # sorted
    radius: float  # no other row changes sign until the whitened coefficients have moved this far


def pilot_sizes(n: int, n_free: int) -> list[int]:
    """The sizes of the subsamples to fit first, largest first, for `n_free` free coefficients. Empty if n is small."""
    least = LEAST_PILOT + LEAST_PILOT_PER_COEFFICIENT * n_free
    sizes = []
    size = n // SHRINK
    while size >= least:
        sizes.append(size)
        size //= SHRINK
    return sizes


def pilot_samples(norm: NDArray, weights: NDArray, sizes: list[int]) -> list[NDArray]:
    """Nested subsamples, smallest first, drawn in proportion to weight times length so that rare levels are seen."""
    rows = stratified_rows(norm, weights, sizes[0])
    samples = [rows]
    for size in sizes[1:]:
        equal_chances = np.ones(len(rows))
        rows = rows[stratified_rows(equal_chances, equal_chances, size)]
        samples.append(rows)
    return samples[::-1]


def choose_working_set(
    resid: NDArray, norm: NDArray, basis: NDArray, *, q: float, n_free: int, n_fitted: int
) -> WorkingSet:
    r"""The rows whose sign a start leaves in doubt.

    A start fitted to m rows, with f free coefficients, has fitted values whose standard error on
    the scale of probability is about :math:`\sqrt{q (1 - q) f / m}`. The share of the rows taken is
    `BAND` times that on each side, and they are those with the least ``|resid| / norm``.

    Here m is `n_fitted`, or 0 for an arbitrary start. The rows of the starting `basis` are always taken.
    """
    n = len(resid)
    share = 2 * BAND * np.sqrt(q * (1 - q) * n_free / n_fitted) if n_fitted else 1.0
    count = int(n * share) + EXTRA_ROWS + EXTRA_ROWS_PER_COEFFICIENT * n_free
    if count >= WORTHWHILE_SHARE * n:
        return WorkingSet(np.arange(n), radius=0.0)

    stride = (count // RADIUS_SAMPLE) | 1  # odd, so as not to keep step with rows that alternate
    distances = np.abs(resid[::stride]) / norm[::stride]
    place = count * len(distances) // n
    radius = float(np.partition(distances, place)[place])
    rows = rows_within(resid, norm, radius * (1 + RADIUS_ROUNDING))

    basis_rows = basis[basis >= 0]
    if resid[basis_rows].any():  # otherwise they are within any radius
        rows = np.union1d(rows, basis_rows)
    return WorkingSet(rows, radius)


def predicted_start(design: Whitened, resid: NDArray, q: float, weights: NDArray | None) -> NDArray | None:
    """Move from a fit at another quantile to near the fit at q (Chernozhukov, Fernandez-Val and Melly 2022).

    The constant moves first, until a share q of the residuals are negative. Newton's steps then turn
    the slopes, as if the errors had the same density at every row.

    Returns the residuals at the start; None if the rows are weighted or few, or the design has no constant.
    """
    n, p = design.z.shape
    if weights is not None or not design.spans_constant or not pilot_sizes(n, p):
        return None
    window = DENSITY_WINDOW * min(q, 1 - q)
    some = np.sort(resid[:: (n // QUANTILE_SAMPLE) | 1])
    below, shift, above = some[(np.array([q - window, q, q + window]) * len(some)).astype(int)]
    sparsity = (above - below) / (2 * window)

    resid = resid - shift
    for _ in range(NEWTON_STEPS):
        score = (q - (resid < 0)) @ design.z
        resid -= design.z @ (score * NEWTON_SHARE * sparsity / n)
    return resid


#: Rounds of pivoting and checking, after which rounding error is taken to hide the optimum.
MAX_ROUNDS = 12
#: A difference of losses is rounding error below this share of the fitted values that it comes from.
LOSS_ROUNDING = 8 * EPS
#: A dual this far inside its bounds, as a share of its row's weight, is not at them.
DUAL_MARGIN = 1e-6
#: The tilt that picks among minimisers, as a share of the loss's gentler slope: too small to leave them.
TILT_SHARE = 1e-7
#: The least tilt for each row, so that the rounding error of a long sum does not hide it.
LEAST_TILT_PER_ROW = 1e-12
#: The size of the patternless part of the tilt's direction, which settles symmetric designs.
TILT_JITTER = 0.01
#: The seed of that part. It is fixed, since the estimate must not depend on the user's seed.
TILT_SEED = 0


@dataclass(kw_only=True)
class DerivedFit:
    """The solution of a problem that is built on a quantile regression, such as one with censoring."""

    problem: QuantileProblem  # the ordinary one for the same data
    centred: NDArray  # the centred coefficients
    resid: NDArray  # from the linear fit
    unique: bool


@dataclass
class QuantileFit:
    """A minimiser of the check loss."""

    problem: QuantileProblem
    centred: NDArray  # the centred coefficients
    resid: NDArray  # those that are zero but for rounding are exactly zero
    unique: bool  # whether this is the only minimiser
    vertex: Vertex  # an optimal one, which is the same point when `unique`

    @cached_property
    def working_set(self) -> WorkingSet:
        """The rows whose sign a refit leaves in doubt."""
        return self.problem._working_set_at(self.vertex, self.resid)

    @property
    def dual(self) -> NDArray:
        """Each row's weight times the slope of its loss, with the values at zero residuals that balance the others."""
        return self.problem.dual(self.vertex)

    def refitter(self) -> Simplex:
        """A solver warmed at this fit, for one thread.

        Its ``solve(weights)`` gives each refit less the fit, whitened, and the loss that saves.
        """
        return self.problem._simplex_at(self.vertex, self.resid, working_set=self.working_set)

    def excess_loss(self, best: QuantileFit) -> float:
        r"""This fit's loss less that of another, summed so that large residuals cancel.

        For a residual that is u there and v here, v - u is found from the fitted values, and

        .. math:: \rho_q(v) - \rho_q(u) = (q - 1\{u < 0\}) (v - u) + 1\{\text{the sign changed}\} |v|.

        `best` is a fit to the same rows whose loss is no greater. A difference within rounding error is exactly
        zero.
        """
        problem = self.problem
        excess = 0.0
        magnitude = 0.0
        for chunk in row_chunks(problem.n, 1):
            fitted = problem.design.fitted(self.centred, chunk)
            best_fitted = best.problem.design.fitted(best.centred, chunk)
            resid = self.resid[chunk]
            best_resid = best.resid[chunk]

            # A row that both fits interpolate would add only rounding error.
            counted = (best_resid != 0) | (resid != 0)
            weights = counted * (1.0 if problem.weights is None else problem.weights[chunk])

            linear_part = (problem.q - (best_resid < 0)) * (best_fitted - fitted)
            sign_changed = (best_resid < 0) != (resid < 0)
            excess += (linear_part + sign_changed * np.abs(resid)) @ weights

            sizes = (np.abs(fitted) + np.abs(best_fitted)) * (fitted != best_fitted)
            magnitude += sizes @ weights
        return float(excess) if excess > LOSS_ROUNDING * magnitude else 0.0


class QuantileProblem:
    """A weighted quantile regression, with optional restrictions ``restrictions @ b = values``.

    The design may have any rank p. The k restrictions must be estimable and independent, and their values are zero
    by default. The rows of `axes` are orthonormal whitened axes, along the first k of which the restrictions fix
    the coordinates.
    """

    def __init__(
        self,
        design: Whitened,
        y: NDArray,
        q: float = 0.5,
        weights: NDArray | None = None,
        restrictions: NDArray | None = None,
        values: NDArray | None = None,
    ) -> None:
        self.design = design
        self.y = y
        self.q = q
        self.weights = weights
        self.n, self.p = design.z.shape

        self._restricted = WhitenedRestrictions(design.space, restrictions, values)
        self.k = self._restricted.count
        self.axes = self._restricted.axes

    @cached_property
    def row_weights(self) -> NDArray:
        """The weight of each row; ones if none were given."""
        return np.ones(self.n) if self.weights is None else self.weights

    def solve(self, start: NDArray | None = None) -> QuantileFit:
        """Minimise the check loss, from any centred coefficients `start` that are near the minimiser.

        Where the minimiser is not unique, the point returned is halfway between two opposite
        vertices of the set of minimisers, whatever the order of the rows. In a one-way layout
        that is the usual median of each group.
        """
        return self._central_minimiser(*self.solve_vertex(start))

    def solve_from(self, neighbour: QuantileFit) -> QuantileFit:
        """The same minimiser as `solve`, starting from an unrestricted fit to the same rows at another quantile."""
        start = predicted_start(self.design, neighbour.resid, self.q, self.weights)
        if start is None:
            return self.solve()
        simplex = self._new_simplex(self.design.z, start, self.design.norm, self.n)
        return self._central_minimiser(*self._certify(simplex))

    def _central_minimiser(self, vertex: Vertex, resid: NDArray) -> QuantileFit:
        """The fit, from any optimal vertex and its residuals."""
        if self._strictly_optimal(vertex):
            return QuantileFit(self, vertex.centred, resid, unique=True, vertex=vertex)

        low, resid = self._furthest_minimiser(vertex, resid, side=-1)
        high, high_resid = self._furthest_minimiser(low, resid, side=1)
        if np.array_equal(resid == 0, high_resid == 0):
            return QuantileFit(self, low.centred, resid, unique=True, vertex=low)

        midpoint = (low.centred + high.centred) / 2
        resid += high_resid
        resid /= 2
        return QuantileFit(self, midpoint, resid, unique=False, vertex=high)

    def solve_vertex(self, start: NDArray | None = None) -> tuple[Vertex, NDArray]:
        """Any optimal vertex, and its residuals. The centred coefficients `start` need not meet the restrictions."""
        design = self.design
        if start is None:
            whitened, n_fitted = self.pilot_fit()
            start = design.space.transform @ whitened
        else:
            n_fitted = self.n
            start = start + design.space.transform @ self._restricted.correction(start)
        # The simplex and its residuals get no name here, so that `_certify` can free them.
        return self._certify(self._new_simplex(design.z, residuals(design, self.y, start), design.norm, n_fitted))

    def loss(self, resid: NDArray) -> float:
        """The weighted check loss: the sum of ``w * rho_q(resid)``."""
        losses = self.q - (resid < 0)
        losses *= resid
        if self.weights is None:
            return float(losses.sum())
        return float(losses @ self.weights)

    def dual(self, vertex: Vertex) -> NDArray:
        """The dual solution at an optimal vertex: a in ``[w (q - 1), w q]``, with ``x.T @ a = 0`` if unrestricted."""
        dual = (self.q - (vertex.sign < 0)) * self.row_weights
        dual[vertex.basis[self.k :]] = vertex.dual[self.k :]
        return dual

    def pilot_fit(self) -> tuple[NDArray, int]:
        """Whitened coefficients from ever larger subsamples, and the size of the last; 0 if there is none."""
        design = self.design
        whitened = self._restricted.correction(np.zeros(design.x.shape[1]))
        n_fitted = 0
        sizes = pilot_sizes(self.n, n_free=self.p - self.k)
        if not sizes:
            return whitened, n_fitted

        for rows in pilot_samples(design.norm, self.row_weights, sizes):
            z = design.z.take(rows, axis=0)
            norm = design.norm.take(rows)
            resid = self.y.take(rows) - z @ whitened
            # A row's chance was its weight times its length, so dividing by the length leaves its weight.
            moves, _ = self._new_simplex(z, resid, norm, n_fitted).solve(1 / norm[None])
            whitened = whitened + moves[0]
            n_fitted = len(rows)
        return whitened, n_fitted

    def empty_simplex(self, resid: NDArray, room: int) -> Simplex:
        """A simplex with no row in its basis, at these residuals, for a caller that will choose about `room` rows."""
        any_rows = WorkingSet(np.arange(min(room, self.n)), radius=0.0)
        return self._simplex_without_rows(self.design.z, resid, self.design.norm, any_rows)

    def tilted_simplex(self, resid: NDArray, tilt: NDArray, working_set: WorkingSet) -> Simplex:
        """A simplex with no row in its basis, at these residuals, for a caller that will write to `tilt`."""
        return self._simplex_without_rows(self.design.z, resid, self.design.norm, working_set, tilt)

    @cached_property
    def _basis_without_rows(self) -> NDArray:
        basis = np.full(self.p, FREE, dtype=np.intp)
        basis[: self.k] = FIXED
        return basis

    def _new_simplex(self, z: NDArray, resid: NDArray, norm: NDArray, n_fitted: int) -> Simplex:
        """A simplex with no row in its basis yet, at a point fitted to `n_fitted` rows whose residuals are `resid`."""
        basis = self._basis_without_rows
        working_set = choose_working_set(resid, norm, basis, q=self.q, n_free=self.p - self.k, n_fitted=n_fitted)
        return self._simplex_without_rows(z, resid, norm, working_set)

    def _simplex_without_rows(
        self, z: NDArray, resid: NDArray, norm: NDArray, working_set: WorkingSet, tilt: NDArray | None = None
    ) -> Simplex:
        return Simplex(
            z,
            resid,
            norm,
            q=self.q,
            tilt=np.zeros(self.p) if tilt is None else tilt,
            rows=working_set.rows,
            sign=_signs(resid),
            basis=self._basis_without_rows,
            matrix=self.axes,
            rhs=np.zeros(self.p),
            radius=working_set.radius,
        )

    def _working_set_at(self, vertex: Vertex, resid: NDArray) -> WorkingSet:
        """The rows in doubt near a fit to all the rows."""
        n_free = self.p - self.k
        return choose_working_set(resid, self.design.norm, vertex.basis, q=self.q, n_free=n_free, n_fitted=self.n)

    def _simplex_at(
        self, vertex: Vertex, resid: NDArray, *, tilt: NDArray | None = None, working_set: WorkingSet | None = None
    ) -> Simplex:
        """A simplex that starts at a vertex, in coordinates whose origin has residuals `resid`."""
        if tilt is None:
            tilt = np.zeros(self.p)
        if working_set is None:
            working_set = self._working_set_at(vertex, resid)
        basis_rows = vertex.basis[self.k :]
        return Simplex(
            self.design.z,
            resid,
            self.design.norm,
            q=self.q,
            tilt=tilt,
            rows=working_set.rows,
            sign=vertex.sign,
            basis=vertex.basis,
            matrix=basis_matrix(self.design, self._restricted, vertex.basis),
            rhs=np.concatenate([np.zeros(self.k), resid[basis_rows]]),
            radius=working_set.radius,
        )

    def _certify(self, simplex: Simplex, known: tuple[Vertex, NDArray] | None = None) -> tuple[Vertex, NDArray]:
        """Solve until every sign agrees with the residuals of the original design.

        Each round works on the last one's residuals, so it sees finer detail. A `known` vertex, with its
        residuals, is not solved again.
        """
        for _ in range(MAX_ROUNDS):
            if not self._reaches_optimum(simplex):
                break
            basis, sign, dual = simplex.vertex()
            del simplex  # its memory serves the next residuals

            if known is not None and np.array_equal(basis, known[0].basis):
                centred = known[0].centred
                resid = known[1]
            else:
                centred, resid = interpolate(self.design, self.y, self._restricted, basis)
            disagrees = (resid < 0) != (sign < 0)
            if not resid[disagrees].any():
                return Vertex(centred, basis, sign, dual), resid

            vertex = Vertex(centred, basis, _corrected_signs(sign, resid), dual)
            simplex = self._simplex_at(vertex, resid)  # noqa: F841
        raise ArithmeticError(
            "the solver cannot reach the optimum in double precision: the weights or the regressors span too many "
            "orders of magnitude"
        )

    def _reaches_optimum(self, simplex: Simplex) -> bool:
        """Run a simplex under this problem's weights. False if it finds the objective unbounded."""
        _, gains = simplex.solve(self.row_weights[None])
        return not np.isinf(gains[0])

    def _strictly_optimal(self, vertex: Vertex) -> bool:
        """Whether every dual is well inside its bounds, which proves the minimiser unique."""
        rows = vertex.basis[self.k :]
        dual = vertex.dual[self.k :]
        weights = 1.0 if self.weights is None else self.weights[rows]
        room_above = weights * self.q - dual
        room_below = dual + weights * (1 - self.q)
        return bool((np.minimum(room_above, room_below) > DUAL_MARGIN * weights).all())

    def _furthest_minimiser(self, vertex: Vertex, resid: NDArray, side: Literal[-1, 1]) -> tuple[Vertex, NDArray]:
        """The optimal vertex furthest one way along a fixed direction, and its residuals.

        A slight tilt of the loss finds it. It is then certified without the tilt.
        """
        simplex = self._simplex_at(vertex, resid, tilt=self._tilt(side))
        if not self._reaches_optimum(simplex):
            return vertex, resid

        basis, sign, _ = simplex.vertex()
        if np.array_equal(basis, vertex.basis):
            return vertex, resid
        centred, resid = interpolate(self.design, self.y, self._restricted, basis)
        furthest = replace(vertex, centred=centred, basis=basis, sign=_corrected_signs(sign, resid))
        return self._certify(self._simplex_at(furthest, resid), known=(furthest, resid))

    def _tilt(self, side: Literal[-1, 1]) -> NDArray:
        """A small linear term whose direction is parallel to no face of the set of minimisers.

        It is made from the column space, so it changes with neither the coding nor the order of the rows.
        """
        weights = self.row_weights
        direction = (np.sqrt(self.design.norm) * weights) @ self.design.z / weights.sum()
        direction += TILT_JITTER * np.random.default_rng(TILT_SEED).standard_normal(self.p)

        gentler_slope = min(self.q, 1 - self.q)
        size = max(TILT_SHARE * gentler_slope, LEAST_TILT_PER_ROW * self.n) * weights.mean()
        return side * size * direction


def weighted_quantile(y: NDArray, q: float, weights: NDArray | None = None) -> float:
    """The least minimiser of the check loss: the first value at which the cumulative weight reaches the share q."""
    if weights is None:
        place = min(max(math.ceil(q * len(y)) - 1, 0), len(y) - 1)
        return float(np.partition(y, place)[place])
    order = np.argsort(y)
    cumulative = np.cumsum(weights[order])
    place = np.searchsorted(cumulative, q * cumulative[-1])
    return float(y[order[place]])


def _signs(resid: NDArray) -> NDArray:
    """-1 for a negative residual and +1 otherwise, as int8."""
    return 1 - 2 * (resid < 0).view(np.int8)


def _corrected_signs(sign: NDArray, resid: NDArray) -> NDArray:
    """The signs of the residuals. A zero residual may have either, and keeps the one that it has."""
    return np.where(resid == 0, sign, _signs(resid))
