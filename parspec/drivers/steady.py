"""`steady`, and the first half of `stability` and `sweep`."""

import numpy as np

from parspec.analysis.conserved import conserved_amounts
from parspec.analysis.diagnostics import Diagnostics
from parspec.analysis.resolution import COARSE, spectral_tail
from parspec.analysis.runaway import unconditioned_inflows
from parspec.analysis.steady import find_steady, on_other_grid, regrid
from parspec.analysis.steady_problem import Evaluation, SteadyProblem
from parspec.case.load import finer
from parspec.case.schema import Case
from parspec.drivers.recorder import Recorder
from parspec.drivers.report import can_estimate, conclude
from parspec.drivers.request import Request
from parspec.drivers.session import Session, open_session
from parspec.errors import InputError, SolverError
from parspec.parallel.runtime import stage
from parspec.physics import posedness
from parspec.physics.state import State
from parspec.planning.memory import Workload


def steady_case(case: Case, request: Request, estimate_error: bool = False) -> None:
    require_steady(case)
    workload = Workload(steady=True, finer=finer(case) if estimate_error else None)
    with open_session("steady", case, request, workload) as session, stage("parspec steady"):
        point = first_steady_state(session)
        save(session, point)
        if estimate_error:
            _estimate_errors(session, point)
        conclude(session, point.model, point.state)
        session.finish()


def require_steady(case: Case) -> None:
    if case.unsteady_keys:
        raise InputError(
            f"there is no steady state, since {', '.join(case.unsteady_keys)} depends on time (t). "
            "Remove t from it, or use 'parspec run'"
        )
    if not case.scalars:
        raise InputError(
            "a steady state needs [heat], [solute] or another scalar. For the flow alone, use "
            "'parspec run' with flow.inertia = 0"
        )


def starting_state(session: Session) -> tuple[SteadyProblem, State]:
    model, darcy = session.model, session.model.darcy
    with session.setting_up():
        state = model.given_state(session.starting_fields())
        alpha = {
            coefficient: coefficient(0.0, state.scalars) for coefficient in darcy.alpha.values()
        }
        try:
            posedness.enforce(model.grid, 0.0, darcy.requirements(alpha, inertia=0))
        except posedness.IllPosed as error:
            raise InputError(f"a steady flow has no inertia, and {error}") from None
        amounts = conserved_amounts(model, state.scalars)
    for amount in amounts:
        members = [model.transport.equations[i] for i in amount.members]
        held = (
            f"no wall fixes {' or '.join(member.name for member in members)}, so "
            f"{'their joint' if members[1:] else 'its'} amount is held at the initial one"
        )
        if darcy.is_closed and not any(member.capacity.changes for member in members):
            session.log.say(held)
        else:
            session.log.warn(f"{held}. A run does not conserve it, and may settle at another level")
    return SteadyProblem(model, amounts), state


def first_steady_state(session: Session) -> Evaluation:
    """Begin the session, and solve the case as it stands. If that fails, keep the last iterate."""
    problem, start = starting_state(session)
    session.begin()
    try:
        return find_steady(
            problem, start.scalars, session.log.say, bool(session.request.start_from)
        )
    except SolverError as error:
        kept = ""
        if problem.last and np.isfinite(problem.grid.norms(problem.last.state.fields)).all():
            session.write_snapshot(problem.model, problem.last.state)
            kept = f" The last iterate is in {session.folder.path}."
        raise SolverError(
            f"{error}.{kept} Try a higher domain.degree, --from a state at milder parameters, or "
            "'parspec run' to see whether the flow settles at all"
        ) from None


def measure(point: Evaluation, recorder: Recorder | None = None) -> dict[str, float]:
    tail, diagnostics = spectral_tail(point.model, point.state), Diagnostics(point.model)
    values = diagnostics.measure(point.state, point.balance, tail.size)
    if recorder:
        recorder.sample(point.model, diagnostics.view, None)
    return values


def warn_of_doubts(session: Session, point: Evaluation) -> bool:
    """Returns whether the grid is too coarse."""
    for warning in unconditioned_inflows(point.model, point.state, point.balance):
        session.log.warn(warning)
    tail = spectral_tail(point.model, point.state)
    if tail.size > COARSE:
        session.log.warn(tail.advice(point.grid.domain))
    return tail.size > COARSE


def save(session: Session, point: Evaluation, with_row: bool = True) -> None:
    """Write the state as the next snapshot, and as the one that the summary speaks of."""
    reached, state = session.reached, point.state
    state.step, state.time = session.snapshots, float(session.snapshots)
    reached.diagnostics = measure(point, session.recorder)
    reached.motionless = point.is_motionless()
    if with_row:
        session.add_row({"point": state.step} | reached.diagnostics)
    session.write_snapshot(point.model, state)
    warn_of_doubts(session, point)
    if reached.motionless and session.command == "steady":
        session.log.warn(
            "found only the motionless state. It may be unstable ('parspec stability' tells); "
            "to look for a moving one, disturb the initial field, as by adding 0.1*noise(1)"
        )
    elif reached.motionless:
        session.log.say("the steady state is motionless")


def _estimate_errors(session: Session, point: Evaluation) -> None:
    """Each diagnostic's change at a higher degree, where its error is much smaller."""
    model = point.model
    if not can_estimate(session):
        return
    with on_other_grid(model, finer(model.case).domain.degrees) as fine:
        problem = SteadyProblem(fine, point.problem.amounts)
        guess = regrid(point.state.scalars, model, fine)
        better = measure(find_steady(problem, guess, session.log.say, is_close=True))
    session.reached.error_estimates = {
        name: abs(value - better[name])
        for name, value in session.reached.diagnostics.items()
        if name != "spectral_tail"
    }
