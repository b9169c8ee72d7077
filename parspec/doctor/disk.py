"""The file system: each thing that a run will ask of it."""

import fcntl
import socket
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from parspec.arrays import INDICES
from parspec.case.domain import Domain
from parspec.doctor.finding import Finding
from parspec.errors import ParspecError
from parspec.formulas.functions import noise
from parspec.grid.grid import Grid
from parspec.output import files, hdf5
from parspec.output.folder import Folder
from parspec.parallel.collective import on_all, on_root
from parspec.parallel.runtime import Comm
from parspec.physics.state import State

#: A fault of MPI-IO may spoil only one file in ten.
_TRIAL_FILES = 20


def examine_disk(comm: Comm, folder: Path) -> Iterator[Finding]:
    probe = folder / "probe"

    def write_and_rename() -> bool:
        for text in ("first", "second"):  # a rename must also replace a file
            files.write_whole(probe, text)
        with files.writing(probe):
            return files.reserve(folder / "reserved", 2**16)

    def look() -> None:
        if not probe.exists() or probe.read_text() != "second":
            raise ParspecError(
                f"rank {comm.rank} on {socket.gethostname()} does not see the file that rank 0 "
                f"wrote in {folder.parent}. Results need a folder that all hosts share"
            )
        files.write_whole(folder / f"probe-{comm.rank}", "")

    reserves = on_root(comm, write_and_rename)
    on_all(comm, look)
    yield Finding("folder", f"all ranks can write, flush and rename in {folder.parent}")
    if reserves:
        yield Finding("room", "space can be reserved")
    else:
        advice = "Runs work, but a quota that fills up may end one abruptly; --resume then goes on."
        yield Finding("room", "space cannot be reserved (no fallocate)", advice)
    yield _locks(comm, folder)
    yield _written_together(comm, folder)


def _locks(comm: Comm, path: Path) -> Finding:
    folder = Folder(path, lambda message: None)

    def keeps_out() -> bool:
        try:
            with (path / files.LOCK).open("ab") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return True
        return False

    try:
        on_root(comm, folder.lock)
        held = comm.bcast(folder.is_locked)
        # The last rank is the likeliest to be on another host.
        holds = comm.bcast(comm.rank == comm.size - 1 and keeps_out(), comm.size - 1)
    finally:
        folder.unlock()
    if held and holds:
        return Finding("locks", "a lock keeps a second run out of a folder")
    return Finding(
        "locks",
        "a lock does not hold between hosts" if held else "this file system has no locks",
        "Runs work, but take care not to start two in one folder.",
    )


def _written_together(comm: Comm, folder: Path) -> Finding:
    """The writer reads each file back, on other ranks than those that wrote it."""
    warnings: list[str] = []
    writer = hdf5.Writer(comm, folder, warnings.append)
    domain = Domain(((0, 1), (0, 1)), (40, 7 * comm.size), (False, False))
    with closing(Grid(domain, comm)) as grid:
        state, indices = State.zero(grid, ["T"]), [grid.variables[name] for name in INDICES[:2]]
        for number in range(_TRIAL_FILES):
            state.fields[...] = noise(number, *indices)
            writer.write(files.numbered_path(folder, number), grid, state)
    way = "together" if writer.together else "in turn" if comm.size > 1 else "by one rank"
    advice = "".join(f"{warning[0].upper()}{warning[1:]}." for warning in warnings)
    return Finding("output", f"{_TRIAL_FILES} files, written {way}, read back right", advice)
