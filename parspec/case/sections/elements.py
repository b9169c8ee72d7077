"""Reads `elements`, `edges` and `grading`, and lays out the elements of each axis."""

import heapq
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from parspec.arrays import AXES, Array
from parspec.case.reader import REQUIRED, Table, as_list, is_word
from parspec.case.schema import Datum, Domain, Face, Well, on_its_face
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
    if not any(key in table for key in ("elements", "edges", "grading")):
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
    faces, ratios = {face.name: face for face in domain.faces}, {}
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
    raw = table.entries.get("edges", {})
    if is_word(raw, "auto"):
        table.scope.values["domain.edges"] = "auto"
        found = _automatic(() if table.scope.problems else data, domain)
        sites = [] if table.scope.problems else [in_box(well, domain) for well in wells]
        for a in {face.axis for face in domain.faces}:
            _refine(found[a], domain.bounds[a], [(s[a].extent[a], s[a].radius) for s in sites])
    elif not isinstance(raw, dict):
        table.report("edges", 'must be "auto", or give them by axis, as in { y = [41, 43] }')
    else:
        for name in raw:
            a = AXES.index(name)
            if a >= domain.dimension or domain.periodic[a]:
                table.report(f"edges.{name}", "only an axis with walls has elements")
            else:
                found[a] = _read_axis(table.table("edges"), name, domain.bounds[a])
    return [_distinct(edges, *ends) for edges, ends in zip(found, domain.bounds, strict=True)]


def _automatic(data: Iterable[Datum], domain: Domain) -> list[list[float]]:
    found: list[list[float]] = [[] for _ in domain.bounds]
    singular = set()
    for datum in data:
        for places in places_of(on_its_face(datum, domain), domain.bounds):
            points = _distinct(
                places.points[AXES[places.axis]].tolist(), *domain.bounds[places.axis]
            )
            if places.is_flat and len(points) and not domain.periodic[places.axis]:
                found[places.axis] += points.tolist()
                singular |= {datum.face} if datum.face else set()
    for a, side in sorted(singular):
        wall, other = domain.bounds[a][side], domain.bounds[a][1 - side]
        if all(abs(edge - wall) > _WALL_STRIP * abs(other - wall) for edge in found[a]):
            found[a].append(wall + _WALL_STRIP * (other - wall))
    return found


def _refine(
    edges: list[float], bounds: tuple[float, float], wells: list[tuple[tuple[float, float], float]]
) -> None:
    """Add edges round each well, the nearest first, unless one lies close by already."""
    wanted = []
    for (low, high), radius in wells:
        for end in {low, high} - set(bounds if low < high else ()):
            distance = _WELL_CORE * radius
            while distance < bounds[1] - bounds[0]:
                wanted += [(distance, end - distance), (distance, end + distance)]
                distance *= _WELL_GROWTH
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


def _distinct(edges: list[float], low: float, high: float) -> Array:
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
