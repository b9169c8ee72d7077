"""The points of a sweep: their rows, snapshots, lines in the log, and checkpoints."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from parspec.case.names import PSI
from parspec.case.sections.diagnostics import SWEEP_COLUMNS
from parspec.case.variation import named_values, plain_value
from parspec.continuation.branch import Point
from parspec.drivers.periods import Period
from parspec.drivers.prepare import Job
from parspec.drivers.report import headline
from parspec.drivers.results import warn_of_data
from parspec.drivers.steady import save
from parspec.linear_stability.spectrum import Spectrum
from parspec.linear_stability.verdict import Verdict, judge
from parspec.observers.registry import Observers
from parspec.orbits.collocation import Collocation
from parspec.output import files
from parspec.output.checkpoints import sealed_rock
from parspec.parallel.runtime import writing_output
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import Evaluation

MAX_POINTS = 1000
#: A special point is neutral to within this part of the diffusive rate.
_LOCATED = 1e-6


def column_of(job: Job, parameter: str) -> str:
    is_taken = parameter in (*SWEEP_COLUMNS, *job.model.case.builtin_diagnostics)
    return f"parameters.{parameter}" if is_taken else parameter


def _orbit_columns(period: float, ranges: Mapping[str, Sequence[float]]) -> dict[str, float]:
    ends = (
        (name, end, own[k])
        for name, own in ranges.items()
        for k, end in enumerate(("least", "largest"))
    )
    return {"orbit.period": period} | {
        f"{name}.{end}": own for name, end, own in ends if name != "spectral_tail"
    }


class Points:
    def __init__(
        self, job: Job, observers: Observers, names: list[str], with_orbits: bool = False
    ) -> None:
        self._with_orbits = with_orbits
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
        if self._with_orbits:
            names = (*point.model.case.builtin_diagnostics, *point.model.case.diagnostics)
            row |= _orbit_columns(math.nan, dict.fromkeys(names, [math.nan] * 2))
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

    def save_orbit(self, collocation: Collocation, value: float, own: Point) -> None:
        """Its snapshot is the state at the start of the period, and its diagnostics are means."""
        job, point, period, spectrum = (
            self._job,
            collocation.points[-1],
            Period(collocation),
            own.spectrum,
        )
        assert spectrum
        length, turn = (
            collocation.orbit.period,
            abs(spectrum.decisive[own.crossing].eigenvalue.imag),
        )
        kind = own.kind
        if kind == "hopf":
            kind = (
                "torus" if spectrum.frequency(1j * (math.pi / length - turn)) else "period-doubling"
            )
        verdict, rate = self._verdict(point, [value], spectrum, kind), spectrum.leading
        row: dict[str, Any] = {"point": self.count, self.columns[0]: value, "kind": kind}
        row |= {
            "stable": int(verdict.is_stable),
            "growth_rate": rate.real,
            "angular_frequency": abs(rate.imag),
        }
        frame = period.whole(row | _orbit_columns(length, period.ranges()))._replace(
            attributes={"parameter": value}
        )
        with writing_output():
            for number, phase in enumerate(period.snapshots(), files.PHASES * self.count):
                phase.state.step, model = self.count, phase.model
                more = {PSI: model.stream_function(phase.state)} if model.case.has_psi else {}
                path = files.numbered_path(job.folder.path / files.ORBITS, number)
                self._observers.context.writer.write(
                    path, model.grid, phase.state, more, sealed_rock(model), {"parameter": value}
                )
        frame.state.step, frame.state.time = self.count, float(self.count)
        job.summary.outcome.motionless = False
        self._observers.check(frame)
        self._observers.observe(frame)
        if kind != "regular":
            frequency = turn * (own.kind == "hopf")
            self._special.append(
                {
                    "kind": kind,
                    "point": self.count,
                    "value": value,
                    "angular_frequency": frequency,
                    "period": length,
                }
            )
        self.count = job.summary.outcome.steps = self.count + 1
        self._tell([value], [verdict.value if kind == "regular" else kind, f"period {length:.8g}"])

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
