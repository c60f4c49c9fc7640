# The simplex's state and steps. simplex.pyx describes them.

cimport cython

from robustreg._ext.kinks cimport Kinks

# What a slot holds, if not a row.
cpdef enum:
    FREE = -1
    FIXED = -2

# How a descent ends.
cdef enum:
    OPTIMAL = 0
    UNBOUNDED = 1

cdef enum Outcome:
    UNSTOPPED  # no member stops the move
    STALLED  # the basis changed, but b did not
    MOVED

# A way out of the current vertex.
cdef struct Edge:
    Py_ssize_t slot  # the slot to free, or NO_SLOT at an optimum
    double side  # +1 or -1: which way along the slot's column of the inverse
    double descent  # how fast the objective falls at first, less rounding error

# The kinks listed along an edge. The tied ones, at distance zero, come first.
cdef struct Listing:
    Py_ssize_t count, tied_count
    double mass, tied_mass

# The folded rows with ``sign * (y_share * y - z'point) < -slack * |z|`` have the wrong sign.
cdef struct SignCheck:
    const double* point
    double y_share, slack


@cython.final
cdef class Simplex:
    # The problem.
    cdef const double[:, ::1] z
    cdef const double[::1] y, norm, tilt
    cdef const double* weights
    cdef Py_ssize_t n, p, patience
    cdef double q, radius

    # The start, to which each set of weights returns.
    cdef const signed char[::1] start_sign
    cdef Py_ssize_t[::1] start_slots
    cdef const double[:, ::1] start_matrix
    cdef const double[::1] start_rhs
    cdef double[:, ::1] start_edges

    # The rows outside the working set.
    cdef signed char[::1] folded_sign  # by row; 0 for a member
    cdef double[::1] folded_score  # their part of the score, with the tilt

    # The working set, by member.
    cdef Py_ssize_t size, capacity
    cdef Py_ssize_t[::1] rows
    cdef double[:, ::1] columns  # z, transposed
    cdef double[::1] target, weight, length  # y, w and |z|
    cdef double[::1] resid, tie
    cdef double[::1] sign  # 0 in the basis
    cdef double[::1] slope  # z'direction during a pivot, and scratch space otherwise

    # The vertex, by slot.
    cdef Py_ssize_t[::1] slots  # a member, FIXED or FREE
    cdef double[:, ::1] matrix
    cdef double[:, ::1] edges  # row j is column j of the inverse of `matrix`
    cdef double[::1] rhs, coef, score
    cdef double resid_noise  # a residual under this times |z| is rounding error
    cdef double score_noise

    # The line search. `kinks` points into the two arrays after it.
    cdef Kinks kinks
    cdef double[:, ::1] kink_numbers
    cdef Py_ssize_t[::1] kink_members
    cdef double[::1] direction
    cdef double curvature  # descent over step length in recent pivots; 0 if unknown

    cdef double[:, ::1] scratch_matrix
    cdef double[::1] scratch, chunk
    cdef Py_ssize_t effort
    cdef readonly Py_ssize_t pivots

    # The whole problem.
    cdef int restart(self, const double* weights) except -1 nogil
    cdef int resume(self) except -1 nogil
    cdef void start_empty(self, const double* weights, const double* point) noexcept nogil
    cdef bint is_only_minimiser(self) noexcept nogil
    cdef int minimise(self) except -1 nogil
    cdef double gain(self) noexcept nogil
    cdef double psi(self, double sign) noexcept nogil
    cdef int allow_interrupt(self, Py_ssize_t effort) except -1 nogil

    # The working set.
    cdef int reserve(self, Py_ssize_t wanted) except -1
    cdef int admit(self, Py_ssize_t row) except -1 nogil
    cdef int fold(self) except -1 nogil
    cdef int unfold(self, Py_ssize_t row) except -1 nogil
    cdef Py_ssize_t grow_at_vertex(self) except -1 nogil
    cdef Py_ssize_t grow_along_ray(self) except -1 nogil
    cdef Py_ssize_t grow(self, SignCheck check) except -1 nogil
    cdef bint sign_holds(self, SignCheck check, Py_ssize_t row, double fitted) noexcept nogil
    cdef double distance_from_origin(self, Py_ssize_t row) noexcept nogil
    cdef Py_ssize_t list_wrong_rows(self, SignCheck check) noexcept nogil
    cdef int unfold_listed(self, Py_ssize_t count) except -1 nogil
    cdef int unfold_within(self, SignCheck check, double reach) except -1 nogil

    # The vertex, computed afresh.
    cdef int invert_basis(self) except -1 nogil
    cdef void solve_basis(self) noexcept nogil
    cdef void refresh(self) noexcept nogil

    # Pivots.
    cdef int descend(self) except -1 nogil
    cdef int count_pivot(self, Py_ssize_t in_this_descent) except -1 nogil
    cdef int grow_or_fix(self, Py_ssize_t slot) except -1 nogil
    cdef Edge choose_edge(self, bint bland) noexcept nogil
    cdef Outcome pivot(self, Edge edge, bint bland) noexcept nogil
    cdef Listing list_enough_kinks(self, double descent, double squared_length) noexcept nogil
    cdef Listing list_kinks(self, double reach, double parallel) noexcept nogil
    cdef void step_by_bland(self, Edge edge, Listing listing) noexcept nogil
    cdef void step_among_ties(self, Edge edge, Listing listing) noexcept nogil
    cdef void step_forward(self, Edge edge, Listing listing, double squared_length) noexcept nogil
    cdef void pass_kinks(self, Py_ssize_t count) noexcept nogil
    cdef void exchange(self, Edge edge, Py_ssize_t entering, double step, double tie) noexcept nogil
    cdef void replace_equation(self, Py_ssize_t slot, const double* equation) noexcept nogil
