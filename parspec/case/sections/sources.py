"""Reads [sources], with their lines and polygons."""

import hashlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parspec.arrays import AXES, Array
from parspec.case.domain import Domain
from parspec.case.reader import REQUIRED, Table
from parspec.case.schema import PAPER_SCALARS, Case, DataFile, Datum, Place, Source
from parspec.errors import InputError
from parspec.formulas.expression import Formula, call, number
from parspec.formulas.parser import quoted

_OWN_KEYS = ("rate", "within", "along", "layer")
#: What could be degrees is taken for such if it spans less than this part of the domain.
_SPECK = 0.01
#: More sides along an axis are the steps of a raster.
_MOST_SIDES = 8


def read_sources(table: Table, domain: Domain, folder: Path, wells: list[str]) -> Iterator[Source]:
    scope, taken = table.scope, {"source", *domain.walls, *wells}
    for name in table.entries:
        if not name.isidentifier() or name in taken:
            table.report(name, "needs a name of letters and digits that no face or well has")
        source, carried, added = table.table(name), {}, {}
        for key in set(_OWN_KEYS) & set(scope.scalars):
            table.report(name, f"the scalar {key} has the name of a source's key; rename it")
        for key in source.entries.keys() & PAPER_SCALARS.keys() - set(scope.scalars):
            source.report(key, f"the case has no [{PAPER_SCALARS[key].section}] section")
        for own in (own for own in scope.scalars if own in source):
            if isinstance(source.entries[own], dict):
                added[own] = source.table(own).formula("rate", scope.with_flow)
            else:
                carried[own] = source.formula(own, scope.position_time)
        rate = source.formula("rate", scope.with_flow, 0 if added else REQUIRED)
        yield Source(name, rate, carried, added, read_place(source, domain, folder))


def read_place(table: Table, domain: Domain, folder: Path) -> Place | None:
    keys = [key for key in ("within", "along") if key in table]
    if keys[1:]:
        table.report("along", "cannot go with within: a source is a line or an area")
    if not keys:
        return None
    key, layer = keys[0], table.optional("layer", str, "")

    def convert(raw: Any) -> Place:
        if not isinstance(raw, str):
            return Place(key == "along", _listed(table, key, raw, domain.dimension))
        path = (folder / raw).absolute()
        try:
            place = _from_file(path, layer, key == "along", domain)
        except (OSError, InputError) as error:
            raise InputError(f"cannot use {path}: {getattr(error, 'strerror', error)}") from None
        table.entries[key] = str(path)
        return place

    if (place := table.read(key, convert, REQUIRED, None)) and place.file:
        digest = hashlib.sha256(b"".join(own.tobytes() for own in place.parts))
        table.scope.values[table.path + key] = f"data {digest.hexdigest()[:16]}"
    return place


def _listed(table: Table, key: str, raw: Any, dimension: int) -> list[Array]:
    """One list of points, or a list of several."""
    if not (isinstance(raw, list) and raw and all(isinstance(own, list) and own for own in raw)):
        raise InputError(f"must be a GIS file, or points as in [[0, 1], [2, 5]], not {quoted(raw)}")
    if isinstance(raw[0][0], list):
        return [part for own in raw for part in _listed(table, key, own, dimension)]
    widths, least = ({2, dimension}, 2) if key == "along" else ({2}, 3)
    if len(raw) < least or len({*map(len, raw)}) > 1 or len(raw[0]) not in widths:
        counts = " or ".join(map(str, sorted(widths)))
        raise InputError(f"needs at least {least} points, with {counts} coordinates each")
    points = np.array([[table.to_number(key, own) for own in point] for point in raw])
    if key == "along":
        return [points]
    ring = np.vstack([points, points[:1]])
    x, y = (ring - ring[0]).T
    if _crosses_itself(ring) or not (area := np.dot(x[:-1], y[1:]) - np.dot(x[1:], y[:-1])):
        raise InputError("its sides cross, or enclose nothing. List the corners in order")
    return [ring if area > 0 else ring[::-1]]


def _crosses_itself(ring: Array) -> bool:
    corners = ring[:, 0] + 1j * ring[:, 1]
    sides = np.sign((np.diff(corners).conj()[:, None] * (corners - corners[:-1, None])).imag)
    straddles = sides[:, 1:] * sides[:, :-1] < 0
    return bool(np.triu(straddles & straddles.T, 2).any())


def _from_file(path: Path, layer: str, is_line: bool, domain: Domain) -> Place:
    from parspec.data.gis import read_features  # few cases need it

    features = read_features(path, layer, is_line)
    parts = [own[:, : domain.dimension if is_line else 2] for own in features.parts]
    # A map's heights are often left at 0.
    parts = [own if own[:, 2:].any() else own[:, :2] for own in parts]
    points = np.vstack([own[:, :2] for own in parts])
    low, high = points.min(axis=0), points.max(axis=0)
    corners = np.meshgrid(*(np.linspace(*ends, 9) for ends in domain.bounds))
    real = np.reshape(domain.map(corners) if domain.map else corners, (domain.dimension, -1))[:2]
    is_apart = np.any((high < real.min(axis=1)) | (low > real.max(axis=1)))
    is_small = (high - low).max() < _SPECK * np.ptp(real, axis=1).max()
    extent = f"x from {low[0]:.8g} to {high[0]:.8g}, and y from {low[1]:.8g} to {high[1]:.8g}"
    if not features.is_projected and np.all(abs(points) <= (360, 90)) and (is_apart or is_small):
        raise InputError(
            f"it is in degrees of longitude and latitude ({extent}), but the domain is in metres "
            "or the like. Project it to the domain's system, as by ogr2ogr -t_srs"
        )
    if is_apart:
        raise InputError(f"it lies outside the domain, with {extent}. Is it in another system?")
    account = f"{len(parts)} {'line' if is_line else 'ring'}{'s' * (len(parts) > 1)}, {extent}"
    if path.suffix.lower() != ".shp":
        return Place(is_line, parts, DataFile(path, account))
    write = partial(Path.write_text, data=features.as_geojson)  # a shapefile is several files
    return Place(is_line, parts, DataFile(path, account, write, ".geojson"))


def straight_sides(case: Case) -> Iterator[Datum]:
    """For `edges = "auto"`: a jump on each line or side that runs along an axis, if they
    are few.
    """
    for source in case.flow.sources if not case.domain.map else ():
        for a, axis in enumerate(AXES[:2] if source.place else ""):
            lines = [own[:, a] for own in source.place.parts] if source.place else []
            places = np.unique(np.concatenate([own[1:][np.diff(own) == 0] for own in lines]))
            for place in places if len(places) <= _MOST_SIDES else ():
                yield Datum(source.name, call("Lt", np.less, Formula(axis), number(place)))
