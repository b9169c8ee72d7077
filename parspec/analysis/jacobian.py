"""The linearisation of the steady equations.

It is put together from the time stepper's own operators, which are linear in each coefficient. So
the derivative of A(c) f − b(c) is A(c) δf + A(δc) f − b(δc), where δc follows from δf node by node.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from parspec.analysis.conserved import stored
from parspec.analysis.newton import Scaling
from parspec.analysis.steady_problem import INNER_RTOL, Evaluation
from parspec.arrays import Array, Value
from parspec.grid.pointwise import is_zero
from parspec.linear.operator import Operator
from parspec.linear.units import balanced, sizes_of_blocks, units_for
from parspec.physics import stiffness
from parspec.physics.coefficient import Coefficient, Evaluate
from parspec.physics.drag import FlowTerms, resistance, tangent
from parspec.physics.state import State

#: In an eigenproblem, a lone conserved amount decays this much faster than the shift, out of sight.
_BANISHED = 100.0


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
        equations = model.transport.equations
        self.supplies = stiffness.Slopes(
            {(e.index, j): s for e in equations for j, s in self.slopes[e.source].items()},
            {
                (e.index, face): self.slopes[flux][e.index]
                for e in equations
                for face, flux in e.flux.items()
                if e.index in self.slopes[flux]
            },
        )
        self._flow = model.new_state()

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

        They stay valid until the next call.
        """
        darcy, result, of = self.model.darcy, self._flow, self.changes(change)
        alpha = {place: of(coefficient) for place, coefficient in darcy.alpha.items()}
        drags = resistance(alpha, of(darcy.forchheimer), self.point.state.velocity)
        force = [
            of(c) if is_zero(d) else of(c) - d for c, d in zip(darcy.force, drags, strict=True)
        ]
        result.pressure.fill(0)
        terms = FlowTerms(self._tangent, force)
        darcy.solve(terms, rate, past, 0.0, result.velocity, result.pressure, INNER_RTOL)
        return result


class Jacobian:
    """J + shift · M, with M the capacities. It borrows the problem's preconditioner, so only the
    latest of a problem can be used.

    Changes are zero at the fixed nodes. If `inertial`, the flow has its time derivative too.
    """

    def __init__(self, linear: Linearisation, shift: float = 0.0, inertial: bool = False) -> None:
        self.linear, self.shift, point = linear, shift, linear.point
        self.shape, self._point, transport = point.problem.shape, point, linear.model.transport
        self._flow_rate = shift if inertial else 0.0
        self._amounts = [a for a in point.problem.amounts if not inertial or len(a.members) == 1]
        self._level_rate = _BANISHED * shift if inertial else point.diffusive_rate
        self._operator = transport.operator(point.terms, shift, point.balance.operator.advection)
        self._approximate = self._approximation()
        sizes = sizes_of_blocks(self._approximate)
        self._diagonal, gains = sizes.diagonal(), sizes / sizes.diagonal()[:, None]
        units = units_for(self._approximate, balanced(point.scales, gains), self._diagonal)
        self._preconditioner = point.problem.preconditioner
        self._preconditioner.update(self._approximate, units)
        linear.model.refresh()

    def _approximation(self) -> Operator:
        """What the preconditioner sees: the operator, and the sources that damp."""
        linear, point = self.linear, self._point
        terms = stiffness.linearised(linear.grid, point.terms, linear.supplies, point.state.scalars)
        operator = linear.model.transport.operator(terms, self.shift, self._operator.advection)
        rows = [
            row
            if row.fixed.anywhere
            else replace(row, mass=max(self.shift, float(rate)) * own.capacity)
            for row, own, rate in zip(operator.rows, terms, point.diffusive_rates, strict=True)
        ]
        return Operator(linear.grid, rows, operator.advection)

    @property
    def method(self) -> str:
        return self._preconditioner.name

    def multiply(self, change: Array, out: Array, past_velocity: Array | None = None) -> None:
        linear, point = self.linear, self._point
        model, free = linear.model, self._operator.clear_fixed(change.copy())
        self._operator.apply(free, out)
        flow = linear.flow_change(free, self._flow_rate, past_velocity)
        changes = linear.changes(free, flow)
        terms = [equation.terms(changes) for equation in model.transport.equations]
        advection = model.darcy.advection(flow.velocity, point.problem.skew)
        varied = model.transport.operator(terms, 0.0, advection)
        for i, row in enumerate(varied.rows):
            for j in row.diffusion:
                varied.add_block(i, j, point.state.scalars[j], out[i], linear.gradients[j])
        if model.transport.is_nonlinear:
            out -= model.transport.load(terms, [], np.empty_like(out))
        for amount in self._amounts:
            excess = stored(model, point.terms, amount.weights, free)
            point.add_level(amount, self._level_rate * excess, out)
        self._operator.clear_fixed(linear.grid.seams.average(out))

    def precondition(self, residual: Array, out: Array) -> None:
        self._preconditioner.apply(residual, out)

    def smoothed(self, residual: Array) -> Array:
        """Roughly the change of the fields that a residual asks for."""
        out = np.empty_like(residual)
        self.precondition(residual, out)
        return out

    @cached_property
    def _gains(self) -> Array:
        """How far a smooth change of 1 in field j moves field i, through whatever term."""
        grid, count = self.linear.grid, self.shape[0]
        gains, out = np.zeros((count, count)), np.empty(self.shape)
        rough = grid.noise(0)
        for j, unit in enumerate(np.eye(count) if count > 1 else ()):
            probe = self.smoothed(np.multiply.outer(unit, 1 + rough))
            probe[unit == 0] = 0
            if size := grid.norms(probe)[j]:
                self.multiply(probe / size, out)
                out[j] = 0
                gains[:, j] = np.minimum(grid.norms(self.smoothed(out)), np.finfo(float).max)
        return gains

    def scaling(self, residual: Array | None = None) -> Scaling:
        """For a Krylov method. A field without a scale is about to move as `residual` asks."""
        scales = self._point.scales
        if residual is not None and not scales.all():
            scales = np.where(scales > 0, scales, self.linear.grid.norms(self.smoothed(residual)))
        units = units_for(self._approximate, balanced(scales, self._gains), self._diagonal)
        return Scaling(units.columns, units.rows * self.linear.grid.weights)

    def clear_fixed(self, fields: Array) -> Array:
        return self._operator.clear_fixed(fields)
