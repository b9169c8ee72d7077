"""The points of a sweep: their rows, snapshots, lines in the log, and checkpoints."""

import math
from collections.abc import Sequence
from typing import Any

from parspec.case.sections.diagnostics import SWEEP_COLUMNS
from parspec.case.variation import named_values, plain_value
from parspec.drivers.prepare import Job
from parspec.drivers.report import headline
from parspec.drivers.results import warn_of_data
from parspec.drivers.steady import save
from parspec.linear_stability.spectrum import Spectrum
from parspec.linear_stability.verdict import Verdict, judge
from parspec.observers.registry import Observers
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import Evaluation

MAX_POINTS = 1000
#: A special point is neutral to within this part of the diffusive rate.
_LOCATED = 1e-6


def column_of(job: Job, parameter: str) -> str:
    is_taken = parameter in (*SWEEP_COLUMNS, *job.model.case.builtin_diagnostics)
    return f"parameters.{parameter}" if is_taken else parameter


class Points:
    def __init__(self, job: Job, observers: Observers, names: list[str]) -> None:
        self._job, self._observers, self._names = job, observers, names
        self.columns, outcome = [column_of(job, name) for name in names], job.summary.outcome
        self._shown: list[str] | None = None
        outcome.parameter = names[0]
        self._special = outcome.special_points = outcome.special_points or []
        #: How many have been saved.
        self.count: int = observers.context.memory.get("snapshots", 0)

    def save(
        self,
        point: Evaluation,
        values: Sequence[Any],
        spectrum: Spectrum | None,
        kind: str = "regular",
        crossing: int = 0,
    ) -> None:
        job, outcome, state = self._job, self._job.summary.outcome, point.state
        warn_of_data(point.model, job.log)  # a layer may move, or grow thin, with the parameter
        cells = dict(zip(self.columns, map(plain_value, values), strict=True))
        row: dict[str, Any] = {"point": self.count, **cells, "kind": kind}
        value = values[0] if isinstance(values[0], int | float) else math.nan
        note = ""
        if spectrum:
            verdict, rate = self._verdict(point, values, spectrum, kind), spectrum.leading
            note, row["stable"] = verdict.value, int(verdict.is_stable)
            row |= {"growth_rate": rate.real, "angular_frequency": abs(rate.imag)}
        save(job, self._observers, point, self.count, row, parameter=value)
        self.count = outcome.steps = self.count + 1
        if kind != "regular":
            is_hopf = spectrum and kind == "hopf"
            frequency = (
                abs(spectrum.decisive[crossing].eigenvalue.imag) if spectrum and is_hopf else 0.0
            )
            self._special.append(
                {"kind": kind, "point": state.step, "value": value, "angular_frequency": frequency}
            )
            note = f"Hopf point, angular frequency {frequency:.8g}" if frequency else kind
        self._tell(values, [note] * bool(note) + ["motionless"] * bool(outcome.motionless))

    def _verdict(
        self, point: Evaluation, values: Sequence[Any], spectrum: Spectrum, kind: str
    ) -> Verdict:
        if kind != "regular":
            spectrum = spectrum._replace(margin=spectrum.margin + _LOCATED * point.diffusive_rate)
        verdict, warning = judge(Linearisation.for_modes(point), spectrum)
        if warning:
            is_undecided = verdict is Verdict.UNDECIDED
            lead = (
                f"at {named_values(self._names, values)}, "
                + "stability is undecided: " * is_undecided
            )
            self._job.log.warn(lead + warning, topic=(Verdict, is_undecided))
        return verdict

    def shown(self) -> list[str]:
        """The diagnostics that the log and a table for print have."""
        if self._shown is None and (diagnostics := self._job.summary.outcome.diagnostics):
            self._shown = headline(self._job, diagnostics)
            self._job.log.say(" ".join(f"{name:>16}" for name in (*self.columns, *self._shown)))
        return self._shown or []

    def _tell(self, values: Sequence[Any], notes: list[str]) -> None:
        diagnostics = self._job.summary.outcome.diagnostics
        cells = (*map(plain_value, values), *(diagnostics[name] for name in self.shown()))
        line = " ".join(f"{own:>16}" if isinstance(own, str) else f"{own:16.9g}" for own in cells)
        self._job.log.say(line + f"  {', '.join(notes)}".rstrip())
