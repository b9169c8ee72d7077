"""HDF5 files, of which snapshots are one kind."""

import shutil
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


def _arrays(file: Any) -> list[str]:
    found: list[str] = []
    file.visit(found.append)
    return [key for key in found if isinstance(file[key], require("h5py").Dataset)]


def _require_sources(path: Path, name: str, dataset: Any) -> None:
    """HDF5 gives zeros for whatever a virtual dataset cannot find."""
    sources = dataset.virtual_sources()
    for _, file_name, source, _ in sources:
        given = Path(path.name if file_name == "." else file_name)
        places = [path.parent / given, given, path.parent / given.name]
        if not (found := next(filter(Path.is_file, places), None)):
            raise InputError(f"its {name} takes values from {file_name}, which is missing")
        with _opened(found) as file:
            if source not in file:
                raise InputError(f"its {name} takes values from {file_name}, which has no {source}")
    if sum(own.vspace.get_select_npoints() for own in sources) < dataset.size:
        raise InputError(f"its {name} is a virtual dataset, and a part of it has no source")


def _write_copy(path: Path, names: list[str], target: Path) -> None:
    """With the values of those datasets in the file itself."""
    shutil.copyfile(path, target)
    with _opened(path) as file, target.open("r+b") as raw, require("h5py").File(raw, "r+") as copy:
        for name in names:
            given, scales = file[name], [list(own.values()) for own in copy[name].dims]
            del copy[name]
            stored = copy.create_dataset(name, given.shape, given.dtype, track_times=False)
            for k in range(len(given)):
                stored[k] = given[k]
            stored.attrs.update({k: v for k, v in given.attrs.items() if not k.endswith("_LIST")})
            for dimension, own in zip(stored.dims, scales, strict=True):
                for scale in own:
                    dimension.attach_scale(scale)


def read_hdf5(path: Path, hints: Hints) -> Content:
    with _opened(path) as file:
        borrowed = [key for key in _arrays(file) if file[key].is_virtual or file[key].external]
        for name in (key for key in borrowed if file[key].is_virtual):
            _require_sources(path, name, file[name])
            require_room(file[name].shape)
    content = _read(path, hints)
    content.write_copy = partial(_write_copy, path, borrowed) if borrowed else None
    return content


def _read(path: Path, hints: Hints) -> Content:
    with _opened(path) as file:
        arrays = _arrays(file)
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
