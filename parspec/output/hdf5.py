"""Writes and reads slabs as parts of global HDF5 arrays."""

import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from parspec import datasets
from parspec.arrays import AXES, Array
from parspec.errors import InputError, ParspecError
from parspec.grid.grid import Grid
from parspec.grid.holes import stand_ins
from parspec.grid.layout import share
from parspec.grid.resample import resample
from parspec.output import files
from parspec.output.format import HOLES, Header, Unreadable, attributes, reading
from parspec.parallel.collective import agreed, largest, on_all, on_root
from parspec.parallel.runtime import Comm
from parspec.physics.state import State
from parspec.stack import require

#: No single write is larger, since MPI-IO counts bytes in an int.
CHUNK_BYTES = 2**30
#: More than the metadata of any of our files, for each dataset and in all.
_METADATA_BYTES = 2**12, 2**16


def is_parallel() -> bool:
    return bool(require("h5py").get_config().mpi)


def obstacle_to_writing_together(comm: Comm, folder: Path) -> str:
    """Why MPI-IO cannot be used in a folder that exists, or an empty string."""
    if not all(comm.allgather(is_parallel())):
        return "this h5py has no MPI support"
    if agreed(comm, ":" in str(folder)):
        return "MPI-IO would take the colon in the folder's path for the prefix of a file system"
    if not all(comm.allgather(files.has_record_locks(folder))):
        return "this file system has no locks, without which MPI-IO may abort"
    return ""


def whole_sums(comm: Comm, slabs: list[Array]) -> Array:
    """For each field, the checksums of all its planes."""
    own = np.array([datasets.plane_sums(slab) for slab in slabs])
    return np.concatenate(comm.allgather(own), axis=1)


class Writer:
    """Ranks write together by MPI-IO, or in turn where that does not work."""

    def __init__(self, comm: Comm, folder: Path, warn: Callable[[str], None]) -> None:
        self._comm, self._warn = comm, warn
        self.together = comm.size > 1
        if self.together and (obstacle := obstacle_to_writing_together(comm, folder)):
            self._take_turns(obstacle)

    def _take_turns(self, reason: str) -> None:
        self.together = False
        self._warn(f"{reason}, so ranks write in turn. The files are the same")

    def write(
        self,
        path: Path,
        grid: Grid,
        state: State,
        more_fields: Mapping[str, Array] = {},
        small: Mapping[str, Array] = {},
        more_attributes: Mapping[str, Any] = {},
    ) -> None:
        """Write the file under another name, read it back, and rename it when it is right.

        Rank 0 lays the file out and reserves its space, so that a full disk shows on one rank
        before any collective write. `small` are arrays that every rank has whole.
        """
        comm, fields = self._comm, {**state.named(), **more_fields}
        if grid.holes:
            small = {**small, HOLES: grid.domain.hole_numbers}
            if "checksum" not in more_attributes:  # a checkpoint has the state as it is
                fields = {
                    name: np.where(grid.holes.is_kept, own, np.nan) for name, own in fields.items()
                }
        if grid.domain.is_mapped:
            fields |= dict(zip(AXES, grid.position, strict=False))
        header = attributes(Header(grid.domain, state.names, state.time, state.step))
        partial = agreed(comm, files.partial_name(path))
        sums = dict(zip(fields, whole_sums(comm, list(fields.values())), strict=True))

        def lay_out() -> None:
            with files.writing(path):
                path.parent.mkdir(exist_ok=True)
                size = len(fields) * (8 * int(np.prod(grid.global_shape)) + _METADATA_BYTES[0])
                size += sum(array.nbytes for array in small.values()) + _METADATA_BYTES[1]
                files.reserve(partial, size)  # HDF5 may crash if it runs out of room itself
                _create(partial, grid, sums, small, {**header, **more_attributes})
                files.reserve(partial, partial.stat().st_size)

        def fill() -> None:
            with files.writing(path):
                _fill(partial, grid, fields, self.together)

        def fill_and_check() -> None:
            for turn in [comm.rank] if self.together else range(comm.size):
                on_all(comm, fill if turn == comm.rank else lambda: None)
            on_all(comm, lambda: _read_back(partial, comm, sums))

        def publish() -> None:
            with files.writing(path):
                files.publish(partial, path)

        try:
            on_root(comm, lay_out)
            try:
                fill_and_check()
            except files.WriteError as error:
                if not self.together:
                    raise
                self._take_turns(f"writing together by MPI-IO failed ({error.reason})")
                on_root(comm, lay_out)
                fill_and_check()
            on_root(comm, publish)
        except ParspecError:
            with suppress(OSError):
                partial.unlink()
            raise


