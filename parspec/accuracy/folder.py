"""Where a search for an accuracy keeps its work. Used by rank 0 alone.

The result folder always holds the best level so far. The next is solved in a folder within it, and
then takes its place. Each of those steps can be repeated after a kill.
"""

import json
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from parspec.case.schema import Case
from parspec.output import files
from parspec.output.folder import Folder, earlier_summary, mark_start, write_case

_HOME, _PROGRESS, _LEVEL = "accuracy", "progress.json", "level"


def home_in(folder: Path) -> Path:
    """Another name, if the user has a folder of that one."""

    def is_ours(path: Path) -> bool:
        return path.is_dir() and ((path / _PROGRESS).exists() or not any(path.iterdir()))

    return files.unclaimed(folder / _HOME, is_ours)


class Search:
    def __init__(self, folder: Folder, home: Path) -> None:
        self._folder = folder
        self._progress, self.level = home / _PROGRESS, home / _LEVEL

    def progress(self) -> dict[str, Any]:
        """Empty unless the folder's result is that of a search."""
        with suppress(OSError, ValueError):
            found, summary = (
                json.loads(self._progress.read_bytes()),
                earlier_summary(self._folder.path),
            )
            if "accuracy" in summary or not summary or found["is_moving"]:
                return dict(found)
        return {}

    def keep(self, progress: dict[str, Any]) -> None:
        with files.writing(self._progress):
            self._progress.parent.mkdir(exist_ok=True)
        files.write_whole(self._progress, json.dumps(progress))

    def drop_level(self) -> None:
        shutil.rmtree(self.level, ignore_errors=True)

    def promote(self, case: Case, lines: list[str]) -> None:
        """Make the level the folder's result, but for its summary. Its log follows those lines."""
        path = self._folder.path
        mark_start(path, "accuracy")
        self._folder.clear(keep_log=False)
        left_out = files.SUMMARY, files.LOG, files.CASE, files.LOCK, files.DATA
        with files.writing(path):
            for source in sorted(self.level.rglob("*")):
                if (own := source.relative_to(self.level)).parts[0] in left_out or source.is_dir():
                    continue
                (path / own).parent.mkdir(parents=True, exist_ok=True)
                try:
                    os.link(source, path / own)
                except OSError:  # as on a file system without links
                    files.write_whole(path / own, source)
            log = (self.level / files.LOG).read_text(encoding="utf-8", errors="replace")
        write_case(path, case)
        log = log.replace(str(self.level), str(path))
        files.write_whole(path / files.LOG, "".join(f"{line}\n" for line in lines) + log)

    def summarise(self, summary: dict[str, Any]) -> None:
        files.write_whole(self._folder.path / files.SUMMARY, json.dumps(summary, indent=2) + "\n")
        mark_start(self._folder.path, None)

    def first_snapshot(self) -> Path:
        return self._progress.with_name("start.h5")
