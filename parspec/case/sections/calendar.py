"""Reads `time.unit` and `time.date`, which turn the dates of data files into times."""

from datetime import date, datetime, timedelta, timezone
from typing import Any

from parspec.case.reader import Table, to_choice
from parspec.data.dates import EPOCH, SECONDS_IN, Calendar, is_date, seconds_of, unit_named
from parspec.errors import InputError


def read_calendar(table: Table) -> Calendar:
    def unit(raw: Any) -> str:
        return unit_named(str(raw)) or to_choice(raw, tuple(SECONDS_IN))

    def start(raw: Any) -> tuple[float | None, float | None]:
        if not (isinstance(raw, date | str) and is_date(text := str(raw))):
            raise InputError(f"must be a date, such as 2024-02-26, not {raw!r}")
        if "unit" not in table:
            raise InputError('needs time.unit, such as "day"')
        (seconds,), zone = seconds_of([text], "")
        return float(seconds) + (zone or 0), zone

    unknown: tuple[float | None, float | None] = None, None
    return Calendar(table.optional("unit", unit, ""), *table.optional("date", start, unknown))


def first_date(calendar: Calendar) -> datetime | None:
    if calendar.start is None:
        return None
    zone = None if calendar.zone is None else timezone(timedelta(seconds=calendar.zone))
    return (EPOCH + timedelta(seconds=calendar.start)).replace(tzinfo=zone)
