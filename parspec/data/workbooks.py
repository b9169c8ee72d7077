"""Excel workbooks, through openpyxl and xlrd. A sheet is then read as the table that it shows."""

import csv
import re
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from parspec.data.content import MAX_DATA_BYTES, Content, Hints, library
from parspec.data.dates import is_date
from parspec.data.numbers import is_number
from parspec.errors import InputError, suggestion

#: Its cells are Python objects while it is read. A larger table belongs in a CSV file.
_MOST_CELLS = 2**24
#: Stands for a formula whose result the file does not hold.
_UNKNOWN = "=?"
_STALE = (
    "the formulas have never been calculated, so the file does not hold their results. Open it in "
    "a spreadsheet program, recalculate it and save it"
)
#: The first and the last row and column of merged cells, from 0.
Merged = list[tuple[int, int, int, int]]
Sheets = dict[str, Callable[[], tuple[Iterable[Sequence[Any]], Merged]]]


def _new_sheet(openpyxl: Any, path: Path, sheet: Any) -> tuple[Iterable[Sequence[Any]], Merged]:
    with sheet._get_source() as source:  # the streaming reader shows neither formulas nor merges
        text = source.read()
    ranges = re.findall(rb'<(?:\w+:)?mergeCell ref="([A-Z0-9:]+)"', text)
    corners = [openpyxl.utils.range_boundaries(own.decode()) for own in ranges]
    merged = [(top - 1, bottom - 1, left - 1, right - 1) for left, top, right, bottom in corners]
    results = re.findall(rb"(?:</f>|<f[^>]*/>)\s*(?:<v>([^<]*)</v>)?", text)
    # A program that cannot calculate leaves every result empty, or 0.
    is_stale = b"" in results or sheet.parent.calculation.fullCalcOnLoad
    if not (results and is_stale and set(results) <= {b"", b"0"}):
        return sheet.values, merged
    with path.open("rb") as stream, closing(openpyxl.load_workbook(stream, read_only=True)) as book:
        (formulas := book[sheet.title]).reset_dimensions()
        return [
            [_UNKNOWN if c.data_type == "f" else c.value for c in row] for row in formulas.rows
        ], merged


@contextmanager
def _new_sheets(path: Path) -> Iterator[Sheets]:
    openpyxl = library("openpyxl", "an Excel workbook")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_DATA_BYTES:
                raise InputError("it unpacks to more than the 2 GiB that a data file may have")
        with path.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
                for sheet in book.worksheets:
                    sheet.reset_dimensions()  # which some programs write wrongly
                yield {
                    own.title: partial(_new_sheet, openpyxl, path, own) for own in book.worksheets
                }
    except (zipfile.BadZipFile, KeyError, SyntaxError, OSError) as error:
        raise InputError(
            f"it is an archive, but not a whole .xlsx workbook ({error}). Save it as one, or as CSV"
        ) from None


@contextmanager
def _old_sheets(path: Path) -> Iterator[Sheets]:
    xlrd = library("xlrd", "an .xls workbook")

    def shown(cell: Any) -> Any:
        """An error and a date are numbers in the file, and must not pass for data."""
        is_plain = cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_TEXT) or cell.value == ""
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment if cell.value >= 1 else moment.time()
        return cell.value if is_plain else "#N/A"

    def content(sheet: Any) -> tuple[Iterable[Sequence[Any]], Merged]:
        merged = [(top, end - 1, left, stop - 1) for top, end, left, stop in sheet.merged_cells]
        return (list(map(shown, row)) for row in sheet.get_rows()), merged

    try:
        book = xlrd.open_workbook(path, ragged_rows=True, formatting_info=True)
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, IndexError) as error:
        raise InputError(f"it is not a whole .xls workbook ({error})") from None
    yield {sheet.name: partial(content, sheet) for sheet in book.sheets()}


def _cells(rows: Iterable[Sequence[Any]], merged: Merged) -> list[list[str]]:
    """As text, from the first column that has any. Each row keeps its number."""
    table, width = list[list[str]](), 1
    for row in rows:
        cells = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        table.append(cells)
        if cells and len(table) * (width := max(width, len(cells))) > _MOST_CELLS:
            raise InputError(
                f"a sheet may have {_MOST_CELLS} cells, but one reaches to row {len(table)} and "
                f"column {width}. Delete any stray cell, or save a larger table as CSV"
            )
    while table and not table[-1]:
        table.pop()
    for top, bottom, left, right in merged:
        value = "".join(table[top][left : left + 1]) if top < len(table) else ""
        # A title or a heading stands once.
        for row in table[top : bottom + 1] if is_number(value) or is_date(value) else ():
            row += [""] * (min(right + 1, width) - len(row))
            row[left : right + 1] = [value] * len(row[left : right + 1])
    starts = (next(k for k, cell in enumerate(row) if cell) for row in table if any(row))
    first = min(starts, default=0)
    return [row[first:] for row in table]


def read_workbook(path: Path, hints: Hints, read_text: Callable[[Path, Hints], Content]) -> Content:
    """`dataset` names a sheet, a column, or both as in "Sheet1/K"."""
    with path.open("rb") as file:
        opened = _new_sheets if file.read(2) == b"PK" else _old_sheets
    with opened(path) as sheets:
        sheet, slash, column = hints.dataset.partition("/")
        if sheet in sheets:
            names = [sheet]
        elif slash and len(sheets) > 1:
            raise InputError(f"it has no sheet '{sheet}'. {suggestion(sheet, sheets)}")
        else:
            names, column = [hints.name] if hints.name in sheets else list(sheets), hints.dataset
        tables = {name: table for name in names if any(map(any, table := _cells(*sheets[name]())))}
    found, failures = {}, [InputError("it is empty")] * (not tables)
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            with (text := Path(folder, "sheet.csv")).open(
                "w", encoding="utf-8", newline=""
            ) as file:
                width = max(map(len, table))
                csv.writer(file, delimiter=";").writerows(
                    r + [""] * (width - len(r)) for r in table
                )
            is_stale = any(_UNKNOWN in row for row in table)
            try:
                if is_stale and not column:
                    raise InputError
                found[name] = read_text(text, hints._replace(dataset=column))
            except (InputError, ValueError) as error:
                reason = _STALE if is_stale else error
                failures.append(InputError(f"in its sheet {name}, {reason}"))
    if len(found) > 1:
        raise InputError(
            f"its sheets {', '.join(found)} all hold data; name one in the key dataset"
        )
    if not found:
        raise InputError("; ".join(map(str, failures)))
    ((name, content),) = found.items()
    content.kind = f"Excel, {content.kind} in the sheet {name}"
    return content
