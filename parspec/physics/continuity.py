"""The balance of the fluid and its data:  storage ∂t p + ∇·u = q,  with q = source + wells.

A stored amount W(p) may take the place of storage · p, and named sources add to q.
A face has the pressure or the outflow u·n given. The source and the outflow may follow the
flow and the scalars, and a well's rate their readings. Rock without flow takes none of them.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from parspec.arrays import Array, Value
from parspec.case import terms
from parspec.case.domain import Face
from parspec.case.names import FLUID_SOURCE, NORMAL_SPEED
from parspec.case.schema import Case
from parspec.formulas.expression import ONE, Formula, call
from parspec.formulas.stacks import Partials
from parspec.formulas.step_time import identity
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term, combine, is_zero
from parspec.parallel.collective import agreed, total
from parspec.physics import well_posedness
from parspec.physics.balance import balanced
from parspec.physics.coefficient import Coefficient, tabulated
from parspec.physics.dirichlet import Dirichlet
from parspec.physics.dry_rock import DryRock
from parspec.physics.footprints import footprint
from parspec.physics.motion import Motion, Supplied
from parspec.physics.regions import Regions
from parspec.physics.scales import Scales
from parspec.physics.state import State
from parspec.physics.wells import Wells

#: The slopes of a coefficient by the scalars, and by what it takes from the flow.
DatumSlopes = tuple[dict[int, Value], dict[str, Value]]


class Continuity:
    def __init__(
        self, case: Case, grid: Grid, regions: Regions, wells: Wells, scales: Scales
    ) -> None:
        flow, sampled = case.flow, partial(Coefficient, grid, scalars=case.scalar_names)
        self.grid, self.regions, self.wells = grid, regions, wells
        self.mean = wells.mean
        self._scales, self._is_timed = partial(scales, case.solver.tolerance), case.unsteady_keys
        self.pressure = Dirichlet(
            grid, "p", {f: c for f, c in flow.boundary.items() if c.kind == "p"}
        )
        self.u_normal: dict[Face, Coefficient] = {}
        self.transfers: list[Coefficient] = []
        for face, given in flow.boundary.items():
            key = f"boundary.{face.name}.{'p' if given.kind == 'transfer' else 'u_normal'}"
            if not (outflow := terms.outflow(given)).is_zero:
                self.u_normal[face] = sampled(self.mean(outflow), key, face=face)
            if given.kind == "transfer":
                self.transfers.append(sampled(given.transfer, key, face=face))
        self.source = sampled(self.mean(flow.source), "flow.source")
        self.pumped = sampled(terms.pumped(case, wells.spread), "the rate of each well")
        is_open = ONE if regions.is_whole else tabulated(grid, "open rock", 1.0 * regions.is_open)
        named = [*flow.sources, *([wells.bores.source()] if wells.bores else ())]
        self.densities = [footprint(grid, own) for own in named]
        self.supplies = [
            terms.supply_of(own, density, is_open, self.mean)
            for own, density in zip(named, self.densities, strict=True)
        ]
        #: The rates of the named sources, and then of all bores.
        self.named = [
            sampled(supply.rate, f"sources.{own.name}.rate")
            for own, supply in zip(named, self.supplies, strict=True)
        ]
        #: Those sources that a formula gives anywhere, and not at the nodes alone.
        self._plain = [
            self.source,
            *(c for c, own in zip(self.named, flow.sources, strict=False) if not own.place),
        ]
        self._data = [c for c in (*self.u_normal.values(), *self._plain) if not c.formula.is_zero]
        #: All parts of q that are not zero.
        self.volumes = [c for c in (self.source, *self.named, self.pumped) if not c.formula.is_zero]
        self._supplies = [*self.u_normal.values(), *self.volumes]
        self.dry_rock = DryRock(case, grid, flow.stored) if flow.stored else None
        self.stored = self.dry_rock and sampled(self.dry_rock.stored, "flow.stored")
        self._storage = sampled(flow.storage, "flow.storage")
        self.storage = self.in_open_rock(self._storage(0.0))
        self.stores = (
            bool(self.grid.largest(self.storage) > 0) if not flow.storage.is_zero else False
        )
        self.coefficients = [*self._supplies, *self.transfers, self._storage]
        self.is_closed = not (self._supplies or self.pressure.fixed.anywhere or self.stores)
        #: The strengths of the wells, if their rates use readings.
        self.rates = wells.following.get(self.pumped.formula.name)
        self.reads_pressure = bool(self.rates) and any(
            f"p_{place}" in self.rates.variables for place in case.places if self.rates
        )
        self.follows_pressure = self.reads_pressure or any("p" in c.follows for c in self._supplies)
        #: Whether any well's rate may change though no coefficient says so.
        self.has_controls = bool(self.rates or (wells.bores and wells.bores.changes))
        #: Whether the level of the pressure matters, and not its gradient alone.
        self.has_pressure_terms = self.stores or self.follows_pressure
        self.follows_state = any(c.is_nonlinear for c in self._supplies)
        self._changes = any(c.changes for c in self._supplies)
        #: The source as the scalars' equations see it.
        self.source_formula = flow.source
        if self.source.is_nonlinear:
            self.source_formula = Formula(FLUID_SOURCE)
        elif not regions.is_whole:
            self.source_formula *= is_open
        self._flow = flow
        held = [regions.shares(1.0 * mask, face) for face, mask in self.pressure.masks.items()]
        self._has_no_wall = total(grid.comm, sum(held, np.zeros(regions.count))) == 0
        self._stores_none = regions.integrals(self.storage) == 0 if self.stores else True
        self._last: tuple[object, Supplied] | None = None

    def in_open_rock(self, value: Value, face: Face | None = None) -> Value:
        is_open = self.regions.is_open
        if self.regions.is_whole or is_zero(value):
            return value
        return value * (self.grid.on(face, is_open) if face else is_open)

    def outflow_formula(self, face: Face) -> Formula:
        """u·n as the scalars' inlets see it. Where it is given in time, they need its formula."""
        given = self._flow.boundary[face]
        if (
            given.kind != "u_normal"
            or "t" not in given.datum.variables
            or self.u_normal[face].is_nonlinear
        ):
            return Formula(NORMAL_SPEED)
        is_open = self.in_open_rock(1.0, face)
        return given.datum * call("open rock", lambda x: is_open, Formula("x"))

    def floating(self, is_steady: bool) -> Array:
        """The regions whose level of the pressure neither a wall nor the storage holds."""
        found = self._has_no_wall & (is_steady or self._stores_none)
        return self.wells.bores.floating(found) if self.wells.bores and found.any() else found

    def held(self, pressure: Array) -> Value:
        """The fluid in a unit volume."""
        if not self.stored:
            return self.storage * pressure
        return self.in_open_rock(self.stored.at(0.0, {"p": pressure}))

    def capacity(self, pressure: Array) -> Value:
        """Its slope."""
        if not self.stored:
            return self.storage
        size = partial(self.grid.largest, abs(pressure))
        return self.in_open_rock(self.stored.slope_at(0.0, {"p": pressure}, "p", size))

    def require_rising(self, state: State) -> None:
        if self.stored:
            slope, complaint = (
                self.capacity(state.pressure),
                "the slope of flow.stored must not be negative",
            )
            requirements = [
                well_posedness.finite(self.held(state.pressure), "flow.stored"),
                (slope >= 0, slope, complaint, None),
            ]
            well_posedness.enforce(self.grid, state.time, requirements)

    def requirements(self, values: well_posedness.Values) -> Iterator[well_posedness.Requirement]:
        yield from well_posedness.positive(self._storage, values, may_vanish=True)
        for transfer in self.transfers:
            yield from well_posedness.positive(transfer, values, True, ".transfer")

    def motion(self, state: State, base: Motion | None = None) -> Motion:
        """With a `base`, the state is a small change of that."""
        return Motion(self, state, state.time if self._is_timed else 0.0, base)

    def storing(self, pressure: Array, rate: float, past: Array | None) -> list[Term]:
        """storage · ∂t p, where ∂t p = rate · p − past[0]. A nonlinear amount has to wait for the
        new pressure.
        """
        if self.stored or not (self.stores and rate):
            return []
        return [(rate, self.storage, pressure), *[(-1.0, self.storage, p) for p in _first(past)]]

    # What a motion asks for

    def readings(self, motion: Motion) -> Array:
        means, bores = self._means(motion), self.wells.bores
        if not bores or motion.base:
            return means
        return bores.readings(motion.time, [*motion.scalars, motion.pressure], means)

    def _means(self, motion: Motion) -> Array:
        places = [self.wells.shares_of_means(f) for f in (motion.scalars, motion.pressure[None])]
        return total(self.grid.comm, np.hstack(places)).ravel()

    def filling(self, motion: Motion) -> Array:
        """The rate at which each scalar, and then the fluid, goes into the casings of all bores."""
        if not ((bores := self.wells.bores) and bores.volumes.any()):
            return np.zeros(len(motion.scalars) + 1)
        rates = bores.filling(motion.time, [*motion.scalars, motion.pressure], self._means(motion))
        return np.append(rates @ motion.readings[bores.places[:, :-1]], rates.sum())

    def derived(self, name: str, motion: Motion) -> Value:
        if name == FLUID_SOURCE:
            return self.value(self.source, motion)
        if not (base := motion.base):
            return self.wells.field(self.wells.following[name](motion.time, motion.readings))
        rows, columns, slopes = self.partials(name, base)
        count = self.wells.count
        return self.wells.field(np.bincount(rows, slopes * motion.readings[columns], count))

    def partials(self, name: str, motion: Motion) -> Partials:
        """Of the wells' strengths of that name, with respect to the readings."""
        find = partial(self.wells.following[name].partials, motion.time, motion.readings)
        return Partials(*motion.once((Partials, name), lambda: agreed(self.grid.comm, find())))

    def slopes(self, datum: Coefficient, motion: Motion) -> DatumSlopes:
        at, scales = (motion.time, motion.scalars, motion), partial(self._scales, motion.scalars)
        return motion.once(datum, lambda: (datum.slopes(*at, scales, True), datum.flow_slopes(*at)))

    def value(self, datum: Coefficient, motion: Motion) -> Value:
        if motion.base:
            value = datum.change(*self.slopes(datum, motion.base), motion.scalars, motion)
        else:
            value = datum(motion.time, motion.scalars, motion)
        return value if datum is self.pumped else self.in_open_rock(value, datum.face)

    def supplied(self, motion: Motion) -> Supplied:
        key = self._changes and identity(motion.time), motion.is_steady and self.stores
        is_kept = not (self.follows_state or motion.base)
        if is_kept and self._last and self._last[0] == key:
            return self._last[1]
        # A segregated solve, which alone takes changes, lags the bores.
        named = self.named[: len(self._flow.sources) if motion.base else None]
        values = {c: self.value(c, motion) for c in (*named, self.pumped)}
        whole = _sum([motion(FLUID_SOURCE), *values.values()])
        pumped = _sum([value for c, value in values.items() if c not in self._plain])
        found = Supplied({f: self.value(c, motion) for f, c in self.u_normal.items()}, whole)
        floating = self.floating(motion.is_steady)
        if self._supplies and floating.any() and not (self.follows_pressure or motion.base):
            grid, regions = self.grid, self.regions
            found = balanced(grid, regions, floating, found, self._data, pumped, motion.time)
        self._last = (key, found) if is_kept else self._last
        return found

    def outflows(self, motion: Motion) -> dict[Face, Value]:
        """u·n as the weak form has it, which balances the fluid exactly."""
        grid, is_open, speeds = self.grid, self.pressure.given, motion.supplied.u_normal
        if not is_open:
            return speeds
        # A node has one residual for all its faces and copies. Each takes its own u·n, and they
        # share the rest.
        own = {face: mask * grid.outward(face, motion.velocity) for face, mask in is_open.items()}
        rest = self.residual(motion)
        for face, speed in own.items():
            grid.add_flux(face, -speed, rest)
        grid.gather_scatter.average(rest).ravel()[self.pressure.fixed.nodes] /= self._openings
        return speeds | {
            f: own[f] + mask * grid.on(f, rest) * grid.thickness(f) + speeds.get(f, 0.0)
            for f, mask in is_open.items()
        }

    @cached_property
    def _openings(self) -> Array:
        """At each node with a given pressure: how many faces give it, averaged over its copies."""
        counts = self.grid.gather_scatter.average(self.pressure.scattered(self.pressure.given))
        return counts.ravel()[self.pressure.fixed.nodes]

    def residual(self, motion: Motion) -> Array:
        """The weak form of q − storage ∂t p − ∇·u."""
        released = [(-1.0, *term) for term in motion.storing]
        grid = self.grid
        axes, flux, out = range(grid.dimension), grid.flux(motion.velocity), np.empty(grid.shape)
        return grid.unboxed(self.load(motion.supplied, axes, flux, out, released))

    def load(
        self,
        supplied: Supplied,
        axes: Sequence[int],
        flux: Array | Mapping[int, Array],
        out: Array,
        more: Sequence[Term] = (),
    ) -> Array:
        """In the box: the weak form of q − ∇·v and some `more`, if v crosses only these axes."""
        grid, added = self.grid, [*[(supplied.source,)] * (not is_zero(supplied.source)), *more]
        if grid.box is not grid:
            added = [(*term, grid.jacobian) for term in added]
        with grid.fused, grid.scratch(grid.dimension) as work:
            combine(out, [*((grid.adjoint(a, flux[a], work[a]),) for a in axes), *added])
        for face, speed in supplied.u_normal.items():
            grid.box.add_flux(face, -speed * grid.stretch(face), out)
        return out


def _sum(values: list[Value]) -> Value:
    first, *others = [value for value in values if not is_zero(value)] or [0.0]
    return sum(others, first)


def _first(rows: Array | None) -> Sequence[Array]:
    return () if rows is None else (rows[0],)
