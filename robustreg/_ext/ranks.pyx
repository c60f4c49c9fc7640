"""Rank scores of residuals along a line, and the search for the first sign change of h."""

import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy

cdef struct Item:
    double key
    Py_ssize_t row

ITEM = np.dtype([("key", np.float64), ("row", np.intp)], align=True)

cdef enum:
    RUN = 16
    BISECTIONS = 4


cdef inline Py_ssize_t count_up_to(const Item* items, Py_ssize_t n, double key) noexcept nogil:
    cdef Py_ssize_t middle, low = 0
    while low < n:
        middle = (low + n) // 2
        if items[middle].key <= key:
            low = middle + 1
        else:
            n = middle
    return low


cdef void sort(Item* items, Item* spare, Py_ssize_t n) noexcept nogil:
    """A merge sort that touches only the overlap of two runs: the less the order changed, the faster."""
    cdef Py_ssize_t i, j, half = n // 2, skip
    cdef Item item
    cdef Item* out
    cdef const Item* left
    cdef const Item* right
    cdef const Item* end
    cdef bint take
    if n <= RUN:
        for i in range(1, n):
            item, j = items[i], i
            while j and items[j - 1].key > item.key:
                items[j] = items[j - 1]
                j -= 1
            items[j] = item
        return
    sort(items, spare, half)
    sort(items + half, spare, n - half)
    skip = count_up_to(items, half, items[half].key)
    memcpy(spare, items + skip, (half - skip) * sizeof(Item))
    out, left, end, right = items + skip, spare, spare + half - skip, items + half
    while left < end and right < items + n:
        take = right.key < left.key
        out[0] = (right if take else left)[0]
        out, right, left = out + 1, right + take, left + (1 - take)
    memcpy(out, left, (end - left) * sizeof(Item))


cdef class Ranker:
    """Scores of ``resid - v * shift``. It is quickest when `resid` is sorted.

    `table` holds the score of each rank. Residuals within `tolerance` of their neighbour are tied,
    and share their mean score.
    """

    cdef const double[::1] resid, table
    cdef Item[::1] items, spare
    cdef double[::1] scores
    cdef double tolerance

    def __init__(self, const double[::1] resid, const double[::1] table, double tolerance):
        self.resid, self.table, self.tolerance = resid, table, tolerance
        self.items, self.spare = np.empty(resid.shape[0], ITEM), np.empty(resid.shape[0] // 2 + 1, ITEM)
        self.scores = np.empty(resid.shape[0])

    cdef void restart(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.items.shape[0]):
            self.items[i].row = i

    cdef double score(self, const double* shift, double v) except? -1 nogil:
        """Fill `scores`, starting from the last order. Returns their product with the shift."""
        cdef Py_ssize_t i, last, first = 0, n = self.items.shape[0]
        cdef Item* items = &self.items[0]
        cdef double mean, total = 0
        for i in range(n):
            items[i].key = self.resid[items[i].row] - v * shift[items[i].row]
        sort(items, &self.spare[0], n)
        while first < n:
            last, mean = first + 1, self.table[first]
            while last < n and items[last].key - items[last - 1].key <= self.tolerance + 1e-14 * fabs(items[last].key):
                mean += self.table[last]
                last += 1
            if last > first + 1:
                mean /= last - first
            for i in range(first, last):
                self.scores[items[i].row] = mean
                total += mean * shift[items[i].row]
            first = last
        if n > 50_000:
            with gil:
                PyErr_CheckSignals()
        return total

    def at(self, const double[::1] shift):
        """The scores of ``resid - shift``, valid until the next call."""
        with nogil:
            self.restart()
            self.score(&shift[0], 1)
        return np.asarray(self.scores)

    def first_crossing(self, const double[::1] shift, double step):
        """The first v at which h(v), the product of the scores with the shift, turns negative (eq. 2.11, 2.12).

        The grid starts with spacing `step` and widens to a tenth of v. Infinite if h never turns.
        """
        cdef double low = 0, high = 0, before, after, margin, middle, value
        cdef int k
        with nogil:
            self.restart()
            before = after = self.score(&shift[0], 0)
            margin = 1e-9 * before  # h is often exactly zero on a stretch, which is no change of sign
            while after >= -margin and high < 1e8 * step:
                low, before, high = high, after, high + max(step, high / 10)
                after = self.score(&shift[0], high)
            for k in range(BISECTIONS if after < -margin else 0):
                middle = (low + high) / 2
                value = self.score(&shift[0], middle)
                if value < -margin:
                    high, after = middle, value
                else:
                    low, before = middle, value
        return low + (high - low) * before / (before - after) if after < -margin else INFINITY
