"""Tables whose times are dates, or stand under a heading such as "Days".

Each is written out again with plain numbers under the heading t, and then read as any table is.
"""

import csv
import itertools
import re
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import numpy as np

from parspec.arrays import Array
from parspec.data.content import Content, Hints
from parspec.data.dates import CLOCK, is_date, seconds_of, shown, unit_named
from parspec.data.numbers import Line, cells_of, delimiter_of, is_comment, is_number, lines_of
from parspec.errors import InputError

Row = tuple[int, list[str]]
#: A heading for a date that is all digits, as in 20240226.
_DATED = re.compile(r".*(date|datum|yyyymmdd|timestamp).*", re.I)
_ELAPSED = re.compile(
    r"(t|time|elapsed([ _]?time)?)?[ _]*(in )?[(\[/,]? *(?P<unit>[a-z]*) *[)\]]?", re.I
)


def unit_in(heading: str) -> str:
    """Of a heading such as "Days" or "time (h)". A lone letter, such as h, names something else."""
    found = _ELAPSED.fullmatch(heading.strip())
    return unit_named(found["unit"]) if found and len(heading.strip()) > 1 else ""


def read_history(
    path: Path, head: list[Line], hints: Hints, read: Callable[[Path], Content]
) -> Content | None:
    """None if it is no such table."""
    delimiter = delimiter_of([line for line in head if not is_comment(line[1])][-2:])
    if not (found := _start([(n, cells_of(line, delimiter)) for n, line in head], hints)):
        return None
    headings, first, column, unit = found
    lines = itertools.islice(lines_of(path), first, None)
    if not (rows := [(n, cells_of(line, delimiter)) for n, line in lines if not is_comment(line)]):
        return None
    zone = None
    if not unit:
        seconds, zone = _dates(rows, headings, column, hints)
        for (_, cells), value in zip(rows, seconds.tolist(), strict=True):
            cells[column] = f"{round(1000 * value)}e-3"  # which suits either decimal mark
    headings = [f"{own} of day" if own.lower() in ("t", "time") else own for own in headings]
    headings[column] = "t"
    with tempfile.TemporaryDirectory() as folder:
        with (plain := Path(folder, "history.csv")).open("w", encoding="utf-8", newline="") as file:
            (writer := csv.writer(file, delimiter=";")).writerow(headings)
            written = 1
            for number, cells in rows:  # on their own lines, for the messages
                file.write("\n" * (number - written - 1))
                writer.writerow(cells + [""] * (len(headings) - len(cells)))
                written = max(number, written + 1)
        content = read(plain)
    content.units["t"], content.is_dated, content.zone = unit, not unit, zone
    return content


def _start(rows: list[Row], hints: Hints) -> tuple[list[str], int, int, str] | None:
    """The headings, the first row of data, the column of the times, and their unit if no dates."""
    lower = [
        cells for _, cells in rows[max(len(rows) // 2, len(rows) - 3) :] if not is_comment(cells[0])
    ]
    if not lower:
        return None
    dated = [k for cells in lower for k, cell in enumerate(cells) if is_date(cell)][:1]
    width = Counter(len(cells) - _clocks(cells) for cells in lower).most_common(1)[0][0]

    def is_data(cells: list[str]) -> bool:
        found = is_date("".join(cells[dated[0] :][:1])) if dated else is_number(cells[0])
        return found and len(cells) > 1

    first = next((k for k, (_, cells) in enumerate(rows) if is_data(cells)), len(rows))
    # Above the data may stand a title, the headings and their units.
    above = [cells for _, cells in rows[:first] if _is_header(cells) and len(cells) >= width]
    named = [cells for cells in above if any(map(_DATED.fullmatch if dated else unit_in, cells))]
    headings = [own.lstrip("#% ") for own in (named or above or [[]])[-1]]
    if dated and first == len(rows):
        raise InputError("it has dates, but no values beside them")
    # A first row that lacks its time or its value is no part of the header.
    while first and not _is_header(cells := rows[first - 1][1]) and not is_comment(cells[0]):
        if not (above or len(cells) == width):
            break
        first -= 1
    if dated:
        return (
            headings or [f"column {k + 1}" for k in range(max(map(len, lower)))],
            first,
            dated[0],
            "",
        )
    for k, heading in enumerate(headings):
        if heading not in (hints.name, hints.dataset) and _DATED.fullmatch(heading):
            return headings, first, k, ""
    units = {k: unit_in(own) for k, own in enumerate(headings) if own != hints.dataset}
    timed = [(k, unit) for k, unit in units.items() if unit]
    return (headings, first, *timed[0]) if len(timed) == 1 else None


def _is_header(cells: list[str]) -> bool:
    return any(re.search("[a-z]", cell, re.I) for cell in cells) and not any(
        is_number(cell) or is_date(cell) for cell in cells
    )


def _clocks(cells: list[str]) -> int:
    return sum(bool(CLOCK.fullmatch(cell)) or cell.upper() in ("AM", "PM") for cell in cells)


def _dates(
    rows: list[Row], headings: list[str], column: int, hints: Hints
) -> tuple[Array, float | None]:
    """The time of day may have a column of its own, which between blanks may have no heading."""
    stamps = []
    for number, cells in rows:
        stamp = cells[column] if column < len(cells) else ""
        if digits := re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)(\d\d)?(\d\d)?(\d\d)?", stamp):
            stamp = "{}-{}-{} {}:{}:{}".format(*digits.groups("00"))
            stamp = stamp.removesuffix(" 00:00:00")
        if not (is_date(stamp) or (stamp and hints.date_format)):
            raise InputError(
                f"{repr(stamp) if stamp else 'an empty cell'} on line {number} is not a date"
            )
        clocks = cells[column + 1 : column + 3]
        clocks = clocks[: _clocks(clocks)] if _clocks(clocks[:1]) else []
        stamps.append(" ".join([stamp, *clocks]))
        if (spare := min(len(cells) - len(headings), len(clocks))) > 0:
            del cells[column + 1 : column + 1 + spare]
    seconds, zone = seconds_of(stamps, hints.date_format)
    has_places = any(re.match(r"([xyz]|dep(th)?)\b", own, re.I) for own in headings)
    order = np.argsort(seconds, kind="stable")
    for k in np.flatnonzero(np.diff(seconds[order]) == 0)[: not has_places]:
        lines = " and ".join(str(rows[own][0]) for own in order[k : k + 2])
        raise InputError(
            f"lines {lines} have the same time, {shown(seconds[order[k]])}. If the clocks were put "
            "back, write each time with its offset, as in +01:00"
        )
    return seconds, zone
