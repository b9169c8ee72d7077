"""Chooses the places, times and values of the fields at which a formula shows its features.

A heater may be on for a short while, and a heat loss is nothing until the rock has warmed.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from parspec.arrays import AXES, INDICES, INSIDE, Array
from parspec.case.domain import Domain
from parspec.case.mapping import place_text
from parspec.case.schema import Datum
from parspec.errors import tentatively
from parspec.formulas.discontinuities import NEAR_EDGE, Places, sharp_arguments
from parspec.formulas.expression import Formula, parts_of, with_values
from parspec.formulas.minima import least_places
from parspec.timeline.outline import outline

#: Times that are always looked at, the most pulses, and the most times in all.
_EVEN_TIMES, _MOST_PULSES, _MOST_TIMES = 4, 6, 14
#: A polygon that deviates by this part of the range is enough to show a formula's jumps.
_ROUGHLY = 1e-2
#: The changes of a field that are tried, as parts of its typical value, nearest first.
_CHANGES = np.outer(np.geomspace(1e-3, 1e2, 200), (1, -1)).ravel()
_MOST_STATES = 4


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
        with tentatively():  # a Python function may hold only in its range
            values = np.asarray(part(tried))
            chosen.add(int(np.argmax(np.isfinite(values) & ((values == 0) != (values[0] == 0)))))
    for index in sorted(chosen)[:_MOST_STATES]:
        yield with_values(formula, {name: float(values[index]) for name, values in tried.items()})


def telling_times(formula: Formula, end: float) -> list[float]:
    """Some over the whole run, those of its first pulses, and those at which a part is extreme."""
    if "t" not in formula.variables or not end:
        return [0.0]
    times = np.linspace(0, end, _EVEN_TIMES).tolist()
    outlines = (outline(part, end, _ROUGHLY) for part in parts_of(formula, {"t"}))
    jumps = np.unique(np.concatenate([[], *(own.breaks for own in outlines if own)]))
    times += ((jumps[1:] + jumps[:-1]) / 2)[:_MOST_PULSES].tolist()
    for part in parts_of(formula, {"t"}):
        with tentatively():
            times += _extremes(part, end)
    return list(dict.fromkeys(map(float, times)))[:_MOST_TIMES]


def _extremes(part: Formula, end: float) -> list[float]:
    """When it is nearest to zero, and furthest from it."""
    sizes = (lambda at: np.abs(part(at)), lambda at: -np.abs(part(at)))
    return [place["t"] for size in sizes for place in least_places(size, {"t": (0, end)}, 1)]


#: By dimension, the points along each axis but the one that is examined.
_ACROSS = {2: 65, 3: 17}
_MOST_HINTS = 12


def values_on(formula: Formula, datum: Datum, domain: Domain, axes: Mapping[str, Array]) -> Array:
    """On a tensor grid, indexed [z, y, x]. They are NaN where a hole leaves the datum unused."""
    point = {name: axes[name].reshape(-1, *[1] * a) for a, name in enumerate(AXES) if name in axes}
    point = {
        name: value.reshape((1,) * (len(axes) - value.ndim) + value.shape)
        for name, value in point.items()
    }
    point |= {
        inside: point[name] for name, inside in zip(AXES, INSIDE, strict=True) if name in point
    }
    values = np.broadcast_to(
        formula(point), np.broadcast_shapes(*(v.shape for v in point.values()))
    )
    if domain.holes:
        used = domain.bounded_by(datum.face) if datum.face else domain.hole_numbers == 0
        for a, (name, edges) in enumerate(zip(AXES, domain.edges, strict=False)):
            if name in formula.variables:
                used = used.take(np.searchsorted(edges[1:-1], axes[name]), -1 - a)
            else:
                used = used.any(axis=-1 - a, keepdims=True)
        values = np.where(used, values, np.nan)
    return np.log(values) if datum.is_ratio and not np.any(values <= 0) else values


def telling_coordinates(formula: Formula, domain: Domain, places: list[Places]) -> dict[str, Array]:
    """For each axis, coordinates that pass through every feature that the formula hints at."""
    bounds = dict(zip(AXES, domain.bounds, strict=False))
    count = _ACROSS[domain.dimension]
    points = {n: list(np.linspace(*ends, 2 * count + 1)[1::2]) for n, ends in bounds.items()}
    sharp = sharp_arguments(formula)
    hints = [f for f in sharp if f.variables and not any(part.is_opaque for part in f.parts())]
    for argument in hints[:_MOST_HINTS]:
        own = {name: bounds[name] for name in sorted(argument.variables)}
        for place in least_places(lambda at: np.abs(argument(at)), own, 2):  # noqa: B023
            for name, value in place.items():
                points[name].append(value)
    for a, name in enumerate(bounds):
        flat = np.unique(
            np.concatenate(
                [bounds[name], *(p.points[name] for p in places if p.is_flat and p.axis == a)]
            )
        )
        if domain.is_mapped:  # on a jump itself, rounding would decide the value at each point
            reach, inner = NEAR_EDGE * np.ptp(flat), flat[1:-1]
            points[name] = [at for at in points[name] if np.all(abs(inner - at) > reach)]
        points[name] += list((flat[1:] + flat[:-1])[:: 1 + len(flat) // (4 * count)] / 2)
    return {n: np.unique(points[n] if n in formula.variables else points[n][:1]) for n in bounds}


def named_place(place: Mapping[str, float], domain: Domain) -> str:
    return place_text(list(place.values()), [domain.coordinates[AXES.index(n)] for n in place])
