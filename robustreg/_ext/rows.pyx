"""Single passes over the rows of a design, without temporaries of its size."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt

from robustreg._ext.vector cimport centred, dot, generic, rescale, widen


def column_ranges(const double[:, ::1] x):
    """The least and the greatest value of each column. The least is NaN if any is."""
    cdef Py_ssize_t block, n = x.shape[0], p = x.shape[1]
    cdef double[:, ::1] low = np.full((16, p), INFINITY), high = np.full((16, p), -INFINITY)
    with nogil:
        for block in range((n + 15) // 16):
            widen(&low[0, 0], &high[0, 0], &x[16 * block, 0], min(16, n - 16 * block) * p)
    return np.min(low, axis=0), np.max(high, axis=0)


def standardise(const double[:, ::1] x, const double[::1] centre, const double[::1] factor):
    """``(x - centre) * factor``."""
    cdef double[:, ::1] out = np.empty((x.shape[0], x.shape[1]))
    with nogil:
        rescale(&out[0, 0], &x[0, 0], &centre[0], &factor[0], x.shape[0], x.shape[1])
    return np.asarray(out)


def centred_product(const double[:, ::1] x, const double[::1] centre, const double[::1] coef):
    """``(x - centre) @ coef``, without forming the difference."""
    cdef double[::1] out = np.empty(x.shape[0])
    with nogil:
        centred(&out[0], &x[0, 0], &centre[0], &coef[0], x.shape[0], x.shape[1])
    return np.asarray(out)


def row_lengths(const double[:, ::1] z, double[::1] out):
    """Write each row's length to `out`, kept above zero so that it can divide."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(z.shape[0]):
            out[i] = sqrt(max(dot(&z[i, 0], &z[i, 0], z.shape[1]), 1e-60))


def stratified_rows(const double[::1] norm, const double[::1] weights, Py_ssize_t size):
    """One row from each of `size` equal strata of the running sum of norm times weight."""
    cdef Py_ssize_t k, row = 0, n = norm.shape[0]
    cdef Py_ssize_t[::1] out = np.empty(size, dtype=np.intp)
    cdef double total = norm[0] * weights[0], step = dot(&norm[0], &weights[0], n) / size, place
    with nogil:
        for k in range(size):
            place = (k + generic(k)) * step
            while total < place and row < n - 1:
                row += 1
                total += norm[row] * weights[row]
            out[k] = row
    return np.asarray(out)


def rows_within(const double[::1] resid, const double[::1] norm, double radius):
    """The rows with ``|resid| <= radius * norm``."""
    cdef Py_ssize_t i, count = 0
    cdef Py_ssize_t[::1] out = np.empty(resid.shape[0] + 1, dtype=np.intp)
    with nogil:
        for i in range(resid.shape[0]):
            out[count] = i
            count += fabs(resid[i]) <= radius * norm[i]
    return np.array(out[:count])
