"""A case, once read and checked."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import Any, NamedTuple

from parspec.arrays import AXES, Array
from parspec.case.domain import Domain, Face
from parspec.case.names import (
    PSI,
    builtin_diagnostics,
    motion_names,
)
from parspec.errors import InputError
from parspec.formulas.expression import ZERO, Formula, number, substituted

#: The entries of a symmetric matrix, by two axes in rising order. Those that are absent are zero.
Tensor = dict[tuple[int, int], Formula]
#: The kind of a derived variable that is an integral over time.
CUMULATIVE = "cumulative"


class Spelling(NamedTuple):
    """How a case file names the keys of a scalar."""

    section: str
    capacity: str = "capacity"
    #: Keys of their own for the coefficients of other scalars' gradients.
    cross: tuple[tuple[str, str], ...] = ()


#: The paper's two scalars, which have sections of their own.
PAPER_SCALARS = {
    "T": Spelling("heat", "capacity", (("C", "dufour"),)),
    "C": Spelling("solute", "porosity", (("T", "soret"),)),
}


@dataclass(frozen=True)
class Condition:
    """What one face prescribes for one unknown."""

    #: value, gradient, flux, transfer or inflow for a scalar; u_normal, p or transfer for the flow.
    kind: str
    datum: Formula = ZERO  # for transfer, the ambient value
    transfer: Formula = ZERO
    where: Formula | None = None
    exact: bool = False  # the datum is to come from [exact]
    #: With inflow, a flux on top of it that [exact] needs.
    extra: Formula = ZERO
    #: For the flow, the u_normal that holds beside a patch of p, or on top of a transfer.
    rest: "Condition | None" = None


@dataclass(frozen=True)
class Tangential:
    """What one face prescribes for a viscous flow along it."""

    slip: bool
    #: The velocity of the face, or with slip the stress on it. The part that lies in it counts.
    vector: tuple[Formula, ...]
    exact: bool = False  # the vector is to come from [exact]


class DataFile(NamedTuple):
    path: Path
    #: In words, how it has been taken.
    account: str
    #: If it takes anything from other files: writes one that holds it all, perhaps of another kind.
    write_copy: Callable[[Path], object] | None = None
    suffix: str = ""


class Place(NamedTuple):
    """Some lines, or the rings round some polygons, which have those on their left."""

    is_line: bool
    #: Each is indexed [point, axis].
    parts: list[Array]
    file: DataFile | None = None


@dataclass(frozen=True)
class Source:
    name: str
    #: For a unit volume, or along a line for a unit length.
    rate: Formula
    #: By scalar: what its fluid carries if not the local value, and what is added without fluid.
    carried: dict[str, Formula]
    added: dict[str, Formula]
    place: Place | None


@dataclass(frozen=True)
class Flow:
    inertia: float
    alpha: Tensor
    force: tuple[Formula, ...]
    initial: tuple[Formula, ...]
    boundary: dict[Face, Condition]
    forchheimer: Formula
    source: Formula
    storage: Formula
    #: With None, a run starts from the steady flow.
    initial_pressure: Formula | None
    #: If it varies, a typical value.
    viscosity: float
    #: The factor of (u·∇)u.
    convective: float
    #: For every face, if there is viscosity.
    tangential: dict[Face, Tangential]
    varying_viscosity: Formula | None = None
    #: If it is given in place of alpha, which is then its inverse.
    mobility: Tensor = field(default_factory=dict)
    typical_mobility: float = 1.0
    #: The fluid in a unit volume, unless that is linear in p. `storage` is then a typical slope.
    stored: Formula | None = None
    sources: tuple[Source, ...] = ()
    has_bores: bool = False

    @property
    def drag_key(self) -> str:
        return "1/flow.mobility" if self.mobility else "flow.alpha"

    @property
    def has_water_table(self) -> bool:
        return any("p" in own.variables for own in self.mobility.values())

    @property
    def has_sources(self) -> bool:
        return not all(own.is_zero for own in (self.source, *(s.rate for s in self.sources)))

    @property
    def is_general(self) -> bool:
        """Whether it is beyond the segregated solves: its law follows the velocity or the pressure,
        its supplies follow the velocity, its viscosity varies, or it has a nonlinear amount or
        bores.
        """
        law = [*self.alpha.values(), self.forchheimer, *self.force]
        walls = [own for given in self.boundary.values() for own in (given, given.rest) if own]
        supplies = [self.source, *(f for own in walls for f in (own.datum, own.transfer))]
        supplies += [own.rate for own in self.sources]
        return (
            bool(self.varying_viscosity or self.stored or self.has_bores)
            or any("p" in own.variables for own in law)
            or any(own.variables.intersection(motion_names(3)) for own in (*law, *supplies))
        )


class Bore(NamedTuple):
    radius: float
    skin: float
    #: The casing's volume for a unit of p.
    storage: float
    #: With None, it starts with the pressure round it.
    initial_pressure: float | None


@dataclass(frozen=True)
class Well:
    name: str
    #: Along each axis, the ends of its screen. They are the same for a point.
    extent: tuple[tuple[float, float], ...]
    radius: float
    rate: Formula
    #: By scalar: what injected fluid carries, and what is added without fluid.
    carried: dict[str, Formula]
    added: dict[str, Formula]
    #: How the rate is shared out along the screen: even, or by permeability.
    share: str = "even"
    bore: Bore | None = None

    def formulas(self) -> list[Formula]:
        return [self.rate, *self.carried.values(), *self.added.values()]


@dataclass(frozen=True)
class Scalar:
    name: str
    spelling: Spelling
    capacity: Formula
    #: This scalar's row of λ, by the name of the column. Of a `tensor`, it has the diagonal's mean.
    diffusion: dict[str, Formula]
    source: Formula
    initial: Formula
    boundary: dict[Face, Condition]
    advected: bool
    #: The size of variation that matters, or None to find it from the data.
    scale: float | None
    #: Its own λ, if that depends on the direction.
    tensor: Tensor
    #: αL, αT and the vertical αT, or none.
    dispersivity: tuple[Formula, ...]
    injected: Formula
    #: The amount in unit volume, if it is given in place of the capacity.
    stored: Formula | None
    #: The values between which it is held: none if infinite, and with None those of its data.
    bounds: tuple[float, float] | None

    @property
    def label(self) -> str:
        """The name of its solve: heat, solute, or its own."""
        return self.spelling.section.rpartition(".")[2]

    def key(self, name: str) -> str:
        return f"{self.spelling.section}.{self.spelling.capacity if name == 'capacity' else name}"

    def diffusion_key(self, column: str) -> str:
        keys = {self.name: "diffusivity", **dict(self.spelling.cross)}
        return self.key(keys.get(column, f"cross.{column}"))


@dataclass(frozen=True)
class Time:
    end: float
    step: Formula | None  # None chooses it automatically
    scheme: str
    cfl: float
    tolerance: float
    max_step: float

    @property
    def is_imex(self) -> bool:
        return self.scheme.startswith("imex")

    @property
    def order(self) -> int:
        return 1 if self.scheme == "euler" else int(self.scheme[-1])


@dataclass(frozen=True)
class Solver:
    operator: str
    preconditioner: str
    tolerance: float
    iteration: str
    max_iterations: int
    advection: str
    #: Whether the IMEX schemes solve for variable coefficients to the tolerance.
    converged: bool
    #: No key. Without it, `auto` makes no LU factors.
    may_factorise: bool = True


class Unit(NamedTuple):
    """What pictures give a quantity in: its label, and its size in the case's own unit."""

    label: str = ""
    size: float = 1.0


