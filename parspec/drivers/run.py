"""`run`: integrates a case in time."""

import itertools
import math
from contextlib import nullcontext

from parspec.arrays import Array
from parspec.case.schema import Case
from parspec.diagnostics.measurement import Diagnostics
from parspec.diagnostics.resolution import spectral_tail
from parspec.drivers.estimates import estimate_errors
from parspec.drivers.failure import fail
from parspec.drivers.prepare import Job, prepared, starting_fields
from parspec.drivers.report import conclude, tell_iteration, tell_time_errors
from parspec.drivers.request import Request
from parspec.drivers.results import finish, take_over
from parspec.errors import InputError, ParspecError
from parspec.model.initial import initial_state
from parspec.model.model import Model
from parspec.observers.checkpoints import Checkpoints
from parspec.observers.observer import Frame
from parspec.parallel import signals
from parspec.parallel.deadlines import Deadlines, Stop
from parspec.parallel.progress import PROGRESS, Interrupted
from parspec.parallel.runtime import setting_up, stage
from parspec.physics.state import State
from parspec.stepping.stabilisation import REVIEW_EVERY
from parspec.stepping.stepper import Proposal, Stepper


def run_case(
    case: Case, request: Request, steps: int | None = None, estimate_error: bool = False
) -> Stop | None:
    """Returns why the run stopped early, if it did."""
    case.timing("'parspec run'")
    if steps is not None and steps < 0:
        raise InputError(f"steps must not be negative, but is {steps}")
    with signals.catching(), prepared("run", case, request) as job:
        run = Run(job)
        stop = run.advance(steps)
        if estimate_error and not stop:
            run.checkpoints.save()
            stop = estimate_errors(job, run_case)
        run.close(stop)
        return stop


def first_state(model: Model, fields: dict[str, Array]) -> State:
    if not (model.darcy.convective or model.darcy.is_general):
        return initial_state(model, fields)
    from parspec.steady_state.search import find_flow  # slow to import

    return initial_state(model, fields, find_flow)


def _first_state(job: Job) -> State:
    """A stop is an error here: with no checkpoint, a requeued job would never get further."""
    model, fields = job.model, starting_fields(job)
    deadlines = Deadlines(model.comm, job.started, job.request.wall_time, math.inf)
    # A search for an accuracy must end with an answer, and so waits for this.
    heard = nullcontext() if job.request.is_level else PROGRESS.heard(job.log.say, deadlines)
    try:
        with heard, PROGRESS.stage(lambda: "the initial flow"):
            return first_state(model, fields)
    except Interrupted as interruption:
        raise ParspecError(
            f"stopped by {interruption.stop.value} before the initial flow was found, so there is "
            "nothing to resume from"
        ) from None


class Run:
    """Hands each of the stepper's states to the observers."""

    def __init__(self, job: Job) -> None:
        self._job, model, checkpoint = job, job.model, job.checkpoint
        with setting_up():
            states = checkpoint.states if checkpoint else [_first_state(job)]
            self.stepper = Stepper(model, states, checkpoint.record if checkpoint else {})
            self._diagnostics = Diagnostics(model)
            times = job.started, job.request.wall_time, model.case.output.checkpoint_every
            deadlines = Deadlines(model.comm, *times, model.grid.reductions)
        settings, job.summary.work = self.stepper.settings, self.stepper.work
        self._observers = take_over(job)
        self.checkpoints = Checkpoints(self._observers, self.stepper, deadlines)
        self._tail = job.summary.outcome.diagnostics.get("spectral_tail", 0.0)
        self._linear_iterations = self._all_linear_iterations() if checkpoint else 0
        kind = "given" if settings.step else "automatic"
        job.log.say(f"scheme: {settings.scheme}, {kind} steps to t = {settings.end:g}")
        if checkpoint:
            job.summary.outcome.error_estimates = None
            job.summary.write("interrupted")
            job.log.say(
                f"resuming from {checkpoint.path} at t = {states[0].time:.8g}, "
                f"step {states[0].step}"
            )
        else:
            with setting_up():
                frame = self._frame(self.stepper.start(), [])
                self._observers.check(frame)
            self._observers.observe(frame)
            # The first snapshot shows the velocity as it was given. An exact one fits as it is.
            if job.request.start_from or not model.case.exact:
                self.stepper.fit_start()
            self.checkpoints.save()

    def advance(self, steps: int | None = None) -> Stop | None:
        """Step to the end, or `steps` times. Returns why it stopped early, if it did."""
        stepper, observers, checkpoints = self.stepper, self._observers, self.checkpoints

        def where() -> str:
            return f"step {stepper.states[0].step + 1}, from t = {stepper.states[0].time:.8g}"

        with (
            stage("parspec stepping"),
            PROGRESS.heard(self._job.log.say, checkpoints.deadlines),
            PROGRESS.stage(where),
        ):
            for taken in itertools.count():
                if stepper.is_done:
                    return None
                if stop := checkpoints.stop or (Stop.STEPS if taken == steps else None):
                    break
                try:
                    PROGRESS.restart()
                    proposal = stepper.propose()
                    frame = self._frame(proposal, stepper.states)
                    observers.check(frame)
                    checkpoints.check(frame)
                except Interrupted as interruption:
                    return interruption.stop
                except BaseException as error:
                    fail(error, self._job, stepper, checkpoints)
                stepper.accept(proposal)
                observers.observe(frame)
                checkpoints.observe(frame)
        return stop

    def _all_linear_iterations(self) -> int:
        return sum(own.iterations for own in self._job.model.counts.values())

    def _frame(self, proposal: Proposal, earlier: list[State]) -> Frame:
        (step, is_output), model = proposal, self._job.model
        state, before = step.state, self._linear_iterations
        if is_output or not (step.statuses or state.step % REVIEW_EVERY):
            self._tail = spectral_tail(model, state, with_velocity=is_output).size
        elif step.statuses:
            self._tail = max([status.tail for status in step.statuses])
        diagnostics, view = self._diagnostics.measure(
            step.gradients,
            step.balance,
            step.fluxes,
            step.sizes,
            self._tail,
            earlier[0] if earlier else None,
        )
        self._linear_iterations = self._all_linear_iterations()
        columns = {
            "step": state.step,
            "time": state.time,
            "step_size": state.step_size,
            "iterations": step.iterations,
            "linear_iterations": self._linear_iterations - before,
        }
        return Frame(
            model,
            state,
            step.balance,
            diagnostics,
            view,
            columns,
            is_output,
            earlier,
            step.statuses,
        )

    def close(self, stop: Stop | None) -> None:
        job, state = self._job, self.stepper.states[0]
        self.checkpoints.save()
        if stop:
            job.log.say(
                f"stopped by {stop.value} at t = {state.time:.8g}, step {state.step}, with a "
                "checkpoint. The same command with --resume goes on from here"
            )
        else:
            tell_iteration(job, self.stepper.work())
            tell_time_errors(job, self.stepper.errors)
            conclude(job, job.model, state)
            finish(job, self._observers)
