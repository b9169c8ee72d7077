"""The convective term of the momentum equation,  convective (u·∇)u."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parspec.arrays import Array
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term
from parspec.linear.advection import Advection
from parspec.physics.gradients import Gradients


class Convection:
    """About a velocity U, it is  (U·∇)u + (u·∇)U − (U·∇)U  to first order."""

    def __init__(self, grid: Grid, factor: float, velocity: Array) -> None:
        self._grid, self._scaled = grid, factor * velocity
        self._advection = Advection(grid.box, grid.flux(self._scaled), factor=grid.inverse_jacobian)

    @cached_property
    def shear(self) -> list[list[Array]]:
        """convective ∂U_i/∂x_c, indexed [i][c]."""
        gradients, axes = Gradients(self._grid, self._scaled), range(self._grid.dimension)
        return [[gradients(i, c) for c in axes] for i in axes]

    def carried(self, component: Array, known: Sequence[Array | None] = ()) -> Array:
        """convective (U·∇)u_i, given those derivatives that are known."""
        self._advection.apply(component, out := np.empty(self._grid.shape), known)
        return out

    def force(self, velocity: Array, gradients: Gradients) -> list[list[Term]]:
        """The two terms that are linear in u, on the side of the force."""
        return [
            [
                (-1.0, self.carried(own, gradients.known(i))),
                *((-1.0, *pair) for pair in zip(self.shear[i], velocity, strict=True)),
            ]
            for i, own in enumerate(velocity)
        ]
