"""What is one-dimensional about the method, behind one type."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from parspec.arrays import Array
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
    nodes: Array
    weights: Array
    #: The distance from each node to the next, which is infinite beyond a wall.
    gaps: Array
    derivative: LineMap
    #: W⁻¹ Dᵀ W. This is −d/dx in weak form: the flux through the ends is left out.
    adjoint: LineMap
    #: The diagonal of W⁻¹ Dᵀ W D.
    stiffness_diagonal: Array
    #: The highest Fourier mode, (−1)^i, on a periodic axis that has an even number of nodes.
    nyquist: Array | None = None
    #: From nodal values to the amplitudes of the basis functions, and their ranks from the lowest.
    spectrum: LineMap
    orders: Array

    @property
    def size(self) -> int:
        return len(self.nodes)

    @property
    def length(self) -> float:
        return self.bounds[1] - self.bounds[0]

    @abstractmethod
    def modes(self, ends: Ends) -> Modes: ...

    @abstractmethod
    def interpolation(self, points: Array) -> Array:
        """The matrix that takes nodal values to the interpolant's values at `points`."""
