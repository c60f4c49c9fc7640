r"""A long-step simplex for weighted quantile regression on a working set of rows.

For a whitened design z, and starting near b = 0, it minimises

.. math:: \sum_i w_i \, \rho_q(y_i - z_i'b) - \mathrm{tilt}'b, \qquad \rho_q(r) = r \, (q - 1\{r < 0\}).

Basis. Each of p slots holds a row with a zero residual, a restriction (FIXED), or a placeholder
that is pivoted out first (FREE). Together they are the equations B b = rhs. Every other row has a
sign, and so a slope psi of the check loss: q if the sign is positive, q - 1 if negative. The score
g and the slots' duals d are

.. math:: g = \mathrm{tilt} + \sum_{i \notin B} w_i \psi_i z_i, \qquad d = -B^{-\top} g,

and the vertex is optimal when ``w (q - 1) <= d <= w q`` in each slot that holds a row.

Pivot. One pivot takes three steps.

1. `choose_edge`: free the slot whose dual is furthest out of bounds. Then b can move along that
   slot's column of the inverse of B, its edge, and the objective falls.
2. `pivot`: each residual that passes zero on the way is a kink, where the slope of the objective
   rises. Stop at the kink where it is no longer negative, which is a weighted median.
3. `exchange`: the row of that kink takes the slot.

Row reduction (Portnoy and Koenker 1997). Only the working set is pivoted on. The other rows are
folded: they keep their signs, and so make a linear term. Any whose sign proves wrong joins the set,
so the answer is that of the whole problem. A `row` is numbered in the design, a `member` in the set.

Termination. A step of positive length lowers the objective. At a degenerate vertex the rows with a
zero residual are ordered by an infinitesimal residual, `tie`, and each step lowers the objective of
that perturbed problem. After `patience` such steps in a row Bland's rule takes over, which cannot
cycle. The working set only grows.
"""

import numpy as np

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

from robustreg._ext.kinks cimport Kinks, select_kink, swap_kinks
from robustreg._ext.vector cimport add, axpy, clear, combine, crossings, dot, dots, generic, invert, squares

cdef enum:
    NO_SLOT = -1

cdef enum:
    #: Rows in one block of a pass over the design, so that their products stay in the cache.
    CHUNK = 256
    #: Room for members beyond a proportional margin, so that a small set is not copied at each admission.
    SPARE_MEMBERS = 16
    #: Multiplications between checks for Ctrl-C: a few hundredths of a second.
    EFFORT_BETWEEN_SIGNALS = 100_000_000
    #: Stalled pivots in a row before Bland's rule, which is sure but slow: a base, and more for each slot.
    PATIENCE = 1000
    PATIENCE_PER_SLOT = 100
    #: Updates of the inverse before it is recomputed, lest their rounding errors pile up.
    MAX_UPDATES = 50
    MAX_UPDATES_PER_SLOT = 2
    #: Pivots in one descent beyond which rounding error must be making it cycle.
    MAX_PIVOTS = 100_000
    MAX_PIVOTS_PER_SLOT = 1000
    MAX_PIVOTS_PER_MEMBER = 100
    #: Kinks are listed within this many predicted step lengths, which spares sorting the distant ones.
    FIRST_REACH = 3
    #: If those do not stop the move, the search goes this many times further, and then without limit.
    SECOND_REACH = 8

#: A row whose slope along an edge is below this share of |z| |edge| is parallel to it, and must not enter the basis.
cdef double PARALLEL = 1e-12
#: Rounding error of the score, as a share of the sum of w |z|. A dual no further out of bounds is feasible.
cdef double SCORE_ROUNDING = 4 * DBL_EPSILON
#: Rounding error of a fresh b, as a share of |b| times the condition number of the basis.
cdef double SOLVE_ROUNDING = 8 * DBL_EPSILON
#: Rounding error that a step leaves in b, for each slot, as a share of the step's length.
cdef double STEP_ROUNDING = 16 * DBL_EPSILON
#: A dual this far inside its bounds, as a share of its row's weight, is not at them.
cdef double DUAL_MARGIN = 1e-7


