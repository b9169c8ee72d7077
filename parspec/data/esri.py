"""ESRI ASCII grids."""

import re
from pathlib import Path

import numpy as np

from parspec.data.content import Content, Hints, refuse_dataset, require_count
from parspec.data.numbers import Line, is_number, lines_of, read_stream, to_number
from parspec.errors import InputError

_ESRI_KEYS = re.compile(r"ncols|nrows|[xy]ll(corner|cent(er|re))|cellsize|d[xy]|nodata_value")


def is_esri(head: list[Line]) -> bool:
    return (
        bool(_ESRI_KEYS.fullmatch(head[0][1].split()[0].lower()))
        and len(head[0][1].split()) == 2
        and is_number(head[0][1].split()[1])
    )


def read_esri(path: Path, hints: Hints) -> Content:
    refuse_dataset(hints, "an ESRI grid")
    header: dict[str, float] = {}
    for number, line in lines_of(path):
        key, *rest = line.lower().split()
        if not _ESRI_KEYS.fullmatch(key):
            break
        header[key.replace("centre", "center")] = to_number("".join(rest), number)
    values = read_stream(line for line in lines_of(path) if line[0] >= number)
    if not {"ncols", "nrows"} <= header.keys():
        raise InputError("its ESRI header lacks ncols or nrows")
    counts, extents = (int(header["ncols"]), int(header["nrows"])), {}
    require_count(values, counts)
    for name, count in zip("xy", counts, strict=True):
        size = header.get(f"d{name}", header.get("cellsize", 0))
        start = header.get(f"{name}llcorner", header.get(f"{name}llcenter", np.nan) - size / 2)
        if not size > 0 or np.isnan(start):
            raise InputError(f"its ESRI header lacks cellsize or {name}llcorner")
        extents[name] = start, start + count * size
    # Single precision may be printed with other digits in the header than below it.
    values[np.isclose(values, header.get("nodata_value", -9999), 1e-6, 0)] = np.nan
    return Content(values.reshape(counts[::-1]), dict.fromkeys("xy"), True, "y", extents)
