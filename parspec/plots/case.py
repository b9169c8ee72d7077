"""A case before it is run: its elements, and the data that vary as the solver will see them.

Each pixel has the value at the nearest node, so what the grid misses is missing here too.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, LogNorm

from parspec.arrays import AXES, INDICES, INSIDE, Array
from parspec.case.names import motion_names
from parspec.case.reader import Scope, Table
from parspec.case.schema import Case, Datum, Role
from parspec.case.sections.calendar import read_calendar
from parspec.case.typical import typical_flow
from parspec.errors import InputError
from parspec.formulas.discontinuities import NEAR_EDGE, sided
from parspec.grid.axes import make_axes
from parspec.output import files
from parspec.plots import style
from parspec.plots.choices import Choices, Plane
from parspec.plots.sheet import Sheet
from parspec.plots.units import Units

_PIXELS = 500
#: A positive coefficient with more contrast than this gets logarithmic colours.
_LOGARITHMIC = 30.0
#: More lines than this along an axis would hide what lies under them.
_MOST_LINES = 130
#: The colour of a value that is not finite, as alpha is in rock without flow.
_INFINITE = "0.6"


def draw_case(case: Case, choices: Choices, default: Path, path: Path | None) -> Path:
    """Into `path`, or else under the default name."""
    if path and path.suffix.lower() not in files.PICTURE_SUFFIXES:
        raise InputError(f"{path}: the name of a picture must end in .png or .pdf or .svg")
    fields = [Datum(f"fields.{n}", own.formula, is_ratio=True) for n, own in case.fields.items()]
    inside = (own for own in case.formulas() if not own.face and own.role is not Role.SHAPE)
    data, domain = _named([*fields, *inside]), case.domain
    varying = [
        key
        for key, datum in data.items()
        if not datum.formula.variables.isdisjoint([*AXES, *INDICES])
        or (datum in fields and case.time)
    ]
    keys, units = (
        choices.shown(data, varying),
        Units(
            case.output.units, read_calendar(Table(case.document, Scope(3, [], [])).table("time"))
        ),
    )
    plane = choices.planes(case.domain.bounds)[0]
    sheet = Sheet(domain, plane, units, lambda at: domain.map(at) if domain.map else at)
    axes, aspect = sheet.axes, sheet.aspect
    edges = [np.array(domain.edges[a]) for a in axes]
    borders = [style.pixel_borders(own, _PIXELS) for own in edges]
    point = _pixels(case, axes, borders, plane, choices.time)
    shape = np.broadcast_shapes(*(point[name].shape for name in AXES[: case.domain.dimension]))
    rows, in_box, borders = len(borders[1]) - 1, borders, sheet.points(*borders)
    is_hole = (
        domain.holes.at([point[name] for name in INSIDE[: domain.dimension]]) if domain.holes else 0
    )
    columns = min(1 + len(keys), 1 if aspect > 3 else 2 if aspect > 1.5 else 3)
    title = case.title + (", at {} = {}".format(*sheet.place) if plane else "")
    with style.styled(), np.errstate(all="ignore"):
        size = style.panel_size(aspect, bool(plane))
        figure, cells = style.panels(
            math.ceil((1 + len(keys)) / columns), columns, *size, title.removeprefix(", ")
        )
        _draw_grid(cells[0], case, sheet, borders)
        for cell, key in zip(cells[: 1 + len(keys)], ["", *keys], strict=True):
            name = key.removeprefix("fields.")
            if key and data[key].formula.variables == {"t"} and case.time:
                times = np.linspace(0, case.time.end, 4 * _PIXELS)
                values = np.asarray(data[key].formula({"t": times})) / units[name].size
                cell.plot(units.times(times), values)
                cell.set(title=units.label(name, key))
                units.mark_times(cell.xaxis)
                continue
            if key:
                values = np.broadcast_to(sided(data[key].formula)(point), shape) / units[name].size
                values = np.where(is_hole, np.nan, values)
                _draw_values(cell, borders, values.reshape(rows, -1), data[key], aspect)
                _draw_edges(cell, sheet, edges, "white", 0.5)
                cell.set_title(units.label(name, key))
            if domain.holes:
                centres = [(own[1:] + own[:-1]) / 2 for own in in_box]
                holes = np.where(sheet.within(domain.hole_numbers, *centres), 1.0, np.nan)
                style.paint(cell, borders, holes, cmap=ListedColormap([style.HOLE]), zorder=3.2)
                sheet.outline(cell, domain.hole_numbers, colors="black", linewidths=1.2)
            sheet.mark(cell, case.wells, [own.place for own in case.flow.sources if own.place])
            sheet.label(cell)
        for cell in cells[1 + len(keys) :]:
            cell.remove()
        path = path or files.unclaimed(default, files.is_our_picture)
        style.save(figure, path)
    return path


def _draw_values(
    cell: Any, borders: list[Array], values: Array, datum: Datum, aspect: float
) -> None:
    shown = np.ma.masked_invalid(values)
    is_wide = datum.is_ratio and shown.count() and shown.max() > _LOGARITHMIC * shown.min() > 0
    colours = colormaps["viridis"].with_extremes(bad=_INFINITE)
    image = style.paint(cell, borders, shown, cmap=colours, norm=LogNorm() if is_wide else None)
    style.colour_bar(cell, image, aspect)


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
    """The variables at each pixel's nearest node, with the scalars at their initial values."""
    centres = {a: (own[1:] + own[:-1]) / 2 for a, own in zip(axes, borders, strict=True)}
    if plane:
        low, high = case.domain.bounds[plane[0]]
        if not low <= plane[1] <= high:
            raise InputError(f"--slice: {AXES[plane[0]]} must lie between {low:g} and {high:g}")
        centres[plane[0]] = np.array([plane[1]])
    point: dict[str, Any] = {"t": 0.0} | typical_flow(case) | dict.fromkeys(motion_names(3), 0.0)
    for a, axis in enumerate(make_axes(case.domain)):
        shape = [-1 if b == a else 1 for b in reversed(range(len(centres)))]
        nearest = np.searchsorted((axis.nodes[1:] + axis.nodes[:-1]) / 2, centres[a])
        inside, nearest = axis.inside(NEAR_EDGE), nearest.reshape(shape)
        point |= {AXES[a]: axis.inside(0)[nearest], INSIDE[a]: inside[nearest], INDICES[a]: nearest}
    return point | {s.name: sided(s.initial)(point) for s in case.scalars} | {"t": time or 0.0}


def _draw_edges(cell: Any, sheet: Sheet, edges: list[Array], colour: str, width: float) -> None:
    for k, own in enumerate(edges):
        sheet.draw_lines(
            cell, k, own, color=colour, linewidth=width * min(1, 25 / len(own)), zorder=3
        )


def _draw_grid(cell: Any, case: Case, sheet: Sheet, borders: list[Array]) -> None:
    ends = [np.array([own.min(), own.max()]) for own in borders]
    style.paint(cell, ends, np.zeros((1, 1)), cmap="Greys", vmin=0, vmax=1)
    grid, names = make_axes(case.domain), case.domain.coordinates
    for k, a in enumerate(sheet.axes):
        if grid[a].size <= _MOST_LINES:
            sheet.draw_lines(cell, k, grid[a].nodes, color="0.8", linewidth=0.3)
    _draw_edges(cell, sheet, [grid[a].edges for a in sheet.axes], "black", 0.8)
    counts = [
        f"{names[a]}: {grid[a].size} Fourier nodes"
        if grid[a].periodic
        else f"{names[a]}: {grid[a].elements} × degree {grid[a].block - 1}"
        for a in sheet.axes
    ]
    cell.set_title(f"elements ({'; '.join(counts)})")
