"""The walk through the tiles that meet a ball.

A vertex b of the hyperplanes y_i = x_i'b owns the tile of all sums of s_i z_i in which its basis
rows take any sign value. The tiles fill a convex set without overlap, and neighbours are one pivot
apart, so those that meet a ball are connected through facets that meet it. Only the first d
coordinates of z, d being the dimension of b, take part in that geometry.

The pivots follow a slightly shaken response, which is in general position. The statistic is always
that of the true response: a vertex with more than d zero residuals is cut into several tiles, and
scored once. Rows come sorted by their distance from b = 0, and a vertex looks only at those it
could have crossed.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from robustreg._ext.scorers cimport Scorer, padded
from robustreg._ext.vector cimport add, combine, dot, dots, invert, scramble


cdef extern from "tiles.h" nogil:
    Py_ssize_t rr_classify(double* change, double* reciprocal, double* fit, const double* shaken, const double* y,
                           const double* start, const double* slack, const double* norm, double reach, double low,
                           double high, Py_ssize_t n) noexcept
    void rr_blockers(double* u, const double* reciprocal, const double* norm, double parallel, Py_ssize_t n,
                     Py_ssize_t* row, double* rate) noexcept

cpdef enum Goal:
    LEAST  # the least statistic, and every vertex that has it
    ALL  # every vertex whose statistic is at most the level
    FURTHEST  # the same, but those furthest along a direction first
    EDGES  # like ALL, with every accepted edge too

cdef double PARALLEL = 1e-11

cdef struct Move:
    double key, bound
    int parent, slot, row, spare


cdef class Rows:
    """A growing matrix."""

    cdef double[:, ::1] data
    cdef Py_ssize_t count

    def __init__(self, Py_ssize_t width):
        self.data = np.empty((16, width))

    cdef double* append(self) except NULL nogil:
        if self.count == self.data.shape[0]:
            with gil:
                self.data = np.concatenate([self.data, np.empty_like(self.data)])
        self.count += 1
        return &self.data[self.count - 1, 0]

    cdef array(self):
        return np.array(self.data[:self.count])


cdef class Seen:
    """A set of 64-bit hashes."""

    cdef uint64_t[::1] table
    cdef Py_ssize_t count

    def __init__(self):
        self.table = np.zeros(256, dtype=np.uint64)

    cdef int add(self, uint64_t key) except -1 nogil:
        """1 if the key is new."""
        cdef uint64_t mask = self.table.shape[0] - 1, place = (key >> 1) & mask
        key |= 1
        while self.table[place]:
            if self.table[place] == key:
                return 0
            place = (place + 1) & mask
        self.table[place] = key
        self.count += 1
        if 2 * self.count > self.table.shape[0]:
            with gil:
                self.grow()
        return 1

    cdef int grow(self) except -1:
        cdef uint64_t[::1] old = self.table
        cdef Py_ssize_t i
        self.table, self.count = np.zeros(4 * old.shape[0], dtype=np.uint64), 0
        for i in range(old.shape[0]):
            if old[i]:
                self.add(old[i])
        return 0


cdef class Heap:
    """Moves, the least key first."""

    cdef Rows store

    def __init__(self):
        self.store = Rows(sizeof(Move) // sizeof(double))

    cdef int push(self, Move move) except -1 nogil:
        self.store.append()
        cdef Move* heap = <Move*>&self.store.data[0, 0]
        cdef Py_ssize_t i = self.store.count - 1
        while i and heap[(i - 1) // 2].key > move.key:
            heap[i] = heap[(i - 1) // 2]
            i = (i - 1) // 2
        heap[i] = move
        return 0

    cdef Move pop(self) noexcept nogil:
        cdef Move* heap = <Move*>&self.store.data[0, 0]
        cdef Py_ssize_t child, i = 0, n = self.store.count - 1
        cdef Move top = heap[0], last = heap[n]
        while 2 * i + 1 < n:
            child = 2 * i + 1 + (2 * i + 2 < n and heap[2 * i + 2].key < heap[2 * i + 1].key)
            if heap[child].key >= last.key:
                break
            heap[i], i = heap[child], child
        heap[i], self.store.count = last, n
        return top


cdef class Walk:
    """One walk over an `Arrangement`.

    `level` is the critical value, or for LEAST the statistic beyond which the minimum is of no interest.
    """

    cdef const double[:, ::1] x, z  # by column
    cdef const double[::1] y, shaken, slack, norm, distance, start, origin_sum, direction
    cdef const unsigned char[::1] merged
    cdef Scorer scorer
    cdef Goal goal
    cdef Py_ssize_t n, d, p, m, assigned, k
    cdef double level, reach
    cdef readonly double best
    cdef readonly Py_ssize_t tiles
    cdef Rows visited, found, rays, segments
    cdef Seen seen
    cdef Heap heap
    cdef Py_ssize_t[::1] basis, zeros, ray_zeros
    cdef double[:, ::1] matrix, edges, gram
    cdef double[::1] change, reciprocal, fit, u, b, exact, rhs, g, centre, along, ray_sum

    def __init__(self, arrangement, Scorer scorer, Goal goal, double level, direction=None):
        a = arrangement
        self.x, self.z, self.y, self.shaken, self.slack = a.x_columns, a.z_columns, a.y, a.shaken, a.slack
        self.norm, self.distance, self.start, self.origin_sum = a.norm, a.distance, a.signs, a.origin_sum
        self.merged = a.merged.view(np.uint8)
        self.d, self.n, self.p = self.x.shape[0], self.x.shape[1], self.z.shape[0]
        self.scorer, self.goal, self.level, self.best = scorer, goal, level, INFINITY
        self.direction = np.zeros(self.d) if direction is None else direction
        self.visited, self.rays, self.segments = Rows(self.d), Rows(2 * self.d), Rows(2 * self.d)
        self.found = Rows(self.d + self.p * (goal == LEAST))
        self.seen, self.heap, self.assigned = Seen(), Heap(), self.n
        self.basis = np.empty(self.d, dtype=np.intp)
        self.zeros, self.ray_zeros = np.empty((2, self.n), dtype=np.intp)
        self.matrix, self.edges, self.gram = np.empty((3, self.d, self.d))
        self.change, self.reciprocal, self.fit, self.u = np.empty((4, self.n))
        self.b, self.exact, self.rhs, self.g, self.centre, self.along, self.ray_sum = np.zeros((7, self.p))

    def begin(self, const Py_ssize_t[::1] basis):
        """Add a tile to start from."""
        cdef uint64_t key = 0
        cdef double* row = self.visited.append()
        for j in range(self.d):
            row[j] = basis[j]
            key ^= scramble(basis[j])
        if self.seen.add(key):
            self.heap.push(Move(-INFINITY, 0, self.visited.count - 1, 0, basis[0], 0))

    def run(self, Py_ssize_t budget):
        """Visit up to `budget` more tiles, and return True if none is left.

        A hard search over corners, or a vertex with very many zero residuals, counts as several.
        """
        cdef Move move
        cdef Py_ssize_t j, spent = 0, before, unit = 200 + 20 * self.p * self.p
        cdef Py_ssize_t crowd = 100 + <Py_ssize_t>(sqrt(self.n) * self.d)
        with nogil:
            while self.heap.store.count:
                move = self.heap.pop()
                if move.bound > self.ball():
                    continue
                if spent >= budget:
                    self.heap.push(move)
                    break
                for j in range(self.d):
                    self.basis[j] = <Py_ssize_t>self.visited.data[move.parent, j]
                self.basis[move.slot] = move.row
                before = self.scorer.effort
                self.visit()
                spent += 1 + (self.scorer.effort - before) // unit + (self.k - self.d) // crowd
                self.tiles += 1
                if self.tiles % 64 == 0 and (self.tiles % 4096 == 0 or self.m * self.p > 20_000 or self.p > 6):
                    with gil:
                        PyErr_CheckSignals()
        return self.heap.store.count == 0

    def result(self):
        """The vertices found (for LEAST, each followed by its g), the rays and the edges.

        A ray or an edge is a vertex followed by a direction, or by the step to its other end.
        """
        return self.found.array(), self.rays.array(), self.segments.array()

    cdef inline double cutoff(self) noexcept nogil:
        return padded(self.best if self.goal == LEAST else self.level, self.scorer.floor)

    cdef inline double ball(self) noexcept nogil:
        """The squared radius, with room for rounding."""
        return padded(min(self.cutoff(), self.level), 2 * self.scorer.floor) * self.scorer.inflation * (1 + 1e-7)

    cdef Py_ssize_t within(self, double radius) noexcept nogil:
        """A few more than the number of rows nearer than `radius`."""
        cdef Py_ssize_t middle, low = 0, high = self.n
        while low < high:
            middle = (low + high) // 2
            if self.distance[middle] <= radius * 1.001:
                low = middle + 1
            else:
                high = middle
        return min(self.n, low + 6 * self.d + 8)

    cdef int visit(self) except -1 nogil:
        cdef Py_ssize_t i, j, d = self.d
        cdef double size
        for j in range(d):
            for i in range(d):
                self.matrix[i, j] = self.x[i, self.basis[j]]
        if not invert(&self.matrix[0, 0], &self.edges[0, 0], d):
            self.scorer.exact = False
            return 0
        for j in range(d):
            self.rhs[j] = self.shaken[self.basis[j]]
        combine(&self.b[0], &self.edges[0, 0], d, &self.rhs[0], d, d)
        self.reach = 0  # the rounding error of a fitted value, for each unit of the row's length
        for j in range(d):
            i = self.basis[j]
            self.rhs[j] = self.y[i]
            self.reach += sqrt(dot(&self.edges[j, 0], &self.edges[j, 0], d)) * self.slack[i]
        combine(&self.exact[0], &self.edges[0, 0], d, &self.rhs[0], d, d)
        size = sqrt(dot(&self.b[0], &self.b[0], d))
        self.reach += 1e-12 * size
        self.classify(self.within(size + 2 * self.reach))
        if self.score():
            self.expand()
        return 0

    cdef void classify(self, Py_ssize_t m) noexcept nogil:
        """Find the zero residuals among the first m rows, the tile's centre, and g without the zeros."""
        cdef Py_ssize_t i, j, count, d = self.d, p = self.p
        cdef double value, middle = (self.scorer.low + self.scorer.high) / 2
        self.m = m
        combine(&self.reciprocal[0], &self.x[0, 0], self.n, &self.b[0], d, m)
        combine(&self.fit[0], &self.x[0, 0], self.n, &self.exact[0], d, m)
        count = rr_classify(&self.change[0], &self.reciprocal[0], &self.fit[0], &self.shaken[0], &self.y[0],
                            &self.start[0], &self.slack[0], &self.norm[0], self.reach, self.scorer.low,
                            self.scorer.high, m)
        for j in range(d):
            i = self.zeros[j] = self.basis[j]
            if i < m:
                count -= self.fit[i] != 0
                self.change[i], self.reciprocal[i], self.fit[i] = middle - self.start[i], 0, 0
        dots(&self.centre[0], &self.z[0, 0], self.n, &self.change[0], p, m)
        add(&self.centre[0], 1, &self.origin_sum[0], p)
        self.k = d
        for i in range(m if count else 0):
            if self.fit[i] != 0:
                self.zeros[self.k] = i
                self.k += 1
        memcpy(&self.g[0], &self.centre[0], p * sizeof(double))
        for j in range(self.k):
            i = self.zeros[j]
            value = middle if j < d else self.start[i] + self.change[i]
            add(&self.g[0], -value, &self.scorer.z[i, 0], p)

    cdef double least(self, const double* g, const Py_ssize_t* zeros, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t j
        cdef bint relax = k > self.p
        for j in range(k):
            relax = relax or self.merged[zeros[j]]
        return self.scorer.least(g, zeros, k, relax, self.cutoff(), self.goal != LEAST)

    cdef void track(self) noexcept nogil:
        """Tell the scorer this vertex's signs."""
        cdef Py_ssize_t i
        for i in range(self.m, self.assigned):
            self.scorer.assign(i, self.start[i])
        self.assigned = self.m
        for i in range(self.m):
            if self.fit[i] == 0 and self.reciprocal[i] != 0:
                self.scorer.assign(i, self.scorer.low if self.reciprocal[i] < 0 else self.scorer.high)
            else:
                self.scorer.assign(i, 0)

    cdef int score(self) except -1 nogil:
        """Record the vertex if it is accepted. 0 if a search should not go on from it."""
        cdef Py_ssize_t j, d = self.d
        cdef uint64_t key = 0x5851F42D4C957F2DULL
        cdef double value
        cdef double* row
        if self.k > d:
            for j in range(self.k):
                key ^= scramble(self.zeros[j])
            if not self.seen.add(key):
                return 1
        if self.scorer.tracks:
            self.track()
        value = self.least(&self.g[0], &self.zeros[0], self.k)
        if value > self.cutoff():
            # The HAC set is far smaller than its ball, so a search keeps close to accepted vertices.
            return self.goal != FURTHEST or not self.scorer.tracks or (
                value <= 1.06 * self.cutoff() and self.scorer.lower <= self.cutoff())
        if self.goal == LEAST and padded(value, self.scorer.floor) < self.best:
            self.found.count = self.rays.count = 0
        self.best = min(self.best, value)
        for j in range(max(self.scorer.tied, 1) if self.goal == LEAST else 1):
            row = self.found.append()
            memcpy(row, &self.exact[0], d * sizeof(double))
            if self.goal == LEAST:
                memcpy(row + d, &self.scorer.minimisers[j, 0], self.p * sizeof(double))
        return 1

    cdef int expand(self) except -1 nogil:
        """Queue the neighbours across the facets that may meet the ball."""
        cdef Py_ssize_t i, j, side, d = self.d, p = self.p
        cdef double half = (self.scorer.high - self.scorer.low) / 2, ball = self.ball(), shift, size, spread
        cdef double inner = dot(&self.centre[0], &self.centre[0], d), whole = dot(&self.centre[0], &self.centre[0], p)
        cdef double bound[2]
        cdef double rate[2]
        cdef Py_ssize_t row[2]
        cdef const double* z
        cdef uint64_t key = 0
        cdef double* stored = self.visited.append()
        cdef Move move
        for j in range(d):
            stored[j], z = self.basis[j], &self.scorer.z[self.basis[j], 0]
            key ^= scramble(self.basis[j])
            self.along[j] = dot(z, &self.centre[0], d)
            for i in range(j + 1):
                self.gram[i, j] = self.gram[j, i] = dot(z, &self.scorer.z[self.basis[i], 0], d)
        for j in range(d):
            for side in range(2):  # moving forwards makes the row's residual negative
                shift = half if side else -half
                size, spread = inner + shift * (2 * self.along[j] + shift * self.gram[j, j]), 0
                for i in range(d):
                    if i != j:
                        spread += half * fabs(self.along[i] + shift * self.gram[i, j])
                bound[side] = (size - spread) ** 2 / size if size > spread else 0
            if min(bound[0], bound[1]) > ball:
                continue
            self.block(j, bound, ball, row, rate)
            for side in range(2):
                if bound[side] > ball:
                    continue
                if row[side] < 0 or self.goal == EDGES:
                    self.edge(j, -1 if side else 1, row[side])
                if row[side] >= 0 and self.seen.add(key ^ scramble(self.basis[j]) ^ scramble(row[side])):
                    move = Move(-self.seen.count, bound[side], self.visited.count - 1, j, row[side], 0)
                    if self.goal == LEAST:
                        shift, z = (half if side else -half), &self.scorer.z[self.basis[j], 0]
                        move.key = whole + shift * (2 * dot(z, &self.centre[0], p) + shift * dot(z, z, p))
                    elif self.goal == FURTHEST:
                        shift = (-1 if side else 1) * dot(&self.direction[0], &self.edges[j, 0], d) / rate[side]
                        move.key = -dot(&self.direction[0], &self.b[0], d) - shift
                    self.heap.push(move)
        return 0

    cdef void block(self, Py_ssize_t j, const double* bound, double ball, Py_ssize_t* row,
                    double* rate) noexcept nogil:
        """The rows that end edge j either way, looking at more rows until no other could."""
        cdef Py_ssize_t side, wanted, d = self.d
        cdef double* edge = &self.edges[j, 0]
        cdef double size = dot(edge, edge, d), here = dot(&self.b[0], &self.b[0], d), step, radius
        while True:
            combine(&self.u[0], &self.x[0, 0], self.n, edge, d, self.m)
            rr_blockers(&self.u[0], &self.reciprocal[0], &self.norm[0], PARALLEL * sqrt(size), self.m, row, rate)
            wanted = self.m
            for side in range(2 if self.m < self.n else 0):
                if bound[side] <= ball:
                    step = (-1 if side else 1) / rate[side]
                    radius = sqrt(fabs(here + step * (2 * dot(edge, &self.b[0], d) + step * size)))
                    if row[side] < 0 or not isfinite(radius):
                        wanted = max(wanted, min(self.n, 2 * self.m))
                    elif radius >= self.distance[self.m]:
                        wanted = max(wanted, min(2 * self.m, self.within(radius)))
            if wanted == self.m:
                return
            self.classify(wanted)

    cdef int edge(self, Py_ssize_t j, double side, Py_ssize_t end) except -1 nogil:
        """Record edge j, which the row `end` stops unless that is -1, if it is accepted."""
        cdef Py_ssize_t a, i, c, count = 0, d = self.d
        cdef double slope, value, parallel = PARALLEL * sqrt(dot(&self.edges[j, 0], &self.edges[j, 0], d))
        cdef double* row
        cdef double length = 1
        if end >= 0:
            if self.fit[end] != 0:  # a step inside a degenerate vertex
                return 0
            length, slope = self.y[end], 0
            for c in range(d):
                length -= self.x[c, end] * self.exact[c]
                slope += side * self.x[c, end] * self.edges[j, c]
            length /= slope
        memcpy(&self.ray_sum[0], &self.g[0], self.p * sizeof(double))
        if self.scorer.tracks:
            self.track()
        for a in range(self.k):
            i, slope = self.zeros[a], 0
            for c in range(d):
                slope += side * self.x[c, i] * self.edges[j, c]
            if a != j and (a < d or fabs(slope) <= parallel * self.norm[i]):
                self.ray_zeros[count] = i
                count += 1
            else:
                value = self.scorer.low if slope > 0 else self.scorer.high
                add(&self.ray_sum[0], value, &self.scorer.z[i, 0], self.p)
                self.scorer.assign(i, value)
        if self.least(&self.ray_sum[0], &self.ray_zeros[0], count) <= self.cutoff():
            row = self.rays.append() if end < 0 else self.segments.append()
            for c in range(d):
                row[c], row[d + c] = self.exact[c], length * side * self.edges[j, c]
        return 0
