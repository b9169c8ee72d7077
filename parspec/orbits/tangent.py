"""How a small change evolves along an orbit. On an interval of length h, stage i obeys

    J_i δ_i + S_i Σ_j D_ij / h · A_j δ_j = load_i

with the Jacobian J, and the slopes A of what is differenced in time, whose rates S takes into the
equations. GMRES solves for all stages at once, and the sweep of `radau.py` preconditions it.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from parspec.arrays import Array
from parspec.linear.krylov import MOST_ITERATIONS, Krylov, KrylovFailure, shell_matrix
from parspec.linear_stability.resolvent import dynamic_unknowns, units_of_modes
from parspec.model.model import Model
from parspec.nonlinear.equations import flow_masses
from parspec.orbits import radau
from parspec.orbits.collocation import Collocation
from parspec.parallel.progress import PROGRESS
from parspec.parallel.timers import TIMERS
from parspec.steady_state.linearisation import Linearisation
from parspec.system.instant import Instant, has_amount
from parspec.system.problem import MassOperator
from parspec.system_solvers.solver import JacobianSolver

#: Exact solves would need about 25 iterations at the most. Beyond this, factors take their turn.
_SLOW = 70
#: In a viscous flow with storage or leakage, the sweep's residual can be this part of the error.
#: The second number is the least that a solve can reach.
_HIDDEN, _LEAST_RTOL = 1e-4, 1e-11


class Stage:
    def __init__(self, linear: Linearisation, is_whole: bool) -> None:
        """Unless it `is_whole`, the velocity is eliminated."""
        instant = cast(Instant, linear.point.problem)
        self.linear, self.jacobian = linear, linear.jacobian(0.0, {})
        self.multiply = (self.jacobian if is_whole else self.jacobian.condensed).multiply
        factors = instant.factors(linear.point.fields)
        slopes = {
            (j, 0): {(j, 0): own} for j, own in factors.items() if (j, 0) in linear.capacities
        }
        self.storing = MassOperator(linear.unknowns, linear.through_storing(slopes))
        self._amounts = {
            j: own for j, own in instant.rates.items() if has_amount(instant.system, j)
        }

    def amounts(self, change: Array) -> Array:
        """A δ"""
        found = change.copy() if self._amounts else change
        for j in self._amounts:
            found[j] = sum(c * change[k] for (k, _), c in self.linear.capacities[j, 0].items())
        return found

    def stored(self, rates: Array) -> Array:
        """What the time derivatives add to its equations, given those of the unknowns."""
        rates = rates.copy()
        for j, own in self._amounts.items():
            rates[j] = own
        return self.storing(rates).reshape(rates.shape)


class Interval:
    def __init__(
        self, stages: list[Stage], length: float, solver: JacobianSolver, count: int
    ) -> None:
        """The first of the `stages` is its start. It solves for so many of the unknowns."""
        (self._start, *self.stages), self._length, self.solver = stages, length, solver
        linear, shift = stages[-2].linear, radau.SWEEP[0, 0] / length
        jacobian = replace(
            linear.jacobian(shift, mass := linear.mass()), masses=flow_masses(linear)
        )
        units, scales = units_of_modes(linear, jacobian, shift)
        solver.forget_factors()
        solver.use(jacobian, units)
        self.shape = (radau.STAGES, count, *linear.grid.shape)
        self.units = scales[:count].reshape(-1, *[1] * linear.grid.dimension)
        self._mass, rows = MassOperator(linear.unknowns, mass), {i for i, _ in mass}
        kinds = [radau.OF_DYNAMICS if i in rows else radau.OF_CONSTRAINTS for i in range(count)]
        self._mixing = np.array(kinds)
        self._estimate = (
            solver.estimate if count > linear.unknowns.count else solver.estimate_condensed
        )

    def multiply(self, changes: Array) -> Array:
        amounts = np.array(list(map(Stage.amounts, self.stages, changes)))
        rates = np.tensordot(radau.DERIVATIVE[:, 1:] / self._length, amounts, 1)
        parts = zip(self.stages, changes, rates, strict=True)
        return np.array(
            [own.multiply(change.ravel()) + own.storing(rate) for own, change, rate in parts]
        )

    def carried(self, start: Array) -> Array:
        """The loads that a change at its start brings."""
        amounts = self._start.amounts(start) / -self._length
        pairs = zip(self.stages, radau.DERIVATIVE[:, 0], strict=True)
        return np.reshape([own.storing(factor * amounts) for own, factor in pairs], self.shape)

    def precondition(self, loads: Array) -> Array:
        by_unknown = loads.reshape(*self.shape[:2], -1).swapaxes(0, 1)
        found = np.ascontiguousarray((self._mixing @ by_unknown).swapaxes(0, 1)).reshape(
            radau.STAGES, -1
        )
        for i, own in enumerate(found):
            if i:
                own -= self._mass(
                    (radau.SWEEP[i, :i] / self._length @ found[:i]).reshape(self.shape[1:])
                )
            own[...] = self._estimate(own)
        return (radau.BASIS @ found).reshape(self.shape)


class StageSolver:
    """It serves the intervals of one `Tangent` at a time, and is closed with the model."""

    def __init__(self, model: Model) -> None:
        self._model, self._counts = model, model.counts["orbit"]
        self._solvers: list[JacobianSolver] = []
        self._krylov: tuple[tuple[int, ...], Krylov] | None = None
        self._count = 0
        model.also_close(self.close)

    def for_intervals(self, count: int) -> list[JacobianSolver]:
        model, self._count = self._model, count
        while len(self._solvers) < count:
            self._solvers.append(
                JacobianSolver(model.comm, model.case.solver, "orbit_", self._counts, "GMRES")
            )
        for solver in self._solvers:
            solver.copies = count
        return self._solvers[:count]

    def _multiply(self, vector: Array, out: Array) -> None:
        own = self._interval
        np.divide(own.precondition(own.multiply(vector * own.units)), own.units, out=out)

    def solve(self, interval: Interval, loads: Array, rtol: float) -> Array:
        if not (self._krylov and self._krylov[0] == interval.shape):
            self._close_krylov()
            self._matrix = shell_matrix(self._model.comm, self._multiply, interval.shape)
            self._krylov = (
                interval.shape,
                Krylov("orbit_", self._matrix, None, {"wrapper_pc_type": "none"}, True),
            )
        self._interval, krylov, solver = interval, self._krylov[1], interval.solver
        while True:
            may_give_way = (
                krylov.limit(_SLOW if solver.has_better else MOST_ITERATIONS) and solver.has_better
            )
            try:
                return (
                    krylov.solve(interval.precondition(loads) / interval.units, rtol)
                    * interval.units
                )
            except KrylovFailure:
                if not may_give_way:
                    raise
            finally:
                self._counts.count(f"GMRES with {solver.name}", krylov.iterations)
            solver.give_way()

    def _close_krylov(self) -> None:
        if self._krylov:
            self._krylov[1].close()
            self._matrix.destroy()
        self._krylov = None

    def close(self) -> None:
        self._close_krylov()
        while self._solvers:
            self._solvers.pop().close()


class Tangent:
    def __init__(self, collocation: Collocation, solver: StageSolver) -> None:
        self.collocation, self._solver, self.grid = collocation, solver, collocation.grid
        orbit, linears = collocation.orbit, list(map(Linearisation, collocation.points))
        #: That at the start of the period.
        self.linear = start = linears[-1]
        #: The unknowns that have a time derivative. A change of them is all that a period hands on.
        self.rows = dynamic_unknowns(start)
        self._is_whole = max(self.rows) >= start.unknowns.count
        self._count = len(orbit.names) if self._is_whole else start.unknowns.count
        self.stages = [Stage(own, self._is_whole) for own in linears]
        closed, lengths = [self.stages[-1], *self.stages], np.diff(orbit.mesh) * orbit.period
        self._intervals = [
            Interval(
                closed[n * radau.STAGES : (n + 1) * radau.STAGES + 1], lengths[n], own, self._count
            )
            for n, own in enumerate(solver.for_intervals(len(lengths)))
        ]
        shift = 2 * math.pi / orbit.period
        scales = units_of_modes(start, start.jacobian(shift, start.mass()), shift)[1]
        #: Of the `rows`.
        self.units = scales[self.rows].reshape(-1, *[1] * self.grid.dimension)

    def reduced(self, loads: Array) -> Array:
        """Loads on all the equations, as `evolve` takes them."""
        if self._is_whole:
            return loads
        pairs = zip(self.stages, loads.reshape(len(self.stages), -1), strict=True)
        found = [own.jacobian.condensed.reduced(load) for own, load in pairs]
        return np.reshape(found, (*loads.shape[:2], self._count, *self.grid.shape))

    def completed(self, changes: Array, loads: Array) -> Array:
        """With all the unknowns, from what `evolve` has found for those whole loads."""
        if self._is_whole:
            return changes
        parts = zip(
            self.stages,
            *(own.reshape(len(self.stages), -1) for own in (changes, loads)),
            strict=True,
        )
        return np.reshape(
            [own.jacobian.condensed.completed(*both) for own, *both in parts], loads.shape
        )

    def evolve(self, start: Array, loads: Array | None, rtol: float) -> Array:
        """The change at each stage, from that of the `rows` at the start."""
        latest, found = np.zeros((self._count, *self.grid.shape)), []
        latest[self.rows], model = start, self.linear.model
        if model.viscous and model.fluid.has_pressure_terms:
            rtol = max(_HIDDEN * rtol, min(rtol, _LEAST_RTOL))
        with TIMERS.timing("solves"):
            for n, interval in enumerate(self._intervals):
                right = interval.carried(latest) + (0.0 if loads is None else loads[n])
                found.append(self._solver.solve(interval, right, rtol))
                latest = found[-1][-1]
                PROGRESS.beat()
        return np.array(found)
