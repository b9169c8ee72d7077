"""HDF5 files, of which snapshots are one kind."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from parspec.data.content import MAX_DATA_BYTES, Content, Hints, chosen
from parspec.datasets import opened, read_verified
from parspec.errors import InputError
from parspec.stack import require


def read_hdf5(path: Path, hints: Hints) -> Content:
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
        if 8 * values.size > MAX_DATA_BYTES:
            raise InputError("its values take more than the 2 GiB that a data file may have")
        given = {axis: np.asarray(file[axis], float) for axis in hints.axes if axis in arrays}
        variables = {axis: given.get(axis) for axis in hints.axes} if given else {}
        return Content(read_verified(values), variables)
