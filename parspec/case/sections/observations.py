"""Reads [observations]: what has been measured, for `parspec fit`."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parspec.arrays import Array
from parspec.case.reader import REQUIRED, Table, as_list
from parspec.case.schema import DataFile, Observation
from parspec.case.sections.calendar import read_calendar
from parspec.case.sections.diagnostics import Outputs
from parspec.case.sections.fields import dates_of, in_own_unit
from parspec.data.content import Content, Hints
from parspec.data.dates import Calendar, shown
from parspec.data.files import load
from parspec.errors import InputError


def _content(table: Table, name: str, path: Path) -> Content:
    """Gaps, and the markers that loggers write for them, become NaN."""
    dataset, dates = table.text("dataset", ""), table.optional("date_format", str, "")
    content = load(path, Hints(name, "xy", dataset, (), True, np.nan, date_format=dates))[0]
    return content.own or content


def first_observed(
    table: Table, folder: Path, calendar: Calendar, remarks: list[str]
) -> float | None:
    """The earliest date in all their files. Any mistake in one is reported when it is read."""
    firsts = []
    for name in (name for name in table.entries if "file" in table.table(name)):
        with suppress(OSError, InputError):
            own = table.table(name)
            content = _content(own, name, (folder / own.text("file")).absolute())
            if (dates := dates_of(content)) is not None:
                firsts.append(float(calendar.local(dates, content.zone).min()))
    if firsts:
        remarks.append(
            f"time.date is not given, so t = 0 is the first observation, {shown(min(firsts))}"
        )
    return min(firsts, default=None)


def _history(content: Content) -> tuple[Array, Array]:
    values = np.squeeze(content.values)
    if list(content.variables) == ["t"] and (times := content.variables["t"]) is not None:
        return times, values.ravel()
    if not content.variables and values.ndim == 2 and values.shape[1] == 2:
        return values[:, 0], values[:, 1]
    raise InputError(
        "it must have two columns, of times and of values; or a column that is headed time, or has "
        "dates, and then the key dataset names the other"
    )


def _from_file(
    table: Table, name: str, folder: Path, calendar: Calendar
) -> tuple[Array, Array, DataFile]:
    path = (folder / table.text("file")).absolute()
    try:
        content = _content(table, name, path)
        times, values = _history(in_own_unit(content, calendar))
        if not (is_known := np.isfinite(times + values)).any():
            raise InputError("all its values are missing")
    except (OSError, InputError) as error:
        raise InputError(
            f"cannot use {path}: {getattr(error, 'strerror', None) or error}"
        ) from None
    table.entries["file"], times, values = str(path), times[is_known], values[is_known]
    account = (
        f"{len(values)} values from {values.min():.6g} to {values.max():.6g}, at t from "
        f"{times.min():.6g} to {times.max():.6g}; {np.sum(~is_known) or 'none'} missing"
    )
    return times, values, DataFile(path, account, content.write_copy)


def _numbers(table: Table, key: str, raw: Any) -> Array:
    if not (entries := as_list(raw)):
        raise InputError("is empty")
    return np.array([table.to_number(key, own) for own in entries])


def read_observations(root: Table, outputs: Outputs, folder: Path) -> Iterator[Observation]:
    whole, calendar = root.table("observations"), read_calendar(root.table("time"))
    for name in whole.entries:
        table, times, values, file = whole.table(name), None, np.zeros(1), None
        if ("file" in table) == ("value" in table) or ("file" in table and "time" in table):
            table.report("", "needs either file, or value and perhaps time")
        elif "file" in table:
            try:
                times, values, file = _from_file(table, name, folder, calendar)
            except InputError as error:
                table.report("file", str(error))
        else:
            values = table.read("value", partial(_numbers, table, "value"), REQUIRED, values)
            if "time" in table:
                times = table.read("time", partial(_numbers, table, "time"), REQUIRED, values)
            if times is not None and len(times) != len(values):
                table.report("time", f"has {len(times)} entries, but value has {len(values)}")
        spread = table.positive("error") if "error" in table else None
        yield Observation(name, outputs.number(table, "of"), times, values, spread, file)
