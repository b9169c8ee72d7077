"""`steady`, and the first half of `stability` and `sweep`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from parspec.arrays import AXES
from parspec.case.load import finer
from parspec.case.schema import Case
from parspec.checks.memory import Workload
from parspec.diagnostics.budgets import BudgetRates
from parspec.diagnostics.measurement import Diagnostics
from parspec.diagnostics.resolution import spectral_tail
from parspec.diagnostics.sizes import Sizes
from parspec.diagnostics.variables import View
from parspec.drivers.convergence import finer_grids, grid_error
from parspec.drivers.keeper import Keeper
from parspec.drivers.prepare import Job, prepared, starting_fields
from parspec.drivers.report import can_estimate, conclude
from parspec.drivers.request import Request
from parspec.drivers.results import finish, take_over
from parspec.errors import InputError, SolverError
from parspec.model.initial import given_state, require_drag
from parspec.observers.observer import Frame
from parspec.observers.registry import Observers
from parspec.observers.snapshots import Snapshots
from parspec.parallel import signals
from parspec.parallel.deadlines import Stop
from parspec.parallel.progress import Interrupted
from parspec.parallel.runtime import setting_up, stage
from parspec.physics import well_posedness
from parspec.physics.gradients import Gradients
from parspec.physics.state import State
from parspec.steady_state.conserved import Amount, conserved_amounts
from parspec.steady_state.drift import is_travelling
from parspec.steady_state.problem import Evaluation, SteadyProblem
from parspec.steady_state.search import find_steady, on_other_grid, regrid


def steady_case(case: Case, request: Request, estimate_error: bool) -> Stop | None:
    """Returns why it stopped early, if it did."""
    require_steady(case)
    workload = Workload(steady=True, finer=finer(case) if estimate_error else None)
    with (
        signals.catching(),
        prepared("steady", case, request, workload) as job,
        stage("parspec steady"),
    ):
        problem, start = starting_state(job)
        observers = take_over(job)
        with (keeper := Keeper(job, observers)).stopping():
            point = first_steady_state(job, observers, keeper, problem, start)
            with kept_on_a_stop(keeper, point):
                found = (
                    _finer_diagnostics(job, point) if estimate_error and can_estimate(job) else []
                )
            save(job, observers, point, 0, {"point": 0})
            if job.summary.outcome.motionless and any(c.depends for c in job.model.darcy.force):
                job.log.warn(
                    "found only the motionless state. It may be unstable ('parspec stability' "
                    "tells); to look for a moving one, disturb the initial field, as by adding "
                    "0.1*noise(1)"
                )
            elif case.analysis.is_travelling and not is_travelling(point):
                job.log.warn(
                    "found only a pattern that does not travel. To reach a wave, start --from a "
                    "run in which it travels, or follow it from its Hopf point with 'parspec "
                    "sweep --travelling --switch'"
                )
            if found:
                _estimate_errors(job, [job.summary.outcome.diagnostics, *found])
            conclude(job, point.model, point.state)
            finish(job, observers)
        return keeper.stop


def require_memory(case: Case) -> None:
    for well in (own for own in case.wells if own.bore and own.bore.storage):
        raise InputError(
            f"wells.{well.name}.storage: only a run follows the water in a casing, and modes and "
            "orbits would lack it. Leave it out"
        )
    remembers = not case.flow.storage.is_zero or (case.flow.viscosity and case.flow.inertia)
    if not (case.scalars or remembers):
        raise InputError(
            "nothing in this case could grow or decay: stability needs [heat], [solute], another "
            "scalar, flow.storage, or flow.viscosity with inertia"
        )


def require_steady(case: Case, with_modes: bool = False) -> None:
    if with_modes:
        require_memory(case)
    if case.analysis.is_travelling and not case.scalars:
        raise InputError("--travelling follows the pattern of a scalar, and this case has none")
    if case.analysis.is_travelling and case.domain.map and case.flow.inertia:
        raise InputError(
            "--travelling cannot carry a flow's inertia along a map. Set flow.inertia = 0, or find "
            "the wave with 'parspec orbit'"
        )
    if case.unsteady_keys:
        raise InputError(
            f"there is no steady state, since {', '.join(case.unsteady_keys)} depends on time "
            "(t). Remove t from it, or use 'parspec run'. For data that repeat there is 'parspec "
            "orbit', and for the modes at one moment 'parspec stability --at'"
        )


def starting_state(job: Job) -> tuple[SteadyProblem, State]:
    """A search that was stopped goes on from its last iterate, with the amounts that it had."""
    model, checkpoint = job.model, job.checkpoint
    search = checkpoint.record["progress"].get("search") if checkpoint else None
    with setting_up():
        state = given_state(
            model, checkpoint.states[0].named() if checkpoint and search else starting_fields(job)
        )
        try:
            if model.case.analysis.at is None and job.command != "orbit":
                require_drag(model, state)
        except well_posedness.IllPosed as error:
            raise InputError(f"a steady flow has no inertia, and {error}") from None
        amounts = conserved_amounts(model, state.scalars)
        if search:
            amounts = [Amount(np.array(w), np.array(d), value) for w, d, value in search["amounts"]]
    for amount in amounts if model.case.analysis.at is None else ():
        members = [model.transport.equations[i] for i in amount.members]
        held = (
            f"no wall fixes {' or '.join(member.name for member in members)}, so "
            f"{'their joint' if members[1:] else 'its'} amount is held at the initial one"
        )
        if model.fluid.is_closed and all(member.storage.has_amount for member in members):
            job.log.say(held)
        else:
            job.log.warn(f"{held}. A run does not conserve it, and may settle at another level")
    return SteadyProblem(model, amounts), state


def keep_search(
    keeper: Keeper, problem: SteadyProblem, states: list[State], is_close: bool
) -> None:
    amounts = [[own.weights.tolist(), own.data.tolist(), own.value] for own in problem.amounts]
    keeper.progress["search"] = {"amounts": amounts, "is_close": is_close}
    keeper.keep(states)


@contextmanager
def kept_on_a_stop(keeper: Keeper, point: Evaluation) -> Iterator[None]:
    """If this block is interrupted, a resumed command need not search for that state again."""
    try:
        yield
    except Interrupted:
        keep_search(keeper, point.steady, [point.state], True)
        raise


def first_steady_state(
    job: Job,
    observers: Observers,
    keeper: Keeper,
    problem: SteadyProblem,
    start: State,
    seeks_wave: bool = True,
) -> Evaluation:
    """Solve the case as it stands. If that fails, keep the last iterate."""
    search = keeper.progress.pop("search", {"is_close": bool(job.request.start_from)})
    try:
        if seeks_wave and job.model.case.analysis.is_travelling:
            from parspec.linear_stability.waves import find_wave  # few commands need it

            return find_wave(problem, start, job.log.say, search["is_close"])
        return find_steady(problem, start, job.log.say, search["is_close"])
    except Interrupted:
        keep_search(
            keeper, problem, [problem.last.state if problem.last else start], search["is_close"]
        )
        raise
    except SolverError as error:
        kept = ""
        if problem.last and np.isfinite(problem.grid.norms(problem.last.state.fields)).all():
            Snapshots(observers.context).write(problem.model, problem.last.state)
            kept = f" The last iterate is in {job.folder.path}."
        if isinstance(error, well_posedness.IllPosed):  # which no grid would mend
            raise SolverError(f"{error}.{kept}") from None
        raise SolverError(
            f"{error}.{kept} Try a higher domain.degree, --from a state at milder parameters, or "
            "'parspec run' to see whether the flow settles at all"
        ) from None


def measure(point: Evaluation, with_velocity: bool = True) -> tuple[dict[str, float], View]:
    point.model.extend_pressure(point.state)
    tail = spectral_tail(point.model, point.state, with_velocity)
    gradients = Gradients(point.grid, point.state)
    rates = BudgetRates(point.model)
    fluxes = rates.supplied(rates.shares(point.balance, point.state.scalars))[0]
    sizes = Sizes.of(point.grid, point.state)
    return Diagnostics(point.model).measure(gradients, point.balance, fluxes, sizes, tail.size)


def save(
    job: Job,
    observers: Observers,
    point: Evaluation,
    number: int,
    columns: dict[str, Any] | None,
    **attributes: float,
) -> None:
    """Write the state as that snapshot, and as the one that the summary speaks of."""
    state = point.state
    state.step, state.time = number, float(number) if state.is_steady else state.time
    if point.model.case.analysis.is_travelling:
        axes = (a for a, axis in enumerate(point.grid.axes) if axis.periodic)
        speeds = job.summary.outcome.wave_speed = {AXES[a]: point.speeds.get(a, 0.0) for a in axes}
        columns = columns and columns | {f"wave_speed.{a}": own for a, own in speeds.items()}
    phases = None if state.is_steady else ()
    frame = Frame(
        point.model,
        state,
        point.balance,
        *measure(point),
        columns,
        attributes=attributes,
        phases=phases,
    )
    job.summary.outcome.motionless = point.is_motionless()
    observers.check(frame)
    observers.observe(frame)


def _finer_diagnostics(job: Job, point: Evaluation) -> list[dict[str, float]]:
    """At two higher degrees."""
    found = []
    for case in finer_grids(job.model.case):
        with on_other_grid(job.model, case.domain.degrees) as fine:
            problem = SteadyProblem(fine, point.steady.amounts)
            found.append(measure(find_steady(problem, regrid(point, fine), job.log.say, True))[0])
    return found


def _estimate_errors(job: Job, found: list[dict[str, float]]) -> None:
    """From each diagnostic's changes with the degree."""
    job.summary.outcome.error_estimates = {
        name: abs(grid_error(job.model.case, [own[name] for own in found]))
        for name in found[0]
        if name != "spectral_tail"
    }
