"""NetCDF files by the CF conventions, through xarray.

NetCDF-4 is opened with the same h5py that writes the results, so no second HDF5 enters the process.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parspec.arrays import Array
from parspec.data.content import Content, Hints, chosen, library, require_room
from parspec.data.dates import seconds_of
from parspec.data.numbers import PRINTED_PRECISION
from parspec.data.stored import InFile, Values, is_large
from parspec.errors import InputError
from parspec.stack import require

#: By variable, the names of dimensions and CF's standard names that stand for it.
_NAMES = {
    "x": r"x|xc|[xi]_?(dim|coord\w*)|n?lon(gitude)?|grid_longitude|east(ing)?|col(umn)?s?|nx|"
    r"projection_x_coordinate|west_east|distance",
    "y": r"y|yc|[yj]_?(dim|coord\w*)|n?lat(itude)?|grid_latitude|north(ing)?|rows?|ny|"
    r"projection_y_coordinate|south_north",
    "z": r"z|zc|[zk]_?(dim|coord\w*)|depth\w*|height|altitude|elevation|lev(el)?|layer|nz",
    "t": r"t|times?",
}
_UNITS = {"x": r"degrees?_?e(ast)?", "y": r"degrees?_?n(orth)?", "t": r"\w+ since .*"}
_CALENDARS = "standard", "gregorian", "proleptic_gregorian"
_TELLING = "axis", "standard_name", "units", "positive"
#: What NetCDF leaves in values that were never written, by their type.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_DEFAULT_FILLS |= dict.fromkeys(("f4", "f8"), 9969209968386869046778552952102584320)


@contextmanager
def _opened(path: Path, group: str) -> Iterator[Any]:
    """With its values as they are stored."""
    xarray = library("xarray", "NetCDF")
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stream = stack.enter_context(path.open("rb"))
        if (start := stream.read(4)) == b"CDF\x05":
            raise InputError("it is NetCDF of the kind CDF-5. Convert it: nccopy -k nc4 OLD NEW")
        options: dict[str, Any] = {"engine": "scipy"}
        if not start.startswith(b"CDF"):
            require("h5py"), library("h5netcdf", "NetCDF-4")
            options = {"engine": "h5netcdf", "group": group or None, "phony_dims": "sort"}
        try:
            if not start.startswith(b"CDF"):
                _require_short_coordinates(stream)
            stream.seek(0)
            source = path if start.startswith(b"CDF") else stream  # SciPy maps only a named file
            dataset = xarray.open_dataset(source, decode_cf=False, cache=False, **options)
        except (OSError, KeyError, TypeError, IndexError) as error:
            raise InputError(f"it is not a whole NetCDF file ({error})") from None
        with dataset:
            yield dataset


def _require_short_coordinates(stream: Any) -> None:
    """xarray reads each at once, however long it claims to be."""
    with require("h5py").File(stream, "r") as file:
        for item in file.values():
            require_room(item.shape if getattr(item, "ndim", 0) == 1 else ())


def _unpacked(variable: Any) -> Array:
    """With NaN for what is missing. xarray leaves the valid range and the default fill to us."""
    stored, attributes = variable.load(), variable.attrs
    xarray = library("xarray", "NetCDF")
    decoded = xarray.decode_cf(
        xarray.Dataset({"v": stored}), decode_times=False, decode_timedelta=False
    )
    values, raw = np.array(decoded["v"], float), stored.to_numpy()
    low, high = attributes.get("valid_range", (-np.inf, np.inf))
    low, high = attributes.get("valid_min", low), attributes.get("valid_max", high)
    # The range is in the stored type's terms, though some writers give that of the unpacked values.
    is_unpacked = (
        raw.dtype.kind in "iu" and np.asarray(low if low > -np.inf else high).dtype.kind == "f"
    )
    compared, limits = values if is_unpacked else raw, [np.asarray(low), np.asarray(high)]
    if str(attributes.get("_Unsigned")).lower() == "true" and raw.dtype.kind == "i":
        unsigned = f"u{raw.dtype.itemsize}"
        compared = compared if is_unpacked else raw.astype(unsigned)
        limits = [
            own.astype(unsigned) if own.dtype.kind == "i" and own < 0 else own for own in limits
        ]
    # A limit of single precision stands for all the values that round to it.
    slack = [abs(np.spacing(own)) if own.dtype.str[1:] == "f4" else 0 for own in limits]
    low, high = float(limits[0]) - float(slack[0]), float(limits[1]) + float(slack[1])
    values[(compared < low) | (compared > high)] = np.nan
    if "_FillValue" not in attributes and (fill := _DEFAULT_FILLS.get(raw.dtype.str[1:])):
        values[raw == raw.dtype.type(fill)] = np.nan
    return values


def _planes(group: str, name: str, path: Path, planes: slice) -> Array:
    with _opened(path, group) as dataset:
        return _unpacked(dataset.variables[name].squeeze()[planes])


def _coordinate(dataset: Any, dimension: str, aids: list[str], notes: list[str]) -> Any:
    """The variable of the dimension's name, or else the one along it that names an axis."""
    if dimension in dataset.variables:
        return dataset.variables[dimension]
    along = {name: v for name, v in dataset.variables.items() if v.dims == (dimension,)}
    found = next((v for name, v in along.items() if _variable(name, v.attrs)), None)
    return _auxiliary(dataset, dimension, aids, notes) if found is None else found


