"""The formulas from which terms are made: unknowns, their derivatives, and the case's data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from enum import Flag, auto
from functools import cache, cached_property, partial

import numpy as np

from parspec.arrays import Value
from parspec.case.domain import Face
from parspec.case.names import FLUID_SOURCE, NORMAL_SPEED, SPEED, gradient_names, velocity_names
from parspec.case.schema import Tensor
from parspec.case.terms import TINY_SPEED
from parspec.equations.third_direction import THIRD, Indices, ThirdDirection
from parspec.formulas.expression import ONE, ZERO, Formula, call, number, plus
from parspec.grid.pointwise import is_zero
from parspec.physics.coefficient import Coefficient
from parspec.physics.motion import Supplied
from parspec.physics.physics import Physics
from parspec.physics.state import State

Vector = list[Formula]
#: The time, and the factor of the new value in a time derivative. That is 0 in a steady state.
TIME, RATE = Formula("t"), Formula("#rate")
#: At the nodes whose pressure is given: the fluid that leaves beyond u·n, for a unit volume.
OUTFLOW = "#outflow"


class Part(Flag):
    """Which fields are unknown."""

    FLOW = auto()
    SCALARS = auto()
    WHOLE = FLOW | SCALARS


def slope_name(name: str, c: int) -> str:
    return f"∂{name}/∂{c}"


def highest_name(name: str, a: int) -> str:
    return f"highest mode {a} of {name}"


def storing_name(name: str) -> str:
    return f"∂t {name}"


def water_name(name: str) -> str:
    """The capacity of a scalar before a step, or 0 outside one."""
    return f"#water of {name}"


def dot(one: Sequence[Formula], other: Sequence[Formula]) -> Formula:
    return plus(*(a * b for a, b in zip(one, other, strict=True)))


def norm(vector: Sequence[Formula]) -> Formula:
    """|v|. At rest it has no derivative, and that counts as 0."""

    def rule(parts: Sequence[Formula], changes: Sequence[Formula]) -> Formula:
        return dot(parts[1:], changes[1:]) / (size + TINY_SPEED)

    size = Formula("norm", None, _root, (dot(vector, vector), *vector), rule=rule)
    return size


def _root(square: Value, *parts: Value) -> Value:
    return np.sqrt(square)


class Symbols:
    def __init__(
        self, physics: Physics, part: Part, given: State | None, wavenumber: float = 0.0
    ) -> None:
        """The fields that are not in the unknown `part` are those of the state `given`. Its flow
        must stay as it is, while its scalars may change. A `wavenumber` adds a third direction.
        """
        self.physics, self.part, self.case, self.grid = physics, part, physics.case, physics.grid
        self.axes = range(3 if wavenumber else self.grid.dimension)
        self._motion = None if Part.FLOW in part or not given else physics.fluid.motion(given)
        #: The values of the variables that never change.
        self.constants: dict[str, Value] = {}
        self._names: dict[int, str] = {}
        #: The variables for wells' strengths that use readings: their stack, and their pressure.
        self.strengths: dict[str, tuple[str, str]] = {}
        self._coefficients: dict[tuple[Coefficient, str], Formula] = {}
        self._restriction = cache(lambda face: partial(self.grid.on, face))
        #: By periodic axis that has a highest mode (−1)^i, its wavenumber.
        self.highest_waves = {
            a: np.pi * axis.size / axis.length
            for a, axis in enumerate(self.grid.axes)
            if axis.nyquist is not None
        }
        self.third: ThirdDirection | None = None
        if wavenumber:
            radial = lambda name: Formula(slope_name(name, 0))  # noqa: E731
            self.third = ThirdDirection(self.grid, wavenumber, self.over_radius, radial)
        #: Whether the terms must add what the turning of the unit vectors round the axis brings.
        self.lacks_azimuth = self.case.domain.axisymmetric and not wavenumber

    # Data

    def constant(self, value: Value) -> Formula:
        if isinstance(value, float):
            return number(value)
        name = self._names.setdefault(id(value), f"#{len(self._names)}")
        self.constants[name] = value
        return Formula(name)

    def timed(self, find: Callable[[float, float], Value]) -> Formula:
        """What follows from the time and the rate alone."""
        return call("data in time", find, TIME, RATE)

    def formula(self, formula: Formula, key: str, face: Face | None = None) -> Formula:
        """One of the case's, by its key."""
        return self.of(Coefficient(self.grid, formula, key, self.case.scalar_names, face))

    def of(self, coefficient: Coefficient, pressure: str = "p") -> Formula:
        """A coefficient, which takes p from the unknown of that name."""
        if (coefficient, pressure) not in self._coefficients:
            self._coefficients[coefficient, pressure] = self._call_of(coefficient, pressure)
        return self._coefficients[coefficient, pressure]

    def _call_of(self, coefficient: Coefficient, pressure: str) -> Formula:
        if not coefficient.changes:
            return self.constant(coefficient(0.0))
        names, face = [name for name in coefficient.inputs if name != "t"], coefficient.face
        time = TIME if "t" in coefficient.inputs else ZERO
        arguments = (time, *(self.flow(name, face, pressure) for name in names))

        def value(time: float, *fields: Value) -> Value:
            return coefficient.at(time, dict(zip(names, fields, strict=True)))

        def slope(name: str, time: float, *fields: Value) -> Value:
            named = dict(zip(names, fields, strict=True))
            return coefficient.slope_at(time, named, name, partial(self._scale, name, named[name]))

        slopes = [
            call("slope", partial(slope, name), *arguments)
            if coefficient.varies_with(name)
            else ZERO
            for name in names
        ]
        return Formula("coefficient", None, value, arguments, rule=lambda _, d: dot(slopes, d[1:]))

    def _scale(self, name: str, field: Value) -> float:
        """For the step of a difference."""
        (low,), (high,) = self.grid.extremes([field])
        if name not in (names := self.case.scalar_names):
            return float(max(high, -low))
        ends = ([end] * len(names) for end in (low, high))
        return float(
            self.physics.scales.covering(self.case.solver.tolerance, *ends)[names.index(name)]
        )

    # Unknowns

    def field(self, name: str) -> Formula:
        return Formula(name)

    def gradient(self, name: str, highest: int = 1) -> Vector:
        """The grid's derivative takes the `highest` Fourier mode to a multiple of itself. That
        part of it may be left out (0), or be reversed (−1) as it is in a divergence.
        """
        gradient = [Formula(slope_name(name, c)) for c in range(self.grid.dimension)]
        gradient += [self.third.slope(name)] if self.third else []
        for a, wave in self.highest_waves.items():
            excess = (highest - 1) * wave * self.highest(name, a)
            gradient = [own + n * excess for own, n in zip(gradient, self.across(a), strict=True)]
        return gradient

    def highest(self, name: str, a: int) -> Formula:
        return Formula(highest_name(name, a))

    def components(self, names: Mapping[Indices, str]) -> None:
        """Say which unknowns make up a vector, or an antisymmetric tensor."""
        if self.third:
            self.third.declare(names)

    def storing(self, name: str) -> Formula:
        """The time derivative of an unknown's amount."""
        return Formula(storing_name(name))

    # Geometry

    def across(self, a: int) -> Vector:
        """The gradient of the box's coordinate along an axis."""
        return self.vector([self.grid.box_slope(a, c) for c in range(self.grid.dimension)])

    def vector(self, parts: Sequence[Value | Formula]) -> Vector:
        """One of the case's, which has no part along a third direction."""
        own = [part if isinstance(part, Formula) else self.constant(part) for part in parts]
        return own + [ZERO] * (len(self.axes) - len(own))

    def tensor(self, entries: Tensor) -> Tensor:
        """One of the case's, which along a third direction is as it is along x."""
        return entries | {(THIRD, THIRD): entries[0, 0]} if self.third and entries else entries

    @cached_property
    def over_radius(self) -> tuple[Formula, Formula]:
        """The factors of f and of ∂f/∂r in f / r. The second stands in on the axis."""
        if not self.case.domain.axisymmetric:
            return ONE, ZERO
        grid = self.grid
        inverse = grid.compact(1 / np.where(grid.on_axis, np.inf, grid.position[0]))
        return self.constant(inverse), self.constant(grid.compact(1.0 * grid.on_axis))

    def normal(self, face: Face) -> Vector:
        return self.vector(self.grid.normal(face))

    def on(self, face: Face | None, formula: Formula) -> Formula:
        """On a face, a term can use only what has passed through this, and that face's own data."""
        if face is None or not formula.variables:
            return formula
        function = self._restriction(face)
        return Formula("on", None, function, (formula,), rule=lambda _, d: self.on(face, d[0]))

    # The flow

    @property
    def velocity(self) -> Vector:
        """That which carries the scalars."""
        return [self.flow(name) for name in velocity_names(len(self.axes))]

    def flow(self, name: str, face: Face | None = None, pressure: str = "p") -> Formula:
        """Whatever a coefficient may use, by the name that it has there."""
        fluid = self.physics.fluid
        if face and name != NORMAL_SPEED:
            return self.on(face, self.flow(name, None, pressure))
        if name in self.case.scalar_names:
            return self.field(name)
        if place := gradient_names(self.case.scalar_names, len(self.axes)).get(name):
            return self.gradient(self.case.scalar_names[place[0]])[place[1]]
        if name in self.physics.wells.following:
            self.strengths[variable := f"{name} by {pressure}"] = name, pressure
            return Formula(variable)
        if self._motion:
            return self.constant(self._motion(name, face))
        if face:
            return self._outflow(face)
        if name == FLUID_SOURCE:
            return self.of(fluid.source, pressure) * self.constant(fluid.regions.is_open)
        return norm(self.velocity) if name == SPEED else Formula(pressure if name == "p" else name)

    def supplied(self, time: float, rate: float) -> Supplied:
        """If no supply follows the fields: with the imbalance of their quadrature taken out."""
        fluid = self.physics.fluid
        state = replace(State.unknown(self.grid, self.case.scalar_names, time), is_steady=not rate)
        return fluid.motion(state).supplied

    def fluid_source(self, pressure: str = "p") -> Formula:
        """q, with the wells."""
        fluid = self.physics.fluid
        if self._motion:
            return self.constant(self._motion.supplied.source)
        if fluid.follows_state:
            named = plus(*(self.of(own, pressure) for own in fluid.named))
            others = named * self.constant(fluid.regions.is_open) + self.of(fluid.pumped, pressure)
            return self.flow(FLUID_SOURCE, None, pressure) + others
        if not fluid.volumes:
            return ZERO
        return self.timed(lambda time, rate: self.supplied(time, rate).source)

    def u_normal(self, face: Face, pressure: str = "p") -> Formula:
        """u·n as far as the data give it."""
        fluid = self.physics.fluid
        if face not in fluid.u_normal:
            return ZERO
        if fluid.follows_state:
            is_open = self.on(face, self.constant(fluid.regions.is_open))
            return self.of(fluid.u_normal[face], pressure) * is_open
        return self.timed(lambda time, rate: self.supplied(time, rate).u_normal[face])

    def _outflow(self, face: Face) -> Formula:
        """u·n. Where the pressure is given, it is what balances the fluid."""
        outflow, is_open = self.u_normal(face), self.physics.fluid.pressure.given.get(face, 0.0)
        if is_zero(is_open):
            return outflow
        own = dot(self.normal(face), [self.on(face, u) for u in self.velocity])
        rest = self.on(face, Formula(OUTFLOW)) * self.constant(self.grid.thickness(face))
        return outflow + self.constant(1.0 * is_open) * (own + rest)
