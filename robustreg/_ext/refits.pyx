r"""Exact refits of a quantile regression under random weights, each started near its answer.

The origin b = 0 is the fit, and y are its residuals. Under weights w the score at b is

.. math:: g(b) = \sum_i w_i \, \psi_q(y_i - z_i'b) \, z_i.

1. One pass over the design gives g(0) (`weighted_scores`).
2. A few steps :math:`b \leftarrow b + H^{-1} g(b)`, with a fixed estimate H of the curvature, end a few
   rows from the minimiser. The score is kept up to date from the rows that change sign.
3. The simplex finishes on the few rows nearest to that point. Any other whose sign proves wrong joins them.

A row can change sign only if its distance ``|y| / |z|`` is under ``|b|``. So steps 2 and 3 look only
at the start of a list of rows sorted by that distance, the band. A `place` is a position in it.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport NAN, fabs, sqrt
from libc.string cimport memcpy, memset

from robustreg._ext.simplex cimport OPTIMAL, Simplex
from robustreg._ext.vector cimport add, combine, crossings, dot, dots, multiply, near_rows, sum_rows

cdef enum:
    #: Rows in one block of a pass over the design, so that they stay in the cache for every set of weights.
    CHUNK = 256
    #: If the nearest rows do not bound the loss, those twice as far are taken, at most this many times.
    MOST_WIDENINGS = 6

#: Rounding error of the score, as a share of the mean of the sum of w |z|.
cdef double SCORE_ROUNDING = 4 * DBL_EPSILON


def weighted_scores(const double[:, ::1] z, const double[::1] slopes, const double[:, ::1] weights):
    """The sum of ``w * slope * z`` under each set of weights, in one pass over the design.

    Parameters
    ----------
    z : ndarray
        The whitened design.
    slopes : ndarray
        The slope of each row's loss. For g(0), a zero residual counts as positive.
    weights : ndarray of shape (sets, n)
        The weights of the rows.

    Returns
    -------
    ndarray of shape (sets, p)
        The scores.
    """
    cdef Py_ssize_t n = z.shape[0]
    cdef Py_ssize_t p = z.shape[1]
    cdef double[:, ::1] scores = np.zeros((weights.shape[0], p))
    cdef double[::1] part = np.empty(p)
    cdef double[CHUNK] weighted_psi
    cdef Py_ssize_t first = 0
    cdef Py_ssize_t count, k

    with nogil:
        while first < n:
            count = min(<Py_ssize_t>CHUNK, n - first)
            for k in range(weights.shape[0]):
                multiply(weighted_psi, &weights[k, first], &slopes[first], count)
                sum_rows(&part[0], &z[first, 0], weighted_psi, count, p)
                add(&scores[k, 0], 1, &part[0], p)
            first += count
    return np.asarray(scores)


@cython.final
cdef class Refitter:
    """Refits one problem under many sets of weights. It serves one thread.

    Parameters
    ----------
    simplex : Simplex
        On the fit's residuals, with an orthonormal starting basis that holds no row. It is taken over.
    band : Band
        The rows near the fit, as ``solvers.refits.Band`` describes them.
    """

    cdef Simplex simplex
    cdef Py_ssize_t p, steps

    # The band, by place.
    cdef const Py_ssize_t[::1] rows
    cdef const double[:, ::1] columns
    cdef const double[::1] y, distance, nearness, start_sign
    cdef const double[:, ::1] inverse_curvature
    cdef double radius, score_noise

    # One refit.
    cdef const double* weights
    cdef Py_ssize_t reached  # the places that it has looked at
    cdef double[::1] sign  # at the current point; 0 for a member of the simplex
    cdef double[::1] fitted, point, step
    cdef Py_ssize_t[::1] listed

    def __init__(self, Simplex simplex, band):
        self.simplex = simplex
        self.p = simplex.p
        self.steps = band.steps
        self.rows = band.rows
        self.columns = band.columns
        self.y = band.resid
        self.distance = band.distance
        self.nearness = band.nearness
        self.start_sign = band.sign
        self.inverse_curvature = band.inverse_curvature
        self.radius = band.radius
        self.score_noise = SCORE_ROUNDING * band.weighted_length

        self.sign = np.array(band.sign)
        self.fitted = np.empty(len(band.rows))
        self.listed = np.empty(len(band.rows) + 1, dtype=np.intp)
        self.point, self.step = np.empty((2, self.p))
        with nogil:
            self.restore()

    def solve(self, const double[:, ::1] weights, const double[:, ::1] scores):
        """Solve under each set of weights.

        Parameters
        ----------
        weights : ndarray of shape (sets, n)
            The weights of the rows.
        scores : ndarray of shape (sets, p)
            Their `weighted_scores`.

        Returns
        -------
        coef : ndarray of shape (sets, p)
            The solutions.
        gain : ndarray of shape (sets,)
            The objective at b = 0 less its least value. It is NaN, and the solution void, where the
            minimiser left the band or may not be unique.
        """
        cdef Py_ssize_t sets = weights.shape[0]
        cdef double[:, ::1] coef = np.empty((sets, self.p))
        cdef double[::1] gain = np.empty(sets)
        cdef Py_ssize_t k
        if weights.shape[1] != self.simplex.n or scores.shape[0] != sets or scores.shape[1] != self.p:
            raise ValueError("the weights and the scores must match the design")

        with nogil:
            for k in range(sets):
                self.weights = &weights[k, 0]
                self.approach(&scores[k, 0])
                gain[k] = self.gain(&scores[k, 0]) if self.finish() else NAN
                memcpy(&coef[k, 0], &self.simplex.coef[0], self.p * sizeof(double))
                self.restore()
        return np.asarray(coef), np.asarray(gain)

    cdef void approach(self, const double* start_score) noexcept nogil:
        """Step 2. It leaves the score at `point` as the simplex's folded one."""
        cdef double* score = &self.simplex.folded_score[0]
        cdef Py_ssize_t p = self.p
        cdef Py_ssize_t k, place, row

        memcpy(score, start_score, p * sizeof(double))
        memset(&self.point[0], 0, p * sizeof(double))
        for _ in range(self.steps):
            dots(&self.step[0], &self.inverse_curvature[0, 0], p, score, p, p)
            add(&self.point[0], 1, &self.step[0], p)
            for k in range(self.list_wrong_signs(&self.point[0])):
                place = self.listed[k]
                row = self.rows[place]
                add(score, -self.weights[row] * self.sign[place], &self.simplex.z[row, 0], p)
                self.sign[place] = -self.sign[place]
                self.simplex.folded_sign[row] = -self.simplex.folded_sign[row]

    cdef bint finish(self) except -1 nogil:
        """Step 3. Returns whether it found the only minimiser."""
        cdef const double* coef = &self.simplex.coef[0]
        cdef Py_ssize_t widenings = 0
        cdef Py_ssize_t wrong

        self.simplex.start_empty(self.weights, &self.point[0])
        self.simplex.score_noise = self.score_noise
        self.admit_near(width=1)
        while True:
            if self.simplex.size == 0 or self.simplex.descend() != OPTIMAL:
                widenings += 1
                if widenings > MOST_WIDENINGS:
                    return False
                self.list_wrong_signs(&self.point[0])
                self.admit_near(width=1 << widenings)
                continue

            wrong = self.list_wrong_signs(coef)
            if wrong == 0:
                return dot(coef, coef, self.p) < self.radius * self.radius and self.simplex.is_only_minimiser()
            self.admit_listed(wrong)

    cdef Py_ssize_t list_wrong_signs(self, const double* point) noexcept nogil:
        """Find the fitted values at a point, and list and count the places whose `sign` is wrong there."""
        cdef Py_ssize_t places = self.rows.shape[0]
        cdef double length = sqrt(dot(point, point, self.p))
        cdef Py_ssize_t high = places
        cdef Py_ssize_t middle

        while self.reached < high:
            middle = (self.reached + high) // 2
            if self.distance[middle] <= length:
                self.reached = middle + 1
            else:
                high = middle
        self.reached = min(places, self.reached + self.p)

        combine(&self.fitted[0], &self.columns[0, 0], places, point, self.p, self.reached)
        return crossings(&self.listed[0], &self.sign[0], &self.fitted[0], &self.y[0], 1, self.reached)

    cdef int admit_near(self, double width) except -1 nogil:
        """Admit the places whose residual is within `width` times their `nearness`."""
        return self.admit_listed(
            near_rows(&self.listed[0], &self.y[0], &self.fitted[0], &self.nearness[0], width, self.reached)
        )

    cdef int admit_listed(self, Py_ssize_t count) except -1 nogil:
        cdef Py_ssize_t k, place
        for k in range(count):
            place = self.listed[k]
            if self.simplex.folded_sign[self.rows[place]] != 0:
                self.simplex.unfold(self.rows[place])
            self.sign[place] = 0
        return 0

    cdef double gain(self, const double* start_score) noexcept nogil:
        """The linear part, less what each row that changed sign takes back. `fitted` is at the minimiser."""
        cdef double total = dot(start_score, &self.simplex.coef[0], self.p)
        cdef Py_ssize_t k, place
        for k in range(crossings(&self.listed[0], &self.start_sign[0], &self.fitted[0], &self.y[0], 1, self.reached)):
            place = self.listed[k]
            total -= self.weights[self.rows[place]] * fabs(self.y[place] - self.fitted[place])
        return total

    cdef void restore(self) noexcept nogil:
        """Give every row its sign at the fit again."""
        cdef Py_ssize_t member, place, row, changed, k
        for member in range(self.simplex.size):
            row = self.simplex.rows[member]
            self.simplex.folded_sign[row] = self.simplex.start_sign[row]
        # A place whose sign has changed is a crossing from its first sign to its present one.
        changed = crossings(&self.listed[0], &self.start_sign[0], &self.start_sign[0], &self.sign[0], 1, self.reached)
        for k in range(changed):
            place = self.listed[k]
            self.sign[place] = self.start_sign[place]
            self.simplex.folded_sign[self.rows[place]] = <signed char>self.start_sign[place]
        self.reached = 0
