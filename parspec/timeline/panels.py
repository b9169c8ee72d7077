"""A formula of time alone as a piecewise polynomial, however short its features are.

A function can have a finer feature than its argument only where that turns, crosses zero or
switches. So the formula is resolved from the inside out, and each such time becomes the edge of a
panel. No pulse can then hide between the samples. Only a Python function is sampled blindly.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from parspec.arrays import Array
from parspec.formulas.derivative import Opaque, derivative
from parspec.formulas.discontinuities import Switch, shortest, switches_of
from parspec.formulas.expression import ZERO, Formula, call

#: The terms of each panel's Chebyshev series.
TERMS = 12
#: The error of a panel, as a part of its values or of their mean size. It is below the solver's.
_RTOL = 1e-12
#: In rounding errors of a time: the samples at a panel's ends lie this far inside it, and no panel
#: is shorter than `THINNEST`.
_INSIDE, THINNEST = 16, 128
#: Beyond so many panels, which take 50 MB, none is halved.
_MOST_PANELS = 2**18
#: The first panels of a Python function.
_BLIND = 2**12
#: Halving a gap so often leaves a rounding error of it.
_HALVINGS = 64

_NODES = np.concatenate([[-1], chebyshev.chebpts1(TERMS), [1]])
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES[1:-1], TERMS - 1)).T
_AT_ENDS = chebyshev.chebvander(_NODES[[0, -1]], TERMS - 1).T


class Panels(NamedTuple):
    edges: Array
    #: Indexed [panel, term]. That of a constant is exact.
    series: Array
    #: The values just inside the two ends of each panel.
    ends: Array
    #: The least and the largest sample in each.
    extremes: Array
    #: False if it changes too often for the panels that it may have.
    is_resolved: bool


def resolved(formula: Formula, end: float) -> Panels:
    """From t = 0 to `end`. A Python function is handed arrays."""
    edges = np.array([0.0, end])
    for part in dict.fromkeys(_inside_out(formula)):
        if part.knots is not None:
            knots = (own for a, own in zip(part.arguments, part.knots, strict=True) if a.variables)
            edges = _with_edges(edges, np.concatenate(list(knots)))
        elif part.is_opaque:
            edges = _with_edges(edges, np.linspace(0, end, _BLIND + 1))
        for switch in switches_of(part):
            edges = _with_switches(edges, switch) if switch.argument.variables else edges
    edges, is_resolved = _refined(edges, formula)
    values = _sampled(formula, edges[:-1], edges[1:])
    extremes = np.stack([values.min(axis=1), values.max(axis=1)], 1)
    return Panels(edges, _series(values), values[:, [0, -1]], extremes, is_resolved)


def _inside_out(formula: Formula) -> Iterator[Formula]:
    if formula.function and formula.variables:
        for argument in formula.arguments:
            yield from _inside_out(argument)
        yield formula


def _times(starts: Array, stops: Array) -> Array:
    lengths = stops - starts
    times = starts[:, None] + np.outer(lengths, (1 + _NODES) / 2)
    times[:, 0] = starts + _INSIDE * np.spacing(np.maximum(starts, lengths))
    times[:, -1] = stops - _INSIDE * np.spacing(stops)
    return times


def _at(formula: Formula, times: Array) -> Array:
    return np.broadcast_to(formula({"t": times}), times.shape)


def _sampled(formula: Formula, starts: Array, stops: Array) -> Array:
    return _at(formula, _times(starts, stops).ravel()).reshape(len(starts), -1)


def _series(values: Array) -> Array:
    series = (values[:, 1:-1] - values[:, 1:2]) @ _TO_SERIES
    series[:, 0] += values[:, 1]
    return series


def _least_length(stops: Array, end: float) -> Array:
    return THINNEST * np.spacing(np.maximum(stops, np.finfo(float).eps * end))


def _with_edges(edges: Array, more: Array) -> Array:
    more = np.unique(more[(more > 0) & (more < edges[-1])])
    after, room = np.searchsorted(edges, more), _least_length(more, edges[-1])
    is_new = np.minimum(edges[after] - more, more - edges[after - 1]) > room
    return np.union1d(edges, more[is_new & (np.diff(more, prepend=0) > room)])


def _refined(edges: Array, formula: Formula) -> tuple[Array, bool]:
    """Halve the panels until a polynomial stands for the formula in each, and say if it does."""
    starts, stops, found, settled = edges[:-1], edges[1:], [edges], 0.0
    while len(starts):
        if sum(map(len, found[1:])) > _MOST_PANELS:
            return np.sort(np.concatenate(found)), False
        values, lengths = _sampled(formula, starts, stops), stops - starts
        series, sizes = _series(values), np.abs(values[:, 1:-1])
        errors = np.abs(np.hstack([series[:, -2:], series @ _AT_ENDS - values[:, [0, -1]]]))
        amounts = np.nan_to_num(sizes.min(axis=1), posinf=0) * lengths
        allowed = _RTOL * np.maximum(sizes.max(axis=1), (settled + amounts.sum()) / edges[-1])
        # The time itself is rounded, and the samples at the ends are moved.
        slopes = np.ptp(values[:, 1:-1], axis=1) / lengths
        allowed += THINNEST * np.spacing(stops) * slopes
        again = (errors.max(axis=1) > allowed) & (lengths > 2 * _least_length(stops, edges[-1]))
        settled += amounts[~again].sum()
        found.append(middles := (starts + stops)[again] / 2)
        starts, stops = np.append(starts[again], middles), np.append(middles, stops[again])
    return np.sort(np.concatenate(found)), True


def _with_switches(edges: Array, switch: Switch) -> Array:
    """Between its turning points the argument is monotonic, so the samples show each switch."""
    slope = switch.argument
    with suppress(Opaque):
        slope = derivative(switch.argument, "t")
    if slope.variables or any(map(switches_of, switch.argument.parts())):
        edges = _refined(edges, switch.argument)[0]
        edges = _with_edges(edges, _changes(edges, call("Gt", np.greater, slope, ZERO)))
    while len(edges) < _MOST_PANELS:  # between two samples it may switch many times
        if len(more := _with_edges(edges, _changes(edges, switch.level))) == len(edges):
            break
        edges = more
    return edges


def _changes(edges: Array, level: Formula) -> Array:
    """A time at which it changes, for any two samples in a panel at which it differs."""
    times = _times(edges[:-1], edges[1:])
    levels = _at(level, times.ravel()).reshape(times.shape)
    differs = np.abs(np.diff(levels)) > 0
    low, high, first = times[:, :-1][differs], times[:, 1:][differs], levels[:, :-1][differs]
    for _ in range(_HALVINGS if len(low) else 0):
        middle = (low + high) / 2
        is_before = level({"t": middle}) == first
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return shortest(high, high)
