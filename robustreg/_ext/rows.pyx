"""Single passes over the rows of a design, without temporaries of its size."""

import numpy as np

from libc.math cimport INFINITY, fabs, sqrt

from robustreg._ext.vector cimport add, centred, dot, generic, rescale, widen

cdef enum:
    #: Rows compared as one long vector, so that a narrow design still fills the vector registers.
    BLOCK = 16

#: The least squared length given to a row, so that one of zeros can still divide.
cdef double LEAST_SQUARED_LENGTH = 1e-60


def column_ranges(const double[:, ::1] x):
    """The range of each column.

    Parameters
    ----------
    x : ndarray of shape (n, p)
        Any matrix.

    Returns
    -------
    low, high : ndarray of shape (p,)
        The least and the greatest values. The least is NaN if any value is.
    """
    cdef Py_ssize_t n = x.shape[0]
    cdef Py_ssize_t p = x.shape[1]
    cdef double[:, ::1] low = np.full((BLOCK, p), INFINITY)
    cdef double[:, ::1] high = np.full((BLOCK, p), -INFINITY)
    cdef Py_ssize_t first = 0
    cdef Py_ssize_t count

    with nogil:
        while first < n:
            count = min(<Py_ssize_t>BLOCK, n - first)
            widen(&low[0, 0], &high[0, 0], &x[first, 0], count * p)
            first += count
    return np.min(low, axis=0), np.max(high, axis=0)


def standardise(const double[:, ::1] x, const double[::1] centre, const double[::1] factor):
    """Centre and scale the columns.

    Parameters
    ----------
    x : ndarray of shape (n, p)
        The design.
    centre, factor : ndarray of shape (p,)
        What to subtract from each column, and then to multiply it by.

    Returns
    -------
    ndarray of shape (n, p)
        ``(x - centre) * factor``.
    """
    cdef double[:, ::1] out = np.empty((x.shape[0], x.shape[1]))
    with nogil:
        rescale(&out[0, 0], &x[0, 0], &centre[0], &factor[0], x.shape[0], x.shape[1])
    return np.asarray(out)


def centred_product(const double[:, ::1] x, const double[::1] centre, const double[::1] coef):
    """The fitted values of a centred design, without forming it.

    Parameters
    ----------
    x : ndarray of shape (n, p)
        The design.
    centre, coef : ndarray of shape (p,)
        What to subtract from each column, and its coefficient.

    Returns
    -------
    ndarray of shape (n,)
        ``(x - centre) @ coef``.
    """
    cdef double[::1] out = np.empty(x.shape[0])
    with nogil:
        centred(&out[0], &x[0, 0], &centre[0], &coef[0], x.shape[0], x.shape[1])
    return np.asarray(out)


def row_lengths(const double[:, ::1] z, double[::1] out):
    """Write the length of each row, kept above zero so that it can divide.

    Parameters
    ----------
    z : ndarray of shape (n, p)
        The whitened design.
    out : ndarray of shape (n,)
        Where to write.
    """
    cdef Py_ssize_t row
    cdef double squared_length
    with nogil:
        for row in range(z.shape[0]):
            squared_length = dot(&z[row, 0], &z[row, 0], z.shape[1])
            out[row] = sqrt(max(squared_length, LEAST_SQUARED_LENGTH))


def stratified_rows(const double[::1] norm, const double[::1] weights, Py_ssize_t size):
    """Draw one row from each of `size` equal strata of the running sum of norm times weight.

    Parameters
    ----------
    norm, weights : ndarray of shape (n,)
        A row's chance is in proportion to their product.
    size : int
        The number of rows to draw.

    Returns
    -------
    ndarray of shape (size,)
        Sorted rows, the same at each call. A heavy row may repeat.
    """
    cdef Py_ssize_t n = norm.shape[0]
    cdef Py_ssize_t[::1] rows = np.empty(size, dtype=np.intp)
    cdef double stratum_width = dot(&norm[0], &weights[0], n) / size
    cdef double running_sum = norm[0] * weights[0]
    cdef Py_ssize_t row = 0
    cdef Py_ssize_t stratum
    cdef double place

    with nogil:
        for stratum in range(size):
            place = (stratum + generic(stratum)) * stratum_width
            while running_sum < place and row < n - 1:
                row += 1
                running_sum += norm[row] * weights[row]
            rows[stratum] = row
    return np.asarray(rows)


def rows_within(const double[::1] resid, const double[::1] norm, double radius):
    """The rows whose residual a move of the whitened coefficients by `radius` could bring to zero.

    Parameters
    ----------
    resid, norm : ndarray of shape (n,)
        The residual and the length of each row.
    radius : float
        The length of the move.

    Returns
    -------
    ndarray
        The rows with ``|resid| <= radius * norm``, sorted.
    """
    cdef Py_ssize_t[::1] rows = np.empty(resid.shape[0] + 1, dtype=np.intp)
    cdef Py_ssize_t count = 0
    cdef Py_ssize_t row

    with nogil:
        for row in range(resid.shape[0]):
            # Every row is written and only some are counted, which spares a branch.
            rows[count] = row
            count += fabs(resid[row]) <= radius * norm[row]
    return np.array(rows[:count])


def cluster_gram_products(const double[:, ::1] z, const Py_ssize_t[::1] clusters, const double[:, ::1] vectors):
    """Each cluster's sum of ``z z'`` times its own vector.

    Parameters
    ----------
    z : ndarray of shape (n, p)
        The design.
    clusters : ndarray of shape (n,)
        Each row's cluster, from 0.
    vectors : ndarray of shape (clusters, p)
        One for each cluster.

    Returns
    -------
    ndarray of shape (clusters, p)
        The products.
    """
    cdef Py_ssize_t p = z.shape[1]
    cdef double[:, ::1] products = np.zeros((vectors.shape[0], p))
    cdef Py_ssize_t row, cluster

    with nogil:
        for row in range(z.shape[0] if p else 0):
            cluster = clusters[row]
            add(&products[cluster, 0], dot(&z[row, 0], &vectors[cluster, 0], p), &z[row, 0], p)
    return np.asarray(products)
