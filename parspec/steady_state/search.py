"""Finds a steady state from a rough start: coarse degrees first, pseudo-time steps, then Newton."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from parspec.case.load import with_degrees
from parspec.diagnostics.resolution import spectral_tail
from parspec.errors import SolverError
from parspec.grid.resample import resample
from parspec.model.initial import guess_flow
from parspec.model.model import Model
from parspec.nonlinear.newton import Newton, NewtonFailure, Settings
from parspec.nonlinear.options import with_options
from parspec.parallel.progress import PROGRESS
from parspec.physics.state import State
from parspec.physics.well_posedness import IllPosed
from parspec.steady_state.bordered import Bordered, Hold
from parspec.steady_state.conserved import largest_stored
from parspec.steady_state.drift import require_still
from parspec.steady_state.problem import Evaluation, Named, SteadyEquations, SteadyProblem
from parspec.steady_state.pseudo_transient import PseudoTransient

Report = Callable[[str], None]

#: Below this degree a state says little about the one at the next.
_COARSEST = 16
#: A coarse state with a larger spectral tail than this is no guess for a finer grid.
_USELESS_TAIL = 0.1
#: Newton's method is tried after this many steps even if they have not grown long.
_NEWTON_EVERY = 20
#: Each time that Newton's method fails, the steps must grow this much longer before it is retried.
_PATIENCE = 4.0
#: The search gives up if its residual has changed by less than this factor in `max_iterations`
#: steps, which are at least the second number. A spectral tail above the third is then suspect.
_PROGRESS, _LEAST_WINDOW, _COARSE_TAIL = 4.0, 100, 1e-3
#: A conserved amount that has moved by this part of its scale is not conserved at all.
_DRIFT = 1e-6
#: From a good guess Newton's method needs half as many iterations. If it must cut an update to less
#: than the second number, pseudo-time steps or a shorter step along a branch do better.
_NEWTON_ITERATIONS, _LEAST_DAMPING = 16, 0.1
#: The same for a flow without the convective term, whose solution is unique.
_FLOW_ITERATIONS, _FLOW_DAMPING, _FLOW_LEAPS = 100, 1e-10, 5


def newton_settings(model: Model) -> Settings:
    settings = Settings(model.case.solver.tolerance, _NEWTON_ITERATIONS, _LEAST_DAMPING, 0)
    return with_options(settings, "steady_")


def regrid(point: Evaluation, target: Model) -> Named:
    domain = point.model.case.domain
    return {name: resample(own, domain, target.grid) for name, own in point.named.items()}


def on_other_grid(model: Model, degrees: tuple[int, ...]) -> Model:
    """Another model, which has this one's scales and adds to its counts."""
    other = Model(with_degrees(model.case, degrees), model.comm, model.counts)
    other.scales.restore(model.scales.record())
    return other


def _coarser_degrees(model: Model) -> Iterator[tuple[int, ...]]:
    """Halved degrees, coarsest first, as long as every rank keeps a plane."""
    degrees = model.case.domain.degrees
    for halvings in range(max(degrees).bit_length(), 0, -1):
        halved = [math.ceil(degree / 2**halvings) for degree in degrees]
        coarse = tuple(
            max(half, min(degree, _COARSEST)) for half, degree in zip(halved, degrees, strict=True)
        )
        if max(halved) >= _COARSEST and coarse[-1] >= model.comm.size:
            yield coarse


def find_steady(
    problem: SteadyProblem, start: State | Named, report: Report, is_close: bool = False
) -> Evaluation:
    """If `is_close`, Newton's method is tried at once. Of a state, only the scalars need be."""
    model, guess = problem.model, start
    for degrees in () if is_close or not isinstance(start, State) else _coarser_degrees(model):
        with on_other_grid(model, degrees) as coarse:
            try:
                level = SteadyProblem(coarse, problem.amounts)
                found = _settle(level, _resampled(guess, model, coarse), report, is_close)
                is_close = spectral_tail(coarse, found.state, False).size < _USELESS_TAIL
            except SolverError as error:
                report(f"degree {list(degrees)}: {error}; going on at a higher degree")
                is_close = False
            guess = regrid(found, model) if is_close else start
    point = _settle(problem, guess, report, is_close)
    for amount in problem.amounts:
        drift = amount.excess(model, point.state.scalars)
        sizes = np.multiply.outer(point.scales, np.ones(model.grid.shape))
        if abs(drift) > _DRIFT * largest_stored(model, point.terms, amount.weights, sizes):
            names = [model.transport.names[i] for i in amount.members]
            raise SolverError(
                f"there is no steady state: no face fixes {' or '.join(names)}, and the sources "
                f"and fluxes do not sum to zero, so mean_{names[0]} changes for ever"
            )
    return point


def _resampled(guess: State | Named, source: Model, target: Model) -> State | Named:
    domain, grid = source.case.domain, target.grid
    if isinstance(guess, State):
        return State(np.array([resample(own, domain, grid) for own in guess.fields]), guess.names)
    return {name: resample(own, domain, grid) for name, own in guess.items()}


def with_flow(problem: SteadyProblem, state: State) -> Evaluation:
    """The state's scalars, with the steady flow that they drive."""
    model, state = problem.model, replace(state, fields=state.fields.copy(), time=0.0)
    model.transport.impose(0.0, model.grid.gather_scatter.average(state.scalars))
    find_flow(model, state)
    return problem.from_state(state)


