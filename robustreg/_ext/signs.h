/* Sums over packed sign vectors, by table look-up. */
#ifndef ROBUSTREG_SIGNS_H
#define ROBUSTREG_SIGNS_H
#include <stdint.h>
#include "vector.h"

RR_INLINE void rr_lookup_body(double *__restrict out, const double *__restrict tables,
                              const uint64_t *__restrict bits, Py_ssize_t count, Py_ssize_t p) {
    for (Py_ssize_t k = 0; k < count; k++) {
        const double *t[8];
        for (int byte = 0; byte < 8; byte++) t[byte] = tables + (256 * byte + (bits[k] >> 8 * byte & 255)) * p;
        for (Py_ssize_t j = 0; j < p; j++)
            out[k * p + j] += ((t[0][j] + t[1][j]) + (t[2][j] + t[3][j])) + ((t[4][j] + t[5][j]) + (t[6][j] + t[7][j]));
    }
}

/* Add to each row of out the entries that the bytes of its word pick from eight tables of 256 rows. */
RR_WIDE static void rr_lookup(double *__restrict out, const double *__restrict tables,
                              const uint64_t *__restrict bits, Py_ssize_t count, Py_ssize_t p) {
    RR_BY_LENGTH(p, rr_lookup_body, out, tables, bits, count)
}

RR_INLINE void rr_bartlett_body(double *__restrict matrix, double *__restrict window, const double *__restrict series,
                                Py_ssize_t width, Py_ssize_t length, Py_ssize_t p) {
    for (Py_ssize_t t = width; t < length; t++) {
        for (Py_ssize_t i = 0; i < p; i++) window[i] += series[t * p + i] - series[(t - width) * p + i];
        for (Py_ssize_t i = 0; i < p; i++)
            for (Py_ssize_t j = 0; j <= i; j++) matrix[i * p + j] += window[i] * window[j];
    }
}

/* Add to the lower triangle of matrix the squared sum of each window of a series padded with zeros. */
RR_WIDE static void rr_bartlett(double *__restrict matrix, double *__restrict window, const double *__restrict series,
                                Py_ssize_t width, Py_ssize_t length, Py_ssize_t p) {
    RR_BY_LENGTH(p, rr_bartlett_body, matrix, window, series, width, length)
}
#endif
