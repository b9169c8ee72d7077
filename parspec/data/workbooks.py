"""Excel workbooks, through openpyxl and xlrd. A sheet is then read as the table that it shows."""

import csv
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from parspec.data.content import MAX_DATA_BYTES, Content, Hints, library
from parspec.errors import InputError, suggestion

#: Its cells are Python objects while it is read. A larger table belongs in a CSV file.
_MOST_CELLS = 2**24
Sheets = dict[str, Callable[[], Iterable[Sequence[Any]]]]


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
                yield {sheet.title: lambda own=sheet: own.values for sheet in book.worksheets}  # type: ignore[misc]
    except (zipfile.BadZipFile, KeyError, SyntaxError, OSError) as error:
        raise InputError(
            f"it is an archive, but not a whole .xlsx workbook ({error}). Save it as one, or as CSV"
        ) from None


@contextmanager
def _old_sheets(path: Path) -> Iterator[Sheets]:
    xlrd = library("xlrd", "an .xls workbook")

    def shown(cell: Any) -> Any:
        """An error and a date are numbers in the file, and must not pass for data."""
        is_plain = cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_TEXT, xlrd.XL_CELL_EMPTY)
        return cell.value if is_plain else "date" if cell.ctype == xlrd.XL_CELL_DATE else "#N/A"

    try:
        book = xlrd.open_workbook(path, ragged_rows=True)
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, IndexError) as error:
        raise InputError(f"it is not a whole .xls workbook ({error})") from None
    yield {
        sheet.name: lambda own=sheet: (list(map(shown, row)) for row in own.get_rows())  # type: ignore[misc]
        for sheet in book.sheets()
    }


def _cells(rows: Iterable[Sequence[Any]]) -> list[list[str]]:
    """As text, from the first column that has any. Each row keeps its number."""
    table, count = [], 0
    for row in rows:
        if (count := count + len(row) + 1) > _MOST_CELLS:
            raise InputError(f"a sheet may have {_MOST_CELLS} cells. Save a larger one as CSV")
        table.append(["" if cell is None else " ".join(str(cell).split()) for cell in row])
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
        tables = {name: table for name in names if any(map(any, table := _cells(sheets[name]())))}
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
            try:
                found[name] = read_text(text, hints._replace(dataset=column))
            except (InputError, ValueError) as error:
                failures.append(InputError(f"in its sheet {name}, {error}"))
    if len(found) > 1:
        raise InputError(
            f"its sheets {', '.join(found)} all hold data; name one in the key dataset"
        )
    if not found:
        raise InputError("; ".join(map(str, failures)))
    ((name, content),) = found.items()
    content.kind = f"Excel, {content.kind} in the sheet {name}"
    return content
