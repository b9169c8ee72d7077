"""The advection term, in convective or skew-symmetric form."""

from dataclasses import dataclass

import numpy as np

from parspec.case.expression import Array
from parspec.grid.grid import Grid
from parspec.grid.pointwise import add


@dataclass(frozen=True)
class Advection:
    """u·∇f as in the paper, or if `skew` the mean of that and ∇·(u f) − f ∇·u.

    The forms differ by aliasing errors only. Both conserve ∫f, since u is discretely free of
    divergence. The skew form also conserves ∫f², so that it is stable on any grid.
    """

    grid: Grid
    velocity: Array
    skew: bool = False
    #: For the skew form: W⁻¹ ⟨u·n, q⟩, or None if no fluid crosses the boundary.
    outflow: Array | None = None

    def add_along(self, axis: int, field: Array, slope: Array, out: Array) -> None:
        """Add the part that belongs to one axis. `slope` is the derivative along it."""
        grid, speed, product = self.grid, self.velocity[axis], self.grid.work("flux")
        add(out, 0.5 if self.skew else 1.0, np.multiply(speed, slope, out=product))
        if self.skew:
            np.multiply(speed, field, out=product)
            add(out, -0.5, grid.adjoint(axis, product, grid.work("term")))
            if axis == 0 and self.outflow is not None:
                add(out, 0.5, np.multiply(self.outflow, field, out=product))
        elif (nyquist := grid.axes[axis].nyquist) is not None:
            # D takes the highest Fourier mode to itself, so a mean flow would make it grow or
            # decay. Its true derivative at the nodes is zero. In the skew form this cancels.
            count = len(nyquist)
            drift = grid.contract(axis, np.full(count, 1 / count), speed)
            amplitude = grid.contract(axis, nyquist / count, slope)
            np.multiply(drift * amplitude, grid.spread(axis, nyquist), out=product)
            add(out, -1.0, product)

    def apply(self, field: Array, out: Array) -> Array:
        out.fill(0)
        for axis in range(self.grid.dimension):
            self.add_along(
                axis, field, self.grid.derivative(axis, field, self.grid.work("slope")), out
            )
        return out
