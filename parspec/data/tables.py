"""Text files of rows: a table of points with a header, or else a matrix."""

import re
from pathlib import Path

import numpy as np

from parspec.arrays import Array
from parspec.data.content import Content, Hints, chosen
from parspec.data.histories import unit_in
from parspec.data.matrices import read_matrix
from parspec.data.numbers import (
    PRINTED_PRECISION,
    Line,
    cells_of,
    delimiter_of,
    is_comment,
    is_number,
    read_columns,
)
from parspec.errors import InputError

#: It stands for the vertical axis, unless a column names that too.
DEPTH = "d"
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|/.*|,.*| in .*)$")
_VARIABLES = {
    "x": r"x|points[:_ ]0|points[:_ ]x",
    "y": r"y|points[:_ ]1|points[:_ ]y",
    "z": r"z|points[:_ ]2|points[:_ ]z",
    "t": r"time",
    DEPTH: r"dep(th?)?|depth[_ ](m|ft|bgl|bgs)|md|tvd(ss)?",
}
#: With a fill, a grid may have this many times as many points as the table has rows.
_MOST_GAPS = 4
#: A column that only counts the rows, as pandas and ParaView add one.
_COUNTERS = re.compile(r"|index|unnamed: 0|point ?id|vtk\w+|timestep", re.I)


def variable_of(heading: str) -> str:
    """x, y, z, t or a depth, if a heading names that. T is a temperature, and t is the time."""
    name = _UNIT.sub("", heading.strip())
    matches = (key for key, pattern in _VARIABLES.items() if re.fullmatch(pattern, name, re.I))
    return "t" if name == "t" else next(matches, "")


def _joined_units(cells: list[str]) -> list[str]:
    """Between blanks, "x (m)" is one heading."""
    headings: list[str] = []
    for cell in cells:
        if headings and cell[:1] in ("(", "["):
            headings[-1] += f" {cell}"
        else:
            headings.append(cell)
    return headings


