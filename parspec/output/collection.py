"""Several results as one table: the keys that differ, and each diagnostic with its error."""

import csv
import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from parspec.errors import InputError
from parspec.output.averages import Average
from parspec.output.result import Result, average_of, case_table

#: With fewer independent samples than this, a standard error is itself too uncertain.
_FEW_SAMPLES = 10
#: These say what is written, and not what is solved.
_OUTPUTS = ("title", "output.", "diagnostics.", "records.")


class Row(NamedTuple):
    folder: Path
    keys: dict[str, Any]
    values: dict[str, Average]


def _flat(table: dict[str, Any], path: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{path}{key}.")
        elif not f"{path}{key}".startswith(_OUTPUTS):
            yield f"{path}{key}", value if isinstance(value, int | float) else str(value)


def keys_of(document: dict[str, Any], values: dict[str, float]) -> dict[str, Any]:
    """Parameters come first, by their values. Those that are plain numbers lead."""
    given = document.get("parameters", {})
    names = sorted(values, key=lambda name: isinstance(given[name], str))
    rest = {key: value for key, value in document.items() if key != "parameters"}
    return {name: values[name] for name in names} | dict(_flat(rest))


class Collection:
    def __init__(self, folders: list[Path], window: list[str]) -> None:
        """The ends of the `window` are formulas of each case's parameters."""
        self.window, self.rows, self._notes = window, list[Row](), list[str]()
        own, failures = list[str](), list[str]()
        for result in map(Result, dict.fromkeys(folders)):
            table, parameters = case_table(result)
            document = table.entries
            keys = keys_of(document, parameters)
            try:
                ends = [table.to_number("", end) if end.strip() else None for end in window]
                self.rows.append(Row(result.folder, keys, self._values(result, ends)))
                self.title = document.get("title", "")
                own += document.get("diagnostics", {})
            except InputError as error:
                self._notes.append(f"{result.folder} is left out: {error}")
                failures.append(f"{result.folder}: {error}")
        if not self.rows:
            raise InputError(failures[0])
        every = dict.fromkeys(key for row in self.rows for key in row.keys)
        #: The keys that differ.
        self.keys = [key for key in every if len({row.keys.get(key) for row in self.rows}) > 1]
        self.rows.sort(
            key=lambda row: [(isinstance(v := row.keys.get(k, ""), str), v) for k in self.keys]
        )
        self.names = list(dict.fromkeys(name for row in self.rows for name in row.values))
        telling = [
            n for n in self.names if any(row.values[n].mean for row in self.rows if n in row.values)
        ]
        self.headline = (
            [name for name in dict.fromkeys(own) if name in self.names]
            or telling[:3]
            or self.names[:1]
        )

    def _values(self, result: Result, ends: list[float | None]) -> dict[str, Average]:
        summary = result.summary
        if summary.get("parameter"):
            raise InputError(f"it varies {summary['parameter']} itself: its table is series.csv")
        if summary["status"] != "finished":
            if not self.window:
                raise InputError(f"its status is {summary['status']}")
            self._notes.append(f"the status of {result.folder} is {summary['status']}")
        if summary.get("warnings"):
            self._notes.append(
                f"{result.folder} has warnings in its summary, first: {summary['warnings'][0]}"
            )
        last = {
            name: value for name, value in summary["diagnostics"].items() if name != "spectral_tail"
        }
        if self.window:
            return {name: average_of(result, name, *ends) for name in last}
        if critical := summary.get("critical"):
            # Its diagnostics are those at the onset, and would stand beside the case's parameter.
            name = f"critical_{critical['parameter']}"
            return {name: Average(critical["value"], math.nan, math.inf)}
        errors = summary.get("error_estimates", {})
        return {
            n: Average(_number(value), _number(errors.get(n)), math.inf)
            for n, value in last.items()
        }

    def warnings(self, shown: list[str]) -> Iterator[str]:
        yield from self._notes
        for row in self.rows:
            if few := [
                n for n in shown if n in row.values and not row.values[n].samples >= _FEW_SAMPLES
            ]:
                yield (
                    f"in {row.folder}, the window is too short for {', '.join(few)} to settle "
                    "into its mean, or holds a transient, so the error is rough"
                )

    def value(self, row: Row, name: str) -> Average:
        return row.values.get(name, Average(math.nan, math.nan, math.nan))

    def csv(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        # As in a sweep, a parameter makes way for a column of its name. So does an error's column.
        columns, taken = list[str](), {"folder", *self.names}
        for name in self.names:
            error = f"{name}_error"
            columns += name, f"{name}.standard_error" if error in taken else error
        keys = [f"parameters.{key}" if key in {*taken, *columns} else key for key in self.keys]
        writer.writerow(
            ["folder", *keys, *(f"diagnostics.{c}" if c == "folder" else c for c in columns)]
        )
        for row in self.rows:
            numbers = [number for name in self.names for number in self.value(row, name)[:2]]
            writer.writerow([row.folder, *(row.keys.get(key, "") for key in self.keys), *numbers])
        return text.getvalue()

    def text(self, shown: list[str]) -> str:
        lines = [["folder", *self.keys, *shown]]
        for row in self.rows:
            keys = [
                v if isinstance(v := row.keys.get(key, ""), str) else f"{v:.10g}"
                for key in self.keys
            ]
            values = (self.value(row, name) for name in shown)
            cells = [f"{v.mean:.7g}" + f" +- {v.error:.2g}" * bool(v.error >= 0) for v in values]
            lines.append([str(row.folder), *keys, *cells])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _number(value: float | None) -> float:
    return math.nan if value is None else value


def is_our_table(path: Path) -> bool:
    header = path.read_bytes().partition(b"\n")[0] if path.is_file() else b""
    return header.startswith(b"folder,") and header.endswith(b"_error")
