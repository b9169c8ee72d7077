"""`steady`, and the first half of `stability` and `sweep`."""

import math

import numpy as np

from parspec.analysis.diagnostics import Diagnostics
from parspec.analysis.resolution import COARSE, spectral_tail
from parspec.analysis.steady import find_steady, regrid
from parspec.analysis.steady_problem import SteadyProblem, conserved_means
from parspec.case.load import with_degrees
from parspec.case.schema import Case
from parspec.drivers.memory import Workload
from parspec.drivers.report import conclude
from parspec.drivers.request import Request
from parspec.drivers.session import Session, open_session
from parspec.errors import InputError, SolverError
from parspec.parallel.runtime import stage
from parspec.physics import posedness
from parspec.physics.model import Model
from parspec.physics.state import State


def steady_case(case: Case, request: Request, estimate_error: bool = False) -> None:
    require_steady(case)
    workload = Workload(steady=True, finer=_finer(case) if estimate_error else None)
    with open_session("steady", case, request, workload) as session, stage("parspec steady"):
        problem = first_steady_state(session)
        save(session, problem)
        if estimate_error:
            _estimate_errors(session, problem)
        conclude(session, problem.model, problem.state)
        session.finish()


def require_steady(case: Case) -> None:
    if case.unsteady_keys:
        raise InputError(
            f"there is no steady state, since {', '.join(case.unsteady_keys)} depends on time (t). "
            "Remove t from it, or use 'parspec run'"
        )
    if not case.scalars:
        raise InputError(
            "a steady state needs [heat] or [solute]. For the flow alone, use 'parspec run' "
            "with flow.inertia = 0"
        )


def starting_state(session: Session) -> State:
    model = session.model
    with session.setting_up():
        state = model.given_state(session.starting_fields())
        values = model.darcy.coefficients(0.0, state.scalars)
        try:
            posedness.enforce(model.grid, 0.0, list(posedness.flow_requirements(values, inertia=0)))
        except posedness.IllPosed as error:
            raise InputError(f"a steady flow has no inertia, and {error}") from None
    for i, mean in conserved_means(model, state).items():
        name = model.transport.names[i]
        held = f"no wall fixes {name}, so its mean is held at the initial {mean:.8g}"
        if model.darcy.is_closed and ("capacity", i) not in model.transport.sampler.changing:
            session.log.say(held)
        else:
            session.log.warn(f"{held}. A run does not conserve it, and may settle at another level")
    return state


def first_steady_state(session: Session) -> SteadyProblem:
    """Begin the session, and solve the case as it stands. If that fails, keep the last iterate."""
    model, start = session.model, starting_state(session)
    session.begin()
    problem = SteadyProblem(model, conserved_means(model, start))
    try:
        find_steady(
            problem, start.scalars, session.log.say, is_close=bool(session.request.start_from)
        )
    except SolverError as error:
        kept = ""
        if np.isfinite(model.grid.norms(problem.state.fields)).all():
            session.write_snapshot(model, problem.state)
            kept = f" The last iterate is in {session.folder.path}."
        raise SolverError(
            f"{error}.{kept} Try a higher domain.degree, --from a state at milder parameters, or "
            "'parspec run' to see whether the flow settles at all"
        ) from None
    return problem


def measure(problem: SteadyProblem) -> dict[str, float]:
    tail = spectral_tail(problem.grid, problem.state)
    return Diagnostics(problem.model).measure(problem.state, problem.balance, tail.size)


def warn_if_coarse(session: Session, problem: SteadyProblem) -> bool:
    tail = spectral_tail(problem.grid, problem.state)
    if tail.size > COARSE:
        session.log.warn(tail.advice(problem.model.case.domain.degrees))
    return tail.size > COARSE


def save(session: Session, problem: SteadyProblem) -> None:
    """Write the state as the next snapshot, and as the one that the summary speaks of."""
    diagnostics, motionless, state = measure(problem), problem.is_motionless(), problem.state
    state.step, state.time = session.snapshots, float(session.snapshots)
    session.reached |= {"diagnostics": diagnostics, "motionless": motionless}
    session.add_row({"point": state.step} | diagnostics)
    session.write_snapshot(problem.model, state)
    warn_if_coarse(session, problem)
    if motionless and session.command == "steady":
        session.log.warn(
            "found only the motionless state. It may be unstable ('parspec stability' tells); "
            "to look for a moving one, disturb the initial field, as by adding 0.1*noise(1)"
        )
    elif motionless:
        session.log.say("the steady state is motionless")


def _finer(case: Case) -> Case:
    degrees = case.domain.degrees
    return with_degrees(case, [2 * math.ceil(max(1.4 * n, n + 6) / 2) for n in degrees])


def _estimate_errors(session: Session, problem: SteadyProblem) -> None:
    """Each diagnostic's change at a higher degree, where its error is much smaller."""
    model = problem.model
    with Model(_finer(model.case), model.comm, model.tallies) as fine:
        finer = SteadyProblem(fine, problem.means)
        find_steady(
            finer, regrid(problem.state.scalars, model, fine), session.log.say, is_close=True
        )
        better = measure(finer)
    diagnostics = session.reached["diagnostics"]
    session.reached["error_estimates"] = {
        name: abs(value - better[name])
        for name, value in diagnostics.items()
        if name != "spectral_tail"
    }
