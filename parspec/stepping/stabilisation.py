"""The filter and the clip, which keep a scalar stable and in bounds on a grid too coarse for it.

Each scalar has its own, and both stay off while the grid resolves it. A review of its spectrum
decides, at regular steps and whenever it leaves the range of its data. The clip comes on once the
scalar is coarse and diffusion cannot damp what the flow aliases, or with a start that is too rough
for the grid. It then stays on. The filter joins it on a still coarser grid.
Bounds that a case gives always hold.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.terms import TINY_SPEED
from parspec.diagnostics.inflow import unconditioned_inflows
from parspec.diagnostics.resolution import COARSE, scalar_tail
from parspec.errors import SolverError
from parspec.grid.clipping import Limits
from parspec.grid.pointwise import Term, extremes
from parspec.model.model import Model
from parspec.physics.coefficient import nodal
from parspec.physics.equation import Terms
from parspec.physics.scales import ROUNDING
from parspec.physics.state import State
from parspec.physics.transport import Balance, Levels
from parspec.stepping.bounds import DataRange
from parspec.stepping.clip import Clip
from parspec.stepping.filter import Filter

#: Steps between two regular reviews of the spectrum. One costs about a fifth of a direct step.
REVIEW_EVERY = 25
#: The filter comes on only at this tail. Below it, it would make larger errors than it removes.
_FILTER_FROM = 5 * COARSE
#: It goes off once the scalar is no longer coarse, and diffusion damps the wiggles that are left:
#: their tail, times the cell Péclet number of the flow that the force could drive, is below this.
_DAMPED = 0.1
#: Above this cell Péclet number, a wave of the grid's own length is carried faster than it decays.
_CELL_PECLET = 2.0
#: A stable step overshoots a jump by about a tenth. The clip must not hide one that is beyond the
#: CFL limit and overshoots by this part of the range.
_MOST_CUT = 0.5


class Status(NamedTuple):
    """Of one scalar. Checkpoints keep it."""

    #: Its bounds by the maximum principle.
    low: float
    high: float
    #: Its spectral tail at the latest review, and how far it was out of bounds then.
    tail: float = 0.0
    overshoot: float = 0.0
    filters: bool = False
    clips: bool = False
    #: Whether fluid enters with nothing to say what it carries, so that it has no such bounds.
    is_open: bool = False
    #: While it drives the flow and is filtered: the fastest rate at which stratification overturns.
    overturning: float = 0.0
    #: The step until which the clip is expected to act again.
    busy_until: int = 0
    #: What the summary says: see docs/output.md.
    filtered_steps: int = 0
    clipped_steps: int = 0
    first_time: float | None = None
    last_time: float | None = None
    largest_filtered: float = 0.0
    largest_clipped: float = 0.0

    def report(self) -> dict[str, Any]:
        return dict(list(self._asdict().items())[self._fields.index("filtered_steps") :])


class Advancing(Protocol):
    """What the stabiliser asks of a step, where it needs to."""

    def advecting(self, new: State) -> State:
        """The state whose flow has carried the scalars."""

    def courant(self, new: State, terms: list[Terms]) -> list[float]: ...

    def crossings(self, new: State, capacity: Value) -> list[Term]:
        """The terms whose magnitudes add up to the Courant number at each node."""

    def is_too_long(self, courant: float) -> bool: ...


class Stabiliser:
    def __init__(self, model: Model, review_every: int) -> None:
        self._model, self._grid, self._every = model, model.grid, review_every
        form, self._equations = model.case.solver.advection, model.transport.equations
        self._is_automatic, self._is_forced = form in ("auto", "filtered"), form == "filtered"
        self._finds_bounds = [
            self._is_automatic
            and e.scalar.bounds is None
            and (e.scalar.advected or e.storage.is_nonlinear)
            and e.has_maximum_principle
            for e in self._equations
        ]
        self._range = DataRange(model)

    @cached_property
    def _clip(self) -> Clip:
        return Clip(self._model)

    @cached_property
    def _filter(self) -> Filter:
        return Filter(self._grid)

    def start(self, state: State) -> list[Status]:
        """A jump on an edge is no roughness, though it looks so once the field is continuous."""
        model, grid, statuses = self._model, self._grid, []
        terms, (lows, highs) = model.terms(state), grid.extremes(state.scalars)
        for i, equation in enumerate(self._equations):
            status = Status(float(lows[i]), float(highs[i]))
            status = self._reviewed(status, i, state.scalars, state, terms)
            if self._finds_bounds[i] and status.tail > COARSE:
                given = nodal(grid, equation.scalar.initial, 0.0)
                is_rough = bool(state.step) or self._tail(i, given) > COARSE
                status = status._replace(clips=status.clips or is_rough)
            statuses.append(status)
        return statuses

    def is_idle(self, statuses: list[Status], step: int) -> bool:
        """Whether neither the filter nor the clip is likely to act."""
        return all(step > own.busy_until and not own.filters for own in statuses)

    def apply(
        self,
        new: State,
        balance: Balance,
        statuses: list[Status],
        lows: list[float],
        highs: list[float],
        step: Advancing,
    ) -> tuple[list[Status], bool]:
        """Given each scalar's extremes. Returns the new statuses, and whether a scalar changed."""
        statuses, acting = statuses.copy(), {}
        for i, (low, high) in enumerate(zip(lows, highs, strict=True)):
            status, is_due = statuses[i], not new.step % self._every
            least, most = self._equations[i].scalar.bounds or (-math.inf, math.inf)
            if self._finds_bounds[i]:
                status = self._widened(status, i, low, high, new, balance.levels)
                beyond = max(high - status.high, status.low - low, 0.0)
                if beyond and not status.clips:
                    noise = self._model.case.solver.tolerance * (
                        status.high - status.low
                    ) + ROUNDING * max(high, -low)
                    is_due |= beyond > 2 * status.overshoot + noise
                status = status._replace(overshoot=beyond) if is_due else status
            if is_due:
                status = self._reviewed(status, i, new.scalars, step.advecting(new), balance.terms)
            if self._finds_bounds[i] and status.clips and not status.is_open:
                least, most = status.low, status.high
            statuses[i] = status
            if (status.filters or low < least or high > most) and math.isfinite(high - low):
                acting[i] = least, most
                statuses[i] = status._replace(busy_until=new.step + self._every)
        if acting:
            self._act(new, balance.terms, statuses, acting, lows, highs, step)
        return statuses, bool(acting)

    def _widened(
        self, status: Status, i: int, low: float, high: float, new: State, levels: Levels
    ) -> Status:
        lows, highs = self._range.of_walls(new.time)
        least, most = min(status.low, lows[i]), max(status.high, highs[i])
        if low < least and self._range.pushes_past(i, least, -1, new.scalars, levels):
            least = low
        if high > most and self._range.pushes_past(i, most, 1, new.scalars, levels):
            most = high
        is_same = least == status.low and most == status.high
        return status if is_same else status._replace(low=least, high=most)

    def _tail(self, i: int, field: Array) -> float:
        return scalar_tail(self._model, i, field).size

    def _reviewed(
        self, status: Status, i: int, scalars: Array, flow: State, terms: list[Terms]
    ) -> Status:
        tail = self._tail(i, scalars[i])
        # A nonlinear amount sharpens its own fronts, whatever the diffusion.
        is_sharpened = tail > COARSE and self._equations[i].storage.is_nonlinear
        if not (self._is_automatic and self._equations[i].scalar.advected):
            clips = self._finds_bounds[i] and (status.clips or is_sharpened)
            return status._replace(tail=tail, clips=clips)
        is_aliased = tail > COARSE and self._cell_peclet(flow, terms[i], i) > _CELL_PECLET
        clips = self._finds_bounds[i] and (status.clips or is_aliased or is_sharpened)
        filters = self._is_forced or (is_aliased and tail > _FILTER_FROM)
        if status.filters and not filters:
            driven = self._model.driven_speed(flow, self._model.case.solver.tolerance)
            peclet = self._cell_peclet(flow, terms[i], i, driven)
            filters = peclet > _CELL_PECLET and (tail > COARSE or tail * peclet > _DAMPED)
        is_open = clips and bool(unconditioned_inflows(self._model, flow, terms, i))
        return status._replace(tail=tail, filters=filters, clips=clips, is_open=is_open)

    def _cell_peclet(self, flow: State, terms: Terms, i: int, more_speed: float = 0.0) -> float:
        grid, most, flux = self._grid, 0.0, self._grid.flux(flow.velocity)
        isotropic = {(a, a): terms.diffusion[i] for a in range(grid.dimension)}
        spreading = grid.tensor(terms.tensor or isotropic)
        for a, axis in enumerate(grid.axes):
            factors = grid.spread(a, axis.spacing), 1 / (spreading[a, a] + TINY_SPEED)
            more = more_speed * grid.unit_flux(a)
            most = max(most, extremes([(flux[a], *factors), (more, *factors)], True)[1])
        return grid.largest(most)

    def _act(
        self,
        new: State,
        terms: list[Terms],
        statuses: list[Status],
        acting: dict[int, tuple[float, float]],
        lows: list[float],
        highs: list[float],
        step: Advancing,
    ) -> None:
        """It brings the statuses up to date."""
        grid = self._grid
        shared = [
            i for i, e in enumerate(self._equations) if e.storage.cross.keys() & acting.keys()
        ]
        before, held = new.scalars.copy() if shared else None, {}
        for i in sorted({*acting, *shared}):
            given = self._equations[i].scalar.bounds
            least, most = acting.get(i) or given or (-math.inf, math.inf)
            beyond = max(highs[i] - most, least - lows[i])
            if (
                not given
                and beyond > _MOST_CUT * (most - least) > 0
                and step.is_too_long(step.courant(new, terms)[i])
            ):
                raise SolverError(
                    f"the step is unstable: it takes {new.names[i]} far out of the range of its "
                    f"data, {least:.6g} to {most:.6g}"
                )
            low, high = (min(max(end, least), most) for end in (lows[i], highs[i]))
            width = max(high - low, ROUNDING * abs(low), TINY_SPEED)
            ends = (
                bound if math.isfinite(bound) else end
                for bound, end in ((least, low - width), (most, high + width))
            )
            limits = Limits(least, most, *map(float, ends))
            if limits.low == limits.high:  # uniform data: nothing can take up a rounding error
                continue
            held[i] = limits, not given
            if i in acting:
                with grid.scratch(1) as (filtered,):
                    if statuses[i].filters:
                        # It also takes what buoyancy adds to the high modes, or the wiggles beside
                        # a stable front would overturn, and stir it for ever.
                        stirred = new.step_size * statuses[i].overturning
                        crossings = step.crossings(new, terms[i].capacity)
                        self._filter.apply(new.scalars[i], crossings, width, stirred, filtered)
                    else:
                        np.copyto(filtered, new.scalars[i])
                    changes = self._clip.apply(new, i, filtered, terms[i].capacity, *held[i])
                statuses[i] = _counted(statuses[i], new.time, changes, max(high, -low))
        if before is not None:
            self._clip.restore_shared(new, before, {i: held[i] for i in shared if i in held})


def _counted(status: Status, time: float, changes: Array, size: float) -> Status:
    """A change of the size of rounding errors does not count."""
    filtered, clipped = changes.tolist()
    has_filtered, has_clipped = (bool(change > ROUNDING * size) for change in (filtered, clipped))
    if not (has_filtered or has_clipped):
        return status
    return status._replace(
        filtered_steps=status.filtered_steps + has_filtered,
        clipped_steps=status.clipped_steps + has_clipped,
        first_time=time if status.first_time is None else status.first_time,
        last_time=time,
        largest_filtered=max(status.largest_filtered, filtered),
        largest_clipped=max(status.largest_clipped, clipped),
    )
