"""`stability --vary`: the table of an onset against a second parameter, saved as it grows."""

from typing import Any

from parspec.case.variation import Variation
from parspec.continuation.neutral_curve import NeutralCurve, spaced
from parspec.drivers.keeper import Keeper
from parspec.drivers.points import column_of
from parspec.drivers.prepare import Job
from parspec.drivers.results import warn_of_data
from parspec.drivers.steady import measure
from parspec.errors import SolverError
from parspec.linear_stability.verdict import Verdict, judge
from parspec.output import files
from parspec.output.series import write_table
from parspec.parallel.collective import on_root
from parspec.parallel.runtime import writing_output
from parspec.steady_state.linearisation import Linearisation


class _Table:
    """Its rows are in the order of the second parameter. Checkpoints keep them, with the states at
    both ends.
    """

    def __init__(
        self, job: Job, keeper: Keeper, curve: NeutralCurve, name: str, other: str
    ) -> None:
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
        with curve.state_at(place) as point:
            warn_of_data(point.model, job.log)
            if warning := judge(Linearisation.for_modes(point), spectrum)[1]:
                job.log.warn(f"at {self._other} = {place:.8g}: {warning}", topic=Verdict)
            row = dict(zip(self._columns, (place, value), strict=True))
            self.rows[place] = (
                row | {"kind": kind, "angular_frequency": frequency} | measure(point)[0]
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


def follow_onset(
    job: Job, keeper: Keeper, curve: NeutralCurve, name: str, vary: Variation
) -> float:
    """Returns the place of the least onset."""
    places = spaced(*sorted(vary.values)) if vary.is_range else sorted(set(vary.values))
    job.summary.outcome.parameter, own = vary.name, job.model.case.parameters[vary.name]
    table, failure = _Table(job, keeper, curve, name, vary.name), ""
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
    table.add(least := curve.minimum(places), "minimum")
    if least in (places[0], places[-1]):
        job.log.warn(
            f"the least {name} lies at an end of the values of {vary.name}, and may fall beyond it"
        )
    return least
