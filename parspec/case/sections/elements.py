"""Reads `elements`, `edges` and `grading`, and lays out the elements of each axis."""

import heapq
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import AXES, Array
from parspec.case.bending import REACH, Bent
from parspec.case.domain import Domain, Face
from parspec.case.reader import REQUIRED, Table, as_list, is_word
from parspec.case.schema import Datum, Well, on_its_face
from parspec.case.wall_layers import THINNEST_LAYER, WallLayer
from parspec.case.wells import in_box
from parspec.errors import InputError
from parspec.formulas.discontinuities import places_of

MAX_NODES = 2**16
#: The nodes of a still thinner element could not be told apart.
_MOST_GRADING = 1e9
#: Edges closer together than this part of the axis are one edge, found twice.
_SAME_EDGE = 1e-11
#: Where the data of a wall jump, the solution is singular. An element this deep, as a part of the
#: axis, keeps that from spoiling the polynomials in the rest of the box.
_WALL_STRIP = 0.25
#: The first edge lies so many radii from a well, and each next this many times as far, so that
#: every element sees the same curvature of the pressure. One that is nearer to another edge than
#: the last number times its distance is left out.
_WELL_CORE, _WELL_GROWTH, _WELL_APART = 1.2, 3.0, 0.4
#: The same for the corner of a hole, as a part of the cells that meet there. The error of a wall's
#: flux goes as the first to the power 4/3.
_CORNER_CORE, _CORNER_GROWTH = 0.03, 6.0
#: A viscous layer gets edges at so many times its thickness. It has fallen to 1e-7 at the last.
_LAYER_EDGES = (4.0, 16.0)


def read_elements(
    table: Table,
    domain: Domain,
    data: Iterable[Datum],
    wells: Sequence[Well],
    layers: Iterable[WallLayer],
    like: Domain | None,
) -> Domain:
    """With `like`, the stretches between the edges keep the numbers of elements that it has."""
    if not (domain.holes or any(key in table for key in ("elements", "edges", "grading"))):
        return domain
    counts, ratios = _read_counts(table, domain), _read_grading(table.table("grading"), domain)
    edges, stretches = [], []
    is_automatic = is_word(table.entries.get("edges"), "auto") and not table.scope.problems
    layers = list(layers) if is_automatic else []
    for a, kept in enumerate(_read_edges(table, domain, data, wells)):
        thin = _layer_edges([own for own in layers if own.axis == a], kept, domain.bounds[a])
        if thin:  # they take none of the elements that the case asks for
            counts[a] = max(counts[a], len(kept) + 1) + len(thin)
            kept = np.sort([*kept, *thin])
        before = like.stretches[a] if like and like.stretches else ()
        ends = [ratios.get(Face(a, side), 1.0) for side in (0, 1)]
        if max(ends) > 1 and max(counts[a], len(kept) + 1) == 1:
            table.report("grading", f"needs several elements along {AXES[a]}")
        inner, shares = _laid_out(domain.bounds[a], kept, counts[a], ends, before)
        if sum(shares) * (domain.degrees[a] + 1) > MAX_NODES:
            table.report(
                "", f"{sum(shares)} elements along {AXES[a]} have more than {MAX_NODES} nodes"
            )
        edges.append(inner)
        stretches.append(shares)
    result = replace(domain, inner_edges=tuple(edges), stretches=tuple(stretches))
    table.scope.values["domain.elements"] = str(list(result.elements))
    table.scope.uses.pop("domain.elements", None)  # as for the degrees
    return result


