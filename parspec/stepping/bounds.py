"""Finds the bounds that the maximum principle gives a scalar, as a run goes on.

A scalar stays within the range of its initial field and of the values that walls and wells bring,
but on a side where a source or a wall flux pushes it outwards. There the bound follows the field.
"""

from parspec.arrays import Array
from parspec.model.model import Model
from parspec.physics.transport import Levels


class DataRange:
    def __init__(self, model: Model) -> None:
        self._model, self._grid = model, model.grid
        self._changes = any(
            e.outside.changes or not e.dirichlet.is_steady for e in model.transport.equations
        )
        self._walls: tuple[list[float], ...] | None = None

    def of_walls(self, time: float) -> tuple[list[float], ...]:
        """For each scalar, the least and the largest value that walls and wells bring."""
        if self._changes or not self._walls:
            self._walls = tuple(ends.tolist() for ends in self._model.wall_extremes(time))
        return self._walls

    def pushes_past(self, i: int, bound: float, sign: int, scalars: Array, levels: Levels) -> bool:
        """Whether, were scalar i at the bound, a supply would move it further up, or down."""
        equation, (time, motion, *_) = self._model.transport.equations[i], levels
        supplies = [] if equation.source.formula.is_zero else [equation.source]
        for face, flux in equation.flux.items():
            # A known ambient value is among those of the walls.
            is_known = face in equation.transfer and not equation.ambient[face].is_nonlinear
            supplies += [] if is_known else [flux]
        if equation.outside.is_incomplete:
            rate, brought = (c(time, scalars, motion) for c in equation.entering[None])
            if not self._grid.largest(sign * (brought - rate * bound)) <= 0:
                return True
        if any(i in supply.depends for supply in self._model.transport.reacting):
            scalars = scalars.copy()
            scalars[i] = bound
        for supply in supplies:
            inflow = supply(time, scalars, motion)
            if supply.face in equation.transfer:
                inflow = inflow - equation.transfer[supply.face](time, scalars, motion) * bound
            if not self._grid.largest(sign * inflow) <= 0:
                return True
        return False
