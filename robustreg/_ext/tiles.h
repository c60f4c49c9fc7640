/* The passes over the rows that the tile walk makes at each vertex. */
#ifndef ROBUSTREG_TILES_H
#define ROBUSTREG_TILES_H
#include <math.h>
#include "vector.h"

/* From fitted values of the perturbed and the true response: each row's change of sign value and the
 * reciprocal of its perturbed residual. `fit` becomes 1 where the true residual may be zero, else 0. */
RR_WIDE static Py_ssize_t rr_classify(double *__restrict change, double *__restrict reciprocal,
                                      double *__restrict fit, const double *__restrict shaken,
                                      const double *__restrict y, const double *__restrict start,
                                      const double *__restrict slack, const double *__restrict norm,
                                      double reach, double low, double high, Py_ssize_t n) {
    Py_ssize_t zeros = 0;
    for (Py_ssize_t i = 0; i < n; i++) {
        const double r = shaken[i] - reciprocal[i], exact = y[i] - fit[i];
        const long long zero = copysign(1.0, r) * exact <= slack[i] + reach * norm[i];
        change[i] = (r < 0 ? low : high) - start[i];
        reciprocal[i] = 1 / r;
        fit[i] = zero ? 1.0 : 0.0;
        zeros += zero;
    }
    return zeros;
}

/* The rows met first along an edge with slopes u, forwards and backwards, and 1 / the distance to each.
 * A row is -1 if there is none. u is overwritten. */
RR_WIDE static void rr_blockers(double *__restrict u, const double *__restrict reciprocal,
                                const double *__restrict norm, double parallel, Py_ssize_t n,
                                Py_ssize_t *row, double *rate) {
    double top[16] = {0}, bottom[16] = {0};
    Py_ssize_t i, k;
    for (i = 0; i < n; i++) u[i] = (fabs(u[i]) > parallel * norm[i] ? 1.0 : 0.0) * u[i] * reciprocal[i];
    for (i = 0; i < n; i += 16) {
        const Py_ssize_t size = n - i < 16 ? n - i : 16;
        for (k = 0; k < size; k++) {
            top[k] = u[i + k] > top[k] ? u[i + k] : top[k];
            bottom[k] = u[i + k] < bottom[k] ? u[i + k] : bottom[k];
        }
    }
    Py_ssize_t up = 0, down = 0;
    for (k = 1; k < 16; k++) {
        up = top[k] > top[up] ? k : up;
        down = bottom[k] < bottom[down] ? k : down;
    }
    rate[0] = top[up], rate[1] = -bottom[down], row[0] = row[1] = -1;
    if (rate[0] > 0) for (row[0] = up; u[row[0]] != rate[0]; row[0] += 16) {}
    if (rate[1] > 0) for (row[1] = down; u[row[1]] != -rate[1]; row[1] += 16) {}
}
#endif
