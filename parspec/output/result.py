"""Reads a result folder, with no launcher and without starting MPI."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parspec.arrays import AXES, Array
from parspec.case.domain import Domain
from parspec.case.mapping import Inverse, place_text
from parspec.case.reader import Scope, Table
from parspec.case.schema import Place, Unit, Well
from parspec.case.sections.calendar import read_calendar
from parspec.case.sections.output import read_units
from parspec.case.sections.parameters import read_parameters
from parspec.case.sections.sources import read_place
from parspec.case.sections.wells import read_site
from parspec.case.text import read_document
from parspec.data.dates import Calendar
from parspec.datasets import read_verified
from parspec.errors import InputError, suggestion
from parspec.grid.axes import make_axes
from parspec.output import files
from parspec.output.averages import Average, average
from parspec.output.format import HOLES, SEALED, Unreadable, reading
from parspec.output.records import Record, our_records
from parspec.output.series import read_series

_BATCH_VALUES = 2**22


class Snapshot:
    """The fields at one time. `snapshot["T"]` reads one, indexed [z, y, x], or a coordinate."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        with reading(self.path) as (file, header):
            self._datasets = [
                name for name in file if name not in ("history", "record", HOLES, SEALED)
            ]
        self._domain = header.domain
        self.time, self.step, self.names = header.time, header.step, header.names
        self.bounds = header.domain.bounds

    def __repr__(self) -> str:
        return f"Snapshot({str(self.path)!r}, time={self.time:g})"

    def __contains__(self, name: str) -> bool:
        return name in self._datasets

    def __getitem__(self, name: str) -> Array:
        if name not in self:
            raise InputError(f"{self.path} has no '{name}'. {suggestion(name, self._datasets)}")
        with reading(self.path) as (file, _):
            return read_verified(file[name])

    def evaluate(self, name: str, *coordinates: ArrayLike) -> Array:
        """A field's spectral interpolant at any points, and NaN in a hole. The coordinates
        broadcast together.
        """
        if len(coordinates) != len(self.bounds):
            raise InputError(
                f"give {', '.join(AXES[: len(self.bounds)])}: the snapshot is {len(self.bounds)}D"
            )
        if not (self._domain.is_mapped or self._domain.holes):
            return in_box(self, name, *coordinates)
        points = np.array(np.broadcast_arrays(*coordinates), float)
        places = flat = points.reshape(len(points), -1)
        if self._domain.is_mapped:
            places, is_inside = self._inverse(flat)
            if not is_inside.all():
                outside = place_text(flat[:, np.argmin(is_inside)], AXES)
                raise InputError(f"the point {outside} is outside the domain")
        places = self._domain.holes.outside(places)[0] if self._domain.holes else places
        return in_box(self, name, *places).reshape(points.shape[1:])

    @cached_property
    def _inverse(self) -> Inverse:
        def forward(points: Array) -> Array:
            return np.array([self._position(c, *points) for c in range(len(points))])

        return Inverse(forward, self.bounds, self._domain.periodic)

    @cached_property
    def _periodic_parts(self) -> list[Array]:
        nodes = np.ix_(*(axis.nodes for axis in make_axes(self._domain)[::-1]))[::-1]
        return [self[AXES[c]] - self._ramp(c, nodes) for c in range(len(nodes))]

    def _ramp(self, c: int, coordinates: Sequence[ArrayLike]) -> Any:
        """The part of a real coordinate that rises along the periodic axes."""
        axes = zip(self._domain.shifts, self.bounds, coordinates, strict=True)
        return sum(np.multiply(shift[c] / np.ptp(ends), at) for shift, ends, at in axes)

    def _position(self, c: int, *coordinates: ArrayLike) -> Array:
        return self._interpolated(self._periodic_parts[c], coordinates) + self._ramp(c, coordinates)

    def _interpolated(self, field: Array, coordinates: Sequence[ArrayLike]) -> Array:
        matrices = [axis.interpolation for axis in make_axes(self._domain)]
        arrays = [np.asarray(values, float) for values in coordinates]
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        distinct = [np.unique(array, return_inverse=True) for array in arrays]
        if np.prod([float(len(values)) for values, _ in distinct]) <= 4 * np.prod(shape):
            # The points form a tensor grid, or nearly, which takes one product for each axis.
            for matrix, (values, _) in zip(matrices, distinct, strict=True):
                field = np.tensordot(matrix(values), field, (1, -1))
            places = [
                where.reshape(array.shape)
                for array, (_, where) in zip(arrays, distinct, strict=True)
            ]
            return field[tuple(places[::-1])]
        points = np.reshape(np.broadcast_arrays(*arrays), (len(arrays), -1))
        batches = []
        for batch in np.array_split(
            points, 1 + points.shape[1] * field.size // min(field.shape) // _BATCH_VALUES, axis=1
        ):
            values = field @ matrices[0](batch[0]).T
            for matrix, along in zip(matrices[1:], batch[1:], strict=True):
                values = np.einsum("...ip,pi->...p", values, matrix(along))
            batches.append(values)
        return np.concatenate(batches).reshape(shape)


