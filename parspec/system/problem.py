"""A system at one moment: the equations of an implicit step, or of a steady state."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from parspec.arrays import Array, Value
from parspec.equations.term import Role, Unknown
from parspec.grid.pointwise import combine, is_zero
from parspec.model.model import Model
from parspec.physics.state import Past, State
from parspec.system.differential import Coefficients, Differential, accumulate, added, boxed
from parspec.system.jacobian import Jacobian
from parspec.system.readings import LowRank
from parspec.system.system import Moment, System
from parspec.system.unknowns import PRESSURES, Unknowns

#: As a part of a scalar's scale, this step balances the errors of a central difference.
_STEP = 1e-5


class Penalty(Protocol):
    """A term  sink · excess,  which picks one of many solutions, and vanishes at it."""

    #: In real coordinates, for each continuous unknown.
    sink: Array

    def excess(self, fields: Array) -> float: ...
    def slopes(self, fields: Array) -> Array:
        """Of the excess, by the value at each copy of each node of the continuous unknowns."""


class Problem:
    """Where ∂t = rate − past. Its vectors are flat stacks of the unknowns."""

    def __init__(
        self,
        model: Model,
        system: System,
        floating: Array,
        time: float = 0.0,
        past: Past = (),
        penalties: Sequence[Penalty] = (),
        given: State | None = None,
    ) -> None:
        """Nothing holds the level of the pressure in the `floating` regions. `given` has the fields
        that are no unknowns.
        """
        self.model, self.system, self.grid, self.given = model, system, model.grid, given
        self.unknowns = system.anchored(floating)
        self.time, self.past, self.penalties = time, past, penalties
        self.rate = math.fsum(weight for weight, _ in past)

    def stores_nonlinearly(self, own: Unknown) -> bool:
        """Whether it is a pressure whose amount is `flow.stored`."""
        return bool(self.model.fluid.stored) and own.role in PRESSURES

    @cached_property
    def _waters(self) -> dict[str, list[Value]]:
        equations = (
            self.model.transport.equations if self.past and self.unknowns.of(Role.SCALAR) else []
        )
        return {
            own.name: own.storage.waters(self.past) for own in equations if own.storage.is_water
        }

    @cached_property
    def waters(self) -> dict[str, Value]:
        """Those of `Moment`."""
        shares = [weight / self.rate for weight, _ in self.past]
        return {name: sum(map(operator.mul, shares, own)) for name, own in self._waters.items()}

    @cached_property
    def _past_amounts(self) -> dict[int, Value]:
        """Of a scalar with a formula for its amount, that; and else the field."""
        found: dict[int, Value] = {}
        for j in self.system.stored.values():
            own, terms = self.unknowns.each[j], list[tuple[Value, ...]]()
            assert own.row is not None
            stored = (
                own.role is Role.SCALAR and self.model.transport.equations[own.row].storage.stored
            )
            for k, (weight, state) in enumerate(self.past):
                amount: tuple[Value, ...] = (state.fields[own.row],)
                if stored:
                    amount = (stored(state.time, state.scalars),)
                elif self.stores_nonlinearly(own):
                    amount = (self.model.fluid.held(state.pressure),)
                elif own.name in self._waters:
                    amount += (self._waters[own.name][k] / self.waters[own.name],)
                terms.append((weight, *amount))
            found[j] = combine(np.empty(self.grid.shape), terms)
        return found

    def storing(self, fields: Array) -> dict[int, Value]:
        """By unknown, the time derivative of its amount."""
        if not self.rate:
            return {}
        unknowns, found, scalars = self.unknowns, dict[int, Value](), fields[self.unknowns.scalars]
        cartesian = unknowns.cartesian(fields)
        for j, past in self._past_amounts.items():
            own = unknowns.each[j]
            if self.stores_nonlinearly(own):
                found[j] = self.rate * self.model.fluid.held(fields[j]) - past
                continue
            if own.role is not Role.SCALAR:
                found[j] = own.capacity * (self.rate * cartesian[j] - past)
                continue
            storage = self.model.transport.equations[j - unknowns.scalars.start].storage
            if storage.stored:
                found[j] = self.rate * storage.stored(self.time, scalars) - past
            elif storage.is_nonlinear:
                found[j] = storage.rate(self.time, scalars, self.past)
            else:
                capacity = 1.0 if storage.follows else storage.capacity(self.time)
                found[j] = capacity * (self.rate * fields[j] - past)
        return found

    def storing_slopes(self, linear: "Linearised") -> Coefficients:
        """Of `storing` by the unknowns, but for the part that is a rate times the capacities."""
        return {}

    def capacities(
        self, scalars: Array, fields: Array, system: System | None = None
    ) -> Coefficients:
        """The slopes of the amounts: rows and columns are unknowns, with no test or trial."""
        system, found = system or self.system, Coefficients()
        each, first = system.unknowns.each, system.unknowns.scalars.start
        for j in system.stored.values():
            if each[j].role is not Role.SCALAR:
                own = (
                    self.model.fluid.capacity(fields[j])
                    if each[j].role in PRESSURES
                    else each[j].capacity
                )
                accumulate(found, (j, 0), (j, 0), own)
                continue
            storage = self.model.transport.equations[j - first].storage
            if storage.follows:  # which the terms have as a factor
                accumulate(found, (j, 0), (j, 0), 1.0)
                continue
            for k, slope in {j - first: storage.capacity, **storage.cross}.items():
                accumulate(found, (j, 0), (first + k, 0), slope(self.time, scalars))
            if self.past and not storage.stored:  # a capacity that other scalars change
                for k in (k for k in storage.capacity.depends if first + k != j):
                    accumulate(found, (j, 0), (first + k, 0), self._uptake(scalars, j - first, k))
        return found

    def _uptake(self, scalars: Array, i: int, k: int) -> Array:
        """∂/∂f_k of the time derivative of scalar i, over the rate."""
        model, sides = self.model, []
        step = _STEP * (model.scales(model.case.solver.tolerance, scalars)[k] or 1.0)
        for sign in (1, -1):
            moved = scalars.copy()
            moved[k] += sign * step
            sides.append(model.transport.equations[i].storage.rate(self.time, moved, self.past))
        return np.nan_to_num((sides[0] - sides[1]) / (2 * step * self.rate))

    def at(self, vector: Array) -> "Point":
        return Point(self, vector)


def completed(unknowns: Unknowns, fields: Array, at: Callable[[Array], "Point"]) -> Array:
    """As a vector, with the derived fields that follow from the others. Each is linear in itself
    alone. A guess without them would be far off in ways that no norm of a state shows.
    """
    if derived := unknowns.of(Role.DERIVED, Role.OUTFLOW):
        sides = []
        for value in (1.0, 0.0):
            fields[derived] = value
            sides.append(at(fields.ravel()).residual.reshape(fields.shape)[derived])
        slopes = sides[0] - sides[1]
        fields[derived] = np.divide(-sides[1], slopes, out=0 * slopes, where=slopes != 0)
    return fields.ravel()


class Point:
    """Some values of the unknowns, with their residual."""

    def __init__(self, problem: Problem, vector: Array) -> None:
        """The vector becomes its own, and gets the values of the walls."""
        self.problem, self.model, self.grid = problem, problem.model, problem.grid
        self.unknowns = unknowns = problem.unknowns
        self.vector, self.fields = vector, vector.reshape(unknowns.shape)
        unknowns.impose(self.fields, problem.time, problem.rate)
        self.moment = Moment(
            problem.time, problem.rate, problem.storing(self.fields), problem.waters
        )
        self._variables = problem.system.variables(self.fields, self.moment)
        residual = problem.system.residual(self._variables)
        #: Of the scalars' equations. At a fixed node it is the flux through the wall.
        self.defects = residual[unknowns.scalars].copy()
        self.excesses = [penalty.excess(self.fields) for penalty in problem.penalties]
        for penalty, excess in zip(problem.penalties, self.excesses, strict=True):
            residual[: unknowns.count] += excess * self.grid.jacobian * penalty.sink
        self.residual = unknowns.joined(residual).ravel()

    @property
    def scalars(self) -> Array:
        given, own = self.problem.given, self.fields[self.unknowns.scalars]
        return given.scalars if given and not len(own) else own

    @property
    def velocity(self) -> Array:
        given, own = self.problem.given, self.fields[self.unknowns.count :]
        return given.velocity if given and not len(own) else own

    def to_state(self) -> State:
        """Without its time derivatives."""
        given = self.problem.given
        state = replace(given, fields=given.fields.copy()) if given else self.model.new_state()
        state.time = self.problem.time
        return self.unknowns.to_state(self.fields, state)

    def linearised(self) -> "Linearised":
        return Linearised(self)


class Linearised:
    """R(x + δ) = R(x) + (J + rate · M) δ,  where M has the slopes of the amounts."""

    def __init__(self, point: Point, system: System | None = None) -> None:
        """A `system` with a third direction takes the place of the point's own. Its modes have no
        mean along that, so no pressure floats, and no well reads them.
        """
        self.point, self.unknowns, self.grid, problem = (
            point,
            point.unknowns,
            point.grid,
            point.problem,
        )
        self.fields, variables = point.fields, point._variables
        if system:
            self.unknowns = own = system.anchored(np.zeros_like(point.unknowns.floating))
            self.fields, names = (
                own.of_named(point.unknowns.named(point.fields)),
                point.unknowns.names,
            )
            storing = {own.rows[names[j]]: rate for j, rate in point.moment.storing.items()}
            variables = system.variables(self.fields, point.moment._replace(storing=storing))
        partials = (system or problem.system).partials(self.fields, variables)
        self.partials = partials._replace(readings=[]) if system else partials
        self.capacities = problem.capacities(point.scalars, self.fields, system)
        if slopes := problem.storing_slopes(self):
            partials.by_place[None] = added(partials.by_place[None], self.through_storing(slopes))

    def mass(self, flow: Mapping[Role, Value] | None = None) -> Coefficients:
        """M, perhaps with other capacities for the unknowns of the flow."""
        capacities = dict(self.capacities)
        for j, own in enumerate(self.unknowns.each if flow is not None else ()):
            if flow is not None and own.role is not Role.SCALAR:
                capacity = flow.get(own.role, 0.0)
                capacities[j, 0] = {} if is_zero(capacity) else {(j, 0): capacity}
        return self.through_storing(capacities)

    def through_storing(self, slopes: Coefficients) -> Coefficients:
        """The terms that those slopes of the amounts' time derivatives give."""
        found = Coefficients()
        for row, entries in self.partials.storing.items():
            for amount, factor in entries.items():
                is_one = isinstance(factor, float) and factor == 1
                for column, slope in slopes.get(amount, {}).items():
                    accumulate(found, row, column, slope if is_one else factor * slope)
        return found

    def jacobian(
        self,
        rate: float,
        mass: Coefficients,
        unknowns: Unknowns | None = None,
        penalties: Sequence[Penalty] | None = None,
    ) -> Jacobian:
        """J + rate · mass. By default it has the problem's own anchors and penalties."""
        point, grid, partials = self.point, self.grid, self.partials
        shift = {row: {k: rate * c for k, c in own.items()} for row, own in mass.items() if rate}
        by_place = partials.by_place | {None: added(partials.by_place[None], shift)}
        low_rank = partials.readings + [
            LowRank(
                (own.sink * grid.jacobian).reshape(-1, 1), own.slopes(point.fields).reshape(1, -1)
            )
            for own in (point.problem.penalties if penalties is None else penalties)
        ]
        return Jacobian(unknowns or self.unknowns, by_place, low_rank, velocity=point.velocity)


class MassOperator:
    """The product with M."""

    def __init__(self, unknowns: Unknowns, mass: Coefficients) -> None:
        local = range(unknowns.count, len(unknowns.names))
        self._unknowns = unknowns
        self._operator = Differential(unknowns.box, boxed(unknowns.grid, mass, local))
        #: The unknowns that have a time derivative.
        self.columns = sorted({j for own in mass.values() for j, _ in own})

    def __call__(self, fields: Array) -> Array:
        unknowns = self._unknowns
        write = partial(self._operator.apply, unknowns.cartesian(fields))
        return unknowns.joined(unknowns.weak(write, np.empty(fields.shape))).ravel()
