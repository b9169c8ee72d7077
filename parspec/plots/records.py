"""A record, drawn as its shape suggests: a curve, a spectrum, a space-time map or a plane."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm

from parspec.arrays import AXES, BOX_AXES, Array
from parspec.errors import InputError
from parspec.output.records import Record
from parspec.output.result import Result, domain_of
from parspec.plots import style
from parspec.plots.choices import Choices
from parspec.plots.units import Units, point_text

#: A spectrum is drawn down to this part of its peak.
_FLOOR = 1e-16
#: Along each axis of a map.
_PIXELS = 900
#: In degrees, the side of an element round a circle.
_QUARTER = 90
#: More curves than colours get shades, and only the first and the last a name.
_MOST_LINES = 10
#: A field that changes sign by less than this part of its range only undershoots.
_RIPPLE = 0.05


def draw_record(result: Result, record: Record, choices: Choices) -> Any:
    is_on_wall, axes, units = record.place.startswith("on "), list(record.axes), choices.units
    places = (*AXES, "angle") if is_on_wall else ()
    names = choices.shown(record.shown, [name for name in record.shown if name not in places])
    in_time, is_spectrum = (
        result.summary["command"] in ("run", "orbit"),
        any(own[0] == "k" for own in axes),
    )
    samples = len(record["time"]) if len(axes) == 2 and "time" in axes and not is_spectrum else 0
    if samples == 1 or (samples and not in_time):
        return _curves(result, record, names, choices)
    coordinates = [record[axis] / units[axis].size for axis in axes]
    if "time" in axes and not any(axis.startswith("k") for axis in axes):
        coordinates[0] = units.times(record["time"])
    title = f"{record.path.stem}: {record.place}".rstrip(": ")
    if record.window:
        title += ", mean from t = {} to {}".format(*(units.value("t", t) for t in record.window))
    moment: Any = slice(None)
    if "time" in axes and (len(axes) == 3 or (len(axes) == 2 and choices.time is not None)):
        times, _ = record[axes.pop(0)], coordinates.pop(0)
        moment = -1 if choices.time is None else int(np.argmin(np.abs(times - choices.time)))
        title += f", t = {units.value('t', times[moment])}" * in_time
    vertical = domain_of(result.snapshots[0]).coordinates[-1] if result.snapshots else ""
    if not all(map(len, coordinates)):
        raise InputError(f"{record.path} has no samples yet")
    is_upright = axes == [vertical]
    sizes = (
        (1, len(names), max(3.2, 4.8 / len(names)), 3.4)
        if is_upright
        else (len(names), 1, 5.8, 2.2 + 0.8 / len(names))
    )
    figure, cells = style.panels(*sizes, title)
    for cell, name in zip(cells, names, strict=True):
        values = record[name][moment] if record.axes else record[name]
        values = values / units[name].size ** (1 + is_spectrum)
        if not axes:
            cell.bar(name, float(values), width=0.3)
        elif is_spectrum and (len(axes) == 1 or "time" in axes):
            _spectrum(cell, name, axes[-1], coordinates, values, units)
        elif len(axes) == 1:
            lines, labels = (coordinates[0], values), (_label(axes[0], units), units.label(name))
            cell.plot(*lines[:: -1 if is_upright else 1])
            cell.set(xlabel=labels[is_upright], ylabel=labels[not is_upright])
            cell.grid(alpha=0.3)
        else:
            _map(cell, name, axes, coordinates, values, units, is_turned=axes == ["time", vertical])
        if "time" in axes and not is_spectrum:
            units.mark_times(cell.xaxis if axes in (["time"], ["time", vertical]) else cell.yaxis)
    return figure


def _curves(result: Result, record: Record, names: list[str], choices: Choices) -> Any:
    """A line for each steady state. Round a circle, it is drawn against the angle."""
    units, axis, steps = choices.units, record.axes[1], record["step"].tolist()
    chosen = steps if choices.number is None else [choices.snapshot(result).step]
    is_round = record.place.startswith("on ") and "angle" in record.shown
    is_upright = (
        axis == domain_of(result.snapshots[0]).coordinates[-1] if result.snapshots else False
    )
    shape = (
        (1, len(names), 3.6, 3.4) if is_upright else (len(names), 1, 5.8, 2.2 + 0.8 / len(names))
    )
    figure, cells = style.panels(*shape, f"{record.path.stem}: {record.place}".rstrip(": "))
    is_sweep, is_crowded = result.summary["command"] == "sweep", len(chosen) > _MOST_LINES
    for cell, name in zip(cells, names, strict=True):
        for k, step in enumerate(chosen):
            row = steps.index(step)
            lines = record[axis] / units[axis].size, record[name][row] / units[name].size
            lines = _round_circle(record["angle"][row], lines[1]) if is_round else lines
            is_named = is_sweep and (not is_crowded or k in (0, len(chosen) - 1))
            cell.plot(
                *lines[:: -1 if is_upright else 1],
                color=colormaps["viridis"](k / (len(chosen) - 1)) if is_crowded else None,
                label=point_text(result, step, units) if is_named else None,
            )
        labels = (
            "angle from the x axis, in degrees" if is_round else _label(axis, units),
            units.label(name),
        )
        cell.set(xlabel=labels[is_upright], ylabel=labels[not is_upright])
        if is_round:
            cell.set(xticks=range(0, 361, 45), xlim=(0, 360))
        cell.grid(alpha=0.3)
    if is_sweep:
        style.side_legend(cells[0])
    return figure


def _round_circle(angles: Array, values: Array) -> tuple[Array, Array]:
    """It closes at both ends, and breaks where a wall of the box cuts the circle off."""
    angles = np.concatenate([angles[-1:] - 360, angles, angles[:1] + 360])
    values, gaps = np.pad(values, 1, "wrap"), 1 + np.flatnonzero(np.diff(angles) > _QUARTER)
    return np.insert(angles, gaps, np.nan), np.insert(values, gaps, np.nan)


def _label(axis: str, units: Units) -> str:
    if axis == "s":
        return units.label(axis, "length along the wall")
    name = axis.removeprefix("k")
    text = "t" if axis == "time" else "k_" * (name != axis) + "\\" * (name in BOX_AXES) + name
    return units.label(axis, f"${text}$")


def _spectrum(
    cell: Any, name: str, axis: str, coordinates: list[Array], powers: Array, units: Units
) -> None:
    wavenumbers, floor = coordinates[-1][1:], max(_FLOOR * np.nanmax(powers), 1e-300)
    if powers.ndim == 2:
        times = coordinates[0]
        for i in np.unique(np.linspace(0, len(times) - 1, 5).astype(int)):
            cell.loglog(
                wavenumbers,
                np.maximum(powers[i, 1:], floor),
                linewidth=0.9,
                label=f"t = {units.value('t', times[i] * units['t'].size, 4)}",
            )
        cell.legend()
    else:
        cell.loglog(wavenumbers, np.maximum(powers[1:], floor))
    cell.set(xlabel=_label(axis, units), ylabel=f"power of {style.symbol(name)}")
    cell.grid(alpha=0.3)


def _interpolated(points: Array, values: Array, wanted: Array, axis: int) -> Array:
    """Linearly. A point on an edge comes twice, and so a jump stays one."""
    places = np.interp(wanted, points, np.arange(len(points)))
    below, above = (values.take(f(places).astype(int), axis) for f in (np.floor, np.ceil))
    return below + np.expand_dims(places % 1, 1 - axis) * (above - below)


def _map(
    cell: Any,
    name: str,
    axes: list[str],
    coordinates: list[Array],
    values: Array,
    units: Units,
    is_turned: bool,
) -> None:
    """Time runs upwards over a horizontal line, and to the right along a vertical one."""
    is_spectrum, labels = (
        any(axis.startswith("k") for axis in axes),
        [_label(a, units) for a in axes],
    )
    if not (is_spectrum or 1 in values.shape):
        pixels = [np.linspace(own[0], own[-1], _PIXELS) for own in coordinates]
        for a, (own, wanted) in enumerate(zip(coordinates, pixels, strict=True)):
            values = _interpolated(own, values, wanted, a)
        coordinates = pixels
    up, across = coordinates
    if is_turned:
        up, across, values, labels = across, up, values.T, labels[::-1]
    colours: dict[str, Any] = {"cmap": style.colours_of(name)}
    low, high = np.nanmin(values), np.nanmax(values)
    if min(-low, high) > _RIPPLE * (high - low) and name not in style.COLOURS:
        colours = {"cmap": "RdBu_r", "vmin": -max(high, -low), "vmax": max(high, -low)}
    if is_spectrum:
        values = np.maximum(values, _FLOOR * max(high, 1e-280))
        colours = {"cmap": "viridis", "norm": LogNorm()}
    elif "time" not in axes and 0.2 < np.ptp(across) / np.ptp(up) < 8:
        cell.set_aspect("equal")
    image = cell.pcolormesh(across, up, values, shading="nearest", rasterized=True, **colours)
    cell.figure.colorbar(image, cax=cell.inset_axes([1.03, 0, 0.03, 1]), label=units.label(name))
    cell.set(xlabel=labels[1], ylabel=labels[0])
