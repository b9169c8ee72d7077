"""The names in a result folder, and writing that a kill or a full disk cannot leave half done."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from parspec.errors import ParspecError

CASE, LOG, SERIES, SUMMARY, INDEX = (
    "case.toml",
    "run.log",
    "series.csv",
    "summary.json",
    "fields.xdmf",
)
FIELDS, MODES, CHECKPOINTS, PLOTS, DATA = "fields", "modes", "checkpoints", "plots", "data"
PICTURES = ("fields", "series", "branch", "modes", "profiles", "animation")
PARTIAL = ".partial"


def numbered(folder: Path) -> list[Path]:
    """The finished HDF5 files of a folder such as `fields`, in order."""
    return sorted((p for p in folder.glob("*.h5") if p.stem.isdigit()), key=lambda p: int(p.stem))


def numbered_path(folder: Path, number: int) -> Path:
    return folder / f"{number:06d}.h5"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a message."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        code = getattr(error, "errno", None)
        reason = os.strerror(code) if code else str(error)
        if code == errno.ENOLCK or "unable to lock" in str(error).lower():
            advice = (
                "If this file system has no locks (NFS, Lustre), set HDF5_USE_FILE_LOCKING=FALSE"
            )
        elif code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            advice = "The disk or your quota is full. Make room, and go on with --resume"
        else:
            advice = "Check the folder's permissions, or choose another with -o"
        raise ParspecError(f"cannot write {path}: {reason}. {advice}") from None


def partial_name(path: Path) -> Path:
    """With the process id, so that the ranks of a killed run cannot write into a new file."""
    return path.with_name(f"{path.name}.{os.getpid()}{PARTIAL}")


def publish(partial: Path, path: Path) -> None:
    """Give a complete file its name, once it is on the disk."""
    _flush(partial)
    partial.replace(path)
    with suppress(OSError):  # not every file system flushes folders
        _flush(path.parent)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_whole(path: Path, content: str | bytes) -> None:
    partial = partial_name(path)
    with writing(path):
        try:
            partial.write_bytes(
                content.encode(errors="replace") if isinstance(content, str) else content
            )
            publish(partial, path)
        finally:
            partial.unlink(missing_ok=True)
