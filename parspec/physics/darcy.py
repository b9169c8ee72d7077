"""The momentum equation and its data. Without its last two terms, it is Darcy's law:

inertia ∂t u + (alpha + forchheimer |u|) u + ∇p + convective (u·∇)u − viscosity ∇²u = force
"""

import math
from collections.abc import Iterator, Sequence
from itertools import chain

from parspec.arrays import Array, Value
from parspec.case.schema import Case
from parspec.grid.grid import Grid
from parspec.physics import well_posedness
from parspec.physics.coefficient import Coefficient
from parspec.physics.drag import FlowTerms, Products
from parspec.physics.rock import Rock
from parspec.physics.scales import ROUNDING

#: Between two walls a distance H apart, viscosity resists the mean flow by this · viscosity / H².
_POISEUILLE = 12.0


class Darcy:
    def __init__(self, case: Case, grid: Grid) -> None:
        flow, names = case.flow, case.scalar_names
        self._grid, self.inertia = grid, flow.inertia
        self.viscosity, self.convective = flow.viscosity, flow.convective
        #: The drag that stands for the viscous term, wherever a mobility is needed.
        self.friction = _POISEUILLE * flow.viscosity / grid.shortest_side**2
        self.rock = Rock(case, grid, self.friction)
        self.alpha = self.rock.alpha
        self.forchheimer = Coefficient(grid, flow.forchheimer, "flow.forchheimer", names)
        self.is_linear = flow.forchheimer.is_zero
        self.drags = list(dict.fromkeys([*self.alpha.values(), self.forchheimer]))
        self.drag_changes = any(coefficient.changes for coefficient in self.drags)
        self.force = [Coefficient(grid, force, "flow.force", names) for force in flow.force]
        self.tangential = {
            face: [
                Coefficient(grid, part, f"boundary.{face.name}.u_tangential", face=face)
                for part in given.vector
            ]
            for face, given in flow.tangential.items()
            if not all(part.is_zero for part in given.vector)
        }
        self.coefficients = [*self.drags, *self.force, *chain(*self.tangential.values())]

    def shift(self, rate: float) -> float:
        """What the mobility adds to alpha, where ∂t = rate − past."""
        return self.inertia * rate + self.friction

    def terms(
        self, time: float, scalars: Array, checked: bool = True, is_lazy: bool = False
    ) -> FlowTerms:
        """If `is_lazy`, they hold only while the scalars stay as they are."""
        values = {c: c(time, scalars) for c in self.drags}
        if self.drag_changes and checked:
            requirements = [
                *self.requirements(values, self.inertia),
                *self.rock.requirements(time, scalars),
            ]
            well_posedness.enforce(self._grid, time, requirements)
        alpha = {place: values[c] for place, c in self.alpha.items()}
        force: Sequence[Value] = (
            Products([c.factors(time, scalars) for c in self.force])
            if is_lazy
            else [c(time, scalars) for c in self.force]
        )
        walls = {face: [c(time) for c in vector] for face, vector in self.tangential.items()}
        return FlowTerms(alpha, force, values[self.forchheimer], walls)

    def requirements(
        self, values: well_posedness.Values, inertia: float
    ) -> Iterator[well_posedness.Requirement]:
        may_vanish = inertia > 0 or self.viscosity > 0
        for holds, value, complaint, face in well_posedness.definite(
            self.alpha, values, may_vanish
        ):
            yield holds, value, complaint + " without inertia or viscosity" * (not may_vanish), face
        if not self.is_linear:
            yield from well_posedness.positive(self.forchheimer, values, may_vanish=True)

    def driven_speed(
        self, terms: FlowTerms, rate: float, pressure: Array, tolerance: float
    ) -> float:
        """The flow that the variation of the force could drive, through the mean resistance.

        A very permeable bed lets no more through than the rest does. But there the rounding errors
        of the force and the pressure count most, and the part `tolerance` of the result is above
        them. So a uniform force, which the pressure bears, counts only by those.
        """
        grid, shift = self._grid, self.shift(rate)
        variation, rounding = self._force_sizes(terms, pressure, tolerance, grid.shortest_side)
        distinct = {id(alpha): alpha for alpha in terms.diagonal}.values()
        typical = shift + min(map(grid.mean, distinct))
        least = self.least_drag(terms, rate)
        return max(variation / typical, rounding / least) if least > 0 else math.inf

    def least_drag(self, terms: FlowTerms, rate: float) -> float:
        """Anywhere, and along any axis."""
        distinct = {id(alpha): alpha for alpha in terms.diagonal}.values()
        lows = (a if isinstance(a, float) else -self._grid.largest(-a) for a in distinct)
        return self.shift(rate) + min(lows)

    def force_scale(
        self, terms: FlowTerms, pressure: Array, tolerance: float, length: float
    ) -> float:
        return max(self._force_sizes(terms, pressure, tolerance, length))

    def _force_sizes(
        self, terms: FlowTerms, pressure: Array, tolerance: float, length: float
    ) -> tuple[float, float]:
        lows, highs = (ends.tolist() for ends in self._grid.extremes([*terms.force, pressure]))
        sizes = [max(high, -low) for low, high in zip(lows, highs, strict=True)]
        variation = max(high - low for low, high in zip(lows[:-1], highs, strict=False))
        return variation, ROUNDING / tolerance * max(*sizes[:-1], sizes[-1] / length)
