"""A case on a grid: its equations, their solvers and its initial state."""

from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np

from parspec.case.expression import Array
from parspec.case.schema import SECTIONS, Case, velocity_names
from parspec.errors import InputError
from parspec.grid.grid import Grid
from parspec.linear.operator import Operator
from parspec.linear.solver import LinearSolver, Tally
from parspec.parallel.runtime import Comm
from parspec.physics import posedness
from parspec.physics.darcy import Darcy
from parspec.physics.fluxes import Balance
from parspec.physics.sampling import Coefficients, face_of, nodal
from parspec.physics.state import State
from parspec.physics.transport import Transport

Tallies = defaultdict[str, Tally]


class Model:
    """It owns PETSc and MPI objects, which `close` frees on all ranks together."""

    def __init__(self, case: Case, comm: Comm, tallies: Tallies | None = None) -> None:
        self.case, self.comm = case, comm
        self.grid = Grid(case.domain, comm)
        self.tallies: Tallies = defaultdict(Tally) if tallies is None else tallies
        self._solvers: dict[str, LinearSolver] = {}
        self._closing = [self.grid.close]
        self.darcy = Darcy(case, self.grid, self._solver("pressure"))
        self.transport = Transport(case, self.grid)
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

    def _solver(self, name: str, count: int = 1) -> LinearSolver:
        if name not in self._solvers:
            self._solvers[name] = LinearSolver(
                self.grid, name, count, self.case.solver, self.tallies[name]
            )
            self.also_close(self._solvers[name].close)
        return self._solvers[name]

    def scalar_solver(self, row: int | None) -> LinearSolver:
        """The solver of one scalar, or with None that of both together."""
        if row is None:
            return self._solver("coupled", 2)
        return self._solver(SECTIONS[self.transport.names[row]])

    def refresh(self) -> None:
        for solver in self._solvers.values():
            solver.refresh()

    def solve_scalars(
        self, row: int | None, operator: Operator, load: Array, state: State, rtol: float
    ) -> None:
        """Solve for one scalar with the other as it stands, or with None for both together."""
        values, scalars = self.transport.boundary_values(state.time), state.scalars
        if row is not None:
            own = slice(row, row + 1)
            load = load[own]
            if (row, 1 - row) in operator.diffusion:
                cross = self.grid.work("load")
                cross.fill(0)
                operator.add_block(row, 1 - row, scalars[1 - row], cross)
                load = np.subtract(load, cross, out=cross[None])
            operator, values, scalars = operator.block(row), values[own], scalars[own]
        self.scalar_solver(row).solve(operator, load, values, scalars, rtol)

    def solve_flow(
        self, state: State, rate: float, past: Array | None, rtol: float
    ) -> Coefficients:
        """The velocity and pressure that go with the state's scalars, and Darcy's coefficients."""
        values = self.darcy.coefficients(state.time, state.scalars)
        boundary = self.darcy.pressure.values(state.time)
        self.darcy.solve(values, rate, past, boundary, state.velocity, state.pressure, rtol)
        return values

    def steady_balance(self, state: State, skew: bool = False) -> Balance:
        """The transport equations at `state`, without their time derivatives."""
        values = self.transport.coefficients(state.time, state.scalars)
        operator = self.transport.operator(values, 0.0, self.darcy.advection(state.velocity, skew))
        return Balance(
            values, operator, self.transport.load(values, [], np.empty_like(state.scalars))
        )

    def new_state(self) -> State:
        return State.zero(self.grid, self.transport.names)

    def given_state(self, fields: Mapping[str, Array]) -> State:
        """The case's initial fields, or those of `fields`, after checking the data against them."""
        case, state = self.case, self.new_state()
        for name, prescribed in zip(self.transport.names, self.transport.prescribed, strict=True):
            for face in prescribed.useless:
                raise InputError(
                    f"boundary.{face.name}.{name}.where must be defined on the whole face, "
                    "and hold "
                    "at one node at least. Widen the patch, or raise domain.degree"
                )
        formulas = {scalar.name: scalar.initial for scalar in case.scalars}
        formulas |= zip(velocity_names(self.grid.dimension), case.flow.initial, strict=True)
        requirements = []
        for name, field in state.named().items():
            if name in formulas:
                field[...] = (
                    fields[name] if name in fields else nodal(self.grid, formulas[name], 0.0)
                )
                requirements.append(
                    posedness.finite(field, f"{SECTIONS.get(name, 'flow')}.initial")
                )
        try:
            posedness.enforce(self.grid, 0.0, requirements)
            self.check_data(0.0, state.scalars)
            self._check_ahead()
        except posedness.IllPosed as error:
            raise InputError(str(error)) from None
        return state

    def initial_state(self, fields: Mapping[str, Array]) -> State:
        """The state at t = 0, with the pressure (and without inertia the flow) that fits it."""
        state, darcy = self.given_state(fields), self.darcy
        if not darcy.inertia:
            self.solve_flow(state, 0.0, None, self.rtol)
        elif self.case.exact and not fields:
            state.pressure[...] = nodal(self.grid, self.case.exact["p"][0], 0.0)
        else:
            # inertia ∂t u + ∇p = force − alpha u, where ∂t u is free of divergence.
            values = darcy.coefficients(0.0, state.scalars)
            start: Coefficients = {}
            for axis, speed in enumerate(state.velocity):
                start["force", axis] = values["force", axis] - values["alpha", axis] * speed
                start["alpha", axis] = values["alpha", axis] * 0.0
            boundary, acceleration = darcy.pressure.values(0.0), np.empty_like(state.velocity)
            darcy.solve(start, 1.0, None, boundary, acceleration, state.pressure, self.rtol)
        return state

    def check_data(self, time: float, scalars: Array | None = None) -> None:
        """Raise IllPosed if the data are at fault. Without `scalars`, whatever T and C may be."""
        names, requirements = self.transport.names, []
        values = self.darcy.sampler(time, scalars) | self.transport.sampler(time, scalars)
        held = zip(["p", *names], [self.darcy.pressure, *self.transport.prescribed], strict=True)
        for name, prescribed in held:
            for key, value in prescribed.sampler(time).items():
                face = key[1]
                used = np.where(prescribed.masks[face], value, 0.0)
                requirements.append(
                    posedness.finite(used, f"boundary.{face.name}.{name}", face_of(key))
                )
        requirements += posedness.all_finite(values, names)
        requirements += posedness.flow_requirements(values, self.darcy.inertia)
        requirements += posedness.transport_requirements(values, names)
        posedness.enforce(self.grid, time, requirements)
        self.darcy.coefficients(time, None, check=False)  # for the balance of the inflow

    def _check_ahead(self) -> None:
        """Data that depend on time may be known to go wrong before any step is taken."""
        if self.case.time and self.case.unsteady_keys and not self.case.exact:
            for time in np.linspace(0, self.case.time.end, 18)[1:]:
                self.check_data(float(time))
