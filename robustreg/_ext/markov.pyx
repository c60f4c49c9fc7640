"""The split-sample F statistics of an autoregression, and their least value over its coefficients.

Every vector is in the coordinates of one subsample's free regression, so nothing here grows with n.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

from robustreg._ext.vector cimport add, combine, dot

cdef enum:
    STARTS = 3


cdef bint stationary(const double* lags, double* work, Py_ssize_t p) noexcept nogil:
    """Whether no root is explosive, by the Schur-Cohn recursion on slightly shrunk roots."""
    cdef Py_ssize_t i, k
    cdef double shrink = 1, last
    for i in range(p):
        shrink *= 1 - 1e-7 * (p > 1) - 1e-12
        work[i] = lags[i] * shrink
    for k in range(p - 1, -1, -1):
        last = work[k]
        if fabs(last) >= 1:
            return False
        for i in range(k):
            work[p + i] = (work[i] + last * work[k - 1 - i]) / (1 - last * last)
        memcpy(work, work + p, k * sizeof(double))
    return True


cdef class Profile:
    """For subsample i and lag coefficients l, with a = (1, -l) and c its autocorrelations, the F statistic of

    ``sum_k c_k sums[i, k] - sum_k w_k fixed[i, k]`` on the columns ``sum_k w_k free[i, :, k]``,

    where w is c for autoregressive errors and a / |a|^2 otherwise. Degrees of freedom come from ranks.
    """

    cdef const double[:, :, ::1] sums, fixed
    cdef const double[:, :, :, ::1] free
    cdef const double[::1] variance
    cdef const Py_ssize_t[::1] rank
    cdef const double[:, ::1] critical, axes
    cdef const double[::1] origin
    cdef bint errors, only_stationary
    cdef Py_ssize_t p, height
    cdef double[:, ::1] basis
    cdef double[::1] a, c, w, rest, lags, work

    def __init__(self, sums, fixed, free, variance, rank, bint errors, bint only_stationary):
        self.sums, self.fixed, self.free, self.variance, self.rank = sums, fixed, free, variance, rank
        self.errors, self.only_stationary = errors, only_stationary
        self.p, self.height = sums.shape[1] - 1, sums.shape[2]
        self.basis, self.rest = np.empty((free.shape[1] + 1, self.height)), np.empty(self.height)
        self.a, self.c, self.w, self.lags, self.work = np.empty((5, 2 * self.p + 1))

    cdef bint weigh(self, const double* lags) noexcept nogil:
        cdef Py_ssize_t k, p = self.p
        cdef double size
        if self.only_stationary and not stationary(lags, &self.work[0], p):
            return False
        self.a[0] = 1
        for k in range(p):
            self.a[k + 1] = -lags[k]
        size = dot(&self.a[0], &self.a[0], p + 1)
        for k in range(p + 1):
            self.c[k] = dot(&self.a[0], &self.a[k], p + 1 - k) / size
            self.w[k] = self.c[k] if self.errors else self.a[k] / size
        return size < 1e100

    cdef double statistic(self, Py_ssize_t i, Py_ssize_t* df) noexcept nogil:
        cdef Py_ssize_t j, k, kept = 0, h = self.height, count = self.p + 1
        cdef double* rest = &self.rest[0]
        cdef double* column
        cdef double size, least = 1e-22 * dot(&self.w[0], &self.w[0], count)
        combine(rest, &self.sums[i, 0, 0], h, &self.c[0], count, h)
        for k in range(count):
            add(rest, -self.w[k], &self.fixed[i, k, 0], h)
        for j in range(self.free.shape[1]):
            column = &self.basis[kept, 0]
            combine(column, &self.free[i, j, 0, 0], h, &self.w[0], count, h)
            for k in range(2 * kept):  # twice, as the columns may be nearly dependent
                add(column, -dot(column, &self.basis[k % kept, 0], h), &self.basis[k % kept, 0], h)
            size = dot(column, column, h)
            if size > least and kept + self.p < self.rank[i]:
                size = 1 / sqrt(size)
                for k in range(h):
                    column[k] *= size
                add(rest, -dot(column, rest, h), column, h)
                kept += 1
        df[0] = self.rank[i] - kept
        return dot(rest, rest, h) / (df[0] * self.variance[i])

    def statistics(self, const double[::1] lags):
        """Each subsample's F and its numerator's degrees of freedom. F is infinite if `lags` is ruled out."""
        cdef Py_ssize_t i
        cdef double[::1] values = np.full(self.rank.shape[0], INFINITY)
        cdef Py_ssize_t[::1] df = np.ones(self.rank.shape[0], dtype=np.intp)
        if self.weigh(&lags[0]):
            for i in range(self.rank.shape[0]):
                values[i] = self.statistic(i, &df[i])
        return np.asarray(values), np.asarray(df)

    cdef double ratio(self, const double* t, double enough) noexcept nogil:
        """The largest F over its critical value, at ``origin + t @ axes``; it may stop once past `enough`."""
        cdef Py_ssize_t i, df
        cdef double value, worst = 0
        memcpy(&self.lags[0], &self.origin[0], self.p * sizeof(double))
        for i in range(self.axes.shape[0]):
            add(&self.lags[0], t[i], &self.axes[i, 0], self.p)
        if not self.weigh(&self.lags[0]):
            return INFINITY
        for i in range(self.rank.shape[0]):
            value = self.statistic(i, &df)
            worst = max(worst, value / self.critical[i, df])
            if worst > enough:
                break
        return worst

    def minimise(self, const double[:, ::1] critical, const double[::1] origin, const double[:, ::1] axes,
                 const double[:, ::1] candidates):
        """The least ratio found, and its t: Nelder-Mead from the best few candidates that lie apart.

        ``critical[i, df]`` is subsample i's critical value.
        """
        cdef Py_ssize_t k, j, pick, turn, d = axes.shape[0]
        cdef double[::1] values = np.empty(candidates.shape[0]), best = np.zeros(d + 1), heights = np.empty(d + 1)
        cdef double[:, ::1] simplex = np.empty((d + 4, d + 1))
        cdef double value, gap, least = INFINITY
        self.critical, self.origin, self.axes = critical, origin, axes
        if d == 0:
            return self.ratio(&best[0], INFINITY), np.zeros(0)
        with nogil:
            for k in range(candidates.shape[0]):
                values[k] = self.ratio(&candidates[k, 0], INFINITY)
            for turn in range(STARTS + d - 1):
                pick = 0
                for k in range(candidates.shape[0]):
                    pick = k if values[k] < values[pick] else pick
                if values[pick] == INFINITY:
                    break
                memcpy(&simplex[0, 0], &candidates[pick, 0], d * sizeof(double))
                for k in range(1 + (d > 1)):  # again, as a simplex can collapse on a ridge
                    value = self.descend(simplex, heights, d)
                if value < least:
                    least = value
                    memcpy(&best[0], &simplex[0, 0], d * sizeof(double))
                for k in range(candidates.shape[0]):
                    gap = 0
                    for j in range(d):
                        gap += (candidates[k, j] - candidates[pick, j]) ** 2
                    if gap <= 1 + 0.05 * dot(&candidates[pick, 0], &candidates[pick, 0], d):
                        values[k] = INFINITY
        return least, np.array(best[:d])

    cdef double descend(self, double[:, ::1] simplex, double[::1] heights, Py_ssize_t d) noexcept nogil:
        """Nelder-Mead from row 0, which ends as the best point. The last three rows are scratch."""
        cdef Py_ssize_t i, j, turn, low = 0, high, second
        cdef double* centre = &simplex[d + 1, 0]
        cdef double* trial = &simplex[d + 2, 0]
        cdef double* other = &simplex[d + 3, 0]
        cdef double value, further, step = 0.3 + 0.02 * sqrt(dot(&simplex[0, 0], &simplex[0, 0], d))
        for i in range(d + 1):
            for j in range(d):
                simplex[i, j] = simplex[0, j] + step * (i == j + 1)
            heights[i] = self.ratio(&simplex[i, 0], INFINITY)
        for turn in range(120 * d):
            low = high = 0
            for i in range(d + 1):
                low, high = (i if heights[i] < heights[low] else low), (i if heights[i] >= heights[high] else high)
            second, step = low, 0
            for i in range(d + 1):
                second = i if i != high and heights[i] > heights[second] else second
            for j in range(d):
                centre[j] = 0
                for i in range(d + 1):
                    centre[j] += simplex[i, j] / d * (i != high)
                    step = max(step, fabs(simplex[i, j] - simplex[low, j]))
                trial[j] = 2 * centre[j] - simplex[high, j]
            if heights[high] - heights[low] <= 1e-9 * heights[low] and step < 1e-3:
                break
            value = self.ratio(trial, heights[high])
            if value < heights[low] or value >= heights[second]:
                step = 2 if value < heights[low] else 0.5 if value < heights[high] else -0.5
                for j in range(d):
                    other[j] = centre[j] + step * (centre[j] - simplex[high, j])
                further = self.ratio(other, heights[high])
                if further < value:
                    value = further
                    memcpy(trial, other, d * sizeof(double))
            if value < heights[high]:
                heights[high] = value
                memcpy(&simplex[high, 0], trial, d * sizeof(double))
                continue
            for i in range(d + 1):
                if i != low:
                    for j in range(d):
                        simplex[i, j] = (simplex[i, j] + simplex[low, j]) / 2
                    heights[i] = self.ratio(&simplex[i, 0], INFINITY)
        for i in range(d + 1):
            low = i if heights[i] < heights[low] else low
        for j in range(d):
            simplex[0, j] = simplex[low, j]
        return heights[low]
