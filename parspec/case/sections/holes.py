"""Reads [holes], and refuses those that leave no sound domain."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import numpy as np

from parspec.arrays import AXES, INDICES, Array, Value
from parspec.case.bending import Bent, Rectangle, Square, square_of, zone_of
from parspec.case.domain import Domain
from parspec.case.holes import Circle, Holes, middles, windows
from parspec.case.mapping import place_text
from parspec.case.reader import REQUIRED, Table, sized_list
from parspec.case.sections.elements import distinct_edges
from parspec.errors import InputError
from parspec.formulas.discontinuities import places_of
from parspec.formulas.expression import Formula

#: Each cell of a block is tried at so many points along each axis.
_SAMPLES = 7
#: So many places of a jump with one coordinate may be a wall, as of `max(abs(x), abs(y)) < 1`.
_IN_LINE = 3
#: A jump of `where` is looked at from this part of the axis to either side.
_BESIDE = 1e-7
#: Bending may squeeze an element to this part of its volume. A gap that is thinner still would need
#: a grid of its own.
_THINNEST = 0.01
_TAKEN = ("all", *(axis + end for axis in AXES for end in ("min", "max")))


def read_holes(table: Table, domain: Domain, straight: Sequence[Rectangle]) -> Domain:
    """Circles give it a map, or bend the one that it has, but not the `straight` lines."""
    before, blocks, squares = len(table.scope.problems), dict[str, Formula](), dict[str, Square]()
    for name in table.entries:
        own = table.table(name)
        if not name.isidentifier() or name.lower() in _TAKEN:
            table.report(name, "needs a name of letters, digits and _ that no face of the box has")
        elif set(own.entries) == {"where"}:
            blocks[name] = own.formula("where", table.scope.position)
        elif set(own.entries) != {"centre", "radius"}:
            table.report(name, "must give either where, or centre and radius")
        elif square := _read_circle(own, domain):
            squares[name] = square
    if before or table.scope.problems or not table.entries:
        return domain
    try:
        return _with_holes(domain, list(table.entries), blocks, squares, straight)
    except InputError as error:
        table.scope.problems.append(str(error))
        return domain


def _read_circle(table: Table, domain: Domain) -> Square | None:
    def point(raw: Any) -> tuple[float, ...]:
        meaning = "x and y" + ", since the cylinder runs along z" * (domain.dimension == 3)
        return tuple(table.to_number("centre", entry) for entry in sized_list(raw, 2, meaning))

    circle = Circle(table.read("centre", point, REQUIRED, (0.0, 0.0)), table.positive("radius"))
    if table.scope.problems:
        return None
    if any(domain.periodic[:2]):
        table.report("", _periodic(domain, domain.periodic.index(True)))
        return None
    square = square_of(circle, domain.bounds, domain.map)
    if square and all(
        (low < at - reach and at + reach < high)
        or (at in (low, high) and 2 * reach < high - low and not domain.map)
        for (low, high), at, reach in zip(
            domain.bounds, square.middle, square.halves * math.sqrt(2), strict=False
        )
    ):
        return square
    table.report(
        "",
        "a circle must lie within the domain, clear of its walls"
        + ", or have its centre on a wall" * (not domain.map),
    )
    return None


def _periodic(domain: Domain, a: int) -> str:
    return (
        f"it ends along {domain.coordinates[a]}, which is periodic, and so is one Fourier axis "
        "with no edges for its walls. A hole may only run along the whole of such an axis"
    )


def _with_holes(
    domain: Domain,
    names: list[str],
    blocks: dict[str, Formula],
    squares: dict[str, Square],
    straight: Sequence[Rectangle],
) -> Domain:
    for (name, one), (other, two) in combinations(squares.items(), 2):
        if math.dist(one.circle.centre, two.circle.centre) <= one.circle.radius + two.circle.radius:
            raise InputError(f"holes.{name} and holes.{other} overlap, or touch")
    edges = [list(ends) for ends in domain.bounds]
    for name, where in blocks.items():
        for own, found in zip(edges, _edges_of(name, where, domain), strict=True):
            own += found
    for square in squares.values():
        for own, pair in zip(edges, square.rectangle, strict=False):
            own += pair
    holes = _on_cells(domain, names, blocks, squares, edges)
    zones = []
    for name, square in squares.items():
        is_other = (holes.cells > 0) & (holes.cells != 1 + names.index(name))
        others = [
            ((holes.edges[0][i], holes.edges[0][i + 1]), (holes.edges[1][j], holes.edges[1][j + 1]))
            for *_, j, i in np.argwhere(is_other).tolist()
        ]
        ends = [[*own, *(line[a][0] for line in straight)] for a, own in enumerate(edges[:2])]
        zones.append(
            (square, zone_of(square, domain.bounds, [*others, *straight], ends, domain.map))
        )
        for own, pair in zip(edges, zones[-1][1], strict=False):
            own += pair
    holes = _on_cells(domain, names, blocks, squares, edges) if zones else holes
    domain = replace(domain, holes=holes)
    _require_domain(domain, holes)
    if not zones:
        return domain
    bent = Bent(domain.map, domain.bounds, domain.periodic, zones)
    part, place = bent.thinnest(holes)
    if not part > _THINNEST:
        name = min(
            squares, key=lambda n: np.abs((place[:2] - squares[n].middle) / squares[n].halves).max()
        )
        raise InputError(
            f"holes.{name} leaves too little room for the elements beside it, near "
            f"{place_text(bent(place[:, None])[:, 0], AXES)}: they would fold. Move it away from "
            "the wall or the hole there, or make it smaller"
        )
    return replace(domain, map=bent, shifts=bent.shifts())


def _edges_of(name: str, where: Formula, domain: Domain) -> list[list[float]]:
    """The planes across which it changes. It must be the same throughout each cell between them."""
    found, seen = [list(ends) for ends in domain.bounds], list(places_of(where, domain.bounds))
    for places in seen:
        values, counts = np.unique(places.points[AXES[places.axis]], return_counts=True)
        found[places.axis] += values[places.is_flat | (counts >= _IN_LINE)].tolist()
    edges = [_ordered(own, ends) for own, ends in zip(found, domain.bounds, strict=True)]
    cells = Holes((name,), tuple(edges), _holds(where, middles(edges)))
    parts = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    lines = ((np.c_[list(e[:-1])] + np.outer(np.diff(e), parts)).ravel() for e in edges)
    tried = [[line.reshape(-1, *[1] * a) for a, line in enumerate(lines)]]
    for places, way in product((places for places in seen if not places.is_flat), (-1, 1)):
        point = [
            places.points.get(n, np.mean(ends))
            for n, ends in zip(AXES, domain.bounds, strict=False)
        ]
        ends = domain.bounds[places.axis]
        point[places.axis] = np.clip(point[places.axis] + way * _BESIDE * np.ptp(ends), *ends)
        tried.append(point)
    if any(np.any(_holds(where, point) != cells.at(point)) for point in tried):
        raise InputError(
            f"holes.{name}.where must hold in whole elements, so its walls must lie along "
            f"{' and '.join(domain.coordinates)}. For a circle, give centre and radius"
        )
    if not cells.cells.any():
        raise InputError(f"holes.{name}.where holds nowhere in the domain")
    needed = []
    for a, own in enumerate(edges):
        lines = np.moveaxis(cells.cells, -1 - a, 0).reshape(len(own) - 1, -1)
        needed.append(np.compress((lines[1:] != lines[:-1]).any(axis=1), own[1:-1]).tolist())
        if needed[-1] and domain.periodic[a]:
            raise InputError(f"holes.{name}: {_periodic(domain, a)}")
    return needed


def _ordered(edges: list[float], ends: tuple[float, float]) -> tuple[float, ...]:
    return ends[0], *distinct_edges(edges, *ends).tolist(), ends[1]


def _holds(where: Formula, point: Sequence[Value]) -> Array:
    variables = dict(zip(AXES, point, strict=False)) | dict.fromkeys(INDICES, 0)
    shape = np.broadcast_shapes(*map(np.shape, point))
    return np.broadcast_to(np.nan_to_num(where(variables)) != 0, shape)


def _on_cells(
    domain: Domain,
    names: list[str],
    blocks: dict[str, Formula],
    squares: dict[str, Square],
    found: list[list[float]],
) -> Holes:
    edges = tuple(map(_ordered, found, domain.bounds))
    point, cells = middles(edges), np.zeros([len(own) - 1 for own in edges[::-1]], int)
    for number, name in enumerate(names, 1):
        if square := squares.get(name):
            across = (abs(point[a] - square.middle[a]) < square.halves[a] for a in range(2))
            is_inside = np.broadcast_to(next(across) & next(across), cells.shape)
        else:
            is_inside = _holds(blocks[name], point)
        if other := cells[is_inside].max():
            raise InputError(f"holes.{names[other - 1]} and holes.{name} overlap")
        cells[is_inside] = number
    return Holes(tuple(names), edges, cells, {name: own.circle for name, own in squares.items()})


def _require_domain(domain: Domain, holes: Holes) -> None:
    is_kept = holes.cells == 0
    for face in (face for face in domain.faces if not face.hole):
        if not is_kept.take(-face.side, -1 - face.axis).any():
            raise InputError(
                f"holes: they cover the whole face {face.name}. Make the box smaller instead"
            )
    # The first cell of the domain hands its mark on from face to face.
    marked, count = is_kept & (np.cumsum(is_kept).reshape(is_kept.shape) == 1), 0
    while count < (count := int(marked.sum())):
        for a in range(is_kept.ndim):
            lines = np.moveaxis(marked, a, 0)
            before = lines.copy()
            lines[1:] |= before[:-1]
            lines[:-1] |= before[1:]
            marked &= is_kept
    if (marked != is_kept).any():
        raise InputError("holes: they cut the domain in two. Solve each part as a case of its own")
    for a, b in combinations(range(is_kept.ndim), 2):
        first, second, third, last = windows(is_kept, a, b)
        for i, j, *_ in np.argwhere((first == last) & (second == third) & (first != second)):
            names = domain.coordinates[a], domain.coordinates[b]
            raise InputError(
                "holes: they meet at a corner alone, at "
                f"{place_text([holes.edges[a][i + 1], holes.edges[b][j + 1]], names)}, through "
                "which the grid would leak. Leave a gap, or let them share a side"
            )
    for name in set(holes.names) - domain.walls.keys():
        raise InputError(f"holes.{name} lies within other holes, and so has no wall")
