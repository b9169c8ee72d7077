"""When to checkpoint and when to stop. Ranks may see different clocks and signals, so they vote."""

import math
import os
import signal
import subprocess
import time
from typing import NamedTuple

from parspec.case.reader import to_seconds
from parspec.drivers import signals
from parspec.errors import InputError
from parspec.parallel.collective import largest
from parspec.parallel.runtime import Comm

_SLURM_MARGIN = 10.0


class Decision(NamedTuple):
    stop: str  # why, or empty
    checkpoint: bool
    flush: bool


def _slurm_seconds_left() -> float:
    """SLURM sets SLURM_JOB_END_TIME from version 23.02 on. Before that, squeue knows."""
    end, job = os.environ.get("SLURM_JOB_END_TIME", ""), os.environ.get("SLURM_JOB_ID", "")
    if end.isdigit():
        return int(end) - time.time()
    if not job.isdigit():
        return math.inf
    if task := os.environ.get("SLURM_ARRAY_TASK_ID"):
        job = f"{os.environ.get('SLURM_ARRAY_JOB_ID', job)}_{task}"
    try:
        command = ["squeue", "--noheader", f"--jobs={job}", "--format=%L"]
        return to_seconds(
            subprocess.run(command, capture_output=True, text=True, timeout=10).stdout
        )
    except (OSError, subprocess.TimeoutExpired, InputError):
        return math.inf


class Stops:
    def __init__(
        self, comm: Comm, started: float, wall_time: float | None, checkpoint_every: float
    ) -> None:
        self._comm, self._interval = comm, checkpoint_every
        now = time.monotonic()
        job_end = now + _slurm_seconds_left() - _SLURM_MARGIN if comm.rank == 0 else math.inf
        self._deadline = min(job_end, started + (wall_time or math.inf))
        self._polled = self._saved = self._flushed = now
        self._longest_step = self._longest_save = 0.0

    def poll(self) -> Decision:
        """After each step. It stops while there is still time for a step and a checkpoint."""
        now = time.monotonic()
        self._longest_step = max(now - self._polled, 0.9 * self._longest_step)
        self._polled = now
        late = now + 1.5 * self._longest_step + 3 * self._longest_save + 0.5 > self._deadline
        votes = [
            signals.received(),
            late,
            now - self._saved > self._interval,
            now - self._flushed > 1,
        ]
        number, late, save, flush = largest(self._comm, votes).tolist()
        if flush:
            self._flushed = now
        reason = signal.Signals(int(number)).name if number else "the wall time" if late else ""
        return Decision(reason, bool(save), bool(flush))

    def saved(self, seconds: float) -> None:
        self._longest_save = max(self._longest_save, seconds)
        self._saved = self._polled = time.monotonic()