@dataclass(frozen=True)
class Output:
    every: float
    checkpoint_every: float
    #: By their coordinates in the box.
    probes: dict[str, tuple[float, ...]]
    profiles: bool
    units: dict[str, Unit]


class Derived(NamedTuple):
    """What a variable of the outputs stands for: a reduction, or with the kind "field" itself."""

    kind: str
    formula: Formula
    #: The name of the wall over which it is taken, if of any.
    wall: str = ""


@dataclass(frozen=True)
class Record:
    name: str
    show: dict[str, Formula]
    #: By axis.
    at: dict[int, float]
    mean_over: tuple[int, ...]
    spectrum: tuple[int, ...]
    #: 0 stands for each step.
    every: float
    average_from: float | None
    #: What the user calls the box's axes.
    axes: tuple[str, ...] = tuple(AXES)
    #: By axis, if `at` lies on an edge: "above" or "below".
    sides: dict[int, str] = field(default_factory=dict)
    #: The name of the wall on which it lies, if on any.
    on: str = ""
    #: Whether `at` gives real coordinates, though circles bend the grid's lines.
    is_straight: bool = False

    @property
    def place(self) -> str:
        """Where it is taken, in words."""
        parts = [f"on {self.on}"] * bool(self.on)
        parts += [f"at {self.axes[a]} = {at:g}" for a, at in self.at.items()]
        parts += [f"spectrum along {self.axes[a]}" for a in self.spectrum]
        return ", ".join([*parts, *(f"mean over {self.axes[a]}" for a in self.mean_over)])


