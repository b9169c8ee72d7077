"""The linearisation of the steady equations about one state.

It is put together from the time stepper's own operators, which are linear in each coefficient. So
the derivative of A(c) f − b(c) is A(c) δf + A(δc) f − b(δc), where δc follows from δf node by node.
"""

from functools import cache, partial

from parspec.arrays import Array, Value
from parspec.grid.pointwise import is_zero
from parspec.physics.coefficient import Coefficient, Evaluate
from parspec.physics.drag import FlowTerms, resistance, tangent
from parspec.physics.state import State
from parspec.physics.stiffness import slopes_of
from parspec.steady_state.problem import INNER_RTOL, Evaluation


class Linearisation:
    """The slopes of the coefficients, and the gradients of the fields, at one state."""

    def __init__(self, point: Evaluation) -> None:
        self.point, self.model, self.grid = point, point.model, point.grid
        model, grid, scalars = self.model, self.grid, point.state.scalars
        self.gradients = [[grid.derivative(a, f) for a in range(grid.dimension)] for f in scalars]
        # The rounding errors of a fluid at rest would give |u| a slope in their direction.
        is_still = model.transport.follows_flow and point.is_motionless()
        self._motion = motion = model.darcy.motion(0.0, point.state.velocity * (not is_still))
        coefficients = [*model.darcy.coefficients, *model.transport.coefficients]
        self.slopes = {
            c: c.slopes(0.0, scalars, motion, lambda: point.scales, True) for c in coefficients
        }
        self.flow_slopes = {c: c.flow_slopes(0.0, scalars, motion) for c in coefficients}
        self._tangent = tangent(point.flow, point.state.velocity).alpha
        self.supplies = slopes_of(grid, model.transport, scalars, self.slopes.__getitem__)
        self._flow_operator = cache(partial(model.flow.operator, self._tangent, 0.0))

    def changes(self, change: Array, flow: State | None = None) -> Evaluate:
        """δc for each coefficient c, given δf and for the scalars' equations δu."""
        moved = flow and self.model.darcy.motion(0.0, flow.velocity, self._motion)

        def of(coefficient: Coefficient) -> Value:
            terms = [
                s * coefficient.restrict(change[j]) for j, s in self.slopes[coefficient].items()
            ]
            for name, slope in self.flow_slopes[coefficient].items():
                assert moved
                terms.append(slope * moved(name, coefficient.face))
            return sum(terms[1:], terms[0]) if terms else 0.0

        return of

    def flow_change(self, change: Array, rate: float = 0.0, past: Array | None = None) -> State:
        """δu and δp. With A the tangent of the drag,

        (inertia · rate + A) δu + ∇δp = δforce − (δalpha + δforchheimer |u|) u + inertia · past
        """
        darcy, result, of = self.model.darcy, self.model.new_state(), self.changes(change)
        alpha = {place: of(coefficient) for place, coefficient in darcy.alpha.items()}
        drags = resistance(alpha, of(darcy.forchheimer), self.point.state.velocity)
        force = [
            of(c) if is_zero(d) else of(c) - d for c, d in zip(darcy.force, drags, strict=True)
        ]
        terms = FlowTerms(self._tangent, force)
        self.model.flow.solve(
            self._flow_operator(rate),
            terms,
            past,
            0.0,
            result.velocity,
            result.pressure,
            INNER_RTOL,
        )
        return result
