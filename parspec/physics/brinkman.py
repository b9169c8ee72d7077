"""The flow with viscosity, from Darcy's solve and Helmholtz's.

With ∇²u = ∇(∇·u) − curl curl u, and ∇·u known from the fluid's balance, a sweep from û is

    1. Darcy's law for p, with the drag alpha + friction and the force
       force + friction û − viscosity (curl curl û − ∇ expansion)
    2. (inertia · rate + alpha) u − viscosity ∇²u = force + inertia · past − ∇p, with the walls' u

GMRES finds the fixed point, in as many sweeps on any grid. That `unprojected` velocity meets the
momentum equation and the walls' data, and the fluid's balance to the accuracy of the grid. One more
of Darcy's solves projects it onto the velocity that meets the balance exactly, which carries the
scalars. From an extrapolated û, one sweep is the scheme of Karniadakis, Israeli and Orszag (1991).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from parspec.arrays import INDICES, Array, Value
from parspec.case.schema import Case
from parspec.errors import InputError, SolverError
from parspec.grid.grid import Grid, Matrix
from parspec.grid.pointwise import Term, combine, is_zero, summed
from parspec.linear.krylov import Krylov, shell_matrix
from parspec.linear.solver import LinearSolver, SolveCounts
from parspec.physics.continuity import Continuity
from parspec.physics.convection import Convection
from parspec.physics.darcy import Darcy
from parspec.physics.drag import FlowTerms
from parspec.physics.flow_solver import NOTHING, FlowSolver, LinearFlow, Slack
from parspec.physics.gradients import Gradients
from parspec.physics.helmholtz import Helmholtz
from parspec.physics.reentrant import corner_friction
from parspec.physics.state import State
from parspec.physics.viscous_walls import ViscousWalls
from parspec.physics.well_posedness import IllPosed

#: One sweep is enough while no more than this part of what it changes has a divergence. The errors
#: of a sweep have one, and a true change has none.
_DIVERGENT = 0.1
#: What a solve may leave of the extrapolation's error, where that adds up from step to step.
_LEFT = 1e-4
#: An error of this part of the tolerance is not worth a sweep.
_NEGLIGIBLE = 1e-4
#: A net force below this part of the force is an error of the grid.
_UNBALANCED = 1e-6
#: The convective term is raised in steps of no less than this part.
_LEAST_RAISE = 1e-3

#: Takes the problem, the state with û, the lagged expansion and the solves' tolerance.
Sweep = Callable[[LinearFlow, State, Value, float, Slack], None]


class BrinkmanSolver(FlowSolver):
    def __init__(
        self,
        case: Case,
        grid: Grid,
        darcy: Darcy,
        fluid: Continuity,
        solver: LinearSolver,
        velocity_solvers: Sequence[LinearSolver],
        counts: SolveCounts,
    ) -> None:
        self._walls = ViscousWalls(case, grid, fluid.pressure, darcy.rock.is_sealed)
        resistance = darcy.rock.first_resistance()
        self._corners = corner_friction(
            grid, darcy.viscosity, resistance, fluid.pressure, self._walls
        )
        self._friction = darcy.friction + self._corners
        super().__init__(case, grid, darcy, fluid, solver)
        self._axes, self._counts, self._convective = range(grid.dimension), counts, darcy.convective
        self._helmholtz = Helmholtz(grid, darcy.viscosity, self._walls, velocity_solvers)
        self._set_for: object = None
        self._gradients: Gradients | None = None
        self._slopes = np.empty((grid.dimension, *grid.shape))
        #: Whether a sweep lags no more than the walls' stresses, which have a guarantee.
        self._may_lag = len(darcy.alpha) == grid.dimension and not (
            fluid.has_pressure_terms or self._walls.is_turned or not is_zero(self._corners)
        )
        self._krylov: Krylov | None = None
        self.coasting = [
            b
            for b, fixed in enumerate(self._walls.fixed)
            if case.flow.alpha[b, b].is_zero and not fixed.anywhere
            if b or not grid.domain.axisymmetric
        ]
        if self.coasting and grid.box is not grid:
            raise InputError(
                f"nothing holds the flow along {grid.domain.coordinates[self.coasting[0]]}, since "
                "flow.alpha is 0 and every wall slips. With a map, one wall must be without slip"
            )

    def close(self) -> None:
        if self._krylov:
            self._krylov.close()
            self._matrix.destroy()

    def _with_friction(self, alpha: Matrix) -> Matrix:
        if is_zero(self._corners):
            return alpha
        sums = {id(own): own + self._corners for (a, b), own in alpha.items() if a == b}
        return {(a, b): sums[id(own)] if a == b else own for (a, b), own in alpha.items()}

    # The convective term

    def _is_linear(self, is_foreseen: bool) -> bool:
        """With inertia, an IMEX step takes the convective term from the extrapolated velocity."""
        is_explicit = is_foreseen and self._inertia > 0
        return self._darcy.is_linear and (is_explicit or not self._convective)

    def tangent(self, terms: FlowTerms, velocity: Array, is_foreseen: bool = False) -> FlowTerms:
        terms = super().tangent(terms, velocity)
        if not self._convective:
            return terms
        convection = Convection(self._grid, self._convective, velocity)
        parts = zip(terms.force, map(convection.carried, velocity), strict=True)
        if is_foreseen and self._inertia:
            return replace(terms, force=[force - own for force, own in parts])
        return replace(terms, force=[force + own for force, own in parts], convection=convection)

    def solve_for(
        self,
        state: State,
        rate: float,
        past: Array | None,
        rtol: float,
        slack: Slack = None,
        is_foreseen: bool = False,
    ) -> FlowTerms:
        """A steady flow that starts from rest gets its convective term in steps, if it must."""
        whole, reached, raised = self._convective, 0.0, 1.0
        may_ramp = whole and not (
            rate * self._inertia or self._grid.largest(abs(state.unprojected))
        )
        last = state.fields.copy() if may_ramp else state.fields
        while reached < 1:
            part = min(reached + raised, 1.0)
            try:
                self._convective = part * whole
                terms = super().solve_for(state, rate, past, rtol, slack, is_foreseen)
                reached, raised, last = part, 2 * raised, state.fields.copy() if part < 1 else last
            except SolverError as error:
                if not may_ramp or isinstance(error, IllPosed) or raised < _LEAST_RAISE:
                    raise
                raised, state.fields[...] = raised / 4, last
            finally:
                self._convective = whole
        if not (rate * self._inertia) and self._darcy.is_linear:
            self._require_balance(terms, state)
        return terms

    def _require_balance(self, terms: FlowTerms, state: State) -> None:
        grid = self._grid
        for b in self.coasting:
            force, slope = terms.force[b], grid.derivative(b, state.pressure)
            net = grid.mean(force - slope)
            size = self._darcy.force_scale(terms, state.pressure, _UNBALANCED, grid.shortest_side)
            if abs(net) > _UNBALANCED * size:
                raise IllPosed(
                    f"a mean force of {net:.6g} along {grid.domain.coordinates[b]} would speed the "
                    "fluid up for ever, since flow.alpha is 0 and every wall along it slips"
                )

    # One sweep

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

    def _gradient(self, field: Array, out: Array) -> Array:
        grid = self._grid
        if grid.box is grid:
            for a in self._axes:
                grid.derivative(a, field, out[a])
            return out
        with grid.scratch(grid.dimension) as work:
            slopes = [grid.derivative(a, field, work[a]) for a in self._axes]
            for c in self._axes:
                grid.gradient(c, slopes.__getitem__, out[c])
        return out

    def _viscous_force(self, gradients: Gradients, work: list[Array]) -> list[list[Term]]:
        """−viscosity curl curl u = viscosity Σ_i ∂Ω_ij/∂x_i, with Ω_ij = ∂u_j/∂x_i − ∂u_i/∂x_j."""
        grid, viscosity, spare = self._grid, self._darcy.viscosity, iter(work)
        force: list[list[Term]] = [[] for _ in self._axes]
        vorticity, spent = next(spare), dict[int, Array]()

        def slope(a: int) -> Array:
            """Along a Fourier axis, the adjoint is what the pressure's equation cancels."""
            if a not in spent:
                is_periodic = grid.axes[a].periodic
                spent[a] = (grid.adjoint if is_periodic else grid.derivative)(
                    a, vorticity, next(spare)
                )
                spent[a] *= -1 if is_periodic else 1
            return spent[a]

        for i, j in combinations(self._axes, 2):
            combine(vorticity, [(viscosity, gradients(j, i)), (-viscosity, gradients(i, j))])
            spent.clear()
            force[j].append((across := grid.gradient(i, slope),))
            force[i].append((-1.0, grid.gradient(j, slope)))
        if grid.domain.axisymmetric:  # there is Ω / r too, which on the axis is ∂Ω/∂r
            is_off = (grid.variables[INDICES[0]] > 0) | (not grid.domain.has_axis)
            force[1].append((np.divide(vorticity, grid.position[0], across.copy(), where=is_off),))
        return force

    def with_stresses(self, force: list[Value], velocity: Array) -> list[Value]:
        grid, convection = self._grid, Convection(self._grid, self._convective, velocity)
        with grid.scratch(1 + grid.dimension**2) as work:
            viscous = self._viscous_force(Gradients(grid, velocity), work)
            return [
                summed([(given,), *own, (-1.0, convection.carried(u))])
                for given, own, u in zip(force, viscous, velocity, strict=True)
            ]

    def _sweep(
        self, flow: LinearFlow, state: State, expansion: Value, rtol: float, slack: Slack = None
    ) -> None:
        grid, darcy, lagged = self._grid, self._darcy, state.unprojected
        force = self._force(flow, lagged)
        assert self._gradients
        pairs = grid.dimension * (grid.dimension - 1) // 2
        with grid.scratch(grid.dimension) as pushes:
            with grid.scratch(1 + pairs * grid.dimension) as work:
                viscous = self._viscous_force(self._gradients, work)
                if not is_zero(expansion):
                    slopes = self._gradient(np.asarray(expansion), self._slopes)
                    for terms, slope in zip(viscous, slopes, strict=True):
                        terms.append((darcy.viscosity, slope))
                for a, out in enumerate(pushes):
                    combine(out, [*force[a], *viscous[a], (self._friction, lagged[a])])
            darcys = flow._replace(terms=FlowTerms(flow.terms.alpha, list(pushes)))
            self.solve_darcy(darcys, state, rtol, slack)
        self._find_unprojected(flow, state, force, expansion, rtol)

    def _force(self, flow: LinearFlow, lagged: Array) -> list[list[Term]]:
        """With the convective term of the lagged velocity, whose gradients start anew."""
        gradients = self._gradients = Gradients(self._grid, lagged, self._gradients)
        force: list[list[Term]] = [[(f,)] * (not is_zero(f)) for f in flow.terms.force]
        if convection := flow.terms.convection:
            parts = zip(force, convection.force(lagged, gradients), strict=True)
            return [given + own for given, own in parts]
        return force

    def _find_unprojected(
        self, flow: LinearFlow, state: State, force: list[list[Term]], expansion: Value, rtol: float
    ) -> None:
        grid, helmholtz, velocity = self._grid, self._helmholtz, state.unprojected
        assert self._gradients
        if flow.operator is not self._set_for:
            helmholtz.set_drag(flow.terms.alpha, self._inertia * flow.rate)
            self._set_for = flow.operator
        outflows = dict(flow.supplied.u_normal)
        for face, transfer in flow.losses.walls.items():
            outflows[face] = outflows.get(face, 0.0) + transfer * grid.on(face, state.pressure)
        slopes = self._gradient(state.pressure, self._slopes)
        with grid.scratch(grid.dimension) as loads:
            for a, out in enumerate(loads):
                terms = [*force[a], (-1.0, slopes[a]), *helmholtz.lagged_drag(a, velocity)]
                if self._inertia and flow.past is not None:
                    terms.append((self._inertia, flow.past[a - grid.dimension]))
                combine(out, terms)
            self._walls.add_fluxes(self._gradients, expansion, flow.terms.tangential, loads)
            values = self._walls.values(flow.terms.tangential, outflows)
            helmholtz.solve(loads, values, velocity, rtol)

    def _project_velocity(self, flow: LinearFlow, state: State, rtol: float, slack: Slack) -> None:
        """Darcy's law for the change of the pressure, on top of the unprojected velocity."""
        flow, rtol = flow._replace(drift=state.unprojected), min(rtol, self._tolerance)
        if self._fluid.has_pressure_terms:
            terms = FlowTerms(flow.terms.alpha, list(self._slopes))
            return self.solve_darcy(flow._replace(terms=terms), state, rtol, slack)
        # The balance of the fluid does not need that change, and so the pressure is spared it.
        terms, kept = FlowTerms(flow.terms.alpha, [0.0] * len(self._axes)), self._slopes[0]
        kept[...], state.pressure[...] = state.pressure, 0.0
        self.solve_darcy(flow._replace(terms=terms, walls=0.0), state, rtol, slack)
        state.pressure[...] = kept

    # The fixed point

    def solve(self, flow: LinearFlow, state: State, rtol: float, slack: Slack = None) -> None:
        grid, guess = self._grid, state.fields[-2 * self._grid.dimension :].copy()
        expansion, aim = self._expansion(flow, state.pressure), rtol
        if flow.is_foreseen:
            aim = max(rtol, _LEFT)
        is_single = flow.is_foreseen and self._may_lag and not flow.terms.convection
        self._sweep(flow, state, expansion, aim, slack if is_single else None)
        if is_single:
            self._project_velocity(flow, state, rtol, slack)
            projected, own = zip(
                *[iter(zip(state.fields[-len(guess) :], guess, strict=True))] * grid.dimension,
                strict=True,
            )
            changes: list[list[Term]] = [[(new,), (-1.0, old)] for new, old in own]
            pairs = zip(changes, projected, strict=True)
            sizes = grid.norms_of(
                [*changes, *([*c, (-1.0, new), (old,)] for c, (new, old) in pairs)]
            )
            if math.hypot(*sizes[grid.dimension :]) <= _DIVERGENT * math.hypot(
                *sizes[: grid.dimension]
            ):
                return self._counts.count("one sweep", 0)
            aim = _DIVERGENT
        has_moved = self._converge(
            self._sweep, flow, state, guess[grid.dimension :], expansion, aim, rtol
        )
        if has_moved or not is_single:
            self._project_velocity(flow, state, rtol, slack)

    def _follow(self, flow: LinearFlow, state: State) -> None:
        """The pressure is given, and so the expansion is not. Open faces take it to be q."""

        def sweep(flow: LinearFlow, state: State, expansion: Value, rtol: float, _: Slack) -> None:
            force = self._force(flow, state.unprojected)
            self._find_unprojected(flow, state, force, source if flow is given else 0.0, rtol)

        supplied, guess = self._fluid.motion(state).supplied, state.unprojected.copy()
        given, source, rtol = flow._replace(supplied=supplied), supplied.source, self._tolerance
        self._set_operator(flow.operator)
        sweep(given, state, 0.0, rtol, None)
        self._converge(sweep, given, state, guess, None, rtol, rtol)
        state.velocity[...] = state.unprojected

    def _converge(
        self,
        sweep: Sweep,
        flow: LinearFlow,
        state: State,
        guess: Array,
        expansion: Value | None,
        aim: float,
        rtol: float,
    ) -> bool:
        """After a sweep from `guess` and `expansion`, make their error fall by `aim`.

        The sweep is x ← G x + b. So the guess errs by the δ of (I − G) δ = what the sweep has
        changed, and G is the sweep without data. Returns whether there was any to remove.
        """
        grid, count = self._grid, self._grid.dimension
        lags_pressure = expansion is not None and self._fluid.has_pressure_terms
        # So that GMRES measures the root mean square of a velocity.
        units = np.sqrt(grid.weights / grid.volume) * np.reshape(
            [1.0] * count + [grid.shortest_side] * self._fluid.has_pressure_terms,
            (-1, *[1] * count),
        )

        def swept(flow: LinearFlow, state: State) -> Array:
            found = np.zeros(units.shape)
            found[:count] = state.unprojected
            if lags_pressure:
                found[count] = self._expansion(flow, state.pressure)
            return found

        start = np.zeros(units.shape)
        start[:count], start[count:] = guess, expansion if lags_pressure else 0.0
        change = swept(flow, state) - start
        sizes = grid.norms(np.concatenate([change * units / units[0], state.unprojected]))
        size, speed = math.hypot(*sizes[:-count]), math.hypot(*sizes[-count:])
        if not math.isfinite(size):
            raise SolverError("the momentum equation has values that are not finite (NaN)")
        speed += self._darcy.driven_speed(flow.terms, flow.rate, state.pressure, self._tolerance)
        floor = min(rtol, _NEGLIGIBLE * self._tolerance) * speed
        if size <= floor:
            self._counts.count("one sweep", 0)
            return False
        terms = replace(flow.terms, force=[0.0] * count, tangential={})
        bare = flow._replace(terms=terms, supplied=NOTHING, past=None, walls=0.0)
        work = State(np.zeros(state.fields.shape), state.names)

        def multiply(vector: Array, out: Array) -> None:
            lagged = vector / units
            work.unprojected[...], work.pressure[...] = lagged[:count], 0.0
            sweep(bare, work, lagged[count] if lags_pressure else 0.0, krylov.leeway(), None)
            np.subtract(vector, swept(bare, work) * units, out=out)

        krylov, self._multiply = self._gmres(units.shape), multiply
        start += krylov.solve(change * units, aim, floor) / units
        self._counts.count("gmres with sweeps", krylov.iterations)
        state.unprojected[...] = start[:count]
        lagged = start[count] if lags_pressure else 0.0 if expansion is None else expansion
        sweep(flow, state, lagged, _inner(aim), None)
        return True

    def _gmres(self, shape: tuple[int, ...]) -> Krylov:
        if not self._krylov:
            self._matrix = shell_matrix(self._grid.comm, lambda *pair: self._multiply(*pair), shape)
            self._krylov = Krylov(
                "brinkman_",
                self._matrix,
                None,
                {"pc_type": "none", "ksp_gmres_restart": 1000, "ksp_max_it": 1000},
            )
        return self._krylov


def _inner(rtol: float) -> float:
    return min(rtol, 1.0) / 10
