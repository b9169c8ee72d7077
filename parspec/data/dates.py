"""Dates as loggers and spreadsheets write them, through dateutil; and the times that they mean."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache
from typing import Any

import numpy as np

from parspec.arrays import Array, Value
from parspec.errors import InputError

EPOCH = datetime(1970, 1, 1)
#: A year is a Julian one.
SECONDS_IN = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": 86400.0, "year": 31557600.0}
_SPELLINGS = {
    "second": "s|secs?|seconds?",
    "minute": "mins?|minutes?",
    "hour": "h|hrs?|hours?",
    "day": "d|days?",
    "year": "a|yrs?|years?",
}
CLOCK = re.compile(
    r"\d\d?:\d\d(:\d\d([.,]\d+)?)?\s*([AP]M)?\s*([A-Z]{1,4})?([-+]\d\d?(:?\d\d)?)?", re.I
)
_THREE_NUMBERS = r"(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})"
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"{_THREE_NUMBERS}|\d{{4}}[-/]\d\d|(\d+[-. /]+)?{_MONTH}[-., /]+\d[-\d, /]*", re.I
)


def unit_named(text: str) -> str:
    """The unit of time, or nothing."""
    return next((u for u, own in _SPELLINGS.items() if re.fullmatch(own, text.strip(), re.I)), "")


def _parts(cell: str) -> tuple[str, str]:
    """Its date, and its time of day."""
    clock = CLOCK.search(cell)
    if not clock or clock.end() < len(cell):
        return cell, ""
    return cell[: clock.start()].rstrip(" ,T_"), clock[0]


def is_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(_parts(cell)[0]))


def _format_of(days: Sequence[str]) -> str:
    """Of dates that are three numbers: the one order in which all of them are dates."""
    first, sign, _, last = re.fullmatch(_THREE_NUMBERS, days[0]).groups()  # type: ignore[union-attr]
    orders = (
        ["Ymd"] if len(first) > 2 else ["dmY", "mdY"] if len(last) > 2 else ["dmy", "mdy", "ymd"]
    )
    readings, failure = {}, ""
    for form in (sign.join(f"%{letter}" for letter in order) for order in orders):
        try:
            readings[tuple(datetime.strptime(day, form) for day in days)] = form
        except ValueError:
            failure = next(day for day in days if not _fits(day, form))
    if not readings:
        raise InputError(f"'{failure}' is no date, or not written as the others are")
    if len(readings) > 1:
        forms = " or ".join(f'"{form}"' for form in readings.values())
        raise InputError(
            f"its dates, such as {days[0]}, could be day-first or month-first. Write them as "
            f"2024-02-26, or set the key date_format to {forms}"
        )
    return next(iter(readings.values()))


def _fits(day: str, form: str) -> bool:
    try:
        datetime.strptime(day, form)
    except ValueError:
        return False
    return True


def seconds_of(cells: Sequence[str], form: str) -> tuple[Array, float | None]:
    """Since 1970. With a time zone they are of UTC, and the first one's offset follows."""
    from dateutil import parser

    dates, clocks = zip(*map(_parts, cells), strict=True)
    days, form = list(dict.fromkeys(dates)), re.sub(r"[ T,]*%[HI].*", "", form)
    if not form and re.fullmatch(_THREE_NUMBERS, days[0]):
        form = _format_of(days)

    @cache
    def midnight(text: str) -> float:
        day = (
            datetime.strptime(text, form) if form else parser.parse(text, default=datetime(1, 1, 1))
        )
        if day.year == 1:
            raise ValueError("it has no year")
        return (day - EPOCH).total_seconds()

    @cache
    def of_day(text: str) -> tuple[float, float | str | None]:
        """Also its zone's offset, or a name that says nothing of that."""
        is_late, names = text.startswith("24:"), list[str | None]()
        # dateutil takes GMT+1 for the zone that is an hour behind, as POSIX does and no logger.
        text = re.sub("(GMT|UTC)(?=[-+])", "", "00" + text[2:] if is_late else text or "00:00")

        def noted(name: str | None, shift: int | None) -> int | None:
            names.append(name)
            return shift

        moment = parser.parse(text, default=EPOCH, tzinfos=noted)
        offset = moment.utcoffset()
        zone = next(iter(names), None) if offset is None else offset.total_seconds()
        return (moment.replace(tzinfo=None) - EPOCH).total_seconds() + is_late * SECONDS_IN[
            "day"
        ], zone

    seconds, zones = np.empty(len(cells)), []
    for k, (date, clock) in enumerate(zip(dates, clocks, strict=True)):
        try:
            (time, zone), day = of_day(clock), midnight(date)
        except (ValueError, OverflowError):
            raise InputError(f"'{cells[k]}' is no date, or not written as the others are") from None
        seconds[k] = day + time - (zone if isinstance(zone, float) else 0)
        zones.append(zone)
    if len({float if isinstance(zone, float) else zone for zone in zones}) > 1:
        raise InputError("its time zones differ, and not each is an offset such as +01:00")
    return seconds, zones[0] if isinstance(zones[0], float) else None


def shown(seconds: float) -> str:
    return str(EPOCH + timedelta(seconds=round(seconds))).removesuffix(" 00:00:00")


@dataclass
class Calendar:
    """What [time] says of dates. Those without a time zone are taken to be in its `zone`."""

    unit: str = ""
    #: The date at t = 0, in seconds since 1970 by the clocks of that zone.
    start: float | None = None
    zone: float | None = None

    def local(self, seconds: Array, zone: float | None) -> Array:
        """The first zone that it meets becomes its own."""
        if zone is None:
            return seconds
        self.zone = zone if self.zone is None else self.zone
        return seconds + self.zone

    def seconds(self, time: Value) -> Any:
        """Since 1970, of a time of the case."""
        return (self.start or 0.0) + time * SECONDS_IN[self.unit]

    def times(self, seconds: Array, zone: float | None) -> Array:
        if not self.unit or self.start is None:
            raise InputError(
                'it has dates, so the case must name its unit of time, as in time.unit = "day"'
            )
        return (self.local(seconds, zone) - self.start) / SECONDS_IN[self.unit]
