"""Passes over rows that have regressors and absorbed factors. No dummy is ever formed.

`codes` has a row for each row of the data, and a column for each factor. The levels of all the
factors are numbered in one sequence.
"""

import numpy as np

from libc.math cimport INFINITY, fabs

from robustreg._ext.vector cimport dots, multiply


cdef extern from "effects.h" nogil:
    void add_rows "rr_level_sums"(double* totals, double* sums, const int* codes, Py_ssize_t n_factors,
                                  const double* z, const double* weights, Py_ssize_t n, Py_ssize_t p) noexcept
    void eliminate "rr_eliminate"(double* out, double* scratch, const int* starts, const int* minor,
                                  const double* weights, const double* over_totals, const double* x,
                                  Py_ssize_t n_major, Py_ssize_t p) noexcept
    void take_effects "rr_less_effects"(double* left, Py_ssize_t row_step, Py_ssize_t column_step, const double* z,
                                        const int* codes, Py_ssize_t n_factors, const double* effects, Py_ssize_t n,
                                        Py_ssize_t p) noexcept

cdef enum:
    #: Rows taken together, so that their columns stay in the processor's cache.
    RUN = 512

#: A level's summed slope is zero below this share of the sum of its sizes.
cdef double BALANCED = 4e-16
#: Enough steps to halve any bracket down to rounding error.
cdef int MOST_STEPS = 300


def level_sums(const int[:, ::1] codes, Py_ssize_t n_levels, const double[:, ::1] z, const double[::1] weights):
    """For each level, the sum of ``w`` and that of ``w z``."""
    totals_array = np.zeros(n_levels)
    sums_array = np.zeros((n_levels, z.shape[1]))
    if z.shape[1] == 0:
        return level_totals(codes, n_levels, weights), sums_array

    cdef double[::1] totals = totals_array
    cdef double[:, ::1] sums = sums_array
    with nogil:
        add_rows(&totals[0], &sums[0, 0], &codes[0, 0], codes.shape[1], &z[0, 0], &weights[0], z.shape[0], z.shape[1])
    return totals_array, sums_array


