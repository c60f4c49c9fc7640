"""The sign statistic at a point, with the signs of its zero residuals chosen in favour of the null.

`g` is the sum of s_i z_i over the other rows. Each zero residual takes the value low, 0 or high;
where the caller asks to relax, any value between low and high.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

from robustreg._ext.vector cimport add, dot

cdef enum:
    MAX_NODES = 20_000  # of one branch-and-bound search
    MAX_TIED = 64
    MAX_ENUMERATED = 8  # zero residuals whose HAC corners are all tried


cdef class Scorer:
    """The quadratic statistic |g|^2. Statistics within `floor` of zero are zero."""

    def __init__(self, const double[:, ::1] z, double q, double floor):
        cdef Py_ssize_t p = z.shape[1]
        self.z, self.p, self.floor = z, p, floor
        self.low, self.high = -sqrt((1 - q) / q), sqrt(q / (1 - q))
        self.inflation, self.exact = 1, True
        self.minimisers = np.empty((MAX_TIED, p))
        self.basis, self.triangle, self.corral = np.zeros((3, p + 2, p))
        self.x, self.s, self.slope, self.rest, self.offset, self.vertex, self.share, self.target = np.zeros((8, p + 2))

    def at(self, const double[::1] signs, bint relax):
        """The statistic for sign values of all rows, 0 marking a zero residual."""
        cdef const double[::1] g = np.asarray(signs) @ np.asarray(self.z)
        cdef const Py_ssize_t[::1] zeros = np.append(np.flatnonzero(np.equal(signs, 0)), 0)
        cdef Py_ssize_t i, k = zeros.shape[0] - 1
        cdef double value
        with nogil:
            if self.tracks:
                for i in range(signs.shape[0]):
                    self.assign(i, signs[i])
            value = self.least(&g[0], &zeros[0], k, relax or k > self.p, INFINITY, False)
        return value

    cdef void assign(self, Py_ssize_t row, double value) noexcept nogil:
        pass

    cdef double least(self, const double* g, const Py_ssize_t* zeros, Py_ssize_t k, bint relax, double cutoff,
                      bint first) noexcept nogil:
        """The least statistic if it is at most `cutoff`, else something greater.

        With `first`, any statistic up to the cutoff will do. Sets `lower`, a lower bound, and lists
        the g of each minimiser.
        """
        cdef Py_ssize_t i, j, p = self.p
        cdef double size, t, value = dot(g, g, p)
        cdef double* x = &self.x[0]
        cdef const double* row
        cdef int sweep
        self.lower, self.tied, self.best, self.cutoff = 0, 0, INFINITY, cutoff
        if k == 0 or (first and value <= cutoff):
            self.keep(g, value)
            return value
        if relax:
            self.lower = self.nearest(g, zeros, k)
            self.keep(x, self.lower)
            return self.lower

        # Near the best point s of the box, |g|^2 = |x|^2 + slope'(t - s) + |triangle (t - s)|^2.
        memcpy(x, g, p * sizeof(double))
        for j in range(k):
            self.s[j] = 0
        for sweep in range(3):
            for j in range(k):
                row = &self.z[zeros[j], 0]
                size = dot(row, row, p)
                t = min(max(self.s[j] - dot(row, x, p) / size, self.low), self.high) if size > 0 else 0
                add(x, t - self.s[j], row, p)
                self.s[j] = t
        self.rest[0], value = 0, dot(x, x, p)
        for j in range(k):
            t = self.slope[j] = 2 * dot(&self.z[zeros[j], 0], x, p)
            self.rest[j + 1] = self.rest[j] + t * ((self.low if t > 0 else self.high) - self.s[j])
        self.lower = value + self.rest[k]
        if self.lower > cutoff:
            return self.lower
        for j in range(k):
            memcpy(&self.basis[j, 0], &self.z[zeros[j], 0], p * sizeof(double))
            for i in range(j):
                self.triangle[i, j] = dot(&self.basis[i, 0], &self.basis[j, 0], p)
                add(&self.basis[j, 0], -self.triangle[i, j], &self.basis[i, 0], p)
            size = self.triangle[j, j] = sqrt(dot(&self.basis[j, 0], &self.basis[j, 0], p))
            for i in range(p):
                self.basis[j, i] *= 1 / size if size > 0 else 0
        self.branch(k - 1, k, value, g, zeros, first, self.effort + MAX_NODES * k)
        return self.best

    cdef bint branch(self, Py_ssize_t level, Py_ssize_t k, double cost, const double* g, const Py_ssize_t* zeros,
                     bint first, Py_ssize_t limit) noexcept nogil:
        """Branch and bound over the corners, cheapest first. True to stop."""
        cdef Py_ssize_t j, pick
        cdef double shift = 0, move
        cdef double costs[3]
        cdef double values[3]
        if level < 0:
            memcpy(&self.vertex[0], g, self.p * sizeof(double))
            for j in range(k):
                add(&self.vertex[0], self.target[j], &self.z[zeros[j], 0], self.p)
            self.keep(&self.vertex[0], dot(&self.vertex[0], &self.vertex[0], self.p))
            return first and self.best <= self.cutoff
        self.effort += k
        if self.effort > limit:
            self.exact = False
            return True
        for j in range(level + 1, k):
            shift += self.triangle[level, j] * self.offset[j]
        values[0], values[1], values[2] = self.low, 0, self.high
        for j in range(3):
            move = values[j] - self.s[level]
            costs[j] = cost + self.slope[level] * move + (shift + self.triangle[level, level] * move) ** 2
        for j in range(3):
            pick = 0 if costs[0] <= costs[1] and costs[0] <= costs[2] else 1 if costs[1] <= costs[2] else 2
            if costs[pick] + self.rest[level] > padded(min(self.cutoff, self.best), 2 * self.floor):
                break
            self.target[level], self.offset[level] = values[pick], values[pick] - self.s[level]
            if self.branch(level - 1, k, costs[pick], g, zeros, first, limit):
                return True
            costs[pick] = INFINITY
        return False

    cdef void keep(self, const double* g, double value) noexcept nogil:
        if padded(value, self.floor) < self.best:
            self.tied = 0
        self.best = min(self.best, value)
        if value <= padded(self.best, self.floor) and self.tied < MAX_TIED:
            memcpy(&self.minimisers[self.tied, 0], g, self.p * sizeof(double))
            self.tied += 1

    cdef void support(self, const double* g, const Py_ssize_t* zeros, Py_ssize_t k) noexcept nogil:
        """Put in `vertex` the corner that is lowest along x."""
        cdef Py_ssize_t j
        cdef const double* row
        memcpy(&self.vertex[0], g, self.p * sizeof(double))
        for j in range(k):
            row = &self.z[zeros[j], 0]
            add(&self.vertex[0], self.low if dot(row, &self.x[0], self.p) > 0 else self.high, row, self.p)
        self.effort += k * self.p

    cdef bint affine_minimum(self, Py_ssize_t count) noexcept nogil:
        """Put in `target` the weights of the shortest point in the corral's affine hull."""
        cdef Py_ssize_t i, j, p = self.p
        cdef double size, t, before
        cdef int again
        for j in range(count - 1):
            for i in range(p):
                self.basis[j, i], self.triangle[i, j] = self.corral[j + 1, i] - self.corral[0, i], 0
            before = sqrt(dot(&self.basis[j, 0], &self.basis[j, 0], p))
            for again in range(2):
                for i in range(j):
                    t = dot(&self.basis[i, 0], &self.basis[j, 0], p)
                    self.triangle[i, j] += t
                    add(&self.basis[j, 0], -t, &self.basis[i, 0], p)
            size = self.triangle[j, j] = sqrt(dot(&self.basis[j, 0], &self.basis[j, 0], p))
            if size <= 1e-14 * before:
                return False
            for i in range(p):
                self.basis[j, i] /= size
        self.target[0] = 1
        for j in range(count - 2, -1, -1):
            t = -dot(&self.basis[j, 0], &self.corral[0, 0], p)
            for i in range(j + 1, count - 1):
                t -= self.triangle[j, i] * self.target[i + 1]
            self.target[j + 1] = t / self.triangle[j, j]
            self.target[0] -= self.target[j + 1]
        self.effort += count * count * p
        return True

    cdef double nearest(self, const double* g, const Py_ssize_t* zeros, Py_ssize_t k) noexcept nogil:
        """The squared distance from 0 to the zonotope of all sign values, by Wolfe's (1976) algorithm.

        It returns the dual bound, so rounding can only make it too small. x is the nearest point.
        """
        cdef Py_ssize_t i, j, out, count = 0, p = self.p, turn
        cdef double* x = &self.x[0]
        cdef double size, along, step, bound = 0
        memcpy(x, g, p * sizeof(double))
        for turn in range(100 + 50 * p):
            self.support(g, zeros, k)
            size, along = dot(x, x, p), dot(x, &self.vertex[0], p)
            if size <= 1e-6 * self.floor:
                return 0
            if along > 0:
                bound = max(bound, along * along / size)
            if bound >= size * (1 - 1e-12) or count > p:
                break
            memcpy(&self.corral[count, 0], &self.vertex[0], p * sizeof(double))
            self.share[count] = count == 0
            count += 1
            while True:
                if not self.affine_minimum(count):
                    return bound
                step, out = 1, -1
                for j in range(count):
                    if self.target[j] < 0 and self.share[j] < step * (self.share[j] - self.target[j]):
                        step, out = self.share[j] / (self.share[j] - self.target[j]), j
                for j in range(count):
                    self.share[j] += step * (self.target[j] - self.share[j])
                if out < 0:
                    break
                count -= 1
                self.share[out] = self.share[count]
                for i in range(p):
                    self.corral[out, i] = self.corral[count, i]
            for i in range(p):
                x[i] = 0
            for j in range(count):
                add(x, self.share[j], &self.corral[j, 0], p)
        return bound


