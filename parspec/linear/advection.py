"""The advection term, in convective or skew-symmetric form."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term, combine


@dataclass(eq=False, slots=True)
class Advection:
    """u·∇f as in the paper, or if `skew` the mean of that and ∇·(u f) − f ∇·u.

    The forms differ by aliasing errors only. Both change ∫f only by what the fluid carries in
    and out. The skew form does the same for ∫f², so that it is stable on any grid.
    It lives in the box, so with a map its velocity is the flux there.
    """

    grid: Grid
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
            grid.adjoint(axis, combine(work, [(speed, field)]), kept)
            terms: list[Term] = [(0.5, speed, slope), (-0.5, kept)]
            return terms if axis or self.outflow is None else [*terms, (0.5, self.outflow, field)]
        if nyquist is None:
            return [(speed, slope)]
        # D takes the highest Fourier mode to itself, so a mean flow would make it grow or decay.
        # Its true derivative at the nodes is zero. In the skew form this cancels.
        if axis not in self._drifts:
            self._drifts[axis] = grid.contract(axis, np.abs(nyquist) / -(len(nyquist) ** 2), speed)
        highest = grid.contract(axis, nyquist, slope)
        return [(speed, slope), (self._drifts[axis], highest, grid.spread(axis, nyquist))]

    def apply(self, field: Array, out: Array, known: Sequence[Array | None] = ()) -> None:
        """Given those derivatives that are known."""
        grid, terms, count = self.grid, list[Term](), self.grid.dimension
        with grid.fused, grid.scratch(count + self.skew * (count + 1)) as work:
            for a in reversed(range(count)):  # the last may need other ranks, or a band of its own
                given = known[a] if known else None
                slope = grid.derivative(a, field, work[a]) if given is None else given
                terms += self.along(a, field, slope, work[a + self.skew * count], work[-1])
            combine(out, [(*term, self.factor) for term in terms])