def in_box(snapshot: Snapshot, name: str, *coordinates: ArrayLike) -> Array:
    """A field, or with a map a real coordinate, at places that are given in the box."""
    domain = snapshot._domain
    for own, axis, values in zip(domain.coordinates, make_axes(domain), coordinates, strict=True):
        inside = np.abs(np.subtract(values, sum(axis.bounds) / 2)) <= axis.length * (0.5 + 1e-12)
        if not axis.periodic and not np.all(inside):
            raise InputError(f"{own} must lie between {axis.bounds[0]:g} and {axis.bounds[1]:g}")
    if domain.is_mapped and name in tuple(AXES[: domain.dimension]):
        return snapshot._position(AXES.index(name), *coordinates)
    if not domain.holes:
        return snapshot._interpolated(snapshot[name], coordinates)
    values = snapshot._interpolated(np.nan_to_num(snapshot[name]), coordinates)
    return np.where(domain.holes.at([np.asarray(own) for own in coordinates]), np.nan, values)


class Result:
    """What a command left in its folder."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        if not (self.folder / files.CASE).is_file() or not (self.folder / files.LOG).is_file():
            raise InputError(
                f"{self.folder} is not a result folder: it has no {files.CASE} and {files.LOG}"
            )

    def __repr__(self) -> str:
        return f"Result({str(self.folder)!r})"

    @cached_property
    def summary(self) -> dict[str, Any]:
        path = self.folder / files.SUMMARY
        try:
            return dict(json.loads(path.read_bytes()))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path}: {error}") from None

    @cached_property
    def series(self) -> dict[str, Array]:
        """The columns of series.csv."""
        return read_series(self.folder / files.SERIES)

    @cached_property
    def snapshots(self) -> list[Snapshot]:
        return [Snapshot(path) for path in files.numbered(self.folder / files.FIELDS)]

    @cached_property
    def modes(self) -> list[Snapshot]:
        """The eigenmodes of `stability`, in the order of its eigenvalues."""
        return [Snapshot(path) for path in files.numbered(self.folder / files.MODES)]

    @cached_property
    def records(self) -> dict[str, Record]:
        """Each of [records] by name, as a mapping of its datasets."""
        return {path.stem: Record(path) for path in our_records(self.folder)}

    def average(self, name: str, start: float | None = None, end: float | None = None) -> float:
        """The mean of a column of the series over a window of time, by the trapezoidal rule."""
        return average_of(self, name, start, end).mean

    def standard_error(
        self, name: str, start: float | None = None, end: float | None = None
    ) -> float:
        """That of `average`, with the correlation in time allowed for."""
        return average_of(self, name, start, end).error


def average_of(result: Result, name: str, start: float | None, end: float | None) -> Average:
    if name not in result.series:
        raise InputError(f"the series has no '{name}'. {suggestion(name, result.series)}")
    if "time" not in result.series:
        raise InputError(f"{result.folder} is not a run in time, so it has no average over time")
    times, values = result.series["time"], result.series[name]
    first = int(np.argmax(~np.isnan(values)))  # a column may have been added on resuming
    low, high = times[first] if start is None else start, times[-1] if end is None else end
    if not times[first] <= low < high <= times[-1]:
        raise InputError(
            f"the window from {low:g} to {high:g} is not within the run, from "
            f"{times[first]:g} to {times[-1]:g}"
        )
    return average(times[first:], values[first:], low, high)


def swept_names(result: Result) -> list[str]:
    return list(result.summary.get("varied", [result.summary["parameter"]]))


def latest_state(result: Result) -> Snapshot:
    """The last snapshot, or the checkpoint of a run that has gone beyond that."""
    last = result.snapshots[-1]
    for path in files.numbered(result.folder / files.CHECKPOINTS)[-1:]:
        with suppress(Unreadable):
            if result.summary["command"] == "run" and (later := Snapshot(path)).time > last.time:
                return later
    return last


def sealed_elements(snapshot: Snapshot) -> Array | None:
    """Which are rock without flow, indexed [z, y, x]."""
    with reading(snapshot.path) as (file, _):
        return read_verified(file[SEALED]) > 0 if SEALED in file else None


def swept_values(result: Result, name: str = "") -> Array:
    """The column of a parameter, by default the sweep's. It has a prefix if its name is taken."""
    name, series = name or result.summary["parameter"], result.series
    return series[f"parameters.{name}" if f"parameters.{name}" in series else name]


