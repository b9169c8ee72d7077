"""Newton's method on the supplies of fluid that follow the pressure: leaks, beds, drains and wells.

About a pressure p̂ they are q(p̂) + q′ (p − p̂). The slope joins the operator of the pressure, or for
the wells `feedback.py`. Supplies that are linear in p take one solve.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from parspec.arrays import AXES, INDICES, Array, Value
from parspec.case.domain import Face
from parspec.case.schema import Case
from parspec.formulas.derivative import Opaque, derivative
from parspec.formulas.discontinuities import switch_arguments
from parspec.formulas.expression import Formula
from parspec.linear.operator import Operator
from parspec.parallel.collective import total
from parspec.physics import balance, well_posedness
from parspec.physics.continuity import Continuity
from parspec.physics.motion import Motion, Supplied
from parspec.physics.scales import ROUNDING
from parspec.physics.state import State

#: The levels that are tried for a region whose drains are all dry, in any unit of pressure.
_SHIFTS = 16.0 ** np.arange(-25, 26)
#: Halvings that find a level, or the part of an update to take, well enough for Newton's method.
_HALVINGS = 24
#: An update is cut back if the slope of the energy along it ends above this part of its first size.
_OVERSHOT = 0.5


class Gains(NamedTuple):
    """The slopes of some wells' rates with respect to the pressures at some places."""

    wells: Array
    places: Array
    matrix: Array


@dataclass(eq=False)
class Losses:
    """By how much more fluid leaves as the pressure rises by 1."""

    #: The regions whose level no wall, storage or loss holds, though a well may.
    floating: Array
    volume: Value = 0.0
    walls: dict[Face, Value] = field(default_factory=dict)
    gains: Gains | None = None


def _is_linear(formula: Formula, names: set[str]) -> bool:
    try:
        slopes = [derivative(formula, name) for name in names & formula.variables]
    except Opaque:
        return False
    jumps = any(names & part.variables for part in switch_arguments(formula))
    return not jumps and all(slope.variables.isdisjoint(names) for slope in slopes)


