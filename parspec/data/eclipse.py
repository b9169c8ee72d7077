"""Eclipse keyword files (GRDECL)."""

import re
from collections.abc import Iterator
from pathlib import Path

from parspec.arrays import Array
from parspec.data.content import Content, Hints, chosen, require_count
from parspec.data.numbers import Line, lines_of, read_stream, to_number
from parspec.errors import InputError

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
        require_count(values, tuple(shape))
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
