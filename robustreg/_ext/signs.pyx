"""The null law of the sign statistics, from sign vectors packed as bits.

``bits[w, k]`` holds rows 64 w to 64 w + 63 of vector k; a set bit is a negative residual.
"""

import numpy as np

from libc.stdint cimport uint64_t
from libc.string cimport memset

from robustreg._ext.scorers cimport inverse_form


cdef extern from "signs.h" nogil:
    void rr_lookup(double* out, const double* tables, const uint64_t* bits, Py_ssize_t count, Py_ssize_t p) noexcept
    void rr_bartlett(double* matrix, double* window, const double* series, Py_ssize_t width, Py_ssize_t length,
                     Py_ssize_t p) noexcept


def bernoulli_bits(uint64_t[::1] state, double q, Py_ssize_t words, Py_ssize_t count):
    """Bits that are set with probability q, from the SFC64 generator whose four-word state is advanced.

    Each bit compares a uniform number with q, one binary digit at a time.
    """
    cdef uint64_t[::1] out = np.empty(words * count, dtype=np.uint64)
    cdef uint64_t a = state[0], b = state[1], c = state[2], counter = state[3], word, below, undecided
    cdef Py_ssize_t i
    cdef double rest
    with nogil:
        for i in range(words * count):
            below, undecided, rest = 0, ~<uint64_t>0, q
            while undecided and rest > 0:
                word = a + b + counter
                a, b, c, counter = b ^ (b >> 11), c + (c << 3), ((c << 24) | (c >> 40)) + word, counter + 1
                rest *= 2
                if rest >= 1:
                    rest -= 1
                    below |= undecided & ~word
                    undecided &= word
                else:
                    undecided &= ~word
            out[i] = below
    state[0], state[1], state[2], state[3] = a, b, c, counter
    return np.asarray(out).reshape(words, count)


def add_sums(double[:, ::1] out, const double[:, ::1] z, const uint64_t[:, ::1] bits, double low, double high):
    """Add ``sum_i s_i z_i`` for each sign vector to its row of `out`."""
    cdef Py_ssize_t w, byte, bit, row, entry, j, n = z.shape[0], p = z.shape[1]
    cdef double[:, ::1] tables = np.empty((8, 256 * p))
    cdef double* table
    cdef double value
    with nogil:
        for w in range(bits.shape[0]):
            for byte in range(8):
                table = &tables[byte, 0]
                memset(table, 0, p * sizeof(double))
                for bit in range(8):
                    row = 64 * w + 8 * byte + bit
                    for j in range(p):
                        value = z[row, j] if row < n else 0
                        for entry in range(1 << bit):
                            table[(entry + (1 << bit)) * p + j] = table[entry * p + j] + low * value
                            table[entry * p + j] += high * value
            rr_lookup(&out[0, 0], &tables[0, 0], &bits[w, 0], bits.shape[1], p)


def hac_statistics(const double[:, ::1] z, const Py_ssize_t[::1] times, Py_ssize_t lags,
                   const uint64_t[:, ::1] bits, double low, double high):
    """For each sign vector, g' J^-1 g with its own Bartlett matrix J, and g."""
    cdef Py_ssize_t i, j, k, p = z.shape[1], width = lags + 1, length = np.max(times) + 2 * width
    cdef double[::1] out = np.empty(bits.shape[1]), window = np.zeros(p), solved = np.zeros(p)
    cdef double[:, ::1] series = np.zeros((length, p)), sums = np.zeros((bits.shape[1], p))
    cdef double[::1] matrix = np.zeros(p * p), factor = np.zeros(p * p)
    cdef double values[2]
    cdef double sign
    values[0], values[1] = high, low
    with nogil:
        for k in range(bits.shape[1]):
            for i in range(z.shape[0]):
                sign = values[(bits[i >> 6, k] >> (i & 63)) & 1]
                for j in range(p):
                    series[times[i] + width, j] = sign * z[i, j]
                    sums[k, j] += sign * z[i, j]
            memset(&matrix[0], 0, p * p * sizeof(double))
            memset(&window[0], 0, p * sizeof(double))
            rr_bartlett(&matrix[0], &window[0], &series[0, 0], width, length, p)
            out[k] = width * inverse_form(&matrix[0], &sums[k, 0], &factor[0], &solved[0], p)
    return np.asarray(out), np.asarray(sums)
