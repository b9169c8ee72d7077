"""The derivatives of a state's fields, which its outputs and the next step's advection share."""

from functools import partial

from parspec.arrays import Array
from parspec.grid.grid import Grid
from parspec.grid.pointwise import aligned
from parspec.physics.state import State


class Gradients:
    """Each is worked out when it is first asked for."""

    state: State

    def __init__(self, grid: Grid, of: State | Array, spent: "Gradients | None" = None) -> None:
        """Of a state, or a bare stack of fields. It takes over the memory of the `spent` ones."""
        self._grid, self.fields = grid, of.fields if isinstance(of, State) else of
        if isinstance(of, State):
            self.state = of
        #: Along the grid's lines, and with a map along the real axes.
        self._found: dict[tuple[int, int], Array] = {}
        self._real: dict[tuple[int, int], Array] = {}
        self._memory: list[Array] = []
        if spent:
            self._memory = [*spent._memory, *spent._found.values(), *spent._real.values()]
            spent._memory, spent._found, spent._real = [], {}, {}

    def __call__(self, field: int, axis: int) -> Array:
        """Along a real axis."""
        grid = self._grid
        if grid.box is grid:
            return self._along(field, axis)
        if (field, axis) not in self._real:
            self._real[field, axis] = grid.gradient(axis, partial(self._along, field), self._new())
        return self._real[field, axis]

    def _new(self) -> Array:
        return self._memory.pop() if self._memory else aligned(self._grid.shape)

    def _along(self, field: int, axis: int) -> Array:
        if (field, axis) not in self._found:
            values = self.fields[field]
            self._found[field, axis] = self._grid.derivative(axis, values, self._new())
        return self._found[field, axis]

    def known(self, field: int) -> list[Array | None]:
        """Along the grid's lines."""
        return [self._found.get((field, axis)) for axis in range(self._grid.dimension)]
