"""The radial axis of a solid of revolution, whose quadrature has the weight 2π r.

With that weight in W, the adjoint W⁻¹ Dᵀ W is the weak form of −(1/r) ∂/∂r r. So all equations
keep their coefficients, and their direct solves. A Gauss-Lobatto-Legendre node on the axis of
revolution would have no mass, so the element there has the Gauss-Lobatto-Jacobi nodes of that
weight (Bernardi, Dauge and Maday, 1999).
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parspec.arrays import Array
from parspec.grid.axis import Once
from parspec.grid.legendre import LegendreAxis
from parspec.grid.lines import Blocks, Dense, LineMap, along


def _line(matrices: Array) -> LineMap:
    return Blocks(matrices) if len(matrices) > 1 else Dense(matrices[0])


class RadialAxis(LegendreAxis):
    pole: float
    is_mirrored = False

    def __init__(self, edges: Sequence[float], degree: int, pole: float, once: Once) -> None:
        super().__init__(edges, degree, once)
        self._plain, first = LegendreAxis(edges, degree, once), slice(self.block)
        self.has_bloch_modes, self.pole = False, pole
        weights = self.weights * 2 * math.pi * (self.nodes - pole)
        #: In the first element: from the values at the Legendre nodes to its own, and back.
        self._to_own = self._to_plain = np.eye(self.block)
        derivatives = self._plain.derivatives
        if edges[0] == pole:
            self.nodes[first], self._to_own, self._to_plain, weights[first], derivatives[0] = once(
                lambda: self._jacobi_element(weights[first], derivatives[0])
            )
            self.gaps[:degree] = np.diff(self.nodes[first])
        self.weights, self._derivatives = weights, derivatives
        own = weights.reshape(-1, self.block)
        adjoints = derivatives.swapaxes(1, 2) * own[:, None] / own[:, :, None]
        self.derivative, self.adjoint = _line(derivatives), _line(adjoints)
        self.stiffness_diagonal = np.einsum("eij,eji->ei", adjoints, derivatives).ravel()
        self.spectrum = self._adapted(self._plain.spectrum, np.eye(self.block))

    def _jacobi_element(self, weights: Array, derivative: Array) -> tuple[Array, ...]:
        """Its inner nodes are the zeros of the Jacobi polynomial P^(1,2) of degree N − 1."""
        from scipy.special import roots_jacobi  # slow to import

        low, high = self.edges[:2]
        inner = (1 + roots_jacobi(self.block - 2, 1, 2)[0]) / 2
        nodes = np.concatenate([[low], low + (high - low) * inner, [high]])
        to_own = self._plain.interpolation(nodes)[:, : self.block]
        to_plain = np.linalg.inv(to_own)
        derivative = to_own @ derivative @ to_plain
        derivative -= np.diag(derivative.sum(axis=1))
        return nodes, to_own, to_plain, weights @ to_plain, derivative

    def _adapted(self, line: LineMap, after: Array) -> LineMap:
        """A map of the plain axis, for these nodes."""

        def matrices() -> Array:
            units = np.tile(np.eye(self.block), (self.elements, 1))
            found = along(line, units).reshape(-1, self.block, self.block)
            found[0] = after @ found[0] @ self._to_plain
            return found

        return _line(self._once(matrices))

    @property
    def derivatives(self) -> Array:
        return self._derivatives

    @property
    def measures(self) -> Array:
        return math.pi * np.diff((self.edges - self.pole) ** 2)

    def density(self, at: float) -> float:
        return 2 * math.pi * (at - self.pole)

    @cached_property
    def high_modes(self) -> LineMap:
        return self._adapted(self._plain.high_modes, self._to_own)

    def interpolation(self, points: Array) -> Array:
        matrix = self._plain.interpolation(points)
        matrix[:, : self.block] = matrix[:, : self.block] @ self._to_plain
        return matrix
