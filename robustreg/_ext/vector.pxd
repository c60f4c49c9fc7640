# Dense loops and small helpers shared by the kernels. vector.h has the loops themselves.

from libc.math cimport fabs
from libc.stdint cimport uint64_t


cdef extern from "vector.h" nogil:
    # a . b
    double dot "rr_dot"(const double* a, const double* b, Py_ssize_t n) noexcept

    # out += t * x. `add` is inlined, for short vectors; `axpy` uses the widest instructions, for long ones.
    void add "rr_add"(double* out, double t, const double* x, Py_ssize_t n) noexcept
    void axpy "rr_axpy"(double* out, double t, const double* x, Py_ssize_t n) noexcept

    # In these two, `a` holds `count` vectors of length n, whose starts are `stride` apart.
    # out = sum_k coef[k] * a[k]
    void combine "rr_combine"(double* out, const double* a, Py_ssize_t stride, const double* coef,
                              Py_ssize_t count, Py_ssize_t n) noexcept
    # out[k] = a[k] . x
    void dots "rr_dots"(double* out, const double* a, Py_ssize_t stride, const double* x,
                        Py_ssize_t count, Py_ssize_t n) noexcept

    # In these two, `a` is n by n.
    # out[k] = a[k] . a[k]
    void squares "rr_squares"(double* out, const double* a, Py_ssize_t n) noexcept
    # a[k] -= multiple[k] * a[pivot], for each other k
    void clear "rr_clear"(double* a, const double* multiple, Py_ssize_t pivot, Py_ssize_t n) noexcept

    # out[i] = a[i] * b[i]
    void multiply "rr_multiply"(double* out, const double* a, const double* b, Py_ssize_t n) noexcept

    # In these three, `a` holds `count` adjacent rows of length n.
    # out = sum_k coef[k] * a[k]
    void sum_rows "rr_sum_rows"(double* out, const double* a, const double* coef, Py_ssize_t count,
                                Py_ssize_t n) noexcept
    # out[k] = (a[k] - centre) . x
    void centred "rr_centred"(double* out, const double* a, const double* centre, const double* x,
                              Py_ssize_t count, Py_ssize_t n) noexcept
    # out[k] = (a[k] - centre) * factor
    void rescale "rr_standardise"(double* out, const double* a, const double* centre, const double* factor,
                                  Py_ssize_t count, Py_ssize_t n) noexcept

    # Widen [low[i], high[i]] to hold a[i]. A NaN stays in low.
    void widen "rr_widen"(double* low, double* high, const double* a, Py_ssize_t n) noexcept

    # List and count the i whose residual r[i], of sign s[i] and falling at rate u[i], passes zero within `reach`.
    Py_ssize_t crossings "rr_crossings"(Py_ssize_t* out, const double* s, const double* u, const double* r,
                                        double reach, Py_ssize_t n) noexcept

    # List and count the i with |y[i] - fitted[i]| <= width * limit[i]. `out` needs room for n + 1.
    Py_ssize_t near_rows "rr_near_rows"(Py_ssize_t* out, const double* y, const double* fitted, const double* limit,
                                        double width, Py_ssize_t n) noexcept


cdef enum:
    #: Beyond this length the widest instructions repay their call.
    LONG_ROW = 32


cdef inline uint64_t scramble(uint64_t x) noexcept nogil:
    """The splitmix64 hash."""
    x += 0x9E3779B97F4A7C15ULL
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ULL
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBULL
    return x ^ (x >> 31)


cdef inline double generic(uint64_t x) noexcept nogil:
    """A fixed, patternless number in (0, 1) for each x: the middle of one of 2^52 equal cells."""
    cdef uint64_t cell = scramble(x) >> 12
    return (cell + 0.5) / 4503599627370496.0


cdef inline bint invert(double* a, double* out, Py_ssize_t p) noexcept nogil:
    """Write the inverse of the p by p matrix `a` to `out`, destroying `a`. False if it is singular.

    This is Gauss-Jordan elimination with row pivoting: the steps that take `a` to I take I to the inverse.
    """
    cdef Py_ssize_t i, j, k, pivot_row
    cdef double scale, multiple, pivot_entry

    for i in range(p * p):
        out[i] = 0
    for i in range(p):
        out[i * p + i] = 1

    for k in range(p):
        pivot_row = k
        for i in range(k + 1, p):
            if fabs(a[i * p + k]) > fabs(a[pivot_row * p + k]):
                pivot_row = i
        if a[pivot_row * p + k] == 0:
            return False

        # Swap the pivot row into place k, scaled to have a one in column k.
        scale = 1 / a[pivot_row * p + k]
        for j in range(p):
            pivot_entry = a[pivot_row * p + j]
            a[pivot_row * p + j] = a[k * p + j]
            a[k * p + j] = pivot_entry * scale

            pivot_entry = out[pivot_row * p + j]
            out[pivot_row * p + j] = out[k * p + j]
            out[k * p + j] = pivot_entry * scale

        # Clear column k in the other rows.
        for i in range(p):
            multiple = a[i * p + k]
            if i == k or multiple == 0:
                continue
            if p > LONG_ROW:
                axpy(a + i * p + k, -multiple, a + k * p + k, p - k)
                axpy(out + i * p, -multiple, out + k * p, p)
            else:
                add(a + i * p + k, -multiple, a + k * p + k, p - k)
                add(out + i * p, -multiple, out + k * p, p)
    return True