def is_at_rest(snapshot: Snapshot) -> bool:
    """Whether its velocity is nothing but rounding errors. Format 1 does not say."""
    with reading(snapshot.path) as (file, _):
        return bool(file.attrs.get("motionless", 0))


def case_table(result: Result) -> tuple[Table, dict[str, float]]:
    """Its case as written, and the parameters' values. No data file is read."""
    table = Table(read_document(result.folder / files.CASE, [], []), Scope(3, [], []))
    return table, read_parameters(table.table("parameters"))


def wavenumber_of(mode: Snapshot) -> float:
    """Along the direction across its plane, or 0."""
    with reading(mode.path) as (file, _):
        return float(file.attrs.get("wavenumber", 0))


def period_of(result: Result, point: int | None) -> list[Snapshot]:
    """The states of a sweep's orbit at that point, or by default of its last. It may be empty."""
    paths = files.numbered(result.folder / files.ORBITS)
    numbers = [int(path.stem) // files.PHASES for path in paths]
    wanted = max(numbers, default=0) if point is None else point
    return [Snapshot(path) for path, own in zip(paths, numbers, strict=True) if own == wanted]


def wells_of(result: Result, snapshot: Snapshot) -> list[Well]:
    """With their places alone."""
    table = case_table(result)[0].table("wells")
    wells = [read_site(table.table(name), name, snapshot._domain) for name in table.own_names()]
    return [] if table.scope.problems else wells  # as where a Python function gave a number


def places_of(result: Result, snapshot: Snapshot) -> list[Place]:
    """The lines and areas of its sources, as far as they can be read."""
    table = case_table(result)[0].table("sources")
    places = (
        read_place(table.table(own), snapshot._domain, result.folder) for own in table.entries
    )
    return list(filter(None, places))


def units_of(result: Result) -> dict[str, Unit]:
    return read_units(case_table(result)[0].table("output").table("units"))


def calendar_of(result: Result) -> Calendar:
    return read_calendar(case_table(result)[0].table("time"))


def domain_of(snapshot: Snapshot) -> Domain:
    return snapshot._domain