def column_gram(const double[:, ::1] columns, const double[::1] weights):
    """The sum of ``w z z'``, from z transposed."""
    cdef Py_ssize_t p = columns.shape[0]
    cdef Py_ssize_t n = columns.shape[1]
    cdef double[:, ::1] gram = np.zeros((p, p))
    cdef double[::1] products = np.empty(p)
    cdef Py_ssize_t run, first, count

    with nogil:
        for run in range((n + RUN - 1) // RUN):
            first = run * RUN
            count = min(<Py_ssize_t>RUN, n - first)
            _add_run(&gram[0, 0], &products[0], &columns[0, first], n, &weights[first], count, p)
    return _mirrored(gram)


def within_gram(
    const double[:, ::1] z, const int[:, ::1] codes, const double[:, ::1] effects, const double[::1] weights
):
    """The same for ``less_effects(z, codes, effects)``, which is formed only a run at a time."""
    cdef Py_ssize_t n = z.shape[0]
    cdef Py_ssize_t p = z.shape[1]
    cdef Py_ssize_t stride = RUN + 8  # so that the columns do not compete for the same lines of the cache
    cdef double[:, ::1] gram = np.zeros((p, p))
    cdef double[:, ::1] left = np.empty((p, stride))
    cdef double[::1] products = np.empty(p)
    cdef Py_ssize_t run, first, count

    with nogil:
        for run in range((n + RUN - 1) // RUN):
            first = run * RUN
            count = min(<Py_ssize_t>RUN, n - first)
            take_effects(
                &left[0, 0], 1, stride, &z[first, 0], &codes[first, 0], codes.shape[1], &effects[0, 0], count, p
            )
            _add_run(&gram[0, 0], &products[0], &left[0, 0], stride, &weights[first], count, p)
    return _mirrored(gram)


cdef inline void _add_run(
    double* gram, double* products, const double* columns, Py_ssize_t stride, const double* weights, Py_ssize_t count,
    Py_ssize_t p,
) noexcept nogil:
    """Add one run of rows to the lower triangle."""
    cdef double weighted[RUN]
    cdef Py_ssize_t column, other
    for column in range(p):
        multiply(weighted, weights, columns + column * stride, count)
        dots(products, columns, stride, weighted, column + 1, count)
        for other in range(column + 1):
            gram[column * p + other] += products[other]


cdef object _mirrored(double[:, ::1] gram):
    cdef Py_ssize_t column, other
    for column in range(gram.shape[0]):
        for other in range(column):
            gram[other, column] = gram[column, other]
    return np.asarray(gram)


def subtract_eliminated(double[:, ::1] out, cross, const double[::1] over_totals, const double[:, ::1] x):
    """Subtract ``cross.T @ (over_totals * (cross @ x))``, in one pass over the sparse table `cross`."""
    cdef const int[::1] starts = cross.indptr
    cdef const int[::1] minor = cross.indices
    cdef const double[::1] weights = cross.data
    cdef double[::1] scratch = np.empty(x.shape[1])
    with nogil:
        eliminate(
            &out[0, 0], &scratch[0], &starts[0], &minor[0], &weights[0], &over_totals[0], &x[0, 0],
            over_totals.shape[0], x.shape[1],
        )


def eliminated_diagonal(cross, const double[::1] over_totals):
    """The diagonal of the matrix that `subtract_eliminated` multiplies by."""
    cdef const int[::1] starts = cross.indptr
    cdef const int[::1] minor = cross.indices
    cdef const double[::1] weights = cross.data
    cdef double[::1] diagonal = np.zeros(cross.shape[1])
    cdef Py_ssize_t level, cell
    with nogil:
        for level in range(over_totals.shape[0]):
            for cell in range(starts[level], starts[level + 1]):
                diagonal[minor[cell]] += weights[cell] * (weights[cell] * over_totals[level])
    return np.asarray(diagonal)


def level_totals(const int[:, ::1] codes, Py_ssize_t n_levels, const double[::1] values):
    """For each level, the sum of its rows' values."""
    cdef double[::1] totals = np.zeros(n_levels)
    cdef Py_ssize_t row, factor

    with nogil:
        for row in range(codes.shape[0]):
            for factor in range(codes.shape[1]):
                totals[codes[row, factor]] += values[row]
    return np.asarray(totals)


def add_effects(double[::1] values, const int[:, ::1] codes, const double[::1] effects):
    """Add to each value the effects of its row's levels."""
    cdef Py_ssize_t row, factor
    cdef double value

    with nogil:
        for row in range(codes.shape[0]):
            value = values[row] + effects[codes[row, 0]]
            for factor in range(1, codes.shape[1]):
                value += effects[codes[row, factor]]
            values[row] = value


def less_effects(const double[:, ::1] z, const int[:, ::1] codes, const double[:, ::1] effects):
    """Each column less the effects, in that column, of its rows' levels."""
    left_array = np.empty((z.shape[0], z.shape[1]))
    cdef double[:, ::1] left = left_array
    cdef Py_ssize_t p = z.shape[1]
    if left_array.size:
        with nogil:
            take_effects(&left[0, 0], p, 1, &z[0, 0], &codes[0, 0], codes.shape[1], &effects[0, 0], z.shape[0], p)
    return left_array


def group_rows(const int[:] codes, Py_ssize_t n_levels):
    """The rows in the order of one factor's levels, and where each level starts in that order."""
    cdef Py_ssize_t[::1] starts = np.zeros(n_levels + 1, dtype=np.intp)
    cdef Py_ssize_t[::1] filled = np.zeros(n_levels, dtype=np.intp)
    cdef Py_ssize_t[::1] order = np.empty(codes.shape[0], dtype=np.intp)
    cdef Py_ssize_t row, level

    with nogil:
        for row in range(codes.shape[0]):
            starts[codes[row] + 1] += 1
        for level in range(n_levels):
            starts[level + 1] += starts[level]
        for row in range(codes.shape[0]):
            level = codes[row]
            order[starts[level] + filled[level]] = row
            filled[level] += 1
    return np.asarray(order), np.asarray(starts)


def connect(const int[:] first, const int[:] second, Py_ssize_t n_levels):
    """For each level, the least level to which rows link it through two factors."""
    cdef Py_ssize_t[::1] parent = np.arange(n_levels, dtype=np.intp)
    cdef Py_ssize_t row, level, one, other

    with nogil:
        for row in range(first.shape[0]):
            one = _root(&parent[0], first[row])
            other = _root(&parent[0], second[row])
            parent[max(one, other)] = min(one, other)
        for level in range(n_levels):
            parent[level] = _root(&parent[0], level)
    return np.asarray(parent)


cdef inline Py_ssize_t _root(Py_ssize_t *parent, Py_ssize_t level) noexcept nogil:
    while parent[level] != level:
        parent[level] = parent[parent[level]]
        level = parent[level]
    return level


def subtract_medians(double[::1] values, const Py_ssize_t[::1] order, const Py_ssize_t[::1] starts):
    """Subtract from the values the median of their level, with the rows as `group_rows` gives them."""
    cdef double[::1] own = np.empty(np.diff(starts).max())
    cdef Py_ssize_t level, place, first, count
    cdef double median

    with nogil:
        for level in range(starts.shape[0] - 1):
            first = starts[level]
            count = starts[level + 1] - first
            for place in range(count):
                own[place] = values[order[first + place]]
            median = _median(&own[0], count)
            for place in range(first, first + count):
                values[order[place]] -= median


cdef double _median(double *values, Py_ssize_t count) noexcept nogil:
    """By Hoare's selection, which reorders the values."""
    cdef Py_ssize_t half = count // 2
    cdef Py_ssize_t low = 0
    cdef Py_ssize_t high = count - 1
    cdef Py_ssize_t left, right
    cdef double pivot, below

    while low < high:
        pivot = values[half]
        left = low
        right = high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left += 1
                right -= 1
        if right < half:
            low = left
        if left > half:
            high = right

    if count % 2:
        return values[half]
    below = values[0]
    for left in range(1, half):
        below = max(below, values[left])
    return (below + values[half]) / 2


def recentre_shift(
    double[::1] shift,
    const double[::1] resid,
    const double[::1] weights,
    const Py_ssize_t[::1] order,
    const Py_ssize_t[::1] starts,
    double low,
    double high,
):
    """Add to each level's shifts the constant that minimises Huber's loss of ``resid - shift``.

    The loss is quadratic from `low` to `high`. Returns its change from that of `resid`.
    """
    cdef Py_ssize_t largest = np.diff(starts).max()
    cdef double[::1] own = np.empty(largest)
    cdef double[::1] own_weights = np.empty(largest)
    cdef Py_ssize_t level, place, first, count, row
    cdef double centre, before, after, overhang
    cdef double change = 0

    with nogil:
        for level in range(starts.shape[0] - 1):
            first = starts[level]
            count = starts[level + 1] - first
            for place in range(count):
                row = order[first + place]
                own[place] = resid[row] - shift[row]
                own_weights[place] = weights[row]
            centre = _huber_centre(&own[0], &own_weights[0], count, low, high)

            # The change is written so that distant rows cancel exactly.
            for place in range(count):
                row = order[first + place]
                shift[row] += centre
                before = _clipped(resid[row], low, high)
                after = _clipped(own[place] - centre, low, high)
                overhang = resid[row] - (before + after) / 2
                change += own_weights[place] * ((after - before) * overhang - after * shift[row])
    return change


cdef inline double _clipped(double value, double low, double high) noexcept nogil:
    return min(max(value, low), high)


cdef double _huber_centre(
    const double *values, const double *weights, Py_ssize_t count, double low, double high
) noexcept nogil:
    """By Newton's steps from zero, kept within a bracket of the root."""
    cdef double centre = 0
    cdef double least = -INFINITY
    cdef double most = INFINITY
    cdef double slope, size, curvature, resid, psi, trial
    cdef Py_ssize_t place

    for _ in range(MOST_STEPS):
        slope = 0
        size = 0
        curvature = 0
        for place in range(count):
            resid = values[place] - centre
            psi = _clipped(resid, low, high)
            slope += weights[place] * psi
            size += weights[place] * fabs(psi)
            curvature += weights[place] * <int>(psi == resid)
        if fabs(slope) <= BALANCED * (count * size + curvature * fabs(centre)):
            break

        if slope > 0:
            least = centre
        else:
            most = centre
        trial = centre + slope / curvature if curvature > 0 else _next_value(values, count, centre, slope)
        if trial == centre:
            break
        if not least < trial < most:
            trial = (least + most) / 2
        centre = trial
    return centre


cdef double _next_value(const double *values, Py_ssize_t count, double start, double direction) noexcept nogil:
    """The nearest value on one side of `start`."""
    cdef double nearest = start
    cdef Py_ssize_t place

    for place in range(count):
        if (values[place] - start) * direction <= 0:
            continue
        if nearest == start or fabs(values[place] - start) < fabs(nearest - start):
            nearest = values[place]
    return nearest


def huber_slopes(const double[::1] resid, const double[::1] weights, double low, double high, double damping):
    """Each row's weighted slope and curvature. A row beyond a cutoff gets `damping` times its secant."""
    cdef Py_ssize_t n = resid.shape[0]
    cdef double[::1] slopes = np.empty(n)
    cdef double[::1] curvatures = np.empty(n)
    cdef Py_ssize_t row
    cdef double psi

    with nogil:
        for row in range(n):
            psi = _clipped(resid[row], low, high)
            slopes[row] = weights[row] * psi
            curvatures[row] = weights[row] * (1 if psi == resid[row] else damping * psi / resid[row])
    return np.asarray(slopes), np.asarray(curvatures)
