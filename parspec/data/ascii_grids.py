"""The ASCII grids of ESRI and of GRASS: a header, and then rows of cells from the north."""

import re
from pathlib import Path

import numpy as np

from parspec.data.content import Content, Hints, refuse_dataset, require_count, require_room
from parspec.data.numbers import Line, is_comment, is_number, lines_of, read_stream, to_number
from parspec.errors import InputError

_ESRI = r"ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|nodata_value"
_GRASS = r"north|south|east|west|rows|cols|null|type|multiplier|proj|zone"
_ENTRY = re.compile(rf'[\s"]*(?:({_ESRI})[\s,;=:"]+|({_GRASS})\s*:[\s,;"]*)(\S+?)[\s,;"]*', re.I)
#: So many lines of a title may stand above the header.
_MOST_TITLES = 20


def _header(head: list[Line]) -> tuple[dict[str, Line], int]:
    """By key, its line and its value; and the place in `head` at which it starts."""
    entries: dict[str, Line] = {}
    for place, (number, line) in enumerate(head):
        if match := _ENTRY.fullmatch(line):
            key = (match[1] or match[2]).lower().replace("centre", "center")
            entries[key] = number, match[3]
        elif not is_comment(line) and (
            entries or place > _MOST_TITLES or is_number(line.split()[0])
        ):
            break
    first = min((number for number, _ in entries.values()), default=0)
    return entries, sum(number < first for number, _ in head)


def is_ascii_grid(head: list[Line]) -> bool:
    entries, start = _header(head)
    return len(entries) > 2 or (not start and any(is_number(own[1]) for own in entries.values()))


def read_ascii_grid(path: Path, head: list[Line], hints: Hints) -> Content:
    refuse_dataset(hints, "an ASCII grid")
    entries, start = _header(head)
    is_grass, last = "rows" in entries or "north" in entries, max(entries.values())[0]
    kind, null = "GRASS" if is_grass else "ESRI", entries.pop("null", (0, "*"))[1]

    def value(key: str, default: float | None = None) -> float:
        if key not in entries and default is None:
            raise InputError(f"its {kind} header lacks {key}")
        return to_number(*entries[key][::-1]) if key in entries else float(default or 0)

    sizes = [value(key) for key in (("cols", "rows") if is_grass else ("ncols", "nrows"))]
    require_room(sizes)
    if not all(size >= 1 and size.is_integer() for size in sizes):
        raise InputError(f"its {kind} header has {sizes[0]:g} columns and {sizes[1]:g} rows")
    counts, extents = (int(sizes[0]), int(sizes[1])), {}
    for name, count, sides in zip(
        "xy", counts, (("west", "east"), ("south", "north")), strict=True
    ):
        if is_grass:
            low, high = map(value, sides)
        else:
            size = value(f"d{name}" if f"d{name}" in entries else "cellsize")
            is_centred = f"{name}llcenter" in entries and f"{name}llcorner" not in entries
            low = value(f"{name}llcenter") - size / 2 if is_centred else value(f"{name}llcorner")
            high = low + count * size
        if not -np.inf < low < high < np.inf:
            raise InputError(f"its {kind} header has {name} run from {low:g} to {high:g}")
        extents[name] = low, high
    lines = (line for line in lines_of(path) if line[0] > last and not is_comment(line[1]))
    if is_grass:
        marks = re.compile(rf"(?<!\S)(\*|{re.escape(null)})(?!\S)")
        lines = ((number, marks.sub("nan", text)) for number, text in lines)
    values = read_stream(lines, counts[0] * counts[1])
    require_count(values, counts)
    if not is_grass:  # Single precision may be printed with other digits in the header than below.
        values[np.isclose(values, value("nodata_value", -9999), 1e-6, 0)] = np.nan
    values = values.reshape(counts[::-1]) * value("multiplier", 1)
    content = Content(values, dict.fromkeys("xy"), True, "y", extents, kind=f"{kind} ASCII grid")
    is_plain = not (is_grass or start)
    return content if is_plain else Content(values, kind=content.kind, own=content)
