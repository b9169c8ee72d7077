"""The flow as formulas see it: the velocity, its size, and its outward part on each face."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.schema import NORMAL_SPEED, SPEED, Face, velocity_names
from parspec.case.terms import TINY_SPEED
from parspec.grid.grid import Grid
from parspec.grid.pointwise import combine


class Velocity:
    """With a `base`, it is a small change of that motion. Each part is found when first needed."""

    def __init__(
        self,
        grid: Grid,
        velocity: Array,
        outflows: Callable[[], dict[Face, Value]],
        base: "Velocity | None" = None,
    ) -> None:
        self._grid, self.velocity, self._find_outflows, self._base = grid, velocity, outflows, base

    def __call__(self, name: str, face: Face | None = None) -> Value:
        if name == NORMAL_SPEED and face:
            return self.outflows.get(face, 0.0)
        is_speed = name == SPEED
        field = self.speed if is_speed else self.velocity[velocity_names(3).index(name)]
        return self._grid.on(face, field) if face else field

    @cached_property
    def outflows(self) -> dict[Face, Value]:
        return self._find_outflows()

    @cached_property
    def speed(self) -> Array:
        """|u|, whose change is u·δu / |u|. At rest it has no derivative, and that counts as 0."""
        pairs = zip(self.velocity, (self._base or self).velocity, strict=True)
        squares = combine(np.empty(self._grid.shape), list(pairs))
        return (
            squares / (self._base.speed + TINY_SPEED) if self._base else np.sqrt(squares, squares)
        )
