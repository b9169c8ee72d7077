"""Eclipse keyword files (GRDECL)."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from parspec.arrays import Array
from parspec.data.content import Content, Hints, chosen, differ, require_count, require_room
from parspec.data.numbers import Line, is_number, lines_of, read_stream, to_number
from parspec.errors import InputError

_KEYWORD = re.compile(r"[A-Za-z][\w+-]{0,15}")
#: The keywords that give the counts of cells, and those that change other arrays.
_COUNTS = ("SPECGRID", "DIMENS")
_EDITS = set("MULTIPLY EQUALS ADD COPY BOX OPERATE MINVALUE MAXVALUE INCLUDE IMPORT".split())
_EDITS |= set("MULTIREG EQUALREG ADDREG COPYREG COPYBOX OPERATER MULTFLT MULTREGT".split())
#: Those that place the cells. The case's extents do that here.
_GEOMETRY = set("COORD ZCORN DX DY DZ DXV DYV DZV TOPS MAPAXES MAPUNITS GRIDUNIT COORDSYS".split())
#: Those whose data may start with a word. After any other, a word is the next keyword.
_WORDY = set("MAPUNITS GRIDUNIT GDORIENT FILEUNIT".split())
#: Those that have many records, up to an empty one. They name places, and hold no array.
_LISTS = set("FAULTS NNC EDITNNC EDITNNCR THPRESFT AQUNUM AQUCON AQUANCON".split())
#: By the start of an array's keyword, the arrays that multiply it.
_FACTORS = {"PERM": r"MULT[XYZ]-?|NTG", "PORO": r"MULTPV|NTG"}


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
    """Each line of data, with its keyword. A slash ends a keyword's data, if it has any."""
    keyword, has_data, is_skipped = "", False, False
    for number, line in lines_of(path):
        text, slash, _ = re.sub("'[^']*'", "name", line).partition("--")[0].partition("/")
        word, *rest = text.split(maxsplit=1) or [""]
        if is_skipped or re.fullmatch("SKIP(100)?", word, re.I):
            is_skipped = word.upper() != "ENDSKIP"
            continue
        if keyword in _LISTS:
            yield keyword, (number, text)
            keyword, has_data = (
                ("", False)
                if slash and not (word or has_data)
                else (keyword, bool(word or has_data) and not slash)
            )
            continue
        if word.upper() in ("SKIP300", "ENDSKIP"):  # for the compositional simulator alone
            continue
        is_word = bool(_KEYWORD.fullmatch(word)) and not is_number(word)
        if is_word and (not keyword or (not has_data and keyword not in _WORDY)):
            keyword, text, has_data = word.upper(), "".join(rest), False
            if keyword == "END":
                return
        elif word and not keyword:
            raise InputError(f"line {number} has data, but no keyword before them")
        if keyword in _EDITS or (is_word and word.upper() in _EDITS):
            raise InputError(
                f"{word} on line {number} would change or fetch its arrays, which is not read. "
                "Export the final array, or apply the change in a formula"
            )
        if text.strip():
            has_data = True
            yield keyword, (number, text)
        keyword = "" if slash else keyword
    if is_skipped:
        raise InputError("its SKIP has no ENDSKIP, so the file may be cut short")
    if keyword and has_data:
        raise InputError(f"{keyword} does not end with a /, so the file may be cut short")


def read_eclipse(path: Path, hints: Hints) -> Content:
    """Layers are listed from the top. In 2D the file is a vertical section, unless it has one
    layer of several rows, which is a map.
    """
    keywords, counts = dict[str, None](), list[str]()
    for keyword, (_, text) in _records(path):
        keywords[keyword] = None
        counts += text.split() * (keyword in _COUNTS)
    wanted = chosen([key for key in keywords if key not in {*_COUNTS, *_GEOMETRY, *_LISTS}], hints)
    require_room(sizes := [to_number(word, 1) for word in counts[:3]])
    shape, flipped = list(map(int, sizes)), hints.axes[-1]

    def array(name: str) -> Array:
        lines = (line for keyword, line in _records(path) if keyword == name)
        return read_stream(lines, math.prod(shape or hints.shape) if shape or hints.shape else None)

    if shape and hints.shape and differ(shape, hints.shape):
        raise InputError(f"it has {' x '.join(map(str, shape))} cells, unlike the key shape")
    values, notes = array(wanted), []
    for name in (key for key in keywords if re.fullmatch(_FACTORS.get(wanted[:4], ""), key)):
        if name not in hints.others and np.any(array(name) != 1):
            raise InputError(
                f"its {name} changes what {wanted} means. Read {name} as another field of this "
                "file and apply it in a formula, or export the final array"
            )
    if (
        "ACTNUM" in keywords.keys() - {wanted} - hints.others
        and not (active := array("ACTNUM")).all()
    ):
        if hints.fill is None or active.shape != values.shape:
            notes.append("its inactive cells (ACTNUM) count like all others, unless fill is given")
        else:
            values[active == 0] = np.nan
    if len(hints.axes) == 2 and shape[2:] == [1] and shape[1] > 1:
        flipped = ""
    if shape and not hints.shape:
        require_count(values, tuple(shape))
        if len(hints.axes) == 2 and 1 in shape:
            shape.pop(2 - shape[::-1].index(1) if shape[1] > 1 else 1)
        values = values.reshape(shape[::-1])
    if ignored := sorted(_GEOMETRY & keywords.keys()):
        notes.append(f"its {', '.join(ignored)} is not read: the cells are taken to be all alike")
    if links := sorted(_LISTS & keywords.keys() - {"FAULTS"}):  # which alone changes nothing
        notes.append(f"its {', '.join(links)} is not read, though it changes the flow in Eclipse")
    return Content(values, cells=True, flipped=flipped, notes=notes, kind=f"Eclipse, {wanted}")
