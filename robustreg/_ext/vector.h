/* Dense loops shared by the kernels. Sums are taken in a fixed order, so the result does not
 * depend on which instruction set the loader picks, nor on any BLAS thread count. */
#ifndef ROBUSTREG_VECTOR_H
#define ROBUSTREG_VECTOR_H
#include <Python.h>
#include <math.h>

/* RR_WIDE compiles a function twice, with and without AVX2. The loader picks what the processor runs.
 * RR_WIDEST adds AVX-512, for long loops. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define RR_WIDE __attribute__((target_clones("avx2", "default"), unused))
#define RR_WIDEST __attribute__((target_clones("avx512f", "avx2", "default"), unused))
#else
#define RR_WIDE
#define RR_WIDEST
#endif

/* RR_INLINE forces inlining, so that a body takes the instruction set of its caller. */
#if defined(__GNUC__)
#define RR_INLINE static inline __attribute__((always_inline))
#else
#define RR_INLINE static inline
#endif

/* Call f with its last argument, a length, known to the compiler when it is small.
 * Loops over the columns of a narrow design are then unrolled. */
#define RR_CASE(n, f, ...) case n: f(__VA_ARGS__, n); break;
#define RR_BY_LENGTH(n, f, ...)     \
    switch (n) {                    \
        RR_CASE(1, f, __VA_ARGS__)  \
        RR_CASE(2, f, __VA_ARGS__)  \
        RR_CASE(3, f, __VA_ARGS__)  \
        RR_CASE(4, f, __VA_ARGS__)  \
        RR_CASE(5, f, __VA_ARGS__)  \
        RR_CASE(6, f, __VA_ARGS__)  \
        RR_CASE(7, f, __VA_ARGS__)  \
        RR_CASE(8, f, __VA_ARGS__)  \
        RR_CASE(9, f, __VA_ARGS__)  \
        RR_CASE(10, f, __VA_ARGS__) \
        RR_CASE(11, f, __VA_ARGS__) \
        RR_CASE(12, f, __VA_ARGS__) \
        default: f(__VA_ARGS__, n); \
    }

/* a . b, in four partial sums: one for each lane of an AVX2 register. */
RR_INLINE double rr_dot(const double *a, const double *b, Py_ssize_t n) {
    double sum0 = 0;
    double sum1 = 0;
    double sum2 = 0;
    double sum3 = 0;
    Py_ssize_t i = 0;
    for (; i + 4 <= n; i += 4) {
        sum0 += a[i] * b[i];
        sum1 += a[i + 1] * b[i + 1];
        sum2 += a[i + 2] * b[i + 2];
        sum3 += a[i + 3] * b[i + 3];
    }
    for (; i < n; i++) {
        sum0 += a[i] * b[i];
    }
    return (sum0 + sum2) + (sum1 + sum3);
}

/* out += t * x, for short vectors */
static inline void rr_add(double *__restrict out, double t, const double *__restrict x, Py_ssize_t n) {
    for (Py_ssize_t i = 0; i < n; i++) {
        out[i] += t * x[i];
    }
}

/* out += t * x, for long vectors */
RR_WIDE static void rr_axpy(double *__restrict out, double t, const double *__restrict x, Py_ssize_t n) {
    for (Py_ssize_t i = 0; i < n; i++) {
        out[i] += t * x[i];
    }
}

RR_INLINE void rr_combine_body(double *__restrict out, const double *__restrict a, Py_ssize_t stride,
                               const double *__restrict coef, Py_ssize_t count, Py_ssize_t n) {
    for (Py_ssize_t i = 0; i < n; i++) {
        out[i] = 0;
    }

    /* Four vectors at a time, so that `out` is read and written a quarter as often. */
    Py_ssize_t k = 0;
    for (; k + 4 <= count; k += 4) {
        const double *a0 = a + k * stride;
        const double *a1 = a0 + stride;
        const double *a2 = a1 + stride;
        const double *a3 = a2 + stride;
        const double coef0 = coef[k];
        const double coef1 = coef[k + 1];
        const double coef2 = coef[k + 2];
        const double coef3 = coef[k + 3];
        for (Py_ssize_t i = 0; i < n; i++) {
            out[i] += (coef0 * a0[i] + coef1 * a1[i]) + (coef2 * a2[i] + coef3 * a3[i]);
        }
    }
    for (; k < count; k++) {
        const double *a0 = a + k * stride;
        const double coef0 = coef[k];
        for (Py_ssize_t i = 0; i < n; i++) {
            out[i] += coef0 * a0[i];
        }
    }
}

