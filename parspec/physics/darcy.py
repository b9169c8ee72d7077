"""The momentum equation and its data. Without its last two terms, it is Darcy's law:

inertia ∂t u + (alpha + forchheimer |u|) u + ∇p + convective (u·∇)u − viscosity ∇²u = force
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain

from parspec.arrays import Array, Value
from parspec.case.names import SPEED, velocity_names
from parspec.case.schema import Case, Flow
from parspec.case.typical import typical_flow
from parspec.formulas.expression import ZERO, Formula, plus
from parspec.grid.grid import Grid
from parspec.physics import well_posedness
from parspec.physics.coefficient import Coefficient
from parspec.physics.drag import FlowTerms, Products
from parspec.physics.monotony import Monotony
from parspec.physics.motion import Motion
from parspec.physics.rock import Rock
from parspec.physics.scales import ROUNDING
from parspec.physics.state import State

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
        self.is_general = flow.is_general
        #: Gives the motion of a state. The fluid's balance provides it.
        self.motion_of: Callable[[State], Motion | None] = lambda state: None
        sampled = partial(Coefficient, grid, scalars=names, typical=typical_flow(case))
        self.alpha = self.rock.alpha
        self.forchheimer = sampled(flow.forchheimer, "flow.forchheimer")
        self.is_linear = flow.forchheimer.is_zero
        self.drags = list(dict.fromkeys([*self.alpha.values(), self.forchheimer]))
        self.drag_changes = any(coefficient.changes for coefficient in self.drags)
        self.force = [sampled(force, "flow.force") for force in flow.force]
        self.tangential = {
            face: [
                Coefficient(grid, part, f"boundary.{face.name}.u_tangential", face=face)
                for part in given.vector
            ]
            for face, given in flow.tangential.items()
            if not all(part.is_zero for part in given.vector)
        }
        #: The viscosity, if it varies. `viscosity` is then a typical value.
        self.stresses = [sampled(own, "flow.viscosity") for own in [flow.varying_viscosity] if own]
        self.coefficients = [
            *self.drags,
            *self.force,
            *self.stresses,
            *chain(*self.tangential.values()),
        ]
        self.follows = any(own.follows for own in self.coefficients)
        self._monotony = None
        if self.is_general and not (self.inertia or self.viscosity):
            self._monotony = Monotony(
                self._resistance(flow),
                velocity_names(grid.dimension),
                lambda formula: sampled(formula, "flow.alpha"),
                "without inertia or viscosity, the drag less flow.force must rise with the "
                "velocity, or the flow is not unique. Its least slope must be above 0",
            )

    def _resistance(self, flow: Flow) -> list[Formula]:
        """(alpha + forchheimer |u|) u − force"""
        u, axes = list(map(Formula, velocity_names(3))), range(self._grid.dimension)
        alpha = {place: own.formula for place, own in self.alpha.items()}
        return [
            plus(*(alpha.get((min(a, b), max(a, b)), ZERO) * u[b] for b in axes))
            + flow.forchheimer * Formula(SPEED) * u[a]
            - flow.force[a]
            for a in axes
        ]

    def shift(self, rate: float) -> float:
        """What the mobility adds to alpha, where ∂t = rate − past."""
        return self.inertia * rate + self.friction

    def terms(self, state: State, checked: bool = True, is_lazy: bool = False) -> FlowTerms:
        """If `is_lazy`, they hold only while the scalars stay as they are."""
        time, scalars = state.time, state.scalars
        motion = self.motion_of(state) if self.follows else None
        values = {c: c(time, scalars, motion) for c in (*self.drags, *self.stresses)}
        force: Sequence[Value] = (
            Products([c.factors(time, scalars, motion) for c in self.force])
            if is_lazy
            else [c(time, scalars, motion) for c in self.force]
        )
        if checked and (self.drag_changes or self.is_general):
            following = values | dict(zip(self.force, force, strict=True)) if motion else {}
            requirements = [
                *well_posedness.all_finite({c: own for c, own in following.items() if c.follows}),
                *self.requirements(values, self.inertia),
                *self.rock.requirements(time, scalars),
                *(self._monotony.requirements(time, scalars, motion) if self._monotony else ()),
            ]
            well_posedness.enforce(self._grid, time, requirements)
        alpha = {place: values[c] for place, c in self.alpha.items()}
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
        for viscosity in self.stresses:
            yield from well_posedness.positive(viscosity, values)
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
