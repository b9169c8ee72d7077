"""Text files of rows: a table of points with a header, or a matrix with a row for each y."""

import re
from pathlib import Path

import numpy as np

from parspec.arrays import Array
from parspec.case.data.content import Content, Hints, chosen
from parspec.case.data.numbers import (
    Line,
    cells_of,
    delimiter_of,
    is_comment,
    is_number,
    lines_of,
    read_columns,
    read_stream,
)
from parspec.errors import InputError

_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|/.*|,.*| in .*)$")
_VARIABLES = {
    "x": r"x|points[:_ ]0|points[:_ ]x",
    "y": r"y|points[:_ ]1|points[:_ ]y",
    "z": r"z|points[:_ ]2|points[:_ ]z",
    "t": r"time",
}
#: A column that only counts the rows, as pandas and ParaView add one.
_COUNTERS = re.compile(r"|index|unnamed: 0|point ?id|vtk\w+|timestep", re.I)
#: Coordinates that differ by less than this part of their spacing are one, printed with few digits.
_SAME = 1e-4
#: Labels are evenly spaced to within this part, and bend this much more than the data beside them.
_EVEN, _OUT_OF_LINE = 0.02, 3.0


def variable_of(heading: str) -> str:
    """x, y, z or t, if a column's heading names that. T is a temperature, and t is the time."""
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
        is_named = any(map(variable_of, headings)) and not all(map(variable_of, headings))
        if (
            is_named
            and below
            and len(below[-1]) - len(headings) in (0, 1)
            and _fits(headings, line)
        ):
            # R leaves the heading of its row names out.
            headings = [""] * (len(below[-1]) - len(headings)) + headings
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
    return _read_matrix(path, rows, delimiter, hints)


def _fits(headings: list[str], line: str) -> bool:
    """A comment is a header only if it has no word of prose between the coordinates."""
    return not is_comment(line) or all(re.fullmatch(r"\w+", _UNIT.sub("", h)) for h in headings)


def _read_points(
    path: Path, rows: list[Line], headings: list[str], delimiter: str, hints: Hints
) -> Content:
    places: dict[str, int] = {}
    for column, heading in enumerate(headings):
        if (variable := variable_of(heading)) and heading != hints.dataset:
            if variable in places:
                raise InputError(f"two of its columns are named {variable}")
            places[variable] = column

    def is_data(line: str) -> bool:
        cells = cells_of(line, delimiter)
        return any(is_number(cells[column]) for column in places.values() if column < len(cells))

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
    *coordinates, values = read_columns(path, rows[0][0], delimiter, len(headings), columns).T
    return gridded(dict(zip(places, coordinates, strict=True)), values, hints)


def gridded(coordinates: dict[str, Array], values: Array, hints: Hints) -> Content:
    """From a row for each point of a grid, in any order."""
    axes, places = {}, []
    for name in sorted(coordinates, key="xyzt".index):
        if not np.isfinite(coordinates[name]).all():
            raise InputError(f"its {name} is not a finite number in every row")
        distinct = np.unique(coordinates[name])
        gaps = np.diff(distinct, prepend=-np.inf)
        merged = (
            distinct[gaps > _SAME * np.max(gaps[1:], initial=0)]
            if len(coordinates) > 1
            else distinct
        )
        if len(merged) > 1 or (name in hints.axes and len(coordinates) == 1):
            axes[name] = merged
            places.append(np.searchsorted(merged, coordinates[name], "right") - 1)
    if not axes:
        raise InputError("all its rows are at one point")
    shape = [len(points) for points in axes.values()]
    if len(values) == np.prod(shape, dtype=float):
        result = np.full(shape[::-1], np.nan)
        order = np.ravel_multi_index(places[::-1], shape[::-1])
        if np.bincount(order).max() == 1:
            result.flat[order] = values
            return Content(result, dict(axes))
    raise InputError(f"its {len(values)} rows do not give each point of a {shape} grid once")


