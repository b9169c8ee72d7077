"""Solves the case for trial values of its parameters, and writes nothing. All ranks take part."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.case.load import with_parameters
from parspec.case.schema import Case
from parspec.diagnostics.measurement import Diagnostics
from parspec.diagnostics.variables import View
from parspec.drivers.prepare import Job, starting_fields
from parspec.drivers.run import first_state
from parspec.drivers.steady import measure
from parspec.errors import ParspecError, SolverError
from parspec.fitting.measurements import Measurements
from parspec.grid.resample import resample
from parspec.model.initial import given_state
from parspec.model.model import Model
from parspec.parallel.progress import PROGRESS
from parspec.physics.state import State
from parspec.steady_state.conserved import conserved_amounts
from parspec.steady_state.problem import Named, Solvers, SteadyProblem
from parspec.steady_state.search import find_steady
from parspec.stepping.replay import Plan
from parspec.stepping.scheme import Step
from parspec.stepping.stepper import Stepper


class Trial(NamedTuple):
    values: Sequence[float]
    #: That of automatic steps, or None for the case's own.
    tolerance: float | None = None
    #: The steps to take again.
    plan: Plan | None = None


class Prediction(NamedTuple):
    """The model's value for each measured one and the steps that it took, or why there is none."""

    values: Array | None
    plan: Plan | None = None
    failure: str = ""


def _observed(case: Case, view: View) -> list[float]:
    formulas = (own.formula for own in case.observations)
    return [float(own({name: view.variables[name] for name in own.variables})) for own in formulas]


class Forward:
    def __init__(self, job: Job, names: Sequence[str], measurements: Measurements) -> None:
        self._model, self._names, self._measurements = job.model, names, measurements
        self._fields = starting_fields(job)
        #: Steady trials share their factors, and each starts from the one before.
        self._solvers = Solvers(job.model) if measurements.is_steady else None
        self._guess: Named | None = None

    def __call__(self, trial: Trial) -> Prediction:
        first = self._model
        try:
            case = with_parameters(first.case, dict(zip(self._names, trial.values, strict=True)))
            if case.time and trial.tolerance:
                case = replace(case, time=replace(case.time, tolerance=trial.tolerance))
            is_alike = case.domain.nodes == first.case.domain.nodes
            with Model(case, first.comm, first.counts) as model:
                fields = {
                    name: own if is_alike else resample(own, first.case.domain, model.grid)
                    for name, own in self._fields.items()
                }
                if self._solvers:
                    found = self._steady(model, fields, is_alike)
                else:
                    found = self._run(model, first_state(model, fields), trial.plan)
        except ParspecError as error:
            return Prediction(None, failure=str(error))
        assert found.values is not None
        for owner in self._measurements.owners[~np.isfinite(found.values)]:
            name = self._measurements.names[int(owner)]
            return Prediction(None, failure=f"observations.{name}.of is not a finite number")
        return found

    def _steady(self, model: Model, fields: dict[str, Array], is_alike: bool) -> Prediction:
        start, point = given_state(model, fields), None
        amounts = conserved_amounts(model, start.scalars)
        problem = SteadyProblem(model, amounts, self._solvers if is_alike else None)
        if is_alike and self._guess:
            with suppress(SolverError):
                point = find_steady(problem, self._guess, _unsaid, True)
        # Newton's method goes on with a state of rest, stable or not.
        if not point or (point.is_motionless() and model.transport.names):
            point = find_steady(problem, start, _unsaid, bool(fields))
        if is_alike:
            self._guess = {name: own.copy() for name, own in point.named.items()}
        found = np.array(_observed(model.case, measure(point, False)[1]))
        return Prediction(found[self._measurements.owners.astype(int)])

    def _run(self, model: Model, state: State, plan: Plan | None) -> Prediction:
        """As far as the last measurement."""
        stepper, diagnostics = Stepper(model, [state], {}, plan), Diagnostics(model)
        times, restarts, series, last = [0.0], list[bool](), [], self._measurements.times.max()

        def observe(step: Step, before: State | None) -> None:
            known = step.gradients, step.balance, step.fluxes, step.sizes, stepper.tail
            series.append(_observed(model.case, diagnostics.measure(*known, before)[1]))

        observe(stepper.start().step, None)
        if self._fields or not model.case.exact:
            stepper.fit_start()
        while len(times) < len(plan.times) if plan else not restarts or times[-1] < last:
            proposal = stepper.propose()
            observe(step := proposal.step, stepper.states[0])
            stepper.accept(proposal)
            times.append(float(step.state.time))
            restarts.append(step.is_restart)
            if not np.isfinite(step.sizes.max_speed + sum(step.sizes.means)):
                raise SolverError(f"the fields are not finite at t = {times[-1]:g}")
            PROGRESS.beat(f"t = {times[-1]:.6g}")
            if stepper.is_done and not plan:
                break
        taken = Plan(times, restarts)
        return Prediction(self._measurements.of_run(taken, np.array(series)), taken)


def _unsaid(line: str) -> None:
    pass
