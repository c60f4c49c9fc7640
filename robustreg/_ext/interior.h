/* The loops of interior.pyx, which has the notation. They go through the rows in runs. Each place in
 * a run has its own sums and maxima, so that they can be vectorised and yet round alike everywhere. */
#ifndef ROBUSTREG_INTERIOR_H
#define ROBUSTREG_INTERIOR_H
#include "vector.h"

#define RR_RUN 32

#if defined(__clang__)
#define RR_INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#elif defined(__GNUC__)
#define RR_INDEPENDENT _Pragma("GCC ivdep")
#else
#define RR_INDEPENDENT
#endif

/* Each row i of n, with its `place` in its run. */
#define RR_EACH_ROW(n)                                    \
    for (Py_ssize_t first = 0; first < (n); first += RR_RUN) \
        RR_INDEPENDENT                                    \
        for (Py_ssize_t i = first, place = 0, stop = first + RR_RUN < (n) ? first + RR_RUN : (n); i < stop; i++, place++)

typedef struct {
    Py_ssize_t n;
    double q;
    const double *weight;
    double *a, *c, *u, *v;
    double *da, *du, *dv;
    double *curvature, *pull;
} rr_rows;

/* A whole step would cross the bounds of the slopes, or of the residuals, by these factors. */
typedef struct {
    double slopes, residuals;
} rr_overshoot;

RR_INLINE double rr_larger(double one, double other) {
    return one > other ? one : other;
}

RR_INLINE double rr_run_sum(const double *run) {
    double sum = 0;
    for (int place = 0; place < RR_RUN; place++) {
        sum += run[place];
    }
    return sum;
}

RR_INLINE double rr_run_largest(const double *run) {
    double largest = 0;
    for (int place = 0; place < RR_RUN; place++) {
        largest = rr_larger(largest, run[place]);
    }
    return largest;
}

/* Take these shares of the steps, and aim `curvature` and `pull` at mu = 0. Returns the summed gap. */
RR_WIDEST static double rr_move(rr_rows r, double slope_share, double resid_share) {
    double gap[RR_RUN] = {0};
    RR_EACH_ROW(r.n) {
        const double a = r.a[i] + slope_share * r.da[i];
        const double c = r.c[i] - slope_share * r.da[i];
        const double u = r.u[i] + resid_share * r.du[i];
        const double v = r.v[i] + resid_share * r.dv[i];
        const double weight = r.weight[i];
        const double theta = a * c / (u * a + v * c);
        r.a[i] = a;
        r.c[i] = c;
        r.u[i] = u;
        r.v[i] = v;
        r.curvature[i] = weight * theta;
        r.pull[i] = weight * (theta * (u - v) + a - (1 - r.q));
        gap[place] += weight * (u * c + v * a);
    }
    return rr_run_sum(gap);
}

/* The step that aims at mu = 0. Its products are left in du and dv. Returns the change in the gap that it can reach. */
RR_WIDEST static double rr_predict(rr_rows r, const double *shift) {
    double slopes[RR_RUN] = {0}, residuals[RR_RUN] = {0};
    double by_slopes[RR_RUN] = {0}, by_residuals[RR_RUN] = {0}, by_both[RR_RUN] = {0};
    RR_EACH_ROW(r.n) {
        const double a = r.a[i], c = r.c[i], u = r.u[i], v = r.v[i], weight = r.weight[i];
        const double rate = (u - v - shift[i]) / (u * a + v * c);
        const double da = rate * a * c;
        const double du = u * (rate * a - 1);
        const double dv = -v * (rate * c + 1);
        r.du[i] = du * da;
        r.dv[i] = -dv * da;

        slopes[place] = rr_larger(slopes[place], rr_larger(rate * a, -rate * c));
        residuals[place] = rr_larger(residuals[place], 1 + rr_larger(-rate * a, rate * c));
        by_slopes[place] += weight * da * (v - u);
        by_residuals[place] += weight * (du * c + dv * a);
        by_both[place] += weight * da * (dv - du);
    }
    const double slope_share = 1 / rr_larger(1, rr_run_largest(slopes));
    const double resid_share = 1 / rr_larger(1, rr_run_largest(residuals));
    return slope_share * rr_run_sum(by_slopes) + resid_share * rr_run_sum(by_residuals) +
           slope_share * resid_share * rr_run_sum(by_both);
}

/* Aim `pull` at mu. du and dv get their parts that do not depend on the shift. */
RR_WIDEST static void rr_aim(rr_rows r, double mu) {
    RR_EACH_ROW(r.n) {
        const double a = r.a[i], c = r.c[i];
        const double over_both = 1 / (a * c);
        const double du = (mu + r.du[i]) * a * over_both - r.u[i];
        const double dv = (mu + r.dv[i]) * c * over_both - r.v[i];
        r.du[i] = du;
        r.dv[i] = dv;
        r.pull[i] = r.curvature[i] * (dv - du) + r.weight[i] * (a - (1 - r.q));
    }
}

/* Complete the step, for this shift. */
RR_WIDEST static rr_overshoot rr_complete(rr_rows r, const double *shift) {
    double slopes[RR_RUN] = {0}, residuals[RR_RUN] = {0};
    RR_EACH_ROW(r.n) {
        const double a = r.a[i], c = r.c[i], u = r.u[i], v = r.v[i];
        const double rate = (r.dv[i] - r.du[i] - shift[i]) / (u * a + v * c);
        const double du = r.du[i] + u * rate * a;
        const double dv = r.dv[i] - v * rate * c;
        r.da[i] = rate * a * c;
        r.du[i] = du;
        r.dv[i] = dv;

        slopes[place] = rr_larger(slopes[place], rr_larger(rate * a, -rate * c));
        residuals[place] = rr_larger(residuals[place], rr_larger(-du / u, -dv / v));
    }
    const rr_overshoot overshoot = {rr_run_largest(slopes), rr_run_largest(residuals)};
    return overshoot;
}

#endif
