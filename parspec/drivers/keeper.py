"""The checkpoints of the commands that find steady states, and their stops within a solve."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from parspec.drivers.prepare import Job
from parspec.observers.checkpoints import Checkpoints
from parspec.observers.registry import Observers
from parspec.parallel.deadlines import Deadlines, Stop
from parspec.parallel.progress import PROGRESS, Interrupted
from parspec.physics.state import State


class Keeper:
    def __init__(self, job: Job, observers: Observers) -> None:
        self._job = job
        deadlines = Deadlines(job.model.comm, job.started, job.request.wall_time, math.inf)
        self._checkpoints = Checkpoints(observers, self, deadlines)
        self.states: list[State] = []
        #: What the next checkpoint is to hold besides the states.
        self.progress: dict[str, Any] = (
            dict(job.checkpoint.record["progress"]) if job.checkpoint else {}
        )
        self.stop: Stop | None = None

    def memory(self) -> dict[str, Any]:
        return {"progress": self.progress}

    def keep(self, states: list[State], number: int = 0) -> None:
        """Write a checkpoint."""
        self.states = [replace(state, step=number, time=0.0) for state in states]
        self._checkpoints.save(always=True)
        PROGRESS.restart()

    def reach(self, states: list[State], number: int, may_stop: bool = True) -> None:
        """The same at a point from which the command goes on, unless it is time to stop."""
        stop = self._checkpoints.deadlines.poll().stop  # first, since a save restarts its clock
        self.keep(states, number)
        if stop and may_stop:
            raise Interrupted(stop)

    def stop_if_due(self) -> None:
        """At a point that the caller keeps on a stop."""
        if stop := self._checkpoints.deadlines.poll().stop:
            raise Interrupted(stop)

    @contextmanager
    def stopping(self) -> Iterator[None]:
        """A signal or the wall time ends this block, and sets `stop`."""
        job = self._job
        try:
            with PROGRESS.heard(job.log.say, self._checkpoints.deadlines):
                yield
        except Interrupted as interruption:
            self.stop = interruption.stop
            job.summary.write("interrupted")
            job.log.say(f"stopped early by {self.stop.value}. Add --resume to go on from here")
