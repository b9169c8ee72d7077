"""What a solving command is asked, besides its case."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Request:
    output: Path
    comm: Any = None
    overwrite: bool = False
    resume: bool = False
    start_from: Path | None = None
    wall_time: float | None = None
    petsc_options: Sequence[str] = ()
    quiet: bool = False
    warns: bool = True
    threads: int = 1
    #: The bytes that the ranks on one machine may take, if that is less than it has.
    max_memory: float | None = None
    #: Whether it is one level of a search for an accuracy, which judges the grid and the steps.
    is_level: bool = False
    #: Whether it serves only to measure the memory of a larger case.
    is_rehearsal: bool = False
    #: If it is the last part of another command: when that started, by the monotonic clock; and
    #: what adds that command's findings to the finished job.
    started: float | None = None
    conclusion: Callable[[Any], None] | None = None


def default_output(case: object, command: str) -> Path:
    """cavity.out for `run cavity.toml`, cavity-steady.out for `steady`, and so on."""
    name = Path(case).stem if isinstance(case, str | Path) else "parspec"
    return Path(f"{name}.out" if command == "run" else f"{name}-{command}.out")
