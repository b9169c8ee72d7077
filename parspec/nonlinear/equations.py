"""A problem of the system, as Newton's method needs it."""

import math
from dataclasses import replace

import numpy as np

from parspec.arrays import Array, Value
from parspec.equations.term import Role
from parspec.model.model import Model
from parspec.physics.state import State
from parspec.system.jacobian import Jacobian
from parspec.system.problem import Linearised, Penalty, Point, Problem
from parspec.system.units import scales_of, size_of
from parspec.system.unknowns import PRESSURES, Unknowns


class Coasting:
    """A viscous flow that nothing resists along an axis is steady at any speed. This picks 0."""

    def __init__(self, unknowns: Unknowns, a: int) -> None:
        self._grid, self._row = unknowns.grid, unknowns.of(Role.VISCOUS_VELOCITY)[a]
        self.sink = np.zeros((unknowns.count, *unknowns.grid.shape))
        self.sink[self._row] = unknowns.physics.darcy.friction

    def excess(self, fields: Array) -> float:
        return self._grid.mean(fields[self._row])

    def slopes(self, fields: Array) -> Array:
        return np.sign(self.sink) * (self._grid.weights / self._grid.volume)


def coasting(model: Model, unknowns: Unknowns, state: State) -> list[Penalty]:
    """For a flow without a time derivative. Forchheimer's drag holds it, once it has started."""
    if not (model.flow.unheld and model.darcy.is_linear and unknowns.of(Role.VISCOUS_VELOCITY)):
        return []
    axes = model.flow.coasting(model.darcy.terms(state))
    return [Coasting(unknowns, a) for a in axes]


def flow_masses(linear: Linearised) -> dict[int, Value]:
    """Those of `Jacobian.masses` where only a term of low rank may hold a field of the flow."""
    model, unknowns, found = linear.point.model, linear.unknowns, dict[int, Value]()
    grid, darcy, problem = model.grid, model.darcy, linear.point.problem
    if model.fluid.reads_pressure:
        drag = darcy.shift(problem.rate) + grid.mean(
            darcy.alpha[0, 0](problem.time, linear.point.scalars)
        )
        found |= dict.fromkeys(unknowns.of(*PRESSURES), (math.pi / grid.longest_side) ** 2 / drag)
    if model.flow.unheld:
        mass = darcy.friction * (grid.shortest_side / grid.longest_side) ** 2
        found |= dict.fromkeys(unknowns.of(Role.VISCOUS_VELOCITY), mass)
    return found


class SystemEquations:
    is_tangent = True

    def __init__(self, problem: Problem) -> None:
        self.problem, transport = problem, problem.model.transport
        is_stored = transport.has_nonlinear_storage or problem.model.fluid.stored
        is_curved = transport.has_ramps or (problem.rate and is_stored)
        self.is_linear = problem.system.is_linear and not is_curved

    def at(self, vector: Array) -> Point:
        return self.problem.at(vector)

    def jacobian(self, point: Point) -> Jacobian:
        linear = point.linearised()
        return replace(
            linear.jacobian(self.problem.rate, linear.mass()), masses=flow_masses(linear)
        )

    def scales(self, point: Point, change: Array | None = None) -> Array:
        return scales_of(point, None if change is None else change.reshape(point.fields.shape))

    def size(self, point: Point, change: Array, scales: Array) -> float:
        return size_of(point.unknowns, change.reshape(point.fields.shape), scales)

    def limit(self, point: Point, change: Array, scales: Array) -> bool:
        return False

    def noise(self, point: Point) -> Array:
        return np.broadcast_to(point.grid.noise(0), point.fields.shape).ravel()
