"""The steady equations of a case, and what is known of them at one point."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from parspec.arrays import Array, Value
from parspec.equations.symbols import Part
from parspec.equations.term import Role
from parspec.model.model import Model
from parspec.nonlinear.equations import SystemEquations, coasting, flow_masses
from parspec.physics.drag import FlowTerms
from parspec.physics.equation import Terms
from parspec.physics.scales import relative
from parspec.physics.state import State
from parspec.physics.stiffness import reaction_rate
from parspec.physics.transport import Balance
from parspec.steady_state.conserved import Amount, Level
from parspec.steady_state.drift import frame_of
from parspec.system.frame import Frame, InFrame
from parspec.system.instant import Instant
from parspec.system.jacobian import Jacobian
from parspec.system.problem import Penalty, Point, Problem, completed
from parspec.system.system import System
from parspec.system.unknowns import PRESSURES
from parspec.system_solvers.solver import JacobianSolver

#: A flow below this part of what diffusion or the force would carry is no flow.
_MOTIONLESS = 1e-7
#: The unknowns by name. Those of a nearby case serve as a guess.
Named = Mapping[str, Array]


class Solvers:
    """The linear solvers of steady states and of eigenvalues. Problems on grids of one shape share
    them, and so their factors. They are closed with the model.
    """

    def __init__(self, model: Model) -> None:
        comm, settings, counts = model.comm, model.case.solver, model.counts
        self.steady = JacobianSolver(comm, settings, "steady_", counts["steady"], "Newton-GMRES")
        self.stability = JacobianSolver(comm, settings, "stability_", counts["stability"], "GMRES")
        model.also_close(self.close)

    def close(self) -> None:
        self.steady.close()
        self.stability.close()


def diffusive_rates(model: Model, state: State, terms: list[Terms]) -> Array:
    """For each scalar, how fast it evens out across the box's shortest side.

    One that does not diffuse has the fastest rate that there is, of diffusion or else reaction.
    """
    grid = model.grid
    rates = [grid.mean(own.diffusion[i] / own.capacity) for i, own in enumerate(terms)]
    rates = np.multiply(rates, (math.pi / grid.shortest_side) ** 2)
    if len(rates) and not rates.any():
        return np.full(len(rates), reaction_rate(grid, terms, model.slopes(state)) or 1.0)
    return np.where(rates > 0, rates, rates.max(initial=0))


class SteadyProblem:
    def __init__(
        self,
        model: Model,
        amounts: list[Amount],
        solvers: Solvers | None = None,
        given: State | None = None,
    ) -> None:
        """With a `given` state, only the flow that goes with its scalars is unknown."""
        self.model, self.grid, self.amounts, self.given = model, model.grid, amounts, given
        self.solvers = solvers or Solvers(model)
        self.system = System(model, Part.FLOW if given else Part.WHOLE, given)
        #: The latest iterate of a search.
        self.last: Evaluation | None = None
        self._problem: Problem | None = None
        self.coasting = list[Penalty]()

    def state_of(self, fields: Array, problem: Problem | None = None) -> State:
        state, given = self.model.new_state(), self.given
        state.time = problem.time if problem else given.time if given else 0.0
        state.scalars[...], state.is_steady = given.scalars if given else 0.0, True
        return (problem or self._problem or self.system).unknowns.to_state(fields, state)

    def instant(self, state: State, rates: Array) -> Instant:
        """The same equations at the time of a state that is changing."""
        model, state = self.model, replace(state, fields=state.fields.copy(), is_steady=False)
        floating = model.flow.leakage.free_regions(state)
        self.coasting = coasting(model, self.system.unknowns, state)
        penalties = [] if model.darcy.inertia else self.coasting
        return Instant(model, self.system, floating, state.time, rates, penalties)

    def prepare(self, state: State) -> None:
        """Find out at a first guess what holds each level. It may move the state's flow."""
        model, unknowns, state.is_steady = self.model, self.system.unknowns, True
        floating = model.flow.leakage.free_regions(state)
        model.flow.start_moving(state)
        self.coasting = coasting(model, unknowns, state)
        #: Those of `Jacobian.masses`.
        self.masses, levels = dict[int, Value](), list[Penalty]()
        if unknowns.of(Role.SCALAR):
            terms = model.transport.terms(0.0, state.scalars, None)
            rates = diffusive_rates(model, state, terms)
            levels += [Level(model, unknowns, own, terms, rates.max()) for own in self.amounts]
            slowest = rates * (self.grid.shortest_side / self.grid.longest_side) ** 2
            pairs = zip(unknowns.of(Role.SCALAR), slowest.tolist(), terms, strict=True)
            self.masses = {i: rate * own.capacity for i, rate, own in pairs}
        penalties = [*levels, *self.coasting]
        self._problem = Problem(model, self.system, floating, state.time, (), penalties, self.given)

    def from_state(self, state: State) -> "Evaluation":
        state = replace(state, fields=state.fields.copy(), time=state.time * bool(self.given))
        self.prepare(state)
        assert self._problem
        unknowns = self.system.unknowns
        return self.at(completed(unknowns, unknowns.of_state(state), self._problem.at))

    def from_named(self, named: Named) -> "Evaluation":
        return self.at(self.system.unknowns.of_named(named).ravel())

    def at(
        self, vector: Array, pins: Sequence[Penalty] = (), frame: Frame | None = None
    ) -> "Evaluation":
        """If its patterns may travel, the default `frame` is the one that moves with them."""
        if not self._problem:
            self.prepare(self.state_of(vector.reshape(self.system.unknowns.shape)))
        assert self._problem
        own = self._problem
        if pins:
            own = Problem(
                self.model, self.system, own.unknowns.floating, penalties=[*own.penalties, *pins]
            )
        if frame is None and self.model.case.analysis.is_travelling and not self.given:
            frame = frame_of(Evaluation(self, own, vector))
        return Evaluation(self, InFrame(own, frame) if frame else own, vector, pins)


