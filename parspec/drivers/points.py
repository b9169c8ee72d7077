"""The points of a sweep: their rows, snapshots, lines in the log, and checkpoints."""

from typing import Any

from parspec.case.sections.diagnostics import SWEEP_COLUMNS
from parspec.drivers.prepare import Job
from parspec.drivers.report import headline
from parspec.drivers.results import warn_of_data
from parspec.drivers.steady import save
from parspec.linear_stability.spectrum import Spectrum
from parspec.linear_stability.verdict import Verdict, judge
from parspec.observers.registry import Observers
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import Evaluation

#: A special point is neutral to within this part of the diffusive rate.
_LOCATED = 1e-6


def column_of(job: Job, parameter: str) -> str:
    is_taken = parameter in (*SWEEP_COLUMNS, *job.model.case.builtin_diagnostics)
    return f"parameters.{parameter}" if is_taken else parameter


class Points:
    def __init__(self, job: Job, observers: Observers, name: str) -> None:
        self._job, self._observers, self._name = job, observers, name
        self._column, outcome = column_of(job, name), job.summary.outcome
        self._shown: list[str] | None = None
        outcome.parameter = name
        self._special = outcome.special_points = outcome.special_points or []
        #: How many have been saved.
        self.count: int = observers.context.memory.get("snapshots", 0)

    def save(
        self,
        point: Evaluation,
        value: float,
        spectrum: Spectrum | None,
        kind: str = "regular",
        crossing: int = 0,
    ) -> None:
        job, outcome, state = self._job, self._job.summary.outcome, point.state
        warn_of_data(point.model, job.log)  # a layer may move, or grow thin, with the parameter
        row: dict[str, Any] = {"point": self.count, self._column: value, "kind": kind}
        note = ""
        if spectrum:
            verdict, rate = self._verdict(point, value, spectrum, kind), spectrum.leading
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
        self._tell(value, [note] * bool(note) + ["motionless"] * bool(outcome.motionless))

    def _verdict(self, point: Evaluation, value: float, spectrum: Spectrum, kind: str) -> Verdict:
        if kind != "regular":
            spectrum = spectrum._replace(margin=spectrum.margin + _LOCATED * point.diffusive_rate)
        verdict, warning = judge(Linearisation(point), spectrum)
        if warning:
            is_undecided = verdict is Verdict.UNDECIDED
            lead = f"at {self._name} = {value:.8g}, " + "stability is undecided: " * is_undecided
            self._job.log.warn(lead + warning, topic=(Verdict, is_undecided))
        return verdict

    def _tell(self, value: float, notes: list[str]) -> None:
        log, diagnostics = self._job.log, self._job.summary.outcome.diagnostics
        if self._shown is None:
            self._shown = headline(self._job, diagnostics)
            log.say(" ".join(f"{column:>16}" for column in (self._column, *self._shown)))
        numbers = (value, *(diagnostics[column] for column in self._shown))
        log.say(
            " ".join(f"{number:16.9g}" for number in numbers) + f"  {', '.join(notes)}".rstrip()
        )
