"""A case on a grid: its equations, their solvers and its initial state."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from parspec.arrays import Array
from parspec.case.schema import Case, velocity_names
from parspec.errors import InputError
from parspec.grid.grid import Grid
from parspec.linear.solver import Accuracy, LinearSolver, Tally
from parspec.parallel.runtime import Comm
from parspec.physics import posedness, wells
from parspec.physics.coefficient import nodal
from parspec.physics.darcy import Darcy
from parspec.physics.drag import FlowTerms, resistance
from parspec.physics.equation import Terms
from parspec.physics.motion import Motion
from parspec.physics.scales import Scales
from parspec.physics.state import State
from parspec.physics.stiffness import Slopes, slopes_of
from parspec.physics.transport import Balance, Transport

Tallies = defaultdict[str, Tally]
#: The times at which data are looked at before a run. A prime, so that few periods fit.
_LOOKS_AHEAD = 17
#: Of all that a later source could add to a scalar, this part is too little to matter.
_NEGLIGIBLE_SUPPLY = 1e-6


class Model:
    """It owns PETSc and MPI objects, which `close` frees on all ranks together."""

    def __init__(self, case: Case, comm: Comm, tallies: Tallies | None = None) -> None:
        self.case, self.comm = case, comm
        self.grid = Grid(case.domain, comm)
        self.tallies: Tallies = defaultdict(Tally) if tallies is None else tallies
        #: By the places of their scalars. The pressure's has none.
        self._solvers: dict[tuple[int, ...], LinearSolver] = {}
        self._closing = [self.grid.close]
        shapes = [wells.shape(self.grid, well) for well in case.wells]
        self.darcy = Darcy(case, self.grid, self._new_solver((), "pressure", ["p"]), shapes)
        self.transport = Transport(case, self.grid, shapes)
        self.scales = Scales(self.grid, [scalar.scale for scalar in case.scalars])
        #: The tolerance of a linear solve that no iteration follows.
        self.rtol = max(1e-2 * case.solver.tolerance, 1e-13)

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

    def _new_solver(self, group: Sequence[int], name: str, fields: list[str]) -> LinearSolver:
        solver = LinearSolver(self.grid, name, fields, self.case.solver, self.tallies[name])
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

    def slopes(self, state: State, time: float | None = None) -> Slopes:
        time, scales = state.time if time is None else time, self.scales_with(state.scalars)
        return slopes_of(self.transport, time, state.scalars, self.motion(state), scales)

    def solve_scalars(
        self,
        group: list[int],
        balance: Balance,
        state: State,
        accuracy: Accuracy,
        slack: Callable[[], Array] | None = None,
    ) -> None:
        """Solve for some scalars together, with the others as they stand.

        `slack` gives the errors that a split solve may leave in those of the state.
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
        values = [equations[i].prescribed.values(state.time) for i in group]
        own_accuracy = Accuracy(accuracy.rtol, lambda: accuracy.scales()[own])
        solver, block = self.scalar_solver(group), operator.block(group)
        if slack and is_run and solver.may_split(block) and solver.split.takes(block):
            with solver:
                count, defect = solver.split.solve(
                    block, load, block.impose(values, scalars), slack
                )
            solver.count_split(count, solver.split.envelopes[0])
            if defect is not None:
                return balance.defects.update(zip(group, defect, strict=True))
        solver.solve(block, load, values, scalars, own_accuracy)
        if not is_run:
            state.scalars[own] = scalars

    def motion(self, state: State) -> Motion | None:
        """The state's flow, if any term of the scalars' equations needs it."""
        return (
            self.darcy.motion(state.time, state.velocity) if self.transport.follows_flow else None
        )

    def terms(self, state: State, explicit: bool = False) -> list[Terms]:
        return self.transport.terms(state.time, state.scalars, self.motion(state), explicit)

    def steady_balance(self, state: State, skew: bool = False) -> Balance:
        """The transport equations at `state`, without their time derivatives."""
        terms = self.terms(state)
        operator = self.transport.operator(terms, 0.0, self.darcy.advection(state.velocity, skew))
        load = self.transport.load(terms, [], np.empty_like(state.scalars))
        return Balance(terms, operator, load, {})

    def driven_speed(self, state: State, tolerance: float) -> float:
        """The size of the terms that the state's velocity is a difference of."""
        darcy, time = self.darcy, state.time if self.case.unsteady_keys else 0.0
        terms = darcy.terms(time, state.scalars, checked=False)
        rate = 1 / (state.step_size or np.inf)
        driven = darcy.driven_speed(terms, rate, state.pressure, tolerance)
        return driven if driven < np.inf else 0.0

    def is_at_rest(self, state: State) -> bool:
        """Whether the velocity is no more than the solver's error."""
        tolerance = self.case.solver.tolerance
        speed = self.grid.largest(np.abs(state.velocity))
        return speed <= tolerance * self.driven_speed(state, tolerance)

    def new_state(self) -> State:
        return State.zero(self.grid, self.transport.names)

    def given_state(self, fields: Mapping[str, Array]) -> State:
        """The case's initial fields, or those of `fields`, after checking the data against them.

        The scales start from them too.
        """
        case, state = self.case, self.new_state()
        held = {"p": self.darcy.pressure} | {e.name: e.prescribed for e in self.transport.equations}
        for name, prescribed in held.items():
            for face in prescribed.empty_patches:
                raise InputError(
                    f"boundary.{face.name}.{name}.where must be defined on the whole "
                    "face, and hold at one node at least. Widen the patch, or raise domain.degree"
                )
        starts = {scalar.name: (scalar.initial, scalar.key("initial")) for scalar in case.scalars}
        for name, formula in zip(
            velocity_names(self.grid.dimension), case.flow.initial, strict=True
        ):
            starts[name] = formula, "flow.initial"
        named, requirements = state.named(), []
        for name, (formula, key) in starts.items():
            named[name][...] = fields[name] if name in fields else nodal(self.grid, formula, 0.0)
            requirements.append(posedness.finite(named[name], key))
        times = [0.0]
        if case.time and case.unsteady_keys:
            times += np.linspace(0, case.time.end, 1 + _LOOKS_AHEAD)[1:].tolist()
        try:
            posedness.enforce(self.grid, 0.0, requirements)
            self._make_continuous(state.scalars)
            self.check_data(0.0, state.scalars)
            for time in () if case.exact else times[1:]:  # they may be known to go wrong later
                self.check_data(time)
        except posedness.IllPosed as error:
            raise InputError(str(error)) from None
        self._find_scales(state.scalars, times)
        return state

    def _make_continuous(self, scalars: Array) -> None:
        """A jump at an edge takes the mean that keeps the scalar's amount."""
        seams = self.grid.seams
        if not seams:
            return
        for equation, field in zip(self.transport.equations, scalars, strict=True):
            capacity = np.broadcast_to(equation.capacity(0.0, scalars), field.shape)
            capacity = np.where(capacity > 0, capacity, 1)  # any other is refused next
            field[...] = seams.scatter(seams.average(capacity * field) / seams.average(capacity))

    def wall_extremes(self, time: float) -> tuple[Array, Array]:
        """For each scalar, the least and largest of its Dirichlet, ambient and entering values."""
        data = []
        for equation in self.transport.equations:
            own = [equation.prescribed.values(time)]
            for rate, value in equation.outside:
                if not value.is_nonlinear:
                    counts, values = np.broadcast_arrays(rate(time), value(time))
                    own.append(values[counts > 0])
            data.append(np.concatenate(own))
        return self.grid.extremes(data)

    def _find_scales(self, scalars: Array, times: list[float]) -> None:
        grid, scales = self.grid, self.scales
        scales.include(*grid.extremes(scalars))
        for time in times:
            low, high = self.wall_extremes(time)
            scales.include(
                np.where(low > -np.inf, low, np.nan), np.where(high < np.inf, high, np.nan)
            )
        for i, equation in enumerate(self.transport.equations if times[1:] else ()):
            capacity = grid.mean(equation.capacity(0.0, scalars))
            spreading = grid.mean(equation.diffusion[i](0.0, scalars)) / grid.longest_side**2
            duration = 1 / (1 / times[-1] + spreading / capacity)
            for supply in (equation.source, *equation.flux.values()):
                if "t" in supply.formula.variables and not (supply.is_opaque or supply.follows):
                    first, depth = supply(0.0, scalars), grid.longest_side if supply.face else 1
                    changes = grid.extremes(abs(supply(t, scalars)) - abs(first) for t in times)[1]
                    most = changes[np.isfinite(changes)].max() / depth * duration / capacity
                    scales.least[i] = max(scales.least[i], _NEGLIGIBLE_SUPPLY * most)

    def initial_state(self, fields: Mapping[str, Array]) -> State:
        """The state at t = 0, with the pressure (and without inertia the flow) that fits it."""
        state, darcy = self.given_state(fields), self.darcy
        if darcy.inertia and self.case.exact and not fields:
            state.pressure[...] = nodal(self.grid, self.case.exact["p"][0], 0.0)
            return state
        if darcy.inertia:  # inertia ∂t u + ∇p = force − drag, where ∂t u is free of divergence
            terms, walls = darcy.terms(0.0, state.scalars), darcy.pressure.values(0.0)
            drags = resistance(terms.alpha, terms.forchheimer, state.velocity)
            force = [push - drag for push, drag in zip(terms.force, drags, strict=True)]
            terms = FlowTerms({(a, a): 0.0 for a in range(len(force))}, force)
        # A first solve from p = 0 is accurate only beside the hydrostatic pressure.
        for _ in range(1 if darcy.is_direct else 2):
            if darcy.inertia:
                darcy.solve(
                    terms, 1.0, None, walls, state.velocity.copy(), state.pressure, self.rtol
                )
            else:
                darcy.solve_for(state, 0.0, None, self.rtol)
        return state

    def check_data(self, time: float, scalars: Array | None = None) -> None:
        """Raise IllPosed if the data are at fault. Without `scalars`, whatever they may be."""
        darcy, transport = self.darcy, self.transport
        values = {
            coefficient: coefficient(time, scalars)
            for coefficient in (*darcy.coefficients, *transport.coefficients)
            if (scalars is not None or not coefficient.depends) and not coefficient.follows
        }
        held = {
            prescribed.data[face]: value
            for prescribed in (darcy.pressure, *(e.prescribed for e in transport.equations))
            for face, value in prescribed.sampled(time).items()
        }
        requirements = [
            *posedness.all_finite(held | values),
            *darcy.requirements(values, darcy.inertia),
            *transport.requirements(values, values),
        ]
        posedness.enforce(self.grid, time, requirements)
        darcy.supplies(time)
