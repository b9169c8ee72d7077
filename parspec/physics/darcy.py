"""Darcy's law:  inertia ∂t u + alpha u + ∇p = force,  ∇·u = 0."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.schema import Case, Face
from parspec.grid.grid import Grid
from parspec.grid.pointwise import add, is_zero
from parspec.linear.advection import Advection
from parspec.linear.operator import Operator, Row, are_same
from parspec.linear.solver import Accuracy, LinearSolver
from parspec.physics import inflow, posedness
from parspec.physics.coefficient import Coefficient
from parspec.physics.prescribed import Prescribed
from parspec.physics.scales import ROUNDING


@dataclass(eq=False)
class FlowTerms:
    """The values of the coefficients, along each axis or on each face."""

    alpha: Sequence[Value]
    force: Sequence[Value]
    u_normal: dict[Face, Value] = field(default_factory=dict)


def _inverse(value: Value) -> Value:
    """An alpha of 0 is refused later, by name."""
    return 1 / (value or math.nan) if isinstance(value, float) else 1 / value


class Darcy:
    def __init__(self, case: Case, grid: Grid, solver: LinearSolver) -> None:
        flow, names = case.flow, case.scalar_names
        self._grid, self.solver, self.inertia = grid, solver, flow.inertia
        self._tolerance = case.solver.tolerance
        conditions = flow.boundary.items()
        self.pressure = Prescribed(grid, "p", {f: c for f, c in conditions if c.kind == "p"})
        self.u_normal = {
            face: Coefficient(grid, given.datum, f"boundary.{face.name}.u_normal", face=face)
            for face, given in conditions
            if given.kind != "p" and not given.datum.is_zero
        }
        self.is_closed = not self.u_normal and not self.pressure.fixed.anywhere
        distinct = {alpha: Coefficient(grid, alpha, "flow.alpha", names) for alpha in flow.alpha}
        self.alpha = [distinct[alpha] for alpha in flow.alpha]
        self.force = [Coefficient(grid, force, "flow.force", names) for force in flow.force]
        self.coefficients = [*distinct.values(), *self.force, *self.u_normal.values()]
        self._operator: tuple[Sequence[Value], Operator] | None = None
        self.is_direct = not any(alpha.depends for alpha in self.alpha) and solver.is_direct(
            self.operator([alpha(0.0) for alpha in self.alpha], 1.0)
        )
        self._balanced: tuple[float, dict[Face, Value]] | None = None

    def terms(self, time: float, scalars: Array) -> FlowTerms:
        alpha = {c: c(time, scalars) for c in dict.fromkeys(self.alpha)}
        if any(coefficient.changes for coefficient in alpha):
            posedness.enforce(self._grid, time, self.requirements(alpha, self.inertia))
        force = [coefficient(time, scalars) for coefficient in self.force]
        return FlowTerms([alpha[c] for c in self.alpha], force, self.wall_speeds(time))

    def requirements(
        self, values: posedness.Values, inertia: float
    ) -> Iterator[posedness.Requirement]:
        for alpha in dict.fromkeys(self.alpha):
            for holds, value, complaint, face in posedness.positive(alpha, values, inertia > 0):
                yield holds, value, complaint + " without inertia" * (not inertia), face

    def wall_speeds(self, time: float) -> dict[Face, Value]:
        if not self.u_normal or self.pressure.fixed.anywhere:
            return {face: datum(time) for face, datum in self.u_normal.items()}
        changes = any(datum.changes for datum in self.u_normal.values())
        if not self._balanced or (changes and self._balanced[0] != time):
            self._balanced = time, inflow.balanced(self._grid, self.u_normal, time)
        return self._balanced[1]

    def driven_speed(
        self, terms: FlowTerms, rate: float, pressure: Array, tolerance: float
    ) -> float:
        """The velocity is a difference of terms of this size, even where the fluid is at rest.

        A uniform force, which the pressure bears, counts only by the rounding errors it leaves.
        """
        grid = self._grid
        least = grid.extremes(terms.alpha)[0].min()
        force = self._force_scale(terms, pressure, tolerance, grid.shortest_side)
        return float(force / (self.inertia * rate + least))

    def _force_scale(
        self, terms: FlowTerms, pressure: Array, tolerance: float, length: float
    ) -> float:
        lows, highs = self._grid.extremes([*terms.force, pressure / length])
        rounding = ROUNDING / tolerance * np.maximum(highs, -lows).max()
        return float(max((highs - lows)[:-1].max(), rounding))

    def operator(self, alpha: Sequence[Value], rate: float) -> Operator:
        """That of the pressure: the same object as long as its coefficients are the same."""
        key = [self.inertia * rate, *alpha]
        if not (self._operator and are_same(key, self._operator[0])):
            distinct = {id(value): value for value in alpha}
            inverses = {k: _inverse(key[0] + value) for k, value in distinct.items()}
            mobility = [inverses[id(value)] for value in alpha]
            row = Row(self.pressure.fixed, 0.0, {0: mobility})
            self._operator = key, Operator(self._grid, [row])
        return self._operator[1]

    def solve(
        self,
        terms: FlowTerms,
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
        operator = self.operator(terms.alpha, rate)
        mobility = operator.rows[0].diffusion[0]
        driven = [a for a in axes if past is not None or not is_zero(terms.force[a])]
        for axis in driven:
            np.multiply(mobility[axis], terms.force[axis], out=velocity[axis])
            if past is not None:
                add(velocity[axis], self.inertia * mobility[axis], past[axis])

        def scales() -> Array:
            length = grid.shortest_side
            return np.array([length * self._force_scale(terms, pressure, self._tolerance, length)])

        only = driven[0] if len(driven) == 1 and not terms.u_normal else None
        with grid.scratch() as (work,):
            load = self._load(terms, driven, velocity, work) if only is None else velocity[only]
            self.solver.solve(
                operator,
                load[None],
                [boundary_pressure],
                pressure[None],
                Accuracy(rtol, scales),
                only,
            )
            for axis, component in enumerate(velocity):
                if axis in driven:
                    add(component, -mobility[axis], grid.derivative(axis, pressure, work))
                else:
                    grid.derivative(axis, pressure, component)
                    component *= -mobility[axis]

    def _load(self, terms: FlowTerms, driven: list[int], velocity: Array, load: Array) -> Array:
        grid = self._grid
        load.fill(0)
        with grid.scratch() as (term,):
            for axis in driven:
                add(load, 1.0, grid.adjoint(axis, velocity[axis], term))
        for face, speed in terms.u_normal.items():
            grid.add_flux(face, -speed, load)
        return load

    def advection(self, velocity: Array, skew: bool) -> Advection:
        """Advection by a velocity that `solve` has found.

        What an iterative solve leaves of the divergence counts as outflow too. The skew form
        would otherwise multiply it by a scalar's offset.
        """
        grid, outflow = self._grid, None
        if skew and not (self.is_closed and self.is_direct):
            outflow = np.sum(
                [grid.adjoint(axis, part) for axis, part in enumerate(velocity)], axis=0
            )
        return Advection(grid, velocity, skew, outflow)