def _read_matrix(path: Path, rows: list[Line], delimiter: str, hints: Hints) -> Content:
    if hints.dataset:
        raise InputError("it has no header that names x, y, z or t, so leave out the key dataset")
    table = [(number, cells_of(line, delimiter)) for number, line in rows]
    titles = 0  # a title has words, and no cell that is a number or an error
    while titles < len(table) - 1 and _is_title(table[titles][1], len(table[-1][1])):
        titles += 1
    (first, cells), width = table[titles], len(table[titles][1])
    if titles and len(table[titles - 1][1]) == width > 1 and not hints.is_described:
        raise InputError(
            f"its header, on line {table[titles - 1][0]}, names no x, y, z or t. Name the columns "
            f"of a table so, as in {','.join(hints.axes)},{hints.name}; or for a matrix give its "
            "shape"
        )
    counting = [str(n) for n in range(width + 1)]
    if cells[0] == "" and width > 1:  # pandas' labels, or coordinates along the top and the side
        return _read_labelled(path, first, cells, delimiter, hints)
    is_counted = cells in (counting[:-1], counting[1:]) and width > 2
    if hints.shape:
        values = (
            read_stream(
                line for line in lines_of(path) if line[0] >= first and not is_comment(line[1])
            )
            if any(len(row) != width for _, row in table[titles:])
            or not _is_even(path, first, delimiter, width)
            else read_columns(path, first, delimiter, width)
        )
        if values.ndim == len(hints.shape) == 2:  # it may have labels on top, or on the left
            spare = np.subtract(values.shape, hints.shape[::-1])
            is_labelled = [_is_evenly_spaced(line[1:]) for line in (values[0], values[:, 0])]
            if spare.min() >= 0 and np.all(spare <= is_labelled):
                values = values[spare[0] :, spare[1] :]
        return Content(
            values.ravel()[width * (is_counted and values.size == np.prod(hints.shape) + width) :]
        )
    matrix = read_columns(path, first, delimiter, width)
    if delimiter != " " and width > 1:
        _refuse_empty_rows(path, first, delimiter)
    if is_counted and np.any(matrix[1:] != np.round(matrix[1:])) and cells[0] == "0":
        return Content(
            matrix[1:], notes=["its first row is taken for pandas' numbers of the columns"]
        )
    if is_counted and cells[0] == "0":
        raise InputError(
            "its first row may be data, or pandas' numbers of the columns. Give its shape"
        )
    if not hints.is_described:
        _refuse_points(matrix, hints)
    doubts = [
        f"its first {kind} looks like numbers or coordinates of the others, but is read as data. "
        "Give the key shape, which says whether it counts"
        for kind, lines in (("row", matrix), ("column", matrix.T))
        if _starts_with_labels(lines)
    ]
    return Content(matrix.ravel() if 1 in matrix.shape else matrix, notes=doubts)


def _is_evenly_spaced(line: Array) -> bool:
    steps = np.diff(line)
    return len(steps) > 1 and bool(np.ptp(steps) < _EVEN * np.abs(steps).min())


def _starts_with_labels(lines: Array) -> bool:
    """Whether the first line counts evenly, and does not go on from those that follow it.

    Its first entry may be a corner, which means nothing.
    """
    if len(lines) < 4 or not _is_evenly_spaced(lines[0, 1:]):
        return False
    own, others = np.abs(np.diff(lines[:4, 1:], 2, axis=0)).max(axis=1)
    spread = np.ptp(lines[1:4, 1:])
    return bool(own > _OUT_OF_LINE * others + _SAME * spread or others > spread / _OUT_OF_LINE)


def _refuse_empty_rows(path: Path, first: int, delimiter: str) -> None:
    """A spreadsheet writes them below its data too, where they do no harm."""
    empty = 0
    for number, line in lines_of(path, " "):
        if number > first and not line.strip(f' "{delimiter}'):
            empty = empty or number
        elif empty and not is_comment(line):
            raise InputError(f"the values on line {empty} are missing")


def _is_title(cells: list[str], width: int) -> bool:
    filled = [cell for cell in cells if cell]
    has_data = any(is_number(cell) or cell.startswith("#") for cell in filled)
    return not all(map(is_number, filled)) and not (has_data and len(cells) == width)


def _is_even(path: Path, first: int, delimiter: str, width: int) -> bool:
    """Whether the last line is as long as the first. A stream's is often shorter."""
    *_, (_, last) = (
        line for line in lines_of(path) if line[0] >= first and not is_comment(line[1])
    )
    return len(cells_of(last, delimiter)) == width and "*" not in last


def _read_labelled(path: Path, first: int, top: list[str], delimiter: str, hints: Hints) -> Content:
    matrix = read_columns(path, first + 1, delimiter, len(top))
    labels = [float(cell.replace(",", ".")) if is_number(cell) else np.nan for cell in top[1:]]
    sides = np.array(labels), matrix[:, 0]
    if all(
        np.array_equal(side - side[0], np.arange(len(side))) and side[0] in (0, 1) for side in sides
    ):
        return Content(matrix[:, 1:])
    if not np.isfinite(labels).all():
        raise InputError(
            f"the labels of its columns, on line {first}, are neither counts nor coordinates"
        )
    content = Content(matrix[:, 1:], dict(zip("xy", sides, strict=True)))
    content.notes.append("the labels of its columns are taken for x, and those of its rows for y")
    return content


def _refuse_points(matrix: Array, hints: Hints) -> None:
    """Coordinates repeat, and tell the rows apart, even if some points of the grid are missing."""
    rows, width = matrix.shape
    for count in {min(len(hints.axes), width - 1), 2} if width > 2 else ():
        distinct = [len(np.unique(column)) for column in matrix.T[:count]]
        is_apart = len(np.unique(matrix[:, :count], axis=0)) == rows
        if (
            is_apart
            and min(distinct) > 1
            and max(distinct) < rows
            and np.prod(distinct) <= 2 * rows
        ):
            raise InputError(
                f"it looks like a table of points: add a header such as {','.join(hints.axes)},"
                f"{hints.name}. If it is a matrix, give its shape"
            )
    if width <= len(hints.axes) + 1 and rows > 2 * width and len(np.unique(matrix[:, 0])) == rows:
        raise InputError(
            f"it has {rows} rows of only {width} values, like a table of points or a log: add a "
            f"header such as {hints.axes[-1]},{hints.name}. If it is a matrix, give its shape"
        )
