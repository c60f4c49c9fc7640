"""Stable distribution functions for alpha other than 1 and 2, by Zolotarev's integral (Nolan 1997).

For x > 0, with g(theta) = x^c V(theta) monotone and c = alpha / (alpha - 1), the two tails are
integrals of exp(-g) and 1 - exp(-g), the density of g exp(-g), and its slope of g^2 exp(-g).
Every integrand is positive, so the tails keep their relative accuracy. Near x = 0 the slope would
cancel, and the Taylor series takes over.
"""

import numpy as np

from libc.math cimport M_PI, atan2, exp, expm1, fabs, lgamma, log, log1p, sin, tan

cdef enum:
    NODES = 12
    TERMS = 9

cdef double[::1] ABSCISSAE, WEIGHTS
ABSCISSAE, WEIGHTS = np.polynomial.legendre.leggauss(NODES)

cdef struct Shape:
    # theta runs over `length`; `left` and `right` are pi less length and alpha * length.
    double alpha, power, length, left, right, log_size, offset

cdef struct Sums:
    double below, above, first, second  # of exp(-g), 1 - exp(-g), g exp(-g) and g^2 exp(-g)


cdef Shape shape_of(double alpha, double beta) noexcept nogil:
    cdef Shape s = Shape(0, 0, 0, 0, 0, 0, 0)
    cdef double t = fabs(tan(M_PI * alpha / 2))
    cdef double narrow = atan2(t * (1 + beta), 1 - beta * t * t), wide = atan2(t * (1 + beta), beta * t * t - 1)
    s.alpha, s.power, s.log_size = alpha, alpha / (alpha - 1), log1p(beta * beta * t * t) / (2 * alpha)
    if alpha < 1:
        s.length, s.right, s.left = narrow / alpha, wide, atan2(t * (1 - beta), 1 + beta * t * t) / alpha
    else:
        s.length, s.right, s.left = wide / alpha, narrow, M_PI - wide / alpha
    return s


cdef inline double log_g(const Shape* s, double place, double* near, double* far) noexcept nogil:
    """log g at the logit `place` of theta, oriented so that g rises. Also the lengths before and after it."""
    cdef double e = exp(place), alpha = s.alpha, a, b, rest, cosine
    far[0] = s.length / (1 + e)
    near[0] = e * far[0]
    a, b = (near[0], far[0]) if alpha < 1 else (far[0], near[0])
    # Each sine takes the smaller of its angle and pi less that, which is known without cancellation.
    rest = s.left + (1 - alpha) * a if alpha < 1 else s.right + (alpha - 1) * b
    cosine = sin(min(b, s.left + a))
    return (s.offset + s.power * log(cosine / sin(min(alpha * a, s.right + alpha * b)))
            + log(sin(min(alpha * a + b, rest)) / cosine))


cdef inline void accumulate(Sums* sums, double g, double width) noexcept nogil:
    cdef double decay = exp(-g)
    sums.below += width * decay
    sums.above += width * (-expm1(-g) if g < 0.1 else 1 - decay)
    if decay > 0:
        sums.first += width * g * decay
        sums.second += width * g * g * decay


cdef Sums integrate(const Shape* s) noexcept nogil:
    """Gauss-Legendre panels outwards from the peak, each short enough for g to change little."""
    cdef Sums sums = Sums(0, 0, 0, 0)
    cdef double near, far, low = -300, high = 300, start, level, place, here, there, step, g, limit, first_step
    cdef double least = exp(min(log_g(s, low, &near, &far), 700))
    cdef int side, k, panel
    if least > 690:
        return Sums(0, s.length, 0, 0)
    for k in range(60):
        start = (low + high) / 2
        level = log_g(s, start, &near, &far)
        if fabs(exp(min(level, 700)) - least - 1) < 0.5:
            break
        low, high = (start, high) if level < log1p(least) else (low, start)
    first_step = min(high - low, 2.5)
    for side in range(-1, 2, 2):
        place, here, step = start, level, first_step
        for panel in range(600):
            for k in range(60):
                there = min(log_g(s, place + side * step, &near, &far), 700)
                limit = 1.5 + 0.4 * max(-here, 0) * (side < 0)
                if fabs(there - here) <= limit and fabs(exp(there) - exp(here)) <= 5 + 0.5 * (exp(here) - least):
                    break
                step /= 2
            for k in range(NODES):
                g = exp(log_g(s, place + side * step * (1 + ABSCISSAE[k]) / 2, &near, &far))
                accumulate(&sums, g, WEIGHTS[k] * step / 2 * near * far / s.length)
            place, here, step = place + side * step, there, min(2 * step, 2.5)
            g = exp(log_g(s, place, &near, &far))
            if side < 0 and (fabs(g - least) * near * exp(-least) < 1e-15 * sums.first or place < -300):
                break
            if side > 0 and ((1 + g * g) * exp(-g) * far < 1e-15 * sums.first or place > 300):
                break
        accumulate(&sums, g, near if side < 0 else far)
    return sums


cdef void evaluate(Shape* s, double x, double* out) noexcept nogil:
    """cdf, sf, density and slope at x >= 0."""
    cdef double alpha = s.alpha, t = x * exp(-s.log_size), term, raised = 1, lower = 0, mass = 0
    cdef Sums sums
    cdef int k
    out[2] = out[3] = 0
    if s.length == 0:
        out[0], out[1] = 1, 0
    elif t * exp(lgamma((TERMS + 1) / alpha) - lgamma(TERMS / alpha)) / TERMS < 0.02:
        for k in range(TERMS):
            term = exp(lgamma((k + 1) / alpha) - lgamma(k + 1)) * sin((k + 1) * s.left) / (M_PI * alpha)
            mass += term * raised * t / (k + 1)
            out[2] += term * raised * exp(-s.log_size)
            out[3] += term * k * lower * exp(-2 * s.log_size)
            lower, raised = raised, raised * t
        out[0], out[1] = s.left / M_PI + mass, s.length / M_PI - mass
    else:
        s.offset = s.power * log(t)
        sums = integrate(s)
        out[0] = (s.left + (sums.below if alpha < 1 else sums.above)) / M_PI
        out[1] = (sums.above if alpha < 1 else sums.below) / M_PI
        out[2] = fabs(s.power) * sums.first / (M_PI * x)
        out[3] = fabs(s.power) * (s.power * (sums.first - sums.second) - sums.first) / (M_PI * x * x)


def zolotarev(const double[::1] x, double alpha, double beta):
    """Rows of cdf, sf, density and its derivative, for exp(-|t|^alpha (1 - i beta sign(t) tan(pi alpha / 2)))."""
    cdef double[:, ::1] out = np.empty((x.shape[0], 4))
    cdef Shape right = shape_of(alpha, beta), left = shape_of(alpha, -beta)
    cdef Py_ssize_t i
    with nogil:
        for i in range(x.shape[0]):
            if x[i] >= 0:
                evaluate(&right, x[i], &out[i, 0])
            else:
                evaluate(&left, -x[i], &out[i, 0])
                out[i, 0], out[i, 1], out[i, 3] = out[i, 1], out[i, 0], -out[i, 3]
    return np.asarray(out).T
