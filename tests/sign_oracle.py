"""The sign statistics in plain NumPy, and a scan of every vertex."""

import itertools

import numpy as np


class Scan:
    def __init__(self, y, x, statistic="sf", q=0.5, weights=None, lags=None, times=None, matrix=None):
        self.y, self.x, self.statistic = y, x, statistic
        self.scores = x if weights is None else x * weights[:, None]
        self.values = np.array([q - 1, 0, q]) / np.sqrt(q * (1 - q))
        self.matrix = np.eye(x.shape[1]) if statistic == "sb" else np.linalg.inv(self.scores.T @ self.scores)
        if matrix is not None:
            self.matrix = matrix
        if statistic == "hac":
            times = np.arange(len(y)) if times is None else times
            self.kernel = np.maximum(0, 1 - np.abs(times[:, None] - times) / (lags + 1))

    def bartlett(self, signs):
        terms = signs[..., None] * self.scores
        return terms.swapaxes(-1, -2) @ self.kernel @ terms

    def of_signs(self, signs):
        g = signs @ self.scores
        matrix = np.linalg.pinv(self.bartlett(signs), 1e-11, True) if self.statistic == "hac" else self.matrix
        return (g[..., None, :] @ matrix @ g[..., None])[..., 0, 0]

    def signs(self, b):
        resid = self.y - self.x @ b
        return self.values[1 + (np.sign(resid) * (np.abs(resid) > 1e-9)).astype(int)]

    def least_corner(self, signs, free):
        corners = np.tile(signs, (3 ** len(free), 1))
        corners[:, free] = np.reshape(list(itertools.product(self.values, repeat=len(free))), (len(corners), -1))
        return self.of_signs(corners).min()

    def vertices(self, rows=None, values=()):
        """Each vertex inside a restriction: its basis, its matrix, the point and its least statistic."""
        rows = self.x[:0] if rows is None else rows
        for basis in map(list, itertools.combinations(range(len(self.y)), self.x.shape[1] - len(rows))):
            matrix = np.r_[self.x[basis], rows]
            if abs(np.linalg.det(matrix)) > 1e-9:
                b = np.linalg.solve(matrix, np.r_[self.y[basis], values])
                yield basis, matrix, b, self.least_corner(self.signs(b), basis)

    def least(self, rows=None, values=()):
        return min(value for *_, value in self.vertices(rows, values))

    def ends(self, level):
        level = level * (1 + 1e-9) + 1e-12
        ends = np.tile([np.inf, -np.inf], (self.x.shape[1], 1))
        for basis, matrix, b, value in self.vertices():
            if value > level:
                continue
            ends = np.c_[np.minimum(ends[:, 0], b), np.maximum(ends[:, 1], b)]
            for (j, edge), side in itertools.product(enumerate(np.linalg.inv(matrix).T), (1, -1)):
                signs, slopes = self.signs(b), side * self.x @ edge
                if (signs * slopes > 1e-9).any():
                    continue
                signs[basis[j]] = self.values[1 - side]
                if self.least_corner(signs, basis[:j] + basis[j + 1 :]) <= level:
                    ends[side * edge < -1e-9, 0], ends[side * edge > 1e-9, 1] = -np.inf, np.inf
        return ends
