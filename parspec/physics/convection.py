"""The convective term of the momentum equation,  convective (u·∇)u."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parspec.arrays import Array
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term, combine
from parspec.physics.gradients import Gradients


class Convection:
    """About a velocity U, it is  (U·∇)u + (u·∇)U − (U·∇)U  to first order."""

    def __init__(self, grid: Grid, factor: float, velocity: Array) -> None:
        self._grid, self._scaled = grid, factor * velocity
        self._flux = grid.flux(self._scaled)

    def _slope(self, a: int, field: Array, known: Array | None = None) -> list[Term]:
        """Along a grid line. The highest Fourier mode has none, or a mean flow would feed it."""
        grid, nyquist = self._grid, self._grid.axes[a].nyquist
        slope = grid.derivative(a, field) if known is None else known
        if nyquist is None:
            return [(slope,)]
        return [
            (slope,),
            (grid.contract(a, nyquist / -len(nyquist), slope), grid.spread(a, nyquist)),
        ]

    @cached_property
    def shear(self) -> list[list[Array]]:
        """convective ∂U_i/∂x_c, indexed [i][c]."""
        grid, axes = self._grid, range(self._grid.dimension)
        lines = [
            [combine(np.empty(grid.shape), self._slope(a, own)) for a in axes]
            for own in self._scaled
        ]
        return [[grid.gradient(c, own.__getitem__) for c in axes] for own in lines]

    def carried(self, component: Array, known: Sequence[Array | None] = ()) -> Array:
        """convective (U·∇)u_i, given those derivatives that are known."""
        grid = self._grid
        terms: list[Term] = [
            (self._flux[a], grid.inverse_jacobian, *term)
            for a, slope in enumerate(known or [None] * grid.dimension)
            for term in self._slope(a, component, slope)
        ]
        return combine(np.empty(grid.shape), terms)

    def force(self, velocity: Array, gradients: Gradients) -> list[list[Term]]:
        """The two terms that are linear in u, on the side of the force."""
        return [
            [
                (-1.0, self.carried(own, gradients.known(i))),
                *((-1.0, *pair) for pair in zip(self.shear[i], velocity, strict=True)),
            ]
            for i, own in enumerate(velocity)
        ]