class Leakage:
    def __init__(self, fluid: Continuity, case: Case) -> None:
        self._fluid, self._grid, self._regions = fluid, fluid.grid, fluid.regions
        supplies = [fluid.source, *fluid.named[: len(case.flow.sources)], *fluid.u_normal.values()]
        self._data = [c for c in supplies if "p" in c.follows]
        self._fields = len(case.scalars) + 1
        names = {"p", *(f"p_{place}" for place in case.places)}
        formulas = [*(c.formula for c in self._data), *(well.rate for well in case.wells)]
        following = [formula for formula in formulas if formula.variables & names]
        self.is_linear = all(_is_linear(formula, names) for formula in following)
        self.is_linear &= not case.flow.has_bores
        #: Whether the losses depend on position alone.
        self.is_constant = self.is_linear and all(
            derivative(formula, name).variables <= {*AXES, *INDICES}
            for formula in following
            for name in names & formula.variables
        )
        own = {"flow.stored", *(c.key for c in supplies)}
        self._needing_level = [
            key
            for key, formula, *_ in case.formulas()
            if "p" in formula.variables and key not in own and not key.endswith(".u_normal")
        ]
        self._kept: dict[bool, Losses] = {}
        self._zero = np.zeros(self._grid.shape)  # which takes no memory while it is only read

    def losses(self, motion: Motion) -> Losses:
        if not (self.is_constant and motion.is_steady in self._kept):
            self._kept[motion.is_steady] = self._losses(motion)
        return self._kept[motion.is_steady]

    def _losses(self, motion: Motion) -> Losses:
        fluid, grid, regions = self._fluid, self._grid, self._regions
        losses, sizes = Losses(fluid.floating(motion.is_steady)), np.zeros(regions.count)
        for datum in self._data:
            face, slope = datum.face, fluid.slopes(datum, motion)[1].get("p", 0.0)
            slope = fluid.in_open_rock(slope, face)
            own = total(grid.comm, regions.shares(abs(slope), face))
            if own.any() and face:
                losses.walls[face] = slope
            elif own.any():
                losses.volume = losses.volume - slope
            sizes += own
        losses.floating = losses.floating & (sizes == 0)
        if fluid.reads_pressure:
            rows, columns, slopes = fluid.partials(fluid.pumped.formula.name, motion)
            own = (columns % self._fields == self._fields - 1) & (slopes != 0)
            (wells, rows), (places, columns) = (
                np.unique(indices[own], return_inverse=True)
                for indices in (rows, columns // self._fields)
            )
            matrix = np.zeros((len(wells), len(places)))
            np.add.at(matrix, (rows, columns), slopes[own])
            losses.gains = Gains(wells, places, matrix) if own.any() else None
        return losses

    def _at(self, state: State, pressure: Array) -> Motion:
        motion = self._fluid.motion(state)
        motion.pressure = pressure
        return motion

    def _change(self, base: Motion, state: State, change: Array) -> Supplied:
        """q′ δp"""
        moved = self._fluid.motion(state, base)
        moved.scalars, moved.pressure = np.zeros(state.scalars.shape), change
        moved.velocity = np.zeros(state.velocity.shape)
        return moved.supplied

    def linearised(self, state: State) -> tuple[Motion, Supplied, Losses]:
        """About the state's pressure, whose level it may move: the motion there, what the tangent
        supplies at p = 0, and its losses.
        """
        if not self._fluid.follows_pressure:
            motion = self._fluid.motion(state)
            return motion, motion.supplied, self._with_level(self.losses(motion))
        motion = self._at(state, self._zero if self.is_linear else state.pressure.copy())
        losses = self.losses(motion)
        if not self.is_constant or motion.is_steady or not state.step:
            self._require_finite(motion)
        if (free := self._free(losses)).any() and self._find_levels(state, motion, free):
            motion = self._at(state, state.pressure.copy())
            losses = self.losses(motion)
        self._with_level(losses)
        if self.is_linear:
            return motion, motion.supplied, losses
        (speeds, source), slope = motion.supplied, self._change(motion, state, motion.pressure)
        speeds = {face: speed - slope.u_normal[face] for face, speed in speeds.items()}
        return motion, Supplied(speeds, source - slope.source), losses

    def _with_level(self, losses: Losses) -> Losses:
        """Raises IllPosed if a coefficient needs a level of the pressure that nothing holds."""
        for region in np.flatnonzero(self._free(losses)) if self._needing_level else ():
            raise well_posedness.IllPosed(
                f"{self._needing_level[0]} uses p, but nothing holds the level of the pressure in "
                f"{self._regions.name(region)}. Prescribe p on a face, or run it with flow.storage "
                "and flow.initial_pressure"
            )
        return losses

    def free_regions(self, state: State) -> Array:
        """Those whose level of the pressure nothing holds. It may move the state's level."""
        if state.step and not (floating := self._fluid.floating(state.is_steady)).any():
            return floating
        return self._free(self.linearised(state)[2])

    def _require_finite(self, motion: Motion) -> None:
        fluid, (speeds, source) = self._fluid, motion.supplied
        values = {fluid.u_normal[face]: speed for face, speed in speeds.items()}
        transfers = {c: c(motion.time, motion.scalars, motion) for c in fluid.transfers}
        requirements = [
            *well_posedness.all_finite(values),
            well_posedness.finite(source, "flow.source, with the rate of each well,"),
            *fluid.requirements(transfers),
        ]
        well_posedness.enforce(self._grid, motion.time, requirements)

    def _free(self, losses: Losses) -> Array:
        """The regions whose level nothing holds."""
        if not (losses.gains and losses.floating.any()):
            return losses.floating
        active = np.bincount(losses.gains.wells, minlength=self._fluid.wells.count)
        return losses.floating & (self._regions.integrals(self._fluid.wells.field(active)) == 0)

    def _find_levels(self, state: State, motion: Motion, free: Array) -> bool:
        """Raise or lower each of those regions that is not balanced, until a drain takes over."""
        grid, regions = self._grid, self._regions
        net, gross = balance.outflow_of(grid, regions, motion.supplied)
        way = -np.sign(net) * (free & (abs(net) > balance.ROUNDING * gross))
        if not way.any():
            return False

        def is_short(shifts: Array) -> Array:
            moved = self._at(state, motion.pressure + regions.spread(way * shifts))
            return way * balance.outflow_of(grid, regions, moved.supplied)[0] < 0

        low, high = np.zeros(regions.count), np.full(regions.count, np.inf)
        for shift in _SHIFTS:
            short = is_short(np.minimum(high, shift))
            low, high = np.where(short, shift, low), np.where(short, high, np.minimum(high, shift))
            if np.isfinite(high).all():
                break
        for region in np.flatnonzero(np.isinf(high)):
            raise balance.unbalanced(regions, region, net[region], motion.time, True)
        for _ in range(_HALVINGS):
            short = is_short(middle := (low + high) / 2)
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        state.pressure += regions.spread(way * high)
        return True

    def _load(self, supplied: Supplied) -> Array:
        grid = self._grid
        load = self._fluid.load(supplied, (), self._zero, np.empty(grid.shape), [(0.0,)])
        return grid.unboxed(load)

    def size(self, state: State, about: Motion | None = None) -> float:
        """The mean of |q′ p|. A supply is a difference of terms as large, and has their errors."""
        slope = self._change(about or self._fluid.motion(state), state, state.pressure)
        return self._grid.mean(abs(self._load(slope)))

    def settle(
        self, state: State, before: Motion, operator: Operator, losses: Losses, rtol: float
    ) -> bool:
        """Whether the pressure that solves the tangent at `before` meets the true supplies too.

        If not, the update is cut back to where the energy is least along it. With L for the
        operator without its losses, the slope of that energy at the part s of the update δ is

            (s − 1) ⟨L δ, δ⟩ + ⟨q(p̂) + q′ δ − q(p̂ + s δ), δ⟩
        """
        grid, update = self._grid, state.pressure - before.pressure
        extrapolation = self._load(before.supplied) + self._load(
            self._change(before, state, update)
        )

        def misfit(part: float) -> Array:
            return extrapolation - self._load(
                self._at(state, before.pressure + part * update).supplied
            )

        noise = ROUNDING * self.size(state, before)
        if grid.mean(abs(misfit(1.0))) <= rtol * grid.mean(abs(extrapolation)) + noise:
            return True
        row = operator.rows[0]
        plain = Operator(grid, [replace(row, mass=row.mass - losses.volume, transfer={})])
        stiffness = grid.integral(plain.apply(update[None])[0] * update)

        def slope(part: float) -> float:
            return (part - 1) * stiffness + grid.integral(misfit(part) * update)

        if (first := slope(0.0)) < 0 and not slope(1.0) < -_OVERSHOT * first:
            low, high = 0.0, 1.0
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                low, high = (middle, high) if slope(middle) < 0 else (low, middle)
            np.add(before.pressure, high * update, out=state.pressure)
        return False
