"""The resistance of the rock as the grid takes it: without flow where alpha is infinite, and with
none through the corners of cells.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from parspec.arrays import AXES, Array, Value
from parspec.case.schema import Case
from parspec.case.typical import typical_flow
from parspec.formulas.expression import ZERO, call, number
from parspec.grid.grid import Grid
from parspec.physics import corners, well_posedness
from parspec.physics.coefficient import first_scalars, sample_tensor, tabulated
from parspec.physics.regions import Regions, sealed_elements

#: Alpha is tried again with the scalars and the time moved by this, which is special to no case.
_MOVED = 0.618


class Rock:
    def __init__(self, case: Case, grid: Grid, friction: float) -> None:
        self._case, self._grid, self._friction, tensor = case, grid, friction, case.flow.alpha
        self._sampled = partial(
            sample_tensor,
            grid,
            key=case.flow.drag_key,
            scalars=case.scalar_names,
            typical=typical_flow(case),
        )
        #: It is finite everywhere. In rock without flow it has its mean, which nothing depends on.
        self.alpha = self._given = self._sampled(tensor)
        #: For each axis, 0 where no fluid moves along it and else 1. It is empty if all moves.
        self.conducts: list[Value] = []
        self.regions, self.is_sealed = Regions(grid), np.zeros([1] * grid.dimension, bool)
        diagonal = [tensor[a, a] for a in range(grid.dimension)]
        if all(own.variables.isdisjoint(AXES) and own.value != math.inf for own in diagonal):
            return
        first, sealed = self._diagonal(0.0), None
        if grid.largest(float(any(np.isposinf(alpha).any() for alpha in first))):
            later = zip(first, self._diagonal(_MOVED), strict=True)
            infinite = [1.0 * (np.isposinf(a) & ~np.isfinite(b)) for a, b in later]
            sealed = sealed_elements(grid, infinite)
            sealed = sealed if sealed.any() else None
        if sealed is not None:
            self.is_sealed = np.zeros([1] * grid.dimension) + infinite[0] > 0
            share = grid.mean(1.0 * ~self.is_sealed)
            mean = grid.mean(np.where(self.is_sealed, 0, first[-1])) / share if share else 1.0
            test = tabulated(grid, "rock without flow", 1.0 * self.is_sealed)
            finite = {
                entry: call("where", np.where, test, number(mean) if a == b else ZERO, entry)
                for (a, b), entry in tensor.items()
            }
            tensor = {place: finite[entry] for place, entry in tensor.items()}
            self.conducts = [grid.compact(1.0 * ~self.is_sealed)] * grid.dimension
        # A viscous flow is smooth across the corners of cells, unless it is sealed off there.
        resistances = [np.where(self.is_sealed, np.inf, 1.0)] if case.flow.viscosity else first
        if corners.may_have_corners(grid, diagonal) and (
            weights := corners.line_weights(grid, sum(1 / np.asarray(own) for own in resistances))
        ):
            tensor = corners.weighted(grid, tensor, [1 / (w + (w == 0)) for w in weights], True)
            if sealed is not None:
                self.conducts = [1.0 * (w > 0) * ~self.is_sealed for w in weights]
        if tensor is not case.flow.alpha:
            self.alpha = self._sampled(tensor)
            self.regions = Regions(grid, sealed, self.conducts)
        if sealed is None:
            self._given = self.alpha  # so that the values that it replaces are freed

    def _diagonal(self, moved: float) -> list[Value]:
        entries = [self._given[a, a] for a in range(self._grid.dimension)]
        scalars = None
        if any(entry.depends for entry in entries):
            scalars = first_scalars(self._grid, self._case) + moved
        values = {entry: entry(moved, scalars) for entry in dict.fromkeys(entries)}
        return [values[entry] for entry in entries]

    def first_resistance(self) -> Value:
        """At the start, in the mean over the axes, and with the friction."""
        first = self._diagonal(0.0)
        return sum(first) / len(first) + self._friction

    def horizontal_permeability(self) -> Value:
        """At the start, and but for a factor."""
        given = self._sampled(self._case.flow.alpha)
        scalars, count = first_scalars(self._grid, self._case), self._grid.dimension - 1
        return math.prod(
            np.power(given[a, a](0.0, scalars) + self._friction, -1 / count) for a in range(count)
        )

    def requirements(self, time: float, scalars: Array) -> Iterator[well_posedness.Requirement]:
        if not self.regions.is_whole and (given := self._given[0, 0]).changes:
            alpha = given(time, scalars)
            complaint = f"{given.key} is infinite at the start, and must stay so"
            yield ~self.is_sealed | np.isposinf(alpha), alpha, complaint, None