def read_table(path: Path, head: list[Line], hints: Hints) -> Content:
    rows = [line for line in head if not is_comment(line[1])]
    if not rows:
        raise InputError("it has nothing but comments")
    numeric = [line for line in rows if re.search(r"\d", line[1])][len(rows) // 2 :] or rows[-1:]
    delimiter = delimiter_of(numeric[:8])
    for number, line in head:  # NumPy writes a table's header as a comment
        cells = cells_of(line.lstrip("#% ") if is_comment(line) else line, delimiter)
        headings = _joined_units(cells) if delimiter == " " else cells
        below = [cells_of(text, delimiter) for at, text in rows if at > number]
        # The last columns may be empty in most rows, as one for notes is.
        filled = max((text.count(delimiter) + 1 for at, text in rows if at > number), default=0)
        has_values = any(len(row) > sum(map(bool, map(variable_of, headings))) for row in below)
        least = len(headings) * (delimiter != " " and filled >= len(headings) and has_values)
        is_named = any(map(variable_of, headings)) and len(places_of(headings, hints)) < len(
            headings
        )
        if (
            is_named
            and below
            and (width := max(_width(below, hints), least)) - len(headings) in (0, 1)
            and _fits(headings, line)
        ):
            # R leaves the heading of its row names out.
            headings = [""] * (width - len(headings)) + headings
            return _read_points(
                path, [r for r in rows if r[0] > number], headings, delimiter, hints
            )
        # Between blanks, a title such as "Section at x 5" looks like a header but for its start.
        is_header = (
            is_named and not is_comment(line) and (delimiter != " " or variable_of(headings[0]))
        )
        if is_header and len(headings) > len(below[-1] if below else ()):
            raise InputError(
                f"line {number} names {len(headings)} columns, but the rows below it have values "
                f"in {len(below[-1] if below else ())}"
            )
        if not is_comment(line) and all(map(is_number, cells)):
            break
    return read_matrix(path, rows, delimiter, hints)


def _width(rows: list[list[str]], hints: Hints) -> int:
    """Where values may be missing, the last row may end early."""
    return len(rows[-1]) if hints.fill is None else max(map(len, rows))


def places_of(headings: list[str], hints: Hints) -> dict[str, int]:
    """By variable, the column of its coordinates. A depth may be the values themselves."""
    places: dict[str, int] = {}
    for column, heading in enumerate(headings):
        if (variable := variable_of(heading)) and heading != hints.dataset:
            if variable in places and variable != DEPTH:
                raise InputError(f"two of its columns are named {variable}")
            places.setdefault(variable, column)
    is_alone = len(places) == sum(not _COUNTERS.fullmatch(heading) for heading in headings)
    if DEPTH in places and (
        hints.axes[-1] in places
        or is_alone
        or _UNIT.sub("", headings[places[DEPTH]]).lower()
        in (hints.dataset.lower(), hints.name.lower())
    ):
        del places[DEPTH]
    return places


def _fits(headings: list[str], line: str) -> bool:
    """A comment is a header only if it has no word of prose between the coordinates."""
    return not is_comment(line) or all(re.fullmatch(r"\w+", _UNIT.sub("", h)) for h in headings)


def _read_points(
    path: Path, rows: list[Line], headings: list[str], delimiter: str, hints: Hints
) -> Content:
    places = places_of(headings, hints)

    def is_data(line: str) -> bool:
        cells = cells_of(line, delimiter)
        is_placed = any(is_number(cells[k]) for k in places.values() if k < len(cells))
        return is_placed or any(is_number(cell) and cell != "1" for cell in cells)

    # A row of units, or of other words, may stand below the header. An error cell is not that.
    rows = rows[not is_data(rows[0][1]) and "#" not in rows[0][1] :]
    if not rows:
        raise InputError("it has a header, but no rows")
    samples = [cells_of(line, delimiter) for _, line in rows]
    names = {
        column: heading if heading == hints.dataset else _UNIT.sub("", heading)
        for column, heading in enumerate(headings)
        if column not in places.values()
        and not _COUNTERS.fullmatch(heading)
        and any(is_number(cells[column]) for cells in samples if column < len(cells))
    }
    name = chosen(list(names.values()), hints)
    columns = [*places.values(), next(column for column in names if names[column] == name)]
    may_lack = hints.fill is not None
    *coordinates, values = read_columns(
        path, rows[0][0], delimiter, len(headings), columns, may_lack=may_lack
    ).T
    # Where a row belongs is not known if it lacks a coordinate, so that is a gap only with a fill.
    is_placed = np.isfinite(coordinates).all(axis=0) | (hints.fill is None or np.isnan(hints.fill))
    placed = {name: own[is_placed] for name, own in zip(places, coordinates, strict=True)}
    content = gridded(placed, values[is_placed], hints, "a table")
    if lost := np.count_nonzero(~is_placed):
        content.notes.append(f"a coordinate is missing in {lost} of its rows, which are left out")
    content.units |= {"t": unit_in(headings[places["t"]])} if "t" in places else {}
    return content


def gridded(coordinates: dict[str, Array], values: Array, hints: Hints, kind: str) -> Content:
    """From a row for each point of a grid, in any order. With a fill, points may have none."""
    axes, places, depth = {}, [], hints.axes[-1] * (DEPTH in coordinates)
    if depth:
        coordinates[depth] = -coordinates.pop(DEPTH)
    for name in sorted(coordinates, key="xyzt".index):
        if not np.isfinite(coordinates[name]).all():
            raise InputError(f"its {name} is not a finite number in every row")
        distinct = np.unique(coordinates[name])
        gaps = np.diff(distinct, prepend=-np.inf)
        merged = (
            distinct[gaps > PRINTED_PRECISION * np.max(gaps[1:], initial=0)]
            if len(coordinates) > 1
            else distinct
        )
        if len(merged) > 1 or (name in hints.axes and len(coordinates) == 1):
            axes[name] = merged
            places.append(np.searchsorted(merged, coordinates[name], "right") - 1)
    if not axes:
        raise InputError("all its rows are at one point")
    shape = [len(points) for points in axes.values()]
    # Scattered points would make a grid that is nearly all gaps.
    most = len(values) * (1 if hints.fill is None else _MOST_GAPS)
    if len(values) <= np.prod(shape, dtype=float) <= most:
        result = np.full(shape[::-1], np.nan)
        order = np.ravel_multi_index(places[::-1], shape[::-1])
        if np.bincount(order).max() == 1:
            result.flat[order] = values
            return Content(result, dict(axes), kind=kind, depth=depth * (depth in axes))
    raise InputError(f"its {len(values)} rows do not give each point of a {shape} grid once")
