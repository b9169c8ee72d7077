"""Tells the format of a data file, and hands it to that format's reader."""

import itertools
from functools import partial
from pathlib import Path

import numpy as np

from parspec.arrays import Array
from parspec.data.ascii_grids import is_ascii_grid, read_ascii_grid
from parspec.data.content import (
    Content,
    Hints,
    refuse_dataset,
    require_room,
)
from parspec.data.eclipse import is_eclipse, read_eclipse
from parspec.data.geotiff import read_geotiff
from parspec.data.gslib import is_gslib, read_gslib
from parspec.data.hdf5 import read_hdf5
from parspec.data.histories import read_history
from parspec.data.netcdf import read_netcdf
from parspec.data.numbers import lines_of
from parspec.data.stored import InFile, Values, is_large
from parspec.data.tables import read_table
from parspec.data.well_logs import is_las, read_las
from parspec.data.workbooks import read_workbook
from parspec.errors import InputError

#: The format of a text file shows within so many lines.
_HEAD = 200


def _planes_of_npy(path: Path, planes: slice) -> Array:
    """Mapped anew each time, so that the pages that were read do not stay with the process."""
    return np.array(np.load(path, mmap_mode="r")[planes])


def _read_npy(path: Path) -> Values:
    with path.open("rb") as file:
        if not file.read(6).startswith((np.lib.format.MAGIC_PREFIX, b"PK")):
            raise InputError("it is not a NumPy file. If it holds text, give it another extension")
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    if not isinstance(mapped, np.ndarray):
        raise InputError("it is an archive of several arrays. Save one with numpy.save")
    require_room(mapped.shape)
    if is_large(mapped.shape):
        return InFile(path, mapped.shape, mapped.dtype, _planes_of_npy)
    return np.array(mapped)


def read(path: Path, hints: Hints) -> Content:
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        refuse_dataset(hints, "a .npy file")
        return Content(_read_npy(path), kind="NumPy")
    if start.startswith(b"\x89HDF") or path.suffix.lower() in (".h5", ".hdf5", ".hdf"):
        return read_hdf5(path, hints)
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return read_netcdf(path, hints)
    if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return read_geotiff(path, hints)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(path, hints, _read_text)
    return _read_text(path, hints)


def _read_plain(path: Path, hints: Hints) -> Content:
    return read_table(path, list(itertools.islice(lines_of(path), _HEAD)), hints)


def _read_text(path: Path, hints: Hints) -> Content:
    head = list(itertools.islice(lines_of(path), _HEAD))
    if not head:
        raise InputError("it is empty")
    if head[0][1].startswith("MATLAB") or any("\0" in line for _, line in head):
        raise InputError(
            "it is not text, .npy, HDF5, NetCDF, GeoTIFF or an Excel workbook. Save it as one"
        )
    if is_las(head):
        return read_las(path, hints)
    if is_ascii_grid(head):
        return read_ascii_grid(path, head, hints)
    if is_eclipse(path, head):
        return read_eclipse(path, hints)
    if is_gslib(head):
        return read_gslib(path, head, hints)
    try:
        content = read_table(path, head, hints)
    except InputError:
        # Only then, since a table of places may also have a column of dates that is no coordinate.
        if not (found := read_history(path, head, hints, partial(_read_plain, hints=hints))):
            raise
        content = found
    content.kind = content.kind or "a matrix"
    return content
