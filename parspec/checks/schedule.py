"""The times at which a case's data jump, and the steps that follow their change in between."""

import math
from collections.abc import Iterator

import numpy as np

from parspec.arrays import Array
from parspec.case.schema import Case, Datum, Role, on_its_face
from parspec.formulas.expression import Formula
from parspec.timeline.means import structure
from parspec.timeline.outline import Outline, histories, outline
from parspec.timeline.panels import THINNEST

#: A time within this fraction of a step of another has reached it.
NEAR = 1e-6
#: So many jumps within as many intervals are a crowd.
_CROWD = 40
#: Given steps miss a pulse if it stands out between two of them by this part of its data's range.
_MISSED = 0.05


def _data(case: Case) -> Iterator[Datum]:
    if case.exact:  # the data that are made from it change as it does, and are far longer
        yield from (Datum(f"exact.{name}", field) for name, (field, *_) in case.exact.items())
        return
    yield from (datum for datum in case.formulas() if datum.role is not Role.INITIAL)
    for well in case.wells:
        yield from (Datum(f"wells.{well.name}", f, role=Role.RATE) for f in well.formulas())


def _outlines(case: Case) -> Iterator[tuple[Datum, Outline]]:
    """A chord may deviate from the data about as much as a whole transient errs."""
    if not (case.time and case.unsteady_keys):
        return
    known, deviation = dict[object, Outline | None](), case.time.tolerance ** (2 / 3)
    for datum in _data(case):
        for history, with_corners in histories(on_its_face(datum, case.domain), case.domain.bounds):
            if (key := structure(history)) not in known:
                known[key] = outline(history, case.time.end, deviation, with_corners)
            if own := known[key]:
                yield datum, own


class Schedule:
    def __init__(self, case: Case) -> None:
        outlines = list({id(own): own for _, own in _outlines(case)}.values())
        times = np.concatenate([[], *(own.breaks for own in outlines)])
        is_sharp = np.concatenate([np.zeros(0, bool), *(own.is_sharp for own in outlines)])
        order = np.argsort(times, kind="stable")
        times, is_sharp = times[order], is_sharp[order]
        firsts = np.flatnonzero(np.diff(times, prepend=0) > 4 * THINNEST * np.spacing(times))
        #: The jumps and the sharp corners. A scheme starts anew at those that are `_sharp`.
        self._breaks = np.append(times[firsts], math.inf)
        self._sharp = self._breaks[:-1][np.logical_or.reduceat(is_sharp, firsts)]
        starts = np.concatenate([[], *(own.vertices[:-1] for own in outlines)])
        stops = np.concatenate([[], *(own.vertices[1:] for own in outlines)])
        order = np.argsort(starts, kind="stable")
        #: The chords of all polygons.
        self._starts, self._stops = starts[order], stops[order]

    def next_break(self, time: float) -> float:
        return float(self._breaks[self._breaks.searchsorted(time, "right")])

    def crowding(self, time: float) -> float:
        """From 0 for a lone jump or pulse, to 1 within a long row of them."""
        if (after := int(self._breaks.searchsorted(time, "right"))) + 1 == len(self._breaks):
            return 0.0
        reach = _CROWD * (self._breaks[after] - (self._breaks[after - 1] if after else 0.0))
        first, last = np.searchsorted(self._breaks, [time - reach, time + reach])
        return min(int(last - first), _CROWD) ** 3 / _CROWD**3

    def has_sharp_break(self, start: float, stop: float) -> bool:
        return bool(self._sharp.searchsorted(start) < self._sharp.searchsorted(stop))

    def seen(self, time: float, reach: float) -> float:
        """Just before a break that lies within `reach` of the time; or else that time itself."""
        near = self.next_break(time - reach)
        return float(near - 8 * THINNEST * np.spacing(near)) if near <= time + reach else time

    def longest_step(self, time: float, wanted: float) -> float:
        """Up to the one that is wanted. It reaches into no chord that is shorter than itself."""
        near = slice(*map(self._starts.searchsorted, (time - wanted, time + wanted)))
        if near.start == near.stop:
            return wanted
        starts, stops = self._starts[near], self._stops[near]
        limits = np.maximum(stops - starts, starts - time)
        return float(limits[stops > time + NEAR * (stops - starts)].min(initial=wanted))


def doubts_in_time(case: Case) -> Iterator[tuple[str, str]]:
    """Keys, with warnings. A rate enters by its integral, so no step can miss any of it."""
    step = case.time.step if case.time and not case.exact else None
    for datum, own in _outlines(case):
        if not own.is_resolved:
            yield datum.key, f"{datum.key} changes too often in this run to be followed exactly"
        elif step and datum.role is not Role.RATE and len(missed := _missed(own, step)):
            yield (
                datum.key,
                f"{datum.key} has a pulse at t = {missed[0]:.6g} that is too short for time.step, "
                'so the result may be far off. Shorten it, or set it to "auto"',
            )


def _missed(own: Outline, step: Formula) -> Array:
    sizes = np.array([step({"t": time}) for time in own.times.tolist()])
    # Steps that vary may fall anywhere.
    starts = own.times - sizes / 2 if step.variables else np.floor(own.times / sizes) * sizes
    ends = [
        np.interp(at + side * NEAR * sizes, own.times, own.values)
        for at in (starts, starts + sizes)
        for side in (-1, 1)
    ]
    excess = np.maximum(own.values - np.max(ends, axis=0), np.min(ends, axis=0) - own.values)
    return own.times[excess > _MISSED * np.ptp(own.values)]
