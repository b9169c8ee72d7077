"""Claims a result folder, so that no result is lost to another run. Used by rank 0 alone."""

import errno
import fcntl
import time
from collections.abc import Callable
from pathlib import Path
from typing import IO

from parspec.case.load import case_text
from parspec.case.schema import Case
from parspec.errors import InputError
from parspec.output import files, series

#: The ranks of a run that has just been killed may take a moment to go.
_LOCK_WAIT = 3.0
_STARTING = ".starting"
_SINGLES = (files.SUMMARY, files.INDEX, files.SERIES, files.CASE, files.LOG)
_NUMBERED = (files.CHECKPOINTS, files.FIELDS, files.MODES)


class Folder:
    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self.path, self._warn = path, warn
        self._lock: IO[bytes] | None = None

    def lock(self) -> None:
        """The system drops the lock when its process ends, however it ends."""
        if self._lock:
            return
        if self.path.is_file():
            raise InputError(f"{self.path} is a file, so it cannot be the result folder")
        with files.writing(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = (self.path / ".lock").open("ab")
        deadline = time.monotonic() + _LOCK_WAIT
        while True:
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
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
            self._lock = None

    def _contents(self) -> list[Path]:
        """parspec's own files, checkpoints first. Nothing else in the folder is ever removed."""
        numbered = [path for name in _NUMBERED for path in files.numbered(self.path / name)]
        return numbered + [self.path / name for name in _SINGLES if (self.path / name).exists()]

    def require_free(self, command: str, resume: bool = False, overwrite: bool = False) -> None:
        """With `resume`, what the same command left before its first checkpoint does not count."""
        contents, marker = self._contents(), self.path / _STARTING
        if not contents or (resume and marker.exists() and marker.read_text() == command):
            return
        if not (
            marker.exists()
            or (self.path / files.SUMMARY).exists()
            or files.numbered(self.path / files.FIELDS)
        ):
            raise InputError(
                f"{contents[0]} is in the way, and is not part of a result. Choose another "
                "folder with -o"
            )
        if overwrite:
            return
        advice = "It has no checkpoint to resume from. Use" if resume else "Use"
        if command in ("run", "sweep") and files.numbered(self.path / files.CHECKPOINTS):
            advice = "Go on with --resume, or use"
        raise InputError(
            f"{self.path} holds a result already. {advice} -o for another folder, or "
            "--overwrite to replace it"
        )

    def mark_start(self, command: str | None) -> None:
        """Note which command has begun here, or with None that it has something to show."""
        with files.writing(self.path):
            if command:
                (self.path / _STARTING).write_text(command)
            else:
                (self.path / _STARTING).unlink(missing_ok=True)

    def clear(self, keep_log: bool) -> None:
        with files.writing(self.path):
            for path in [*self._contents(), *(self.path / files.PLOTS).glob("*")]:
                is_picture = path.parent.name == files.PLOTS
                ours = not is_picture or path.stem.partition("-")[0] in files.PICTURES
                if ours and not (keep_log and path.name == files.LOG):
                    path.unlink()
            self._drop_partial_files()

    def rewind(self, step: int, snapshots: int) -> None:
        """Drop what was written after a checkpoint: it will be written again."""
        with files.writing(self.path):
            for path in files.numbered(self.path / files.CHECKPOINTS):
                if int(path.stem) > step:
                    path.replace(path.with_suffix(".unreadable"))
            for path in files.numbered(self.path / files.FIELDS):
                if int(path.stem) >= snapshots:
                    path.unlink()
            self._drop_partial_files()
        series.truncate(self.path / files.SERIES, step)

    def _drop_partial_files(self) -> None:
        for name in (".", files.DATA, *_NUMBERED):
            for path in (self.path / name).glob(f"*.*.[0-9]*{files.PARTIAL}"):
                path.unlink()


def write_case(folder: Path, case: Case) -> None:
    """With copies of its data files, so that the folder runs again on its own."""
    copies = {}
    for name, source in case.data_files.items():
        copies[name] = f"{files.DATA}/{name}{source.suffix}"
        with files.writing(folder / copies[name]):
            (folder / files.DATA).mkdir(exist_ok=True)
            files.write_whole(folder / copies[name], source.read_bytes())
    files.write_whole(folder / files.CASE, case_text(case, copies))
