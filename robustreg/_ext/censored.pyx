r"""The inner loops of censored quantile regression. Each is a series of tilted problems for one `Simplex`.

A hinge is a check loss with a linear term, and so the simplex can minimise it:

.. math:: (f - y)^+ = \rho_q(y - f) + q \, (f - y), \qquad (y - f)^+ = \rho_q(y - f) - (1 - q) (f - y).
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, log1p
from libc.string cimport memcpy, memset

from robustreg._ext.simplex cimport Simplex
from robustreg._ext.vector cimport add, dot, dots, sum_rows

cdef enum:
    BELOW = -1
    INSIDE = 0
    ABOVE = 1
    #: No state yet, so that the first always counts as a change.
    UNSET = 2
    #: The most fits in each phase of a descent. The loss falls at each, so this only guards against rounding error.
    MOST_FITS = 200


@cython.final
cdef class PowellDescent:
    r"""Descends to a local minimum of Powell's loss, :math:`\sum_i w_i \rho_q(y_i - \mathrm{clip}(z_i'b))`.

    1. Fit the rows whose fitted value is inside the limits, while that set changes and the loss falls
       (Buchinsky 1994). These steps are long, but can cycle.
    2. From the best point, give each other row a hinge at its response, and fit again until no row changes side.
       That loss is nowhere below Powell's, and equals it at the point, so no such step can raise Powell's.

    Parameters
    ----------
    simplex : Simplex
        On the residuals at an origin. It is taken over, and serves one thread.
    tilt : ndarray
        The simplex's own, which is written to.
    lower, upper : ndarray
        Each row's limits, less its fitted value at the origin. They may be infinite.
    rounding : float
        A fitted value this near to a limit is on it.
    """

    cdef Simplex simplex
    cdef const double[::1] lower, upper
    cdef const double* given  # the rows' own weights
    cdef double rounding, least
    cdef double[::1] tilt, fitted, best_fitted, weights, slopes, best
    cdef signed char[::1] side

    def __init__(self, Simplex simplex, double[::1] tilt, const double[::1] lower, const double[::1] upper,
                 double rounding):
        self.simplex = simplex
        self.tilt = tilt
        self.lower = lower
        self.upper = upper
        self.rounding = rounding
        self.fitted, self.best_fitted, self.weights, self.slopes = np.empty((4, simplex.n))
        self.best = np.empty(simplex.p)
        self.side = np.empty(simplex.n, dtype=np.int8)

    def solve(self, const double[::1] weights, const double[::1] start):
        """Descend from `start` to a local minimum, at which the simplex is left.

        Returns
        -------
        coef : ndarray
            The minimiser.
        loss : float
            Its loss, less that at the origin.
        """
        cdef double loss
        if weights.shape[0] != self.simplex.n or start.shape[0] != self.simplex.p:
            raise ValueError("the weights and the start must match the design")

        self.best[:] = start
        with nogil:
            self.restart(&weights[0])
            self.start_at_best()
            self.descend(hinged=False, most_fits=MOST_FITS)
            self.descend(hinged=True, most_fits=MOST_FITS)
            loss = self.evaluate(&self.simplex.coef[0])
        return np.array(self.simplex.coef), loss

    def refits(self, const double[:, ::1] weights, double overshoot):
        """Refit under each set of weights, by the first phase alone.

        One fit is made with the set of the origin. The phase then starts from `overshoot` times that fit.

        Returns
        -------
        ndarray of shape (sets, p)
            The lowest point of each.
        """
        cdef Py_ssize_t p = self.simplex.p
        cdef double[:, ::1] coef = np.empty((weights.shape[0], p))
        cdef Py_ssize_t j, k
        cdef double first_loss
        if weights.shape[1] != self.simplex.n:
            raise ValueError("weights must have one column for each row of the design")

        with nogil:
            for k in range(weights.shape[0]):
                self.restart(&weights[k, 0])
                memset(&self.best[0], 0, p * sizeof(double))
                self.start_at_best()
                self.least = INFINITY
                self.descend(hinged=False, most_fits=1)
                first_loss = self.least
                for j in range(p):
                    coef[k, j] = self.best[j]
                    self.best[j] *= overshoot

                self.start_at_best()
                self.least = INFINITY
                self.descend(hinged=False, most_fits=MOST_FITS)
                if self.least < first_loss:
                    memcpy(&coef[k, 0], &self.best[0], p * sizeof(double))
        return np.asarray(coef)

    def is_unique(self):
        """Whether the loss with hinges rises along every edge of the last vertex."""
        return self.simplex.is_only_minimiser()

    cdef int restart(self, const double* given) except -1 nogil:
        self.given = given
        self.simplex.restart(given)
        self.simplex.weights = &self.weights[0]
        return 0

    cdef void start_at_best(self) noexcept nogil:
        self.least = self.evaluate(&self.best[0])
        memcpy(&self.best_fitted[0], &self.fitted[0], self.simplex.n * sizeof(double))

    cdef int descend(self, bint hinged, int most_fits) except -1 nogil:
        """One phase. It starts at the best point, and keeps that up to date."""
        cdef const double* coef = &self.simplex.coef[0]
        cdef double loss

        memset(&self.side[0], UNSET, self.simplex.n)
        for _ in range(most_fits):
            if not self.choose_sides(hinged):
                break
            self.weigh(hinged)
            self.simplex.resume()
            self.simplex.minimise()
            loss = self.evaluate(coef)
            if not loss < self.least:
                break
            self.least = loss
            memcpy(&self.best[0], coef, self.simplex.p * sizeof(double))
            memcpy(&self.best_fitted[0], &self.fitted[0], self.simplex.n * sizeof(double))
        return 0

    cdef double evaluate(self, const double* point) noexcept nogil:
        """Find the fitted values, and the loss less that at the origin. A distant response cancels exactly."""
        cdef const double* y = &self.simplex.y[0]
        cdef const double* lower = &self.lower[0]
        cdef const double* upper = &self.upper[0]
        cdef double* fitted = &self.fitted[0]
        cdef double* changes = &self.slopes[0]
        cdef double asymmetry = self.simplex.q - 0.5
        cdef double now, before, near
        cdef Py_ssize_t n = self.simplex.n
        cdef Py_ssize_t i

        dots(fitted, &self.simplex.z[0, 0], self.simplex.p, point, n, self.simplex.p)
        for i in range(n):
            now = min(max(fitted[i], lower[i]), upper[i])
            before = min(max(0.0, lower[i]), upper[i])
            near = min(max(y[i], min(now, before)), max(now, before))
            changes[i] = 0.5 * (fabs(near - now) - fabs(near - before)) + asymmetry * (before - now)
        return dot(self.given, changes, n)

    cdef bint choose_sides(self, bint hinged) noexcept nogil:
        """At the best point. Returns whether any row has changed side. A censored row's own loss is a hinge."""
        cdef const double* y = &self.simplex.y[0]
        cdef const double* lower = &self.lower[0]
        cdef const double* upper = &self.upper[0]
        cdef const double* fitted = &self.best_fitted[0]
        cdef signed char* sides = &self.side[0]
        cdef double rounding = self.rounding
        cdef int changed = 0
        cdef int side
        cdef Py_ssize_t i
        for i in range(self.simplex.n):
            side = (fitted[i] >= upper[i] - rounding) - (fitted[i] <= lower[i] + rounding)
            side += (hinged & (side == INSIDE)) * ((y[i] >= upper[i]) - (y[i] <= lower[i]))
            changed |= side ^ sides[i]
            sides[i] = side
        return changed != 0

    cdef void weigh(self, bint hinged) noexcept nogil:
        """Set the simplex's weights and tilt."""
        cdef const double* given = self.given
        cdef const signed char* sides = &self.side[0]
        cdef double* weights = &self.weights[0]
        cdef double q = self.simplex.q
        cdef double[3] shares
        cdef Py_ssize_t i
        shares[BELOW + 1] = hinged * (1 - q)
        shares[INSIDE + 1] = 1
        shares[ABOVE + 1] = hinged * q

        for i in range(self.simplex.n):
            weights[i] = given[i] * shares[sides[i] + 1]
        if not hinged:
            memset(&self.tilt[0], 0, self.simplex.p * sizeof(double))
            return
        for i in range(self.simplex.n):
            self.slopes[i] = given[i] * q * (1 - q) * sides[i]
        sum_rows(&self.tilt[0], &self.simplex.z[0, 0], &self.slopes[0], self.simplex.n, self.simplex.p)


@cython.final
cdef class HazardWalk:
    r"""Walks up a grid of quantiles, by the equations of Peng and Huang (2008).

    With the hazard :math:`A_i` that each row has accumulated while at risk, a step minimises

    .. math:: \sum_i w_i \, \mathrm{event}_i \, (z_i'b - y_i)^+ - b' \sum_i w_i A_i z_i.

    That is unbounded once the hazard exceeds the events. So each censored row has an event in the far future.
    A basis that holds such a row marks a direction that is not identified, and the walk goes on in the others.

    Parameters
    ----------
    simplex : Simplex
        At the median, on the times of those events. It is taken over, and serves one thread.
    tilt : ndarray
        The simplex's own, which is written to.
    times : ndarray
        The times observed.
    event : ndarray of uint8
        Whether each is an event's.
    rounding : float
        A row is at risk until its fitted value exceeds its time by this much.
    """

    cdef Simplex simplex
    cdef const double[::1] times
    cdef const unsigned char[::1] event
    cdef double rounding
    cdef double[::1] tilt, values, accumulated, at_risk, last
    cdef double[:, ::1] lost

    def __init__(self, Simplex simplex, double[::1] tilt, const double[::1] times, const unsigned char[::1] event,
                 double rounding):
        self.simplex = simplex
        self.tilt = tilt
        self.times = times
        self.event = event
        self.rounding = rounding
        self.values = np.empty(simplex.n)
        self.accumulated, self.at_risk, self.last = np.zeros((3, simplex.p))
        self.lost = np.empty((simplex.p, simplex.p))

    def solve(self, const double[::1] weights, double step, const double[::1] quantiles):
        """Walk to the last of some rising `quantiles`. Each is reached from the grid, and does not change the walk.

        Returns
        -------
        coef : ndarray of shape (quantiles, p)
            The solutions.
        lost : ndarray of shape (quantiles, p, p)
            Matrices whose columns span the directions that are not identified.
        last : ndarray of shape (p,)
            The solution at the last point of the grid at which all were identified.
        highest : float
            That point.
        """
        cdef Py_ssize_t p = self.simplex.p
        cdef double[:, ::1] coef = np.empty((quantiles.shape[0], p))
        cdef double[:, :, ::1] lost = np.empty((quantiles.shape[0], p, p))
        cdef Py_ssize_t steps = 0
        cdef double highest = 0
        cdef double rise
        cdef bint all_identified = True
        cdef Py_ssize_t k
        if weights.shape[0] != self.simplex.n:
            raise ValueError("weights must have one entry for each row of the design")

        with nogil:
            self.start(&weights[0])
            for k in range(quantiles.shape[0]):
                while (steps + 1) * step < quantiles[k]:
                    rise = log1p(-steps * step) - log1p(-(steps + 1) * step)
                    self.fit(rise)
                    add(&self.accumulated[0], rise, &self.at_risk[0], p)
                    self.sum_at_risk()
                    steps += 1
                    all_identified &= not self.add_lost(&self.lost[0, 0])
                    if all_identified:
                        highest = steps * step
                        memcpy(&self.last[0], &self.simplex.coef[0], p * sizeof(double))

                self.fit(log1p(-steps * step) - log1p(-quantiles[k]))
                memcpy(&coef[k, 0], &self.simplex.coef[0], p * sizeof(double))
                memcpy(&lost[k, 0, 0], &self.lost[0, 0], p * p * sizeof(double))
                self.add_lost(&lost[k, 0, 0])
        return np.asarray(coef), np.asarray(lost), np.array(self.last), highest

    cdef int start(self, const double* weights) except -1 nogil:
        """All are at risk. `accumulated` holds the hinges' own linear term too."""
        cdef Py_ssize_t p = self.simplex.p
        cdef Py_ssize_t j
        self.simplex.restart(weights)
        sum_rows(&self.at_risk[0], &self.simplex.z[0, 0], weights, self.simplex.n, p)
        for j in range(p):
            self.accumulated[j] = -0.5 * self.at_risk[j]
            self.last[j] = 0
        memset(&self.lost[0, 0], 0, p * p * sizeof(double))
        return 0

    cdef int fit(self, double rise) except -1 nogil:
        """Solve for a further `rise` in the cumulative hazard of those at risk."""
        cdef double tilt
        cdef Py_ssize_t j
        for j in range(self.simplex.p):
            tilt = self.accumulated[j] + rise * self.at_risk[j]
            self.simplex.folded_score[j] += tilt - self.tilt[j]
            self.tilt[j] = tilt
        self.simplex.minimise()
        return self.simplex.allow_interrupt(self.simplex.n * self.simplex.p)

    cdef void sum_at_risk(self) noexcept nogil:
        cdef const double* z = &self.simplex.z[0, 0]
        cdef const double* weights = self.simplex.weights
        cdef const double* norm = &self.simplex.norm[0]
        cdef const double* times = &self.times[0]
        cdef double* values = &self.values[0]
        cdef double noise = self.simplex.resid_noise
        cdef double rounding = self.rounding
        cdef Py_ssize_t p = self.simplex.p
        cdef Py_ssize_t i

        dots(values, z, p, &self.simplex.coef[0], self.simplex.n, p)
        for i in range(self.simplex.n):
            values[i] = weights[i] * (values[i] - times[i] <= rounding + noise * norm[i])
        sum_rows(&self.at_risk[0], z, values, self.simplex.n, p)

    cdef bint add_lost(self, double* lost) noexcept nogil:
        """Add the projection on each edge whose row is censored. Returns whether there was any."""
        cdef Py_ssize_t p = self.simplex.p
        cdef const double* edge
        cdef bint found = False
        cdef Py_ssize_t slot, member, j
        for slot in range(p):
            member = self.simplex.slots[slot]
            if member >= 0 and self.event[self.simplex.rows[member]]:
                continue
            found = True
            edge = &self.simplex.edges[slot, 0]
            for j in range(p):
                add(lost + j * p, edge[j] / dot(edge, edge, p), edge, p)
        return found