def _read_counts(table: Table, domain: Domain) -> list[int]:
    counts = table.per_axis(
        "elements", lambda raw: table.to_count("elements", raw, 1, MAX_NODES // 3), 1, 1, True
    )
    is_listed = isinstance(table.entries.get("elements"), list)
    for name, count, periodic in zip(AXES, counts, domain.periodic, strict=False):
        if periodic and count > 1 and (is_listed or all(domain.periodic)):
            table.report("elements", f"{name} is periodic, and so is one Fourier axis: give it 1")
    return [
        1 if periodic else count for count, periodic in zip(counts, domain.periodic, strict=True)
    ]


def _read_grading(table: Table, domain: Domain) -> dict[Face, float]:
    faces, ratios = {face.name: face for face in domain.faces if not face.hole}, {}
    for name in table.entries:
        if name not in faces:
            table.report(name, "the box has no such wall")
        elif not 1 <= (ratio := table.positive(name)) <= _MOST_GRADING:
            table.report(
                name,
                f"is the longest element over the one at that face, so at least 1, and at most "
                f"{_MOST_GRADING:g}",
            )
        else:
            ratios[faces[name]] = ratio
    return ratios


def _read_edges(
    table: Table, domain: Domain, data: Iterable[Datum], wells: Sequence[Well]
) -> list[Array]:
    """For each axis, the edges that must be kept."""
    found: list[list[float]] = [[] for _ in domain.bounds]
    raw, holes = table.entries.get("edges", {}), domain.holes
    needed = [list(own[1:-1]) for own in (holes.edges if holes else domain.bounds)]
    if is_word(raw, "auto"):
        table.scope.values["domain.edges"] = "auto"
        found = _automatic(() if table.scope.problems else data, domain, needed)
        sites = [] if table.scope.problems else [in_box(well, domain) for well in wells]
        for a in {face.axis for face in domain.faces}:
            foci = [*_round_wells([own[a] for own in sites], a, domain), *_round_holes(domain, a)]
            _refine(found[a], domain.bounds[a], foci)
    elif not isinstance(raw, dict):
        table.report("edges", 'must be "auto", or give them by axis, as in { y = [41, 43] }')
    else:
        for name in raw:
            a = AXES.index(name)
            if a >= domain.dimension or domain.periodic[a]:
                table.report(f"edges.{name}", "only an axis with walls has elements")
            else:
                found[a] = _read_axis(table.table("edges"), name, domain.bounds[a])
    for a, own in enumerate(needed):  # these stay exactly where they are
        near = _SAME_EDGE * np.ptp(domain.bounds[a])
        found[a] = own + [e for e in found[a] if all(abs(e - other) > near for other in own)]
    return [distinct_edges(own, *ends) for own, ends in zip(found, domain.bounds, strict=True)]


def _automatic(
    data: Iterable[Datum], domain: Domain, given: list[list[float]]
) -> list[list[float]]:
    found, singular = [own.copy() for own in given], set()
    for datum in data:
        for places in places_of(on_its_face(datum, domain), domain.bounds):
            points = distinct_edges(
                places.points[AXES[places.axis]].tolist(), *domain.bounds[places.axis]
            )
            if places.is_flat and len(points) and not domain.periodic[places.axis]:
                found[places.axis] += points.tolist()
                singular |= {datum.face} if datum.face and not datum.face.hole else set()
    for a, side, *_ in sorted(singular):
        wall, other = domain.bounds[a][side], domain.bounds[a][1 - side]
        if all(abs(edge - wall) > _WALL_STRIP * abs(other - wall) for edge in found[a]):
            found[a].append(wall + _WALL_STRIP * (other - wall))
    return found


class _Focus(NamedTuple):
    """A place along an axis towards which the elements shrink."""

    place: float
    #: The distance of the nearest edges, and by what factor each next lies further.
    first: float
    growth: float


def _round_wells(wells: list[Well], a: int, domain: Domain) -> Iterator[_Focus]:
    for well in wells:
        low, high = well.extent[a]
        for end in {low, high} - set(domain.bounds[a] if low < high else ()):
            yield _Focus(end, _WELL_CORE * well.radius, _WELL_GROWTH)


def _round_holes(domain: Domain, a: int) -> Iterator[_Focus]:
    """Far from a circle, the fields curve as they do round a well."""
    for axes, place, size in domain.holes.corners() if domain.holes else ():
        if a in axes:
            yield _Focus(place[axes.index(a)], _CORNER_CORE * size, _CORNER_GROWTH)
    for square in domain.map.squares if isinstance(domain.map, Bent) and a < 2 else ():
        radius = math.sqrt(2) * float(square.halves[a])
        yield _Focus(float(square.middle[a]), _WELL_GROWTH * REACH * radius, _WELL_GROWTH)


def _refine(edges: list[float], bounds: tuple[float, float], foci: list[_Focus]) -> None:
    """Add edges round each, the nearest first, unless one lies close by already."""
    wanted = []
    for place, distance, growth in foci:
        while distance < bounds[1] - bounds[0]:
            wanted += [(distance, place - distance), (distance, place + distance)]
            distance *= growth
    for distance, edge in sorted(wanted):
        is_apart = all(abs(edge - other) > _WELL_APART * distance for other in (*edges, *bounds))
        if is_apart and bounds[0] < edge < bounds[1]:
            edges.append(edge)


def _layer_edges(layers: list[WallLayer], kept: Array, bounds: tuple[float, float]) -> list[float]:
    """A layer takes no more than its part of the way to the next edge that is kept."""
    edges = []
    for _, start, thickness in layers:
        thickness = math.copysign(
            max(abs(thickness), THINNEST_LAYER * (bounds[1] - bounds[0])), thickness
        )
        ahead = (np.array([*kept, *bounds]) - start) / thickness
        room = _WELL_APART * ahead[ahead > _SAME_EDGE * ahead.max()].min()
        edges += [start + depth * thickness for depth in _LAYER_EDGES if depth < room]
    return edges


def _read_axis(table: Table, name: str, bounds: tuple[float, float]) -> list[float]:
    def convert(raw: Any) -> list[float]:
        edges = [table.to_number(name, entry) for entry in as_list(raw)]
        if outside := [edge for edge in edges if not bounds[0] <= edge <= bounds[1]]:
            raise InputError(
                f"{outside[0]:g} is outside the domain, from {bounds[0]:g} to {bounds[1]:g}"
            )
        return edges

    return table.read(name, convert, REQUIRED, [])


def distinct_edges(edges: list[float], low: float, high: float) -> Array:
    least = _SAME_EDGE * (high - low) + 8 * np.spacing(max(abs(low), abs(high)))
    ordered = np.sort([edge for edge in edges if low + least < edge < high - least])
    return ordered[np.diff(ordered, prepend=-np.inf) > least]


def _graded(count: int, ratios: list[float]) -> Array:
    """Edges from 0 to 1, whose spacing grows by a constant factor away from each graded end."""
    steps = max((count - 1) // max(sum(ratio > 1 for ratio in ratios), 1), 1)
    distances = np.arange(count), np.arange(count)[::-1]
    sizes = np.minimum(
        *(r ** np.minimum(d / steps - 1, 0) for r, d in zip(ratios, distances, strict=True))
    )
    return np.append(0, np.cumsum(sizes)) / sizes.sum()


def _laid_out(
    bounds: tuple[float, float],
    kept: Array,
    count: int,
    ratios: list[float],
    before: tuple[int, ...],
) -> tuple[tuple[float, ...], tuple[int, ...]]:
    """The inner edges, and the number of elements in each stretch between those that are kept."""
    low, high = bounds
    count = max(count, len(kept) + 1)
    graded, uniform = _graded(count, ratios), np.linspace(0, 1, count + 1)
    # In the coordinate in which the graded elements are all alike, lengths are shared out evenly.
    ends = np.interp((np.array([low, *kept, high]) - low) / (high - low), graded, uniform)
    shares = list(before)
    if len(shares) != len(kept) + 1:
        shares = [1] * (len(kept) + 1)
        longest = [(-round(length, 12), i) for i, length in enumerate(np.diff(ends))]
        heapq.heapify(longest)
        for _ in range(count - len(shares)):
            i = longest[0][1]
            shares[i] += 1
            heapq.heapreplace(longest, (-round((ends[i + 1] - ends[i]) / shares[i], 12), i))
    edges: list[float] = []
    for i, share in enumerate(shares):
        parts = np.interp(np.linspace(ends[i], ends[i + 1], share + 1)[1:-1], uniform, graded)
        edges += [*(low * (1 - parts) + high * parts).tolist(), *kept[i : i + 1].tolist()]
    return tuple(edges), tuple(shares)