@cython.final
cdef class Simplex:
    """One problem and its starting basis, to be solved under one or many sets of weights.

    Parameters
    ----------
    z, y, norm : ndarray
        The whitened design, the response and the length of each row of z.
    q : float
        The quantile.
    tilt : ndarray
        The linear term of the objective.
    rows : ndarray
        The first working set, sorted. It must hold the basis.
    sign : ndarray of int8
        +1 or -1 for each row, valid at the start.
    basis : ndarray
        What each slot holds: a row, FIXED or FREE.
    matrix, rhs : ndarray
        The equations ``matrix @ b = rhs`` of the start.
    radius : float
        No row outside the working set changes sign while ``|b| < radius``.
    patience : int, optional
        Stalled pivots in a row before Bland's rule takes over. By default it grows with p.

    Attributes
    ----------
    pivots : int
        The pivots made so far, over all calls.
    """

    def __init__(self, const double[:, ::1] z, const double[::1] y, const double[::1] norm, double q,
                 const double[::1] tilt, const Py_ssize_t[::1] rows, const signed char[::1] sign,
                 const Py_ssize_t[::1] basis, const double[:, ::1] matrix, const double[::1] rhs,
                 double radius, Py_ssize_t patience=-1):
        cdef Py_ssize_t p = z.shape[1]
        cdef Py_ssize_t size = rows.shape[0]
        cdef Py_ssize_t member
        if size == 0:
            raise ValueError("the working set must not be empty")

        self.z = z
        self.y = y
        self.norm = norm
        self.tilt = tilt
        self.n = z.shape[0]
        self.p = p
        self.q = q
        self.radius = radius
        self.patience = patience if patience >= 0 else PATIENCE + PATIENCE_PER_SLOT * p

        self.start_sign = sign
        self.start_slots = np.where(np.less(basis, 0), basis, np.searchsorted(rows, basis))
        self.start_matrix = matrix
        self.start_rhs = rhs

        self.folded_sign = np.array(sign)
        self.slots = np.empty(p, dtype=np.intp)
        self.matrix, self.edges, self.start_edges, self.scratch_matrix = np.empty((4, p, p))
        self.rhs, self.coef, self.score, self.folded_score, self.direction, self.scratch = np.zeros((6, p))
        self.chunk = np.empty(CHUNK)
        self.reserve(size + size // 8 + SPARE_MEMBERS)

        with nogil:
            for member in range(size):
                self.admit(rows[member])
            memcpy(&self.matrix[0, 0], &matrix[0, 0], p * p * sizeof(double))
            self.invert_basis()
            memcpy(&self.start_edges[0, 0], &self.edges[0, 0], p * p * sizeof(double))

    def solve(self, const double[:, ::1] weights):
        """Solve from the start under each set of weights.

        Parameters
        ----------
        weights : ndarray of shape (sets, n)
            The weights of the rows.

        Returns
        -------
        coef : ndarray of shape (sets, p)
            The solutions.
        gain : ndarray of shape (sets,)
            The objective at b = 0 less its least value. Infinite if the tilt makes it unbounded.
        """
        cdef Py_ssize_t sets = weights.shape[0]
        cdef double[:, ::1] coef = np.empty((sets, self.p))
        cdef double[::1] gain = np.empty(sets)
        cdef Py_ssize_t k
        if weights.shape[1] != self.n:
            raise ValueError("weights must have one column for each row of the design")

        with nogil:
            for k in range(sets):
                self.restart(&weights[k, 0])
                if self.minimise() == OPTIMAL:
                    gain[k] = self.gain()
                else:
                    gain[k] = INFINITY
                memcpy(&coef[k, 0], &self.coef[0], self.p * sizeof(double))
        return np.asarray(coef), np.asarray(gain)

    def vertex(self):
        """The vertex at the last solution.

        Returns
        -------
        basis : ndarray
            What each slot holds: a row, or FIXED.
        sign : ndarray of int8
            +1 or -1 for each row.
        dual : ndarray
            The dual of each slot.
        """
        rows = np.asarray(self.rows)[:self.size]
        slots = np.asarray(self.slots)
        basis = np.where(slots < 0, slots, rows[np.maximum(slots, 0)])

        sign = np.array(self.folded_sign)
        sign[rows] = np.where(np.asarray(self.sign)[:self.size] < 0, -1, 1)

        dual = -(np.asarray(self.edges) @ np.asarray(self.score))
        return basis, sign, dual

    # ---- The whole problem ----

    cdef int restart(self, const double* weights) except -1 nogil:
        """Go back to the starting vertex, under new weights. The working set stays as it has grown."""
        cdef Py_ssize_t p = self.p
        cdef Py_ssize_t member, row, slot
        self.weights = weights
        self.fold()

        for member in range(self.size):
            row = self.rows[member]
            self.weight[member] = weights[row]
            self.target[member] = self.y[row]
            self.sign[member] = self.start_sign[row]
            self.tie[member] = generic(row)

        for slot in range(p):
            member = self.start_slots[slot]
            self.slots[slot] = member
            self.rhs[slot] = self.start_rhs[slot]
            if member >= 0:
                self.sign[member] = 0

        memcpy(&self.matrix[0, 0], &self.start_matrix[0, 0], p * p * sizeof(double))
        memcpy(&self.edges[0, 0], &self.start_edges[0, 0], p * p * sizeof(double))
        self.curvature = 0
        return 0

    cdef int resume(self) except -1 nogil:
        """Stay at the vertex, after the caller has changed the weights or the tilt in place."""
        cdef Py_ssize_t member
        self.fold()
        for member in range(self.size):
            self.weight[member] = self.weights[self.rows[member]]
        return 0

    cdef void start_empty(self, const double* weights, const double* point) noexcept nogil:
        """Start at `point` with no member. The starting basis must be orthonormal, and hold no row.

        The caller keeps `folded_sign`, `folded_score` and `score_noise` true.
        """
        cdef Py_ssize_t p = self.p
        cdef Py_ssize_t slot
        self.weights = weights
        self.size = 0
        self.curvature = 0
        memcpy(&self.matrix[0, 0], &self.start_matrix[0, 0], p * p * sizeof(double))
        memcpy(&self.edges[0, 0], &self.start_edges[0, 0], p * p * sizeof(double))
        for slot in range(p):
            self.slots[slot] = self.start_slots[slot]
            self.rhs[slot] = dot(&self.matrix[slot, 0], point, p) if self.slots[slot] == FREE else 0

    cdef bint is_only_minimiser(self) noexcept nogil:
        """Whether every dual of an optimal vertex is clear of its bounds."""
        cdef Py_ssize_t slot, member
        cdef double weight, dual
        for slot in range(self.p):
            member = self.slots[slot]
            if member < 0:
                if self.start_slots[slot] != FIXED:
                    return False
                continue
            weight = self.weight[member]
            dual = -dot(&self.edges[slot, 0], &self.score[0], self.p)
            if min(weight * self.q - dual, dual + weight * (1 - self.q)) <= DUAL_MARGIN * weight:
                return False
        return True

    cdef int minimise(self) except -1 nogil:
        """Solve the working set and enlarge it, in turn, until no folded row has the wrong sign."""
        cdef int status
        cdef Py_ssize_t admitted
        while True:
            status = self.descend()
            if self.size == self.n:
                return status

            if status == UNBOUNDED:
                admitted = self.grow_along_ray()
            elif dot(&self.coef[0], &self.coef[0], self.p) < self.radius * self.radius:
                return status
            else:
                admitted = self.grow_at_vertex()
            if admitted == 0:
                return status

    cdef double gain(self) noexcept nogil:
        r"""The objective at 0 less that at b, summed so that large residuals cancel exactly.

        With f = z'b, a member gives

        .. math:: \rho_q(y) - \rho_q(y - f) = (q - 1\{y < 0\}) f - 1\{\text{the sign changed}\} |y - f|.
        """
        cdef double* fitted = &self.slope[0]
        cdef double total = dot(&self.folded_score[0], &self.coef[0], self.p)
        cdef double before, after, linear_part
        cdef bint sign_changed
        cdef Py_ssize_t member

        combine(fitted, &self.columns[0, 0], self.capacity, &self.coef[0], self.p, self.size)
        for member in range(self.size):
            before = self.y[self.rows[member]]
            after = before - fitted[member]
            linear_part = (self.q - (before < 0)) * fitted[member]
            sign_changed = (before < 0) != (after < 0)
            total += self.weight[member] * (linear_part - sign_changed * fabs(after))
        return total

    cdef double psi(self, double sign) noexcept nogil:
        """The slope of the check loss, without a branch: q at +1, q - 1 at -1, and 0 in the basis."""
        return 0.5 * sign + (self.q - 0.5) * sign * sign

    cdef int allow_interrupt(self, Py_ssize_t effort) except -1 nogil:
        """Count the work done, and let Ctrl-C through now and then."""
        self.effort += effort
        if self.effort > EFFORT_BETWEEN_SIGNALS:
            self.effort = 0
            with gil:
                PyErr_CheckSignals()
        return 0

    # ---- The working set ----

    cdef int reserve(self, Py_ssize_t wanted) except -1:
        """Make room for `wanted` members. The slopes and the kinks are lost."""
        cdef Py_ssize_t capacity = min(self.n, wanted)
        cdef Py_ssize_t size = self.size
        rows = np.empty(capacity, dtype=np.intp)
        columns = np.empty((self.p, capacity))
        numbers = np.empty((9, capacity))
        if size:
            rows[:size] = self.rows[:size]
            columns[:, :size] = self.columns[:, :size]
            kept = [self.target, self.weight, self.length, self.resid, self.tie, self.sign]
            for new, old in zip(numbers, kept):
                new[:size] = old[:size]

        self.capacity = capacity
        self.rows = rows
        self.columns = columns
        self.target, self.weight, self.length, self.resid, self.tie, self.sign, self.slope = numbers[:7]

        self.kink_numbers = numbers[7:]
        self.kink_members = np.empty(capacity, dtype=np.intp)
        self.kinks.distance = &self.kink_numbers[0, 0]
        self.kinks.mass = &self.kink_numbers[1, 0]
        self.kinks.member = &self.kink_members[0]
        return 0

    cdef int admit(self, Py_ssize_t row) except -1 nogil:
        """Append a row to the working set."""
        cdef Py_ssize_t member = self.size
        cdef const double* values = &self.z[row, 0]
        cdef double* entry
        cdef Py_ssize_t j
        if member == self.capacity:
            with gil:
                self.reserve(member + member // 2 + SPARE_MEMBERS)

        entry = &self.columns[0, member]
        for j in range(self.p):
            entry[j * self.capacity] = values[j]
        self.rows[member] = row
        self.target[member] = self.y[row]
        self.length[member] = self.norm[row]
        self.sign[member] = self.folded_sign[row]
        self.tie[member] = generic(row)

        self.folded_sign[row] = 0
        self.size += 1
        return 0

    cdef int fold(self) except -1 nogil:
        """Sum the folded rows' part of the score, and bound the score's rounding error."""
        cdef const signed char* folded_sign = &self.folded_sign[0]
        cdef const double* weights = self.weights
        cdef double* weighted_psi = &self.chunk[0]
        cdef double asymmetry = self.q - 0.5
        cdef Py_ssize_t p = self.p
        cdef Py_ssize_t first = 0
        cdef Py_ssize_t i, count
        cdef double sign

        self.score_noise = SCORE_ROUNDING * dot(weights, &self.norm[0], self.n)
        memcpy(&self.folded_score[0], &self.tilt[0], p * sizeof(double))
        while first < self.n and self.size < self.n:
            count = min(<Py_ssize_t>CHUNK, self.n - first)
            for i in range(count):
                sign = folded_sign[first + i]
                weighted_psi[i] = weights[first + i] * sign * (0.5 + asymmetry * sign)
            combine(&self.scratch[0], &self.z[first, 0], p, weighted_psi, count, p)
            add(&self.folded_score[0], 1, &self.scratch[0], p)
            first += count
        return self.allow_interrupt(self.n * p)

    cdef int unfold(self, Py_ssize_t row) except -1 nogil:
        """Move a row from the linear term to the working set."""
        add(&self.folded_score[0], -self.weights[row] * self.psi(self.folded_sign[row]), &self.z[row, 0], self.p)
        self.admit(row)
        self.weight[self.size - 1] = self.weights[row]
        return 0

    cdef Py_ssize_t grow_at_vertex(self) except -1 nogil:
        """Admit folded rows whose sign is wrong at b. Returns their number."""
        return self.grow(SignCheck(point=&self.coef[0], y_share=1, slack=self.resid_noise))

    cdef Py_ssize_t grow_along_ray(self) except -1 nogil:
        """Admit folded rows whose sign turns wrong along the last direction. Returns their number."""
        cdef const double* direction = &self.direction[0]
        cdef double slack = PARALLEL * sqrt(dot(direction, direction, self.p))
        return self.grow(SignCheck(point=direction, y_share=0, slack=slack))

    cdef Py_ssize_t grow(self, SignCheck check) except -1 nogil:
        """Admit folded rows that fail a check, and return their number.

        The set about doubles at most: of too many such rows, those nearest to b = 0 are taken.
        """
        cdef Py_ssize_t size = self.size
        cdef Py_ssize_t found = self.list_wrong_rows(check)
        cdef Py_ssize_t place
        if found <= size:
            self.unfold_listed(found)
        else:
            # The quantile of the sample that about `size` of all the rows found lie within.
            place = select_kink(self.kinks, 0, size, <double>size * size / found)
            self.unfold_within(check, self.kinks.distance[place])
        self.allow_interrupt(self.n * self.p)
        return self.size - size

    cdef bint sign_holds(self, SignCheck check, Py_ssize_t row, double fitted) noexcept nogil:
        return self.folded_sign[row] * (check.y_share * self.y[row] - fitted) >= -check.slack * self.norm[row]

    cdef double distance_from_origin(self, Py_ssize_t row) noexcept nogil:
        """How far b must move from 0 for the row's residual to be zero."""
        return fabs(self.y[row]) / self.norm[row]

    cdef Py_ssize_t list_wrong_rows(self, SignCheck check) noexcept nogil:
        """Count the folded rows that fail a check, and list them in `kinks` with a mass of one each.

        If they outnumber the members, the list holds only a reservoir sample of their distances.
        """
        cdef double* fitted = &self.chunk[0]
        cdef Py_ssize_t first = 0
        cdef Py_ssize_t found = 0
        cdef Py_ssize_t i, row, count
        cdef double place

        while first < self.n:
            count = min(<Py_ssize_t>CHUNK, self.n - first)
            dots(fitted, &self.z[first, 0], self.p, check.point, count, self.p)
            for i in range(count):
                row = first + i
                if self.sign_holds(check, row, fitted[i]):
                    continue
                if found < self.size:
                    self.kinks.distance[found] = self.distance_from_origin(row)
                    self.kinks.mass[found] = 1
                    self.kinks.member[found] = row
                else:
                    place = generic(row) * (found + 1)
                    if place < self.size:
                        self.kinks.distance[<Py_ssize_t>place] = self.distance_from_origin(row)
                found += 1
            first += count
        return found

    cdef int unfold_listed(self, Py_ssize_t count) except -1 nogil:
        """Admit the first `count` rows listed in `kinks`."""
        cdef Py_ssize_t i
        if self.size + count > self.capacity:
            with gil:
                waiting = np.array(self.kink_members[:count])
                self.reserve(self.size + count + self.size // 8)
                np.asarray(self.kink_members)[:count] = waiting
        for i in range(count):
            self.unfold(self.kinks.member[i])
        return 0

    cdef int unfold_within(self, SignCheck check, double reach) except -1 nogil:
        """Admit the folded rows that fail a check and lie within `reach` of b = 0."""
        cdef double* fitted = &self.chunk[0]
        cdef Py_ssize_t first = 0
        cdef Py_ssize_t i, row, count

        while first < self.n:
            count = min(<Py_ssize_t>CHUNK, self.n - first)
            dots(fitted, &self.z[first, 0], self.p, check.point, count, self.p)
            for i in range(count):
                row = first + i
                if not self.sign_holds(check, row, fitted[i]) and self.distance_from_origin(row) <= reach:
                    self.unfold(row)
            first += count
        return 0

    # ---- The vertex, computed afresh ----

    cdef int invert_basis(self) except -1 nogil:
        """Compute `edges` from `matrix`."""
        cdef Py_ssize_t p = self.p
        cdef Py_ssize_t i, j
        for i in range(p):
            for j in range(p):
                self.scratch_matrix[j, i] = self.matrix[i, j]
        if not invert(&self.scratch_matrix[0, 0], &self.edges[0, 0], p):
            with gil:
                raise ArithmeticError("the simplex basis became singular")
        return self.allow_interrupt(p * p * p)

    cdef void solve_basis(self) noexcept nogil:
        """Compute b, with one step of iterative refinement, and bound its rounding error."""
        cdef double* coef = &self.coef[0]
        cdef double* miss = &self.scratch[0]
        cdef Py_ssize_t p = self.p
        cdef double squared_condition = 0
        cdef const double* equation
        cdef const double* edge
        cdef Py_ssize_t slot

        combine(coef, &self.edges[0, 0], p, &self.rhs[0], p, p)
        for slot in range(p):
            miss[slot] = self.rhs[slot] - dot(&self.matrix[slot, 0], coef, p)

        for slot in range(p):
            equation = &self.matrix[slot, 0]
            edge = &self.edges[slot, 0]
            add(coef, miss[slot], edge, p)
            squared_condition += dot(equation, equation, p) * dot(edge, edge, p)
        self.resid_noise = SOLVE_ROUNDING * sqrt(squared_condition * dot(coef, coef, p))

    cdef void refresh(self) noexcept nogil:
        """Compute b, the residuals, their signs and the score from the inverse of the basis."""
        cdef double* resid = &self.resid[0]
        cdef double* sign = &self.sign[0]
        cdef double* fitted = &self.slope[0]
        cdef double* weighted_psi = fitted  # each overwrites a fitted value that has been used
        cdef Py_ssize_t size = self.size
        cdef Py_ssize_t member
        cdef double agreement

        self.solve_basis()
        combine(fitted, &self.columns[0, 0], self.capacity, &self.coef[0], self.p, size)
        for member in range(size):
            resid[member] = self.target[member] - fitted[member]
            agreement = sign[member] * resid[member]
            if agreement < 0:
                if agreement < -self.resid_noise * self.length[member]:
                    sign[member] = -sign[member]
                else:
                    resid[member] = 0
            weighted_psi[member] = self.weight[member] * self.psi(sign[member])

        dots(&self.score[0], &self.columns[0, 0], self.capacity, weighted_psi, self.p, size)
        add(&self.score[0], 1, &self.folded_score[0], self.p)

    # ---- Pivots ----

    cdef int descend(self) except -1 nogil:
        """Pivot to the optimum of the working set. Only a fresh inverse is trusted to end the descent."""
        cdef Py_ssize_t updates = 0  # since the inverse was computed
        cdef Py_ssize_t stalled = 0  # pivots since b last moved
        cdef Py_ssize_t pivots = 0
        cdef Edge edge
        cdef Outcome outcome
        cdef bint bland

        self.refresh()
        while True:
            bland = stalled >= self.patience
            edge = self.choose_edge(bland)
            outcome = UNSTOPPED
            if edge.slot != NO_SLOT:
                outcome = self.pivot(edge, bland)
                if outcome == UNSTOPPED and self.slots[edge.slot] == FREE and edge.descent <= 0:
                    # The objective is flat along this edge, so the other way is as good.
                    edge.side = -edge.side
                    outcome = self.pivot(edge, bland=False)
                    if outcome == UNSTOPPED:
                        self.grow_or_fix(edge.slot)
                        continue

            if outcome != UNSTOPPED:
                stalled = stalled + 1 if outcome == STALLED else 0
                updates += 1
                pivots += 1
                self.count_pivot(pivots)
            elif updates == 0:
                return OPTIMAL if edge.slot == NO_SLOT else UNBOUNDED

            if outcome == UNSTOPPED or updates >= MAX_UPDATES + MAX_UPDATES_PER_SLOT * self.p:
                self.invert_basis()
                self.refresh()
                updates = 0

    cdef int count_pivot(self, Py_ssize_t in_this_descent) except -1 nogil:
        cdef Py_ssize_t p = self.p
        self.pivots += 1
        self.allow_interrupt((self.size + 3 * p) * (p + 8))
        if in_this_descent > MAX_PIVOTS + MAX_PIVOTS_PER_SLOT * p + MAX_PIVOTS_PER_MEMBER * self.size:
            with gil:
                raise ArithmeticError("rounding error keeps the simplex from ending")
        return 0

    cdef int grow_or_fix(self, Py_ssize_t slot) except -1 nogil:
        """Admit rows that stop a flat edge, either way. If there are none, no row depends on it: fix its slot."""
        cdef Py_ssize_t admitted = 0
        cdef Py_ssize_t j
        if self.size < self.n:
            admitted = self.grow_along_ray()
            if admitted == 0:
                for j in range(self.p):
                    self.direction[j] = -self.direction[j]
                admitted = self.grow_along_ray()

        if admitted:
            self.refresh()
        else:
            self.slots[slot] = FIXED
        return 0

    cdef Edge choose_edge(self, bint bland) noexcept nogil:
        """The steepest edge, or under Bland's rule the first member's. Placeholders go before any row."""
        cdef Edge best = Edge(slot=NO_SLOT, side=0, descent=0)
        cdef double best_merit = -INFINITY
        cdef bint placeholders = False
        cdef Py_ssize_t p = self.p
        cdef Py_ssize_t slot, member
        cdef double weight, dual, descent, edge_length, merit
        cdef double* along_edge = &self.scratch[0]
        cdef double* squared_length = &self.scratch_matrix[0, 0]

        for slot in range(p):
            if self.slots[slot] == FREE:
                placeholders = True
                break

        dots(along_edge, &self.edges[0, 0], p, &self.score[0], p, p)
        squares(squared_length, &self.edges[0, 0], p)
        for slot in range(p):
            member = self.slots[slot]
            if member == FIXED or (placeholders and member != FREE):
                continue
            weight = 0 if placeholders else self.weight[member]
            dual = -along_edge[slot]
            descent = max(dual - weight * self.q, -dual - weight * (1 - self.q))
            if descent <= 0 and not placeholders:
                continue

            edge_length = sqrt(squared_length[slot])
            descent -= self.score_noise * edge_length
            if bland and not placeholders:
                merit = -member
            else:
                merit = descent / edge_length

            if (descent > 0 or placeholders) and merit > best_merit:
                best_merit = merit
                best.slot = slot
                best.side = -1 if dual > 0 else 1
                best.descent = descent
        return best

    cdef Outcome pivot(self, Edge edge, bint bland) noexcept nogil:
        """Move along an edge to the kink at which the objective stops falling, and exchange its row."""
        cdef double* direction = &self.direction[0]
        cdef double squared_length
        cdef Listing listing
        cdef Py_ssize_t j

        for j in range(self.p):
            direction[j] = edge.side * self.edges[edge.slot, j]
        squared_length = dot(direction, direction, self.p)
        combine(&self.slope[0], &self.columns[0, 0], self.capacity, direction, self.p, self.size)

        listing = self.list_enough_kinks(edge.descent, squared_length)
        if listing.count == 0 or listing.mass < edge.descent:
            return UNSTOPPED

        if listing.tied_count and bland:
            self.step_by_bland(edge, listing)
            return STALLED
        if listing.tied_count and (listing.tied_mass >= edge.descent or listing.tied_count == listing.count):
            self.step_among_ties(edge, listing)
            return STALLED
        self.step_forward(edge, listing, squared_length)
        return MOVED

    cdef Listing list_enough_kinks(self, double descent, double squared_length) noexcept nogil:
        """List the kinks as far as recent steps suggest, and further if those do not stop the move."""
        cdef double parallel = PARALLEL * sqrt(squared_length)
        cdef double reach = INFINITY
        cdef Listing listing
        cdef int attempt
        if self.curvature > 0 and descent > 0:
            reach = FIRST_REACH * descent / (self.curvature * squared_length)

        for attempt in range(3):
            listing = self.list_kinks(reach, parallel)
            if (listing.count and listing.mass >= descent) or reach == INFINITY:
                break
            reach = SECOND_REACH * reach if attempt == 0 else INFINITY
        return listing

    cdef Listing list_kinks(self, double reach, double parallel) noexcept nogil:
        """List the kinks within `reach` along the edge. A tied kink's distance is its infinitesimal one."""
        cdef const double* slope = &self.slope[0]
        cdef const double* resid = &self.resid[0]
        cdef const double* sign = &self.sign[0]
        cdef const double* length = &self.length[0]
        cdef double resid_noise = self.resid_noise
        cdef Kinks kinks = self.kinks
        cdef Listing listing = Listing(count=0, tied_count=0, mass=0, tied_mass=0)
        cdef Py_ssize_t k, member
        cdef double gap, closing_rate, mass

        for k in range(crossings(kinks.member, sign, slope, resid, reach, self.size)):
            member = kinks.member[k]
            gap = sign[member] * resid[member]
            closing_rate = sign[member] * slope[member]
            if closing_rate <= parallel * length[member]:
                continue

            mass = self.weight[member] * closing_rate
            kinks.member[listing.count] = member
            kinks.mass[listing.count] = mass
            listing.mass += mass
            if gap <= resid_noise * length[member]:
                kinks.distance[listing.count] = self.tie[member] / closing_rate
                swap_kinks(kinks, listing.count, listing.tied_count)
                listing.tied_mass += mass
                listing.tied_count += 1
            else:
                kinks.distance[listing.count] = gap / closing_rate
            listing.count += 1
        return listing

    cdef void step_by_bland(self, Edge edge, Listing listing) noexcept nogil:
        """Stay at b, and exchange the first of the tied members."""
        cdef Py_ssize_t entering = self.kinks.member[0]
        cdef Py_ssize_t k
        for k in range(1, listing.tied_count):
            entering = min(entering, self.kinks.member[k])
        self.exchange(edge, entering, step=0, tie=generic(entering))

    cdef void step_among_ties(self, Edge edge, Listing listing) noexcept nogil:
        """Stay at b, and take the step of the perturbed problem."""
        cdef Py_ssize_t stop = select_kink(self.kinks, 0, listing.tied_count, edge.descent)
        cdef double tiny_step = self.kinks.distance[stop]
        cdef const double* slope = &self.slope[0]
        cdef const double* sign = &self.sign[0]
        cdef double* tie = &self.tie[0]
        cdef Py_ssize_t member

        # Only zero residuals need this. For the others any positive number serves.
        for member in range(self.size):
            tie[member] = fabs(tie[member] - tiny_step * sign[member] * slope[member])
        self.pass_kinks(stop)
        self.exchange(edge, self.kinks.member[stop], step=0, tie=tiny_step)

    cdef void step_forward(self, Edge edge, Listing listing, double squared_length) noexcept nogil:
        """Pass all the tied kinks, and move b to the weighted median of the others."""
        cdef double descent_left = edge.descent - listing.tied_mass
        cdef Py_ssize_t stop = select_kink(self.kinks, listing.tied_count, listing.count, descent_left)
        cdef Py_ssize_t entering = self.kinks.member[stop]
        cdef double step = self.kinks.distance[stop]
        cdef double curvature, smoothed

        if edge.descent > listing.tied_mass:
            curvature = edge.descent / (step * squared_length)
            smoothed = sqrt(curvature * self.curvature)
            self.curvature = curvature if smoothed == 0 else smoothed

        self.pass_kinks(stop)
        axpy(&self.resid[0], -step, &self.slope[0], self.size)
        add(&self.coef[0], step, &self.direction[0], self.p)
        self.resid_noise = max(self.resid_noise, STEP_ROUNDING * self.p * step * sqrt(squared_length))
        self.exchange(edge, entering, step=step, tie=generic(entering))

    cdef void pass_kinks(self, Py_ssize_t count) noexcept nogil:
        """Change the signs of the first `count` kinks, and the score with them."""
        cdef Py_ssize_t k, member
        for k in range(count):
            member = self.kinks.member[k]
            add(&self.score[0], -self.weight[member] * self.sign[member], &self.z[self.rows[member], 0], self.p)
            self.sign[member] = -self.sign[member]

    cdef void exchange(self, Edge edge, Py_ssize_t entering, double step, double tie) noexcept nogil:
        """Put a member in the edge's slot. The one that leaves gets the infinitesimal residual `tie`."""
        cdef const double* equation = &self.z[self.rows[entering], 0]
        cdef Py_ssize_t leaving = self.slots[edge.slot]
        cdef Py_ssize_t p = self.p

        if leaving >= 0:
            self.sign[leaving] = -edge.side
            self.resid[leaving] = -edge.side * step
            self.tie[leaving] = tie
            add(&self.score[0], self.weight[leaving] * self.psi(-edge.side), &self.matrix[edge.slot, 0], p)

        add(&self.score[0], -self.weight[entering] * self.psi(self.sign[entering]), equation, p)
        if step == 0:
            # Absorb the rounding error in the response, so that b stays where it is.
            self.target[entering] -= self.resid[entering]
        self.sign[entering] = 0
        self.resid[entering] = 0

        self.slots[edge.slot] = entering
        self.rhs[edge.slot] = self.target[entering]
        self.replace_equation(edge.slot, equation)

    cdef void replace_equation(self, Py_ssize_t slot, const double* equation) noexcept nogil:
        r"""Replace row j of the basis by a, and update the inverse.

        .. math:: e_j \leftarrow e_j / (a'e_j), \qquad e_k \leftarrow e_k - (a'e_k) \, e_j \quad (k \ne j)
        """
        cdef double* edge = &self.edges[slot, 0]
        cdef double* overlap = &self.scratch[0]
        cdef Py_ssize_t p = self.p
        cdef double scale = 1 / dot(equation, edge, p)
        cdef Py_ssize_t k

        memcpy(&self.matrix[slot, 0], equation, p * sizeof(double))
        for k in range(p):
            edge[k] *= scale
        dots(overlap, &self.edges[0, 0], p, equation, p, p)
        clear(&self.edges[0, 0], overlap, slot, p)
