r"""The rows' part of Mehrotra's predictor and corrector, for the check loss.

A residual is u - v, with u, v > 0. Its loss has the slope a - (1 - q), with a + c = 1 and a, c > 0.
The iterates follow the path on which u c = v a = mu down to mu = 0, where they are optimal. If the
fitted value shifts by s, Newton's equations for a row give

.. math:: \Delta a = \theta \, (t - s), \qquad 1 / \theta = u / c + v / a,

for a target t. The slopes must stay orthogonal to the design, so s is a least-squares fit with the
weights `curvature`, whose normal equations have the design's products with `pull` on the right.
"""

import numpy as np


cdef extern from "interior.h" nogil:
    ctypedef struct Rows "rr_rows":
        Py_ssize_t n
        double q
        const double* weight
        double *a
        double *c
        double *u
        double *v
        double *da
        double *du
        double *dv
        double *curvature
        double *pull

    ctypedef struct Overshoot "rr_overshoot":
        double slopes, residuals

    double move "rr_move"(Rows rows, double slope_share, double resid_share) noexcept
    double predict "rr_predict"(Rows rows, const double* shift) noexcept
    void aim "rr_aim"(Rows rows, double mu) noexcept
    Overshoot complete "rr_complete"(Rows rows, const double* shift) noexcept

#: A step goes this share of the way to the nearest bound.
cdef double STEP_SHARE = 0.9995


cdef class Iterate:
    """A point inside the bounds. It starts with slopes of zero, and with u and v at least `margin`."""

    cdef readonly object point  # its rows are a, c, u and v
    cdef readonly object curvature, pull
    cdef readonly double gap  # the weighted mean of u c + v a, which bounds the mean loss less its minimum

    cdef const double[::1] weights
    cdef double total_weight
    cdef Rows rows

    def __init__(self, resid, const double[::1] weights, double q, double margin):
        memory = np.zeros((9, weights.shape[0]))
        self.point = memory[:4]
        self.curvature, self.pull = memory[7:]
        self.weights = weights
        self.total_weight = np.sum(weights)

        memory[0] = 1 - q
        memory[1] = q
        np.maximum(resid, 0, out=memory[2])
        np.subtract(memory[2], resid, out=memory[3])
        memory[2:4] += margin

        cdef double[:, ::1] view = memory
        self.rows = Rows(
            n=weights.shape[0],
            q=q,
            weight=&weights[0],
            a=&view[0, 0],
            c=&view[1, 0],
            u=&view[2, 0],
            v=&view[3, 0],
            da=&view[4, 0],
            du=&view[5, 0],
            dv=&view[6, 0],
            curvature=&view[7, 0],
            pull=&view[8, 0],
        )
        self.gap = move(self.rows, 0, 0) / self.total_weight

    def correct(self, const double[::1] shift):
        """From the shift that aims at mu = 0, choose a mu within reach, and set `pull` for it."""
        cdef double left
        with nogil:
            left = max(1 + predict(self.rows, &shift[0]) / (self.gap * self.total_weight), 0)
            aim(self.rows, left * left * left * self.gap / 2)

    def advance(self, const double[::1] shift):
        """Go as far as the bounds allow along the corrected shift. Returns the share of it taken."""
        cdef Overshoot overshoot
        cdef double slope_share, resid_share
        with nogil:
            overshoot = complete(self.rows, &shift[0])
            slope_share = STEP_SHARE / max(overshoot.slopes, STEP_SHARE)
            resid_share = STEP_SHARE / max(overshoot.residuals, STEP_SHARE)
            self.gap = move(self.rows, slope_share, resid_share) / self.total_weight
        return resid_share
