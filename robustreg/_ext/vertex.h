/* The passes over the rows that the tile walk makes at each vertex. They have no branches on the data,
 * and keep flags in doubles, so that they vectorise. */
#ifndef ROBUSTREG_VERTEX_H
#define ROBUSTREG_VERTEX_H
#include <math.h>
#include "vector.h"

/* The two ways along an edge. Forwards raises the fit of the row that leaves the basis. */
enum { RR_FORWARDS = 0, RR_BACKWARDS = 1 };

/* The row that ends an edge which has no end. */
enum { RR_NO_ROW = -1 };

/* Running extremes that are kept side by side, so that one comparison need not wait for the last. */
enum { RR_LANES = 32 };

/* Classify n rows at a vertex, and count those whose true residual is zero.
 *
 *   sign_change  gets the sign of the shaken residual, less the row's sign at the origin
 *   reciprocal   holds the fitted values of the shaken response, and gets 1 / the shaken residual
 *   is_zero      holds the fitted values of the true response, and gets 1 for a zero residual, else 0
 *
 * A true residual counts as zero if it is within rounding of zero, or if the shake has changed its sign. */
RR_WIDE static Py_ssize_t rr_classify_rows(double *__restrict sign_change, double *__restrict reciprocal,
                                           double *__restrict is_zero, const double *__restrict shaken,
                                           const double *__restrict y, const double *__restrict origin_signs,
                                           const double *__restrict slack, const double *__restrict norm,
                                           double rounding, double low, double high, Py_ssize_t n) {
    Py_ssize_t n_zeros = 0;
    for (Py_ssize_t i = 0; i < n; i++) {
        const double shaken_fit = reciprocal[i];
        const double true_fit = is_zero[i];
        const double shaken_resid = shaken[i] - shaken_fit;
        const double true_resid = y[i] - true_fit;
        const double tolerance = slack[i] + rounding * norm[i];
        const long long zero = copysign(1.0, shaken_resid) * true_resid <= tolerance;
        const double sign = shaken_resid < 0 ? low : high;

        sign_change[i] = sign - origin_signs[i];
        reciprocal[i] = 1 / shaken_resid;
        is_zero[i] = zero ? 1.0 : 0.0;
        n_zeros += zero;
    }
    return n_zeros;
}

/* The first row in a lane that has this rate. There must be one. */
RR_INLINE Py_ssize_t rr_find_in_lane(const double *rates, Py_ssize_t lane, double rate) {
    Py_ssize_t row = lane;
    while (rates[row] != rate) row += RR_LANES;
    return row;
}

/* The rates of `lanes` adjacent rows, which are taken into each lane's extremes. */
RR_INLINE void rr_rate_lanes(double *__restrict rates, double *__restrict largest, double *__restrict least,
                             const double *__restrict x_columns, Py_ssize_t stride, const double *__restrict edge,
                             Py_ssize_t d, const double *__restrict reciprocal, const double *__restrict norm,
                             double parallel, Py_ssize_t lanes) {
    double slopes[RR_LANES];
    rr_combine_body(slopes, x_columns, stride, edge, d, lanes);
    for (Py_ssize_t lane = 0; lane < lanes; lane++) {
        const double crosses = fabs(slopes[lane]) > parallel * norm[lane] ? 1.0 : 0.0;
        const double rate = crosses * slopes[lane] * reciprocal[lane];
        rates[lane] = rate;
        largest[lane] = rate > largest[lane] ? rate : largest[lane];
        least[lane] = rate < least[lane] ? rate : least[lane];
    }
}

/* The ratio test: the row whose residual reaches zero first, each way along an edge.
 *
 * rates gets the slope of each fitted value along the edge, over its residual: the reciprocal of the
 * step to that row's hyperplane. A slope of at most parallel * norm counts as zero. For each way,
 * end_row gets the row or RR_NO_ROW, and end_rate gets 1 / the length of the step. */
RR_WIDEST static void rr_ratio_test(double *__restrict rates, const double *__restrict x_columns, Py_ssize_t stride,
                                    const double *__restrict edge, Py_ssize_t d, const double *__restrict reciprocal,
                                    const double *__restrict norm, double parallel, Py_ssize_t n,
                                    Py_ssize_t *end_row, double *end_rate) {
    double largest[RR_LANES] = {0};
    double least[RR_LANES] = {0};
    Py_ssize_t first = 0;
    for (; first + RR_LANES <= n; first += RR_LANES) {
        rr_rate_lanes(rates + first, largest, least, x_columns + first, stride, edge, d, reciprocal + first,
                      norm + first, parallel, RR_LANES);
    }
    rr_rate_lanes(rates + first, largest, least, x_columns + first, stride, edge, d, reciprocal + first, norm + first,
                  parallel, n - first);

    Py_ssize_t forward_lane = 0;
    Py_ssize_t backward_lane = 0;
    for (Py_ssize_t lane = 1; lane < RR_LANES; lane++) {
        forward_lane = largest[lane] > largest[forward_lane] ? lane : forward_lane;
        backward_lane = least[lane] < least[backward_lane] ? lane : backward_lane;
    }

    const double forward_rate = largest[forward_lane];
    const double backward_rate = least[backward_lane];
    end_rate[RR_FORWARDS] = forward_rate;
    end_rate[RR_BACKWARDS] = -backward_rate;
    end_row[RR_FORWARDS] = forward_rate > 0 ? rr_find_in_lane(rates, forward_lane, forward_rate) : RR_NO_ROW;
    end_row[RR_BACKWARDS] = backward_rate < 0 ? rr_find_in_lane(rates, backward_lane, backward_rate) : RR_NO_ROW;
}
#endif
