"""A case before it is run: its elements, the coefficients that vary, and its initial fields."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from parspec.arrays import AXES, INDICES, Array
from parspec.case.schema import Case, Datum, motion_names
from parspec.errors import InputError
from parspec.grid.axes import make_axes
from parspec.output import files
from parspec.plots import style
from parspec.plots.choices import Choices, Plane

_PIXELS = 500
#: A positive coefficient with more contrast than this gets logarithmic colours.
_LOGARITHMIC = 30.0
#: More lines than this along an axis would hide what lies under them.
_MOST_LINES = 130


def draw_case(case: Case, choices: Choices, default: Path, path: Path | None) -> Path:
    """Into `path`, or else under the default name."""
    if path and path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"-o {path}: the name must end in .png or .pdf or .svg")
    data = _named([datum for datum in case.formulas() if not datum.face])
    varying = [
        key
        for key, datum in data.items()
        if not datum.formula.variables.isdisjoint([*AXES, *INDICES])
    ]
    keys = choices.shown(data, varying)
    plane = choices.planes(case.domain.bounds)[0]
    axes = [a for a in range(case.domain.dimension) if not plane or a != plane[0]]
    edges = [np.array(case.domain.edges[a]) for a in axes]
    borders = [style.pixel_borders(own, _PIXELS) for own in edges]
    aspect = np.ptp(edges[0]) / np.ptp(edges[1])
    point = _pixels(case, axes, borders, plane, choices.time)
    columns = min(1 + len(keys), 1 if aspect > 3 else 2 if aspect > 1.5 else 3)
    title = case.title + (f", at {AXES[plane[0]]} = {plane[1]:g}" if plane else "")
    with style.styled(), np.errstate(all="ignore"):
        size = style.panel_size(aspect, bool(plane))
        figure, cells = style.panels(
            math.ceil((1 + len(keys)) / columns), columns, *size, title.removeprefix(", ")
        )
        _draw_grid(cells[0], case, axes, borders)
        for cell, key in zip(cells[1:], keys, strict=False):
            values = np.broadcast_to(
                data[key].formula(point),
                np.broadcast_shapes(*(point[n].shape for n in AXES[: case.domain.dimension])),
            )
            values = values.reshape(len(borders[1]) - 1, -1)
            is_wide = data[key].is_ratio and values.max() > _LOGARITHMIC * values.min() > 0
            image = style.paint(
                cell, borders, values, cmap="viridis", norm=LogNorm() if is_wide else None
            )
            style.colour_bar(cell, image, aspect)
            cell.set_title(key)
        for cell in cells[: 1 + len(keys)]:
            cell.set(xlabel=f"${AXES[axes[0]]}$", ylabel=f"${AXES[axes[1]]}$")
        for cell in cells[1 + len(keys) :]:
            cell.remove()
        path = path or files.unclaimed(default, files.is_our_picture)
        style.save(figure, path)
    return path


def _named(data: list[Datum]) -> dict[str, Datum]:
    """A key that has an entry for each axis is named with its place in the list."""
    keys = [datum.key for datum in data]
    return {
        key if keys.count(key) == 1 else f"{key}[{keys[:i].count(key)}]": datum
        for i, (key, datum) in enumerate(zip(keys, data, strict=True))
    }


def _pixels(
    case: Case, axes: list[int], borders: list[Array], plane: Plane, time: float | None
) -> dict[str, Any]:
    """The variables at the centres of the pixels, with the scalars at their initial values."""
    centres = {a: (own[1:] + own[:-1]) / 2 for a, own in zip(axes, borders, strict=True)}
    if plane:
        low, high = case.domain.bounds[plane[0]]
        if not low <= plane[1] <= high:
            raise InputError(f"--slice: {AXES[plane[0]]} must lie between {low:g} and {high:g}")
        centres[plane[0]] = np.array([plane[1]])
    point: dict[str, Any] = dict.fromkeys(["t", *motion_names(3)], 0.0)
    for a, axis in enumerate(make_axes(case.domain)):
        shape = [-1 if b == a else 1 for b in reversed(range(len(centres)))]
        nearest = np.searchsorted((axis.nodes[1:] + axis.nodes[:-1]) / 2, centres[a])
        point |= {AXES[a]: centres[a].reshape(shape), INDICES[a]: nearest.reshape(shape)}
    return (
        point | {scalar.name: scalar.initial(point) for scalar in case.scalars} | {"t": time or 0.0}
    )


def _draw_grid(cell: Any, case: Case, axes: list[int], borders: list[Array]) -> None:
    style.paint(
        cell, [own[[0, -1]] for own in borders], np.zeros((1, 1)), cmap="Greys", vmin=0, vmax=1
    )
    grid = make_axes(case.domain)
    for a, lines, other in zip(axes, (cell.vlines, cell.hlines), borders[::-1], strict=True):
        if grid[a].size <= _MOST_LINES:
            lines(grid[a].nodes, *other[[0, -1]], color="0.8", linewidth=0.3)
        lines(
            grid[a].edges,
            *other[[0, -1]],
            color="black",
            linewidth=min(0.8, 20 / grid[a].elements),
            zorder=3,
        )
    style.mark_wells(cell, case.wells, axes)
    counts = [
        f"{AXES[a]}: {grid[a].size} Fourier nodes"
        if grid[a].periodic
        else f"{AXES[a]}: {grid[a].elements} × degree {grid[a].block - 1}"
        for a in axes
    ]
    cell.set_title(f"elements ({'; '.join(counts)})")
