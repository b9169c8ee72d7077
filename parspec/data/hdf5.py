"""HDF5 files, of which snapshots are one kind."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parspec import datasets
from parspec.arrays import Array
from parspec.data.content import MAX_DATA_BYTES, Content, Hints, chosen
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


def read_hdf5(path: Path, hints: Hints) -> Content:
    with _opened(path) as file:
        found: list[str] = []
        file.visit(found.append)
        arrays = [key for key in found if isinstance(file[key], require("h5py").Dataset)]
        fields = [key for key in arrays if key not in tuple(hints.axes)]
        name = chosen(fields, hints._replace(dataset=hints.dataset.strip("/")))
        values = file[name]
        if 8 * values.size > MAX_DATA_BYTES:
            raise InputError("its values take more than the 2 GiB that a data file may have")
        given = {axis: np.asarray(file[axis], float) for axis in hints.axes if axis in arrays}
        variables = {axis: given.get(axis) for axis in hints.axes} if given else {}
        if not is_large(values.shape):
            return Content(datasets.read_verified(values), variables)
        if datasets.ATTRIBUTE in values.attrs:
            sums = [datasets.plane_sums(values[k : k + 1]) for k in range(len(values))]
            datasets.verify(name, values.attrs[datasets.ATTRIBUTE], np.concatenate(sums))
        return Content(InFile(path, values.shape, values.dtype, partial(_planes, name)), variables)
