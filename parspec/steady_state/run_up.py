"""A run that writes nothing, on the way to a state that is to be examined."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

from parspec.arrays import Array
from parspec.case.schema import Time
from parspec.case.sections.time import TOLERANCE
from parspec.model.initial import initial_state
from parspec.model.model import Model
from parspec.parallel.progress import PROGRESS
from parspec.physics.state import State
from parspec.steady_state.problem import Evaluation, SteadyProblem
from parspec.steady_state.search import find_flow
from parspec.stepping.scheme import weights_for
from parspec.stepping.stepper import Stepper
from parspec.system.instant import differenced
from parspec.system.problem import completed

#: The steps to a frozen state may each err by so many times the solver's tolerance.
_ABOVE_SOLVER = 30.0
#: So many states of a run are kept for other times, each at least so many times as late as the
#: last.
_KEPT, _LATER = 16, 1.2


class Saved(NamedTuple):
    """All that a run needs to go on, as in a checkpoint."""

    states: list[State]
    memory: dict[str, Any]
    scales: Any

    def copy(self) -> "Saved":
        states = [replace(own, fields=own.fields.copy(), storing=[]) for own in self.states]
        return Saved(states, deepcopy(self.memory), deepcopy(self.scales))


class RunUp:
    def __init__(self, model: Model, start: Mapping[str, Array] | Saved) -> None:
        self.model, is_hard = model, model.darcy.convective or model.darcy.is_general
        if isinstance(start, Saved):
            states, memory, scales = start.copy()
            model.scales.restore(scales)
            self.stepper = Stepper(model, states, memory)
        else:
            self.stepper = Stepper(
                model, [initial_state(model, start, find_flow if is_hard else None)], {}
            )
            self.stepper.start()
            self.stepper.fit_start()

    def saved(self) -> Saved:
        return Saved(self.stepper.states, self.stepper.memory(), self.model.scales.record()).copy()

    @property
    def latest(self) -> State:
        """Later steps reuse its memory."""
        return self.stepper.states[0]

    def step(self) -> bool:
        """Returns whether it has reached an output time."""
        with PROGRESS.stage(lambda: f"running, at t = {self.latest.time:.6g}"):
            self.stepper.accept(proposal := self.stepper.propose())
            PROGRESS.beat()
        return proposal.is_output


@contextmanager
def run_up(
    model: Model,
    fields: Mapping[str, Array] | Saved,
    end: float,
    every: float = math.inf,
    tolerance: float = math.inf,
    max_step: float = math.inf,
) -> Iterator[RunUp]:
    """From the case's initial fields, or those that are given. The steps are automatic, and of
    second order at least, since Euler's would damp the oscillations that are looked for.
    """
    case = model.case
    time = case.time or Time(end, None, "bdf2", math.inf, TOLERANCE, math.inf)
    scheme = time.scheme if time.order > 1 else "bdf2"
    time = replace(
        time,
        end=end,
        step=None,
        scheme=scheme,
        tolerance=min(time.tolerance, tolerance),
        max_step=min(time.max_step, max_step),
    )
    with Model(
        replace(case, time=time, output=replace(case.output, every=every)), model.comm, model.counts
    ) as own:
        yield RunUp(own, fields)


def frozen_state(
    problem: SteadyProblem, fields: Mapping[str, Array], earlier: list[Saved]
) -> tuple[State, Array]:
    """That which a run reaches at the case's time, with the rates of what is `differenced`.

    It goes on from the `earlier` states of the same run, and adds to those.
    """
    model, system = problem.model, problem.system
    end, tolerance = model.case.analysis.at, _ABOVE_SOLVER * model.case.solver.tolerance
    usable = [own for own in earlier if own.states[0].time * _LATER**0.5 < (end or 0)]
    with run_up(model, usable[-1] if usable else fields, end or 1.0, tolerance=tolerance) as run:
        while end and not run.stepper.is_done:
            run.step()
            if run.latest.time > max(
                end / _LATER**_KEPT, _LATER * earlier[-1].states[0].time if earlier else 0
            ):
                earlier[:] = *earlier[1 - _KEPT :], run.saved()
        states = run.stepper.recent_states()
        values = [
            differenced(system, float(own.time), system.unknowns.of_state(own)) for own in states
        ]
        weights = weights_for(tuple(own.step_size for own in states[:-1])).past
        rates = sum(
            (w * (values[0] - own) for w, own in zip(weights, values[1:], strict=True)),
            0 * values[0],
        )
        return replace(states[0], fields=states[0].fields.copy(), time=end or 0.0), rates


def frozen_point(problem: SteadyProblem, state: State, rates: Array) -> Evaluation:
    unknowns = problem.system.unknowns
    instant = problem.instant(state, rates)
    vector = completed(unknowns, unknowns.of_state(state), instant.at)
    return Evaluation(problem, instant, vector).require_well_posed()
