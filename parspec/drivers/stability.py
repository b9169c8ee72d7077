"""`stability`: the leading eigenvalues of the steady state, or a parameter's value at onset."""

import math
from contextlib import closing

import numpy as np

from parspec.analysis.family import Family, require_parameter
from parspec.analysis.onset import OnsetSearch, Sample
from parspec.analysis.stability import (
    Mode,
    decisive,
    leading_modes,
    mode_fields,
    require_eigensolver,
)
from parspec.analysis.steady_problem import SteadyProblem
from parspec.case.schema import Case
from parspec.drivers.memory import Workload
from parspec.drivers.report import conclude
from parspec.drivers.request import Request
from parspec.drivers.session import Session, open_session
from parspec.drivers.steady import first_steady_state, require_steady, save
from parspec.errors import InputError
from parspec.output import files
from parspec.parallel.runtime import stage


def stability_case(case: Case, request: Request, critical: str | None, count: int) -> None:
    require_steady(case)
    if not 1 <= count <= 500:
        raise InputError(f"--count must be from 1 to 500, not {count}")
    if critical:
        require_parameter(case, critical)
    require_eigensolver()
    workload = Workload(steady=True, eigenvalues=count, problems=3 if critical else 1)
    with open_session("stability", case, request, workload) as session, stage("parspec stability"):
        problem = first_steady_state(session)
        save(session, problem)
        conclude(session, problem.model, problem.state)
        modes = leading_modes(problem, count)
        _save_modes(session, problem, modes, count)
        growth = decisive(modes)[0].eigenvalue.real
        session.reached["stable"] = growth <= 0
        session.log.say(f"the steady state is {'stable' if growth <= 0 else 'unstable'}")
        if critical:
            first = Sample(
                case.parameters[critical], problem.state.scalars, modes, problem.is_motionless()
            )
            with closing(
                Family(session.model, critical, problem.means, not request.start_from)
            ) as family:
                _find_onset(session, family, first, count)
        session.finish()


def _find_onset(session: Session, family: Family, first: Sample, count: int) -> None:
    onset = OnsetSearch(family, first, count, session.log.say).run()
    problem = family.at(onset.value)
    problem.residual(onset.scalars, np.empty_like(onset.scalars))
    problem.linearise()
    save(session, problem)
    _save_modes(session, problem, onset.modes, count)
    frequency = abs(onset.eigenvalue.imag)
    frequency *= frequency > 1e-7 * problem.diffusive_rate
    del session.reached["stable"]
    session.reached["critical"] = {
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


def _save_modes(session: Session, problem: SteadyProblem, modes: list[Mode], count: int) -> None:
    if len(modes) < count:
        session.log.warn(
            f"only {len(modes)} eigenvalues converged: the next lie close together, or the "
            "grid has too few nodes"
        )
    modes = modes[:count]
    session.reached["eigenvalues"] = [
        [mode.eigenvalue.real, mode.eigenvalue.imag] for mode in modes
    ]
    session.log.say(f"{'growth rate':>18} {'angular frequency':>18}")
    for number, mode in enumerate(modes):
        rate = mode.eigenvalue
        session.log.say(
            f"{rate.real:18.9g} {rate.imag:18.9g}{'  (slides the pattern)' * mode.is_translation}"
        )
        real, imaginary = mode_fields(problem, mode)
        with session.writing():
            session.writer.write(
                files.numbered_path(session.folder.path / files.MODES, number),
                problem.grid,
                real,
                {f"{name}_imag": field for name, field in imaginary.named().items()},
                more_attributes={"eigenvalue": [rate.real, rate.imag]},
            )
