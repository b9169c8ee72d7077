"""The loop that integrates a case in time."""

import math
import time
from dataclasses import asdict
from typing import Any

from parspec.analysis.diagnostics import Diagnostics
from parspec.analysis.resolution import COARSE, spectral_tail
from parspec.case.schema import Case
from parspec.drivers.estimates import estimate_errors
from parspec.drivers.health import Health
from parspec.drivers.report import conclude
from parspec.drivers.request import Request
from parspec.drivers.session import Session, open_session
from parspec.drivers.stops import Stops
from parspec.errors import InputError, ParspecError, SolverError
from parspec.parallel import signals
from parspec.parallel.runtime import stage
from parspec.physics.posedness import IllPosed
from parspec.physics.state import State
from parspec.stepping.automatic import AutomaticSteps, ControlState
from parspec.stepping.control import NEAR, GivenSteps, make_scheme
from parspec.stepping.scheme import Step

#: Steps between two looks at the spectrum, each of which costs about a fifth of a step.
_TAIL_EVERY = 25
#: The warning about such a tail does not wait for a snapshot, once a rough start has had so many
#: steps to smooth out.
_FAR_TOO_COARSE, _SETTLED = 0.03, 200


def run_case(
    case: Case, request: Request, steps: int | None = None, estimate_error: bool = False
) -> bool:
    """Returns whether the run reached its end, rather than stopping early."""
    case.timing("'parspec run'")
    if steps is not None and steps < 0:
        raise InputError(f"steps must not be negative, but is {steps}")
    with signals.catching(), open_session("run", case, request) as session:
        run = Run(session)
        stopped_by = run.advance(steps)
        if estimate_error and not stopped_by:
            run.checkpoint()
            stopped_by = estimate_errors(session, run_case)
        return run.close(stopped_by)


