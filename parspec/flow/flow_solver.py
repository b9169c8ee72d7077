"""Solves Darcy's law and the balance of the fluid for the pressure and the velocity."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.schema import Case
from parspec.errors import SolverError
from parspec.flow.feedback import Feedback
from parspec.flow.leakage import Leakage, Losses
from parspec.flow.projection import project
from parspec.grid.grid import Grid, Matrix
from parspec.grid.mapped import congruent
from parspec.grid.pointwise import Term, combine, field_of, is_zero, summed
from parspec.linear.advection import Advection
from parspec.linear.operator import Operator, Row
from parspec.linear.solver import Accuracy, LinearSolver
from parspec.parallel.collective import agreed
from parspec.physics.continuity import Continuity
from parspec.physics.corners import scaling
from parspec.physics.darcy import Darcy
from parspec.physics.drag import FlowTerms, mobility_of, tangent
from parspec.physics.motion import Supplied
from parspec.physics.state import Past, State

#: Gives the relative error that a split solve may leave in the velocity.
AllowedError = Callable[[], float] | None
#: Far from the solution, Newton's method halves a speed that is too high in each iteration.
_MOST_NEWTON_STEPS = 100
NOTHING = Supplied({}, 0.0)


class LinearFlow(NamedTuple):
    """One linear problem for the flow, in which ∂t = rate − past."""

    operator: Operator
    losses: Losses
    terms: FlowTerms
    #: At p = 0.
    supplied: Supplied = NOTHING
    #: The rows of `FlowSolver.remembered`.
    past: Array | None = None
    #: The pressure at the nodes of the walls that give it.
    walls: Value = 0.0
    rate: float = 0.0
    #: If the first guess has been extrapolated to the order of an IMEX scheme, from what.
    extrapolation: Past = ()
    #: By axis, more terms of the force.
    pushes: Sequence[list[Term]] = ()
    #: A velocity that is added to the one which Darcy's law gives.
    drift: Array | None = None
    #: Whether the velocity is wanted, or the pressure alone.
    moves: bool = True


class FlowSolver:
    def __init__(
        self, case: Case, grid: Grid, darcy: Darcy, fluid: Continuity, solver: LinearSolver
    ) -> None:
        self._darcy, self._fluid, self._grid, self._solver = darcy, fluid, grid, solver
        self._tolerance, self._is_skew = case.solver.tolerance, case.solver.advection == "skew"
        self._inertia, self._regions = darcy.inertia, fluid.regions
        self.leakage, self._feedback = Leakage(fluid, case), Feedback(fluid)
        first = len(case.scalars)
        last = first + grid.dimension * (2 if darcy.viscosity else 1)
        moving = range(last + 1 - grid.dimension, last + 1) if darcy.inertia else ()
        #: The fields of the flow that have a time derivative, among all those of a state.
        self.remembered = [*[first] * fluid.stores, *moving]
        self._most_steps = _MOST_NEWTON_STEPS
        #: The axes along which every wall lets a viscous flow slip.
        self.unheld: list[int] = []
        #: Whether the drag is known without the fields.
        self._is_given = darcy.is_linear and not any(c.is_nonlinear for c in darcy.drags)
        self._mobilities: dict[tuple[float, float], Matrix] = {}
        self._kept: tuple[Matrix, float, Losses, Operator] | None = None
        self.is_direct = False
        if self._is_given and self.leakage.is_constant:
            start = State.unknown(grid, case.scalar_names)
            alpha, losses = (
                {k: c(0.0) for k, c in darcy.alpha.items()},
                self.leakage.losses(fluid.motion(start)),
            )
            self._set_operator(self.operator(alpha, 0.0, 1.0, losses))
            self.is_direct = solver.is_direct and not darcy.is_general

    def _set_operator(self, operator: Operator) -> Row:
        """Returns its row in the box."""
        self._mobility: Callable[[], Row] = lambda: operator.rows[0]
        self._solver.set_operator(operator.boxed)
        return operator.boxed.rows[0]

    @property
    def mobility(self) -> Row:
        """Its diffusion is the K of the latest flow."""
        return self._mobility()

    def take_flow(self, state: State, terms: FlowTerms, rate: float) -> None:
        """The latest flow is this one, which has been found elsewhere."""

        def mobility() -> Row:
            alpha = self._with_friction(tangent(terms, state.unprojected).alpha)
            found = self.mobility_for(alpha, self._darcy.shift(rate))
            return self.operator_for(found, 0.0, Losses(self._fluid.floating(False))).rows[0]

        self._mobility = cache(mobility)

    def operator(self, alpha: Matrix, time: float, rate: float, losses: Losses) -> Operator:
        """That of the pressure, for the case's own alpha or the tangent of its drag."""
        key = self._darcy.shift(rate), time * self._darcy.drag_changes
        if not (self._is_given and key in self._mobilities):
            self._mobilities = {key: self.mobility_for(self._with_friction(alpha), key[0])}
        mobility, rate, kept = self._mobilities[key], rate * self._fluid.stores, self._kept
        if not (kept and kept[0] is mobility and kept[1] == rate and kept[2] is losses):
            kept = self._kept = mobility, rate, losses, self.operator_for(mobility, rate, losses)
        return kept[3]

    def _with_friction(self, alpha: Matrix) -> Matrix:
        """With what the mobility has beyond the uniform `Darcy.shift`."""
        return alpha

    def mobility_for(self, alpha: Matrix, shift: float) -> Matrix:
        """K = (shift + alpha)⁻¹, where the rock has a flow."""
        mobility, conducts = (
            mobility_of(alpha, shift, self._grid.dimension),
            self._darcy.rock.conducts,
        )
        if not conducts:
            return mobility
        found = congruent(scaling(self._grid, conducts), mobility)
        return {(a, b): summed(terms) for (a, b), terms in found if a == b or terms}

    def operator_for(self, mobility: Matrix, rate: float, losses: Losses) -> Operator:
        """(rate · storage + loss) p − ∇·(K ∇p)"""
        fluid, mass = self._fluid, losses.volume
        if rate:
            mass = rate * fluid.storage + mass
        others = {(0, a, b): value for (a, b), value in mobility.items() if a != b}
        diffusion = [mobility[a, a] for a in range(self._grid.dimension)]
        fixed = self._regions.held(fluid.pressure.fixed, losses.floating)
        row = Row(fixed, mass, {0: diffusion}, transfer=losses.walls, off_diagonal=others)
        return Operator(self._grid, [row])

    def tangent(
        self, terms: FlowTerms, velocity: Array, is_extrapolation: bool = False
    ) -> FlowTerms:
        """The linear law that touches the true one at a velocity."""
        return tangent(terms, velocity)

    def with_stresses(self, force: list[Value], state: State) -> list[Value]:
        """With the viscous and the convective term of a state, of which Darcy's law has none."""
        return force

    def coasting(self, terms: FlowTerms) -> list[int]:
        """The axes along which nothing resists a slow uniform flow."""
        return []

    def start_moving(self, state: State) -> None:
        """Along those axes, where the fluid is at rest."""

    def require_balance(self, state: State, terms: FlowTerms) -> None:
        """Raises IllPosed if there is a net force along one of them."""

    def _is_linear(self, is_extrapolation: bool) -> bool:
        """Whether one solve of that law is enough."""
        return self._darcy.is_linear

    def solve_for(
        self,
        state: State,
        rate: float,
        past: Array | None,
        rtol: float,
        allowed_error: AllowedError = None,
        extrapolation: Past = (),
    ) -> FlowTerms:
        """The flow that goes with the state's scalars. Its own is the first guess.

        Of a general flow it gives no more than a better guess, since it lags the coefficients.
        """
        darcy, leakage, velocity, pressure = (
            self._darcy,
            self.leakage,
            state.unprojected,
            state.pressure,
        )
        terms, walls = (
            darcy.terms(state, is_lazy=bool(extrapolation)),
            self._fluid.pressure.values(state.time),
        )
        state.storing, state.is_steady = self._fluid.storing(pressure, rate, past), not rate
        is_curved, allowed = not self._is_linear(bool(extrapolation)), rtol
        if is_curved and allowed_error:
            allowed = max(allowed_error(), rtol)
            allowed_error = allowed.__float__
        if not leakage.is_linear:
            allowed_error = None
            self._fluid.pressure.fixed.put(pressure, walls)
        for _ in range(self._most_steps):
            before = velocity.copy() if is_curved else None
            law = self.tangent(terms, velocity, bool(extrapolation))
            motion, supplied, losses = leakage.linearised(state)
            operator = self.operator(law.alpha, state.time, rate, losses)
            flow = LinearFlow(operator, losses, law, supplied, past, walls, rate, extrapolation)
            self.solve(flow, state, rtol, allowed_error)
            if leakage.is_linear and not is_curved:
                return terms
            is_settled = before is None or self._drag_has_settled(
                state, before, terms, rate, allowed, rtol
            )
            if not (leakage.is_linear or leakage.settle(state, motion, operator, losses, rtol)):
                self._solver.refresh()
            elif is_settled:
                return terms
        cause = "the convective term" if darcy.convective else "the Forchheimer drag"
        cause = cause if leakage.is_linear else "the supplies that follow p"
        raise SolverError(f"Newton's method for {cause} does not converge")

    def _drag_has_settled(
        self,
        state: State,
        before: Array,
        terms: FlowTerms,
        rate: float,
        allowed: float,
        rtol: float,
    ) -> bool:
        """A Newton step leaves F |δu|² in the force."""
        grid, velocity = self._grid, state.unprojected
        changes = [[(a,), (-1.0, b)] for a, b in zip(velocity, before, strict=True)]
        change, speed = math.hypot(*grid.norms_of(changes)), math.hypot(*grid.norms(velocity))
        if not change**2 > allowed * speed**2:
            return True
        return change <= rtol * self._darcy.driven_speed(
            terms, rate, state.pressure, self._tolerance
        )

    def find_velocity(self, state: State) -> None:
        """That which the state's pressure drives, without inertia."""
        terms = self._darcy.terms(state)
        losses = Losses(self._fluid.floating(False))
        for _ in range(_MOST_NEWTON_STEPS):
            before, law = state.unprojected.copy(), self.tangent(terms, state.unprojected)
            mobility = self.mobility_for(law.alpha, self._darcy.friction)
            self._follow(LinearFlow(self.operator_for(mobility, 1.0, losses), losses, law), state)
            rtol = self._tolerance
            if self._is_linear(False) or self._drag_has_settled(
                state, before, terms, 0.0, rtol**2, rtol
            ):
                return
        raise SolverError(
            "Newton's method does not find the velocity that flow.initial_pressure drives"
        )

    def _follow(self, flow: LinearFlow, state: State) -> None:
        """Solve for the velocity alone."""
        self._apply_law(self._set_operator(flow.operator), self._driving(flow), state)
        self._grid.to_velocity(state.velocity)

    def solve(
        self, flow: LinearFlow, state: State, rtol: float, allowed_error: AllowedError = None
    ) -> None:
        """The state's flow is the first guess."""
        self.solve_darcy(flow, state, rtol, allowed_error)

    def solve_darcy(
        self, flow: LinearFlow, state: State, rtol: float, allowed_error: AllowedError = None
    ) -> None:
        """Without the viscous and the convective term."""
        if not flow.losses.gains:
            return self._solve(flow, state, rtol, allowed_error)
        unforced = FlowTerms(flow.terms.alpha, [0.0] * self._grid.dimension)

        def solve(supplied: Supplied) -> Array:
            self._solve(flow._replace(supplied=supplied), state, rtol)
            return state.pressure

        def respond(supplied: Supplied) -> Array:
            response = State(np.zeros(state.fields.shape), state.names)
            self._solve(LinearFlow(flow.operator, flow.losses, unforced, supplied), response, rtol)
            return response.pressure

        self._feedback.solve(flow.operator, flow.losses, flow.supplied, solve, respond)

    def _driving(self, flow: LinearFlow) -> list[list[Term]]:
        """The flux of K r, with r = force + inertia · past."""
        mobility, axes = flow.operator.rows[0], range(self._grid.dimension)
        pushes: list[list[Term]] = flow.terms.pushes()
        for push, more in zip(pushes, flow.pushes, strict=False):
            push += more
        if self._inertia and flow.past is not None and flow.drift is None:
            for push, before in zip(pushes, flow.past[-len(axes) :], strict=True):
                push.append((self._inertia, before))
        driven = [
            [(k, *term) for b, k in mobility.entries(0, a) for term in pushes[b]] for a in axes
        ]
        for terms, speed in zip(driven, () if flow.drift is None else flow.drift, strict=False):
            terms.append((speed,))
        return self._grid.flux_terms(driven)

    def _apply_law(self, mobility: Row, driving: list[list[Term]], state: State) -> None:
        """u = K (r − ∇p). All is in the box, so the state is left with the flux there."""
        grid, pressure = self._grid, state.pressure
        with grid.fused, grid.scratch(grid.dimension) as slopes:
            for a in reversed(range(grid.dimension)):
                grid.derivative(a, pressure, slopes[a])
            for a, out in enumerate(state.velocity):
                combine(out, driving[a] + [(-1.0, k, slopes[b]) for b, k in mobility.entries(0, a)])

    def _solve(
        self, flow: LinearFlow, state: State, rtol: float, allowed_error: AllowedError = None
    ) -> None:
        """With K = (inertia · rate + alpha)⁻¹, eliminating the velocity at each node leaves

        (mass p, w) + (K ∇p, ∇w) = (K r, ∇w) + (q + storage · past, w) − ⟨u·n, w⟩
        """
        grid, fluid, regions, solver = self._grid, self._fluid, self._regions, self._solver
        velocity, pressure, supplied, values = (
            state.velocity,
            state.pressure,
            flow.supplied,
            flow.walls,
        )
        mobility, driving = self._set_operator(flow.operator), self._driving(flow)
        stored: list[Term] = []
        if fluid.stores and flow.past is not None:
            stored.append((fluid.storage, flow.past[0]))
        if not regions.is_whole:
            fluid.pressure.fixed.put(pressure, flow.walls)
            values = pressure.ravel()[mobility.fixed.nodes]
        if not regions.count:
            return velocity.fill(0)

        def scales() -> Array:
            length = grid.shortest_side
            force = self._darcy.force_scale(flow.terms, pressure, self._tolerance, length)
            if flow.drift is not None:
                force += grid.norms(flow.drift).max() / grid.mean(self.mobility.diffusion[0][-1])
            return np.array([length * force])

        if (
            allowed_error
            and isinstance(mobility.mass, float)
            and not mobility.transfer
            and solver.splits()
        ):
            with solver, grid.fused:
                mobility.fixed.put(grid.gather_scatter.scatter(pressure), values)
                self._apply_law(mobility, driving, state)
                if self._project(flow, stored, state, allowed_error(), min(rtol, self._tolerance)):
                    grid.to_velocity(velocity)
                    return
        driven = [a for a in range(grid.dimension) if driving[a]]
        is_alone = (
            len(driven) == 1 and not (supplied.u_normal or stored) and is_zero(supplied.source)
        )
        with grid.fused.only_if(solver.is_direct and regions.is_whole):
            accuracy = Accuracy(rtol, scales)
            if is_alone:
                solver.solve([driving[driven[0]]], [values], pressure[None], accuracy, driven[0])
            else:
                with grid.scratch() as (load,):
                    with grid.scratch(grid.dimension) as work:
                        fluxes = {a: field_of(driving[a], work[a]) for a in driven}
                        fluid.load(supplied, driven, fluxes, load, stored)
                    solver.solve(load[None], [values], pressure[None], accuracy)
            if not regions.is_whole:
                regions.remove_means(pressure, flow.losses.floating)
            if flow.moves:
                with grid.fused:
                    self._apply_law(mobility, driving, state)
                    grid.to_velocity(velocity)

    def _split_speed(self, flow: LinearFlow, state: State) -> float:
        """The scale of an allowed error: the speed there is, and what the force could drive."""
        grid, terms = self._grid, flow.terms
        force = self._darcy.force_scale(terms, state.pressure, self._tolerance, grid.shortest_side)
        # With inertia an error stays for many steps, so only the drag's part of the speed counts.
        drag = min(grid.mean(alpha) for alpha in terms.diagonal) if self._inertia else math.inf
        typical = grid.mean(flow.operator.rows[0].diffusion[0][-1])
        speeds = (norm / grid.unit_flux(a) for a, norm in enumerate(grid.norms(state.velocity)))
        return typical * force + min(typical * drag, 1) * math.hypot(*speeds)

    def _project(
        self, flow: LinearFlow, stored: list[Term], state: State, allowed_error: float, rtol: float
    ) -> bool:
        grid, mobility, speed = self._grid, flow.operator.rows[0], self._split_speed(flow, state)
        velocity, pressure = state.velocity, state.pressure
        more = [*stored, *[(-1.0, mobility.mass, pressure)] * (not is_zero(mobility.mass))]

        def load_of(velocity: Array, out: Array) -> Array:
            return self._fluid.load(flow.supplied, range(grid.dimension), velocity, out, more)

        allowed, envelope = (
            agreed(grid.comm, max(allowed_error, rtol) * speed),
            self._solver.split.envelopes[0],
        )
        count, is_done = project(
            grid.box, flow.operator.boxed.rows[0], envelope, load_of, velocity, pressure, allowed
        )
        self._solver.count_split(count)
        return is_done

    def advection(self, velocity: Array) -> Advection:
        """Advection by a velocity that `solve` has found.

        The skew form needs the whole weak divergence: that of walls and wells, and what an
        iterative solve leaves. It would otherwise multiply them by a scalar's offset.
        """
        grid, skew, outflow = self._grid, self._is_skew, None
        flux = grid.flux(velocity)
        if skew and not (self._fluid.is_closed and self.is_direct):
            outflow = self._fluid.load(NOTHING, range(grid.dimension), flux, np.empty(grid.shape))
        return Advection(grid.box, flux, skew, outflow, grid.inverse_jacobian)
