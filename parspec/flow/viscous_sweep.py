"""One sweep for a flow with viscosity: Darcy's solve, and then Helmholtz's.

With ∇²u = ∇(∇·u) − curl curl u, and the expansion ∇·u known from the fluid's balance, a sweep from
the velocity û is

    1. Darcy's law for p, with the drag  alpha + friction  and the force
       force + friction û − viscosity (curl curl û − ∇ expansion)
    2. (inertia · rate + alpha) u − viscosity ∇²u = force + inertia · past − ∇p,  with the walls' u

A linearised convective term joins the force of both, with û.
"""

from collections.abc import Callable, Sequence

import numpy as np

from parspec.arrays import Array, Value
from parspec.flow.flow_solver import AllowedError, LinearFlow
from parspec.flow.helmholtz import Helmholtz
from parspec.flow.viscous_force import copies_by, viscous_force, work_fields
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term, combine
from parspec.linear.solver import LinearSolver
from parspec.physics.darcy import Darcy
from parspec.physics.gradients import Gradients
from parspec.physics.state import State
from parspec.physics.viscous_walls import ViscousWalls

DarcySolve = Callable[[LinearFlow, State, float, AllowedError], None]


class ViscousSweep:
    """û is the state's unprojected velocity, which u replaces."""

    def __init__(
        self,
        grid: Grid,
        darcy: Darcy,
        walls: ViscousWalls,
        friction: Value,
        solve_darcy: DarcySolve,
        solvers: Sequence[LinearSolver],
    ) -> None:
        self._grid, self._darcy, self._walls = grid, darcy, walls
        self._friction, self._solve_darcy = friction, solve_darcy
        self._helmholtz = Helmholtz(grid, darcy.viscosity, walls, solvers)
        self._set_for: object = None
        #: That of the pressure which the latest sweep has found.
        self.gradient = np.empty((grid.dimension, *grid.shape))
        self._lagged = Gradients(grid, self.gradient)

    def __call__(
        self,
        flow: LinearFlow,
        state: State,
        expansion: Value,
        rtol: float,
        allowed_error: AllowedError = None,
    ) -> None:
        grid, viscosity, lagged = self._grid, self._darcy.viscosity, state.unprojected
        convected = self._start(flow, lagged)
        with grid.scratch(work_fields(grid)) as work:
            pushes = viscous_force(grid, viscosity, self._lagged, self._shares, work)
            slopes = None if isinstance(expansion, float) else self._find_gradient(expansion)
            for a, terms in enumerate(pushes):
                terms += [*convected[a], (self._friction, lagged[a])]
                terms += [] if slopes is None else [(viscosity, slopes[a])]
            self._solve_darcy(flow._replace(pushes=pushes, moves=False), state, rtol, allowed_error)
        self._find_velocity(flow, state, convected, expansion, rtol)

    def with_given_pressure(
        self, flow: LinearFlow, state: State, expansion: Value, rtol: float
    ) -> None:
        """The second half alone. It takes the source for the expansion."""
        convected = self._start(flow, state.unprojected)
        self._find_velocity(flow, state, convected, flow.supplied.source, rtol)

    def _start(self, flow: LinearFlow, lagged: Array) -> list[list[Term]]:
        """Returns what a linearised convective term adds to the force."""
        if flow.operator is not self._set_for:
            self._helmholtz.set_drag(flow.terms.alpha, self._darcy.inertia * flow.rate)
            self._shares = copies_by(self._grid, flow.operator.rows[0].diffusion[0][0])
            self._set_for = flow.operator
        self._lagged = Gradients(self._grid, lagged, self._lagged)
        convection = flow.terms.convection
        return convection.force(lagged, self._lagged) if convection else [[] for _ in lagged]

    def _find_gradient(self, field: Array) -> Array:
        grid, axes = self._grid, range(self._grid.dimension)
        with grid.scratch(grid.dimension) as work:
            lines = self.gradient if grid.box is grid else work
            slopes = [grid.derivative(a, field, lines[a]) for a in axes]
            for c in axes:
                grid.gradient(c, slopes.__getitem__, self.gradient[c])
        return self.gradient

    def _find_velocity(
        self,
        flow: LinearFlow,
        state: State,
        convected: list[list[Term]],
        expansion: Value,
        rtol: float,
    ) -> None:
        grid, helmholtz, inertia = self._grid, self._helmholtz, self._darcy.inertia
        outflows, velocity = dict(flow.supplied.u_normal), state.unprojected
        for face, transfer in flow.losses.walls.items():
            outflows[face] = outflows.get(face, 0.0) + transfer * grid.on(face, state.pressure)
        with grid.scratch(grid.dimension) as loads:
            with grid.fused:
                slopes, forces = self._find_gradient(state.pressure), flow.terms.pushes()
                for a, out in enumerate(loads):
                    terms = [(-1.0, slopes[a]), *forces[a], *convected[a]]
                    terms += helmholtz.lagged_drag(a, velocity)
                    if inertia and flow.past is not None:
                        terms.append((inertia, flow.past[a - grid.dimension]))
                    combine(out, terms)
            self._walls.add_fluxes(self._lagged, expansion, flow.terms.tangential, loads)
            values = self._walls.values(flow.terms.tangential, outflows)
            helmholtz.solve(loads, values, velocity, rtol)
