"""Text files that hold a matrix, with a row for each y, and perhaps a title or labels."""

from pathlib import Path

import numpy as np

from parspec.arrays import Array
from parspec.data.content import Content, Hints
from parspec.data.numbers import (
    PRINTED_PRECISION,
    Line,
    cells_of,
    is_comment,
    is_number,
    lines_of,
    read_columns,
    read_stream,
)
from parspec.errors import InputError

#: Labels are evenly spaced to within this part, and bend this much more than the data beside them.
_EVEN, _OUT_OF_LINE = 0.02, 3.0


def read_matrix(path: Path, rows: list[Line], delimiter: str, hints: Hints) -> Content:
    if hints.dataset:
        raise InputError("it has no header that names x, y, z or t, so leave out the key dataset")
    table = [(number, cells_of(line, delimiter)) for number, line in rows]
    titles = 0  # a title has words, and no cell that is a number or an error
    while titles < len(table) - 1 and _is_title(table[titles][1], len(table[-1][1])):
        titles += 1
    (first, cells), width = table[titles], len(table[titles][1])
    may_lack = hints.fill is not None and delimiter != " "
    if may_lack:  # a row may end in empty cells
        width = max(len(row) for _, row in table[titles:])
    if titles and len(table[titles - 1][1]) == width > 1 and not hints.is_described:
        raise InputError(
            f"its header, on line {table[titles - 1][0]}, names no x, y, z or t. Name the columns "
            f"of a table so, as in {','.join(hints.axes)},{hints.name}; or for a matrix give its "
            "shape"
        )
    # pandas' labels, or coordinates along the top and the side:
    if cells[0] == "" and width > 1 and not (may_lack and hints.shape[:1] == (width,)):
        return _read_labelled(path, first, cells, delimiter, hints)
    if hints.shape:
        values = (
            read_stream(
                line for line in lines_of(path) if line[0] >= first and not is_comment(line[1])
            )
            if not (may_lack and width == hints.shape[0])
            and (
                any(len(row) != width for _, row in table[titles:])
                or not _is_even(path, first, delimiter, width)
            )
            else read_columns(path, first, delimiter, width, may_lack=hints.fill is not None)
        )
        if values.ndim == len(hints.shape) == 2:  # it may have labels on top, or on the left
            spare = np.subtract(values.shape, hints.shape[::-1])
            is_labelled = [_is_evenly_spaced(line[1:]) for line in (values[0], values[:, 0])]
            if spare.min() >= 0 and np.all(spare <= is_labelled):
                values = values[spare[0] :, spare[1] :]
        values = values.ravel()
        has_labels = values.size == np.prod(hints.shape) + width and _is_evenly_spaced(
            values[:width]
        )
        return Content(values[width * has_labels :])
    has_no_gaps = delimiter != " " and width > 1
    matrix = read_columns(path, first, delimiter, width, None, has_no_gaps, hints.fill is not None)
    is_from_pandas = width > 2 and cells == [str(n) for n in range(width)]
    if is_from_pandas and np.any(matrix[1:] != np.round(matrix[1:])):
        return Content(
            matrix[1:], notes=["its first row is taken for pandas' numbers of the columns"]
        )
    if is_from_pandas:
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
    return bool(
        own > _OUT_OF_LINE * others + PRINTED_PRECISION * spread or others > spread / _OUT_OF_LINE
    )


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
    matrix = read_columns(path, first + 1, delimiter, len(top), may_lack=hints.fill is not None)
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
