"""Reads a data file of any format, once for each process."""

import csv
import hashlib
import itertools
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from parspec.arrays import Array
from parspec.case.data import grids
from parspec.case.data.content import Content, Hints, chosen, refuse_dataset
from parspec.case.data.numbers import lines_of
from parspec.case.data.tables import read_table
from parspec.datasets import opened, read_verified
from parspec.errors import InputError
from parspec.stack import require

MAX_BYTES = 2**31
_KEPT = 8
#: The format of a text file shows within so many lines.
_HEAD = 200
#: What well logs, geostatistics and maps write for a missing value, as is any huge number.
_MARKERS, _HUGE = (-999, -999.25, -9999, -99999, -9966699, -32768), 1e30
#: What has been read, with its digest. One rank can fill it for the others.
LOADED: dict[object, tuple[Content, str]] = {}


def load(path: Path, hints: Hints) -> tuple[Content, str]:
    status = path.stat()
    if status.st_size > MAX_BYTES:
        raise InputError("it is larger than the 2 GiB that a data file may have")
    key = path, status.st_mtime_ns, status.st_size, hints
    if key not in LOADED:
        try:
            content = _read(path, hints)
        except (ValueError, EOFError, csv.Error) as error:
            raise InputError(str(error)) from None
        if content.values.dtype.kind not in "fiub":
            raise InputError(f"it holds {content.values.dtype}, not real numbers")
        content.values = np.ascontiguousarray(content.values, dtype=float)
        content.notes += _doubt_of_markers(content.values)
        digest = hashlib.sha256(str(content.values.shape).encode())
        for array in (content.values, *content.variables.values()):
            digest.update(b"" if array is None else array.tobytes())
        if content.extents:
            digest.update(str(content.extents).encode())
        while len(LOADED) >= _KEPT:
            del LOADED[next(iter(LOADED))]
        LOADED[key] = content, digest.hexdigest()[:16]
    return LOADED[key]


def _doubt_of_markers(values: Array) -> list[str]:
    """Only an extreme value is a marker, and only if no other comes near to it."""
    for value in (values.min(), values.max()) if values.size else ():
        if value in _MARKERS or _HUGE <= abs(value) < np.inf:
            others = values[values != value]
            if others.size and np.max(others / value) < 0.5:
                return [
                    f"it holds {value:.8g}, which often marks a missing value, but is read as "
                    "data. If it does, fill the gaps in"
                ]
    return []


def _read(path: Path, hints: Hints) -> Content:
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        refuse_dataset(hints, "a .npy file")
        return Content(np.load(path, allow_pickle=False))
    if start.startswith(b"\x89HDF") or path.suffix.lower() in (".h5", ".hdf5", ".hdf"):
        return _read_hdf5(path, hints)
    head = list(itertools.islice(lines_of(path), _HEAD))
    if not head:
        raise InputError("it is empty")
    if start.startswith((b"PK", b"\xd0\xcf", b"MATLAB")) or any("\0" in line for _, line in head):
        raise InputError("it is neither text, .npy nor HDF5. Save a workbook or a matrix as CSV")
    if grids.is_esri(head):
        return grids.read_esri(path, hints)
    if grids.is_eclipse(path, head):
        return grids.read_eclipse(path, hints)
    if grids.is_gslib(head):
        return grids.read_gslib(path, head, hints)
    return read_table(path, head, hints)


def _read_hdf5(path: Path, hints: Hints) -> Content:
    h5py = require("h5py")
    with ExitStack() as stack:
        try:  # by its name if the file system allows, so that links to other files work
            file = stack.enter_context(h5py.File(path, "r"))
        except OSError:
            file = stack.enter_context(opened(path))
        found: list[str] = []
        file.visit(found.append)
        arrays = [key for key in found if isinstance(file[key], h5py.Dataset)]
        fields = [key for key in arrays if key not in tuple(hints.axes)]
        values = file[chosen(fields, hints._replace(dataset=hints.dataset.strip("/")))]
        if 8 * values.size > MAX_BYTES:
            raise InputError("its values take more than the 2 GiB that a data file may have")
        given = {axis: np.asarray(file[axis], float) for axis in hints.axes if axis in arrays}
        variables = {axis: given.get(axis) for axis in hints.axes} if given else {}
        return Content(read_verified(values), variables)
