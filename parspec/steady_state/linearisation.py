"""The linearisation of the steady equations about one state.

It is put together from the time stepper's own operators, which are linear in each coefficient. So
the derivative of A(c) f − b(c) is A(c) δf + A(δc) f − b(δc), where δc follows from δf node by node.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from parspec.arrays import Array
from parspec.grid.pointwise import is_zero
from parspec.linear.operator import Operator
from parspec.physics.coefficient import Evaluate
from parspec.physics.drag import FlowTerms, resistance
from parspec.physics.flow_solver import NOTHING, LinearFlow
from parspec.physics.leakage import Losses
from parspec.physics.state import State
from parspec.physics.stiffness import slopes_of
from parspec.steady_state.problem import INNER_RTOL, Evaluation


class Linearisation:
    """The slopes of the coefficients, and the gradients of the fields, at one state."""

    def __init__(self, point: Evaluation) -> None:
        self.point, self.model, self.grid = point, point.model, point.grid
        model, grid, scalars = self.model, self.grid, point.state.scalars
        #: Along the grid's lines.
        self.gradients = [[grid.derivative(a, f) for a in range(grid.dimension)] for f in scalars]
        # The rounding errors of a fluid at rest would give |u| a slope in their direction.
        is_still = model.transport.follows_flow and point.is_motionless()
        self._motion = motion = model.fluid.motion(point.state)
        motion.velocity = point.state.velocity * (not is_still)
        coefficients = [*model.darcy.coefficients, *model.transport.coefficients]
        self.slopes = {
            c: c.slopes(0.0, scalars, motion, lambda: point.scales, True) for c in coefficients
        }
        self.flow_slopes = {c: c.flow_slopes(0.0, scalars, motion) for c in coefficients}
        self.law = model.flow.tangent(point.flow, point.state.unprojected)
        self.supplies = slopes_of(grid, model.transport, scalars, self.slopes.__getitem__)
        self._losses = losses = model.flow.leakage.losses(motion)
        #: The regions that store fluid, and can neither gain any nor lose it.
        self.closed_stores = losses.floating & ~model.fluid.floating(False) & (not losses.gains)
        self._flow_problem = cache(self._flow_problem_at)

    def real_gradient(self, j: int) -> Array:
        slope = self.gradients[j].__getitem__
        return np.array([self.grid.gradient(c, slope) for c in range(self.grid.dimension)])

    def _flow_problem_at(self, rate: float) -> tuple[Operator, Losses]:
        floating = self._losses.floating & self.model.fluid.floating(not rate)
        losses = replace(self._losses, floating=floating)
        return self.model.flow.operator(self.law.alpha, 0.0, rate, losses), losses

    def changes(self, change: State) -> Evaluate:
        """δc for each coefficient c, given δf and for the scalars' equations the flow's change."""
        moved = self.model.fluid.motion(change, self._motion)
        return lambda c: c.change(self.slopes[c], self.flow_slopes[c], change.scalars, moved)

    def flow_change(
        self, change: Array, rate: float, past: Array | None, rtol: float = 0.0
    ) -> State:
        """δf with its δu and δp, where ∂t = rate − past. With A the tangent of the drag,

        inertia ∂t δu + A δu + ∇δp − viscosity ∇²δu + convective (u·∇δu + δu·∇u)
            = δforce − (δalpha + δforchheimer |u|) u
        storage ∂t δp + ∇·δu = δq
        """
        model, darcy, result = self.model, self.model.darcy, self.model.new_state()
        result.scalars[...], of = change, self.changes(result)
        result.storing = model.fluid.storing(result.pressure, rate, past)
        alpha = {place: of(coefficient) for place, coefficient in darcy.alpha.items()}
        drags = resistance(alpha, of(darcy.forchheimer), self.point.state.unprojected)
        force = [
            of(c) if is_zero(d) else of(c) - d for c, d in zip(darcy.force, drags, strict=True)
        ]
        supplied = NOTHING
        if model.fluid.follows_state:
            supplied = model.fluid.motion(result, self._motion).supplied
        terms = FlowTerms(self.law.alpha, force, convection=self.law.convection)
        flow = LinearFlow(*self._flow_problem(rate), terms, supplied, past, rate=rate)
        # Sweeps measure the velocity's error, while Darcy's solve measures only the pressure's.
        model.flow.solve(flow, result, max(rtol if darcy.viscosity else 0.0, INNER_RTOL))
        return result
