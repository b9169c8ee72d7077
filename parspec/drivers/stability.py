"""`stability`: the leading eigenvalues of the steady state, or a parameter's value at onset."""

import math
from contextlib import closing

from parspec.analysis.eigensolver import require_eigensolver
from parspec.analysis.family import Family, require_parameter
from parspec.analysis.jacobian import Linearisation
from parspec.analysis.onset import OnsetSearch, Sample
from parspec.analysis.stability import Spectrum, judge, mode_fields, spectrum_of
from parspec.case.schema import Case
from parspec.drivers.report import conclude
from parspec.drivers.request import Request
from parspec.drivers.session import Session, open_session
from parspec.drivers.steady import first_steady_state, require_steady, save
from parspec.errors import InputError
from parspec.output import files
from parspec.parallel.runtime import stage
from parspec.planning.memory import Workload


def stability_case(case: Case, request: Request, critical: str | None, count: int) -> None:
    require_steady(case)
    if not 1 <= count <= 500:
        raise InputError(f"--count must be from 1 to 500, not {count}")
    if critical:
        require_parameter(case, critical)
    require_eigensolver()
    workload = Workload(steady=True, eigenvalues=count, problems=3 if critical else 1)
    with open_session("stability", case, request, workload) as session, stage("parspec stability"):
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
                _find_onset(session, family, first, count)
        session.finish()


def _find_onset(session: Session, family: Family, first: Sample, count: int) -> None:
    onset, reached = OnsetSearch(family, first, count, session.log.say).run(), session.reached
    linear = Linearisation(family.at(onset.value).at(onset.scalars))
    session.examine_data(linear.model)
    save(session, linear.point)
    _save_modes(session, linear, onset.spectrum, count)
    if warning := judge(linear, onset.spectrum)[1]:
        session.log.warn(f"at the onset: {warning}")
    frequency = onset.spectrum.frequency(onset.spectrum.leading)
    reached.stable = reached.verdict = reached.reason = None
    reached.critical = {
        "parameter": family.name,
        "value": onset.value,
        "angular_frequency": frequency,
    }
    kind = "steady"
    if frequency:
        kind = (
            f"oscillatory, angular frequency {frequency:.8g} "
            f"({frequency / (2 * math.pi):.6g} cycles per unit time)"
        )
    session.log.say(f"onset at {family.name} = {onset.value:.10g}: {kind}")


def _save_modes(session: Session, linear: Linearisation, spectrum: Spectrum, count: int) -> None:
    modes = spectrum.modes
    if len(modes) < count:
        session.log.warn(
            f"only {len(modes)} eigenvalues converged: the next lie close together, or the "
            "grid has too few nodes"
        )
    modes = modes[:count]
    session.reached.eigenvalues = [[mode.eigenvalue.real, mode.eigenvalue.imag] for mode in modes]
    session.log.say(f"{'growth rate':>18} {'angular frequency':>18}")
    for number, mode in enumerate(modes):
        rate = mode.eigenvalue
        session.log.say(
            f"{rate.real:18.9g} {rate.imag:18.9g}{mode.freedom and f'  ({mode.freedom})'}"
        )
        real, imaginary = mode_fields(linear, mode)
        with session.writing():
            session.writer.write(
                files.numbered_path(session.folder.path / files.MODES, number),
                linear.grid,
                real,
                {f"{name}_imag": field for name, field in imaginary.named().items()},
                more_attributes={"eigenvalue": [rate.real, rate.imag]},
            )
