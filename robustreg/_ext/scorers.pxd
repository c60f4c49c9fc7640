from libc.math cimport sqrt


cdef class Scorer:
    cdef const double[:, ::1] z
    cdef Py_ssize_t p
    cdef readonly double low, high, floor
    cdef readonly double inflation  # the statistic is at least |g|^2 / inflation
    cdef readonly bint exact  # false once a minimum over corners has been cut short
    cdef bint tracks  # whether `assign` must hear of every sign
    cdef Py_ssize_t effort, tied
    cdef double lower, cutoff, best
    cdef double[:, ::1] minimisers, basis, triangle, corral
    cdef double[::1] x, s, slope, rest, offset, vertex, share, target

    cdef void assign(self, Py_ssize_t row, double value) noexcept nogil
    cdef double least(self, const double* g, const Py_ssize_t* zeros, Py_ssize_t k, bint relax, double cutoff,
                      bint first) noexcept nogil
    cdef bint branch(self, Py_ssize_t level, Py_ssize_t k, double cost, const double* g, const Py_ssize_t* zeros,
                     bint first, Py_ssize_t limit) noexcept nogil
    cdef void keep(self, const double* g, double value) noexcept nogil
    cdef void support(self, const double* g, const Py_ssize_t* zeros, Py_ssize_t k) noexcept nogil
    cdef bint affine_minimum(self, Py_ssize_t count) noexcept nogil
    cdef double nearest(self, const double* g, const Py_ssize_t* zeros, Py_ssize_t k) noexcept nogil


cdef inline double padded(double value, double floor) noexcept nogil:
    """The largest statistic that equals `value` but for rounding."""
    return value * (1 + 1e-9) + floor


cdef inline double inverse_form(const double* matrix, const double* g, double* factor, double* solved,
                                Py_ssize_t p) noexcept nogil:
    """g' M^+ g by Cholesky, for M near the identity in size, from its lower triangle.

    `solved` gets the inverse of the factor times g.
    """
    cdef Py_ssize_t i, j, k
    cdef double total = 0, t
    for i in range(p):
        for j in range(i + 1):
            t = matrix[i * p + j]
            for k in range(j):
                t -= factor[i * p + k] * factor[j * p + k]
            if j < i:
                factor[i * p + j] = t * factor[j * p + j]
            else:  # the diagonal holds reciprocals
                factor[i * p + i] = 1 / sqrt(t) if t > 1e-11 else 0
        t = g[i]
        for k in range(i):
            t -= factor[i * p + k] * solved[k]
        solved[i] = t * factor[i * p + i]
        total += solved[i] * solved[i]
    return total
