"""[fields]: measured or random values, which formulas use by name."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import AXES, Array
from parspec.case.domain import Domain
from parspec.case.reader import REQUIRED, Table
from parspec.case.schema import DataFile, NamedField
from parspec.case.sections.placement import Placement
from parspec.data.content import Content, Hints
from parspec.data.dates import SECONDS_IN, Calendar, shown, unit_named
from parspec.data.files import load
from parspec.data.interpolation import Samples, crop, interpolant, put_in_order
from parspec.data.random_fields import MODELS, random_field
from parspec.errors import InputError
from parspec.formulas.expression import Formula

#: Cells whose sides differ by more than this may come from a matrix that is laid out otherwise.
_STRETCHED = 1.5


class Timing(NamedTuple):
    calendar: Calendar
    end: float


def _hints(fields: Table, name: str, placement: Placement) -> Hints:
    table = fields.table(name)
    fill = table.optional("fill", lambda raw: table.to_number("fill", raw), None)
    others = frozenset(
        str(own.get("dataset", other)).upper()
        for other, own in fields.entries.items()
        if other != name and isinstance(own, dict) and "file" in own
    )
    is_described, dates = (
        bool(placement.shape or placement.order),
        table.optional("date_format", str, ""),
    )
    dataset = table.text("dataset", "")
    return Hints(name, placement.axes, dataset, placement.shape, is_described, fill, others, dates)


def dates_of(content: Content) -> Array | None:
    """Its times in seconds since 1970, if they are dates."""
    times, unit = content.variables.get("t"), unit_named(content.units.get("t", ""))
    if times is not None and content.since is not None and unit:
        return content.since + times * SECONDS_IN[unit]
    return times if content.is_dated else None


def first_in_data(fields: Table, domain: Domain, folder: Path, calendar: Calendar) -> float | None:
    """The earliest date in all files. Any mistake in one is reported when its field is read."""
    firsts = []
    for name in fields.entries:
        if "file" in (table := fields.table(name)):
            with suppress(OSError, InputError):
                path = (folder / table.text("file")).absolute()
                content = load(path, _hints(fields, name, Placement(table, domain)))[0]
                if (dates := dates_of(own := content.own or content)) is not None:
                    firsts.append(float(calendar.local(dates, own.zone).min()))
    return min(firsts, default=None)


def in_own_unit(content: Content, calendar: Calendar) -> Content:
    """Without `time.unit`, times that are numbers stay as they are."""
    if content.own:
        content = replace(content, own=in_own_unit(content.own, calendar))
    times, unit = content.variables.get("t"), unit_named(content.units.get("t", ""))
    if (dates := dates_of(content)) is not None and (calendar.unit or content.is_dated):
        times = calendar.times(dates, content.zone)
        unit = f"{calendar.unit}s since {shown(calendar.start or 0)}"
    elif times is not None and unit and calendar.unit:
        times, unit = times * SECONDS_IN[unit] / SECONDS_IN[calendar.unit], f"{calendar.unit}s"
    else:
        return content
    return replace(
        content, variables=content.variables | {"t": times}, units=content.units | {"t": unit}
    )


def _require_values(stored: Content, placement: Placement, domain: Domain, end: float) -> None:
    """Those that are missing may lie outside the domain, or the run."""
    ranges = dict(zip(AXES, domain.bounds, strict=False)) | {"t": (0.0, end)}
    samples = placement.samples
    if not crop(
        samples, placement.values, placement.method, tuple(ranges[s.name] for s in samples)
    ):
        index = [int(i) for i in np.unravel_index(stored.first_missing, placement.stored_shape)]
        raise InputError(
            stored.complaint
            or f"the value at index {index} is missing, or not a finite number"
            + f", and so are {stored.missing - 1} more" * (stored.missing > 1)
            + ". The key fill says what to put in their place"
        )


def read_field(
    fields: Table,
    name: str,
    domain: Domain,
    timing: Timing,
    folder: Path,
    notes: list[str],
    remarks: list[str],
) -> NamedField | None:
    """One [fields.NAME], or None after reporting a mistake."""
    table, axes = fields.table(name), AXES[: domain.dimension]
    if "random" in table:
        for key in table.entries.keys() - {"random"}:
            table.report(key, "belongs to a field from a file, not to a random one")
        formula = read_random(table.table("random"), name, domain)
        return NamedField(formula) if formula else None
    placement = Placement(table, domain)
    if "z" in table and "z" not in axes:
        table.report("z", "the domain is 2D")
    if "file" not in table:
        table.report("file", "is missing")
        return None
    path = (folder / table.text("file")).absolute()
    hints, stored = _hints(fields, name, placement), None
    try:
        stored, digest = load(path, hints)
        content = placement.place(in_own_unit(stored, timing.calendar))
        put_in_order(
            samples := placement.samples, placement.values, placement.method, domain.bounds
        )
        if stored.missing and hints.fill is None:
            _require_values(stored, placement, domain, timing.end)
        formula = interpolant(name, samples, placement.values, placement.method)
    except (OSError, InputError) as error:
        reason = (stored and stored.complaint) or getattr(error, "strerror", None) or error
        table.report("file", f"cannot use {path}: {reason}")
        return None
    table.scope.values[table.path + "file"] = f"data {digest}{placement.digest}"
    if timing.calendar.unit and "t" in content.variables:
        table.scope.values[table.path + "file"] += f", t in {content.units.get('t')}"
    doubts, method, last_time = content.notes + placement.doubts, placement.method, math.inf
    for own in (own for own in samples if own.name == "t"):
        gaps = np.abs(np.diff(content.variables["t"]))  # type: ignore[arg-type]
        last_time = own.points[-1] + (gaps.max() if method == "step" else 1e-3 * gaps[-1])
        if own.points[0] > gaps[0]:
            doubts.append(
                f"its history starts at t = {own.points[0]:g}, but runs start at t = 0. Its first "
                "value holds until then"
            )
    if not content.variables and not hints.is_described and content.cells is None:
        doubts += _doubt_of_shape(samples)
    is_bare = all(own is None for own in content.variables.values())
    if placement.cells is None and is_bare and table.entries.keys().isdisjoint(axes):
        (doubts if method == "nearest" else remarks).append(
            f"{table.path[:-1] + ': ' if method != 'nearest' else ''}its first and last values are "
            "taken to lie on the walls. If they belong to cells, set cells = true; if not, cells "
            "= false"
        )
    notes += [f"{table.path[:-1]}: {doubt}" for doubt in doubts]
    account = _account(stored, content, placement, hints.fill)
    return NamedField(formula, DataFile(path, account, stored.write_copy), last_time)


def _account(stored: Content, content: Content, placement: Placement, fill: float | None) -> str:
    """How the file has been taken."""

    def unit(name: str) -> str:
        return f" ({content.units[name]})" if content.units.get(name) else ""

    counts = " x ".join(map(str, placement.values.shape))
    kind = "cells" if placement.cells else "points"
    parts = [f"{content.kind}, {counts} {kind}, {placement.method} interpolation"]
    for own in placement.samples:
        way = "falling" if own.name in placement.falling else "rising"
        parts.append(
            f"{own.name} from {own.ends[0]:.10g} to {own.ends[1]:.10g}{unit(own.name)}"
            + f", {way} in the file" * (content.kind != "a table")
        )
        if own.is_depth and math.isnan(placement.datum):
            parts[-1] += ", with its least depth at the top"
        elif own.is_depth:
            parts[-1] += f", as {own.name} = {placement.datum:.10g} - depth"
    missing = (
        f"{stored.missing} missing, filled with {fill:g}"
        if stored.missing and fill is not None
        else "none missing" + " where they are needed" * bool(stored.missing)
    )
    low, high = stored.extremes
    return "; ".join([*parts, f"values from {low:.6g} to {high:.6g}{unit('')}", missing])


def _doubt_of_shape(samples: list[Samples]) -> list[str]:
    """Counts in another order, or with the same product, may fit the box far better."""
    counts = np.array([len(own.points) for own in samples])
    lengths = np.array([np.ptp(own.points if own.faces is None else own.faces) for own in samples])

    def stretch(counts: Array) -> float:
        ratios = (np.ptp(np.log(lengths / np.maximum(counts - less, 1e-9))) for less in (0, 1))
        return float(np.exp(min(ratios)))

    if not lengths.all() or stretch(counts) < _STRETCHED:
        return []
    other = f'order = "{AXES[: len(counts)]}" if it is indexed the other way round'
    return [
        f"its {' x '.join(map(str, counts))} values along the axes make cells "
        f"{stretch(counts):.3g} times as long one way as another. If that is right, say so by "
        f"shape = {counts.tolist()}. If not, set {other}, or the true shape if its lines are "
        "wrapped"
    ]


def read_random(table: Table, name: str, domain: Domain) -> Formula | None:
    def length(raw: Any) -> float:
        if not (value := table.to_number("length", raw)) > 0:
            raise InputError(f"must be above 0, not {value:g}")
        return value

    model = table.choice("model", tuple(MODELS))
    lengths = table.per_axis("length", length, REQUIRED, 1.0, shared=True)
    variance = table.positive("variance", 1.0)
    seed = table.read("seed", lambda raw: table.to_count("seed", raw, 0, 2**32), 0, 0)
    if table.scope.problems:
        return None
    try:
        return random_field(name, model, lengths, variance, seed, domain.bounds, domain.periodic)
    except InputError as error:
        table.report("", str(error))
        return None
