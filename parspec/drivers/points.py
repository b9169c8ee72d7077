"""The points of a sweep: their rows, snapshots, lines in the log, and checkpoints."""

import math
from typing import Any

from parspec.analysis.jacobian import Linearisation
from parspec.analysis.stability import Spectrum, judge
from parspec.analysis.steady_problem import Evaluation
from parspec.arrays import Array
from parspec.case.outputs import SWEEP_COLUMNS
from parspec.drivers.report import headline
from parspec.drivers.session import Session
from parspec.drivers.steady import measure, warn_of_doubts
from parspec.drivers.stops import Stops
from parspec.physics.state import State

#: A special point is neutral to within this part of the diffusive rate.
_LOCATED = 1e-6


def column_of(session: Session, parameter: str) -> str:
    is_taken = parameter in (*SWEEP_COLUMNS, *session.case.builtin_diagnostics)
    return f"parameters.{parameter}" if is_taken else parameter


class Points:
    def __init__(self, session: Session, name: str) -> None:
        self._session, self._name = session, name
        self._column = column_of(session, name)
        self._stops = Stops(session.comm, session.started, session.request.wall_time, math.inf)
        self._is_coarse, self._warned = False, set[str]()
        self._shown: list[str] | None = None
        session.reached.parameter = name
        self._special = session.reached.special_points = session.reached.special_points or []

    def save(
        self,
        point: Evaluation,
        value: float,
        spectrum: Spectrum | None,
        kind: str = "regular",
        crossing: int = 0,
    ) -> None:
        session, reached, state = self._session, self._session.reached, point.state
        state.step, state.time = session.snapshots, float(session.snapshots)
        reached.diagnostics = measure(point, session.recorder)
        reached.motionless = point.is_motionless()
        session.examine_data(point.model)  # a layer may move, or grow thin, with the parameter
        row: dict[str, Any] = {"point": state.step, self._column: value, "kind": kind}
        note = ""
        if spectrum:
            note, rate = self._verdict(point, value, spectrum, kind), spectrum.leading
            row["stable"] = int(note in ("stable", "neutral"))
            row |= {"growth_rate": rate.real, "angular_frequency": abs(rate.imag)}
        session.add_row(row | reached.diagnostics)
        session.write_snapshot(point.model, state, parameter=value)
        reached.steps = session.snapshots
        if kind != "regular":
            is_hopf = spectrum and kind == "hopf"
            frequency = (
                abs(spectrum.decisive[crossing].eigenvalue.imag) if spectrum and is_hopf else 0.0
            )
            self._special.append(
                {"kind": kind, "point": state.step, "value": value, "angular_frequency": frequency}
            )
            note = f"Hopf point, angular frequency {frequency:.8g}" if frequency else kind
        self._tell(value, [note] * bool(note) + ["motionless"] * reached.motionless)
        self._is_coarse = self._is_coarse or warn_of_doubts(session, point)

    def _verdict(self, point: Evaluation, value: float, spectrum: Spectrum, kind: str) -> str:
        if kind != "regular":
            spectrum = spectrum._replace(margin=spectrum.margin + _LOCATED * point.diffusive_rate)
        verdict, warning = judge(Linearisation(point), spectrum)
        lead = "stability is undecided: " * (verdict == "undecided")
        if warning and lead not in self._warned:  # each kind once
            self._warned.add(lead)
            self._session.log.warn(f"at {self._name} = {value:.8g}, {lead}{warning}")
        return verdict

    def _tell(self, value: float, notes: list[str]) -> None:
        log, diagnostics = self._session.log, self._session.reached.diagnostics
        if self._shown is None:
            self._shown = headline(self._session, diagnostics)
            log.say(" ".join(f"{column:>16}" for column in (self._column, *self._shown)))
        numbers = (value, *(diagnostics[column] for column in self._shown))
        log.say(
            " ".join(f"{number:16.9g}" for number in numbers) + f"  {', '.join(notes)}".rstrip()
        )

    def checkpoint(self, arrays: list[Array], progress: dict[str, Any]) -> bool:
        """Returns whether to stop."""
        session, states = self._session, list[State]()
        for scalars in arrays:
            states.append(session.model.new_state())
            states[-1].scalars[...], states[-1].step = scalars, session.snapshots - 1
        session.write_checkpoint(states, {"progress": progress})
        return bool(self._stops.poll().stop)
