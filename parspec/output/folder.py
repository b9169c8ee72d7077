"""Claims a result folder, so that no result is lost to another run. Used by rank 0 alone."""

import errno
import fcntl
import filecmp
import json
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

from parspec.case.load import case_text
from parspec.case.schema import Case
from parspec.errors import InputError
from parspec.output import files, series
from parspec.output.format import Unreadable, reading
from parspec.output.records import our_records

#: The ranks of a run that has just been killed may take a moment to go.
_LOCK_WAIT = 3.0
_STARTING = ".starting"
_SINGLES = (files.SUMMARY, *files.INDICES.values(), files.SERIES, files.CASE, files.LOG)
_VIEWS = tuple(f"{files.VIEWS}/{kind}" for kind in files.INDICES)
_NUMBERED = (files.CHECKPOINTS, files.FIELDS, files.MODES, files.ORBITS, *_VIEWS)


class Folder:
    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self.path, self._warn = path, warn
        self._lock: IO[bytes] | None = None
        self.is_locked = False

    def lock(self) -> None:
        """The system drops the lock when its process ends, however it ends."""
        if self._lock:
            return
        if self.path.is_file():
            raise InputError(f"{self.path} is a file, so it cannot be the result folder")
        with files.writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = (self.path / files.LOCK).open("ab")
        deadline = time.monotonic() + _LOCK_WAIT
        while True:
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                self.is_locked = True
                return
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    self._warn(
                        "this file system has no locks, so nothing keeps a second run out of "
                        f"{self.path}"
                    )
                    return
            if time.monotonic() > deadline:
                raise InputError(
                    f"another run is writing to {self.path}. Wait for it, or choose another "
                    "folder with -o"
                )
            time.sleep(0.1)

    def unlock(self) -> None:
        if self._lock:
            self._lock.close()
            self._lock, self.is_locked = None, False

    def _contents(self) -> list[Path]:
        """parspec's own files, checkpoints first. Nothing else in the folder is ever removed."""
        numbered = [path for name in _NUMBERED for path in files.numbered(self.path / name)]
        numbered += our_records(self.path)
        if earlier_summary(self.path).get("varied"):
            numbered += filter(
                Path.exists, (self.path / files.TABLE, self.path / files.LATEX_TABLE)
            )
        return numbered + [self.path / name for name in _SINGLES if (self.path / name).exists()]

    def require_free(self, command: str, resume: bool = False, overwrite: bool = False) -> None:
        """With `resume`, what the same command left before its first checkpoint does not count."""
        contents, marker = self._contents(), self.path / _STARTING
        if not contents or (resume and marker.exists() and marker.read_text() == command):
            return
        if not (marker.exists() or earlier_summary(self.path) or self._has_our_snapshot()):
            raise InputError(
                f"{contents[0]} is in the way, and is not part of a result. Choose another "
                "folder with -o"
            )
        if overwrite:
            return
        advice = "It has no checkpoint to resume from. Use" if resume else "Use"
        if files.numbered(self.path / files.CHECKPOINTS):
            advice = "Go on with --resume, or use"
        raise InputError(
            f"{self.path} holds a result already. {advice} -o for another folder, or "
            "--overwrite to replace it"
        )

    def _has_our_snapshot(self) -> bool:
        for path in files.numbered(self.path / files.FIELDS):
            with suppress(Unreadable), reading(path):
                return True
        return False

    def clear(self, keep_log: bool) -> None:
        with files.writing(self.path):
            pictures = [p for p in (self.path / files.PLOTS).glob("*") if is_our_plot(p)]
            for path in [*self._contents(), *pictures]:
                if not (keep_log and path.name == files.LOG):
                    path.unlink()
            if not keep_log and (self.path / files.TRIALS).exists():
                for name in (files.FIT, files.TRIALS):
                    (self.path / name).unlink(missing_ok=True)
            self._drop_partial_files()

    def rewind(self, step: int, snapshots: int, last_row: int) -> int:
        """Drop what was written after a checkpoint, and return how many rows the series keeps."""
        with files.writing(self.path):
            for path in files.numbered(self.path / files.CHECKPOINTS):
                if int(path.stem) > step:
                    path.replace(path.with_suffix(".unreadable"))
            for name in (files.FIELDS, f"{files.VIEWS}/{files.FIELDS}"):
                for path in files.numbered(self.path / name):
                    if int(path.stem) >= snapshots:
                        path.unlink()
            self._drop_partial_files()
        return series.truncate(self.path / files.SERIES, last_row)

    def _drop_partial_files(self) -> None:
        for name in (".", files.DATA, files.RECORDS, *_NUMBERED):
            for path in (self.path / name).glob(f"*.*.[0-9]*{files.PARTIAL}"):
                path.unlink()


def mark_start(folder: Path, command: str | None) -> None:
    """Note which command has begun in a folder, or with None that it has something to show."""
    with files.writing(folder):
        if command:
            (folder / _STARTING).write_text(command)
        else:
            (folder / _STARTING).unlink(missing_ok=True)


def earlier_summary(folder: Path) -> dict[str, Any]:
    """Empty if there is none, or it is not parspec's."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        summary = json.loads((folder / files.SUMMARY).read_bytes())
        if "parspec" in summary["versions"]:
            return dict(summary)
    return {}


def is_our_plot(path: Path) -> bool:
    """Whether `parspec plot` drew and named this file in the `plots` of a result."""
    if not re.fullmatch(
        rf"({'|'.join(files.PICTURES)}|record-\w+)(-\d+)?\.(png|pdf|gif)", path.name
    ):
        return False
    summary = earlier_summary(path.parent.parent)
    is_unmarked = bool(summary) and "warnings" not in summary  # as results of format 1 are
    return files.is_our_picture(path) or (is_unmarked and "-" not in path.name)


def _is_copy_of(source: Path, path: Path) -> bool:
    return path.is_file() and filecmp.cmp(path, source, shallow=False)


@contextmanager
def _self_contained(
    source: Path, write_copy: Callable[[Path], object] | None, near: Path
) -> Iterator[Path]:
    """A file that needs no other beside it."""
    if not write_copy:
        yield source
        return
    with files.writing(near), tempfile.TemporaryDirectory(dir=near.parent) as folder:
        write_copy(whole := Path(folder, source.name))
        yield whole


def write_case(folder: Path, case: Case) -> None:
    """With copies of its data files, so that the folder runs again on its own.

    A file in `data` may be the user's own, so none is ever replaced.
    """
    copies = {}
    for key, file in case.data_files.items():
        with files.writing(folder / files.DATA):
            (folder / files.DATA).mkdir(exist_ok=True)
        target = folder / files.DATA / f"{key[1]}{file.suffix or file.path.suffix}"
        with _self_contained(file.path, file.write_copy, target) as whole:
            is_same = partial(_is_copy_of, whole)
            if not (copy := files.unclaimed(target, is_same)).exists():
                files.write_whole(copy, whole)
        copies[key] = f"{files.DATA}/{copy.name}"
    files.write_whole(folder / files.CASE, case_text(case, copies))
