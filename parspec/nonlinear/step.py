"""Newton's method for an implicit step, with factors that are kept from step to step.

A resumed run must repeat exactly. So factors that outlive their step are made of the Jacobian at a
state alone, the `anchor`. A checkpoint keeps that, and the same factors are made again from it.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from parspec.arrays import Array, Value
from parspec.equations.symbols import Part
from parspec.equations.term import Role
from parspec.errors import SolverError
from parspec.grid.pointwise import statistics
from parspec.model.model import Model
from parspec.nonlinear.equations import SystemEquations, coasting, flow_masses
from parspec.nonlinear.limiter import Limiter, is_curved, least_capacity, limit_pressure
from parspec.nonlinear.newton import Newton, Settings
from parspec.nonlinear.options import with_options
from parspec.parallel.collective import agreed, total
from parspec.physics.bores import Casings
from parspec.physics.drag import FlowTerms
from parspec.physics.equation import Terms
from parspec.physics.state import Past, State
from parspec.physics.stiffness import STIFF
from parspec.physics.transport import Balance, Levels
from parspec.system.jacobian import Jacobian
from parspec.system.problem import Linearised, Point, Problem, completed
from parspec.system.system import System
from parspec.system.units import Units, scales_of, units_of
from parspec.system.unknowns import PRESSURES
from parspec.system_solvers.solver import JacobianSolver

#: An update that must be cut to less than this part shows that the guess is too far off. On the
#: last try, the second number holds, and so many updates may leap past a kink.
_LEAST_DAMPING, _LAST_DAMPING, _LEAPS = 0.05, 1e-6, 8
#: An automatic step does better to give up, and be tried again at a part of its length.
_AUTOMATIC_ITERATIONS = 25
#: A given step is approached through shorter ones, which grow and shrink by this factor. It fails
#: after so many tries.
_STRIDE, _MOST_TRIES = 4.0, 40
#: It fails sooner if it could add less than this part to the length that it has reached.
_LEAST_STRIDE = 1e-2
#: Diffusivities that have been lagged stay so while the iterates change by more than this.
_FAR = 1e-2
#: Factors are kept for later steps if they cost more than so many iterations with them.
_WORTH_KEEPING = 12.0


def _without_growth(linear: Linearised, rate: float) -> None:
    """Where supplies make the scalars grow fast, they stay explicit. A step that is too long for
    them should fail, and not turn the growth round.
    """
    scalars, grid, mass = linear.unknowns.of(Role.SCALAR), linear.grid, linear.mass()
    for face, terms in linear.partials.by_place.items():
        growth: Value = 0.0
        for i in (i for i in scalars if (i, 0) in terms.get((i, 0), ())):
            capacity = mass[i, 0][i, 0]
            growth = growth - terms[i, 0][i, 0] / (grid.on(face, capacity) if face else capacity)
        is_kept = growth <= (0.0 if face else STIFF * rate)
        if grid.largest(1.0 - is_kept) > 0:
            for own in (terms[i, 0] for i in scalars if (i, 0) in terms):
                own |= {(j, 0): own[j, 0] * is_kept for j in scalars if (j, 0) in own}


def _with_lagged_diffusivities(linear: Linearised) -> bool:
    """At a front that is not yet in place, their slopes mislead. Returns whether any has one."""
    scalars, terms = linear.unknowns.of(Role.SCALAR), linear.partials.by_place[None]
    equations, axes = linear.point.model.transport.equations, range(linear.grid.dimension)
    slopes = [
        terms.get((i, 1 + a), {}).pop((scalars[j], 0), None)
        for i, equation in zip(scalars, equations, strict=True)
        for j in equation.diffusion[equation.index].depends
        for a in axes
    ]
    return any(slope is not None for slope in slopes)


class StepEquations(SystemEquations):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        transport, self._first = problem.model.transport, problem.unknowns.scalars.start
        self._has_scalars = bool(problem.unknowns.of(Role.SCALAR))
        self._curved = [e for e in transport.equations if self._has_scalars and is_curved(e, True)]
        #: By scalar with a nonlinear amount: how much more a change counts where that is steep.
        self._weights: dict[int, Value] = {}
        #: Whether the latest update was limited, or large.
        self._is_far = False

    def at(self, vector: Array) -> Point:
        unknowns = self.problem.unknowns
        if self._has_scalars:
            self.problem.model.widen_ramps(vector.reshape(unknowns.shape)[unknowns.scalars])
        return self.problem.at(vector)

    def jacobian(self, point: Point) -> Jacobian:
        model, linear, rate = point.model, point.linearised(), self.problem.rate
        if model.transport.reacting:
            _without_growth(linear, rate)
        self.is_tangent = not (self._is_far and _with_lagged_diffusivities(linear))
        self._is_far = False
        self._jacobian = jacobian = linear.jacobian(rate, mass := linear.mass())
        self._least = {}
        for equation in self._curved:
            capacity = mass[own := (self._first + equation.index, 0)][own]
            self._least[equation.index] = least = least_capacity(model, capacity)
            if equation.storage.is_nonlinear:
                self._weights[own[0]] = np.maximum(capacity / least, 1)
        return replace(jacobian, masses=masses) if (masses := flow_masses(linear)) else jacobian

    def size(self, point: Point, change: Array, scales: Array) -> float:
        if self._weights:
            change = change.reshape(point.fields.shape).copy()
            for i, weight in self._weights.items():
                change[i] *= weight
        return super().size(point, change, scales)

    def limit(self, point: Point, change: Array, scales: Array) -> bool:
        model, problem, is_limited = point.model, self.problem, False
        for j in (
            point.unknowns.of(Role.PRESSURE) if model.fluid.stored and not model.viscous else ()
        ):
            slope = np.broadcast_to(self._jacobian.coefficients[j, 0][j, 0], point.grid.shape)
            update = change.reshape(point.fields.shape)[j]
            is_limited = limit_pressure(
                model, point.fields[j], update, slope, problem.rate, scales[j]
            )
        if not self._curved:
            return is_limited
        motion = model.motion(point.to_state()) if model.transport.reacting else None
        limiter = Limiter(model, point.scalars, Levels(problem.time, motion), problem.rate, True)
        for equation in self._curved:
            own = self._first + equation.index, 0
            slope = np.broadcast_to(self._jacobian.coefficients[own][own], point.grid.shape)
            update, amount = change.reshape(point.fields.shape)[own[0]], self._least[equation.index]
            is_limited |= limiter.limit(equation, update, slope, amount * scales[own[0]])
        self._is_far = is_limited or (
            not self.is_tangent and self.size(point, change, scales) > _FAR
        )
        return is_limited

    def keep_amounts(self, root: Point) -> None:
        """Shift each scalar that no wall fixes by a constant, so that its integral equation holds.

        The shifts are below the solver's error, which would otherwise add up over the steps.
        """
        unknowns, terms = root.unknowns, self._jacobian.coefficients
        free = [i for i in unknowns.of(Role.SCALAR) if not unknowns.fixed[i].anywhere]
        if not free:
            return
        # In the integral of an equation, the terms that take the derivative of its test cancel.
        slopes = [[terms.get((i, 0), {}).get((j, 0), 0.0) for j in free] for i in free]
        sums = [[statistics([(own,)], root.grid.weights).sum for own in row] for row in slopes]
        residual = root.residual.reshape(root.fields.shape)
        misses = [statistics([(residual[i],)], unknowns.box.weights).sum for i in free]
        matrix = total(root.grid.comm, np.column_stack([sums, misses]))
        shifts = agreed(root.grid.comm, np.linalg.solve(matrix[:, :-1], matrix[:, -1]))
        for i, shift in zip(free, shifts.tolist(), strict=True):
            root.fields[i] -= shift


class NewtonSteps:
    def __init__(self, model: Model, latest: State, part: Part) -> None:
        """A flow that is not in that `part` stays that of the latest state."""
        self._model, self._part, solver = model, part, model.case.solver
        self._given = None if part is Part.WHOLE else replace(latest, fields=latest.fields.copy())
        self._system = System(model, part, self._given)
        self.solver = JacobianSolver(
            model.comm, solver, "step_", model.counts["step"], "Newton-GMRES"
        )
        model.also_close(self.solver.close)
        self.solver.stand_in = self._at_new_anchor
        most = solver.max_iterations
        most = most if model.case.timing("a run").step else min(most, _AUTOMATIC_ITERATIONS)
        self._settings = with_options(Settings(solver.tolerance, most, _LEAST_DAMPING, 0), "step_")
        self.anchor: State | None = None
        self._of_anchor: dict[str, Any] = {}
        self.iterations = 0

    def _problem(self, state: State, floating: Array, past: Past) -> Problem:
        model, system = self._model, self._system
        if self._given and Part.SCALARS not in self._part:
            self._given.scalars[...] = state.scalars
        penalties = [] if model.darcy.inertia else coasting(model, system.unknowns, state)
        return Problem(model, system, floating, state.time, past, penalties, self._given)

    def solve(self, new: State, past: Past) -> Balance:
        """From the guess in `new`."""
        root = self._root(new, past)
        rate = root.problem.rate
        return self._model.balance_of(new, self._terms(new, rate), rate, root.defects)

    def _root(self, new: State, past: Past) -> Point:
        model, self.iterations = self._model, 0
        if self.anchor is None:
            self.solver.forget_factors()
        try:
            return self._try(new, past, self._settings)
        except SolverError as error:
            if not model.case.timing("a run").step:
                raise
            return self._by_shorter_steps(new, past, error)

    def _try(self, new: State, past: Past, settings: Settings) -> Point:
        """On success, the root takes the place of the guess."""
        model, floating = self._model, self._system.unknowns.floating
        if Part.FLOW in self._part:
            floating = model.flow.leakage.free_regions(new)
            model.flow.start_moving(new)
        problem = self._problem(new, floating, past)
        equations = StepEquations(problem)
        self._newton = Newton(equations, self.solver, settings)
        try:
            guess = completed(problem.unknowns, problem.unknowns.of_state(new), equations.at)
            root = self._newton.solve(equations.at(guess))
        except SolverError:
            self._terms(
                self._newton.point.to_state(), problem.rate
            )  # a fault there is the better reason
            raise
        finally:
            self.iterations += self._newton.iterations
        equations.keep_amounts(root)
        problem.unknowns.to_state(root.fields, new)
        if model.fluid.stored and (pressures := problem.unknowns.of(*PRESSURES)):
            new.storing = [(root.moment.storing[pressures[-1]],)]
        is_held_anew = model.fluid.follows_state and Part.FLOW in self._part
        if is_held_anew and not np.array_equal(model.flow.leakage.free_regions(new), floating):
            return self._try(new, past, settings)  # a drain has opened, or run dry
        return root

    def _by_shorter_steps(self, new: State, past: Past, failure: SolverError) -> Point:
        """Continuation in the step's length. A short enough one ends near the latest state, and
        each gives the guess for a longer one. Only the whole step counts in the result.
        """
        model, reached, stride = self._model, 0.0, 1.0
        unknown = slice(0 if Part.SCALARS in self._part else len(new.scalars), None)
        new.fields[unknown] = past[0][1].fields[unknown]
        if not (self._given or model.darcy.is_general or model.darcy.inertia or model.viscous):
            new.velocity[...] = (
                0  # in a long step, a stratified flow is far slower than at its start
            )
        model.transport.impose(new.time, new.scalars)
        patient = self._settings._replace(least_damping=_LAST_DAMPING, leaps=_LEAPS)
        for _ in range(_MOST_TRIES):
            part = min(reached + stride, 1.0)
            # What has no time derivative is no easier in a short step.
            settings = patient if stride < _STRIDE**-2 else self._settings
            try:
                root = self._try(new, [(weight / part, state) for weight, state in past], settings)
            except SolverError:
                if (stride := (part - reached) / _STRIDE) < _LEAST_STRIDE * (
                    reached or _LEAST_STRIDE
                ):
                    break
            else:
                if part == 1:
                    return root
                reached, stride = part, _STRIDE * stride
        raise failure

    def _terms(self, state: State, rate: float) -> list[Terms]:
        """Raises IllPosed if a coefficient has left its range."""
        model = self._model
        if Part.FLOW in self._part:
            self._take_flow(state, rate)
        return model.terms(state)

    def _take_flow(self, state: State, rate: float) -> FlowTerms:
        model = self._model
        model.fluid.require_rising(state)
        model.flow.take_flow(state, flow := model.darcy.terms(state), rate)
        if not model.darcy.inertia:
            model.flow.require_balance(state, flow)
        return flow

    # The factors

    def _at_new_anchor(self) -> tuple[Jacobian, Units] | None:
        cost, model, point = self.solver.cost, self._model, self._newton.point
        self.anchor = None
        if not (self.solver.is_exact and cost.factorisation > _WORTH_KEEPING * cost.iteration):
            return None
        self.anchor = point.to_state()
        self._of_anchor = {
            "rate": point.problem.rate,
            "floating": point.unknowns.floating.tolist(),
            "widths": model.transport.ramp_widths.tolist(),
            "scales": model.scales.record(),
        }
        if model.wells.bores:
            self._of_anchor["casings"] = np.array(model.wells.bores.casings).tolist()
        return self._at_anchor(self.anchor)

    def _at_anchor(self, anchor: State) -> tuple[Jacobian, Units]:
        model, own, scales = self._model, self._of_anchor, self._model.scales.record()
        model.transport.ramp_widths[:] = own["widths"]
        model.scales.restore(own["scales"])
        if bores := model.wells.bores:
            casings, bores.casings = bores.casings, Casings(*np.array(own["casings"]))
        problem = self._problem(anchor, np.array(own["floating"], bool), [(own["rate"], anchor)])
        point = problem.at(problem.unknowns.of_state(anchor).ravel())
        jacobian = StepEquations(problem).jacobian(point)
        units = units_of(jacobian, scales_of(point))
        model.scales.restore(scales)
        if bores:
            bores.casings = casings
        return jacobian, units

    def memory(self) -> dict[str, Any]:
        return self.solver.memory() | ({"anchor": self._of_anchor} if self.anchor else {})

    def restore(self, memory: Mapping[str, Any], anchor: State | None) -> None:
        self.solver.restore(memory)
        if anchor and self.solver.is_exact:
            self.anchor, self._of_anchor = anchor, memory["anchor"]
            self.solver.factorise(*self._at_anchor(anchor))
