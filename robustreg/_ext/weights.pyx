"""Exp(1) weights, which are half of the cost of a large refit.

These are the numbers of NumPy's ``standard_exponential`` on an SFC64 generator, but for rounding:
the same ziggurat on the same bits. Keeping the generator's state in registers makes it twice as fast.

References
----------
Marsaglia and Tsang (2000), "The ziggurat method for generating random variables", Journal of
Statistical Software 5(8).
"""

import numpy as np

from libc.math cimport exp, log, log1p
from libc.stdint cimport int64_t, uint64_t

cdef enum:
    LAYERS = 256

#: The density is covered by layers of this area. The lowest holds the tail from this point on.
cdef double AREA = 0.0039496598225815571993
cdef double TAIL = 7.69711747013104972
#: A uniform number has 53 bits.
cdef double UNIT = 2.0**-53

# By layer: its width; the share of it that lies wholly under the density; the density at its outer end.
cdef double[LAYERS] WIDTH
cdef int64_t[LAYERS] INSIDE
cdef double[LAYERS] HEIGHT

cdef struct State:
    uint64_t a, b, c, counter


cdef void build_layers() noexcept:
    """Layer 0 is the lowest, and the others are numbered from the top."""
    cdef double end = TAIL
    cdef double inner_end
    cdef int layer

    WIDTH[0] = AREA / exp(-TAIL) * UNIT
    INSIDE[0] = <int64_t>(TAIL / WIDTH[0])
    HEIGHT[0] = 1
    for layer in range(LAYERS - 1, 0, -1):
        inner_end = -log(AREA / end + exp(-end)) if layer > 1 else 0
        WIDTH[layer] = end * UNIT
        INSIDE[layer] = <int64_t>(inner_end / WIDTH[layer])
        HEIGHT[layer] = exp(-end)
        end = inner_end


build_layers()


cdef inline uint64_t next_bits(State* state) noexcept nogil:
    """One step of Doty-Humphrey's small fast chaotic generator."""
    cdef uint64_t bits = state.a + state.b + state.counter
    state.counter += 1
    state.a = state.b ^ (state.b >> 11)
    state.b = state.c + (state.c << 3)
    state.c = ((state.c << 24) | (state.c >> 40)) + bits
    return bits


cdef inline double next_exponential(State* state) noexcept nogil:
    cdef uint64_t bits
    cdef int64_t place
    cdef int layer
    cdef double value, uniform

    while True:
        bits = next_bits(state)
        layer = (bits >> 3) & (LAYERS - 1)
        place = bits >> 11
        value = place * WIDTH[layer]
        if place < INSIDE[layer]:
            return value

        uniform = <int64_t>(next_bits(state) >> 11) * UNIT
        if layer == 0:
            return TAIL - log1p(-uniform)
        if HEIGHT[layer] + uniform * (HEIGHT[layer - 1] - HEIGHT[layer]) < exp(-value):
            return value


def fill_exponential(rng, double[:, ::1] out):
    """Fill a matrix with Exp(1) numbers.

    Parameters
    ----------
    rng : Generator
        On SFC64 bits. It is advanced.
    out : ndarray
        Where to write.
    """
    saved = rng.bit_generator.state
    cdef uint64_t[::1] words = saved["state"]["state"]
    cdef State state = State(a=words[0], b=words[1], c=words[2], counter=words[3])
    cdef double* numbers = &out[0, 0]
    cdef Py_ssize_t i

    with nogil:
        for i in range(out.shape[0] * out.shape[1]):
            numbers[i] = next_exponential(&state)
    saved["state"]["state"] = np.array([state.a, state.b, state.c, state.counter], dtype=np.uint64)
    rng.bit_generator.state = saved
