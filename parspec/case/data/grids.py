"""The formats of reservoir and map grids: Eclipse keywords, ESRI ASCII and GSLIB."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from parspec.arrays import Array
from parspec.case.data.content import Content, Hints, chosen, refuse_dataset
from parspec.case.data.numbers import Line, is_number, lines_of, read_stream, to_number
from parspec.case.data.tables import gridded, variable_of
from parspec.errors import InputError

_ESRI_KEYS = re.compile(r"ncols|nrows|[xy]ll(corner|cent(er|re))|cellsize|d[xy]|nodata_value")
_KEYWORD = re.compile(r"[A-Za-z][\w+-]{0,15}")
#: Eclipse keywords that stand alone; that give the counts of cells; and that change other arrays.
_SWITCHES = set(
    "NOECHO ECHO GRID RUNSPEC PROPS EDIT INIT METRIC FIELD NEWTRAN OLDTRAN ENDBOX".split()
)
_COUNTS = ("SPECGRID", "DIMENS")
_EDITS = set("MULTIPLY EQUALS ADD COPY BOX OPERATE MINVALUE MAXVALUE INCLUDE IMPORT".split())
_EDITS |= set("MULTIREG EQUALREG ADDREG COPYREG COPYBOX OPERATER".split())
#: Those that place the cells. The case's extents do that here.
_GEOMETRY = set("COORD ZCORN DX DY DZ DXV DYV DZV TOPS MAPAXES MAPUNITS GRIDUNIT COORDSYS".split())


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
    _require_count(values, counts)
    for name, count in zip("xy", counts, strict=True):
        size = header.get(f"d{name}", header.get("cellsize", 0))
        start = header.get(f"{name}llcorner", header.get(f"{name}llcenter", np.nan) - size / 2)
        if not size > 0 or np.isnan(start):
            raise InputError(f"its ESRI header lacks cellsize or {name}llcorner")
        extents[name] = start, start + count * size
    # Single precision may be printed with other digits in the header than below it.
    values[np.isclose(values, header.get("nodata_value", -9999), 1e-6, 0)] = np.nan
    return Content(values.reshape(counts[::-1]), dict.fromkeys("xy"), True, "y", extents)


def _require_count(values: Array, counts: tuple[int, ...]) -> None:
    if values.size != np.prod(counts):
        raise InputError(f"it has {values.size} values, but {' x '.join(map(str, counts))} cells")


def is_eclipse(path: Path, head: list[Line]) -> bool:
    if path.suffix.lower() in (".grdecl", ".inc", ".data") or head[0][1].lstrip().startswith("--"):
        return bool(
            _KEYWORD.match(
                next((t.strip() for _, t in head if not t.lstrip().startswith("--")), "A")
            )
        )
    is_keyword = re.fullmatch(r"[A-Z][A-Z0-9_]{1,7}", head[0][1].strip())
    return bool(is_keyword) and any(line.rstrip().endswith("/") for _, line in lines_of(path))


def _records(path: Path) -> Iterator[tuple[str, Line]]:
    """Each line of data, with its keyword. A slash ends a keyword's data."""
    keyword = ""
    for number, line in lines_of(path):
        text, slash, _ = line.partition("--")[0].partition("/")
        if not keyword and text.strip():
            keyword, *rest = text.split(maxsplit=1)
            if not _KEYWORD.fullmatch(keyword):
                raise InputError(f"line {number} has data, but no keyword before them")
            keyword, text = keyword.upper(), "".join(rest)
            if keyword in _EDITS:
                raise InputError(
                    f"{keyword} on line {number} would change or fetch its arrays, which is not "
                    "read. Export the final array, or apply the change in a formula"
                )
            keyword = "" if keyword in _SWITCHES else keyword
        if keyword:
            yield keyword, (number, text)
        keyword = "" if slash else keyword
    if keyword:
        raise InputError(f"{keyword} does not end with a /, so the file may be cut short")


def read_eclipse(path: Path, hints: Hints) -> Content:
    """Layers are listed from the top. In 2D, the second axis of the file is the vertical one."""
    keywords, counts = dict[str, None](), list[str]()
    for keyword, (_, text) in _records(path):
        keywords[keyword] = None
        counts += text.split() * (keyword in _COUNTS)
    wanted = chosen([key for key in keywords if key not in {*_COUNTS, *_GEOMETRY}], hints)

    def array(name: str) -> Array:
        return read_stream(line for keyword, line in _records(path) if keyword == name)

    values = array(wanted)
    shape = [int(to_number(word, 1)) for word in counts[:3]]
    if shape and hints.shape and [n for n in shape if n > 1] != [n for n in hints.shape if n > 1]:
        raise InputError(f"it has {' x '.join(map(str, shape))} cells, unlike the key shape")
    if shape and not hints.shape:
        _require_count(values, tuple(shape))
        if len(hints.axes) == 2 and 1 in shape:
            shape.pop(2 - shape[::-1].index(1) if shape[1] > 1 else 1)
        values = values.reshape(shape[::-1])
    content = Content(values, cells=True, flipped=hints.axes[-1])
    if "ACTNUM" in keywords.keys() - {wanted} and not array("ACTNUM").all():
        content.notes.append("its ACTNUM is not read: inactive cells count like all others")
    if ignored := sorted(_GEOMETRY & keywords.keys()):
        content.notes.append(
            f"its {', '.join(ignored)} is not read: the cells are taken to be all alike"
        )
    return content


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
    places = {variable_of(name): name for name in names if variable_of(name)}
    field = columns[chosen([name for name in names if name not in places.values()], hints)]
    field = np.where(np.isin(field, (-999, -99999)) | (field <= -1e21), np.nan, field)
    if places:
        return gridded({variable: columns[name] for variable, name in places.items()}, field, hints)
    shape = [int(word) for word in rest[:3] if word.isdecimal()]
    if (
        not hints.shape
        and len(shape) >= len(hints.axes)
        and np.prod(shape[: len(hints.axes)]) == field.size
    ):
        field = field.reshape(shape[: len(hints.axes)][::-1])
    return Content(field)
