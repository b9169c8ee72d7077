"""Darcy's law:  inertia ∂t u + alpha u + ∇p = force,  ∇·u = 0."""

from collections.abc import Sequence

import numpy as np

from parspec.case.expression import Array, Value
from parspec.case.schema import Case
from parspec.grid.grid import Grid
from parspec.grid.pointwise import add, is_zero
from parspec.linear.advection import Advection
from parspec.linear.operator import Operator
from parspec.linear.solver import LinearSolver
from parspec.physics import inflow, posedness
from parspec.physics.sampling import Coefficients, Key, Prescribed, Sampler


class Darcy:
    def __init__(self, case: Case, grid: Grid, solver: LinearSolver) -> None:
        flow = case.flow
        self._grid, self.solver, self.inertia = grid, solver, flow.inertia
        conditions = flow.boundary.items()
        self.pressure = Prescribed(grid, {f: c.datum for f, c in conditions if c.kind == "p"}, {})
        self._inflow = {f: c.datum for f, c in conditions if c.kind != "p" and not c.datum.is_zero}
        self.is_closed = not self._inflow and not self.pressure.fixed.faces
        formulas = {("u_normal", face): datum for face, datum in self._inflow.items()}
        self.sampler = Sampler(
            grid,
            {("alpha", axis): alpha for axis, alpha in enumerate(flow.alpha)}
            | {("force", axis): force for axis, force in enumerate(flow.force)}
            | formulas,
            case.scalar_names,
        )
        self._alpha_changes = any(key[0] == "alpha" for key in self.sampler.changing)
        self._inflow_changes = any(key[0] == "u_normal" for key in self.sampler.changing)
        uniform = all(alpha.variables <= {"t"} for alpha in flow.alpha)
        self.is_direct = uniform and solver.may_be_direct
        self._balanced: tuple[float, Coefficients] | None = None

    def coefficients(self, time: float, scalars: Array | None, check: bool = True) -> Coefficients:
        values = self.sampler(time, scalars)
        if check and self._alpha_changes:
            requirements = posedness.flow_requirements(values, self.inertia)
            posedness.enforce(self._grid, time, list(requirements))
        if self._inflow and not self.pressure.fixed.faces:
            if not self._balanced or (self._inflow_changes and self._balanced[0] != time):
                inflow.balance(self._grid, self._inflow, time, values)
                keys: list[Key] = [("u_normal", face) for face in self._inflow]
                self._balanced = time, {key: values[key] for key in keys}
            values |= self._balanced[1]
        return values

    def solve(
        self,
        values: Coefficients,
        rate: float,
        past: Array | None,
        boundary_pressure: Value,
        velocity: Array,
        pressure: Array,
        rtol: float,
    ) -> None:
        """Solve with ∂t u = rate · u − past. `pressure` holds a first guess.

        With σ = inertia · rate + alpha and r = force + inertia · past, the velocity at each node
        is u = (r − ∇p)/σ. Eliminating it leaves (∇p/σ, ∇q) = (r/σ, ∇q) − ⟨u·n, q⟩.
        """
        grid, axes = self._grid, range(self._grid.dimension)
        mobility = [1 / (self.inertia * rate + values["alpha", axis]) for axis in axes]
        driven = [a for a in axes if past is not None or not is_zero(values["force", a])]
        for axis in driven:
            np.multiply(mobility[axis], values["force", axis], out=velocity[axis])
            if past is not None:
                add(velocity[axis], self.inertia * mobility[axis], past[axis])
        only = driven[0] if len(driven) == 1 and not self._inflow else None
        load = self._load(values, driven, velocity) if only is None else velocity[only]
        operator = Operator(grid, [self.pressure.fixed], [0.0], {(0, 0): mobility})
        self.solver.solve(operator, load[None], [boundary_pressure], pressure[None], rtol, only)
        self._subtract_gradient(pressure, mobility, driven, velocity)

    def _load(self, values: Coefficients, driven: list[int], velocity: Array) -> Array:
        grid, load = self._grid, self._grid.work("load")
        load.fill(0)
        for axis in driven:
            add(load, 1.0, grid.adjoint(axis, velocity[axis], grid.work("slope")))
        for face in self._inflow:
            grid.add_flux(face, -values.get(("u_normal", face), 0.0), load)
        return load

    def _subtract_gradient(
        self, pressure: Array, mobility: Sequence[Value], driven: list[int], velocity: Array
    ) -> None:
        grid = self._grid
        for axis, component in enumerate(velocity):
            if axis in driven:
                add(component, -mobility[axis], grid.derivative(axis, pressure, grid.work("slope")))
            else:
                grid.derivative(axis, pressure, component)
                component *= -mobility[axis]

    def advection(self, velocity: Array, skew: bool) -> Advection:
        """Advection by a velocity that `solve` has found."""
        grid, outflow = self._grid, None
        if skew and not self.is_closed:
            outflow = np.sum(
                [grid.adjoint(axis, part) for axis, part in enumerate(velocity)], axis=0
            )
        return Advection(grid, velocity, skew, outflow)
