"""Finds the stretches of time over which a case's data come and go, which no step may pass over."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.case.schema import Case, Datum, Role
from parspec.errors import tentatively
from parspec.formulas.discontinuities import places_of
from parspec.formulas.expression import Formula, parts_of, substituted

#: Times at which smooth data are looked at.
_SAMPLES = 2**16 + 1
#: A peak counts if it stands out by this part of the range, and a jump if it is as large.
_PROMINENT = 0.1
#: A jump is measured across this part of the shortest time between two.
_NEAR = 1e-3
#: Given steps do not resolve a pulse that is shorter than so many of them.
_LEAST_STEPS = 2.0


class Pulse(NamedTuple):
    start: float
    peak: float
    end: float
    key: str = ""


def pulses_in(formula: Formula, end: float) -> list[Pulse]:
    """Between any two jumps in time, and over the upper half of each peak or trough."""
    found, jumps = list[Pulse](), list[float]()
    for part in parts_of(formula, {"t"}):
        with tentatively():  # a Python function need not take arrays
            along = substituted(part, lambda name: Formula("x"))
            switches = [t for places in places_of(along, [(0, end)]) for t in places.points["x"]]
            ends = np.unique([0, *switches, end])
            times = np.union1d(np.linspace(0, end, _SAMPLES), (ends[1:] + ends[:-1]) / 2)
            values, near = np.nan_to_num(part({"t": times})), _NEAR * np.diff(ends).min()
            if least := _PROMINENT * np.ptp(values):
                before, after = (part({"t": ends[1:-1] + side * near}) for side in (-1, 1))
                jumps += ends[1:-1][np.abs(after - before) > least].tolist()
                found += _peaks(times, values, least)
    return found + [Pulse(a, (a + b) / 2, b) for a, b in pairwise(sorted(set(jumps)))]


def _peaks(times: Array, values: Array, prominence: float) -> Iterator[Pulse]:
    if np.diff(values).min() < 0 < np.diff(values).max():
        from scipy.signal import find_peaks  # slow to import

        for sign in (1, -1):
            peaks, sizes = find_peaks(sign * values, prominence=prominence, width=0)
            places = sizes["left_ips"], peaks, sizes["right_ips"]
            at = (np.interp(place, np.arange(len(times)), times).tolist() for place in places)
            yield from map(Pulse, *at)


def pulses_of(case: Case) -> list[Pulse]:
    """In the order of their peaks."""
    data = list(case.formulas())
    for well in case.wells:
        data += [Datum(f"wells.{well.name}", formula) for formula in well.formulas()]
    pulses = (
        pulse._replace(key=datum.key)
        for datum in data
        if case.time and datum.role is not Role.INITIAL
        for pulse in pulses_in(datum.formula, case.time.end)
    )
    return sorted(pulses, key=lambda pulse: pulse.peak)


def missed_pulses(case: Case) -> Iterator[Pulse]:
    """By the case's given steps."""
    step = case.time.step if case.time and not case.exact else None
    for pulse in pulses_of(case) if step else ():
        if step and pulse.end - pulse.start < _LEAST_STEPS * step({"t": pulse.peak}):
            yield pulse
