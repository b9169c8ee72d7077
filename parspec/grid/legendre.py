"""An axis with walls: one element or several, each with the Gauss-Lobatto-Legendre nodes."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander

from parspec.arrays import Array, Value
from parspec.grid import bloch
from parspec.grid.axis import Axis, Ends, Modes, Once, upper_half
from parspec.grid.lines import Dense, Kind, LineMap, by_element, mirrored
from parspec.grid.modes import stiffness_modes

#: Elements whose lengths differ by less than this part are alike but for rounding.
_SAME_LENGTH = 1e-13
#: Below this degree, a dense eigensolver is done before SciPy has been imported.
_DENSE_BELOW = 400


def _reference_nodes(degree: int) -> Array:
    """±1 and the zeros of L_N', which are the eigenvalues of their Jacobi matrix."""
    k = np.arange(1.0, degree - 1)
    recurrence = np.sqrt(k * (k + 2) / ((2 * k + 1) * (2 * k + 3)))
    if degree < _DENSE_BELOW:
        inner = np.linalg.eigvalsh(np.diag(recurrence, -1))
    else:
        from scipy.linalg import eigvalsh_tridiagonal  # slow to import

        inner = eigvalsh_tridiagonal(np.zeros(degree - 1), recurrence)
    nodes = np.concatenate([[-1], inner, [1]])
    # One Newton step on x L_N − L_{N−1}, whose derivative is (N + 1) L_N, gives the last digits.
    lower, top = legvander(nodes, degree)[:, -2:].T
    nodes = nodes - (nodes * top - lower) / ((degree + 1) * top)
    return (nodes - nodes[::-1]) / 2


class LegendreAxis(Axis):
    periodic = False
    #: Whether each element's nodes and weights are symmetric about its middle.
    is_mirrored = True

    def __init__(
        self, edges: Sequence[float], degree: int, once: Once = lambda work: work()
    ) -> None:
        self.edges, self.block, self._once = np.array(edges, float), degree + 1, once
        self.bounds, self.lengths = (edges[0], edges[-1]), np.diff(self.edges)
        reference = once(lambda: _reference_nodes(degree))
        low, high, halves = self.edges[:-1, None], self.edges[1:, None], self.lengths[:, None] / 2
        self.nodes = ((low * (1 - reference) + high * (1 + reference)) / 2).ravel()
        self.nodes[self.interfaces + 1] += np.spacing(np.abs(self.edges).max())
        self.gaps = (np.diff(reference, append=np.inf) * halves).ravel()
        # w_i = 2 / (N (N + 1) L_N(x_i)²) on [−1, 1]
        legendre = legvander(reference, degree)
        self._top = legendre[:, -1].copy()
        weights = 2 / (degree * (degree + 1) * self._top**2)
        self.weights = (weights * halves).ravel()
        # D_ij = L_N(x_i) / (L_N(x_j) (x_i − x_j)), and the diagonal makes each row sum to zero.
        distances = np.subtract.outer(reference, reference)
        np.fill_diagonal(distances, np.inf)
        self._unit_derivative = matrix = np.divide.outer(self._top, self._top) / distances
        np.fill_diagonal(matrix, -matrix.sum(axis=1))
        adjoint, stretch = matrix.T * weights / weights[:, None], 2 / self.lengths
        self.derivative = by_element(matrix, stretch, Kind(differentiates=True))
        self.adjoint = by_element(adjoint, stretch, Kind(differentiates=True))
        self.stiffness_diagonal = np.outer(
            stretch**2, np.einsum("ij,ji->i", adjoint, matrix)
        ).ravel()
        legendre /= np.sqrt(weights @ legendre**2 / 2)
        orders = np.argsort(np.arange(self.block) % 2, kind="stable")  # the even ones first
        self.orders, shares = np.tile(orders, self.elements), np.sqrt(self.lengths / self.length)
        self.spectrum = by_element(legendre.T[orders] * weights / 2, shares, Kind(to_nodes=False))
        self._modes = lru_cache(maxsize=8)(self._find_modes)
        are_alike = self._has_lengths(self.length / self.elements)
        self.has_bloch_modes = are_alike and bloch.is_faster(self.elements, self.block)

    @property
    def derivatives(self) -> Array:
        """The matrix D of each element."""
        return (2 / self.lengths)[:, None, None] * self._unit_derivative

    def _has_lengths(self, lengths: Value) -> bool:
        return bool(np.allclose(self.lengths, lengths, _SAME_LENGTH, 4 * np.spacing(self.length)))

    @cached_property
    def high_modes(self) -> LineMap:
        """The modes are the bubbles L_k − L_(k−2). That of k = 2 has an integral, and is left."""
        degree, orders = self.block - 1, np.arange(self.block)

        def matrix() -> Array:
            bubbles = legvander(_reference_nodes(degree), degree)
            bubbles[:, 2:] -= bubbles[:, :-2].copy()
            bubbles[[0, -1], 2:] = 0
            return bubbles * upper_half(orders / degree) * (orders > 2) @ np.linalg.inv(bubbles)

        return by_element(self._once(matrix), np.ones(self.elements), Kind())

    def modes(self, ends: Ends) -> Modes:
        return self._modes(ends)

    def _find_modes(self, ends: Ends) -> Modes:
        if self.has_bloch_modes and {*ends} <= {0, math.inf}:
            one = 2 / self.lengths[0] * self._unit_derivative, self.weights[: self.block]
            return bloch.bloch_modes(*one, self.elements, ends, self._once)
        symmetric = self.is_mirrored and ends[0] == ends[1]
        symmetric = symmetric and self._has_lengths(self.lengths[::-1])
        blocks = np.eye(self.elements)[:, None, :, None] * self.derivatives[:, :, None]
        derivative = blocks.reshape(self.size, self.size)
        eigenvalues, backward = self._once(
            lambda: stiffness_modes(self, derivative, self.weights, ends, symmetric)
        )
        matrices = {
            Kind(to_nodes=False): backward.T * self.weights,
            Kind(from_nodes=False): backward,
            Kind(to_nodes=False, differentiates=True): (derivative @ backward).T * self.weights,
        }
        maps = (mirrored(m, kind) if symmetric else Dense(m) for kind, m in matrices.items())
        return Modes(eigenvalues, *maps)

    def interpolation(self, points: Array) -> Array:
        element = np.searchsorted(self.edges[1:-1], points)
        columns = element[:, None] * self.block + np.arange(self.block)
        # The barycentric formula, whose weights on these nodes are 1 / L_N(x_j).
        distances = (points[:, None] - self.nodes[columns]) / self.length
        distances[np.abs(distances) < 1e-100] = 1e-100
        terms, matrix = 1 / (distances * self._top), np.zeros((len(points), self.size))
        np.put_along_axis(matrix, columns, terms / terms.sum(axis=1, keepdims=True), axis=1)
        return matrix
