"""The output of an orbit: its means, its ranges, and its states over one period."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from parspec.drivers.prepare import Job
from parspec.drivers.steady import measure
from parspec.observers.observer import Frame
from parspec.observers.registry import Observers
from parspec.orbits.collocation import Collocation
from parspec.orbits.orbit import phases_of
from parspec.output import files
from parspec.steady_state.problem import Evaluation

#: The extremes of a diagnostic are looked for at so many phases in each interval.
_LOOKS = 40


def _frame(point: Evaluation, time: float, with_velocity: bool = False) -> Frame:
    frame = Frame(
        point.model,
        point.state,
        point.balance,
        *measure(point, with_velocity),
        None,
        False,
        phases=(),
    )
    point.state.time = time
    return frame


class Period:
    def __init__(self, collocation: Collocation) -> None:
        self._collocation, self._orbit = collocation, (orbit := collocation.orbit)
        times = (orbit.period * phases_of(orbit.mesh)).ravel().tolist()
        #: At the stages.
        self._frames = list(map(_frame, collocation.points, times))
        # Where a flow turns round, its shape is that of its errors.
        k = int(np.argmax([own.diagnostics["max_speed"] for own in self._frames]))
        self.is_motionless = collocation.points[k].is_motionless() or all(
            own.is_motionless() for own in collocation.ends
        )
        self._frames[k] = _frame(collocation.points[k], times[k], not self.is_motionless)
        self._names = list(self._frames[0].diagnostics)
        values = [list(own.diagnostics.values()) for own in self._frames]
        self._history = replace(orbit, fields=np.reshape(values, (*orbit.weights.shape, -1)))
        self.means = dict(zip(self._names, self._history.mean().tolist(), strict=True))
        self.means["spectral_tail"] = max(own.diagnostics["spectral_tail"] for own in self._frames)

    def ranges(self) -> dict[str, list[float]]:
        """The least and the largest of each diagnostic."""
        mesh = self._orbit.mesh
        phases = np.linspace(mesh[:-1], mesh[1:], _LOOKS + 1)[1:].ravel().tolist()
        values = np.array(list(map(self._history.at, phases)))
        ends = zip(
            self._names, values.min(axis=0).tolist(), values.max(axis=0).tolist(), strict=True
        )
        return {name: [low, high] for name, low, high in ends if name != "spectral_tail"}

    def whole(self, columns: dict[str, Any] | None) -> Frame:
        """Its last state, with the means and the budgets of all."""
        phases = list(zip(self._orbit.weights.ravel().tolist(), self._frames, strict=True))
        return self._frames[-1]._replace(
            diagnostics=self.means, columns=columns, is_output=True, phases=phases
        )

    def snapshots(self) -> Iterator[Frame]:
        """At even times, from the start on."""
        for k in range(files.PHASES):
            phase = k / files.PHASES
            yield _frame(self._collocation.point_at(phase), phase * self._orbit.period)._replace(
                is_output=True
            )

    def save(self, job: Job, observers: Observers, with_rows: bool) -> None:
        """As a run over one period, with a row for each stage. The summary gets the means."""
        pending, last = self.snapshots(), self._frames[-1]
        upcoming: Frame | None = next(pending)
        start = last._replace(state=replace(last.state, time=0.0))
        for step, frame in enumerate([start, *self._frames]):
            due: list[Frame] = []
            while upcoming and upcoming.state.time < frame.state.time:
                due, upcoming = [*due, upcoming], next(pending, None)
            row = {"step": step, "time": frame.state.time} if with_rows else None
            phases = self.whole(None).phases if frame is last else ()
            for own in (*due, frame._replace(columns=row, phases=phases)):
                own.state.step = step
                observers.check(own)
                observers.observe(own)
        job.summary.outcome.diagnostics = self.means
        job.summary.outcome.motionless = self.is_motionless
