"""A sparse approximate Cholesky factor of a graph's Laplacian, after Kyng and Sachdeva (2016).

Eliminating a node joins all its neighbours to each other. Here a random tree, whose weights have the
same means, stands for those edges, so that their number never grows.
"""

import numpy as np

from libc.stdint cimport uint64_t
from libc.stdlib cimport qsort

cdef enum:
    NONE = -1

cdef struct Neighbour:
    double weight
    Py_ssize_t node


cdef int _lighter(const void *one, const void *other) noexcept nogil:
    cdef double first = (<const Neighbour *>one).weight
    cdef double second = (<const Neighbour *>other).weight
    return (first > second) - (first < second)


cdef class ApproximateCholesky:
    """For the graph that is left among some nodes once the hubs that link them are eliminated.

    Hub h has edges with `weights` to the `nodes` from ``starts[h]`` to before ``starts[h + 1]``. The
    nodes are eliminated in the order of their numbers. `ground` is added to the Laplacian's diagonal.
    """

    # The edges, each in a linked list at its earlier node.
    cdef Py_ssize_t[::1] first_edge, next_edge, far_node
    cdef double[::1] edge_weight
    cdef Py_ssize_t free_edge

    # The neighbours of the node that is being eliminated, and the sum of the weights from each one on.
    cdef Neighbour[::1] star
    cdef double[::1] remaining
    cdef Py_ssize_t[::1] place_in_star
    cdef uint64_t random_state

    # The factor, a column for each node.
    cdef double[::1] pivots, shares
    cdef int[::1] receivers
    cdef Py_ssize_t[::1] column_starts

    def __init__(self, const Py_ssize_t[::1] starts, const Py_ssize_t[::1] nodes, const double[::1] weights, ground):
        cdef Py_ssize_t n_nodes = len(ground)
        cdef Py_ssize_t n_edges = nodes.shape[0] + 1
        self.first_edge = np.full(n_nodes, NONE, dtype=np.intp)
        self.next_edge = np.arange(1, n_edges + 1, dtype=np.intp)
        self.far_node = np.empty(n_edges, dtype=np.intp)
        self.edge_weight = np.empty(n_edges)
        self.star = np.empty(n_nodes, dtype=np.dtype([("weight", float), ("node", np.intp)], align=True))
        self.remaining = np.empty(n_nodes + 1)
        self.place_in_star = np.full(n_nodes, NONE, dtype=np.intp)

        self.pivots = np.array(ground)
        self.shares = np.empty(n_edges)
        self.receivers = np.empty(n_edges, dtype=np.intc)
        self.column_starts = np.zeros(n_nodes + 1, dtype=np.intp)

        cdef Py_ssize_t hub, edge, node, count
        for hub in range(starts.shape[0] - 1):
            count = 0
            for edge in range(starts[hub], starts[hub + 1]):
                count = self._meet(nodes[edge], weights[edge], count)
            self._join_star(count, 0)
        for node in range(n_nodes):
            self._eliminate(node)

    def solve(self, right):
        """Apply the inverse of the approximation to each column."""
        solution = np.array(right, order="C")
        cdef double[:, ::1] x = solution
        cdef Py_ssize_t node, entry, column, other
        cdef double share

        with nogil:
            for node in range(x.shape[0]):
                for entry in range(self.column_starts[node], self.column_starts[node + 1]):
                    other = self.receivers[entry]
                    share = self.shares[entry]
                    for column in range(x.shape[1]):
                        x[other, column] += share * x[node, column]
                for column in range(x.shape[1]):
                    x[node, column] /= self.pivots[node]
            for node in range(x.shape[0] - 1, -1, -1):
                for entry in range(self.column_starts[node], self.column_starts[node + 1]):
                    other = self.receivers[entry]
                    share = self.shares[entry]
                    for column in range(x.shape[1]):
                        x[node, column] += share * x[other, column]
        return solution

    cdef int _eliminate(self, Py_ssize_t node) except -1:
        cdef Py_ssize_t count = 0
        cdef Py_ssize_t edge = self.first_edge[node]
        cdef Py_ssize_t following, place
        while edge != NONE:
            count = self._meet(self.far_node[edge], self.edge_weight[edge], count)
            following = self.next_edge[edge]
            self.next_edge[edge] = self.free_edge
            self.free_edge = edge
            edge = following

        cdef double ground = self.pivots[node]
        cdef double pivot = self._join_star(count, ground)
        self.pivots[node] = pivot

        cdef Py_ssize_t first = self.column_starts[node]
        self.column_starts[node + 1] = first + count
        if first + count > self.shares.shape[0]:
            self.shares = np.resize(self.shares, 2 * (first + count))
            self.receivers = np.resize(self.receivers, 2 * (first + count))
        for place in range(count):
            self.receivers[first + place] = self.star[place].node
            self.shares[first + place] = self.star[place].weight / pivot
            self.pivots[self.star[place].node] += ground * self.shares[first + place]
        return 0

    cdef inline Py_ssize_t _meet(self, Py_ssize_t node, double weight, Py_ssize_t count) noexcept nogil:
        """Add an edge to a star of `count` neighbours, and return their new number."""
        if weight == 0:
            return count
        if self.place_in_star[node] != NONE:
            self.star[self.place_in_star[node]].weight += weight
            return count
        self.place_in_star[node] = count
        self.star[count].node = node
        self.star[count].weight = weight
        return count + 1

    cdef double _join_star(self, Py_ssize_t count, double ground) noexcept nogil:
        """Join each neighbour to a heavier one, chosen in proportion to its weight. Returns the pivot."""
        cdef Py_ssize_t place, partner
        qsort(&self.star[0], count, sizeof(Neighbour), _lighter)
        self.remaining[count] = 0
        for place in range(count - 1, -1, -1):
            self.place_in_star[self.star[place].node] = NONE
            self.remaining[place] = self.remaining[place + 1] + self.star[place].weight

        cdef double pivot = self.remaining[0] + ground
        cdef double weight
        for place in range(count - 1):
            partner = self._choose(place + 1, count)
            weight = self.star[place].weight * (self.remaining[place + 1] / pivot)
            self._add_edge(self.star[place].node, self.star[partner].node, weight)
        return pivot

    cdef inline Py_ssize_t _choose(self, Py_ssize_t low, Py_ssize_t high) noexcept nogil:
        """A neighbour from `low` to before `high`. The generator is Knuth's linear one, with a fixed seed."""
        self.random_state = self.random_state * 6364136223846793005ULL + 1442695040888963407ULL
        cdef double level = self.remaining[low] * (self.random_state >> 11) / 9007199254740992.0
        cdef Py_ssize_t middle
        while high - low > 1:
            middle = (low + high) // 2
            if self.remaining[middle] > level:
                low = middle
            else:
                high = middle
        return low

    cdef inline void _add_edge(self, Py_ssize_t one, Py_ssize_t other, double weight) noexcept nogil:
        cdef Py_ssize_t edge = self.free_edge
        cdef Py_ssize_t earlier = min(one, other)
        self.free_edge = self.next_edge[edge]
        self.far_node[edge] = max(one, other)
        self.edge_weight[edge] = weight
        self.next_edge[edge] = self.first_edge[earlier]
        self.first_edge[earlier] = edge