class NamedField(NamedTuple):
    """One of [fields]."""

    formula: Formula
    file: DataFile | None = None
    #: If it is a history, the time up to which its file speaks for it.
    last_time: float = math.inf


class Observation(NamedTuple):
    name: str
    #: What has been measured, as a diagnostic.
    formula: Formula
    #: Those of a steady state have no times.
    times: Array | None
    values: Array
    #: The standard deviation of each value, if it is known.
    error: float | None
    file: DataFile | None = None


class Role(Enum):
    """What a formula is for."""

    COEFFICIENT = auto()
    #: It brings an amount in, and enters a step by its integral.
    RATE = auto()
    #: Its value at t = 0 alone counts.
    INITIAL = auto()
    #: It is true on the part of a face that a condition holds on.
    PATCH = auto()
    #: It is integrated for a diagnostic, and does not enter the equations.
    OUTPUT = auto()
    #: It is a part of the map.
    SHAPE = auto()


class Datum(NamedTuple):
    key: str
    formula: Formula
    face: Face | None = None
    #: Whether it is positive, so that its ratios matter rather than its differences.
    is_ratio: bool = False
    role: Role = Role.COEFFICIENT


class Analysis(NamedTuple):
    """Which state a command is to find, and which of its modes."""

    #: Along the direction across a 2D state, or the number of waves round its axis.
    wavenumber: float | None = None
    #: The time at which a run is frozen, in place of a steady state.
    at: float | None = None
    #: That of data which repeat in time.
    period: float | None = None
    #: Whether a steady pattern may move along the periodic axes.
    is_travelling: bool = False


