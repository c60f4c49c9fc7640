/* Tukey's bisquare, in terms of t = max(1 - (r / cutoff)^2, 0). The loss is 1 - t^3, and the weight is t^2. */
#ifndef ROBUSTREG_BISQUARE_H
#define ROBUSTREG_BISQUARE_H
#include "vector.h"

RR_INLINE double rr_room(double resid, double inverse_cutoff) {
    double u = resid * inverse_cutoff;
    double t = 1 - u * u;
    return t > 0 ? t : 0;
}

/* The sums of w t^2 and of w t^3, each in four partial sums. */
RR_WIDE static void rr_bisquare_sums(double *__restrict sums, const double *__restrict resid,
                                     const double *__restrict w, double inverse_cutoff, Py_ssize_t n) {
    enum { RUN = 128 };
    double t[RUN];
    double squares[RUN];
    sums[0] = sums[1] = 0;
    for (Py_ssize_t first = 0; first < n; first += RUN) {
        Py_ssize_t count = n - first < RUN ? n - first : RUN;
        for (Py_ssize_t i = 0; i < count; i++) {
            t[i] = rr_room(resid[first + i], inverse_cutoff);
        }
        for (Py_ssize_t i = 0; i < count; i++) {
            squares[i] = t[i] * t[i];
            t[i] *= squares[i];
        }
        sums[0] += rr_dot(squares, w + first, count);
        sums[1] += rr_dot(t, w + first, count);
    }
}

/* Each row's weighted score w t^2 r, and its curvature: w t^2 for reweighting, or w t (5 t - 4) for Newton's method. */
RR_WIDE static void rr_bisquare_terms(double *__restrict scores, double *__restrict curvature,
                                      const double *__restrict resid, const double *__restrict w,
                                      double inverse_cutoff, int newton, Py_ssize_t n) {
    const double bend = newton ? 4 : 0;
    for (Py_ssize_t i = 0; i < n; i++) {
        curvature[i] = rr_room(resid[i], inverse_cutoff);
    }
    for (Py_ssize_t i = 0; i < n; i++) {
        double t = curvature[i];
        scores[i] = w[i] * t * t * resid[i];
        curvature[i] = w[i] * t * (t + bend * (t - 1));
    }
}
#endif
