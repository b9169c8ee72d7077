"""Writes and reads slabs as parts of global HDF5 arrays."""

import errno
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from parspec.case.expression import AXES, Array
from parspec.errors import InputError, ParspecError
from parspec.grid.grid import Grid
from parspec.grid.resample import resample
from parspec.grid.slabs import share
from parspec.output import files
from parspec.output.format import Header, attributes, reading
from parspec.parallel.collective import largest, on_all, on_root
from parspec.physics.state import State
from parspec.stack import require

#: No single write is larger, since MPI-IO counts bytes in an int.
CHUNK_BYTES = 2**30


def is_parallel() -> bool:
    return bool(require("h5py").get_config().mpi)


def write_state(
    path: Path,
    grid: Grid,
    state: State,
    more_fields: Mapping[str, Array] = {},
    small: Mapping[str, Array] = {},
    more_attributes: Mapping[str, Any] = {},
) -> None:
    """Write the file under another name, and rename it when it is whole.

    Rank 0 lays the file out and reserves its space, so that a full disk shows on one rank
    before any collective write. `small` are arrays that every rank has whole.
    """
    fields = {**state.named(), **more_fields}
    header = attributes(Header(grid.domain, state.names, state.time, state.step))
    partial = grid.comm.bcast(files.partial_name(path))

    def lay_out() -> None:
        with files.writing(path):
            path.parent.mkdir(exist_ok=True)
            size = 8 * len(fields) * np.prod(grid.global_shape, dtype=np.int64)
            # HDF5 may crash if it runs out of room itself, so look first.
            _reserve(partial, int(size) + sum(array.nbytes for array in small.values()) + 2**17)
            _create(partial, grid, list(fields), small, {**header, **more_attributes})
            _reserve(partial, partial.stat().st_size)

    def fill() -> None:
        with files.writing(path):
            _fill(partial, grid, fields, collective)

    def publish() -> None:
        with files.writing(path):
            files.publish(partial, path)

    collective = grid.comm.size > 1 and is_parallel()
    try:
        on_root(grid.comm, lay_out)
        for turn in [grid.comm.rank] if collective else range(grid.comm.size):
            on_all(grid.comm, fill if turn == grid.comm.rank else lambda: None)
        on_root(grid.comm, publish)
    except ParspecError:
        with suppress(OSError):
            partial.unlink()
        raise


def _reserve(path: Path, size: int) -> None:
    with path.open("ab") as file:
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                raise


def _create(
    path: Path, grid: Grid, names: list[str], small: Mapping[str, Array], attrs: Mapping[str, Any]
) -> None:
    h5py = require("h5py")
    # The 1.8 format has checksums on its metadata, and every reader in use opens it.
    with h5py.File(path, "w", libver=("v108", "v108")) as file:
        file.attrs.update(attrs)
        scales: list[Any] = []
        for name, axis in zip(AXES, grid.axes, strict=False):
            scales.insert(0, file.create_dataset(name, data=axis.nodes))
            scales[0].make_scale(name)
        for name, array in small.items():
            dataset = file.create_dataset(name, data=array)
            if name.startswith("profile_"):
                dataset.dims[0].attach_scale(scales[0])
        for name in names:
            properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = file.create_dataset(name, grid.global_shape, "f8", dcpl=properties)
            if "/" not in name:
                for dimension, scale in zip(dataset.dims, scales, strict=True):
                    dimension.attach_scale(scale)


def _fill(path: Path, grid: Grid, fields: Mapping[str, Array], collective: bool) -> None:
    h5py = require("h5py")
    height = grid.shape[0]
    thickness = max(1, CHUNK_BYTES * height // (8 * grid.size))
    rounds = -(-height // thickness)
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    if collective:
        rounds = int(largest(grid.comm, rounds))
        transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    with h5py.File(
        path, "r+", **({"driver": "mpio", "comm": grid.comm} if collective else {})
    ) as file:
        for name, field in fields.items():
            dataset = file[name].id
            for start in range(0, rounds * thickness, thickness):
                # A rank that has run out of planes must still take part, which h5py's
                # indexing would not let it do.
                first = min(start, height - 1)
                block = field[first : first + thickness]
                memory, target = h5py.h5s.create_simple(block.shape), dataset.get_space()
                target.select_hyperslab((grid.planes.start + first, *[0] * grid.split), block.shape)
                if start >= height:
                    memory.select_none()
                    target.select_none()
                try:
                    dataset.write(memory, target, block, dxpl=transfer)
                except OSError as error:
                    if not collective:
                        raise
                    # The other ranks may be in the next write, and closing would wait for them.
                    print(f"error: cannot write {path}: {error}", file=sys.stderr, flush=True)
                    grid.comm.Abort(1)


def read_interpolated(path: Path, grid: Grid) -> dict[str, Array]:
    """The fields of a snapshot or checkpoint of any degree, on this grid."""

    def read() -> tuple[Header, dict[str, Array]]:
        with reading(path) as (file, header):
            planes = share(header.domain.nodes[-1], grid.comm.size, grid.comm.rank)
            return header, {name: file[name][planes] for name in header.names}

    header, slabs = on_all(grid.comm, read)
    if header.domain.periodic != grid.domain.periodic:
        raise InputError(
            f"{path} does not have the same axes as the case, or not the same periodic ones"
        )
    return {name: resample(slab, header.domain, grid) for name, slab in slabs.items()}
