"""The preconditioner for stable stratification.

A change δf of the scalars pushes the fluid by b δf, with b = ∂force/∂f. The flow v that follows
carries the stratification g = ∇f, and so undoes the change, at a rate of up to K b·g / capacity.
An iteration that lags the flow overshoots by that rate times the step. With m for the other terms
of a scalar's equation, its update δ₀ is therefore replaced by

    δ = δ₀ − g·v / m,    where    (1/K + b g / m) v + ∇p = b δ₀,    ∇·v = 0

which allows for that flow. With b, g, K and m in their means over each level, v is a direct solve.
"""

import math
from collections.abc import Mapping

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.lines import along
from parspec.grid.pointwise import add, combine, is_zero
from parspec.linear.direct import DirectSolver
from parspec.linear.operator import Fixed, Operator, Row
from parspec.parallel.collective import agreed, total
from parspec.physics.coefficient import Coefficient
from parspec.physics.equation import Terms
from parspec.physics.model import Model
from parspec.physics.state import State

#: Below this overshoot, an iteration converges well enough on its own.
_WEAK = 0.5
#: Layers are level if buoyancy undoes a change this many times as fast as the flow carries it off.
_LEVEL = 10.0


class Stratification:
    def __init__(self, model: Model) -> None:
        #: All is worked out in the box, whose planes are the layers.
        self._model, self._grid, self._real = model, model.grid.box, model.grid
        self._solver = DirectSolver(self._grid, 1)
        #: Each axis along which the scalars push, and those scalars.
        self._pushed: dict[int, list[int]] = {}
        for a in range(self._grid.dimension):
            pushing = {j for _, force in self._forces(a) for j in force.depends}
            if members := [j for j in sorted(pushing) if model.case.scalars[j].advected]:
                self._pushed[a] = members
        #: By how many times itself a lagged flow undoes a change. It is 0 while that is negligible.
        self.overshoot = 0.0
        #: Otherwise the means over each level say little.
        self.is_level = False

    def _forces(self, a: int) -> list[tuple[Value, Coefficient]]:
        """The components of the force, each with its part along the lines of an axis."""
        pairs = zip(self._real.tangent(a), self._model.darcy.force, strict=True)
        return [(part, force) for part, force in pairs if not is_zero(part)]

    def update(
        self, state: State, time: float, terms: list[Terms], rate: float, wavenumber: float
    ) -> None:
        """After a solve for the flow. Diffusion counts as it does for a wave of this number."""
        model, grid, scalars, self.overshoot = self._model, self._grid, state.scalars, 0.0
        for a, members in self._pushed.items():
            axis, mobility = grid.axes[a], model.flow.box_mobility.diffusion[0]
            slopes: dict[int, Value] = {}
            for part, force in self._forces(a):
                for j, own in force.slopes(time, scalars, None, model.scales_with(scalars)).items():
                    slopes[j] = slopes.get(j, 0.0) + part * own
            if self._is_surely_weak(a, mobility[a], slopes, terms, rate):
                continue
            levels = total(grid.comm, [grid.profile(a, scalars[j]) for j in members])
            responses, feedback, undoing = {}, np.zeros(axis.size), np.zeros(axis.size)
            for j, gradient in zip(members, along(axis.derivative, levels.T).T, strict=True):
                push = self._profile(a, slopes.get(j, 0.0))
                holding = rate * terms[j].capacity + terms[j].diffusion[j] * wavenumber**2
                stable = gradient * (push * gradient > 0)
                holding = self._profile(a, holding * self._real.jacobian)
                response = np.divide(stable, holding, out=np.zeros(axis.size), where=holding > 0)
                responses[j] = push, response
                feedback += push * response
                undoing += push * stable
            upward = self._profile(a, mobility[a])
            if (overshoot := grid.largest(upward * feedback)) > max(self.overshoot, _WEAK):
                self.overshoot, found = overshoot, (a, responses, upward / (1 + upward * feedback))
                carrying = math.hypot(*grid.norms(state.velocity)) * wavenumber
                carrying *= self._real.volume / grid.volume
                self.is_level = grid.largest(upward * undoing) > _LEVEL * carrying
        if self.overshoot:
            self._set_up(*agreed(grid.comm, found))

    def _is_surely_weak(
        self, a: int, mobility: Value, slopes: Mapping[int, Value], terms: list[Terms], rate: float
    ) -> bool:
        """With uniform coefficients, even if each scalar's whole range lay between two nodes."""
        scales, axis = self._model.scales, self._grid.axes[a]
        ranges = (scales.high - scales.low).tolist()
        factors = [(mobility, push, terms[j].capacity, ranges[j]) for j, push in slopes.items()]
        jacobian = self._real.jacobian
        if not (
            isinstance(jacobian, float)
            and all(isinstance(f, float) for own in factors for f in own)
        ):
            return False
        undoing = sum(k * abs(push) * size / capacity for k, push, capacity, size in factors)
        return bool(0 < undoing * axis.size / axis.length < _WEAK * rate * jacobian)

    def _profile(self, a: int, value: Value) -> Value:
        return value if isinstance(value, float) else self._grid.whole_profile(a, value)

    def _set_up(self, a: int, responses: dict[int, tuple[Value, Array]], upward: Array) -> None:
        grid, mobility = self._grid, self._model.flow.box_mobility

        def spread(profile: Value) -> Value:
            if isinstance(profile, float):
                return profile
            return float(profile.mean()) if grid.axes[a].periodic else grid.spread(a, profile)

        across = spread(self._profile(a, mobility.diffusion[0][a - 1]))
        self._axis = a
        self._responses = {
            j: (spread(push), spread(response)) for j, (push, response) in responses.items()
        }
        units = [mobility.unit_flux(b) for b in range(grid.dimension)]
        self._mobility = [
            spread(upward) if b == a else across * (unit / units[a - 1]) ** 2
            for b, unit in enumerate(units)
        ]
        fixed = Fixed(mobility.fixed.nodes, mobility.fixed.faces)
        if not self._solver.set_operator(Operator(grid, [Row(fixed, 0.0, {0: self._mobility})])):
            self.overshoot = 0.0

    def correct(self, updates: Array) -> Array:
        """Replace δ₀ by δ. Returns the flow v."""
        flow, equations = self._flow(updates), self._model.transport.equations
        for j, (_, response) in self._responses.items():
            carried = self._real.gather_scatter.average(response * flow[self._axis])
            equations[j].fixed.put(carried, 0.0)
            updates[j] -= carried
        return self._real.to_velocity(flow)

    def relaxed(self, velocity: Array) -> Array:
        """What is left of a flow once the stratification that it has carried pushes back."""
        rising = self._real.flux(velocity)[self._axis]
        carried = {j: -response * rising for j, (_, response) in self._responses.items()}
        return velocity + self._real.to_velocity(self._flow(carried))

    def _flow(self, updates: Array | Mapping[int, Array]) -> Array:
        grid, a = self._grid, self._axis
        flow = np.zeros((grid.dimension, *grid.shape))
        combine(
            flow[a],
            [(self._mobility[a], push, updates[j]) for j, (push, _) in self._responses.items()],
        )
        with grid.scratch(2) as (work, pressure):
            self._solver.apply(grid.adjoint(a, flow[a], work)[None], pressure[None])
            for b, mobility in enumerate(self._mobility):
                add(flow[b], -mobility, grid.derivative(b, pressure, work))
        return flow
