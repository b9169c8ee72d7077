"""Reads `domain.map` and `domain.axisymmetric`, and refuses a shape that is none."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from parspec.arrays import AXES, BOX_AXES, Array
from parspec.case.domain import Domain
from parspec.case.mapping import Map, place_text
from parspec.case.reader import REQUIRED, Reported, Table, sized_list, to_switch
from parspec.errors import InputError
from parspec.formulas.expression import Formula, substituted
from parspec.formulas.minima import SEARCH_POINTS, least_places

#: Reads the field of a name for a domain, and gives it as a formula of the real coordinates.
FieldReader = Callable[[str, Domain], Formula | None]
#: Places that differ by less than this part of the domain are the same.
_SAME_PLACE = 1e-10
#: Where the determinant is below this part of its largest, the map has collapsed.
_COLLAPSED = 1e-10


class _NeedsField(Exception):
    pass


def read_shape(table: Table, box: Domain, fields: list[str], read_field: FieldReader) -> Domain:
    """It reads those of the `fields` that the map uses, and tells the scope what xi means."""
    scope = table.scope
    domain = replace(box, axisymmetric=table.optional("axisymmetric", to_switch, False))
    if domain.axisymmetric and box.dimension == 3:
        table.report(
            "axisymmetric", "needs a 2D domain: x is the radius, and y runs along the axis"
        )
        domain = box
    if "map" in table:
        names = BOX_AXES[: box.dimension]
        for name in set(names) & {*scope.names, *scope.scalars, *fields}:
            table.report("map", f"calls a coordinate of its box {name}, so rename the case's own")
        scope.box_names = dict(zip(names, AXES, strict=False))

    def convert(raw: Any) -> Domain:
        if scope.problems:
            raise Reported
        own = Map(_components(table, raw, box, fields, read_field), box.bounds, box.periodic)
        _require_shape(own)
        mapped = replace(domain, map=own, shifts=own.shifts())
        return replace(mapped, pole=_pole(own, mapped)) if domain.axisymmetric else mapped

    if "map" in table:
        domain = table.read("map", convert, REQUIRED, box)
    elif domain.axisymmetric:
        if box.periodic[0] or -np.inf < box.bounds[0][0] < 0:
            table.report("axisymmetric", "x is the radius, so it cannot be periodic or negative")
        domain = replace(domain, pole=0.0)
    return domain


def _components(
    table: Table, raw: Any, box: Domain, fields: list[str], read_field: FieldReader
) -> list[Formula]:
    """A field lies in real coordinates, so those that it varies along must be known before it."""
    scope, entries = table.scope, sized_list(raw, box.dimension, "the real coordinates")
    if re.search(r"\bnoise\s*\(", str(entries)):
        raise InputError("cannot use noise, since a shape must be smooth. Use a random field")
    known: dict[str, Formula] = {}
    around: Domain | None = None

    def lookup(name: str) -> Formula:
        if name in scope.position:
            raise InputError(f"gives {name}, so write it with {', '.join(scope.box_names)}")
        if name not in fields:
            return scope.lookup(name, scope.position, "domain.map")
        if around is None:
            raise _NeedsField
        scope.uses.setdefault("domain.map", set()).add(name)
        if (field := read_field(name, around)) is None:
            raise Reported
        if unknown := sorted(field.variables - known.keys()):
            raise InputError(
                f"uses the field {name}, which varies along {unknown[0]}. A field in the map may "
                "vary only along coordinates that the map gives without a field"
            )
        return substituted(field, known.__getitem__)

    for name, entry in zip(AXES, entries, strict=False):
        with suppress(_NeedsField):
            known[name] = table.parsed(entry, lookup)
    first = [known.get(name, Formula(name)) for name in AXES[: box.dimension]]
    if len(known) < box.dimension:
        around = surroundings(replace(box, map=Map(first, box.bounds, box.periodic)))
    return [known.get(n) or table.parsed(e, lookup) for n, e in zip(AXES, entries, strict=False)]


def surroundings(domain: Domain) -> Domain:
    """The box that holds the real domain, in which measured and random fields lie."""
    if not domain.map:
        return domain
    real = domain.map(domain.map.lattice(SEARCH_POINTS[domain.dimension]))
    bounds = [(float(np.nanmin(own)), float(np.nanmax(own))) for own in real]
    periodic = [False] * domain.dimension
    for shift in domain.map.shifts():
        if len(along := np.flatnonzero(shift)) == 1:
            c = int(along[0])
            bounds[c], periodic[c] = (bounds[c][0], bounds[c][0] + abs(shift[c])), True
    return Domain(tuple(bounds), domain.degrees, tuple(periodic))


def _require_shape(own: Map) -> None:
    points = own.lattice(SEARCH_POINTS[len(own.box)])
    real = own(points)

    def worst(values: Array, among: Array = points) -> str:
        return place_text(among.reshape(len(among), -1)[:, np.argmax(values)])

    if not np.isfinite(real).all():
        raise InputError(f"is not a finite number at {worst(~np.isfinite(real).all(axis=0))}")
    size = np.ptp(real.reshape(len(real), -1), axis=1).max() + 1e-4 * abs(real).max()
    for a in np.flatnonzero(own.periodic):
        shifts = (real.take(-1, 1 + a) - real.take(0, 1 + a)).reshape(len(real), -1)
        gaps = np.linalg.norm(shifts - shifts[:, :1], axis=0)
        if gaps.max() > _SAME_PLACE * size:
            raise InputError(
                f"does not close along the periodic axis {BOX_AXES[a]}: its two ends must meet, or "
                f"differ by one translation, but they miss that by {gaps.max():.3g} at "
                f"{worst(gaps, points.take(-1, 1 + a))}"
            )
    density = own.density()
    places = points.reshape(len(points), -1)
    if density.variables and not any(part.is_opaque for part in density.parts()):
        bounds = dict(zip(AXES, own.box, strict=False))
        dips = least_places(lambda at: own.values([density], list(at.values()))[0], bounds, 4)
        places = np.column_stack([places, *(list(dip.values()) for dip in dips)])
    volumes = own.values([density], places)[0]
    is_sound = np.isfinite(volumes) & (volumes > _COLLAPSED * np.nanmedian(abs(volumes)))
    if not is_sound.all():
        is_folded = np.nanmin(volumes) < -_COLLAPSED * np.nanmedian(abs(volumes))
        fault = "folds" if is_folded else "collapses, or has an infinite slope,"
        place = worst(-np.nan_to_num(volumes) if is_folded else ~is_sound, places)
        raise InputError(
            f"{fault} at {place}. The determinant of its Jacobian matrix must keep one sign, and "
            "stay away from 0"
        )


def _pole(own: Map, domain: Domain) -> float | None:
    """The axis of revolution may only be the whole face xmin."""
    points = own.lattice(SEARCH_POINTS[2])
    radii = own(points)[0]
    is_off = radii > _SAME_PLACE * abs(radii).max()
    if is_on_axis := bool(np.all(abs(radii[0]) <= _SAME_PLACE * abs(radii).max())):
        is_off[0] = True
    if any(shift[0] for shift in domain.shifts):
        raise InputError("is axisymmetric, so its radius x must come back after each period")
    if not is_off.all():
        place = place_text(points.reshape(2, -1)[:, np.argmin(is_off)])
        raise InputError(
            f"is axisymmetric, so its radius x must be above 0, or 0 on the whole face xmin. It is "
            f"not at {place}"
        )
    return own.box[0][0] if is_on_axis else None


def located(domain: Domain, points: Array) -> tuple[Array, Array]:
    """For real points indexed [axis, point]: their places in the box, and which lie in it."""
    if domain.map:
        return domain.map.inverse(points)
    low, high = np.transpose(domain.bounds)[:, :, None]
    return points, np.all((low <= points) & (points <= high), axis=0)
