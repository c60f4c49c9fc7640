"""One vertex of the hyperplanes y_i = x_i'b: its place, its signs, its tile and its edges.

A vertex is given by a *basis* of d rows, whose residuals it makes zero. Edge j leaves basis row j's
hyperplane and stays on the others.

There are two responses. Pivots follow a slightly shaken one, which is in general position. The
statistic is always that of the true one, which may have more than d zero residuals at a vertex.

Rows come sorted by the distance of their hyperplanes from b = 0. A point can have crossed only those
that are nearer than itself, so a vertex looks at those and takes the rest from the origin.
"""

import numpy as np

cimport cython
from libc.math cimport fabs, isfinite, sqrt
from libc.string cimport memcpy

from robustreg._ext.scorers cimport Point, Scorer
from robustreg._ext.vector cimport add, combine, dot, dots, invert


cdef extern from "vertex.h" nogil:
    Py_ssize_t classify_rows "rr_classify_rows"(
        double* sign_change, double* reciprocal, double* is_zero, const double* shaken, const double* y,
        const double* origin_signs, const double* slack, const double* norm, double rounding, double low,
        double high, Py_ssize_t n) noexcept
    void ratio_test "rr_ratio_test"(
        double* rates, const double* x_columns, Py_ssize_t stride, const double* edge, Py_ssize_t d,
        const double* reciprocal, const double* norm, double parallel, Py_ssize_t n, Py_ssize_t* end_row,
        double* end_rate) noexcept

#: A row at a smaller cosine than this to an edge never meets it. Pivoting on it would make the basis singular.
cdef double PARALLEL = 1e-11
#: The relative error that solving for a vertex may add to the error of its data.
cdef double SOLVE_ERROR = 1e-12
#: A radius is stretched by this factor, so that rounding cannot hide a row on its boundary.
cdef double RADIUS_STRETCH = 1.001

cdef enum:
    #: Rows taken beyond a radius, and further rows for each dimension, so that most edges end among those taken.
    SPARE_ROWS = 8
    SPARE_ROWS_PER_DIMENSION = 6


