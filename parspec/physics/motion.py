"""What formulas see of a state's flow: the velocity, the pressure, and what follows from them.

The scalars' gradients count among those.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.domain import Face
from parspec.case.names import NORMAL_SPEED, SPEED, gradient_names, velocity_names
from parspec.case.terms import TINY_SPEED
from parspec.grid.grid import Grid
from parspec.grid.pointwise import combine
from parspec.physics.gradients import Gradients
from parspec.physics.state import State


class Supplied(NamedTuple):
    """The fluid that the data add and remove."""

    #: u·n where it is prescribed.
    u_normal: dict[Face, Value]
    #: q, with the wells.
    source: Value


class Fluid(Protocol):
    """`continuity.py` has the equation behind these."""

    grid: Grid

    def supplied(self, motion: "Motion") -> Supplied: ...

    def outflows(self, motion: "Motion") -> dict[Face, Value]: ...

    def readings(self, motion: "Motion") -> Array: ...

    def derived(self, name: str, motion: "Motion") -> Value: ...


class Motion:
    """With a `base`, it is a small change of that one. Each part is found when first needed, on all
    ranks together, and then keeps its value though the state moves on.
    """

    def __init__(
        self, fluid: Fluid, state: State, time: float, base: "Motion | None" = None
    ) -> None:
        self._fluid, self._grid, self.time, self.base = fluid, fluid.grid, time, base
        self.scalars, self.pressure, self.velocity = state.scalars, state.pressure, state.velocity
        self.storing, self.is_steady = state.storing, state.is_steady
        self._names = state.names[: len(state.scalars)]
        self._known: dict[object, object] = {}

    def __call__(self, name: str, face: Face | None = None) -> Value:
        if name == NORMAL_SPEED and face:
            return self.outflows.get(face, 0.0)
        field: Value
        if name == SPEED:
            field = self.speed
        elif name == "p":
            field = self.pressure
        elif name in velocity_names(3):
            field = self.velocity[velocity_names(3).index(name)]
        elif place := gradient_names(self._names, self._grid.dimension).get(name):
            field = self.once(Gradients, lambda: Gradients(self._grid, self.scalars))(*place)
        else:
            field = self.once(name, lambda: self._fluid.derived(name, self))
        return self._grid.on(face, field) if face else field

    def once(self, key: object, find: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = find()
        return self._known[key]

    @cached_property
    def supplied(self) -> Supplied:
        return self._fluid.supplied(self)

    @cached_property
    def outflows(self) -> dict[Face, Value]:
        return self._fluid.outflows(self)

    @cached_property
    def readings(self) -> Array:
        """The values at the probes and the wells that the wells' data may use."""
        return self._fluid.readings(self)

    @cached_property
    def speed(self) -> Array:
        """|u|, whose change is u·δu / |u|. At rest it has no derivative, and that counts as 0."""
        pairs = zip(self.velocity, (self.base or self).velocity, strict=True)
        squares = combine(np.empty(self._grid.shape), list(pairs))
        return squares / (self.base.speed + TINY_SPEED) if self.base else np.sqrt(squares, squares)
