"""What a step must know of one formula of time: its jumps, its corners, and how fast it bends."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from parspec.arrays import AXES, Array
from parspec.errors import tentatively
from parspec.formulas.expression import Formula, parts_of, with_values
from parspec.timeline.means import factors_of
from parspec.timeline.panels import TERMS, THINNEST, Panels, resolved

#: A change by this part of a formula's size may be a rounding error, or one of its panels.
_ROUNDING = 1e-10
#: The points at which a curved panel is looked at.
_POINTS = np.linspace(-1, 1, 33)
#: A smooth curve turns by 8 times its deviation from one chord to the next. Twice that is sharp.
_SHARP = 16.0
#: What mixes time with position is looked at in these parts of each axis, which are special to no
#: case. The first also stands for the value of any field.
_PLACES = (0.53, 0.11, 0.87)


class Outline(NamedTuple):
    #: The vertices of a polygon that stays near to it, but for its jumps.
    vertices: Array
    #: The times at which it jumps or has a sharp corner; and if each is sharp.
    breaks: Array
    is_sharp: Array
    #: Its values at those vertices, and on both sides of each jump, in the order of time.
    times: Array
    values: Array
    is_resolved: bool


def _terms(formula: Formula) -> Iterator[Formula]:
    """Each is followed relative to its own size, so a small pulse counts beside a large one."""
    timed = [part for part in factors_of(formula) if part.variables]
    if len(timed) == 1 and timed[0].name in ("Add", "Sub"):
        for part in timed[0].arguments:
            yield from _terms(part)
    elif timed:
        yield formula


def histories(
    formula: Formula, bounds: Sequence[tuple[float, float]]
) -> Iterator[tuple[Formula, bool]]:
    """The formulas of time alone that make up the change of any formula; and for each, whether a
    corner in it comes at the same time everywhere.
    """
    name, parts = formula.name, formula.arguments
    if formula.variables == {"t"}:
        yield from ((term, True) for term in _terms(formula))
    elif "t" not in formula.variables:
        return
    elif name in ("Add", "Sub", "USub", "UAdd", "Mult", "Div", "where", "And", "Or", "Not"):
        for part in parts:
            yield from histories(part, bounds)
    else:
        for part in parts_of(formula, {"t"}):
            yield from histories(part, bounds)
        places = {own: [_PLACES[0]] for own in sorted(formula.variables - {"t"})}
        for own, (low, high) in zip(AXES, bounds, strict=False):
            places |= {own: [low + at * (high - low) for at in _PLACES]} if own in places else {}
        # A front that moves passes each place at another time.
        is_front = name in ("Lt", "LtE", "Gt", "GtE", "sign", "floor", "ceil")
        for values in () if is_front else product(*places.values()):
            with tentatively():
                yield (
                    with_values(formula, dict(zip(places, values, strict=True))),
                    formula.knots is not None,
                )


def outline(
    history: Formula, end: float, deviation: float, with_corners: bool = True
) -> Outline | None:
    """The polygon deviates by that part of its range. None if it is constant, or is a Python
    function that takes no arrays.
    """
    with tentatively():
        return _outline(resolved(history, end), deviation, with_corners)
    return None


def _outline(panels: Panels, deviation: float, with_corners: bool) -> Outline | None:
    # The jump of a Python function lies in a panel that could not be halved again.
    is_kept = np.diff(panels.edges) > 2 * THINNEST * np.spacing(panels.edges[1:])
    is_kept &= np.isfinite(panels.extremes).all(axis=1)
    if not is_kept.any():
        return None
    starts, stops = panels.edges[:-1][is_kept], panels.edges[1:][is_kept]
    series, ends, extremes = panels.series[is_kept], panels.ends[is_kept], panels.extremes[is_kept]
    if not (size := np.ptp(extremes)) > (noise := _ROUNDING * np.abs(extremes).max()):
        return None
    orders = np.arange(TERMS) ** 2 * 2.0
    rising, falling = (
        series @ (orders * s ** np.arange(TERMS)) / (stops - starts) for s in (1, -1)
    )
    before, after = rising[:-1], -falling[1:]  # the slopes on both sides of each edge
    jumps = ends[1:, 0] - ends[:-1, 1]
    blur = 4 * THINNEST * np.spacing(starts[1:]) * (abs(before) + abs(after))
    jumps *= abs(jumps) > noise + blur

    is_curved = np.abs(series[:, 2:]).sum(axis=1) > max(noise, deviation * size / len(_POINTS))
    counts = np.where(is_curved, len(_POINTS), 2)
    owner, firsts = np.repeat(np.arange(len(counts)), counts), np.cumsum(counts) - counts
    parts = (np.arange(len(owner)) - firsts[owner]) / (counts[owner] - 1)
    times = np.minimum(starts[owner] + parts * (stops - starts)[owner], stops[owner])
    values = ends[owner, np.minimum(np.arange(len(owner)) - firsts[owner], 1)]
    curves = series[is_curved] @ chebyshev.chebvander(_POINTS, TERMS - 1).T
    values[is_curved[owner]] = curves.ravel()
    is_distinct = np.diff(times, prepend=-1) > 0
    joined = values - np.append(0, np.cumsum(jumps))[owner]
    kept = np.flatnonzero(is_distinct)[
        _polygon(times[is_distinct], joined[is_distinct], deviation * size)
    ]
    vertices, edges = times[kept], starts[1:]
    chords = np.diff(vertices)
    reach = np.minimum(np.append(chords, 0), np.append(0, chords))
    nearest = np.minimum(np.searchsorted(vertices, edges), len(vertices) - 1)
    turns = abs(after - before) * reach[nearest] * (vertices[nearest] == edges)
    is_sharp = np.maximum(abs(jumps), turns * with_corners) > _SHARP * deviation * size
    is_break = is_sharp | (jumps != 0)
    shown = np.union1d(kept, np.add.outer(firsts[1:][jumps != 0], [-1, 0]))
    return Outline(
        vertices,
        edges[is_break],
        is_sharp[is_break],
        times[shown],
        values[shown],
        panels.is_resolved,
    )


def _polygon(times: Array, values: Array, deviation: float) -> Array:
    """The indices of its vertices, by Douglas and Peucker's method on all chords at once."""
    is_vertex = np.zeros(len(times), bool)
    is_vertex[[0, -1]] = True
    while True:
        kept = np.flatnonzero(is_vertex)
        misses = np.abs(values - np.interp(times, times[kept], values[kept]))
        worst = np.maximum.reduceat(misses, kept)[np.cumsum(is_vertex) - 1]
        is_peak = (misses > np.roll(misses, 1)) & (misses >= np.roll(misses, -1))
        if not (is_new := is_peak & (misses > np.maximum(deviation, worst / 2))).any():
            return kept
        is_vertex |= is_new
