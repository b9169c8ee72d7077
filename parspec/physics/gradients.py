"""The derivatives of a state's fields, which its outputs and the next step's advection share."""

from parspec.arrays import Array
from parspec.grid.grid import Grid
from parspec.grid.pointwise import aligned
from parspec.physics.state import State


class Gradients:
    """Each is worked out when it is first asked for."""

    def __init__(self, grid: Grid, state: State, spent: "Gradients | None" = None) -> None:
        """It takes over the memory of those that are `spent`."""
        self._grid, self.state = grid, state
        self._found: dict[tuple[int, int], Array] = {}
        self._memory: list[Array] = []
        if spent:
            self._memory, spent._memory = [*spent._memory, *spent._found.values()], []
            spent._found = {}

    def __call__(self, field: int, axis: int) -> Array:
        if (field, axis) not in self._found:
            out = self._memory.pop() if self._memory else aligned(self._grid.shape)
            self._found[field, axis] = self._grid.derivative(axis, self.state.fields[field], out)
        return self._found[field, axis]

    def known(self, field: int) -> list[Array | None]:
        return [self._found.get((field, axis)) for axis in range(self._grid.dimension)]
