r"""The search for an S-estimate (Salibian-Barrera and Yohai 2006), and the steps of any bisquare fit.

The scale s of some coefficients solves

.. math:: \sum_i w_i \, \rho\bigl(r_i / (c s)\bigr) = \text{target}, \qquad \rho(u) = 1 - \max(1 - u^2, 0)^3.

Whatever lowers the left side at the present s lowers the scale. A step of reweighted least squares always does.
Newton's step is far quicker near a minimum, and is taken there if it does too.
"""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, exp, fabs, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from robustreg._ext.kinks cimport Kinks, select_kink
from robustreg._ext.vector cimport add, combine, dot, dots, generic, multiply, scramble


cdef extern from "bisquare.h" nogil:
    void bisquare_sums "rr_bisquare_sums"(
        double* sums, const double* resid, const double* w, double inverse_cutoff, Py_ssize_t n) noexcept
    void bisquare_terms "rr_bisquare_terms"(
        double* scores, double* curvature, const double* resid, const double* w, double inverse_cutoff, int newton,
        Py_ssize_t n) noexcept

cdef enum:
    #: Rows in one block of a pass over the design, so that they stay in the cache.
    CHUNK = 256
    #: Steps towards a scale. Each may change it by a factor of e, so these span the range of a double.
    MOST_SCALE_STEPS = 1500
    #: A start's first scale is the median size of about this many residuals.
    SCALE_SAMPLE = 32
    #: Multiplications between checks for Ctrl-C.
    EFFORT_BETWEEN_SIGNALS = 100_000_000

#: A row is a combination of others if they leave under this share of its squared length.
cdef double DEPENDENT = 1e-14
#: A pivot under this share of the total weight belongs to a direction that no row with a weight sees.
cdef double UNSEEN = 1e-13
#: The relative precision of a scale: in the search, and after it.
cdef double ROUGH_SCALE = 1e-2
cdef double PRECISE_SCALE = 1e-8
#: Newton's step is trusted up to this multiple of the distance from which it is first tried.
cdef double NEWTON_REACH = 20
#: Losses that differ by this share are equal.
cdef double ROUNDING = 1e-13
#: The median size of a standard normal.
cdef double NORMAL_MEDIAN = 0.6745


