"""When to checkpoint and when to stop. Ranks may see different clocks and signals, so they vote."""

import math
import os
import signal
import time
from enum import Enum
from typing import NamedTuple

from parspec.case.reader import to_seconds
from parspec.errors import InputError
from parspec.parallel import signals
from parspec.parallel.collective import largest
from parspec.parallel.reductions import Reductions
from parspec.parallel.runtime import Comm

_SLURM_MARGIN = 10.0


class Stop(Enum):
    """Why a command ends early. The values are what the log says."""

    STEPS = "--steps"
    WALL_TIME = "the wall time"
    SIGUSR1, SIGTERM, SIGINT = "SIGUSR1", "SIGTERM", "SIGINT"


class Decision(NamedTuple):
    stop: Stop | None
    checkpoint: bool
    flush: bool


_GO_ON = Decision(None, False, False)


def _stop(number: float, is_late: float) -> Stop | None:
    return Stop[signal.Signals(int(number)).name] if number else Stop.WALL_TIME if is_late else None


def _ask_slurm() -> float | None:
    """The seconds that the job has left, or None if SLURM does not tell."""
    job = os.environ.get("SLURM_JOB_ID", "")
    if not job.isdigit():
        return None
    if task := os.environ.get("SLURM_ARRAY_TASK_ID"):
        job = f"{os.environ.get('SLURM_ARRAY_JOB_ID', job)}_{task}"
    import subprocess  # other runs start sooner without it

    try:
        command = ["squeue", "--noheader", f"--jobs={job}", "--format=%L"]
        answer = subprocess.run(command, capture_output=True, text=True, timeout=10).stdout
        return math.inf if answer.strip() == "UNLIMITED" else to_seconds(answer)
    except (OSError, subprocess.TimeoutExpired, InputError):
        return None


def _slurm_seconds_left() -> float:
    """From version 23.02 on, SLURM_JOB_END_TIME has the end as it stood when the job began.

    If that has passed while the job lives, it has been suspended or given more time.
    """
    end = os.environ.get("SLURM_JOB_END_TIME", "")
    if end.isdigit() and int(end) > time.time():
        return int(end) - time.time()
    return _ask_slurm() or math.inf


class Deadlines:
    def __init__(
        self,
        comm: Comm,
        started: float,
        wall_time: float | None,
        checkpoint_every: float,
        carrier: Reductions | None = None,
    ) -> None:
        """The votes travel with the messages of a `carrier`, if it sends any."""
        self._reductions, self._interval = carrier or Reductions(comm), checkpoint_every
        self._comm, self._votes = comm, list[float]()
        if carrier:
            carrier.on_sending = self._vote
        now = time.monotonic()
        self._job_end = now + _slurm_seconds_left() if comm.rank == 0 else math.inf
        self._deadline = started + (wall_time or math.inf)
        self._polled = self._saved = self._flushed = now
        self._longest_step = self._longest_save = 0.0

    def _is_late(self, now: float) -> bool:
        """Whether there is no time for another step and a checkpoint, with some to spare."""
        needed = 1.5 * self._longest_step + 3 * self._longest_save + 0.5
        return now + needed > self._end(now, needed)

    def _end(self, now: float, needed: float) -> float:
        if now + needed + _SLURM_MARGIN > self._job_end and (left := _ask_slurm()):
            self._job_end = now + left
        return min(self._deadline, self._job_end - _SLURM_MARGIN)

    def _time_step(self, now: float) -> None:
        if signals.was_suspended():
            self._polled = now
        self._longest_step = max(now - self._polled, self._longest_step)

    def _vote(self) -> None:
        now = time.monotonic()
        self._time_step(now)
        due = now - self._saved > self._interval, now - self._flushed > 1
        self._votes = self._reductions.largest([signals.received(), self._is_late(now), *due])

    def poll(self) -> Decision:
        """After each step."""
        if self._votes:
            self._time_step(time.monotonic())
        else:
            self._vote()
            self._reductions.settle()
        (number, late, save, flush), self._votes = self._votes, []
        self._polled, self._longest_step = time.monotonic(), 0.9 * self._longest_step
        if not (number or late or save or flush):
            return _GO_ON
        if flush:
            self._flushed = self._polled
        return Decision(_stop(number, late), bool(save), bool(flush))

    def must_stop(self, may_stop: bool) -> Stop | None:
        """Within a step: whether a signal has come or the time is up, once some rank `may_stop`."""
        now = time.monotonic()
        is_late = now + 3 * self._longest_save + 0.5 > self._end(now, 0.0)
        number, late, may = largest(self._comm, [signals.received(), is_late, may_stop]).tolist()
        return _stop(number, late) if may else None

    def saved(self, seconds: float) -> None:
        if not signals.was_suspended():
            self._longest_save = max(self._longest_save, seconds)
        self._saved = self._polled = time.monotonic()
        self._votes = []