/* out = sum_k coef[k] * a[k * stride : k * stride + n], over `count` vectors */
RR_WIDEST static void rr_combine(double *__restrict out, const double *__restrict a, Py_ssize_t stride,
                               const double *__restrict coef, Py_ssize_t count, Py_ssize_t n) {
    RR_BY_LENGTH(n, rr_combine_body, out, a, stride, coef, count)
}

/* out[i] = a[i] * b[i] */
RR_WIDEST static void rr_multiply(double *__restrict out, const double *__restrict a, const double *__restrict b,
                                Py_ssize_t n) {
    for (Py_ssize_t i = 0; i < n; i++) {
        out[i] = a[i] * b[i];
    }
}

#if defined(__GNUC__)
/* Four adjacent numbers, at any address. */
typedef double rr_four __attribute__((vector_size(32), aligned(8), may_alias));
#endif

/* out = sum_k coef[k] * (row k of a), for `count` adjacent rows of length n. It suits many short rows. */
RR_WIDE static void rr_sum_rows(double *__restrict out, const double *__restrict a, const double *__restrict coef,
                                Py_ssize_t count, Py_ssize_t n) {
#if defined(__GNUC__)
    if (n >= 4 && count % 4 == 0) {
        /* Four columns at a time, with the sums in registers. The last four may overlap those before. */
        for (Py_ssize_t group = 0; group < n; group += 4) {
            const Py_ssize_t first = group + 4 <= n ? group : n - 4;
            const double *row = a + first;
            rr_four sum0 = {0}, sum1 = {0}, sum2 = {0}, sum3 = {0};
            for (Py_ssize_t k = 0; k < count; k += 4, row += 4 * n) {
                sum0 += coef[k] * *(const rr_four *)row;
                sum1 += coef[k + 1] * *(const rr_four *)(row + n);
                sum2 += coef[k + 2] * *(const rr_four *)(row + 2 * n);
                sum3 += coef[k + 3] * *(const rr_four *)(row + 3 * n);
            }
            *(rr_four *)(out + first) = (sum0 + sum1) + (sum2 + sum3);
        }
        return;
    }
#endif
    rr_combine(out, a, n, coef, count, n);
}

RR_INLINE void rr_dots_body(double *__restrict out, const double *__restrict a, Py_ssize_t stride,
                            const double *__restrict x, Py_ssize_t count, Py_ssize_t n) {
    for (Py_ssize_t k = 0; k < count; k++) {
        out[k] = rr_dot(a + k * stride, x, n);
    }
}

/* out[k] = a[k * stride : k * stride + n] . x, for `count` vectors */
RR_WIDE static void rr_dots(double *__restrict out, const double *__restrict a, Py_ssize_t stride,
                            const double *__restrict x, Py_ssize_t count, Py_ssize_t n) {
    RR_BY_LENGTH(n, rr_dots_body, out, a, stride, x, count)
}

RR_INLINE void rr_squares_body(double *__restrict out, const double *__restrict a, Py_ssize_t n) {
    for (Py_ssize_t k = 0; k < n; k++) {
        out[k] = rr_dot(a + k * n, a + k * n, n);
    }
}

/* out[k] = the squared length of row k of the n by n matrix a */
RR_WIDE static void rr_squares(double *__restrict out, const double *__restrict a, Py_ssize_t n) {
    RR_BY_LENGTH(n, rr_squares_body, out, a)
}

RR_INLINE void rr_clear_body(double *a, const double *__restrict multiple, Py_ssize_t pivot, Py_ssize_t n) {
    for (Py_ssize_t k = 0; k < n; k++) {
        if (k != pivot) {
            rr_add(a + k * n, -multiple[k], a + pivot * n, n);
        }
    }
}

/* Take multiple[k] times row `pivot` from each other row k of the n by n matrix a. */
RR_WIDE static void rr_clear(double *a, const double *__restrict multiple, Py_ssize_t pivot, Py_ssize_t n) {
    RR_BY_LENGTH(n, rr_clear_body, a, multiple, pivot)
}

