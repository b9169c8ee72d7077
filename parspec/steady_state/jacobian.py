"""The Jacobian of the steady equations as an operator, with its preconditioner and its scaling."""

from dataclasses import replace

import numpy as np

from parspec.arrays import Array
from parspec.linear.operator import Operator
from parspec.linear.preconditioner import Preconditioner
from parspec.linear.scaling import balanced, sizes_of_blocks, units_for
from parspec.physics import stiffness
from parspec.physics.model import Model
from parspec.physics.stratification import Stratification
from parspec.steady_state.conserved import stored
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.newton import Scaling
from parspec.steady_state.problem import INNER_RTOL

#: In an eigenproblem, a lone conserved amount decays this much faster than the shift, out of sight.
_BANISHED = 100.0


class Jacobian:
    """J + shift · M for one problem, with M the capacities. Changes are zero at the fixed nodes.

    It owns a preconditioner, which `close` frees.
    """

    def __init__(self, model: Model) -> None:
        choice = model.case.solver.preconditioner
        choice = choice if choice in ("tensor", "low-order") else "auto"
        self._preconditioner = Preconditioner(model.grid.box, "steady_", choice)
        self._stratification = Stratification(model)

    def close(self) -> None:
        self._preconditioner.close()

    def update(
        self, linear: Linearisation, shift: float = 0.0, inertial: bool = False
    ) -> "Jacobian":
        """Move to another state or shift. If `inertial`, the flow has its time derivative too."""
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
        self._preconditioner.set_operator(self._approximate, units)
        # Wherever diffusion outweighs it for the finest waves, GMRES soon finds the few others.
        finest = linear.grid.finest
        self._stratification.update(point.state, 0.0, point.terms, shift, finest)
        self._gains: Array | None = None
        linear.model.refresh()
        return self

    def _approximation(self) -> Operator:
        """What the preconditioner sees in the box: the operator, and the sources that damp."""
        linear, point = self.linear, self._point
        terms = stiffness.linearised(
            linear.grid, point.terms, linear.supplies, point.state.scalars
        )[0]
        operator = linear.model.transport.operator(terms, self.shift, self._operator.advection)
        rows = [
            row
            if row.fixed.anywhere
            else replace(row, mass=max(self.shift, float(rate)) * own.capacity)
            for row, own, rate in zip(operator.rows, terms, point.diffusive_rates, strict=True)
        ]
        return Operator(linear.grid, rows, operator.advection).boxed

    @property
    def method(self) -> str:
        return self._preconditioner.name

    def tightened(self, rtol: float) -> float:
        """The preconditioner hides the errors that stratification damps by its overshoot, and the
        flow that they drive is that much larger again.
        """
        return max(rtol / (1 + self._stratification.overshoot) ** 2, min(rtol, INNER_RTOL))

    def multiply(
        self, change: Array, out: Array, rtol: float = 0.0, past_flow: Array | None = None
    ) -> None:
        linear, point = self.linear, self._point
        model, free = linear.model, self._operator.clear_fixed(change.copy())
        self._operator.apply(free, out)
        flow = linear.flow_change(free, self._flow_rate, past_flow, rtol)
        changes = linear.changes(flow)
        terms = [equation.terms(changes) for equation in model.transport.equations]
        advection = model.flow.advection(flow.velocity)
        varied = model.transport.operator(terms, 0.0, advection)
        for i, row in enumerate(varied.rows):
            for j in row.diffusion:
                varied.add_block(i, j, point.state.scalars[j], out[i], linear.gradients[j])
        if model.transport.is_nonlinear:
            out -= model.transport.load(terms, [], np.empty_like(out))
        for amount in self._amounts:
            excess = stored(model, point.terms, amount.weights, free)
            point.add_level(amount, self._level_rate * excess, out)
        for pin in point.problem.pins:
            point.add_pin(pin, free, out)
        self._operator.clear_fixed(linear.grid.gather_scatter.average(out))

    def precondition(self, residual: Array, out: Array) -> None:
        self._preconditioner.apply(self.linear.grid.boxed(residual), out)
        if self._stratification.overshoot:
            self._stratification.correct(out)

    def smoothed(self, residual: Array) -> Array:
        """Roughly the change of the fields that a residual asks for."""
        out = np.empty_like(residual)
        self.precondition(residual, out)
        return out

    def _find_gains(self) -> Array:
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
        if self._gains is None:
            self._gains = self._find_gains()
        units = units_for(self._approximate, balanced(scales, self._gains), self._diagonal)
        return Scaling(units.columns, units.rows * self.linear.grid.weights)

    def clear_fixed(self, fields: Array) -> Array:
        return self._operator.clear_fixed(fields)
