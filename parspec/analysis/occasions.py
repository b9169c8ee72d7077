"""Chooses the times, and the values of the fields, at which a formula shows its features in space.

A heater may be on for a short while, and a heat loss is nothing until the rock has warmed.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from parspec.arrays import AXES, INDICES, Array
from parspec.case.derivative import substituted
from parspec.case.expression import Formula, number
from parspec.case.jumps import least_places
from parspec.parallel.aborting import tentatively
from parspec.stepping.pulses import parts_of, pulses_in

#: Times that are always looked at, the most pulses, and the most times in all.
_EVEN_TIMES, _MOST_PULSES, _MOST_TIMES = 4, 6, 14
#: The changes of a field that are tried, as parts of its typical value, nearest first.
_CHANGES = np.outer(np.geomspace(1e-3, 1e2, 200), (1, -1)).ravel()
_MOST_STATES = 4


def with_values(formula: Formula, known: Mapping[str, float]) -> Formula:
    return substituted(
        formula, lambda name: number(known[name]) if name in known else Formula(name)
    )


def with_fields(formula: Formula, typical: Mapping[str, float]) -> Iterator[Formula]:
    """As a formula of position and time: at the typical values, and then wherever a part turns
    on or off. It loses its noise, which is meant to be as rough as the grid.
    """
    formula = with_values(formula, dict.fromkeys(INDICES, 0.0))
    tried, chosen = dict[str, Array](), {0}
    for k, name in enumerate(sorted(formula.variables - {*AXES, "t"})):
        # Each moves at a pace of its own, so that no difference between two stays zero.
        value, pace = typical.get(name, 1.0), 0.618**k
        tried[name] = value + pace * (abs(value) or 1.0) * np.append(0, _CHANGES)
    for part in parts_of(formula, set(tried)):
        with suppress(Exception), tentatively():  # a Python function may hold only in its range
            values = np.asarray(part(tried))
            chosen.add(int(np.argmax(np.isfinite(values) & ((values == 0) != (values[0] == 0)))))
    for index in sorted(chosen)[:_MOST_STATES]:
        yield with_values(formula, {name: float(values[index]) for name, values in tried.items()})


def telling_times(formula: Formula, end: float) -> list[float]:
    """Some over the whole run, those of its first pulses, and those at which a part is extreme."""
    if "t" not in formula.variables or not end:
        return [0.0]
    times = np.linspace(0, end, _EVEN_TIMES).tolist()
    times += [pulse.peak for pulse in pulses_in(formula, end)[:_MOST_PULSES]]
    for part in parts_of(formula, {"t"}):
        with suppress(Exception), tentatively():
            times += _extremes(part, end)
    return list(dict.fromkeys(times))[:_MOST_TIMES]


def _extremes(part: Formula, end: float) -> list[float]:
    """When it is nearest to zero, and furthest from it."""
    sizes = (lambda at: np.abs(part(at)), lambda at: -np.abs(part(at)))
    return [place["t"] for size in sizes for place in least_places(size, {"t": (0, end)}, 1)]
