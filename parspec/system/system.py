"""One system of equations: the terms of `equations/`, summed and compiled for a grid."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.domain import Face
from parspec.equations.catalogue import pieces
from parspec.equations.symbols import (
    RATE,
    Part,
    Symbols,
    highest_name,
    slope_name,
    storing_name,
    water_name,
)
from parspec.equations.term import Role, Term, Unknown
from parspec.formulas.derivative import Derivative
from parspec.formulas.expression import ZERO, Formula
from parspec.formulas.program import Program
from parspec.grid import pointwise
from parspec.grid.grid import Grid
from parspec.physics.physics import Physics
from parspec.physics.state import State
from parspec.system.differential import Coefficients, Slot, accumulate, tested, tried
from parspec.system.readings import LowRank, Readings
from parspec.system.unknowns import Unknowns

#: A row and its test, with the face that the term lies on.
Place = tuple[Slot, Face | None]


class Moment(NamedTuple):
    """The time derivative of a field is  rate · field − past.  A steady state has neither."""

    time: float = 0.0
    rate: float = 0.0
    #: By unknown, the time derivative of its amount.
    storing: Mapping[int, Value] = {}
    #: By scalar in stored water, its capacity before the step.
    waters: Mapping[str, Value] = {}


class Partials(NamedTuple):
    """Of the real terms, at each node."""

    #: With respect to the unknowns: within the box, and for a unit area of each face.
    by_place: dict[Face | None, Coefficients]
    #: The same with respect to the time derivative of each unknown's amount.
    storing: Coefficients
    readings: list[LowRank]


def _kept(part: Part, each: list[Unknown], terms: list[Term]) -> list[Unknown]:
    """Those of the part, but for any that neither a state holds nor another equation uses."""
    each = [own for own in each if (Part.SCALARS if own.role is Role.SCALAR else Part.FLOW) in part]
    names = {own.name for own in each}
    return [
        own
        for own in each
        if own.role is not Role.OUTFLOW
        or any(own.name in t.source.variables for t in terms if t.equation in names - {own.name})
    ]


class System:
    def __init__(
        self,
        physics: Physics,
        part: Part = Part.WHOLE,
        given: State | None = None,
        wavenumber: float = 0.0,
    ) -> None:
        """The fields that are not in the unknown `part` are those of the state `given`. Its flow
        must stay as it is, while its scalars may change. With a `wavenumber` along a third
        direction, only its partials have a meaning.
        """
        self.physics, self.grid = physics, physics.grid
        found = list(pieces(symbols := Symbols(physics, part, given, wavenumber)))
        terms = [piece for piece in found if isinstance(piece, Term)]
        each = [piece for piece in found if isinstance(piece, Unknown)]
        if third := symbols.third:
            terms = [own for term in terms for own in third.in_plane(term)]
            each = list(map(third.of_mode, each))
        each = _kept(part, each, terms)
        self.unknowns = Unknowns(physics, each, {term.equation for term in terms})
        #: The residual is the sum of each test of its formula.
        self._formulas = self._summed(terms)
        self._constants = symbols.constants
        self._residual = Program(list(self._formulas.values()), self._constants)
        used = frozenset[str]().union(*(formula.variables for formula in self._formulas.values()))
        self._operands = {n: slot for n, slot in self._slots(self.unknowns.names) if n in used}
        scalars = () if Part.SCALARS in part else physics.case.scalar_names
        #: The same for the scalars that are given, whose places follow those of the unknowns.
        self._known = {n: slot for n, slot in self._slots(scalars, len(each)) if n in used}
        self._given = given.scalars if given else ()
        names = enumerate(map(storing_name, self.unknowns.names))
        #: The variables for time derivatives, with their unknowns.
        self.stored = {name: j for j, name in names if name in used}
        self._strengths = {name: own for name, own in symbols.strengths.items() if name in used}
        self._readings = (
            Readings(self.unknowns, self._strengths, given) if self._strengths else None
        )
        self._in_water = [name for name in self.unknowns.names if water_name(name) in used]
        self._anchored: dict[bytes, Unknowns] = {}

    def anchored(self, floating: Array) -> Unknowns:
        """Its unknowns, if nothing holds the pressure's level in those regions."""
        if (key := floating.tobytes()) not in self._anchored:
            self._anchored[key] = self.unknowns.anchored(floating)
        return self._anchored[key]

    def _summed(self, terms: Iterable[Term]) -> dict[Place, Formula]:
        sums, rows = defaultdict[Place, Formula](lambda: ZERO), self.unknowns.rows
        for term in (term for term in terms if term.equation in rows):
            highest = ((1 + self.grid.dimension + a, own) for a, own in term.highest.items())
            for test, formula in (*enumerate((term.source, *term.flux)), *highest):
                sums[(rows[term.equation], test), term.face] -= formula
        return {place: formula for place, formula in sums.items() if not formula.is_zero}

    def _slots(self, names: Iterable[str], first: int = 0) -> Iterator[tuple[str, Slot]]:
        """The variable of each field with each trial."""
        for j, name in enumerate(names, first):
            yield name, (j, 0)
            for a in range(self.grid.dimension):
                yield slope_name(name, a), (j, 1 + a)
                yield highest_name(name, a), (j, 1 + self.grid.dimension + a)

    def variables(self, fields: Array, moment: Moment) -> dict[str, Value]:
        """All that the formulas take. They refer to the fields, which must stay as they are."""
        grid, lines = self.grid, dict[Slot, Array]()
        cartesian = [*self.unknowns.cartesian(fields), *self._given]

        def along(j: int, trial: int) -> Array:
            if (j, trial) not in lines:
                lines[j, trial] = tried(grid.box, trial, cartesian[j], np.empty(grid.shape))
            return lines[j, trial]

        def slopes(j: int) -> Callable[[int], Array]:
            return lambda a: along(j, 1 + a)

        found: dict[str, Value] = {"t": moment.time, RATE.name: moment.rate}
        for name, (j, trial) in (self._operands | self._known).items():
            if 0 < trial <= grid.dimension:
                found[name] = grid.gradient(trial - 1, slopes(j))
            else:
                found[name] = along(j, trial) if trial else cartesian[j]
        found |= {water_name(name): moment.waters.get(name, 0.0) for name in self._in_water}
        found |= {name: moment.storing.get(j, 0.0) for name, j in self.stored.items()}
        return found | (self._readings.strengths(moment.time, fields) if self._readings else {})

    def residual(self, variables: Mapping[str, Value]) -> Array:
        """In the box, for each copy of each node. At a fixed node it is the wall's flux."""
        grid, unknowns, axes = self.grid, self.unknowns, range(self.grid.dimension)
        parts = defaultdict[int, dict[int, list[pointwise.Term]]](dict)
        walls = defaultdict[int, list[tuple[Face, Value]]](list)
        for ((i, test), face), value in zip(self._formulas, self._residual(variables), strict=True):
            if face:
                walls[i].append((face, value * grid.stretch(face)))
            else:
                is_real = test - 1 in axes or unknowns.count <= i < len(unknowns.names)
                parts[i][test] = [(1.0 if is_real else grid.jacobian, value)]

        def write(rows: dict[int, Array]) -> None:
            with grid.scratch(1 + grid.dimension) as work:
                for i, out in rows.items():
                    fluxes = grid.flux_terms([parts[i].get(1 + c, []) for c in axes])
                    tested(grid.box, parts[i] | dict(enumerate(fluxes, 1)), work, out)
                    for face, value in walls[i]:
                        grid.box.add_flux(face, value, out)

        return unknowns.weak(write, np.empty(unknowns.shape))

    @cached_property
    def _slopes(self) -> dict[tuple[Place, str], Formula]:
        """Those that are not zero, by the place of a formula and a variable."""
        names = [*self._operands, *self.stored, *self._strengths]
        return {
            (place, name): slope
            for name, derivative in zip(names, map(Derivative, names), strict=True)
            for place, formula in self._formulas.items()
            if not (slope := derivative(formula)).is_zero
        }

    @cached_property
    def _partials(self) -> Program:
        return Program(list(self._slopes.values()), self._constants)

    @cached_property
    def is_linear(self) -> bool:
        """But for the scalars' amounts and any switches."""
        names = {*self._operands, *self.stored}
        is_curved = any(slope.variables & names for slope in self._slopes.values())
        return not (is_curved or self._strengths)

    def partials(self, fields: Array, variables: Mapping[str, Value]) -> Partials:
        """`variables` are those of the fields."""
        grid, found, feeds = self.grid, Partials({None: {}}, {}, []), dict[tuple[int, str], Value]()
        for ((row, face), name), value in zip(self._slopes, self._partials(variables), strict=True):
            if name in self._operands:
                accumulate(found.by_place.setdefault(face, {}), row, self._operands[name], value)
            elif name in self.stored:
                value = in_volume(grid, face, value)
                accumulate(found.storing, row, (self.stored[name], 0), value)
            else:
                feeds[row[0], name] = feeds.get((row[0], name), 0.0) + in_volume(grid, face, value)
        if self._readings:
            found.readings.append(
                self._readings.linearised(cast(float, variables["t"]), fields, feeds)
            )
        return found


def in_volume(grid: Grid, face: Face | None, value: Value) -> Value:
    """What acts on a unit area of a face, as a term at its nodes."""
    if face is None:
        return value
    grid.add_flux(face, value, field := np.zeros(grid.shape))
    return field
