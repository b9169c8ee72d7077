"""Lines and polygons from GeoJSON, shapefiles, GeoPackages and whatever else GDAL reads."""

import warnings
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.data.content import library
from parspec.errors import InputError, suggestion

_KIND = "a GIS file"


class Features(NamedTuple):
    #: Each is indexed [point, axis]. A ring has what it encloses on its left.
    parts: list[Array]
    #: Whether the file says that it is in metres or the like. GeoJSON seldom says anything.
    is_projected: bool
    as_geojson: str


def read_features(path: Path, layer: str, is_line: bool) -> Features:
    return _read(path, path.stat().st_mtime_ns, layer, is_line)


def _simple(geometry: Any) -> Iterator[Any]:
    if hasattr(geometry, "geoms"):
        for member in geometry.geoms:
            yield from _simple(member)
    elif geometry is not None and not geometry.is_empty:
        yield geometry


@lru_cache(maxsize=64)
def _read(path: Path, changed: int, layer: str, is_line: bool) -> Features:
    pyogrio, shapely = library("pyogrio", _KIND), library("shapely", _KIND)
    try:
        with warnings.catch_warnings(action="ignore"):
            layers = [name for name, kind in pyogrio.list_layers(path) if kind]
            if layer not in layers and (layer or len(layers) != 1):
                raise InputError(
                    f"set the key layer to one of its layers. {suggestion(layer, layers)}"
                )
            about, _, stored, _ = pyogrio.raw.read(path, layer or layers[0], columns=[])
        shapes = [own for whole in shapely.from_wkb(stored) for own in _simple(whole)]
    except (RuntimeError, shapely.errors.ShapelyError) as error:
        raise InputError(str(error).split(";")[0]) from None
    kinds = ("LineString", "Polygon") if is_line else ("Polygon",)
    if not shapes or (others := {own.geom_type for own in shapes} - {*kinds}):
        found = f"a {min(others)}" if shapes else "no features"
        raise InputError(f"it has {found}, where {'lines' if is_line else 'polygons'} are needed")
    if is_line:
        shapes = [line for own in shapes for line in _simple(own.boundary if own.area else own)]
        parts = [np.array(own.coords) for own in shapes]
    else:  # where polygons overlap, the area counts once
        joined = shapely.union_all(shapely.make_valid(shapes))
        shapes = [shapely.geometry.polygon.orient(own) for own in _simple(joined) if own.area]
        parts = [np.array(ring.coords) for own in shapes for ring in (own.exterior, *own.interiors)]
    if not (parts and all(np.isfinite(own[:, :2]).all() for own in parts)):
        raise InputError("its features have no extent, or coordinates that are not finite")
    system = str(about["crs"] or "")
    is_projected = system.startswith("PROJ") or bool(system and np.abs(parts[0][:, :2]).max() > 360)
    return Features(parts, is_projected, shapely.to_geojson(shapely.GeometryCollection(shapes)))