def _auxiliary(dataset: Any, dimension: str, aids: list[str], notes: list[str]) -> Any:
    """From the coordinate of several dimensions that changes most along this one."""
    for name, own in dataset.variables.items():
        if name in aids and dimension in own.dims and _variable(name, own.attrs):
            values = _unpacked(own)
            spans = [np.nanmean(np.ptp(values, axis=a)) for a in range(own.ndim)]
            if own.dims[np.argmax(spans)] != dimension:
                continue
            if sum(spans) > (1 + PRINTED_PRECISION) * max(spans):
                notes.append(
                    f"its grid is rotated or curved, but {name} is taken to depend on "
                    f"{dimension} alone"
                )
            lines = np.moveaxis(values, own.dims.index(dimension), 0).reshape(
                own.sizes[dimension], -1
            )
            kept = {key: own.attrs[key] for key in _TELLING if key in own.attrs}
            return type(own)(dimension, np.nanmedian(lines, axis=1), kept, {"name": name})
    return None


def _variable(name: str, attributes: dict[str, Any]) -> str:
    """x, y, z or t, if a coordinate says which it is."""
    if (axis := str(attributes.get("axis", "")).lower()) in _NAMES:
        return axis
    tried = [
        (attributes.get("standard_name"), _NAMES),
        (attributes.get("units"), _UNITS),
        (attributes.get("positive"), {"z": "up|down"}),
        (name, _NAMES),
    ]
    matches = (v for text, table in tried for v in table if re.fullmatch(table[v], str(text), re.I))
    return next(matches, "")


def _order(dimensions: dict[str, Any], axes: str, notes: list[str]) -> str:
    """The variable of each dimension. Those that say nothing follow CF's order, with x last."""
    named = {
        name: (own is not None and _variable(own.encoding["name"], own.attrs))
        or _variable(name, {})
        for name, own in dimensions.items()
    }
    if len(axes) == 2 and "z" in named.values() and not {"x", "y"} <= set(named.values()):
        named = {name: {"y": "x", "z": "y"}.get(v, v) for name, v in named.items()}  # a section
    free = [axis for axis in axes if axis not in named.values()]
    for name in reversed([name for name in named if not named[name]]):
        if not free:
            raise InputError(
                f"it varies along {', '.join(named)}, which is more than the domain has"
            )
        named[name] = free.pop(0)
        if dimensions[name] is not None:
            notes.append(f"its dimension {name} names no axis, and is taken for {named[name]}")
    if len(set(named.values())) < len(named):
        raise InputError(f"two of its dimensions, {', '.join(named)}, lie along one axis")
    return "".join(named.values())


