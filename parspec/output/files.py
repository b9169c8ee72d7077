"""The names in a result folder, and writing that a kill or a full disk cannot leave half done."""

import errno
import fcntl
import itertools
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from parspec.errors import ParspecError

CASE = "case.toml"
LOG = "run.log"
SERIES = "series.csv"
SUMMARY = "summary.json"
TABLE, LATEX_TABLE = "table.csv", "table.tex"
#: Of a fit: the data beside the model, and the trials that it has made.
FIT, TRIALS = "fit.csv", ".trials"
FIELDS, MODES, CHECKPOINTS, PLOTS, DATA = "fields", "modes", "checkpoints", "plots", "data"
RECORDS, VIEWS = "records", "xdmf"
#: A period has so many snapshots. Those of point n of a sweep are numbered from n times as many.
ORBITS, PHASES = "orbits", 24
INDICES = {FIELDS: "fields.xdmf", MODES: "modes.xdmf"}
#: The results of the repeated runs of an error estimate, until it is done.
REPEATS = "estimate"
PICTURES = tuple("fit fields series branch onset modes profiles budgets records animation".split())
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
PARTIAL, LOCK = ".partial", ".lock"
#: In the metadata of every picture, so that ours can be told from a user's.
PICTURE_MARK = "drawn by parspec"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


def numbered(folder: Path) -> list[Path]:
    """The finished HDF5 files of a folder such as `fields`, in order."""
    paths = (path for path in folder.glob("*.h5") if path.stem.isdecimal())
    ours = (path for path in paths if path == numbered_path(folder, int(path.stem)))
    return sorted(ours, key=lambda path: int(path.stem))


def numbered_path(folder: Path, number: int) -> Path:
    return folder / f"{number:06d}.h5"


class WriteError(ParspecError):
    def __init__(self, reason: str, advice: str) -> None:
        super().__init__(reason, advice)
        self.reason, self._advice = reason, advice

    def __str__(self) -> str:
        return f"{self.reason}. {self._advice}"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a message."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        code = getattr(error, "errno", None)
        if code in _NO_ROOM:
            advice = "The disk or your quota is full. Make room, and go on with --resume"
        else:
            advice = "Check the folder's permissions, or choose another with -o"
        if code is None or code in _NO_LOCKS:  # HDF5 does not always give the system's reason
            advice += (
                ". If this file system has no locks (NFS, Lustre), set HDF5_USE_FILE_LOCKING=FALSE"
            )
        reason = os.strerror(code) if code else error
        raise WriteError(f"cannot write {path}: {reason}", advice) from None


def unclaimed(path: Path, may_replace: Callable[[Path], bool]) -> Path:
    """`path`, or if a file that must stay has that name, the first free one of NAME-2, NAME-3..."""
    others = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    with writing(path):
        names = itertools.chain([path], others)
        return next(name for name in names if not os.path.lexists(name) or may_replace(name))


def is_our_picture(path: Path) -> bool:
    return path.is_file() and PICTURE_MARK.encode() in path.read_bytes()


def reserve(path: Path, size: int) -> bool:
    """Claim the room for a file. Where that cannot be done, look that there is room, and say so."""
    # With a file that is open to append, glibc refuses to imitate a missing fallocate, which it
    # would do by writing a byte to every block.
    with path.open("ab") as file:
        try:
            os.posix_fallocate(file.fileno(), 0, size)
            return True
        except (OSError, AttributeError) as error:
            if getattr(error, "errno", None) in _NO_ROOM:
                raise
        disk = os.fstatvfs(file.fileno())
    if disk.f_blocks and disk.f_bavail * disk.f_frsize < size:
        raise OSError(errno.ENOSPC, "no room")
    return False


def has_record_locks(folder: Path) -> bool:
    """These are the locks that MPI-IO takes. A file system may have them without `flock`."""
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def sync(descriptor: int) -> None:
    """Wait for the disk, if the file system can."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP):
            raise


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
        sync(descriptor)
    finally:
        os.close(descriptor)


def write_whole(path: Path, content: str | bytes | Path) -> None:
    """A path stands for the content of that file."""
    partial = partial_name(path)
    with writing(path):
        try:
            if isinstance(content, Path):
                shutil.copyfile(content, partial)
            else:
                partial.write_bytes(
                    content.encode(errors="replace") if isinstance(content, str) else content
                )
            publish(partial, path)
        finally:
            partial.unlink(missing_ok=True)
