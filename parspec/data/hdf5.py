"""HDF5 files, of which snapshots are one kind."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parspec import datasets
from parspec.arrays import Array
from parspec.data.content import Content, Hints, chosen, require_room
from parspec.data.netcdf import read_netcdf
from parspec.data.stored import InFile, is_large
from parspec.errors import InputError
from parspec.stack import require


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with ExitStack() as stack:
        try:  # by its name if the file system allows, so that links to other files work
            file = stack.enter_context(require("h5py").File(path, "r"))
        except OSError:
            file = stack.enter_context(datasets.opened(path))
        yield file


def _planes(name: str, path: Path, planes: slice) -> Array:
    with _opened(path) as file:
        return np.asarray(file[name][planes])


def _follows_cf(file: Any, arrays: list[str]) -> bool:
    """Our own snapshots have named dimensions too, and are read as they are."""
    marks = ("scale_factor", "add_offset", "_FillValue", "missing_value", "DIMENSION_LIST")
    is_marked = any(mark in file[name].attrs for name in arrays for mark in marks)
    return (is_marked or "_NCProperties" in file.attrs) and "format_version" not in file.attrs


def read_hdf5(path: Path, hints: Hints) -> Content:
    with _opened(path) as file:
        found: list[str] = []
        file.visit(found.append)
        arrays = [key for key in found if isinstance(file[key], require("h5py").Dataset)]
        if _follows_cf(file, arrays):
            is_grouped = not hints.dataset and all("/" in key for key in arrays)
            group = arrays[0].rpartition("/")[0] if is_grouped and arrays else ""
            return read_netcdf(path, hints, group)
        if "format_version" in file.attrs and "shifts" in file.attrs:
            raise InputError(
                "it is a snapshot of a mapped domain, whose nodes are no rectangular grid. To "
                "start from it, use --from"
            )
        fields = [key for key in arrays if key not in tuple(hints.axes)]
        name = chosen(fields, hints._replace(dataset=hints.dataset.strip("/")))
        values = file[name]
        for own in (name, *(axis for axis in hints.axes if axis in arrays)):
            require_room(file[own].shape or ())
        given = {axis: np.asarray(file[axis], float) for axis in hints.axes if axis in arrays}
        variables = {axis: given.get(axis) for axis in hints.axes} if given else {}
        if not is_large(values.shape):
            return Content(datasets.read_verified(values), variables, kind="HDF5")
        if datasets.ATTRIBUTE in values.attrs:
            sums = [datasets.plane_sums(values[k : k + 1]) for k in range(len(values))]
            datasets.verify(name, values.attrs[datasets.ATTRIBUTE], np.concatenate(sums))
        stored = InFile(path, values.shape, values.dtype, partial(_planes, name))
        return Content(stored, variables, kind="HDF5")