def find_flow(model: Model, state: State) -> None:
    """The steady one of the state's scalars and time. Its own is the first guess."""
    if model.flow.is_direct and not model.darcy.convective:
        model.flow.solve_for(state, 0.0, None, model.rtol)
        return
    guess_flow(model, state)
    problem = SteadyProblem(model, [], given=state)
    with closing(problem.solvers):
        state.fields[...] = _settle(problem, state, lambda line: None, True).state.fields
    state.storing, state.is_steady = [], True


def solve_in_place(start: Evaluation, settings: Settings) -> tuple[Evaluation, int]:
    """By Newton's method, with each pattern held where it is. Also returns the iterations."""
    model, steady, hold = start.model, start.steady, Hold(start)
    equations: Any = SteadyEquations(start, pins := hold.pins)
    first: Any = equations.at(start.vector) if pins else start
    if hold.numbers:
        equations = Bordered(partial(hold.at, steady), start.fields.copy(), hold.numbers)
        first = equations.start()
    newton = Newton(equations, steady.solvers.steady, settings)

    def latest() -> Evaluation:
        return cast(Evaluation, newton.point.point if hold.numbers else newton.point)

    try:
        newton.solve(first)
        root = latest().require_well_posed()
    except NewtonFailure:
        if model.fluid.follows_state:  # a drain that would have to let fluid in is a better reason
            last = latest().state
            model.flow.leakage.free_regions(replace(last, fields=last.fields.copy()))
        raise
    require_still(root, pins)
    model.flow.require_balance(root.state, root.flow)
    if model.fluid.follows_state:
        state = replace(root.state, fields=root.state.fields.copy())
        if not np.array_equal(model.flow.leakage.free_regions(state), root.unknowns.floating):
            return solve_in_place(root.steady.from_state(state), settings)
    return root.steady.at(root.vector) if pins else root, newton.iterations


def _settle(
    problem: SteadyProblem, guess: State | Named, report: Report, is_close: bool
) -> Evaluation:
    model, settings = problem.model, newton_settings(problem.model)
    label = f"degree {list(model.case.domain.degrees)}"
    has_scalars = bool(model.case.scalars) and not problem.given
    if not isinstance(guess, State):
        point = problem.from_named(guess)
    elif (has_scalars and is_close) or (
        not model.darcy.convective and (has_scalars or model.flow.is_direct)
    ):
        point = with_flow(problem, guess)
    else:  # a flow that had no time to speed up would be far too fast for the first scalars
        guess_flow(model, guess)
        point = problem.from_state(guess)
    problem.last = point.require_well_posed()
    if not (has_scalars or model.darcy.convective):
        settings = settings._replace(
            iterations=_FLOW_ITERATIONS, least_damping=_FLOW_DAMPING, leaps=_FLOW_LEAPS
        )
        return solve_in_place(point, settings)[0]
    is_close = is_close or not has_scalars
    steps, patience, march, residuals = 0, 1.0, None, list[float]()
    limit = 3 * model.case.solver.max_iterations

    def where() -> str:
        if not (march and steps):
            return label
        return (
            f"{label}: {steps} of at most {limit} pseudo-time steps, which are now "
            f"{march.step_size * march.rate:.2g} diffusion times long; "
            f"residual {march.residual:.2g}"
        )

    with PROGRESS.stage(where):
        for steps in range(limit + 1):
            is_settled = march is not None and march.step_size * march.rate > patience
            if is_settled or (is_close if steps == 0 else steps % _NEWTON_EVERY == 0):
                try:
                    root, iterations = solve_in_place(point, settings)
                except SolverError as error:
                    if isinstance(error, IllPosed) and not has_scalars:
                        raise
                    patience *= _PATIENCE if is_settled else 1
                else:
                    # Newton's method also finds a state of rest that the flow would leave.
                    if not (
                        march
                        and has_scalars
                        and root.is_motionless()
                        and march.moves_away_from(root)
                    ):
                        report(
                            f"{label}: steady after {steps} pseudo-time steps and "
                            f"{iterations} Newton iterations"
                        )
                        problem.last = root
                        return root
            march = march or PseudoTransient(point)
            march.advance()
            problem.last = point = march.point
            PROGRESS.beat()
            residuals.append(march.residual)
            if _has_stalled(residuals, model.case.solver.max_iterations):
                break
    tail = spectral_tail(model, point.state, False).size if has_scalars else 0.0
    raise SolverError(
        f"no steady state was found in {min(len(residuals), limit)} pseudo-time steps, of at most "
        f"{limit} (3 * solver.max_iterations): the residual "
        + ("has stopped falling" if len(residuals) <= limit else "is still")
        + f" at {min(residuals[-_NEWTON_EVERY:]):.2g}"
        + (f". The grid is likely too coarse: the highest modes hold {tail:.0e} of a field")
        * (tail > _COARSE_TAIL)
    )


def _has_stalled(residuals: list[float], window: int) -> bool:
    """Whether the latest of them have only gone round the range of those before."""
    window = max(window, _LEAST_WINDOW)
    if len(residuals) < 3 * window // 2:
        return False
    earlier, latest = residuals[-3 * window // 2 : -window], residuals[-window:]
    is_falling = min(latest[window // 2 :]) < min(earlier) / _PROGRESS
    is_growing = min(latest[window // 2 :]) > max(earlier) * _PROGRESS  # an instability, as yet
    return not (is_falling or is_growing)
