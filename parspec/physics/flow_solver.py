"""Solves Darcy's law for the pressure and the velocity."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.schema import Solver
from parspec.errors import SolverError
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term, combine, is_zero
from parspec.linear.advection import Advection
from parspec.linear.operator import Operator, Row
from parspec.linear.solver import Accuracy, LinearSolver
from parspec.parallel.collective import agreed
from parspec.physics.darcy import Darcy
from parspec.physics.drag import FlowTerms, Matrix, mobility_of, tangent
from parspec.physics.projection import project
from parspec.physics.state import State

#: Gives the relative error that a split solve may leave in the velocity.
Slack = Callable[[], float] | None
#: Far from the solution, Newton's method halves a speed that is too high in each iteration.
_MOST_NEWTON_STEPS = 100


class FlowSolver:
    def __init__(self, darcy: Darcy, grid: Grid, solver: LinearSolver, settings: Solver) -> None:
        self._darcy, self._grid, self._solver = darcy, grid, solver
        self._tolerance, self._is_skew = settings.tolerance, settings.advection == "skew"
        self._inertia = darcy.inertia
        #: Whether the drag is known without the fields.
        self._is_given = darcy.is_linear and not any(c.depends for c in darcy.drags)
        self._kept: dict[tuple[float, float], Operator] = {}
        if self._is_given:
            solver.set_operator(
                self.operator({k: c(0.0) for k, c in darcy.alpha.items()}, 0.0, 1.0)
            )
        self.is_direct = self._is_given and solver.is_direct

    @property
    def mobility(self) -> Row:
        """Its diffusion is the K of the latest solve."""
        return self._solver.operator.rows[0]

    def operator(self, alpha: Matrix, time: float, rate: float) -> Operator:
        """That of the pressure, for the case's own alpha or the tangent of its drag."""
        key = self._inertia * rate, time * self._darcy.drag_changes
        if not (self._is_given and key in self._kept):
            self._kept = {key: self.operator_for(alpha, key[0])}
        return self._kept[key]

    def operator_for(self, alpha: Matrix, shift: float) -> Operator:
        """−∇·(K ∇p), with K = (shift + alpha)⁻¹."""
        axes = range(self._grid.dimension)
        mobility = mobility_of(alpha, shift, len(axes))
        others = {(0, a, b): value for (a, b), value in mobility.items() if a != b}
        diffusion = [mobility[a, a] for a in axes]
        row = Row(self._darcy.pressure.fixed, 0.0, {0: diffusion}, off_diagonal=others)
        return Operator(self._grid, [row])

    def solve_for(
        self, state: State, rate: float, past: Array | None, rtol: float, slack: Slack = None
    ) -> FlowTerms:
        """The flow that goes with the state's scalars. Its own is the first guess."""
        grid, velocity, pressure = self._grid, state.velocity, state.pressure
        terms, walls = (
            self._darcy.terms(state.time, state.scalars),
            self._darcy.pressure.values(state.time),
        )
        if self._darcy.is_linear:
            self.solve(
                self.operator(terms.alpha, state.time, rate),
                terms,
                past,
                walls,
                velocity,
                pressure,
                rtol,
                slack,
            )
            return terms
        allowed = max(slack() if slack else 0.0, rtol)
        for _ in range(_MOST_NEWTON_STEPS):
            before, linear = velocity.copy(), tangent(terms, velocity)
            operator = self.operator(linear.alpha, state.time, rate)
            self.solve(
                operator, linear, past, walls, velocity, pressure, rtol, slack and (lambda: allowed)
            )
            # A Newton step leaves F |δu|² in the force.
            changes = [[(a,), (-1.0, b)] for a, b in zip(velocity, before, strict=True)]
            change, speed = math.hypot(*grid.norms_of(changes)), math.hypot(*grid.norms(velocity))
            if not change**2 > allowed * speed**2:
                return terms
            if change <= rtol * self._darcy.driven_speed(terms, rate, pressure, self._tolerance):
                return terms
        raise SolverError("Newton's method for the Forchheimer drag does not converge")

    def solve(
        self,
        operator: Operator,
        terms: FlowTerms,
        past: Array | None,
        boundary_pressure: Value,
        velocity: Array,
        pressure: Array,
        rtol: float,
        slack: Slack = None,
    ) -> None:
        """Solve a linear law, with ∂t u = rate · u − past. `pressure` holds a first guess.

        With K = (inertia · rate + alpha)⁻¹ and r = force + inertia · past, the velocity at each
        node is u = K (r − ∇p). Eliminating it leaves (K ∇p, ∇w) = (K r, ∇w) + (q, w) − ⟨u·n, w⟩.
        """
        grid, axes = self._grid, range(self._grid.dimension)
        self._solver.set_operator(operator)
        mobility = operator.rows[0]
        pushes: list[list[Term]] = [[] if is_zero(force) else [(force,)] for force in terms.force]
        for push, before in zip(pushes, () if past is None else past, strict=False):
            push.append((self._inertia, before))
        driving = [
            [(k, *term) for b, k in mobility.entries(0, a) for term in pushes[b]] for a in axes
        ]

        def find_velocity() -> None:
            with grid.scratch(len(axes)) as slopes:
                last = grid.derivative(grid.split, pressure, slopes[-1])
                for chunk in grid.chunks:
                    own, (*across, _) = chunk.of(pressure), chunk.buffers(slopes)
                    gradient = [chunk.derivative(a, own, out) for a, out in enumerate(across)]
                    gradient.append(chunk.of(last))
                    for a, out in enumerate(chunk.of(velocity)):
                        drag = [(-1.0, chunk.of(k), gradient[b]) for b, k in mobility.entries(0, a)]
                        combine(out, chunk.terms(driving[a]) + drag)

        def scales() -> Array:
            length = grid.shortest_side
            return np.array(
                [length * self._darcy.force_scale(terms, pressure, self._tolerance, length)]
            )

        if slack and self._solver.splits():
            with self._solver:
                mobility.fixed.put(grid.gather_scatter.scatter(pressure), boundary_pressure)
                find_velocity()
                if self._project(terms, mobility, velocity, pressure, slack(), rtol):
                    return
        driven = [a for a in axes if driving[a]]
        for a in driven:
            combine(velocity[a], driving[a])
        only = (
            driven[0] if len(driven) == 1 and not terms.u_normal and is_zero(terms.source) else None
        )
        with grid.scratch() as (work,):
            load = (
                self._darcy.continuity(terms, driven, velocity, work)
                if only is None
                else velocity[only]
            )
            accuracy = Accuracy(rtol, scales)
            self._solver.solve(load[None], [boundary_pressure], pressure[None], accuracy, only)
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
        force = self._darcy.force_scale(terms, pressure, tolerance, grid.shortest_side)
        # With inertia an error stays for many steps, so only the drag's part of the speed counts.
        drag = min(grid.mean(alpha) for alpha in terms.diagonal) if self._inertia else math.inf
        typical = grid.mean(mobility.diffusion[0][-1])
        speed = typical * force + min(typical * drag, 1) * math.hypot(*grid.norms(velocity))
        load_of = partial(self._darcy.continuity, terms, range(grid.dimension))
        allowed, envelope = (
            agreed(grid.comm, max(slack, rtol) * speed),
            self._solver.split.envelopes[0],
        )
        count, is_done = project(grid, mobility, envelope, load_of, velocity, pressure, allowed)
        self._solver.count_split(count)
        return is_done

    def advection(self, velocity: Array) -> Advection:
        """Advection by a velocity that `solve` has found.

        The skew form needs the whole weak divergence: that of walls and wells, and what an
        iterative solve leaves. It would otherwise multiply them by a scalar's offset.
        """
        grid, skew, outflow = self._grid, self._is_skew, None
        if skew and not (self._darcy.is_closed and self.is_direct):
            outflow = self._darcy.continuity(
                FlowTerms({}, []), range(grid.dimension), velocity, np.empty(grid.shape)
            )
        return Advection(grid, velocity, skew, outflow)