@cython.final
cdef class Vertex:
    """The vertex that a walk is visiting. To move it, fill `basis` and call `locate`."""

    def __init__(self, arrangement, Scorer scorer):
        self.x_columns = arrangement.x_columns
        self.z_columns = arrangement.z_columns
        self.y = arrangement.y
        self.shaken = arrangement.shaken
        self.slack = arrangement.slack
        self.norm = arrangement.norm
        self.distance = arrangement.distance
        self.origin_signs = arrangement.signs
        self.origin_sum = arrangement.origin_sum
        self.scorer = scorer
        self.n = self.x_columns.shape[1]
        self.d = self.x_columns.shape[0]
        self.p = self.z_columns.shape[0]

        self.basis = np.empty(self.d, dtype=np.intp)
        self.edges = np.empty((self.d, self.d))
        self.shaken_b = np.zeros(self.d)
        self.true_b = np.zeros(self.d)

        self.sign_change = np.empty(self.n)
        self.reciprocal = np.empty(self.n)
        self.is_zero = np.empty(self.n)

        self.centre = np.zeros(self.p)
        self.g = np.zeros(self.p)
        self.zeros = np.empty(self.n, dtype=np.intp)
        self.n_told = self.n

        self.basis_matrix = np.empty((self.d, self.d))
        self.basis_response = np.zeros(self.d)
        self.rates = np.empty(self.n)
        self.edge_g = np.zeros(self.p)
        self.edge_zeros = np.empty(self.n, dtype=np.intp)

    cdef bint locate(self) noexcept nogil:
        """Move to the vertex of `basis`. False if its rows are singular."""
        cdef Py_ssize_t d = self.d
        cdef Py_ssize_t i, j
        cdef double radius

        # The edges are the columns of the inverse of X_B, and so the rows of the inverse of X_B'.
        for j in range(d):
            for i in range(d):
                self.basis_matrix[i, j] = self.x_columns[i, self.basis[j]]
        if not invert(&self.basis_matrix[0, 0], &self.edges[0, 0], d):
            return False
        self.interpolate(&self.shaken[0], &self.shaken_b[0])
        self.interpolate(&self.y[0], &self.true_b[0])
        self.radius_squared = dot(&self.shaken_b[0], &self.shaken_b[0], d)
        radius = sqrt(self.radius_squared)

        # An error in a basis row's response moves b along that row's edge.
        self.rounding = 0
        for j in range(d):
            self.rounding += length_of(&self.edges[j, 0], d) * self.slack[self.basis[j]]
        self.rounding += SOLVE_ERROR * radius

        self.classify(self.count_near(radius + 2 * self.rounding))
        return True

    cdef void interpolate(self, const double* response, double* b) noexcept nogil:
        """Solve X_B b = the basis rows of `response`."""
        cdef Py_ssize_t d = self.d
        cdef Py_ssize_t j
        for j in range(d):
            self.basis_response[j] = response[self.basis[j]]
        combine(b, &self.edges[0, 0], d, &self.basis_response[0], d, d)

    cdef Py_ssize_t count_near(self, double radius) noexcept nogil:
        """A few more than the number of rows within `radius` of the origin, by bisection."""
        cdef double stretched = radius * RADIUS_STRETCH
        cdef Py_ssize_t at_least = 0
        cdef Py_ssize_t at_most = self.n
        cdef Py_ssize_t middle
        while at_least < at_most:
            middle = (at_least + at_most) // 2
            if self.distance[middle] <= stretched:
                at_least = middle + 1
            else:
                at_most = middle
        return min(self.n, at_least + SPARE_ROWS_PER_DIMENSION * self.d + SPARE_ROWS)

    cdef void classify(self, Py_ssize_t n_near) noexcept nogil:
        """Find the signs of the first `n_near` rows, and from them the tile.

        At the tile's centre the basis rows have the middle sign, and the others that of their shaken residual:

            centre = origin_sum + sum_i sign_change_i z_i.
        """
        cdef double middle = middle_sign(self.scorer)
        cdef double* shaken_fit = &self.reciprocal[0]  # `classify_rows` overwrites both, which spares the cache
        cdef double* true_fit = &self.is_zero[0]
        cdef Py_ssize_t j, row, n_extra_zeros

        self.n_near = n_near
        combine(shaken_fit, &self.x_columns[0, 0], self.n, &self.shaken_b[0], self.d, n_near)
        combine(true_fit, &self.x_columns[0, 0], self.n, &self.true_b[0], self.d, n_near)
        n_extra_zeros = classify_rows(
            &self.sign_change[0], shaken_fit, true_fit, &self.shaken[0], &self.y[0], &self.origin_signs[0],
            &self.slack[0], &self.norm[0], self.rounding, self.scorer.low, self.scorer.high, n_near,
        )

        # The basis rows' computed residuals are only rounding error.
        for j in range(self.d):
            row = self.basis[j]
            if row >= n_near:
                continue
            if self.is_zero[row] != 0:
                n_extra_zeros -= 1
            self.sign_change[row] = middle - self.origin_signs[row]
            self.reciprocal[row] = 0
            self.is_zero[row] = 0

        dots(&self.centre[0], &self.z_columns[0, 0], self.n, &self.sign_change[0], self.p, n_near)
        add(&self.centre[0], 1, &self.origin_sum[0], self.p)
        self.gather_zeros(n_extra_zeros > 0)

    cdef void gather_zeros(self, bint degenerate) noexcept nogil:
        """List the zero residuals, and take their terms out of the centre to get g."""
        cdef double middle = middle_sign(self.scorer)
        cdef double* g = &self.g[0]
        cdef Py_ssize_t j, row
        cdef double shaken_sign

        memcpy(g, &self.centre[0], self.p * sizeof(double))
        for j in range(self.d):
            row = self.basis[j]
            self.zeros[j] = row
            add(g, -middle, &self.scorer.z[row, 0], self.p)
        self.n_zeros = self.d
        if not degenerate:
            return

        for row in range(self.n_near):
            if self.is_zero[row] != 0:
                self.zeros[self.n_zeros] = row
                self.n_zeros += 1
                shaken_sign = self.origin_signs[row] + self.sign_change[row]
                add(g, -shaken_sign, &self.scorer.z[row, 0], self.p)

    cdef void tell_scorer(self) noexcept nogil:
        """Give the scorer every row's sign here, with 0 for a zero residual."""
        cdef Py_ssize_t row
        cdef double sign
        for row in range(self.n_near, self.n_told):  # near to an earlier vertex, but not to this one
            self.scorer.set_sign(row, self.origin_signs[row])
        self.n_told = self.n_near

        for row in range(self.n_near):
            if self.is_zero[row] != 0 or self.reciprocal[row] == 0:
                sign = 0
            else:
                sign = self.scorer.low if self.reciprocal[row] < 0 else self.scorer.high
            self.scorer.set_sign(row, sign)

    cdef Point point(self) noexcept nogil:
        """The vertex itself, ready to be scored."""
        if self.scorer.tracks_signs:
            self.tell_scorer()
        return Point(g=&self.g[0], zeros=&self.zeros[0], n_zeros=self.n_zeros)

    cdef Point point_on_edge(self, Py_ssize_t j, Py_ssize_t way) noexcept nogil:
        """A point just off the vertex along edge j, ready to be scored.

        The other basis rows keep their zero residuals, and so do rows parallel to the edge.
        The vertex's remaining zero residuals get a sign.
        """
        cdef double parallel = PARALLEL * length_of(&self.edges[j, 0], self.d)
        cdef Py_ssize_t n_zeros = 0
        cdef Py_ssize_t place, row
        cdef double slope, sign
        cdef bint stays_zero

        if self.scorer.tracks_signs:
            self.tell_scorer()
        memcpy(&self.edge_g[0], &self.g[0], self.p * sizeof(double))
        for place in range(self.n_zeros):
            row = self.zeros[place]
            slope = self.slope(row, j, way)
            if place < self.d:
                stays_zero = place != j
            else:
                stays_zero = fabs(slope) <= parallel * self.norm[row]

            if stays_zero:
                self.edge_zeros[n_zeros] = row
                n_zeros += 1
            else:
                sign = self.scorer.low if slope > 0 else self.scorer.high
                add(&self.edge_g[0], sign, &self.scorer.z[row, 0], self.p)
                self.scorer.set_sign(row, sign)
        return Point(g=&self.edge_g[0], zeros=&self.edge_zeros[0], n_zeros=n_zeros)

    cdef void find_ends(self, Py_ssize_t j, const bint* wanted, EdgeEnds* ends) noexcept nogil:
        """Find where edge j ends, each way that is `wanted`.

        The ratio test covers only the near rows, so more are taken in until no other could come first.
        """
        cdef double* edge = &self.edges[j, 0]
        cdef double edge_squared = dot(edge, edge, self.d)
        cdef double parallel = PARALLEL * sqrt(edge_squared)
        cdef double* rates = &self.rates[0]
        cdef Py_ssize_t way, n_needed
        while True:
            ratio_test(
                rates, &self.x_columns[0, 0], self.n, edge, self.d, &self.reciprocal[0], &self.norm[0], parallel,
                self.n_near, ends.row, ends.rate,
            )
            if self.n_near == self.n:
                return

            n_needed = self.n_near
            for way in range(2):
                if wanted[way]:
                    n_needed = max(n_needed, self.rows_to_confirm(edge, edge_squared, way, ends))
            if n_needed == self.n_near:
                return
            self.classify(n_needed)

    cdef inline Py_ssize_t rows_to_confirm(self, const double* edge, double edge_squared, Py_ssize_t way,
                                           const EdgeEnds* ends) noexcept nogil:
        """How many rows the next ratio test should cover: at most twice as many, and no more if this end is sure.

        An end is sure if it is nearer to the origin than the first row left out, for then so is the whole edge.
        """
        cdef Py_ssize_t doubled = min(self.n, 2 * self.n_near)
        cdef double* b = &self.shaken_b[0]
        cdef double step, growth, radius
        if ends.row[way] == NO_ROW:
            return doubled

        step = orientation(way) / ends.rate[way]
        growth = step * (2 * dot(edge, b, self.d) + step * edge_squared)  # |b + step edge|^2 - |b|^2
        radius = sqrt(fabs(self.radius_squared + growth))
        if not isfinite(radius):
            return doubled
        if radius >= self.distance[self.n_near]:
            return min(doubled, self.count_near(radius))
        return self.n_near

    cdef double slope(self, Py_ssize_t row, Py_ssize_t j, Py_ssize_t way) noexcept nogil:
        """How fast a row's fitted value rises, one way along edge j."""
        cdef double slope = 0
        cdef Py_ssize_t i
        for i in range(self.d):
            slope += orientation(way) * self.x_columns[i, row] * self.edges[j, i]
        return slope

    cdef double true_residual(self, Py_ssize_t row) noexcept nogil:
        cdef double resid = self.y[row]
        cdef Py_ssize_t i
        for i in range(self.d):
            resid -= self.x_columns[i, row] * self.true_b[i]
        return resid


cdef inline double middle_sign(Scorer scorer) noexcept nogil:
    return (scorer.low + scorer.high) / 2


cdef inline double length_of(const double* vector, Py_ssize_t d) noexcept nogil:
    return sqrt(dot(vector, vector, d))