def _create(
    path: Path,
    grid: Grid,
    sums: Mapping[str, Array],
    small: Mapping[str, Array],
    attrs: Mapping[str, Any],
) -> None:
    h5py = require("h5py")
    # The 1.8 format has checksums on its metadata, and every reader in use opens it.
    with datasets.opened(path, "w", libver=("v108", "v108")) as file:
        file.attrs.update(attrs)
        coordinates = {n: a.nodes for n, a in zip(grid.domain.coordinates, grid.axes, strict=True)}
        real = AXES[: grid.dimension] if grid.domain.is_mapped else ""
        scales: list[Any] = []
        for name, array in {**coordinates, **small}.items():
            dataset = file.create_dataset(name, data=array)
            dataset.attrs[datasets.ATTRIBUTE] = datasets.combined(datasets.plane_sums(array))
            if name in coordinates:
                dataset.make_scale(name)
                scales.insert(0, dataset)
            elif name.startswith("profile_"):
                dataset.dims[0].attach_scale(scales[0])
        for name, planes in sums.items():
            properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            dataset = file.create_dataset(name, grid.global_shape, "f8", dcpl=properties)
            dataset.attrs[datasets.ATTRIBUTE] = datasets.combined(planes)
            if real and name not in tuple(real):  # by the CF conventions, which xarray follows
                dataset.attrs["coordinates"] = np.bytes_(" ".join(real))
            if "/" not in name:
                for dimension, scale in zip(dataset.dims, scales, strict=True):
                    dimension.attach_scale(scale)
        end = file.id.get_filesize()
    with path.open("r+b") as stream:  # the last dataset has its place, but no bytes yet
        stream.truncate(max(end, path.stat().st_size))


def _fill(path: Path, grid: Grid, fields: Mapping[str, Array], together: bool) -> None:
    h5py = require("h5py")
    height = grid.shape[0]
    thickness = max(1, CHUNK_BYTES * height // (8 * grid.size))
    rounds = -(-height // thickness)
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    with ExitStack() as stack:
        if together:
            rounds = int(largest(grid.comm, rounds))
            transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
            # Split drops a Cartesian topology, with which Open MPI's MPI-IO writes garbage.
            plain = grid.comm.Split(0, grid.comm.rank)
            stack.callback(plain.Free)
            file = stack.enter_context(h5py.File(path, "r+", driver="mpio", comm=plain))
        else:
            file = stack.enter_context(datasets.opened(path, "r+"))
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
                    if not together:
                        raise
                    # The other ranks may be in the next write, and closing would wait for them.
                    print(f"error: cannot write {path}: {error}", file=sys.stderr, flush=True)
                    grid.comm.Abort(1)


def _read_back(path: Path, comm: Comm, sums: Mapping[str, Array]) -> None:
    """Each rank checks the slab of another, since its own might come from its host's cache."""
    with files.writing(path), datasets.opened(path) as file:
        for name, expected in sums.items():
            planes = share(len(expected), comm.size, (comm.rank + comm.size // 2) % comm.size)
            if not np.array_equal(datasets.plane_sums(file[name][planes]), expected[planes]):
                raise files.WriteError(
                    f"{name} in {path} does not read back as it was written",
                    "The file system loses data: try it with 'parspec doctor', or choose another "
                    "with -o",
                )


def read_interpolated(path: Path, grid: Grid) -> dict[str, Array]:
    """The fields of a snapshot or checkpoint of any degree, on this grid."""

    def read() -> tuple[Header, list[Array], list[Any]]:
        with reading(path) as (file, header):
            planes = share(header.domain.nodes[-1], grid.comm.size, grid.comm.rank)
            stored = [file[name] for name in header.names]
            expected = [dataset.attrs.get(datasets.ATTRIBUTE) for dataset in stored]
            return header, [dataset[planes] for dataset in stored], expected

    header, slabs, expected = on_all(grid.comm, read)
    try:
        for entry in zip(header.names, expected, whole_sums(grid.comm, slabs), strict=True):
            datasets.verify(*entry)
    except ValueError as error:
        raise Unreadable(f"cannot start from {path}: {error}") from None
    if header.domain.periodic != grid.domain.periodic:
        raise InputError(
            f"{path} does not have the same axes as the case, or not the same periodic ones"
        )
    return {
        name: resample(_filled(slab) if header.domain.holes else slab, header.domain, grid)
        for name, slab in zip(header.names, slabs, strict=True)
    }


def _filled(slab: Array) -> Array:
    """The case may have no hole where the file has one."""
    return slab.take(stand_ins(~np.isnan(slab))).reshape(slab.shape) if slab.size else slab
