"""A case on a grid: its equations and their solvers."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from parspec.arrays import Array
from parspec.case.names import velocity_names
from parspec.case.schema import Case
from parspec.flow.brinkman import INNER, BrinkmanSolver
from parspec.flow.extension import Extension
from parspec.flow.flow_solver import FlowSolver
from parspec.flow.projection import LOWERED
from parspec.flow.stream_function import StreamFunction
from parspec.linear.solver import Accuracy, LinearSolver, SolveCounts
from parspec.parallel.runtime import Comm
from parspec.physics.drag import FlowTerms
from parspec.physics.equation import Terms
from parspec.physics.motion import Motion
from parspec.physics.physics import Physics
from parspec.physics.state import State
from parspec.physics.stiffness import SupplySlopes, slopes_of
from parspec.physics.transport import Balance, Levels

CountsBySolve = defaultdict[str, SolveCounts]
#: A switch on a scalar in a supply becomes a ramp, whose width is this part of the scalar's scale.
#: That is far below the error of a step, and far above the solver's.
_RAMP = 1e-6


class Model(Physics):
    """It owns PETSc and MPI objects, which `close` frees on all ranks together."""

    def __init__(self, case: Case, comm: Comm, counts: CountsBySolve | None = None) -> None:
        super().__init__(case, comm)
        self.counts: CountsBySolve = defaultdict(SolveCounts) if counts is None else counts
        #: By the places of their fields in a state. The pressure's has none.
        self._solvers: dict[tuple[int, ...], LinearSolver] = {}
        self._closing = [self.grid.close]
        pressure = self._new_solver((), "pressure", ["p"], LOWERED)
        self.flow = self._flow_solver(pressure)
        #: Whether the flow stays as it starts: it has no memory, and follows no time or scalar.
        self.is_frozen = self.fluid.pressure.is_steady and not (
            self.flow.remembered
            or self.fluid.has_controls
            or any(c.uses or "t" in c.formula.variables for c in self.flow_coefficients)
        )
        self._extension: Extension | None = None
        if not self.fluid.regions.is_whole:
            self._extension = Extension(self.fluid, case.solver)
            self.also_close(self._extension.close)
        #: The tolerance of a linear solve that no iteration follows.
        self.rtol = max(1e-2 * case.solver.tolerance, 1e-13)

    def _flow_solver(self, pressure: LinearSolver) -> FlowSolver:
        parts = self.case, self.grid, self.darcy, self.fluid
        if not self.viscous:
            return FlowSolver(*parts, pressure)
        names = enumerate(velocity_names(self.grid.dimension), len(self.case.scalars) + 1)
        solvers = [self._new_solver([row], "velocity", [name]) for row, name in names]
        flow = BrinkmanSolver(*parts, self.viscous, pressure, solvers, self.counts["brinkman"])
        self.also_close(flow.close)
        return flow

    def __enter__(self) -> "Model":
        return self

    def __exit__(self, kind: type | None, *details: object) -> None:
        # After an unexpected exception the other ranks are elsewhere, and are about to be aborted.
        if kind is None or hasattr(kind, "exit_status") or self.comm.size == 1:
            self.close()

    def also_close(self, close: Callable[[], None]) -> None:
        self._closing.append(close)

    def close(self) -> None:
        while self._closing:
            self._closing.pop()()

    def _new_solver(
        self, group: Sequence[int], name: str, fields: list[str], part: float = 1.0
    ) -> LinearSolver:
        grid, settings = self.grid.box, self.case.solver
        if self.darcy.viscosity and name in ("pressure", "velocity"):
            settings = replace(settings, tolerance=INNER * settings.tolerance)
        time = self.case.time
        keeps_step = not time or bool(time.step and not time.step.variables)
        solver = LinearSolver(grid, name, fields, settings, self.counts[name], part, keeps_step)
        self._solvers[tuple(group)] = solver
        self.also_close(solver.close)
        return solver

    def scalar_solver(self, group: Sequence[int]) -> LinearSolver:
        """The solver of one scalar, or of several together."""
        if solver := self._solvers.get(tuple(group)):
            return solver
        scalars = [self.case.scalars[i] for i in group]
        name = scalars[0].label if len(group) == 1 else "coupled"
        return self._new_solver(group, name, [scalar.name for scalar in scalars])

    def refresh(self) -> None:
        for solver in self._solvers.values():
            solver.refresh()

    def scales_with(self, scalars: Array) -> Callable[[], Array]:
        """The scales for the solver's tolerance, to be worked out once if they are needed."""
        found: list[Array] = []

        def scales() -> Array:  # `functools.cache` takes as long to set up as a small solve
            found[:] = found or [self.scales(self.case.solver.tolerance, scalars)]
            return found[0]

        return scales

    def widen_ramps(self, scalars: Array) -> None:
        """A width holds for the rest of the step, once its scalar has a scale."""
        widths = self.transport.ramp_widths
        if self.transport.has_ramps and not widths.all():
            scales = self.scales(self.case.solver.tolerance, scalars)
            np.copyto(widths, _RAMP * scales, where=widths == 0)

    def slopes(self, state: State, time: float | None = None) -> SupplySlopes:
        time, scales = state.time if time is None else time, self.scales_with(state.scalars)
        scalars, motion = state.scalars, self.motion(state)
        return slopes_of(
            self.grid, self.transport, scalars, lambda c: c.slopes(time, scalars, motion, scales)
        )

    def solve_scalars(
        self,
        group: list[int],
        balance: Balance,
        state: State,
        accuracy: Accuracy,
        allowed_error: Callable[[], Array] | None = None,
        guess_closer: Callable[[], None] | None = None,
    ) -> dict[int, Array]:
        """Solve for some scalars together, with the others as they stand.

        `allowed_error` gives the errors that a split solve may leave in those of the state. Returns
        the `Balance.defects` of such a solve. One that is held to a small part of those errors may
        first `guess_closer`.
        """
        equations, operator = self.transport.equations, balance.operator
        is_run = group[-1] - group[0] == len(group) - 1
        own = slice(group[0], group[-1] + 1) if is_run else group
        load, scalars = balance.load[own], state.scalars[own]
        others = [
            (k, j) for k, i in enumerate(group) for j in operator.columns(i) if j not in group
        ]
        if others:
            known = np.zeros_like(load)
            for k, j in others:
                operator.add_block(group[k], j, state.scalars[j], known[k])
            load = np.subtract(load, known, out=known)
        values = [equations[i].dirichlet.values(state.time) for i in group]
        own_accuracy = accuracy._replace(scales=lambda: accuracy.scales()[own])
        solver, load = self.scalar_solver(group), self.grid.boxed(load)
        solver.set_operator(operator.boxed.block(group))
        if allowed_error and is_run and solver.splits():
            with solver:
                if guess_closer and not solver.split.is_stable:
                    guess_closer()
                guess = solver.operator.impose(values, scalars)
                count, defect = solver.split.solve(load, guess, allowed_error)
            solver.count_split(count)
            if defect is not None:
                return dict(zip(group, defect, strict=True))
        solver.solve(load, values, scalars, own_accuracy)
        if not is_run:
            state.scalars[own] = scalars
        return {}

    def motion(self, state: State) -> Motion | None:
        """The state's flow, if any term of the scalars' equations needs it."""
        return self.fluid.motion(state) if self.transport.follows_flow else None

    def extend_pressure(self, state: State) -> None:
        """Into the rock without flow, once the flow is final."""
        if self._extension:
            self._extension.fill(state.pressure, self.rtol)

    @cached_property
    def _stream_function(self) -> StreamFunction:
        own = StreamFunction(self.grid, self.case.flow, self.case.solver)
        self.also_close(own.close)
        return own

    def stream_function(self, state: State) -> Array:
        return self._stream_function(state.velocity, self.rtol)

    def terms(self, state: State, explicit: bool = False) -> list[Terms]:
        return self.transport.terms(state.time, state.scalars, self.motion(state), explicit)

    def steady_balance(self, state: State) -> Balance:
        """The transport equations at `state`, without their time derivatives."""
        levels = Levels(state.time, self.motion(state))
        terms = self.transport.terms(state.time, state.scalars, levels.motion)
        operator = self.transport.operator(terms, 0.0, self.flow.advection(state.velocity))
        load = self.transport.load(terms, [], np.empty_like(state.scalars))
        return Balance(terms, operator, load, levels)

    def balance_of(self, state: State, terms: list[Terms], rate: float, defects: Array) -> Balance:
        """The transport equations at a root of the whole system, which has those `defects` in the
        box.
        """
        levels, operator = (
            Levels(state.time, self.motion(state)),
            self.transport.operator(terms, rate, None),
        )
        return Balance(terms, operator, defects, levels, dict(enumerate(defects)))

    def driven_speed(self, state: State, tolerance: float) -> float:
        """The size of the terms that the state's velocity is a difference of."""
        darcy, terms = self.darcy, self.darcy.terms(state, checked=False)
        rate = 1 / (state.step_size or np.inf)
        driven = darcy.driven_speed(terms, rate, state.pressure, tolerance)
        return driven if driven < np.inf else 0.0

    def hydraulic_rate(self, terms: FlowTerms, rate: float) -> float:
        """How fast the stored pressure evens out across the box's shortest side."""
        grid, shift = self.grid, self.darcy.shift(rate)
        mobility = max(grid.mean(1 / (shift + alpha)) for alpha in terms.diagonal)
        return mobility * (math.pi / grid.shortest_side) ** 2 / grid.mean(self.fluid.storage)

    def is_at_rest(self, state: State) -> bool:
        """Whether the velocity is no more than the solver's error."""
        tolerance = self.case.solver.tolerance
        speed = self.grid.largest(np.abs(state.velocity))
        return speed <= tolerance * self.driven_speed(state, tolerance)

    def new_state(self) -> State:
        return State.zero(self.grid, self.transport.names, self.darcy.viscosity > 0)

    def wall_extremes(self, time: float) -> tuple[Array, Array]:
        """For each scalar, the least and largest of its Dirichlet, ambient and entering values."""
        return self.grid.extremes(
            np.concatenate([equation.dirichlet.values(time), *equation.outside.values(time)])
            for equation in self.transport.equations
        )
