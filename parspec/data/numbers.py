"""Lines of numbers in any spelling, read at the speed of NumPy's `loadtxt`."""

import codecs
import csv
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from parspec.arrays import Array
from parspec.data.content import require_room
from parspec.data.encoding import encoding_of
from parspec.errors import InputError

#: A line's number, and its text.
Line = tuple[int, str]

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|[-+]?(nan|inf(inity)?)", re.I)
#: What a spreadsheet writes into a cell that it could not work out, in several languages.
_ERROR_CELL = re.compile(r'\s*"?#([A-ZÄÖÜ/0_¡¿]+[!?]|N/[AD]|NV|N/B|##+)"?\s*([,;|\t ]|$)')
_MISSING = re.compile(r"|n/?a|null|none|nodata|[-*?]+|#[\w/]+[!?]?", re.I)
_TYPOGRAPHY = str.maketrans(
    {"−": "-", "–": "-", "\ufeff": "", "\x1a": "", "\xa0": " ", "\u202f": " "}
)
_BLOCK = 2**20
#: A line that ends within a cell in quotes; and the most lines that such a cell may have.
_OPEN_QUOTE = re.compile(r'(([^"]|"[^"]*")*[,;|\t])? *"([^"]|"")*', re.S)
_LONGEST_CELL = 50
#: A line with no other signs is empty.
_NOTHING = ' \t,;|"'


def lines_of(path: Path, nothing: str = _NOTHING) -> Iterator[Line]:
    """Those that are not empty, which is to have `nothing` but these signs."""
    with path.open("rb") as file:
        encoding = encoding_of(file.read(4))
        file.seek(0)
        try:
            decoder = codecs.getincrementaldecoder(encoding)()
            while block := file.read(_BLOCK):
                decoder.decode(block)
        except UnicodeDecodeError:  # only names can differ between code pages, and no number
            encoding = "cp1252"
    with path.open(encoding=encoding, errors="replace") as text:
        for number, line in _whole_cells(enumerate(text, 1)):
            line = (
                line.rstrip("\n")
                if line.isascii() and line[:1] != "\x1a"
                else line.translate(_TYPOGRAPHY).rstrip("\n")
            )
            if line.strip(nothing):
                yield number, line


def _whole_cells(lines: Iterator[Line]) -> Iterator[Line]:
    """A cell in quotes may go on over several lines."""
    for number, line in lines:
        if '"' not in line or not _OPEN_QUOTE.fullmatch(line) or is_comment(line):
            yield number, line
            continue
        parts = [(number, line)]
        for part in itertools.islice(lines, _LONGEST_CELL):
            parts.append(part)
            if not _OPEN_QUOTE.fullmatch(joined := "".join(text for _, text in parts)):
                parts = [(number, joined.replace("\n", " "))]
                break
        yield from parts


def is_comment(line: str) -> bool:
    return line.lstrip().lower().startswith(("#", "%", "sep=")) and not _ERROR_CELL.match(line)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def delimiter_of(lines: Iterable[Line]) -> str:
    """From some lines of data. A space stands for any run of blanks."""
    texts = [re.sub(r'"[^"]*"', "0", line).strip(" ") for _, line in lines]
    for sign in ";\t|":
        if all(sign in text.strip() for text in texts):
            return (
                " "
                if sign == "\t"
                and all(" " in text.strip() and _only_numbers(text) for text in texts)
                else sign
            )
    if not all("," in text for text in texts) or all(_has_decimal_commas(text) for text in texts):
        return " "
    return ","


def _only_numbers(text: str) -> bool:
    return all(map(is_number, text.split()))


def _has_decimal_commas(text: str) -> bool:
    return " " in text.strip() and _only_numbers(text) and "." not in text


def cells_of(line: str, delimiter: str) -> list[str]:
    line = line.replace("\t", " ").strip() if delimiter == " " else line.rstrip(f" {delimiter}")
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    ]


def to_number(cell: str, line: int) -> float:
    if not is_number(cell):
        shown = repr(cell) if cell else "an empty cell"
        marks = " (write it without separators for thousands)" * bool(
            re.fullmatch(r"[-+\d.,' ]+", cell)
        )
        if cell and _MISSING.fullmatch(cell):
            marks = ", but marks a missing value"
        raise InputError(f"{shown} on line {line} is not a number{marks}")
    return float(cell.lower().replace("d", "e").replace(",", "."))