@dataclass(frozen=True)
class Case:
    title: str
    parameters: dict[str, float]
    domain: Domain
    flow: Flow
    scalars: tuple[Scalar, ...]
    wells: tuple[Well, ...]
    time: Time | None
    solver: Solver
    output: Output
    diagnostics: dict[str, Formula]
    records: tuple[Record, ...]
    derived: dict[str, Derived]
    #: By field name: the exact field, then its derivatives along the axes. Empty without [exact].
    exact: dict[str, tuple[Formula, ...]]
    #: The document that gives this case again.
    document: dict[str, Any]
    fields: dict[str, NamedField]
    #: The value of every key that a resumed run must share with its checkpoint.
    identity: dict[str, str]
    #: The keys whose formulas depend on time.
    unsteady_keys: tuple[str, ...]
    #: Warnings about the case.
    notes: tuple[str, ...]
    #: Defaults that surprise people, which are no reason for a warning.
    remarks: tuple[str, ...]
    analysis: Analysis
    observations: tuple[Observation, ...]
    #: The wells and sources whose rate is a built-in diagnostic, by its name.
    rates: dict[str, str]

    @property
    def scalar_names(self) -> list[str]:
        return [scalar.name for scalar in self.scalars]

    @property
    def data_files(self) -> dict[tuple[str, str, str], DataFile]:
        """By the parts of the key that names each."""
        found = {("fields", name, "file"): own.file for name, own in self.fields.items()}
        found |= {("observations", own.name, "file"): own.file for own in self.observations}
        for source in self.flow.sources:
            if place := source.place:
                found["sources", source.name, "along" if place.is_line else "within"] = place.file
        return {key: file for key, file in found.items() if file}

    @property
    def places(self) -> list[str]:
        """The names of the probes, and then of the wells."""
        return [*self.output.probes, *(well.name for well in self.wells)]

    @property
    def has_psi(self) -> bool:
        """Whether that is the name of a stream function."""
        return not (PSI in self.scalar_names or obstacle_to_psi(self.domain, self.flow, self.wells))

    @property
    def builtin_diagnostics(self) -> list[str]:
        return [*builtin_diagnostics(self.scalar_names, self.domain, self.places), *self.rates]

    def formulas(self) -> Iterator[Datum]:
        """All that enters the equations, but for the wells."""
        shape = self.domain.map.smooth_parts() if self.domain.map else ()
        yield from (Datum("the slope of domain.map", part, role=Role.SHAPE) for part in shape)
        if self.flow.mobility:  # one that falls to 0 has no ratios
            entries = _entries("flow.mobility", self.flow.mobility)
            yield from (
                own._replace(is_ratio=own.is_ratio and not self.flow.has_water_table)
                for own in entries
            )
        else:
            yield from _entries("flow.alpha", self.flow.alpha)
        yield Datum("flow.forchheimer", self.flow.forchheimer)
        if self.flow.varying_viscosity:
            yield Datum("flow.viscosity", self.flow.varying_viscosity, is_ratio=True)
        yield Datum("flow.source", self.flow.source, role=Role.RATE)
        yield Datum("flow.storage", self.flow.storage, is_ratio=True)
        if self.flow.stored:
            yield Datum("flow.stored", self.flow.stored)
        for source in self.flow.sources:
            for name, formula in (
                ("rate", source.rate),
                *source.carried.items(),
                *source.added.items(),
            ):
                yield Datum(f"sources.{source.name}.{name}", formula, role=Role.RATE)
        if self.flow.initial_pressure:
            yield Datum("flow.initial_pressure", self.flow.initial_pressure, role=Role.INITIAL)
        yield from (Datum("flow.force", force) for force in self.flow.force)
        yield from (Datum("flow.initial", speed, role=Role.INITIAL) for speed in self.flow.initial)
        for face, along in self.flow.tangential.items():
            yield from (Datum(f"boundary.{face.name}.u_tangential", v, face) for v in along.vector)
        walls = [
            ("u_normal" if own.kind == "u_normal" else "p", face, own)
            for face, given in self.flow.boundary.items()
            for own in (given, given.rest)
            if own
        ]
        for scalar in self.scalars:
            if scalar.stored:
                yield Datum(scalar.key("stored"), scalar.stored)
            else:
                yield Datum(
                    scalar.key("capacity"),
                    scalar.capacity,
                    is_ratio="p" not in scalar.capacity.variables,
                )
            for name, coefficient in scalar.diffusion.items():
                if name != scalar.name or not scalar.tensor:
                    is_ratio = name == scalar.name and "p" not in coefficient.variables
                    yield Datum(scalar.diffusion_key(name), coefficient, is_ratio=is_ratio)
            yield from _entries(scalar.key("diffusivity"), scalar.tensor)
            yield from (
                Datum(scalar.key("dispersivity"), d) for d in dict.fromkeys(scalar.dispersivity)
            )
            yield Datum(scalar.key("injected"), scalar.injected, role=Role.RATE)
            yield Datum(scalar.key("source"), scalar.source, role=Role.RATE)
            yield Datum(scalar.key("initial"), scalar.initial, role=Role.INITIAL)
            walls += [(scalar.name, face, c) for face, c in scalar.boundary.items()]
        for name, face, condition in walls:
            key = f"boundary.{face.name}.{name}"
            role = Role.COEFFICIENT if condition.kind in ("value", "p", "transfer") else Role.RATE
            yield from (
                Datum(key, f, face, role=role) for f in (condition.datum, condition.transfer)
            )
            if condition.where:
                yield Datum(f"{key}.where", condition.where, face, role=Role.PATCH)

    def changes_since(self, before: dict[str, str], may_add: bool = False) -> list[str]:
        """How this case differs from the one with that identity, key by key.

        If it `may_add` outputs, new ones do not count, nor do the parameters that they bring.
        """
        known = {key.split(".")[1] for key in before if key.startswith("records.")}
        fresh = [f"records.{record.name}." for record in self.records if record.name not in known]
        free = ("diagnostics.", "output.probes.", "parameters.", *fresh) if may_add else ()
        now = {
            key: text
            for key, text in self.identity.items()
            if key in before or not key.startswith(free)
        }
        return [
            f"{key} was {before.get(key, 'not set')} and is now {now.get(key, 'not set')}"
            for key in before | now
            if before.get(key) != now.get(key)
        ]

    def timing(self, purpose: str) -> Time:
        if self.time is None:
            raise InputError(
                f"the case has no [time] section, which {purpose} needs: give end and step"
            )
        return self.time


def _entries(key: str, tensor: Tensor) -> Iterator[Datum]:
    distinct = {formula: a == b for (a, b), formula in tensor.items()}
    return (Datum(key, formula, is_ratio=is_ratio) for formula, is_ratio in distinct.items())


def obstacle_to_psi(domain: Domain, flow: Flow, wells: Sequence[Well]) -> str:
    """Why the flow has no stream function, or an empty string."""
    if domain.dimension == 3:
        return "the domain is 3D"
    rates = flow.storage, *(well.rate for well in wells)
    if flow.has_sources or flow.has_bores or not all(own.is_zero for own in rates):
        return "flow.source, flow.storage or a well gives the flow a divergence"
    for face, given in flow.boundary.items():
        is_closed = given.kind == "u_normal" and given.datum.is_zero and not given.exact
        if face.hole and not is_closed:
            return f"fluid passes the wall of holes.{face.hole}, so it may not close round that"
    return ""


def on_its_face(datum: Datum, domain: Domain) -> Formula:
    """With the coordinate across its face put in."""
    if datum.face is None:
        return datum.formula
    name, value = AXES[datum.face.axis], domain.plane(datum.face)
    return substituted(datum.formula, lambda own: number(value) if own == name else Formula(own))
