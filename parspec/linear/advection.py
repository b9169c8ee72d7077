"""The advection term, in convective or skew-symmetric form."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.chunks import Planes
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term, combine


@dataclass(eq=False, slots=True)
class Advection:
    """u·∇f as in the paper, or if `skew` the mean of that and ∇·(u f) − f ∇·u.

    The forms differ by aliasing errors only. Both change ∫f only by what the fluid carries in
    and out. The skew form does the same for ∫f², so that it is stable on any grid.
    It lives in the box, so with a map its velocity is the flux there.
    """

    grid: Planes
    velocity: Array
    skew: bool = False
    #: For the skew form: the outflow through the walls less ∇·u, or None if both are zero.
    outflow: Array | None = None
    #: 1 / J, with which `apply` gives the real term.
    factor: Value = 1.0
    _drifts: dict[int, Array] = field(default_factory=dict)

    def along(self, axis: int, field: Array, slope: Array, kept: Array, work: Array) -> list[Term]:
        """The part of one axis, given the derivative along it. It may refer to `kept`."""
        grid, speed, nyquist = self.grid, self.velocity[axis], self.grid.axes[axis].nyquist
        if self.skew:
            grid.adjoint(axis, np.multiply(speed, field, out=work), kept)
            terms: list[Term] = [(0.5, speed, slope), (-0.5, kept)]
            return terms if axis or self.outflow is None else [*terms, (0.5, self.outflow, field)]
        if nyquist is None:
            return [(speed, slope)]
        # D takes the highest Fourier mode to itself, so a mean flow would make it grow or decay.
        # Its true derivative at the nodes is zero. In the skew form this cancels.
        if axis not in self._drifts:
            self._drifts[axis] = grid.contract(axis, np.abs(nyquist), speed) / -(len(nyquist) ** 2)
        highest = grid.contract(axis, nyquist, slope)
        return [(speed, slope), (self._drifts[axis] * highest, grid.spread(axis, nyquist))]

    def apply(self, field: Array, out: Array, known: Sequence[Array | None] = ()) -> None:
        """Given those derivatives that are known."""
        grid = self.grid
        assert isinstance(grid, Grid)
        *across, last = known or [None] * grid.dimension
        with grid.scratch(grid.dimension + self.skew * (grid.dimension + 1)) as work:
            last = grid.derivative(grid.split, field, work[grid.split]) if last is None else last
            kept = work[grid.dimension :] or work
            whole = self.along(grid.split, field, last, kept[grid.split], work[-1])
            for chunk in grid.chunks:
                own, slopes, spare = chunk.of(field), chunk.buffers(work), chunk.buffers(kept)
                part = Advection(chunk, chunk.of(self.velocity), self.skew, chunk.of(self.outflow))
                terms = chunk.terms(whole).copy()
                for a, given in enumerate(across):
                    slope = (
                        chunk.derivative(a, own, slopes[a]) if given is None else chunk.of(given)
                    )
                    terms += part.along(a, own, slope, spare[a], slopes[-1])
                if not (isinstance(self.factor, float) and self.factor == 1):
                    terms = [(*term, chunk.of(self.factor)) for term in terms]
                combine(chunk.of(out), terms)
