"""The advection term, in convective or skew-symmetric form."""

from dataclasses import dataclass

import numpy as np

from parspec.arrays import Array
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

    def along(self, axis: int, field: Array, slope: Array, out: Array) -> Array:
        """The part of one axis. `slope` is the derivative along it, and may be `out`."""
        grid, speed, nyquist = self.grid, self.velocity[axis], self.grid.axes[axis].nyquist
        if nyquist is not None and not self.skew:
            # D takes the highest Fourier mode to itself, so a mean flow would make it grow or
            # decay. Its true derivative at the nodes is zero. In the skew form this cancels.
            count = len(nyquist)
            drift = grid.contract(axis, np.full(count, 1 / count), speed)
            spurious = drift * grid.contract(axis, nyquist / count, slope)
            np.multiply(speed, slope, out=out)
            with grid.scratch() as (term,):
                out -= np.multiply(spurious, grid.spread(axis, nyquist), out=term)
            return out
        np.multiply(speed, slope, out=out)
        if self.skew:
            with grid.scratch(2) as (carried, term):
                out -= grid.adjoint(axis, np.multiply(speed, field, out=carried), term)
                if axis == 0 and self.outflow is not None:
                    out += np.multiply(self.outflow, field, out=term)
            out *= 0.5
        return out

    def apply(self, field: Array, out: Array) -> None:
        grid = self.grid
        self.along(0, field, grid.derivative(0, field, out), out)
        with grid.scratch() as (slope,):
            for axis in range(1, grid.dimension):
                add(out, 1.0, self.along(axis, field, grid.derivative(axis, field, slope), slope))
