/* The loops of effects.pyx over the columns of a design. */
#ifndef ROBUSTREG_EFFECTS_H
#define ROBUSTREG_EFFECTS_H
#include "vector.h"

RR_INLINE void rr_level_sums_body(double *__restrict totals, double *__restrict sums, const int *codes,
                                  Py_ssize_t n_factors, const double *__restrict z, const double *weights,
                                  Py_ssize_t n, Py_ssize_t p) {
    for (Py_ssize_t i = 0; i < n; i++) {
        const double weight = weights[i];
        for (Py_ssize_t factor = 0; factor < n_factors; factor++) {
            const Py_ssize_t level = codes[i * n_factors + factor];
            totals[level] += weight;
            rr_add(sums + level * p, weight, z + i * p, p);
        }
    }
}

/* Add each of n rows' weight to its levels' `totals`, and its weighted row of z to their `sums`. */
RR_WIDE static void rr_level_sums(double *__restrict totals, double *__restrict sums, const int *codes,
                                  Py_ssize_t n_factors, const double *__restrict z, const double *weights,
                                  Py_ssize_t n, Py_ssize_t p) {
    RR_BY_LENGTH(p, rr_level_sums_body, totals, sums, codes, n_factors, z, weights, n)
}

#endif
