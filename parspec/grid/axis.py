"""What is one-dimensional about the method, behind one type."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.lines import LineMap

#: The condition at each end, as h in ∂f/∂n + h f = 0: zero is Neumann, infinity Dirichlet.
Ends = tuple[float, float]
#: Runs a computation on one rank, and gives its result to all that share the axis.
Once = Callable[[Callable[[], Any]], Any]


class Modes(NamedTuple):
    """The eigenvectors V of the stiffness matrix: K V = W V diag(eigenvalues), Vᵀ W V = I.

    A Dirichlet end leaves one mode fewer. Its place is kept by a zero vector.
    """

    eigenvalues: Array
    forward: LineMap  # Vᵀ W, from nodes to modes
    backward: LineMap  # V
    #: (D V)ᵀ W: the adjoint derivative and `forward` as one product, where that saves one.
    forward_of_adjoint: LineMap | None = None


class Axis(ABC):
    """Nodes with quadrature weights W, and the derivative D."""

    periodic: bool
    bounds: tuple[float, float]
    #: The ends of the elements. Each has `block` nodes, so an edge between two has a node twice.
    edges: Array
    block: int
    #: Strictly increasing: the second copy of an edge is one rounding error above it.
    nodes: Array
    weights: Array
    #: The distance from each node to the next, which is infinite beyond an element's end.
    gaps: Array
    derivative: LineMap
    #: W⁻¹ Dᵀ W. This is −d/dx in weak form: the flux through the ends is left out.
    adjoint: LineMap
    #: The diagonal of W⁻¹ Dᵀ W D.
    stiffness_diagonal: Array
    #: The highest Fourier mode, (−1)^i, on a periodic axis that has an even number of nodes.
    nyquist: Array | None = None
    #: Along a radius, the place at which the weight of the quadrature is 0.
    pole: float | None = None
    #: Whether its modes between Dirichlet or Neumann ends are those of `bloch.py`.
    has_bloch_modes = False
    #: From nodal values to the amplitudes of the basis functions, and their ranks from the lowest.
    spectrum: LineMap
    orders: Array
    #: The mean square that each of them has at an amplitude of 1.
    powers: Value = 1.0

    @property
    def size(self) -> int:
        return len(self.nodes)

    @property
    def length(self) -> float:
        return self.bounds[1] - self.bounds[0]

    @property
    def measures(self) -> Array:
        """The sum of each element's weights: its length, or along a radius the area of its ring."""
        return np.diff(self.edges)

    @property
    def measure(self) -> float:
        return self.length if self.pole is None else float(self.measures.sum())

    def density(self, at: float) -> float:
        """The weight of the quadrature."""
        return 1.0

    @property
    def elements(self) -> int:
        return len(self.edges) - 1

    @property
    def spacing(self) -> Array:
        """The distance from each node to its nearest neighbour."""
        return np.minimum(self.gaps, np.roll(self.gaps, 1))

    @property
    def interfaces(self) -> Array:
        """The index of the first copy of each edge between two elements."""
        return self.block * np.arange(1, self.elements) - 1

    def inside(self, part: float) -> Array:
        """The nodes, with those on edges moved into their elements by a part of their length."""
        if self.elements == 1:
            return self.nodes
        points = self.nodes.reshape(-1, self.block).copy()
        step = np.maximum(part * np.diff(self.edges), np.spacing(np.abs(self.edges).max()))
        points[:, 0], points[:, -1] = self.edges[:-1] + step, self.edges[1:] - step
        return points.ravel()

    @property
    @abstractmethod
    def high_modes(self) -> LineMap:
        """Keeps the part ((k − N/2) / (N/2))² of each mode k in the upper half of an element's N.

        The result is zero at the element's ends, and but along a radius has the integral zero.
        """

    @abstractmethod
    def modes(self, ends: Ends) -> Modes: ...

    def modes_of_lines(self, ends: Ends) -> Modes:
        """The same for lines that are contiguous in memory. They may come in another order."""
        return self.modes(ends)

    @abstractmethod
    def interpolation(self, points: Array) -> Array:
        """The matrix that takes nodal values to the interpolant's values at `points`.

        A point on an edge belongs to the element below it.
        """


def upper_half(fractions: Array) -> Array:
    """The weights of `Axis.high_modes`, given each k / N."""
    return np.maximum(2 * fractions - 1, 0) ** 2
