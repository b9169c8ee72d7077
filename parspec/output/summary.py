"""summary.json: the outcome of a command, its warnings, and the work that it took."""

import json
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from parspec.errors import ParspecError
from parspec.model.model import Model
from parspec.output import files
from parspec.output.log import Log
from parspec.parallel import machine, threads
from parspec.parallel.collective import largest, on_root
from parspec.parallel.runtime import versions, writing_output
from parspec.parallel.timers import TIMERS


@dataclass
class Outcome:
    """docs/output.md describes each. What is None does not apply, and is left out."""

    time: float = 0.0
    steps: int = 0
    diagnostics: dict[str, float] = field(default_factory=dict)
    started_from: str | None = None
    errors: dict[str, float] | None = None
    error_estimates: dict[str, float] | None = None
    motionless: bool | None = None
    eigenvalues: list[list[float]] | None = None
    stable: bool | None = None
    verdict: str | None = None
    reason: str | None = None
    frozen: bool | None = None
    modes: str | None = None
    wavenumber: float | None = None
    critical: dict[str, Any] | None = None
    wave_speed: dict[str, float] | None = None
    orbit: dict[str, Any] | None = None
    parameter: str | None = None
    varied: list[str] | None = None
    special_points: list[dict[str, Any]] | None = None

    def entries(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}


class Summary:
    def __init__(
        self, command: str, model: Model, folder: Path, log: Log, memory: Mapping[str, Any]
    ) -> None:
        """`memory` is the record of a checkpoint, or empty."""
        self.command, self._model, self._path, self._log = (
            command,
            model,
            folder / files.SUMMARY,
            log,
        )
        self.outcome = Outcome(**memory.get("reached", {}))
        #: Further entries, which observers keep up to date.
        self.entries: dict[str, Any] = dict(memory.get("entries", {}))
        #: Gives further entries of `solver`.
        self.work: Callable[[], dict[str, Any]] = dict
        self._peak_memory = 0
        self._status: dict[str, str] = {}

    def write(self, status: str) -> None:
        """On all ranks."""
        comm = self._model.comm
        self._peak_memory = int(largest(comm, machine.peak_memory()))
        with writing_output():
            on_root(comm, lambda: self.write_alone(status=status))

    def rewrite(self) -> None:
        """On rank 0, which alone has written one. A failure shows at the next ordinary write."""
        if self._status:
            with suppress(ParspecError):
                self.write_alone(**self._status)

    def write_alone(self, **status: str) -> None:
        self._status, case, seconds = status, self._model.case, TIMERS.seconds
        stepping = {f"{name}_s": seconds[name] for name in ("compute", "communication", "solves")}
        timing = {
            "setup_s": seconds["setup"],
            "stepping_s": sum(stepping.values()),
            "output_s": seconds["output"],
        }
        solves = {name: vars(own) for name, own in self._model.counts.items() if own.solves}
        keys = {k: v for k, v in asdict(case.solver).items() if k != "may_factorise"}
        summary = {
            **status,
            "command": self.command,
            "ranks": self._model.comm.size,
            "threads": threads.count(),
            "warnings": list(dict.fromkeys(self._log.warnings)),
            **self.outcome.entries(),
            **self.entries,
            "peak_memory_bytes": self._peak_memory,
            "title": case.title,
            "solver": keys | self.work() | solves,
            "timing": timing | stepping,
            "versions": versions(),
        }
        files.write_whole(self._path, json.dumps(finite(summary), indent=2) + "\n")


def finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
