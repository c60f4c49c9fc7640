/* The loops of effects.pyx over the columns of a design. */
#ifndef ROBUSTREG_EFFECTS_H
#define ROBUSTREG_EFFECTS_H
#include "vector.h"

/* The greatest length that RR_BY_LENGTH makes known to the compiler. */
enum { RR_SHORT = 12 };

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

RR_INLINE void rr_eliminate_body(double *__restrict out, double *__restrict scratch, const int *starts,
                                 const int *minor, const double *weights, const double *over_totals,
                                 const double *__restrict x, Py_ssize_t n_major, Py_ssize_t p) {
    double in_registers[RR_SHORT];
    double *__restrict mean = p <= RR_SHORT ? in_registers : scratch;
    for (Py_ssize_t level = 0; level < n_major; level++) {
        for (Py_ssize_t j = 0; j < p; j++) {
            mean[j] = 0;
        }
        for (int cell = starts[level]; cell < starts[level + 1]; cell++) {
            rr_add(mean, weights[cell] * over_totals[level], x + minor[cell] * p, p);
        }
        for (int cell = starts[level]; cell < starts[level + 1]; cell++) {
            rr_add(out + minor[cell] * p, -weights[cell], mean, p);
        }
    }
}

/* out -= C' diag(over_totals) C x, for a table C of major by minor levels in compressed rows.
 * `scratch` holds p numbers. */
RR_WIDE static void rr_eliminate(double *__restrict out, double *__restrict scratch, const int *starts,
                                 const int *minor, const double *weights, const double *over_totals,
                                 const double *__restrict x, Py_ssize_t n_major, Py_ssize_t p) {
    RR_BY_LENGTH(p, rr_eliminate_body, out, scratch, starts, minor, weights, over_totals, x, n_major)
}

RR_INLINE void rr_less_effects_body(double *__restrict left, Py_ssize_t row_step, Py_ssize_t column_step,
                                    const double *__restrict z, const int *codes, Py_ssize_t n_factors,
                                    const double *__restrict effects, Py_ssize_t n, Py_ssize_t p) {
    for (Py_ssize_t i = 0; i < n; i++) {
        double *row = left + i * row_step;
        const double *major = effects + codes[i * n_factors] * p;
        for (Py_ssize_t j = 0; j < p; j++) {
            row[j * column_step] = z[i * p + j] - major[j];
        }
        for (Py_ssize_t factor = 1; factor < n_factors; factor++) {
            const double *minor = effects + codes[i * n_factors + factor] * p;
            for (Py_ssize_t j = 0; j < p; j++) {
                row[j * column_step] -= minor[j];
            }
        }
    }
}

/* Each of n rows of z less the effects of its levels. The steps lay `left` out by rows or by columns. */
RR_WIDE static void rr_less_effects(double *__restrict left, Py_ssize_t row_step, Py_ssize_t column_step,
                                    const double *__restrict z, const int *codes, Py_ssize_t n_factors,
                                    const double *__restrict effects, Py_ssize_t n, Py_ssize_t p) {
    RR_BY_LENGTH(p, rr_less_effects_body, left, row_step, column_step, z, codes, n_factors, effects, n)
}

#endif
