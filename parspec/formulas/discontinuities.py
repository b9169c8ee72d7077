"""Finds where a formula switches: its comparisons, `sign`, `floor` and the like, and its cells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from parspec.arrays import AXES, INSIDE, Array, Value
from parspec.formulas.expression import Formula, call, minus, number, over, substituted, with_values
from parspec.formulas.minima import SEARCH_POINTS, Point, least_places, mesh_of

#: A jump within this part of an element's length of its edge counts as lying on it.
NEAR_EDGE = 1e-9
#: A search closes in on so many of the places at which a switch was nearest to happening.
_NEAR_MISSES = 12
#: Of a curved jump, so many places are enough to show that it is one.
_MOST_PLACES = 200


#: The functions whose features lie where an argument is least, and which argument that is.
_SHARP = {
    "exp": 0,
    "tanh": 0,
    "cosh": 0,
    "erf": 0,
    "erfc": 0,
    "atan": 0,
    "Div": 1,
    "abs": 0,
    "Pow": 0,
    "sqrt": 0,
}


class Switch(NamedTuple):
    """A part of a formula that jumps wherever `level` changes."""

    #: It is continuous, and `level` changes where it crosses 0 or a whole number.
    argument: Formula
    level: Formula


def _switch(part: Formula) -> Switch | None:
    if part.function is None:
        return None
    if part.name in ("Lt", "LtE", "Gt", "GtE"):
        return Switch(minus(*part.arguments), part)
    if part.name == "sign":
        return Switch(part.arguments[0], call("Gt", np.greater, part.arguments[0], number(0)))
    if part.name in ("floor", "ceil", "mod"):
        argument = over(*part.arguments) if part.name == "mod" else part.arguments[0]
        return Switch(argument, call("floor", np.floor, argument))
    return None


def _sharp_argument(part: Formula) -> Formula | None:
    if part.function and part.name in _SHARP:
        return part.arguments[_SHARP[part.name]]
    if part.function and part.name in ("min", "max"):
        return minus(*part.arguments)
    return part if part.function and part.name == "hypot" else None


def sharp_arguments(formula: Formula) -> list[Formula]:
    """Its peaks, fronts and kinks lie where one of these is nearest to zero."""
    return list(filter(None, map(_sharp_argument, formula.parts())))


def switches_of(part: Formula) -> list[Switch]:
    """Where this one call jumps, or may have a peak or a kink."""
    sharp = [_sharp_argument(part), *part.arguments[: 1 * (part.name == "atan2")]]
    signs = [Switch(own, call("Gt", np.greater, own, number(0))) for own in sharp if own]
    return [*filter(None, [_switch(part)]), *signs]


def switch_arguments(formula: Formula) -> list[Formula]:
    """It jumps where one of these crosses zero, or for `floor` and the like a whole number."""
    return [switch.argument for switch in map(_switch, formula.parts()) if switch]


def sided(formula: Formula) -> Formula:
    """The formula with each switch decided from within an element. Smooth terms do not move."""
    known: dict[Formula, Formula] = {}

    def of_part(part: Formula) -> Formula:
        if part not in known:
            known[part] = _sided(part, of_part)
        return known[part]

    return of_part(formula)


def _sided(formula: Formula, sided: Callable[[Formula], Formula]) -> Formula:
    if formula.function is None or formula.variables.isdisjoint(AXES):
        return formula
    if formula.jumps is not None or (_switch(formula) and formula.name != "mod"):
        inside = dict(zip(AXES, INSIDE, strict=True))
        return substituted(formula, lambda name: Formula(inside.get(name, name)))
    if formula.name == "mod":
        a, b = map(sided, formula.arguments)
        turns = sided(call("floor", np.floor, over(*formula.arguments)))
        return minus(a, call("Mult", np.multiply, b, turns))
    return replace(formula, arguments=tuple(map(sided, formula.arguments)))


class Places(NamedTuple):
    """Points on a jump, each of which is crossed by moving along one axis."""

    axis: int
    points: Point
    #: Whether the jump is a whole plane, so that `points` has that one coordinate alone.
    is_flat: bool


def places_of(
    formula: Formula, box: Sequence[tuple[float, float]], time: float | None = None
) -> Iterator[Places]:
    """With a `time`, also the jumps that move. Those that a scalar decides have no place."""
    bounds = dict(zip(AXES, box, strict=False))
    for part in dict.fromkeys(formula.parts()):
        switches = [] if _is_by_cells(part) else [_switch(part)]
        for name, places in zip(part.arguments, part.jumps or (), strict=False):
            if name.function and len(places):  # the cells lie in the real coordinates of a map
                switches.append(Switch(name, call("cell", partial(np.searchsorted, places), name)))
            elif name.name in bounds:
                low, high = bounds[name.name]
                inner = places[(places > low) & (places < high)]
                yield Places(AXES.index(name.name), {name.name: inner}, True)
        for switch in filter(None, switches):
            argument, level = (with_values(f, {} if time is None else {"t": time}) for f in switch)
            if level.variables and level.variables <= bounds.keys():
                own = {name: bounds[name] for name in sorted(level.variables)}
                yield from _search(Switch(argument, level), own)


def _is_by_cells(formula: Formula) -> bool:
    """Whether it knows position only through fields of cells, whose faces are known already."""
    if formula.jumps is not None or formula.variables.isdisjoint(AXES):
        return True
    return bool(formula.function) and all(map(_is_by_cells, formula.arguments))


def _search(switch: Switch, bounds: dict[str, tuple[float, float]]) -> Iterator[Places]:
    """On a fine grid, to which the places are added where a patch might hide between its points."""
    axes = {name: np.linspace(*ends, SEARCH_POINTS[len(bounds)]) for name, ends in bounds.items()}
    for sign in (1, -1):

        def distance(point: Point, sign: int = sign) -> Array:
            return sign * np.asarray(switch.argument(point))

        for place in least_places(distance, bounds, _NEAR_MISSES // len(bounds) ** 2):
            axes = {name: np.union1d(axes[name], [place[name]]) for name in axes}
    mesh = mesh_of(axes)
    levels = np.asarray(switch.level(mesh))
    if len(axes) > 1 and (planes := _planes(switch, axes, levels)):
        yield planes
        return
    for a, name in enumerate(axes):
        below = np.argwhere(np.abs(np.diff(levels, axis=a)) > 0)
        if len(axes) > 1 and len(below) > _MOST_PLACES:  # a stride could miss one side of a patch
            below = below[np.unique((np.arange(_MOST_PLACES) * 0.618 % 1 * len(below)).astype(int))]
        point = {other: axes[other][below[:, b]] for b, other in enumerate(axes)}
        low, high = point[name], axes[name][below[:, a] + 1]
        start = switch.level(point)
        for _ in range(64):  # bisection, down to a rounding error
            middle = (low + high) / 2
            is_below = switch.level(point | {name: middle}) == start
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        width = np.abs(bounds[name]).max()
        yield Places(AXES.index(name), point | {name: shortest(high, width)}, len(axes) == 1)


def _planes(switch: Switch, axes: Point, levels: Array) -> Places | None:
    """A jump that names several coordinates may still lie on whole planes, as that of
    `hypot(x, y) > 1` does in an annulus. On such a plane itself, rounding decides the level.
    """
    for a, (name, along) in enumerate(axes.items()):
        lines = np.moveaxis(levels, a, 0).reshape(len(along), -1)
        is_mixed = np.ptp(lines, axis=1) != 0
        if np.any(is_mixed[1:] & is_mixed[:-1] & (np.diff(along) > NEAR_EDGE * np.ptp(along))):
            continue
        found = []
        for part in (0.0, 0.382, 1.0):
            others = {n: float(own[0] + part * np.ptp(own)) for n, own in axes.items() if n != name}
            line = Switch(*(with_values(formula, others) for formula in switch))
            (places,) = _search(line, {name: (along[0], along[-1])})
            points, reach = np.sort(places.points[name]), NEAR_EDGE * np.ptp(along)
            points = points[(points > along[0] + reach) & (points < along[-1] - reach)]
            found.append(points[np.diff(points, prepend=-np.inf) > reach])
        shared = [
            own.shape == found[0].shape and np.allclose(own, found[0], 0, reach) for own in found
        ]
        known = np.concatenate([found[0], along[[0, -1]]])
        if all(shared) and np.all(abs(along[is_mixed, None] - known).min(axis=1) <= reach):
            return places._replace(points={name: found[0]})
    return None


def shortest(values: Array, size: Value) -> Array:
    """Without the last digits, which bisection leaves by chance, as in 0.30000000000000004."""
    short = np.array([float(f"{value:.12g}") for value in values])
    short[np.abs(values) < 1e-15 * size] = 0
    return np.where(np.abs(short - values) <= 4 * np.spacing(size), short, values)
