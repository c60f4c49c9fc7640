"""A long-step simplex for weighted quantile regression on a working set of rows.

It minimises ``sum_i w_i rho_q(y_i - z_i'b) - tilt'b`` for a whitened design z, starting near b = 0.

Basis. Each of p slots holds a row with a zero residual, an equality constraint (FIXED), or a
placeholder that is pivoted out first (FREE). Every other row has a sign. A pivot frees the slot
whose dual is furthest out of bounds and moves to the weighted median of the kinks on that edge.

Row reduction. Only the working set is pivoted on; the other rows keep their signs and make a
linear term. Any whose sign proves wrong joins the set, so the answer is that of the whole problem.

Termination. A step of positive length lowers the objective. At a degenerate vertex the rows
with a zero residual are ordered by an infinitesimal residual (``tie``), and each step lowers the
objective of that perturbed problem. After ``patience`` such steps in a row Bland's rule takes
over, which cannot cycle. The working set only grows.
"""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

from robustreg._ext.vector cimport add, axpy, combine, crossings, dot, dots, generic, invert

cpdef enum:
    FREE = -1
    FIXED = -2

cdef enum:
    CHUNK = 256
    OPTIMAL = 0
    UNBOUNDED = 1

# A row whose slope along an edge is below this share of |z| |edge| is parallel to the edge.
cdef double PARALLEL = 1e-12


