"""series.csv: a row for each step, or for each point of a sweep."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parspec.arrays import Array
from parspec.errors import InputError
from parspec.output import files


class SeriesWriter:
    """Gathers rows, and appends them whole."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._columns: list[str] = []
        if path.exists():  # its order stands, even if the case now has another
            with files.writing(path), path.open(encoding="utf-8") as file:
                self._columns = next(csv.reader(file), [])
        self._lines: list[str] = []
        self._is_checked = False

    def add(self, row: Mapping[str, Any]) -> None:
        """Columns are named by identifiers and hold numbers or words, so nothing needs quoting."""
        if not self._columns:
            self._columns = list(row)
            self._lines.append(",".join(row))
        elif not self._is_checked and (
            added := [name for name in row if name not in self._columns]
        ):
            self._widen(added)
        self._is_checked = True
        self._lines.append(",".join([str(row.get(name, "nan")) for name in self._columns]))

    def _widen(self, added: list[str]) -> None:
        """For diagnostics that a resumed run has gained. They are NaN in the earlier rows."""
        with files.writing(self._path):
            header, *rows = self._path.read_text(encoding="utf-8").splitlines()
        lines = [",".join([header, *added]), *(row + ",nan" * len(added) for row in rows)]
        files.write_whole(self._path, "".join(f"{line}\n" for line in lines))
        self._columns += added

    def flush(self, to_disk: bool = False) -> None:
        lines, self._lines = self._lines, []
        with files.writing(self._path), self._path.open("a", encoding="utf-8") as file:
            file.write("".join(f"{line}\n" for line in lines))
            if to_disk:
                file.flush()
                files.sync(file.fileno())


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """In place of what the file holds."""
    lines = [rows[0], *(map(str, row.values()) for row in rows)]
    files.write_whole(path, "".join(",".join(line) + "\n" for line in lines))


def truncate(path: Path, last: int) -> int:
    """Drop the rows whose first column is beyond `last`, and any that a kill cut short.

    Returns how many are left.
    """
    with files.writing(path), path.open("a+b") as file:
        file.seek(0)
        end = lines = 0
        for line in file:
            first = line.partition(b",")[0]
            if not line.endswith(b"\n") or (end and not (first.isdigit() and int(first) <= last)):
                break
            end, lines = end + len(line), lines + 1
        file.truncate(end)
    return max(lines - 1, 0)


def read_series(path: Path) -> dict[str, Array]:
    """The columns by name. It may be read while a run is writing it."""
    try:
        text = path.read_text(encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    names, *rows = [*csv.reader(text.split("\n")[:-1])] or [[]]
    return {name: _column(name, [row[i] for row in rows]) for i, name in enumerate(names)}


def _column(name: str, cells: list[str]) -> Array:
    """A key that a table varies may have words for its values."""
    try:
        return np.array(cells, str if name in ("kind", "observation") else float)
    except ValueError:
        if "." not in name:
            raise
        return np.array(cells, str)