class Run:
    def __init__(self, session: Session) -> None:
        case, model, checkpoint = session.case, session.model, session.checkpoint
        assert case.time
        self._session, self._model, self._settings = session, model, case.time
        record = checkpoint.record if checkpoint else {}
        with session.setting_up():
            states = (
                checkpoint.states
                if checkpoint
                else [model.initial_state(session.starting_fields())]
            )
            if states[0].time > case.time.end:
                raise InputError(
                    f"time.end is {case.time.end:g}, but the run has reached t = "
                    f"{states[0].time:g} already"
                )
            self._scheme = make_scheme(model, case.time, states)
            self._scheme.skew = case.solver.advection == "skew" or (
                case.solver.advection == "auto" and record.get("skew", False)
            )
            self._memory = ControlState(**record.get("control", {}))
            self._control = (
                GivenSteps(self._scheme, case.time)
                if case.time.step
                else AutomaticSteps(self._scheme, case.time, self._memory)
            )
            self._diagnostics = Diagnostics(model)
            self._stops = Stops(
                model.comm, session.started, session.request.wall_time, case.output.checkpoint_every
            )
        self._iterations: int = record.get("iterations", 0)
        self._tail: float = record.get("tail", 0.0)
        self._health = Health(session, self._scheme, record.get("warned"))
        self._linear_iterations = 0
        self._saved_step, self._first_step = -1, states[0].step + 1
        session.begin()
        session.log.say(
            f"scheme: {case.time.scheme}, {'given' if case.time.step else 'automatic'} steps "
            f"to t = {case.time.end:g}"
        )
        if checkpoint:
            session.checkpoint = session.reached.error_estimates = None
            self._saved_step = states[0].step
            self._linear_iterations = sum(tally.iterations for tally in session.tallies.values())
            self._note_details()
            session.write_summary("interrupted")
            session.log.say(
                f"resuming from {checkpoint.path} at t = {states[0].time:.8g}, step "
                f"{states[0].step}"
            )
        else:
            with session.setting_up():
                start = Step(states[0], model.steady_balance(states[0]), 0)
                self._record(start, is_output=True)
                self._health.warn_of_inflow(start)
            session.write_snapshot(model, states[0])
            self.checkpoint()

    @property
    def state(self) -> State:
        return self._scheme.latest

    def advance(self, steps: int | None = None) -> str:
        """Step to the end, or `steps` times. Returns why it stopped early, or an empty string."""
        session, scheme, end = self._session, self._scheme, self._settings.end
        last = math.inf if steps is None else scheme.latest.step + steps
        target = self._next_output()
        with stage("parspec stepping"):
            while scheme.latest.time < end:
                if scheme.latest.step >= last:
                    return "--steps"
                is_output, state = self._step(target), scheme.latest
                if state.step == self._first_step:
                    self._tell_methods()
                    self._model.grid.free_scratch()
                if is_output:
                    session.write_snapshot(self._model, state)
                    target = self._next_output()
                if is_output or (self._tail > _FAR_TOO_COARSE and state.step >= _SETTLED):
                    self._health.warn_if_coarse(state)
                session.log.progress(state.time / end, state.time, state.step, always=is_output)
                decision = self._stops.poll()
                if state.time < end and decision.stop:
                    return decision.stop
                if decision.checkpoint:
                    self.checkpoint()
                elif decision.flush:
                    session.flush()
        return ""

    def close(self, stopped_by: str) -> bool:
        session, state = self._session, self.state
        self.checkpoint()
        if stopped_by:
            session.log.say(
                f"stopped by {stopped_by} at t = {state.time:.8g}, step {state.step}, with a "
                "checkpoint. The same command with --resume goes on from here"
            )
            return False
        conclude(session, self._model, state)
        session.finish()
        return True

    def _next_output(self) -> float:
        state, every = self.state, self._session.case.output.every
        count = math.floor((state.time + NEAR * state.step_size) / every + 1e-12) + 1
        upcoming = float(f"{count * every:.15g}")
        return upcoming if upcoming < self._settings.end * (1 - 1e-9) else self._settings.end

    def _step(self, target: float) -> bool:
        """Returns whether it has reached `target`, the next output time."""
        before = self.state
        try:
            step = self._control.propose(target)
            is_output = step.state.time >= target - NEAR * step.state.step_size
            closely = is_output or step.state.step % _TAIL_EVERY == 0
            self._health.inspect(step, closely, lambda: self._session.record() | self._own_record())
            self._record(step, is_output)
        except SolverError as error:
            where = f"step {before.step + 1}, from t = {before.time:.8g}"
            raise SolverError(f"{where}, failed: {self._cause(error)}. {self._rescue()}") from None
        except BaseException as error:  # any other error of one rank among several ends them all
            if isinstance(error, ParspecError) or self._model.comm.size == 1:
                self._session.log.say(self._rescue())
            raise
        self._scheme.accept(step)
        return is_output

    def _rescue(self) -> str:
        """After a failure, checkpoint the last sound state. Returns what to tell the user."""
        states, record = self._health.last_sound or (self._scheme.states, self._own_record())
        try:
            path = self._session.write_checkpoint(states, record)
        except ParspecError as error:
            return f"No checkpoint could be saved: {error}"
        return (
            f"The last sound state, at t = {states[0].time:.8g}, is saved: --resume goes on "
            f"from it with another step or [solver], and --from {path} with any other change"
        )

    def _cause(self, error: SolverError) -> str:
        """The data's fault if it is theirs, with what to try."""
        state, tips = self.state, []
        if math.isfinite(self._model.grid.integral(state.scalars)):
            try:  # a force that is not finite shows only in the velocity
                self._model.check_data(state.time, state.scalars)
            except IllPosed as fault:
                error = fault
        if self._settings.step:
            tips.append('a smaller time.step, or step = "auto"')
        if self._tail > COARSE:
            tips.append("a higher domain.degree, since the grid did not resolve the fields")
        if self._settings.is_imex:
            tips.append('the implicit scheme "bdf2"')
        if "solve failed" in str(error):
            tips.append("another solver.preconditioner")
        formulas = "formulas that hold for all values that t and the scalars take"
        tips.insert(0 if isinstance(error, IllPosed) else len(tips), formulas)
        return f"{error}. Try {'; or '.join(tips)}"

    def _record(self, step: Step, is_output: bool) -> None:
        session, state, tail = self._session, step.state, self._tail
        is_review = state.step % _TAIL_EVERY == 0
        if is_review:
            tail = spectral_tail(self._model, state, with_velocity=False).size
        shown = spectral_tail(self._model, state).size if is_output else tail
        diagnostics = self._diagnostics.measure(state, step.balance, shown)
        means = (diagnostics[f"mean_{name}"] for name in self._model.transport.names)
        if not math.isfinite(diagnostics["max_speed"] + sum(means) + tail):
            raise SolverError("the fields are no longer finite (NaN)")
        if is_review:  # and not at output times, which must not change the result
            self._tail = tail
            self._scheme.choose_advection(step, diagnostics["max_speed"], tail > COARSE)
        linear = sum(tally.iterations for tally in session.tallies.values())
        clock = {"step": state.step, "time": state.time, "step_size": state.step_size}
        work = {
            "iterations": step.iterations,
            "linear_iterations": linear - self._linear_iterations,
        }
        session.add_row(clock | work | diagnostics)
        session.recorder.sample(
            self._model, self._diagnostics.view, self.state.time if state.step else None
        )
        self._iterations, self._linear_iterations = self._iterations + step.iterations, linear
        reached = session.reached
        reached.time, reached.steps, reached.diagnostics = state.time, state.step, diagnostics
        self._note_details()

    def _note_details(self) -> None:
        self._session.solver_details = {
            "scheme": self._settings.scheme,
            "picard_iterations": self._iterations,
            "rejected_steps": self._memory.rejected,
        }

    def _tell_methods(self) -> None:
        used = {
            name: tally.methods for name, tally in self._session.tallies.items() if tally.solves
        }
        self._session.log.say(
            "; ".join(f"{name}: {' and '.join(methods)}" for name, methods in used.items())
        )

    def _own_record(self) -> dict[str, Any]:
        return {
            "control": asdict(self._memory),
            "tail": self._tail,
            "warned": self._health.warned,
            "skew": self._scheme.skew,
            "iterations": self._iterations,
        }

    def checkpoint(self) -> None:
        if self.state.step != self._saved_step:
            start = time.monotonic()
            self._session.write_checkpoint(self._scheme.states, self._own_record())
            self._saved_step = self.state.step
            self._stops.saved(time.monotonic() - start)
