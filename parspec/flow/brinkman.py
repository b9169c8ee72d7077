"""Solves for a flow with viscosity, as the fixed point of the sweep in `viscous_sweep.py`.

That `unprojected` velocity meets the momentum equation and the walls' data, and the fluid's balance
to the accuracy of the grid. One more of Darcy's solves projects it onto the velocity that meets the
balance exactly, which carries the scalars and is written out. From an extrapolated guess, one sweep
is the scheme of Karniadakis, Israeli and Orszag.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.schema import Case
from parspec.errors import InputError, SolverError
from parspec.flow.flow_solver import NOTHING, AllowedError, FlowSolver, LinearFlow
from parspec.flow.viscous_force import viscous_force, work_fields
from parspec.flow.viscous_sweep import ViscousSweep
from parspec.grid.grid import Grid, Matrix
from parspec.grid.pointwise import Term, combine, is_zero, summed
from parspec.linear.fixed_point import FixedPoint
from parspec.linear.solver import NEGLIGIBLE, LinearSolver, SolveCounts
from parspec.parallel.collective import total
from parspec.physics.continuity import Continuity
from parspec.physics.convection import Convection
from parspec.physics.darcy import Darcy
from parspec.physics.drag import FlowTerms
from parspec.physics.gradients import Gradients
from parspec.physics.physics import Viscous
from parspec.physics.scales import ROUNDING
from parspec.physics.state import Past, State
from parspec.physics.well_posedness import IllPosed

#: One sweep is enough while no more than this part of what it changes has a divergence. A true
#: change has none, a lag that is stable has less, and one that is unstable has more.
_DIVERGENT = 0.4
#: Otherwise GMRES leaves this part of it.
_SHARE = 0.1
#: A sweep's errors are smooth across the planes, so one in every so many shows them. On a large
#: grid they are fewer, but have at least so many nodes and planes in all.
_EVERY, _ENOUGH_NODES, _ENOUGH_PLANES = 3, 2**12, 16
#: The solves within a sweep are this much more exact than it is to be, since the next takes second
#: derivatives of their errors.
INNER = 1e-3
#: What a solve may leave of the extrapolation's error, where that adds up from step to step.
_LEFT = 1e-4
#: A net force below this part of the force is an error of the grid.
_UNBALANCED = 1e-6
#: Newton's method on the convective term converges in so many steps, or not at all.
_MOST_NEWTON_STEPS = 12
#: That term is raised in steps of no less than this part.
_LEAST_RAISE = 1e-3

#: Takes the problem, the state, the lagged expansion and the tolerance of its solves.
Sweep = Callable[[LinearFlow, State, Value, float], None]


class BrinkmanSolver(FlowSolver):
    def __init__(
        self,
        case: Case,
        grid: Grid,
        darcy: Darcy,
        fluid: Continuity,
        viscous: Viscous,
        solver: LinearSolver,
        velocity_solvers: Sequence[LinearSolver],
        counts: SolveCounts,
    ) -> None:
        walls, self._corners = viscous
        super().__init__(case, grid, darcy, fluid, solver)
        self._counts, self._convective = counts, darcy.convective
        friction = darcy.friction + self._corners
        self._sweep = ViscousSweep(grid, darcy, walls, friction, self.solve_darcy, velocity_solvers)
        #: Whether a sweep lags the walls' stresses alone, whose errors show as a divergence.
        self._may_lag = len(darcy.alpha) == grid.dimension and not (
            fluid.has_pressure_terms or walls.is_turned or not is_zero(self._corners)
        )
        #: What takes each lagged field to a velocity: those of u, and an expansion that follows p.
        self._lengths = [1.0] * grid.dimension + [grid.shortest_side] * fluid.has_pressure_terms
        weights = np.multiply.outer(self._lengths, np.sqrt(grid.filled(grid.weights) / grid.volume))
        self._fixed_point = FixedPoint(grid.comm, "brinkman_", weights)
        planes, nodes = grid.global_shape[0], math.prod(grid.global_shape)
        every = max(_EVERY, min(planes // _ENOUGH_PLANES, nodes // _ENOUGH_NODES))
        while every > _EVERY and math.gcd(every, grid.axes[-1].block) > 1:  # all of an element's
            every -= 1
        self._sample = slice(-grid.planes.start % every, None, every)
        self.close = self._fixed_point.close
        if darcy.is_linear and self.leakage.is_linear:
            self._most_steps = _MOST_NEWTON_STEPS
        self.unheld = [
            b
            for b in range(grid.domain.axisymmetric, grid.dimension)
            if not walls.fixed[b].anywhere
        ]
        is_mapped = grid.box is not grid
        if (
            self.unheld
            and is_mapped
            and grid.largest(darcy.rock.first_resistance()) == darcy.friction
        ):
            raise InputError(
                f"nothing holds the flow along {grid.domain.coordinates[self.unheld[0]]}, since "
                "flow.alpha is 0 and every wall slips. With a map, one wall must be without slip"
            )

    def coasting(self, terms: FlowTerms) -> list[int]:
        return [b for b in self.unheld if not self._grid.largest(terms.alpha[b, b])]

    def _with_friction(self, alpha: Matrix) -> Matrix:
        if is_zero(self._corners):
            return alpha
        sums = {id(own): own + self._corners for (a, b), own in alpha.items() if a == b}
        return {(a, b): sums[id(own)] if a == b else own for (a, b), own in alpha.items()}

    def _split_speed(self, flow: LinearFlow, state: State) -> float:
        """A viscous flow is far slower than its mobility says, and two solves share its error."""
        speed = math.hypot(*self._grid.norms(state.unprojected))
        return _SHARE * speed + _LEFT * super()._split_speed(flow, state)

    def with_stresses(self, force: list[Value], state: State) -> list[Value]:
        grid, darcy, velocity = self._grid, self._darcy, state.unprojected
        convection, slopes = Convection(grid, self._convective, velocity), Gradients(grid, velocity)
        viscosity, axes = np.full((1, *grid.shape), darcy.viscosity), range(grid.dimension)
        for own in darcy.stresses:
            viscosity[0] = own(state.time, state.scalars, darcy.motion_of(state))
        rises = Gradients(grid, viscosity)
        with grid.scratch(work_fields(grid)) as work:
            viscous = [
                [(viscosity[0], *term) for term in own]
                for own in viscous_force(grid, 1.0, slopes, 1.0, work)
            ]
            for a, c in product(axes, axes) if darcy.stresses else ():
                viscous[a] += [(rises(0, c), slopes(a, c)), (rises(0, c), slopes(c, a))]
            return [
                summed([(given,), *own, (-1.0, convection.carried(u))])
                for given, own, u in zip(force, viscous, velocity, strict=True)
            ]

    # The convective term

    def _is_explicit(self, is_extrapolation: bool) -> bool:
        """With inertia, an IMEX step takes the convective term from the extrapolated velocity."""
        return is_extrapolation and self._inertia > 0

    def _is_linear(self, is_extrapolation: bool) -> bool:
        return self._darcy.is_linear and (
            self._is_explicit(is_extrapolation) or not self._convective
        )

    def tangent(
        self, terms: FlowTerms, velocity: Array, is_extrapolation: bool = False
    ) -> FlowTerms:
        terms = super().tangent(terms, velocity)
        if not self._convective:
            return terms
        convection = Convection(self._grid, self._convective, velocity)
        is_explicit, force = self._is_explicit(is_extrapolation), list[Value]()
        for given, own in zip(terms.force, map(convection.carried, velocity), strict=True):
            force.append(combine(own, [(-1.0 if is_explicit else 1.0, own), (given,)]))
        return replace(terms, force=force, convection=None if is_explicit else convection)

    def solve_for(
        self,
        state: State,
        rate: float,
        past: Array | None,
        rtol: float,
        allowed_error: AllowedError = None,
        extrapolation: Past = (),
    ) -> FlowTerms:
        solve = partial(super().solve_for, state, rate, past, rtol, allowed_error, extrapolation)
        if rate * self._inertia:
            return solve()
        # Without inertia the flow is a steady one, which is harder to find from rest.
        is_at_rest = self._convective and not self._grid.largest(abs(state.unprojected))
        self.start_moving(state)
        terms = self._in_stages(solve, state) if is_at_rest else solve()
        self.require_balance(state, terms)
        return terms

    def _in_stages(self, solve: Callable[[], FlowTerms], state: State) -> FlowTerms:
        """Raise the convective term in steps, if it must."""
        reached, raised, last = 0.0, 1.0, state.fields.copy()
        while True:
            part = min(reached + raised, 1.0)
            self._convective = part * self._darcy.convective
            try:
                terms = solve()
            except SolverError as error:
                if isinstance(error, IllPosed) or raised < _LEAST_RAISE:
                    raise
                raised, state.fields[...] = raised / 4, last
            else:
                if part == 1:
                    return terms
                reached, raised, last = part, 2 * raised, state.fields.copy()
            finally:
                self._convective = self._darcy.convective

    def _net_force(self, b: int, terms: FlowTerms, pressure: Array) -> float:
        return self._grid.mean(terms.force[b] - self._grid.derivative(b, pressure))

    def start_moving(self, state: State) -> None:
        """Forchheimer's drag has no slope at rest, so Newton's method could not leave that."""
        grid = self._grid
        if self._darcy.is_linear or not self.unheld or grid.largest(abs(state.unprojected)):
            return
        terms = self._darcy.terms(state)
        for b in self.coasting(terms):
            if drag := grid.mean(terms.forchheimer):
                net = self._net_force(b, terms, state.pressure)
                state.unprojected[b] = math.copysign(math.sqrt(abs(net) / drag), net)

    def require_balance(self, state: State, terms: FlowTerms) -> None:
        grid, pressure = self._grid, state.pressure
        for b in self.coasting(terms) if is_zero(terms.forchheimer) else ():
            net = self._net_force(b, terms, pressure)
            size = self._darcy.force_scale(terms, pressure, _UNBALANCED, grid.shortest_side)
            if abs(net) > _UNBALANCED * size:
                raise IllPosed(
                    f"a mean force of {net:.6g} along {grid.domain.coordinates[b]} would speed the "
                    "fluid up for ever, since flow.alpha is 0 and every wall along it slips"
                )

    # One linear problem

    def solve(
        self, flow: LinearFlow, state: State, rtol: float, allowed_error: AllowedError = None
    ) -> None:
        expansion = self._expansion(flow, state.pressure)
        aim = max(rtol, _LEFT) if flow.extrapolation else rtol
        is_single = bool(flow.extrapolation) and self._may_lag and not flow.terms.convection
        # Without Newton's method the guess is the extrapolation, which is seldom needed again.
        guess = None if is_single and self._darcy.is_linear else state.unprojected.copy()
        inner = aim if is_single else _inner(aim)
        self._sweep(flow, state, expansion, inner, allowed_error if is_single else None)
        if is_single:
            self._project_velocity(flow, state, rtol, allowed_error)
            if self._is_solenoidal(state, flow.extrapolation):
                return self._counts.count("one sweep", 0)
            aim = _SHARE
        if guess is None:
            guess = np.asarray(
                summed([(w, before.unprojected) for w, before in flow.extrapolation])
            )
        if self._converge(self._sweep, flow, state, guess, expansion, aim, rtol) or not is_single:
            self._project_velocity(flow, state, rtol, allowed_error)

    def _expansion(self, flow: LinearFlow, pressure: Array) -> Value:
        """∇·u = q − storage ∂t p, made continuous."""
        grid, fluid, mass = self._grid, self._fluid, flow.operator.rows[0].mass
        terms: list[Term] = [(flow.supplied.source,)] * (not is_zero(flow.supplied.source))
        if fluid.has_pressure_terms:
            terms.append((-1.0, mass, pressure))
        if fluid.stores and flow.past is not None:
            terms.append((fluid.storage, flow.past[0]))
        if flow.losses.gains:
            terms.append((self._feedback.source(flow.losses.gains, pressure),))
        return grid.gather_scatter.average(combine(np.empty(grid.shape), terms)) if terms else 0.0

    def _project_velocity(
        self, flow: LinearFlow, state: State, rtol: float, allowed_error: AllowedError
    ) -> None:
        """Darcy's law for a change of the pressure, on top of the unprojected velocity."""
        flow, rtol = flow._replace(drift=state.unprojected), min(rtol, self._tolerance)
        if self._fluid.has_pressure_terms:
            terms = FlowTerms(flow.terms.alpha, list(self._sweep.gradient))
            return self.solve_darcy(flow._replace(terms=terms), state, rtol, allowed_error)
        # The fluid's balance does not need that change, and so the pressure is spared it.
        terms, view = FlowTerms(flow.terms.alpha, [0.0] * len(state.velocity)), copy.copy(state)
        view.pressure = self._sweep.gradient[0]
        if not self._solver.is_direct:
            view.pressure.fill(0)
        self.solve_darcy(flow._replace(terms=terms, walls=0.0), view, rtol, allowed_error)

    def _is_solenoidal(self, state: State, extrapolation: Past) -> bool:
        """Whether the projection has left most of how the flow differs from its extrapolation."""
        grid, planes, asked = self._grid, self._sample, []
        parts, weights = [(-1.0, state), *extrapolation], grid.weights[planes]
        for a in range(grid.dimension if len(weights) else 0):
            change: list[Term] = [(w, own.unprojected[a, planes]) for w, own in parts]
            removed = change + [(-w, own.velocity[a, planes]) for w, own in parts]
            asked.append([grid.batch.ask(terms, weights) for terms in (change, removed)])
        squares = sum((np.array([own().squares for own in pair]) for pair in asked), np.zeros(2))
        whole, divergent = total(grid.comm, squares)
        return bool(divergent <= _DIVERGENT**2 * whole)

    def _follow(self, flow: LinearFlow, state: State) -> None:
        flow = flow._replace(supplied=self._fluid.motion(state).supplied)
        sweep, guess, rtol = (
            self._sweep.with_given_pressure,
            state.unprojected.copy(),
            self._tolerance,
        )
        self._set_operator(flow.operator)
        expansion = self._expansion(flow, state.pressure)
        sweep(flow, state, expansion, rtol)
        self._converge(sweep, flow, state, guess, expansion, rtol, rtol)
        state.velocity[...] = state.unprojected
        self._grid.without_holes(state.velocity)

    def _converge(
        self,
        sweep: Sweep,
        flow: LinearFlow,
        state: State,
        guess: Array,
        expansion: Value,
        aim: float,
        rtol: float,
    ) -> bool:
        """After a sweep from `guess` and `expansion`, make their error fall by `aim`, unless it is
        below `rtol` of the speed. Returns whether it was above.
        """
        grid, count, follows = self._grid, len(guess), self._fluid.has_pressure_terms

        def lagged(flow: LinearFlow, state: State) -> Array:
            own = state.unprojected
            return np.array([*own, self._expansion(flow, state.pressure)]) if follows else own

        start = np.array([*guess, expansion]) if follows else guess
        change = lagged(flow, state) - start
        size = math.hypot(*grid.norms(change) * self._lengths)
        if not math.isfinite(size):
            raise SolverError("the momentum equation has values that are not finite (NaN)")
        speed = math.hypot(*grid.norms(state.unprojected))
        speed += self._darcy.driven_speed(flow.terms, flow.rate, state.pressure, self._tolerance)
        if size <= (floor := min(rtol, NEGLIGIBLE * self._tolerance) * speed):
            self._counts.count("one sweep", 0)
            return False
        terms = replace(flow.terms, force=[0.0] * count, tangential={})
        bare = flow._replace(terms=terms, supplied=NOTHING, past=None, walls=0.0)
        work = State(np.zeros(state.fields.shape), state.names)

        def product(fields: Array, rtol: float) -> Array:
            work.unprojected[...], work.pressure[...] = fields[:count], 0.0
            sweep(bare, work, fields[count] if follows else 0.0, _inner(rtol))
            return lagged(bare, work)

        error, iterations = self._fixed_point.error(change, product, aim, floor)
        self._counts.count("gmres with sweeps", iterations)
        start += error
        state.unprojected[...] = start[:count]
        sweep(flow, state, start[count] if follows else expansion, _inner(aim))
        if not self._may_lag:  # then a sweep may magnify what is left, and only its pressure counts
            state.unprojected[...] = start[:count]
        return True


def _inner(rtol: float) -> float:
    return max(INNER * rtol, ROUNDING)