@cython.final
cdef class Bisquare:
    """One problem. It serves one thread.

    Parameters
    ----------
    columns : ndarray of shape (p, n)
        The whitened design, transposed.
    y, weights : ndarray
        The response, and each row's weight.
    target, constant : float
        The right side of the scale's equation, and its c.
    floor : float
        The least scale. One that reaches it belongs to an exact fit.
    """

    cdef const double[:, ::1] columns
    cdef const double[::1] y, weights
    cdef Py_ssize_t n, p, effort
    cdef double target, constant, floor, total_weight

    cdef double[::1] coef, resid, gradient, step, scratch
    cdef double[:, ::1] matrix, chunks

    def __init__(self, const double[:, ::1] columns, const double[::1] y, const double[::1] weights, double target,
                 double constant, double floor):
        self.p, self.n = columns.shape[0], columns.shape[1]
        if y.shape[0] != self.n or weights.shape[0] != self.n:
            raise ValueError("the response and the weights must match the design")
        self.columns = columns
        self.y = y
        self.weights = weights
        self.target = target
        self.constant = constant
        self.floor = floor
        self.total_weight = np.sum(weights)

        self.resid = np.empty(self.n)
        self.coef, self.gradient, self.step, self.scratch = np.empty((4, self.p))
        self.matrix = np.empty((self.p, self.p))
        self.chunks = np.empty((3, CHUNK))

    def search(self, Py_ssize_t n_starts, Py_ssize_t n_kept, int steps, uint64_t seed):
        """Fit random sets of p rows exactly, take some reweighted `steps` from each, and keep the best.

        Returns
        -------
        coef : ndarray of shape (n_kept, p)
            In no order.
        scales : ndarray
            Their `merit`, roughly; infinite for a place that was not filled.
        """
        cdef double[:, ::1] kept = np.zeros((n_kept, self.p))
        cdef double[::1] scales = np.full(n_kept, INFINITY)
        cdef Py_ssize_t[::1] order = np.arange(self.n, dtype=np.intp)
        cdef uint64_t counter = scramble(seed)
        cdef Py_ssize_t worst = 0
        cdef Py_ssize_t place
        cdef double scale, bar

        with nogil:
            for _ in range(n_starts):
                if not self.fit_subsample(&order[0], &counter):
                    continue
                self.find_residuals()
                scale = self.first_scale(&order[0], &counter)
                for _ in range(steps):
                    scale = self.scale_step(scale)
                    self.find_step(self.constant * scale, newton=False)
                    self.move(1)

                # The scale is found only for a start that is among the best.
                bar = max(scales[worst], self.floor)
                if bar < INFINITY and self.loss_at(self.constant * bar) >= self.target * scales[worst] / bar:
                    continue
                scales[worst] = self.merit(self.solve_scale(scale, ROUGH_SCALE))
                memcpy(&kept[worst, 0], &self.coef[0], self.p * sizeof(double))
                for place in range(n_kept):
                    if scales[place] > scales[worst]:
                        worst = place
        return np.asarray(kept), np.asarray(scales)

    def refine(self, const double[::1] start, int most_steps, double near, double tolerance):
        """Descend to a local minimum of the scale.

        Steps are measured by the root mean square of the fitted values' change, in cutoffs. Newton's is tried once
        they are under `near`, and they end under `tolerance`.

        Returns
        -------
        coef : ndarray
            The minimiser.
        scale : float
            The minimum, as its `merit`.
        converged : bool
            Whether the steps ended in time.
        """
        cdef double length = 1
        cdef double scale
        self.coef[:] = start
        with nogil:
            self.find_residuals()
            scale = self.solve_scale(self.first_scale(NULL, NULL), PRECISE_SCALE)
            for _ in range(most_steps):
                length = self.descend(self.constant * scale, near if length <= near else 0)
                scale = self.solve_scale(scale, PRECISE_SCALE)
                if length < tolerance or scale <= self.floor:
                    length = 0
                    break
        return np.array(self.coef), self.merit(scale), length == 0

    def m_step(self, const double[::1] start, double cutoff, int most_steps, double near, double tolerance):
        """The same descent at a fixed cutoff.

        Returns
        -------
        coef : ndarray
            The minimiser.
        converged : bool
            Whether the steps ended in time.
        """
        cdef double length = 1
        self.coef[:] = start
        with nogil:
            self.find_residuals()
            for _ in range(most_steps):
                length = self.descend(cutoff, near if length <= near else 0)
                if length < tolerance:
                    break
        return np.array(self.coef), length < tolerance

    def loss(self, const double[::1] coef, double cutoff):
        """The left side of the scale's equation."""
        self.coef[:] = coef
        self.find_residuals()
        return self.loss_at(cutoff)

    # ---- Starts ----

    cdef Py_ssize_t draw(self, Py_ssize_t* order, Py_ssize_t place, uint64_t* counter) noexcept nogil:
        """The next row of a random order."""
        cdef Py_ssize_t other
        counter[0] += 1
        other = place + <Py_ssize_t>(generic(counter[0]) * (self.n - place))
        order[place], order[other] = order[other], order[place]
        return order[place]

    cdef bint fit_subsample(self, Py_ssize_t* order, uint64_t* counter) noexcept nogil:
        """Take rows in random order, pass over each that depends on the earlier ones, and fit the first p exactly.

        So a rare level is no obstacle (Koller and Stahel 2017). `matrix` holds their orthonormal basis.
        """
        cdef Py_ssize_t p = self.p
        cdef double* coef = &self.coef[0]
        cdef double* basis = &self.matrix[0, 0]
        cdef double* overlaps = &self.scratch[0]
        cdef double* vector
        cdef Py_ssize_t found = 0
        cdef Py_ssize_t place, row, j
        cdef double squared, left, miss

        memset(coef, 0, p * sizeof(double))
        for place in range(self.n):
            row = self.draw(order, place, counter)
            vector = basis + found * p
            for j in range(p):
                vector[j] = self.columns[j, row]
            squared = dot(vector, vector, p)
            miss = self.y[row] - dot(vector, coef, p)

            dots(overlaps, basis, p, vector, found, p)
            for j in range(found):
                add(vector, -overlaps[j], basis + j * p, p)
            left = dot(vector, vector, p)
            if left <= DEPENDENT * squared:
                continue

            add(coef, miss / left, vector, p)
            left = 1 / sqrt(left)
            for j in range(p):
                vector[j] *= left
            found += 1
            if found == p:
                return True
        return False

    cdef double first_scale(self, Py_ssize_t* order, uint64_t* counter) noexcept nogil:
        """From some residuals' median size. They are at random if there is an `order`, and else evenly spaced."""
        cdef double[SCALE_SAMPLE] sizes
        cdef double[SCALE_SAMPLE] masses
        cdef Py_ssize_t[SCALE_SAMPLE] members
        cdef Py_ssize_t count = min(<Py_ssize_t>SCALE_SAMPLE, self.n)
        cdef Py_ssize_t i, row
        cdef double total = 0
        for i in range(count):
            row = i * (self.n // count) if order == NULL else self.draw(order, i, counter)
            sizes[i] = fabs(self.resid[row])
            masses[i] = self.weights[row] * (sizes[i] > self.floor)
            members[i] = row
            total += masses[i]
        i = select_kink(Kinks(distance=&sizes[0], mass=&masses[0], member=&members[0]), 0, count, total / 2)
        return max(sizes[i] / NORMAL_MEDIAN, self.floor)

    # ---- The scale ----

    cdef double loss_at(self, double cutoff) noexcept nogil:
        cdef double[2] sums
        bisquare_sums(sums, &self.resid[0], &self.weights[0], 1 / cutoff, self.n)
        return self.total_weight - sums[1]

    cdef double merit(self, double scale) noexcept nogil:
        """The scale. For an exact fit it is under the floor, the more so the more rows are fitted."""
        if scale > self.floor:
            return scale
        return self.floor * min(self.loss_at(self.constant * self.floor) / self.target, 1)

    cdef double log_step(self, double scale) noexcept nogil:
        """Newton's step for the logarithm of the scale, within -1 and 1."""
        cdef double[2] sums
        cdef double excess, slope
        bisquare_sums(sums, &self.resid[0], &self.weights[0], 1 / (self.constant * scale), self.n)
        excess = self.total_weight - sums[1] - self.target
        slope = 6 * (sums[0] - sums[1])
        if fabs(excess) >= slope:
            return 1 if excess > ROUNDING * self.total_weight else -1
        return excess / slope

    cdef double scale_step(self, double scale) noexcept nogil:
        return max(scale * exp(self.log_step(scale)), self.floor)

    cdef double solve_scale(self, double scale, double precision) noexcept nogil:
        """A step that would leave the bracket bisects it."""
        cdef double low = 0
        cdef double high = INFINITY
        cdef double step
        for _ in range(MOST_SCALE_STEPS):
            step = self.log_step(scale)
            if step > 0:
                low = scale
            else:
                high = scale
            if high <= self.floor or high - low <= ROUNDING * low:
                break
            scale = max(scale * exp(step), self.floor)
            if fabs(step) < precision:
                break
            if not low < scale < high:
                scale = sqrt(low) * sqrt(high)
        return scale

    # ---- Steps ----

    cdef void find_residuals(self) noexcept nogil:
        cdef double* fitted = &self.chunks[0, 0]
        cdef const double* y = &self.y[0]
        cdef double* resid = &self.resid[0]
        cdef Py_ssize_t first = 0
        cdef Py_ssize_t count, i
        while first < self.n:
            count = min(<Py_ssize_t>CHUNK, self.n - first)
            combine(fitted, &self.columns[0, first], self.n, &self.coef[0], self.p, count)
            for i in range(count):
                resid[first + i] = y[first + i] - fitted[i]
            first += count

    cdef void move(self, double share) noexcept nogil:
        add(&self.coef[0], share, &self.step[0], self.p)
        self.find_residuals()

    cdef double descend(self, double cutoff, double near) except -1 nogil:
        """Take one step, and return its length in cutoffs. With a positive `near`, Newton's is tried first."""
        cdef double before, length
        if near > 0 and self.find_step(cutoff, newton=True):
            length = sqrt(dot(&self.step[0], &self.step[0], self.p)) / cutoff
            if length <= NEWTON_REACH * near:
                before = self.loss_at(cutoff)
                self.move(1)
                if self.loss_at(cutoff) <= before + ROUNDING * self.total_weight:
                    return length
                self.move(-1)
        self.find_step(cutoff, newton=False)
        self.move(1)
        return sqrt(dot(&self.step[0], &self.step[0], self.p)) / cutoff

    cdef bint find_step(self, double cutoff, bint newton) except -1 nogil:
        """Returns whether the curvature is positive definite. There is no move along a direction that has none."""
        cdef Py_ssize_t p = self.p
        cdef double* scores = &self.chunks[0, 0]
        cdef double* curvature = &self.chunks[1, 0]
        cdef double* weighted = &self.chunks[2, 0]
        cdef double* part = &self.scratch[0]
        cdef Py_ssize_t first = 0
        cdef Py_ssize_t count, j

        memset(&self.matrix[0, 0], 0, p * p * sizeof(double))
        memset(&self.gradient[0], 0, p * sizeof(double))
        while first < self.n:
            count = min(<Py_ssize_t>CHUNK, self.n - first)
            bisquare_terms(scores, curvature, &self.resid[first], &self.weights[first], 1 / cutoff, newton, count)
            dots(part, &self.columns[0, first], self.n, scores, p, count)
            add(&self.gradient[0], 1, part, p)
            for j in range(p):
                multiply(weighted, curvature, &self.columns[j, first], count)
                dots(part, &self.columns[0, first], self.n, weighted, j + 1, count)
                add(&self.matrix[j, 0], 1, part, j + 1)
            first += count

        self.effort += self.n * p * p
        if self.effort > EFFORT_BETWEEN_SIGNALS:
            self.effort = 0
            with gil:
                PyErr_CheckSignals()
        return self.solve_for_step()

    cdef bint solve_for_step(self) noexcept nogil:
        """By Cholesky's method, in the lower triangle of `matrix`. Its diagonal ends as the factor's reciprocals."""
        cdef Py_ssize_t p = self.p
        cdef double* step = &self.step[0]
        cdef double* row
        cdef bint is_positive = True
        cdef double pivot
        cdef Py_ssize_t j, k

        for j in range(p):
            row = &self.matrix[j, 0]
            for k in range(j):
                row[k] = (row[k] - dot(row, &self.matrix[k, 0], k)) * self.matrix[k, k]
            pivot = row[j] - dot(row, row, j)
            is_positive &= pivot > UNSEEN * self.total_weight
            row[j] = 1 / sqrt(pivot) if pivot > UNSEEN * self.total_weight else 0
            step[j] = (self.gradient[j] - dot(row, step, j)) * row[j]
        for j in range(p - 1, -1, -1):
            step[j] *= self.matrix[j, j]
            add(step, -step[j], &self.matrix[j, 0], j)
        return is_positive
