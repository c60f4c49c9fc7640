from libc.math cimport fabs
from libc.stdint cimport uint64_t


cdef extern from "vector.h" nogil:
    double dot "rr_dot"(const double* a, const double* b, Py_ssize_t n) noexcept
    void add "rr_add"(double* out, double t, const double* x, Py_ssize_t n) noexcept
    void axpy "rr_axpy"(double* out, double t, const double* x, Py_ssize_t n) noexcept
    void combine "rr_combine"(double* out, const double* a, Py_ssize_t stride, const double* coef,
                              Py_ssize_t count, Py_ssize_t n) noexcept
    void dots "rr_dots"(double* out, const double* a, Py_ssize_t stride, const double* x,
                        Py_ssize_t count, Py_ssize_t n) noexcept
    void centred "rr_centred"(double* out, const double* a, const double* centre, const double* x,
                              Py_ssize_t count, Py_ssize_t n) noexcept
    void rescale "rr_standardise"(double* out, const double* a, const double* centre, const double* factor,
                                  Py_ssize_t count, Py_ssize_t n) noexcept
    void widen "rr_widen"(double* low, double* high, const double* a, Py_ssize_t n) noexcept
    Py_ssize_t crossings "rr_crossings"(Py_ssize_t* out, const double* s, const double* u, const double* r,
                                        double reach, Py_ssize_t n) noexcept


cdef inline uint64_t scramble(uint64_t x) noexcept nogil:
    """The splitmix64 hash."""
    x += 0x9E3779B97F4A7C15ULL
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ULL
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBULL
    return x ^ (x >> 31)


cdef inline double generic(uint64_t x) noexcept nogil:
    """A fixed, patternless number in (0, 1) for each x."""
    return ((scramble(x) >> 12) + 0.5) / 4503599627370496.0


cdef inline bint invert(double* a, double* out, Py_ssize_t p) noexcept nogil:
    """Gauss-Jordan with row pivoting: out = a^-1, a destroyed. False if a is singular."""
    cdef Py_ssize_t i, j, k, best
    cdef double t
    for i in range(p * p):
        out[i] = 0
    for i in range(p):
        out[i * p + i] = 1
    for k in range(p):
        best = k
        for i in range(k + 1, p):
            if fabs(a[i * p + k]) > fabs(a[best * p + k]):
                best = i
        if a[best * p + k] == 0:
            return False
        t = 1 / a[best * p + k]
        for j in range(p):
            a[best * p + j], a[k * p + j] = a[k * p + j], a[best * p + j] * t
            out[best * p + j], out[k * p + j] = out[k * p + j], out[best * p + j] * t
        for i in range(p):
            t = a[i * p + k]
            if i != k and t != 0:
                add(a + i * p + k, -t, a + k * p + k, p - k)
                add(out + i * p, -t, out + k * p, p)
    return True
