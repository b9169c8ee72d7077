"""Reads a data file of any format, once for each process."""

import csv
import hashlib
import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np

from parspec.arrays import Array
from parspec.data.content import HUGE, MARKERS, MAX_DATA_BYTES, Content, Hints, refuse_dataset
from parspec.data.eclipse import is_eclipse, read_eclipse
from parspec.data.esri import is_esri, read_esri
from parspec.data.gslib import is_gslib, read_gslib
from parspec.data.hdf5 import read_hdf5
from parspec.data.numbers import lines_of
from parspec.data.stored import BLOCK_VALUES, InFile, Values, blocks_of, changes_of, is_large
from parspec.data.tables import read_table
from parspec.errors import InputError

_KEPT = 8
#: The format of a text file shows within so many lines.
_HEAD = 200
#: What has been read, with its digest. One rank can fill it for the others.
LOADED: dict[object, tuple[Content, str]] = {}


def load(path: Path, hints: Hints) -> tuple[Content, str]:
    status = path.stat()
    if status.st_size > MAX_DATA_BYTES:
        raise InputError("it is larger than the 2 GiB that a data file may have")
    key = path, status.st_mtime_ns, status.st_size, hints
    if key not in LOADED:
        try:
            content = _read(path, hints)
        except (ValueError, EOFError, csv.Error) as error:
            raise InputError(str(error)) from None
        if content.values.dtype.kind not in "fiub":
            raise InputError(f"it holds {content.values.dtype}, not real numbers")
        if not isinstance(content.values, InFile):
            content.values = np.ascontiguousarray(content.values, dtype=float)
        digest = hashlib.sha256(str(content.values.shape).encode())
        _survey(content, digest.update)
        for array in content.variables.values():
            digest.update(b"" if array is None else array.tobytes())
        if content.extents:
            digest.update(str(content.extents).encode())
        while len(LOADED) >= _KEPT:
            del LOADED[next(iter(LOADED))]
        LOADED[key] = content, digest.hexdigest()[:16]
    return LOADED[key]


def bytes_held() -> int:
    """Of the values that every rank keeps in memory."""
    values = [content.values for content, _ in LOADED.values()]
    return sum(8 * own.size for own in values if not isinstance(own, InFile))


def _survey(content: Content, digest: Callable[[bytes], None]) -> None:
    values, extremes = content.values, []
    for start, block in blocks_of(values):
        digest(block.tobytes())
        extremes += [block.min(), block.max()] if block.size else []
        if content.missing is None and not (is_finite := np.isfinite(block)).all():
            content.missing = start * block[0].size + int(np.argmin(is_finite))
    for value in (min(extremes), max(extremes)) if extremes else ():
        if _is_marker(value, values):
            content.notes.append(
                f"it holds {value:.8g}, which often marks a missing value, but is read as data. "
                "If it does, fill the gaps in"
            )
            break
    if isinstance(values, InFile):
        values.changes = changes_of(values)


def _is_marker(extreme: float, values: Values) -> bool:
    """Only if no other value comes near to it."""
    if not (extreme in MARKERS or HUGE <= abs(extreme) < np.inf):
        return False
    others = (block[block != extreme] / extreme for _, block in blocks_of(values))
    return bool(-np.inf < max(own.max(initial=-np.inf) for own in others) < 0.5)


def _planes_of_npy(path: Path, planes: slice) -> Array:
    """Mapped anew each time, so that the pages that were read do not stay with the process."""
    return np.array(np.load(path, mmap_mode="r")[planes])


def _read_npy(path: Path) -> Values:
    if path.stat().st_size > BLOCK_VALUES:
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
        if is_large(mapped.shape):
            return InFile(path, mapped.shape, mapped.dtype, _planes_of_npy)
    return np.asarray(np.load(path, allow_pickle=False))


def _read(path: Path, hints: Hints) -> Content:
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        refuse_dataset(hints, "a .npy file")
        return Content(_read_npy(path))
    if start.startswith(b"\x89HDF") or path.suffix.lower() in (".h5", ".hdf5", ".hdf"):
        return read_hdf5(path, hints)
    head = list(itertools.islice(lines_of(path), _HEAD))
    if not head:
        raise InputError("it is empty")
    if start.startswith((b"PK", b"\xd0\xcf", b"MATLAB")) or any("\0" in line for _, line in head):
        raise InputError("it is neither text, .npy nor HDF5. Save a workbook or a matrix as CSV")
    if is_esri(head):
        return read_esri(path, hints)
    if is_eclipse(path, head):
        return read_eclipse(path, hints)
    if is_gslib(head):
        return read_gslib(path, head, hints)
    return read_table(path, head, hints)
