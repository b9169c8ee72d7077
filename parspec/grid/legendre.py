"""An axis with walls: the Gauss-Lobatto-Legendre nodes."""

from functools import lru_cache

import numpy as np
import scipy.linalg
from numpy.polynomial.legendre import legvander

from parspec.arrays import Array
from parspec.grid.axis import Axis, Ends, Modes, Once
from parspec.grid.lines import Dense, Kind, mirrored, parity_bases
from parspec.grid.modes import stiffness_modes


def _reference_nodes(degree: int) -> Array:
    """±1 and the zeros of L_N', which are the eigenvalues of their Jacobi matrix."""
    k = np.arange(1.0, degree - 1)
    recurrence = np.sqrt(k * (k + 2) / ((2 * k + 1) * (2 * k + 3)))
    inner = scipy.linalg.eigvalsh_tridiagonal(np.zeros(degree - 1), recurrence) if k.size else [0]
    nodes = np.concatenate([[-1], inner, [1]])
    # One Newton step on x L_N − L_{N−1}, whose derivative is (N + 1) L_N, gives the last digits.
    lower, top = legvander(nodes, degree)[:, -2:].T
    nodes = nodes - (nodes * top - lower) / ((degree + 1) * top)
    return (nodes - nodes[::-1]) / 2


class LegendreAxis(Axis):
    periodic = False

    def __init__(
        self, bounds: tuple[float, float], degree: int, once: Once = lambda work: work()
    ) -> None:
        self.bounds, self._once = bounds, once
        reference = once(lambda: _reference_nodes(degree))
        self.nodes = (bounds[0] * (1 - reference) + bounds[1] * (1 + reference)) / 2
        self.gaps = np.diff(reference, append=np.inf) * self.length / 2
        # w_i = 2 / (N (N + 1) L_N(x_i)²) on [−1, 1]
        legendre = legvander(reference, degree)
        self._top = legendre[:, -1].copy()
        self.weights = self.length / (degree * (degree + 1) * self._top**2)
        # D_ij = L_N(x_i) / (L_N(x_j) (x_i − x_j)), and the diagonal makes each row sum to zero.
        distances = np.subtract.outer(reference, reference) * self.length / 2
        np.fill_diagonal(distances, np.inf)
        self._matrix = np.divide.outer(self._top, self._top) / distances
        np.fill_diagonal(self._matrix, -self._matrix.sum(axis=1))
        adjoint = self._matrix.T * self.weights / self.weights[:, None]
        self.derivative = mirrored(self._matrix, Kind(differentiates=True))
        self.adjoint = mirrored(adjoint, Kind(differentiates=True))
        self.stiffness_diagonal = np.einsum("ij,ji->i", adjoint, self._matrix)
        legendre /= np.sqrt(self.weights @ legendre**2 / self.length)
        self.orders = np.argsort(np.arange(self.size) % 2, kind="stable")  # the even ones first
        self.spectrum = mirrored(
            legendre.T[self.orders] * self.weights / self.length, Kind(to_nodes=False)
        )
        self._modes = lru_cache(maxsize=8)(self._find_modes)

    def modes(self, ends: Ends) -> Modes:
        return self._modes(ends)

    def _find_modes(self, ends: Ends) -> Modes:
        symmetric = ends[0] == ends[1]
        bases = list(parity_bases(self.size)) if symmetric else [np.eye(self.size)]
        eigenvalues, backward = self._once(
            lambda: stiffness_modes(self._matrix, self.weights, ends, bases)
        )
        matrices = {
            Kind(to_nodes=False): backward.T * self.weights,
            Kind(from_nodes=False): backward,
            Kind(to_nodes=False, differentiates=True): (self._matrix @ backward).T * self.weights,
        }
        maps = (mirrored(m, kind) if symmetric else Dense(m) for kind, m in matrices.items())
        return Modes(eigenvalues, *maps)

    def interpolation(self, points: Array) -> Array:
        # The barycentric formula, whose weights on these nodes are 1 / L_N(x_j).
        distances = np.subtract.outer(points, self.nodes)
        distances[np.abs(distances) < 1e-100] = 1e-100
        terms = 1 / (distances * self._top)
        return terms / terms.sum(axis=1, keepdims=True)