def read_columns(
    path: Path,
    first: int,
    delimiter: str,
    width: int,
    columns: list[int] | None = None,
    has_no_gaps: bool = False,
    may_lack: bool = False,
) -> Array:
    """Some columns of the lines from number `first` on, each of which has `width` cells.

    If it `has_no_gaps`, a row of empty cells is refused, but below the data, where spreadsheets
    write them. If it `may_lack` values, an empty cell or a word for one becomes NaN.
    """

    def data() -> Iterator[Line]:
        empty = 0
        for number, line in lines_of(path, " " if has_no_gaps else _NOTHING):
            if number < first or is_comment(line):
                continue
            if has_no_gaps and not line.strip(_NOTHING):
                empty = empty or number * (not line.strip(f' "{delimiter}'))
            elif empty:
                raise InputError(f"the values on line {empty} are missing")
            else:
                yield number, line

    def plain() -> Iterator[str]:
        """The lines, as long as they need nothing that `loadtxt` cannot do."""
        for _, line in data():
            line = line.rstrip(f" {delimiter}")
            if (
                columns
                and (len(line.split()) if delimiter == " " else line.count(delimiter) + 1) != width
            ):
                raise ValueError
            yield line

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            values = np.loadtxt(
                plain(),
                delimiter=delimiter.strip(" ") or None,
                usecols=columns,
                comments=None,
                ndmin=2,
            )
        if columns or values.shape[1] == width:
            return values
    except ValueError:
        pass
    # A logger or a spreadsheet puts semicolons between named columns since its comma marks
    # decimals.
    marks = _Marks(may_lack, bool(columns) and delimiter == ";")
    numbers = itertools.chain.from_iterable(
        marks.row(*line, delimiter, width, columns) for line in data()
    )
    values = np.fromiter(numbers, float).reshape(-1, len(columns) if columns else width)
    marks.require_one_meaning()
    return values


class _Marks:
    """A comma within a number is a decimal comma, unless it could as well separate thousands."""

    def __init__(self, may_lack: bool = False, expects_commas: bool = False) -> None:
        self._may_lack, self._expects_commas = may_lack, expects_commas
        self._point = self._decimal = self._doubtful = ""

    def row(
        self, number: int, line: str, delimiter: str, width: int, columns: list[int] | None
    ) -> list[float]:
        cells = cells_of(line, delimiter)
        if self._may_lack:  # between blanks, nothing tells which cell is empty
            cells += [""] * (width - len(cells)) * (delimiter != " ")
            cells = ["nan" if _MISSING.fullmatch(cell) else cell for cell in cells]
        elif columns and line.count(delimiter) >= width - 1 and delimiter != " ":
            cells += [""] * (width - len(cells))
        if len(cells) != width:
            raise InputError(
                f"line {number} has {len(cells)} entries, but those before it have {width}"
            )
        cells = [cells[column] for column in columns] if columns else cells
        for cell in cells if "," in line or not self._point else ():
            place = f"{cell!r} on line {number}"
            if "." in cell:
                self._point = self._point or place
            elif re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
                self._doubtful = self._doubtful or place
            elif "," in cell:
                self._decimal = self._decimal or place
        return [to_number(cell, number) for cell in cells]

    def require_one_meaning(self) -> None:
        if self._point and (comma := self._decimal or self._doubtful):
            raise InputError(
                f"{comma} has a comma, but {self._point} a point. Write a decimal point "
                "everywhere, and no separators for thousands"
            )
        if self._doubtful and not (self._decimal or self._expects_commas):
            raise InputError(
                f"the comma of {self._doubtful} may mark decimals or thousands. Write a decimal "
                "point, and no separators for thousands"
            )


def read_stream(lines: Iterable[Line], expected: int | None = None) -> Array:
    """All the numbers, however many a line has. n*value stands for n of them.

    The repeats are counted before any is made, against the number that is `expected`.
    """
    parts, marks, repeats = [np.empty(0)], _Marks(), dict[int, list[int]]()
    for number, line in lines:
        if not (";" in line or _has_decimal_commas(line)):
            line = line.replace(",", " ")
        words = line.replace(";", " ").split()
        try:
            parts.append(np.array(words, float))
        except ValueError:
            counts, _, cells = zip(*(word.rpartition("*") for word in words), strict=True)
            if (
                not all(count.isdecimal() and len(count) < 9 for count in counts if count)
                or "" in cells
            ):
                raise InputError(f"line {number} has a repeat that is not count*value") from None
            values = marks.row(number, " ".join(cells), " ", len(cells), None)
            repeats[len(parts)] = [int(count or 1) for count in counts]
            parts.append(np.array(values))
    marks.require_one_meaning()
    count = sum(sum(repeats[k]) if k in repeats else len(part) for k, part in enumerate(parts))
    require_room([count])
    if expected is not None and count > expected:
        raise InputError(f"it has {count} values, but {expected} cells")
    return np.concatenate([np.repeat(part, repeats.get(k, 1)) for k, part in enumerate(parts)])


#: Coordinates that differ by less than this part of their spacing are one, printed with few digits.
PRINTED_PRECISION = 1e-4
