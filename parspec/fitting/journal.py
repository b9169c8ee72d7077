"""The trials that a fit has made. A resumed fit asks for the same, and so gets them at once.

Used by rank 0 alone. Each line is JSON: first what is being fitted, then one for each trial, and
last what was found.
"""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from parspec.errors import InputError
from parspec.output import files


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()


class Journal:
    def __init__(self, folder: Path, subject: str, resume: bool) -> None:
        self._path, self._lines = folder / files.TRIALS, list[dict[str, Any]]()
        if (folder / files.FIT).exists() and not self._path.exists():
            raise InputError(
                f"{folder / files.FIT} is in the way, and is not part of a result. Choose another "
                "folder with -o"
            )
        # A kill may have cut the last line short.
        with suppress(OSError, ValueError):
            for line in self._path.read_bytes().splitlines() if resume else ():
                self._lines.append(json.loads(line))
        if self._lines and self._lines[0] != {"subject": subject}:
            raise InputError(
                f"{folder} holds a fit of another case, of other data or for other parameters. "
                "Use -o for another folder, or --overwrite in place of --resume"
            )
        self._lines = self._lines or [{"subject": subject}]
        self._known = {own["key"]: own["entry"] for own in self._lines[1:]}

    def __len__(self) -> int:
        return len(self._known)

    def begin(self) -> None:
        """Once the folder is ours."""
        files.write_whole(self._path, "".join(f"{json.dumps(own)}\n" for own in self._lines))

    def get(self, key: str) -> Any:
        return self._known.get(key)

    def add(self, key: str, entry: Any) -> None:
        self._known[key] = entry
        with files.writing(self._path), self._path.open("a") as file:
            file.write(json.dumps({"key": key, "entry": entry}) + "\n")
