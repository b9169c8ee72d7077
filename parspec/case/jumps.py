"""Finds where a formula switches: its comparisons, `sign`, `floor` and the like, and its cells."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parspec.arrays import AXES, INSIDE, Array
from parspec.case.derivative import substituted
from parspec.case.expression import Formula, call, minus, number, over
from parspec.case.schema import Datum, Domain

#: A jump within this part of an element's length of its edge counts as lying on it.
NEAR_EDGE = 1e-9
#: Points along each axis of a search in one, two or three coordinates.
_SAMPLES = {1: 2**15 + 1, 2: 257, 3: 49}
#: A search closes in on so many of the places at which a switch was nearest to happening, in
#: rounds that each make the window four times narrower.
_NEAR_MISSES, _ROUNDS, _WINDOW = 12, 20, 9
#: Of a curved jump, so many places are enough to show that it is one.
_MOST_PLACES = 200

Point = dict[str, Array]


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


def sided(formula: Formula) -> Formula:
    """The formula with each switch decided from within an element. Smooth terms do not move."""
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


def on_its_face(datum: Datum, domain: Domain) -> Formula:
    """With the coordinate across its face put in."""
    if datum.face is None:
        return datum.formula
    name, value = AXES[datum.face.axis], domain.bounds[datum.face.axis][datum.face.side]
    return substituted(datum.formula, lambda own: number(value) if own == name else Formula(own))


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
        for name, places in zip(part.arguments, part.jumps or (), strict=False):
            if name.name in bounds and name.function is None:
                low, high = bounds[name.name]
                inner = places[(places > low) & (places < high)]
                yield Places(AXES.index(name.name), {name.name: inner}, True)
        if switch := _switch(part):
            known = {} if time is None else {"t": number(time)}
            argument, level = (substituted(f, lambda n: known.get(n, Formula(n))) for f in switch)  # noqa: B023
            if level.variables and level.variables <= bounds.keys():
                own = {name: bounds[name] for name in sorted(level.variables)}
                yield from _search(Switch(argument, level), own)


def _mesh(axes: Mapping[str, Array]) -> Point:
    return dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))


def least_places(
    size: Callable[[Point], Array], bounds: Mapping[str, tuple[float, float]], count: int
) -> list[dict[str, float]]:
    """Some local minima of a function of position, however narrow the dip at each."""
    axes = {name: np.linspace(*ends, _SAMPLES[len(bounds)]) for name, ends in bounds.items()}
    values = np.nan_to_num(size(_mesh(axes)), nan=np.inf)
    is_least = np.ones(values.shape, bool)
    for a in range(values.ndim):
        slopes = np.diff(values, axis=a, prepend=np.inf, append=np.inf)
        is_least &= (np.delete(slopes, -1, a) < 0) & (np.delete(slopes, 0, a) >= 0)
    found = []
    for index in np.argwhere(is_least)[np.argsort(values[is_least], kind="stable")[:count]]:
        place = {name: axes[name][i] for name, i in zip(axes, index, strict=True)}
        for turn in range(_ROUNDS):
            reach = np.linspace(-1, 1, _WINDOW) / 4**turn
            near = _mesh(
                {n: np.clip(place[n] + reach * (axes[n][1] - axes[n][0]), *bounds[n]) for n in axes}
            )
            best = np.argmin(np.nan_to_num(size(near), nan=np.inf))
            place = {name: float(near[name].flat[best]) for name in axes}
        found.append(place)
    return found


def _search(switch: Switch, bounds: dict[str, tuple[float, float]]) -> Iterator[Places]:
    """On a fine grid, to which the places are added where a patch might hide between its points."""
    axes = {name: np.linspace(*ends, _SAMPLES[len(bounds)]) for name, ends in bounds.items()}
    for sign in (1, -1):

        def distance(point: Point, sign: int = sign) -> Array:
            return sign * np.asarray(switch.argument(point))

        for place in least_places(distance, bounds, _NEAR_MISSES // len(bounds) ** 2):
            axes = {name: np.union1d(axes[name], [place[name]]) for name in axes}
    mesh = _mesh(axes)
    levels = np.asarray(switch.level(mesh))
    for a, name in enumerate(axes):
        below = np.argwhere(np.abs(np.diff(levels, axis=a)) > 0)
        below = below[:: 1 + len(below) // _MOST_PLACES] if len(axes) > 1 else below
        point = {other: axes[other][below[:, b]] for b, other in enumerate(axes)}
        low, high = point[name], axes[name][below[:, a] + 1]
        start = switch.level(point)
        for _ in range(64):  # bisection, down to a rounding error
            middle = (low + high) / 2
            is_below = switch.level(point | {name: middle}) == start
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        width = np.abs(bounds[name]).max()
        yield Places(AXES.index(name), point | {name: _shortest(high, width)}, len(axes) == 1)


def _shortest(values: Array, size: float) -> Array:
    """Without the last digits, which bisection leaves by chance, as in 0.30000000000000004."""
    short = np.array([float(f"{value:.12g}") for value in values])
    short[np.abs(values) < 1e-15 * size] = 0
    return np.where(np.abs(short - values) <= 4 * np.spacing(size), short, values)
