"""The steady equations as R(f) = 0 for the scalars f, and their linearisation.

The flow is eliminated: each evaluation solves Darcy's law. Everything here is put together from
the time stepper's own operators, which are linear in each coefficient. So the derivative of
A(c) f − b(c) is A(c) δf + A(δc) f − b(δc), where δc follows from δf node by node.
"""

import math
from collections.abc import Callable

import numpy as np

from parspec.case.expression import SCALARS, Array, Value
from parspec.grid.pointwise import add
from parspec.linear.preconditioner import Preconditioner
from parspec.parallel.collective import largest
from parspec.physics.model import Model
from parspec.physics.sampling import Coefficients, face_of
from parspec.physics.state import State

_INNER_RTOL = 1e-12


class SteadyProblem:
    """A scalar whose total no wall or source can change is steady at any level. A term
    ρ (mean − its given mean) picks the level, and vanishes at the solution.
    """

    def __init__(self, model: Model, means: dict[int, float]) -> None:
        self.model, self.grid, self.means = model, model.grid, means
        self.state = model.new_state()
        self.shape = self.state.scalars.shape
        self._skew = model.case.solver.advection == "skew"
        self._change = model.new_state()
        choice = model.case.solver.preconditioner
        choice = choice if choice in ("tensor", "low-order") else "auto"
        self.preconditioner = Preconditioner(self.grid, self.shape[0], "steady_", choice)
        model.also_close(self.preconditioner.close)

    def residual(self, scalars: Array, out: Array) -> Array:
        """Also makes `scalars`, with their flow, the `state` that `linearise` will use."""
        model, state = self.model, self.state
        state.scalars[...] = scalars
        model.transport.impose(0.0, state.scalars)
        model.refresh()
        self._flow = model.solve_flow(state, 0.0, None, _INNER_RTOL)
        self.balance = model.steady_balance(state, self._skew)
        self.capacity = [self.balance.values["capacity", i] for i in model.transport.rows]
        diffusivities = [
            np.mean(self.balance.values["diffusion", i, i] / c) for i, c in enumerate(self.capacity)
        ]
        shortest = min(axis.length for axis in self.grid.axes)
        self.diffusive_rate = (
            float(largest(self.grid.comm, max(diffusivities))) * (math.pi / shortest) ** 2
        )
        self.balance.operator.apply(state.scalars, out)
        out -= self.balance.load
        for i, wanted in self.means.items():
            excess = weighted_mean(model, self.capacity[i], scalars[i]) - wanted
            add(out[i], self.diffusive_rate * excess, self.capacity[i])
        self._put_fixed(scalars - state.scalars, out)
        return out

    def _put_fixed(self, source: Array, out: Array) -> None:
        for fixed, field, target in zip(self.model.transport.fixed, source, out, strict=True):
            fixed.put(target, field.reshape(-1)[fixed.nodes])

    def linearise(self) -> None:
        """About `state`."""
        model, grid, scalars = self.model, self.grid, self.state.scalars
        self._slopes = [
            [grid.derivative(a, field) for a in range(grid.dimension)] for field in scalars
        ]
        self._flow_slopes = self._sensitivities(
            model.darcy.coefficients, model.darcy.sampler.is_nonlinear
        )
        self._transport_slopes = self._sensitivities(
            model.transport.coefficients, model.transport.sampler.is_nonlinear
        )

    def prepare(self) -> None:
        """For a Newton step."""
        self.linearise()
        self.set_shift(0.0)

    @property
    def method(self) -> str:
        return self.preconditioner.name

    def relative_size(self, change: Array) -> float:
        sizes = self.grid.norms(self.state.scalars)
        return float(np.max(self.grid.norms(change) / (sizes + 1e-6 * sizes.max() + 1e-14)))

    def _sensitivities(
        self, coefficients: Callable[..., Coefficients], varies: bool
    ) -> list[Coefficients]:
        """∂c/∂f_j at each node for each coefficient c, by fourth-order central differences."""
        scalars, slopes = self.state.scalars, []
        for j, size in enumerate(self.grid.norms(scalars) if varies else ()):
            step = 2.0 ** math.frexp(1e-4 * (size or 1))[1]
            samples = []
            for offset in (-2, -1, 0, 1, 2):
                moved = scalars.copy()
                moved[j] += offset * step
                samples.append(coefficients(0.0, moved, check=False))
            far_left, left, middle, right, far_right = samples
            slope: Coefficients = {}
            for key, value in middle.items():
                if right[key] is not value and not isinstance(value, float):
                    difference = (
                        8 * (right[key] - left[key]) - (far_right[key] - far_left[key])
                    ) / 12
                    # At the edge of a formula's domain, as for sqrt(C) at C = 0, look to one side.
                    for side in (right[key] - value, value - left[key], 0.0):
                        difference = np.where(np.isfinite(difference), difference, side)
                    slope[key] = difference / step
            slopes.append(slope)
        return slopes

    def _changes(self, slopes: list[Coefficients], change: Array) -> Coefficients:
        changes: Coefficients = {}
        for slope, field in zip(slopes, change, strict=False):
            for key, value in slope.items():
                face = face_of(key)
                term = value * (self.grid.on(face, field) if face else field)
                changes[key] = changes[key] + term if key in changes else term
        return changes

    def set_shift(self, shift: float, inertial: bool = False) -> None:
        """Make `multiply` the Jacobian plus `shift` times the mass matrix.

        If `inertial`, the flow has its time derivative too, and the free levels decay at once.
        """
        transport, advection = self.model.transport, self.balance.operator.advection
        self._flow_shift = shift if inertial else 0.0
        self._level_rate = 100 * shift if inertial else self.diffusive_rate
        self._shifted = transport.operator(self.balance.values, shift, advection)
        regular = max(shift, self.diffusive_rate) if not self._is_anchored() else shift
        self.preconditioner.update(transport.operator(self.balance.values, regular, advection))
        self.model.refresh()

    def _is_anchored(self) -> bool:
        return all(fixed.faces or fixed.partial_faces for fixed in self.model.transport.fixed)

    def flow_change(self, change: Array, past: Array | None = None) -> State:
        """δu and δp: (inertia · shift + alpha) δu + ∇δp = δforce − δalpha u + inertia · past."""
        result, changes = self._change, self._changes(self._flow_slopes, change)
        values: Coefficients = {}
        for axis, speed in enumerate(self.state.velocity):
            values["alpha", axis] = self._flow["alpha", axis]
            values["force", axis] = changes.get(("force", axis), 0.0)
            if ("alpha", axis) in changes:
                values["force", axis] = values["force", axis] - changes["alpha", axis] * speed
        result.pressure.fill(0)
        self.model.darcy.solve(
            values, self._flow_shift, past, 0.0, result.velocity, result.pressure, _INNER_RTOL
        )
        return result

    def multiply(self, change: Array, out: Array, past_velocity: Array | None = None) -> None:
        model, transport, free = self.model, self.model.transport, self._change.scalars
        free[...] = change
        self._shifted.clear_fixed(free)
        self._shifted.apply(free, out)
        changes = self._changes(self._transport_slopes, free)
        advection = model.darcy.advection(
            self.flow_change(free, past_velocity).velocity, self._skew
        )
        varied = transport.operator(changes, 0.0, advection)
        for j, field in enumerate(self.state.scalars):
            varied.add_local(j, field, out[j])
            for i in transport.rows:
                for axis, slope in enumerate(self._slopes[j]):
                    varied.add_along(i, j, axis, field, slope, out[i])
        if changes:
            out -= transport.load(changes, [], np.empty_like(out))
        for i in self.means:
            add(
                out[i],
                self._level_rate * weighted_mean(model, self.capacity[i], free[i]),
                self.capacity[i],
            )
        self._put_fixed(change, out)

    def precondition(self, residual: Array, out: Array) -> None:
        self.preconditioner.apply(residual, out)
        self._put_fixed(residual, out)

    def times_capacity(self, fields: Array) -> Array:
        return np.array([c * field for c, field in zip(self.capacity, fields, strict=True)])

    def fastest_rate(self, inertia: float) -> float:
        """How fast a disturbance may grow or oscillate, by diffusion, advection and buoyancy."""
        grid, rate = self.grid, self.diffusive_rate
        alpha = sum(self._flow["alpha", a] for a in range(grid.dimension)) / grid.dimension
        shortest = min(axis.length for axis in grid.axes)
        speed = np.linalg.norm(self.state.velocity, axis=0)
        for j, capacity in enumerate(self.capacity):
            slopes = self._flow_slopes[j] if self._flow_slopes else {}
            lift = np.sqrt(sum(slopes.get(("force", a), 0.0) ** 2 for a in range(grid.dimension)))
            drive = lift * np.linalg.norm(self._slopes[j], axis=0) / capacity
            # The positive root r of r (inertia r + alpha) = drive.
            buoyant = 2 * drive / (alpha + np.sqrt(alpha**2 + 4 * inertia * drive))
            rate += float(grid.norms(np.array([buoyant, speed / capacity / shortest])).sum())
        return rate

    def is_motionless(self) -> bool:
        """Whether the speed is negligible beside diffusion, or is a rounding error."""
        shortest = min(axis.length for axis in self.grid.axes)
        driven = max(
            np.max(abs(self._flow["force", a] / self._flow["alpha", a]))
            for a in range(self.grid.dimension)
        )
        speed, driven = largest(self.grid.comm, [np.abs(self.state.velocity).max(), driven])
        return bool(speed < 1e-7 * (self.diffusive_rate * shortest + driven))


def weighted_mean(model: Model, capacity: Value, field: Array) -> float:
    return model.grid.integral(capacity * field) / model.grid.integral(capacity)


def conserved_means(model: Model, state: State) -> dict[int, float]:
    """The mean of each scalar whose level the steady equations leave free."""
    transport = model.transport
    values = transport.coefficients(0.0, state.scalars)
    means = {}
    for i, fixed in enumerate(transport.fixed):
        own = {key: names for key, names in transport.sampler.variables.items() if key[1] == i}
        responds = any(
            (key[0] == "transfer" and model.comm.allreduce(bool(np.any(values[key]))))
            or (key[0] in ("source", "flux", "gradient") and names & SCALARS)
            for key, names in own.items()
        )
        if not (fixed.faces or fixed.partial_faces or responds):
            means[i] = weighted_mean(model, values["capacity", i], state.scalars[i])
    return means
