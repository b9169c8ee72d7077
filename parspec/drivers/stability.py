"""`stability`: the leading eigenvalues of the steady state, or a parameter's value at onset."""

import math
from contextlib import closing
from typing import Any

from parspec.analysis.eigensolver import require_eigensolver
from parspec.analysis.family import Family, require_parameter
from parspec.analysis.jacobian import Linearisation
from parspec.analysis.neutral import NeutralCurve, spaced
from parspec.analysis.onset import OnsetSearch, Sample
from parspec.analysis.stability import Spectrum, judge, mode_fields, spectrum_of
from parspec.analysis.steady_problem import Evaluation
from parspec.case.load import with_parameter
from parspec.case.schema import Case
from parspec.drivers.points import column_of
from parspec.drivers.report import conclude
from parspec.drivers.request import Request
from parspec.drivers.session import Session, open_session
from parspec.drivers.steady import first_steady_state, measure, require_steady, save, starting_state
from parspec.drivers.vary import Variation
from parspec.errors import InputError, SolverError
from parspec.output import files
from parspec.parallel.runtime import stage
from parspec.planning.memory import Workload

#: A mode's flow below this part of what its scalars could drive is the eigensolver's error.
_STILL = 1e-7


def stability_case(
    case: Case, request: Request, critical: str | None, count: int, vary: Variation | None = None
) -> None:
    require_steady(case)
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
    require_eigensolver()
    workload = Workload(
        steady=True, eigenvalues=count, problems=1 + 2 * bool(critical) + 2 * bool(vary)
    )
    with open_session("stability", case, request, workload) as session, stage("parspec stability"):
        if vary and critical:
            _follow_onset(session, critical, vary, count)
            return session.finish()
        point, reached = first_steady_state(session), session.reached
        save(session, point)
        conclude(session, point.model, point.state)
        linear = Linearisation(point)
        spectrum = spectrum_of(linear, count)
        _save_modes(session, linear, spectrum, count)
        reached.verdict, warning = judge(linear, spectrum)
        reached.stable = reached.verdict in ("stable", "neutral")
        if reached.verdict == "undecided":
            reached.reason = warning
            session.log.warn(f"the stability of the steady state is undecided: {warning}")
        else:
            session.log.say(f"the steady state is {reached.verdict}")
            if warning:
                session.log.warn(warning)
        if critical:
            scalars = point.state.scalars
            first = Sample(
                session.case.parameters[critical], scalars, spectrum, point.is_motionless()
            )
            with closing(
                Family(session.model, critical, scalars, not request.start_from)
            ) as family:
                onset = OnsetSearch(family, first, count, session.log.say).run()
                point = family.at(onset.value).at(onset.scalars)
                _save_onset(session, critical, onset, point, count, with_row=True)
        session.finish()


def _follow_onset(session: Session, name: str, vary: Variation, count: int) -> None:
    start, reached = starting_state(session)[1].scalars, session.reached
    rows: dict[float, dict[str, Any]] = {}
    session.begin()
    places = spaced(*sorted(vary.values)) if vary.is_range else sorted(set(vary.values))
    columns = [column_of(session, parameter) for parameter in (vary.name, name)]
    reached.parameter, warned = vary.name, set[str]()

    def note(place: float, kind: str) -> None:
        value, spectrum = curve.onset(place), curve.found[place].spectrum
        frequency = spectrum.frequency(spectrum.leading)
        with curve.state_at(place) as point:
            session.examine_data(point.model)
            if (warning := judge(Linearisation(point), spectrum)[1]) and not warned:
                warned.add(warning)
                session.log.warn(f"at {vary.name} = {place:.8g}: {warning}")
            row = {
                columns[0]: place,
                columns[1]: value,
                "kind": kind,
                "angular_frequency": frequency,
            }
            rows[place] = row | measure(point)
        session.log.say(
            f"{place:16.9g} {value:16.10g} {frequency:18.8g}{'  minimum' * (kind == 'minimum')}"
        )

    session.log.say(f"{vary.name:>16} {name:>16} {'angular frequency':>18}")
    with closing(Family(session.model, vary.name, start, not session.request.start_from)) as along:
        curve, failure = NeutralCurve(along, name, count, session.log.record), ""
        own = session.case.parameters[vary.name]
        try:  # outwards from the case's own value, where its guess of the onset is best
            for place in sorted(places, key=lambda place: (place < own, abs(place - own))):
                try:
                    note(place, "regular")
                except SolverError as error:
                    session.log.warn(failure := f"at {vary.name} = {place:g}, {error}")
            if not rows:
                raise SolverError(failure)
            places = sorted(rows)
            session.log.say("locating the minimum")
            least = curve.minimum(places)
            note(least, "minimum")
        finally:
            for number, place in enumerate(sorted(rows)):
                session.add_row({"point": number} | rows[place])
        if least in (places[0], places[-1]):
            session.log.warn(
                f"the least {name} lies at an end of the values of {vary.name}, and may fall "
                "beyond it"
            )
        with curve.state_at(least) as point:
            _save_onset(session, name, curve.found[least], point, count, False, {vary.name: least})


def _save_onset(
    session: Session,
    name: str,
    onset: Sample,
    point: Evaluation,
    count: int,
    with_row: bool,
    at: dict[str, float] | None = None,
) -> None:
    linear, reached = Linearisation(point), session.reached
    session.examine_data(linear.model)
    save(session, point, with_row)
    _save_modes(session, linear, onset.spectrum, count)
    if warning := judge(linear, onset.spectrum)[1]:
        session.log.warn(f"at the onset: {warning}")
    frequency = onset.spectrum.frequency(onset.spectrum.leading)
    reached.stable = reached.verdict = reached.reason = None
    reached.critical = {
        "parameter": name,
        "value": onset.value,
        "angular_frequency": frequency,
    } | ({"at": at} if at else {})
    kind = "steady"
    if frequency:
        kind = (
            f"oscillatory, angular frequency {frequency:.8g} "
            f"({frequency / (2 * math.pi):.6g} cycles per unit time)"
        )
    place = "".join(f", least at {other} = {value:.7g}" for other, value in (at or {}).items())
    session.log.say(f"onset at {name} = {onset.value:.10g}{place}: {kind}")


def _save_modes(session: Session, linear: Linearisation, spectrum: Spectrum, count: int) -> None:
    modes = spectrum.modes
    if len(modes) < count:
        session.log.warn(
            f"only {len(modes)} eigenvalues converged: the next lie close together, or the "
            "grid has too few nodes"
        )
    modes, point = modes[:count], linear.point
    drive = linear.model.driven_speed(point.state, _STILL) / (point.scales.max() or math.inf)
    session.reached.eigenvalues = [[mode.eigenvalue.real, mode.eigenvalue.imag] for mode in modes]
    session.log.say(f"{'growth rate':>18} {'angular frequency':>18}")
    for number, mode in enumerate(modes):
        rate = mode.eigenvalue
        session.log.say(
            f"{rate.real:18.9g} {rate.imag:18.9g}{mode.freedom and f'  ({mode.freedom})'}"
        )
        real, imaginary = mode_fields(linear, mode)
        is_still = linear.grid.largest(abs(real.velocity)) <= _STILL * drive
        with session.writing():
            session.writer.write(
                files.numbered_path(session.folder.path / files.MODES, number),
                linear.grid,
                real,
                {f"{name}_imag": field for name, field in imaginary.named().items()},
                more_attributes={"eigenvalue": [rate.real, rate.imag], "motionless": int(is_still)},
            )
