"""A mode that varies across the plane of a 2D state, on three slices through its largest value."""

import math
from typing import Any

import numpy as np
from matplotlib import colormaps

from parspec.arrays import Array
from parspec.output.result import Snapshot, domain_of, in_box
from parspec.plots.style import HOLE, paint, pixel_borders
from parspec.plots.units import Units

#: Pixels along each side of a slice.
_PIXELS = 240


def _line(mode: Snapshot, name: str, a: int) -> tuple[list[Array], Array, list[float]]:
    """Along one axis of the box, through the largest value: the real x and y of the pixels'
    borders, the pixels' values, and the real x and y of that largest value.
    """
    domain, field = domain_of(mode), mode[name]
    node = np.unravel_index(np.nanargmax(abs(field)), field.shape)[::-1]
    peak = [float(mode[own][i]) for own, i in zip(domain.coordinates, node, strict=True)]
    borders = pixel_borders(np.array(domain.edges[a]), _PIXELS)

    def places(along: Array) -> list[Array]:
        return [along if b == a else np.full(len(along), peak[b]) for b in range(2)]

    def real(points: list[Array]) -> list[Array]:
        return [in_box(mode, c, *points) for c in "xy"] if domain.is_mapped else points

    values = in_box(mode, name, *places((borders[1:] + borders[:-1]) / 2))
    return (
        real(places(borders)),
        values,
        [float(own[0]) for own in real(places(np.array([peak[a]])))],
    )


def _length(x: Array, y: Array, start: float) -> Array:
    """Along a line. For a straight one, that is the coordinate with which it starts."""
    return start + np.append(0, np.cumsum(np.hypot(np.diff(x), np.diff(y))))


def draw_across(cells: Any, mode: Snapshot, name: str, wavenumber: float, units: Units) -> None:
    """The slices along each axis of the plane: two wavelengths, or a whole turn round the axis."""
    domain, size = domain_of(mode), float(np.nanmax(abs(mode[name])))
    span = 2 * math.pi if domain.axisymmetric else 4 * math.pi / wavenumber
    across = np.linspace(0, span, _PIXELS + 1)
    wave = (np.sin if name == "uz" else np.cos)(wavenumber * (across[1:] + across[:-1]) / 2)
    colours = {"cmap": colormaps["RdBu_r"].with_extremes(bad=HOLE), "vmin": -size, "vmax": size}
    for a, cell in enumerate(cells):
        (x, y), values, peak = _line(mode, name, a)
        along = _length(x, y, (x, y)[a][0]) / units.length
        label = "length along the slice" if domain.is_mapped else ""
        label, third = units.label("xy"[a], label), units.label("z")
        if not domain.axisymmetric:
            borders, labels = [along, across / units.length], (label, third)
        elif a:
            borders, labels = [along, np.degrees(across)], (label, "angle, in degrees")
        else:
            borders = [np.outer(turn(across), x / units.length) for turn in (np.cos, np.sin)]
            labels = units.label("x"), third
        field, order = np.outer(wave, values), 1 - 2 * a
        paint(cell, borders[::order], field.T if a else field, **colours)
        cell.set(xlabel=labels[::order][0], ylabel=labels[::order][1])
        fixed = "xy"[1 - a]
        cell.set_title(f"through ${fixed}$ = {units.value(fixed, peak[1 - a], 3)}")