cdef class Simplex:
    """One problem and its starting basis, to be solved under one or many sets of weights.

    Parameters
    ----------
    z, y, norm
        The design, the response and the length of each row of z.
    rows
        The first working set, sorted. It must hold the basis.
    sign
        +1 or -1 for each row, valid at the start.
    basis, matrix, rhs
        What each slot holds, and the equations ``matrix @ b = rhs`` of the start.
    radius
        No row outside the working set changes sign while ``|b| < radius``.
    """

    cdef const double[:, ::1] z, start_matrix
    cdef const double[::1] y, norm, tilt, start_rhs
    cdef const signed char[::1] start_sign
    cdef const double* weights
    cdef signed char[::1] folded  # the sign of a row outside the working set, else 0
    cdef Py_ssize_t n, p, m, capacity, patience, effort
    cdef readonly Py_ssize_t pivots
    cdef double q, radius, zero, noise, curvature

    # By working row. `s` is the sign, 0 in the basis; `u` is the slope along the current edge.
    cdef Py_ssize_t[::1] rows
    cdef double[:, ::1] columns
    cdef double[::1] target, w, r, s, tie, u, length
    # The kinks of a line search.
    cdef double[::1] key, mass
    cdef Py_ssize_t[::1] who
    # By slot. Row j of `edges` is column j of the inverse of `matrix`.
    cdef Py_ssize_t[::1] slot, start_slot
    cdef double[:, ::1] matrix, edges, start_edges, scratch
    cdef double[::1] rhs, b, gradient, outside, direction, work, chunk

    def __init__(self, const double[:, ::1] z, const double[::1] y, const double[::1] norm, double q,
                 const double[::1] tilt, const Py_ssize_t[::1] rows, const signed char[::1] sign,
                 const Py_ssize_t[::1] basis, const double[:, ::1] matrix, const double[::1] rhs,
                 double radius, Py_ssize_t patience=-1):
        cdef Py_ssize_t i, p = z.shape[1]
        if rows.shape[0] == 0:
            raise ValueError("the working set must not be empty")
        self.z, self.y, self.norm, self.q, self.tilt, self.radius = z, y, norm, q, tilt, radius
        self.n, self.p = z.shape[0], p
        self.patience = patience if patience >= 0 else 1000 + 100 * p
        self.start_sign, self.start_matrix, self.start_rhs = sign, matrix, rhs
        self.folded = np.array(sign)
        self.start_slot = np.where(np.less(basis, 0), basis, np.searchsorted(rows, basis))
        self.slot = np.empty(p, dtype=np.intp)
        self.matrix, self.edges, self.start_edges, self.scratch = np.empty((4, p, p))
        self.rhs, self.b, self.gradient, self.outside, self.direction, self.work = np.zeros((6, p))
        self.chunk = np.empty(CHUNK)
        self.reserve(min(self.n, rows.shape[0] + rows.shape[0] // 8 + 16))
        with nogil:
            for i in range(rows.shape[0]):
                self.admit(rows[i])
            memcpy(&self.matrix[0, 0], &matrix[0, 0], p * p * sizeof(double))
            self.factor()
            memcpy(&self.start_edges[0, 0], &self.edges[0, 0], p * p * sizeof(double))

    def solve(self, const double[:, ::1] weights):
        """Solve from the start under each row of weights.

        Returns the solutions and, for each, the weighted loss at b = 0 less the least loss.
        A problem that the tilt makes unbounded gives an infinite gain.
        """
        cdef Py_ssize_t k, count = weights.shape[0]
        cdef double[:, ::1] coef = np.empty((count, self.p))
        cdef double[::1] gain = np.empty(count)
        if weights.shape[1] != self.n:
            raise ValueError("weights must have one column for each row of the design")
        with nogil:
            for k in range(count):
                self.weights = &weights[k, 0]
                gain[k] = self.gain() if self.run() == OPTIMAL else INFINITY
                memcpy(&coef[k, 0], &self.b[0], self.p * sizeof(double))
        return np.asarray(coef), np.asarray(gain)

    def vertex(self):
        """The basis, the signs and the slots' duals at the last solution."""
        rows, slot = np.asarray(self.rows)[:self.m], np.asarray(self.slot)
        sign = np.array(self.folded)
        sign[rows] = np.where(np.asarray(self.s)[:self.m] < 0, -1, 1)
        basis = np.where(slot < 0, slot, rows[np.maximum(slot, 0)])
        return basis, sign, -(np.asarray(self.edges) @ np.asarray(self.gradient))

    cdef int reserve(self, Py_ssize_t capacity) except -1:
        cdef Py_ssize_t m = self.m
        rows, columns = np.empty(capacity, dtype=np.intp), np.empty((self.p, capacity))
        state = np.empty((9, capacity))
        if m:
            rows[:m], columns[:, :m] = self.rows[:m], self.columns[:, :m]
            state[:6, :m] = (self.target[:m], self.w[:m], self.r[:m], self.s[:m], self.tie[:m],
                             self.length[:m])
        self.rows, self.columns, self.capacity = rows, columns, capacity
        self.target, self.w, self.r, self.s, self.tie, self.length, self.u, self.key, self.mass = state
        self.who = np.empty(capacity, dtype=np.intp)
        return 0

    cdef inline double psi(self, double sign) noexcept nogil:
        return 0.5 * sign + (self.q - 0.5) * sign * sign

    cdef int admit(self, Py_ssize_t row) except -1 nogil:
        """Append a row to the working set."""
        cdef Py_ssize_t j, i = self.m
        if i == self.capacity:
            with gil:
                self.reserve(min(self.n, i + i // 2 + 16))
        for j in range(self.p):
            self.columns[j, i] = self.z[row, j]
        self.rows[i], self.target[i], self.length[i] = row, self.y[row], self.norm[row]
        self.s[i], self.tie[i] = self.folded[row], generic(row)
        self.folded[row] = 0
        self.m += 1
        return 0

    cdef int breathe(self, Py_ssize_t effort) except -1 nogil:
        """Let Ctrl-C through every few hundredths of a second."""
        self.effort += effort
        if self.effort > 100_000_000:
            self.effort = 0
            with gil:
                PyErr_CheckSignals()
        return 0

    cdef int run(self) except -1 nogil:
        cdef Py_ssize_t i, p = self.p
        cdef int status
        self.fold()
        for i in range(self.m):
            self.w[i], self.target[i] = self.weights[self.rows[i]], self.y[self.rows[i]]
            self.s[i], self.tie[i] = self.start_sign[self.rows[i]], generic(self.rows[i])
        for i in range(p):
            self.slot[i], self.rhs[i] = self.start_slot[i], self.start_rhs[i]
            if self.slot[i] >= 0:
                self.s[self.slot[i]] = 0
        memcpy(&self.matrix[0, 0], &self.start_matrix[0, 0], p * p * sizeof(double))
        memcpy(&self.edges[0, 0], &self.start_edges[0, 0], p * p * sizeof(double))
        self.curvature = 0
        while True:
            status = self.descend()
            if self.m == self.n:
                return status
            if status == OPTIMAL and dot(&self.b[0], &self.b[0], p) < self.radius * self.radius:
                return status
            if not self.grow(status == UNBOUNDED):
                return status

    cdef int fold(self) except -1 nogil:
        """Sum the rows outside the working set into a linear term, and bound its rounding error."""
        cdef Py_ssize_t i, size, first = 0, p = self.p
        cdef double* chunk = &self.chunk[0]
        cdef const signed char* sign = &self.folded[0]
        cdef const double* weights = self.weights
        cdef double half = self.q - 0.5, s
        memcpy(&self.outside[0], &self.tilt[0], p * sizeof(double))
        self.noise = 4 * DBL_EPSILON * dot(weights, &self.norm[0], self.n)
        while first < self.n and self.m < self.n:
            size = min(<Py_ssize_t>CHUNK, self.n - first)
            for i in range(size):
                s = sign[first + i]
                chunk[i] = weights[first + i] * s * (0.5 + half * s)
            combine(&self.work[0], &self.z[first, 0], p, chunk, size, p)
            add(&self.outside[0], 1, &self.work[0], p)
            first += size
        return self.breathe(self.n * p)

    cdef Py_ssize_t grow(self, bint along_ray) except -1 nogil:
        """Admit outside rows whose sign is wrong at b, or will be along the unbounded edge.

        The set at most doubles: of too many such rows, those nearest to b = 0 are taken.
        """
        cdef Py_ssize_t i, row, size, first, found, before = self.m, p = self.p
        cdef double* chunk = &self.chunk[0]
        cdef double* point = &self.direction[0] if along_ray else &self.b[0]
        cdef double slack = PARALLEL * sqrt(dot(point, point, p)) if along_ray else self.zero
        cdef double keep = 0 if along_ray else 1, reach = INFINITY, distance
        cdef int attempt
        for attempt in range(2):
            found, first = 0, 0
            while first < self.n:
                size = min(<Py_ssize_t>CHUNK, self.n - first)
                dots(chunk, &self.z[first, 0], p, point, size, p)
                for i in range(size):
                    row = first + i
                    if self.folded[row] * (keep * self.y[row] - chunk[i]) >= -slack * self.norm[row]:
                        continue
                    distance = fabs(self.y[row]) / self.norm[row]
                    if attempt == 1:
                        if distance <= reach:
                            self.unfold(row)
                    elif found < before:
                        self.key[found], self.mass[found], self.who[found] = distance, 1, row
                    elif generic(row) * (found + 1) < before:  # reservoir sample
                        self.key[<Py_ssize_t>(generic(row) * (found + 1))] = distance
                    found += 1
                first += size
            if attempt == 0 and found <= before:
                if before + found > self.capacity:
                    with gil:
                        waiting = np.array(self.who[:found])
                        self.reserve(min(self.n, before + found + before // 8))
                        np.asarray(self.who)[:found] = waiting
                for i in range(found):
                    self.unfold(self.who[i])
                break
            if attempt == 0:
                reach = self.key[self.select(0, before, <double>before * before / found)]
        self.breathe(self.n * p)
        return self.m - before

    cdef int unfold(self, Py_ssize_t row) except -1 nogil:
        add(&self.outside[0], -self.weights[row] * self.psi(self.folded[row]), &self.z[row, 0], self.p)
        self.admit(row)
        self.w[self.m - 1] = self.weights[row]
        return 0

    cdef int factor(self) except -1 nogil:
        cdef Py_ssize_t i, j, p = self.p
        for i in range(p):
            for j in range(p):
                self.scratch[j, i] = self.matrix[i, j]
        if not invert(&self.scratch[0, 0], &self.edges[0, 0], p):
            with gil:
                raise ArithmeticError("the simplex basis became singular")
        return self.breathe(p * p * p)

    cdef int refresh(self) except -1 nogil:
        """Recompute b, the residuals, their signs and the gradient from the factored basis."""
        cdef Py_ssize_t i, j, m = self.m, p = self.p
        cdef double spread = 0, size, wrong
        cdef double* u = &self.u[0]
        cdef double* r = &self.r[0]
        cdef double* s = &self.s[0]
        combine(&self.b[0], &self.edges[0, 0], p, &self.rhs[0], p, p)
        for j in range(p):
            self.work[j] = self.rhs[j] - dot(&self.matrix[j, 0], &self.b[0], p)
        for j in range(p):
            add(&self.b[0], self.work[j], &self.edges[j, 0], p)
            size = dot(&self.matrix[j, 0], &self.matrix[j, 0], p)
            spread += size * dot(&self.edges[j, 0], &self.edges[j, 0], p)
        # A residual under `zero` times the row's length is rounding error.
        self.zero = 8 * DBL_EPSILON * sqrt(spread * dot(&self.b[0], &self.b[0], p))
        combine(u, &self.columns[0, 0], self.capacity, &self.b[0], p, m)
        for i in range(m):
            r[i] = self.target[i] - u[i]
            wrong = s[i] * r[i]
            if wrong < 0:
                if wrong < -self.zero * self.length[i]:
                    s[i] = -s[i]
                else:
                    r[i] = 0
            u[i] = self.w[i] * self.psi(s[i])
        dots(&self.gradient[0], &self.columns[0, 0], self.capacity, u, p, m)
        add(&self.gradient[0], 1, &self.outside[0], p)
        return 0

    cdef int descend(self) except -1 nogil:
        """Pivot to the optimum of the working set, confirmed on a fresh factorisation."""
        cdef Py_ssize_t j, stale = 0, stalled = 0, count = 0, p = self.p
        cdef double side, need
        cdef int moved
        self.refresh()
        while True:
            j = self.price(stalled >= self.patience, &side, &need)
            moved = -1 if j < 0 else self.pivot(j, side, need, stalled >= self.patience)
            if moved < 0 and j >= 0 and self.slot[j] == FREE and need <= 0:
                # A flat direction: look the other way, then outside the working set.
                moved = self.pivot(j, -side, need, False)
                if moved < 0 and self.m < self.n:
                    if self.grow(True) or self.turn_and_grow():
                        self.refresh()
                        continue
                if moved < 0:
                    self.slot[j] = FIXED  # no row depends on this direction
                    continue
            if moved < 0 and stale == 0:
                return OPTIMAL if j < 0 else UNBOUNDED
            if moved >= 0:
                stalled = 0 if moved else stalled + 1
                stale += 1
                count += 1
                self.pivots += 1
                self.breathe((self.m + 3 * p) * (p + 8))
                if count > 100_000 + 1000 * p + 100 * self.m:
                    with gil:
                        raise ArithmeticError("rounding error keeps the simplex from ending")
            if moved < 0 or stale >= 50 + 2 * p:
                self.factor()
                self.refresh()
                stale = 0

    cdef Py_ssize_t turn_and_grow(self) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(self.p):
            self.direction[j] = -self.direction[j]
        return self.grow(True)

    cdef Py_ssize_t price(self, bint bland, double* side, double* need) noexcept nogil:
        """The slot to free (steepest edge, placeholders first), or -1 at an optimum.

        `need` is the downhill slope of its edge, less rounding error.
        """
        cdef Py_ssize_t j, i, best = -1, p = self.p
        cdef double dual, excess, size, score, top = -INFINITY, w
        cdef bint free = False
        for j in range(p):
            free = free or self.slot[j] == FREE
        for j in range(p):
            i = self.slot[j]
            if i == FIXED or (free and i != FREE):
                continue
            w = 0 if free else self.w[i]
            dual = -dot(&self.edges[j, 0], &self.gradient[0], p)
            excess = max(dual - w * self.q, -dual - w * (1 - self.q))
            if excess <= 0 and not free:
                continue
            size = sqrt(dot(&self.edges[j, 0], &self.edges[j, 0], p))
            excess -= self.noise * size
            score = -i if bland and not free else excess / size
            if (excess > 0 or free) and score > top:
                best, top = j, score
                side[0], need[0] = (-1 if dual > 0 else 1), excess
        return best

    cdef int pivot(self, Py_ssize_t j, double side, double need, bint bland) noexcept nogil:
        """Move along slot j's edge. Returns 1, or 0 for a step of zero length, or -1 if no row stops it."""
        cdef Py_ssize_t i, k, stop, count, zeros, m = self.m, p = self.p
        cdef double total, at_zero, step, size
        cdef double* u = &self.u[0]
        cdef double* s = &self.s[0]
        cdef double* tie
        for k in range(p):
            self.direction[k] = side * self.edges[j, k]
        size = dot(&self.direction[0], &self.direction[0], p)
        combine(u, &self.columns[0, 0], self.capacity, &self.direction[0], p, m)
        # The last step's curvature says how far to look for kinks; look further if that fails.
        step = 3 * need / (self.curvature * size) if self.curvature > 0 and need > 0 else INFINITY
        for k in range(3):
            count = self.kinks(step, PARALLEL * sqrt(size), &zeros, &at_zero, &total)
            if (count and total >= need) or step == INFINITY:
                break
            step = 8 * step if k == 0 else INFINITY
        if count == 0 or total < need:
            return -1

        if zeros and bland:
            stop = self.who[0]
            for k in range(1, zeros):
                stop = min(stop, self.who[k])
            self.exchange(j, stop, side, 0, generic(stop))
            return 0
        if zeros and (at_zero >= need or zeros == count):
            stop = self.select(0, zeros, need)
            step = self.key[stop]
            # Only zero residuals need this. For the others any positive number serves.
            tie = &self.tie[0]
            for i in range(m):
                tie[i] = fabs(tie[i] - step * s[i] * u[i])
            self.flip(stop)
            self.exchange(j, self.who[stop], side, 0, step)
            return 0
        stop = self.select(zeros, count, need - at_zero)
        step = self.key[stop]
        if need > at_zero:
            self.curvature = sqrt(need / (step * size) * self.curvature) or need / (step * size)
        self.flip(stop)
        axpy(&self.r[0], -step, u, m)
        add(&self.b[0], step, &self.direction[0], p)
        self.zero = max(self.zero, 16 * DBL_EPSILON * p * step * sqrt(size))
        self.exchange(j, self.who[stop], side, step, generic(self.who[stop]))
        return 1

    cdef Py_ssize_t kinks(self, double reach, double parallel, Py_ssize_t* zeros, double* at_zero,
                          double* total) noexcept nogil:
        """List the kinks within `reach` along the edge, those at distance zero first."""
        cdef Py_ssize_t i, k, count = 0, none = 0
        cdef const double* u = &self.u[0]
        cdef const double* r = &self.r[0]
        cdef const double* s = &self.s[0]
        cdef const double* length = &self.length[0]
        cdef Py_ssize_t* who = &self.who[0]
        cdef double slope, gap, zero = self.zero, sum_all = 0, sum_zero = 0
        for k in range(crossings(who, s, u, r, reach, self.m)):
            i = who[k]
            slope, gap = s[i] * u[i], s[i] * r[i]
            if slope <= parallel * length[i]:
                continue
            who[count], self.mass[count] = i, self.w[i] * slope
            sum_all += self.mass[count]
            if gap <= zero * length[i]:
                self.key[count] = self.tie[i] / slope
                sum_zero += self.mass[count]
                self.swap(count, none)
                none += 1
            else:
                self.key[count] = gap / slope
            count += 1
        zeros[0], at_zero[0], total[0] = none, sum_zero, sum_all
        return count

    cdef inline void swap(self, Py_ssize_t a, Py_ssize_t b) noexcept nogil:
        self.key[a], self.key[b] = self.key[b], self.key[a]
        self.mass[a], self.mass[b] = self.mass[b], self.mass[a]
        self.who[a], self.who[b] = self.who[b], self.who[a]

    cdef Py_ssize_t select(self, Py_ssize_t low, Py_ssize_t high, double need) noexcept nogil:
        """Weighted quickselect: the place of the first kink at which the masses reach `need`.

        Kinks with smaller keys end up before that place.
        """
        cdef double* key = &self.key[0]
        cdef double* mass = &self.mass[0]
        cdef Py_ssize_t* who = &self.who[0]
        cdef Py_ssize_t i, left, h
        cdef double split, below, k, w
        cdef bint smaller
        while high - low > 1:
            self.swap(low + <Py_ssize_t>(generic(low + 3 * high) * (high - low)), high - 1)
            split, left, below = key[high - 1], low, 0
            for i in range(low, high - 1):  # no branches; equal keys go to alternate sides
                k, w, h = key[i], mass[i], who[i]
                smaller = (k < split) | ((k == split) & (i & 1))
                key[i], mass[i], who[i] = key[left], mass[left], who[left]
                key[left], mass[left], who[left] = k, w, h
                below += w * smaller
                left += smaller
            self.swap(left, high - 1)
            if left > low and below >= need:
                high = left
            elif below + mass[left] >= need or left == high - 1:
                return left
            else:
                need -= below + mass[left]
                low = left + 1
        return low

    cdef void flip(self, Py_ssize_t count) noexcept nogil:
        """Change the signs of the first `count` kinks."""
        cdef Py_ssize_t k, i
        for k in range(count):
            i = self.who[k]
            add(&self.gradient[0], -self.w[i] * self.s[i], &self.z[self.rows[i], 0], self.p)
            self.s[i] = -self.s[i]

    cdef void exchange(self, Py_ssize_t j, Py_ssize_t enter, double side, double step,
                       double tie) noexcept nogil:
        """Put a working row in slot j."""
        cdef Py_ssize_t k, leave = self.slot[j], p = self.p
        cdef const double* row = &self.z[self.rows[enter], 0]
        cdef double scale = 1 / dot(row, &self.edges[j, 0], p)
        if leave >= 0:
            self.s[leave], self.r[leave], self.tie[leave] = -side, -side * step, tie
            add(&self.gradient[0], self.w[leave] * self.psi(-side), &self.matrix[j, 0], p)
        add(&self.gradient[0], -self.w[enter] * self.psi(self.s[enter]), row, p)
        if step == 0:
            # Absorb the rounding error in the response, so that b stays where it is.
            self.target[enter] -= self.r[enter]
        self.slot[j], self.rhs[j] = enter, self.target[enter]
        self.s[enter] = self.r[enter] = 0
        memcpy(&self.matrix[j, 0], row, p * sizeof(double))
        for k in range(p):
            self.edges[j, k] *= scale
        dots(&self.work[0], &self.edges[0, 0], p, row, p, p)
        for k in range(p):
            if k != j:
                add(&self.edges[k, 0], -self.work[k], &self.edges[j, 0], p)

    cdef double gain(self) noexcept nogil:
        """The loss at 0 less the loss at b, summed so that large residuals cancel exactly."""
        cdef Py_ssize_t i
        cdef double before, after, total = dot(&self.outside[0], &self.b[0], self.p)
        combine(&self.u[0], &self.columns[0, 0], self.capacity, &self.b[0], self.p, self.m)
        for i in range(self.m):
            before = self.y[self.rows[i]]
            after = before - self.u[i]
            total += self.w[i] * ((self.q - (before < 0)) * self.u[i]
                                  - ((before < 0) != (after < 0)) * fabs(after))
        return total
