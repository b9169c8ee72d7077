"""Darcy's law:  inertia ∂t u + alpha u + ∇p = force,  ∇·u = 0."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.schema import Case, Face
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term, combine, is_zero
from parspec.linear.advection import Advection
from parspec.linear.operator import Operator, Row, are_same
from parspec.linear.solver import Accuracy, LinearSolver
from parspec.parallel.collective import agreed
from parspec.physics import inflow, posedness
from parspec.physics.coefficient import Coefficient
from parspec.physics.prescribed import Prescribed
from parspec.physics.projection import project
from parspec.physics.scales import ROUNDING

#: Gives the relative error that a split solve may leave in the velocity.
Slack = Callable[[], float] | None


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
        lows, highs = self._grid.extremes([*terms.force, pressure])
        lows[-1], highs[-1] = lows[-1] / length, highs[-1] / length
        rounding = ROUNDING / tolerance * np.maximum(highs, -lows).max()
        return float(max((highs - lows)[:-1].max(), rounding))

    def operator(self, alpha: Sequence[Value], rate: float) -> Operator:
        """That of the pressure: the same object as long as its coefficients are the same."""
        key = [self.inertia * rate, *alpha]
        if not (self._operator and are_same(key, self._operator[0])):
            distinct = {id(value): value for value in alpha}
            inverses = {
                k: _inverse(key[0] + value if key[0] else value) for k, value in distinct.items()
            }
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
        slack: Slack = None,
    ) -> None:
        """Solve with ∂t u = rate · u − past. `pressure` holds a first guess.

        With K = (inertia · rate + alpha)⁻¹ and r = force + inertia · past, the velocity at each
        node is u = K (r − ∇p). Eliminating it leaves (K ∇p, ∇q) = (K r, ∇q) − ⟨u·n, q⟩.
        """
        grid, axes = self._grid, range(self._grid.dimension)
        operator = self.operator(terms.alpha, rate)
        mobility = operator.rows[0]
        pushes: list[list[Term]] = [[] if is_zero(force) else [(force,)] for force in terms.force]
        for push, before in zip(pushes, () if past is None else past, strict=False):
            push.append((self.inertia, before))
        driving = [
            [(k, *term) for b, k in mobility.entries(0, a) for term in pushes[b]] for a in axes
        ]

        def find_velocity() -> None:
            with grid.scratch(len(axes)) as slopes:
                for a in axes:
                    grid.derivative(a, pressure, slopes[a])
                for a in axes:
                    drag = [(-1.0, k, slopes[b]) for b, k in mobility.entries(0, a)]
                    combine(velocity[a], driving[a] + drag)

        def scales() -> Array:
            length = grid.shortest_side
            return np.array([length * self._force_scale(terms, pressure, self._tolerance, length)])

        if slack and self.solver.splits(operator):
            with self.solver:
                mobility.fixed.put(pressure, boundary_pressure)
                find_velocity()
                if self._project(terms, mobility, velocity, pressure, slack(), rtol):
                    return
        driven = [a for a in axes if driving[a]]
        for a in driven:
            combine(velocity[a], driving[a])
        only = driven[0] if len(driven) == 1 and not terms.u_normal else None
        with grid.scratch() as (work,):
            load = self._load(terms, driven, velocity, work) if only is None else velocity[only]
            accuracy = Accuracy(rtol, scales)
            self.solver.solve(
                operator, load[None], [boundary_pressure], pressure[None], accuracy, only
            )
        find_velocity()

    def _project(
        self,
        terms: FlowTerms,
        mobility: Row,
        velocity: Array,
        pressure: Array,
        slack: float,
        rtol: float,
    ) -> bool:
        """`slack` is a part of the speed that there is, and of that which the force could drive."""
        grid, tolerance = self._grid, self._tolerance
        force = self._force_scale(terms, pressure, tolerance, grid.shortest_side)
        # With inertia an error stays for many steps, so only the drag's part of the speed counts.
        drag = min(grid.mean(alpha) for alpha in terms.alpha) if self.inertia else math.inf
        typical = grid.mean(mobility.diffusion[0][-1])
        speed = typical * force + min(typical * drag, 1) * math.hypot(*grid.norms(velocity))
        load_of = partial(self._load, terms, range(grid.dimension))
        allowed, envelope = (
            agreed(grid.comm, max(slack, rtol) * speed),
            self.solver.split.envelopes[0],
        )
        count, is_done = project(grid, mobility, envelope, load_of, velocity, pressure, allowed)
        self.solver.count_split(count)
        return is_done

    def _load(self, terms: FlowTerms, axes: Sequence[int], velocity: Array, load: Array) -> Array:
        """The weak form of −∇·v, for a v that has only these components."""
        grid = self._grid
        with grid.scratch(grid.dimension) as work:
            combine(load, [(grid.adjoint(a, velocity[a], work[a]),) for a in axes])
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
