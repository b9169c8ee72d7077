"""Finds a steady state from a rough start: coarse degrees first, pseudo-time steps, then Newton."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from time import monotonic

import numpy as np

from parspec.arrays import Array
from parspec.case.load import with_degrees
from parspec.case.schema import Case
from parspec.diagnostics.resolution import spectral_tail
from parspec.errors import SolverError
from parspec.grid.resample import resample
from parspec.physics.model import Model
from parspec.steady_state.conserved import largest_stored
from parspec.steady_state.drift import pins_for
from parspec.steady_state.jacobian import Jacobian
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.newton import Newton, Scaling
from parspec.steady_state.problem import Evaluation, SteadyProblem
from parspec.steady_state.pseudo_transient import PseudoTransient

Report = Callable[[str], None]
#: A search that has said nothing for so long tells where it is.
QUIET_SECONDS = 10.0
#: Below this degree a state says little about the one at the next.
_COARSEST = 16
#: A coarse state with a larger spectral tail than this is no guess for a finer grid.
_USELESS_TAIL = 0.1
#: Newton's method is tried after this many steps even if they have not grown long.
_NEWTON_EVERY = 20
#: Each time that Newton's method fails, the steps must grow this much longer before it is retried.
_PATIENCE = 4.0
#: A conserved amount that has moved by this part of its scale is not conserved at all.
_DRIFT = 1e-6


def regrid(scalars: Array, source: Model, target: Model) -> Array:
    fields = [resample(field, source.case.domain, target.grid) for field in scalars]
    return np.reshape(fields, (-1, *target.grid.shape))


def on_other_grid(model: Model, degrees: tuple[int, ...]) -> Model:
    return _with_case(model, with_degrees(model.case, degrees))


def _with_case(model: Model, case: Case) -> Model:
    """Another model, which has this one's scales and adds to its counts."""
    other = Model(case, model.comm, model.counts)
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
    problem: SteadyProblem, start: Array, report: Report, is_close: bool = False
) -> Evaluation:
    """If `is_close`, Newton's method is tried at once."""
    model, guess = problem.model, start
    if not len(start):  # each evaluation solves for the flow
        return problem.at(start)
    for degrees in () if is_close else _coarser_degrees(model):
        with on_other_grid(model, degrees) as coarse:
            level = SteadyProblem(coarse, problem.amounts)
            try:
                found = _settle(level, regrid(guess, model, coarse), report, is_close).state
                is_close = spectral_tail(coarse, found, with_velocity=False).size < _USELESS_TAIL
            except SolverError as error:
                report(f"degree {list(degrees)}: {error}; going on at a higher degree")
                is_close = False
            guess = regrid(found.scalars, coarse, model) if is_close else start
    point = _settle(problem, guess, report, is_close)
    for amount in problem.amounts:
        drift = amount.excess(model, point.terms, point.state.scalars)
        sizes = np.multiply.outer(point.scales, np.ones(model.grid.shape))
        if abs(drift) > _DRIFT * largest_stored(model, point.terms, amount.weights, sizes):
            names = [model.transport.names[i] for i in amount.members]
            raise SolverError(
                f"there is no steady state: no face fixes {' or '.join(names)}, and the sources "
                f"and fluxes do not sum to zero, so mean_{names[0]} changes for ever"
            )
    return point


class _System:
    """The steady equations, as Newton's method needs them."""

    def __init__(self, problem: SteadyProblem, jacobian: Jacobian) -> None:
        self._problem, self._jacobian = problem, jacobian

    def residual(self, unknowns: Array) -> Array:
        self.point = self._problem.at(unknowns)
        return self.point.residual

    def linearised(self) -> Jacobian:
        return self._jacobian.update(Linearisation(self.point))

    def scaling(self, linear: Jacobian) -> Scaling:
        return linear.scaling(self.point.residual)

    def relative_size(self, change: Array) -> float:
        return self.point.relative_size(change)


def _solve_in_place(newton: Newton, system: _System, start: Evaluation) -> None:
    """Newton's method, with each pattern held where it is. One that truly travels is not steady."""
    problem, model, scalars = start.problem, start.model, start.state.scalars
    problem.pins = pins_for(model, scalars, start.scales)
    try:
        newton.solve(system, scalars, model.grid.noise(0))
    finally:
        problem.pins = []
    drift, tolerance = system.point.drift, model.case.solver.tolerance
    if drift > tolerance and drift > spectral_tail(model, system.point.state, False).size:
        raise SolverError("the pattern travels")


def _settle(problem: SteadyProblem, guess: Array, report: Report, is_close: bool) -> Evaluation:
    model = problem.model
    if model.darcy.convective and not is_close:
        # A flow that has no pseudo-time would be far too fast for the first scalars.
        flow = replace(model.case.flow, convective=0.0)
        with _with_case(model, replace(model.case, flow=flow)) as creeping:
            found = _settle(
                SteadyProblem(creeping, problem.amounts),
                guess,
                lambda line: report(f"without the convective term, {line}"),
                False,
            )
        guess, is_close = found.state.scalars, True
    jacobian = Jacobian(model)
    system = _System(problem, jacobian)
    label, settings = f"degree {list(model.case.domain.degrees)}", model.case.solver
    limit, patience = 3 * settings.max_iterations, 1.0
    last_word = monotonic()

    def progress(text: str) -> None:
        nonlocal last_word
        if monotonic() >= last_word + QUIET_SECONDS:
            last_word = monotonic()
            report(f"{label}: {text}")

    newton = Newton(model.comm, problem.shape, settings.tolerance, model.counts["steady"])
    newton.linear.krylov.ksp.setMonitor(
        lambda ksp, count, norm: progress(
            f"iteration {count} of a linear solve, after {model.counts['steady'].solves} others"
        )
    )
    with closing(newton), closing(jacobian):
        march = PseudoTransient(problem.at(guess), jacobian, newton.linear)
        try:
            for steps in range(limit + 1):
                is_settled = march.step_size * march.point.diffusive_rate > patience
                if is_settled or (is_close if steps == 0 else steps % _NEWTON_EVERY == 0):
                    try:
                        _solve_in_place(newton, system, march.point)
                    except SolverError:
                        patience *= _PATIENCE if is_settled else 1
                    else:
                        root = system.point
                        # Newton's method also finds a state of rest that the flow would leave.
                        if steps == 0 or not (root.is_motionless() and march.moves_away_from(root)):
                            report(
                                f"{label}: steady after {steps} pseudo-time steps and "
                                f"{newton.iterations} Newton iterations"
                            )
                            march.point = root
                            return root
                march.advance()
                progress(
                    f"{steps + 1} of at most {limit} pseudo-time steps, which are now "
                    f"{march.step_size * march.point.diffusive_rate:.2g} diffusion times long"
                )
        finally:
            problem.last = march.point
    raise SolverError(
        f"no steady state was found in {limit} pseudo-time steps (3 * solver.max_iterations)"
    )
