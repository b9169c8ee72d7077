"""GSLIB (Geo-EAS) files."""

import math
from pathlib import Path

import numpy as np

from parspec.data.content import GSLIB_MARKERS, Content, Hints, chosen, differ
from parspec.data.numbers import Line, is_number, lines_of, read_stream
from parspec.data.tables import gridded, places_of
from parspec.errors import InputError


def is_gslib(head: list[Line]) -> bool:
    """A title, the number of variables, and a line for the name of each."""
    count = head[1][1].split()[0] if len(head) > 2 else ""
    if not count.isdecimal() or not 0 < int(count) < len(head) - 2:
        return False
    names = [line.split()[0].strip(",;") for _, line in head[2 : 2 + int(count)]]
    return not any(map(is_number, names)) and not any("," in name or ";" in name for name in names)


def read_gslib(path: Path, head: list[Line], hints: Hints) -> Content:
    count, *rest = head[1][1].split()
    names = [line.strip() for _, line in head[2 : 2 + int(count)]]
    values = read_stream(line for line in lines_of(path) if line[0] > head[1 + len(names)][0])
    if values.size % len(names):
        raise InputError(f"its {values.size} values are not rows of {len(names)} variables")
    columns = dict(zip(names, values.reshape(-1, len(names)).T, strict=True))
    places = {variable: names[column] for variable, column in places_of(names, hints).items()}
    field = columns[chosen([name for name in names if name not in places.values()], hints)]
    field = np.where(np.isin(field, GSLIB_MARKERS) | (field <= -1e21), np.nan, field)
    if places:
        return gridded(
            {variable: columns[name] for variable, name in places.items()}, field, hints, "GSLIB"
        )
    shape = [int(word) for word in rest[:3] if word.isdecimal()]
    counts = tuple(shape[: len(hints.axes)])
    is_counted = len(shape) > 1 and math.prod(shape) == field.size
    if len(counts) == len(hints.axes) and math.prod(counts) == field.size and not hints.shape:
        field = field.reshape(counts[::-1])
    elif is_counted and hints.shape and differ(shape, hints.shape):
        raise InputError(f"it has {' x '.join(map(str, shape))} values, unlike the key shape")
    return Content(field, kind="GSLIB")