class Evaluation(Point):
    """A point of a steady problem."""

    def __init__(
        self, steady: SteadyProblem, problem: Problem, vector: Array, pins: Sequence[Penalty] = ()
    ) -> None:
        super().__init__(problem, vector)
        self.steady, self.pins = steady, pins
        self.frame = problem.frame if isinstance(problem, InFrame) else None
        self.speeds = self.frame.speeds if self.frame else {}

    @property
    def named(self) -> Named:
        return self.unknowns.named(self.fields)

    @cached_property
    def state(self) -> State:
        state = self.steady.state_of(self.fields, self.problem)
        pressures = [j for j in self.unknowns.of(*PRESSURES) if j in self.moment.storing]
        state.storing = [(self.moment.storing[j],) for j in pressures[-1:]]
        state.is_steady = not self.problem.rate
        return state

    @cached_property
    def flow(self) -> FlowTerms:
        return self.model.darcy.terms(self.state)

    @cached_property
    def terms(self) -> list[Terms]:
        return [] if self.steady.given else self.model.terms(self.state)

    def require_well_posed(self) -> "Evaluation":
        """Raises IllPosed if a coefficient has left its range."""
        self.flow, self.terms  # noqa: B018
        return self

    @cached_property
    def balance(self) -> Balance:
        return self.model.balance_of(self.state, self.terms, 0.0, self.defects)

    @cached_property
    def scales(self) -> Array:
        """Of the scalars."""
        return self.model.scales(self.model.case.solver.tolerance, self.state.scalars)

    def relative_size(self, change: Array) -> float:
        """Of a change of the scalars."""
        return float(relative(self.grid.norms(change), self.scales).max(initial=0))

    @cached_property
    def diffusive_rates(self) -> Array:
        return diffusive_rates(self.model, self.state, self.terms)

    @property
    def diffusive_rate(self) -> float:
        """The fastest of those, or for a flow alone its own."""
        if not self.terms:
            return self.flow_rate(self.model.fluid.stores)
        return float(self.diffusive_rates.max())

    def flow_rate(self, of_pressure: bool) -> float:
        """At which the stored pressure evens out, or else viscosity stops the flow."""
        model = self.model
        if of_pressure:
            return model.hydraulic_rate(self.flow, 0.0)
        return model.darcy.friction / model.darcy.inertia

    @property
    def slowest_rate(self) -> float:
        """At which a scalar evens out, or the stored pressure along the box's longest side."""
        rates, grid = self.diffusive_rates.tolist(), self.grid
        if self.model.fluid.stores:
            across = (grid.shortest_side / grid.longest_side) ** 2
            rates.append(across * self.model.hydraulic_rate(self.flow, 0.0))
        return float(min(rates or [self.diffusive_rate]))

    def is_motionless(self) -> bool:
        """Whether the speed is negligible beside diffusion, or is a rounding error."""
        grid, state = self.grid, self.state
        driven = self.model.darcy.driven_speed(self.flow, 0.0, state.pressure, _MOTIONLESS)
        diffusivities = (grid.mean(own.diffusion[i]) for i, own in enumerate(self.terms))
        diffusivity = min(diffusivities, default=0.0)
        slow = diffusivity * math.pi**2 / grid.shortest_side + driven
        return bool(grid.largest(np.abs(state.velocity)) <= _MOTIONLESS * slow)


class SteadyEquations(SystemEquations):
    """For Newton's method, with some patterns held in place."""

    def __init__(self, start: Evaluation, pins: Sequence[Penalty] = ()) -> None:
        super().__init__(start.problem)
        self._steady, self._pins = start.steady, pins

    def at(self, vector: Array) -> Evaluation:
        return self._steady.at(vector, self._pins)

    def jacobian(self, point: Point) -> Jacobian:
        linear = point.linearised()
        return replace(linear.jacobian(0.0, {}), masses=self._steady.masses | flow_masses(linear))