def _placed(dataset: Any, stored: Any, values: Values, axes: str) -> Content:
    content, aids = Content(values), str(stored.attrs.get("coordinates", "")).split()
    coordinates = {name: _coordinate(dataset, name, aids, content.notes) for name in stored.dims}
    for name, variable in dataset.variables.items():
        variable.encoding["name"] = name
    content.order = _order(coordinates, axes, content.notes)
    by_variable = dict(zip(content.order, coordinates.values(), strict=True))
    for name in sorted(content.order, key="xyzt".index):
        if (own := by_variable[name]) is None:
            content.variables[name] = None
            continue
        names = f"{own.encoding['name']} {own.attrs.get('standard_name', '')}".lower()
        is_depth = str(own.attrs.get("positive", "down" * ("depth" in names))).lower() == "down"
        sign, points = -1 if is_depth else 1, _unpacked(own)
        content.depth += name * is_depth
        content.flipped += name * bool(sign * points[-1] < sign * points[0])
        content.variables[name] = sign * points[:: -1 if name in content.flipped else 1]
        content.units[name] = str(own.attrs.get("units", ""))
        if (bounds := dataset.variables.get(own.attrs.get("bounds"))) is not None:
            ends = np.sort(sign * _unpacked(bounds), axis=None)
            content.faces[name] = np.append(ends[::2], ends[-1])
        unit, _, since = content.units[name].partition(" since ")
        if (
            name == "t"
            and since
            and str(own.attrs.get("calendar", "standard")).lower() in _CALENDARS
        ):
            with suppress(InputError):
                (start,), content.zone = seconds_of([since], "")
                content.since, content.units[name] = float(start), unit
    # Each value is the mean over its cell, rather than that at a point.
    methods = re.findall(r"((?:\w+: *)+)(\w+)", str(stored.attrs.get("cell_methods", "")))
    averaged = {
        n for names, method in methods if method != "point" for n in re.findall(r"\w+", names)
    }
    in_space = {d for d, name in zip(coordinates, content.order, strict=True) if name != "t"}
    has_faces = content.faces.keys() >= content.variables.keys() - {"t"}
    if in_space and has_faces and (averaged >= in_space or "area" in averaged):
        content.cells = True
    return content


def read_netcdf(path: Path, hints: Hints, group: str = "") -> Content:
    """From that group, unless `dataset` names one."""
    named, _, wanted = hints.dataset.strip("/").rpartition("/")
    group = named or group
    with _opened(path, group) as dataset:
        variables = dataset.variables
        aids = {
            word
            for variable in variables.values()
            for key in ("bounds", "coordinates", "grid_mapping")
            for word in str(variable.attrs.get(key, "")).split()
        }
        names = [
            str(name)
            for name, own in variables.items()
            if own.size > 1 and name not in {*dataset.dims, *hints.axes} and name not in aids
        ]
        name = chosen(names, hints._replace(dataset=wanted))
        variable = variables[name].squeeze()
        require_room(variable.shape)
        if variable.dtype.kind not in "fiub":
            raise InputError(f"it holds {variable.dtype}, not real numbers")
        values: Values
        if is_large(variable.shape):
            values = InFile(path, variable.shape, np.dtype(float), partial(_planes, group, name))
        else:
            values = _unpacked(variable)
        given = {
            a: _unpacked(variables[a])
            for a in hints.axes
            if a in variables and variables[a].ndim == 1
        }
        bare = {axis: given.get(axis) for axis in hints.axes} if given else {}
        own = _placed(dataset, variable, values, hints.axes)
        units = {"": str(variable.attrs.get("units", ""))}
        return Content(values, bare, kind="NetCDF", units=units, own=own)