RR_INLINE void rr_centred_body(double *__restrict out, const double *__restrict a, const double *__restrict centre,
                               const double *__restrict x, Py_ssize_t count, Py_ssize_t n) {
    for (Py_ssize_t k = 0; k < count; k++) {
        double total = 0;
        for (Py_ssize_t i = 0; i < n; i++) {
            total += (a[k * n + i] - centre[i]) * x[i];
        }
        out[k] = total;
    }
}

/* out[k] = (row k of a - centre) . x, for `count` rows of length n */
RR_WIDE static void rr_centred(double *__restrict out, const double *__restrict a, const double *__restrict centre,
                               const double *__restrict x, Py_ssize_t count, Py_ssize_t n) {
    RR_BY_LENGTH(n, rr_centred_body, out, a, centre, x, count)
}

RR_INLINE void rr_standardise_body(double *__restrict out, const double *__restrict a, const double *__restrict centre,
                                   const double *__restrict factor, Py_ssize_t count, Py_ssize_t n) {
    for (Py_ssize_t k = 0; k < count; k++) {
        for (Py_ssize_t i = 0; i < n; i++) {
            out[k * n + i] = (a[k * n + i] - centre[i]) * factor[i];
        }
    }
}

/* out = (a - centre) * factor, for `count` rows of length n */
RR_WIDE static void rr_standardise(double *__restrict out, const double *__restrict a, const double *__restrict centre,
                                   const double *__restrict factor, Py_ssize_t count, Py_ssize_t n) {
    RR_BY_LENGTH(n, rr_standardise_body, out, a, centre, factor, count)
}

/* Widen [low[i], high[i]] to hold a[i]. A NaN stays in low. */
RR_WIDE static void rr_widen(double *__restrict low, double *__restrict high, const double *__restrict a,
                             Py_ssize_t n) {
    for (Py_ssize_t i = 0; i < n; i++) {
        const int is_nan = a[i] != a[i];
        low[i] = ((a[i] < low[i]) | is_nan) ? a[i] : low[i];
        high[i] = (a[i] > high[i]) ? a[i] : high[i];
    }
}

/* Whether a residual of this sign, falling at the rate `slope`, passes zero within `reach`. */
RR_INLINE int rr_crosses(double sign, double slope, double resid, double reach) {
    return sign * slope * reach > sign * resid;
}

/* List each i < n whose residual passes zero within `reach`, and count them. */
RR_WIDEST static Py_ssize_t rr_crossings(Py_ssize_t *__restrict out, const double *__restrict sign,
                                       const double *__restrict slope, const double *__restrict resid, double reach,
                                       Py_ssize_t n) {
    Py_ssize_t found = 0;
    Py_ssize_t i = 0;
#if defined(__GNUC__)
    /* Crossings are usually rare: test 64 rows into one word, and visit only the bits that are set. */
    for (; i + 64 <= n; i += 64) {
        unsigned long long bits = 0;
        for (unsigned long long k = 0; k < 64; k++) {
            bits |= (unsigned long long)rr_crosses(sign[i + k], slope[i + k], resid[i + k], reach) << k;
        }
        for (; bits; bits &= bits - 1) {
            out[found++] = i + __builtin_ctzll(bits);
        }
    }
#endif
    for (; i < n; i++) {
        out[found] = i;
        found += rr_crosses(sign[i], slope[i], resid[i], reach);
    }
    return found;
}

/* List each i < n with |y[i] - fitted[i]| <= width * limit[i], and count them. */
RR_WIDEST static Py_ssize_t rr_near_rows(Py_ssize_t *__restrict out, const double *__restrict y,
                                       const double *__restrict fitted, const double *__restrict limit, double width,
                                       Py_ssize_t n) {
    Py_ssize_t found = 0;
    Py_ssize_t i = 0;
#if defined(__GNUC__)
    for (; i + 64 <= n; i += 64) {
        unsigned long long bits = 0;
        for (unsigned long long k = 0; k < 64; k++) {
            bits |= (unsigned long long)(fabs(y[i + k] - fitted[i + k]) <= width * limit[i + k]) << k;
        }
        for (; bits; bits &= bits - 1) {
            out[found++] = i + __builtin_ctzll(bits);
        }
    }
#endif
    for (; i < n; i++) {
        out[found] = i;
        found += fabs(y[i] - fitted[i]) <= width * limit[i];
    }
    return found;
}
#endif
