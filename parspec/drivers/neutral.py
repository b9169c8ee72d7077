"""`--critical` with `--vary`: the table of an onset against a second parameter, saved as it
grows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from parspec.case.load import with_parameter
from parspec.case.schema import Case
from parspec.case.variation import Variation
from parspec.continuation.family import require_parameter
from parspec.continuation.neutral_curve import NeutralCurve, spaced
from parspec.continuation.subject import Sample
from parspec.drivers.keeper import Keeper
from parspec.drivers.points import column_of
from parspec.drivers.prepare import Job
from parspec.drivers.results import warn_of_data
from parspec.errors import InputError, SolverError
from parspec.linear_stability.verdict import Verdict, judge
from parspec.output import files
from parspec.output.series import write_table
from parspec.parallel.collective import on_root
from parspec.parallel.runtime import writing_output
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import SteadyProblem

#: The columns of a row after its frequency, for the state at an onset.
Cells = Callable[[SteadyProblem, Sample], dict[str, Any]]


def require_onset(case: Case, critical: str | None, count: int, vary: Variation | None) -> None:
    if not 1 <= count <= 500:
        raise InputError(f"--count must be from 1 to 500, not {count}")
    if vary and vary.name == (critical or vary.name):
        raise InputError(
            "--vary follows an onset in another parameter, so name that with --critical"
        )
    for name in filter(None, (critical, vary and vary.name)):
        require_parameter(case, name)
    if vary:  # so that a bad value is refused at once
        for value in vary.values:
            with_parameter(case, vary.name, value)


def require_same_onset(job: Job, critical: str | None, vary: Variation | None) -> list[Any]:
    """Returns what a checkpoint keeps of them."""
    asked = [critical, vary and [vary.name, list(vary.values), vary.is_range]]
    if job.checkpoint and job.checkpoint.record["progress"]["asked"] != asked:
        raise InputError("cannot resume, since --critical or --vary has changed. Use another -o")
    return asked


class _Table:
    """Its rows are in the order of the second parameter. Checkpoints keep them, with the states at
    both ends.
    """

    def __init__(
        self, job: Job, keeper: Keeper, curve: NeutralCurve, name: str, other: str, cells: Cells
    ) -> None:
        self._cells = cells
        self._job, self._keeper, self._curve, self._other = job, keeper, curve, other
        self._columns = [column_of(job, parameter) for parameter in (other, name)]
        rows = keeper.progress.get("rows", [])
        self.rows: dict[float, dict[str, Any]] = {row[self._columns[0]]: row for row in rows}
        if rows and job.checkpoint:
            curve.onsets |= dict(keeper.progress["onsets"])
            curve.states |= zip(
                (min(self.rows), max(self.rows)), job.checkpoint.states, strict=True
            )
            job.log.say(f"resuming after {len(rows)} points")
            self._write()
        job.log.say(f"{other:>16} {name:>16} {'angular frequency':>18}")

    def add(self, place: float, kind: str) -> None:
        job, curve, keeper = self._job, self._curve, self._keeper
        value, spectrum = curve.onset(place), curve.sample(place).spectrum
        frequency = spectrum.frequency(spectrum.leading)
        with curve.problem_at(place) as problem:
            point = curve.subject.point(problem, (sample := curve.sample(place)).found)
            warn_of_data(point.model, job.log)
            if warning := judge(Linearisation.for_modes(point), spectrum)[1]:
                job.log.warn(f"at {self._other} = {place:.8g}: {warning}", topic=Verdict)
            row = dict(zip(self._columns, (place, value), strict=True))
            self.rows[place] = (
                row | {"kind": kind, "angular_frequency": frequency} | self._cells(problem, sample)
            )
            curve.states[place] = point.state
        job.log.say(
            f"{place:16.9g} {value:16.10g} {frequency:18.8g}{'  minimum' * (kind == 'minimum')}"
        )
        self._write()
        ends = min(self.rows), max(self.rows)
        curve.states = {end: curve.states[end] for end in ends}
        keeper.progress |= {"rows": list(self.rows.values()), "onsets": list(curve.onsets.items())}
        keeper.reach([curve.states[end] for end in ends], len(self.rows) - 1, kind != "minimum")

    def _write(self) -> None:
        rows = [{"point": k} | self.rows[place] for k, place in enumerate(sorted(self.rows))]
        with writing_output():
            on_root(
                self._job.model.comm,
                lambda: write_table(self._job.folder.path / files.SERIES, rows),
            )


def _counts_waves(case: Case, vary: Variation) -> bool:
    """Whether it gives the number of waves round an axis, and so has only whole values."""
    numbers = {with_parameter(case, vary.name, own).analysis.wavenumber for own in vary.values}
    return case.domain.axisymmetric and len(numbers) > 1


def follow_onset(
    job: Job, keeper: Keeper, curve: NeutralCurve, name: str, vary: Variation, cells: Cells
) -> float:
    """Returns the place of the least onset."""
    places = spaced(*sorted(vary.values)) if vary.is_range else sorted(set(vary.values))
    if (is_whole := _counts_waves(job.model.case, vary)) and vary.is_range:
        places = np.arange(places[0], places[-1] + 1).tolist()
    job.summary.outcome.parameter, own = vary.name, job.model.case.parameters[vary.name]
    table, failure = _Table(job, keeper, curve, name, vary.name, cells), ""
    for place, row in table.rows.items():
        if row["kind"] == "minimum":
            return place
    # Outwards from the case's own value, where its guess of the onset is best
    for place in sorted(set(places) - table.rows.keys(), key=lambda at: (at < own, abs(at - own))):
        try:
            table.add(place, "regular")
        except SolverError as error:
            job.log.warn(failure := f"at {vary.name} = {place:g}, {error}")
    if not (places := sorted(table.rows)):
        raise SolverError(failure)
    job.log.say("locating the minimum")
    table.add(
        least := min(places, key=curve.onset) if is_whole else curve.minimum(places), "minimum"
    )
    if least in (places[0], places[-1]) and not (is_whole and least == 0):
        job.log.warn(
            f"the least {name} lies at an end of the values of {vary.name}, and may fall beyond it"
        )
    return least
