"""Darcy's law:  inertia ∂t u + (alpha + forchheimer |u|) u + ∇p = force,  ∇·u = q."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.expression import Formula
from parspec.case.schema import Case, Face
from parspec.case.terms import pumped
from parspec.errors import SolverError
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term, combine, is_zero
from parspec.linear.advection import Advection
from parspec.linear.operator import Operator, Row, are_same
from parspec.linear.solver import Accuracy, LinearSolver
from parspec.linear.splitting import Envelope
from parspec.parallel.collective import agreed
from parspec.physics import inflow, posedness
from parspec.physics.coefficient import Coefficient, sample_tensor
from parspec.physics.drag import FlowTerms, Matrix, mobility_of, tangent
from parspec.physics.motion import Motion
from parspec.physics.prescribed import Prescribed
from parspec.physics.projection import LOWERED, project
from parspec.physics.scales import ROUNDING
from parspec.physics.state import State

#: Gives the relative error that a split solve may leave in the velocity.
Slack = Callable[[], float] | None
#: Far from the solution, Newton's method halves a speed that is too high in each iteration.
_MOST_NEWTON_STEPS = 100


class Darcy:
    def __init__(
        self, case: Case, grid: Grid, solver: LinearSolver, shapes: Sequence[Formula]
    ) -> None:
        """`shapes` are the Gaussians of the wells."""
        flow, names = case.flow, case.scalar_names
        self._grid, self.solver, self.inertia = grid, solver, flow.inertia
        self._tolerance, self._envelope = case.solver.tolerance, Envelope(grid, LOWERED)
        conditions = flow.boundary.items()
        self.pressure = Prescribed(grid, "p", {f: c for f, c in conditions if c.kind == "p"})
        self.u_normal = {
            face: Coefficient(grid, given.datum, f"boundary.{face.name}.u_normal", face=face)
            for face, given in conditions
            if given.kind != "p" and not given.datum.is_zero
        }
        self._source = Coefficient(grid, flow.source, "flow.source")
        self._pumped = Coefficient(grid, pumped(case, shapes), "the rate of each well")
        self._supplies = [
            c
            for c in (*self.u_normal.values(), self._source, self._pumped)
            if not c.formula.is_zero
        ]
        self.is_closed = not self._supplies and not self.pressure.fixed.anywhere
        self.alpha = sample_tensor(grid, flow.alpha, "flow.alpha", names)
        self.forchheimer = Coefficient(grid, flow.forchheimer, "flow.forchheimer", names)
        self.is_linear = flow.forchheimer.is_zero
        self._drags = list(dict.fromkeys([*self.alpha.values(), self.forchheimer]))
        self._drag_changes = any(coefficient.changes for coefficient in self._drags)
        self.force = [Coefficient(grid, force, "flow.force", names) for force in flow.force]
        self.coefficients = [*self._drags, *self.force, *self._supplies]
        self._operator: tuple[Sequence[Value], Operator] | None = None
        self.is_direct = (
            self.is_linear
            and not any(coefficient.depends for coefficient in self._drags)
            and solver.is_direct(self.operator({k: c(0.0) for k, c in self.alpha.items()}, 1.0))
        )
        self._supplied: tuple[float, tuple[dict[Face, Value], Value]] | None = None

    def terms(self, time: float, scalars: Array, checked: bool = True) -> FlowTerms:
        values = {c: c(time, scalars) for c in self._drags}
        if self._drag_changes and checked:
            posedness.enforce(self._grid, time, self.requirements(values, self.inertia))
        alpha = {place: values[c] for place, c in self.alpha.items()}
        force = [coefficient(time, scalars) for coefficient in self.force]
        return FlowTerms(alpha, force, *self.supplies(time), values[self.forchheimer])

    def requirements(
        self, values: posedness.Values, inertia: float
    ) -> Iterator[posedness.Requirement]:
        for holds, value, complaint, face in posedness.definite(self.alpha, values, inertia > 0):
            yield holds, value, complaint + " without inertia" * (not inertia), face
        if not self.is_linear:
            yield from posedness.positive(self.forchheimer, values, may_vanish=True)

    def supplies(self, time: float) -> tuple[dict[Face, Value], Value]:
        """u·n where it is prescribed, and q."""
        last = self._supplied
        if not last or (last[0] != time and any(c.changes for c in self._supplies)):
            if self._supplies and not self.pressure.fixed.anywhere:
                found = inflow.balanced(
                    self._grid, self.u_normal, self._source, self._pumped(time), time
                )
            else:
                speeds = {face: datum(time) for face, datum in self.u_normal.items()}
                found = speeds, self._source(time) + self._pumped(time)
            last = self._supplied = time, found
        return last[1]

    def motion(self, time: float, velocity: Array, base: Motion | None = None) -> Motion:
        """With a `base`, the velocity is a change of that, and so has no supplies of its own."""
        return Motion(self._grid, velocity, partial(self._outflows, time, velocity, not base), base)

    def _outflows(self, time: float, velocity: Array, is_supplied: bool) -> dict[Face, Value]:
        """u·n as the weak form has it, which balances the fluid exactly."""
        grid, masks = self._grid, self.pressure.masks
        speeds, source = self.supplies(time) if is_supplied else ({}, 0.0)
        if not masks:
            return speeds
        terms = FlowTerms({}, [], speeds, source)
        rest = self._load(terms, range(grid.dimension), velocity, np.empty(grid.shape))
        # A node on two faces has one residual. Each takes its component, and shares the rest.
        own = {f: mask * f.normal * grid.on(f, velocity[f.axis]) for f, mask in masks.items()}
        for face, speed in own.items():
            grid.add_flux(face, -speed, rest)
        grid.seams.average(rest).ravel()[self.pressure.fixed.nodes] /= self.pressure.sharing
        found = {f: own[f] + masks[f] * grid.on(f, rest) * grid.thickness(f) for f in masks}
        return speeds | {f: self.pressure.within_patch(f, speed) for f, speed in found.items()}

    def driven_speed(
        self, terms: FlowTerms, rate: float, pressure: Array, tolerance: float
    ) -> float:
        """The velocity is a difference of terms of this size, even where the fluid is at rest.

        A uniform force, which the pressure bears, counts only by the rounding errors it leaves.
        """
        grid = self._grid
        least = grid.extremes(terms.diagonal)[0].min()
        force = self._force_scale(terms, pressure, tolerance, grid.shortest_side)
        return float(force / (self.inertia * rate + least))

    def _force_scale(
        self, terms: FlowTerms, pressure: Array, tolerance: float, length: float
    ) -> float:
        lows, highs = self._grid.extremes([*terms.force, pressure])
        lows[-1], highs[-1] = lows[-1] / length, highs[-1] / length
        rounding = ROUNDING / tolerance * np.maximum(highs, -lows).max()
        return float(max((highs - lows)[:-1].max(), rounding))

    def operator(self, alpha: Matrix, rate: float) -> Operator:
        """That of the pressure: the same object as long as its coefficients are the same."""
        key, axes = [self.inertia * rate, *alpha.values()], range(self._grid.dimension)
        if not (self._operator and are_same(key, self._operator[0])):
            mobility = mobility_of(alpha, self.inertia * rate, len(axes))
            oblique = {(0, a, b): value for (a, b), value in mobility.items() if a != b}
            row = Row(
                self.pressure.fixed, 0.0, {0: [mobility[a, a] for a in axes]}, oblique=oblique
            )
            self._operator = key, Operator(self._grid, [row])
        return self._operator[1]

    def solve_for(
        self, state: State, rate: float, past: Array | None, rtol: float, slack: Slack = None
    ) -> FlowTerms:
        """The flow that goes with the state's scalars. Its own is the first guess."""
        grid, velocity, pressure = self._grid, state.velocity, state.pressure
        terms, walls = self.terms(state.time, state.scalars), self.pressure.values(state.time)
        if self.is_linear:
            self.solve(terms, rate, past, walls, velocity, pressure, rtol, slack)
            return terms
        allowed = max(slack() if slack else 0.0, rtol)
        for _ in range(_MOST_NEWTON_STEPS):
            before, linear = velocity.copy(), tangent(terms, velocity)
            self.solve(
                linear, rate, past, walls, velocity, pressure, rtol, slack and (lambda: allowed)
            )
            # A Newton step leaves F |δu|² in the force.
            changes = [[(a,), (-1.0, b)] for a, b in zip(velocity, before, strict=True)]
            change, speed = math.hypot(*grid.norms_of(changes)), math.hypot(*grid.norms(velocity))
            if not change**2 > allowed * speed**2:
                return terms
            if change <= rtol * self.driven_speed(terms, rate, pressure, self._tolerance):
                return terms
        raise SolverError("Newton's method for the Forchheimer drag does not converge")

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
        """Solve a linear law, with ∂t u = rate · u − past. `pressure` holds a first guess.

        With K = (inertia · rate + alpha)⁻¹ and r = force + inertia · past, the velocity at each
        node is u = K (r − ∇p). Eliminating it leaves (K ∇p, ∇w) = (K r, ∇w) + (q, w) − ⟨u·n, w⟩.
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

        if slack and self.solver.may_split(operator) and self._envelope.fit(operator, 0):
            with self.solver:
                mobility.fixed.put(grid.seams.scatter(pressure), boundary_pressure)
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
        drag = min(grid.mean(alpha) for alpha in terms.diagonal) if self.inertia else math.inf
        typical = grid.mean(mobility.diffusion[0][-1])
        speed = typical * force + min(typical * drag, 1) * math.hypot(*grid.norms(velocity))
        load_of = partial(self._load, terms, range(grid.dimension))
        allowed, envelope = agreed(grid.comm, max(slack, rtol) * speed), self._envelope
        count, is_done = project(grid, mobility, envelope, load_of, velocity, pressure, allowed)
        self.solver.count_split(count, envelope)
        return is_done

    def _load(self, terms: FlowTerms, axes: Sequence[int], velocity: Array, load: Array) -> Array:
        """The weak form of q − ∇·v, for a v that has only these components."""
        grid = self._grid
        with grid.scratch(grid.dimension) as work:
            parts: list[Term] = [(grid.adjoint(a, velocity[a], work[a]),) for a in axes]
            combine(load, parts if is_zero(terms.source) else [*parts, (terms.source,)])
        for face, speed in terms.u_normal.items():
            grid.add_flux(face, -speed, load)
        return load

    def advection(self, velocity: Array, skew: bool) -> Advection:
        """Advection by a velocity that `solve` has found.

        The skew form needs the whole weak divergence: that of walls and wells, and what an
        iterative solve leaves. It would otherwise multiply them by a scalar's offset.
        """
        grid, outflow = self._grid, None
        if skew and not (self.is_closed and self.is_direct):
            outflow = self._load(
                FlowTerms({}, []), range(grid.dimension), velocity, np.empty(grid.shape)
            )
        return Advection(grid, velocity, skew, outflow)