cdef class HacScorer(Scorer):
    """g' J^-1 g, where J is the Bartlett matrix of the same signs.

    `times` gives each row's place in time, and z must have orthonormal columns. Up to eight zero
    residuals are tried at every corner. More than that, where relaxed, get a lower bound.
    """

    cdef const Py_ssize_t[::1] times
    cdef Py_ssize_t lags
    cdef double[:, ::1] series, matrix, factor  # s_t z_t by time, padded with zeros; J; its factor
    cdef double[::1] signs, total, around, solved, loose

    def __init__(self, const double[:, ::1] z, double q, double floor, times, Py_ssize_t lags):
        Scorer.__init__(self, z, q, floor)
        self.times, self.lags, self.tracks = np.asarray(times, dtype=np.intp) + lags, lags, True
        self.inflation = (lags + 1) * max(self.low ** 2, self.high ** 2)
        self.series = np.zeros((np.max(times) + 2 * lags + 1, self.p))
        self.matrix, self.factor = np.zeros((2, self.p, self.p))
        self.total, self.around, self.solved = np.zeros((3, self.p))
        self.signs, self.loose = np.zeros(z.shape[0]), np.zeros(self.series.shape[0])

    cdef void assign(self, Py_ssize_t row, double value) noexcept nogil:
        cdef Py_ssize_t i, j, lag, t = self.times[row], p = self.p
        cdef double change = value - self.signs[row], step = 1.0 / (self.lags + 1)
        cdef double* around = &self.around[0]
        cdef double* matrix = &self.matrix[0, 0]
        cdef double* now = &self.series[t, 0]
        cdef const double* z = &self.z[row, 0]
        if change == 0:
            return
        for i in range(p):
            around[i] = now[i] + 0.5 * change * z[i]
            for lag in range(1, self.lags + 1):
                around[i] += (1 - lag * step) * (now[i - lag * p] + now[i + lag * p])
            for j in range(i + 1):
                matrix[i * p + j] += change * (z[i] * around[j] + around[i] * z[j])
            now[i] = value * z[i]
            self.total[i] += change * z[i]
        self.signs[row] = value
        self.effort += p * (p + self.lags)

    cdef inline double value(self) noexcept nogil:
        self.effort += self.p * self.p * (2 + self.p // 3)
        return inverse_form(&self.matrix[0, 0], &self.total[0], &self.factor[0, 0], &self.solved[0], self.p)

    cdef double least(self, const double* g, const Py_ssize_t* zeros, Py_ssize_t k, bint relax, double cutoff,
                      bint first) noexcept nogil:
        cdef Py_ssize_t i, j, p = self.p
        cdef double reach = 0, value = self.value()
        cdef double* v = &self.solved[0]
        self.lower, self.tied, self.best, self.cutoff = 0, 0, INFINITY, cutoff
        self.keep(g, value)
        if k == 0 or (first and value <= cutoff):
            return value
        if relax and k > MAX_ENUMERATED:
            self.lower = self.bound(g, zeros, k)
            return self.lower
        # With v = J^-1 g, the statistic is at least (v'g)^2 / v'Jv, and both move by at most `reach`.
        for i in range(p - 1, -1, -1):
            for j in range(i + 1, p):
                v[i] -= self.factor[j, i] * v[j]
            v[i] *= self.factor[i, i]
        for j in range(k):
            reach += fabs(dot(v, &self.z[zeros[j], 0], p)) * max(-self.low, self.high)
        if value > reach:
            self.lower = ((value - reach) / (sqrt(value) + reach)) ** 2
        if self.lower > cutoff:
            return self.lower
        if k > 3:
            self.improve(zeros, k)
        if not (first and self.best <= cutoff):
            if k > MAX_ENUMERATED:
                self.exact = False
            else:
                self.corners(zeros, k, first)
        for j in range(k):
            self.assign(zeros[j], 0)
        return self.best

    cdef void improve(self, const Py_ssize_t* zeros, Py_ssize_t k) noexcept nogil:
        """Two sweeps of coordinate descent over the corners."""
        cdef Py_ssize_t turn, side
        cdef double kept, value
        for turn in range(2 * k):
            kept = self.signs[zeros[turn % k]]
            for side in range(2):
                self.assign(zeros[turn % k], self.high if side else self.low)
                value = self.value()
                if value < self.best:
                    self.best, kept = value, self.signs[zeros[turn % k]]
            self.assign(zeros[turn % k], kept)

    cdef bint corners(self, const Py_ssize_t* zeros, Py_ssize_t k, bint first) noexcept nogil:
        cdef int side
        if k == 0:
            self.best = min(self.best, self.value())
            return first and self.best <= self.cutoff
        for side in range(3):
            self.assign(zeros[k - 1], self.low if side == 0 else self.high if side == 1 else 0)
            if self.corners(zeros, k - 1, first):
                return True
        return False

    cdef double bound(self, const double* g, const Py_ssize_t* zeros, Py_ssize_t k) noexcept nogil:
        """(x'g)^2 / x'Jx at its worst over all signs, for the x nearest to zero in the zonotope."""
        cdef Py_ssize_t t, j, p = self.p, width = self.lags + 1
        cdef double distance = self.nearest(g, zeros, k), known = 0, free = 0, total = 0
        cdef double* x = &self.x[0]
        if distance == 0:
            return 0
        for j in range(k):
            self.loose[self.times[zeros[j]]] = fabs(dot(x, &self.z[zeros[j], 0], p)) * max(-self.low, self.high)
        for t in range(self.series.shape[0]):  # J is the mean of the squared sums over windows
            known, free = known + dot(x, &self.series[t, 0], p), free + self.loose[t]
            if t >= width:
                known, free = known - dot(x, &self.series[t - width, 0], p), free - self.loose[t - width]
            total += (fabs(known) + free) ** 2
        for j in range(k):
            self.loose[self.times[zeros[j]]] = 0
        self.effort += self.series.shape[0] * p
        return distance * dot(x, x, p) * width / total
